"""The WPL 110 text files of Mission Planner and pymavlink."""

from analysis.export.deployment import Deployment
from analysis.export.missions import ABOVE_SEA, WAYPOINT, MissionItem, missions


def _line(index: int, item: MissionItem) -> str:
    is_current = int(index == 0)
    continues = 1
    parameters = (f"{value or 0:.9f}" for value in item.parameters)
    return "\t".join(map(str, [index, is_current, item.frame, item.command, *parameters, continues]))


def wpl_files(deployment: Deployment) -> dict[str, str]:
    """A file for each UAV, whose first item is its home."""
    files = {}
    for mission in missions(deployment):
        home = MissionItem(WAYPOINT, ABOVE_SEA, [0, 0, 0, 0, *mission.home])
        lines = [_line(index, item) for index, item in enumerate([home, *mission.items])]
        files[f"{mission.file_stem}.waypoints"] = "\n".join(["QGC WPL 110", *lines, ""])
    return files
