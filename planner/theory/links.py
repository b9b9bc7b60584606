"""The link budget: predicted rates, SNRs and ranging variances. Positions have shape (3, ...) and broadcast."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats
from scenarios.hooks import NO_HOOKS, Hooks
from scenarios.physics import propagation
from scenarios.physics.link_model import LinkModel, MeanLinks
from scenarios.physics.nprs_layout import weakest_pattern
from scenarios.physics.propagation import SPEED_OF_LIGHT_MPS
from scenarios.schema import Scenario


class Ranging(NamedTuple):
    """What is expected of some links' NPRS."""

    snr: Floats
    variance_m2: Floats
    """Of the range, with what is left of a blocked link's delay; infinite where it is too weak to count on."""


@dataclass(frozen=True)
class LinkBudget:
    """What theory expects of a scenario's links."""

    scenario: Scenario
    model: LinkModel
    air_at_outage: bool
    """Rates to UAVs are promised at the outage tolerance, and not at the mean gain."""

    @classmethod
    def of(cls, scenario: Scenario, hooks: Hooks = NO_HOOKS) -> "LinkBudget":
        """With the scenario's own laws, and any loss that a hook adds."""
        return cls(
            scenario,
            LinkModel(scenario.radio, scenario.ground, hooks.extra_loss_db),
            scenario.planner.air_rate == "outage",
        )

    def outage_gain(self, user_m: Floats, station_m: Floats) -> Floats:
        """The gain that a ground link exceeds for all but the tolerated share of time."""
        return propagation.fading_quantile(self.scenario.radio) * self.model.ground(user_m, station_m).gain

    def ground_rate_bps(self, user_m: Floats, station_m: Floats) -> Floats:
        """Rate to a station at the outage tolerance."""
        return propagation.uplink_rate_bps(self.scenario.radio, self.outage_gain(user_m, station_m))

    def air_rate_bps(self, user_m: Floats, uav_m: Floats) -> Floats:
        """Rate to a UAV at the mean gain."""
        return propagation.uplink_rate_bps(self.scenario.radio, self.model.air(user_m, uav_m).gain)

    def planned_los_share(self, links: MeanLinks) -> Floats | float:
        """The share of time in LoS on which a rate to a UAV is promised."""
        radio = self.scenario.radio
        if self.air_at_outage and radio.fading:
            return 1.0 * (links.los_probability >= 1 - radio.outage_tolerance)
        return links.los_probability

    def planned_air_rate_bps(self, user_m: Floats, uav_m: Floats) -> Floats:
        """The rate to a UAV that the planner counts on."""
        links = self.model.air(user_m, uav_m)
        return propagation.uplink_rate_bps(self.scenario.radio, links.gain_at(self.planned_los_share(links)))

    def air_outage(self, user_m: Floats, uav_m: Floats, rate_bps: Floats) -> Floats:
        """The share of time that a link to a UAV stays under a rate, by its chance of a line of sight."""
        links, radio = self.model.air(user_m, uav_m), self.scenario.radio
        needed_gain = propagation.gain_for_rate(radio, rate_bps)
        if not radio.fading:
            return 1.0 * (links.gain < needed_gain)
        short_in_los, short_in_nlos = links.gain_at(1.0) < needed_gain, links.gain_at(0.0) < needed_gain
        return np.asarray(links.los_probability * short_in_los + (1 - links.los_probability) * short_in_nlos)

    @property
    def station_snr_per_gain(self) -> float:
        """NPRS SNR per resource element that a station would give without any loss."""
        return self.scenario.radio.station_power_w / propagation.noise_w(self.scenario.radio)

    def station_snr(self, user_m: Floats, station_m: Floats) -> Floats:
        """NPRS SNR per resource element at the outage tolerance."""
        return self.outage_gain(user_m, station_m) * self.station_snr_per_gain

    @property
    def uav_snr_per_gain(self) -> float:
        """NPRS SNR per resource element that a UAV would give without any loss."""
        return self.scenario.radio.uav_power_w / propagation.noise_w(self.scenario.radio)

    def uav_snr(self, user_m: Floats, uav_m: Floats) -> Floats:
        """NPRS SNR per resource element at the mean gain."""
        return self.model.air(user_m, uav_m).gain * self.uav_snr_per_gain

    def thermal_variance_m2(self, snr: Floats) -> Floats:
        """c²ψ/SNR, or infinity where the anchor is too weak to count on."""
        pattern = weakest_pattern(self.scenario.positioning, self.scenario.radio)
        variance_m2 = SPEED_OF_LIGHT_MPS**2 * pattern.psi_s2 / np.maximum(snr, 1e-200)
        return np.where(snr >= pattern.reliable_snr, variance_m2, np.inf)

    @property
    def nlos_variance_m2(self) -> float:
        """The NLoS delay variance as a range."""
        return SPEED_OF_LIGHT_MPS**2 * self.scenario.radio.nlos_variance_s2

    @property
    def station_error_m2(self) -> float:
        """Range variance from a station's clock, which the paper takes as exact."""
        return (SPEED_OF_LIGHT_MPS * self.scenario.radio.station_clock_error_s) ** 2

    @property
    def uav_error_m2(self) -> float:
        """Range variance from a UAV's reported position and its clock, which the paper takes as exact."""
        fleet = self.scenario.fleet
        return fleet.position_error_m**2 + (SPEED_OF_LIGHT_MPS * fleet.clock_error_s) ** 2

    def station_ranging(self, user_m: Floats, station_m: Floats) -> Ranging:
        """Of links to stations, at the outage tolerance."""
        links = self.model.ground(user_m, station_m)
        snr = propagation.fading_quantile(self.scenario.radio) * links.gain * self.station_snr_per_gain
        variance_m2 = self.thermal_variance_m2(snr) + self.nlos_variance_m2 + self.station_error_m2
        return Ranging(snr, variance_m2 + links.terrain.doubt_m2())

    def uav_ranging(self, user_m: Floats, uav_m: Floats) -> Ranging:
        """Of links to UAVs, at the mean gain."""
        links = self.model.air(user_m, uav_m)
        snr = links.gain * self.uav_snr_per_gain
        return Ranging(snr, self.thermal_variance_m2(snr) + self.uav_error_m2 + links.terrain.doubt_m2())
