"""This module gives the terms of a run's fixes and tracks, and keeps the frames of its replay."""

import math
from typing import Any

import numpy as np

from ilacsim.analysis.validation.reading import Chunk, Sums
from ilacsim.planner.theory.bounds import LINEAR_CURVATURE, SAFE_EVIDENCE
from ilacsim.scenarios.arrays import Floats, Ints, number_or_none
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.positioning.fixes import AMBIGUOUS, OK, inside_95_ellipse
from ilacsim.sim.records.recorder import FACTOR_ENTRIES

AXES = ("horizontal", "vertical")
PERCENTILES = (50, 67, 80, 90, 95)
ELLIPSOID_95 = 7.814727903251179
"""This is the 95 % point of χ² with three degrees of freedom."""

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


def _why_not_linear(rows: Chunk) -> Ints:
    """Return each fix's index in WHY_NOT_LINEAR, or LINEAR where the CRLB should hold. No error is looked at."""
    doubts = {
        SINGULAR: ~np.isfinite(rows["crlb_horizontal_m"]),
        SECOND_ROOT: rows["root_evidence"] < SAFE_EVIDENCE,
        CURVED: rows["curvature"] > LINEAR_CURVATURE,
        IMPAIRED: ~rows["ideal"],
        THRESHOLD: ~rows["above_threshold"],
        BLOCKED: rows.get("map_share", 0) > _NEGLIGIBLE_MAP_SHARE,
    }
    return np.select(list(doubts.values()), list(doubts), LINEAR)


def _by_axis(rows: Chunk, name: str) -> Floats:
    """Stack the horizontal and the vertical column of a name such as `crlb_{}_m`."""
    return np.array([rows[name.format(axis)] for axis in AXES], float)


class FixTerms:
    """These are the terms of some fixes, from which both a run and a campaign form their statistics.

    An axis of 3 runs east, north and up, and one of 2 is that of AXES. Only settled fixes count, which are those that
    were made with the planned anchors on station. `error_m` is the estimate less the truth, and `log_opt_d` is the
    logarithm of the FIM's determinant.
    """

    def __init__(self, rows: Chunk, error_m: Floats, log_opt_d: Floats) -> None:
        self.rows, self.error_m, self.log_opt_d = rows, error_m, log_opt_d
        self.user, self.settled = rows["user"], rows["settled"]
        self.ok = self.settled & (rows["status"] == OK)
        self.why_not = _why_not_linear(rows)
        self.is_sound = self.settled & np.isin(self.why_not, SOUND_GEOMETRY)
        self.square_m2 = np.array([error_m[0] ** 2 + error_m[1] ** 2, error_m[2] ** 2])
        self.bound_m2 = _by_axis(rows, "crlb_{}_m") ** 2
        self.size_m = np.where(self.ok, np.sqrt(self.square_m2), np.inf)

    def add_errors(self, sums: Sums) -> None:
        """Add each user's errors and bounds. `shared` is the errors' correlation with those of the anchors."""
        user, error_m, shared = self.user, self.error_m, self.rows["shared_ellipsoid"]
        sums.add(user, self.settled, fixes=1, ambiguous=self.rows["status"] == AMBIGUOUS)
        sums.add(user, self.ok, ok=1, error_m=error_m, products_m2=error_m[:, None] * error_m, square_m2=self.square_m2)
        sums.add(user, self.ok, fourth_m4=self.square_m2**2, shared=shared**2, shared_in_mean=shared)
        is_bounded = self.ok & (self.why_not != SINGULAR)
        sums.add(user, is_bounded, bounded=1, bound_m2=self.bound_m2, log_opt_d=self.log_opt_d)


class FixStatistics:
    """This holds the sums of a run's fixes by user, and their errors in a grid of shape (2, occasions, users)."""

    def __init__(self, scenario: Scenario, fix_count: int) -> None:
        occasions, users = scenario.occasion_count, len(scenario.users)
        self.errors, self.bounds, self.paper, self.promises = (Sums(users) for _ in range(4))
        self.error_m = np.full((len(AXES), occasions, users), np.nan, np.float32)
        """An error is infinite for a failed fix, and NaN for one that is not settled."""
        self.first_fix = np.full(users, occasions)
        self.bound_samples: list[Floats] = []
        """These are some settled fixes' bounds: the covariances xx, xy, yy and zz, and the paper's two RMSEs."""
        self._sample_share = _BOUND_SAMPLES / max(fix_count, 1)
        self._rng = np.random.default_rng(0)

    def add(self, rows: Chunk, has_predictions: bool) -> None:
        """Add more rows of fixes.csv, with their details."""
        user, occasion, is_found = rows["user"], rows["occasion"], rows["status"] == OK
        east_m, north_m, up_m = error_m = np.array([rows[f"{axis}_m"] - rows[f"true_{axis}_m"] for axis in "xyz"])
        xx, yx, yy, zx, zy, zz = (rows[name].astype(float) for name in FACTOR_ENTRIES)
        whitened = np.array([xx * east_m + yx * north_m + zx * up_m, yy * north_m + zy * up_m, zz * up_m])
        # These are entries of the inverse of the FIM's factor. Its columns' lengths are the axes' deviations.
        inverse_yx, inverse_zy, inverse_zx = -yx / (xx * yy), -zy / (yy * zz), (yx * zy / yy - zx) / (xx * zz)
        variance_m2 = np.array([xx**-2 + inverse_yx**2 + inverse_zx**2, yy**-2 + inverse_zy**2, zz**-2])
        paper_m = _by_axis(rows, "paper_{}_m")

        fixes = FixTerms(rows, error_m, 2 * np.log(xx * yy * zz))
        fixes.add_errors(self.errors)
        self._add_against_the_bound(fixes, whitened, variance_m2**-0.5)
        self._add_against_the_paper(fixes, paper_m**2)
        if has_predictions:
            self._add_against_the_prediction(fixes)
        self.error_m[:, occasion, user] = np.where(fixes.settled, fixes.size_m, np.nan)
        np.minimum.at(self.first_fix, user[is_found], occasion[is_found])
        sampled = (self._rng.random(len(user)) < self._sample_share) & fixes.settled & (fixes.why_not != SINGULAR)
        bounds = [variance_m2[0], inverse_yx / yy + inverse_zx * inverse_zy, *variance_m2[1:], *paper_m]
        self.bound_samples.append(np.array([values[sampled] for values in bounds]))

    def _add_against_the_bound(self, fixes: FixTerms, whitened: Floats, per_m: Floats) -> None:
        """Add the fixes to which the CRLB applies, with each error scaled by its own bound."""
        sums, rows, user, is_linear = self.bounds, fixes.rows, fixes.user, fixes.why_not == LINEAR
        shared, bias_m = rows["shared_ellipsoid"], np.array([rows[f"bias_{axis}_m"] for axis in "xyz"])
        sums.add(user, fixes.settled & ~is_linear, why_not=fixes.why_not == np.arange(len(WHY_NOT_LINEAR))[:, None])
        sums.add(user, fixes.settled & is_linear, linear=1, failed=~fixes.ok)
        tested = fixes.ok & is_linear
        sums.add(user, tested, tested=1, square=fixes.square_m2 / fixes.bound_m2)
        sums.add(user, tested, shared=_by_axis(rows, "shared_{}") ** 2, shared_in_mean=shared)
        sums.add(user, tested, per_m=per_m, error=fixes.error_m * per_m, bias=bias_m * per_m)
        shaped = tested & (rows["ellipsoid_curvature"] <= LINEAR_CURVATURE)  # The whole ellipsoid is linear too.
        sums.add(user, shaped, shaped=1, covered=(whitened**2).sum(axis=0) <= ELLIPSOID_95)
        sums.add(user, shaped, whitened_products=whitened[:, None] * whitened, shared_in_shape=shared**2)

    def _add_against_the_paper(self, fixes: FixTerms, paper_m2: Floats) -> None:
        """Add the fixes of sound geometry, whose distance from the paper's bound is that of the impairments."""
        is_sound = fixes.is_sound & np.isfinite(paper_m2[0])
        self.paper.add(fixes.user, is_sound, attempts=1)
        squares_m2 = {"paper_m2": paper_m2, "extended_m2": fixes.bound_m2, "measured_m2": fixes.square_m2}
        self.paper.add(fixes.user, is_sound & fixes.ok, predicted=1, **squares_m2)

    def _add_against_the_prediction(self, fixes: FixTerms) -> None:
        """Add the fixes that state their own error, and those that were made where the plan predicts one."""
        sums, rows, user = self.promises, fixes.rows, fixes.user
        xx, xy, yy = (rows[f"covariance_{axes}_m2"].astype(float) for axes in ("xx", "xy", "yy"))
        inside = inside_95_ellipse(fixes.error_m[0], fixes.error_m[1], xx, xy, yy)
        sums.add(user, fixes.ok & np.isfinite(xx), fixes=1, inside=inside)
        predicted_m2, promised_m2 = _by_axis(rows, "predicted_{}_m") ** 2, _by_axis(rows, "promised_{}_m") ** 2
        sums.add(user, fixes.settled & np.isfinite(predicted_m2[0]), attempts=1)
        tested, square = fixes.ok & np.isfinite(predicted_m2[0]), fixes.square_m2 / predicted_m2
        shared = np.fmin(_by_axis(rows, "shared_{}") * fixes.bound_m2 / predicted_m2, 1) ** 2
        sums.add(user, tested, measured_m2=fixes.square_m2, predicted_m2=predicted_m2, promised_m2=promised_m2)
        sums.add(user, tested, predicted=1, square=square, fourth=square**2, shared=shared)
        sums.add(user, tested, headroom=np.sqrt(promised_m2 / predicted_m2))


FCC_HORIZONTAL_M, FCC_VERTICAL_M = 50.0, 3.0


class TrackTotals:
    """These are the sums of the tracks by user, which both a run and a campaign keep."""

    def __init__(self, users: int) -> None:
        self.sums = Sums(users)
        self.seen_s, self.known_s = np.full((2, users), np.inf)
        """These say when each user first appeared, and when the track first claimed 50 m and was right."""

    def add_errors(self, rows: Chunk, error_m: Floats, stated_95_m: Floats) -> None:
        """Add the horizontal errors of some rows, which are NaN before a track starts."""
        user, tracked, within = rows["user"], rows["settled"] & np.isfinite(error_m), error_m <= FCC_HORIZONTAL_M
        self.sums.add(user, rows["settled"], followed=1)
        covered = error_m <= stated_95_m
        self.sums.add(user, tracked, tracked=1, track_m2=error_m**2, track_within=within, covered=covered)
        np.minimum.at(self.seen_s, user, rows["time_s"])
        np.minimum.at(self.known_s, user, np.where(within & (stated_95_m <= FCC_HORIZONTAL_M), rows["time_s"], np.inf))

    def waits_s(self) -> Floats:
        """Return how long each user waited to be known to within 50 m, or NaN for one who never was."""
        return np.where(np.isfinite(self.known_s), self.known_s, np.nan) - self.seen_s


class TrackStatistics(TrackTotals):
    """A run that tracks also keeps each error and its stated 95 % radius, in grids of shape (occasions, users)."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(len(scenario.users))
        shape = (scenario.occasion_count if scenario.positioning.track else 0, len(scenario.users))
        self.error_m, self.stated_95_m = np.full((2, *shape), np.nan, np.float32)
        """An error is infinite before the track starts, and NaN while the user is absent."""
        self._settled = np.zeros(shape, bool)

    def add(self, rows: Chunk) -> None:
        """Add more rows of fixes.csv."""
        cell = rows["occasion"], rows["user"]
        error_m = np.hypot(rows["track_x_m"] - rows["true_x_m"], rows["track_y_m"] - rows["true_y_m"])
        self.add_errors(rows, error_m, rows["track_error_95_m"])
        self.error_m[cell] = np.where(np.isnan(error_m), np.inf, error_m)
        self.stated_95_m[cell], self._settled[cell] = rows["track_error_95_m"], rows["settled"]

    def user_figures(self) -> dict[str, Floats]:
        """Return the users' tracking figures, by their names in summary.json."""
        rmse_m = np.sqrt(self.sums.track_m2 / self.sums.tracked)
        return {"track_rmse_m": rmse_m, "time_to_50m_s": self.waits_s().round(6)} if self.sums.totals else {}

    def summary(self) -> dict[str, Any] | None:
        """Return the `tracking` of summary.json.

        run/summary.json: tracking
        --------------------------
        This is null without `positioning.track`. Its errors are of settled occasions, as those of single fixes are.

        rmse_m, percentiles_m
            The tracks' horizontal RMSE, and their errors by percentile.
        within_50m_share, stated_95_coverage
            The shares of the errors that lie within 50 m, and within the track's own 95 % radius.
        time_to_50m
            The `median_s` and `longest_s` of the waits until a user was known to within 50 m, and how many `never`
            were.
        """
        if not self.sums.totals:
            return None
        sums, error_m = self.sums.pooled(), self.error_m[self._settled]
        levels_m = np.percentile(error_m if error_m.size else [np.nan], PERCENTILES, method="inverted_cdf")
        waits_s = np.sort(self.waits_s()[np.isfinite(self.seen_s)]).round(6)  # Those never known come last.
        return {
            "rmse_m": number_or_none(np.sqrt(sums.track_m2 / sums.tracked).item()),
            "percentiles_m": dict(zip(map(str, PERCENTILES), map(number_or_none, levels_m), strict=True)),
            "within_50m_share": number_or_none((sums.track_within / sums.followed).item()),
            "stated_95_coverage": number_or_none((sums.covered / sums.tracked).item()),
            "time_to_50m": {
                "median_s": number_or_none(waits_s[(len(waits_s) - 1) // 2]),
                "longest_s": number_or_none(np.fmax.reduce(waits_s)),
                "never": int(np.isnan(waits_s).sum()),
            },
        }


_MOST_CELLS, _FEWEST_FRAMES, _MOST_FRAMES = 160_000, 10, 1500


class ReplayFrames:
    """The frames are every `step`-th occasion, in arrays of shape (..., frames, users)."""

    def __init__(self, occasions: int, users: int) -> None:
        self.step = math.ceil(occasions / min(_MOST_FRAMES, max(_MOST_CELLS // users, _FEWEST_FRAMES)))
        shape = (math.ceil(occasions / self.step), users)
        self.error_m = np.full((2, *shape), np.nan, np.float32)
        """These are the errors to the east and to the north."""
        self.covariance_m2 = np.full((3, *shape), np.nan, np.float32)
        """These are the estimator's own xx, xy and yy."""
        self.track_m = np.full((3, *shape), np.nan, np.float32)
        """This is the track's error to the east and north, and its stated 95 % radius."""
        self.server = np.full(shape, -1, np.int16)
        self.blocked = np.zeros(shape, bool)
        """This says whether the terrain blocks the link to the server."""

    def add_fixes(self, rows: Chunk) -> None:
        """Add more rows of fixes.csv, with their details."""
        shown = np.flatnonzero((rows["occasion"] % self.step == 0) & (rows["status"] == OK))
        frame, user = rows["occasion"][shown] // self.step, rows["user"][shown]
        self.error_m[:, frame, user] = [rows[f"{axis}_m"][shown] - rows[f"true_{axis}_m"][shown] for axis in "xy"]
        self.covariance_m2[:, frame, user] = [rows[f"covariance_{axes}_m2"][shown] for axes in ("xx", "xy", "yy")]
        if "track_x_m" in rows:
            shown = np.flatnonzero(rows["occasion"] % self.step == 0)
            east_m, north_m = (rows[f"track_{axis}_m"][shown] - rows[f"true_{axis}_m"][shown] for axis in "xy")
            frame, user = rows["occasion"][shown] // self.step, rows["user"][shown]
            self.track_m[:, frame, user] = east_m, north_m, rows["track_error_95_m"][shown]

    def add_rates(self, rows: Chunk) -> None:
        """Add more rows of rates.csv."""
        shown = rows["occasion"] % self.step == 0
        frame, user = rows["occasion"][shown] // self.step, rows["user"][shown]
        self.server[frame, user] = rows["server"][shown]
        if "blocked" in rows:
            self.blocked[frame, user] = rows["blocked"][shown]
