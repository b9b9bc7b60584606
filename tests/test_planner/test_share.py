"""With `planner.served_share`, each place counts with its chance, and a run is judged against the share."""

import math

import numpy as np
import pytest
from scipy.stats import binom, norm

import ilacsim
from ilacsim.analysis.report.answer import share_verdict
from ilacsim.analysis.results import plan_in_words
from ilacsim.analysis.validation.requirements import all_held, requirements_of, shortfall_by_luck
from ilacsim.planner.evaluation import chances
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.sim.radio.channel import Channel
from tests.support import event, first_screen, places

CALLS = {"rate_bps": 24e3, "downlink_bps": 24e3, "people": 10}


def town(count=30, size_m=900, environment="urban", indoor="light", more=(), people=10, **overrides):
    points_m = np.column_stack([np.random.default_rng(5).uniform(0, size_m, (count, 2)), np.full(count, 1.5)])
    keys = {
        "profile": "field",
        "duration_s": 600,
        "users": [*places("p", points_m.tolist(), indoor=indoor, **CALLS | {"people": people}), *more],
        "radio": {"technology": "lte", "environment": environment, "session_s": 60, "idle_s": 3540, "channels": 3},
        "positioning": {"period_s": 2.56},
        "fleet": {"altitudes_m": [115], "pads": 8},
        "planner": {"grid_m": size_m / 20, "served_share": 0.95, "effort": 0.1},
    }
    return ilacsim.load_scenario(keys, {name.replace("__", "."): value for name, value in overrides.items()})


def answer_of(scenario, plan):
    return first_screen(*plan_in_words(scenario, plan, NO_HOOKS))


def link_chances(situation, uav_m):
    failures = chances.Uplinks(situation, uav_m).failures
    return chances.link_chance(situation, chances.all_fail(failures, situation.has_path(uav_m)))


def test_one_link_has_the_chance_of_its_two_log_normal_states():
    """Walls and shadowing add up to one normal loss. With K = −20 dB, all fades are Rayleigh's."""
    situation, uav_m = Situation.of(town(radio__rician_k_db=-20)), np.array([[0.0], [0.0], [115.0]])
    links, radio = situation.air_links(uav_m), situation.scenario.radio
    needed = situation.needed_gains(uav_m) / radio.uav_sensitivity / -math.log(1 - radio.outage_tolerance)
    in_sight, hidden = (
        norm.cdf(10 * np.log10(links.gain_at(state) / needed) / np.hypot(links.wall_db, links.los_shadowing_db))
        for state in (1.0, 0.0)
    )
    expected = (hidden + links.los_probability * (in_sight - hidden))[0]
    assert np.ptp(expected) > 0.5 and link_chances(situation, uav_m) == pytest.approx(expected, abs=0.015)


def test_a_place_has_one_wall_for_all_its_links():
    """The run's own draws of 2,000 places are the reference. Independent walls would serve several points more."""
    scenario = town(2000, 1500, "suburban", "heavy", radio__rician_k_db=-20)
    situation, channel = Situation.of(scenario), Channel(scenario)
    uav_m = np.array([[200, 1300, 700, 750], [300, 300, 1300, 700], [115.0] * 4])
    drawn = channel.shadowed_air(situation.user_m[:, None], uav_m[..., None], uav_m[..., None], channel.wall_gain)
    gain = drawn.gain * scenario.radio.uav_sensitivity * -math.log(1 - scenario.radio.outage_tolerance)
    served = (gain >= situation.needed_gains(uav_m)).any(axis=0).mean()
    assert 0.3 < served < 0.9 and link_chances(situation, uav_m).mean() == pytest.approx(served, abs=0.03)


def test_the_share_takes_the_fewest_uavs_and_a_higher_priority_keeps_its_promise():
    clinic = places("clinic", [[880, 20, 1.5]], priority=2, **CALLS)
    scenario = town(more=clinic)
    plan, each_promised = ilacsim.plan(scenario), ilacsim.plan(town(more=clinic, planner__served_share=None))
    assert plan.served_share >= 0.95 > plan.smaller_fleets[-1].people_served / 310 and not plan.shortfalls
    assert len(plan.uavs) < len(each_promised.uavs) and each_promised.served_share is None
    assert plan.users[-1].chance is None and plan.users[-1].rate_bps >= 24e3
    least = min(plan.users[:-1], key=lambda user: user.chance)
    assert f"Most likely to be left out: {least.id} (" in (text := answer_of(scenario, plan))
    assert plan.with_more_uavs.share > plan.served_share and "more in the air, about" in text
    assert set(plan.smaller_fleets[-1].lacking) == {"signal"}  # So few people fill no cell.
    assert plan.with_positions.uavs >= 3 and "to within 50 m" in text


def test_a_share_that_cannot_be_reached_is_said_and_piles_up_nothing():
    """A third of the people ask for more than a phone can send."""
    greedy = places("video", [[400, 400, 1.5]], rate_bps=1e9, people=150, idle_s=1e6)
    scenario = town(environment="suburban", more=greedy)
    plan = ilacsim.plan(scenario)
    assert 0.64 < plan.served_share <= 2 / 3 and len(plan.uavs) <= 3
    assert "short of the 95 % asked for" in (text := answer_of(scenario, plan)) and "their devices can send" in text


def test_a_small_fleet_serves_as_many_as_it_can_and_says_that_it_is_small():
    plan = ilacsim.plan(town(fleet__size=1, fleet__battery_wh=None))
    assert len(plan.uavs) == 1 < plan.uavs_needed and plan.fleet_too_small
    assert 0.3 < plan.served_share < plan.given_fleets[1].people_served / 300


def test_a_safeguard_sets_the_share_aside():
    plan = ilacsim.plan(town(3, 200, "suburban", "no", planner__survive=1))
    assert plan.served_share is None and any("set aside" in note for note in plan.notes)


def test_a_run_is_judged_against_the_share():
    """One UAV serves well over a fifth of this town, and well under nine tenths."""
    post = [{"id": "a", "x_m": 450, "y_m": 450, "z_m": 115}]
    for share, tone in ((0.2, "good"), (0.99, "bad")):
        scenario = town(size_m=1500, planner__served_share=share, planner__fixed_uavs=post)
        validation = ilacsim.validate(run := ilacsim.simulate(scenario))
        rates = run.rates[run.rates.settled]
        short = rates.cause.ne("").groupby(rates.user).mean()
        assert validation.summary["people_served_share"] == pytest.approx((short <= 0.1).mean())
        assert validation.headlines[1].tone == tone and "of the 300 people" in validation.headlines[1].answer


def test_luck_is_binomial_for_equal_places_and_can_take_one_large_place_whole():
    odds = np.array([0.05, 0.005])
    chances = {user.id: 0.95 for user in town(200, 90_000).users}
    assert shortfall_by_luck(town(200, 90_000), chances, odds) == pytest.approx(binom.isf(odds, 200, 0.05) / 200 - 0.05)
    # A hall with a tenth of the people is lost in one run of twelve. A normal law would put that at 3.4 deviations.
    scenario = town(27, more=places("hall", [[0, 0, 1.5]], **CALLS | {"people": 30}))
    assert shortfall_by_luck(scenario, {"hall1": 0.92}, [0.05, 0.1]) == pytest.approx([0.092, 0])


def test_close_neighbours_have_their_bad_luck_together():
    """The run's own draws are the reference. They scatter 2.6 times as much as 600 independent places would."""
    scenario, uav_m = town(600, 400, "urban", "heavy"), np.array([[200.0], [200], [115]])
    situation, served = Situation.of(scenario), []
    for channel in (Channel(scenario.model_copy(update={"seed": seed})) for seed in range(1, 201)):
        drawn = channel.shadowed_air(situation.user_m[:, None], uav_m[..., None], uav_m[..., None], channel.wall_gain)
        gain = drawn.gain * scenario.radio.uav_sensitivity * -math.log(1 - scenario.radio.outage_tolerance)
        served.append((gain >= situation.needed_gains(uav_m)).any(axis=0))
    chances = dict(zip(situation.user_ids, np.mean(served, axis=0), strict=True))
    (luck,) = shortfall_by_luck(scenario, chances, [0.05])
    low, high = binom.interval(0.99, 200, 0.05)
    assert low <= (np.mean(served) - np.mean(served, axis=1) > luck).sum() <= high


@pytest.mark.parametrize(
    ("forecast", "served", "tone"),
    [(0.95, 0.955, "good"), (0.95, 0.94, "good"), (0.949, 0.94, "warn"), (0.95, 0.92, "warn"), (0.95, 0.89, "bad")],
)
def test_a_run_that_is_as_forecast_is_green(forecast, served, tone):
    """Of 200 places with a chance of 0.95, the share served has a deviation of 1.5 points."""
    users = [{"id": user.id, "chance": 0.95} for user in town(200, 90_000).users]
    plan = ilacsim.Plan(uavs=[], users=users, served_share=forecast)
    assert share_verdict(town(200, 90_000), [plan], served)[0] == tone


def test_the_masts_alone_are_measured_as_a_flight_with_no_uav_is():
    masts = [{"id": f"m{n}", "x_m": x, "y_m": y} for n, (x, y) in enumerate([(-900, 0), (1800, 0), (450, 2200)])]
    keys = {"stations": masts, "events": [event(300, "station_down", "m0")], "controller__replan": False}
    keys |= {"count": 12, "more": places("lost", [[400, 400, 1.5]], horizontal_rmse_m=50), "environment": "suburban"}
    post = [{"id": "a", "x_m": 450, "y_m": 450, "z_m": 115}]
    flown, grounded = (ilacsim.validate(ilacsim.simulate(town(planner__fixed_uavs=at, **keys))) for at in (post, []))
    alone = {name: grounded.summary["availability"][name] for name in ("rate", "position")}
    assert flown.summary["without_uavs"] == pytest.approx(alone) and 0 < alone["rate"] < 1
    assert f"without UAVs, {100 * alone['rate']:.1f} % and" in " ".join(flown.answer.sentences)


@pytest.mark.slow
@pytest.mark.parametrize(("environment", "indoor", "size_m"), [("urban", "light", 2000), ("suburban", "heavy", 3000)])
def test_flights_serve_the_share_that_was_forecast(environment, indoor, size_m):
    plan = ilacsim.plan(town(150, size_m, environment, indoor))
    runs = (ilacsim.simulate(town(150, size_m, environment, indoor, seed=seed), plan) for seed in range(1, 6))
    assert np.mean([all_held(requirements_of(run)) for run in runs]) == pytest.approx(plan.served_share, abs=0.03)


def test_cells_keep_room_for_those_whose_link_to_another_fails():
    """Two cells have 55 connections each, and would hold. A place that changes its cell fills the other one."""
    situation = Situation.of(town(16, 600, people=354))
    uplinks = chances.Uplinks(situation, np.array([[250.0, 350], [300, 300], [115, 115]]))
    has_path, server, no_miss = np.ones(2, bool), np.arange(16) % 2, np.zeros((2, 16))
    link = chances.link_chance(situation, chances.all_fail(uplinks.failures, has_path))
    assert (uplinks.chance(has_path, server, no_miss) < 0.9 * link).all()
    few = chances.Uplinks(Situation.of(town(16, 600)), np.array([[250.0, 350], [300, 300], [115, 115]]))
    assert few.chance(has_path, server, no_miss) == pytest.approx(link)


def test_a_replan_restores_the_share_over_relays():
    mast = [{"id": "mast", "x_m": 450, "y_m": 450, "z_m": 40}]
    keys = {"stations": mast, "events": [event(100, "station_down", "mast")], "backhaul__range_m": 500}
    first, later = ilacsim.simulate(town(12, duration_s=200, **keys)).plans
    assert min(first.served_share, later.served_share) >= 0.95 and len(later.uavs) >= len(first.uavs)
    assert all(uav.uplink for uav in later.uavs) and "mast" not in {user.server for user in later.users}
