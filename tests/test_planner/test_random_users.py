"""Random users draw their heights and requirements from ranges, or their opt-D by Corollary 1."""

import tomllib

import numpy as np
import pytest
from scipy.stats import kstest, uniform

import ilacsim
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.loading.load import scenario_toml
from tests.support import LIGHT_MPS, TABLE, square

SECTION_VI = {"z_m": [10, 20], "rate_bps": [3e6, 3.15e6], "opt_d": "corollary-1"}


def drawn(count, stations=TABLE, **keys):
    return with_users_drawn(square([], stations, random_users=[{"count": count, **keys}])).users


def test_each_range_is_uniform_and_moves_nobody():
    ranges = {"z_m": [10, 50], "rate_bps": [1e5, 2e5], "vertical_rmse_m": [2, 3]}
    users = drawn(1000, **ranges)
    values = [[getattr(user, name) for user in users] for name in ranges]
    for own, (low, high) in zip(values, ranges.values(), strict=True):
        assert low <= min(own) and max(own) <= high and kstest(own, uniform(low, high - low).cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(values) - np.eye(3)).max() < 0.11  # That is 3.5 standard errors.
    assert [user.x_m for user in users] == [user.x_m for user in drawn(1000)]
    assert [user.z_m for user in drawn(10, z_m=[10, 50])] == values[0][:10]


def test_opt_d_lies_in_the_corollarys_range_and_can_be_met():
    users = drawn(60, **SECTION_VI)
    assert users[:20] == drawn(20, **SECTION_VI)
    shares = []
    for user in users:
        offset_m = TABLE - (user.x_m, user.y_m, user.z_m)
        range_m = np.linalg.norm(offset_m, axis=1)
        first, second, third = offset_m / range_m[:, None]
        snr = -np.log(0.9) * (LIGHT_MPS / (4 * np.pi * 2.1e9)) ** 2 / range_m**2.2 / (180e3 * 10**-20.4)
        d1 = np.prod(LIGHT_MPS**2 * (1.08968e-15 / snr + 4e-17))
        alpha = np.cross(second - first, third - first)
        c1, c2, c3 = np.linalg.norm(alpha), abs(alpha @ first), np.hypot(*alpha[:2])
        low, high = (c3 - c2) ** 2 / d1, min(c3 + c2, c1 - c2) ** 2 / d1
        shares.append((user.opt_d - low) / (high - low))
    assert min(shares) > 0 and max(shares) < 1 and np.ptp(shares) > 0.8
    assert not ilacsim.plan(square([], TABLE, random_users=[{"count": 8, **SECTION_VI}])).unserved


def test_ranges_survive_storing_and_overriding():
    scenario = square([], TABLE, random_users=[{"count": 5, **SECTION_VI, "z_m": [10, 45]}])
    again = ilacsim.load_scenario(tomllib.loads(scenario_toml(scenario)))
    assert again == scenario and with_users_drawn(again).users == with_users_drawn(scenario).users
    assert scenario.plausible_heights_m() == (0, 55)
    changed = ilacsim.load_scenario(scenario, {"random_users.z_m": 3, "random_users.opt_d": [1e-3, 2e-3]})
    assert changed != scenario
    assert all(user.z_m == 3 and 1e-3 < user.opt_d < 2e-3 for user in with_users_drawn(changed).users)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"z_m": [20, 10]}, "lower end first"),
        ({"z_m": [-1, 10]}, r"random_users\[1\].z_m"),
        ({"z_m": [1, 2, 3]}, "z_m"),
        ({"rate_bps": [3, 5]}, "If this is Mbit/s"),
        ({"rate_bps": [0, 5e3]}, "above 0"),
        ({"opt_d": "corollary-2"}, "corollary-1"),
        ({"opt_d": "corollary-1", "stations": TABLE[:2]}, "three stations"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ilacsim.InputError, match=message):
        drawn(3, **keys)
