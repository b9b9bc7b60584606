"""Masts from published lists: their heights, and which may serve or be anchors."""

import pytest

import ilacsim
from tests.support import FAULTS, ONE_UAV, WIDE, case, places, square

FILES = FAULTS / "files"
TOWN = FILES / "crowd-sourced" / "town.toml"
SOMEONE = [{"id": "u", "lat_deg": 10, "lon_deg": 20}]


def masts(tmp_path, header, *cells, **keys):
    rows = [f"{10 + 0.001 * number},20,{cell}" for number, cell in enumerate(cells, start=1)]
    (tmp_path / "masts.csv").write_text("\n".join([f"lat,lon,{header}", *rows]), encoding="utf-8")
    return ilacsim.load_scenario({"users": SOMEONE, "station_files": [{"path": str(tmp_path / "masts.csv"), **keys}]})


def roles(scenario):
    return [(station.serves, station.anchor) for station in scenario.stations]


def test_crowd_sourced_cells_are_no_anchors_and_gsm_serves_nobody():
    scenario = case(TOWN)
    assert roles(scenario) == [(True, False)] * 3 + [(False, False)]
    assert "crowd-sourced" in scenario.notes[0] and "1 GSM" in scenario.notes[0]
    plan = ilacsim.plan(scenario)
    assert len(plan.uavs) == 3 and set(plan.users[0].anchors) == {uav.id for uav in plan.uavs}


def test_the_scenario_overrules_both():
    # In a deep shadow, a mast of the default 1 W would not be heard at these 900 m.
    scenario = case(TOWN, station_files__anchor=True, station_files__serves=True, radio__station_power_w=10)
    assert roles(scenario) == [(True, True)] * 4 and "taken as exact" in scenario.notes[0]
    assert not ilacsim.plan(scenario).uavs


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("Technologie", ["2G", "2G/3G/4G", "5G", ""], [False, True, False, True]),
        ("emr_lb_systeme", ["GSM 900", "LTE 800", "UMTS 2100"], [False, True, False]),
        ("radio", ["NBIOT", "CDMA", "a dish"], [True, False, True]),
        ("owner", ["GSM Ltd"], [True]),
    ],
)
def test_a_technology_in_any_spelling(header, cells, expected, tmp_path):
    assert roles(masts(tmp_path, header, *cells)) == list(zip(expected, expected, strict=True))


def test_an_operators_own_position_is_exact(tmp_path):
    assert roles(masts(tmp_path, "samples,changeable", "5,0", "5,1")) == [(True, True), (True, False)]


def test_a_row_overrules_the_file(tmp_path):
    assert roles(masts(tmp_path, "anchor", "yes", "", anchor=False)) == [(True, True), (True, False)]


def test_a_mast_does_what_any_of_its_sectors_does():
    sectors = [{"id": "gsm", "serves": False, "anchor": False}, {"id": "lte"}]
    scenario = case(
        {"users": places("u", [[9, 9, 1]]), "stations": [{"x_m": 500, "y_m": 0, **keys} for keys in sectors]}
    )
    assert roles(scenario) == [(True, True)]


def test_heights_under_a_foreign_header():
    scenario = case({"users": SOMEONE, "station_files": [{"path": str(FILES / "mast-height.csv")}]})
    assert [station.z_m for station in scenario.stations] == [8, 55, 12]


@pytest.mark.parametrize(
    ("header", "cell", "height_m"),
    [
        ("Antennenhöhe,Geländehöhe", "41,230", 41),
        ("Tower height,Antenna height", "50,41", 41),
        ("Height above ground (m)", "41", 41),
        ("Height AMSL", "230", 30),
        ("Tower height (ft)", "130", 30),
        ("Hauteur", "1200", 30),
        ("Hauteur", "tall", 30),
    ],
)
def test_a_doubtful_height_is_named_and_not_taken(header, cell, height_m, tmp_path):
    scenario = masts(tmp_path, header, cell)
    assert scenario.stations[0].z_m == height_m
    assert ("columns.z_m" in scenario.notes[0] and "default" in scenario.notes[0]) == (height_m == 30)


@pytest.mark.parametrize("profile", ["paper", "field"])
@pytest.mark.parametrize("fidelity", ["subframes", "statistical"])
def test_a_run_keeps_to_the_roles(profile, fidelity):
    """The two nearest masts would otherwise be the best server and the best anchor."""
    near = [
        {"id": "deaf", "x_m": 250, "y_m": 160, "serves": False},
        {"id": "vague", "x_m": 250, "y_m": 100, "anchor": False},
    ]
    user = places("u", [[250, 150, 1.5]], rate_bps=1e4, horizontal_rmse_m=30)
    keys = {"users": user, "stations": places("bs", WIDE) + near, "profile": profile, "duration_s": 80}
    scenario = case(keys, planner__fixed_uavs=ONE_UAV, planner__anchors="all", positioning__fidelity=fidelity)
    run = ilacsim.simulate(scenario)
    assert set(run.toas["anchor"]) == {"bs1", "bs2", "bs3", "deaf", "uav1"}
    assert "deaf" not in {*run.rates["server"], *run.rates["station"], run.plan.users[0].server}
    assert "vague" in set(run.rates["station"])


@pytest.mark.parametrize("profile", ["paper", "field"])
def test_a_run_whose_masts_do_nothing(profile):
    user = places("u", [[250, 150, 1.5]], rate_bps=1e4, horizontal_rmse_m=30)
    keys = {"stations__anchor": False, "stations__serves": False, "fleet__size": 0, "duration_s": 20}
    run = ilacsim.simulate(square(user, profile=profile, **keys))
    assert run.plan.users[0].server is None and not run.rates["rate_bps"].any()
    assert set(run.fixes["status"]) == {"no_fix"} and ilacsim.validate(run).summary["service"]["missed"] == 1
