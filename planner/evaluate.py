"""This module gives researchers the planner's model on arrays, for UAVs at any positions.

A layout goes through `assess`, which verifies every plan. Where promises rest on the CRLB and on each user's own links
alone, many layouts go through the same links and bounds at once, and the paper's fix through a kernel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ilacsim.planner.evaluation.accuracy import PROMISED_FAILURES, Accuracy, judge_anchors
from ilacsim.planner.evaluation.service import FAULTS, UAVS_TRIED, assess, is_safe
from ilacsim.planner.evaluation.situation import ACCURACY, RATE, REQUIREMENTS, Anchors, Situation
from ilacsim.planner.plan import Plan
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.planner.theory.bounds import RIVAL_COST
from ilacsim.planner.theory.four_anchors import best_fourth_anchors
from ilacsim.scenarios.arrays import Bools, Floats, Ints, checked_array
from ilacsim.scenarios.hooks import NO_HOOKS, Function, Hooks
from ilacsim.scenarios.loading.load import ScenarioLike, load_scenario
from ilacsim.scenarios.loading.terrain_window import missing_terrain
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.schema.other_worlds import as_believed
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import FixedUav

_LINKS_AT_ONCE = 16_000
"""The arrays of so many links stay in the processor's cache."""
_LEAST_M, _MOST_M = np.array([-1e7, -1e7, 0]), 1e7


class _Model:
    """A model holds a situation, with all that is the same in every layout."""

    def __init__(self, situation: Situation) -> None:
        scenario, self.situation = situation.scenario, situation
        self.ground, self.one_uav, positioning = (
            scenario.ground,
            situation.anchor_mode == "one-uav",
            scenario.positioning,
        )
        self.station_gain = situation.planned_gains(np.zeros((3, 0))).max(axis=0, initial=0)
        stations = situation.stations_beside_one_uav()
        self.stations = np.vstack([stations.offset_m, [stations.variance_m2]]).transpose(2, 0, 1).copy()
        beliefs = positioning.prior_error_m, *scenario.plausible_heights_m(), RIVAL_COST, PROMISED_FAILURES, UAVS_TRIED
        self.rules = situation.needs[ACCURACY].T.copy(), FAULTS, np.array(beliefs)
        has_four = self.one_uav and len(stations.index) == 3 and not positioning.assumed_height_error_m
        self.is_the_papers = has_four and self.ground.is_flat
        is_coupled = scenario.radio.shared or situation.backhaul or scenario.planner.survive or scenario.planner.also_in
        most = math.inf if self.is_the_papers else 1 if self.one_uav else positioning.max_anchors - len(stations.index)
        self.most_in_arrays = 0 if is_coupled or scenario.is_predicted else most
        """Up to so many UAVs, each user's service follows from their own links and from the CRLB."""

    def at(self, user_m: Floats) -> "_Model":
        """Return the model with its users moved here, or for another count, with points that ask for nothing."""
        situation, count, point_m = self.situation, len(user_m), self.lifted_m(user_m)
        if count == len(situation.user_ids):
            return _Model(replace(situation, user_m=point_m))
        return _Model(situation.at_points(point_m, np.full((len(REQUIREMENTS), count), np.nan), np.ones(count)))

    def lifted_m(self, position_m: Floats) -> Floats:
        """Turn a user's positions of shape (..., 3) into ours, of shape (3, ...). None is under the ground."""
        kept_m = np.minimum(np.maximum(position_m, _LEAST_M), _MOST_M)
        return self.ground.lifted_m(kept_m.transpose(-1, *range(kept_m.ndim - 1)).copy())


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

    def __init__(self, model: _Model, uav_m: Floats, own_w: Floats) -> None:
        self._model, self._situation, self._own_w = model, model.situation, own_w
        self.users, self.stations = model.situation.user_ids, model.situation.station_ids
        self._shown = slice(None) if uav_m.ndim == 3 else 0
        self._uav_m = model.lifted_m(uav_m if uav_m.ndim == 3 else uav_m[None])
        _, layouts, uavs = self._uav_m.shape
        self._attained = np.empty((4, layouts, len(self.users)))
        self._chosen = np.zeros(self._attained.shape[1:], int)
        if 0 < uavs <= model.most_in_arrays:
            step = _LINKS_AT_ONCE // (uavs * len(self.users) + 1) + 1
            for first in range(0, layouts, step):
                self._find_in_arrays(slice(first, first + step))
        else:
            fim, met = np.empty((*self._chosen.shape, 3, 3)), np.empty(self._chosen.shape, bool)
            for layout in range(layouts):
                situation = model.situation.with_uav_powers(own_m := self._uav_m[:, layout].copy(), own_w)
                service = assess(situation, own_m)
                self._attained[:, layout] = service.rate_bps, *service.accuracy.expected
                fim[layout], met[layout] = service.accuracy.bound.information.T, is_safe(situation, own_m, service)
            self.fim, self.met = fim[self._shown], met[self._shown]
        values = self._attained[:, self._shown].copy()  # `met` must not follow a change that their owner makes.
        self.rate_bps, self.opt_d, self.horizontal_rmse_m, self.vertical_rmse_m = values

    def _find_in_arrays(self, part: slice) -> None:
        model, situation, links, uav_m = (
            self._model,
            self._situation,
            self._situation.links,
            self._uav_m[:, part].copy(),
        )
        air = links.model.air(situation.user_m[:, None, None], uav_m[..., None], situation.indoor)
        gain = np.maximum(links.planned_air_gain(air).max(axis=1), model.station_gain)
        self._attained[RATE, part] = situation.rate_at_bps(gain)
        if model.is_the_papers:
            variance_m2 = links.air_ranging(air, links.uav_power_w(self._own_w)[:, None]).variance_m2
            found = best_fourth_anchors(model.stations, situation.user_m, uav_m, variance_m2, *model.rules)
            self._attained[ACCURACY, part], self._chosen[part] = found
        else:
            layout, user = np.indices(gain.shape).reshape(2, -1)
            self._attained[ACCURACY, part] = self._judged(part.start + layout, user).expected.reshape(3, *gain.shape)

    def _judged(self, layout: Ints, user: Ints) -> Accuracy:
        """Judge the fixes of these pairs of a layout and a user."""
        every_uav = np.indices((len(self._own_w), len(user)))[0]
        uav = self._chosen[None, layout, user] if self._model.one_uav else every_uav
        users, uav_m = self._situation.with_users(user), self._uav_m[:, layout, uav]
        ranging = users.links.uav_ranging(users.user_m[:, None], uav_m, users.indoor, own_w=self._own_w[uav])
        uavs = Anchors(uav, uav_m - users.user_m[:, None], ranging.variance_m2)
        return judge_anchors(users, self._situation.stations_beside_one_uav().of_users(user).joined(uavs), len(uav))

    @cached_property
    def fim(self) -> Floats:
        """Return the Fisher information of each fix."""
        bound = self._judged(*np.indices(self._chosen.shape).reshape(2, -1)).bound
        return bound.information.T.reshape(*self._chosen.shape, 3, 3)[self._shown]

    @cached_property
    def met(self) -> Bools:
        """Return whether each user gets all that they ask for."""
        rate_bps, opt_d, *rmse_m = self._attained
        least_bps, least_opt_d, *most_m = self._situation.needs
        met = ~((rate_bps < least_bps) | (opt_d < least_opt_d) | (rmse_m[0] > most_m[0]) | (rmse_m[1] > most_m[1]))
        if not self._model.one_uav:
            layout, user = np.nonzero(met & self._situation.needs_accuracy)
            met[layout, user] = self._judged(layout, user).trustworthy
        return met[self._shown]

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


@dataclass(frozen=True)
class _Asked:
    """A scenario is frozen, so it is known again by its identity. Holding it keeps that from being used anew."""

    identity: int
    scenario: Scenario = field(compare=False)


def _model_of(scenario: Scenario, hooks: Hooks) -> _Model:
    if refusal := missing_terrain(scenario):
        raise refusal
    return _Model(Situation.at_start(as_believed(with_users_drawn(scenario)), hooks))


@lru_cache(maxsize=4)
def _kept_model(asked: _Asked) -> _Model:
    return _model_of(asked.scenario, NO_HOOKS)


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
    if extra_loss_db is None:
        model = _kept_model(_Asked(id(loaded), loaded))
    else:  # A user's function may change between two calls, so nothing is kept of it.
        model = _model_of(loaded, Hooks.of(extra_loss_db=extra_loss_db))
    given: Sequence[FixedUav] = loaded.planner.fixed_uavs or ()
    if isinstance(uav_m, Plan):
        given, uav_m = uav_m.uavs, uav_m.uav_m.T
    position_m = checked_array(uav_m, "uav_m", ("uavs", 3), ("layouts", "uavs", 3))
    if user_m is not None:
        model = model.at(checked_array(user_m, "user_m", ("users", 3)))
    uavs = position_m.shape[-2]
    return Evaluation(model, position_m, np.array(([uav.power_w for uav in given] + [None] * uavs)[:uavs], float))
