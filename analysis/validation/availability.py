"""This module follows the service over time: availability, first service, outages with their causes, and recovery."""

from typing import Any, NamedTuple

import numpy as np

from analysis.validation.statistics import ABSENT, POSITION_SERVICE, SERVICES, RunStatistics
from scenarios.arrays import Floats, Ints, number_or_none
from sim.radio.causes import CAUSE_NAMES, LACKS, Cause
from sim.radio.scene import occasion_times_s
from sim.records.tables import Columns, Vocabulary

_DISRUPTIONS = {
    "station_down": Cause.STATION_DOWN,
    "uav_down": Cause.UAV_LOST,
    "user_appears": Cause.USER_APPEARED,
    "user_moves": Cause.USER_MOVED,
    "station_up": Cause.DEPLOYING,
    "user_leaves": Cause.DEPLOYING,
}


class Outages(NamedTuple):
    """An outage is an unbroken stretch in which one user lacked one service for one cause; `end` is exclusive."""

    service: Ints
    user: Ints
    start: Ints
    end: Ints
    cause: Ints


class Availability:
    """Availability counts every occasion at which a user was present, from the first second on."""

    def __init__(self, statistics: RunStatistics) -> None:
        self.statistics = statistics
        self.scenario = statistics.scenario
        cause = statistics.cause
        edges_s = occasion_times_s(self.scenario, np.arange(cause.shape[1] + 1))
        self.times_s = edges_s[:-1]
        self._edges_s = np.minimum(edges_s, self.scenario.duration_s)
        served, wanting = cause == Cause.NONE, cause != ABSENT
        self.by_user, self.by_time = (served.sum(axis) / wanting.sum(axis) for axis in (1, 2))
        self.overall = served.sum((1, 2)) / wanting.sum((1, 2))
        arrived_s = self.times_s[(cause[POSITION_SERVICE] != ABSENT).argmax(axis=0)]
        arrived_s[cause[POSITION_SERVICE, 0] != ABSENT] = 0
        first_served = np.where(served.any(axis=1), served.argmax(axis=1), cause.shape[1])
        first = np.vstack([first_served, statistics.fixes.first_fix])
        self.waited_s = np.append(self.times_s, np.nan)[first] - arrived_s
        """These are the waits for the first rate, good fix and fix of any accuracy, in shape (3, users)."""
        self.outages = self._find_outages()

    def _find_outages(self) -> Outages:
        cause = self.statistics.cause.transpose(0, 2, 1)
        padded = np.pad(cause, ((0, 0), (0, 0), (1, 1)), constant_values=ABSENT)
        changes, lacking = padded[..., 1:] != padded[..., :-1], ~np.isin(cause, (ABSENT, Cause.NONE))
        service, user, start = np.nonzero(changes[..., :-1] & lacking)
        return Outages(service, user, start, np.nonzero(changes[..., 1:] & lacking)[2] + 1, cause[service, user, start])

    def _durations_s(self) -> Floats:
        return self._edges_s[self.outages.end] - self._edges_s[self.outages.start]

    def outage_table(self) -> Columns:
        """Return the columns of outages.csv, which has a row for each outage of each user."""
        outages = self.outages
        return {
            "user": Vocabulary(self.statistics.situation.user_ids)[outages.user],
            "service": Vocabulary(SERVICES)[outages.service],
            "start_s": self._edges_s[outages.start],
            "end_s": self._edges_s[outages.end],
            "cause": Vocabulary(CAUSE_NAMES)[outages.cause],
        }

    def user_records(self) -> list[dict[str, float | None]]:
        """Return each user's availability and waits."""
        names = [f"{service}_availability" for service in SERVICES]
        names += [f"time_to_first_{what}_s" for what in ("service", "good_fix", "fix")]
        rows = np.concatenate([self.by_user, self.waited_s.round(3)]).T.tolist()
        return [dict(zip(names, map(number_or_none, row), strict=True)) for row in rows]

    def summary(self) -> dict[str, Any]:
        """Return the `availability` of summary.json, which is of the whole run."""
        outages = self.outages
        durations_s = self._durations_s()
        by_cause = []
        for service, name in enumerate(SERVICES):
            for cause in np.unique(outages.cause[outages.service == service]):
                chosen = (outages.service == service) & (outages.cause == cause)
                by_cause.append(
                    {
                        "service": name,
                        "cause": CAUSE_NAMES[cause],
                        "outages": int(chosen.sum()),
                        "users": len(np.unique(outages.user[chosen])),
                        "user_seconds": round(float(durations_s[chosen].sum()), 2),
                        "longest_s": round(float(durations_s[chosen].max()), 2),
                    }
                )
        waits = {}
        for_rate_s, _, for_fix_s = self.waited_s
        for name, waited_s in (("time_to_first_service", for_rate_s), ("time_to_first_fix", for_fix_s)):
            reached_s = waited_s[np.isfinite(waited_s)].round(3)
            waits[name] = {
                "median_s": float(np.median(reached_s)) if reached_s.size else None,
                "longest_s": float(reached_s.max()) if reached_s.size else None,
                "never": int((np.isnan(waited_s) & np.isfinite(self.by_user[POSITION_SERVICE])).sum()),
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
        outages = self.outages
        user_ids = self.statistics.situation.user_ids
        recoveries = []
        structural = np.flatnonzero(np.isin(outages.cause, LACKS))
        start_s = self.times_s[outages.start[structural]]
        kind = outages.cause[structural]
        whose = outages.user[structural]
        happened = events[events["event"].isin(list(_DISRUPTIONS))]
        for time_s, entity, event in zip(happened["time_s"], happened["entity"], happened["event"], strict=True):
            own_end_s = time_s + window_s
            if event == "user_moves":  # A move answers for what happens until the user's next one.
                moves_s = happened["time_s"][(happened["entity"] == entity) & (happened["event"] == event)]
                own_end_s = min(moves_s[moves_s > time_s], default=self.scenario.duration_s)
            of_its_kind = (kind == _DISRUPTIONS[event]) | ((kind == Cause.BACKHAUL) & event.endswith("_down"))
            begun = of_its_kind & (start_s >= time_s - 1e-6) & (start_s <= own_end_s)
            if event in ("user_appears", "user_moves"):
                begun &= whose == user_ids.index(entity)
            users = np.unique(whose[begun])
            last = 0
            for outage in structural[begun]:
                # The lack goes on under whatever name, and through a lucky draw, until ten occasions are free of it.
                since = cause[outages.service[outage], outages.start[outage] :, outages.user[outage]]
                lacking = outages.start[outage] + np.flatnonzero(np.isin(since, LACKS))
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
