"""`evaluate` agrees with plans, and with values from a separate implementation."""

import numpy as np
import pandas as pd
import pytest

import ilacsim
from ilacsim.planner.deploy import plan_deployment
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.random_users import with_users_drawn
from tests.support import CASES, LIGHT_MPS, TABLE, WIDE, case, places, square
from tests.towns import among, random_town

VALUES = ["rate_bps", "opt_d", "horizontal_rmse_m", "vertical_rmse_m"]
FORTY = CASES / "forty-users-1.toml"
FIVE_STATIONS = places("bs", [*TABLE, [0, 600, 40], [600, 0, 25]])
OWN_POWERS = {
    "radio__nlos_variance_s2": 1e-19,
    "users__u1__power_w": 0.05,
    "users__u2__bandwidth_hz": 90e3,
    "stations__bs1__power_w": 0.01,
}


@pytest.mark.parametrize("row", list(pd.read_csv(CASES / "links.csv").itertuples()), ids=lambda row: str(row.Index))
def test_links_of_a_separate_implementation(row):
    user_m, uav_m = (np.array([text.split()], float) for text in (row.user_m, row.uav_m))
    scenario = square(places("u", user_m), {"wide": WIDE, "table": TABLE}[row.stations])
    found = ilacsim.evaluate(scenario, uav_m)
    expected = max(row.uav_rate_bps, row.best_station_rate_bps), row.opt_d, row.horizontal_rmse_m, row.vertical_rmse_m
    assert [getattr(found, name).item() for name in VALUES] == pytest.approx(expected, rel=1e-4)
    assert np.linalg.det(found.fim) == pytest.approx(row.opt_d, rel=1e-4)
    assert np.linalg.inv(found.fim)[0, 2, 2] == pytest.approx(row.vertical_rmse_m**2, rel=1e-4)
    assert ilacsim.evaluate(scenario, np.zeros((0, 3))).rate_bps == pytest.approx(row.best_station_rate_bps, rel=1e-4)


def test_the_links_follow_the_papers_laws():
    found = ilacsim.evaluate(square(places("u", [[300, 0, 30], [0, 400, 30]])), [[300, 100, 130], [700, 0, 30]])
    at_a_metre_db = 20 * np.log10(4 * np.pi * 2.1e9 / LIGHT_MPS)
    sight = 1 / (1 + 15 * np.exp(-0.5 * (np.array([45, 0]) - 15)))
    air_db = 20 * np.log10([100 * 2**0.5, 400]) - 10 * np.log10(0.2 + 0.8 * sight)
    expected_db = at_a_metre_db + np.append(22 * np.log10([300, 200, np.hypot(50, 433)]), air_db)
    assert found.path_loss_db.shape == found.in_sight.shape == (2, 5)
    assert found.path_loss_db[0] == pytest.approx(expected_db)
    assert found.in_sight[0] == pytest.approx([1, 1, 1, *sight])


def random_layouts_m(scenario, layouts, uavs):
    (west_m, east_m), (south_m, north_m) = scenario.hover_box_m()
    return np.random.default_rng(1).uniform([west_m, south_m, 60], [east_m, north_m, 120], (layouts, uavs, 3))


@pytest.mark.parametrize(
    ("source", "keys", "layouts", "uavs"),
    [
        ("paper", {}, 12, 4),
        (FORTY, {}, 8, 14),
        (FORTY, {"users__opt_d": None}, 4, 5),
        (FORTY, {"users__opt_d": None, "users__horizontal_rmse_m": 8, "users__vertical_rmse_m": 3}, 4, 5),
        ("paper", OWN_POWERS, 4, 3),
        ("paper", OWN_POWERS | {"planner__anchors": "all"}, 4, 3),
        (CASES / "scattered-1.toml", {}, 3, 9),
        ("paper", {"stations": FIVE_STATIONS}, 2, 1),
        ("paper", {"stations": FIVE_STATIONS}, 2, 3),
        ("paper", {"planner__anchors": "all", "positioning__max_anchors": 5}, 2, 4),
        ("paper", {"planner__survive": 1, "users__rate_bps": 2.6e6}, 2, 5),
        ("paper", {"backhaul": {"range_m": 150}, "users__rate_bps": 2.6e6}, 2, 4),
        ("valley", {"profile": "paper", "events": [], "backhaul": {}}, 2, 5),
        ("valley", {"events": []}, 2, 4),
        ("flood", {"event_files": [], "duration_s": 900}, 2, 3),
    ],
)
def test_many_layouts_agree_with_the_plan_of_each(source, keys, layouts, uavs):
    scenario = case(source, **keys, no_fly=[])
    check_agreement(scenario, random_layouts_m(scenario, layouts, uavs), 1e-3 if "users__u1__power_w" in keys else None)


@pytest.mark.parametrize("keys", [{}, {"profile": "paper", "fleet__position_error_m": 1.5}])
def test_they_agree_among_buildings(keys, tmp_path):
    footprints, heights_m = random_town(np.random.default_rng(1), (300, 200))
    user_m = [[x_m, y_m, 1.5] for x_m in (50, 100, 125, 250) for y_m in (50, 125)]
    needs = {"users__rate_bps": 1e6, "users__horizontal_rmse_m": 15}
    scenario = among(tmp_path, footprints, np.minimum(heights_m, 30), user_m, **needs, **keys)
    check_agreement(scenario, random_layouts_m(scenario, 2, 5))


def check_agreement(scenario, uav_m, first_power_w=None):
    powers_w = [first_power_w] + [None] * (uav_m.shape[1] - 1)

    def given(layout_m):
        fixed = [uav | {"power_w": power_w} for uav, power_w in zip(places("uav", layout_m), powers_w, strict=True)]
        return ilacsim.load_scenario(scenario, {"planner.fixed_uavs": fixed})

    found = ilacsim.evaluate(given(uav_m[0]), uav_m)
    for layout, layout_m in enumerate(uav_m):
        plan = plan_deployment(given(layout_m))
        planned = plan.users_frame.fillna(dict.fromkeys(VALUES, np.inf))
        assert found.users == tuple(planned["id"])
        for name in VALUES:
            assert getattr(found, name)[layout] == pytest.approx(planned[name].to_numpy(), rel=1e-5, abs=0), name
        assert list(found.met[layout]) == list(~planned["id"].isin(plan.unserved_frame["user"]))
    alone = ilacsim.evaluate(scenario, plan)
    for name in (*VALUES, "met", "fim", "path_loss_db", "in_sight"):
        np.testing.assert_allclose(getattr(alone, name), getattr(found, name)[-1], 1e-6, 1e-20, err_msg=name)
    if not scenario.is_predicted:
        assert np.linalg.det(found.fim) == pytest.approx(found.opt_d, rel=1e-4, abs=1e-12)


def test_a_ridge_hides_a_uav():
    scenario = case("valley", profile="paper")
    uav_m = random_layouts_m(scenario, 1, 6)[0] * [1, 1, 0.3]
    found = ilacsim.evaluate(scenario, uav_m)
    start_m = Situation.at_start(with_users_drawn(scenario)).user_m
    x_m, y_m, z_m = np.linspace(start_m[..., None], scenario.ground.lifted_m(uav_m.T)[:, None], 500).swapaxes(0, 1)
    clearance_m = (z_m - scenario.ground.elevation_m(x_m, y_m)).min(axis=0)
    is_hidden = found.in_sight[:, len(found.stations) :] == 0
    assert is_hidden[clearance_m < -3].all() and not is_hidden[clearance_m > 1].any()
    assert (clearance_m < -3).any() and (clearance_m > 1).any()


@pytest.mark.parametrize("keys", [{}, {"planner__anchors": "all"}, {"profile": "field"}])
def test_a_poor_layout_raises_nothing(keys):
    user_m, station_m = [180, 170, 12], [100, 100, 30]
    uav_m = [[user_m, user_m], [station_m, [300, 300, 30]], [[1e300, 0, 100], [0, -1e9, 1e12]], [[250, 250, -90]] * 2]
    found = ilacsim.evaluate(case("paper", **keys), uav_m)
    for name in (*VALUES, "fim", "path_loss_db", "in_sight"):
        assert not np.isnan(getattr(found, name)).any(), name
    assert not found.met[2:].any()
    assert ilacsim.evaluate(case("paper", **keys), np.zeros((0, 2, 3))).met.shape == (0, 10)


def test_users_are_moved_or_replaced_by_points():
    scenario, uav_m = case("paper"), [[250, 140, 100]]
    user_m = np.array([(user.x_m, user.y_m, user.z_m) for user in scenario.users])
    listed, points = ilacsim.evaluate(scenario, uav_m), ilacsim.evaluate(scenario, uav_m, user_m[:4])
    assert points.opt_d == pytest.approx(listed.opt_d[:4]) and points.met.all() and not listed.met[:4].all()
    gathered = ilacsim.evaluate(scenario, uav_m, np.tile([250, 135, 10], (10, 1)))
    assert gathered.opt_d == pytest.approx(np.full(10, 0.0482014), rel=1e-4)  # From links.csv.
    assert list(gathered.met) == [user.opt_d < 0.0482 for user in scenario.users]


def test_swapped_arguments_are_refused_and_an_empty_list_is_no_uav():
    with pytest.raises(ilacsim.InputError, match="Give a Scenario"):
        ilacsim.evaluate(np.zeros((1, 3)), "paper")
    assert not ilacsim.evaluate("paper", []).opt_d.any()
    assert ilacsim.plan("paper", method=lambda scenario: []).uavs == ()


def test_your_own_loss_is_asked_anew():
    loss_db = [3.0]
    scenario, uav_m = case("paper"), [[250, 140, 100]]
    without = ilacsim.evaluate(scenario, uav_m)
    for loss_db[0] in (3.0, 6.0):
        found = ilacsim.evaluate(scenario, uav_m, extra_loss_db=lambda *_: loss_db[0])
        assert found.path_loss_db == pytest.approx(without.path_loss_db + loss_db[0])
        assert without.rate_bps - found.rate_bps == pytest.approx(180e3 * np.log2(10) * loss_db[0] / 10, rel=5e-3)


@pytest.mark.parametrize(
    "wrong",
    [[1, 2, 3], [[1, 2]], np.zeros((3, 4)), np.zeros((1, 1, 1, 3)), [[1, 2, 3], [1]], "uav", None, [[1, 2, np.nan]],
     [[1j, 2, 3]], [["1", "2", "3"]], {"x_m": 1}],
)  # fmt: skip
def test_a_wrong_array_is_told_what_was_expected(wrong):
    with pytest.raises(ilacsim.InputError, match=r"(?s)^uav_m: .*\(uavs, 3\) or \(layouts, uavs, 3\)"):
        ilacsim.evaluate("paper", wrong)
    if wrong is not None:
        with pytest.raises(ilacsim.InputError, match=r"(?s)^user_m: .*\(users, 3\)"):
            ilacsim.evaluate("paper", [[1, 2, 3]], wrong)


def test_the_positions_of_three_uavs_pass_from_a_plan_as_they_are():
    """With three UAVs, rows and columns have the same shape, so a mix-up would raise no error."""
    uav_m = [[100, 200, 60], [300, 150, 80], [250, 400, 100]]
    plan = ilacsim.plan(scenario := case(planner__fixed_uavs=places("uav", uav_m)))
    assert plan.uav_m.tolist() == uav_m
    assert ilacsim.evaluate(scenario, plan.uav_m).rate_bps == pytest.approx([user.rate_bps for user in plan.users])
