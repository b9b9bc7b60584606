"""This module tests every requirement against every candidate position, fast enough for billions of pairs.

One more anchor changes the FIM by a rank-one term, so its determinant and the diagonal of its
adjugate are quadratic forms in the new direction. The kernel evaluates those; `bounds` is the
general formula that it is tested against, and that verifies each finished plan.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ilacsim.planner.evaluation.situation import ACCURACY, RATE, Situation
from ilacsim.planner.theory.bounds import Bound
from ilacsim.planner.theory.links import LinkBudget
from ilacsim.scenarios.arrays import Bools, Floats, Ints, compiled, compiled_step
from ilacsim.scenarios.model.radio.cell import downlink_snr_per_gain, least_downlink_snr
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS
from ilacsim.scenarios.model.radio.rates import gain_for_rate
from ilacsim.scenarios.schema.places import INDOOR
from ilacsim.scenarios.schema.scenario import Scenario

MET = 1 - 1e-5
"""A shortfall up to this is met; the gap to 1 absorbs the kernel's rounding."""

_TABLE_STEPS = 8192
_BLOCK = 512
_NOTHING = np.empty((0, 0))
_TERRAIN_PAIR_COST = 8
_LEVEL_M = 1.0
_LEAST, _MOST = 1e-35, 1e35
_UPPER = np.triu_indices(3)
_RANGING, _RATES, _BLOCKED_RATES, _MULTIPATH, _BLOCKED_MULTIPATH = range(5)
"""There are five tables over the elevation angle: three of losses, and two of variances."""

_ROW = np.dtype([
    ("user_m", float, 3), ("law", int),
    ("needed_gain", float),  # Of a rate. It is 0 in an accuracy's row, which has the rest.
    ("opt_d", float), ("per_horizontal_m2", float), ("per_vertical_m2", float),
    # What the other anchors give; matrices are upper triangles.
    ("total_weight", float), ("mean_direction", float, 3),
    ("information", float, 6), ("adjugate", float, 6), ("determinant", float),
])  # fmt: skip


class _Tables(NamedTuple):
    """The kernel knows a law by its tables and its exponent, and by what turns a loss into a range variance."""

    by_elevation: Floats
    exponent: float
    variance_per_loss_m2: float
    error_m2: float
    audible_loss: float
    is_rician: bool


class _Law(NamedTuple):
    """A row's air links follow this law."""

    links: LinkBudget
    indoor: int


@dataclass(frozen=True)
class Constraints:
    """Constraints are what users require of one more UAV's position, with a row for each rate or accuracy."""

    laws: tuple[_Law, ...]
    table: NDArray[Any]
    own_power_w: Callable[[Floats], Floats] | None = None
    """This gives the power at each position, where some posts have their own."""

    @classmethod
    def _blank(cls, situation: Situation) -> Self:
        table = np.zeros(len(situation.user_ids), _ROW)
        table["user_m"] = situation.user_m.T
        table["law"] = situation.links.model.walls_at(situation.user_m, situation.indoor)
        laws = tuple(_Law(situation.links, indoor) for indoor in range(len(INDOOR)))
        return cls(laws, table, situation.own_power_w if situation.powered_posts.size else None)

    @property
    def links(self) -> LinkBudget:
        """Return the link budget of the first rows."""
        return self.laws[0].links

    @classmethod
    def of_rate(cls, situation: Situation) -> Self:
        """Return a row for each user's rate. In a shared cell they must hear the UAV as well."""
        rates, radio, traffic = cls._blank(situation), situation.scenario.radio, situation.traffic
        to_hear = least_downlink_snr(radio, traffic) / downlink_snr_per_gain(radio, radio.uav_power_w, is_uav=True)
        rates.table["needed_gain"] = np.maximum(gain_for_rate(radio, situation.needs[RATE], traffic), to_hear)
        return rates

    @classmethod
    def of_accuracy(cls, situation: Situation, others: Bound, floor: float = 0.0) -> Self:
        """Return a row for each user's accuracy, beside the other anchors. `floor` is added to the FIM's diagonal."""
        values, axes = np.linalg.eigh(others.information.transpose(2, 0, 1))
        values = np.where(values > 1e-13 * values[:, 2:], values, 0.0) + floor
        cofactors = np.roll(values, 1, axis=1) * np.roll(values, 2, axis=1)
        opt_d, horizontal_m, vertical_m = situation.needs[ACCURACY]
        accuracies = cls._blank(situation)
        table = accuracies.table
        table["opt_d"] = np.nan_to_num(opt_d)
        table["per_horizontal_m2"] = np.nan_to_num(horizontal_m**-2.0)
        table["per_vertical_m2"] = np.nan_to_num(vertical_m**-2.0)
        table["total_weight"] = others.total_weight
        table["mean_direction"] = others.mean_direction.T
        for name, spectrum in (("information", values), ("adjugate", cofactors)):
            table[name] = np.einsum("nik,nk,njk->nij", axes, spectrum, axes)[:, *_UPPER]
        table["determinant"] = values.prod(axis=1)
        return accuracies

    def __len__(self) -> int:
        return len(self.table)

    def take(self, rows: Ints | Bools | slice) -> "Constraints":
        """Return some of the rows."""
        return Constraints(self.laws, self.table[rows], self.own_power_w)

    def at_outage(self) -> "Constraints":
        """Return the same rows, with rates promised at the outage tolerance."""
        laws = tuple(_Law(replace(links, air_at_outage=True), indoor) for links, indoor in self.laws)
        return Constraints(laws, self.table, self.own_power_w)

    def joined(self, other: "Constraints") -> "Constraints":
        """Return these rows, followed by the other's."""
        laws = tuple(dict.fromkeys(self.laws + other.laws))
        table = np.concatenate([self.table, other.table])
        table["law"][len(self) :] = np.array([laws.index(law) for law in other.laws])[other.table["law"]]
        return Constraints(laws, table, self.own_power_w)

    def _scan(self, law: _Law, position_m: Floats, site_loss: Floats, site_variance_m2: Floats) -> Floats:
        result = np.empty((len(self.table), position_m.shape[1]), np.float32)
        table, loss, variance_m2 = map(np.ascontiguousarray, (self.table, site_loss, site_variance_m2))
        _scan(table, np.array(position_m, float, order="C"), loss, variance_m2, _tables(law), result)
        return result

    def shortfall(self, position_m: Floats, up_to: float = math.inf) -> Floats:
        """Return what is asked for over what is attained, shape (rows, positions); see MET.

        Terrain only ever makes it larger, so where it is beyond `up_to` without the terrain, it is left at that.
        """
        laws = np.flatnonzero(np.bincount(self.table["law"]))
        if len(laws) == 1:
            return self._shortfall(self.laws[laws[0]], position_m, up_to)
        shortfall = np.empty((len(self), position_m.shape[1]), np.float32)
        for law in laws:
            rows = self.table["law"] == law
            shortfall[rows] = self.take(rows)._shortfall(self.laws[law], position_m, up_to)
        return shortfall

    def _shortfall(self, law: _Law, position_m: Floats, up_to: float) -> Floats:
        model = law.links.model
        ends_m = self.table["user_m"].T[:, :, None], position_m[:, None, :]
        own_loss = model.own_loss(*ends_m)
        if self.own_power_w:  # To an accuracy, a weaker UAV is like a greater loss.
            weaker = model.radio.uav_power_w / law.links.uav_power_w(self.own_power_w(position_m))
            own_loss = own_loss * np.where(self.table["needed_gain"][:, None] > 0, 1.0, weaker)
        site_loss = own_loss if isinstance(own_loss, np.ndarray) else _NOTHING
        if model.terrain.is_flat:
            return self._scan(law, position_m, site_loss, _NOTHING)
        wanted = self._scan(law, position_m, site_loss, _NOTHING) <= up_to if up_to < math.inf else None
        for_accuracy = not (self.table["needed_gain"] > 0).all()
        terrain = model.terrain.survey(*ends_m, model.wavelength_m, wanted, with_excess=for_accuracy)
        doubt_m2: Floats = _NOTHING
        if for_accuracy or model.radio.rician_k_db is not None or model.terrain.has_buildings:
            doubt_m2 = terrain.map_variance_m2()
        return self._scan(law, position_m, own_loss * terrain.loss, doubt_m2)

    def chunks(self, position_m: Floats, up_to: float = math.inf) -> Iterator[tuple[slice, Floats]]:
        """Yield the shortfall of a few rows at a time, to bound memory."""
        size = max(1, 2_000_000 // max(1, position_m.shape[1]))
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            yield rows, self.take(rows).shortfall(position_m, up_to)

    def best_positions(self, position_m: Floats) -> Ints:
        """Return, for each row, the index of the position that comes closest to meeting it."""
        return np.array([best for _, shortfall in self.chunks(position_m) for best in shortfall.argmin(axis=1)], int)

    def margin_m(self, position_m: Floats) -> Floats:
        """Return how far a UAV can stray from each position before each row fails, to first order."""
        here = np.log(self.shortfall(position_m))
        slope_per_m2 = np.zeros_like(here)
        for step_m in np.eye(3)[:, :, None]:
            ahead, behind = (np.log(self.shortfall(position_m + side * step_m)) for side in (1, -1))
            slope_per_m2 += np.maximum(np.maximum(ahead, behind) - here, 0) ** 2
        # Near a row's best position the slope vanishes, so the margin is not allowed to rest on it alone.
        return -here / (np.sqrt(slope_per_m2) + 1e-3)


def pair_cost(scenario: Scenario) -> int:
    """Return roughly how much dearer a pair is than on flat ground. A level profile ends in a step or two."""
    return _TERRAIN_PAIR_COST if scenario.ground.relief_m > _LEVEL_M or scenario.buildings else 1


@lru_cache(maxsize=32)
def _tables(law: _Law) -> _Tables:
    """Tabulate the losses at one metre and the variances over tan(elevation / 2), in which they are smooth."""
    links, radio = law.links, law.links.scenario.radio
    half_tangent = np.arange(_TABLE_STEPS + 2) / _TABLE_STEPS
    near = links.model.flat_air_at_one_metre(2 * half_tangent / (1 + half_tangent**2), law.indoor)
    hidden = replace(near, terrain=near.terrain._replace(bend=np.ones(())))
    if links.model.terrain.has_buildings:
        hidden = hidden.given(np.zeros(len(half_tangent), bool))
    planned = np.array([links.planned_air_gain(near), links.planned_air_gain(hidden)])
    if links.air_at_outage:  # Interpolating across its step must not overstate the gain.
        planned[:, 1:] = np.minimum(planned[:, 1:], planned[:, :-1])
    multipath_m2 = [links.air_paths_m2(kind) for kind in (near, hidden)]
    pattern, snr_per_gain = links.scenario.signal.weakest_pattern(), float(links.snr_per_gain(radio.uav_power_w))
    return _Tables(
        by_elevation=np.array([1 / (near.gain * links.ranging_margin(near)), *(1 / planned), *multipath_m2]),
        exponent=radio.air_exponent,
        variance_per_loss_m2=SPEED_OF_LIGHT_MPS**2 * pattern.psi_s2 / snr_per_gain,
        error_m2=links.uav_error_m2,
        audible_loss=snr_per_gain / pattern.reliable_snr,
        is_rician=radio.rician_k_db is not None or links.model.terrain.has_buildings,
    )


class _Block(NamedTuple):
    """A block holds some positions, and their links to one user."""

    east_m: Floats
    north_m: Floats
    up_m: Floats
    length_m: Floats
    table_index: Floats
    loss: Floats
    added_m2: Floats


@compiled_step
def _looked_up(table: Floats, index: float) -> float:
    below = np.uint32(index)
    return float(table[below] + (index - below) * (table[below + 1] - table[below]))


@compiled_step
def _add_scatter(block: _Block, tables: Floats, is_rate: bool) -> None:
    """Add the scatter of Rician links. Those that the terrain blocks have no direct path."""
    for i in range(len(block.east_m)):
        index, is_blocked = block.table_index[i], block.added_m2[i] > 0
        if not is_rate:
            block.added_m2[i] += _looked_up(tables[_BLOCKED_MULTIPATH if is_blocked else _MULTIPATH], index)
        elif is_blocked:
            block.loss[i] *= _looked_up(tables[_BLOCKED_RATES], index) / _looked_up(tables[_RATES], index)


@compiled_step
def _fill_flat_links(row: Any, block: _Block, loss_table: Floats, exponent: float) -> None:
    """Fill in the lengths and losses in two passes, as only a loop without a table look-up is vectorised."""
    user_x, user_y, user_z = row["user_m"]
    indices = block.table_index
    for i in range(len(block.east_m)):
        x = block.east_m[i] - user_x
        y = block.north_m[i] - user_y
        z = block.up_m[i] - user_z
        length_m = math.sqrt(x * x + y * y + z * z) + 1e-9
        indices[i] = _TABLE_STEPS * abs(z) / (length_m + math.sqrt(x * x + y * y))
        block.length_m[i] = length_m
    for i in range(len(block.east_m)):
        length_m = block.length_m[i] if block.length_m[i] > 1 else 1.0
        at_a_metre = _looked_up(loss_table, indices[i])
        block.loss[i] = at_a_metre * (length_m * length_m if exponent == 2 else length_m**exponent)


@compiled_step
def _accuracy_shortfall(row: Any, block: _Block, tables: _Tables, found: Floats) -> None:
    user_x, user_y, user_z = row["user_m"]
    mean_x, mean_y, mean_z = row["mean_direction"]
    fxx, fxy, fxz, fyy, fyz, fzz = row["information"]
    axx, axy, axz, ayy, ayz, azz = row["adjugate"]
    others_weight, others_determinant = row["total_weight"], row["determinant"]
    opt_d, per_horizontal_m2, per_vertical_m2 = row["opt_d"], row["per_horizontal_m2"], row["per_vertical_m2"]
    for i in range(len(found)):
        variance_m2 = tables.variance_per_loss_m2 * block.loss[i] + tables.error_m2 + block.added_m2[i]
        weight = others_weight / (1 + others_weight * variance_m2)
        weight = weight if block.loss[i] <= tables.audible_loss else 0.0
        per_m = 1 / block.length_m[i]
        x = (block.east_m[i] - user_x) * per_m - mean_x
        y = (block.north_m[i] - user_y) * per_m - mean_y
        z = (block.up_m[i] - user_z) * per_m - mean_z
        xx = x * x
        xy = 2 * x * y
        xz = 2 * x * z
        yy = y * y
        yz = 2 * y * z
        zz = z * z
        determinant = others_determinant + weight * (axx * xx + axy * xy + axz * xz + ayy * yy + ayz * yz + azz * zz)
        horizontal = axx + ayy + weight * ((fxx + fyy) * zz + fzz * (xx + yy) - fyz * yz - fxz * xz)
        horizontal *= per_horizontal_m2
        vertical = per_vertical_m2 * (azz + weight * (fxx * yy + fyy * xx - fxy * xy))
        asked = horizontal if horizontal > opt_d else opt_d
        shortfall = (vertical if vertical > asked else asked) / determinant
        found[i] = shortfall + _LEAST if (determinant > 0) & (shortfall < _MOST) else _MOST


@compiled
def _scan(table: Any, position_m: Floats, site_loss: Floats, site_m2: Floats, tables: _Tables, result: Floats) -> None:
    """Fill in the shortfalls. Each pair's own site adds a loss, and if it is blocked a variance; both may be empty."""
    length_m, indices, loss, added_m2 = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK), np.zeros(_BLOCK)
    for number in range(len(table)):
        row = table[number]
        needed_gain = row["needed_gain"]
        for start in range(0, position_m.shape[1], _BLOCK):
            end = start + _BLOCK
            east_m, north_m, up_m = position_m[0, start:end], position_m[1, start:end], position_m[2, start:end]
            block, found = _Block(east_m, north_m, up_m, length_m, indices, loss, added_m2), result[number, start:end]
            _fill_flat_links(row, block, tables.by_elevation[_RATES if needed_gain > 0 else _RANGING], tables.exponent)
            for i in range(len(found) if site_loss.size else 0):
                loss[i] *= site_loss[number, start + i]
            for i in range(len(found) if site_m2.size or tables.is_rician else 0):
                added_m2[i] = site_m2[number, start + i] if site_m2.size else 0.0
            if tables.is_rician:
                _add_scatter(block, tables.by_elevation, needed_gain > 0)
            if needed_gain > 0:
                for i in range(len(found)):
                    found[i] = needed_gain * loss[i] + _LEAST if needed_gain * loss[i] < _MOST else _MOST
            else:
                _accuracy_shortfall(row, block, tables, found)


_PROBED_M = np.geomspace(0.5, 256, 19)


def drift_margins_m(constraints: Constraints, position_m: Floats) -> Floats:
    """Return how far one UAV can drift before each row fails.

    No slope tells of a shadow's edge, so terrain is probed.
    """
    margin_m = constraints.margin_m(position_m[:, None])[:, 0]
    if pair_cost(constraints.links.scenario) == 1:
        return margin_m
    directions = np.array([step for step in np.ndindex(3, 3, 3) if step != (1, 1, 1)]).T - 1.0
    steps_m = (directions / np.linalg.norm(directions, axis=0))[:, None] * _PROBED_M[:, None]
    failing = constraints.shortfall(position_m[:, None] + steps_m.reshape(3, -1)) > 1
    holds = ~np.logical_or.accumulate(failing.reshape(len(constraints), len(_PROBED_M), -1).any(axis=2), axis=1)
    return np.minimum(margin_m, np.append(0, _PROBED_M)[holds.sum(axis=1)])
