"""A scenario of format 1 runs on today's model, and opens as it was only as part of its result."""

import pytest

import ilacsim
from tests.support import ROOT, case

OLDEST_RUN = ROOT / "tests" / "format_1" / "run"
OLD_FIELD_RUN = ROOT / "tests" / "format_1_additions" / "run"
USERS = [{"id": "a", "x_m": 0, "y_m": 0, "rate_bps": 1e4}]


def newer_effects(scenario):
    return scenario.radio.air_shadowing_db, scenario.radio.lasting_clock_share, scenario.fleet.acceleration_mps2


@pytest.mark.parametrize("source", ["valley", OLD_FIELD_RUN / "scenario.toml"])
def test_a_key_that_is_reset_takes_todays_default(source):
    changed = case(source, radio__air_shadowing_db=1, radio__lasting_clock_share=0, fleet__acceleration_mps2=9)
    reset = case(changed, radio__air_shadowing_db=None, radio__lasting_clock_share=None, fleet__acceleration_mps2=None)
    assert newer_effects(reset) == (5.5, 0.5, 2.5)


def test_a_result_is_described_without_the_effects_that_came_later_but_runs_again_with_them():
    assert newer_effects(ilacsim.load_run(OLD_FIELD_RUN).scenario) == (0, 0, None)
    assert newer_effects(case(OLD_FIELD_RUN / "scenario.toml")) == (5.5, 0.5, 2.5)


def test_a_field_result_stays_flat_and_windless_with_the_cells_that_it_had():
    stored = ilacsim.load_run(ROOT / "tests" / "format_1_networks" / "run").scenario
    assert stored.terrain.flat and (stored.fleet.design_wind_mps, stored.fleet.cruise_floor_m) == (0, 0)
    assert stored.radio.shared and not ilacsim.load_run(OLD_FIELD_RUN).scenario.radio.shared


def test_a_scenario_that_was_stored_before_there_were_profiles_is_the_papers():
    assert case(OLDEST_RUN / "scenario.toml").profile == "paper"


def test_retired_keys_are_named_in_a_note_and_change_nothing(caplog):
    retired = {
        "radio": {"steady_start": False},
        "positioning": {"needs_uplink": False, "fade_from_rsrp": True},
        "actual": {"radio": {"smooth_earth": False}},
        "planner": {"also_in": [{"positioning.prior_lasts": False, "radio.doppler_hz": 2}]},
    }
    scenario = case({"format": 1, "users": USERS} | retired)
    today = {"users": USERS, "actual": {"radio": {}}, "planner": {"also_in": [{"radio.doppler_hz": 2}]}}
    assert scenario == case(today)
    for name in ("steady_start", "needs_uplink", "fade_from_rsrp", "actual.radio.smooth_earth", "prior_lasts"):
        assert name in caplog.text and name in " ".join(scenario.assumptions())


def test_shared_cells_take_the_place_of_a_limit_on_carriers_but_not_in_what_was_stored(caplog):
    assert case(OLDEST_RUN / "scenario.toml").radio.shared and "carriers_per_cell = 2" in caplog.text
    stored = ilacsim.load_run(OLDEST_RUN).scenario
    assert not stored.radio.shared and "carriers_per_cell = 2" in " ".join(stored.assumptions())


@pytest.mark.parametrize("key", ["positioning.needs_uplink", "radio.carriers_per_cell", "actual.radio.steady_start"])
def test_todays_format_refuses_a_retired_key(key):
    with pytest.raises(ilacsim.InputError, match=f"retired: {key}"):
        ilacsim.load_scenario({"users": USERS}, {key: 1})
