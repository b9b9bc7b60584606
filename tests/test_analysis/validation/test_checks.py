"""The checks can fail: each fault is put into the simulated world, behind the theory's back."""

import shutil

import numpy as np
import pandas as pd
import pytest

import ilacsim
from ilacsim.analysis.validation import intervals
from ilacsim.sim import streams
from ilacsim.sim.radio import measuring
from ilacsim.sim.radio.channel import Channel
from ilacsim.sim.signal import subframes
from tests.support import CASES, ONE_UAV, case, errors_m, places


def failures(scenario):
    return {check.name: check for check in ilacsim.validate(ilacsim.simulate(scenario)).failed}


def scale(monkeypatch, method, factor):
    honest = getattr(Channel, method)
    monkeypatch.setattr(Channel, method, lambda *arguments: factor * honest(*arguments))


def test_a_correct_run_passes_every_check(triangle_run):
    validation = ilacsim.validate(triangle_run)
    assert {check.verdict for check in validation.checks} == {"pass"}
    low, high = validation.check("ground_outage").interval_95
    assert low < 0.1 < high < low + 0.02
    assert validation.summary["service"]["met"] == 12


def test_doubled_nlos_noise(monkeypatch):
    scale(monkeypatch, "nlos_delay_s", np.sqrt(2))
    failed = failures(case())
    assert {"toa_variance", "horizontal_rmse", "vertical_rmse", "opt_d", "ellipsoid_coverage"} <= failed.keys()
    assert failed["toa_variance_per_anchor"].failed == ["bs1", "bs2", "bs3"]
    assert not any(name.startswith(("ground", "air", "toa_bias")) for name in failed)


def test_doubled_thermal_noise(monkeypatch):
    class Louder:
        for_purpose, normal = streams.for_purpose, streams.normal

        def complex_normal_runs(*arguments):
            return np.sqrt(2) * streams.complex_normal_runs(*arguments)

    monkeypatch.setattr(subframes, "streams", Louder)
    assert failures(case(radio__nlos_variance_s2=0))["toa_variance"].measured == pytest.approx(2, rel=0.03)


def test_one_biased_anchor(monkeypatch):
    honest = Channel.nlos_delay_s  # The first twelve ground links are those of bs1.
    monkeypatch.setattr(
        Channel,
        "nlos_delay_s",
        lambda self, links, occasions: honest(self, links, occasions) + 2e-9 * (np.arange(len(links)) < 12),
    )
    failed = failures(case())
    assert failed["toa_bias_per_anchor"].failed == ["bs1"]
    assert {"bias_x", "bias_y"} <= failed.keys()


def failed_quantities(scenario):
    return {name.partition("_per_")[0] for name in failures(scenario)}


def test_three_db_off_a_ground_link(monkeypatch):
    scale(monkeypatch, "ground_gain", 0.5)
    assert failed_quantities(case()) == {"ground_outage", "ground_gain"}


def test_three_db_off_an_air_link(monkeypatch):
    honest = Channel.local_air
    monkeypatch.setattr(Channel, "local_air", lambda *given: honest(*given)._replace(gain=honest(*given).gain / 2))
    assert failed_quantities(case()) == {"air_gain", "air_rate", "air_shortfall", "toa_snr_air"}


def test_a_larger_position_error_than_the_prediction_knows(monkeypatch):
    scale(monkeypatch, "position_error_m", 2.5)
    assert "vertical_rmse" in failures(case(fleet__position_error_m=1, planner__fixed_uavs=ONE_UAV))


def test_the_verdict_comes_from_the_stored_tables(triangle_run, tmp_path):
    folder = shutil.copytree(triangle_run.folder, tmp_path / "run")
    fixes = pd.read_csv(folder / "fixes.csv")
    fixes.assign(z_m=2 * fixes["z_m"] - fixes["true_z_m"]).to_csv(folder / "fixes.csv", index=False)
    validation = ilacsim.validate(folder)
    assert [validation.check(f"{axis}_rmse").verdict for axis in ("horizontal", "vertical")] == ["pass", "fail"]
    fixes[:-5].to_csv(folder / "fixes.csv", index=False)
    with pytest.raises(ilacsim.InputError, match=r"fixes\.csv.*rows"):
        ilacsim.validate(folder)


def test_poor_geometry_is_not_applicable_and_its_failures_stay_in_the_statistics():
    run = ilacsim.simulate(CASES / "forty-users-1.toml")
    summary, fixes = ilacsim.validate(run).summary, run.fixes[run.fixes["settled"]]
    worst = max(summary["users"], key=lambda user: user["ambiguous"] + user["no_fix"])
    assert (
        worst["checks"]["horizontal_rmse"]["verdict"],
        worst["verdict"],
        worst["horizontal_percentiles_m"]["50"],
    ) == ("not_applicable", "missed", None)
    assert "fail" not in {check["verdict"] for check in summary["checks"]}
    error_m = np.where(fixes["status"] == "ok", np.hypot(*errors_m(fixes).T[:2]), np.inf)
    expected_m = np.percentile(error_m, [50, 67, 80, 90, 95], method="inverted_cdf")
    found_m = [value or np.inf for value in summary["pooled"]["horizontal_percentiles_m"].values()]
    assert found_m == pytest.approx(expected_m, rel=1e-5)
    assert summary["pooled"]["horizontal_rmse_m"] == pytest.approx(np.sqrt((error_m[np.isfinite(error_m)] ** 2).mean()))


def test_theory_can_hold_while_a_user_goes_without():
    users = places("u", [[250, 150, 1.5]], rate_bps=4e6, horizontal_rmse_m=1, vertical_rmse_m=5)
    validation = ilacsim.validate(ilacsim.simulate(case(users=users, planner__fixed_uavs=ONE_UAV)))
    verdicts = [result["verdict"] for result in validation.summary["users"][0]["requirements"].values()]
    assert (validation.passed, verdicts) == (True, ["missed", "missed", "met"])


def test_a_run_too_short_to_tell_claims_nothing():
    validation = ilacsim.validate(ilacsim.simulate(case(duration_s=1)))
    assert {check.verdict for check in validation.checks if "toa" not in check.name} == {"not_applicable"}
    assert validation.summary["service"]["not_measured"] == 12


def test_intervals_against_tables():
    assert np.ravel(intervals.of_share(np.array(0.5), np.array(10), 0.05)) == pytest.approx([0.187, 0.813], abs=1e-3)
    assert np.ravel(intervals.of_mean_square(np.array(1.0), np.array(10), 0.05)) == pytest.approx(
        [10 / 20.483, 10 / 3.247], rel=1e-3
    )


@pytest.mark.parametrize(
    ("taps", "power", "name"), [("_ground_taps", 10, "toa_snr_ground"), ("_air_taps", 0.25, "toa_snr_air")]
)
def test_nprs_power_that_is_not_the_link_budgets(monkeypatch, taps, power, name):
    honest = getattr(measuring, taps)
    monkeypatch.setattr(measuring, taps, lambda *arguments: np.sqrt(power) * honest(*arguments))
    failed = failures(case())
    assert failed.keys() == {name, f"{name}_per_anchor"}
    assert failed[name].measured == pytest.approx(power, rel=0.03)


def test_nprs_that_never_loses_its_line_of_sight(monkeypatch):
    scenario = case(radio__environment="dense-urban", planner__fixed_uavs=ONE_UAV)
    assert failures(scenario) == {}
    monkeypatch.setattr(Channel, "sight_level", lambda _, links, times_s: np.zeros((len(times_s), len(links))))
    assert "toa_snr_air" in failures(scenario)


def test_an_error_of_the_detectable_size_is_detected_and_a_quarter_of_it_is_not(monkeypatch, triangle_run):
    detectable = ilacsim.validate(triangle_run).check("toa_variance_ground").detectable
    # 36 links for 704 occasions: a variance has the deviation √(2/n), and the two quantiles add up to 6.3.
    assert detectable == pytest.approx(0.02 + 6.3 * np.sqrt(2 / (36 * 704)), rel=0.07)
    for share in (1, 0.25):
        with monkeypatch.context() as patch:
            scale(patch, "nlos_delay_s", np.sqrt(1 + share * detectable))
            assert ("toa_variance_ground" in failures(case())) == (share == 1)


def test_the_bias_of_multipath_is_shown_for_the_links_that_have_it():
    toas = ilacsim.validate(ilacsim.simulate(case(radio__multipath="EPA"))).summary["toas"]
    assert toas["ground"]["bias_m"] == pytest.approx(44.2e-9 * 3e8, rel=0.1)  # EPA's mean delay.
    assert toas["ground"]["variance_m2"] > 10 * toas["ground"]["predicted_variance_m2"]
    assert abs(toas["air"]["bias_m"]) < 1e-3
