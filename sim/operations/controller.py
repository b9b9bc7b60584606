"""The controller notices changes late, and calls the planner from inside the simulation."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import count, islice

import numpy as np

from planner.deploy import describe
from planner.evaluation.service import assess
from planner.evaluation.situation import Situation
from planner.plan import Plan
from planner.search.candidates import grown_candidates_m
from planner.search.placement import Placement, place_uavs
from scenarios.arrays import Floats
from sim.fleet.sorties import Steps
from sim.operations.occasions import OccasionScheduler
from sim.operations.register import LocationRegister
from sim.operations.world import World
from sim.positioning.fixes import OK
from sim.radio.batch import Batch

# What can start a new plan, most pressing first.
TRIGGERS = ("station_down", "uav_lost", "user_appeared", "user_moved", "station_up", "user_left")
_URGENT = {"station_down", "uav_lost"}
_OUTAGE_CAUSES = _URGENT | {"user_appeared", "user_moved"}

Layouts = dict[Hashable, Placement]
"""Layouts keep what the planner answered, by what it was asked.

Flights of one scenario with different fleets share these.
"""


class ReplanningController:
    """The controller holds its own, delayed, picture of which stations work and who is there."""

    def __init__(self, world: World, occasions: OccasionScheduler, layouts: Layouts) -> None:
        self._layouts = layouts
        self._box_m = world.scenario.hover_box_m()
        self._candidate_m: Floats | None = None
        self.world = world
        self.occasions = occasions
        self.env = world.env
        self.settings = world.scenario.controller
        self.station_up, self.present = world.station_up.copy(), world.present.copy()
        self.losses = len(world.scenario.lost_at_start())
        self.register = LocationRegister(world.scenario, world.present)
        self._triggers: set[str] = set()
        self._woken = self.env.event()
        self._was_silent = False
        if world.scenario.events:
            occasions.listeners.append(self._hear)

    def _hear(self, batch: Batch) -> None:
        """Pass on what users report, and nothing else of the batch."""
        fixes, shape = batch.fixes, (3, *batch.shape)
        variance_m2 = np.einsum("nii->in", fixes.covariance_m2).reshape(shape)
        # A user's own estimator may state no error; its fixes then count as no better than the prior.
        error_m = np.sqrt(np.where(variance_m2 >= 0, variance_m2, self.world.scenario.positioning.prior_error_m**2))
        good = (fixes.status == OK).reshape(batch.shape)
        users, times_s = batch.scene.association.users, batch.scene.times_s
        self.register.hear_coarse(users, times_s, batch.toas.prior_m, batch.reachable)
        self.register.hear(users, times_s, fixes.position_m.T.reshape(shape), error_m, good & batch.reachable)

    def notice(self, learn: Callable[[], str | None]) -> None:
        """After the detection delay, update the picture; `learn` returns the trigger, if there is one."""
        self._wake_after(self.settings.detection_delay_s, learn)

    def _wake_after(self, delay_s: float, trigger: Callable[[], str | None]) -> None:
        self.env.timeout(delay_s).callbacks.append(lambda _: self.wake(trigger()))

    def wake(self, trigger: str | None) -> None:
        """Ask the controller to review the plan. The trigger says why; None asks for nothing."""
        if trigger and self.settings.replan:
            self._triggers.add(trigger)
            if not self._woken.triggered:
                self._woken.succeed()

    def run(self, first_plan: Callable[[], Plan]) -> Steps:
        """Deploy the first plan, then replan whenever something calls for it."""
        env, world = self.env, self.world
        plan = first_plan()
        world.fleet.adopt(plan, "deploying")
        self._announce(plan, "first plan")
        free_at_s = 0.0
        while True:
            self._woken = env.event()
            if not self._triggers:
                yield self._woken
            elif env.now < free_at_s - 1e-9 and not self._triggers & _URGENT:
                yield self._woken | env.timeout(free_at_s - env.now)
            else:
                yield env.timeout(0)  # Changes of the same moment share one plan.
                triggers = sorted(self._triggers, key=TRIGGERS.index)
                self._triggers = set()
                situation = self._picture()
                if self._calls_for_a_plan(triggers, situation):
                    free_at_s = env.now + self.settings.hold_s
                    yield from self._replan(situation, triggers)

    def _picture(self) -> Situation:
        """Return the situation as the controller knows it, with moving users where a new plan would find them."""
        self.occasions.flush()
        self.register.review(self.occasions.tracks_of if self.world.scenario.positioning.track else None)
        user_m = self.register.positions_m(self.settings.planning_delay_s + self.settings.report_period_s)
        known = np.isfinite(user_m[0])
        if (user_m != self.register.positions_m(0))[:, known].any():  # Look again, in case they stop short.
            self._wake_after(self.settings.report_period_s, lambda: "user_moved")
        if (self.present & ~known).any():  # Someone has yet to send a first report.
            wait_s = self.settings.report_period_s if self.world.backhaul and self._was_silent else 0.0
            self._wake_after(max(wait_s, self.world.scenario.positioning.period_s), lambda: "user_appeared")
        self._was_silent = bool((self.present & ~known).any())
        return (
            replace(self.world.situation, user_m=user_m).with_users(self.present & known).with_stations(self.station_up)
        )

    def _posts_m(self) -> Floats:
        return self.world.scenario.ground.lifted_m(self.world.plans[-1].uav_m)

    def _calls_for_a_plan(self, triggers: list[str], situation: Situation) -> bool:
        """Return whether to plan again.

        Someone who is cut off may have appeared, but nothing can be done until they are heard.
        """
        planned = {user.id for user in self.world.plans[-1].users}
        if self.world.backhaul and planned.issuperset(situation.user_ids):
            triggers = [trigger for trigger in triggers if trigger != "user_appeared"]
        return self._movers_lose(situation) if triggers == ["user_moved"] else bool(triggers)

    def _movers_lose(self, situation: Situation) -> bool:
        """Return whether someone who has moved is about to lose what the plan gave them."""
        plan = self.world.plans[-1]
        planned_m = {user.id: (user.x_m or 0.0, user.y_m or 0.0) for user in plan.users}
        given_up = {miss.user for miss in plan.unserved}
        # For a user whom the plan could not serve, only a real change of place is worth another try.
        movers = [
            name not in planned_m or math.dist(position_m, planned_m[name]) > (200 if name in given_up else 1)
            for name, position_m in zip(situation.user_ids, situation.user_m[:2].T.tolist(), strict=True)
        ]
        return any(movers) and bool(assess(situation, self._posts_m()).unmet[:, movers].any())

    def _grow_area(self, user_m: Floats) -> None:
        spans_m = zip(self._box_m, self.world.scenario.hover_box_with_m(user_m), strict=True)
        x_m, y_m = ((min(before + wanted), max(before + wanted)) for before, wanted in spans_m)
        if (x_m, y_m) != self._box_m:
            self._box_m = x_m, y_m
            self._candidate_m = None
            self.world.log("controller", "area_grown", "x {:.0f} to {:.0f} m, y {:.0f} to {:.0f} m".format(*x_m, *y_m))

    def _layout(self, situation: Situation) -> Placement:
        if not situation.user_ids:
            return Placement(np.zeros((3, 0)))
        self._grow_area(situation.user_m)
        kept_m, size = self._posts_m(), self.world.fleet.size - self.losses
        asked = (situation.user_ids, situation.user_m.tobytes(), situation.station_ids, kept_m.tobytes(), self._box_m)
        layout = self._layouts.get(asked)
        if layout is None or layout.is_fleet_limited or layout.uav_m.shape[1] > size:
            if self._candidate_m is None:
                self._candidate_m = grown_candidates_m(self.world.scenario, self._box_m)
            layout = self._layouts[asked] = place_uavs(situation, self._candidate_m, size, kept_m)
        return layout

    def _replan(self, situation: Situation, triggers: list[str]) -> Steps:
        world, fleet = self.world, self.world.fleet
        world.log("controller", "planning", ", ".join(triggers))
        layout = self._layout(situation)
        yield self.env.timeout(self.settings.planning_delay_s)
        # Posts get their UAVs' names, which are known only once the fleet has shared them out.
        unused = (name for number in count(1) if (name := f"post {number}") not in world.situation.station_ids)
        plan = describe(situation, layout, list(islice(unused, layout.uav_m.shape[1])), time_s=self.env.now)
        fleet.adopt(plan, triggers[0] if triggers[0] in _OUTAGE_CAUSES else "deploying")
        names = {
            uav.id: (post.holder or post.crew[0]).name
            for uav, post in zip(plan.uavs, fleet.posts, strict=True)
            if post.crew
        }
        self._announce(plan.with_uav_ids(names), "after " + ", ".join(triggers))

    def _announce(self, plan: Plan, why: str) -> None:
        world = self.world
        before = world.plans[-1].anchors if world.plans else world.scenario.planner.anchors
        world.adopt(plan)
        if plan.anchors != before:
            reason = "fewer than three stations work" if plan.anchors == "all" else "three stations work again"
            world.log(
                "controller", "anchors_" + plan.anchors.replace("-", "_"), f'{reason}: anchors = "{plan.anchors}"'
            )
        unserved = len({miss.user for miss in plan.unserved})
        detail = f"{why}: {len(plan.uavs)} UAVs" + (f", {unserved} users unserved" if unserved else "")
        world.log("controller", "plan" if len(world.plans) == 1 else "replan", detail)
