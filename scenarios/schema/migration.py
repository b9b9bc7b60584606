"""Brings what earlier releases wrote into today's format. No other module knows that there were any."""

from typing import Any

from scenarios.errors import note
from scenarios.schema.defaults import defaults_for, is_spelt_out
from scenarios.schema.scenario import Scenario

_RETIRED_KEYS = (
    "radio.steady_start", "radio.smooth_earth", "positioning.fade_from_rsrp", "positioning.prior_lasts",
    "positioning.needs_uplink",
)  # fmt: skip


def migrate_scenario(data: dict[str, Any], of_a_result: bool) -> None:
    """Turn the keys of a format-1 scenario into today's, in place, with a note on those that are retired.

    A key that the scenario lacks takes today's default, unless the scenario is opened as part of its result.
    """
    if is_spelt_out(data):
        data.setdefault("profile", "paper")
        if data["profile"] == "field":
            data.setdefault("terrain", {"flat": True})
    if of_a_result:
        _describe_as_it_was_run(data)
    if retired := _pop_retired_keys(data):
        _add_note(data, f"These keys are retired, and a run that is made now ignores them: {', '.join(retired)}.")


def _describe_as_it_was_run(data: dict[str, Any]) -> None:
    """A stored scenario spells out every key that its release knew, so the profile's newer effects were absent."""
    for default in defaults_for(data):
        plain = getattr(Scenario.model_fields[default.table].default, default.name)
        data.setdefault(default.table, {}).setdefault(default.name, False if plain is None else plain)


def _pop_retired_keys(data: dict[str, Any]) -> list[str]:
    """Remove them from the scenario and from its other worlds, and return them as they were written."""
    planner = data.get("planner")
    also_in = planner.get("also_in") if isinstance(planner, dict) else None
    worlds = [("", data), ("actual.", data.get("actual"))]
    if isinstance(also_in, list):
        worlds += [("planner.also_in.", world) for world in also_in]
    found = []
    for prefix, world in worlds:
        for dotted in _RETIRED_KEYS if isinstance(world, dict) else ():
            table, name = dotted.split(".")
            for keys, key in ((world, dotted), (world.get(table), name)):
                if isinstance(keys, dict) and key in keys:
                    found.append(f"{prefix}{dotted} = {str(keys.pop(key)).lower()}")
    return found


def _add_note(data: dict[str, Any], text: str) -> None:
    note(text)
    if isinstance(data.setdefault("notes", []), list):
        data["notes"].append(text)
