"""The formulas of propagation, noise and rate. For what holds between two endpoints, ask `link_model`."""

import math
from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Floats
from scenarios.schema.settings import Radio

SPEED_OF_LIGHT_MPS = 299_792_458.0
NPRS_BANDWIDTH_HZ = 180e3
REFERENCE_DISTANCE_M = 1.0
# The uplink of TR 36.942, annex A.
LTE_SHARE_OF_SHANNON, LTE_LEAST_SNR, LTE_MOST_BITS_PER_HZ = 0.4, 0.1, 2.0


@dataclass(frozen=True)
class Environment:
    """The LoS sigmoid and the two power factors of an air link."""

    a: float
    b: float
    los_attenuation: float
    nlos_attenuation: float


def _al_hourani(a: float, b: float, los_loss_db: float, nlos_loss_db: float) -> Environment:
    return Environment(a, b, 10 ** (-los_loss_db / 10), 10 ** (-nlos_loss_db / 10))


ENVIRONMENTS = {
    "paper": Environment(15.0, 0.5, 1.0, 0.2),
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


def delay_profile(profile: str) -> tuple[Floats, Floats]:
    """Tap delays in seconds, and tap powers that sum to one."""
    delays_ns, powers_db = _PROFILES[profile]
    powers = 10 ** (np.array(powers_db) / 10)
    return np.array(delays_ns) * 1e-9, powers / powers.sum()


def environment(radio: Radio) -> Environment:
    """The preset, with the scenario's own values in place of its own."""
    preset = ENVIRONMENTS[radio.environment]
    return Environment(
        radio.los_a or preset.a,
        radio.los_b or preset.b,
        radio.los_attenuation or preset.los_attenuation,
        radio.nlos_attenuation or preset.nlos_attenuation,
    )


def distance_m(offset_m: Floats) -> Floats:
    """Length of offsets of shape (3, ...)."""
    return np.asarray(np.sqrt(offset_m[0] ** 2 + offset_m[1] ** 2 + offset_m[2] ** 2))


def reference_loss(radio: Radio) -> float:
    """γ0, the free-space loss at one metre."""
    return (4 * math.pi * radio.carrier_hz / SPEED_OF_LIGHT_MPS) ** 2


def path_gain(radio: Radio, length_m: Floats, exponent: float) -> Floats:
    """Power gain over a distance; the law does not hold closer than one metre."""
    return np.maximum(length_m, REFERENCE_DISTANCE_M) ** -exponent / reference_loss(radio)


def los_probability(radio: Radio, elevation_sine: Floats) -> Floats:
    """Chance of a line of sight at an elevation."""
    sigmoid = environment(radio)
    elevation_deg = np.degrees(np.arcsin(np.minimum(elevation_sine, 1.0)))
    return np.asarray(1 / (1 + sigmoid.a * np.exp(-sigmoid.b * (elevation_deg - sigmoid.a))))


def elevation_sine(offset_m: Floats, length_m: Floats) -> Floats:
    """Sine of the elevation along offsets of shape (3, ...)."""
    return np.asarray(np.abs(offset_m[2]) / np.maximum(length_m, 1e-9))


def fading_quantile(radio: Radio) -> float:
    """F⁻¹(ε): the fading power that a ground link exceeds for all but the tolerated share of time."""
    return -math.log1p(-radio.outage_tolerance) if radio.fading else 1.0


def noise_w(radio: Radio, bandwidth_hz: float = NPRS_BANDWIDTH_HZ) -> float:
    """Noise power in a band."""
    return float(10 ** (radio.noise_dbm_per_hz / 10 - 3) * bandwidth_hz)


def highest_rate_bps(radio: Radio) -> float:
    """What no SNR gets a user's carrier beyond."""
    return LTE_MOST_BITS_PER_HZ * radio.bandwidth_hz if radio.rate_model == "lte" else math.inf


def uplink_snr_per_gain(radio: Radio) -> float:
    """The SNR that a user's carrier would have without any loss."""
    return radio.user_power_w / noise_w(radio, radio.bandwidth_hz)


def uplink_rate_bps(radio: Radio, gain: Floats) -> Floats:
    """The rate of a user's carrier at a power gain."""
    snr = gain * uplink_snr_per_gain(radio)
    shannon_bps = np.asarray(np.log1p(snr) * (radio.bandwidth_hz / math.log(2)))
    if radio.rate_model == "shannon":
        return shannon_bps
    return np.where(snr < LTE_LEAST_SNR, 0.0, np.minimum(LTE_SHARE_OF_SHANNON * shannon_bps, highest_rate_bps(radio)))


def gain_for_rate(radio: Radio, rate_bps: Floats) -> Floats:
    """The power gain at which a user's carrier reaches a rate; infinite if it never does."""
    is_lte = radio.rate_model == "lte"
    shannon_bps = rate_bps / LTE_SHARE_OF_SHANNON if is_lte else rate_bps
    snr = np.expm1(np.minimum(shannon_bps * (math.log(2) / radio.bandwidth_hz), 200))
    if is_lte:
        snr = np.where(rate_bps > highest_rate_bps(radio), np.inf, np.maximum(snr, LTE_LEAST_SNR))
    return np.asarray(snr * (noise_w(radio, radio.bandwidth_hz) / radio.user_power_w))
