import logging

import numpy as np
import pytest

from ilacsim import InputError, load_scenario
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.loading.load import bundled_scenarios, pinned, scenario_toml
from ilacsim.scenarios.schema.scenario import positions_m
from tests.support import TRIANGLE, case

USER = {"id": "a", "x_m": 10, "y_m": 20}
IN_DEGREES = [{"id": name, "lat_deg": 50.5 + step, "lon_deg": 7.0} for name, step in (("a", 0), ("b", 1e-3))]


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("radio.uav_powr_w=1", ["radio.uav_powr_w", "unknown key", "uav_power_w"]),
        ("grid_m=5", ["unknown key", "[planner]"]),
        ("planner.method=fast", ["planner.method", "'ilp'"]),
        ("duration_s=nan", ["duration_s", "finite"]),
        ("duration_s=-1", ["duration_s", "greater than 0"]),
        ("duration_s=true", ["duration_s", "number"]),
        ("users.u2.rate_bps=2.9", ["users[2]", "'u2'", "Mbit/s", "2900000"]),
        ("users.u2.rate_bps=-5", ["negative"]),
        ("users.u2.id=u1", ["duplicate id 'u1'", "users[1]"]),
        ("users.u99.z_m=3", ["no entry 'u99'"]),
        ("radio.user_power_w=23", ["user_power_w", "dBm", "0.2"]),
        ("radio.uav_power_w=-10", ["uav_power_w", "dBm", "0.0001"]),
        ("area.x_m=[600,0]", ["area.x_m", "lower end first"]),
        ("events=[{at_s=1,type='station_down',id='bs4'}]", ["events[1].id", "no station 'bs4'"]),
        ("events=[{at_s=1,type='uav_down',id='u1'}]", ["no UAV 'u1'"]),
        ("events=[{at_s=1,type='user_moves',id='u1'}]", ["events[1]", "waypoints"]),
        ("no_fly=[{polygon_m=[[0,0],[9,9],[9,0],[0,9]]}]", ["no_fly[1]", "simple polygon"]),
        ("positioning.period_s=1", ["period_s", "1.28"]),
        ("positioning.subframes=100", ["subframes", "NPRS length"]),
        ("positioning.subframes=2560", ["does not fit"]),
        ("positioning.bitmap='0000000000'", ["no subframe"]),
        ("positioning.muting_b='101'", ["muting_b", "bit string"]),
        ("positioning={mode='in-band',bitmap=''}", ["Part A"]),
        ("positioning.height_limits_m=[5,30]", ["'u1'", "outside"]),
        ("planner.grid_m=0.1", ["grid points", "2,000,000"]),
        ("duration_s=1e8", ["fixes"]),
        ("random_users=[{count=100000}]", ["too many users"]),
        ("seed", ["KEY=VALUE"]),
    ],
)
def test_bad_input_names_its_place_and_cause(override, words):
    with pytest.raises(InputError) as caught:
        load_scenario(TRIANGLE, [override])
    assert all(word in str(caught.value) for word in words), str(caught.value)
    assert caught.value.suggestion


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"format": 3, "users": [USER], "new_key": 1}, "newer"),
        ({"users": []}, "no users"),
        ({"users": [{"id": "a", "x_m": 1}]}, "found x_m"),
        ({"users": [*IN_DEGREES, {"id": "c", "lat_deg": 7.0, "lon_deg": 50.5}]}, "swapped"),
        ({"users": [{"id": "c", "lat_deg": 137.0, "lon_deg": 37.0}]}, "swapped"),
        ({"users": [*IN_DEGREES, {"id": "c", "lat_deg": 0, "lon_deg": 0}]}, "both 0"),
        ({"users": IN_DEGREES, "stations": [USER]}, r"\[origin\]"),
        ({"users": [{"id": "a", "x_m": 6.99, "y_m": 50.51}, {"id": "b", "x_m": 6.98, "y_m": 50.52}]}, "degrees"),
    ],
)
def test_usual_slips_are_caught(keys, words):
    with pytest.raises(InputError, match=words):
        load_scenario(keys)


def test_overrides_take_toml_values_bare_words_and_resets():
    scenario = load_scenario(
        TRIANGLE, ["planner.method=DF", "fleet.altitudes_m=[60,100]", "users.z_m=4", "planner.grid_m="]
    )
    assert (scenario.planner.method, scenario.fleet.altitudes_m, scenario.planner.grid_m) == ("df", (60, 100), None)
    assert {user.z_m for user in scenario.users} == {4}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_windows_editors(tmp_path, encoding):
    text = TRIANGLE.read_text().replace("triangle-1", "Müllerstraße")
    (tmp_path / "a.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_scenario(tmp_path / "a.toml") == case(name="Müllerstraße")


def test_pasted_spaces_are_blanks_outside_strings(tmp_path):
    text = TRIANGLE.read_text().replace("triangle-1", "a\xa0b").replace(" = ", "\xa0=\u3000")
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    assert load_scenario(tmp_path / "a.toml") == case(name="a\xa0b")


def test_a_syntax_error_shows_its_line(tmp_path):
    (tmp_path / "a.toml").write_text("seed = 1\nname = “x”\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"(?s)a\.toml.*line 2.*straight"):
        load_scenario(tmp_path / "a.toml")


@pytest.mark.parametrize("name", bundled_scenarios())
def test_bundled_scenarios_survive_saving(tmp_path, name):
    resolved = pinned(with_users_drawn(load_scenario(name)))
    (tmp_path / "a.toml").write_text(scenario_toml(resolved), encoding="utf-8")
    assert load_scenario(tmp_path / "a.toml") == resolved
    assert name == "paper" or resolved.description.startswith("Synthetic")


def test_degrees_become_true_metres_across_the_date_line():
    from pyproj import Geod

    ends = [{"id": "a", "lat_deg": -16.8, "lon_deg": 179.97}, {"id": "b", "lat_deg": -16.75, "lon_deg": -179.95}]
    first_m, second_m = positions_m(load_scenario({"users": ends}).users).T
    assert np.linalg.norm(first_m - second_m) == pytest.approx(
        Geod(ellps="WGS84").inv(179.97, -16.8, -179.95, -16.75)[2], abs=0.02
    )


def test_sectors_are_one_anchor_and_keep_their_names(caplog):
    sectors = [{"id": name, "x_m": x_m, "y_m": 0} for name, x_m in (("a", 0), ("b", 1), ("c", 90))]
    with caplog.at_level(logging.WARNING):
        scenario = case(stations=sectors, events=[{"at_s": 1, "type": "station_down", "id": "b"}])
    assert [(station.id, station.sectors) for station in scenario.stations] == [("a", ("b",)), ("c", ())]
    assert "3 stations stand on 2 masts" in caplog.text


@pytest.mark.parametrize("layout", ["uniform", "clusters"])
def test_random_users_follow_the_seed_and_keep_their_places(layout):
    def draw(count, seed):
        group = {"count": count, "layout": layout, "cluster_spread_m": 200}
        return positions_m(with_users_drawn(case(users=[], random_users=[group], seed=seed)).users)

    assert (draw(50, 1) == draw(80, 1)[:, :50]).all()
    assert (draw(50, 1)[:2] != draw(50, 2)[:2]).all()
    assert 0 <= draw(500, 1)[:2].min() < draw(500, 1)[:2].max() <= 600


def test_the_default_grid_is_coarser_on_a_large_area():
    steps_m = [case(area={"x_m": [0, size], "y_m": [0, size]}, planner={}).grid_step_m() for size in (600, 10_000)]
    assert steps_m == [10, 50]
