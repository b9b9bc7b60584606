"""Plans and tracks for maps and ground stations: GeoJSON, KML, QGroundControl .plan and WPL 110."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from analysis.validation.headline import binding_text
from planner.plan import Plan, PlannedUav, load_plan
from scenarios.coordinates import LocalFrame
from scenarios.errors import InputError, did_you_mean
from scenarios.key_errors import validated
from scenarios.load import load_scenario
from scenarios.physics.airspace import Airspace
from scenarios.places import Origin
from scenarios.schema import Scenario
from sim.operations.flight import HOVER_W, Navigator, Position, parking_spots
from sim.records.run import Run, plan_file
from sim.records.storage import finish_commit, result_folder, safe_name

# MAVLink commands and frames.
WAYPOINT, LOITER_TIME, LAND, TAKE_OFF, CHANGE_SPEED = 16, 19, 21, 22, 178
ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3

MissionItem = tuple[int, int, list[float | None]]
"""Command, frame and seven parameters; None leaves one to the autopilot."""


@dataclass(frozen=True)
class Deployment:
    """What is exported."""

    scenario: Scenario
    plan: Plan
    tracks: dict[str, Any]
    frame: LocalFrame

    def lon_lat(self, points_m: Sequence[Sequence[Any]]) -> list[list[float]]:
        """Longitude, latitude and any height above the ground."""
        table = np.array(points_m, float)
        table[:, :2] = self.frame.to_degrees(table[:, 0], table[:, 1])[::-1].T
        rounded: list[list[float]] = table.round(9).tolist()
        return rounded

    def features(self) -> Iterator[tuple[str, list[list[float]], dict[str, Any]]]:
        """Geometry type, points and attributes of everything on the map."""
        scenario, predictions = self.scenario, {user.id: user for user in self.plan.users}
        yield "Point", self.lon_lat([(*Airspace(scenario).base_m, 0)]), {"kind": "base", "id": "base"}
        for station in scenario.stations:
            yield (
                "Point",
                self.lon_lat([(station.x_m, station.y_m, station.z_m)]),
                {"kind": "station", "id": station.id},
            )
        for uav in self.plan.uavs:
            yield (
                "Point",
                self.lon_lat([(uav.x_m, uav.y_m, uav.z_m)]),
                {"kind": "uav", "id": uav.id, "bound_by": binding_text(uav)},
            )
        unserved = {miss.user for miss in self.plan.unserved}
        for user in scenario.users:
            planned = predictions.get(user.id)
            attributes = (
                planned.model_dump(mode="json", exclude={"x_m", "y_m", "z_m"}) | {"served": user.id not in unserved}
                if planned
                else {}
            )
            place = planned or user
            yield (
                "Point",
                self.lon_lat([(place.x_m, place.y_m, place.z_m)]),
                {"kind": "user", "id": user.id, **attributes},
            )
        for zone in scenario.no_fly:
            corners = np.array(zone.polygon_m)
            clockwise = (
                corners[:, 0] * np.roll(corners[:, 1], -1) - corners[:, 1] * np.roll(corners[:, 0], -1)
            ).sum() < 0
            ring = corners[:: -1 if clockwise else 1].tolist()
            yield "Polygon", self.lon_lat([*ring, ring[0]]), {"kind": "no_fly", "id": zone.name}
        for name, track in self.tracks.items():
            points = self.lon_lat(track[["x_m", "y_m", "z_m"]].to_numpy())
            yield ("LineString", points, {"kind": "track", "id": name, "times_s": track["time_s"].round(2).tolist()})

    def missions(self) -> Iterator[tuple[str, list[float], list[MissionItem]]]:
        """For each UAV a file name, its home, and its sortie."""
        airspace, taken = Airspace(self.scenario), set()
        spots = parking_spots(airspace, self.scenario.fleet.separation_m, len(self.plan.uavs))
        for uav, spot in zip(self.plan.uavs, spots, strict=True):
            name = safe_name(uav.id)
            while name.lower() in taken:
                name += "_"
            taken.add(name.lower())
            yield (
                name,
                self.lon_lat([spot])[0][1::-1],
                list(self._sortie(Navigator(self.scenario.fleet, airspace), uav, spot)),
            )

    def _sortie(self, navigator: Navigator, uav: PlannedUav, spot: Position) -> Iterator[MissionItem]:
        fleet, post = self.scenario.fleet, (uav.x_m, uav.y_m, uav.z_m)
        out, back = navigator.to_post(spot, post), navigator.home(post, spot)
        hover_s = self.scenario.duration_s
        if fleet.battery_wh:
            spare_wh = fleet.battery_wh * (1 - fleet.reserve) - navigator.cost(out)[1] - navigator.cost(back)[1]
            hover_s = max(0.0, min(hover_s, spare_wh * 3600 / HOVER_W))

        def item(command: int, position: Position, first: float = 0) -> MissionItem:
            lon_deg, lat_deg, z_m = self.lon_lat([position])[0]
            return (command, ABOVE_HOME, [first, 0, 0, 0 if command == LOITER_TIME else None, lat_deg, lon_deg, z_m])

        yield item(TAKE_OFF, out[1])
        yield CHANGE_SPEED, NO_POSITION, [1, fleet.speed_mps, -1, 0, 0, 0, 0]
        yield from (item(WAYPOINT, position) for position in out[2:])
        yield item(LOITER_TIME, post, int(hover_s))
        yield from (item(WAYPOINT, position) for position in back[1:-1])
        yield item(LAND, spot)


def _geojson(deployment: Deployment) -> dict[str, str]:
    features = [
        {
            "type": "Feature",
            "properties": attributes,
            "geometry": {
                "type": kind,
                "coordinates": {"Point": points[0], "LineString": points, "Polygon": [points]}[kind],
            },
        }
        for kind, points, attributes in deployment.features()
    ]
    return {"deployment.geojson": json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)}


def _kml(deployment: Deployment) -> dict[str, str]:
    def child(
        parent: ElementTree.Element, path: str, text: str | None = None, **attributes: Any
    ) -> ElementTree.Element:
        for tag in path.split("/"):
            parent = ElementTree.SubElement(parent, tag, attributes)
        parent.text = text and re.sub("[\x00-\x08\x0b-\x1f\ufffe\uffff]", "", text)
        return parent

    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document, folders = child(root, "Document"), dict[str, ElementTree.Element]()
    child(document, "name", deployment.scenario.name)
    colours = {
        "base": "ff000000",
        "station": "ff555555",
        "uav": "ffb27200",
        "user": "ff739e00",
        "no_fly": "66005ed5",
        "track": "ffe9b456",
    }
    for name, colour in colours.items():
        style = child(document, "Style", id=name)
        for part in ("IconStyle", "LineStyle", "PolyStyle"):
            child(style, f"{part}/color", colour)
        child(style, "BalloonStyle/displayMode", "hide")  # A balloon would render names as HTML.
    for kind, points, attributes in deployment.features():
        if attributes["kind"] not in folders:
            folders[attributes["kind"]] = child(document, "Folder")
            child(folders[attributes["kind"]], "name", attributes["kind"])
        mark = child(folders[attributes["kind"]], "Placemark")
        child(mark, "name", attributes["id"])
        child(mark, "styleUrl", "#" + attributes["kind"])
        data = child(mark, "ExtendedData")
        for name, value in attributes.items():
            child(
                child(data, "Data", name=name),
                "value",
                " ".join(map(str, value)) if isinstance(value, list) else "" if value is None else str(value),
            )
        geometry = child(mark, kind)
        if kind != "Polygon":
            child(geometry, "altitudeMode", "relativeToGround")
        path = "outerBoundaryIs/LinearRing/coordinates" if kind == "Polygon" else "coordinates"
        child(
            geometry,
            path,
            " ".join(",".join(f"{value:.9f}".rstrip("0").rstrip(".") for value in point) for point in points),
        )
    ElementTree.indent(root)
    return {"deployment.kml": '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"}


def _qgc(deployment: Deployment) -> dict[str, str]:
    speed_mps, files = deployment.scenario.fleet.speed_mps, {}
    fences = [
        {
            "inclusion": False,
            "version": 1,
            "polygon": [point[::-1] for point in deployment.lon_lat(zone.polygon_m or ())],
        }
        for zone in deployment.scenario.no_fly
    ]
    for name, home, items in deployment.missions():
        mission = {
            "version": 2,
            "firmwareType": 0,
            "vehicleType": 2,
            "cruiseSpeed": speed_mps,
            "hoverSpeed": speed_mps,
            "globalPlanAltitudeMode": 1,
            "plannedHomePosition": [*home, 0],
            "items": [
                {
                    "type": "SimpleItem",
                    "command": command,
                    "frame": frame,
                    "autoContinue": True,
                    "doJumpId": number,
                    "params": params,
                }
                for number, (command, frame, params) in enumerate(items, start=1)
            ],
        }
        plan = {
            "fileType": "Plan",
            "version": 1,
            "groundStation": "ilacsim",
            "mission": mission,
            "geoFence": {"version": 2, "circles": [], "polygons": fences},
            "rallyPoints": {"version": 2, "points": []},
        }
        files[f"{name}.plan"] = json.dumps(plan, indent=2) + "\n"
    return files


def _wpl(deployment: Deployment) -> dict[str, str]:
    files = {}
    for name, home, items in deployment.missions():
        first: MissionItem = (WAYPOINT, ABOVE_SEA, [0, 0, 0, 0, *home, 0])
        rows = enumerate([first, *items])
        lines = [
            "\t".join(
                [f"{index}\t{int(index == 0)}\t{frame}\t{command}", *(f"{value or 0:.9f}" for value in params), "1"]
            )
            for index, (command, frame, params) in rows
        ]
        files[f"{name}.waypoints"] = "\n".join(["QGC WPL 110", *lines, ""])
    return files


FORMATS: dict[str, Callable[[Deployment], dict[str, str]]] = {
    "geojson": _geojson,
    "kml": _kml,
    "qgc": _qgc,
    "wpl": _wpl,
}


def export(
    folder: Path,
    file_format: str,
    out: Path | None = None,
    origin_deg: tuple[float, float] | None = None,
    plan_number: int = 1,
) -> list[Path]:
    """Export a plan's or a run's folder, and return the files written."""
    if file_format not in FORMATS:
        raise InputError("--format", f"{file_format!r} is unknown", did_you_mean(file_format, FORMATS))
    finish_commit(folder)
    plan, scenario = load_plan(folder / plan_file(plan_number)), load_scenario(folder / "scenario.toml")
    origin = scenario.origin
    if origin_deg and origin:
        raise InputError("--origin", f"{folder / 'scenario.toml'} already has an origin", "Leave --origin out.")
    if origin_deg:
        origin = validated(Origin, {"lat_deg": origin_deg[0], "lon_deg": origin_deg[1]}, "--origin")
    if origin is None:
        cause = "is in local metres, so nothing says where on the Earth it lies"
        raise InputError(
            str(folder / "scenario.toml"), cause, "Give --origin LAT,LON of x = y = 0, or add [origin] to the scenario."
        )
    tracks = {}
    if (folder / "run.json").exists():
        tracks = {str(name): track for name, track in Run(folder).tracks.groupby("uav", sort=False) if len(track) > 1}
    files = FORMATS[file_format](Deployment(scenario, plan, tracks, LocalFrame(origin)))
    out = out or folder / f"export-{file_format}"
    with result_folder(out, f"{file_format} export", files) as staging:
        for name, text in files.items():
            (staging / name).write_text(text, encoding="utf-8", newline="\n")
    return [out / name for name in files]
