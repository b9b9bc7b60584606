"""Mission Planner and pymavlink read missions and fences as WPL 110 text."""

from analysis.export.deployment import Deployment
from analysis.export.fence import Fence
from analysis.export.missions import ABOVE_SEA, WAYPOINT, Mission, MissionItem

FENCE = "fence.txt"
# MAVLink's commands.
_INCLUSION_CORNER, _EXCLUSION_CORNER, _EXCLUSION_CIRCLE = 5001, 5002, 5004


def _line(index: int, item: MissionItem) -> str:
    is_current = int(index == 0)
    continues = 1
    parameters = (f"{value or 0:.9f}" for value in item.parameters)
    return "\t".join(map(str, [index, is_current, item.frame, item.command, *parameters, continues]))


def _text(items: list[MissionItem], first_index: int) -> str:
    return "\n".join(["QGC WPL 110", *(_line(index, item) for index, item in enumerate(items, first_index)), ""])


def wpl_text(mission: Mission) -> str:
    """Return the text of one mission's file. Its row 0 is the UAV's home position."""
    return _text([MissionItem(WAYPOINT, ABOVE_SEA, [0, 0, 0, 0, *mission.home]), *mission.items], first_index=0)


def fence_text(deployment: Deployment, fence: Fence) -> str:
    """Return the text of the fence's file. It has no row 0, which Mission Planner would drop as the home position."""
    points = [
        (_INCLUSION_CORNER if is_inclusion else _EXCLUSION_CORNER, float(len(corners_m)), corner)
        for is_inclusion, corners_m in fence.polygons
        for corner in deployment.lat_lon(corners_m)
    ]
    points += [(_EXCLUSION_CIRCLE, circle.radius_m, deployment.lat_lon([circle])[0]) for circle in fence.circles]
    items = [MissionItem(command, ABOVE_SEA, [size, 0, 0, 0, *place, 0]) for command, size, place in points]
    return _text(items, first_index=1)
