"""This module reads, overrides and writes scenario files."""

import copy
import re
import shlex
import tomllib
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from ilacsim.scenarios import limits
from ilacsim.scenarios.errors import InputError, check_format, collecting_notes, did_you_mean, notes, within
from ilacsim.scenarios.hooks import Hooks, own_code_note
from ilacsim.scenarios.loading.base_site import with_the_base_on_land
from ilacsim.scenarios.loading.consistency import check_consistency
from ilacsim.scenarios.loading.other_worlds import terrain_file, with_other_terrains_in, with_other_worlds_checked
from ilacsim.scenarios.loading.raised_zones import with_raised_zones_in_force
from ilacsim.scenarios.loading.resolve import resolve
from ilacsim.scenarios.loading.terrain_window import on_terrain
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.model.terrain.ground import buildings_file
from ilacsim.scenarios.read.text import check_nesting, read_text
from ilacsim.scenarios.schema.keys import forget_the_technologys_defaults, is_spelt_out, validated
from ilacsim.scenarios.schema.migration import describe_as_it_was_run, migrate_scenario, refuse_retired_keys
from ilacsim.scenarios.schema.other_worlds import other_worlds
from ilacsim.scenarios.schema.scenario import SCENARIO_FORMAT, Scenario

BUNDLED = Path(__file__).parents[1] / "bundled"
TERRAIN_FILE = "terrain.tif"
_OWN_CODE = "own_code"
"""Under this key, a result's scenario lists the hooks that the result was made with. Loading it only warns of them."""

Overrides = Mapping[str, Any] | Iterable[str]
"""Overrides are dotted keys with their values, or `KEY=VALUE` texts as `--set` takes them."""
ScenarioLike = Scenario | str | PathLike[str] | Mapping[str, Any]


def bundled_scenarios() -> dict[str, Path]:
    """Return the files of the scenarios that come with ilacsim, by name."""
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def bundled_text(name: str) -> str:
    """Return the text of a bundled scenario's file."""
    if name not in bundled_scenarios():
        raise InputError(name, "no such bundled scenario", did_you_mean(name, bundled_scenarios()))
    return read_text(bundled_scenarios()[name])


def bundled_summaries() -> dict[str, str]:
    """Return the first sentence of each bundled scenario's description."""
    return {name: tomllib.loads(bundled_text(name))["description"].split(". ")[0] + "." for name in bundled_scenarios()}


def load_scenario(source: ScenarioLike, overrides: Overrides = (), *, seed: int | None = None) -> Scenario:
    """Load a scenario, read in the files that it names, and check it.

    Parameters
    ----------
    source : Scenario, path, str or mapping
        A loaded scenario, a TOML file, the name of a bundled scenario, or a mapping of a file's keys.
    overrides : mapping or iterable of str, optional
        Values by dotted key, or texts of the form ``KEY=VALUE`` as for ``--set``. None restores a key's default.
    seed : int, optional
        The seed of every random draw, in place of the scenario's.

    Returns
    -------
    Scenario
        The frozen scenario, with every position in local metres.

    Raises
    ------
    InputError
        If a key or a file cannot be used.
    """
    changes = as_changes(overrides)
    if seed is not None:
        changes["seed"] = seed
    return _load(source, changes, of_a_result=False)


def load_stored_scenario(path: Path) -> Scenario:
    """Load a result folder's scenario as a description of that result, whichever release stored it."""
    return _load(path, {}, of_a_result=True)


def _load(source: ScenarioLike, changes: dict[str, Any], of_a_result: bool) -> Scenario:
    folder, label = Path(), "scenario"
    if isinstance(source, Scenario):
        data, label = source.as_keys(only_given=changes.get("profile", source.profile) != source.profile), source.source
    elif isinstance(source, Mapping):
        data = copy.deepcopy(dict(source))
    elif not isinstance(source, str | PathLike):
        advice = "Give a Scenario, a file, the name of a bundled scenario, or a dict of keys."
        raise InputError(label, f"is of the type {type(source).__name__}", advice)
    else:
        path = _find(Path(source))
        data, folder, label = {"name": path.stem} | _keys_in(path), path.parent, str(source)
    if isinstance(data.get(_OWN_CODE), dict) and (own_code := data.pop(_OWN_CODE)) and not of_a_result:
        notes.warning("%s", own_code_note({key: str(name) for key, name in own_code.items()}))
    if check_format(label, data.get("format", SCENARIO_FORMAT), SCENARIO_FORMAT) < SCENARIO_FORMAT:
        migrate_scenario(data, of_a_result)
    elif of_a_result and is_spelt_out(data):
        describe_as_it_was_run(data)
    data["format"] = SCENARIO_FORMAT
    if "radio.technology" in changes and (isinstance(source, Scenario) or is_spelt_out(data)):
        forget_the_technologys_defaults(data)
    for key, value in changes.items():
        _forget_the_automatic(data, key)
        if key == "terrain.path":
            _override(data, "terrain.flat", None)
        _override(data, key, value)
    refuse_retired_keys(data, label)
    scenario, leeway_m = resolve(
        _validated(data, label, changes), folder, lambda name: _validated(data | {"profile": name}, label, changes)
    )
    return _completed(scenario, folder, source if isinstance(source, Scenario) else None, leeway_m)


def _validated(data: dict[str, Any], label: str, changes: dict[str, Any]) -> Scenario:
    try:
        scenario = validated(Scenario, data, label)
    except InputError as error:
        culprit = next((key for key in changes if f": {key}".startswith(error.where.removeprefix(label))), None)
        if culprit:
            raise InputError(f"{error.where} (with {culprit} overridden)", error.cause, error.suggestion) from None
        raise
    scenario._source = label
    return scenario


def _completed(scenario: Scenario, folder: Path, earlier: Scenario | None, leeway_m: dict[str, float]) -> Scenario:
    """Return a resolved scenario, checked and put on its ground."""
    if earlier:
        scenario._event_lines |= earlier._event_lines
    with collecting_notes() as said:
        with within(scenario.source):
            check_consistency(scenario)
        scenario = on_terrain(scenario, folder, earlier, leeway_m)
        if scenario.buildings:
            from ilacsim.scenarios.loading.town import with_buildings

            scenario = with_buildings(scenario, folder, earlier)
        with within(scenario.source):
            scenario = with_zones_in_force(scenario)
    scenario._notes_on_keys = tuple(said)
    scenario = with_the_base_on_land(scenario.with_accuracy_chosen())
    with within(scenario.source):
        return with_other_worlds_checked(scenario, folder)


def with_zones_in_force(scenario: Scenario) -> Scenario:
    """Return the scenario with the raised zones and those of towers, unless its base or given UAVs are in one."""
    if scenario.raised_zones:
        scenario = with_raised_zones_in_force(scenario)
    if scenario.buildings:
        from ilacsim.scenarios.loading.town import with_zones_round_towers

        scenario = with_zones_round_towers(scenario)
    Airspace(scenario).check_fixed_uavs()
    return scenario


def _forget_the_automatic(data: dict[str, Any], key: str) -> None:
    """An area or a base that is overridden is no longer of our choosing."""
    for part, keys in (("area", r"area(\.[xy]_m)?"), ("base", r"fleet(\.base_(m|deg))?")):
        if re.fullmatch(keys, key) and isinstance(data.get("automatic"), list) and part in data["automatic"]:
            data["automatic"].remove(part)
            if part == "base":
                _override(data, "fleet.base_m", None)


def as_changes(overrides: Overrides) -> dict[str, Any]:
    """Return overrides in either form as values by dotted key."""
    if isinstance(overrides, Mapping):
        return copy.deepcopy(dict(overrides))
    return dict(map(parse_assignment, [overrides] if isinstance(overrides, str) else overrides))


def _find(path: Path) -> Path:
    bundled = bundled_scenarios()
    if not path.is_file() and str(path) in bundled:
        return bundled[str(path)]
    if path.is_dir():
        raise InputError(str(path), "is a folder", f"Name the scenario file, such as {path / 'scenario.toml'}.")
    if not path.exists():
        nearby = [str(other) for other in path.parent.glob("*.toml")]
        raise InputError(str(path), "no such file or bundled scenario", did_you_mean(str(path), [*bundled, *nearby]))
    return path


def _keys_in(path: Path) -> dict[str, Any]:
    try:
        return parse_toml(read_text(path), str(path))
    except InputError:
        if path.suffix.lower() in (".toml", "") or path.name == "plan.json":
            raise
        advice = f"Make one from it: ilacsim init {shlex.quote(str(path))} > town.toml"
        raise InputError(str(path), "looks like a file of places, not a scenario", advice) from None


def parse_toml(text: str, where: str) -> dict[str, Any]:
    """Return the keys of a scenario's text."""
    check_nesting(text, where)
    _check_entry_counts(text, where)
    if re.search("[\xa0\u3000]", text):  # Pasted or full-width spaces, which are blanks outside strings.
        strings = r'''(?s)(""".*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#[^\n]*)|[\xa0\u3000]'''
        text = re.sub(strings, lambda found: found[1] or " ", text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, ValueError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:200] if number else ""
        advice = "Text needs quotes, and each key appears once."
        if re.search("[“”‘’„]", line):
            advice = 'Use straight " quotes.'
        elif "\\" in line:
            advice = "Write paths with / or in 'single quotes'."
        elif re.search(r"=\s*-?\d+,\d", line):
            advice = "Write decimals with a point."
        raise InputError(where, f"is not valid TOML: {error}", f"{line}\n  {advice}".strip()) from None


def _check_entry_counts(text: str, where: str) -> None:
    """Count entries in the text, because parsing an oversized list would itself take too long."""
    for table, limit in (("users", limits.USERS), ("stations", limits.STATIONS), ("events", limits.EVENTS)):
        limit.check(text.count(f"[[{table}]]"), f"{where}: {table}")
        if start := re.search(rf"(?m)^{table}\s*=\s*\[", text):
            end = re.compile(r"\}[\s,]*\]").search(text, start.end())
            if end and not text[start.end() : start.end() + 200].lstrip().startswith("]"):
                limit.check(text.count("{", start.end(), end.start()), f"{where}: {table}")
    for dotted in re.finditer(r"(?m)^\s*\[*(?:[\w-]++\.){64}", text):
        limits.NESTING.check(dotted[0].count(".") + 1, where)


def parse_value(text: str) -> Any:
    """Parse a TOML value or a bare word. Nothing at all stands for the default."""
    if not text.strip():
        return None
    check_nesting(text, "--set")
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return text.strip()


def parse_assignment(text: str) -> tuple[str, Any]:
    """Return the key and the value of `KEY=VALUE`."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}", "is not KEY=VALUE", "For example: --set planner.method=df")
    return key.strip(), parse_value(value)


def _override(data: Any, key: str, value: Any) -> None:
    """Set a dotted key. In a list, a step is an id or a number from 1; without one, all entries are set."""
    targets = [data]
    steps = key.split(".")
    limits.NESTING.check(len(steps), f"--set {key[:40]}")
    for depth, step in enumerate(steps):
        reached = []
        for target in targets:
            tables = target if isinstance(target, list) else [target]
            if not tables or not all(isinstance(table, dict) for table in tables):
                parent = ".".join(steps[:depth])
                raise InputError(f"--set {key}", f"{parent} holds no keys", f"Set {parent} as a whole.")
            if depth + 1 == len(steps):
                for table in tables:
                    table.pop(step, None)
                    table.update({} if value is None else {step: value})
            elif isinstance(target, list):
                named = [table for table in tables if str(table.get("id")) == step]
                named = named or (tables[int(step) - 1 : int(step)] if step.isdecimal() else [])
                if not named:
                    ids = [str(table["id"]) for table in tables if "id" in table]
                    raise InputError(f"--set {key}", f"there is no entry {step!r}", did_you_mean(step, ids))
                reached += named
            else:
                reached.append(target.setdefault(step, {}))
        targets = reached


def pinned(scenario: Scenario) -> Scenario:
    """Return the scenario with its derived defaults written out, so that no later version derives others."""
    chosen = {"area": scenario.area_is_automatic, "base": scenario.base_is_guessed}
    return scenario.changed(
        area=scenario.fixed_area(),
        planner={"grid_m": scenario.grid_step_m()},
        positioning={"height_limits_m": scenario.plausible_heights_m()},
        fleet={"base_m": Airspace(scenario).base_m},
        automatic=tuple(name for name, is_automatic in chosen.items() if is_automatic),
    )


def scenario_toml(scenario: Scenario) -> str:
    """Return the text of a file that loads as this scenario."""
    return tomli_w.dumps({key: value for key, value in scenario.as_keys().items() if value != []})


def with_terrain_at(scenario: Scenario, path: str) -> Scenario:
    """Return the scenario with its ground in one file of ours, and those of its other worlds beside that."""
    scenario = with_other_terrains_in(scenario, Path(path).parent)
    if scenario.buildings:
        scenario = scenario.model_copy(update={"buildings": scenario.buildings.stored_in(buildings_file(path))})
    if scenario.terrain is None or scenario.terrain.path is None:
        return scenario
    terrain = scenario.terrain.model_copy(update={"path": (path,), "unit": None})
    return scenario.model_copy(update={"terrain": terrain})


def store_scenario(scenario: Scenario, hooks: Hooks, path: Path, ground_file: str = TERRAIN_FILE) -> None:
    """Write the scenario into a result folder, beside its crop of the terrain. Loading it tells of any hooks."""
    text = scenario_toml(with_terrain_at(scenario, ground_file))
    if hooks.in_use():
        text += "\n" + tomli_w.dumps({_OWN_CODE: hooks.names()})
    path.write_text(text, encoding="utf-8")
    grounds = {terrain_file(world): world.ground for world in other_worlds(scenario) if world.ground}
    for name, ground in (grounds | {ground_file: scenario.ground}).items():
        if not path.with_name(name).exists():
            ground.save(path.with_name(name))
