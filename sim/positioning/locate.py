"""The TDoA estimator and the tracker on their own, for users' measurements."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from scenarios.arrays import Floats
from scenarios.errors import InputError, notes
from sim.positioning.estimator import NO_BOUNDS
from sim.positioning.fixes import REASONS, STATUSES
from sim.positioning.kernel.values import DEGENERATE, INCONSISTENT, NO_HEIGHT, NO_ROOT, TWO_ROOTS
from sim.positioning.logs.anchors import read_anchors
from sim.positioning.logs.columns import TableSource
from sim.positioning.logs.measurements import Measurements, read_measurements
from sim.positioning.logs.noise import Noise, estimated_noise, stated_noise
from sim.positioning.logs.range_prior import solve_log
from sim.positioning.logs.solving import Solved, Solver
from sim.positioning.logs.truth import fitted_biases, read_truth

_MANY = 0.05
_THIN = 0.02
"""Anchors whose spread across is under this share of their span lie in a plane, or along a line."""


def _heights_m(z_min: float | None, z_max: float | None) -> tuple[float, float]:
    low_m, high_m = -math.inf if z_min is None else z_min, math.inf if z_max is None else z_max
    if not low_m <= high_m or low_m == math.inf or high_m == -math.inf:
        raise InputError(
            "--z-min, --z-max", f"{z_min} to {z_max} is not a range of heights", "Give the lower one first."
        )
    return low_m, high_m


def _bounds(bounds: Sequence[float | str] | None) -> tuple[float, float, float, float]:
    if bounds is None:
        return NO_BOUNDS
    try:
        west, east, south, north = map(float, bounds)
    except (TypeError, ValueError):
        west = east = south = north = math.nan
    if not (west < east and south < north):
        advice = "Give X0,X1,Y0,Y1, the lower one first; for geodetic anchors, longitudes and then latitudes."
        raise InputError("--bounds", f"{bounds!r} is not a box", advice)
    return west, east, south, north


def _read(anchors: TableSource, measurements: TableSource, encoding: str | None, decimal: str | None) -> Measurements:
    if decimal not in (None, ".", ","):
        raise InputError("--decimal", f"{decimal!r} is not a decimal mark", "Give . or ,")
    return read_measurements(measurements, read_anchors(anchors, encoding, decimal), encoding, decimal)


def _with_the_plane(heights_m: tuple[float, float], measured: Measurements) -> tuple[float, float]:
    """Anchors without heights, and no limits, are a problem in two dimensions."""
    if measured.anchors.has_heights or np.isfinite(heights_m).any() or measured.groups.position[..., 2].any():
        return heights_m
    notes.warning("The anchors have no z_m, so they and the targets are all taken to be at a height of 0.")
    return 0.0, 0.0


def _note_noise(noise: Noise, step_m: float) -> None:
    if not noise.is_known:
        notes.warning(
            "The ranging noise cannot be told from these measurements, so errors are left empty. Give sigma_m."
        )
        return
    coarse = f" The stamps come in steps of {step_m:.3g} m." * (noise.least_m > noise.factor / 3)
    notes.warning(
        "No sigma_m given; the residuals put the ranging noise at %.3g m.%s", max(noise.factor, noise.least_m), coarse
    )


def _note_failures(solver: Solver, solved: Solved, range_m: Floats) -> None:
    """Where many fixes fail, say what would settle them."""
    if (solved.fixes.reason == INCONSISTENT).mean() > _MANY and not solver.robust:
        notes.warning("In many epochs the ranges contradict each other. If some links are blocked, give --robust.")
    failed = np.flatnonzero(np.isin(solved.fixes.reason, (TWO_ROOTS, NO_HEIGHT, NO_ROOT, DEGENERATE)))
    if len(failed) <= _MANY * len(range_m):
        return
    anchor_m = solved.anchor_m[failed[0], np.isfinite(range_m[failed[0]])]
    along_m, across_m = np.linalg.svd(anchor_m[:, :2] - anchor_m[:, :2].mean(axis=0), compute_uv=False)
    if across_m < _THIN * along_m:
        notes.warning(
            "Seen from above the anchors lie along a line, and cannot tell its sides apart. "
            "Give --bounds that hold one side."
        )
    elif (
        solver.unknowns == 4 and np.linalg.svd(anchor_m - anchor_m.mean(axis=0), compute_uv=False)[-1] < _THIN * along_m
    ):
        notes.warning(
            "The anchors lie in a plane, which says little of the height and nothing of the side. "
            "Give --z-min and --z-max for one side; or make them equal, for a known height or a problem in 2D."
        )


def _named(keys: Sequence[str], position: Floats, prefix: str = "") -> dict[str, Floats]:
    return {prefix + key: values for key, values in zip(keys, position.T, strict=True)}


def _fix_columns(measured: Measurements, solver: Solver, solved: Solved, noise: Noise) -> dict[str, Any]:
    fixes, keys, known = solved.fixes, measured.anchors.keys, 1.0 if noise.is_known else math.nan
    return {
        **_named(keys, solver.coordinates(solved.frames, fixes.position_m)),
        "status": pa.array(STATUSES).take(fixes.status).to_pandas(),
        "horizontal_error_m": known * fixes.horizontal_error_m,
        "vertical_error_m": known * fixes.vertical_error_m,
        "anchors_heard": measured.epochs.heard,
        "reason": pa.array(REASONS).take(fixes.reason).to_pandas(),
        **{f"covariance_{axes}_m2": known * fixes.column(axes) for axes in ("xx", "xy", "xz", "yy", "yz", "zz")},
        **_named(keys, solver.coordinates(solved.frames, fixes.rival_m), "rival_"),
    }


def _track_columns(
    measured: Measurements, solver: Solver, solved: Solved, noise: Noise, smoothed: bool
) -> tuple[dict[str, Any], Noise]:
    """And the noise, which a track can tell where single epochs cannot."""
    from sim.positioning.logs.tracks import Follower

    follower = Follower(measured, solver, solved, noise)
    tracks = follower.tracks(smoothed)
    known = 1.0 if follower.noise.is_known else math.nan
    position = _named(
        measured.anchors.keys, solver.held_within(solver.coordinates(follower.frames, tracks.position_m)), "track_"
    )
    return position | {
        "track_error_m": known * tracks.error_m,
        "track_error_95_m": known * tracks.error_95_m,
    }, follower.noise


def locate(
    anchors: TableSource,
    measurements: TableSource,
    *,
    z_min: float | None = None,
    z_max: float | None = None,
    robust: bool = False,
    sigma_m: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bounds: Sequence[float | str] | None = None,
    track: str | None = None,
    truth: TableSource | None = None,
) -> pd.DataFrame:
    """Estimate a position for each epoch. The tables are files or data frames.

    Fixes stay within the height limits, in metres, and within `bounds`: west, east, south, north. Equal limits are a
    known height. The noise of one range is the `sigma_m` column, else this argument, else an estimate from the
    residuals.

    `track`, "filter" or "smooth", adds the `track_*` columns, and `truth` the `true_*` ones, which `score` reads.
    """
    heights_m, box = _heights_m(z_min, z_max), _bounds(bounds)
    if sigma_m is not None and not 0 < sigma_m < math.inf:
        raise InputError("--sigma-m", f"{sigma_m} is not a positive number", "Give the ranging noise in metres.")
    if track not in (None, "filter", "smooth"):
        raise InputError("--track", f"{track!r} is not a kind of track", "Give filter or smooth.")
    measured = _read(anchors, measurements, encoding, decimal)
    true = None if truth is None else read_truth(truth, measured, encoding, decimal)
    solver = Solver(measured.anchors.geodetic, _with_the_plane(heights_m, measured), box, robust)
    epochs, stated = measured.epochs, 1.0 if measured.has_sigmas else sigma_m
    noise = (
        stated_noise(solver, epochs, stated, measured.step_m)
        if stated
        else estimated_noise(solver, epochs, measured.step_m)
    )
    solved = solve_log(solver, epochs, noise.sigma_m(epochs), measured.target)
    columns = measured.labels | _fix_columns(measured, solver, solved, noise)
    if track:
        tracked, noise = _track_columns(measured, solver, solved, noise, smoothed=track == "smooth")
        columns |= tracked
    if not stated:
        _note_noise(noise, measured.step_m)
    _note_failures(solver, solved, epochs.range_m)
    return pd.DataFrame(columns | ({} if true is None else _named(measured.anchors.keys, true, "true_")), copy=False)


def fit_biases(
    anchors: TableSource,
    measurements: TableSource,
    truth: TableSource,
    *,
    z_m: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """The anchors, with the `bias_m` that brings these measurements to the truth. `z_m` is for a truth without one."""
    measured = _read(anchors, measurements, encoding, decimal)
    true = read_truth(truth, measured, encoding, decimal)
    if z_m is not None or not measured.anchors.has_heights:
        true[:, 2] = np.nan_to_num(true[:, 2], nan=z_m or 0.0)
    return fitted_biases(measured, true).frame()
