"""Every check catches what it says that it can detect, and holds its measurement inside its intervals."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

import ilacsim
from tests.support import ONE_UAV, case, errors_m, examples, our_estimator
from tests.test_analysis.validation.departures import DEPARTURES, LTE_BPS, WORLDS, world

pytestmark = pytest.mark.usefixtures("without_forecasts")

SEEDS = range(10)


def validated(name, seed):
    return ilacsim.validate(ilacsim.simulate(world(name), seed=seed))


honest = cache(validated)


def departed(name, seed, size):
    where, plant = DEPARTURES[name]
    check = honest(where, seed).check(name)
    with pytest.MonkeyPatch.context() as patch:
        plant(patch, size, check)
        return validated(where, seed)


@pytest.mark.long
def test_honest_worlds_pass_and_every_check_has_a_departure():
    runs = [honest(name, seed) for name in WORLDS for seed in SEEDS]
    assert [check.name for run in runs for check in run.failed] == []
    assert {check.name.partition("_per_")[0] for run in runs for check in run.checks} == set(DEPARTURES)


@pytest.mark.long
@pytest.mark.parametrize("name", DEPARTURES)
def test_a_departure_of_the_detectable_size_fails_nine_times_in_ten(name):
    checks = [honest(DEPARTURES[name][0], seed).check(name) for seed in SEEDS]
    found = [departed(name, seed, check.detectable).check(name) for seed, check in zip(SEEDS, checks, strict=True)]
    assert {check.verdict for check in checks} == {"pass"}
    assert sum(check.verdict == "fail" for check in found) >= 9
    moved = [
        abs(after.measured - check.predicted) / check.detectable for check, after in zip(checks, found, strict=True)
    ]
    assert np.mean(moved) < 1.25  # The planted departure is no gross one.


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, (where, _) in DEPARTURES.items() if where in ("paper", "one cell")])
def test_each_user_and_anchor_fails_at_their_own_detectable(name):
    """The departure is the median's, so it is enough for half of them."""
    where = DEPARTURES[name][0]
    names = {check.name for check in honest(where, 0).checks}
    for owner in (owner for owner in ("user", "anchor") if f"{name}_per_{owner}" in names):
        verdicts = []
        for seed in SEEDS:
            before = honest(where, seed)
            size = before.check(f"{name}_per_{owner}").detectable
            failed = departed(name, seed, size).check(f"{name}_per_{owner}").failed
            own = {each["id"]: each["checks"][name].get("detectable") or np.inf for each in before.summary[f"{owner}s"]}
            verdicts += [who in failed for who, detectable in own.items() if detectable <= size]
            if len(verdicts) >= 20:
                break
        assert len(verdicts) >= 10 and np.mean(verdicts) >= 0.9


def test_the_rmse_has_the_interval_of_a_root_mean_square():
    check = honest("paper", 0).check("vertical_rmse")
    expected = check.measured * np.sqrt(check.samples / chi2.ppf([0.975, 0.025], check.samples))
    assert check.interval_95 == pytest.approx(expected, rel=1e-6)


def test_an_estimator_whose_errors_are_a_tenth_too_large_fails():
    scenario = case(planner__fixed_uavs=ONE_UAV)
    true_m = {user.id: (user.x_m, user.y_m, user.z_m) for user in scenario.users}

    def worse(given):
        return 1.1 * our_estimator(given).position_m - 0.1 * np.array([true_m[user] for user in given.user])

    failed = {check.name for check in ilacsim.validate(ilacsim.simulate(scenario, estimator=worse)).failed}
    assert {"horizontal_rmse", "vertical_rmse", "opt_d"} <= failed


def _values_and_intervals(summary):
    for check in summary["checks"]:
        yield from ((check["name"], check["measured"], check[key]) for key in ("interval", "interval_95"))
    for owner in summary["users"] + summary["anchors"]:
        yield from ((name, own.get("measured"), own.get("interval")) for name, own in owner["checks"].items())
    for errors in [summary["pooled"], *summary["users"]]:
        yield "opt_d", errors["measured_opt_d"], errors["measured_opt_d_interval"]
        yield from (("bias", *pair) for pair in zip(errors["bias_m"], errors["bias_interval_m"], strict=True))
        for axis in ("horizontal", "vertical"):
            yield axis, errors[f"{axis}_rmse_m"], errors[f"{axis}_rmse_interval_m"]
            for level, value_m in errors[f"{axis}_percentiles_m"].items():
                yield level, value_m, errors[f"{axis}_percentile_intervals_m"][level]
    yield from ((kind, toas["bias_m"], toas["bias_interval_m"]) for kind, toas in summary["toas"].items())


@settings(max_examples=examples(25))
@given(
    name=st.sampled_from(list(DEPARTURES)),
    seed=st.integers(0, 1000),
    share=st.floats(0, 1.2),
    duration_s=st.sampled_from([5, 40, 150]),
)
@pytest.mark.long
def test_each_measured_value_lies_inside_its_intervals(name, seed, share, duration_s):
    where, plant = DEPARTURES[name]
    check = honest(where, 0).check(name)
    with pytest.MonkeyPatch.context() as patch:
        plant(patch, share * check.detectable, check)
        summary = ilacsim.validate(ilacsim.simulate(case(world(where), duration_s=duration_s), seed=seed)).summary
    for what, value, interval in _values_and_intervals(summary):
        if value is not None and interval is not None:
            low, high = interval
            assert (low is None or low <= value) and (high is None or value <= high), what


def test_the_pooled_opt_d_is_the_geometric_mean_of_the_users():
    validation = ilacsim.validate(ilacsim.simulate("paper"))
    fixes, pooled = validation.run.fixes.query("settled and status == 'ok'"), validation.summary["pooled"]
    own = [1 / np.linalg.det(errors_m(rows).T @ errors_m(rows) / len(rows)) for _, rows in fixes.groupby("user")]
    assert pooled["measured_opt_d"] == pytest.approx(np.exp(np.log(own).mean()), rel=0.015)  # Less 6/n of bias.
    assert pooled["opt_d"] == pytest.approx(np.exp(np.log(fixes["opt_d"]).mean()), rel=1e-4)
    low, high = pooled["measured_opt_d_interval"]
    assert np.log(high / low) == pytest.approx(2 * 1.96 * np.sqrt(6 / len(fixes)), rel=0.02)
    assert pooled["measured_opt_d"] == pytest.approx(pooled["opt_d"], rel=4 * np.sqrt(6 / len(fixes)))


def test_connections_are_not_checked_behind_a_full_uplink():
    """Twice the traffic that the cell can carry: each message waits, and keeps its connection all the while."""
    user = {"people": 1000, "messages_per_hour": 2 * LTE_BPS / 8e5 * 3.6, "message_bytes": 100_000}
    overloaded = ilacsim.load_scenario(world("one cell"), {f"users.{key}": value for key, value in user.items()})
    run = ilacsim.simulate(overloaded)
    assert run.cells.connections.iloc[-1] > 1.5 * run.cells.predicted_connections.iloc[-1]
    assert ilacsim.validate(run).check("connections").verdict == "not_applicable"
