"""A run's tracker is told what the estimator is told, and how long each kind of error lasts."""

import math

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.schema.scenario import Scenario
from sim.positioning.estimator_input import EstimatorInput
from sim.positioning.fixes import NO_FIX, Fixes
from sim.positioning.map_aiding import MapAiding, Ranges
from sim.positioning.tracking.tracker import Tracker, Tracks, epochs_of
from sim.positioning.tracking.values import Site
from sim.radio.scene import Scene

_FADE_CYCLES = 0.25
"""This is the integral of a multipath error's correlation, about J0², in cycles of the Doppler shift."""
_DRIFT = math.sqrt(math.pi) / 2
"""This is the integral of exp(−t²/τ²), over τ."""


def _site(scenario: Scenario) -> Site:
    doppler_hz, height_error_m = scenario.radio.doppler_hz, scenario.positioning.assumed_height_error_m
    low_m, high_m = map(float, scenario.plausible_heights_m())
    fade_s = _FADE_CYCLES / doppler_hz if doppler_hz else math.inf
    anchors_s, minutes_s = _DRIFT * scenario.fleet.error_correlation_s, _DRIFT * scenario.radio.lasting_s
    return Site(
        correlation_s=(fade_s, anchors_s, minutes_s, math.inf),
        low_m=low_m,
        high_m=high_m,
        assumed_m=float(scenario.positioning.assumed_height_m),
        assumed_variance_m2=float(height_error_m or math.inf) ** 2,
        surface=scenario.ground.surface,
    )


def _with_stated_errors(fixes: Fixes, prior_error_m: float) -> Fixes:
    """Return fixes that all state an error. Those of a user's estimator that states none count as the prior does."""
    silent = (fixes.status != NO_FIX) & np.isnan(fixes.column("xx"))
    if silent.any():
        fixes = Fixes(fixes.table.copy(), fixes.reason)
        for axes in ("xx", "xy", "yy", "zz"):
            fixes.column(axes)[silent] = 0.0 if axes == "xy" else prior_error_m**2
    return fixes


class UserTracks:
    """This holds every user's track, and its latest point."""

    def __init__(self, scenario: Scenario) -> None:
        self._tracker = Tracker(_site(scenario), len(scenario.users))
        self.latest = Tracks.blank(len(scenario.users))
        self.latest_s = np.full(len(scenario.users), -np.inf)

    def follow(self, scene: Scene, given: EstimatorInput, fixes: Fixes) -> Tracks:
        """Advance the tracks through a scene's occasions. Of the scene, only who measured whom, and when, is read."""
        assert given.correlated_m2 is not None and given.minutes_m2 is not None
        association, occasions = scene.association, len(scene.occasions)
        range_m, variance_m2 = given.range_m, given.variance_m2
        for_ever_m2 = np.maximum(given.correlated_m2[..., -1] - given.minutes_m2, 0)
        correlated_m2 = np.dstack([given.correlated_m2[..., :-1], given.minutes_m2, for_ever_m2])
        fixes = _with_stated_errors(fixes, given.prior_error_m)
        if not given.ground.is_flat:
            ranges = Ranges(given.anchor_m, range_m, variance_m2, given.prior_m, np.zeros((len(range_m), 0)))
            read = MapAiding(given.ground, given.heights_m).read_at(fixes, ranges, given.prior_error_m)
            correlated_m2[..., -1] += np.maximum(read.variance_m2 - variance_m2, 0)
            range_m, variance_m2 = read.range_m, read.variance_m2
        anchor = np.tile(association.live[association.anchors].T, (occasions, 1))
        epochs = epochs_of(given.time_s, anchor, given.anchor_m, range_m, variance_m2, correlated_m2, fixes)
        tracks = self._tracker.follow(np.tile(association.users, occasions), epochs)
        self.latest.points[association.users] = tracks.points[-len(association.users) :]
        self.latest_s[association.users] = scene.times_s[-1]
        return tracks

    def latest_of(self, users: Ints) -> tuple[Tracks, Floats]:
        """Return these users' latest points, and their times."""
        return Tracks(self.latest.points[users]), self.latest_s[users]
