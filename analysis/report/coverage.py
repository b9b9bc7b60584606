"""These maps show the rate and the position error at each place, and where the ground hides the anchors."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ilacsim.analysis.report.maps import draw_outlines, draw_uavs, map_height_in, view_m
from ilacsim.analysis.report.style import INK, panels
from ilacsim.analysis.report.terrain import draw_buildings, draw_contours, draw_raster
from ilacsim.planner.forecasts import WITH, WITHOUT, Coverage, coverage_of, rates_on_flat_ground_bps
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.model.radio.link_model import LinkModel
from ilacsim.scenarios.model.terrain.ground import USUAL_HEIGHT_M
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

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
    if not (scenario.ground.is_flat and scenario.is_predicted) or hooks.in_use() or anchors not in _MANY_ANCHORS:
        return coverage_of(scenario, plan, _CELLS, hooks, is_rough=True)
    coarse = coverage_of(scenario, plan, _CELLS // _FINER**2, hooks, is_rough=True)
    error_m = [
        np.exp(scipy.ndimage.zoom(np.log(each_m), _FINER, order=1, mode="nearest", grid_mode=True))
        for each_m in coarse.error_m
    ]
    fine = replace(coarse, cell_m=coarse.cell_m / _FINER, error_m=np.array(error_m))
    return replace(fine, rate_bps=rates_on_flat_ground_bps(scenario, plan, hooks, fine))


def _draw_people(axes: Any, scenario: Scenario) -> None:
    user_m = positions_m(tuple(user for user in scenario.users if not user.service_area))
    count = user_m.shape[1]
    axes.scatter(*user_m[:2], s=12 if count < 100 else 4, c="white", ec=INK, lw=0.3, rasterized=count > 300)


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
    corners_m = np.reshape(coverage.edges_m, (2, 2)).T
    figure, axes_list = panels(len(states) * len(kinds), 2, height_in=map_height_in(corners_m, 4.3, 1.4, 4.3) + 0.5)
    rows = np.reshape(axes_list, (len(kinds), -1))
    for row, (name, label, maps, levels, extend) in zip(rows, kinds, strict=True):
        colours = colormaps["viridis_r" if extend == "max" else "viridis"].with_extremes(bad=_NONE)
        scale = {"cmap": colours, "norm": BoundaryNorm(levels, colours.N, extend=extend)}
        for axes, (state, words) in zip(row, states.items(), strict=True):
            image = draw_raster(axes, scenario, maps[state][::-1], corners_m, name + words, **scale)
            _draw_people(axes, scenario)
            draw_outlines(axes, scenario, with_footprints=False)
            axes.set(xticks=[], yticks=[], xlabel=f"{np.ptp(corners_m[:, 0]) / 1000:.2g} km across", ylabel="")
            axes.spines[:].set_visible(False)
        draw_uavs(row[-1], plan)
        figure.colorbar(image, ax=list(row), label=label, shrink=0.85, format="%g")
    return figure


_PIXELS, _STREET_PIXELS = 180, 280
_DARKEST_DB = 50


def shadow_maps(scenario: Scenario, plan: Plan) -> Figure:
    """Draw the least loss to a shadow, from a handset to any station that the plan uses, and to any anchor."""
    ground, corners_m = scenario.ground, view_m(scenario)
    x_m, y_m = np.meshgrid(
        *np.linspace(corners_m[0], corners_m[1], _STREET_PIXELS if scenario.buildings else _PIXELS).T
    )
    user_m = ground.lifted_m(np.array([x_m, y_m, np.full_like(x_m, USUAL_HEIGHT_M)]))
    used = {name for user in plan.users for name in (user.server, *user.anchors)}
    in_use = scenario.model_copy(update={"stations": tuple(mast for mast in scenario.stations if mast.id in used)})
    wavelength_m = LinkModel(scenario.radio).wavelength_m
    figure, axes_pair = panels(2, height_in=map_height_in(corners_m, 4.2, 2, 5) + 0.7, sharey=True)
    least = np.where(ground.is_known(x_m, y_m), 10.0**_DARKEST_DB, np.nan)
    layers = (("Stations alone", positions_m(in_use.stations)), ("With the UAVs", plan.uav_m.T))
    for axes, (title, anchor_m) in zip(axes_pair, layers, strict=True):
        for one_m in ground.lifted_m(anchor_m).T:
            least = np.minimum(least, ground.survey(user_m, one_m, wavelength_m, least > 1, with_excess=False).loss)
        loss_db = np.minimum(10 * np.log10(least), _DARKEST_DB)
        image = draw_raster(axes, in_use, loss_db, corners_m, title, cmap="Oranges", vmin=0, vmax=1.4 * _DARKEST_DB)
        draw_contours(axes, ground, corners_m)
        draw_buildings(axes, ground, corners_m)
        _draw_people(axes, scenario)
        axes.label_outer()
    draw_uavs(axes_pair[1], plan)
    figure.colorbar(image, ax=axes_pair, label="least loss to a shadow (dB)", shrink=0.8).ax.set_ylim(0, _DARKEST_DB)
    return figure
