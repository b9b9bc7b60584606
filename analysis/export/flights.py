"""The simulated sorties are read here as what a crew and an autopilot are told: times, and the places to stop at."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from planner.plan import Plan
from scenarios.flight.airframe import Position
from scenarios.schema.defaults import FIELD
from scenarios.schema.scenario import Scenario
from scenarios.schema.settings import CRUISE_BAND_M
from sim.fleet.posts import Sortie
from sim.fleet.schedule import sorties_of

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


class Gap(NamedTuple):
    """A post is empty during this time."""

    post: str
    start_s: float
    end_s: float


def as_an_autopilot_flies(scenario: Scenario) -> Scenario:
    """Give a scenario the field profile's accelerations and cruise floor where it has none, and its start error."""
    field = {default.name: default.value for default in FIELD if default.table == "fleet"}
    limits = {name: getattr(scenario.fleet, name) or field[name] for name in _OF_AN_AUTOPILOT}
    limits["start_error_s"] = max(scenario.fleet.start_error_s, field["start_error_s"])
    # Zones that begin above the posts were left out of the plan, so the floor must not lift routes into those.
    top_m = min(scenario.fleet.ceiling_m, scenario.fleet.highest_m if scenario.raised_zones else math.inf)
    floor_m = max(min(top_m - CRUISE_BAND_M, field["cruise_floor_m"]), 0.0)
    limits["cruise_floor_m"] = scenario.fleet.cruise_floor_m or floor_m
    return scenario.model_copy(update={"fleet": scenario.fleet.model_copy(update=limits)})


def _stops(sortie: Sortie) -> Iterator[Stop]:
    at_rest = (point for point in sortie.itinerary.waypoints if not point.is_moving)
    for position, points in groupby(at_rest, lambda point: point.position):
        times_s = [point.time_s for point in points]
        yield Stop(position, times_s[0], times_s[-1])


def flights_of(scenario: Scenario, plan: Plan) -> list[Flight]:
    """Return every sortie that holds the plan for the scenario's duration, in order of take-off."""
    post_at = dict(zip(map(tuple, scenario.ground.lifted_m(plan.uav_m).T.tolist()), plan.uavs, strict=True))
    turns: Counter[str] = Counter()
    flights = []
    for sortie in sorties_of(scenario, plan):
        waypoints, handover_s, _, leave_s, way_home = sortie.itinerary
        post, energy_wh = post_at[way_home[0]].id, waypoints[-1].used_wh - waypoints[0].used_wh
        flights.append(Flight(sortie.uav.name, post, turns[post], list(_stops(sortie)), handover_s, leave_s, energy_wh))
        turns[post] += 1
    return flights


def gaps_in(scenario: Scenario, flights: Sequence[Flight]) -> Iterator[Gap]:
    """Yield the gaps after each post was first held, if pilots start as early or late as the scenario allows."""
    error_s = scenario.fleet.start_error_s
    for post, held in groupby(sorted(flights, key=lambda flight: (flight.post, flight.turn)), lambda one: one.post):
        turns = list(held)
        for earlier, later in pairwise(turns):
            if earlier.leaves_s - error_s < later.on_station_s + error_s:
                yield Gap(post, earlier.leaves_s - error_s, later.on_station_s + error_s)
        if turns[-1].leaves_s < scenario.duration_s:
            yield Gap(post, turns[-1].leaves_s, scenario.duration_s)
