"""A campaign's tables, figures and page."""

import csv
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, PercentFormatter

from analysis.campaign.statistics import (
    BY_NAME,
    OF_SHARED_CELLS,
    OF_TRACKS,
    STATISTICS,
    Estimate,
    Percentile,
    PointStatistics,
    Ratio,
)
from analysis.campaign.store import RESULT, CampaignStore
from analysis.campaign.tally import EDGES_M, TRACK
from analysis.report.charts import log_axis
from analysis.report.pages import render
from analysis.report.pictures import as_picture, lay_out
from analysis.report.relief import draw_contours
from analysis.report.style import INK, SERIES, literal, panels, save_pdf, styled
from scenarios.arrays import Floats
from scenarios.schema.scenario import Scenario, positions_m
from sim.records.storage import safe_name, staged, write_json
from sim.records.tables import as_text

LEADING = (
    "uav_count",
    "horizontal_rmse_m",
    "vertical_rmse_m",
    "horizontal_p95_m",
    "failed_share",
    "within_both_share",
    "rate_outage_share",
    "track_p95_m",
    "time_to_50m_s",
    "busiest_load_share",
    "message_delay_s",
)
_MOST_CURVES = len(SERIES) * 2
_MOST_MAPS = 6
_NO_VALUE = (math.nan, math.nan, math.nan)
_TICK_LETTERS = 30
"""Of all the names under a panel, side by side."""
_SWEEP_PANELS = {
    "UAVs planned": {"": "uav_count"},
    "RMSE (m)": {"horizontal": "horizontal_rmse_m", "vertical": "vertical_rmse_m"},
    "RMSE / √CRLB": {"horizontal": "horizontal_crlb_ratio", "vertical": "vertical_crlb_ratio"},
    "Horizontal percentiles (m)": {
        f"{level:g} %" + " (CEP)" * (level == 50): f"horizontal_p{level:g}_m"
        for level in (50, 67, 80, 90, 95, 99, 99.9)
    },
    "Vertical percentiles (m)": {f"{level:g} %": f"vertical_p{level:g}_m" for level in (50, 67, 80, 90, 95, 99, 99.9)},
    "Bias (m)": {"east": "bias_x_m", "north": "bias_y_m", "up": "bias_z_m"},
    "Failed fixes": {"all": "failed_share", "ambiguous": "ambiguous_share", "no fix": "no_fix_share"},
    "Within the FCC's marks": {
        "50 m horizontal": "within_50m_horizontal_share",
        "3 m vertical": "within_3m_vertical_share",
        "both": "within_both_share",
    },
    "Shortfalls": {
        "under required rate": "rate_outage_share",
        "ground outage": "ground_outage_share",
        "unserved users": "unserved_share",
    },
    "Available, whole run": {"rate": "rate_availability", "good fix": "position_availability"},
    "Load of the cells": {"mean": "cell_load_share", "busiest": "busiest_load_share"},
    "Mean delay of a message (s)": {"": "message_delay_s"},
    "Tracks, horizontal (m)": {f"{level} %": f"track_p{level}_m" for level in (50, 80, 95)},
    "Time until known to within 50 m (s)": {"": "time_to_50m_s"},
}


def point_label(values: dict[str, str]) -> str:
    """Such as `channels = 2, multipath = EPA`."""
    return ", ".join(f"{key.rpartition('.')[2]} = {value}" for key, value in values.items()) or "as given"


def _write_rows(
    path: Path, values: Sequence[dict[str, str]], rows: Iterator[tuple[int, Ratio | Percentile, Estimate, int, int]]
) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["point", *map(as_text, values[0]), "statistic", "value", "low", "high", "runs", "fixes"])
        for index, statistic, estimate, runs, fixes in rows:
            numbers = ["" if math.isnan(number) else f"{number:.7g}" for number in estimate]
            writer.writerow([index + 1, *map(as_text, values[index].values()), statistic.name, *numbers, runs, fixes])


def _panels_with_values(estimates: Sequence[dict[str, Estimate]]) -> dict[str, dict[str, str]]:
    finite = {name for point in estimates for name, estimate in point.items() if math.isfinite(estimate[0])}
    kept = {
        title: {name: statistic for name, statistic in series.items() if statistic in finite}
        for title, series in _SWEEP_PANELS.items()
    }
    return {title: series for title, series in kept.items() if series}


def _name_ticks(axes: Any, x: Floats, texts: Sequence[str]) -> None:
    names = [literal(text, 16) for text in texts]
    fit = max(map(len, names)) * len(names) <= _TICK_LETTERS
    axes.set_xticks(x, names, rotation=0 if fit else 90, fontsize=9 if fit else 8)


def _sweep_figure(
    key: str, values: Sequence[dict[str, str]], estimates: Sequence[dict[str, Estimate]], others: dict[str, str]
) -> Figure | None:
    """Every statistic against one sweep, with the other sweeps held at `others`."""
    chosen = [index for index, point in enumerate(values) if others.items() <= point.items()]
    texts = [values[index][key] for index in chosen]
    try:
        x = np.array(texts, float)
        numeric = True
    except ValueError:
        x = np.arange(len(texts), dtype=float)
        numeric = False
    order = np.argsort(x)
    shown = _panels_with_values([estimates[index] for index in chosen])
    if not shown:
        return None
    figure, axes_list = panels(2, -(-len(shown) // 2), height_in=2.3 if numeric else 2.9)
    for axes in axes_list[len(shown) :]:
        axes.remove()
    for axes, (title, series) in zip(axes_list, shown.items(), strict=False):
        for name, statistic in series.items():
            table = np.array([estimates[index].get(statistic, _NO_VALUE) for index in chosen])[order]
            value, low, high = np.where(np.isfinite(table), table, np.nan).T
            if BY_NAME[statistic].unit == "share":  # "Never seen" has a wide interval that would flatten the rest.
                low, high = (np.where((value == 0) | (value == 1), value, edge) for edge in (low, high))
            axes.errorbar(
                x[order],
                value,
                np.abs([value - low, high - value]),
                marker="o",
                ms=3.5,
                lw=1.2,
                capsize=2,
                ls="-" if numeric else ":",
                label=name,
            )
        if BY_NAME[statistic].unit == "share":
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            least, most = np.clip(axes.get_ylim(), 0, 1)
            axes.set_ylim(least - 0.04 * (most - least), most + 0.04 * (most - least))
        elif statistic == "uav_count":
            axes.set_ylim(0, max(1.1 * axes.get_ylim()[1], 1))
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        if numeric and x.min() > 0 and x.max() > 30 * x.min():
            axes.set_xscale("log")
        elif numeric:
            axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=not (x % 1).any()))
        if not numeric:
            _name_ticks(axes, x, texts)
        if any(series):
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, handlelength=1, labelspacing=0.2)
        axes.set(title=title, xlabel=literal(key, 60))
    return figure


def _plot_tracks(axes: Any, point: PointStatistics, number: int) -> list[float]:
    """Their distribution, beside that of the single fixes. Returns how far it reaches."""
    share, _, _ = point.cdf(TRACK)
    shown = np.flatnonzero((share > 0.005 * share[-1]) & (share < share[-1]))[::4]
    axes.plot(EDGES_M[1:][shown], share[shown], c=SERIES[number % len(SERIES)], ls=":", lw=2)
    axes.text(0.02, 0.97, "dotted: tracks", va="top", color=INK, transform=axes.transAxes)
    return list(EDGES_M[1:][shown[:1]])


def _legend_columns(values: Sequence[dict[str, str]]) -> int:
    return 4 if max(len(point_label(swept)) for swept in values) <= 28 else 2


def _cdf_figure(
    values: Sequence[dict[str, str]], points: Sequence[PointStatistics], estimates: Sequence[dict[str, Estimate]]
) -> Figure | None:
    """The distributions, and below them their tails."""
    names = [
        name
        for name in ("horizontal", "vertical")
        if any(f"{name}_rmse_m" in shown for shown in estimates[:_MOST_CURVES])
    ]
    if not names:
        return None
    figure, axes_list = panels(len(names), 2, height_in=3.2, sharex="col")
    for axis, name in enumerate(names):
        body = axes_list[axis]
        tail = axes_list[axis + len(names)]
        reach_m = []
        for number, (swept, point) in enumerate(zip(values[:_MOST_CURVES], points, strict=False)):
            share, low, high = point.cdf(axis)
            if not axis and point.has_tracks:
                reach_m += _plot_tracks(body, point, number)
            if not share[-1] or f"{name}_rmse_m" not in estimates[number]:
                continue
            first, last = np.searchsorted(share, [0.005 * share[-1], share[-1]])
            shown = np.unique(np.linspace(first, last, 250).astype(int))
            error_m = EDGES_M[1:][shown]
            style = {"color": SERIES[number % len(SERIES)], "ls": "--" if number >= len(SERIES) else "-"}
            reach_m += [error_m[0], error_m[-1]]
            body.plot(error_m, share[shown], label=literal(point_label(swept), 60), **style)
            body.fill_between(error_m, low[shown], high[shown], color=style["color"], alpha=0.2, lw=0)
            kept = shown[share[shown] < 1]
            tail.plot(EDGES_M[1:][kept], 1 - share[kept], **style)
            tail.fill_between(EDGES_M[1:][kept], 1 - high[kept], 1 - low[kept], color=style["color"], alpha=0.2, lw=0)
        body.set(title=f"{name.title()} error", ylabel="share within", ylim=(0, 1.01))
        body.yaxis.set_major_formatter(PercentFormatter(1))
        log_axis(tail, "x", min(reach_m), 1.05 * max(reach_m))
        tail.set(
            yscale="log",
            ylim=(0.5 * min(line.get_ydata().min(initial=1) for line in tail.lines), 1.2),
            xlabel="error (m)",
            ylabel="share beyond, or failed",
        )
    if values[0] and axes_list[0].lines:
        figure.legend(
            *axes_list[0].get_legend_handles_labels(), loc="outside lower center", ncols=_legend_columns(values)
        )
    return figure


def _map_figure(
    values: Sequence[dict[str, str]], points: Sequence[PointStatistics], scenarios: Sequence[Scenario]
) -> Figure | None:
    """Horizontal RMSE and, if there are any, failures, by where the user stood."""
    fixes, ok, squares_m2 = np.ma.array([point.cells for point in points[: len(scenarios)]]).swapaxes(0, 1)
    rmse_m = np.ma.sqrt(squares_m2 / ok)
    failed = 100 * (1 - ok / fixes)
    if not rmse_m.count():
        return None
    low_m, high_m = max(rmse_m.min(), 1e-6), max(rmse_m.max(), 2e-6)
    layers = [
        (rmse_m, "horizontal RMSE (m)", "viridis", (LogNorm if high_m > 10 * low_m else Normalize)(low_m, high_m)),
        (failed, "failed fixes (%)", "magma_r", Normalize(0, max(failed.max(), 1))),
    ][: 2 if failed.max() else 1]
    count = len(layers) * len(scenarios)
    figure, axes_list = panels(min(count, 2), -(-count // 2), height_in=3.9)
    for axes in axes_list[count:]:
        axes.remove()
    for row, scenario in enumerate(scenarios):
        (west, east), (south, north) = scenario.widest_box_m()
        extent = (west, max(east, west + 1), south, max(north, south + 1))
        for axes, (layer, name, colours, scale) in zip(axes_list[len(layers) * row :], layers, strict=False):
            image = axes.imshow(
                layer[row], origin="lower", extent=extent, cmap=colours, norm=scale, interpolation="nearest"
            )
            draw_contours(axes, scenario.ground, np.reshape(extent, (2, 2)).T)
            axes.scatter(*positions_m(scenario.stations)[:2], marker="^", s=60, c="white", ec=INK)
            axes.set(
                xlim=extent[:2],
                ylim=extent[2:],
                xlabel="east (m)",
                ylabel="north (m)",
                title=literal(point_label(values[row]), 44) if values[row] else "",
                facecolor="#eceef1",
            )
            axes.grid(False)
            bar = figure.colorbar(image, ax=axes, label=name, format=FormatStrFormatter("%g"), shrink=0.85)
            if isinstance(scale, LogNorm):
                bar.set_ticks(LogLocator(subs=(1, 2, 5)))
                bar.minorticks_off()
    return figure


def campaign_drawings(
    store: CampaignStore, points: Sequence[PointStatistics], estimates: Sequence[dict[str, Estimate]]
) -> Iterator[tuple[str, str, Callable[[], Figure | None]]]:
    """The name and title of each figure, and what draws it. `estimates` are those that are shown."""
    values: list[dict[str, str]] = store.design["points"]
    for number, key in enumerate(values[0], start=1):
        settings = list(
            {tuple((other, value) for other, value in point.items() if other != key): None for point in values}
        )
        for place, others in enumerate(settings[:_MOST_MAPS], start=1):
            name = f"sweep-{number}-{safe_name(key)}" + (f"-{place}" if others else "")
            yield (
                name,
                f"Against {key}" + (f", at {point_label(dict(others))}" if others else ""),
                partial(_sweep_figure, key, values, estimates, dict(others)),
            )
    yield (
        "error-cdf",
        "Error distributions" + (f" (the first {_MOST_CURVES} points)" if len(points) > _MOST_CURVES else ""),
        partial(_cdf_figure, values, points, estimates),
    )
    scenarios = [store.scenario(number) for number in range(1, min(len(points), _MOST_MAPS) + 1)]
    yield (
        "error-map",
        "Error over the area" + (f" (the first {_MOST_MAPS} points)" if len(points) > _MOST_MAPS else ""),
        partial(_map_figure, values, points, scenarios),
    )


def leading_statistics(shown: Sequence[dict[str, Estimate]]) -> list[Ratio | Percentile]:
    """The columns of the first table."""
    return [BY_NAME[name] for name in LEADING if any(name in rows for rows in shown)]


def _write_page(
    store: CampaignStore,
    points: Sequence[PointStatistics],
    estimates: Sequence[dict[str, Estimate]],
    record: dict[str, Any],
    folder: Path,
) -> None:
    shown = [store.shown(number, each) for number, each in enumerate(estimates, start=1)]
    pictures = []
    for name, title, draw in campaign_drawings(store, points, shown):
        if figure := draw():
            lay_out(figure)
            save_pdf(figure, folder / f"{name}.pdf")
            pictures.append((title, as_picture(figure)))
    render(
        "campaign.html",
        folder / "report.html",
        scenario=store.scenario(1),
        record=record,
        points=[
            {"label": point_label(swept), "fixes": point.fixes, "rows": rows}
            for swept, point, rows in zip(store.design["points"], points, shown, strict=True)
        ],
        figures=pictures,
        statistics=BY_NAME,
        leading=leading_statistics(shown),
    )


def write_results(store: CampaignStore, points: Sequence[PointStatistics], record: dict[str, Any]) -> None:
    """Replace the folder's results in one step."""
    values: list[dict[str, str]] = store.design["points"]
    has_tracks = any(point.has_tracks for point in points)
    is_shared = any(point.has_shared_cells for point in points)
    statistics = STATISTICS + OF_TRACKS * has_tracks + OF_SHARED_CELLS * is_shared
    estimates = [{statistic.name: point.estimate(statistic) for statistic in statistics} for point in points]
    with staged(store.folder, "campaign", keep_others=True) as staging, styled():
        _write_rows(
            staging / "statistics.csv",
            values,
            (
                (index, statistic, estimates[index][statistic.name], point.runs, point.fixes)
                for index, point in enumerate(points)
                for statistic in statistics
            ),
        )
        _write_rows(
            staging / "differences.csv",
            values,
            (
                (index, statistic, point.difference(statistic), point.paired.count, point.fixes)
                for index, point in enumerate(points)
                for statistic in statistics
                if index and isinstance(statistic, Ratio)
            ),
        )
        write_json(staging / RESULT, record)
        _write_page(store, points, estimates, record, staging)
