"""This module moves a situation into another world, in which the estimator goes on believing in this one."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from planner.evaluation.situation import RATE, Beliefs, Situation
from planner.theory.links import LinkBudget
from scenarios.arrays import Floats, Ints
from scenarios.schema.other_worlds import OtherWorld, other_worlds
from scenarios.schema.places import INDOOR
from scenarios.schema.settings import as_choice


@dataclass(frozen=True)
class WorldPair:
    """A pair holds all of a scenario's users and stations, as believed and as they are in another world."""

    world: OtherWorld
    believed: Situation
    there: Situation

    @classmethod
    def of(cls, links: LinkBudget, world: OtherWorld) -> "WorldPair":
        """Pair another world with the believed one, whose links and scenario are given."""
        believed, there = Situation.of(links.scenario), Situation.of(world.applied_to(links.scenario))
        return cls(world, believed, replace(there, links=links.in_another_world(there.scenario)))

    @staticmethod
    def _heights_m(situation: Situation) -> Floats:
        return situation.scenario.ground.lowered_m(situation.user_m)

    def _user_m(self, situation: Situation, number: Ints) -> Floats:
        """Each user is moved by as much as the worlds differ. The points of an area only get everyone's height."""
        user_m = self._heights_m(situation).copy()
        is_listed = number >= 0
        user_m[:, is_listed] += (self._heights_m(self.there) - self._heights_m(self.believed))[:, number[is_listed]]
        if change := self.world.of_everyone("z_m"):
            user_m[2, ~is_listed] = [change.applied_to(height_m) for height_m in user_m[2, ~is_listed].tolist()]
        return self.there.scenario.ground.lifted_m(user_m)

    def version_of(self, situation: Situation) -> Situation:
        """Return the other world's version of a situation with some users and stations, or with an area's points."""
        index_of = {name: index for index, name in enumerate(self.there.user_ids)}
        number = np.array([index_of.get(name, -1) for name in situation.user_ids], int)
        is_listed, needs = number >= 0, situation.needs.copy()
        is_given_up = np.isnan(needs[RATE]) & np.isfinite(self.believed.needs[RATE, number])
        needs[RATE] = np.where(is_listed & ~is_given_up, self.there.needs[RATE, number], needs[RATE])
        walls = self.world.of_everyone("indoor")
        of_points = INDOOR.index(as_choice(walls.value)) if walls else situation.indoor
        return replace(
            self.there.with_stations(np.isin(self.there.station_ids, situation.station_ids)),
            user_ids=situation.user_ids,
            user_m=self._user_m(situation, number),
            needs=needs,
            priority=situation.priority,
            traffic=np.where(is_listed, self.there.traffic[number], situation.traffic),
            indoor=np.where(is_listed, self.there.indoor[number], of_points),
            hooks=situation.hooks,
            told=Beliefs(situation.indoor, situation.station_lasting_m2),
        )


@lru_cache(maxsize=4)
def _also_in(links: LinkBudget) -> list[WorldPair]:
    return [WorldPair.of(links, world) for world in other_worlds(links.scenario)[1:]]


def also_in(situation: Situation) -> list[tuple[str, Situation]]:
    """Return the name of each world of `planner.also_in`, with the situation there."""
    if not situation.scenario.planner.also_in:
        return []
    return [(pair.world.name, pair.version_of(situation)) for pair in _also_in(situation.links)]
