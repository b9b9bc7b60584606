"""These kernels loop over many points and links. They release the interpreter, so threads share them."""

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats, compiled_step, compiled_with
from ilacsim.scenarios.model.terrain.ground import Obstruction
from ilacsim.scenarios.model.terrain.profiles import (
    Point,
    Relief,
    Traced,
    keep,
    link_key,
    most_corners,
    obstruct,
    recall,
)
from ilacsim.scenarios.model.terrain.surface import COLUMN, ROW, Surface, bilinear_m, grid_coordinate, steepest_rise_m

_QUICK_SAMPLES = 100
"""A link with fewer samples is traced as quickly as it is looked up."""


@compiled_with(Surface)
def sample(surface: Surface, x_m: Floats, y_m: Floats, elevation_m: Floats, rise_m: Floats) -> None:
    """Fill in the ground's elevation at points and, unless `rise_m` is empty, how steep it is round them."""
    for point in range(len(x_m)):
        column = grid_coordinate(surface, COLUMN, x_m[point], y_m[point])
        row = grid_coordinate(surface, ROW, x_m[point], y_m[point])
        elevation_m[point] = bilinear_m(surface.elevation_m, column, row) + 0 * column  # NaN stays NaN.
        if len(rise_m):
            rise_m[point] = steepest_rise_m(surface.elevation_m, column, row)


@compiled_with(obstruct, Surface)
def trace(
    relief: Relief,
    users_m: Floats,
    anchors_m: Floats,
    wanted: Bools,
    with_excess: bool,
    memo: Floats,
    result: Obstruction,
    first: int,
    end: int,
) -> None:
    """Fill in some columns of a table of links, whose ends have shape (3, rows, columns). An axis of 1 is repeated.

    A link that is in the row before, or in a `memo` that is not empty, is not traced.
    """
    corners_m = np.empty((2, 0))
    found = Traced(1.0, 0.0, 0.0, 0, 0)
    for column in range(first, end):
        user_column, anchor_column = min(column, users_m.shape[2] - 1), min(column, anchors_m.shape[2] - 1)
        traced_user_m = traced_anchor_m = (np.nan, np.nan, np.nan)
        for row in range(len(result.loss)):
            if not wanted[min(row, wanted.shape[0] - 1), min(column, wanted.shape[1] - 1)]:
                continue
            user_row, anchor_row = min(row, users_m.shape[1] - 1), min(row, anchors_m.shape[1] - 1)
            user_m = _point_m(users_m, user_row, user_column)
            anchor_m = _point_m(anchors_m, anchor_row, anchor_column)
            if user_m != traced_user_m or anchor_m != traced_anchor_m:
                room = most_corners(relief, user_m, anchor_m)
                if with_excess and corners_m.shape[1] < room:
                    corners_m = np.empty((2, 2 * room))
                worth_keeping = memo.size > 0 and room > _QUICK_SAMPLES
                key = link_key(user_m, anchor_m, relief.wavelength_m) if worth_keeping else np.uint64(0)
                known, found = recall(memo, key, found) if worth_keeping else (False, found)
                if not known:
                    found = obstruct(relief, user_m, anchor_m, found, corners_m)
                    if worth_keeping:
                        keep(memo, key, found)
                traced_user_m, traced_anchor_m = user_m, anchor_m
            result.loss[row, column] = found.loss
            result.excess_m[row, column] = found.excess_m
            result.bend[row, column] = found.bend


@compiled_step
def _point_m(points_m: Floats, row: int, column: int) -> Point:
    return points_m[0, row, column], points_m[1, row, column], points_m[2, row, column]
