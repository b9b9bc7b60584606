"""The simulated sorties as an autopilot flies them, with a stop at each corner, and still apart."""

import math
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from planner.plan import Plan
from scenarios.errors import note
from scenarios.physics.navigation import navigator_for
from scenarios.physics.navigator import HOVER_W, Navigator, Position
from scenarios.schema import Scenario
from sim.operations.flight import Track, Waypoint
from sim.operations.posts import Sortie
from sim.operations.schedule import sorties_of
from sim.operations.sky import Sky

_STOP_S = 1
"""An autopilot that ignores a waypoint's radius still cuts no corner at which it has to stop."""
_NEAR_GROUND_M = 10.0
"""Taking off and landing have speeds of their own, so they are kept short."""
# ArduCopter's defaults. The reserve has to hold at these too, as PX4 takes no vertical speed from a mission.
_DEFAULT_CLIMB_MPS, _DEFAULT_DESCENT_MPS, _LANDING_MPS, _ACCELERATION_MPS2 = 2.5, 1.5, 0.5, 2.5
_SHIFTS_S = np.concatenate([np.arange(30), (30 * 1.2 ** np.arange(90)).round()])
_NOTED_GAP_S = 20.0


class Stop(NamedTuple):
    """A waypoint, and the whole seconds for which it is held."""

    position: Position
    hold_s: int


class Flight(NamedTuple):
    """One sortie. Times count from the start of the operation."""

    uav: str
    post: str
    is_relief: bool
    start_s: float
    take_off_s: float
    simulated_take_off_s: float
    spot: Position
    lifted: Position
    out: list[Stop]
    back: list[Stop]
    loiter_s: int = 0
    on_station_s: float = 0.0
    back_s: float = 0.0


def _autopilot_delay_s(navigator: Navigator, route: list[Position]) -> float:
    """How much longer than in the simulation a route may take, with its stops and at the default vertical speeds."""
    delay_s = _NEAR_GROUND_M / _LANDING_MPS
    for start, end in pairwise(route):
        rise_m = end[2] - start[2]
        default_mps = _DEFAULT_CLIMB_MPS if rise_m > 0 else _DEFAULT_DESCENT_MPS
        simulated_s, _ = navigator.leg(start, end)
        speed_mps = math.dist(start, end) / simulated_s if simulated_s else navigator.fleet.speed_mps
        delay_s += max(abs(rise_m) / default_mps - simulated_s, 0) + _STOP_S + speed_mps / _ACCELERATION_MPS2
    return delay_s


def _stops(waypoints: Sequence[Waypoint]) -> list[Stop]:
    stays = (
        (position, [point.time_s for point in points])
        for position, points in groupby(waypoints, lambda point: point.position)
    )
    return [Stop(position, max(math.ceil(times_s[-1] - times_s[0]), _STOP_S)) for position, times_s in stays]


def _as_flight(sortie: Sortie, post: str, is_relief: bool) -> Flight:
    uav, ordered_s, itinerary = sortie
    take_off_s, spot = itinerary.waypoints[0].time_s, uav.spot
    out = _stops(itinerary.way_out()[1:])
    back = [Stop(position, _STOP_S) for position, _ in groupby(itinerary.way_home)][1:-1]
    last_m = (back or out)[-1].position[2]
    back.append(Stop((*spot[:2], min(spot[2] + _NEAR_GROUND_M, last_m)), _STOP_S))
    lifted = (*spot[:2], min(spot[2] + _NEAR_GROUND_M, out[0].position[2]))
    return Flight(uav.name, post, is_relief, ordered_s, take_off_s, take_off_s, spot, lifted, out, back)


def _spare_s(navigator: Navigator, flight: Flight) -> float:
    """For how long the battery allows a loiter, even at an autopilot's default speeds."""
    fleet, stops = navigator.fleet, flight.out + flight.back
    route = [flight.spot, flight.lifted, *(stop.position for stop in stops), flight.spot]
    spare_wh = (fleet.battery_wh or math.inf) * (1 - fleet.reserve) - navigator.cost(route)[1]
    return (
        spare_wh * 3600 / HOVER_W - _autopilot_delay_s(navigator, route) - sum(stop.hold_s - _STOP_S for stop in stops)
    )


def _timed(navigator: Navigator, start: Position, start_s: float, stops: Sequence[Stop]) -> list[Waypoint]:
    track = Track.through([Waypoint(start_s, *start, 0.0, 0.0, "")])
    for position, hold_s in stops:
        track.fly([track.end.position, position], navigator, "")
        track.stay(track.end.time_s + hold_s, "")
    return track.waypoints


def _fitted(navigator: Navigator, sky: Sky, flight: Flight, key: int) -> Flight:
    """Taking off later and loitering less, as little as those before it allow."""
    post = flight.out[-1].position
    there = [Stop(flight.lifted, 0), *flight.out]
    home = [*flight.back, Stop(flight.spot, 0)]
    staying = _timed(navigator, flight.spot, flight.take_off_s, [*there, Stop(post, flight.loiter_s)])
    for delay_s in _SHIFTS_S[sky.is_free(key, staying, _SHIFTS_S)].tolist():
        cuts_s = _SHIFTS_S[flight.loiter_s / 2 >= _SHIFTS_S]
        for cut_s in cuts_s[sky.is_free(key, _timed(navigator, post, staying[-1].time_s + delay_s, home), -cuts_s)]:
            take_off_s, loiter_s = flight.take_off_s + delay_s, flight.loiter_s - int(cut_s)
            whole = _timed(navigator, flight.spot, take_off_s, [*there, Stop(post, loiter_s), *home])
            sky.reserve(key, whole)
            on_station_s = staying[-1].time_s + delay_s - flight.loiter_s
            return flight._replace(
                take_off_s=take_off_s, loiter_s=loiter_s, on_station_s=on_station_s, back_s=whole[-1].time_s
            )
    raise RuntimeError("the sky is never free; this is a bug")


def _note_shortfalls(plan: Plan, flights: Sequence[Flight]) -> None:
    for uav in plan.uavs:
        if all(flight.post != uav.id for flight in flights):
            note(f"There is no mission to the post of {uav.id}: no battery or no clear route gets there and back.")
    turns = sorted(flights, key=lambda flight: (flight.post, flight.on_station_s))
    gaps_s = [
        later.on_station_s - earlier.on_station_s - earlier.loiter_s
        for earlier, later in pairwise(turns)
        if earlier.post == later.post
    ]
    if max(gaps_s, default=0) > _NOTED_GAP_S:
        note(
            f"Flown as missions, a post is empty for up to {max(gaps_s):.0f} s before its relief: they keep the "
            "reserve at an autopilot's default speeds, and there may be no spare. The launch sheet has the times."
        )


def timetable(scenario: Scenario, plan: Plan) -> list[Flight]:
    """Every sortie that holds the plan for the scenario's duration, in the order of the simulated take-offs."""
    navigator, sky = navigator_for(scenario), Sky(scenario.fleet.separation_m)
    post_at = dict(zip(map(tuple, scenario.ground.lifted_m(plan.uav_m).T.tolist()), plan.uavs, strict=True))
    flights: list[Flight] = []
    back_s: dict[str, float] = {}
    for key, sortie in enumerate(sorties_of(scenario, plan)):
        itinerary, name = sortie.itinerary, sortie.uav.name
        post = post_at[itinerary.way_home[0]].id
        flight = _as_flight(sortie, post, is_relief=name != post or name in back_s)
        if (spare_s := _spare_s(navigator, flight)) < 0:
            note(f"A mission of {name} eats into the reserve even with no time at its post. Do not fly it.")
        stay_s = min(itinerary.leave_s - itinerary.arrive_s, scenario.duration_s - flight.start_s, max(spare_s, 0))
        flight = flight._replace(loiter_s=int(stay_s), take_off_s=max(flight.take_off_s, back_s.get(name, 0)))
        flights.append(_fitted(navigator, sky, flight, key))
        back_s[name] = flights[-1].back_s
    _note_shortfalls(plan, flights)
    return flights
