"""These maps show the rate and the position error at each place, and where the ground hides the anchors."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ilacsim.analysis.report.maps import draw_outlines, view_m
from ilacsim.analysis.report.style import BLUE, INK, panels
from ilacsim.analysis.report.terrain import draw_contours
from ilacsim.planner.forecasts import WITH, WITHOUT, Coverage, coverage_of, rates_on_flat_ground_bps
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.model.radio.link_model import LinkModel
from ilacsim.scenarios.model.terrain.ground import USUAL_HEIGHT_M
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

if TYPE_CHECKING:
    from ilacsim.scenarios.model.terrain.raster_ground import RasterGround


_CELLS = 3000
_FINER, _MANY_ANCHORS = 2, range(13, 1000)
_NONE = "#dcdee2"
_ERROR_LEVELS_M = (0, 1, 2, 5, 10, 20, 50, 100)


def _rate_levels(rate: Floats) -> Any:
    """Choose even steps, or steps of 1, 3, 10 where most of the map would share the lowest, as on a wide channel."""
    highest = float(np.nanmax(rate, initial=1e-3))
    if not (rate < highest / 8).sum() > np.isfinite(rate).sum() / 3:
        return MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(0, highest)
    steps = np.outer(10.0 ** np.arange(-7, 7), [1, 3]).ravel()
    return [0, *steps[: np.searchsorted(steps, highest) + 1][-7:]]


def shown_coverage(scenario: Scenario, plan: Plan, hooks: Hooks = NO_HOOKS) -> Coverage:
    """Return the coverage to draw. On flat ground with many anchors the error is smooth, and is interpolated."""
    anchors = len(scenario.stations) + len(plan.uavs)
    if scenario.has_terrain or hooks.in_use() or not scenario.is_predicted or anchors not in _MANY_ANCHORS:
        return coverage_of(scenario, plan, _CELLS, hooks, is_rough=True)
    coarse = coverage_of(scenario, plan, _CELLS // _FINER**2, hooks, is_rough=True)
    error_m = [
        np.exp(scipy.ndimage.zoom(np.log(each_m), _FINER, order=1, mode="nearest", grid_mode=True))
        for each_m in coarse.error_m
    ]
    fine = replace(coarse, cell_m=coarse.cell_m / _FINER, error_m=np.array(error_m))
    return replace(fine, rate_bps=rates_on_flat_ground_bps(scenario, plan, hooks, fine))


def _draw(axes: Any, scenario: Scenario, coverage: Coverage, values: Floats, scale: dict[str, Any]) -> Any:
    image = axes.imshow(values, extent=coverage.edges_m, interpolation="none", **scale)
    users = tuple(user for user in scenario.users if not user.service_area)
    axes.scatter(
        *positions_m(users)[:2], s=12 if len(users) < 100 else 4, c="white", ec=INK, lw=0.3, rasterized=len(users) > 300
    )
    axes.scatter(*positions_m(scenario.stations_up_at(0))[:2], marker="^", s=55, c=INK, ec="white", lw=0.6)
    draw_outlines(axes, scenario, with_footprints=False)
    across_m, up_m = coverage.edges_m[:2], coverage.edges_m[2:]
    axes.set(xlim=across_m, ylim=up_m, xticks=[], yticks=[], xlabel=f"{np.ptp(across_m) / 1000:.2g} km across")
    axes.spines[:].set_visible(False)
    return image


def coverage_maps(scenario: Scenario, plan: Plan, hooks: Hooks = NO_HOOKS) -> Figure | None:
    """Draw the rate and the position error, without the UAVs and with them. Bright is good in both."""
    coverage = shown_coverage(scenario, plan, hooks)
    unit, per_bps = ("Mbit/s", 1e-6) if np.nanmax(coverage.rate_bps, initial=0) >= 1e6 else ("kbit/s", 1e-3)
    rate = np.where(coverage.rate_bps > 0, coverage.rate_bps * per_bps, np.nan)
    every: Any = (
        ("Data rate", unit, rate, _rate_levels(rate), "neither"),
        ("Position error", "typical error (m)", coverage.error_m, _ERROR_LEVELS_M, "max"),
    )
    if not (kinds := [kind for kind in every if np.isfinite(kind[2]).any()]):
        return None
    states = {WITHOUT: " without the UAVs", WITH: " with the UAVs"} if plan.uavs else {WITHOUT: ""}
    _, rows, columns = rate.shape
    grid = (len(states), len(kinds)) if plan.uavs else (len(kinds), 1)
    figure, axes_list = panels(*grid, height_in=float(np.clip(4.3 * rows / columns, 1.4, 4.3)) + 0.5)
    for row, (name, label, maps, levels, extend) in zip(axes_list.reshape(len(kinds), -1), kinds, strict=True):
        colours = colormaps["viridis_r" if extend == "max" else "viridis"].with_extremes(bad=_NONE)
        scale = {"cmap": colours, "norm": BoundaryNorm(levels, colours.N, extend=extend)}
        for axes, (state, words) in zip(row, states.items(), strict=True):
            image = _draw(axes, scenario, coverage, maps[state], scale)
            axes.set_title(name + words)
        size = 120 if len(plan.uavs) < 40 else 40
        row[-1].scatter(*plan.uav_m[:2], marker="*", s=size, c=BLUE, ec="white", lw=0.6)
        figure.colorbar(image, ax=list(row), label=label, shrink=0.85, format="%g")
    return figure


_PIXELS = 180
_DARKEST_DB = 50


def shadow_maps(scenario: Scenario, plan: Plan) -> Figure:
    """Draw the least diffraction loss from a handset to any station that the plan uses, and to any of its anchors."""
    ground = cast("RasterGround", scenario.ground)
    corners_m = view_m(scenario)
    x_m, y_m = (np.linspace(low_m, high_m, _PIXELS) for low_m, high_m in corners_m.T)
    used = {name for user in plan.users for name in (user.server, *user.anchors)}
    station_m = positions_m(tuple(station for station in scenario.stations if station.id in used))
    wavelength_m = LinkModel(scenario.radio).wavelength_m
    width_m, height_m = np.ptp(corners_m, axis=0)
    figure, axes_pair = panels(2, height_in=float(np.clip(4.2 * height_m / width_m, 2, 5)) + 0.7, sharey=True)
    least = np.where(ground.is_known(*np.meshgrid(x_m, y_m)), 10.0**_DARKEST_DB, np.nan)
    layers = (("Stations alone", station_m), ("With the UAVs", plan.uav_m))
    for axes, (title, anchor_m) in zip(axes_pair, layers, strict=True):
        for one_m in ground.lifted_m(anchor_m).T:
            least = np.minimum(least, ground.loss_map(one_m, x_m, y_m, USUAL_HEIGHT_M, wavelength_m))
        scale: dict[str, Any] = {"cmap": "Oranges", "vmin": 0, "vmax": 1.4 * _DARKEST_DB, "interpolation": "none"}
        image = axes.imshow(
            np.minimum(10 * np.log10(least), _DARKEST_DB), origin="lower", extent=corners_m.T.ravel(), **scale
        )
        draw_contours(axes, ground, corners_m)
        axes.scatter(*positions_m(scenario.users)[:2], s=3, c=INK, lw=0, rasterized=len(scenario.users) > 2000)
        axes.scatter(*station_m[:2], marker="^", s=50, c=INK, ec="white", lw=0.5)
        axes.set(title=title, xlabel="east (m)", xlim=corners_m[:, 0], ylim=corners_m[:, 1])
        axes.grid(False)
    axes_pair[0].set_ylabel("north (m)")
    axes_pair[1].scatter(*plan.uav_m[:2], marker="*", s=110, c=BLUE, ec="white", lw=0.5)
    bar = figure.colorbar(image, ax=list(axes_pair), label="least diffraction loss (dB)", shrink=0.8)
    bar.ax.set_ylim(0, _DARKEST_DB)
    return figure
