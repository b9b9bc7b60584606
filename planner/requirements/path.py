"""Every UAV has a backhaul path to a gateway.

A planned link clears the ground by 1 m. A rate's region also holds the positions from which a UAV links a mast that
gives the rate. Once relays have closed the gaps, the search takes UAVs away for as long as moving the others makes up
for it. Where it costs no UAV, links are made shorter than the range by `fleet.separation_m`. For a fleet that is too
small, the plan is only a heuristic.
"""

from functools import lru_cache

import numpy as np

from ilacsim.planner.cover.spanning_tree import SpanningTree, spanning_tree
from ilacsim.planner.evaluation.backhaul_graph import BackhaulGraph
from ilacsim.planner.requirements.requirement import NO_COLUMNS, Insertion, Layout, Requirement, Shortfalls, Spacing
from ilacsim.scenarios.arrays import Floats, Ints

_LEAST_GAP, _HIDDEN_GAP = 0.03, 0.25
"""In units of the range, any missing link counts the first, and one that only the terrain cuts the second too."""
_PROPOSALS = 40
_RELAYS_TRIED = 2000
_MOST_TRIED_WITHOUT, _MOST_PAIRS_TRIED = 80, 16
_ONE_ITEM = np.zeros(1, int)


class Path(Requirement):
    """The one item falls short by the gaps in the shortest tree through the gateways and the UAVs.

    A gap counts with its square, so a chain shares one out until a UAV with range to spare takes it up.
    """

    needs_relays = True

    def __init__(self, graph: BackhaulGraph, spacing: Spacing) -> None:
        self.graph = graph
        self._spacing = spacing
        self._nodes = graph.hubs
        self._between = self._gaps(graph.hubs, graph.hubs)
        self._tree = lru_cache(maxsize=64)(self._spanning_tree)

    def with_slack(self, slack_m: float) -> "Path":
        """Return the requirement for links that are shorter than the range by this much."""
        return Path(self.graph.with_slack(slack_m), self._spacing)

    def _gaps(self, nodes: Ints, others: Ints) -> Floats:
        linked, away_m = self.graph.links(nodes, others)
        beyond = away_m / self.graph.range_m - 1
        return np.asarray(~linked * (_LEAST_GAP + np.where(beyond > 0, beyond, _HIDDEN_GAP)) ** 2)

    def _gaps_among(self, nodes: Ints) -> Floats:
        """Return the gaps between these nodes.

        A move changes one node, so the last layout's gaps are kept: on terrain, each takes a profile.
        """
        is_same = nodes[:, None] == self._nodes
        before = is_same.argmax(axis=1)
        between = self._between[before[:, None], before]
        if (new := np.flatnonzero(~is_same.any(axis=1))).size:
            between[new] = self._gaps(nodes[new], nodes)
            between[:, new] = between[new].T
            self._nodes, self._between = nodes, between
        return np.asarray(between)

    def _spanning_tree(self, layout: Layout) -> SpanningTree:
        """Find the layout's tree. A hub other than that of the gateways counts only while it is linked to a UAV."""
        hubs = len(self.graph.hubs)
        nodes = np.concatenate([self.graph.hubs, layout.index])
        between = self._gaps_among(nodes)
        used = np.ones(len(nodes), bool)
        used[1:hubs] = (between[1:hubs, hubs:] == 0).any(axis=1)
        return spanning_tree(nodes[used], between[used][:, used])

    def shortfall(self, layout: Layout) -> Floats:
        """Sum the squared gaps, in units of the range."""
        return np.array([self._tree(layout).gap.sum()])

    def estimate_with(self, insertion: Insertion, options: Ints) -> Shortfalls:
        """Add each option to the others' tree. Hubs that only the new UAV would link are not seen."""
        tree = self._tree(insertion.others)
        return Shortfalls(_ONE_ITEM, tree.total_gap_with(self._gaps(tree.nodes, options))[None])

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """Among very many UAVs, only the leaves of the tree are taken to be free to go."""
        if len(layout) <= _MOST_TRIED_WITHOUT:
            return super().estimate_without(layout, columns)
        return Shortfalls(_ONE_ITEM, (self.shortfall(layout) + ~np.isin(columns, self._tree(layout).leaves))[None])

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Return the middle of one of the gaps."""
        graph, tree = self.graph, self._tree(layout)
        first, second = np.sort(tree.ends[rng.integers(1, len(tree.gap))])
        first_m = graph.place_m(first, graph.place_m(second, np.zeros(3)))
        return (first_m + graph.place_m(second, first_m)) / 2

    def propose(self, insertion: Insertion, item: int | None) -> Ints:
        """Propose candidates within range of the other UAVs and the gateways."""
        graph, rng = self.graph, insertion.rng
        centre_m = np.concatenate([insertion.others.uav_m.T, graph.gateway_m])
        if not centre_m.size:  # With tethers, a UAV needs no other gateway.
            return NO_COLUMNS
        heading_rad = rng.uniform(0, 2 * np.pi, _PROPOSALS)
        towards = np.column_stack([np.cos(heading_rad), np.sin(heading_rad), np.zeros(_PROPOSALS)])
        reach_m = graph.range_m * rng.random((_PROPOSALS, 1)) ** 0.25
        return np.asarray(graph.tree.query(rng.choice(centre_m, _PROPOSALS) + reach_m * towards)[1])

    def additions(self, layout: Layout, beside: tuple[int, ...] = ()) -> list[int]:
        """Place relays across each gap, or else on the way from a gateway. They keep clear of the UAVs `beside`."""
        graph, joined = self.graph, layout
        while True:
            nodes, part = graph.parts(list(joined.columns))
            connected = nodes[part == 0]
            cut_off = nodes[np.isin(part, part[len(graph.hubs) :]) & (part > 0)]
            if not cut_off.size:
                return list(joined.columns[len(layout) :])
            relays = self._next_relays(joined.adding(*beside), connected, cut_off)
            if len(joined.adding(*relays)) == len(joined):  # With slack, a way from the gateways may not hold.
                return []
            joined = joined.adding(*relays)

    def _next_relays(self, layout: Layout, connected: Ints, cut_off: Ints) -> list[int]:
        """Return the candidate with a path that comes nearest to the UAVs without one.

        If that gains little, return a whole way from the gateways instead.
        """
        graph = self.graph
        _, away_m = graph.links(connected, cut_off)
        start, goal = np.unravel_index(away_m.argmin(), away_m.shape)
        options = graph.in_range_of(int(connected[start]))
        options = self._spacing.with_room(layout, options[:: len(options) // _RELAYS_TRIED + 1])
        options = options[graph.links(connected[[start]], options)[0][0]]
        linked, left_m = graph.links(cut_off[[goal]], options)
        if linked.any():
            return [int(options[np.where(linked[0], np.abs(left_m[0] - away_m.min() / 2), np.inf).argmin()])]
        if left_m.min(initial=np.inf) < away_m.min() - graph.range_m / 3:
            return [int(options[left_m.argmin()])]
        return graph.way_to(int(cut_off[away_m.min(axis=0).argmin()]), connected)


class PathAfterALoss(Requirement):
    """Every UAV keeps a path when any other is lost. The one item falls short by the gaps of all those losses."""

    needs_relays = True

    def __init__(self, path: Path) -> None:
        self._path = path

    def _gaps(self, layout: Layout) -> Floats:
        return np.array([self._path.shortfall(layout.without(column))[0] for column in layout.columns])

    def shortfall(self, layout: Layout) -> Floats:
        """Sum the squared gaps of all losses, in units of the range."""
        return np.array([self._gaps(layout).sum()])

    def estimate_with(self, insertion: Insertion, options: Ints) -> Shortfalls:
        """Try the loss of each other UAV, and last that of the new one, which leaves them as they are."""
        others = insertion.others
        total = np.full((1, len(options)), self._path.shortfall(others))
        for column in others.columns:
            total += self._path.estimate_with(Insertion(others, column, insertion.rng), options).shortfall
        return Shortfalls(_ONE_ITEM, total)

    def estimate_without(self, layout: Layout, columns: Ints) -> Shortfalls:
        """Among many UAVs, only the loss of each one alone is looked at."""
        if len(layout) <= _MOST_PAIRS_TRIED:
            return super().estimate_without(layout, columns)
        return self._path.estimate_without(layout, columns)

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Return the position of a UAV that others depend on."""
        return layout.uav_m[:, rng.choice(np.flatnonzero(self._gaps(layout)))]

    def additions(self, layout: Layout) -> list[int]:
        """Place relays round each UAV that others depend on."""
        joined = layout
        for column in layout.columns:
            joined = joined.adding(*self._path.additions(joined.without(column), beside=(column,)))
        return list(joined.columns[len(layout) :])

    def evaluations(self, uavs: int) -> int:
        """Count one tree for each loss."""
        return uavs + 1
