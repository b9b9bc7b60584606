import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import ilacsim
from ilacsim.scenarios.model.flight.airframe import propulsion_power_w
from ilacsim.sim.fleet.posts import Track, Waypoint, least_separation
from ilacsim.sim.operations.controller import LocationRegister
from tests.support import ONE_UAV, TRUSTED_CELLS, VERDICTS, case, errors_m, event, examples, places, public_data, square


def moments(run, name):
    return run.events[run.events["event"] == name]["time_s"].tolist()


def causes(validation):
    return {row["cause"] for row in validation.summary["availability"]["outages"]}


def test_two_of_three_stations_fail():
    run = ilacsim.simulate(case(events=[event(300, "station_down", "bs1"), event(300, "station_down", "bs2")]))
    late = run.fixes.query("time_s >= 600")
    assert ((late["status"] == "ok") & (np.hypot(*errors_m(late).T[:2]) < 12)).mean() >= 0.95
    assert not run.fixes.query("time_s >= 300")["anchors"].str.contains("bs1|bs2").any()
    assert not run.rates.query("time_s >= 300")["server"].isin(["bs1", "bs2"]).any()
    assert moments(run, "replan") == moments(run, "anchors_all") == [315]
    assert run.plans[1].uavs[0].model_dump(exclude={"binding"}) == run.plan.uavs[0].model_dump(exclude={"binding"})
    recovery = ilacsim.validate(run).summary["availability"]["recoveries"][0]
    assert recovery["users_affected"] == 12
    assert recovery["recovery_s"] == pytest.approx(max(moments(run, "on_station")) - 300, abs=1.28)


def test_a_failure_at_the_moment_of_an_occasion_comes_first():
    fixes = ilacsim.simulate(
        case(events=[event(0, "station_down", "bs1"), event(64, "station_down", "bs2")], duration_s=70)
    ).fixes
    assert not fixes["anchors"].str.contains("bs1").any()
    assert fixes[fixes["anchors"].str.contains("bs2")]["time_s"].max() == 62.72


def test_a_returning_station_frees_uavs():
    names = ("bs1", "bs2")
    run = ilacsim.simulate(
        case(
            events=[
                event(at_s, kind, name) for at_s, kind in ((100, "station_down"), (400, "station_up")) for name in names
            ]
        )
    )
    assert [(len(plan.uavs), plan.anchors) for plan in run.plans] == [(1, "one-uav"), (3, "all"), (1, "one-uav")]
    assert len(moments(run, "landed")) == 2


@pytest.mark.parametrize(("size", "replaced"), [(None, True), (1, False)])
def test_a_lost_uav_is_replaced_if_there_is_a_spare(size, replaced):
    run = ilacsim.simulate(case(events=[event(200, "uav_down", "uav1")], fleet__size=size, duration_s=400))
    validation = ilacsim.validate(run)
    assert not run.fixes.query("time_s >= 200")["anchors"].str.contains("uav1").any()
    assert moments(run, "launch") == [5, 210][: 1 + replaced]
    assert "uav_lost" in causes(validation)
    assert (validation.summary["availability"]["recoveries"][0]["recovery_s"] is not None) == replaced


def test_losing_a_uav_that_never_existed_is_an_error():
    with pytest.raises(ilacsim.InputError, match=r"events\[1\].id.*'uav7'"):
        ilacsim.simulate(case(events=[event(20, "uav_down", "uav7")]))


def test_users_appear_and_leave_and_are_known_only_by_their_reports():
    users = places("u", [[250, 150, 1.5], [480, 420, 1.5]], rate_bps=2.9e6)
    run = ilacsim.simulate(square(users, events=[event(100, "user_appears", "u2"), event(500, "user_leaves", "u2")]))
    times_s, believed = run.rates.query("user == 'u2'")["time_s"], run.plans[1].users[1]
    assert 100 <= times_s.min() < 101.3 < 498.7 < times_s.max() < 500
    assert [len(plan.uavs) for plan in run.plans] == [1, 2, 1]
    assert 0 < np.hypot(believed.x_m - 480, believed.y_m - 420) < 150


def test_a_uav_follows_a_walker_without_thrashing():
    walk = event(100, "user_moves", "u1", waypoints_m=[[400, 80], [250, 380]], speed_mps=1)
    run = ilacsim.simulate(
        square(places("u", [[100, 80, 1.5]], rate_bps=2.95e6, horizontal_rmse_m=8), events=[walk], fleet__size=1)
    )
    assert run.fixes.set_index("time_s").loc[256.0, ["true_x_m", "true_y_m"]].tolist() == pytest.approx([256, 80])
    assert (run.rates.query("time_s > 100")["cause"] == "").mean() > 0.95
    assert len(moments(run, "launch")) == 1
    assert 2 <= len(moments(run, "relocate")) <= 8
    assert np.diff(moments(run, "replan")).min() >= 60


def test_each_move_answers_for_its_own_outage():
    moves = [event(at_s, "user_moves", "u1", x_m=x_m, y_m=80, speed_mps=30) for at_s, x_m in ((100, 400), (500, 100))]
    run = ilacsim.simulate(square(places("u", [[100, 80, 1.5]], rate_bps=3.1e6), events=moves))
    recoveries = ilacsim.validate(run).summary["availability"]["recoveries"]
    assert [0 < recovery["recovery_s"] < 400 for recovery in recoveries] == [True, True]


def test_a_user_follows_a_gpx_track_at_its_own_pace(tmp_path):
    points = ((50.0, "00:00"), (50.001, "01:04"))
    (tmp_path / "walk.gpx").write_text(
        "<gpx><trk><trkseg>"
        + "".join(f"<trkpt lat='{lat}' lon='7'><time>2024-01-09T18:{time}Z</time></trkpt>" for lat, time in points)
        + "</trkseg></trk></gpx>"
    )
    walk = event(32, "user_moves", "a", track=str(tmp_path / "walk.gpx"))
    users = [{"id": "a", "lat_deg": 50, "lon_deg": 7}]
    run = ilacsim.simulate({"profile": "paper", "users": users, "events": [walk], "duration_s": 130})
    latitudes_deg = run.fixes.set_index("time_s").loc[[32.0, 64.0, 128.0], "true_lat_deg"]
    assert latitudes_deg.tolist() == pytest.approx([50, 50.0005, 50.001], abs=1e-8)


def test_the_register_ignores_noise_and_follows_evidence():
    register = LocationRegister(square(places("u", [[100, 100, 1.5]] * 2)), np.array([True, True]))
    fix_m = np.array([[[103, 160.0]], [[98, 100]], [[2, 2]]])
    register.hear(np.arange(2), np.array([10.0]), fix_m, np.full_like(fix_m, 2), np.ones((1, 2), bool))
    register.hear_coarse(np.arange(2), np.array([10.0]), fix_m[:2], np.ones((1, 2), bool))
    register.review()
    assert register.positions_m(0).T.tolist() == [[100, 100, 1.5], [160, 100, 1.5]]


@pytest.mark.slow
def test_four_hours_of_flood_with_enough_spares_and_too_few():
    quick = {"positioning__period_s": 5.12, "event_files": [], "duration_s": 14_400}
    needed = ilacsim.simulate(case("flood", **quick)).facts["fleet"]["fleet_for_this_run"]
    enough, too_few = (
        ilacsim.validate(ilacsim.simulate(case("flood", fleet__size=size, **quick))) for size in (needed, 3)
    )
    assert "battery" not in causes(enough)
    assert moments(enough.run, "battery_low") == []
    assert enough.summary["fleet"]["sorties"] > 2 * 4 * 168 / 120  # Two posts for four hours, on 120 Wh.
    # A small fleet keeps reliefs back, so it leaves people out in the plan and not by surprise.
    assert "unserved" in causes(too_few) and "battery" not in causes(too_few) and too_few.run.plan.fleet_too_small
    assert too_few.summary["fleet"]["fleet_for_this_run"] == needed


def test_a_far_post_needs_several_reliefs_on_their_way():
    run = ilacsim.simulate(
        case(fleet={"battery_wh": 40, "base_m": [-4000, 170]}, planner__fixed_uavs=ONE_UAV, duration_s=3000)
    )
    assert moments(run, "battery_low") == []
    assert run.fixes.query("time_s > 320")["settled"].all()


def test_least_separation_of_crossing_legs():
    tracks = [Track.parked((0, 0, 0)), Track.parked((0, 0, 0))]
    tracks[0].waypoints = [Waypoint(0, -50, 0, 50, 0, 0, ""), Waypoint(10, 50, 0, 50, 0, 0, "")]
    tracks[1].waypoints = [Waypoint(2, 0, -30, 57, 0, 0, ""), Waypoint(12, 0, 70, 57, 0, 0, "")]
    assert least_separation(tracks) == pytest.approx((7, 5, 0, 1))


ZONE = [[330, 200], [420, 200], [420, 330], [330, 330]]
times = st.floats(0, 1400).map(round)
timelines = st.lists(
    st.one_of(
        st.builds(
            event, times, st.sampled_from(["station_down", "station_up"]), st.sampled_from(["bs1", "bs2", "bs3"])
        ),
        st.builds(event, times, st.just("uav_down"), st.sampled_from(["uav1", "uav2", "uav3"])),
        st.builds(event, times, st.sampled_from(["user_appears", "user_leaves"]), st.sampled_from(["u2", "u3"])),
        st.builds(
            event,
            times,
            st.just("user_moves"),
            st.sampled_from(["u1", "u2"]),
            x_m=st.integers(0, 600),
            y_m=st.integers(0, 600),
            speed_mps=st.sampled_from([1, 8]),
        ),
    ),
    max_size=8,
)
fleets = st.fixed_dictionaries(
    {
        "size": st.integers(3, 9),
        "battery_wh": st.sampled_from([12, 20, 50]),
        "reserve": st.sampled_from([0, 0.2]),
        "chargers": st.integers(0, 3),
        "pads": st.integers(1, 2),
        "base_m": st.just([500, 300]),
        "altitudes_m": st.sampled_from([[100], [40, 120]]),
    }
)


@pytest.mark.long
@settings(max_examples=examples(6))
@given(timelines, fleets, st.sampled_from([{}, {"range_m": 200}, {"range_m": 170, "gateways": "base"}]))
def test_random_timelines_obey_physics(events, fleet, backhaul):
    users = places("u", [[200, 150, 1.5], [400, 100, 1.5], [250, 350, 1.5]], rate_bps=2.9e6, horizontal_rmse_m=8)
    quick = {"duration_s": 1500, "positioning__period_s": 5.12, "planner": {"grid_m": 40, "effort": 0.2}}
    run = ilacsim.simulate(
        square(users, events=events, fleet=fleet, backhaul=backhaul, no_fly=[{"polygon_m": ZONE}], **quick)
    )
    assert all(uav.uplink for plan in run.plans if plan.backhaul for uav in plan.uavs)
    total_wh = 0
    for _, track in run.tracks.groupby("uav"):
        point_m, step_s, phase = (
            track[["x_m", "y_m", "z_m"]].to_numpy(),
            np.diff(track["time_s"]),
            track["phase"].to_numpy()[1:],
        )
        velocity_mps = np.diff(point_m, axis=0) / step_s[:, None]
        assert (step_s > 0).all()  # One place at each time.
        assert (np.linalg.norm(velocity_mps, axis=1) <= 18 + 1e-6).all()
        assert (
            fleet["reserve"] * fleet["battery_wh"] - 1e-6
            <= track["battery_wh"].min()
            <= track["battery_wh"].max()
            <= fleet["battery_wh"] + 1e-6
        )
        assert len(track) == 1 or not shapely.LineString(point_m[:, :2]).intersects(shapely.Polygon(ZONE))
        power_w = [propulsion_power_w(np.hypot(east, north), up) for east, north, up in velocity_mps] * ~np.isin(
            phase, ["ground", "charging"]
        )
        used_wh, charged_wh = power_w @ step_s / 3600, 400 * step_s[phase == "charging"].sum() / 3600
        assert track["battery_wh"].iloc[-1] == pytest.approx(fleet["battery_wh"] - used_wh + charged_wh, abs=1e-6)
        total_wh += used_wh
    assert run.facts["fleet"]["energy_wh"] == pytest.approx(total_wh)
    assert (run.facts["fleet"]["least_separation"] or {"distance_m": 8})["distance_m"] >= 8 - 1e-6
    assert run.tracks["uav"].nunique() <= fleet["size"]


@pytest.mark.slow
def test_real_buildings_and_cells_of_altenahr(tmp_path):
    run = ilacsim.simulate(case(public_data("altenahr-flood") / "scenario.toml", **TRUSTED_CELLS), out=tmp_path)
    assert (len(run.plan.users), run.plan.unserved) == (558, ())
    assert [check["name"] for check in run.summary["checks"] if check["verdict"] == "fail"] == []
    assert (tmp_path / "report.html").stat().st_size < 10e6


def test_real_shelters_of_nanao_with_no_stations():
    path = next(public_data("nanao-shelters").glob("*.csv"))
    columns = {"id": "名称", "lat_deg": "緯度", "lon_deg": "経度"}
    run = ilacsim.simulate(
        {
            "profile": "paper",
            "user_files": [{"path": str(path), "columns": columns, "rate_bps": 2e6, "horizontal_rmse_m": 10}],
        }
    )
    assert (len(run.plan.users), run.plan.unserved, ilacsim.validate(run).failed) == (29, (), [])
    assert run.fixes.loc[0, ["user", "true_lat_deg", "true_lon_deg"]].tolist() == pytest.approx(
        ["山王小学校", 37.04185, 136.97373], abs=1e-7
    )


def test_the_first_plan_is_as_without_those_who_come_later():
    late = case(VERDICTS / "late-user.toml", duration_s=60)
    alone = case(late, users=[late.users[0].model_dump()], events=[])
    walking = case(alone, events=[event(50, "user_moves", "u", x_m=6000, y_m=6000)])
    runs = [ilacsim.simulate(scenario) for scenario in (alone, late, walking)]
    for run in runs[1:]:
        assert (run.plan, run.scenario.fleet, run.scenario.planner) == (
            runs[0].plan,
            runs[0].scenario.fleet,
            runs[0].scenario.planner,
        )
        assert moments(run, "on_station") == [25]


def test_a_latecomer_in_degrees_does_not_shift_the_grid():
    users = [
        {"id": name, "lat_deg": lat_deg, "lon_deg": 7, "rate_bps": 3e6} for name, lat_deg in (("a", 50), ("b", 50.05))
    ]
    late = ilacsim.plan({"profile": "paper", "users": users, "events": [event(500, "user_appears", "b")]})
    assert late == ilacsim.plan({"profile": "paper", "users": users[:1]})


@pytest.mark.usefixtures("without_pictures")
def test_the_area_grows_when_a_user_reports_unless_it_was_given(tmp_path):
    scenario = case(VERDICTS / "late-user.toml", events__1__at_s=60, users__late__rate_bps=2.5e6, duration_s=700)
    run = ilacsim.simulate(scenario, out=tmp_path)
    assert moments(run, "area_grown") == [65]
    assert run.rates.query("user == 'late' and time_s > 600")["rate_bps"].median() > 2.5e6
    assert ilacsim.simulate(tmp_path / "scenario.toml").plans == run.plans
    fenced = ilacsim.simulate(case(scenario, area={"x_m": [0, 500], "y_m": [0, 500]}, duration_s=100))
    assert [miss.user for miss in fenced.plans[1].unserved] == ["late"]


def test_the_controller_plans_without_what_it_has_not_yet_detected():
    events = [event(100, "user_leaves", "u1"), event(103, "user_leaves", "u2"), event(103, "station_down", "bs1")]
    _, stale, current = ilacsim.simulate(case(events=events, duration_s=140)).plans
    assert (stale.users[0].id, "bs1" in stale.users[0].anchors) == ("u2", True)
    assert (current.users[0].id, "bs1" in current.users[0].anchors) == ("u3", False)


def test_the_register_prefers_a_coarse_report_to_a_worse_fix():
    register = LocationRegister(square(places("u", [[100, 100, 1.5]])), np.array([False]))
    fix_m = np.array([[[900.0]], [[900]], [[2]]])
    register.hear(np.arange(1), np.array([10.0]), fix_m, np.full_like(fix_m, 500), np.ones((1, 1), bool))
    register.hear_coarse(np.arange(1), np.array([10.0]), fix_m[:2] / 9, np.ones((1, 1), bool))
    register.review()
    assert register.positions_m(0).T.tolist() == [[100, 100, 1.5]]
