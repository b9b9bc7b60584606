"""A sortie is a SimPy process, from take-off through handover and return to charging."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import simpy

from ilacsim.scenarios.model.flight.airframe import Position
from ilacsim.scenarios.model.flight.routes import router_for, worst_wh
from ilacsim.scenarios.schema.other_worlds import as_it_is
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.depot import Depot
from ilacsim.sim.fleet.posts import WORDS, Kind, Mishap, Post, Sortie, Stage, Uav, first_mishap
from ilacsim.sim.fleet.reservations import TrafficControl

_ROUNDING_WH = 0.01

Steps = Generator[simpy.Event, Any, None]
Log = Callable[[str, str, str], None]
"""A log takes an entity, an event and a detail."""


@dataclass(eq=False)
class Sorties(ABC):
    """This base class flies the itineraries that the UAVs have."""

    env: simpy.Environment
    scenario: Scenario
    log: Log
    announce_change: Callable[[], None]
    """This is called just before a UAV starts or stops serving, or leaves or reaches a post."""

    def __post_init__(self) -> None:
        scenario = self.scenario
        actual = as_it_is(scenario)
        self.settings = actual.fleet
        self.router = router_for(scenario)
        """Routes follow the map. Their times and energies are the real ones, as crews measure wind and charge."""
        if (actual.fleet, actual.wind) != (scenario.fleet, scenario.wind):
            self.router = self.router.flown_with(actual.fleet, actual.wind)
        self._unmapped_ground = actual.ground if actual.ground is not scenario.ground else None
        self.control = TrafficControl(self.router, scenario.duration_s)
        self.mishaps: list[Mishap] = []
        self.depot = Depot(self.settings)
        self.gaps = 0
        """This counts the posts left empty for want of a UAV or a pad. Deploying and losses are no such want."""
        self.landed: list[Sortie] = []
        self._end_s = scenario.duration_s
        self._alarms_s: set[float] = set()

    @abstractmethod
    def dispatch(self) -> None:
        """Send UAVs where they are needed, now that a post has fallen empty or a UAV is ready."""

    @abstractmethod
    def lose(self, uav: Uav) -> None:
        """Take a UAV out of the fleet at once."""

    def _crash(self, uav: Uav, kind: Kind) -> None:
        """Lose a UAV that has come down. Nobody sends a second the way on which one hit the ground."""
        if kind == "hit_the_ground":
            self.gaps += 1
            if uav.post:
                uav.post.out_of_range = True
        self.lose(uav)
        self.mishaps.append(Mishap(self.env.now, kind, uav.name))
        self.log(uav.name, "uav_down", WORDS[kind])
        noticed = self.env.timeout(self.scenario.controller.detection_delay_s)
        noticed.callbacks.append(lambda _: self.write_off(uav))

    def write_off(self, uav: Uav) -> None:
        """Give up a UAV whose loss has been noticed, and send another."""
        self._sign_off(uav)
        self.dispatch()

    def battery_wh(self, uav: Uav, time_s: float) -> float:
        """Return the energy that is left in a UAV's battery at a time."""
        state = uav.track.at(time_s)
        return (self.settings.battery_wh or math.inf) - state.used_wh + state.charged_wh

    def _wake(self, uav: Uav | None) -> None:
        """Interrupt a UAV's process, because its itinerary has changed."""
        if uav and uav.process and uav.process.is_alive and uav.process is not self.env.active_process:
            uav.process.interrupt()

    def _sign_off(self, uav: Uav) -> None:
        post, uav.post = uav.post, None
        if post:
            post.holder = None if post.holder is uav else post.holder
            post.crew.remove(uav)

    def _sortie(self, uav: Uav) -> Steps:
        """Follow the itinerary, which may change at any time, and then charge."""
        step: Callable[[Uav], None]
        kept_back_wh = 0.0
        while itinerary := uav.itinerary:
            kept_back_wh = worst_wh(uav.allowance_wh + self.router.allowance_wh(itinerary.way_home))
            time_s, step = {
                Stage.BOOKED: (itinerary.waypoints[0].time_s, self._take_off),
                Stage.OUTBOUND: (itinerary.handover_s, self._relieve),
                Stage.RISING: (itinerary.arrive_s, self._take_over),
                Stage.ON_POST: (min(itinerary.leave_s, self._end_s + 1), self._turn_home),
                Stage.INBOUND: (itinerary.waypoints[-1].time_s, self._land),
            }[uav.stage]
            mishap = first_mishap(itinerary.waypoints, uav.spot, self.settings.battery_wh, self._unmapped_ground)
            if mishap and mishap.time_s <= time_s:
                time_s, step = mishap.time_s, partial(self._crash, kind=mishap.kind)
            with suppress(simpy.Interrupt):
                yield self.env.timeout(max(time_s - self.env.now, 0))
                uav.stage = Stage(uav.stage + 1)
                step(uav)
        if uav.lost:
            return
        with suppress(simpy.Interrupt):  # Lost on the ground.
            if uav.stage == Stage.BOOKED:
                self.depot.charge(self.env.now, 0.0)
            else:
                yield from self._refit(uav, kept_back_wh)
            uav.ready, uav.stage = True, Stage.OVER
            self.dispatch()

    def _take_off(self, uav: Uav) -> None:
        assert uav.post
        uav.sorties += 1
        self.log(uav.name, "launch", f"to {self._shown(uav.post.position)}")

    def _relieve(self, uav: Uav) -> None:
        """The handover happens beside the post, so that the two never meet."""
        if uav.post and uav.post.holder:
            self._take_over(uav)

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

    def _check_the_overlap(self, relieved: Uav) -> None:
        """A handover that works only if both pilots were on time counts as a gap."""
        overlap_s = relieved.itinerary.leave_s - self.env.now if relieved.itinerary else math.inf
        if overlap_s < self.control.margin_s - 1e-6 and not relieved.relief_lost:
            self.gaps += 1
            self.log(relieved.name, "relief_late", f"its relief comes only {overlap_s:.0f} s before it must leave")

    def _take_over(self, uav: Uav) -> None:
        post = uav.post
        if not post or post.holder is uav:
            return
        self.announce_change()
        relieved = post.holder
        if relieved:
            self._check_the_overlap(relieved)
            self._sign_off(relieved)
            relieved.serving = False
        post.holder = uav
        uav.serving = True
        relieving = f", relieving {relieved.name}" if relieved else ""
        self.log(uav.name, "on_station", self._shown(post.position) + relieving)

    def _turn_home(self, uav: Uav) -> None:
        if uav.post:
            self._leave_unrelieved(uav, uav.post)
        if uav.serving:
            self.announce_change()
            uav.serving = False
        self.log(uav.name, "return", "")

    def _land(self, uav: Uav) -> None:
        assert uav.itinerary
        self.landed.append(Sortie(uav, uav.ordered_s, uav.itinerary))
        self.control.release(uav)
        left_wh = self.battery_wh(uav, self.env.now)
        self.log(uav.name, "landed", f"{left_wh:.1f} Wh left" if left_wh < math.inf else "")
        if left_wh < self.settings.reserve * (self.settings.battery_wh or 0) - _ROUNDING_WH:
            self.mishaps.append(Mishap(self.env.now, "under_reserve", uav.name))

    def _late_s(self, kept_back_wh: float) -> float:
        """Return how much later a pilot's timing and the design wind may really make a UAV land."""
        return self.control.margin_s + kept_back_wh * 3600 / self.router.airframe.hover_w

    def _charging_s(self, lacking_wh: float) -> float:
        return lacking_wh * 3600 / self.settings.charger_w if self.settings.battery_wh else 0.0

    def _refit(self, uav: Uav, kept_back_wh: float) -> Steps:
        """Swap or charge the battery. Its charger is also held for what the design wind would have taken."""
        now_s, late_s, track = self.env.now, self._late_s(kept_back_wh), uav.track
        lacking_wh = track.end.used_wh - track.end.charged_wh
        charging_s = self._charging_s(lacking_wh + kept_back_wh)
        # The UAV stays on the ground at least for a swap, or else for its own battery to charge.
        refit_s = (self.settings.swaps and self.settings.swap_s) or self._charging_s(lacking_wh)
        full_s = self.depot.charge(now_s, charging_s, late_s + refit_s)
        start_s, end_s = full_s - charging_s, full_s
        if self.settings.swaps:
            start_s, end_s = now_s, now_s + refit_s
            self._dispatch_at(full_s + (late_s + refit_s))
        if refit_s:
            if start_s < self._end_s:
                track.stay(start_s, "ground")
                track.stay(start_s + refit_s, "charging", -lacking_wh * 3600 / refit_s)
            yield self.env.timeout(end_s - now_s)
            self.log(uav.name, "swapped" if self.settings.swaps else "charged", "")
        if late_s:
            yield self.env.timeout(late_s)

    def _dispatch_at(self, time_s: float) -> None:
        if time_s not in self._alarms_s and time_s < self._end_s:
            self._alarms_s.add(time_s)
            self.env.timeout(time_s - self.env.now).callbacks.append(lambda _: self.dispatch())

    def _shown(self, position: Position) -> str:
        return "({:.0f}, {:.0f}, {:.0f}) m".format(*self.router.ground.lowered_m(np.array(position)))
