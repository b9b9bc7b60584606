"""This module holds the scenario as a whole, and the defaults that follow from its contents."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import compress
from typing import Any, Literal

import numpy as np
from pydantic import PrivateAttr, model_validator

from ilacsim.scenarios.arrays import Bools, Floats
from ilacsim.scenarios.errors import shortened
from ilacsim.scenarios.model.signal.layout import SignalLayout
from ilacsim.scenarios.model.signal.technologies import layout_of
from ilacsim.scenarios.model.terrain.ground import PLANE, Ground
from ilacsim.scenarios.schema.keys import defaults_of, foreign_keys, with_defaults
from ilacsim.scenarios.schema.places import (
    Area,
    Buildings,
    Event,
    EventFile,
    NoFlyFile,
    NoFlyZone,
    Origin,
    RaisedZone,
    RandomUsers,
    ServiceArea,
    Station,
    StationFile,
    Terrain,
    User,
    UserFile,
)
from ilacsim.scenarios.schema.settings import (
    Backhaul,
    ControllerSettings,
    Count,
    FixedUav,
    Fleet,
    Number,
    Planner,
    Positioning,
    Radio,
    Table,
    Text,
    Wind,
    key,
)

SCENARIO_FORMAT = 2
DEFAULT_CANDIDATES = 50_000
_AREA_PROBES = 100

Box = tuple[tuple[float, float], tuple[float, float]]


class Scenario(Table):
    """A scenario holds the keys of a scenario file, and is frozen. `load_scenario` makes one.

    Once it is loaded, its files are read in and every position is in local metres: `x_m` east, `y_m` north, and `z_m`
    above the ground. docs/scenario.md lists every key with its unit, default and limits.

    Attributes
    ----------
    name, description, profile, seed
        The title and story of reports, whose defaults apply, and the seed of every random stream.
    start, duration_s
        The date and time of second 0 or None, and the simulated time in seconds.
    users, stations, events, service_areas, no_fly : tuple
        The people, the masts, what happens to them, the areas to serve and the zones to avoid.
    radio, positioning, fleet, wind, backhaul, planner, controller
        The tables of settings, with their keys as attributes.
    origin, area, terrain, buildings
        Where x = y = 0 lies on the Earth, where UAVs may hover, the elevation model, and the map of buildings.
    ground
        The map, with `elevation_m(x_m, y_m)` in metres.
    """

    format: Literal[2] = key(SCENARIO_FORMAT, "The file is written in this version of the format.")
    name: Text = key("", "Reports bear this title. If unset, it is the file's name.", max_length=300)
    description: str = key("", "The report shows this text as the scenario's story.")
    profile: Literal["paper", "field"] = key(
        "paper",
        "The defaults are those of the paper's ideal world, or [a real network's](#the-field-profile). If unset, it is "
        "`field` once anything is placed in degrees or by a map, or there is terrain, a building or any `people`.",
    )
    seed: Count = key(1, "Every random draw follows from this seed.", ge=0, le=2**63 - 1)
    start: datetime | None = key(
        None,
        "Second 0 has this date and time, such as 2021-07-14T18:00:00, with or without an offset such as +02:00. "
        "Reports then show the clock. If unset, it is the first time in `event_files`.",
    )
    duration_s: Number = key(900.0, "A run simulates this many seconds.", gt=0)
    mast_radius_m: Number = key(2.0, "Stations within this many metres are sectors of one mast.", ge=0, le=1e4)
    footprints: tuple[str, ...] = key((), "Maps draw these outlines, as WKT in metres, and those in `user_files`.")
    notes: tuple[str, ...] = key(
        (), "These notes say what was left out, guessed or defaulted in files. Reports and exports show them."
    )
    automatic: tuple[Literal["area", "base"], ...] = key(
        (), 'ilacsim lists "area" or "base" here if it chose that itself. Setting either takes it off the list.'
    )
    actual: dict[str, Any] = key(
        {}, "These keys [differ in the simulated world](stress.md#a-world-that-differs), and nobody in a run is told."
    )
    origin: Origin | None = None
    area: Area = Area()
    terrain: Terrain | None = None
    buildings: Buildings | None = None
    radio: Radio = Radio()
    positioning: Positioning = Positioning()
    fleet: Fleet = Fleet()
    wind: Wind = Wind()
    backhaul: Backhaul = Backhaul()
    planner: Planner = Planner()
    controller: ControllerSettings = ControllerSettings()
    stations: tuple[Station, ...] = ()
    users: tuple[User, ...] = ()
    station_files: tuple[StationFile, ...] = ()
    user_files: tuple[UserFile, ...] = ()
    random_users: tuple[RandomUsers, ...] = ()
    service_areas: tuple[ServiceArea, ...] = ()
    no_fly: tuple[NoFlyZone, ...] = ()
    raised_zones: tuple[RaisedZone, ...] = ()
    no_fly_files: tuple[NoFlyFile, ...] = ()
    events: tuple[Event, ...] = ()
    event_files: tuple[EventFile, ...] = ()

    _source: str = PrivateAttr("scenario")
    _event_lines: dict[tuple[float, str, str], str] = PrivateAttr(default_factory=dict)
    _notes_on_keys: tuple[str, ...] = PrivateAttr(())
    _ground: Ground = PrivateAttr(default_factory=lambda: PLANE)
    _other_grounds: dict[int, Ground] = PrivateAttr(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _with_its_defaults(cls, data: Any) -> Any:
        return with_defaults(data) if isinstance(data, dict) else data

    def __eq__(self, other: object) -> bool:
        """Scenarios are equal when their keys are, wherever and however they were read."""
        return isinstance(other, Scenario) and self.__dict__ | {"notes": ()} == other.__dict__ | {"notes": ()}

    @property
    def source(self) -> str:
        """Return where this scenario came from, for error messages."""
        return self._source

    def source_of(self, number: int, key: str = "") -> str:
        """Return the timeline's line of the event with this number from 1, or else its entry in `events`."""
        event = self.events[number - 1]
        return self._event_lines.get((event.at_s, event.type, event.id), f"events[{number}]{key}")

    @property
    def ground(self) -> Ground:
        """Return the terrain as it was read, or the flat plane."""
        return self._ground

    @property
    def has_terrain(self) -> bool:
        """Tell whether the ground comes from an elevation model."""
        return bool(self.terrain and self.terrain.path)

    @property
    def ground_clearance_m(self) -> float:
        """Return the least height of a route above the ground, which also holds among buildings on level ground."""
        return (self.terrain or Terrain(flat=True)).clearance_m

    @property
    def other_grounds(self) -> dict[int, Ground]:
        """Return the grounds of other worlds that have their own: 0 is `[actual]`, and `planner.also_in` counts
        from 1.
        """
        return self._other_grounds

    @property
    def signal(self) -> SignalLayout:
        """Return where the technology's positioning signal lies in time and frequency."""
        return layout_of(self.radio, self.positioning)

    def on(self, ground: Ground, others: dict[int, Ground] | None = None) -> "Scenario":
        """Return a scenario with the same keys, and with the ground that was read for them."""
        scenario = self.model_copy()
        scenario._ground, scenario._other_grounds = ground, others or {}
        return scenario

    def changed(self, **keys: Any) -> "Scenario":
        """Return a copy with other values, which are not checked. A dict changes only those keys of its table."""
        tables = {name: getattr(self, name).model_copy(update=own) for name, own in keys.items() if type(own) is dict}
        return self.model_copy(update=keys | tables)

    def stations_off_the_terrain(self) -> list[str]:
        """Return the ids of the stations whose ground is not known."""
        known = self.ground.is_known(*positions_m(self.stations)[:2])
        return [station.id for station, is_known in zip(self.stations, known, strict=True) if not is_known]

    def terrain_notes(self) -> list[str]:
        """Return notes on what is assumed of the ground."""
        notes = list(self.ground.notes)
        if off := self.stations_off_the_terrain():
            notes.append(
                f"Stations off the terrain: {len(off)} ({shortened(off, 5)}). The ground is taken to go on as it is at "
                "the raster's edge, so their elevations and links are guesses."
            )
        lattice_m = np.meshgrid(*(np.linspace(*span_m, _AREA_PROBES) for span_m in self.hover_box_m()))
        if unknown_share := float(np.mean(~self.ground.is_known(*lattice_m))):
            notes.append(
                f"The ground is not known under {max(100 * unknown_share, 1):.0f} % of the hover area. "
                "No UAV hovers or flies there."
            )
        return notes

    @property
    def base_is_guessed(self) -> bool:
        """Tell whether nobody said where the UAVs take off."""
        return self.fleet.base_m is None or "base" in self.automatic

    @property
    def area_is_automatic(self) -> bool:
        """Tell whether ilacsim chose any edge of the hover area."""
        return self.area.x_m is None or self.area.y_m is None or "area" in self.automatic

    def assumptions(self) -> list[str]:
        """Return everything that was left out, guessed or defaulted in loading, for a report or a crew."""
        base = (
            "The base is a guess: nobody has checked that UAVs can take off there, or that a crew can get to it. "
            "Give fleet.base_deg or fleet.base_m."
        )
        notes = [*self.notes, *self._notes_on_keys, *self.terrain_notes()]
        return list(dict.fromkeys([base, *notes] if self.base_is_guessed else notes))

    def as_keys(self, only_given: bool = False) -> dict[str, Any]:
        """Return plain values that load as this scenario."""
        data = self.model_dump(mode="json", exclude_none=True, exclude_unset=only_given)
        if not self.actual:
            data.pop("actual", None)
        if "accuracy" not in self.planner.model_fields_set:
            data.get("planner", {}).pop("accuracy", None)
        for default in defaults_of(self.profile, self.radio.technology):
            table = data.setdefault(default.table, {})
            table.setdefault(default.name, False)
            if only_given and table[default.name] == default.value:
                del table[default.name]
        for table_name, name in foreign_keys(self.radio.technology):
            if name not in getattr(self, table_name).model_fields_set:
                data.get(table_name, {}).pop(name, None)
        return data

    def departures_from_the_profile(self) -> list[str]:
        """Return the keys to which the profile or the technology gives a value, and that have another here."""
        defaults = defaults_of(self.profile, self.radio.technology)
        values = ((default, getattr(getattr(self, default.table), default.name)) for default in defaults)
        return [f"{default.name} = {_as_typed(value)}" for default, value in values if value != default.value]

    @property
    def is_predicted(self) -> bool:
        """Tell whether accuracies are predicted. Field links always are, also in another world than a plan's own."""
        if self.planner.accuracy is None and self.positioning.assumed_height_error_m is not None:
            return True
        return self.planner.accuracy == "predicted" or self.radio.has_field_links

    def with_accuracy_chosen(self) -> "Scenario":
        """Return the scenario with `planner.accuracy` filled in. It stays a default, which follows other keys."""
        planner = self.planner.model_copy(update={"accuracy": "predicted" if self.is_predicted else "crlb"})
        planner.model_fields_set.discard("accuracy")
        return self if self.planner.accuracy else self.model_copy(update={"planner": planner})

    @property
    def air_links_vary_by_place(self) -> bool:
        """Tell whether air links vary from place to place, by their sight, their shadowing or someone's walls."""
        outdoors = self.radio.air_model != "paper" or bool(self.radio.air_shadowing_db)
        return outdoors or any(user.indoor != "no" for user in self.users)

    @property
    def served_share(self) -> float | None:
        """Return the share of the people that is planned for. A safeguard is a promise to each, and sets it aside."""
        return None if self.planner.survive or self.planner.also_in else self.planner.served_share

    @property
    def positions_need_a_path(self) -> bool:
        """Tell whether a fix needs an uplink. With free backhaul and no sharing, any mast that serves carries it."""
        no_mast_serves = bool(self.stations) and not any(station.serves for station in self.stations)
        return self.backhaul.range_m is not None or no_mast_serves or self.radio.shared

    @property
    def wants_fixes(self) -> bool:
        """Tell whether users are located. In the field they are not if they ask for data alone."""
        asks_for_data = any(user.has_sessions or user.sends_messages for user in self.users)
        return any(user.needs_accuracy for user in self.users) or not asks_for_data or self.profile != "field"

    @property
    def test_places(self) -> set[str]:
        """Return the ids of the users who only stand for a service area."""
        return {user.id for user in self.users if user.service_area}

    @property
    def user_count(self) -> int:
        """Count the listed users and those still to be drawn."""
        return len(self.users) + sum(group.count for group in self.random_users)

    @property
    def occasion_count(self) -> int:
        """Count the positioning occasions that start before the end."""
        return max(0, math.ceil((self.duration_s - self.first_occasion_s) / self.positioning.period_s - 1e-9))

    @property
    def first_occasion_s(self) -> float:
        """Return the start of the first occasion."""
        return self.signal.occasion_start_ms(0) / 1000

    def moment_text(self, time_s: float) -> str:
        """Word a moment of a run: by the clock if there is a `start`, as in `Thu 15 Jul 02:15`, or else in seconds."""
        return f"{self.start + timedelta(seconds=time_s):%a %d %b %H:%M}" if self.start else f"{time_s:,.0f} s"

    def hover_box_m(self) -> Box:
        """Return the x and y spans in which UAVs may hover at the start. Nothing that happens later shapes them."""
        return self.area.x_m or self._first_span_m(0), self.area.y_m or self._first_span_m(1)

    def _first_span_m(self, axis: int) -> tuple[float, float]:
        absent = self.absent_at_start()
        known_m = [(user.x_m, user.y_m)[axis] or 0.0 for user in self.users if user.id not in absent]
        known_m += [corner_m[axis] for area in self.service_areas for corner_m in area.polygon_m or ()]
        for group in self.random_users:
            known_m += (group.x_m, group.y_m)[axis] or ()
        # With nobody there yet, the base or the stations say where the emergency is.
        known_m = (
            known_m or list((self.fleet.base_m or ())[axis : axis + 1]) or positions_m(self.stations)[axis].tolist()
        )
        return self._span_round_m(known_m or positions_m(self.users)[axis].tolist())

    def _span_round_m(self, values_m: Sequence[float]) -> tuple[float, float]:
        margin_m = 2 * max(self.fleet.altitudes_m)
        low_m, high_m = min(values_m, default=0.0) - margin_m, max(values_m, default=0.0) + margin_m
        return 10.0 * math.floor(low_m / 10), 10.0 * math.ceil(high_m / 10)

    def growing_axes(self) -> tuple[str, ...]:
        """Return along which of "x" and "y" the area follows users who appear or move."""
        if self.area.grows is not None:
            return self.area.grows
        return tuple(axis for axis, edges in (("x", self.area.x_m), ("y", self.area.y_m)) if edges is None)

    def hover_box_with_m(self, user_m: Floats) -> Box:
        """Return the area, grown as far as it may to hold users at these positions, shape (2 or 3, users)."""
        spans_m = list(self.hover_box_m())
        for index, axis in enumerate("xy"):
            if axis in self.growing_axes() and user_m.size:
                ends_m = spans_m[index] + self._span_round_m(user_m[index].tolist())
                spans_m[index] = min(ends_m), max(ends_m)
        x_m, y_m = spans_m
        return x_m, y_m

    def widest_box_m(self) -> Box:
        """Return the area once every user has been everywhere. It is for maps and input checks, never for planning."""
        waypoints_m = np.array([point for event in self.events for point in event.waypoints_m or ()]).reshape(-1, 2).T
        return self.hover_box_with_m(np.concatenate([positions_m(self.users)[:2], waypoints_m], axis=1))

    def fixed_area(self) -> Area:
        """Return the area with its edges written out. Where users come or move, it still grows as it would have."""
        x_m, y_m = self.hover_box_m()
        users_change = any(event.type in ("user_appears", "user_moves") for event in self.events)
        grows = self.growing_axes() if users_change and self.growing_axes() else self.area.grows
        return self.area.model_copy(update={"x_m": x_m, "y_m": y_m, "grows": grows})

    def grid_step_m(self) -> float:
        """Return the spacing of the candidate grid."""
        if self.planner.grid_m:
            return self.planner.grid_m
        (west, east), (south, north) = self.hover_box_m()
        layers = len(set(self.fleet.altitudes_m))
        needed_m = math.sqrt((east - west) * (north - south) * layers / DEFAULT_CANDIDATES)
        return 10.0 * max(1, math.ceil(needed_m / 10))

    def grid_point_count(self) -> float:
        """Count the candidates on the grid, without making them."""
        step_m = self.grid_step_m()
        per_axis = [math.ceil((high - low) / step_m - 1e-9) + 1.0 for low, high in self.hover_box_m()]
        return per_axis[0] * per_axis[1] * len(set(self.fleet.altitudes_m))

    def plausible_heights_m(self) -> tuple[float, float]:
        """Return the height limits that the estimator is told."""
        if self.positioning.height_limits_m:
            return self.positioning.height_limits_m
        heights_m = [user.z_m for user in self.users] + [group.z_m for group in self.random_users]
        return 0.0, max(30.0, max(heights_m, default=0.0) + 10)

    def stations_are_up(self, time_s: float) -> Bools:
        """Tell for each station whether it works once the events up to this time have happened."""
        mast_of = {name: station.id for station in self.stations for name in (station.id, *station.sectors)}
        past = sorted((event for event in self.events if event.at_s <= time_s), key=lambda event: event.at_s)
        last = {mast_of.get(event.id): event.type for event in past if event.type.startswith("station")}
        return np.array([last.get(station.id) != "station_down" for station in self.stations], bool)

    def stations_up_at(self, time_s: float) -> tuple[Station, ...]:
        """Return the stations that work at this time, by the scenario's events."""
        return tuple(compress(self.stations, self.stations_are_up(time_s)))

    def absent_at_start(self) -> set[str]:
        """Return the users who have left by second 0, and those whose first coming or going is to appear later."""
        is_absent: dict[str, bool] = {}
        for event in sorted(self.events, key=lambda event: event.at_s):
            if event.type in ("user_appears", "user_leaves") and event.at_s == 0:
                is_absent[event.id] = event.type == "user_leaves"
            elif event.type in ("user_appears", "user_leaves"):
                is_absent.setdefault(event.id, event.type == "user_appears")
        return {user for user in is_absent if is_absent[user]}

    def never_present(self) -> set[str]:
        """Return the users who have left by second 0, and do not come back. No answer counts them."""
        left = {event.id for event in self.events if event.type == "user_leaves" and event.at_s == 0}
        back = {event.id for event in self.events if event.type == "user_appears" and event.at_s > 0}
        return (left & self.absent_at_start()) - back

    def lost_at_start(self) -> set[str]:
        """Return the UAVs that are lost by second 0. They count in `fleet.size`, and never fly."""
        return {event.id for event in self.events if event.type == "uav_down" and event.at_s == 0}


def _as_typed(value: Any) -> str:
    return "false" if value is None or value is False else f"{value:g}" if isinstance(value, float) else str(value)


def positions_m(places: Sequence[Station | User | FixedUav]) -> Floats:
    """Return east, north and up of resolved stations, users or UAVs, shape (3, places)."""
    return np.array([(place.x_m, place.y_m, place.z_m) for place in places], float).reshape(-1, 3).T.copy()
