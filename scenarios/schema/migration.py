"""This module brings what earlier releases wrote into today's format. No other knows that there were any."""

import re
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ilacsim.scenarios.errors import InputError, note
from ilacsim.scenarios.schema.keys import defaults_for, is_spelt_out
from ilacsim.scenarios.schema.scenario import Scenario

_RETIRED_KEYS = (
    "radio.steady_start", "radio.smooth_earth", "positioning.fade_from_rsrp", "positioning.prior_lasts",
    "positioning.needs_uplink", "radio.carriers_per_cell",
)  # fmt: skip
_FOR_CARRIERS = "radio.shared = true, with radio.uav_connections and radio.station_connections"
_ADVICE = f"Remove it. In place of radio.carriers_per_cell, set {_FOR_CARRIERS}."
_LATER_FLEET_KEYS = (
    "limit", "reason", "chargers_needed", "fleet_with_those", "batteries_with_those", "batteries_for_this_run",
    "fleet_as_flown", "batteries_needed", "batteries_sustained",
)  # fmt: skip
_IDLE = -1
_COPYING_S = 2.0
"""Copying a folder may leave a file this much newer than its manifest."""


def migrate_scenario(data: dict[str, Any], of_a_result: bool) -> None:
    """Turn the keys of a format-1 scenario into today's, in place, with a note on those that are retired.

    A key that the scenario lacks takes today's default, unless the scenario is opened as part of its result.
    """
    of_a_result = of_a_result and is_spelt_out(data)  # A file that somebody typed never described a result.
    if of_a_result and "profile" not in data:
        _add_note(data, "This result is older than version 0.3, and its fleet may have been sized by a rougher rule.")
    if is_spelt_out(data):
        data.setdefault("profile", "paper")
        if data["profile"] == "field":
            data.setdefault("terrain", {"flat": True})
        if isinstance(data.get("planner"), dict):
            data["planner"].pop("time_limit_s", None)  # It stood for the search's effort, and would now abort it.
    if of_a_result:
        describe_as_it_was_run(data)
    elif isinstance(data.get("radio"), dict) and data["radio"].get("carriers_per_cell"):
        data["radio"]["shared"] = True
        _add_note(data, f"Shared cells ({_FOR_CARRIERS}) take the place of the limit on carriers.")
    if retired := _pop_retired_keys(data):
        _add_note(data, f"These keys are retired, and a run that is made now ignores them: {', '.join(retired)}.")


def refuse_retired_keys(data: dict[str, Any], where: str) -> None:
    """Raise an error with the upgrade step if a scenario of today's format has a retired key."""
    if retired := _pop_retired_keys(data):
        raise InputError(where, f"has a key that is retired: {retired[0]}", _ADVICE)


def migrate_run(facts: dict[str, Any]) -> None:
    """Fill in what the run.json of an earlier release lacks, in place."""
    facts.setdefault("hooks", {})
    if "fleet_for_this_run" in facts["fleet"] and "fleet_as_flown" not in facts["fleet"]:
        facts["fleet"] = dict.fromkeys(_LATER_FLEET_KEYS) | {"deployed_s": 0.0} | facts["fleet"]
        if sustained := facts["fleet"].get("fleet_sustained"):
            facts["fleet"]["fleet_sustained"] = max(sustained, facts["fleet"]["fleet_for_this_run"] or 0)


def is_intact_without_digest(manifest: Path, name: str) -> bool:
    """Tell whether a file is as it was written, given that early manifests had no digests: it must be no newer."""
    path = manifest.parent / name
    return path.exists() and path.stat().st_mtime <= manifest.stat().st_mtime + _COPYING_S


def migrate_plan(data: dict[str, Any]) -> None:
    """Add to a format-1 plan, in place, the fields that it held only in its sentences.

    Of the causes of a miss, only a fleet that is too small decides anything. The others keep their stored reason.
    """
    with suppress(AttributeError, KeyError, TypeError):  # A malformed plan is refused when its keys are validated.
        for text in data.get("notes", ()):
            if text.startswith("Made with your own code"):
                data["hooks"] = dict(re.findall(r"(method|extra_loss_db)=([^,)]*)", text))
        for miss in data.get("unserved", ()):
            miss["is_implied"] = (miss["requirement"], miss.get("required")) == ("rate_bps", 50)
            if miss["reason"].startswith("the fleet is too small"):
                miss["cause"] = "fleet_too_small"
        for index, risk in enumerate(data.get("risks", ())):
            if not index:
                risk["kind"] = "as_planned"
            elif risk.get("question"):
                risk["condition"] = f"you are wrong about {risk['question']}"
            else:
                risk |= {"kind": "loss", "node": risk["world"].removeprefix("the loss of ")}


def with_retired_causes(codes: dict[str, int]) -> dict[str, int]:
    """Add the causes of runs with a limit on carriers to the codes by which a `cause` column is read."""
    return codes | {"queue": codes["load"], "idle": _IDLE}


def migrate_rows(rows: dict[str, Any]) -> dict[str, Any]:
    """Return some rows of a run's table as today's analysis takes them.

    Version 0.1 stored no link budgets beside its ToAs. A user who was idle under a limit on carriers had no link.
    """
    if "predicted_sigma_m" in rows and "budget_snr_db" not in rows:
        return dict.fromkeys(("snr_db", "budget_snr_db", "los_probability"), np.full(len(rows["user"]), np.nan)) | rows
    if "cause" in rows and _IDLE in rows["cause"]:
        return {name: values[rows["cause"] != _IDLE] for name, values in rows.items()}
    return rows


def padded_tally(values: Any, length: int) -> Any:
    """Return a campaign run's sums or histograms with zeros for those that its release did not count."""
    return np.concatenate([values, np.zeros((length - len(values), *values.shape[1:]), values.dtype)])


def migrate_stress(row: dict[str, Any]) -> dict[str, Any]:
    """Return a stress test's row as today's, given that earlier releases flew each world once and had no interval."""
    return dict.fromkeys(("uavs_lost", "users_served_low", "users_served_high")) | {"runs": 1} | row


def describe_as_it_was_run(data: dict[str, Any]) -> None:
    """Turn off the profile's effects whose keys are missing: a stored scenario has every key that its release knew."""
    for default in defaults_for(data):
        plain = getattr(Scenario.model_fields[default.table].default, default.name)
        data.setdefault(default.table, {}).setdefault(default.name, False if plain is None else plain)
    if data["radio"].get("shared"):
        data["radio"].setdefault("position_period_s", data["controller"]["report_period_s"])


def _pop_retired_keys(data: dict[str, Any]) -> list[str]:
    """Remove them from the scenario and from its other worlds, and return them as they were written."""
    planner = data.get("planner")
    also_in = planner.get("also_in") if isinstance(planner, dict) else None
    worlds = [("", data), ("actual.", data.get("actual"))]
    if isinstance(also_in, list):
        worlds += [("planner.also_in.", world) for world in also_in]
    found = []
    for (prefix, world), dotted in product(worlds, _RETIRED_KEYS):
        table, name = dotted.split(".")
        for keys, key in ((world, dotted), (world.get(table), name)) if isinstance(world, dict) else ():
            if isinstance(keys, dict) and key in keys:
                found.append(f"{prefix}{dotted} = {str(keys.pop(key)).lower()}")
    return found


def _add_note(data: dict[str, Any], text: str) -> None:
    note(text)
    if isinstance(data.setdefault("notes", []), list):
        data["notes"].append(text)
