"""QGroundControl reads a mission and its fence from one .plan file."""

import json
from typing import Any

from analysis.export.deployment import Deployment
from analysis.export.fence import Fence
from analysis.export.missions import Mission

_ARDUPILOT, _PX4, _QUADROTOR, _ALTITUDES_ABOVE_HOME = 3, 12, 2, 1


def _mission(mission: Mission, speed_mps: float, for_px4: bool) -> dict[str, Any]:
    items = [
        {
            "type": "SimpleItem",
            "command": item.command,
            "frame": item.frame,
            "autoContinue": True,
            "doJumpId": number,
            "params": item.parameters,
        }
        for number, item in enumerate(mission.px4_items if for_px4 else mission.items, start=1)
    ]
    return {
        "version": 2,
        "firmwareType": _PX4 if for_px4 else _ARDUPILOT,
        "vehicleType": _QUADROTOR,
        "cruiseSpeed": speed_mps,
        "hoverSpeed": speed_mps,
        "globalPlanAltitudeMode": _ALTITUDES_ABOVE_HOME,
        "plannedHomePosition": mission.home,
        "items": items,
    }


def qgc_text(deployment: Deployment, mission: Mission, fence: Fence, for_px4: bool) -> str:
    """Return the text of one mission's .plan file, with its fence."""
    polygons = [
        {"inclusion": is_inclusion, "version": 1, "polygon": deployment.lat_lon(corners_m)}
        for is_inclusion, corners_m in fence.polygons
    ]
    outlines = ({"center": deployment.lat_lon([circle])[0], "radius": circle.radius_m} for circle in fence.circles)
    circles = [{"inclusion": False, "version": 1, "circle": outline} for outline in outlines]
    plan = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "ilacsim",
        "mission": _mission(mission, deployment.scenario.fleet.speed_mps, for_px4),
        "geoFence": {"version": 2, "circles": circles, "polygons": polygons},
        "rallyPoints": {"version": 2, "points": []},
    }
    return json.dumps(plan, indent=2) + "\n"
