"""Whole runs with shared cells."""

import numpy as np
import pytest

import ilacsim
from ilacsim.planner.evaluation.assignment import assign
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.planner.theory import queueing
from ilacsim.scenarios.schema.other_worlds import other_worlds
from ilacsim.sim.operations import occasions
from ilacsim.sim.operations.occasions import Traffic
from ilacsim.sim.traffic import cells as shared_cells
from tests.support import CASES, FAULTS, case, first_screen

pytestmark = pytest.mark.usefixtures("without_forecasts")

LTE_BPS = 18e6
"""2 bit/s/Hz on 50 blocks."""
TWO_MASTS = [{"id": "a", "x_m": -30, "y_m": 0}, {"id": "b", "x_m": 30, "y_m": 0}]


def crowd(places=1, stations=TWO_MASTS[:1], **keys):
    """Near its masts, on steady links that give LTE's most."""
    traffic = {name: keys.pop(name) for name in list(keys) if "__" not in name and name != "duration_s"}
    scenario = {
        "profile": "paper",
        "duration_s": 200,
        "stations": stations,
        "users": [{"id": f"p{n}", "x_m": 0, "y_m": 20 + 5 * n, **traffic} for n in range(places)],
        "radio": {"technology": "lte", "shared": True, "fading": False},
        "planner": {"fixed_uavs": []},
    }
    return case(scenario, **keys)


def at_load(load, places=1, **keys):
    per_hour = load * LTE_BPS / 8e4 * 3600 / (100 * places)
    return crowd(places, people=100, message_bytes=10_000, messages_per_hour=per_hour, **keys)


def failures(scenario):
    return {check.name for check in ilacsim.validate(ilacsim.simulate(scenario)).failed}


def town(people, **keys):
    shared = {"technology": "lte", "shared": True, "channels": 12, "idle_s": 270}
    return case(
        CASES / "town-1.toml", profile="field", radio=shared, users__people=people, users__rate_bps=64e3, **keys
    )


def test_one_cell_is_a_processor_sharing_queue():
    validation = ilacsim.validate(ilacsim.simulate(at_load(0.6, deadline_s=1)))
    messages, cells = validation.run.messages, validation.run.cells
    assert list(messages.columns[:5]) == ["user", "bytes", "created_s", "delivered_s", "cell"]
    assert list(cells.columns[:4]) == ["time_s", "cell", "channel", "load"]
    assert (messages["delivered_s"] - messages["created_s"]).mean() == pytest.approx(8e4 / LTE_BPS / 0.4, rel=0.05)
    assert cells["load"].mean() == pytest.approx(0.6, rel=0.03)
    assert validation.passed and {validation.check(name).verdict for name in ("cell_load", "message_delay")} == {"pass"}
    assert validation.summary["users"][0]["requirements"]["deadline_s"]["verdict"] == "met"


def test_a_deadline_that_the_load_breaks_is_neither_promised_nor_met():
    validation = ilacsim.validate(ilacsim.simulate(at_load(0.8, deadline_s=0.02)))
    assert [miss.requirement for miss in validation.run.plan.unserved] == ["deadline_s"]
    assert validation.headlines[1].tone == "bad" and "messages in time: 1" in validation.headlines[1].whole


@pytest.mark.parametrize(("technology", "share"), [("nb-iot", 0.125), ("lte", 0.0125)])
def test_positioning_takes_its_time_from_the_cell(technology, share):
    """160 subframes, or 16 muting slots of one, in every 1,280."""
    keys = {"radio__technology": technology, "positioning__interference": True, "radio__position_period_s": 20}
    run = ilacsim.simulate(crowd(rate_bps=1e9, downlink_bps=1e9, horizontal_rmse_m=50, **keys))
    most_bps = 36_696e3 * {"nb-iot": 1, "lte": 50}[technology] / 50
    assert run.rates["downlink_bps"].to_numpy() == pytest.approx((1 - share) * most_bps, rel=1e-4)
    assert (run.rates["rate_bps"] / run.rates["link_rate_bps"]).to_numpy() == pytest.approx(1 - share, rel=0.01)
    assert list(run.messages["kind"]) == ["position"] * 10


def test_a_second_cell_needs_a_second_channel():
    def carried_bps(stations, channels):
        run = ilacsim.simulate(crowd(8, stations, people=10, rate_bps=1e6, radio__channels=channels, duration_s=30))
        return ilacsim.validate(run).summary["load"]["throughput_bps"]

    assert carried_bps(TWO_MASTS[:1], 1) == pytest.approx(LTE_BPS)
    assert carried_bps(TWO_MASTS, 2) == pytest.approx(2 * LTE_BPS)
    assert LTE_BPS <= carried_bps(TWO_MASTS, 1) * 1.001 < 1.2 * LTE_BPS


def test_the_planner_says_when_the_remedy_is_spectrum():
    def planned(channels):
        keys = {"radio__channels": channels, "planner__fixed_uavs": None, "planner__effort": 0.2}
        return ilacsim.plan(crowd(12, [], people=3, rate_bps=1e6, **keys))

    enough, too_few = planned(3), planned(1)
    assert (len(enough.uavs), enough.unserved) == (3, ())  # 36 Mbit/s, and no cell is filled to the brim.
    assert all("the remedy is spectrum, about 3 channels" in miss.reason for miss in too_few.unserved)
    assert len(too_few.unserved) == 12


NEIGHBOURS = {
    "stations": [{"id": "a", "x_m": 0, "y_m": 0}, {"id": "b", "x_m": 600, "y_m": 0}],
    "users": [
        {"id": name, "x_m": x_m, "y_m": 0, "people": 400, "rate_bps": 64e3, "idle_s": 270}
        for name, x_m in (("west", 150), ("east", 450))
    ],
}


def test_neighbours_on_a_channel_hear_each_other_as_the_fixed_point_says():
    """Each is received at 20 dB, and by the other cell from three times as far."""
    validation = ilacsim.validate(ilacsim.simulate(case(crowd(duration_s=900), **NEIGHBOURS)))
    cross_snr, load = 100 * (np.hypot(150, 28.5) / np.hypot(450, 28.5)) ** 2.2, 0.0
    for _ in range(100):
        load = 40 * 64e3 / min(0.4 * 9e6 * np.log2(1 + 100 / (1 + load * cross_snr)), LTE_BPS)
    cells = validation.run.cells
    assert cells["noise_rise_db"].mean() == pytest.approx(10 * np.log10(1 + load * cross_snr), abs=0.3)
    assert validation.passed and validation.check("uplink_noise_rise").verdict == "pass"


def test_the_forecast_of_a_drowned_network_is_no_phase_of_a_swing(monkeypatch):
    """Drowned devices stop sending, so plain iteration jumps between all and nothing until it is cut off."""
    rng = np.random.default_rng(3)
    masts = [{"id": f"m{n}", "x_m": x, "y_m": y, "z_m": 30} for n, (x, y) in enumerate(rng.uniform(0, 2000, (12, 2)))]
    users = [{"id": f"u{x}", "x_m": x, "y_m": y, "rate_bps": 20_000} for x, y in rng.uniform(0, 2000, (200, 2))]
    keys = {"format": 1, "profile": "field", "stations": masts, "users": users, "planner": {"fixed_uavs": []}}
    situation, no_uavs, levels = Situation.at_start(ilacsim.load_scenario(keys)), np.zeros((3, 0)), []
    for rounds in (24, 25):
        monkeypatch.setattr(queueing, "_MOST_ROUNDS", rounds)
        levels.append(assign(situation, no_uavs, situation.planned_gains(no_uavs)).forecast.interference)
    assert np.median(levels[0]) > 100 and levels[0] == pytest.approx(levels[1])


def test_missing_interference_fails_a_check(monkeypatch):
    honest = Traffic._link_rates

    def deaf(self, *arguments):
        self._sent = 0 * self._sent
        return honest(self, *arguments)

    monkeypatch.setattr(Traffic, "_link_rates", deaf)
    assert "uplink_noise_rise" in failures(case(crowd(duration_s=900), **NEIGHBOURS))


def test_a_wrong_load_fails_a_check(monkeypatch):
    honest = shared_cells._creation_times_s
    monkeypatch.setattr(shared_cells, "_creation_times_s", lambda *given: [1.3 * each for each in honest(*given)])
    assert "cell_load" in failures(at_load(0.6))


def test_a_scheduler_that_serves_messages_before_sessions_fails_a_check(monkeypatch):
    calls = {"id": "calls", "x_m": 0, "y_m": 20, "people": 8, "rate_bps": 1e6}
    scenario = case(at_load(0.3), users=[calls, at_load(0.3).users[0].model_dump()])
    assert not failures(scenario)
    honest = shared_cells._users
    monkeypatch.setattr(shared_cells, "_users", lambda traffic, priority: honest(traffic, np.array([1.0, 2.0])))
    assert "message_delay" in failures(scenario)


def test_delays_are_not_checked_behind_messages_of_a_higher_priority():
    """Those take 0.44 s each and a tenth of the time, and the others, of 4 ms, wait for them."""
    small = at_load(0.1).users[0].model_dump(exclude_none=True)
    large = small | {"id": "large", "message_bytes": 10**6, "messages_per_hour": 8.1, "priority": 2}
    run = ilacsim.simulate(case(at_load(0.1), users=[small, large]))
    is_predicted = run.messages["predicted_delay_s"].notna()
    assert set(run.messages["user"][is_predicted]) == {"large"} and ilacsim.validate(run).passed


def test_messages_wait_through_an_outage_and_those_who_leave_lose_theirs():
    events = [
        {"at_s": 50.3, "type": "station_down", "id": "a"},
        {"at_s": 70, "type": "user_leaves", "id": "p1"},
        {"at_s": 90.7, "type": "station_up", "id": "a"},
    ]
    validation = ilacsim.validate(ilacsim.simulate(case(at_load(0.2, 2), events=events, controller__replan=False)))
    messages, load = validation.run.messages, validation.summary["load"]
    assert not messages["delivered_s"].between(50.3, 90.7).any()
    assert messages.query("user == 'p0' and created_s < 199")["delivered_s"].notna().all()
    gone = messages.query("user == 'p1'")
    assert gone["created_s"].max() < 70 and (gone["lost"] == gone["delivered_s"].isna()).all()
    assert load["lost_bytes"] == pytest.approx(0.1 * LTE_BPS / 8 * 19.7, rel=0.15)
    assert load["largest_backlog_bytes"] == pytest.approx(0.1 * LTE_BPS / 8 * 40.4, rel=0.15)
    assert load["delivered_bytes"] + load["waiting_bytes"] + load["lost_bytes"] == messages["bytes"].sum()
    assert validation.passed


def test_a_backhaul_link_limits_all_behind_it():
    keys = {"people": 4, "rate_bps": 1e6, "backhaul__capacity_bps": 5e6, "radio__channels": 4, "duration_s": 120}
    given = ilacsim.simulate(crowd(2, [], planner__fixed_uavs=[{"id": "u", "x_m": 0, "y_m": 0, "z_m": 100}], **keys))
    assert given.cells.query("time_s > 60")["carried_bps"].to_numpy() == pytest.approx(5e6)
    assert all("backhaul.capacity_bps" in miss.reason for miss in given.plan.unserved) and given.plan.unserved
    planned = ilacsim.plan(crowd(2, [], planner__fixed_uavs=None, **keys))
    assert (len(planned.uavs), planned.unserved) == (2, ())


@pytest.mark.slow
def test_a_towns_load_is_planned_for_and_takes_its_uavs():
    validation = ilacsim.validate(ilacsim.simulate(town(400)))
    plan = validation.run.plan
    assert not plan.unserved and validation.passed and validation.summary["service"]["met"] >= 0.95 * len(plan.users)
    assert len(plan.uavs) >= 12_000 * 6400 / LTE_BPS - 3
    fewer = ilacsim.validate(ilacsim.simulate(town(400, fleet__size=3 * len(plan.uavs) // 4, fleet__battery_wh=False)))
    assert fewer.run.plan.unserved and fewer.summary["service"]["missed"]


def test_a_service_area_shares_out_its_people():
    area = {"polygon_m": [[0, 0], [300, 0], [300, 300], [0, 300]], "people": 4000, "rate_bps": 64e3, "idle_s": 270}
    keys = {"users": [], "service_areas": [area], "planner__fixed_uavs": None, "radio__channels": 4, "duration_s": 60}
    keys["radio__uav_connections"] = 1200
    run = ilacsim.simulate(case(crowd(stations=[]), **keys))
    assert sum(user.people for user in run.scenario.users) == sum(cell.people for cell in run.plan.cells) == 4000
    assert (len(run.plan.uavs), run.plan.unserved) == (2, ())  # 25.6 Mbit/s.


def callers(places, **keys):
    """300 people who all call at once, with no mast."""
    calls = {"people": 300 // places, "rate_bps": 24e3, "downlink_bps": 24e3}
    return crowd(places, [], **calls, **{"planner__fixed_uavs": None, "radio__channels": 8, "duration_s": 90} | keys)


@pytest.mark.parametrize("places", [1, 30])
def test_300_callers_take_five_uavs_and_the_answer_says_why(places):
    validation = ilacsim.validate(ilacsim.simulate(callers(places)))
    plan, answer = validation.run.plan, first_screen(validation.answer, validation.lines)
    assert (len(plan.uavs), plan.lower_bound, plan.unserved) == (5, 5, ())
    assert sum(cell.people for cell in plan.cells) == 300 and validation.summary["service"]["missed"] == 0
    assert "What limits it: the connections" in answer and answer.count("maker") == 1 and validation.passed
    assert validation.run.cells.query("time_s > 80").groupby("time_s")["connections"].sum().to_numpy() == pytest.approx(
        300
    )


def test_four_uavs_leave_44_callers_waiting():
    posts = [{"id": f"uav{n}", "x_m": 0, "y_m": 20 + 50 * n, "z_m": 100} for n in range(4)]
    validation = ilacsim.validate(ilacsim.simulate(callers(30, planner__fixed_uavs=posts, duration_s=300)))
    assert {miss.cause for miss in validation.run.plan.unserved} == {"connections"} and validation.passed
    rates = validation.run.rates.query("time_s > 100")
    assert (rates["rate_bps"] == 0).mean() == pytest.approx(44 / 300, abs=0.01)
    assert set(rates.query("rate_bps == 0")["cause"]) <= {"load", "unserved"}


def test_the_parts_of_a_crowd_come_and_go_with_it():
    run = ilacsim.simulate(case(callers(1), events=[{"at_s": 70, "type": "user_leaves", "id": "p0"}]))
    assert len(run.scenario.users) > 1 and run.rates["time_s"].max() < 70
    assert "split into parts: p0" in " ".join(run.scenario.assumptions())


@pytest.mark.parametrize(
    ("keys", "people"), [({"p0": {"people": 410}}, 410), ({"people": 100}, 100), ({"people": "1.1x"}, 330)]
)
def test_another_worlds_keys_reach_all_the_parts_of_a_crowd(keys, people):
    world = {"users.p0.x_m": 70, "users": keys}
    split = with_users_drawn(callers(1, actual__users=keys, planner__also_in=[world]))
    for scenario in (split, ilacsim.load_scenario(split.as_keys())):
        actual, also = (each.applied_to(scenario).users for each in other_worlds(scenario))
        assert len(actual) > 1 and sum(user.people for user in actual) == sum(user.people for user in also) == people
        assert {user.x_m for user in also} == {70}


def test_a_plan_for_a_split_crowd_is_flown_with_larger_cells():
    run = ilacsim.simulate(callers(1, radio__uav_connections=400), ilacsim.plan(callers(1)))
    assert (len(run.scenario.users), len(run.plan.uavs), run.plan.unserved) == (1, 5, ())


def queue(**keys):
    """120 people who would hold 0.28 of the time each, and so 34 of the 30 connections."""
    return crowd(3, people=40, rate_bps=24e3, idle_s=90, radio__station_connections=30, radio__release_s=4, **keys)


@pytest.mark.long
def test_the_planner_predicts_the_waits_of_a_full_cell():
    run = ilacsim.simulate(queue(duration_s=20_000, positioning__period_s=10.24))
    sessions = run.sessions
    waited = (sessions["granted_s"] - sessions["requested_s"]).sum() / (
        sessions["ended_s"] - sessions["requested_s"]
    ).sum()
    assert (run.rates["rate_bps"] == 0).mean() == pytest.approx(waited, rel=0.1)
    assert waited < run.plan.users[0].share_short < 1.5 * waited  # It allows for 5 % more calls.


def test_a_missing_limit_fails_a_check(monkeypatch):
    scenario = case(queue(duration_s=900), radio__station_connections=20)
    assert not failures(scenario)
    monkeypatch.setattr(occasions, "connection_limits", lambda _, is_uav: np.full(len(is_uav), np.inf))
    assert "connections" in failures(scenario)


def test_a_missing_downlink_fails_a_check(monkeypatch):
    scenario = crowd(people=20, downlink_bps=1e6)
    assert not failures(scenario)
    monkeypatch.setattr(shared_cells.SharedCells, "set_links", without_downlink(shared_cells.SharedCells.set_links))
    assert "downlink_load" in failures(scenario)


def without_downlink(honest):
    return lambda self, cell, rates, power: honest(
        self, cell, rates._replace(downlink_bps=1e9 * rates.downlink_bps), power
    )


def test_a_scheduler_with_one_grant_fails_a_check(monkeypatch):
    """At 3 km these phones are weak, so one at a time takes three times as much of the cell."""
    weak = {"id": "weak", "x_m": 3000, "y_m": 0, "people": 20, "rate_bps": 1e5}
    scenario = case(crowd(), users=[weak], radio__noise_dbm_per_hz=-164)
    assert not failures(scenario)
    honest = shared_cells.SharedCells.set_links

    def one_at_a_time(self, cell, rates, power):
        honest(self, cell, rates._replace(band_bps=rates.bands[:, None] * rates.alone_bps), power)

    monkeypatch.setattr(shared_cells.SharedCells, "set_links", one_at_a_time)
    assert "cell_load" in failures(scenario)


def test_a_downlink_that_is_too_full_is_neither_promised_nor_met():
    """Forty people would take 40 of its 36.7 Mbit/s, though they send next to nothing."""
    validation = ilacsim.validate(ilacsim.simulate(crowd(people=40, downlink_bps=1e6)))
    assert validation.run.plan.unserved and validation.summary["service"]["missed"] == 1
    assert validation.run.rates["downlink_bps"].to_numpy() == pytest.approx(36_696e3 / 40)


def test_a_loud_neighbour_on_the_channel_drowns_a_cell():
    """The idle mast of 1 kW is as near as the cell of 1 W, and sends a tenth of its power."""
    masts = [TWO_MASTS[0] | {"power_w": 1000}, TWO_MASTS[1]]
    for channels, cells_in_use in ((1, {"a"}), (2, {"a", "b"})):
        run = ilacsim.simulate(crowd(2, masts, rate_bps=6e6, radio__channels=channels, duration_s=20))
        assert set(run.rates["server"]) == cells_in_use and not run.plan.unserved


def test_a_uav_is_less_sensitive_than_a_mast():
    post = [{"id": "uav", "x_m": 0, "y_m": 0, "z_m": 100}]
    runs = (
        ilacsim.simulate(crowd(1, [], rate_bps=1e5, planner__fixed_uavs=post, radio__uav_noise_db=db)) for db in (0, 5)
    )
    usual, deaf = (run.rates.query("server == 'uav'")[["snr_db", "predicted_snr_db"]].to_numpy() for run in runs)
    assert usual - deaf == pytest.approx(5, abs=0.01)


def test_a_field_plan_without_sharing_says_what_spectrum_it_assumes():
    validation = ilacsim.validate(ilacsim.simulate(case(FAULTS / "verdicts" / "crowd.toml", duration_s=20)))
    headline = validation.headlines[0]
    assert headline.tone == "warn" and "MHz" in headline.whole and "Positioning alone takes 100 %" in headline.whole
    assert validation.run.plan.overload.spectrum_hz >= 30e6 / 4 / 158_500 * 180e3


def test_cells_are_planned_for_the_load_and_not_for_the_heads():
    validation = ilacsim.validate(ilacsim.simulate(FAULTS / "verdicts" / "seldom-sending.toml"))
    assert (len(validation.run.plan.uavs), validation.headlines[0].tone) == (0, "good")
    service, lost = validation.summary["service"], validation.summary["after_deployment"]["rate"]["lost"]
    assert service["met"] >= 0.95 * 60 and not service["missed"] and lost.get("load", 0) < 0.005


@pytest.mark.long
def test_batching_changes_no_message(monkeypatch):
    scenario = town(20, duration_s=150, users__message_bytes=5000, users__messages_per_hour=20, radio__channels=2)
    plan = ilacsim.plan(case(scenario, planner__effort=0.1))
    whole = ilacsim.simulate(scenario, plan).messages
    monkeypatch.setattr("ilacsim.sim.radio.network._BATCH_LINKS", 1000)
    pieces = ilacsim.simulate(scenario, plan).messages
    assert pieces["delivered_s"].to_numpy() == pytest.approx(whole["delivered_s"].to_numpy(), abs=1e-4, nan_ok=True)


def test_a_campaign_has_the_loads_and_the_delays(tmp_path):
    campaign = ilacsim.campaign(at_load(0.6, duration_s=60), 3, out=tmp_path, workers=1)
    value = campaign.statistics.set_index("statistic")["value"]
    assert value["cell_load_share"] == pytest.approx(0.6, rel=0.03)
    assert value["message_delay_s"] == pytest.approx(8e4 / LTE_BPS / 0.4, rel=0.1)


@pytest.mark.parametrize("batch_links", [1000, 1], ids=["together", "a batch for each user"])
def test_a_cell_that_a_failure_crowds_blames_the_failure(monkeypatch, batch_links):
    """Each mast carries one place's 12 of its 18 Mbit/s, so the one that is left cannot carry both."""
    monkeypatch.setattr("ilacsim.sim.radio.network._BATCH_LINKS", batch_links)
    events = [{"at_s": 100, "type": "station_down", "id": "a"}]
    scenario = crowd(2, TWO_MASTS, rate_bps=12e6, radio__channels=2, duration_s=104)
    rates = ilacsim.simulate(case(scenario, events=events)).rates
    assert set(rates.query("time_s < 100")["cause"].fillna("")) == {""}
    after = rates.query("time_s > 100")
    assert after["rate_bps"].to_numpy() == pytest.approx(LTE_BPS / 2) and set(after["cause"]) == {"station_down"}
    assert not after["settled"].any()
