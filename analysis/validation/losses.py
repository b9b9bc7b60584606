"""Service from the end of the first deployment to the end of the run, and why any was lost."""

from typing import Any

import numpy as np

from analysis.validation.statistics import ABSENT, SERVICES, RunStatistics
from planner.search.situation import RATE
from scenarios.arrays import Bools, number_or_none
from sim.radio.causes import CAUSE_NAMES, Cause
from sim.radio.scene import occasion_times_s


class Losses:
    """Counts of occasions, shape (services, users).

    A user's first deployment ends when their planned UAVs are on station, or when something goes wrong on the way.
    """

    def __init__(self, statistics: RunStatistics) -> None:
        cause, settled, situation = statistics.cause, statistics.settled, statistics.situation
        self.asked = np.array([np.isfinite(situation.needs[RATE]), situation.needs_accuracy])
        times_s = occasion_times_s(statistics.scenario, np.arange(cause.shape[1]))
        deployed = times_s > statistics.run.facts["fleet"].get("deployed_s", 0)
        gone_wrong = (cause > Cause.DEPLOYING) & (cause < Cause.UNSERVED)
        gone_wrong |= deployed[:, None] & (cause == Cause.BACKHAUL)
        counted = np.logical_or.accumulate(settled | gone_wrong, axis=1)
        counted &= (cause != ABSENT) & (cause != Cause.IDLE)
        lost = counted & (cause != Cause.NONE)
        self.occasions = counted.sum(axis=1)
        self.lost_unsettled = (lost & ~settled).sum(axis=1)
        """While the planned UAVs were not in place. Unlike a draw of the channel, this is no matter of chance."""
        self.by_cause = np.zeros((len(Cause), *self.occasions.shape), int)
        for kind in np.flatnonzero(np.bincount(cause[lost])):
            self.by_cause[kind] = (lost & (cause == kind)).sum(axis=1)

    def main_cause(self, among: Bools, least: Cause = Cause.NONE) -> str | None:
        """The commonest cause, from `least` on, for some services and users."""
        lost = self.by_cause[least:, among].sum(axis=1)
        return CAUSE_NAMES[least + int(lost.argmax())] if lost.any() else None

    def summary(self) -> dict[str, Any]:
        """For each service, over those who asked for it: the share of time available, and that lost to each cause."""
        result = {}
        for service, name in enumerate(SERVICES):
            asked = self.asked[service]
            shares = self.by_cause[:, service, asked].sum(axis=1) / self.occasions[service, asked].sum()
            result[name] = {
                "available": number_or_none(1 - shares.sum()),
                "lost": {CAUSE_NAMES[kind]: float(shares[kind]) for kind in np.argsort(-shares) if shares[kind] > 0},
            }
        return result
