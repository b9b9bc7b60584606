"""This module finds the ground links that lie outside the range for which TR 38.901 gives its formulas."""

from collections.abc import Iterator

import numpy as np

from scenarios.arrays import Floats
from scenarios.radio.link_model import LinkModel
from scenarios.radio.tr38901 import NEAREST_M

_USERS_AT_ONCE = 500


def outside_the_model(model: LinkModel, user_m: Floats, station_m: Floats) -> Iterator[str]:
    """Yield a note if any link between these users and stations is outside the range of TR 38.901."""
    cell = model.macro_cell
    if cell is None or not user_m.size or not station_m.size:
        return
    near = far = 0
    for start in range(0, user_m.shape[1], _USERS_AT_ONCE):
        across_m = np.hypot(*(user_m[:2, start : start + _USERS_AT_ONCE, None] - station_m[:2, None]))
        near += int((across_m < NEAREST_M).sum())
        far += int((across_m > cell.farthest_m).sum())
    outside = []
    if near:
        outside.append(f"links under {NEAREST_M:g} m: {near:,}")
    if far:
        outside.append(f"links over {cell.farthest_m / 1000:g} km: {far:,}")
    for name, position_m, (low_m, high_m) in (
        ("masts", station_m, cell.mast_heights_m),
        ("users", user_m, cell.user_heights_m),
    ):
        _, _, height_m = model.terrain.lowered_m(position_m)
        if count := int(((height_m < low_m) | (height_m > high_m)).sum()):
            outside.append(f"{name} not {low_m:g} to {high_m:g} m up: {count:,}")
    low_ghz, high_ghz = cell.carriers_ghz
    if not low_ghz <= model.radio.carrier_hz / 1e9 <= high_ghz:
        outside.append(f"a carrier that is not from {low_ghz:g} to {high_ghz:g} GHz")
    if outside:
        listed = "; ".join(outside)
        yield f"Some ground links are outside the range of {cell.name}, which is stretched to them ({listed})."
