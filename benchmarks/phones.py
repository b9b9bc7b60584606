"""How well does one link of NB-IoT, LTE or NR measure a range?"""

import itertools
import sys

import numpy as np
from common import CASES, SPREADS, run_parts

import ilacsim

sys.path.insert(0, str(CASES.parent.parent))
from tests.link_trials import run_trials

TRIANGLE = CASES / "triangle-1.toml"
LIGHT_MPS = 299_792_458.0


def random_taps(rng: np.random.Generator, spread_s: float) -> dict:
    """Draw twelve taps, as TR 38.901 7.5 draws the delays and powers of its clusters."""
    delays_s = np.sort(rng.exponential(2 * spread_s, 12))
    delays_s = np.minimum(delays_s - delays_s[0], 5e-6)
    powers_db = -4.34 * delays_s / (2 * spread_s) + rng.normal(0, 3, 12)
    return {"radio.multipath": "custom", "radio.multipath_taps": np.transpose([delays_s, powers_db]).tolist()}


def _channels(spread: str, drawn: int) -> list[dict]:
    rng, channel = np.random.default_rng(1), SPREADS[spread]
    return [random_taps(rng, channel["radio.delay_spread_s"]) for _ in range(drawn)] or [channel]


def bound() -> None:
    """Set the ToA's deviation against the bound under noise alone, by the default fidelity and by samples."""
    for technology, length in (("nb-iot", 10), ("lte", 1), ("nr", 1)):
        for fidelity, count in (("subframes", 20_000), ("samples", 300)):
            keys = {"radio.technology": technology, "radio.fading": False, "positioning.subframes": length}
            scenario, ratios = ilacsim.load_scenario(TRIANGLE, keys | {"positioning.fidelity": fidelity}), []
            for snr_db in (-5, 10, 40):
                trials = run_trials(scenario, [snr_db] * 3, range(3), count)
                ratios.append(np.sqrt((trials.error_s**2 / trials.psi_s2).mean() * 10 ** (snr_db / 10)))
            print(f"{technology}, {fidelity}: {np.round(ratios, 3)} at -5, 10 and 40 dB", flush=True)


def _ranging(drawn: int) -> None:
    for technology, spread in itertools.product(("lte", "nr"), SPREADS):
        scenarios = [
            ilacsim.load_scenario(TRIANGLE, {"radio.technology": technology} | channel, seed=seed)
            for seed, channel in enumerate(_channels(spread, drawn), 1)
        ]
        trials = [run_trials(scenario, [10], [0], 9000 // len(scenarios)) for scenario in scenarios]
        error_s = np.abs(np.concatenate([each.error_s[each.heard] for each in trials]))
        stated_s = np.sqrt(np.concatenate([each.stated_s2[each.heard] for each in trials]))
        held = (error_s < 1.96 * stated_s).mean()
        print(f"{technology}, {spread}: median {LIGHT_MPS * np.median(error_s):.2f} m; {held:.1%} within 1.96 stated σ")


def multipath() -> None:
    """Range over TDL-A at 10 dB an element."""
    _ranging(drawn=0)


def random_channels() -> None:
    """Range over thirty sets of random taps, of about the same delay spreads."""
    _ranging(drawn=30)


if __name__ == "__main__":
    run_parts(bound, multipath, random_channels)
