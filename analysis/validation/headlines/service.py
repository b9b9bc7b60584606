"""The Service headline says who got what they asked for, what the rest was lost to, and what would mend that."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from analysis.validation.areas import ENOUGH_OF_AN_AREA
from analysis.validation.headlines.fleet import fleet_shortage
from analysis.validation.headlines.plan import NOTHING_ASKED
from analysis.validation.headlines.whom import Crowd
from analysis.validation.headlines.wording import (
    OF_THE_UPLINK,
    Headline,
    Remark,
    counted,
    percent,
    requirement_name,
    sentence,
)
from analysis.validation.losses import Losses
from analysis.validation.statistics import POSITION_SERVICE, RATE_SERVICE
from planner.plan import Plan
from scenarios.schema.scenario import Scenario
from sim.fleet.mishaps import WORDS
from sim.radio.causes import LACKS, Cause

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
    "load": ("too many people sending at once", Remark("Bring more UAVs.", "Or raise radio.channels.")),
    "fading": ("signals that come and go", _MORE_DATA),
    "jitter": (
        "UAVs drifting off their posts",
        Remark("Plan for a little more than is needed.", "Or on a finer grid."),
    ),
    "shadowing": ("places where the signal is unusually weak", _MORE_DATA),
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
_OF_THE_FIX = ("noise", "ambiguous", "no_fix")


def _remedy(cause: str, scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Remark:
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


def _the_others(scenario: Scenario, summary: dict[str, Any]) -> Iterator[Remark]:
    service = summary["service"]
    misses = [
        [
            (name, name == "rate_bps" and not user.rate_bps)
            for name, result in found["requirements"].items()
            if result["verdict"] == "missed"
        ]
        for user, found in zip(scenario.users, summary["users"], strict=True)
        if not user.service_area
    ]
    if exact := Counter(requirement_name(*miss) for own in misses for miss in own):
        plain = Counter(
            need for own in misses for need in dict.fromkeys(_NEEDS.get(name, "position") for name, _ in own)
        )
        yield Remark(f"{service['missed']:,} missed ({_listed(plain)}).", f"Missed {_listed(exact)}.")
    if service["marginal"]:
        yield Remark(f"{service['marginal']:,} borderline.")
    if service["too_short"]:
        yield Remark(f"For {service['too_short']:,} the run is too short to tell: raise duration_s.")
    if service["not_measured"]:
        yield Remark(f"{service['not_measured']:,} not measured: absent, or the run ended before their UAVs arrived.")
    if service["nothing_asked"]:
        yield Remark(f"{service['nothing_asked']:,} more asked for nothing.")


def _long_gaps(scenario: Scenario, users: list[dict[str, Any]], losses: Losses) -> Iterator[str]:
    gaps_s = (losses.longest_gap_s * losses.has_long_gap).max(axis=0)
    gaps_s *= ["service_area" not in user for user in users]
    if gaps_s.any():
        count = np.count_nonzero(gaps_s)
        yield f"The longest gap is {gaps_s.max():,.0f} s, for {users[gaps_s.argmax()]['id']}."
        if count > 1:
            yield f"{count:,} users have one of over {scenario.radio.gap_tolerance_s:g} s."


def _mishaps(mishaps: list[dict[str, Any]]) -> Iterator[str]:
    for kind, words in WORDS.items():
        if found := [mishap for mishap in mishaps if mishap["kind"] == kind]:
            again = f" That happened {len(found)} times." if len(found) > 1 else ""
            yield f"At {found[0]['time_s']:,.0f} s, {found[0]['uav']} {words}.{again}"


def _areas_that_ask(summary: dict[str, Any]) -> list[dict[str, Any]]:
    asking = {user.get("service_area") for user in summary["users"] if user["requirements"]}
    return [area for area in summary["service_areas"] if area["name"] in asking]


def _share_of_all(areas: list[dict[str, Any]]) -> str:
    return percent(
        float(np.average([area["served_share"] for area in areas], weights=[area["size_m2"] for area in areas]))
    )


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
    doing = {"rate": "data got through", "position": "people could be located"}
    plain = ", and ".join(f"{doing[name]} {percent(share)} of the time" for name, share in shares.items())
    exact = ", ".join(f"{name} {percent(share)}" for name, share in shares.items())
    yield Remark(
        f"Once the UAVs were in place, {plain}." if deployed_s else sentence(plain),
        f"Available after the first deployment{f' ({deployed_s:,.0f} s)' if deployed_s else ''}: {exact}.",
    )


def what_went_wrong(summary: dict[str, Any], losses: Losses) -> list[str]:
    """Word any accident for the answer, and the main cause of loss where the plan's own reasons do not tell it."""
    cause = _main_cause(summary["users"], losses)
    sentences = list(_mishaps(summary["fleet"].get("mishaps", [])))
    if cause and cause != "unserved":
        sentences.append(f"Service was lost mainly to {_CAUSES[cause][0]}.")
    return sentences


def service_headline(scenario: Scenario, plans: Sequence[Plan], summary: dict[str, Any], losses: Losses) -> Headline:
    """Return the headline of the whole run after the first deployment."""
    service, after = summary["service"], summary["after_deployment"]
    asking, areas = sum(service.values()) - service["nothing_asked"], _areas_that_ask(summary)
    if not asking and not areas:
        return Headline.of("Service", "Nobody asked for anything", [NOTHING_ASKED], "warn")
    mishaps = summary["fleet"].get("mishaps", [])
    remarks = [
        *map(Remark, _mishaps(mishaps)),
        Remark("Each user is a place, with all its people." if Crowd(scenario).counts_people else ""),
        *_the_others(scenario, summary),
        *map(Remark, _long_gaps(scenario, summary["users"], losses)),
        *map(Remark, _of_the_areas(areas, is_the_answer=not asking)),
        *_availability(summary),
    ]
    lacking = max(
        sum(share for name, share in of["lost"].items() if Cause[name.upper()] in LACKS) for of in after.values()
    )
    if lacking > TOLERATED_LOSS and not service["missed"]:
        remarks.append(Remark(f"Waits and shortages cost more than {100 * TOLERATED_LOSS:g} % of the time."))
    if cause := _main_cause(summary["users"], losses):
        remarks.append(
            Remark(f"Main cause of loss: {_CAUSES[cause][0]}.", f'The main cause in the tables is "{cause}".')
        )
        remarks.append(_remedy(cause, scenario, plans, summary["fleet"]))
    is_missed = service["missed"] or any(1 - area["missed_share"] < ENOUGH_OF_AN_AREA for area in areas)
    is_met = service["met"] == asking and all(area["served_share"] >= ENOUGH_OF_AN_AREA for area in areas)
    has_crashed = any(mishap["kind"] != "under_reserve" for mishap in mishaps)
    is_good = is_met and lacking <= TOLERATED_LOSS and not mishaps
    tone = "bad" if is_missed or has_crashed else "good" if is_good else "warn"
    served = f"{service['met']:,} of {counted(asking, 'user')}" if asking else f"{_share_of_all(areas)} of the area"
    return Headline.of("Service", f"{served} served", remarks, tone)
