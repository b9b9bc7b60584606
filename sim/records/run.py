"""This module records a run in a folder, and opens one."""

import platform
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ilacsim.planner.plan import Plan, load_plan
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.display import Displayed
from ilacsim.scenarios.errors import InputError, check_format
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.loading.load import TERRAIN_FILE, load_stored_scenario, pinned, store_scenario, with_terrain_at
from ilacsim.scenarios.read.text import parse_json, read_text
from ilacsim.scenarios.schema.migration import migrate_run
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.radio.network import Listener
from ilacsim.sim.records import recorder
from ilacsim.sim.records.storage import finish_commit, write_json
from ilacsim.sim.records.tables import read_frame
from ilacsim.sim.simulation import Simulation
from ilacsim.sim.sizing import fleet_results, flight_results

if TYPE_CHECKING:
    import pandas as pd

RUN_FORMAT = 2
GIVEN_PLAN = "given-plan.json"
RUN_FILES = (
    "scenario.toml", "plan.json", "run.json", recorder.FIXES, recorder.RATES, recorder.DETAILS, recorder.TOAS,
    recorder.MEASUREMENTS, recorder.EVENTS, recorder.TRACKS,
)  # fmt: skip


@cache
def versions() -> dict[str, str]:
    """Return the versions of the software that a result is computed with."""
    found = {"python": platform.python_version()}
    for name in ("ilacsim", "numpy", "scipy", "numba", "simpy", "pulp", "highspy"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def plan_file(number: int) -> str:
    """Return the name of the file of a run's first, second, ... plan."""
    return "plan.json" if number == 1 else f"plan-{number}.json"


def record_run(
    scenario: Scenario,
    folder: Path,
    listeners: Sequence[Listener] = (),
    hooks: Hooks = NO_HOOKS,
    first_plan: Plan | None = None,
    with_fleet_size: bool = True,
    without_uavs: Mapping[str, float | None] | None = None,
) -> Simulation:
    """Simulate, and write the scenario, plans and tables into an empty folder.

    `first_plan` spares the planner, and `without_uavs` is what `availability_without_uavs` found.

    run/run.json
    ------------
    A folder is a run only if it has this file.

    format, versions
        The version of the folder's format, and those of the software that made it.
    hooks
        The names of [your own functions](python.md#your-own-functions) that the run was made with, by argument.
    plans, rows
        The number of plans, and the number of rows in each table.
    fleet, without_uavs
        The same as in summary.json.
    """
    scenario = pinned(with_users_drawn(scenario))
    tables = recorder.Recorder(scenario, folder)
    simulation = Simulation(scenario, [tables, *listeners], hooks)
    try:
        simulation.run(first_plan)
    finally:
        rows = tables.close()
    if not rows[recorder.RATES]:
        raise InputError(f"{scenario.source}: events", "no user is present at any occasion", "Let one appear earlier.")
    if without_uavs and not simulation.world.takes_fixes:
        without_uavs = {**without_uavs, "position": None}
    plans = simulation.world.plans
    store_scenario(scenario, hooks, folder / "scenario.toml")
    for number, plan in enumerate(plans, start=1):
        (folder / plan_file(number)).write_text(plan.to_json(), encoding="utf-8")
    facts = {
        "format": RUN_FORMAT,
        "versions": versions(),
        "hooks": hooks.names(),
        "plans": len(plans),
        "rows": rows | recorder.write_logs(simulation, folder),
        "fleet": fleet_results(simulation) if with_fleet_size else flight_results(simulation),
        "without_uavs": without_uavs,
    }
    write_json(folder / "run.json", facts)
    return simulation


def _table(name: str) -> "cached_property[pd.DataFrame]":
    """Return an attribute of a run that reads a table when it is first asked for."""
    return cached_property(lambda run: run._read(name))


def _table_if_any(name: str) -> "cached_property[pd.DataFrame | None]":
    """Return such an attribute for a table that not every run has. It is None for a run without it."""
    return cached_property(lambda run: run._read(name) if name in run.facts["rows"] else None)


class Run(Displayed):
    """A run is the folder of one simulation. Its tables are data frames, which are read when first asked for.

    `simulate` and `load_run` return one, and `plot()` and `figures()` draw it. A column's name ends in its unit, and
    docs/columns.md describes every column.

    Attributes
    ----------
    folder : pathlib.Path
    scenario : Scenario
    plan, plans : Plan, list of Plan
        The first plan, and every plan in order of time.
    hooks : dict of str to str
        The names of the user's own functions that it was made with, by argument.
    summary : dict
        The contents of summary.json, if the run was written with its report.
    fixes, fix_details, rates : pandas.DataFrame
        A row for each user and occasion.
    toas, measurements : pandas.DataFrame
        A row for each user, occasion and anchor; and what the estimator got of the links that were heard.
    events, tracks : pandas.DataFrame
        What happened when, and the corners of each UAV's path.
    sessions, messages, cells, backhaul : pandas.DataFrame or None
        The traffic and the load where cells are shared, and the uplinks where backhaul is not free.

    Notes
    -----
    ``plot(name)`` draws ``map``, ``coverage``, ``errors``, ``users``, ``rates``, ``timeline``, ``loads``,
    ``served_by_uavs`` or ``tracks``, and on terrain ``shadows``, ``routes`` or ``links``. ``figures()`` returns all
    that have something to show. Neither changes matplotlib's backend or settings.
    """

    fixes = _table(recorder.FIXES)
    """This is fixes.csv, which has a row for each user and occasion."""
    fix_details = _table(recorder.DETAILS)
    """This says more on each row of `fixes`: its covariance, and what the checks need."""
    rates = _table(recorder.RATES)
    """This is rates.csv, which has a row for each user and occasion."""
    toas = _table(recorder.TOAS)
    """This is toas.parquet, which has a row for each user, occasion and anchor."""
    measurements = _table(recorder.MEASUREMENTS)
    """This is what the estimator got: a row for each link that was heard, in the order of `fixes`."""
    events = _table(recorder.EVENTS)
    """This says what happened, and when."""
    tracks = _table(recorder.TRACKS)
    """This holds the corners of each UAV's path, with its energy."""
    sessions = _table_if_any(recorder.SESSIONS)
    """This holds each session, where cells are shared."""
    messages = _table_if_any(recorder.MESSAGES)
    """This holds each message and position report, where cells are shared."""
    cells = _table_if_any(recorder.CELLS)
    """This holds each shared cell's load over time."""
    backhaul = _table_if_any(recorder.BACKHAUL)
    """This holds each cell's uplinks over time, where backhaul is not free."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        finish_commit(self.folder)
        if not (self.folder / "run.json").is_file():
            cause = "holds no finished run (run.json is missing)" if self.folder.is_dir() else "is not a folder"
            raise InputError(str(self.folder), cause, "Give the --out folder of `ilacsim run`.")
        self.facts = self._json("run.json")
        kinds = {"plans": int, "rows": dict, "fleet": dict}
        if not all(isinstance(self.facts.get(key), kind) for key, kind in kinds.items()):
            raise InputError(str(self.folder / "run.json"), "is incomplete", "Run the scenario again.")
        migrate_run(self.facts)
        if (self.folder / "summary.json").exists():
            self._json("summary.json", damaged_is_fine=True)

    def __repr__(self) -> str:
        return f"<Run in {str(self.folder)!r}>"

    def _json(self, name: str, damaged_is_fine: bool = False) -> dict[str, Any]:
        where = str(self.folder / name)
        try:
            data = parse_json(read_text(self.folder / name), where)
        except InputError:
            if damaged_is_fine:
                return {}
            raise
        check_format(where, data.get("format") if isinstance(data, dict) else None, RUN_FORMAT)
        return dict(data)

    def move_to(self, folder: Path) -> None:
        """Note that the folder's files have been moved to another folder."""
        self.scenario = with_terrain_at(self.scenario, str((folder / TERRAIN_FILE).absolute()))
        self.folder = folder
        vars(self).pop("plans", None)  # They know the folder that they were read from.

    def check_rows(self, name: str, found: int) -> None:
        """Refuse a table that was cut short or added to."""
        if found != self.facts["rows"].get(name, found):
            cause = f"has {found:,} rows, but the run wrote {self.facts['rows'][name]:,}"
            raise InputError(str(self.folder / name), cause, "Restore the file, or run the scenario again.")

    def _read(self, name: str) -> "pd.DataFrame":
        frame = read_frame(self.folder / name)
        self.check_rows(name, len(frame))
        return frame

    @cached_property
    def scenario(self) -> Scenario:
        """Return the resolved scenario."""
        return load_stored_scenario(self.folder / "scenario.toml")

    @cached_property
    def plans(self) -> list[Plan]:
        """Return every plan, in order of time."""
        return [load_plan(self.folder / plan_file(number)) for number in range(1, self.facts["plans"] + 1)]

    @property
    def plan(self) -> Plan:
        """Return the first plan."""
        return self.plans[0]

    @cached_property
    def given_plan(self) -> Plan | None:
        """Return the plan that the run was given, with the promises that it made for its own scenario."""
        return load_plan(self.folder / GIVEN_PLAN) if (self.folder / GIVEN_PLAN).exists() else None

    @property
    def hooks(self) -> dict[str, str]:
        """Return the names of a user's own functions that the run was made with, by argument."""
        return dict(self.facts["hooks"])

    @cached_property
    def summary(self) -> dict[str, Any]:
        """Return summary.json, as it was stored."""
        return self._json("summary.json")
