"""This module reads the no-fly zones of one file, with an account of every feature that does not become one."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.coordinates import LocalFrame, without_an_origin
from ilacsim.scenarios.errors import InputError, did_you_mean, shortened
from ilacsim.scenarios.read import zone_shapes
from ilacsim.scenarios.read.columns import DEGREES, METRES, OUTLINE, PAIR, WKT, folded, matching, words_of
from ilacsim.scenarios.read.frame import Frame, plain_number
from ilacsim.scenarios.read.sources import Source, place, request_for
from ilacsim.scenarios.read.zone_shapes import DETOUR_M, Floor, Zone
from ilacsim.scenarios.schema.places import NoFlyFile, NoFlyZone, RaisedZone
from ilacsim.scenarios.schema.scenario import Scenario

_FOOT_M = 0.3048
_LOW_PRESSURE_M = 300.0
"""A flight level lies so much lower at 977 hPa than in the standard atmosphere."""
_GEOID_M = 110.0
"""The sea is nowhere farther than this from the WGS 84 ellipsoid."""
_UNITS_M = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("ft", "f", "feet"), _FOOT_M),
    **{"km": 1000.0, "nm": 1852.0, "nmi": 1852.0, "mi": 1609.344, "miles": 1609.344, "fl": 100 * _FOOT_M},
}
_SMALLEST_BARE_M, _LARGEST_M = 25.0, 1e6
"""A smaller radius without a unit may well be in kilometres or nautical miles."""
_GROUND = ("agl", "gnd", "sfc", "asfc", "ground", "surface", "hei")
_LOWER_BY_M = {"amsl": 0.0, "msl": 0.0, "alt": 0.0, "std": _LOW_PRESSURE_M, "wgs84": _GEOID_M}
_OPENAIP_UNITS, _OPENAIP_REFERENCES = {"0": "m", "1": "ft", "6": "fl"}, {"0": "gnd", "1": "msl", "2": "std"}

_LOWER = "(?:geometry|layer)?(?:lower|floor|untergrenze|plancher)(?:limit|ceiling)?"
_VALUE = re.compile(rf"{_LOWER}(?:alt|altitude|height)?(?:value|val)?(m|ft)?(agl|amsl|msl)?")
_UNIT = re.compile(rf"{_LOWER}\w*(?:unit|uom)")
_COMMON_UNIT = re.compile("(?:geometry|layer)?(?:uomdimensions|uom)")
_REFERENCE = re.compile(rf"{_LOWER}\w*(?:ref|reference|datum|code)")
_WRITTEN = re.compile(r"(fl)? ?(\d+(?:\.\d\d?|\.\d{4,})?) ?(?:(meters?|metres?|m|feet|ft|f|fl)\b)? ?([a-z]+(?:84)?)?")


FROM_THE_GROUND = Floor(0.0, "ground")
UNCLEAR_WITHIN_M = 15_000.0
"""A zone whose extent is not known is refused so near the area. Few airports' zones reach farther."""
_LABEL_M = 1.0
_LISTED = 8
_FAR = f"over {DETOUR_M:,.0f} m from the area"
_GIVE_A_RADIUS = 'Name its column, as in columns = { radius_m = "Buffer" }, which may hold units; or set radius_m.'


def _flattened(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """Yield the leaves of an attribute, so that `lowerLimit = {"unit": "FT"}` gives ("lowerlimitunit", "ft")."""
    if isinstance(value, str) and value.startswith(("{", "[{")):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if isinstance(value, list):
        for part in value:
            yield from _flattened(name, part)
    elif isinstance(value, dict):
        for inner, part in value.items():
            yield from _flattened(name + folded(inner), part)
    elif value not in (None, ""):
        yield name, " ".join(str(value).lower().split())


def _only(pattern: re.Pattern[str], cells: list[tuple[str, str]]) -> str:
    """Return the one value that these attributes agree on, or "?" where they differ."""
    values = {value for name, value in cells if pattern.fullmatch(name)}
    return "?" if len(values) > 1 else next(iter(values), "")


def _floor(name: str, text: str, cells: list[tuple[str, str]]) -> Floor | None:
    named, written = _VALUE.fullmatch(name), _WRITTEN.fullmatch(text)
    if text in _GROUND or (written and not float(written[2])):
        return FROM_THE_GROUND
    if not named or not written:
        return None
    unit = written[1] or written[3] or named[1] or _only(_UNIT, cells) or _only(_COMMON_UNIT, cells)
    reference = written[4] or named[2] or folded(_only(_REFERENCE, cells))
    if any(name.endswith("referencedatum") for name, _ in cells):
        unit, reference = _OPENAIP_UNITS.get(unit, unit), _OPENAIP_REFERENCES.get(reference, reference)
    reference = "std" if unit == "fl" else reference
    if unit not in _UNITS_M or reference not in (*_GROUND, *_LOWER_BY_M):
        return None
    height_m = float(written[2]) * _UNITS_M[unit]
    return Floor(height_m, "ground") if reference in _GROUND else Floor(height_m - _LOWER_BY_M[reference], "sea")


def floor_of(attributes: Mapping[str, str]) -> Floor | None:
    """Return the floor of attributes such as `lowerLimit = "4500 ft MSL"`, or None if it is not clear."""
    cells = [cell for name, value in attributes.items() for cell in _flattened(folded(name), value)]
    floors = [_floor(name, text, cells) for name, text in cells if _VALUE.fullmatch(name)]
    if not floors or FROM_THE_GROUND in floors:
        return FROM_THE_GROUND
    clear = [floor for floor in floors if floor]
    return min(clear) if len(clear) == len(floors) and len({floor.above for floor in clear}) == 1 else None


def floors_of(frame: Frame) -> list[Floor | None]:
    """Return the floor of each row. Our own `floor_m` is above the ground, unless the file names another reference."""
    headers = matching(rf"({_LOWER}|uom).*|geometry|layer", frame.columns)
    table = frame.table[[header for header in headers if header != frame.headers.get("floor_m")]]
    rows: Any = table.assign(floor_m=frame["floor_m"]).to_dict("records")
    return [floor_of(row) or (floor_of(row | {"floor_reference": "AGL"}) if row["floor_m"] else None) for row in rows]


def open_a_grid_of_height_limits(frame: Frame) -> None:
    """Let each cell of a grid such as the FAA's UAS facility maps begin at the height up to which it allows flight.

    Anywhere else a ceiling is the top of a zone, so this takes equal rectangles that have a unit and no floor.
    """
    ceilings, units = matching("ceiling", frame.columns), matching("units?", frame.columns)
    if ceilings and units and len(frame) > 1 and not matching(f"{_LOWER}.*", frame.columns):
        areas = shapely.area([frame.shapes, shapely.envelope(frame.shapes)])
        if areas[0, 0] > 0 and np.allclose(areas, areas[0, 0], rtol=0.02, atol=0):
            limits = zip(frame.table[ceilings[0]], frame.table[units[0]], strict=True)
            frame.table["lower"] = [f"{height} {unit} AGL" for height, unit in limits]
            frame.remarks.append(f"It is a grid of height limits: each cell is open up to its {ceilings[0]!r}.")


def radii_m(frame: Frame, is_named: bool) -> Floats:
    """Return each row's radius, or NaN where it has no clear one. `is_named` if the scenario calls it `radius_m`."""
    words = words_of(frame.headers.get("radius_m", "").replace("adius", "adius ").replace("ADIUS", "ADIUS "))
    of_header = next((word for word in reversed(words) if word in _UNITS_M), "m" if is_named else "")
    of_rows = [frame.table[header].tolist() for header in matching("radius(units?|uom)|uomradius", frame.columns)]
    cells = [re.split(r"\s*([a-z]+)\.?$|$", cell.lower(), maxsplit=1) for cell in frame["radius_m"]]
    mark, found_m = frame.decimal_mark([number for number, _, _ in cells]), np.full(len(frame), np.nan)
    for row, (number, own, _) in enumerate(cells):
        unit = own or (folded(of_rows[0][row]) if of_rows else "") or of_header
        with suppress(ValueError, KeyError):
            radius_m = float(plain_number(number, mark)) * _UNITS_M[unit or "m"]
            if 0 < radius_m <= _LARGEST_M and (unit or radius_m >= _SMALLEST_BARE_M):
                found_m[row] = radius_m
    return found_m


class _Outline(NamedTuple):
    """An outline is one feature of a file, in metres."""

    zone: Zone
    where: str
    rest: list[Any]
    """These are its points and lines that have no radius."""
    has_a_clear_floor: bool


def _labels(layer: str, frame: Frame) -> list[str]:
    return [f"{layer}: {frame.unit} {number}".removeprefix(": ") for number in frame.table.index]


def _names(layer: str, frame: Frame) -> list[str]:
    """Return each row's name, which tells a reader more than its id does; or else its label."""
    names = next((frame.table[header] for header in matching("name", frame.columns)), frame["id"])
    return [name or own or label for name, own, label in zip(names, frame["id"], _labels(layer, frame), strict=True)]


def _to_leave_out(file: NoFlyFile, names: list[str]) -> str:
    listed = json.dumps([*file.leave_out, *names[:_LISTED]], ensure_ascii=False)
    return f"To fly without {'it' if len(names) == 1 else 'them'}, add to [[no_fly_files]]: leave_out = {listed}"


def _every_layer(file: NoFlyFile, path: Path, where: str) -> dict[str, Frame]:
    """Return by name the layer that is chosen, or else all, less what is left out. Refuse a file that is not whole."""
    # Beside an outline, a latitude and longitude are only its middle.
    request = request_for(file, OUTLINE, limits.FEATURES, where)._replace(needs=(WKT, DEGREES, METRES, PAIR))
    with ExitStack() as stack:
        source = Source(stack, path, request)
        if file.layer is not None or len(source.layers) < 2:
            layers = {"": source.chosen()}
        else:
            layers = {name: Frame(name) if name in file.leave_out else read() for name, read in source.layers.items()}
    first = next(iter(layers.values()))
    first.unread |= source.unread
    place(list(layers.values()), request)
    unread = {name: why for frame in layers.values() for name, why in frame.unread.items()}
    known = [*layers, *unread]
    for layer, frame in layers.items():
        labels, names = _labels(layer, frame), _names(layer, frame)
        known += [*names, *labels]
        frame.keep(~(np.isin(labels, file.leave_out) | np.isin(names, file.leave_out)), "by leave_out", named=True)
    if unknown := [name for name in file.leave_out if not name or name not in known]:
        advice = did_you_mean(unknown[0], filter(None, known))
        raise InputError(f"{where}.leave_out", f"{file.path} holds no {unknown[0]!r}", advice)
    if file.leave_out:
        first.remarks.append(f"leave_out names {', '.join(map(repr, file.leave_out))}.")
    if names := [name for name in unread if name not in file.leave_out]:  # Nothing tells where such a part lies.
        cause = f"is not read whole, so zones may be missing. {' '.join(unread[name] for name in names[:_LISTED])}"
        raise InputError(str(path), cause, f"Get a whole file. {_to_leave_out(file, names)}")
    if not any(len(frame) or frame.left_out for frame in layers.values()):
        raise InputError(str(path), "holds no zones", "Check that it is the right file.")
    return layers


def _outlines(layer: str, frame: Frame, file: NoFlyFile, box: Any, local: LocalFrame | None) -> Iterator[_Outline]:
    """Yield the features that restrict flight and may come near the box. The others are left out of the frame."""
    # ED-269 says under `restriction` that a zone restricts nothing, and ED-318 under `type`.
    kinds = (frame.table[header] for name in ("restriction", "type") for header in matching(name, frame.columns))
    frame.keep([folded(cell) != "norestriction" for cell in next(filter(any, kinds), [])], "that restrict nothing")
    if (placeless := np.flatnonzero(shapely.get_num_coordinates(frame.shapes) == 0)).size:
        cause = f"the zone {_names(layer, frame)[placeless[0]]!r} cannot be read whole, and may lie anywhere"
        advice = _to_leave_out(file, np.take(_labels(layer, frame), placeless).tolist())
        raise InputError(frame.where(placeless[0]), cause, f"Mend its outline, or download it again. {advice}")
    radius_m = np.nan_to_num(radii_m(frame, "radius_m" in file.columns), nan=file.radius_m or 0.0)
    open_a_grid_of_height_limits(frame)
    parts_m: Any = zone_shapes.mended_parts
    if not frame.is_local:
        if local is None:
            raise without_an_origin(frame.source)
        boxes_deg = zone_shapes.surroundings_deg(box, local, radius_m.max(initial=0))
        frame.keep(is_near := zone_shapes.may_reach(frame.shapes, boxes_deg), _FAR)
        radius_m, parts_m = radius_m[is_near], partial(zone_shapes.parts_m, boxes_deg=boxes_deg, frame=local)
    rows = zip(_labels(layer, frame), _names(layer, frame), floors_of(frame), radius_m.tolist(), strict=True)
    for row, (label, name, floor, own_m) in enumerate(rows):
        parts = parts_m(frame.shapes[row])
        areas = [part if part.area else zone_shapes.widened(part, own_m) for part in parts if part.area or own_m]
        zone = Zone(name, shapely.union_all(areas), floor or FROM_THE_GROUND, label)
        yield _Outline(zone, frame.where(row), [part for part in parts if not (part.area or own_m)], bool(floor))


def _is_unclear(outline: _Outline, zones: list[Zone], box: Any) -> bool:
    """Tell whether it has a point or a line without a radius near the area. A point in its namesake is a label."""
    near = (part for part in outline.rest if part.dwithin(box, UNCLEAR_WITHIN_M))
    name = outline.zone.name
    return not all(
        any(one.name == name and one.polygon.buffer(_LABEL_M).covers(part) for one in zones) for part in near
    )


def _refuse_unclear(outlines: list[_Outline], file: NoFlyFile, box: Any) -> None:
    zones, names = [one.zone for one in outlines], Counter(one.zone.name for one in outlines)
    if unclear := [outline for outline in outlines if _is_unclear(outline, zones, box)]:
        what = "a line that does not close" if shapely.length(unclear[0].rest).any() else "a point"
        cause = f"the zone {unclear[0].zone.name!r} is {what}, and has no clear radius"
        if len(unclear) > 1:
            cause += f"; {len(unclear) - 1:,} more near the area are unclear too"
        by_name = [zone.name if names[zone.name] == 1 else zone.label for zone, *_ in unclear]
        raise InputError(unclear[0].where, cause, f"{_GIVE_A_RADIUS} {_to_leave_out(file, by_name)}")


def _tell(frame: Frame, outlines: list[_Outline], kept: set[str], file: NoFlyFile) -> None:
    is_label = np.array([outline.zone.polygon.is_empty and bool(outline.rest) for outline in outlines], bool)
    frame.keep(~is_label, "points or lines without a radius, that label a zone or are far away", named=True)
    frame.keep(np.array([outline.zone.label in kept for outline in outlines], bool)[~is_label], _FAR)
    if unclear := [one.zone.name for one in outlines if one.zone.label in kept and not one.has_a_clear_floor]:
        what = "Zones whose floor has no clear unit or reference, and that count from the ground up"
        frame.remarks.append(f"{what}: {len(unclear):,} ({shortened(unclear, 3)}).")
    if file.radius_m:
        frame.remarks.append(f"Points and lines without a clear radius of their own have {file.radius_m:,g} m.")
    frame.tell("no-fly zones, with no ceiling and at all times")


def read_zones(
    file: NoFlyFile, path: Path, where: str, scenario: Scenario, local: LocalFrame | None
) -> tuple[list[NoFlyZone], list[RaisedZone]]:
    """Return the zones that matter to a scenario whose places are in metres: from the ground up, and with a floor."""
    box, layers = zone_shapes.flown_box(scenario), _every_layer(file, path, where)
    found = {layer: list(_outlines(layer, frame, file, box, local)) for layer, frame in layers.items()}
    outlines = [outline for own in found.values() for outline in own]
    _refuse_unclear(outlines, file, box)
    near = zone_shapes.near_the_flights([outline.zone for outline in outlines], scenario)
    zones, remarks = zone_shapes.within_the_limit(near, box, str(path))
    next(iter(layers.values())).remarks += remarks
    for layer, frame in layers.items():
        if found[layer] or frame.left_out or frame.remarks or frame.unread:
            _tell(frame, found[layer], {zone.label for zone in near}, file)
    from_the_ground, raised = [], []
    for name, polygon, (floor_m, above), _ in zones:
        for corners in map(zone_shapes.corners_m, zone_shapes.without_holes(polygon)):
            if (floor_m, above) == FROM_THE_GROUND:
                from_the_ground.append(NoFlyZone(name=name, polygon_m=corners))
            else:
                raised.append(RaisedZone(name=name, polygon_m=corners, floor_m=round(floor_m, 3), above=above))
    return from_the_ground, raised
