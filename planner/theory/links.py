"""The link budget predicts rates, SNRs and ranging variances.

Positions are east, north and elevation in metres. They have shape (3, ...) and broadcast against each other, and
results have the broadcast shape without its first axis. Gains and SNRs are linear power ratios. `indoor` is each user's
index in `INDOOR`, which is 0 outdoors.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ilacsim.planner.theory.mismatch import Statistics, add_late_paths, misjudge, statistics_of
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.radio.expectation import Expectation, late_moments
from ilacsim.scenarios.model.radio.link_model import LinkModel, LosFactors, MeanLinks
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS, air_fading, two_state_quantiles
from ilacsim.scenarios.model.radio.rates import Devices, gain_for_rate
from ilacsim.scenarios.model.radio.tr38901 import LatePath
from ilacsim.scenarios.model.ranging.trials import LinkErrors
from ilacsim.scenarios.model.signal.layout import WeakestPattern
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import Radio

PROMISED_SHARE_OF_PLACES = 0.95
_TOLERANCE_USED = 0.6
"""A promised rate uses this share of the outage tolerance. With all of it, every other run would measure a miss."""


class Ranging(NamedTuple):
    """This is what is expected of the positioning signal on some links."""

    snr: Floats
    variance_m2: Floats
    """The range's variance includes what is left of a blocked link's delay. It is infinite if the link is too weak."""
    statistics: Statistics | None = None
    """These exist where accuracies are predicted. The variance is then one over the mean weight, which is too good."""


def _paths(radio: Radio) -> tuple[object, ...]:
    return np.array(propagation.delay_profile(radio)).tolist(), radio.rician_k_db, radio.fading


@dataclass(frozen=True, eq=False)
class LinkBudget:
    """A link budget says what theory expects of a scenario's links."""

    scenario: Scenario
    model: LinkModel
    air_at_outage: bool
    """If this is true, rates to UAVs are promised at the outage tolerance, and not at the mean gain."""
    share_of_places: float = PROMISED_SHARE_OF_PLACES
    """This is the location probability: the share of shadowing realisations in which a link is as good as planned."""
    believed: "LinkBudget | None" = None
    """Where these are the links of another world, this is the budget in which the estimator believes."""
    moments: int = 512
    """Accuracies are predicted on a sample of this many instants."""

    @classmethod
    def of(cls, scenario: Scenario, hooks: Hooks = NO_HOOKS) -> "LinkBudget":
        """Build the budget from the scenario's own laws, and any loss that a hook adds."""
        model = LinkModel(scenario.radio, scenario.ground, hooks.extra_loss_db)
        return cls(scenario, model, air_at_outage=scenario.planner.air_rate == "outage")

    def in_another_world(self, scenario: Scenario) -> "LinkBudget":
        """Return the budget of another world, for an estimator that believes in this one."""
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
        """Return −ln(1 − ε), the power over its mean that a Rayleigh link exceeds but for the planned outage ε.

        The paper's "Communication Model" takes Shannon's rate at this outage quantile of Rayleigh fading.
        """
        return -math.log1p(-self.planned_outage) if self.scenario.radio.fading else 1.0

    def planned_air_gain(self, links: MeanLinks, share: Floats | float | None = None) -> Floats:
        """Return the gain on which a rate to a UAV is promised, after margins for fades, shadowing and its noise."""
        sensitivity, share = self.scenario.radio.uav_sensitivity, self.share_of_places if share is None else share
        if links.los_is_static:  # Each state has its own margin for fades, and the place decides between them.
            direct, scattered = self._air_fade_margins
            in_los = np.where(links.terrain.blocked, scattered, direct) * links.sight.los_factor
            faded = replace(links, sight=LosFactors(in_los, scattered * links.sight.nlos_factor))
            return sensitivity * faded.gain_exceeded(share)
        return sensitivity * self._air_gain_over_time(links) * links.shadowing_margin(share)

    @cached_property
    def _air_fade_margins(self) -> list[Floats | float]:
        """Return the fading power that a promised rate counts on, with a direct path and without one."""
        fadings = (air_fading(self.scenario.radio, has_direct_path) for has_direct_path in (True, False))
        return [fading.quantile(np.array(self.planned_outage)) if self.air_at_outage else 1.0 for fading in fadings]

    def _air_gain_over_time(self, links: MeanLinks) -> Floats:
        radio = self.scenario.radio
        if not (self.air_at_outage and radio.fading):
            return links.gain
        if radio.rician_k_db is None:
            return links.gain_at(1.0 * (links.los_probability >= 1 - self.planned_outage))
        fadings = (air_fading(radio, has_direct_path) for has_direct_path in (True, False))
        tables = (two_state_quantiles(fading, *self.model.air_sight, self.planned_outage) for fading in fadings)
        clear, blocked = (np.interp(links.los_probability, *table) for table in tables)
        return links.path_gain * np.where(links.terrain.blocked, blocked, clear)

    def air_outage(self, user_m: Floats, uav_m: Floats, rate_bps: Floats, indoor: Ints, devices: Devices) -> Floats:
        """Return the share of time in which a link to a UAV stays under a rate.

        Parameters
        ----------
        user_m, uav_m : ndarray, shape (3, ...)
            The two ends of each link, in metres.
        rate_bps : ndarray
            The rate that each link is to give, in bit/s.
        indoor : ndarray of int
            Each user's kind of wall.
        devices : mapping or record array
            Each user's power and width of carrier, over the radio's.

        Returns
        -------
        ndarray
            The outage probability, from 0 to 1: that of the fades with a line of sight and without one, weighted by the
            probability of each state. The shadowing is taken at the location probability.
        """
        links, radio = self.model.air(user_m, uav_m, indoor), self.scenario.radio
        needed_gain = gain_for_rate(radio, rate_bps, devices) / links.shadowing_margin(self.share_of_places)
        needed_gain = needed_gain / radio.uav_sensitivity
        if not radio.fading:
            return 1.0 * (links.gain < needed_gain)
        direct, scattered = (air_fading(radio, has_it) for has_it in (True, False))
        in_los = needed_gain / links.gain_at(1.0)
        short_in_los = np.where(links.terrain.blocked, scattered.under(in_los), direct.under(in_los))
        short_in_nlos = scattered.under(needed_gain / links.gain_at(0.0))
        return links.los_probability * short_in_los + (1 - links.los_probability) * short_in_nlos

    def uav_power_w(self, own_w: Floats | float) -> Floats:
        """Return the power of UAVs, which is the radio's wherever their own is NaN."""
        return np.where(np.isnan(own_w), self.scenario.radio.uav_power_w, own_w)

    def snr_per_gain(self, power_w: Floats | float) -> Floats | float:
        """Return the SNR per resource element that anchors of these powers would give without any loss."""
        return power_w / propagation.noise_w(self.scenario.radio)

    def station_snr(self, links: MeanLinks, power_w: Floats | float) -> Floats:
        """Return the SNR per resource element of a station's positioning signal, at the outage tolerance."""
        return propagation.fading_quantile(self.scenario.radio) * links.gain * self.snr_per_gain(power_w)

    def thermal_variance_m2(self, snr: Floats) -> Floats:
        """Return the CRLB of a range that thermal noise alone disturbs.

        Parameters
        ----------
        snr : ndarray
            The linear SNR per resource element.

        Returns
        -------
        ndarray
            c²ψ/SNR in m², with the ψ of the signal's weakest pattern. It is infinite below the SNR at which a ToA can
            be relied on.

        References
        ----------
        The paper, "Localization Model", for the ToA variance ψ/SNR.
        """
        pattern = self.scenario.signal.weakest_pattern()
        variance_m2 = SPEED_OF_LIGHT_MPS**2 * pattern.psi_s2 / np.maximum(snr, 1e-200)
        return np.where(snr >= pattern.reliable_snr, variance_m2, np.inf)

    @property
    def nlos_variance_m2(self) -> float:
        """Return the paper's NLoS variance in m², or 0 where TR 38.901's late first path replaces it."""
        return 0.0 if self.model.macro_cell else SPEED_OF_LIGHT_MPS**2 * self.scenario.radio.nlos_variance_s2

    @property
    def station_error_m2(self) -> float:
        """Return the range variance from a station's clock, which the paper takes as exact."""
        return (SPEED_OF_LIGHT_MPS * self.scenario.radio.station_clock_error_s) ** 2

    @property
    def uav_error_m2(self) -> float:
        """Return the range variance from a UAV's reported position and its clock, which the paper takes as exact."""
        fleet = self.scenario.fleet
        return fleet.position_error_m**2 + (SPEED_OF_LIGHT_MPS * fleet.clock_error_s) ** 2

    def pattern_among(self, anchors: int) -> WeakestPattern:
        """Return the signal's weakest pattern, with no more muting slots than so many anchors need."""
        slots = 2 ** math.ceil(math.log2(max(anchors / self.scenario.signal.comb, 1)))
        return self.scenario.signal.weakest_pattern(slots)

    @cached_property
    def multipath(self) -> LinkErrors:
        """Return the link trials' tables. They are slow to make, so a world with the same paths shares them."""
        if self.believed and _paths(self.believed.scenario.radio) == _paths(self.scenario.radio):
            return self.believed.multipath
        return LinkErrors.of(self.scenario.signal)

    def air_paths_m2(self, links: MeanLinks) -> Floats:
        """Return what multipath and a late first path add to a UAV's range variance, by the link's mean weight."""
        error_m2 = self.uav_error_m2
        direct_m2: Floats | float = error_m2 + 1e-30
        scattered_m2 = direct_m2
        if self.scenario.radio.rician_k_db is not None and self.scenario.radio.multipath != "none":
            _, direct_m2, scattered_m2 = (1 / errors.mean_weight(error_m2) for errors in self.multipath)
        in_los = links.los_probability / np.where(links.terrain.blocked, scattered_m2, direct_m2)
        in_nlos = (1 - links.los_probability) / (scattered_m2 + links.late.moments()[1])
        return np.maximum(1 / (in_los + in_nlos) - error_m2, 0)

    def ranging_margin(self, links: MeanLinks) -> Floats | float:
        """Return the shadowing margin of a bound, or 1 for a prediction, which samples the shadowing itself."""
        return 1.0 if self.scenario.is_predicted else links.shadowing_margin(self.share_of_places)

    def _as_located(self, links: MeanLinks) -> MeanLinks:
        """With a map of buildings, what a late path costs a fix is all in the obstruction's `map_variance_m2`."""
        return replace(links, late=LatePath()) if (self.believed or self).model.terrain.has_buildings else links

    def _on_this_ground_m(self, actual: "LinkBudget", position_m: Floats) -> Floats:
        """Return where this budget's map puts something that stands on the ground of the actual world."""
        own, other = self.model.terrain, actual.model.terrain
        return position_m if own is other else own.lifted_m(other.lowered_m(position_m))

    def station_ranging(
        self,
        user_m: Floats,
        station_m: Floats,
        indoor: Ints | int = 0,
        lasting_m2: Floats | float = 0.0,
        told_m2: Floats | float = 0.0,
        power_w: Floats | None = None,
    ) -> Ranging:
        """Return the SNR and the range variance to expect of links to stations.

        For a bound, the link is taken at the outage tolerance, and the variance is the sum of the thermal, NLoS and
        clock terms. For a prediction, it is taken at its mean gain, with multipath and the late first path.

        Parameters
        ----------
        user_m, station_m : ndarray, shape (3, ...)
            The two ends of each link, in metres.
        indoor : int or ndarray of int
            Each user's kind of wall.
        lasting_m2 : float or ndarray
            The range variance from each station's own position error and clock offset, in m².
        told_m2 : float or ndarray
            In another world, what the estimator believes `lasting_m2` to be.
        power_w : ndarray, optional
            Each anchor's power, in watts. The default is the radio's.

        Returns
        -------
        Ranging
            The linear SNR and the variance in m², and for a prediction the links' statistics.

        References
        ----------
        The paper, "Localization Model"; 3GPP TR 38.901 for the late first path.
        """
        links = self._as_located(self.model.ground(user_m, station_m, indoor))
        sent_w = self.scenario.radio.station_power_w if power_w is None else power_w
        if not self.scenario.is_predicted:
            snr = self.station_snr(links, sent_w) * self.ranging_margin(links)
            variance_m2 = self.thermal_variance_m2(snr) + self.nlos_variance_m2 + self.station_error_m2 + lasting_m2
            return Ranging(snr, variance_m2 + links.terrain.map_variance_m2())
        snr = links.gain * self.snr_per_gain(sent_w)
        error_m2 = self.nlos_variance_m2 + self.station_error_m2
        with_multipath_m2 = 1 / self.multipath.ground.mean_weight(error_m2, snr)
        variance_m2 = self.thermal_variance_m2(snr) + with_multipath_m2 + links.terrain.map_variance_m2()
        statistics = statistics_of(links, self.snr_per_gain(sent_w), error_m2, airborne=False)
        statistics["lasting_m2"] = lasting_m2
        believed = self.believed or self
        told_m = believed._on_this_ground_m(self, user_m), believed._on_this_ground_m(self, station_m)
        add_late_paths(statistics, links, Expectation.of_ground(believed.model, *told_m))
        if self.believed:
            told_m2 = told_m2 + believed.nlos_variance_m2 + believed.station_error_m2
            misjudge(statistics, links, believed.model.ground(*told_m), told_m2)
        _, late_m2 = late_moments(links.los_probability, *links.late.moments())
        return Ranging(snr, variance_m2 + late_m2 + lasting_m2, statistics)

    def air_ranging(self, links: MeanLinks, power_w: Floats | float) -> Ranging:
        """Return the SNR and the range variance of links to UAVs of these powers, without any multipath."""
        snr = links.gain * self.snr_per_gain(power_w) * self.ranging_margin(links)
        return Ranging(snr, self.thermal_variance_m2(snr) + self.uav_error_m2 + links.terrain.map_variance_m2())

    def uav_ranging(
        self,
        user_m: Floats,
        uav_m: Floats,
        indoor: Ints | int = 0,
        told_indoor: Ints | int = 0,
        own_w: Floats | float = np.nan,
    ) -> Ranging:
        """Return the SNR and the range variance to expect of links to UAVs, at their mean gain.

        The variance is the thermal term plus those of the UAV's position and clock, and for a prediction multipath.

        Parameters
        ----------
        user_m, uav_m : ndarray, shape (3, ...)
            The two ends of each link, in metres.
        indoor : int or ndarray of int
            Each user's kind of wall.
        told_indoor : int or ndarray of int
            In another world, the kind of wall in which the estimator believes.
        own_w : float or ndarray
            Each UAV's own power in watts, or NaN where it is the radio's.

        Returns
        -------
        Ranging
            The linear SNR and the variance in m², and for a prediction the links' statistics.

        References
        ----------
        The paper, "Localization Model", which has only the thermal term.
        """
        links, power_w = self._as_located(self.model.air(user_m, uav_m, indoor)), self.uav_power_w(own_w)
        snr, variance_m2, _ = self.air_ranging(links, power_w)
        if not self.scenario.is_predicted:
            return Ranging(snr, variance_m2)
        variance_m2 += self.air_paths_m2(links)
        statistics = statistics_of(links, self.snr_per_gain(power_w), self.uav_error_m2, airborne=True)
        believed = self.believed or self
        told = believed._on_this_ground_m(self, user_m), uav_m, told_indoor if self.believed else indoor
        prior_error_m = believed.scenario.positioning.prior_error_m
        add_late_paths(statistics, links, Expectation.of_air(believed.model, *told, prior_error_m))
        if self.believed:
            misjudge(statistics, links, believed.model.air(*told), believed.uav_error_m2)
        return Ranging(snr, variance_m2, statistics)
