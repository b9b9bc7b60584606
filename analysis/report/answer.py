"""The Service headline says who got what they asked for, and the answer tells someone in a hurry what to fly.

The answer also says whom that serves, what limits it and what could break it. None of its sentences holds a term of
radio or statistics. The headlines say the same in full.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ilacsim.analysis.report.plan_headline import (
    LOAD_LEFT_OUT,
    NOTHING_ASKED,
    Count,
    Crowd,
    plan_doubts,
    share_of_the_planned,
    what_could_break_it,
)
from ilacsim.analysis.report.wording import (
    OF_THE_UPLINK,
    Headline,
    Remark,
    counted,
    duration_text,
    fleet_shortage,
    main_reason,
    own_flights,
    percent,
    requirement_name,
    sentence,
    what_to_fly,
)
from ilacsim.analysis.validation.availability import Losses
from ilacsim.analysis.validation.requirements import ENOUGH_OF_AN_AREA
from ilacsim.analysis.validation.statistics import POSITION_SERVICE, RATE_SERVICE
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.posts import WORDS
from ilacsim.sim.radio.association import LACKS, Cause

TOLERATED_LOSS = 0.01
"""Under a green headline, the deployment itself may be lacking for this share of everyone's time."""

_SOONER = Remark("A nearer base would shorten that.", "So would shorter controller delays.")
_MORE_DATA = Remark("Plan for more data than is needed.")
_PLAN_FOR_IT = Remark(
    "The world was not the one planned for.", "The keys of [actual] in [[planner.also_in]] plan for it too."
)
_CAUSES = {
    "battery": ("UAVs that had to fly home before a relief came", Remark("Bring more UAVs.")),
    "uav_lost": ("the wait after a lost UAV", _SOONER),
    "station_down": ("the wait after a failed mast", _SOONER),
    "deploying": ("UAVs on their way to new posts", _SOONER),
    "user_appeared": ("the wait of users who appeared", _SOONER),
    "user_moved": (
        "users who moved beyond their plan",
        Remark(technical="Lower controller.hold_s or controller.report_period_s."),
    ),
    "unserved": ("needs that the plan does not meet", Remark(technical="plan.json says why.")),
    "backhaul": (
        "masts or UAVs without a link to the outside world",
        Remark(technical="A longer backhaul.range_m, or more gateways, would give other paths."),
    ),
    "controller": ("needs that were not met from where your controller had the UAVs", Remark()),
    "load": ("too many people sending at once", Remark("Bring more UAVs.", "Or raise radio.channels.")),
    "fading": ("signals that come and go", _MORE_DATA),
    "jitter": (
        "UAVs drifting off their posts",
        Remark("Plan for a little more than is needed.", "Or on a finer grid."),
    ),
    "shadowing": ("places where the signal is unusually weak", _MORE_DATA),
    "downlink": (
        "devices that did not hear their mast or UAV well enough",
        Remark(technical="Raise radio.channels or radio.uav_power_w."),
    ),
    "noise": ("positions further off than was asked for", Remark("Plan for a better accuracy than is needed.")),
    "ambiguous": (
        "measurements that fit two positions",
        Remark(technical="Narrow positioning.height_limits_m or the prior."),
    ),
    "no_fix": ("times when no position could be found", Remark("Plan for a better accuracy than is needed.")),
}
"""Each `cause` of the tables has its plain words and its remedy."""
_NEEDS = {"rate_bps": "data", "deadline_s": "messages in time"}
_OF_THE_FLEET = ("battery", "uav_lost", "station_down", "deploying", "user_appeared", "unserved", "backhaul")
_DOING = {"rate": "data got through", "position": "people could be located"}
_OF_THE_FIX = ("noise", "ambiguous", "no_fix")


def _remedy(cause: str, scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Remark:
    if own_flights(fleet):
        return Remark()
    if scenario.actual:
        return _PLAN_FOR_IT
    if cause in _OF_THE_FLEET and (shortage := fleet_shortage(scenario, fleet)):
        return Remark(shortage)
    accuracy_unserved = any(miss.requirement not in OF_THE_UPLINK for plan in plans for miss in plan.unserved)
    if (cause in _OF_THE_FIX or (cause == "unserved" and accuracy_unserved)) and plans[-1].anchors == "one-uav":
        return Remark(technical='Try planner.anchors = "all".')
    if cause == "fading" and scenario.planner.air_rate == "mean":
        return Remark(technical='Try planner.air_rate = "outage".')
    if cause in _OF_THE_FLEET and cause not in ("battery", "unserved") and not scenario.controller.replan:
        return Remark("Let the plan follow what happens: turn controller.replan on.")
    return _CAUSES[cause][1]


def _main_cause(users: list[dict[str, Any]], losses: Losses) -> str | None:
    """Find the main cause for those who fall short, or with nobody short, of whatever the deployment lacked."""
    for verdict in ("missed", "marginal"):
        short = np.zeros_like(losses.asked)
        for number, user in enumerate(users):
            for name, result in user["requirements"].items():
                if result["verdict"] == verdict:
                    short[RATE_SERVICE if name in OF_THE_UPLINK else POSITION_SERVICE, number] = True
        if short.any():
            # An RMSE can be missed with every single fix good, and a deadline with every rate.
            is_late = any(user["requirements"].get("deadline_s", {}).get("verdict") == verdict for user in users)
            if is_late and not losses.main_cause(short, (Cause.LOAD, *LACKS)):
                return "load"
            return losses.main_cause(short) or "noise"
    return losses.main_cause(losses.asked, LACKS)


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in counts.most_common())


_OTHERS = {
    "marginal": "{:,} borderline.",
    "too_short": "For {:,} the run is too short to tell: raise duration_s.",
    "not_measured": "{:,} not measured: absent, or the run ended before their UAVs arrived.",
    "nothing_asked": "{:,} more asked for nothing.",
}


def _the_others(scenario: Scenario, summary: dict[str, Any]) -> Iterator[Remark]:
    service = summary["service"]
    exact: Counter[str] = Counter()
    plain: Counter[str] = Counter()
    for user, found in zip(scenario.users, summary["users"], strict=True):
        if not user.service_area:
            missed = [name for name, result in found["requirements"].items() if result["verdict"] == "missed"]
            exact.update(requirement_name(name, name == "rate_bps" and not user.has_sessions) for name in missed)
            plain.update({_NEEDS.get(name, "position"): 1 for name in missed})
    if exact:
        yield Remark(f"{service['missed']:,} missed ({_listed(plain)}).", f"Missed {_listed(exact)}.")
    yield from (Remark(text.format(service[verdict])) for verdict, text in _OTHERS.items() if service[verdict])


def _long_gaps(scenario: Scenario, users: list[dict[str, Any]], losses: Losses) -> Iterator[str]:
    gaps_s = (losses.longest_gap_s * losses.has_long_gap).max(axis=0)
    gaps_s *= ["service_area" not in user for user in users]
    if gaps_s.any():
        count = np.count_nonzero(gaps_s)
        yield f"The longest gap is {gaps_s.max():,.0f} s, for {users[gaps_s.argmax()]['id']}."
        if count > 1:
            yield f"{count:,} users have one of over {scenario.radio.gap_tolerance_s:g} s."


def _mishaps(scenario: Scenario, mishaps: list[dict[str, Any]]) -> Iterator[str]:
    for kind, words in WORDS.items():
        if found := [mishap for mishap in mishaps if mishap["kind"] == kind]:
            again = f" That happened {len(found)} times." if len(found) > 1 else ""
            yield f"At {scenario.moment_text(found[0]['time_s'])}, {found[0]['uav']} {words}.{again}"


def _areas_that_ask(summary: dict[str, Any]) -> list[dict[str, Any]]:
    asking = {user.get("service_area") for user in summary["users"] if user["requirements"]}
    return [area for area in summary["service_areas"] if area["name"] in asking]


def _share_of_all(areas: list[dict[str, Any]]) -> str:
    shares, sizes_m2 = ([area[key] for area in areas] for key in ("served_share", "size_m2"))
    return percent(float(np.average(shares, weights=sizes_m2)))


def _of_the_areas(areas: list[dict[str, Any]], is_the_answer: bool) -> Iterator[str]:
    if not areas:
        return
    places = counted(sum(area["test_places"] for area in areas), "test place")
    yield f"By {places}." if is_the_answer else f"Of the service areas, {_share_of_all(areas)} was served, by {places}."
    worst = min(areas, key=lambda area: area["served_share"])
    if len(areas) > 1 and worst["served_share"] < ENOUGH_OF_AN_AREA:
        yield f"Of {worst['name']}, only {percent(worst['served_share'])}."
    if (unsure := max(1 - area["served_share"] - area["missed_share"] for area in areas)) > 1 - ENOUGH_OF_AN_AREA:
        yield f"Up to {percent(unsure)} of an area is borderline, or needs a longer run to tell."


def _availability(summary: dict[str, Any]) -> Iterator[Remark]:
    shares = {name: of["available"] for name, of in summary["after_deployment"].items() if of["available"] is not None}
    if not shares:
        return
    deployed_s = summary["fleet"]["deployed_s"]
    plain = ", and ".join(f"{_DOING[name]} {percent(share)} of the time" for name, share in shares.items())
    exact = ", ".join(f"{name} {percent(share)}" for name, share in shares.items())
    yield Remark(
        f"Once the UAVs were in place, {plain}." if deployed_s else sentence(plain),
        f"Available after the first deployment{f' ({deployed_s:,.0f} s)' if deployed_s else ''}: {exact}.",
    )


def what_went_wrong(scenario: Scenario, summary: dict[str, Any], losses: Losses) -> list[str]:
    """Word any accident for the answer, and the main cause of loss where the plan's own reasons do not tell it."""
    cause = _main_cause(summary["users"], losses)
    sentences = list(_mishaps(scenario, summary["fleet"].get("mishaps", [])))
    if cause and cause != "unserved":
        sentences.append(f"Service was lost mainly to {_CAUSES[cause][0]}.")
    return sentences


def _pooled(plans: Sequence[Plan]) -> dict[str, float]:
    """Return the chance of each user who counts towards a share, and has no promise."""
    return {user.id: user.chance for plan in plans for user in plan.users if user.chance is not None}


def _by_luck(scenario: Scenario, chances: dict[str, float]) -> float:
    """Return by how much bad luck lowers the share served in one run of twenty. A place's people share their luck."""
    people, chance = np.array([(user.people, chances.get(user.id, 1)) for user in scenario.users]).T
    return float(1.645 * np.sqrt(people**2 @ (chance * (1 - chance))) / people.sum())


def service_headline(scenario: Scenario, plans: Sequence[Plan], summary: dict[str, Any], losses: Losses) -> Headline:
    """Return the headline of the whole run after the first deployment."""
    service, after = summary["service"], summary["after_deployment"]
    asking, areas = sum(service.values()) - service["nothing_asked"], _areas_that_ask(summary)
    if not asking and not areas:
        return Headline.of("Service", "Nobody asked for anything", [NOTHING_ASKED], "warn")
    mishaps = summary["fleet"].get("mishaps", [])
    remarks = [
        *map(Remark, _mishaps(scenario, mishaps)),
        Remark("Each user is a place, with all its people." if Crowd(scenario).counts_people else ""),
        *_the_others(scenario, summary),
        *map(Remark, _long_gaps(scenario, summary["users"], losses)),
        *map(Remark, _of_the_areas(areas, is_the_answer=not asking)),
        *_availability(summary),
    ]
    pooled = _pooled(plans)
    lacks = {cause.name.lower() for cause in LACKS if not (pooled and cause == Cause.UNSERVED)}
    lacking = max(sum(share for name, share in of["lost"].items() if name in lacks) for of in after.values())
    if lacking > TOLERATED_LOSS and not service["missed"]:
        remarks.append(Remark(f"Waits and shortages cost more than {100 * TOLERATED_LOSS:g} % of the time."))
    if cause := _main_cause(summary["users"], losses):
        remarks.append(
            Remark(f"Main cause of loss: {_CAUSES[cause][0]}.", f'The main cause in the tables is "{cause}".')
        )
        remarks.append(_remedy(cause, scenario, plans, summary["fleet"]))
    served = f"{service['met']:,} of {counted(asking, 'user')}" if asking else f"{_share_of_all(areas)} of the area"
    promised = {user["verdict"] for user in summary["users"] if user["id"] not in pooled and "service_area" not in user}
    is_missed = "missed" in promised or any(1 - area["missed_share"] < ENOUGH_OF_AN_AREA for area in areas)
    is_met = promised <= {"met", "nothing_asked"} and all(area["served_share"] >= ENOUGH_OF_AN_AREA for area in areas)
    if pooled:
        served = Crowd(scenario).share_of_all(summary["people_served_share"])
        short_by = (scenario.served_share or 0) - summary["people_served_share"]
        is_met, is_missed = is_met and short_by <= 0, is_missed or short_by > _by_luck(scenario, pooled)
        if short_by > 0 and not is_missed:
            remarks.insert(0, Remark("That is under the share asked for, by no more than luck explains."))
    has_crashed = any(mishap["kind"] != "under_reserve" for mishap in mishaps)
    is_good = is_met and lacking <= TOLERATED_LOSS and not mishaps
    tone = "bad" if is_missed or has_crashed else "good" if is_good else "warn"
    return Headline.of("Service", f"{served} served", remarks, tone)


_LACKS = {
    "signal": ("the reach of the signal", "would be out of reach"),
    "backhaul": ("the link to the outside world", "would be cut off from it"),
    "capacity": ("the air time for all who send at once", "would get too little of it"),
    "spectrum": ("the number of frequencies", "would be drowned by others on theirs"),
    "connections": ("the connections that a mast or UAV can hold", "would have to wait too long for one"),
    "position": ("locating people", "could not be located closely enough"),
    "safeguard": ("the reserve that you asked for", "would go without it"),
}
_MANY_CONNECTIONS = 0.25
"""Once a UAV uses this share of its connections, a smaller cell or a busier day would change the answer."""
_UNSURE = {
    "missed": "not served",
    "marginal": "borderline",
    "too_short": "not simulated for long enough to tell",
    "not_measured": "absent, or not reached before the end",
}
_SURE, _NAMED = 0.99, 3
_TONES = ("good", "warn", "bad")


@dataclass(frozen=True)
class Answer:
    """An answer's first sentence says what to do. Its `tone` is good, warn or bad."""

    sentences: tuple[str, ...]
    tone: str


def _with_all_anchors(plan: Plan, crowd: Crowd) -> Iterator[str]:
    if other := plan.with_all_anchors:
        count = crowd.less_those_who_ask_nothing(Count(other.users_served, other.people_served), plan)
        yield (
            'Set planner.anchors = "all", so that several UAVs locate each person together: '
            f"{counted(other.uavs, 'UAV')} would then serve {crowd.out_of_all(count)}."
        )


def _measured_without_uavs(summary: dict[str, Any], crowd: Crowd) -> str:
    services = ["rate", "position"][not crowd.callers : 1 + crowd.wants_positions]
    flown, alone = summary["availability"], summary["without_uavs"]
    with_them = ", and ".join(f"{_DOING[name]} {percent(flown[name] or 0)} of the time" for name in services)
    without = " and ".join(percent(alone[name] or 0) for name in services)
    return f"Over the whole run, {with_them}; simulated without UAVs, {without}."


def _without_uavs(scenario: Scenario, plan: Plan, crowd: Crowd, summary: dict[str, Any]) -> Iterator[str]:
    if not plan.uavs or not crowd.everyone.users:
        return
    if not (working := scenario.stations_up_at(0)):
        why = "every mast is down at the start" if scenario.stations else "no working mast was given"
        yield f"Without UAVs nobody is served, as {why}."
    elif not any(station.serves or station.anchor for station in working):
        yield "Without UAVs nobody is served, as none of the given masts can be used; the notes on their file say why."
    elif summary.get("without_uavs"):
        yield _measured_without_uavs(summary, crowd)
    elif plan.smaller_fleets:
        none = plan.smaller_fleets[0]
        count = crowd.less_those_who_ask_nothing(Count(none.users_served, none.people_served), plan)
        text = f"Without UAVs, the masts alone would serve {crowd.some(count)}"
        if none.users_unlocated:
            others = counted(none.users_unlocated, f"more {crowd.unit}" if count.users else crowd.unit)
            text += f"; {others} could send data, but not be located closely enough"
        yield f"{text}."


def _with_more_uavs(plan: Plan, crowd: Crowd) -> Iterator[str]:
    """Say what one and two UAVs more than the given fleet would add."""
    for (fewer, fleet), more in zip(pairwise(plan.given_fleets), ("One more UAV", "Two more"), strict=False):
        served = crowd.less_those_who_ask_nothing(Count(fleet.users_served, fleet.people_served), plan)
        text = f"{more} would keep {fleet.uavs} in the air, and serve {crowd.some(served)} in full"
        if fleet.users_unlocated:
            unlocated = Count(fleet.users_unlocated, fleet.people_unlocated)
            text += f", with calls or data for another {crowd.some(unlocated)}"
        adds = (fleet.users_served, fleet.users_unlocated) != (fewer.users_served, fewer.users_unlocated)
        yield f"{text}." if adds else f"{more} would serve no more people than that."


def _with_calls(count: Count, crowd: Crowd) -> list[str]:
    return [f"Calls come before positions: {crowd.out_of_all(count)} can call or send data."] if count.users else []


def _from_when(plan: Plan, fleet: dict[str, Any]) -> Iterator[str]:
    if plan.uavs and (deployed_s := fleet["deployed_s"]):
        yield f"The last UAV is in place {duration_text(deployed_s, rounded_up=True)} after the order to launch."


def _what_limits_it(plan: Plan, crowd: Crowd) -> Iterator[str]:
    if reason := main_reason(plan.shortfalls):
        yield f"What limits it: for those left out, {reason}."
    elif plan.served_by_uavs and plan.smaller_fleets and (fewer := plan.smaller_fleets[-1]).lacking:
        lack = max(fewer.lacking, key=lambda name: fewer.lacking[name])
        limit, fate = _LACKS[lack]
        fleet = f"with {counted(fewer.uavs, 'UAV')}" if fewer.uavs else "with no UAV"
        who = share_of_the_planned(fewer.lacking[lack], plan) or counted(fewer.lacking[lack], crowd.unit)
        yield f"What limits it: {limit}; {fleet}, {who} {fate}."


def _connections_assumed(scenario: Scenario, plan: Plan) -> Iterator[str]:
    limit, uavs = scenario.radio.uav_connections, {uav.id for uav in plan.uavs}
    if limit and any(cell.id in uavs and (cell.connections or 0) > _MANY_CONNECTIONS * limit for cell in plan.cells):
        yield f"Each UAV is taken to connect {limit:,} devices at once: get that figure from the maker of its radio."


def cautions(scenario: Scenario, plan: Plan) -> Iterator[str]:
    """Yield the gravest simplification behind a plan, if it has one."""
    if plan.overload:
        yield f"Do not act on this number: {LOAD_LEFT_OUT}."
    elif scenario.profile != "field" and not scenario.radio.has_field_links:
        yield "This is for ideal conditions; in the field it may take many more UAVs."
    elif scenario.origin and not scenario.has_terrain:
        yield "The ground is taken to be flat; among hills it may take many more UAVs, and other routes."


def _why_nobody(plans: Sequence[Plan]) -> Iterator[str]:
    """Say why nobody is served in full, unless it is for want of more UAVs or of all anchors."""
    served = ({user.id for user in plan.users} - {miss.user for miss in plan.unserved} for plan in plans)
    first = plans[0]
    has_a_remedy = first.fleet_too_small or first.with_all_anchors
    if first.unserved and not (has_a_remedy or (first.served_share or 0) > 1 - _SURE or any(served)):
        in_part = " The UAVs meet only a part of the needs." if first.uavs else ""
        yield f"Nobody can be served, as {main_reason(first.unserved)}.{in_part}"


def _beyond_the_share(plan: Plan) -> Iterator[str]:
    """Say who is most likely to be left out, and what more UAVs would add."""
    least = sorted((chance, name) for name, chance in _pooled([plan]).items() if chance < _SURE)[:_NAMED]
    if least:
        names = ", ".join(f"{name} ({100 * (1 - chance):.0f} %)" for chance, name in least)
        yield f"Most likely to be left out: {names}."
    if more := plan.with_more_uavs:
        yield f"With {more.uavs - len(plan.uavs)} more in the air, about {percent(more.share)} would be served."
    if located := plan.with_positions:
        yield (
            f"Locating about {100 * located.share:.0f} % of them as well, to within {located.horizontal_rmse_m:g} m, "
            f"would take {located.uavs} or more in the air; `ilacsim init --locate` asks for that."
        )


def _answer(
    scenario: Scenario, plans: Sequence[Plan], summary: dict[str, Any], served: Sequence[str], tone: str
) -> Answer:
    """Put the answer together. Before a run, the `summary` holds only the fleet."""
    first, crowd, fleet = plans[0], Crowd(scenario), summary["fleet"]
    if not crowd.anyone_asks:
        return Answer(("Nobody asked for anything, so there is nothing to plan for.",), "warn")
    if flights := own_flights(fleet):
        return Answer((flights, *served, *cautions(scenario, first)), tone)
    sentences = (
        *(why_nobody := list(_why_nobody(plans))),
        *what_to_fly(scenario, plans, fleet),
        *served,
        *_beyond_the_share(first),
        *_with_more_uavs(first, crowd),
        *_with_all_anchors(first, crowd),
        *_without_uavs(scenario, first, crowd, summary),
        *_from_when(first, fleet),
        *(() if why_nobody else _what_limits_it(first, crowd)),
        *_connections_assumed(scenario, first),
        *what_could_break_it(first, crowd),
        *cautions(scenario, first),
    )
    return Answer(sentences, tone)


def _with_them(plans: Sequence[Plan]) -> str:
    return "With the UAVs" if any(plan.uavs for plan in plans) else "With no UAV"


def _against_the_share(scenario: Scenario, share: float) -> str:
    wanted = scenario.served_share or 0
    return f", {'short of' if share < wanted else 'against'} the {100 * wanted:g} % asked for"


def _at_worst(scenario: Scenario, plans: Sequence[Plan]) -> Iterator[str]:
    """Say when the most people are left out, if that is later than at the start."""
    crowd = Crowd(scenario)
    left_out = [crowd.count({miss.user for miss in plan.shortfalls}) for plan in plans]
    if worst := max(range(len(plans)), key=lambda number: left_out[number][::-1]):
        when, why = scenario.moment_text(plans[worst].time_s), main_reason(plans[worst].shortfalls)
        yield f"At worst, from {when}, it leaves out {crowd.some(left_out[worst])}, as {why}."


def plan_answer(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Answer:
    """Return the answer by the planner's promises alone: those of the first plan, and of the worst one after it."""
    plan = plans[0]
    crowd = Crowd(scenario, among={user.id for user in plan.users})
    promised = crowd.count({user.id for user in plan.users} - {miss.user for miss in plan.unserved})
    served = [f"{_with_them([plan])}, the plan serves {crowd.out_of_all(promised)}."] if crowd.everyone.users else []
    if plan.served_share is not None:
        expected = f"the plan is expected to serve {crowd.share_of_all(plan.served_share)}"
        served = [f"{_with_them([plan])}, {expected}{_against_the_share(scenario, plan.served_share)}."]
    if plan.fleet_too_small and crowd.wants_positions:
        silent = {miss.user for miss in plan.unserved if miss.requirement in OF_THE_UPLINK}
        served += _with_calls(crowd.count(crowd.callers - silent), crowd)
    served += [f"It covers {percent(area.promised_share)} of {area.name}." for area in plan.service_areas[:3]]
    served += [*_at_worst(scenario, plans), crowd.what_served_means(), "This is a calculation; a run tries it out."]
    is_doubtful = plan_doubts(scenario, plans, fleet)
    return _answer(scenario, plans, {"fleet": fleet}, served, "warn" if is_doubtful else "good")


def _in_the_run(scenario: Scenario, crowd: Crowd, plans: Sequence[Plan], summary: dict[str, Any]) -> Iterator[str]:
    pooled, share = _pooled(plans), summary["people_served_share"]

    def count(verdict: str) -> Count:
        return crowd.count({user["id"] for user in summary["users"] if user["verdict"] == verdict} - pooled.keys())

    if pooled:
        served = f"{crowd.share_of_all(share)}{_against_the_share(scenario, share)}"
        yield f"{_with_them(plans)}, the simulation served {served}."
    elif crowd.everyone.users:
        is_unsure = count("too_short").users or count("not_measured").users
        served = "could confirm service for" if is_unsure else "served"
        yield f"{_with_them(plans)}, the simulation {served} {crowd.out_of_all(count('met'))}."
    if any(plan.fleet_too_small for plan in plans) and crowd.wants_positions:
        verdicts = {user["id"]: user["requirements"].items() for user in summary["users"]}
        silent = {
            user
            for user, of in verdicts.items()
            for name, need in of
            if name in OF_THE_UPLINK and need["verdict"] != "met"
        }
        yield from _with_calls(crowd.count(crowd.callers - silent), crowd)
    if others := [f"{words}: {crowd.some(count(name))}" for name, words in _UNSURE.items() if count(name).users]:
        yield sentence(("of a higher priority, " if pooled else "") + "; ".join(others))
    for area in sorted(summary["service_areas"], key=lambda area: area["served_share"])[:3]:
        yield f"Of {area['name']}, {percent(area['served_share'])} was served."


def run_answer(
    scenario: Scenario, plans: Sequence[Plan], summary: dict[str, Any], headlines: Sequence[Headline], losses: list[str]
) -> Answer:
    """Return the answer by what the run measured. `losses` say what went wrong in it, if anything did."""
    plan, service, theory = headlines
    crowd = Crowd(scenario)
    served = [*_in_the_run(scenario, crowd, plans, summary), crowd.what_served_means(), *losses]
    tones = [plan.tone, service.tone, "warn" if theory.tone == "bad" else "good"]
    answer = _answer(scenario, plans, summary, served, max(tones, key=_TONES.index))
    if theory.tone != "bad":
        return answer
    caution = "Have a specialist look first: the simulation did not behave as the calculation expected."
    return Answer((*answer.sentences, caution), answer.tone)
