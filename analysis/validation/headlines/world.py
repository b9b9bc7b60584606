"""Which world the numbers are from, in a sentence."""

from analysis.validation.headlines.wording import counted
from scenarios.radio.link_model import lasting_range_variance_m2
from scenarios.radio.tr38901 import MACRO_CELLS
from scenarios.schema.bands import TECHNOLOGY_NAMES
from scenarios.schema.other_worlds import other_worlds
from scenarios.schema.scenario import Scenario
from scenarios.schema.settings import Radio

_LISTED = 6
_RATE_LAWS = {"shannon": "Shannon rates", "lte": "LTE rates", "nb-iot": "NB-IoT rates"}


def _radio_text(radio: Radio) -> str:
    name = TECHNOLOGY_NAMES[radio.technology]
    return name if radio.technology == "nb-iot" else f"{radio.channel_hz / 1e6:g} MHz of {name}"


def _models(scenario: Scenario) -> list[str]:
    radio, positioning, fleet = scenario.radio, scenario.positioning, scenario.fleet
    cell = MACRO_CELLS.get(radio.ground_model)
    multipath = "no multipath" if radio.multipath == "none" else f"{radio.multipath} multipath"
    if radio.rician_k_db is not None:
        multipath += f" with K = {radio.rician_k_db:g} dB in the air"
    elif radio.multipath != "none":
        multipath += " on the ground links only"
    height_error_m = positioning.assumed_height_error_m
    wandering = fleet.position_error_m or fleet.clock_error_s or radio.station_clock_error_s
    has_errors = wandering or lasting_range_variance_m2(radio, scenario.stations).any()
    indoors = sum(user.indoor != "no" for user in scenario.users)
    return [
        _radio_text(radio),
        "terrain" if scenario.has_terrain else "flat ground",
        f"{cell.name} ground links" if cell else "no shadowing" + " on the ground" * bool(radio.air_shadowing_db),
        *[f"{radio.air_shadowing_db:g} dB of shadowing in the air"] * bool(radio.air_shadowing_db),
        *[f"{counted(indoors, 'user')} indoors"] * bool(indoors),
        multipath,
        _RATE_LAWS[radio.rate_model],
        *[f"{100 * radio.uplink_share:g} % of the time for the uplink"] * (radio.uplink_share < 1),
        *[f"shared cells on {counted(radio.channels, 'channel')}"] * radio.shared,
        "anchors with position or clock errors" if has_errors else "exact anchors",
        *([f"a height assumed at {positioning.assumed_height_m:g} ± {height_error_m:g} m"] if height_error_m else []),
        f"backhaul links of up to {scenario.backhaul.range_m:g} m" if scenario.backhaul.range_m else "free backhaul",
        f"{fleet.battery_wh:g} Wh batteries" if fleet.battery_wh else "endless batteries",
        *["an autopilot's accelerations"] * fleet.has_inertia,
        *[f"a wind of {scenario.wind.speed_mps:g} m/s from {scenario.wind.from_deg:g}°"]
        * bool(scenario.wind.speed_mps),
        *([f"a design wind of {fleet.design_wind_mps:g} m/s"] if fleet.design_wind_mps else []),
    ]


def world_text(scenario: Scenario) -> str:
    """What is believed, and what is actually so."""
    actual = f" Unknown to the planner and the estimator: {other_worlds(scenario)[0].differences}."
    return _believed_text(scenario) + actual * bool(scenario.actual)


def _believed_text(scenario: Scenario) -> str:
    """From the values themselves, as any key overrides a profile."""
    models = ", ".join(_models(scenario))
    if scenario.profile == "paper":
        if scenario.radio.has_field_links:
            return f"The paper's defaults, changed: {models}."
        return f'The paper\'s ideal world: {models}. Measured links do far worse: profile = "field" simulates that.'
    others = scenario.departures_from_the_profile()
    listed = ", ".join(others[:_LISTED]) + ", ..." * (len(others) > _LISTED)
    return f"The field profile: {models}." + (f" Unlike the profile: {listed}." if others else "")
