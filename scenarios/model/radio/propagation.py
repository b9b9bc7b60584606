"""This module holds the formulas of propagation, noise and fading. `link_model` applies them between two endpoints.

It also gives what the Earth's bulge takes from a far ground link. Bullington's one edge stands badly for a smooth
sphere, so the ITU adds the difference between the sphere's own diffraction loss and Bullington's over the same sphere.
Those formulas take distances in km, as the ITU's do.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.model.radio.tr38901 import TDL_PROFILES
from ilacsim.scenarios.model.terrain.ground import EFFECTIVE_EARTH_RADIUS_M, Ground
from ilacsim.scenarios.schema.settings import Radio

SPEED_OF_LIGHT_MPS = 299_792_458.0
REFERENCE_DISTANCE_M = 1.0


@dataclass(frozen=True)
class AirEnvironment:
    """An environment sets the LoS sigmoid of an air link, and its power factors in LoS and NLoS."""

    los_a: float
    los_b: float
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
_DELAY_SPREADS_S = {"paper": 37e-9, "suburban": 37e-9, "urban": 105e-9, "dense-urban": 105e-9, "high-rise": 307e-9}
"""These are the medians of TR 38.901's table 7.5-6 without a line of sight at 2.1 GHz, in RMa, UMi and UMa."""
_CORRELATION_ERROR = 1e-6
"""No receiver sees what is this much weaker than the whole channel."""


@lru_cache(maxsize=32)
def _scaled_tdl(name: str, spread_s: float, band_hz: float) -> tuple[Floats, Floats]:
    """Return the fewest taps that are the same channel as a TDL profile within a band, as each tap costs its draws.

    A Rayleigh channel is wholly described by its correlation over frequency. The first tap stays, and the others give
    way to the shortest Gaussian quadrature of their powers that keeps this correlation.
    """
    delays, powers_db = np.array(TDL_PROFILES[name])
    delays_s, powers = spread_s * delays, 10 ** (powers_db / 10) / (10 ** (powers_db / 10)).sum()
    echoes_s, amplitudes = delays_s[1:], np.sqrt(powers[1:])
    radians_per_s = math.tau * np.linspace(0, band_hz, 50)[:, None]
    correlation = np.exp(1j * radians_per_s * echoes_s) @ powers[1:]
    for count in range(2, len(echoes_s)):
        basis, _ = np.linalg.qr(amplitudes[:, None] * chebvander(2 * echoes_s / echoes_s.max() - 1, count - 1))
        nodes_s, vectors = np.linalg.eigh(basis.T * echoes_s @ basis)
        weights = (amplitudes @ basis @ vectors) ** 2
        if np.abs(np.exp(1j * radians_per_s * nodes_s) @ weights - correlation).max() < _CORRELATION_ERROR:
            return np.append(0, nodes_s), np.append(powers[0], weights)
    return delays_s, powers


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
    3GPP TS 36.101, annex B.2.1, for EPA, EVA and ETU; TR 38.901, 7.7.2 and 7.7.3, for the TDL profiles.
    """
    if radio.multipath in TDL_PROFILES:
        spread_s = radio.delay_spread_s or _DELAY_SPREADS_S[radio.environment]
        return _scaled_tdl(radio.multipath, spread_s, radio.channel_hz)
    if radio.multipath_taps:
        delays_s, powers_db = np.array(radio.multipath_taps).T
    else:
        delays_ns, powers_db = np.array(_PROFILES[radio.multipath], float)
        delays_s = delays_ns * 1e-9
    powers = 10 ** (powers_db / 10)
    return delays_s, powers / powers.sum()


def environment(radio: Radio) -> AirEnvironment:
    """Return the preset that `radio.environment` names, with any values that the scenario sets itself."""
    preset = vars(ENVIRONMENTS[radio.environment])
    return AirEnvironment(**{key: getattr(radio, key) or value for key, value in preset.items()})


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
    return 1 / (1 + sigmoid.los_a * np.exp(-sigmoid.los_b * (elevation_deg - sigmoid.los_a)))


def elevation_sine(offset_m: Floats, length_m: Floats) -> Floats:
    """Return the sine of the elevation along offsets of shape (3, ...)."""
    return np.abs(offset_m[2]) / np.maximum(length_m, 1e-9)


def fading_quantile(radio: Radio) -> float:
    """Return F⁻¹(ε), the fading power that a ground link exceeds for all but the tolerated share of the time."""
    return -math.log1p(-radio.outage_tolerance) if radio.fading else 1.0


def noise_w(radio: Radio, bandwidth_hz: float | None = None) -> float:
    """Return the noise power in a band, in watts. The default is the whole channel, over which an anchor sends."""
    return float(10 ** (radio.noise_dbm_per_hz / 10 - 3) * (bandwidth_hz or radio.resource_blocks * radio.block_hz))


_GAUSSIAN_K = 1000.0
"""From here on the amplitude is as good as normal, and the exact functions are slow."""
_BISECTIONS = 40


@dataclass(frozen=True)
class Fading:
    """Rician fading has a direct path K times as strong as the scatter, and a mean power of 1.

    Parameters
    ----------
    k : float
        The Rician K factor, as a ratio of powers. K = 0 is Rayleigh fading, and K = ∞ is a steady link.
    """

    k: float

    @property
    def scattered_share(self) -> float:
        """Return the share of the mean power that is scattered, and not on the direct path."""
        return 1 / (self.k + 1)

    @property
    def variance(self) -> float:
        """Return the variance of the power, for a mean power of 1."""
        return self.scattered_share * (2 - self.scattered_share)

    def under(self, power: Floats) -> Floats:
        """Return the distribution function of the fading power.

        Parameters
        ----------
        power : ndarray
            Powers over the link's mean.

        Returns
        -------
        ndarray
            The share of the time for which the link is weaker than each.
        """
        from scipy.special import chndtr, ndtr  # Loading a scenario does without SciPy.

        if self.k == math.inf:
            return 1.0 * (power > 1)
        if self.k > _GAUSSIAN_K:
            return ndtr((np.sqrt(power) - 1) * math.sqrt(2 * self.k))
        power = np.minimum(power, 50)
        return chndtr(2 * (self.k + 1) * power, 2, 2 * self.k) if self.k else -np.expm1(-power)

    def quantile(self, share: Floats) -> Floats:
        """Return the quantile function of the fading power, which is −ln(1 − share) under Rayleigh fading.

        Parameters
        ----------
        share : ndarray
            Shares of the time, from 0 to 1.

        Returns
        -------
        ndarray
            The power, over the link's mean, that is undercut for each share.
        """
        from scipy.special import chndtrix, ndtri  # Loading a scenario does without SciPy.

        if self.k > _GAUSSIAN_K:
            return (1 + ndtri(share) / math.sqrt(2 * self.k)) ** 2
        return chndtrix(share, 2, 2 * self.k) / (2 * (self.k + 1)) if self.k else -np.log1p(-share)


RAYLEIGH, STEADY = Fading(0.0), Fading(math.inf)


def ground_fading(radio: Radio) -> Fading:
    """Return how ground links fade: by Rayleigh's law, or not at all if fading is off."""
    return RAYLEIGH if radio.fading else STEADY


def air_fading(radio: Radio, has_direct_path: bool) -> Fading:
    """Return how an air link fades. An air link loses its direct path in NLoS, and behind terrain."""
    if radio.rician_k_db is None:
        return STEADY
    return Fading(10 ** (radio.rician_k_db / 10)) if has_direct_path else RAYLEIGH


@lru_cache(maxsize=32)
def two_state_quantiles(in_los: Fading, los_factor: float, nlos_factor: float, share: float) -> tuple[Floats, Floats]:
    """Tabulate a quantile of the power of a link that switches between LoS and Rayleigh-faded NLoS.

    Parameters
    ----------
    in_los : Fading
        How the link fades while it has a line of sight.
    los_factor, nlos_factor : float
        The mean power factor in each state.
    share : float
        The share of the time for which the result is undercut.

    Returns
    -------
    chances, factors : ndarray
        Rising probabilities of a line of sight, and the power factor at each.
    """
    chances = 1 - np.append(np.geomspace(1, 1e-4 * share, 1500), 0)
    low, high = np.full((2, len(chances)), [[math.log(1e-9 * min(los_factor, nlos_factor))], [math.log(10)]])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        under = chances * in_los.under(np.exp(middle) / los_factor)
        under += (1 - chances) * RAYLEIGH.under(np.exp(middle) / nlos_factor)
        low, high = np.where(under < share, [middle, high], [low, middle])
    return chances, np.exp(low)


_RADIUS_KM = EFFECTIVE_EARTH_RADIUS_M / 1000
_LAND_PERMITTIVITY, _LAND_SIEMENS_PER_M = 22.0, 0.003
_LIGHT_M_PER_NS = 0.2998
_LOWEST_ANTENNA_M = 1.0
_SHARES = np.linspace(0, 1, 34)[:, None]
"""A link's profile is sampled at these shares of its length."""


def _first_term_db(length_km: Floats, heights_m: Floats, radius_km: Floats | float, carrier_ghz: float) -> Floats:
    """Return the first term of the diffraction loss round a sphere of land, in vertical polarisation."""
    conduction = 18 * _LAND_SIEMENS_PER_M / carrier_ghz
    k = 0.036 * (radius_km * carrier_ghz) ** (-1 / 3) / math.sqrt(math.hypot(_LAND_PERMITTIVITY - 1, conduction))
    k = k * math.hypot(_LAND_PERMITTIVITY, conduction)
    beta = (1 + 1.6 * k**2 + 0.67 * k**4) / (1 + 4.5 * k**2 + 1.53 * k**4)
    x = 21.88 * beta * (carrier_ghz / radius_km**2) ** (1 / 3) * length_km
    distance_db = np.where(x >= 1.6, 11 + 10 * np.log10(x) - 17.6 * x, -20 * np.log10(x) - 5.6488 * x**1.425)
    b = 0.9575 * beta**2 * (carrier_ghz**2 / radius_km) ** (1 / 3) * heights_m
    beyond = np.maximum(b, 2) - 1.1
    height_db = np.where(b > 2, 17.6 * np.sqrt(beyond) - 5 * np.log10(beyond) - 8, 20 * np.log10(b + 0.1 * b**3))
    return -distance_db - np.maximum(height_db, 2 + 20 * np.log10(k)).sum(axis=0)


def _sphere_db(length_km: Floats, heights_m: Floats, carrier_ghz: float) -> Floats:
    """Return the sphere's loss. Within the horizon, that at grazing is scaled by how much clearance is lacking."""
    first_m, second_m = heights_m
    grazing_radius_km = 500 * (length_km / np.sqrt(heights_m).sum(axis=0)) ** 2
    c, m = (first_m - second_m) / (first_m + second_m), 250 * length_km**2 / (_RADIUS_KM * (first_m + second_m))
    angle = np.arccos(np.clip(1.5 * c * np.sqrt(3 * m / (m + 1) ** 3), -1, 1))
    near_km = length_km / 2 * (1 + 2 * np.sqrt((m + 1) / (3 * m)) * np.cos((math.pi + angle) / 3))
    parts_km = np.array([near_km, length_km - near_km])
    clearance_m = ((heights_m - 500 * parts_km**2 / _RADIUS_KM) * parts_km[::-1]).sum(axis=0) / length_km
    needed_m = 17.456 * np.sqrt(parts_km.prod(axis=0) * _LIGHT_M_PER_NS / carrier_ghz / length_km)
    lacking = np.clip(1 - clearance_m / needed_m, 0, 1)
    grazing_db = _first_term_db(length_km, heights_m, np.minimum(grazing_radius_km, _RADIUS_KM), carrier_ghz)
    return lacking * np.maximum(grazing_db, 0)


def _bullington_db(length_km: Floats, heights_m: Floats, carrier_ghz: float) -> Floats:
    """Return Bullington's loss over the bare sphere. Samples crowd at the ends, where clearance is worst."""
    share = (1 - np.cos(math.pi * _SHARES[1:-1])) / 2
    near_km, far_km = share * length_km, (1 - share) * length_km
    above_m = 500 * near_km * far_km / _RADIUS_KM - heights_m[0] - share * (heights_m[1] - heights_m[0])
    scale = 0.002 * length_km * carrier_ghz / _LIGHT_M_PER_NS
    clear_nu = (above_m * np.sqrt(scale / (near_km * far_km))).max(axis=0)
    blocked_nu = np.sqrt(scale * np.abs((above_m / near_km).max(axis=0) * (above_m / far_km).max(axis=0)))
    nu = np.maximum(np.where(clear_nu < 0, clear_nu, blocked_nu), -0.78)
    edge_db = (nu > -0.78) * (6.9 + 20 * np.log10(np.hypot(nu - 0.1, 1) + nu - 0.1))
    return edge_db + (1 - np.exp(-edge_db / 6)) * (10 + 0.02 * length_km)


def smooth_earth_db(length_m: Floats, heights_m: Floats, carrier_hz: float) -> Floats:
    """Return the diffraction loss of a smooth Earth that Bullington's method leaves out.

    Parameters
    ----------
    length_m : ndarray, shape (links,)
        The length of each link, in metres.
    heights_m : ndarray, shape (2, links)
        The heights of the two antennas above the smooth Earth, in metres.
    carrier_hz : float
        The carrier frequency.

    Returns
    -------
    ndarray, shape (links,)
        The loss in dB, which is never negative.

    References
    ----------
    ITU-R P.1812, 4.3.2 to 4.3.4.
    """
    arguments = length_m / 1000, np.maximum(heights_m, _LOWEST_ANTENNA_M), carrier_hz / 1e9
    return np.maximum(_sphere_db(*arguments) - _bullington_db(*arguments), 0)


def effective_heights_m(ground: Ground, first_m: Floats, second_m: Floats) -> Floats:
    """Return the heights of two antennas above a line that is fitted to the ground between them.

    A mast on a hill counts as high. The line is lowered where an obstacle has raised it.

    Parameters
    ----------
    ground : Ground
        The terrain.
    first_m, second_m : ndarray, shape (3, links)
        East, north and elevation of the antennas, in metres.

    Returns
    -------
    ndarray, shape (2, links)
        The effective heights, in metres.

    References
    ----------
    ITU-R P.1812, attachment 1, 5.6.
    """
    x_m, y_m, ray_m = first_m[:, None] + _SHARES * (second_m - first_m)[:, None]
    ground_m = ground.elevation_m(x_m, y_m)
    slope_m, start_m = np.polyfit(_SHARES[:, 0], ground_m, 1)
    above_m, inner = np.maximum(ground_m - ray_m, 0)[1:-1], _SHARES[1:-1]
    angles = np.array([(above_m / inner).max(axis=0), (above_m / (1 - inner)).max(axis=0)])
    lowered_m = above_m.max(axis=0) * angles / np.maximum(angles.sum(axis=0), 1e-9)
    surface_m = np.minimum([start_m, start_m + slope_m] - lowered_m, ground_m[[0, -1]])
    return ray_m[[0, -1]] - surface_m
