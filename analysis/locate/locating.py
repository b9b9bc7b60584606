"""This module applies the TDoA estimator and the tracker to users' own measurements, says what it assumed, and
writes the result.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ilacsim.analysis.locate.lasting_errors import share_that_lasts
from ilacsim.analysis.locate.measurements import (
    Measurements,
    TableSource,
    file_options,
    read_anchors,
    read_measurements,
)
from ilacsim.analysis.locate.noise import Noise, calibrated
from ilacsim.analysis.locate.solving import COVARIANCES, Groups, Solver, seen_from, solve_log
from ilacsim.analysis.locate.tracks import LogTracker
from ilacsim.analysis.locate.truth import fitted_biases, read_truth
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.errors import InputError, notes
from ilacsim.sim.positioning.estimator import NO_BOUNDS
from ilacsim.sim.positioning.fixes import REASONS, STATUSES, Fixes
from ilacsim.sim.positioning.kernel.values import DEGENERATE, INCONSISTENT, NO_HEIGHT, NO_ROOT, TWO_ROOTS
from ilacsim.sim.records.storage import save_whole
from ilacsim.sim.records.tables import as_text

_MANY = 0.05
_THIN = 0.02
"""Anchors whose spread across is under this share of their span lie in a plane, or along a line."""
_MOSTLY = 0.5


def note_noise(noise: Noise, step_m: float) -> None:
    """Say which noise was estimated for a log that states none."""
    if not noise.is_known:
        notes.warning(
            "The ranging noise cannot be told from these measurements, so errors are left empty. Give sigma_m."
        )
        return
    coarse = f" The stamps come in steps of {step_m:.3g} m." if noise.least_m > noise.factor / 3 else ""
    notes.warning(
        "No sigma_m given; the residuals put the ranging noise at %.3g m.%s", max(noise.factor, noise.least_m), coarse
    )


def note_failures(solver: Solver, fixes: Fixes, epochs: Groups) -> None:
    """Where many fixes fail, say what would settle them."""
    if (fixes.reason == INCONSISTENT).mean() > _MANY and not solver.robust:
        notes.warning("In many epochs the ranges contradict each other. If some links are blocked, give --robust.")
    failed = np.flatnonzero(np.isin(fixes.reason, (TWO_ROOTS, NO_HEIGHT, NO_ROOT, DEGENERATE)))
    if len(failed) <= _MANY * len(fixes.reason):
        return
    position = epochs.position[failed[0], np.isfinite(epochs.range_m[failed[0]])]
    (anchor_m,) = seen_from(position[:1], position[None], solver.geodetic)
    anchor_m = anchor_m - anchor_m.mean(axis=0)
    along_m, across_m = np.linalg.svd(anchor_m[:, :2], compute_uv=False)
    if across_m < _THIN * along_m:
        notes.warning(
            "Seen from above the anchors lie along a line, and cannot tell its sides apart. "
            "Give --bounds that hold one side."
        )
    elif solver.has_free_height and np.linalg.svd(anchor_m, compute_uv=False)[-1] < _THIN * along_m:
        notes.warning(
            "The anchors lie in a plane, which says little of the height and nothing of the side. "
            "Give --z-min and --z-max for one side; or make them equal, for a known height or a problem in 2D."
        )


def note_lone_ranges(measured: Measurements, solver: Solver) -> None:
    """Suggest two-way ranges where most epochs have too few ranges for a position and an offset."""
    if solver.two_way or measured.differences is not None:
        return
    heard = measured.epochs.heard
    if ((heard > 0) & (heard < solver.unknowns)).mean() > _MOSTLY:
        notes.warning(
            "Most epochs have too few ranges for a position and an offset. If they are two-way ranges, "
            "which have no offset, give --two-way; with --track, one range at a time will then do."
        )


def note_lasting(share: float) -> None:
    """Warn if most of the residuals' variance, of which `share` is given, lasts from epoch to epoch."""
    if share > _MOSTLY:
        notes.warning(
            "%.0f %% of the residuals last from epoch to epoch, as with blocked paths or misplaced anchors. "
            "Such errors can look like a shift of the target, so the stated errors cannot be trusted here: "
            "those of single fixes are likely too small, and a track's are widened by a guess. "
            "Check them with --truth, or give --bias-m.",
            100 * min(share, 1),
        )


def as_csv(table: pd.DataFrame) -> str:
    """Return fixes or anchors as CSV, with users' text kept as text."""
    texts = {
        name: [as_text(str(value)) for value in table[name]] for name in ("epoch", "target", "id") if name in table
    }
    return table.assign(**texts).to_csv(index=False, lineterminator="\n")


_FIRST_LINES = {
    "--out": rb"epoch,.*,anchors_heard,reason,.*",
    "--biases-out": rb"id,(x_m,y_m|lat_deg,lon_deg)(,z_m)?,bias_m",
}
"""A file that begins so has no column that would be lost if the option replaced it."""


def check_output(path: Path, flag: str) -> None:
    """Refuse to replace anything but an earlier output of this kind, or an empty file."""
    if path.is_dir():
        raise InputError(str(path), "is a folder", f"Give {flag} a file name.")
    if path.exists():
        with path.open("rb") as stream:
            header = stream.readline(1000) if path.is_file() else b"?"
        if header and not re.fullmatch(_FIRST_LINES[flag], header.rstrip()):
            cause = "was not written by `ilacsim locate`, and would be overwritten"
            raise InputError(str(path), cause, f"Choose another {flag}.")


def save(table: pd.DataFrame, path: Path) -> None:
    """Write the table whole, or not at all."""
    save_whole(path, as_csv(table).encode())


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
        remedy = "Give X0,X1,Y0,Y1, the lower one first; for geodetic anchors, longitudes and then latitudes."
        raise InputError("--bounds", f"{bounds!r} is not a box", remedy)
    return west, east, south, north


def _with_the_plane(heights_m: tuple[float, float], measured: Measurements) -> tuple[float, float]:
    """Return the height limits. Anchors without heights, and no limits, are a problem in two dimensions."""
    if measured.anchors.has_heights or np.isfinite(heights_m).any() or measured.groups.position[..., 2].any():
        return heights_m
    notes.warning("The anchors have no z_m, so they and the targets are all taken to be at a height of 0.")
    return 0.0, 0.0


def _check_errors(sigma_m: float | None, bias_m: float | None) -> None:
    if sigma_m is not None and not 0 < sigma_m < math.inf:
        raise InputError("--sigma-m", f"{sigma_m} is not a positive number", "Give the ranging noise in metres.")
    if bias_m is not None and not 0 <= bias_m < math.inf:
        remedy = "Give the standard deviation of the error that each link keeps, in metres."
        raise InputError("--bias-m", f"{bias_m} is not a number from 0 up", remedy)


def _named(keys: Sequence[str], position: Floats, prefix: str = "") -> dict[str, Floats]:
    return {prefix + key: values for key, values in zip(keys, position.T, strict=True)}


def _fix_columns(measured: Measurements, fixes: Fixes, noise: Noise) -> dict[str, Any]:
    keys = measured.anchors.keys
    return {
        **_named(keys, fixes.position_m),
        "status": pa.array(STATUSES).take(fixes.status).to_pandas(),
        "horizontal_error_m": noise.if_known(fixes.horizontal_error_m),
        "vertical_error_m": noise.if_known(fixes.vertical_error_m),
        "anchors_heard": measured.epochs.heard,
        "reason": pa.array(REASONS).take(fixes.reason).to_pandas(),
        **{f"covariance_{axes}_m2": noise.if_known(fixes.column(axes)) for axes in COVARIANCES},
        **_named(keys, fixes.rival_m, "rival_"),
    }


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
    bias_m: float | None = None,
    two_way: bool = False,
) -> pd.DataFrame:
    """Estimate a position for each epoch of a log of ranges, times of arrival or their differences.

    Parameters
    ----------
    anchors : path or DataFrame
        The anchors, with `id` and either `x_m`, `y_m` or `lat_deg`, `lon_deg`. `z_m` and `bias_m` are optional.
    measurements : path or DataFrame
        A row for each measurement, with `epoch` or `time_s`, `anchor`, and one of `range_m`, `toa_s` and `toa_ns`. A
        log of differences has `reference`, and one of `difference_m`, `tdoa_s`, `tdoa_ns` and `rstd_ns`. `target` and
        `sigma_m` are optional.
    z_min, z_max : float, optional
        The heights between which fixes stay, in metres. Equal limits are a known height.
    robust : bool
        Whether to give up on ranges that contradict the rest of their epoch.
    sigma_m : float, optional
        The standard deviation of one range's noise, in metres. A `sigma_m` column comes first. Without either, the
        noise is estimated from the residuals.
    encoding, decimal : str, optional
        The files' text encoding and decimal mark, where they are not recognised.
    bounds : sequence of 4 floats, optional
        West, east, south and north of a box within which fixes stay, in the anchors' own coordinates.
    track : {"filter", "smooth"}, optional
        Adds the `track_*` columns, from the past alone or from the whole log.
    truth : path or DataFrame, optional
        The true positions. It adds the `true_*` columns, which `score` reads.
    bias_m : float, optional
        The standard deviation of an error that each link keeps on top of the noise, in metres. Without it, a track
        assumes one from the residuals.
    two_way : bool
        Whether the ranges are two-way ranges, which have no offset.

    Returns
    -------
    DataFrame
        A row for each epoch and target. It has the position in the anchors' kind of coordinates, `status`, `reason`,
        `horizontal_error_m`, `vertical_error_m`, `anchors_heard`, `covariance_*_m2` and `rival_*`.

    Raises
    ------
    InputError
        If a table or an argument cannot be used. The message gives the remedy.

    Notes
    -----
    For anchors in degrees, ``z_m`` is above the WGS 84 ellipsoid, and the covariance's x, y and z are east, north and
    up at the fix. Without ``z_m`` and without height limits, the problem is in two dimensions. An anchor's ``bias_m``
    is taken off its ranges. Files are read as a scenario's tables are.

    A difference is ``anchor`` minus ``reference``, and the reference may change from row to row. Differences that share
    an anchor share half their variance. With `two_way`, a ``toa_*`` is the time of flight one way, and a track can use
    one range at a time. An empty value is an anchor that was not heard.

    An anchor that moves has its position in each row, as ``anchor_x_m``, ``anchor_y_m`` and ``anchor_z_m``, or in
    degrees; and likewise ``reference_*``. The anchors' table is then not used for it. Where rows lack the position, it
    is interpolated over up to five of its usual steps, and longer gaps are left out.

    Time stamps in a file keep all their digits. In a data frame, give large ones as integers or text. A ``time_s`` that
    jumps back while the epochs go on is taken to have rolled over, and the jump counts as one step. The output keeps
    the log's own stamps, and a truth then needs ``epoch``.

    The truth has a position, ``epoch`` or ``time_s``, and ``target`` if there are several. It is interpolated in time,
    and a single row is a target that stands still. The result then has the ``true_*`` columns.

    The noise is never taken to be less than the rounding of the stamps. A stated noise is widened where the residuals
    show 1.3 to 10 times as much. With fewer than three degrees of freedom, an unstated noise cannot be told, and the
    error columns stay empty. A note says which case applies, and another warns if most of the residuals last. A bias of
    the anchors that cannot be told, as when all targets are in one spot, goes into the stated errors.

    Where the noise is a good part of the anchors' span, one epoch also fits a target far away. If nine in ten of a
    target's best fits, and at least 20, are near the anchors, the target is taken to stay there.

    With `robust`, the loss's scale is 2.4 standard deviations, or 1 where the residuals have a long late tail. In a
    ring or a chain of differences, each difference of a suspect epoch is first left out in turn, and up to two that
    contradict the rest are dropped.

    The result's ``rival_*`` columns hold the other root of an ambiguous fix. A track adds ``track_x_m``, ``track_y_m``,
    ``track_z_m``, ``track_error_m`` and ``track_error_95_m``, and leaves the single fixes as they are. "smooth" fuses
    the filter, mode by mode, with one that runs backward in time. Once a fix's error is 15 % of its distance from the
    anchors, the track is no surer than its latest fixes, and from 50 % on it is left empty.
    """
    heights_m, box = _heights_m(z_min, z_max), _bounds(bounds)
    _check_errors(sigma_m, bias_m)
    if track not in (None, "filter", "smooth"):
        raise InputError("--track", f"{track!r} is not a kind of track", "Give filter or smooth.")
    file = file_options(encoding, decimal)
    measured = read_measurements(measurements, read_anchors(anchors, file), file, two_way)
    true = None if truth is None else read_truth(truth, measured, file)
    solver = Solver(measured.anchors.geodetic, _with_the_plane(heights_m, measured), box, robust, two_way)
    solver, measured, noise = calibrated(solver, measured, sigma_m, bias_m)
    fixes = solve_log(solver, measured.epochs, noise.sigma_m(measured.epochs), measured.target)
    columns = measured.labels | _fix_columns(measured, fixes, noise)
    if track:
        tracker = LogTracker(measured, solver, fixes, noise)
        position, tracks = tracker.tracks(track == "smooth", bias_m is not None)
        noise = tracker.noise  # A track can tell the noise where single epochs cannot.
        columns |= _named(measured.anchors.keys, position, "track_")
        columns |= {f"track_{key}": noise.if_known(tracks[key]) for key in ("error_m", "error_95_m")}
    if not (measured.has_sigmas or sigma_m):
        note_noise(noise, measured.step_m)
    if bias_m is None:
        note_lasting(share_that_lasts(measured, solver, fixes.position_m, noise))
    note_lone_ranges(measured, solver)
    note_failures(solver, fixes, measured.epochs)
    return pd.DataFrame(columns | ({} if true is None else _named(measured.anchors.keys, true, "true_")), copy=False)


def fit_biases(
    anchors: TableSource,
    measurements: TableSource,
    truth: TableSource,
    *,
    z_m: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    two_way: bool = False,
) -> pd.DataFrame:
    """Fit each anchor's bias, so that the measurements agree with the true positions.

    Parameters
    ----------
    anchors, measurements, truth : path or DataFrame
        The tables that `locate` takes.
    z_m : float, optional
        The targets' height in metres, for a truth that has none.
    encoding, decimal : str, optional
        The files' text encoding and decimal mark, where they are not recognised.
    two_way : bool
        Whether the ranges have no offset. Otherwise only differences between biases can be told, and the changes sum to
        0.

    Returns
    -------
    DataFrame
        The anchors, with the fitted `bias_m` in metres. `locate` takes it as its `anchors`.
    """
    file = file_options(encoding, decimal)
    measured = read_measurements(measurements, read_anchors(anchors, file), file, two_way)
    true = read_truth(truth, measured, file)
    if z_m is not None or not measured.anchors.has_heights:
        true[:, 2] = np.nan_to_num(true[:, 2], nan=z_m or 0.0)
    return fitted_biases(measured, true, two_way).frame()
