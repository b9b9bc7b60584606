"""This module gives the terms of a run's links: their rates, gains and times of arrival."""

import math
from functools import lru_cache

import numpy as np

from ilacsim.analysis.validation.reading import Chunk, Sums
from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.radio.link_model import LosFactors
from ilacsim.scenarios.model.radio.propagation import STEADY, Fading, air_fading
from ilacsim.scenarios.model.radio.rates import gain_for_rate, uplink_rate_bps, uplink_snr_per_gain
from ilacsim.scenarios.model.radio.sharing import traffic_of
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import Radio
from ilacsim.sim.radio.association import Cause

RATE_COLUMNS = [
    "time_s", "user", "server", "rate_bps", "predicted_rate_bps", "settled", "los_probability", "cause",
    "station_rate_bps", "predicted_station_rate_bps",
]  # fmt: skip
OTHER_RATE_COLUMNS = [
    "blocked", "snr_db", "predicted_snr_db", "station_snr_db", "predicted_station_snr_db", "link_rate_bps",
    "downlink_bps",
]  # fmt: skip
"""Only some runs have these columns."""
_LEAST_BPS = 1000
"""Rates are stored in whole bit/s, which says too little about a link that carries less than this."""
_TABLED_SNRS, _LEVELS_PER_BLOCK = np.geomspace(1e-4, 1e14, 1800), 30
_FADE_SHARES = (np.arange(1000) + 0.5) / 1000
LEAST_SNR_DB = -200
"""The tables' figures level off at −300 dB."""


def air_gain_moments(radio: Radio, sight: LosFactors, los_share: Floats, blocked: Bools) -> tuple[Floats, Floats]:
    """Return the mean and the variance of an air link's power factor, by its lines of sight and its fades."""
    direct, scattered = (air_fading(radio, has_direct_path).variance for has_direct_path in (True, False))
    variance = los_share * (1 - los_share) * (sight.los_factor - sight.nlos_factor) ** 2
    if not radio.fading:
        variance = np.zeros_like(variance)
    if scattered:
        variance += los_share * sight.los_factor**2 * np.where(blocked, scattered, direct)
        variance += (1 - los_share) * sight.nlos_factor**2 * scattered
    return sight.factor(los_share), variance


def _faded_rates(radio: Radio, fading: Fading, gain: Floats, needed_bps: Floats) -> Floats:
    """Stack the mean and the variance of a link's rate at a mean gain, and its share of time under the need."""
    if fading == STEADY:
        rate_bps = uplink_rate_bps(radio, gain)
        return np.array([rate_bps, np.zeros_like(gain), rate_bps < needed_bps])
    powers = _fade_quantiles(fading)
    edges = np.concatenate([[0], powers, [2 * powers[-1]]]), np.concatenate([[0], _FADE_SHARES, [1]])
    short = np.interp(np.nan_to_num(gain_for_rate(radio, needed_bps) / gain), *edges)
    return np.array([*_rate_moments(radio, fading, np.log(gain)), short])


@lru_cache(maxsize=8)
def _fade_quantiles(fading: Fading) -> Floats:
    return fading.quantile(_FADE_SHARES)


def _rate_moments(radio: Radio, fading: Fading, log_gain: Floats) -> list[Floats]:
    """Return the rate's mean and variance from a table, of which only the blocks that are needed are worked out."""
    levels = np.log(_TABLED_SNRS / uplink_snr_per_gain(radio))
    above = np.clip(np.searchsorted(levels, log_gain), 1, len(levels) - 1)
    table = np.full((2, len(levels) // _LEVELS_PER_BLOCK, _LEVELS_PER_BLOCK), np.nan)
    for block in np.flatnonzero(np.bincount(np.append(above - 1, above) // _LEVELS_PER_BLOCK)).tolist():
        table[:, block] = _block_of_moments(radio, fading, block)
    return [np.interp(log_gain, levels, values.ravel()) for values in table]


@lru_cache(maxsize=512)
def _block_of_moments(radio: Radio, fading: Fading, block: int) -> tuple[Floats, Floats]:
    gains = _TABLED_SNRS.reshape(-1, _LEVELS_PER_BLOCK)[block] / uplink_snr_per_gain(radio)
    rates_bps = uplink_rate_bps(radio, gains[:, None] * _fade_quantiles(fading))
    return rates_bps.mean(axis=1), rates_bps.var(axis=1)


class RateStatistics:
    """This holds the sums of the rates by user, and every rate in a grid of shape (occasions, users)."""

    def __init__(self, scenario: Scenario, sight: LosFactors, needed_bps: Floats) -> None:
        self._radio, self._sight, self._needed_bps = scenario.radio, sight, needed_bps
        self.width = traffic_of(scenario, scenario.users)["width"]
        """This is each user's bandwidth over the radio's. Gains here are those that give a usual device their SNR."""
        self._downlink_bps = np.floor([user.downlink_bps or 0 for user in scenario.users])
        self.service, self.ground = Sums(len(needed_bps)), Sums(len(needed_bps))
        self.air_gain, self.air_rate, self.air_shortfall = (Sums(len(needed_bps)) for _ in range(3))
        """These are of the samples in which a UAV is the server. Each differs between LoS and NLoS."""
        self.rate_bps = np.full((scenario.occasion_count, len(needed_bps)), np.nan, np.float32)

    def add(self, rows: Chunk) -> None:
        """Add more rows of rates.csv."""
        self.rate_bps[rows["occasion"], rows["user"]] = rows["rate_bps"]
        is_short = rows["rate_bps"] < self._needed_bps[rows["user"]]
        is_short |= rows.get("downlink_bps", np.inf) < self._downlink_bps[rows["user"]]
        self.service.add(rows["user"], rows["settled"], samples=1, rate_bps=rows["rate_bps"], below=is_short)
        self.service.add(rows["user"], rows["settled"], predicted_rate_bps=rows["predicted_rate_bps"])
        own, predicted = self._gain(rows, ""), self._gain(rows, "predicted_")
        on_ground = (rows["server"] >= 0) & np.isnan(rows["los_probability"])  # Otherwise, take the best station.
        gain, _ = np.where(on_ground, own, self._gain(rows, "station_"))
        outage_gain, is_telling = np.where(on_ground, predicted, self._gain(rows, "predicted_station_"))
        power = gain / outage_gain * propagation.fading_quantile(self._radio)
        self.ground.add(rows["user"], is_telling > 0, samples=1, outages=gain < outage_gain, power=power)
        self._add_air(rows, own[0], *predicted)

    def _gain(self, rows: Chunk, prefix: str) -> tuple[Floats, Bools]:
        """Return a link's gain from its stored SNR, or else from its rate, and whether that tells enough."""
        if f"{prefix}snr_db" in rows:
            snr_db = rows[f"{prefix}snr_db"]
            return 10 ** (snr_db / 10) / uplink_snr_per_gain(self._radio), snr_db > LEAST_SNR_DB
        rate_bps = np.asarray(rows[f"{prefix}rate_bps"], float)
        return gain_for_rate(self._radio, rate_bps), rate_bps >= _LEAST_BPS

    def _add_air(self, rows: Chunk, gain: Floats, mean_gain: Floats, is_telling: Bools) -> None:
        radio = self._radio
        rate_bps, los_share = rows["link_rate_bps" if "link_rate_bps" in rows else "rate_bps"], rows["los_probability"]
        width = self.width[rows["user"]]
        needed_bps = self._needed_bps[rows["user"]] / width
        blocked = rows.get("blocked", np.False_)
        mean, variance = air_gain_moments(radio, self._sight, los_share, blocked)
        path_gain = mean_gain / mean
        los, nlos = (self._sight.factor(1.0), self._sight.factor(0.0)) if radio.fading else (mean, mean)
        direct, scattered = (air_fading(radio, has_direct_path) for has_direct_path in (True, False))
        in_los = _faded_rates(radio, direct, path_gain * los, needed_bps)
        if direct != scattered and blocked.any():
            in_los = np.where(blocked, _faded_rates(radio, scattered, path_gain * los, needed_bps), in_los)
        los_bps, los_variance, los_short = in_los
        nlos_bps, nlos_variance, nlos_short = _faded_rates(radio, scattered, path_gain * nlos, needed_bps)
        step_bps = los_bps - nlos_bps
        rate_variance = (
            los_share * (1 - los_share) * step_bps**2 + los_share * los_variance + (1 - los_share) * nlos_variance
        )
        short = los_share * los_short + (1 - los_share) * nlos_short
        chosen = np.isfinite(los_share) & is_telling & (rows["cause"] != Cause.BACKHAUL)
        for sums, measured, predicted, scatter in (
            (self.air_gain, gain / path_gain, mean, variance),
            (self.air_rate, rate_bps, width * (nlos_bps + los_share * step_bps), width**2 * rate_variance),
            (self.air_shortfall, rate_bps / width < needed_bps, short, short * (1 - short)),
        ):
            sums.add(rows["user"], chosen, samples=1, measured=measured, predicted=predicted, variance=scatter)
        self.air_rate.add(rows["user"], chosen, at_mean_gain_bps=rows["predicted_rate_bps"])


TOA_COLUMNS = ["user", "anchor", "heard", "error_m", "predicted_sigma_m", "ideal", "above_threshold"]
OTHER_TOA_COLUMNS = [
    "snr_db", "budget_snr_db", "los_probability", "blocked", "terrain_delay_m",
    "mean_snr_db", "undisturbed", "multipath_bias_m", "multipath_sigma_m", "late_m",
]  # fmt: skip
"""Only some runs have these columns."""


class ToaStatistics:
    """This holds the sums of the ToAs by anchor, stations first, and some of them by user."""

    def __init__(self, scenario: Scenario, sight: LosFactors, anchors: int) -> None:
        self._sight, self._radio = sight, scenario.radio
        self.kinds = {"ground": slice(len(scenario.stations)), "air": slice(len(scenario.stations), None)}
        self.by_user, self.by_anchor = Sums(len(scenario.users)), Sums(anchors)
        """These are of the links to which ψ/SNR applies, with each error scaled by its predicted deviation."""
        self.with_multipath, self.links, self.ground_snr, self.air_snr = (Sums(anchors) for _ in range(4))

    def add(self, rows: Chunk) -> None:
        """Add more rows of toas.parquet."""
        anchor, heard, is_strong = rows["anchor"], rows["heard"], rows["heard"] & rows["above_threshold"]
        sigma_m, error_m = rows["predicted_sigma_m"].astype(float), rows["error_m"].astype(float)
        unexplained_m = error_m - rows.get("terrain_delay_m", 0) - rows.get("late_m", 0)
        scaled = unexplained_m / sigma_m
        terms = {"error": scaled, "square": scaled**2, "per_m": 1 / sigma_m}
        self.by_user.add(rows["user"], is_strong & rows["ideal"], samples=1, **terms)
        self.by_anchor.add(anchor, is_strong & rows["ideal"], samples=1, **terms)
        self.links.add(anchor, heard, heard=1, error_m=error_m, square_m2=error_m**2, predicted_m2=sigma_m**2)
        self.links.add(anchor, heard, blocked=rows.get("blocked", 0))
        self.links.add(anchor, ~heard, not_heard=1)
        self._add_snrs(rows)
        if "multipath_sigma_m" in rows:
            square = (unexplained_m - rows["multipath_bias_m"]) ** 2
            square /= sigma_m**2 + rows["multipath_sigma_m"].astype(float) ** 2
            with_paths = is_strong & rows["undisturbed"] & ~rows["ideal"]
            self.with_multipath.add(anchor, with_paths, samples=1, square=square, within=square <= 1)

    def _add_snrs(self, rows: Chunk) -> None:
        """Add each link's SNR, heard or not, as leaving out the faded links would flatter the mean."""
        power = over_budget = _ratio(rows["snr_db"] - rows["budget_snr_db"])
        if self._radio.ground_model != "paper":
            power = _ratio(rows["snr_db"] - rows["mean_snr_db"])
        sent, airborne = rows["budget_snr_db"] > LEAST_SNR_DB, np.isfinite(rows["los_probability"])
        self.ground_snr.add(rows["anchor"], sent & ~airborne, samples=1, power=power)
        blocked = rows.get("blocked", np.False_)
        mean, variance = air_gain_moments(self._radio, self._sight, rows["los_probability"], blocked)
        moments = {"measured": over_budget * mean, "predicted": mean, "variance": variance}
        self.air_snr.add(rows["anchor"], sent & airborne, samples=1, **moments)


def _ratio(decibels: Floats) -> Floats:
    return np.exp(decibels * np.float32(math.log(10) / 10))
