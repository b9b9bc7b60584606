"""The world's draws under TR 38.901 and with a K, against the models' own distributions."""

import numpy as np
import pytest
from scipy.stats import kstest, rice

import ilacsim
from ilacsim.sim import streams
from ilacsim.sim.radio.channel import Channel, mast_field
from tests.support import ONE_UAV, case, event

MASTS = streams.entity_keys(1, "station", map(str, range(400)))
PLACES = 12


@pytest.mark.parametrize(
    ("model", "across_m", "in_sight", "sigmas_db", "late_lg"),
    [
        ("rma", 1010, 1 / np.e, (4, 8), (-8.33, 0.26)),
        ("uma", 300, 0.06 + 0.94 * np.exp(-300 / 63), (4, 6), (-7.4, 0.2)),
    ],
)
def test_many_places_have_the_standards_distributions(model, across_m, in_sight, sigmas_db, late_lg):
    turns = np.tile(np.arange(PLACES) * 2 * np.pi / PLACES, len(MASTS))  # Three spans apart or more.
    user_m = np.array([across_m * np.cos(turns), across_m * np.sin(turns), 0 * turns + 1.5])[:, None]
    mast_m = np.array([0.0, 0, 30])[:, None, None]
    mean, local = Channel(case(radio__ground_model=model)).local_ground(user_m, mast_m, MASTS.repeat(PLACES))
    assert local.in_sight.mean() == pytest.approx(in_sight, abs=4 * np.sqrt(in_sight * (1 - in_sight) / len(turns)))
    for state, sigma_db in zip((True, False), sigmas_db, strict=True):
        shadowing_db = 10 * np.log10(local.gain / mean.gain_at(1.0 * state))[local.in_sight == state]
        assert kstest(shadowing_db, "norm", (0, sigma_db)).pvalue > 0.001
    assert not local.late_s[local.in_sight].any()
    assert kstest(np.log10(local.late_s[~local.in_sight]), "norm", late_lg).pvalue > 0.001


@pytest.mark.parametrize("spans", [0.2, 1, 3])
def test_a_field_decorrelates_over_its_span(spans):
    masts = MASTS.repeat(PLACES)
    here_m = np.random.default_rng(1).uniform(-3000, 3000, (2, len(masts)))
    here, there = (mast_field(masts, "shadow", 50, here_m + step * np.array([[30], [40]])) for step in (0, spans))
    assert np.corrcoef(here, there)[0, 1] == pytest.approx(np.exp(-spans), abs=4 / np.sqrt(len(masts)))


def test_a_place_keeps_its_links_for_whoever_stands_there():
    first, second = case().users[:2]
    walk = event(20, "user_moves", first.id, x_m=second.x_m, y_m=second.y_m, speed_mps=30)
    scenario = case(radio__ground_model="uma", planner__fixed_uavs=ONE_UAV, events=[walk], duration_s=60)
    toas = ilacsim.simulate(scenario).toas.query("anchor == 'bs1'")
    walker, host = (toas[toas["user"] == user.id]["mean_snr_db"].to_numpy() for user in (first, second))
    assert np.ptp(host) == 0 and np.ptp(walker[:15]) == 0
    assert walker[0] != host[0] and walker[-1] == pytest.approx(host[0], abs=1e-3)


@pytest.mark.parametrize(("has_direct_path", "k"), [(True, 10**0.6), (False, 0)])
def test_an_air_link_is_rician_with_its_direct_path_and_rayleigh_without(has_direct_path, k):
    channel = Channel(case(radio__rician_k_db=6, radio__multipath="EVA"))
    power = channel.air_fade(MASTS, np.arange(10) * 50.0, np.full((10, len(MASTS)), has_direct_path))
    assert kstest(np.sqrt(power.ravel()), rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1))).cdf).pvalue > 0.001
