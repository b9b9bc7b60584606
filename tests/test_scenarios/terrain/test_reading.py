import gzip
import pickle
import zipfile

import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import CRS, Transformer

import ilacsim
from ilacsim.scenarios import limits
from tests.support import TRIANGLE, case
from tests.terrain import LOCAL_CRS, ORIGIN, Reference, local_raster, on, rough, write_raster

PROBES_M = np.random.default_rng(1).uniform(0, 600, (2, 50))


def tilted_m(x_m, y_m):
    return 500 + 0.1 * x_m - 0.05 * y_m


def grid_in(crs, cell, cells=120):
    """`tilted_m` on a grid of any CRS, round the scenario."""
    to_crs = Transformer.from_crs(LOCAL_CRS, crs, always_xy=True)
    east, north = to_crs.transform(300, 300)
    transform = Affine(cell, 0, east - cell * cells / 2, 0, -cell, north + cell * cells / 2)
    centres = transform @ tuple(np.meshgrid(np.arange(cells) + 0.5, np.arange(cells) + 0.5))
    return tilted_m(*to_crs.transform(*centres, direction="INVERSE")).astype(np.float32), transform


def assert_tilted(path, tolerance_m=0.002, **keys):
    ground = case(**on(path, **keys)).ground
    assert ground.elevation_m(*PROBES_M) == pytest.approx(tilted_m(*PROBES_M), abs=tolerance_m)


def refusal(path, **keys):
    with pytest.raises(ilacsim.InputError) as caught:
        case(**on(path, **keys))
    return str(caught.value)


@pytest.mark.parametrize(
    ("crs", "cell"),
    [("EPSG:4326", 3e-4), ("EPSG:32634", 30), ("EPSG:3857", 30), ("EPSG:3035", 30), ("EPSG:32634+5773", 30)],
)
def test_a_geotiff_in_any_crs(tmp_path, crs, cell):
    assert_tilted(write_raster(tmp_path / "t.tif", *grid_in(CRS(crs).to_2d(), cell), crs))


def test_the_ground_is_bilinear_in_the_files_own_grid(tmp_path):
    values, transform = grid_in("EPSG:4326", 5e-4)
    values += np.random.default_rng(2).uniform(0, 80, values.shape).astype(np.float32)
    path = write_raster(tmp_path / "t.tif", values, transform @ Affine.rotation(5), "EPSG:4326")
    assert case(**on(path)).ground.elevation_m(*PROBES_M) == pytest.approx(Reference(path).at(*PROBES_M), abs=1e-3)


def test_scale_offset_and_units(tmp_path, caplog):
    values, transform = grid_in("EPSG:32634", 30)
    place = {"transform": transform, "crs": "EPSG:32634"}
    packed = np.rint((values - 300) / 0.02).astype(np.int16)
    assert_tilted(write_raster(tmp_path / "a.tif", packed, **place, scales=[0.02], offsets=[300]), 0.011)
    assert_tilted(write_raster(tmp_path / "b.tif", values / 0.3048, **place, units=["ft"]))
    assert_tilted(write_raster(tmp_path / "c.tif", values / 0.3048, **place), unit="ft")
    assert_tilted(write_raster(tmp_path / "d.tif", values * 3937 / 1200, transform, "EPSG:32634+6360"))
    assert "no unit of height" in refusal(write_raster(tmp_path / "e.tif", values, **place, units=["degC"]))
    in_feet = LOCAL_CRS + " +units=ft"
    assert not caplog.text
    assert_tilted(write_raster(tmp_path / "f.tif", *grid_in(in_feet, 100), in_feet))
    assert "if they are feet, set terrain.unit" in caplog.text


def test_ascii_grids_and_companion_files(tmp_path):
    values, transform = grid_in("EPSG:32634", 30)
    path = write_raster(tmp_path / "t.asc", values, transform, "EPSG:32634", "AAIGrid")
    assert_tilted(path)
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.write(path, "dem/t.asc")
        archive.write(tmp_path / "t.prj", "dem/t.prj")
    assert_tilted(tmp_path / "t.zip")
    (tmp_path / "t.prj").unlink()
    assert "Set terrain.crs" in refusal(path)
    assert_tilted(path, crs="EPSG:32634")
    (tmp_path / "bom.txt").write_text(path.read_text(), encoding="utf-16")
    assert_tilted(tmp_path / "bom.txt", crs=32634)
    plain = {"PROFILE": "BASELINE", "TFW": "YES"}
    assert_tilted(write_raster(tmp_path / "w.tif", values * 2, transform, "EPSG:32634", scales=[0.5], **plain))


def srtm_tile(lat_deg, lon_deg, elevation_m):
    lon, lat = np.meshgrid(lon_deg + np.arange(1201) / 1200, lat_deg + 1 - np.arange(1201) / 1200)
    return np.rint(elevation_m(lat, lon)).astype(">i2").tobytes()


def test_four_srtm_tiles_packed_in_three_ways_are_one(tmp_path):
    to_local = Transformer.from_crs("EPSG:4326", LOCAL_CRS, always_xy=True)
    paths = []
    for name in ("N36E019.hgt", "n35e019.hgt", "N36E018.SRTMGL3.hgt.zip", "N35E018.hgt.gz"):
        content = srtm_tile(int(name[1:3]), int(name[4:7]), lambda lat, lon: 500 + 1200 * (lat - 36 + 2 * (lon - 19)))
        paths.append(tmp_path / name)
        if name.endswith("zip"):
            with zipfile.ZipFile(paths[-1], "w") as archive:
                archive.writestr(name[:7] + ".hgt", content)
        else:
            paths[-1].write_bytes(gzip.compress(content, 1) if name.endswith("gz") else content)
    probes_m = PROBES_M - 300
    lon, lat = to_local.transform(*probes_m, direction="INVERSE")
    ground = case(**on(paths), area={"x_m": [-300, 600], "y_m": [-300, 600]}).ground
    assert ground.elevation_m(*probes_m) == pytest.approx(500 + 1200 * (lat - 36 + 2 * (lon - 19)), abs=0.002)
    assert ground.crop.elevation_m.size < 2000
    assert "placed by its name" in refusal(paths[0].rename(tmp_path / "mine.hgt"))


def test_tiles_join_across_the_antimeridian(tmp_path):
    paths = [tmp_path / "S17E179.hgt", tmp_path / "S17W180.hgt"]
    for path, lon_deg in zip(paths, (179, 180), strict=True):
        path.write_bytes(srtm_tile(-17, lon_deg, lambda _, lon: 1300 + 1200 * (lon - 180)))
    ground = case(origin={"lat_deg": -16.5, "lon_deg": 179.997}, terrain={"path": paths}).ground
    assert ground.elevation_m([0, 640.4], 0) == pytest.approx([1300 - 3.6, 1300 + 3.6], abs=0.01)


def test_the_finer_of_two_tiles_comes_first(tmp_path):
    values, transform = grid_in("EPSG:32634", 10)
    west = write_raster(tmp_path / "west.tif", values[:, :60], transform, "EPSG:32634")
    coarse, transform = grid_in("EPSG:4326", 5e-4)
    ground = case(**on([write_raster(tmp_path / "all.tif", coarse + 7, transform, "EPSG:4326"), west])).ground
    x_m, y_m = np.array([50, 550]), np.array([300, 300])
    assert ground.elevation_m(x_m, y_m) - tilted_m(x_m, y_m) == pytest.approx([0, 7], abs=0.05)


def test_a_national_model_is_read_by_its_window(tmp_path, monkeypatch):
    path = tmp_path / "nation.tif"
    layout = {"driver": "GTiff", "width": 200_000, "height": 200_000, "count": 1, "dtype": "float32", "nodata": -9999}
    place = {"transform": Affine(5, 0, -500_000, 0, -5, 500_000), "crs": LOCAL_CRS}
    with rasterio.open(
        path, "w", **layout, **place, tiled=True, blockxsize=1024, blockysize=1024, sparse_ok=True, bigtiff="YES"
    ) as raster:
        raster.write(np.full((800, 800), 321, np.float32), 1, window=((99_600, 100_400), (99_600, 100_400)))
    ground = case(**on(path)).ground
    assert (float(ground.elevation_m(1, 2)), ground.crop.elevation_m.size < 400**2) == (321, True)
    far = [{"id": "far", "x_m": 90_000, "y_m": 90_000}]
    monkeypatch.setattr(limits, "TERRAIN_CELLS", limits.Limit("terrain cells", 300_000, ""))
    scenario = case(**on(path), stations=far)
    assert (scenario.stations_off_the_terrain(), scenario.ground.crop.elevation_m.size <= 300_000) == (["far"], True)
    with pytest.raises(ilacsim.InputError, match="too many terrain cells"):
        case(**on(path), area={"x_m": [0, 5000], "y_m": [0, 5000]})


@pytest.mark.parametrize("mark", [{"nodata": -1}, {"nodata": np.nan}, {}], ids=["declared", "nan", "undeclared"])
def test_a_small_void_is_filled_and_a_large_one_refused(tmp_path, caplog, mark):
    def with_void(centre_m, radius_m):
        return lambda x_m, y_m: np.where(
            np.hypot(x_m - centre_m, y_m - centre_m) < radius_m, mark.get("nodata", -32768), tilted_m(x_m, y_m)
        )

    scenario = case(**on(local_raster(tmp_path / "a.tif", with_void(300, 40), **mark)))
    assert scenario.ground.elevation_m(300, 300) == pytest.approx(tilted_m(300, 300), abs=1)
    assert "filled from the ground round them: 12 cells" in caplog.text
    assert "large void" in refusal(local_raster(tmp_path / "b.tif", with_void(300, 150), **mark))
    outside = case(**on(local_raster(tmp_path / "c.tif", with_void(900, 150), **mark))).ground
    assert outside.is_known([900, 300], [900, 300]).tolist() == [False, True]


def test_what_the_raster_must_cover(tmp_path, caplog):
    assert "misses user 'u" in refusal(local_raster(tmp_path / "a.tif", tilted_m, span_m=(-600, 200)))
    assert "misses a part of the hover area" in refusal(local_raster(tmp_path / "b.tif", tilted_m, span_m=(-600, 560)))
    elsewhere = refusal(local_raster(tmp_path / "c.tif", tilted_m, span_m=(111_000, 112_000)))
    assert "c.tif: misses the users: it lies round latitude 36.99" in elsewhere
    path = local_raster(tmp_path / "d.tif", tilted_m)
    with pytest.raises(ilacsim.InputError, match=r"misses a waypoint of events\[1\]"):
        case(**on(path), events=[{"at_s": 1, "type": "user_moves", "id": "u1", "x_m": 2000, "y_m": 0}])
    scenario = case(**on(path), stations__bs1__x_m=-5000)
    assert "Stations off the terrain: 1 (bs1)" in caplog.text
    assert scenario.ground.elevation_m(-5000, 0) == pytest.approx(tilted_m(-590, 0))


def test_a_scenario_in_metres_takes_the_rasters_own_coordinates(tmp_path):
    path = local_raster(tmp_path / "t.tif", tilted_m, crs=None)
    assert case(terrain={"path": path}).ground.elevation_m(10, 20) == pytest.approx(500)
    in_degrees = write_raster(tmp_path / "d.tif", *grid_in("EPSG:4326", 3e-4), "EPSG:4326")
    with pytest.raises(ilacsim.InputError, match=r"Add \[origin\]"):
        case(terrain={"path": in_degrees})


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_pictures_and_damaged_files_are_refused(tmp_path):
    values, transform = grid_in("EPSG:32634", 30)
    shades = (values % 256).astype(np.uint8)
    for path in (
        write_raster(tmp_path / "rgb.tif", [shades] * 3, transform, "EPSG:32634"),
        write_raster(tmp_path / "hillshade.tif", shades, transform, "EPSG:32634"),
        write_raster(tmp_path / "nowhere.tif", values, None),
        write_raster(tmp_path / "map.png", shades, None, driver="PNG"),
    ):
        assert "picture" in refusal(path)
    whole = write_raster(tmp_path / "cut.tif", values, transform, "EPSG:32634", compress="deflate").read_bytes()
    for name, content in (("cut.tif", whole[: len(whole) // 2]), ("N36E019.hgt", b"\1" * 999), ("a.zip", b"PK\3\4a")):
        (tmp_path / name).write_bytes(content)
        assert refusal(tmp_path / name).startswith(f"{tmp_path / name}: is ")
    assert "no such file" in refusal(tmp_path / "missing.tif")
    assert "no terrain file that ilacsim reads" in refusal(TRIANGLE)


def test_the_ground_goes_with_the_scenario(tmp_path):
    scenario = case(**on(local_raster(tmp_path / "t.tif", rough(1, 50))))
    expected_m = scenario.ground.elevation_m(*PROBES_M)
    (tmp_path / "t.tif").unlink()
    for copy in (pickle.loads(pickle.dumps(scenario)), ilacsim.load_scenario(scenario, {"seed": 5})):
        assert (copy.ground.elevation_m(*PROBES_M) == expected_m).all()
    with pytest.raises(ilacsim.InputError, match="no such file"):
        ilacsim.load_scenario(scenario, {"origin": ORIGIN | {"lat_deg": 36.001}})


def test_a_post_cannot_be_under_the_clearance(tmp_path):
    with pytest.raises(ilacsim.InputError, match=r"20 m is under terrain\.clearance_m"):
        case(**on(local_raster(tmp_path / "t.tif", tilted_m)), fleet__altitudes_m=[20, 100])


def test_an_ascii_grid_with_a_word_or_a_missing_row_is_refused(tmp_path):
    header = "ncols 3\nnrows 3\nxllcorner -300\nyllcorner -300\ncellsize 400\nNODATA_value -9999\n"
    path = tmp_path / "t.asc"
    path.write_text(header + "5 5 5\n5 * 5\n5 5 5\n")
    assert "t.asc: line 8: '*' is not a number" in refusal(path)
    path.write_text(header + "5 5 5\n5 5 5\n")
    assert "is damaged" in refusal(path)
    for void in ("-9999", "NaN", "null"):
        path.write_text(header + f"5 5 5\n5 {void} 5\n5 5 5\n")
        assert case(**on(path)).ground.elevation_m(300, 300) == pytest.approx(5)
