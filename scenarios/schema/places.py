"""This module declares a scenario's stations, users, zones and events, and the files that they come from."""

from collections.abc import Callable
from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_serializer, model_validator

from ilacsim.scenarios.read.geography import Vicinity
from ilacsim.scenarios.schema.settings import (
    Count,
    Height,
    Id,
    Latitude,
    Longitude,
    Metres,
    Muting,
    Number,
    Span,
    Table,
    Text,
    Watts,
    as_choice,
    key,
)


def _bits_per_second(value: float) -> float:
    if value < 0:
        raise ValueError("a rate cannot be negative")
    if 0 < value < 100:
        raise ValueError(f"the rate is in bit/s; if this is Mbit/s, write {value * 1e6:.0f}")
    return value


def _one_or_several(value: Any) -> Any:
    several = value if isinstance(value, list | tuple) else [value]
    if not several or not all(isinstance(path, str | PathLike) for path in several):
        raise ValueError("should be a file, or a list of files")
    return tuple(map(str, several))


Paths = Annotated[tuple[str, ...], BeforeValidator(_one_or_several)]
Rate = Annotated[Number, AfterValidator(_bits_per_second), Field(le=1e12)]
Scalar = str | bool | int | float
Seconds = Annotated[Number, Field(ge=0, le=1e9)]
INDOOR = ("no", "light", "heavy")
PointM = tuple[Metres, Metres]
PointDeg = tuple[Latitude, Longitude]


class Origin(Table):
    """The origin is where x = y = 0 lies on the Earth. If unset, it is amid the users once anything has a latitude.

    Degrees become metres in a transverse Mercator frame round the origin, and results carry both.
    """

    lat_deg: Latitude = key(..., "The origin has this WGS 84 latitude, in degrees.")
    lon_deg: Longitude = key(..., "The origin has this WGS 84 longitude, in degrees.")


class Area(Table):
    """The area is where UAVs may hover. If unset, it reaches twice the highest altitude beyond the first users."""

    x_m: Span | None = key(None, "The area has these west and east edges, in metres.")
    y_m: Span | None = key(None, "The area has these south and north edges, in metres.")
    grows: tuple[Literal["x", "y"], ...] | None = key(
        None, 'The area grows along these axes, "x" and "y", to reach users beyond. If unset, axes without edges grow.'
    )


class Terrain(Table):
    """The ground is a flat plane without this table. A field scenario on the Earth must give `path` or `flat`.

    [Terrain](input.md#terrain) says where to get a file. These rules apply to it:

    - GDAL finds the position, scale, offset, masks and no-data values, from the file and its .prj, .tfw, .aux.xml and
      .msk. A scenario in metres needs `[origin]`, unless its metres are the raster's own coordinates. Pictures, VRT
      files and URLs are refused.
    - Only a window is read. It holds the users, the hover area, room for detours, and the masts up to 100 km away, as
      far as the [limit on cells](#limits) allows. A mast off the raster gets a note, and the plan is yellow if a user
      counts on it.
    - Tiles are joined, the finest first, and the ground is bilinear between the centres of the cells. Tiles that differ
      by 10 m on the whole, or by 30 m in places, are refused, as one may hold roofs or depths.
    - Elevations keep the file's own datum. All geometry and all vertical errors are in elevations.
    - A void is filled if none of it lies over three cells, or 50 m, from known ground. Routes take it to be as high as
      the highest ground round it. Cells of exactly 0 m are a void if nine tenths of the ground beside them is over 30 m
      high, as that is no sea.
    - A larger void is refused under a user, or under a base or an area that you gave. Elsewhere no UAV flies over it,
      and links see the nearest known elevation.
    - Heights without a unit may be decimetres or feet. They are refused if they pass 9,000 m, or if their median slope
      is over 50°. From 29°, which high mountains reach, they get a note; whole numbers are then refused too, unless the
      file is named as SRTM, ASTER and ALOS tiles are.
    - If you give no base and the middle of the area is water or unknown, the base is put on the nearest land. Water is
      what lies at or under 0 m, or is exactly level.
    """

    path: Paths | None = key(
        None, "The heights come from this file or list of tiles, whose paths are relative to the scenario."
    )
    flat: bool = key(False, "If true, the ground is level and needs no `path`.")
    crs: Text | None = key(
        None, 'This CRS, such as "EPSG:25832", replaces the file\'s. "local" means scenario metres.', max_length=10_000
    )
    unit: Literal["m", "dm", "cm", "ft", "us-ft"] | None = key(
        None, 'The heights are in "m", "dm", "cm", "ft" or "us-ft". If unset, the file\'s unit or the metre applies.'
    )
    clearance_m: Number = key(30.0, "Routes stay at least this many metres above the ground.", ge=0, le=1e4)

    @model_validator(mode="after")
    def _a_file_or_flat(self) -> Self:
        if self.path and self.flat:
            raise ValueError("give path or flat = true, not both")
        if not self.path and "flat" not in self.model_fields_set:
            raise ValueError("give the path of an elevation model, or flat = true")
        return self


class Located(Table):
    """A located entry has an id, and a position in metres or in degrees."""

    id: Id = key(..., "This name identifies the station, user or UAV.")
    x_m: Metres | None = key(None, "The position lies this many metres east of the origin.")
    y_m: Metres | None = key(None, "The position lies this many metres north of the origin.")
    lat_deg: Latitude | None = key(None, "This WGS 84 latitude, in degrees, takes the place of `y_m`.")
    lon_deg: Longitude | None = key(None, "This WGS 84 longitude, in degrees, takes the place of `x_m`.")

    @property
    def coordinate_keys(self) -> list[str]:
        """Return the horizontal keys that are given."""
        return [name for name in ("x_m", "y_m", "lat_deg", "lon_deg") if getattr(self, name) is not None]

    @model_validator(mode="after")
    def _one_position(self) -> Self:
        """Only an event may do without one."""
        given = self.coordinate_keys
        if given not in (["x_m", "y_m"], ["lat_deg", "lon_deg"]) and (given or not isinstance(self, Event)):
            found = ", ".join(given) or "no coordinate"
            raise ValueError(f"needs one position, but found {found}; give x_m and y_m, or lat_deg and lon_deg")
        return self


class StationTraits(Table):
    """A station file may give these keys as its defaults."""

    z_m: Height = key(30.0, "The antenna is this many metres above the ground.")
    position_error_m: Number = key(0.0, "The mast's position is off by this many metres RMS per axis.", ge=0, le=1e4)
    muting_b: Muting | None = key(None, "This muting pattern replaces `positioning.muting_b` for the station.")
    power_w: Watts | None = key(None, "The station sends with this many watts, in place of `radio.station_power_w`.")


class Station(StationTraits, Located):
    """A station is a base station on the ground."""

    nprs_id: Count | None = key(None, "This PRS ID sets the frequency shift. If unset, one is assigned.", ge=0, le=4095)
    anchor: bool = key(True, "If true, the station sends a positioning signal from a known position.")
    serves: bool = key(True, "If true, the station carries users' data.")
    sectors: tuple[Id, ...] = key((), "The mast also has these ids, as stations that share a position are merged.")


class UserTraits(Table):
    """A user file or a random group may give these keys as its defaults."""

    z_m: Height = key(1.5, "The user is this many metres above the ground.")
    indoor: Literal["no", "light", "heavy"] = key(
        "no", "The user is outdoors, or behind the [walls](model.md#walls) of a house, or of concrete and coated glass."
    )
    rate_bps: Rate | None = key(None, "Each person needs this uplink rate during a session, in bit/s.")
    downlink_bps: Rate | None = key(None, "Each session also needs this downlink rate in bit/s, with `radio.shared`.")
    opt_d: Number | None = key(
        None, 'The user needs this opt-D, in m⁻⁶. Random users may ask for "corollary-1".', ge=1e-100, le=1e100
    )
    horizontal_rmse_m: Number | None = key(None, "The user needs this horizontal RMSE, in metres.", ge=1e-6, le=1e6)
    vertical_rmse_m: Number | None = key(None, "The user needs this vertical RMSE, in metres.", ge=1e-6, le=1e6)
    priority: Number = key(1.0, "With too few UAVs, a higher priority is served before any lower.", ge=0)
    people: Count = key(
        1, "This many people [share a cell](network.md#shared-cells) here, or in a whole service area.", ge=0, le=10**7
    )
    session_s: Number | None = key(None, "This mean length in seconds replaces `radio.session_s`.", ge=1, le=1e7)
    idle_s: Number | None = key(None, "This mean pause in seconds replaces `radio.idle_s`.", ge=0, le=1e7)
    message_bytes: Count | None = key(None, "A message has this many bytes. It needs `radio.shared`.", ge=1, le=10**10)
    messages_per_hour: Number | None = key(None, "Each person sends this many messages an hour.", ge=0, le=1e8)
    deadline_s: Number | None = key(None, "Each message must get out within this many seconds.", gt=0, le=1e9)
    power_w: Watts | None = key(None, "The user sends with this many watts, in place of `radio.user_power_w`.")
    bandwidth_hz: Number | None = key(
        None, "Without `radio.shared`, this width in hertz replaces `radio.bandwidth_hz` for the user.", ge=1e3, le=1e9
    )

    @property
    def needs_accuracy(self) -> bool:
        """Tell whether any accuracy is asked for."""
        return bool(self.opt_d or self.horizontal_rmse_m or self.vertical_rmse_m)

    @property
    def has_sessions(self) -> bool:
        """Tell whether the user asks for a rate in either direction."""
        return bool(self.rate_bps or self.downlink_bps)

    @property
    def sends_messages(self) -> bool:
        """Tell whether the user sends messages, apart from position reports."""
        return bool(self.message_bytes and self.messages_per_hour)


class User(UserTraits, Located):
    """A user is someone on the ground. Each requirement is optional."""

    service_area: Id | None = key(None, "ilacsim sets this to the service area in which it has put a test place.")
    part_of: Id | None = key(None, "ilacsim sets this to the place that it split because one UAV cannot connect it.")


class Selection(Table):
    """A selection says which part of a file is read, and how."""

    layer: Text | None = key(None, "This layer, or KML folder, is read from a file that has several.")
    where: dict[str, Scalar | tuple[Scalar, ...]] = key({}, "Only rows with these values in these columns are read.")
    crs: Text | None = key(
        None,
        'This CRS, such as "EPSG:32634", holds for x and y or replaces the file\'s. "local" means scenario metres.',
        max_length=10_000,
    )
    columns: dict[str, str] = key({}, 'This table gives the file\'s header for each of our keys, or "" to ignore one.')
    encoding: str | None = key(None, "The text has this encoding. Give it if the file leaves that in doubt.")
    decimal: Literal[".", ","] | None = key(None, "Numbers have this decimal mark. Give it if the file is in doubt.")
    sheet: str | None = key(None, "This sheet is read from a spreadsheet in which several hold a table.")


class OnePlace(Table):
    """These keys choose the part of a country's file that is read."""

    around_deg: PointDeg | None = key(None, "Only what lies within `radius_m` of this [latitude, longitude] is read.")
    radius_m: Number | None = key(None, "The circle round `around_deg` has this radius, in metres.", ge=1, le=5e5)

    @model_validator(mode="after")
    def _whole_circle(self) -> Self:
        if (self.around_deg is None) != (self.radius_m is None):
            raise ValueError("give both around_deg and radius_m, or neither")
        return self

    @property
    def vicinity(self) -> Vicinity | None:
        """Return the circle, if one is given."""
        return Vicinity(*self.around_deg, self.radius_m) if self.around_deg and self.radius_m else None


class FileSource(Selection):
    """A file source names a file of places."""

    path: str = key(..., "The file is this [table or map](input.md), whose path is relative to the scenario.")


class StationFile(StationTraits, FileSource):
    """Stations can come from a file, such as a country's list from OpenCelliD.

    [Masts](input.md#masts) says which of them serve and which are anchors. These rules apply too:

    - The technology comes from a column with values such as `4G`, `LTE 800` or `L800`, or from a column for each
      technology with marks such as 1 and 0. An LTE cell counts for NB-IoT.
    - A list with a column `samples` is crowd-sourced, except for its rows with `changeable = 0`. OpenCelliD's export
      may lack its header, has no heights, and gives ids of the form radio-mcc-net-area-cell.
    - Any column may say that a mast does not work, in the usual words of a dozen languages, or by yes and no under a
      header such as `operational` or `damaged`.
    - A column such as `Antenna height` is taken as `z_m` if it is the only one that fits, and holds metres up to 400.
      Heights above the sea, and those in feet, are not used.
    - `within_m` applies before any limit on size. It spares a mast that an event names, unless the file is over 1 MB.
    - An event for one sector of a mast acts on all of the mast.
    """

    within_m: Number = key(50_000.0, "A station must be within this many metres of a user to be read.", gt=0, le=1e7)
    anchor: bool | None = key(
        None, "If true, the stations are anchors. If unset, crowd-sourced ones and those of another technology are not."
    )
    serves: bool | None = key(None, "If true, the stations carry data. If unset, those of another technology do not.")


class UserFile(UserTraits, OnePlace, FileSource):
    """Users can come from a table, a map or a [population raster](input.md#population).

    These rules apply to all files of places:

    - A table may be in UTF-8, UTF-16 or UTF-32; in any Windows code page but the Vietnamese; or in DOS or Mac Western,
      DOS Cyrillic, KOI8-R or EUC-JP. Its fields may be separated by commas, semicolons, tabs, bars or spaces. A row of
      HXL hashtags may mark its degrees. If it has both degrees and metres, the degrees are used unless `columns` names
      `x_m`.
    - `where` takes a value or a list of values for each column, and ignores their case. A header that is nearly one of
      our keys is named in the note. Masts with `x` and `y` beside users in degrees need a `crs`.
    - GeoJSON may have a feature on each line, and all the documents of a KMZ are read. XML with entities is refused.
    - In KML, the name, the ExtendedData, a table in the description and the `folder` are columns. GPX gives its
      waypoints, or else its route points, or else the start of each track. Overpass JSON needs its nodes, centres or
      geometry.
    - A feature without a position is left out, and so is a shape over 500 m across if the file has smaller ones. A
      point at 0, 0 or over 500 km from the rest is refused.
    - Ids are text, so `007` stays as it is, and a column `id` must be unique. If a guessed column such as `name`
      repeats, the rows are numbered as `u1`; or as `line-5`, once any row is left out.

    These rules apply to [people](input.md#people):

    - Of counts for several years, the latest is taken. Nobody lives where the residents are left empty. Dwellings are
      not counted if the scenario sets `people`. A map's `height` is a building's, and not the user's.
    - A column `session`, `idle` or `deadline` may give its unit as `(s)`, `(min)` or `(h)`. In `indoor`, a yes or
      OpenStreetMap's `room` means `light`.
    - A count such as `1.200` is refused as ambiguous, unless its own column or `decimal` shows the decimal mark.
    - Guessed counts are read as a population if they are fractions or densities, or belong to wide polygons.

    These rules apply to a population:

    - Zeros, negative values and no-data are left out, and the total is rounded once. A raster with `density` or `_pd_`
      in its name holds densities.
    - A cell or polygon counts in full if its centre lies in the circle. If it is over 260 m wide, its people are spread
      evenly over it. Counts at points are not spread, but densities at the points of a regular grid are.
    - Each place stands on one of its members, and rows with different needs are never merged. A place on the sea or on
      a void is moved to the nearest land within its cell or group.
    - A file over 100 MB is read only within a circle, and only as a raster, CSV, GeoPackage, FlatGeobuf or shapefile. A
      zipped raster must be unpacked first. A grid that has only a `GRD_ID` for its position is not read.
    """

    names: Text | None = key(None, "This column's values become the ids. Those that repeat are numbered.")
    most_places: Count | None = key(
        None,
        "The people are grouped into at most this many places. `people` may then be fractions, and rows with none are "
        "left out. If unset, each row is a place, and a raster gives 300.",
        ge=1,
        le=100_000,
    )
    people_per: Literal["cell", "km2"] | None = key(
        None, 'A value counts the people per "cell" or per "km2". If unset, it is "cell" unless the raster says "km2".'
    )


class EventFile(UserTraits, FileSource):
    """Events can come from a [timeline](input.md#timelines). Whoever is new in it has the needs that are given here.

    Times are read by these rules, and events before second 0 hold from second 0:

    - The column `time` may stand beside `date` and `time_zone`. It takes forms such as `2021-07-14 19:30`, `14.07.21
      19.30`, `7/14/2021 7:30 PM`, `14 Juli 19:30`, `141730Z JUL 21` and Unix time. A header `Time (min)` counts
      minutes.
    - In a date with points, the day comes first. With slashes or dashes, a day over 12 in any row decides, or else
      `start` does. `start` also gives a missing year.
    - A time alone follows the date above it, or `start`. A step back of 12 hours or more has passed midnight, and steps
      of up to 6 hours are rows out of order. Anything between is refused, and so is a mixture.
    - A time may end in `Z`, `+02:00`, `UTC+2`, `CEST` or `Europe/Berlin`, and a header may say `Time (UTC)`. Times in
      UTC need an offset in `start`.

    A row of an unknown type is refused; leave such rows out with `where`. A column `speed_mps` sets the pace of a move.
    """


class Buildings(Selection):
    """[Buildings](buildings.md) block links, help the estimator, and are kept clear of."""

    path: str = key(..., "This file holds footprints with heights or levels, or a raster of heights above the ground.")
    unit: Literal["m", "dm", "cm", "ft"] | None = key(
        None, 'The heights are in "m", "dm", "cm" or "ft". If unset, the file\'s unit or the metre applies.'
    )
    default_height_m: Number = key(9.0, "A footprint without height or levels is this many metres high.", ge=2, lt=1000)
    clearance_m: Number = key(15.0, "UAVs keep this many metres from a building, above it or beside it.", ge=0, le=200)

    def stored_in(self, path: str) -> "Buildings":
        """Return the table of the same buildings, in a raster that a result folder keeps."""
        return Buildings(path=path, default_height_m=self.default_height_m, clearance_m=self.clearance_m)


class NoFlyFile(FileSource):
    """[No-fly zones](input.md#no-fly-zones) come from all layers of a file. One that cannot be read whole is refused.

    - A polygon keeps its parts and holes, and a UAV may use a hole that it can reach. OpenStreetMap's ways are joined
      into rings.
    - A radius may be in m, km, ft, NM or mi, as its cell, its header or a column of units says. An ED-269 radius is
      taken in metres even where the heights are in feet, as that is the larger reading.
    - OpenAir's zones of every `class` apply, unless `where` chooses. Their floors are above the sea unless they say
      otherwise.
    - In a grid of equal rectangles with a `CEILING` and a `UNIT`, such as the FAA's UAS facility maps, that height is
      each zone's floor.
    - A zone is left out if it restricts nothing, or lies over 3 km from every route. Where there are too many corners,
      the zones beside the area are enlarged or joined.
    """

    leave_out: tuple[Text, ...] = key(
        (), 'These zones or layers are ignored. Give their names, or a refusal\'s words for them, such as "feature 3".'
    )
    radius_m: Number | None = key(None, "Points and lines without a radius get this one, in metres.", gt=0, le=1e6)


class ServiceArea(UserTraits, OnePlace, Selection):
    """These requirements hold [everywhere in a polygon](planner.md#service-areas), for people who are on no list."""

    name: Text = key("", "Reports use this name. If unset, it comes from the file or is a number.", max_length=250)
    polygon_m: tuple[PointM, ...] | None = key(None, "The area has these corners, as [x, y] in metres.", min_length=3)
    polygon_deg: tuple[PointDeg, ...] | None = key(None, "Each corner is a [latitude, longitude].", min_length=3)
    path: str | None = key(None, "Each polygon of this file is a service area.")
    spacing_m: Number | None = key(
        None, "The first points planned for are this many metres apart. If unset, there are about 600.", ge=0.1, le=1e6
    )

    @model_validator(mode="after")
    def _one_outline(self) -> Self:
        if sum(given is not None for given in (self.polygon_m, self.polygon_deg, self.path)) != 1:
            raise ValueError("give one of polygon_m, polygon_deg and path")
        if self.around_deg and self.path is None:
            raise ValueError("around_deg chooses from a file, and needs a path")
        return self


RANGED = ("z_m", "rate_bps", "downlink_bps", "opt_d", "horizontal_rmse_m", "vertical_rmse_m", "deadline_s")
COROLLARY = "corollary-1"


class RandomUsers(UserTraits):
    """These users are drawn from the seed, so that each run of a campaign has a geometry of its own.

    `z_m` and each requirement may be `[low, high]`, within which every user's is uniform. With `opt_d = "corollary-1"`
    that range is the user's own, by [the paper's Corollary 1](paper.md#its-users).
    """

    count: Count = key(..., "The group has this many users.", ge=1)
    layout: Literal["uniform", "clusters"] = key("uniform", "The users are uniform, or Gaussian round random centres.")
    clusters: Count = key(3, "The layout `clusters` has this many centres.", ge=1, le=100_000)
    cluster_spread_m: Number = key(50.0, "A cluster has this standard deviation per axis, in metres.", ge=0, le=1e6)
    x_m: Span | None = key(None, "The users lie between these west and east edges in metres, or else the area's.")
    y_m: Span | None = key(None, "The users lie between these south and north edges in metres, or else the area's.")
    id_prefix: Id = key("r", "Each user's id is this prefix and a running number.")

    _ranges: dict[str, Any] = PrivateAttr(default_factory=dict)

    @property
    def ranges(self) -> dict[str, Any]:
        """Return the two ends, or COROLLARY, of each key that is drawn. The key itself holds the upper end, or 1."""
        return self._ranges

    @model_validator(mode="wrap")
    @classmethod
    def _with_ranges(cls, data: Any, build: Callable[[Any], Self]) -> Self:
        if not isinstance(data, dict):
            return build(data)
        ranged = [name for name in RANGED if isinstance(data.get(name), list | tuple) and len(data[name]) == 2]
        is_by_corollary = as_choice(str(data.get("opt_d"))) == COROLLARY
        plain = data | {"opt_d": 1.0} if is_by_corollary else data
        lowest, group = (build(plain | {name: data[name][end] for name in ranged}) for end in (0, 1))
        group._ranges = {name: [getattr(lowest, name), getattr(group, name)] for name in ranged}
        for name, (low, high) in group._ranges.items():
            if low > high or (low == 0 and name.endswith("_bps")):
                raise ValueError(f"{name} runs from {low:g} to {high:g}; give the lower end first, and a rate above 0")
        if is_by_corollary:
            group._ranges["opt_d"] = COROLLARY
        return group

    @model_serializer(mode="wrap")
    def _as_given(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return dump(self) | self._ranges


class ZoneOutline(Table):
    """A zone's outline is a named polygon or circle."""

    name: str = key("", "Maps label the zone with this name.")
    polygon_m: tuple[PointM, ...] | None = key(None, "The zone has these corners, as [x, y] in metres.", min_length=3)
    polygon_deg: tuple[PointDeg, ...] | None = key(None, "Each corner is a [latitude, longitude].", min_length=3)
    centre_m: PointM | None = key(None, "A circular zone has this centre, as [x, y] in metres.")
    centre_deg: PointDeg | None = key(None, "A circular zone has this centre, as [latitude, longitude].")
    radius_m: Number | None = key(None, "A circular zone has this radius, in metres.", gt=0, le=1e6)

    @model_validator(mode="after")
    def _one_outline(self) -> Self:
        centres = sum(centre is not None for centre in (self.centre_m, self.centre_deg))
        if bool(self.polygon_m) + bool(self.polygon_deg) + centres != 1 or bool(centres) != bool(self.radius_m):
            raise ValueError("give polygon_m or polygon_deg; or radius_m, with centre_m or centre_deg")
        return self


TOO_HIGH = "the ground, as no route may go high enough to clear them"
"""This is the `floor` of the zones that ilacsim puts round the highest buildings."""


class NoFlyZone(ZoneOutline):
    """UAVs neither hover over a no-fly zone nor cross it, at any height.

    A circle becomes a polygon that holds it. A base that you gave, or a given UAV, is refused if it lies in a zone.
    """

    floor: str | None = key(None, "ilacsim notes here where a zone begins that it made of a tower or a raised zone.")


class RaisedZone(ZoneOutline):
    """A raised zone is a no-fly zone that begins above the ground. It applies where the highest flight would enter it.

    The highest flight is at the highest of `fleet.altitudes_m`, or 40 m above the cruise floor if that is more and the
    ceiling allows it. Three times the hover jitter is added. A floor above the sea therefore applies only over high
    ground.

    In a file, a flight level is taken as a height above the sea that is 300 m lower, for low air pressure. A height
    above the WGS 84 ellipsoid is taken 110 m lower, for the geoid. A floor whose unit or reference is unclear is taken
    to be the ground.
    """

    floor_m: Number = key(..., "The zone begins at this height, in metres.", ge=-1e4, le=1e9)
    above: Literal["ground", "sea"] = key(
        "ground", "The floor is measured from this level. Without terrain, a zone above the `sea` always applies."
    )


class Event(Located):
    """An event happens to the station, UAV or user `id`.

    What happens at second 0 is known before the first plan is made.
    A user whose first event is `user_appears` is absent until then. `user_moves` takes one of: a
    destination (x_m and y_m, or lat_deg and lon_deg), waypoints, or a track.
    """

    at_s: Seconds = key(..., "The event happens this many seconds after the start.")
    type: Literal["station_down", "station_up", "uav_down", "user_appears", "user_leaves", "user_moves"] = key(
        ..., "The type says what happens."
    )
    waypoints_m: tuple[PointM, ...] | None = key(None, "The user passes these points, as [x, y] metres.", min_length=1)
    waypoints_deg: tuple[PointDeg, ...] | None = key(None, "Each waypoint is a [latitude, longitude].", min_length=1)
    track: str | None = key(None, "The user follows this GPX file, relative to the scenario, at the pace of its times.")
    times_s: tuple[Seconds, ...] | None = key(None, "The waypoints are reached these many seconds after `at_s`.")
    speed_mps: Number = key(1.4, "Without times, the user moves at this speed, in m/s.", ge=0.001, le=300)

    @model_validator(mode="after")
    def _one_route(self) -> Self:
        routes = [self.coordinate_keys, self.waypoints_m, self.waypoints_deg, self.track]
        given = sum(map(bool, routes))
        if self.type != "user_moves" and (given or self.times_s):
            raise ValueError(f"{self.type} takes only at_s and id; a position belongs in `users`")
        if self.type == "user_moves" and given != 1:
            raise ValueError("user_moves needs one of: x_m and y_m, lat_deg and lon_deg, waypoints or a track")
        times_s, waypoints = self.times_s, self.waypoints_m or self.waypoints_deg or ()
        if times_s is not None and (len(times_s) != len(waypoints) or list(times_s) != sorted(times_s)):
            raise ValueError("times_s needs one time for each waypoint, in rising order")
        return self
