"""Profiles cut through the terrain along each UAV's route, and along the links of the users who fared worst."""

from collections.abc import Iterator, Mapping, Sequence
from heapq import nlargest
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.report.relief import EARTH
from analysis.report.style import BLUE, GREY, INK, RED, literal, panels
from analysis.validation.headlines.wording import VERDICT_WORDS
from analysis.validation.requirements import VERDICTS
from planner.plan import Plan, UserPlan
from scenarios.arrays import Floats
from scenarios.radio.link_model import LinkModel
from scenarios.schema.scenario import Scenario
from scenarios.terrain.ground import EFFECTIVE_EARTH_RADIUS_M
from sim.fleet.schedule import sorties_of
from sim.records.run import Run

MOST_ROUTES = 24
_COLUMNS = 3
_WORST_USERS = 3
_SAMPLES = 300


def _fill_ground(axes: Any, along_m: Floats, ground_m: Floats, top_m: float) -> None:
    bottom_m = ground_m.min() - 0.08 * (top_m - ground_m.min())
    axes.fill_between(along_m, bottom_m, ground_m, color=EARTH, alpha=0.45, lw=0, label="ground")
    axes.set(ylim=(bottom_m, top_m + 0.06 * (top_m - bottom_m)))
    axes.margins(x=0.02)
    axes.locator_params(nbins=4)


def _finish(figure: Figure, axes_list: Sequence[Any], used: int, x_label: str) -> Figure:
    named: dict[str, Any] = {}
    for axes in axes_list[:used]:
        handles, names = axes.get_legend_handles_labels()
        named |= dict(zip(names, handles, strict=True))
    for axes in axes_list[used:]:
        axes.remove()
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
    assert scenario.terrain is not None
    shown = list(routes_m.items())[:MOST_ROUTES]
    figure, axes_list = panels(
        min(_COLUMNS, len(shown)), -(-len(shown) // _COLUMNS), height_in=1.7 if len(shown) > _COLUMNS else 2.4
    )
    for axes, (name, route_m) in zip(axes_list, shown, strict=False):
        corners_m = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(route_m[:2])))])
        along_m = np.linspace(0, max(corners_m[-1], 1), _SAMPLES)
        ground_m = scenario.ground.elevation_m(*(np.interp(along_m, corners_m, axis) for axis in route_m[:2]))
        highest_m = ground_m + scenario.fleet.highest_m
        _fill_ground(axes, along_m, ground_m, max(highest_m.max(), route_m[2].max()))
        axes.plot(along_m, ground_m + scenario.terrain.clearance_m, c=RED, lw=0.7, ls="--", label="clearance")
        axes.plot(along_m, highest_m, c=GREY, lw=0.7, ls=":", label="highest altitude")
        axes.plot(corners_m, route_m[2], c=BLUE, lw=1.4, label="route")
        axes.set_title(literal(name))
    return _finish(figure, axes_list, len(shown), "distance flown from the base (m)")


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
    anchors: list[Any] = [*(mast for mast in working if mast.anchor or mast.serves), *plan.uavs]
    user_m, *_ = scenario.ground.lifted_m(np.array([[user.x_m], [user.y_m], [user.z_m]], float)).T
    anchor_m = scenario.ground.lifted_m(
        np.array([(anchor.x_m, anchor.y_m, anchor.z_m) for anchor in anchors]).reshape(-1, 3).T
    )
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
    _fill_ground(axes, along_m, ground_m, max(ground_m.max(), ray_m.max()))
    line = {"c": RED, "ls": "--", "label": "blocked link"} if found.blocked else {"c": BLUE, "label": "clear link"}
    axes.plot([0, length_m], [user_m[2], anchor_m[2]], lw=1.2, marker="o", ms=3, mfc=INK, mec=INK, **line)
    loss = f"{10 * np.log10(found.loss):.0f} dB lost"
    return f"{loss}, {found.excess_m:.1f} m late" if found.blocked else loss if found.loss > 1.1 else "clear"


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
    figure, axes_list = panels(_COLUMNS, len(worst), height_in=2.15 if len(worst) > 1 else 2.75)
    for row, user in zip(axes_list.reshape(-1, _COLUMNS), worst, strict=True):
        for axes in row:
            axes.set_visible(False)
        for axes, (name, *ends_m) in zip(row, _telling_links(scenario, *latest[user["id"]]), strict=False):
            effect = _draw_link(axes, model, *ends_m)
            axes.set_title(
                f"{literal(user['id'], 22)} ({VERDICT_WORDS[user['verdict']]})\nto {name}\n{effect}", fontsize=8.5
            )
            axes.set_visible(True)
    return _finish(figure, axes_list, len(axes_list), "distance from the user (m)")
