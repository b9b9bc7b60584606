"""The second question: did each user get what they asked for, once the plan was in place?"""

from typing import Any

import numpy as np

from analysis.validation import intervals
from analysis.validation.accuracy import Accuracy
from analysis.validation.fixes import AXES
from analysis.validation.statistics import RunStatistics
from planner.search.situation import HORIZONTAL, OPT_D, RATE, REQUIREMENTS
from scenarios.arrays import number_or_none

VERDICTS = ("met", "marginal", "not_measured", "missed")
"""From best to worst. `marginal`: the measurement falls short, but within its confidence interval."""
TOLERATED_FAILURES = 0.05


def judge_requirements(statistics: RunStatistics, accuracy: Accuracy) -> list[dict[str, dict[str, Any]]]:
    """For each user, a verdict on each requirement.

    A rate holds if it is reached for all but the outage tolerance of the time. An accuracy holds if the
    fixes that succeed reach it, and no more than one in twenty fails.
    """
    rates = statistics.rates.service
    needs = statistics.situation.needs
    channel = statistics.channel
    alpha = 0.05 / max(np.isfinite(needs).sum(), 1)
    slowest = max(
        statistics.inflation(channel.fading, 2),
        statistics.inflation(channel.sight, 1),
        statistics.inflation(channel.jitter, 1),
    )
    below, tolerance = rates.below / rates.samples, statistics.scenario.radio.outage_tolerance
    # For each requirement: the measurement, and whether it falls short at all, and for certain.
    found: dict[int, tuple[Any, Any, Any]] = {
        RATE: (
            rates.rate_bps / rates.samples,
            below > tolerance,
            intervals.of_share(below, rates.samples / slowest, alpha)[0] > tolerance,
        )
    }
    failing = accuracy.failed_share > TOLERATED_FAILURES
    surely_failing = intervals.of_share(accuracy.failed_share, accuracy.sums.fixes, alpha)[0] > TOLERATED_FAILURES
    found[OPT_D] = (
        accuracy.opt_d,
        failing | ~(accuracy.opt_d >= needs[OPT_D]),
        surely_failing | (accuracy.opt_d_interval(alpha)[1] < needs[OPT_D]),
    )
    for requirement, axis in enumerate(AXES, start=HORIZONTAL):
        rmse_m = accuracy.rmse_m(axis)
        (low_m, _) = accuracy.rmse_interval(axis, alpha)
        found[requirement] = (
            rmse_m,
            failing | (rmse_m > needs[requirement]),
            surely_failing | (low_m > needs[requirement]),
        )

    results: list[dict[str, dict[str, Any]]] = [{} for _ in below]
    for requirement, user in np.argwhere(np.isfinite(needs)).tolist():
        measured, short, surely_short = (values[user] for values in found[requirement])
        samples = (rates.samples if requirement == RATE else accuracy.sums.fixes)[user]
        name, share = ("share_below", below) if requirement == RATE else ("failed_share", accuracy.failed_share)
        results[user][REQUIREMENTS[requirement]] = {
            "verdict": "not_measured" if not samples else "missed" if surely_short else "marginal" if short else "met",
            "required": float(needs[requirement, user]),
            "measured": number_or_none(measured),
            name: number_or_none(share[user]),
        }
    return results


def overall_verdict(requirements: dict[str, dict[str, Any]]) -> str:
    """A user's worst verdict; with no requirement, nothing is missed."""
    return str(max((result["verdict"] for result in requirements.values()), key=VERDICTS.index, default="met"))
