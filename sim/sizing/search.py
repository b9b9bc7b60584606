"""This module searches for the smallest fleet without a gap, and for what limits it."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from planner.plan import Plan
from scenarios.flight.airframe import Airframe
from scenarios.hooks import NO_HOOKS
from scenarios.schema.scenario import Scenario
from sim.sizing.trials import PLENTY, Equipment, Outcome, Trials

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


def _confirmed(guess: int, works: Callable[[int], bool], low: int, sure: Callable[[], int | None]) -> int | None:
    """Return the least count that works, in few trials from a guess. `sure` finds one that works, if any does."""
    if not works(guess):
        high = sure()
        return high and _least(works, min(guess + 1, high), high)
    while guess > low and works(guess - 1):
        guess -= 1
    return guess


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
    def plenty(fly: Callable[[Equipment], Outcome]) -> int | None:
        outcome = fly(Equipment(PLENTY, pads, chargers))
        return None if outcome.gap else max(outcome.uavs, low)

    guess = _rough_fleet(trials, pads, chargers, low)
    guess = plenty(trials.fly) if guess is None else guess
    if guess is None:
        return None
    return _confirmed(
        guess, lambda size: not trials.fly(Equipment(size, pads, chargers)).gap, low, lambda: plenty(trials.fly)
    )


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


def sustained(scenario: Scenario, plans: Sequence[Plan]) -> tuple[int | None, int | None]:
    """Return roughly the UAVs and chargers that keep the largest plan up without end; None where the pads cannot."""
    fleet = scenario.fleet
    largest = max(plans, key=lambda plan: len(plan.uavs)).model_copy(update={"time_s": 0.0})
    if fleet.battery_wh is None or not largest.uavs:
        return len(largest.uavs), 0
    cycle_s = fleet.battery_wh * 3600 * (1 / Airframe(fleet, scenario.wind).hover_w + 1 / fleet.charger_w)
    duration_s = min(_ENDLESS_CYCLES * cycle_s, 2 * cycle_s + _LONG_S)
    endless = scenario.model_copy(update={"duration_s": duration_s, "events": ()})
    trials = Trials(endless, [largest], NO_HOOKS, {}, replans=False)
    size = _rough_fleet(trials, fleet.pads, None, trials.fewest)
    return size, size and trials.replay(Equipment(size, fleet.pads, None)).most_charging
