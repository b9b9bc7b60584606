"""This module decides who measures which anchors and talks to which cell, and names the causes of going without."""

from dataclasses import dataclass, replace
from enum import IntEnum, auto

import numpy as np

from ilacsim.planner.evaluation.service import best_uavs
from ilacsim.planner.evaluation.situation import ACCURACY, RATE, REQUIREMENTS, Situation
from ilacsim.planner.forecasts import planned_cells
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio.propagation import noise_w
from ilacsim.scenarios.model.radio.rates import uplink_rate_bps
from ilacsim.scenarios.model.radio.sharing import Traffic
from ilacsim.scenarios.model.signal.layout import SignalLayout
from ilacsim.scenarios.schema.settings import Radio
from ilacsim.sim.signal.pattern import Pattern, assign_colours, pattern_of
from ilacsim.sim.state import Snapshot


class Cause(IntEnum):
    """The `cause` column holds the lower-case name, and is empty for NONE. Of several that apply, the last is told."""

    NONE = 0
    FADING = auto()
    JITTER = auto()
    SHADOWING = auto()
    DOWNLINK = auto()
    NOISE = auto()
    AMBIGUOUS = auto()
    NO_FIX = auto()
    LOAD = auto()
    DEPLOYING = auto()
    BATTERY = auto()
    UAV_LOST = auto()
    STATION_DOWN = auto()
    USER_MOVED = auto()
    USER_APPEARED = auto()
    UNSERVED = auto()
    BACKHAUL = auto()
    CONTROLLER = auto()


CAUSE_NAMES = ("", *(cause.name.lower() for cause in list(Cause)[1:]))
FAILURES = (Cause.BATTERY, Cause.UAV_LOST, Cause.STATION_DOWN)
"""With these causes, a cell of the plan has gone."""
DISRUPTIONS = (*FAILURES, Cause.USER_MOVED, Cause.USER_APPEARED)
"""With these causes, something has happened since the plan was made."""
LACKS = (*DISRUPTIONS, Cause.DEPLOYING, Cause.UNSERVED, Cause.BACKHAUL, Cause.CONTROLLER)
"""With these causes, the deployment itself is lacking, and not just one draw of the channel or of the load."""


_AS_PLANNED_M = 10.0
_IDS = 4096


@dataclass(frozen=True)
class PlannedAssociation:
    """This is a plan as arrays over all the scenario's users. Its anchors are stations, then posts; −1 is none."""

    included: Bools
    server: Ints
    anchors: Ints
    """Each user's anchors have shape (slots, users)."""
    unserved: Bools
    """The plan leaves these without their rate, and then without their accuracy. The shape is (2, users)."""
    one_uav: bool
    planned_m: Floats
    """Each user was planned for at this position, shape (2, users)."""
    promise_m: Floats
    """This is the RMSE that the plan expects and that it promises, each horizontal and vertical, shape (2, 2, users).

    It is NaN where the plan predicts none.
    """
    channel: Ints | None
    """This is the channel of each of the plan's anchors. It is None if the plan has no cells."""

    @classmethod
    def of(cls, plan: Plan, situation: Situation) -> "PlannedAssociation":
        """Return the servers and anchors that a plan names, as numbers in the order of the situation."""
        if situation.hooks.controller:  # The UAVs may be anywhere, so everyone takes the best at hand.
            plan = plan.model_copy(update=dict.fromkeys(("uavs", "users", "unserved", "cells"), ()))
        user_of = {name: number for number, name in enumerate(situation.user_ids)}
        names = [*situation.station_ids, *(uav.id for uav in plan.uavs)]
        anchor_of = {name: number for number, name in enumerate(names)}
        slots = max((len(user.anchors) for user in plan.users), default=0)
        included = np.zeros(len(user_of), bool)
        anchors = np.full((max(slots, 1), len(user_of)), -1)
        planned_m, expected_m, promised_m = np.full((3, 2, len(user_of)), np.nan)
        for user in plan.users:
            number = user_of[user.id]
            if user.promised_horizontal_rmse_m is not None and not user.caveat:
                planned_m[:, number] = user.x_m, user.y_m
                expected_m[:, number] = user.horizontal_rmse_m, user.vertical_rmse_m
                promised_m[:, number] = user.promised_horizontal_rmse_m, user.promised_vertical_rmse_m
            included[number] = True
            anchors[: len(user.anchors), number] = [anchor_of[name] for name in user.anchors]
        unserved = np.zeros((2, len(user_of)), bool)
        for miss in plan.unserved:
            unserved[int(miss.requirement in REQUIREMENTS[ACCURACY]), user_of[miss.user]] = True
        server, channel = planned_cells(plan, situation, names)
        promise_m = np.array([expected_m, promised_m])
        return cls(included, server, anchors, unserved, plan.anchors == "one-uav", planned_m, promise_m, channel)

    def promise_at(self, users: Ints, user_m: Floats) -> Floats:
        """Return the promise, shape (2, 2, occasions, users). It holds only where the user was planned for."""
        is_there = np.hypot(*(user_m[:2] - self.planned_m[:, None, users])) <= _AS_PLANNED_M
        return np.where(is_there, self.promise_m[:, :, None, users], np.nan)


@dataclass(frozen=True)
class Association:
    """An association holds arrays over the users who are present. Anchors are indices in `live`, and −1 is none."""

    users: Ints
    live: Ints
    """These are the world's numbers of the anchors that are sending."""
    stations: int
    """This many of `live` are stations."""
    has_path: Bools
    """This says whether each live anchor has a path to the outside."""
    serving_stations: Ints
    """These are the indices of the stations that carry data."""
    anchors: Ints
    """Each user measures these anchors, shape (slots, users)."""
    needed_bps: Floats
    """Without a requirement, any rate will do."""
    server: Ints
    station: Ints
    """This is the best station, whether or not it is the server."""
    settled: Bools
    """This says whether the planned server, and then all the planned anchors, are on station.

    The shape is (2, users).
    """
    lacks: Ints
    """These causes say what the deployment lacks for a user's rate, and then for their fix, if anything."""
    planned_server: Ints
    """This is the server that the plan names, or −1 where it is not there."""
    channel: Ints
    """This is the channel of each live anchor."""
    own_w: Floats
    """This is each live anchor's own power, or NaN where it is the radio's."""
    traffic: Traffic
    """These records give each user's true power and bandwidth."""

    def power_w(self, radio: Radio) -> Floats:
        """Return each live anchor's power under the believed radio, or under the true one."""
        usual_w = np.where(np.arange(len(self.live)) < self.stations, radio.station_power_w, radio.uav_power_w)
        return np.where(np.isnan(self.own_w), usual_w, self.own_w)

    def lasting_m2(self, situation: Situation) -> Floats:
        """Return the declared variance from each measured anchor's position and clock offset, shape (slots, users)."""
        of_stations_m2 = situation.station_lasting_m2[self.live[: self.stations]]
        return np.append(of_stations_m2, np.zeros(len(self.live) - self.stations))[self.anchors]

    def why_full(self, cell: Ints) -> Ints:
        """Return the failure that sent others' users to each shared cell, or else LOAD.

        The shape is (occasions, users).
        """
        has_no_path = ~np.append(self.has_path, True)[self.planned_server]
        has_failed = np.isin(self.lacks[0], FAILURES)
        displaced_by = np.select([has_failed, has_no_path], [self.lacks[0], Cause.BACKHAUL], Cause.LOAD)
        occasion = np.arange(len(cell))[:, None]
        of_cell = np.full((len(cell), cell.max(initial=0) + 2), Cause.LOAD)  # The last stands for no cell.
        np.maximum.at(of_cell, (occasion, cell), displaced_by)
        return of_cell[occasion, cell]

    def take(self, part: slice | Ints) -> "Association":
        """Return the association of some of the users."""
        per_anchor = ("live", "stations", "has_path", "serving_stations", "channel", "own_w")
        per_user = {name: values[..., part] for name, values in vars(self).items() if name not in per_anchor}
        return replace(self, **per_user)


def _stand_ins(state: Snapshot, live: Ints) -> tuple[Ints, Ints]:
    """Return for each of the plan's anchors, and last for "none", its index among the live ones and what it lacks."""
    index_of = {anchor: index for index, anchor in enumerate(live.tolist())}
    stations = len(state.station_up)
    indices = [index_of.get(station, -1) for station in range(stations)]
    lacks = [Cause.NONE if up else Cause.STATION_DOWN for up in state.station_up]
    for post in state.fleet.posts:
        indices.append(-1 if post.uav is None else index_of[stations + post.uav])
        lacks.append(Cause[post.lack.upper()] if post.lack else Cause.NONE)
    return np.array([*indices, -1]), np.array([*lacks, Cause.NONE])


def weakest_power_w(situation: Situation) -> float | None:
    """Return the lowest power of the given UAVs, as any of them may be sent anywhere; None if none has its own."""
    given_m = situation.powered_posts[:3]
    return float(situation.uav_power_w(given_m).min()) if given_m.size else None


def _own_powers_w(state: Snapshot) -> Floats:
    """Return each anchor's own power, or NaN. A UAV has that of its post, or under a user's controller of its id."""
    scenario, stations = state.situation.scenario, len(state.station_up)
    by_id = {uav.id: uav.power_w for uav in scenario.planner.fixed_uavs or ()}
    by_post = {post.uav: uav.power_w for post, uav in zip(state.fleet.posts, state.plan.uavs, strict=False)}
    other_w = None if state.situation.hooks.controller else weakest_power_w(state.situation)
    uavs_w = [by_post.get(number, by_id.get(name, other_w)) for number, name in enumerate(state.anchor_ids[stations:])]
    return np.array([station.power_w for station in scenario.stations] + uavs_w, float)


def _beside_one_uav(situation: Situation, uav_m: Floats, planned_uav: Ints) -> Ints:
    """Return the stations and one UAV: the planned one, or where that is negative the best at hand."""
    choice = planned_uav.copy()
    if (choice < 0).any():
        choice[choice < 0] = best_uavs(situation.with_users(choice < 0), uav_m, most=1)[0]
    return np.concatenate([situation.stations_beside_one_uav().index, [choice + len(situation.station_ids)]])


def strongest_cells(gains: Floats) -> Ints:
    """Return the strongest cell from gains of shape (..., cells, users), or −1 where no cell has any."""
    no_cell = np.zeros((*gains.shape[:-2], 1, gains.shape[-1]))
    return np.concatenate([no_cell, gains], axis=-2).argmax(axis=-2) - 1


def chosen_cells(radio: Radio, gains: Floats, has_path: Bools, needed_bps: Floats, traffic: Traffic) -> Ints:
    """Return the strongest cell with a path, or −1 if none has any gain. The gains have shape (..., cells, users).

    A user stays with a stronger one that has none if only that would give their rate, and is then cut off.
    """
    strongest = strongest_cells(gains)
    if has_path.all():
        return strongest
    usable = gains * has_path[:, None]
    best_bps, usable_bps = (uplink_rate_bps(radio, values.max(axis=-2), traffic) for values in (gains, usable))
    stays = (usable_bps < needed_bps) & ((best_bps >= needed_bps) | (usable_bps == 0))
    return np.where(stays, strongest, usable.argmax(axis=-2))


def associate(state: Snapshot, planned: PlannedAssociation, time_s: float) -> Association:
    """Follow the plan where its UAVs are there, and take the best at hand where they are not.

    The network names a user's anchors by what it believes. A device picks its cell by what it finds.
    """
    users = np.flatnonzero(state.present)
    live = np.append(np.flatnonzero(state.station_up), len(state.station_up) + np.array(state.fleet.serving, int))
    stations = int(state.station_up.sum())
    moment = np.array([time_s])
    user_m = state.mobility.positions_m(users, moment)[:, 0]
    believed = situation = replace(state.truth.with_users(users).with_stations(state.station_up), user_m=user_m)
    if state.truth is not state.situation:
        believed = state.situation.with_users(users).with_stations(state.station_up)
        believed = replace(believed, user_m=state.as_believed_m(users, user_m))
    uav_m = state.anchor_positions_m(live[stations:], moment)[:, 0]
    stand_in, lacks = _stand_ins(state, live)
    own_w = _own_powers_w(state)[live]
    believed = believed.with_uav_powers(uav_m, own_w[stations:])
    planned_anchors, planned_server = planned.anchors[:, users], planned.server[users]

    if (believed.anchor_mode == "one-uav" if situation.hooks.controller else planned.one_uav) and uav_m.size:
        planned_uav = np.where(planned_anchors >= len(state.station_up), stand_in[planned_anchors], -1).max(axis=0)
        anchors = _beside_one_uav(believed, uav_m, planned_uav - stations)
    else:
        anchors = believed.strongest_anchors(uav_m).index
    gains = situation.planned_gains(uav_m)
    has_path = np.ones(len(live), bool) if state.has_path is None else np.array(state.has_path, bool)
    needed_bps = np.nan_to_num(situation.needs[RATE], nan=1e-300)

    causes = np.array([lacks[planned_server], lacks[planned_anchors].max(axis=0)])
    if situation.scenario.radio.shared and Cause.DEPLOYING in lacks:  # Its users crowd the other cells meanwhile.
        causes[0] = np.maximum(causes[0], Cause.DEPLOYING)
    settled = (causes == Cause.NONE) & planned.included[users]
    too_few = (planned_anchors >= 0).sum(axis=0) < situation.scenario.positioning.fewest_anchors
    causes[planned.unserved[:, users] | [planned_server < 0, too_few]] = Cause.UNSERVED
    causes[:, ~planned.included[users]] = Cause.USER_APPEARED
    if situation.hooks.controller:
        causes[:] = Cause.DEPLOYING if state.fleet.is_deploying else Cause.NONE
        settled = causes == Cause.NONE
    channel = live % situation.scenario.radio.channels
    if planned.channel is not None:
        channel[stand_in[:-1][stand_in[:-1] >= 0]] = planned.channel[stand_in[:-1] >= 0]
    return Association(
        users=users,
        live=live,
        stations=stations,
        has_path=has_path,
        serving_stations=np.flatnonzero(situation.station_serves),
        anchors=anchors,
        needed_bps=needed_bps,
        server=chosen_cells(situation.scenario.radio, gains, has_path, needed_bps, situation.traffic),
        station=strongest_cells(gains[:stations]),
        settled=settled,
        lacks=causes,
        planned_server=stand_in[planned_server],
        channel=channel,
        own_w=own_w,
        traffic=situation.traffic,
    )


def signal_id_of(layout: SignalLayout, anchor: int, colour: int) -> int:
    """Return an NPRS or PRS ID that is an anchor's own, and that has its colour's shift."""
    return anchor % (_IDS // layout.comb) * layout.comb + colour % layout.comb


def assign_patterns(state: Snapshot, association: Association, time_s: float) -> list[Pattern]:
    """Return a pattern for each live anchor: shifts in turn, or with interference by colouring."""
    scenario = state.situation.scenario
    live, stations = association.live, association.stations
    radio, layout, comb = scenario.radio, scenario.signal, scenario.signal.comb
    ids = live.tolist()
    fixed = {index: given for index in range(stations) if (given := scenario.stations[ids[index]].nprs_id) is not None}
    colours = [number % comb for number in ids]
    slots = 1
    if scenario.positioning.interference and ids:
        moment = np.array([time_s])
        anchor_m = state.anchor_positions_m(live, moment)[:, 0, :, None]
        user_m = state.as_believed_m(association.users, state.mobility.positions_m(association.users, moment))
        model, indoor = state.situation.links.model, state.situation.indoor[association.users]
        is_anchor = state.situation.station_is_anchor[live[:stations], None]
        ground = is_anchor * model.ground(user_m, anchor_m[:, :stations], indoor).gain
        gain = np.concatenate([ground, model.air(user_m, anchor_m[:, stations:], indoor).gain])
        shifts = {index: nprs_id % comb for index, nprs_id in fixed.items()}
        colours, slots = assign_colours(layout, association.power_w(radio)[:, None] * gain / noise_w(radio), shifts)
    return [
        pattern_of(layout, fixed.get(index, signal_id_of(layout, number, colour)), colour // comb, slots)
        for index, (number, colour) in enumerate(zip(ids, colours, strict=True))
    ]
