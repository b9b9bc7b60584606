"""These are the charts of a report: errors, rates, loads, the timeline, and what each UAV buys."""

from collections.abc import Callable, Iterator
from datetime import time, timedelta
from functools import partial
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.special import erf

from ilacsim.analysis.report.style import (
    BLUE,
    FIXED_LABEL,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PINK,
    RED,
    VERDICT_STYLE,
    StyledFigure,
    literal,
    log_axis,
    panels,
)
from ilacsim.analysis.report.summary import Validation
from ilacsim.analysis.report.wording import VERDICT_WORDS, asks_for_positions, measures_heights, planned_users_text
from ilacsim.analysis.validation.fixes import AXES
from ilacsim.analysis.validation.loads import LoadStatistics
from ilacsim.planner.evaluation.situation import RATE
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.model.radio.rates import highest_rate_bps
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.records.run import Run

_LEVELS = np.linspace(0, 1, 401)
_SAMPLES = 200_000
_ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 4, "borderaxespad": 0}
"""These options put a legend in a row above its panel."""


MANY_FAILED = 0.01
"""A figure marks an RMSE that leaves out more than this share of the fixes."""


def _of_shares(axes: Any, title: str, x_label: str, y_label: str, top: float = 1.02, **legend: Any) -> None:
    """Finish a panel whose y axis is a share."""
    axes.set(title=title, xlabel=x_label, ylabel=y_label, ylim=(0, top))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(**(legend or {"loc": "best", "frameon": True}))


def _rate_unit(validation: Validation) -> tuple[str, float]:
    """Return the name of the unit for rates, and its size in bit/s."""
    is_slow = highest_rate_bps(validation.run.scenario.radio) < 1e6
    return ("kbit/s", 1e3) if is_slow else ("Mbit/s", 1e6)


def _thinned(values: Floats) -> Floats:
    """Return an even sample of the values that are there, enough for a curve."""
    flat = values.ravel()
    if len(flat) > _SAMPLES:
        flat = flat[np.random.default_rng(0).integers(len(flat), size=_SAMPLES)]
    return flat[~np.isnan(flat)]


def _gaussian_cdf(radius_m: Floats, bounds: Floats, horizontal: bool, scale: Floats | float = 1.0) -> Floats:
    """Return the error's CDF if each fix were Gaussian with its bound as covariance."""
    xx, xy, yy, zz = bounds[:4] * scale
    if not horizontal:
        return erf(radius_m[:, None] / np.sqrt(2 * zz)).mean(axis=1)
    angle = (np.arange(8) + 0.5) * np.pi / 8
    variance_m2 = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy) * np.cos(angle)[:, None]
    return 1 - np.exp(-(radius_m[:, None] ** 2) / (2 * variance_m2.ravel())).mean(axis=1)


def _shown_axes(validation: Validation) -> tuple[str, ...]:
    return tuple(AXES if measures_heights(validation.run.scenario) else AXES[:1])


def error_cdfs(validation: Validation) -> Figure | None:
    """Draw the measured errors against the bound. Failed fixes keep the curve under 100 %."""
    bounds = np.concatenate(validation.statistics.fixes.bound_samples, axis=1)
    samples_m = [_thinned(errors_m) for errors_m in validation.statistics.fixes.error_m]
    if not (bounds.size and all(np.isfinite(errors_m).any() for errors_m in samples_m)):
        return None
    figure, axes_pair = panels(len(_shown_axes(validation)), sharey=True)
    for axes, axis, errors_m in zip(axes_pair, AXES, samples_m, strict=False):
        horizontal = axis == "horizontal"
        found_m = errors_m[np.isfinite(errors_m)]
        middle_m, far_m = np.maximum(np.quantile(found_m, [0.5, 0.995]), 1e-6)
        wide = far_m > 8 * middle_m
        radius_m = np.geomspace(middle_m / 20, far_m, 80) if wide else np.linspace(0, far_m, 80)
        measured = np.searchsorted(np.sort(errors_m), radius_m, "right") / len(errors_m)
        axes.plot(radius_m, measured, c=BLUE, lw=2, label="measured")
        at_the_crlb = _gaussian_cdf(radius_m, bounds, horizontal)
        axes.plot(radius_m, at_the_crlb, c=INK, ls="--", lw=1.2, label="Gaussian at the CRLB")
        xx, _, yy, zz, paper_horizontal_m, paper_vertical_m = bounds
        scale = paper_horizontal_m**2 / (xx + yy) if horizontal else paper_vertical_m**2 / zz
        has_it = np.isfinite(scale)  # Three anchors and an assumed height have no bound by the paper.
        if has_it.mean() > 0.5 and abs(np.median(scale[has_it]) - 1) > 0.04:
            at_the_papers = _gaussian_cdf(radius_m, bounds[:, has_it], horizontal, scale[has_it])
            axes.plot(radius_m, at_the_papers, c=ORANGE, ls=":", lw=1.8, label="the paper's bound")
        if wide:
            log_axis(axes.xaxis, radius_m[0], radius_m[-1])
        _of_shares(axes, f"{axis.title()} error", "error (m)", "share of fixes" if horizontal else "")
    return figure


def _medians_m(grid_m: Floats, starts: Ints) -> Floats:
    """Return medians over the users and the occasions from each start to the next; NaN where most have no position."""
    parts_m = (part_m[~np.isnan(part_m)] for part_m in np.split(grid_m[:, :: grid_m.shape[1] // 200 + 1], starts[1:]))
    medians_m = np.array([np.median(part_m) if part_m.size else np.nan for part_m in parts_m])
    return np.where(np.isfinite(medians_m), np.maximum(medians_m, 1e-6), np.nan)


def _time_axis(axes: Any, scenario: Scenario) -> None:
    """Label an axis of seconds by the clock, or without a `start` in the unit that reads best."""
    duration_s = scenario.duration_s
    if scenario.start:
        start = scenario.start.replace(tzinfo=None)
        days = dates.AutoDateLocator(minticks=2, maxticks=7).tick_values(start, start + timedelta(seconds=duration_s))
        ticks_s = np.round((days - dates.date2num(start)) * 86_400, 3)
        moments = (start + timedelta(seconds=tick_s) for tick_s in ticks_s)
        labels = [f"{at:%a %d}" if at.time() == time() else f"{at:%H:%M:%S}".removesuffix(":00") for at in moments]
        axes.set_xlabel(f"time, from {start:%a %d %b %Y %H:%M}")
    else:
        unit, size_s = ("h", 3600) if duration_s > 36_000 else ("min", 60) if duration_s > 3600 else ("s", 1)
        counts = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, duration_s / size_s)
        ticks_s, labels = size_s * np.array(counts), [f"{count:g}" for count in counts]
        axes.set_xlabel(f"time ({unit})")
    axes.set(xticks=ticks_s, xticklabels=labels)
    axes.set_xlim(0, duration_s)


def track_errors(validation: Validation) -> Figure | None:
    """Draw the errors of tracks beside those of single fixes, over time."""
    tracks, times_s = validation.statistics.tracks, validation.availability.times_s
    starts = np.arange(0, len(times_s), len(times_s) // 150 + 1)
    single_m, _ = validation.statistics.fixes.error_m
    curves = {
        "single fix, plan in place": (_medians_m(single_m, starts), BLUE, "-"),
        "track": (_medians_m(tracks.error_m, starts), PINK, "-"),
        "the track's stated 95 % radius": (_medians_m(tracks.stated_95_m, starts), PINK, "--"),
    }
    shown_m = np.concatenate([medians_m[np.isfinite(medians_m)] for medians_m, _, _ in curves.values()])
    if not shown_m.size:
        return None
    figure, (axes,) = panels(height_in=2.4)
    for name, (medians_m, colour, line) in curves.items():
        axes.plot(times_s[starts], medians_m, c=colour, ls=line, lw=1.5, label=name)
    axes.set_ylabel("median horizontal error (m)")
    _time_axis(axes, validation.run.scenario)
    log_axis(axes.yaxis, shown_m.min() / 1.3, shown_m.max() * 1.3)
    axes.legend(**_ABOVE)
    return figure


_BY_VERDICT = {verdict: (*style, VERDICT_WORDS[verdict]) for verdict, style in VERDICT_STYLE.items()}
_BY_CHECK = {
    "pass": (BLUE, "o", "agrees"),
    "fail": (RED, "X", "disagrees"),
    "not_applicable": (GREY, "s", "bound does not apply"),
}
_PARTIAL = {"partial": (PINK, "v", f"over {100 * MANY_FAILED:g} % failed, and are left out")}
_BY_SERVER = {
    "air": (BLUE, "o", "by UAV: at the mean gain"),
    "ground": (GREEN, "^", "by station: at the outage tolerance"),
}


def _scatter(points: list[tuple[float, float, str]], styles: dict[str, Any], axes: Any, **labels: str) -> None:
    """Draw a point for each user, from what was predicted, what was measured, and a key of `styles`."""
    values = np.array([point[:2] for point in points])
    low, high = values.min() / 1.08, values.max() * 1.08
    axes.plot([low, high], [low, high], c=INK, lw=0.8)
    dots = {"s": 24 if len(points) < 100 else 7, "lw": 0, "alpha": 0.8, "rasterized": len(points) > 400}
    for kind, (colour, marker, name) in styles.items():
        if (chosen := values[[point[2] == kind for point in points]]).size:
            axes.scatter(*chosen.T, c=colour, marker=marker, label=name, **dots)
    log_axis(axes.xaxis, low, high)
    log_axis(axes.yaxis, low, high)
    axes.set(**labels)
    axes.legend(loc="best", handletextpad=0.1, frameon=True)


def _comparisons(validation: Validation) -> Iterator[Callable[[Any], None]]:
    """Yield what draws each panel that has any point."""
    users, sums = validation.summary["users"], validation.statistics.rates
    is_predicted = validation.statistics.has_predictions
    theory, x_label, styles = ("predicted", "predicted", _BY_VERDICT) if is_predicted else ("crlb", "√CRLB", _BY_CHECK)
    for axis in _shown_axes(validation):
        points = []
        for user in users:
            if (expected_m := user[f"{theory}_{axis}_m"]) and (measured_m := user[f"{axis}_rmse_m"]):
                kind = user["verdict"] if is_predicted else user["checks"][f"{axis}_rmse"]["verdict"]
                is_partial = user["failed_share"] > MANY_FAILED and kind != "fail"
                points.append((expected_m, measured_m, "partial" if is_partial else kind))
        if points:
            labels = {"title": f"{axis.title()} RMSE", "xlabel": f"{x_label} (m)", "ylabel": "measured (m)"}
            yield partial(_scatter, points, styles | _PARTIAL, **labels)
    unit, unit_bps = _rate_unit(validation)
    points = [
        (user["predicted_rate_bps"] / unit_bps, user["mean_rate_bps"] / unit_bps, "air" if by_air else "ground")
        for user, by_air in zip(users, 2 * sums.air_rate.samples >= sums.service.samples, strict=True)
        if user["predicted_rate_bps"] and user["mean_rate_bps"]
    ]
    if points and not validation.run.scenario.radio.shared:  # There a user sends what they need, not what they could.
        labels = {"title": "Rate", "xlabel": f"predicted ({unit})", "ylabel": f"measured mean ({unit})"}
        yield partial(_scatter, points, _BY_SERVER, **labels)


def measured_against_predicted(validation: Validation) -> Figure | None:
    """Draw each user's measured errors and rate against the predicted ones."""
    if not (shown := list(_comparisons(validation))):
        return None
    figure, axes_row = panels(len(shown), height_in=3.5)
    for axes, draw in zip(axes_row, shown, strict=True):
        draw(axes)
    return figure


def _time_under_rate(axes: Any, shares: Floats, tolerance: float) -> None:
    steps, top = np.flatnonzero(np.diff(shares, prepend=-1)), min(1.3 * max(shares[0], tolerance), 1.02)
    axes.stairs(shares[steps], np.append(steps, len(shares)) + 0.5, fill=True, color=BLUE)
    axes.axhline(tolerance, c=INK, ls="--", lw=1.2, label="tolerance")
    axes.locator_params("x", nbins=6, integer=True)
    _of_shares(axes, "Time under the required rate, once deployed", "users, worst first", "share of time", top)


def rate_distributions(validation: Validation) -> Figure | None:
    """Draw the achieved rates, and each user's time under the required rate if anyone fell short."""
    statistics = validation.statistics
    rates_bps, needed_bps = _thinned(statistics.rates.rate_bps), _thinned(statistics.situation.needs[RATE])
    if not rates_bps.size or not (rates_bps.any() or needed_bps.size):
        return None
    shares = [user["requirements"].get("rate_bps", {}).get("share_below") for user in validation.summary["users"]]
    below = np.sort([share for share in shares if share is not None])[::-1]
    figure, (absolute, *others) = panels(1 + int(below.any()))
    unit, unit_bps = _rate_unit(validation)
    absolute.plot(np.quantile(rates_bps, _LEVELS) / unit_bps, _LEVELS, c=BLUE, lw=2, label="achieved")
    if needed_bps.size:
        required = np.quantile(needed_bps, _LEVELS, method="inverted_cdf") / unit_bps
        absolute.plot(required, _LEVELS, c=INK, ls="--", lw=1.2, label="required")
    absolute.locator_params(axis="x", nbins=5)
    _of_shares(absolute, "Achieved rate, whole run", unit, "share of samples", top=1.05)
    for axes in others:
        _time_under_rate(axes, below, statistics.scenario.radio.outage_tolerance)
    return figure


def _served_over_time(service: Any, validation: Validation) -> None:
    import pandas as pd  # A plan's page does without it.

    run, times_s = validation.run, validation.availability.times_s
    shares = pd.DataFrame(np.transpose(validation.availability.by_time), columns=["rate", "fix"])
    step = len(times_s) // 400 + 1
    means = shares.groupby(shares.index // step).mean()
    service.plot(times_s[::step], means["rate"], c=BLUE, lw=1.2, label="have their rate")
    if asks_for_positions(run.scenario) or means["fix"].any():
        service.plot(times_s[::step], means["fix"], c=GREEN, lw=1.2, label="have a good fix")
    failures = run.events[run.events["event"].isin(["station_down", "uav_down"])]["time_s"].unique()
    replans = [plan.time_s for plan in run.plans[1:]]
    for moments_s, colour, name, height in ((failures, RED, "failure", 1), (replans, ORANGE, "new plan", 0.08)):
        if len(moments_s):
            service.vlines(moments_s, 0, height, colors=colour, lw=1, label=name)
    _of_shares(service, "", "", "users", **_ABOVE)


_PHASES = {"on station": ["hover"], "in transit": ["outbound", "holding", "inbound"], "charging": ["charging"]}


def _fleet_over_time(fleet: Any, run: Run) -> None:
    tracks = run.tracks.assign(start_s=run.tracks.groupby("uav")["time_s"].shift())
    moments_s = np.linspace(0, run.scenario.duration_s, 900, endpoint=False)
    counts = []
    for phases in _PHASES.values():
        legs = tracks[tracks["phase"].isin(phases)]
        begun, ended = (np.searchsorted(np.sort(legs[edge]), moments_s, "right") for edge in ("start_s", "time_s"))
        counts.append(begun - ended)
    changes = np.append(np.flatnonzero(np.diff(counts, prepend=-1).any(axis=0)), -1)
    layers = np.array(counts)[:, changes]
    fleet.stackplot(moments_s[changes], layers, colors=[BLUE, ORANGE, GREY], labels=_PHASES, step="post", lw=0)
    fleet.set(ylabel="UAVs", ylim=(0, max(1, np.sum(counts, axis=0).max()) * 1.1))
    fleet.locator_params("y", nbins=4, integer=True)
    fleet.legend(**_ABOVE)


def timeline(validation: Validation) -> Figure:
    """Draw the users served and, if any flew, the UAVs aloft, over time."""
    run = validation.run
    heights = [3, 2] if run.facts["fleet"]["sorties"] else [3]
    figure, rows = panels(len(heights), 1, height_in=0.76 * float(np.mean(heights)), sharex=True, height_ratios=heights)
    _served_over_time(rows[0], validation)
    for axes in rows[1:]:
        _fleet_over_time(axes, run)
    _time_axis(rows[-1], run.scenario)
    return figure


_CELLS_DRAWN = 6
_POINTS = 120
_KINDS = {"data": ("messages", BLUE), "position": ("position reports", ORANGE)}


def _loads(axes: Any, loads: LoadStatistics, cells: list[dict[str, Any]], duration_s: float) -> None:
    for cell in sorted(cells, key=lambda cell: -cell["mean_load"])[:_CELLS_DRAWN]:
        rows = loads.cells[loads.cells["cell"] == cell["id"]]
        means = rows.groupby(rows["time_s"] // (duration_s / _POINTS))[["time_s", "load", "predicted_load"]].mean()
        means = means.reindex(np.arange(_POINTS)) if len(means) < len(rows) else means  # A gap stays a gap.
        (line,) = axes.plot(means["time_s"], means["load"], lw=1.1, label=literal(cell["id"], 22))
        axes.plot(means["time_s"], means["predicted_load"], lw=0.9, ls="--", c=line.get_color())
    axes.plot([], [], lw=0.9, ls="--", c=GREY, label="predicted")
    title = "Load of each cell" if len(cells) <= _CELLS_DRAWN else f"Load of the {_CELLS_DRAWN} busiest cells"
    _of_shares(axes, title, "", "share of its time", loc="upper left", bbox_to_anchor=(1, 1))


def _delays(axes: Any, loads: LoadStatistics, deadlines_s: set[float]) -> None:
    delays_s = np.maximum(np.nan_to_num(loads.delay_s, nan=np.inf), 1e-7)
    for kind, (name, colour) in _KINDS.items():
        if (own_s := delays_s[(loads.messages["kind"] == kind).to_numpy()]).size:
            axes.plot(np.quantile(own_s, _LEVELS, method="lower"), _LEVELS, c=colour, label=name)
    for number, deadline_s in enumerate(sorted(deadlines_s)[:4]):
        axes.axvline(deadline_s, c=INK, ls="--", lw=1, label=None if number else "deadline")
    shown_s = [*np.quantile(delays_s[np.isfinite(delays_s)], [0, 1]), *deadlines_s]
    log_axis(axes.xaxis, min(shown_s) / 2, 2 * max(shown_s))
    _of_shares(axes, "Delay, whole run", "delay (s)", "share delivered")


def _backlog(axes: Any, loads: LoadStatistics, duration_s: float) -> None:
    times_s = np.linspace(0, duration_s, 3 * _POINTS + 1)
    waiting_bytes = loads.backlog_bytes(times_s)
    unit, size = ("MB", 1e6) if waiting_bytes.max() >= 2e6 else ("kB", 1e3)
    axes.fill_between(times_s, waiting_bytes / size, step="pre", color=BLUE, lw=0.6)
    axes.set(title="Waiting to get out", ylabel=unit, ylim=(0, None))


def load_chart(validation: Validation) -> Figure:
    """Draw the cells' loads, and two panels of messages if any got out."""
    loads, scenario = validation.statistics.loads, validation.run.scenario
    assert loads is not None
    has_messages = bool(np.isfinite(loads.delay_s).any())
    figure = StyledFigure(figsize=(10, 5.6 if has_messages else 2.9), layout="constrained")
    axes = figure.subplot_mosaic("LL;DB" if has_messages else "LL")
    if has_messages:
        _delays(axes["D"], loads, {user.deadline_s for user in scenario.users if user.deadline_s})
        _backlog(axes["B"], loads, scenario.duration_s)
        _time_axis(axes["B"], scenario)
    _loads(axes["L"], loads, validation.summary["load"]["cells"], scenario.duration_s)
    _time_axis(axes["L"], scenario)
    return figure


def served_by_uavs_chart(plan: Plan) -> Figure | None:
    """Draw a bar for each number of UAVs that was tried, with the plan's own in blue.

    There is no chart unless a fleet lies between none and the plan's, and somebody is served.
    """
    if len(plan.served_by_uavs) <= 2 or not any(plan.served_by_uavs):
        return None
    figure, (axes,) = panels(height_in=2.6)
    served = {uavs: users for uavs, users in enumerate(plan.served_by_uavs) if users is not None}
    colours = [BLUE if uavs == len(plan.uavs) else GREY for uavs in served]
    bars = axes.bar(list(served), list(served.values()), width=0.7, color=colours)
    *_, last = axes.bar_label(bars, list(served.values()), padding=2, fontsize=8, gid=FIXED_LABEL)
    last.set_zorder(4)  # Where the counts crowd each other, this one gets its room first.
    axes.set(title=f"Served in full, of {planned_users_text(plan)}", xlabel="UAVs on station")
    axes.set_ylim(0, 1.15 * len(plan.users))
    axes.grid(axis="x", visible=False)
    axes.locator_params(integer=True, steps=[1, 2, 5, 10])
    return figure
