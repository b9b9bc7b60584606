"""These notes say what was assumed of a log, what would settle failed fixes, and when errors are in doubt."""

import numpy as np

from analysis.locate.measurements import Measurements
from analysis.locate.noise import Noise
from analysis.locate.shared_biases import SharedBiases
from analysis.locate.solving import Solved, Solver
from scenarios.arrays import Floats
from scenarios.errors import notes
from sim.positioning.kernel.values import DEGENERATE, INCONSISTENT, NO_HEIGHT, NO_ROOT, TWO_ROOTS

_MANY = 0.05
_THIN = 0.02
"""Anchors whose spread across is under this share of their span lie in a plane, or along a line."""
_MOSTLY = 0.5
_BIASES_NAMED = 5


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


def note_failures(solver: Solver, solved: Solved, range_m: Floats) -> None:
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
        solver.has_free_height
        and np.linalg.svd(anchor_m - anchor_m.mean(axis=0), compute_uv=False)[-1] < _THIN * along_m
    ):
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


def note_biases(found: SharedBiases, ids: list[str]) -> None:
    """Say that the anchors have biases, and name the largest."""
    largest = np.argsort(-np.abs(found.bias_m))[:_BIASES_NAMED]
    notes.warning(
        "The residuals of %d targets show that the anchors have biases, which are taken off. The largest: %s. "
        "--bias-m 0 leaves them in.",
        *(found.targets, ", ".join(f"{ids[number]} {float(f'{found.bias_m[number]:.3g}'):+g} m" for number in largest)),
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
