"""An estimator and the tracker are told what the receiver saw of the ToAs, and the network's figures for what it
cannot see.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.radio.expectation import Expectation, late_moments
from ilacsim.scenarios.model.radio.link_model import LinkModel, uav_range_variance_s2
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS
from ilacsim.scenarios.model.ranging.trials import LinkErrors
from ilacsim.scenarios.model.signal.layout import SignalLayout
from ilacsim.scenarios.model.terrain.ground import USUAL_HEIGHT_M
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.positioning.estimator import EstimatorInput, Hints, MapAiding
from ilacsim.sim.positioning.fixes import ELLIPSE_95, NO_FIX, Fixes
from ilacsim.sim.positioning.kernel.values import Ranges
from ilacsim.sim.positioning.tracking.motion import POINT, Site
from ilacsim.sim.positioning.tracking.tracker import Tracker, Tracks, blank, epochs_of
from ilacsim.sim.radio.measuring import Scene, Toas
from ilacsim.sim.signal import receiver

_BLOCKED_DB = -13.0
"""A link that the terrain blocks loses at least this, and mostly about the next."""
_USUALLY_BLOCKED_DB = -18.0
_ONE_SIDED_95 = 1.645
_RAISED_NOISE = 1.5
"""Under this, an estimate of the noise may be chance."""
_STAYING_SHARE, _STAYING_SHARE_IF_WIDE = 0.001, 0.1
"""These shares of a multipath error's variance stay.

NB-IoT's mean is taken off, though not exactly; a first path's lateness is not.
"""


class Declared(NamedTuple):
    """This is what the scenario says of a scene's links."""

    model: LinkModel
    indoor: Ints
    lasting_m2: Floats
    """Each measured anchor's position error and clock offset give this variance, shape (slots, users)."""
    everyone_m: Floats
    """Of these positions of all the users, an estimator is told only how many are in buildings and on them."""


class _Expected(NamedTuple):
    """This is what multipath and a late first path are expected to add to each range."""

    mean_m: Floats
    multipath_m2: Floats
    late_m2: Floats


def _anchors_variance_s2(scenario: Scenario, is_station: Bools) -> Floats:
    return np.where(is_station, scenario.radio.station_clock_error_s**2, uav_range_variance_s2(scenario.fleet))


def _direct_path(model: LinkModel, expected: Expectation, gain: Floats, indoor: Ints) -> Floats:
    """Return the chance that air links have a direct path, which neither buildings nor the terrain block."""
    if model.terrain.is_flat:
        return expected.sight(gain)
    level_db = 10 * np.log10(gain / expected.los_gain + 1e-30)
    spread_db2 = model.radio.air_shadowing_db**2 + model.walls.deviation_db[indoor] ** 2
    return expected.sight(gain) * expit(_USUALLY_BLOCKED_DB * (_BLOCKED_DB - level_db) / (spread_db2 + 1e-9))


def _multipath(scenario: Scenario, toas: Toas, ground: Bools, direct: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance that multipath gives a range, from the network's tables of link trials."""
    errors = LinkErrors.of(scenario.signal)
    snr = toas.running_snr / np.where(toas.estimated_noise > _RAISED_NOISE, toas.estimated_noise, 1)
    seen = snr, toas.estimated_snr / np.maximum(snr, 1e-300), SPEED_OF_LIGHT_MPS**2 * toas.multipath_s2
    on_ground, in_air = ([values[:, links] for values in seen] for links in (ground, ~ground))
    mean_m, variance_m2 = np.zeros((2, *snr.shape))
    mean_m[:, ground], variance_m2[:, ground] = errors.ground.calibrated(*on_ground)
    (los_m, los_m2), (nlos_m, nlos_m2) = (kind.calibrated(*in_air) for kind in (errors.air_in_los, errors.air_in_nlos))
    beyond_m, beyond_m2 = late_moments(direct, nlos_m - los_m, nlos_m2)
    mean_m[:, ~ground], variance_m2[:, ~ground] = los_m + beyond_m, direct * los_m2 + beyond_m2
    return mean_m, variance_m2


def _prior_m(model: LinkModel, toas: Toas) -> Floats:
    return model.terrain.lifted_m(np.array([*toas.prior_m, np.full(toas.prior_m.shape[1:], USUAL_HEIGHT_M)]))


def _among_buildings(scenario: Scenario, declared: Declared, scene: Scene, toas: Toas) -> tuple[_Expected, Hints]:
    """Return the errors to expect from multipath, and the hints with which the estimator finds late paths itself."""
    anchors, model, radio = scene.association.anchors, declared.model, scenario.radio
    ground = anchors < scene.association.stations
    post_m = np.where(ground, scene.reported_m[..., anchors], scene.posts_m[..., anchors])
    gain = toas.running_snr * propagation.noise_w(radio) / scene.association.power_w(radio)[anchors]
    loss_db = -10 * np.log10(gain / model.gain_in_sight(_prior_m(model, toas)[:, :, None], post_m, ground) + 1e-30)
    loss_db -= np.maximum(model.walls.mean_db[declared.indoor] - model.walls.mean_db[1], 0)  # It expects light walls.
    in_sight, blocked = np.moveaxis(Hints(loss_db[:, ~ground], post_m).likelihood.sum(axis=-2), -1, 0)
    expected = _Expected(*_multipath(scenario, toas, ground, in_sight / (in_sight + blocked)), np.zeros((1, 1, 1)))
    loss_db, post_m = np.concatenate(loss_db.swapaxes(1, 2)), np.concatenate(post_m.transpose(1, 3, 2, 0))
    east_m, north_m, height_m = model.terrain.lowered_m(declared.everyone_m)
    roof_m, indoors = model.terrain.building_m(east_m, north_m), model.terrain.is_indoors(declared.everyone_m)
    return expected, Hints(loss_db, post_m, float(indoors.mean()), float(np.mean((roof_m > 0) & (height_m >= roof_m))))


def _expected_errors(scenario: Scenario, declared: Declared, scene: Scene, toas: Toas) -> _Expected:
    """Return the errors to expect of each link, from its power and from the coarse prior."""
    anchors, model, radio = scene.association.anchors, declared.model, scenario.radio
    ground = anchors < scene.association.stations
    prior_m = _prior_m(model, toas)
    (_, on_ground), (_, in_air) = np.nonzero(ground), np.nonzero(~ground)
    indoor, uav_m = declared.indoor[in_air], scene.reported_m[..., anchors[~ground]]
    of_ground = Expectation.of_ground(model, prior_m[:2, :, on_ground], scene.reported_m[:2, :, anchors[ground]])
    of_air = Expectation.of_air(model, prior_m[..., in_air], uav_m, indoor, scenario.positioning.prior_error_m)
    power_w = scene.association.power_w(radio)[anchors[~ground]]
    air_gain = toas.running_snr[:, ~ground] * propagation.noise_w(radio) / power_w
    late_m, late_m2 = np.zeros((2, *toas.toa_s.shape))
    for links, expected, gain in ((ground, of_ground, np.ones(())), (~ground, of_air, air_gain)):
        late_m[:, links], late_m2[:, links] = late_moments(expected.sight(gain), expected.late_m, expected.late_m2)
    mean_m, variance_m2 = _multipath(scenario, toas, ground, _direct_path(model, of_air, air_gain, indoor))
    return _Expected(mean_m + late_m, variance_m2, late_m2)


def _quantised(layout: SignalLayout, toa_s: Floats, variance_s2: Floats) -> tuple[Floats, Floats]:
    """Return RSTDs against the most precise anchor, in the steps in which they are reported, and their variances."""
    reference = np.where(np.isnan(toa_s), np.inf, variance_s2).argmin(axis=1, keepdims=True)
    difference_s = toa_s - np.take_along_axis(toa_s, reference, axis=1)
    middle_s, width_s = receiver.reported(layout, np.nan_to_num(difference_s))
    is_reference = np.arange(toa_s.shape[1])[:, None] == reference
    reported_s = np.where(is_reference | np.isnan(toa_s), difference_s, middle_s)
    return reported_s, variance_s2 + np.where(is_reference, 0, width_s**2 / 12)


def _lasting_errors_m2(
    scenario: Scenario, expected: _Expected, is_station: Bools, lasting_m2: Floats, occasions: int
) -> tuple[Floats, Floats]:
    """Return the fields `correlated_m2` and `minutes_m2`. Nobody tells the tracker who stands, so anyone may."""
    radio, (slots, users) = scenario.radio, is_station.shape
    staying_m2 = (_STAYING_SHARE_IF_WIDE if scenario.signal.is_wide else _STAYING_SHARE) * expected.multipath_m2
    fading_m2 = expected.multipath_m2 - staying_m2
    # A range's error is of second order in the echoes.
    echoes_m2 = radio.multipath_that_lasts**2 * fading_m2
    anchors_m2 = SPEED_OF_LIGHT_MPS**2 * _anchors_variance_s2(scenario, is_station)
    clocks_m2 = np.where(is_station, radio.lasting_clock_share * anchors_m2, 0.0)
    static_m2 = expected.late_m2 + staying_m2 + lasting_m2 + echoes_m2 + clocks_m2
    parts_m2 = np.empty((occasions, users, slots, 4))
    for part, part_m2 in enumerate((fading_m2 - echoes_m2, anchors_m2 - clocks_m2, static_m2, echoes_m2 + clocks_m2)):
        parts_m2[..., part] = part_m2.swapaxes(-1, -2)
    by_fix_m2 = parts_m2.reshape(occasions * users, slots, 4)
    return by_fix_m2[..., :3], by_fix_m2[..., 3]


def estimator_input(
    scenario: Scenario, declared: Declared, scene: Scene, toas: Toas, user_ids: NDArray[Any], anchor_ids: NDArray[Any]
) -> EstimatorInput:
    """Return what a user's device knows. The ids are those of the scene's users and live anchors."""
    anchors = scene.association.anchors
    occasions, slots, users = toas.toa_s.shape
    toa_s: Floats = np.where(toas.heard, toas.toa_s, np.nan)
    is_station = anchors < scene.association.stations
    anchors_s2 = _anchors_variance_s2(scenario, is_station)
    nlos_s2 = np.where(is_station & (scenario.radio.ground_model == "paper"), scenario.radio.nlos_variance_s2, 0.0)
    variance_s2: Floats = toas.variance_s2 + (nlos_s2 + anchors_s2 + declared.lasting_m2 / SPEED_OF_LIGHT_MPS**2)
    if scenario.positioning.quantise_rstd and toa_s.size:
        toa_s, variance_s2 = _quantised(scenario.signal, toa_s, variance_s2)
    expected, hints = _Expected(*np.zeros((3, 1, 1, 1))), None
    if scenario.buildings:
        expected, hints = _among_buildings(scenario, declared, scene, toas)
    elif scenario.is_predicted:
        expected = _expected_errors(scenario, declared, scene, toas)
    toa_s = toa_s - expected.mean_m / SPEED_OF_LIGHT_MPS
    variance_s2 = variance_s2 + (expected.multipath_m2 + expected.late_m2) / SPEED_OF_LIGHT_MPS**2
    variance_s2[np.isnan(toa_s)] = np.nan
    fixes = occasions * users
    correlated_m2 = minutes_m2 = None
    if scenario.positioning.track:
        correlated_m2, minutes_m2 = _lasting_errors_m2(scenario, expected, is_station, declared.lasting_m2, occasions)
    return EstimatorInput(
        anchor_m=scene.reported_m[..., anchors].transpose(1, 3, 2, 0).reshape(fixes, slots, 3),
        range_m=SPEED_OF_LIGHT_MPS * toa_s.swapaxes(1, 2).reshape(fixes, slots),
        variance_m2=SPEED_OF_LIGHT_MPS**2 * variance_s2.swapaxes(1, 2).reshape(fixes, slots),
        prior_m=toas.prior_m.reshape(2, -1).T,
        prior_error_m=scenario.positioning.prior_error_m,
        heights_m=scenario.plausible_heights_m(),
        ground=scenario.ground,
        assumed_height_m=scenario.positioning.assumed_height_m,
        assumed_height_error_m=scenario.positioning.assumed_height_error_m,
        least_squares=scenario.is_predicted or scenario.positioning.assumed_height_error_m is not None,
        correlated_m2=correlated_m2,
        minutes_m2=minutes_m2,
        hints=hints,
        time_s=np.repeat(scene.times_s, users),
        user=np.tile(user_ids, occasions),
        anchor=np.tile(anchor_ids[anchors.T], (occasions, 1)),
    )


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
    fixes = Fixes(fixes.table.copy(), fixes.reason)
    for axes in ("xx", "xy", "yy", "zz"):
        fixes.column(axes)[silent] = 0.0 if axes == "xy" else prior_error_m**2
    return fixes


_COMPASS, _FAR_M = np.array([(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)]), 1e5
_LASTING_SHARES = np.array([0, 0, 0, 0.8])
"""Among buildings, most of a fix's error belongs to the place, so that no track averages it away."""


def _as_ranges(fixes: Fixes) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """Return fixes as the ranges of four far anchors. Among buildings, one range says nothing without the others."""
    variance_m2 = 2 * np.column_stack([fixes.column(axes) for axes in ("xx", "xx", "yy", "yy")])
    anchor, anchor_m = np.indices(variance_m2.shape)[1], fixes.position_m[:, None] + _FAR_M * _COMPASS
    return anchor, anchor_m, _FAR_M + 0 * variance_m2, variance_m2, variance_m2[..., None] * _LASTING_SHARES


def _reach_to_the_prior(tracks: Tracks, given: EstimatorInput) -> None:
    """Widen a rough track's stated error to a coarse prior that contradicts it, as a fix's is widened.

    Far outside the anchors, a lasting error draws a track inward, to where the geometry seems better than it is.
    """
    away_m, prior_m = np.hypot(*(tracks["position_m"][:, :2] - given.prior_m).T), given.prior_error_m
    is_contradicted = (tracks["error_95_m"] > prior_m) & (
        away_m**2 > tracks["error_95_m"] ** 2 + ELLIPSE_95 * prior_m**2
    )
    growth = np.where(is_contradicted, (away_m + _ONE_SIDED_95 * prior_m) / tracks["error_95_m"], 1)
    for stated_m in (tracks["error_m"], tracks["error_95_m"]):
        stated_m *= growth


class UserTracks:
    """This holds every user's track, and its latest point."""

    def __init__(self, scenario: Scenario) -> None:
        self._tracker = Tracker(_site(scenario), len(scenario.users))
        self.latest = blank(POINT, len(scenario.users))
        self.latest_s = np.full(len(scenario.users), -np.inf)

    def follow(self, scene: Scene, given: EstimatorInput, fixes: Fixes) -> Tracks:
        """Advance the tracks through a scene's occasions. Of the scene, only who measured whom, and when, is read."""
        assert given.correlated_m2 is not None and given.minutes_m2 is not None
        association, occasions = scene.association, len(scene.occasions)
        range_m, variance_m2 = given.range_m, given.variance_m2
        for_ever_m2 = np.maximum(given.correlated_m2[..., -1] - given.minutes_m2, 0)
        correlated_m2 = np.dstack([given.correlated_m2[..., :-1], given.minutes_m2, for_ever_m2])
        fixes = _with_stated_errors(fixes, given.prior_error_m)
        anchor, anchor_m = np.tile(association.live[association.anchors].T, (occasions, 1)), given.anchor_m
        if given.ground.has_buildings:
            anchor, anchor_m, range_m, variance_m2, correlated_m2 = _as_ranges(fixes)
        elif not given.ground.is_flat:
            ranges = Ranges(given.anchor_m, range_m, variance_m2, given.prior_m, np.zeros((len(range_m), 0)))
            read = MapAiding(given.ground, given.heights_m).read_at(fixes, ranges, given.prior_error_m)
            correlated_m2[..., -1] += np.maximum(read.variance_m2 - variance_m2, 0)
            range_m, variance_m2 = read.range_m, read.variance_m2
        epochs = epochs_of(given.time_s, anchor, anchor_m, range_m, variance_m2, correlated_m2, fixes)
        tracks = self._tracker.follow(np.tile(association.users, occasions), epochs)
        _reach_to_the_prior(tracks, given)
        self.latest[association.users] = tracks[-len(association.users) :]
        self.latest_s[association.users] = scene.times_s[-1]
        return tracks
