"""The backhaul in a run."""

import json

import numpy as np
import pytest

import ilacsim
from tests.support import TRUSTED_CELLS, case, event, places, planned_graph, public_data, with_a_path
from tests.terrain import ORIGIN, Reference

pytestmark = pytest.mark.usefixtures("without_forecasts")

USERS = places("u", [[550, 0, 1.5], [1100, 0, 1.5], [1650, 0, 1.5], [1660, 20, 1.5]], rate_bps=2.9e6)


def chain(**keys):
    """Three UAVs in a row, each with its own users."""
    scenario = {
        "users": USERS,
        "area": {"x_m": [0, 1800], "y_m": [-200, 200]},
        "backhaul": {"range_m": 620},
        "origin": ORIGIN,
    }
    return case(
        scenario,
        **{"fleet__base_m": [0, 0], "planner__grid_m": 25, "planner__effort": 0.2, "duration_s": 500} | keys,
    )


def cut_off(run, start_s, end_s):
    rates = run.rates
    return set(rates[(rates["cause"] == "backhaul") & rates["time_s"].between(start_s, end_s)]["user"])


def check_the_loss_of_the_busiest_relay(scenario, reference=None):
    plan = ilacsim.plan(scenario)
    graph = planned_graph(scenario, plan, reference)
    assert with_a_path(graph) >= {uav.id for uav in plan.uavs} | {user.server for user in plan.users}
    point = next(point for point in plan.backhaul.single_points if point.repair_s and point.users_cut_off)
    left = with_a_path(graph, [point.node])
    behind = {user.id for user in plan.users if user.server not in left and user.server != point.node}
    run = ilacsim.simulate(case(scenario, events=[event(300, "uav_down", point.node)]), plan)
    during = run.rates[run.rates["time_s"].between(300, 295 + point.repair_s)]
    # Whoever is not cut off has found their rate in a cell that has a path.
    moved = set(during[during["server"].isin(left)]["user"])
    own = {user.id for user in plan.users if user.server == point.node}
    assert cut_off(run, 300, np.inf) - own == behind - moved and len(behind - moved) == point.users_cut_off
    assert (during.query("cause == 'backhaul'")["rate_bps"] == 0).all()
    assert not cut_off(run, run.facts["fleet"]["deployed_s"], 299.9) and not cut_off(run, 305 + point.repair_s, np.inf)
    assert cut_off(run, 292 + point.repair_s, np.inf) >= behind - moved
    return run, behind - moved


def test_losing_a_relay_cuts_off_those_behind_it_until_the_repair():
    run, users = check_the_loss_of_the_busiest_relay(chain())
    validation = ilacsim.validate(run)
    assert users == {"u2", "u3", "u4"} and validation.passed
    assert validation.summary["availability"]["recoveries"][0]["users_affected"] == 4
    assert set(run.backhaul[run.backhaul["uplink"].fillna("") == ""].query("start_s >= 300")["start_s"]) == {300}


@pytest.mark.slow
def test_altenahr_from_its_base_alone():
    raster = public_data("ahr-terrain") / "ahr_utm32_30m.tif"
    keys = {"terrain__path": raster, "planner__air_rate": "outage", "duration_s": 600, "positioning__period_s": 2.56}
    keys["fleet__base_m"] = [-960, 820]  # From the middle, the base sees every UAV.
    scenario = case(
        public_data("altenahr-flood") / "scenario.toml",
        backhaul={"range_m": 1500, "gateways": "base"},
        **keys,
        **TRUSTED_CELLS,
    )
    origin = scenario.origin
    reference = Reference(raster, f"+proj=tmerc +lat_0={origin.lat_deg} +lon_0={origin.lon_deg} +ellps=WGS84")
    check_the_loss_of_the_busiest_relay(scenario, reference.at)


def test_positioning_goes_on_without_a_path():
    free = ilacsim.simulate(case(duration_s=100))
    cut = ilacsim.simulate(case(duration_s=100, backhaul={"range_m": 10, "gateways": "base"}), free.plan)
    assert cut.fixes[["x_m", "y_m", "z_m"]].equals(free.fixes[["x_m", "y_m", "z_m"]])
    assert (cut.rates["cause"] == "backhaul").all()
    assert [line.tone for line in ilacsim.validate(cut).headlines[:2]] == ["warn", "bad"]


@pytest.mark.parametrize("altitudes_m", [[100], [60, 120]])
def test_reliefs_break_no_path(altitudes_m):
    run = ilacsim.simulate(chain(fleet__battery_wh=35, fleet__altitudes_m=altitudes_m, duration_s=1500))
    assert run.events["detail"].str.contains("relieving").sum() >= 6
    assert "path_lost" not in set(run.events["event"]) and not cut_off(run, 0, np.inf)


def test_without_a_spare_the_rest_are_moved_to_close_the_gap():
    scenario = chain(fleet__size=3)
    first = min(ilacsim.plan(scenario).uavs, key=lambda uav: uav.x_m)
    run = ilacsim.simulate(case(scenario, events=[event(200, "uav_down", first.id)]))
    assert len(run.plans[-1].uavs) == 2 and all(uav.uplink for uav in run.plans[-1].uavs)
    last = run.rates[run.rates["time_s"] > 400]
    assert set(last[last["predicted_rate_bps"] >= 2.9e6].query("rate_bps > 0")["user"]) == {"u1", "u2"}


def test_the_controller_does_not_hear_of_someone_who_is_cut_off():
    """The newcomer is under a mast that has no path, so that is the cell which they take."""
    newcomer = {"id": "new", "x_m": 1700, "y_m": 0, "rate_bps": 2e6}
    keys = {"users": [USERS[0], newcomer], "stations": places("bs", [[1705, 0, 20]]), "duration_s": 300}
    keys["events"] = [event(100, "user_appears", "new")]
    heard = ilacsim.simulate(chain(**keys))
    assert {user.id for user in heard.plans[-1].users} == {"u1", "new"}
    unheard = ilacsim.simulate(chain(**keys, backhaul__gateways="base"))
    assert len(unheard.plans) == 1 and cut_off(unheard, 100, 300) == {"new"}


def test_exports_hold_the_links(tmp_path):
    plan = ilacsim.plan(chain(), out=tmp_path)
    features = json.loads(ilacsim.export(tmp_path, "geojson")[0].read_text())["features"]
    links = [feature["properties"] for feature in features if feature["properties"]["kind"] == "backhaul"]
    assert {link["node"]: link["uplink"] for link in links} == {uav.id: uav.uplink for uav in plan.uavs}
    assert sorted(link["users"] for link in links) == [2, 3, 4]
    assert ilacsim.export(tmp_path, "kml")[0].read_text().count("#backhaul") == 3
    assert ilacsim.load_plan(tmp_path) == plan
