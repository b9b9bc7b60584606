"""In this compiled event loop, people take and release connections, sessions start and end, and messages get through,
while the links hold still. It changes its tables in place.

A cell's connections go by priority, and then in turn. Its uplink and its downlink are each shared out by priority, then
sessions before messages, then fairly.

That is done for a *group*: the cells whose data meets on a limited backhaul link, or else one cell. Its users are
sorted by priority, and then by cell.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ilacsim.scenarios.arrays import Floats, Ints, compiled, compiled_step, compiled_with
from ilacsim.scenarios.model.radio.cell import DOWNLINK, UPLINK
from ilacsim.sim.streams import GOLDEN, uniforms

Table = NDArray[Any]

DATA, REPORT = KINDS = range(2)
"""A user has a flow of messages of each kind."""
_FREE, _WAITING, _CONNECTED = range(3)

USE = ("uplink_s", "downlink_s", "connected_s", "full_power_s", "carried_bits")
"""These fields of a user add up what they have used since they were last read."""
USER = np.dtype([
    ("priority", float), ("first_person", int), ("people", int),
    ("session_s", float), ("idle_s", float),
    ("cell", int), ("link_bps", float, 2), ("need", float, 2), ("power_per_share", float),  # Pairs are up and down.
    ("joined", int), ("has_link", bool),  # The cell and the link as its people last found them.
    ("calling", int), ("sessions", int), ("messages", int),  # Sessions, the connected ones, messages in the air.
    ("connected", int), ("waiting", int), ("first_in_line", int),
    ("session_share", float, 2), ("session_bps", float, 2),  # Of each session.
    ("message_share", float), ("message_bps", float),
    *((name, float) for name in USE),
], align=True)  # fmt: skip
PERSON = np.dtype([
    ("key", np.uint64), ("draws", int), ("status", int), ("is_calling", bool),
    ("toggle_s", float), ("start_s", float), ("waited_s", float),  # When the session or pause ends, began, and so on.
    ("since_s", float), ("turn", float),  # Of a wait: from when it holds up the session, and its place in the order.
    ("messages", int), ("held", int),  # How many are not through; and the latest that is not in the air, or −1.
], align=True)  # fmt: skip
FLOW = np.dtype([
    ("bits", float), ("next", int), ("end", int), ("open", int),  # The messages to come; and how many are not through.
    ("oldest", int), ("newest", int),  # Those in the air fill this range of `State.in_the_air`.
    ("served_bits", float),  # What a message would have been given, had it been in the air all along.
], align=True)  # fmt: skip
MESSAGE = np.dtype([
    ("created_s", float), ("delivered_s", float),
    ("due_bits", float),  # The flow's `served_bits` at which it is through.
    ("cell", np.int32), ("person", np.int32), ("held_before", np.int32), ("kind", np.int8), ("is_sent", bool),
], align=True)  # fmt: skip
CELL = np.dtype([
    ("uplink", int), ("is_limited", bool),  # The next cell towards the gateway; and whether that link has a capacity.
    ("connections", float), ("free", float),
    ("left", float, 2), ("bps_left", float), ("bps", float), ("factor", float),  # While an allocation is worked out.
    ("had_bps", float), ("wanted_bps", float),  # Of the link, for the class that was served last.
], align=True)  # fmt: skip
SESSION = np.dtype([("user", int), ("cell", int), ("start_s", float), ("waited_s", float), ("ended_s", float)])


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
    """This says when each person's session or pause ends, or their connection is released."""
    line: Ints
    """Each user's people who wait for a connection stand in a ring, in the places of that user's people."""
    in_the_air: Ints
    """Each flow's messages stand in its own places, in the order in which they got a connection."""
    bands: Floats
    band_bps: Floats
    """This is each user's uplink rate in these shares of the channel, shape (bands, users)."""
    sessions: Table
    logged: Ints
    """This many rows of `sessions` are filled."""
    data_share: float
    """This share of a cell's time is left for data, once positioning has had its part."""
    link_bps: float
    """This is the capacity of a backhaul link."""
    release_s: float


@compiled_step
def _set(times: Earliest, first: int, people: int, person: int, time_s: float) -> None:
    times.time_s[person] = time_s
    node = (people + person - first) // 2
    while node:
        left, right = times.winner[2 * first + 2 * node], times.winner[2 * first + 2 * node + 1]
        times.winner[2 * first + node] = left if times.time_s[left] <= times.time_s[right] else right
        node //= 2


@compiled_step
def _exponential(state: State, person: int, mean_s: float) -> float:
    own = state.people[person]
    level, _ = uniforms(own["key"] + np.uint64(own["draws"]) * GOLDEN)
    own["draws"] += 1
    return -mean_s * math.log(np.float64(level))


@compiled_step
def _settle(state: State, user: int, person: int, now_s: float) -> None:
    """After a change, put a person in line if they need a connection, and set when their next event is due."""
    own, home = state.people[person], state.users[user]
    is_busy = own["is_calling"] or own["messages"] > 0
    if is_busy and own["status"] == _FREE and home["has_link"] and (own["toggle_s"] > now_s or not own["is_calling"]):
        state.line[home["first_person"] + (home["first_in_line"] + home["waiting"]) % home["people"]] = person
        home["waiting"] += 1
        own["status"], own["since_s"] = _WAITING, now_s
        # A call that lost its connection keeps its turn. Chance, and not the order of the users, settles a tie.
        own["turn"] = (own["start_s"] if own["is_calling"] else now_s) + 1e-25 * own["key"]
    due_s = own["toggle_s"]
    if own["status"] == _WAITING and own["is_calling"]:
        due_s = math.inf
    elif own["status"] == _CONNECTED and not is_busy:
        due_s = min(due_s, now_s + state.release_s)
    _set(state.due, home["first_person"], home["people"], person, due_s)


@compiled_step
def _set_status(state: State, user: int, person: int, status: int, now_s: float) -> None:
    """Connect or free a person. A session that is connected after a wait ends so much later.

    One whose wait is cut short ends when it would have without the wait, or at once.
    """
    own, home = state.people[person], state.users[user]
    if own["status"] == _WAITING and own["is_calling"]:
        waited_s = now_s - own["since_s"]
        own["toggle_s"] = own["toggle_s"] + waited_s if status == _CONNECTED else max(own["toggle_s"], now_s)
        own["waited_s"] += waited_s
    more = int(status == _CONNECTED) - int(own["status"] == _CONNECTED)
    own["status"] = status
    home["connected"] += more
    home["sessions"] += more * own["is_calling"]
    state.cells[home["joined"]]["free"] -= more
    _settle(state, user, person, now_s)


@compiled_step
def _send_held(state: State, user: int, person: int) -> None:
    """Put a connected person's messages in the air. From then on they need only a link."""
    own = state.people[person]
    while own["held"] >= 0:
        message = state.messages[own["held"]]
        flow = state.flows[user, message["kind"]]
        if flow["oldest"] == flow["newest"]:
            flow["served_bits"] = 0.0  # So that it stays small, and exact.
        message["due_bits"], state.in_the_air[flow["newest"]] = flow["served_bits"] + flow["bits"], own["held"]
        flow["newest"] += 1
        state.users[user]["messages"] += 1
        own["held"] = message["held_before"]


@compiled_step
def _connect(state: State, users: Ints, now_s: float) -> None:
    """Give the free connections to those who wait: by priority, and then in turn."""
    while True:
        best, person, turn = -1, -1, math.inf
        for user in users:
            own = state.users[user]
            if best >= 0 and own["priority"] < state.users[best]["priority"]:
                break
            if own["waiting"] and state.cells[own["cell"]]["free"] >= 1:
                first = state.line[own["first_person"] + own["first_in_line"]]
                if state.people[first]["turn"] < turn:
                    best, person, turn = user, first, state.people[first]["turn"]
        if best < 0:
            return
        home = state.users[best]
        home["first_in_line"], home["waiting"] = (home["first_in_line"] + 1) % home["people"], home["waiting"] - 1
        _set_status(state, best, person, _CONNECTED, now_s)
        _send_held(state, best, person)


@compiled_step
def _follow_the_link(state: State, user: int, now_s: float) -> None:
    """Whoever changes cell, or is busy when the link fails, loses their connection or their place in line."""
    home = state.users[user]
    has_moved, has_link = home["cell"] != home["joined"], home["link_bps"][UPLINK] > 0
    if has_moved or has_link != home["has_link"]:
        home["has_link"], home["waiting"] = has_link, 0
        for person in range(home["first_person"], home["first_person"] + home["people"]):
            own = state.people[person]
            is_idle = not (own["is_calling"] or own["messages"])
            if not is_idle or own["status"] == _WAITING or (own["status"] == _CONNECTED and has_moved):
                _set_status(state, user, person, _FREE, now_s)
        home["joined"] = home["cell"]


@compiled_step
def _toggle(state: State, user: int, person: int, now_s: float) -> None:
    """End a person's session or pause, and begin the other."""
    own, home = state.people[person], state.users[user]
    if own["is_calling"]:
        row = state.sessions[min(state.logged[0], len(state.sessions) - 1)]
        row["user"], row["cell"], row["ended_s"] = user, home["cell"], now_s
        row["start_s"], row["waited_s"] = own["start_s"], own["waited_s"]
        state.logged[0] += 1
    more = -1 if own["is_calling"] else 1
    home["calling"] += more
    home["sessions"] += more * (own["status"] == _CONNECTED)
    own["toggle_s"] = now_s + _exponential(state, person, home["idle_s"] if own["is_calling"] else home["session_s"])
    own["is_calling"], own["start_s"], own["since_s"], own["waited_s"] = not own["is_calling"], now_s, now_s, 0.0
    _settle(state, user, person, now_s)


@compiled
def appear(state: State, user: int, chances: Floats, activity: float, now_s: float) -> None:
    """Start a user's people in the steady state: those whose chance is under the activity are in a session."""
    home = state.users[user]
    for person in range(home["first_person"], home["first_person"] + home["people"]):
        if chances[person] <= activity:
            _toggle(state, user, person, now_s)
        elif activity > 0:
            state.people[person]["toggle_s"] = now_s + _exponential(state, person, home["idle_s"])
        _settle(state, user, person, now_s)  # The tree is right only once everyone has been set.


@compiled
def leave(state: State, user: int, now_s: float) -> None:
    """End a user's sessions and connections, and start no more."""
    home = state.users[user]
    home["has_link"], home["waiting"], home["messages"] = False, 0, 0
    for person in range(home["first_person"], home["first_person"] + home["people"]):
        own = state.people[person]
        _set_status(state, user, person, _FREE, now_s)
        if own["is_calling"]:
            _toggle(state, user, person, now_s)
        own["toggle_s"], own["messages"], own["held"] = math.inf, 0, -1
        _settle(state, user, person, now_s)
    home["cell"] = -1


class CellGroup(NamedTuple):
    """A group holds the users and the cells that are scheduled together."""

    users: Ints
    cells: Ints
    """The cells farthest from the gateway come first."""


@compiled_step
def _uplink_bps(state: State, user: int, share: float) -> float:
    """Return what a share of the uplink gives one device, which takes turns in the bands on either side of it."""
    narrow, narrow_bps = 0.0, 0.0
    for band in range(len(state.bands)):
        wide, wide_bps = state.bands[band], state.band_bps[band, user]
        if share < wide:
            return float(narrow_bps + (wide_bps - narrow_bps) * (share - narrow) / (wide - narrow))
        narrow, narrow_bps = wide, wide_bps
    return narrow_bps


@compiled_step
def _fair_share(state: State, users: Ints, direction: int, newcomers: int) -> float:
    """Return the most that a session gets under max-min fairness, beside so many more that take all they can."""
    left, level = state.cells[state.users[users[0]]["cell"]]["left"][direction], 0.0
    while True:
        spare, hungry = left, newcomers
        for user in users:
            own = state.users[user]
            if own["need"][direction] <= level:
                spare -= own["sessions"] * own["need"][direction]
            else:
                hungry += own["sessions"]
        if not hungry or spare / hungry <= level:
            return level
        level = spare / hungry


@compiled_step
def _share_among_sessions(state: State, users: Ints, newcomers: int) -> None:
    """Share one cell among its sessions. With a newcomer, set instead what one would get at users who have none."""
    up, down = _fair_share(state, users, UPLINK, newcomers), _fair_share(state, users, DOWNLINK, newcomers)
    for user in users:
        own = state.users[user]
        if (own["sessions"] == 0) == (newcomers > 0):
            need, share, rate_bps = own["need"], own["session_share"], own["session_bps"]
            share[UPLINK], share[DOWNLINK] = min(need[UPLINK], up), min(need[DOWNLINK], down)
            rate_bps[UPLINK] = _uplink_bps(state, user, share[UPLINK])
            rate_bps[DOWNLINK] = share[DOWNLINK] * own["link_bps"][DOWNLINK]


@compiled_step
def _share_among_messages(state: State, users: Ints) -> None:
    """Share one cell's uplink equally among its messages, which is processor sharing."""
    waiting = 0
    for user in users:
        waiting += state.users[user]["messages"] * state.users[user]["has_link"]
    share = state.cells[state.users[users[0]]["cell"]]["left"][UPLINK] / max(waiting, 1)
    for user in users:
        own = state.users[user]
        own["message_share"] = own["message_bps"] = 0.0
        if own["messages"] and own["has_link"]:
            each = max(own["messages"] / own["people"], 1.0)  # The messages of one device have only its power.
            own["message_share"], own["message_bps"] = share, _uplink_bps(state, user, each * share) / each


@compiled_step
def _fit_the_backhaul(state: State, users: Ints, cells: Ints, for_sessions: bool) -> None:
    """Set each cell's `factor`, by which a full link slows all behind it in proportion."""
    for cell in cells:
        state.cells[cell]["bps"] = 0.0
    for user in users:
        own = state.users[user]  # A session counts with the faster of its directions.
        sessions_bps = own["sessions"] * max(own["session_bps"][UPLINK], own["session_bps"][DOWNLINK])
        state.cells[own["cell"]]["bps"] += sessions_bps if for_sessions else own["messages"] * own["message_bps"]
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
def _newcomers_factor(state: State, user: int) -> float:
    """Return by what factor the backhaul would slow one more session of a user."""
    own = state.users[user]
    cell, factor, wanted_bps = own["cell"], 1.0, max(own["session_bps"][UPLINK], own["session_bps"][DOWNLINK])
    while cell >= 0 and state.cells[cell]["is_limited"] and factor * wanted_bps > 0:
        node = state.cells[cell]
        factor *= min(node["had_bps"] / (node["wanted_bps"] + factor * wanted_bps), 1.0)
        cell = node["uplink"]
    return factor


@compiled_step
def _serve(state: State, users: Ints, cells: Ints, for_sessions: bool, probe: bool) -> None:
    """Serve the sessions or the messages of one priority."""
    first = 0
    for end in range(1, len(users) + 1):
        if end == len(users) or state.users[users[end]]["cell"] != state.users[users[first]]["cell"]:
            if for_sessions:
                for newcomers in range(2 if probe else 1):
                    _share_among_sessions(state, users[first:end], newcomers)
            else:
                _share_among_messages(state, users[first:end])
            first = end
    if state.cells[cells[0]]["is_limited"]:
        _fit_the_backhaul(state, users, cells, for_sessions)
    for user in users:
        own = state.users[user]
        factor, left = state.cells[own["cell"]]["factor"], state.cells[own["cell"]]["left"]
        if for_sessions and (own["sessions"] or probe):
            factor = factor if own["sessions"] else _newcomers_factor(state, user)
            for direction in (UPLINK, DOWNLINK):
                own["session_share"][direction] *= factor
                own["session_bps"][direction] *= factor
                left[direction] = max(left[direction] - own["sessions"] * own["session_share"][direction], 0.0)
        elif own["messages"] and not for_sessions:
            own["message_bps"] *= factor
            left[UPLINK] = max(left[UPLINK] - own["messages"] * own["message_share"] * factor, 0.0)


@compiled_step
def allocate(state: State, group: CellGroup, probe: bool) -> None:
    """Set the shares and rates of the sessions and messages. With `probe`, set those of a new session elsewhere."""
    for cell in group.cells:
        node = state.cells[cell]
        node["left"][UPLINK] = node["left"][DOWNLINK] = state.data_share
        node["bps_left"], node["factor"] = state.link_bps, 1.0
    users, first = group.users, 0
    for end in range(1, len(users) + 1):
        if end == len(users) or state.users[users[end]]["priority"] != state.users[users[first]]["priority"]:
            _serve(state, users[first:end], group.cells, True, probe)
            _serve(state, users[first:end], group.cells, False, probe)
            first = end


_OF_A_PERSON, _ARRIVAL, _DELIVERY = range(3)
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
    best = math.inf, _OF_A_PERSON, -1, -1
    for user in users:
        if state.users[user]["people"]:
            person = state.due.winner[2 * state.users[user]["first_person"] + 1]
            if state.due.time_s[person] < best[0]:
                best = state.due.time_s[person], _OF_A_PERSON, user, person
        each_bps = float(state.users[user]["message_bps"])
        for kind in range(_KINDS):
            flow = state.flows[user, kind]
            if flow["next"] < flow["end"] and state.messages[flow["next"]]["created_s"] < best[0]:
                best = state.messages[flow["next"]]["created_s"], _ARRIVAL, user, kind
            if flow["oldest"] < flow["newest"] and each_bps > 0:
                left_bits = state.messages[state.in_the_air[flow["oldest"]]]["due_bits"] - flow["served_bits"]
                through_s = now_s + max(left_bits, 0.0) / each_bps
                if through_s < best[0]:
                    best = through_s, _DELIVERY, user, kind
    return best


@compiled_step
def _pass_time(state: State, users: Ints, span_s: float) -> None:
    """Add up each user's use. Messages count as if in the narrowest band, as they take more only while it is free."""
    for user in users:
        own = state.users[user]
        own["connected_s"] += span_s * own["connected"]
        if own["sessions"]:
            sessions_s = span_s * own["sessions"]
            own["uplink_s"] += sessions_s * own["session_share"][UPLINK]
            own["downlink_s"] += sessions_s * own["session_share"][DOWNLINK]
            own["full_power_s"] += sessions_s * min(own["session_share"][UPLINK] * own["power_per_share"], 1.0)
            own["carried_bits"] += sessions_s * own["session_bps"][UPLINK]
        if own["messages"] and own["has_link"]:
            bits = span_s * own["messages"] * own["message_bps"]
            used_s = bits * state.bands[0] / state.band_bps[0, user]
            own["uplink_s"] += used_s
            own["full_power_s"] += min(used_s * own["power_per_share"], span_s * own["people"])
            own["carried_bits"] += bits
            for kind in range(_KINDS):
                state.flows[user, kind]["served_bits"] += span_s * own["message_bps"]


@compiled_step
def _arrive(state: State, user: int, kind: int, now_s: float) -> None:
    """Make a flow's next message. A position is reported only while there is a link, as it would be stale later."""
    flow = state.flows[user, kind]
    message = state.messages[flow["next"]]
    if kind == DATA or state.users[user]["has_link"]:
        own = state.people[message["person"]]
        message["is_sent"], message["held_before"], own["held"] = True, own["held"], flow["next"]
        own["messages"] += 1
        flow["open"] += 1
        if own["status"] == _CONNECTED:
            _send_held(state, user, message["person"])
        _settle(state, user, message["person"], now_s)
    flow["next"] += 1


@compiled_step
def _deliver(state: State, user: int, kind: int, now_s: float) -> None:
    """Deliver the message that has been in the air longest. A flow's are of one size, and all get the same rate."""
    flow = state.flows[user, kind]
    message = state.messages[state.in_the_air[flow["oldest"]]]
    message["delivered_s"], message["cell"] = now_s, state.users[user]["cell"]
    flow["oldest"] += 1
    flow["open"] -= 1
    state.users[user]["messages"] -= 1
    state.people[message["person"]]["messages"] -= 1
    _settle(state, user, message["person"], now_s)


@compiled_step
def _higher_priority_waits(state: State, users: Ints, user: int) -> bool:
    own = state.users[user]
    for other in users:
        if state.users[other]["priority"] <= own["priority"]:
            break
        if state.users[other]["waiting"] and state.users[other]["cell"] == own["cell"]:
            return True
    return False


@compiled_step
def _wake(state: State, users: Ints, user: int, person: int, now_s: float) -> None:
    """Release a person's connection, or end their session or pause.

    Between two sessions a connection goes to a higher priority that waits, or those who never pause would shut it out.
    """
    own = state.people[person]
    is_released = now_s < own["toggle_s"]
    if not is_released:
        _toggle(state, user, person, now_s)
        is_idle = own["status"] == _CONNECTED and not (own["is_calling"] or own["messages"])
        is_released = is_idle and (state.release_s == 0 or _higher_priority_waits(state, users, user))
    if is_released:
        _set_status(state, user, person, _FREE, now_s)


@compiled_step
def _run_group(state: State, group: CellGroup, now_s: float, end_s: float, probed: Floats) -> None:
    while True:
        if len(group.cells):
            _connect(state, group.users, now_s)
            allocate(state, group, len(probed) > 0)
        for user in group.users if len(probed) else group.users[:0]:
            own = state.users[user]
            probed[user, UPLINK], probed[user, DOWNLINK] = own["session_bps"][UPLINK], own["session_bps"][DOWNLINK]
            probed[user, 2], probed[user, 3], probed[user, 4] = own["calling"], own["sessions"], own["waiting"]
        probed = probed[:0]
        time_s, event, user, which = _next_event(state, group.users, now_s)
        _pass_time(state, group.users, min(time_s, end_s) - now_s)
        if time_s >= end_s:
            return
        now_s = time_s
        if event == _OF_A_PERSON:
            _wake(state, group.users, user, which, now_s)
        elif event == _ARRIVAL:
            _arrive(state, user, which, now_s)
        else:
            _deliver(state, user, which, now_s)


@compiled_with(allocate, uniforms)
def run_until(state: State, groups: CellGroups, start_s: float, end_s: float, probed: Floats) -> None:
    """Run all groups from `start_s` to `end_s`.

    If `probed` has a row for each user, it gets their `session_bps`, `calling`, `sessions` and `waiting` at the start.
    """
    for user in groups.users:
        _follow_the_link(state, user, start_s)
    for cell in state.cells:
        cell["free"] = cell["connections"]
    for user in groups.users:
        state.cells[state.users[user]["cell"]]["free"] -= state.users[user]["connected"]
    first_user = first_cell = 0
    for number in range(len(groups.user_ends)):
        end_user, end_cell = groups.user_ends[number], groups.cell_ends[number]
        group = CellGroup(groups.users[first_user:end_user], groups.cells[first_cell:end_cell])
        first_user, first_cell = end_user, end_cell
        _run_group(state, group, start_s, end_s, probed)
