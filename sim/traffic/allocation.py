"""Compiled steps: who gets how much of a cell's time. By priority, then sessions before messages, then fairly.

They work on a *group*: the cells whose data meets on a limited backhaul link, or else one cell. Its places are sorted
by priority, then by cell, then by the share of the time that one of their sessions needs.
"""

from typing import NamedTuple

from scenarios.arrays import Floats, Ints, compiled_step
from sim.traffic.tables import State


class Group(NamedTuple):
    """Places and cells that are scheduled together."""

    places: Ints
    cells: Ints
    """Those farthest from the gateway first."""


@compiled_step
def _share_among_sessions(state: State, places: Ints) -> None:
    """Max-min fair, in one cell: each gets what it needs or an equal part of what is left, whichever is less."""
    time_left, waiting = state.cells[state.places[places[0]]["cell"]]["time_left"], 0
    for place in places:
        waiting += state.places[place]["sessions"] * (state.places[place]["link_bps"] > 0)
    for place in places:
        own = state.places[place]
        own["session_share"], own["spare_share"] = 0.0, time_left / (waiting + 1)
        if own["sessions"] and own["link_bps"] > 0:
            own["session_share"] = min(own["session_bps"] / own["link_bps"], time_left / waiting)
            time_left = max(time_left - own["sessions"] * own["session_share"], 0.0)
            waiting -= own["sessions"]


@compiled_step
def _share_among_messages(state: State, places: Ints) -> None:
    """Processor sharing, in one cell."""
    waiting = 0
    for place in places:
        waiting += state.places[place]["messages"] * (state.places[place]["link_bps"] > 0)
    share = state.cells[state.places[places[0]]["cell"]]["time_left"] / max(waiting, 1)
    for place in places:
        state.places[place]["message_share"] = share if state.places[place]["link_bps"] > 0 else 0.0


@compiled_step
def _time_of(state: State, place: int, for_sessions: bool) -> float:
    own = state.places[place]
    return float(own["sessions"] * own["session_share"] if for_sessions else own["messages"] * own["message_share"])


@compiled_step
def _fit_the_backhaul(state: State, places: Ints, cells: Ints, for_sessions: bool) -> None:
    """A full link slows all behind it in proportion. Leaves each cell's `factor`."""
    for cell in cells:
        state.cells[cell]["bps"] = 0.0
    for place in places:
        own = state.places[place]
        state.cells[own["cell"]]["bps"] += _time_of(state, place, for_sessions) * own["link_bps"]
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
def _serve(state: State, places: Ints, cells: Ints, for_sessions: bool) -> None:
    """The sessions or the messages of one priority."""
    first = 0
    for end in range(1, len(places) + 1):
        if end == len(places) or state.places[places[end]]["cell"] != state.places[places[first]]["cell"]:
            if for_sessions:
                _share_among_sessions(state, places[first:end])
            else:
                _share_among_messages(state, places[first:end])
            first = end
    if state.cells[cells[0]]["is_limited"]:
        _fit_the_backhaul(state, places, cells, for_sessions)
    for place in places:
        own = state.places[place]
        cell = state.cells[own["cell"]]
        if for_sessions:
            own["session_share"] *= cell["factor"]
        else:
            own["message_share"] *= cell["factor"]
        cell["time_left"] = max(cell["time_left"] - _time_of(state, place, for_sessions), 0.0)


@compiled_step
def _session_bps(state: State, place: int) -> float:
    """What a place's first person gets of their rate, or would get if they began a session now."""
    own = state.places[place]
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
def allocate(state: State, group: Group, session_bps: Floats) -> None:
    """Set every place's shares, for the sessions and messages under way. If `session_bps` has room, fill it in."""
    for cell in group.cells:
        node = state.cells[cell]
        node["time_left"], node["bps_left"], node["factor"] = state.data_share, state.link_bps, 1.0
    places, first = group.places, 0
    for end in range(1, len(places) + 1):
        if end == len(places) or state.places[places[end]]["priority"] != state.places[places[first]]["priority"]:
            _serve(state, places[first:end], group.cells, True)
            for place in places[first : end if len(session_bps) else first]:
                session_bps[place] = _session_bps(state, place)
            _serve(state, places[first:end], group.cells, False)
            first = end
