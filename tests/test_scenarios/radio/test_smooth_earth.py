"""The Earth's bulge, against values from Py452."""

import numpy as np
import pytest

from ilacsim.scenarios.model.radio.link_model import LinkModel
from ilacsim.scenarios.model.radio.propagation import effective_heights_m, smooth_earth_db
from tests.support import LIGHT_MPS, case
from tests.terrain import local_raster, on

BY_PY452_DB = {2.1e9: [0.6, 3.5, 9], 0.8e9: [4.3, 8.7, 15]}
LENGTHS_M = np.array([5e3, 10e3, 20e3])


@pytest.mark.parametrize("carrier_hz", BY_PY452_DB)
def test_the_term_for_a_smooth_earth(carrier_hz):
    heights_m = np.array([[1.5] * 3, [30] * 3])
    assert smooth_earth_db(LENGTHS_M, heights_m, carrier_hz) == pytest.approx(BY_PY452_DB[carrier_hz], abs=0.15)


def _on(tmp_path, shape_m, **keys):
    raster = local_raster(tmp_path / "ground.tif", shape_m, (-1000, 21_000), cell_m=100.0)
    return case(**on(str(raster)), stations__bs1__x_m=20e3, radio__carrier_hz=0.8e9, **keys)


def _loss_over_free_space_db(scenario):
    """Without Bullington's."""
    station_m = np.array([LENGTHS_M, [0] * 3, [130] * 3])
    links = LinkModel(scenario.radio, scenario.ground).ground(np.array([[0], [0], [101.5]]), station_m)
    return -10 * np.log10(links.path_gain * links.terrain.loss * (4 * np.pi * LENGTHS_M * 0.8e9 / LIGHT_MPS) ** 2)


@pytest.mark.parametrize("exponent", [2.0, 2.2])
def test_a_ground_law_and_the_smooth_earth_are_not_counted_twice(tmp_path, exponent):
    scenario = _on(tmp_path, lambda x_m, _: 100 + 0 * x_m, radio__ground_exponent=exponent)
    of_the_law_db = 10 * (exponent - 2) * np.log10(LENGTHS_M)
    assert _loss_over_free_space_db(scenario) == pytest.approx(np.maximum(of_the_law_db, BY_PY452_DB[0.8e9]), abs=0.15)


def test_antennas_on_two_hills_count_as_high(tmp_path):
    ground = _on(tmp_path, lambda x_m, _: 100 + 300 * (np.abs(x_m - 10e3) > 9.9e3)).ground
    heights_m = effective_heights_m(ground, np.array([[0], [0], [401.5]]), np.array([[20e3], [0], [430]]))
    assert (heights_m > 250).all()
    assert smooth_earth_db(np.array([20e3]), heights_m, 0.8e9) == 0
