"""The TDoA estimator on its own, for users' measurements."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import chdtri

from scenarios.arrays import Floats, Ints
from scenarios.coordinates import EARTH_RADIUS_KM
from scenarios.errors import InputError, notes
from sim.positioning.estimator import solve_tdoa
from sim.positioning.fixes import REASONS, STATUSES, Fixes
from sim.positioning.logs.measurements import AnchorTable, Measurements, TableSource, read_anchors, read_measurements

_NOISE_EPOCHS = 1500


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
) -> pd.DataFrame:
    """Estimate a position for each epoch. Both tables are files or data frames.

    Fixes stay within the height limits, in metres; equal limits are a known height. The ranging noise
    is the `sigma_m` column, else this argument, else an estimate from the residuals.
    """
    heights_m = (-math.inf if z_min is None else z_min, math.inf if z_max is None else z_max)
    if not heights_m[0] <= heights_m[1] or heights_m[0] == math.inf or heights_m[1] == -math.inf:
        raise InputError(
            "--z-min, --z-max", f"{z_min} to {z_max} is not a range of heights", "Give the lower one first."
        )
    if sigma_m is not None and not 0 < sigma_m < math.inf:
        raise InputError("--sigma-m", f"{sigma_m} is not a positive number", "Give the ranging noise in metres.")
    if decimal not in (None, ".", ","):
        raise InputError("--decimal", f"{decimal!r} is not a decimal mark", "Give . or ,")
    table = read_anchors(anchors, encoding, decimal)
    measured = read_measurements(measurements, table, encoding, decimal)
    solver = _Solver(table, measured, heights_m, robust)
    noise_m: Floats | float | None = measured.sigma_m if measured.sigma_m is not None else sigma_m
    if noise_m is None:
        noise_m = solver.estimate_noise_m()
    fixes, position = solver.solve(0.003 * solver.span_m if noise_m is None else noise_m)
    known = math.nan if noise_m is None else 1.0
    names = ("lat_deg", "lon_deg", "z_m") if table.geodetic else ("x_m", "y_m", "z_m")
    return pd.DataFrame(
        {
            "epoch": measured.epochs,
            **dict(zip(names, position(fixes.position_m).T, strict=True)),
            "status": pa.array(STATUSES).take(fixes.status).to_pandas(),
            "horizontal_error_m": known * fixes.horizontal_error_m,
            "vertical_error_m": known * fixes.vertical_error_m,
            "anchors_heard": solver.heard,
            "reason": pa.array(REASONS).take(fixes.reason).to_pandas(),
            **{f"covariance_{axes}_m2": known * fixes.column(axes) for axes in ("xx", "xy", "xz", "yy", "yz", "zz")},
            **{f"rival_{name}": values for name, values in zip(names, position(fixes.rival_m).T, strict=True)},
        },
        copy=False,
    )


class _Solver:
    """Solves in the anchors' own frame, or for geodetic anchors in a level frame at each fix."""

    def __init__(
        self, table: AnchorTable, measured: Measurements, heights_m: tuple[float, float], robust: bool
    ) -> None:
        self.table, self.measured, self.heights_m, self.robust = table, measured, heights_m, robust
        self.heard = np.isfinite(measured.range_m).sum(axis=1)
        self.anchor_m = table.position
        if table.geodetic:
            from pyproj import Transformer

            self._to_earth: Any = Transformer.from_crs("EPSG:4979", "EPSG:4978")
            self._earth_m = np.array(self._to_earth.transform(*table.position.T)).T
            self._middle = self._geodetic(self._earth_m.mean(axis=0, keepdims=True))
            origin_m, axes = self._level_frames(self._middle)
            self.anchor_m = (self._earth_m - origin_m) @ axes[0].T
        self.span_m = max(
            float(np.sqrt(self.anchor_m[np.unique(measured.anchor[:_NOISE_EPOCHS])].var(axis=0).sum())), 1e-3
        )

    def _geodetic(self, earth_m: Floats) -> Floats:
        found = np.array(self._to_earth.transform(*earth_m.T, direction="INVERSE")).T
        return np.where(np.isfinite(earth_m), found, np.nan)

    def _level_frames(self, geodetic: Floats) -> tuple[Floats, Floats]:
        """Origins on the ellipsoid, and their east, north and up axes as rows."""
        lat, lon, zero = *np.radians(geodetic[:, :2].T), np.zeros(len(geodetic))
        east = np.array([-np.sin(lon), np.cos(lon), zero]).T
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
        origin_m = np.array(self._to_earth.transform(geodetic[:, 0], geodetic[:, 1], zero)).T
        return origin_m, np.stack([east, np.cross(up, east), up], axis=1)

    def _fit(self, anchor_m: Floats, noise_m: Floats | float, rows: Ints | slice = slice(None)) -> Fixes:
        bent = self.table.geodetic and np.isfinite(self.heights_m).any()
        return solve_tdoa(
            anchor_m,
            self.measured.range_m[rows],
            np.square(noise_m),
            heights_m=self.heights_m,
            enforce_heights=True,
            robust=self.robust,
            earth_radius_m=1000 * EARTH_RADIUS_KM if bent else math.inf,
        )

    def solve(
        self, noise_m: Floats | float, rows: Ints | slice = slice(None)
    ) -> tuple[Fixes, Callable[[Floats], Floats]]:
        """The fixes, and a function that turns their positions into the anchors' kind of coordinates."""
        anchor = self.measured.anchor[rows]
        self.last_anchor_m = self.anchor_m.take(anchor, axis=0)
        if not self.table.geodetic:
            return self._fit(self.last_anchor_m, noise_m, rows), lambda position_m: position_m
        near = np.repeat(self._middle, len(anchor), axis=0)
        for _ in range(3):  # Heights and "horizontal" are exact only in a frame that is level at the fix.
            origin_m, axes = self._level_frames(near)
            self.last_anchor_m = np.einsum("nij,nkj->nki", axes, self._earth_m[anchor] - origin_m[:, None])
            fixes = self._fit(self.last_anchor_m, noise_m, rows)
            found = self._geodetic(origin_m + np.einsum("nij,ni->nj", axes, fixes.position_m))
            near = np.where(np.isfinite(found), found, near)

        def position(local_m: Floats) -> Floats:
            geodetic = self._geodetic(origin_m + np.einsum("nij,ni->nj", axes, local_m))
            geodetic[:, 2] = np.clip(geodetic[:, 2], *self.heights_m)
            return geodetic

        return fixes, position

    def estimate_noise_m(self) -> float | None:
        """One noise level for the file, from epochs with anchors to spare; None if there are none."""
        unknowns = 3 if self.heights_m[0] == self.heights_m[1] else 4
        rows = np.flatnonzero(self.heard > unknowns)
        rows = rows[:: len(rows) // _NOISE_EPOCHS + 1]
        surplus = self.heard[rows] - unknowns
        noise_m = 0.02 * self.span_m
        estimated = False
        for _ in range(8 if self.robust else 2):
            fixes, _position = self.solve(noise_m, rows)
            if self.robust:
                # The smallest residuals are those that the fit has absorbed, and the largest may be outliers.
                residual_m = self.measured.range_m[rows] - np.linalg.norm(
                    self.last_anchor_m - fixes.position_m[:, None], axis=2
                )
                residual_m = residual_m[np.isfinite(fixes.position_m[:, 0])]
                spread_m = (
                    np.sort(np.abs(residual_m - np.nanmedian(residual_m, axis=1, keepdims=True)))[:, unknowns:]
                    if residual_m.size
                    else residual_m
                )
                levels_m = spread_m[np.isfinite(spread_m)] / 0.75
                quantile = 0.4
            else:
                levels_m = noise_m * np.sqrt(fixes.misfit / chdtri(surplus, 0.5))
                quantile = 0.5
                levels_m = levels_m[np.isfinite(levels_m)]
            if not levels_m.size:
                break
            # Few residuals may be small by chance, so lean upward.
            caution = math.sqrt(chdtri(surplus.sum(), 0.5) / chdtri(surplus.sum(), 0.84))
            level_m = caution * float(np.quantile(levels_m, quantile, method="lower"))
            noise_m = float(np.clip(level_m, (1e-4 if self.robust else 1e-7) * self.span_m, 0.05 * self.span_m))
            estimated = True
        if not estimated:
            notes.warning(
                "The ranging noise cannot be told from these measurements, so errors are left empty. Give sigma_m."
            )
            return None
        notes.warning("No sigma_m given; the residuals put the ranging noise at %.3g m.", noise_m)
        return noise_m
