import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine

from ilacsim.scenarios.model.terrain.crop import Crop
from ilacsim.scenarios.model.terrain.raster_ground import RasterGround, trace
from tests.support import public_data
from tests.terrain import LOCAL_CRS, WAVELENGTH_M, Reference, bullington, local_raster, ridge, rough


def ground_of(path):
    with rasterio.open(path) as raster:
        return RasterGround(Crop(raster.read(1), raster.transform, None), None)


def p1812_rows():
    folder = public_data("p1812")
    for row in pd.read_csv(folder / "p1812.csv").itertuples():
        yield row, pd.read_csv(folder / "profiles" / f"{row.profile}.csv")


def test_the_plain_formulas_give_the_itu_values():
    for row, profile in p1812_rows():
        along_m, ground_m = 1000 * profile["distance_km"].to_numpy(), profile["ground_m"].to_numpy()
        covered_m = (ground_m + profile["clutter_m"].to_numpy())[1:-1]
        ends_m = ground_m[0] + row.tx_agl_m, ground_m[-1] + row.rx_agl_m
        loss_db, _ = bullington(along_m[1:-1], covered_m, along_m[-1], *ends_m, 0.2998 / row.f_ghz, 19113)
        assert loss_db == pytest.approx(row.bullington_at_19113km_db, abs=1e-3)


def test_the_kernel_gives_the_itu_values():
    """Each profile becomes a strip of a raster, whose cells are so narrow that all its points are centres."""
    for row, profile in p1812_rows():
        along_m, ground_m = 1000 * profile["distance_km"].to_numpy(), profile["ground_m"].to_numpy()
        covered_m = ground_m + profile["clutter_m"].to_numpy()
        steps_m = np.diff(along_m)
        cell_m = steps_m.mean() if np.ptp(steps_m) < 0.1 * steps_m.mean() else 10.0
        strip_m = np.full(round(along_m[-1] / cell_m) + 1, -400.0)
        strip_m[np.rint(along_m / cell_m).astype(int)] = covered_m
        crop = Crop(np.array([strip_m, strip_m], np.float32), Affine(cell_m, 0, -cell_m / 2, 0, -cell_m, cell_m), None)
        start_m = np.array([0, 0, ground_m[0] + row.tx_agl_m])
        end_m = np.array([along_m[-1], 0, ground_m[-1] + row.rx_agl_m])
        settings = {"step_m": cell_m, "wavelength_m": 0.2998 / row.f_ghz, "earth_radius_m": 19_113_000.0}
        found = trace(RasterGround(crop, None).relief._replace(**settings), start_m, end_m, None, with_excess=True)
        assert 10 * np.log10(found.loss) == pytest.approx(row.bullington_at_19113km_db, abs=1e-3), row.profile


def test_one_knife_edge_by_hand(tmp_path):
    ground = ground_of(local_raster(tmp_path / "t.tif", ridge(310, 50)))
    found = ground.obstruction(np.array([10, 0, 110.0]), np.array([710, 0, 110.0]), WAVELENGTH_M)
    above_m = 40 + 300 * 400 / (2 * 8_494_667)
    nu = above_m * np.sqrt(2 / WAVELENGTH_M * (1 / 300 + 1 / 400))
    knife_edge_db = 20 * np.log10(nu) + 12.9  # The limit for large ν.
    assert 10 * np.log10(found.loss) == pytest.approx(knife_edge_db + 10, abs=0.1)
    assert found.excess_m == pytest.approx(np.hypot(300, above_m) + np.hypot(400, above_m) - 700)
    assert found.bend == pytest.approx(above_m / 300)


@pytest.mark.parametrize(("seed", "relief_m", "cell_m"), [(1, 15, 20), (2, 120, 20), (3, 400, 50), (4, 60, 5)])
def test_skipping_and_remembering_change_nothing(tmp_path, seed, relief_m, cell_m):
    path = local_raster(tmp_path / "t.tif", rough(seed, relief_m), span_m=(0, 2400), cell_m=cell_m)
    ground, reference = ground_of(path), Reference(path, LOCAL_CRS)
    rng = np.random.default_rng(seed)
    user_m, anchor_m = (
        ground.lifted_m(np.array([*rng.uniform(50, 2350, (2, 400)), rng.choice(heights_m, 400)]))
        for heights_m in ([0.5, 1.5, 20], [10, 30, 120, 400])
    )
    step_m = min(cell_m / 2, 15)
    loss_db, excess_m = np.transpose(
        [reference.link(*ends_m, step_m) for ends_m in zip(user_m.T, anchor_m.T, strict=True)]
    )
    assert 0.02 < (excess_m > 0).mean() < 0.98
    for _ in range(2):
        found = ground.obstruction(user_m, anchor_m, WAVELENGTH_M)
        assert 10 * np.log10(found.loss) == pytest.approx(loss_db, abs=1e-4)
        assert found.excess_m == pytest.approx(excess_m, abs=1e-5)
        assert (found.blocked == (excess_m > 0)).all()
    assert (ground.obstruction(user_m, anchor_m, 10 * WAVELENGTH_M).loss != found.loss)[found.blocked].all()


def test_a_table_on_threads_is_that_of_single_links(tmp_path):
    ground = ground_of(local_raster(tmp_path / "t.tif", rough(5, 150)))
    rng = np.random.default_rng(5)
    user_m = ground.lifted_m(np.array([*rng.uniform(0, 600, (2, 30, 1)), np.full((30, 1), 1.5)]))
    anchor_m = ground.lifted_m(np.array([*rng.uniform(-500, 1100, (2, 1, 900)), np.full((1, 900), 60)]))
    wanted = rng.random((30, 900)) < 0.7
    table = ground.survey(user_m, anchor_m, WAVELENGTH_M, wanted, with_excess=True)
    assert (table.loss[~wanted] == 1).all()
    for row, column in np.argwhere(wanted)[::97]:
        alone = ground.obstruction(user_m[:, row, 0], anchor_m[:, 0, column], WAVELENGTH_M)
        assert tuple(values[row, column] for values in table) == pytest.approx(tuple(map(float, alone)))


def test_odd_ends_give_numbers(tmp_path):
    ground = ground_of(local_raster(tmp_path / "t.tif", rough(6, 100)))
    user_m = ground.lifted_m(np.array([100, 100, 1.5]))
    odd_m = np.array([user_m, np.add(user_m, [0, 0, 90]), [4e5, 0, 300], [150, 100, -50], [np.nan, 0, 0]]).T
    found = ground.obstruction(user_m[:, None], odd_m, WAVELENGTH_M)
    assert found.blocked.tolist() == [False, False, True, True, False]
    assert np.isfinite(found).all()


@pytest.mark.parametrize(("seed", "relief_m"), [(7, 40), (8, 250)])
def test_an_anchors_map_is_that_of_its_links(tmp_path, seed, relief_m):
    ground = ground_of(local_raster(tmp_path / "t.tif", rough(seed, relief_m, 8), span_m=(0, 3000)))
    anchor_m = ground.lifted_m(np.array([1100, 1700, 40.0]))
    x_m, y_m = np.linspace(20, 2980, 150), np.linspace(20, 2980, 120)
    user_m = ground.lifted_m(np.array([*np.meshgrid(x_m, y_m), np.full((120, 150), 1.5)]))
    traced = ground.obstruction(user_m, anchor_m[:, None, None], WAVELENGTH_M)
    assert 0.1 < traced.blocked.mean() < 0.98
    assert ground.survey(user_m, anchor_m, WAVELENGTH_M, None, with_excess=False).loss == pytest.approx(traced.loss)
