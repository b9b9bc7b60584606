"""This module predicts what anchors do to each other once there are more of them than patterns.

A run colours its anchors anew whenever one comes or goes, so a plan cannot know who will share with whom. It knows
that a colouring keeps neighbours apart, and draws each anchor's mates from the others.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from planner.evaluation.situation import Anchors, Situation
from scenarios.arrays import Floats, Ints
from scenarios.radio.link_model import MeanLinks
from scenarios.radio.propagation import SPEED_OF_LIGHT_MPS, distance_m

_DRAWS = 24
_SEED = 37_355
_NEGLIGIBLE_SNR = 0.05
_NEPERS_PER_DB = np.log(10) / 10


def _mean_mates(anchors: int, groups: int) -> float:
    """Return how many others share an anchor's group on average, when all are spread evenly over some groups."""
    size, larger = divmod(anchors, groups)
    return (larger * (size + 1) * size + (groups - larger) * size * (size - 1)) / max(anchors, 1)


class _LinkSnrs(NamedTuple):
    """These describe the link from every anchor to every user, shape (anchors, users)."""

    los_probability: Floats
    los_snr: Floats
    nlos_snr: Floats
    los_shadowing_db: Floats
    nlos_shadowing_db: Floats

    def drawn_snr(self, anchor: Ints, sight: Floats, shadowing: Floats) -> Floats:
        """Turn uniform draws into the SNRs of some anchors, whose indices have shape (..., users)."""
        link = anchor * anchor.shape[-1] + np.arange(anchor.shape[-1])
        chosen = _LinkSnrs._make(values.take(link) for values in self)
        in_sight = sight < chosen.los_probability
        shadowing_db = ndtri(shadowing) * np.where(in_sight, chosen.los_shadowing_db, chosen.nlos_shadowing_db)
        return np.where(in_sight, chosen.los_snr, chosen.nlos_snr) * np.exp(_NEPERS_PER_DB * shadowing_db)


def _rows(links: MeanLinks, snr_per_gain: float) -> Floats:
    los_snr, nlos_snr = (links.gain_at(share) * snr_per_gain for share in (1.0, 0.0))
    return np.array(
        np.broadcast_arrays(links.los_probability, los_snr, nlos_snr, links.los_shadowing_db, links.nlos_shadowing_db)
    )


def _every_link(situation: Situation, uav_m: Floats) -> tuple[Floats, _LinkSnrs]:
    """Return the anchors' positions, stations first, and their links."""
    links, user_m = situation.links, situation.user_m[:, None]
    station_m = situation.station_m[:, situation.station_is_anchor]
    ground = _rows(links.model.ground(user_m, station_m[..., None], situation.indoor), links.station_snr_per_gain)
    air = _rows(situation.air_links(uav_m), links.uav_snr_per_gain)
    return np.concatenate([station_m, uav_m], axis=1), _LinkSnrs._make(np.concatenate([ground, air], axis=1))


def _mates(
    anchor_m: Floats, links: _LinkSnrs, own: Ints, groups: int, count: float
) -> Iterator[tuple[Ints, Ints, Ints, Floats]]:
    """Draw `count` mates, on average, for each of the `own` anchors, whose shape is (slots, users).

    Each round yields the draws and slots that get a further mate, and those mates and their SNRs for every user.
    An anchor and its nearest neighbours take one group each, so a mate is any of the others.
    """
    apart_m = distance_m(anchor_m[:, :, None] - anchor_m[:, None])
    others = np.argsort(apart_m, axis=1, kind="stable")[:, groups:]
    ordered = np.broadcast_to(np.arange(_DRAWS)[:, None], (4, _DRAWS, len(own)))
    for number in range(math.ceil(count)):
        strata = np.random.default_rng([_SEED, groups, number]).permuted(ordered, axis=1)
        draw, slot = np.nonzero((strata[1] + 0.5) / _DRAWS < count - number)
        which, _, sight, shadowing = (strata[:, draw, slot, None] + 0.5) / _DRAWS
        mate = others[own[slot], (which * others.shape[1]).astype(int)]
        yield draw, slot, mate, links.drawn_snr(mate, sight, shadowing)


def with_interference(situation: Situation, anchors: Anchors, uav_m: Floats) -> Anchors:
    """Add to each anchor the distribution of what collides with it, or leaks onto it from its muting slot."""
    layout, count = situation.scenario.signal, situation.ground_anchors + uav_m.shape[1]
    slots = layout.most_muting_slots
    colliding = _mean_mates(count, layout.comb * slots)
    leaking = _mean_mates(count, slots) - colliding if layout.is_wide else 0.0
    if anchors.statistics is None or not layout.positioning.interference or not colliding + leaking:
        return anchors
    anchor_m, links = _every_link(situation, uav_m)
    index: Ints = np.cumsum(np.append(situation.station_is_anchor, np.ones(uav_m.shape[1], bool)), dtype=int) - 1
    own = index[anchors.index]
    total = np.full((_DRAWS, *own.shape), _NEGLIGIBLE_SNR)
    for draw, slot, _, snr in _mates(anchor_m, links, own, layout.comb * slots, colliding):
        total[draw, slot] += snr
    delay_s = distance_m(anchor_m[..., None] - situation.user_m[:, None]) / SPEED_OF_LIGHT_MPS
    users = np.arange(own.shape[1])
    for draw, slot, mate, snr in _mates(anchor_m, links, own, slots, leaking):
        total[draw, slot] += snr * layout.leakage(delay_s[mate, users] - delay_s[own[slot], users])
    statistics = anchors.statistics.copy()
    nepers = np.log(total)
    statistics["interference_snr"] = np.exp(nepers.mean(axis=0))
    statistics["interference_spread"] = nepers.std(axis=0)
    return replace(anchors, statistics=statistics)


def users_with_collisions(situation: Situation, uav_m: Floats) -> int:
    """Count the users who hear more anchors above the noise than there are patterns.

    They count only where accuracy rests on the bound, which leaves collisions out.
    """
    scenario = situation.scenario
    patterns = scenario.signal.comb * scenario.signal.most_muting_slots
    if scenario.is_predicted or not scenario.positioning.interference:
        return 0
    if situation.ground_anchors + uav_m.shape[1] <= patterns:
        return 0
    _, links = _every_link(situation.with_users(situation.needs_accuracy), uav_m)
    mean_snr = links.nlos_snr + links.los_probability * (links.los_snr - links.nlos_snr)
    return int(((mean_snr >= 1).sum(axis=0) > patterns).sum())
