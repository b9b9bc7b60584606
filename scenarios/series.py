"""These series give kernels the logarithm and the exponential, good to single precision.

Unlike calls to the C library, they let the processor work on eight values at once.
"""

import math

import numpy as np

from ilacsim.scenarios.arrays import compiled_step, summing_step

_ONE, _HALF = np.float32(1), np.float32(0.5)
_ARTANH = tuple(np.float32(2 / odd) for odd in (9, 7, 5, 3, 1))
_EXPONENTIAL = tuple(np.float32(1 / math.factorial(n)) for n in range(7, -1, -1))
_BITS_OF_ROOT_HALF, _BITS_OF_ONE, _MANTISSA_BITS = 0x3F3504F3, 0x3F800000, 23
_LARGEST_NEPERS = np.float32(80)


@summing_step
def series(coefficients: tuple[np.float32, ...], value: np.float32) -> np.float32:
    """Evaluate a polynomial whose coefficients run from its highest power down."""
    total = np.float32(0)
    for coefficient in coefficients:
        total = total * value + coefficient
    return total


@compiled_step
def logarithm(value: np.float32) -> np.float32:
    """Return the natural logarithm of a positive, finite number."""
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(np.int32(bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS)
    mantissa = np.int32(bits - (exponent << _MANTISSA_BITS)).view(np.float32)
    ratio = (mantissa - _ONE) / (mantissa + _ONE)
    return np.float32(np.float32(exponent) * np.float32(math.log(2)) + ratio * series(_ARTANH, ratio * ratio))


@compiled_step
def exponential(nepers: np.float32) -> np.float32:
    """Return the exponential, which levels off beyond ±80."""
    limited = np.float32(min(max(nepers, -_LARGEST_NEPERS), _LARGEST_NEPERS))
    doublings = np.floor(limited * np.float32(1 / math.log(2)) + _HALF)
    power_of_two = np.int32((np.int32(doublings) << _MANTISSA_BITS) + _BITS_OF_ONE).view(np.float32)
    return np.float32(power_of_two * series(_EXPONENTIAL, limited - doublings * np.float32(math.log(2))))
