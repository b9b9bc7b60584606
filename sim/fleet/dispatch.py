"""The dispatcher decides who flies where and when, in a run or for the schedule of one plan.

A relief is booked only when a pad is free, the earliest deadline first, and early enough for those behind it. Reliefs
are spaced evenly, as a burst needs a spare for each. None is sent to a post whose UAV can stay to the end. A UAV that
has landed is sent out again one margin after it is ready, and a launch that finds no clear way is tried again later.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import simpy

from ilacsim.planner.deploy import check_separation, uav_names
from ilacsim.planner.plan import Plan
from ilacsim.planner.plan_parts import launch_priorities
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.model.flight.airframe import Leg, Mark, Position
from ilacsim.scenarios.model.flight.routes import worst_wh
from ilacsim.scenarios.schema.other_worlds import as_believed
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.backhaul import link_keepers
from ilacsim.sim.fleet.depot import SOON_S
from ilacsim.sim.fleet.posts import LEAST_USEFUL_HOVER_S, Pads, Post, Relief, Sortie, Stage, Track, Uav
from ilacsim.sim.fleet.sorties import Sorties
from ilacsim.sim.state import FleetStatus

_WAITING_LAYERS, _RETRY_LAYERS = 4, 10
"""A relief may lose so many layers' time to traffic, and the pause after finding no route lasts so many."""
_WAITING_MARGINS = 3
"""A relief allows one margin for the overlap of a handover, and two for letting another UAV pass."""
_OTHER_WAY_SHARE = 0.15
"""From another parking spot, the cheapest way over terrain may be slower by this much."""
_UNEVENNESS = 1.05
"""Batteries do not land at quite even intervals, so more of them charge at once than on average."""
_DRIVING_MPS = 5.0
"""A tether's vehicle makes this speed along the straight line, which is our own guess for damaged roads."""
_FOR_EVER_S = 1e9


class FleetOperations(Sorties):
    """The fleet's operations keep a UAV at every post, as far as the fleet allows."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.size = math.inf if self.scenario.fleet.size is None else self.scenario.fleet.size
        self.uavs: list[Uav] = []
        self.posts: list[Post] = []
        self.pads = Pads(self.settings.pads, self.settings.launch_s)
        self.barred = 0
        """This counts how often no clear route was found."""
        self.deployed_s = 0.0
        """The last UAV of the first plan is due on station at this time."""
        self._last_relief_s = -math.inf
        self.ran_short = False
        """At some time the dispatcher or the planner wanted more UAVs or batteries than the fleet has."""
        self.on_shortage: Callable[[], None] = lambda: None
        self._names = uav_names(self.scenario)
        self._lost_unseen = self.scenario.lost_at_start()
        """These UAVs were lost before the start, and stay here until their turn comes to be among `uavs`."""
        self._spots: list[Position] = []

    def _new_uav(self) -> Uav:
        number = len(self.uavs)
        if number >= len(self._spots):
            self._spots = self.router.parking_spots(2 * number + 8)
        uav = Uav(next(self._names), number, self._spots[number], Track.parked(self._spots[number]))
        if uav.name in self._lost_unseen:
            self._lost_unseen.remove(uav.name)
            uav.lost, uav.ready = True, False
        self.uavs.append(uav)
        return uav

    def _new_working_uav(self) -> Uav:
        uav = self._new_uav()
        return self._new_working_uav() if uav.lost else uav

    def find(self, name: str) -> Uav | None:
        """Return the UAV with an id, or None. An unlimited fleet has only those that have been used."""
        while len(self.uavs) < self.size < math.inf and all(uav.name != name for uav in self.uavs):
            self._new_uav()
        return next((uav for uav in self.uavs if uav.name == name), None)

    @property
    def batteries_used(self) -> int:
        """Count the batteries that the flight has taken so far, those in the UAVs included."""
        return self.depot.batteries_used if self.settings.swaps else len(self.uavs)

    def status(self) -> FleetStatus:
        """Return which UAVs serve, and for which posts."""
        serving = tuple(uav.number for uav in self.uavs if uav.serving)
        return FleetStatus(serving, tuple(post.status() for post in self.posts))

    def _reach(
        self, start: Position, battery_wh: float, allowance_wh: Floats, post: Position, spot: Position
    ) -> tuple[float, float, float]:
        """Return the seconds from a start to a post, those that the battery allows there, and those of the return."""
        router, settings = self.router, self.settings
        out = router.to_post(start, post)
        flight_s, out_wh = router.cost(out)
        if settings.battery_wh is None:
            return flight_s, math.inf, flight_s
        home = router.home(post, spot)
        home_s, home_wh = router.cost(home)
        kept_back_wh = worst_wh(allowance_wh + router.allowance_wh(out) + router.allowance_wh(home))
        spare_wh = battery_wh - settings.reserve * settings.battery_wh
        spare_wh -= out_wh + home_wh + kept_back_wh
        return flight_s, spare_wh * 3600 / router.airframe.hover_w - 1e-3, home_s + self._late_s(kept_back_wh)

    def _prospect(self, uav: Uav, post: Post) -> tuple[float, float]:
        """Return the seconds that a UAV needs to reach a post as it is now, and those that it could stay there."""
        here, battery_wh = uav.track.at(self.env.now).position, self.battery_wh(uav, self.env.now)
        return self._reach(here, battery_wh, uav.allowance_wh, post.position, uav.spot)[:2]

    def _new_post(self, position: Position, cause: str) -> Post:
        base, battery_wh = self.router.on_ground(*self.router.airspace.base_m), self.settings.battery_wh or math.inf
        return Post(position, 0.0, cause, *self._reach(base, battery_wh, np.zeros(1), position, base))

    def _positions(self, uav_m: Floats) -> list[Position]:
        return [(x_m, y_m, z_m) for x_m, y_m, z_m in self.router.ground.lifted_m(uav_m).T.tolist()]

    def adopt(self, plan: Plan, cause: str) -> None:
        """Take a plan's hover positions as the posts."""
        self.set_posts(plan.uav_m.T, launch_priorities(plan), cause, link_keepers(self.scenario, plan))

    def set_posts(
        self, uav_m: Floats, importance: Floats, cause: str, keepers: Sequence[Callable[[Position], bool]] = ()
    ) -> None:
        """UAVs stay at posts that remain; the freed ones take new posts by least flight time."""
        self.announce_change()
        old = {post.position: post for post in self.posts}
        self.posts = []
        for position, weight in zip(self._positions(uav_m), importance.tolist(), strict=True):
            self.posts.append(old.pop(position) if position in old else self._new_post(position, cause))
            self.posts[-1].importance = weight
        for post, keeper in zip(self.posts, keepers, strict=False):
            post.keeps_links = keeper
        self.control.routes.avoid([post.position for post in self.posts])
        if self.uavs:
            self._clear_the_ways_home()
            self._reassign([uav for post in old.values() for uav in post.crew if not uav.lost])
        else:  # The plan's ids are those of the first UAVs; the most needed go first, then the farthest.
            sorties = sum((self._end_s - self.env.now) / post.hover_s for post in self.posts if post.is_in_reach)
            limits.SORTIES.check(sorties, f"{self.scenario.source}: duration_s")
            pairs = [(self._new_working_uav(), post) for post in self.posts]
            for uav, post in sorted(pairs, key=lambda pair: (-pair[1].importance, -self._prospect(*pair)[0])):
                if self.depot.full_batteries(self.env.now):
                    self._launch(uav, post)
                if uav.itinerary and not self.env.now:
                    self.deployed_s = max(self.deployed_s, uav.itinerary.arrive_s)
        self.dispatch()

    def _reassign(self, freed: list[Uav]) -> None:
        """A UAV takes a vacant post only if it can hold it until a relief can be there."""
        from scipy.optimize import linear_sum_assignment

        vacant = [post for post in self.posts if not (post.crew or self.settings.tether_m)]
        take_off_s = self.pads.free_s(self.env.now, len(vacant)) + self.pads.launch_s
        useless_s = 1e12
        costs_s = np.full((len(freed), len(vacant)), useless_s)
        for row, column in np.ndindex(costs_s.shape):
            flight_s, hover_s = self._prospect(freed[row], vacant[column])
            relieved_s = min(take_off_s + self._lead_s(vacant[column]), self._end_s)
            if hover_s >= LEAST_USEFUL_HOVER_S and self.env.now + flight_s + hover_s >= relieved_s:
                costs_s[row, column] = flight_s
        pairs = zip(*linear_sum_assignment(costs_s), strict=True)
        orders = {freed[row]: vacant[column] for row, column in pairs if costs_s[row, column] < useless_s}
        for uav in freed:
            self._sign_off(uav)
            if not uav.airborne:
                self.control.release(uav)
                uav.track.cut(self.env.now)
        for uav in freed:
            if uav not in orders:
                self._recall(uav, uav.sorties)
        for _ in range(2):  # One that has moved may have cleared another's way.
            orders = {uav: post for uav, post in orders.items() if not self._assign(uav, post)}
        for uav in orders:
            self._recall(uav, uav.sorties)

    def _recall(self, uav: Uav, sortie: int) -> None:
        """Until there is a clear way home, a UAV keeps to what it has reserved."""
        if uav.lost or uav.post or uav.sorties != sortie or uav.stage >= Stage.INBOUND:
            return
        if uav.airborne and self.control.recall(uav, self.env.now):
            uav.stage = Stage.ON_POST
        elif uav.airborne:
            self.env.timeout(self.control.layer_s).callbacks.append(lambda _: self._recall(uav, sortie))
        self._wake(uav)

    def _restay(self, uav: Uav, wanted_s: float) -> None:
        if uav.post and not uav.lost and self.control.stay_until(uav, self.env.now, wanted_s):
            self._wake(uav)
            if wanted_s == math.inf:
                uav.relief = self._relief_of(uav, uav.post)

    def _clear_the_ways_home(self) -> None:
        """A new post may lie on a route that was reserved before."""
        for post in self.posts:
            for uav in post.crew:
                if uav.itinerary and not self.control.routes.is_clear(uav.itinerary.way_home):
                    self._restay(uav, math.inf if uav is post.crew[-1] else uav.itinerary.leave_s)

    def _lead_s(self, post: Post) -> float:
        """Return how long before it is needed a relief must take off, from any parking spot and with some waiting."""
        spots_m = 2 * self.settings.separation_m * math.sqrt(len(self.uavs) + len(self.posts))
        waiting_s = _WAITING_LAYERS * self.control.layer_s + _WAITING_MARGINS * self.control.margin_s
        if not self.router.ground.is_flat:
            waiting_s += _OTHER_WAY_SHARE * post.flight_s
        return post.flight_s + max(post.detour_s, spots_m / self.settings.speed_mps) + waiting_s

    def _relief_of(self, uav: Uav, post: Post) -> Relief | None:
        assert uav.itinerary
        waypoints, _, arrive_s, leave_s, _ = uav.itinerary
        if leave_s >= self._end_s:
            return None
        lead_s = self._lead_s(post)
        # Where the hover is shorter than the lead's own allowance, launches must still come to an end.
        due_s = max(leave_s - lead_s, waypoints[0].time_s + (0 if uav.airborne else (leave_s - arrive_s) / 4))
        return Relief(due_s, self._period_s(post), self._end_s - lead_s)

    def _period_s(self, post: Post) -> float:
        """Return the time from one launch to a post until the next."""
        return max(post.flight_s + min(post.hover_s, _FOR_EVER_S) - self._lead_s(post), LEAST_USEFUL_HOVER_S / 4)

    def without_end(self, plan: Plan) -> tuple[int, int, int] | None:
        """Return the UAVs, batteries and chargers that hold a plan for ever, or None if the pads cannot keep up.

        By Little's law, a stage holds the rate of launches times the time that is spent in it. Spares must also last
        when the slowest reliefs follow each other at the pace of the post that needs them most often.
        """
        known = {post.position: post for post in self.posts}
        posts = [known.get(position) or self._new_post(position, "") for position in self._positions(plan.uav_m.T)]
        rate_hz = np.array([1 / self._period_s(post) for post in posts])
        if rate_hz.sum() * self.pads.launch_s > self.pads.count or not all(post.is_in_reach for post in posts):
            return None
        settings = self.settings
        away_s = np.array([post.flight_s + post.detour_s + post.return_s for post in posts])
        away_s += settings.launch_s + self.control.margin_s + (settings.swap_s or 0.0)
        each_its_own = np.ceil(rate_hz * away_s + 1).sum()  # One relief of each post may be sent early.
        spares = min(len(posts) * rate_hz.max(initial=0) * away_s.max(initial=0), each_its_own)
        charging = _UNEVENNESS * rate_hz.sum() * self._charging_s((settings.battery_wh or 0.0) * (1 - settings.reserve))
        batteries = len(posts) + math.ceil(spares + charging)
        return len(posts) + math.ceil(spares) if settings.swaps else batteries, batteries, math.ceil(charging)

    def _assign(self, uav: Uav, post: Post) -> bool:
        """Book a UAV for a post if there is a clear way, and work out when its relief is due."""
        relieved = next((other for other in reversed(post.crew) if not other.lost), None)
        if not self.control.send(uav, post, self.env.now, max(self.env.now, uav.take_off_s), relieved):
            return False
        if uav.itinerary and not uav.airborne:
            flown_s = uav.itinerary.handover_s - uav.itinerary.waypoints[0].time_s
            post.detour_s = max(post.detour_s, flown_s - post.flight_s)
        post.crew.append(uav)
        post.waiting = False
        uav.post = post
        uav.stage = Stage.OUTBOUND if uav.airborne else Stage.BOOKED
        uav.relief = self._relief_of(uav, post)
        uav.relief_lost = False
        if uav.serving:
            self.log(uav.name, "relocate", f"to {self._shown(post.position)}")
        self._wake(relieved)
        self._wake(uav)
        return True

    def _has(self, launches: int) -> bool:
        """Tell whether so many UAVs could be launched now, and report it if the fleet is too small for that."""
        uavs = sum(uav.ready for uav in self.uavs) + self.size - len(self.uavs) - len(self._lost_unseen)
        if min(uavs, self.depot.full_batteries(self.env.now)) >= launches:
            return True
        self.ran_short = True
        self.on_shortage()
        return False

    def _note_no_spare(self, post: Post) -> None:
        if not post.waiting and self.env.now + self.pads.launch_s + post.flight_s < self._end_s:
            post.waiting = True
            self.gaps += 1
            self.log("fleet", "no_spare", f"no UAV is ready for {self._shown(post.position)}")

    def _reliefs(self) -> tuple[list[Post], list[Relief]]:
        """Return the posts that will need another UAV, and their reliefs, the most urgent first."""
        due = [(post, post.crew[-1].relief) for post in self.posts if post.crew and self._is_open(post)]
        ordered = sorted(((post, relief) for post, relief in due if relief), key=lambda pair: pair[1].take_off_by_s)
        return [post for post, _ in ordered], [relief for _, relief in ordered]

    def dispatch(self) -> None:
        """Fill the empty posts by importance, then send the reliefs that are due."""
        empty = [post for post in self.posts if not post.crew and self._is_open(post)]
        if empty:
            self._send_reliefs_ahead_of(len(empty))
        for post in sorted(empty, key=lambda post: -post.importance):
            if self._has(1):
                self._send(post)
            else:
                self._note_no_spare(post)
        self._send_due_reliefs()

    def _send_reliefs_ahead_of(self, launches: int) -> None:
        """Filling empty posts must not empty others, as long as there are UAVs for both."""
        posts, reliefs = self._reliefs()
        for post, start_s in zip(posts, self.pads.latest_starts_s(reliefs) if posts else [], strict=True):
            if start_s >= self.pads.free_s(self.env.now, launches) or not self._has(launches + 1):
                return
            self._send(post)

    def _send_due_reliefs(self) -> None:
        """A relief is booked only when a pad is free, so bookings cannot outrun the pads."""
        while True:
            posts, reliefs = self._reliefs()
            if not posts:
                return
            start_s = latest_s = self.pads.latest_starts_s(reliefs)[0]
            if self.settings.chargers != 0 or self.settings.swaps:  # Or else an early relief only wastes a UAV.
                start_s = min(start_s, self.pads.even_start_s(reliefs, self._last_relief_s))
            start_s = max(start_s, self.pads.free_s(self.env.now))
            if start_s > self.env.now + SOON_S:
                self._dispatch_at(start_s)
                return
            if not self._has(1):
                if latest_s > self.env.now + SOON_S:
                    self._dispatch_at(latest_s)
                    return
                self._note_no_spare(posts[0])
                for post in posts:  # Whatever gap comes now is for want of a spare.
                    post.crew[-1].relief_lost = False
                return
            self._last_relief_s = self.env.now
            self._send(posts[0])

    def _send(self, post: Post) -> None:
        self._launch(next((uav for uav in self.uavs if uav.ready), None) or self._new_working_uav(), post)

    def _launch(self, uav: Uav, post: Post) -> None:
        if self._prospect(uav, post)[1] < LEAST_USEFUL_HOVER_S:
            self.announce_change()
            post.out_of_range = True
            post.cause = "battery"
            self.gaps += 1
            self.log(uav.name, "out_of_range", f"a full battery cannot serve {self._shown(post.position)} and return")
            return
        uav.ordered_s = self.env.now
        uav.take_off_s = self.pads.free_s(self.env.now) + self.pads.launch_s
        uav.process = None
        if self.settings.tether_m:
            self._drive(uav, post)
        if self._assign(uav, post):
            self.pads.book(self.env.now)
            self.depot.take(self.env.now)
            uav.ready = False
            uav.process = self.env.process(self._sortie(uav))
        else:
            self._bar(post)

    def _drive(self, uav: Uav, post: Post) -> None:
        """Bring a tethered UAV's vehicle under its post. Those of the first plan are there from the start."""
        uav.spot = self.router.on_ground(*post.position[:2])
        if not self.env.now:
            uav.track = Track.parked(uav.spot)
        elif drive_s := math.dist(uav.track.end.position, uav.spot) / _DRIVING_MPS:
            uav.track.stay(self.env.now, "ground")
            uav.track.fly([Leg(uav.spot, (Mark(drive_s, 1.0, 0.0),))], "ground", 0.0)
            uav.take_off_s += drive_s

    def _bar(self, post: Post) -> None:
        if not post.barred_until_s:
            self.log("fleet", "no_route", f"no way to {self._shown(post.position)} and back is clear")
        self.barred += 1
        if post.barred_until_s and not post.crew:
            self.gaps += 1
        pause_s = _RETRY_LAYERS * self.settings.separation_m / self.router.airframe.vertical_mps
        post.barred_until_s = self.env.now + pause_s
        self._dispatch_at(post.barred_until_s)

    def _is_open(self, post: Post) -> bool:
        return not post.out_of_range and post.barred_until_s <= self.env.now + SOON_S

    def lose(self, uav: Uav) -> None:
        """The UAV is gone at once, though its post counts on it until `write_off`."""
        self.announce_change()
        uav.track.cut(self.env.now)
        self.control.release(uav)
        uav.lost, uav.ready, uav.serving = True, False, False
        if uav.post and uav.post.holder in (uav, None):
            uav.post.holder, uav.post.cause = None, "uav_lost"
        ahead = uav.post.crew[: uav.post.crew.index(uav)] if uav.post else []
        if relieved := next((other for other in reversed(ahead) if not other.lost), None):
            relieved.relief_lost = True
            self._restay(relieved, math.inf)
        self._wake(uav)


_LATER_BY_S = (0, 600, 3600, 6 * 3600)


def _bring_home(fleet: FleetOperations, scenario: Scenario) -> None:
    """A run ends with UAVs on their posts, but a mission must land. They leave in the order in which they came."""
    last = [post.crew[-1] for post in fleet.posts if post.crew]
    for uav in sorted(last, key=lambda uav: uav.take_off_s):
        assert uav.itinerary
        due_s = uav.itinerary.arrive_s + scenario.duration_s - uav.ordered_s
        for leave_s in (due_s + later_s for later_s in _LATER_BY_S):
            if uav.itinerary.leave_s > leave_s and fleet.control.stay_until(uav, fleet.env.now, leave_s):
                break
        if uav.itinerary.leave_s == math.inf:
            cause = f"the other UAVs leave {uav.name} no clear way home"
            raise InputError(f"{scenario.source}: fleet.separation_m", cause, "Lower it, or move the base.")


def sorties_of(scenario: Scenario, plan: Plan, with_reliefs: bool = True) -> list[Sortie]:
    """Return a plan's sorties in order of take-off.

    The first UAVs have the plan's ids. With the reliefs, each sortie ends on the ground.
    """
    check_separation(scenario, [uav.id for uav in plan.uavs], plan.uav_m.T)
    env = simpy.Environment()
    fleet = FleetOperations(env, plan.fixed_in(as_believed(scenario)), lambda *_: None, lambda: None)
    fleet.adopt(plan, "deploying")
    if with_reliefs:
        env.run(until=scenario.duration_s)
        _bring_home(fleet, scenario)
    under_way = [Sortie(uav, uav.ordered_s, uav.itinerary) for uav in fleet.uavs if uav.itinerary]
    return sorted(fleet.landed + under_way, key=lambda sortie: sortie.itinerary.waypoints[0].time_s)
