"""This module gives researchers the planner's model on arrays, for UAVs at any positions.

A layout goes through `assess`, which verifies every plan. Where promises rest on the CRLB and on each user's own links
alone, many layouts go through the same links, bounds and choice of a UAV at once.
"""

import weakref
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ilacsim.planner.evaluation.accuracy import Accuracy, judge_anchors
from ilacsim.planner.evaluation.service import assess, is_safe
from ilacsim.planner.evaluation.situation import ACCURACY, RATE, Anchors, Situation
from ilacsim.planner.plan import Plan
from ilacsim.planner.random_users import to_plan_for
from ilacsim.planner.theory.four_anchors import best_fourth_anchors
from ilacsim.scenarios.arrays import Bools, Floats, Ints, checked_array
from ilacsim.scenarios.hooks import Function, Hooks
from ilacsim.scenarios.loading.load import ScenarioLike, load_scenario
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.schema.scenario import Scenario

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
    if not uavs or is_coupled or scenario.is_predicted:
        return False
    return uavs <= most or situation.papers_fixes is not None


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
        self._attained, self._chosen = np.empty((4, *shape)), np.zeros(shape, int)
        if _goes_in_arrays(situation, uavs):
            step = _LINKS_AT_ONCE // (uavs * len(self.users) + 1) + 1
            for first in range(0, layouts, step):
                self._find_in_arrays(slice(first, first + step))
        else:
            fim, met = np.empty((*shape, 3, 3)), np.empty(shape, bool)
            for layout in range(layouts):
                powered = situation.with_uav_powers(own_m := self._uav_m[:, layout].copy(), own_w)
                service = assess(powered, own_m)
                self._attained[:, layout] = service.rate_bps, *service.accuracy.expected
                fim[layout], met[layout] = service.accuracy.bound.information.T, is_safe(powered, own_m, service)
            self.fim, self.met = fim[self._shown], met[self._shown]
        values = self._attained[:, self._shown].copy()  # `met` must not follow a change that their owner makes.
        self.rate_bps, self.opt_d, self.horizontal_rmse_m, self.vertical_rmse_m = values

    def _find_in_arrays(self, part: slice) -> None:
        situation, links, uav_m = self._situation, self._situation.links, self._uav_m[:, part].copy()
        air = links.model.air(situation.user_m[:, None, None], uav_m[..., None], situation.indoor)
        gain = np.maximum(links.planned_air_gain(air).max(axis=1), situation.ground_gains.max(axis=0, initial=0))
        if situation.papers_fixes is None:
            layout, user = np.indices(gain.shape).reshape(2, -1)
            accuracy = self._judged(part.start + layout, user).expected.reshape(3, *gain.shape)
        else:
            variance_m2 = links.air_ranging(air, links.uav_power_w(self._own_w)[:, None]).variance_m2
            accuracy, self._chosen[part] = best_fourth_anchors(situation.papers_fixes, uav_m, variance_m2)
        self._attained[RATE, part], self._attained[ACCURACY, part] = situation.rate_at_bps(gain), accuracy

    def _judged(self, layout: Ints, user: Ints) -> Accuracy:
        """Judge the fixes of these pairs of a layout and a user."""
        situation, every_uav = self._situation, np.indices((len(self._own_w), len(user)))[0]
        uav = self._chosen[None, layout, user] if situation.anchor_mode == "one-uav" else every_uav
        users, uav_m = situation.with_users(user), self._uav_m[:, layout, uav]
        ranging = users.links.uav_ranging(users.user_m[:, None], uav_m, users.indoor, own_w=self._own_w[uav])
        uavs = Anchors(uav, uav_m - users.user_m[:, None], ranging.variance_m2)
        return judge_anchors(users, situation.stations_beside_one_uav().of_users(user).joined(uavs), len(uav))

    @cached_property
    def fim(self) -> Floats:
        """Return the Fisher information of each fix."""
        bound = self._judged(*np.indices(self._chosen.shape).reshape(2, -1)).bound
        return bound.information.T.reshape(*self._chosen.shape, 3, 3)[self._shown]

    @cached_property
    def met(self) -> Bools:
        """Return whether each user gets all that they ask for."""
        situation, attained = self._situation, self._attained
        met = ~(attained[RATE] < situation.needs[RATE]) & (situation.worst_shortfall(attained[ACCURACY]) <= 1)
        if situation.anchor_mode == "all":
            layout, user = np.nonzero(met & situation.needs_accuracy)
            met[layout, user] = self._judged(layout, user).trustworthy
        return met[self._shown]

    @cached_property
    def _links(self) -> tuple[MeanLinks, MeanLinks]:
        situation = self._situation
        air = situation.links.model.air(situation.user_m[:, None, None], self._uav_m[..., None], situation.indoor)
        return situation.ground_links, air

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
    situation = Situation.at_start(to_plan_for(scenario), Hooks.of(extra_loss_db=extra_loss_db))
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

    Notes
    -----
    With one UAV in a fix, a user gets one of the UAVs that meet most of their requirements. In the paper's fix of four
    anchors, that is the UAV with the least error. The error counts double where 2.5 % of the fixes are expected to be
    ambiguous, and the ground is taken to be level as far as the second root. Beside more stations, or where accuracies
    are predicted, it is the first of the eight best bounds that is seldom ambiguous. So the accuracies can jump as a
    UAV moves.

    In the paper's model, all layouts are judged together. Predicted accuracies, shared cells, backhaul, safeguards, and
    one UAV beside more than three stations are judged a layout at a time, which takes milliseconds for each.

    References
    ----------
    The paper, "Communication Model" and "Localization Performance Metrics".
    """
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    situation = _situation_of(loaded, extra_loss_db)
    given, uav_m = (uav_m.uavs, uav_m.uav_m) if isinstance(uav_m, Plan) else (loaded.planner.fixed_uavs or (), uav_m)
    position_m = checked_array(uav_m, "uav_m", ("uavs", 3), ("layouts", "uavs", 3))
    if user_m is not None:
        point_m = _lifted_m(situation, checked_array(user_m, "user_m", ("users", 3)))
        moves_the_users = point_m.shape[1] == len(situation.user_ids)
        situation = replace(situation, user_m=point_m) if moves_the_users else situation.at_points(point_m, np.nan)
    uavs = position_m.shape[-2]
    return Evaluation(situation, position_m, np.array(([uav.power_w for uav in given] + [None] * uavs)[:uavs], float))
