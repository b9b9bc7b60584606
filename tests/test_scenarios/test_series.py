import numba
import numpy as np
import pytest

from ilacsim.scenarios.series import exponential, logarithm


@numba.njit
def both(values):
    return [(exponential(value), logarithm(abs(value))) for value in values]


def test_the_series_are_good_to_single_precision():
    values = np.linspace(-79.3, 79.9, 4000, dtype=np.float32)
    exponentials, logarithms = np.array(both(values)).T
    assert exponentials == pytest.approx(np.exp(values.astype(float)), rel=1e-5, abs=0)
    assert logarithms == pytest.approx(np.log(np.abs(values.astype(float))), abs=1e-6)
