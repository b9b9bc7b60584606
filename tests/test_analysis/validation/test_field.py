"""In the field profile, what the plan promises is what happens; and the checks notice another world."""

from dataclasses import replace

import numpy as np
import pytest

import ilacsim
from ilacsim.sim.radio import channel
from tests.support import CASES, FAULTS, case

pytestmark = pytest.mark.usefixtures("without_forecasts")

CITY = {
    "radio__environment": "urban",
    "radio__ground_model": "uma",
    "stations__z_m": 25,
    "users__horizontal_rmse_m": 30,
}


def town(**overrides):
    """Its 200 kbit/s are more than an NB-IoT device sustains, so it keeps LTE's rate law."""
    return case(CASES / "town-1.toml", profile="field", radio__shared=False, radio__rate_model="lte", **overrides)


@pytest.fixture(scope="module")
def town_plan():
    return ilacsim.plan(town())


def failures(scenario, plan):
    return {check.name for check in ilacsim.validate(ilacsim.simulate(scenario, plan)).failed}


@pytest.mark.long
@pytest.mark.parametrize("place", [{}, CITY], ids=["town", "city"])
def test_promises_are_kept_and_need_their_uavs(place):
    run = ilacsim.simulate(town(**place))
    validation = ilacsim.validate(run)
    assert not run.plan.unserved and validation.passed
    assert validation.summary["service"]["met"] >= 0.95 * 30
    horizontal = validation.summary["against_the_prediction"]["horizontal"]
    assert horizontal["measured_m"] == pytest.approx(horizontal["predicted_m"], rel=0.25)
    assert ilacsim.plan(town(**place, fleet__size=3 * len(run.plan.uavs) // 4)).unserved


def test_the_plan_knows_nothing_of_the_runs_places(town_plan):
    first, second = (ilacsim.simulate(town(seed=seed, duration_s=3), town_plan) for seed in (1, 2))
    assert first.plan.users == second.plan.users
    assert not np.isin(first.toas["mean_snr_db"], second.toas["mean_snr_db"]).any()


def test_more_multipath_than_predicted_fails(monkeypatch, town_plan):
    honest = channel.Channel.__init__

    def with_longer_delays(self, *arguments):
        honest(self, *arguments)
        self.tap_delays_s = 2 * self.tap_delays_s

    monkeypatch.setattr(channel.Channel, "__init__", with_longer_delays)
    expected = {"toa_multipath_ground", "toa_multipath_air", "horizontal_prediction", "stated_coverage"}
    assert expected <= failures(town(duration_s=400), town_plan)


def test_an_estimator_that_flatters_itself_fails(town_plan):
    def overconfident(given):
        given = replace(given, variance_m2=given.variance_m2 / 2)
        return ilacsim.solve_tdoa(given.anchor_m, given.range_m, given.variance_m2, assumed_height_error_m=2)

    run = ilacsim.simulate(town(duration_s=400), town_plan, estimator=overconfident)
    assert ilacsim.validate(run).check("stated_coverage").verdict == "fail"


@pytest.mark.long
def test_the_three_fidelities_range_alike():
    users = [user.model_dump() for user in town().users[2:4]]
    uavs = [{"id": "uav1", "x_m": 760, "y_m": 560, "z_m": 100}]
    keys = {"users": users, "duration_s": 90, "positioning__subframes": 10, "planner__fixed_uavs": uavs}
    keys["radio__lasting_multipath_share"] = 0  # Or so short a run has too few fades for a median.
    keys["radio__multipath"] = "EVA"  # Its errors stand well out of the noise of so short an occasion.
    reference, *others = (
        ilacsim.simulate(town(**keys, positioning__fidelity=fidelity)).toas
        for fidelity in ("subframes", "samples", "statistical")
    )
    for toas in others:  # They share the channel's draws, so only the noise differs.
        both = reference["heard"] & toas["heard"]
        apart_m = (toas["error_m"] - reference["error_m"])[both]
        assert both.mean() > 0.9 and apart_m.abs().median() < 0.2 * reference["error_m"][both].abs().median()


def test_with_one_uav_in_a_fix_the_promise_is_the_predicted_one():
    users = [user.model_dump() | {"horizontal_rmse_m": 30} for user in town().users[2:8]]
    validation = ilacsim.validate(ilacsim.simulate(town(users=users, planner__anchors="one-uav", duration_s=2700)))
    plan = validation.run.plan
    promised = [user for user in plan.users if user.id not in {miss.user for miss in plan.unserved} and not user.caveat]
    assert not plan.unserved
    assert promised and all(user.horizontal_rmse_m < user.promised_horizontal_rmse_m <= 30 for user in promised)
    verdicts = {user["id"]: user["verdict"] for user in validation.summary["users"]}
    # Each promise holds in 95 % of places, so five or six of six hold 97 times in 100.
    assert sum(verdicts[user.id] != "met" for user in promised) <= 1


def test_a_rate_that_no_nb_iot_device_reaches_is_not_promised():
    plan = ilacsim.plan(FAULTS / "verdicts" / "nbiot-300k.toml")
    assert (len(plan.uavs), [miss.requirement for miss in plan.unserved]) == (0, ["rate_bps"])
    assert "more than 158 kbit/s" in plan.unserved[0].reason


def test_a_bound_doubts_itself_where_there_are_more_anchors_than_patterns():
    """Four slots of six shifts keep 24 anchors apart, and eight keep 48."""
    masts_m = np.random.default_rng(1).uniform(-1500, 1500, (30, 2)).tolist()
    keys = {
        "duration_s": 10,
        "planner": {"anchors": "all"},
        "stations": [{"id": f"s{number}", "x_m": x_m, "y_m": y_m} for number, (x_m, y_m) in enumerate(masts_m)],
        "users": [{"id": "a", "x_m": 0, "y_m": 0, "horizontal_rmse_m": 30}],
    }
    for slots, collide in ((4, True), (8, False)):
        run = ilacsim.simulate(keys | {"positioning": {"interference": True, "muting_slots": slots}})
        headline = ilacsim.validate(run).headlines[0]
        assert (run.plan.users_with_collisions, run.toas["ideal"].all()) == (collide, not collide)
        assert ("will collide" in headline.whole) == collide


def test_an_assumed_height_that_happens_to_be_right_buys_no_opt_d(town_plan):
    """An ellipse of RMSE h has a determinant of at most h⁴ / 4; and these are less than ten times as long as wide."""
    for user in town_plan.users:
        of_a_circle = 4 / (user.promised_horizontal_rmse_m**4 * user.promised_vertical_rmse_m**2)
        assert 0.99 < user.promised_opt_d / of_a_circle < 25
