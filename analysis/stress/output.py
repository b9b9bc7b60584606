"""This module writes a stress test's table, chart and page."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ilacsim.analysis.campaign.store import CAMPAIGN_FORMAT, RESULT
from ilacsim.analysis.report.pages import render
from ilacsim.analysis.report.style import BLUE, GREEN, GREY, INK, ORANGE, RED, literal, panels, picture_of
from ilacsim.analysis.report.wording import counted
from ilacsim.analysis.stress.results import TABLE, Row, sentence_of
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.records.storage import staged, write_json
from ilacsim.sim.records.tables import labels, write_table

KIND = "stress test"
RESULTS = (TABLE, "report.html", "stress.png", RESULT)
_MOST_BARS = 24
_HOLDS, _HALF = 0.95, 0.5


def _label(row: Row) -> str:
    needs = "no plan found" if row.uavs_needed is None else f"needs {counted(row.uavs_needed, 'UAV')}"
    if row.uavs_lost:
        needs = f"{counted(row.uavs_lost, 'UAV')} crashed"
    served = f"{row.users_served:,.1f}".removesuffix(".0")  # With its interval it would be too long for a phone.
    return f"{literal(row.world, 32)}: {served} of {row.users:,} · {needs}"


def _colour(row: Row, as_planned: Row) -> str:
    if row.uavs_lost:
        return RED
    share = row.share_served
    return GREEN if share >= _HOLDS * as_planned.share_served else ORANGE if share >= _HALF else RED


def stress_chart(rows: list[Row]) -> Figure:
    """Draw a bar for the world as planned, and for each of the worst others."""
    shown = [row for row in rows if row.users][:_MOST_BARS]
    table = pd.DataFrame(shown, columns=Row._fields)
    counts = table[["users_served", "users_unsure", "users_served_low", "users_served_high"]].to_numpy(float)
    served, unsure, low, high = counts.T / table["users"].to_numpy(float)
    figure, (axes,) = panels(height_in=0.9 + 0.4 * len(shown))
    places = np.arange(len(shown))
    axes.barh(places, 1, height=0.3, color=GREY, alpha=0.15)
    axes.barh(places, served, height=0.3, color=[BLUE, *(_colour(row, rows[0]) for row in shown[1:])])
    axes.barh(places, unsure, left=served, height=0.3, color=GREY, alpha=0.5)
    axes.plot([low, high], [places, places], "|-", c=INK, lw=0.9, ms=5, clip_on=False)
    for place, row in enumerate(shown):
        axes.text(0, place - 0.2, f" {_label(row)}", va="bottom", fontsize=8)
    axes.set(title="Users served, and the UAVs needed if one knew", xlim=(0, 1), ylim=(len(shown) - 0.6, -0.8))
    axes.set(yticks=[], xlabel="Dark grey: flights too short to tell" if unsure.any() else "")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(visible=False)
    return figure


def write_results(scenario: Scenario, plan: Plan, rows: list[Row], out: Path) -> None:
    """Replace the folder's results in one step.

    stress/
    -------
    `ilacsim stress` writes these files.

    stress.csv
        The table of the worlds.
    summary.json
        The `sentence`, and the table's rows as `worlds`, each with the `question` that would tell whether it is the
        real one. A test without this file is not finished.
    report.html, stress.png
        The page and its chart, which `ilacsim report` draws again.
    stress.json, scenario.toml, terrain.tif, plan.json, worlds, manifest.json
        What was tested, and the result of each finished flight and plan.
    """
    sentence, worlds = sentence_of(rows), [row._asdict() for row in rows]
    columns = {name: [world[name] for world in worlds] for name in Row._fields if name != "question"}
    cells = {name: labels(own) if isinstance(own[0], str) else np.array(own, float) for name, own in columns.items()}
    with staged(out, KIND, RESULTS, keep_others=True) as staging:
        write_table(staging / TABLE, cells)
        write_json(staging / RESULT, {"format": CAMPAIGN_FORMAT, "sentence": sentence, "worlds": worlds})
        chart, page = picture_of(partial(stress_chart, rows), staging / "stress.png"), staging / "report.html"
        render("stress.html", page, scenario=scenario, plan=plan, rows=rows, sentence=sentence, chart=chart)
