import numpy as np
import pytest

import ilacsim
from analysis.validation.fixes import ErrorSums
from tests.support import case


def test_a_misspelt_sum_is_an_error():
    sums = ErrorSums.zeros(3)
    with pytest.raises(AttributeError):
        sums.fixs += 1
    with pytest.raises(AttributeError):
        sums.fixs = np.ones(3)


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
