"""No command loses a file that someone has edited, or the result of another scenario."""

import json
import os

import pytest

import ilacsim
from ilacsim._api import default_folder
from ilacsim.sim.records import storage
from tests.support import case, contents


def write(folder, kind="plan", names=("plan.json", "plan.html"), **options):
    with storage.result_folder(folder, kind, names, **options) as staging:
        for name in names:
            (staging / name).write_text("ours")


@pytest.mark.parametrize("edited", ["plan.json", "terrain.tif", "export-wpl/uav1.waypoints", "for/pilot/uav1.plan"])
def test_an_edit_stops_a_replacement_before_any_work(edited, tmp_path):
    write(tmp_path, names=("plan.json", "terrain.tif"))
    write(tmp_path / "export-wpl", "wpl export", ["uav1.waypoints"])
    write(tmp_path / "for" / "pilot", "qgc export", ["uav1.plan"])
    (tmp_path / edited).write_text("mine")
    before = contents(tmp_path)
    with (
        pytest.raises(ilacsim.InputError, match="has been edited") as refusal,
        storage.result_folder(tmp_path, "plan", ["plan.json"]),
    ):
        pytest.fail("the work has begun")
    assert (refusal.value.where, contents(tmp_path)) == (str(tmp_path / edited), before)
    (tmp_path / edited).rename(tmp_path / "mine")
    write(tmp_path)
    assert {str(path) for path in contents(tmp_path)} == {"manifest.json", "mine", "plan.json", "plan.html"}


def test_an_edit_during_the_work_is_kept(tmp_path):
    write(tmp_path)
    with pytest.raises(ilacsim.InputError, match="has been edited"), storage.result_folder(tmp_path, "plan"):
        (tmp_path / "plan.html").write_text("mine")
    assert (tmp_path / "plan.html").read_text() == "mine"


@pytest.mark.parametrize("has_digests", [True, False])
def test_an_edit_is_still_known_after_other_files_were_written_again(has_digests, tmp_path):
    write(tmp_path)
    if not has_digests:
        manifest = {"written_by": "ilacsim", "kind": "plan", "files": ["plan.json", "plan.html"]}
        (tmp_path / "manifest.json").write_text(json.dumps(manifest))
        for path in tmp_path.iterdir():
            os.utime(path, (1e9, 1e9))
    (tmp_path / "plan.json").write_text("mine")
    write(tmp_path, names=["plan.html"], keep_others=True)
    with pytest.raises(ilacsim.InputError, match=r"plan\.json: has been edited"):
        write(tmp_path)


def test_two_scenarios_with_one_file_name_do_not_share_a_default_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("north", "south"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "town.toml").write_text('users = [{ id = "u", x_m = 0, y_m = 0, rate_bps = 1e4 }]')
    folder = default_folder(case("north/town.toml"), "-plan")
    ilacsim.plan("north/town.toml", out=folder)
    assert default_folder(case(tmp_path / "north" / "town.toml", seed=2), "-plan") == folder
    with pytest.raises(ilacsim.InputError, match=r"holds the plan of another scenario, north/town\.toml"):
        default_folder(case("south/town.toml"), "-plan")
