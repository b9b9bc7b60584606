"""The answer tells someone in a hurry what to fly, whom that serves and what could break it.

Each fact has one home. The answer has the few that decide; the headlines give verdicts, and only what the answer has
not said; the report has the rest. For a real place, no sentence of the answer holds a term of radio or statistics.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from ilacsim.analysis.report.plan_headline import Count, Crowd, how_few, plan_headline, who_is_left_short, worst_risk
from ilacsim.analysis.report.wording import (
    OF_THE_UPLINK,
    Headline,
    Remark,
    counted,
    fleet_shortage,
    is_for_research,
    is_steered,
    later,
    main_reason,
    measures_heights,
    percent,
    sentence,
    what_to_bring,
)
from ilacsim.analysis.validation.availability import Losses
from ilacsim.analysis.validation.requirements import ENOUGH_OF_AN_AREA, shortfall_by_luck
from ilacsim.analysis.validation.statistics import POSITION_SERVICE, RATE_SERVICE
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.posts import WORDS
from ilacsim.sim.radio.association import LACKS, Cause

TOLERATED_LOSS = 0.01
"""Under a green headline, the deployment itself may be lacking for this share of everyone's time."""
_NEAR_THE_SHARE = 0.02
"""Under a green headline, luck may take no more than this off `planner.served_share`."""
_BAD_LUCK, _RARE_BAD_LUCK = 0.05, 0.005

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
    "unserved": ("needs that the plan does not meet", Remark()),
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
    if is_steered(fleet) or (cause in _OF_THE_FLEET and fleet_shortage(scenario, fleet)):
        return Remark()
    if scenario.actual and cause != "unserved":
        return _PLAN_FOR_IT
    accuracy_unserved = any(miss.requirement not in OF_THE_UPLINK for plan in plans for miss in plan.unserved)
    if (cause in _OF_THE_FIX or (cause == "unserved" and accuracy_unserved)) and plans[-1].anchors == "one-uav":
        return Remark(technical="" if plans[0].with_all_anchors else 'Try planner.anchors = "all".')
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


_TONE_OF_VERDICT = {"met": "good", "nothing_asked": "good", "missed": "bad"}
_NOT_SERVED = {
    "missed": "{:,} missed ({needs}).",
    "marginal": "{:,} borderline.",
    "too_short": "For {:,} the run is too short to tell: raise duration_s.",
    "not_measured": "{:,} not measured: absent, or the run ended before their UAVs arrived.",
    "nothing_asked": "{:,} more asked for nothing.",
}


def _those_not_served(users: list[dict[str, Any]]) -> Iterator[str]:
    missed: Counter[str] = Counter()
    for results in (user["requirements"] for user in users):
        missed.update({_NEEDS.get(name, "position"): 1 for name in results if results[name]["verdict"] == "missed"})
    needs = ", ".join(f"{name}: {count:,}" for name, count in missed.most_common())
    counts = Counter(user["verdict"] for user in users)
    return (text.format(counts[verdict], needs=needs) for verdict, text in _NOT_SERVED.items() if counts[verdict])


def _long_gaps(scenario: Scenario, users: list[dict[str, Any]], counts: list[bool], losses: Losses) -> Iterator[str]:
    gaps_s = (losses.longest_gap_s * losses.has_long_gap).max(axis=0) * counts
    if count := np.count_nonzero(gaps_s):
        others = f"; {count:,} users have one of over {scenario.radio.gap_tolerance_s:g} s" if count > 1 else ""
        yield f"The longest gap is {gaps_s.max():,.0f} s, for {users[gaps_s.argmax()]['id']}{others}."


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


def _pooled(plans: Sequence[Plan]) -> dict[str, float]:
    """Return the chance of each user who counts towards a share, and has no promise."""
    return {user.id: user.chance for plan in plans for user in plan.users if user.chance is not None}


def share_verdict(scenario: Scenario, plans: Sequence[Plan], share: float) -> tuple[str, Remark]:
    """Return the tone of a share served. The share asked for is a mean, so even a sound plan's runs fall under it."""
    wanted = scenario.served_share or 0
    if share >= wanted:
        return "good", Remark()
    usual, rare = shortfall_by_luck(scenario, _pooled(plans), (_BAD_LUCK, _RARE_BAD_LUCK))
    if wanted - share > rare:
        return "bad", Remark("The share served is lower than luck explains." if not plans[0].shortfalls else "")
    is_near = wanted - share <= min(usual, _NEAR_THE_SHARE) and (plans[0].served_share or 0) >= wanted
    spread = f"The share asked for is a mean; luck takes over {100 * usual:.1f} points off one run in twenty."
    return "good" if is_near else "warn", Remark(spread)


def service_headline(scenario: Scenario, plans: Sequence[Plan], summary: dict[str, Any], losses: Losses) -> Headline:
    """Return the headline of the whole run after the first deployment. It says what the answer does not."""
    service, after, users = summary["service"], summary["after_deployment"], summary["users"]
    asking, areas, pooled = sum(service.values()) - service["nothing_asked"], _areas_that_ask(summary), _pooled(plans)
    if not asking and not areas:
        keys = Remark(technical="Give users a rate_bps, horizontal_rmse_m, vertical_rmse_m or opt_d.")
        return Headline.of("Service", "Nobody asked for anything", "Not judged", [keys], "warn")
    is_promised = [user["id"] not in pooled and "service_area" not in user for user in users]
    promised = list(compress(users, is_promised))
    remarks = list(map(Remark, (*_those_not_served(promised), *_long_gaps(scenario, users, is_promised, losses))))
    if pooled and remarks:
        remarks.insert(0, Remark("Some users have a promise of their own."))
    tones = [_TONE_OF_VERDICT.get(user["verdict"], "warn") for user in promised]
    for area in (area for area in areas if area["served_share"] < ENOUGH_OF_AN_AREA):
        tones.append("bad" if 1 - area["missed_share"] < ENOUGH_OF_AN_AREA else "warn")
    unsure = max((1 - area["served_share"] - area["missed_share"] for area in areas), default=0)
    if unsure > 1 - ENOUGH_OF_AN_AREA:
        remarks.append(Remark(f"Up to {percent(unsure)} of an area is borderline, or needs a longer run to tell."))
    served = f"{service['met']:,} of {counted(asking, 'user')}" if asking else f"{_share_of_all(areas)} of the area"
    if pooled:
        served = Crowd(scenario).share_of_all(summary["people_served_share"])
        tone, remark = share_verdict(scenario, plans, summary["people_served_share"])
        tones, remarks = [*tones, tone], [remark, *remarks]
    lacks = {cause.name.lower() for cause in LACKS if not (pooled and cause == Cause.UNSERVED)}
    if max(sum(share for name, share in of["lost"].items() if name in lacks) for of in after.values()) > TOLERATED_LOSS:
        if "bad" not in tones:
            remarks.append(Remark(f"Waits and shortages cost more than {100 * TOLERATED_LOSS:g} % of the time."))
        tones.append("warn")
    tone = _worst(tones)
    if tone != "good" and (cause := _main_cause(users, losses)):
        words = "" if cause == "unserved" else f"Main cause of loss: {_CAUSES[cause][0]}."
        remarks.append(Remark(words, background=f'The main cause in the tables is "{cause}".'))
        remarks.append(_remedy(cause, scenario, plans, summary["fleet"]))
    if shares := [f"{name} {percent(of['available'])}" for name, of in after.items() if of["available"] is not None]:
        remarks.append(Remark(background=f"Available after the first deployment: {', '.join(shares)}."))
    verdict = {"good": "As asked", "warn": "In doubt", "bad": "Falls short"}[tone]
    if mishaps := {mishap["kind"] for mishap in summary["fleet"].get("mishaps", [])}:
        verdict, tone = "Unsafe", _worst([tone, "warn" if mishaps == {"under_reserve"} else "bad"])
    return Headline.of("Service", f"{served} served", verdict, remarks, tone)


_SURE, _NAMED = 0.99, 3
_MANY_CONNECTIONS = 0.25
"""Once a UAV uses this share of its connections, a smaller cell or a busier day would change the answer."""


def _worst(tones: Sequence[str]) -> str:
    return max(tones, key=("good", "warn", "bad").index, default="good")


@dataclass(frozen=True)
class Answer:
    """An answer's first sentence says what to do. Its `tone` is good, warn or bad."""

    sentences: tuple[str, ...]
    tone: str


def _serves_nobody(plans: Sequence[Plan]) -> bool:
    """Tell whether nobody is served in full, unless it is for want of more UAVs, of all anchors or of our plan."""
    served = ({user.id for user in plan.users} - {miss.user for miss in plan.unserved} for plan in plans)
    first = plans[0]
    has_a_remedy = first.fleet_too_small or first.with_all_anchors or "controller" in first.hooks
    return bool(first.unserved) and not (has_a_remedy or (first.served_share or 0) > 1 - _SURE or any(served))


def _lead(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Iterator[str]:
    """Say why nobody can be served if that is so, and then the plan, or for a real place what to bring."""
    first, flies = plans[0], any(plan.uavs for plan in plans)
    if _serves_nobody(plans):
        causes = {miss.cause for miss in first.unserved}  # Those who come later may need a larger remedy.
        reason = main_reason([miss for plan in plans for miss in plan.unserved if miss.cause in causes])
        yield f"Nobody can be served, as {reason}.{' The UAVs meet only a part of the needs.' if flies else ''}"
    elif not flies and first.with_all_anchors:
        yield "No UAV (drone) helps here while only one at a time may locate a person."
    elif not flies:
        yield f"No UAV (drone) {'was found to help here' if any(plan.shortfalls for plan in plans) else 'is needed'}."
    if flies and is_for_research(scenario):
        yield f"The plan has {counted(len(first.uavs), 'UAV')}, {how_few(first).plain}{later(scenario, plans)}."
        yield from filter(None, [fleet_shortage(scenario, fleet)])
    elif flies:
        yield from what_to_bring(scenario, plans, fleet)


def _left_out(scenario: Scenario, plans: Sequence[Plan], crowd: Crowd) -> Iterator[str]:
    """Say who is left out, and what it would take to reach them."""
    plan = plans[0]
    if _serves_nobody(plans):
        return
    yield from who_is_left_short(scenario, plans)
    if other := plan.with_all_anchors:
        yield (
            'Set planner.anchors = "all", so that several UAVs locate each person together: '
            f"{counted(other.uavs, 'UAV')} would then serve {crowd.out_of_all(crowd.served_by(other, plan))}."
        )
    if least := sorted((chance, name) for name, chance in _pooled([plan]).items() if chance < _SURE)[:_NAMED]:
        text = "Most likely to be left out: " + ", ".join(f"{name} ({100 - 100 * of:.0f} %)" for of, name in least)
        if more := plan.with_more_uavs:
            text += f"; with {more.uavs - len(plan.uavs)} more in the air, about {percent(more.share)} would be served"
        yield f"{text}."


def _without_uavs(scenario: Scenario, plans: Sequence[Plan], crowd: Crowd, summary: dict[str, Any]) -> Iterator[str]:
    plan = plans[0]
    if not plan.uavs or not crowd.everyone.users:
        return
    if not (working := scenario.stations_up_at(0)):
        why = "every mast is down at the start" if scenario.stations else "no working mast was given"
        yield f"Without UAVs nobody is served, as {why}."
    elif not any(station.serves or station.anchor for station in working):
        yield "Without UAVs nobody is served, as none of the given masts can be used; the notes on their file say why."
    elif alone := summary.get("without_uavs"):
        services = ["rate", "position"][not crowd.callers : 1 + crowd.wants_positions]
        first, *other = (f"{_DOING[name]} {percent(summary['availability'][name] or 0)}" for name in services)
        flown = ", and ".join([f"{first} of the time", *other])
        yield sentence(f"{flown}; without UAVs, {' and '.join(percent(alone[name] or 0) for name in services)}")
    elif plan.smaller_fleets:
        none = plan.smaller_fleets[0]
        count = crowd.served_by(none, plan)
        text = f"Without UAVs, the masts alone would serve {crowd.some(count)}"
        if none.users_unlocated:
            others = counted(none.users_unlocated, f"more {crowd.unit}" if count.users else crowd.unit)
            text += f"; {others} could send data, but not be located closely enough"
        yield f"{text}."


def _equipment_assumed(scenario: Scenario, plan: Plan) -> Iterator[str]:
    limit, uavs = scenario.radio.uav_connections, {uav.id for uav in plan.uavs}
    if limit and any(cell.id in uavs and (cell.connections or 0) > _MANY_CONNECTIONS * limit for cell in plan.cells):
        yield f"Each UAV is taken to connect {limit:,} devices at once: get that figure from the maker of its radio."
    if uavs and scenario.fleet.tether_m:
        yield (
            "Each UAV rises on a tether from a vehicle with power and its own line to the outside, and needs no "
            "relief. A vehicle must reach the place under each UAV: roads and flood water were not checked."
        )


def cautions(scenario: Scenario, plan: Plan) -> Iterator[str]:
    """Yield the gravest simplification behind a plan if it has one, and say if its radio is not for phones."""
    if plan.overload:
        yield "Do not act on this number: it leaves out that people share the network, which could not carry them all."
    elif scenario.profile != "field" and not scenario.radio.has_field_links:
        yield 'This is the paper\'s ideal world; profile = "field" simulates real links, and may take many more UAVs.'
    elif scenario.origin and not scenario.has_terrain:
        yield "The ground is taken to be flat; among hills it may take many more UAVs, and other routes."
    if scenario.profile == "field" and scenario.radio.technology == "nb-iot":
        yield 'This is for NB-IoT devices, the default, and not for phones: those need radio.technology = "lte".'


def _answer(
    scenario: Scenario, plans: Sequence[Plan], summary: dict[str, Any], served: Sequence[str], tone: str
) -> Answer:
    """Put the answer together. Before a run, the `summary` holds only the fleet."""
    first, crowd, fleet = plans[0], Crowd(scenario), summary["fleet"]
    if not crowd.anyone_asks:
        return Answer(("Nobody asked for anything, so there is nothing to plan for.",), "warn")
    if is_steered(fleet):
        flights = f"{counted(fleet['uavs_used'], 'UAV')}, in {counted(fleet['sorties'], 'sortie')}"
        return Answer((f"Your own controller flew {flights}.", *served, *cautions(scenario, first)), tone)
    sentences = (
        *_lead(scenario, plans, fleet),
        *served,
        *_left_out(scenario, plans, crowd),
        *_without_uavs(scenario, plans, crowd, summary),
        *worst_risk(first, crowd),
        *_equipment_assumed(scenario, first),
        *cautions(scenario, first),
    )
    return Answer(sentences, tone)


def _share_served(scenario: Scenario, crowd: Crowd, share: float) -> str:
    wanted = scenario.served_share or 0
    against = f"{'short of' if share < wanted else 'against'} the {100 * wanted:g} % asked for"
    return f"{crowd.share_of_all(share)}, {against}{crowd.what_served_means()}"


def _with_calls(count: Count, crowd: Crowd) -> Iterator[str]:
    if count.users and crowd.wants_positions:
        yield f"Calls come before positions: {crowd.out_of_all(count)} can call or send data."


def _by_the_plan(scenario: Scenario, plans: Sequence[Plan]) -> Iterator[str]:
    plan = plans[0]
    crowd = Crowd(scenario, among={user.id for user in plan.users})
    promised = crowd.count({user.id for user in plan.users} - {miss.user for miss in plan.unserved})
    errors_m = [user.horizontal_rmse_m for user in plan.users if user.horizontal_rmse_m]
    if errors_m and is_for_research(scenario) and crowd.wants_positions:
        what = "predicted horizontal RMSE" if scenario.is_predicted else "bound on the horizontal RMSE, √CRLB,"
        yield f"The {what} is {np.median(errors_m):.3g} m for the median user, and at most {max(errors_m):.3g} m."
    if plan.served_share is not None:
        yield f"By calculation, the plan serves {_share_served(scenario, crowd, plan.served_share)}."
    elif crowd.everyone.users:
        means = crowd.what_served_means() if promised.users else ""
        yield f"By calculation, the plan serves {crowd.out_of_all(promised)}{means}."
    if plan.fleet_too_small:
        silent = {miss.user for miss in plan.unserved if miss.requirement in OF_THE_UPLINK}
        yield from _with_calls(crowd.count(crowd.callers - silent), crowd)
    if not any(area.promised_share < _SURE for area in plan.service_areas):
        yield from (f"It covers {percent(area.promised_share)} of {area.name}." for area in plan.service_areas[:_NAMED])


def plan_answer(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Answer:
    """Return the answer by the planner's promises alone: those of the first plan, and of the worst one after it."""
    served = [] if _serves_nobody(plans) else list(_by_the_plan(scenario, plans))
    return _answer(scenario, plans, {"fleet": fleet}, served, plan_headline(scenario, plans, fleet).tone)


def _errors(scenario: Scenario, pooled: dict[str, Any]) -> Iterator[str]:
    axes = ("horizontal", "vertical") if measures_heights(scenario) else ("horizontal",)
    if all(pooled[f"{axis}_rmse_m"] and pooled[f"crlb_{axis}_m"] for axis in axes):
        errors = " and ".join(f"{pooled[f'{axis}_rmse_m']:.2f} m {axis}ly" for axis in axes)
        bounds = " and ".join(f"{pooled[f'crlb_{axis}_m']:.2f} m" for axis in axes)
        failed = f"; it leaves out the {percent(pooled['failed_share'])} that failed" if pooled["failed_share"] else ""
        yield f"The RMSE of {pooled['fixes']:,} fixes is {errors}, against a √CRLB of {bounds}{failed}."


def _in_the_run(scenario: Scenario, plans: Sequence[Plan], summary: dict[str, Any]) -> Iterator[str]:
    crowd, users = Crowd(scenario), summary["users"]
    if is_for_research(scenario) and crowd.wants_positions:
        yield from _errors(scenario, summary["pooled"])
    met = crowd.count({user["id"] for user in users if user["verdict"] == "met"})
    if _pooled(plans):
        yield f"The simulation served {_share_served(scenario, crowd, summary['people_served_share'])}."
    elif met.users or (crowd.everyone.users and not _serves_nobody(plans)):
        is_unsure = summary["service"]["too_short"] or summary["service"]["not_measured"]
        means = crowd.what_served_means() if met.users else ""
        yield f"The simulation {'could confirm service for' if is_unsure else 'served'} {crowd.out_of_all(met)}{means}."
    if any(plan.fleet_too_small for plan in plans):
        needs = ((user["id"], user["requirements"].get(name)) for user in users for name in OF_THE_UPLINK)
        silent = {user for user, need in needs if need and need["verdict"] != "met"}
        yield from _with_calls(crowd.count(crowd.callers - silent), crowd)
    for area in sorted(summary["service_areas"], key=lambda area: area["served_share"])[:_NAMED]:
        if area["served_share"] or not _serves_nobody(plans):
            how = (
                "was served"
                if area["served_share"] + area["missed_share"] >= ENOUGH_OF_AN_AREA
                else "was surely served"
            )
            yield f"Of {area['name']}, {percent(area['served_share'])} {how}."


def run_answer(
    scenario: Scenario, plans: Sequence[Plan], summary: dict[str, Any], headlines: Sequence[Headline]
) -> Answer:
    """Return the answer by what the run measured."""
    plan, service, theory = headlines
    served = [*_mishaps(scenario, summary["fleet"].get("mishaps", [])), *_in_the_run(scenario, plans, summary)]
    if theory.tone == "bad":
        served.append("Have a specialist look first: the simulation did not behave as the calculation expected.")
    tone = _worst([plan.tone, service.tone, "warn" if theory.tone == "bad" else "good"])
    return _answer(scenario, plans, summary, served, tone)
