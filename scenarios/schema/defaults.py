"""`profile = "field"`: defaults for a real network, each with its source."""

from typing import Any, NamedTuple

OUR_CHOICE = "Our choice"


class Default(NamedTuple):
    """One value of the profile."""

    table: str
    name: str
    value: Any
    source: str


FIELD = (
    Default("radio", "ground_model", "rma", "TR 38.901, table 7.4.1-1"),
    Default("radio", "environment", "suburban", "Al-Hourani, Kandeepan and Lardner, 2014"),
    Default("radio", "multipath", "EPA", "TS 36.101, annex B.2.1; the mildest of its three"),
    Default("radio", "rician_k_db", 15.0, "TR 36.777, annex B"),
    Default("radio", "rate_model", "lte", "TR 36.942, annex A, for the uplink"),
    Default("radio", "user_power_w", 0.2, "23 dBm, power class 3 of TS 36.101"),
    Default("radio", "noise_dbm_per_hz", -167.0, f"{OUR_CHOICE}: a noise figure of 7 dB, in both directions"),
    Default("radio", "station_clock_error_s", 1e-8, f"{OUR_CHOICE}: a mast whose clock follows GNSS"),
    Default("positioning", "sequence_type", 2, "TS 37.355: what a real device needs outside an LTE carrier"),
    Default("positioning", "interference", True, "Anchors on one shift and muting slot collide"),
    Default("positioning", "assumed_height_error_m", 2.0, f"{OUR_CHOICE}: outdoors, or on a ground floor"),
    Default("positioning", "track", True, f"{OUR_CHOICE}: a rescuer wants the best position now"),
    Default("fleet", "position_error_m", 1.5, f"{OUR_CHOICE}: GNSS without RTK"),
    Default("fleet", "clock_error_s", 5e-9, f"{OUR_CHOICE}: a clock that follows GNSS under an open sky"),
    Default("fleet", "battery_wh", 100.0, f"{OUR_CHOICE}: half an hour of hovering for our 2 kg airframe"),
    Default("fleet", "acceleration_mps2", 2.5, "ArduCopter's default WPNAV_ACCEL"),
    Default("fleet", "vertical_acceleration_mps2", 1.0, "ArduCopter's default WPNAV_ACCEL_Z"),
    Default("fleet", "start_error_s", 3.0, f"{OUR_CHOICE}: a pilot with a stopwatch"),
    Default("planner", "anchors", "all", "A real device measures every anchor that it is told of"),
    Default("planner", "air_rate", "outage", "A rate then holds for all but `outage_tolerance` of the time"),
)
_NEED_FADING = ("multipath", "rician_k_db")


def with_field_defaults(data: dict[str, Any]) -> dict[str, Any]:
    """A scenario's keys, with the profile's wherever it gives none."""
    merged = dict(data)
    for default in FIELD:
        table = merged.get(default.table, {})
        if isinstance(table, dict) and table.get(default.name) is None:
            is_steady = default.name in _NEED_FADING and table.get("fading") is False
            merged[default.table] = table if is_steady else table | {default.name: default.value}
    return merged
