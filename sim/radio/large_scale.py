"""This module draws large-scale effects: a ground link's LoS state, shadowing and late path, and air shadowing.

Each is a random field, so it lasts while a user stays, and is shared by users who stand together.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from scenarios.arrays import Bools, Complexes, Floats, Words
from scenarios.radio.link_model import MeanLinks
from scenarios.radio.tr38901 import DELAY_SPAN_M, LOS_SHADOWING_SPAN_M, MacroCell
from sim import streams
from sim.gaussian import sum_link_waves, sum_waves

_WAVES = 64
_UAV_SPAN_M = 18.0
"""AERPAW's residuals correlate 0.5, 0.2 and 0.1 over 10, 30 and 60 m of a UAV's path."""
_OWN_WAVES = np.array([0.7, 1.9, 1.1, 1.5, 0.4]) * np.exp(1j * math.tau * np.arange(5) / 5)
"""These are the wave vectors of a user's own field, as east plus i north, in radians for each span."""


class LocalLinks(NamedTuple):
    """These are links as they are where their users stand, before any fade."""

    gain: Floats
    in_sight: Bools
    late_s: Floats


@lru_cache(maxsize=20_000)
def _waves(mast: int, purpose: str, span_m: float) -> Floats:
    """Return each wave's radians a metre to the east and to the north, and its phase; shape (3, waves)."""
    key, number = np.array([mast], np.uint64), np.arange(_WAVES)
    stratum, heading, phase = (
        streams.uniform(streams.for_purpose(key, f"{purpose} {part}"), number) for part in range(3)
    )
    per_m = np.sqrt((1 - (number + 0.999 * stratum) / _WAVES) ** -2 - 1) / span_m
    return np.array(
        [per_m * np.cos(math.tau * heading), per_m * np.sin(math.tau * heading), math.tau * phase], np.float32
    )


def mast_field(masts: Words, purpose: str, span_m: float, offset_m: Floats) -> Floats:
    """Draw a random field round each mast, with the correlation exp(−distance / span).

    It is a sum of plane waves, whose lengths are drawn from that correlation's spectrum.

    Parameters
    ----------
    masts : ndarray of uint64, shape (links,)
        The key of each link's mast.
    purpose : str
        Fields of different purposes are independent.
    span_m : float
        The distance over which the correlation falls to 1/e, in metres.
    offset_m : ndarray, shape (2, links)
        East and north of each user from the mast, in metres.

    Returns
    -------
    ndarray, shape (links,)
        Standard normal values.
    """
    if not len(masts):
        return np.zeros(0)
    keys, mast = np.unique(masts, return_inverse=True)
    waves = np.array([_waves(key, purpose, span_m) for key in keys.tolist()])
    values = np.empty(len(masts))
    sum_waves(waves, mast, np.ascontiguousarray(offset_m, float), values)
    return values * math.sqrt(2 / _WAVES)


@lru_cache(maxsize=8)
def _air_waves(seed: int) -> Floats:
    """Return each wave's turns a metre along the user's two axes and the UAV's three, and its phase, shape (6, waves).

    The spectrum of exp(−distance / span) is a Cauchy distribution: a normal vector over a normal number.
    """
    keys = streams.entity_keys(seed, "air shadowing", map(str, range(_WAVES)))
    draws = streams.normal(keys, np.arange(7)[:, None])
    of_the_user, of_the_uav = draws[:2] / draws[5] / LOS_SHADOWING_SPAN_M, draws[2:5] / draws[6] / _UAV_SPAN_M
    return np.concatenate([of_the_user / math.tau, of_the_uav / math.tau, streams.uniform(keys, 7)[None]])


def air_field(seed: int, user_m: Floats, uav_m: Floats) -> Floats:
    """Draw standard normal values for the shadowing of air links, whose ends broadcast to (3, occasions, ...).

    They belong to the two positions and not to the UAV, so a relief finds the same shadows. Links at rest are drawn
    once.
    """
    ends_m = np.concatenate(np.broadcast_arrays(user_m, uav_m))[[0, 1, 3, 4, 5]]
    moved = _has_moved(ends_m)
    values, sums = np.empty(moved.shape), np.empty(moved.sum())
    sum_link_waves(_air_waves(seed), np.ascontiguousarray(ends_m[:, moved]), sums)
    values[moved] = sums * math.sqrt(2 / _WAVES)
    return np.where(moved, values, values[:1])


def _has_moved(ends_m: Floats) -> Bools:
    """Return the first occasion's links, and those that differ from them."""
    moved: Bools = (ends_m != ends_m[:, :1]).any(axis=0)
    moved[:1] = True
    return moved


def own_field(users: Words, span_m: float, user_m: Floats) -> Complexes:
    """Draw circular Gaussians of unit power that change smoothly as each user moves; shape (occasions, users).

    Each user has a field of their own, so a few waves with Gaussian amplitudes do.
    """
    east_m, north_m = user_m[:2, :1] if (user_m == user_m[:, :1]).all() else user_m[:2]
    phase = (np.multiply.outer(_OWN_WAVES.real, east_m) + np.multiply.outer(_OWN_WAVES.imag, north_m)) / span_m
    amplitudes = streams.complex_normal_runs(users, 0, len(_OWN_WAVES))[:, None] / math.sqrt(len(_OWN_WAVES))
    return np.broadcast_to((amplitudes * np.exp(1j * phase)).sum(axis=0), user_m.shape[1:])


def _fields(cell: MacroCell, masts: Words, offset_m: Floats, los_probability: Floats) -> Floats:
    """Draw three rows for a flat list of links: 1 in LoS, and standard normal values of shadowing and lateness."""
    in_sight = ndtr(mast_field(masts, "sight", cell.sight_span_m, offset_m)) < los_probability
    values = np.zeros((3, len(masts)))
    values[0] = in_sight
    for row, chosen, purpose, span_m in (
        (1, in_sight, "shadow in sight", LOS_SHADOWING_SPAN_M),
        (1, ~in_sight, "shadow", cell.nlos_shadowing_span_m),
        (2, ~in_sight, "late", DELAY_SPAN_M),
    ):
        values[row, chosen] = mast_field(masts[chosen], purpose, span_m, offset_m[:, chosen])
    return values


def local_links(cell: MacroCell, mean: MeanLinks, masts: Words, offset_m: Floats) -> LocalLinks:
    """Draw ground links of shape (occasions, ...), where `offset_m` is user less mast. One at rest is drawn once."""
    shape = mean.path_gain.shape
    masts, los_probability = np.broadcast_to(masts, shape), np.broadcast_to(mean.los_probability, shape)
    offset_m = np.broadcast_to(offset_m[:2], (2, *shape))
    moved = _has_moved(offset_m)
    values = np.empty((3, *shape))
    values[:, moved] = _fields(cell, masts[moved], offset_m[:, moved], los_probability[moved])
    sight, shadowing, late = np.where(moved, values, values[:, :1])
    shadowing_db = shadowing * np.where(sight, mean.los_shadowing_db, mean.nlos_shadowing_db)
    return LocalLinks(mean.gain_at(sight) * 10 ** (shadowing_db / 10), sight > 0, (1 - sight) * cell.delay_s(late))
