"""The receiver of LTE and NR, on a test bench."""

from dataclasses import replace

import numpy as np
import pytest

from ilacsim.sim.radio.measuring import trial_arrivals
from ilacsim.sim.signal import receiver, samples, subframes
from ilacsim.sim.signal.receiver import FirstPathReceiver
from tests.link_trials import receive_trials, run_trials
from tests.support import LIGHT_MPS, case
from tests.test_sim.signal.test_signal import assert_same_variance

TS = receiver.BASIC_TIME_S
TC = TS / 64
NR_10 = {"technology": "nr", "channel_hz": 10e6}
TDL_A_30 = {
    "multipath": "custom",
    "multipath_taps": np.transpose([
        1e-9 * np.array([0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290]),
        [-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2],
    ]).tolist(),
    "doppler_hz": 5,
}  # fmt: skip
"""TS 38.101-4, table B.2.1.1-2."""


def steady(radio, **positioning):
    return case(radio={"fading": False, **radio}, positioning=positioning)


def with_paths(scenario, delays_s, snr_db, trials=300):
    """Steady paths of random phase."""
    arrivals = trial_arrivals(scenario, [0], [0], trials)
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((len(delays_s), 1, trials, 1)))
    taps = phases * 10 ** (np.array(snr_db) / 20)[:, None, None, None]
    return receive_trials(replace(arrivals, taps=taps, tap_delays_s=np.array(delays_s, float)))


@pytest.mark.parametrize("snr_db", [-5, 10, 30, 55])
@pytest.mark.parametrize(
    ("radio", "positioning"),
    [
        ({"technology": "lte"}, {}),
        ({"technology": "lte", "channel_hz": 1.4e6}, {"subframes": 6}),
        ({"technology": "lte"}, {"subframes": 4, "coherent_subframes": 2}),
        ({"technology": "nr"}, {}),
    ],
    ids=["lte", "narrow", "two blocks", "nr"],
)
def test_with_noise_alone_it_reaches_the_bound_and_knows_its_snr(radio, positioning, snr_db):
    trials, snr = run_trials(steady(radio, **positioning), [snr_db] * 2, [0, 2], 5000), 10 ** (snr_db / 10)
    assert trials.heard.all()
    assert np.sqrt((trials.error_s**2).mean(axis=0) * snr / trials.psi_s2) == pytest.approx(1, abs=0.04)
    assert trials.estimated_snr.mean() == pytest.approx(snr, rel=0.02)
    assert (trials.error_s**2 / trials.stated_s2).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("radio", "positioning"),
    [({"technology": "lte"}, {}), (NR_10, {}), (NR_10, {"comb": 12}), ({"technology": "nr"}, {"prs_blocks": 100})],
)
@pytest.mark.slow
def test_the_fidelities_agree_with_noise_alone(radio, positioning):
    def trials(fidelity, count):
        return run_trials(steady(radio, fidelity=fidelity, **positioning), [25] * 3, range(3), count)

    default, full = trials("subframes", 4000), trials("samples", 120)
    assert_same_variance(full.error_s, default.error_s)
    assert_same_variance(trials("statistical", 4000).error_s, default.error_s)
    assert full.estimated_snr.mean() == pytest.approx(10**2.5, rel=0.02)


@pytest.mark.parametrize("radio", [{"technology": "lte"}, NR_10], ids=["lte", "nr"])
def test_the_delay_domain_finds_what_subcarriers_and_samples_find(radio):
    """All three see the same channel, and next to no noise."""
    keys = {"radio": {"multipath": "EVA", **radio}}
    arrivals = trial_arrivals(case(**keys), [60], [1], 60)
    by_samples = trial_arrivals(case(**keys, positioning__fidelity="samples"), [60], [1], 60)
    quick, *others = (
        receive(given, FirstPathReceiver(given.patterns)).delay_s - arrivals.arrival_s.ravel()
        for receive, given in (
            (subframes.receive, arrivals),
            (subframes.receive_by_subcarrier, arrivals),
            (samples.receive, by_samples),
        )
    )
    for error_s in others:
        assert np.median(np.abs(error_s - quick)) < 0.3 * np.median(np.abs(quick))


@pytest.mark.parametrize(
    ("channel_hz", "length", "limit_ts"), [(1.4e6, 6, 15), (3e6, 6, 10), (5e6, 2, 6), (10e6, 1, 5), (15e6, 1, 4)]
)
def test_rstd_accuracy_of_ts_36_133(channel_hz, length, limit_ts):
    scenario = steady({"technology": "lte", "channel_hz": channel_hz}, subframes=length)
    trials = run_trials(scenario, [-6, -13], [0, 2], 3000, spread_s=5e-6)
    rstd_s, _ = receiver.reported(scenario.signal, np.diff(trials.error_s)[:, 0])
    assert (trials.heard.all(axis=1) & (np.abs(rstd_s) <= limit_ts * TS)).mean() >= 0.9


@pytest.mark.parametrize(
    ("spacing_hz", "channel_hz", "length", "steady_tc", "fading_tc", "margin_tc"),
    [
        (15e3, 5e6, 4, 132, 247, 120),
        (15e3, 10e6, 1, 98, 140, 72),
        (15e3, 20e6, 1, 42, 86, 36),
        (30e3, 10e6, 4, 75, 118, 72),
        (30e3, 20e6, 1, 48, 109, 36),
        (30e3, 50e6, 1, 24, 28, 16),
    ],
)
def test_rstd_accuracy_of_ts_38_133(spacing_hz, channel_hz, length, steady_tc, fading_tc, margin_tc):
    radio = {"technology": "nr", "subcarrier_spacing_hz": spacing_hz, "channel_hz": channel_hz}
    for channel, limit_tc, least_heard in (({"fading": False}, steady_tc, 0.99), (TDL_A_30, fading_tc, 0.5)):
        scenario = case(radio=radio | channel, positioning__subframes=length)
        trials = run_trials(scenario, [-6, -13], [0, 2], 3000, spread_s=4e-6)
        heard = trials.heard.all(axis=1)
        rstd_s, _ = receiver.reported(scenario.signal, np.diff(trials.error_s[heard])[:, 0])
        assert heard.mean() >= least_heard
        assert (np.abs(rstd_s) <= (limit_tc + 32 + margin_tc) * TC).mean() >= 0.9


@pytest.mark.parametrize("fidelity", ["subframes", "samples"])
@pytest.mark.parametrize("delay_s", [3e-7, 1e-6, 2e-6])
def test_a_weak_first_path_is_found_before_a_strong_one(fidelity, delay_s):
    trials = with_paths(steady({"technology": "lte"}, fidelity=fidelity), [0, delay_s], [5, 30], 100)
    assert np.abs(trials.error_s).max() < 1 / 9e6  # One cell. The strong path is three or more later.


@pytest.mark.parametrize("channel_hz", [1.4e6, 3e6, 5e6, 10e6, 20e6])
def test_neither_a_sidelobe_nor_a_ghost_of_the_comb_passes_for_a_first_path(channel_hz):
    """LTE's comb repeats the late path 11.1 µs earlier, 18 dB down, which is inside this window."""
    scenario = steady({"technology": "lte", "channel_hz": channel_hz}, search_window_s=1e-5, fidelity="samples")
    trials = with_paths(scenario, [0, 1e-7, 5e-6], [60, 55, 58], 40)
    assert trials.error_s.min() > -0.5 / channel_hz and np.median(np.abs(trials.error_s)) < 0.5 / channel_hz


@pytest.mark.parametrize("fidelity", ["subframes", "samples"])
def test_a_strong_neighbour_on_the_same_comb_is_noise_and_no_first_path(fidelity):
    scenario = steady({"technology": "lte"}, fidelity=fidelity, interference=True)
    pairs = [run_trials(scenario, [30, 40], [0, other], 30) for other in range(6, 66, 6)]  # Each leaks in its own way.
    assert all(trials.heard.all() for trials in pairs)
    assert np.mean([trials.estimated_snr[:, 0] for trials in pairs]) == pytest.approx(0.1, rel=0.1)
    square_s2 = np.mean([trials.error_s[:, 0] ** 2 for trials in pairs])
    assert np.sqrt(square_s2 * 0.1 / pairs[0].psi_s2[0]) == pytest.approx(1, abs=0.25)
    assert not run_trials(scenario, [0, 40], [0, 6], 150).heard[:, 0].any()


@pytest.mark.parametrize("radio", [{"technology": "lte"}, NR_10], ids=["lte", "nr"])
def test_leakage_from_beyond_the_prefix_is_as_in_the_waveform(radio):
    def estimated_snr_db(fidelity):
        arrivals = trial_arrivals(steady(radio, fidelity=fidelity, interference=True), [30, 50], [0, 1], 20)
        later_s = np.array([1e-5, 0])
        moved = replace(arrivals, arrival_s=arrivals.arrival_s + later_s, expected_s=arrivals.expected_s + later_s)
        return 10 * np.log10(receive_trials(moved).estimated_snr[:, 0].mean())

    assert estimated_snr_db("subframes") < 5
    assert estimated_snr_db("subframes") == pytest.approx(estimated_snr_db("samples"), abs=3)


@pytest.mark.parametrize("technology", ["lte", "nr"])
def test_noise_alone_is_not_heard(technology):
    assert not run_trials(steady({"technology": technology}), [-200], [0], 20_000).heard.any()


def random_profile(rng, spread_s):
    """Delays and powers as TR 38.901 7.5 draws those of its clusters."""
    delays_s = np.sort(rng.exponential(2 * spread_s, 12))
    delays_s = np.minimum(delays_s - delays_s[0], 5e-6)
    powers_db = -4.34 * delays_s / (2 * spread_s) + rng.normal(0, 3, 12)
    return {"multipath": "custom", "multipath_taps": np.transpose([delays_s, powers_db]).tolist()}


@pytest.mark.parametrize(("technology", "median_m"), [("lte", 4.4), ("nr", 0.4)])
@pytest.mark.parametrize("spread_s", [45e-9, 350e-9, 1e-6])
@pytest.mark.slow
def test_delays_drawn_at_random_are_ranged_and_their_errors_stated(technology, median_m, spread_s):
    rng = np.random.default_rng(1)
    scenarios = [case(radio={"technology": technology} | random_profile(rng, spread_s)) for _ in range(10)]
    trials = [run_trials(scenario, [10], [0], 200) for scenario in scenarios]
    error_s, stated_s2 = (np.concatenate([getattr(each, name) for each in trials]) for name in ("error_s", "stated_s2"))
    assert LIGHT_MPS * np.median(np.abs(error_s)) < median_m
    assert (error_s**2 < 3.84 * stated_s2).mean() > 0.9
