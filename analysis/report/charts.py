"""The charts of a run's report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter
from scipy.special import erf

from analysis.report.style import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, VERDICT_STYLE, panels, say_empty
from analysis.validation.fixes import AXES
from analysis.validation.headlines.wording import VERDICT_WORDS
from analysis.validation.summary import Validation
from planner.evaluation.situation import RATE
from scenarios.arrays import Floats, Ints
from scenarios.radio.rates import highest_rate_bps

_LEVELS = np.linspace(0, 1, 401)
_SAMPLES = 200_000


def log_axis(axes: Any, which: str, low: float, high: float) -> None:
    """A logarithmic axis with plain numbers."""
    axes.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis = getattr(axes, f"{which}axis")
    decades = np.log10(high / low)
    axis.set_major_locator(
        MaxNLocator(5)
        if decades < 0.7
        else LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,), numticks=9 if decades >= 2.5 else 20)
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis=which, which="minor", length=0)
    axes.minorticks_off()


def _rate_unit(validation: Validation) -> tuple[str, float]:
    """Its name, and its bits a second."""
    is_slow = highest_rate_bps(validation.run.scenario.radio) < 1e6
    return ("kbit/s", 1e3) if is_slow else ("Mbit/s", 1e6)


def _thinned(values: Floats) -> Floats:
    """An even sample of the values that are there, enough for a curve."""
    flat = values.ravel()
    if len(flat) > _SAMPLES:
        flat = flat[np.random.default_rng(0).integers(len(flat), size=_SAMPLES)]
    return flat[~np.isnan(flat)]


def _gaussian_cdf(radius_m: Floats, bounds: Floats, horizontal: bool, scale: Floats | float = 1.0) -> Floats:
    """The error's CDF if each fix were Gaussian with its bound as covariance."""
    xx, xy, yy, zz = bounds[:4] * scale
    if not horizontal:
        return np.asarray(erf(radius_m[:, None] / np.sqrt(2 * zz)).mean(axis=1))
    angle = (np.arange(8) + 0.5) * np.pi / 8
    variance_m2 = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy) * np.cos(angle)[:, None]
    return np.asarray(1 - np.exp(-(radius_m[:, None] ** 2) / (2 * variance_m2.ravel())).mean(axis=1))


def error_cdfs(validation: Validation) -> Figure:
    """Measured errors against the bound. Failed fixes keep the curve under 100 %."""
    figure, axes_pair = panels(2, sharey=True)
    bounds = np.concatenate(validation.statistics.fixes.bound_samples, axis=1)
    for axes, axis, errors_m in zip(axes_pair, AXES, validation.statistics.fixes.error_m, strict=True):
        errors_m = _thinned(errors_m)
        horizontal = axis == "horizontal"
        axes.set(title=f"{axis.title()} error", xlabel="error (m)")
        found_m = errors_m[np.isfinite(errors_m)]
        if not found_m.size or not bounds.size:
            say_empty(axes, "No fix with the planned anchors on station")
            continue
        middle_m, far_m = np.maximum(np.quantile(found_m, [0.5, 0.995]), 1e-6)
        wide = far_m > 8 * middle_m
        radius_m = np.geomspace(middle_m / 20, far_m, 80) if wide else np.linspace(0, far_m, 80)
        axes.plot(
            radius_m,
            np.searchsorted(np.sort(errors_m), radius_m, "right") / len(errors_m),
            c=BLUE,
            lw=2,
            label="measured",
        )
        axes.plot(
            radius_m, _gaussian_cdf(radius_m, bounds, horizontal), c=INK, ls="--", lw=1.2, label="Gaussian at the CRLB"
        )
        xx, _, yy, zz, paper_horizontal_m, paper_vertical_m = bounds
        scale = paper_horizontal_m**2 / (xx + yy) if horizontal else paper_vertical_m**2 / zz
        has_it = np.isfinite(scale)  # Three anchors and an assumed height have no bound by the paper.
        if has_it.mean() > 0.5 and abs(np.median(scale[has_it]) - 1) > 0.04:
            axes.plot(
                radius_m,
                _gaussian_cdf(radius_m, bounds[:, has_it], horizontal, scale[has_it]),
                c=ORANGE,
                ls=":",
                lw=1.8,
                label="the paper's bound",
            )
        if wide:
            log_axis(axes, "x", radius_m[0], radius_m[-1])
        axes.set_ylim(0, 1.02)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.legend(loc="best")
    axes_pair[0].set_ylabel("share of fixes")
    return figure


def _medians_m(grid_m: Floats, starts: Ints) -> Floats:
    """Over the users and the occasions from each start to the next; NaN where most have no position."""
    parts_m = (part_m[~np.isnan(part_m)] for part_m in np.split(grid_m[:, :: grid_m.shape[1] // 200 + 1], starts[1:]))
    medians_m = np.array([np.median(part_m) if part_m.size else np.nan for part_m in parts_m])
    return np.where(np.isfinite(medians_m), np.maximum(medians_m, 1e-6), np.nan)


def track_errors(validation: Validation) -> Figure:
    """Tracks beside single fixes, over time."""
    figure, (axes,) = panels(1, height_in=2.4)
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
        say_empty(axes, "No track started")
        return figure
    for name, (medians_m, colour, line) in curves.items():
        axes.plot(times_s[starts], medians_m, c=colour, ls=line, lw=1.5, label=name)
    axes.set(xlabel="time (s)", ylabel="median horizontal error (m)", xlim=(0, validation.run.scenario.duration_s))
    log_axis(axes, "y", shown_m.min() / 1.3, shown_m.max() * 1.3)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    return figure


def measured_against_predicted(validation: Validation) -> Figure:
    """One point a user."""
    figure, axes_row = panels(3, height_in=3.5)
    users = validation.summary["users"]
    styles = {
        "pass": (BLUE, "o", "agrees"),
        "fail": (RED, "X", "disagrees"),
        "not_applicable": (GREY, "s", "bound does not apply"),
    }
    for axes, axis in zip(axes_row, AXES, strict=False):
        if validation.statistics.has_predictions:
            axes.set(title=f"{axis.title()} RMSE", xlabel="predicted (m)", ylabel="measured (m)")
            points = [(user[f"predicted_{axis}_m"], user[f"{axis}_rmse_m"], user["verdict"]) for user in users]
            styles = {verdict: (*style, VERDICT_WORDS[verdict]) for verdict, style in VERDICT_STYLE.items()}
        else:
            axes.set(title=f"{axis.title()} RMSE", xlabel="√CRLB (m)", ylabel="measured (m)")
            points = [
                (user[f"crlb_{axis}_m"], user[f"{axis}_rmse_m"], user["checks"][f"{axis}_rmse"]["verdict"])
                for user in users
            ]
        _scatter(axes, [point for point in points if point[0] and point[1]], styles)
    kinds = {
        "air": (BLUE, "o", "by UAV: at the mean gain"),
        "ground": (GREEN, "^", "by station: at the outage tolerance"),
    }
    sums = validation.statistics.rates
    unit, unit_bps = _rate_unit(validation)
    rates = [
        (
            user["predicted_rate_bps"] / unit_bps,
            user["mean_rate_bps"] / unit_bps,
            "air" if 2 * air >= total else "ground",
        )
        for user, air, total in zip(users, sums.air.rate_bps.samples, sums.service.samples, strict=True)
        if user["predicted_rate_bps"] and user["mean_rate_bps"]
    ]
    axes_row[2].set(title="Rate", xlabel=f"predicted ({unit})", ylabel=f"measured mean ({unit})")
    _scatter(axes_row[2], rates, kinds)
    return figure


def _scatter(axes: Any, points: list[tuple[float, float, str]], styles: dict[str, tuple[str, str, str]]) -> None:
    if not points:
        say_empty(axes, "Nothing measured")
        return
    values = np.array([point[:2] for point in points])
    low = values.min() / 1.08
    high = values.max() * 1.08
    axes.plot([low, high], [low, high], c=INK, lw=0.8)
    for kind, (colour, marker, name) in styles.items():
        chosen = values[[point[2] == kind for point in points]]
        if chosen.size:
            axes.scatter(
                *chosen.T,
                c=colour,
                marker=marker,
                s=24 if len(points) < 100 else 7,
                lw=0,
                alpha=0.8,
                label=name,
                rasterized=len(points) > 400,
            )
    for which in "xy":
        log_axis(axes, which, low, high)
    axes.legend(loc="upper left", handletextpad=0.1, borderaxespad=0)


def rate_distributions(validation: Validation) -> Figure:
    """Rates as achieved, and against what was asked."""
    figure, (absolute, short) = panels(2)
    statistics = validation.statistics
    unit, unit_bps = _rate_unit(validation)
    absolute.set(title="Achieved rate, whole run", xlabel=unit, ylabel="share of samples")
    absolute.plot(
        np.quantile(_thinned(statistics.rates.rate_bps), _LEVELS) / unit_bps, _LEVELS, c=BLUE, lw=2, label="achieved"
    )
    needed_bps = _thinned(statistics.situation.needs[RATE])
    short.set(title="Time under the required rate, once deployed", xlabel="users, worst first", ylabel="share of time")
    shares = [user["requirements"].get("rate_bps", {}).get("share_below") for user in validation.summary["users"]]
    below = np.sort([share for share in shares if share is not None])[::-1]
    if needed_bps.size:
        absolute.plot(
            np.quantile(needed_bps, _LEVELS, method="inverted_cdf") / unit_bps,
            _LEVELS,
            c=INK,
            ls="--",
            lw=1.2,
            label="required",
        )
    if below.any():
        tolerance = statistics.scenario.radio.outage_tolerance
        steps = np.flatnonzero(np.diff(below, prepend=-1))
        short.stairs(below[steps], np.append(steps, len(below)) + 0.5, fill=True, color=BLUE)
        short.axhline(tolerance, c=INK, ls="--", lw=1.2, label="tolerance")
        short.set_ylim(0, 1.3 * max(below[0], tolerance))
        short.xaxis.set_major_locator(MaxNLocator(integer=True))
        short.yaxis.set_major_formatter(PercentFormatter(1))
        short.legend()
    else:
        say_empty(short, "No user was ever under it" if below.size else "No rate requirement was measured")
    absolute.yaxis.set_major_formatter(PercentFormatter(1))
    absolute.legend(loc="best")
    return figure


def timeline(validation: Validation) -> Figure:
    """Users served and UAVs aloft, over time."""
    figure, (service, fleet) = panels(1, 2, height_in=1.9, sharex=True, height_ratios=[3, 2])
    availability, run = validation.availability, validation.run
    unit, per_s = ("min", 1 / 60) if run.scenario.duration_s > 3600 else ("s", 1.0)
    times_s = availability.times_s
    starts = np.arange(0, len(times_s), len(times_s) // 400 + 1)
    for share, colour, name in zip(
        availability.by_time, (BLUE, GREEN), ("have their rate", "have a good fix"), strict=True
    ):
        known = np.add.reduceat(np.isfinite(share), starts)
        mean = np.add.reduceat(np.nan_to_num(share), starts) / np.where(known, known, np.nan)
        service.plot(times_s[starts] * per_s, mean, c=colour, lw=1.2, label=name)
    failures = run.events[run.events["event"].isin(["station_down", "uav_down"])]["time_s"].unique()
    replans = [plan.time_s for plan in run.plans[1:]]
    for moments_s, colour, name, height in ((failures, RED, "failure", 1), (replans, ORANGE, "new plan", 0.08)):
        if len(moments_s):
            service.vlines(np.array(moments_s) * per_s, 0, height, colors=colour, lw=1, label=name)
    service.set(ylim=(0, 1.03), ylabel="users")
    service.yaxis.set_major_formatter(PercentFormatter(1))
    service.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)

    tracks = run.tracks.assign(start_s=run.tracks.groupby("uav")["time_s"].shift())
    moments_s = np.linspace(0, run.scenario.duration_s, 900, endpoint=False)
    counts = []
    for phases in (["hover"], ["outbound", "holding", "inbound"], ["charging"]):
        legs = tracks[tracks["phase"].isin(phases)]
        begun, ended = (np.searchsorted(np.sort(legs[edge]), moments_s, "right") for edge in ("start_s", "time_s"))
        counts.append(begun - ended)
    changes = np.append(np.flatnonzero(np.diff(counts, prepend=-1).any(axis=0)), -1)
    fleet.stackplot(
        moments_s[changes] * per_s,
        np.array(counts)[:, changes],
        colors=[BLUE, ORANGE, GREY],
        labels=["on station", "in transit", "charging"],
        step="post",
        lw=0,
    )
    fleet.set(
        xlabel=f"time ({unit})",
        ylabel="UAVs",
        xlim=(0, run.scenario.duration_s * per_s),
        ylim=(0, max(1, np.sum(counts, axis=0).max()) * 1.1),
    )
    fleet.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    fleet.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    return figure
