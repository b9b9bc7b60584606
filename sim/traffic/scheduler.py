"""The compiled event loop: while the links hold still, sessions start and end, and messages arrive and get through."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scenarios.arrays import Floats, Ints, compiled, compiled_step, source_digest
from sim.traffic.allocation import Group, allocate
from sim.traffic.sessions import earliest, toggle
from sim.traffic.tables import KINDS, State

_TOGGLE, _ARRIVAL, _DELIVERY = range(3)
_KINDS = len(KINDS)


class Groups(NamedTuple):
    """All groups, one after the other. The places of the last have no cell, and it has no cells."""

    places: Ints
    place_ends: Ints
    cells: Ints
    cell_ends: Ints


@compiled_step
def _next_event(state: State, places: Ints, now_s: float) -> tuple[float, int, int, int]:
    """When, what, at which place, and for which person or kind of message."""
    best = math.inf, _TOGGLE, -1, -1
    for place in places:
        due_s, person = earliest(state, place)
        if due_s < best[0]:
            best = due_s, _TOGGLE, place, person
        each_bps = state.places[place]["message_share"] * state.places[place]["link_bps"]
        for kind in range(_KINDS):
            flow = state.flows[place, kind]
            if flow["next"] < flow["end"] and state.messages[flow["next"]]["created_s"] < best[0]:
                best = state.messages[flow["next"]]["created_s"], _ARRIVAL, place, kind
            if flow["oldest"] < flow["next"] and each_bps > 0:
                through_s = now_s + max(state.messages[flow["oldest"]]["due_bits"] - flow["served_bits"], 0) / each_bps
                if through_s < best[0]:
                    best = through_s, _DELIVERY, place, kind
    return best


@compiled_step
def _pass_time(state: State, places: Ints, span_s: float) -> None:
    for place in places:
        own = state.places[place]
        used_s = span_s * (own["sessions"] * own["session_share"] + own["messages"] * own["message_share"])
        own["used_s"] += used_s
        own["carried_bits"] += used_s * own["link_bps"]
        for kind in range(_KINDS if own["messages"] else 0):
            state.flows[place, kind]["served_bits"] += span_s * own["message_share"] * own["link_bps"]


@compiled_step
def _arrive(state: State, place: int, kind: int) -> None:
    flow = state.flows[place, kind]
    if flow["oldest"] == flow["next"]:
        flow["served_bits"] = 0.0  # So that it stays small, and exact.
    state.messages[flow["next"]]["due_bits"] = flow["served_bits"] + flow["bits"]
    flow["next"] += 1
    state.places[place]["messages"] += 1


@compiled_step
def _deliver(state: State, place: int, kind: int, now_s: float) -> None:
    """A flow's messages are of one size and all get the same share, so they finish in order."""
    flow = state.flows[place, kind]
    message = state.messages[flow["oldest"]]
    message["delivered_s"], message["cell"] = now_s, state.places[place]["cell"]
    flow["oldest"] += 1
    state.places[place]["messages"] -= 1


@compiled_step
def _run_group(state: State, group: Group, now_s: float, end_s: float, session_bps: Floats) -> None:
    while True:
        if len(group.cells):
            allocate(state, group, session_bps)
        session_bps = session_bps[:0]
        time_s, event, place, which = _next_event(state, group.places, now_s)
        _pass_time(state, group.places, min(time_s, end_s) - now_s)
        if time_s >= end_s:
            return
        now_s = time_s
        if event == _TOGGLE:
            toggle(state, place, which, now_s)
        elif event == _ARRIVAL:
            _arrive(state, place, which)
        else:
            _deliver(state, place, which, now_s)


def _runner(digest: int) -> Callable[[State, Groups, float, float, Floats], None]:
    """Numba keeps a kernel until its own file or `digest` changes, and these steps are in other files."""

    def run(state: State, groups: Groups, start_s: float, end_s: float, session_bps: Floats) -> None:
        first_place = first_cell = 0 * digest
        for number in range(len(groups.place_ends)):
            end_place, end_cell = groups.place_ends[number], groups.cell_ends[number]
            group = Group(groups.places[first_place:end_place], groups.cells[first_cell:end_cell])
            first_place, first_cell = end_place, end_cell
            _run_group(state, group, start_s, end_s, session_bps)

    return compiled(run)


run_until = _runner(source_digest(allocate, toggle))
"""Run all groups from `start_s` to `end_s`. If `session_bps` has room, it gets what a session has at the start."""
