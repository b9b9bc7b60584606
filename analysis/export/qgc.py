"""QGroundControl's .plan files."""

import json
from typing import Any

from analysis.export.deployment import Deployment
from analysis.export.failsafe import Failsafe
from analysis.export.missions import Mission

_GENERIC_FIRMWARE, _QUADROTOR, _ALTITUDES_ABOVE_HOME = 0, 2, 1


def _mission(mission: Mission, speed_mps: float) -> dict[str, Any]:
    items = [
        {
            "type": "SimpleItem",
            "command": item.command,
            "frame": item.frame,
            "autoContinue": True,
            "doJumpId": number,
            "params": item.parameters,
        }
        for number, item in enumerate(mission.items, start=1)
    ]
    return {
        "version": 2,
        "firmwareType": _GENERIC_FIRMWARE,
        "vehicleType": _QUADROTOR,
        "cruiseSpeed": speed_mps,
        "hoverSpeed": speed_mps,
        "globalPlanAltitudeMode": _ALTITUDES_ABOVE_HOME,
        "plannedHomePosition": mission.home,
        "items": items,
    }


def qgc_text(deployment: Deployment, mission: Mission, failsafe: Failsafe) -> str:
    """The text of one mission's .plan file, with its fence."""
    fences = [
        {"inclusion": inclusion, "version": 1, "polygon": corners}
        for inclusion, corners in deployment.fences(failsafe.fence_m)
    ]
    plan = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "ilacsim",
        "mission": _mission(mission, deployment.scenario.fleet.speed_mps),
        "geoFence": {"version": 2, "circles": [], "polygons": fences},
        "rallyPoints": {"version": 2, "points": []},
    }
    return json.dumps(plan, indent=2) + "\n"
