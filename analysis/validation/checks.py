"""This module asks the first question: does the simulation agree with theory?"""

from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from analysis.validation.field_metrics import FieldComparisons
from analysis.validation.load_metrics import load_metrics
from analysis.validation.metrics import Comparisons, Metric
from analysis.validation.statistics import RunStatistics
from analysis.validation.sums import Sums
from analysis.validation.track_metrics import coverage_metric
from scenarios.arrays import number_or_none

FALSE_ALARM = 0.005
"""This is the chance that a correct run fails any check. Half goes to pooled tests, half to individual ones."""

Verdict = Literal["pass", "fail", "not_applicable"]


@dataclass(frozen=True)
class Check:
    """A check is one comparison of a run with theory. It passes when `interval` holds the prediction.

    Attributes
    ----------
    name, title : str
        The name by which `Validation.check` finds it, and the words that a report shows.
    verdict : {"pass", "fail", "not_applicable"}
    unit : str
        The unit of the numbers below, such as "m", "ratio" or "share".
    predicted, measured : float or None
        A check of individuals measures how many of them fail, and predicts 0.
    interval : (float, float) or None
        The interval round the measurement, widened for the number of tests and by the theory's own tolerance.
    interval_95 : (float, float) or None
        The ordinary 95 % confidence interval.
    samples : int
        The samples that were compared, or the individuals who were tested.
    reason : str
        Why the check does not apply, if it does not.
    failed : list of str
        In a check of individuals, the ids of those who fail.
    detectable : float or None
        The smallest error that would fail it 99 times in 100. Of individuals it is the median one's, in their unit.
    """

    name: str
    title: str
    verdict: Verdict
    unit: str
    predicted: float | None = None
    measured: float | None = None
    interval: tuple[float, float] | None = None
    interval_95: tuple[float, float] | None = None
    samples: int = 0
    reason: str = ""
    failed: list[str] = field(default_factory=list)
    detectable: float | None = None


class Agreement(NamedTuple):
    """This holds the run's checks, and each user's and anchor's own."""

    checks: list[Check]
    individual: dict[str, list[dict[str, Check]]]


def _judge(metric: Metric, sums: Sums, alpha: float) -> list[Check]:
    """Return a check for each owner of the sums."""
    found = metric.compare(sums)
    low, high = found.around(found.measured, alpha=alpha)
    limits = (-np.inf if metric.unit == "m" else 0, 1 if metric.unit == "share" else np.inf)
    edges = np.clip([low - found.tolerance, high + found.tolerance, *found.around(found.measured, alpha=0.05)], *limits)
    usable = (found.count >= found.fewest) & np.isfinite(edges).all(axis=0)
    predicted = np.broadcast_to(found.predicted, found.measured.shape)
    detectable = found.detectable(alpha, metric.unit == "share")
    checks = []
    for owner, row in enumerate(np.array([predicted, found.measured, *edges, found.samples, detectable]).T.tolist()):
        expected, measured, lower, upper, lower_95, upper_95, samples, least = row
        check = partial(Check, metric.name, metric.title, samples=int(samples), detectable=number_or_none(least))
        values = metric.unit, number_or_none(expected), number_or_none(measured)
        if usable[owner]:
            verdict: Verdict = "pass" if lower <= expected <= upper else "fail"
            checks.append(check(verdict, *values, (lower, upper), (lower_95, upper_95)))
        else:
            checks.append(check("not_applicable", *values, reason=found.why_not(owner)))
    return checks


def _of_individuals(metric: Metric, owner: str, ids: list[str], checks: list[Check]) -> Check:
    check, unit = partial(Check, f"{metric.name}_per_{owner}", f"{metric.title}, each {owner}"), f"{owner}s failing"
    tested = sum(own.verdict != "not_applicable" for own in checks)
    if not tested:
        reasons = [own.reason for own in checks]
        commonest = max(sorted(set(reasons)), key=reasons.count, default="there is none")
        return check("not_applicable", unit, reason=commonest)
    failed = [owner_id for owner_id, own in zip(ids, checks, strict=True) if own.verdict == "fail"]
    count = float(len(failed))
    verdict: Verdict = "fail" if failed else "pass"
    errors = [own.detectable for own in checks if own.detectable is not None and not own.reason]
    median = float(np.median(errors)) if errors else None
    return check(verdict, unit, 0.0, count, (count, count), samples=tested, failed=failed, detectable=median)


def _metrics(statistics: RunStatistics) -> tuple[list[Metric], list[Metric]]:
    """Return the run's metrics, and those among them that it does not list.

    Where accuracies are predicted, the bound's own metrics are listed only if some sample meets their conditions.
    """
    comparisons = Comparisons(statistics, over_all_masts=True)
    of_toas, of_bounds = comparisons.of_toas(), comparisons.of_bounds()
    metrics, unlisted = [*comparisons.of_rates(), *of_toas, *comparisons.of_snrs(), *of_bounds], []
    if statistics.has_predictions:
        metrics += FieldComparisons(statistics, comparisons).metrics()
        unlisted += [] if statistics.toas.by_anchor.samples.any() else of_toas
        unlisted += [] if statistics.fixes.bounds.linear.any() else of_bounds
    if statistics.loads:
        metrics += load_metrics(statistics.loads)
    if statistics.scenario.positioning.track:
        metrics.append(coverage_metric(statistics))
    return metrics, unlisted


def check_agreement(statistics: RunStatistics) -> Agreement:
    """Run every test, sharing the chance of a false alarm among them (Bonferroni)."""
    ids = {"user": list(statistics.situation.user_ids), "anchor": statistics.anchor_ids}
    metrics, unlisted = _metrics(statistics)
    pooled_alpha = FALSE_ALARM / 2 / len(metrics)
    own_alpha = FALSE_ALARM / 2 / sum(len(ids[owner]) for metric in metrics for owner in metric.each)
    found = Agreement([], {owner: [{} for _ in names] for owner, names in ids.items()})
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # No samples give NaN: not applicable.
        for metric in (metric for metric in metrics if metric not in unlisted):
            found.checks.extend(_judge(metric, metric.sums.pooled(), pooled_alpha))
            for owner in metric.each:
                own = _judge(metric, (metric.by_user if owner == "user" else None) or metric.sums, own_alpha)
                found.checks.append(_of_individuals(metric, owner, ids[owner], own))
                for results, check in zip(found.individual[owner], own, strict=True):
                    results[metric.name] = check
    return found
