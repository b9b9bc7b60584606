"""This module keeps the people, messages and cells of one run from step to step, for the scheduler."""

import math

import numpy as np

from scenarios.arrays import Bools, Floats, Ints, Words
from scenarios.radio.sharing import Traffic, activity
from sim import streams
from sim.traffic import sessions
from sim.traffic.scheduler import CellGroups, run_until
from sim.traffic.tables import (
    CELL,
    DATA,
    FLOW,
    KINDS,
    MESSAGE,
    PERSON,
    REPORT,
    SESSION,
    USER,
    Earliest,
    State,
    Table,
)

_NO_PROBE = np.zeros(0)


def _creation_times_s(traffic: Traffic, keys: Words, duration_s: float) -> list[Floats]:
    """Return when each flow's messages are made: data at random, and reports in a steady beat that starts at random."""
    times_s: list[Floats] = []
    for user, key in zip(traffic, keys.tolist(), strict=True):
        data_s = reports_s = np.zeros(0)
        rng = np.random.default_rng(key)
        phase = rng.random()
        if per_s := user["messages_per_s"]:
            most = int(per_s * duration_s + 8 * math.sqrt(per_s * duration_s) + 20)
            data_s = np.cumsum(rng.exponential(1 / per_s, most))
        if per_s := user["reports_per_s"]:
            reports_s = (phase + np.arange(per_s * duration_s + 1)) / per_s
        times_s += [data_s[data_s < duration_s], reports_s[reports_s < duration_s]]
    return times_s


def _flows(traffic: Traffic, keys: Words, duration_s: float) -> tuple[Table, Table]:
    times_s = _creation_times_s(traffic, keys, duration_s)
    flows = np.zeros((len(traffic), len(KINDS)), FLOW)
    flows["bits"][:, DATA], flows["bits"][:, REPORT] = traffic["message_bits"], traffic["report_bits"]
    counts = np.reshape([len(own) for own in times_s], flows.shape)
    flows["end"] = np.cumsum(counts).reshape(flows.shape)
    flows["oldest"] = flows["next"] = flows["end"] - counts
    messages = np.zeros(counts.sum(), MESSAGE)
    messages["created_s"], messages["delivered_s"], messages["cell"] = np.concatenate(times_s), np.nan, -1
    return flows, messages


def _users(traffic: Traffic, priority: Floats) -> Table:
    users = np.zeros(len(traffic), USER)
    for name in ("session_bps", "session_s", "idle_s"):
        users[name] = traffic[name]
    users["priority"], users["cell"] = priority, -1
    users["people"] = np.where(traffic["session_bps"] > 0, traffic["people"], 0)
    users["first_person"] = np.cumsum(users["people"]) - users["people"]
    return users


def _earliest(home: Table) -> Earliest:
    """Return the tournament trees with nobody due. `home` is the record of each person's user."""
    person = np.arange(len(home))
    winner = np.repeat(home["first_person"], 2)
    winner[home["first_person"] + home["people"] + person] = person
    return Earliest(np.full(len(home), np.inf), winner)


class SharedCells:
    """These are the shared cells of a run, numbered as its anchors are."""

    def __init__(
        self,
        traffic: Traffic,
        priority: Floats,
        keys: Words,
        duration_s: float,
        data_share: float = 1.0,
        link_bps: float = math.inf,
    ) -> None:
        users = _users(traffic, priority)
        user = np.repeat(np.arange(len(users)), users["people"])
        number = np.arange(len(user)) - users["first_person"][user]
        people = np.zeros(len(user), PERSON)
        people["key"] = np.where(number, streams.joined(keys[user], number.astype(np.uint64)), keys[user])
        flows, messages = _flows(traffic, streams.for_purpose(keys, "messages"), duration_s)
        self._first_messages = flows["next"].ravel().copy()
        self._chances = streams.uniform(streams.for_purpose(people["key"].copy(), "start"), 0)
        self._activity = activity(traffic)
        self._sessions_per_s = float((users["people"] / (users["session_s"] + users["idle_s"])).sum())
        self._is_present = np.zeros(len(users), bool)
        self.is_void = np.ones(len(messages), bool)
        """These messages were never sent, as their user was absent then."""
        self.is_lost = np.zeros(len(messages), bool)
        """The people of these messages left before they were through."""
        self.state = State(
            users, people, flows, messages, np.zeros(1, CELL), _earliest(users[user]),
            np.zeros(0, SESSION), np.zeros(1, int), data_share, link_bps,
        )  # fmt: skip
        self._root = self._depth = np.zeros(1, int)

    def _make_room(self, span_s: float) -> None:
        """Lengthen the log of sessions, so that it holds far more than can be expected to end in this time."""
        state = self.state
        needed = int(state.logged[0] + 3 * len(state.people) + 2 * self._sessions_per_s * span_s + 100)
        assert state.logged[0] <= len(state.sessions)
        if needed > len(state.sessions):
            self.state = state._replace(sessions=np.append(state.sessions, np.zeros(needed, SESSION)))

    def set_backhaul(self, uplink: Ints, is_limited: Bools) -> None:
        """Set each cell's next cell towards its gateway, negative for none, and whether that link has a limit."""
        cells = np.zeros(len(uplink) + 1, CELL)  # The last stands for no cell.
        cells["uplink"][:-1], cells["is_limited"][:-1] = uplink, is_limited
        self._root, self._depth = np.arange(len(cells)), np.zeros(len(cells), int)
        while (climbs := cells["is_limited"][self._root] & (cells["uplink"][self._root] >= 0)).any():
            self._root = np.where(climbs, cells["uplink"][self._root], self._root)
            self._depth += climbs
        self.state = self.state._replace(cells=cells)

    def set_present(self, is_present: Bools, now_s: float) -> None:
        """Set which users are present. They appear in the steady state, and the messages of one who leaves are lost."""
        self._make_room(0)
        state = self.state
        for user in np.flatnonzero(is_present != self._is_present).tolist():
            for flow in state.flows[user]:
                self.is_lost[flow["oldest"] : flow["next"]] = True
                coming = slice(flow["next"], flow["end"])
                self.is_void[coming] = state.messages["created_s"][coming] < now_s if is_present[user] else True
                skipped = self.is_void[coming].sum() if is_present[user] else 0
                flow["oldest"] = flow["next"] = flow["next"] + skipped
            state.users["messages"][user] = 0
            if is_present[user]:
                sessions.appear(state, user, self._chances, self._activity[user], now_s)
            else:
                sessions.leave(state, user, now_s)
        self._is_present = is_present.copy()

    def _groups(self) -> CellGroups:
        users, present = self.state.users, np.flatnonzero(self._is_present)
        root = self._root[users["cell"][present]]
        need = users["session_bps"][present] / np.maximum(users["link_bps"][present], 1e-30)
        order = np.lexsort((need, users["cell"][present], -users["priority"][present], root))
        roots, counts = np.unique(root, return_counts=True)
        cells = np.lexsort((-self._depth[:-1], self._root[:-1]))
        cells = cells[np.isin(self._root[cells], roots)]
        return CellGroups(present[order], np.cumsum(counts), cells, np.searchsorted(self._root[cells], roots, "right"))

    def run(self, cell: Ints, link_bps: Floats, start_s: float, end_s: float, probe: bool = False) -> Floats:
        """Run with each user at this cell and this rate.

        With `probe`, return what a session of each gets at the start.
        """
        self._make_room(end_s - start_s)
        state = self.state
        state.users["cell"], state.users["link_bps"] = cell, link_bps
        state.users["session_share"] = state.users["message_share"] = 0
        session_bps = np.zeros(len(cell)) if probe else _NO_PROBE
        run_until(state, self._groups(), start_s, end_s, session_bps)
        return session_bps

    def take_use(self) -> tuple[Floats, Floats]:
        """Return the seconds and the bits that each user has used since the last call."""
        users = self.state.users
        use = users["used_s"].copy(), users["carried_bits"].copy()
        users["used_s"] = users["carried_bits"] = 0
        return use

    def waiting_bits(self) -> Floats:
        """Return the bits of each user's messages that are under way, counted in full."""
        flows = self.state.flows
        return ((flows["next"] - flows["oldest"]) * flows["bits"]).sum(axis=1)

    def message_flows(self) -> Ints:
        """Return each message's flow, which is its user times the number of kinds, plus its kind."""
        return np.repeat(np.arange(self.state.flows.size), self.state.flows["end"].ravel() - self._first_messages)

    def close(self, now_s: float) -> Table:
        """Return every session, in order of its start. Those still open end now."""
        self._make_room(0)
        for user in np.flatnonzero(self._is_present).tolist():
            sessions.leave(self.state, user, now_s)
        every = self.state.sessions[: self.state.logged[0]]
        return every[np.lexsort((every["user"], every["start_s"]))]
