"""This module packs the data of the replay player."""

import base64
import math
from itertools import cycle
from typing import Any

import numpy as np

from analysis.report.maps import footprint_lines_m, view_m
from analysis.report.membership import MOST_LINES, TINTS, cell_tints
from analysis.report.relief import relief_picture
from analysis.validation.summary import Validation
from planner.evaluation.situation import RATE
from scenarios.flight.airspace import Airspace
from scenarios.radio.backhaul import BASE_ID
from scenarios.schema.scenario import Scenario, positions_m
from sim.positioning.fixes import ELLIPSE_95
from sim.radio.causes import CAUSE_NAMES
from sim.state.mobility import Mobility

_LISTED_EVENTS = 1500
_HEIGHT_STEP_M, _MOST_PIECES = 40, 25
_ROUTINE = ("launch", "return", "landed", "charged", "detected", "planning", "relocate")


def _packed(values: Any, kind: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()


def _compressed(length_m: Any) -> Any:
    """Fit lengths into 16 bits, fine near zero and still reaching past any map: asinh(m / 0.01) × 1500."""
    return np.nan_to_num(np.rint(np.clip(np.arcsinh(length_m / 0.01) * 1500, -32000, 32000)), nan=-32768)


def _terrain(validation: Validation) -> dict[str, Any]:
    """The picture reaches beyond the first view, as the canvas has another shape."""
    scenario = validation.run.scenario
    view = view_m(scenario)
    corners_m = view.mean(axis=0) + np.array([[-1], [1]]) * np.ptp(view, axis=0).max() * [0.8, 0.6]
    return {
        "picture": relief_picture(scenario, corners_m),
        "corners": corners_m.tolist(),
        "blocked": _packed(np.packbits(validation.statistics.frames.blocked, bitorder="little"), "u1"),
    }


def _track(scenario: Scenario, track: Any) -> Any:
    """Return rows of time, position, height and battery. Over terrain a leg's height is not linear, so it gets more."""
    rows = track[["time_s", "x_m", "y_m", "z_m", "battery_wh"]].fillna(0).to_numpy(copy=True)
    phases = track["phase"].to_numpy()
    if scenario.has_terrain and len(rows) > 1:
        rows[:, 3] = track["elevation_m"]
        pieces = np.clip(np.hypot(*np.diff(rows[:, 1:3], axis=0).T) // _HEIGHT_STEP_M, 1, _MOST_PIECES).astype(int)
        legs = (
            np.linspace(start, end, count + 1)[1:] for start, end, count in zip(rows, rows[1:], pieces, strict=False)
        )
        rows, phases = np.concatenate([rows[:1], *legs]), np.repeat(phases, [1, *pieces])
        rows[:, 1:4] = scenario.ground.lowered_m(rows[:, 1:4].T).T
    return {"phases": phases.tolist(), "track": rows.round(2).tolist()}


def _backhaul(validation: Validation) -> list[list[float | None]]:
    """Return rows of a cell, its uplink, and from when to when. The base is −1, and no path is None."""
    spells = validation.run.backhaul
    number = {BASE_ID: -1} | {name: index for index, name in enumerate(validation.statistics.anchor_ids)}
    rows = [] if spells is None else spells[["node", "uplink", "start_s", "end_s"]].itertuples(index=False)
    return [[number[node], number.get(uplink), start_s, end_s] for node, uplink, start_s, end_s in rows]


def _loads(validation: Validation, frame_s: float) -> dict[str, Any] | None:
    """Return, by frame, each cell's load in per cent or −1, the bytes that wait, and the median delay."""
    loads, anchor_ids = validation.statistics.loads, validation.statistics.anchor_ids
    if loads is None:
        return None
    frames = math.ceil(validation.run.scenario.duration_s / frame_s)
    percent = np.full((frames, len(anchor_ids)), -1)
    frame = ((loads.cells["time_s"] + 1e-6) // frame_s).clip(0, frames - 1)
    means = loads.cells["load"].groupby([frame, loads.anchor]).mean()
    percent[tuple(means.index.get_level_values(level).to_numpy(int) for level in (0, 1))] = np.rint(100 * means)
    delivered_s = loads.messages["delivered_s"]
    delays_s = (delivered_s - loads.messages["created_s"]).groupby(delivered_s // frame_s).median()
    return {
        "percent": _packed(percent, "i1"),
        "waiting": loads.backlog_bytes(frame_s * np.arange(1, frames + 1)).tolist(),
        "delays": [float(f"{delay_s:.2g}") for delay_s in delays_s.reindex(np.arange(frames), fill_value=0)],
    }


def _tints(validation: Validation) -> list[str]:
    """Return each cell's tint as on the map, or none where the users are few enough for a line each."""
    scenario = validation.run.scenario
    if len(scenario.users) <= MOST_LINES:
        return []
    planned = cell_tints(scenario, validation.run.plan)
    spare = cycle(sorted(TINTS, key=list(planned.values()).count))
    return [planned.get(name) or next(spare) for name in validation.statistics.anchor_ids]


def replay_data(validation: Validation) -> dict[str, Any]:
    """Return some of the occasions, with the exact tracks and events."""
    run, statistics = validation.run, validation.statistics
    scenario, frames = run.scenario, statistics.frames
    east_m, north_m = frames.error_m.astype(float)
    xx, xy, yy = frames.covariance_m2.astype(float)
    spread_m2 = np.hypot((xx - yy) / 2, xy)
    major_m, minor_m = (np.sqrt(ELLIPSE_95 * np.maximum((xx + yy) / 2 + side * spread_m2, 0)) for side in (1, -1))
    angle = np.nan_to_num(np.arctan2(2 * xy, xx - yy) / 2 * 1e4)
    events = run.events
    listed = events if len(events) <= _LISTED_EVENTS else events[~events["event"].isin(_ROUTINE)]
    station_events = events[events["event"].isin(["station_down", "station_up"])]
    lost_s = dict(events[events["event"] == "uav_down"][["entity", "time_s"]].to_numpy())
    tracks = dict(list(run.tracks.groupby("uav")))
    return {
        "duration": scenario.duration_s,
        "firstFrame": scenario.first_occasion_s,
        "frameStep": frames.step * scenario.positioning.period_s,
        "view": view_m(scenario).tolist(),
        "terrain": _terrain(validation) if scenario.has_terrain else None,
        "base": Airspace(scenario).base_m,
        "outlines": [line_m.round(1).tolist() for line_m in footprint_lines_m(scenario)],
        "areas": [area.polygon_m for area in scenario.service_areas],
        "zones": [zone.polygon_m for zone in scenario.no_fly],
        "battery": statistics.situation.scenario.fleet.battery_wh,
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
            {"id": name, "lost": lost_s.get(name), **_track(scenario, tracks[name])}
            for name in statistics.anchor_ids[len(scenario.stations) :]
        ],
        "users": statistics.situation.user_ids,
        "asksForRate": np.isfinite(statistics.situation.needs[RATE]).astype(int).tolist(),
        "asksForFix": statistics.situation.needs_accuracy.astype(int).tolist(),
        "tints": _tints(validation),
        "userPlaces": positions_m(scenario.users)[:2].T.round(2).tolist(),
        "paths": {str(user): path.T.round(2).tolist() for user, path in Mobility(scenario).paths.items()},
        "backhaul": _backhaul(validation),
        "loads": _loads(validation, frames.step * scenario.positioning.period_s),
        "causeNames": CAUSE_NAMES,
        "causes": _packed(np.moveaxis(statistics.cause[:, :: frames.step], 0, 2), "i1"),
        "servers": _packed(frames.server, "<i2"),
        "fixes": _packed(np.stack([*map(_compressed, (east_m, north_m, major_m, minor_m)), angle], axis=2), "<i2"),
        "tracks": _packed(np.moveaxis(_compressed(frames.track_m), 0, 2), "<i2") if scenario.positioning.track else "",
        "events": listed.head(_LISTED_EVENTS).to_numpy().tolist(),
    }
