"""Blocked links without a map of buildings: their lasting state, their late path and their delay profile."""

import numpy as np
import pytest
from scipy import stats

import ilacsim
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.scenarios.loading.plausible_worlds import plausible_worlds
from ilacsim.scenarios.model.radio.expectation import Expectation
from ilacsim.scenarios.model.radio.propagation import delay_profile
from ilacsim.scenarios.model.radio.tr38901 import TDL_PROFILES, LatePath
from ilacsim.sim.radio.channel import Channel
from tests.link_trials import run_trials
from tests.support import FAULTS, LIGHT_MPS, ONE_UAV, case, errors_m, event, places

pytestmark = pytest.mark.usefixtures("without_forecasts")

FAR_APART_M = np.random.default_rng(1).uniform(-1e5, 1e5, (3, 1, 20_000)) * [[[1]], [[1]], [[0]]] + [
    [[0]],
    [[0]],
    [[1.5]],
]
FIVE_UAVS = places("uav", [(0, 0, 120), (-220, -220, 120), (220, -220, 120), (220, 220, 120), (-220, 220, 120)])


def _overhead_m(elevation_deg):
    return np.array([100 / np.tan(np.radians(elevation_deg)), 0, 100])[:, None, None]


def _in_many_places(scenario, elevation_deg):
    uav_m = FAR_APART_M + _overhead_m(elevation_deg)
    return Channel(scenario).shadowed_air(FAR_APART_M, uav_m, uav_m, 1.0)


def _city(users, **keys):
    radio = {"technology": "lte", "environment": "dense-urban", "shared": False}
    users_m = np.random.default_rng(1).uniform([-250, -250, 1.5], [250, 250, 1.5], (users, 3))
    scenario = {"profile": "field", "duration_s": 150, "users": places("u", users_m), "radio": radio}
    keys = {"planner__fixed_uavs": FIVE_UAVS, "fleet__pads": 5, "positioning__period_s": 5.12} | keys
    return case(scenario, area={"x_m": [-250, 250], "y_m": [-250, 250]}, **keys)


@pytest.mark.parametrize("name", TDL_PROFILES)
@pytest.mark.parametrize(("technology", "band_hz"), [("nb-iot", 180e3), ("lte", 9e6), ("nr", 98e6)])
def test_a_tdl_profile_has_its_delay_spread_and_is_the_tables_channel_within_the_band(name, technology, band_hz):
    delays, powers_db = np.array(TDL_PROFILES[name])
    table = 10 ** (powers_db / 10) / (10 ** (powers_db / 10)).sum()
    assert np.sqrt(np.cov(delays, aweights=table, bias=True)) == pytest.approx(1, abs=1e-4)
    radio = case(radio={"technology": technology, "multipath": name, "delay_spread_s": 1e-7}).radio
    delays_s, powers = delay_profile(radio)
    turns = 2j * np.pi * np.linspace(0, band_hz, 777)[:, None]
    assert np.exp(turns * delays_s) @ powers == pytest.approx(np.exp(turns * 1e-7 * delays) @ table, abs=2e-6)


@pytest.mark.parametrize(
    ("environment", "lg_spread_s"),
    [("suburban", -7.43), ("urban", -0.22 * np.log10(3.1) - 6.87), ("high-rise", -6.47 - 0.134 * np.log10(2.1))],
)
def test_the_fields_delay_spread_is_that_of_table_7_5_6(environment, lg_spread_s):
    delays_s, powers = delay_profile(case(profile="field", radio__environment=environment).radio)
    assert np.sqrt(np.cov(delays_s, aweights=powers, bias=True)) == pytest.approx(10**lg_spread_s, rel=0.005)
    assert powers[0] < 0.02


def test_a_delay_spread_is_refused_where_it_would_do_nothing():
    with pytest.raises(ilacsim.InputError, match="only a TDL profile"):
        case(radio={"multipath": "EVA", "delay_spread_s": 1e-7})


@pytest.mark.parametrize(
    ("environment", "a", "b", "median_m", "lg_deviation"),
    [("suburban", 4.88, 0.43, 5.96, 0.4), ("urban", 9.61, 0.16, 9.49, 0.5), ("dense-urban", 12.08, 0.11, 14, 0.5)],
)
def test_places_are_blocked_by_the_sigmoid_and_then_late_by_the_tr(environment, a, b, median_m, lg_deviation):
    links = _in_many_places(case(profile="field", radio__environment=environment), 9)
    in_sight, late_m = links.los_probability == 1, links.late.median_m
    assert in_sight.mean() == pytest.approx(1 / (1 + a * np.exp(-b * (9 - a))), abs=0.01)
    assert not late_m[in_sight].any()
    expected_m = median_m * 10 ** (lg_deviation * stats.norm.ppf([0.1, 0.5, 0.9]))
    assert np.quantile(late_m[~in_sight], [0.1, 0.5, 0.9]) == pytest.approx(expected_m, rel=0.05)


def test_the_moments_of_a_late_path_are_those_of_its_draws():
    law = LatePath(14.0, 1.15)
    drawn_m = law.drawn_m(stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000))
    assert law.moments() == pytest.approx((drawn_m.mean(), drawn_m.var()), rel=1e-3)


def test_the_estimators_chance_of_sight_comes_true_as_often_as_it_says():
    scenario = case(profile="field", radio__environment="urban", radio__nlos_attenuation=0.1)
    links, model = _in_many_places(scenario, 25), Channel(scenario).model
    chance = Expectation.of_air(model, FAR_APART_M, FAR_APART_M + _overhead_m(25), 0, 0.0).sight(links.gain)
    for low, high in ((0, 0.2), (0.2, 0.5), (0.5, 0.8), (0.8, 1)):
        said = (chance > low) & (chance <= high)
        assert links.los_probability[said].mean() == pytest.approx(chance[said].mean(), abs=0.025)


@pytest.mark.parametrize("elevation_deg", [9, 35, 45, 70])
def test_a_promised_rate_holds_in_95_per_cent_of_places_whether_blocked_or_not(elevation_deg):
    """A place keeps the promise if it does for 94 % of its fades, which are Rician in sight and else Rayleigh."""
    scenario = case(profile="field", radio={"environment": "urban", "shared": False}, users=places("u", [(0, 0, 1.5)]))
    promised = Situation.of(scenario).planned_gains(_overhead_m(elevation_deg)[..., 0] + [[0], [0], [1.5]])[-1]
    links, k = _in_many_places(scenario, elevation_deg), 10**1.5
    fade = np.where(links.los_probability, stats.ncx2.ppf(0.06, 2, 2 * k) / (2 * k + 2), stats.expon.ppf(0.06))
    kept = (links.gain * fade >= promised).mean()
    assert kept == pytest.approx(0.95, abs=0.006) if elevation_deg > 10 else kept == 1  # There, nothing is shadowed.


def test_a_links_state_lasts_while_both_ends_stand_and_changes_on_a_walk():
    walk = event(0, "user_moves", "u1", x_m=-240, y_m=240, speed_mps=1)
    run = ilacsim.simulate(_city(60, events=[walk], fleet__hover_jitter_m=3, controller__replan=False))
    toas = run.toas[run.toas.time_s > run.facts["fleet"]["deployed_s"]]
    states = toas.groupby(["user", "anchor"], observed=True)[["in_sight", "late_m"]].nunique()
    assert (states.drop("u1") == 1).all(axis=None) and states.loc["u1", "late_m"].max() > 5
    blocked = toas[~toas.in_sight]
    assert (blocked.late_m > 0).all() and np.polyfit(blocked.late_m, blocked.error_m, 1)[0] == pytest.approx(
        1, abs=0.03
    )


def test_a_city_is_located_as_badly_as_ray_tracing_says_and_the_run_knows_it():
    """On traced ranges from five such UAVs over Munich, least squares puts 42 % within 20 m, and a robust loss 66 %."""
    validation = ilacsim.validate(ilacsim.simulate(_city(300)))
    fixes, summary = validation.run.fixes.query("settled"), validation.summary
    assert 0.45 < (np.hypot(*errors_m(fixes).T[:2]) < 20).mean() < 0.85 and validation.passed
    assert validation.check("stated_coverage").measured == pytest.approx(0.95, abs=0.035)
    assert validation.check("track_coverage").verdict == "pass" and summary["tracking"]["stated_95_coverage"] > 0.9
    assert summary["tracking"]["percentiles_m"]["50"] > 10  # No track averages away what belongs to the place.
    pairs = zip(summary["users"], validation.run.plan.users, strict=True)
    kept = [(found["horizontal_rmse_m"] or np.inf) <= user.promised_horizontal_rmse_m for found, user in pairs]
    assert np.mean(kept) == pytest.approx(0.95, abs=0.04)


@pytest.mark.parametrize(("technology", "spread_s"), [("lte", 1e-7), ("lte", 3e-7), ("nr", 3e-7)])
def test_a_range_lies_within_its_stated_95_per_cent_though_the_first_path_is_weak(technology, spread_s):
    radio = {"technology": technology, "multipath": "TDL-A", "delay_spread_s": spread_s}
    trials = run_trials(case(radio=radio), [-5, 5, 15, 25], range(4), 2000)
    within = (trials.error_s**2 < 1.96**2 * trials.stated_s2) & trials.heard
    assert within.sum(axis=0) / trials.heard.sum(axis=0) == pytest.approx(0.95, abs=0.025)


def test_phones_report_in_steps_and_the_plan_counts_them():
    keys = {"profile": "field", "radio__technology": "lte", "planner__fixed_uavs": ONE_UAV, "radio__shared": False}
    keys |= {"radio__ground_model": "paper", "radio__air_model": "paper", "radio__fading": False, "duration_s": 300}
    stepped, exact = (ilacsim.simulate(case(**keys, **more)) for more in ({}, {"positioning__quantise_rstd": False}))
    differences = stepped.measurements.range_m / (LIGHT_MPS / 30.72e6)
    assert ((differences == 0) | np.isclose(differences % 1, 0.5)).all()
    measured, predicted = (
        np.divide(
            *(ilacsim.validate(run).summary["against_the_prediction"]["horizontal"][name] for run in (stepped, exact))
        )
        for name in ("measured_m", "predicted_m")
    )
    assert predicted > 1.1 and measured == pytest.approx(predicted, rel=0.05)


@pytest.mark.parametrize("radio", [{}, {"multipath": "EPA"}, {"multipath": "EVA"}, {"environment": "urban"}], ids=str)
def test_harsher_multipath_is_harsher_for_a_phone(radio):
    radio = {"technology": "lte", "shared": False, **radio}
    scenario = case(profile="field", radio=radio, planner__fixed_uavs=ONE_UAV, duration_s=200)
    world = next(each.world for each in plausible_worlds(scenario) if each.world.name == "harsher multipath")
    harsher = world.applied_to(scenario).radio
    actual = {"radio": {"multipath": harsher.multipath, "delay_spread_s": harsher.delay_spread_s}}
    usual_m2, harsher_m2 = (
        np.nanmean(errors_m(ilacsim.simulate(each).fixes.query("settled"))[:, :2] ** 2)
        for each in (scenario, case(scenario, actual=actual))
    )
    assert harsher_m2 > 1.2**2 * usual_m2


@pytest.mark.slow
def test_far_tracks_that_lasting_errors_draw_inward_say_how_far_off_they_may_be():
    """A track's error lasts for a run, so the share is taken over twenty runs of two users, with three anchors."""
    keys = {
        "users__horizontal_rmse_m": 5000,
        "radio__shared": False,
        "planner__also_in": [],
        "controller__replan": False,
    }
    keys["planner__fixed_uavs"] = places("uav", [(1440, 680, 100)])
    covered = []
    for seed in range(1, 21):
        fixes = ilacsim.simulate(case(FAULTS / "defaults" / "stated-coverage.toml", seed=seed, **keys)).fixes
        fixes = fixes.query("time_s > 60").dropna(subset="track_x_m")
        error_m = np.hypot(fixes.track_x_m - fixes.true_x_m, fixes.track_y_m - fixes.true_y_m)
        covered.extend(error_m <= fixes.track_error_95_m)
    assert np.mean(covered) > 0.92
