"""This module asks whether the simulation agrees with theory, and holds the metrics of predictions, tracks and
cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from ilacsim.analysis.validation import intervals
from ilacsim.analysis.validation.fixes import AXES
from ilacsim.analysis.validation.intervals import Interval
from ilacsim.analysis.validation.loads import BATCHES, LoadStatistics
from ilacsim.analysis.validation.metrics import Comparison, Comparisons, Metric, of_a_share, too_few
from ilacsim.analysis.validation.reading import Sums
from ilacsim.analysis.validation.statistics import RunStatistics
from ilacsim.planner.evaluation.accuracy import RUN_SCATTER
from ilacsim.planner.theory.links import PROMISED_SHARE_OF_PLACES
from ilacsim.scenarios.arrays import Floats, number_or_none
from ilacsim.scenarios.model.radio.cell import CONNECTIONS
from ilacsim.scenarios.model.ranging.trials import CENTRAL_SHARE
from ilacsim.sim.traffic.cells import LOADS, VARIANCES

PREDICTION_TOLERANCE = 0.1
_TRIALS_TOLERANCE = 0.06
_COVERAGE_TOLERANCE = 0.04
_FIRST_PATH_TOLERANCE = 0.05
SITES_EXPONENT = 0.75
"""Neighbours share their shadowing, so n users are worth only n to this power of independent sites."""
_FIXES_PER_SITE = 30
_NO_MULTIPATH = "no undisturbed link with multipath above the threshold region"


def by_site(sums: Sums, axis: int) -> Floats:
    """Return the relative scatter of the RMSE between sites. The more a promise has in hand, the longer is its tail."""
    scatter = np.fmax(sums.headroom[axis] / sums.predicted / RUN_SCATTER - 1, 0) / ndtri(PROMISED_SHARE_OF_PLACES)
    return np.asarray(scatter * (1 + scatter))


class FieldComparisons:
    """This holds the formulas of a run whose accuracies are predicted, and not only bounded."""

    def __init__(self, statistics: RunStatistics, comparisons: Comparisons) -> None:
        self._statistics, self._comparisons = statistics, comparisons
        self._radio, self._promises = statistics.scenario.radio, statistics.fixes.promises
        channel = statistics.channel
        self._fading = statistics.inflation(channel.fading, 1) if self._radio.fading else 1.0
        self._slowest = max(self._fading, statistics.inflation(channel.sight, 1)) if self._radio.fading else 1.0
        self._by_echoes = comparisons.echoes - comparisons.fading
        """Lasting echoes add this to the inflation of a square."""
        self._fading += self._by_echoes

    def _fix_count(self, fixes: Floats, shared: Floats) -> Floats:
        """Fades and lines of sight last for some fixes, and the anchors' errors are shared by all users as well."""
        return 1 / ((self._slowest - 1) / fixes + 1 / self._comparisons.count(fixes, shared))

    def _multipath_variance(self, sums: Sums) -> Comparison:
        """Compare the mean squared error with the link trials' at the same fade."""
        count, why_not = sums.samples / self._fading, too_few(sums.samples, _NO_MULTIPATH)
        around = partial(intervals.of_mean_square, degrees=count / 2)
        return Comparison(1.0, sums.square / sums.samples, around, sums.samples, count, _TRIALS_TOLERANCE, why_not)

    def _first_path_spread(self, sums: Sums) -> Comparison:
        """Count the errors that lie where 68 % of the link trials' do, at the same mean SNR."""
        count, why_not = sums.samples / self._fading, too_few(sums.samples, _NO_MULTIPATH)
        return of_a_share(CENTRAL_SHARE, sums.within, sums.samples, count, _FIRST_PATH_TOLERANCE, why_not)

    def _predicted_rmse(self, sums: Sums, axis: int) -> Comparison:
        """Compare each error with its prediction. A single site may be off by as much as its promise has in hand."""
        users = self._promises.predicted.sum() ** 2 / (self._promises.predicted**2).sum()
        square, shared = sums.square[axis] / sums.predicted, sums.and_roots("shared")[:, axis]
        excess = np.maximum(sums.fourth[axis] / sums.predicted / square**2 - 1, 1.0)
        count = self._fix_count(sums.predicted, shared)
        by_time = excess / count
        if self._statistics.has_slow_errors:  # Those are Gaussian, and have no part in the rare far fixes.
            slow = 2 / self._comparisons.count(sums.predicted, shared) + self._by_echoes / sums.predicted
            by_time = excess * self._slowest / sums.predicted + slow
        if self._statistics.scenario.buildings:  # The rare far fixes are those of a few sites, and last.
            by_time = by_time + excess / users
        log_variance = by_time / 4 + by_site(sums, axis) ** 2 / users**SITES_EXPONENT
        around = partial(intervals.of_log_normal, log_variance=log_variance)
        why_not = too_few(sums.predicted, "no fix at a place for which the plan predicts an accuracy")
        return Comparison(1.0, np.sqrt(square), around, sums.predicted, count, PREDICTION_TOLERANCE, why_not)

    def _stated_coverage(self, sums: Sums) -> Comparison:
        """The stated error holds over sites, and a site's bias lasts, so each site is worth only some fixes."""
        count = self._fix_count(sums.fixes, sums.and_roots("shared")[:, 0])
        if self._radio.has_late_paths:
            per_site = 1 / np.minimum(1 / _FIXES_PER_SITE + 2 * by_site(sums, 0) ** 2, 1)
            count = np.minimum(count, per_site * np.count_nonzero(self._promises.fixes))
        why_not = too_few(sums.fixes, "no fix with a stated error")
        return of_a_share(0.95, sums.inside, sums.fixes, count, _COVERAGE_TOLERANCE, why_not)

    def metrics(self) -> Iterator[Metric]:
        """Yield the metrics that apply to the scenario's channel models."""
        scenario, toas = self._statistics.scenario, self._statistics.toas
        for kind, anchors in toas.kinds.items() if self._radio.multipath != "none" else ():
            sums = toas.with_multipath.pooled(anchors)
            if scenario.signal.is_wide:
                title = f"First paths within the link trials' middle 68 %, {kind} links"
                yield Metric(f"first_path_{kind}", title, "share", self._first_path_spread, sums)
            else:
                title = f"ToA variance over the link trials', {kind} links"
                yield Metric(f"toa_multipath_{kind}", title, "ratio", self._multipath_variance, sums)
        # With an assumed height that is right, the vertical error is next to nothing, and tests nothing.
        for axis, name in enumerate(AXES[:1] if scenario.positioning.assumed_height_error_m else AXES):
            title, compare = f"{name.title()} RMSE over the prediction", partial(self._predicted_rmse, axis=axis)
            yield Metric(f"{name}_prediction", title, "ratio", compare, self._promises)
        title = "Coverage of the estimator's stated 95 % ellipse"
        yield Metric("stated_coverage", title, "share", self._stated_coverage, self._promises)


TRACK_COVERAGE = "track_coverage"
_TRACK_TOLERANCE = 0.05
_FEWEST_TRACK_ERRORS = 3


def _independent_errors(statistics: RunStatistics) -> float:
    """A track's error may last for the whole run, and that of the anchors moves all tracks at once."""
    if statistics.has_lasting_errors:
        return 1.0
    count = float(np.count_nonzero(statistics.tracks.sums.tracked) ** SITES_EXPONENT)
    if statistics.fixes.errors.shared.any():
        lasts = statistics.inflation(statistics.channel.station_clocks, 1)
        count = min(count, statistics.scenario.occasion_count / lasts)
    return 2 * count  # Each error has two axes.


def coverage_metric(statistics: RunStatistics) -> Metric:
    """Return the metric, which is tested only for all users together."""

    def compare(sums: Sums) -> Comparison:
        why_not = "too few independent errors: it takes more users, or a campaign" if sums.tracked[0] else "no track"
        count = np.array([_independent_errors(statistics)])
        found = of_a_share(0.95, sums.covered, sums.tracked, count, _TRACK_TOLERANCE, lambda _: why_not)
        return replace(found, fewest=_FEWEST_TRACK_ERRORS)

    return Metric(TRACK_COVERAGE, "Coverage of the tracks' 95 % radius", "share", compare, statistics.tracks.sums)


_LOAD_TOLERANCE, _LEAST_LOAD_TOLERANCE = 0.08, 0.01
_RISE_TOLERANCE, _LEAST_RISE_TOLERANCE_DB = 0.25, 0.5
_DELAY_TOLERANCE = 0.1
_ANOTHER_RUN = 1.5
"""Another run's verdict rests on its own estimate of the scatter: √(1 + t²/ν), with t = 4.9 and ν = 19."""
_DB_PER_SHARE = 4.34
_RESOURCES = (
    ("cell_load", "Share of a cell's uplink in use", "share"),
    ("downlink_load", "Share of a cell's downlink in use", "share"),
    ("connections", "Connections in use", "connections"),
)
_NO_TRAFFIC = "no traffic in a steady state, with room for it"


def _load(sums: Sums, resource: int) -> Comparison:
    names = LOADS[resource], f"predicted_{LOADS[resource]}", VARIANCES[resource]
    measured, predicted, variance_s = (getattr(sums, name) / sums.time_s for name in names)
    interval = partial(intervals.of_mean, standard_error=np.sqrt(variance_s / sums.time_s))
    tolerance = _LEAST_LOAD_TOLERANCE + _LOAD_TOLERANCE * predicted
    return Comparison(predicted, measured, interval, sums.rows, sums.rows, tolerance, too_few(sums.rows, _NO_TRAFFIC))


def _noise_rise(sums: Sums) -> Comparison:
    """Interference goes with the neighbours' loads, and so scatters about as the cell's own does."""
    measured, predicted = sums.noise_rise_db / sums.time_s, sums.predicted_noise_rise_db / sums.time_s
    relative_scatter = np.sqrt(sums.predicted_variance_s) / sums.predicted_load
    interval = partial(intervals.of_mean, standard_error=np.minimum(_DB_PER_SHARE, predicted) * relative_scatter)
    count = np.where(measured + predicted > 0, sums.rows, 0)
    tolerance = _LEAST_RISE_TOLERANCE_DB + _RISE_TOLERANCE * predicted
    why_not = too_few(count, "no two cells with users share a channel")
    return Comparison(predicted, measured, interval, count, count, tolerance, why_not)


def _delay(sums: Sums) -> Comparison:
    """Compare the delays by batch means, as messages that meet in a cell share their luck."""
    mean = sums.mean / sums.batches
    standard_error = np.sqrt(np.maximum(sums.square / sums.batches - mean**2, 0) / (BATCHES - 1))

    def interval(value: Floats, alpha: float, spread: float = 1.0) -> Interval:
        half = spread * stdtrit(BATCHES - 1, 1 - alpha / 2) * standard_error / mean
        return value * np.exp(-half), value * np.exp(half)

    why_not = too_few(sums.messages, "no message in a cell that always has time to spare, and no limit on its backhaul")
    departed = partial(interval, spread=_ANOTHER_RUN)
    return Comparison(1.0, mean, interval, sums.messages, sums.batches, _DELAY_TOLERANCE, why_not, departed=departed)


def load_metrics(loads: LoadStatistics) -> Iterator[Metric]:
    """Yield the metrics of a run with shared cells, for the resources that its table of cells has."""
    for resource, (name, title, unit) in enumerate(_RESOURCES):
        if LOADS[resource] in loads.cells:
            sums = loads.with_air_time if resource == CONNECTIONS else loads.by_cell
            yield Metric(name, title, unit, partial(_load, resource=resource), sums, ("anchor",))
    yield Metric("uplink_noise_rise", "Noise rise from other cells' users", "dB", _noise_rise, loads.by_cell)
    yield Metric("message_delay", "Message delay over processor sharing's", "ratio", _delay, loads.delays)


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
        Whether it is a ``pass`` or a ``fail``, or is ``not_applicable``.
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
    owner, pooled : str
        In a check of individuals, "user" or "anchor", and the name of the same check on all of them together.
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
    owner: str = ""
    pooled: str = ""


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
    name, title, unit = f"{metric.name}_per_{owner}", f"{metric.title}, each {owner}", f"{owner}s failing"
    check = partial(Check, name, title, owner=owner, pooled=metric.name)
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


def _unasked(metric: Metric) -> Metric:
    why_not = "nobody asked for a position, so none was measured"
    return metric._replace(compare=lambda sums: replace(metric.compare(sums), why_not=lambda _: why_not))


def _metrics(statistics: RunStatistics) -> tuple[list[Metric], list[Metric]]:
    """Return the run's metrics, and those among them that it does not list.

    Where accuracies are predicted, the bound's own metrics are listed only if some sample meets their conditions.
    """
    comparisons = Comparisons(statistics, over_all_masts=True)
    of_toas, of_bounds = comparisons.of_toas(), comparisons.of_bounds()
    of_rates, of_loads = comparisons.of_rates(), load_metrics(statistics.loads) if statistics.loads else []
    metrics, unlisted = [*of_rates, *of_toas, *comparisons.of_snrs(), *of_bounds], []
    if statistics.has_predictions:
        metrics += FieldComparisons(statistics, comparisons).metrics()
        unlisted += [] if statistics.toas.by_anchor.samples.any() else of_toas
        unlisted += [] if statistics.fixes.bounds.linear.any() else of_bounds
    metrics += of_loads
    if statistics.scenario.positioning.track:
        metrics.append(coverage_metric(statistics))
    if not statistics.has_fixes:
        metrics = [each if each in (*of_rates, *of_loads, *unlisted) else _unasked(each) for each in metrics]
    return metrics, unlisted


def check_agreement(statistics: RunStatistics) -> tuple[list[Check], dict[str, list[dict[str, Check]]]]:
    """Return the run's checks, and by name each user's and anchor's own.

    All tests share the chance of a false alarm (Bonferroni).
    """
    ids = {"user": list(statistics.situation.user_ids), "anchor": statistics.anchor_ids}
    metrics, unlisted = _metrics(statistics)
    pooled_alpha = FALSE_ALARM / 2 / len(metrics)
    own_alpha = FALSE_ALARM / 2 / sum(len(ids[owner]) for metric in metrics for owner in metric.each)
    checks: list[Check] = []
    individual: dict[str, list[dict[str, Check]]] = {owner: [{} for _ in names] for owner, names in ids.items()}
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # No samples give NaN: not applicable.
        for metric in (metric for metric in metrics if metric not in unlisted):
            checks.extend(_judge(metric, metric.sums.pooled(), pooled_alpha))
            for owner in metric.each:
                own = _judge(metric, (metric.by_user if owner == "user" else None) or metric.sums, own_alpha)
                checks.append(_of_individuals(metric, owner, ids[owner], own))
                for results, check in zip(individual[owner], own, strict=True):
                    results[metric.name] = check
    return checks, individual
