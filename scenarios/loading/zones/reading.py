"""The zones of one file, with an account of every feature that does not become one."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import tomli_w

from scenarios import limits
from scenarios.arrays import Bools
from scenarios.coordinates import LocalFrame, without_an_origin
from scenarios.errors import InputError, did_you_mean
from scenarios.files import headers
from scenarios.files.entries import DEGREES, METRES, PAIR, WKT, Entries, read_every_layer
from scenarios.files.records import Records
from scenarios.loading.place_files import relative_path, request_for
from scenarios.loading.zones.floors import FROM_THE_GROUND, Floor, floor_of, may_tell_a_floor
from scenarios.loading.zones.polygons import Window, corners_m, widened, without_holes
from scenarios.loading.zones.radii import radii_m
from scenarios.loading.zones.selection import DETOUR_M, Zone, flown_box, near_the_flights, within_the_limit
from scenarios.schema.places import NoFlyFile, NoFlyZone, RaisedZone
from scenarios.schema.scenario import Scenario

UNCLEAR_WITHIN_M = 15_000.0
"""A zone whose extent is not known is refused so near the area. Few airports' zones reach farther."""
_LABEL_M = 1.0
_LISTED = 8
_FAR = f"over {DETOUR_M:,.0f} m from the area"


class Feature(NamedTuple):
    """One of a file, in metres."""

    label: str
    """Such as "feature 3", by which `leave_out` can name it."""
    name: str
    where: str
    area: Any
    rest: list[Any]
    """Its points and lines that have no radius."""
    fragment: Any
    floor: Floor | None
    """None where it is not clear."""


def _labels(layer: str, records: Records) -> list[str]:
    return [f"{layer}{': ' * bool(layer)}{records.unit} {number}" for number in records.numbers]


def _names(records: Records) -> list[str]:
    """A name tells a reader more than an id does."""
    blank = [""] * len(records.numbers)
    names = next((cells for header, cells in records.others.items() if header.lower() == "name"), blank)
    return [name or other for name, other in zip(names, records.cells.get("id", blank), strict=True)]


def _leave_out(layers: Mapping[str, Entries], file: NoFlyFile, where: str) -> None:
    known = [*layers]
    for layer, entries in layers.items():
        labels, names = _labels(layer, entries.records), _names(entries.records)
        known += [*entries.unread, *names, *labels]
        entries.keep(~(np.isin(labels, file.leave_out) | np.isin(names, file.leave_out)), "by leave_out", named=True)
    for name in (name for name in file.leave_out if not name or name not in known):
        raise InputError(
            f"{where}.leave_out", f"{file.path} holds no {name!r}", did_you_mean(name, filter(None, known))
        )
    if file.leave_out:
        next(iter(layers.values())).remarks.append(f"leave_out names {', '.join(map(repr, file.leave_out))}.")


def _to_leave_out(file: NoFlyFile, names: list[str]) -> str:
    line = " ".join(tomli_w.dumps({"leave_out": [*file.leave_out, *names[:_LISTED]]}).split())
    return f"To fly without {'it' if len(names) == 1 else 'them'}, add to [[no_fly_files]]: " + (
        line.replace("[ ", "[").replace(", ]", "]")
    )


def _refuse_unread(layers: Mapping[str, Entries], file: NoFlyFile, path: Path) -> None:
    """Nothing tells where such a part lies, so it may be near."""
    unread = {name: why for entries in layers.values() for name, why in entries.unread.items()}
    if names := [name for name in unread if name not in file.leave_out]:
        cause = f"is not read whole, so zones may be missing. {' '.join(unread[name] for name in names[:_LISTED])}"
        raise InputError(str(path), cause, f"Get a whole file. {_to_leave_out(file, names)}")


def _restricts(records: Records) -> Bools:
    """ED-269 says so under `restriction`, and ED-318 under `type`."""
    for wanted in ("restriction", "type"):
        for header, cells in records.others.items():
            if header.lower() == wanted and any(cells):
                return np.array([headers.folded(cell) != "norestriction" for cell in cells], bool)
    return np.ones(len(records.numbers), bool)


def _floor(records: Records, record: int, columns: list[str]) -> Floor | None:
    """Our own `floor_m` is above the ground, unless the file names another reference."""
    attributes = {header: records.others[header][record] for header in columns}
    if "floor_m" in records.cells and records.cells["floor_m"][record]:
        attributes.pop(records.headers["floor_m"], None)
        attributes["floor_m"] = records.cells["floor_m"][record]
        return floor_of(attributes) or floor_of(attributes | {"floor_reference": "AGL"})
    return floor_of(attributes)


def _refuse_placeless(layer: str, entries: Entries, file: NoFlyFile) -> None:
    records = entries.records
    has_points = np.array(
        [not entries.fragments.get(number, shapely.Point()).is_empty for number in records.numbers], bool
    )
    placeless = np.flatnonzero((shapely.get_num_coordinates(entries.shapes) == 0) & ~has_points).tolist()
    if placeless:
        labels, name = _labels(layer, records), _names(records)[placeless[0]]
        cause = f"{f'the zone {name!r}' if name else 'this zone'} has no outline that can be read, and may lie anywhere"
        advice = _to_leave_out(file, [labels[record] for record in placeless])
        raise InputError(records.where(placeless[0]), cause, f"Mend its geometry. {advice}")


def _features(layer: str, entries: Entries, file: NoFlyFile, window: Window) -> Iterator[Feature]:
    """Those that may reach into the window; the others are left out of the entries."""
    radius_m = np.nan_to_num(radii_m(entries.records, "radius_m" in file.columns), nan=file.radius_m or 0.0)
    may_reach = window.may_reach(entries.shapes, radius_m.max(initial=0))
    may_reach |= np.isin(entries.records.numbers, list(entries.fragments))
    entries.keep(may_reach, _FAR)
    records, radius_m = entries.records, radius_m[may_reach].tolist()
    of_floors = list(filter(may_tell_a_floor, records.others))
    for record, (label, name) in enumerate(zip(_labels(layer, records), _names(records), strict=True)):
        parts = window.parts_m(entries.shapes[record], radius_m[record])
        areas, rest = [part for part in parts if part.area], [part for part in parts if not part.area]
        if radius_m[record]:
            areas, rest = areas + [widened(part, radius_m[record]) for part in rest], []
        fragment = entries.fragments.get(records.numbers[record])
        fragment = fragment and shapely.GeometryCollection(window.parts_m(fragment.convex_hull))
        area = shapely.union_all(areas)
        yield Feature(label, name, records.where(record), area, rest, fragment, _floor(records, record, of_floors))


def _flaw(feature: Feature, features: list[Feature], box: Any) -> str | None:
    """Why its extent near the area is not known. A point in a polygon of its own name only places a label."""
    if feature.fragment and feature.fragment.distance(box) <= UNCLEAR_WITHIN_M:
        return "has an outline that cannot be read whole"
    for part in feature.rest:
        if part.distance(box) <= UNCLEAR_WITHIN_M and not feature.area.buffer(_LABEL_M).covers(part):
            namesakes = (other.area for other in features if feature.name and other.name == feature.name)
            if not any(area.buffer(_LABEL_M).covers(part) for area in namesakes):
                return f"is {'a line that does not close' if part.length else 'a point'}, and has no clear radius"
    return None


def _refuse_unclear(features: list[Feature], file: NoFlyFile, box: Any) -> None:
    flawed = [(feature, flaw) for feature in features if (flaw := _flaw(feature, features, box))]
    if not flawed:
        return
    names = [feature.name for feature in features]
    (first, flaw), more = flawed[0], f"; {len(flawed) - 1:,} more near the area are unclear too" * (len(flawed) > 1)
    remedy = 'Name its column, as in columns = { radius_m = "Buffer" }, whose cells may have a unit; or set radius_m.'
    by_name = [one.name if one.name and names.count(one.name) == 1 else one.label for one, _ in flawed]
    raise InputError(
        first.where,
        f"{f'the zone {first.name!r}' if first.name else 'this zone'} {flaw}{more}",
        f"{remedy if 'radius' in flaw else 'Mend it, or download it with its whole geometry.'} "
        + _to_leave_out(file, by_name),
    )


def _tell(entries: Entries, features: list[Feature], kept: set[str], file: NoFlyFile) -> None:
    is_kept = np.array([feature.label in kept for feature in features], bool)
    is_label = np.array([feature.area.is_empty and bool(feature.rest) for feature in features], bool)
    entries.keep(~is_label, "points or lines without a radius, that label a zone or are far away", named=True)
    entries.keep(is_kept[~is_label], _FAR)
    if unclear := [
        feature.name or feature.label for feature in features if feature.label in kept and not feature.floor
    ]:
        entries.remarks.append(
            f"Zones whose floor has no clear unit or reference, and that count from the ground up: {len(unclear):,} "
            f"({', '.join(unclear[:3])}{', ...' * (len(unclear) > 3)})."
        )
    if file.radius_m:
        entries.remarks.append(f"Points and lines without a clear radius of their own have {file.radius_m:,g} m.")
    entries.tell("no-fly zones, with no ceiling and at all times")


def _as_tables(zones: list[Zone]) -> tuple[list[NoFlyZone], list[RaisedZone]]:
    pieces = [(zone, corners_m(piece)) for zone in zones for piece in without_holes(zone.polygon)]
    return [
        NoFlyZone(name=zone.name, polygon_m=corners) for zone, corners in pieces if zone.floor == FROM_THE_GROUND
    ], [
        RaisedZone(name=zone.name, polygon_m=corners, floor_m=round(zone.floor.height_m, 3), above=zone.floor.above)
        for zone, corners in pieces
        if zone.floor != FROM_THE_GROUND
    ]


def _layers(file: NoFlyFile, path: Path, where: str) -> dict[str, Entries]:
    request, choice = request_for(file, headers.OUTLINE, limits.FEATURES, where)
    # Beside an outline, a latitude and longitude are only its middle.
    request = replace(request, needs=(WKT, DEGREES, METRES, PAIR), keeps_others=True)
    layers = read_every_layer(path, request, choice, file.leave_out)
    holds_any = any(entries.records.numbers or entries.left_out for entries in layers.values())
    _leave_out(layers, file, where)
    _refuse_unread(layers, file, path)
    if not holds_any:
        raise InputError(str(path), "holds no zones", "Check that it is the right file.")
    for layer, entries in layers.items():
        entries.keep(_restricts(entries.records), "that restrict nothing")
        _refuse_placeless(layer, entries, file)
    return layers


def read_zones(
    file: NoFlyFile, folder: Path, where: str, scenario: Scenario, frame: LocalFrame | None
) -> tuple[list[NoFlyZone], list[RaisedZone]]:
    """Those that matter to a scenario whose places are in metres: from the ground up, and with a floor."""
    path, box = relative_path(folder, file.path), flown_box(scenario)
    layers, found = _layers(file, path, where), {}
    for layer, entries in layers.items():
        if frame is None and not entries.is_local:
            raise without_an_origin(entries.records.source)
        found[layer] = list(_features(layer, entries, file, Window(box, None if entries.is_local else frame)))
    features = [feature for own in found.values() for feature in own]
    _refuse_unclear(features, file, box)
    zones = [Zone(one.name or one.label, one.area, one.floor or FROM_THE_GROUND, one.label) for one in features]
    zones = near_the_flights(zones, scenario)
    kept = {zone.label for zone in zones}
    zones, remarks = within_the_limit(zones, box, str(path))
    next(iter(layers.values())).remarks += remarks
    for layer, entries in layers.items():
        if found[layer] or entries.left_out or entries.remarks or entries.unread:
            _tell(entries, found[layer], kept, file)
    return _as_tables(zones)
