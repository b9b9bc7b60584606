"""The launch sheet: which UAV, when, where to, and when it is back."""

import csv
import io
from collections.abc import Mapping
from typing import Any

from analysis.export.deployment import Deployment
from analysis.export.missions import Mission
from sim.records.tables import as_text

LAUNCH_SHEET = "launch-sheet.csv"
_COLUMNS = (
    "uav", "mission", "start_s", "take_off_s", "on_station_s", "leaves_s", "back_s", "simulated_take_off_s",
    "post", "role", "lat_deg", "lon_deg", "z_m", "home_lat_deg", "home_lon_deg",
)  # fmt: skip


def launch_sheet(deployment: Deployment, missions: Mapping[str, Mission]) -> str:
    """A row for each mission's file, in the order of take-off."""
    posts = {uav.id: uav for uav in deployment.plan.uavs}
    stream = io.StringIO()
    writer = csv.DictWriter(stream, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    for file, mission in sorted(missions.items(), key=lambda pair: pair[1].flight.take_off_s):
        flight, post = mission.flight, posts[mission.flight.post]
        times_s = flight._asdict() | {"leaves_s": flight.on_station_s + flight.loiter_s}
        ((lon_deg, lat_deg),) = deployment.lon_lat([(post.x_m, post.y_m)])
        row: dict[str, Any] = {name: round(times_s[name], 2) for name in _COLUMNS if name.endswith("_s")}
        row |= {"uav": as_text(flight.uav), "mission": file, "post": as_text(post.id), "role": post.role}
        row |= {"lat_deg": lat_deg, "lon_deg": lon_deg, "z_m": post.z_m}
        writer.writerow(row | {"home_lat_deg": mission.home[0], "home_lon_deg": mission.home[1]})
    return stream.getvalue()
