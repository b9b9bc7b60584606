"""Which of our keys a column header stands for."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from scenarios.errors import InputError

Spellings = Mapping[str, Sequence[str]]
"""For each key, its other spellings in order of preference; `a|b` are equally good."""

POSITION: Spellings = {
    "x_m": ["x|east|eastm|easting|eastingm"],
    "y_m": ["y|north|northm|northing|northingm"],
    "z_m": ["z", "height|heightm|heightagl|höhe|hoehe"],
    "lat_deg": ["lat|latitude|latitudedeg|latdd|latitudewgs84|latwgs84|breite|breitengrad|緯度"],
    "lon_deg": [
        "lon|lng|long|longitude|longitudedeg|lngdeg|longdeg|londd|longitudewgs84|lonwgs84|längengrad|länge|経度"
    ],
}
STATION: Spellings = {
    "id": ["stationid|siteid", "station|site", "name|名称"],
    **POSITION,
    "nprs_id": [],
    "muting_b": [],
}
USER: Spellings = {
    "id": ["userid", "user", "name|名称"],
    **POSITION,
    "rate_bps": ["rate|ratebits"],
    "opt_d": [],
    "horizontal_rmse_m": ["horizontalrmse"],
    "vertical_rmse_m": ["verticalrmse"],
    "priority": [],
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

_FOREIGN_UNIT = re.compile(
    r"(rate|[xyz]|height|range|toa|tdoa|rstd|difference|bias|time|sigma)(mbps|mbits|kbps|kbits|km|cm|mm|ft|feet|us|ms)"
)


def folded(header: str) -> str:
    """A header without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def match_headers(
    headers: Sequence[str], spellings: Spellings, columns: Mapping[str, str], where: str
) -> dict[str, int]:
    """The column of each key that is present. `columns` names headers outright, and wins."""
    names = [folded(header) for header in headers]
    claimed = {folded(header) for header in columns.values()}
    found = {}
    for key, others in spellings.items():
        if key in columns:
            ranks = [[place for place, header in enumerate(headers) if header == columns[key]]]
            ranks.append([place for place, name in enumerate(names) if name == folded(columns[key])])
        else:
            accepted = [set(rank.split("|")) - claimed for rank in (folded(key), *others)]
            ranks = [[place for place, name in enumerate(names) if name in rank] for rank in accepted]
        places = next((rank for rank in ranks if rank), [])
        if len(places) > 1:
            twins = " and ".join(repr(headers[place]) for place in places)
            raise InputError(where, f"{twins} could both be {key}", "Rename or remove one of them.")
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
