"""A deployment is what is exported, and it lists its features on a map."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from shapely.geometry.polygon import Polygon, orient

from analysis.validation.headlines.wording import binding_text
from planner.plan import Plan
from scenarios.coordinates import LocalFrame
from scenarios.flight.airspace import Airspace
from scenarios.schema.scenario import Scenario


class MapFeature(NamedTuple):
    """A feature is one thing on the map."""

    geometry: Literal["Point", "LineString", "Polygon"]
    points: list[list[float]]
    """Each has a longitude, a latitude and a height above the ground. A closed, anticlockwise ring has no heights."""
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Deployment:
    """A deployment is a plan in its scenario, with the tracks of a run."""

    scenario: Scenario
    plan: Plan
    tracks: dict[str, Any]
    frame: LocalFrame

    def lon_lat(self, points_m: Sequence[Sequence[Any]]) -> list[list[float]]:
        """Return the longitude and latitude of each point, and any third coordinate as it is."""
        table = np.array(points_m, float)
        table[:, :2] = self.frame.to_degrees(table[:, 0], table[:, 1])[::-1].T
        rounded: list[list[float]] = table.round(9).tolist()
        return rounded

    def lat_lon(self, points_m: Sequence[Sequence[Any]]) -> list[list[float]]:
        """Return the latitude and longitude of each point, which is the order that ground stations use."""
        return [[lat_deg, lon_deg] for lon_deg, lat_deg, *_ in self.lon_lat(points_m)]

    def features(self) -> Iterator[MapFeature]:
        """Yield everything on the map."""
        yield self._point(*Airspace(self.scenario).base_m, 0.0, kind="base", id="base")
        for station in self.scenario.stations:
            attributes = station.model_dump(include={"id", "anchor", "serves"})
            yield self._point(station.x_m, station.y_m, station.z_m, kind="station", **attributes)
        for uav in self.plan.uavs:
            attributes = uav.model_dump(include={"id", "role", "uplink"})
            yield self._point(uav.x_m, uav.y_m, uav.z_m, kind="uav", **attributes, bound_by=binding_text(uav))
        yield from self._links()
        yield from self._users()
        for zone in self.scenario.no_fly:
            ring = orient(Polygon(zone.polygon_m)).exterior
            yield MapFeature("Polygon", self.lon_lat(list(ring.coords)), {"kind": "no_fly", "id": zone.name})
        for area, promise in zip(self.scenario.service_areas, self.plan.service_areas, strict=False):
            ring = orient(Polygon(area.polygon_m)).exterior
            attributes = {"kind": "service_area", "id": area.name, "promised_share": promise.promised_share}
            yield MapFeature("Polygon", self.lon_lat(list(ring.coords)), attributes)
        for name, track in self.tracks.items():
            attributes = {"kind": "track", "id": name, "times_s": track["time_s"].round(2).tolist()}
            if self.scenario.has_terrain:
                attributes["elevation_m"] = track["elevation_m"].round(2).tolist()
            yield MapFeature("LineString", self.lon_lat(track[["x_m", "y_m", "z_m"]].to_numpy()), attributes)

    def _point(self, x_m: Any, y_m: Any, z_m: Any, /, **attributes: Any) -> MapFeature:
        if self.scenario.has_terrain:
            attributes["elevation_m"] = round(float(self.scenario.ground.elevation_m(x_m, y_m)) + z_m, 2)
        return MapFeature("Point", self.lon_lat([(x_m, y_m, z_m)]), attributes)

    def _links(self) -> Iterator[MapFeature]:
        place_m = self.plan.node_positions_m(self.scenario)
        for link in self.plan.backhaul.links if self.plan.backhaul else ():
            ends_m = [place_m[link.node], place_m[link.uplink]]
            attributes = {"kind": "backhaul", "id": f"{link.node} to {link.uplink}", **link.model_dump()}
            if self.scenario.has_terrain:
                attributes["elevation_m"] = self.scenario.ground.lifted_m(np.array(ends_m).T)[2].round(2).tolist()
            yield MapFeature("LineString", self.lon_lat(ends_m), attributes)

    def _users(self) -> Iterator[MapFeature]:
        predictions = {user.id: user for user in self.plan.users}
        unserved = {miss.user for miss in self.plan.unserved}
        for user in (user for user in self.scenario.users if not user.service_area):
            if planned := predictions.get(user.id):
                attributes = planned.model_dump(mode="json", exclude={"x_m", "y_m", "z_m", "elevation_m"})
                yield self._point(
                    planned.x_m, planned.y_m, planned.z_m, kind="user", **attributes, served=user.id not in unserved
                )
            else:
                yield self._point(user.x_m, user.y_m, user.z_m, kind="user", id=user.id)
