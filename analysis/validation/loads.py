"""This module gives the statistics of a run's shared cells: their loads, connections, interference and delays."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ilacsim.analysis.validation.reading import Sums
from ilacsim.scenarios.arrays import Bools, Floats, Ints, number_or_none
from ilacsim.sim.records.run import Run
from ilacsim.sim.traffic.cells import LOADS

if TYPE_CHECKING:
    import pandas as pd

BATCHES = 20
_FULL = 0.99
_FREE_BACKHAUL = 0.8
"""A link that is fuller holds its cells back, which their predicted load leaves out."""
_MOST_CATCHING_UP = 0.25
"""A cell that stays full for more than this share of a run is not just working off a backlog."""
_LONGEST_WITHIN_A_FADE_S = 0.5
_MOST_SLOWDOWN = 10.0
"""A delay over this many times its prediction is due to an outage or a deep fade, which the formula leaves out."""


def add_lateness(
    sums: Sums, user: Ints, counted: Bools, created_s: Floats, delay_s: Floats, deadline_s: Floats, end_s: float
) -> None:
    """Add the messages whose deadline passed before the end. The delay of one that never arrived is NaN."""
    is_due = counted & (created_s + deadline_s <= end_s)
    sums.add(user, is_due, due=1, late=~(delay_s <= deadline_s))
    sums.add(user, is_due & (delay_s >= 0), arrived=1, delay_s=delay_s)


def _catching_up(cells: "pd.DataFrame", duration_s: float) -> Bools:
    """Mark the rows from each change of a cell's users until it first has time to spare, as no steady state."""
    by_cell = cells.groupby("cell", sort=False)
    has_changed = cells["predicted_load"] != by_cell["predicted_load"].shift()
    spells = [cells["cell"], has_changed.groupby(cells["cell"]).cumsum()]
    had_time = ((cells["load"] < _FULL) | (cells["waiting_bytes"] == 0)).astype(int)
    is_over = had_time.groupby(spells).cumsum() - had_time > 0
    since_s = cells["time_s"] - cells["time_s"].groupby(spells).transform("first")
    return (~is_over & (since_s < _MOST_CATCHING_UP * duration_s)).to_numpy()


class LoadStatistics:
    """This holds cells.csv and messages.csv, and the sums that are checked."""

    def __init__(self, run: Run, anchor_ids: list[str]) -> None:
        assert run.cells is not None and run.messages is not None
        self.cells, self.messages, self._scenario = run.cells, run.messages, run.scenario
        self._user = self.messages["user"].map({user.id: n for n, user in enumerate(run.scenario.users)}).to_numpy(int)
        self.anchor = self.cells["cell"].map({name: number for number, name in enumerate(anchor_ids)}).to_numpy(int)
        """This is the anchor's index for each row of `cells`."""
        self._created_s = self.messages["created_s"].to_numpy()
        self.delay_s = self.messages["delivered_s"].to_numpy() - self._created_s
        is_catching_up = _catching_up(self.cells, run.scenario.duration_s)
        self.by_cell = self._cell_sums(len(anchor_ids), ~is_catching_up)
        has_air_time = (self.cells["predicted_load"] < _FULL).to_numpy()
        self.with_air_time = self._cell_sums(len(anchor_ids), ~is_catching_up & has_air_time)
        """Behind a full uplink, messages pile up and keep their connections, which Engset's model leaves out."""
        self.delays = self._delay_sums(self.cells[is_catching_up])

    def _cell_sums(self, anchors: int, is_steady: Bools) -> Sums:
        """Add up the rows of each cell that has users and room on its backhaul, weighted by time."""
        cells, sums, span_s = self.cells, Sums(anchors), self.cells["span_s"].to_numpy()
        has_users = (cells["predicted_variance_s"] > 0) | (cells["carried_bps"] > 0)
        chosen = is_steady & (has_users & (cells["predicted_backhaul_load"] < _FREE_BACKHAUL)).to_numpy()
        names = cells.columns.drop(["time_s", "cell", "channel", "span_s"])
        sums.add(
            self.anchor, chosen, rows=1, time_s=span_s, **{name: span_s * cells[name].to_numpy(float) for name in names}
        )
        return sums

    def _delay_sums(self, catching_up: "pd.DataFrame") -> Sums:
        """Add up the delays over their predictions, in batches of consecutive messages."""
        predicted_s = self.messages["predicted_delay_s"].to_numpy()
        longest_s = _LONGEST_WITHIN_A_FADE_S if self._scenario.radio.fading else np.inf
        has_time = self._created_s + _MOST_SLOWDOWN * predicted_s < self._scenario.duration_s
        chosen = has_time & (predicted_s < longest_s)
        starts_s = np.sort(catching_up["time_s"].to_numpy())
        ends_s = np.sort((catching_up["time_s"] + catching_up["span_s"]).to_numpy())
        begun, ended = (np.searchsorted(times_s, self._created_s, "right") for times_s in (starts_s, ends_s))
        chosen &= begun == ended
        ratio = np.fmin(self.delay_s[chosen] / predicted_s[chosen], _MOST_SLOWDOWN)
        means = np.array([batch.mean() for batch in np.array_split(ratio, BATCHES) if len(ratio) >= 5 * BATCHES])
        totals = {"messages": len(ratio), "batches": len(means), "mean": means.sum(), "square": (means**2).sum()}
        return Sums(1, {name: np.array([total], float) for name, total in totals.items()})

    def lateness(self, deadlines_s: Floats, counted_from_s: Floats) -> Sums:
        """Return the sums of each user's data since their first deployment."""
        sums, user, created_s = Sums(len(deadlines_s)), self._user, self._created_s
        counted = (self.messages["kind"] == "data").to_numpy() & ~self.messages["lost"].to_numpy(bool)
        counted &= created_s >= counted_from_s[user]
        add_lateness(sums, user, counted, created_s, self.delay_s, deadlines_s[user], self._scenario.duration_s)
        return sums

    def backlog_bytes(self, times_s: Floats) -> Floats:
        """Return the most bytes that waited between each time and the one before. Lost messages are left out."""
        kept = self.messages[~self.messages["lost"].to_numpy(bool)]
        moments_s = np.concatenate([kept["created_s"], kept["delivered_s"].fillna(np.inf)])
        order = np.argsort(moments_s, kind="stable")
        waiting = np.append(0, np.cumsum(np.concatenate([kept["bytes"], -kept["bytes"]])[order]))
        last = np.searchsorted(moments_s[order], times_s, "right")
        return np.maximum(np.maximum.reduceat(waiting[: last[-1] + 1], np.append(0, last[:-1])), waiting[last])

    def _of_cells(self) -> Iterator[dict[str, Any]]:
        for name, rows in self.cells.groupby("cell", sort=False):
            if rows["carried_bps"].any():
                over_time = {"mean_load": rows["load"], "predicted_load": rows["predicted_load"]}
                over_time |= {key: rows[key] for key in LOADS[1:] if key in rows}
                over_time |= {"share_full": rows["load"] >= _FULL, "noise_rise_db": rows["noise_rise_db"]}
                means = {key: float(np.average(values, weights=rows["span_s"])) for key, values in over_time.items()}
                yield {"id": name, "channel": int(rows["channel"].iloc[-1]), **means}

    def summary(self) -> dict[str, Any]:
        """Return the `load` of summary.json.

        run/summary.json: load
        ----------------------
        Without shared cells, only the throughput is given.

        throughput_bps
            The mean uplink rate that all cells carried together.
        people, messages
            The numbers of people and of messages.
        cells
            Each busy cell's `id` and `channel`; its `mean_load`, `predicted_load`, `downlink_load`, `connections` and
            `noise_rise_db`; and the share of time for which it was full, `share_full`.
        delivered_bytes, waiting_bytes, lost_bytes
            What had become of the messages by the end.
        mean_delay_s, median_delay_s, delay_95_s
            The delays of the messages that were delivered.
        largest_backlog_bytes
            The most that waited at one time.
        """
        size, duration_s = self.messages["bytes"].to_numpy(), self._scenario.duration_s
        is_delivered, is_lost = np.isfinite(self.delay_s), self.messages["lost"].to_numpy(bool)
        delays_s = self.delay_s[is_delivered]
        median_s, far_s = np.quantile(delays_s, [0.5, 0.95]) if delays_s.size else (None, None)
        return {
            "throughput_bps": float((self.cells["carried_bps"] * self.cells["span_s"]).sum() / duration_s),
            "people": sum(user.people for user in self._scenario.users),
            "cells": list(self._of_cells()),
            "messages": len(size),
            "delivered_bytes": int(size[is_delivered].sum()),
            "waiting_bytes": int(size[~is_delivered & ~is_lost].sum()),
            "lost_bytes": int(size[is_lost].sum()),
            "mean_delay_s": float(delays_s.mean()) if delays_s.size else None,
            "median_delay_s": number_or_none(median_s),
            "delay_95_s": number_or_none(far_s),
            "largest_backlog_bytes": int(self.backlog_bytes(np.array([duration_s]))[0]),
        }
