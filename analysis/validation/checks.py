"""The first question: does the simulation agree with theory?"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np

from analysis.validation.field_metrics import FieldComparisons
from analysis.validation.load_metrics import load_metrics
from analysis.validation.metrics import Comparison, Comparisons, Metric
from analysis.validation.statistics import RunStatistics
from analysis.validation.track_metrics import coverage_metric
from scenarios.arrays import number_or_none

FALSE_ALARM = 0.005
"""The chance that a correct run fails any check. Half goes to pooled tests, half to individual ones."""

Verdict = Literal["pass", "fail", "not_applicable"]


@dataclass(frozen=True)
class Check:
    """One comparison. It passes when `interval` holds the prediction."""

    name: str
    title: str
    verdict: Verdict
    unit: str
    predicted: float | None = None
    measured: float | None = None
    interval: tuple[float, float] | None = None
    """Round the measurement; widened for the number of tests, and by the theory's own tolerance."""
    interval_95: tuple[float, float] | None = None
    """The ordinary 95 % confidence interval."""
    samples: int = 0
    reason: str = ""
    failed: list[str] = field(default_factory=list)
    """In a check of individuals, those who fail."""
    detectable: float | None = None
    """The smallest error that would fail it 99 times in 100; of individuals, for the median one, in their unit."""


@dataclass(frozen=True)
class Agreement:
    """The run's checks, and each user's and anchor's own."""

    checks: list[Check]
    individual: dict[str, list[dict[str, Check]]]


def _judge(metric: Metric[Any], found: Comparison, alpha: float) -> list[Check]:
    low, high = found.interval(alpha)
    limits = (-np.inf if metric.unit == "m" else 0, 1 if metric.unit == "share" else np.inf)
    edges = np.clip([low - found.tolerance, high + found.tolerance, *found.interval(0.05)], *limits)
    usable = (found.count >= found.fewest) & np.isfinite(edges).all(axis=0)
    predicted = np.broadcast_to(found.predicted, found.measured.shape)
    detectable = found.detectable(alpha, metric.unit == "share")
    rows = np.array([predicted, found.measured, *edges, found.samples, detectable]).T.tolist()
    checks = []
    for owner, (expected, measured, lower, upper, lower_95, upper_95, samples, least) in enumerate(rows):
        check = partial(
            Check, metric.name, metric.title, unit=metric.unit, samples=int(samples), detectable=number_or_none(least)
        )
        if usable[owner]:
            verdict: Verdict = "pass" if lower <= expected <= upper else "fail"
            intervals: dict[str, Any] = {"interval": (lower, upper), "interval_95": (lower_95, upper_95)}
            checks.append(check(verdict, predicted=expected, measured=measured, **intervals))
        else:
            values: dict[str, Any] = {"predicted": number_or_none(expected), "measured": number_or_none(measured)}
            checks.append(check("not_applicable", reason=found.why_not(owner), **values))
    return checks


def _of_individuals(metric: Metric[Any], owner: str, ids: list[str], checks: list[Check]) -> Check:
    check = partial(Check, f"{metric.name}_per_{owner}", f"{metric.title}, each {owner}", unit=f"{owner}s failing")
    tested = sum(own.verdict != "not_applicable" for own in checks)
    if not tested:
        reasons = [own.reason for own in checks]
        return check("not_applicable", reason=max(sorted(set(reasons)), key=reasons.count, default="there is none"))
    failed = [owner_id for owner_id, own in zip(ids, checks, strict=True) if own.verdict == "fail"]
    count = float(len(failed))
    verdict: Verdict = "fail" if failed else "pass"
    errors = [own.detectable for own in checks if own.detectable is not None and not own.reason]
    median = float(np.median(errors)) if errors else None
    return check(
        verdict,
        predicted=0.0,
        measured=count,
        interval=(count, count),
        samples=tested,
        failed=failed,
        detectable=median,
    )


def check_agreement(statistics: RunStatistics) -> Agreement:
    """Run every test, sharing the chance of a false alarm among them (Bonferroni)."""
    ids = {"user": list(statistics.situation.user_ids), "anchor": statistics.anchor_ids}
    comparisons = Comparisons(statistics, over_all_masts=True)
    metrics = comparisons.metrics()
    if statistics.has_predictions:
        metrics += FieldComparisons(statistics, comparisons).metrics()
    if statistics.loads:
        metrics += load_metrics(statistics.loads)
    if statistics.scenario.positioning.track:
        metrics.append(coverage_metric(statistics))
    individual: dict[str, list[dict[str, Check]]] = {owner: [{} for _ in names] for owner, names in ids.items()}
    pooled_alpha = FALSE_ALARM / 2 / len(metrics)
    own_alpha = (
        FALSE_ALARM / 2 / sum(len(ids[owner]) for metric in metrics if metric.one_by_one for owner in metric.sums)
    )
    checks = []
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # No samples give NaN: not applicable.
        for metric in metrics:
            pooled = next(iter(metric.sums.values())).pooled()
            checks += _judge(metric, metric.compare(pooled), pooled_alpha)
            for owner, sums in metric.sums.items() if metric.one_by_one else ():
                own = _judge(metric, metric.compare(sums), own_alpha)
                checks.append(_of_individuals(metric, owner, ids[owner], own))
                for results, check in zip(individual[owner], own, strict=True):
                    results[metric.name] = check
    return Agreement(checks, individual)
