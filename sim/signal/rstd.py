"""RSTD reports in the steps of TS 36.133 9.1.10.3."""

import numpy as np

from scenarios.arrays import Floats, Ints

BASIC_TIME_S = 1 / 30.72e6
_FINE_RANGE, _COARSE_STEP, _LAST_CODE = 4096, 5, 12711
_FIRST_POSITIVE = 6356


def report_code(rstd_s: Floats) -> Ints:
    """The code that a receiver reports."""
    size = np.abs(rstd_s) / BASIC_TIME_S
    steps = np.where(size <= _FINE_RANGE, np.ceil(size), _FINE_RANGE + np.ceil((size - _FINE_RANGE) / _COARSE_STEP))
    return np.clip(np.where(rstd_s >= 0, _FIRST_POSITIVE - 1 + steps, _FIRST_POSITIVE - steps), 0, _LAST_CODE).astype(
        int
    )


def decode(code: Ints) -> tuple[Floats, Floats]:
    """The middle and the width of a code's interval; the two open-ended codes give NaN."""
    steps = np.abs(code - _FIRST_POSITIVE + 0.5)
    coarse = steps > _FINE_RANGE
    size = np.where(coarse, _FINE_RANGE + _COARSE_STEP * (steps - _FINE_RANGE), steps)
    middle = np.where((code == 0) | (code == _LAST_CODE), np.nan, np.where(code >= _FIRST_POSITIVE, size, -size))
    return middle * BASIC_TIME_S, np.where(coarse, _COARSE_STEP, 1) * BASIC_TIME_S
