"""This module prints what the commands say. Users' text is never read as markup or as control codes.

It loads no slow library until an answer is printed, so that --help is quick.
"""

import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ilacsim.analysis.progress import listeners

if TYPE_CHECKING:
    import pandas as pd

    from ilacsim.analysis.campaign.store import Campaign
    from ilacsim.analysis.report.answer import Answer
    from ilacsim.analysis.report.wording import Headline
    from ilacsim.analysis.stress.results import Stress
    from ilacsim.planner.plan import Plan

_MOST_ROWS, _MOST_FAILURES = 60, 15
_TONES = {"good": "bold green", "warn": "bold yellow", "bad": "bold red", "plain": "bold"}
_SCORES = {
    "epochs": "Epochs with a true position",
    "ok_share": "Located; the others count as misses",
    "median_m": "Horizontal error, median",
    "p90_m": "Horizontal error, 90 %",
    "p95_m": "Horizontal error, 95 %",
    "rmse_m": "Horizontal RMSE of those located",
    "vertical_rmse_m": "Vertical RMSE of those located",
    "within_stated_95_share": "Coverage of the stated 95 % error",
    "beyond_4_errors_share": "Beyond four times the stated error",
}


def plain(text: object) -> str:
    """Return the text without control characters."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(text))


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show a bar on standard error, where that is a terminal."""
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
    task = bar.add_task("Starting", total=1.001)
    listeners[:] = [lambda doing, share: bar.update(task, description=doing, completed=share)]
    with bar if sys.stderr.isatty() else nullcontext():
        yield


def show_table(header: Sequence[str], rows: Sequence[Sequence[object]], file: str = "", stderr: bool = False) -> None:
    """Print aligned columns. Of very many rows, the rest is left to the `file` that has them all."""
    table = Table(box=None, pad_edge=False, show_header=any(header))
    for name in header:
        table.add_column(Text(plain(name)), overflow="fold")
    for row in rows[:_MOST_ROWS] if file else rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160, stderr=stderr).print(table)
    if len(rows) > table.row_count:
        print(f"... and {len(rows) - table.row_count} more in {file}")


def show_answer(plan: "Plan", answer: "Answer", headlines: Iterable["Headline"], with_uavs: bool = False) -> None:
    """Print the answer, a sentence a line; then the headlines, perhaps the UAVs, and a miss of each cause."""
    from ilacsim.analysis.report.wording import binding_text, one_of_each_cause, unserved_text

    lead, *others = map(plain, answer.sentences)
    Console().print(Text.assemble((lead, _TONES[answer.tone]), *(f"\n{text}" for text in others), "\n"), soft_wrap=True)
    for line in headlines:
        words = plain(" ".join(filter(None, [".", line.detail, line.technical])))
        text = Text.assemble(f"{line.label + ':':9}", (line.verdict or line.answer, _TONES[line.tone]), words)
        Console().print(text, soft_wrap=True)
    if with_uavs and plan.uavs:
        rows = [(uav.id, f"{uav.x_m:g}", f"{uav.y_m:g}", f"{uav.z_m:g}", binding_text(uav)) for uav in plan.uavs]
        show_table(("UAV", "x (m)", "y (m)", "z (m)", "held in place by"), rows, "plan.json")
    for note in plan.notes:
        print(f"Note: {note}")
    for miss in one_of_each_cause(plan.shortfalls):
        print(plain(f"Unserved: {miss.user}, {unserved_text(miss)}"))


def _score_text(name: str, value: float) -> str:
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "a miss"
    if name.endswith("share"):
        return f"{100 * value:.1f} %"
    return f"{value:.3g} m" if name.endswith("_m") else f"{value:,.0f}"


def show_scores(scores: "pd.DataFrame", beside_a_table: bool) -> None:
    """Print the errors of `locate`, on standard error if the fixes take standard output."""
    rows = [(words, *(_score_text(name, value) for value in scores[name])) for name, words in _SCORES.items()]
    show_table(("Against the truth", *scores.index), rows, stderr=beside_a_table)


def show_campaign(campaign: "Campaign") -> None:
    """Print a few statistics of each sweep point, and any run that failed."""
    from ilacsim.analysis.campaign.store import label

    listed = campaign.points[:_MOST_ROWS]
    shown = [campaign.meaningful(number) for number in range(1, len(listed) + 1)]
    wanted = ["uav_count", "horizontal_rmse_m", "vertical_rmse_m", "failed_share"]
    if not any("failed_share" in estimates for estimates in shown):
        wanted += ["rate_outage_share", "busiest_load_share", "message_delay_s"]
    if any("fleet_to_bring" in estimates for estimates in shown):
        is_unsure = any(estimates.get("people_unsure_share", (0,))[0] for estimates in shown)
        wanted = ["fleet_to_bring", "people_served_share", "people_unsure_share" if is_unsure else "", *wanted[:2]]
    names = [name for name in wanted if any(name in estimates for estimates in shown)]

    def text(estimate: tuple[float, float, float] | None) -> str:
        if not estimate:
            return "–"
        return f"{estimate[0]:.4g}" if math.isnan(estimate[1]) else "{:.4g} ({:.4g} to {:.4g})".format(*estimate)

    rows = [
        [*map(label, swept.values()), *(text(estimates.get(name)) for name in names)]
        for swept, estimates in zip(listed, shown, strict=True)
    ]
    print(f"Runs at each sweep point: {campaign.runs}. In brackets, 95 % intervals.")
    show_table([*campaign.points[0], *names], rows)
    for note in campaign.summary["notes"]:
        print(f"Note: {note}")
    for failure in campaign.failed[:_MOST_FAILURES]:
        print(plain("Failed: point {point}, run {run}: {error}".format(**failure)), file=sys.stderr)
    if campaign.failed:
        print(f"Runs that failed and are left out: {len(campaign.failed)}. See summary.json.", file=sys.stderr)
    print(f"Report:  {campaign.folder / 'report.html'}")


def show_stress(stress: "Stress") -> None:
    """Print what to find out first, and the worst worlds."""
    print(plain(stress.sentence))
    rows = [
        (row.world, row.served_text, "–" if row.uavs_needed is None else row.uavs_needed, row.note)
        for row in stress.rows
    ]
    print(f"Flights in each world: {stress.rows[0].runs}. In brackets, 95 % intervals of the mean.")
    show_table(("world", "users served", "UAVs needed if known", ""), rows, "stress.csv")
    print(f"Report:  {stress.folder / 'report.html'}")
