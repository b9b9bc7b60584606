"""These compiled steps share out a cell's time: by priority, then sessions before messages, then fairly.

They work on a *group*: the cells whose data meets on a limited backhaul link, or else one cell. Its users are sorted by
priority, then by cell, then by the share of the time that one of their sessions needs.
"""

from typing import NamedTuple

from scenarios.arrays import Floats, Ints, compiled_step
from sim.traffic.tables import State


class CellGroup(NamedTuple):
    """A group holds the users and the cells that are scheduled together."""

    users: Ints
    cells: Ints
    """The cells farthest from the gateway come first."""


@compiled_step
def _share_among_sessions(state: State, users: Ints) -> None:
    """Share one cell max-min fairly: each session gets what it needs or an equal part of what is left, if less."""
    time_left, waiting = state.cells[state.users[users[0]]["cell"]]["time_left"], 0
    for user in users:
        if state.users[user]["link_bps"] > 0:
            waiting += state.users[user]["sessions"]
    for user in users:
        own = state.users[user]
        own["session_share"], own["spare_share"] = 0.0, time_left / (waiting + 1)
        if own["sessions"] and own["link_bps"] > 0:
            own["session_share"] = min(own["session_bps"] / own["link_bps"], time_left / waiting)
            time_left = max(time_left - own["sessions"] * own["session_share"], 0.0)
            waiting -= own["sessions"]


@compiled_step
def _share_among_messages(state: State, users: Ints) -> None:
    """Share one cell equally among its messages, which is processor sharing."""
    waiting = 0
    for user in users:
        if state.users[user]["link_bps"] > 0:
            waiting += state.users[user]["messages"]
    share = state.cells[state.users[users[0]]["cell"]]["time_left"] / max(waiting, 1)
    for user in users:
        state.users[user]["message_share"] = share if state.users[user]["link_bps"] > 0 else 0.0


@compiled_step
def _time_of(state: State, user: int, for_sessions: bool) -> float:
    own = state.users[user]
    return float(own["sessions"] * own["session_share"] if for_sessions else own["messages"] * own["message_share"])


@compiled_step
def _fit_the_backhaul(state: State, users: Ints, cells: Ints, for_sessions: bool) -> None:
    """Set each cell's `factor`, by which a full link slows all behind it in proportion."""
    for cell in cells:
        state.cells[cell]["bps"] = 0.0
    for user in users:
        own = state.users[user]
        state.cells[own["cell"]]["bps"] += _time_of(state, user, for_sessions) * own["link_bps"]
    for cell in cells:
        node = state.cells[cell]
        node["had_bps"], node["wanted_bps"] = node["bps_left"], node["bps"]
        node["factor"] = (
            node["bps_left"] / node["bps"] if node["is_limited"] and node["bps"] > node["bps_left"] else 1.0
        )
        node["bps"] *= node["factor"]
        if node["is_limited"] and node["uplink"] >= 0:
            state.cells[node["uplink"]]["bps"] += node["bps"]
    for cell in cells[::-1]:
        node = state.cells[cell]
        further = state.cells[node["uplink"]]["factor"] if node["is_limited"] and node["uplink"] >= 0 else 1.0
        node["factor"] *= further
        node["bps_left"] = max(node["bps_left"] - node["bps"] * further, 0.0)


@compiled_step
def _serve(state: State, users: Ints, cells: Ints, for_sessions: bool) -> None:
    """Serve the sessions or the messages of one priority."""
    first = 0
    for end in range(1, len(users) + 1):
        if end == len(users) or state.users[users[end]]["cell"] != state.users[users[first]]["cell"]:
            if for_sessions:
                _share_among_sessions(state, users[first:end])
            else:
                _share_among_messages(state, users[first:end])
            first = end
    if state.cells[cells[0]]["is_limited"]:
        _fit_the_backhaul(state, users, cells, for_sessions)
    for user in users:
        own = state.users[user]
        cell = state.cells[own["cell"]]
        if for_sessions:
            own["session_share"] *= cell["factor"]
        else:
            own["message_share"] *= cell["factor"]
        cell["time_left"] = max(cell["time_left"] - _time_of(state, user, for_sessions), 0.0)


@compiled_step
def _session_bps(state: State, user: int) -> float:
    """Return the rate that a user's first person gets, or would get if they began a session now."""
    own = state.users[user]
    if own["people"] and state.people[own["first_person"]]["is_sending"]:
        return float(own["session_share"] * own["link_bps"])
    wanted_bps: float = min(own["session_bps"], own["spare_share"] * own["link_bps"])
    cell = own["cell"]
    while cell >= 0 and state.cells[cell]["is_limited"] and wanted_bps > 0:
        node = state.cells[cell]
        wanted_bps *= min(node["had_bps"] / (node["wanted_bps"] + wanted_bps), 1.0)
        cell = node["uplink"]
    return wanted_bps


@compiled_step
def allocate(state: State, group: CellGroup, session_bps: Floats) -> None:
    """Set every user's shares, for the sessions and messages under way. If `session_bps` has room, fill it in."""
    for cell in group.cells:
        node = state.cells[cell]
        node["time_left"], node["bps_left"], node["factor"] = state.data_share, state.link_bps, 1.0
    users, first = group.users, 0
    for end in range(1, len(users) + 1):
        if end == len(users) or state.users[users[end]]["priority"] != state.users[users[first]]["priority"]:
            _serve(state, users[first:end], group.cells, True)
            if len(session_bps):
                for user in users[first:end]:
                    session_bps[user] = _session_bps(state, user)
            _serve(state, users[first:end], group.cells, False)
            first = end
