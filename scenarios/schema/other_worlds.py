"""`[actual]` and each of `[[planner.also_in]]` describe a world that differs from the scenario's own.

Such a table holds the scenario's own keys. Only what nature or the people decide may differ, and not what the
operator has set: the planner and the estimator could not be wrong about that.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ilacsim.scenarios.errors import InputError, did_you_mean
from ilacsim.scenarios.model.terrain.ground import Ground
from ilacsim.scenarios.schema.keys import validated
from ilacsim.scenarios.schema.places import Buildings, Station, Terrain, User
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import Table

MAY_DIFFER = {
    "radio": (
        "noise_dbm_per_hz", "station_power_w", "uav_power_w", "user_power_w", "air_exponent", "ground_exponent",
        "ground_model", "rate_model", "environment", "los_a", "los_b", "los_attenuation",
        "nlos_attenuation", "air_shadowing_db", "nlos_variance_s2", "fading", "doppler_hz", "los_correlation_s",
        "air_model", "multipath", "delay_spread_s", "multipath_taps", "rician_k_db", "station_clock_error_s",
        "station_clock_offset_s", "shared", "lasting_multipath_share", "lasting_clock_share", "lasting_s",
        "session_s", "idle_s", "uav_connections", "station_connections", "release_s", "uav_noise_db", "user_antennas",
    ),
    "positioning": ("prior_error_m",),
    "fleet": (
        "battery_wh", "hover_w", "payload_w", "speed_mps", "climb_mps", "charger_w", "hover_jitter_m",
        "jitter_correlation_s", "position_error_m", "clock_error_s", "error_correlation_s",
    ),
    "wind": ("speed_mps", "from_deg"),
    "backhaul": ("range_m", "capacity_bps"),
    "terrain": ("path", "crs", "unit"),
    "buildings": ("path", "crs", "unit", "layer", "where", "columns", "default_height_m"),
    "stations": ("position_error_m",),
    "users": (
        "x_m", "y_m", "z_m", "indoor", "rate_bps", "people", "session_s", "idle_s", "message_bytes",
        "messages_per_hour", "downlink_bps",
    ),
}  # fmt: skip
_OF_THE_MAP = {"terrain": "another terrain", "buildings": "other buildings"}
_LISTS = ("stations", "users")
_INSTEAD = dict.fromkeys(("random_users", "user_files", "service_areas"), "Use `users`, which holds everyone.") | {
    "station_files": "Use `stations`, which holds them all.",
    "events": "Put it in [[events]]: nobody in a run knows an event before it happens.",
}
_FACTOR = re.compile(r"(\d+(?:\.\d+)?)\s*[x×]")

AnyTable = TypeVar("AnyTable", bound=Table)


class Change(NamedTuple):
    """A change is one key that differs."""

    table: str
    entry: str | None
    """This is the id of one user or station. It is None for all of them, or in a table that is no list."""
    name: str
    value: Any

    def applied_to(self, believed: Any) -> Any:
        """Return the value, in which a text such as "2x" stands for twice what is believed."""
        factor = _FACTOR.fullmatch(self.value) if isinstance(self.value, str) else None
        if not factor or isinstance(believed, str | bool):
            return self.value
        return believed and (round if isinstance(believed, int) else float)(believed * float(factor[1]))

    def __str__(self) -> str:
        value = f"{self.value:g}" if isinstance(self.value, float) else str(self.value)
        return f"{'.'.join(filter(None, self[:3]))} = {value.lower() if isinstance(self.value, bool) else value}"


def _in_a_table(table: str, entry: str | None, keys: Any, where: str) -> Iterator[Change]:
    for name, value in keys.items():
        if table in _LISTS and entry is None and isinstance(value, Mapping):
            yield from _in_a_table(table, str(name), value, where)
        elif name in MAY_DIFFER[table]:
            yield Change(table, entry, name, value)
        else:
            advice = f"What may differ in [{table}]: {', '.join(MAY_DIFFER[table])}."
            raise InputError(f"{where}.{table}.{name}", "is unknown, or is a setting that everyone knows", advice)


def changes_in(keys: Mapping[str, Any], where: str) -> Iterator[Change]:
    """Yield a world's changes. Its keys may be nested or dotted, and users and stations may be lists with ids."""
    for dotted, value in keys.items():
        table, _, rest = dotted.partition(".")
        if dotted == "name":
            continue
        if table not in MAY_DIFFER:
            advice = _INSTEAD.get(table) or did_you_mean(table, MAY_DIFFER)
            raise InputError(f"{where}.{table}", "cannot differ from the rest of the scenario", advice)
        for step in reversed(rest.rsplit(".", 1)) if rest else ():
            value = {step: value}
        for part in value if table in _LISTS and isinstance(value, list | tuple) else [value]:
            if not isinstance(part, Mapping):
                raise InputError(f"{where}.{table}", "should be a table", f"Write {table}.{MAY_DIFFER[table][0]} = ...")
            entry = str(part["id"]) if table in _LISTS and "id" in part else None
            yield from _in_a_table(
                table, entry, {name: part[name] for name in part if name != "id" or not entry}, where
            )


def _changed(table: AnyTable, changes: list[Change], where: str) -> AnyTable:
    if not changes:
        return table
    keys = {name: getattr(table, name) for name in table.model_fields_set}
    keys |= {change.name: change.applied_to(getattr(table, change.name)) for change in changes}
    return validated(type(table), keys, where)


def _pass_to_the_parts(users: list[User], own: dict[str | None, list[Change]], where: str) -> None:
    """Give a split place's changes to all its parts, which share out its people."""
    crowds: dict[str, list[User]] = {}
    for user in users:
        if user.part_of:
            crowds.setdefault(user.part_of, []).append(user)
    for name, parts in crowds.items():
        keys, ends = own.pop(name, []), np.cumsum([0, *(part.people for part in parts)])
        whole = _changed(parts[0].model_copy(update={"people": int(ends[-1])}), own[None] + keys, where)
        for part, people in zip(parts, np.diff((ends * whole.people / ends[-1]).round()), strict=True):
            own[part.id] = [*keys, Change("users", part.id, "people", max(int(people), 1)), *own.get(part.id, [])]


Place = TypeVar("Place", User, Station)


def _changed_places(places: tuple[Place, ...], changes: list[Change], where: str) -> tuple[Place, ...]:
    """An entry's own key wins over one for all."""
    own: dict[str | None, list[Change]] = {None: []} | {place.id: [] for place in places}
    for change in changes:
        if change.entry not in own:
            advice = did_you_mean(str(change.entry), [place.id for place in places])
            raise InputError(where, f"there is no entry {change.entry!r}", advice)
        own[change.entry].append(change)
    _pass_to_the_parts([place for place in places if isinstance(place, User)], own, where)
    return tuple(_changed(place, own[None] + own[place.id], where) for place in places)


@dataclass(frozen=True)
class OtherWorld:
    """Another world holds the keys that differ, as the scenario gives them."""

    keys: Mapping[str, Any]
    where: str = "actual"
    """Error messages name the world by this."""
    ground: Ground | None = field(default=None, compare=False)
    """This is set where the terrain or the buildings differ.

    It is level with the believed ground at the base, as UAVs count heights.
    """

    @property
    def changes(self) -> list[Change]:
        """Return the keys as a flat list."""
        return list(changes_in(self.keys, self.where))

    @property
    def differences(self) -> str:
        """Return the keys in words. A map's path is left out, as results are shared."""
        words = (_OF_THE_MAP.get(change.table, str(change)) for change in self.changes)
        return ", ".join(dict.fromkeys(words))

    @property
    def name(self) -> str:
        """Return the world's own name, or else its keys."""
        return str(self.keys.get("name") or self.differences)

    def of_everyone(self, name: str) -> Change | None:
        """Return how one of the users' keys differs for all of them, or None."""
        return next((change for change in self.changes if change[:3] == ("users", None, name)), None)

    def applied_to(self, scenario: Scenario) -> Scenario:
        """Return the scenario as it would be written if this world were known. Its users must have been drawn."""
        changes = self.changes
        planner = scenario.planner.model_copy(update={"also_in": ()})
        update: dict[str, Any] = {"actual": {}, "planner": planner}
        for table in {change.table for change in changes} - _OF_THE_MAP.keys():
            own, where = [change for change in changes if change.table == table], f"{self.where}.{table}"
            update[table] = (_changed_places if table in _LISTS else _changed)(getattr(scenario, table), own, where)
        if self.ground is not None:
            update["terrain"] = self.terrain_for(scenario) or scenario.terrain
            update["buildings"] = self.buildings_for(scenario) or scenario.buildings
        return scenario.model_copy(update=update).on(self.ground or scenario.ground)

    def terrain_for(self, scenario: Scenario) -> Terrain | None:
        """Return the [terrain] of this world, if it has one of its own."""
        keys = {change.name: change.value for change in self.changes if change.table == "terrain"}
        clearance = {"clearance_m": scenario.terrain.clearance_m} if scenario.terrain else {}
        return validated(Terrain, clearance | keys, f"{self.where}.terrain") if keys else None

    def buildings_for(self, scenario: Scenario) -> Buildings | None:
        """Return the [buildings] of this world, if it has its own. Without a `path` it reads the scenario's file."""
        keys = {change.name: change.value for change in self.changes if change.table == "buildings"}
        believed = scenario.buildings.model_dump() if scenario.buildings else {}
        kept = {name: believed[name] for name in believed if "path" not in keys or name.endswith("_m")}
        return validated(Buildings, kept | keys, f"{self.where}.buildings") if keys else None

    def with_map(self, ground: Ground, **tables: Table | None) -> "OtherWorld":
        """Return the same world on a ground, with these tables in place of its own [terrain] and [buildings]."""
        keys = {name: value for name, value in self.keys.items() if name.partition(".")[0] not in _OF_THE_MAP}
        for name, table in tables.items():
            if table:
                keys[name] = table.model_dump(mode="json", include=set(MAY_DIFFER[name]), exclude_none=True)
        return OtherWorld(keys, self.where, ground)


def other_worlds(scenario: Scenario) -> list[OtherWorld]:
    """Return `[actual]`, even if it is empty, and then the worlds of `planner.also_in`."""
    return [
        OtherWorld(keys, f"planner.also_in[{number}]" if number else "actual", scenario.other_grounds.get(number))
        for number, keys in enumerate([scenario.actual, *scenario.planner.also_in])
    ]


def with_other_worlds(scenario: Scenario, actual: OtherWorld, *also_in: OtherWorld) -> Scenario:
    """Return the scenario with these worlds in place of its own."""
    planner = scenario.planner.model_copy(update={"also_in": tuple(dict(world.keys) for world in also_in)})
    grounds = {number: world.ground for number, world in enumerate([actual, *also_in]) if world.ground}
    return scenario.model_copy(update={"actual": dict(actual.keys), "planner": planner}).on(scenario.ground, grounds)


def as_believed(scenario: Scenario) -> Scenario:
    """Return the scenario without `[actual]`: all that the planner, the controller and the estimator may see."""
    return with_other_worlds(scenario, OtherWorld({}), *other_worlds(scenario)[1:]) if scenario.actual else scenario


def as_it_is(scenario: Scenario) -> Scenario:
    """Return the scenario with `[actual]` applied, which is what happens in a run."""
    return other_worlds(scenario)[0].applied_to(scenario) if scenario.actual else scenario
