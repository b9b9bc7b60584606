"""The link budget: predicted rates, SNRs and ranging variances. Positions have shape (3, ...) and broadcast."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from planner.theory.link_statistics import Statistics, direct_share, statistics_of
from planner.theory.misjudgement import misjudge_stations, misjudge_uavs, on_believed_ground_m
from scenarios.arrays import Floats, Ints
from scenarios.hooks import NO_HOOKS, Hooks
from scenarios.radio import propagation
from scenarios.radio.fading import air_fading, two_state_quantiles
from scenarios.radio.link_model import LinkModel, MeanLinks
from scenarios.radio.propagation import SPEED_OF_LIGHT_MPS
from scenarios.radio.rates import gain_for_rate, uplink_rate_bps
from scenarios.ranging.link_errors import LinkErrors
from scenarios.schema.scenario import Scenario
from scenarios.signal.layout import WeakestPattern

PROMISED_SHARE_OF_PLACES = 0.95
_TOLERANCE_USED = 0.6
"""A promised rate uses this share of the outage tolerance. With all of it, every other run would measure a miss."""


class Ranging(NamedTuple):
    """What is expected of some links' positioning signal."""

    snr: Floats
    variance_m2: Floats
    """Of the range, with what is left of a blocked link's delay; infinite where it is too weak to count on."""
    statistics: Statistics | None = None
    """Where accuracies are predicted. The variance is then one over the link's mean weight, which is too good."""


@dataclass(frozen=True, eq=False)
class LinkBudget:
    """What theory expects of a scenario's links."""

    scenario: Scenario
    model: LinkModel
    air_at_outage: bool
    """Rates to UAVs are promised at the outage tolerance, and not at the mean gain."""
    share_of_places: float = PROMISED_SHARE_OF_PLACES
    """At which a link is at least as good as is counted on."""
    believed: "LinkBudget | None" = None
    """What the estimator believes, where these are the links of another world."""
    moments: int = 512
    """The size of the sample on which accuracies are predicted."""

    @classmethod
    def of(cls, scenario: Scenario, hooks: Hooks = NO_HOOKS) -> "LinkBudget":
        """With the scenario's own laws, and any loss that a hook adds."""
        return cls(
            scenario,
            LinkModel(scenario.radio, scenario.ground, hooks.extra_loss_db),
            scenario.planner.air_rate == "outage",
        )

    def in_another_world(self, scenario: Scenario) -> "LinkBudget":
        """The links of that world, for an estimator that believes in these."""
        model = LinkModel(scenario.radio, scenario.ground, self.model.extra_loss_db)
        return replace(self, scenario=scenario, model=model, believed=self)

    @cached_property
    def planned_outage(self) -> float:
        """Return the share of time that a promised rate may be missed. The paper plans on the whole tolerance."""
        radio = self.scenario.radio
        is_the_papers = self.scenario.profile == "paper" and not radio.has_field_links
        return radio.outage_tolerance * (1 if is_the_papers else _TOLERANCE_USED)

    @property
    def fade_margin(self) -> float:
        """The power, over its mean, that a ground link exceeds for all but that share."""
        return -math.log1p(-self.planned_outage) if self.scenario.radio.fading else 1.0

    def outage_gain(self, user_m: Floats, station_m: Floats, indoor: Ints | int = 0) -> Floats:
        """The gain that a ground link is counted on for, after margins for its fades and its shadowing."""
        links = self.model.ground(user_m, station_m, indoor)
        return self.fade_margin * links.gain_of_most_places(self.share_of_places)

    def ground_rate_bps(self, user_m: Floats, station_m: Floats, indoor: Ints | int = 0) -> Floats:
        """The rate to a station that the planner counts on."""
        return uplink_rate_bps(self.scenario.radio, self.outage_gain(user_m, station_m, indoor))

    def air_rate_bps(self, user_m: Floats, uav_m: Floats) -> Floats:
        """Rate to a UAV at the mean gain."""
        return uplink_rate_bps(self.scenario.radio, self.model.air(user_m, uav_m).gain)

    def planned_air_gain(self, links: MeanLinks) -> Floats:
        """The gain on which a rate to a UAV is promised, after margins for its fades and its shadowing."""
        return self._air_gain_over_time(links) * links.shadowing_margin(self.share_of_places)

    def _air_gain_over_time(self, links: MeanLinks) -> Floats:
        radio = self.scenario.radio
        if not (self.air_at_outage and radio.fading):
            return links.gain
        if radio.rician_k_db is None:
            return links.gain_at(1.0 * (links.los_probability >= 1 - self.planned_outage))
        clear, blocked = (
            np.interp(
                links.los_probability,
                *two_state_quantiles(air_fading(radio, direct), *self.model.air_factors, self.planned_outage),
            )
            for direct in (True, False)
        )
        return np.asarray(links.path_gain * np.where(links.terrain.blocked, blocked, clear))

    def planned_air_rate_bps(self, user_m: Floats, uav_m: Floats, indoor: Ints | int = 0) -> Floats:
        """The rate to a UAV that the planner counts on."""
        return uplink_rate_bps(self.scenario.radio, self.planned_air_gain(self.model.air(user_m, uav_m, indoor)))

    def air_outage(self, user_m: Floats, uav_m: Floats, rate_bps: Floats, indoor: Ints | int = 0) -> Floats:
        """The share of time that a link to a UAV stays under a rate, by its fades and its chance of a line of sight."""
        links, radio = self.model.air(user_m, uav_m, indoor), self.scenario.radio
        needed_gain = gain_for_rate(radio, rate_bps) / links.shadowing_margin(self.share_of_places)
        if not radio.fading:
            return 1.0 * (links.gain < needed_gain)
        direct, scattered = (air_fading(radio, has_it) for has_it in (True, False))
        in_los = needed_gain / links.gain_at(1.0)
        short_in_los = np.where(links.terrain.blocked, scattered.under(in_los), direct.under(in_los))
        short_in_nlos = scattered.under(needed_gain / links.gain_at(0.0))
        return np.asarray(links.los_probability * short_in_los + (1 - links.los_probability) * short_in_nlos)

    @property
    def station_snr_per_gain(self) -> float:
        """The SNR per resource element that a station would give without any loss."""
        return self.scenario.radio.station_power_w / propagation.noise_w(self.scenario.radio)

    def station_snr(self, user_m: Floats, station_m: Floats) -> Floats:
        """The SNR per resource element at the outage tolerance."""
        return self._station_snr(self.model.ground(user_m, station_m))

    def _station_snr(self, links: MeanLinks) -> Floats:
        return propagation.fading_quantile(self.scenario.radio) * links.gain * self.station_snr_per_gain

    @property
    def uav_snr_per_gain(self) -> float:
        """The SNR per resource element that a UAV would give without any loss."""
        return self.scenario.radio.uav_power_w / propagation.noise_w(self.scenario.radio)

    def uav_snr(self, user_m: Floats, uav_m: Floats) -> Floats:
        """The SNR per resource element at the mean gain."""
        return self.model.air(user_m, uav_m).gain * self.uav_snr_per_gain

    def thermal_variance_m2(self, snr: Floats) -> Floats:
        """c²ψ/SNR, or infinity where the anchor is too weak to count on."""
        pattern = self.scenario.signal.weakest_pattern()
        variance_m2 = SPEED_OF_LIGHT_MPS**2 * pattern.psi_s2 / np.maximum(snr, 1e-200)
        return np.where(snr >= pattern.reliable_snr, variance_m2, np.inf)

    @property
    def nlos_variance_m2(self) -> float:
        """The paper's NLoS delay variance as a range. TR 38.901's late first path takes its place."""
        return 0.0 if self.model.macro_cell else SPEED_OF_LIGHT_MPS**2 * self.scenario.radio.nlos_variance_s2

    @property
    def station_error_m2(self) -> float:
        """Range variance from a station's clock, which the paper takes as exact."""
        return (SPEED_OF_LIGHT_MPS * self.scenario.radio.station_clock_error_s) ** 2

    @property
    def uav_error_m2(self) -> float:
        """Range variance from a UAV's reported position and its clock, which the paper takes as exact."""
        fleet = self.scenario.fleet
        return fleet.position_error_m**2 + (SPEED_OF_LIGHT_MPS * fleet.clock_error_s) ** 2

    def pattern_among(self, anchors: int) -> WeakestPattern:
        """So many anchors need no more muting slots than this."""
        slots = 2 ** math.ceil(math.log2(max(anchors / self.scenario.signal.comb, 1)))
        return self.scenario.signal.weakest_pattern(slots)

    @cached_property
    def multipath(self) -> LinkErrors:
        """The link trials' tables. They take a while, so another world with the same paths shares the believed ones."""
        paths = attrgetter("multipath", "multipath_taps", "rician_k_db", "fading")
        if self.believed and paths(self.believed.scenario.radio) == paths(self.scenario.radio):
            return self.believed.multipath
        return LinkErrors.of(self.scenario.signal)

    def air_multipath_m2(self, direct_share: Floats) -> Floats:
        """What multipath adds to a UAV's variance, as far as that lowers the link's mean weight."""
        if self.scenario.radio.rician_k_db is None or self.scenario.radio.multipath == "none":
            return np.zeros_like(direct_share)
        _, in_los, in_nlos = (errors.mean_weight(self.uav_error_m2) for errors in self.multipath)
        return np.asarray(1 / (in_nlos + direct_share * (in_los - in_nlos)) - self.uav_error_m2)

    def ranging_margin(self, links: MeanLinks) -> Floats | float:
        """A bound is taken at the shadowing of most places. A prediction samples the shadowing itself."""
        return 1.0 if self.scenario.is_predicted else links.shadowing_margin(self.share_of_places)

    def station_ranging(
        self,
        user_m: Floats,
        station_m: Floats,
        indoor: Ints | int = 0,
        lasting_m2: Floats | float = 0.0,
        told_m2: Floats | float = 0.0,
    ) -> Ranging:
        """Of links to stations; by the paper, at the outage tolerance.

        `lasting_m2` is each station's own error, and in another world `told_m2` is what the estimator believes of it.
        """
        links = self.model.ground(user_m, station_m, indoor)
        if not self.scenario.is_predicted:
            snr = self._station_snr(links) * self.ranging_margin(links)
            variance_m2 = self.thermal_variance_m2(snr) + self.nlos_variance_m2 + self.station_error_m2 + lasting_m2
            return Ranging(snr, variance_m2 + links.terrain.doubt_m2())
        snr = links.gain * self.station_snr_per_gain
        error_m2 = self.nlos_variance_m2 + self.station_error_m2
        with_multipath_m2 = 1 / self.multipath.ground.mean_weight(error_m2, snr)
        variance_m2 = self.thermal_variance_m2(snr) + with_multipath_m2 + links.terrain.doubt_m2()
        statistics = statistics_of(links, self.station_snr_per_gain, error_m2, airborne=False)
        statistics["lasting_m2"] = lasting_m2
        if self.model.macro_cell:
            late_s, late_s2 = self.model.macro_cell.delay_moments(np.asarray(links.los_probability))
            statistics["late_m"] = SPEED_OF_LIGHT_MPS * late_s
            statistics["late_m2"] = SPEED_OF_LIGHT_MPS**2 * late_s2
        if self.believed:
            misjudge_stations(statistics, links, (user_m, station_m), self, told_m2)
        return Ranging(snr, variance_m2 + statistics["late_m2"] + lasting_m2, statistics)

    def uav_ranging(
        self, user_m: Floats, uav_m: Floats, indoor: Ints | int = 0, told_indoor: Ints | int = 0
    ) -> Ranging:
        """The SNR and the range variance to expect of links to UAVs, at their mean gain."""
        links = self.model.air(user_m, uav_m, indoor)
        snr = links.gain * self.uav_snr_per_gain * self.ranging_margin(links)
        variance_m2 = self.thermal_variance_m2(snr) + self.uav_error_m2 + links.terrain.doubt_m2()
        if not self.scenario.is_predicted:
            return Ranging(snr, variance_m2)
        variance_m2 += self.air_multipath_m2(direct_share(links))
        statistics = statistics_of(links, self.uav_snr_per_gain, self.uav_error_m2, airborne=True)
        if self.believed:
            told = self.believed.model.air(on_believed_ground_m(self, user_m), uav_m, told_indoor)
            misjudge_uavs(statistics, links, told, self.believed)
        return Ranging(snr, variance_m2, statistics)
