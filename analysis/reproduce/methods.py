"""These studies are the paper's Section VI, which compares five methods on the paper's own regions."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.patches import Circle

from analysis.campaign.jobs import Failure, open_workers, run_jobs
from analysis.report import maps
from analysis.report.style import BLUE, GREEN, INK, panels
from analysis.reproduce.setting import TABLE, Study, draw_users, paper_scenario
from planner.cover.effort import Effort
from planner.deploy import plan_deployment
from planner.evaluation.situation import Situation
from planner.search.candidates import candidate_positions_m
from planner.search.covers import choose_columns
from planner.search.problem import find_regions
from planner.theory.paper_geometry import station_coverage_m
from scenarios.schema.scenario import positions_m

METHODS = {"ilp": "ILP", "df": "DF", "comm-first": "Communication first", "spiral": "Spiral", "strip": "Strip"}
USER_COUNTS = range(2, 41, 2)


def placements() -> Study:
    """Redraw Fig. 9, on ten users of our own drawing."""
    users = draw_users(10, seed=1)
    rows = []
    comparisons = []
    figure, axes_list = panels(3, 2, width_in=11, height_in=3.7)
    for axes, (method, name), printed in zip(axes_list, METHODS.items(), (8, 8, 14, 13, 10), strict=False):
        scenario = paper_scenario(
            TABLE, users, planner__method=method, planner__regions="paper", planner__prefer_margin=False
        )
        plan = plan_deployment(scenario)
        maps.draw_regions(axes, scenario, 100.0)
        station_m = positions_m(scenario.stations)
        radius_m = np.sqrt(max(station_coverage_m(scenario.radio, 3e6) ** 2 - 15**2, 0))
        for centre_m in station_m[:2].T:
            reach = axes.add_patch(Circle(centre_m, radius_m, fill=False, ls="--", ec=INK))
        reach.set_label("station's reach at 3 Mbit/s")
        axes.scatter(*station_m[:2], marker="^", c=INK, s=30, label="station")
        axes.scatter(*positions_m(scenario.users)[:2], c=GREEN, s=14, zorder=3, label="user")
        axes.scatter(*plan.uav_m[:2], marker="*", c=BLUE, ec="white", lw=0.5, s=130, zorder=4, label="UAV")
        axes.set(title=f"{name}: {len(plan.uavs)} UAVs", xlabel="east (m)", ylabel="north (m)")
        axes.set(aspect="equal", xlim=(-15, 615), ylim=(-15, 615))
        rows += [(method, uav.id, uav.x_m, uav.y_m, uav.z_m) for uav in plan.uavs]
        misses = f" ({len(plan.unserved)} exact requirements missed)" if plan.unserved else ""
        comparisons.append((f"UAVs for ten users: {name}", str(printed), f"{len(plan.uavs)}{misses}"))
    axes_list[-1].axis("off")
    axes_list[-1].legend(*axes_list[0].get_legend_handles_labels(), loc="center")
    data = pd.DataFrame(rows, columns=["method", "uav", "x_m", "y_m", "z_m"])
    return Study("Placements by the five methods (Fig. 9)", figure, data, comparisons)


def _counts(draw: int) -> list[tuple[int, int, str, int]]:
    """Count the UAVs by each method for the first 2, 4, ... users of one draw."""
    users = draw_users(max(USER_COUNTS), seed=draw)
    scenarios = {
        method: paper_scenario(TABLE, users, seed=draw, planner__regions="paper", planner__method=method)
        for method in METHODS
    }
    regions = find_regions(Situation.of(scenarios["ilp"]), candidate_positions_m(scenarios["ilp"]))
    rows = []
    for count in USER_COUNTS:
        some = regions.take(regions.user < count)
        matrix = some.matrix()
        rows += [
            (draw, count, method, len(choose_columns(scenario, some, matrix, Effort())[0]))
            for method, scenario in scenarios.items()
        ]
    return rows


def uavs_against_users(draws: int) -> Study:
    """Redraw Fig. 10, with the UAVs that each method needs, against the number of users."""
    rows = []
    with open_workers(None, None, draws // 4 + 1) as workers:
        for draw, result in run_jobs(((draw, partial(_counts, draw)) for draw in range(1, draws + 1)), workers):
            if isinstance(result, Failure):
                raise RuntimeError(f"draw {draw} failed: {result.error}")
            rows += result
    counts = pd.DataFrame(sorted(rows), columns=["draw", "users", "method", "uavs"]).groupby(["method", "users"])
    data = counts["uavs"].agg(mean_uavs="mean", standard_error="sem", draws="size").reset_index()
    figure, (axes,) = panels(width_in=7, height_in=4.2)
    at_forty = {}
    for (method, name), marker in zip(METHODS.items(), "os^Dv", strict=True):
        own = data[data["method"] == method]
        half_width = 1.96 * own["standard_error"].fillna(0)
        axes.errorbar(own["users"], own["mean_uavs"], half_width, marker=marker, ms=4, lw=1.2, label=name)
        at_forty[method] = float(own["mean_uavs"].iloc[-1])
    axes.set(xlabel="users", ylabel=f"UAVs, mean of {draws} draws", ylim=(0, None))
    axes.legend()
    optimum = at_forty["ilp"]
    comparisons = [("UAVs for 40 users: ILP", "16.7", f"{optimum:.1f}")] + [
        (
            f"UAVs over the ILP's at 40 users: {METHODS[method]}",
            f"{extra:.2f} ({extra / 0.167:.0f} %)",
            f"{at_forty[method] - optimum:.2f} ({100 * (at_forty[method] / optimum - 1):.0f} %)",
        )
        for method, extra in (("df", 1.95), ("strip", 12.56), ("spiral", 17.77), ("comm-first", 18.98))
    ]
    return Study("UAVs against users (Fig. 10)", figure, data, comparisons)
