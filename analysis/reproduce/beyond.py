"""These are two studies that the paper lacks: the receiver against its bound, and the cost of each impairment."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from analysis.report.charts import log_axis
from analysis.report.style import BLUE, GREY, INK, ORANGE, panels
from analysis.reproduce.setting import WIDE, Study, paper_scenario
from analysis.results import temporary_run
from analysis.validation.summary import Validation
from scenarios.radio.propagation import SPEED_OF_LIGHT_MPS
from sim.radio.link_trials import run_trials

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
    ungated = paper_scenario(WIDE, positioning__false_alarm=1, **settings)
    gated = paper_scenario(WIDE, **settings)
    for seed, snr_db in enumerate([*range(-40, -14), *range(-10, 41, 5)]):
        every, some = (
            run_trials(scenario.model_copy(update={"seed": seed}), [snr_db], [2], _TRIALS)
            for scenario in (ungated, gated)
        )
        heard_s = some.error_s[some.heard]
        rmse_s = [
            np.sqrt(every.psi_s2[0] / 10 ** (snr_db / 10)),
            np.sqrt((every.error_s**2).mean()),
            np.sqrt((heard_s**2).mean()) if heard_s.size > 200 else np.nan,
        ]
        rows.append((snr_db, *(SPEED_OF_LIGHT_MPS * np.array(rmse_s)), some.heard.mean()))
    data = pd.DataFrame(rows, columns=["snr_db", "bound_m", "rmse_m", "rmse_when_heard_m", "heard_share"])
    figure, (error, heard) = panels(1, 2, width_in=7.5, height_in=2.6, sharex=True, height_ratios=[3, 1])
    error.semilogy(data["snr_db"], data["bound_m"], c=INK, lw=1, label="c √(ψ/SNR)")
    error.semilogy(data["snr_db"], data["rmse_m"], "o", c=ORANGE, ms=5, mfc="none", label="every estimate")
    error.semilogy(
        data["snr_db"], data["rmse_when_heard_m"], ".", c=BLUE, label="estimates that pass the detection threshold"
    )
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
    rows: list[dict[str, Any]] = []
    for name, settings in IMPAIRMENTS.items():
        scenario = paper_scenario(WIDE, users, duration_s=1800, planner__fixed_uavs=fixed, **settings)
        summary = Validation(temporary_run(scenario)).summary
        if not rows:  # The paper knows no impairment, so its prediction is the same for all.
            paper_m = {axis: summary["against_the_paper"][axis]["paper_m"] for axis in ("horizontal", "vertical")}
        pooled, row = summary["pooled"], {"impairment": name}
        for axis in ("horizontal", "vertical"):
            row |= {
                f"{axis}_rmse_m": pooled[f"{axis}_rmse_m"],
                f"{axis}_paper_m": paper_m[axis],
                f"{axis}_extended_m": pooled[f"crlb_{axis}_m"],
            }
        rows.append(row | {"failed_share": pooled["failed_share"]})
    data = pd.DataFrame(rows)
    figure, (*errors, failures) = panels(3, height_in=4.4, sharey=True, width_ratios=[3, 3, 1.5])
    for axes, axis in zip(errors, ("horizontal", "vertical"), strict=True):
        axes.axvline(data[f"{axis}_paper_m"][0], c=GREY, ls="--", label="the paper's prediction")
        axes.plot(data[f"{axis}_extended_m"], data["impairment"], "|", c=INK, ms=13, label="extended prediction")
        axes.plot(data[f"{axis}_rmse_m"], data["impairment"], "o", c=BLUE, label="measured")
        axes.set(title=f"{axis.title()} RMSE", xlabel="m")
        log_axis(axes, "x", 1, 1.5 * data[f"{axis}_rmse_m"].max())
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
