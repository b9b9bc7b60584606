"""The radius of a zone that is given as a point or a line, with its unit."""

import re

import numpy as np

from scenarios.arrays import Floats
from scenarios.files.headers import folded
from scenarios.files.numbers import plain_number
from scenarios.files.records import Records
from scenarios.loading.zones.floors import FOOT_M

_UNITS_M = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("ft", "feet"), FOOT_M),
    **dict.fromkeys(("nm", "nmi"), 1852.0),
    **dict.fromkeys(("mi", "miles"), 1609.344),
    "km": 1000.0,
}
_SMALLEST_BARE_M = 25.0
"""A smaller radius without a unit may well be in kilometres or nautical miles."""
_LARGEST_M = 1e6


def _units(records: Records, is_named: bool) -> list[str]:
    """For each record, from a column of units or else from the radius's own header."""
    header = records.headers["radius_m"]
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", header).lower().replace("radius", "radius "))
    of_header = next((word for word in reversed(words) if word in _UNITS_M), "m" * is_named)
    column = next((name for name in records.others if re.fullmatch("radius(units?|uom)|uomradius", folded(name))), None)
    return [folded(cell) or of_header for cell in (records.others[column] if column else [""] * len(records.numbers))]


def _radius_m(number: str, unit: str, mark: str | None) -> float:
    try:
        radius_m = float(plain_number(number, mark)) * _UNITS_M[unit or "m"]
    except (ValueError, KeyError):
        return np.nan
    return radius_m if (0 if unit else _SMALLEST_BARE_M - 1e-9) < radius_m <= _LARGEST_M else np.nan


def radii_m(records: Records, is_named: bool) -> Floats:
    """NaN where there is none, or it is not clear. `is_named`: the scenario says that this column is `radius_m`."""
    if "radius_m" not in records.cells:
        return np.full(len(records.numbers), np.nan)
    cells = [re.split(r"\s*([a-z]+)\.?$|$", cell.lower(), maxsplit=1) for cell in records.cells["radius_m"]]
    mark = records.decimal or records.decimal_mark([number for number, _, _ in cells])
    units = _units(records, is_named)
    return np.array([_radius_m(number, own or unit, mark) for (number, own, _), unit in zip(cells, units, strict=True)])
