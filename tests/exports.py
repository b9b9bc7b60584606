"""What the tests of exported missions share."""

from typing import NamedTuple

import numpy as np
import shapely

import ilacsim
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.scenarios.loading.load import pinned, store_scenario
from tests import autopilot
from tests.terrain import Reference

ANY_GROUND_OR_BATTERY = ["flat-ground", "endless-battery"]


def planned(scenario, folder):
    """A plan's folder, without the pages that take most of its time."""
    scenario = pinned(with_users_drawn(scenario))
    (folder / "plan.json").write_text(ilacsim.plan(scenario).to_json(), encoding="utf-8")
    store_scenario(scenario, NO_HOOKS, folder / "scenario.toml")
    return folder


def exported(scenario, folder, file_format="wpl"):
    return ilacsim.export(planned(scenario, folder), file_format, accept=ANY_GROUND_OR_BATTERY)[0].parent


def notes_of(folder):
    return (folder / "read-before-flying.txt").read_text(encoding="utf-8")


class Room(NamedTuple):
    """How near a flight came to a zone, and its least and greatest height. The least leaves out the spot's column."""

    to_a_zone_m: float
    lowest_m: float
    highest_m: float


class World:
    """The zones and the stored ground of an export's scenario, with none of the product's geometry."""

    def __init__(self, scenario, folder):
        self.zones = shapely.union_all([shapely.Polygon(zone.polygon_m) for zone in scenario.no_fly])
        path, crs = folder.with_name("terrain.tif"), autopilot.projection(scenario.origin).crs
        self.ground_m = Reference(path, crs).at if path.exists() else lambda x_m, _: 0 * x_m

    def room(self, points_m, column_m=0.1):
        """Of points that end at the spot, which have east, north and elevation."""
        x_m, y_m, elevation_m = points_m.T
        heights_m = elevation_m - self.ground_m(x_m, y_m)
        is_away = np.hypot(x_m - x_m[-1], y_m - y_m[-1]) > column_m
        to_a_zone_m = np.inf if self.zones.is_empty else self.zones.distance(shapely.LineString(points_m[:, :2]))
        return Room(to_a_zone_m, heights_m[is_away].min(initial=np.inf), heights_m.max())
