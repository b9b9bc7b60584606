"""Buildings come from footprints or a raster, and a result keeps them."""

import pickle
import shutil

import numpy as np
import pytest
import shapely
from affine import Affine
from pyproj import Transformer

import ilacsim
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.scenarios.loading.load import parse_toml, pinned, store_scenario
from ilacsim.scenarios.schema.other_worlds import as_it_is
from ilacsim.scenarios.starter.template import starter_text
from tests.support import case, places
from tests.terrain import LOCAL_CRS, ORIGIN, local_raster, rough, write_raster
from tests.towns import among, table_of, write_footprints

HOUSE = shapely.box(40, -10, 60, 10)
TO_DEGREES = Transformer.from_crs(LOCAL_CRS, 4326, always_xy=True)


def in_degrees(shape):
    return shapely.transform(shape, TO_DEGREES.transform, interleaved=False)


def with_buildings(path, **keys):
    given = {"origin": ORIGIN, "terrain": {"flat": True}, "users": places("u", [[0, 0, 1.5]])}
    return case(given | {"buildings": {"path": str(path), **keys}})


@pytest.mark.parametrize(
    ("properties", "keys", "height_m"),
    [
        ({"height": "70 m", "building:levels": "3"}, {}, 70),
        ({"Height": "12,5"}, {}, 12.5),
        ({"height": "100'"}, {}, 30.48),
        ({"height": 100}, {"unit": "ft"}, 30.48),
        ({"building:levels": "3;5"}, {"unit": "ft"}, 15),
        ({"height": -1, "num_floors": 4}, {}, 12),
        ({"building": "yes", "height": "tall"}, {}, 9),
        ({"roof": 33}, {"columns": {"height_m": "roof"}}, 33),
        ({"other_tags": '"min_height"=>"4","height"=>"21"'}, {}, 21),
        ({}, {"default_height_m": 25}, 25),
    ],
)
def test_a_footprint_has_its_height(properties, keys, height_m, tmp_path):
    ground = with_buildings(write_footprints(tmp_path / "b.geojson", [in_degrees(HOUSE)], [properties]), **keys).ground
    assert ground.building_m([40.1, 59.9, 38.5, 61.5], [9.9, -9.9, 0, 0]) == pytest.approx([height_m] * 2 + [0] * 2)


def test_parks_and_roads_are_no_buildings_but_a_chimney_and_a_closed_line_are(tmp_path):
    shapes = [
        HOUSE.exterior,
        shapely.box(-99, -99, 99, 99),
        shapely.LineString([(0, 0), (90, 90)]),
        shapely.Point(-50, 0),
    ]
    rows = [{"building": "yes"}, {"leisure": "park"}, {"highway": "path"}, {"man_made": "chimney", "height": 55}]
    ground = with_buildings(write_footprints(tmp_path / "b.geojson", shapes, rows), crs="local").ground
    assert ground.building_m([50, 20, -49.9], [0, 20, -0.1]).tolist() == [9, 0, 55]


def test_a_raster_in_a_map_grid_loses_no_thin_tower(tmp_path):
    east_m, north_m = Transformer.from_crs(LOCAL_CRS, 32632, always_xy=True).transform(50, 20)
    heights_m = np.full((1200, 1200), -9999, np.float32)
    heights_m[600, 600], heights_m[100:200] = 80, 0.4
    transform = Affine(0.25, 0, east_m - 150.125, 0, -0.25, north_m + 150.125)
    ground = with_buildings(write_raster(tmp_path / "b.tif", heights_m, transform, "EPSG:32632", nodata=-9999)).ground
    assert set(np.unique(ground.heights.elevation_m)) == {0, 80}
    assert ground.clear_above_m([50, 65, 75], [20, 20, 20]).tolist() == [95, 95, -np.inf]


@pytest.mark.parametrize(
    ("heights", "options", "refusal"),
    [
        (lambda x, _: 520 + 20 * (x > 50), {}, "not elevations"),
        (lambda x, _: 9999 * (x > 50), {}, "no-data"),
        (lambda x, _: 20 * (x > 50), {"cell_m": 30}, "cells of 30 m"),
        (lambda x, _: 0 * x, {}, "holds no building"),
        (lambda x, _: 20 * (x > 150), {"span_m": (100, 300)}, "misses some users"),
        (lambda x, _: 20 * (x > 9150), {"span_m": (9100, 9300)}, "nowhere near"),
    ],
)
def test_a_raster_that_is_no_map_of_these_buildings_is_refused(heights, options, refusal, tmp_path):
    with pytest.raises(ilacsim.InputError, match=refusal):
        with_buildings(local_raster(tmp_path / "b.tif", heights, **{"span_m": (-200, 200), "cell_m": 2} | options))


def test_footprints_of_another_place_are_refused(tmp_path):
    with pytest.raises(ilacsim.InputError, match="holds no building near the users"):
        with_buildings(write_footprints(tmp_path / "b.geojson", [shapely.box(24, 60, 24.001, 60.001)], [{}]))


@pytest.mark.parametrize("on_hills", [False, True])
def test_a_stored_scenario_has_both_maps_without_their_files(on_hills, tmp_path):
    (given := tmp_path / "given").mkdir()
    keys = {"actual": {"buildings": table_of(given / "fallen.geojson", [HOUSE], [4])}}
    if on_hills:
        keys["terrain"] = {"path": str(local_raster(given / "hills.tif", rough(1, 40), (-900, 900)))}
    scenario = pinned(among(given, [HOUSE, shapely.box(80, -10, 99, 10)], [30, 0], [[0, 0, 1.5]], **keys))
    store_scenario(scenario, NO_HOOKS, tmp_path / "scenario.toml")
    shutil.rmtree(given)
    stored = case(tmp_path / "scenario.toml")
    assert "given" not in (tmp_path / "scenario.toml").read_text()
    assert stored.ground.digest == scenario.ground.digest == pickle.loads(pickle.dumps(stored)).ground.digest
    assert np.array_equal(stored.ground.heights.filled, scenario.ground.heights.filled)
    assert (stored.ground.building_m(50, 0), as_it_is(stored).ground.building_m(50, 0)) == (30, 4)
    assert as_it_is(stored).ground.elevation_m(50, 0) == scenario.ground.elevation_m(50, 0)
    assert not case(stored, buildings=None).ground.has_buildings


def test_a_uav_hits_a_tower_that_the_map_lacks(tmp_path):
    actual = {"buildings": table_of(tmp_path / "new.geojson", [shapely.box(190, -20, 210, 20)], [150])}
    keys = {"fleet__base_m": [0, 0], "planner__fixed_uavs": places("uav", [[400, 0, 100]]), "duration_s": 120}
    run = ilacsim.simulate(among(tmp_path, [shapely.box(40, 50, 60, 70)], [10], [[400, 0, 1.5]], actual=actual, **keys))
    assert run.events.query("event == 'uav_down'").detail.str.contains("not on its map").tolist() == [True]


@pytest.mark.parametrize(("properties", "is_a_map"), [({"height": 70}, True), ({"people": 5}, False)])
def test_init_takes_the_peoples_own_buildings_or_those_of_another_file(properties, is_a_map, tmp_path):
    people = write_footprints(tmp_path / "people.geojson", [in_degrees(HOUSE)], [properties])
    text, flaw = starter_text(people, None, (), None, is_flat=True)
    scenario = case(parse_toml(text, "init"))
    assert not flaw and scenario.users[0].z_m == 1.5 and scenario.ground.building_m(0, 0) == 70 * is_a_map
    other = write_footprints(tmp_path / "other.geojson", [in_degrees(HOUSE)], [{"levels": 5}])
    text, _ = starter_text(people, None, (), None, is_flat=True, buildings=other)
    assert case(parse_toml(text, "init")).ground.building_m(0, 0) == 15
