"""These kernels compute a prediction: the first-order error of a weighted fix, over a sample of its links.

An instant is one draw of everything. A realisation is one draw of what lasts, such as the shadowing, with fades left at
their usual level. Every inner loop runs over the draws, so that the processor works on several of them at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ilacsim.planner.theory.mismatch import Statistics
from ilacsim.scenarios.algebra import NO_MATRIX, Symmetric, Vector, inverse, moved, plus_outer, times, vector
from ilacsim.scenarios.arrays import Floats, Ints, compiled_step, compiled_with, summing_step
from ilacsim.scenarios.model.radio.expectation import late_moments
from ilacsim.scenarios.model.ranging.trials import BIAS_M, LEVEL_STEP_DB, POWER, STATED_M2, TRUE_M2
from ilacsim.scenarios.series import exponential, logarithm

USELESS_M = 500.0
"""A fix that is expected to be worse than this counts as failed."""
_TYPICAL_FADE, _DEEP_FADE = 0.7, 0.2
_LEVELS_PER_NEPER = np.float32(10 / LEVEL_STEP_DB / math.log(10))
ON_GROUND, DIRECT, SCATTERED, DIRECT_TAKEN_FOR_SCATTERED = range(4)
_WEIGHT, _PULL, _UNREAL = range(3)
"""A link has these fields in one draw: its weight, the weight times its bias, and the squared weight times the part
of its stated variance that is no noise."""
_late_moments = compiled_step(late_moments)
_PRODUCTS = 10
"""A field is summed over the links times each of 1, x, y, z, xx, xy, xz, yy, yz and zz of their directions."""


class LinkDraws(NamedTuple):
    """The random draws of a user's links have shape (slots, draws)."""

    sight: Floats
    shadowing: Floats
    """The shadowing is in nepers for each decibel of deviation."""
    late: Floats
    interference: Floats
    """These two draws are standard normal."""
    fade: Ints
    """A fade is given by the index of its stratum."""
    lasting: Floats
    """These draws are standard normal."""
    wall: Floats
    """The wall's loss is in the shadowing's unit. It has shape (draws,), as a user has one wall for all links."""


class RangingLaws(NamedTuple):
    """These laws hold for every link."""

    thermal_m2: float
    """This is the range variance from thermal noise at an SNR of 1."""
    heard_snr: float
    lowest_snr: float
    strata: Floats
    """The link trials give this table, of shape (kinds of link, levels from `lowest_snr` up, fades, fields)."""
    usual_multipath_m2: Floats
    usual_bias_m: Floats
    """These two are the variance and the bias that multipath gives a range, by kind of link and level."""
    air_changes: bool
    """If this is false, an air link stays at its mean gain."""
    with_biases: bool
    """If this is false, the estimator is told the trials' own figures, and leaves no mean error."""


class Fix(NamedTuple):
    """These are the geometry and the links of some users' fixes. Each array has the users on its first axis."""

    direction: Floats
    """The unit vectors to the anchors have shape (users, slots, 3)."""
    links: Statistics
    usual_m2: Floats
    """This is each link's variance by the link budget."""
    height_per_m: Floats
    """The gradient of the assumed height is 0 where none is assumed."""
    centroid_weight: Floats
    """A fix is drawn to its anchors' centroid with this weight. It matters only in the deepest fades, which it caps."""
    pull_per_m: Floats
    """The assumed height and the centroid are each wrong by a known amount. This sums those, times their weights."""


Assumed = tuple[Vector, float, Vector]
"""These are the last three fields of `Fix` for one user."""


class _Buffers(NamedTuple):
    """These buffers hold one user's draws."""

    links: Floats
    """This has shape (fields, slots, draws)."""
    sums: Floats
    """This has shape (fields, products, draws)."""
    heard: Floats
    """This counts the links that are heard in each draw."""
    fades: Floats
    """These are one link's rows of `RangingLaws.strata`, in the shape (columns, draws)."""
    shares: Floats
    chances: Floats
    """The estimator gives one link these chances of being in sight."""
    levels: Ints


@summing_step
def _sum_over_links(direction: Floats, buffers: _Buffers, draws: int, with_biases: bool) -> None:
    """Fill in the sums. Directions count from that of the best link, which keeps the differences of sums precise."""
    for field in range(3):
        for product in range(_PRODUCTS):
            buffers.sums[field, product].fill(0.0)
    buffers.heard.fill(0.0)
    for slot in range(len(direction)):
        x = direction[slot, 0] - direction[0, 0]
        y = direction[slot, 1] - direction[0, 1]
        z = direction[slot, 2] - direction[0, 2]
        for product, factor in enumerate((1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)):
            for field in range(3 if with_biases else 1):
                for draw in range(draws):
                    buffers.sums[field, product, draw] += factor * buffers.links[field, slot, draw]
        for draw in range(draws):
            buffers.heard[draw] += buffers.links[_WEIGHT, slot, draw] > 0


@summing_step
def _about_the_mean(sums: Floats, field: int, draw: int) -> tuple[Vector, Symmetric]:
    """Return a field's sums over the directions and over their outer products, less the weighted mean direction."""
    scale, total = 1 / sums[_WEIGHT, 0, draw], sums[field, 0, draw]
    east, north, up = scale * sums[_WEIGHT, 1, draw], scale * sums[_WEIGHT, 2, draw], scale * sums[_WEIGHT, 3, draw]
    x, y, z = sums[field, 1, draw], sums[field, 2, draw], sums[field, 3, draw]
    centred = Vector(x - total * east, y - total * north, z - total * up)
    return centred, Symmetric(
        sums[field, 4, draw] - east * centred[0] - x * east,
        sums[field, 5, draw] - east * centred[1] - x * north,
        sums[field, 6, draw] - east * centred[2] - x * up,
        sums[field, 7, draw] - north * centred[1] - y * north,
        sums[field, 8, draw] - north * centred[2] - y * up,
        sums[field, 9, draw] - up * centred[2] - z * up,
    )


@compiled_step
def _less_between(outer: Symmetric, inner: Symmetric) -> Symmetric:
    """Return outer − outer · inner · outer."""
    xx, xy, xz, yy, yz, zz = outer
    east = times(outer, times(inner, Vector(xx, xy, xz)))
    north = times(outer, times(inner, Vector(xy, yy, yz)))
    up = times(outer, times(inner, Vector(xz, yz, zz)))
    return Symmetric(xx - east.x, xy - east.y, xz - east.z, yy - north.y, yz - north.z, zz - up.z)


@compiled_step
def _with_assumptions(matrix: Symmetric, height: Vector, lean: float) -> Symmetric:
    xx, xy, xz, yy, yz, zz = matrix
    return plus_outer(Symmetric(xx + lean, xy, xz, yy + lean, yz, zz), height, 1.0)


@compiled_step
def _square_error_m2(assumed: Assumed, buffers: _Buffers, draw: int) -> tuple[Symmetric, bool]:
    """Return the mean square error in one draw, and whether there is a fix."""
    height, lean, known_pull = assumed
    _, information = _about_the_mean(buffers.sums, _WEIGHT, draw)
    _, unreal = _about_the_mean(buffers.sums, _UNREAL, draw)
    pull, _ = _about_the_mean(buffers.sums, _PULL, draw)
    covariance_m2, _ = inverse(_with_assumptions(information, height, lean))
    # The assumed height and the centroid are no noise, but a bias.
    noise_m2 = _less_between(covariance_m2, _with_assumptions(unreal, height, lean))
    bias_m = times(covariance_m2, moved(known_pull, pull, -1.0))
    xx, _, _, yy, _, zz = covariance_m2
    is_fix = buffers.heard[draw] + (height[2] > 0) >= 4 and min(xx, yy, zz) > 0 and xx + yy + zz < USELESS_M**2
    return plus_outer(noise_m2, bias_m, 1.0), is_fix


@compiled_step
def _fill_shares(link: Any, sample: LinkDraws, slot: int, los_probability: float, buffers: _Buffers) -> None:
    """Fill in the share of a link's median SNR that shadowing, walls and interference leave in each draw, and the
    chance of sight that the estimator infers from the first two.
    """
    los_db, nlos_db, wall_db = link["los_shadowing_db"], link["nlos_shadowing_db"], link["wall_db"]
    los_odds, nlos_odds, slope = link["los_odds"], link["nlos_odds"], link["odds_slope"]
    interference_snr, spread = np.float32(link["interference_snr"]), link["interference_spread"]
    sight, shadowing, interference = sample.sight[slot], sample.shadowing[slot], sample.interference[slot]
    shares, chances = buffers.shares, buffers.chances
    for draw in range(len(sight)):
        in_sight = sight[draw] < los_probability
        nepers = shadowing[draw] * (los_db if in_sight else nlos_db) + sample.wall[draw] * wall_db
        shares[draw] = exponential(np.float32(nepers))
        odds = exponential(np.float32((los_odds if in_sight else nlos_odds) + slope * nepers))
        chances[draw] = odds / (np.float32(1) + odds)
    if interference_snr:
        for draw in range(len(sight)):
            shares[draw] /= np.float32(1) + interference_snr * exponential(np.float32(spread * interference[draw]))


@compiled_step
def _fill_levels(link: Any, laws: RangingLaws, sight: Floats, shares: Floats, levels: Ints) -> None:
    """Fill in each draw's index among the SNRs of the link trials."""
    los, nlos = np.float32(link["los_snr"] / laws.lowest_snr), np.float32(link["nlos_snr"] / laws.lowest_snr)
    los_probability, highest = link["los_probability"], np.float32(laws.strata.shape[1] - 1)
    if not highest:
        return
    for draw in range(len(sight)):
        over_lowest = max(shares[draw] * (los if sight[draw] < los_probability else nlos), np.float32(1))
        levels[draw] = np.int32(min(_LEVELS_PER_NEPER * logarithm(over_lowest) + np.float32(0.5), highest))


@compiled_step
def _mean_snr(link: Any) -> float:
    return float(link["nlos_snr"] + link["los_probability"] * (link["los_snr"] - link["nlos_snr"]))


@compiled_step
def _stated_m2(link: Any) -> float:
    """Return the estimator's variance for all that neither a fade nor the line of sight changes."""
    return float(link["steady_m2"] + link["lasting_m2"] + link["overstated_m2"])


@compiled_step
def _set_link(links: Floats, slot: int, draw: int, weight: float, bias_m: float, unreal_m2: float) -> None:
    links[_WEIGHT, slot, draw] = weight
    links[_PULL, slot, draw] = weight * bias_m
    links[_UNREAL, slot, draw] = weight * weight * unreal_m2


@compiled_step
def _kind(link: Any, in_sight: bool) -> int:
    if not link["airborne"]:
        return ON_GROUND
    return DIRECT if in_sight and not link["blocked"] else SCATTERED


@compiled_step
def _weigh_instants(link: Any, laws: RangingLaws, sample: LinkDraws, slot: int, buffers: _Buffers) -> None:
    """Fill in a link's fields at each instant. The fades are looked up first, as only that goes draw by draw."""
    los_probability, shares, fades = link["los_probability"], buffers.shares, buffers.fades
    _fill_shares(link, sample, slot, los_probability, buffers)
    _fill_levels(link, laws, sample.sight[slot], shares, buffers.levels)
    los_snr, nlos_snr, mean_snr, stated_m2 = link["los_snr"], link["nlos_snr"], _mean_snr(link), _stated_m2(link)
    bias_m, overstated_m2, late_m, late_m2 = link["bias_m"], link["overstated_m2"], link["late_m"], link["late_m2"]
    told_m, told_m2 = link["told_late_m"], link["told_late_m2"]
    los_kind, nlos_kind = _kind(link, True), _kind(link, False)
    for draw in range(sample.sight.shape[1]):
        kind = nlos_kind
        if sample.sight[slot, draw] < los_probability:
            kind = DIRECT_TAKEN_FOR_SCATTERED if los_kind == DIRECT and buffers.chances[draw] < 0.5 else los_kind
        stratum = laws.strata[np.uint64(kind), np.uint64(buffers.levels[draw]), np.uint64(sample.fade[slot, draw])]
        for column in range(4):
            fades[column, draw] = stratum[column]
    is_steady = link["airborne"] and not (laws.air_changes or link["los_is_static"])
    for draw in range(sample.sight.shape[1]):
        in_sight = sample.sight[slot, draw] < los_probability
        faded_snr = fades[POWER, draw] * (los_snr if in_sight else nlos_snr)
        snr, multipath_m2 = shares[draw] * (mean_snr if is_steady else faded_snr), fades[STATED_M2, draw]
        is_heard = snr >= laws.heard_snr and multipath_m2 < math.inf
        taken_off_m, allowed_m2 = _late_moments(buffers.chances[draw], told_m, told_m2)
        weight = snr / (laws.thermal_m2 + snr * (multipath_m2 + stated_m2 + allowed_m2))
        unreal_m2 = multipath_m2 - fades[TRUE_M2, draw] + overstated_m2 + allowed_m2 - (0.0 if in_sight else late_m2)
        if not is_heard:
            weight = unreal_m2 = 0.0
        error_m = fades[BIAS_M, draw] + bias_m + (0.0 if in_sight else late_m) - taken_off_m
        _set_link(buffers.links, slot, draw, weight, error_m, unreal_m2)


@compiled_step
def _weigh_realisations(
    link: Any, usual_m2: float, laws: RangingLaws, sample: LinkDraws, slot: int, buffers: _Buffers
) -> None:
    """Fill in a link's weight and bias in each realisation, with its fades at their usual level."""
    comes_and_goes, shares, fades = link["airborne"] and not link["los_is_static"], buffers.shares, buffers.fades
    los_probability = 1.0 if comes_and_goes else link["los_probability"]
    _fill_shares(link, sample, slot, los_probability, buffers)
    _fill_levels(link, laws, sample.sight[slot], shares, buffers.levels)
    los_kind, nlos_kind = np.uint64(_kind(link, True)), np.uint64(_kind(link, False))
    for draw in range(sample.sight.shape[1]):
        kind, level = los_kind if sample.sight[slot, draw] < los_probability else nlos_kind, buffers.levels[draw]
        fades[STATED_M2, draw] = laws.usual_multipath_m2[kind, np.uint64(level)]
        fades[BIAS_M, draw] = laws.usual_bias_m[kind, np.uint64(level)]
    los_snr, nlos_snr, mean_snr, stated_m2 = link["los_snr"], link["nlos_snr"], _mean_snr(link), _stated_m2(link)
    bias_m, lasting_m = link["bias_m"], math.sqrt(link["lasting_m2"])
    median_m, spread = link["late_median_m"], link["late_spread"]
    told_m, told_m2 = link["told_late_m"], link["told_late_m2"]
    unreal_m2, air_m2 = stated_m2 - link["steady_m2"], usual_m2 + link["overstated_m2"]
    is_unshadowed = not (link["los_shadowing_db"] or link["wall_db"])
    for draw in range(sample.sight.shape[1]):
        in_sight, share = sample.sight[slot, draw] < los_probability, shares[draw]
        snr = share * (los_snr if in_sight else nlos_snr)
        taken_off_m, allowed_m2 = _late_moments(buffers.chances[draw], told_m, told_m2)
        variance_m2 = laws.thermal_m2 / (_TYPICAL_FADE * snr) + fades[STATED_M2, draw] + stated_m2
        is_heard = _DEEP_FADE * snr >= laws.heard_snr
        if comes_and_goes:  # This is the link budget's variance, with the thermal noise of this realisation.
            variance_m2 = air_m2 if is_unshadowed else air_m2 + laws.thermal_m2 / mean_snr * (1 / share - 1)
            is_heard = is_unshadowed or share * mean_snr >= 2 * laws.heard_snr
        late_m = 0.0 if in_sight else median_m * exponential(np.float32(spread * sample.late[slot, draw]))
        error_m = bias_m + fades[BIAS_M, draw] + sample.lasting[slot, draw] * lasting_m + late_m - taken_off_m
        weight = 1 / (variance_m2 + allowed_m2) if is_heard else 0.0
        _set_link(buffers.links, slot, draw, weight, error_m, unreal_m2 + allowed_m2)


@summing_step
def _sum_over_draws(assumed: Assumed, buffers: _Buffers) -> tuple[Symmetric, int]:
    """Return the sum of the square errors over the draws that give a fix, and the number of those."""
    xx = xy = xz = yy = yz = zz = 0.0
    found = 0
    for draw in range(len(buffers.heard)):
        square_m2, is_fix = _square_error_m2(assumed, buffers, draw)
        if not is_fix:
            square_m2 = NO_MATRIX
        xx, xy, xz = xx + square_m2[0], xy + square_m2[1], xz + square_m2[2]
        yy, yz, zz = yy + square_m2[3], yz + square_m2[4], zz + square_m2[5]
        found += is_fix
    return Symmetric(xx, xy, xz, yy, yz, zz), found


@compiled_with(late_moments, inverse)
def sample_errors(
    fixes: Fix,
    laws: RangingLaws,
    instants: LinkDraws,
    realisations: LinkDraws,
    first: int,
    end: int,
    sums_m2: Floats,
    found: Floats,
    by_realisation_m2: Floats,
) -> None:
    """Add up the square errors of the users from `first` to `end`.

    `sums_m2`, of shape (users, 6), gets their sum over the instants, and `found` the number of instants with a fix.
    `by_realisation_m2`, of shape (2, users, realisations), gets the horizontal and the vertical mean square error, or
    NaN for no fix.
    """
    slots, draws = instants.sight.shape
    buffers = _Buffers(
        np.zeros((3, slots, draws)),
        np.zeros((3, _PRODUCTS, draws)),
        np.zeros(draws),
        np.zeros((4, draws)),
        np.zeros(draws, np.float32),
        np.zeros(draws, np.float32),
        np.zeros(draws, np.int32),
    )
    for user in range(first, end):
        direction, links = fixes.direction[user], fixes.links[user]
        assumed = vector(fixes.height_per_m[user]), fixes.centroid_weight[user], vector(fixes.pull_per_m[user])
        for slot in range(slots):
            _weigh_instants(links[slot], laws, instants, slot, buffers)
        _sum_over_links(direction, buffers, draws, laws.with_biases)
        square_m2, found[user] = _sum_over_draws(assumed, buffers)
        for entry in range(6):
            sums_m2[user, entry] = square_m2[entry]
        if not by_realisation_m2.size:
            continue
        for slot in range(slots):
            _weigh_realisations(links[slot], fixes.usual_m2[user, slot], laws, realisations, slot, buffers)
        _sum_over_links(direction, buffers, by_realisation_m2.shape[2], True)
        for draw in range(by_realisation_m2.shape[2]):
            (xx, _, _, yy, _, zz), is_fix = _square_error_m2(assumed, buffers, draw)
            by_realisation_m2[0, user, draw] = abs(xx + yy) if is_fix else math.nan
            by_realisation_m2[1, user, draw] = abs(zz) if is_fix else math.nan
