"""A researcher's own fading, and the signal chain on one link."""

import math

import numpy as np
import pandas as pd
import pytest

import ilacsim
from tests.support import ONE_UAV, case

TECHNOLOGIES = ["nb-iot", "lte", "nr"]


def rayleigh(time_s, user_m, anchor_m, rng):
    return rng.normal(size=(len(time_s), 2)) @ [1, 1j] / math.sqrt(2)


def failed(scenario, fading):
    return {check.name for check in ilacsim.validate(ilacsim.simulate(scenario, fading=fading)).failed}


def test_rayleigh_fading_passes_and_the_planner_is_not_told():
    run = ilacsim.simulate("paper", fading=rayleigh)
    assert ilacsim.validate(run).headlines[2].answer == "Held"
    assert run.plan.model_dump() == ilacsim.plan("paper").model_dump()
    assert list(run.hooks) == ["fading"]


@pytest.mark.parametrize(
    ("fade", "check"),
    [
        (lambda *link: rayleigh(*link) * 10 ** (-0.5 / 20), "ground_gain"),
        (lambda time_s, _, __, rng: np.sqrt(rng.gamma(1.25, 1 / 1.25, len(time_s))), "ground_outage"),
    ],
    ids=["half a decibel too weak", "Nakagami with m = 1.25 and the right power"],
)
def test_a_fading_that_is_nearly_rayleigh_fails(fade, check):
    assert check in failed("paper", fade)


def test_air_links_fade_where_the_scenario_says_that_they_do(caplog):
    steady, own = (ilacsim.simulate(case(duration_s=60), fading=fading).rates for fading in (None, rayleigh))
    by_uavs = steady["server"].astype(str).str.startswith("uav")
    assert by_uavs.any() and own["rate_bps"][by_uavs].equals(steady["rate_bps"][by_uavs])
    assert "radio.rician_k_db" in caplog.text
    assert "air_rate" in failed(case(duration_s=300, radio__rician_k_db=15), rayleigh)
    assert not failed(case(duration_s=300, radio__rician_k_db=-20), rayleigh)


def test_each_link_gets_its_own_gain_for_ranging_and_for_data():
    def gain(time_s, user_m, anchor_m, rng):
        return 1j * 10 ** ((time_s / 100 + user_m[:, 0] / 200 - anchor_m[:, 1] / 300) / 20)

    scenario = case(duration_s=60, radio__rician_k_db=10, fleet__hover_jitter_m=0, planner__fixed_uavs=ONE_UAV)
    steady, own = (ilacsim.simulate(scenario, fading=each) for each in (lambda time_s, *_: 1 + 0 * time_s, gain))
    east_m = {user.id: user.x_m for user in scenario.users}
    north_m = {station.id: station.y_m for station in scenario.stations} | {"uav1": 170}
    for table, anchor in (("toas", "anchor"), ("rates", "server")):
        rows = getattr(own, table)
        added_db = rows["time_s"] / 100 + rows["user"].astype(str).map(east_m) / 200
        added_db -= rows[anchor].astype(str).map(north_m) / 300
        assert "uav1" in set(rows[anchor])
        np.testing.assert_allclose(rows["snr_db"] - getattr(steady, table)["snr_db"], added_db, atol=2e-3)


def test_a_fade_belongs_to_its_link_and_its_seed():
    def snr_db(scenario):
        toas = ilacsim.simulate(scenario, fading=rayleigh).toas.astype({"user": str, "anchor": str})
        return toas.query("anchor == 'bs1'").set_index(["time_s", "user"])["snr_db"].sort_index()

    scenario = case(duration_s=40)
    backwards = [user.model_dump(exclude_unset=True) for user in reversed(scenario.users)]
    pd.testing.assert_series_equal(snr_db(scenario), snr_db(case(duration_s=40, users=backwards, fleet__size=0)))
    assert (snr_db(scenario) != snr_db(case(duration_s=40, seed=7))).all()


def test_taps_take_the_delays_of_the_scenario():
    def only_the_echo(time_s, user_m, anchor_m, rng):
        return np.tile([0, 1], (len(time_s), 1))

    radio = {"multipath": "custom", "multipath_taps": [[0, 0], [1e-7, 0]], "nlos_variance_s2": 0, "rician_k_db": 0}
    run = ilacsim.simulate(case(duration_s=30, radio=radio, planner__fixed_uavs=ONE_UAV), fading=only_the_echo)
    assert run.toas["error_m"].median() == pytest.approx(29.98, abs=0.2)


@pytest.mark.parametrize(
    ("fading", "words"),
    [
        (lambda *_: 1.0, r"returned shape \(\).*Return each link's complex gain, shape \(\d+,\)"),
        (lambda time_s, *_: np.ones((len(time_s), 3)), r"returned shape \(\d+, 3\)"),
        (lambda time_s, *_: time_s * np.nan, "not finite"),
        (lambda *_: "strong", "returned str, not an array of complex numbers"),
        (lambda time_s, user_m, anchor_m: time_s, "takes 3 positional arguments"),
    ],
)
def test_a_faulty_fading_is_named(fading, words):
    with pytest.raises(ilacsim.InputError, match=f"(?s)^fading=.*{words}"):
        ilacsim.simulate(case(duration_s=10), fading=fading)


@pytest.mark.parametrize("technology", TECHNOLOGIES)
def test_the_samples_are_the_ofdm_signal_of_the_grid(technology):
    scenario = case(radio__technology=technology, stations__bs2__nprs_id=77)
    wave = ilacsim.waveform(scenario, anchor=1)
    assert (wave.signal_id, ilacsim.waveform(scenario).signal_id) == (77, 0)
    np.testing.assert_allclose(np.abs(wave.grid[wave.grid != 0]), 1)
    assert len(wave.samples) / wave.sample_rate_hz == pytest.approx(scenario.signal.occasion_s)
    # A symbol and its prefix are the sum of the tones, timed from the end of the prefix.
    size = round(wave.sample_rate_hz / np.diff(wave.subcarrier_hz)[0])
    symbol = np.flatnonzero(wave.grid[0].any(axis=1))[0]
    start = scenario.signal.body_start[symbol]
    instants = np.arange(-size // 16, size, 7)
    tones = np.exp(1j * math.tau * np.outer(instants / wave.sample_rate_hz, wave.subcarrier_hz))
    np.testing.assert_allclose(wave.samples[start + instants], tones @ wave.grid[0, symbol], atol=1e-8)


@pytest.mark.parametrize("technology", TECHNOLOGIES)
def test_the_correlator_peaks_at_the_delay_with_the_processing_gain(technology):
    scenario = case(radio__technology=technology, radio__fading=False)
    found = ilacsim.correlate(scenario, snr_db=20, delay_s=1.234e-6)
    grid = ilacsim.waveform(scenario).grid
    assert found.heard
    assert found.power.max() == pytest.approx(100 * np.count_nonzero(grid) / scenario.signal.block_count, rel=0.03)
    assert abs(found.toa_s - 1.234e-6) < 4 * found.sigma_s
    assert abs(found.lag_s[found.power.argmax()] - found.toa_s) < np.diff(found.lag_s)[0]
    assert found.path_snr.tolist() == pytest.approx([100])


def test_noise_alone_gives_a_power_of_one_and_a_seed_repeats_it():
    first, again, other = (ilacsim.correlate(case(radio__technology="nr"), -100, 0, seed) for seed in (1, 1, 2))
    assert not first.heard
    assert first.power.mean() == pytest.approx(1, abs=0.13)  # Four deviations of a mean over 1,000 cells.
    assert np.array_equal(first.power, again.power)
    assert not np.array_equal(first.power, other.power)


def test_the_receiver_takes_the_first_path_and_not_the_highest_peak():
    radio = {"technology": "lte", "multipath": "custom", "multipath_taps": [[0, -15], [1e-6, 0]]}
    found = ilacsim.correlate(case(radio=radio), snr_db=30, delay_s=-2e-7)
    assert found.path_delay_s.tolist() == pytest.approx([-2e-7, 8e-7])
    assert found.lag_s[found.power.argmax()] == pytest.approx(found.path_delay_s[found.path_snr.argmax()], abs=2e-8)
    assert found.toa_s == pytest.approx(-2e-7, abs=2e-8)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ilacsim.waveform("paper", "bs1"), "anchor: is 'bs1'.*whole number from 0"),
        (lambda: ilacsim.waveform("paper", -1), "whole number from 0"),
        (lambda: ilacsim.correlate("paper", [0, 10], 0), "snr_db.*a number from -100 to 100"),
        (lambda: ilacsim.correlate("paper", math.nan, 0), "snr_db"),
        (lambda: ilacsim.correlate("paper", 0, 2), "delay_s: is 2.*from -5.4"),
        (lambda: ilacsim.correlate("paper", 0, 0, seed="one"), "seed"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(ilacsim.InputError, match=f"(?s){words}"):
        call()
