"""This module draws the page and the chart of a stress test."""

from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ilacsim.analysis.report.pages import render
from ilacsim.analysis.report.style import BLUE, GREEN, GREY, INK, ORANGE, RED, literal, panels, picture_of
from ilacsim.analysis.report.wording import counted
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.schema.scenario import Scenario

_MOST_BARS = 24
_HOLDS, _HALF = 0.95, 0.5


def _count(users: float) -> str:
    return f"{users:,.1f}".removesuffix(".0")


def served_text(row: dict[str, Any]) -> str:
    """Return a world's mean of users served, with its 95 % interval in brackets if it has one."""
    if row["users"] is None:
        return "–"
    text = f"{_count(row['users_served'])} of {row['users']:,}"
    if row["users_served_low"] is not None:
        text += f" ({_count(row['users_served_low'])} to {_count(row['users_served_high'])})"
    return f"{text}, {_count(row['users_unsure'])} too short to tell" if row["users_unsure"] >= 1 else text


def _label(row: dict[str, Any]) -> str:
    needs = "no plan found" if row["uavs_needed"] is None else f"needs {counted(row['uavs_needed'], 'UAV')}"
    if row["uavs_lost"]:
        needs = f"{counted(row['uavs_lost'], 'UAV')} crashed"
    return f"{_count(row['users_served'])} of {row['users']:,} · {needs}"


def _colour(row: dict[str, Any], share: float, planned_share: float) -> str:
    if row["uavs_lost"]:
        return RED
    return GREEN if share >= _HOLDS * planned_share else ORANGE if share >= _HALF else RED


def stress_chart(rows: list[dict[str, Any]]) -> Figure:
    """Draw a bar for the world as planned, and for each of the worst others."""
    shown = [row for row in rows if row["users"]][:_MOST_BARS]
    shares = [row["users_served"] / row["users"] for row in shown]
    colours = [BLUE, *(_colour(row, share, shares[0]) for row, share in zip(shown[1:], shares[1:], strict=True))]
    figure, (axes,) = panels(height_in=0.9 + 0.4 * len(shown))
    axes.barh(range(len(shown)), shares, height=0.3, color=colours)
    if any(unsure := [row["users_unsure"] / row["users"] for row in shown]):
        axes.barh(range(len(shown)), unsure, left=shares, height=0.3, color=GREY, alpha=0.5)
        axes.set_xlabel("Dark grey: flights too short to tell")
    for index, row in enumerate(shown):
        axes.text(0, index - 0.2, f" {literal(row['world'], 32)}: {_label(row)}", va="bottom", fontsize=8)
        if row["users_served_low"] is not None:
            edges = [row["users_served_low"] / row["users"], row["users_served_high"] / row["users"]]
            axes.plot(edges, [index, index], "|-", c=INK, lw=0.9, ms=5, clip_on=False)
    axes.barh(range(len(shown)), 1, height=0.3, color=GREY, alpha=0.15, zorder=0.5)
    axes.set(
        title="Users served, and the UAVs needed if one knew", xlim=(0, 1), ylim=(len(shown) - 0.6, -0.8), yticks=[]
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(visible=False)
    return figure


def write_stress_page(scenario: Scenario, plan: Plan, rows: list[dict[str, Any]], sentence: str, folder: Path) -> None:
    """Write stress.png, and report.html with the same chart and the table."""
    chart = picture_of(partial(stress_chart, rows), folder / "stress.png")
    rows = [row | {"served": served_text(row)} for row in rows]
    render(
        "stress.html", folder / "report.html", scenario=scenario, plan=plan, rows=rows, sentence=sentence, chart=chart
    )
