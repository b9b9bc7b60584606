"""Compiled steps: people start and end their sessions, and under a limit on carriers queue for one."""

import math

import numpy as np

from scenarios.arrays import Floats, Ints, compiled, compiled_step
from sim.gaussian import GOLDEN, uniforms
from sim.traffic.tables import ABSENT, IDLE, SENDING, WAITING, Earliest, State


@compiled_step
def _set(times: Earliest, first: int, people: int, person: int, time_s: float) -> None:
    times.time_s[person] = time_s
    node = (people + person - first) // 2
    while node:
        left, right = times.winner[2 * first + 2 * node], times.winner[2 * first + 2 * node + 1]
        times.winner[2 * first + node] = left if times.time_s[left] <= times.time_s[right] else right
        node //= 2


@compiled_step
def earliest(state: State, times: Earliest, place: int) -> tuple[float, int]:
    """The time and the person; infinity if the place has no sessions."""
    if not state.places[place]["people"]:
        return math.inf, -1
    person = times.winner[2 * state.places[place]["first_person"] + 1]
    return times.time_s[person], person


@compiled_step
def _exponential(state: State, person: int, mean_s: float) -> float:
    own = state.people[person]
    level, _ = uniforms(own["key"] + np.uint64(own["draws"]) * GOLDEN)
    own["draws"] += 1
    return -mean_s * math.log(np.float64(level))


@compiled_step
def _become(state: State, place: int, person: int, new: int, due_s: float) -> None:
    own, home = state.people[person], state.places[place]
    change = int(new == SENDING) - int(own["state"] == SENDING)
    home["sessions"] += change
    if state.carriers:
        state.cells[home["cell"]]["carriers_taken"] += change
        since_s = own["requested_s"] if new == WAITING else math.inf
        _set(state.queue, home["first_person"], home["people"], person, since_s)
    own["state"] = new
    _set(state.due, home["first_person"], home["people"], person, due_s)


@compiled_step
def _request(state: State, place: int, person: int, now_s: float) -> None:
    own = state.people[person]
    own["requested_s"], own["granted_s"] = now_s, math.nan
    if state.carriers:
        _become(state, place, person, WAITING, math.inf)
    else:
        _grant(state, place, person, now_s)


@compiled_step
def _grant(state: State, place: int, person: int, now_s: float) -> None:
    state.people[person]["granted_s"] = now_s
    _become(state, place, person, SENDING, now_s + state.people[person]["left_s"])


@compiled_step
def _log(state: State, place: int, person: int, now_s: float) -> None:
    own, cell = state.people[person], state.places[place]["cell"]
    if cell >= 0 or not state.carriers:
        row = state.sessions[min(state.logged[0], len(state.sessions) - 1)]
        row["place"], row["cell"], row["ended_s"] = place, cell, now_s
        row["requested_s"], row["granted_s"] = own["requested_s"], own["granted_s"]
        state.logged[0] += 1


@compiled_step
def grant_carriers(state: State, places: Ints, now_s: float) -> None:
    """First come, first served, among the places of one cell."""
    while state.cells[state.places[places[0]]["cell"]]["carriers_taken"] < state.carriers:
        first_s, first_place, first_person = math.inf, -1, -1
        for place in places:
            since_s, person = earliest(state, state.queue, place)
            if since_s < first_s:
                first_s, first_place, first_person = since_s, place, person
        if first_place < 0:
            return
        _grant(state, first_place, first_person, now_s)


@compiled_step
def toggle(state: State, place: int, person: int, now_s: float) -> None:
    """A person's session or pause is over."""
    home = state.places[place]
    if state.people[person]["state"] == SENDING:
        _log(state, place, person, now_s)
        _become(state, place, person, IDLE, now_s + _exponential(state, person, home["idle_s"]))
    else:
        state.people[person]["left_s"] = _exponential(state, person, home["session_s"])
        _request(state, place, person, now_s)


@compiled
def appear(state: State, place: int, chances: Floats, activity: float, now_s: float) -> None:
    """Those whose chance is under the activity are in a session. Times have no memory, so that is the steady state."""
    home = state.places[place]
    for person in range(home["first_person"], home["first_person"] + home["people"]):
        if chances[person] <= activity:
            toggle(state, place, person, now_s)
        else:
            _become(state, place, person, IDLE, now_s + _exponential(state, person, home["idle_s"]))


@compiled
def hand_over(state: State, place: int, cell: int, leaves: bool, now_s: float) -> None:
    """The place's sessions end, if it leaves; or else they queue again at the new cell for the time they have left."""
    home = state.places[place]
    for person in range(home["first_person"], home["first_person"] + home["people"]):
        own = state.people[person]
        is_in_session = own["state"] == SENDING or own["state"] == WAITING
        if is_in_session:
            _log(state, place, person, now_s)
            own["left_s"] -= now_s - own["granted_s"] if own["state"] == SENDING else 0.0
        if leaves:
            _become(state, place, person, ABSENT, math.inf)
        elif is_in_session:
            _request(state, place, person, now_s)
    home["cell"] = cell
