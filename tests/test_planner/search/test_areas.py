"""Service areas, and the coverage maps."""

import json

import numpy as np
import pytest
import rasterio
import shapely
from pyproj import Transformer

import ilacsim
from tests.support import ONE_UAV, WIDE, case, places
from tests.terrain import LOCAL_CRS, ORIGIN, local_raster, on, ridge

pytestmark = pytest.mark.usefixtures("without_forecasts")

SQUARE = [[0, 0], [1000, 0], [1000, 1000], [0, 1000]]
HOOK = [[0, 0], [1400, 0], [1400, 400], [400, 400], [400, 1500], [0, 1500]]
QUICK = {"planner__effort": 0.4, "planner__grid_m": 20}


def inside(polygon_m, points_m):
    points_m = points_m[shapely.intersects_xy(shapely.Polygon(polygon_m), *points_m.T)]
    return np.column_stack([points_m, np.full(len(points_m), 1.5)])


def posts(plan):
    return [uav.model_dump(include={"id", "x_m", "y_m", "z_m"}) for uav in plan.uavs]


@pytest.mark.parametrize(("polygon_m", "spacing_m"), [(SQUARE, None), (HOOK, 250)])
def test_a_plan_holds_between_its_points_and_is_not_padded(polygon_m, spacing_m):
    scenario = case({"service_areas": [{"polygon_m": polygon_m, "rate_bps": 2.4e6, "spacing_m": spacing_m}]}, **QUICK)
    plan = ilacsim.plan(scenario)
    area = dict(zip(("x_m", "y_m"), scenario.hover_box_m(), strict=True))
    anywhere_m = inside(polygon_m, np.random.default_rng(1).uniform(0, 1500, (10_000, 2)))
    tried = ilacsim.plan(
        case({"users": places("u", anywhere_m, rate_bps=2.4e6)}, area=area, planner__fixed_uavs=posts(plan))
    )
    share = 1 - len(tried.unserved) / len(anywhere_m)
    assert share >= 0.99 and plan.service_areas[0].promised_share == pytest.approx(share, abs=0.005)
    lattice_m = inside(polygon_m, 15 + 30.0 * np.array(list(np.ndindex(50, 50))))
    assert (
        len(plan.uavs) <= len(ilacsim.plan(case({"users": places("u", lattice_m, rate_bps=2.4e6)}, **QUICK)).uavs) + 1
    )


def test_a_run_gives_the_share_of_each_area(tmp_path):
    """A UAV over the middle of a square gives a rate as far as a circle; the run's places must find its share."""
    areas = [
        {"name": "near", "polygon_m": [[240, 150], [280, 150], [280, 190], [240, 190]], "rate_bps": 2.4e6},
        {"name": "wide", "polygon_m": [[-240, -330], [760, -330], [760, 670], [-240, 670]], "rate_bps": 2.4e6},
    ]
    keys = {"planner__fixed_uavs": ONE_UAV, "planner__air_rate": "outage", "duration_s": 400}
    run = ilacsim.simulate(case({"service_areas": areas}, **keys), out=tmp_path)
    near, wide = run.summary["service_areas"]
    assert (near["promised_share"], near["served_share"], wide["size_m2"]) == (1, 1, 1e6)
    assert (
        0.05 < wide["promised_share"] < 0.5
        and wide["served_interval"][0] < wide["promised_share"] < wide["served_interval"][1]
    )
    plan_line, service_line, _ = run.summary["headlines"]
    assert (plan_line["tone"], service_line["tone"]) == ("warn", "bad") and "of the area served" in service_line[
        "answer"
    ]
    assert ilacsim.load_run(tmp_path).scenario == run.scenario and sum(run.summary["service"].values()) == 0


def test_an_area_from_a_file_with_an_accuracy_beside_listed_users(tmp_path):
    ring = [[19.001, 36.001], [19.004, 36.001], [19.004, 36.0025], [19.001, 36.001]]
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    area = {"path": str(tmp_path / "a.geojson"), "horizontal_rmse_m": 3}
    keys = {"origin": ORIGIN, "users": places("u", [[900, 0, 1.5]], rate_bps=3e6), "stations": places("bs", WIDE)}
    plan = ilacsim.plan(case(keys | {"service_areas": [area]}, profile="paper", planner__anchors="all", **QUICK))
    assert plan.service_areas[0].promised_share >= 0.99 and "u1" not in {miss.user for miss in plan.unserved}
    assert plan.service_areas[0].size_m2 == pytest.approx(270.5 * 166.4 / 2, rel=0.005)


@pytest.mark.parametrize("hilly", [False, True])
@pytest.mark.usefixtures("without_pictures")
def test_the_maps_agree_with_users_who_are_simulated(hilly, tmp_path):
    user_m = np.random.default_rng(2).uniform([130, 60, 1.5], [400, 260, 1.5], (60, 3))
    ground = on(local_raster(tmp_path / "t.tif", ridge(330, 30, 60))) if hilly else {"origin": ORIGIN}
    uavs = places("uav", [[200, 170, 100], [100, 50, 80], [300, 400, 100], [420, 100, 120]])
    keys = {
        "users": places("u", user_m),
        "planner__fixed_uavs": uavs,
        "planner__anchors": "all",
        "radio__fading": False,
    }
    run = ilacsim.simulate(case(duration_s=400, **keys, **ground), out=tmp_path / "run")
    mapped = {}
    for path in ilacsim.export(run.folder, "geotiff"):
        with rasterio.open(path) as raster:
            points = Transformer.from_crs(LOCAL_CRS, raster.crs, always_xy=True).transform(*user_m.T[:2])
            mapped[path.stem] = np.array(list(raster.sample(np.transpose(points))))[:, 0]
    names = [user.id for user in run.scenario.users]
    rate_bps = run.rates.query("time_s > 100").groupby("user")["rate_bps"].median()[names]
    assert np.quantile(np.abs(mapped["rate-with-uavs"] / rate_bps - 1), 0.9) < 0.03
    error_m = ilacsim.validate(run).users_frame["horizontal_rmse_m"]
    assert np.quantile(np.abs(mapped["position-error-with-uavs"] / error_m - 1), 0.9) < 0.2
    assert np.isnan(mapped["position-error-without-uavs"]).all()  # Three stations give no fix.
    assert (mapped["rate-without-uavs"] <= mapped["rate-with-uavs"]).all() and (mapped["rate-without-uavs"] > 0).all()
