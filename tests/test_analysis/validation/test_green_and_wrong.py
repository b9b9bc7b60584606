"""Runs that were green, or gave a false reason, while someone had no service."""

import re

import numpy as np
import pytest

import ilacsim
from ilacsim.analysis.report.plan_headline import plan_headline
from ilacsim.analysis.report.wording import fleet_headlines, what_to_bring
from ilacsim.analysis.validation.availability import _longest_gaps
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.scenarios.starter.template import starter_text
from ilacsim.sim.sizing import planned_fleet
from tests.support import FAULTS, case, places, square

CASES = FAULTS / "verdicts"
UNREACHABLE = CASES / "unreachable.toml"


def validated(scenario):
    validation = ilacsim.validate(ilacsim.simulate(scenario))
    return validation.summary, {headline.label: headline for headline in validation.headlines}


def plan_line(scenario):
    scenario = with_users_drawn(scenario)
    plan = ilacsim.plan(scenario)
    return plan, plan_headline(scenario, [plan], planned_fleet(scenario, plan, NO_HOOKS))


def test_a_position_that_cannot_get_out_is_no_service():
    summary, headlines = validated(case(UNREACHABLE, duration_s=30, random_users__count=4))
    assert summary["service"]["missed"] == 4 and summary["after_deployment"]["position"]["lost"] == {"backhaul": 1}
    assert headlines["Service"].tone == "bad" and "relays" in headlines["Plan"].whole


def test_a_path_is_planned_for_those_who_ask_only_to_be_found():
    """The base is 3 km from the nearest mast, and links reach 1.5 km."""
    keys = {"fleet__base_m": [4000, 0], "area": {"x_m": [0, 4000], "y_m": [0, 1000]}, "planner__grid_m": 100}
    scenario = case(UNREACHABLE, duration_s=400, random_users__count=4, **keys)
    summary, _ = validated(scenario)
    assert 1 <= summary["plan"]["uavs"] <= 2 and not summary["plan"]["unserved_users"]
    assert not summary["service"]["missed"] and not summary["service"]["not_measured"]
    assert summary["after_deployment"]["position"]["available"] > 0.95


def test_a_blackout_is_missed_whatever_the_average():
    summary, headlines = validated(case(CASES / "blackout.toml", random_users__count=2, positioning__period_s=5.12))
    clinic, *others = summary["users"]
    assert clinic["requirements"]["rate_bps"]["share_below"] < 0.1 and clinic["verdict"] == "missed"
    assert clinic["longest_gap_s"] == pytest.approx(300, abs=5.12)
    assert all(user["longest_gap_s"] < 30 for user in others)
    assert headlines["Service"].tone == "bad"
    assert f"{clinic['longest_gap_s']:.0f} s, for clinic" in headlines["Service"].detail


@pytest.mark.parametrize(
    ("occasions", "longest_s", "judged_s"),
    [
        ("..LLL.LL..", 12, 12),
        ("LLL...LL", 6, 6),
        ("fff.ff", 6, 0),
        ("L.ffffffffff", 20, 20),
        ("....", 0, 0),
    ],
)
def test_gaps(occasions, longest_s, judged_s):
    """An occasion each 2 s: served, lost to fading, or lost for a lack. A second user always has service."""
    letters = np.array([list(occasions), ["."] * len(occasions)]).T[None]
    found = _longest_gaps(letters != ".", letters == "L", 2.0 * np.arange(len(occasions) + 1))
    assert np.array(found).reshape(2, 2).tolist() == [[longest_s, 0], [judged_s, 0]]


def test_the_fleet_line_says_what_it_takes_without_end():
    """The figures are for instant legs in still air."""
    instant = {
        "acceleration_mps2": False,
        "vertical_acceleration_mps2": False,
        "start_error_s": 0,
        "design_wind_mps": 0,
    }
    scenario = case(
        CASES / "fleet-headline" / "town.toml",
        radio__shared=False,
        **{f"fleet__{key}": value for key, value in instant.items()},
    )
    plan = ilacsim.plan(scenario)
    short, day = (planned_fleet(each, plan, NO_HOOKS) for each in (scenario, case(scenario, duration_s=43_200)))
    (lead,), (line,) = what_to_bring(scenario, [plan], short), fleet_headlines(scenario, [plan], short)
    assert "bring 3 in all for 15 minutes" in lead and f"longer, bring {short['fleet_sustained']} UAVs" in line.detail
    assert day["fleet_for_this_run"] <= short["fleet_sustained"] <= 1.15 * day["fleet_for_this_run"]


def test_a_batterys_range_is_named_with_a_battery_that_would_do():
    town = CASES / "out-of-reach" / "town.toml"
    plan, headline = plan_line(case(town, planner__grid_m=200))
    (reason,) = {miss.reason for miss in plan.unserved}
    assert "range of a 526 Wh battery" in reason and reason in headline.whole and "proven" not in headline.whole
    battery_wh = int(re.search(r"battery_wh = (\d+)", reason)[1])
    assert (
        battery_wh <= 4 * 526
        and not ilacsim.plan(case(town, planner__grid_m=200, fleet__battery_wh=battery_wh)).unserved
    )


def test_the_zone_in_the_way_is_named_and_no_other():
    zones = [
        {"name": "prison", "centre_m": [500, 500], "radius_m": 250},
        {"name": "pond", "centre_m": [100, 100], "radius_m": 30},
    ]
    users = places("u", [[500, 500, 1.5]], rate_bps=3e6) + places("greedy", [[500, 500, 1.5]], rate_bps=3e7)
    reasons = {
        miss.user: miss.reason for miss in ilacsim.plan(square(users, [], no_fly=zones, fleet__base_m=[0, 0])).unserved
    }
    assert reasons["u1"].endswith("no-fly zone 'prison'") and "zone" not in reasons["greedy1"]


def test_an_airspace_over_everything_is_named(tmp_path):
    zones = FAULTS / "zones"
    text, _ = starter_text(zones / "people.csv", None, (), zones / "airspace-floor.geojson", is_flat=True)
    (tmp_path / "town.toml").write_text(text, encoding="utf-8")
    plan, headline = plan_line(case(tmp_path / "town.toml"))
    assert not plan.uavs and "Velm TMA" in headline.whole and "proven" not in headline.whole
