"""These checks span several keys of a resolved scenario."""

import re

import numpy as np

from ilacsim.scenarios import limits
from ilacsim.scenarios.errors import InputError, did_you_mean, note
from ilacsim.scenarios.model.flight.airframe import LEAST_HEADWAY_MPS
from ilacsim.scenarios.model.radio.sharing import activity, traffic_of
from ilacsim.scenarios.model.signal.technologies import TDD_ONLY_MS
from ilacsim.scenarios.schema.keys import ONLY_FOR, foreign_keys
from ilacsim.scenarios.schema.places import UserTraits
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.scenarios.schema.settings import TECHNOLOGY_NAMES

FARTHEST_M = 1e6
_SHORT_HOVER_MINUTES = 12


def check_sizes(scenario: Scenario) -> None:
    """Refuse a scenario that is too large to plan or to run."""
    users, occasions = scenario.user_count, scenario.duration_s / scenario.positioning.period_s
    limits.USERS.check(users, "users")
    limits.STATIONS.check(len(scenario.stations), "stations")
    limits.EVENTS.check(len(scenario.events), "events")
    limits.USER_STATION_PAIRS.check(users * len(scenario.stations), "stations")
    limits.VERTICES.check(sum(len(zone.polygon_m or ()) for zone in scenario.no_fly if not zone.floor), "no_fly")
    limits.VERTICES.check(sum(len(zone.polygon_m or ()) for zone in scenario.raised_zones), "raised_zones")
    limits.UAVS.check(len(scenario.planner.fixed_uavs or ()), "planner.fixed_uavs")
    limits.FIXES.check(users * occasions, "duration_s")
    limits.OCCASIONS.check(occasions, "duration_s")
    limits.GRID_POINTS.check(scenario.grid_point_count(), "planner.grid_m")
    limits.USER_GRID_PAIRS.check(users * scenario.grid_point_count(), "planner.grid_m")


def check_consistency(scenario: Scenario) -> None:
    """Refuse a scenario whose parts contradict each other."""
    if not scenario.user_count:
        raise InputError("users", "there are no users", "Add `users`, `user_files`, `random_users` or `service_areas`.")
    _check_traffic(scenario)
    _check_signal(scenario)
    if scenario.planner.accuracy == "crlb":
        _check_the_bound_holds(scenario)
    check_sizes(scenario)
    if not scenario.occasion_count:
        raise InputError("duration_s", "ends before the first positioning occasion", "Raise it.")
    for number, group in enumerate(scenario.random_users, start=1):
        if not ((group.x_m or scenario.area.x_m) and (group.y_m or scenario.area.y_m)):
            raise InputError(f"random_users[{number}]", "has no extent", "Give x_m and y_m here or in [area].")
    _check_extent(scenario)
    _check_radio(scenario)
    _check_wind("wind.speed_mps", scenario.wind.speed_mps, scenario.fleet.speed_mps)
    _check_wind("fleet.design_wind_mps", scenario.fleet.design_wind_mps, scenario.fleet.speed_mps)
    _note_signal(scenario)
    _note_a_small_battery(scenario)
    _check_events(scenario)
    _check_anchor_ids(scenario)
    low_m, high_m = scenario.plausible_heights_m()
    for user in scenario.users:
        if not low_m <= user.z_m <= high_m:
            cause = f"user {user.id!r}, at a height of {user.z_m:g} m, is outside these limits"
            raise InputError("positioning.height_limits_m", cause, "Widen them.")


def check_world(world: Scenario) -> None:
    """Check one of a scenario's other worlds, in which people may be higher than anyone expects."""
    _check_traffic(world)
    _check_extent(world)
    _check_radio(world)
    _check_wind("wind.speed_mps", world.wind.speed_mps, world.fleet.speed_mps)


def _check_the_bound_holds(scenario: Scenario) -> None:
    advice = 'Set "predicted", or leave the key out.'
    if scenario.radio.has_field_links:
        cause = '"crlb" leaves out multipath, RMa, UMa and Rician fading, and would promise too much'
        raise InputError("planner.accuracy", cause, f"{advice} To fly the bound's plan on them, put them in [actual].")
    assumed_m, error_m = scenario.positioning.assumed_height_m, scenario.positioning.assumed_height_error_m
    if error_m and any(abs(user.z_m - assumed_m) > error_m for user in (*scenario.users, *scenario.random_users)):
        cause = '"crlb" leaves out that some users are further from the assumed height than its error'
        raise InputError("planner.accuracy", cause, advice)


def _check_messages(where: str, place: UserTraits) -> None:
    given = [name for name in ("message_bytes", "messages_per_hour", "deadline_s") if getattr(place, name) is not None]
    for name in ("message_bytes", "messages_per_hour") if given else ():
        if name not in given:
            raise InputError(f"{where}.{given[0]}", f"comes without {name}", f"Give {name} too, or remove it.")


def _note_what_needs_sharing(scenario: Scenario) -> None:
    places = (*scenario.users, *scenario.random_users)
    is_set = {
        "messages and their deadlines": any(place.sends_messages for place in places),
        "downlink_bps": any(place.downlink_bps for place in places),
        "radio.channels": scenario.radio.channels > 1,
        "backhaul.capacity_bps": scenario.backhaul.capacity_bps,
    }
    if unused := [name for name, value in is_set.items() if value]:
        note(f"Left out, as they need radio.shared: {'; '.join(unused)}.")


def _check_traffic(scenario: Scenario) -> None:
    radio = scenario.radio
    for user in scenario.users:
        _check_messages(f"users (id {user.id!r})", user)
    for number, group in enumerate(scenario.random_users, start=1):
        _check_messages(f"random_users[{number}]", group)
    if not radio.shared:
        _note_what_needs_sharing(scenario)
    else:
        traffic = traffic_of(scenario, [*scenario.users, *scenario.random_users])
        copies = np.array([1] * len(scenario.users) + [group.count for group in scenario.random_users])
        sessions_per_s = traffic["people"] * activity(traffic) / traffic["session_s"]
        per_s = sessions_per_s + traffic["messages_per_s"] + traffic["reports_per_s"]
        limits.PEOPLE.check(copies @ traffic["people"], "people")
        limits.SESSIONS.check(copies @ per_s * scenario.duration_s, "duration_s")


def _check_extent(scenario: Scenario) -> None:
    centre_m = np.mean(scenario.hover_box_m(), axis=1)
    points_m = [positions_m(scenario.users)[:2].T, positions_m(scenario.stations)[:2].T]
    points_m.append(np.array([(scenario.fleet.base_m or centre_m)[:2]]))
    for table, places_m in zip(("users", "stations", "fleet.base_m"), points_m, strict=True):
        away_m = np.hypot(*(places_m - centre_m).T)
        if away_m.size and away_m.max() > FARTHEST_M:
            raise InputError(
                table,
                f"entry {away_m.argmax() + 1} lies {away_m.max() / 1000:,.0f} km from the middle of the area",
                "Check that all coordinates are metres in one frame, and that none is a stand-in 0, 0.",
            )


def _check_signal(scenario: Scenario) -> None:
    technology = scenario.radio.technology
    for table, name in foreign_keys(technology):
        if name in getattr(scenario, table).model_fields_set:
            owners = " and ".join(TECHNOLOGY_NAMES[owner] for owner in ONLY_FOR[table, name])
            cause = f'belongs to {owners}, and radio.technology is "{technology}"'
            instead = " A cell's width is radio.channel_hz." if name == "bandwidth_hz" else ""
            raise InputError(f"{table}.{name}", cause, f"Remove it, or change the technology.{instead}")
    has_own_carriers = technology == "nb-iot" and not scenario.radio.shared
    if not has_own_carriers and any(user.bandwidth_hz for user in (*scenario.users, *scenario.random_users)):
        cause = "is the width of a carrier of one's own, which neither a phone nor a user of a shared cell has"
        raise InputError("users.bandwidth_hz", cause, "Remove it, or use NB-IoT with radio.shared = false.")
    scenario.signal.check()
    for number, station in enumerate(scenario.stations, start=1):
        scenario.signal.check_muting(station.muting_b, f"stations[{number}].muting_b")


def _check_radio(scenario: Scenario) -> None:
    for name in ("air_model", "ground_model"):
        if scenario.buildings and getattr(scenario.radio, name) == "paper":
            raise InputError(
                f"radio.{name}", '"paper" has no place for [buildings]', 'Use profile = "field", and leave it out.'
            )
    radio, positioning = scenario.radio, scenario.positioning
    # No handset sends 10 W and no UAV 20 W, but 20, 23 and 30 are the usual figures in dBm.
    for name, table, nodes, most_w in (
        ("user_power_w", "users", (*scenario.users, *scenario.random_users), 10),
        ("uav_power_w", "planner.fixed_uavs", scenario.planner.fixed_uavs or (), 20),
        ("station_power_w", "stations", scenario.stations, 2000),
    ):
        own_w = max((node.power_w or 0 for node in nodes), default=0)
        power_w, where = max((getattr(radio, name), f"radio.{name}"), (own_w, f"{table}.power_w"))
        if power_w >= most_w:
            advice = f"If this is dBm, write {10 ** (min(power_w, 99) / 10 - 3):.3g}; else stay under {most_w} W."
            raise InputError(where, f"{power_w:g} W is more than such a radio sends", advice)
    if (power_w := radio.station_power_w) in (23, 24, 27, 30, 33, 36, 37, 43, 46, 49):
        if_dbm_w = 10 ** (power_w / 10 - 3)
        note(f"radio.station_power_w = {power_w:g} is taken as watts. If it is dBm, write {if_dbm_w:.3g}.")
    if positioning.fidelity == "statistical" and radio.frequency_offset_hz:
        cause = "`statistical` has no signal for a frequency offset to act on"
        raise InputError("positioning.fidelity", cause, "Use `subframes` or `samples`.")
    if (radio.multipath != "none" or radio.rician_k_db is not None) and not radio.fading:
        raise InputError("radio.fading", "scattered paths always fade", "Leave fading on, or multipath and K off.")
    low_m, high_m = scenario.plausible_heights_m()
    if positioning.assumed_height_error_m and not low_m <= positioning.assumed_height_m <= high_m:
        cause = f"{positioning.assumed_height_m:g} m is outside the height limits, {low_m:g} to {high_m:g} m"
        raise InputError("positioning.assumed_height_m", cause, "Correct it, or widen positioning.height_limits_m.")


def _check_wind(key: str, wind_mps: float, speed_mps: float) -> None:
    if wind_mps and wind_mps > speed_mps - LEAST_HEADWAY_MPS:
        cause = f"UAVs that fly at {speed_mps:g} m/s cannot hold a post or get home in a wind of {wind_mps:g} m/s"
        advice = (
            f"fleet.speed_mps must be at least {LEAST_HEADWAY_MPS:g} m/s more than {key}. "
            "If the wind is in km/h, divide it by 3.6."
        )
        raise InputError(key, cause, advice)


def _note_a_small_battery(scenario: Scenario) -> None:
    fleet = scenario.fleet
    if fleet.battery_wh and fleet.hover_w and (minutes := 60 * fleet.battery_wh / fleet.hover_w) < _SHORT_HOVER_MINUTES:
        lasts = f"{fleet.battery_wh:g} Wh last {minutes:.1f} minutes at {fleet.hover_w:g} W"
        note(f"{lasts}. For a lighter aircraft, set fleet.hover_w and fleet.payload_w too.")


def _note_signal(scenario: Scenario) -> None:
    positioning = scenario.positioning
    if positioning.period_s > scenario.radio.gap_tolerance_s:
        note(f"Service is measured every {positioning.period_s:g} s, so a gap counts only if two measurements show it.")
    if positioning.subframes == TDD_ONLY_MS:
        note("positioning.subframes = 2560 exists only in TDD, whose uplink subframes are not modelled.")
    for muting in dict.fromkeys([positioning.muting_b, *(station.muting_b for station in scenario.stations)]):
        if muting and "1" in muting and not scenario.signal.unmuted(muting, np.arange(len(muting))).any():
            bit_s = scenario.signal.period_ms / 1000
            note(f'muting_b = "{muting}" mutes every fix: it has a bit for each {bit_s:g} s, and is cut to 10.24 s.')


def _check_events(scenario: Scenario) -> None:
    users = {user.id: None for user in scenario.users}
    stations = {name: None for station in scenario.stations for name in (station.id, *station.sectors)}
    fixed = [uav.id for uav in scenario.planner.fixed_uavs or ()]
    for number, event in enumerate(scenario.events, start=1):
        kind = event.type.partition("_")[0]
        if kind == "uav":
            numbered = re.fullmatch(r"uav([1-9]\d*)", event.id)
            size = limits.UAVS.most if scenario.fleet.size is None else scenario.fleet.size
            if event.id not in fixed and not (numbered and int(numbered[1]) <= size):
                advice = "UAVs are named uav1, uav2, ... up to fleet.size."
                raise InputError(scenario.source_of(number, ".id"), f"there is no UAV {event.id!r}", advice)
        elif event.id not in (known := users if kind == "user" else stations):
            advice = did_you_mean(event.id, known)
            raise InputError(scenario.source_of(number, ".id"), f"there is no {kind} {event.id!r}", advice)
    if late := sum(event.at_s >= scenario.duration_s for event in scenario.events):
        note(f"Events after the end of the run, which do not happen: {late}.")


def anchor_label(anchor_id: str) -> str:
    """Return an id as it stands in a space-separated list."""
    return re.sub(r"\s", "_", anchor_id)


def _check_anchor_ids(scenario: Scenario) -> None:
    names = [station.id for station in scenario.stations] + [uav.id for uav in scenario.planner.fixed_uavs or ()]
    if scenario.backhaul.range_m and "base" in names:
        raise InputError("stations", "with backhaul, the id 'base' stands for the base", "Rename that station or UAV.")
    seen = set()
    for name in names:
        if anchor_label(name) in seen:
            cause = f"duplicate id {name!r} among the stations and UAVs (a space counts as _)"
            raise InputError("stations", cause, "Give each its own id.")
        seen.add(anchor_label(name))
