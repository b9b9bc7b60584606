"""These studies redraw the paper's Sections III and IV: what a UAV adds, and the geometry of opt-D."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.patches import Ellipse as EllipsePatch
from matplotlib.path import Path

from ilacsim.analysis.report.style import BLUE, GREY, INK, ORANGE, RED, StyledFigure, panels
from ilacsim.analysis.report.terrain import draw_raster
from ilacsim.analysis.reproduce.setting import WIDE, Study, paper_scenario, station_geometry
from ilacsim.analysis.validation.fixes import AXES
from ilacsim.planner.evaluate import evaluate
from ilacsim.planner.search.candidates import candidate_positions_m
from ilacsim.planner.theory.bounds import Bound
from ilacsim.planner.theory.links import LinkBudget
from ilacsim.planner.theory.paper_geometry import Cone
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

_FOURTH_M = {"without": 30.0, "with": 200.0}
"""This is the height of the fourth anchor, which is a station without a UAV."""
_VARIANCES = {f"{axis}_variance_{uav}_uav_m2": (axis, f"{uav} a UAV") for uav in _FOURTH_M for axis in AXES}


def _bound(scenario: Scenario, user_m: Floats, fourth_m: Floats, fourth_m2: Floats) -> Bound:
    """Return one user's bounds, with each of the fourth anchors' positions and ranging variances in turn."""
    station_m, count = positions_m(scenario.stations), len(fourth_m2)
    station_m2 = LinkBudget.of(scenario).station_ranging(user_m[:, None], station_m).variance_m2
    anchor_m = np.hstack([np.repeat(station_m[..., None], count, axis=2), fourth_m[:, None]])
    return Bound(anchor_m - user_m[:, None, None], np.vstack([np.tile(station_m2[:, None], count), fourth_m2]))


def _least_variances_m2(scenario: Scenario, user_m: Floats) -> pd.DataFrame:
    """Return each user's variances, with the fourth anchor where the sum of both axes' is least."""
    links, fourth_m, found = LinkBudget.of(scenario), candidate_positions_m(scenario), []
    for own_m, (uav, height_m) in product(user_m.T, _FOURTH_M.items()):
        fourth_m[2] = height_m
        ranging = (links.uav_ranging if uav == "with" else links.station_ranging)(own_m[:, None], fourth_m)
        bound = _bound(scenario, own_m, fourth_m, ranging.variance_m2)
        variances_m2 = np.array([bound.horizontal_rmse_m, bound.vertical_rmse_m]) ** 2
        found.append(variances_m2[:, variances_m2.sum(axis=0).argmin()])
    return pd.DataFrame(np.reshape(found, (-1, len(_VARIANCES))), columns=list(_VARIANCES))


def variance_maps() -> Study:
    """Redraw Fig. 2, which maps the least position variance with the best fourth anchor."""
    scenario = paper_scenario(WIDE)
    user_m = candidate_positions_m(scenario)
    user_m[2] = 1.5
    inside = Path(np.array(WIDE, float)).contains_points(user_m[:2].T)
    data = pd.DataFrame({"x_m": user_m[0], "y_m": user_m[1], "inside_triangle": inside})
    data = data.join(_least_variances_m2(scenario, user_m))
    figure, axes_list = panels(4, 2, width_in=9, height_in=3.9)
    corners_m, comparisons = np.array([[-5, -5], [605, 605]]), []
    printed = ("1.80 to 7.12", "3.75 to 5.63", "0.71 to 2.45", "1.25 to 1.88")
    by_column = axes_list[::2] + axes_list[1::2]  # As in the paper, the maps with a UAV stand on the right.
    for axes, (column, (axis, design)), theirs in zip(by_column, _VARIANCES.items(), printed, strict=True):
        values_m2, title = data[column].to_numpy(), f"{axis.title()} variance {design}"
        image = draw_raster(axes, scenario, values_m2.reshape(61, 61).T, corners_m, title, norm=LogNorm(1, 100))
        axes.fill(*np.transpose(WIDE), fill=False, ec="white", lw=0.8)
        ours = f"{values_m2[inside].min():.2f} to {values_m2[inside].max():.2f}"
        comparisons.append((f"{title} (m²; ours inside the triangle)", theirs, ours))
    ticks = [1, 2, 5, 10, 20, 50, 100]
    figure.colorbar(image, ax=axes_list, label="variance (m²)", extend="max", ticks=ticks, format="%g", shrink=0.6)
    return Study("Least variance with the best fourth anchor (Fig. 2)", figure, data, comparisons)


def variance_against_nlos() -> Study:
    """Redraw Fig. 3a, for ten users drawn inside the stations' triangle."""
    rng = np.random.default_rng(1)
    user_m = np.concatenate([(rng.dirichlet(np.ones(3), 10) @ WIDE).T, rng.uniform(10, 20, (1, 10))])
    nlos_s2 = pd.Index(np.logspace(-18, -15, 13), name="nlos_variance_s2")
    scenarios = (paper_scenario(WIDE, radio__nlos_variance_s2=value) for value in nlos_s2)
    data = pd.DataFrame([_least_variances_m2(scenario, user_m).mean() for scenario in scenarios], nlos_s2)
    figure, (axes,) = panels(width_in=7, height_in=4)
    for (column, words), (colour, line) in zip(_VARIANCES.items(), product((ORANGE, BLUE), ("o-", "s--")), strict=True):
        axes.loglog(data[column], line, c=colour, ms=4, label=", ".join(words))
    axes.set(xlabel="NLoS delay variance (s²)", ylabel="mean variance (m²)")
    axes.legend()
    means_m2 = data.to_numpy().T.reshape(len(_FOURTH_M), len(AXES), -1)
    gains = 1 - means_m2[1][:, -1] / means_m2[0][:, -1]
    for_a_metre = [np.exp(np.interp(0, np.log(values_m2.max(axis=0)), np.log(nlos_s2))) for values_m2 in means_m2]
    comparisons = [
        ("Horizontal variance saved by a UAV at 1e-15 s²", "57.3 %", f"{100 * gains[0]:.1f} %"),
        ("Vertical variance saved by a UAV at 1e-15 s²", "80.1 %", f"{100 * gains[1]:.1f} %"),
        ("NLoS variance for 1 m on both axes, without a UAV (s²)", "4e-18", f"{for_a_metre[0]:.1e}"),
        ("NLoS variance for 1 m on both axes, with a UAV (s²)", "2.5e-17", f"{for_a_metre[1]:.1e}"),
    ]
    return Study("Variance against NLoS noise (Fig. 3a)", figure, data.reset_index(), comparisons)


def conflict() -> Study:
    """Redraw Fig. 3b. The paper gives only the user's x; the rest is our choice."""
    user_m, x_m = (50, 50, 10), np.arange(0.0, 151)
    scenario = paper_scenario(WIDE, stations__serves=False)
    found = evaluate(scenario, [[(east_m, 50, 100)] for east_m in x_m], [user_m])
    rate_bps, opt_d = found.rate_bps[:, 0], found.opt_d[:, 0]
    figure, (rate_axes, accuracy_axes) = panels(2, 1, width_in=7, height_in=2.2, sharex=True)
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


def approximations() -> Study:
    """Redraw Fig. 4, for a user at (250, 135, 10) m under a UAV at 100 m."""
    scenario = paper_scenario(WIDE)
    user_m = np.array([250.0, 135, 10])
    uav_m = np.array([250.0, 135, 100])
    geometry = station_geometry(scenario, user_m)
    ratio = np.logspace(-2, 1, 31)
    links = LinkBudget.of(scenario)
    station_snr, _, _ = links.station_ranging(user_m[:, None], positions_m(scenario.stations))
    uav_m2 = links.thermal_variance_m2(ratio * station_snr.mean())
    exact = _bound(scenario, user_m, np.tile(uav_m[:, None], len(ratio)), uav_m2).opt_d
    data = pd.DataFrame({"snr_ratio": ratio, "opt_d": exact, "opt_d1": float(geometry.opt_d1(uav_m))})
    data["opt_d2"] = geometry.opt_d2(uav_m, uav_m2)
    curves = (("opt_d", "opt-D", INK, "-"), ("opt_d1", "opt-D1", BLUE, "--"), ("opt_d2", "opt-D2", ORANGE, ":"))
    figure, (both, near) = panels(2)
    for axes, shown in ((both, curves), (near, curves[:2])):
        for column, name, colour, line in shown:
            axes.semilogx(ratio, data[column], line, c=colour, label=name)
        axes.set(xlabel="SNR of the UAV over that of the stations", ylabel="m⁻⁶")
        axes.legend()
    both.set(yscale="log", title="Both approximations")
    near.set_title("opt-D1, close up")
    gap = float(geometry.opt_d1_excess(uav_m2[ratio >= 0.0999]).max())
    comparison = "opt-D1 over opt-D, from an SNR ratio of 0.1", "under 2 %", f"{100 * gap:.1f} %"
    return Study("Approximations of opt-D (Fig. 4)", figure, data, [comparison])


def _rim(cone: Cone, radius: Floats | float, offset: float) -> Floats:
    """Return circles round the cone's axis, at `offset` along it, in shape (3, radii, angles)."""
    axis, first, second = np.linalg.svd(cone.normal[None])[2]
    angle = np.linspace(0, 2 * np.pi, 61)
    circle = first[:, None] * np.cos(angle) + second[:, None] * np.sin(angle)
    centre = offset * np.sign(axis @ cone.normal) * axis
    return centre[:, None, None] + np.reshape(radius, (1, -1, 1)) * circle[:, None]


def spheres() -> Study:
    """Redraw Fig. 5, in which a requirement is feasible if its plane cuts the sphere of directions."""
    scenario = paper_scenario(WIDE)
    opt_d, rows, comparisons = 8e-3, [], []
    printed = {(250, 135, 10): "0.12", (100, 50, 10): "0.081", (0, 10, 10): "7.7e-3"}
    figure, axes_list = panels(3, height_in=3.8, subplot_kw={"projection": "3d", "computed_zorder": False})
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    for axes, user_m in zip(axes_list, printed, strict=True):
        geometry = station_geometry(scenario, user_m)
        cone = geometry.cones(opt_d)[0]
        distance = cone.level / geometry.c1
        axes.plot_wireframe(np.cos(turn) * np.sin(tilt), np.sin(turn) * np.sin(tilt), np.cos(tilt), color=GREY, lw=0.3)
        plane = _rim(cone, np.array([0, 1.1]), distance)
        axes.plot_surface(*plane, color=BLUE, alpha=0.25, shade=False, lw=0, antialiased=False)
        if not cone.is_empty:
            axes.plot(*_rim(cone, np.sqrt(1 - distance**2), distance)[:, 0], c=RED, lw=2)
        limit = geometry.feasibility_limits[0]
        axes.set_title(f"At {user_m} m: {'infeasible' if cone.is_empty else 'feasible'}, limit {limit:.2g}")
        axes.set(xlabel="east", ylabel="north")
        for name in "xyz":
            axes.set(**{f"{name}ticks": [-1, 0, 1], f"{name}lim": (-1.3, 1.3)})
        axes.set_box_aspect((1, 1, 1), zoom=0.9)
        axes.view_init(elev=14, azim=-35)
        rows.append((*user_m, opt_d, *cone.normal, cone.level, *geometry.feasibility_limits))
        comparisons.append((f"Largest opt-D at {user_m} m", printed[user_m], f"{limit:.3g}"))
    columns = ["x_m", "y_m", "z_m", "opt_d", "alpha_1", "alpha_2", "alpha_3", "plane_level"]
    columns += ["limit_proposition_1", "limit_proposition_3"]
    return Study("Feasibility of opt-D = 0.008 (Fig. 5)", figure, pd.DataFrame(rows, columns=columns), comparisons)


def cone_and_ellipse() -> Study:
    """Redraw Fig. 6. The paper does not give its opt-D; we take 0.04."""
    user_m = np.array([100.0, 50, 10])
    altitude_m = 100.0
    geometry = station_geometry(paper_scenario(WIDE), user_m)
    cone = geometry.cones(0.04)[0]
    ellipse = cone.ellipse(altitude_m)
    cosine = cone.level / geometry.c1
    edge = _rim(cone, np.sqrt(1 - cosine**2), cosine)[:, 0]
    rim_m = user_m[:, None] + edge * (altitude_m - user_m[2]) / edge[2]
    figure = StyledFigure(figsize=(10, 4.4), layout="constrained")
    solid: Any = figure.add_subplot(1, 2, 1, projection="3d")
    flat = figure.add_subplot(1, 2, 2)
    solid.plot_wireframe(*np.stack([np.broadcast_to(user_m[:, None], rim_m.shape), rim_m], axis=1), color=BLUE, lw=0.4)
    solid.plot(*rim_m, c=RED, lw=2)
    solid.set(title="The cone from the user, cut at 100 m", xlabel="east (m)", ylabel="north (m)", zlabel="up (m)")
    solid.locator_params(nbins=4)
    solid.yaxis.labelpad = 16
    solid.set_box_aspect(None, zoom=0.88)
    angle_deg = np.degrees(ellipse.angle_rad)
    patch = EllipsePatch(ellipse.centre_m, 2 * ellipse.major_m, 2 * ellipse.minor_m, angle=angle_deg)
    flat.add_patch(patch).set(facecolor=BLUE + "22", edgecolor=BLUE, label="Proposition 2")
    flat.plot(*rim_m[:2, ::2], ".", c=RED, label="the cone's edge")
    for name, length_m, turn, line in (("major", ellipse.major_m, 1, "-"), ("minor", ellipse.minor_m, 1j, "--")):
        ends_m = complex(*ellipse.centre_m) + np.array([0, length_m]) * turn * np.exp(1j * ellipse.angle_rad)
        flat.plot(ends_m.real, ends_m.imag, line, c=INK, lw=1, label=f"{name} semi-axis, {length_m:.0f} m")
    flat.plot(*user_m[:2], "o", c=ORANGE, label="user")
    east_m, north_m = ellipse.centre_m
    flat.set_title(f"Centre ({east_m:.0f}, {north_m:.0f}) m, angle {angle_deg:.0f}°")
    flat.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
    figure.legend(loc="outside lower right", ncols=5)
    data = pd.DataFrame({"edge_x_m": rim_m[0], "edge_y_m": rim_m[1], "centre_x_m": east_m, "centre_y_m": north_m})
    data = data.assign(major_m=ellipse.major_m, minor_m=ellipse.minor_m, angle_deg=angle_deg)
    return Study("The cone and its ellipse, for opt-D = 0.04 (Fig. 6)", figure, data)
