"""One pass over a run's tables, gathering all that the checks and the report need."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from analysis.validation.reading import Rows, TableReader
from planner.search.situation import RATE, Situation
from planner.theory.bounds import LINEAR_CURVATURE
from planner.theory.second_root import SAFE_EVIDENCE
from scenarios.arrays import Bools, Floats, Ints
from scenarios.physics import propagation
from sim.positioning.estimator import AMBIGUOUS, OK
from sim.radio.causes import Cause
from sim.radio.channel import Channel
from sim.records import recorder
from sim.records.run import Run

ABSENT = -1
ELLIPSOID_95 = 7.814727903251179
"""The 95 % point of χ² with three degrees of freedom."""
PAIRS = [(row, column) for row in range(3) for column in range(row + 1)]
WHY_NOT_LINEAR = (
    "the anchors heard do not determine a position",
    "a second position fits the same measurements",
    "the geometry is too curved at this noise for the CRLB's linearisation",
    "the bound leaves out multipath, frequency offset, interference and quantisation",
    "a link is in the threshold region, where ψ/SNR does not hold",
)
_REPLAY_CELLS = 160_000
_BOUND_SAMPLES = 3000

Sums = defaultdict[str, Floats]


class Tally:
    """Named sums for each user or anchor; a name never added to reads as zeros."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.sums: Sums = defaultdict(lambda: np.zeros(size))

    def add(self, owner: Ints, chosen: Bools, **terms: Any) -> None:
        """Add the chosen rows' terms; a term of 1 counts them."""
        everything = bool(chosen.all())
        owner = owner if everything else owner[chosen]
        for name, term in terms.items():
            weights = None if np.ndim(term) == 0 else term if everything else term[chosen]
            self.sums[name] += np.bincount(owner, weights, self.size)

    def pooled(self) -> Sums:
        """The same sums over everyone, as arrays of one."""
        return defaultdict(lambda: np.zeros(1), {name: sums.sum(keepdims=True) for name, sums in self.sums.items()})


def why_not_linear(rows: Rows) -> Ints:
    """A place in WHY_NOT_LINEAR, or −1 where the CRLB should hold. No error is looked at."""
    doubts = [
        ~np.isfinite(rows["crlb_horizontal_m"]),
        rows["root_evidence"] < SAFE_EVIDENCE,
        rows["curvature"] > LINEAR_CURVATURE,
        ~rows["ideal"],
        ~rows["above_threshold"],
    ]
    return np.select(doubts, range(len(doubts)), -1)


class Evidence:
    """Sums by user and anchor, and a few compact grids of shape (occasions, users)."""

    def __init__(self, run: Run) -> None:
        self.run, self.scenario, reader = run, run.scenario, TableReader(run)
        self.situation, self.channel, self.anchor_ids = (
            Situation.of(run.scenario),
            Channel(run.scenario),
            reader.anchor_ids,
        )
        shape = (run.scenario.occasion_count, len(run.scenario.users))
        self.users, self.anchors = Tally(shape[1]), Tally(len(self.anchor_ids))
        self.error_m = np.full((2, *shape), np.nan, np.float32)
        """Horizontal and vertical error of settled fixes; infinite for a failed one."""
        self.rate_bps = np.full(shape, np.nan, np.float32)
        self.cause = np.full((2, *shape), ABSENT, np.int8)
        """Of the rate, then of the fix."""
        self.first_fix = np.full(shape[1], shape[0])
        self.frame_step = math.ceil(shape[0] / min(1500, max(_REPLAY_CELLS // shape[1], 10)))
        frames = math.ceil(shape[0] / self.frame_step)
        self.frame_fixes = np.full((frames, shape[1], 5), np.nan, np.float32)
        """For the replay: east and north error, and the estimated horizontal covariance."""
        self.frame_servers = np.full((frames, shape[1]), -1, np.int16)
        self.bound_samples: list[Floats] = []
        """Some settled fixes' bounds: covariances xx, xy, yy, zz, and the paper's two RMSEs."""
        self._sample_share = _BOUND_SAMPLES / max(run.facts["rows"].get(recorder.FIXES, 1), 1)
        self._rng = np.random.default_rng(0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # Such rows are not chosen.
            for rows in reader.fixes():
                self._add_fixes(rows)
            for rows in reader.rows(recorder.RATES, _RATE_COLUMNS):
                self._add_rates(rows)
            for rows in reader.rows(recorder.TOAS, _TOA_COLUMNS):
                self._add_toas(rows)
        for name in [name for name in self.users.sums if name.startswith("shared")]:
            self.users.sums[f"root_{name}"] = np.sqrt(self.users.sums[name])

    def inflation(self, process: str, power: int) -> float:
        """How many consecutive samples of one of the channel's processes count as one."""
        scenario = self.scenario
        return float(
            getattr(self.channel, process).inflation(scenario.positioning.period_s, scenario.occasion_count, power)
        )

    def _add_fixes(self, rows: Rows) -> None:
        user, occasion, settled, ok = rows["user"], rows["occasion"], rows["settled"], rows["status"] == OK
        error_m = np.array([rows[f"{axis}_m"] - rows[f"true_{axis}_m"] for axis in "xyz"])
        squared_m2 = np.array([error_m[0] ** 2 + error_m[1] ** 2, error_m[2] ** 2])
        self.error_m[:, occasion, user] = np.where(settled, np.where(ok, np.sqrt(squared_m2), np.inf), np.nan)
        self.cause[1, occasion, user] = rows["cause"]
        np.minimum.at(self.first_fix, user[ok], occasion[ok])
        shown = np.flatnonzero((occasion % self.frame_step == 0) & ok)
        self.frame_fixes[occasion[shown] // self.frame_step, user[shown]] = np.array(
            [*error_m[:2, shown], *(rows[f"covariance_{axes}_m2"][shown] for axes in ("xx", "xy", "yy"))]
        ).T

        add, why_not = self.users.add, why_not_linear(rows)
        add(user, settled, fixes=1, ambiguous=rows["status"] == AMBIGUOUS)
        add(
            user,
            settled & ok,
            ok=1,
            **{f"error_{axis}": values for axis, values in zip("xyz", error_m, strict=True)},
            **{f"error_{i}{j}": error_m[i] * error_m[j] for i, j in PAIRS},
            shared_ok=rows["shared_ellipsoid"] ** 2,
            shared_ok_mean=rows["shared_ellipsoid"],
        )
        for axis, squares in zip(("horizontal", "vertical"), squared_m2, strict=True):
            bound_m2, paper_m2 = rows[f"crlb_{axis}_m"] ** 2, rows[f"paper_{axis}_m"].astype(float) ** 2
            add(user, settled & ok, **{f"square_{axis}": squares, f"fourth_{axis}": squares**2})
            add(user, settled & ok & (why_not != 0), **{f"bounded_{axis}": 1, f"bound_{axis}": bound_m2})
            # Where the geometry is sound, the distance from the paper's bound is that of the impairments.
            add(
                user,
                settled & ok & ((why_not < 0) | (why_not > 2)),
                **{
                    f"sound_{axis}": 1,
                    f"sound_square_{axis}": squares,
                    f"sound_bound_{axis}": bound_m2,
                    f"sound_paper_{axis}": paper_m2,
                },
            )
        for reason in np.unique(why_not[why_not >= 0]):
            add(user, settled & (why_not == reason), **{f"why_not_{reason}": 1})
        add(user, settled & (why_not < 0), linear=1, linear_failed=~ok)
        self._add_linear_fixes(rows, error_m, squared_m2, settled & (why_not < 0) & ok)

    def _add_linear_fixes(self, rows: Rows, error_m: Floats, squared_m2: Floats, chosen: Bools) -> None:
        user, add = rows["user"], self.users.add
        xx, yx, yy, zx, zy, zz = (rows[name].astype(float) for name in recorder.FACTOR_ENTRIES)
        # The inverse factor's entries; its columns' lengths are the axes' deviations.
        inverse_yx, inverse_zy, inverse_zx = -yx / (xx * yy), -zy / (yy * zz), (yx * zy / yy - zx) / (xx * zz)
        variance_m2 = [xx**-2 + inverse_yx**2 + inverse_zx**2, yy**-2 + inverse_zy**2, zz**-2]
        sampled = (
            rows["settled"] & np.isfinite(rows["crlb_vertical_m"]) & (self._rng.random(len(user)) < self._sample_share)
        )
        cross_m2 = inverse_yx / yy + inverse_zx * inverse_zy
        bounds = [variance_m2[0], cross_m2, *variance_m2[1:], rows["paper_horizontal_m"], rows["paper_vertical_m"]]
        self.bound_samples.append(np.array([values[sampled] for values in bounds]))

        add(user, chosen, tested=1)
        for axis, squares in zip(("horizontal", "vertical"), squared_m2, strict=True):
            add(
                user,
                chosen,
                **{
                    f"ratio_{axis}": squares / rows[f"crlb_{axis}_m"] ** 2,
                    f"shared_{axis}": rows[f"shared_{axis}"] ** 2,
                },
            )
        add(user, chosen, shared_mean=rows["shared_ellipsoid"])
        for axis, values_m, axis_m2 in zip("xyz", error_m, variance_m2, strict=True):
            per_m = axis_m2**-0.5
            add(
                user,
                chosen,
                **{
                    f"weight_{axis}": per_m,
                    f"mean_{axis}": values_m * per_m,
                    f"bias_{axis}": rows[f"bias_{axis}_m"] * per_m,
                },
            )
        x_m, y_m, z_m = error_m
        whitened = [xx * x_m + yx * y_m + zx * z_m, yy * y_m + zy * z_m, zz * z_m]
        add(
            user,
            chosen & (rows["ellipsoid_curvature"] <= LINEAR_CURVATURE),
            shaped=1,
            covered=whitened[0] ** 2 + whitened[1] ** 2 + whitened[2] ** 2 <= ELLIPSOID_95,
            shared_shape=rows["shared_ellipsoid"] ** 2,
            **{f"white_{i}{j}": whitened[i] * whitened[j] for i, j in PAIRS},
        )

    def _add_rates(self, rows: Rows) -> None:
        radio, user, occasion, add = self.scenario.radio, rows["user"], rows["occasion"], self.users.add
        rate_bps, predicted_bps, settled = rows["rate_bps"], rows["predicted_rate_bps"], rows["settled"]
        needed_bps, active = self.situation.needs[RATE, user], rows["cause"] != Cause.IDLE
        self.rate_bps[occasion, user], self.cause[0, occasion, user] = rate_bps, rows["cause"]
        shown = occasion % self.frame_step == 0
        self.frame_servers[occasion[shown] // self.frame_step, user[shown]] = rows["server"][shown]
        add(user, settled & active, rates=1, rate=rate_bps, predicted_rate=predicted_bps, below=rate_bps < needed_bps)

        # Rates are stored in whole bit/s, which says too little about a link that carries next to nothing.
        los_share = rows["los_probability"]
        on_ground = (rows["server"] >= 0) & np.isnan(los_share)
        ground_bps: Any = np.where(on_ground, rate_bps, rows["station_rate_bps"])
        outage_bps: Any = np.where(on_ground, predicted_bps, rows["predicted_station_rate_bps"])
        fading = propagation.gain_for_rate(radio, ground_bps) / propagation.gain_for_rate(radio, outage_bps)
        add(
            user,
            outage_bps >= 1000,
            ground=1,
            outage=ground_bps < outage_bps,
            fading=fading * propagation.fading_quantile(radio),
        )

        mean = self.channel.model.air_sight.factor(los_share)
        free_gain = propagation.gain_for_rate(radio, predicted_bps) / mean
        best, worst = (
            self.channel.model.air_sight.factor(np.array(share)) if radio.fading else mean for share in (1.0, 0.0)
        )
        best_bps, worst_bps = (propagation.uplink_rate_bps(radio, free_gain * factor) for factor in (best, worst))
        spread, short = (
            los_share * (1 - los_share),
            los_share * (best_bps < needed_bps) + (1 - los_share) * (worst_bps < needed_bps),
        )
        add(
            user,
            np.isfinite(los_share) & (predicted_bps >= 1000),
            air=1,
            air_gain=propagation.gain_for_rate(radio, rate_bps) / free_gain,
            air_mean_gain=mean,
            air_gain_variance=spread * (best - worst) ** 2,
            air_rate=rate_bps,
            air_paper_rate=predicted_bps,
            air_mean_rate=worst_bps + los_share * (best_bps - worst_bps),
            air_rate_variance=spread * (best_bps - worst_bps) ** 2,
            air_short=rate_bps < needed_bps,
            air_mean_short=short,
            air_short_variance=short * (1 - short),
        )

    def _add_toas(self, rows: Rows) -> None:
        per_m = 1 / rows["predicted_sigma_m"].astype(float)
        scaled, chosen = rows["error_m"] * per_m, rows["heard"] & rows["ideal"] & rows["above_threshold"]
        squares = scaled * scaled
        self.users.add(rows["user"], chosen, toas=1, toa_square=squares)
        self.anchors.add(rows["anchor"], chosen, toas=1, toa_square=squares, toa_mean=scaled, toa_weight=per_m)
        self.anchors.add(rows["anchor"], ~rows["heard"], unheard=1)
        self.anchors.add(rows["anchor"], rows["heard"] & ~chosen, impaired=1)


_RATE_COLUMNS = [
    "time_s", "user", "server", "rate_bps", "predicted_rate_bps", "settled", "los_probability", "cause",
    "station_rate_bps", "predicted_station_rate_bps",
]  # fmt: skip
_TOA_COLUMNS = ["user", "anchor", "heard", "error_m", "predicted_sigma_m", "ideal", "above_threshold"]


def symmetric(sums: Sums, prefix: str) -> Floats:
    """Stored lower triangles as matrices, shape (owners, 3, 3)."""
    return np.array([[sums[f"{prefix}_{max(i, j)}{min(i, j)}"] for j in range(3)] for i in range(3)]).transpose(2, 0, 1)
