"""The WPL 110 text files of Mission Planner and pymavlink."""

from analysis.export.deployment import Deployment
from analysis.export.missions import ABOVE_SEA, WAYPOINT, Mission, MissionItem


def _line(index: int, item: MissionItem) -> str:
    is_current = int(index == 0)
    continues = 1
    parameters = (f"{value or 0:.9f}" for value in item.parameters)
    return "\t".join(map(str, [index, is_current, item.frame, item.command, *parameters, continues]))


def wpl_text(_: Deployment, mission: Mission) -> str:
    """Its first item is its home."""
    home = MissionItem(WAYPOINT, ABOVE_SEA, [0, 0, 0, 0, *mission.home])
    lines = [_line(index, item) for index, item in enumerate([home, *mission.items])]
    return "\n".join(["QGC WPL 110", *lines, ""])
