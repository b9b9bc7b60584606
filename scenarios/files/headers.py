"""Which of our keys a column header stands for."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from scenarios.errors import InputError

Spellings = Mapping[str, Sequence[str]]
"""For each key, its other spellings in order of preference; `a|b` are equally good."""

POSITION: Spellings = {
    "x_m": ["x|east|eastm|easting|eastingm"],
    "y_m": ["y|north|northm|northing|northingm"],
    "z_m": ["z", "height|heightm|heightagl|höhe|hoehe"],
    "lat_deg": [
        "lat|latitude|latitudedeg|latdd|latitudewgs84|latwgs84|breite|breitengrad|緯度|纬度|위도|широта",
        "latitud|enlem|geolat",
    ],
    "lon_deg": [
        "lon|lng|long|longitude|longitudedeg|lngdeg|longdeg|londd|longitudewgs84|lonwgs84|längengrad|länge|経度|經度|经度|경도|долгота",
        "longitud|boylam|geolon",
    ],
}
_ONE_COLUMN: Spellings = {
    "wkt": ["wktgeom|geometrywkt", "geometry", "geom|thegeom"],
    "lat_lon": [
        "latlng|latlong|latitudelongitude|lonlat|lnglat|longlat|longitudelatitude",
        "geopoint2d|geopoint",
        "coordinates|coords|coordonnées|coordonnees|coordenadas|koordinaten|gpscoordinates",
        "geolocation",
        "gps",
        "location",
        "position",
    ],
}
STATION: Spellings = {
    "id": ["stationid|siteid", "station|site", "name|名称|名稱|명칭|название", "title"],
    **POSITION,
    **_ONE_COLUMN,
    "position_error_m": [],
    "nprs_id": [],
    "muting_b": [],
}
USER: Spellings = {
    "id": ["userid", "user", "name|名称|名稱|명칭|название", "title|locname"],
    **POSITION,
    **_ONE_COLUMN,
    "rate_bps": ["rate|ratebits"],
    "opt_d": [],
    "horizontal_rmse_m": ["horizontalrmse"],
    "vertical_rmse_m": ["verticalrmse"],
    "priority": [],
    "indoor": [],
    "people": [],
    "session_s": [],
    "idle_s": [],
    "message_bytes": [],
    "messages_per_hour": [],
    "deadline_s": [],
}
OUTLINE: Spellings = {
    "id": ["name|名称|名稱|명칭|название", "title", "identifier"],
    **{key: others for key, others in POSITION.items() if key != "z_m"},
    **_ONE_COLUMN,
    "radius_m": ["radius", "radiuskm|radiusnm|radiusft|radiusfeet|radiusmi|radiusmeters|radiusmetres"],
    "floor_m": [],
}
ANCHOR: Spellings = {
    "id": ["anchor|anchorid", "station|stationid", "name"],
    **POSITION,
    "z_m": [*POSITION["z_m"], "alt|altm|altitude|altitudem"],
    "bias_m": ["bias"],
}
_WHEN: Spellings = {
    "epoch": ["epochid"],
    "time_s": ["ts|timestamps"],
    "target": ["targetid", "tag|tagid", "user|userid"],
}
TRUTH: Spellings = {
    **_WHEN,
    **{key: [f"true{key.replace('_', '')}", *ANCHOR[key]] for key in POSITION},
}
MEASUREMENT: Spellings = {
    **_WHEN,
    "anchor": ["anchorid"],
    "toa_s": [],
    "toa_ns": [],
    "range_m": ["range|pseudorange|pseudorangem"],
    "reference": ["referenceid|ref|referenceanchor"],
    **{key: [] for key in ("difference_m", "tdoa_s", "tdoa_ns", "rstd_ns")},
    **{f"{end}_{key}": [] for end in ("anchor", "reference") for key in POSITION},
    "sigma_m": ["sigma"],
}

_WORDS = {"lat_deg": {"lat", "latitude"}, "lon_deg": {"lon", "lng", "long", "longitude"}}
_FOREIGN_UNIT = re.compile(
    r"(rate|[xyz]|height|range|toa|tdoa|rstd|difference|bias|time|sigma)(mbps|mbits|kbps|kbits|km|cm|mm|ft|feet|us|ms)"
)


def folded(header: str) -> str:
    """A header without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def _named_in(header: str) -> set[str]:
    words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", header).lower()))
    return {key for key, own in _WORDS.items() if own & words}


def near_misses(headers: Sequence[str], spellings: Spellings, keys: Iterable[str]) -> list[str]:
    """Headers that are nearly a spelling of one of these keys, as questions."""
    known = [name for key in keys for rank in (key, *spellings[key]) for name in rank.split("|") if len(name) > 2]
    exact = set(map(folded, known))
    nearest = ((header, difflib.get_close_matches(folded(header), known, 1, 0.8)) for header in headers[:500])
    return [f"{header}: did you mean {near[0]}?" for header, near in nearest if near and folded(header) not in exact]


def match_headers(
    headers: Sequence[str], spellings: Spellings, columns: Mapping[str, str], where: str, loosely: bool = False
) -> dict[str, int]:
    """The column of each key that is present. `columns` names headers outright, and wins; an empty one is none.

    `loosely`, a latitude or longitude may be one word of a longer header, or both may share a column.
    """
    names = [folded(header) for header in headers]
    claimed = {folded(header) for header in columns.values()}
    found = {}
    for key, others in spellings.items():
        if columns.get(key) == "" or (key == "lat_lon" and not loosely and key not in columns):
            continue
        if key in columns:
            ranks = [[place for place, header in enumerate(headers) if header == columns[key]]]
            ranks.append([place for place, name in enumerate(names) if name == folded(columns[key])])
        else:
            accepted = [set(rank.split("|")) - claimed for rank in (folded(key), *others)]
            ranks = [[place for place, name in enumerate(names) if name in rank] for rank in accepted]
            if loosely and key in _WORDS:
                ranks.append([place for place, header in enumerate(headers) if _named_in(header) == {key}])
        places = next((rank for rank in ranks if rank), [])
        if key == "id" and len(set(map(headers.__getitem__, places))) > 1:  # Any of `id` and `@id` will do.
            places = [min(places, key=lambda place: headers[place] != key)]
        if len(places) > 1:
            twins = " and ".join(repr(headers[place]) for place in places)
            raise InputError(
                where, f"{twins} could both be {key}", "Rename or remove one of them, or name one in `columns`."
            )
        if places:
            found[key] = places[0]
    return found


def refuse_foreign_units(headers: Sequence[str], found: Mapping[str, int], where: str) -> None:
    """Catch a column such as `rate_mbps`, which would otherwise be passed over as an extra one."""
    for place, header in enumerate(headers):
        match = _FOREIGN_UNIT.fullmatch(folded(header))
        stem = match and match[1].replace("height", "z")
        if stem and (place in found.values() or not any(key.startswith(f"{stem}_") for key in found)):
            cause = f"column {header!r} is not in bit/s, metres, seconds or nanoseconds"
            raise InputError(where, cause, "Convert the values, and rename the column to say so.")
