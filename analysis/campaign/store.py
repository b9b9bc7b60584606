"""This module holds a campaign's design, and its folder with a file for each finished run."""

import hashlib
import itertools
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ilacsim.analysis.campaign.statistics import BY_NAME, HEIGHT, POSITION, TRACKS, Estimated, PointStatistics
from ilacsim.analysis.campaign.tally import RunTally
from ilacsim.analysis.report.wording import asks_for_positions, measures_heights
from ilacsim.planner.deploy import PlanLike, as_plan, with_plan
from ilacsim.scenarios import limits
from ilacsim.scenarios.display import Displayed
from ilacsim.scenarios.errors import InputError, check_format, did_you_mean
from ilacsim.scenarios.hooks import NO_HOOKS, Hook, Hooks
from ilacsim.scenarios.loading.load import (
    Overrides,
    ScenarioLike,
    as_changes,
    load_scenario,
    load_stored_scenario,
    parse_value,
    scenario_toml,
    store_scenario,
    with_terrain_at,
)
from ilacsim.scenarios.loading.terrain_window import missing_terrain
from ilacsim.scenarios.read.text import parse_json, read_text
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.records.run import versions
from ilacsim.sim.records.storage import check_writable, finish_commit, staged, write_json

FEWEST_RUNS_TO_STOP = 10

Sweeps = Mapping[str, Sequence[Any] | Mapping[str, Any]] | Iterable[str]
"""Sweeps are dotted keys or arguments with their values, or `KEY=V1,V2` texts as `--sweep` takes them."""


def parse_sweep(text: str) -> tuple[str, list[Any]]:
    """Return the key and values of `KEY=V1,V2`; a value may be a TOML list."""
    key, _, values = text.partition("=")
    if not key.strip() or not values.strip():
        raise InputError(f"--sweep {text}", "is not KEY=V1,V2", "For example: --sweep fleet.position_error_m=0,1,2")
    parsed = parse_value(f"[{values}]")
    return key.strip(), parsed if isinstance(parsed, list) else [parse_value(value) for value in values.split(",")]


def shown(value: Any) -> str:
    """Return a swept value as it stands in tables."""
    return value if isinstance(value, str) else "default" if value is None else json.dumps(value)


def label(value: Any) -> str:
    """Return a swept value as a page or the terminal shows it."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Point:
    """A sweep point is one combination of the swept values."""

    values: dict[str, str]
    scenario: Scenario
    hooks: Hooks = NO_HOOKS

    def for_run(self, run: int) -> Scenario:
        """Return a run's scenario. Every point gives run n the same seed, so that they share random numbers."""
        digest = hashlib.blake2b(f"{self.scenario.seed}/{run}".encode(), digest_size=8).digest()
        return self.scenario.model_copy(update={"seed": int.from_bytes(digest, "little") >> 1})


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def check_runs(runs: int, points: int) -> None:
    """Refuse a number of runs that is none, or too large for so many sweep points."""
    if isinstance(runs, bool) or not isinstance(runs, int) or runs < 1:
        raise InputError("--runs", f"{runs!r} is not a number of runs", "Give 1 or more; intervals need at least 2.")
    limits.CAMPAIGN_RUNS.check(runs * points, "--runs")


def _named(key: str, values: Any) -> dict[str, Any]:
    """Return a sweep's values by the names that tables give them. Functions and plans may come with their own."""
    if isinstance(values, Mapping):
        return {str(name): _plain(value) for name, value in values.items()}
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(
            f"--sweep {key}", f"{values!r} is no list", "Give a list of values, or a dict of them by name."
        )
    listed = list(map(_plain, values))
    if key == "plan":
        return dict(zip(map(str, itertools.count(1)), listed, strict=False))
    named = {Hook(key, value).name if callable(value) else shown(value): value for value in listed}
    return named if len(named) == len(listed) else {}


def _point(source: ScenarioLike, names: dict[str, str], keys: dict[str, Any], hooks: Hooks) -> Point:
    """Return the point with these values of dotted keys, and of the arguments of `campaign` that may be swept."""
    if isinstance(keys.get("method"), str):
        keys |= {"planner.method": keys["method"], "method": None}
    plan = keys.pop("plan", None)
    # `controller` also names a table of the scenario.
    own = {name: keys.pop(name) for name in names.keys() & vars(hooks) if not isinstance(keys[name], Mapping)}
    scenario = load_scenario(source, keys)
    if refusal := missing_terrain(scenario):
        raise refusal
    if plan is not None:  # Each run may have other users than those of the plan.
        scenario = with_plan(scenario, as_plan(scenario, plan).model_copy(update={"users": ()}))
    return Point(names, scenario, Hooks.of(**{hook.argument: hook.function for hook in hooks.in_use()} | own))


def sweep_points(
    source: ScenarioLike,
    overrides: Overrides,
    sweeps: Sweeps,
    runs: int,
    hooks: Hooks = NO_HOOKS,
    plan: PlanLike | None = None,
) -> list[Point]:
    """Return the product of the sweeps, with each point checked before anything runs."""
    given = sweeps.items() if isinstance(sweeps, Mapping) else (parse_sweep(str(text)) for text in sweeps)
    axes: dict[str, dict[str, Any]] = {}
    for key, values in given:
        if key in axes or not (named := _named(key, values)):
            raise InputError(
                f"--sweep {key}",
                "is given twice, is empty, or repeats a value",
                "List each value once, or name each in a dict.",
            )
        axes[key] = named
    count = math.prod(map(len, axes.values()))
    limits.SWEEP_POINTS.check(count, "--sweep")
    check_runs(runs, count)
    changes = as_changes(overrides) | {"plan": plan}
    combinations = (dict(zip(axes, names, strict=True)) for names in itertools.product(*axes.values()))
    return [
        _point(source, names, changes | {key: axes[key][names[key]] for key in axes}, hooks) for names in combinations
    ]


def hook_names(points: Sequence[Point]) -> dict[str, str]:
    """Return the names of a campaign's own functions, by argument."""
    names: dict[str, dict[str, None]] = {}
    for hook in (hook for point in points for hook in point.hooks.in_use()):
        names.setdefault(hook.argument, {})[hook.name] = None
    return {argument: " or ".join(own) for argument, own in names.items()}


def fingerprint(points: Sequence[Point]) -> str:
    """Return a digest that changes with anything that would change a run."""
    texts = [versions()["ilacsim"]]
    for point in points:  # A terrain file counts by its content, wherever it lies.
        scenario = with_terrain_at(point.scenario, point.scenario.ground.digest)
        texts.append(json.dumps(point.values) + scenario_toml(scenario) + json.dumps(point.hooks.names()))
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


def stopping_rule(until: str | None) -> Callable[[PointStatistics], bool]:
    """Return a test of whether a sweep point's 95 % interval is narrow enough to stop.

    `until` is `NAME=0.05` in the statistic's unit, or `NAME=2%` of its value. A few runs can agree by chance, so it
    takes at least ten.
    """
    if not until:
        return lambda _: False
    name, _, amount = (part.strip() for part in until.partition("="))
    if name not in BY_NAME:
        raise InputError(f"--until {until}", f"there is no statistic {name!r}", did_you_mean(name, BY_NAME))
    width = parse_value(amount.removesuffix("%"))
    if not isinstance(width, int | float) or not 0 < width < math.inf:
        raise InputError(f"--until {until}", "needs a positive half-width", f"For example: --until {name}=2%")

    def is_precise(point: PointStatistics) -> bool:
        value, low, high = point.estimate(BY_NAME[name])
        allowed = width / 100 * abs(value) if amount.endswith("%") else width
        return point.runs >= FEWEST_RUNS_TO_STOP and math.isfinite(high - low) and (high - low) / 2 <= allowed

    return is_precise


CAMPAIGN_FORMAT = 2
DESIGN, RESULT = "campaign.json", "summary.json"


def read_record(path: Path, *keys: str) -> dict[str, Any]:
    """Return a JSON file of a campaign or a stress test, which must have these keys."""
    data = parse_json(read_text(path), str(path))
    check_format(str(path), data.get("format") if isinstance(data, dict) else None, CAMPAIGN_FORMAT)
    for key in keys:
        if key not in data:
            raise InputError(f"{path}: {key}", "is missing", "Restore the file, or choose another --out.")
    return data


def is_resumed(design: Path, kind: str, digest: str, results: Sequence[str], inputs: str) -> bool:
    """Tell whether a folder already holds the design with this fingerprint, and refuse one that holds another."""
    check_writable(design.parent, kind, (design.name, *results))
    if design.exists() and read_record(design, "fingerprint")["fingerprint"] != digest:
        cause = f"holds a {kind} of another scenario, seed, {inputs} or version, and the two cannot be mixed"
        raise InputError(str(design.parent), cause, "Choose another --out.")
    return design.exists()


class CampaignStore:
    """Points and runs are numbered from 1. The caller holds the folder's lock while writing."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def begin(self, points: Sequence[Point]) -> None:
        """Start a campaign, or make sure that the one in the folder is the same."""
        digest = fingerprint(points)
        results = ("statistics.csv", "differences.csv", "report.html", RESULT)
        if is_resumed(self.folder / DESIGN, "campaign", digest, results, "sweep, hook"):
            return
        design = {"format": CAMPAIGN_FORMAT, "fingerprint": digest, "hooks": hook_names(points), "versions": versions()}
        with staged(self.folder, "campaign", ("runs", "plans", "fixes")) as staging:
            write_json(staging / DESIGN, design | {"points": [point.values for point in points]})
            for number, point in enumerate(points, start=1):
                terrain_file = f"terrain-{point.scenario.ground.digest[:12]}.tif"  # Points share what is the same.
                store_scenario(point.scenario, point.hooks, staging / f"scenario-{number}.toml", terrain_file)

    @cached_property
    def design(self) -> dict[str, Any]:
        """Return campaign.json, with the sweep points and the fingerprint that a resumed campaign must match."""
        return read_record(self.folder / DESIGN, "fingerprint", "points")

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        """Return each point's swept values. They are numbers where all of a sweep's are, and otherwise text."""
        points = [dict(point) for point in self.design["points"]]
        for key in points[0]:
            values = [parse_value(point[key]) for point in points]
            if all(type(value) in (int, float) for value in values):
                for point, value in zip(points, values, strict=True):
                    point[key] = value
        return points

    def scenario(self, point: int) -> Scenario:
        """Return a sweep point's resolved scenario."""
        return load_stored_scenario(self.folder / f"scenario-{point}.toml")

    def shown(self, point: int, estimates: Mapping[str, Estimated]) -> dict[str, Estimated]:
        """Return those of a point's statistics that have a value, and mean something in its scenario."""
        scenario = self.scenario(point)
        known = {name: estimate for name, estimate in estimates.items() if not math.isnan(estimate[0])}
        hidden = set() if measures_heights(scenario) else {HEIGHT}
        if not (asks_for_positions(scenario) or {"horizontal_rmse_m", "track_rmse_m"} & known.keys()):
            hidden = {POSITION, HEIGHT, TRACKS}
        return {name: estimate for name, estimate in known.items() if BY_NAME[name].subject not in hidden}

    def plan_path(self, point: int) -> Path:
        """Return the file of the plan that all runs of a point share, if its users are not drawn at random."""
        return self.folder / "plans" / f"point-{point}.json"

    def tally_path(self, point: int, run: int) -> Path:
        """Return the file of a finished run."""
        return self.folder / "runs" / f"point-{point}" / f"run-{run}.npz"

    def fixes_path(self, point: int, run: int) -> Path:
        """Return the file of a run's raw fixes, in a dataset that pandas reads whole."""
        return self.folder / "fixes" / f"point={point}" / f"run={run}" / "fixes.parquet"

    def first_run(self, point: int) -> int | None:
        """Return the number of a point's first stored run."""
        numbers = (path.stem.removeprefix("run-") for path in self.tally_path(point, 1).parent.glob("run-*.npz"))
        return next((run for run in sorted(map(int, filter(str.isdecimal, numbers))) if self.tally(point, run)), None)

    def tally(self, point: int, run: int) -> RunTally | None:
        """Return a stored run, or None if it is missing or damaged, and so has to be run."""
        try:
            return RunTally.from_bytes(self.tally_path(point, run).read_bytes())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            return None


class CampaignTotals:
    """This adds stored runs strictly in order, so that the result is the same however they were finished."""

    def __init__(self, store: CampaignStore, points: int, runs: int, until: str | None = None) -> None:
        self._store, self._is_precise, self.wanted = store, stopping_rule(until), runs
        self.points = [PointStatistics() for _ in range(points)]
        self.failed: dict[tuple[int, int], str] = {}
        self.runs, self.precise = 0, False

    @property
    def done(self) -> bool:
        """Tell whether no more runs are needed."""
        return self.precise or self.runs == self.wanted

    def catch_up(self, before_run: int) -> None:
        """Add the runs before this one, each of which is stored or has failed at every point."""
        while not self.done and self.runs + 1 < before_run:
            self.runs += 1
            first = None
            for number, point in enumerate(self.points, start=1):
                if (number, self.runs) in self.failed:
                    continue
                tally = self._store.tally(number, self.runs)
                if tally is None:
                    where = str(self._store.tally_path(number, self.runs))
                    raise InputError(where, "is missing or damaged", "Run the campaign's command again to redo it.")
                first = tally if number == 1 else first
                point.add(tally, first)
            self.precise = all(map(self._is_precise, self.points))


class Campaign(Displayed):
    """A campaign is a finished folder of many runs, with their statistics.

    Parameters
    ----------
    folder : str or path
        The `out` of `ilacsim.campaign`, or the `--out` of `ilacsim campaign`.

    Attributes
    ----------
    points : list of dict
        The swept values of each sweep point, by dotted key.
    runs : int
        The number of runs at each sweep point, failed ones included.
    failed : list of dict
        The point, run and error of each run that failed.
    summary : dict
        The contents of summary.json.

    Notes
    -----
    ``plot(name)`` draws ``error-cdf``, ``error-map``, and for each sweep ``bounds-N-KEY`` and ``sweep-N-KEY``.

    The two availabilities cover the whole run, and not only the settled fixes. A ratio to the CRLB sets each fix
    against its own bound, and leaves out the fixes whose geometry is not linear.

    ``opt_d`` is the geometric mean over the fixes. ``measured_opt_d`` is the geometric mean, over users and runs, of
    1/det of each user's own error matrix, less the bias that a finite sample gives it. It takes the masts' lasting
    errors as they fell in each run, so it lies above ``opt_d`` where those errors dominate.

    Intervals are formed on the log scale for an RMSE or an opt-D, and on the logit scale for a share. A share that no
    run ever saw has the upper limit 1 − 0.025^(1/runs). Percentiles come from histograms whose bins are 0.6 % wide. A
    percentile can be ``inf``, and one with less than one fix beyond it is left empty.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        finish_commit(self.folder)
        self.points = CampaignStore(self.folder).points
        if not (self.folder / RESULT).exists():
            advice = "Run the same command again to resume it."
            raise InputError(str(self.folder), "holds a campaign that is not finished", advice)
        self.summary = read_record(self.folder / RESULT, "runs", "failed", "notes")
        self.runs: int = self.summary["runs"]
        self.failed: list[dict[str, Any]] = self.summary["failed"]

    def __repr__(self) -> str:
        counts = f"points={len(self.points)}, runs={self.runs}, failed={len(self.failed)}"
        return f"<Campaign in {str(self.folder)!r}: {counts}>"

    def added_up(self) -> list[PointStatistics]:
        """Add up each sweep point's stored runs again, for the distributions and the maps, which are in no table."""
        totals = CampaignTotals(CampaignStore(self.folder), len(self.points), self.runs)
        totals.failed = {(failure["point"], failure["run"]): failure["error"] for failure in self.failed}
        totals.catch_up(self.runs + 1)
        return totals.points

    def _table(self, name: str) -> pd.DataFrame:
        table = pd.read_csv(self.folder / name)
        swept = pd.DataFrame(self.points).iloc[table["point"] - 1]
        return table.assign(**swept.set_axis(table.index))

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """Return a row for each sweep point and statistic. Swept values are those of `points`."""
        return self._table("statistics.csv")

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Return each later sweep point minus the first, paired by run."""
        return self._table("differences.csv")

    def meaningful(self, point: int) -> dict[str, Estimated]:
        """Return what the page and the terminal show of a sweep point, by statistic."""
        rows = self.statistics[self.statistics["point"] == point][["statistic", "value", "low", "high"]]
        estimates = {name: (value, low, high) for name, value, low, high in rows.to_numpy()}
        return CampaignStore(self.folder).shown(point, estimates)
