"""These metrics hold shared cells against queueing theory: their loads, interference and delays."""

from functools import partial

import numpy as np
from scipy.special import stdtrit

from analysis.validation import intervals
from analysis.validation.intervals import Interval
from analysis.validation.loads import BATCHES, LoadStatistics
from analysis.validation.metrics import Comparison, Metric, too_few
from analysis.validation.sums import Sums
from scenarios.arrays import Floats

_LOAD_TOLERANCE, _LEAST_LOAD_TOLERANCE = 0.08, 0.01
_RISE_TOLERANCE, _LEAST_RISE_TOLERANCE_DB = 0.25, 0.5
_DELAY_TOLERANCE = 0.1
_ANOTHER_RUN = 1.5
"""Another run's verdict rests on its own estimate of the scatter: √(1 + t²/ν), with t = 4.9 and ν = 19."""
_DB_PER_SHARE = 4.34
_NO_TRAFFIC = "no traffic in a steady state, with room on the backhaul"


def _scatter(sums: Sums) -> Floats:
    """Return the standard deviation of the mean load."""
    return np.sqrt(sums.predicted_variance_s) / sums.time_s


def _load(sums: Sums) -> Comparison:
    measured, predicted = sums.load / sums.time_s, sums.predicted_load / sums.time_s
    interval = partial(intervals.of_mean, standard_error=_scatter(sums))
    tolerance = _LEAST_LOAD_TOLERANCE + _LOAD_TOLERANCE * predicted
    return Comparison(predicted, measured, interval, sums.rows, sums.rows, tolerance, too_few(sums.rows, _NO_TRAFFIC))


def _noise_rise(sums: Sums) -> Comparison:
    """Interference goes with the neighbours' loads, and so scatters about as the cell's own does."""
    measured, predicted = sums.noise_rise_db / sums.time_s, sums.predicted_noise_rise_db / sums.time_s
    relative_scatter = _scatter(sums) / (sums.predicted_load / sums.time_s)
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


def load_metrics(loads: LoadStatistics) -> list[Metric]:
    """Return the metrics of a run with shared cells."""
    return [
        Metric("cell_load", "Share of a cell's time in use", "share", _load, loads.by_cell, ("anchor",)),
        Metric("uplink_noise_rise", "Noise rise from other cells' users", "dB", _noise_rise, loads.by_cell),
        Metric("message_delay", "Message delay over processor sharing's", "ratio", _delay, loads.delays),
    ]
