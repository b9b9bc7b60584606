"""The WPL 110 text files of Mission Planner and pymavlink."""

from analysis.export.deployment import Deployment
from analysis.export.failsafe import Failsafe
from analysis.export.missions import ABOVE_SEA, WAYPOINT, Mission, MissionItem

FENCE = "fence.txt"
_FENCE_CORNER = {True: 5001, False: 5002}
"""MAVLink's commands, by whether the polygon is one to stay inside."""


def _line(index: int, item: MissionItem) -> str:
    is_current = int(index == 0)
    continues = 1
    parameters = (f"{value or 0:.9f}" for value in item.parameters)
    return "\t".join(map(str, [index, is_current, item.frame, item.command, *parameters, continues]))


def _text(items: list[MissionItem]) -> str:
    return "\n".join(["QGC WPL 110", *(_line(index, item) for index, item in enumerate(items)), ""])


def wpl_text(mission: Mission) -> str:
    """The text of one mission's WPL 110 file. The first item is the UAV's home position."""
    return _text([MissionItem(WAYPOINT, ABOVE_SEA, [0, 0, 0, 0, *mission.home]), *mission.items])


def fence_text(deployment: Deployment, failsafe: Failsafe) -> str:
    """The inclusion fence, and the no-fly zones as exclusions."""
    return _text(
        [
            MissionItem(_FENCE_CORNER[inclusion], ABOVE_SEA, [len(corners), 0, 0, 0, *corner, 0])
            for inclusion, corners in deployment.fences(failsafe.fence_m)
            for corner in corners
        ]
    )
