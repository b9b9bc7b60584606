"""A cell of a population raster may reach out to sea, but its people are on land."""

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.errors import note
from scenarios.schema.scenario import Scenario, positions_m
from scenarios.terrain.ground import Ground

_RINGS, _BEARINGS = 24, 32


def _is_dry(ground: Ground, points_m: Floats, lowest_m: float) -> Bools:
    return np.asarray(ground.is_known(*points_m) & (ground.elevation_m(*points_m) > lowest_m))


def _nearest_dry_m(ground: Ground, point_m: Floats, leeway_m: float, lowest_m: float) -> Floats | None:
    angle_rad = np.arange(_BEARINGS) * 2 * np.pi / _BEARINGS
    radius_m = np.linspace(0, leeway_m, _RINGS + 1)[1:, None]
    steps_m = np.array([radius_m * np.cos(angle_rad), radius_m * np.sin(angle_rad)]).reshape(2, -1)
    points_m = (point_m[:, None] + steps_m).round(3)
    is_dry = _is_dry(ground, points_m, lowest_m)
    return points_m[:, is_dry.argmax()] if is_dry.any() else None


def with_groups_on_land(scenario: Scenario, ground: Ground, leeway_m: dict[str, float]) -> Scenario:
    """Move the groups on the sea or a void to land within their leeway. Return the same object if none moves."""
    users, user_m = list(scenario.users), positions_m(scenario.users)[:2]
    is_a_polder = np.mean(ground.elevation_m(*user_m) <= 0) >= 0.5
    lowest_m = -np.inf if is_a_polder else 0.0
    moves_m = []
    for place in np.flatnonzero(~_is_dry(ground, user_m, lowest_m)).tolist():
        reach_m = leeway_m.get(users[place].id)
        dry_m = _nearest_dry_m(ground, user_m[:, place], reach_m, lowest_m) if reach_m else None
        if dry_m is not None:
            users[place] = users[place].model_copy(update={"x_m": float(dry_m[0]), "y_m": float(dry_m[1])})
            moves_m.append(float(np.linalg.norm(dry_m - user_m[:, place])))
    if not moves_m:
        return scenario
    text = (
        f"Places that fell on the sea or on unknown ground, and were moved to the nearest land: {len(moves_m):,}, "
        f"by up to {max(moves_m):,.0f} m."
    )
    note(text)
    return scenario.model_copy(update={"users": tuple(users), "notes": (*scenario.notes, text)})
