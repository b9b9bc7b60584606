"""ArduCopter as far as its timing goes, flying exported files alone. It shares no code with the product."""

import json
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from pymavlink import mavparm, mavwp
from pyproj import Proj
from scipy.optimize import brentq

STEP_S = 0.1
_LATER = np.array([1.0, 0, 0, 0])
WAYPOINT, LOITER, LAND, TAKE_OFF, SPEED, LAND_START = 16, 19, 21, 22, 178, 189


def ramp_s(speed, acceleration, jerk):
    return (
        speed / acceleration + acceleration / jerk if speed >= acceleration**2 / jerk else 2 * math.sqrt(speed / jerk)
    )


def leg(start_m, end_m, level_mps, vertical_mps, parameters):
    """Rows of time and position, from the acceleration integrated twice."""
    step_m = end_m - start_m
    length_m, jerk = np.linalg.norm(step_m), parameters["WPNAV_JERK"]
    if length_m < 1e-3:
        return np.array([[0.0, *end_m]])
    shares = np.maximum([np.hypot(*step_m[:2]), abs(step_m[2])], 1e-12) / length_m
    speed = min([level_mps, vertical_mps] / shares)
    acceleration = min([parameters["WPNAV_ACCEL"], parameters["WPNAV_ACCEL_Z"]] / shares) / 100
    if speed * ramp_s(speed, acceleration, jerk) > length_m:
        speed = brentq(lambda v: v * ramp_s(v, acceleration, jerk) - length_m, 0, speed)
    rising_s = ramp_s(speed, acceleration, jerk)
    times_s = np.linspace(0, length_m / speed + rising_s, 2 + int((length_m / speed + rising_s) / STEP_S))

    def pulse(since_s):
        return np.clip(jerk * np.minimum(since_s, rising_s - since_s), 0, acceleration)

    speeds = np.cumsum(pulse(times_s) - pulse(times_s - length_m / speed)).clip(0)
    along = np.cumsum(speeds + 1e-12)
    rows = np.column_stack([times_s, start_m + (along / along[-1])[:, None] * step_m])
    return np.vstack([rows, [times_s[-1] + 0.3, *end_m]])


def items_of(path):
    """Home, and rows of command, four parameters, latitude, longitude and altitude."""
    if path.suffix == ".plan":
        mission = json.loads(path.read_text())["mission"]
        return mission["plannedHomePosition"], [[item["command"], *item["params"]] for item in mission["items"]]
    loader = mavwp.MAVWPLoader()
    home, *items = [loader.wp(index) for index in range(loader.load(str(path)))]
    return [home.x, home.y, home.z], [[i.command, i.param1, i.param2, i.param3, i.param4, i.x, i.y, i.z] for i in items]


class Flown(NamedTuple):
    """`track` has rows of time since the start, east, north and elevation."""

    row: tuple
    track: np.ndarray
    post_m: np.ndarray

    def at(self, times_s):
        return np.column_stack([np.interp(times_s, self.track[:, 0], axis) for axis in self.track[:, 1:].T])


def parameters_of(folder):
    parameters = mavparm.MAVParmDict()
    assert parameters.load(str(folder / "arducopter.param"), check=False)
    return dict(parameters)


def up_to_the_landing(items):
    return items[: [item[0] for item in items].index(LAND) + 1]


def fly(path, project, parameters):
    (lat, lon, home_m), items = items_of(path)
    items = [item for item in up_to_the_landing(items) if item[0] != LAND_START]
    assert items[0][0] == TAKE_OFF
    rows = [np.array([[0.0, *project(lon, lat), home_m]])]
    speeds = {kind: parameters[f"WPNAV_SPEED{name}"] / 100 for kind, name in ((1, ""), (2, "_UP"), (3, "_DN"))}
    post_m = None
    for command, first, second, _, _, lat, lon, z_m in items:
        if command == SPEED:
            speeds[first] = second
            continue
        assert command in (WAYPOINT, LOITER, LAND, TAKE_OFF)
        assert command != WAYPOINT or first >= 1, "it would cut this corner"
        now_s, here_m, there_m = rows[-1][-1, 0], rows[-1][-1, 1:], np.array([*project(lon, lat), home_m + z_m])
        vertical_mps = speeds[2 if there_m[2] > here_m[2] else 3]
        if command == LAND:
            assert here_m[2] - there_m[2] <= parameters["LAND_ALT_LOW"] / 100 + 0.5
            vertical_mps = parameters["LAND_SPEED"] / 100
        rows.append(leg(here_m, there_m, speeds[1], vertical_mps, parameters) + now_s * _LATER)
        rows.append(rows[-1][-1:] + int(first) * _LATER)
        post_m = there_m if command == LOITER else post_m
    return np.concatenate(rows), post_m


def projection(origin):
    return Proj(proj="tmerc", lat_0=origin.lat_deg, lon_0=origin.lon_deg, ellps="WGS84")


def failsafe_returns(folder, origin, flight, every_s=1.0):
    """Corners of the return from each moment of a flight: brake level, and go on from the nearest DO_LAND_START."""
    (_, _, home_m), items = items_of(folder / flight.row.mission)
    items, project = [item for item in items if item[0] != SPEED], projection(origin)
    place_m = np.array([[*project(lon, lat), home_m + z_m] for *_, lat, lon, z_m in items])
    markers = np.flatnonzero([item[0] == LAND_START for item in items])
    braking_mps2 = parameters_of(folder)["WPNAV_ACCEL"] / 100
    times_s = np.arange(every_s, flight.track[-1, 0], every_s)
    velocity_mps = (flight.at(times_s + STEP_S) - flight.at(times_s - STEP_S)) / (2 * STEP_S) * [1, 1, 0]
    stop_m = flight.at(times_s) + velocity_mps * np.linalg.norm(velocity_mps, axis=1)[:, None] / (2 * braking_mps2)
    for here_m, there_m in np.unique(np.stack([flight.at(times_s), stop_m], axis=1), axis=0):
        first = markers[np.linalg.norm(place_m[markers] - here_m, axis=1).argmin()]
        rest = [first + number for number, item in enumerate(up_to_the_landing(items[first:])) if item[0] != LAND_START]
        yield np.array([here_m, there_m, *place_m[rest]])


def fly_all(folder, origin):
    project = projection(origin)
    sheet, parameters = pd.read_csv(folder / "launch-sheet.csv"), parameters_of(folder)
    return [Flown(row, *fly(folder / row.mission, project, parameters)) for row in sheet.itertuples()]


def least_separation_m(flights, starts_s):
    least_m = math.inf
    spans = sorted(zip(starts_s, flights, strict=True), key=lambda pair: pair[0])
    for number, (first_s, first) in enumerate(spans):
        for second_s, second in spans[number + 1 :]:
            times_s = np.arange(second_s, min(first_s + first.track[-1, 0], second_s + second.track[-1, 0]), 2 * STEP_S)
            if times_s.size:
                apart_m = first.at(times_s - first_s) - second.at(times_s - second_s)
                least_m = min(least_m, np.linalg.norm(apart_m, axis=1).min())
    return least_m


def longest_gap_s(flights, starts_s, near_m, duration_s):
    """From a post's first UAV to the end, the longest in which none stands still near it."""
    held = {}
    for flight, start_s in zip(flights, starts_s, strict=True):
        is_near = np.linalg.norm(flight.track[:, 1:] - flight.post_m, axis=1) <= near_m
        is_held = (np.diff(flight.track[:, 0]) > 0.9) & is_near[1:]
        held.setdefault(flight.row.post, []).append(
            start_s + flight.track[np.flatnonzero(is_held)[[0, -1]] + [0, 1], 0]
        )
    spans = ([*sorted(map(tuple, turns)), (duration_s, math.inf)] for turns in held.values())
    return max(later[0] - earlier[1] for turns in spans for earlier, later in pairwise(turns))


def rotor_w(speed_mps):
    """Zeng, Xu and Zhang (2019), with their published constants."""
    ratio = speed_mps**2 / (2 * 4.03**2)
    induced = 88.63 * np.sqrt(np.sqrt(1 + ratio**2) - ratio)
    return 79.86 * (1 + 3 * speed_mps**2 / 120**2) + induced + 0.5 * 0.6 * 1.225 * 0.05 * 0.503 * speed_mps**3


def energy_wh(flight, wind_mps=(0, 0), scale=1.0, payload_w=0.0):
    steps = np.diff(flight.track, axis=0)
    steps = steps[steps[:, 0] > 0]
    velocity_mps = steps[:, 1:] / steps[:, :1]
    level_w = np.maximum(*(rotor_w(np.hypot(*(velocity_mps[:, :2] - wind).T)) for wind in (wind_mps, 0)))
    return (scale * (level_w + 20 * velocity_mps[:, 2].clip(0)) + payload_w) @ steps[:, 0] / 3600
