"""This module holds the formulas of propagation and noise. `link_model` applies them between two endpoints."""

import math
from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Floats
from scenarios.schema.settings import Radio

SPEED_OF_LIGHT_MPS = 299_792_458.0
REFERENCE_DISTANCE_M = 1.0


@dataclass(frozen=True)
class AirEnvironment:
    """An environment sets the LoS sigmoid of an air link, and its power factors in LoS and NLoS."""

    a: float
    b: float
    los_attenuation: float
    nlos_attenuation: float


def _al_hourani(a: float, b: float, los_loss_db: float, nlos_loss_db: float) -> AirEnvironment:
    return AirEnvironment(a, b, 10 ** (-los_loss_db / 10), 10 ** (-nlos_loss_db / 10))


ENVIRONMENTS = {
    "paper": AirEnvironment(15.0, 0.5, 1.0, 0.2),
    "suburban": _al_hourani(4.88, 0.43, 0.1, 21),
    "urban": _al_hourani(9.61, 0.16, 1, 20),
    "dense-urban": _al_hourani(12.08, 0.11, 1.6, 23),
    "high-rise": _al_hourani(27.23, 0.08, 2.3, 34),
}

# TS 36.101 B.2.1: delays in ns, powers in dB.
_PROFILES: dict[str, tuple[list[float], list[float]]] = {
    "none": ([0], [0]),
    "EPA": ([0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]),
    "EVA": ([0, 30, 150, 310, 370, 710, 1090, 1730, 2510], [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]),
    "ETU": ([0, 50, 120, 200, 230, 500, 1600, 2300, 5000], [-1, -1, -1, 0, 0, 0, -3, -5, -7]),
}


def delay_profile(radio: Radio) -> tuple[Floats, Floats]:
    """Return the tapped delay line that `radio.multipath` names, or the scenario's own.

    Returns
    -------
    delays_s : ndarray, shape (taps,)
        The delay of each tap, in seconds.
    powers : ndarray, shape (taps,)
        The mean power of each tap. They sum to 1.

    References
    ----------
    3GPP TS 36.101, annex B.2.1, for EPA, EVA and ETU.
    """
    if radio.multipath_taps:
        delays_s, powers_db = np.array(radio.multipath_taps).T
    else:
        delays_ns, powers_db = np.array(_PROFILES[radio.multipath], float)
        delays_s = delays_ns * 1e-9
    powers = 10 ** (powers_db / 10)
    return delays_s, powers / powers.sum()


def environment(radio: Radio) -> AirEnvironment:
    """Return the preset that `radio.environment` names, with any values that the scenario sets itself."""
    preset = ENVIRONMENTS[radio.environment]
    return AirEnvironment(
        radio.los_a or preset.a,
        radio.los_b or preset.b,
        radio.los_attenuation or preset.los_attenuation,
        radio.nlos_attenuation or preset.nlos_attenuation,
    )


def distance_m(offset_m: Floats) -> Floats:
    """Return the lengths of offsets of shape (3, ...)."""
    return np.sqrt(offset_m[0] ** 2 + offset_m[1] ** 2 + offset_m[2] ** 2)


def reference_loss(radio: Radio) -> float:
    """Return γ0 = (4π f / c)², the free-space loss at one metre, as a ratio of powers."""
    return (4 * math.pi * radio.carrier_hz / SPEED_OF_LIGHT_MPS) ** 2


def path_gain(radio: Radio, length_m: Floats, exponent: float) -> Floats:
    """Return the power gain 1 / (γ0 d^exponent) of the log-distance law.

    Parameters
    ----------
    radio : Radio
        It gives the carrier frequency.
    length_m : ndarray
        The distance d, in metres. Anything under one metre counts as one metre.
    exponent : float
        The path-loss exponent, which is 2 in free space.

    Returns
    -------
    ndarray
        The received power over the sent power, in the shape of `length_m`.

    References
    ----------
    Z. Yang, S. Bi and Y.-J. A. Zhang, "Deployment Optimization of Dual-functional UAVs for Integrated Localization and
    Communication".
    """
    return np.maximum(length_m, REFERENCE_DISTANCE_M) ** -exponent / reference_loss(radio)


def los_probability(radio: Radio, elevation_sine: Floats) -> Floats:
    """Return the probability of a line of sight on an air link, 1 / (1 + a exp(−b (θ − a))).

    Parameters
    ----------
    radio : Radio
        Its environment gives a and b, for the elevation θ in degrees.
    elevation_sine : ndarray
        The sine of the UAV's elevation, as the user sees it.

    Returns
    -------
    ndarray
        The probability, in the shape of `elevation_sine`.

    References
    ----------
    A. Al-Hourani, S. Kandeepan and S. Lardner, "Optimal LAP Altitude for Maximum Coverage", 2014.
    """
    sigmoid = environment(radio)
    elevation_deg = np.degrees(np.arcsin(np.minimum(elevation_sine, 1.0)))
    return 1 / (1 + sigmoid.a * np.exp(-sigmoid.b * (elevation_deg - sigmoid.a)))


def elevation_sine(offset_m: Floats, length_m: Floats) -> Floats:
    """Return the sine of the elevation along offsets of shape (3, ...)."""
    return np.abs(offset_m[2]) / np.maximum(length_m, 1e-9)


def fading_quantile(radio: Radio) -> float:
    """Return F⁻¹(ε), the fading power that a ground link exceeds for all but the tolerated share of the time."""
    return -math.log1p(-radio.outage_tolerance) if radio.fading else 1.0


def noise_w(radio: Radio, bandwidth_hz: float | None = None) -> float:
    """Return the noise power in a band, in watts. The default is the whole channel, over which an anchor sends."""
    return float(10 ** (radio.noise_dbm_per_hz / 10 - 3) * (bandwidth_hz or radio.resource_blocks * radio.block_hz))
