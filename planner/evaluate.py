"""This module gives researchers the planner's model on arrays, for UAVs at any positions.

A layout goes through `assess`, which verifies every plan. Where promises rest on the CRLB and on each user's own links
alone, many layouts go through the same links and bounds at once, and the paper's fix through a kernel.
"""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ilacsim.planner.evaluation.accuracy import Accuracy, judge_anchors
from ilacsim.planner.evaluation.service import assess, is_safe, missed_accuracies
from ilacsim.planner.evaluation.situation import ACCURACY, RATE, REQUIREMENTS, Anchors, Situation, accuracy_shortfall
from ilacsim.planner.plan import Plan
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.planner.theory.four_anchors import best_fourth_anchors
from ilacsim.scenarios.arrays import Bools, Floats, checked_array
from ilacsim.scenarios.hooks import Function, Hooks
from ilacsim.scenarios.loading.load import ScenarioLike, load_scenario
from ilacsim.scenarios.loading.terrain_window import missing_terrain
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.schema.other_worlds import as_believed
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import FixedUav

_LINKS_AT_ONCE = 50_000
"""The arrays of so many links stay in the processor's cache."""
_LEAST_M, _MOST_M = np.array([-1e7, -1e7, 0]), 1e7
_PREPARED: dict[int, Situation] = {}
"""A scenario is frozen, so its situation is kept by its identity for as long as it lives."""


def _lifted_m(situation: Situation, position_m: Floats) -> Floats:
    """Turn a user's positions of shape (..., 3) into ours, of shape (3, ...). None is under the ground."""
    kept_m = np.minimum(np.maximum(position_m, _LEAST_M), _MOST_M)
    return situation.scenario.ground.lifted_m(np.moveaxis(kept_m, -1, 0).copy())


def _goes_in_arrays(situation: Situation, uavs: int) -> bool:
    """Tell whether each user's service follows from their own links and the CRLB, with no other choice of anchors."""
    scenario, planner = situation.scenario, situation.scenario.planner
    is_coupled = scenario.radio.shared or situation.backhaul or planner.survive or planner.also_in
    most = 1 if situation.anchor_mode == "one-uav" else scenario.positioning.max_anchors - situation.ground_anchors
    return (
        uavs > 0 and not (is_coupled or scenario.is_predicted) and (uavs <= most or situation.papers_fixes is not None)
    )


class Evaluation:
    """An evaluation holds what the planner expects of UAVs at given positions. `evaluate` makes one.

    The shapes are those for one layout. For many, every array has the layouts as a further, first axis.

    Attributes
    ----------
    users, stations : tuple of str
        The ids of the users who are there at the start, and of the stations that work then, in the arrays' order.
    rate_bps : ndarray, shape (users,)
        The uplink rate that a plan would promise, in bit/s, on the link to the user's cell.
    opt_d : ndarray, shape (users,)
        The determinant of the FIM, in m⁻⁶, or 0 without a fix.
    horizontal_rmse_m, vertical_rmse_m : ndarray, shape (users,)
        The roots of the CRLB in metres, or infinity without a fix. Where accuracies are predicted, as in the field
        profile, these and `opt_d` are the predictions, as in a plan.
    fim : ndarray, shape (users, 3, 3)
        The Fisher information of each fix about east, north and up, in m⁻².
    met : ndarray of bool, shape (users,)
        Whether a plan would promise all that the user asks for, under any load, backhaul and safeguards.
    path_loss_db : ndarray, shape (users, anchors)
        The loss of each link's mean gain, or under shadowing of its median, in dB. The stations come first.
    in_sight : ndarray, shape (users, anchors)
        The chance of a line of sight, which is 0 where the map blocks the link.
    """

    def __init__(self, situation: Situation, uav_m: Floats, own_w: Floats) -> None:
        self._situation, self._own_w = situation, own_w
        self.users, self.stations = situation.user_ids, situation.station_ids
        self._shown = slice(None) if uav_m.ndim == 3 else 0
        self._uav_m = _lifted_m(situation, uav_m if uav_m.ndim == 3 else uav_m[None])
        _, layouts, uavs = self._uav_m.shape
        shape = layouts, len(self.users)
        attained, met, self._chosen = np.empty((4, *shape)), np.empty(shape, bool), np.zeros(shape, int)
        if _goes_in_arrays(situation, uavs):
            step = _LINKS_AT_ONCE // (uavs * len(self.users) + 1) + 1
            for part in (slice(first, first + step) for first in range(0, layouts, step)):
                met[part] = self._find_in_arrays(part, attained[:, part])
        else:
            fim = np.empty((*shape, 3, 3))
            for layout in range(layouts):
                powered = situation.with_uav_powers(own_m := self._uav_m[:, layout].copy(), own_w)
                service = assess(powered, own_m)
                attained[:, layout] = service.rate_bps, *service.accuracy.expected
                fim[layout], met[layout] = service.accuracy.bound.information.T, is_safe(powered, own_m, service)
            self.fim = fim[self._shown]
        self.rate_bps, self.opt_d, self.horizontal_rmse_m, self.vertical_rmse_m = attained[:, self._shown]
        self.met = met[self._shown]

    def _find_in_arrays(self, part: slice, attained: Floats) -> Bools:
        """Fill in what some layouts attain, in the order of the requirements, and return who is served."""
        situation, links, uav_m = self._situation, self._situation.links, self._uav_m[:, part].copy()
        air = links.model.air(situation.user_m[:, None, None], uav_m[..., None], situation.indoor)
        gain = np.maximum(links.planned_air_gain(air).max(axis=1), situation.ground_gains.max(axis=0, initial=0))
        attained[RATE] = situation.rate_at_bps(gain)
        if situation.papers_fixes is None:
            accuracy = self._judged(part)
            attained[ACCURACY] = accuracy.expected.reshape(3, *gain.shape)
            missed = missed_accuracies(accuracy).reshape(3, *gain.shape)
        else:
            variance_m2 = links.air_ranging(air, links.uav_power_w(self._own_w)[:, None]).variance_m2
            attained[ACCURACY], self._chosen[part] = best_fourth_anchors(situation.papers_fixes, uav_m, variance_m2)
            missed = accuracy_shortfall(situation.needs[ACCURACY, None], attained[ACCURACY]) > 1
        return ~(missed.any(axis=0) | (attained[RATE] < situation.needs[RATE]))

    def _judged(self, part: slice) -> Accuracy:
        """Judge every user's fix in some layouts, as those of so many more users."""
        situation, chosen = self._situation, self._chosen[part]
        layout, user = np.indices(chosen.shape).reshape(2, -1)
        every_uav = np.indices((len(self._own_w), chosen.size))[0]
        uav = chosen.reshape(1, -1) if situation.anchor_mode == "one-uav" else every_uav
        users, uav_m = situation.with_users(user), self._uav_m[:, part][:, layout, uav]
        ranging = users.links.uav_ranging(users.user_m[:, None], uav_m, users.indoor, own_w=self._own_w[uav])
        uavs = Anchors(uav, uav_m - users.user_m[:, None], ranging.variance_m2)
        return judge_anchors(users, situation.stations_beside_one_uav().of_users(user).joined(uavs), len(uav))

    @cached_property
    def fim(self) -> Floats:
        """Return the Fisher information of each fix."""
        return self._judged(slice(None)).bound.information.T.reshape(*self._chosen.shape, 3, 3)[self._shown]

    @cached_property
    def _links(self) -> tuple[MeanLinks, MeanLinks]:
        situation = self._situation
        air = situation.links.model.air(situation.user_m[:, None, None], self._uav_m[..., None], situation.indoor)
        return situation.ground_links(), air

    def _by_anchor(self, ground: Floats, air: Floats) -> Floats:
        ground = np.broadcast_to(ground, (len(air), len(self.stations), len(self.users)))
        return np.concatenate([ground, air], axis=1).swapaxes(1, 2)[self._shown]

    @cached_property
    def path_loss_db(self) -> Floats:
        """Return the loss of each link, in dB."""
        return -10 * np.log10(self._by_anchor(*(links.gain for links in self._links)))

    @cached_property
    def in_sight(self) -> Floats:
        """Return each link's chance of a line of sight."""
        return self._by_anchor(*(links.los_probability * ~links.terrain.blocked for links in self._links))


def _situation_of(scenario: Scenario, extra_loss_db: Function | None) -> Situation:
    if extra_loss_db is None and id(scenario) in _PREPARED:
        return _PREPARED[id(scenario)]
    if refusal := missing_terrain(scenario):
        raise refusal
    situation = Situation.at_start(as_believed(with_users_drawn(scenario)), Hooks.of(extra_loss_db=extra_loss_db))
    if extra_loss_db is None:  # A user's function may change between two calls, so nothing is kept of it.
        _PREPARED[id(scenario)] = situation
        weakref.finalize(scenario, _PREPARED.pop, id(scenario), None)
    return situation


def evaluate(
    scenario: ScenarioLike,
    uav_m: ArrayLike | Plan,
    user_m: ArrayLike | None = None,
    *,
    extra_loss_db: Function | None = None,
) -> Evaluation:
    """Find the rates and accuracies that the planner expects of UAVs at any positions, for one layout or many.

    It is fit to be an optimiser's objective, and raises no error for a poor layout. It judges the radio alone: not the
    area, the zones, the batteries or the UAVs' separation. A position under the ground is taken to be on it.

    Parameters
    ----------
    scenario : Scenario, path, str or mapping
        The scenario, as for `plan`. In a loop, pass a loaded one, which is then prepared only once.
    uav_m : array_like of shape (uavs, 3) or (layouts, uavs, 3), or Plan
        East, north and height above the ground, in metres. The n-th UAV has any `power_w` of the scenario's n-th of
        ``planner.fixed_uavs``.
    user_m : array_like, shape (users, 3), optional
        Positions in place of the users'. As many as there are users move them, with all that they ask for. Any other
        number are points outdoors that ask for nothing and load no cell, as for a map.
    extra_loss_db : callable, optional
        Your own loss; see `plan`.

    Returns
    -------
    Evaluation
        The rates, accuracies, Fisher information and links, and whether each user's requirements are met.

    References
    ----------
    The paper, "Communication Model" and "Localization Performance Metrics".
    """
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    situation = _situation_of(loaded, extra_loss_db)
    given: Sequence[FixedUav] = loaded.planner.fixed_uavs or ()
    if isinstance(uav_m, Plan):
        given, uav_m = uav_m.uavs, uav_m.uav_m.T
    position_m = checked_array(uav_m, "uav_m", ("uavs", 3), ("layouts", "uavs", 3))
    if user_m is not None:
        point_m = _lifted_m(situation, checked_array(user_m, "user_m", ("users", 3)))
        if (count := point_m.shape[1]) == len(situation.user_ids):
            situation = replace(situation, user_m=point_m)
        else:
            situation = situation.at_points(point_m, np.full((len(REQUIREMENTS), count), np.nan), np.ones(count))
    uavs = position_m.shape[-2]
    return Evaluation(situation, position_m, np.array(([uav.power_w for uav in given] + [None] * uavs)[:uavs], float))
