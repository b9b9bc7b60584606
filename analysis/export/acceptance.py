"""Missions are refused for three risks, unless each is accepted by name."""

import math
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from analysis.export.flights import Flight
from scenarios.errors import InputError, did_you_mean
from scenarios.flight.router_cache import router_for
from scenarios.schema.scenario import Scenario

FLAT_GROUND = (
    "The ground is unknown: every height is above a flat plane through the base, and a route may pass through a hill."
)
_STEP_M = 2.0


class Hazard(StrEnum):
    """These are the names that `--accept` takes."""

    FLAT_GROUND = "flat-ground"
    ENDLESS_BATTERY = "endless-battery"
    HEIGHT = "height"


class HazardFound(NamedTuple):
    """The missions run this risk."""

    hazard: Hazard
    text: str
    remedy: str


def hazards_named(names: Iterable[str]) -> set[Hazard]:
    """Return the risks that have these names, and refuse any other name."""
    wanted = [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in list(Hazard):
            raise InputError("--accept", f"{name!r} is unknown", did_you_mean(name, map(str, Hazard)))
    return set(map(Hazard, wanted))


def highest_m(scenario: Scenario, flights: Sequence[Flight]) -> float:
    """Return the greatest height above the ground of these flights, and of a failsafe that brakes on one."""
    legs = {leg for flight in flights for leg in pairwise(flight.corners)}
    lines_m = (np.linspace(start, end, math.ceil(math.dist(start, end) / _STEP_M) + 1).T for start, end in legs)
    height_m = max((float(scenario.ground.lowered_m(line_m)[2].max()) for line_m in lines_m), default=0.0)
    router = router_for(scenario)
    return round(max(height_m, min(height_m, router.top_m()) + router.braking_m), 3)


def _findings(scenario: Scenario, flights: Sequence[Flight], height_m: float) -> Iterator[HazardFound]:
    if not scenario.has_terrain:
        yield HazardFound(Hazard.FLAT_GROUND, FLAT_GROUND, "Give terrain.path")
    if scenario.fleet.battery_wh is None:
        longest_s = max((flight.back_s - flight.take_off_s for flight in flights), default=0.0)
        text = f"Batteries are taken as endless, and the longest sortie lasts {longest_s / 60:,.0f} minutes."
        yield HazardFound(Hazard.ENDLESS_BATTERY, text, "Set fleet.battery_wh")
    if height_m > scenario.fleet.ceiling_m:
        text = f"UAVs fly up to {height_m:,g} m above the ground, and the ceiling is {scenario.fleet.ceiling_m:g} m."
        is_a_post = scenario.fleet.highest_m > scenario.fleet.ceiling_m or scenario.planner.fixed_uavs
        keys = "fleet.altitudes_m or the given posts" if is_a_post else "fleet.cruise_floor_m or terrain.clearance_m"
        yield HazardFound(Hazard.HEIGHT, text, f"Lower {keys}, or with a permit raise fleet.ceiling_m")


def accepted_hazards(
    scenario: Scenario, flights: Sequence[Flight], height_m: float, accepted: set[Hazard]
) -> list[HazardFound]:
    """Return the risks that these flights run. If any is not accepted, refuse them and name all of those."""
    findings = list(_findings(scenario, flights, height_m))
    if refused := [finding for finding in findings if finding.hazard not in accepted]:
        reasons = (f"{text} {remedy}, and plan again; or pass --accept {risk}." for risk, text, remedy in refused)
        raise InputError(scenario.source, "these missions may not be safe, so none was written", "\n  ".join(reasons))
    return findings
