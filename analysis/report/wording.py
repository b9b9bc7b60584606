"""The terminal and the pages share these words for figures, causes and fleets. This module loads no slow library."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ilacsim.planner.evaluation.unserved import UnservedCause
from ilacsim.planner.plan import Plan, PlannedUav, Unserved
from ilacsim.scenarios.schema.scenario import Scenario

OF_THE_UPLINK = ("rate_bps", "deadline_s")
"""These requirements are about data, and the others about positions."""
REQUIREMENT_WORDS = {
    "rate_bps": "rate",
    "deadline_s": "deadline",
    "opt_d": "opt-D",
    "horizontal_rmse_m": "horizontal RMSE",
    "vertical_rmse_m": "vertical RMSE",
}
VERDICT_WORDS = {
    "nothing_asked": "asked for nothing",
    "met": "met",
    "marginal": "marginal",
    "too_short": "too short to tell",
    "not_measured": "not measured",
    "missed": "missed",
}


@dataclass(frozen=True)
class Headline:
    """A headline answers one question. Its `tone` is good, warn or bad; or plain, for a figure that is no verdict."""

    label: str
    answer: str
    detail: str
    tone: str
    technical: str = ""
    """A specialist reads this after the `detail`."""
    background: str = ""
    """Only the report shows these sentences."""
    verdict: str = ""
    """A screen shows this in place of an `answer` that its first sentences have already given."""

    @classmethod
    def of(cls, label: str, answer: str, verdict: str, remarks: Sequence["Remark"], tone: str) -> "Headline":
        """Make a headline whose detail is the plain parts of the remarks."""
        detail, technical, background = (" ".join(filter(None, part)) for part in zip(Remark(), *remarks, strict=True))
        return cls(label, answer, detail, tone, technical, background, verdict)

    @property
    def for_specialists(self) -> str:
        """Return all sentences but the detail."""
        return f"{self.technical} {self.background}".strip()

    @property
    def whole(self) -> str:
        """Return the detail and the specialist's sentences."""
        return f"{self.detail} {self.for_specialists}".strip()


class Remark(NamedTuple):
    """A remark words one finding with no term of radio or statistics, and then adds what a specialist needs."""

    plain: str = ""
    technical: str = ""
    background: str = ""


_PLURALS = {"person": "people", "battery": "batteries"}


def counted(count: int, noun: str) -> str:
    """Word a count, as in `1 UAV` or `2 UAVs`."""
    return f"{count:,} {noun if count == 1 else _PLURALS.get(noun, noun + 's')}"


def sentence(clause: str) -> str:
    """Give a clause a capital and a full stop."""
    return f"{clause[0].upper()}{clause[1:]}."


def duration_text(duration_s: float, rounded_up: bool = False) -> str:
    """Word a duration, as in `45 seconds` or `2.5 hours`; `rounded_up` makes whole seconds or minutes of it."""
    unit, size = ("second", duration_s) if duration_s < 120 else ("minute", duration_s / 60)
    if duration_s >= 7200:
        unit, size = "hour", duration_s / 3600
    size = math.ceil(size) if rounded_up and unit != "hour" else round(size, 1 if size < 10 or unit == "hour" else 0)
    return f"{size:,g} {unit}{'' if size == 1 else 's'}"


def percent(share: float) -> str:
    """Word a share, which is never rounded to 0 or 100 % unless it is that."""
    return f"{100 * (min(max(share, 0.001), 0.999) if 0 < share < 1 - 1e-12 else share):.1f} %"


def rate_text(rate_bps: float) -> str:
    """Word a data rate in the unit that reads best, such as `2.500 Mbit/s`."""
    if 0 < rate_bps < 1e3:
        return f"{rate_bps:.0f} bit/s"
    return f"{rate_bps / 1e6:.3f} Mbit/s" if rate_bps >= 1e6 else f"{rate_bps / 1e3:.1f} kbit/s"


def requirement_value(requirement: str, value: float | None) -> str:
    """Word a required or attained value with its unit."""
    if value is None:
        return "none"
    if requirement == "rate_bps":
        return rate_text(value)
    return f"{value:.3g} " + {"opt_d": "m⁻⁶", "deadline_s": "s"}.get(requirement, "m")


def binding_text(uav: PlannedUav) -> str:
    """Say which requirement holds a UAV in its place."""
    binding = uav.binding
    if binding is None:
        return "the backhaul" if uav.role == "relay" else "no single requirement"
    margin = "with the other anchors" if binding.margin_m is None else f"{binding.margin_m:.1f} m of margin"
    return f"{REQUIREMENT_WORDS.get(binding.requirement, binding.requirement)} of {binding.user}, {margin}"


def unserved_text(miss: Unserved) -> str:
    """Say what is not met, why, and the best that can be had."""
    label = "planned" if miss.best_attainable is None else "best attainable"
    best = miss.planned if miss.best_attainable is None else miss.best_attainable
    values = requirement_value(miss.requirement, miss.required)
    if miss.requirement != "deadline_s":
        values += f"; {label} {requirement_value(miss.requirement, best)}"
    name = "uplink for the position" if miss.is_implied else REQUIREMENT_WORDS.get(miss.requirement, miss.requirement)
    return f"{name} ({values}): {miss.reason}"


def planned_users_text(plan: Plan) -> str:
    """Word a plan's users, as in `1,000 users`. With service areas, the count includes their test places."""
    return f"{len(plan.users):,} {'users and test places' if plan.service_areas else 'users'}"


_UNGUARDED = "they would not stay served in a case that the plan was to guard against"
_CUT_OFF = "the UAVs there would have no link to the outside world"
_PLAIN_REASONS = {
    UnservedCause.FLEET_TOO_SMALL: "the fleet is too small",
    UnservedCause.GIVEN_POSITIONS: "the given UAV positions do not serve them",
    UnservedCause.OWN_METHOD: "your own method left them out",
    UnservedCause.SHARE: "the share that was asked for is served without them",
    UnservedCause.UNKNOWN: "{reason}",
    UnservedCause.NOWHERE: "the no-fly zones and the batteries leave nowhere to fly to",
    UnservedCause.NO_FLY: "the UAVs would have to fly in or behind the no-fly {zones}",
    UnservedCause.BATTERY: (
        "they are beyond the range of a {battery_wh:g} Wh battery; it takes {needed_wh} Wh, or a nearer base"
    ),
    UnservedCause.OFF_THE_TERRAIN: "the UAVs would have to fly where the map of the ground ends",
    UnservedCause.DEVICE: "they ask for more data than their devices can send",
    UnservedCause.NO_PATH: _CUT_OFF,
    UnservedCause.NO_RELAYS: _CUT_OFF,
    UnservedCause.BACKHAUL_FULL: "the link to the outside world is full",
    UnservedCause.CELL_FULL: "more people send at once than the masts and UAVs can carry",
    UnservedCause.CONNECTIONS: "more people need a connection at once than the masts and UAVs can hold",
    UnservedCause.DOWNLINK: "their devices would not hear a mast or a UAV well enough",
    UnservedCause.CROWD: "more people are in one place than one UAV can carry",
    UnservedCause.NO_TIME: "locating people leaves no time to carry their data",
    UnservedCause.SPECTRUM: "the network is full, and more UAVs add little; it takes {channels_needed} frequencies",
    UnservedCause.LOSS: _UNGUARDED,
    UnservedCause.WORLD: _UNGUARDED,
    UnservedCause.LOSS_IN_WORLD: _UNGUARDED,
}
"""Any other cause comes down to a position that was not found."""


def one_of_each_cause(misses: Sequence[Unserved]) -> Iterator[Unserved]:
    """Yield a miss of each cause, the commonest first. It is the one whose remedy also does for the others."""
    for cause, _ in Counter(miss.cause for miss in misses).most_common():
        alike = (miss for miss in misses if miss.cause == cause)
        yield max(alike, key=lambda miss: miss.details.get("needed_wh") or miss.details.get("channels_needed") or 0)


def main_reason(misses: Sequence[Unserved]) -> str:
    """Return the commonest reason in plain words, such as `the fleet is too small`."""
    miss = next(one_of_each_cause(misses))
    if miss.cause in _PLAIN_REASONS:
        return _PLAIN_REASONS[miss.cause].format_map(miss.details | {"reason": miss.reason})
    if miss.requirement in OF_THE_UPLINK:
        return "no place was found for a UAV from which their data gets through"
    return "no places were found for UAVs from which they can be located as closely as asked"


def is_for_research(scenario: Scenario) -> bool:
    """Tell whether a scenario lies in the paper's world and nowhere on the Earth, so that nobody will pack for it."""
    return scenario.profile != "field" and not scenario.origin


_USUAL_PER_POST = 3
"""One UAV is at the post, one on its way and one charging. A larger fleet calls for a reason."""


def _equipment(scenario: Scenario, batteries: int | None, chargers: int | None) -> str:
    """Word what comes with the UAVs, as in `, with 8 batteries and 5 chargers`."""
    counts = {"battery": batteries if scenario.fleet.swaps else None, "charger": chargers}
    parts = [counted(count, noun) for noun, count in counts.items() if count]
    return f", with {' and '.join(parts)}" if parts else ""


def _to_bring_along(scenario: Scenario, fleet: dict[str, Any]) -> str:
    chargers = scenario.fleet.chargers if fleet["limit"] == "chargers" else fleet["chargers_needed"]
    return _equipment(scenario, fleet["batteries_needed"], chargers)


def is_steered(fleet: dict[str, Any]) -> bool:
    """Tell whether a user's own controller flew the UAVs."""
    return "orders" in fleet


def fleet_shortage(scenario: Scenario, fleet: dict[str, Any], has_a_number: bool = False) -> str | None:
    """Say what the scenario's own fleet lacks to keep every post filled, and what would do unless that was said."""
    if is_steered(fleet):
        return None
    needed, size = fleet["fleet_for_this_run"], scenario.fleet.size
    if needed is None:
        then = f"; with those, {counted(fleet['fleet_with_those'], 'UAV')} would" if fleet["fleet_with_those"] else ""
        return f"No fleet can keep that up for {duration_text(scenario.duration_s)}, as {fleet['reason']}{then}."
    if not (scenario.fleet.is_given and fleet.get("had_gap", True)):
        return None
    if scenario.fleet.has(needed, batteries := fleet["batteries_for_this_run"] or 0):
        return None
    lack = "The batteries are too few" if scenario.fleet.has(needed, 0) else f"The fleet of {size} is too small"
    remedy = f": {counted(needed, 'UAV')} would do{_equipment(scenario, batteries, None)}"
    return f"{lack}{'' if has_a_number else remedy}."


def what_to_bring(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Iterator[str]:
    """Say how many UAVs to keep in the air and how many to bring, and whether the given fleet is enough."""
    first, needed, time = len(plans[0].uavs), fleet["fleet_for_this_run"], duration_text(scenario.duration_s)
    in_the_air = f"{counted(first, 'UAV')} ({'drone' if first == 1 else 'drones'}) in the air{later(scenario, plans)}"
    is_cut_down = any(plan.fleet_too_small for plan in plans)
    if is_cut_down and not fleet["fleet_as_flown"]:
        yield f"The given fleet puts {in_the_air}, but cannot keep that up for {time}."
    elif is_cut_down:
        takes = f"that takes {fleet['fleet_as_flown']} in all{_to_bring_along(scenario, fleet)}"
        yield f"With the given fleet, keep {in_the_air} for {time}: {takes}."
    elif needed is None:
        yield f"It takes {in_the_air}."
    elif scenario.fleet.battery_wh is None and not scenario.fleet.tether_m:
        yield f"Keep {in_the_air}, and bring at least {needed} in all."
    else:
        yield f"Keep {in_the_air}, and bring {needed} in all for {time}{_to_bring_along(scenario, fleet)}."
    if shortage := fleet_shortage(scenario, fleet, has_a_number=not is_cut_down):
        yield shortage


def later(scenario: Scenario, plans: Sequence[Plan]) -> str:
    """Word the most UAVs that a later plan has, as in `, later up to 5`, if those are more than at first."""
    most = max(plans, key=lambda plan: len(plan.uavs))
    when = f" (first at {scenario.moment_text(most.time_s)})" if scenario.start else ""
    return "" if most is plans[0] else f", later up to {len(most.uavs)}{when}"


def _for_longer(scenario: Scenario, fleet: dict[str, Any]) -> str:
    if scenario.fleet.battery_wh is None:
        return "The fleet has no spares for empty batteries: set fleet.battery_wh for a real figure."
    if fleet["fleet_sustained"] is None:
        return "No fleet keeps it up without end, with these pads and batteries."
    equipment = _equipment(scenario, fleet["batteries_sustained"], fleet["chargers_sustained"])
    return f"To keep it up for longer, bring {counted(fleet['fleet_sustained'], 'UAV')}{equipment}."


def _about_the_fleet(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Iterator[str]:
    needed, is_short = fleet["fleet_for_this_run"], fleet_shortage(scenario, fleet)
    lost = {event.id for event in scenario.events if event.type == "uav_down" and event.at_s < scenario.duration_s}
    if needed and is_for_research(scenario) and not is_short:
        yield f"It takes {needed} in all for {duration_text(scenario.duration_s)}{_to_bring_along(scenario, fleet)}."
    if needed and lost:
        yield f"The fleet that is needed counts {counted(len(lost), 'lost UAV')}."
    if needed and fleet["limit"] == "chargers":
        equipment = _equipment(scenario, fleet["batteries_with_those"], fleet["chargers_needed"])
        yield f"Chargers are the limit: {counted(fleet['fleet_with_those'], 'UAV')} would do{equipment}."
    if needed and not is_short and fleet["fleet_as_flown"] and not scenario.fleet.has(needed, 0):
        yield f"This run made do with the given {scenario.fleet.size}."
    if needed and (fleet["fleet_as_flown"] or not is_short) and not scenario.fleet.tether_m:
        yield _for_longer(scenario, fleet)
    if scenario.fleet.battery_wh and (needed or 0) - len(lost) > _USUAL_PER_POST * max(len(p.uavs) for p in plans):
        yield "Most UAVs are on their way or on the ground; a nearer base or larger batteries would save some."


def fleet_headlines(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> list[Headline]:
    """Return the Fleet headline, if we fly any UAV. It is no verdict, so it is not among a summary's headlines."""
    if is_steered(fleet) or not any(plan.uavs for plan in plans):
        return []
    when = "Its time to get in place is not known" if plans[0].uavs else "No UAV is needed at the start"
    if plans[0].uavs and fleet["deployed_s"]:
        when = f"In place {duration_text(fleet['deployed_s'], rounded_up=True)} after the order to launch"
    return [Headline("Fleet", when, " ".join(_about_the_fleet(scenario, plans, fleet)), "plain")]


def measures_heights(scenario: Scenario) -> bool:
    """Tell whether heights are measured. With an assumed one, the vertical error says only how well it was guessed."""
    return not scenario.positioning.assumed_height_error_m


def asks_for_positions(scenario: Scenario) -> bool:
    """Tell whether anyone asks for an accuracy."""
    return any(asker.needs_accuracy for asker in (*scenario.users, *scenario.random_users, *scenario.service_areas))
