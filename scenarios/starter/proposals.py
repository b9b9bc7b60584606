"""This module proposes a new scenario's environment, traffic, duration and grid, and estimates how many UAVs it
takes.

The radio environment of a place is judged by how closely it is built or settled.

Al-Hourani's suburban, urban and dense urban presets stand for buildings that cover 10, 30 and 50 % of the ground, and
are about 8, 15 and 20 m high. The limits lie between these.

The estimate of the UAVs goes by who can see whom. It only shapes what `init` says of the size, and plans take up to
half as many again.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.read.counts import Population, areas_m2
from ilacsim.scenarios.schema.places import Station
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.scenarios.schema.settings import usual_accuracy_m

_PRESETS = ("suburban", "urban", "dense-urban")
_BUILT_SHARES = (0.2, 0.4)
_PEOPLE_PER_KM2 = (6000, 22_000)
"""These are the geometric means of the presets' 2,700, 15,000 and 33,000, at 3 m a storey and 100 m² a person."""
_HOUSE_M2 = 0.1e6 / 750
"""The suburban preset has 750 buildings on a km²."""
_BLOCK_M, _DISTRICT_M = 150.0, 600.0
_FEWEST, _MOST_PROBES = 30, 500


class Environment(NamedTuple):
    """An environment is a preset, with what was measured to choose it."""

    preset: str
    reason: str


UNKNOWN = Environment("suburban", "The file does not show how densely the place is built. In a city, make it urban.")


def _typical_per_m2(points_m: Floats, amount: Floats, weight: Floats, radius_m: float) -> float:
    """Return the median over the weighted points of the density within a radius. Empty land does not dilute it."""
    from scipy.spatial import KDTree

    shares = (np.arange(_MOST_PROBES) + 0.5) / _MOST_PROBES
    probes = np.searchsorted(np.cumsum(weight), shares * weight.sum())
    sums = [amount[near].sum() for near in KDTree(points_m).query_ball_point(points_m[probes], radius_m)]
    return float(np.median(sums)) / (math.pi * radius_m**2)


def of_residents(population: Population) -> Environment:
    """Judge the environment from a raster or a census."""
    if len(population.people) < _FEWEST:
        return UNKNOWN
    people = population.people
    per_km2 = 1e6 * _typical_per_m2(population.points_m, people, people, _DISTRICT_M)
    measured = f"Within {_DISTRICT_M:.0f} m of the typical person live {per_km2:,.0f} people per km²."
    rule = "Urban begins at {:,}, and dense-urban at {:,}.".format(*_PEOPLE_PER_KM2)
    return Environment(_PRESETS[bisect(_PEOPLE_PER_KM2, per_km2)], f"{measured} {rule}")


def of_buildings(population: Population) -> Environment:
    """Judge the environment from the outlines of buildings. A point is taken for a house."""
    if len(population.frame) < _FEWEST:
        return UNKNOWN
    area_m2 = areas_m2(population.frame)
    pieces = np.bincount(population.row)[population.row]
    built_m2 = np.where(area_m2 > 0, area_m2, _HOUSE_M2)[population.row] / pieces
    share = _typical_per_m2(population.points_m, built_m2, built_m2, _BLOCK_M)
    points = f", if each point is a house of {_HOUSE_M2:.0f} m²" if np.mean(area_m2 == 0) > 0.1 else ""
    measured = (
        f"Within {_BLOCK_M:.0f} m of the typical building, {100 * share:.0f} % of the ground is built on{points}."
    )
    rule = "Urban begins at {:.0f} %, and dense-urban at {:.0f} %.".format(*(100 * limit for limit in _BUILT_SHARES))
    return Environment(_PRESETS[bisect(_BUILT_SHARES, share)], f"{measured} {rule}")


_POSTS_ACROSS = 24
_RANGE_M, _RANGE_IN_A_CITY_M = 5000.0, 3000.0


def _in_sight(scenario: Scenario, node_m: Floats) -> Bools:
    """Tell who sees whom, with shape (nodes, users). The nodes' heights are above the ground."""
    ground = scenario.ground.bare  # A link gets round a building, but not round a hill.
    user_m, node_m = ground.lifted_m(positions_m(scenario.users))[:, None], ground.lifted_m(node_m)[..., None]
    range_m = _RANGE_M if scenario.radio.environment == "suburban" else _RANGE_IN_A_CITY_M
    is_near = np.linalg.norm(user_m - node_m, axis=0) < range_m
    return is_near & ~ground.obstruction(user_m, node_m, wanted=is_near).blocked


def uavs_needed(scenario: Scenario, masts: Sequence[Station], each_needs: int) -> int:
    """Add the most useful post of a coarse grid until every user sees so many posts or masts, or no post helps."""
    x_m, y_m = np.reshape(np.meshgrid(*(np.linspace(*span, _POSTS_ACROSS) for span in scenario.hover_box_m())), (2, -1))
    posts_see = _in_sight(scenario, np.array([x_m, y_m, np.full_like(x_m, max(scenario.fleet.altitudes_m))]))
    lacking = each_needs - _in_sight(scenario, positions_m(masts)).sum(axis=0)
    is_free = np.ones(len(posts_see), bool)
    while (helped := posts_see[:, lacking > 0].sum(axis=1) * is_free).any():
        lacking -= posts_see[helped.argmax()]
        is_free[helped.argmax()] = False
    return int((~is_free).sum())


_RATE_BPS = 24e3
_SESSION_S, _HOUR_S = 60, 3600
_FEWEST_CHANNELS, _MOST_CHANNELS, _BPS_PER_CHANNEL = 3, 8, 1e6


def of_each_person(preset: str, is_indoors: bool, locate: bool) -> list[str]:
    """Return the lines of everyone's walls and needs. What does not apply is left as a comment."""
    walls = 'indoor = "light"         # Ordinary walls. Or "heavy" for coated glass and concrete, or "no".'
    accuracy = f"horizontal_rmse_m = {usual_accuracy_m(preset)}   # To find people. It can double the UAVs, or more."
    return [
        walls if is_indoors else f"# {walls}",
        f"rate_bps = {_RATE_BPS / 1e3:g}e3          # A voice call, or text and small pictures.",
        f"downlink_bps = {_RATE_BPS / 1e3:g}e3      # The other side of the call.",
        accuracy if locate else f"# {accuracy}",
    ]


def traffic(people: int, are_counted: bool) -> list[str]:
    """Return the lines for the table of the radio. Unless they are counted, each place stands for one user."""
    offered_bps = people * _RATE_BPS * _SESSION_S / _HOUR_S
    channels = min(max(math.ceil(offered_bps / _BPS_PER_CHANNEL), _FEWEST_CHANNELS), _MOST_CHANNELS)
    each = f"Each of the {people:,} {'people' if are_counted else 'users'}" if people > 1 else "Each user"
    return [
        f"session_s = {_SESSION_S:<12} # {each} sends so long in an hour: a short call.",
        f"idle_s = {_HOUR_S - _SESSION_S:<15} # The rest of that hour. More traffic may take more UAVs.",
        f"channels = {channels:<13} # Of 10 MHz each. Ask how many you may use.",
    ]


_WATCHED_S = 1800
"""Errors last for minutes, so it takes about this long to tell whether a user's accuracy is met."""
_LAUNCHES_S = 120
_DETOUR = 1.3
_ROUND_S = 300
_PERIODS_S = {200: 10.24, 100: 5.12, 50: 2.56, 0: 1.28}
"""Each period holds from so large a load on, so that a first run takes under a minute."""
_LONGEST_PERIOD_S, _REPLAYED_FIXES = 81.92, 100_000
_GRID_POINTS = 6000
_MASTS_PER_LOAD = 24
"""A user who hears so many is a load of 1."""


def load_of(scenario: Scenario) -> float:
    """Return what a fix for everyone costs to simulate."""
    return len(scenario.users) * max(len(scenario.stations) / _MASTS_PER_LOAD, 1)


def _last_event_s(scenario: Scenario) -> float:
    return max((event.at_s for event in scenario.events), default=0.0)


def period_s(scenario: Scenario) -> float:
    """Return the time between measurements."""
    load = load_of(scenario)
    period_s = next(period_s for least, period_s in _PERIODS_S.items() if load >= least)
    while period_s < _LONGEST_PERIOD_S and len(scenario.users) * _last_event_s(scenario) / period_s > _REPLAYED_FIXES:
        period_s *= 2
    return period_s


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
    """Return the time to arrive after the last event, plus that for which everyone is then watched."""
    arrived_s = _last_event_s(scenario) + arrival_s(scenario) if scenario else _LAUNCHES_S
    return _ROUND_S * math.ceil((_WATCHED_S + arrived_s) / _ROUND_S)
