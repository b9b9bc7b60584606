"""A map shows who belongs to which cell by a line for each of a few users, or for many by a tint for each cell."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb

from analysis.report.style import INK, RED
from planner.plan import Plan
from scenarios.arrays import Bools, Floats
from scenarios.schema.scenario import Scenario, positions_m

MOST_LINES = 60
TINTS = ("#8fb8e8", "#eedd77", "#f7b3c6", "#8fd6bd", "#c3a6e3", "#c6d66b", "#b9bcc2", "#d9b38c")
"""The tints are pale and none is orange, so that the users who are not served stand out on all."""


class _Connections(NamedTuple):
    """There is a connection for each user who has a server."""

    server: list[str]
    ends_m: Floats
    """The ends are the user and the cell, with their heights above the ground; shape (connections, 2, 3)."""


def _links(scenario: Scenario, plan: Plan) -> _Connections:
    cells: list[Any] = [*scenario.stations, *plan.uavs]
    cell_m = {cell.id: (cell.x_m, cell.y_m, cell.z_m) for cell in cells}
    test_places = scenario.test_places
    served = [user for user in plan.users if user.server in cell_m and user.id not in test_places]
    ends_m = [[(user.x_m, user.y_m, user.z_m), cell_m[user.server]] for user in served]
    return _Connections([str(user.server) for user in served], np.array(ends_m, float).reshape(-1, 2, 3))


def tints_of(middles_m: Mapping[str, Floats]) -> dict[str, str]:
    """Each cell in turn takes the tint whose nearest other use is farthest away."""
    used_m: list[list[Floats]] = [[] for _ in TINTS]
    tints = {}
    for name, middle_m in middles_m.items():
        room_m = [np.linalg.norm(np.array(each) - middle_m, axis=1).min() if each else np.inf for each in used_m]
        choice = int(np.argmax(room_m))
        used_m[choice].append(middle_m)
        tints[name] = TINTS[choice]
    return tints


def _members_m(links: _Connections) -> dict[str, Floats]:
    """Return the ends of each cell's connections, without their heights."""
    server = np.array(links.server)
    return {name: links.ends_m[server == name, :, :2] for name in sorted(set(links.server))}


def cell_tints(scenario: Scenario, plan: Plan) -> dict[str, str]:
    """Return the tint of each cell that has users."""
    members_m = _members_m(_links(scenario, plan))
    return tints_of({name: ends_m[:, 0].mean(axis=0) for name, ends_m in members_m.items()})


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
    _add_lines(axes, ends_m[blocked], colors=RED, linewidths=0.8, linestyles="--", label="connection over a hill")
    if scenario.has_terrain and (working := scenario.stations_up_at(0)):
        station_m = positions_m(working).T
        nearest = np.linalg.norm(ends_m[:, :1, :2] - station_m[:, :2], axis=2).argmin(axis=1)
        ends_m = np.stack([ends_m[:, 0], station_m[nearest]], axis=1)
        style = {"colors": RED, "linewidths": 0.5, "linestyles": ":", "alpha": 0.6}
        _add_lines(axes, ends_m[_are_blocked(scenario, ends_m)], label="nearest mast is hidden", **style)


def _draw_tints(axes: Any, links: _Connections, tints: Mapping[str, str]) -> None:
    """Draw a disc under each user and their cell. One line joins the two, for those who cannot tell the tints apart."""
    members_m = _members_m(links)
    size = float(np.clip(3500 / len(links.server) ** 0.55, 16, 170))
    for tint in dict.fromkeys(tints.values()):
        own_m = [ends_m for name, ends_m in members_m.items() if tints[name] == tint]
        user_m, cell_m = np.concatenate(own_m)[:, 0], np.array([ends_m[0, 1] for ends_m in own_m])
        axes.scatter(*user_m.T, s=size, c=tint, lw=0, zorder=0.4, rasterized=len(links.server) > 2000)
        axes.scatter(*cell_m.T, s=260 if len(tints) <= 20 else 130, c=tint, ec="white", lw=0.6, zorder=3.4)
    spokes_m = [
        ends_m[np.linalg.norm(ends_m[:, 0] - np.median(ends_m[:, 0], axis=0), axis=1).argmin()]
        for ends_m in members_m.values()
    ]
    shades = [0.7 * np.array(to_rgb(tints[name])) for name in members_m]
    _add_lines(axes, spokes_m, colors=shades, linewidths=1.2, zorder=2.4)
    axes.plot([], [], c=shades[0], marker="o", ms=10, mfc=TINTS[0], mew=0, lw=1.2, label="same colour, same UAV/mast")


def draw_membership(axes: Any, scenario: Scenario, plan: Plan) -> None:
    """Draw who belongs to which cell, under the users' own marks."""
    links = _links(scenario, plan)
    if len(links.server) > MOST_LINES:
        _draw_tints(axes, links, cell_tints(scenario, plan))
    elif links.server:
        _draw_lines(axes, scenario, links.ends_m)
