"""This module words how many UAVs it takes."""

from collections.abc import Iterator, Sequence
from typing import Any

from analysis.validation.headlines.wording import Headline, counted, duration_text, sentence
from planner.plan import Plan
from scenarios.schema.scenario import Scenario

_USUAL_PER_POST = 3
"""One UAV is at the post, one on its way and one charging. A larger fleet calls for a reason."""


def _losses(scenario: Scenario) -> int:
    return len({event.id for event in scenario.events if event.type == "uav_down" and event.at_s < scenario.duration_s})


def _with_more_chargers(fleet: dict[str, Any]) -> str:
    return f"{fleet['fleet_with_those']} with {counted(fleet['chargers_needed'], 'charger')}"


def fleet_shortage(scenario: Scenario, fleet: dict[str, Any]) -> str | None:
    """Say what the scenario's own fleet lacks to keep every post filled, and what would do."""
    needed, size = fleet["fleet_for_this_run"], scenario.fleet.size
    if needed is None:
        return f"No fleet would do, as {fleet['reason']}."
    if size is not None and size < needed:
        charged = f", or {_with_more_chargers(fleet)}" if fleet["limit"] == "chargers" else ""
        return f"The fleet of {size} is too small: {counted(needed, 'UAV')} would do{charged}."
    return None


def _for_longer(scenario: Scenario, fleet: dict[str, Any]) -> str:
    if scenario.fleet.battery_wh is None:
        return "That counts no spares for empty batteries: set fleet.battery_wh for a real figure."
    if fleet["fleet_sustained"] is None:
        return "No fleet keeps it up without end, with these pads and batteries."
    uavs = counted(max(fleet["fleet_sustained"], fleet["fleet_for_this_run"]), "UAV")
    return f"To keep it up for longer, bring {uavs} and {counted(fleet['chargers_sustained'], 'charger')}."


def what_to_fly(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Iterator[str]:
    """Say how many UAVs to keep in the air, and how many to bring."""
    first, most = len(plans[0].uavs), max(len(plan.uavs) for plan in plans)
    needed, time = fleet["fleet_for_this_run"], duration_text(scenario.duration_s)
    if not most:
        if plans[0].with_all_anchors:
            yield "No UAV (drone) helps here while only one at a time may locate a person."
        elif any(plan.unserved for plan in plans):
            yield "No UAV (drone) was found to help here."
        else:
            yield "No UAV (drone) is needed."
        return
    in_the_air = f"{counted(first, 'UAV')} ({'drone' if first == 1 else 'drones'}) in the air"
    if most > first:
        in_the_air += f", later up to {most}"
    if needed is None:
        yield f"It takes {in_the_air}, but no fleet can keep that up for {time}."
    elif scenario.fleet.battery_wh is None:
        yield f"Keep {in_the_air}, and bring at least {needed} in all."
    else:
        yield f"Keep {in_the_air}, and bring {needed} in all for {time}."
    if shortage := fleet_shortage(scenario, fleet):
        yield shortage
    if needed:
        yield _for_longer(scenario, fleet)
    if needed and scenario.fleet.battery_wh and needed - _losses(scenario) > _USUAL_PER_POST * most:
        yield "Most of them are on their way or on the ground; a nearer base or larger batteries would save some."


def fleet_answer(scenario: Scenario, fleet: dict[str, Any], replans_counted: bool = True) -> Headline:
    """Return the fleet for the scenario's duration. It is no verdict, so it is not among a summary's headlines."""
    needed, reason = fleet["fleet_for_this_run"], fleet["reason"]
    if needed is None:
        then = f" With those, {counted(fleet['fleet_with_those'], 'UAV')} would." if fleet["fleet_with_those"] else ""
        return Headline("Fleet", "No fleet would do", sentence(reason) + then, "bad")
    counting = f", counting {counted(_losses(scenario), 'lost UAV')}" if _losses(scenario) else ""
    sentences = [f"The fewest with which a fresh UAV is always ready to take over{counting}."]
    if shortage := fleet_shortage(scenario, fleet):
        sentences.append(shortage)
    elif fleet["limit"] == "chargers":
        sentences.append(f"Chargers are the limit: {_with_more_chargers(fleet)} would do.")
    if fleet.get("uavs_used", 0) > needed:
        sentences.append(f"This run, with more at hand, flew {fleet['uavs_used']}.")
    if needed:
        sentences.append(_for_longer(scenario, fleet))
    if not replans_counted and any(event.type != "uav_down" for event in scenario.events):
        sentences.append("This is for the first plan; `ilacsim run` also counts what the events call for.")
    answer = f"{counted(needed, 'UAV')} for {duration_text(scenario.duration_s)}"
    return Headline("Fleet", answer, " ".join(sentences), "bad" if shortage else "plain")
