"""A test bench takes links of given SNRs through the receiver, and calibrates them as a run does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS
from ilacsim.scenarios.model.ranging.trials import first_path_errors
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.radio.measuring import FIDELITIES, receiver_for, trial_arrivals
from ilacsim.sim.signal.pattern import Arrivals


@dataclass(frozen=True)
class LinkTrials:
    """This is what the receiver made of each trial of each anchor, in arrays of shape (trials, anchors)."""

    error_s: Floats
    heard: Bools
    estimated_snr: Floats
    psi_s2: Floats
    stated_s2: Floats
    """This is the receiver's own variance."""


def receive_trials(arrivals: Arrivals) -> LinkTrials:
    """Receive the arrivals with the scenario's fidelity. A phone's are calibrated, as they are in a run."""
    found = FIDELITIES[arrivals.layout.positioning.fidelity](arrivals, receiver_for(arrivals.patterns))
    shape = arrivals.arrival_s.shape
    delay_s, multipath_s2 = found.delay_s.reshape(shape), found.multipath_s2.reshape(shape)
    if arrivals.layout.is_wide and arrivals.layout.radio.multipath != "none":
        mean_snr, errors = arrivals.snr.mean(axis=0), first_path_errors(arrivals.layout, propagation.RAYLEIGH)
        mean_m, multipath_s2 = errors.calibrated(mean_snr, np.ones(()), multipath_s2)
        delay_s = delay_s - mean_m / SPEED_OF_LIGHT_MPS
    return LinkTrials(
        error_s=delay_s - (arrivals.arrival_s - arrivals.expected_s),
        heard=found.heard.reshape(shape),
        estimated_snr=found.snr.reshape(shape),
        psi_s2=np.array([pattern.psi_s2 for pattern in arrivals.patterns]),
        stated_s2=found.variance_s2.reshape(shape) + multipath_s2,
    )


def run_trials(
    scenario: Scenario, snr_db: Sequence[float], signal_ids: Sequence[int], trials: int, spread_s: float = 1e-6
) -> LinkTrials:
    """Return what the receiver makes of `trial_arrivals`."""
    return receive_trials(trial_arrivals(scenario, snr_db, signal_ids, trials, spread_s))
