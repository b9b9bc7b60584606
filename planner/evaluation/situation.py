"""A situation is the planning problem as arrays: who needs what, where, and which stations work, in the believed
world or in another.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, Literal, Self

import numpy as np

from ilacsim.planner.theory.bounds import Bound, assumed_height_per_m
from ilacsim.planner.theory.links import LinkBudget, Ranging
from ilacsim.planner.theory.mismatch import STATISTICS, Statistics
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.model.radio.cell import downlink_snr_per_gain, least_downlink_snr, where_heard
from ilacsim.scenarios.model.radio.link_model import MeanLinks, lasting_range_variance_m2
from ilacsim.scenarios.model.radio.propagation import distance_m
from ilacsim.scenarios.model.radio.rates import gain_for_rate, uplink_rate_bps
from ilacsim.scenarios.model.radio.sharing import NO_PATH, REPORT_BPS, TRAFFIC, BackhaulModel, Traffic, traffic_of
from ilacsim.scenarios.model.radio.tr38901 import indoor_codes
from ilacsim.scenarios.schema.other_worlds import OtherWorld, other_worlds
from ilacsim.scenarios.schema.places import INDOOR, Area, UserTraits
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.scenarios.schema.settings import as_choice

REQUIREMENTS = ("rate_bps", "opt_d", "horizontal_rmse_m", "vertical_rmse_m")
RATE, OPT_D, HORIZONTAL, VERTICAL = range(4)
ACCURACY = slice(OPT_D, None)
ONLY = np.eye(len(REQUIREMENTS), dtype=bool)[..., None]
"""`ONLY[RATE]` marks every user's rate among the needs, and so on."""
NO_UAVS: Floats = np.zeros((3, 0))

_OF_USERS = ("user_m", "needs", "priority", "traffic", "indoor", "people", "is_pooled")
_OF_STATIONS = ("station_m", "station_is_anchor", "station_serves", "station_lasting_m2", "station_power_w")
"""These arrays of a situation have the users, or the stations, on their last axis."""
_AT_A_POST_M = 1.5
"""This is a little more than the steps by which a post's margin is probed."""


def needs_of(scenario: Scenario, askers: Sequence[UserTraits]) -> Floats:
    """Return the requirements, shape (4, askers). Whoever has only positions, messages or a downlink needs a cell."""
    needs = np.array([[getattr(asker, name) or np.nan for asker in askers] for name in REQUIREMENTS], float)
    if scenario.positions_need_a_path:
        needs[RATE, np.isnan(needs[RATE]) & np.isfinite(needs[ACCURACY]).any(axis=0)] = REPORT_BPS
    if scenario.radio.shared:
        has_data = np.array([asker.sends_messages or asker.has_sessions for asker in askers], bool)
        needs[RATE, np.isnan(needs[RATE]) & has_data] = REPORT_BPS
    return needs


@dataclass(frozen=True)
class Anchors:
    """These are each user's anchors, shape (slots, users). They are numbered stations first, then UAVs."""

    index: Ints
    offset_m: Floats
    variance_m2: Floats
    """The variance is infinite in a slot that is empty or too weak to count on."""
    height_per_m: Floats | None = None
    """An assumed height adds this row of information to each user's fix, shape (3, users)."""
    statistics: Statistics | None = None

    @property
    def heard(self) -> Ints:
        """Count the anchors that each user can rely on."""
        return np.isfinite(self.variance_m2).sum(axis=0)

    def bound(self) -> Bound:
        """Return the Fisher information and the CRLB that these anchors give."""
        return Bound(self.offset_m, self.variance_m2, self.height_per_m)

    def _changed(self, change: Callable[[Any], Any], height_per_m: Floats | None) -> "Anchors":
        statistics = None if self.statistics is None else change(self.statistics)
        return Anchors(change(self.index), change(self.offset_m), change(self.variance_m2), height_per_m, statistics)

    def take(self, slots: Ints) -> "Anchors":
        """Return each user's anchors in these slots, shape (kept, users)."""
        users = np.arange(slots.shape[1])
        return self._changed(lambda values: np.ascontiguousarray(values[..., slots, users]), self.height_per_m)

    def of_users(self, chosen: Bools | Ints) -> "Anchors":
        """Return the anchors of some of the users."""
        height_per_m = None if self.height_per_m is None else self.height_per_m[:, chosen]
        return self._changed(lambda values: values[..., chosen], height_per_m)

    def joined(self, other: "Anchors") -> "Anchors":
        """Return these anchors, followed by the other's."""
        statistics = None
        if self.statistics is not None and other.statistics is not None:
            statistics = np.concatenate([self.statistics, other.statistics], dtype=STATISTICS)
        return Anchors(
            np.concatenate([self.index, other.index]),
            np.concatenate([self.offset_m, other.offset_m], axis=1),
            np.concatenate([self.variance_m2, other.variance_m2]),
            self.height_per_m,
            statistics,
        )


@dataclass(frozen=True)
class Situation:
    """A situation is what the planner is told. Positions have shape (3, count), and end in the elevation."""

    scenario: Scenario
    user_ids: tuple[str, ...]
    user_m: Floats
    needs: Floats
    """Needs are in the order of REQUIREMENTS, shape (4, users), and NaN where nothing is asked."""
    priority: Floats
    traffic: Traffic
    indoor: Ints
    people: Floats
    """So many people count towards a share. Nobody does who asks for nothing, or only stands for a service area."""
    is_pooled: Bools
    """These users are promised nothing of their own, and count with their chance towards `planner.served_share`."""
    station_ids: tuple[str, ...]
    station_m: Floats
    station_is_anchor: Bools
    station_serves: Bools
    station_lasting_m2: Floats
    """Each station's position error and clock offset add this range variance."""
    station_power_w: Floats
    powered_posts: Floats
    """The rows are the posts' east, north, elevation and own power. It is empty unless any has one."""
    links: LinkBudget
    hooks: Hooks
    backhaul: BackhaulModel | None = None
    told: "Situation | None" = None
    """In another world, the estimator is told this situation of the same users and stations."""
    _stations: dict[int, tuple[Anchors, Floats]] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, scenario: Scenario, hooks: Hooks = NO_HOOKS) -> Self:
        """Return the situation of all of a scenario's users and stations."""
        users, radio = scenario.users, scenario.radio
        given = scenario.planner.fixed_uavs or ()
        scenario = scenario.changed(positioning={"height_limits_m": scenario.plausible_heights_m()})
        needs, priority = needs_of(scenario, users), np.array([user.priority for user in users], float)
        asks = np.isfinite(needs).any(axis=0)
        people = asks * np.array([0.0 if user.service_area else user.people for user in users])
        is_lowest = (people > 0) & (priority == priority[people > 0].min(initial=np.inf))
        situation = cls(
            scenario=scenario,
            user_ids=tuple(user.id for user in users),
            user_m=scenario.ground.lifted_m(positions_m(users)),
            needs=needs,
            priority=priority,
            people=people,
            is_pooled=is_lowest & (scenario.served_share is not None),
            traffic=traffic_of(scenario, users),
            indoor=indoor_codes(users),
            station_ids=tuple(station.id for station in scenario.stations),
            station_m=scenario.ground.lifted_m(positions_m(scenario.stations)),
            station_is_anchor=np.array([station.anchor for station in scenario.stations], bool),
            station_serves=np.array([station.serves for station in scenario.stations], bool),
            station_lasting_m2=lasting_range_variance_m2(radio, scenario.stations),
            station_power_w=np.array([station.power_w or radio.station_power_w for station in scenario.stations]),
            powered_posts=np.zeros((4, 0)),
            links=LinkBudget.of(scenario, hooks),
            hooks=hooks,
            backhaul=BackhaulModel.of(scenario),
        )
        own_w = np.array([uav.power_w for uav in given], float)
        return situation.with_uav_powers(scenario.ground.lifted_m(positions_m(given)), own_w)

    @classmethod
    def at_start(cls, scenario: Scenario, hooks: Hooks = NO_HOOKS) -> Self:
        """Return the users who are there, and the stations that work, once the events of second 0 have happened."""
        absent = scenario.absent_at_start()
        is_present = np.array([user.id not in absent for user in scenario.users], bool)
        return cls.of(scenario, hooks).with_users(is_present).with_stations(scenario.stations_are_up(0))

    def as_scenario(self) -> Scenario:
        """Return a scenario of these users at these positions and of these stations, in which nothing happens."""
        scenario, by_id = self.scenario, {user.id: user for user in self.scenario.users}
        places = zip(self.user_ids, scenario.ground.lowered_m(self.user_m).T.tolist(), strict=True)
        users = tuple(by_id[name].model_copy(update={"x_m": x, "y_m": y, "z_m": z}) for name, (x, y, z) in places)
        stations = tuple(station for station in scenario.stations if station.id in self.station_ids)
        x_m, y_m = scenario.hover_box_with_m(self.user_m)
        area = Area(x_m=x_m, y_m=y_m)
        return scenario.changed(users=users, stations=stations, events=(), area=area, planner={"fixed_uavs": None})

    def _taken(self, names: Iterable[str], chosen: Bools | Ints) -> dict[str, Any]:
        return {name: getattr(self, name)[..., chosen] for name in names}

    def with_users(self, chosen: Bools | Ints) -> Self:
        """Return the situation with only some of the users."""
        index = np.arange(len(self.user_ids))[chosen]
        ids, told = tuple(self.user_ids[user] for user in index), self.told and self.told.with_users(index)
        return replace(self, user_ids=ids, told=told, **self._taken(_OF_USERS, index))

    def joined(self, other: "Situation") -> Self:
        """Return a situation with these users, followed by those of another."""
        both: dict[str, Any] = {name: np.hstack([getattr(self, name), getattr(other, name)]) for name in _OF_USERS}
        return replace(self, user_ids=self.user_ids + other.user_ids, **both)

    def at_points(
        self, user_m: Floats, needs: Floats | float, priority: Floats | int = 1, indoor: Ints | int = 0
    ) -> Self:
        """Return the situation with nameless users at these points in place of its own. They load no cell."""
        traffic = np.zeros(count := user_m.shape[1], TRAFFIC)
        traffic["session_s"], traffic["deadline_s"], traffic["power"], traffic["width"] = 1, np.nan, 1, 1
        return replace(
            self,
            user_ids=("",) * count,
            user_m=user_m,
            needs=np.full((len(REQUIREMENTS), count), needs, float),
            priority=np.full(count, priority, float),
            traffic=traffic,
            indoor=np.full(count, indoor),
            people=np.zeros(count),
            is_pooled=np.zeros(count, bool),
        )

    def with_needs(self, needs: Floats) -> Self:
        """Return the same users, asking for something else."""
        return replace(self, needs=needs)

    def asking(self, is_kept: Bools) -> Self:
        """Return the same users, with only the marked needs. The marks broadcast to the shape (4, users)."""
        return self.with_needs(np.where(is_kept, self.needs, np.nan))

    def without(self, given_up: Iterable[tuple[int, int]]) -> Self:
        """Return the same users, no longer asking for these pairs of a user and a requirement."""
        needs = self.needs.copy()
        for user, requirement in given_up:
            needs[requirement, user] = np.nan
        return self.with_needs(needs)

    def tightened(self, factors: Floats) -> Self:
        """Return the same users, with each accuracy made harder by its factor of `Accuracy.optimism`."""
        rate_bps, opt_d, *rmse_m = self.needs
        return self.with_needs(np.array([rate_bps, opt_d * factors[0], *(rmse_m / factors[1:])]))

    def worst_shortfall(self, attained: Floats) -> Floats:
        """Return each user's largest `accuracy_shortfall`. `attained` has shape (3, users) or (3, cases, users)."""
        needs = self.needs[ACCURACY] if attained.ndim == 2 else self.needs[ACCURACY, None]
        return accuracy_shortfall(needs, attained).max(axis=0)

    def with_stations(self, working: Bools) -> Self:
        """Return the situation with only some of the stations."""
        ids, told = tuple(compress(self.station_ids, working)), self.told and self.told.with_stations(working)
        return replace(self, station_ids=ids, told=told, **self._taken(_OF_STATIONS, working))

    @property
    def ground_anchors(self) -> int:
        """Count the stations that are anchors."""
        return int(self.station_is_anchor.sum())

    @property
    def anchor_mode(self) -> Literal["one-uav", "all"]:
        """One UAV makes the fourth anchor only beside three stations; with fewer, all are used."""
        return self.scenario.planner.anchors if self.ground_anchors >= 3 else "all"

    @property
    def needs_accuracy(self) -> Bools:
        """Mark the users who have asked for any accuracy."""
        return np.asarray(np.isfinite(self.needs[ACCURACY]).any(axis=0))

    @cached_property
    def senders(self) -> tuple[Ints, "Situation"]:
        """Return the indices and the situation of the users with people, who load a shared cell, in canonical order."""
        order = self.canonical_order()
        index = order[self.traffic["people"][order] > 0]
        return index, self.with_users(index)

    def canonical_order(self) -> Ints:
        """Return the users' indices sorted by position and then by what they ask for, never by name.

        Ties and random samples are settled in this order, so that shuffling or renaming the users changes no plan.
        """
        traffic = (self.traffic[name] for name in TRAFFIC.names or ())
        return np.lexsort([*self.needs, *traffic, self.indoor, self.priority, *self.user_m])

    def with_uav_powers(self, uav_m: Floats, own_w: Floats) -> Self:
        """Return the situation in which UAVs at these positions have these powers. NaN stands for the radio's."""
        if not (self.powered_posts.size or np.isfinite(own_w).any()):
            return self
        return replace(self, powered_posts=np.vstack([uav_m, own_w]))

    def own_power_w(self, uav_m: Floats) -> Floats:
        """Return the own power of UAVs at positions of shape (3, ...), or NaN where it is the radio's.

        A power stays with its post, so it holds for any part of a layout, and in a new plan that keeps the post.
        """
        if not self.powered_posts.size:
            return np.full(uav_m.shape[1:], np.nan)
        apart_m = np.array([distance_m((uav_m.T - post_m).T) for post_m in self.powered_posts[:3].T])
        return np.where(apart_m.min(axis=0) <= _AT_A_POST_M, self.powered_posts[3, apart_m.argmin(axis=0)], np.nan)

    def uav_power_w(self, uav_m: Floats) -> Floats:
        """Return the power of UAVs at positions of shape (3, ...)."""
        return self.links.uav_power_w(self.own_power_w(uav_m))

    @cached_property
    def ground_links(self) -> MeanLinks:
        """Return the mean links from every user to every station, shape (stations, users)."""
        return self.links.model.ground(self.user_m[:, None], self.station_m[..., None], self.indoor)

    def air_links(self, uav_m: Floats) -> MeanLinks:
        """Return the mean links from every user to each of these UAVs, shape (UAVs, users)."""
        return self.links.model.air(self.user_m[:, None], uav_m[..., None], self.indoor)

    def has_path(self, uav_m: Floats) -> Bools:
        """Tell whether each station, and then each UAV, reaches a gateway."""
        if self.backhaul is None:
            return np.ones(len(self.station_ids) + uav_m.shape[1], bool)
        return self.backhaul.uplinks(self.station_m, uav_m) != NO_PATH

    def with_free_backhaul(self) -> Self:
        """Return the same situation as if every cell were a gateway."""
        return replace(self, backhaul=None)

    def is_uav(self, uav_m: Floats) -> Bools:
        """Mark the UAVs among the cells, which are numbered stations first."""
        return np.repeat([False, True], [len(self.station_ids), uav_m.shape[1]])

    def downlink_snr(self, uav_m: Floats) -> Floats:
        """Return the downlink's SNR without any loss from each station, and then from each UAV."""
        power_w = np.append(self.station_power_w, self.uav_power_w(uav_m))
        return downlink_snr_per_gain(self.scenario.radio, power_w, self.is_uav(uav_m))

    def rate_at_bps(self, gain: Floats) -> Floats:
        """Return the rates at gains of shape (..., users), with each user's own power and bandwidth."""
        return uplink_rate_bps(self.scenario.radio, gain, self.traffic)

    def needed_gains(self, uav_m: Floats) -> Floats:
        """Return the gain at which each cell gives each user's rates both ways, shape (stations + UAVs, users)."""
        radio = self.scenario.radio
        to_send = gain_for_rate(radio, np.nan_to_num(self.needs[RATE], nan=1), self.traffic)
        return np.maximum(to_send, least_downlink_snr(radio, self.traffic) / self.downlink_snr(uav_m)[:, None])

    @property
    def share_of_places(self) -> Floats | float:
        """Return the location probability of each user's planned links. A pooled user has those of a median place."""
        share = self.links.share_of_places
        return np.where(self.is_pooled, 0.5, share) if self.is_pooled.any() else share

    def planned_gains(self, uav_m: Floats) -> Floats:
        """Return the gains that rates are promised on, shape (stations + UAVs, users). Gains have no ceiling.

        A shared cell that the user would not hear well enough has next to none.
        """
        in_the_air = self.links.planned_air_gain(self.air_links(uav_m), self.share_of_places)
        gains = np.concatenate([self.ground_gains, in_the_air])
        return where_heard(self.scenario.radio, self.traffic, gains, self.downlink_snr(uav_m)[:, None])

    @cached_property
    def ground_gains(self) -> Floats:
        """Return the gains to the stations that rates are planned on, shape (stations, users)."""
        gain = self.links.fade_margin * self.ground_links.gain_exceeded(self.share_of_places)
        return gain * self.station_serves[:, None]

    def rates_bps(self, uav_m: Floats = NO_UAVS) -> Floats:
        """Return the predicted rates, shape (stations + UAVs, users), which are 0 from a cell without a path."""
        return self.rate_at_bps(self.planned_gains(uav_m) * self.has_path(uav_m)[:, None])

    def _anchors(self, index: Ints, anchor_m: Floats, ranging: Ranging) -> Anchors:
        height_per_m = assumed_height_per_m(self.scenario, self.user_m)
        return Anchors(index, anchor_m - self.user_m[:, None], ranging.variance_m2, height_per_m, ranging.statistics)

    def _stations_and_snrs(self, most: int) -> tuple[Anchors, Floats]:
        """Return each user's strongest stations and their SNRs. Stations do not move, so the result is kept."""
        if most not in self._stations:
            anchors = np.flatnonzero(self.station_is_anchor)
            user_m, station_m = self.user_m[:, None], self.station_m[:, anchors, None]
            model, sent_w = self.links.model, self.station_power_w[anchors, None]
            # On flat ground the nearest of equals are the strongest, and far quicker to find.
            by_distance = model.is_flat and (sent_w == sent_w[:1]).all()
            weakness = distance_m(station_m - user_m) if by_distance else -sent_w * model.ground(user_m, station_m).gain
            index = anchors[np.sort(np.argsort(weakness, axis=0, kind="stable")[:most], axis=0)]
            station_m, power_w = self.station_m[:, index], self.station_power_w[index]
            lasting_m2, told_m2 = (each.station_lasting_m2[index] for each in (self, self.told or self))
            ranging = self.links.station_ranging(user_m, station_m, self.indoor, lasting_m2, told_m2, power_w)
            self._stations[most] = self._anchors(index, station_m, ranging), ranging.snr
        return self._stations[most]

    def strongest_stations(self, most: int) -> Anchors:
        """Return each user's strongest stations."""
        return self._stations_and_snrs(most)[0]

    def stations_beside_one_uav(self) -> Anchors:
        """Return the stations of a fix that leaves room for a UAV."""
        return self.strongest_stations(self.scenario.positioning.max_anchors - 1)

    @cached_property
    def papers_fixes(self) -> Floats | None:
        """Return the `users` of `best_fourth_anchors`, or None unless a fix is four anchors judged by the CRLB."""
        scenario, positioning = self.scenario, self.scenario.positioning
        has_four = self.anchor_mode == "one-uav" and min(self.ground_anchors, positioning.max_anchors - 1) == 3
        if not has_four or scenario.is_predicted or positioning.assumed_height_error_m:
            return None
        stations, (_, _, height_m) = self.stations_beside_one_uav(), scenario.ground.lowered_m(self.user_m)
        limits_m = np.subtract.outer(scenario.plausible_heights_m(), height_m)
        beliefs = np.broadcast_arrays(positioning.prior_error_m, *limits_m)
        rows = [*stations.offset_m.swapaxes(0, 1), stations.variance_m2, self.user_m, self.needs[ACCURACY], beliefs]
        return np.array(rows).transpose(2, 0, 1).copy()

    def _uav_ranging(self, uav_m: Floats) -> Ranging:
        told_indoor = (self.told or self).indoor
        return self.links.uav_ranging(self.user_m[:, None], uav_m, self.indoor, told_indoor, self.own_power_w(uav_m))

    def one_uav_each(self, uav_m: Floats, choice: Ints) -> Anchors:
        """Return one UAV as each user's anchor: the one at `uav_m[:, choice[user]]`."""
        chosen_m = uav_m[:, None, choice]
        return self._anchors(choice[None] + len(self.station_ids), chosen_m, self._uav_ranging(chosen_m))

    def strongest_anchors(self, uav_m: Floats) -> Anchors:
        """Return each user's strongest stations and UAVs, as many as one fix may hold."""
        most, each_uav_m = self.scenario.positioning.max_anchors, uav_m[:, :, None]
        stations, station_snr = self._stations_and_snrs(most)
        ranging = self._uav_ranging(each_uav_m)
        uav_index = np.broadcast_to(np.arange(uav_m.shape[1])[:, None], ranging.snr.shape) + len(self.station_ids)
        every = stations.joined(self._anchors(uav_index, each_uav_m, ranging))
        if len(every.index) <= most:
            return every
        snr = np.concatenate([station_snr, ranging.snr])
        return every.take(np.sort(np.argsort(-snr, axis=0, kind="stable")[:most], axis=0))


def accuracy_of(bound: Bound) -> Floats:
    """Return the bound's values in the order of the accuracy requirements, shape (3, users)."""
    return np.array([bound.opt_d, bound.horizontal_rmse_m, bound.vertical_rmse_m])


def accuracy_shortfall(needs: Floats, attained: Floats) -> Floats:
    """Return the information asked for over that attained, shape (3, users): met up to 1, and 0 if not asked."""
    ratios = [needs[0] / np.maximum(attained[0], 1e-150), *(attained[1:] / needs[1:]) ** 2]
    return np.where(np.isnan(needs), 0.0, ratios)


def priority_weights(level: Ints, people: Ints) -> Floats:
    """Return whole weights under which one person outweighs all of a lower level together, as far as floats allow."""
    log_weight = np.concatenate([[0.0], np.cumsum(np.log(np.bincount(level, people) + 1.0))])[:-1]
    if log_weight.size and log_weight[-1] > 600:
        log_weight *= 600 / log_weight[-1]
    return np.exp(log_weight).round()[level] * people


@dataclass(frozen=True)
class WorldPair:
    """A pair holds all of a scenario's users and stations, as believed and as they are in another world."""

    world: OtherWorld
    believed: Situation
    there: Situation

    @classmethod
    def of(cls, links: LinkBudget, world: OtherWorld) -> "WorldPair":
        """Pair another world with the believed one, whose links and scenario are given."""
        believed, there = Situation.of(links.scenario), Situation.of(world.applied_to(links.scenario))
        return cls(world, believed, replace(there, links=links.in_another_world(there.scenario)))

    def _user_m(self, situation: Situation, number: Ints) -> Floats:
        """Each user is moved by as much as the worlds differ. The points of an area only get everyone's height."""
        situations, is_listed = (situation, self.there, self.believed), number >= 0
        user_m, there_m, believed_m = (each.scenario.ground.lowered_m(each.user_m).copy() for each in situations)
        user_m[:, is_listed] += (there_m - believed_m)[:, number[is_listed]]
        if change := self.world.of_everyone("z_m"):
            user_m[2, ~is_listed] = [change.applied_to(height_m) for height_m in user_m[2, ~is_listed].tolist()]
        return self.there.scenario.ground.lifted_m(user_m)

    def version_of(self, situation: Situation) -> Situation:
        """Return the other world's version of a situation with some users and stations, or with an area's points."""
        index_of = {name: index for index, name in enumerate(self.there.user_ids)}
        number = np.array([index_of.get(name, -1) for name in situation.user_ids], int)
        is_listed, needs = number >= 0, situation.needs.copy()
        is_given_up = np.isnan(needs[RATE]) & np.isfinite(self.believed.needs[RATE, number])
        needs[RATE] = np.where(is_listed & ~is_given_up, self.there.needs[RATE, number], needs[RATE])
        walls = self.world.of_everyone("indoor")
        of_points = INDOOR.index(as_choice(walls.value)) if walls else situation.indoor
        return replace(
            self.there.with_stations(np.isin(self.there.station_ids, situation.station_ids)),
            user_ids=situation.user_ids,
            user_m=self._user_m(situation, number),
            needs=needs,
            priority=situation.priority,
            people=situation.people,
            is_pooled=situation.is_pooled,
            traffic=np.where(is_listed, self.there.traffic[number], situation.traffic),
            indoor=np.where(is_listed, self.there.indoor[number], of_points),
            powered_posts=situation.powered_posts,
            hooks=situation.hooks,
            told=situation,
        )


@lru_cache(maxsize=4)
def _also_in(links: LinkBudget) -> list[WorldPair]:
    return [WorldPair.of(links, world) for world in other_worlds(links.scenario)[1:]]


def also_in(situation: Situation) -> list[tuple[str, Situation]]:
    """Return the name of each world of `planner.also_in`, with the situation there."""
    if not situation.scenario.planner.also_in:
        return []
    return [(pair.world.name, pair.version_of(situation)) for pair in _also_in(situation.links)]
