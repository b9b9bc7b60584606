"""This module holds the rules of backhaul and traffic, on which the planner and a run agree.
Positions have shape (3, ...), and end in the elevation.

A phone sends with its full power in an eighth of the channel, or in a quarter, a half or all of it if it needs more.
NB-IoT's devices do the same on its 48 tones. The downlink's factor of 0.54 allows for control and reference signals,
lost blocks and broadcasts. A cell of 1 W is not heard beyond a loss of 131.5 dB, or 134.5 dB with a phone's two
antennas. `cell` has these laws.

A cell hears the users of the other cells on its channel, at their mean gain and for as much of the time as they have
just sent. A user whom another cell can hear lowers their power, to a mean SNR of 20 dB at their own cell. A user
likewise hears the other cells on their channel: at a tenth of their power when they are idle, and at all of it when
their downlink is full. A cell without users is silent. A user stays at their planned cell unless it has no path, or
another gives a rate that it does not.

Positioning takes time only if someone asks for a position. On NB-IoT it takes the NPRS subframes, which are 12.5 % of
the time by default, because a device is half duplex. On LTE and NR it takes a measurement gap over all muting slots.

Sessions start in their steady state, and message queues start empty. Messages wait while there is no cell or no path,
and are lost only if their place leaves the scenario. Position reports are sent only while there is a link, and count as
served unless they wait for a connection for more than the outage tolerance.

A session that waits for a connection ends so much later. Between two sessions, a connection goes at once to a higher
priority that waits. Whoever changes cell, or is busy when their link fails, needs a new connection. Then, or when a
cell is relieved of some users, calls that have waited for longer than they would have lasted are given up. With a call
of a minute each hour and a position every ten minutes, one UAV connects about 1,500 people.

The parts of a place that is split share out its people, with at least one each. The place's events apply to all of its
parts, and so do keys for its id in `[actual]` or `also_in`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.model.terrain.ground import Ground
from ilacsim.scenarios.schema.places import UserTraits
from ilacsim.scenarios.schema.scenario import Scenario

OUTSIDE, BASE, NO_PATH = -1, -2, -3
"""The nodes are the cells, stations first, with OUTSIDE and BASE. NO_PATH is the uplink of a cell that has none."""
BASE_ID = "base"


@dataclass(frozen=True)
class BackhaulModel:
    """Two nodes are linked if they are within range, and the ground does not cut the line between them."""

    range_m: float
    ground: Ground
    base_m: Floats
    """The base's position has shape (3, 1), or (3, 0) where the base is no gateway and so no node."""
    stations_are_gateways: bool
    uavs_are_gateways: bool = False
    """A tether leads to a vehicle, which has its own line to the outside."""

    @classmethod
    def of(cls, scenario: Scenario) -> "BackhaulModel | None":
        """Return the scenario's model, or None where backhaul is free."""
        settings = scenario.backhaul
        if settings.range_m is None:
            return None
        base_m = scenario.ground.lifted_m(np.array([[*Airspace(scenario).base_m, settings.base_height_m]], float).T)
        base_m, is_tethered = base_m[:, : settings.gateways != "stations"], bool(scenario.fleet.tether_m)
        return cls(settings.range_m, scenario.ground, base_m, settings.gateways != "base", is_tethered)

    def is_like(self, other: "BackhaulModel | None") -> bool:
        """Return whether the model of another world of the same scenario links the same nodes."""
        return other is not None and self.range_m == other.range_m and self.ground is other.ground

    def linked(self, first_m: Floats, second_m: Floats, clearance_m: float = 0.0) -> Bools:
        """Return whether each pair of ends is linked, by a line that passes `clearance_m` above the ground."""
        within = np.asarray(((first_m - second_m) ** 2).sum(axis=0) <= self.range_m**2 * (1 + 1e-12))
        if not self.ground.is_flat and within.any():
            first_m, second_m = (ends_m[:, within] for ends_m in np.broadcast_arrays(first_m, second_m))
            first_m[2] -= clearance_m
            second_m[2] -= clearance_m
            within[within.copy()] = ~self.ground.hides(first_m, second_m)
        return within

    def graph(self, station_m: Floats, uav_m: Floats) -> Any:
        """Return a networkx graph whose edges have their `length_m`. The gateways are joined to OUTSIDE."""
        import networkx as nx
        from scipy.spatial import KDTree

        stations = station_m.shape[1]
        node_m = np.concatenate([station_m, uav_m, self.base_m], axis=1)
        node = np.array([*range(stations + uav_m.shape[1]), *[BASE] * self.base_m.shape[1]], int)
        is_gateway = (node == BASE) | np.where(node < stations, self.stations_are_gateways, self.uavs_are_gateways)
        graph: Any = nx.Graph()
        graph.add_nodes_from([OUTSIDE, *node.tolist()])
        graph.add_edges_from(((OUTSIDE, gateway) for gateway in node[is_gateway].tolist()), length_m=0.0)
        pairs = KDTree(node_m.T).query_pairs(self.range_m * (1 + 1e-9), output_type="ndarray")
        pairs = pairs[np.lexsort(pairs.T)]
        pairs = pairs[~is_gateway[pairs].all(axis=1)]
        first, second = pairs[self.linked(node_m[:, pairs[:, 0]], node_m[:, pairs[:, 1]])].T
        length_m = np.linalg.norm(node_m[:, first] - node_m[:, second], axis=0)
        graph.add_weighted_edges_from(
            zip(node[first].tolist(), node[second].tolist(), length_m.tolist(), strict=True), "length_m"
        )
        return graph

    def uplinks(self, station_m: Floats, uav_m: Floats) -> Ints:
        """Return each cell's next node on its path, which is the shortest of those with the fewest hops."""
        return self._uplinks_in(self.graph(station_m, uav_m), station_m.shape[1] + uav_m.shape[1])

    def uplinks_after_each_loss(self, station_m: Floats, uav_m: Floats) -> Ints:
        """Return each cell's next node after the loss of each cell in turn, shape (lost cells, cells)."""
        import networkx as nx

        graph, cells = self.graph(station_m, uav_m), station_m.shape[1] + uav_m.shape[1]
        whole = self._uplinks_in(graph, cells)
        uplinks = np.where(np.eye(cells, dtype=bool), NO_PATH, whole)
        for relay in np.unique(whole[whole >= 0]).tolist():
            uplinks[relay] = self._uplinks_in(nx.restricted_view(graph, [relay], []), cells)
        return uplinks

    def _uplinks_in(self, graph: Any, cells: int) -> Ints:
        import networkx as nx

        hop_m = 1e4 * self.range_m
        before, _ = nx.dijkstra_predecessor_and_distance(
            graph, OUTSIDE, weight=lambda _, __, link: hop_m + link["length_m"]
        )
        return np.array([before[cell][0] if cell in before else NO_PATH for cell in range(cells)], int)


def uplink_id(node: int, cell_ids: Sequence[str]) -> str | None:
    """Return the id of a cell's next node, or None for a gateway's own line and where there is no path."""
    return cell_ids[node] if node >= 0 else BASE_ID if node == BASE else None


def limited_uplinks(model: BackhaulModel | None, station_m: Floats, uav_m: Floats) -> Ints:
    """Return each cell's next node. Without a model, each UAV links to the base and each station has its own line."""
    if model is None:
        return np.repeat([OUTSIDE, BASE], [station_m.shape[1], uav_m.shape[1]])
    return model.uplinks(station_m, uav_m)


REPORT_BYTES = 60
"""The report of one person's position has this size."""
REPORT_BPS = 50.0
"""This rate stands for any link at all, which positions and acknowledgements need. No scenario can ask so little."""

Traffic = NDArray[Any]
TRAFFIC = np.dtype([
    ("people", int),
    ("session_bps", float), ("downlink_bps", float),  # Of one person, who has no sessions if the first is 0.
    ("session_s", float), ("idle_s", float),
    ("message_bits", float), ("messages_per_s", float), ("deadline_s", float),  # Of the place; NaN for no deadline.
    ("report_bits", float), ("reports_per_s", float),  # Of the place, whose people report in turn.
    ("power", float), ("width", float),  # Of each person's device and its carrier, over the radio's.
], align=True)  # fmt: skip


def traffic_of(scenario: Scenario, places: Sequence[UserTraits]) -> Traffic:
    """Return a TRAFFIC record for each user, which says what its people send."""
    radio = scenario.radio
    rows = [
        (
            place.people,
            place.rate_bps or (REPORT_BPS if radio.shared and place.downlink_bps else 0.0),
            place.downlink_bps or 0.0,
            place.session_s or radio.session_s,
            radio.idle_s if place.idle_s is None else place.idle_s,
            8.0 * (place.message_bytes or 0),
            radio.shared * place.people * (place.messages_per_hour or 0) / 3600,
            place.deadline_s or np.nan,
            8.0 * REPORT_BYTES,
            (radio.shared and place.needs_accuracy) * place.people / radio.position_period_s,
            (place.power_w or radio.user_power_w) / radio.user_power_w,
            (place.bandwidth_hz or radio.bandwidth_hz) / radio.bandwidth_hz,
        )
        for place in places
    ]
    return np.array(rows, TRAFFIC)


def activity(traffic: Traffic) -> Floats:
    """Return the share of the time that a person is in a session."""
    return (traffic["session_bps"] > 0) * traffic["session_s"] / (traffic["session_s"] + traffic["idle_s"])


def message_bps(traffic: Traffic) -> Floats:
    """Return the mean rate of each user's messages and position reports."""
    return traffic["message_bits"] * traffic["messages_per_s"] + traffic["report_bits"] * traffic["reports_per_s"]


def offered_bps(traffic: Traffic) -> Floats:
    """Return the mean rate of all that each user sends."""
    return traffic["people"] * activity(traffic) * traffic["session_bps"] + message_bps(traffic)


def backhaul_bps(traffic: Traffic) -> Floats:
    """Return the mean rate that each user takes of a backhaul link. A session counts with its faster direction."""
    more_bps = np.maximum(traffic["downlink_bps"] - traffic["session_bps"], 0)
    return offered_bps(traffic) + traffic["people"] * activity(traffic) * more_bps


def positioning_share(scenario: Scenario) -> float:
    """Return the share of every cell's time that goes to positioning, if anyone asks for a position.

    An NB-IoT device is half duplex, and gets no grant during NPRS. A phone measures all muting slots in a gap.
    """
    if not any(place.needs_accuracy for place in (*scenario.users, *scenario.random_users)):
        return 0.0
    layout = scenario.signal
    turns = layout.most_muting_slots if layout.is_wide else 1
    subframes = turns * len(layout.sent_subframes()) / layout.subframes_per_ms
    muting = scenario.positioning.muting_b or "1"
    return min(subframes / 1000 / scenario.positioning.period_s * muting.count("1") / len(muting), 1.0)


def backhaul_routes(uplink: Ints) -> Bools:
    """Return whose link each cell's data crosses, shape (cells, cells).

    A gateway's own line has no limit, and is left out.
    """
    crosses = np.zeros((len(uplink), len(uplink)), bool)
    for cell in range(len(uplink)):
        node = cell
        while node >= 0 and uplink[node] not in (OUTSIDE, NO_PATH):
            crosses[node, cell] = True
            node = int(uplink[node])
    return crosses
