import numpy as np
import pandas as pd
import pytest

import ilacsim
from ilacsim.sim.radio import network
from tests.support import CASES, ONE_UAV, case, errors_m, places

TABLES = ("fixes.csv", "rates.csv", "events.csv", "tracks.csv")


def settled(run):
    return run.fixes[run.fixes["settled"]]


def rmse_over_bound(fixes):
    squares_m2 = errors_m(fixes) ** 2
    return np.sqrt(
        [
            squares_m2[:, :2].sum() / (fixes["crlb_horizontal_m"] ** 2).sum(),
            squares_m2[:, 2].sum() / (fixes["crlb_vertical_m"] ** 2).sum(),
        ]
    )


def test_errors_meet_the_bound_and_the_bound_is_the_plans(triangle_run):
    fixes = settled(triangle_run)
    assert set(fixes["status"]) == {"ok"}
    assert rmse_over_bound(fixes) == pytest.approx(1, abs=0.05)
    planned = {user.id: user.opt_d for user in triangle_run.plan.users}
    assert fixes.groupby("user")["opt_d"].median().to_dict() == pytest.approx(planned, rel=0.01)


def test_service_begins_when_the_uav_arrives(triangle_run):
    uav = triangle_run.plan.uavs[0]
    arrival_s = 5 + 100 / 5 + np.hypot(uav.x_m - 300, uav.y_m - 300) / 18  # Launch, climb, cruise.
    fixes, rates = triangle_run.fixes, triangle_run.rates
    assert triangle_run.events.set_index("event")["time_s"]["on_station"] == pytest.approx(arrival_s, abs=1e-3)
    assert ((fixes["status"] == "ok") == (fixes["time_s"] > arrival_s)).all()
    assert ((rates["server"] == "uav1") == (rates["time_s"] > arrival_s)).all()


def test_the_stored_scenario_gives_the_same_tables(triangle_run):
    again = ilacsim.simulate(triangle_run.folder / "scenario.toml")
    assert all((again.folder / name).read_bytes() == (triangle_run.folder / name).read_bytes() for name in TABLES)
    assert not ilacsim.simulate(case(seed=2)).fixes.equals(triangle_run.fixes)


def test_one_more_user_changes_nobody_elses_draws(triangle_run):
    users = places("new", [[100, 50, 1.5]]) + [user.model_dump() for user in case().users]
    more = ilacsim.simulate(case(users=users), triangle_run.plan)
    for name in ("fixes", "rates"):
        others = getattr(more, name).query("user != 'new1'").reset_index(drop=True)
        pd.testing.assert_frame_equal(others, getattr(triangle_run, name), atol=2e-6)


def test_batching_changes_nothing(monkeypatch):
    scenario = case(
        CASES / "forty-users-1.toml", duration_s=90, positioning__interference=True, fleet__position_error_m=1
    )
    whole = ilacsim.simulate(scenario)
    monkeypatch.setattr(network, "_BATCH_LINKS", 100)
    pd.testing.assert_frame_equal(ilacsim.simulate(scenario, whole.plan).fixes, whole.fixes, atol=1e-4)


def test_position_error_grows_by_root_ten_for_each_10_db():
    def rmse_m(power_w):
        radio = {"nlos_variance_s2": 0, "fading": False, "station_power_w": power_w, "uav_power_w": power_w}
        run = ilacsim.simulate(case(radio=radio, planner__fixed_uavs=ONE_UAV, seed=round(-np.log10(power_w))))
        assert ilacsim.validate(run).failed == []
        return np.sqrt((errors_m(settled(run)) ** 2).sum(axis=1).mean())

    found_m = np.array([rmse_m(power_w) for power_w in (1e-1, 1e-2, 1e-3, 1e-4)])
    assert found_m[1:] / found_m[:-1] == pytest.approx(3.16, rel=0.03)


def test_an_anchor_below_the_threshold_is_left_out():
    run = ilacsim.simulate(case(radio__uav_power_w=1e-13, planner__fixed_uavs=ONE_UAV, duration_s=100))
    assert (set(run.fixes["anchors"]), set(run.fixes["status"])) == ({"bs1 bs2 bs3"}, {"no_fix"})


def test_anchor_errors_follow_the_extended_prediction_not_the_papers():
    errors = {"fleet__position_error_m": 1, "fleet__clock_error_s": 2e-9, "radio__station_clock_error_s": 3e-9}
    validation = ilacsim.validate(ilacsim.simulate(case(duration_s=9000, planner__fixed_uavs=ONE_UAV, **errors)))
    vertical = validation.summary["against_the_paper"]["vertical"]
    assert validation.failed == []
    assert vertical["measured_m"] == pytest.approx(vertical["extended_m"], rel=0.05)
    assert vertical["measured_m"] > 1.2 * vertical["paper_m"]


def test_air_links_switch_between_two_rates_with_the_los_probability():
    elevation_deg = 15 + np.log(15) / 0.5  # Where the sigmoid is one half.
    users = places("u", [[260 + 98.5 / np.tan(np.radians(elevation_deg)), 170, 1.5]])
    rates = ilacsim.simulate(
        case(users=users, stations=[], planner__fixed_uavs=ONE_UAV, fleet__hover_jitter_m=0, duration_s=20_000)
    ).rates
    rate_bps = rates.query("server != ''")["rate_bps"]
    assert rate_bps.max() - rate_bps.min() == pytest.approx(180e3 * np.log2(5), rel=1e-3)
    assert (rate_bps == rate_bps.max()).mean() == pytest.approx(0.5, abs=0.03)
    assert rate_bps.autocorr() > 0.5
    assert (rates.query("server == ''")["rate_bps"] == 0).all()


@pytest.mark.parametrize(
    "setting", [{"radio__multipath": "EPA"}, {"radio__frequency_offset_hz": 20}, {"positioning__quantise_rstd": True}]
)
def test_an_impairment_outside_the_bound_is_measured_but_not_judged(setting):
    validation = ilacsim.validate(ilacsim.simulate(case(duration_s=200, **setting)))
    horizontal = validation.summary["against_the_paper"]["horizontal"]
    assert not validation.failed
    assert "horizontal_rmse" not in {check.name for check in validation.checks if check.verdict != "not_applicable"}
    assert horizontal["measured_m"] > 1.3 * horizontal["paper_m"]


def test_muting_slots_keep_nineteen_anchors_apart():
    def ideal_share(slots):
        positioning = {"interference": True, "muting_slots": slots}
        return (
            ilacsim.simulate(case(CASES / "forty-users-1.toml", duration_s=150, positioning=positioning))
            .toas.query("time_s > 130")["ideal"]
            .mean()
        )

    assert (ideal_share(4), ideal_share(1)) == (1, 0)


def test_a_muted_station_is_missing_from_its_occasions():
    fixes = ilacsim.simulate(case(stations__bs2__muting_b="10", duration_s=60)).fixes
    assert (fixes["anchors"].str.contains("bs2") == (np.rint(fixes["time_s"] / 1.28) % 2 == 0)).all()


@pytest.mark.slow
def test_a_whole_run_at_the_level_of_samples():
    positioning = {"fidelity": "samples", "subframes": 10}
    validation = ilacsim.validate(
        ilacsim.simulate(case(positioning=positioning, radio__nlos_variance_s2=0, duration_s=100))
    )
    assert (validation.failed, validation.check("toa_variance").verdict, validation.check("vertical_rmse").verdict) == (
        [],
        "pass",
        "pass",
    )


def test_ids_stay_text_in_a_spreadsheet_and_come_back_unchanged():
    names = ["=1+1", "007", "NA", "'quoted", "-x", '"a,b"', "@home", "山王", "two\nlines"]
    users = [
        user | {"id": name}
        for user, name in zip(places("u", [[250, 150, 1.5]] * len(names), opt_d=1e-3), names, strict=True)
    ]
    run = ilacsim.simulate(case(users=users, stations__bs1__id="=mast one", duration_s=60))
    assert run.fixes["user"].unique().tolist() == run.rates["user"].unique().tolist() == names
    assert run.fixes["anchors"][0] == "=mast_one bs2 bs3"
    for name in TABLES:
        cells = pd.read_csv(run.folder / name, dtype=str, keep_default_na=False).to_numpy().ravel()
        assert not any(cell.startswith(("=", "@", "-x")) for cell in cells)
    assert [user["id"] for user in ilacsim.validate(run).summary["users"]] == names


@pytest.mark.parametrize(
    ("period_s", "muting", "sent"),
    [
        (1.28, "1111111100000000", [1] * 16),  # Cut to 10240 / 1280 bits.
        (0.64, "1111111100000000", [1] * 8 + [0] * 8),
        (2.56, "1100", [1, 0] * 8),  # Every second occasion of 1.28 s.
        (2.56, "01", [0] * 16),
    ],
)
def test_part_b_muting_follows_ts_37_355(period_s, muting, sent, caplog):
    scenario = case(stations__bs2__muting_b=muting, positioning__period_s=period_s, duration_s=16 * period_s)
    assert ilacsim.simulate(scenario).fixes.query("user == 'u1'")["anchors"].str.contains("bs2").tolist() == sent
    assert ("mutes every fix" in caplog.text) == (not any(sent))


def test_only_a_tdd_length_has_a_period_of_2560_ms(caplog):
    positioning = {"period_s": 2.56, "offset_eighths": 4}
    assert (case(positioning=positioning).first_occasion_s, caplog.text) == (0.64, "")
    assert case(positioning=positioning | {"subframes": 2560}).first_occasion_s == 1.28
    assert "only in TDD" in caplog.text


def test_a_crowd_that_is_split_by_users_is_stored_in_order_of_time(monkeypatch):
    scenario = case(
        CASES / "forty-users-1.toml", duration_s=50, profile="field", radio__shared=False, planner__fixed_uavs=ONE_UAV
    )
    whole = ilacsim.simulate(scenario)
    monkeypatch.setattr(network, "_BATCH_LINKS", 700)
    split = ilacsim.simulate(scenario, whole.plan)
    for name in ("fixes", "rates", "toas", "measurements"):
        pd.testing.assert_frame_equal(getattr(split, name), getattr(whole, name), atol=1e-3, rtol=1e-4)
