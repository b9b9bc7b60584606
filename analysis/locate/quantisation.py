"""This module tells how coarse a log's time stamps are. Rounding is noise that residuals alone can miss."""

import numpy as np

from scenarios.arrays import Floats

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
