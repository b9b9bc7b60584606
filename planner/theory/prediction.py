"""This module predicts the accuracy under fades, multipath, blockage, shadowing, late first paths and collisions.

A prediction is not a bound. It takes the errors of a weighted least-squares fix, to first order, over a fixed sample of
the models' own statistics. The sample is the planner's, and has nothing to do with a run's draws.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ilacsim.planner.theory.links import LinkBudget
from ilacsim.planner.theory.mismatch import calibrated_strata
from ilacsim.planner.theory.sampling import USELESS_M, Fix, LinkDraws, RangingLaws, sample_errors
from ilacsim.scenarios.arrays import Floats, Ints, in_pieces, kept_by_contents
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS
from ilacsim.scenarios.model.radio.tr38901 import LATEST_DEVIATIONS
from ilacsim.scenarios.model.ranging.trials import BIAS_M, STATED_M2
from ilacsim.scenarios.model.signal.layout import WeakestPattern

_INSTANTS_PER_REALISATION = 4
_SEED = 38_901
_TC_M = SPEED_OF_LIGHT_MPS / (64 * 30.72e6)
_USERS_PER_PIECE = 15
_ENTRY = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
"""This says where each entry of a symmetric matrix lies in its upper triangle."""


class Prediction(NamedTuple):
    """A prediction holds the position errors to expect, for each user.

    Attributes
    ----------
    square_m2 : ndarray, shape (users, 3, 3)
        The mean square error over shadowing realisations and time, biases included, in m².
    by_place : ndarray, shape (2, users, realisations)
        The horizontal and the vertical mean square error in each realisation of the shadowing, over their mean.
    failed_share : ndarray, shape (users,)
        The share of occasions that give no fix.
    """

    square_m2: Floats
    by_place: Floats
    failed_share: Floats


@lru_cache(maxsize=64)
def _sample(slots: int, count: int) -> LinkDraws:
    """Draw a Latin hypercube. Each slot has every stratum of each variable once, so no tail is missed or doubled."""
    ordered = np.tile(np.arange(count), (7, 1))
    strata = np.stack([np.random.default_rng([_SEED, slot]).permuted(ordered, axis=1) for slot in range(slots)], axis=1)
    sight, shadowing, late, _, interference, lasting, wall = (strata + 0.5) / count
    return LinkDraws(
        sight=sight,
        shadowing=np.log(10) / 10 * ndtri(shadowing),
        late=np.minimum(ndtri(late), LATEST_DEVIATIONS),
        interference=np.asarray(ndtri(interference)),
        fade=strata[3],
        lasting=np.asarray(ndtri(lasting)),
        wall=np.log(10) / 10 * ndtri(wall[0]),
    )


@lru_cache(maxsize=16)
def _laws(budget: LinkBudget, pattern: WeakestPattern) -> RangingLaws:
    shares, levels_snr = (np.arange(budget.moments) + 0.5) / budget.moments, budget.multipath.ground.levels_snr
    strata = calibrated_strata(budget.multipath, (budget.believed or budget).multipath, shares)
    mean_weights = (errors.mean_weight(0.0, levels_snr) for errors in budget.multipath)
    return RangingLaws(
        thermal_m2=SPEED_OF_LIGHT_MPS**2 * pattern.psi_s2,
        heard_snr=pattern.reliable_snr / 2,
        lowest_snr=levels_snr[0],
        strata=strata,
        usual_multipath_m2=np.array([np.ones(len(levels_snr)) / weights for weights in mean_weights]),
        usual_bias_m=np.average(strata[..., BIAS_M], axis=-1, weights=1 / np.clip(strata[..., STATED_M2], 1e-9, 1e9)),
        air_changes=budget.scenario.radio.fading,
        with_biases=strata.shape[1] > 1 or budget.believed is not None or budget.scenario.radio.has_late_paths,
    )


def _sorted(fixes: Fix, order: Ints) -> Fix:
    """Put the users in this order, and each one's anchors by variance, so that their listing decides nothing."""
    slot = np.argsort(fixes.usual_m2[order], axis=1, kind="stable")
    by_link = (values[order[:, None], slot] for values in (fixes.direction, fixes.links, fixes.usual_m2))
    return Fix._make(map(np.ascontiguousarray, (*by_link, *(values[order] for values in fixes[3:]))))


def _over_mean(by_realisation_m2: Floats) -> Floats:
    found = np.isfinite(by_realisation_m2)
    mean_m2 = np.nansum(by_realisation_m2, axis=-1) / np.maximum(found.sum(axis=-1), 1)
    return np.where(found, by_realisation_m2, USELESS_M**2) / np.maximum(mean_m2, 1e-30)[..., None]


def predict(budget: LinkBudget, fixes: Fix, anchors_on_air: int) -> Prediction:
    """Predict the errors of a weighted least-squares fix for each user.

    Parameters
    ----------
    budget : LinkBudget
        Gives the links' laws, and the size of the sample.
    fixes : Fix
        Each user's geometry and links, with the users on the first axis.
    anchors_on_air : int
        The number of anchors that send, which decides how many subframes each may use.

    Returns
    -------
    Prediction
        The mean square errors, and the share of fixes that fail.
    """
    order = np.argsort(fixes.usual_m2.min(axis=1, initial=np.inf), kind="stable")
    fixes, positioning = _sorted(fixes, order), budget.scenario.positioning
    if positioning.quantise_rstd:  # Each anchor is reported against the best one, which is not rounded itself.
        for variance_m2 in (fixes.links["steady_m2"], fixes.usual_m2):
            variance_m2[:, 1:] += (_TC_M * positioning.rstd_step_tc) ** 2 / 12
    found, back = _predict(budget, fixes, anchors_on_air), np.argsort(order)
    return Prediction(found.square_m2[back], found.by_place[:, back], found.failed_share[back])


@kept_by_contents(calls=16)
def _predict(budget: LinkBudget, fixes: Fix, anchors_on_air: int) -> Prediction:
    """Predict for sorted fixes. A plan is verified on layouts that the search has judged, in its own order."""
    users, slots = fixes.usual_m2.shape
    instants, realisations = budget.moments, budget.moments // _INSTANTS_PER_REALISATION
    sums_m2, found = np.zeros((users, 6)), np.zeros(users)
    is_varied = any(fixes.links[name].any() for name in ("los_is_static", "nlos_shadowing_db", "wall_db", "lasting_m2"))
    by_realisation_m2 = np.full((2, users, realisations if is_varied else 0), np.nan)
    if slots:
        laws = _laws(budget, budget.pattern_among(anchors_on_air))
        given = (fixes, laws, _sample(slots, instants), _sample(slots, realisations))
        results = sums_m2, found, by_realisation_m2
        in_pieces(lambda first, end: sample_errors(*given, first, end, *results), users, users // _USERS_PER_PIECE)
    return Prediction(
        square_m2=sums_m2[:, _ENTRY] / np.maximum(found, 1)[:, None, None],
        by_place=_over_mean(by_realisation_m2) if by_realisation_m2.size else np.ones((2, users, 1)),
        failed_share=1 - found / instants,
    )
