"""This module keeps the people, messages and cells of one run from step to step, and logs them for cells.csv and
messages.csv.
"""

import math
from collections.abc import Sequence

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats, Ints, Words
from ilacsim.scenarios.model.radio.sharing import Traffic, activity
from ilacsim.sim import streams
from ilacsim.sim.traffic import scheduler
from ilacsim.sim.traffic.scheduler import (
    CELL,
    DATA,
    FLOW,
    KINDS,
    MESSAGE,
    PERSON,
    REPORT,
    SESSION,
    USER,
    CellGroups,
    Earliest,
    State,
    Table,
    run_until,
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
                scheduler.appear(state, user, self._chances, self._activity[user], now_s)
            else:
                scheduler.leave(state, user, now_s)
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
        return np.repeat(np.arange(self.state.flows.size), np.diff(self.state.flows["end"].ravel(), prepend=0))

    def close(self, now_s: float) -> Table:
        """Return every session, in order of its start. Those still open end now."""
        self._make_room(0)
        for user in np.flatnonzero(self._is_present).tolist():
            scheduler.leave(self.state, user, now_s)
        every = self.state.sessions[: self.state.logged[0]]
        return every[np.lexsort((every["user"], every["start_s"]))]


def _over_the_noise_db(interference: Floats) -> Floats:
    return np.round(10 * np.log10(1 + interference), 3)


class CellLog:
    """Changes of the world cut a step into pieces, which are joined again here."""

    def __init__(self, positioning_share: float) -> None:
        self._positioning_share = positioning_share
        self._pieces = [np.zeros((12, 0))]

    def add(
        self, time_s: float, span_s: float, cell: Ints, channel: Ints, used_s: Floats, bits: Floats, *levels: Floats
    ) -> None:
        """Add a piece of a step.

        `levels` are the waiting bits and the interference, and then what theory expects of the load, its variance, the
        interference and the backhaul's load.
        """
        self._pieces.append(np.array(np.broadcast_arrays(time_s, cell, channel, span_s, used_s, bits, *levels), float))

    def columns(self) -> dict[str, Table]:
        """Return the columns of cells.csv, with a row for each step and each cell that worked in it, by its number."""
        pieces = np.concatenate(self._pieces, axis=1)
        pieces = pieces[:, np.lexsort(pieces[1::-1])]
        is_last = np.append(np.diff(pieces[:2]).any(axis=0), True)[: pieces.shape[1]]
        row = np.cumsum(is_last) - is_last
        span_s, used_s, bits = (np.bincount(row, values).astype(float) for values in pieces[3:6])
        means = (np.bincount(row, values * pieces[3]) / span_s for values in pieces[7:])
        interference, predicted_load, variance_s, predicted_interference, backhaul_load = means
        time_s, cell, channel, waiting_bits = pieces[[0, 1, 2, 6]][:, is_last]
        return {
            "time_s": time_s,
            "cell": cell.astype(int),
            "channel": channel.astype(int) + 1,
            "load": np.minimum(used_s / span_s + self._positioning_share, 1),
            "span_s": span_s,
            "carried_bps": bits / span_s,
            "waiting_bytes": waiting_bits / 8,
            "noise_rise_db": _over_the_noise_db(interference),
            "predicted_load": predicted_load.round(6),
            "predicted_variance_s": variance_s.astype(np.float32),
            "predicted_noise_rise_db": _over_the_noise_db(predicted_interference),
            "predicted_backhaul_load": backhaul_load.round(4),
        }


class MessageLog:
    """This log holds the scheduler's messages, with the delay that theory expects of each."""

    def __init__(self, cells: SharedCells) -> None:
        self._cells = cells
        self._order = np.argsort(cells.state.messages["created_s"], kind="stable")
        self._created_s = cells.state.messages["created_s"][self._order]
        flow = cells.message_flows()[self._order]
        self._user, self._kind = np.divmod(flow, len(KINDS))
        self._bits = cells.state.flows["bits"].ravel()[flow]
        self._predicted_s = np.full(len(flow), np.nan, np.float32)

    def predict(self, starts_s: Sequence[float], end_s: float, delays_s_per_bit: Floats) -> None:
        """Note the expected delays of some steps' messages, from delays per bit of shape (steps, users)."""
        new = slice(*np.searchsorted(self._created_s, [starts_s[0], end_s]))
        step = np.searchsorted(starts_s, self._created_s[new], "right") - 1
        self._predicted_s[new] = self._bits[new] * delays_s_per_bit[step, self._user[new]]

    def columns(self) -> dict[str, Table]:
        """Return the columns of messages.csv, with numbers for names. Absent users' messages are left out."""
        sent = ~self._cells.is_void[self._order]
        chosen = self._order[sent]
        messages = self._cells.state.messages[chosen]
        return {
            "user": self._user[sent],
            "bytes": (self._bits[sent] / 8).astype(int),
            "created_s": messages["created_s"],
            "delivered_s": messages["delivered_s"],
            "cell": messages["cell"],
            "kind": self._kind[sent],
            "lost": self._cells.is_lost[chosen],
            "predicted_delay_s": self._predicted_s[sent],
        }
