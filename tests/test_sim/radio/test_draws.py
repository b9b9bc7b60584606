"""What the checks cannot see: the world's own draws, and what the estimator is told."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

import ilacsim
from ilacsim.scenarios.model.radio.link_model import LinkModel
from ilacsim.sim.radio import measuring
from tests.support import LIGHT_MPS, ONE_UAV, case, event, places

pytestmark = pytest.mark.usefixtures("without_forecasts")


@pytest.fixture(scope="module")
def long_run():
    fleet = {"hover_jitter_m": 2, "jitter_correlation_s": 4}
    return ilacsim.simulate(case(duration_s=4000, planner__fixed_uavs=ONE_UAV, fleet=fleet))


def crowd_run(**keys):
    """A prior's error lasts, so its spread shows only over many users. They all stand at one place."""
    users = places("u", [(240, 150, 1.5)] * 1000, opt_d=1e-9)
    return ilacsim.simulate(case(duration_s=1, users=users, planner__fixed_uavs=[], **keys))


def test_the_prior_is_off_by_its_stated_error():
    run = crowd_run(positioning__prior_error_m=40)
    error_m = run.fix_details[["prior_x_m", "prior_y_m"]].to_numpy() - run.fixes[["true_x_m", "true_y_m"]].to_numpy()
    assert np.cov(error_m.T) == pytest.approx(40**2 * np.eye(2), abs=3 * np.sqrt(2 / 1000) * 40**2)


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
    heard = ilacsim.simulate(case(duration_s=100, **errors)).measurements
    least_m2 = heard.groupby("anchor")["sigma_m"].min() ** 2
    assert least_m2["bs1"] == pytest.approx((4e-17 + 2e-8**2) * LIGHT_MPS**2, rel=0.005)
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


def test_fading_and_position_errors_change_at_their_stated_pace():
    fleet = {"hover_jitter_m": 0, "position_error_m": 2, "error_correlation_s": 8}
    run = ilacsim.simulate(case(duration_s=4000, radio__doppler_hz=0.1, planner__fixed_uavs=ONE_UAV, fleet=fleet))
    reported_m = run.measurements.query("anchor == 'uav1' and user == 'u1'")["anchor_x_m"]
    assert reported_m.autocorr(4) == pytest.approx(np.exp(-((4 * 1.28 / 8) ** 2)), abs=0.08)
    power = 10 ** (run.toas.query("anchor == 'bs1' and user == 'u1'")["snr_db"] / 10)
    assert power.autocorr() == pytest.approx(j0(2 * np.pi * 0.1 * 1.28) ** 2, abs=0.06)


def test_the_receiver_searches_round_the_prior_and_not_round_the_truth(monkeypatch):
    honest, expected_m = measuring.FIDELITIES["subframes"], []

    def watched(arrivals, receiver):
        expected_m.extend(LIGHT_MPS * arrivals.expected_s.ravel())
        return honest(arrivals, receiver)

    monkeypatch.setitem(measuring.FIDELITIES, "subframes", watched)
    crowd_run(stations=places("bs", [(0, 0, 30)]))  # Its links are all but level.
    assert np.std(expected_m) == pytest.approx(30, rel=0.1)


def test_the_estimator_is_told_of_the_quantisation():
    heard = ilacsim.simulate(case(positioning__quantise_rstd=True, duration_s=100)).measurements
    step_m = LIGHT_MPS / 30.72e6
    least_m = heard.query("anchor == 'bs1' and time_s > 50")["sigma_m"].min()
    assert least_m**2 == pytest.approx(4e-17 * LIGHT_MPS**2 + step_m**2 / 12, rel=0.001)


def test_the_rate_and_the_nprs_lose_the_line_of_sight_together():
    users = places("u", [[525, 170, 1.5]])  # It is there half of the time.
    run = ilacsim.simulate(case(users=users, stations=[], planner__fixed_uavs=ONE_UAV))
    assert np.corrcoef(run.rates.query("server != ''")["rate_bps"], run.toas["snr_db"])[0, 1] > 0.999


def test_a_moving_user_changes_cell_half_way():
    drive = event(0, "user_moves", "u1", x_m=500, y_m=0, speed_mps=10)
    rates = ilacsim.simulate(case(users=places("u", [[0, 0, 1.5]]), events=[drive], duration_s=50)).rates
    assert rates["server"].tolist() == np.where(rates["time_s"] < 25, "bs1", "bs2").tolist()


def test_the_receivers_own_variance_is_that_of_its_errors():
    run = ilacsim.simulate(case(radio={"nlos_variance_s2": 0, "fading": False}))
    both = run.measurements.merge(run.toas, on=["time_s", "user", "anchor"])
    assert ((both["error_m"] / both["sigma_m"]) ** 2).mean() == pytest.approx(1, abs=0.03)
