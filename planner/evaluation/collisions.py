"""Who hears more anchors than NPRS has patterns. No bound or prediction of ours counts their collisions."""

import numpy as np

from planner.evaluation.situation import Situation
from scenarios.arrays import Floats
from scenarios.signal.nb_iot import SHIFTS, most_muting_slots


def users_with_collisions(situation: Situation, uav_m: Floats) -> int:
    """Of those who need an accuracy. An anchor counts if it arrives above the noise."""
    positioning, links = situation.scenario.positioning, situation.links
    patterns = SHIFTS * most_muting_slots(positioning)
    if not positioning.interference or situation.ground_anchors + uav_m.shape[1] <= patterns:
        return 0
    user_m = situation.user_m[:, None, situation.needs_accuracy]
    station_m = situation.station_m[:, situation.station_is_anchor, None]
    station_snr = links.model.ground(user_m, station_m).gain * links.station_snr_per_gain
    uav_snr = links.model.air(user_m, uav_m[:, :, None]).gain * links.uav_snr_per_gain
    return int(((np.concatenate([station_snr, uav_snr]) >= 1).sum(axis=0) > patterns).sum())
