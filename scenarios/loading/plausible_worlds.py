"""A plan is stressed in these standard worlds. Each is one step worse than what the scenario believes."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ilacsim.scenarios.model.flight.airframe import LEAST_HEADWAY_MPS
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.model.radio.propagation import delay_profile
from ilacsim.scenarios.schema.other_worlds import OtherWorld
from ilacsim.scenarios.schema.scenario import Scenario, positions_m

WIND = "wind"
_SHORT_SPREAD_S, _LONGEST_SPREAD_S = 30e-9, 1e-6
_DENSER = {"paper": "urban", "suburban": "urban", "urban": "dense-urban", "dense-urban": "high-rise"}
_USUAL_K_DB = 15.0
_THREE_FLOORS_M = 9.0
_LEAST_CLOCK_S, _LEAST_SURVEY_M, _WORSE_BY = 30e-9, 20.0, 3
_FRESH_BREEZE_MPS = 10.0


class Plausible(NamedTuple):
    """A plausible world comes with a way to tell whether it is the real one."""

    world: OtherWorld
    question: str
    """It follows "Find out"."""
    if_known: dict[str, Any]
    """Anyone who knew of the world would change these settings, which are given by dotted key."""
    condition: str = ""
    """These plain words say how the world differs, and follow "if"."""


def _world(
    name: str, condition: str, question: str, keys: dict[str, Any], if_known: dict[str, Any] | None = None
) -> Plausible:
    return Plausible(OtherWorld({"name": name, **keys}, name), question, if_known or {}, condition)


def _of_the_place(scenario: Scenario) -> Iterator[Plausible]:
    radio = scenario.radio
    delays_s, powers = delay_profile(radio)
    spread_s = math.sqrt(powers @ (delays_s - powers @ delays_s) ** 2)
    if spread_s < _LONGEST_SPREAD_S / 2:  # Longer echoes alone hardly trouble a phone; a weak first path does.
        k_db = _USUAL_K_DB if radio.rician_k_db is None else radio.rician_k_db
        harsher_s = round(min(max(_WORSE_BY * spread_s, _SHORT_SPREAD_S), _LONGEST_SPREAD_S), 9)
        keys: dict[str, Any] = {"multipath": "TDL-A", "delay_spread_s": harsher_s, "rician_k_db": k_db, "fading": True}
        if radio.multipath_taps:
            keys["multipath_taps"] = None
        yield _world(
            "harsher multipath", "signals echo more than assumed", "how strongly signals echo there", {"radio": keys}
        )
    if radio.environment in _DENSER:
        keys = {"environment": _DENSER[radio.environment], "ground_model": radio.ground_model.replace("rma", "uma")}
        keys |= {
            name: None for name in ("los_a", "los_b", "los_attenuation", "nlos_attenuation") if getattr(radio, name)
        }
        condition = "the buildings are taller and closer than assumed"
        yield _world("a denser town", condition, "how tall and close the buildings are", {"radio": keys})
    if radio.fading and radio.doppler_hz:
        condition = "people keep quite still"
        yield _world("no fading to average over", condition, f"whether {condition}", {"radio.doppler_hz": 0.0})


def _of_the_people(scenario: Scenario) -> Iterator[Plausible]:
    walls = {user.indoor for user in scenario.users}
    if walls == {"no"}:
        yield _world("people indoors", "people are indoors", "whether people are indoors", {"users.indoor": "light"})
    elif walls != {"heavy"}:
        condition = "people are further indoors than assumed"
        yield _world("people indoors", condition, "how thick the walls round people are", {"users.indoor": "heavy"})
    height_m = float(np.median([user.z_m for user in scenario.users])) + _THREE_FLOORS_M
    if_known = {"positioning.assumed_height_m": height_m, "positioning.height_limits_m": None}
    condition = "people are on upper floors"
    yield _world("people on upper floors", condition, "how high up people are", {"users.z_m": height_m}, if_known)
    if scenario.radio.shared:
        yield _world(
            "twice the load", "twice as many people are there", "how many people are there", {"users.people": "2x"}
        )
        if scenario.radio.uav_connections:
            fewer = {"radio.uav_connections": math.ceil(scenario.radio.uav_connections / 2)}
            condition = "each UAV connects only half as many devices as assumed"
            yield _world("smaller cells", condition, "how many devices a UAV's cell can connect", fewer)
    else:
        keys = {"users.people": "2x", "radio.shared": True}
        condition = "twice as many people are there, and share the network"
        yield _world("twice the load, in shared cells", condition, "how many people share each cell", keys)


def _of_the_anchors(scenario: Scenario) -> Iterator[Plausible]:
    if not any(user.needs_accuracy for user in scenario.users):
        return
    believed_s = {
        "radio.station_clock_error_s": scenario.radio.station_clock_error_s,
        "fleet.clock_error_s": scenario.fleet.clock_error_s,
    }
    clocks_s = {key: min(max(_WORSE_BY * error_s, _LEAST_CLOCK_S), 1e-6) for key, error_s in believed_s.items()}
    condition = "the clocks of the masts and UAVs are worse than assumed"
    yield _world("worse clocks", condition, "how well the masts and UAVs keep time", clocks_s)
    if errors_m := [station.position_error_m for station in scenario.stations if station.anchor]:
        error_m = min(max(_WORSE_BY * max(errors_m), _LEAST_SURVEY_M), 1e4)
        condition = "the masts do not stand where the map has them"
        yield _world(
            "misplaced masts", condition, "exactly where the masts stand", {"stations.position_error_m": error_m}
        )


def _of_the_wind(scenario: Scenario) -> Iterator[Plausible]:
    """It blows from the base to the people, so that the way home is the hard one."""
    believed_mps, fleet = scenario.wind.speed_mps, scenario.fleet
    speed_mps = max(_FRESH_BREEZE_MPS, 1.5 * believed_mps, 1.5 * fleet.design_wind_mps)
    speed_mps = min(speed_mps, fleet.speed_mps - LEAST_HEADWAY_MPS)
    east_m, north_m = Airspace(scenario).base_m - positions_m(scenario.users)[:2].mean(axis=1)
    from_deg = scenario.wind.from_deg if believed_mps else round(math.degrees(math.atan2(east_m, north_m))) % 360
    if speed_mps > believed_mps:
        keys = {"wind": {"speed_mps": speed_mps, "from_deg": from_deg}}
        yield _world(WIND, "the wind is stronger than assumed", "what wind is forecast", keys)


def plausible_worlds(scenario: Scenario) -> list[Plausible]:
    """List the standard worlds of a scenario whose users are drawn, but for those that cannot be worse or matter."""
    return [*_of_the_place(scenario), *_of_the_people(scenario), *_of_the_anchors(scenario), *_of_the_wind(scenario)]
