"""Masks, companion files, XYZ grids and overlaps. The right answers came with the cases, or are the rasters' own."""

import gzip
import shutil
import zipfile

import numpy as np
import pytest
from pyproj import Transformer

import ilacsim
from tests.support import FAULTS, case
from tests.terrain import local_raster, on, rough

TERRAIN = FAULTS / "terrain"


def elevations_m(folder, path, **keys):
    scenario = ilacsim.load_scenario(
        {"user_files": [{"path": str(TERRAIN / folder / "people.csv")}], "terrain": {"path": path, **keys}}
    )
    return [float(scenario.ground.elevation_m(user.x_m, user.y_m)) for user in scenario.users]


@pytest.mark.parametrize("name", ["emask.tif", "alpha.tif", "pam.tif", "esri.asc"])
def test_masks_and_georeferencing_beside_a_raster_count_also_in_an_archive(name, tmp_path, caplog):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for part in (TERRAIN / "sidecars").glob(f"{name.partition('.')[0]}.*"):
            archive.write(part, f"dem/{part.name}")
    is_masked = name in ("emask.tif", "alpha.tif")
    for path in (TERRAIN / "sidecars" / name, tmp_path / "a.zip"):
        assert elevations_m("sidecars", path) == pytest.approx([400], abs=1.5 if is_masked else 0.01)
    assert ("filled from the ground round them: 4 cells" in caplog.text) == is_masked


@pytest.mark.parametrize("companion", ["emask.tif.msk", "pam.tif.aux.xml"])
def test_a_damaged_companion_is_not_passed_over(companion, tmp_path):
    folder = shutil.copytree(TERRAIN / "sidecars", tmp_path / "a")
    (folder / companion).write_bytes((folder / companion).read_bytes()[:40])
    with pytest.raises(ilacsim.InputError, match=f"{companion}: .*cannot be read"):
        elevations_m("sidecars", folder / companion[: companion.index(".tif") + 4])


def test_an_arcinfo_projection_may_give_the_heights_in_feet(tmp_path):
    shutil.copy(TERRAIN / "sidecars" / "esri.asc", tmp_path)
    (tmp_path / "esri.prj").write_text((TERRAIN / "sidecars" / "esri.prj").read_text().replace("NO", "FEET"))
    assert elevations_m("sidecars", tmp_path / "esri.asc") == pytest.approx([400 * 0.3048], abs=0.01)


@pytest.mark.parametrize("first_cells", [(60, 63, 66, 68), (0x4949, 0x2A00), (0x504B, 0x0304), (0x1F8B, 0x0800)])
def test_an_srtm_tile_whose_first_heights_spell_another_format(first_cells, tmp_path):
    heights = np.full(1201 * 1201, 77, ">i2")
    heights[: len(first_cells)] = first_cells
    (tmp_path / "N50E006.hgt").write_bytes(heights.tobytes())
    assert elevations_m("sidecars", tmp_path / "N50E006.hgt") == [77]


XYZ_FORMS = {
    "as it is": lambda text: text.encode(),
    "gzipped": lambda text: gzip.compress(text.encode()),
    "with a header and commas": lambda text: ("X,Y,Z\n" + text.replace(" ", ",")).encode(),
    "with semicolons and decimal commas": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "from Windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("form", XYZ_FORMS)
def test_an_xyz_grid(form, tmp_path):
    """It rises by 2 cm a metre eastward, from 100 m at an easting of 500,000 m."""
    (tmp_path / "dem.xyz").write_bytes(XYZ_FORMS[form]((TERRAIN / "xyz" / "dem.xyz").read_text()))
    east_m, _ = Transformer.from_crs(4326, 25832).transform([50.557, 50.558, 50.5565], [9.008, 9.009, 9.0095])
    expected_m = 100 + 0.02 * (np.array(east_m) - 500_000)
    assert elevations_m("xyz", tmp_path / "dem.xyz", crs="EPSG:25832") == pytest.approx(expected_m, abs=0.01)


def test_an_xyz_grid_never_has_0_m_for_what_it_lacks(tmp_path):
    lines = (TERRAIN / "xyz" / "dem.xyz").read_text().splitlines(keepends=True)
    path = tmp_path / "dem.xyz"
    path.write_text("".join(line for line in lines if not line.startswith(("500550.00 5600", "500575.00 5600"))))
    assert elevations_m("xyz", path, crs="EPSG:25832")[0] == pytest.approx(111.3, abs=0.5)
    path.write_text("".join([*lines[:9], "500225.00 5600000.00 none\n", *lines[10:]]))
    with pytest.raises(ilacsim.InputError, match="line 10: 'none' is not a number"):
        elevations_m("xyz", path, crs="EPSG:25832")
    path.write_text("".join(np.random.default_rng(0).permutation(lines)))
    with pytest.raises(ilacsim.InputError, match="regular grid"):
        elevations_m("xyz", path, crs="EPSG:25832")


def test_building_heights_do_not_replace_the_ground():
    ground, buildings = (TERRAIN / "two-rasters" / name for name in ("ground.tif", "building-heights.tif"))
    for paths in ([ground, buildings], [buildings, ground]):
        with pytest.raises(
            ilacsim.InputError, match=r"building-heights\.tif: overlaps .*ground\.tif, and the two disagree"
        ):
            elevations_m("two-rasters", paths)


def test_overlaps_may_differ_by_their_cells_but_not_by_a_hill_or_a_datum(tmp_path, caplog):
    def slopes_m(x_m, y_m):
        return 500 + 150 * np.sin(x_m / 120) * np.cos(y_m / 150)

    def with_a_hill_m(x_m, y_m):
        return slopes_m(x_m, y_m) + 200 * (np.hypot(x_m - 300, y_m - 300) < 120)

    fine = local_raster(tmp_path / "fine.tif", slopes_m, cell_m=10)
    case(**on([fine, local_raster(tmp_path / "coarse.tif", slopes_m, cell_m=90)]))
    assert "fine.tif and coarse.tif overlap" in caplog.text
    for shape_m in (with_a_hill_m, lambda x_m, y_m: slopes_m(x_m, y_m) + 45, rough(1, 300)):
        with pytest.raises(ilacsim.InputError, match="disagree"):
            case(**on([fine, local_raster(tmp_path / "other.tif", shape_m, cell_m=30)]))
