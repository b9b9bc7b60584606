"""A local search that moves a fixed number of UAVs until they hit every region and hang together.

The cost is the weight of the open regions, plus the gaps in the shortest tree through the UAVs and gateways. A gap's
cost is convex, so a chain shares one out until a UAV with slack takes it up. Whatever stays unmet gains weight.
"""

from typing import NamedTuple

import numpy as np

from planner.cover.bits import columns_of, common_columns, hits
from planner.cover.budget import Budget
from planner.evaluation.backhaul_graph import Mesh
from scenarios.arrays import Bools, Floats, Ints, Words

_SAMPLES = 40
"""Options of each kind, for one move."""
_LEAST_GAP, _HIDDEN_GAP = 0.03, 0.25
"""In ranges: what any missing link counts for, and one that only the terrain cuts."""
_GAP_WEIGHT, _GAP_GROWTH = 30.0, 1.01
_FORGETTING = 0.999
_NOISE = 0.05
_WORK_PER_STEP = 40


class _Forest(NamedTuple):
    """Nodes in the order of Prim's algorithm, in which each connected part is a run."""

    nodes: Ints
    starts: Ints
    """Of the parts."""
    parent: Ints
    """For each part: the one that its gap leads to."""
    gap: Floats
    ends: Ints
    """Shape (parts, 2): the nodes on either side of that gap."""


def _forest(nodes: Ints, gaps: Floats) -> _Forest:
    """The first node is the root."""
    part = np.full(len(nodes), -1)
    order: list[int] = []
    starts, parents, sizes, ends = [], [], [], []
    cheapest, source = np.append(0.0, np.full(len(nodes) - 1, np.inf)), np.zeros(len(nodes), int)
    while len(order) < len(nodes):
        ring = np.array([np.where(part < 0, cheapest, np.inf).argmin()])
        starts.append(len(order))
        parents.append(part[source[ring[0]]])
        sizes.append(cheapest[ring[0]])
        ends.append(nodes[[source[ring[0]], ring[0]]])
        while ring.size:
            part[ring] = len(starts) - 1
            order += ring.tolist()
            nearest = gaps[ring].min(axis=0)
            source = np.where(nearest < cheapest, ring[gaps[ring].argmin(axis=0)], source)
            cheapest = np.minimum(cheapest, nearest)
            ring = np.flatnonzero((cheapest == 0) & (part < 0))
    return _Forest(nodes[order], *map(np.array, (starts, parents, sizes, ends)))


def _total_gap_with(forest: _Forest, gaps: Floats) -> Floats:
    """Of the shortest tree once each option is added, by Chin and Houck's rule. `gaps` is nodes × options."""
    best = np.minimum.reduceat(gaps, forest.starts, axis=0)
    total = np.zeros(gaps.shape[1])
    for part in range(len(best) - 1, 0, -1):
        total += np.minimum(best[part], forest.gap[part])
        best[forest.parent[part]] = np.minimum(best[forest.parent[part]], np.maximum(best[part], forest.gap[part]))
    return np.asarray(total + best[0])


class Shifting:
    """`work` is spent as it goes. The first `frozen` UAVs stay where they are."""

    def __init__(self, mesh: Mesh, bits: Words, frozen: int, seed: int, budget: Budget, work: float) -> None:
        self._mesh, self._bits, self._frozen, self._budget = mesh, bits, frozen, budget
        self.work = work
        self._rng = np.random.default_rng(seed)
        self._weight, self._gap_weight = np.ones(len(bits)), _GAP_WEIGHT
        self._take_up([])

    def _gaps(self, nodes: Ints, others: Ints) -> Floats:
        linked, away_m = self._mesh.links(nodes, others)
        beyond = away_m / self._mesh.range_m - 1
        return np.asarray(~linked * (_LEAST_GAP + np.where(beyond > 0, beyond, _HIDDEN_GAP)) ** 2)

    def _take_up(self, layout: list[int]) -> None:
        self._nodes = np.array([*self._mesh.hubs, *layout], int)
        self._uavs = self._nodes[len(self._mesh.hubs) :]
        self._between = self._gaps(self._nodes, self._nodes)
        self._hit: Bools = hits(self._bits, self._uavs)
        self._count = self._hit.sum(axis=1)

    def _forest_without(self, place: int | None) -> _Forest:
        """A hub other than the gateways counts only while it is linked to a UAV."""
        hubs = len(self._mesh.hubs)
        used = np.ones(len(self._nodes), bool)
        if place is not None:
            used[hubs + place] = False
        used[1:hubs] = (self._between[1:hubs, hubs:][:, used[hubs:]] == 0).any(axis=1)
        return _forest(self._nodes[used], self._between[np.ix_(used, used)])

    def _some(self, options: Ints) -> Ints:
        return options[self._rng.integers(len(options), size=_SAMPLES)] if len(options) > _SAMPLES else options

    def _trouble(self, forest: _Forest, open_rows: Ints) -> tuple[Floats, Words | None]:
        """A place at which something is unmet, and its region if it is one."""
        mesh, rng = self._mesh, self._rng
        if open_rows.size and (len(forest.gap) == 1 or rng.random() < 0.5):
            region = self._bits[rng.choice(open_rows)]
            return mesh.candidate_m[:, rng.choice(columns_of(region))], region
        first, second = np.sort(forest.ends[rng.integers(1, len(forest.gap))])
        first_m = mesh.place_m(first, mesh.place_m(second, np.zeros(3)))
        return (first_m + mesh.place_m(second, first_m)) / 2, None

    def _mover(self, trouble_m: Floats) -> int:
        """Mostly one near the trouble; sometimes one that is little missed."""
        movable = np.arange(self._frozen, len(self._uavs))
        if self._rng.random() < 0.2:
            order = np.argsort(self._losses()[movable] + self._rng.random(len(movable)))
        else:
            order = np.argsort(np.linalg.norm(self._mesh.candidate_m[:, self._uavs[movable]].T - trouble_m, axis=1))
        return int(movable[order[(self._rng.geometric(0.25) - 1) % len(order)]])

    def _losses(self) -> Floats:
        alone = self._count == 1
        return np.asarray(self._weight[alone] @ self._hit[alone])

    def _options(self, place: int, own: Ints, trouble_m: Floats, region: Words | None) -> Ints:
        mesh, rng = self._mesh, self._rng
        centres_m = np.repeat([mesh.candidate_m[:, self._uavs[place]], trouble_m], _SAMPLES, axis=0)
        reach_m = mesh.range_m * np.exp(rng.uniform(-4, 0, (len(centres_m), 1))) * [1, 1, 0.05]
        kinds: list[Ints] = [np.asarray(mesh.tree.query(centres_m + reach_m * rng.normal(size=centres_m.shape))[1])]
        if own.size:
            kinds.append(self._some(common_columns(self._bits[own], mesh.root)))
        if region is not None:
            for row in rng.permutation(own)[:12]:  # As much of what it has as goes with the open region.
                region = both if (both := region & self._bits[row]).any() else region
            kinds.append(self._some(columns_of(region)))
        return np.concatenate([self._uavs[[place]], *kinds])

    def _move(self, trouble_m: Floats, region: Words | None, open_rows: Ints) -> None:
        place = self._mover(trouble_m)
        own = np.flatnonzero(self._hit[:, place] & (self._count == 1))
        options, forest = self._options(place, own, trouble_m, region), self._forest_without(place)
        rows = np.concatenate([own, open_rows])
        cost = self._gap_weight * _total_gap_with(forest, self._gaps(forest.nodes, options))
        cost -= self._weight[rows] @ (self._bits.view(np.uint8)[rows[:, None], options >> 3] >> (options & 7) & 1)
        cost += self._rng.gumbel(0, _NOISE, len(options)) * min(1.0, self._gap_weight * _LEAST_GAP**2)
        cost[1:][(options[1:, None] == self._uavs).any(axis=1)] = np.inf
        self._uavs[place] = options[cost.argmin()]
        node = len(self._mesh.hubs) + place
        self._between[node] = self._between[:, node] = self._gaps(self._nodes[[node]], self._nodes)[0]
        self._count -= self._hit[:, place]
        self._hit[:, place] = hits(self._bits, self._uavs[[place]])[:, 0]
        self._count += self._hit[:, place]

    def settle(self, layout: list[int]) -> list[int] | None:
        """So many UAVs that meet everything; None once the work is spent."""
        self._take_up(layout)
        while True:
            forest, open_rows = self._forest_without(None), np.flatnonzero(self._count == 0)
            if len(forest.gap) == 1 and not open_rows.size:
                return list(self._uavs.tolist())
            if self.work <= 0 or len(layout) <= self._frozen or self._budget.expired():
                return None
            self.work -= _WORK_PER_STEP + len(self._nodes) + len(self._nodes) ** 2 / 150
            self._move(*self._trouble(forest, open_rows), open_rows)
            self._weight = 1 + _FORGETTING * (self._weight - 1)
            self._weight[self._count == 0] += 0.2
            growth = _GAP_GROWTH if len(forest.gap) > 1 else _GAP_GROWTH**-2
            self._gap_weight = min(max(self._gap_weight * growth, 1.0), 1e6)

    def without_the_least_missed(self, layout: list[int]) -> list[int]:
        """One UAV fewer."""
        self._take_up(layout)
        losses = self._losses()
        places = self._frozen + np.argsort(losses[self._frozen :], kind="stable")[:30]
        place = min(places, key=lambda place: losses[place] + _GAP_WEIGHT * self._forest_without(place).gap.sum())
        return layout[:place] + layout[place + 1 :]
