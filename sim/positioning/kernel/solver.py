"""This module holds the steps of one fix, in order, and the loop over fixes."""

import math
from typing import Any

import numpy as np

from ilacsim.scenarios.arrays import Floats, Ints, compiled_step, compiled_with
from ilacsim.scenarios.model.terrain.surface import Surface, ground_m
from ilacsim.sim.positioning.kernel.least_squares import (
    NO_ROOTS,
    RANGE,
    REAL_ROOTS,
    UNCONSTRAINED,
    UNKNOWNS,
    X,
    Y,
    find_roots,
    into_the_box_m,
    refine,
    unevaluated,
)
from ilacsim.sim.positioning.kernel.root_evidence import (
    Root,
    covariance_with_curvature,
    judge_fix,
    judge_root,
    mirror_image,
    widen_by_profile_likelihood,
)
from ilacsim.sim.positioning.kernel.values import (
    CAUCHY,
    DEGENERATE,
    DIVERGED,
    LINK,
    NO_HEIGHT,
    NO_ROOT,
    OK,
    RUNAWAY_SPANS,
    SOFT_L1,
    SQUARES,
    TOO_FEW,
    TWO_ROOTS,
    HorizontalBounds,
    Options,
    Problem,
    Records,
    Vector,
    dot,
    moved,
    put,
    vector,
)

AMBIGUITY_COST = 9.2
"""A rival that is more than 100 times less likely is no rival."""

_ALGEBRAIC_STARTS, _CENTRAL_STARTS = 2, 2
_UPRIGHT_MIRROR, _PLANE_MIRROR, _STARTS = 7, 8, 9
_WALL_STIFFNESS = 30.0
_MINIMUM = np.dtype([("position", float, 3), ("score", float)])


@compiled_step
def _gather(anchor_m: Floats, range_m: Floats, variance_m2: Floats, fix: int, links: Records) -> int:
    """Copy the anchors that were heard, and count them."""
    heard = 0
    for anchor in range(range_m.shape[1]):
        if abs(range_m[fix, anchor]) < math.inf and variance_m2[fix, anchor] < math.inf:
            link = links[heard]
            put(link["anchor_m"], vector(anchor_m[fix, anchor]))
            link["difference_m"] = range_m[fix, anchor]
            link["weight"] = 1 / variance_m2[fix, anchor]
            heard += 1
    return heard


@compiled_step
def _centroid_weight(links: Records, options: Options, centroid: Vector, prior_away_m: float) -> float:
    """Return the weight of the pull towards the anchors' centroid.

    The coarse prior draws no fix towards itself. It only loosens this pull, for a user who is far outside the anchors.
    """
    if not options.regularised or math.isnan(prior_away_m):
        return 0.0
    spread_m2 = 0.0
    for link in links:
        spread_m2 += ((link["anchor_m"][X] - centroid.x) ** 2 + (link["anchor_m"][Y] - centroid.y) ** 2) / len(links)
    return 2 / (max(spread_m2, 2 * prior_away_m**2) + options.prior_variance_m2)


@compiled_step
def _pose(links: Records, options: Options, spare_anchors: int, prior_m: Floats, bounds_m: Floats) -> Problem:
    """Move the origin to the most precise anchor."""
    count = len(links)
    best = links[0]
    for link in links:
        if link["weight"] > best["weight"]:
            best = link
    reference = vector(best["anchor_m"])
    reference_range_m = best["difference_m"]
    span_m2, summed = 0.0, Vector(0.0, 0.0, 0.0)
    for link in links:
        anchor = moved(vector(link["anchor_m"]), reference, -1.0)
        put(link["anchor_m"], anchor)
        link["difference_m"] -= reference_range_m
        span_m2 += dot(anchor, anchor) / count
        summed = moved(summed, anchor, 1.0)
    known = options.low_m == options.high_m
    west_m, east_m, south_m, north_m = bounds_m
    has_walls = max(west_m, south_m) > -math.inf or min(east_m, north_m) < math.inf
    held = options.enforce_heights or known
    centroid = Vector(summed.x / count, summed.y / count, summed.z / count)
    away_m = math.hypot(prior_m[X] - reference.x - centroid.x, prior_m[Y] - reference.y - centroid.y)
    floor_m = options.low_m if held else -math.inf
    ceiling_m = options.high_m if held else math.inf
    is_bounded = not known and (floor_m > -math.inf or ceiling_m < math.inf)
    wall_weight = _WALL_STIFFNESS * best["weight"] if has_walls else 0.0
    return Problem(
        options=options,
        reference=reference,
        reference_range_m=reference_range_m,
        prior_x_m=prior_m[X],
        prior_y_m=prior_m[Y],
        centroid=centroid,
        centroid_weight=_centroid_weight(links, options, centroid, away_m),
        span_m=math.sqrt(span_m2),
        spare_anchors=spare_anchors,
        known_height=known,
        bounded=is_bounded,
        robust=options.robust & (spare_anchors > 0),
        floor_m=floor_m,
        ceiling_m=ceiling_m,
        box=HorizontalBounds(west_m - reference.x, east_m - reference.x, south_m - reference.y, north_m - reference.y),
        wall_weight=wall_weight,
    )


@compiled_step
def _may_move(problem: Problem) -> bool:
    """Return whether there can be a minimum that is no algebraic root."""
    options = problem.options
    is_held = problem.bounded or problem.wall_weight > 0 or options.assumed_weight > 0 or problem.centroid_weight > 0
    is_uneven = options.earth_bend_per_m != 0 or (problem.known_height and options.surface.elevation_m.size > 0)
    return problem.spare_anchors > 0 or is_held or is_uneven


@compiled_step
def _mirror_start(links: Records, problem: Problem, number: int, best: Root, minima: Records) -> tuple[Vector, bool]:
    """Return the mirror image of the best root so far, and whether it is worth a try."""
    here = best.fit.position
    is_level = problem.known_height or problem.options.assumed_weight > 0
    if not (best.score < math.inf and _may_move(problem)) or (is_level and number == _PLANE_MIRROR):
        return here, False
    image, wanted = mirror_image(links, problem, here, number == _UPRIGHT_MIRROR)
    height_m = image.z + problem.reference.z
    if not problem.options.surface.elevation_m.size:  # The limits have the last word on an image far beyond them.
        outside_m = max(problem.options.low_m - height_m, height_m - problem.options.high_m)
        wanted &= outside_m <= abs(image.z - here.z) / 2 + 0.01 * problem.span_m
    step = moved(image, here, -1.0)
    for minimum in minima[:number]:
        apart = moved(vector(minimum["position"]), image, -1.0)
        wanted &= not (minimum["score"] < math.inf and dot(apart, apart) < dot(step, step) / 25)
    return image, wanted


@compiled_step
def _start(problem: Problem, number: int, kind: int, roots: Floats, best_score: float) -> tuple[Vector, bool]:
    """Return a starting point, and whether it is worth a try."""
    if number < _ALGEBRAIC_STARTS:
        # A root with a negative range solves only the squared equations.
        exact = kind == REAL_ROOTS and roots[number, RANGE] > -1e-6 * problem.span_m
        is_near = abs(roots[number, RANGE]) < RUNAWAY_SPANS * problem.span_m
        return vector(roots[number]), kind != NO_ROOTS and (exact or _may_move(problem)) and is_near
    if number == _ALGEBRAIC_STARTS and problem.options.assumed_weight and not math.isnan(problem.prior_x_m):
        # Ranges that need an assumed height are noisy enough to lead both roots astray.
        z = problem.options.assumed_m + ground_m(problem.options.surface, problem.prior_x_m, problem.prior_y_m)
        start = moved(Vector(problem.prior_x_m, problem.prior_y_m, z), problem.reference, -1.0)
        return start, not best_score < 9 + 2 * problem.spare_anchors
    # Outliers mislead the closed form, so start above and below the anchors as well, and then round them.
    x, y, z = problem.centroid
    z += 0.15 * problem.span_m * (1 if number % 2 else -1)
    wanted = problem.spare_anchors > 0 and (problem.robust or not best_score < 25 + 3 * problem.spare_anchors)
    if wanted and number >= _ALGEBRAIC_STARTS + _CENTRAL_STARTS:
        x += problem.span_m * math.cos(2.1 * number)
        y += problem.span_m * math.sin(2.1 * number)
    return Vector(x, y, z), wanted


@compiled_step
def _search(links: Records, problem: Problem, kind: int, roots: Floats, minima: Records) -> Root:
    """Descend from each start, list the minima, and return the best; its score is infinite if there is none."""
    nothing = unevaluated(problem.centroid)
    best = Root(nothing, nothing.normal, math.inf, math.inf)
    losses = range(SOFT_L1, CAUCHY + 1) if problem.robust else range(SQUARES, SQUARES + 1)
    most_cost = 25.0 if problem.centroid_weight else 9.0 if problem.bounded or problem.wall_weight else 1e-3
    for number in range(_STARTS):
        minimum = minima[number]
        minimum["score"] = math.inf
        if number < _UPRIGHT_MIRROR:
            position, wanted = _start(problem, number, kind, roots, best.score)
        else:
            position, wanted = _mirror_start(links, problem, number, best, minima)
        if not wanted:
            continue
        fit = unevaluated(position)
        converged = False
        for loss in losses:
            fit, converged = refine(links, problem, fit, loss, UNCONSTRAINED)
        # With no anchor to spare, a root must fit exactly, unless a height limit or the centroid holds it back.
        if converged and (problem.spare_anchors > 0 or fit.cost < most_cost):
            root = judge_root(links, problem, fit)
            put(minimum["position"], fit.position)
            minimum["score"] = root.score
            if root.score < best.score:
                best = root
    return best


@compiled_step
def _rival(problem: Problem, best: Root, minima: Records, inflation: float, useless_m2: float) -> int:
    """Return the index of the likeliest other minimum that is about as good as the best, or −1 if there is none."""
    rival = -1
    rival_score = best.score + AMBIGUITY_COST * inflation
    # A rival that the stated error already covers is the same fix, unless both are exact.
    covered = 9.0 * inflation if problem.spare_anchors else 1e-2
    horizontal_m2 = covered * (best.covariance.xx + best.covariance.yy)
    vertical_m2 = covered * best.covariance.zz + (1e-6 * useless_m2 if problem.known_height else 0.0)
    for number in range(_STARTS):
        minimum = minima[number]
        x, y, z = moved(vector(minimum["position"]), best.fit.position, -1.0)
        if minimum["score"] < rival_score and (x * x + y * y > horizontal_m2 or z * z > vertical_m2):
            rival = number
            rival_score = minimum["score"]
    return rival


@compiled_step
def _report(links: Records, problem: Problem, best: Root, minima: Records, result: Any) -> int:
    """Fill a fix's row, and return its outcome."""
    result["misfit"] = best.fit.cost
    outcome, inflation, useless_m2 = judge_fix(problem, best)
    if problem.options.best_fit_only:
        outcome = OK
    elif outcome <= NO_HEIGHT:
        best = widen_by_profile_likelihood(links, problem, best, inflation)
        outcome, inflation, useless_m2 = judge_fix(problem, best)
    if outcome > NO_HEIGHT:
        return outcome
    east_m, north_m = into_the_box_m(best.fit.position, problem)
    x, y, z = moved(best.fit.position, problem.reference, 1.0)
    result["x"], result["y"], result["z"] = x + east_m, y + north_m, z
    stated = covariance_with_curvature(links, problem, best) if problem.centroid_weight else best.covariance
    result["xx"] = inflation * stated.xx
    result["xy"] = inflation * stated.xy
    result["xz"] = inflation * stated.xz
    result["yy"] = inflation * stated.yy
    result["yz"] = inflation * stated.yz
    result["zz"] = inflation * stated.zz
    rival = _rival(problem, best, minima, inflation, useless_m2)
    if rival < 0:
        return outcome
    other = moved(vector(minima[rival]["position"]), problem.reference, 1.0)
    result["rival_x"], result["rival_y"], result["rival_z"] = other
    return TWO_ROOTS


@compiled_step
def _solve_one(links: Records, options: Options, prior_m: Floats, bounds_m: Floats, scratch: Any, result: Any) -> int:
    """Fill a fix's row and return its outcome. A problem holds the ground's arrays, so only a step may receive one."""
    equations, roots, minima = scratch
    is_level = options.low_m == options.high_m or options.assumed_weight > 0
    spare_anchors = len(links) - UNKNOWNS + is_level + options.two_way
    if spare_anchors < 0:
        return TOO_FEW
    problem = _pose(links, options, spare_anchors, prior_m, bounds_m)
    kind = find_roots(links, problem, equations, roots)
    best = _search(links, problem, kind, roots, minima)
    if best.score < math.inf:
        return _report(links, problem, best, minima, result)
    return DEGENERATE if kind == NO_ROOTS else DIVERGED if spare_anchors else NO_ROOT


@compiled_with(find_roots, refine, judge_root, mirror_image, widen_by_profile_likelihood, moved, Options, Surface)
def solve(
    anchor_m: Floats,
    range_m: Floats,
    variance_m2: Floats,
    prior_m: Floats,
    bounds_m: Floats,
    options: Options,
    results: Records,
    outcomes: Ints,
) -> None:
    """Solve every fix into `results` and `outcomes`."""
    slots = np.empty(range_m.shape[1], LINK)
    scratch = np.empty((UNKNOWNS, UNKNOWNS + 1)), np.empty((_ALGEBRAIC_STARTS, UNKNOWNS)), np.empty(_STARTS, _MINIMUM)
    for fix in range(len(range_m)):
        heard = _gather(anchor_m, range_m, variance_m2, fix, slots)
        outcomes[fix] = _solve_one(slots[:heard], options, prior_m[fix], bounds_m[fix], scratch, results[fix])
