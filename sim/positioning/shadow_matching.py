"""Among buildings, a fix is the mean of a posterior over the places round the prior, as in 3D-mapping-aided GNSS.

At each place, the map tells which anchors are in sight. A range from one of those is right but for its noise, and one
from any other has a long late tail. The received power hints at which kind a link really is. A lattice of places is
weighed, and its heaviest squares are then split until they are finer than the noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Floats, Words, compiled_step, compiled_with, summing_step
from ilacsim.scenarios.model.radio.link_model import LATE_PER_ROOT_M, LinkModel
from ilacsim.scenarios.model.terrain.ground import Ground
from ilacsim.scenarios.model.terrain.profiles import Relief, Traced, link_key, obstruct
from ilacsim.scenarios.model.terrain.surface import Surface, ground_m
from ilacsim.scenarios.model.terrain.town import Town, at_the_window_m, is_inside, most_roof_corners
from ilacsim.sim.positioning.estimator import WRONG_SHARE, Hints
from ilacsim.sim.positioning.fixes import Fixes
from ilacsim.sim.positioning.kernel.values import OK, TOO_FEW, Ranges

_PROMPT_SHARE = 0.25
"""This share of blocked links comes by the string itself."""
_LEAST_LATE_M, _USUALLY_LATE_M = np.float32(3), np.float32(18)
_PRIOR_ERRORS, _PLACES_PER_ERROR, _SPLIT, _MOST_LINKS, _FIXES_AT_ONCE = 3.1, 4, 56, 8, 64
_NODES = np.array([(-2, 0), (-0.8, 0), (0.4, 0), (1.6, 0), (3, 1), (4, 10), (4, 35)], np.float32)
"""The receiver's offset is summed over these: the earliest range is late by so many deviations, plus so many metres."""
_WIDTHS = np.gradient(_NODES, axis=0)
_QUARTERS, _SQUARE = np.array([[[-1, 1, -1, 1]], [[-1, -1, 1, 1]]]) / 4, np.diag([1, 1, 0]) / 12
"""These are the centres of a unit square's quarters, and its own covariance."""
_Z, _INDOORS, _EARLIEST, _DEVIATION, _OFFSET, _PRODUCT, _LIKELIHOOD = range(7)
_RESIDUAL, _STRING = range(2)
_ZERO, _ONE, _USUAL_M, _OUTLIER = map(np.float32, (0, 1, 30, 1e-4))
_CODE = np.uint64(0xFFFF)
"""These bits of a kept shadow hold the string's excess in centimetres, and the others its key."""
_LINK = np.dtype([
    ("anchor_m", float, 3), ("post_m", float, 3), ("range_m", float), ("variance_m2", float), ("power", float, (2, 2)),
])  # fmt: skip


class _Streets(NamedTuple):
    """This is what holds for every fix of a call."""

    roofs: Relief
    ground: Surface
    """People stand on this: the bare ground, or else the ground with the roofs."""
    shadows: Words
    height_m: float
    indoor_share: float


class _Scratch(NamedTuple):
    """Each fix overwrites these arrays."""

    places: Floats
    expected: Floats
    corners_m: Floats


@compiled_step
def _string_m(streets: _Streets, key: np.uint64, east: int, north: int, post_m: Any, corners_m: Floats) -> float:
    """Return the string's excess from a square metre to an anchor, or 0 in sight. It is traced once, and kept."""
    key += np.uint64(east + 100_003 * north)
    slot = key & np.uint64(len(streets.shadows) - 1)
    entry = np.uint64(streets.shadows[slot])
    if (entry ^ key) > _CODE:
        user_m = east + 0.5, north + 0.5, ground_m(streets.ground, east + 0.5, north + 0.5) + streets.height_m
        user_m = at_the_window_m(streets.roofs, user_m, post_m)
        found = obstruct(streets.roofs, user_m, post_m, Traced(1.0, 0.0, 0.0, 0, 0), corners_m)
        code = np.uint64(min(100 * found.excess_m + 1, 0xFFFF) if found.bend else 0)
        streets.shadows[slot] = entry = key & ~_CODE | code
    return float(entry & _CODE) / 100


@compiled_step
def _read_the_map(streets: _Streets, links: Any, place_m: Floats, weight: Floats, scratch: _Scratch) -> None:
    """Fill in what a fix's places expect of each link, and multiply their weights by all but the ranges' likelihood."""
    places, expected, corners_m = scratch
    for place in range(len(weight)):
        x_m, y_m = place_m[0, place], place_m[1, place]
        places[_Z, place] = z_m = ground_m(streets.ground, x_m, y_m) + streets.height_m
        places[_INDOORS, place] = indoors = is_inside(streets.roofs.surface, (x_m, y_m, z_m))
        weight[place] *= streets.indoor_share if indoors else 1 - streets.indoor_share
        places[_EARLIEST, place], places[_DEVIATION, place] = math.inf, 0
    for number in range(len(links)):
        link = links[number]
        post_m, deviation_m = (link["post_m"][0], link["post_m"][1], link["post_m"][2]), math.sqrt(link["variance_m2"])
        key = link_key(post_m, (streets.height_m, 1.0 * streets.ground.elevation_m.size, streets.ground.per_m), 0.0)
        east_m, north_m, up_m = link["anchor_m"][0], link["anchor_m"][1], link["anchor_m"][2]
        for place in range(len(weight)):
            x_m, y_m = place_m[0, place], place_m[1, place]
            string_m = _string_m(streets, key, math.floor(x_m), math.floor(y_m), post_m, corners_m)
            length_m = math.sqrt((east_m - x_m) ** 2 + (north_m - y_m) ** 2 + (up_m - places[_Z, place]) ** 2)
            expected[_RESIDUAL, number, place] = residual_m = link["range_m"] - length_m - string_m
            expected[_STRING, number, place] = string_m
            weight[place] *= link["power"][int(places[_INDOORS, place]), int(string_m > 0)]
            if residual_m + 2 * deviation_m < places[_EARLIEST, place] + 2 * places[_DEVIATION, place]:
                places[_EARLIEST, place], places[_DEVIATION, place] = residual_m, deviation_m


@summing_step
def _density(late_m: np.float32, per_m: np.float32, string_m: np.float32) -> np.float32:
    """Return the density of a range that is so late: Student's t, and behind it Lomax's tail of shape 2."""
    median_m = _LEAST_LATE_M + np.float32(LATE_PER_ROOT_M) * np.sqrt(string_m) if string_m > 0 else _USUALLY_LATE_M
    prompt = np.float32(_PROMPT_SHARE if string_m > 0 else 1 - WRONG_SHARE)
    deviations, scale_m = late_m * per_m, np.float32(1 + math.sqrt(2)) * median_m
    bell = max(_ONE / (_ONE + deviations * deviations * np.float32(1 / 15)), np.float32(0.01))
    bell, beyond_m = (bell * bell) * (bell * bell), scale_m + max(late_m, _ZERO)
    onset = min(max(np.float32(0.5) + np.float32(0.3) * deviations, _ZERO), _ONE)
    tail = (scale_m + scale_m) * scale_m / (beyond_m * beyond_m * beyond_m)
    return np.float32(prompt * np.float32(0.39) * per_m * bell * bell + (_ONE - prompt) * onset * tail)


@compiled_with(obstruct, Surface, is_inside, Hints, LinkModel)
def _weigh(streets: _Streets, every_link: Any, place_m: Floats, weights: Floats) -> None:
    """Multiply the weights of places, shape (fixes, places), by their likelihood. Links that were heard come first."""
    count, corners_m = weights.shape[1], np.empty((2, most_roof_corners(streets.roofs)))
    places, expected = np.empty((7, count), np.float32), np.empty((2, _MOST_LINKS, count), np.float32)
    offset_m, product, likelihood = places[_OFFSET], places[_PRODUCT], places[_LIKELIHOOD]
    for fix in range(len(weights)):
        links = every_link[fix, : np.isfinite(every_link[fix]["variance_m2"]).sum()]
        _read_the_map(streets, links, place_m[fix], weights[fix], _Scratch(places, expected, corners_m))
        likelihood.fill(0)
        for node in range(len(_NODES)):
            for place in range(count):
                late_m = _NODES[node, 0] * places[_DEVIATION, place] + _NODES[node, 1]
                offset_m[place] = places[_EARLIEST, place] - late_m
                product[place] = _WIDTHS[node, 0] * places[_DEVIATION, place] + _WIDTHS[node, 1]
            for link in range(len(links)):
                residual_m, string_m = expected[_RESIDUAL, link], expected[_STRING, link]
                per_m = np.float32(1 / math.sqrt(links[link]["variance_m2"]))
                for place in range(count):
                    density = _density(residual_m[place] - offset_m[place], per_m, string_m[place])
                    product[place] *= _USUAL_M * density + _OUTLIER
            for place in range(count):
                likelihood[place] += product[place]
        for place in range(count):
            weights[fix, place] *= likelihood[place]


def _moments(streets: _Streets, links: Any, prior_m: Floats, prior_error_m: float) -> Floats:
    """Return each posterior's sums of the products of east, north and 1, shape (fixes, 3, 3), about its prior."""
    step_m = 2.0 ** round(math.log2(prior_error_m / _PLACES_PER_ERROR))
    steps = math.ceil(_PRIOR_ERRORS * prior_error_m / step_m)
    lattice = np.mgrid[-steps : steps + 1, -steps : steps + 1][::-1].reshape(2, -1)
    # All fixes share one lattice, and so what has been traced from it.
    away_m = step_m * (lattice[:, np.hypot(*lattice) <= steps] + 0.5) - prior_m[..., None] % step_m
    rows, sums = np.arange(len(links)), np.zeros((len(links), 3, 3))
    while rows.size:
        blurred, weights = links[rows], step_m**2 * np.exp(-0.5 * (away_m**2).sum(axis=1) / prior_error_m**2)
        blurred["variance_m2"] += step_m**2 / 12
        _weigh(streets, blurred, np.ascontiguousarray(prior_m[rows, :, None] + away_m), weights)
        coarse = np.flatnonzero(2 * step_m**2 > links["variance_m2"][rows].min(axis=1))
        split = np.argpartition(weights[coarse], -_SPLIT, axis=1)[:, -_SPLIT:]
        weights[coarse[:, None], split] = 0
        terms = np.insert(away_m, 2, 1, axis=1)
        sums[rows] += terms * weights[:, None] @ terms.mT + np.multiply.outer(weights.sum(axis=1), step_m**2 * _SQUARE)
        quarters_m = np.take_along_axis(away_m[coarse], split[:, None], axis=2)[..., None] + step_m * _QUARTERS
        rows, step_m, away_m = rows[coarse], step_m / 2, quarters_m.reshape(-1, 2, 4 * _SPLIT)
    return sums


def match_shadows(
    town: Ground, ranges: Ranges, hints: Hints, prior_error_m: float, height_m: float, height_error_m: float
) -> Fixes:
    """Return a fix for each row in which two anchors or more were heard."""
    assert isinstance(town, Town)
    is_heard, links = np.isfinite(ranges.range_m * ranges.variance_m2), np.zeros(ranges.range_m.shape, _LINK)
    offset_m = ranges.anchor_m - town.lifted_m(np.insert(ranges.prior_m.T, 2, height_m, axis=0)).T[:, None]
    length_m = np.linalg.norm(offset_m, axis=2)
    # The receiver's offset takes up as much of a wrong height as is common to all ranges.
    sine = np.where(is_heard, offset_m[..., 2] / length_m, 0)
    sine -= sine.sum(axis=1, keepdims=True) / np.maximum(is_heard.sum(axis=1, keepdims=True), 1)
    links["variance_m2"] = np.where(is_heard, ranges.variance_m2 + (height_error_m * sine) ** 2 + 0.01, np.inf)
    links["range_m"] = ranges.range_m - np.fmin.reduce(ranges.range_m - length_m, axis=1, keepdims=True, initial=np.inf)
    links["anchor_m"], links["post_m"], links["power"] = ranges.anchor_m, hints.post_m, 30 * hints.likelihood
    blocked = links["power"][..., 1].sum(axis=-1) / links["power"].sum(axis=(-2, -1))
    best = np.argsort(links["variance_m2"] + blocked * _USUALLY_LATE_M**2, axis=1, kind="stable")[:, :_MOST_LINKS]
    indoor_share = float(np.clip(hints.indoor_share, WRONG_SHARE, 1 - WRONG_SHARE))
    streets = _Streets(town.roofs, town.surface, town.shadows, float(height_m), indoor_share)
    links, fixes = np.take_along_axis(links, best, axis=1), Fixes.blank(len(best))
    fixes.reason[:] = np.where(is_heard.sum(axis=1) >= 2, OK, TOO_FEW)
    found = np.flatnonzero(fixes.reason == OK)
    found = found[np.lexsort(ranges.prior_m[found].T)]  # Neighbours read the same shadows.
    for rows in np.array_split(found, len(found) // _FIXES_AT_ONCE + 1):
        given = links[rows], ranges.prior_m[rows], prior_error_m
        above: Floats = np.zeros((len(rows), 3, 3))
        if hints.roof_share:
            above = hints.roof_share * _moments(streets._replace(ground=town.roofs.surface), *given)
        sums = above + max(1 - hints.roof_share, WRONG_SHARE) * _moments(streets, *given)
        moments, on_a_roof = sums / sums[:, 2:, 2:], above[:, 2, 2] / sums[:, 2, 2]
        east_m, north_m = (ranges.prior_m[rows] + moments[:, 2, :2]).T
        roof_m = town.building_m(east_m, north_m)
        fixes.position_m[rows] = town.lifted_m(np.array([east_m, north_m, height_m + on_a_roof * roof_m])).T
        covariance_m2 = moments - moments[:, 2:] * moments[..., 2:]
        covariance_m2[:, 2, 2] = height_error_m**2 + on_a_roof * (1 - on_a_roof) * roof_m**2
        for row, column in zip(*np.triu_indices(3), strict=True):
            fixes.column("xyz"[row] + "xyz"[column])[rows] = covariance_m2[:, row, column]
    return fixes
