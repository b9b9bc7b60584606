"""A campaign's tables, figures and page."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, PercentFormatter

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
from analysis.report.pictures import as_picture
from analysis.report.relief import draw_contours
from analysis.report.style import INK, SERIES, literal, panels, save_pdf, say_empty, styled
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
)
_MOST_CURVES = len(SERIES) * 2
_MOST_MAPS = 6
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
}
_LOAD_PANELS = {
    "Load of the cells": {"mean": "cell_load_share", "busiest": "busiest_load_share"},
    "Mean delay of a message (s)": {"": "message_delay_s"},
}
_TRACK_PANELS = {
    "Tracks, horizontal (m)": {f"{level} %": f"track_p{level}_m" for level in (50, 80, 95)},
    "Time until known to within 50 m (s)": {"": "time_to_50m_s"},
}


def _label(values: dict[str, str]) -> str:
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


def _sweep_figure(
    key: str, values: Sequence[dict[str, str]], estimates: Sequence[dict[str, Estimate]], others: dict[str, str]
) -> Figure:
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
    shown = _SWEEP_PANELS | (_TRACK_PANELS if "track_rmse_m" in estimates[0] else {})
    shown |= _LOAD_PANELS if "cell_load_share" in estimates[0] else {}
    figure, axes_list = panels(2, len(shown) // 2, height_in=2.3)
    for axes, (title, series) in zip(axes_list, shown.items(), strict=True):
        for name, statistic in series.items():
            table = np.array([estimates[index][statistic] for index in chosen])[order]
            value, low, high = np.where(np.isfinite(table), table, np.nan).T
            if np.isnan(value).all():
                continue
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
        if numeric and x.min() > 0 and x.max() > 30 * x.min():
            axes.set_xscale("log")
        if not numeric:
            axes.set_xticks(x, [literal(text) for text in texts])
        if len(series) > 1 and axes.lines:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=7.5, handlelength=1)
        axes.set(title=title, xlabel=literal(key, 60))
    return figure


def _plot_tracks(axes: Any, point: PointStatistics, number: int) -> list[float]:
    """Their distribution, beside that of the single fixes. Returns how far it reaches."""
    share, _, _ = point.cdf(TRACK)
    shown = np.flatnonzero((share > 0.005 * share[-1]) & (share < share[-1]))[::4]
    axes.plot(EDGES_M[1:][shown], share[shown], c=SERIES[number % len(SERIES)], ls=":", lw=2)
    axes.text(0.02, 0.97, "dotted: tracks", va="top", color=INK, transform=axes.transAxes)
    return list(EDGES_M[1:][shown[:1]])


def _cdf_figure(values: Sequence[dict[str, str]], points: Sequence[PointStatistics]) -> Figure:
    """The distributions, and below them their tails."""
    figure, axes_list = panels(2, 2, height_in=3.2, sharex="col")
    for axis, name in enumerate(("Horizontal", "Vertical")):
        body = axes_list[axis]
        tail = axes_list[axis + 2]
        reach_m = []
        for number, (swept, point) in enumerate(zip(values[:_MOST_CURVES], points, strict=False)):
            share, low, high = point.cdf(axis)
            if not axis and point.has_tracks:
                reach_m += _plot_tracks(body, point, number)
            if not share[-1]:
                continue
            first, last = np.searchsorted(share, [0.005 * share[-1], share[-1]])
            shown = np.unique(np.linspace(first, last, 250).astype(int))
            error_m = EDGES_M[1:][shown]
            style = {"color": SERIES[number % len(SERIES)], "ls": "--" if number >= len(SERIES) else "-"}
            reach_m += [error_m[0], error_m[-1]]
            body.plot(error_m, share[shown], label=literal(_label(swept), 70), **style)
            body.fill_between(error_m, low[shown], high[shown], color=style["color"], alpha=0.2, lw=0)
            kept = shown[share[shown] < 1]
            tail.plot(EDGES_M[1:][kept], 1 - share[kept], **style)
            tail.fill_between(EDGES_M[1:][kept], 1 - high[kept], 1 - low[kept], color=style["color"], alpha=0.2, lw=0)
        body.set(title=f"{name} error", ylabel="share within", ylim=(0, 1.01))
        if not reach_m:
            say_empty(body, "No fix")
            continue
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
            *axes_list[0].get_legend_handles_labels(), loc="outside lower center", ncols=2 if len(values[0]) > 1 else 4
        )
    return figure


def _map_figure(
    values: Sequence[dict[str, str]], points: Sequence[PointStatistics], scenarios: Sequence[Scenario]
) -> Figure:
    """Horizontal RMSE and failures by where the user stood."""
    figure, axes_list = panels(2, len(scenarios), height_in=3.9)
    fixes, ok, squares_m2 = np.ma.array([point.cells for point in points[: len(scenarios)]]).swapaxes(0, 1)
    rmse_m = np.ma.sqrt(squares_m2 / ok)
    failed = 100 * (1 - ok / fixes)
    low_m, high_m = (max(rmse_m.min(), 1e-6), max(rmse_m.max(), 2e-6)) if rmse_m.count() else (1, 2)
    layers = [
        (rmse_m, "horizontal RMSE (m)", "viridis", (LogNorm if high_m > 10 * low_m else Normalize)(low_m, high_m)),
        (failed, "failed fixes (%)", "magma_r", Normalize(0, max(failed.max() if failed.count() else 0, 1))),
    ]
    for row, scenario in enumerate(scenarios):
        (west, east), (south, north) = scenario.widest_box_m()
        extent = (west, max(east, west + 1), south, max(north, south + 1))
        for axes, (layer, name, colours, scale) in zip(axes_list[2 * row :], layers, strict=False):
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
                title=literal(_label(values[row]), 60) if values[row] else "",
                facecolor="#eceef1",
            )
            axes.grid(False)
            bar = figure.colorbar(image, ax=axes, label=name, format=FormatStrFormatter("%g"), shrink=0.85)
            if isinstance(scale, LogNorm):
                bar.set_ticks(LogLocator(subs=(1, 2, 5)))
                bar.minorticks_off()
    return figure


def _figures(
    store: CampaignStore, points: Sequence[PointStatistics], estimates: Sequence[dict[str, Estimate]]
) -> Iterator[tuple[str, str, Figure]]:
    values: list[dict[str, str]] = store.design["points"]
    for number, key in enumerate(values[0], start=1):
        settings = list(
            {tuple((other, value) for other, value in point.items() if other != key): None for point in values}
        )
        for place, others in enumerate(settings[:_MOST_MAPS], start=1):
            name = f"sweep-{number}-{safe_name(key)}" + (f"-{place}" if others else "")
            yield (
                name,
                f"Against {key}" + (f", at {_label(dict(others))}" if others else ""),
                _sweep_figure(key, values, estimates, dict(others)),
            )
    yield (
        "error-cdf",
        "Error distributions" + (f" (the first {_MOST_CURVES} points)" if len(points) > _MOST_CURVES else ""),
        _cdf_figure(values, points),
    )
    scenarios = [store.scenario(number) for number in range(1, min(len(points), _MOST_MAPS) + 1)]
    yield (
        "error-map",
        "Error over the area" + (f" (the first {_MOST_MAPS} points)" if len(points) > _MOST_MAPS else ""),
        _map_figure(values, points, scenarios),
    )


def write_results(store: CampaignStore, points: Sequence[PointStatistics], record: dict[str, Any]) -> None:
    """Replace the folder's results in one step."""
    values: list[dict[str, str]] = store.design["points"]
    has_tracks = any(point.has_tracks for point in points)
    is_shared = any(point.has_shared_cells for point in points)
    statistics = STATISTICS + OF_TRACKS * has_tracks + OF_SHARED_CELLS * is_shared
    leading = LEADING + ("track_p95_m", "time_to_50m_s") * has_tracks
    leading += ("busiest_load_share", "message_delay_s") * is_shared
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
        pictures = []
        for name, title, figure in _figures(store, points, estimates):
            save_pdf(figure, staging / f"{name}.pdf")
            pictures.append((title, as_picture(figure)))
        shown = [
            {"label": _label(swept), "fixes": point.fixes, "rows": rows}
            for swept, point, rows in zip(values, points, estimates, strict=True)
        ]
        render(
            "campaign.html",
            staging / "report.html",
            scenario=store.scenario(1),
            record=record,
            points=shown,
            figures=pictures,
            statistics=statistics,
            leading=[BY_NAME[name] for name in leading],
        )
