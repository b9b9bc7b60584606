"""The launch sheet says which UAV starts when, where it goes, and when it is back."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

from analysis.export.deployment import Deployment
from analysis.export.flights import Flight
from analysis.export.missions import Mission
from sim.records.tables import as_text

LAUNCH_SHEET = "launch-sheet.csv"
_TIMES = ("take_off_s", "on_station_s", "leaves_s", "back_s")
_COLUMNS = (
    "uav", "mission", "start_s", "take_off_s", "on_station_s", "leaves_s", "back_s", "simulated_take_off_s",
    "post", "role", "lat_deg", "lon_deg", "z_m", "home_lat_deg", "home_lon_deg",
)  # fmt: skip


def launch_rows(
    deployment: Deployment, missions: Mapping[str, Mission], simulated: Sequence[Flight]
) -> list[dict[str, Any]]:
    """Return a row for each mission's file, in the order of take-off. `simulated` are the scenario's own sorties."""
    posts = {uav.id: uav for uav in deployment.plan.uavs}
    simulated_s = {(flight.post, flight.turn): round(flight.take_off_s, 2) for flight in simulated}
    rows = []
    for file, mission in sorted(missions.items(), key=lambda pair: pair[1].flight.take_off_s):
        flight, post = mission.flight, posts[mission.flight.post]
        ((lon_deg, lat_deg),) = deployment.lon_lat([(post.x_m, post.y_m)])
        row: dict[str, Any] = {name: round(getattr(flight, name), 2) for name in _TIMES}
        row |= {"start_s": row["take_off_s"], "simulated_take_off_s": simulated_s.get((flight.post, flight.turn))}
        row |= {"uav": flight.uav, "mission": file, "post": post.id, "role": post.role}
        row |= {"lat_deg": lat_deg, "lon_deg": lon_deg, "z_m": post.z_m}
        rows.append(row | {"home_lat_deg": mission.home[0], "home_lon_deg": mission.home[1]})
    return rows


def launch_sheet(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return the text of the launch sheet's CSV file."""
    stream = io.StringIO()
    writer = csv.DictWriter(stream, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows({**row, "uav": as_text(row["uav"]), "post": as_text(row["post"])} for row in rows)
    return stream.getvalue()
