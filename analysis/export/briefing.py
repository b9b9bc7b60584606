"""What a crew must know before it flies: warnings, and what the missions take for granted."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from analysis.export.deployment import Deployment
from analysis.export.failsafe import Failsafe
from analysis.export.flights import Flight, gaps_in
from analysis.export.parameters import ARDUCOPTER, ARDUCOPTER_FILE, PX4, PX4_FILE, out_of_range
from analysis.validation.headlines.wording import counted
from planner.plan import Plan
from scenarios.flight.airframe import Airframe
from scenarios.hooks import NO_HOOKS
from scenarios.schema.scenario import Scenario
from sim.sizing.search import FleetSize, size_fleet
from sim.sizing.trials import Trials

NEVER_FLOWN = (
    "No autopilot has flown these missions. They are a starting point for a pilot, not a cleared flight: "
    "try them in your autopilot's simulator first."
)
FLAT_GROUND = (
    "The ground is unknown: without [terrain], every height is above a flat plane through the base, "
    "and a route may pass through a hill. Add a terrain file before anything is flown."
)
_LISTED = 6
_FENCE_CORNERS = 70
"""About what ArduCopter stores without an SD card."""


class Briefing(NamedTuple):
    """Sentences, the gravest first."""

    warnings: list[str]
    assumptions: list[str]

    def as_text(self) -> str:
        """The briefing as plain text, for a file beside the missions."""
        lines = (" ".join(text.split()) for text in [*self.warnings, *self.assumptions])
        return "Read this before flying these missions.\n" + "".join(f"\n- {line}\n" for line in lines)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def _fleet_size(scenario: Scenario, plan: Plan) -> FleetSize:
    calm = plan.fixed_in(scenario).model_copy(update={"events": ()})
    whole = plan.model_copy(update={"time_s": 0.0, "uavs_needed": len(plan.uavs), "unserved": ()})
    return size_fleet(Trials(calm, [whole], NO_HOOKS, {}, replans=False))


def _size_text(size: FleetSize) -> str:
    if size.fleet_for_this_run is None:
        return f"no fleet would do, as {size.reason}"
    return f"it takes {counted(size.fleet_for_this_run, 'UAV')}"


def _deployed_s(flights: Sequence[Flight]) -> float:
    return max((flight.on_station_s for flight in flights if not flight.turn), default=0.0)


def cost_of_an_autopilot(
    plan: Plan, simulated: tuple[Scenario, Sequence[Flight]], flown: tuple[Scenario, Sequence[Flight]]
) -> str:
    """For a scenario that was simulated with instant legs, or with less start error."""
    before, after = (
        f"{_size_text(_fleet_size(scenario, plan))}, and the posts are held after {_deployed_s(flights):,.0f} s"
        for scenario, flights in (simulated, flown)
    )
    return (
        "The missions have an autopilot's accelerations and a margin for late starts, which the scenario lacks. "
        f"With those, {after}. In the scenario's own model, {before}."
    )


def _of_the_posts(deployment: Deployment, flights: Sequence[Flight]) -> Iterator[str]:
    scenario, plan = deployment.scenario, deployment.plan
    if missing := [uav.id for uav in plan.uavs if all(flight.post != uav.id for flight in flights)]:
        yield f"There is no mission to the post of {_listed(missing)}: no battery or clear route gets there and back."
    if gaps := list(gaps_in(scenario, flights)):
        post, start_s, end_s = max(gaps, key=lambda gap: gap.end_s - gap.start_s)
        yield (
            f"Posts fall empty {counted(len(gaps), 'time')}; the longest is {end_s - start_s:,.0f} s, at {post} from "
            f"{start_s:,.0f} s. To hold them all, {_size_text(_fleet_size(scenario, plan))}."
        )


def _of_the_failsafe(deployment: Deployment, failsafe: Failsafe) -> Iterator[str]:
    scenario = deployment.scenario
    if failsafe.zones_crossed:
        yield f"A failsafe return flies straight, and may cross the no-fly zone {_listed(failsafe.zones_crossed)}."
    if failsafe.crosses_unknown_ground:
        yield "A failsafe return may cross ground that the terrain does not cover, and whose height is not known."
    if failsafe.posts_too_high:
        ((lon_deg, lat_deg),) = deployment.lon_lat([failsafe.greatest_height_at[:2]])
        yield (
            f"A failsafe return passes the allowed height of {max(scenario.fleet.altitudes_m):g} m, from the routes to "
            f"{_listed(failsafe.posts_too_high)}. It is up to {failsafe.greatest_height_m:,.0f} m above the ground, at "
            f"{lat_deg:.5f}, {lon_deg:.5f}."
        )
    if (corners := len(failsafe.fence_m) + sum(len(zone.polygon_m or ()) for zone in scenario.no_fly)) > _FENCE_CORNERS:
        yield f"The fence has {corners:,} corners with the no-fly zones. Check that the autopilot has stored them all."
    for autopilot, names in out_of_range(scenario, failsafe).items():
        yield (
            f"For {autopilot}, these pass the documented range: {', '.join(names)}. With other values the times do not "
            "hold, so keep them or change the scenario's [fleet]."
        )


def _of_the_flights(scenario: Scenario) -> Iterator[str]:
    fleet, wind = scenario.fleet, scenario.wind
    yield (
        f"Start each mission within {fleet.start_error_s:g} s of its time, armed on its own spot: UAVs then stay "
        f"{fleet.separation_m:g} m apart, not counting the errors of their navigation. If you miss that, do not start."
    )
    air = f"a steady wind of {wind.speed_mps:g} m/s from {wind.from_deg:g}°" if wind.speed_mps else "still air"
    yield f"Times and energies are for {air}, and for {Airframe(fleet, wind).hover_w:,.0f} W in a hover."
    if fleet.battery_wh:
        yield (
            f"A UAV takes off with a full {fleet.battery_wh:g} Wh and lands with at least {100 * fleet.reserve:g} %. "
            f"It flies again once it is charged, at {fleet.charger_w:g} W."
        )


def _of_the_settings(failsafe: Failsafe) -> Iterator[str]:
    yield f"Load {ARDUCOPTER_FILE} ({ARDUCOPTER}) or {PX4_FILE} ({PX4}), and the fence. Use one kind for all UAVs."
    yield (
        "A UAV that loses its link finishes its mission. With a low battery or at the fence, it climbs to "
        f"{failsafe.return_altitude_m:g} m above its spot and flies straight home, with no separation from the others. "
        f"That takes up to about {failsafe.longest_s:,.0f} s and {failsafe.most_wh:,.0f} Wh: set the battery's "
        "threshold yourself."
    )


def briefing_for(
    deployment: Deployment, flights: Sequence[Flight], failsafe: Failsafe | None, cost: str | None
) -> Briefing:
    """`cost` is what an autopilot's limits do to the fleet, where the scenario did not have them."""
    scenario = deployment.scenario
    warnings = [NEVER_FLOWN, *[FLAT_GROUND] * (not scenario.has_terrain), *_of_the_posts(deployment, flights)]
    if scenario.fleet.battery_wh is None:
        warnings.append("Batteries are taken as endless, so a mission may outlast yours. Set fleet.battery_wh.")
    warnings += [cost] if cost else []
    warnings += _of_the_failsafe(deployment, failsafe) if failsafe else []
    settings = _of_the_settings(failsafe) if failsafe else ()
    return Briefing(warnings, [*_of_the_flights(scenario), *settings, *scenario.assumptions()])
