"""The people, their messages and the cells of one run, as the scheduler keeps them from step to step."""

import math

import numpy as np

from scenarios.arrays import Bools, Floats, Ints, Words
from scenarios.radio.sharing import Traffic, activity
from sim import streams
from sim.traffic import sessions
from sim.traffic.scheduler import Groups, run_until
from sim.traffic.tables import (
    CELL,
    DATA,
    FLOW,
    KINDS,
    MESSAGE,
    PERSON,
    PLACE,
    REPORT,
    SESSION,
    Earliest,
    State,
    Table,
)

_NO_PROBE = np.zeros(0)


def _creation_times_s(traffic: Traffic, keys: Words, duration_s: float) -> list[Floats]:
    """Of each flow: messages come at random, and reports in a steady beat that starts at random."""
    times_s: list[Floats] = []
    for place, key in zip(traffic, keys.tolist(), strict=True):
        data_s = reports_s = np.zeros(0)
        rng = np.random.default_rng(key)
        phase = rng.random()
        if per_s := place["messages_per_s"]:
            most = int(per_s * duration_s + 8 * math.sqrt(per_s * duration_s) + 20)
            data_s = np.cumsum(rng.exponential(1 / per_s, most))
        if per_s := place["reports_per_s"]:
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


def _places(traffic: Traffic, priority: Floats) -> Table:
    places = np.zeros(len(traffic), PLACE)
    for name in ("session_bps", "session_s", "idle_s"):
        places[name] = traffic[name]
    places["priority"], places["cell"] = priority, -1
    places["people"] = traffic["people"] * (traffic["session_bps"] > 0)
    places["first_person"] = np.cumsum(places["people"]) - places["people"]
    return places


def _earliest(home: Table) -> Earliest:
    """With nobody due. `home` is each person's place."""
    person = np.arange(len(home))
    winner = np.repeat(home["first_person"], 2)
    winner[home["first_person"] + home["people"] + person] = person
    return Earliest(np.full(len(home), np.inf), winner)


class SharedCells:
    """Cells are numbered as the run's anchors are."""

    def __init__(
        self,
        traffic: Traffic,
        priority: Floats,
        keys: Words,
        duration_s: float,
        data_share: float = 1.0,
        link_bps: float = math.inf,
    ) -> None:
        places = _places(traffic, priority)
        place = np.repeat(np.arange(len(places)), places["people"])
        number = np.arange(len(place)) - places["first_person"][place]
        people = np.zeros(len(place), PERSON)
        people["key"] = np.where(number, streams.joined(keys[place], number.astype(np.uint64)), keys[place])
        flows, messages = _flows(traffic, streams.for_purpose(keys, "messages"), duration_s)
        self._first_messages = flows["next"].ravel().copy()
        self._chances = streams.uniform(streams.for_purpose(people["key"].copy(), "start"), 0)
        self._activity = activity(traffic)
        self._sessions_per_s = float((places["people"] / (places["session_s"] + places["idle_s"])).sum())
        self._is_present = np.zeros(len(places), bool)
        self.is_void = np.ones(len(messages), bool)
        """Never sent, as the place was empty then."""
        self.is_lost = np.zeros(len(messages), bool)
        """Its people left before it was through."""
        self.state = State(
            places, people, flows, messages, np.zeros(1, CELL), _earliest(places[place]),
            np.zeros(0, SESSION), np.zeros(1, int), data_share, link_bps,
        )  # fmt: skip
        self._root = self._depth = np.zeros(1, int)

    def _make_room(self, span_s: float) -> None:
        """For more sessions than can end in this time, short of a miracle."""
        state = self.state
        needed = int(state.logged[0] + 3 * len(state.people) + 2 * self._sessions_per_s * span_s + 100)
        assert state.logged[0] <= len(state.sessions)
        if needed > len(state.sessions):
            self.state = state._replace(sessions=np.append(state.sessions, np.zeros(needed, SESSION)))

    def set_backhaul(self, uplink: Ints, is_limited: Bools) -> None:
        """Each cell's next cell towards its gateway, negative for none; and whether its link to there has a limit."""
        cells = np.zeros(len(uplink) + 1, CELL)  # The last stands for no cell.
        cells["uplink"][:-1], cells["is_limited"][:-1] = uplink, is_limited
        self._root, self._depth = np.arange(len(cells)), np.zeros(len(cells), int)
        while (climbs := cells["is_limited"][self._root] & (cells["uplink"][self._root] >= 0)).any():
            self._root = np.where(climbs, cells["uplink"][self._root], self._root)
            self._depth += climbs
        self.state = self.state._replace(cells=cells)

    def set_present(self, is_present: Bools, now_s: float) -> None:
        """Places appear in the steady state. The messages of one that leaves are lost."""
        self._make_room(0)
        state = self.state
        for place in np.flatnonzero(is_present != self._is_present).tolist():
            for flow in state.flows[place]:
                self.is_lost[flow["oldest"] : flow["next"]] = True
                coming = slice(flow["next"], flow["end"])
                self.is_void[coming] = state.messages["created_s"][coming] < now_s if is_present[place] else True
                flow["oldest"] = flow["next"] = flow["next"] + self.is_void[coming].sum() * is_present[place]
            state.places["messages"][place] = 0
            if is_present[place]:
                sessions.appear(state, place, self._chances, self._activity[place], now_s)
            else:
                sessions.leave(state, place, now_s)
        self._is_present = is_present.copy()

    def _groups(self) -> Groups:
        places, present = self.state.places, np.flatnonzero(self._is_present)
        root = self._root[places["cell"][present]]
        need = places["session_bps"][present] / np.maximum(places["link_bps"][present], 1e-30)
        order = np.lexsort((need, places["cell"][present], -places["priority"][present], root))
        roots, counts = np.unique(root, return_counts=True)
        cells = np.lexsort((-self._depth[:-1], self._root[:-1]))
        cells = cells[np.isin(self._root[cells], roots)]
        return Groups(present[order], np.cumsum(counts), cells, np.searchsorted(self._root[cells], roots, "right"))

    def run(self, cell: Ints, link_bps: Floats, start_s: float, end_s: float, probe: bool = False) -> Floats:
        """With each place at this cell and this rate. With `probe`, what a session of each gets at the start."""
        self._make_room(end_s - start_s)
        state = self.state
        state.places["cell"], state.places["link_bps"] = cell, link_bps
        state.places["session_share"] = state.places["message_share"] = 0
        session_bps = np.zeros(len(cell)) if probe else _NO_PROBE
        run_until(state, self._groups(), start_s, end_s, session_bps)
        return np.asarray(session_bps)

    def take_use(self) -> tuple[Floats, Floats]:
        """The seconds and the bits of each place since the last call."""
        places = self.state.places
        use = places["used_s"].copy(), places["carried_bits"].copy()
        places["used_s"] = places["carried_bits"] = 0
        return use

    def waiting_bits(self) -> Floats:
        """Of each place: its messages that are under way, counted in full."""
        flows = self.state.flows
        return np.asarray(((flows["next"] - flows["oldest"]) * flows["bits"]).sum(axis=1))

    def message_flows(self) -> Ints:
        """Each message's flow: its place times the number of kinds, plus its kind."""
        return np.repeat(np.arange(self.state.flows.size), self.state.flows["end"].ravel() - self._first_messages)

    def close(self, now_s: float) -> Table:
        """Return every session, in order of its start. Those still open end now."""
        self._make_room(0)
        for place in np.flatnonzero(self._is_present).tolist():
            sessions.leave(self.state, place, now_s)
        every = self.state.sessions[: self.state.logged[0]]
        return np.asarray(every[np.lexsort((every["place"], every["start_s"]))])
