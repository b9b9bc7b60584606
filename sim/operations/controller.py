"""The timeline carries out the scenario's events. The controller notices them late, knows users only by their
reports, and calls the planner from inside the simulation.

The register says where the controller believes the users to be, from their fixes, tracks and coarse reports.
"""

import math
import sys
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from ilacsim.planner.deploy import describe, placement_of
from ilacsim.planner.evaluation.service import assess
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.plan import Plan
from ilacsim.planner.search.candidates import grown_candidates_m
from ilacsim.planner.search.placement import Placement
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.errors import InputError, did_you_mean
from ilacsim.scenarios.model.terrain.ground import USUAL_HEIGHT_M
from ilacsim.scenarios.schema.places import Event
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.sim.fleet.sorties import Steps
from ilacsim.sim.fleet.trials import uavs_to_hold
from ilacsim.sim.operations.occasions import OccasionScheduler
from ilacsim.sim.operations.world import World
from ilacsim.sim.positioning.fixes import OK
from ilacsim.sim.positioning.tracking.tracker import Tracks
from ilacsim.sim.radio.association import weakest_power_w
from ilacsim.sim.radio.network import Batch

_CONTRADICTION = 4.0
"""Evidence must differ by this many standard deviations before a belief is given up."""
FRESH_S = 5.0
"""A fix that is older than the latest coarse report by more than this is not used."""


class Evidence(NamedTuple):
    """This is the best that is known of each user now. Positions, errors and velocities have shape (3, users)."""

    position_m: Floats
    error_m: Floats
    time_s: Floats
    is_fix: Bools
    velocity_mps: Floats
    """The velocity is NaN without a track."""


TracksOf = Callable[[Ints], tuple[Tracks, Floats]]
"""Such a function returns some users' latest tracked points, and their times."""


def _latest(flags: Bools) -> tuple[Ints, Ints]:
    """Return the last row that is set, in each column that has one."""
    columns = np.flatnonzero(flags.any(axis=0))
    return len(flags) - 1 - flags[::-1, columns].argmax(axis=0), columns


class LocationRegister:
    """A position on file stands until evidence contradicts it, so that noise alone never moves a UAV.

    The file starts with the positions from which the first plan was made. Of a user who appears
    later, nothing is known until they report. Once a user is new or seen to have moved, their track is used.
    """

    def __init__(self, scenario: Scenario, known: Bools) -> None:
        self._prior_error_m = scenario.positioning.prior_error_m
        self._ground = scenario.ground
        low_m, high_m = scenario.plausible_heights_m()
        # On terrain, an antenna that was put on the very ground would seem to lose every link.
        self._heights_m = low_m if scenario.ground.is_flat else min(max(low_m, USUAL_HEIGHT_M), high_m), high_m
        self._on_file_m = np.where(known, positions_m(scenario.users), np.nan)
        self._fix_m, self._fix_error_m = np.full((2, 3, len(known)), np.nan)
        self._coarse_m = np.full((2, len(known)), np.nan)
        self._fix_s, self._coarse_s, self._filed_s = np.full((3, len(known)), -np.inf)
        self._velocity_mps = np.zeros((3, len(known)))
        self._followed = np.zeros(len(known), bool)

    def hear_coarse(self, users: Ints, times_s: Floats, coarse_m: Floats, heard: Bools) -> None:
        """Keep each user's latest coarse report. Shapes are (axes, occasions, users)."""
        rows, columns = _latest(heard)
        self._coarse_m[:, users[columns]] = coarse_m[:, rows, columns]
        self._coarse_s[users[columns]] = times_s[rows]

    def hear(self, users: Ints, times_s: Floats, fix_m: Floats, error_m: Floats, good: Bools) -> None:
        """Note each user's latest good fix among these occasions."""
        rows, columns = _latest(good)
        self._fix_m[:, users[columns]] = self._ground.lowered_m(fix_m[:, rows, columns])
        self._fix_error_m[:, users[columns]] = error_m[:, rows, columns]
        self._fix_s[users[columns]] = times_s[rows]

    def _latest_reports(self) -> Evidence:
        fresh: Bools = self._fix_s >= self._coarse_s - FRESH_S
        fresh &= (self._fix_error_m[:2] <= self._prior_error_m).all(axis=0)  # Far from the anchors the prior is better.
        coarse_m = np.concatenate([self._coarse_m, np.nan_to_num(self._on_file_m[2:], nan=USUAL_HEIGHT_M)])
        return Evidence(
            position_m=np.where(fresh, self._fix_m, coarse_m),
            error_m=np.where(fresh, self._fix_error_m, self._prior_error_m),
            time_s=np.asarray(np.where(fresh, self._fix_s, self._coarse_s)),
            is_fix=fresh,
            velocity_mps=np.full(coarse_m.shape, np.nan),
        )

    def _contradicts(self, seen: Evidence) -> Bools:
        """Return on which axes the evidence contradicts the file, or tells of someone new."""
        is_new = np.isnan(self._on_file_m) & np.isfinite(seen.position_m[0])
        return is_new | (np.abs(seen.position_m - self._on_file_m) > _CONTRADICTION * seen.error_m + 1.0)

    def _prefer_tracks(self, seen: Evidence, users: Ints, tracks: Tracks, time_s: Floats) -> None:
        level_m = tracks["error_m"] / math.sqrt(2)
        usable = (time_s >= self._coarse_s[users] - FRESH_S) & (level_m <= self._prior_error_m)
        usable &= time_s <= self._coarse_s[users]  # A later point is of a user who is cut off.
        users, level_m, points = users[usable], level_m[usable], tracks[usable]
        seen.position_m[:, users] = self._ground.lowered_m(points["position_m"].T)
        seen.error_m[:, users] = level_m, level_m, points["vertical_error_m"]
        seen.time_s[users] = time_s[usable]
        seen.is_fix[users] = True
        seen.velocity_mps[:2, users] = points["east_mps"], points["north_mps"]

    def latest(self, tracks_of: TracksOf | None) -> Evidence:
        """Return the latest that was heard of each user, or else their position on file."""
        seen, users = self._latest_reports(), np.arange(len(self._followed))
        if tracks_of:
            self._prefer_tracks(seen, users, *tracks_of(users))
        return seen._replace(position_m=np.where(np.isnan(seen.position_m[0]), self._on_file_m, seen.position_m))

    def review(self, tracks_of: TracksOf | None = None) -> None:
        """Update where each user is believed to be, from what has been heard."""
        seen = self._latest_reports()
        if tracks_of:
            self._followed |= self._contradicts(seen)[:2].any(axis=0)
            users = np.flatnonzero(self._followed)
            self._prefer_tracks(seen, users, *tracks_of(users))
        differs = self._contradicts(seen)
        moved = differs[:2].any(axis=0)
        # Two fixes in a row give a velocity; coarse reports are too rough for that.
        paced = moved & seen.is_fix & np.isfinite(self._filed_s) & (seen.time_s > self._filed_s)
        elapsed_s = seen.time_s[paced] - self._filed_s[paced]
        self._velocity_mps[:] = 0
        self._velocity_mps[:2, paced] = (seen.position_m - self._on_file_m)[:2, paced] / elapsed_s
        tracked = moved & np.isfinite(seen.velocity_mps[0] + self._on_file_m[0])
        self._velocity_mps[:2, tracked] = seen.velocity_mps[:2, tracked]
        self._on_file_m[:2, moved] = seen.position_m[:2, moved]
        self._on_file_m[2, differs[2]] = np.clip(seen.position_m[2, differs[2]], *self._heights_m)
        self._filed_s[moved] = np.where(seen.is_fix, seen.time_s, -np.inf)[moved]

    def positions_m(self, ahead_s: float) -> Floats:
        """Return the positions on file, carried forward by each user's velocity; NaN for those never heard of."""
        return self._ground.lifted_m(self._on_file_m + self._velocity_mps * ahead_s)


# What can start a new plan, most pressing first.
TRIGGERS = ("station_down", "uav_lost", "fleet_short", "user_appeared", "user_moved", "station_up", "user_left")
_URGENT = {"station_down", "uav_lost", "fleet_short"}
_OUTAGE_CAUSES = {"station_down", "uav_lost", "user_appeared", "user_moved"}
_SHARE_SLACK = 0.005
"""People who move call for a new plan once the share that is served is so far under that planned for."""
_LONGEST_TRIAL_S = 4 * 3600.0
"""A later plan is tried for at most so long, in which reliefs settle into their rhythm."""

Layouts = dict[Hashable, Placement]
"""Layouts keep what the planner answered, by what it was asked.

Flights of one scenario with different fleets share these.
"""


class ControlRoom:
    """A control room holds its own, delayed, picture of which stations work and who is there.

    Our controller works from this picture, and so does a user's.
    """

    def __init__(self, world: World, occasions: OccasionScheduler) -> None:
        self.world = world
        self.occasions = occasions
        self.env = world.env
        self.settings = world.scenario.controller
        self.station_up, self.present = world.station_up.copy(), world.present.copy()
        self.losses = len(world.scenario.lost_at_start())
        self.register = LocationRegister(world.scenario, world.present)
        self._tracks_of = occasions.tracks_of if world.scenario.positioning.track and world.takes_fixes else None
        self._woken = self.env.event()
        if world.scenario.events or world.situation.hooks.controller:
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
        """Take note of a change in the picture. A user's controller looks for itself, and needs no telling."""


def _for_new_posts(situation: Situation) -> Situation:
    """Return the situation in which a new post has the given UAVs' lowest power, and a given post still its own."""
    if (power_w := weakest_power_w(situation)) is None:
        return situation
    given_m = situation.powered_posts[:3]
    weakest = Situation.of(situation.scenario.changed(radio={"uav_power_w": power_w}), situation.hooks)
    return weakest.with_uav_powers(given_m, situation.uav_power_w(given_m))


class ReplanningController(ControlRoom):
    """Our controller calls the planner whenever its picture has changed enough."""

    def __init__(self, world: World, occasions: OccasionScheduler, layouts: Layouts) -> None:
        super().__init__(world, occasions)
        self._layouts, self._situation = layouts, _for_new_posts(world.situation)
        self._box_m = world.scenario.hover_box_m()
        self._candidates_in_m = lru_cache(maxsize=1)(partial(grown_candidates_m, world.scenario))
        self._triggers: set[str] = set()
        self._was_silent = False
        self._was_short_in: tuple[int, int] | None = None
        world.fleet.on_shortage = self._on_shortage

    def _on_shortage(self) -> None:
        """Ask whether the fleet can keep its posts up, once for each plan and loss. Given positions stand."""
        plans = self.world.plans
        if plans and plans[-1].method != "given" and self._was_short_in != (len(plans), self.losses):
            self._was_short_in = len(plans), self.losses
            self.wake("fleet_short")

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
        world.fleet.ran_short |= plan.fleet_too_small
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
        self.register.review(self._tracks_of)
        user_m = self.register.positions_m(self.settings.planning_delay_s + self.settings.report_period_s)
        known = np.isfinite(user_m[0])
        if (user_m != self.register.positions_m(0))[:, known].any():  # Look again, in case they stop short.
            self._wake_after(self.settings.report_period_s, lambda: "user_moved")
        if (self.present & ~known).any():  # Someone has yet to send a first report.
            wait_s = self.settings.report_period_s if self.world.backhaul and self._was_silent else 0.0
            self._wake_after(max(wait_s, self.world.scenario.positioning.period_s), lambda: "user_appeared")
        self._was_silent = bool((self.present & ~known).any())
        believed = replace(self._situation, user_m=user_m)
        return believed.with_users(self.present & known).with_stations(self.station_up)

    def _posts_m(self) -> Floats:
        return self.world.scenario.ground.lifted_m(self.world.plans[-1].uav_m.T)

    def _calls_for_a_plan(self, triggers: list[str], situation: Situation) -> bool:
        """Return whether to plan again.

        Someone who is cut off may have appeared, but nothing can be done until they are heard.
        """
        planned = {user.id for user in self.world.plans[-1].users}
        if self.world.backhaul and planned.issuperset(situation.user_ids):
            triggers = [trigger for trigger in triggers if trigger != "user_appeared"]
        if "fleet_short" in triggers:
            posts_m, size = self._posts_m(), min(self.world.fleet.size - self.losses, sys.maxsize)
            if posts_m.shape[1] > 1 and self._uavs_for(situation, posts_m) > size:
                return True
            triggers = [trigger for trigger in triggers if trigger != "fleet_short"]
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
        if not any(movers):
            return False
        service, wanted = assess(situation, self._posts_m()), situation.scenario.served_share
        if wanted and service.share is not None and service.share < min(wanted, plan.served_share or 1) - _SHARE_SLACK:
            return True
        return bool(service.unmet[:, movers & ~situation.is_pooled].any())

    def _grow_area(self, user_m: Floats) -> None:
        spans_m = zip(self._box_m, self.world.scenario.hover_box_with_m(user_m), strict=True)
        x_m, y_m = ((min(before + wanted), max(before + wanted)) for before, wanted in spans_m)
        if (x_m, y_m) != self._box_m:
            self._box_m = x_m, y_m
            self.world.log("controller", "area_grown", "x {:.0f} to {:.0f} m, y {:.0f} to {:.0f} m".format(*x_m, *y_m))

    def _described(self, situation: Situation, layout: Placement, time_s: float) -> Plan:
        """Return a layout as a plan. Its posts get their UAVs' names only once the fleet has shared them out."""
        unused = (name for number in count(1) if (name := f"post {number}") not in self.world.situation.station_ids)
        if situation.powered_posts.size:  # The run reads each post's power from the plan.
            situation = situation.with_uav_powers(layout.uav_m, situation.uav_power_w(layout.uav_m))
        return describe(situation, layout, list(islice(unused, layout.uav_m.shape[1])), time_s=time_s)

    def _uavs_for(self, situation: Situation, uav_m: Floats) -> float:
        """Count the UAVs that would keep posts filled to the end, with batteries as used as those in the air."""
        scenario, uavs = self.world.scenario, self.world.fleet.uavs
        since_s = min((uav.take_off_s for uav in uavs if uav.serving), default=self.env.now)
        keys = {"duration_s": min(scenario.duration_s - since_s, _LONGEST_TRIAL_S), "events": ()}
        plan = self._described(situation, Placement(uav_m), 0.0)
        return uavs_to_hold(scenario.model_copy(update=keys), plan, sum(uav.lost and uav.airborne for uav in uavs))

    def _layout(self, situation: Situation) -> Placement:
        """Place the UAVs. Nobody knows how long a phase lasts, so reliefs count only once the fleet has run short."""
        if not situation.user_ids:
            return Placement(np.zeros((3, 0)))
        self._grow_area(situation.user_m)
        fleet = self.world.fleet
        kept_m, size = self._posts_m(), fleet.size - self.losses
        asked = (situation.user_ids, situation.user_m.tobytes(), situation.station_ids, kept_m.tobytes(), self._box_m)
        layout = self._layouts.get(asked)
        if layout is None or layout.is_fleet_limited or layout.uav_m.shape[1] > size or fleet.ran_short:
            candidate_m = self._candidates_in_m(self._box_m)
            uavs_for = partial(self._uavs_for, situation) if fleet.ran_short else None
            layout = self._layouts[asked] = placement_of(situation, candidate_m, size, kept_m, uavs_for=uavs_for)
        if layout.is_fleet_limited and not fleet.ran_short:
            fleet.ran_short = True
            return self._layout(situation)
        return layout

    def _replan(self, situation: Situation, triggers: list[str]) -> Steps:
        world, fleet = self.world, self.world.fleet
        world.log("controller", "planning", ", ".join(triggers))
        layout = self._layout(situation)
        yield self.env.timeout(self.settings.planning_delay_s)
        plan = self._described(situation, layout, self.env.now)
        fleet.adopt(plan, triggers[0] if triggers[0] in _OUTAGE_CAUSES else "deploying")
        posts = zip(plan.uavs, fleet.posts, strict=True)
        names = {uav.id: (post.holder or post.crew[0]).name for uav, post in posts if post.crew}
        self._announce(plan.with_uav_ids(names), "after " + ", ".join(triggers))

    def _announce(self, plan: Plan, why: str) -> None:
        world = self.world
        before = world.plans[-1].anchors if world.plans else world.scenario.planner.anchors
        world.adopt(plan)
        if plan.anchors != before:
            reason = "fewer than three stations work" if plan.anchors == "all" else "three stations work again"
            event = "anchors_" + plan.anchors.replace("-", "_")
            world.log("controller", event, f'{reason}: anchors = "{plan.anchors}"')
        unserved = len({miss.user for miss in plan.unserved})
        detail = f"{why}: {len(plan.uavs)} UAVs" + (f", {unserved} users unserved" if unserved else "")
        world.log("controller", "plan" if len(world.plans) == 1 else "replan", detail)


class Timeline:
    """Events of the same moment happen in the order of the file."""

    def __init__(self, world: World, controller: ControlRoom) -> None:
        self.world = world
        self.controller = controller
        self.env = world.env
        self._mast_of = {sector: station.id for station in world.scenario.stations for sector in station.sectors}
        self._user = {name: number for number, name in enumerate(world.situation.user_ids)}
        self._period_s, self._reporting_until_s = controller.settings.report_period_s, -1.0

    def run(self) -> Steps:
        """Wait for each event and carry it out."""
        for number, event in sorted(enumerate(self.world.scenario.events, start=1), key=lambda pair: pair[1].at_s):
            yield self.env.timeout(max(event.at_s - self.env.now, 0))
            self.world.announce_change()
            name = self._mast_of.get(event.id, event.id) if event.type.startswith("station") else event.id
            if event.type == "user_moves":
                self._start_moving(event)
            elif event.at_s == 0:  # The world, the controller and the first plan already start from it.
                self.world.log(name, event.type, "known to the first plan")
            elif event.type == "uav_down":
                self._lose_uav(event, number)
            else:
                self._switch(event, name)

    def _switch(self, event: Event, name: str) -> None:
        world, controller = self.world, self.controller
        if event.type.startswith("station"):
            number = world.situation.station_ids.index(name)
            truth, switch, picture = world.station_up, world.set_station_up, controller.station_up
        else:
            number = self._user[name]
            truth, switch, picture = world.present, world.set_present, controller.present
        state = event.type in ("station_up", "user_appears")
        if truth[number] == state:
            world.log(name, "ignored", f"{event.type} changes nothing")
            return
        switch(number, state)
        world.log(name, event.type, "" if name == event.id else f"the mast of sector {event.id}")

        def learn() -> str:
            picture[number] = state
            world.log("controller", "detected", f"{event.type} {name}")
            return {"user_appears": "user_appeared", "user_leaves": "user_left"}.get(event.type, event.type)

        controller.notice(learn)

    def _lose_uav(self, event: Event, number: int) -> None:
        world = self.world
        controller = self.controller
        fleet = self.world.fleet
        uav = fleet.find(event.id)
        if uav is None:
            raise InputError(
                f"{world.scenario.source}: {world.scenario.source_of(number, '.id')}",
                f"there is no UAV {event.id!r} at {event.at_s:g} s",
                did_you_mean("", [other.name for other in fleet.uavs]) + " Spares exist once fleet.size is set.",
            )
        if uav.lost:
            world.log(uav.name, "ignored", "uav_down changes nothing")
            return
        fleet.lose(uav)
        world.log(uav.name, "uav_down", "in the air" if uav.airborne else "on the ground")

        def learn() -> str | None:
            controller.losses += 1
            world.log("controller", "detected", f"uav_down {uav.name}")
            fleet.write_off(uav)
            return "uav_lost" if fleet.size - controller.losses < len(fleet.posts) else None

        controller.notice(learn)

    def _start_moving(self, event: Event) -> None:
        self.world.log(event.id, "user_moves", f"{len(event.waypoints_m or ())} waypoints")
        already = self._reporting_until_s >= self.env.now
        path_end_s = float(self.world.mobility.paths[self._user[event.id]][0, -1])
        # One report after the last step tells the controller that the user has stopped.
        self._reporting_until_s = max(self._reporting_until_s, path_end_s + 2 * self._period_s)
        if not already:
            self.env.process(self._report())

    def _report(self) -> Steps:
        """While anyone moves, users send their latest fix or coarse position at intervals."""
        news_s = 3 * max(self._period_s, self.world.scenario.positioning.period_s)
        while self.env.now <= self._reporting_until_s:
            yield self.env.timeout(self._period_s)
            if self.world.mobility.anyone_moves(self.env.now - news_s, self.env.now):
                self.controller.notice(lambda: "user_moved")
