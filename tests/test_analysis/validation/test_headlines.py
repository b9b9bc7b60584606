"""Green means that a careful reader of the whole report would be content."""

import re

import numpy as np
import pytest

import ilacsim
from ilacsim.analysis.report.plan_headline import plan_headline
from ilacsim.sim.radio.channel import Channel
from tests.support import CASES, ONE_UAV, VERDICTS, case, errors_m, event, first_screen, places, run_command, square

ALONE = places("u", [[250, 150, 1.5]], rate_bps=2.9e6, horizontal_rmse_m=5)


def judged(scenario):
    validation = ilacsim.validate(ilacsim.simulate(scenario))
    return validation, *validation.headlines


@pytest.mark.parametrize("scenario", [CASES / "triangle-1.toml", "paper"])
def test_sound_runs_are_green_throughout(scenario):
    headlines = judged(scenario)[0].summary["headlines"]
    assert [(line["label"], line["tone"]) for line in headlines] == [
        ("Plan", "good"),
        ("Service", "good"),
        ("Theory", "good"),
    ]
    assert all(line.keys() == {"label", "answer", "detail", "tone"} for line in headlines)


def test_one_sortie_is_no_service_and_the_fleet_that_is_named_would_do():
    validation, plan, service, theory = judged(VERDICTS / "one-sortie.toml")
    assert (plan.tone, service.tone, theory.tone, service.answer) == ("warn", "bad", "warn", "0 of 1 user served")
    assert "rate 3.6 %" in service.whole
    text = first_screen(validation.answer, validation.lines)
    size, chargers = re.search(r"too small.* the limit: (\d+) UAVs would do, with (\d+) charger", text).groups()
    _, plan, service, _ = judged(case(VERDICTS / "one-sortie.toml", fleet__size=size, fleet__chargers=chargers))
    assert (plan.tone, service.tone) == ("good", "good")


def test_a_pad_that_is_too_slow_is_named():
    validation, _, service, _ = judged(VERDICTS / "pad-too-slow.toml")
    assert (service.tone, "2 pads are needed" in validation.answer.sentences[1]) == ("bad", True)


@pytest.mark.parametrize(("base_m", "verdict", "tone"), [([260, 170], "met", "warn"), ([-2000, 170], "missed", "bad")])
def test_the_time_after_a_loss_counts(base_m, verdict, tone):
    loss = event(400, "uav_down", "uav1")  # The wait is 30 s from the near base, and 156 s from the far one.
    validation, _, service, _ = judged(
        case(users=ALONE, events=[loss], fleet__base_m=base_m, planner__fixed_uavs=ONE_UAV)
    )
    assert [result["verdict"] for result in validation.summary["users"][0]["requirements"].values()] == [verdict] * 2
    assert (service.tone, "lost UAV" in service.detail) == (tone, True)
    flight_s = 5 + 20 + (260 - base_m[0]) / 18
    assert validation.summary["after_deployment"]["position"]["lost"]["uav_lost"] == pytest.approx(
        (5 + flight_s) / (900 - flight_s), abs=0.003
    )


def test_a_uav_that_is_lost_before_it_arrives_does_not_prolong_the_deployment():
    validation, _, service, _ = judged(
        case(users=ALONE, events=[event(10, "uav_down", "uav1")], fleet__size=1, duration_s=200)
    )
    assert (service.tone, "2 UAVs would do" in validation.answer.sentences[1]) == ("bad", True)


def test_those_who_ask_for_nothing_are_not_met():
    validation, plan, service, _ = judged(VERDICTS / "no-requirement.toml")
    assert (plan.tone, service.tone, service.answer) == ("warn", "warn", "Nobody asked for anything")
    assert all(key in service.whole for key in ("rate_bps", "horizontal_rmse_m", "vertical_rmse_m", "opt_d"))
    assert (validation.summary["service"]["met"], validation.summary["service"]["nothing_asked"]) == (0, 2)


def test_theory_does_not_hold_on_a_few_of_the_fixes():
    _, _, service, theory = judged(case(VERDICTS / "held-on-nothing.toml"))
    assert (service.answer, theory.tone, "0.4 % of the fixes" in theory.detail) == ("1 of 1 user served", "warn", True)


def test_a_good_fix_for_an_opt_d_is_judged_by_its_error():
    validation = judged(VERDICTS / "opt-d-availability.toml")[0]
    fixes = validation.run.fixes
    east_m, north_m, up_m = errors_m(fixes).T
    near = (np.hypot(east_m, north_m) <= 3 * fixes["crlb_horizontal_m"]) & (abs(up_m) <= 3 * fixes["crlb_vertical_m"])
    assert validation.summary["availability"]["position"] == (near & (fixes["status"] == "ok")).mean() < 0.005
    lax = judged(case(VERDICTS / "opt-d-availability.toml", users__opt_d=1e-12))[0]  # 100 m on each axis.
    assert lax.summary["after_deployment"]["position"]["available"] > 0.9


@pytest.mark.long
def test_the_plan_warns_of_the_rates_that_its_own_los_probabilities_break():
    plans = [ilacsim.plan(VERDICTS / "urban.toml", seed=seed) for seed in range(1, 6)]
    assert sum(user.rate_caveat is not None for plan in plans for user in plan.users) == 80
    validation, plan, service, _ = judged(VERDICTS / "urban.toml")
    assert (plan.tone, service.tone) == ("warn", "bad")
    assert 'air_rate = "outage"' in plan.whole and 'air_rate = "outage"' in service.whole
    warned = {user.id for user in validation.run.plan.users if user.rate_caveat}
    assert {user["id"] for user in validation.summary["users"] if user["verdict"] == "missed"} <= warned
    assert judged(case(VERDICTS / "urban.toml", planner__air_rate="outage", duration_s=10))[1].tone == "good"


def test_the_plan_warns_of_two_roots_and_says_for_which_anchors_it_is_the_fewest():
    one, every = (
        judged(case(CASES / "forty-users-1.toml", planner__anchors=mode, duration_s=5))[1]
        for mode in ("one-uav", "all")
    )
    assert (one.answer, one.tone, every.answer, every.tone) == ("16 UAVs", "warn", "14 UAVs", "good")
    assert "with one UAV in each fix" in one.whole and "two roots" in one.whole
    assert "with all anchors" in every.whole


@pytest.mark.parametrize(
    ("duration_s", "verdicts"), [(70, {"too_short", "missed"}), (300, {"too_short", "missed"}), (3000, {"missed"})]
)
@pytest.mark.usefixtures("without_forecasts")
def test_a_true_outage_of_26_percent_is_never_met_or_marginal(duration_s, verdicts):
    elevation_deg = 15 + np.log(15 * 0.74 / 0.26) / 0.5  # Where the sigmoid gives a line of sight 74 % of the time.
    users = places("u", [[260 + 98.5 / np.tan(np.radians(elevation_deg)), 170, 1.5]] * 60, rate_bps=2.5e6)
    keys = {"stations": [], "planner__fixed_uavs": ONE_UAV, "fleet__hover_jitter_m": 0}
    summary = judged(case(users=users, duration_s=duration_s, **keys))[0].summary
    assert summary["after_deployment"]["rate"]["available"] == pytest.approx(0.74, abs=0.05)
    assert {user["verdict"] for user in summary["users"]} <= verdicts


@pytest.mark.parametrize("duration_s", [20, 60, 300])
def test_a_short_run_is_inconclusive_and_the_length_that_it_names_settles_it(duration_s):
    theory = judged(case(users=ALONE, duration_s=duration_s))[3]
    assert (theory.answer, theory.tone) == ("Inconclusive", "warn")
    named_s = float(re.search(r"([\d,]+) s", theory.detail)[1].replace(",", ""))
    assert named_s < 5000
    assert judged(case(users=ALONE, duration_s=named_s))[3].tone == "good"


@pytest.mark.parametrize("duration_s", [30, 60, 100, 140, 200])
@pytest.mark.usefixtures("without_forecasts")
@pytest.mark.long
def test_a_third_more_nlos_variance_is_never_green(monkeypatch, duration_s):
    honest = Channel.nlos_delay_s
    monkeypatch.setattr(Channel, "nlos_delay_s", lambda *arguments: np.sqrt(1.3) * honest(*arguments))
    scenarios = (case(duration_s=duration_s, seed=seed, planner__fixed_uavs=ONE_UAV) for seed in range(1, 7))
    assert "good" not in {judged(scenario)[3].tone for scenario in scenarios}


@pytest.mark.usefixtures("without_pictures")
def test_require_and_the_fleet_in_the_terminal(tmp_path):
    result = run_command(
        "run", VERDICTS / "late-user.toml", "--out", tmp_path, "--require", "plan", "--require", "service"
    )
    assert (result.returncode, "It takes 1 in all for 15 minutes" in result.stdout) == (0, True)
    result = run_command("report", tmp_path, "--require", "service", "--require", "theory")
    assert (result.returncode, result.stderr) == (1, "Required, and not good: Theory.\n")
    assert run_command("report", tmp_path, "--strict").returncode == 0
    assert re.search(
        "1[34] (in all for 2 hours|UAVs would do)", run_command("plan", VERDICTS / "slow-pad.toml", cwd=tmp_path).stdout
    )


@pytest.mark.parametrize(
    ("uavs", "bound", "is_mentioned"), [(4, 1, False), (4, 3, True), (58, 50, True), (58, 40, False), (1, 0, False)]
)
def test_a_lower_bound_is_given_only_where_it_is_close(uavs, bound, is_mentioned):
    posts = places("uav", [[10 * number, 0, 100] for number in range(uavs)])
    plan = ilacsim.Plan(uavs=posts, method="ilp", uavs_needed=uavs, lower_bound=bound, gap=uavs - bound)
    headline = plan_headline(case(), [plan], {"fleet_for_this_run": uavs})
    assert (f"No plan has fewer than {bound} " in headline.whole) == is_mentioned


def test_the_headline_and_the_page_say_what_fewer_uavs_serve(tmp_path):
    clusters_m = [[50, 50, 1.5]] * 4 + [[550, 50, 1.5]] * 3 + [[550, 550, 1.5]] * 2 + [[50, 550, 1.5]]
    ilacsim.plan(square(places("u", clusters_m, rate_bps=3.1e6), np.zeros((0, 3))), out=tmp_path)
    page = (tmp_path / "plan.html").read_text()
    assert "with 3 UAVs, 1 user would be out of reach." in page
    assert "What each UAV buys" in page
    assert ilacsim.load_plan(tmp_path).served_by_uavs == (0, 4, 7, 9, 10)
