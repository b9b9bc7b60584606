"""A campaign's intervals hold the truth as often as they say, and notice a departure of twice their half-width.

Four users stand at the centre of three stations and under a UAV, so that their errors have a closed form.
"""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import ilacsim
from ilacsim.analysis.campaign.statistics import BY_NAME, PointStatistics, Ratio
from ilacsim.analysis.campaign.tally import RunTally, tally_run
from ilacsim.scenarios.hooks import Hooks
from tests.support import LIGHT_MPS, case, errors_m, examples, our_estimator, places

pytestmark = pytest.mark.usefixtures("without_pictures")

RUNS, CAMPAIGNS = 10, 10
TURNS = np.radians([90, 210, 330])
KEYS = {
    "duration_s": 160,
    "stations": places("bs", np.c_[300 * np.cos(TURNS), 300 * np.sin(TURNS), [1.5] * 3]),
    "users": places("u", [(0, 0, 1.5)] * 4),
    "fleet": {"position_error_m": 1, "hover_jitter_m": 0},
    "planner": {"fixed_uavs": places("uav", [(0, 0, 300)])},
}
# Each horizontal axis has 2/3 of the NLoS variance. The height has a third of it, plus the UAV's own error.
NLOS_M2 = 4e-17 * LIGHT_MPS**2
LEVEL_M, HEIGHT_M = math.sqrt(2 * NLOS_M2 / 3), math.sqrt(NLOS_M2 / 3 + 1)
KNOWN = {
    "horizontal_rmse_m": LEVEL_M * math.sqrt(2),
    "vertical_rmse_m": HEIGHT_M,
    "horizontal_crlb_ratio": 1,
    "vertical_crlb_ratio": 1,
    "measured_opt_d": LEVEL_M**-4 * HEIGHT_M**-2,
    "cep_m": LEVEL_M * math.sqrt(2 * math.log(2)),
    "horizontal_p95_m": LEVEL_M * math.sqrt(2 * math.log(20)),
    "vertical_p90_m": HEIGHT_M * norm.ppf(0.95),
    "within_3m_vertical_share": 2 * norm.cdf(3 / HEIGHT_M) - 1,
    "bias_x_m": 0,
    "bias_z_m": 0,
    "ground_outage_share": 0.1,
}


@cache
def tally(seed, factor=1.0, shift_m=0.0):
    """Of an estimator whose errors are larger by a factor, and shifted east and up."""

    def departed(given):
        return [shift_m, 0, shift_m + 1.5] + factor * (our_estimator(given).position_m - [0, 0, 1.5])

    return RunTally.from_bytes(tally_run(case(KEYS, seed=seed), None, False, Hooks.of(estimator=departed))[0])


def campaign(seeds, **departure):
    statistics = PointStatistics()
    for seed in seeds:
        statistics.add(tally(seed, **departure), tally(seed))
    return statistics


@cache
def campaigns(count=CAMPAIGNS, **departure):
    return [campaign(seeds, **departure) for seeds in np.arange(count * RUNS).reshape(count, RUNS).tolist()]


def estimates(name, **options):
    return np.array([each.estimate(BY_NAME[name]) for each in campaigns(**options)]).T


def holds(name, **options):
    _, low, high = estimates(name, **options)
    return (low <= KNOWN[name]) & (KNOWN[name] <= high)


def detectable(name):
    """At 95 % and nine degrees of freedom, 2.26 standard errors are a half-width, and 4.8 are found 99 times in 100."""
    _, low, high = estimates(name)
    return 4.8 / 2.26 * np.sqrt(np.mean((high - low) ** 2)) / 2


@pytest.mark.slow
def test_the_bounds_are_those_of_the_closed_form():
    for name, known in (
        ("crlb_horizontal_m", "horizontal_rmse_m"),
        ("crlb_vertical_m", "vertical_rmse_m"),
        ("opt_d", "measured_opt_d"),
    ):
        assert estimates(name)[0] == pytest.approx(KNOWN[known], rel=0.01)  # Thermal noise adds a little.


@pytest.mark.slow
def test_the_intervals_hold_the_truth_and_are_as_wide_as_the_scatter():
    assert np.mean([holds(name, count=40) for name in KNOWN]) >= 0.92
    deviations = []
    for name, known in KNOWN.items():
        value, low, high = estimates(name, count=40)
        deviations += list((value - known) / ((high - low) / 2 / 2.26))
        assert holds(name, count=40).sum() >= 34, name  # At 95 %, fewer has a chance of 0.3 %.
    assert np.sqrt(np.mean(np.square(deviations))) == pytest.approx(math.sqrt(9 / 7), rel=0.2)  # Student's, with ν = 9.


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in KNOWN if name != "ground_outage_share"])
def test_a_departure_of_the_detectable_size_is_outside_the_interval(name):
    size, known = detectable(name), KNOWN[name]
    if name.startswith("bias"):
        departure = {"shift_m": size}
    elif name == "measured_opt_d":
        departure = {"factor": (1 + size / known) ** (1 / 6)}
    elif name.endswith("share"):
        departure = {"factor": 3 / HEIGHT_M / norm.ppf((known - size + 1) / 2)}
    else:
        departure = {"factor": 1 + size / known}
    # Rounding up to two digits lets statistics share their runs.
    assert holds(name, **{key: math.ceil(value * 100) / 100 for key, value in departure.items()}).sum() <= 1


@settings(max_examples=examples(30))
@given(st.lists(st.integers(0, 11), min_size=1, max_size=8, unique=True), st.sampled_from([1.0, 40.0]))
def test_each_statistic_lies_inside_its_interval(seeds, factor):
    statistics = campaign(seeds, factor=factor)
    for statistic in BY_NAME.values():
        found = [statistics.estimate(statistic)]
        if isinstance(statistic, Ratio):
            found.append(statistics.difference(statistic))
        for value, low, high in found:
            assert not (value < low or value > high), statistic.name


def test_the_bounds_are_those_of_the_raw_fixes(tmp_path):
    found = ilacsim.campaign(case("paper", duration_s=300), 2, out=tmp_path, workers=1, raw_fixes=True)
    value = found.statistics.set_index("statistic")["value"]
    fixes = pd.read_parquet(tmp_path / "fixes").query("settled and status == 'ok'")
    assert value["crlb_vertical_m"] == pytest.approx(np.sqrt((fixes["crlb_vertical_m"] ** 2).mean()), rel=1e-4)
    assert value["opt_d"] == pytest.approx(np.exp(np.log(fixes["opt_d"]).mean()), rel=1e-4)
    own = [(errors_m(rows), len(rows)) for _, rows in fixes.groupby(["run", "user"], observed=True)]
    # The logarithm of a sample's 1/det runs high by 6/n.
    logs = [-np.log(np.linalg.det(error_m.T @ error_m / count)) - 6 / count for error_m, count in own]
    assert value["measured_opt_d"] == pytest.approx(np.exp(np.average(logs, weights=[n for _, n in own])), rel=0.002)
