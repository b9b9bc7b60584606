"""Predicted rates and ranging variances. Offsets are anchor minus user, shape (3, ...)."""

import numpy as np

from scenarios.arrays import Floats
from scenarios.physics import propagation
from scenarios.physics.nprs_layout import weakest_pattern
from scenarios.physics.propagation import SPEED_OF_LIGHT_MPS
from scenarios.schema import Scenario
from scenarios.settings import Radio


def outage_gain(radio: Radio, offset_m: Floats) -> Floats:
    """The gain that a ground link exceeds for all but the tolerated share of time."""
    return propagation.fading_quantile(radio) * propagation.mean_ground_gain(radio, offset_m)


def ground_rate_bps(radio: Radio, offset_m: Floats) -> Floats:
    """Rate to a station at the outage tolerance."""
    return propagation.uplink_rate_bps(radio, outage_gain(radio, offset_m))


def air_rate_bps(radio: Radio, offset_m: Floats) -> Floats:
    """Rate to a UAV at the mean gain."""
    return propagation.uplink_rate_bps(radio, propagation.mean_air_gain(radio, offset_m))


def planned_attenuation(scenario: Scenario, elevation_sine: Floats) -> Floats:
    """The power factor on which a rate to a UAV is promised: the mean, or that at the outage tolerance."""
    radio = scenario.radio
    los_share = propagation.los_probability(radio, elevation_sine)
    if scenario.planner.air_rate == "outage" and radio.fading:
        los_share = 1.0 * (los_share >= 1 - radio.outage_tolerance)
    return propagation.mean_attenuation(radio, los_share)


def planned_air_rate_bps(scenario: Scenario, offset_m: Floats) -> Floats:
    """The rate to a UAV that the planner counts on."""
    radio, length_m = scenario.radio, propagation.distance_m(offset_m)
    attenuation = planned_attenuation(scenario, propagation.elevation_sine(offset_m, length_m))
    return propagation.uplink_rate_bps(radio, attenuation * propagation.path_gain(radio, length_m, radio.air_exponent))


def station_snr(radio: Radio, offset_m: Floats) -> Floats:
    """NPRS SNR per resource element at the outage tolerance."""
    return outage_gain(radio, offset_m) * (radio.station_power_w / propagation.noise_w(radio))


def uav_snr(radio: Radio, offset_m: Floats) -> Floats:
    """NPRS SNR per resource element at the mean gain."""
    return propagation.mean_air_gain(radio, offset_m) * (radio.uav_power_w / propagation.noise_w(radio))


def thermal_variance_m2(scenario: Scenario, snr: Floats) -> Floats:
    """c²ψ/SNR, or infinity where the anchor is too weak to count on."""
    pattern = weakest_pattern(scenario.positioning, scenario.radio)
    variance_m2 = SPEED_OF_LIGHT_MPS**2 * pattern.psi_s2 / np.maximum(snr, 1e-200)
    return np.where(snr >= pattern.reliable_snr, variance_m2, np.inf)


def nlos_variance_m2(radio: Radio) -> float:
    """The NLoS delay variance as a range."""
    return SPEED_OF_LIGHT_MPS**2 * radio.nlos_variance_s2


def station_error_m2(scenario: Scenario) -> float:
    """Range variance from a station's clock, which the paper takes as exact."""
    return (SPEED_OF_LIGHT_MPS * scenario.radio.station_clock_error_s) ** 2


def uav_error_m2(scenario: Scenario) -> float:
    """Range variance from a UAV's reported position and its clock, which the paper takes as exact."""
    return scenario.fleet.position_error_m**2 + (SPEED_OF_LIGHT_MPS * scenario.fleet.clock_error_s) ** 2


def station_variance_m2(scenario: Scenario, offset_m: Floats) -> Floats:
    """Predicted range variance to a station."""
    thermal_m2 = thermal_variance_m2(scenario, station_snr(scenario.radio, offset_m))
    return thermal_m2 + nlos_variance_m2(scenario.radio) + station_error_m2(scenario)


def uav_variance_m2(scenario: Scenario, offset_m: Floats) -> Floats:
    """Predicted range variance to a UAV."""
    return thermal_variance_m2(scenario, uav_snr(scenario.radio, offset_m)) + uav_error_m2(scenario)
