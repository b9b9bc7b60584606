"""This module fills in the defaults of a profile and a technology, and reports a faulty key by its name."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from ilacsim.scenarios.errors import InputError, did_you_mean
from ilacsim.scenarios.schema.settings import TECHNOLOGY_NAMES, Positioning, Radio, as_choice

OUR_CHOICE = "Our choice"
EVERY = tuple(TECHNOLOGY_NAMES)
NB_IOT, LTE, NR = ("nb-iot",), ("lte",), ("nr",)


class Default(NamedTuple):
    """A default gives one key's value, and the technologies for which it holds."""

    table: str
    name: str
    value: Any
    source: str
    technologies: tuple[str, ...] = EVERY


OF_TECHNOLOGIES = (
    Default("radio", "channel_hz", 10e6, f"{OUR_CHOICE}, of TS 36.101's table 5.6-1", LTE),
    Default("radio", "channel_hz", 100e6, "The widest in FR1: TS 38.101-1, table 5.3.2-1", NR),
    Default("radio", "subcarrier_spacing_hz", 30e3, "The narrowest that such a channel has", NR),
    Default("radio", "carrier_hz", 3.5e9, "Band n78, which has room for such a channel", NR),
    Default("radio", "user_power_w", 0.2, "23 dBm, power class 3 of TS 36.101 and TS 38.101-1", LTE + NR),
    Default("radio", "rate_model", "lte", "TR 36.942, annex A, for the uplink", LTE + NR),
    Default("radio", "uav_connections", 64, "srsRAN's eNodeB, a small cell in software; ask your cell's maker"),
    Default("radio", "station_connections", 1200, f"{OUR_CHOICE}: a usual macro cell"),
    Default("radio", "release_s", 10.0, f"{OUR_CHOICE}: a usual inactivity timer"),
    Default("positioning", "subframes", 1, "What TS 36.133 9.1.10 and TS 38.133 10.1.23 ask at this width", LTE + NR),
    Default("positioning", "muting_slots", 16, f"{OUR_CHOICE}: 16 anchors each have the air to themselves", LTE + NR),
    Default("positioning", "rstd_step_tc", 4.0, "The finest step of Release 16 in FR1", NR),
)
ONLY_FOR = {
    ("radio", "bandwidth_hz"): NB_IOT,
    ("radio", "uplink_share"): LTE + NR,
    ("positioning", "mode"): NB_IOT,
    ("positioning", "sequence_type"): NB_IOT,
    ("positioning", "bitmap"): NB_IOT,
    ("positioning", "offset_eighths"): NB_IOT,
    ("positioning", "anchor_carrier"): NB_IOT,
    ("positioning", "sequence_info"): NB_IOT,
    ("positioning", "pbch_ports"): NB_IOT + LTE,
    ("positioning", "muting_a"): NB_IOT + NR,
    ("positioning", "prs_blocks"): LTE + NR,
    ("positioning", "rstd_step_tc"): LTE + NR,
    ("positioning", "comb"): NR,
    ("positioning", "prs_symbols"): NR,
}
"""Only some technologies have these keys."""
FIELD = (
    Default("radio", "ground_model", "rma", "TR 38.901, table 7.4.1-1"),
    Default("radio", "environment", "suburban", "Al-Hourani, Kandeepan and Lardner, 2014"),
    Default("radio", "air_model", "places", "Buildings do not move; TR 38.901, table 7.6.9-1, for the late path"),
    Default("radio", "multipath", "TDL-A", "TR 38.901, table 7.7.2-1: a blocked link, whose first path is weak"),
    Default("radio", "rician_k_db", 15.0, "TR 36.777, annex B"),
    Default("radio", "air_shadowing_db", 5.5, "[AERPAW's flights](model.md#against-measured-links) show 3.9 to 7.8 dB"),
    Default("radio", "rate_model", "nb-iot", "TS 36.213 16.5.1 and TS 36.306 4.1C: category NB2", NB_IOT),
    Default("radio", "user_power_w", 0.2, "23 dBm, power class 3 of TS 36.101", NB_IOT),
    Default("radio", "station_power_w", 40.0, f"{OUR_CHOICE}: 46 dBm, a usual macro cell", LTE + NR),
    Default("radio", "uplink_share", 0.2, f"{OUR_CHOICE}: TDD with one slot in five for the uplink", NR),
    Default("radio", "noise_dbm_per_hz", -167.0, f"{OUR_CHOICE}: a noise figure of 7 dB, in both directions"),
    Default("radio", "station_clock_error_s", 1e-8, f"{OUR_CHOICE}: a mast whose clock follows GNSS"),
    Default("radio", "lasting_multipath_share", 0.3, f"{OUR_CHOICE}: echoes from walls and ground, which do not move"),
    Default("radio", "lasting_clock_share", 0.5, f"{OUR_CHOICE}: GNSS time drifts with the sky and the temperature"),
    Default("radio", "shared", True, "Those who send in a real cell share its time"),
    Default("radio", "uav_noise_db", 5.0, "TS 36.104, tables 7.2.1-1 and -4: a cell of 1 W against a macro cell"),
    Default("radio", "user_antennas", 2, "The fewest with which a phone receives", LTE + NR),
    Default("positioning", "sequence_type", 2, "TS 37.355: what a real device needs outside an LTE carrier", NB_IOT),
    Default("positioning", "quantise_rstd", True, "TS 36.133 9.1.10.3 and TS 38.133 10.1.23.3", LTE + NR),
    Default("positioning", "interference", True, "Anchors on one shift and muting slot collide"),
    Default("positioning", "assumed_height_error_m", 2.0, f"{OUR_CHOICE}: outdoors, or on a ground floor"),
    Default("positioning", "track", True, f"{OUR_CHOICE}: a rescuer wants the best position now"),
    Default("fleet", "position_error_m", 1.5, f"{OUR_CHOICE}: GNSS without RTK"),
    Default("fleet", "clock_error_s", 5e-9, f"{OUR_CHOICE}: a clock that follows GNSS under an open sky"),
    Default(
        "fleet", "battery_wh", 526.0, "The two batteries of [an aircraft that lifts a cell](flight.md#the-aircraft)"
    ),
    Default("fleet", "battery_v", 44.76, "The same batteries; it holds only while `battery_wh` is not given"),
    Default("fleet", "hover_w", 900.0, "The same aircraft, with a cell of 2 kg"),
    Default("fleet", "payload_w", 60.0, f"{OUR_CHOICE}: a small cell with its backhaul"),
    Default("fleet", "charger_w", 500.0, "It fills those batteries in about an hour"),
    Default("fleet", "swap_s", 120.0, f"{OUR_CHOICE}: a crew swaps the batteries and checks the aircraft"),
    Default("fleet", "design_wind_mps", 8.0, f"{OUR_CHOICE}: where a fresh breeze, Beaufort 5, begins"),
    Default("fleet", "acceleration_mps2", 2.5, "ArduCopter's default WPNAV_ACCEL"),
    Default("fleet", "vertical_acceleration_mps2", 1.0, "ArduCopter's default WPNAV_ACCEL_Z"),
    Default("fleet", "start_error_s", 3.0, f"{OUR_CHOICE}: a pilot with a stopwatch"),
    Default("fleet", "cruise_floor_m", 60.0, f"{OUR_CHOICE}: over trees, pylons and most buildings"),
    Default("planner", "anchors", "all", "A real device measures every anchor that it is told of"),
    Default("planner", "air_rate", "outage", "A rate then holds for all but `outage_tolerance` of the time"),
)
_AMONG_BUILDINGS = [
    default for default in FIELD if default.name in ("air_model", "ground_model", "assumed_height_error_m")
]
"""Buildings need these defaults in either profile."""
_NEED_FADING = ("multipath", "rician_k_db")
_SELDOM_TYPED = {
    "radio": {"air_exponent", "los_correlation_s", "frequency_offset_hz", "idle_s"},
    "positioning": {"false_alarm", "quantise_rstd", "max_anchors", "search_window_s"},
    "fleet": {"jitter_correlation_s", "error_correlation_s", "launch_s"},
    "controller": {"report_period_s", "hold_s"},
}


def defaults_of(profile: str, technology: str) -> list[Default]:
    """Return the defaults of a profile and a technology that differ from the schema's own."""
    every = OF_TECHNOLOGIES + (FIELD if profile == "field" else ())
    return [default for default in every if technology in default.technologies]


def foreign_keys(technology: str) -> list[tuple[str, str]]:
    """Return the tables and names of the keys that a technology does not have."""
    return [key for key, technologies in ONLY_FOR.items() if technology not in technologies]


def defaults_for(data: dict[str, Any]) -> list[Default]:
    """Return the defaults of the profile and the technology that a scenario's keys name."""
    radio = data.get("radio")
    technology = radio.get("technology") if isinstance(radio, dict) else getattr(radio, "technology", None)
    return defaults_of(as_choice(str(data.get("profile"))), as_choice(str(technology or "nb-iot")))


def with_defaults(data: dict[str, Any]) -> dict[str, Any]:
    """Return a scenario's keys, with those of its technology and its profile wherever it gives none."""
    merged = dict(data)
    for default in defaults_for(data) + (_AMONG_BUILDINGS if data.get("buildings") else []):
        table = merged.get(default.table, {})
        if isinstance(table, dict) and table.get(default.name) is None:
            is_steady = default.name in _NEED_FADING and table.get("fading") is False
            is_other_battery = default.name == "battery_v" and data.get("fleet", {}).get("battery_wh") is not None
            merged[default.table] = table if is_steady or is_other_battery else table | {default.name: default.value}
    return merged


def is_spelt_out(data: dict[str, Any]) -> bool:
    """Tell whether ilacsim wrote these keys, defaults and all. Nobody types every one of `_SELDOM_TYPED`."""
    return all(isinstance(data.get(name), dict) and data[name].keys() >= keys for name, keys in _SELDOM_TYPED.items())


def forget_the_technologys_defaults(data: dict[str, Any]) -> None:
    """Drop the keys that a spelt-out scenario only has for its technology's sake, so that it can be given another."""
    keys = {(each.table, each.name) for each in OF_TECHNOLOGIES + FIELD if each.technologies != EVERY} | set(ONLY_FOR)
    tables = {"radio": Radio(), "positioning": Positioning()}
    usual = {(table, name): getattr(tables[table], name) for table, name in keys}
    usual |= {(default.table, default.name): default.value for default in defaults_for(data)}
    for table, name in keys:
        if name in data.get(table, {}) and data[table][name] == usual[table, name]:
            del data[table][name]


Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], data: Any, where: str) -> Model:
    """Build a model, or raise an InputError for its first problem."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also makes the right one missing; the spelling is the cause.
    problem = next((found for found in problems if found["type"] == "extra_forbidden"), problems[0])
    owner, path = _locate(model, data, problem["loc"])
    cause, suggestion = _explain(problem, owner)
    if len(problems) > 1:
        suggestion += f" ({len(problems) - 1} more found after this one.)"
    raise InputError(f"{where}: {path}" if path else where, cause, suggestion)


def nested_model(annotation: Any) -> type[BaseModel] | None:
    """Return the table type inside an annotation such as `tuple[User, ...] | None`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(nested_model, get_args(annotation))), None)


def _locate(model: type[BaseModel], data: Any, location: Sequence[int | str]) -> tuple[type[BaseModel], str]:
    """Return the table that holds the faulty key, and the key's path with entries counted from 1."""
    path = ""
    for depth, step in enumerate(location):
        try:
            data = data[step]
        except (KeyError, IndexError, TypeError):
            data = None
        if isinstance(step, int):
            named = isinstance(data, Mapping) and "id" in data
            path += f"[{step + 1}]" + (f" (id {str(data['id'])[:40]!r})" if named else "")
            continue
        path += f".{step}" if path else step
        if step in model.model_fields and depth + 1 < len(location):
            model = nested_model(model.model_fields[step].annotation) or model
    return model, path


def _explain(problem: Mapping[str, Any], owner: type[BaseModel]) -> tuple[str, str]:
    name = next((step for step in reversed(problem["loc"]) if isinstance(step, str)), "")
    value, kind = problem["input"], problem["type"]
    if kind == "extra_forbidden":
        return "unknown key", _suggest_key(name, owner)
    field = owner.model_fields.get(name)
    meaning = f"{name}: {field.description}" if field and field.description else "Correct this value, or remove it."
    if kind == "missing":
        return "is missing", meaning
    shown = "" if isinstance(value, Mapping) else f" (found {repr(value)[:60]})"
    if kind == "value_error":
        cause, _, advice = str(problem["ctx"]["error"]).partition("; ")
        return cause + shown, advice[0].upper() + advice[1:] + "." if advice else meaning
    if kind == "string_pattern_mismatch":
        return f"is not a bit string of a length that TS 37.355 allows{shown}", meaning
    if name == "lat_deg" and isinstance(value, int | float) and 90 < abs(value) <= 180:
        meaning = "Latitude and longitude look swapped."
    wording = problem["msg"].removeprefix("Input ").replace("valid tuple", "list in [brackets]")
    return wording.replace("Tuple", "the list").replace("valid dictionary", "table") + shown, meaning


def _suggest_key(name: str, owner: type[BaseModel]) -> str:
    for table, field in owner.model_fields.items():
        inner = nested_model(field.annotation)
        if inner and name in inner.model_fields:
            return f"It belongs in [{table}]."
    return did_you_mean(name, owner.model_fields)
