"""This module says in a sentence which world the numbers are from."""

from collections.abc import Iterator

from analysis.validation.headlines.wording import counted
from scenarios.errors import shortened
from scenarios.radio.link_model import lasting_range_variance_m2
from scenarios.radio.tr38901 import MACRO_CELLS
from scenarios.schema.bands import TECHNOLOGY_NAMES
from scenarios.schema.other_worlds import other_worlds
from scenarios.schema.scenario import Scenario

_LISTED = 6
_RATE_LAWS = {"shannon": "Shannon rates", "lte": "LTE rates", "nb-iot": "NB-IoT rates"}


def _models(scenario: Scenario) -> Iterator[str]:
    radio, positioning, fleet, wind = scenario.radio, scenario.positioning, scenario.fleet, scenario.wind
    name = TECHNOLOGY_NAMES[radio.technology]
    yield name if radio.technology == "nb-iot" else f"{radio.channel_hz / 1e6:g} MHz of {name}"
    yield "terrain" if scenario.has_terrain else "flat ground"
    if cell := MACRO_CELLS.get(radio.ground_model):
        yield f"{cell.name} ground links"
    else:
        yield "no shadowing on the ground" if radio.air_shadowing_db else "no shadowing"
    if radio.air_shadowing_db:
        yield f"{radio.air_shadowing_db:g} dB of shadowing in the air"
    if indoors := sum(user.indoor != "no" for user in scenario.users):
        yield f"{counted(indoors, 'user')} indoors"
    multipath = "no multipath" if radio.multipath == "none" else f"{radio.multipath} multipath"
    if radio.rician_k_db is not None:
        multipath += f" with K = {radio.rician_k_db:g} dB in the air"
    elif radio.multipath != "none":
        multipath += " on the ground links only"
    yield multipath
    yield _RATE_LAWS[radio.rate_model]
    if radio.uplink_share < 1:
        yield f"{100 * radio.uplink_share:g} % of the time for the uplink"
    if radio.shared:
        yield f"shared cells on {counted(radio.channels, 'channel')}"
    wandering = fleet.position_error_m or fleet.clock_error_s or radio.station_clock_error_s
    has_errors = wandering or lasting_range_variance_m2(radio, scenario.stations).any()
    yield "anchors with position or clock errors" if has_errors else "exact anchors"
    if positioning.assumed_height_error_m:
        yield f"a height assumed at {positioning.assumed_height_m:g} ± {positioning.assumed_height_error_m:g} m"
    yield f"backhaul links of up to {scenario.backhaul.range_m:g} m" if scenario.backhaul.range_m else "free backhaul"
    yield f"{fleet.battery_wh:g} Wh batteries" if fleet.battery_wh else "endless batteries"
    if fleet.has_inertia:
        yield "an autopilot's accelerations"
    if wind.speed_mps:
        yield f"a wind of {wind.speed_mps:g} m/s from {wind.from_deg:g}°"
    if fleet.design_wind_mps:
        yield f"a design wind of {fleet.design_wind_mps:g} m/s"


def world_text(scenario: Scenario) -> str:
    """Say what is believed and what is actually so, from the values themselves, as any key overrides a profile."""
    models = ", ".join(_models(scenario))
    if scenario.profile == "field":
        text = f"The field profile: {models}."
        if others := scenario.departures_from_the_profile():
            text += f" Unlike the profile: {shortened(others, _LISTED)}."
    elif scenario.radio.has_field_links:
        text = f"The paper's defaults, changed: {models}."
    else:
        text = f'The paper\'s ideal world: {models}. Measured links do far worse: profile = "field" simulates that.'
    if scenario.actual:
        text += f" Unknown to the planner and the estimator: {other_worlds(scenario)[0].differences}."
    return text
