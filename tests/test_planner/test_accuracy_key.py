"""`planner.accuracy` chooses what a promise of accuracy rests on, and nothing else."""

import numpy as np
import pytest

import ilacsim
from tests.support import ONE_UAV, case, places

HEIGHT = {"positioning__assumed_height_error_m": 2}


@pytest.mark.parametrize(
    ("keys", "accuracy"),
    [
        ({}, "crlb"),
        (HEIGHT, "predicted"),
        ({"radio__multipath": "EPA"}, "predicted"),
        ({"radio__ground_model": "uma"}, "predicted"),
        ({"radio__rician_k_db": 10}, "predicted"),
        ({"profile": "field"}, "predicted"),
    ],
)
def test_the_default_follows_the_other_keys_also_of_a_loaded_scenario(keys, accuracy):
    changed = case(case(), **keys)
    assert changed.planner.accuracy == case(**keys).planner.accuracy == accuracy
    assert case(changed, **dict.fromkeys(keys)).planner.accuracy == "crlb"


@pytest.mark.parametrize("keys", [HEIGHT, {"planner__accuracy": "predicted"}, HEIGHT | {"planner__accuracy": "crlb"}])
def test_neither_an_assumed_height_nor_the_key_changes_a_promised_rate(keys):
    """The paper's ground link, with its power at the Rayleigh quantile −ln(1 − ε) of ε = 0.1."""
    scenario = case(users=places("u", [(100, 0, 1.5)], rate_bps=1e3), planner__fixed_uavs=[], **keys)
    radio, mast = scenario.radio, scenario.stations[0]
    distance_m = np.linalg.norm([100 - mast.x_m, mast.y_m, 1.5 - mast.z_m])
    gain = (299_792_458 / (4 * np.pi * radio.carrier_hz)) ** 2 * distance_m**-2.2
    snr = -np.log(0.9) * gain * radio.user_power_w / (10 ** (-174 / 10 - 3) * 180e3)
    assert ilacsim.plan(scenario).users[0].rate_bps == pytest.approx(180e3 * np.log2(1 + snr), rel=1e-3)


@pytest.mark.parametrize("keys", [{"profile": "field"}, {"radio__multipath": "EVA"}, HEIGHT | {"users__z_m": 20}])
def test_the_bound_is_refused_where_it_would_promise_too_much(keys):
    with pytest.raises(ilacsim.InputError, match=r"(?s)planner\.accuracy.*predicted"):
        case(planner__accuracy="crlb", **keys)


@pytest.mark.parametrize("keys", [{"planner__accuracy": "predicted"}, HEIGHT | {"planner__accuracy": "crlb"}])
def test_a_choice_that_is_not_the_default_keeps_its_promises(keys):
    run = ilacsim.simulate(case(planner__fixed_uavs=ONE_UAV, **keys))
    fixes, planned = run.fixes.query("settled"), run.plan.users_frame.set_index("id")
    is_predicted = keys["planner__accuracy"] == "predicted"
    assert (planned["promised_horizontal_rmse_m"].notna() == is_predicted).all()
    square_m2 = (fixes.x_m - fixes.true_x_m) ** 2 + (fixes.y_m - fixes.true_y_m) ** 2
    by_user = square_m2.groupby(fixes.user)
    scatter = 1 / np.sqrt(4 * by_user.size())  # Of the RMSE of so many circular errors.
    assert (by_user.mean() ** 0.5 / planned["horizontal_rmse_m"] <= 1 + 3 * scatter).all()
    assert ilacsim.validate(run).passed
