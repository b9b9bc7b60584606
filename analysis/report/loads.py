"""This figure shows shared cells: their loads, the messages' delays, and what waited."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from analysis.report.charts import log_axis
from analysis.report.style import BLUE, GREY, INK, ORANGE, StyledFigure, literal
from analysis.validation.loads import LoadStatistics
from analysis.validation.summary import Validation

_CELLS_DRAWN = 6
_POINTS = 120
_KINDS = {"data": ("messages", BLUE), "position": ("position reports", ORANGE)}


def _loads(axes: Any, loads: LoadStatistics, cells: list[dict[str, Any]], duration_s: float) -> None:
    for cell in sorted(cells, key=lambda cell: -cell["mean_load"])[:_CELLS_DRAWN]:
        rows = loads.cells[loads.cells["cell"] == cell["id"]]
        means = rows.groupby(rows["time_s"] // (duration_s / _POINTS))[["time_s", "load", "predicted_load"]].mean()
        means = means.reindex(np.arange(_POINTS)) if len(means) < len(rows) else means  # A gap stays a gap.
        (line,) = axes.plot(means["time_s"], means["load"], lw=1.1, label=literal(cell["id"], 22))
        axes.plot(means["time_s"], means["predicted_load"], lw=0.9, ls="--", c=line.get_color())
    axes.plot([], [], lw=0.9, ls="--", c=GREY, label="predicted")
    title = "Load of each cell" if len(cells) <= _CELLS_DRAWN else f"Load of the {_CELLS_DRAWN} busiest cells"
    axes.set(title=title, xlabel="time (s)", ylabel="share of its time", xlim=(0, duration_s), ylim=(0, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _delays(axes: Any, loads: LoadStatistics, deadlines_s: set[float]) -> None:
    levels = np.linspace(0, 1, 401)
    delays_s = np.maximum(np.nan_to_num(loads.delay_s, nan=np.inf), 1e-7)
    for kind, (name, colour) in _KINDS.items():
        if (own_s := delays_s[(loads.messages["kind"] == kind).to_numpy()]).size:
            axes.plot(np.quantile(own_s, levels, method="lower"), levels, c=colour, label=name)
    for number, deadline_s in enumerate(sorted(deadlines_s)[:4]):
        axes.axvline(deadline_s, c=INK, ls="--", lw=1, label=None if number else "deadline")
    shown_s = [*np.quantile(delays_s[np.isfinite(delays_s)], [0, 1]), *deadlines_s]
    log_axis(axes, "x", min(shown_s) / 2, 2 * max(shown_s))
    axes.set(title="Delay, whole run", xlabel="delay (s)", ylabel="share delivered", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    axes.legend(loc="best", frameon=True)


def _backlog(axes: Any, loads: LoadStatistics, duration_s: float) -> None:
    times_s = np.linspace(0, duration_s, 3 * _POINTS + 1)
    waiting_bytes = loads.backlog_bytes(times_s)
    unit, size = ("MB", 1e6) if waiting_bytes.max() >= 2e6 else ("kB", 1e3)
    axes.fill_between(times_s, waiting_bytes / size, step="pre", color=BLUE, lw=0.6)
    axes.set(title="Waiting to get out", xlabel="time (s)", ylabel=unit, xlim=(0, duration_s), ylim=(0, None))


def load_chart(validation: Validation) -> Figure:
    """Draw the cells' loads, and two panels of messages if any got out."""
    loads, scenario = validation.statistics.loads, validation.run.scenario
    assert loads is not None
    has_messages = bool(np.isfinite(loads.delay_s).any())
    figure = StyledFigure(figsize=(10, 5.6 if has_messages else 2.9), layout="constrained")
    grid = figure.add_gridspec(1 + has_messages, 2)
    axes = figure.add_subplot(grid[0, :])
    if has_messages:
        delays, backlog = figure.add_subplot(grid[1, 0]), figure.add_subplot(grid[1, 1])
        _delays(delays, loads, {user.deadline_s for user in scenario.users if user.deadline_s})
        _backlog(backlog, loads, scenario.duration_s)
    _loads(axes, loads, validation.summary["load"]["cells"], scenario.duration_s)
    return figure
