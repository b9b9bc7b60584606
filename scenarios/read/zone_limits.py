"""This module reads a zone's floor and its radius, from the many ways in which publishers write them."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from scenarios.arrays import Floats
from scenarios.read.columns import folded, matching, words_of
from scenarios.read.frame import Frame, plain_number

FOOT_M = 0.3048
_LOW_PRESSURE_M = 300.0
"""A flight level lies so much lower at 977 hPa than in the standard atmosphere."""
_GEOID_M = 110.0
"""The sea is nowhere farther than this from the WGS 84 ellipsoid."""
_UNITS_M = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("ft", "f", "feet"), FOOT_M),
    **{"km": 1000.0, "nm": 1852.0, "nmi": 1852.0, "mi": 1609.344, "miles": 1609.344, "fl": 100 * FOOT_M},
}
_SMALLEST_BARE_M, _LARGEST_M = 25.0, 1e6
"""A smaller radius without a unit may well be in kilometres or nautical miles."""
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
    """A floor is the lowest height that a zone may have."""

    height_m: float
    above: Literal["ground", "sea"]


FROM_THE_GROUND = Floor(0.0, "ground")


def _flattened(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """Yield the leaves of an attribute, so that `lowerLimit = {"unit": "FT"}` gives ("lowerlimitunit", "ft")."""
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
    """Return the one value that these attributes agree on, or "?" where they differ."""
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
    """Return the floor of attributes such as `lowerLimit = "4500 ft MSL"`, or None if it is not clear."""
    cells = [cell for name, value in attributes.items() for cell in _flattened(folded(name), value)]
    floors = [_floor(name, text, cells) for name, text in cells if _VALUE.fullmatch(name)]
    if not floors or FROM_THE_GROUND in floors:
        return FROM_THE_GROUND
    clear = [floor for floor in floors if floor]
    return min(clear) if len(clear) == len(floors) and len({floor.above for floor in clear}) == 1 else None


def floors_of(frame: Frame) -> list[Floor | None]:
    """Return the floor of each row. Our own `floor_m` is above the ground, unless the file names another reference."""
    headers = matching(rf"({_LOWER}|uom).*|geometry|layer", frame.columns)
    floors = []
    for row, own in enumerate(frame["floor_m"]):
        cells = {header: frame.columns[header][row] for header in headers if header != frame.headers.get("floor_m")}
        cells["floor_m"] = own
        floors.append(floor_of(cells) or (floor_of(cells | {"floor_reference": "AGL"}) if own else None))
    return floors


def open_a_grid_of_height_limits(frame: Frame) -> None:
    """Let each cell of a grid such as the FAA's UAS facility maps begin at the height up to which it allows flight.

    Anywhere else a ceiling is the top of a zone, so this takes equal rectangles that have a unit and no floor.
    """
    ceilings, units = matching("ceiling", frame.columns), matching("units?", frame.columns)
    if ceilings and units and len(frame) > 1 and not matching(f"{_LOWER}.*", frame.columns):
        areas = shapely.area([frame.shapes, shapely.envelope(frame.shapes)])
        if areas[0, 0] > 0 and np.allclose(areas, areas[0, 0], rtol=0.02, atol=0):
            limits = zip(frame.columns[ceilings[0]], frame.columns[units[0]], strict=True)
            frame.columns["lower"] = [f"{height} {unit} AGL" for height, unit in limits]
            frame.remarks.append(f"It is a grid of height limits: each cell is open up to its {ceilings[0]!r}.")


def radii_m(frame: Frame, is_named: bool) -> Floats:
    """Return each row's radius, or NaN where it has no clear one. `is_named` if the scenario calls it `radius_m`."""
    words = words_of(frame.headers.get("radius_m", "").replace("adius", "adius ").replace("ADIUS", "ADIUS "))
    of_header = next((word for word in reversed(words) if word in _UNITS_M), "m" if is_named else "")
    of_rows = [frame.columns[header] for header in matching("radius(units?|uom)|uomradius", frame.columns)]
    cells = [re.split(r"\s*([a-z]+)\.?$|$", cell.lower(), maxsplit=1) for cell in frame["radius_m"]]
    mark, found_m = frame.decimal_mark([number for number, _, _ in cells]), np.full(len(frame), np.nan)
    for row, (number, own, _) in enumerate(cells):
        unit = own or (folded(of_rows[0][row]) if of_rows else "") or of_header
        with suppress(ValueError, KeyError):
            radius_m = float(plain_number(number, mark)) * _UNITS_M[unit or "m"]
            if 0 < radius_m <= _LARGEST_M and (unit or radius_m >= _SMALLEST_BARE_M):
                found_m[row] = radius_m
    return found_m
