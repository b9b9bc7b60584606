"""The first question: does the simulation agree with theory?"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from analysis.validation.evidence import WHY_NOT_LINEAR, Evidence, Sums
from analysis.validation.metrics import Comparison, Comparisons, Metric
from scenarios.arrays import number_or_none

FALSE_ALARM = 0.005
"""The chance that a correct run fails any check. Half goes to pooled tests, half to individual ones."""
FEWEST_SAMPLES = 20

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


@dataclass(frozen=True)
class Agreement:
    """The run's checks, and each user's and anchor's own."""

    checks: list[Check]
    individual: dict[str, list[dict[str, Check]]]


def _why_not(evidence: Evidence, metric: Metric, sums: Sums, owner: int) -> str:
    if metric.name == "ground_outage" and not evidence.scenario.radio.fading:
        return "the channel is steady"
    doubts = [sums[f"why_not_{reason}"][owner] for reason in range(len(WHY_NOT_LINEAR))]
    if metric.samples in ("linear", "tested", "shaped"):
        if max(doubts) > sums["linear"][owner]:
            return WHY_NOT_LINEAR[int(np.argmax(doubts))]
        if metric.samples == "shaped" and sums["tested"][owner] > 2 * sums["shaped"][owner]:
            return "the error cloud is bent: its thinnest axis is too thin for a linear bound"
    if sums[metric.samples][owner]:
        return f"fewer than {FEWEST_SAMPLES} independent samples"
    nothing = {
        "ground": "no link to a station",
        "air": "no UAV was the server",
        "toas": "no unimpaired link above the threshold region",
    }
    return nothing.get(metric.samples, "no fix with the planned anchors on station")


def _judge(evidence: Evidence, metric: Metric, sums: Sums, found: Comparison, alpha: float) -> list[Check]:
    low, high = found.interval(alpha)
    predicted = np.broadcast_to(found.predicted, found.measured.shape)
    low, high = low - found.tolerance, high + found.tolerance
    if metric.unit != "m":
        low = np.maximum(low, 0)
    if metric.unit == "share":
        high = np.minimum(high, 1)
    usable = (found.count >= FEWEST_SAMPLES) & np.isfinite(low + high)
    rows = np.array([predicted, found.measured, low, high, *found.interval(0.05), sums[metric.samples]]).T.tolist()
    checks = []
    for owner, (expected, measured, lower, upper, lower_95, upper_95, samples) in enumerate(rows):
        if usable[owner]:
            verdict: Verdict = "pass" if lower <= expected <= upper else "fail"
            check = Check(
                metric.name,
                metric.title,
                verdict,
                metric.unit,
                expected,
                measured,
                (lower, upper),
                (lower_95, upper_95),
                int(samples),
            )
        else:
            check = Check(
                metric.name,
                metric.title,
                "not_applicable",
                metric.unit,
                number_or_none(expected),
                number_or_none(measured),
                samples=int(samples),
                reason=_why_not(evidence, metric, sums, owner),
            )
        checks.append(check)
    return checks


def _of_individuals(metric: Metric, owner: str, ids: list[str], checks: list[Check]) -> Check:
    name, title = f"{metric.name}_per_{owner}", f"{metric.title}, each {owner}"
    tested = sum(check.verdict != "not_applicable" for check in checks)
    if not tested:
        reasons = [check.reason for check in checks]
        return Check(
            name,
            title,
            "not_applicable",
            f"{owner}s failing",
            reason=max(sorted(set(reasons)), key=reasons.count, default="there is none"),
        )
    failed = [owner_id for owner_id, check in zip(ids, checks, strict=True) if check.verdict == "fail"]
    count = float(len(failed))
    return Check(
        name,
        title,
        "fail" if failed else "pass",
        f"{owner}s failing",
        0.0,
        count,
        (count, count),
        samples=tested,
        failed=failed,
    )


def check_agreement(evidence: Evidence) -> Agreement:
    """Run every test, sharing the chance of a false alarm among them (Bonferroni)."""
    tallies = {"user": evidence.users, "anchor": evidence.anchors}
    ids = {"user": list(evidence.situation.user_ids), "anchor": evidence.anchor_ids}
    metrics = Comparisons(evidence).metrics()
    individual: dict[str, list[dict[str, Check]]] = {owner: [{} for _ in names] for owner, names in ids.items()}
    tests = sum(len(ids[owner]) for metric in metrics for owner in metric.owners)
    checks = []
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # No samples give NaN: not applicable.
        for metric in metrics:
            pooled = tallies[metric.owners[0]].pooled()
            checks += _judge(evidence, metric, pooled, metric.compare(pooled), FALSE_ALARM / 2 / len(metrics))
            for owner in metric.owners:
                sums = tallies[owner].sums
                own = _judge(evidence, metric, sums, metric.compare(sums), FALSE_ALARM / 2 / tests)
                checks.append(_of_individuals(metric, owner, ids[owner], own))
                for results, check in zip(individual[owner], own, strict=True):
                    results[metric.name] = check
    return Agreement(checks, individual)
