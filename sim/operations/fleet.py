"""The UAVs as SimPy processes: launches, posts, reliefs, returns and charging."""

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np
import simpy

from planner.deploy import uav_names
from scenarios.arrays import Floats
from scenarios.physics.navigation import navigator_for
from scenarios.physics.navigator import HOVER_W, Position
from scenarios.schema import Scenario
from sim.operations.flight import Track
from sim.operations.launches import Pads, Relief, even_start_s, latest_starts_s
from sim.operations.posts import Post, Uav
from sim.state.snapshot import FleetStatus

Steps = Generator[simpy.Event, Any, None]
Log = Callable[[str, str, str], None]
"""Takes an entity, an event and a detail."""

_LEAST_USEFUL_HOVER_S = 10.0
_SOON_S = 1e-6


class FleetOperations:
    """Keeps a UAV at every post, as far as the fleet allows.

    `announce_change` is called just before a UAV starts or stops serving, or leaves or reaches a post.
    """

    def __init__(
        self, env: simpy.Environment, scenario: Scenario, log: Log, announce_change: Callable[[], None]
    ) -> None:
        self.env = env
        self.settings = scenario.fleet
        self.log = log
        self.announce_change = announce_change
        self.navigator = navigator_for(scenario)
        self.size = math.inf if scenario.fleet.size is None else scenario.fleet.size
        self.uavs: list[Uav] = []
        self.posts: list[Post] = []
        self.pads = Pads(self.settings.pads, self.settings.launch_s)
        self.chargers = simpy.Resource(env, self.settings.chargers or 10**9)
        self.most_charging = 0
        self.gaps = 0
        """How often a post was left empty for want of a UAV or a pad. Deploying and losses are no such want."""
        self.deployed_s = 0.0
        """When the last UAV of the first plan is due on station."""
        self._last_relief_s = -math.inf
        self._alarms_s: set[float] = set()
        self._names = uav_names(scenario)
        self._end_s = scenario.duration_s
        self._spots: list[Position] = []

    def _new_uav(self) -> Uav:
        number = len(self.uavs)
        if number >= len(self._spots):
            self._spots = self.navigator.parking_spots(2 * number + 8)
        self.uavs.append(Uav(next(self._names), number, self._spots[number], Track(self._spots[number])))
        return self.uavs[-1]

    def find(self, name: str) -> Uav | None:
        """A UAV by id. An unlimited fleet has only those that have been used."""
        while len(self.uavs) < self.size < math.inf and all(uav.name != name for uav in self.uavs):
            self._new_uav()
        return next((uav for uav in self.uavs if uav.name == name), None)

    def status(self) -> FleetStatus:
        """Who serves, and for which post."""
        serving = tuple(uav.number for uav in self.uavs if uav.serving)
        return FleetStatus(serving, tuple(post.status() for post in self.posts))

    def battery_wh(self, uav: Uav, time_s: float) -> float:
        """Energy left."""
        state = uav.track.at(time_s)
        return (self.settings.battery_wh or math.inf) - state.used_wh + state.charged_wh

    def _reach(self, start: Position, battery_wh: float, post: Position, spot: Position) -> tuple[float, float]:
        """Seconds from a start to a post, and seconds that the battery then allows there."""
        navigator, settings = self.navigator, self.settings
        flight_s, out_wh = navigator.cost(navigator.to_post(start, post))
        if settings.battery_wh is None:
            return flight_s, math.inf
        spare_wh = battery_wh - settings.reserve * settings.battery_wh
        spare_wh -= out_wh + navigator.cost(navigator.home(post, spot))[1]
        return flight_s, spare_wh * 3600 / HOVER_W - 1e-3

    def _prospect(self, uav: Uav, post: Post) -> tuple[float, float]:
        """The same, for a UAV as it is now."""
        return self._reach(
            uav.track.at(self.env.now).position, self.battery_wh(uav, self.env.now), post.position, uav.spot
        )

    def _new_post(self, position: Position, cause: str) -> Post:
        base = self.navigator.on_ground(*self.navigator.airspace.base_m)
        return Post(position, 0.0, cause, *self._reach(base, self.settings.battery_wh or math.inf, position, base))

    def set_posts(self, uav_m: Floats, importance: Floats, cause: str) -> None:
        """Adopt a plan. UAVs stay at posts that remain; the freed ones take new posts by least flight time."""
        self.announce_change()
        old = list(self.posts)
        self.posts = []
        for (x_m, y_m, z_m), weight in zip(
            self.navigator.ground.lifted_m(uav_m).T.tolist(), importance.tolist(), strict=True
        ):
            post = next((post for post in old if post.position == (x_m, y_m, z_m)), None)
            if post:
                old.remove(post)
            self.posts.append(post or self._new_post((x_m, y_m, z_m), cause))
            self.posts[-1].importance = weight
        if self.uavs:
            self._reassign([uav for post in old for uav in post.crew if not uav.lost])
        else:  # The plan's ids are those of the first UAVs; the most needed go first, then the farthest.
            pairs = [(self._new_uav(), post) for post in self.posts]
            for uav, post in sorted(pairs, key=lambda pair: (-pair[1].importance, -self._prospect(*pair)[0])):
                self._launch(uav, post)
                if not self.env.now:
                    self.deployed_s = max(self.deployed_s, uav.take_off_s + self._prospect(uav, post)[0])
        self.dispatch()

    def _reassign(self, freed: list[Uav]) -> None:
        """A UAV takes a vacant post only if it can hold it until a relief can be there."""
        from scipy.optimize import linear_sum_assignment

        vacant = [post for post in self.posts if not post.crew]
        take_off_s = self.pads.free_s(self.env.now, len(vacant)) + self.pads.launch_s
        useless_s = 1e12
        costs_s = np.full((len(freed), len(vacant)), useless_s)
        for row, column in np.ndindex(costs_s.shape):
            flight_s, hover_s = self._prospect(freed[row], vacant[column])
            relieved_s = min(take_off_s + self._lead_s(vacant[column]), self._end_s)
            if hover_s >= _LEAST_USEFUL_HOVER_S and self.env.now + flight_s + hover_s >= relieved_s:
                costs_s[row, column] = flight_s
        pairs = zip(*linear_sum_assignment(costs_s), strict=True)
        orders = {int(row): vacant[column] for row, column in pairs if costs_s[row, column] < useless_s}
        for row, uav in enumerate(freed):
            self._redirect(uav, orders.get(row))

    def _redirect(self, uav: Uav, post: Post | None) -> None:
        """Send a UAV that is on a sortie to another post, or home."""
        self._sign_off(uav)
        if post:
            self._sign_on(uav, post)
        if uav.airborne and uav.process:
            uav.track.cut(self.env.now)
            uav.process.interrupt()

    def _lead_s(self, post: Post) -> float:
        """How long before it is needed a relief must take off, from whichever parking spot."""
        spots_m = 2 * self.settings.separation_m * math.sqrt(len(self.uavs) + len(self.posts))
        return post.flight_s + spots_m / self.settings.speed_mps

    def _sign_on(self, uav: Uav, post: Post) -> None:
        """Book a UAV for a post, and work out when its relief is due."""
        flight_s, hover_s = self._prospect(uav, post)
        start_s, lead_s = max(self.env.now, uav.take_off_s), self._lead_s(post)
        post.crew.append(uav)
        post.waiting = False
        uav.post = post
        uav.relief = None
        uav.relief_lost = False
        if start_s + flight_s + hover_s < self._end_s:
            # Where the hover is shorter than the lead's own allowance, launches must still come to an end.
            due_in_s = max(flight_s + hover_s - lead_s, 0 if uav.airborne else hover_s / 4)
            period_s = max(post.flight_s + post.hover_s - lead_s, _LEAST_USEFUL_HOVER_S / 4)
            uav.relief = Relief(start_s + due_in_s, period_s, self._end_s - lead_s)

    def _sign_off(self, uav: Uav) -> None:
        post, uav.post = uav.post, None
        if post:
            post.holder = None if post.holder is uav else post.holder
            post.crew.remove(uav)

    def _available(self) -> float:
        """UAVs that could be launched now."""
        return sum(uav.ready for uav in self.uavs) + self.size - len(self.uavs)

    def _reliefs(self) -> tuple[list[Post], list[Relief]]:
        """The posts that will need another UAV, and their reliefs, the most urgent first."""
        due = [
            (post, relief)
            for post in self.posts
            if post.crew and not post.out_of_range and (relief := post.crew[-1].relief)
        ]
        due.sort(key=lambda pair: pair[1].take_off_by_s)
        return [post for post, _ in due], [relief for _, relief in due]

    def dispatch(self) -> None:
        """Fill the empty posts by importance, then send the reliefs that are due."""
        empty = [post for post in self.posts if not post.crew and not post.out_of_range]
        if empty:
            self._send_reliefs_ahead_of(len(empty))
        for post in sorted(empty, key=lambda post: -post.importance):
            if self._available():
                self._send(post)
            elif not post.waiting and self.env.now + self.pads.launch_s + post.flight_s < self._end_s:
                post.waiting = True
                self.gaps += 1
                self.log("fleet", "no_spare", f"no UAV is ready for {self._shown(post.position)}")
        self._send_due_reliefs()

    def _send_reliefs_ahead_of(self, launches: int) -> None:
        """Filling empty posts must not empty others, as long as there are UAVs for both."""
        posts, reliefs = self._reliefs()
        for post, start_s in zip(posts, latest_starts_s(reliefs, self.pads) if posts else [], strict=True):
            if start_s >= self.pads.free_s(self.env.now, launches) or self._available() <= launches:
                return
            self._send(post)

    def _send_due_reliefs(self) -> None:
        """A relief is booked only when a pad is free, so bookings cannot outrun the pads."""
        while True:
            posts, reliefs = self._reliefs()
            if not posts:
                return
            start_s = latest_starts_s(reliefs, self.pads)[0]
            if self.settings.chargers != 0:  # Without chargers, an early relief only wastes a battery.
                start_s = min(start_s, even_start_s(reliefs, self.pads, self._last_relief_s))
            start_s = max(start_s, self.pads.free_s(self.env.now))
            if start_s > self.env.now + _SOON_S:
                self._dispatch_at(start_s)
                return
            if not self._available():
                for post in posts:  # Whatever gap comes now is for want of a spare.
                    post.crew[-1].relief_lost = False
                return
            self._last_relief_s = self.env.now
            self._send(posts[0])

    def _dispatch_at(self, time_s: float) -> None:
        if time_s not in self._alarms_s:
            self._alarms_s.add(time_s)
            self.env.timeout(time_s - self.env.now).callbacks.append(lambda _: self.dispatch())

    def _send(self, post: Post) -> None:
        self._launch(next((uav for uav in self.uavs if uav.ready), None) or self._new_uav(), post)

    def _launch(self, uav: Uav, post: Post) -> None:
        if self._prospect(uav, post)[1] < _LEAST_USEFUL_HOVER_S:
            self.announce_change()
            post.out_of_range = True
            post.cause = "battery"
            self.gaps += 1
            self.log(uav.name, "out_of_range", f"a full battery cannot serve {self._shown(post.position)} and return")
            return
        uav.ready = False
        uav.take_off_s = self.pads.book(self.env.now)
        self._sign_on(uav, post)
        uav.process = self.env.process(self._sortie(uav))

    def lose(self, uav: Uav) -> None:
        """The UAV is gone at once, though its post counts on it until `write_off`."""
        self.announce_change()
        uav.track.cut(self.env.now)
        uav.lost, uav.ready, uav.serving = True, False, False
        if uav.post and uav.post.holder in (uav, None):
            uav.post.holder, uav.post.cause = None, "uav_lost"
        if uav.post and (turn := uav.post.crew.index(uav)):
            uav.post.crew[turn - 1].relief_lost = True
        if uav.process and uav.process.is_alive:
            uav.process.interrupt()

    def write_off(self, uav: Uav) -> None:
        """The loss has been noticed: send another."""
        self._sign_off(uav)
        self.dispatch()

    def _sortie(self, uav: Uav) -> Steps:
        try:
            yield self.env.timeout(uav.take_off_s - self.env.now)
            if uav.post:
                uav.track.stay(self.env.now, "ground")
                uav.airborne = True
                uav.sorties += 1
                self.log(uav.name, "launch", f"to {self._shown(uav.post.position)}")
                yield from self._serve(uav)
                yield from self._return(uav)
                if not (yield from self._charge(uav)):
                    return
        except simpy.Interrupt:
            return  # Lost.
        uav.ready = True
        self.dispatch()

    def _follow(self, uav: Uav, route: Sequence[Position], phase: str) -> Steps:
        uav.track.fly(route, self.navigator, phase)
        yield self.env.timeout(max(uav.track.end.time_s - self.env.now, 0))

    def _serve(self, uav: Uav) -> Steps:
        """Fly to the post and hover there, until relieved, sent elsewhere or short of energy."""
        while post := uav.post:
            try:
                hover_s = self._prospect(uav, post)[1]
                if uav.serving:
                    self.log(uav.name, "relocate", f"to {self._shown(post.position)}")
                route = self.navigator.to_post(uav.track.end.position, post.position)
                yield from self._follow(uav, route[:-1], "outbound")
                if post.holder:  # The handover happens below the post, so that the two never meet.
                    self._take_over(uav, post)
                yield from self._follow(uav, route[-2:], "outbound")
                self._take_over(uav, post)
                uav.track.stay(min(self.env.now + max(hover_s, 0), self._end_s + 1), "hover", HOVER_W)
                yield self.env.timeout(max(uav.track.end.time_s - self.env.now, 0))
                self._leave_unrelieved(uav, post)
            except simpy.Interrupt:
                if uav.lost:
                    raise

    def _leave_unrelieved(self, uav: Uav, post: Post) -> None:
        self.announce_change()
        if uav.relief_lost:
            post.cause = "uav_lost"
            self.log(uav.name, "relief_lost", "turns home; its relief was lost on the way")
        else:
            post.cause = "battery"
            self.gaps += 1
            self.log(uav.name, "battery_low", "turns home with no relief on station")
        self._sign_off(uav)
        self.dispatch()

    def _take_over(self, uav: Uav, post: Post) -> None:
        if post.holder is uav:
            return
        self.announce_change()
        relieved = post.holder
        if relieved:
            self._redirect(relieved, None)
            relieved.serving = False
        post.holder = uav
        uav.serving = True
        self.log(
            uav.name, "on_station", self._shown(post.position) + (f", relieving {relieved.name}" if relieved else "")
        )

    def _return(self, uav: Uav) -> Steps:
        if uav.serving:
            self.announce_change()
            uav.serving = False
        self.log(uav.name, "return", "")
        yield from self._follow(uav, self.navigator.home(uav.track.end.position, uav.spot), "inbound")
        uav.airborne = False
        left_wh = self.battery_wh(uav, self.env.now)
        self.log(uav.name, "landed", f"{left_wh:.1f} Wh left" if left_wh < math.inf else "")

    def _charge(self, uav: Uav) -> Generator[simpy.Event, Any, bool]:
        """Refill the battery, and say whether the UAV can fly again."""
        settings = self.settings
        if settings.battery_wh is None or settings.chargers == 0:
            return settings.battery_wh is None
        with self.chargers.request() as charger:
            yield charger
            self.most_charging = max(self.most_charging, self.chargers.count)
            duration_s = (settings.battery_wh - self.battery_wh(uav, self.env.now)) * 3600 / settings.charger_w
            uav.track.stay(self.env.now, "ground")
            uav.track.stay(self.env.now + duration_s, "charging", -settings.charger_w)
            yield self.env.timeout(max(duration_s, 0))
        self.log(uav.name, "charged", "")
        return True

    def _shown(self, position: Position) -> str:
        return "({:.0f}, {:.0f}, {:.0f}) m".format(*self.navigator.ground.lowered_m(np.array(position)))
