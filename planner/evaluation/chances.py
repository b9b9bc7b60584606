"""This module gives each user's chance of being served in a run, over all that the planner cannot know of their place.

That is the loss of their walls, and each link's lasting sight and shadowing. The risks and `planner.served_share` both
rest on it.
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ilacsim.planner.evaluation.accuracy import Accuracy
from ilacsim.planner.evaluation.assignment import TOLERANCE_USED
from ilacsim.planner.evaluation.situation import NO_UAVS, RATE, Situation
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio.cell import connected_share, connection_limits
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
_RESERVE, _RUN_SCATTER = 0.5, 0.25
"""Waits use up the outage tolerance once the mean connections come within the first of the limit, and a run's mean
scatters by the second. Both are in standard deviations of the connections over time."""
_STAYING, _CROWDING = 1.3, 1.4
"""A device leaves its planned cell somewhat before the link fails, which is this power of the chance that it holds. A
cell's load has a longer tail than a normal one, as if it scattered so many times as much. Both are fitted to the draws
of a town of 100,000 people."""
_DRIFTS = np.array([[1.8, 0, -1], [-0.9, 1.6, -1], [-0.9, -1.6, -1]])
"""A UAV is tried so many times its hover jitter off its post. It is further off for about a tenth of the time."""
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
    links, needed = situation.ground_links, situation.needed_gains(NO_UAVS)
    margin = situation.station_serves[:, None] * fading_quantile(situation.scenario.radio) / needed
    return _failing(links, margin * links.gain_at(1.0), margin * links.gain_at(0.0))


def all_fail(failures: Floats, has_path: Bools) -> Floats:
    """Return the chance that no cell with a path serves, shape (wall losses, users). A device takes any that does."""
    return failures[:, has_path].prod(axis=1, dtype=float)


def _nepers(failures: Floats) -> Floats:
    """Return the logarithm of the chance that all these cells fail."""
    return np.log(np.maximum(failures, 1e-30)).sum(axis=1, dtype=float)


def link_chance(situation: Situation, none_serves: Floats) -> Floats:
    """Return each user's chance of a cell that gives their rates, from `all_fail` with any axes in the middle."""
    return np.where(np.isfinite(situation.needs[RATE]), 1 - np.tensordot(_WALL_WEIGHTS, none_serves, 1), 1.0)


def people_lost(people: Floats, none_serves: Floats, failures: Floats) -> Floats:
    """Return the people expected to have no link once any one of some UAVs is added to cells that `all_fail`."""
    weight = (_WALL_WEIGHTS[:, None] * none_serves * people).astype(failures.dtype)
    return np.asarray((failures @ weight[..., None]).sum(axis=0)[:, 0], float)


class Uplinks:
    """This class gives the chances of the users' rates under one layout. Cells are numbered stations first."""

    def __init__(self, situation: Situation, uav_m: Floats, on_ground: Floats | None = None) -> None:
        self._situation, self._uav_m = situation, uav_m
        on_ground = ground_failures(situation) if on_ground is None else on_ground
        self.failures = np.concatenate([on_ground, air_failures(situation, uav_m)], axis=1)

    @cached_property
    def _holding(self) -> Floats:
        return np.clip(1 - np.tensordot(_WALL_WEIGHTS, self.failures, 1), 0, 1 - 1e-9)

    @cached_property
    def _attraction(self) -> tuple[Floats, Floats]:
        """Return the chance that a cell keeps a user who was planned for it, and its weight with any other user."""
        return self._holding**_STAYING, -np.log1p(-self._holding)

    @cached_property
    def _all_fail_nepers(self) -> Floats:
        return _nepers(self.failures)

    @cached_property
    def _lost_by_drift(self) -> Floats:
        """Return the chance that a link which holds at its UAV's post fails as the UAV drifts behind a building."""
        situation, lost = self._situation, np.zeros_like(self._holding)
        if situation.links.model.terrain.has_buildings:
            drifted_m = self._uav_m + situation.scenario.fleet.hover_jitter_m * _DRIFTS[..., None]
            worst = np.max([air_failures(situation, uav_m) for uav_m in drifted_m], axis=0)
            holding = self._holding[len(situation.station_ids) :]
            still = 1 - np.tensordot(_WALL_WEIGHTS, worst, 1)
            lost[len(situation.station_ids) :] = np.clip(1 - still / (holding + 1e-9), 0, 1)
        return lost

    def _usage(self, has_path: Bools, server: Ints, link: Floats) -> Floats:
        """Return the chance that each user ends up in each cell: the planned one if it holds, or else the strongest."""
        (staying, strength), is_planned = self._attraction, np.arange(len(has_path))[:, None] == server
        stays, strength = staying * (has_path[:, None] & is_planned), strength * (has_path[:, None] & ~is_planned)
        return np.asarray(stays + np.maximum(link - stays.sum(axis=0), 0) * strength / (strength.sum(axis=0) + 1e-30))

    def _has_room(self, usage: Floats) -> Floats:
        """Return the chance that a cell has connections for a user, beside whoever else ends up in it."""
        situation, radio = self._situation, self._situation.scenario.radio
        share = connected_share(radio, situation.traffic)
        own = situation.traffic["people"] * share
        mean = (usage @ own)[:, None] + (1 - usage) * own
        by_place = usage * (1 - usage) * (_CROWDING * own) ** 2
        in_time = np.sqrt(usage @ (own * (1 - share)))[:, None]
        spare = connection_limits(radio, situation.is_uav(self._uav_m))[:, None] + 0.5 - mean - _RESERVE * in_time
        spread = np.sqrt(by_place.sum(axis=1, keepdims=True) - by_place + (0.1 + _RUN_SCATTER * in_time) ** 2)
        return np.where(situation.priority > situation.priority.min(initial=np.inf), 1.0, ndtr(spare / spread))

    def chance(self, has_path: Bools, server: Ints, miss: Floats) -> Floats:
        """Return each user's chance of their rates, given the planned servers and their assignment's `miss`."""
        situation = self._situation
        # A forecast asks again for the loss of each cell, so only the few cells without a path are gone through.
        link = link_chance(situation, np.exp(self._all_fail_nepers - _nepers(self.failures[:, ~has_path])))
        load = ndtr(-np.log(TOLERANCE_USED * miss.max(axis=0) + 1e-30) / _LOAD_SPREAD)
        if not (situation.scenario.radio.shared or situation.links.model.terrain.has_buildings):
            return np.asarray(link * load)
        usage = self._usage(has_path, server, link)
        given_a_link = usage / (usage.sum(axis=0) + 1e-30) * np.isfinite(situation.needs[RATE])
        if situation.scenario.radio.shared:
            load = np.minimum(load, 1 - (given_a_link * (1 - self._has_room(usage))).sum(axis=0))
        return np.asarray(link * load * (1 - (given_a_link * self._lost_by_drift).sum(axis=0)))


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
