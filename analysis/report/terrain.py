"""This module draws the terrain: its relief and water under a map, and its profiles along routes and links."""

from collections.abc import Iterator, Mapping, Sequence
from heapq import nlargest
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy
from matplotlib.colors import LightSource, LinearSegmentedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ilacsim.analysis.report.style import BLUE, FIXED_LABEL, GREY, INK, RED, data_uri, literal, panels, styled
from ilacsim.analysis.report.wording import VERDICT_WORDS
from ilacsim.analysis.validation.requirements import VERDICTS
from ilacsim.planner.plan import Plan, UserPlan
from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.radio.link_model import LinkModel
from ilacsim.scenarios.model.terrain.ground import EFFECTIVE_EARTH_RADIUS_M, Ground
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.sim.fleet.dispatch import sorties_of
from ilacsim.sim.records.run import Run

if TYPE_CHECKING:
    from ilacsim.scenarios.model.terrain.raster_ground import RasterGround


_LEVEL_M = 0.01
_SMALLEST_M2 = 40_000.0
_HIGHER_SHORE = 0.8
"""This share of a shore must lie higher. A plateau has none, and a step of a plain in whole metres about half."""


def _lies_low(patch: Bools, elevation_m: Floats) -> bool:
    level_m = np.median(elevation_m[patch])
    rise_m = elevation_m[scipy.ndimage.binary_dilation(patch, iterations=3)] - level_m
    shore_m = rise_m[np.abs(rise_m) > _LEVEL_M]
    return bool(shore_m.size and (abs(level_m) < _LEVEL_M or (shore_m > 0).mean() >= _HIGHER_SHORE))


def water_in(elevation_m: Floats, cell_m2: float, people: Floats) -> Bools:
    """Mark the water on a grid with NaN where the ground is unknown. `people` counts the users in each cell.

    Level ground on which most of them stand is land, however low it lies.
    """
    known_m = np.nan_to_num(elevation_m, nan=-1e5)
    spread_m = scipy.ndimage.maximum_filter(known_m, 3) - scipy.ndimage.minimum_filter(known_m, 3)
    patches, _ = scipy.ndimage.label((spread_m < _LEVEL_M) & np.isfinite(elevation_m))
    water = np.zeros(elevation_m.shape, bool)
    for number in np.flatnonzero(np.bincount(patches.ravel())[1:] * cell_m2 >= _SMALLEST_M2) + 1:
        patch = patches == number
        if 2 * people[patch].sum() <= people.sum() and _lies_low(patch, elevation_m):
            water |= scipy.ndimage.binary_dilation(patch, np.ones((3, 3), bool))
    return water


EARTH = "#9c8b72"
_TINT = LinearSegmentedColormap.from_list("valley to hilltop", ["#fbfaf7", "#f5eee0", "#e9d9c0"])
"""The tint has no green, as the file says how high the ground is and not what covers it."""
_WATER, _VOID, _BUILDING = "#c4e0f5", "#e3edf4", "#c6c6c6"
_PIXELS = 420
_PLAYER_IN = 9.0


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
        levels_m = MaxNLocator(9, steps=[1, 2, 2.5, 5, 10]).tick_values(elevation_m.min(), elevation_m.max())
        style = {"colors": EARTH, "linewidths": 0.4, "linestyles": "solid", "zorder": 0.2}
        lines = axes.contour(x_m[::2], y_m[::2], elevation_m[::2, ::2], levels_m, **style)
        for label in axes.clabel(lines, levels_m[1::2], fmt="%g", fontsize=7, inline_spacing=1, zorder=0.2):
            label.set(in_layout=False, clip_on=True, gid=FIXED_LABEL)
        axes.plot([], [], c=EARTH, lw=0.6, label=f"height line, every {levels_m[1] - levels_m[0]:g} m")


def frame_map(axes: Any, corners_m: Floats, title: str = "") -> None:
    """Make a panel a map that reaches from a lower to an upper corner."""
    axes.set(xlim=corners_m[:, 0], ylim=corners_m[:, 1], aspect="equal")
    axes.set(title=title, xlabel="east (m)", ylabel="north (m)")


def draw_raster(axes: Any, scenario: Scenario, values: Any, corners_m: Floats, title: str, **scale: Any) -> Any:
    """Draw a map of values whose first row is the southernmost, with the working masts. Return its image."""
    image = axes.imshow(values, origin="lower", extent=corners_m.T.ravel(), interpolation="none", **scale)
    axes.scatter(*positions_m(scenario.stations_up_at(0))[:2], marker="^", s=55, c=INK, ec="white", lw=0.6, zorder=2)
    frame_map(axes, corners_m, title)
    axes.grid(False)
    return image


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


def draw_buildings(axes: Any, ground: Ground, corners_m: Floats) -> None:
    """Draw any buildings in grey, the higher the darker."""
    if ground.has_buildings:
        x_m, y_m = np.linspace(corners_m[0], corners_m[1], 2 * _PIXELS).T
        height_m = np.ma.masked_equal(ground.building_m(x_m, y_m[:, None]), 0)
        scale = {"cmap": "Greys", "vmin": -45, "vmax": 150, "zorder": 0.1}
        axes.imshow(height_m, origin="lower", extent=corners_m.T.ravel(), interpolation="none", **scale)
        axes.fill([], [], fc=_BUILDING, label="building; darker is higher")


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
    draw_buildings(axes, ground, corners_m)
    draw_contours(axes, ground, corners_m)
    axes.grid(False)


@styled()
def relief_picture(scenario: Scenario, corners_m: Floats) -> str:
    """Return the relief as a data URI, for the player."""
    figure = Figure(figsize=tuple(_PLAYER_IN * np.ptp(corners_m, axis=0) / np.ptp(corners_m, axis=0).max()))
    axes = figure.add_axes((0, 0, 1, 1))
    draw_relief(axes, scenario, corners_m)
    axes.images[0].set_interpolation("bilinear")
    axes.set(xlim=corners_m[:, 0], ylim=corners_m[:, 1], aspect="auto")
    axes.set_axis_off()
    return data_uri(figure, "jpeg")


MOST_ROUTES = 24
_COLUMNS = 3
_WORST_USERS = 3
_SAMPLES = 300


def _fill_ground(axes: Any, along_m: Floats, ground_m: Floats, building_m: Floats, top_m: float) -> None:
    if building_m.any():
        axes.fill_between(along_m, ground_m, ground_m + building_m, color=_BUILDING, lw=0, label="buildings")
    bottom_m = ground_m.min() - 0.08 * (top_m - ground_m.min())
    axes.fill_between(along_m, bottom_m, ground_m, color=EARTH, alpha=0.45, lw=0, label="ground")
    axes.set(ylim=(bottom_m, top_m + 0.06 * (top_m - bottom_m)))
    axes.margins(x=0.02)
    axes.locator_params(nbins=4)


def _finish(figure: Figure, x_label: str) -> Figure:
    """Hide the panels that are empty, and give the others one legend and one label for each axis."""
    for axes in figure.axes:
        axes.set_visible(axes.has_data())
    named = {name: mark for axes in figure.axes for mark, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.set_layout_engine("tight", rect=(0, 0, 1, 1 - 0.35 / figure.get_figheight()))  # Far quicker for many panels.
    figure.supxlabel(x_label, fontsize=9)
    figure.supylabel("elevation (m)", fontsize=9)
    figure.legend(list(named.values()), list(named), loc="upper center", ncols=len(named))
    return figure


def planned_routes_m(scenario: Scenario, plan: Plan) -> dict[str, Floats]:
    """Return each UAV's way to its post and back, shape (3, corners)."""
    sorties = sorted(sorties_of(scenario, plan, with_reliefs=False), key=lambda sortie: sortie.uav.number)
    return {
        uav.name: np.array([point.position for point in itinerary.way_out()] + itinerary.way_home).T
        for uav, _, itinerary in sorties[:MOST_ROUTES]
    }


def flown_routes_m(run: Run) -> dict[str, Floats]:
    """Return the first sortie of each UAV that flew, shape (3, corners)."""
    routes_m = {}
    for name, track in run.tracks.groupby("uav", sort=False):
        aloft = ~track["phase"].isin(["ground", "charging"]).to_numpy()
        if aloft.any():
            first = int(aloft.argmax())
            end = first + int(np.append(~aloft[first:], True).argmax())
            routes_m[str(name)] = track[["x_m", "y_m", "elevation_m"]].to_numpy()[first - 1 : end].T
    return routes_m


def route_profiles(scenario: Scenario, routes_m: Mapping[str, Floats]) -> Figure | None:
    """Draw a panel for each route."""
    if not routes_m:
        return None
    ground, clearance_m = scenario.ground, scenario.ground_clearance_m
    shown = list(routes_m.items())[:MOST_ROUTES]
    figure, axes_list = panels(len(shown), height_in=1.7 if len(shown) > _COLUMNS else 2.4)
    for axes, (name, route_m) in zip(axes_list, shown, strict=True):
        corners_m = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(route_m[:2])))])
        along_m = np.linspace(0, max(corners_m[-1], 1), _SAMPLES)
        x_m, y_m = (np.interp(along_m, corners_m, axis) for axis in route_m[:2])
        ground_m = ground.elevation_m(x_m, y_m)
        clear_m = np.maximum(ground_m + clearance_m, ground.clear_above_m(x_m, y_m))
        highest_m = ground_m + scenario.fleet.highest_m
        _fill_ground(axes, along_m, ground_m, ground.building_m(x_m, y_m), max(highest_m.max(), route_m[2].max()))
        axes.plot(along_m, clear_m, c=RED, lw=0.7, ls="--", label="clearance")
        axes.plot(along_m, highest_m, c=GREY, lw=0.7, ls=":", label="highest altitude")
        axes.plot(corners_m, route_m[2], c=BLUE, lw=1.4, label="route")
        axes.set_title(literal(name))
    return _finish(figure, "distance flown from the base (m)")


def _badness(user: dict[str, Any], tolerance: float) -> tuple[int, float]:
    """Rank a user by the verdict, and then by how near they came to failing, or by how much they did."""
    ratios = [0.0]
    for name, result in user["requirements"].items():
        measured = result["measured"]
        if name == "rate_bps":
            ratios.append((result["share_below"] or 0) / tolerance)
        elif measured:
            ratios.append(result["required"] / measured if name == "opt_d" else measured / result["required"])
        else:
            ratios.append(np.inf)
    return VERDICTS.index(user["verdict"]), max(ratios)


def _telling_links(scenario: Scenario, plan: Plan, user: UserPlan) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield the server's link, then the nearest that are blocked, as the user lacks those, and then the others."""
    working = scenario.stations_up_at(plan.time_s)
    anchors: tuple[Any, ...] = (*(mast for mast in working if mast.anchor or mast.serves), *plan.uavs)
    user_m = scenario.ground.lifted_m(np.array([[user.x_m], [user.y_m], [user.z_m]], float))[:, 0]
    anchor_m = scenario.ground.lifted_m(positions_m(anchors))
    blocked = scenario.ground.obstruction(user_m[:, None], anchor_m).blocked
    is_server = np.array([anchor.id == user.server for anchor in anchors], bool)
    for index in np.lexsort((np.linalg.norm(anchor_m.T - user_m, axis=1), ~blocked, ~is_server))[:_COLUMNS]:
        name = literal(anchors[index].id, 20)
        yield f"{name}, the server" if is_server[index] else name, user_m, anchor_m[:, index]


def _draw_link(axes: Any, model: LinkModel, user_m: Floats, anchor_m: Floats) -> str:
    """Draw a link over the ground, and say what the ground does to it."""
    length_m = max(float(np.hypot(*(anchor_m - user_m)[:2])), 1.0)
    along_m = np.linspace(0, length_m, _SAMPLES)
    x_m, y_m, ray_m = np.linspace(user_m, anchor_m, _SAMPLES).T
    spread_m2 = along_m * (length_m - along_m)
    ground_m = model.terrain.elevation_m(x_m, y_m) + spread_m2 / (2 * EFFECTIVE_EARTH_RADIUS_M)
    found = model.terrain.obstruction(user_m, anchor_m, model.wavelength_m)
    _fill_ground(axes, along_m, ground_m, model.terrain.building_m(x_m, y_m), max(ground_m.max(), ray_m.max()))
    line = {"c": RED, "ls": "--", "label": "blocked link"} if found.blocked else {"c": BLUE, "label": "clear link"}
    axes.plot([0, length_m], [user_m[2], anchor_m[2]], lw=1.2, marker="o", ms=3, mfc=INK, mec=INK, **line)
    loss, late_m = f"{10 * np.log10(found.loss):.0f} dB lost", found.excess_m + model.late_path(found).median_m
    return f"{loss}, {late_m:.1f} m late" if found.blocked else loss if found.loss > 1.1 else "clear"


def link_profiles(run: Run, users: Sequence[dict[str, Any]]) -> Figure | None:
    """Draw a row for each of the worst users, as the last plan that holds them has them."""
    scenario = run.scenario
    has_masts = any(mast.anchor or mast.serves for mast in scenario.stations)
    latest = {user.id: (plan, user) for plan in run.plans for user in plan.users if plan.uavs or has_masts}
    asking = [user for user in users if user["requirements"] and user["id"] in latest]
    worst = nlargest(_WORST_USERS, asking, key=lambda user: _badness(user, scenario.radio.outage_tolerance))
    if not worst:
        return None
    model = LinkModel(scenario.radio, scenario.ground)
    figure, axes_list = panels(_COLUMNS * len(worst), height_in=2.15 if len(worst) > 1 else 2.75)
    for row, user in zip(np.reshape(axes_list, (-1, _COLUMNS)), worst, strict=True):
        for axes, (name, *ends_m) in zip(row, _telling_links(scenario, *latest[user["id"]]), strict=False):
            whose = f"{literal(user['id'], 22)} ({VERDICT_WORDS[user['verdict']]})"
            axes.set_title(f"{whose}\nto {name}\n{_draw_link(axes, model, *ends_m)}", fontsize=8.5)
    return _finish(figure, "distance from the user (m)")
