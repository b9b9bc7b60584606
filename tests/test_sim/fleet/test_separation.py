"""No two UAVs meet, whatever the fleet, the ground and the events. Distances are sampled, not taken from `Sky`."""

import numpy as np
import pytest
import simpy
from scipy.spatial.distance import cdist, pdist

from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.sim.fleet.conflicts import Sky
from ilacsim.sim.fleet.dispatch import FleetOperations
from ilacsim.sim.fleet.posts import Waypoint, least_separation
from tests.support import LIGHT, examples, places, sampled_separation_m, square
from tests.terrain import local_raster, on, rough


def as_rows(uav):
    return np.array([(*point[:4], point.phase not in ("ground", "charging")) for point in uav.track.waypoints])


def random_sky(seed, folder, has_inertia):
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
    if has_inertia:
        keys |= {"profile": "field", "fleet__battery_wh": 60 if "fleet__battery_wh" in keys else False, **LIGHT}
        keys["fleet__design_wind_mps"] = min(8, keys["fleet__speed_mps"] - 2)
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


def flown(seed, folder, has_inertia=False):
    rng, scenario = random_sky(seed, folder, has_inertia)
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


@pytest.mark.parametrize("seed", range(examples(12)))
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


@pytest.mark.parametrize("seed", range(1, examples(5) + 1))
@pytest.mark.slow
def test_uavs_with_inertia_brake_before_they_turn_and_keep_apart_when_late(seed, tmp_path):
    scenario, fleet, _ = flown(seed, tmp_path, has_inertia=True)
    tracks, rng = list(map(as_rows, fleet.uavs)), np.random.default_rng(seed)
    late = [rows + np.array([rng.choice([0, 6]), 0, 0, 0, 0]) for rows in tracks]
    assert sampled_separation_m(late) >= scenario.fleet.separation_m - 1e-6
    for uav, rows in zip(fleet.uavs, tracks, strict=True):
        level_mps = np.diff(rows[:, 1:3], axis=0) / np.diff(rows[:, :1], axis=0)
        assert (np.linalg.norm(np.diff(level_mps, axis=0), axis=1) <= 2.5 * 2.5 + 0.1).all()  # In pieces of 2.5 s.
        spent_wh = max(point.used_wh - point.charged_wh for point in uav.track.waypoints)
        assert spent_wh <= (scenario.fleet.battery_wh or np.inf) * 0.85


@pytest.mark.parametrize("margin_s", [0, 3])
def test_the_sky_agrees_with_sampling(margin_s):
    """Random pairs of legs; some are parallel, and some stand still."""
    rng, delays_s, share = np.random.default_rng(1), np.arange(-25, 25, 0.5), np.linspace(0, 1, 201)
    verdicts = []
    for number in range(60):
        ends_m, lengths_s = rng.uniform(0, 30, (2, 2, 3)), rng.uniform(2, 20, 2)
        ends_m[1, 1] = [ends_m[1, 1], ends_m[1, 0] + ends_m[0, 1] - ends_m[0, 0], ends_m[1, 0]][number % 3]
        own, other = (
            [Waypoint(0, *start_m, 0, 0, ""), Waypoint(length_s, *end_m, 0, 0, "")]
            for (start_m, end_m), length_s in zip(ends_m, lengths_s, strict=True)
        )
        sky = Sky(8, margin_s)
        sky.reserve(1, other)
        apart_m = cdist(*(start_m + share[:, None] * (end_m - start_m) for start_m, end_m in ends_m))
        leads_s = share * lengths_s[1] - share[:, None] * lengths_s[0]
        for delay_s, is_free in zip(delays_s, sky.room_s(0, own, delays_s) > 0, strict=True):
            off_s = np.abs(leads_s - delay_s)
            if is_free:
                assert (apart_m[off_s <= margin_s + 1e-3] > 8 - 0.05).all()
            else:
                assert (apart_m[off_s <= margin_s + 0.2] < 8.3).any()
            verdicts.append(is_free)
    assert np.bincount(verdicts).min() > 100  # Both verdicts were put to the test.


def test_a_crossing_is_free_only_after_the_other_has_passed():
    """At right angles and equal speeds, a delay of t leaves v t / √2."""

    def leg(*ends_m):
        return [Waypoint(time_s, *end_m, 0, 0, "outbound") for time_s, end_m in zip((0, 20), ends_m, strict=True)]

    sky = Sky(8)
    east, north = 0, 1
    sky.reserve(east, leg((-100, 0, 50), (100, 0, 50)))
    limit_s = 8 * np.sqrt(2) / 10
    delays_s = limit_s * np.array([-1.01, -0.99, 0, 0.99, 1.01])
    room_s = sky.room_s(north, leg((0, -100, 50), (0, 100, 50)), delays_s)
    assert room_s == pytest.approx(np.abs(delays_s) - limit_s)
    assert (sky.room_s(north, leg((0, -100, 58), (0, 100, 58)), delays_s) > 0).all()
    assert sky.free_until_s(north, Waypoint(0, 0, 0, 50, 0, 0, "hover")) == pytest.approx(9.2)
    assert sky.free_until_s(east, Waypoint(0, 0, 0, 50, 0, 0, "hover")) == np.inf
