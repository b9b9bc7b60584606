"""A campaign's tables and page."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from analysis.campaign.figures import campaign_drawings, point_label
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
from analysis.report.pages import render
from analysis.report.pictures import as_picture, lay_out
from analysis.report.style import save_pdf, styled
from sim.records.storage import staged, write_json
from sim.records.tables import as_text

LEADING = (
    "uav_count",
    "horizontal_rmse_m",
    "crlb_horizontal_m",
    "vertical_rmse_m",
    "crlb_vertical_m",
    "failed_share",
    "horizontal_p95_m",
    "within_both_share",
    "rate_outage_share",
    "track_p95_m",
    "time_to_50m_s",
    "busiest_load_share",
    "message_delay_s",
)


def _write_rows(
    path: Path, values: Sequence[dict[str, str]], rows: Iterator[tuple[int, Ratio | Percentile, Estimate, int, int]]
) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["point", *map(as_text, values[0]), "statistic", "value", "low", "high", "runs", "fixes"])
        for index, statistic, estimate, runs, fixes in rows:
            numbers = ["" if math.isnan(number) else f"{number:.7g}" for number in estimate]
            writer.writerow([index + 1, *map(as_text, values[index].values()), statistic.name, *numbers, runs, fixes])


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
            for swept, point, rows in zip(store.points, points, shown, strict=True)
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
