"""A design says what a campaign is to run: its sweep points, seeds, and when it may stop."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from analysis.campaign.statistics import BY_NAME, PointStatistics
from scenarios import limits
from scenarios.errors import InputError, did_you_mean
from scenarios.hooks import Hooks
from scenarios.loading.load import (
    Overrides,
    ScenarioLike,
    as_changes,
    load_scenario,
    parse_value,
    scenario_toml,
    with_terrain_at,
)
from scenarios.loading.terrain_window import missing_terrain
from scenarios.schema.scenario import Scenario
from sim.records.run import versions

FEWEST_RUNS_TO_STOP = 10

Sweeps = Mapping[str, Sequence[Any]] | Iterable[str]
"""Sweeps are dotted keys with their values, or `KEY=V1,V2` texts as `--sweep` takes them."""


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


def sweep_points(source: ScenarioLike, overrides: Overrides, sweeps: Sweeps, runs: int) -> list[Point]:
    """Return the product of the sweeps, with each point checked before anything runs."""
    pairs = (
        [(key, list(map(_plain, values))) for key, values in sweeps.items()]
        if isinstance(sweeps, Mapping)
        else list(map(parse_sweep, sweeps))
    )
    keys = [key for key, _ in pairs]
    changes = as_changes(overrides)
    for key, values in pairs:
        if keys.count(key) > 1 or not values or len(set(map(shown, values))) < len(values):
            raise InputError(f"--sweep {key}", "is given twice, is empty, or repeats a value", "List each value once.")
    count = math.prod(len(values) for _, values in pairs)
    limits.SWEEP_POINTS.check(count, "--sweep")
    check_runs(runs, count)
    combinations = (
        dict(zip(keys, values, strict=True)) for values in itertools.product(*(values for _, values in pairs))
    )
    points = [
        Point({key: shown(value) for key, value in swept.items()}, load_scenario(source, changes | swept))
        for swept in combinations
    ]
    for point in points:
        if refusal := missing_terrain(point.scenario):
            raise refusal
    return points


def fingerprint(points: Sequence[Point], hooks: Hooks) -> str:
    """Return a digest that changes with anything that would change a run."""
    texts = [versions()["ilacsim"]]
    for point in points:  # A terrain file counts by its content, wherever it lies.
        scenario = with_terrain_at(point.scenario, point.scenario.ground.digest)
        texts.append(json.dumps(point.values) + scenario_toml(scenario))
    texts += [f"{argument}={name}" for argument, name in hooks.names().items()]
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


@dataclass(frozen=True)
class Precision:
    """A precision stops a campaign once a statistic's 95 % interval is this narrow at every sweep point."""

    statistic: str
    half_width: float
    relative: bool

    @classmethod
    def parse(cls, text: str) -> "Precision":
        """Parse `NAME=0.05` in the statistic's unit, or `NAME=2%` of its value."""
        name, _, amount = (part.strip() for part in text.partition("="))
        if name not in BY_NAME:
            raise InputError(f"--until {text}", f"there is no statistic {name!r}", did_you_mean(name, BY_NAME))
        value = parse_value(amount.removesuffix("%"))
        if not isinstance(value, int | float) or not 0 < value < math.inf:
            raise InputError(f"--until {text}", "needs a positive half-width", f"For example: --until {name}=2%")
        return cls(name, value / 100 if amount.endswith("%") else value, amount.endswith("%"))

    def reached(self, points: Sequence[PointStatistics]) -> bool:
        """Tell whether every point has it. A few runs can agree by chance, so that takes at least ten."""
        estimates = (point.estimate(BY_NAME[self.statistic]) for point in points)
        return all(point.runs >= FEWEST_RUNS_TO_STOP for point in points) and all(
            math.isfinite(high - low) and (high - low) / 2 <= self.half_width * (abs(value) if self.relative else 1)
            for value, low, high in estimates
        )
