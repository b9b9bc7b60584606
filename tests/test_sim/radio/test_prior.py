"""The coarse prior's error lasts, so averaging it gains nothing."""

import numpy as np
import pytest

import ilacsim
from ilacsim.sim import streams
from ilacsim.sim.radio.channel import Channel
from tests.support import case


def _errors_m(user_m):
    users = streams.entity_keys(1, "user", map(str, range(user_m.shape[2])))
    return Channel(case()).prior_error_m(users, user_m)


@pytest.mark.parametrize("profile", ["paper", "field"])
def test_the_mean_of_a_runs_priors_is_no_better_than_one(profile):
    run = ilacsim.simulate(case(profile=profile, duration_s=60, planner__fixed_uavs=[]))
    error_m = run.fix_details[["prior_x_m", "prior_y_m"]] - run.fixes[["true_x_m", "true_y_m"]].to_numpy()
    averaged_m2 = (error_m.groupby(run.fixes.user).mean() ** 2).sum(axis=1).mean()
    assert averaged_m2 == pytest.approx((error_m**2).sum(axis=1).mean())


def test_it_has_its_stated_error_and_does_not_give_away_how_far_someone_walked():
    user_m = np.zeros((3, 2, 4000))
    user_m[0, 1] = 100
    here_m, there_m = _errors_m(user_m).swapaxes(0, 1)
    assert here_m.std() == pytest.approx(30, rel=0.03)
    assert there_m.std() == pytest.approx(30, rel=0.03)
    assert (there_m - here_m).std() > 30
