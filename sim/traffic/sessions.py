"""These compiled steps start and end people's sessions."""

import math

import numpy as np

from scenarios.arrays import Floats, compiled, compiled_step
from sim.gaussian import GOLDEN, uniforms
from sim.traffic.tables import Earliest, State


@compiled_step
def _set(times: Earliest, first: int, people: int, person: int, time_s: float) -> None:
    times.time_s[person] = time_s
    node = (people + person - first) // 2
    while node:
        left, right = times.winner[2 * first + 2 * node], times.winner[2 * first + 2 * node + 1]
        times.winner[2 * first + node] = left if times.time_s[left] <= times.time_s[right] else right
        node //= 2


@compiled_step
def earliest(state: State, place: int) -> tuple[float, int]:
    """Return when the next session or pause of a place ends, and whose. It is infinity if the place has no sessions."""
    if not state.places[place]["people"]:
        return math.inf, -1
    person = state.due.winner[2 * state.places[place]["first_person"] + 1]
    return state.due.time_s[person], person


@compiled_step
def _exponential(state: State, person: int, mean_s: float) -> float:
    own = state.people[person]
    level, _ = uniforms(own["key"] + np.uint64(own["draws"]) * GOLDEN)
    own["draws"] += 1
    return -mean_s * math.log(np.float64(level))


@compiled_step
def _become(state: State, place: int, person: int, is_sending: bool, due_s: float) -> None:
    own, home = state.people[person], state.places[place]
    home["sessions"] += int(is_sending) - int(own["is_sending"])
    own["is_sending"] = is_sending
    _set(state.due, home["first_person"], home["people"], person, due_s)


@compiled_step
def _log(state: State, place: int, person: int, now_s: float) -> None:
    row = state.sessions[min(state.logged[0], len(state.sessions) - 1)]
    row["place"], row["cell"] = place, state.places[place]["cell"]
    row["start_s"], row["ended_s"] = state.people[person]["start_s"], now_s
    state.logged[0] += 1


@compiled_step
def toggle(state: State, place: int, person: int, now_s: float) -> None:
    """End a person's session or pause, and begin the other."""
    own, home = state.people[person], state.places[place]
    if own["is_sending"]:
        _log(state, place, person, now_s)
    own["start_s"] = now_s
    mean_s = home["idle_s"] if own["is_sending"] else home["session_s"]
    _become(state, place, person, not own["is_sending"], now_s + _exponential(state, person, mean_s))


@compiled
def appear(state: State, place: int, chances: Floats, activity: float, now_s: float) -> None:
    """Those whose chance is under the activity are in a session. Times have no memory, so that is the steady state."""
    home = state.places[place]
    for person in range(home["first_person"], home["first_person"] + home["people"]):
        if chances[person] <= activity:
            toggle(state, place, person, now_s)
        else:
            _become(state, place, person, False, now_s + _exponential(state, person, home["idle_s"]))


@compiled
def leave(state: State, place: int, now_s: float) -> None:
    """End the sessions of a place, and start no more."""
    home = state.places[place]
    for person in range(home["first_person"], home["first_person"] + home["people"]):
        if state.people[person]["is_sending"]:
            _log(state, place, person, now_s)
        _become(state, place, person, False, math.inf)
    home["cell"] = -1
