"""In this compiled event loop, sessions start and end and messages get through, while the links hold still. It
changes its tables in place.

A cell's time is shared out by priority, then sessions before messages, then fairly.

That is done for a *group*: the cells whose data meets on a limited backhaul link, or else one cell. Its users are
sorted by priority, then by cell, then by the share of the time that one of their sessions needs.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ilacsim.scenarios.arrays import Floats, Ints, compiled, compiled_step, compiled_with
from ilacsim.sim.streams import GOLDEN, uniforms

Table = NDArray[Any]

DATA, REPORT = KINDS = range(2)
"""A user has a flow of messages of each kind."""

USER = np.dtype([
    ("priority", float), ("first_person", int), ("people", int),
    ("session_bps", float), ("session_s", float), ("idle_s", float),
    ("cell", int), ("link_bps", float),  # −1 and 0 without a cell.
    ("sessions", int), ("messages", int),  # Under way.
    ("session_share", float), ("message_share", float),  # Of the cell's time, for each one of them.
    ("spare_share", float),  # What one more session could get.
    ("used_s", float), ("carried_bits", float),  # Since they were last read.
], align=True)  # fmt: skip
PERSON = np.dtype([("key", np.uint64), ("draws", int), ("is_sending", bool), ("start_s", float)], align=True)
FLOW = np.dtype([
    ("bits", float), ("oldest", int), ("next", int), ("end", int),  # Those from `oldest` to `next` are under way.
    ("served_bits", float),  # What a message would have been given, had it been under way all along.
], align=True)  # fmt: skip
MESSAGE = np.dtype([
    ("created_s", float), ("delivered_s", float), ("cell", int),
    ("due_bits", float),  # The flow's `served_bits` at which it is through.
], align=True)  # fmt: skip
CELL = np.dtype([
    ("uplink", int), ("is_limited", bool),  # The next cell towards the gateway; and whether that link has a capacity.
    ("time_left", float), ("bps_left", float), ("bps", float), ("factor", float),  # While an allocation is worked out.
    ("had_bps", float), ("wanted_bps", float),  # Of the link, for the class that was served last.
], align=True)  # fmt: skip
SESSION = np.dtype([("user", int), ("cell", int), ("start_s", float), ("ended_s", float)], align=True)


class Earliest(NamedTuple):
    """This holds a time for each person, and for each user a tournament tree with the earliest person at its root."""

    time_s: Floats
    winner: Ints
    """A user's nodes start at twice their first person. Node 1 is the root, and the people are the leaves."""


class State(NamedTuple):
    """The state is everything that the scheduler knows."""

    users: Table
    people: Table
    flows: Table
    """The flows have shape (users, kinds)."""
    messages: Table
    cells: Table
    due: Earliest
    """This says when each person's session or pause ends."""
    sessions: Table
    logged: Ints
    """This many rows of `sessions` are filled."""
    data_share: float
    """This share of a cell's time is left for data, once positioning has had its part."""
    link_bps: float
    """This is the capacity of a backhaul link."""


@compiled_step
def _set(times: Earliest, first: int, people: int, person: int, time_s: float) -> None:
    times.time_s[person] = time_s
    node = (people + person - first) // 2
    while node:
        left, right = times.winner[2 * first + 2 * node], times.winner[2 * first + 2 * node + 1]
        times.winner[2 * first + node] = left if times.time_s[left] <= times.time_s[right] else right
        node //= 2


@compiled_step
def earliest(state: State, user: int) -> tuple[float, int]:
    """Return when a user's next session or pause ends, and whose it is. It is infinity for a user without sessions."""
    if not state.users[user]["people"]:
        return math.inf, -1
    person = state.due.winner[2 * state.users[user]["first_person"] + 1]
    return state.due.time_s[person], person


@compiled_step
def _exponential(state: State, person: int, mean_s: float) -> float:
    own = state.people[person]
    level, _ = uniforms(own["key"] + np.uint64(own["draws"]) * GOLDEN)
    own["draws"] += 1
    return -mean_s * math.log(np.float64(level))


@compiled_step
def _become(state: State, user: int, person: int, is_sending: bool, due_s: float) -> None:
    own, home = state.people[person], state.users[user]
    home["sessions"] += int(is_sending) - int(own["is_sending"])
    own["is_sending"] = is_sending
    _set(state.due, home["first_person"], home["people"], person, due_s)


@compiled_step
def _log(state: State, user: int, person: int, now_s: float) -> None:
    row = state.sessions[min(state.logged[0], len(state.sessions) - 1)]
    row["user"], row["cell"] = user, state.users[user]["cell"]
    row["start_s"], row["ended_s"] = state.people[person]["start_s"], now_s
    state.logged[0] += 1


@compiled_step
def toggle(state: State, user: int, person: int, now_s: float) -> None:
    """End a person's session or pause, and begin the other."""
    own, home = state.people[person], state.users[user]
    if own["is_sending"]:
        _log(state, user, person, now_s)
    own["start_s"] = now_s
    mean_s = home["idle_s"] if own["is_sending"] else home["session_s"]
    _become(state, user, person, not own["is_sending"], now_s + _exponential(state, person, mean_s))


@compiled
def appear(state: State, user: int, chances: Floats, activity: float, now_s: float) -> None:
    """Start a user's people in the steady state: those whose chance is under the activity are in a session."""
    home = state.users[user]
    for person in range(home["first_person"], home["first_person"] + home["people"]):
        if chances[person] <= activity:
            toggle(state, user, person, now_s)
        else:
            _become(state, user, person, False, now_s + _exponential(state, person, home["idle_s"]))


@compiled
def leave(state: State, user: int, now_s: float) -> None:
    """End a user's sessions, and start no more."""
    home = state.users[user]
    for person in range(home["first_person"], home["first_person"] + home["people"]):
        if state.people[person]["is_sending"]:
            _log(state, user, person, now_s)
        _become(state, user, person, False, math.inf)
    home["cell"] = -1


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


_TOGGLE, _ARRIVAL, _DELIVERY = range(3)
_KINDS = len(KINDS)


class CellGroups(NamedTuple):
    """This holds all groups, one after the other. The last is of users without a cell, and has no cells."""

    users: Ints
    user_ends: Ints
    cells: Ints
    cell_ends: Ints


@compiled_step
def _next_event(state: State, users: Ints, now_s: float) -> tuple[float, int, int, int]:
    """Return the next event's time, its kind, its user, and its person or kind of message."""
    best = math.inf, _TOGGLE, -1, -1
    for user in users:
        due_s, person = earliest(state, user)
        if due_s < best[0]:
            best = due_s, _TOGGLE, user, person
        each_bps = state.users[user]["message_share"] * state.users[user]["link_bps"]
        for kind in range(_KINDS):
            flow = state.flows[user, kind]
            if flow["next"] < flow["end"] and state.messages[flow["next"]]["created_s"] < best[0]:
                best = state.messages[flow["next"]]["created_s"], _ARRIVAL, user, kind
            if flow["oldest"] < flow["next"] and each_bps > 0:
                through_s = now_s + max(state.messages[flow["oldest"]]["due_bits"] - flow["served_bits"], 0) / each_bps
                if through_s < best[0]:
                    best = through_s, _DELIVERY, user, kind
    return best


@compiled_step
def _pass_time(state: State, users: Ints, span_s: float) -> None:
    for user in users:
        own = state.users[user]
        used_s = span_s * (own["sessions"] * own["session_share"] + own["messages"] * own["message_share"])
        own["used_s"] += used_s
        own["carried_bits"] += used_s * own["link_bps"]
        if own["messages"]:
            for kind in range(_KINDS):
                state.flows[user, kind]["served_bits"] += span_s * own["message_share"] * own["link_bps"]


@compiled_step
def _arrive(state: State, user: int, kind: int) -> None:
    flow = state.flows[user, kind]
    if flow["oldest"] == flow["next"]:
        flow["served_bits"] = 0.0  # So that it stays small, and exact.
    state.messages[flow["next"]]["due_bits"] = flow["served_bits"] + flow["bits"]
    flow["next"] += 1
    state.users[user]["messages"] += 1


@compiled_step
def _deliver(state: State, user: int, kind: int, now_s: float) -> None:
    """Deliver a flow's oldest message.

    A flow's messages are of one size and all get the same share, so they finish in order.
    """
    flow = state.flows[user, kind]
    message = state.messages[flow["oldest"]]
    message["delivered_s"], message["cell"] = now_s, state.users[user]["cell"]
    flow["oldest"] += 1
    state.users[user]["messages"] -= 1


@compiled_step
def _run_group(state: State, group: CellGroup, now_s: float, end_s: float, session_bps: Floats) -> None:
    while True:
        if len(group.cells):
            allocate(state, group, session_bps)
        session_bps = session_bps[:0]
        time_s, event, user, which = _next_event(state, group.users, now_s)
        _pass_time(state, group.users, min(time_s, end_s) - now_s)
        if time_s >= end_s:
            return
        now_s = time_s
        if event == _TOGGLE:
            toggle(state, user, which, now_s)
        elif event == _ARRIVAL:
            _arrive(state, user, which)
        else:
            _deliver(state, user, which, now_s)


@compiled_with(allocate, toggle)
def run_until(state: State, groups: CellGroups, start_s: float, end_s: float, session_bps: Floats) -> None:
    """Run all groups from `start_s` to `end_s`. A `session_bps` with room gets what a session has at the start."""
    first_user = first_cell = 0
    for number in range(len(groups.user_ends)):
        end_user, end_cell = groups.user_ends[number], groups.cell_ends[number]
        group = CellGroup(groups.users[first_user:end_user], groups.cells[first_cell:end_cell])
        first_user, first_cell = end_user, end_cell
        _run_group(state, group, start_s, end_s, session_bps)
