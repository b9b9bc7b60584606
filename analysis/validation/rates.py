"""What a run's rates add up to: the service given, and the gains of ground and air links behind it."""

from dataclasses import dataclass

import numpy as np

from analysis.validation.reading import Rows
from analysis.validation.sums import Group, Sums, total
from scenarios.arrays import Bools, Floats
from scenarios.physics import propagation
from scenarios.physics.link_model import Sight
from scenarios.schema import Scenario
from sim.radio.causes import Cause

RATE_COLUMNS = [
    "time_s", "user", "server", "rate_bps", "predicted_rate_bps", "settled", "los_probability", "cause",
    "station_rate_bps", "predicted_station_rate_bps",
]  # fmt: skip
_LEAST_BPS = 1000
"""Rates are stored in whole bit/s, which says too little about a link that carries less than this."""


@dataclass(slots=True)
class ServiceSums(Sums):
    """While a user is active, and their planned server on station."""

    samples: Floats = total()
    rate_bps: Floats = total()
    predicted_bps: Floats = total()
    below: Floats = total()


@dataclass(slots=True)
class GroundSums(Sums):
    """Of each user's best ground link."""

    samples: Floats = total()
    outages: Floats = total()
    fading_power: Floats = total()


@dataclass(slots=True)
class TwoStateSums(Sums):
    """Of something that takes one value in LoS and another in NLoS."""

    samples: Floats = total()
    measured: Floats = total()
    predicted: Floats = total()
    variance: Floats = total()

    def add(self, group: Group, measured: Floats | Bools, predicted: Floats, variance: Floats) -> None:
        """More samples."""
        self.samples += group.count()
        self.measured += group.sum(measured)
        self.predicted += group.sum(predicted)
        self.variance += group.sum(variance)


@dataclass(slots=True)
class AirSums(Sums):
    """While a UAV is the server."""

    gain: TwoStateSums = total()
    rate_bps: TwoStateSums = total()
    shortfall: TwoStateSums = total()
    rate_at_mean_gain_bps: Floats = total()


class RateStatistics:
    """Sums by user, and every rate, shape (occasions, users)."""

    def __init__(self, scenario: Scenario, sight: Sight, needed_bps: Floats) -> None:
        self._radio = scenario.radio
        self._sight = sight
        self._needed_bps = needed_bps
        self._users = len(needed_bps)
        self.service = ServiceSums.zeros(self._users)
        self.ground = GroundSums.zeros(self._users)
        self.air = AirSums.zeros(self._users)
        self.rate_bps = np.full((scenario.occasion_count, self._users), np.nan, np.float32)

    def add(self, rows: Rows) -> None:
        """More rows of rates.csv."""
        self.rate_bps[rows["occasion"], rows["user"]] = rows["rate_bps"]
        served = Group(rows["user"], rows["settled"] & (rows["cause"] != Cause.IDLE), self._users)
        self.service.samples += served.count()
        self.service.rate_bps += served.sum(rows["rate_bps"])
        self.service.predicted_bps += served.sum(rows["predicted_rate_bps"])
        self.service.below += served.sum(rows["rate_bps"] < self._needed_bps[rows["user"]])
        self._add_ground(rows)
        self._add_air(rows)

    def _add_ground(self, rows: Rows) -> None:
        radio = self._radio
        on_ground = (rows["server"] >= 0) & np.isnan(rows["los_probability"])
        rate_bps = np.asarray(np.where(on_ground, rows["rate_bps"], rows["station_rate_bps"]), float)
        outage_bps = np.asarray(
            np.where(on_ground, rows["predicted_rate_bps"], rows["predicted_station_rate_bps"]), float
        )
        over_outage_gain = propagation.gain_for_rate(radio, rate_bps) / propagation.gain_for_rate(radio, outage_bps)
        group = Group(rows["user"], outage_bps >= _LEAST_BPS, self._users)
        self.ground.samples += group.count()
        self.ground.outages += group.sum(rate_bps < outage_bps)
        self.ground.fading_power += group.sum(over_outage_gain * propagation.fading_quantile(radio))

    def _add_air(self, rows: Rows) -> None:
        radio = self._radio
        rate_bps = rows["rate_bps"]
        los_share = rows["los_probability"]
        needed_bps = self._needed_bps[rows["user"]]
        mean = self._sight.factor(los_share)
        path_gain = propagation.gain_for_rate(radio, rows["predicted_rate_bps"]) / mean
        los, nlos = (self._sight.factor(1.0), self._sight.factor(0.0)) if radio.fading else (mean, mean)
        los_bps = propagation.uplink_rate_bps(radio, path_gain * los)
        nlos_bps = propagation.uplink_rate_bps(radio, path_gain * nlos)
        spread = los_share * (1 - los_share)
        short = los_share * (los_bps < needed_bps) + (1 - los_share) * (nlos_bps < needed_bps)

        group = Group(rows["user"], np.isfinite(los_share) & (rows["predicted_rate_bps"] >= _LEAST_BPS), self._users)
        air, step_bps = self.air, los_bps - nlos_bps
        air.gain.add(group, propagation.gain_for_rate(radio, rate_bps) / path_gain, mean, spread * (los - nlos) ** 2)
        air.rate_bps.add(group, rate_bps, nlos_bps + los_share * step_bps, spread * step_bps**2)
        air.shortfall.add(group, rate_bps < needed_bps, short, short * (1 - short))
        air.rate_at_mean_gain_bps += group.sum(rows["predicted_rate_bps"])
