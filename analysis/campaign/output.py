"""This module writes a campaign's tables, figures and page."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ilacsim.analysis.campaign.statistics import BY_NAME, FOR_PLANNERS, STATISTICS, Estimated, PointStatistics, Ratio
from ilacsim.analysis.campaign.store import RESULT, CampaignStore, label
from ilacsim.analysis.campaign.tally import EDGES_M, HISTOGRAMS
from ilacsim.analysis.report.charts import MANY_FAILED
from ilacsim.analysis.report.pages import render
from ilacsim.analysis.report.style import BLUE, INK, RED, SERIES, Drawing, literal, log_axis, panels, picture_of
from ilacsim.analysis.report.terrain import draw_contours, draw_raster
from ilacsim.scenarios.arrays import Floats
from ilacsim.sim.records.storage import safe_name, staged, write_json
from ilacsim.sim.records.tables import as_text

Values = dict[str, Any]
"""These are a point's swept values, by key."""

_BESIDE_THEORY = (
    ("Horizontal RMSE (m)", "horizontal_rmse_m", "crlb_horizontal_m", "√CRLB"),
    ("Vertical RMSE (m)", "vertical_rmse_m", "crlb_vertical_m", "√CRLB"),
    ("opt-D (m⁻⁶)", "measured_opt_d", "opt_d", "predicted"),
)
_UNITS = {"s2": "s²", "m": "m", "s": "s", "hz": "Hz", "w": "W", "wh": "Wh", "db": "dB", "bps": "bit/s", "mps": "m/s"}
_ACRONYMS = {"nlos": "NLoS", "los": "LoS", "uav": "UAV", "rmse": "RMSE"}
_MOST_CURVES = len(SERIES) * 2
_MOST_MAPS = 6
_NO_VALUE = (math.nan, math.nan, math.nan)
_TICK_LETTERS = 30
"""This many letters fit side by side under a panel."""
_SWEEP_PANELS = {
    "What to bring": "fleet_to_bring|.*_needed",
    "Who is served": "people_.*_share",
    "UAVs planned": "uav_count",
    "Availability": ".*_availability",
    "RMSE / √CRLB, of the fixes that succeeded": ".*_crlb_ratio",
    "Failed fixes": "(failed|ambiguous|no_fix)_share",
    "Horizontal percentiles (m)": "horizontal_p.*",
    "Vertical percentiles (m)": "vertical_p.*",
    "Bias (m)": "bias_.*",
    "Within the FCC's marks": "within_.*",
    "Shortfalls": ".*(outage|unserved)_share",
    "Load of the cells": ".*_load_share",
    "Mean delay of a message (s)": "message_delay_s",
    "Tracks (m)": "track_p.*",
    "Time until known to within 50 m (s)": "time_to_50m_s",
}
"""Each panel shows the statistics whose names match its pattern."""


def point_label(values: Values) -> str:
    """Return a point's label, such as `channels = 2, multipath = EPA`."""
    return ", ".join(f"{key.rpartition('.')[2]} = {label(value)}" for key, value in values.items()) or "as given"


class _Sweep:
    """This holds the points along one sweep, in order, while the other sweeps are held at `others`."""

    def __init__(self, key: str, values: Sequence[Values], estimates: Sequence[dict[str, Estimated]], others: Values):
        chosen = [index for index, point in enumerate(values) if others.items() <= point.items()]
        self.is_numeric = not isinstance(values[0][key], str)
        if self.is_numeric:
            chosen.sort(key=lambda index: values[index][key])
        self._key, self._values = key, [values[index][key] for index in chosen]
        self._estimates = [estimates[index] for index in chosen]
        self.x = np.array(self._values if self.is_numeric else range(len(chosen)), float)

    def series(self, statistic: str) -> Floats:
        """Return the values, lows and highs, shape (3, points), with NaN for whatever is not finite."""
        table = np.array([point.get(statistic, _NO_VALUE) for point in self._estimates])
        value, low, high = np.where(np.isfinite(table), table, np.nan).T
        if BY_NAME[statistic].unit == "share":  # "Never seen" has a wide interval that would flatten the rest.
            low, high = (np.where((value == 0) | (value == 1), value, edge) for edge in (low, high))
        return np.array([value, low, high])

    def plot(self, axes: Any, statistic: str, **style: Any) -> None:
        """Draw a statistic with its intervals."""
        value, low, high = self.series(statistic)
        style = {"marker": "o", "ms": 3.5, "lw": 1.2, "capsize": 2, "ls": "-" if self.is_numeric else ":"} | style
        axes.errorbar(self.x, value, np.abs([value - low, high - value]), **style)

    def set_x_axis(self, axes: Any, least_span: float) -> None:
        """Make it logarithmic if the values are positive and span more than this factor."""
        *words, last = self._key.rpartition(".")[2].split("_")
        words.append(f"({_UNITS[last]})" if words and last in _UNITS else last)
        text = " ".join(_ACRONYMS.get(word, word) for word in words)
        axes.set_xlabel(literal(text[0].upper() + text[1:], 60))
        if not self.is_numeric:
            names = [literal(value, 16) for value in self._values]
            fit = max(map(len, names)) * len(names) <= _TICK_LETTERS
            axes.set_xticks(self.x, names, rotation=0 if fit else 90, fontsize=9 if fit else 8)
        elif self.x[0] > 0 and self.x[-1] > least_span * self.x[0]:
            _logarithmic(axes.xaxis, self.x)
        else:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10], integer=not (self.x % 1).any()))


def _logarithmic(axis: Any, values: Floats) -> None:
    margin = max(values.max() / values.min(), 2) ** 0.06
    log_axis(axis, values.min() / margin, values.max() * margin)


def _share_axis(axes: Any) -> None:
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.6g} %")
    least, most = np.clip(axes.get_ylim(), 0, 1)
    axes.set_ylim(least - 0.04 * (most - least), most + 0.04 * (most - least))


def _bounds_figure(sweep: _Sweep) -> Figure | None:
    """Draw the measured errors beside theory, and the share of fixes that they leave out."""
    shown = [row for row in _BESIDE_THEORY if (sweep.series(row[1])[0] * sweep.series(row[2])[0] > 0).any()]
    if not shown:
        return None
    figure, axes_list = panels(len(shown) + 1, 2, width_in=7.16, height_in=2.5 if sweep.is_numeric else 3.4)
    failed, _, _ = sweep.series("failed_share")
    for axes, (title, measured, predicted, theory) in zip(axes_list, shown, strict=False):
        bound, low, high = sweep.series(predicted)
        axes.plot(sweep.x, bound, "-" if sweep.is_numeric else "_", c=INK, lw=1, ms=16, label=theory)
        axes.fill_between(sweep.x, low, high, where=np.full(len(low), sweep.is_numeric), color=INK, alpha=0.12, lw=0)
        sweep.plot(axes, measured, color=BLUE, ls="", ms=4, label="measured, 95 % interval")
        values = sweep.series(measured)
        if (hollow := failed > MANY_FAILED).any():
            words = f"over {100 * MANY_FAILED:g} % of fixes left out"
            axes.plot(sweep.x[hollow], values[0, hollow], "o", ms=5, mfc="white", mec=RED, zorder=3, label=words)
        # Two or three runs can give an interval of many decades.
        reach = np.append(np.clip(values, values[0] / 10, values[0] * 10), bound)
        _logarithmic(axes.yaxis, reach[reach > 0])
        axes.set_ylabel(title)
        axes.legend(fontsize=7.5, handlelength=1.4, labelspacing=0.2)
    axes = axes_list[len(shown)]
    sweep.plot(axes, "failed_share", color=RED)
    axes.set(ylabel="Failed fixes", ylim=(0, max(axes.get_ylim()[1], MANY_FAILED) if failed.any() else MANY_FAILED))
    _share_axis(axes)
    for letter, axes in zip("abcd", figure.axes, strict=False):
        axes.set_title(f"({letter})", fontsize=9)
        sweep.set_x_axis(axes, least_span=3)
    return figure


def _sweep_figure(sweep: _Sweep) -> Figure | None:
    """Draw every other statistic against one sweep."""
    finite = [name for name in BY_NAME if np.isfinite(sweep.series(name)[0]).any()]
    every = {title: list(filter(re.compile(pattern).fullmatch, finite)) for title, pattern in _SWEEP_PANELS.items()}
    if not (shown := {title: names for title, names in every.items() if names}):
        return None
    figure, axes_list = panels(len(shown), 2, height_in=2.3 if sweep.is_numeric else 2.9)
    for axes, (title, names) in zip(axes_list, shown.items(), strict=True):
        for name in names:
            sweep.plot(axes, name, label=textwrap.fill(BY_NAME[name].title, 18))
        if BY_NAME[name].unit == "share":
            _share_axis(axes)
        elif not BY_NAME[name].unit:
            axes.set_ylim(0, max(1.1 * axes.get_ylim()[1], 1))
            axes.locator_params("y", nbins=5, integer=True)
        if name != _SWEEP_PANELS[title]:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, handlelength=1, labelspacing=0.2)
        sweep.set_x_axis(axes, least_span=30)
        axes.set_title(title)
    return figure


LEADING = (
    *FOR_PLANNERS,
    "uav_count", "horizontal_rmse_m", "crlb_horizontal_m", "vertical_rmse_m", "crlb_vertical_m", "failed_share",
    "horizontal_p95_m", "within_both_share", "rate_outage_share", "track_p95_m", "time_to_50m_s", "busiest_load_share",
    "message_delay_s",
)  # fmt: skip


def _plot_cdf(body: Any, tail: Any, cdf: Floats, **style: Any) -> None:
    """Draw a distribution with its band in one panel, and what lies beyond each error in the other."""
    first, last = np.searchsorted(cdf[0], [0.005 * cdf[0, -1], cdf[0, -1]])
    shown = np.unique(np.linspace(first, last, 250).astype(int))
    for axes, kept, shares in ((body, shown, cdf), (tail, shown[cdf[0, shown] < 1], 1 - cdf)):
        axes.plot(EDGES_M[1:][kept], shares[0, kept], **style)
        axes.fill_between(EDGES_M[1:][kept], *shares[1:, kept], color=style["color"], alpha=0.2, lw=0)


class CampaignPage:
    """This holds what a campaign's page and its view in a notebook show."""

    def __init__(self, store: CampaignStore, points: Sequence[PointStatistics]) -> None:
        self._values, self._points = store.points, points
        self.statistics = [each for each in STATISTICS if any(point.has(each.subject) for point in points)]
        self.estimates = [{each.name: point.estimate(each) for each in self.statistics} for point in points]
        self._shown = [store.shown(number, own) for number, own in enumerate(self.estimates, start=1)]
        self.scenarios = [store.scenario(number + 1) for number in range(min(len(points), _MOST_MAPS))]
        self.leading = [BY_NAME[name] for name in LEADING if any(name in shown for shown in self._shown)]
        """These are the columns of the first table."""
        each = zip(self._values, points, self._shown, strict=True)
        self.rows = [{"label": point_label(swept), "fixes": point.fixes, "rows": shown} for swept, point, shown in each]

    def _cdf_figure(self) -> Figure | None:
        """Draw the distributions, and below them their tails."""
        curves = {
            name: [number for number, shown in enumerate(self._shown[:_MOST_CURVES]) if f"{name}_rmse_m" in shown]
            for name in HISTOGRAMS
        }
        if not (names := [name for name in HISTOGRAMS if curves[name]]):
            return None
        figure, axes_list = panels(2 * len(names), len(names), height_in=3.2, sharex="col")
        for name, body, tail in zip(names, axes_list, axes_list[len(names) :], strict=False):
            for number in curves[name]:
                style = {"color": SERIES[number % len(SERIES)], "ls": "--" if number >= len(SERIES) else "-"}
                cdf = self._points[number].cdf(HISTOGRAMS.index(name))
                _plot_cdf(body, tail, cdf, label=literal(point_label(self._values[number]), 60), **style)
            body.set(title=f"{name.title()} error", ylabel="share within", ylim=(0, 1.01))
            body.yaxis.set_major_formatter(ticker.PercentFormatter(1))
            log_axis(tail.xaxis, body.dataLim.x0, 1.05 * body.dataLim.x1)
            least = min(line.get_ydata().min(initial=1) for line in tail.lines)
            tail.set(
                yscale="log", ylim=(0.5 * least, 1.2), xlabel=f"{name} error (m)", ylabel="share beyond, or failed"
            )
        if self._values[0]:
            columns = 4 if max(len(point_label(swept)) for swept in self._values) <= 28 else 2
            figure.legend(*axes_list[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns)
        return figure

    def _map_figure(self) -> Figure | None:
        """Draw the horizontal RMSE and, if there are any, failures, by where the user stood."""
        fixes, ok, squares_m2 = np.ma.array([point.cells for point in self._points[:_MOST_MAPS]]).swapaxes(0, 1)
        rmse_m, failed = np.ma.sqrt(squares_m2 / ok), 100 * (1 - ok / fixes)
        if not rmse_m.count():
            return None
        low_m, high_m = max(rmse_m.min(), 1e-6), max(rmse_m.max(), 2e-6)
        scale_m = (LogNorm if high_m > 10 * low_m else Normalize)(low_m, high_m)
        layers = [(rmse_m, "horizontal RMSE (m)", "viridis", scale_m)]
        if failed.max():
            layers.append((failed, "failed fixes (%)", "magma_r", Normalize(0, max(failed.max(), 1))))
        figure, axes_list = panels(len(layers) * len(self.scenarios), 2, height_in=3.9)
        for row, (scenario, swept) in enumerate(zip(self.scenarios, self._values, strict=False)):
            corners_m = np.transpose([(low, max(high, low + 1)) for low, high in scenario.widest_box_m()])
            title = literal(point_label(swept), 44) if swept else ""
            for axes, (layer, name, colours, scale) in zip(axes_list[len(layers) * row :], layers, strict=False):
                image = draw_raster(axes, scenario, layer[row], corners_m, title, cmap=colours, norm=scale)
                draw_contours(axes, scenario.ground, corners_m)
                axes.set_facecolor("#eceef1")
                ticks = ticker.LogLocator(subs=(1, 2, 5)) if isinstance(scale, LogNorm) else None
                figure.colorbar(image, ax=axes, label=name, ticks=ticks, format="%g", shrink=0.85).minorticks_off()
        return figure

    def drawings(self) -> Iterator[tuple[str, str, Drawing]]:
        """Yield each figure's name and title, and its drawing."""
        values = self._values
        kinds = ("bounds", "Errors beside theory, against", _bounds_figure), ("sweep", "Against", _sweep_figure)
        for (kind, title, draw), (number, key) in product(kinds, enumerate(values[0], start=1)):
            settings = dict.fromkeys(tuple(pair for pair in point.items() if pair[0] != key) for point in values)
            for index, others in enumerate(map(dict, list(settings)[:_MOST_MAPS]), start=1):
                yield (
                    f"{kind}-{number}-{safe_name(key)}" + (f"-{index}" if others else ""),
                    f"{title} {key}" + (f", at {point_label(others)}" if others else ""),
                    partial(draw, _Sweep(key, values, self._shown, others)),
                )
        curves, maps = (f" (the first {n} points)" if len(values) > n else "" for n in (_MOST_CURVES, _MOST_MAPS))
        yield "error-cdf", f"Error distributions{curves}", self._cdf_figure
        yield "error-map", f"Error over the area{maps}", self._map_figure


def _write_rows(path: Path, values: Sequence[dict[str, str]], tables: Sequence[tuple[Any, int, int]]) -> None:
    """Write each sweep point's estimates by name, with the runs and the fixes that they rest on.

    campaign/statistics.csv
    -----------------------
    differences.csv has the same columns. After `point`, each sweep adds a column with its value.

    point
        The number of the sweep point, from 1.
    statistic
        One of [the names below](#statisticscsv-statistic).
    value, low, high
        The estimate, and its [95 % interval](research.md#how-the-statistics-are-made).
    runs, fixes
        The runs and the settled fixes that the point rests on.
    """
    rows = [
        [point, *map(as_text, swept.values()), name, *estimate, runs, fixes]
        for point, (swept, (estimates, runs, fixes)) in enumerate(zip(values, tables, strict=True), start=1)
        for name, estimate in estimates.items()
    ]
    header = ["point", *map(as_text, values[0]), "statistic", "value", "low", "high", "runs", "fixes"]
    pd.DataFrame(rows, columns=header).to_csv(path, index=False, float_format="%.7g", lineterminator="\n")


def write_results(store: CampaignStore, points: Sequence[PointStatistics], record: dict[str, Any]) -> None:
    """Replace the folder's results in one step.

    campaign/
    ---------
    `ilacsim campaign` writes these files.

    statistics.csv, differences.csv
        The statistics of each sweep point; and those of each later point minus the first, without percentiles.
    summary.json
        The number of `runs`, those that `failed`, any `notes`, your own `hooks`, and with `--until` whether the
        precision was reached (`precision_reached`). A campaign without this file is not finished.
    report.html
        The page, whose figures lie beside it as PDF files. A figure that would be empty is left out.
    campaign.json, scenario-1.toml, plans, runs, manifest.json
        The design, each point's scenario with its terrain, the plans, and a small tally of each finished run.
    fixes
        With `--raw-fixes`, a folder with the columns of fixes.csv, as Parquet files split by `point` and `run`.
    """
    page = CampaignPage(store, points)
    ratios = [statistic for statistic in page.statistics if isinstance(statistic, Ratio)]
    own = [(estimates, point.runs, point.fixes) for estimates, point in zip(page.estimates, points, strict=True)]
    paired = [({each.name: at.difference(each) for each in ratios}, at.paired.count, at.fixes) for at in points[1:]]
    with staged(store.folder, "campaign", keep_others=True) as staging:
        _write_rows(staging / "statistics.csv", store.design["points"], own)
        _write_rows(staging / "differences.csv", store.design["points"], [({}, 0, 0), *paired])
        write_json(staging / RESULT, record)
        figures = [(title, picture_of(draw, staging / f"{name}.pdf")) for name, title, draw in page.drawings()]
        shown = {"scenario": page.scenarios[0], "points": page.rows, "leading": page.leading, "figures": figures}
        render("campaign.html", staging / "report.html", record=record, statistics=BY_NAME, **shown)
