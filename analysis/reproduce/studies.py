"""This module compares the paper's methods, adds two studies that it lacks, and writes every study's files."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Circle
from matplotlib.ticker import PercentFormatter

from ilacsim.analysis.campaign.jobs import Failure, open_workers, run_jobs
from ilacsim.analysis.progress import progress
from ilacsim.analysis.report import maps
from ilacsim.analysis.report.pages import render
from ilacsim.analysis.report.style import BLUE, GREEN, GREY, INK, ORANGE, Picture, log_axis, panels, picture_of, styled
from ilacsim.analysis.report.summary import Validation
from ilacsim.analysis.report.terrain import frame_map
from ilacsim.analysis.reproduce import geometry
from ilacsim.analysis.reproduce.setting import TABLE, WIDE, Study, draw_users, paper_scenario
from ilacsim.analysis.results import temporary_run
from ilacsim.analysis.validation.fixes import AXES
from ilacsim.planner.cover.effort import Effort
from ilacsim.planner.deploy import plan_deployment
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.search.problem import find_regions
from ilacsim.planner.search.starts import choose_columns
from ilacsim.planner.theory.paper_geometry import station_coverage_m
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS
from ilacsim.scenarios.schema.scenario import positions_m
from ilacsim.sim.radio.measuring import receiver_for, trial_arrivals
from ilacsim.sim.records.storage import result_folder
from ilacsim.sim.signal.subframes import receive

METHODS = {"ilp": "ILP", "df": "DF", "comm-first": "Communication first", "spiral": "Spiral", "strip": "Strip"}
USER_COUNTS = range(2, 41, 2)


def placements() -> Study:
    """Redraw Fig. 9, on ten users of our own drawing."""
    users = draw_users(10, seed=1)
    rows = []
    comparisons = []
    figure, axes_list = panels(6, width_in=11, height_in=3.7)
    for axes, (method, name), printed in zip(axes_list, METHODS.items(), (8, 8, 14, 13, 10), strict=False):
        scenario = paper_scenario(TABLE, users, planner={"method": method, "regions": "paper", "prefer_margin": False})
        plan = plan_deployment(scenario)
        maps.draw_regions(axes, scenario, 100.0)
        station_m = positions_m(scenario.stations)
        radius_m = np.sqrt(max(station_coverage_m(scenario.radio, 3e6) ** 2 - 15**2, 0))
        for centre_m in station_m[:2].T:
            reach = axes.add_patch(Circle(centre_m, radius_m, fill=False, ls="--", ec=INK))
        reach.set_label("station's reach at 3 Mbit/s")
        axes.scatter(*station_m[:2], marker="^", c=INK, s=30, label="station")
        axes.scatter(*positions_m(scenario.users)[:2], c=GREEN, s=14, zorder=3, label="user")
        maps.draw_uavs(axes, plan)
        frame_map(axes, np.array([[-15, -15], [615, 615]]), f"{name}: {len(plan.uavs)} UAVs")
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
    for (method, name), marker in zip(METHODS.items(), "os^Dv", strict=True):
        own = data[data["method"] == method]
        half_width = 1.96 * own["standard_error"].fillna(0)
        axes.errorbar(own["users"], own["mean_uavs"], half_width, marker=marker, ms=4, lw=1.2, label=name)
    axes.set(xlabel="users", ylabel=f"UAVs, mean of {draws} draws", ylim=(0, None))
    axes.legend()
    at_forty = data.groupby("method")["mean_uavs"].last()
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


_TRIALS = 20_000
# Three stations of one shift, in one muting slot, make a collision certain.
_COLLIDING = {
    "positioning__interference": True,
    "positioning__muting_slots": 1,
    "stations__bs1__nprs_id": 0,
    "stations__bs2__nprs_id": 6,
}
IMPAIRMENTS: dict[str, dict[str, Any]] = {
    "none (the paper's model)": {},
    "urban air channel": {"radio__environment": "urban"},
    "Doppler of 5 Hz": {"radio__doppler_hz": 5},
    "UAV position error of 1 m": {"fleet__position_error_m": 1},
    "UAV clock error of 10 ns": {"fleet__clock_error_s": 1e-8},
    "station clock error of 10 ns": {"radio__station_clock_error_s": 1e-8},
    "frequency offset of 10 Hz": {"radio__frequency_offset_hz": 10},
    "RSTD quantisation": {"positioning__quantise_rstd": True},
    "two stations collide, Type 2": {**_COLLIDING, "positioning__sequence_type": 2},
    "two stations collide, Type 1": _COLLIDING,
    "EPA multipath": {"radio__multipath": "EPA"},
    "EVA multipath": {"radio__multipath": "EVA"},
    "ETU multipath": {"radio__multipath": "ETU"},
}


def toa_against_snr() -> Study:
    """Measure the maximum-likelihood receiver on a steady channel, as it searches the whole symbol."""
    rows = []
    settings: dict[str, Any] = {"radio__fading": False, "positioning__search_window_s": 3e-5}
    both = paper_scenario(WIDE, positioning__false_alarm=1, **settings), paper_scenario(WIDE, **settings)
    for seed, snr_db in enumerate([*range(-40, -14), *range(-10, 41, 5)]):
        sent = [trial_arrivals(each.model_copy(update={"seed": seed}), [snr_db], [2], _TRIALS) for each in both]
        every, some = (receive(arrivals, receiver_for(arrivals.patterns)) for arrivals in sent)
        every_s2, some_s2 = ((found.delay_s - sent[0].arrival_s.ravel()) ** 2 for found in (every, some))
        heard_s2 = some_s2[some.heard].mean() if some.heard.sum() > 200 else np.nan
        squares_s2 = [sent[0].patterns[0].psi_s2 / 10 ** (snr_db / 10), every_s2.mean(), heard_s2]
        rows.append((snr_db, *(SPEED_OF_LIGHT_MPS * np.sqrt(squares_s2)), some.heard.mean()))
    data = pd.DataFrame(rows, columns=["snr_db", "bound_m", "rmse_m", "rmse_when_heard_m", "heard_share"])
    figure, (error, heard) = panels(2, 1, width_in=7.5, height_in=2.6, sharex=True, height_ratios=[3, 1])
    error.semilogy("snr_db", "bound_m", data=data, c=INK, lw=1, label="c √(ψ/SNR)")
    error.plot("snr_db", "rmse_m", "o", data=data, c=ORANGE, ms=5, mfc="none", label="every estimate")
    error.plot("snr_db", "rmse_when_heard_m", ".", data=data, c=BLUE, label="those that pass the detection threshold")
    error.set_ylabel("ToA RMSE (m)")
    error.legend()
    heard.plot(data["snr_db"], data["heard_share"], c=BLUE)
    heard.set(xlabel="SNR per resource element (dB)", ylabel="heard")
    heard.yaxis.set_major_formatter(PercentFormatter(1))
    ratio = ((data["rmse_m"] / data["bound_m"]) ** 2)[data["snr_db"] >= -10]
    ours = f"{ratio.min():.3f} to {ratio.max():.3f}"
    comparison = "ToA variance over ψ/SNR, −10 to 40 dB", "1 (assumed)", ours
    return Study("ToA error against SNR", figure, data, [comparison])


def impairments() -> Study:
    """Run twelve users amid the stations under one UAV, with one impairment at a time."""
    user_m = np.random.default_rng(1).uniform([180, 100], [320, 240], (12, 2)).round(1).tolist()
    users = [{"id": f"u{number}", "x_m": x_m, "y_m": y_m} for number, (x_m, y_m) in enumerate(user_m, start=1)]
    fixed = [{"id": "uav1", "x_m": 250, "y_m": 170, "z_m": 100}]
    scenario_with = partial(paper_scenario, WIDE, users, duration_s=1800, planner__fixed_uavs=fixed)
    summaries = [Validation(temporary_run(scenario_with(**settings))).summary for settings in IMPAIRMENTS.values()]
    pooled, data = pd.DataFrame([each["pooled"] for each in summaries]), pd.DataFrame({"impairment": list(IMPAIRMENTS)})
    for axis in AXES:  # The paper knows no impairment, so its prediction is the same for all.
        data[f"{axis}_rmse_m"] = pooled[f"{axis}_rmse_m"]
        data[f"{axis}_paper_m"] = summaries[0]["against_the_paper"][axis]["paper_m"]
        data[f"{axis}_extended_m"] = pooled[f"crlb_{axis}_m"]
    data["failed_share"] = pooled["failed_share"]
    figure, (*errors, failures) = panels(3, height_in=4.4, sharey=True, width_ratios=[3, 3, 1.5])
    for axes, axis in zip(errors, AXES, strict=True):
        axes.axvline(data[f"{axis}_paper_m"][0], c=GREY, ls="--", label="the paper's prediction")
        axes.plot(data[f"{axis}_extended_m"], data["impairment"], "|", c=INK, ms=13, label="extended prediction")
        axes.plot(data[f"{axis}_rmse_m"], data["impairment"], "o", c=BLUE, label="measured")
        axes.set(title=f"{axis.title()} RMSE", xlabel="m")
        log_axis(axes.xaxis, 1, 1.5 * data[f"{axis}_rmse_m"].max())
    failures.barh(data["impairment"], 100 * data["failed_share"], color=ORANGE, height=0.6)
    failures.set(title="Failed fixes", xlabel="%")
    failures.invert_yaxis()
    figure.legend(*errors[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    comparisons = [
        (
            f"RMSE (m), horizontal and vertical: {row['impairment']}",
            f"{row['horizontal_paper_m']:.1f}, {row['vertical_paper_m']:.1f}",
            f"{row['horizontal_rmse_m']:.1f}, {row['vertical_rmse_m']:.1f}".replace("nan, nan", "no fix")
            + (f" ({row['failed_share']:.0%} fail)" if row["failed_share"] >= 0.005 else ""),
        )
        for row in data.to_dict("records")
    ]
    return Study("Position error with each impairment", figure, data, comparisons)


def studies(draws: int) -> dict[str, Callable[[], Study]]:
    """Return every study by name, in the paper's order."""
    return {
        "variance-maps": geometry.variance_maps,
        "variance-nlos": geometry.variance_against_nlos,
        "conflict": geometry.conflict,
        "approximations": geometry.approximations,
        "spheres": geometry.spheres,
        "cone": geometry.cone_and_ellipse,
        "placements": placements,
        "uavs-users": partial(uavs_against_users, draws),
        "toa-snr": toa_against_snr,
        "impairments": impairments,
    }


def _saved(study: Study, name: str, folder: Path) -> tuple[str, str, Picture | None, Sequence[tuple[str, str, str]]]:
    """Write a study's data and its figure, and return its section of the page."""
    study.data.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g")
    picture = picture_of(lambda: study.figure, folder / f"{name}.png", folder / f"{name}.pdf")
    return name, study.title, picture, study.comparisons


def reproduce(names: Sequence[str], out: Path, draws: int = 100) -> list[tuple[str, str, str, str]]:
    """Run the named studies, or all, and return rows of study, quantity, the paper's figure and ours."""
    known = studies(draws)
    if unknown := set(names) - known.keys():
        raise InputError(min(unknown), "no such study", f"Choose from {', '.join(known)}.")
    chosen = [name for name in known if name in names or not names]
    files = ["comparison.csv", "report.html", *(f"{name}.{kind}" for name in chosen for kind in ("png", "pdf", "csv"))]
    sections = []
    with result_folder(out, "reproduction", files, keep_others=True) as staging, styled():
        for done, name in enumerate(chosen):
            progress(name, done / len(chosen))
            sections.append(_saved(known[name](), name, staging))
        rows = [(name, *comparison) for name, *_, comparisons in sections for comparison in comparisons]
        table = pd.DataFrame(rows, columns=["study", "quantity", "paper", "ilacsim"])
        table.to_csv(staging / "comparison.csv", index=False)
        render("reproduce.html", staging / "report.html", studies=sections)
    return rows
