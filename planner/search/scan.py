"""Every requirement against every candidate position, fast enough for billions of pairs.

One more anchor changes the FIM by a rank-one term, so its determinant and the diagonal of its
adjugate are quadratic forms in the new direction. The kernel evaluates those; `bounds` is the
general formula that it is tested against, and that verifies each finished plan.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from planner.search.situation import ACCURACY, RATE, Situation
from planner.theory import links
from planner.theory.bounds import Bound
from scenarios.arrays import Bools, Floats, Ints, compiled
from scenarios.physics import propagation
from scenarios.physics.nprs_layout import weakest_pattern
from scenarios.schema import Scenario

MET = 1 - 1e-5
"""A shortfall up to this is met; the gap to 1 absorbs the kernel's rounding."""

_TABLE_STEPS = 8192
_BLOCK = 512
_LEAST, _MOST = 1e-35, 1e35
_UPPER = np.triu_indices(3)
# Columns of a row of `Constraints.table`.
_USER, _GAIN, _NEEDS, _WEIGHT, _MEAN, _FIM, _ADJUGATE, _DETERMINANT, _COLUMNS = 0, 3, 4, 7, 8, 11, 17, 23, 24


@dataclass(frozen=True)
class Constraints:
    """What users require of one more UAV's position, a row for each rate or accuracy."""

    scenario: Scenario
    loss_tables: Floats
    table: Floats

    @classmethod
    def of_rate(cls, situation: Situation) -> Self:
        """Each user's rate."""
        table = np.zeros((len(situation.user_ids), _COLUMNS))
        table[:, :_GAIN] = situation.user_m.T
        table[:, _GAIN] = propagation.gain_for_rate(situation.scenario.radio, situation.needs[RATE])
        return cls(situation.scenario, _loss_tables(situation.scenario), table)

    @classmethod
    def of_accuracy(cls, situation: Situation, others: Bound, floor: float = 0.0) -> Self:
        """Each user's accuracy, beside the other anchors. `floor` is added to the FIM's diagonal."""
        values, axes = np.linalg.eigh(others.information.transpose(2, 0, 1))
        values = np.where(values > 1e-13 * values[:, 2:], values, 0.0) + floor
        cofactors = np.roll(values, 1, axis=1) * np.roll(values, 2, axis=1)
        needs = situation.needs[ACCURACY]
        table = np.zeros((len(values), _COLUMNS))
        table[:, :_GAIN] = situation.user_m.T
        table[:, _NEEDS:_WEIGHT] = np.nan_to_num([needs[0], needs[1] ** -2.0, needs[2] ** -2.0]).T
        table[:, _WEIGHT] = others.total_weight
        table[:, _MEAN:_FIM] = others.mean_direction.T
        for start, spectrum in ((_FIM, values), (_ADJUGATE, cofactors)):
            table[:, start : start + 6] = np.einsum("nik,nk,njk->nij", axes, spectrum, axes)[:, *_UPPER]
        table[:, _DETERMINANT] = values.prod(axis=1)
        return cls(situation.scenario, _loss_tables(situation.scenario), table)

    def __len__(self) -> int:
        return len(self.table)

    def take(self, rows: Ints | Bools | slice) -> "Constraints":
        """Some of the rows."""
        return Constraints(self.scenario, self.loss_tables, self.table[rows])

    def under(self, scenario: Scenario) -> "Constraints":
        """The same rows, with another scenario's rule for rates."""
        return Constraints(scenario, _loss_tables(scenario), self.table)

    def joined(self, other: "Constraints") -> "Constraints":
        """These rows, then the other's."""
        return Constraints(self.scenario, self.loss_tables, np.concatenate([self.table, other.table]))

    def shortfall(self, position_m: Floats) -> Floats:
        """Asked for over attained, shape (rows, positions); see MET."""
        scenario, radio = self.scenario, self.scenario.radio
        pattern = weakest_pattern(scenario.positioning, radio)
        snr_per_gain = radio.uav_power_w / propagation.noise_w(radio)
        result = np.empty((len(self.table), position_m.shape[1]), np.float32)
        _scan(
            np.ascontiguousarray(self.table),
            np.array(position_m, float, order="C"),
            self.loss_tables,
            radio.air_exponent,
            propagation.SPEED_OF_LIGHT_MPS**2 * pattern.psi_s2 / snr_per_gain,
            links.uav_error_m2(scenario),
            snr_per_gain / pattern.reliable_snr,
            result,
        )
        return result

    def chunks(self, position_m: Floats) -> Iterator[tuple[slice, Floats]]:
        """The shortfall of a few rows at a time, to bound memory."""
        size = max(1, 2_000_000 // max(1, position_m.shape[1]))
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            yield rows, self.take(rows).shortfall(position_m)

    def best_positions(self, position_m: Floats) -> Ints:
        """For each row, the position that comes closest to it."""
        best = np.zeros(len(self), int)
        for rows, shortfall in self.chunks(position_m):
            best[rows] = shortfall.argmin(axis=1)
        return best

    def margin_m(self, position_m: Floats) -> Floats:
        """How far a UAV can stray from each position before each row fails, to first order."""
        here = np.log(self.shortfall(position_m))
        slope_per_m2 = np.zeros_like(here)
        for step_m in np.eye(3)[:, :, None]:
            ahead, behind = (np.log(self.shortfall(position_m + side * step_m)) for side in (1, -1))
            slope_per_m2 += np.maximum(np.maximum(ahead, behind) - here, 0) ** 2
        # Near a row's best position the slope vanishes, so the margin is not allowed to rest on it alone.
        return np.asarray(-here / (np.sqrt(slope_per_m2) + 1e-3))


def _loss_tables(scenario: Scenario) -> Floats:
    """Loss at one metre, for ranging and for rates, over tan(elevation / 2), in which it is smooth."""
    radio, half_tangent = scenario.radio, np.arange(_TABLE_STEPS + 2) / _TABLE_STEPS
    sine = 2 * half_tangent / (1 + half_tangent**2)
    mean = propagation.mean_attenuation(radio, propagation.los_probability(radio, sine))
    planned = links.planned_attenuation(scenario, sine)
    if scenario.planner.air_rate == "outage":  # Interpolating across its step must not flatter.
        planned[1:] = np.minimum(planned[1:], planned[:-1])
    return propagation.reference_loss(radio) / np.array([mean, planned])


@compiled
def _scan(
    table: Floats,
    position_m: Floats,
    loss_tables: Floats,
    exponent: float,
    variance_per_loss_m2: float,
    error_m2: float,
    audible_loss: float,
    result: Floats,
) -> None:
    """Three passes over a block of positions, as only loops without a table look-up are vectorised."""
    loss, length = np.empty(_BLOCK), np.empty(_BLOCK)
    for row in range(table.shape[0]):
        t = table[row]
        user_x, user_y, user_z, gain, weight = t[_USER], t[_USER + 1], t[_USER + 2], t[_GAIN], t[_WEIGHT]
        mean_x, mean_y, mean_z = t[_MEAN], t[_MEAN + 1], t[_MEAN + 2]
        opt_d, per_horizontal_m2, per_vertical_m2 = t[_NEEDS], t[_NEEDS + 1], t[_NEEDS + 2]
        fxx, fxy, fxz, fyy, fyz, fzz = (t[_FIM], t[_FIM + 1], t[_FIM + 2], t[_FIM + 3], t[_FIM + 4], t[_FIM + 5])
        a = t[_ADJUGATE:]
        axx, axy, axz, ayy, ayz, azz, others = a[0], a[1], a[2], a[3], a[4], a[5], t[_DETERMINANT]
        loss_table = loss_tables[1 if gain > 0 else 0]
        for start in range(0, position_m.shape[1], _BLOCK):
            end = start + _BLOCK
            east, north, up = position_m[0, start:end], position_m[1, start:end], position_m[2, start:end]
            found = result[row, start:end]
            for i in range(len(found)):
                x, y, z = east[i] - user_x, north[i] - user_y, up[i] - user_z
                length_m = math.sqrt(x * x + y * y + z * z) + 1e-9
                loss[i], length[i] = _TABLE_STEPS * abs(z) / (length_m + math.sqrt(x * x + y * y)), length_m
            for i in range(len(found)):
                below, length_m = np.uint32(loss[i]), length[i] if length[i] > 1 else 1.0
                at_a_metre = loss_table[below] + (loss[i] - below) * (loss_table[below + 1] - loss_table[below])
                loss[i] = at_a_metre * (length_m * length_m if exponent == 2 else length_m**exponent)
            if gain > 0:
                for i in range(len(found)):
                    found[i] = gain * loss[i] + _LEAST if gain * loss[i] < _MOST else _MOST
                continue
            for i in range(len(found)):
                w = weight / (1 + weight * (variance_per_loss_m2 * loss[i] + error_m2))
                w = w if loss[i] <= audible_loss else 0.0
                scale = 1 / length[i]
                x, y = (east[i] - user_x) * scale - mean_x, (north[i] - user_y) * scale - mean_y
                z = (up[i] - user_z) * scale - mean_z
                xx, xy, xz, yy, yz, zz = x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z
                determinant = others + w * (axx * xx + axy * xy + axz * xz + ayy * yy + ayz * yz + azz * zz)
                horizontal = per_horizontal_m2 * (
                    axx + ayy + w * ((fxx + fyy) * zz + fzz * (xx + yy) - fyz * yz - fxz * xz)
                )
                vertical = per_vertical_m2 * (azz + w * (fxx * yy + fyy * xx - fxy * xy))
                asked = horizontal if horizontal > opt_d else opt_d
                shortfall = (vertical if vertical > asked else asked) / determinant
                found[i] = shortfall + _LEAST if (determinant > 0) & (shortfall < _MOST) else _MOST
