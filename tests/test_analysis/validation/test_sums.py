import numpy as np
import pandas as pd
import pytest

import ilacsim
from ilacsim.analysis.validation.reading import Sums
from tests.support import case


def test_sums_are_those_of_a_groupby_and_a_misspelt_one_is_an_error():
    rng, sums = np.random.default_rng(1), Sums(4)
    table = pd.DataFrame({"owner": rng.integers(3, size=50), "a": rng.random(50), "b": rng.random(50)})
    table.loc[::7, "a"] = np.nan
    for rows in (table[:20], table[20:]):
        sums.add(rows["owner"].to_numpy(), rows["a"].notna().to_numpy(), rows=1, both=rows[["a", "b"]].to_numpy().T)
    expected = table.dropna().assign(rows=1).groupby("owner").sum().reindex(range(4), fill_value=0)
    assert np.vstack([sums.both, sums.rows]) == pytest.approx(expected.to_numpy().T)
    counts = expected["rows"][1:]
    assert sums.pooled(slice(1, None)).and_roots("rows").ravel() == pytest.approx([counts.sum(), np.sqrt(counts).sum()])
    with pytest.raises(AttributeError):
        _ = sums.rowz


def test_the_bounds_own_checks_are_listed_only_where_they_can_apply():
    def names(**keys):
        return {check.name for check in ilacsim.validate(ilacsim.simulate(case(duration_s=100, **keys))).checks}

    of_the_bound = {"horizontal_rmse", "opt_d_per_user", "toa_variance"}
    assert of_the_bound <= names(planner__accuracy="predicted")
    impaired = names(planner__accuracy="predicted", radio__frequency_offset_hz=20)
    assert not of_the_bound & impaired and {"horizontal_prediction", "toa_snr_ground"} <= impaired


def test_plans_users_and_checks_as_frames(triangle_run):
    validation, plan = ilacsim.validate(triangle_run), triangle_run.plan
    row = validation.checks_frame.set_index("name").loc["ground_outage"]
    assert row["low"] < row["low_95"] < row["measured"] < row["high_95"] < row["high"]
    assert set(validation.users_frame["requirements.rate_bps.verdict"]) == {"met"}
    assert validation.users_frame["id"].tolist() == plan.users_frame["id"].tolist() == [f"u{n}" for n in range(1, 13)]
    assert plan.uavs_frame.loc[0, ["x_m", "binding_user"]].tolist() == [plan.uavs[0].x_m, plan.uavs[0].binding.user]
    empty = ilacsim.plan(case(fleet__size=0))
    assert (empty.uavs_frame["binding_margin_m"].empty, plan.unserved_frame["reason"].empty) == (True, True)
    assert empty.unserved_frame["user"].nunique() == 12
