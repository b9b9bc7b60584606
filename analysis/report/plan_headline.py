"""This module words a plan: whom it is for, in which world, how sure it is, and what could break it."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from ilacsim.analysis.report.wording import (
    Headline,
    Remark,
    counted,
    duration_text,
    fleet_shortage,
    is_for_research,
    is_steered,
    main_reason,
    percent,
    planned_users_text,
    sentence,
)
from ilacsim.planner.deploy import ANY_ONE_LOSS
from ilacsim.planner.plan import GivenFleet, Overload, Plan, Risk, SmallerFleet, WithAllAnchors
from ilacsim.planner.theory.links import PROMISED_SHARE_OF_PLACES
from ilacsim.scenarios.errors import shortened
from ilacsim.scenarios.model.radio.link_model import lasting_range_variance_m2
from ilacsim.scenarios.model.radio.rates import rate_law
from ilacsim.scenarios.model.radio.sharing import activity, traffic_of
from ilacsim.scenarios.model.radio.tr38901 import MACRO_CELLS
from ilacsim.scenarios.schema.other_worlds import other_worlds
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.scenarios.schema.settings import TECHNOLOGY_NAMES, Radio


class Count(NamedTuple):
    """A count has some users, and the people whom they stand for."""

    users: int
    people: int


class Crowd:
    """A crowd is the users of a scenario who ask for something. A service area's test places are not among them."""

    def __init__(self, scenario: Scenario, among: Collection[str] | None = None) -> None:
        self._scenario = scenario
        gone = scenario.never_present()
        users = [user for user in scenario.users if user.id not in gone and (among is None or user.id in among)]
        self._asking = [user for user in users if user.needs_accuracy or user.has_sessions or user.sends_messages]
        self._people = {user.id: user.people for user in self._asking if not user.service_area}
        self._idle = {user.id: user.people for user in users if not (user.id in self._people or user.service_area)}
        self.anyone_asks = bool(self._asking)
        self.callers = {user.id for user in self._asking if user.has_sessions or user.sends_messages}
        self.wants_positions = any(user.needs_accuracy for user in self._asking)
        self.everyone = self.count(self._people)
        self.counts_people = any(people != 1 for people in self._people.values())
        self.unit = "place" if self.counts_people or scenario.service_areas else "user"

    def count(self, ids: Collection[str]) -> Count:
        """Count those of these users who are in the crowd."""
        people = [self._people[name] for name in ids if name in self._people]
        return Count(len(people), sum(people))

    def served_by(self, fleet: SmallerFleet | GivenFleet | WithAllAnchors, plan: Plan) -> Count:
        """Count whom another fleet serves, less the users who ask for nothing, whom the planner counts as served."""
        planned = {user.id for user in plan.users}
        idle = [people for name, people in self._idle.items() if name in planned]
        return Count(max(fleet.users_served - len(idle), 0), max(fleet.people_served - sum(idle), 0))

    def some(self, count: Count) -> str:
        """Word a count as `6 users`, `48 people at 6 places`, or `nobody`."""
        if not count.users:
            return "nobody"
        if self.counts_people:
            return f"{counted(count.people, 'person')} at {counted(count.users, 'place')}"
        return counted(count.users, "user")

    def out_of_all(self, count: Count) -> str:
        """Word a count as `all 40 users`, `6 of the 40 users`, or `48 of the 317 people, at 6 of the 40 places`."""
        users, people = self.everyone
        if not count.users:
            return f"none of the {self.some(self.everyone)}" if max(users, people) > 1 else "nobody"
        if count.users == users:
            return f"{'all' if max(users, people) > 1 else 'the'} {self.some(count)}"
        of_people = f"{count.people:,} of the {counted(people, 'person')}, at " if self.counts_people else ""
        return f"{of_people}{count.users:,} of the {counted(users, 'place' if self.counts_people else 'user')}"

    def share_of_all(self, share: float) -> str:
        """Word a share as `96.1 % of the 317 people`."""
        users, people = self.everyone
        return f"{percent(share)} of the {counted(people, 'person') if self.counts_people else counted(users, 'user')}"

    def _sending(self) -> str:
        """Say how much each can send where people take turns, as a crowd is served only as far as that is modest."""
        in_sessions = [user for user in self._asking if user.has_sessions]
        least = activity(traffic_of(self._scenario, in_sessions)).min(initial=1)
        if not self._scenario.radio.shared or least == 1:
            return "their data gets through"
        return f"each can call or send data for {duration_text(3600 * least)} an hour"

    def _closely(self) -> str:
        errors_m = [user.horizontal_rmse_m or 0.0 for user in self._asking if user.needs_accuracy]
        least_m, most_m = min(errors_m), max(errors_m)
        if not least_m:
            return "as closely as asked"
        span = f"{least_m:g} to {most_m:g}" if most_m > least_m else f"{least_m:g}"
        return f"to within about {span} m"

    def what_served_means(self) -> str:
        """Say what it means to be served, in a clause that follows their count. A researcher set it, and knows."""
        if is_for_research(self._scenario):
            return ""
        parts = [self._sending()] if self.callers else []
        if self.wants_positions:
            parts.append(f"they can be located {self._closely()}")
        return f": {', and '.join(parts)}"


_LISTED = 6
_RATE_LAWS = {"shannon": "Shannon rates", "lte": "LTE rates", "nb-iot": "NB-IoT rates"}


def _models(scenario: Scenario) -> Iterator[str]:
    radio, positioning, fleet, wind = scenario.radio, scenario.positioning, scenario.fleet, scenario.wind
    name = TECHNOLOGY_NAMES[radio.technology]
    yield name if radio.technology == "nb-iot" else f"{radio.channel_hz / 1e6:g} MHz of {name}"
    yield "terrain" if scenario.has_terrain else "flat ground"
    if scenario.buildings:
        yield "a map of buildings"
    if cell := MACRO_CELLS.get(radio.ground_model):
        yield f"{cell.name} ground links"
    else:
        yield "no shadowing on the ground" if radio.air_shadowing_db else "no shadowing"
    if radio.air_shadowing_db:
        yield f"{radio.air_shadowing_db:g} dB of shadowing in the air"
    is_inside = scenario.ground.is_indoors(scenario.ground.lifted_m(positions_m(scenario.users)))
    if indoors := int(np.logical_or(is_inside, [user.indoor != "no" for user in scenario.users]).sum()):
        yield f"{counted(indoors, 'user')} indoors"
    multipath = "no multipath" if radio.multipath == "none" else f"{radio.multipath} multipath"
    if radio.rician_k_db is not None:
        multipath += f" with K = {radio.rician_k_db:g} dB in the air"
    elif radio.multipath != "none":
        multipath += " on the ground links only"
    yield multipath
    yield _RATE_LAWS[radio.rate_model]
    if radio.uplink_share < 1:
        yield f"{100 * radio.uplink_share:g} % of the time for the uplink"
    if radio.shared:
        limit = f" with {counted(radio.uav_connections, 'connection')} for a UAV" if radio.uav_connections else ""
        yield f"shared cells on {counted(radio.channels, 'channel')}{limit}"
    wandering = fleet.position_error_m or fleet.clock_error_s or radio.station_clock_error_s
    has_errors = wandering or lasting_range_variance_m2(radio, scenario.stations).any()
    yield "anchors with position or clock errors" if has_errors else "exact anchors"
    if positioning.assumed_height_error_m:
        yield f"a height assumed at {positioning.assumed_height_m:g} ± {positioning.assumed_height_error_m:g} m"
    yield f"backhaul links of up to {scenario.backhaul.range_m:g} m" if scenario.backhaul.range_m else "free backhaul"
    without_batteries = f"tethers of {fleet.tether_m:g} m" if fleet.tether_m else "endless batteries"
    yield f"{fleet.battery_wh:g} Wh batteries" if fleet.battery_wh else without_batteries
    if fleet.has_inertia:
        yield "an autopilot's accelerations"
    if wind.speed_mps:
        yield f"a wind of {wind.speed_mps:g} m/s from {wind.from_deg:g}°"
    if fleet.design_wind_mps:
        yield f"a design wind of {fleet.design_wind_mps:g} m/s"


def world_text(scenario: Scenario) -> str:
    """Say what is believed and what is actually so, from the values themselves, as any key overrides a profile."""
    models = ", ".join(_models(scenario))
    if scenario.profile == "field":
        text = f"The field profile: {models}."
        if others := scenario.departures_from_the_profile():
            text += f" Unlike the profile: {shortened(others, _LISTED)}."
    elif scenario.radio.has_field_links:
        text = f"The paper's defaults, changed: {models}."
    else:
        text = f'The paper\'s ideal world: {models}. Measured links do far worse: profile = "field" simulates that.'
    if scenario.actual:
        text += f" Unknown to the planner and the estimator: {other_worlds(scenario)[0].differences}."
    return text


WORTH_A_WORD = 0.05
"""A world is mentioned if it costs this share of the users. Predictions cannot rank two that are closer."""
_MOST_TIES = 3


def _of_the_planned(users: int, plan: Plan, otherwise: str) -> str:
    """Word a count as a share if it may hold a service area's test places, and else as it is given."""
    return f"{math.ceil(100 * users / len(plan.users))} % of those planned for" if plan.service_areas else otherwise


def _risk_text(risk: Risk, plan: Plan, unit: str) -> str:
    of_all = _of_the_planned(risk.users_served, plan, f"{risk.users_served:,} of the {counted(len(plan.users), unit)}")
    left = f"only about {of_all} might be served" if risk.users_served else "nobody would be served"
    if risk.kind == "loss":
        return f"if {risk.node} fails, {left} until a UAV takes its place"
    return f"if {risk.condition}, {left}"


def _costly_risks(plan: Plan) -> list[Risk]:
    least = WORTH_A_WORD * len(plan.users)
    return [risk for risk in plan.risks[1:] if plan.risks[0].users_served - risk.users_served >= least]


def worst_risk(plan: Plan, crowd: Crowd) -> Iterator[str]:
    """Describe the worst of the worlds and losses that were forecast, for a reader who knows no radio."""
    if costly := _costly_risks(plan):
        yield f"The worst risk: {_risk_text(costly[0], plan, crowd.unit)}."
    elif len(plan.risks) > 1 and plan.risks[0].users_served:
        some = "5 % of those planned for" if plan.service_areas else f"one {crowd.unit} in twenty"
        yield f"No usual surprise, such as more people or one lost UAV, should cost over {some}."


def _other_risks(plan: Plan, crowd: Crowd) -> Iterator[Remark]:
    """Add to the worst risk the worst of the other kind, the worlds that are about as bad, and what to do."""
    costly = _costly_risks(plan)
    worlds, losses = ([risk for risk in costly if risk.kind == kind] for kind in ("world", "loss"))
    if worlds and losses:
        other = worlds[0] if costly[0].kind == "loss" else losses[0]
        yield Remark(sentence(_risk_text(other, plan, crowd.unit)))
    if worlds:
        most = worlds[0].users_served + WORTH_A_WORD * len(plan.users)
        ties = ", or if ".join([risk.condition for risk in worlds[1:] if risk.users_served < most][:_MOST_TIES])
        yield Remark(background=f"Find out first {worlds[0].question}.")
        if ties:
            yield Remark(background=f"It is about as bad if {ties}.")
    if losses:
        yield Remark(background="planner.survive = 1 plans for the loss of any one mast or UAV.")


_MUCH_POSITIONING = 0.25
_WHOLE_AREA = 0.99
_CLOSE_GAP = 0.2
"""A lower bound that lies further under the plan than this share says nothing of use."""
_MODES = {"one-uav": "with one UAV in each fix", "all": "with all anchors in each fix"}


_LACKS = {
    "position": ("locating people", "could not be located closely enough"),
    "signal": ("the reach of the signal", "would be out of reach"),
    "backhaul": ("the link to the outside world", "would be cut off from it"),
    "capacity": ("the air time for all who send at once", "would get too little of it"),
    "spectrum": ("the number of frequencies", "would be drowned by others on theirs"),
    "connections": ("the connections that a mast or UAV can hold", "would have to wait too long for one"),
    "safeguard": ("the reserve that you asked for", "would go without it"),
}
"""Of two that as many would lack, the first is named."""


def how_few(plan: Plan) -> Remark:
    """Say in a clause whether the UAVs are the fewest. The `background` says among which layouts."""
    scope = f"on this grid, {_MODES[plan.anchors]}" + (" and the paper's regions" if plan.regions == "paper" else "")
    is_close = plan.lower_bound > 0 and plan.gap <= max(1, _CLOSE_GAP * plan.uavs_needed)
    bound = f"No plan has fewer than {plan.uavs_needed - plan.gap} {scope}." if is_close else ""
    if plan.method == "given":
        return Remark("at the given positions")
    if plan.method == "custom":
        return Remark("placed by your own method", background=bound)
    if plan.uavs_needed > len(plan.uavs):
        clause = f"as many as the fleet can keep up; everyone would need {plan.uavs_needed} in the air"
    elif plan.shortfalls:
        clause = "enough for those who can be served"
    else:
        clause = "the fewest that were found" if plan.gap else "proven to be the fewest at the places tried"
    return Remark(clause, background=bound if bound and plan.gap and not plan.shortfalls else f"Planned {scope}.")


def _what_limits_it(plan: Plan, crowd: Crowd) -> Iterator[str]:
    """Say what the next smaller fleet lacks. If UAVs also locate people, it may have given up either need."""
    if plan.shortfalls or not (plan.served_by_uavs and plan.smaller_fleets and plan.smaller_fleets[-1].lacking):
        return
    none, fewer = plan.smaller_fleets[0], plan.smaller_fleets[-1]
    lack = max(_LACKS, key=lambda name: fewer.lacking.get(name, 0))
    limit, fate = _LACKS[lack]
    if lack == "signal" and "position" in none.lacking:
        limit = "carrying data and locating people from the same UAVs"
    who = _of_the_planned(fewer.lacking[lack], plan, counted(fewer.lacking[lack], crowd.unit))
    if fewer.uavs:
        yield f"What limits it: {limit}; with {counted(fewer.uavs, 'UAV')}, {who} {fate}."
    elif lack != "signal" or none.users_served:
        yield f"What limits it: {limit}."


def _with_more_uavs(plan: Plan, crowd: Crowd) -> Iterator[str]:
    """Say what one and two UAVs more than the given fleet would add, or what it would take to locate people too."""
    for (fewer, fleet), more in zip(pairwise(plan.given_fleets), ("One more UAV", "Two more"), strict=False):
        served = crowd.some(crowd.served_by(fleet, plan))
        text = f"{more} would keep {fleet.uavs} in the air, and serve {served} in full"
        if fleet.users_unlocated:
            unlocated = Count(fleet.users_unlocated, fleet.people_unlocated)
            text += f", with calls or data for another {crowd.some(unlocated)}"
        adds = (fleet.users_served, fleet.users_unlocated) != (fewer.users_served, fewer.users_unlocated)
        yield f"{text}." if adds else f"{more} would serve no more people than that."
    if located := plan.with_positions:
        yield (
            f"To also locate about {100 * located.share:.0f} % of the people, to within {located.horizontal_rmse_m:g} "
            f"m, would take {located.uavs} or more in the air; `ilacsim init --locate` asks for that."
        )
    elif crowd.anyone_asks and not crowd.wants_positions:
        yield "Locating people was not asked for."


def _overload_text(overload: Overload, radio: Radio) -> str:
    has_hz = float(rate_law(radio).widths_hz[-1])
    share = overload.positioning_share
    positioning = f" Positioning alone takes {100 * share:.0f} % of a channel's time."
    return (
        f"It assumes spectrum that may not be there: {counted(overload.cells, 'cell')} could not carry their users, "
        f"and the busiest would take {overload.spectrum_hz / 1e6:.3g} MHz, where a channel has {has_hz / 1e6:.3g}."
        + (positioning if share > _MUCH_POSITIONING else "")
    )


def _what_uavs_are_for(plan: Plan) -> Iterator[str]:
    if relays := sum(uav.role == "relay" for uav in plan.uavs):
        yield f"{relays} of the UAVs only {'passes' if relays == 1 else 'pass'} data on to the outside world."
    if plan.safeguards:
        yield f"As things are believed to be, {counted(plan.uavs_unguarded or 0, 'UAV')} would do."
    for safeguard in plan.safeguards:
        case = "after any one loss" if safeguard.name == ANY_ONE_LOSS else f'in the world "{safeguard.name}"'
        if not safeguard.users_kept:
            yield f"No plan was found that holds {case}."
        else:
            if safeguard.users_kept < len(plan.users):
                case += f", for {safeguard.users_kept:,} of the {planned_users_text(plan)},"
            yield f"Holding {case} takes {safeguard.more_uavs} more."


def who_is_left_short(scenario: Scenario, plans: Sequence[Plan]) -> Iterator[str]:
    """Say whom the plans leave out and why, at the start or when that is worst, and which area is not covered."""
    crowd = Crowd(scenario)
    left_out = [crowd.count({miss.user for miss in plan.shortfalls}) for plan in plans]
    worst = max(range(len(plans)), key=lambda number: left_out[number][::-1])
    if misses := [miss for plan in plans for miss in plan.shortfalls]:
        who = crowd.some(left_out[worst]) if left_out[worst].users else "a part of an area"
        when = f"At worst, from {scenario.moment_text(plans[worst].time_s)}, the" if worst else "The"
        yield f"{when} plan leaves out {who}, as {main_reason(plans[worst].shortfalls or misses)}."
    areas = [area for plan in plans for area in plan.service_areas]
    if areas and (least := min(areas, key=lambda area: area.promised_share)).promised_share < _WHOLE_AREA:
        yield f"Only {percent(least.promised_share)} of {least.name} is promised."


def _doubts_about_positions(scenario: Scenario, plans: Sequence[Plan]) -> Iterator[Remark]:
    accurate = {user.id for user in scenario.users if user.needs_accuracy}
    unserved = {miss.user for plan in plans for miss in plan.unserved}
    doubtful = {user.id for plan in plans for user in plan.users if user.caveat and user.chance is None}
    if doubtful := doubtful & accurate - unserved:
        remedy = '; planner.anchors = "all" avoids that.' if any(plan.anchors == "one-uav" for plan in plans) else "."
        yield Remark(
            f"{counted(len(doubtful), 'user')} may not be located as closely as asked.",
            f"Some fixes have two roots or a curved geometry{remedy}",
        )
    if colliding := max(plan.users_with_collisions for plan in plans):
        yield Remark(
            f"For {counted(colliding, 'user')}, signals will get in each other's way, which the plan does not count.",
            "Anchors will collide: raise positioning.muting_slots, or take fewer stations.",
        )
    radio = scenario.radio
    if accurate and radio.multipath != "none" and radio.rician_k_db is None and any(plan.uavs for plan in plans):
        yield Remark(
            "The UAVs' signals are taken to have no echoes, which is too hopeful.",
            "The air links have no multipath; radio.rician_k_db gives them theirs.",
        )


def _doubts_about_links(scenario: Scenario, plans: Sequence[Plan]) -> Iterator[Remark]:
    if shadowed := {user.id for plan in plans for user in plan.users if user.rate_caveat}:
        yield Remark(
            f"{counted(len(shadowed), 'user')} will lose their connection too often.",
            f"The line of sight is lost for more than {100 * scenario.radio.outage_tolerance:g} % of the time; "
            'planner.air_rate = "outage" plans for that.',
        )
    is_wireless = plans[0].backhaul and not scenario.fleet.tether_m
    if pathless := [uav for uav in plans[0].uavs if is_wireless and uav.uplink is None]:
        yield Remark(f"There is no link to the outside world for {counted(len(pathless), 'UAV')}.")
    off = set(scenario.stations_off_the_terrain())
    if guessed := {user.id for plan in plans for user in plan.users if off & {user.server, *user.anchors}}:
        yield Remark(f"{counted(len(guessed), 'user')} count on a station off the terrain, whose links are guesses.")
    if not scenario.radio.shared and any(user.sends_messages for user in scenario.users):
        yield Remark("Messages are left out; radio.shared = true sends them.")
    if overload := plans[0].overload:
        yield Remark("radio.shared = true plans for the load.", _overload_text(overload, scenario.radio))


def plan_doubts(scenario: Scenario, plans: Sequence[Plan]) -> list[Remark]:
    """Return why the plans may not keep their promises."""
    return [*_doubts_about_positions(scenario, plans), *_doubts_about_links(scenario, plans)]


def _background(scenario: Scenario, plans: Sequence[Plan]) -> Iterator[str]:
    if in_use := [cell for cell in plans[0].cells if cell.people]:
        busiest, channels = max(in_use, key=lambda cell: cell.load), len({cell.channel for cell in in_use})
        cells = f"{counted(len(in_use), 'cell')} on {counted(channels, 'channel')}"
        yield f"The network has {cells} in use; the busiest, {busiest.id}, is {100 * busiest.load:.0f} % full."
    has_promises = any(user.chance is None for user in plans[0].users)
    if has_promises and (scenario.radio.ground_model != "paper" or scenario.air_links_vary_by_place):
        yield f"Shadowing differs by place; each promise holds at {100 * PROMISED_SHARE_OF_PLACES:g} % of places."
    if reasons := [miss.reason for plan in plans for miss in plan.shortfalls]:
        yield f"The main reason for leaving users out: {mode(reasons)}."


def plan_headline(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Headline:
    """Return the headline of the first plan, with the doubts of all. It says what the answer does not."""
    if is_steered(fleet):
        refused = fleet["refused_orders"]
        detail = "The plan and its maps show only where it sent UAVs in second 0."
        if refused:
            detail += f" It had {refused:,} of its {counted(fleet['orders'], 'order')} refused; events.csv says why."
        return Headline("Plan", "By your own controller", detail, "warn" if refused else "good")
    first, crowd, doubts, few = plans[0], Crowd(scenario), plan_doubts(scenario, plans), how_few(plans[0])
    is_said = is_for_research(scenario) or not first.uavs or (first.shortfalls and not first.fleet_too_small)
    remarks = [
        *doubts,
        few._replace(plain="" if is_said else f"The UAVs are {few.plain}."),
        *map(Remark, (*_what_uavs_are_for(first), *_what_limits_it(first, crowd), *_with_more_uavs(first, crowd))),
        *(Remark(background=text) for text in _background(scenario, plans)),
        *_other_risks(first, crowd),
    ]
    is_short = any(who_is_left_short(scenario, plans)) or fleet_shortage(scenario, fleet) or not crowd.anyone_asks
    verdict, tone = ("Falls short", "warn") if is_short else ("In doubt", "warn") if doubts else ("Sound", "good")
    return Headline.of("Plan", counted(len(first.uavs), "UAV"), verdict, remarks, tone)
