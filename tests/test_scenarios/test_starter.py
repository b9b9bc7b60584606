"""What `ilacsim init` writes, and what it says that it guessed."""

import tomllib

import numpy as np
import pytest
import shapely

import ilacsim
from ilacsim.scenarios.starter.template import parse_around, starter_text
from tests.population import CENTRE_DEG, CENTRE_M, LAEA, raster, total
from tests.published import FILES, NODES, PAIR, is_at, written
from tests.support import run_command


def test_init_guesses_the_layer_and_hints_at_the_grade(product, tmp_path):
    zones = FILES / "zones_ed269.json"
    result = run_command("init", product, "--stations", FILES / "national_masts.csv", "--no-fly", zones)
    assert result.returncode == 0 and "several layers" in result.stderr
    (path := tmp_path / "town.toml").write_text(result.stdout, encoding="utf-8")
    scenario = ilacsim.load_scenario(path)
    assert (scenario.profile, len(scenario.users), len(scenario.stations), len(scenario.no_fly)) == ("field", 4, 3, 1)
    assert '# where."damage_gra" = ["Destroyed", "No visible damage", "Damaged"]' in result.stdout
    path.write_text(result.stdout.replace("# where", "where").replace('"No visible damage", ', ""), encoding="utf-8")
    assert len(ilacsim.load_scenario(path).users) == 3
    for name in ("hxl.csv", "overpass.geojson", "points_shp.zip"):
        with pytest.raises(ilacsim.InputError, match="ilacsim init"):
            ilacsim.load_scenario(FILES / name)


def started(tmp_path, name, text, edit=str, **files):
    (tmp_path / name).write_text(text)
    written_text, flaw = starter_text(tmp_path / name, files.get("stations"), (), None)
    assert flaw is None
    (tmp_path / "town.toml").write_text(edit(written_text))
    return ilacsim.load_scenario(tmp_path / "town.toml")


def test_init_takes_x_and_y_as_degrees_only_where_they_look_so(tmp_path, caplog):
    (masts := tmp_path / "masts.csv").write_text("X,Y\n19.004,36.003\n")
    scenario = started(tmp_path, "a.csv", "X,Y,name\n19,36,A\n19.002,36.001,B\n", stations=masts)
    assert is_at(scenario, scenario.users, PAIR) and is_at(scenario, scenario.stations, [(36.003, 19.004)])
    assert "x and y look like degrees" in caplog.text
    scenario = started(tmp_path, "a.csv", "X,Y,name\n19,36,A\n80.5,70,B\n")
    assert scenario.origin is None and scenario.users[1].x_m == 80.5


def test_init_passes_over_columns_that_only_have_our_names(tmp_path, caplog):
    scenario = started(tmp_path, "a.csv", "ID,lat,lon,Priority,z_m\n1,36,19,High,4\n1,36.001,19.002,Low,\n")
    assert is_at(scenario, scenario.users, PAIR) and [user.z_m for user in scenario.users] == [4, 1.5]
    assert 'do not suit the name: "ID", "Priority"' in caplog.text


@pytest.mark.slow
def test_init_finds_the_buildings_in_a_whole_openstreetmap_export(tmp_path):
    nodes = "".join(f'<node id="{node["id"] + 1}" lat="{node["lat"]}" lon="{node["lon"]}"/>' for node in NODES)
    trees = "".join(f'<node id="{n}" lat="36.001" lon="19"><tag k="natural" v="tree"/></node>' for n in (7, 8, 9))
    ring = "".join(f'<nd ref="{number}"/>' for number in (1, 2, 3, 4, 1))
    ways = f'<way id="1">{ring}<tag k="building" v="yes"/></way><way id="2">{ring}<tag k="landuse" v="grass"/></way>'
    text = f'<osm version="0.6">{nodes}{trees}{ways}</osm>'
    assert len(started(tmp_path, "map.osm", text).users) == 2
    scenario = started(tmp_path, "map.osm", text, lambda toml: toml.replace("# where", "where"))
    assert is_at(scenario, scenario.users, [(36.0001, 19.0001)])


def test_init_says_when_one_base_cannot_do(tmp_path, caplog):
    started(tmp_path, "a.csv", "lat,lon\n36,19\n36.001,19.002\n")
    assert "one base" not in caplog.text
    started(tmp_path, "a.csv", "lat,lon\n36,19\n37,19\n")
    assert "km across, which UAVs from one base cannot serve" in caplog.text


def test_init_leaves_patterns_for_all_masts(tmp_path):
    for count, kept in ((30, 30), (140, 70)):
        rows = [f"{36.001 + 0.2 * (number >= 70):.3f},{19 + number / 10_000}\n" for number in range(count)]
        (masts := tmp_path / "masts.csv").write_text("lat,lon\n" + "".join(rows))
        scenario = started(tmp_path, "a.csv", "lat,lon\n36,19\n", stations=masts)
        assert len(scenario.stations) == kept < 6 * scenario.positioning.muting_slots


def proposed(path, terrain=(), around=None, locate=False):
    text, flaw = starter_text(path, None, terrain, None, around and parse_around(around), locate=locate)
    assert flaw is None
    path.with_name("town.toml").write_text(text, encoding="utf-8")
    return ilacsim.load_scenario(path.with_name("town.toml")), " ".join(text.replace("\n# ", " ").split())


def test_init_picks_a_place_of_phones_out_of_a_raster(tmp_path):
    path = raster(tmp_path / "pop.tif", np.full((4, 500), 2.0))
    flaw = starter_text(path, None, (), None)[1]
    assert "spread over 50 km" in flaw.cause and "--around" in flaw.suggestion
    result = run_command("init", path, "--around", "52,10,100")
    (tmp_path / "town.toml").write_text(result.stdout, encoding="utf-8")
    scenario = ilacsim.load_scenario(tmp_path / "town.toml")
    assert result.returncode == 0 and (len(scenario.users), total(scenario)) == (4, 8)
    assert (scenario.radio.technology, scenario.radio.shared) == ("lte", True) and scenario.radio.idle_s > 0


@pytest.mark.parametrize("text", ["52,10", "52,5,10,2,500", "120,52,500", "52,10,2", "nan,10,500", "52,10,2km"])
def test_a_bad_circle_is_refused(text):
    with pytest.raises(ilacsim.InputError, match="For example"):
        parse_around(text)


@pytest.mark.parametrize(("side_m", "preset"), [(10, "suburban"), (17, "urban"), (22, "dense-urban")])
@pytest.mark.slow
def test_the_environment_follows_the_ground_that_is_built_on(side_m, preset, tmp_path):
    east_m, north_m = np.reshape(np.meshgrid(*[30.0 * np.arange(40)] * 2), (2, -1)) + np.reshape(CENTRE_M, (2, 1))
    written(tmp_path / "a.gpkg", shapely.box(east_m, north_m, east_m + side_m, north_m + side_m), LAEA)
    scenario, text = proposed(tmp_path / "a.gpkg")
    measured = float(text.partition("typical building, ")[2].partition(" %")[0])
    assert measured == pytest.approx(100 * (side_m / 30) ** 2, rel=0.06)
    assert scenario.radio.environment == preset and (len(scenario.users), total(scenario)) == (300, 1600)


@pytest.mark.parametrize(("per_ha", "preset"), [(20, "suburban"), (150, "urban"), (400, "dense-urban")])
def test_the_environment_follows_the_people_and_not_the_empty_land(per_ha, preset, tmp_path):
    scenario, _ = proposed(raster(tmp_path / "pop.tif", np.pad(np.full((30, 30), per_ha), 20)), locate=True)
    radio = scenario.radio
    assert radio.environment == preset and (radio.ground_model == "uma") == (preset != "suburban")
    assert {user.horizontal_rmse_m for user in scenario.users} == {20 if preset == "suburban" else 50}
    assert (radio.session_s, radio.idle_s, scenario.controller.report_period_s) == (60, 3540, 20)


@pytest.mark.parametrize(
    ("header", "people"),
    [("Population", 30), ("TOT_P_2021", 30), ("Einwohner", 30), ("deu_general_2020", 30), ("No. of people", 30),
     ("人数_1月9日", 30), ("capacity", 2), ("想定収容人数", 2), ("popup", 2)],
)  # fmt: skip
def test_init_finds_the_column_of_people_and_that_of_names(header, people, tmp_path):
    rows = f"ID,Name,lat,lon,{header}\n7,Hall,52,10,10.5\n8,Hall,52.001,10,19.5\n"
    (tmp_path / "a.csv").write_text(rows, encoding="utf-8")
    scenario, _ = proposed(tmp_path / "a.csv")
    assert total(scenario) == people and [user.id for user in scenario.users] == ["Hall (1)", "Hall (2)"]


def test_init_reads_the_tables_of_a_census_and_of_worldpop(tmp_path):
    rows = [f"x;{CENTRE_M[0] + east_m};{CENTRE_M[1]};{people}" for east_m, people in ((0, 5), (100, -1), (900, 7))]
    (tmp_path / "a.csv").write_text("\n".join(["GITTER_ID_100m;x_mp_100m;y_mp_100m;Einwohner", *rows]))
    scenario, _ = proposed(tmp_path / "a.csv", around="52,10,500")
    assert total(scenario) == 5 and is_at(scenario, scenario.users, [CENTRE_DEG])
    (tmp_path / "deu_ppp_2020.csv").write_text("X,Y,Z\n10.001,52,40.2\n10.002,52,9.9\n")
    scenario, _ = proposed(tmp_path / "deu_ppp_2020.csv")
    assert [(user.people, user.z_m) for user in scenario.users] == [(40, 1.5), (10, 1.5)]


@pytest.mark.slow
def test_the_run_lasts_half_an_hour_beyond_the_flight_and_the_climb(tmp_path):
    slope = raster(tmp_path / "dem.tif", np.tile(1 + 20.0 * np.arange(260), (40, 1)))
    scenario, _ = proposed(raster(tmp_path / "pop.tif", [[5] + [0] * 119 + [5]]), [slope])
    least_flight_s = max(6000 / scenario.fleet.speed_mps, 1200 / scenario.fleet.climb_mps)
    assert 1800 + least_flight_s < scenario.duration_s < 1800 + 4 * least_flight_s


def test_people_are_indoors_and_are_located_only_where_that_is_asked_for(tmp_path, caplog):
    """Eight villages, too far apart to share an anchor, take three UAVs each."""
    rows = [f"{52 + 0.1 * (village // 3)},{10 + 0.16 * (village % 3)}" for village in range(8)]
    (tmp_path / "a.csv").write_text("\n".join(["lat,lon", *rows]))
    scenario, _ = proposed(tmp_path / "a.csv")
    assert scenario.served_share == 0.95 and "Locating" not in caplog.text
    assert {(user.indoor, user.needs_accuracy) for user in scenario.users} == {("light", False)}
    scenario, _ = proposed(tmp_path / "a.csv", locate=True)
    assert all(user.needs_accuracy and user.rate_bps for user in scenario.users)
    assert "takes 24 UAVs" in caplog.text


def test_init_names_the_tiles_to_get_unless_the_ground_is_flat(tmp_path):
    (people := tmp_path / "a.csv").write_text("lat,lon\n-33.45,-70.66\n")
    tile = "Copernicus_DSM_COG_10_S34_00_W071_00_DEM"
    unknown, flat = run_command("init", people), run_command("init", people, "--flat")
    assert f"/{tile}/{tile}.tif" in unknown.stdout and f"/{tile}/{tile}.tif" in unknown.stderr
    restored = unknown.stdout.replace("# [terrain]\n# path", "[terrain]\npath")
    assert tomllib.loads(restored)["terrain"] == {"path": [f"{tile}.tif"]} and unknown.returncode == 0
    assert tomllib.loads(flat.stdout)["terrain"] == {"flat": True} and tile not in flat.stdout + flat.stderr
    with pytest.raises(ilacsim.InputError, match="contradicts"):
        starter_text(people, None, [people], None, is_flat=True)


@pytest.mark.parametrize(("per_ha", "is_said"), [(10, False), (1000, True)])
def test_init_says_when_a_crowd_is_too_large_for_a_quick_run(per_ha, is_said, tmp_path, caplog):
    proposed(raster(tmp_path / "pop.tif", np.full((30, 30), per_ha)))
    assert ("people take dozens of UAVs" in caplog.text) == is_said
