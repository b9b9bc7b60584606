"""This module carries a log's time on where stamps roll over, interpolates positions in time, and finds the stamps'
rounding, which residuals alone can miss.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ilacsim.scenarios.arrays import Floats, Ints

_LONGEST_GAP = 5.0
"""Nothing is interpolated over a gap of more than so many usual steps."""
_LEAST_JUMP = 4.0
"""A jump back is at least this many usual steps. A stamp that is less late has merely overtaken others."""
_MOST_BACKWARD = 0.2
"""With a larger share of steps backward, the rows are in no order, and only their stamps count."""


def at_times(time_s: Floats, position: Floats, asked_s: Floats, steps_beyond: float = 0.0) -> Floats:
    """Interpolate positions linearly, and for `steps_beyond` usual steps past both ends.

    The result is NaN elsewhere.
    """
    time_s, first = np.unique(time_s, return_index=True)
    position, gaps_s = position[first], np.diff(time_s)
    if not gaps_s.size:
        return np.where(asked_s[:, None] == time_s, position, np.nan)
    before = np.clip(np.searchsorted(time_s, asked_s, side="right") - 1, 0, len(gaps_s) - 1)
    share = ((asked_s - time_s[before]) / gaps_s[before])[:, None]
    found = position[before] + share * (position[before + 1] - position[before])
    usual_s = np.median(gaps_s)
    is_near = np.abs(asked_s - np.clip(asked_s, time_s[0], time_s[-1])) <= steps_beyond * usual_s
    is_known = (is_near & (gaps_s[before] <= _LONGEST_GAP * usual_s)) | np.isin(asked_s, time_s)
    return np.where(is_known[:, None], found, np.nan)


def _counts(names: Any) -> Floats | None:
    """Return the epochs' names as numbers, if all of them are."""
    numbers = pd.to_numeric(pd.Series(np.asarray(names)), errors="coerce").to_numpy(float)
    return numbers if np.isfinite(numbers).all() else None


def _rolls_over(time_s: Floats, link: Ints, before: Ints, after: Ints, is_counted: bool) -> bool:
    """Return whether the epochs `after` a jump really came later. In a file sorted by anchor, they have other links."""
    overlap = time_s[after].max() >= time_s[before].min()
    if is_counted:  # Unless it is the count that rolls over.
        return bool(overlap or after[0] > before[-1])
    return bool(overlap and np.isin(link[after], link[before]).mean() > 0.5)


def _jumps(time_s: Floats, link: Ints, own: Ints, is_counted: bool) -> tuple[Ints, float]:
    """Return the indices among one target's epochs at which its time has jumped back, and its usual step."""
    steps_s = np.diff(time_s[own])
    if (steps_s < 0).sum() > _MOST_BACKWARD * (steps_s > 0).sum():
        return np.zeros(0, int), 0.0
    usual_s = float(np.median(steps_s[steps_s > 0]))
    jumps = np.flatnonzero(steps_s < -_LEAST_JUMP * usual_s) + 1
    is_real = [_rolls_over(time_s, link, before, after, is_counted) for before, after in pairwise(np.split(own, jumps))]
    return jumps[np.array(is_real, bool)], usual_s


def without_jumps(time_s: Floats, target: Ints, names: Any | None, link: Ints) -> tuple[Floats, Ints]:
    """Return each epoch's time, carried on where the stamps roll over; and the epochs at which they do.

    Epochs follow their `names` if those are numbers, and else the file. `link` is that of each epoch's first row.
    """
    counts = None if names is None else _counts(names)
    order = np.lexsort((np.arange(len(target)) if counts is None else counts, target))
    running_s, found = time_s.copy(), [np.zeros(0, int)]
    goes_back = (np.diff(time_s[order]) < 0) & (np.diff(target[order]) == 0)
    starts = np.searchsorted(target[order], np.arange(target.max() + 2))
    for number in np.unique(target[order[1:]][goes_back]):
        own = order[starts[number] : starts[number + 1]]
        jumps, usual_s = _jumps(time_s, link, own, counts is not None)
        lost_s = time_s[own[jumps - 1]] - time_s[own[jumps]] + usual_s
        running_s[own] += np.cumsum(np.bincount(jumps, lost_s, len(own)))
        found.append(own[jumps])
    return running_s, np.concatenate(found)


def with_gaps_filled(position: Floats, anchor: Ints, time_s: Floats, listed: Floats) -> Floats:
    """Fill the gaps in rows' positions of their anchors.

    `listed`, the anchors' table, says nothing of one that moves.
    """
    filled, is_given = position.copy(), np.isfinite(position[:, 0])
    for number in np.intersect1d(anchor[is_given], anchor[~is_given]):
        given, asked = (anchor == number) & is_given, (anchor == number) & ~is_given
        known = np.vstack([position[given], listed[number]])
        stands = np.array_equal(np.nanmin(known, axis=0), np.nanmax(known, axis=0))
        filled[asked] = (
            known[0] if stands else at_times(time_s[given], position[given], time_s[asked], steps_beyond=1.5)
        )
    is_listed = ~np.isin(anchor, anchor[is_given])
    filled[is_listed] = listed[anchor[is_listed]]
    return filled


_SAMPLE, _MOST_VALUES = 4000, 200
_MOST_STEPS_IN_A_GAP = 16
_SLACK = 0.02
"""A value that was printed with few digits may be off by this share of a step."""
_BY_CHANCE, _REPEATS = 1e-4, 10


def lattice_step_m(difference_m: Floats) -> float:
    """Return the largest step of which these differences between stamps are all multiples; 0 if there is none."""
    sizes_m = np.abs(difference_m[:: len(difference_m) // _SAMPLE + 1])
    count, sizes_m = len(sizes_m), np.unique(np.append(sizes_m[np.isfinite(sizes_m)], 0))
    # Values that keep coming back are rounded for sure, and only the step is in question.
    by_chance = 1.01 if count > _REPEATS * len(sizes_m) else _BY_CHANCE
    gaps_m = np.diff(sizes_m)
    # Printing splits one multiple into neighbours, so try the gaps at every jump in their own sizes too.
    ordered_m = np.sort(gaps_m[gaps_m > 1e-9 * sizes_m[-1]])
    least_m = ordered_m[np.flatnonzero(ordered_m > 10 * np.append(0, ordered_m[:-1]))]
    for gap_m in least_m[::-1]:
        values_m = sizes_m[1:][gaps_m > _SLACK * gap_m][:_MOST_VALUES]
        for steps in range(1, _MOST_STEPS_IN_A_GAP + 1):
            if steps * (2 * _SLACK) ** (len(values_m) - 1) < by_chance and (
                step_m := _fitted_m(values_m, gap_m / steps)
            ):
                return step_m
    return 0.0


def _fitted_m(values_m: Floats, step_m: float) -> float:
    """Refine a rough step as the rising values allow. Return 0 if one of them is off the lattice."""
    reached_m = 0.0
    multiple = 0
    for value_m in values_m.tolist():
        steps = (value_m - reached_m) / step_m
        if abs(steps - round(steps)) > _SLACK * (1 + min(steps / max(multiple, 1), 4)):
            return 0.0
        multiple += round(steps)
        reached_m = value_m
        step_m = value_m / multiple if multiple else step_m
    off_the_lattice = np.abs(values_m / step_m - np.round(values_m / step_m)).max(initial=0.0)
    return step_m if multiple and off_the_lattice < _SLACK else 0.0
