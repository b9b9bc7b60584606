"""Rasters and columns of people, grouped into places."""

import math

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import Transformer

import ilacsim
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.loading.load import scenario_toml
from ilacsim.scenarios.read.users import groups_of, whole_people
from ilacsim.scenarios.schema.scenario import positions_m
from tests.population import CENTRE_DEG, CENTRE_M, LAEA, raster, total
from tests.published import written


def loaded(path, scenario=None, **keys):
    origin = {"origin": dict(zip(("lat_deg", "lon_deg"), CENTRE_DEG, strict=True))}
    return ilacsim.load_scenario({"user_files": [{"path": str(path), **keys}], **origin, **(scenario or {})})


def test_fractions_are_rounded_to_the_nearest_total():
    assert whole_people(np.array([0.4, 0.3, 2.3, 0.45, 0.05])).tolist() == [1, 0, 2, 1, 0]
    people = np.random.default_rng(1).exponential(0.3, 5000)
    whole = whole_people(people)
    assert whole.sum() == round(people.sum()) and np.abs(whole - people).max() < 1


def test_groups_part_between_villages():
    rng = np.random.default_rng(2)
    village = np.repeat([0, 1, 2], [500, 40, 5])
    points_m = rng.normal(0, 20, (545, 2)) + np.array([[0, 0], [900, 300], [-2000, 2500]])[village]
    groups = groups_of(points_m, np.ones(545), np.zeros(545, int), 3)
    assert [village[group].tolist() for group in groups] == [[0] * 500, [1] * 40, [2] * 5]


@pytest.mark.parametrize(("void", "nodata"), [(-99999, -99999), (-200, None), (np.nan, None), (3.4e38, None), (0, 0)])
def test_a_raster_gives_its_filled_cells_and_no_others(void, nodata, tmp_path):
    scenario = loaded(raster(tmp_path / "a.tif", [[7, void, 0], [void, 0, 0], [0, void, 12]], nodata=nodata))
    assert [user.people for user in scenario.users] == [7, 12]
    assert pytest.approx(np.array([[-100, 100], [100, -100]]), abs=0.05) == positions_m(scenario.users)[:2].T


def test_fractions_of_people_are_grouped_and_kept_and_the_result_needs_no_file(tmp_path):
    values = np.full((80, 80), 0.25)
    values[:, 30:50] = 0
    scenario = loaded(raster(tmp_path / "a.tif", values, cell=30), most_places=50)
    assert (len(scenario.users), total(scenario)) == (50, 80 * 60 // 4)
    assert np.abs(positions_m(scenario.users)[0]).min() > 300 and "1,200 people at 50 places" in scenario.notes[0]
    (tmp_path / "a.tif").unlink()
    (tmp_path / "stored.toml").write_text(scenario_toml(scenario), encoding="utf-8")
    assert ilacsim.load_scenario(tmp_path / "stored.toml").users == scenario.users


def test_a_density_is_multiplied_by_each_cells_area(tmp_path):
    assert total(loaded(raster(tmp_path / "pop_density.tif", np.full((4, 4), 800), cell=250))) == 800
    in_degrees = raster(tmp_path / "deu_pd_2020_1km.tif", [[1000]], 1 / 120, "EPSG:4326", CENTRE_DEG[::-1])
    assert total(loaded(in_degrees)) == round(1000 * (111.267 / 120) * (68.678 / 120))  # A degree's km at 52°.
    assert total(loaded(in_degrees, people_per="cell")) == 1000


def test_the_people_of_a_wide_cell_are_spread_over_it(tmp_path):
    scenario = loaded(raster(tmp_path / "a.tif", [[1600]], cell=1000))
    assert [user.people for user in scenario.users] == [100] * 16
    assert np.unique(positions_m(scenario.users)[0].round()).tolist() == [-375, -125, 125, 375]


def test_a_circle_takes_the_cells_whose_centres_it_holds(tmp_path):
    centre = Transformer.from_crs("EPSG:4326", "ESRI:54009").transform(*CENTRE_DEG)
    path = raster(tmp_path / "ghs_pop.tif", np.ones((301, 301)), crs="ESRI:54009", centre=centre)
    scenario = loaded(path, around_deg=CENTRE_DEG, radius_m=3000)
    assert total(scenario) == pytest.approx(math.pi * 30**2, rel=0.015)  # Mollweide's cells are skewed, but 1 ha.
    assert 2700 < np.hypot(*positions_m(scenario.users)[:2]).max() <= 3001
    with pytest.raises(ilacsim.InputError, match=r"(?s)lies round latitude 52.000, longitude 10.000.*latitude comes"):
        loaded(path, around_deg=CENTRE_DEG[::-1], radius_m=3000)


def test_a_countrys_raster_is_read_only_round_the_place(tmp_path):
    transform = Affine(100, 0, CENTRE_M[0] - 3e6, 0, -100, CENTRE_M[1] + 3e6)
    layout = {"width": 60_000, "height": 60_000, "count": 1, "dtype": "float64", "tiled": True, "sparse_ok": True}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", crs=LAEA, transform=transform, **layout) as file:
        file.write(np.full((2, 2), 5.0), 1, window=((29_999, 30_001), (29_999, 30_001)))
    assert total(loaded(tmp_path / "a.tif", around_deg=CENTRE_DEG, radius_m=500)) == 20
    with pytest.raises(ilacsim.InputError, match=r"(?s)60,000 by 60,000 cells.*--around"):
        loaded(tmp_path / "a.tif")


@pytest.mark.parametrize(("name", "cell", "mean_m"), [("a.tif", 30, 400), ("a.tif", 90, 200), ("town_dem.tif", 90, 31)])
def test_an_elevation_model_is_not_taken_for_people(name, cell, mean_m, tmp_path):
    path = raster(tmp_path / name, mean_m + 30 * np.sin(np.add.outer(np.arange(20), np.arange(20)) / 5), cell)
    with pytest.raises(ilacsim.InputError, match="belongs in --terrain"):
        loaded(path)
    assert loaded(path, people_per="cell").users


def test_a_crowded_city_is_taken_for_people(tmp_path):
    values = np.random.default_rng(3).integers(100, 900, (20, 20))
    assert total(loaded(raster(tmp_path / "a.tif", values))) == values.sum()


@pytest.mark.slow
def test_a_place_on_the_sea_is_moved_ashore(tmp_path):
    east_m = 20 * np.arange(-74.5, 75)
    for sea in (np.nan, 0):
        ground = raster(tmp_path / "dem.tif", np.tile(np.where(east_m < 200, 10, sea), (150, 1)), cell=20)
        scenario = loaded(raster(tmp_path / "a.tif", [[1600]], cell=1000), {"terrain": {"path": str(ground)}})
        assert total(scenario) == 1600 and 150 < positions_m(scenario.users)[0].max() < 211
        assert "moved to the nearest land: 4," in scenario.notes[-1]


def test_a_column_leaves_out_the_empty_and_the_unknown_and_keeps_other_needs_apart(tmp_path):
    rows = ["A,52,10,2.5,1", "B,52.0001,10,10,1", "C,52.0002,10,0,1", "D,52.0003,10,-1,1", "Clinic,52.0001,10,3.5,2"]
    (tmp_path / "a.csv").write_text("\n".join(["name,lat,lon,pop,priority", *rows]))
    scenario = loaded(tmp_path / "a.csv", columns={"people": "pop"}, most_places=2)
    assert [(user.id, user.priority) for user in scenario.users] == [("B and 1 more", 1), ("Clinic", 2)]
    assert total(scenario) == 16 and "1 with a negative count, taken as not known, 1 with nobody" in scenario.notes[0]


@pytest.mark.parametrize(("keys", "people"), [({}, 3000), ({"people_per": "km2"}, 1500)])
def test_the_people_of_a_polygon_are_spread_inside_it(keys, people, tmp_path):
    corners_m = np.array([(0, 0), (1000, 0), (0, 1000)])
    frame = LocalFrame(loaded(raster(tmp_path / "a.tif", [[1]])).origin)
    written(tmp_path / "a.gpkg", [shapely.Polygon(frame.to_degrees(*corners_m.T)[::-1].T)], people=[3000])
    scenario = loaded(tmp_path / "a.gpkg", most_places=100, **keys)
    east_m, north_m, _ = positions_m(scenario.users)
    assert total(scenario) == people and len(east_m) >= 6 and not scenario.footprints
    assert min(east_m.min(), north_m.min()) > 0 and (east_m + north_m).max() < 1001


def test_names_become_unique_ids_only_when_asked(tmp_path):
    names = ["School", "School", "School (1)", "", "Unknown", "Mill"]
    rows = [f"k{number},{name},52.00{number},10" for number, name in enumerate(names)]
    (tmp_path / "a.csv").write_text("\n".join(["id,name,lat,lon", *rows]))
    assert [user.id for user in loaded(tmp_path / "a.csv").users] == [f"k{number}" for number in range(6)]
    ids = [user.id for user in loaded(tmp_path / "a.csv", names="name").users]
    assert ids == ["School (2)", "School (3)", "School (1)", "k3", "k4", "Mill"]
    assert (
        loaded(tmp_path / "a.csv", names="name", where={"id": ["k3", "k5"]}, most_places=1).users[0].id
        == "Mill and 1 more"
    )
    with pytest.raises(ilacsim.InputError, match="no column 'nam' for `names`"):
        loaded(tmp_path / "a.csv", names="nam")


@pytest.mark.parametrize(("step_m", "is_said"), [(1000, True), (100, False)])
def test_a_coarse_grid_of_points_is_said_to_leave_out_the_land_between(step_m, is_said, tmp_path):
    rows = [f"{step_m * (cell % 3)},{step_m * (cell // 3)},9" for cell in range(9)]
    (tmp_path / "a.csv").write_text("\n".join(["x_m,y_m,people", *rows]))
    assert (f"on a grid of {step_m:,} m" in loaded(tmp_path / "a.csv", most_places=9).notes[0]) == is_said
