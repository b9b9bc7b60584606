"""Everything that a crew is handed: missions, parameters, the fence, the launch sheet and its page."""

from dataclasses import replace
from typing import NamedTuple

from analysis.export.briefing import Briefing, briefing_for, cost_of_an_autopilot
from analysis.export.deployment import Deployment
from analysis.export.failsafe import failsafe_for
from analysis.export.flights import as_an_autopilot_flies, flights_of
from analysis.export.launch_sheet import LAUNCH_SHEET, launch_rows, launch_sheet
from analysis.export.missions import missions
from analysis.export.parameters import parameter_files
from analysis.export.qgc import qgc_text
from analysis.export.wpl import FENCE, fence_text, wpl_text

CREW_PAGE, NOTES = "crew.html", "read-before-flying.txt"
SUFFIXES = {"qgc": ".plan", "wpl": ".waypoints"}


class MissionFolder(NamedTuple):
    """The texts by file name."""

    texts: dict[str, str]
    first_missions: list[str]
    """The file of the first mission to each post."""
    reliefs: int
    briefing: Briefing


def mission_folder(planned: Deployment, file_format: str) -> MissionFolder:
    """The missions are the simulated sorties, flown with an autopilot's limits whatever the scenario has."""
    from analysis.report.pages import page_text

    scenario, plan = as_an_autopilot_flies(planned.scenario), planned.plan
    deployment = replace(planned, scenario=scenario)
    simulated = flights = flights_of(scenario, plan)
    cost = None
    if scenario.fleet != planned.scenario.fleet and flights:
        simulated = flights_of(planned.scenario, plan)
        cost = cost_of_an_autopilot(plan, (planned.scenario, simulated), (scenario, flights))
    failsafe = failsafe_for(scenario, flights) if flights else None
    by_file = {mission.file_stem + SUFFIXES[file_format]: mission for mission in missions(deployment, flights)}
    texts = {}
    if failsafe:
        for file, mission in by_file.items():
            texts[file] = qgc_text(deployment, mission, failsafe) if file_format == "qgc" else wpl_text(mission)
        texts |= parameter_files(scenario, failsafe) | {FENCE: fence_text(deployment, failsafe)}
    rows, briefing = launch_rows(deployment, by_file, simulated), briefing_for(deployment, flights, failsafe, cost)
    texts[LAUNCH_SHEET] = launch_sheet(rows)
    texts[NOTES] = briefing.as_text()
    texts[CREW_PAGE] = page_text("crew.html", name=scenario.name, rows=rows, briefing=briefing)
    first = [file for file, mission in by_file.items() if not mission.flight.turn]
    return MissionFolder(texts, first, len(by_file) - len(first), briefing)
