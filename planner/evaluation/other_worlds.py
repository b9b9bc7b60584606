"""A situation as it would be in another world, in which the estimator goes on believing in this one."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from planner.evaluation.situation import RATE, Situation, Told
from planner.theory.links import LinkBudget
from scenarios.arrays import Floats, Ints
from scenarios.schema.other_worlds import OtherWorld, other_worlds
from scenarios.schema.places import INDOOR
from scenarios.schema.settings import as_choice


@dataclass(frozen=True)
class Elsewhere:
    """All of a scenario's users and stations, as believed and as they are in another world."""

    world: OtherWorld
    believed: Situation
    there: Situation

    @classmethod
    def of(cls, links: LinkBudget, world: OtherWorld) -> "Elsewhere":
        """`links` are the believed ones, with their scenario."""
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
        """Of a situation with some of the users and stations, or with the points of a service area."""
        place = {name: number for number, name in enumerate(self.there.user_ids)}
        number = np.array([place.get(name, -1) for name in situation.user_ids], int)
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
            told=Told(situation.indoor, situation.station_lasting_m2),
        )


@lru_cache(maxsize=4)
def _also_in(links: LinkBudget) -> list[Elsewhere]:
    return [Elsewhere.of(links, world) for world in other_worlds(links.scenario)[1:]]


def also_in(situation: Situation) -> list[tuple[str, Situation]]:
    """The name of each world of `planner.also_in`, and the situation there."""
    if not situation.scenario.planner.also_in:
        return []
    return [(elsewhere.world.name, elsewhere.version_of(situation)) for elsewhere in _also_in(situation.links)]
