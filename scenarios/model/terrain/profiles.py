"""These steps trace links through a raster, for Bullington diffraction (ITU-R P.526, P.1812) and the taut string.

Each result is that of every sample of the profile, but a stretch is sampled only if its highest ground could change the
result. Samples are counted from the user, so results change smoothly as either end moves.

A hash table keeps links that were traced, so that one which does not move needs its profile only once.

A link's slot follows from a 64-bit hash of its ends, and a later link may take it. Threads share the table without a
lock: an entry's seal covers its values, so one that was half overwritten matches nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Floats, compiled_step
from ilacsim.scenarios.model.terrain.ground import EFFECTIVE_EARTH_RADIUS_M
from ilacsim.scenarios.model.terrain.surface import (
    COLUMN,
    ROW,
    Peaks,
    Surface,
    bilinear_m,
    clamped,
    grid_coordinate,
    peak_m,
)

Point = tuple[float, float, float]
LOSSLESS_NU = -0.78
_LONGEST_M = 1e8
_FIRST_LEVEL = 1
_SAMPLED_STEPS = 8
"""A stretch this short is sampled, not halved again."""
_FROM_USER, _FROM_ANCHOR = 1, -1
_ALONG, _ABOVE = range(2)
"""These are the rows of a string's corners."""


class Relief(NamedTuple):
    """A relief is a raster, with the settings that hold for every profile of a call."""

    surface: Surface
    peaks: Peaks
    step_m: float
    """Samples lie this far apart, which is at most half a cell."""
    wavelength_m: float = math.nan
    """The wavelength is NaN where the loss is not wanted."""
    earth_radius_m: float = EFFECTIVE_EARTH_RADIUS_M


class Traced(NamedTuple):
    """This holds the fields of an `Obstruction`, and how many samples from each end its horizon lies."""

    loss: float
    excess_m: float
    bend: float
    user_horizon: int
    anchor_horizon: int


class Profile(NamedTuple):
    """A profile is the line from a user to an anchor. Sample i lies i steps from the user."""

    elevation_m: Floats
    peaks: Peaks
    column: float
    row: float
    columns_per_step: float
    rows_per_step: float
    step_m: float
    length_m: float
    last: int
    samples_per_cell: int
    user_m: float
    slope: float
    bulge_per_m: float


class _Bar(NamedTuple):
    """The ground matters only where it passes this height over the direct ray: a line, less a Fresnel zone."""

    at_user_m: float
    slope: float
    zone: float


class _Stretch(NamedTuple):
    """A stretch holds the samples from `first` to `last`, in the direction of the search."""

    first: int
    last: int
    level: int


@compiled_step
def profile_between(relief: Relief, user_m: Point, anchor_m: Point) -> Profile:
    """Lay a profile through the raster."""
    surface = relief.surface
    user_x_m, user_y_m, user_z_m = user_m
    anchor_x_m, anchor_y_m, anchor_z_m = anchor_m
    length_m = math.sqrt((anchor_x_m - user_x_m) ** 2 + (anchor_y_m - user_y_m) ** 2) + 1e-12
    share = relief.step_m / length_m
    column = grid_coordinate(surface, COLUMN, user_x_m, user_y_m)
    row = grid_coordinate(surface, ROW, user_x_m, user_y_m)
    columns_per_step = share * (grid_coordinate(surface, COLUMN, anchor_x_m, anchor_y_m) - column)
    rows_per_step = share * (grid_coordinate(surface, ROW, anchor_x_m, anchor_y_m) - row)
    return Profile(
        elevation_m=surface.elevation_m,
        peaks=relief.peaks,
        column=column,
        row=row,
        columns_per_step=columns_per_step,
        rows_per_step=rows_per_step,
        step_m=relief.step_m,
        length_m=length_m,
        last=math.ceil(1 / share - 1e-6) - 1 if length_m < _LONGEST_M else 0,
        samples_per_cell=max(int(1 / max(abs(columns_per_step), abs(rows_per_step), 1e-3)), 1),
        user_m=user_z_m,
        slope=(anchor_z_m - user_z_m) / length_m,
        bulge_per_m=0.5 / relief.earth_radius_m,
    )


@compiled_step
def above_ray_m(profile: Profile, sample: int) -> float:
    """Return how far the ground at a sample, with the Earth's bulge, lies above the direct ray."""
    along_m = sample * profile.step_m
    column = profile.column + sample * profile.columns_per_step
    row = profile.row + sample * profile.rows_per_step
    ray_m = profile.user_m + along_m * (profile.slope - profile.bulge_per_m * (profile.length_m - along_m))
    return bilinear_m(profile.elevation_m, column, row) - ray_m


@compiled_step
def _stays_under(profile: Profile, bar: _Bar, near: int, far: int, level: int) -> bool:
    """Return whether no sample from `near` to `far` can pass the bar."""
    rows, columns = profile.elevation_m.shape
    column = profile.column + (near if profile.columns_per_step > 0 else far) * profile.columns_per_step
    row = profile.row + (near if profile.rows_per_step > 0 else far) * profile.rows_per_step
    highest_m = peak_m(profile.peaks, level, int(clamped(column, columns)), int(clamped(row, rows)))
    near_m, far_m = near * profile.step_m, far * profile.step_m
    middle_m = min(max(0.5 * profile.length_m, near_m), far_m)
    widest_m2 = middle_m * (profile.length_m - middle_m)
    slope = profile.slope + bar.slope
    room_m = profile.user_m + bar.at_user_m + slope * (near_m if slope > 0 else far_m)
    room_m -= profile.bulge_per_m * widest_m2 + highest_m
    return room_m > 0 and room_m * room_m > bar.zone * bar.zone * widest_m2


@compiled_step
def _next_stretch(profile: Profile, bar: _Bar, first: int, end: int, direction: int, level: int) -> _Stretch:
    """Return the next few samples that might pass the bar; they lie beyond `end` if there are none."""
    top = len(profile.peaks.start) - 1
    while (end - first) * direction >= 0:
        last = first + direction * min(profile.samples_per_cell << level, (end - first) * direction)
        if _stays_under(profile, bar, min(first, last), max(first, last), level):
            first = last + direction
            level = min(level + 1, top)
        elif level > 0 and abs(last - first) > _SAMPLED_STEPS:
            level -= 1
        else:
            return _Stretch(first, last, level)
    return _Stretch(first, first - direction, level)


@compiled_step
def _clear_nu(profile: Profile, wavelength_m: float) -> tuple[float, int]:
    """Return the diffraction parameter ν of a clear path, and the first sample that blocks it, which is 0 for none."""
    per_nu = math.sqrt(0.5 * wavelength_m / profile.length_m) if wavelength_m > 0 else 0.0
    zone = -LOSSLESS_NU * per_nu
    stretch = _Stretch(0, 0, _FIRST_LEVEL)
    while stretch.last < profile.last:
        stretch = _next_stretch(
            profile, _Bar(0.0, 0.0, zone), stretch.last + 1, profile.last, _FROM_USER, stretch.level
        )
        for sample in range(stretch.first, stretch.last + 1):
            above_m = above_ray_m(profile, sample)
            if above_m > 0:
                return 0.0, sample
            spread_m2 = sample * profile.step_m * (profile.length_m - sample * profile.step_m)
            if above_m * above_m < zone * zone * spread_m2:
                zone = -above_m / math.sqrt(spread_m2)
    return (-zone / per_nu if zone < -LOSSLESS_NU * per_nu else LOSSLESS_NU), 0


@compiled_step
def _horizon(profile: Profile, known: int, first: int, end: int, direction: int) -> tuple[float, int]:
    """Return the steepest slope over the direct ray as seen from one end, and its sample.

    `known` is one that blocks.
    """
    end_m = 0.0 if direction == _FROM_USER else profile.length_m
    steepest = above_ray_m(profile, known) / abs(known * profile.step_m - end_m)
    stretch = _Stretch(0, first - direction, _FIRST_LEVEL)
    while (end - stretch.last) * direction > 0:
        bar = _Bar(steepest * end_m, steepest * direction, 0.0)
        stretch = _next_stretch(profile, bar, stretch.last + direction, end, direction, stretch.level)
        for offset in range((stretch.last - stretch.first) * direction + 1):
            sample = stretch.first + offset * direction
            above_m, away_m = above_ray_m(profile, sample), abs(sample * profile.step_m - end_m)
            if above_m > steepest * away_m:
                steepest, known = above_m / away_m, sample
    return steepest, known


@compiled_step
def _add_corner(corners_m: Floats, count: int, along_m: float, above_m: float) -> int:
    """Extend the string to a point, and let go of the corners that it no longer touches."""
    while count > 1:
        start_along_m, start_above_m = corners_m[_ALONG, count - 2], corners_m[_ABOVE, count - 2]
        to_corner_m2 = (corners_m[_ABOVE, count - 1] - start_above_m) * (along_m - start_along_m)
        if to_corner_m2 > (above_m - start_above_m) * (corners_m[_ALONG, count - 1] - start_along_m):
            break
        count -= 1
    corners_m[_ALONG, count] = along_m
    corners_m[_ABOVE, count] = above_m
    return count + 1


@compiled_step
def _excess_m(profile: Profile, user_horizon: int, anchor_horizon: int, corners_m: Floats) -> float:
    """Return the taut string's excess length. It runs over both horizons and the convex hull of what lies between."""
    near_m, far_m = user_horizon * profile.step_m, anchor_horizon * profile.step_m
    near_above_m, far_above_m = above_ray_m(profile, user_horizon), above_ray_m(profile, anchor_horizon)
    count = _add_corner(corners_m, 0, 0.0, 0.0)
    count = _add_corner(corners_m, count, near_m, near_above_m)
    stretch = _Stretch(0, user_horizon, _FIRST_LEVEL)
    while stretch.last < anchor_horizon - 1:
        along_m, above_m = corners_m[_ALONG, count - 1], corners_m[_ABOVE, count - 1]
        slope = (far_above_m - above_m) / (far_m - along_m)
        bar = _Bar(above_m - slope * along_m, slope, 0.0)
        stretch = _next_stretch(profile, bar, stretch.last + 1, anchor_horizon - 1, _FROM_USER, stretch.level)
        for sample in range(stretch.first, stretch.last + 1):
            above_m = above_ray_m(profile, sample)
            if above_m > bar.at_user_m + slope * sample * profile.step_m:
                count = _add_corner(corners_m, count, sample * profile.step_m, above_m)
    count = _add_corner(corners_m, count, far_m, far_above_m)
    count = _add_corner(corners_m, count, profile.length_m, 0.0)
    string_m = 0.0
    for corner in range(1, count):
        run_m = corners_m[_ALONG, corner] - corners_m[_ALONG, corner - 1]
        rise_m = corners_m[_ABOVE, corner] - corners_m[_ABOVE, corner - 1] + profile.slope * run_m
        string_m += math.sqrt(run_m * run_m + rise_m * rise_m)
    return max(string_m - profile.length_m * math.sqrt(1 + profile.slope * profile.slope), 0.0)


@compiled_step
def knife_edge_db(nu: float) -> float:
    """Return the loss in dB behind one knife edge, whose diffraction parameter is ν (ITU-R P.526)."""
    return 6.9 + 20 / math.log(10) * math.log(math.sqrt((nu - 0.1) ** 2 + 1) + nu - 0.1)


@compiled_step
def bullington_loss(nu: float, length_m: float) -> float:
    """Return Bullington's diffraction loss.

    Parameters
    ----------
    nu : float
        The diffraction parameter ν of the equivalent knife edge. There is no loss up to −0.78.
    length_m : float
        The length of the path, in metres.

    Returns
    -------
    float
        The factor by which the loss divides the power gain.

    References
    ----------
    ITU-R P.526 and P.1812.
    """
    if not nu > LOSSLESS_NU:
        return 1.0
    edge_db = knife_edge_db(nu)
    loss_db = edge_db + (1 - math.exp(-edge_db / 6)) * (10 + 0.02 * length_m / 1000)
    return math.exp(loss_db * math.log(10) / 10)


@compiled_step
def most_corners(relief: Relief, user_m: Point, anchor_m: Point) -> int:
    """Return the most corners that a link's string can have."""
    length_m = abs(anchor_m[0] - user_m[0]) + abs(anchor_m[1] - user_m[1])
    return 4 + int(length_m / relief.step_m) if length_m < 2 * _LONGEST_M else 0


@compiled_step
def _likely_blocking(profile: Profile, guess: int, otherwise: int) -> int:
    return guess if 0 < guess <= profile.last and above_ray_m(profile, guess) > 0 else otherwise


@compiled_step
def obstruct(relief: Relief, user_m: Point, anchor_m: Point, before: Traced, corners_m: Floats) -> Traced:
    """Trace one link. The horizons of the link `before` are good guesses, which save time and change nothing.

    `corners_m` is scratch space of two rows, or empty for no string.
    """
    profile = profile_between(relief, user_m, anchor_m)
    first = 1
    blocking = _likely_blocking(profile, before.user_horizon, 0)
    if not blocking:
        nu, first = _clear_nu(profile, relief.wavelength_m)
        if not first:
            return Traced(bullington_loss(nu, profile.length_m), 0.0, 0.0, 0, 0)
        blocking = first
    from_user, user_horizon = _horizon(profile, blocking, first, profile.last, _FROM_USER)
    blocking = _likely_blocking(profile, max(profile.last - before.anchor_horizon, user_horizon), user_horizon)
    from_anchor, anchor_horizon = _horizon(profile, blocking, profile.last, user_horizon, _FROM_ANCHOR)
    # This is the diffraction parameter of the one edge where the two horizons' slopes over the direct ray meet.
    nu = math.sqrt(2 * profile.length_m * from_user * from_anchor / relief.wavelength_m)
    excess_m = _excess_m(profile, user_horizon, anchor_horizon, corners_m) if corners_m.size else 0.0
    return Traced(
        bullington_loss(nu, profile.length_m), excess_m, from_user, user_horizon, profile.last - anchor_horizon
    )


_SLOTS = 2**20
_SEAL, _LOSS, _EXCESS, _BEND = range(4)


def empty_memo() -> Floats:
    """Return an empty table of traced links. Its memory is taken only as it fills."""
    return np.zeros((_SLOTS, 4))


@compiled_step
def _bits(value: float) -> np.uint64:
    return np.float64(value).view(np.uint64)


@compiled_step
def link_key(user_m: Point, anchor_m: Point, wavelength_m: float) -> np.uint64:
    """Return a hash of a link's two ends and its wavelength, under which its profile's result is kept."""
    key = _bits(wavelength_m)
    for value_m in user_m + anchor_m:
        key = (key ^ _bits(value_m)) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ (key >> np.uint64(32))) * np.uint64(0x94D049BB133111EB)
        key ^= key >> np.uint64(29)
    return key


@compiled_step
def recall(memo: Floats, key: np.uint64, before: Traced) -> tuple[bool, Traced]:
    """Return whether the link is in the table, and if so what was found for it."""
    slot = key & np.uint64(_SLOTS - 1)
    loss, excess_m, bend = memo[slot, _LOSS], memo[slot, _EXCESS], memo[slot, _BEND]
    if _bits(memo[slot, _SEAL]) != key ^ _bits(loss) ^ _bits(excess_m) ^ _bits(bend):
        return False, before
    return True, Traced(loss, excess_m, bend, before.user_horizon, before.anchor_horizon)


@compiled_step
def keep(memo: Floats, key: np.uint64, found: Traced) -> None:
    """Store what was found for a link."""
    slot = key & np.uint64(_SLOTS - 1)
    memo[slot, _SEAL] = np.uint64(key ^ _bits(found.loss) ^ _bits(found.excess_m) ^ _bits(found.bend)).view(np.float64)
    memo[slot, _LOSS], memo[slot, _EXCESS], memo[slot, _BEND] = found[:3]
