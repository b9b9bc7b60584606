"""A node's own power, and a user's own bandwidth, hold in the plan, the run, the checks and the stored files."""

import numpy as np
import pytest

import ilacsim
from tests.support import ONE_UAV, case, event, places, square

pytestmark = pytest.mark.usefixtures("without_forecasts", "without_pictures")

USERS = places("u", [[250, 140, 10], [280, 200, 10], [220, 180, 10]], rate_bps=1e6, horizontal_rmse_m=5)
FIELD = {"profile": "field", "radio__technology": "lte", "users__rate_bps": 2e5, "users__horizontal_rmse_m": 30}


@pytest.mark.parametrize(
    ("keys", "bandwidth_hz"),
    [
        ({"planner__regions": "paper", "radio__nlos_variance_s2": 0}, 90e3),
        ({"profile": "field", "radio__shared": False, "users__rate_bps": 2e4}, 90e3),
        (FIELD | {"users__people": 3}, None),
    ],
    ids=["paper", "nb-iot", "shared lte"],
)
def test_everyones_own_values_are_as_the_radios(keys, bandwidth_hz):
    common = keys | {"duration_s": 90, "planner__fixed_uavs": ONE_UAV}
    by_the_radio = {"radio__user_power_w": 2e-5, "radio__station_power_w": 0.003, "radio__uav_power_w": 1e-4}
    by_node = {"users__power_w": 2e-5, "stations__power_w": 0.003, "planner__fixed_uavs__power_w": 1e-4}
    first = ilacsim.simulate(square(USERS, **common, **by_the_radio, radio__bandwidth_hz=bandwidth_hz))
    second = ilacsim.simulate(square(USERS, **common, **by_node, users__bandwidth_hz=bandwidth_hz))
    for table in ("fixes", "fix_details", "rates", "toas"):
        expected, found = (getattr(run, table).select_dtypes("number") for run in (first, second))
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=2e-3, err_msg=table)
    expected, found = (run.plan.users_frame.select_dtypes("number") for run in (first, second))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert second.plan.uavs[0].binding == first.plan.uavs[0].binding
    expected, found = (ilacsim.validate(run).checks_frame for run in (first, second))
    assert list(found["verdict"]) == list(expected["verdict"])
    np.testing.assert_allclose(found["predicted"].astype(float), expected["predicted"].astype(float), 1e-3, 1e-6)


def test_each_user_has_shannons_rate_at_their_own_power_and_bandwidth():
    own = {"users__u1__power_w": 0.1, "users__u2__bandwidth_hz": 720e3}
    scenario = square(USERS, duration_s=200, planner__fixed_uavs=ONE_UAV, radio__fading=False, **own)
    run = ilacsim.simulate(scenario)
    distance_m = np.linalg.norm(np.array([[250, 140, 10], [280, 200, 10], [220, 180, 10]]) - [260, 170, 100], axis=1)
    gain = (299_792_458 / (4 * np.pi * 2.1e9 * distance_m)) ** 2  # At these elevations the sight is as good as sure.
    power_w, width_hz = np.array([0.1, 0.01, 0.01]), np.array([180e3, 720e3, 180e3])
    expected_bps = width_hz * np.log2(1 + power_w * gain / (width_hz * 10**-20.4))
    assert run.plan.users_frame["rate_bps"].to_numpy() == pytest.approx(expected_bps, rel=1e-6)
    measured_bps = run.rates.query("settled").groupby("user", observed=True)["rate_bps"].mean()
    assert measured_bps.to_numpy() == pytest.approx(expected_bps, rel=1e-3)
    assert not ilacsim.validate(run).failed


@pytest.mark.parametrize("regions", ["exact", "paper"])
def test_the_planner_reaches_a_rate_that_only_a_users_own_power_gives(regions):
    """10 mW give 3.20 Mbit/s at most, and each doubling adds 0.18."""
    users = places("u", [[250, 140, 10], [500, 500, 10]], rate_bps=3.5e6)
    plan = ilacsim.plan(square(users, users__u1__power_w=0.04, planner__regions=regions))
    assert len(plan.uavs) == 1 and [miss.user for miss in plan.unserved] == ["u2"]


def test_the_strongest_stations_are_not_the_nearest():
    stations = [[200, 100, 30], [0, 0, 30], [500, 0, 30], [250, 433, 30]]
    keys = {"positioning__max_anchors": 4, "planner__fixed_uavs": ONE_UAV, "stations__bs1__power_w": 1e-3}
    assert ilacsim.plan(square(USERS[:1], stations, **keys)).users[0].anchors == ("bs2", "bs3", "bs4", "uav1")


def test_a_stored_plan_keeps_a_uavs_power_and_its_relief_sends_with_it(tmp_path):
    uavs = [ONE_UAV[0] | {"power_w": 0.01}, {"id": "uav2", "x_m": 300, "y_m": 170, "z_m": 100}]
    ilacsim.plan(square(USERS, planner__fixed_uavs=uavs), out=tmp_path)
    assert [uav.power_w for uav in ilacsim.load_plan(tmp_path).uavs] == [0.01, None]
    keys = {"planner__anchors": "all", "fleet__size": 3, "events": [event(60, "uav_down", "uav1")]}
    toas = ilacsim.simulate(square(USERS, duration_s=150, **keys), tmp_path).toas.query("user == 'u2'")
    snr_db = toas.groupby("anchor", observed=True)["snr_db"].median()  # u2 is as far from one post as from the other.
    assert list(snr_db[["uav1", "uav3"]] - snr_db["uav2"]) == pytest.approx([-20, -20], abs=0.2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"users__u1__power_w": 23}, "If this is dBm, write 0.2"),
        ({"users__u1__bandwidth_hz": 90e3, "radio__shared": True}, "radio.shared = false"),
        ({"users__u1__bandwidth_hz": 90e3, "radio__technology": "lte"}, "use NB-IoT"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ilacsim.InputError, match=message):
        case("paper", **keys)


def test_powers_come_from_a_file(tmp_path):
    (tmp_path / "users.csv").write_text("id,x_m,y_m,power_w,bandwidth_hz\na,1,1,0.1,\nb,900,900,,45000\n")
    users = case({"user_files": [{"path": str(tmp_path / "users.csv"), "power_w": 0.05}]}).users
    assert [(user.power_w, user.bandwidth_hz) for user in users] == [(0.1, None), (0.05, 45e3)]


REPLAN = {"duration_s": 150, "planner__grid_m": 50, "events": [event(60, "station_down", "bs2")]}


@pytest.mark.parametrize("power_w", [1e-4, 5])
def test_the_given_uavs_power_is_as_the_radios_in_a_later_plan_too(power_w):
    first, second = (
        ilacsim.simulate(square(USERS, planner__fixed_uavs=ONE_UAV, **REPLAN, **{key: power_w}))
        for key in ("radio__uav_power_w", "planner__fixed_uavs__power_w")
    )
    assert len(second.plans[1].uavs) > 1 and {uav.power_w for uav in second.plans[1].uavs} == {power_w}
    np.testing.assert_array_equal(second.plans[1].uav_m, first.plans[1].uav_m)
    np.testing.assert_allclose(second.toas["snr_db"], first.toas["snr_db"], atol=1e-3)


def test_a_new_post_has_the_lowest_given_power_and_a_kept_one_its_own():
    uavs = [ONE_UAV[0] | {"power_w": 0.01}, {"id": "uav2", "x_m": 150, "y_m": 250, "z_m": 100}]
    events = [event(60, "station_down", name) for name in ("bs1", "bs2", "bs3")]
    later = ilacsim.simulate(square(USERS, planner__fixed_uavs=uavs, **REPLAN | {"events": events})).plans[1]
    expected_w = [1 if (uav.x_m, uav.y_m) == (150, 250) else 0.01 for uav in later.uavs]
    assert len(later.uavs) >= 4 and 1 in expected_w and [uav.power_w for uav in later.uavs] == expected_w
