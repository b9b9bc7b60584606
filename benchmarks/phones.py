"""LTE and NR beside NB-IoT: how well they range and locate, how many UAVs they take, and how fast they are."""

import json
import tempfile
from pathlib import Path

import numpy as np
from common import CASES, SPREADS, command, run_parts, timed
from field import outcome_of, print_outcomes

import ilacsim
from ilacsim.scenarios.loading.load import scenario_toml
from ilacsim.sim.radio.measuring import receive_trials, run_trials, trial_arrivals
from ilacsim.sim.signal.pattern import Arrivals

TRIANGLE = CASES / "triangle-1.toml"
LIGHT_MPS = 299_792_458.0
FFT_SIZE = 2048


def random_taps(rng: np.random.Generator, spread_s: float) -> dict:
    """Twelve taps, drawn as TR 38.901 7.5 draws the delays and powers of its clusters."""
    delays_s = np.sort(rng.exponential(2 * spread_s, 12))
    delays_s = np.minimum(delays_s - delays_s[0], 5e-6)
    powers_db = -4.34 * delays_s / (2 * spread_s) + rng.normal(0, 3, 12)
    return {"radio.multipath": "custom", "radio.multipath_taps": np.transpose([delays_s, powers_db]).tolist()}


def _channels(spread: str, drawn: int) -> list[dict]:
    rng, channel = np.random.default_rng(1), SPREADS[spread]
    return [random_taps(rng, channel["radio.delay_spread_s"]) for _ in range(drawn)] or [channel]


def bound() -> None:
    """noise alone: the ToA's deviation over the bound, by the default fidelity and by samples"""
    for technology, length in (("nb-iot", 10), ("lte", 1), ("nr", 1)):
        for fidelity, count in (("subframes", 20_000), ("samples", 300)):
            keys = {"radio.technology": technology, "radio.fading": False, "positioning.subframes": length}
            scenario, ratios = ilacsim.load_scenario(TRIANGLE, keys | {"positioning.fidelity": fidelity}), []
            for snr_db in (-5, 10, 40):
                trials = run_trials(scenario, [snr_db] * 3, range(3), count)
                ratios.append(np.sqrt((trials.error_s**2 / trials.psi_s2).mean() * 10 ** (snr_db / 10)))
            print(f"{technology}, {fidelity}: {np.round(ratios, 3)} at -5, 10 and 40 dB", flush=True)


def ranging(drawn: int = 0) -> None:
    """one link at 10 and at -5 dB an element: median and 90 % error in metres, and the share within 1.96 stated σ"""
    for technology in ("lte", "nr"):
        for snr_db in (10, -5):
            line = []
            for spread in SPREADS:
                scenarios = [
                    ilacsim.load_scenario(TRIANGLE, {"radio.technology": technology} | channel, seed=seed)
                    for seed, channel in enumerate(_channels(spread, drawn), 1)
                ]
                trials = [run_trials(scenario, [snr_db], [0], 9000 // len(scenarios)) for scenario in scenarios]
                error_s = np.abs(np.concatenate([each.error_s[each.heard] for each in trials]))
                stated_s = np.sqrt(np.concatenate([each.stated_s2[each.heard] for each in trials]))
                median_m, far_m = LIGHT_MPS * np.quantile(error_s, [0.5, 0.9])
                line.append(f"{spread} {median_m:.2f} / {far_m:.1f}, {(error_s < 1.96 * stated_s).mean():.1%}")
            print(f"{technology}, {snr_db} dB: {'; '.join(line)}", flush=True)


def triangle(drawn: int = 0) -> None:
    """triangle-1 with its one UAV and a height known to 0.5 m: horizontal median, and the stated ellipses' share"""
    plan = ilacsim.plan(TRIANGLE)
    for technology in ("lte", "nr"):
        line = []
        for spread in SPREADS:
            errors_m, coverages = [], []
            for channel in _channels(spread, drawn):
                keys = {"radio.technology": technology, "positioning.assumed_height_error_m": 0.5}
                keys |= channel | {"duration_s": 200 if drawn else 900}
                run = ilacsim.simulate(ilacsim.load_scenario(TRIANGLE, keys), plan)
                fixes = run.fixes.query("settled")
                error_m = np.hypot(fixes["x_m"] - fixes["true_x_m"], fixes["y_m"] - fixes["true_y_m"])
                errors_m.append(error_m.where(fixes["status"] == "ok", np.inf))
                coverages.append(ilacsim.validate(run).check("stated_coverage").measured)
            held = f"{np.mean(coverages):.1%} ({min(coverages):.0%} to {max(coverages):.0%})"
            line.append(f"{spread} {np.median(np.concatenate(errors_m)):.2f} m, {held}")
        print(f"{technology}: {'; '.join(line)}", flush=True)


def random_channels() -> None:
    """ranging and triangle, with random taps of about those delay spreads"""
    ranging(drawn=30)
    triangle(drawn=10)


def town() -> None:
    """town-1 with the field profile, over three seeds; field.py has it on NB-IoT"""
    for technology in ("lte", "nr"):
        keys = {"profile": "field", "radio.shared": False, "radio.technology": technology}
        scenarios = [ilacsim.load_scenario(CASES / "town-1.toml", keys, seed=seed) for seed in (1, 2, 3)]
        print_outcomes(technology, [outcome_of(scenario) for scenario in scenarios])


def district() -> None:
    """district-1, whose 48 masts are more than there are patterns or muting slots"""
    for technology in ("nb-iot", "lte"):
        scenario = ilacsim.load_scenario(CASES / "district-1.toml", {"radio.technology": technology})
        print_outcomes(technology, [outcome_of(scenario)])


def _numpy_sums(arrivals: Arrivals, rng: np.random.Generator) -> np.ndarray:
    """The same links, as despread sums by subcarrier."""
    layout, counts = arrivals.layout, arrivals.patterns[0].counts[:, 0]
    radians_per_s = 2 * np.pi * layout.spacing_hz * (np.arange(layout.subcarriers) - layout.centre)
    response = arrivals.taps[:, 0, :, 0].T @ np.exp(-1j * np.outer(arrivals.tap_delays_s, radians_per_s))
    response *= counts * np.exp(-1j * arrivals.arrival_s * radians_per_s)
    return response + rng.standard_normal((len(response), 2 * len(counts))).view(complex) * np.sqrt(counts / 2)


def _numpy_correlator(sums: np.ndarray) -> np.ndarray:
    """The earliest sample within 10 dB of the highest, in pieces that stay in the cache."""
    found = []
    for part in np.array_split(sums, len(sums) // 64):
        power = np.abs(np.roll(np.fft.ifft(part, FFT_SIZE), 170, axis=1)[:, :340]) ** 2
        found.append((power > power.max(axis=1, keepdims=True) / 10).argmax(axis=1))
    return np.concatenate(found)


def link_speed() -> None:
    """20,000 links of 10 MHz under EVA: ours on all cores, and numpy"""
    scenario = ilacsim.load_scenario(TRIANGLE, {"radio.technology": "lte", "radio.multipath": "EVA"})
    arrivals, rng = trial_arrivals(scenario, [10], [0], 20_000), np.random.default_rng(1)
    sums = _numpy_sums(arrivals, rng)
    calls = [lambda: receive_trials(arrivals), lambda: _numpy_sums(arrivals, rng), lambda: _numpy_correlator(sums)]
    ours_us, forming_us, correlating_us = 50 * np.min([[timed(call)[1] for call in calls] for _ in range(5)], axis=0)
    print(f"ours, formed and received: {ours_us:.2f} µs a link")
    print(f"numpy: {correlating_us:.1f} µs to correlate ({correlating_us / ours_us:.1f}×), {forming_us:.1f} to form")


def run_speed() -> None:
    """whole commands with a given plan, on NB-IoT and on LTE"""
    needs = {"profile": "field", "radio.shared": False, "users.rate_bps": 1e5}
    for name, keys in (("town-1", needs), ("thousand-users-1", {}), ("district-1", {})):
        scenario = ilacsim.load_scenario(CASES / f"{name}.toml", keys)
        with tempfile.TemporaryDirectory() as folder:
            case, plan, out = (Path(folder, file) for file in ("case.toml", "given.json", "run"))
            case.write_text(scenario_toml(scenario))
            plan.write_text(json.dumps(ilacsim.plan(scenario).model_dump(include={"format", "uavs"})))
            narrow_s, wide_s = (
                command("run", case, "--plan", plan, "--out", out, "--set", f"radio.technology={technology}")[0]
                for technology in ("nb-iot", "lte")
            )
        print(f"{name}: {narrow_s:.1f} s and {wide_s:.1f} s, {wide_s / narrow_s:.2f}×", flush=True)


if __name__ == "__main__":
    run_parts(bound, ranging, triangle, random_channels, town, district, link_speed, run_speed)
