"""A crew is handed missions, parameters, the fence, the launch sheet and its page."""

from dataclasses import replace
from typing import NamedTuple

from analysis.export.acceptance import Hazard, accepted_hazards, highest_m
from analysis.export.briefing import Briefing, briefing_for, cost_of_an_autopilot, of_the_settings
from analysis.export.deployment import Deployment
from analysis.export.failsafe import failsafe_for
from analysis.export.flights import as_an_autopilot_flies, flights_of
from analysis.export.launch_sheet import LAUNCH_SHEET, launch_rows, launch_sheet
from analysis.export.missions import Mission, missions
from analysis.export.parameters import battery_files, parameter_files
from analysis.export.qgc import qgc_text
from analysis.export.wpl import FENCE, fence_text, wpl_text

CREW_PAGE, NOTES = "crew.html", "read-before-flying.txt"
SUFFIXES = {"qgc": ".plan", "wpl": ".waypoints"}


class MissionFolder(NamedTuple):
    """The folder's texts are listed by file name."""

    texts: dict[str, str]
    first_missions: list[str]
    """These are the files of the first mission to each post."""
    reliefs: int
    briefing: Briefing


def mission_folder(planned: Deployment, file_format: str, accepted: set[Hazard]) -> MissionFolder:
    """The missions are the simulated sorties, flown with an autopilot's limits whatever the scenario has."""
    from analysis.report.pages import page_text

    scenario, plan = as_an_autopilot_flies(planned.scenario), planned.plan
    deployment = replace(planned, scenario=scenario)
    simulated = flights = flights_of(scenario, plan)
    height_m, battery_wh = highest_m(scenario, flights), scenario.fleet.battery_wh
    briefing = briefing_for(deployment, flights, height_m, accepted_hazards(scenario, flights, height_m, accepted))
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
        briefing = briefing.followed_by(of_the_settings(scenario, list(by_file.values()), failsafe, settings, by_post))
    rows = launch_rows(deployment, by_file, simulated)
    texts[LAUNCH_SHEET] = launch_sheet(rows)
    texts[NOTES] = briefing.as_text()
    texts[CREW_PAGE] = page_text("crew.html", name=scenario.name, rows=rows, briefing=briefing)
    first = [file for file, mission in by_file.items() if not mission.flight.turn]
    return MissionFolder(texts, first, len(by_file) - len(first), briefing)
