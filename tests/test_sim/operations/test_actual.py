"""A world that is not what the planner, the controller and the estimator believe."""

import shutil

import numpy as np
import pytest

import ilacsim
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.schema.other_worlds import as_it_is
from tests.support import CASES, ONE_UAV, case, places, square
from tests.terrain import ORIGIN, local_raster, ridge


def tones(validation):
    return {line.label: line.tone for line in validation.headlines}


def field(**keys):
    return case(
        profile="field",
        radio__shared=False,
        users__rate_bps=50e3,
        planner__fixed_uavs=ONE_UAV,
        **{"duration_s": 200} | keys,
    )


def test_the_first_plan_never_sees_it():
    actual = {
        "radio": {"ground_exponent": 4},
        "users": {"indoor": "heavy", "u1": {"x_m": 10}},
        "wind": {"speed_mps": 9},
    }
    assert ilacsim.plan(case(actual=actual)) == ilacsim.plan(case())


def test_an_empty_one_changes_no_number():
    plain, empty = (ilacsim.simulate(field(**keys)) for keys in ({}, {"actual": {"radio": {}}}))
    assert empty.fixes.equals(plain.fixes)
    assert empty.rates.equals(plain.rates)


def test_one_that_repeats_the_belief_changes_no_number():
    plain, same = (ilacsim.simulate(field(**keys)) for keys in ({}, {"actual.radio.multipath": "TDL-A"}))
    assert same.fixes.equals(plain.fixes)


def test_harsher_multipath_turns_service_red_and_fails_theory_as_the_estimator_is_not_told():
    town = case(CASES / "town-1.toml", profile="field", radio__shared=False, users__rate_bps=100e3, duration_s=300)
    uavs = places("uav", [(300, 300, 100), (1200, 400, 100), (400, 1100, 100), (1200, 1000, 100)])
    unknown, known = (
        ilacsim.simulate(case(town, planner__fixed_uavs=uavs, **{key: "EVA"}))
        for key in ("actual.radio.multipath", "radio.multipath")
    )
    validation = ilacsim.validate(unknown)
    assert (tones(validation)["Service"], tones(validation)["Theory"]) == ("bad", "bad")
    assert "radio.multipath = EVA" in validation.summary["world"]
    assert unknown.toas.error_m.equals(known.toas.error_m)
    assert unknown.measurements.sigma_m.median() < known.measurements.sigma_m.median() / 3


def test_weaker_radios_show_against_the_believed_budget():
    run = ilacsim.simulate(case(duration_s=300, actual__radio__uav_power_w=0.1, actual__radio__user_power_w="0.5x"))
    checks = {check.name: check for check in ilacsim.validate(run).failed}
    assert checks["toa_snr_air"].measured / checks["toa_snr_air"].predicted == pytest.approx(0.1, rel=0.05)
    assert checks["ground_gain"].measured == pytest.approx(0.5, rel=0.2)


def test_more_load_than_believed_is_carried_and_fails_the_forecast():
    keys = {"radio": {"technology": "lte", "shared": True, "idle_s": 30, "session_s": 10}, "duration_s": 400}
    keys["profile"] = "paper"
    calm, busy = (
        ilacsim.simulate(square(places("u", [(100, 100, 1.5)], rate_bps=1e5, people=60), **keys, **more))
        for more in ({}, {"actual.users.people": "2x"})
    )
    assert busy.cells.load.sum() / calm.cells.load.sum() == pytest.approx(2, rel=0.15)
    assert ilacsim.validate(calm).passed
    assert ilacsim.validate(busy).check("cell_load").verdict == "fail"


def _with_a_ridge(tmp_path, height_m):
    raster = local_raster(tmp_path / "ridge.tif", ridge(150, height_m))
    keys = {"origin": ORIGIN, "fleet.base_m": [0, 200], "planner.fixed_uavs": ONE_UAV, "duration_s": 100}
    return case(**keys, actual={"terrain": {"path": str(raster)}})


@pytest.mark.usefixtures("without_pictures")
def test_a_ridge_that_is_not_on_the_map_blocks_links_and_its_folder_stands_alone(tmp_path):
    run = ilacsim.simulate(_with_a_ridge(tmp_path, 60), out=tmp_path / "run")
    assert not run.facts["fleet"]["mishaps"]
    assert ilacsim.validate(run).check("toa_snr_ground").verdict == "fail"
    (tmp_path / "ridge.tif").unlink()
    shutil.move(tmp_path / "run", tmp_path / "moved")
    again = ilacsim.simulate(tmp_path / "moved" / "scenario.toml")
    assert again.fixes.equals(ilacsim.load_run(tmp_path / "moved").fixes)
    assert str(tmp_path) not in (tmp_path / "moved" / "scenario.toml").read_text()


def test_a_uav_that_flies_into_it_is_lost_and_no_other_is_sent(tmp_path):
    run = ilacsim.simulate(_with_a_ridge(tmp_path, 150))
    assert [mishap["kind"] for mishap in run.facts["fleet"]["mishaps"]] == ["hit_the_ground"]
    last = run.tracks.iloc[-1]
    assert last.z_m == pytest.approx(150 * (1 - abs(last.x_m - 150) / 40), abs=8)
    assert run.facts["fleet"]["sorties"] == 1
    assert run.facts["fleet"]["fleet_for_this_run"] is None
    assert tones(ilacsim.validate(run))["Service"] == "bad"


@pytest.mark.parametrize(
    "actual",
    [
        {"users": {"u2": {"z_m": 9}}},
        {"users.u2.z_m": 9},
        {"users": [{"id": "u2", "z_m": 9}]},
        {"users": {"u2": {"z_m": "6x"}}},
    ],
)
def test_one_users_key_may_be_written_in_any_way(actual):
    scenario = square(places("u", [(100, 100, 1.5), (200, 200, 1.5)]), actual=actual)
    assert np.array_equal([user.z_m for user in as_it_is(scenario).users], [1.5, 9])


@pytest.mark.parametrize(
    ("actual", "words"),
    [
        ({"radio": {"technology": "lte"}}, "actual.radio.technology: is unknown, or is a setting"),
        ({"radio": {"multipath": "EVB"}}, "actual.radio: multipath"),
        ({"radio": 3}, "actual.radio: should be a table"),
        ({"users": {"nobody": {"z_m": 3}}}, "no entry 'nobody'"),
        ({"events": []}, "nobody in a run knows an event"),
        ({"wind": {"speed_mps": 40}}, "actual: wind.speed_mps"),
        ({"terrain": {"path": "missing.tif"}}, "missing.tif"),
    ],
)
def test_what_cannot_differ_is_refused_by_name(actual, words):
    with pytest.raises(InputError, match=words):
        case(actual=actual)
