"""What the checks cannot see: the world's own draws, and what the estimator is told."""

from dataclasses import replace

import numpy as np
import pytest

import ilacsim
from scenarios.physics.link_model import LinkModel
from tests.support import LIGHT_MPS, ONE_UAV, case


@pytest.fixture(scope="module")
def long_run():
    fleet = {"hover_jitter_m": 2, "jitter_correlation_s": 4}
    return ilacsim.simulate(
        case(duration_s=4000, planner__fixed_uavs=ONE_UAV, fleet=fleet, positioning__prior_error_m=40)
    )


def test_the_prior_is_off_by_its_stated_error(long_run):
    error_m = (
        long_run.fix_details[["prior_x_m", "prior_y_m"]].to_numpy()
        - long_run.fixes[["true_x_m", "true_y_m"]].to_numpy()
    )
    assert np.cov(error_m.T) == pytest.approx(40**2 * np.eye(2), abs=0.03 * 40**2)


def test_a_uav_jitters_round_its_post(long_run):
    uav_m = long_run.measurements.query("anchor == 'uav1' and user == 'u1'")[[f"anchor_{axis}_m" for axis in "xyz"]]
    assert uav_m.mean().tolist() == pytest.approx([260, 170, 100], abs=0.35)
    assert uav_m.std().tolist() == pytest.approx([2, 2, 2], rel=0.1)
    assert uav_m["anchor_z_m"].autocorr(3) == pytest.approx(np.exp(-((3 * 1.28 / 4) ** 2)), abs=0.1)


def test_the_receivers_own_snr_is_the_true_one(long_run):
    toas = long_run.toas.query("above_threshold")
    assert (toas["estimated_snr_db"] - toas["snr_db"]).median() == pytest.approx(0, abs=0.05)


def test_ranges_share_a_clock_offset_that_is_new_in_each_fix(long_run):
    heard = long_run.measurements.query("anchor == 'bs1' and user == 'u1'")
    assert heard["range_m"].std() == pytest.approx(1e-6 * LIGHT_MPS / np.sqrt(3), rel=0.05)  # Uniform over ±1 µs.


def test_the_estimator_is_told_of_every_error_that_it_cannot_see():
    errors = {"fleet__position_error_m": 2, "fleet__clock_error_s": 1e-8, "radio__station_clock_error_s": 2e-8}
    heard = ilacsim.simulate(case(radio__multipath="EPA", duration_s=100, **errors)).measurements
    least_m2 = heard.groupby("anchor")["sigma_m"].min() ** 2
    # EPA has a mean delay of 44.2 ns and a spread of 43.1 ns (TS 36.101 B.2.1).
    assert least_m2["bs1"] == pytest.approx((44.2e-9**2 + 43.1e-9**2 + 4e-17 + 2e-8**2) * LIGHT_MPS**2, rel=0.005)
    assert least_m2["uav1"] == pytest.approx(2**2 + (1e-8 * LIGHT_MPS) ** 2, rel=0.001)


def test_the_link_models_extra_delay_reaches_the_receiver(monkeypatch):
    for kind, delay_s in (("ground", 1e-7), ("air", 2e-8)):
        honest = getattr(LinkModel, kind)
        monkeypatch.setattr(
            LinkModel, kind, lambda *ends, law=honest, late_s=delay_s: replace(law(*ends), extra_delay_s=late_s)
        )
    toas = ilacsim.validate(ilacsim.simulate(case(duration_s=200))).summary["toas"]
    assert (toas["ground"]["bias_m"], toas["air"]["bias_m"]) == pytest.approx(
        (1e-7 * LIGHT_MPS, 2e-8 * LIGHT_MPS), abs=0.1
    )
