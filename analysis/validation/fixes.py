"""What a run's fixes add up to: their errors, and how those compare with their bounds."""

from dataclasses import dataclass

import numpy as np

from analysis.validation.reading import Rows
from analysis.validation.sums import Group, SharedErrors, Sums, total
from planner.theory.bounds import LINEAR_CURVATURE
from planner.theory.second_root import SAFE_EVIDENCE
from scenarios.arrays import Bools, Floats, Ints
from scenarios.schema.scenario import Scenario
from sim.positioning.fixes import AMBIGUOUS, OK
from sim.records.recorder import FACTOR_ENTRIES

AXES = ("horizontal", "vertical")
PERCENTILES = (50, 67, 80, 90, 95)
ELLIPSOID_95 = 7.814727903251179
"""The 95 % point of χ² with three degrees of freedom."""

LINEAR, SINGULAR, SECOND_ROOT, CURVED, IMPAIRED, THRESHOLD, BLOCKED = range(-1, 6)
WHY_NOT_LINEAR = (
    "the anchors heard do not determine a position",
    "a second position fits the same measurements",
    "the geometry is too curved at this noise for the CRLB's linearisation",
    "the bound leaves out multipath, late paths, an assumed height, frequency offset, interference and quantisation",
    "a link is in the threshold region, where ψ/SNR does not hold",
    "they rest on links that the terrain blocks, whose delays are read from the map",
)
SOUND_GEOMETRY = (LINEAR, IMPAIRED, THRESHOLD, BLOCKED)
_NEGLIGIBLE_MAP_SHARE = 0.02
_BOUND_SAMPLES = 3000


def why_not_linear(rows: Rows) -> Ints:
    """A place in WHY_NOT_LINEAR, or LINEAR where the CRLB should hold. No error is looked at."""
    doubts = {
        SINGULAR: ~np.isfinite(rows["crlb_horizontal_m"]),
        SECOND_ROOT: rows["root_evidence"] < SAFE_EVIDENCE,
        CURVED: rows["curvature"] > LINEAR_CURVATURE,
        IMPAIRED: ~rows["ideal"],
        THRESHOLD: ~rows["above_threshold"],
        BLOCKED: rows.get("map_share", 0) > _NEGLIGIBLE_MAP_SHARE,
    }
    return np.select(list(doubts.values()), list(doubts), LINEAR)


@dataclass(slots=True)
class ErrorSums(Sums):
    """Of the fixes made with the planned anchors on station. An axis of 2 is that of AXES."""

    fixes: Floats = total()
    ambiguous: Floats = total()
    ok: Floats = total()
    error_m: Floats = total(3)
    products_m2: Floats = total(3, 3)
    square_m2: Floats = total(2)
    fourth_m4: Floats = total(2)
    shared: SharedErrors = total()
    shared_in_mean: SharedErrors = total()
    bounded: Floats = total()
    bound_m2: Floats = total(2)
    log_opt_d: Floats = total()
    # Where the geometry is sound, the distance from the paper's bound is that of the impairments.
    sound_attempts: Floats = total()
    sound: Floats = total()
    sound_square_m2: Floats = total(2)
    sound_bound_m2: Floats = total(2)
    sound_paper_m2: Floats = total(2)


@dataclass(slots=True)
class BoundSums(Sums):
    """Of the settled fixes to which the CRLB applies, each error scaled by its own bound."""

    why_not: Floats = total(len(WHY_NOT_LINEAR))
    linear: Floats = total()
    failed: Floats = total()
    tested: Floats = total()
    square: Floats = total(2)
    shared_horizontal: SharedErrors = total()
    shared_vertical: SharedErrors = total()
    per_m: Floats = total(3)
    error: Floats = total(3)
    predicted_bias: Floats = total(3)
    shared_in_mean: SharedErrors = total()
    # Where the whole ellipsoid is linear too.
    shaped: Floats = total()
    covered: Floats = total()
    whitened_products: Floats = total(3, 3)
    shared_in_shape: SharedErrors = total()


class _Fixes:
    """Some rows of fixes.csv and its details, with what follows from them."""

    def __init__(self, rows: Rows, users: int) -> None:
        self.rows, self._users = rows, users
        self.ok = rows["status"] == OK
        self.why_not = why_not_linear(rows)
        self.error_m = np.array([rows[f"{axis}_m"] - rows[f"true_{axis}_m"] for axis in "xyz"])
        east_m, north_m, up_m = self.error_m
        self.square_m2 = np.array([east_m**2 + north_m**2, up_m**2])
        self.bound_m2 = np.array([rows[f"crlb_{axis}_m"] ** 2 for axis in AXES])
        xx, yx, yy, zx, zy, zz = (rows[name].astype(float) for name in FACTOR_ENTRIES)
        self.log_opt_d = 2 * np.log(xx * yy * zz)
        self.whitened = np.array([xx * east_m + yx * north_m + zx * up_m, yy * north_m + zy * up_m, zz * up_m])
        # The inverse factor's entries; its columns' lengths are the axes' deviations.
        inverse_yx = -yx / (xx * yy)
        inverse_zy = -zy / (yy * zz)
        inverse_zx = (yx * zy / yy - zx) / (xx * zz)
        self.variance_m2 = np.array([xx**-2 + inverse_yx**2 + inverse_zx**2, yy**-2 + inverse_zy**2, zz**-2])
        self.east_north_m2 = inverse_yx / yy + inverse_zx * inverse_zy

    def settled(self, chosen: Bools | bool = True) -> Group:
        return Group(self.rows["user"], self.rows["settled"] & chosen, self._users)


class FixStatistics:
    """Sums by user, and grids of shape (occasions, users)."""

    def __init__(self, scenario: Scenario, fix_count: int) -> None:
        occasions = scenario.occasion_count
        self._users = len(scenario.users)
        self.errors = ErrorSums.zeros(self._users)
        self.bounds = BoundSums.zeros(self._users)
        self.error_m = np.full((len(AXES), occasions, self._users), np.nan, np.float32)
        """Of settled fixes; infinite for a failed one."""
        self.first_fix = np.full(self._users, occasions)
        self.bound_samples: list[Floats] = []
        """Some settled fixes' bounds: covariances xx, xy, yy, zz, and the paper's two RMSEs."""
        self._sample_share = _BOUND_SAMPLES / max(fix_count, 1)
        self._rng = np.random.default_rng(0)

    def add(self, rows: Rows) -> None:
        """More rows of fixes.csv, with their details."""
        fixes = _Fixes(rows, self._users)
        user, occasion = rows["user"], rows["occasion"]
        size_m = np.where(fixes.ok, np.sqrt(fixes.square_m2), np.inf)
        self.error_m[:, occasion, user] = np.where(rows["settled"], size_m, np.nan)
        np.minimum.at(self.first_fix, user[fixes.ok], occasion[fixes.ok])
        self._sample_bounds(fixes)
        _add_errors(self.errors, fixes)
        _add_against_bounds(self.bounds, fixes)

    def _sample_bounds(self, fixes: _Fixes) -> None:
        rows = fixes.rows
        drawn = self._rng.random(len(fixes.ok)) < self._sample_share
        sampled = drawn & rows["settled"] & np.isfinite(rows["crlb_vertical_m"])
        xx, yy, zz = fixes.variance_m2
        bounds = [xx, fixes.east_north_m2, yy, zz, rows["paper_horizontal_m"], rows["paper_vertical_m"]]
        self.bound_samples.append(np.array([values[sampled] for values in bounds]))


def _add_errors(sums: ErrorSums, fixes: _Fixes) -> None:
    rows = fixes.rows
    settled = fixes.settled()
    sums.fixes += settled.count()
    sums.ambiguous += settled.sum(rows["status"] == AMBIGUOUS)

    ok = fixes.settled(fixes.ok)
    sums.ok += ok.count()
    sums.error_m += ok.sum(fixes.error_m)
    sums.products_m2 += ok.products(fixes.error_m)
    sums.square_m2 += ok.sum(fixes.square_m2)
    sums.fourth_m4 += ok.sum(fixes.square_m2**2)
    sums.shared.add(ok.sum(rows["shared_ellipsoid"] ** 2))
    sums.shared_in_mean.add(ok.sum(rows["shared_ellipsoid"]))

    bounded = fixes.settled(fixes.ok & (fixes.why_not != SINGULAR))
    sums.bounded += bounded.count()
    sums.bound_m2 += bounded.sum(fixes.bound_m2)
    sums.log_opt_d += bounded.sum(fixes.log_opt_d)

    is_sound = np.isin(fixes.why_not, SOUND_GEOMETRY) & np.isfinite(rows["paper_horizontal_m"])
    sums.sound_attempts += fixes.settled(is_sound).count()
    sound = fixes.settled(fixes.ok & is_sound)
    sums.sound += sound.count()
    sums.sound_square_m2 += sound.sum(fixes.square_m2)
    sums.sound_bound_m2 += sound.sum(fixes.bound_m2)
    sums.sound_paper_m2 += sound.sum(np.array([rows[f"paper_{axis}_m"] for axis in AXES], float) ** 2)


def _add_against_bounds(sums: BoundSums, fixes: _Fixes) -> None:
    rows, is_linear = fixes.rows, fixes.why_not == LINEAR
    for reason in np.unique(fixes.why_not[~is_linear]):
        sums.why_not[reason] += fixes.settled(fixes.why_not == reason).count()
    linear = fixes.settled(is_linear)
    sums.linear += linear.count()
    sums.failed += linear.sum(~fixes.ok)

    tested = fixes.settled(is_linear & fixes.ok)
    per_m = fixes.variance_m2**-0.5
    sums.tested += tested.count()
    sums.square += tested.sum(fixes.square_m2 / fixes.bound_m2)
    sums.shared_horizontal.add(tested.sum(rows["shared_horizontal"] ** 2))
    sums.shared_vertical.add(tested.sum(rows["shared_vertical"] ** 2))
    sums.per_m += tested.sum(per_m)
    sums.error += tested.sum(fixes.error_m * per_m)
    sums.predicted_bias += tested.sum(np.array([rows[f"bias_{axis}_m"] for axis in "xyz"]) * per_m)
    sums.shared_in_mean.add(tested.sum(rows["shared_ellipsoid"]))

    shaped = fixes.settled(is_linear & fixes.ok & (rows["ellipsoid_curvature"] <= LINEAR_CURVATURE))
    sums.shaped += shaped.count()
    sums.covered += shaped.sum((fixes.whitened**2).sum(axis=0) <= ELLIPSOID_95)
    sums.whitened_products += shaped.products(fixes.whitened)
    sums.shared_in_shape.add(shaped.sum(rows["shared_ellipsoid"] ** 2))
