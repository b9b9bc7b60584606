"""This module holds the one table of what a column's header means, for scenarios, `init` and `locate` alike."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from ilacsim.scenarios.errors import InputError, did_you_mean
from ilacsim.scenarios.limits import Limit
from ilacsim.scenarios.read.text import ENCODINGS, decode, encoding_of, telling_cells
from ilacsim.scenarios.schema.places import Selection

Spellings = Mapping[str, Sequence[str]]
"""For each key, these are the patterns of its other spellings, the best first. They match `folded` headers."""

DEGREES, METRES, WKT, PAIR = ("lon_deg", "lat_deg"), ("x_m", "y_m"), ("wkt",), ("lat_lon",)
POSITION_KEYS = (*DEGREES, *METRES, *WKT, *PAIR)
SECONDS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "min": 60, "mins": 60, "minutes": 60, "h": 3600, "hours": 3600}
_DURATION = f"(length|duration|time)?(in)?({'|'.join(filter(None, SECONDS))})"
_NAME = "name|名称|名稱|명칭|название"

POSITION: Spellings = {
    "x_m": ["x|east(ing)?m?", r"xmp\d+k?m"],
    "y_m": ["y|north(ing)?m?", r"ymp\d+k?m"],
    "z_m": ["z", "height(m|agl)?|höhe|hoehe"],
    "lat_deg": ["lat(itude)?(deg|dd|wgs84)?|breite(ngrad)?|緯度|纬度|위도|широта", "latitud(ine)?|enlem|geolat"],
    "lon_deg": [
        "(lng|long?|longitude)(deg|dd|wgs84)?|länge(ngrad)?|経度|經度|经度|경도|долгота",
        "longitud(ine)?|boylam|geolon",
    ],
}
_PLACE: Spellings = {
    **POSITION,
    "wkt": ["wktgeom|geometrywkt", "geometry", "(the)?geom"],
    "lat_lon": [
        "lat(lng|long)|latitudelongitude|(long?|lng)lat|longitudelatitude",
        "geopoint(2d)?",
        "(gps)?coordinates|coords|coordonn[ée]es|coordenadas|koordinaten",
        *("geolocation", "gps", "location", "position"),
    ],
}
STATION: Spellings = {
    "id": ["stationid|siteid", "station|site", _NAME, "title"],
    **_PLACE,
    **dict.fromkeys(("position_error_m", "nprs_id", "muting_b", "anchor", "serves", "power_w"), ()),
}
USER: Spellings = {
    "id": ["userid", "user", _NAME, "title|locname"],
    **_PLACE,
    "rate_bps": ["rate|ratebits"],
    "downlink_bps": ["downlink(rate)?"],
    "horizontal_rmse_m": ["horizontalrmse"],
    "vertical_rmse_m": ["verticalrmse"],
    "indoor": ["(is)?indoors?", "inside"],
    **{f"{stem}_s": [stem + _DURATION] for stem in ("session", "idle", "deadline")},
    **dict.fromkeys(
        ("opt_d", "priority", "people", "message_bytes", "messages_per_hour", "power_w", "bandwidth_hz"), ()
    ),
}
OUTLINE: Spellings = {
    "id": [_NAME, "title", "identifier"],
    **{key: others for key, others in _PLACE.items() if key != "z_m"},
    "radius_m": ["radius", "radius(km|nm|ft|feet|mi|meters|metres)"],
    "floor_m": [],
}
BUILDING: Spellings = {
    **{key: others for key, others in _PLACE.items() if key != "z_m"},
    "height_m": ["height", "(building|bldg|measured|roof|max)heightm?|heightagl", "(geb(ä|ae)ude)?h(ö|oe)he|hauteur"],
    "levels": ["buildinglevels", "(num(berof)?)?(floors|storeys|stories)(aboveground)?|geschosse|nb[ée]tages"],
    "building": [],
}
_ZONE = r"(local|utc|gmt|z|mes?z|[a-z]{1,2}[sde]t)?\d*"
EVENT: Spellings = {
    "at_s": [f"(at|t|time|elapsed(time)?|after|offset)?(in)?({'|'.join(filter(None, SECONDS))})"],
    "time": [
        f"(local|event)?(date(and)?)?time(stamp|ofday)?{_ZONE}",
        f"(datum)?(uhr)?zeit(punkt)?{_ZONE}|when|at|dtg|heure|hora|時刻|日時",
    ],
    "date": ["day|datum|fecha|日付"],
    "time_zone": ["tz|utcoffset|zeitzone"],
    "speed_mps": [],
    "type": ["event(type)?", "what|ereignis|action|status"],
    "id": ["(station|site|mast|user|asset)id", f"{_NAME}|who|object|objekt|asset|unit", "station|site|mast|user"],
    **{key: others for key, others in _PLACE.items() if key != "z_m"},
}
ANCHOR: Spellings = {
    "id": ["anchor(id)?", "station(id)?", "name"],
    **POSITION,
    "z_m": [*POSITION["z_m"], "alt(itude)?m?"],
    "bias_m": ["bias"],
}
_WHEN: Spellings = {"epoch": ["epochid"], "time_s": ["ts|timestamps"], "target": ["targetid", "(tag|user)(id)?"]}
TRUTH: Spellings = {**_WHEN, **{key: [f"true{key.replace('_', '')}", *ANCHOR[key]] for key in POSITION}}
MEASUREMENT: Spellings = {
    **_WHEN,
    "anchor": ["anchorid"],
    "range_m": ["range|pseudorangem?"],
    "reference": ["referenceid|ref|referenceanchor"],
    **dict.fromkeys(("toa_s", "toa_ns", "difference_m", "tdoa_s", "tdoa_ns", "rstd_ns"), ()),
    **{f"{end}_{key}": [] for end in ("anchor", "reference") for key in POSITION},
    "sigma_m": ["sigma"],
}

COUNTS = {
    "present": r"(number|num|no|nb|n|total|anzahl)?(of|de)?(people|persons|personen|personnes|personas|evacuees"
    r"|occupants|idps)(count|total)?|individuals|headcount|人数.*|避難者数.*",
    "residents": r"(tot(al)?|sum|est)?pop(ulation)?(tot(al)?|sum|count|est(imate)?)?\d*|totp\d*|pobtot|ttl"
    r"|[a-z]{3}general\d{4}|residents|inhabitants|einwohner(zahl)?|ewz|bev(ö|oe)lkerung|habitant(s|es)|poblaci[oó]n"
    r"|popula[cç][aã]o|popolazione|abitanti|(aantal)?inwoners|n[uü]fus|население|総?人口(総数)?|인구수?",
    "density": r"(pop(ulation)?|people)(dens(ity)?|(per)?(sq)?km2?)\d*|(einwohner|bev(ö|oe)lkerungs)dichte",
    "dwellings": r"(building|number|num|no|anzahl)?(of)?(flats|dwellings|households|families|apartments|wohnungen"
    r"|haushalte|logements|ménages|viviendas|hogares)|世帯数",
}
"""These are the other headers that count people, by what they count. An earlier kind is preferred."""
NAMES = (
    f"{_NAME}|nom|nombre|nome|naam|bezeichnung|施設名|避難所名",
    "(shelter|site|place|village|building|facility|camp|loc(ation)?)name|nameen|title|label",
)
"""`init` proposes such a column for the users' names."""

TOTALS = "(grand|sub)?totals?|totale|summe|sum|gesamt|insgesamt|合計|計|итого"
"""A table's last row that begins so is no place."""

_SIGNS_THAT_COUNT = re.compile(r"^[–—]$|\d\xa0(\d{3}|k?m$|ft$|NM$)")
"""A dash stands for nothing, and a no-break space may stand within a number, or before its unit."""
_ODD_SIGN = re.compile(r"[^\w\0-~°²\xa0–—’·（）]")
_WORDS = {"lat_deg": {"lat", "latitude"}, "lon_deg": {"lon", "lng", "long", "longitude"}}
_FOREIGN_UNIT = re.compile(
    r"(rate|[xyz]|height|range|toa|tdoa|rstd|difference|bias|time|sigma)(mbps|mbits|kbps|kbits|km|cm|mm|ft|feet|us|ms)"
)


def folded(header: str) -> str:
    """Return a header without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def words_of(header: str) -> list[str]:
    """Return the words of a header in lower case, so that both `siteLat` and `site_lat` give "site" and "lat"."""
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", header).lower())


def matching(pattern: str, headers: Iterable[str]) -> list[str]:
    """Return the headers that a pattern matches once they are folded."""
    return [header for header in headers if re.fullmatch(pattern, folded(header))]


def near_misses(headers: Iterable[str], keys: Iterable[str]) -> list[str]:
    """Return a question for each header that is nearly one of these keys, with or without its unit."""
    spelt = {"lat_deg": "latitude", "lon_deg": "longitude"}
    known = {folded(name): spelt.get(key, key) for key in keys for name in (spelt.get(key, key), key.rsplit("_", 1)[0])}
    nearest = {header: difflib.get_close_matches(folded(header), known, 1, 0.8) for header in list(headers)[:500]}
    return [f"{header}: did you mean {known[near[0]]}?" for header, near in nearest.items() if near]


class Request(NamedTuple):
    """A request says what is wanted from a file, and what its owner has said about it."""

    spellings: Spellings
    limit: Limit
    file: Selection
    needs: Sequence[Sequence[str]] = (DEGREES, METRES, WKT, PAIR)
    """A table's header must hold all the keys of one of these."""
    in_words: str = "lat_deg and lon_deg, or x_m and y_m, or wkt"
    """This is what `needs` says, for a message."""
    words: Sequence[str] = ()
    """These patterns match the further headers and values, once `folded`, that the reader acts on."""

    def match(self, headers: Sequence[str], where: str, loosely: bool = False) -> dict[str, str]:
        """Return the header of each key that is present. The file's `columns` win, and an empty one there is none.

        If `loosely`, a latitude or longitude may be one word of a longer header, or both may share a column.
        """
        columns, found = self.file.columns, {}
        names = {header: folded(header) for header in headers}
        free = {header: name for header, name in names.items() if name not in map(folded, columns.values())}
        for key, patterns in self.spellings.items():
            if columns.get(key):
                exact = [header for header in names if header.rstrip() == columns[key]]
                ranks = [exact, [header for header, name in names.items() if name == folded(columns[key])]]
            elif key in columns or (key == "lat_lon" and not loosely):
                continue
            else:
                rules = map(re.compile, (folded(key), *patterns))
                ranks = [[header for header, name in free.items() if rule.fullmatch(name)] for rule in rules]
                if loosely and key in _WORDS:
                    ranks.append([header for header in free if _axes_named_in(header) == [key]])
            fitting = next(filter(None, ranks), [])
            if len(fitting) > 1 and (key != "id" or fitting[0] == fitting[1].rstrip()):  # `id` or `@id`: either does.
                cause = f"{' and '.join(repr(header.rstrip()) for header in fitting)} could both be {key}"
                raise InputError(where, cause, "Rename or remove one of them, or name one in `columns`.")
            if fitting:
                found[key] = key if key in fitting else fitting[0]
        return found

    def is_met_by(self, keys: Iterable[str]) -> bool:
        """Tell whether a table with these keys has what is needed."""
        return any(set(needed) <= set(keys) for needed in self.needs)

    def check(self, headers: Sequence[str], found: Mapping[str, str], where: str) -> None:
        """Refuse a file that lacks a column which `columns` names, or has one of ours in a unit such as Mbit/s."""
        for key, header in self.file.columns.items():
            if header and key in self.spellings and key not in found:
                raise InputError(where, f"has no column {header!r} for {key}", did_you_mean(header, headers))
        for header in headers:
            if match := _FOREIGN_UNIT.fullmatch(folded(header)):
                stem = match[1].replace("height", "z") + "_"
                if header in found.values() or not any(key.startswith(stem) for key in (*found, *self.file.columns)):
                    cause = f"column {header!r} is not in bit/s, metres, seconds or nanoseconds"
                    raise InputError(where, cause, "Convert the values, and rename the column to say so.")

    def text_of(self, content: bytes, where: str) -> str:
        """Return the text of the file's bytes."""
        return decode(content, where, self.encoding_of(content, where))

    def encoding_of(self, content: bytes, where: str) -> str:
        """Return the file's encoding. Refuse a guess that may lose more than a name: a word of ours, or a field."""
        taken = encoding_of(content, where, self.file.encoding)
        if self.file.encoding or taken.lower().startswith("utf"):
            return taken
        spelt = [*map(folded, self.spellings), *chain(*self.spellings.values())]
        words = re.compile("|".join([TOTALS, *self.words, *spelt]))
        named = {folded(text) for text in re.findall('"([^"]*)"', self.file.model_dump_json()) if not text.isascii()}

        def counts(part: str) -> bool:
            is_ours = len((name := folded(part)).encode()) > 2 and words.fullmatch(name) and not _ODD_SIGN.search(part)
            return bool(is_ours or name in named or _SIGNS_THAT_COUNT.search(part))

        for cell in telling_cells(content):
            text, readings = cell.decode(taken, "replace"), {cell.decode(e, "replace"): e for e in ENCODINGS[::-1]}
            other = max(text, *readings, key=lambda one: sum(map(counts, {*one.split("|"), *re.split("[| ]", one)})))
            if 0 < text.count("|") < cell.count(b"|"):  # A letter of two bytes has swallowed a delimiter.
                other = cell.decode("cp1252", "replace")
            if other != text:
                cause = f"is not UTF-8, and if it is {taken}, it has {text[:60]!r} for what may be {other[:60]!r}"
                raise InputError(where, cause, f'Save it as UTF-8, or give `encoding`, such as "{readings[other]}".')
        return taken


def _axes_named_in(header: str) -> list[str]:
    return [key for key, words in _WORDS.items() if words.intersection(words_of(header))]
