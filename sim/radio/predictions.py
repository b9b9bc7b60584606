"""What theory expects of each fix, recorded beside it. Nothing here feeds back into a measurement."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planner.theory import links
from planner.theory.bounds import Bound
from planner.theory.second_root import second_root_evidence
from scenarios.arrays import Bools, Floats, Ints
from scenarios.physics.nprs_layout import weakest_pattern
from scenarios.physics.propagation import SPEED_OF_LIGHT_MPS
from scenarios.schema import Scenario
from sim.radio.measuring import Toas
from sim.radio.scene import Scene
from sim.signal.pattern import Pattern

EFFICIENT_SNR = 100.0
"""From this SNR of a coherent block on, the ML estimator's variance is within 2 % of ψ/SNR."""


@dataclass(frozen=True)
class Predictions:
    """Per-link arrays have shape (occasions, slots, users); per-fix ones are flat."""

    toa_variance_m2: Floats
    """c²(ψ/SNR + the NLoS term), at the link's own ψ and its SNR in that occasion."""
    above_threshold: Bools
    bound: Bound
    """At the true geometry and that occasion's SNRs, with the anchors' position and clock errors."""
    shared_share: Floats
    """Shape (3, fixes): how much of the error comes from anchors' errors, which users and occasions share."""
    root_evidence: Floats
    paper_rmse_m: Floats
    """Shape (2, fixes): the paper's bound, with outage-level fading and exact anchors."""


def predict(scenario: Scenario, scene: Scene, toas: Toas, patterns: Sequence[Pattern]) -> Predictions:
    """The bounds for the anchors that were heard."""
    anchors, radio = scene.association.anchors, scenario.radio
    is_station, (occasions, slots, users) = anchors < scene.association.stations, toas.snr.shape
    nlos_m2 = is_station * links.nlos_variance_m2(radio)
    anchor_error_m2 = np.where(is_station, links.station_error_m2(scenario), links.uav_error_m2(scenario))
    psi_m2 = SPEED_OF_LIGHT_MPS**2 * np.array([pattern.psi_s2 for pattern in patterns])[anchors]
    toa_variance_m2 = psi_m2 / np.maximum(toas.snr, 1e-30) + nlos_m2
    block_elements = np.array([pattern.counts.sum() / len(np.unique(pattern.blocks)) for pattern in patterns])

    def by_fix(values: Floats) -> Floats:
        return np.broadcast_to(values, (occasions, slots, users)).swapaxes(0, 1).reshape(slots, occasions * users)

    offset_m = (
        (scene.anchor_m[..., anchors] - scene.user_m[:, :, None]).swapaxes(1, 2).reshape(3, slots, occasions * users)
    )
    variance_m2 = by_fix(np.where(toas.heard, toa_variance_m2 + anchor_error_m2, np.inf))
    bound = Bound(offset_m, variance_m2)

    # Two slower figures hardly change while the geometry stands still. They are worked out for the
    # first occasion, and again only for fixes that differ from it.
    def for_changed(changed: Bools) -> tuple[Ints, Ints]:
        own = np.flatnonzero(changed.ravel() | (np.arange(changed.size) < users))
        source = np.tile(np.arange(users), occasions)
        source[own] = np.arange(len(own))
        return own, source

    weight = bound.weight.reshape(slots, occasions, users)
    heard_others = (toas.heard != toas.heard[:1]).any(axis=1)
    faded = ((weight > 1.5 * weight[:, :1]) | (weight < weight[:, :1] / 1.5)) & is_station[:, None]
    own, source = for_changed(heard_others | scene.moving | faded.any(axis=0))
    height_m = scene.user_m[2].ravel()[own]
    evidence = second_root_evidence(scenario, offset_m[..., own], variance_m2[:, own], height_m)[source]

    own, source = for_changed(heard_others | scene.moving)
    offset_m, stations = offset_m[..., own], is_station[:, own % users]
    snr = np.where(stations, links.station_snr(radio, offset_m), links.uav_snr(radio, offset_m))
    paper_m2 = (
        SPEED_OF_LIGHT_MPS**2 * weakest_pattern(scenario.positioning, radio).psi_s2 / snr + nlos_m2[:, own % users]
    )
    paper = Bound(offset_m, np.where(np.isfinite(variance_m2[:, own]), paper_m2, np.inf))
    return Predictions(
        toa_variance_m2,
        toas.snr * block_elements[anchors] >= EFFICIENT_SNR,
        bound,
        bound.shares_of(by_fix(anchor_error_m2)) if anchor_error_m2.any() else np.zeros((3, occasions * users)),
        evidence,
        np.array([paper.horizontal_rmse_m, paper.vertical_rmse_m])[:, source],
    )
