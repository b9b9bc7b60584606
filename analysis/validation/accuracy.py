"""This module gives the measured errors, by user or pooled. A failed fix is an infinite error in the percentiles."""

import math
from functools import partial
from typing import Any

import numpy as np

from ilacsim.analysis.validation import intervals
from ilacsim.analysis.validation.fixes import AXES, PERCENTILES
from ilacsim.analysis.validation.intervals import Interval
from ilacsim.analysis.validation.metrics import Comparisons, inverse_determinant
from ilacsim.analysis.validation.reading import Sums
from ilacsim.analysis.validation.statistics import RunStatistics
from ilacsim.scenarios.arrays import Floats, number_or_none


class MeasuredAccuracy:
    """These are the statistics of the fixes that were made with the planned anchors on station."""

    def __init__(self, sums: Sums, comparisons: Comparisons) -> None:
        self.sums, self._comparisons = sums, comparisons
        self.ok = sums.ok
        of_the_bound = np.fmin(sums.bound_m2[0] / sums.bounded * sums.ok / sums.square_m2[0], 1)
        self.count = comparisons.count(sums.ok, sums.and_roots("shared"), 2, of_the_bound)
        self.mean_count = comparisons.count(sums.ok, sums.and_roots("shared_in_mean"), 1, of_the_bound)
        self.failed_share = 1 - self.ok / sums.fixes
        self.opt_d, around = inverse_determinant(sums.products_m2, self.ok, self.count)
        self.opt_d_interval = partial(around, self.opt_d)
        self.opt_d[self.ok < 4] = np.nan

    def pooled(self) -> "MeasuredAccuracy":
        """Return the statistics of all users together.

        Their opt-D is the geometric mean of their own. One covariance of all errors would mix ellipsoids that lie in
        different directions, and come out larger than anyone's.
        """
        pooled = MeasuredAccuracy(self.sums.pooled(), self._comparisons)
        known = np.isfinite(self.opt_d)
        pooled.opt_d, log_variance = np.full(1, np.nan), 6 / pooled.count
        if known.any():
            own, weight = self.opt_d[known], self.ok[known] / self.ok[known].sum()
            sums = self.sums.products_m2[..., known], self.ok[known], self.count[known]
            mean = np.exp(weight @ intervals.log_inverse_determinant(*sums))
            pooled.opt_d[0] = np.clip(mean, own.min(), own.max())
            _, own_variance = intervals.log_determinant_moments(self.count[known])
            log_variance = np.maximum(log_variance, weight**2 @ own_variance)
        pooled.opt_d_interval = partial(intervals.of_log_normal, pooled.opt_d, log_variance=log_variance)
        return pooled

    def rmse_m(self, axis: str) -> Floats:
        """Return the horizontal or vertical RMSE of the fixes that succeeded."""
        return np.sqrt(self.sums.square_m2[AXES.index(axis)] / self.ok)

    def rmse_interval(self, axis: str, alpha: float) -> Interval:
        """Return the χ² interval, with fewer degrees of freedom where the tails are heavier than a Gaussian's."""
        square_m2 = self.rmse_m(axis) ** 2
        excess = np.maximum(self.sums.fourth_m4[AXES.index(axis)] / self.ok / square_m2**2 - 1, 1.0)
        return intervals.of_root_mean_square(self.rmse_m(axis), 2 * self.count / excess, alpha)

    def records(self, error_m: Floats) -> list[dict[str, Any]]:
        """Return each owner's plain values. `error_m` has shape (2, fixes, owners), with NaN where there is none.

        run/summary.json: pooled
        ------------------------
        These figures are of the settled fixes, and their intervals are at 95 %.

        fixes, ambiguous, no_fix, failed_share
            The number of fixes, the numbers that failed in each way, and the share that failed.
        horizontal_rmse_m, vertical_rmse_m, horizontal_rmse_interval_m, vertical_rmse_interval_m
            The RMSEs of the fixes that succeeded, and their intervals.
        crlb_horizontal_m, crlb_vertical_m
            The roots of the mean CRLBs.
        opt_d, measured_opt_d, measured_opt_d_interval
            The opt-D by theory and by the errors' covariance. The pooled ones are geometric means of the users' own.
        bias_m, bias_interval_m
            The mean error to the east, to the north and up, and its intervals.
        horizontal_percentiles_m, vertical_percentiles_m
            The errors by percentile. A percentile that falls among the failed fixes is null.
        horizontal_percentile_intervals_m, vertical_percentile_intervals_m
            The intervals of those percentiles.
        air_rate_at_mean_gain_bps
            For all users together, the mean rate that the air links would have at their mean gain.
        """
        sums = self.sums
        columns: dict[str, Any] = {
            "fixes": sums.fixes.astype(int),
            "ambiguous": sums.ambiguous.astype(int),
            "no_fix": (sums.fixes - self.ok - sums.ambiguous).astype(int),
            "failed_share": self.failed_share,
            "opt_d": np.exp(sums.log_opt_d / sums.bounded),
            "measured_opt_d": self.opt_d,
            "measured_opt_d_interval": np.transpose(self.opt_d_interval(0.05)),
        }
        bias_m = sums.error_m / self.ok
        variance_m2 = np.maximum(sums.products_m2.diagonal().T / self.ok - bias_m**2, 0)
        columns["bias_m"] = bias_m.T
        standard_error_m = np.sqrt(variance_m2 / self.mean_count)
        columns["bias_interval_m"] = np.transpose(intervals.of_mean(bias_m, standard_error_m, 0.05))
        for axis, errors in zip(AXES, error_m, strict=True):
            values_m, bounds_m = self._percentiles_m(errors)
            columns |= {
                f"{axis}_rmse_m": self.rmse_m(axis),
                f"{axis}_rmse_interval_m": np.transpose(self.rmse_interval(axis, 0.05)),
                f"crlb_{axis}_m": np.sqrt(sums.bound_m2[AXES.index(axis)] / sums.bounded),
                f"{axis}_percentiles_m": values_m,
                f"{axis}_percentile_intervals_m": bounds_m,
            }
        plain = {name: np.ma.masked_invalid(values).tolist() for name, values in columns.items()}
        for name in plain:
            if "percentile" in name:
                plain[name] = [dict(zip(map(str, PERCENTILES), row, strict=True)) for row in plain[name]]
        return [dict(zip(plain, row, strict=True)) for row in zip(*plain.values(), strict=True)]

    def _percentiles_m(self, error_m: Floats) -> tuple[Floats, Floats]:
        """Return the order statistics, and those that bracket each with 95 % confidence."""
        fixes = self.sums.fixes
        share = np.array(PERCENTILES)[:, None] / 100
        worth = np.where(self.ok > 0, self.count / self.ok, 1.0)
        low, high = intervals.of_mean(share, np.sqrt(share * (1 - share) / (fixes * worth)), 0.05)
        ordered = np.sort(error_m, axis=0)
        found = []
        for rank in (np.ceil(share * fixes - 1e-9) - 1, np.floor(low * fixes) - 1, np.ceil(high * fixes)):
            index = np.clip(np.nan_to_num(rank), 0, len(ordered) - 1).astype(int)
            values_m = np.take_along_axis(ordered, index, axis=0).astype(float)
            found.append(np.where(rank < 0, 0.0 * fixes / fixes, np.where(rank < fixes, values_m, np.nan)).round(6))
        return found[0].T, np.transpose(found[1:])


def against_the_paper(statistics: RunStatistics) -> dict[str, Any]:
    """Return the RMSE where the geometry is sound: by the paper, with the anchors' errors, and as measured.

    run/summary.json: against_the_paper
    -----------------------------------
    impairments
        What the scenario has and the paper's model lacks, in words.
    fixes, failed_share
        The fixes that were compared, and the share that failed and so is left out.
    horizontal, vertical
        The RMSE where the geometry is sound: by the paper (`paper_m`), with the anchors' errors (`extended_m`), and as
        measured (`measured_m`).
    """
    scenario = statistics.scenario
    radio, fleet, positioning = scenario.radio, scenario.fleet, scenario.positioning
    switched_on = {
        f"UAV position error of {fleet.position_error_m:g} m": fleet.position_error_m,
        f"UAV clock error of {fleet.clock_error_s * 1e9:g} ns": fleet.clock_error_s,
        f"station clock error of {radio.station_clock_error_s * 1e9:g} ns": radio.station_clock_error_s,
        f"{radio.multipath} multipath": radio.multipath != "none",
        f"a frequency offset of {radio.frequency_offset_hz:g} Hz": radio.frequency_offset_hz,
        "terrain": scenario.has_terrain,
        "buildings": scenario.buildings,
        "TR 38.901's ground links": radio.ground_model != "paper",
        "Rician air links": radio.rician_k_db is not None,
        "an assumed height": positioning.assumed_height_error_m,
        "interference": positioning.interference,
        "RSTD quantisation": positioning.quantise_rstd,
    }
    found = _side_by_side(statistics.fixes.paper.pooled(), "paper_m", "extended_m", "measured_m")
    return {"impairments": [name for name, is_on in switched_on.items() if is_on], **found}


def against_the_prediction(statistics: RunStatistics) -> dict[str, Any] | None:
    """Return the RMSE where the plan predicts one: as predicted, as promised, and as measured.

    run/summary.json: against_the_prediction
    ----------------------------------------
    This is null unless [accuracies are predicted](planner.md#predictions-and-promises).

    fixes, failed_share
        The fixes that were compared, and the share that failed and so is left out.
    horizontal, vertical
        The RMSE as `predicted_m`, `promised_m` and `measured_m`.
    stated_95_coverage
        The share of the errors that lie within the estimator's own 95 % ellipse.
    """
    if not statistics.has_predictions:
        return None
    sums = statistics.fixes.promises.pooled()
    found = _side_by_side(sums, "predicted_m", "promised_m", "measured_m")
    return found | {"stated_95_coverage": number_or_none((sums.inside / sums.fixes).item())}


def _side_by_side(sums: Sums, *names: str) -> dict[str, Any]:
    """Return the named RMSEs on each axis, from pooled sums of their squares, and the share of fixes that failed."""
    fixes = int(sums.predicted.item())
    result: dict[str, Any] = {"fixes": fixes, "failed_share": number_or_none((1 - fixes / sums.attempts).item())}
    for index, axis in enumerate(AXES if fixes else ()):
        result[axis] = {name: math.sqrt(getattr(sums, f"{name}2")[index].item() / fixes) for name in names}
    return result


def toa_errors(statistics: RunStatistics) -> dict[str, Any]:
    """Return the bias and spread of all the ToAs that were heard, as ranges, for ground and air links apart.

    run/summary.json: toas
    ----------------------
    ground, air
        For each kind of link: the ToAs that were `heard`; their `bias_m`, with its 95 % `bias_interval_m`; their
        `variance_m2` and `predicted_variance_m2`; and on terrain the `blocked_share`.
    """
    result: dict[str, Any] = {}
    for kind, anchors in statistics.toas.kinds.items():
        sums = statistics.toas.links.pooled(anchors)
        if not sums.heard.item():
            continue
        bias_m = sums.error_m / sums.heard
        variance_m2 = np.maximum(sums.square_m2 / sums.heard - bias_m**2, 0)
        radio = statistics.scenario.radio
        echoes = radio.multipath != "none" and (kind == "ground" or radio.rician_k_db is not None)
        count = sums.heard / (statistics.inflation(statistics.channel.fading, 1) if echoes else 1)
        result[kind] = {
            "heard": int(sums.heard.item()),
            "bias_m": bias_m.item(),
            "bias_interval_m": [edge.item() for edge in intervals.of_mean(bias_m, np.sqrt(variance_m2 / count), 0.05)],
            "variance_m2": variance_m2.item(),
            "predicted_variance_m2": (sums.predicted_m2 / sums.heard).item(),
        }
        if not statistics.scenario.ground.is_flat:
            result[kind]["blocked_share"] = (sums.blocked / sums.heard).item()
    return result
