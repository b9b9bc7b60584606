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
