"""These kernels loop over many points and links. They release the interpreter, so threads share them.

The sweep maps one anchor's loss, in a time that grows only with the map's area.

Rays from the anchor note where the two horizons of each point on them lie. A point deep in a shadow then needs only a
few samples of its own profile, round the horizons of the nearest ray. Any other point is traced in full.
"""

import math
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats, Ints, Words, compiled_step, compiled_with
from ilacsim.scenarios.model.terrain.ground import Obstruction
from ilacsim.scenarios.model.terrain.profiles import (
    Point,
    Profile,
    Sampling,
    Traced,
    above_ray_m,
    blocked_nu,
    bullington_loss,
    keep,
    link_key,
    most_corners,
    obstruct,
    profile_between,
    recall,
)
from ilacsim.scenarios.model.terrain.surface import (
    COLUMN,
    ROW,
    Peaks,
    Surface,
    bilinear_m,
    grid_coordinate,
    ground_m,
    steepest_rise_m,
)

_QUICK_SAMPLES = 100
"""A link with fewer samples is traced as quickly as it is looked up."""


class LinkTable(NamedTuple):
    """This is a table of links. The ends have shape (3, rows, columns); an axis of 1 is repeated."""

    user_m: Floats
    anchor_m: Floats
    wanted: Bools


@compiled_with(Surface)
def sample(surface: Surface, x_m: Floats, y_m: Floats, elevation_m: Floats, rise_m: Floats) -> None:
    """Fill in the ground's elevation at points and, unless `rise_m` is empty, how steep it is round them."""
    for point in range(len(x_m)):
        column = grid_coordinate(surface, COLUMN, x_m[point], y_m[point])
        row = grid_coordinate(surface, ROW, x_m[point], y_m[point])
        elevation_m[point] = bilinear_m(surface.elevation_m, column, row) + 0 * column  # NaN stays NaN.
        if len(rise_m):
            rise_m[point] = steepest_rise_m(surface.elevation_m, column, row)


@compiled_with(keep, Peaks, obstruct, Surface)
def trace(
    surface: Surface,
    peaks: Peaks,
    sampling: Sampling,
    links: LinkTable,
    with_excess: bool,
    memo: Words,
    first: int,
    end: int,
    result: Obstruction,
) -> None:
    """Fill in some columns. A link that is in the row before, or in a `memo` that is not empty, is not traced."""
    users_m, anchors_m, wanted = links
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
                room = most_corners(sampling, user_m, anchor_m)
                if with_excess and corners_m.shape[1] < room:
                    corners_m = np.empty((2, 2 * room))
                worth_keeping = memo.size > 0 and room > _QUICK_SAMPLES
                key = link_key(user_m, anchor_m, sampling.wavelength_m) if worth_keeping else np.uint64(0)
                known, found = recall(memo, key, found) if worth_keeping else (False, found)
                if not known:
                    found = obstruct(surface, peaks, sampling, user_m, anchor_m, found, corners_m)
                    if worth_keeping:
                        keep(memo, key, found)
                traced_user_m, traced_anchor_m = user_m, anchor_m
            result.loss[row, column] = found.loss
            result.excess_m[row, column] = found.excess_m
            result.bend[row, column] = found.bend


@compiled_step
def _point_m(points_m: Floats, row: int, column: int) -> Point:
    return points_m[0, row, column], points_m[1, row, column], points_m[2, row, column]


_DEEP_NU = 2.0
_OF_USER, _OF_ANCHOR = range(2)


class Rays(NamedTuple):
    """Rays run evenly round an anchor, from the east to the north, to users at one height."""

    anchor_m: Point
    height_m: float
    horizons: Ints
    """These are the user's and the anchor's horizon, in samples from the anchor, shape (rays, samples, 2)."""


@compiled_step
def _follow_ray(
    surface: Surface, peaks: Peaks, sampling: Sampling, rays: Rays, ray: int, hull: Ints, level_m: Floats
) -> None:
    """Fill in one ray's horizons. The user's is the tangent to the hull of the ground so far, near the hull's end."""
    count, samples, _ = rays.horizons.shape
    x_m, y_m, z_m = rays.anchor_m
    reach_m, angle_rad = samples * sampling.step_m, math.tau * ray / count
    end_m = (x_m + reach_m * math.cos(angle_rad), y_m + reach_m * math.sin(angle_rad), z_m)
    line = profile_between(surface, peaks, sampling, rays.anchor_m, end_m)
    level_m[0] = 0.0
    hull[0] = top = 0
    for sample in range(1, samples):
        column, row = line.column + sample * line.columns_per_step, line.row + sample * line.rows_per_step
        here_m = bilinear_m(line.elevation_m, column, row) - line.bulge_per_m * (sample * sampling.step_m) ** 2 - z_m
        level_m[sample] = here_m
        tangent = _tangent(hull, level_m, top, sample, here_m + rays.height_m)
        rays.horizons[ray, sample, _OF_USER] = hull[tangent]
        rays.horizons[ray, sample, _OF_ANCHOR] = hull[min(top, 1)]
        top = _tangent(hull, level_m, top, sample, here_m) + 1
        hull[top] = sample


@compiled_step
def _tangent(hull: Ints, level_m: Floats, top: int, sample: int, eye_m: float) -> int:
    """Return the corner of the hull that a point beyond it sees highest."""
    while top > 0:
        near, far = np.uint32(hull[top]), np.uint32(hull[top - 1])
        if (level_m[near] - eye_m) * (sample - far) > (level_m[far] - eye_m) * (sample - near):
            break
        top -= 1
    return top


@compiled_step
def _slope(profile: Profile, sample: int, end_m: float) -> float:
    return above_ray_m(profile, sample) / abs(sample * profile.step_m - end_m)


@compiled_step
def _climb(profile: Profile, sample: int, end_m: float) -> tuple[float, int]:
    """Climb from a guess to the nearest horizon, as seen from `end_m` along the profile."""
    start = sample = min(max(sample, 1), profile.last)
    steepest = _slope(profile, sample, end_m)
    for direction in range(1, -2, -2):
        while 0 < sample + direction <= profile.last:
            slope = _slope(profile, sample + direction, end_m)
            if slope <= steepest:
                break
            steepest = slope
            sample += direction
        if sample != start:
            break
    return steepest, sample


@compiled_step
def _deep_shadow_loss(surface: Surface, peaks: Peaks, sampling: Sampling, rays: Rays, user_m: Point) -> float:
    """Return the loss factor of a user who is deep in a shadow, and 0 for any other."""
    profile = profile_between(surface, peaks, sampling, user_m, rays.anchor_m)
    if profile.last < 1:
        return 0.0
    count, samples, _ = rays.horizons.shape
    turn = math.atan2(user_m[1] - rays.anchor_m[1], user_m[0] - rays.anchor_m[0]) / math.tau
    ray, sample = int((turn + 1) * count + 0.5) % count, min(profile.last + 1, samples - 1)
    from_user, horizon = _climb(profile, sample - rays.horizons[ray, sample, _OF_USER], 0.0)
    if horizon > 1 and _slope(profile, 1, 0.0) > from_user:
        from_user, horizon = _climb(profile, 1, 0.0)
    if from_user <= 0:
        return 0.0
    from_anchor, _ = _climb(profile, sample - rays.horizons[ray, sample, _OF_ANCHOR], profile.length_m)
    from_anchor = max(from_anchor, from_user * horizon / (profile.length_m / profile.step_m - horizon))
    nu = blocked_nu(profile, from_user, from_anchor, sampling.wavelength_m)
    return bullington_loss(nu, profile.length_m) if nu > _DEEP_NU else 0.0


@compiled_with(Peaks, obstruct, Surface)
def cast(surface: Surface, peaks: Peaks, sampling: Sampling, rays: Rays, first: int, end: int) -> None:
    """Fill in the horizons of some rays."""
    hull, level_m = np.empty(rays.horizons.shape[1] + 1, np.int64), np.empty(rays.horizons.shape[1])
    for ray in range(first, end):
        _follow_ray(surface, peaks, sampling, rays, ray, hull, level_m)


@compiled_with(Peaks, obstruct, Surface)
def shade(
    surface: Surface,
    peaks: Peaks,
    sampling: Sampling,
    rays: Rays,
    x_m: Floats,
    y_m: Floats,
    first: int,
    end: int,
    loss: Floats,
) -> None:
    """Fill in some rows of the map."""
    no_string = np.empty((2, 0))
    found = Traced(1.0, 0.0, 0.0, 0, 0)
    for row in range(first, end):
        for column in range(len(x_m)):
            user_m = (x_m[column], y_m[row], ground_m(surface, x_m[column], y_m[row]) + rays.height_m)
            loss[row, column] = _deep_shadow_loss(surface, peaks, sampling, rays, user_m)
            if not loss[row, column]:
                found = obstruct(surface, peaks, sampling, user_m, rays.anchor_m, found, no_string)
                loss[row, column] = found.loss
