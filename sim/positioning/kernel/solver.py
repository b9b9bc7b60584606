"""The steps of one fix, in order, and the loop over fixes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints, compiled, compiled_step, source_digest
from scenarios.terrain.surface import Surface, ground_m
from sim.positioning.kernel.closed_form import NO_ROOTS, RANGE, REAL_ROOTS, UNKNOWNS, X, Y, Z, find_roots
from sim.positioning.kernel.judge import Root, judge_fix, judge_root
from sim.positioning.kernel.refine import refine, unevaluated
from sim.positioning.kernel.values import (
    CAUCHY,
    DEGENERATE,
    DIVERGED,
    LINK,
    NO_HEIGHT,
    NO_ROOT,
    SOFT_L1,
    SQUARES,
    TOO_FEW,
    TWO_ROOTS,
    Options,
    Problem,
    Records,
    Vector,
)

AMBIGUITY_COST = 9.2
"""A rival that is more than 100 times less likely is no rival."""

_ALGEBRAIC_STARTS, _CENTRAL_STARTS, _STARTS = 2, 2, 7
_MINIMUM = np.dtype([("x", float), ("y", float), ("z", float), ("score", float)])


class _Scratch(NamedTuple):
    """What each fix overwrites."""

    equations: Floats
    roots: Floats
    minima: Records


@compiled_step
def _gather(anchor_m: Floats, range_m: Floats, variance_m2: Floats, fix: int, links: Records) -> int:
    """Copy the anchors that were heard, and count them."""
    heard = 0
    for anchor in range(range_m.shape[1]):
        if abs(range_m[fix, anchor]) < math.inf and variance_m2[fix, anchor] < math.inf:
            link = links[heard]
            link["x"] = anchor_m[fix, anchor, X]
            link["y"] = anchor_m[fix, anchor, Y]
            link["z"] = anchor_m[fix, anchor, Z]
            link["difference_m"] = range_m[fix, anchor]
            link["weight"] = 1 / variance_m2[fix, anchor]
            heard += 1
    return heard


@compiled_step
def _centroid_weight(links: Records, options: Options, centroid: Vector, prior_away_m: float) -> float:
    """The coarse prior draws no fix towards itself. It only loosens this, for a user who is far outside the anchors."""
    if not options.regularised or math.isnan(prior_away_m):
        return 0.0
    spread_m2 = 0.0
    for index in range(len(links)):
        spread_m2 += ((links[index]["x"] - centroid.x) ** 2 + (links[index]["y"] - centroid.y) ** 2) / len(links)
    return 2 / (max(spread_m2, 2 * prior_away_m**2) + options.prior_variance_m2)


@compiled_step
def _pose(links: Records, options: Options, spare_anchors: int, prior_x_m: float, prior_y_m: float) -> Problem:
    """Move the origin to the most precise anchor."""
    count = len(links)
    best = links[0]
    for index in range(count):
        if links[index]["weight"] > best["weight"]:
            best = links[index]
    reference = Vector(best["x"], best["y"], best["z"])
    reference_range_m = best["difference_m"]
    span_m2 = x = y = z = 0.0
    for index in range(count):
        link = links[index]
        link["x"] -= reference.x
        link["y"] -= reference.y
        link["z"] -= reference.z
        link["difference_m"] -= reference_range_m
        span_m2 += (link["x"] * link["x"] + link["y"] * link["y"] + link["z"] * link["z"]) / count
        x += link["x"]
        y += link["y"]
        z += link["z"]
    known = options.low_m == options.high_m
    held = options.enforce_heights or known
    centroid = Vector(x / count, y / count, z / count)
    away_m = math.hypot(prior_x_m - reference.x - centroid.x, prior_y_m - reference.y - centroid.y)
    return Problem(
        options=options,
        reference=reference,
        prior_x_m=prior_x_m,
        prior_y_m=prior_y_m,
        centroid=centroid,
        centroid_weight=_centroid_weight(links, options, centroid, away_m),
        span_m=math.sqrt(span_m2),
        spare_anchors=spare_anchors,
        known_height=known,
        bounded=held and not known and (options.low_m > -math.inf or options.high_m < math.inf),
        robust=options.robust and spare_anchors > 0,
        floor_m=options.low_m if held else -math.inf,
        ceiling_m=options.high_m if held else math.inf,
        runaway_m=1e4 * math.sqrt(span_m2),
    )


@compiled_step
def _start(problem: Problem, number: int, kind: int, roots: Floats, best_score: float) -> tuple[Vector, bool]:
    """A place to start from, and whether it is worth a try."""
    if number < _ALGEBRAIC_STARTS:
        # A root with a negative range solves only the squared equations.
        exact = kind == REAL_ROOTS and roots[number, RANGE] > -1e-6 * problem.span_m
        may_move = problem.spare_anchors > 0 or problem.bounded or problem.options.earth_bend_per_m != 0
        may_move |= problem.known_height and problem.options.surface.elevation_m.size > 0
        may_move |= problem.options.assumed_weight > 0 or problem.centroid_weight > 0
        wanted = kind != NO_ROOTS and (exact or may_move) and abs(roots[number, RANGE]) < problem.runaway_m
        return Vector(roots[number, X], roots[number, Y], roots[number, Z]), wanted
    if number == _ALGEBRAIC_STARTS and problem.options.assumed_weight and not math.isnan(problem.prior_x_m):
        # Ranges that need an assumed height are noisy enough to lead both roots astray.
        z = problem.options.assumed_m + ground_m(problem.options.surface, problem.prior_x_m, problem.prior_y_m)
        start = Vector(
            problem.prior_x_m - problem.reference.x, problem.prior_y_m - problem.reference.y, z - problem.reference.z
        )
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
    most_cost = 25.0 if problem.centroid_weight else 9.0 if problem.bounded else 1e-3
    for number in range(_STARTS):
        minimum = minima[number]
        minimum["score"] = math.inf
        position, wanted = _start(problem, number, kind, roots, best.score)
        if not wanted:
            continue
        fit = unevaluated(position)
        converged = False
        for loss in losses:
            fit, converged = refine(links, problem, fit, loss)
        # With no anchor to spare, a root must fit exactly, unless a height limit or the centroid holds it back.
        if converged and (problem.spare_anchors > 0 or fit.cost < most_cost):
            root = judge_root(links, problem, fit)
            minimum["x"], minimum["y"], minimum["z"] = fit.position
            minimum["score"] = root.score
            if root.score < best.score:
                best = root
    return best


@compiled_step
def _rival(problem: Problem, best: Root, minima: Records, inflation: float, useless_m2: float) -> int:
    """The likeliest other minimum that is about as good as the best; −1 if there is none."""
    rival = -1
    rival_score = best.score + AMBIGUITY_COST * inflation
    # A rival that the stated error already covers is the same fix, unless both are exact.
    covered = 9.0 * inflation if problem.spare_anchors else 1e-2
    horizontal_m2 = covered * (best.covariance.xx + best.covariance.yy)
    vertical_m2 = covered * best.covariance.zz + 1e-6 * useless_m2 * problem.known_height
    for number in range(_STARTS):
        minimum = minima[number]
        x = minimum["x"] - best.fit.position.x
        y = minimum["y"] - best.fit.position.y
        z = minimum["z"] - best.fit.position.z
        if minimum["score"] < rival_score and (x * x + y * y > horizontal_m2 or z * z > vertical_m2):
            rival = number
            rival_score = minimum["score"]
    return rival


@compiled_step
def _report(problem: Problem, best: Root, minima: Records, results: Records, fix: int) -> int:
    """Fill a fix's row, and return its outcome."""
    result, reference = results[fix], problem.reference
    result["misfit"] = best.fit.cost
    outcome, inflation, useless_m2 = judge_fix(problem, best)
    if outcome > NO_HEIGHT:
        return outcome
    result["x"] = best.fit.position.x + reference.x
    result["y"] = best.fit.position.y + reference.y
    result["z"] = best.fit.position.z + reference.z
    result["xx"] = inflation * best.covariance.xx
    result["xy"] = inflation * best.covariance.xy
    result["xz"] = inflation * best.covariance.xz
    result["yy"] = inflation * best.covariance.yy
    result["yz"] = inflation * best.covariance.yz
    result["zz"] = inflation * best.covariance.zz
    rival = _rival(problem, best, minima, inflation, useless_m2)
    if rival < 0:
        return outcome
    result["rival_x"] = minima[rival]["x"] + reference.x
    result["rival_y"] = minima[rival]["y"] + reference.y
    result["rival_z"] = minima[rival]["z"] + reference.z
    return TWO_ROOTS


@compiled_step
def _solve_one(
    links: Records,
    options: Options,
    spare_anchors: int,
    prior_x_m: float,
    prior_y_m: float,
    scratch: _Scratch,
    results: Records,
    fix: int,
) -> int:
    problem = _pose(links, options, spare_anchors, prior_x_m, prior_y_m)
    kind = find_roots(links, problem, scratch.equations, scratch.roots)
    best = _search(links, problem, kind, scratch.roots, scratch.minima)
    if best.score < math.inf:
        return _report(problem, best, scratch.minima, results, fix)
    return DEGENERATE if kind == NO_ROOTS else DIVERGED if spare_anchors else NO_ROOT


def _entry_point(steps_digest: int) -> Callable[[Floats, Floats, Floats, Floats, Options, Records, Ints], int]:
    """numba's cache watches one file and the closure; the digest makes it notice changes to the other steps."""

    @compiled
    def solve(
        anchor_m: Floats,
        range_m: Floats,
        variance_m2: Floats,
        prior_m: Floats,
        options: Options,
        results: Records,
        outcomes: Ints,
    ) -> int:
        """Solve every fix into `results` and `outcomes`."""
        slots = np.empty(range_m.shape[1], LINK)
        scratch = _Scratch(
            np.empty((UNKNOWNS, UNKNOWNS + 1)), np.empty((_ALGEBRAIC_STARTS, UNKNOWNS)), np.empty(_STARTS, _MINIMUM)
        )
        for fix in range(len(range_m)):
            heard = _gather(anchor_m, range_m, variance_m2, fix, slots)
            spare_anchors = heard - UNKNOWNS + (options.low_m == options.high_m or options.assumed_weight > 0)
            if spare_anchors < 0:
                outcomes[fix] = TOO_FEW
                continue
            prior_x_m, prior_y_m = prior_m[fix, X], prior_m[fix, Y]
            outcomes[fix] = _solve_one(
                slots[:heard], options, spare_anchors, prior_x_m, prior_y_m, scratch, results, fix
            )
        return steps_digest

    return solve


solve = _entry_point(source_digest(find_roots, refine, judge_root, Options, Surface))
