"""The data of the replay player."""

import base64
from typing import Any

import numpy as np

from analysis.report.maps import view_m
from analysis.validation.summary import Validation
from scenarios.physics.airspace import Airspace
from scenarios.schema import positions_m
from sim.radio.causes import CAUSE_NAMES
from sim.state.mobility import Mobility

_LISTED_EVENTS = 1500
_ROUTINE = ("launch", "return", "landed", "charged", "detected", "planning", "relocate")


def _packed(values: Any, kind: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()


def _compressed(length_m: Any) -> Any:
    """Lengths in 16 bits, fine near zero and still reaching past any map: asinh(m / 0.01) × 1500."""
    return np.nan_to_num(np.rint(np.clip(np.arcsinh(length_m / 0.01) * 1500, -32000, 32000)), nan=-32768)


def replay_data(validation: Validation) -> dict[str, Any]:
    """Some of the occasions, with the exact tracks and events."""
    run = validation.run
    statistics = validation.statistics
    scenario = validation.run.scenario
    east_m, north_m = statistics.frames.error_m.astype(float)
    xx, xy, yy = statistics.frames.covariance_m2.astype(float)
    spread_m2 = np.hypot((xx - yy) / 2, xy)
    # 5.991 is the 95 % point of χ² with two degrees of freedom.
    major_m, minor_m = (np.sqrt(5.991 * np.maximum((xx + yy) / 2 + side * spread_m2, 0)) for side in (1, -1))
    angle = np.nan_to_num(np.arctan2(2 * xy, xx - yy) / 2 * 1e4)
    events = run.events
    listed = events if len(events) <= _LISTED_EVENTS else events[~events["event"].isin(_ROUTINE)]
    station_events = events[events["event"].isin(["station_down", "station_up"])]
    lost_s = dict(events[events["event"] == "uav_down"][["entity", "time_s"]].to_numpy())
    tracks = dict(list(run.tracks.groupby("uav")))
    return {
        "duration": scenario.duration_s,
        "firstFrame": scenario.first_occasion_s,
        "frameStep": statistics.frames.step * scenario.positioning.period_s,
        "view": view_m(scenario).tolist(),
        "base": Airspace(scenario).base_m,
        "zones": [zone.polygon_m for zone in scenario.no_fly],
        "battery": scenario.fleet.battery_wh,
        "stations": [
            {
                "id": station.id,
                "x": station.x_m,
                "y": station.y_m,
                "flips": station_events[station_events["entity"] == station.id]["time_s"].tolist(),
            }
            for station in scenario.stations
        ],
        "uavs": [
            {
                "id": name,
                "lost": lost_s.get(name),
                "phases": tracks[name]["phase"].tolist(),
                "track": tracks[name][["time_s", "x_m", "y_m", "z_m", "battery_wh"]]
                .fillna(0)
                .round(2)
                .to_numpy()
                .tolist(),
            }
            for name in statistics.anchor_ids[len(scenario.stations) :]
        ],
        "users": statistics.situation.user_ids,
        "userPlaces": positions_m(scenario.users)[:2].T.round(2).tolist(),
        "paths": {str(user): path.T.round(2).tolist() for user, path in Mobility(scenario).paths.items()},
        "causeNames": CAUSE_NAMES,
        "causes": _packed(np.moveaxis(statistics.cause[:, :: statistics.frames.step], 0, 2), "i1"),
        "servers": _packed(statistics.frames.server, "<i2"),
        "fixes": _packed(np.stack([*map(_compressed, (east_m, north_m, major_m, minor_m)), angle], axis=2), "<i2"),
        "events": listed.head(_LISTED_EVENTS).to_numpy().tolist(),
    }
