"""What `ilacsim init` writes, and what it says that it guessed."""

import pytest

import ilacsim
from scenarios.starter.template import starter_text
from tests.published import FILES, NODES, PAIR, is_at
from tests.support import run_command


def test_init_guesses_the_layer_and_hints_at_the_grade(product, tmp_path):
    zones = FILES / "zones_ed269.json"
    result = run_command("init", product, "--stations", FILES / "national_masts.csv", "--no-fly", zones)
    assert result.returncode == 0 and "several layers" in result.stderr
    (path := tmp_path / "town.toml").write_text(result.stdout, encoding="utf-8")
    scenario = ilacsim.load_scenario(path)
    assert (scenario.profile, len(scenario.users), len(scenario.stations), len(scenario.no_fly)) == ("field", 4, 3, 1)
    path.write_text(result.stdout.replace("# where", "where"), encoding="utf-8")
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
