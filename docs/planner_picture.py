"""Draws planner.png from a search of tests/cases/scattered-1.toml. The tests run it with the examples of planner.md."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

import ilacsim
from ilacsim.analysis.report.style import BLUE, GREEN, GREY, INK, RED, panels, styled
from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.evaluation.service import served_in_full
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.requirements.requirement import Layout
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.search.loop import LayoutSearch
from ilacsim.planner.search.objectives import FewestUavs, MeetEverything
from ilacsim.planner.search.placement import SmallFleets
from ilacsim.planner.search.problem import PlacementProblem
from ilacsim.planner.search.starts import cover_start

HERE = Path(__file__).parent
SMALL_FLEET = 7


def draw(axes: Axes, situation: Situation, layout: Layout, step: str) -> None:
    """The users, the UAVs, and the backhaul links that are within range."""
    node_m = np.concatenate([layout.uav_m, situation.backhaul.base_m], axis=1)
    for first, second in np.argwhere(np.triu(situation.backhaul.linked(node_m[:, :, None], node_m[:, None]), 1)):
        axes.plot(*node_m[:2, [first, second]], color=GREY, linewidth=0.8)
    served = served_in_full(situation, layout.uav_m)
    axes.plot(*situation.user_m[:2, served], "o", color=GREEN, markersize=3.5, label="user, served")
    axes.plot(*situation.user_m[:2, ~served], "x", color=RED, markersize=4, label="user, not served")
    axes.plot(*layout.uav_m[:2], "*", color=BLUE, markersize=9, label="UAV")
    axes.plot(*situation.backhaul.base_m[:2], "s", color=INK, label="gateway")
    axes.set(title=f"{step}\n{len(layout)} UAVs serve {served.sum()}", xticks=[], yticks=[], aspect="equal")
    axes.spines[:].set_visible(False)


def main() -> None:
    """A panel for the start, and one for each objective."""
    keys = {"backhaul.range_m": 700, "backhaul.gateways": "base", "stations": []}
    scenario = ilacsim.load_scenario(HERE.parent / "tests" / "cases" / "scattered-1.toml", keys)
    situation, effort = Situation.of(scenario), Effort()
    problem = PlacementProblem.of(situation, candidate_positions_m(scenario))
    search = LayoutSearch(problem, effort)
    search.allow(math.inf)
    cover, _ = cover_start(problem, problem.layout(), effort, prove=False)
    met = search.run(MeetEverything(problem), cover)
    fewest = search.run(FewestUavs(problem, search.score(met), len(cover)), met)
    fleets = SmallFleets(search, fewest)
    fleets.sweep()
    steps = {
        "1. Start at a cover": cover,
        "2. Meet everything": met,
        "3. Fewest UAVs": fewest,
        "4. Most served": fleets.best(SMALL_FLEET),
    }
    with styled():
        figure, all_axes = panels(len(steps), columns=2, width_in=6.5, height_in=3.1)
        for axes, (step, layout) in zip(all_axes, steps.items(), strict=True):
            draw(axes, situation, layout, step)
        figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        figure.savefig("planner.png", dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
