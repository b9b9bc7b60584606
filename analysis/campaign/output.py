"""This module writes a campaign's tables and page."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from analysis.campaign.figures import campaign_drawings, point_label
from analysis.campaign.statistics import BY_NAME, STATISTICS, Estimated, Percentile, PointStatistics, Ratio
from analysis.campaign.store import RESULT, CampaignStore
from analysis.report.pages import render
from analysis.report.pictures import as_picture, lay_out
from analysis.report.style import save_pdf, styled
from sim.records.storage import staged, write_json
from sim.records.tables import as_text

LEADING = (
    "uav_count", "horizontal_rmse_m", "crlb_horizontal_m", "vertical_rmse_m", "crlb_vertical_m", "failed_share",
    "horizontal_p95_m", "within_both_share", "rate_outage_share", "track_p95_m", "time_to_50m_s", "busiest_load_share",
    "message_delay_s",
)  # fmt: skip

_Table = tuple[dict[str, Estimated], int, int]
"""This holds a sweep point's estimates by name, and the runs and the fixes that they rest on."""


def _write_rows(path: Path, values: Sequence[dict[str, str]], tables: Sequence[_Table]) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["point", *map(as_text, values[0]), "statistic", "value", "low", "high", "runs", "fixes"])
        for point, (swept, (estimates, runs, fixes)) in enumerate(zip(values, tables, strict=True), start=1):
            for name, estimate in estimates.items():
                numbers = ["" if math.isnan(number) else f"{number:.7g}" for number in estimate]
                writer.writerow([point, *map(as_text, swept.values()), name, *numbers, runs, fixes])


def leading_statistics(shown: Sequence[dict[str, Estimated]]) -> list[Ratio | Percentile]:
    """Return the columns of the first table."""
    return [BY_NAME[name] for name in LEADING if any(name in rows for rows in shown)]


def _write_page(
    store: CampaignStore,
    points: Sequence[PointStatistics],
    estimates: Sequence[dict[str, Estimated]],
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
    statistics = [statistic for statistic in STATISTICS if any(point.has(statistic.subject) for point in points)]
    ratios = [statistic for statistic in statistics if isinstance(statistic, Ratio)]
    own = [({each.name: point.estimate(each) for each in statistics}, point.runs, point.fixes) for point in points]
    paired = [
        ({each.name: point.difference(each) for each in ratios}, point.paired.count, point.fixes)
        for point in points[1:]
    ]
    with staged(store.folder, "campaign", keep_others=True) as staging, styled():
        _write_rows(staging / "statistics.csv", store.design["points"], own)
        _write_rows(staging / "differences.csv", store.design["points"], [({}, 0, 0), *paired])
        write_json(staging / RESULT, record)
        _write_page(store, points, [estimates for estimates, _, _ in own], record, staging)
