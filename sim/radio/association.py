"""Who measures which anchors and talks to which cell, for as long as the world stays as it is."""

from dataclasses import dataclass, replace

import numpy as np

from planner.plan import Plan
from planner.search.service import best_uavs
from planner.search.situation import REQUIREMENTS, Situation
from scenarios.arrays import Bools, Ints
from scenarios.physics.nprs_layout import SHIFTS, most_muting_slots
from scenarios.physics.propagation import noise_w
from sim.operations.world import World
from sim.radio.causes import Cause
from sim.signal.colouring import assign_colours
from sim.signal.pattern import Pattern, pattern_of


@dataclass(frozen=True)
class PlannedAssociation:
    """A plan as arrays over all the scenario's users. Its anchors are stations, then posts; −1 is none."""

    included: Bools
    server: Ints
    anchors: Ints
    """Shape (slots, users)."""
    unserved: Bools
    """Shape (2, users): rate, then accuracy."""
    one_uav: bool

    @classmethod
    def of(cls, plan: Plan, situation: Situation) -> "PlannedAssociation":
        """Index a plan."""
        user_of = {name: number for number, name in enumerate(situation.user_ids)}
        names = [*situation.station_ids, *(uav.id for uav in plan.uavs)]
        anchor_of: dict[str | None, int] = {None: -1} | {name: number for number, name in enumerate(names)}
        slots = max((len(user.anchors) for user in plan.users), default=0)
        count = len(user_of)
        plan_arrays = cls(
            np.zeros(count, bool),
            np.full(count, -1),
            np.full((max(slots, 1), count), -1),
            np.zeros((2, count), bool),
            plan.anchors == "one-uav",
        )
        for user in plan.users:
            number = user_of[user.id]
            plan_arrays.included[number], plan_arrays.server[number] = True, anchor_of[user.server]
            plan_arrays.anchors[: len(user.anchors), number] = [anchor_of[name] for name in user.anchors]
        for miss in plan.unserved:
            plan_arrays.unserved[int(miss.requirement != REQUIREMENTS[0]), user_of[miss.user]] = True
        return plan_arrays


@dataclass(frozen=True)
class Association:
    """Arrays over the users who are present. Anchors are places in `live`; −1 is none."""

    users: Ints
    live: Ints
    """The world's numbers of the anchors that are sending."""
    stations: int
    """How many of `live` are stations."""
    anchors: Ints
    """Shape (slots, users)."""
    server: Ints
    station: Ints
    """The best station, whether or not it is the server."""
    settled: Bools
    """Shape (2, users): the planned server, and then all the planned anchors, are on station."""
    rate_cause: Ints
    fix_cause: Ints
    """What the deployment lacks for this user, if anything."""

    def take(self, part: slice) -> "Association":
        """Some of the users."""
        per_user = ("users", "anchors", "server", "station", "settled", "rate_cause", "fix_cause")
        return replace(self, **{name: getattr(self, name)[..., part] for name in per_user})


def associate(world: World, plan_arrays: PlannedAssociation, time_s: float) -> Association:
    """Follow the plan where its UAVs are there, and take the best at hand where they are not."""
    users, live, moment = np.flatnonzero(world.present), world.live_anchors(), np.array([time_s])
    stations, all_stations = int(world.station_up.sum()), len(world.station_up)
    situation = world.situation.with_users(users).with_stations(world.station_up)
    situation = replace(situation, user_m=world.mobility.positions_m(users, moment)[:, 0])
    uav_m = world.anchor_positions_m(live[stations:], moment)[:, 0]

    # For each of the plan's anchors, and last for "none": its place among the live ones, and what it lacks.
    place_of = {anchor: place for place, anchor in enumerate(live.tolist())}
    stand_in = [place_of.get(station, -1) for station in range(all_stations)]
    lack = [Cause.NONE if up else Cause.STATION_DOWN for up in world.station_up]
    for post in world.fleet.posts:
        uav = post.holder or next((uav for uav in post.crew if uav.serving), None)
        stand_in.append(place_of[all_stations + uav.number] if uav else -1)
        lack.append(Cause.NONE if post.holder else Cause[post.cause.upper()])
    actual, lacks = np.array([*stand_in, -1]), np.array([*lack, Cause.NONE])
    planned, planned_server = plan_arrays.anchors[:, users], plan_arrays.server[users]

    if plan_arrays.one_uav and uav_m.size:
        choice = np.where(planned >= all_stations, actual[planned], -1).max(axis=0) - stations
        if (choice < 0).any():
            choice[choice < 0] = best_uavs(situation.with_users(choice < 0), uav_m, most=1)[0]
        anchors = np.concatenate([situation.stations_beside_one_uav().index, [choice + stations]])
    else:
        anchors = situation.strongest_anchors(uav_m).index
    rates_bps = situation.rates_bps(uav_m)
    nobody = np.full(len(users), -1)
    server = rates_bps.argmax(axis=0) if live.size else nobody
    if world.scenario.radio.carriers_per_cell:
        server = np.where(actual[planned_server] >= 0, actual[planned_server], server)
    causes = np.array([lacks[planned_server], lacks[planned].max(axis=0)])
    settled = (causes == Cause.NONE) & plan_arrays.included[users]
    causes[plan_arrays.unserved[:, users] | [planned_server < 0, (planned >= 0).sum(axis=0) < 4]] = Cause.UNSERVED
    causes[:, ~plan_arrays.included[users]] = Cause.USER_APPEARED
    station = rates_bps[:stations].argmax(axis=0) if stations else nobody
    return Association(users, live, stations, anchors, server, station, settled, causes[0], causes[1])


def assign_patterns(world: World, association: Association, time_s: float) -> list[Pattern]:
    """An NPRS pattern for each live anchor: shifts in turn, or with interference by colouring."""
    scenario, live, stations = world.scenario, association.live, association.stations
    radio, positioning = scenario.radio, scenario.positioning
    ids = live.tolist()
    fixed = {place: given for place in range(stations) if (given := scenario.stations[ids[place]].nprs_id) is not None}
    colours, slots = [number % SHIFTS for number in ids], 1
    if positioning.interference and ids:
        moment = np.array([time_s])
        anchor_m = world.anchor_positions_m(live, moment)[:, 0, :, None]
        user_m, model = world.mobility.positions_m(association.users, moment), world.situation.links.model
        power_w = [
            radio.station_power_w * model.ground(user_m, anchor_m[:, :stations]).gain,
            radio.uav_power_w * model.air(user_m, anchor_m[:, stations:]).gain,
        ]
        shifts = {place: nprs_id % SHIFTS for place, nprs_id in fixed.items()}
        colours, slots = assign_colours(
            np.concatenate(power_w) / noise_w(radio), most_muting_slots(positioning), shifts
        )
    return [
        pattern_of(
            positioning, radio, fixed.get(place, number % 682 * SHIFTS + colour % SHIFTS), colour // SHIFTS, slots
        )
        for place, (number, colour) in enumerate(zip(ids, colours, strict=True))
    ]
