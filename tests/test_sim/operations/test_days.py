"""A replay is planned for its worst phase, shows the clock, and computes only what is asked for."""

import re

import numpy as np
import pytest

import ilacsim
from ilacsim.analysis.report.charts import timeline
from ilacsim.analysis.results import plan_in_words
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.sim.simulation import Simulation
from tests.support import case

CAMPS = {
    "profile": "field",
    "start": "2021-07-14T23:40:00",
    "duration_s": 2400,
    "stations": [{"id": "mast", "x_m": 3050, "y_m": 0}],
    "users": [
        {"id": "west", "x_m": 0, "y_m": 0, "people": 30, "rate_bps": 24e3},
        {"id": "east", "x_m": 3000, "y_m": 0, "people": 10, "rate_bps": 24e3},
    ],
    "radio": {"technology": "lte", "session_s": 60, "idle_s": 3540, "channels": 3},
    "positioning": {"period_s": 5.12},
    "planner": {"grid_m": 100},
}
"""The camps are too far apart for one UAV, and the mast serves only the eastern one."""
OUTAGE = [{"at_s": 1500, "type": "station_down", "id": "mast"}, {"at_s": 2100, "type": "station_up", "id": "mast"}]


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return ilacsim.validate(ilacsim.simulate(case(CAMPS, events=OUTAGE), out=tmp_path_factory.mktemp("night")))


def test_a_plan_gives_the_fleet_of_the_worst_phase_as_the_run_does(night):
    plan = ilacsim.plan(scenario := night.run.scenario)
    answer, _ = plan_in_words(scenario, plan, NO_HOOKS)
    assert plan.uav_m.tolist() == ilacsim.plan(case(CAMPS)).uav_m.tolist()  # It knows nothing of the outage.
    assert [len(each.uavs) for each in night.run.plans] == [1, 2, 1]
    assert "1 UAV (drone) in the air, later up to 2 (first at Thu 15 Jul 00:05)" in answer.sentences[0]
    assert answer.sentences[0] == night.answer.sentences[0]


def test_a_plan_says_whom_a_small_fleet_leaves_out_later():
    scenario = case(CAMPS, events=OUTAGE, fleet__size=1, fleet__battery_wh=False)
    answer, _ = plan_in_words(scenario, ilacsim.plan(scenario), NO_HOOKS)
    assert "At worst, from Thu 15 Jul 00:05, the plan leaves out 10 people at 1 place" in " ".join(answer.sentences)
    assert answer.tone == "warn"


def test_tables_figures_and_the_page_show_the_clock(night):
    assert night.run.events.query("event == 'station_down'")["clock"].tolist() == ["2021-07-15 00:05:00"]
    axes = timeline(night).axes[-1]
    ticks_s = {
        label.get_text(): tick_s for label, tick_s in zip(axes.get_xticklabels(), axes.get_xticks(), strict=True)
    }
    assert ticks_s["00:10"] == pytest.approx(1800, abs=0.01)
    page = (night.run.folder / "report.html").read_text(encoding="utf-8")
    assert "<td>Thu 15 Jul 00:05</td>" in page
    assert '"start":"2021-07-14T23:40:00Z"' in page


def test_nobody_is_located_unless_someone_asks(night):
    run = night.run
    assert [len(table) for table in (run.fixes, run.fix_details, run.toas, run.measurements)] == [0, 0, 0, 0]
    assert "x_m" in run.fixes
    assert night.summary["availability"]["position"] is None
    assert night.summary["service"]["not_measured"] == 0
    assert "nobody asked for a position" in night.check("horizontal_prediction").reason
    assert night.check("air_gain").verdict == "pass"
    # An estimator of one's own asks for fixes, and those change no rate.
    located = ilacsim.simulate(run.scenario, estimator=lambda given: np.full((len(given.time_s), 3), np.nan))
    assert len(located.fixes) == len(run.rates)
    assert located.rates.equals(run.rates)


@pytest.mark.usefixtures("without_pictures")
def test_a_sweep_says_what_to_bring_and_who_is_served(tmp_path):
    scenario = case(CAMPS, stations=[], duration_s=1500, fleet__battery_wh=False)
    scenario = case(scenario, users__west__x_m=-5000, users__west__priority=2)
    found = ilacsim.campaign(scenario, 1, out=tmp_path, sweeps={"fleet.size": [1, 5]}, workers=1)
    values = found.statistics.set_index(["statistic", "point"])["value"]
    assert values["fleet_to_bring"].tolist() == [1, 2]
    assert values["people_served_share"].tolist() == [30 / 40, 1]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("UAVs to bring") < page.index("People served") < page.index("UAVs planned")


def test_nobody_reports_between_two_moves(triangle_run):
    user = triangle_run.scenario.users[0]
    moves = [
        {"at_s": at_s, "type": "user_moves", "id": user.id, "x_m": user.x_m + east_m, "y_m": user.y_m}
        for at_s, east_m in ((100, 14), (1000, 0))
    ]
    simulation, woken_s = Simulation(case(events=moves, duration_s=1100), ()), []
    simulation.controller.wake = lambda _: woken_s.append(simulation.world.env.now)
    simulation.run(triangle_run.plan)
    assert min(woken_s) < 200 < 1000 < max(woken_s)
    assert not [time_s for time_s in woken_s if 200 < time_s < 1000]


@pytest.mark.long
def test_the_floods_first_night():
    scenario = case("flood", duration_s=6 * 3600, planner__grid_m=100)
    events = ilacsim.simulate(scenario).events
    assert events.query("event == 'station_down'")[["entity", "clock"]].to_numpy().tolist() == [
        ["west-ridge", "2021-07-14 23:40:00"]
    ]
    assert events.query("event == 'replan'")["time_s"].max() > 5 * 3600 + 40 * 60


def theory_of(scenario):
    return ilacsim.validate(ilacsim.simulate(scenario)).headlines[2]


@pytest.mark.long
def test_the_duration_that_theory_asks_for_settles_it():
    short = theory_of(case(CAMPS, duration_s=300))
    (advised,) = re.findall(r"A run of about ([\d,]+) s would settle it", short.detail)
    assert theory_of(case(CAMPS, duration_s=int(advised.replace(",", "")))).answer == "Held"


def test_theory_names_no_duration_where_the_places_are_too_few():
    theory = theory_of(case(CAMPS, users__horizontal_rmse_m=30, users__east__x_m=300, duration_s=900))
    assert "no duration removes" in theory.detail
    assert not re.search(r"\d s\b", theory.detail)


@pytest.mark.parametrize(("back_s", "verdict"), [(1540, "met"), (1700, "missed")])
def test_one_lost_occasion_does_not_show_a_gap_over_the_tolerance(back_s, verdict):
    """The first outage lasts 10 s and meets one occasion. The second lasts 170 s and meets two."""
    events = [OUTAGE[0] | {"at_s": 1530}, OUTAGE[1] | {"at_s": back_s}]
    keys = {"positioning__period_s": 102.4, "planner__fixed_uavs": [], "radio__shared": False, "radio__fading": False}
    run = ilacsim.simulate(case(CAMPS, events=events, duration_s=20_000, controller__replan=False, **keys))
    east = ilacsim.validate(run).summary["users"][1]
    assert east["longest_gap_s"] > 100 and east["verdict"] == verdict
    assert "only if two measurements show it" in " ".join(run.scenario.assumptions())
