"""This module draws the terrain under a map: a hillshade, contours and water."""

import base64
import io
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.colors import LightSource, LinearSegmentedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analysis.report.labels import FIXED_LABEL
from analysis.report.water import water_in
from scenarios.arrays import Floats
from scenarios.schema.scenario import Scenario, positions_m
from scenarios.terrain.ground import Ground

if TYPE_CHECKING:
    from scenarios.terrain.raster_ground import RasterGround

EARTH = "#9c8b72"
_TINT = LinearSegmentedColormap.from_list("valley to hilltop", ["#fbfaf7", "#f5eee0", "#e9d9c0"])
"""The tint has no green, as the file says how high the ground is and not what covers it."""
_WATER, _VOID = "#c4e0f5", "#e3edf4"
_PIXELS = 420
_PLAYER_IN, _PLAYER_DPI = 9.0, 150


def _sampled_m(ground: Ground, corners_m: Floats) -> tuple[Floats, Floats, "np.ma.MaskedArray[Any, Any]"]:
    """Return a grid's axes, and its elevations, which are masked where they are not known."""
    pixel_m = np.ptp(corners_m, axis=0).max() / _PIXELS
    x_m, y_m = (np.linspace(low_m, high_m, max(int((high_m - low_m) / pixel_m), 2)) for low_m, high_m in corners_m.T)
    places_m = np.meshgrid(x_m, y_m)
    return x_m, y_m, np.ma.array(ground.elevation_m(*places_m), mask=~ground.is_known(*places_m))


def draw_contours(axes: Any, ground: Ground, corners_m: Floats) -> None:
    """Draw contours between a lower and an upper corner, and label every other one."""
    if ground.is_flat:
        return
    x_m, y_m, elevation_m = _sampled_m(ground, corners_m)
    if elevation_m.count() and elevation_m.max() - elevation_m.min() > 1:
        levels_m = np.asarray(
            MaxNLocator(9, steps=[1, 2, 2.5, 5, 10]).tick_values(elevation_m.min(), elevation_m.max())
        )
        style = {"colors": EARTH, "linewidths": 0.4, "linestyles": "solid", "zorder": 0.2}
        lines = axes.contour(x_m[::2], y_m[::2], elevation_m[::2, ::2], levels_m, **style)
        for label in axes.clabel(lines, levels_m[1::2], fmt="%g", fontsize=7, inline_spacing=1, zorder=0.2):
            label.set(in_layout=False, clip_on=True, gid=FIXED_LABEL)
        axes.plot([], [], c=EARTH, lw=0.6, label=f"height line, every {levels_m[1] - levels_m[0]:g} m")


def _draw_water(axes: Any, scenario: Scenario, x_m: Floats, y_m: Floats, elevation_m: Any, colour: Floats) -> None:
    """Put the water into the picture's colours, and into the legend."""
    east_m, north_m, _ = positions_m(scenario.users)
    people, *_ = np.histogram2d(north_m, east_m, elevation_m.shape, [y_m[[0, -1]], x_m[[0, -1]]])
    water = water_in(elevation_m.filled(np.nan), (x_m[1] - x_m[0]) * (y_m[1] - y_m[0]), people)
    voids = elevation_m.mask & cast("RasterGround", scenario.ground).is_in_crop(*np.meshgrid(x_m, y_m))
    for where, tint, name in ((water, _WATER, "level: probably water"), (voids, _VOID, "no data: may be water")):
        colour[where] = to_rgba(tint)
        if where.mean() > 1e-3:
            axes.fill([], [], fc=tint, label=name)


def draw_relief(axes: Any, scenario: Scenario, corners_m: Floats) -> None:
    """Draw the ground lit from the north-west, pale enough for what is drawn on it. Beyond the file it stays white."""
    ground = scenario.ground
    if ground.is_flat:
        return
    x_m, y_m, elevation_m = _sampled_m(ground, corners_m)
    north_slope, east_slope = np.gradient(elevation_m.data, y_m, x_m)
    normal = np.stack([-east_slope, -north_slope, np.ones_like(east_slope)], axis=-1)
    light = normal @ LightSource(315, 45).direction / np.linalg.norm(normal, axis=-1)
    colour = _TINT(Normalize()(elevation_m))
    colour[..., :3] *= np.clip(0.72 + 0.33 * light, 0, 1)[..., None]
    colour[elevation_m.mask] = 1
    _draw_water(axes, scenario, x_m, y_m, elevation_m, colour)
    axes.imshow(colour[..., :3], origin="lower", extent=corners_m.T.ravel(), zorder=0, interpolation="none")
    draw_contours(axes, ground, corners_m)
    axes.grid(False)


def relief_picture(scenario: Scenario, corners_m: Floats) -> str:
    """Return the relief as a data URI, for the player."""
    figure = Figure(figsize=tuple(_PLAYER_IN * np.ptp(corners_m, axis=0) / np.ptp(corners_m, axis=0).max()))
    axes = figure.add_axes((0, 0, 1, 1))
    draw_relief(axes, scenario, corners_m)
    axes.images[0].set_interpolation("bilinear")
    axes.set(xlim=corners_m[:, 0], ylim=corners_m[:, 1], aspect="auto")
    axes.set_axis_off()
    stream = io.BytesIO()
    figure.savefig(stream, format="jpeg", dpi=_PLAYER_DPI, pil_kwargs={"quality": 85})
    return "data:image/jpeg;base64," + base64.b64encode(stream.getvalue()).decode()
