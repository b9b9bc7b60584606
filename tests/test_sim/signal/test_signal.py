import numpy as np
import pytest
from scipy import special, stats

from ilacsim.scenarios.model.signal.technologies import layout_of
from ilacsim.scenarios.schema.settings import Positioning, Radio
from ilacsim.sim import streams
from ilacsim.sim.signal import receiver, samples
from ilacsim.sim.signal.pattern import Pattern, assign_colours, first_nprs_index, gold_bits, lte_seed
from tests.link_trials import run_trials
from tests.support import case

TS = receiver.BASIC_TIME_S
STEADY = {"radio__fading": False}


def nprs(**keys):
    return layout_of(Radio(), Positioning(**keys))


def bits(c_init, length):
    return "".join(map(str, gold_bits(c_init, length)))


def test_gold_vectors():
    assert [bits(162, 4), bits(0, 7), bits(3932177, 15)] == ["1011", "0000001", "011011010000111"]
    words = {0: 0x021A127A25950356, 1: 0x028303742B9AFDE2, 162: 0xB4F9BBF74AFB22C4, 2147483647: 0xFD0BF38E2E60578E}
    assert {c_init: int(bits(c_init, 64), 2) for c_init in words} == words
    assert bits(11265, 128)[120:] == "0" * 8  # LTE PRS of cell 0: m = 60 to 63 are all (1 + j)/√2.


@pytest.mark.parametrize(
    ("nprs_id", "slot", "kind", "frame", "c_init", "lower", "signs"),
    [
        (0, 2, 1, 0, 22529, "0543210", "--/+- -+/+- +-/-+ ++/-+ +-/++ ++/++ +-/--"),
        (1, 2, 1, 0, 67587, "1054321", "++/+- +-/-+ -+/-- --/+- -+/++ -+/-- --/-+"),
        (503, 15, 1, 0, 116522991, "5432105", "++/++ -+/-- --/++ -+/-+ --/-- ++/-- +-/++"),
        (4095, 19, 1, 0, 2026754047, "3210543", "++/-+ --/+- +-/+- -+/-+ -+/-+ +-/+- --/+-"),
        (1, 2, 2, 1, 67587, "1054321", "++/+- --/-- --/++ ++/++ -+/-+ -+/+- ++/--"),
        (1, 2, 2, 55, 67587, "1054321", "--/++ +-/-+ -+/+- -+/+- ++/-- --/++ +-/-+"),
    ],
)
def test_nprs_vectors(nprs_id, slot, kind, frame, c_init, lower, signs):
    pattern = Pattern(nprs(sequence_type=kind, subframes=640), nprs_id)
    symbols = samples.resource_grid(pattern, 0)[10 * frame + slot // 2, 7 * (slot % 2) :][:7]
    assert lte_seed(nprs_id, slot, 0) == c_init
    assert [np.flatnonzero(symbol).tolist() for symbol in symbols] == [[int(k), int(k) + 6] for k in lower]
    assert (
        " ".join(
            "/".join("-+"[int(v.real > 0)] + "-+"[int(v.imag > 0)] for v in symbol[symbol != 0]) for symbol in symbols
        )
        == signs
    )


@pytest.mark.parametrize(("info", "index"), [(125, 110), (100, 60), (37, 109), (0, 35)])
def test_in_band_nprs_continues_the_hosts_prs(info, index):
    assert first_nprs_index(Positioning(mode="in-band", sequence_info=info)) == index


def test_the_standalone_prefix_is_the_negated_tail():
    waveform = samples.modulate(nprs(subframes=10), samples.resource_grid(Pattern(nprs(subframes=10), 3), 0))
    assert len(waveform) == 19_200
    assert waveform[:10] == pytest.approx(-waveform[128:138])
    assert waveform[138:147] == pytest.approx(-waveform[266:275])


def test_rstd_codes():
    in_ts = np.array([0, 0.2, 4096, 4097, -0.2, -4096, -4097, 15391, 15392, -15392])
    codes = receiver.report_code(in_ts * TS)
    assert codes.tolist() == [6355, 6356, 10451, 10452, 6355, 2260, 2259, 12710, 12711, 0]
    assert receiver.decode(codes)[0] / TS == pytest.approx(
        [-0.5, 0.5, 4095.5, 4098.5, -0.5, -4095.5, -4098.5, 15388.5, np.nan, np.nan], nan_ok=True
    )


@pytest.mark.parametrize("snr_db", range(-10, 41, 10))
def test_the_receiver_reaches_its_bound_and_knows_its_snr(snr_db):
    trials, snr = (run_trials(case(seed=snr_db + 10, **STEADY), [snr_db] * 3, [0, 1, 2], 20_000), 10 ** (snr_db / 10))
    psi_s2 = 1 / (8 * np.pi**2 * 15e3**2 * 160 * np.array([343.43, 329.71, 322.86]))
    assert (trials.error_s**2).mean(axis=0) * snr / psi_s2 == pytest.approx(1, abs=0.05)
    assert trials.estimated_snr.mean() == pytest.approx(snr, rel=0.01)


def assert_same_variance(first_s, second_s):
    """An F test at 0.1 %."""
    low, high = stats.f.interval(0.999, first_s.size, second_s.size)
    assert low < (first_s**2).mean() / (second_s**2).mean() < high


@pytest.mark.parametrize(
    "keys",
    [{}, {"mode": "in-band"}, {"bitmap": "", "anchor_carrier": True, "sequence_type": 2}, {"coherent_subframes": 4}],
)
@pytest.mark.long
def test_the_fidelities_agree_on_toa_variance(keys):
    def trials(fidelity, count):
        scenario = case(positioning={"fidelity": fidelity, "subframes": 10, **keys}, **STEADY)
        return run_trials(scenario, [10] * 6, range(6), count, spread_s=1e-6).error_s

    default_s = trials("subframes", 5000)
    assert_same_variance(trials("samples", 250), default_s)
    assert_same_variance(trials("statistical", 5000), default_s)


@pytest.mark.parametrize(
    ("settings", "nprs_ids"),
    [
        ({"radio__multipath": "EPA", "radio__doppler_hz": 0.2}, [0, 1]),
        ({"positioning__interference": True, **STEADY}, [0, 6]),
        ({"positioning__interference": True, "positioning__sequence_type": 2, **STEADY}, [1, 13]),
        ({"radio__frequency_offset_hz": 30, **STEADY}, [0, 4]),
    ],
)
def test_samples_and_subframes_make_the_same_errors_under_impairments(settings, nprs_ids):
    # Both see the same channel, and the noise is negligible, so they must agree trial by trial.
    fast_s, full_s = (
        run_trials(
            case(positioning__fidelity=name, positioning__subframes=40, **settings),
            [70, 67],
            nprs_ids,
            60,
            spread_s=5e-7,
        ).error_s
        for name in ("subframes", "samples")
    )
    assert np.sqrt((fast_s**2).mean()) > 3e-9
    assert np.sqrt(((fast_s - full_s) ** 2).mean()) < 0.05 * np.sqrt((fast_s**2).mean())


def test_samples_follow_an_arrival_beyond_the_prefix():
    scenario = case(positioning={"fidelity": "samples", "subframes": 10, "search_window_s": 1e-5}, **STEADY)
    trials = run_trials(scenario, [60], [0], 60, spread_s=9e-6)
    assert np.abs(trials.error_s).max() < 5 * np.sqrt(trials.psi_s2[0] / 1e6)


@pytest.mark.parametrize(("snr_db", "limit_ts"), [([-6, -13], 20), ([-15, -15], 32)])
def test_rstd_accuracy_at_the_side_conditions_of_ts_36_133(snr_db, limit_ts):
    trials = run_trials(case(positioning__subframes=320, **STEADY), snr_db, [0, 2], 5000, spread_s=5e-6)
    assert (trials.heard.all(axis=1) & (np.abs(np.diff(trials.error_s)[:, 0]) <= limit_ts * TS)).mean() >= 0.9


def test_a_weak_anchor_is_not_heard_and_false_alarms_keep_their_rate():
    assert run_trials(case(**STEADY), [-15, -40], [0, 1], 5000).heard.mean(axis=0).tolist() == [1, 0]
    lenient = case(positioning={"false_alarm": 0.01, "search_window_s": 3e-5}, **STEADY)
    assert 0.002 < run_trials(lenient, [-200], [0], 40_000).heard.mean() < 0.012


def test_colouring_keeps_apart_those_heard_together():
    colours, slots = assign_colours(nprs(interference=True), np.ones((9, 3)), {0: 4})
    assert (len(set(colours)), slots, colours[0] % 6) == (9, 2, 4)
    assert assign_colours(nprs(interference=True), np.kron(np.eye(2), np.ones((6, 1))), {})[1] == 1
    # With too few colours, the weak seventh shares, and the six strong ones do not.
    assert len(set(assign_colours(nprs(), np.array([[1.0]] + [[1e4]] * 6), {})[0][1:])) == 6


def test_fading_is_rayleigh_with_the_classical_correlation():
    times_s = 100 + np.arange(0, 0.5, 0.02)
    values = streams.GaussianProcess.fading(2.0).complex_values(
        streams.entity_keys(1, "link", map(str, range(40_000))), times_s
    )
    assert stats.kstest(np.abs(values[3]) ** 2, "expon").pvalue > 0.001
    assert (values * values[0].conj()).mean(axis=1).real == pytest.approx(
        special.j0(4 * np.pi * (times_s - 100)), abs=0.04
    )


def test_streams_are_gaussian_independent_and_free_of_batching():
    keys = streams.entity_keys(1, "user", ["a", "b"])
    draws = np.hstack(
        [streams.normal(own, np.arange(100_000)[:, None]) for own in (keys, streams.for_purpose(keys, "other"))]
    )
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    assert np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T) == pytest.approx(np.eye(8), abs=0.015)
    drift, times_s = streams.GaussianProcess.drift(4), np.arange(100.0)
    assert (drift.values(keys, times_s)[60:, 1:] == drift.values(keys[1:], times_s[60:])).all()


def test_the_compiled_draws_are_box_and_mullers_of_splitmix():
    keys, counter = streams.entity_keys(1, "user", map(str, range(20_000))), 7
    expected = []
    for word in keys.tolist():
        word = (word + counter * 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        turn, level = ((half + 0.5) / 2**32 for half in divmod(word ^ word >> 31, 2**32))
        expected.append(np.sqrt(-np.log(level)) * np.exp(2j * np.pi * turn))
    assert streams.complex_normal(keys, counter) == pytest.approx(np.array(expected), abs=1e-5)
