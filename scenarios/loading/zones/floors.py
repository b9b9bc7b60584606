"""The height at which a zone begins, from the many ways in which publishers write it."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from scenarios.files.headers import folded

FOOT_M = 0.3048
_LOW_PRESSURE_M = 300.0
"""A flight level lies so much lower at 977 hPa than in the standard atmosphere."""
_GEOID_M = 110.0
"""The sea is nowhere farther than this from the WGS 84 ellipsoid."""
_UNITS_M = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("ft", "f", "feet"), FOOT_M),
    "fl": 100 * FOOT_M,
}
_GROUND = ("agl", "gnd", "sfc", "asfc", "ground", "surface", "hei")
_LOWER_BY_M = {"amsl": 0.0, "msl": 0.0, "alt": 0.0, "std": _LOW_PRESSURE_M, "wgs84": _GEOID_M}
_OPENAIP_UNITS, _OPENAIP_REFERENCES = {"0": "m", "1": "ft", "6": "fl"}, {"0": "gnd", "1": "msl", "2": "std"}

_LOWER = "(?:geometry|layer)?(?:lower|floor|untergrenze|plancher)(?:limit|ceiling)?"
_VALUE = re.compile(rf"{_LOWER}(?:alt|altitude|height)?(?:value|val)?(m|ft)?(agl|amsl|msl)?")
_UNIT = re.compile(rf"{_LOWER}\w*(?:unit|uom)")
_COMMON_UNIT = re.compile("(?:geometry|layer)?(?:uomdimensions|uom)")
_REFERENCE = re.compile(rf"{_LOWER}\w*(?:ref|reference|datum|code)")
_WRITTEN = re.compile(r"(fl)? ?(\d+(?:\.\d\d?|\.\d{4,})?) ?(?:(meters?|metres?|m|feet|ft|f|fl)\b)? ?([a-z]+(?:84)?)?")


class Floor(NamedTuple):
    """The lowest height that a zone may have."""

    height_m: float
    above: Literal["ground", "sea"]


FROM_THE_GROUND = Floor(0.0, "ground")


def _flattened(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """`lowerLimit = {"unit": "FT"}` gives ("lowerlimitunit", "ft")."""
    if isinstance(value, str) and value.startswith(("{", "[{")):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if isinstance(value, list):
        for part in value:
            yield from _flattened(name, part)
    elif isinstance(value, dict):
        for inner, part in value.items():
            yield from _flattened(name + folded(inner), part)
    elif value not in (None, ""):
        yield name, " ".join(str(value).lower().split())


def _only(pattern: re.Pattern[str], cells: list[tuple[str, str]]) -> str:
    """The one value that these attributes agree on; "?" where they differ."""
    values = {value for name, value in cells if pattern.fullmatch(name)}
    return "?" if len(values) > 1 else next(iter(values), "")


def _floor(name: str, text: str, cells: list[tuple[str, str]]) -> Floor | None:
    named, written = _VALUE.fullmatch(name), _WRITTEN.fullmatch(text)
    if text in _GROUND or (written and not float(written[2])):
        return FROM_THE_GROUND
    if not named or not written:
        return None
    unit = written[1] or written[3] or named[1] or _only(_UNIT, cells) or _only(_COMMON_UNIT, cells)
    reference = written[4] or named[2] or folded(_only(_REFERENCE, cells))
    if any(name.endswith("referencedatum") for name, _ in cells):
        unit, reference = _OPENAIP_UNITS.get(unit, unit), _OPENAIP_REFERENCES.get(reference, reference)
    reference = "std" if unit == "fl" else reference
    if unit not in _UNITS_M or reference not in (*_GROUND, *_LOWER_BY_M):
        return None
    height_m = float(written[2]) * _UNITS_M[unit]
    return Floor(height_m, "ground") if reference in _GROUND else Floor(height_m - _LOWER_BY_M[reference], "sea")


def floor_of(attributes: Mapping[str, str]) -> Floor | None:
    """For example from `lowerLimit = "4500 ft MSL"`. None for a floor whose unit or reference is not clear."""
    cells = [cell for name, value in attributes.items() for cell in _flattened(folded(name), value)]
    floors = [_floor(name, text, cells) for name, text in cells if _VALUE.fullmatch(name)]
    if not floors or FROM_THE_GROUND in floors:
        return FROM_THE_GROUND
    clear = [floor for floor in floors if floor]
    return min(clear) if len(clear) == len(floors) and len({floor.above for floor in clear}) == 1 else None


def may_tell_a_floor(header: str) -> bool:
    """Whether `floor_of` has a use for this attribute."""
    return bool(re.match(rf"{_LOWER}|uom|geometry$|layer$", folded(header)))
