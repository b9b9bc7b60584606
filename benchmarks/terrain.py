"""Terrain: the kernel against other tools, and Altenahr against flat ground. It needs ILACSIM_DATA."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from common import TRUSTED_CELLS, command, run_parts, timed

import ilacsim
from ilacsim.scenarios.model.terrain.crop import Crop
from ilacsim.scenarios.model.terrain.raster_ground import RasterGround

DATA = Path(os.environ.get("ILACSIM_DATA", "data"))
UTM = DATA / "ahr-terrain" / "ahr_utm32_30m.tif"
TILES = [DATA / "ahr-terrain" / f"N50E00{east}.hgt.zip" for east in (6, 7)]
ALTENAHR = DATA / "altenahr-flood" / "scenario.toml"
WAVELENGTH_M = 299_792_458 / 2.1e9


def _least_s(call, repeats: int = 5) -> float:
    return min(timed(call)[1] for _ in range(repeats))


def _loss_map(elevation_m: np.ndarray, every_profile: bool = False) -> np.ndarray:
    """From an anchor 100 m over the middle to a user in every cell, with all that has to be built for it."""
    ground = RasterGround(Crop(elevation_m, Affine.scale(30, -30), None), None)
    x_m, y_m = (step_m * (np.arange(len(elevation_m)) + 0.5) for step_m in (30, -30))
    anchor_m = ground.lifted_m(np.array([x_m.mean(), y_m.mean(), 100.0]))
    if not every_profile:
        return ground.loss_map(anchor_m, x_m, y_m, 1.5, WAVELENGTH_M)
    user_m = np.array([*np.meshgrid(x_m, y_m), elevation_m + 1.5]).reshape(3, -1)
    found = ground.survey(user_m, anchor_m[:, None], WAVELENGTH_M, wanted=None, with_excess=False)
    return found.loss.reshape(elevation_m.shape)


def _ahr_m() -> np.ndarray:
    with rasterio.open(UTM) as raster:
        return raster.read(1)


def _pycraf_s(folder: str) -> tuple[float, tuple[int, ...]]:
    from astropy import units
    from pycraf import pathprof

    for tile in TILES:
        zipfile.ZipFile(tile).extractall(folder)
    pathprof.SrtmConf.set(srtm_dir=folder, download="never")
    arcsecond = units.deg / 3600
    heights = pathprof.height_map_data(
        6.99 * units.deg, 50.53 * units.deg, 499 * arcsecond, 499 * arcsecond, map_resolution=arcsecond
    )
    setting = (2.1 * units.GHz, 290 * units.K, 1013 * units.hPa, 100 * units.m, 1.5 * units.m, 50 * units.percent)
    result, seconds = timed(lambda: pathprof.atten_map_fast(*setting, heights))
    return seconds, result["L_b"].shape


def one_anchor() -> None:
    """500 × 500 cells of 30 m; pycraf works out more of P.452 than diffraction, and gdal_viewshed only visibility"""
    elevation_m = _ahr_m()
    ours_s = _least_s(lambda: _loss_map(elevation_m))
    exact_s = _least_s(lambda: _loss_map(elevation_m, every_profile=True))
    error_db = np.abs(10 * np.log10(_loss_map(elevation_m) / _loss_map(elevation_m, every_profile=True)))
    print(f"ilacsim: {ours_s:.3f} s; with every profile traced, as links are, {exact_s:.3f} s")
    print(f"between the two, 99 % and all are within {np.quantile(error_db, [0.99, 1]).round(2)} dB")
    with tempfile.TemporaryDirectory() as folder:
        if importlib.util.find_spec("pycraf"):
            theirs_s, shape = _pycraf_s(folder)
            print(f"pycraf atten_map_fast, {shape}: {theirs_s:.1f} s, {theirs_s / ours_s:.0f} times as long")
        if shutil.which("gdal_viewshed"):
            line = [
                "gdal_viewshed",
                "-q",
                "-ox",
                "357500",
                "-oy",
                "5598000",
                "-oz",
                "100",
                "-tz",
                "1.5",
                UTM,
                f"{folder}/seen.tif",
            ]
            whole_s = _least_s(lambda: subprocess.run(line, check=True))
            idle_s = _least_s(
                lambda: subprocess.run(["gdal_viewshed", "--utility_version"], check=False, capture_output=True)
            )
            print(f"gdal_viewshed: {whole_s:.3f} s, of which {idle_s:.3f} s are its start")


def _peak_mb(call) -> float:
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def ten_times_the_area() -> None:
    """the same hills, mirrored outward: one anchor's map, and a plan for users who are as dense"""
    small_m = _ahr_m()
    large_m = np.pad(small_m, (540, 541), "reflect")
    for elevation_m in (small_m, large_m):
        seconds, megabytes = (
            measure(lambda cells_m=elevation_m: _loss_map(cells_m)) for measure in (_least_s, _peak_mb)
        )
        print(f"map of {elevation_m.size:,} cells: {seconds:.2f} s, {megabytes:.0f} MB")
    with tempfile.TemporaryDirectory() as folder:
        for users, half_m in ((100, 1000), (1000, 3162)):
            east_m, north_m = ([centre_m - half_m, centre_m + half_m] for centre_m in (357_500, 5_598_000))
            Path(folder, "s.toml").write_text(
                "profile = 'paper'\n"
                f"random_users = [{{ count = {users}, rate_bps = 2.2e6 }}]\n"
                f"area = {{ x_m = {east_m}, y_m = {north_m} }}\nterrain = {{ path = '{UTM.resolve()}' }}\n"
                "planner = { grid_m = 30 }\n"
            )
            seconds, megabytes = command("plan", Path(folder, "s.toml"), "--out", Path(folder, "plan"))
            print(f"plan for {users} users: {seconds:.1f} s, {megabytes:.0f} MB")


def _altenahr(path) -> ilacsim.Scenario:
    keys = {"profile": "paper", "planner.air_rate": "outage", "terrain": path and {"path": path}}
    return ilacsim.load_scenario(ALTENAHR, keys | TRUSTED_CELLS)


def altenahr() -> None:
    """UAVs and users met, for each terrain file and for the flat plan on the same ground"""
    flat_plan = ilacsim.plan(_altenahr(None))
    for name, path in (("UTM", UTM), ("WGS 84", UTM.with_name("ahr_srtm3_wgs84.tif")), ("SRTM tiles", TILES)):
        for kind, plan in (("its own plan", None), ("the flat plan", flat_plan)):
            summary = ilacsim.validate(ilacsim.simulate(_altenahr(path), plan)).summary
            print(f"{name}, {kind}: {summary['plan']['uavs']} UAVs; {summary['service']}", flush=True)


def against_flat() -> None:
    """seconds at Altenahr, flat and on terrain in turn: `ilacsim.plan` with the loading, and the two commands"""
    on_terrain = ("--set", f"terrain.path='{UTM.resolve()}'")
    ilacsim.plan(_altenahr(UTM))
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(3):
            pairs = {
                "ilacsim.plan": [timed(lambda path=path: ilacsim.plan(_altenahr(path)))[1] for path in (None, UTM)]
            }
            for name in ("plan", "run"):
                line = (
                    name,
                    ALTENAHR,
                    "--out",
                    Path(folder, name),
                    "--set=planner.air_rate=outage",
                    "--set=profile=paper",
                )
                line += tuple(f"--set={key}=true" for key in TRUSTED_CELLS)
                pairs[name] = [command(*line, *more)[0] for more in ((), on_terrain)]
            print(
                "; ".join(
                    f"{name} {flat:.1f} and {hills:.1f}: {hills / flat:.2f}×" for name, (flat, hills) in pairs.items()
                ),
                flush=True,
            )


if __name__ == "__main__":
    run_parts(one_anchor, ten_times_the_area, altenahr, against_flat)
