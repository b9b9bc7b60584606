"""In this compiled event loop, sessions start and end and messages get through, while the links hold still."""

import math
from typing import NamedTuple

from scenarios.arrays import Floats, Ints, compiled_step, compiled_with
from sim.traffic.allocation import CellGroup, allocate
from sim.traffic.sessions import earliest, toggle
from sim.traffic.tables import KINDS, State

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
