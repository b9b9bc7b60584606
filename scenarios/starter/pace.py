"""This module chooses how long a first run lasts, how often it measures, and how finely it is planned."""

import math

import numpy as np

from scenarios.flight.airspace import Airspace
from scenarios.schema.scenario import Scenario, positions_m

_WATCHED_S = 1800
"""Errors last for minutes, so it takes about this long to tell whether a user's accuracy is met."""
_LAUNCHES_S = 120
_DETOUR = 1.3
_ROUND_S = 300
_PERIODS_S = {200: 10.24, 100: 5.12, 50: 2.56, 0: 1.28}
"""Each period holds from so large a load on, so that a first run takes under a minute."""
_GRID_POINTS = 6000
_MASTS_PER_LOAD = 24
"""A user who hears so many is a load of 1."""


def load_of(scenario: Scenario) -> float:
    """Return what a fix for everyone costs to simulate."""
    return len(scenario.users) * max(len(scenario.stations) / _MASTS_PER_LOAD, 1)


def period_s(scenario: Scenario) -> float:
    """Return the time between measurements."""
    load = load_of(scenario)
    return next(period_s for least, period_s in _PERIODS_S.items() if load >= least)


def grid_m(scenario: Scenario) -> float:
    """Return the spacing of the positions that the planner tries."""
    area_m2 = float(np.ptp(scenario.hover_box_m(), axis=1).prod())
    return 10 * math.ceil(math.sqrt(area_m2 / _GRID_POINTS) / 10)


def arrival_s(scenario: Scenario) -> float:
    """Return when the UAVs have surely flown to the farthest user, and over the highest ground on the way to any."""
    fleet, base_m = scenario.fleet, np.array(Airspace(scenario).base_m)[:, None]
    ways_m = positions_m(scenario.users)[:2] - base_m
    ground_m = scenario.ground.elevation_m(*(base_m[..., None] + ways_m[..., None] * np.linspace(0, 1, 50)))
    climbs_m = max(fleet.altitudes_m) + np.abs(np.diff(ground_m)).sum(axis=1)
    return _LAUNCHES_S + float(np.max(_DETOUR * np.hypot(*ways_m) / fleet.speed_mps + climbs_m / fleet.climb_mps))


def duration_s(scenario: Scenario | None) -> int:
    """Return the time to arrive, plus that for which everyone is then watched."""
    return _ROUND_S * math.ceil((_WATCHED_S + (arrival_s(scenario) if scenario else _LAUNCHES_S)) / _ROUND_S)
