"""This module follows the service over time: its availability, its outages and their causes, and recovery."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ilacsim.analysis.validation.statistics import ABSENT, RATE_SERVICE, SERVICES, RunStatistics
from ilacsim.planner.evaluation.situation import RATE
from ilacsim.scenarios.arrays import Bools, Floats, number_or_none
from ilacsim.sim.radio.association import CAUSE_NAMES, DISRUPTIONS, LACKS, Cause
from ilacsim.sim.records.tables import Columns, Vocabulary

_DISRUPTIONS = {
    "station_down": Cause.STATION_DOWN,
    "uav_down": Cause.UAV_LOST,
    "user_appears": Cause.USER_APPEARED,
    "user_moves": Cause.USER_MOVED,
    "station_up": Cause.DEPLOYING,
    "user_leaves": Cause.DEPLOYING,
}


class Availability:
    """Availability counts every occasion at which a user was present, from the first second on."""

    def __init__(self, statistics: RunStatistics) -> None:
        self.statistics, self.scenario, cause = statistics, statistics.scenario, statistics.cause
        self._edges_s, self.times_s = statistics.edges_s, statistics.edges_s[:-1]
        served, wanting = cause == Cause.NONE, cause != ABSENT
        self.by_user, self.by_time = (served.sum(axis) / wanting.sum(axis) for axis in (1, 2))
        self.overall = served.sum((1, 2)) / wanting.sum((1, 2))
        arrived_s = np.where(wanting[RATE_SERVICE, 0], 0, self.times_s[wanting[RATE_SERVICE].argmax(axis=0)])
        first_served = np.where(served.any(axis=1), served.argmax(axis=1), cause.shape[1])
        first = np.vstack([first_served, statistics.fixes.first_fix])
        self.waited_s = np.append(self.times_s, np.nan)[first] - arrived_s
        """These are the waits for the first rate, good fix and fix of any accuracy, in shape (3, users)."""
        self.outages = self._find_outages()

    def _find_outages(self) -> Any:
        """Return a record of each unbroken stretch in which one user lacked one service for one cause.

        Its `start` and its exclusive `end` are occasions.
        """
        cause = self.statistics.cause.transpose(0, 2, 1)
        padded = np.pad(cause, ((0, 0), (0, 0), (1, 1)), constant_values=ABSENT)
        changes, lacking = padded[..., 1:] != padded[..., :-1], ~np.isin(cause, (ABSENT, Cause.NONE))
        service, user, start = np.nonzero(changes[..., :-1] & lacking)
        end = np.nonzero(changes[..., 1:] & lacking)[2] + 1
        columns: list[Any] = [service, user, start, end, cause[service, user, start]]
        return np.rec.fromarrays(columns, [(name, int) for name in ("service", "user", "start", "end", "cause")])

    def outage_table(self) -> Columns:
        """Return the columns of outages.csv.

        run/outages.csv
        ---------------
        This table has a row for each unbroken stretch in which one user lacked one service for one cause.

        user, service
            The user's id, and `rate` or `position`.
        start_s, end_s
            When the outage began and ended.
        cause
            Its [cause](network.md#causes-of-an-outage).
        """
        outages = self.outages
        return {
            "user": Vocabulary(self.statistics.situation.user_ids)[outages.user],
            "service": Vocabulary(SERVICES)[outages.service],
            "start_s": self._edges_s[outages.start],
            "end_s": self._edges_s[outages.end],
            "cause": Vocabulary(CAUSE_NAMES)[outages.cause],
        }

    def user_figures(self) -> dict[str, Floats]:
        """Return the users' availabilities and waits, by their names in summary.json."""
        names = [f"{service}_availability" for service in SERVICES]
        names += [f"time_to_first_{what}_s" for what in ("service", "good_fix", "fix")]
        return dict(zip(names, (*self.by_user, *self.waited_s.round(3)), strict=True))

    def summary(self) -> dict[str, Any]:
        """Return the `availability` of summary.json.

        run/summary.json: availability
        ------------------------------
        These figures are of all users, from second 0 on.

        rate, position
            The shares of the users' time with their rate, and with a good fix.
        time_to_first_service, time_to_first_fix
            The `median_s` and `longest_s` of the users' waits, and how many users were `never` reached.
        outages
            For each `service` and `cause`: the number of `outages` and of `users`, the `user_seconds` lost, and the
            `longest_s`.
        recoveries
            For each `event`, with its `time_s` and `id`: the `users_affected`, and the `recovery_s` until the last of
            them recovered, which is null if the run ended first.
        """
        outages, by_cause = self.outages, []
        for service, cause in np.unique([outages.service, outages.cause], axis=1).T:
            chosen = outages[(outages.service == service) & (outages.cause == cause)]
            lost_s = self._edges_s[chosen.end] - self._edges_s[chosen.start]
            counts = {"outages": len(lost_s), "users": len(np.unique(chosen.user))}
            times_s = {"user_seconds": round(float(lost_s.sum()), 2), "longest_s": round(float(lost_s.max()), 2)}
            by_cause.append({"service": SERVICES[service], "cause": CAUSE_NAMES[cause], **counts, **times_s})
        waits = {}
        for_rate_s, _, for_fix_s = self.waited_s
        for service, (name, waited_s) in enumerate((("service", for_rate_s), ("fix", for_fix_s))):
            reached_s = waited_s[np.isfinite(waited_s)].round(3)
            waits[f"time_to_first_{name}"] = {
                "median_s": float(np.median(reached_s)) if reached_s.size else None,
                "longest_s": float(reached_s.max()) if reached_s.size else None,
                "never": int((np.isnan(waited_s) & np.isfinite(self.by_user[service])).sum()),
            }
        return {
            **dict(zip(SERVICES, map(number_or_none, self.overall), strict=True)),
            **waits,
            "outages": sorted(by_cause, key=lambda row: -row["user_seconds"]),
            "recoveries": self._recoveries(),
        }

    def _recoveries(self) -> list[dict[str, Any]]:
        """Return who lost service by each event, and when the deployment stopped lacking for the last of them."""
        events = self.statistics.run.events
        settings = self.scenario.controller
        cause = self.statistics.cause
        window_s = settings.detection_delay_s + 2 * settings.planning_delay_s + 2 * self.scenario.positioning.period_s
        lacks = self.outages[np.isin(self.outages.cause, LACKS)]
        start_s = self.times_s[lacks.start]
        recoveries = []
        happened = events[events["event"].isin(list(_DISRUPTIONS))]
        for time_s, entity, event in zip(happened["time_s"], happened["entity"], happened["event"], strict=True):
            own_end_s = time_s + window_s
            if event == "user_moves":  # A move answers for what happens until the user's next one.
                moves_s = happened["time_s"][(happened["entity"] == entity) & (happened["event"] == event)]
                own_end_s = min(moves_s[moves_s > time_s], default=self.scenario.duration_s)
            of_its_kind = (lacks.cause == _DISRUPTIONS[event]) | (
                (lacks.cause == Cause.BACKHAUL) & event.endswith("_down")
            )
            begun = of_its_kind & (start_s >= time_s - 1e-6) & (start_s <= own_end_s)
            if event in ("user_appears", "user_moves"):
                begun &= lacks.user == self.statistics.situation.user_ids.index(entity)
            users = np.unique(lacks.user[begun])
            last = 0
            for service, user, start, _, _ in lacks[begun].tolist():
                # The lack goes on under whatever name, and through a lucky draw, until ten occasions are free of it.
                lacking = start + np.flatnonzero(np.isin(cause[service, start:, user], LACKS))
                last = max(last, lacking[np.append(np.diff(lacking) > 10, True).argmax()] + 1)
            recovery_s = None
            if last < len(self.times_s):
                recovery_s = round(max(float(self.times_s[last]) - time_s, 0.0), 2) if last else 0.0
            recoveries.append(
                {"time_s": time_s, "event": event, "id": entity, "users_affected": len(users), "recovery_s": recovery_s}
            )
        return recoveries

    def load(self) -> dict[str, Any]:
        """Return the throughput, and the loads of any shared cells."""
        if self.statistics.loads:
            return self.statistics.loads.summary()
        return {"throughput_bps": float(np.nansum(self.statistics.rates.rate_bps, dtype=float) / len(self.times_s))}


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
        scenario, edges_s = statistics.scenario, statistics.edges_s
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
        self.users_gap_s = np.fmax.reduce(np.where(self.asked & (self.occasions > 0), self.longest_gap_s, np.nan))
        """This is each user's longest gap in anything that they asked for, or NaN if nothing was measured."""
        one_occasion_s = scenario.positioning.period_s + 0.01  # It may have fallen into a gap of any brevity.
        self.has_long_gap = self.asked & (sure_gap_s > max(scenario.radio.gap_tolerance_s, one_occasion_s))
        self.by_cause = np.zeros((len(Cause), *self.occasions.shape), int)
        for kind in np.flatnonzero(np.bincount(cause[lost])):
            self.by_cause[kind] = (lost & (cause == kind)).sum(axis=1)

    def main_cause(self, among: Bools, causes: Sequence[Cause] = tuple(Cause)) -> str | None:
        """Name the commonest of these causes for some services and users; None if they lost nothing to any."""
        lost = np.where(np.isin(list(Cause), causes), self.by_cause[:, among].sum(axis=1), 0)
        return CAUSE_NAMES[int(lost.argmax())] if lost.any() else None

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
