"""Each UAV's sortie as MAVLink mission items, which the ground stations' formats spell out."""

from collections.abc import Iterator
from typing import NamedTuple

from analysis.export.deployment import Deployment
from planner.plan import PlannedUav
from scenarios.physics.airspace import Airspace
from sim.operations.flight import HOVER_W, Navigator, Position, parking_spots
from sim.records.storage import safe_name

# MAVLink commands and frames.
WAYPOINT, LOITER_TIME, LAND, TAKE_OFF, CHANGE_SPEED = 16, 19, 21, 22, 178
ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3
_GROUND_SPEED = 1
_THROTTLE_UNCHANGED = -1


class MissionItem(NamedTuple):
    """One command."""

    command: int
    frame: int
    parameters: list[float | None]
    """Seven; None leaves one to the autopilot."""


class Mission(NamedTuple):
    """One UAV's sortie."""

    file_stem: str
    home_deg: list[float]
    """Latitude and longitude."""
    items: list[MissionItem]


def missions(deployment: Deployment) -> Iterator[Mission]:
    """A mission for each UAV of the plan."""
    fleet, uavs = deployment.scenario.fleet, deployment.plan.uavs
    navigator = Navigator(fleet, Airspace(deployment.scenario))
    taken = set()
    for uav, spot in zip(uavs, parking_spots(navigator.airspace, fleet.separation_m, len(uavs)), strict=True):
        name = safe_name(uav.id)
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        ((lon_deg, lat_deg, _),) = deployment.lon_lat([spot])
        yield Mission(name, [lat_deg, lon_deg], list(_sortie(deployment, navigator, uav, spot)))


def _sortie(deployment: Deployment, navigator: Navigator, uav: PlannedUav, spot: Position) -> Iterator[MissionItem]:
    fleet, post = navigator.fleet, (uav.x_m, uav.y_m, uav.z_m)
    out, back = navigator.to_post(spot, post), navigator.home(post, spot)
    hover_s = deployment.scenario.duration_s
    if fleet.battery_wh:
        spare_wh = fleet.battery_wh * (1 - fleet.reserve) - navigator.cost(out)[1] - navigator.cost(back)[1]
        hover_s = max(0.0, min(hover_s, spare_wh * 3600 / HOVER_W))

    def item(command: int, position: Position, first: float = 0) -> MissionItem:
        ((lon_deg, lat_deg, z_m),) = deployment.lon_lat([position])
        return MissionItem(
            command, ABOVE_HOME, [first, 0, 0, 0 if command == LOITER_TIME else None, lat_deg, lon_deg, z_m]
        )

    yield item(TAKE_OFF, out[1])
    yield MissionItem(CHANGE_SPEED, NO_POSITION, [_GROUND_SPEED, fleet.speed_mps, _THROTTLE_UNCHANGED, 0, 0, 0, 0])
    yield from (item(WAYPOINT, position) for position in out[2:])
    yield item(LOITER_TIME, post, int(hover_s))
    yield from (item(WAYPOINT, position) for position in back[1:-1])
    yield item(LAND, spot)
