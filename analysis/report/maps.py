"""These maps show a deployment, who belongs to which cell, and the regions."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import compress, product
from typing import Any

import numpy as np
import scipy
import shapely
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.spatial.distance import cdist

from ilacsim.analysis.report.style import (
    BLUE,
    GREY,
    INK,
    LANDMARK,
    PINK,
    PURPLE,
    RED,
    SKY,
    USER_MARK,
    VERDICT_STYLE,
    add_label,
    panels,
)
from ilacsim.analysis.report.terrain import draw_relief, frame_map
from ilacsim.planner.cover.bits import columns_of
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.plan import Plan
from ilacsim.planner.search.problem import find_regions
from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

MOST_LINES = 60
TINTS = ("#8fb8e8", "#eedd77", "#f7b3c6", "#8fd6bd", "#c3a6e3", "#c6d66b", "#b9bcc2", "#d9b38c")
"""The tints are pale and none is orange, so that the users who are not served stand out on all."""


def _connections_m(scenario: Scenario, plan: Plan) -> dict[str, Floats]:
    """Return each cell's connections, shape (users, 2, 3): the user and the cell, with heights above the ground."""
    cell_m, test_places = plan.node_positions_m(scenario), scenario.test_places
    ends_m = defaultdict(list)
    for user in plan.users:
        if user.server in cell_m and user.id not in test_places:
            ends_m[user.server].append([(user.x_m, user.y_m, user.z_m), cell_m[user.server]])
    return {name: np.array(ends_m[name], float) for name in sorted(ends_m)}


def cell_tints(scenario: Scenario, plan: Plan) -> dict[str, str]:
    """Return the tint of each cell that has users. Each in turn takes the one whose nearest use is farthest away."""
    used_m: dict[str, list[Floats]] = {tint: [] for tint in TINTS}
    tints = {}
    for name, ends_m in _connections_m(scenario, plan).items():
        middle_m = ends_m[:, 0, :2].mean(axis=0)
        room_m = [cdist([middle_m], each).min() if each else np.inf for each in used_m.values()]
        tints[name] = TINTS[np.argmax(room_m)]
        used_m[tints[name]].append(middle_m)
    return tints


def _add_lines(axes: Any, ends_m: Floats | Sequence[Floats], **style: Any) -> None:
    if len(ends_m):
        axes.add_collection(LineCollection(list(np.asarray(ends_m)[..., :2]), **style))


def _are_blocked(scenario: Scenario, ends_m: Floats) -> Bools:
    user_m, cell_m = map(scenario.ground.lifted_m, ends_m.transpose(1, 2, 0))
    return np.broadcast_to(scenario.ground.obstruction(user_m, cell_m).blocked, len(ends_m))


def _draw_lines(axes: Any, scenario: Scenario, ends_m: Floats) -> None:
    """Draw a line to each server, and on terrain to each user's nearest station if that is hidden."""
    blocked = _are_blocked(scenario, ends_m)
    _add_lines(axes, ends_m[~blocked], colors=INK, linewidths=0.5, alpha=0.5, label="connection")
    _add_lines(axes, ends_m[blocked], colors=RED, linewidths=0.8, linestyles="--", label="blocked connection")
    if scenario.has_terrain and (working := scenario.stations_up_at(0)):
        station_m = positions_m(working).T
        nearest = cdist(ends_m[:, 0, :2], station_m[:, :2]).argmin(axis=1)
        ends_m = np.stack([ends_m[:, 0], station_m[nearest]], axis=1)
        style = {"colors": RED, "linewidths": 0.5, "linestyles": ":", "alpha": 0.6}
        _add_lines(axes, ends_m[_are_blocked(scenario, ends_m)], label="nearest mast is hidden", **style)


def _draw_tints(axes: Any, connections_m: Mapping[str, Floats], tints: Mapping[str, str]) -> None:
    """Draw a disc under each user and their cell. One line joins the two, for those who cannot tell the tints apart."""
    members_m = {name: ends_m[..., :2] for name, ends_m in connections_m.items()}
    count = sum(map(len, members_m.values()))
    size = float(np.clip(3500 / count**0.55, 16, 170))
    for tint in dict.fromkeys(tints.values()):
        own_m = [ends_m for name, ends_m in members_m.items() if tints[name] == tint]
        user_m, cell_m = np.concatenate(own_m)[:, 0], np.array([ends_m[0, 1] for ends_m in own_m])
        axes.scatter(*user_m.T, s=size, c=tint, lw=0, zorder=0.4, rasterized=count > 2000)
        axes.scatter(*cell_m.T, s=260 if len(tints) <= 20 else 130, c=tint, ec="white", lw=0.6, zorder=3.4)
    spokes_m = [each_m[cdist(each_m[:, 0], np.median(each_m[:, :1], axis=0)).argmin()] for each_m in members_m.values()]
    shades = [0.7 * np.array(to_rgb(tints[name])) for name in members_m]
    _add_lines(axes, spokes_m, colors=shades, linewidths=1.2, zorder=2.4)
    axes.plot([], [], c=shades[0], marker="o", ms=10, mfc=TINTS[0], mew=0, lw=1.2, label="same colour, same UAV/mast")


_LABELLED, _NAMED, _OUTLINED = 25, 60, 100
_NUMBERED = re.compile(r"[a-z-]*\d+\+*")
_FOOTPRINT, _USER_TEXT, _DARK_RED = "#6b5f4e", "#4d535c", "#a52a00"
_BOLD_SIZE = 40
_PLANNED_WORDS = {
    "met": "served",
    "marginal": "in doubt",
    "missed": "not served",
    "not_measured": "absent at the start",
    "nothing_asked": "asked for nothing",
}
_FLOWN_WORDS = _PLANNED_WORDS | {
    "marginal": "nearly served",
    "too_short": "too soon to tell",
    "not_measured": "not measured",
}
_STATION_STYLES = {
    (True, True): {"label": "mast", "c": INK},
    (True, False): {"label": "mast, for data only", "c": GREY, "ec": INK},
    (False, True): {"label": "mast, for locating only", "c": "white", "ec": INK},
    (False, False): {"label": "mast, not used", "c": "white", "ec": GREY},
    None: {"label": "mast, down at the start", "c": "white", "ec": RED},
}
"""A mast is styled by whether it serves and whether it is an anchor, or under None if it is down."""


def view_m(scenario: Scenario) -> Floats:
    """Return a map's lower and upper corner, which hold the area, the users, and the stations that are near enough."""
    points_m = np.concatenate(
        [scenario.widest_box_m(), positions_m(scenario.users)[:2], np.array([Airspace(scenario).base_m]).T], axis=1
    )
    low_m, high_m = points_m.min(axis=1), points_m.max(axis=1)
    size_m = max((high_m - low_m).max(), 50.0)
    for station_m in positions_m(scenario.stations)[:2].T:
        if np.abs(station_m - points_m.mean(axis=1)).max() < size_m:
            low_m, high_m = np.minimum(low_m, station_m), np.maximum(high_m, station_m)
    padding_m = np.maximum(0.05 * size_m, (0.4 * size_m - (high_m - low_m)) / 2)
    return np.array([low_m - padding_m, high_m + padding_m])


def footprint_lines_m(scenario: Scenario) -> list[Floats]:
    """Return each ring and line of the footprints, shape (points, 2). What is no WKT is passed over."""
    texts = [text for text in scenario.footprints if text.upper().count("COLLECTION") < 3]
    parts = shapely.get_parts(shapely.get_parts(shapely.from_wkt(np.array(texts, object), on_invalid="ignore")))
    lines = [*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) == 1]]
    return [
        points_m for line in lines if len(points_m := shapely.get_coordinates(line)) > 1 and np.isfinite(points_m).all()
    ]


def draw_outlines(axes: Any, scenario: Scenario, with_footprints: bool = True) -> None:
    """Draw the service areas, and the input's own lines and polygons."""
    if with_footprints and (lines_m := footprint_lines_m(scenario)):
        outlines = LineCollection(
            lines_m, colors=_FOOTPRINT, linewidths=0.6, zorder=0.5, label="outline from your file"
        )
        axes.add_collection(outlines).set_rasterized(len(lines_m) > 3000)
    for number, area in enumerate(scenario.service_areas):
        name = None if number else "area to be served"
        axes.fill(*np.array(area.polygon_m).T, fill=False, ec=PINK, lw=1.6, zorder=2, label=name)


def _draw_stations(axes: Any, scenario: Scenario, corners_m: Floats) -> None:
    station_m = positions_m(scenario.stations)[:2]
    is_shown = ((corners_m[0] <= station_m.T) & (corners_m[1] >= station_m.T)).all(axis=1)
    are_few = is_shown.sum() <= _LABELLED
    are_up = zip(scenario.stations, scenario.stations_are_up(0), strict=True)
    roles = [(station.serves, station.anchor) if is_up else None for station, is_up in are_up]
    for role, style in _STATION_STYLES.items():
        if (has_role := np.array([own == role for own in roles], bool)).any():
            if beyond := (has_role & ~is_shown).sum():
                style = style | {"label": f"{style['label']} ({beyond} off the map)"}
            shown_m = station_m[:, has_role & is_shown]
            axes.scatter(*shown_m, marker="^", s=75 if are_few else 36, zorder=4, gid=LANDMARK, **style)
    for station in compress(scenario.stations, is_shown & are_few):
        add_label(axes, station.id, station.x_m, station.y_m, INK, rank=2)


def draw_ground(axes: Any, scenario: Scenario) -> None:
    """Draw the terrain, the area, the no-fly zones, the base and the stations."""
    (west, east), (south, north) = scenario.hover_box_m()
    corners_m = view_m(scenario)
    draw_relief(axes, scenario, corners_m)
    draw_outlines(axes, scenario)
    axes.add_patch(
        Rectangle((west, south), east - west, north - south, fill=False, ec=GREY, ls=":", label="where UAVs may hover")
    )
    for number, zone in enumerate(scenario.no_fly):
        name = None if number else "no-fly zone"
        axes.fill(*np.array(zone.polygon_m).T, fc=RED + "22", ec=RED, hatch="///", lw=0.6, label=name)
    axes.scatter(
        *Airspace(scenario).base_m, marker="P", s=55, c="white", ec=INK, zorder=3.5, label="take-off site", gid=LANDMARK
    )
    _draw_stations(axes, scenario, corners_m)
    frame_map(axes, corners_m)


def draw_backhaul(axes: Any, scenario: Scenario, plan: Plan) -> None:
    """Draw each link as wide as its share of the users, and ring the single points of failure."""
    if not (plan.backhaul and plan.backhaul.links):
        return
    place_m, links = plan.node_positions_m(scenario), plan.backhaul.links
    users = np.array([link.users for link in links])
    ends_m = np.array([(place_m[link.node], place_m[link.uplink]) for link in links])
    widths = 1 + 2 * users / max(users.max(), 1)
    _add_lines(axes, ends_m, colors=PURPLE, linewidths=widths, alpha=0.75, zorder=2.5, label="link to the outside")
    if points_m := [place_m[point.node][:2] for point in plan.backhaul.single_points if point.users_cut_off]:
        size = 330 if len(plan.uavs) < 40 else 110
        axes.scatter(
            *np.transpose(points_m), s=size, fc="none", ec=PURPLE, lw=1, zorder=4, label="its loss cuts others off"
        )


def _draw_users(axes: Any, scenario: Scenario, verdicts: Mapping[str, str], words: Mapping[str, str]) -> None:
    """Draw the users. Those who are not served lie on top, and differ in shape and size as well as in colour."""
    usual = float(np.clip(500 / len(scenario.users) ** 0.65, 2, 36))
    groups = defaultdict(list)
    for user in scenario.users:
        groups[bool(user.service_area), verdicts.get(user.id, "not_measured")].append(user)
    for is_test, (verdict, (colour, marker)) in product((False, True), VERDICT_STYLE.items()):
        if not (users := tuple(groups[is_test, verdict])):
            continue
        stands_out = verdict in ("marginal", "too_short", "missed")
        size = max(usual, float(np.clip(400 / len(users) ** 0.6, 5, 60))) if stands_out else usual
        look = {"c": colour, "marker": marker, "ec": INK, "lw": 0.5 * stands_out}
        if verdict == "missed" and size < _BOLD_SIZE:  # A small filled cross looks like a square.
            look = {"c": _DARK_RED, "marker": "x", "lw": 0.9}
        axes.scatter(
            *positions_m(users)[:2],
            s=size / (1 + 2 * is_test) / (1.6 if marker in "Ds" else 1),
            zorder=3 + 0.1 * stands_out + 1.5 * (verdict == "missed"),
            label=f"{'test place, ' if is_test else ''}{words[verdict]} ({len(users):,})",
            rasterized=len(users) > 2000,
            gid=None if is_test else USER_MARK,
            **look,
        )


def _name_users(axes: Any, scenario: Scenario, verdicts: Mapping[str, str]) -> None:
    """Name all of a few users. Of more, name the few who are not served, and the largest that have a real name."""
    users = [user for user in scenario.users if not user.service_area]
    missed = [user for user in users if verdicts.get(user.id) == "missed"]
    first = missed if len(missed) <= _LABELLED // 2 else []
    named = [user for user in users if len(users) <= _LABELLED or not _NUMBERED.fullmatch(user.id)]
    others = sorted((user for user in named if user not in first), key=lambda user: -user.people)
    for user in first:
        add_label(axes, user.id, user.x_m, user.y_m, _DARK_RED, rank=1)
    for user in others if len(others) <= _NAMED else others[: _LABELLED // 2]:
        add_label(axes, user.id, user.x_m, user.y_m, _USER_TEXT)


def draw_uavs(axes: Any, plan: Plan, label: str = "UAV") -> None:
    """Draw the UAVs at their posts."""
    if count := len(plan.uavs):
        size = 150 if count < 40 else 60 if count < 200 else 20
        axes.scatter(
            *plan.uav_m.T[:2], marker="*", s=size, c=BLUE, ec="white", lw=0.5, zorder=5, label=label, gid=LANDMARK
        )


def _draw_service(axes: Any, scenario: Scenario, plan: Plan, flown: Mapping[str, str] | None, label: str) -> None:
    """Draw the UAVs, who belongs to which, and the users by a run's verdicts or else by what the plan promises."""
    verdicts = flown or plan_verdicts(scenario, plan)
    draw_uavs(axes, plan, label)
    for uav in plan.uavs if len(plan.uavs) <= _LABELLED else ():
        add_label(axes, uav.id, uav.x_m, uav.y_m, BLUE, rank=3)
    _draw_users(axes, scenario, verdicts, _FLOWN_WORDS if flown else _PLANNED_WORDS)
    _name_users(axes, scenario, verdicts)
    connections_m = _connections_m(scenario, plan)
    if sum(map(len, connections_m.values())) > MOST_LINES:
        _draw_tints(axes, connections_m, cell_tints(scenario, plan))
    elif connections_m:
        _draw_lines(axes, scenario, np.concatenate(list(connections_m.values())))
    draw_backhaul(axes, scenario, plan)


def draw_regions(axes: Any, scenario: Scenario, altitude_m: float, hooks: Hooks = NO_HOOKS) -> None:
    """Draw the outlines of the regions at one altitude, or with many regions how many overlap."""
    steps = 240 if scenario.user_count <= 500 else 100
    x_m, y_m = np.meshgrid(*(np.linspace(low, max(high, low + 1), steps) for low, high in scenario.hover_box_m()))
    places_m = scenario.ground.lifted_m(np.array([x_m.ravel(), y_m.ravel(), np.full(x_m.size, altitude_m)]))
    regions = find_regions(Situation.at_start(scenario, hooks), places_m)
    insides = (np.bincount(columns_of(bits), minlength=x_m.size).reshape(x_m.shape) for bits in regions.bits)
    if len(regions.user) > _OUTLINED:
        depth = sum(insides, np.zeros(x_m.shape))
        alpha = None if scenario.ground.is_flat else 0.55
        mesh = axes.pcolormesh(x_m, y_m, depth, cmap="Purples", zorder=0.1, rasterized=True, alpha=alpha)
        mesh.set_clim(0, 1.8 * depth.max())
        axes.figure.colorbar(mesh, ax=axes, label="regions that overlap", shrink=0.5).ax.set_ylim(0, depth.max())
        return
    width = 0.8 if len(regions.user) <= 30 else 0.35
    for inside, is_rate in zip(insides, regions.is_rate, strict=True):
        if not inside.all():
            smooth = scipy.ndimage.gaussian_filter(inside, 1.0, output=float)
            level = min(0.5, smooth.max() / 2)
            axes.contour(x_m, y_m, smooth, [level], colors=RED if is_rate else SKY, linewidths=width, zorder=1)
    for is_rate, colour, name in ((True, RED, "rate region"), (False, SKY, "accuracy region")):
        if is_rate in regions.is_rate:
            axes.plot([], [], c=colour, lw=1, label=name)


def map_height_in(corners_m: Floats, width_in: float, least_in: float = 3.2, most_in: float = 6.6) -> float:
    """Return the height of a panel of this width, for a map between a lower and an upper corner."""
    width_m, height_m = np.ptp(corners_m, axis=0)
    return float(np.clip(width_in * height_m / width_m, least_in, most_in))


def plan_verdicts(scenario: Scenario, plan: Plan) -> dict[str, str]:
    """Return what a plan expects for each user, in the terms of a run's verdicts."""
    accurate = {user.id for user in scenario.users if user.needs_accuracy}
    asking = accurate | {user.id for user in scenario.users if user.has_sessions}
    verdicts = {user.id: "met" if user.id in asking else "nothing_asked" for user in plan.users}
    doubtful = (user.id for user in plan.users if user.rate_caveat or (user.caveat and user.id in accurate))
    return verdicts | dict.fromkeys(doubtful, "marginal") | {miss.user: "missed" for miss in plan.unserved}


def region_maps(scenario: Scenario, plan: Plan, hooks: Hooks) -> Figure:
    """Draw the plan over its regions, with a panel for each altitude in use."""
    altitudes_m = sorted({uav.z_m for uav in plan.uavs})[:6] or [scenario.fleet.altitudes_m[0]]
    height_in = map_height_in(view_m(scenario), 8 / min(2, len(altitudes_m))) + 0.4
    figure, axes_list = panels(len(altitudes_m), 2, height_in=height_in)
    for axes, altitude_m in zip(axes_list, altitudes_m, strict=True):
        draw_ground(axes, scenario)
        draw_regions(axes, scenario, altitude_m, hooks)
        uavs = tuple(uav for uav in plan.uavs if uav.z_m == altitude_m)
        draw_backhaul(axes, scenario, plan)
        _draw_service(axes, scenario, plan.model_copy(update={"uavs": uavs, "backhaul": None}), None, "UAV")
        axes.set_title(f"Regions and UAVs at {altitude_m:g} m{' above the ground' if scenario.has_terrain else ''}")
    figure.legend(*axes_list[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def service_map(scenario: Scenario, plan: Plan, verdicts: Mapping[str, str] | None = None) -> Figure:
    """Draw a plan, with each user marked by a run's verdict, or without verdicts by what the plan promises them."""
    figure, (axes,) = panels(height_in=map_height_in(view_m(scenario), 7.5))
    _draw_service(axes, scenario, plan, verdicts, f"UAV ({len(plan.uavs)})")
    draw_ground(axes, scenario)
    axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5))
    return figure


def bare_map(plan: Plan) -> Figure:
    """Draw what a plan's file holds without its scenario: the UAVs and the users, on no ground."""
    figure, (axes,) = panels(width_in=7, height_in=5)
    draw_uavs(axes, plan, f"UAV ({len(plan.uavs)})")
    for uav in plan.uavs[:_LABELLED]:
        add_label(axes, uav.id, uav.x_m, uav.y_m, BLUE, rank=3)
    unserved = {miss.user for miss in plan.unserved}
    for is_short, name, colour, marker in ((False, "user", GREY, "o"), (True, "not served", *VERDICT_STYLE["missed"])):
        places_m = [(user.x_m, user.y_m) for user in plan.users if (user.id in unserved) == is_short]
        if places_m:
            axes.scatter(*np.array(places_m, float).T, c=colour, marker=marker, s=20, lw=0, label=name)
    axes.set(xlabel="east (m)", ylabel="north (m)")
    axes.margins(0.1)
    axes.set_aspect("equal", adjustable="datalim")
    if axes.collections:
        axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5))
    return figure
