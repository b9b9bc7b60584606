"""This module gives each user's chance of being served in a run, over all that the planner cannot know of their place.

That is the loss of their walls, and each link's lasting sight and shadowing. The risks and `planner.served_share` both
rest on it.
"""

import numpy as np
from scipy.special import ndtr

from ilacsim.planner.evaluation.accuracy import Accuracy
from ilacsim.planner.evaluation.assignment import TOLERANCE_USED
from ilacsim.planner.evaluation.situation import RATE, Situation
from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.model.radio.propagation import air_fading, fading_quantile

_WALLS = np.linspace(-3, 3, 9)
"""A user's wall loss is tried at so many standard deviations."""
_WALL_WEIGHTS = np.exp(-(_WALLS**2) / 2) / np.exp(-(_WALLS**2) / 2).sum()
_BETWEEN_WALLS, _LEAST_SHADOWING_DB = 0.25, 0.035
"""A link scatters by at least this share of its walls' deviation, which bridges the losses tried, and by so much."""
_RMSE_SPREAD = 0.08
"""The logarithm of a run's RMSE scatters by this much, even without shadowing."""
_LOAD_SPREAD = 0.5
_FAILURES_TOLERATED = 2.0
"""A run tolerates twice the failed fixes that a promise does."""


def _failing(links: MeanLinks, in_los: Floats, in_nlos: Floats, most: Floats | float = np.inf) -> Floats:
    """Return the chance that links fail, from their median gains over those needed. Shadowing adds at most `most`."""
    better_db = (_WALLS[:, None, None] * links.wall_db).astype(np.float32)
    least_db = np.maximum(_BETWEEN_WALLS * links.wall_db, _LEAST_SHADOWING_DB)

    def holding(margin: Floats, shadowing_db: Floats | float) -> Floats:
        margin_db = 10 * np.log10(margin + 1e-30).astype(np.float32) + better_db
        chance = ndtr(margin_db / np.maximum(shadowing_db, least_db).astype(np.float32))
        return np.asarray(chance * (margin_db > -10 * np.log10(most)))

    in_sight = np.asarray(links.los_probability, np.float32)
    holds = in_sight * holding(in_los, links.los_shadowing_db)
    holds += (1 - in_sight) * holding(in_nlos, links.nlos_shadowing_db)
    return np.broadcast_to(1 - holds, (len(_WALLS), *links.path_gain.shape))


def air_failures(situation: Situation, uav_m: Floats) -> Floats:
    """Return the chance that each UAV does not give each user's rates; shape (wall losses, UAVs, users)."""
    radio, links = situation.scenario.radio, situation.air_links(uav_m)
    needed = situation.needed_gains(uav_m)[len(situation.station_ids) :]
    if not links.los_is_static:
        margin = situation.links.planned_air_gain(links, 0.5) / needed
        return _failing(links, margin, margin)
    direct, scattered = (air_fading(radio, path).quantile(np.array(radio.outage_tolerance)) for path in (True, False))
    in_los = np.where(links.terrain.blocked, scattered, direct) * links.gain_at(1.0)
    most = links.terrain.loss if situation.links.model.terrain.has_buildings else np.inf
    needed = needed / radio.uav_sensitivity
    return _failing(links, in_los / needed, scattered * links.gain_at(0.0) / needed, np.where(most > 1, most, np.inf))


def ground_failures(situation: Situation) -> Floats:
    """Return the same as `air_failures` for the stations."""
    links, needed = situation.ground_links(), situation.needed_gains(np.zeros((3, 0)))
    margin = situation.station_serves[:, None] * fading_quantile(situation.scenario.radio) / needed
    return _failing(links, margin * links.gain_at(1.0), margin * links.gain_at(0.0))


def cell_failures(situation: Situation, uav_m: Floats) -> Floats:
    """Return the failures of the stations, and then of the UAVs."""
    return np.concatenate([ground_failures(situation), air_failures(situation, uav_m)], axis=1)


def all_fail(failures: Floats, has_path: Bools) -> Floats:
    """Return the chance that no cell with a path serves, shape (wall losses, users). A device takes any that does."""
    return failures[:, has_path].prod(axis=1, dtype=float)


def link_chance(situation: Situation, none_serves: Floats) -> Floats:
    """Return each user's chance of a cell that gives their rates, from `all_fail` with any axes in the middle."""
    return np.where(np.isfinite(situation.needs[RATE]), 1 - np.tensordot(_WALL_WEIGHTS, none_serves, 1), 1.0)


def people_lost(people: Floats, none_serves: Floats, failures: Floats) -> Floats:
    """Return the people expected to have no link once any one of some UAVs is added to cells that `all_fail`."""
    weight = (_WALL_WEIGHTS[:, None] * none_serves * people).astype(failures.dtype)
    return np.asarray((failures @ weight[..., None]).sum(axis=0)[:, 0], float)


def load_chance(miss: Floats) -> Floats:
    """Return each user's chance that their cell has room for them, from an assignment's `miss`."""
    return np.asarray(ndtr(-np.log(TOLERANCE_USED * miss.max(axis=0) + 1e-30) / _LOAD_SPREAD))


def accuracy_chance(accuracy: Accuracy) -> Floats:
    """Return the share of the shadowing's realisations in which a run would measure a small enough RMSE."""
    situation = accuracy.situation
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # Without a fix, the error is infinite.
        shortfall = situation.worst_shortfall(accuracy.expected)
        chance = ndtr(-np.log(shortfall[:, None] * accuracy.by_place) / 2 / _RMSE_SPREAD).mean(axis=1)
    if accuracy.by_place.shape[1] == 1:  # Or else fixes fail at some places, and those are counted.
        chance *= accuracy.failures <= _FAILURES_TOLERATED
    return np.where(situation.needs_accuracy, np.nan_to_num(chance), 1.0)


def left_out(situation: Situation, chance: Floats) -> Bools:
    """Mark the pooled users who are likelier unserved than served, and those without whom the rest have the share."""
    order = situation.canonical_order()
    order = order[np.argsort(np.where(situation.is_pooled, -chance, -2)[order], kind="stable")]
    surplus = np.cumsum((situation.people * (chance - (situation.scenario.served_share or 0)))[order])
    is_beyond = np.zeros(len(order), bool)
    is_beyond[order] = np.maximum.accumulate(surplus[::-1])[::-1] < 0
    return situation.is_pooled & (is_beyond | (chance < 0.5))
