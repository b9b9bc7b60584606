"""The speed of `ilacsim.evaluate`, beside the paper's model in plain numpy."""

import time

import numpy as np
from common import CASES, run_parts

import ilacsim

LIGHT_MPS = 299_792_458.0
NOISE_W = 10**-20.4 * 180e3
PSI_M2 = LIGHT_MPS**2 * 1.08968e-15
AT_A_METRE = (LIGHT_MPS / (4 * np.pi * 2.1e9)) ** 2


def plain_numpy(station_m: np.ndarray, user_m: np.ndarray, uav_m: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return rates, opt-D and RMSEs as a researcher would write them. Only each user's best FIM is inverted."""
    to_station_m, to_uav_m = station_m - user_m[:, None], uav_m[:, None] - user_m[:, None]
    ground_m, air_m = np.linalg.norm(to_station_m, axis=-1), np.linalg.norm(to_uav_m, axis=-1)
    ground_gain = -np.log(0.9) * AT_A_METRE * ground_m**-2.2
    in_sight = 1 / (1 + 15 * np.exp(-0.5 * (np.degrees(np.arcsin(to_uav_m[..., 2] / air_m)) - 15)))
    air_gain = (0.2 + 0.8 * in_sight) * AT_A_METRE / air_m**2
    rate_bps = 180e3 * np.log2(1 + 0.01 * np.maximum(air_gain.max(-1), ground_gain.max(-1)) / NOISE_W)
    weight = 1 / (PSI_M2 * NOISE_W / ground_gain + LIGHT_MPS**2 * 4e-17)
    unit = to_station_m / ground_m[..., None]
    mean = np.einsum("nk,nki->ni", weight, unit) / weight.sum(-1)[:, None]
    of_stations = np.einsum("nk,nki,nkj->nij", weight, unit - mean[:, None], unit - mean[:, None])
    away = to_uav_m / air_m[..., None] - mean[:, None]
    added = 1 / (1 / weight.sum(-1)[:, None] + PSI_M2 * NOISE_W / air_gain)
    fim = of_stations[:, None] + added[..., None, None] * away[..., :, None] * away[..., None, :]
    opt_d = np.linalg.det(fim)
    crlb = np.linalg.inv(np.take_along_axis(fim, opt_d.argmax(-1)[..., None, None, None], axis=2)[:, :, 0])
    return rate_bps, opt_d.max(-1), np.sqrt(crlb[..., 0, 0] + crlb[..., 1, 1]), np.sqrt(crlb[..., 2, 2])


def least_ms(call, repeats: int) -> float:
    """Return the CPU milliseconds of the quickest of some calls, after one that prepares and compiles."""
    spans_s = []
    for _ in range(repeats + 1):
        start_s = time.process_time()
        call()
        spans_s.append(time.process_time() - start_s)
    return 1000 * min(spans_s[1:])


def _against_numpy(source, uav_m: np.ndarray, keys=(), repeats: int = 3) -> None:
    scenario = ilacsim.load_scenario(source, keys)
    station_m, user_m = (
        np.array([(p.x_m, p.y_m, p.z_m) for p in each]) for each in (scenario.stations, scenario.users)
    )
    ours_ms = least_ms(lambda: ilacsim.evaluate(scenario, uav_m).met, repeats)
    numpy_ms = least_ms(lambda: plain_numpy(station_m, user_m, uav_m), repeats)
    alike = np.isclose(ilacsim.evaluate(scenario, uav_m).opt_d, plain_numpy(station_m, user_m, uav_m)[1], rtol=1e-3)
    size = "{} x {} UAVs".format(*uav_m.shape)
    print(f"{scenario.name}, {size}: {ours_ms:.3g} ms; numpy {numpy_ms:.3g} ms; the same opt-D in {alike.mean():.1%}")


def _layouts_m(count: int, uavs: int) -> np.ndarray:
    return np.random.default_rng(1).uniform([0, 0, 100], [600, 600, 100], (count, uavs, 3))


def paper() -> None:
    """Time the paper's plan, and layouts at random over its square."""
    _against_numpy("paper", ilacsim.plan("paper").uav_m[None], repeats=300)
    for uavs in (1, 4):
        _against_numpy("paper", _layouts_m(20_000, uavs))
    _against_numpy(CASES / "forty-users-1.toml", _layouts_m(2000, 12), repeats=1)


def field() -> None:
    """Time four UAVs in the field profile, with shared cells: over flat ground, and in the valley."""
    for name in ("flood", "valley"):
        scenario = ilacsim.load_scenario(name)
        (west_m, east_m), (south_m, north_m) = scenario.hover_box_m()
        uav_m = np.random.default_rng(1).uniform([west_m, south_m, 100], [east_m, north_m, 100], (41, 4, 3))
        users, start_s = len(ilacsim.evaluate(scenario, uav_m[0]).users), time.process_time()
        ilacsim.evaluate(scenario, uav_m[1:])
        print(f"{name}, {users} users: {1000 * (time.process_time() - start_s) / 40:.3g} ms a layout")


if __name__ == "__main__":
    run_parts(paper, field)
