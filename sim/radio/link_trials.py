"""This test bench runs the signal chain alone, at given SNRs and delays and with no geometry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.schema.scenario import Scenario
from sim import streams
from sim.radio.channel import Channel
from sim.radio.measuring import FIDELITIES, channel_instants, receiver_for
from sim.signal.arrivals import Arrivals
from sim.signal.pattern import pattern_of


@dataclass(frozen=True)
class LinkTrials:
    """This is what the receiver made of each trial of each anchor, in arrays of shape (trials, anchors)."""

    error_s: Floats
    heard: Bools
    estimated_snr: Floats
    psi_s2: Floats
    stated_s2: Floats
    """This is the receiver's own variance."""


def trial_arrivals(
    scenario: Scenario, snr_db: Sequence[float], signal_ids: Sequence[int], trials: int, spread_s: float = 1e-6
) -> Arrivals:
    """Draw what one user receives of ground anchors at these mean SNRs, under the scenario's settings.

    Each arrival is up to `spread_s` from the expected one. There is no NLoS delay.
    """
    positioning, channel = scenario.positioning, Channel(scenario)
    anchors, occasions = np.arange(len(signal_ids)), np.arange(trials)
    instants = channel_instants(scenario)
    keys = streams.entity_keys(scenario.seed, "bench", map(str, anchors))
    if scenario.radio.fading:
        within_s = (np.arange(instants)[:, None] + 0.5) * scenario.signal.occasion_s / instants
        times_s = occasions * positioning.period_s + within_s
        taps = channel.rayleigh_taps(keys, times_s.ravel()).reshape(-1, instants, trials, len(keys))
    else:
        taps = np.broadcast_to(channel.steady_phase(keys, occasions), (1, instants, trials, len(keys)))
    arrival_s = spread_s * (2 * streams.uniform(streams.for_purpose(keys, "delay"), occasions[:, None]) - 1)
    return Arrivals(
        patterns=[pattern_of(scenario.signal, signal_id) for signal_id in signal_ids],
        occasions=occasions,
        anchor=anchors,
        user=0 * anchors,
        keys=keys,
        user_keys=keys[0 * anchors],
        measured=anchors,
        taps=taps * 10 ** (np.array(snr_db) / 20),
        tap_delays_s=channel.tap_delays_s,
        arrival_s=arrival_s,
        expected_s=0 * arrival_s,
        interference=positioning.interference,
    )


def receive_trials(arrivals: Arrivals) -> LinkTrials:
    """Receive the arrivals with the scenario's fidelity."""
    found = FIDELITIES[arrivals.layout.positioning.fidelity](arrivals, receiver_for(arrivals.patterns))
    shape = arrivals.arrival_s.shape
    return LinkTrials(
        error_s=found.delay_s.reshape(shape) - (arrivals.arrival_s - arrivals.expected_s),
        heard=found.heard.reshape(shape),
        estimated_snr=found.snr.reshape(shape),
        psi_s2=np.array([pattern.psi_s2 for pattern in arrivals.patterns]),
        stated_s2=(found.variance_s2 + found.multipath_s2).reshape(shape),
    )


def run_trials(
    scenario: Scenario, snr_db: Sequence[float], signal_ids: Sequence[int], trials: int, spread_s: float = 1e-6
) -> LinkTrials:
    """Return what the receiver makes of `trial_arrivals`."""
    return receive_trials(trial_arrivals(scenario, snr_db, signal_ids, trials, spread_s))
