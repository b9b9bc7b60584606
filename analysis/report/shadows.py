"""These maps show where the ground hides a person from every station, and from every UAV as well."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.figure import Figure

from analysis.report.maps import view_m
from analysis.report.relief import draw_contours
from analysis.report.style import BLUE, INK, panels
from planner.plan import Plan
from scenarios.radio.link_model import LinkModel
from scenarios.schema.scenario import Scenario, positions_m
from scenarios.terrain.ground import USUAL_HEIGHT_M

if TYPE_CHECKING:
    from scenarios.terrain.raster_ground import RasterGround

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
    figure.colorbar(image, ax=list(axes_pair), label="least diffraction loss (dB)", shrink=0.8).ax.set_ylim(
        0, _DARKEST_DB
    )
    return figure
