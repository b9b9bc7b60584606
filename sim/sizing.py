"""This module flies a scenario again with other fleets, to find how many UAVs, pads and chargers leave no post
empty.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property, partial
from itertools import islice
from typing import Any, Literal, NamedTuple

import simpy

from ilacsim.planner.deploy import plan_deployment, uav_names
from ilacsim.planner.plan import Plan
from ilacsim.scenarios import limits
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.model.flight.airframe import Airframe
from ilacsim.scenarios.schema.other_worlds import as_believed
from ilacsim.scenarios.schema.places import Event
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.dispatch import FleetOperations
from ilacsim.sim.fleet.posts import least_separation
from ilacsim.sim.fleet.sorties import Steps
from ilacsim.sim.operations.controller import Layouts
from ilacsim.sim.simulation import Simulation

PLENTY = 100_000
"""A fleet of this size never runs out. Unlike an unlimited one, it has the spares that events may name."""


class Equipment(NamedTuple):
    """Equipment is what a crew can bring more of."""

    size: int
    pads: int
    chargers: int | None


@dataclass(frozen=True)
class Outcome:
    """An outcome says how a trial went."""

    gap: bool
    uavs: int
    most_charging: int
    barred: bool
    """At some time, no clear route to a post was found."""
    hit_the_ground: bool
    deployed_s: float

    @classmethod
    def of(cls, fleet: FleetOperations, plans: Sequence[Plan] = ()) -> "Outcome":
        """A plan that was cut down to the fleet counts as a gap."""
        gap = fleet.gaps > 0 or any(plan.fleet_too_small for plan in plans)
        return cls(
            gap,
            len(fleet.uavs),
            fleet.most_charging,
            fleet.barred > 0,
            any(mishap.kind == "hit_the_ground" for mishap in fleet.mishaps),
            fleet.deployed_s,
        )


def _equipped(scenario: Scenario, equipment: Equipment) -> Scenario:
    return scenario.model_copy(update={"fleet": scenario.fleet.model_copy(update=equipment._asdict())})


class Trials:
    """This flies and remembers the trials of one scenario. `replans` says whether its plans can depend on the fleet."""

    def __init__(
        self, scenario: Scenario, plans: Sequence[Plan], hooks: Hooks, layouts: Layouts, replans: bool
    ) -> None:
        self.scenario = scenario
        self.losses = [event for event in scenario.events if event.type == "uav_down"]
        self._hooks = replace(hooks, estimator=None)  # A user's estimator is promised each fix once, in order.
        self._layouts = layouts
        self._replans = replans
        self._flown: dict[Equipment, Outcome] = {}
        self.replay = cache(partial(self._replay, in_traffic=False))
        """This flies the same plans and losses with some equipment and nobody in the way, and remembers the outcome."""
        self.plans = plans
        if any(plan.fleet_too_small for plan in plans):
            plenty = _equipped(scenario, Equipment(PLENTY, scenario.fleet.pads, scenario.fleet.chargers))
            self.plans = [plan_deployment(plenty, self._hooks) if plans[0].fleet_too_small else plans[0]]
            if replans:
                self.plans = self._simulate(plenty, until_gap=False).world.plans

    @cached_property
    def fewest(self) -> int:
        """No smaller fleet holds the first plan, and every UAV that an event names."""
        names = list(islice(uav_names(self.scenario), limits.UAVS.most)) if self.losses else []
        named = [names.index(event.id) + 1 for event in self.losses if event.id in names]
        return max([len(self.plans[0].uavs) + len(self.scenario.lost_at_start()), *named])

    def _simulate(self, scenario: Scenario, until_gap: bool) -> Simulation:
        simulation = Simulation(scenario, (), self._hooks, self._layouts)
        simulation.run(self.plans[0], until_gap)
        return simulation

    def count_as_flown(self, outcome: Outcome) -> None:
        """The scenario's own run stands for a fleet of just the UAVs it used, if its planner had room in both."""
        most_posts = max(len(plan.uavs) for plan in self.plans)
        is_fleet_limited = any(layout.is_fleet_limited for layout in self._layouts.values())
        if not outcome.gap and not is_fleet_limited and outcome.uavs - len(self.losses) >= most_posts:
            self._flown[Equipment(outcome.uavs, self.scenario.fleet.pads, self.scenario.fleet.chargers)] = outcome

    def fly(self, equipment: Equipment) -> Outcome:
        """Return what a run with this equipment gives."""
        if equipment not in self._flown:
            if self._replans:
                world = self._simulate(_equipped(self.scenario, equipment), until_gap=True).world
                self._flown[equipment] = Outcome.of(world.fleet, world.plans)
            else:
                self._flown[equipment] = self._replay(equipment, in_traffic=True)
        return self._flown[equipment]

    def _replay(self, equipment: Equipment, in_traffic: bool) -> Outcome:
        """Fly the same plans and losses at the same times, with no radio, up to the first gap."""
        env = simpy.Environment()
        fleet = FleetOperations(env, _equipped(self.scenario, equipment), lambda *_: None, lambda: None, in_traffic)
        env.process(self._adopt_plans(env, fleet))
        for event in self.losses:
            if event.at_s:
                env.process(self._lose(env, fleet, event))
        while not fleet.gaps and env.peek() < self.scenario.duration_s:
            env.step()
        return Outcome.of(fleet)

    def _adopt_plans(self, env: simpy.Environment, fleet: FleetOperations) -> Steps:
        for plan in self.plans:
            if plan.time_s > env.now:
                yield env.timeout(plan.time_s - env.now)
            fleet.adopt(plan, "deploying")

    def _lose(self, env: simpy.Environment, fleet: FleetOperations, event: Event) -> Steps:
        yield env.timeout(event.at_s)
        uav = fleet.find(event.id)
        if uav and not uav.lost:
            fleet.lose(uav)
            yield env.timeout(self.scenario.controller.detection_delay_s)
            fleet.write_off(uav)


_MOST_PADS = 10_000
_ENDLESS_CYCLES, _LONG_S = 12, 43_200.0


@dataclass(frozen=True)
class FleetSize:
    """A fleet size answers "how many UAVs?", as results store it."""

    fleet_for_this_run: int | None
    """So many UAVs leave no gap, and one fewer does. It is None if no fleet would do."""
    limit: Literal["pads", "chargers", "battery", "separation", "terrain"] | None = None
    reason: str | None = None
    pads_needed: int | None = None
    chargers_needed: int | None = None
    fleet_with_those: int | None = None


def _least(works: Callable[[int], bool], low: int, high: int) -> int:
    """Return a count from `low` on that works, while the one below it does not; `high` is known to work."""
    return bisect_left(range(high), True, lo=low, key=works)


def _rough_fleet(trials: Trials, pads: int, chargers: int | None, low: int) -> int | None:
    """Size the fleet by replays alone, starting at what a fleet without limit uses: the answer is mostly near."""

    def works(size: int) -> bool:
        return not trials.replay(Equipment(size, pads, chargers)).gap

    plenty = trials.replay(Equipment(PLENTY, pads, chargers))
    if plenty.gap:
        return None
    high, step = max(plenty.uavs, low), 1
    while high - step >= low and works(high - step):
        high, step = high - step, 2 * step
    return _least(works, max(high - step + 1, low), high)


def _fleet(trials: Trials, pads: int, chargers: int | None, low: int) -> int | None:
    """Return the smallest fleet from `low` on that leaves no gap, in few flights from the rough answer."""

    def works(size: int) -> bool:
        return not trials.fly(Equipment(size, pads, chargers)).gap

    def enough() -> int | None:
        plenty = trials.fly(Equipment(PLENTY, pads, chargers))
        return None if plenty.gap else max(plenty.uavs, low)

    guess = _rough_fleet(trials, pads, chargers, low)
    guess = enough() if guess is None else guess
    if guess is None:
        return None
    if not works(guess):
        high = enough()
        return high and _least(works, min(guess + 1, high), high)
    while guess > low and works(guess - 1):
        guess -= 1
    return guess


def _without_a_fleet(trials: Trials) -> FleetSize:
    fleet = trials.scenario.fleet

    def works(pads: int) -> bool:
        return not trials.fly(Equipment(PLENTY, pads, fleet.chargers)).gap

    if not works(_MOST_PADS):
        plenty = Equipment(PLENTY, _MOST_PADS, fleet.chargers)
        if trials.fly(plenty).hit_the_ground:
            return FleetSize(None, "terrain", "a route runs into the actual ground")
        if trials.replay(plenty).gap:  # Even with nobody in the way.
            return FleetSize(None, "battery", "a battery is too small to reach a post and hold it until a relief comes")
        distance = f"a distance of {fleet.separation_m:g} m (fleet.separation_m)"
        if trials.fly(plenty).barred:
            return FleetSize(None, "separation", f"the posts leave no way to one of them that keeps {distance}")
        return FleetSize(None, "separation", f"UAVs that keep {distance} hold each other up too long")
    enough = fleet.pads + 1
    while not works(enough):
        enough = min(2 * enough, _MOST_PADS)
    pads = _least(works, fleet.pads + 1, enough)
    reason = (
        f"launches of {fleet.launch_s:g} s cannot keep up with the reliefs: {pads} pads are needed, not {fleet.pads}"
    )
    return FleetSize(
        None, "pads", reason, pads_needed=pads, fleet_with_those=_fleet(trials, pads, fleet.chargers, trials.fewest)
    )


def size_fleet(trials: Trials, gap_with: int | None = None) -> FleetSize:
    """Return the smallest fleet without a gap. `gap_with` is a fleet that is already known to leave one."""
    fleet = trials.scenario.fleet
    size = _fleet(trials, fleet.pads, fleet.chargers, trials.fewest)
    if size is not None and gap_with is not None and size <= gap_with:  # Other UAVs are lost, or other plans made.
        size = _fleet(trials, fleet.pads, fleet.chargers, gap_with + 1)
    if size is None:
        return _without_a_fleet(trials)
    if fleet.battery_wh is None or fleet.chargers is None:
        return FleetSize(size)
    if size == trials.fewest or trials.replay(Equipment(size - 1, fleet.pads, None)).gap:
        return FleetSize(size)
    smaller = _fleet(trials, fleet.pads, None, trials.fewest)
    if smaller is None or smaller >= size:
        return FleetSize(size)
    enough = max(trials.fly(Equipment(smaller, fleet.pads, None)).most_charging, fleet.chargers + 1)
    chargers = _least(
        lambda count: not trials.fly(Equipment(smaller, fleet.pads, count)).gap, fleet.chargers + 1, enough
    )
    return FleetSize(size, "chargers", "UAVs wait for a charger", chargers_needed=chargers, fleet_with_those=smaller)


def _without_end(scenario: Scenario, plans: Sequence[Plan]) -> dict[str, int | None]:
    """Return roughly the UAVs and chargers that keep the largest plan up without end; None where the pads cannot."""
    fleet = scenario.fleet
    largest = max(plans, key=lambda plan: len(plan.uavs)).model_copy(update={"time_s": 0.0})
    if fleet.battery_wh is None or not largest.uavs:
        return {"fleet_sustained": len(largest.uavs), "chargers_sustained": 0}
    cycle_s = fleet.battery_wh * 3600 * (1 / Airframe(fleet, scenario.wind).hover_w + 1 / fleet.charger_w)
    duration_s = min(_ENDLESS_CYCLES * cycle_s, 2 * cycle_s + _LONG_S)
    endless = scenario.model_copy(update={"duration_s": duration_s, "events": ()})
    trials = Trials(endless, [largest], NO_HOOKS, {}, replans=False)
    size = _rough_fleet(trials, fleet.pads, None, trials.fewest)
    chargers = size and trials.replay(Equipment(size, fleet.pads, None)).most_charging
    return {"fleet_sustained": size, "chargers_sustained": chargers}


def planned_fleet(scenario: Scenario, plan: Plan, hooks: Hooks) -> dict[str, Any]:
    """Return the fleet that holds one plan for the scenario's duration with its losses, and that without end."""
    scenario = as_believed(scenario)
    trials = Trials(scenario, [plan], hooks, {}, replans=False)
    size = size_fleet(trials)
    equipment = Equipment(size.fleet_for_this_run or PLENTY, scenario.fleet.pads, scenario.fleet.chargers)
    deployed_s = None if plan.fleet_too_small else trials.fly(equipment).deployed_s
    return asdict(size) | _without_end(scenario, [plan]) | {"deployed_s": deployed_s}


def flight_results(simulation: Simulation) -> dict[str, Any]:
    """Return what the verdicts need to know of the flights."""
    fleet = simulation.world.fleet
    mishaps = {"mishaps": [mishap._asdict() for mishap in fleet.mishaps]} if simulation.scenario.actual else {}
    uavs = [
        {"id": uav.name, "sorties": uav.sorties, "energy_wh": uav.track.end.used_wh, "lost": uav.lost}
        for uav in fleet.uavs
    ]
    return {"deployed_s": fleet.deployed_s, **mishaps, "uavs": uavs}


def fleet_results(simulation: Simulation) -> dict[str, Any]:
    """Return the energy, sorties, separation and fleet size of a finished run."""
    scenario, operations, plans = simulation.scenario, simulation.world.fleet, simulation.world.plans
    replans = scenario.controller.replan and any(event.type != "uav_down" for event in scenario.events)
    trials = Trials(scenario, plans, simulation.hooks, simulation.layouts, replans)
    outcome = Outcome.of(operations, plans)
    trials.count_as_flown(outcome)
    uavs = operations.uavs
    separation = None
    if closest := least_separation([uav.track for uav in uavs]):
        distance_m, time_s, *pair = closest
        separation = {"distance_m": distance_m, "time_s": time_s, "uavs": [uavs[int(number)].name for number in pair]}
    return {
        "uavs_used": sum(uav.sorties > 0 for uav in uavs),
        "sorties": sum(uav.sorties for uav in uavs),
        "energy_wh": sum(uav.track.end.used_wh for uav in uavs),
        **flight_results(simulation),
        "had_gap": outcome.gap,
        **asdict(size_fleet(trials, scenario.fleet.size if outcome.gap else None)),
        **_without_end(scenario, trials.plans),
        "least_separation": separation,
    }
