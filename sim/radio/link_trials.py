"""The signal chain alone, on a test bench: given SNRs and delays, no geometry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.schema.scenario import Scenario
from sim import streams
from sim.radio.channel import Channel
from sim.radio.measuring import FIDELITIES, channel_instants
from sim.signal.arrivals import Arrivals
from sim.signal.pattern import pattern_of
from sim.signal.receiver import Receiver


@dataclass(frozen=True)
class Trials:
    """What the receiver made of each trial of each anchor, in arrays of shape (trials, anchors)."""

    error_s: Floats
    heard: Bools
    estimated_snr: Floats
    psi_s2: Floats


def run_trials(
    scenario: Scenario, snr_db: Sequence[float], nprs_ids: Sequence[int], trials: int, spread_s: float = 1e-6
) -> Trials:
    """One user receives ground anchors at these mean SNRs, with the scenario's radio and NPRS settings.

    Each arrival is up to `spread_s` from the expected one. There is no NLoS delay.
    """
    radio = scenario.radio
    positioning = scenario.positioning
    channel = Channel(scenario)
    patterns = [pattern_of(positioning, radio, nprs_id) for nprs_id in nprs_ids]
    anchors = np.arange(len(patterns))
    occasions = np.arange(trials)
    instants = channel_instants(scenario)
    keys = streams.entity_keys(scenario.seed, "bench", map(str, anchors))
    if radio.fading:
        times_s = (
            occasions * positioning.period_s
            + (np.arange(instants)[:, None] + 0.5) * positioning.subframes / 1000 / instants
        )
        taps = channel.rayleigh_taps(keys, times_s.ravel()).reshape(-1, instants, trials, len(keys))
    else:
        taps = np.broadcast_to(channel.steady_phase(keys, occasions), (1, instants, trials, len(keys)))
    arrival_s = spread_s * (2 * streams.uniform(streams.for_purpose(keys, "delay"), occasions[:, None]) - 1)
    arrivals = Arrivals(
        patterns,
        occasions,
        anchors,
        0 * anchors,
        keys,
        keys[0 * anchors],
        anchors,
        taps * 10 ** (np.array(snr_db) / 20),
        channel.tap_delays_s,
        arrival_s,
        0 * arrival_s,
        positioning.interference,
    )
    found = FIDELITIES[positioning.fidelity](arrivals, Receiver(patterns))
    shape = arrival_s.shape
    psi_s2 = np.array([pattern.psi_s2 for pattern in patterns])
    return Trials(
        found.delay_s.reshape(shape) - arrival_s, found.heard.reshape(shape), found.snr.reshape(shape), psi_s2
    )
