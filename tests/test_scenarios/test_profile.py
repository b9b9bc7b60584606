"""Which profile a scenario gets, that it changes defaults only, and what the field profile asks for."""

import re

import pytest

import ilacsim
from ilacsim.analysis.report.plan_headline import world_text
from ilacsim.scenarios.loading.load import scenario_toml
from ilacsim.scenarios.schema.keys import defaults_of
from tests.support import FAULTS, case, event, run_command


def test_the_profile_is_its_table_and_nothing_else():
    spelt_out = case(
        **{f"{default.table}__{default.name}": default.value for default in defaults_of("field", "nb-iot")}
    )
    assert case(profile="field").as_keys() == spelt_out.as_keys() | {"profile": "field"}
    radio = case(profile="field").radio
    assert (radio.ground_model, radio.multipath, radio.rician_k_db, radio.rate_model) == ("rma", "TDL-A", 15, "nb-iot")


def test_any_key_wins_and_is_still_there_after_saving(tmp_path):
    scenario = case(profile="field", radio__multipath="none", fleet__battery_wh=False, planner__anchors="one-uav")
    (saved := tmp_path / "saved.toml").write_text(scenario_toml(scenario), encoding="utf-8")
    for loaded in (scenario, ilacsim.load_scenario(saved), ilacsim.load_scenario(scenario, {"seed": 2})):
        assert (loaded.radio.multipath, loaded.fleet.battery_wh, loaded.planner.anchors) == ("none", None, "one-uav")
        assert loaded.radio.ground_model == "rma"


def test_a_loaded_scenario_can_change_its_profile():
    field = ilacsim.load_scenario(case(radio__user_power_w=0.1), {"profile": "field"})
    assert (field.radio.ground_model, field.radio.user_power_w) == ("rma", 0.1)
    assert ilacsim.load_scenario(field, {"profile": "paper"}) == case(radio__user_power_w=0.1)


def test_a_steady_channel_drops_the_profiles_scatter_but_not_the_users_own():
    assert case(profile="field", radio__fading=False).radio.multipath == "none"
    with pytest.raises(ilacsim.InputError, match=r"radio\.fading"):
        case(profile="field", radio__fading=False, radio__rician_k_db=9)


def test_the_world_is_told_from_the_values():
    assert world_text(case()).startswith("The paper's ideal world: NB-IoT, flat ground, no shadowing, no multipath")
    assert "Unlike" not in world_text(case(profile="field"))
    changed = world_text(case(profile="field", radio__rate_model="shannon"))
    assert "Shannon rates" in changed and changed.endswith("Unlike the profile: rate_model = shannon.")


ORIGIN = {"lat_deg": 50.5, "lon_deg": 7.0}
IN_DEGREES = {"id": "a", "lat_deg": 50.501, "lon_deg": 7.001}
CORNERS_DEG = [[50.51, 7.01], [50.51, 7.011], [50.511, 7.011]]
CORNERS_M = [[0, 0], [90, 0], [0, 90]]
GEOJSON = '{"type": "Polygon", "coordinates": [[[7.01, 50.51], [7.011, 50.51], [7.011, 50.511], [7.01, 50.51]]]}'


@pytest.mark.parametrize(
    ("keys", "profile"),
    [
        ({}, "paper"),
        ({"terrain": {"flat": True}}, "paper"),
        ({"user_files": [{"path": "metres.csv"}]}, "paper"),
        ({"service_areas": [{"polygon_m": CORNERS_M}]}, "paper"),
        ({"users": [IN_DEGREES]}, "field"),
        ({"stations": [IN_DEGREES]}, "field"),
        ({"fleet": {"base_deg": [50.5, 7.0]}}, "field"),
        ({"no_fly": [{"polygon_deg": CORNERS_DEG}]}, "field"),
        ({"service_areas": [{"polygon_deg": CORNERS_DEG}]}, "field"),
        ({"events": [event(9, "user_moves", "u", lat_deg=50.501, lon_deg=7.0)]}, "field"),
        ({"user_files": [{"path": "degrees.csv"}]}, "field"),
        ({"station_files": [{"path": "degrees.csv"}]}, "field"),
        ({"no_fly_files": [{"path": "zone.geojson"}]}, "field"),
        ({"terrain": {"path": "bundled:valley.tif"}, "origin": {"lat_deg": 46.0, "lon_deg": -12.0}}, "field"),
        ({"users": [{"id": "u", "x_m": 0, "y_m": 0, "people": 2}]}, "field"),
        ({"users": [{"id": "u", "x_m": 0, "y_m": 0, "people": 1}]}, "paper"),  # As `model_dump` writes any user.
        ({"user_files": [{"path": "crowd.csv"}]}, "field"),
        ({"random_users": [{"count": 2, "x_m": [0, 9], "y_m": [0, 9], "people": 5}]}, "field"),
        ({"service_areas": [{"polygon_m": CORNERS_M, "people": 50}]}, "field"),
    ],
)
def test_a_real_place_or_a_crowd_is_in_the_field_unless_it_asks_for_the_paper(keys, profile, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "metres.csv").write_text("x_m,y_m\n10,20\n")
    (tmp_path / "crowd.csv").write_text("x_m,y_m,people\n10,20,30\n")
    (tmp_path / "degrees.csv").write_text("lat,lon\n50.501,7.001\n")
    (tmp_path / "zone.geojson").write_text(GEOJSON)
    keys = {"origin": ORIGIN, "users": [{"id": "u", "x_m": 300, "y_m": 300}]} | keys
    scenario, asked = case(keys), case(keys, profile="paper")
    assert scenario == case(keys, profile=profile) and scenario.radio.shared == (profile == "field")
    assert (asked.profile, asked.radio.shared, asked.fleet.battery_wh) == ("paper", False, None)
    for loaded in (scenario, asked):  # Once stored, everything is in metres and has its `people`.
        (tmp_path / "saved.toml").write_text(scenario_toml(loaded), encoding="utf-8")
        assert ilacsim.load_scenario("saved.toml") == loaded == case(loaded)


def test_a_key_that_is_unset_stays_so_in_a_profile_that_was_not_asked_for():
    scenario = case({"users": [IN_DEGREES]}, fleet__battery_wh=False, radio__shared=False)
    assert (scenario.profile, scenario.fleet.battery_wh, scenario.radio.shared) == ("field", None, False)


@pytest.mark.usefixtures("without_forecasts")
@pytest.mark.long
def test_the_load_counts_by_default():
    """1,200 people who all send 64 kbit/s offer 77 Mbit/s, and one channel of 10 MHz carries 18 at the most."""
    run = ilacsim.simulate(case(FAULTS / "defaults" / "default-no-load.toml", terrain__flat=True, duration_s=200))
    validation = ilacsim.validate(run)
    assert run.plan.unserved and validation.answer.tone == "bad"
    assert sum(user["verdict"] == "met" for user in validation.summary["users"]) == 0


@pytest.mark.parametrize("command", [["plan"], ["run"], ["stress"], ["campaign", "--runs", "2"]])
def test_unknown_ground_is_refused_with_the_tiles_to_get(command, tmp_path):
    """The user is at 7.019° east and the base at 6.993°."""
    result = run_command(*command, FAULTS / "defaults" / "flat-ground.toml", "--out", tmp_path / "out")
    assert result.returncode == 2 and "terrain.flat = true" in result.stderr
    assert re.findall(r"https://\S+", result.stderr) == [
        f"https://copernicus-dem-30m.s3.amazonaws.com/{name}/{name}.tif"
        for name in ("Copernicus_DSM_COG_10_N50_00_E006_00_DEM", "Copernicus_DSM_COG_10_N50_00_E007_00_DEM")
    ]
    assert not list(tmp_path.glob("out/*"))


def test_flat_ground_is_planned_once_that_is_said():
    source = FAULTS / "defaults" / "flat-ground.toml"
    for keys in ({"terrain.flat": True}, {"profile": "paper"}):
        plan = ilacsim.plan(case(source, **keys))
        assert len(plan.uavs) == 1 and plan.uavs[0].elevation_m is None
    with pytest.raises(ilacsim.InputError, match="Copernicus"):
        ilacsim.simulate(case(source, terrain__flat=False), plan)
    for terrain in ({"flat": True, "path": "dem.tif"}, {"clearance_m": 20}):
        with pytest.raises(ilacsim.InputError, match="flat = true"):
            case(source, terrain=terrain)


@pytest.mark.parametrize(
    ("lat_deg", "lon_deg", "corners"),
    [
        (-0.5, 30.5, ["S01_00_E030"]),  # The bounds of these two tiles are published.
        (-13.5, -171.5, ["S14_00_W172"]),
        (0.5, -0.5, ["N00_00_W001"]),
        (50.0, 7.5, ["N49_00_E007", "N50_00_E007"]),
        (0.001, 0.001, ["S01_00_W001", "S01_00_E000", "N00_00_W001", "N00_00_E000"]),
        (-16.8, 179.999, ["S17_00_W180", "S17_00_E179"]),
    ],
)
def test_a_tile_is_named_after_its_south_west_corner(lat_deg, lon_deg, corners):
    with pytest.raises(ilacsim.InputError) as refusal:
        ilacsim.plan({"users": [{"id": "a", "lat_deg": lat_deg, "lon_deg": lon_deg}]})
    assert re.findall(r"COG_10_(\w+)_00_DEM\.tif", str(refusal.value)) == corners
