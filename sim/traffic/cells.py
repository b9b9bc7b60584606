"""This module keeps the people, messages and cells of one run from step to step, and logs them for cells.csv and
messages.csv.
"""

import math
from collections.abc import Sequence

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats, Ints, Words
from ilacsim.scenarios.model.radio.cell import LinkRates
from ilacsim.scenarios.model.radio.sharing import Traffic, activity, message_bps
from ilacsim.sim import streams
from ilacsim.sim.traffic import scheduler
from ilacsim.sim.traffic.scheduler import DATA, KINDS, REPORT, USE, CellGroups, Earliest, State, Table, run_until

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_ELSEWHERE = -2
"""A user who has `joined` this cell finds any other to be new, and none as well."""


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


def _flows(traffic: Traffic, users: Table, keys: Words, duration_s: float) -> tuple[Table, Table]:
    """Return the flows and their messages. Data comes from anyone at a place, and reports from each in turn."""
    times_s = _creation_times_s(traffic, keys, duration_s)
    flows = np.zeros((len(traffic), len(KINDS)), scheduler.FLOW)
    flows["bits"][:, DATA], flows["bits"][:, REPORT] = traffic["message_bits"], traffic["report_bits"]
    counts = np.reshape([len(own) for own in times_s], flows.shape)
    flows["end"] = np.cumsum(counts).reshape(flows.shape)
    flows["oldest"] = flows["newest"] = flows["next"] = flows["end"] - counts
    messages = np.zeros(counts.sum(), scheduler.MESSAGE)
    messages["created_s"], messages["delivered_s"], messages["cell"] = np.concatenate(times_s), np.nan, -1
    user, messages["kind"] = np.divmod(np.repeat(np.arange(flows.size), counts.ravel()), len(KINDS))
    number, people = np.arange(len(user)) - flows["next"][user, messages["kind"]], users["people"][user]
    anyone = streams.joined(keys[user], number.astype(np.uint64)) >> np.uint64(1)
    sender = np.where(messages["kind"] == DATA, anyone.astype(int), number) % people
    messages["person"] = users["first_person"][user] + sender
    return flows, messages


def _users(traffic: Traffic, priority: Floats) -> Table:
    users = np.zeros(len(traffic), scheduler.USER)
    users["session_s"], users["idle_s"] = traffic["session_s"], traffic["idle_s"]
    users["priority"], users["cell"], users["joined"] = priority, -1, -1
    users["people"] = np.where(traffic["session_bps"] + message_bps(traffic) > 0, traffic["people"], 0)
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
        release_s: float = 0.0,
    ) -> None:
        users = _users(traffic, priority)
        user = np.repeat(np.arange(len(users)), users["people"])
        number = np.arange(len(user)) - users["first_person"][user]
        people = np.zeros(len(user), scheduler.PERSON)
        people["key"] = np.where(number, streams.joined(keys[user], number.astype(np.uint64)), keys[user])
        people["toggle_s"], people["held"] = np.inf, -1
        flows, messages = _flows(traffic, users, streams.for_purpose(keys, "messages"), duration_s)
        self._chances = streams.uniform(streams.for_purpose(people["key"].copy(), "start"), 0)
        self._probe_level = streams.uniform(streams.for_purpose(keys, "probe"), 0).astype(float)
        self._traffic, self._rank = traffic, np.unique(priority, return_inverse=True)[1]
        self._sessions_per_s = float(users["people"] @ (activity(traffic) / users["session_s"]))
        self._is_present, self._first_message = np.zeros(len(users), bool), flows["next"].copy()
        self.is_lost = np.zeros(len(messages), bool)
        """The people of these messages left before they were through."""
        self.state = State(
            users, people, flows, messages, np.zeros(1, scheduler.CELL), _earliest(users[user]),
            np.zeros(len(people), int), np.zeros(len(messages), int), np.ones(1), np.zeros((1, len(users))),
            np.zeros(0, scheduler.SESSION), np.zeros(1, int), data_share, link_bps, release_s,
        )  # fmt: skip
        self._root = self._depth = np.zeros(1, int)
        self._grouped: CellGroups | None = None

    def _make_room(self, span_s: float) -> None:
        """Lengthen the log of sessions, so that it holds far more than can be expected to end in this time."""
        state = self.state
        needed = int(state.logged[0] + 3 * len(state.people) + 2 * self._sessions_per_s * span_s + 100)
        assert state.logged[0] <= len(state.sessions)
        if needed > len(state.sessions):
            self.state = state._replace(sessions=np.append(state.sessions, np.zeros(needed, scheduler.SESSION)))

    def set_cells(self, connections: Floats, uplink: Ints, is_limited: Bools) -> None:
        """Set each cell's connections, its next cell towards the gateway or −1, and whether that link has a limit."""
        cells = np.zeros(len(uplink) + 1, scheduler.CELL)  # The last stands for no cell.
        cells["connections"][:-1], cells["uplink"][:-1], cells["is_limited"][:-1] = connections, uplink, is_limited
        self._root, self._depth = np.arange(len(cells)), np.zeros(len(cells), int)
        while (climbs := cells["is_limited"][self._root] & (cells["uplink"][self._root] >= 0)).any():
            self._root = np.where(climbs, cells["uplink"][self._root], self._root)
            self._depth += climbs
        self.state, self._grouped = self.state._replace(cells=cells), None

    def set_present(self, is_present: Bools, now_s: float) -> None:
        """Set which users are present. They appear in the steady state, and the messages of one who leaves are lost."""
        self._make_room(0)
        state, shares = self.state, activity(self._traffic)
        for user in np.flatnonzero(is_present != self._is_present).tolist():
            for flow, first in zip(state.flows[user], self._first_message[user], strict=True):
                own = state.messages[first : flow["end"]]
                self.is_lost[first : flow["end"]] = own["is_sent"] & np.isnan(own["delivered_s"])
                flow["next"] = max(flow["next"], first + np.searchsorted(own["created_s"], now_s))
                flow["oldest"], flow["open"] = flow["newest"], 0
            if is_present[user]:
                scheduler.appear(state, user, self._chances, shares[user], now_s)
            else:
                scheduler.leave(state, user, now_s)
        self._is_present, self._grouped = is_present.copy(), None

    def _groups(self) -> CellGroups:
        users, present = self.state.users, np.flatnonzero(self._is_present)
        root = self._root[users["cell"][present]]
        order = np.lexsort((users["cell"][present], -users["priority"][present], root))
        roots, counts = np.unique(root, return_counts=True)
        cells = np.lexsort((-self._depth[:-1], self._root[:-1]))
        cells = cells[np.isin(self._root[cells], roots)]
        return CellGroups(present[order], np.cumsum(counts), cells, np.searchsorted(self._root[cells], roots, "right"))

    def set_links(self, cell: Ints, rates: LinkRates, power_per_share: Floats) -> None:
        """Put each user at a cell, or at −1 for none, with these rates and this `Coupling.power_per_share`."""
        users = self.state.users
        if self._grouped is None or (cell != users["cell"]).any():
            # Else the calls that piled up while a cell stood in for others would keep it full for many minutes.
            is_relieved = np.isin(cell, users["cell"][cell != users["cell"]]) & (users["waiting"] > 0)
            users["cell"], users["joined"][is_relieved] = cell, _ELSEWHERE
            self._grouped = self._groups()
        users["link_bps"] = np.transpose([rates.alone_bps, rates.downlink_bps])
        users["need"], users["power_per_share"] = rates.session_shares(self._traffic).T, power_per_share
        users["session_bps"] = users["message_bps"] = 0
        self.state = self.state._replace(bands=rates.bands, band_bps=rates.band_bps)

    def run(self, start_s: float, end_s: float, probe: bool = False) -> Floats:
        """Run on the links that were set.

        With `probe`, return what a session of each user gets or would get at the start, shape (directions, users).
        Without sessions, that is the link's rate. It is 0 in as many of the probes as there is waiting.
        """
        assert self._grouped is not None
        self._make_room(end_s - start_s)
        users = self.state.users
        probed = np.zeros((len(users) if probe else 0, 5))
        run_until(self.state, self._grouped, start_s, end_s, probed)
        if not probe:
            return probed
        self._probe_level = (self._probe_level + _GOLDEN_RATIO) % 1
        has_sessions, (calling, connected, waiting) = self._traffic["session_bps"] > 0, probed.T[2:]
        share_waiting = waiting / np.maximum(users["people"], 1)
        if waiting.any():  # Where nobody is calling, the cell's other calls of that priority tell.
            peers = (users["cell"] + 1) * (self._rank.max() + 1) + self._rank
            of_peers = (np.bincount(peers, count * users["has_link"])[peers] for count in (calling, connected))
            calling, connected = np.where(calling > 0, [calling, connected], list(of_peers))
            share_waiting = np.where(has_sessions, (calling - connected) / np.maximum(calling, 1), share_waiting)
        return np.where(has_sessions, probed.T[:2].round(3), users["link_bps"].T) * (self._probe_level >= share_waiting)

    def take_use(self) -> Floats:
        """Return what each user has used since the last call, with a row for each name in USE."""
        use = np.array([self.state.users[name] for name in USE])
        self.state.users[list(USE)] = 0
        return use

    def waiting_bits(self) -> Floats:
        """Return the bits of each user's messages that are not through, counted in full."""
        return (self.state.flows["open"] * self.state.flows["bits"]).sum(axis=1)

    def close(self, now_s: float) -> Table:
        """Return every session, in order of its start. Those still open end now."""
        self._make_room(0)
        for user in np.flatnonzero(self._is_present).tolist():
            scheduler.leave(self.state, user, now_s)
        every = self.state.sessions[: self.state.logged[0]]
        return every[np.lexsort((every["user"], every["start_s"]))]


LOADS = ("load", "downlink_load", "connections")
VARIANCES = ("predicted_variance_s", "predicted_downlink_variance_s", "predicted_connections_variance_s")
"""Each resource of a cell has these columns, and one for its predicted load."""
_RISES = ("noise_rise_db", "predicted_noise_rise_db")
_EXPECTED = (*(f"predicted_{name}" for name in LOADS), *VARIANCES)
_MEANS = (*LOADS, *_EXPECTED, "carried_bps", "predicted_backhaul_load", *_RISES)


class CellLog:
    """Changes of the world cut a step into pieces, which are joined again here."""

    def __init__(self) -> None:
        self._pieces = [np.zeros((5 + len(_MEANS), 0))]

    def add(self, time_s: float, span_s: float, cell: Ints, channel: Ints, *levels: Floats) -> None:
        """Add a piece of a step. `levels` are the waiting bits and then `_MEANS`, with interference over the noise."""
        self._pieces.append(np.array([cell, *np.full((2, len(cell)), [[time_s], [span_s]]), channel, *levels]))

    def columns(self) -> dict[str, Table]:
        """Return the columns of cells.csv, with a row for each step and each cell that worked in it, by its number.

        run/cells.csv
        -------------
        With [shared cells](network.md#shared-cells), this table has a row for each cell and each step of time.

        time_s, span_s
            The start and the length of the step.
        cell, channel
            The cell's id, and its channel.
        load, downlink_load
            The shares of the uplink and of the downlink that are in use, positioning included.
        connections
            The mean number of connections in use.
        carried_bps, waiting_bytes
            What the uplink carried, and what waited for it.
        noise_rise_db
            How far the users of other cells raise the noise.
        predicted_load, predicted_downlink_load, predicted_connections, predicted_noise_rise_db
            What queueing theory expects of those columns.
        predicted_variance_s, predicted_downlink_variance_s, predicted_connections_variance_s
            The variance of the mean of the two loads and of the connections, times the time that the mean is taken
            over.
        predicted_backhaul_load
            The load of the fullest link on the cell's backhaul path.
        """
        pieces = np.concatenate(self._pieces, axis=1)
        pieces = pieces[:, np.lexsort(pieces[:2])]
        is_last = np.append(np.diff(pieces[:2]).any(axis=0), True)[: pieces.shape[1]]
        row = np.cumsum(is_last) - is_last
        span_s = np.bincount(row, pieces[2]).astype(float)
        means = dict(zip(_MEANS, (np.bincount(row, values * pieces[2]) / span_s for values in pieces[5:]), strict=True))
        means |= {name: np.round(10 * np.log10(1 + means[name]), 3) for name in _RISES}
        cell, time_s, _, channel, waiting_bits = pieces[:5, is_last]
        keys = {"time_s": time_s, "cell": cell.astype(int), "channel": channel.astype(int) + 1, "load": means["load"]}
        rounded = {name: values.round(0 if name == "carried_bps" else 7) for name, values in means.items()}
        return keys | {"span_s": span_s.round(7), "waiting_bytes": waiting_bits / 8} | rounded


class MessageLog:
    """This log holds the scheduler's messages, with the delay that theory expects of each."""

    def __init__(self, cells: SharedCells) -> None:
        self._cells = cells
        self._order = np.argsort(cells.state.messages["created_s"], kind="stable")
        self._created_s = cells.state.messages["created_s"][self._order]
        flow = np.searchsorted(cells.state.flows["end"].ravel(), self._order, "right")
        self._user, self._bits = flow // len(KINDS), cells.state.flows["bits"].ravel()[flow]
        self._predicted_s = np.full(len(flow), np.nan, np.float32)

    def predict(self, starts_s: Sequence[float], end_s: float, delays_s_per_bit: Floats) -> None:
        """Note the expected delays of some steps' messages, from delays per bit of shape (steps, users)."""
        new = slice(*np.searchsorted(self._created_s, [starts_s[0], end_s]))
        step = np.searchsorted(starts_s, self._created_s[new], "right") - 1
        self._predicted_s[new] = self._bits[new] * delays_s_per_bit[step, self._user[new]]

    def columns(self) -> dict[str, Table]:
        """Return the columns of messages.csv, with numbers for names. Those never sent are left out.

        run/messages.csv
        ----------------
        With [shared cells](network.md#shared-cells), this table has a row for each message.

        user, bytes, kind
            The sender, the size, and whether it is `data` or a `position` report.
        created_s, delivered_s
            When it was written, and when it got out, if it ever did.
        cell
            The cell that delivered it.
        lost
            Whether it was lost because its user left.
        predicted_delay_s
            The delay that theory expects, on the link that the user had when it was written.
        """
        sent = self._cells.state.messages["is_sent"][self._order]
        chosen = self._order[sent]
        messages = self._cells.state.messages[chosen]
        return {
            "user": self._user[sent],
            "bytes": (self._bits[sent] / 8).astype(int),
            **{name: messages[name] for name in ("created_s", "delivered_s", "cell", "kind")},
            "lost": self._cells.is_lost[chosen],
            "predicted_delay_s": self._predicted_s[sent],
        }
