"""What a run's shared cells add up to: their loads, their interference, and the delays of the messages."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from analysis.validation.sums import Group, Sums, total
from scenarios.arrays import Bools, Floats, number_or_none
from sim.records.run import Run

if TYPE_CHECKING:
    import pandas as pd

BATCHES = 20
_FULL = 0.99
_FREE_BACKHAUL = 0.8
"""A link that is fuller holds its cells back, which their predicted load leaves out."""
_MOST_CATCHING_UP = 0.25
"""Of a run. A cell that stays full for longer is not just working off a backlog."""
_LONGEST_WITHIN_A_FADE_S = 0.5
_MOST_SLOWDOWN = 10.0
"""Over the prediction. Later ones met an outage or a deep fade, which the formula does not know."""


@dataclass(slots=True)
class CellSums(Sums):
    """Each is weighted by time."""

    rows: Floats = total()
    time_s: Floats = total()
    load: Floats = total()
    predicted_load: Floats = total()
    variance_s: Floats = total()
    rise_db: Floats = total()
    predicted_rise_db: Floats = total()


@dataclass(slots=True)
class DelaySums(Sums):
    """Of delays over their predictions, in batches of consecutive messages."""

    messages: Floats = total()
    batches: Floats = total()
    mean: Floats = total()
    square: Floats = total()


class Lateness(NamedTuple):
    """By user."""

    messages: Floats
    late: Floats
    mean_delay_s: Floats


def _catching_up(cells: "pd.DataFrame", duration_s: float) -> Bools:
    """The rows from each change of a cell's users until it first has time to spare. It is in no steady state then."""
    by_cell = cells.groupby("cell", sort=False)
    has_changed = cells["predicted_load"] != by_cell["predicted_load"].shift()
    spells = [cells["cell"], has_changed.groupby(cells["cell"]).cumsum()]
    had_time = ((cells["load"] < _FULL) | (cells["waiting_bytes"] == 0)).astype(int)
    is_over = had_time.groupby(spells).cumsum() - had_time > 0
    since_s = cells["time_s"] - cells["time_s"].groupby(spells).transform("first")
    return np.asarray(~is_over & (since_s < _MOST_CATCHING_UP * duration_s))


class LoadStatistics:
    """From cells.csv and messages.csv."""

    def __init__(self, run: Run, anchor_ids: list[str]) -> None:
        assert run.cells is not None and run.messages is not None
        self.cells, self.messages, self._scenario = run.cells, run.messages, run.scenario
        self._user = self.messages["user"].map({user.id: n for n, user in enumerate(run.scenario.users)}).to_numpy(int)
        self.anchor = self.cells["cell"].map({name: number for number, name in enumerate(anchor_ids)}).to_numpy(int)
        """Of each row of `cells`."""
        self._created_s = self.messages["created_s"].to_numpy()
        self.delay_s = self.messages["delivered_s"].to_numpy() - self._created_s
        is_catching_up = _catching_up(self.cells, run.scenario.duration_s)
        self.by_cell = self._cell_sums(anchor_ids, ~is_catching_up)
        self.delays = self._delay_sums(self.cells[is_catching_up])

    def _cell_sums(self, anchor_ids: list[str], is_steady: Bools) -> CellSums:
        cells, sums = self.cells, CellSums.zeros(len(anchor_ids))
        has_users = (cells["predicted_variance_s"] > 0) | (cells["carried_bps"] > 0)
        chosen = is_steady & (has_users & (cells["predicted_backhaul_load"] < _FREE_BACKHAUL)).to_numpy()
        group, span_s = Group(self.anchor, chosen, len(anchor_ids)), cells["span_s"].to_numpy()
        sums.rows += group.count()
        sums.time_s += group.sum(span_s)
        for total_of, column in (
            (sums.load, "load"),
            (sums.predicted_load, "predicted_load"),
            (sums.variance_s, "predicted_variance_s"),
            (sums.rise_db, "noise_rise_db"),
            (sums.predicted_rise_db, "predicted_noise_rise_db"),
        ):
            total_of += group.sum(span_s * cells[column].to_numpy())
        return sums

    def _delay_sums(self, catching_up: "pd.DataFrame") -> DelaySums:
        predicted_s, sums = self.messages["predicted_delay_s"].to_numpy(), DelaySums.zeros(1)
        longest_s = _LONGEST_WITHIN_A_FADE_S if self._scenario.radio.fading else np.inf
        chosen = (predicted_s < longest_s) & (
            self._created_s + _MOST_SLOWDOWN * predicted_s < self._scenario.duration_s
        )
        starts_s = np.sort(catching_up["time_s"].to_numpy())
        ends_s = np.sort((catching_up["time_s"] + catching_up["span_s"]).to_numpy())
        chosen &= np.searchsorted(starts_s, self._created_s, "right") == np.searchsorted(
            ends_s, self._created_s, "right"
        )
        ratio = np.fmin(self.delay_s[chosen] / predicted_s[chosen], _MOST_SLOWDOWN)
        sums.messages += len(ratio)
        if len(ratio) >= 5 * BATCHES:
            means = np.array([batch.mean() for batch in np.array_split(ratio, BATCHES)])
            sums.batches += BATCHES
            sums.mean += means.sum()
            sums.square += (means**2).sum()
        return sums

    def lateness(self, deadlines_s: Floats, counted_from_s: Floats) -> Lateness:
        """Of each user's data since their first deployment. One that still had time at the end is not counted."""
        deadline_s, user = deadlines_s[self._user], self._user
        counted = (self.messages["kind"] == "data").to_numpy() & (self._created_s >= counted_from_s[user])
        counted &= (self._created_s + deadline_s <= self._scenario.duration_s) & ~self.messages["lost"].to_numpy(bool)
        every, delivered = (
            Group(user, chosen, len(deadlines_s)) for chosen in (counted, counted & (self.delay_s >= 0))
        )
        late = every.sum(~(self.delay_s <= deadline_s))
        return Lateness(1.0 * every.count(), late, delivered.sum(self.delay_s) / delivered.count())

    def backlog_bytes(self, times_s: Floats) -> Floats:
        """The most that waited since the time before. Lost messages are left out."""
        kept = self.messages[~self.messages["lost"].to_numpy(bool)]
        moments_s = np.concatenate([kept["created_s"], kept["delivered_s"].fillna(np.inf)])
        order = np.argsort(moments_s, kind="stable")
        waiting = np.append(0, np.cumsum(np.concatenate([kept["bytes"], -kept["bytes"]])[order]))
        last = np.searchsorted(moments_s[order], times_s, "right")
        return np.asarray(
            np.maximum(np.maximum.reduceat(waiting[: last[-1] + 1], np.append(0, last[:-1])), waiting[last])
        )

    def _of_cells(self) -> list[dict[str, Any]]:
        return [
            {
                "id": name,
                "channel": int(rows["channel"].iloc[-1]),
                "mean_load": float(np.average(rows["load"], weights=rows["span_s"])),
                "predicted_load": float(np.average(rows["predicted_load"], weights=rows["span_s"])),
                "share_full": float(np.average(rows["load"] >= _FULL, weights=rows["span_s"])),
                "noise_rise_db": float(np.average(rows["noise_rise_db"], weights=rows["span_s"])),
            }
            for name, rows in self.cells.groupby("cell", sort=False)
            if rows["carried_bps"].any()
        ]

    def summary(self) -> dict[str, Any]:
        """The `load` of summary.json."""
        size, duration_s = self.messages["bytes"].to_numpy(), self._scenario.duration_s
        is_delivered, is_lost = np.isfinite(self.delay_s), self.messages["lost"].to_numpy(bool)
        delays_s = self.delay_s[is_delivered]
        median_s, far_s = np.quantile(delays_s, [0.5, 0.95]) if delays_s.size else (None, None)
        return {
            "throughput_bps": float((self.cells["carried_bps"] * self.cells["span_s"]).sum() / duration_s),
            "people": sum(user.people for user in self._scenario.users),
            "cells": self._of_cells(),
            "messages": len(size),
            "delivered_bytes": int(size[is_delivered].sum()),
            "waiting_bytes": int(size[~is_delivered & ~is_lost].sum()),
            "lost_bytes": int(size[is_lost].sum()),
            "mean_delay_s": float(delays_s.mean()) if delays_s.size else None,
            "median_delay_s": number_or_none(median_s),
            "delay_95_s": number_or_none(far_s),
            "largest_backlog_bytes": int(self.backlog_bytes(np.array([duration_s]))[0]),
        }
