"""Results show themselves, through the methods that IPython calls."""

import base64
import pickle
import re
import shutil
import tomllib

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

import ilacsim
from tests.support import MARKUP, ONE_UAV, ROOT, case


def _legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_a_run_shows_its_headlines_and_map_and_names_stay_text(replay_run):
    page = replay_run._repr_html_()
    assert "Service: " in page and replay_run.summary["answer"][0] in page
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert b"take-off site" in base64.b64decode(re.search(r'base64,([^"]*)', page)[1])


def test_figures_show_without_pyplot_and_neither_take_nor_change_the_users_settings(replay_run):
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        before = dict.copy(mpl.rcParams)
        figure = ilacsim.validate(replay_run).plot("timeline")
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert dict.copy(mpl.rcParams) == before
    assert isinstance(figure, Figure) and figure.axes[0].get_facecolor() == (1, 1, 1, 1)
    with pytest.raises(ilacsim.InputError, match="Choose from map, coverage"):
        replay_run.plot("chart")


def test_a_plan_finds_its_scenario_but_never_takes_a_strangers(replay_run, tmp_path):
    assert "mast" in _legend(replay_run.plan.plot())
    for name in ("plan.json", "scenario.toml"):
        shutil.copy(replay_run.folder / name, tmp_path)
    alone = ilacsim.load_plan(tmp_path)
    assert alone == replay_run.plan and "mast" not in _legend(alone.plot())
    assert repr(alone) == f"<Plan for {MARKUP!r}: uavs=2, users=12, unserved={len({m.user for m in alone.unserved})}>"


def test_a_plan_made_with_own_code_shows_itself_and_still_pickles():
    scenario = case(name=MARKUP, planner__fixed_uavs=ONE_UAV)
    plan = ilacsim.plan(scenario, extra_loss_db=lambda user_m, anchor_m: np.zeros_like(user_m[..., 0]))
    assert "Fleet" in plan._repr_html_() and "<script>" not in plan._repr_html_()
    assert pickle.loads(pickle.dumps(plan)) == plan


def test_the_citation_is_of_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
