"""A flight that goes wrong has a fence, thresholds for its battery, and a return altitude for its pilot."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from analysis.export.fence import Fence, fence_for
from analysis.export.flights import Flight
from analysis.export.ways_home import DETOUR_S, WayHome, ways_home
from scenarios.flight.airframe import LANDING_MPS, NEAR_GROUND_M, Position
from scenarios.flight.router_cache import router_for
from scenarios.flight.routes import Router, worst_wh
from scenarios.schema.scenario import Scenario
from scenarios.terrain.raster_ground import RasterGround

FORCED_LANDING_MPS = 2.5
"""A UAV that must land where it is does not know how far the ground is, so it sinks no faster than this."""
_FENCE_HEADROOM_M = 10.0


class Failsafe(NamedTuple):
    """These settings serve all missions. Altitudes are above each UAV's own take-off spot."""

    fence: Fence
    fence_altitude_m: float
    ways: dict[tuple[Position, ...], tuple[WayHome, WayHome]]
    """Each flight has two ways home, which are kept by its corners."""
    longest_s: float
    """No return takes longer in the scenario's own wind."""
    return_at_wh: dict[str, float]
    """By post, a UAV with this much left gets home in the design wind, and could then still land from any height."""
    land_at_wh: float
    straight_altitude_m: float
    """No failsafe flies straight home. If a pilot does, this altitude clears all the ground inside the fence."""

    @property
    def for_all_wh(self) -> float:
        """This threshold is safe for a mission to any post."""
        return max(self.return_at_wh.values())

    def shortfall_wh(self, flight: Flight, battery_wh: float | None, threshold_wh: float) -> float:
        """Return how far a sortie that goes as planned runs under a threshold. Its last descent does not count."""
        return threshold_wh - self.land_at_wh / 2 - ((battery_wh or math.inf) - flight.energy_wh)


def _straight_altitude_m(router: Router, fence: Fence, lowest_spot_m: float) -> float:
    ground = router.ground.at_its_highest
    if not isinstance(ground, RasterGround):
        return max(router.lowest_m, NEAR_GROUND_M)
    west_m, south_m, east_m, north_m = fence.inclusion.bounds
    x_m, y_m = np.mgrid[west_m : east_m : ground.cell_m, south_m : north_m : ground.cell_m]
    is_inside = shapely.contains_xy(fence.inclusion.buffer(ground.cell_m), x_m, y_m)
    return float(math.ceil(ground.elevation_m(x_m[is_inside], y_m[is_inside]).max() + router.lowest_m - lowest_spot_m))


def failsafe_for(scenario: Scenario, flights: Sequence[Flight], highest_m: float) -> Failsafe:
    """Work out the failsafe of flights that go no higher above the ground than `highest_m`."""
    router, fence = router_for(scenario), fence_for(scenario, flights)
    ways = {corners: ways_home(router, fence, one) for corners, one in {f.corners: f for f in flights}.items()}
    routes = [way.corners for both in ways.values() for way in both]
    # A UAV on its way out first stops, and may then join another leg than its own.
    turning_s = 2 * scenario.fleet.speed_mps / (scenario.fleet.acceleration_mps2 or math.inf) + DETOUR_S
    landing_s = highest_m / min(FORCED_LANDING_MPS, router.airframe.vertical_mps) + NEAR_GROUND_M / LANDING_MPS
    turning_wh, landing_wh = (time_s * router.airframe.hover_w / 3600 for time_s in (turning_s, landing_s))
    return_at_wh: dict[str, float] = {}
    for post, route in ((flight.post, way.corners) for flight in flights for way in ways[flight.corners]):
        needed_wh = turning_wh + router.cost(route)[1] + worst_wh(router.allowance_wh(route)) + landing_wh
        return_at_wh[post] = max(return_at_wh.get(post, 0.0), needed_wh)
    straight_m = _straight_altitude_m(router, fence, min(flight.spot[2] for flight in flights))
    top_m = max(elevation_m - corners[0][2] for corners in ways for _, _, elevation_m in corners)
    return Failsafe(
        fence=fence,
        fence_altitude_m=float(math.ceil(max(top_m, straight_m) + _FENCE_HEADROOM_M)),
        ways=ways,
        longest_s=turning_s + max(router.cost(route)[0] for route in routes),
        return_at_wh=return_at_wh,
        land_at_wh=landing_wh,
        straight_altitude_m=straight_m,
    )
