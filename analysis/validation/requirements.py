"""This module asks whether users and service areas got what they asked for, and what a given plan had promised."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ilacsim.analysis.validation import intervals
from ilacsim.analysis.validation.accuracy import MeasuredAccuracy
from ilacsim.analysis.validation.availability import Losses
from ilacsim.analysis.validation.fixes import AXES
from ilacsim.analysis.validation.metrics import Comparisons
from ilacsim.analysis.validation.reading import Sums
from ilacsim.analysis.validation.statistics import POSITION_SERVICE, RATE_SERVICE, RunStatistics
from ilacsim.planner.evaluation.situation import HORIZONTAL, OPT_D, RATE, REQUIREMENTS, VERTICAL
from ilacsim.planner.plan import Plan, UserPlan
from ilacsim.scenarios.arrays import Bools, Floats, number_or_none
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.sim.records.run import Run

VERDICTS = ("nothing_asked", "met", "marginal", "too_short", "not_measured", "missed")
"""The verdicts run from the best to the worst."""
TOLERATED_FAILURES = 0.05
Results = dict[str, dict[str, Any]]
"""A user has a verdict and its figures for each requirement."""

# How far past a requirement the truth may lie, at 95 % confidence, for a run to be long enough to judge it.
_NEAR_SHARE = 2.0
_NEAR_RMSE = 1.25
_NEAR_OPT_D = 0.5


_Finding = tuple[Floats, Bools]
"""A finding holds each user's measurement, and their doubts in shape (3, users). Those say whether the measurement
falls short, whether surely so, and whether it might by much.
"""


class _Judge:
    def __init__(self, statistics: RunStatistics, accuracy: MeasuredAccuracy, losses: Losses) -> None:
        self._statistics, self._accuracy, self._losses = statistics, accuracy, losses
        self._needs = statistics.situation.needs
        self._alpha = 0.05 / max(np.isfinite(self._needs).sum(), 1)

    def _share(
        self, sampled: Floats, count: Floats, tolerance: float, overall: Callable[[Floats], Floats] = np.asarray
    ) -> _Finding:
        """Judge a share of `count` independent samples, or the share that the function `overall` makes of it."""
        (low, _), (_, high) = (intervals.of_share(sampled, count, alpha) for alpha in (self._alpha, 0.05))
        share, low, high = map(overall, (sampled, low, high))
        is_near = (high <= min(_NEAR_SHARE * tolerance, (1 + tolerance) / 2)) & (count > 0)
        return share, np.array([share > tolerance, low > tolerance, ~is_near])

    def _occasions(self, service: int, bad: Floats, settled: Floats, count: Floats, tolerance: float) -> _Finding:
        """Judge the share of bad occasions. Only the settled ones are a sample; the others are certain."""
        occasions, certain = self._losses.occasions[service], self._losses.lost_unsettled[service]
        sampled = bad / np.maximum(settled, 1)
        return self._share(sampled, count, tolerance, lambda part: (part * settled + certain) / occasions)

    def _rate_inflation(self) -> Floats:
        """Return how many occasions in a row count as one, by the channel's slowest process or by a full cell."""
        statistics, channel = self._statistics, self._statistics.channel
        processes = [(channel.jitter, 1)]
        if channel.radio.fading:
            processes += [(channel.fading, 2), (channel.sight, 1)]
        slowest = max(statistics.inflation(process, power) for process, power in processes)
        return np.maximum(slowest, 2 * self._losses.congestion_length - 1)

    def rate(self) -> _Finding:
        sums, tolerance = self._statistics.rates.service, self._statistics.scenario.radio.outage_tolerance
        return self._occasions(RATE_SERVICE, sums.below, sums.samples, sums.samples / self._rate_inflation(), tolerance)

    def deadline(self, late: Sums) -> _Finding:
        """Messages that are sent close together share their luck."""
        count = np.minimum(late.due, self._losses.occasions[RATE_SERVICE] / self._rate_inflation())
        return self._share(late.late / late.due, count, self._statistics.scenario.radio.outage_tolerance)

    def failures(self) -> _Finding:
        sums = self._accuracy.sums
        return self._occasions(POSITION_SERVICE, sums.fixes - sums.ok, sums.fixes, sums.fixes, TOLERATED_FAILURES)

    def opt_d(self) -> _Finding:
        accuracy, need = self._accuracy, self._needs[OPT_D]
        low, _ = accuracy.opt_d_interval(0.05)
        _, high = accuracy.opt_d_interval(self._alpha)
        return accuracy.opt_d, np.array([~(accuracy.opt_d >= need), high < need, ~(low >= _NEAR_OPT_D * need)])

    def rmse(self, requirement: int) -> _Finding:
        axis, need_m = AXES[requirement - HORIZONTAL], self._needs[requirement]
        rmse_m = self._accuracy.rmse_m(axis)
        low_m, _ = self._accuracy.rmse_interval(axis, self._alpha)
        _, high_m = self._accuracy.rmse_interval(axis, 0.05)
        return rmse_m, np.array([rmse_m > need_m, low_m > need_m, ~(high_m <= _NEAR_RMSE * need_m)])


def _result(doubts: Bools, has_long_gap: bool, occasions: int, required: float, measured: float) -> dict[str, Any]:
    """Return one user's verdict on one requirement, with the figures that every requirement has."""
    is_short, is_surely_short, is_unsure = doubts
    is_missed = is_surely_short or has_long_gap
    verdict = "missed" if is_missed else "too_short" if is_unsure else "marginal" if is_short else "met"
    return {
        "verdict": verdict if occasions else "not_measured",
        "held": bool(occasions and not (is_missed or is_short)),
        "required": float(required),
        "measured": number_or_none(measured),
    }


def judge_requirements(statistics: RunStatistics, accuracy: MeasuredAccuracy, losses: Losses) -> list[Results]:
    """Return a verdict on each requirement of each user.

    A rate holds if it is reached for all but the outage tolerance of the time. An accuracy holds if the
    fixes that succeed reach it, and no more than one in twenty fails or is lost with its UAV.
    One long gap breaks either. A deadline holds if all but the outage tolerance of the messages keep it.
    """
    judge, needs, rates = _Judge(statistics, accuracy, losses), statistics.situation.needs, statistics.rates.service
    (share_below, of_the_rate), (failed_share, of_failures) = judge.rate(), judge.failures()
    found: dict[int, _Finding] = {RATE: (rates.rate_bps / rates.samples, of_the_rate)}
    for requirement in (OPT_D, HORIZONTAL, VERTICAL):
        measured, doubts = judge.opt_d() if requirement == OPT_D else judge.rmse(requirement)
        found[requirement] = measured, doubts | of_failures

    results: list[Results] = [{} for _ in share_below]
    for requirement, user in np.argwhere(np.isfinite(needs)).tolist():
        (measured, doubts), at = found[requirement], (RATE_SERVICE if requirement == RATE else POSITION_SERVICE, user)
        name, share = ("share_below", share_below) if requirement == RATE else ("failed_share", failed_share)
        required, occasions = needs[requirement, user], losses.occasions[at]
        result = _result(doubts[:, user], losses.has_long_gap[at], occasions, required, measured[user])
        result |= {name: number_or_none(share[user]), "longest_gap_s": float(losses.longest_gap_s[at])}
        results[user][REQUIREMENTS[requirement]] = result
    if statistics.loads:
        deadlines_s = statistics.situation.traffic["deadline_s"]
        late = statistics.loads.lateness(deadlines_s, losses.counted_from_s)
        (share_late, doubts), mean_delay_s = judge.deadline(late), late.delay_s / late.arrived
        sends = statistics.situation.traffic["messages_per_s"] > 0
        for user in np.flatnonzero(np.isfinite(deadlines_s) & sends).tolist():
            occasions = losses.occasions[RATE_SERVICE, user]
            result = _result(doubts[:, user], False, occasions, deadlines_s[user], mean_delay_s[user])
            results[user]["deadline_s"] = result | {"share_late": number_or_none(share_late[user])}
    gone = statistics.scenario.never_present()
    return [{} if name in gone else own for name, own in zip(statistics.situation.user_ids, results, strict=True)]


def overall_verdict(requirements: Results) -> str:
    """Return a user's worst verdict."""
    return max((result["verdict"] for result in requirements.values()), key=VERDICTS.index, default="nothing_asked")


def people_asking(scenario: Scenario, requirements: Sequence[Results]) -> Floats:
    """Return the people who count at each user. Test places count one each, and only if nobody else does."""
    asks = np.array(list(map(bool, requirements)), float)
    people = asks * [0 if user.service_area else user.people for user in scenario.users]
    return people if people.any() else asks


def all_held(requirements: Sequence[Results]) -> Bools:
    """Mark the users who were measured to get all that they asked for, however narrowly. This rule has no bias."""
    return np.array([all(result["held"] for result in own.values()) for own in requirements])


_MOST_STEPS = 20_000
_SAME_LUCK_M = 25.0
"""Shadowing is correlated over about twice this distance, so places that are nearer are taken to fare alike."""


def shortfall_by_luck(scenario: Scenario, chances: dict[str, float], odds: Sequence[float]) -> Floats:
    """Return how far luck takes the share served under its mean, in no more runs than each of the odds.

    A place's people share their luck, so a few large places give a long tail, which no normal law would. That
    distribution is for independent places, and is widened by the variance that close neighbours add.
    """
    gone = scenario.never_present()
    users = tuple(user for user in scenario.users if not (user.service_area or user.id in gone))
    people, chance = np.array([(user.people, chances.get(user.id, 1)) for user in users], float).reshape(-1, 2).T
    if not (deviation := people * np.sqrt(chance * (1 - chance))).any():
        return np.zeros(len(odds))
    step, lost = max(people.sum() / _MOST_STEPS, 1), np.ones(1)
    for size, own in zip(np.rint(people / step).astype(int), chance, strict=True):
        lost = own * np.pad(lost, (0, size)) + (1 - own) * np.pad(lost, (size, 0))
    excess = np.maximum(np.searchsorted(lost.cumsum(), 1 - np.array(odds)) - lost @ np.arange(len(lost)), 0)
    tree = KDTree(positions_m(users)[:2].T)
    widening = np.sqrt(tree.count_neighbors(tree, _SAME_LUCK_M, weights=deviation) / (deviation @ deviation))
    return excess * widening * step / people.sum()


def requirements_of(run: Run) -> list[Results]:
    """Return each user's results in a run, without its checks against theory."""
    statistics = RunStatistics(run)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # No samples give NaN.
        accuracy = MeasuredAccuracy(statistics.fixes.errors, Comparisons(statistics))
        return judge_requirements(statistics, accuracy, Losses(statistics))


ENOUGH_OF_AN_AREA = 0.95
"""Under shadowing, no place is promised with more than this chance."""


def area_results(plan: Plan, users: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return each area's result. Its interval is for the sampling of places, and takes them as independent."""
    results = []
    for area in plan.service_areas:
        verdicts = [user["verdict"] for user in users if user.get("service_area") == area.name]
        share, count = np.array(verdicts.count("met") / len(verdicts)), np.array(len(verdicts))
        results.append(
            {
                **area.model_dump(),
                "test_places": len(verdicts),
                "served_share": float(share),
                "served_interval": list(map(float, intervals.of_share(share, count, 0.05))),
                "missed_share": verdicts.count("missed") / len(verdicts),
            }
        )
    return results


_CHANGED = 1.1
"""A promised error that has grown by more than this is another promise."""


def _promised_m(user: UserPlan) -> float | None:
    return user.promised_horizontal_rmse_m or user.horizontal_rmse_m


def _is_broken(row: dict[str, Any], needed_bps: float | None, needs_accuracy: bool) -> bool:
    if needed_bps and row["rate_bps"] < needed_bps <= row["given_rate_bps"]:
        return True
    if not (needs_accuracy and row["given_rmse_m"]):
        return False
    now_m, measured_m = (row[name] or np.inf for name in ("promised_rmse_m", "measured_rmse_m"))
    return bool(min(now_m, measured_m) > _CHANGED * row["given_rmse_m"])


def against_the_given_plan(
    scenario: Scenario, given: Plan, flown: Plan, measured: list[dict[str, Any]]
) -> dict[str, Any]:
    """Compare the users of both plans. `measured` are the summary's users, and errors are horizontal.

    run/summary.json: given_plan
    ----------------------------
    Only a run with `--plan` has this key.

    broken
        The number of users to whom the given plan's promise no longer holds.
    given_rmse_m, promised_rmse_m, measured_rmse_m
        The median user's horizontal RMSE as the given plan promised it, as it is promised in this scenario, and as it
        was measured.
    users
        For each `id`: the `given_rmse_m`, `promised_rmse_m` and `measured_rmse_m`, the `given_rate_bps` and the
        `rate_bps` that is promised here, and whether the promise is `broken`.
    """
    then, now = ({user.id: user for user in plan.users} for plan in (given, flown))
    rows = []
    for user, found in zip(scenario.users, measured, strict=True):
        if user.id in then and user.id in now:
            row = {
                "id": user.id,
                "given_rate_bps": then[user.id].rate_bps,
                "rate_bps": now[user.id].rate_bps,
                "given_rmse_m": _promised_m(then[user.id]),
                "promised_rmse_m": _promised_m(now[user.id]),
                "measured_rmse_m": found["horizontal_rmse_m"],
            }
            rows.append(row | {"broken": _is_broken(row, user.rate_bps, user.needs_accuracy)})
    medians = {
        name: number_or_none(np.median([row[name] or np.inf for row in rows] or [np.nan]))
        for name in ("given_rmse_m", "promised_rmse_m", "measured_rmse_m")
    }
    return {"broken": sum(bool(row["broken"]) for row in rows), **medians, "users": rows}
