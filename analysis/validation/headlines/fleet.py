"""How many UAVs? The answer in words."""

from typing import Any

from analysis.validation.headlines.wording import Headline, counted, duration_text
from scenarios.schema.scenario import Scenario


def lost_uavs(scenario: Scenario) -> set[str]:
    """The ids of those that the scenario's events take away."""
    return {event.id for event in scenario.events if event.type == "uav_down" and event.at_s < scenario.duration_s}


def fleet_shortage(scenario: Scenario, fleet: dict[str, Any]) -> str | None:
    """What the scenario's own fleet lacks to keep every post filled, and what would do."""
    needed, size = fleet["fleet_for_this_run"], scenario.fleet.size
    if needed is None:
        return f"No fleet would do, as {fleet['reason']}."
    if size is not None and size < needed:
        charged = ""
        if fleet["limit"] == "chargers":
            charged = f", or {fleet['fleet_with_those']} with {counted(fleet['chargers_needed'], 'charger')}"
        return f"The fleet of {size} is too small: {counted(needed, 'UAV')} would do{charged}."
    return None


def _without_end(scenario: Scenario, fleet: dict[str, Any]) -> list[str]:
    if scenario.fleet.battery_wh is None:
        return ["Batteries are taken as endless: set fleet.battery_wh for a real figure."]
    if fleet["fleet_sustained"] is None:
        return ["No fleet keeps it up without end, with these pads and batteries."]
    uavs, chargers = counted(fleet["fleet_sustained"], "UAV"), counted(fleet["chargers_sustained"], "charger")
    return [f"Keeping it up without end takes {uavs} and {chargers}."]


def fleet_answer(scenario: Scenario, fleet: dict[str, Any], replans_counted: bool = True) -> Headline:
    """The fleet for the scenario's duration. It is no verdict, so it is not among a summary's headlines."""
    needed = fleet["fleet_for_this_run"]
    if needed is None:
        then = f" With those, {counted(fleet['fleet_with_those'], 'UAV')} would." if fleet["fleet_with_those"] else ""
        return Headline(
            "Fleet", "No fleet would do", f"{fleet['reason'][0].upper()}{fleet['reason'][1:]}.{then}", "bad"
        )
    losses = lost_uavs(scenario)
    sentences = [
        "The fewest with which a fresh UAV is always ready to take over"
        + (f", counting {counted(len(losses), 'lost UAV')}." if losses else ".")
    ]
    if fleet["limit"] == "chargers":
        chargers = counted(fleet["chargers_needed"], "charger")
        sentences.append(f"Chargers are the limit: with {chargers}, {fleet['fleet_with_those']} would do.")
    if fleet.get("uavs_used", 0) > needed:
        sentences.append(f"This run, with more at hand, flew {fleet['uavs_used']}.")
    if needed:
        sentences += _without_end(scenario, fleet)
    if not replans_counted and any(event.type != "uav_down" for event in scenario.events):
        sentences.append("This is for the first plan; `ilacsim run` also counts what the events call for.")
    too_few = fleet_shortage(scenario, fleet) is not None
    if too_few:
        sentences.append(f"The scenario has {scenario.fleet.size}.")
    answer = f"{counted(needed, 'UAV')} for {duration_text(scenario.duration_s)}"
    return Headline("Fleet", answer, " ".join(sentences), "bad" if too_few else "plain")
