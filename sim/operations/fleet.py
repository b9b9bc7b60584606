"""The UAVs as SimPy processes: launches, posts, reliefs, returns and charging."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import simpy

from planner.deploy import uav_names
from scenarios.arrays import Floats
from scenarios.physics.airspace import Airspace
from scenarios.schema import Scenario
from sim.operations.flight import HOVER_W, Navigator, Position, Track, parking_spots
from sim.state.snapshot import FleetStatus, PostStatus

Steps = Generator[simpy.Event, Any, None]
Log = Callable[[str, str, str], None]
"""Takes an entity, an event and a detail."""

_LEAST_USEFUL_HOVER_S = 10.0


@dataclass(eq=False)
class Post:
    """A hover position of the current plan."""

    position: Position
    importance: float
    cause: str
    """Why nobody is on station here, whenever that is so."""
    crew: list["Uav"] = field(default_factory=list)
    """The UAVs on station or on their way."""
    holder: "Uav | None" = None
    due_s: float = 0.0
    """When the next UAV should be sent."""

    def status(self) -> PostStatus:
        """As the radio sees it."""
        uav = self.holder or next((uav for uav in self.crew if uav.serving), None)
        return PostStatus(uav.number if uav else None, None if self.holder else self.cause)


@dataclass(eq=False)
class Uav:
    """One airframe."""

    name: str
    number: int
    spot: Position
    track: Track
    post: Post | None = None
    process: simpy.Process | None = None
    ready: bool = True
    airborne: bool = False
    serving: bool = False
    """Its radio is on: from its first arrival until it turns home."""
    lost: bool = False
    sorties: int = 0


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
        self.navigator = Navigator(scenario.fleet, Airspace(scenario))
        self.size = math.inf if scenario.fleet.size is None else scenario.fleet.size
        self.uavs: list[Uav] = []
        self.posts: list[Post] = []
        self.pads = simpy.Resource(env, self.settings.pads)
        self.chargers = simpy.Resource(env, self.settings.chargers or 10**9)
        self.most_charging = 0
        self._names = uav_names(scenario)
        self._end_s = scenario.duration_s
        self._spots: list[Position] = []

    def _new_uav(self) -> Uav:
        number = len(self.uavs)
        if number >= len(self._spots):
            self._spots = parking_spots(self.navigator.airspace, self.settings.separation_m, 2 * number + 8)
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

    def _prospect(self, uav: Uav, post: Post) -> tuple[float, float]:
        """Seconds to reach a post from where the UAV is, and seconds that it could then stay."""
        navigator, settings = self.navigator, self.settings
        flight_s, out_wh = navigator.cost(navigator.to_post(uav.track.at(self.env.now)[1:4], post.position))
        if settings.battery_wh is None:
            return flight_s, math.inf
        spare_wh = self.battery_wh(uav, self.env.now) - settings.reserve * settings.battery_wh
        spare_wh -= out_wh + navigator.cost(navigator.home(post.position, uav.spot))[1]
        return flight_s, spare_wh * 3600 / HOVER_W - 1e-3

    def set_posts(self, uav_m: Floats, importance: Floats, cause: str) -> None:
        """Adopt a plan. UAVs stay at posts that remain; the freed ones take new posts by least flight time."""
        self.announce_change()
        old = list(self.posts)
        first_plan = not self.uavs
        self.posts = []
        for (x_m, y_m, z_m), weight in zip(uav_m.T.tolist(), importance.tolist(), strict=True):
            post = next((post for post in old if post.position == (x_m, y_m, z_m)), None)
            if post:
                old.remove(post)
            self.posts.append(post or Post((x_m, y_m, z_m), weight, cause))
            self.posts[-1].importance = weight
        if first_plan:  # The plan's ids are those of the first UAVs; the most needed go first, then the farthest.
            pairs = [(self._new_uav(), post) for post in self.posts]
            for uav, post in sorted(pairs, key=lambda pair: (-pair[1].importance, -self._prospect(*pair)[0])):
                self._launch(uav, post)
            return
        from scipy.optimize import linear_sum_assignment

        freed = [uav for post in old for uav in post.crew if not uav.lost]
        vacant = [post for post in self.posts if not post.crew]
        prospects = np.array([[self._prospect(uav, post) for post in vacant] for uav in freed]).reshape(
            len(freed), len(vacant), 2
        )
        flight_s = np.where(prospects[..., 1] >= _LEAST_USEFUL_HOVER_S, prospects[..., 0], 1e12)
        orders = {
            int(row): int(column)
            for row, column in zip(*linear_sum_assignment(flight_s), strict=True)
            if flight_s[row, column] < 1e12
        }
        for row, uav in enumerate(freed):
            self._redirect(uav, vacant[orders[row]] if row in orders else None)
        self.dispatch()

    def _redirect(self, uav: Uav, post: Post | None) -> None:
        """Send a UAV that is on a sortie to another post, or home."""
        self._sign_off(uav)
        if post:
            self._sign_on(uav, post)
        if uav.airborne and uav.process:
            uav.track.cut(self.env.now)
            uav.process.interrupt()

    def _sign_on(self, uav: Uav, post: Post) -> None:
        """Book a UAV for a post, and set the time at which its relief must be sent."""
        flight_s, hover_s = self._prospect(uav, post)
        uav.post = post
        post.crew.append(uav)
        post.due_s = math.inf
        if hover_s < math.inf:
            # The relief may have to queue behind those of every other post.
            settings, base = self.settings, (*self.navigator.airspace.base_m, 0.0)
            queue_s = settings.launch_s * (math.ceil(len(self.posts) / settings.pads) + 1)
            spots_s = 2 * settings.separation_m * math.sqrt(len(self.uavs) + len(self.posts)) / settings.speed_mps
            lead_s = self.navigator.cost(self.navigator.to_post(base, post.position))[0] + queue_s + spots_s
            post.due_s = self.env.now + max(flight_s + hover_s - lead_s, 0 if uav.airborne else hover_s / 4)
            self._dispatch_at(post.due_s)

    def _sign_off(self, uav: Uav) -> None:
        post = uav.post
        uav.post = None
        if post:
            post.holder = None if post.holder is uav else post.holder
            if post.crew[-1] is uav:
                post.due_s = min(post.due_s, self.env.now)
            post.crew.remove(uav)

    def _dispatch_at(self, time_s: float) -> None:
        self.env.timeout(time_s - self.env.now + 1e-6).callbacks.append(lambda _: self.dispatch())

    def dispatch(self) -> None:
        """Send ready UAVs to the posts that are due: the empty ones first, then by importance."""
        due = [post for post in self.posts if post.due_s <= self.env.now]
        for post in sorted(due, key=lambda post: (bool(post.crew), -post.importance)):
            uav = next((uav for uav in self.uavs if uav.ready), None)
            if uav is None and len(self.uavs) >= self.size:
                return
            self._launch(uav or self._new_uav(), post)

    def _launch(self, uav: Uav, post: Post) -> None:
        if self._prospect(uav, post)[1] < _LEAST_USEFUL_HOVER_S:
            self.announce_change()
            post.due_s = math.inf
            post.cause = "battery"
            self.log(uav.name, "out_of_range", f"a full battery cannot serve {_shown(post.position)} and return")
            return
        uav.ready = False
        self._sign_on(uav, post)
        uav.process = self.env.process(self._sortie(uav))

    def lose(self, uav: Uav) -> None:
        """The UAV is gone at once, though its post counts on it until `write_off`."""
        self.announce_change()
        uav.track.cut(self.env.now)
        uav.lost, uav.ready, uav.serving = True, False, False
        if uav.post and uav.post.holder in (uav, None):
            uav.post.holder, uav.post.cause = None, "uav_lost"
        if uav.process and uav.process.is_alive:
            uav.process.interrupt()

    def write_off(self, uav: Uav) -> None:
        """The loss has been noticed: send another."""
        self._sign_off(uav)
        self.dispatch()

    def _sortie(self, uav: Uav) -> Steps:
        try:
            with self.pads.request() as pad:
                yield pad
                yield self.env.timeout(self.settings.launch_s)
            if uav.post:
                uav.track.stay(self.env.now, "ground")
                uav.airborne = True
                uav.sorties = uav.sorties + 1
                self.log(uav.name, "launch", f"to {_shown(uav.post.position)}")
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
                    self.log(uav.name, "relocate", f"to {_shown(post.position)}")
                route = self.navigator.to_post(uav.track.end[1:4], post.position)
                yield from self._follow(uav, route[:-1], "outbound")
                if post.holder:  # The handover happens below the post, so that the two never meet.
                    self._take_over(uav, post)
                yield from self._follow(uav, route[-2:], "outbound")
                self._take_over(uav, post)
                uav.track.stay(min(self.env.now + max(hover_s, 0), self._end_s + 1), "hover", HOVER_W)
                yield self.env.timeout(max(uav.track.end.time_s - self.env.now, 0))
                self.announce_change()
                self.log(uav.name, "battery_low", "turns home with no relief on station")
                post.cause = "battery"
                self._sign_off(uav)
                self.dispatch()
            except simpy.Interrupt:
                if uav.lost:
                    raise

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
        self.log(uav.name, "on_station", _shown(post.position) + (f", relieving {relieved.name}" if relieved else ""))

    def _return(self, uav: Uav) -> Steps:
        if uav.serving:
            self.announce_change()
            uav.serving = False
        self.log(uav.name, "return", "")
        yield from self._follow(uav, self.navigator.home(uav.track.end[1:4], uav.spot), "inbound")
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


def _shown(position: Position) -> str:
    return "({:.0f}, {:.0f}, {:.0f}) m".format(*position)
