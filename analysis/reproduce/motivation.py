"""Section III of the paper shows what a UAV adds as the fourth anchor, and where rate and accuracy part ways."""

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.path import Path
from matplotlib.ticker import LogLocator, NullFormatter

from analysis.report.style import BLUE, GREY, INK, ORANGE, panels
from analysis.reproduce.setting import WIDE, Study, paper_scenario
from analysis.validation.fixes import AXES
from planner.search.candidates import candidate_positions_m
from planner.theory.bounds import Bound
from planner.theory.links import LinkBudget
from scenarios.arrays import Floats
from scenarios.schema.scenario import Scenario, positions_m

_FOURTH = {"without a UAV": 30.0, "with a UAV": 200.0}


def _bound(scenario: Scenario, user_m: Floats, fourth_m: Floats, airborne: bool) -> Bound:
    """Return one user's bounds, with each of the fourth anchors in turn."""
    links = LinkBudget.of(scenario)
    station_m = positions_m(scenario.stations)
    anchor_m = np.empty((3, 4, fourth_m.shape[1]))
    anchor_m[:, :3] = station_m[..., None]
    anchor_m[:, 3] = fourth_m
    variance_m2 = np.empty(anchor_m.shape[1:])
    variance_m2[:3] = links.station_ranging(user_m[:, None], station_m).variance_m2[:, None]
    variance_m2[3] = (links.uav_ranging if airborne else links.station_ranging)(user_m[:, None], fourth_m).variance_m2
    return Bound(anchor_m - user_m[:, None, None], variance_m2)


def _least_variances_m2(scenario: Scenario, user_m: Floats, height_m: float) -> Floats:
    """Return both axes' variances with the fourth anchor where their sum is least, in shape (2, users)."""
    fourth_m = candidate_positions_m(scenario)
    found = []
    fourth_m[2] = height_m
    for own_m in user_m.T:
        bound = _bound(scenario, own_m, fourth_m, airborne=height_m > 30)
        variances_m2 = np.array([bound.horizontal_rmse_m, bound.vertical_rmse_m]) ** 2
        found.append(variances_m2[:, variances_m2.sum(axis=0).argmin()])
    return np.array(found).T


def variance_maps() -> Study:
    """Redraw Fig. 2, which maps the least position variance with the best fourth anchor."""
    scenario = paper_scenario(WIDE)
    user_m = candidate_positions_m(scenario)
    user_m[2] = 1.5
    inside = Path(np.array(WIDE, float)).contains_points(user_m[:2].T)
    data = pd.DataFrame({"x_m": user_m[0], "y_m": user_m[1], "inside_triangle": inside})
    printed = iter(("1.80 to 7.12", "3.75 to 5.63", "0.71 to 2.45", "1.25 to 1.88"))
    figure, axes_list = panels(2, 2, width_in=9, height_in=3.9)
    comparisons = []
    for column, (design, height_m) in enumerate(_FOURTH.items()):
        least_m2 = _least_variances_m2(scenario, user_m, height_m)
        for row, (axis, values_m2) in enumerate(zip(AXES, least_m2, strict=True)):
            data[f"{axis}_variance_{design.split()[0]}_uav_m2"] = values_m2
            axes = axes_list[2 * row + column]
            image = axes.imshow(
                values_m2.reshape(61, 61).T, origin="lower", extent=(-5, 605, -5, 605), norm=LogNorm(1, 100)
            )
            axes.plot(*np.array([*WIDE, WIDE[0]]).T, "^-", c="white", mec=INK, ms=8, lw=0.8, clip_on=False)
            axes.set(title=f"{axis.title()}, {design}", xlabel="east (m)", ylabel="north (m)")
            axes.grid(False)
            ours = f"{values_m2[inside].min():.2f} to {values_m2[inside].max():.2f}"
            comparisons.append(
                (f"{axis.title()} variance {design} (m²; ours inside the triangle)", next(printed), ours)
            )
    bar = figure.colorbar(image, ax=axes_list, label="variance (m²)", extend="max", format="%g", shrink=0.6)
    bar.set_ticks(LogLocator(subs=(1, 2, 5)))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    return Study("Least variance with the best fourth anchor (Fig. 2)", figure, data, comparisons)


def variance_against_nlos() -> Study:
    """Redraw Fig. 3a, for ten users drawn inside the stations' triangle."""
    rng = np.random.default_rng(1)
    user_m = np.concatenate([(rng.dirichlet(np.ones(3), 10) @ WIDE).T, rng.uniform(10, 20, (1, 10))])
    nlos_s2 = np.logspace(-18, -15, 13)
    data = pd.DataFrame({"nlos_variance_s2": nlos_s2})
    figure, (axes,) = panels(width_in=7, height_in=4)
    means_m2 = []
    for (design, height_m), colour in zip(_FOURTH.items(), (ORANGE, BLUE), strict=True):
        scenarios = (paper_scenario(WIDE, radio__nlos_variance_s2=value) for value in nlos_s2)
        means_m2.append(
            np.array([_least_variances_m2(scenario, user_m, height_m).mean(axis=1) for scenario in scenarios]).T
        )
        for axis, values_m2, line in zip(AXES, means_m2[-1], ("o-", "s--"), strict=True):
            data[f"{axis}_variance_{design.split()[0]}_uav_m2"] = values_m2
            axes.loglog(nlos_s2, values_m2, line, c=colour, ms=4, label=f"{axis}, {design}")
    axes.set(xlabel="NLoS delay variance (s²)", ylabel="mean variance (m²)")
    axes.legend()
    gains = 1 - means_m2[1][:, -1] / means_m2[0][:, -1]
    for_a_metre = [np.exp(np.interp(0, np.log(values_m2.max(axis=0)), np.log(nlos_s2))) for values_m2 in means_m2]
    comparisons = [
        ("Horizontal variance saved by a UAV at 1e-15 s²", "57.3 %", f"{100 * gains[0]:.1f} %"),
        ("Vertical variance saved by a UAV at 1e-15 s²", "80.1 %", f"{100 * gains[1]:.1f} %"),
        ("NLoS variance for 1 m on both axes, without a UAV (s²)", "4e-18", f"{for_a_metre[0]:.1e}"),
        ("NLoS variance for 1 m on both axes, with a UAV (s²)", "2.5e-17", f"{for_a_metre[1]:.1e}"),
    ]
    return Study("Variance against NLoS noise (Fig. 3a)", figure, data, comparisons)


def conflict() -> Study:
    """Redraw Fig. 3b. The paper gives only the user's x; the rest is our choice."""
    scenario = paper_scenario(WIDE)
    user_m = np.array([50.0, 50.0, 10.0])
    x_m = np.arange(0.0, 151)
    uav_m = np.array([x_m, np.full_like(x_m, 50), np.full_like(x_m, 100)])
    rate_bps = LinkBudget.of(scenario).air_rate_bps(user_m[:, None], uav_m)
    opt_d = _bound(scenario, user_m, uav_m, airborne=True).opt_d
    figure, (rate_axes, accuracy_axes) = panels(1, 2, width_in=7, height_in=2.2, sharex=True)
    for axes, values, name in ((rate_axes, rate_bps / 1e6, "rate (Mbit/s)"), (accuracy_axes, opt_d, "opt-D (m⁻⁶)")):
        axes.plot(x_m, values, c=BLUE)
        axes.axvline(user_m[0], c=GREY, ls=":")
        axes.plot(x_m[values.argmax()], values.max(), "o", c=BLUE)
        axes.set_ylabel(name)
    rate_axes.set_title("A UAV at 100 m passes over a user at (50, 50, 10) m")
    accuracy_axes.set_xlabel("UAV east (m)")
    ours = f"rate peaks at {x_m[rate_bps.argmax()]:.0f} m, opt-D at {x_m[opt_d.argmax()]:.0f} m"
    data = pd.DataFrame({"uav_x_m": x_m, "rate_bps": rate_bps, "opt_d": opt_d})
    comparison = "Where the two conflict", "from 50 to 80 m", ours
    return Study("Rate against accuracy along a line (Fig. 3b)", figure, data, [comparison])
