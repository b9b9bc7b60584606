"""This module plans a deployment or takes a given one, and writes down what it promises."""

import inspect
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, islice
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ilacsim.planner import plan_parts
from ilacsim.planner.evaluation.accuracy import users_with_collisions
from ilacsim.planner.evaluation.assignment import Cells
from ilacsim.planner.evaluation.scan import Constraints, drift_margins_m
from ilacsim.planner.evaluation.service import NO_LOSS, Service, assess, breaches
from ilacsim.planner.evaluation.situation import NO_UAVS, OPT_D, RATE, REQUIREMENTS, Situation
from ilacsim.planner.evaluation.unserved import OutOfReach, Reasons, UnservedCause
from ilacsim.planner.plan import (
    PROMISES,
    AreaPlan,
    Binding,
    ExpectedShare,
    Plan,
    PlannedUav,
    Safeguard,
    Unserved,
    UserPlan,
    load_plan,
)
from ilacsim.planner.random_users import to_plan_for
from ilacsim.planner.requirements.area import promised_shares, size_m2
from ilacsim.planner.requirements.requirement import Requirement, Spacing
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.search.placement import Placement, place_uavs
from ilacsim.planner.search.starts import OwnPositions
from ilacsim.scenarios.arrays import Floats, checked_array, number_or_none
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.errors import InputError, notes, quietly
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks, own_code_note
from ilacsim.scenarios.loading.consistency import check_consistency
from ilacsim.scenarios.loading.load import with_zones_in_force
from ilacsim.scenarios.model.radio.link_model import outside_the_model
from ilacsim.scenarios.schema.keys import validated
from ilacsim.scenarios.schema.other_worlds import OtherWorld, other_worlds, with_other_worlds
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

ANY_ONE_LOSS = "any one loss"
UavsToHold = Callable[[Scenario, Plan], float]
"""This counts the UAVs that hold a plan for a scenario's duration. It takes flying, which the planner cannot do."""
PlanLike = Plan | str | PathLike[str] | ArrayLike
"""A plan may be given as itself, as its file or folder, or as positions of shape (UAVs, 3)."""


def uav_names(scenario: Scenario) -> Iterator[str]:
    """Yield the ids of the fleet, in the order in which its UAVs are first used."""
    fixed = [uav.id for uav in scenario.planner.fixed_uavs or ()]
    taken = {*fixed, *(station.id for station in scenario.stations)}
    yield from fixed
    yield from (name for number in count(1) if (name := f"uav{number}") not in taken)


def check_separation(
    scenario: Scenario, names: Sequence[str], uav_m: Floats, where: str = "planner.fixed_uavs"
) -> None:
    """Refuse given posts that cannot be held together. Their heights are above the ground."""
    position_m, separation_m = scenario.ground.lifted_m(uav_m), scenario.fleet.separation_m
    if scenario.fleet.tether_m:  # The tethers must keep apart too, all the way down.
        position_m = position_m * [[1], [1], [0]]
    crowded = Spacing(separation_m).crowded_pairs(position_m)
    if len(crowded):
        first, second = crowded[0]
        apart_m = math.dist(position_m[:, first], position_m[:, second])
        pair = f"{names[first]!r} and {names[second]!r}"
        cause = f"UAVs {pair} are {apart_m:.3g} m apart, but fleet.separation_m is {separation_m:g}"
        raise InputError(f"{scenario.source}: {where}", cause, "Move one, plan again, or lower that.")


def plan_deployment(
    scenario: Scenario, hooks: Hooks = NO_HOOKS, extra: Sequence[Requirement] = (), to_hold: UavsToHold | None = None
) -> Plan:
    """Make a scenario's first plan: the fewest UAVs that also meet any `extra` requirements, or its fixed ones.

    With `to_hold`, a given fleet keeps enough UAVs back to relieve the others.
    """
    scenario = to_plan_for(scenario)
    plan = plan_without_costs(scenario, hooks, extra, to_hold)
    is_guarded = scenario.planner.survive or scenario.planner.also_in
    return _with_the_costs(plan, scenario, hooks, extra) if is_guarded and plan.method != "given" else plan


def _guarded(scenario: Scenario, worlds: Sequence[OtherWorld], survive: int) -> Scenario:
    return with_other_worlds(scenario.changed(planner={"survive": survive}), OtherWorld({}), *worlds)


def _with_the_costs(plan: Plan, scenario: Scenario, hooks: Hooks, extra: Sequence[Requirement]) -> Plan:
    """Add what each safeguard costs, by planning without any and with each alone.

    No safeguard can cost more than all together, or less than none.
    """
    alone = [(world.name, _guarded(scenario, [world], 0)) for world in other_worlds(scenario)[1:]]
    if scenario.planner.survive:
        alone.append((ANY_ONE_LOSS, _guarded(scenario, [], 1)))
    plans = [plan_without_costs(each, hooks, extra) for _, each in alone] if len(alone) > 1 else [plan]
    unguarded = plan_without_costs(_guarded(scenario, [], 0), hooks, extra).uavs_needed
    safeguards = []
    for (name, _), own in zip(alone, plans, strict=True):
        more_uavs = max(min(own.uavs_needed, plan.uavs_needed) - unguarded, 0)
        users_kept = len(own.users) - len({miss.user for miss in own.unserved})
        safeguards.append(Safeguard(name=name, more_uavs=more_uavs, users_kept=users_kept))
    return plan.model_copy(update={"uavs_unguarded": min(unguarded, plan.uavs_needed), "safeguards": tuple(safeguards)})


def plan_without_costs(
    scenario: Scenario, hooks: Hooks = NO_HOOKS, extra: Sequence[Requirement] = (), to_hold: UavsToHold | None = None
) -> Plan:
    """Plan a scenario whose users are drawn, without finding out what its safeguards cost."""
    situation = Situation.at_start(scenario, hooks)
    fixed, lost = scenario.planner.fixed_uavs, scenario.lost_at_start()
    size = math.inf if scenario.fleet.size is None else scenario.fleet.size - len(lost)

    def described(placement: Placement) -> Plan:
        names = islice((name for name in uav_names(scenario) if name not in lost), placement.uav_m.shape[1])
        return describe(situation, placement, list(names))

    def uavs_for(uav_m: Floats) -> float:
        has_reliefs = scenario.fleet.is_given and scenario.fleet.battery_wh
        return to_hold(scenario, described(Placement(uav_m))) if to_hold and has_reliefs else uav_m.shape[1]

    if hooks.controller:  # It places the UAVs itself.
        fixed = fixed or ()
    # The matrices are small, and one thread makes sums come out alike in every process.
    with threadpool_limits(1, "blas"):
        if fixed is None:
            candidate_m = candidate_positions_m(scenario)
            return described(placement_of(situation, candidate_m, size, extra=extra, uavs_for=uavs_for))
        # The post of a UAV that is lost already goes to a spare, if there is one.
        in_order = enumerate(sorted(fixed, key=lambda uav: uav.id in lost))
        fixed = tuple(uav for number, uav in in_order if uav.id not in lost or number < size)
        check_separation(scenario, [uav.id for uav in fixed], positions_m(fixed))
        uav_m = scenario.ground.lifted_m(positions_m(fixed))
        return described(Placement(uav_m, uavs_needed=len(fixed), is_given=True, smaller_m={0: NO_UAVS}))


def placement_of(
    situation: Situation, candidate_m: Floats, fleet_size: float, flying_m: Floats | None = None, **options: Any
) -> Placement:
    """Return what `place_uavs` finds, unless a user's method answers with positions. A small fleet takes the first."""
    scenario, method = situation.scenario, situation.hooks.method
    if method is None:
        return place_uavs(situation, candidate_m, fleet_size, flying_m, **options)
    with method.to_blame():
        arguments = inspect.signature(method.function).parameters
    is_alone = [each.kind for each in arguments.values()] == [inspect.Parameter.POSITIONAL_OR_KEYWORD]
    if is_alone or list(arguments)[:1] == ["scenario"]:
        position_m = method(situation.as_scenario())
    else:
        try:
            return place_uavs(situation, candidate_m, fleet_size, flying_m, **options)
        except OwnPositions as own:
            position_m = scenario.ground.lowered_m(own.uav_m).T
    where = f"what method={method.name} returned"
    plan = _plan_at(situation.as_scenario(), position_m, where)
    flown = plan.model_copy(update={"uavs": plan.uavs[: int(min(fleet_size, len(plan.uavs)))]})
    with quietly():
        check_separation(with_plan(scenario, flown, where), [uav.id for uav in flown.uavs], flown.uav_m.T, where)
    is_cut, missed = len(flown.uavs) < len(plan.uavs), np.ndindex(situation.needs.T.shape)
    return Placement(
        scenario.ground.lifted_m(flown.uav_m.T),
        uavs_needed=len(plan.uavs),
        out_of_reach={} if is_cut else {(user, need): OutOfReach(UnservedCause.OWN_METHOD) for user, need in missed},
        is_fleet_limited=is_cut,
        smaller_m={0: NO_UAVS} if flying_m is None else None,
    )


def describe(
    situation: Situation, placement: Placement, names: Sequence[str], time_s: float = 0.0, cells: Cells | None = None
) -> Plan:
    """Verify hover positions against the exact model, and record every prediction and miss.

    With `cells`, users keep those cells where they can, and are not assigned anew.
    """
    scenario, uav_m, given = situation.scenario, placement.uav_m, placement.is_given
    service = assess(situation, uav_m, planned=cells)
    cell_ids = [*situation.station_ids, *names]
    uplinks = plan_parts.BackhaulPaths(situation, service, uav_m, cell_ids) if situation.backhaul else None
    paths, places = uplinks.of_uavs() if uplinks else [{}] * len(names), _stored_positions(scenario, uav_m)
    posts = zip(names, places, paths, situation.own_power_w(uav_m), _bindings(situation, service, uav_m), strict=True)
    uavs = tuple(
        PlannedUav(id=name, **place, **path, power_w=number_or_none(power_w), binding=binding)
        for name, place, path, power_w, binding in posts
    )
    served_by_uavs, smaller_fleets = plan_parts.of_smaller_fleets(situation, uav_m, service, placement.smaller_m)
    wider_m, with_more_uavs = placement.wider_m, None
    if wider_m is not None and (share := assess(situation, wider_m).share or 0) > (service.share or 0):
        with_more_uavs = ExpectedShare(uavs=wider_m.shape[1], share=share)
    hooks = replace(situation.hooks, estimator=None, fading=None).names()
    return Plan(
        scenario=scenario.name,
        time_s=time_s,
        method="given" if given else "custom" if situation.hooks.method else scenario.planner.method,
        regions=scenario.planner.regions,
        anchors=situation.anchor_mode,
        uavs=uavs,
        lower_bound=min(placement.lower_bound, len(uavs)),
        uavs_needed=placement.uavs_needed,
        gap=placement.uavs_needed - placement.lower_bound,
        served_by_uavs=() if given else served_by_uavs,
        smaller_fleets=smaller_fleets,
        given_fleets=tuple(plan_parts.of_given_fleets(situation, placement.uav_m, placement.larger_m)),
        served_share=service.share,
        with_more_uavs=with_more_uavs,
        cut_short=placement.cut_short,
        hooks=hooks,
        notes=tuple(_notes(situation, placement, hooks)),
        users_with_collisions=users_with_collisions(situation, uav_m),
        unserved=tuple(_unserved(situation, service, placement, cell_ids)),
        service_areas=tuple(
            AreaPlan(name=area.name, size_m2=round(size_m2(area), 1), promised_share=share)
            for area, share in zip(scenario.service_areas, promised_shares(situation, uav_m), strict=True)
        ),
        backhaul=uplinks.plan() if uplinks else None,
        cells=tuple(plan_parts.cell_plans(situation, service, cell_ids)),
        overload=plan_parts.overload_of(situation, service, uav_m),
        users=tuple(_user_plans(situation, service, uav_m, cell_ids)),
    )


def _stored_positions(scenario: Scenario, position_m: Floats) -> list[dict[str, Any]]:
    """Return positions as a plan stores them: with the height above the ground, and any elevation and degrees."""
    columns = dict(zip(("x_m", "y_m", "z_m"), scenario.ground.lowered_m(position_m), strict=True))
    if scenario.has_terrain:
        columns["elevation_m"] = position_m[2].round(6)
    if scenario.origin:
        columns["lat_deg"], columns["lon_deg"] = LocalFrame(scenario.origin).to_degrees(*position_m[:2])
    return [dict(zip(columns, row, strict=True)) for row in np.transpose([*columns.values()]).tolist()]


def _notes(situation: Situation, placement: Placement, hooks: dict[str, str]) -> Iterator[str]:
    settings = situation.scenario.planner
    if hooks:
        yield own_code_note(hooks)
    if situation.anchor_mode != settings.anchors:
        yield 'Fewer than three stations are anchors, so users measure every anchor (anchors = "all").'
    if settings.served_share and not situation.scenario.served_share:
        yield "A safeguard is a promise to each user, so planner.served_share is set aside."
    if placement.cut_short:
        limit = f"The time limit of {settings.time_limit_s:g} s"
        yield f"{limit} stopped the search or the proof, so another machine may find another plan or bound."
    if settings.regions == "paper":
        yield "Planned, and bounded, with the paper's regions; an RMSE, for which it has none, uses the exact one."
    radio = situation.scenario.radio
    if radio.multipath != "none" and radio.rician_k_db is None:
        yield "Only the ground links have multipath; radio.rician_k_db gives the air links theirs."
    in_use = situation.station_serves | situation.station_is_anchor
    yield from outside_the_model(situation.links.model, situation.user_m, situation.station_m[:, in_use])


def _caveats(service: Service) -> dict[int, UnservedCause]:
    """Return, by user, the first reason why a real estimator may not reach the bound."""
    accuracy = service.accuracy
    causes = (UnservedCause.SECOND_ROOT, UnservedCause.CURVED, UnservedCause.FAILING)
    doubts = (np.array([accuracy.second_root, accuracy.curvature, accuracy.failures]) > 1) & accuracy.bound.regular
    return {user: causes[doubts[:, user].argmax()] for user in np.flatnonzero(doubts.any(axis=0)).tolist()}


def _rate_caveats(situation: Situation, service: Service, uav_m: Floats) -> dict[int, str]:
    """Return a caveat for each user whose rate holds at the mean gain, but not whenever the line of sight is lost."""
    if situation.scenario.radio.air_model != "paper":  # A line of sight then lasts, and the promise allows for none.
        return {}
    uav = service.server - len(situation.station_ids)
    users = np.flatnonzero((uav >= 0) & np.isfinite(situation.needs[RATE]) & ~service.unmet[RATE])
    served = situation.with_users(users)
    ends_m = served.user_m, uav_m[:, uav[users]]
    outage = situation.links.air_outage(*ends_m, served.needs[RATE], served.indoor, served.traffic)
    return {
        user: f"the line of sight is lost, and with it the rate, {share:.0%} of the time"
        for user, share in zip(users.tolist(), outage.tolist(), strict=True)
        if share > situation.scenario.radio.outage_tolerance
    }


def _user_plans(situation: Situation, service: Service, uav_m: Floats, anchor_ids: list[str]) -> Iterator[UserPlan]:
    anchors, is_heard = service.accuracy.anchors.index, np.isfinite(service.accuracy.anchors.variance_m2)
    caveats = _caveats(service)
    rate_caveats = _rate_caveats(situation, service, uav_m)
    places = _stored_positions(situation.scenario, situation.user_m)
    promises = PROMISES if situation.scenario.is_predicted else ()  # A bound is its own promise.
    expected = zip(service.rate_bps.tolist(), *service.accuracy.expected.tolist(), strict=True)
    for user, (rate_bps, opt_d, horizontal_m, vertical_m) in enumerate(expected):
        yield UserPlan(
            id=situation.user_ids[user],
            **places[user],
            server=anchor_ids[service.server[user]] if service.server[user] >= 0 else None,
            anchors=tuple(anchor_ids[index] for index in anchors[is_heard[:, user], user]),
            rate_bps=rate_bps,
            opt_d=opt_d,
            horizontal_rmse_m=number_or_none(horizontal_m),
            vertical_rmse_m=number_or_none(vertical_m),
            **{name: number_or_none(service.accuracy.promised[row, user]) for row, name in enumerate(promises)},
            caveat=caveats[user].reason if user in caveats else None,
            rate_caveat=rate_caveats.get(user),
            chance=round(service.chance[user], 4) if situation.is_pooled[user] else None,
            **plan_parts.predicted_shares(situation, service, user),
        )


def _why_unmet(situation: Situation, service: Service, placement: Placement) -> Reasons:
    """Find the cause of each requirement that is not met in the believed world."""
    uav_m, caveats = placement.uav_m, _caveats(service)
    too_small = _fleet_too_small(placement)
    of_the_load = {} if too_small else plan_parts.load_reasons(situation, service, uav_m)
    lacks_path = np.zeros(len(situation.user_ids), bool)
    if placement.is_given and situation.backhaul:
        lacks_path = (situation.with_free_backhaul().rates_bps(uav_m) >= situation.needs[RATE]).any(axis=0)
    is_the_papers = situation.scenario.planner.regions == "paper" and situation.anchor_mode == "one-uav"
    is_tolerated = service.tolerates_a_miss

    def why(user: int, requirement: int) -> OutOfReach:
        if is_tolerated[user]:
            return OutOfReach(UnservedCause.SHARE)
        if too_small and situation.is_pooled[user]:
            return too_small
        if requirement != RATE and service.accuracy.shortfall[requirement - OPT_D, user] <= 1:
            return OutOfReach(caveats.get(user, UnservedCause.CURVED))
        if requirement == RATE and lacks_path[user]:
            return OutOfReach(UnservedCause.NO_PATH)
        if requirement == RATE and user in of_the_load:
            return of_the_load[user]
        if placement.is_given:
            return OutOfReach(UnservedCause.GIVEN_POSITIONS)
        return too_small or OutOfReach(UnservedCause.OPT_D1 if is_the_papers else UnservedCause.NOT_FOUND)

    misses = np.argwhere(service.unmet.T).tolist()
    return {(user, need): placement.out_of_reach.get((user, need)) or why(user, need) for user, need in misses}


def _fleet_too_small(placement: Placement) -> OutOfReach | None:
    if placement.uavs_needed > placement.uav_m.shape[1]:
        return OutOfReach(UnservedCause.FLEET_TOO_SMALL, {"uavs_needed": placement.uavs_needed})
    return None


def _why_unsafe(situation: Situation, service: Service, placement: Placement, node_ids: list[str]) -> Reasons:
    """Find what is met as things are believed to be, with the first safeguard under which it is not."""
    reasons: Reasons = {}
    for world, unmet, lost in breaches(situation, placement.uav_m, service):
        for user, requirement in np.argwhere((unmet & ~service.unmet).T).tolist():
            if world is None:
                why = OutOfReach(UnservedCause.LOSS, {"node": node_ids[lost[user]]})
            elif lost[user] == NO_LOSS:
                why = OutOfReach(UnservedCause.WORLD, {"world": world})
            else:
                why = OutOfReach(UnservedCause.LOSS_IN_WORLD, {"node": node_ids[lost[user]], "world": world})
            reasons.setdefault((user, requirement), _fleet_too_small(placement) or why)
    return reasons


def _unserved(situation: Situation, service: Service, placement: Placement, node_ids: list[str]) -> Iterator[Unserved]:
    attained, is_short, is_late = np.vstack([service.rate_bps, service.accuracy.promised]), *(service.load_miss > 1)
    is_tolerated = service.tolerates_a_miss
    asks_for_a_rate = {user.id for user in situation.scenario.users if user.has_sessions}
    reasons = _why_unmet(situation, service, placement) | _why_unsafe(situation, service, placement, node_ids)
    for (user, requirement), why in reasons.items():
        name, reason = situation.user_ids[user], why.cause.reason.format(**why.details)
        miss = partial(Unserved, user=name, cause=why.cause, details=why.details, reason=reason)
        miss = partial(miss, is_tolerated=is_tolerated[user])
        if requirement == RATE and is_late[user]:
            yield miss(requirement="deadline_s", required=situation.traffic["deadline_s"][user])
            if not is_short[user]:
                continue
        yield miss(
            requirement=REQUIREMENTS[requirement],
            is_implied=requirement == RATE and name not in asks_for_a_rate,
            required=number_or_none(situation.needs[requirement, user]),
            planned=number_or_none(attained[requirement, user]),
            best_attainable=number_or_none(why.best_attainable),
        )


def _bindings(situation: Situation, service: Service, uav_m: Floats) -> Iterator[Binding | None]:
    """Yield, for each UAV, the requirement with the least margin of those that rest on it."""
    accuracy = service.accuracy
    tightest = OPT_D + accuracy.shortfall.argmax(axis=0)
    accurate = situation.needs_accuracy & ~service.unmet[OPT_D:].any(axis=0) & ~situation.is_pooled
    rated = np.isfinite(situation.needs[RATE]) & ~service.unmet[RATE] & ~situation.is_pooled
    if not situation.scenario.radio.shared:
        rated &= situation.needs[RATE] > situation.rates_bps().max(axis=0, initial=0)
    alone = Constraints.of_accuracy(situation, situation.stations_beside_one_uav().bound())
    constraints, users = Constraints.of_rate(situation).joined(alone), len(rated)
    for uav, post_m in enumerate(uav_m.T, start=len(situation.station_ids)):
        located = np.flatnonzero(accurate & (accuracy.anchors.index == uav).any(axis=0))
        rows = np.flatnonzero(rated & (service.server == uav))
        if situation.anchor_mode == "one-uav":
            rows = np.append(rows, users + located)
        if rows.size:
            margin_m = drift_margins_m(constraints.take(rows), post_m)
            is_accuracy, user = divmod(rows[margin_m.argmin()], users)
            need, least_m = tightest[user] if is_accuracy else RATE, round(max(float(margin_m.min()), 0.0), 2)
            yield Binding(user=situation.user_ids[user], requirement=REQUIREMENTS[need], margin_m=least_m)
        elif located.size:
            user = located[accuracy.shortfall.max(axis=0)[located].argmax()]
            yield Binding(user=situation.user_ids[user], requirement=REQUIREMENTS[tightest[user]])
        else:
            yield None


def _note_other_ground(scenario: Scenario, plan: Plan) -> None:
    planned_m = np.array([np.nan if uav.elevation_m is None else uav.elevation_m for uav in plan.uavs])
    moved_m = np.abs(scenario.ground.lifted_m(plan.uav_m.T)[2] - planned_m)
    if plan.users and scenario.has_terrain and np.isnan(planned_m).any():
        notes.warning("The plan was made for flat ground. Its heights are flown above the terrain.")
    elif (moved_m > 1).any():
        words = "The plan was made on other ground: its heights are kept, and its elevations change by up to %.0f m."
        notes.warning(words, np.nanmax(moved_m))


def _is_a_renamed_row(scenario: Scenario, planned: UserPlan) -> bool:
    """A file's rows are numbered u1, u2, ... until any is left out, and from then on are named by their lines."""
    rows = tuple(user for user in scenario.users if re.fullmatch(r"(line|row|feature)-\d+\+*", user.id))
    east_m, north_m, _ = positions_m(rows)
    is_there = np.hypot(east_m - (planned.x_m or 0.0), north_m - (planned.y_m or 0.0)) <= 1e-3
    return bool(re.fullmatch(r"u\d+", planned.id) and is_there.any())


def _plan_at(scenario: Scenario, uav_m: Any, where: str) -> Plan:
    """Return a plan of these positions. They take the ids and the powers of the scenario's given UAVs, in order."""
    powers_w = {uav.id: uav.power_w for uav in scenario.planner.fixed_uavs or ()}
    places = zip(uav_names(scenario), checked_array(uav_m, where, ("uavs", 3)).tolist(), strict=False)
    uavs = [{"id": name, "x_m": x, "y_m": y, "z_m": z, "power_w": powers_w.get(name)} for name, (x, y, z) in places]
    return validated(Plan, {"uavs": uavs}, where)


def as_plan(scenario: Scenario, given: PlanLike) -> Plan:
    """Return a plan that was given in any form."""
    if isinstance(given, str | PathLike):
        return load_plan(given)
    return given if isinstance(given, Plan) else _plan_at(scenario, given, "plan")


def with_plan(scenario: Scenario, plan: Plan, source: str = "plan") -> Scenario:
    """Return the scenario with the plan's positions fixed in it. The scenario may have users that the plan lacks."""
    advice = "Plan again for this scenario, or keep only `format` and `uavs` in the plan to fly it anyway."
    users = {user.id: user for user in scenario.users}
    for number, planned in enumerate(plan.users, start=1):
        where = f"{source}: users[{number}]"
        user = users.get(planned.id) or users.get(re.sub(r" \(\d+\)$", "", planned.id))  # A crowd's parts may differ.
        if user is None:
            is_a_test_place = any(planned.id.startswith(f"{area.name} #") for area in plan.service_areas)
            if is_a_test_place or _is_a_renamed_row(scenario, planned):
                continue
            raise InputError(where, f"user {planned.id!r} is not in {scenario.source}", advice)
        if planned.x_m is not None and planned.y_m is not None:
            moved_m = math.dist((planned.x_m, planned.y_m), (user.x_m or 0.0, user.y_m or 0.0))
            if moved_m > 1:
                raise InputError(where, f"user {user.id!r} is {moved_m:.0f} m from there in {scenario.source}", advice)
    _note_other_ground(scenario, plan)
    scenario = plan.fixed_in(scenario)
    try:
        check_consistency(scenario)
        scenario = with_zones_in_force(scenario)
    except InputError as error:
        cause = f"does not fit {scenario.source}: {error.cause}"
        raise InputError(f"{source}: uavs", cause, error.suggestion) from None
    return scenario
