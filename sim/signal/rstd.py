"""This module quantises RSTD reports, by TS 36.133 9.1.10.3 and .4 and by TS 38.133 10.1.23.3."""

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.signal.layout import SignalLayout

BASIC_TIME_S = 1 / 30.72e6
_FINE_RANGE, _COARSE_STEP, _LAST_CODE = 4096, 5, 12711
_FIRST_POSITIVE = 6356
_TC_PER_TS, _NR_RANGE_TC = 64, 985_024


def report_code(rstd_s: Floats) -> Ints:
    """Return the code that a receiver reports for each time difference."""
    size = np.abs(rstd_s) / BASIC_TIME_S
    steps = np.where(size <= _FINE_RANGE, np.ceil(size), _FINE_RANGE + np.ceil((size - _FINE_RANGE) / _COARSE_STEP))
    return np.clip(np.where(rstd_s >= 0, _FIRST_POSITIVE - 1 + steps, _FIRST_POSITIVE - steps), 0, _LAST_CODE).astype(
        int
    )


def decode(code: Ints) -> tuple[Floats, Floats]:
    """Return the middle and the width of a code's interval; the two open-ended codes give NaN."""
    steps = np.abs(code - _FIRST_POSITIVE + 0.5)
    coarse = steps > _FINE_RANGE
    size = np.where(coarse, _FINE_RANGE + _COARSE_STEP * (steps - _FINE_RANGE), steps)
    middle = np.where((code == 0) | (code == _LAST_CODE), np.nan, np.where(code >= _FIRST_POSITIVE, size, -size))
    return middle * BASIC_TIME_S, np.where(coarse, _COARSE_STEP, 1) * BASIC_TIME_S


def reported(layout: SignalLayout, rstd_s: Floats) -> tuple[Floats, Floats]:
    """Quantise reference signal time differences (RSTDs) as a receiver reports them.

    Parameters
    ----------
    layout : SignalLayout
        It gives the technology and the step of the reports.
    rstd_s : ndarray
        The measured differences, in seconds.

    Returns
    -------
    middle_s, width_s : ndarray
        The middle and the width of each reported interval. The middle is NaN beyond the range of reports.

    References
    ----------
    3GPP TS 36.133, 9.1.10.3 and 9.1.10.4; TS 38.133, 10.1.23.3.
    """
    step_s = layout.positioning.rstd_step_tc / _TC_PER_TS * BASIC_TIME_S
    if layout.radio.technology == "nr":
        width_s = np.full(rstd_s.shape, step_s)
        in_range = np.abs(rstd_s) < _NR_RANGE_TC / _TC_PER_TS * BASIC_TIME_S
    else:
        middle_s, width_s = decode(report_code(rstd_s))
        if step_s == BASIC_TIME_S:
            return middle_s, width_s
        width_s, in_range = np.where(width_s > BASIC_TIME_S, BASIC_TIME_S, step_s), np.isfinite(middle_s)
    return np.where(in_range, (np.floor(rstd_s / width_s) + 0.5) * width_s, np.nan), width_s
