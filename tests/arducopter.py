"""ArduCopter's own simulator, which ARDUCOPTER names, loaded with exported files over MAVLink on the loopback."""

import json
import os
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pymavlink import mavutil, mavwp
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from tests import autopilot

BINARY = os.environ.get("ARDUCOPTER")
AUTO, GUIDED, SMART_RTL, AUTO_RTL = 3, 4, 21, 27
MISSION, FENCE = 0, 1
PATIENCE_S = 120
AIRFRAME = {"mass": 2, "refSpd": 30, "refAngle": 25, "refVoltage": 14.8, "refCurrent": 11.4, "maxVoltage": 14.8}
"""Ours: 2 kg and 168 W in a hover, with so little drag that it holds 18 m/s."""
SETUP = {"FRAME_CLASS": 1, "FRAME_TYPE": 0, "BATT_MONITOR": 4, "BATT_CAPACITY": 6757, "DISARM_DELAY": 0}
SETUP |= {"MOT_THST_HOVER": 0.39, "LOG_BACKEND_TYPE": 0, "TERRAIN_ENABLE": 0, "RC3_MIN": 1000}
SETUP |= {f"INS_ACC{number}OFFS_{axis}": 0.001 for number in ("", 2) for axis in "XYZ"}
SETUP |= {f"INS_ACC{number}SCAL_{axis}": 1.001 for number in ("", 2) for axis in "XYZ"}
"""What a crew has set up before it loads our files: the frame, the battery and calibrated sensors."""


class Copter:
    """One simulated aircraft. `track` has rows of its clock, and its true east, north and elevation."""

    def __init__(self, link, origin):
        self._link, self._project = link, autopilot.projection(origin)
        self.track, self.texts, self.modes = [], [], []
        self.now_s, self.used_mah, self.is_armed = 0.0, 0, False

    def _hear(self, message):
        kind = message.get_type()
        if kind == "SYSTEM_TIME":
            self.now_s = message.time_boot_ms / 1000
        elif kind == "SIM_STATE":
            self.track.append([self.now_s, *self._project(message.lon_int / 1e7, message.lat_int / 1e7), message.alt])
        elif kind == "STATUSTEXT":
            self.texts.append((self.now_s, message.text))
        elif kind == "BATTERY_STATUS":
            self.used_mah = message.current_consumed
        elif kind == "HEARTBEAT":
            self.is_armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
            if self.is_armed and self.modes[-1:] != [message.custom_mode]:
                self.modes.append(message.custom_mode)

    def wait(self, is_it, limit_s=1500):
        """Return the first message that passes a test, within so long on the aircraft's clock."""
        end_s, heard_s = self.now_s + limit_s, time.monotonic()
        while self.now_s < end_s and time.monotonic() < heard_s + PATIENCE_S:
            if message := self._link.recv_match(blocking=True, timeout=1):
                heard_s = time.monotonic()
                self._hear(message)
                if is_it(message):
                    return message
        raise AssertionError(f"nothing came; the autopilot last said {self.texts[-5:]}")

    def _answer(self, *kinds):
        return self.wait(lambda message: message.get_type() in kinds)

    def command(self, command, *values):
        self._link.mav.command_long_send(1, 1, command, 0, *values, *[0] * (7 - len(values)))
        return self._answer("COMMAND_ACK").result == mavlink.MAV_RESULT_ACCEPTED

    def set(self, name, value):
        self._link.mav.param_set_send(1, 1, name.encode(), value, mavlink.MAV_PARAM_TYPE_REAL32)
        stored = self.wait(lambda message: message.get_type() == "PARAM_VALUE" and message.param_id == name, 300)
        assert np.isclose(stored.param_value, value), name

    def upload(self, path, kind):
        loader = mavwp.MAVWPLoader()
        self._link.mav.mission_count_send(1, 1, loader.load(str(path)), kind)
        while (request := self._answer("MISSION_REQUEST", "MISSION_ACK")).get_type() != "MISSION_ACK" or request.type:
            if request.get_type() == "MISSION_ACK":
                assert request.type == mavlink.MAV_MISSION_INVALID_SEQUENCE, (request, self.texts[-3:])
                continue
            item = loader.wp(request.seq)
            values = (
                item.param1,
                item.param2,
                item.param3,
                item.param4,
                round(item.x * 1e7),
                round(item.y * 1e7),
                item.z,
            )
            self._link.mav.mission_item_int_send(1, 1, request.seq, item.frame, item.command, 0, 1, *values, kind)
        self._link.mav.mission_request_list_send(1, 1, kind)
        assert self._answer("MISSION_COUNT").count == loader.count()

    def load(self, folder, mission):
        self._answer("HEARTBEAT")
        for message, every_s in (
            (mavlink.MAVLINK_MSG_ID_SYSTEM_TIME, 0.1),
            (mavlink.MAVLINK_MSG_ID_SIM_STATE, 0.2),
            (mavlink.MAVLINK_MSG_ID_BATTERY_STATUS, 1),
        ):
            assert self.command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, message, every_s * 1e6)
        self.wait(lambda _: any("is using GPS" in text for _, text in self.texts))
        for name, value in autopilot.parameters_of(folder).items():
            self.set(name, value)
        self.upload(folder / "fence.txt", FENCE)
        self.upload(folder / mission, MISSION)

    def start(self, speed_up):
        """Arm, start the mission, and return the time of that."""
        assert self.command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, GUIDED)
        for _ in range(20):
            is_armed = self.command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)
            self.wait(lambda _, until_s=self.now_s + 5: self.now_s > until_s)
            if is_armed:
                break
        assert self.is_armed, self.texts[-5:]
        assert self.command(mavlink.MAV_CMD_MISSION_START)
        start_s, self.track = self.now_s, self.track[-1:]
        self.set("SIM_SPEEDUP", speed_up)
        return start_s

    def cut_the_links(self):
        """The ground station is heard once and never again, and the pilot's radio fails."""
        self._link.mav.heartbeat_send(mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0)
        self.set("SIM_RC_FAIL", 1)


@contextmanager
def copter_at(home, origin, folder):
    """Start the simulator at a latitude, longitude and elevation. It calls us, and opens no other serial port."""
    (folder / "airframe.json").write_text(json.dumps(AIRFRAME))
    setup = SETUP | {"BARO_GND_TEMP": 15 - 0.0065 * home[2]}  # The simulator's air is the standard atmosphere.
    (folder / "setup.parm").write_text("".join(f"{name} {value}\n" for name, value in setup.items()))
    os.environ["MAVLINK20"] = "1"
    link = mavutil.mavlink_connection("tcpin:127.0.0.1:0", dialect="ardupilotmega")
    options = {"model": "quad:airframe.json", "defaults": "setup.parm", "home": "{},{},{},0".format(*home)}
    options |= {"speedup": 10, "rc-in-port": 0, "serial0": f"tcpclient:127.0.0.1:{link.listen.getsockname()[1]}"}
    options |= {f"serial{number}": "none" for number in (1, 2, 5, 6, 7, 8)}
    line = [Path(BINARY).resolve(), "--wipe", *(f"--{name}={value}" for name, value in options.items())]
    with (
        (folder / "simulator.log").open("w") as log,
        subprocess.Popen(line, cwd=folder, stdout=log, stderr=log) as process,
    ):
        try:
            yield Copter(link, origin)
        finally:
            process.kill()
            link.close()
