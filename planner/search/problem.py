"""A placement problem holds the candidates that can be used, and the requirements that can be met from them.

Each requirement says by how much a layout falls short of it, and proposes candidates that would help.

- A rate, or an accuracy with one UAV in a fix, falls short by each region without a UAV. It proposes points where
  regions overlap. A rate that a mast gives needs no region.
- An accuracy with all anchors falls short by each user's variance over the one asked for. It proposes points anywhere,
  ranked by the CRLB.
- The backhaul path falls short by the gaps in the shortest tree to the gateways. It proposes points in range, and
  chains of relays.
- The spacing falls short by each pair of UAVs that is closer than `fleet.separation_m`.
- The load falls short by how often each user is let down, and by how full their cell is. It proposes points that
  relieve a full cell.
- A service area falls short by the share that is unserved, and adds its missed points as users.

Grid points in or behind a no-fly zone are no candidates. Nor are those too far for a battery to hover there for a
minute, or for three with an autopilot's accelerations. Where no point meets all of a user's accuracies, those that can
be met together are planned.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy  # Its parts load at their first use, which most plans never come to.

from ilacsim.planner.evaluation.backhaul_graph import BackhaulGraph
from ilacsim.planner.evaluation.regions import Regions
from ilacsim.planner.evaluation.situation import ONLY, RATE, Situation, also_in, priority_weights
from ilacsim.planner.evaluation.unserved import Reasons
from ilacsim.planner.requirements.accuracy import AllAnchors, AllAnchorsAfterALoss, unattainable
from ilacsim.planner.requirements.area import ServedAreas
from ilacsim.planner.requirements.load import Load
from ilacsim.planner.requirements.path import Path, PathAfterALoss
from ilacsim.planner.requirements.regions import FourthAnchor, Rate, RegionCover
from ilacsim.planner.requirements.requirement import Insertion, Layout, Requirement, Spacing
from ilacsim.planner.requirements.share import ServedShare
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio.sharing import REPORT_BPS


@dataclass(frozen=True)
class PlacementProblem:
    """A problem lists its requirements cheapest first, so that the quick ones narrow a move's options for the rest."""

    situation: Situation
    """This holds the users who are planned for, among them the points of the service areas."""
    candidate_m: Floats
    graph: BackhaulGraph | None
    """The graph is None where backhaul is free."""
    requirements: tuple[Requirement, ...]
    out_of_reach: Reasons
    """These needs are not tried, as no layout can meet them."""
    extra: tuple[Requirement, ...] = ()
    """The caller added these requirements."""
    other_graphs: tuple[BackhaulGraph, ...] = ()
    """These graphs are of the other worlds that are planned for, and without each station that may be lost."""
    is_counted: Bools | bool = True
    """Only these users have any weight."""

    @classmethod
    def of(cls, situation: Situation, candidate_m: Floats, extra: Sequence[Requirement] = ()) -> "PlacementProblem":
        """Set up a problem, leaving out candidates that no path can reach or that a hard requirement forbids."""
        for requirement in extra:
            candidate_m = _allowed_m(requirement, candidate_m)
        candidate_m, graphs = _connected(_backhauls(situation), candidate_m)
        graph = graphs.pop(0) if situation.backhaul else None
        area = ServedAreas.of(situation) if situation.scenario.service_areas else None
        return cls(situation, candidate_m, graph, (), {}, tuple(extra), tuple(graphs))._for_users(area)

    def _for_users(self, area: ServedAreas | None) -> "PlacementProblem":
        situation = area.planned if area else self.situation
        promised = situation.asking(~situation.is_pooled)
        coverages, out_of_reach = attainable(promised, self.candidate_m, self.graph)
        spacing = Spacing(situation.scenario.fleet.separation_m)
        wanted = promised.without(out_of_reach)
        worlds = [there.without(attainable(there, self.candidate_m)[1]) for _, there in also_in(wanted)]
        requirements = [*coverages, spacing, *self.extra, *self._paths(spacing), *_of_users(wanted, worlds)]
        if situation.is_pooled.any():
            requirements.append(ServedShare(situation, self.candidate_m))
        if area:
            requirements.append(area)
        return replace(self, situation=situation, requirements=tuple(requirements), out_of_reach=out_of_reach)

    def _paths(self, spacing: Spacing) -> Iterator[Requirement]:
        for graph in filter(None, (self.graph, *self.other_graphs)):
            yield (path := Path(graph, spacing))
            if self.situation.scenario.planner.survive and graph.stations == len(self.situation.station_ids):
                yield PathAfterALoss(path)

    @cached_property
    def active(self) -> tuple[Requirement, ...]:
        """Return the requirements that each move asks."""
        return tuple(requirement for requirement in self.requirements if not requirement.is_lazy)

    @property
    def share(self) -> ServedShare | None:
        """Return the requirement of the users who are planned for together, if any are."""
        return next((each for each in self.requirements if isinstance(each, ServedShare)), None)

    @cached_property
    def is_exact(self) -> bool:
        """Tell whether no estimate has to be confirmed. Moves are then some twenty times as quick."""
        return all(requirement.is_exact for requirement in self.active)

    @property
    def is_provisional(self) -> bool:
        """Tell whether `refined` may yet give a stricter problem."""
        return any(requirement.is_provisional for requirement in self.requirements)

    @property
    def is_a_cover(self) -> bool:
        """Tell whether a hitting set of the regions is all that it takes, apart from keeping UAVs apart."""
        has_only_regions = all(isinstance(requirement, RegionCover | Spacing) for requirement in self.active)
        return has_only_regions and not self.regions.needs_two

    @cached_property
    def regions(self) -> Regions:
        """Return the regions of all the requirements that have any, rates first."""
        return reduce(Regions.joined, [each.regions for each in self.requirements if isinstance(each, RegionCover)])

    @cached_property
    def can_be_served(self) -> Bools:
        """Mark the users of whose needs none is out of reach."""
        return ~np.isin(np.arange(len(self.situation.user_ids)), [user for user, _ in self.out_of_reach])

    @cached_property
    def standing(self) -> tuple[Ints, Ints]:
        """Return each user's level and people. Within a priority, those who can be served in full are a level up.

        A test place counts as one person, and so does a user whose people count towards a share instead.
        """
        situation = self.situation
        level = 2 * np.unique(situation.priority, return_inverse=True)[1] + self.can_be_served
        people = np.where(situation.is_pooled, 1, np.maximum(situation.people, 1)).astype(int)
        return np.unique(level, return_inverse=True)[1], people // np.gcd.reduce(people)

    @cached_property
    def user_weight(self) -> Floats:
        """Return the weights that guide a search: one person outweighs all of a lower level together."""
        return priority_weights(*self.standing) * self.is_counted

    @cached_property
    def tree(self) -> "scipy.spatial.KDTree":
        """Return a k-d tree of the candidates, to find the one nearest to a point."""
        return self.graph.tree if self.graph else scipy.spatial.KDTree(self.candidate_m.T, balanced_tree=False)

    @cached_property
    def reach_m(self) -> tuple[float, float]:
        """Return the shortest and the longest random move: a grid step, and a third of the area."""
        step_m = self.situation.scenario.grid_step_m()
        return step_m, max(step_m, float(np.ptp(self.candidate_m[:2], axis=1).max()) / 3)

    def layout(self, columns: Sequence[int] = ()) -> Layout:
        """Return a layout with UAVs at these candidates."""
        return Layout(self.candidate_m).adding(*columns)

    def replacing(self, old: Requirement, new: Requirement) -> "PlacementProblem":
        """Return the same problem with a new requirement for an old one."""
        return replace(self, requirements=tuple(new if each is old else each for each in self.requirements))

    def with_regions(self, regions: Regions) -> "PlacementProblem":
        """Return the same problem with fewer or smaller regions."""
        problem = self
        for coverage in self.requirements:
            if isinstance(coverage, RegionCover):
                own = regions.take(regions.is_rate == isinstance(coverage, Rate))
                problem = problem.replacing(coverage, coverage.with_regions(own))
        return problem

    def exact_part(self) -> "PlacementProblem":
        """Return the same problem with only the requirements whose estimates are exact."""
        return replace(self, requirements=tuple(requirement for requirement in self.active if requirement.is_exact))

    def calls_alone(self) -> "PlacementProblem | None":
        """Return the problem of those who call or send data, without positions; None unless both are asked for."""
        situation = self.situation
        calls = (situation.needs[RATE] > REPORT_BPS) | (situation.traffic["messages_per_s"] > 0)
        if not (calls.any() and situation.needs_accuracy.any()):
            return None
        requirements = tuple(each for each in self.active if not isinstance(each, FourthAnchor | AllAnchors))
        out_of_reach = {miss: why for miss, why in self.out_of_reach.items() if miss[1] == RATE}
        problem = replace(self, requirements=requirements, out_of_reach=out_of_reach, is_counted=calls)
        if not self.share:
            return problem
        return problem.replacing(self.share, ServedShare(situation.asking(ONLY[RATE]), self.candidate_m))

    def refined(self, layout: Layout) -> "PlacementProblem | None":
        """Return a stricter problem, if a closer look at a finished layout shows that it is not enough."""
        for requirement in self.requirements:
            stricter = requirement.refined(layout)
            if isinstance(stricter, ServedAreas):  # Its new points are users to the other requirements.
                return self._for_users(stricter)
            if stricter:
                problem = self.replacing(requirement, stricter)
                return replace(problem, out_of_reach=problem.regions.out_of_reach | self.out_of_reach)
        return None


def _of_users(believed: Situation, worlds: list[Situation]) -> Iterator[Requirement]:
    """Yield the loads and the accuracies that have no regions, as believed and in the other worlds."""
    planned, survive = Load(believed), believed.scenario.planner.survive
    flown = [Load(each, planned) for each in ([believed, *worlds] if survive else worlds)]
    yield from (load for load in (planned, *flown) if load.is_needed)
    for situation in (believed, *worlds):
        if situation.anchor_mode == "all" and situation.needs_accuracy.any():
            yield AllAnchors.of(situation)
            if survive:
                yield AllAnchorsAfterALoss.of(situation)


def _backhauls(situation: Situation) -> list[Situation]:
    """List the believed situation, the other worlds whose backhaul differs, and each of these less one station."""
    own = situation.backhaul
    differing = [there for _, there in also_in(situation) if there.backhaul and not there.backhaul.is_like(own)]
    worlds = [situation, *differing] if own else differing
    if not situation.scenario.planner.survive:
        return worlds
    stations = range(len(situation.station_ids))
    return worlds + [world.with_stations(np.not_equal(stations, lost)) for world in worlds for lost in stations]


def _connected(backhauls: list[Situation], candidate_m: Floats) -> tuple[Floats, list[BackhaulGraph]]:
    """Return the candidates that every backhaul reaches, and each backhaul's graph.

    A backhaul that would leave no candidate is not planned for, and nor is the loss of a station that no UAV could link
    to.
    """
    graphs: list[BackhaulGraph] = []
    kept, reached = [], np.ones(candidate_m.shape[1], bool)
    for situation in backhauls:
        graph = BackhaulGraph(situation, candidate_m)
        is_the_believed_one = not graphs and situation.told is None
        if is_the_believed_one or ((reached & graph.reached).any() and not any(map(graph.is_like, graphs))):
            graphs.append(graph)
            kept.append(situation)
            reached &= graph.reached
    if reached.all():
        return candidate_m, graphs
    candidate_m = candidate_m[:, reached]
    return candidate_m, [BackhaulGraph(situation, candidate_m) for situation in kept]


def _allowed_m(requirement: Requirement, candidate_m: Floats) -> Floats:
    """Return the candidates at which a lone UAV does not break a hard requirement."""
    if not requirement.is_hard or requirement.needs_relays or not candidate_m.size:
        return candidate_m
    nothing, every = Layout(candidate_m), np.arange(candidate_m.shape[1])
    estimate = requirement.estimate_with(Insertion(nothing, None, np.random.default_rng(0)), every)
    before = np.maximum(requirement.shortfall(nothing)[estimate.items], 0)
    return candidate_m[:, (estimate.shortfall <= before[:, None]).all(axis=0)]


def coverages_of(situation: Situation, candidate_m: Floats, graph: BackhaulGraph | None = None) -> list[RegionCover]:
    """Return the requirements that have regions: the rates, and the accuracies where one UAV makes each fix."""
    rate = Rate.of(situation, candidate_m, graph)
    return [rate, FourthAnchor(situation, candidate_m)] if situation.anchor_mode == "one-uav" else [rate]


def find_regions(situation: Situation, candidate_m: Floats) -> Regions:
    """Find the region of every requirement that the stations do not meet alone, and that one UAV can."""
    return reduce(Regions.joined, [coverage.regions for coverage in coverages_of(situation, candidate_m)])


def attainable(
    situation: Situation, candidate_m: Floats, graph: BackhaulGraph | None = None
) -> tuple[list[RegionCover], Reasons]:
    """Return the requirements that have regions, and why some of the users' needs cannot be met at all."""
    coverages = coverages_of(situation, candidate_m, graph)
    reasons = unattainable(situation, candidate_m) if situation.anchor_mode == "all" else {}
    for coverage in coverages:
        reasons |= coverage.regions.out_of_reach
    return coverages, reasons
