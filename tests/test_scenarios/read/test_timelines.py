"""A timeline comes from a spreadsheet, with dates and times as people type them."""

import tomllib
from datetime import date, datetime, time, timedelta, timezone

import openpyxl
import pytest

import ilacsim
from ilacsim.scenarios.loading.load import scenario_toml
from ilacsim.scenarios.starter.template import starter_text

START = "2021-07-14T18:00:00"
HOUR_S = 3600
TOWN = {
    "duration_s": 400_000,
    "stations": [{"id": "m1", "x_m": -300, "y_m": 0}, {"id": "m2", "x_m": 900, "y_m": 200}],
    "users": [{"id": "team", "x_m": 400, "y_m": 300, "rate_bps": 16e3}],
}


def load(path, start=START, **keys):
    return ilacsim.load_scenario(TOWN | {"event_files": [{"path": str(path), **keys}]}, {"start": start})


@pytest.fixture
def loaded(tmp_path):
    def from_text(text, start=START, **keys):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return load(tmp_path / "log.csv", start, **keys)

    return from_text


@pytest.fixture
def times_s(loaded):
    """Return the seconds of some cells. A bar in a cell or in the header parts two columns."""

    def of(*cells, header="time", start=START):
        rows = [f"{header}|type|id", *(f"{cell}|down|m1" for cell in cells)]
        return [event.at_s for event in loaded("\n".join(rows).replace("|", "\t"), start).events]

    return of


@pytest.mark.parametrize(
    "cell",
    [
        "2021-07-14 19:30", "2021-07-14T19:30:00", "2021-07-14T19:30:00.000", "2021/7/14 19:30", "2021.07.14 19:30",
        "20210714T193000", "20210714 1930", "202107141930", "14.07.2021 19:30", "14.7.21 19.30", "14.07. 19:30 Uhr",
        "14/07/2021 19:30", "7/14/2021 7:30 PM", "7/14/21 7:30:00 p.m.", "14-07-2021 19:30", "14/07/21 19h30",
        "21/07/14 19:30", "14 July 2021 19:30", "July 14, 2021 at 7:30pm", "Wed, 14 Jul 2021 19:30:00",
        "14-Jul-21 19:30",
        "Wednesday 14th of July 2021, 19:30", "Wed Jul 14 19:30:00 2021", "19:30 14/07/2021", "Jul 14 19:30",
        "Mittwoch, 14. Juli 2021 um 19:30", "mercredi 14 juillet 2021 à 19h30", "14 de julio de 2021 19:30",
        "2021年7月14日 19時30分", "２０２１／０７／１４ １９：３０",
        "141930jul21", "14 Jul 2021 1930 hrs", "44391.8125",
        "44391,8125", "19:30", "7:30 pm", "19.30", "19h30", "1930h", "0.8125", "1899-12-30 19:30:00",
        "2021-07-14 19:30 BST", "2021-07-14 19:30 CEST", "2021-07-14T19:30-05:00", "14.07.2021 - 19:30",
    ],
)  # fmt: skip
def test_every_usual_spelling_of_one_moment(times_s, cell):
    assert times_s(cell) == [1.5 * HOUR_S]


@pytest.mark.parametrize(
    "cell",
    [
        "2021-07-14T17:30:00Z", "2021-07-14 19:30", "2021-07-14 19:30:00+02:00", "2021-07-14 13:30 -0400",
        "14.07.2021 19:30 MESZ", "2021-07-14 17:30 UTC", "2021-07-14 19:30 GMT+2", "2021-07-14 23:00 UTC+5:30",
        "2021-07-15 02:30 JST", "2021-07-14 13:30 America/New_York", "7/14/2021 1:30 PM (EDT)", "141730Z JUL 21",
        "17:30Z", "1730Z", "1626283800", "1626283800000", "Wed Jul 14 17:30:00 UTC 2021",
    ],
)  # fmt: skip
def test_zones_and_offsets(times_s, cell):
    assert times_s(cell, start=f"{START}+02:00") == [1.5 * HOUR_S]


@pytest.mark.parametrize(
    ("header", "cells", "hours"),
    [
        ("Date|Time", ["14/07/21|23:00", "15/07/21|1:30 AM", "15/07/21|12:00 am", "15/07/21|12 pm"], [5, 6, 7.5, 18]),
        ("Datum|Uhrzeit", ["14.07.2021|2300", "|0130", "16.07.2021|600", "|24:00"], [5, 7.5, 36, 54]),
        ("date|time", ["44391|0.875", "2021-07-15 00:00:00|03:00:00"], [3, 9]),
        ("date", ["2021-07-15", "2021-07-15 06:00"], [6, 12]),
        ("time", ["23:00", "01:30", "09:00", "17:00", "22:00", "02:00"], [5, 7.5, 15, 23, 28, 32]),
        ("time", ["23:00", "00:30", "22:00", "19:00"], [1, 4, 5, 6.5]),
        ("time", ["2021-07-16 18:00", "2021-07-15 18:00", "2021-07-14 12:00"], [0, 24, 48]),
        ("Time (UTC)", ["2021-07-14 17:00"], [1]),
        ("time|time zone", ["2021-07-14 17:00|UTC", "2021-07-14 20:00|Europe/Berlin"], [1, 2]),
        ("date|time", ["14.07|23.40", "16.07|0.15"], [5 + 2 / 3, 30.25]),
        ("time", ["15.07 07:15"], [13.25]),
        ("at_s", ["7200", "3600"], [1, 2]),
        ("Time (min)", ["90"], [1.5]),
    ],
)  # fmt: skip
def test_columns_midnights_and_rows_in_any_order(times_s, header, cells, hours):
    assert times_s(*cells, header=header, start=f"{START}+02:00") == pytest.approx([HOUR_S * h for h in hours])


def test_the_start_or_another_row_tells_day_from_month(loaded, times_s):
    assert times_s("03/04/2021 10:00", start="2021-04-03T09:00") == [HOUR_S]
    assert times_s("03/04/2021 10:00", start="2021-03-04T08:00") == [2 * HOUR_S]
    for first, second, start in (("12/04", "13/04", "2021-04-12"), ("04/12", "04/13", "2021-04-12")):
        scenario = loaded(f"time,type,id\n{first}/21 00:00,down,m1\n{second}/21 00:00,up,m1", start=None)
        assert (scenario.start, scenario.events[1].at_s) == (datetime.fromisoformat(start), 24 * HOUR_S)


def test_a_change_of_the_clocks_is_no_hour(times_s):
    cells = "2021-10-31 01:30 CEST", "2021-10-31 02:30 CEST", "2021-10-31 02:30 CET"
    assert times_s(*cells, start=None) == [0, HOUR_S, 2 * HOUR_S]


@pytest.mark.parametrize(
    ("cells", "start", "words"),
    [
        (["03/04/2021 10:00", "04/04/2021 10:00"], None, "line 2.*03 April 2021 or 04 March 2021.*`start`"),
        (["13/07/2021 10:00", "07/14/2021 10:00"], START, "another order"),
        (["31.06.2021 10:00"], START, "does not exist"),
        (["19:00"], None, "no date.*`start`"),
        (["14 July 19:00"], None, "lacks its year"),
        (["19:00", "06:00", "22:00", "12:00", "04:00"], START, "ambiguous.*column of dates"),
        (["2021-07-14T19:00Z"], START, "UTC.*offset"),
        (["2021-07-14 19:00 IST"], f"{START}Z", "'ist' is unknown or ambiguous"),
        (["17:50", "18:30"], START, "line 2.*ambiguous"),
        (["20.7"], START, "lacks its year or its time"),
        (["25:00"], START, "no time of day"),
        (["10:00-11:00"], START, "no time of day"),
        (["1800"], START, "at_s"),
        (["36000", "43200"], START, "at_s"),
        (["soon"], START, "'soon' is no date"),
        (["14.07.2020 19:00"], START, "30 days before"),
        (["19:00", ""], START, "line 3.*no time"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_a_remedy(times_s, cells, start, words):
    with pytest.raises(ilacsim.InputError, match=f"(?s){words}"):
        times_s(*cells, start=start)


def test_excels_own_dates_and_times(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Incident log"],
        ["Date", "Time", "Event", "Name"],
        [date(2021, 7, 14), time(19, 30), "Mast failed", "m1"],
        [None, datetime(2021, 7, 15, 3), "Back up", "m1"],
        [date(2021, 7, 16), timedelta(hours=6), "DOWN", "m2"],
    ):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    found = [(event.at_s / HOUR_S, event.type) for event in load(tmp_path / "log.xlsx").events]
    assert found == [(1.5, "station_down"), (9, "station_up"), (36, "station_down")]


def test_types_in_plain_words_and_positions(loaded):
    text = """at_s,type,id,x_m,y_m,kind
        1,lost,uav2,,,a
        2,Out of service,m1,-300,0,a
        3,station_up,m1,,,a
        4,moves to,team,500,600,a
        5,found,walker,700,100,a
        6,evacuated,team,,,a
        7,arrives,team,50,600,a
        8,weather report,,,,b"""
    scenario = loaded(text, where={"kind": "a"}, horizontal_rmse_m=20)
    assert [(event.type, event.waypoints_m) for event in scenario.events] == [
        ("uav_down", None), ("station_down", None), ("station_up", None), ("user_moves", ((500, 600),)),
        ("user_appears", None), ("user_leaves", None), ("user_moves", ((50, 600),)), ("user_appears", None),
    ]  # fmt: skip
    assert [(user.id, user.x_m, user.horizontal_rmse_m) for user in scenario.users] == [
        ("team", 400, None),
        ("walker", 700, 20),
    ]
    for cell in ("weather report", "not restored", "user lost"):
        with pytest.raises(ilacsim.InputError, match=rf"(?s)line 2.*'{cell}' is no event.*`where`"):
            loaded(f"at_s,type,id\n1,{cell},m1")


def test_the_stored_scenario_stands_alone(loaded, tmp_path):
    scenario = loaded("time,type,id\n2021-07-14 19:00+02:00,down,m1\n2021-07-14 20:00+02:00,up,m1", start=None)
    (tmp_path / "log.csv").unlink()
    (tmp_path / "stored.toml").write_text(scenario_toml(scenario), encoding="utf-8")
    stored = ilacsim.load_scenario(tmp_path / "stored.toml")
    assert stored == scenario
    assert stored.start == datetime(2021, 7, 14, 19, tzinfo=timezone(timedelta(hours=2)))


def test_init_takes_a_timeline_and_lasts_as_long(tmp_path):
    people, masts, log = (tmp_path / name for name in ("people.csv", "masts.csv", "log.csv"))
    people.write_text("name,lat,lon\nchurch,50.5131,6.9890\nschool,50.5140,6.9925\n", encoding="utf-8")
    masts.write_text("id,lat,lon\nridge,50.518,6.991\n", encoding="utf-8")
    rows = "14.07.2021;22:00;Ausfall;ridge;", "17.07.2021;22:00;found;walker;50.5121, 6.9901"
    log.write_text("\n".join(["Datum;Uhrzeit;Ereignis;Name;Position", *rows]), encoding="utf-8")
    text, flaw = starter_text(people, masts, (), None, is_flat=True, events=log, locate=True)
    scenario = ilacsim.load_scenario(tomllib.loads(text))
    assert flaw is None
    assert scenario.start == datetime(2021, 7, 14, 22)
    assert scenario.stations_up_at(0) == ()
    assert 72 * HOUR_S < scenario.duration_s < 73 * HOUR_S
    assert scenario.occasion_count * len(scenario.users) < 110_000
    assert (scenario.users[-1].id, scenario.users[-1].needs_accuracy) == ("walker", True)


@pytest.mark.parametrize("row", ["down,m9", "left,crew", "uav_down,drone"])
def test_an_unknown_id_is_reported_with_its_file_and_line(loaded, row):
    with pytest.raises(ilacsim.InputError, match=r"log\.csv: line 3\b.*there is no"):
        loaded(f"at_s,type,id\n50,down,m1\n10,{row}\n5,down,m2")
