"""These studies are the paper's Section IV: the approximations of opt-D, and the geometry that follows."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Ellipse as EllipsePatch

from analysis.report.style import BLUE, GREY, INK, ORANGE, RED, panels
from analysis.reproduce.setting import WIDE, Study, paper_scenario, station_geometry
from planner.theory.bounds import Bound
from planner.theory.links import LinkBudget
from planner.theory.paper_geometry import Cone
from scenarios.arrays import Floats
from scenarios.schema.scenario import positions_m


def approximations() -> Study:
    """Redraw Fig. 4, for a user at (250, 135, 10) m under a UAV at 100 m."""
    scenario = paper_scenario(WIDE)
    user_m = np.array([250.0, 135, 10])
    uav_m = np.array([250.0, 135, 100])
    geometry = station_geometry(scenario, user_m)
    ratio = np.logspace(-2, 1, 31)
    links = LinkBudget.of(scenario)
    station_m = positions_m(scenario.stations)
    offset_m = np.column_stack([station_m, uav_m]) - user_m[:, None]
    uav_m2 = links.thermal_variance_m2(ratio * links.station_snr(user_m[:, None], station_m).mean())
    station_m2 = links.station_ranging(user_m[:, None], station_m).variance_m2
    variance_m2 = np.vstack([np.repeat(station_m2[:, None], len(ratio), axis=1), uav_m2])
    exact = Bound(np.repeat(offset_m[..., None], len(ratio), axis=2), variance_m2).opt_d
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
    opt_d = 8e-3
    rows = []
    comparisons = []
    figure, axes_list = panels(3, height_in=3.8, subplot_kw={"projection": "3d", "computed_zorder": False})
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    for axes, user_m, printed in zip(
        axes_list, ((250, 135, 10), (100, 50, 10), (0, 10, 10)), ("0.12", "0.081", "7.7e-3"), strict=True
    ):
        geometry = station_geometry(scenario, user_m)
        cone = geometry.cones(opt_d)[0]
        distance = cone.level / geometry.c1
        axes.plot_wireframe(np.cos(turn) * np.sin(tilt), np.sin(turn) * np.sin(tilt), np.cos(tilt), color=GREY, lw=0.3)
        axes.plot_surface(
            *_rim(cone, np.array([0, 1.1]), distance), color=BLUE, alpha=0.25, shade=False, lw=0, antialiased=False
        )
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
        comparisons.append((f"Largest opt-D at {user_m} m", printed, f"{limit:.3g}"))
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
    figure, (unused, flat) = panels(2, height_in=4.4)
    unused.remove()
    solid: Any = figure.add_subplot(1, 2, 1, projection="3d")
    solid.plot_wireframe(*np.stack([np.broadcast_to(user_m[:, None], rim_m.shape), rim_m], axis=1), color=BLUE, lw=0.4)
    solid.plot(*rim_m, c=RED, lw=2)
    solid.set(title="The cone from the user, cut at 100 m", xlabel="east (m)", ylabel="north (m)", zlabel="up (m)")
    solid.locator_params(nbins=4)
    solid.yaxis.labelpad = 16
    solid.set_box_aspect(None, zoom=0.88)
    angle_deg = np.degrees(ellipse.angle_rad)
    patch = EllipsePatch(ellipse.centre_m, 2 * ellipse.major_m, 2 * ellipse.minor_m, angle=angle_deg)
    patch.set(facecolor=BLUE + "22", edgecolor=BLUE, label="Proposition 2")
    flat.add_patch(patch)
    flat.plot(*rim_m[:2, ::2], ".", c=RED, label="the cone's edge")
    for length_m, turn_rad, name, line in (
        (ellipse.major_m, 0, "major", "-"),
        (ellipse.minor_m, np.pi / 2, "minor", "--"),
    ):
        heading_rad = ellipse.angle_rad + turn_rad
        axis_m = np.array(ellipse.centre_m) + np.outer([0, length_m], [np.cos(heading_rad), np.sin(heading_rad)])
        flat.plot(*axis_m.T, line, c=INK, lw=1, label=f"{name} semi-axis, {length_m:.0f} m")
    flat.plot(*user_m[:2], "o", c=ORANGE, label="user")
    east_m, north_m = ellipse.centre_m
    flat.set_title(f"Centre ({east_m:.0f}, {north_m:.0f}) m, angle {angle_deg:.0f}°")
    flat.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
    figure.legend(loc="outside lower right", ncols=5)
    data = pd.DataFrame({"edge_x_m": rim_m[0], "edge_y_m": rim_m[1], "centre_x_m": east_m, "centre_y_m": north_m})
    data = data.assign(major_m=ellipse.major_m, minor_m=ellipse.minor_m, angle_deg=angle_deg)
    return Study("The cone and its ellipse, for opt-D = 0.04 (Fig. 6)", figure, data)
