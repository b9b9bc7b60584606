"""Keeps a result folder's scenario.toml on the model that it was run with, whatever defaults have changed since.

A stored scenario spells out every key that its release knew. So where one lacks a key, it is older than that key.
"""

from typing import Any

_ALWAYS_STORED = {
    "radio": ("air_exponent", "los_correlation_s", "frequency_offset_hz", "idle_s"),
    "positioning": ("false_alarm", "quantise_rstd", "max_anchors", "search_window_s"),
    "fleet": ("jitter_correlation_s", "error_correlation_s", "launch_s"),
    "planner": ("restarts", "prefer_margin"),
    "controller": ("report_period_s", "hold_s"),
}
"""Nobody types all of these."""
_BEFORE_THE_KEY_EXISTED: dict[str, dict[str, Any]] = {
    "radio": {
        "steady_start": False,
        "smooth_earth": False,
        "air_shadowing_db": 0.0,
        "lasting_multipath_share": 0.0,
        "lasting_clock_share": 0.0,
    },
    "positioning": {"needs_uplink": False, "fade_from_rsrp": False, "prior_lasts": False},
    "fleet": {"acceleration_mps2": False, "vertical_acceleration_mps2": False, "start_error_s": 0.0},
}


def is_stored(data: dict[str, Any]) -> bool:
    """Whether ilacsim wrote these keys, and so spelt out the defaults."""
    return all(
        isinstance(data.get(table), dict) and data[table].keys() >= set(keys) for table, keys in _ALWAYS_STORED.items()
    )


def with_the_stored_model(data: dict[str, Any]) -> dict[str, Any]:
    """A scenario's keys; if an earlier release stored them, with the values that stand for its behaviour."""
    if not is_stored(data):
        return data
    return data | {table: earlier | data[table] for table, earlier in _BEFORE_THE_KEY_EXISTED.items()}
