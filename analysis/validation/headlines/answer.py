"""The answer tells someone in a hurry what to fly, whom that serves, what limits it and what could break it.

No sentence holds a term of radio or statistics. The headlines say the same in full.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from analysis.validation.headlines.fleet import what_to_fly
from analysis.validation.headlines.plan import LOAD_LEFT_OUT, plan_doubts
from analysis.validation.headlines.reasons import main_reason
from analysis.validation.headlines.risks import what_could_break_it
from analysis.validation.headlines.whom import Count, Crowd
from analysis.validation.headlines.wording import Headline, counted, duration_text, percent, sentence
from planner.plan import Plan
from scenarios.schema.scenario import Scenario

_LACKS = {
    "signal": ("the reach of the signal", "would be out of reach"),
    "backhaul": ("the link to the outside world", "would be cut off from it"),
    "capacity": ("the number of people who send at once", "would have to wait too long"),
    "position": ("locating people", "could not be located closely enough"),
    "safeguard": ("the reserve that you asked for", "would go without it"),
}
_UNSURE = {
    "missed": "not served",
    "marginal": "borderline",
    "too_short": "not simulated for long enough to tell",
    "not_measured": "absent, or not reached before the end",
}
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


def _without_uavs(scenario: Scenario, plan: Plan, crowd: Crowd) -> Iterator[str]:
    if not plan.uavs or not crowd.everyone.users:
        return
    if not (working := scenario.stations_up_at(0)):
        why = "every mast is down at the start" if scenario.stations else "no working mast was given"
        yield f"Without UAVs nobody is served, as {why}."
    elif not any(station.serves or station.anchor for station in working):
        yield "Without UAVs nobody is served, as none of the given masts can be used; the notes on their file say why."
    elif plan.smaller_fleets:
        none = plan.smaller_fleets[0]
        count = crowd.less_those_who_ask_nothing(Count(none.users_served, none.people_served), plan)
        text = f"Without UAVs, the masts alone would serve {crowd.some(count)}"
        if none.users_unlocated:
            others = counted(none.users_unlocated, f"more {crowd.unit}" if count.users else crowd.unit)
            text += f"; {others} could send data, but not be located closely enough"
        yield f"{text}."


def _from_when(plan: Plan, fleet: dict[str, Any]) -> Iterator[str]:
    if plan.uavs and (deployed_s := fleet["deployed_s"]):
        yield f"The last UAV is in place {duration_text(deployed_s, rounded_up=True)} after the order to launch."


def _what_limits_it(plan: Plan, crowd: Crowd) -> Iterator[str]:
    if reason := main_reason(plan.unserved):
        yield f"What limits it: for those left out, {reason}."
    elif plan.served_by_uavs and plan.smaller_fleets and (fewer := plan.smaller_fleets[-1]).lacking:
        lack = max(fewer.lacking, key=lambda name: fewer.lacking[name])
        limit, fate = _LACKS[lack]
        fleet = f"with {counted(fewer.uavs, 'UAV')}" if fewer.uavs else "with no UAV"
        yield f"What limits it: {limit}; {fleet}, {counted(fewer.lacking[lack], crowd.unit)} {fate}."


def cautions(scenario: Scenario, plan: Plan) -> Iterator[str]:
    """Yield the gravest simplification behind a plan, if it has one."""
    if plan.overload:
        yield f"Do not act on this number: {LOAD_LEFT_OUT}."
    elif scenario.profile != "field" and not scenario.radio.has_field_links:
        yield "This is for ideal conditions; in the field it may take many more UAVs."
    elif scenario.origin and not scenario.has_terrain:
        yield "The ground is taken to be flat; among hills it may take many more UAVs, and other routes."


def _answer(
    scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any], served: Sequence[str], tone: str
) -> Answer:
    first, crowd = plans[0], Crowd(scenario)
    if not crowd.anyone_asks:
        return Answer(("Nobody asked for anything, so there is nothing to plan for.",), "warn")
    sentences = (
        *what_to_fly(scenario, plans, fleet),
        *served,
        *_with_all_anchors(first, crowd),
        *_without_uavs(scenario, first, crowd),
        *_from_when(first, fleet),
        *_what_limits_it(first, crowd),
        *what_could_break_it(first, crowd),
        *cautions(scenario, first),
    )
    return Answer(sentences, tone)


def _with_them(plans: Sequence[Plan]) -> str:
    return "With the UAVs" if any(plan.uavs for plan in plans) else "With no UAV"


def plan_answer(scenario: Scenario, plan: Plan, fleet: dict[str, Any]) -> Answer:
    """Return the answer by the planner's promises alone."""
    crowd = Crowd(scenario, among={user.id for user in plan.users})
    promised = crowd.count({user.id for user in plan.users} - {miss.user for miss in plan.unserved})
    served = [f"{_with_them([plan])}, the plan serves {crowd.out_of_all(promised)}."] if crowd.everyone.users else []
    served += [f"It covers {percent(area.promised_share)} of {area.name}." for area in plan.service_areas[:3]]
    served += [crowd.what_served_means(), "This is a calculation; a run tries it out."]
    is_doubtful = plan_doubts(scenario, [plan], fleet)
    return _answer(scenario, [plan], fleet, served, "warn" if is_doubtful else "good")


def _in_the_run(crowd: Crowd, plans: Sequence[Plan], summary: dict[str, Any]) -> Iterator[str]:
    def count(verdict: str) -> Count:
        return crowd.count({user["id"] for user in summary["users"] if user["verdict"] == verdict})

    if crowd.everyone.users:
        is_unsure = count("too_short").users or count("not_measured").users
        served = "could confirm service for" if is_unsure else "served"
        yield f"{_with_them(plans)}, the simulation {served} {crowd.out_of_all(count('met'))}."
    if others := [f"{words}: {crowd.some(count(name))}" for name, words in _UNSURE.items() if count(name).users]:
        yield sentence("; ".join(others))
    for area in sorted(summary["service_areas"], key=lambda area: area["served_share"])[:3]:
        yield f"Of {area['name']}, {percent(area['served_share'])} was served."


def run_answer(
    scenario: Scenario, plans: Sequence[Plan], summary: dict[str, Any], headlines: Sequence[Headline], losses: list[str]
) -> Answer:
    """Return the answer by what the run measured. `losses` say what went wrong in it, if anything did."""
    plan, service, theory = headlines
    crowd = Crowd(scenario)
    served = [*_in_the_run(crowd, plans, summary), crowd.what_served_means(), *losses]
    tones = [plan.tone, service.tone, "warn" if theory.tone == "bad" else "good"]
    answer = _answer(scenario, plans, summary["fleet"], served, max(tones, key=_TONES.index))
    if theory.tone != "bad":
        return answer
    caution = "Have a specialist look first: the simulation did not behave as the calculation expected."
    return Answer((*answer.sentences, caution), answer.tone)
