"""TR 38.901's path losses against ns-3's test values, the LTE rate law, and Rician fading."""

import numpy as np
import pytest
from scipy.stats import rice

from ilacsim.scenarios.model.radio.link_model import LinkModel, outside_the_model
from ilacsim.scenarios.model.radio.propagation import Fading
from ilacsim.scenarios.model.radio.rates import gain_for_rate, uplink_rate_bps, uplink_snr_per_gain
from ilacsim.scenarios.model.ranging.trials import LinkErrors
from ilacsim.scenarios.model.signal.technologies import layout_of
from ilacsim.scenarios.schema.settings import Positioning, Radio
from tests.support import LIGHT_MPS


def ends_m(across_m, mast_m, user_m=1.5):
    across_m = np.array(across_m, float)
    return np.array([across_m, 0 * across_m, 0 * across_m + user_m]), np.array([[0.0], [0], [mast_m]])


def ground_links(model, *geometry):
    return LinkModel(Radio(ground_model=model, carrier_hz=5e9)).ground(*ends_m(*geometry))


@pytest.mark.parametrize(
    ("model", "mast_m", "in_sight", "losses_db"),
    [
        ("rma", 35, 1.0, {10: 77.3784, 100: 87.2965, 1000: 108.5577, 10_000: 140.3896}),
        ("rma", 35, 0.0, {10: 77.3784, 100: 95.7718, 1000: 133.5223, 5000: 160.5169}),
        ("uma", 25, 1.0, {10: 72.9380, 100: 86.2362, 1000: 109.7252, 5000: 137.6794}),
        ("uma", 25, 0.0, {10: 82.5131, 100: 106.1356, 1000: 144.7641, 5000: 172.0753}),
    ],
)
def test_path_loss(model, mast_m, in_sight, losses_db):
    gain = ground_links(model, list(losses_db), mast_m).gain_at(in_sight)
    assert -10 * np.log10(gain) == pytest.approx(list(losses_db.values()), abs=0.001)


def test_the_chance_of_a_line_of_sight():
    assert ground_links("rma", [5, 1010], 35).los_probability == pytest.approx([1, 1 / np.e])
    street = 18 / 63 + 45 / 63 / np.e
    assert ground_links("uma", [18, 63], 25).los_probability == pytest.approx([1, street])
    upstairs = 1 + 1.25 * 0.63**3 * np.exp(-0.42)
    assert ground_links("uma", [63], 25, 23).los_probability == pytest.approx(street * upstairs)


def test_rural_shadowing_grows_at_the_breakpoint():
    assert ground_links("rma", [5490, 5500], 35).los_shadowing_db.tolist() == [4, 6]  # 2π · 35 · 1.5 · 5 / 0.3


def test_links_outside_the_models_range_are_named():
    model = LinkModel(Radio(ground_model="uma"))
    assert list(outside_the_model(model, *ends_m([10, 5000], 25))) == []
    (note,) = outside_the_model(model, *ends_m([9, 5001, 6000], 60))
    assert "UMa" in note and "under 10 m: 1; links over 5 km: 2; masts not 10 to 50 m up: 1" in note


def test_the_lte_rate_law():
    radio = Radio(rate_model="lte")
    gain = np.array([0.099, 0.101, 1, 15, 31, 1e6]) / uplink_snr_per_gain(radio)
    rate_bps = uplink_rate_bps(radio, gain)
    assert rate_bps / 180e3 == pytest.approx([0, 0.4 * np.log2(1.101), 0.4, 1.6, 2, 2])
    assert gain_for_rate(radio, rate_bps[1:4]) == pytest.approx(gain[1:4], rel=1e-9, abs=0)
    assert gain_for_rate(radio, np.array([360_001.0])) == np.inf


@pytest.mark.parametrize("k", [0, 3, 31.6, 2000])
def test_rician_power(k):
    amplitude, shares = rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1))), np.array([0.01, 0.1, 0.5])
    assert Fading(k).quantile(shares) == pytest.approx(amplitude.ppf(shares) ** 2, rel=1e-3)
    assert Fading(k).under(Fading(k).quantile(shares)) == pytest.approx(shares)


def test_a_strong_peak_is_late_by_the_mean_delay_and_a_faded_one_is_far_off():
    errors = LinkErrors.of(layout_of(Radio(multipath="EPA", rician_k_db=15), Positioning()))
    mean_m, variance_m2 = errors.ground.expected(None, np.array([1.0, 0.1]))
    assert mean_m[0] == pytest.approx(44.2e-9 * LIGHT_MPS, rel=0.05)
    # Given the channel's sum, the group delay of Rayleigh taps has the variance spread² / (2 × power).
    assert variance_m2 == pytest.approx((43.1e-9 * LIGHT_MPS) ** 2 / np.array([2, 0.2]), rel=0.1)
    # Beside a direct path it has the mean exp(−K) × mean delay, and the variance (mean square delay) / 2K.
    mean_m, variance_m2 = errors.air_in_los.expected(None, np.ones(()))
    assert abs(mean_m) < 0.03
    assert variance_m2 == pytest.approx((44.2**2 + 43.1**2) * (1e-9 * LIGHT_MPS) ** 2 / (2 * 10**1.5), rel=0.1)
