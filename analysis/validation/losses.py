"""This module counts the service from the end of the first deployment on, and says why any was lost."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from analysis.validation.statistics import ABSENT, SERVICES, RunStatistics
from planner.evaluation.situation import RATE
from scenarios.arrays import Bools, Floats, number_or_none
from sim.radio.causes import CAUSE_NAMES, DISRUPTIONS, LACKS, Cause
from sim.radio.scene import occasion_times_s

_BRIEF_RETURN_S = 5.0
"""A lucky fade that brings a far cell back for less than this does not end a gap."""
_BEYOND_CHANCE = 10
"""Fading loses fewer occasions in a row than this, however far apart they are."""


def _longest_gaps(lost: Bools, is_lacking: Bools, edges_s: Floats) -> tuple[Floats, Floats]:
    """Return the longest gap and the longest that is not down to chance, from shape (services, occasions, users)."""
    changes = np.diff(np.pad(lost.transpose(0, 2, 1), ((0, 0), (0, 0), (1, 1))).astype(np.int8))
    service, user, start = np.nonzero(changes > 0)
    end = np.nonzero(changes < 0)[2]
    longest_s = np.zeros((2, len(lost), lost.shape[2]))
    if start.size:
        begins_lacking, ends_lacking = is_lacking[service, start, user], is_lacking[service, end - 1, user]
        goes_on = (np.diff(service) == 0) & (np.diff(user) == 0) & ends_lacking[:-1] & begins_lacking[1:]
        goes_on &= edges_s[start[1:]] - edges_s[end[:-1]] < _BRIEF_RETURN_S
        first, last = np.append(True, ~goes_on), np.append(~goes_on, True)
        length_s = edges_s[end[last]] - edges_s[start[first]]
        is_sure = begins_lacking[first] | ends_lacking[last] | (end[last] - start[first] >= _BEYOND_CHANCE)
        np.maximum.at(longest_s[0], (service[first], user[first]), length_s)
        np.maximum.at(longest_s[1], (service[first], user[first]), np.where(is_sure, length_s, 0))
    return longest_s[0].round(2), longest_s[1].round(2)


class Losses:
    """These are counts of occasions, in shape (services, users).

    A user's first deployment ends when their planned UAVs are on station, or when something goes wrong on the way.
    """

    def __init__(self, statistics: RunStatistics) -> None:
        cause, settled, situation = statistics.cause, statistics.settled, statistics.situation
        self.asked = np.array([np.isfinite(situation.needs[RATE]), situation.needs_accuracy])
        scenario = statistics.scenario
        edges_s = np.minimum(occasion_times_s(scenario, np.arange(cause.shape[1] + 1)), scenario.duration_s)
        deployed = edges_s[:-1] > statistics.run.facts["fleet"]["deployed_s"]
        gone_wrong = np.isin(cause, DISRUPTIONS)
        gone_wrong |= deployed[:, None] & (cause == Cause.BACKHAUL)
        counted = np.logical_or.accumulate(settled | gone_wrong, axis=1)
        counted &= cause != ABSENT
        lost = counted & (cause != Cause.NONE)
        self.counted_from_s = edges_s[np.where(counted[0].any(axis=0), counted[0].argmax(axis=0), -1)]
        """This is when each user's first deployment ended, for their rate."""
        congested = settled[0] & (cause[0] == Cause.LOAD)
        spells = congested[0] + (congested[1:] & ~congested[:-1]).sum(axis=0)
        self.congestion_length = congested.sum(axis=0) / np.maximum(spells, 1)
        """A full cell let each user down for this many occasions at a time, on average."""
        self.occasions = counted.sum(axis=1)
        self.lost_unsettled = (lost & ~settled).sum(axis=1)
        """These were lost while the planned UAVs were away, which is no matter of chance, unlike a fade."""
        self.longest_gap_s, sure_gap_s = _longest_gaps(lost, np.isin(cause, LACKS), edges_s)
        self.has_long_gap = self.asked & (sure_gap_s > scenario.radio.gap_tolerance_s)
        self.by_cause = np.zeros((len(Cause), *self.occasions.shape), int)
        for kind in np.flatnonzero(np.bincount(cause[lost])):
            self.by_cause[kind] = (lost & (cause == kind)).sum(axis=1)

    def main_cause(self, among: Bools, causes: Sequence[Cause] = tuple(Cause)) -> str | None:
        """Name the commonest of these causes for some services and users; None if they lost nothing to any."""
        lost = np.where(np.isin(list(Cause), causes), self.by_cause[:, among].sum(axis=1), 0)
        return CAUSE_NAMES[int(lost.argmax())] if lost.any() else None

    def user_records(self) -> list[dict[str, float | None]]:
        """Return each user's longest gap in anything that they asked for, or None if nothing was measured."""
        measured = self.asked & (self.occasions > 0)
        longest_s = np.fmax.reduce(np.where(measured, self.longest_gap_s, np.nan))
        return [{"longest_gap_s": number_or_none(gap_s)} for gap_s in longest_s]

    def summary(self) -> dict[str, Any]:
        """Return each service's share of time available and that lost to each cause, over those who asked for it."""
        result = {}
        for service, name in enumerate(SERVICES):
            asked = self.asked[service]
            shares = self.by_cause[:, service, asked].sum(axis=1) / self.occasions[service, asked].sum()
            result[name] = {
                "available": number_or_none(1 - shares.sum()),
                "lost": {CAUSE_NAMES[kind]: float(shares[kind]) for kind in np.argsort(-shares) if shares[kind] > 0},
            }
        return result
