"""Whole runs on LTE and NR."""

import numpy as np
import pytest

import ilacsim
from ilacsim.planner.evaluation import accuracy
from ilacsim.scenarios.model.ranging import first_path
from ilacsim.sim.radio import channel, network
from ilacsim.sim.signal.receiver import FirstPathReceiver
from tests.support import CASES, case, errors_m

pytestmark = pytest.mark.usefixtures("without_forecasts")


def town(technology, **overrides):
    return case(CASES / "town-1.toml", profile="field", radio__shared=False, radio__technology=technology, **overrides)


@pytest.fixture(scope="module")
def lte_plan():
    return ilacsim.plan(town("lte"))


def failures(scenario, plan):
    return {check.name for check in ilacsim.validate(ilacsim.simulate(scenario, plan)).failed}


@pytest.mark.parametrize("technology", ["lte", "nr"])
def test_without_multipath_the_fixes_reach_the_crlb(triangle_run, technology):
    scenario = case(radio__technology=technology, radio__nlos_variance_s2=0, duration_s=300)
    validation = ilacsim.validate(ilacsim.simulate(scenario, triangle_run.plan))
    assert validation.passed
    assert {validation.check(name).verdict for name in ("toa_variance", "horizontal_rmse", "toa_snr_air")} == {"pass"}


def test_power_is_spread_over_the_band(triangle_run):
    narrow, wide = (
        ilacsim.simulate(case(radio__technology=name, radio__fading=False, duration_s=3), triangle_run.plan).toas
        for name in ("nb-iot", "lte")
    )
    assert (narrow["snr_db"] - wide["snr_db"]).to_numpy() == pytest.approx(10 * np.log10(50), abs=0.01)


@pytest.mark.parametrize(
    ("technology", "profile", "median_m"),
    [("lte", "EPA", 8.4), ("lte", "EVA", 5.3), ("lte", "ETU", 10.8), ("nr", "EPA", 3), ("nr", "ETU", 4.3)],
)
@pytest.mark.long
def test_fixes_under_multipath_state_their_errors(triangle_run, technology, profile, median_m):
    keys = {"radio__technology": technology, "radio__multipath": profile, "positioning__assumed_height_error_m": 0.5}
    validation = ilacsim.validate(ilacsim.simulate(case(duration_s=400, **keys), triangle_run.plan))
    fixes = validation.run.fixes.query("settled")
    assert (fixes["status"] == "ok").all() and validation.passed
    assert np.median(np.hypot(*errors_m(fixes).T[:2])) <= median_m
    assert 0.9 <= validation.check("stated_coverage").measured <= 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("technology", "profile"), [("lte", "EVA"), ("nr", "ETU")])
def test_a_towns_promises_are_kept(technology, profile):
    validation = ilacsim.validate(ilacsim.simulate(town(technology, radio__multipath=profile)))
    assert not validation.run.plan.unserved and validation.passed
    assert validation.summary["service"]["met"] >= 0.95 * 30
    horizontal = validation.summary["against_the_prediction"]["horizontal"]
    assert horizontal["measured_m"] == pytest.approx(horizontal["predicted_m"], rel=0.25)


def test_other_multipath_than_predicted_fails_a_check(monkeypatch, lte_plan):
    honest = channel.Channel.__init__

    def with_a_weak_first_tap(self, *arguments):
        honest(self, *arguments)
        self.tap_powers = np.roll(self.tap_powers, 1)

    monkeypatch.setattr(channel.Channel, "__init__", with_a_weak_first_tap)
    assert "first_path_ground" in failures(town("lte", duration_s=300), lte_plan)


def test_a_receiver_that_keeps_quiet_about_multipath_fails_a_check(monkeypatch, lte_plan):
    honest = FirstPathReceiver.report

    def without_its_doubts(self, found, *rest):
        found[:, first_path.MULTIPATH_VARIANCE] = 0
        return honest(self, found, *rest)

    monkeypatch.setattr(FirstPathReceiver, "report", without_its_doubts)
    assert "stated_coverage" in failures(town("lte", duration_s=300, radio__delay_spread_s=300e-9), lte_plan)


def test_batching_changes_nothing(monkeypatch, lte_plan):
    whole = ilacsim.simulate(town("lte", duration_s=120), lte_plan).toas
    monkeypatch.setattr(network, "_BATCH_LINKS", 700)
    pieces = ilacsim.simulate(town("lte", duration_s=120), lte_plan).toas
    assert pieces["error_m"].to_numpy() == pytest.approx(whole["error_m"].to_numpy(), abs=1e-3, nan_ok=True)


@pytest.mark.parametrize(("technology", "slots"), [("nb-iot", 2), ("lte", 4)])
@pytest.mark.long
def test_what_anchors_do_to_each_other_is_predicted(monkeypatch, technology, slots):
    keys = {"random_users__count": 40, "duration_s": 400, "planner__fixed_uavs": []}
    scenario = case(CASES / "district-1.toml", radio__technology=technology, positioning__muting_slots=slots, **keys)
    validation = ilacsim.validate(ilacsim.simulate(scenario))
    assert validation.passed and validation.run.toas["undisturbed"].mean() < 0.1
    ratio = validation.check("horizontal_prediction").measured
    assert ratio == pytest.approx(1, abs=0.15)
    monkeypatch.setattr(accuracy, "with_interference", lambda _, anchors, __: anchors)
    blind = ilacsim.validate(ilacsim.simulate(scenario)).check("horizontal_prediction").measured
    assert blind - 1 > 2 * abs(ratio - 1)
