"""Under traffic control, a UAV flies only what it has reserved, and has reserved everything up to its landing.

A reservation is changed only for another that is free and that the battery allows. So whatever is refused, no two
UAVs meet, none lands under its reserve, and none waits for another that waits.

Times and energies are those that the UAVs really have, which they can measure. A stay is also kept so short that the
same sortie would leave the reserve in the design wind.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, cycle, islice
from typing import TypeVar

import numpy as np

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.model.flight.routes import Router, worst_wh
from ilacsim.sim.fleet.conflicts import AlternativeRoutes, Route, Sky, split_before
from ilacsim.sim.fleet.posts import LEAST_USEFUL_HOVER_S, Itinerary, Post, Track, Uav, Waypoint

_WAITS = np.concatenate([np.arange(12) / 4, 3 * 1.15 ** np.arange(36)])
"""These waits are tried, in units of the time that it takes to climb by one separation."""
_LIKELY_WAITS = 22
"""So many are tried first, against only the legs that are flown at about that time."""
_SLIGHT_WAIT = 1.0
_COMPARED_ROUTES, _COMPARED_WHEN_LATE, _TRIED_APPROACHES = 4, 24, 12
_UNDISTURBED_S = 120.0
"""A UAV goes to an empty post only once nobody will pass there for so long."""
_AFTER_S = 1e-3
_TIMING_ERROR_S = 2.5
"""Two autopilots together may be this far from our times."""
_SPARE_HOVER_S = 5.0
"""An autopilot keeps so much hovering in its battery for that error, on top of the reserve."""
_ROOMY_S, _WORTH_THE_ROOM_S = 30.0, 15.0
"""A route that another crosses within the first time counts as longer by the second."""
_DIP_M = 3.0
"""On a slope, a UAV that leaves its post may first dip by this much, to stay under its ceiling."""

Choice = TypeVar("Choice")
_Stay = tuple[float, Route]
"""A stay says until when a UAV remains where it is, and how it then gets home."""
_Approach = tuple[float, Route, Route]
"""An approach says when to set off, the way to where the post is taken over, and the rest of the way."""


def _best_first(
    options: Iterator[tuple[float, Choice]], slight_s: float, affordable_s: float = math.inf
) -> Iterator[Choice]:
    """Options come with the time that they lose. Finding one is dear, so few are compared, unless all lose too much."""
    first = []
    for option in islice(options, _COMPARED_WHEN_LATE):
        first.append(option)
        is_enough = len(first) >= _COMPARED_ROUTES and min(lost_s for lost_s, _ in first) <= affordable_s
        if option[0] <= slight_s or is_enough:
            break
    return (choice for _, choice in chain(sorted(first, key=lambda option: option[0]), options))


class TrafficControl:
    """Each request either changes a UAV's itinerary and says True, or changes nothing."""

    def __init__(self, router: Router, end_s: float) -> None:
        self._router, self._fleet, self._end_s = router, router.fleet, end_s
        self._airframe = airframe = router.airframe
        self.margin_s = 2 * self._fleet.start_error_s + (_TIMING_ERROR_S if airframe.has_inertia else 0.0)
        """One UAV may be this much later than another."""
        self._sky = Sky(self._fleet.separation_m, self.margin_s)
        self.routes = AlternativeRoutes(router)
        self._handover_m = [router.spacing_m * share + (0.0 if router.ground.is_flat else _DIP_M) for share in (1, 1.5)]
        self.layer_s = airframe.leg((0, 0, 0), (0, 0, self._fleet.separation_m)).marks[-1].time_s
        """It takes so long to get from one layer to the next."""

    def _grant(self, uav: Uav, itinerary: Itinerary | None) -> bool:
        """Give a UAV its new itinerary if one was found, and say whether that was so."""
        if itinerary:
            self._sky.reserve(uav.number, itinerary.waypoints)
            uav.track.take_up(itinerary.waypoints)
            uav.itinerary = itinerary
        return itinerary is not None

    def _restore(self, uav: Uav) -> None:
        self._sky.reserve(uav.number, uav.itinerary.waypoints if uav.itinerary else ())

    def release(self, uav: Uav) -> None:
        """Drop the reservation of a UAV that has landed, has fallen, or will not take off."""
        uav.itinerary, uav.allowance_wh = None, np.zeros(1)
        self._restore(uav)

    def _flown(self, way: Iterable[Waypoint], wait: str, start_s: float, route: Route, phase: str) -> list[Waypoint]:
        """Return the waypoints of a way, followed by a wait and then by a route."""
        track = Track(way)
        track.stay(start_s, wait, self._airframe.hover_w)
        track.fly(self._router.legs(route), phase, self._airframe.hover_w)
        return track.waypoints

    def _to_rest(self, uav: Uav, now_s: float) -> list[Waypoint]:
        """A UAV stops before it turns: at once if it can, or else at the end of its leg."""
        way = uav.track.rest_of_the_leg(now_s)
        if len(way) == 1:
            return way
        here, ahead = way[:2]
        east, north, up = (np.subtract(ahead.position, here.position) / (ahead.time_s - here.time_s)).tolist()
        if math.hypot(east, north, up) < 1e-3:
            return way
        braking = Track([here])
        braking.fly([self._airframe.braking(here.position, (east, north, up))], ahead.phase, self._airframe.hover_w)
        is_sooner = math.dist(here.position, braking.end.position) < math.dist(here.position, way[-1].position)
        return braking.waypoints if is_sooner and self._first_free(uav, braking.waypoints, np.array([now_s])) else way

    def _departures_s(self, since_s: float, wanted_s: Floats, early: bool = False) -> Floats:
        """An autopilot holds a position for whole seconds, and a pilot starts on one."""
        if not self._airframe.has_inertia:
            return wanted_s
        return since_s + (np.floor(wanted_s - since_s) if early else np.ceil(wanted_s - since_s - 1e-9))

    def _first_free(self, uav: Uav, flight: list[Waypoint], starts_s: Floats) -> tuple[float, float] | None:
        """Return the first of these starts at which a flight is free, and the time that counts against its route.

        Where times are uncertain, routes that are apart in space beat those that are apart only by the clock.
        """
        roomy_s = _ROOMY_S if self.margin_s else 0.0
        for some_s in starts_s[:_LIKELY_WAITS], starts_s[_LIKELY_WAITS:]:
            room_s = self._sky.room_s(uav.number, flight, some_s - flight[0].time_s, roomy_s)
            for start_s, spare_s in zip(some_s.tolist(), room_s.tolist(), strict=True):
                if spare_s > 0:
                    return start_s, 0.0 if spare_s > roomy_s else _WORTH_THE_ROOM_S
        return None

    def _spare_s(self, state: Waypoint, flight_wh: float) -> float:
        """Return for how long the battery lets a UAV wait before a flight that ends on the ground."""
        usable_wh = (self._fleet.battery_wh or math.inf) * (1 - self._fleet.reserve)
        spare_wh = usable_wh - state.used_wh + state.charged_wh - flight_wh
        return spare_wh * 3600 / self._airframe.hover_w - (_SPARE_HOVER_S if self._airframe.has_inertia else _AFTER_S)

    def _stays(self, uav: Uav, there: Waypoint, now_s: float, wanted_s: float) -> Iterator[tuple[float, _Stay]]:
        """Yield stays that end as soon as possible from `wanted_s` on, or if that is infinite as late as possible."""
        earliest_s = max(there.time_s, now_s)
        free_s = max(self._sky.free_until_s(uav.number, there._replace(time_s=earliest_s)) - _AFTER_S, earliest_s)
        best_s = None
        for route in self.routes.home(there.position, uav.spot):
            flight = self._flown([there], "", there.time_s, route, "inbound")
            home_wh = flight[-1].used_wh - there.used_wh + worst_wh(uav.allowance_wh + self._router.allowance_wh(route))
            latest_s = min(free_s, there.time_s + self._spare_s(there, home_wh))
            if latest_s == wanted_s == math.inf:
                yield 0.0, (math.inf, route)
                return
            waits_s = self.layer_s * _WAITS
            starts_s = latest_s - waits_s if wanted_s == math.inf else max(wanted_s, earliest_s) + waits_s
            starts_s = self._departures_s(there.time_s, starts_s, early=wanted_s == math.inf)
            starts_s = starts_s[(starts_s >= earliest_s) & (starts_s <= latest_s)]
            best_s = min(latest_s, wanted_s) if best_s is None else best_s
            if free := self._first_free(uav, flight, starts_s):
                leave_s, closeness_s = free
                yield abs(leave_s - best_s) + closeness_s, (leave_s, route)

    def _with_stay(
        self, uav: Uav, itinerary: Itinerary, now_s: float, wanted_s: float, phase: str = "hover"
    ) -> Itinerary | None:
        """Return an itinerary that is unchanged up to the arrival, and has a new end."""
        way = itinerary.way_out()
        stay = next(_best_first(self._stays(uav, way[-1], now_s, wanted_s), self.layer_s * _SLIGHT_WAIT), None)
        if stay is None:
            return None
        leave_s, route = stay
        until_s, home = (self._end_s + 1, []) if leave_s == math.inf else (leave_s, route)
        waypoints = self._flown(way, phase, until_s, home, "inbound")
        return itinerary._replace(waypoints=waypoints, leave_s=leave_s, way_home=route)

    def stay_until(self, uav: Uav, now_s: float, wanted_s: float = math.inf) -> bool:
        """Leave the post at another time, or by another route."""
        return self._grant(uav, uav.itinerary and self._with_stay(uav, uav.itinerary, now_s, wanted_s))

    def recall(self, uav: Uav, now_s: float) -> bool:
        """Send a UAV home from wherever it is."""
        way = self._to_rest(uav, now_s)
        at_once = Itinerary(way, way[-1].time_s, way[-1].time_s, way[-1].time_s, [])
        return self._grant(uav, self._with_stay(uav, at_once, now_s, now_s, "holding"))

    def _approaches(
        self, uav: Uav, start: Waypoint, post: Post, relieved: Itinerary | None
    ) -> Iterator[tuple[float, _Approach]]:
        """Yield approaches with the time that they lose, first those that keep the post's backhaul in the handover."""
        free_s = self._sky.free_until_s(uav.number, start) if uav.airborne else math.inf
        soonest_s = start.time_s + self._router.cost(self._router.to_post(start.position, post.position))[0]
        breaking = []
        for whole, away_m in zip(self.routes.to_post(start.position, post.position, uav.spot), cycle(self._handover_m)):
            route, rise = split_before(whole, away_m) if relieved else (whole, whole[-1:])
            flight = self._flown([start], "", start.time_s, route, "outbound")
            flight_s = flight[-1].time_s - start.time_s
            waiting_s = self.layer_s * _SLIGHT_WAIT + self.margin_s if relieved else min(_UNDISTURBED_S, post.hover_s)
            flight = self._flown(flight, "", flight[-1].time_s + waiting_s, [], "")
            earliest_s = max(start.time_s, relieved.arrive_s + self.layer_s - flight_s if relieved else 0.0)
            starts_s = self._departures_s(start.time_s if uav.airborne else 0.0, earliest_s + self.layer_s * _WAITS)
            if free := self._first_free(uav, flight, starts_s[starts_s <= free_s]):
                start_s, closeness_s = free
                lost_s = start_s + self._router.cost(whole)[0] - soonest_s + closeness_s
                option = lost_s, (start_s, route, rise)
                if not relieved or post.keeps_links(rise[0]):
                    yield option
                else:
                    breaking.append(option)
        yield from breaking

    def _making_way(self, uav: Uav, way: list[Waypoint], relieved: Uav, now_s: float) -> Itinerary | None:
        """Return the relieved UAV's itinerary, if it can leave earlier than it would have."""
        assert relieved.itinerary
        wanted_s = way[-1].time_s + self.margin_s + _AFTER_S
        if relieved.itinerary.leave_s <= wanted_s:
            return None
        self._sky.reserve(uav.number, self._flown(way, "", wanted_s + self.layer_s * _WAITS[-1], [], ""))
        leaving = self._with_stay(relieved, relieved.itinerary, now_s, wanted_s)
        return leaving if leaving and leaving.leave_s < relieved.itinerary.leave_s else None

    def _completed(self, uav: Uav, way: list[Waypoint], rise: Route, now_s: float) -> Itinerary | None:
        """Complete a way with the hold below the post, the rise, the stay and the return."""
        handover_s = way[-1].time_s
        starts_s = self._departures_s(handover_s, handover_s + self.layer_s * _WAITS)
        flight = self._flown(way[-1:], "", handover_s, rise, "outbound")
        flight = self._flown(flight, "", flight[-1].time_s + LEAST_USEFUL_HOVER_S, [], "")
        free = self._first_free(uav, flight, starts_s[starts_s <= self._sky.free_until_s(uav.number, way[-1])])
        if free is None:
            return None
        way = self._flown(way, "holding", free[0], rise, "outbound")
        itinerary = self._with_stay(uav, Itinerary(way, handover_s, way[-1].time_s, math.inf, []), now_s, math.inf)
        return itinerary if itinerary and itinerary.leave_s - itinerary.arrive_s >= LEAST_USEFUL_HOVER_S / 2 else None

    def _slack_s(self, start: Waypoint, post: Post, relieved: Uav | None) -> float:
        """Return how much time a relief can lose and still be early enough; infinity where that does not matter."""
        if not (self.margin_s and relieved and relieved.itinerary):
            return math.inf
        flight_s, _ = self._router.cost(self._router.to_post(start.position, post.position))
        slack_s = relieved.itinerary.leave_s - self.margin_s - start.time_s - flight_s
        return slack_s if slack_s > 0 else math.inf

    def send(self, uav: Uav, post: Post, now_s: float, start_s: float, relieved: Uav | None = None) -> bool:
        """Send a UAV to a post, from `start_s` on.

        A relieved UAV leaves once it is there, so that itinerary changes.
        """
        stopping = self._to_rest(uav, start_s)
        start, so_far_wh = stopping[-1], uav.allowance_wh
        options = self._approaches(uav, start, post, relieved.itinerary if relieved else None)
        ranked = _best_first(options, self.layer_s * _SLIGHT_WAIT, self._slack_s(start, post, relieved))
        for depart_s, route, rise in islice(ranked, _TRIED_APPROACHES):
            first = stopping if uav.airborne else [start._replace(time_s=depart_s, phase="ground")]
            way = self._flown(first, "holding", depart_s, route, "outbound")
            leaving = self._making_way(uav, way, relieved, now_s) if relieved else None
            if relieved and leaving:
                self._sky.reserve(relieved.number, leaving.waypoints)
            uav.allowance_wh = so_far_wh + sum(map(self._router.allowance_wh, (route, rise)))
            if self._grant(uav, self._completed(uav, way, rise, now_s)):
                if relieved:
                    self._grant(relieved, leaving)
                return True
            for party in filter(None, (uav, relieved)):
                self._restore(party)
        uav.allowance_wh = so_far_wh
        return False
