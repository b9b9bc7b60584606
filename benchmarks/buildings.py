"""Links, fixes and plans among Munich's buildings, beside a ray tracer's. ILACSIM_DATA must hold `munich`."""

from typing import Any

import numpy as np
import pandas as pd
from common import DATA, cpu_timed, run_parts

import ilacsim
from ilacsim.sim.positioning.estimator import Hints
from ilacsim.sim.positioning.fixes import inside_95_ellipse
from ilacsim.sim.radio.channel import Channel

FOLDER = DATA / "munich"
LINKS = pd.read_csv(FOLDER / "links.csv").query("anchor != 'mast'")
TRACED = {name: column.to_numpy().reshape(5, -1).T for name, column in LINKS.items()}
USER_M = np.column_stack([TRACED[axis][:, 0] for axis in ("x_m", "y_m", "z_m")])
UAV_M = np.column_stack([TRACED[f"anchor_{axis}_m"][0] for axis in "xyz"]).astype(float)
LENGTH_M = np.linalg.norm(USER_M[:, None] - UAV_M, axis=2)
MAP = {"path": str(FOLDER / "heights.tif"), "crs": "local"}
DRAWS = 10


def munich(**overrides: Any) -> ilacsim.Scenario:
    """Return a scenario in which each of the traced points asks for 20 m."""
    users = [{"id": f"u{n}", "x_m": x, "y_m": y, "horizontal_rmse_m": 20} for n, (x, y, _) in enumerate(USER_M)]
    keys = {"profile": "field", "duration_s": 400, "users": users, "buildings": MAP, "planner": {"grid_m": 30}}
    keys["radio"] = {"technology": "lte", "carrier_hz": 2.1e9, "environment": "dense-urban", "ground_model": "uma"}
    keys |= {"positioning": {"period_s": 20.48}, "fleet": {"altitudes_m": [80, 120], "base_m": [39, 78]}}
    return ilacsim.load_scenario(keys, overrides)


def links() -> None:
    """Set sight, loss and delay beside the ray tracer's, for all UAVs and for each, and time a link."""
    scenario = munich()
    found = ilacsim.evaluate(scenario, UAV_M)
    error_db, is_blocked = np.abs(found.path_loss_db - TRACED["path_loss_db"]), TRACED["los"] == 0
    user_m, uav_m = USER_M.T[:, None, :, None], UAV_M.T[:, None, None]
    channels = (Channel(scenario.model_copy(update={"seed": seed})) for seed in range(DRAWS))
    drawn = [channel.shadowed_air(user_m, uav_m, uav_m, 1.0) for channel in channels]
    late_m = np.concatenate(
        [np.where(one.terrain.blocked, one.late.median_m + one.terrain.excess_m, np.nan) for one in drawn]
    )
    for name, uavs in {"all": slice(None), **{f"uav{n + 1}": [n] for n in range(5)}}.items():
        ours_m = np.nanpercentile(late_m[..., uavs], [50, 90])
        traced_m = np.nanpercentile(TRACED["first_path_excess_m"][:, uavs][is_blocked[:, uavs]], [50, 90])
        print(
            f"{name}: sight agrees on {np.mean((found.in_sight == TRACED['los'])[:, uavs]):.1%}; the loss is off by "
            f"{np.nanmedian(error_db[:, uavs]):.1f} dB, {np.nanmedian(error_db[:, uavs][is_blocked[:, uavs]]):.1f} if "
            f"blocked; late by {ours_m.round()} m, traced {traced_m.round()} m"
        )
    model = Channel(scenario).model
    many_m = np.array([*np.random.default_rng(0).uniform(-300, 300, (2, 3000)), np.full(3000, 120.0)])
    _, cpu_s = cpu_timed(lambda: model.air(USER_M.T[..., None], many_m[:, None]))
    print(f"a link that was not traced before takes {cpu_s / 0.9:.2f} µs")


def _said(error_m: Any) -> str:
    return f"median {np.median(error_m):.1f} m, {np.mean(error_m < 20):.1%} within 20 m"


def fixes() -> None:
    """Locate from the traced ranges with 3 m of noise, and fly that layout with the map and without."""
    scenario, rng = munich(), np.random.default_rng(1)
    user_m, length_m, late_m, loss_db = (
        np.tile(values, (DRAWS, 1))
        for values in (USER_M, LENGTH_M, TRACED["first_path_excess_m"], TRACED["path_loss_db"])
    )
    range_m = np.where(loss_db < 130, length_m + late_m + rng.normal(0, 3, length_m.shape), np.nan)
    given = {
        "prior_m": user_m[:, :2] + rng.normal(0, 30, (len(user_m), 2)),
        "prior_error_m": 30,
        "ground": scenario.ground,
    }
    free_space_db = 20 * np.log10(4 * np.pi * length_m * 2.1e9 / 299_792_458)
    powers = Hints(loss_db - free_space_db + rng.normal(0, 1, length_m.shape), UAV_M)
    for name, hints in (("traced ranges", None), ("and traced powers", powers)):
        found = ilacsim.solve_tdoa(UAV_M, range_m, 9.0, assumed_height_error_m=2, hints=hints, **given)
        error_m = (found.position_m - user_m).T[:2]
        holds = inside_95_ellipse(*error_m, *map(found.column, ("xx", "xy", "yy"))).mean()
        print(f"{name}: {_said(np.nan_to_num(np.hypot(*error_m), nan=np.inf))}; the 95 % ellipse holds {holds:.1%}")
    for name, keys in (("a run", {}), ("a run without the map", {"buildings": None})):
        run = ilacsim.simulate(munich(**keys), UAV_M)
        held = [ilacsim.validate(run).check(name).measured for name in ("stated_coverage", "track_coverage")]
        print(f"{name}: {_said(_errors_m(run))}; the ellipse and the tracks' radius hold {np.round(held, 3)}")


def _errors_m(run: ilacsim.Run) -> Any:
    rows = run.fixes[run.fixes.settled]
    return np.hypot(rows.x_m - rows.true_x_m, rows.y_m - rows.true_y_m).fillna(np.inf)


def plans() -> None:
    """Plan eight UAVs with the map and without it, and fly both among the buildings."""
    scenario = munich()
    for name, keys in (("with", {}), ("without", {"buildings": None})):
        uav_m = ilacsim.plan(munich(**keys, **{"fleet.size": 8, "fleet.battery_wh": False})).uav_m
        run = ilacsim.simulate(scenario, uav_m)
        served = ((_errors_m(run) ** 2).groupby(run.fixes.user, observed=True).mean() < 20**2).sum()
        print(f"{name}: {ilacsim.evaluate(scenario, uav_m).met.sum()} points are promised 20 m, and {served} get it")


if __name__ == "__main__":
    run_parts(links, fixes, plans)
