"""A researcher's own controller."""

import gc
import itertools
import math
from types import FunctionType, GeneratorType, ModuleType

import numpy as np
import pandas as pd
import pytest
import shapely

import ilacsim
from tests.support import ONE_UAV, TRIANGLE, ZONE, case, event, examples, sampled_separation_m

POST = (260, 170, 100)
AXES = ["x_m", "y_m", "z_m"]


def circle(env, network):
    for angle in itertools.cycle(np.linspace(0, math.tau, 24, endpoint=False)):
        yield network.fly("uav1", (290 + 150 * math.cos(angle), 260 + 150 * math.sin(angle), 100))


def hover(env, network):
    yield network.fly("uav1", POST)


def position_m(run, uav, times_s):
    track = run.tracks[run.tracks["uav"] == uav]
    return np.column_stack([np.interp(times_s, track["time_s"], track[axis]) for axis in AXES])


def test_theory_holds_with_a_circling_uav_against_the_bound_of_each_moment():
    run = ilacsim.simulate("paper", controller=circle)
    theory = ilacsim.validate(run).headlines[2]
    assert (theory.answer, theory.tone) == ("Held", "good")

    # The bound is worked out again from the stored geometry, with the receiver's clock as a fourth unknown.
    links = run.toas.query("user == 'u1' and heard").merge(run.measurements).groupby("time_s")
    fixes = run.fixes.query("user == 'u1' and settled").set_index("time_s")
    for time_s, fix in fixes.iloc[::50].iterrows():
        heard = links.get_group(time_s)
        anchor_m = heard[[f"anchor_{axis}" for axis in AXES]].to_numpy()
        assert math.dist(anchor_m[-1], position_m(run, "uav1", [time_s])[0]) < 3  # Its jitter is 0.5 m.
        offset_m = anchor_m - [180, 170, 12]
        rows = np.column_stack([offset_m / np.linalg.norm(offset_m, axis=1)[:, None], np.ones(4)])
        rows /= heard[["predicted_sigma_m"]].to_numpy()
        assert fix["crlb_vertical_m"] == pytest.approx(np.linalg.inv(rows.T @ rows)[2, 2] ** 0.5, rel=1e-3)
    assert fixes["crlb_vertical_m"].quantile(0.9) > 2 * fixes["crlb_vertical_m"].quantile(0.1)


def test_a_controller_that_hovers_gives_the_run_of_that_plan():
    ours = ilacsim.simulate(case(duration_s=120, planner__fixed_uavs=ONE_UAV))
    own = ilacsim.simulate(case(duration_s=120), controller=hover)
    assert own.tracks.equals(ours.tracks)
    assert own.plan.uavs == ours.plan.uavs
    assert own.fixes["settled"].equals(ours.fixes["settled"])
    settled = ours.fixes["settled"]
    np.testing.assert_allclose(own.fixes[AXES][settled], ours.fixes[AXES][settled], atol=1e-5)
    assert own.rates["rate_bps"][settled].equals(ours.rates["rate_bps"][settled])
    # It also serves, and is an anchor, on its way there.
    on_its_way = ~settled & (ours.fixes["time_s"] > 15)
    assert own.fixes["anchors"][on_its_way].str.contains("uav1").all()
    assert (own.rates["server"][on_its_way] == "uav1").any()


def test_the_event_fires_on_arrival_and_says_whether_the_uav_got_there():
    seen = []

    def controller(env, network):
        def note(order):
            seen.append(((yield order), env.now, network.uavs.loc["uav1", "state"]))

        yield from note(network.fly("uav1", (300, 300, 100)))
        yield from note(network.fly("uav1", np.array([390, 300, 100])))
        yield from note(network.fly("uav1", network.uavs.loc["uav1", AXES]))
        env.process(note(network.fly("uav1", (390, 480, 100))))
        yield env.timeout(2)
        yield from note(network.fly("uav1", (390, 300, 100)))
        yield from note(network.fly("uav1", (390, 300, 500)))
        network.land("uav1")
        yield from note(env.timeout(1))
        yield from note(env.timeout(60))

    run = ilacsim.simulate(case(duration_s=120, fleet__base_m=[300, 300]), controller=controller)
    # A launch takes 5 s, and a UAV climbs at 5 m/s and cruises at 18 m/s.
    assert seen == [
        (True, pytest.approx(25), "hovering"),
        (True, pytest.approx(30), "hovering"),
        (True, pytest.approx(31), "hovering"),
        (False, pytest.approx(33), "flying"),
        (True, pytest.approx(35), "hovering"),
        (False, pytest.approx(36), "hovering"),
        (None, pytest.approx(37), "returning"),
        (None, pytest.approx(97), "ready"),
    ]
    assert "from 5 to 120 m above the ground" in run.events.query("event == 'refused'")["detail"].item()
    assert not run.fixes.query("time_s > 97")["anchors"].str.contains("uav1").any()


def watched(scenario):
    """Return all that a controller can read, every two seconds, and the run."""
    views = {}

    def controller(env, network):
        assert {name for name in dir(network) if name[0] != "_"} == {"fly", "land", "reports", "stations", "uavs"}
        network.fly("uav1", POST)
        while True:
            frames = {name: getattr(network, name) for name in ("uavs", "reports", "stations")}
            views[env.now] = {name: frame.copy() for name, frame in frames.items()} | {"next": pd.Series(env.peek())}
            for frame in frames.values():
                frame.loc[:, "x_m"] = 0.0
            yield env.timeout(2)

    return views, ilacsim.simulate(scenario, controller=controller)


def first_difference_s(views, others):
    return next(
        at_s for at_s in views if not all(map(pd.DataFrame.equals, *(v[at_s].values() for v in (views, others))))
    )


@pytest.fixture(scope="module")
def calm():
    return watched(case(duration_s=70))


@pytest.mark.parametrize("happens", [("station_down", "bs1"), ("user_leaves", "u1")])
def test_nothing_of_the_future_shows_and_a_change_is_noticed_late(calm, happens):
    views, _ = watched(case(duration_s=70, events=[event(50.5, *happens)]))
    assert first_difference_s(views, calm[0]) == 52  # The first reports after it.
    assert [views[at_s]["stations"]["is_up"].all() and "u1" in views[at_s]["reports"].index for at_s in (54, 56)] == [
        True,
        False,
    ]


def test_a_controller_sees_reports_and_never_the_truth():
    walk = event(0, "user_moves", "u1", waypoints_m=[[300, 200]], speed_mps=1)
    events = [walk, event(30.5, "user_appears", "u2"), event(60.5, "uav_down", "uav1")]
    actual = {"users.z_m": 40, "fleet.hover_jitter_m": 5}
    views, run = watched(case(duration_s=70, events=events, actual=actual))
    believed = pd.DataFrame([user.model_dump() for user in run.scenario.users]).set_index("id")
    assert views[0]["reports"][AXES].equals(believed[AXES].drop("u2"))
    assert ["u2" in views[at_s]["reports"].index for at_s in (34, 36)] == [False, True]
    assert [views[at_s]["uavs"].loc["uav1", "state"] for at_s in (64, 66)] == ["hovering", "lost"]
    assert tuple(views[58]["uavs"].loc["uav1", AXES]) == POST

    stored = run.fixes.join(run.fix_details[["prior_x_m", "prior_y_m"]]).set_index(["time_s", "user"])
    reports = pd.concat([view["reports"] for at_s, view in views.items() if at_s]).reset_index()
    assert all((view["reports"]["time_s"] <= at_s).all() for at_s, view in views.items())
    rows = stored.loc[list(zip(reports["time_s"], reports["id"], strict=True))]
    told_m = np.where(reports[["is_fix"]], rows[["x_m", "y_m"]], rows[["prior_x_m", "prior_y_m"]])
    assert 0.1 < reports["is_fix"].mean() < 0.9
    np.testing.assert_allclose(reports[["x_m", "y_m"]], told_m, atol=1e-3)
    assert np.hypot(*(told_m - rows[["true_x_m", "true_y_m"]].to_numpy()).T).min() > 1e-3


def test_neither_argument_holds_anything_of_the_world():
    kept, found = [], {}

    def controller(env, network):
        yield network.fly("uav1", POST)
        kept.append(network)
        waiting = [env, network, network.fly("uav1", (100, 100, 100)), network.uavs, network.reports, network.stations]
        while waiting:
            thing = waiting.pop()
            # Code leads to its module, and from there to all of Python.
            if id(thing) not in found and not isinstance(thing, type | ModuleType | FunctionType | GeneratorType):
                found[id(thing)] = thing
                waiting += gc.get_referents(thing)

    ilacsim.simulate(case(duration_s=60), controller=controller)
    assert len(found) > 50
    assert {type(thing) for thing in found.values() if type(thing).__module__.startswith("ilacsim")} == {
        ilacsim.Network
    }
    with pytest.raises(ilacsim.InputError, match="outside its run"):
        kept[0].land("uav1")


def test_looking_changes_nothing(calm):
    run = ilacsim.simulate(case(duration_s=70), controller=hover)
    for table in ("fixes", "rates", "tracks"):
        pd.testing.assert_frame_equal(getattr(run, table), getattr(calm[1], table))


@pytest.mark.parametrize("seed", range(examples(2)))
def test_no_orders_break_the_separation_a_zone_or_a_battery(seed):
    rng = np.random.default_rng(seed)

    def wander(env, network, uav):
        while True:
            # The targets are few, so that UAVs get in each other's way. Some lie in the zone.
            order = network.fly(uav, (*rng.choice([250, 300, 380, 450], 2), rng.choice([60, 64])))
            yield order | env.timeout(rng.exponential(20))
            if rng.random() < 0.05:
                network.land(uav)

    def controller(env, network):
        yield env.all_of([env.process(wander(env, network, uav)) for uav in network.uavs.index])

    fleet = {"size": 4, "battery_wh": 12, "base_m": [200, 250], "acceleration_mps2": 2.5 if seed % 2 else None}
    run = ilacsim.simulate(case(duration_s=500, fleet=fleet, no_fly=[{"polygon_m": ZONE}]), controller=controller)
    tracks = [
        track.assign(flown=~track["phase"].isin(["ground", "charging"]))[["time_s", *AXES, "flown"]].to_numpy(float)
        for _, track in run.tracks.groupby("uav")
    ]
    assert 8 - 1e-6 <= sampled_separation_m(tracks) < 15
    assert not any(shapely.LineString(track[:, 1:3]).intersects(shapely.Polygon(ZONE)) for track in tracks)
    assert 0.15 * 12 - 0.01 <= run.tracks["battery_wh"].min() < 0.4 * 12
    assert (run.events["event"] == "launch").sum() > 4
    refusals = " ".join(run.events.query("event == 'refused'")["detail"])
    assert all(words in refusals for words in ("no-fly zone", "bring it back", "fleet.separation_m"))


def test_a_second_uav_takes_the_place_of_a_failed_mast():
    def both(env, network):
        yield network.fly("uav1", POST) & network.fly("uav2", (250, 400, 60))

    run = ilacsim.simulate(case(duration_s=80, events=[event(60, "station_down", "bs2")]), controller=both)
    uavs = run.fixes.set_index("time_s")["anchors"].astype(str).str.count("uav")
    assert (set(uavs.loc[45:60]), set(uavs.loc[60:])) == ({1}, {2})


def test_given_uavs_are_the_first_orders():
    def later(env, network):
        yield env.timeout(60)
        assert tuple(network.uavs.loc["mine", AXES]) == POST
        yield network.fly("mine", (100, 100, 100))

    run = ilacsim.simulate(case(duration_s=90, planner__fixed_uavs=[ONE_UAV[0] | {"id": "mine"}]), controller=later)
    assert position_m(run, "mine", [90]).tolist() == [[100, 100, 100]]


def test_such_a_run_is_stored_and_reported_as_flown(tmp_path):
    def two(env, network):
        env.process(circle(env, network))
        yield env.timeout(20)
        yield network.fly("uav2", (290, 260, 900))
        yield network.fly("uav2", (290, 260, 60))

    ilacsim.simulate(case("paper", duration_s=200), controller=two, out=tmp_path)
    run = ilacsim.load_run(tmp_path)
    validation = ilacsim.validate(run)
    assert validation.summary["answer"] == run.summary["answer"]
    assert run.summary["answer"][0].startswith("Your own controller flew 2 UAVs")
    assert validation.headlines[0].tone == "warn"
    assert "1 of its" in validation.headlines[0].detail
    assert set(run.rates.query("settled")["cause"].dropna()) <= {"", "controller", "fading"}
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "controller=" in page and "sent them in second 0" in page
    assert "Where each UAV hovers" not in page and "that the plan does not meet" not in page
    assert ilacsim.export(tmp_path, "geojson", origin_deg=(50, 7))
    with pytest.raises(ilacsim.InputError, match="your own controller"):
        ilacsim.export(tmp_path, "qgc", origin_deg=(50, 7), accept=["flat-ground", "endless-battery"])


def no_generator(env, network):
    network.fly("uav1", POST)


def with_a_faulty_helper(env, network):
    def helper():
        yield env.timeout(3)
        yield env.timeout(1 / 0)

    yield env.process(helper())


def with_two_pilots(env, network):
    def pilot(x_m):
        while True:
            yield network.fly("uav1", (x_m, 100, 100))

    yield env.process(pilot(100)) & env.process(pilot(200))


def yielding(make):
    def controller(env, network):
        yield make(network)

    return controller


@pytest.mark.parametrize(
    ("controller", "words"),
    [
        (no_generator, "returned NoneType, not a generator"),
        (with_two_pilots, "uav1 gets orders without end at 0 s"),
        (lambda env: None, "takes 1 positional argument"),
        (with_a_faulty_helper, f"ZeroDivisionError at .*, line {with_a_faulty_helper.__code__.co_firstlineno + 3}:"),
        (yielding(lambda network: 5), "Invalid yield value"),
        (
            yielding(lambda network: network.fly("uav1", (1, 2))),
            r"test_own_controller.py.*has shape \(2,\).*shape \(3,\)",
        ),
        (yielding(lambda network: network.fly("uav1", (1, 2, math.nan))), "holds a NaN"),
        (yielding(lambda network: network.fly("uav1", "north")), "no array of real numbers"),
        (yielding(lambda network: network.fly("uav3", POST)), "no UAV 'uav3'.*uav1, uav2"),
        (yielding(lambda network: network.land(1)), "no UAV 1"),
    ],
)
def test_a_faulty_controller_is_named_and_leaves_nothing(tmp_path, controller, words):
    with pytest.raises(ilacsim.InputError, match=f"(?s)^controller=.*{words}"):
        ilacsim.simulate(case(fleet__size=2), controller=controller, out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("without_pictures")
def test_a_campaign_takes_a_controller_and_a_fading(tmp_path, caplog):
    def steady(time_s, user_m, anchor_m, rng):
        return np.ones(len(time_s))

    def statistics(name, scenario, **hooks):
        campaign = ilacsim.campaign(scenario, 2, out=tmp_path / name, workers=1, **hooks)
        return campaign.statistics.set_index("statistic")["value"]

    own = statistics("own", case(TRIANGLE, duration_s=100), controller=hover, fading=steady)
    ours = statistics("ours", case(TRIANGLE, duration_s=100, planner__fixed_uavs=ONE_UAV), fading=steady)
    assert own["uav_count"] == 1
    assert "Made with your own code" not in caplog.text
    assert math.isnan(own.get("unserved_share", math.nan))
    assert own["crlb_horizontal_m"] == pytest.approx(ours["crlb_horizontal_m"])
