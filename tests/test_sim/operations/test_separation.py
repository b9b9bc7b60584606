"""No two UAVs meet, whatever the fleet, the ground and the events. Distances are sampled, not taken from `Sky`."""

import os

import numpy as np
import pytest
import simpy
from scipy.spatial.distance import pdist

from planner.search.candidates import candidate_positions_m
from sim.operations.fleet import FleetOperations
from sim.operations.flight import Waypoint, least_separation
from sim.operations.sky import Sky
from tests.support import places, sampled_separation_m, square
from tests.terrain import local_raster, on, rough


def as_rows(uav):
    return np.array([(*point[:4], point.phase not in ("ground", "charging")) for point in uav.track.waypoints])


def random_sky(seed, folder):
    rng = np.random.default_rng(seed)
    keys = {
        "duration_s": 1500,
        "fleet__altitudes_m": [[100], [60, 80, 100, 120], [50, 58, 66]][rng.integers(3)],
        "fleet__separation_m": float(rng.choice([3, 8, 8, 15, 25])),
        "fleet__pads": int(rng.choice([1, 3, 20])),
        "fleet__launch_s": float(rng.choice([0, 2, 5])),
        "fleet__speed_mps": float(rng.choice([8, 18, 25])),
        "fleet__base_m": rng.uniform(20, 180, 2).tolist(),
        "planner__grid_m": 20,
    }
    if rng.random() < 0.8:
        keys["fleet__battery_wh"] = rng.uniform(18, 40)
    if rng.random() < 0.3:
        keys |= {"fleet__size": int(rng.integers(12, 20)), "fleet__chargers": int(rng.integers(5))}
    if rng.random() < 0.5:
        keys["no_fly"] = [{"polygon_m": [[200, 100], [260, 100], [260, 450], [200, 450]]}]
    if seed % 3 == 0:
        keys |= on(local_raster(folder / "ground.tif", rough(seed, 120)))
    return rng, square(places("u", [[300, 300, 1.5]]), **keys)


def random_posts_m(rng, scenario, kept_m):
    """Some spread out, and some in a crowd that may be over the base."""
    candidate_m = candidate_positions_m(scenario)
    crowd_m = scenario.fleet.base_m if rng.random() < 0.3 else rng.uniform(0, 600, 2)
    nearest = np.argsort(np.hypot(*(candidate_m[:2].T - crowd_m).T))[:40]
    post_m = list(kept_m)
    for column in [*rng.choice(nearest, rng.integers(6)), *rng.choice(candidate_m.shape[1], rng.integers(1, 7))]:
        if (
            len(post_m) < 9
            and pdist([*post_m, candidate_m[:, column]]).min(initial=np.inf) >= scenario.fleet.separation_m
        ):
            post_m.append(candidate_m[:, column])
    return np.array(post_m)


def flown(seed, folder):
    rng, scenario = random_sky(seed, folder)
    env, events = simpy.Environment(), []
    fleet = FleetOperations(env, scenario, lambda *row: events.append((env.now, *row)), lambda: None)
    post_m = np.zeros((0, 3))
    for until_s in np.cumsum(rng.uniform(3, 150, 6)):
        if len(post_m) and rng.random() < 0.3 and (lost := rng.choice(fleet.uavs)).airborne and not lost.lost:
            fleet.lose(lost)
            env.timeout(2).callbacks.append(lambda _, lost=lost: fleet.write_off(lost))
        else:
            post_m = random_posts_m(rng, scenario, post_m[rng.random(len(post_m)) < 0.5])
            fleet.set_posts(scenario.ground.lowered_m(post_m.T), np.ones(len(post_m)), "deploying")
        env.run(until=until_s)
    env.run(until=scenario.duration_s)
    for uav in fleet.uavs:
        uav.track.cut(scenario.duration_s)
    return scenario, fleet, events


@pytest.mark.parametrize("seed", range(int(os.environ.get("ILACSIM_EXAMPLES", 12))))
def test_uavs_keep_apart_land_with_their_reserve_and_get_there(seed, tmp_path):
    scenario, fleet, events = flown(seed, tmp_path)
    settings = scenario.fleet
    assert sampled_separation_m(list(map(as_rows, fleet.uavs))) >= settings.separation_m - 1e-6
    assert least_separation([uav.track for uav in fleet.uavs])[0] >= settings.separation_m - 1e-6
    for uav in fleet.uavs:
        spent_wh = max(point.used_wh - point.charged_wh for point in uav.track.waypoints)
        assert spent_wh <= (settings.battery_wh or np.inf) * (1 - settings.reserve)
        rows = as_rows(uav)
        assert (
            np.linalg.norm(np.diff(rows[:, 1:4], axis=0), axis=1) <= settings.speed_mps * np.diff(rows[:, 0]) + 1e-6
        ).all()
    if settings.size is None:  # Long after the last change, every post is held and nobody else hangs about.
        served = {detail.partition(", relieving")[0] for time_s, _, kind, detail in events if kind == "on_station"}
        assert all(fleet._shown(post.position) in served for post in fleet.posts if not post.out_of_range)
    if settings.battery_wh is None:
        assert all(uav.serving for uav in fleet.uavs if uav.airborne and not uav.lost)


def test_a_crossing_is_free_only_after_the_other_has_passed():
    """At right angles and equal speeds, a delay of t leaves v t / √2."""

    def leg(*ends_m):
        return [Waypoint(time_s, *end_m, 0, 0, "outbound") for time_s, end_m in zip((0, 20), ends_m, strict=True)]

    sky = Sky(8)
    sky.reserve("east", leg((-100, 0, 50), (100, 0, 50)))
    limit_s = 8 * np.sqrt(2) / 10
    delays_s = limit_s * np.array([-1.01, -0.99, 0, 0.99, 1.01])
    assert sky.is_free("north", leg((0, -100, 50), (0, 100, 50)), delays_s).tolist() == [
        True,
        False,
        False,
        False,
        True,
    ]
    assert sky.is_free("north", leg((0, -100, 58), (0, 100, 58)), delays_s).all()
    assert sky.free_until_s("north", Waypoint(0, 0, 0, 50, 0, 0, "hover")) == pytest.approx(9.2)
    assert sky.free_until_s("east", Waypoint(0, 0, 0, 50, 0, 0, "hover")) == np.inf
