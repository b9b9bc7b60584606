"""The simulated sorties are read here as flights, which are refused for any risk that is not accepted."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ilacsim.planner.plan import Plan
from ilacsim.scenarios.errors import InputError, did_you_mean
from ilacsim.scenarios.model.flight.airframe import Position
from ilacsim.scenarios.model.flight.routes import router_for
from ilacsim.scenarios.schema.keys import FIELD
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import CRUISE_BAND_M
from ilacsim.sim.fleet.dispatch import sorties_of
from ilacsim.sim.fleet.posts import Sortie

_OF_AN_AUTOPILOT = ("acceleration_mps2", "vertical_acceleration_mps2")


class Stop(NamedTuple):
    """The UAV is at rest at this place. Times count from the start of the operation."""

    position: Position
    arrive_s: float
    leave_s: float


class Flight(NamedTuple):
    """A flight is one sortie. Its first and last stops are on the ground."""

    uav: str
    post: str
    turn: int
    """This is 0 for the first UAV at its post, 1 for its relief, and so on."""
    stops: list[Stop]
    on_station_s: float
    """A relief is on station once it is beside the post."""
    leaves_s: float
    energy_wh: float

    @property
    def spot(self) -> Position:
        """The UAV takes off and lands here."""
        return self.stops[0].position

    @property
    def corners(self) -> tuple[Position, ...]:
        """The route runs straight between these places."""
        return tuple(stop.position for stop in self.stops)

    @property
    def last_at_the_post(self) -> int:
        """This is the index of the stop from which the UAV turns home."""
        return next(number for number, stop in enumerate(self.stops) if stop.leave_s >= self.leaves_s - 1e-6)

    @property
    def take_off_s(self) -> float:
        """The UAV takes off as soon as its mission is started."""
        return self.stops[0].leave_s

    @property
    def back_s(self) -> float:
        """The UAV is on the ground again at this time."""
        return self.stops[-1].arrive_s


def as_an_autopilot_flies(scenario: Scenario) -> Scenario:
    """Give a scenario the field profile's accelerations and cruise floor where it has none, and its start error."""
    field = {default.name: default.value for default in FIELD if default.table == "fleet"}
    limits = {name: getattr(scenario.fleet, name) or field[name] for name in _OF_AN_AUTOPILOT}
    limits["start_error_s"] = max(scenario.fleet.start_error_s, field["start_error_s"])
    # Zones that begin above the posts were left out of the plan, so the floor must not lift routes into those.
    top_m = min(scenario.fleet.ceiling_m, scenario.fleet.highest_m if scenario.raised_zones else math.inf)
    floor_m = max(min(top_m - CRUISE_BAND_M, field["cruise_floor_m"]), 0.0)
    limits["cruise_floor_m"] = scenario.fleet.cruise_floor_m or floor_m
    return scenario.changed(fleet=limits)


def _stops(sortie: Sortie) -> Iterator[Stop]:
    at_rest = (point for point in sortie.itinerary.waypoints if not point.is_moving)
    for position, points in groupby(at_rest, lambda point: point.position):
        times_s = [point.time_s for point in points]
        yield Stop(position, times_s[0], times_s[-1])


def flights_of(scenario: Scenario, plan: Plan) -> list[Flight]:
    """Return every sortie that holds the plan for the scenario's duration, in order of take-off."""
    post_at = dict(zip(map(tuple, scenario.ground.lifted_m(plan.uav_m.T).T.tolist()), plan.uavs, strict=True))
    turns: Counter[str] = Counter()
    flights = []
    for sortie in sorties_of(scenario, plan):
        waypoints, handover_s, _, leave_s, way_home = sortie.itinerary
        post, energy_wh = post_at[way_home[0]].id, waypoints[-1].used_wh - waypoints[0].used_wh
        flights.append(Flight(sortie.uav.name, post, turns[post], list(_stops(sortie)), handover_s, leave_s, energy_wh))
        turns[post] += 1
    return flights


FLAT_GROUND = (
    "The ground is unknown: every height is above a flat plane through the base, and a route may pass through a hill."
)
_STEP_M = 2.0


HAZARDS = ("flat-ground", "endless-battery", "height")
"""These are the names that `--accept` takes."""


def hazards_named(names: Iterable[str]) -> list[str]:
    """Return the risks that have these names, and refuse any other name."""
    wanted = [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in HAZARDS:
            raise InputError("--accept", f"{name!r} is unknown", did_you_mean(name, HAZARDS))
    return wanted


def highest_m(scenario: Scenario, flights: Sequence[Flight]) -> float:
    """Return the greatest height above the ground of these flights, and of a failsafe that brakes on one."""
    legs = {leg for flight in flights for leg in pairwise(flight.corners)}
    lines_m = (np.linspace(start, end, math.ceil(math.dist(start, end) / _STEP_M) + 1).T for start, end in legs)
    height_m = max((float(scenario.ground.lowered_m(line_m)[2].max()) for line_m in lines_m), default=0.0)
    router = router_for(scenario)
    return round(max(height_m, min(height_m, router.top_m()) + router.braking_m), 3)


def _findings(scenario: Scenario, flights: Sequence[Flight], height_m: float) -> Iterator[tuple[str, str, str]]:
    """Yield the name of each risk that the missions run, what it is, and its remedy."""
    if not scenario.has_terrain:
        yield "flat-ground", FLAT_GROUND, "Give terrain.path"
    if scenario.fleet.battery_wh is None and not scenario.fleet.tether_m:
        longest_s = max((flight.back_s - flight.take_off_s for flight in flights), default=0.0)
        text = f"Batteries are taken as endless, and the longest sortie lasts {longest_s / 60:,.0f} minutes."
        yield "endless-battery", text, "Set fleet.battery_wh"
    if height_m > scenario.fleet.ceiling_m:
        text = f"UAVs fly up to {height_m:,g} m above the ground, and the ceiling is {scenario.fleet.ceiling_m:g} m."
        is_a_post = scenario.fleet.highest_m > scenario.fleet.ceiling_m or scenario.planner.fixed_uavs
        keys = "fleet.altitudes_m or the given posts" if is_a_post else "fleet.cruise_floor_m or terrain.clearance_m"
        yield "height", text, f"Lower {keys}, or with a permit raise fleet.ceiling_m"


def accepted_hazards(scenario: Scenario, flights: Sequence[Flight], height_m: float, accepted: list[str]) -> list[str]:
    """Warn of each risk that these flights run. If any is not accepted, refuse them and name all of those."""
    findings = list(_findings(scenario, flights, height_m))
    if refused := [(risk, text, remedy) for risk, text, remedy in findings if risk not in accepted]:
        reasons = (f"{text} {remedy}, and plan again; or pass --accept {risk}." for risk, text, remedy in refused)
        raise InputError(scenario.source, "these missions may not be safe, so none was written", "\n  ".join(reasons))
    return [f"Accepted as {risk}: {text}" for risk, text, _ in findings]
