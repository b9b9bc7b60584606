"""A crew is handed missions, a launch sheet and a briefing."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

import pandas as pd

from ilacsim.analysis.export.failsafe import Failsafe, failsafe_for
from ilacsim.analysis.export.flights import Flight, accepted_hazards, as_an_autopilot_flies, flights_of, highest_m
from ilacsim.analysis.export.maps import Deployment
from ilacsim.analysis.export.missions import (
    FENCE,
    Mission,
    ParameterFile,
    battery_files,
    fence_text,
    missions,
    parameter_files,
    qgc_text,
    wpl_text,
)
from ilacsim.analysis.report.answer import cautions
from ilacsim.analysis.report.plan_headline import plan_doubts, who_is_left_short
from ilacsim.analysis.report.wording import counted
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.errors import notes, shortened
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.scenarios.model.flight.airframe import Airframe
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.records.tables import as_text
from ilacsim.sim.sizing import planned_fleet

NEVER_FLOWN = (
    "Missions like these have flown in ArduCopter 4.5's simulator, and on no real aircraft. They are no cleared "
    "flight: have a pilot review them, and try them in your autopilot's simulator first."
)
_LISTED = 6


class Briefing(NamedTuple):
    """A briefing is made of sentences, the gravest first."""

    warnings: list[str]
    assumptions: list[str]

    def as_text(self) -> str:
        """Return the briefing as plain text, for a file beside the missions."""
        lines = (" ".join(text.split()) for text in [*self.warnings, *self.assumptions])
        return "Read this before flying these missions.\n" + "".join(f"\n- {line}\n" for line in lines)


def _fleet_needed(scenario: Scenario, plan: Plan) -> str:
    calm = plan.fixed_in(scenario).model_copy(update={"events": ()})
    whole = plan.model_copy(update={"time_s": 0.0, "uavs_needed": len(plan.uavs), "unserved": ()})
    size = planned_fleet(calm, whole, NO_HOOKS)
    if size["fleet_for_this_run"] is None:
        return f"no fleet would do, as {size['reason']}"
    return f"it takes {counted(size['fleet_for_this_run'], 'UAV')}"


def cost_of_an_autopilot(simulated: Sequence[Flight], flown: Sequence[Flight]) -> str:
    """Compare the missions with the sorties of a scenario that has instant legs, no floor or less start error."""
    before, after = (
        f"{counted(len({flight.uav for flight in flights}), 'UAV')}, and the posts are held after "
        f"{max((flight.on_station_s for flight in flights if not flight.turn), default=0):,.0f} s"
        for flights in (simulated, flown)
    )
    return (
        "The missions have an autopilot's accelerations, a cruise floor and a margin for late starts, which the "
        f"scenario lacks. With those, the sheet uses {after}. The scenario's own model uses {before}."
    )


class _Gap(NamedTuple):
    post: str
    start_s: float
    end_s: float


def _gaps(scenario: Scenario, flights: Sequence[Flight]) -> Iterator[_Gap]:
    """Yield each post that falls empty, from when and until when, if pilots start as early or late as is allowed."""
    error_s = scenario.fleet.start_error_s
    for post, held in groupby(sorted(flights, key=lambda flight: (flight.post, flight.turn)), lambda one: one.post):
        turns = list(held)
        for earlier, later in pairwise(turns):
            if earlier.leaves_s - error_s < later.on_station_s + error_s:
                yield _Gap(post, earlier.leaves_s - error_s, later.on_station_s + error_s)
        if turns[-1].leaves_s < scenario.duration_s:
            yield _Gap(post, turns[-1].leaves_s, scenario.duration_s)


def _of_the_posts(deployment: Deployment, flights: Sequence[Flight]) -> Iterator[str]:
    scenario, plan = deployment.scenario, deployment.plan
    if missing := [uav.id for uav in plan.uavs if all(flight.post != uav.id for flight in flights)]:
        posts = shortened(missing, _LISTED)
        yield f"There is no mission to the post of {posts}: no battery or clear route gets there and back."
    if gaps := list(_gaps(scenario, flights)):
        post, start_s, end_s = max(gaps, key=lambda gap: gap.end_s - gap.start_s)
        yield (
            f"Posts fall empty {counted(len(gaps), 'time')}; the longest is {end_s - start_s:,.0f} s, at {post} from "
            f"{start_s:,.0f} s. To hold them all, {_fleet_needed(scenario, plan)}."
        )


def _of_the_aircraft(scenario: Scenario) -> str:
    fleet, airframe = scenario.fleet, Airframe(scenario.fleet, scenario.wind)
    wind_mps = max(airframe.design_wind_mps, scenario.wind.speed_mps)
    weather = f"Do not fly in more than {wind_mps:g} m/s of wind." if wind_mps else "No wind is allowed for."
    if fleet.tether_m:
        return (
            f"Each UAV rises straight from a vehicle at its spot, on a tether of {fleet.tether_m:g} m. No battery "
            f"threshold is set: set up the landing on a loss of power as the tether's maker says. {weather}"
        )
    return (
        f"The aircraft must hold an airspeed of {fleet.speed_mps:g} m/s with its payload, and climb at "
        f"{airframe.vertical_mps:g} m/s. A slower one comes late, meets the others and runs its battery down: if yours "
        f"is, set fleet.speed_mps and fleet.climb_mps, and plan again. {weather}"
    )


def _of_the_flights(scenario: Scenario, height_m: float) -> Iterator[str]:
    fleet, wind = scenario.fleet, scenario.wind
    yield (
        f"Start each mission within {fleet.start_error_s:g} s of its time, armed on its own spot: UAVs then stay "
        f"{fleet.separation_m:g} m apart, not counting the errors of their navigation. If you miss that, do not start."
    )
    floor = f"cross at {fleet.cruise_floor_m:g} m or more" if fleet.cruise_floor_m else "have no cruise floor"
    if scenario.buildings:
        floor = f"keep {scenario.buildings.clearance_m:g} m from every building in the map, {floor} where it has none"
    if fleet.tether_m:
        floor = "rise straight up"
    yield f"Routes {floor}, and go up to {height_m:,.0f} m above the ground. Check them for masts, wires and towers."
    if not (scenario.buildings or fleet.tether_m):
        yield f"No building is known, and a route may pass through any that is over {fleet.cruise_floor_m:g} m high."
    yield "Heights are barometric, and 3 °C of error make 1 %: give ArduCopter the air's temperature as BARO_GND_TEMP."
    air = f"a steady wind of {wind.speed_mps:g} m/s from {wind.from_deg:g}°" if wind.speed_mps else "still air"
    yield f"Times and energies are for {air}, and for {Airframe(fleet, wind).hover_w:,.0f} W in a hover."
    if fleet.battery_wh:
        swap = f", and a swap takes {fleet.swap_s:g} s" if fleet.swaps else ", in their UAVs"
        yield (
            f"A UAV takes off with a full {fleet.battery_wh:g} Wh and lands with at least {100 * fleet.reserve:g} %. "
            f"Batteries charge at {fleet.charger_w:g} W{swap}."
        )


def briefing_for(deployment: Deployment, flights: Sequence[Flight], height_m: float, accepted: list[str]) -> Briefing:
    """Brief a crew on these flights. What was accepted comes first, then the plan's doubts, and then the airspeed."""
    scenario = deployment.scenario
    warnings = accepted_hazards(scenario, flights, height_m, accepted)
    warnings += who_is_left_short(scenario, [deployment.plan])
    warnings += [doubt.plain for doubt in plan_doubts(scenario, [deployment.plan])]
    warnings += cautions(scenario, deployment.plan)
    warnings += [_of_the_aircraft(scenario), *_of_the_posts(deployment, flights), NEVER_FLOWN]
    return Briefing(warnings, [*_of_the_flights(scenario, height_m), *scenario.assumptions()])


def _of_the_thresholds(
    scenario: Scenario, missions: Sequence[Mission], failsafe: Failsafe, by_post: bool
) -> Iterator[str]:
    fleet = scenario.fleet
    if by_post:
        yield (
            "Before every mission, also load the battery-POST file of its post. A threshold for a nearer post is too "
            "low to get home on, and one for a farther post calls the UAV home before its time."
        )
    lacking_wh = {
        one.file_stem: failsafe.shortfall_wh(one.flight, fleet.battery_wh, failsafe.return_at_wh[one.flight.post])
        for one in missions
    }
    if fleet.battery_wh and (early := [name for name, short_wh in lacking_wh.items() if short_wh > 0]):
        reserve = math.ceil(100 * (fleet.reserve + max(lacking_wh.values()) / fleet.battery_wh) + 1) / 100
        yield (
            f"The battery will reach its threshold on the way home of {shortened(early, _LISTED)}. Those UAVs then "
            f"land late, and so may meet others. To avoid that, set fleet.reserve to {reserve:g}, or move the base "
            "nearer, and plan again."
        )


def _out_of_range(file: ParameterFile) -> str:
    return (
        f"For {file.autopilot}, these pass the documented range: {', '.join(file.out_of_range)}. With other values the "
        "times do not hold, so keep them or change the scenario's [fleet]."
    )


def _of_the_settings(
    scenario: Scenario, missions: Sequence[Mission], failsafe: Failsafe, files: Sequence[ParameterFile]
) -> list[str]:
    """Brief a crew on what to load into the autopilots, and on what those then do if something goes wrong."""
    choices = ", or ".join(f"{file.name} for {file.autopilot}" for file in files)
    if any(file.name.startswith("px4") for file in files):
        choices += ". PX4 flies only the missions that end in .px4.plan, and ArduCopter only the others"
    items = max(len(mission.items) for mission in missions)
    loading = (
        f"Load {choices}. Use one kind for all UAVs. Read the mission and the fence back, as a small board may not "
        f"store the fence's {failsafe.fence.points} points, or a mission's {items} items."
    )
    if scenario.fleet.tether_m:
        return [loading, "A UAV that loses its link finishes its mission."]
    return [
        loading,
        f"A UAV that loses its link finishes its mission. With up to {failsafe.for_all_wh:,.1f} Wh left, or at the "
        "fence, it comes home along its route, with no separation from the others. On a low battery that takes at "
        f"most {failsafe.longest_s:,.0f} s. With {failsafe.land_at_wh:,.1f} Wh left it lands where it is.",
        f"ArduCopter's thresholds are for a battery of {scenario.fleet.battery_v:g} V (fleet.battery_v), and need a "
        "current sensor and the true BATT_CAPACITY.",
        "To call an ArduCopter home, select Auto RTL. Never select RTL: it flies straight, through any zone and at any "
        "height above the ground.",
    ]


LAUNCH_SHEET = "launch-sheet.csv"
_COLUMNS = (
    "uav", "mission", "start_s", "take_off_s", "on_station_s", "leaves_s", "back_s", "simulated_take_off_s",
    "post", "role", "lat_deg", "lon_deg", "z_m", "home_lat_deg", "home_lon_deg",
)  # fmt: skip


def launch_sheet(deployment: Deployment, missions: Mapping[str, Mission], simulated: Sequence[Flight]) -> pd.DataFrame:
    """Return a row for each mission's file, in the order of take-off. `simulated` are the scenario's own sorties.

    export/launch-sheet.csv
    -----------------------
    This table has a row for each mission, and its times count from the order to launch.

    uav, mission
        The UAV, and the file that it flies.
    start_s, take_off_s
        When the pilot starts the mission. The two are the same, because an autopilot disarms after ten seconds on the
        ground.
    on_station_s, leaves_s, back_s
        When the UAV begins to serve, when it turns home, and when it lands.
    simulated_take_off_s
        The take-off of the same sortie in the scenario's own model.
    post, role
        The id of the post in the plan, and whether it is for `service` or a `relay`.
    lat_deg, lon_deg, z_m
        The position of the post, and its height above the ground.
    home_lat_deg, home_lon_deg
        The spot from which the UAV takes off.
    """
    posts = {uav.id: uav for uav in deployment.plan.uavs}
    simulated_s = {(flight.post, flight.turn): flight.take_off_s for flight in simulated}
    rows = []
    for file, mission in sorted(missions.items(), key=lambda pair: pair[1].flight.take_off_s):
        flight, post = mission.flight, posts[mission.flight.post]
        times_s = [flight.take_off_s, flight.take_off_s, flight.on_station_s, flight.leaves_s, flight.back_s]
        times_s = [round(time_s, 2) for time_s in (*times_s, simulated_s.get((flight.post, flight.turn), math.nan))]
        (place_deg,) = deployment.lat_lon([(post.x_m, post.y_m)])
        rows.append([flight.uav, file, *times_s, post.id, post.role, *place_deg, post.z_m, *mission.home[:2]])
    return pd.DataFrame(rows, columns=_COLUMNS)


CREW_PAGE, NOTES = "crew.html", "read-before-flying.txt"
SUFFIXES = {"qgc": ".plan", "wpl": ".waypoints"}


def mission_folder(planned: Deployment, file_format: str, accepted: list[str]) -> tuple[dict[str, str], list[str], int]:
    """Return the folder's texts by file name, the files of the first mission to each post, and the number of reliefs.

    The missions are the simulated sorties, flown with an autopilot's limits whatever the scenario has. The briefing's
    warnings also go to the log.
    """
    from ilacsim.analysis.report.pages import page_text

    scenario, plan = as_an_autopilot_flies(planned.scenario), planned.plan
    deployment = replace(planned, scenario=scenario)
    simulated = flights = flights_of(scenario, plan)
    height_m, battery_wh = highest_m(scenario, flights), scenario.fleet.battery_wh
    briefing = briefing_for(deployment, flights, height_m, accepted)
    if scenario.fleet != planned.scenario.fleet and flights:
        simulated = flights_of(planned.scenario, plan)
        briefing.warnings.append(cost_of_an_autopilot(simulated, flights))
    texts: dict[str, str] = {}
    by_file: dict[str, Mission] = {}
    if flights:
        failsafe, with_px4 = failsafe_for(scenario, flights, height_m), file_format == "qgc"
        by_file = {one.file_stem + SUFFIXES[file_format]: one for one in missions(deployment, flights, failsafe)}
        for file, mission in by_file.items():
            if with_px4:
                texts[file] = qgc_text(deployment, mission, failsafe.fence, for_px4=False)
                texts[f"{mission.file_stem}.px4.plan"] = qgc_text(deployment, mission, failsafe.fence, for_px4=True)
            else:
                texts[file] = wpl_text(mission)
        settings = parameter_files(scenario, failsafe, with_px4)
        early = {one.post for one in flights if failsafe.shortfall_wh(one, battery_wh, failsafe.for_all_wh) > 0}
        by_post = any(failsafe.return_at_wh[post] < failsafe.for_all_wh for post in early)
        for mission in by_file.values():
            if by_post and not mission.flight.turn:
                texts |= {one.name: one.text for one in battery_files(scenario, failsafe, mission, with_px4)}
        texts |= {one.name: one.text for one in settings} | {FENCE: fence_text(deployment, failsafe.fence)}
        briefing.warnings.extend(_of_the_thresholds(scenario, list(by_file.values()), failsafe, by_post))
        briefing.warnings.extend(_out_of_range(file) for file in settings if file.out_of_range)
        briefing.assumptions.extend(_of_the_settings(scenario, list(by_file.values()), failsafe, settings))
    sheet = launch_sheet(deployment, by_file, simulated)
    guarded = sheet.assign(uav=sheet["uav"].map(as_text), post=sheet["post"].map(as_text))
    texts[LAUNCH_SHEET] = guarded.to_csv(index=False, lineterminator="\n")
    texts[NOTES] = briefing.as_text()
    texts[CREW_PAGE] = page_text("crew.html", name=scenario.name, rows=sheet.to_dict("records"), briefing=briefing)
    first = [file for file, mission in by_file.items() if not mission.flight.turn]
    for text in (*briefing.warnings, *planned.scenario.assumptions()):
        notes.warning("%s", text)
    return texts, first, len(by_file) - len(first)
