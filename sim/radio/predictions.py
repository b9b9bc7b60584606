"""This module works out what theory expects of each fix, which is recorded beside it.

Nothing here feeds back into a measurement.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.theory.bounds import Bound, assumed_height_per_m, second_root_evidence
from ilacsim.planner.theory.links import LinkBudget
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS
from ilacsim.scenarios.model.terrain.ground import USUAL_HEIGHT_M, Ground, Obstruction
from ilacsim.sim.radio.measuring import LinkStates, Scene, Toas
from ilacsim.sim.signal.pattern import Pattern

EFFICIENT_SNR = 100.0
"""From this SNR of a coherent block on, the ML estimator's variance is within 2 % of ψ/SNR."""
_MINOR_WEIGHT = 0.2


class Budget(NamedTuple):
    """This is what the planner's link budget says of each link."""

    snr: Floats
    """This is the mean SNR, with any shadowing and walls that LoS and NLoS share.

    It is NaN while the anchor is muted.
    """
    los_probability: Floats
    """The probability is NaN on a ground link, and 0 or 1 where the line of sight belongs to the place."""
    terrain: Obstruction


@dataclass(frozen=True)
class Predictions:
    """Per-link arrays have shape (occasions, slots, users); per-fix ones are flat."""

    toa_variance_m2: Floats
    """This is c²(ψ/SNR + the NLoS term), at the link's own ψ and its SNR in that occasion."""
    above_threshold: Bools
    budget: Budget
    bound: Bound
    """This is the bound at the true geometry and that occasion's SNRs, with the errors of the anchors and the map."""
    shared_share: Floats
    """This share of the error, shape (3, fixes), comes from anchors' errors, which users and occasions share."""
    multipath: tuple[Floats, Floats] | None
    """The link trials say that multipath adds this mean and variance to the range, at the link's state and fade."""
    map_share: Floats
    """This share of the bound's variance comes from the map's error on blocked links, and from the weak ones among
    them.
    """
    root_evidence: Floats
    paper_rmse_m: Floats
    """This is the paper's bound, with outage-level fading and exact anchors. The shape is (2, fixes)."""


def _by_fix(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Reshape (occasions, slots, users) to (slots, fixes)."""
    occasions, slots, users = shape
    return np.broadcast_to(values, shape).swapaxes(0, 1).reshape(slots, occasions * users)


def _distinct_fixes(changed: Bools) -> tuple[Ints, Ints]:
    """Return the first occasion's fixes with those that differ from them, and every fix's index among these.

    Two slow figures hardly change while the geometry stands still, and are worked out for these alone.
    """
    occasions, users = changed.shape
    own = np.flatnonzero(changed.ravel() | (np.arange(changed.size) < users))
    source = np.tile(np.arange(users), occasions)
    source[own] = np.arange(len(own))
    return own, source


def _map_variance_nearby_m2(ground: Ground, scene: Scene, bound: Bound) -> Floats:
    """Return the map's largest variance where a user's first fix may fall, shape (slots, users).

    A shadow may begin there.
    """
    users = scene.user_m.shape[2]
    across_m, down_m = np.ceil(2 * np.minimum([bound.horizontal_rmse_m[:users], bound.vertical_rmse_m[:users]], 50))
    east_m, north_m, height_m = ground.lowered_m(scene.user_m[:, 0])
    lowest_m = np.maximum(height_m - down_m, np.minimum(height_m, USUAL_HEIGHT_M))
    sides = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])[:, :, None]
    probe_m = ground.lifted_m(np.array([*([[east_m], [north_m]] + sides * across_m), np.tile(lowest_m, (4, 1))]))
    anchor_m = scene.anchor_m[:, :1, scene.association.anchors]
    return ground.obstruction(probe_m[:, :, None], anchor_m).map_variance_m2().max(axis=0)


def _minor_links(weight: Floats, terrain: Obstruction) -> Bools:
    """Return the blocked links that never weigh much beside a user's fourth best, shape (slots, 1, users)."""
    if len(weight) <= 4 or not terrain.blocked.any():
        return np.zeros((1, 1, 1), bool)
    fourth_best = np.sort(weight[:, 0], axis=0)[-4]
    return np.asarray(terrain.blocked.all(axis=0) & (weight.max(axis=1) < _MINOR_WEIGHT * fourth_best))[:, None]


def _changes(links: LinkBudget, scene: Scene, toas: Toas, bound: Bound, budget: Budget) -> tuple[Bools, Bools]:
    """Return the fixes whose geometry or anchors differ from the first occasion's, and those with faded stations."""
    occasions, slots, users = toas.heard.shape
    moving = np.broadcast_to(scene.moving, (occasions, users))
    if links.scenario.is_predicted:  # Every fade would count, for figures that then decide little.
        return moving, moving
    weight = bound.weight.reshape(slots, occasions, users)
    telling = ~_minor_links(weight, budget.terrain)
    is_station = scene.association.anchors < scene.association.stations
    faded = ((weight > 1.5 * weight[:, :1]) | (weight < weight[:, :1] / 1.5)) & is_station[:, None] & telling
    return ((toas.heard != toas.heard[:1]).swapaxes(0, 1) & telling).any(axis=0) | moving, np.asarray(faded.any(axis=0))


def _multipath(links: LinkBudget, is_station: Bools, toas: Toas, budget: Budget) -> tuple[Floats, Floats]:
    mean_snr = toas.states.mean_snr
    fade = toas.estimated_snr / np.maximum(mean_snr, 1e-300)
    has_direct_path = ~is_station & toas.states.in_sight & ~budget.terrain.blocked
    kinds = np.broadcast_to(is_station, fade.shape), has_direct_path, ~is_station & ~has_direct_path
    mean_m, variance_m2 = np.zeros((2, *fade.shape))
    for errors, chosen in zip(links.multipath, kinds, strict=True):
        mean_m[chosen], variance_m2[chosen] = errors.expected(mean_snr[chosen], fade[chosen])
    return mean_m, variance_m2


def _paper_rmse_m(links: LinkBudget, scene: Scene, heard: Bools, changed: Bools) -> Floats:
    own, source = _distinct_fixes(changed)
    occasion, user = np.divmod(own, changed.shape[1])
    anchors = scene.association.anchors[:, user]
    is_station = anchors < scene.association.stations
    user_m, anchor_m = scene.user_m[:, None, occasion, user], scene.anchor_m[:, occasion, anchors]
    power_w = scene.association.power_w(links.scenario.radio)[anchors]
    air_snr = links.model.air(user_m, anchor_m).gain * links.snr_per_gain(power_w)
    snr = np.where(is_station, links.station_snr(links.model.ground(user_m, anchor_m), power_w), air_snr)
    psi_s2 = links.scenario.signal.weakest_pattern().psi_s2
    variance_m2 = SPEED_OF_LIGHT_MPS**2 * psi_s2 / snr + is_station * links.nlos_variance_m2
    paper = Bound(anchor_m - user_m, np.where(heard[occasion, :, user].T, variance_m2, np.inf))
    return np.array([paper.horizontal_rmse_m, paper.vertical_rmse_m])[:, source]


def _shadowing_factor(links: LinkBudget, mean: MeanLinks, states: LinkStates, snr_per_gain: Floats | float) -> Floats:
    """Return by how much each link is stronger than its median, where LoS and NLoS share their shadowing."""
    if not np.any(mean.common_shadowing_db):
        return np.ones(())
    los_share = 1.0 * states.in_sight if links.scenario.radio.fading else mean.los_probability
    return np.where(mean.common_shadowing_db > 0, states.mean_snr / (mean.gain_at(los_share) * snr_per_gain), 1.0)


def _link_budget(links: LinkBudget, scene: Scene, states: LinkStates, indoor: Ints) -> Budget:
    """Return each measured link's budget, from its endpoints and its shadowing. The states are only set against it."""
    anchors = scene.association.anchors
    shape = (len(scene.occasions), *anchors.shape)
    snr, los_probability = np.full((2, *shape), np.nan)
    terrain = Obstruction.none(() if links.model.terrain.is_flat else shape)
    for airborne, law in ((False, links.model.ground), (True, links.model.air)):
        slot, user = np.nonzero((anchors >= scene.association.stations) == airborne)
        snr_per_gain = links.snr_per_gain(scene.association.power_w(links.scenario.radio)[anchors[slot, user]])
        mean = law(*scene.ends_m(anchors[slot, user], user), indoor[user])
        own = LinkStates._make(values[:, slot, user] for values in states)
        if airborne and mean.los_is_static:
            mean = mean.given(own.in_sight)
        factor = _shadowing_factor(links, mean, own, snr_per_gain) if airborne or not mean.los_is_static else 1.0
        snr[:, slot, user] = mean.gain * snr_per_gain * factor
        if airborne:
            los_probability[:, slot, user] = mean.los_probability
        if not links.model.terrain.is_flat:
            for every, part in zip(terrain, mean.terrain, strict=True):
                every[:, slot, user] = part
    return Budget(np.where(scene.sending[:, anchors], snr, np.nan), los_probability, terrain)


def predict(believed: Situation, scene: Scene, toas: Toas, patterns: Sequence[Pattern]) -> Predictions:
    """Return the bounds for the anchors that were heard."""
    links, anchors, shape = believed.links, scene.association.anchors, toas.snr.shape
    occasions, slots, users = shape
    is_station = anchors < scene.association.stations
    anchor_error_m2 = np.where(is_station, links.station_error_m2, links.uav_error_m2)
    anchor_error_m2 += scene.association.lasting_m2(believed)
    psi_m2 = SPEED_OF_LIGHT_MPS**2 * np.array([pattern.psi_s2 for pattern in patterns])[anchors]
    toa_variance_m2 = psi_m2 / np.maximum(toas.snr, 1e-30) + is_station * links.nlos_variance_m2
    block_elements = np.array([each.block_elements[each.block_elements > 0].mean() for each in patterns])

    above_threshold = toas.snr * block_elements[anchors] >= EFFICIENT_SNR
    offset_m = scene.anchor_m[..., anchors] - scene.user_m[:, :, None]
    offset_m = offset_m.swapaxes(1, 2).reshape(3, slots, occasions * users)
    budget = _link_budget(links, scene, toas.states, believed.indoor[scene.association.users])
    map_variance_m2 = budget.terrain.map_variance_m2()
    variance_m2 = _by_fix(np.where(toas.heard, toa_variance_m2 + anchor_error_m2 + map_variance_m2, np.inf), shape)
    bound = Bound(offset_m, variance_m2, assumed_height_per_m(links.scenario, scene.user_m.reshape(3, -1)))
    shared_share: Floats = np.zeros((3, occasions * users))
    if anchor_error_m2.any():
        shared_share = bound.shares_of(_by_fix(anchor_error_m2, shape))

    map_share = np.zeros(occasions * users)
    if not links.model.terrain.is_flat:
        untested_m2 = np.maximum(map_variance_m2, _map_variance_nearby_m2(links.model.terrain, scene, bound))
        untested_m2 += np.where(budget.terrain.blocked & ~above_threshold, toa_variance_m2, 0)
        map_share = bound.shares_of(_by_fix(untested_m2, shape)).max(axis=0)
    changed, reweighted = _changes(links, scene, toas, bound, budget)
    own, source = _distinct_fixes(changed | reweighted)
    user_m = scene.user_m.reshape(3, -1)[:, own]
    return Predictions(
        budget=budget,
        multipath=_multipath(links, is_station, toas, budget) if links.scenario.is_predicted else None,
        map_share=map_share,
        toa_variance_m2=toa_variance_m2,
        above_threshold=above_threshold,
        bound=bound,
        shared_share=shared_share,
        root_evidence=second_root_evidence(links.scenario, offset_m[..., own], variance_m2[:, own], user_m)[source],
        paper_rmse_m=_paper_rmse_m(links, scene, toas.heard, changed),
    )
