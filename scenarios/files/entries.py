"""The entries of any file, table or map: chosen by `layer` and `where`, and brought to WGS 84."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scenarios import limits
from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError, did_you_mean, note
from scenarios.files.crs import to_lon_lat
from scenarios.files.headers import folded
from scenarios.files.large_maps import large_layers
from scenarios.files.layers import Layer, Layers, Reading
from scenarios.files.records import Records
from scenarios.files.sources import open_source
from scenarios.files.streaming import Sieve, Thinned, thinned
from scenarios.files.table import TableRequest, clean_cell, parse_table, wanted_columns
from scenarios.files.vicinity import CHECK_THE_CENTRE, Vicinity

LOCAL = "local"
"""As a `crs`: the scenario's own metres."""
DEGREES, METRES, WKT, PAIR = ("lon_deg", "lat_deg"), ("x_m", "y_m"), ("wkt",), ("lat_lon",)
_POSITION_KEYS = (*DEGREES, *METRES, *WKT, *PAIR)
NO_PLACE = "without a place"
_LISTED = 3
_MOST_PIECES = 4000


class Choice(NamedTuple):
    """What the scenario says of a file, beyond its columns."""

    layer: str | None = None
    crs: str | None = None
    where: Mapping[str, Any] = {}
    near: Vicinity | None = None
    """Only shapes that reach into it are kept."""


@dataclass
class Entries:
    """A shape for each record, in degrees with the longitude first; or if `is_local` in the scenario's metres."""

    records: Records
    shapes: Any
    is_local: bool
    position: str
    """Where the positions are from, in words."""
    ids_are_given: bool = True
    left_out: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)
    all_shapes: Any = None
    """Before any was left out."""
    fragments: dict[int, Any] = field(default_factory=dict)
    """As in `Layer`, but by record number, and in the coordinates of the shapes."""
    unread: dict[str, str] = field(default_factory=dict)
    """As in `Layer`."""
    leeway_m: dict[str, float] = field(default_factory=dict)
    """By id, of the users that stand for a group: how far each may be moved, and still be among its people."""

    def keep(self, kept: Bools, why: str, named: bool = False) -> None:
        """Leave the others out, and count them. With `named`, say which the first are."""
        if not kept.all():
            numbers = np.array(self.records.numbers)[~kept].tolist()
            which = (
                f" ({self.records.unit} {', '.join(map(str, numbers[:_LISTED]))}{', ...' * (len(numbers) > _LISTED)})"
            )
            self.left_out[why + which * named] += len(numbers)
            self.records, self.shapes = self.records.take(kept), self.shapes[kept]

    def left_out_text(self) -> str:
        """How many, and why."""
        return ", ".join(f"{count:,} {why}" for why, count in self.left_out.items() if count)

    def tell(self, as_what: str) -> None:
        """The one line that says what was read."""
        records, count = self.records, len(self.shapes)
        used = [f"{key} from {header!r}" for key, header in sorted(records.headers.items()) if key in records.cells]
        unit = "feature" if records.unit == "feature" else "row"
        used.insert(0, f"position from {self.position}")
        read = f"{count:,} {unit}{'s' * (count != 1)} read as {as_what}; {', '.join(used)}."
        sentences = [read, f"Left out: {self.left_out_text() or 'none'}.", *self.unread.values(), *self.remarks]
        note(f"{records.source}: {' '.join(sentences)}")


def _filled_layers(layers: Layers) -> list[str]:
    filled = list(layers)
    for name, read in layers.items():
        with suppress(InputError):  # One that cannot be read may well be the one that is meant.
            if not read().shapes:
                filled.remove(name)
    return filled


def chosen_layer(layers: Layers, name: str | None, source: str) -> Layer:
    """The one that is named, or the only one that holds anything."""
    if "" in layers:
        return layers[""]()
    if name is not None:
        if name not in layers:
            raise InputError(source, f"has no layer {name!r}", did_you_mean(name, layers))
        layer, others = layers[name](), [other for other in layers if other != name]
        remark = f"The file's other layers are not read: {', '.join(others[:30])}{', ...' * (len(others) > 30)}."
        return replace(layer, remarks=layer.remarks + [remark] * bool(others))
    filled = list(layers) if len(layers) == 1 else _filled_layers(layers)
    if len(filled) == 1:
        return layers[filled[0]]()
    if not filled:
        raise InputError(source, "holds no places", "Check that it is the right file.")
    raise InputError(source, f"has {len(filled)} layers: {', '.join(filled[:30])}", "Choose one with `layer`.")


def moved(shapes: Any, transform: Callable[[Floats], Any]) -> Any:
    """The shapes with their coordinates transformed. `transform` takes and gives points of shape (points, 2)."""
    import shapely

    return shapely.transform(shapes, transform)


def _as_array(shapes: Sequence[Any]) -> Any:
    array = np.empty(len(shapes), object)
    array[:] = shapes
    return array


def _with_short_edges(shapes: Any) -> Any:
    """An edge that is straight in a map grid is a curve in degrees: by 20 m, if it is 30 km long."""
    import shapely

    shapes = shapes.copy()
    for place in np.flatnonzero(shapely.length(shapes) > 4000):
        with suppress(shapely.errors.ShapelyError):
            shape = shapes[place]
            if shape.is_valid:  # Otherwise GEOS would mend it in its own way, and may lose a part.
                shapes[place] = shape.segmentize(max(1000, shape.length / _MOST_PIECES))
    return shapes


def _in_degrees(shapes: Any, crs: str | None, source: str) -> Any:
    if crs == LOCAL:
        return shapes
    return moved(_with_short_edges(shapes), lambda points: to_lon_lat(points, crs or "EPSG:4326", f"{source}: crs"))


def _refuse_off_the_globe(entries: Entries) -> None:
    import shapely

    points, owner = shapely.get_coordinates(entries.shapes, return_index=True)
    for place in () if entries.is_local else np.flatnonzero(~(np.abs(points) <= [180 + 1e-6, 90]).all(axis=1))[:1]:
        swapped = "Latitude and longitude look swapped. " * bool((np.abs(points[place]) <= [90, 180]).all())
        cause = "({:g}, {:g}) is not a longitude and latitude".format(*points[place])
        advice = f"{swapped}Give the file's `crs`, or export it in WGS 84."
        raise InputError(entries.records.where(owner[place]), cause, advice)


def _of_layer(layer: Layer, request: TableRequest, choice: Choice) -> Entries:
    attributes = {name: list(map(clean_cell, cells)) for name, cells in layer.attributes.items()}
    named = set(map(folded, request.columns.values()))
    headers = [name for name in attributes if name not in layer.unsure or folded(name) in named]
    # The geometry gives the position, whatever the attributes say.
    spellings = {key: others for key, others in request.spellings.items() if key not in _POSITION_KEYS}
    columns = {key: header for key, header in request.columns.items() if key in spellings and len(layer.shapes)}
    found = wanted_columns(headers, replace(request, spellings=spellings, columns=columns), layer.source)
    numbers = layer.numbers or list(range(1, len(layer.shapes) + 1))
    records = Records(layer.source, {}, numbers, "feature", request.decimal)
    records.headers = {key: headers[place] for key, place in found.items()}
    records.cells = {key: attributes[header] for key, header in records.headers.items()}
    records.others, records.all_headers = attributes, tuple(attributes)
    crs = choice.crs or layer.crs
    shapes = _in_degrees(_as_array(layer.shapes), crs, layer.source)
    entries = Entries(records, shapes, crs == LOCAL, "the geometry", layer.ids_are_given, all_shapes=shapes)
    fragments = _in_degrees(_as_array(list(layer.fragments.values())), crs, layer.source)
    entries.fragments = {index + 1: fragment for index, fragment in zip(layer.fragments, fragments, strict=True)}
    entries.unread = dict(layer.unread)
    entries.remarks = layer.remarks + ["It names no CRS, and is taken as WGS 84."] * (crs is None and bool(shapes.size))
    return entries


def _points(records: Records, keys: Sequence[str]) -> Any:
    import shapely

    values: Floats = np.column_stack([records.values(key) for key in keys])
    for record, axis in np.argwhere(np.isnan(values) & ~np.isnan(values[:, ::-1]))[:1]:
        raise InputError(
            records.where(record, keys[axis]), "is empty, so this is only half a position", "Give both, or none."
        )
    shapes: Any = shapely.points(np.nan_to_num(values))
    shapes[np.isnan(values[:, 0])] = None
    return shapes


def _split_pairs(entries: Entries) -> None:
    """From one column such as `50.5, 6.9` to two."""
    records = entries.records
    is_longitude_first = bool(re.search("(lon|lng).*lat", folded(records.headers["lat_lon"])))
    keys = DEGREES if is_longitude_first else DEGREES[::-1]
    records.cells |= {key: [] for key in keys}
    for record, cell in enumerate(records.cells.pop("lat_lon")):
        splits = (re.split(mark, cell.strip("()[] ")) for mark in (";", r",\s+", ",", r"\s+"))
        pair = next((parts for parts in splits if len(parts) == 2), None) if cell else ["", ""]
        if pair is None:
            advice = "Write it as 50.513, 6.99; or name the columns of the position in `columns`."
            raise InputError(records.where(record), f"{cell[:100]!r} is not a latitude and a longitude", advice)
        for key, part in zip(keys, pair, strict=True):
            records.cells[key].append(part.strip())
    entries.position += f", {'longitude' if is_longitude_first else 'latitude'} first"


def _from_wkt(cells: Sequence[str], source: str) -> Any:
    import shapely

    texts = [cell.rpartition(";")[2] for cell in cells]  # PostGIS puts its SRID in front.
    limits.NESTING.check(max(text.upper().count("COLLECTION") for text in texts), source)
    return shapely.force_2d(shapely.from_wkt(np.array(texts, object), on_invalid="ignore"))


def _of_table(records: Records, request: TableRequest, choice: Choice) -> Entries:
    """A row that `where` leaves out may hold anything."""
    kinds = [tuple(keys) for keys in request.needs if set(keys) <= records.cells.keys()]
    keys = next((keys for keys in kinds if keys[0] in request.columns), kinds[0])
    crs = choice.crs or (LOCAL if keys == METRES else None)
    crs = None if keys == DEGREES and (crs == LOCAL or METRES in kinds) else crs
    position = " and ".join(repr(records.headers[key]) for key in keys) + f" in {crs}" * (crs not in (None, LOCAL))
    is_wkt = keys == WKT or (keys == PAIR and any(cell.upper().startswith("POINT") for cell in records.cells[keys[0]]))
    shapes = _from_wkt(records.cells[keys[0]], records.source) if is_wkt else np.full(len(records.numbers), None)
    shapes = _in_degrees(shapes, crs, records.source)
    entries = Entries(records, shapes, crs == LOCAL, position, all_shapes=shapes)
    _apply_where([entries], choice.where)
    if not is_wkt:
        if keys == PAIR:
            _split_pairs(entries)
        entries.shapes = _in_degrees(_points(entries.records, DEGREES if keys == PAIR else keys), crs, records.source)
    if keys == METRES and not choice.crs and not all(folded(records.headers[key]).endswith("m") for key in keys):
        entries.remarks.append(
            "The positions are taken as metres in the scenario's own frame; "
            "if they are feet, degrees or a map grid, give `crs`."
        )
    entries.records.headers = {key: name for key, name in records.headers.items() if key not in _POSITION_KEYS}
    return entries


def _comparable(value: Any) -> Any:
    """Turkish has a dotted and a dotless i, whose capitals are not those of other languages."""
    text = clean_cell(str(value)).casefold().replace("ı", "i").replace("i\u0307", "i")
    with suppress(ValueError):
        return float(text)
    return text


def header_named(records: Records, name: str) -> str | None:
    """The file's own spelling of a column that a scenario names."""
    return (
        name if name in records.others else next((own for own in records.others if folded(own) == folded(name)), None)
    )


def _apply_where(layers: Sequence[Entries], where: Mapping[str, Any]) -> None:
    """Of several layers, one that lacks a column is kept whole."""
    source = layers[0].records.source
    for name, wanted in where.items():
        columns = [(entries, header) for entries in layers if (header := header_named(entries.records, name))]
        if not columns:
            raise InputError(
                source, f"has no column {name!r} for `where`", did_you_mean(name, layers[0].records.others)
            )
        values = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
        cells = dict.fromkeys(cell for entries, header in columns for cell in entries.records.others[header])
        present = {cell: _comparable(cell) for cell in cells}
        accepted = set(map(_comparable, values))
        absent = [value for value in values if _comparable(value) not in present.values()]
        if len(absent) == len(values):
            raise InputError(source, f"has no row with {name} = {wanted!r}", did_you_mean(str(values[0]), present))
        layers[0].remarks += [f"No row has {name} = {value!r}." for value in absent]
        for entries, header in columns:
            kept = np.array([present[cell] in accepted for cell in entries.records.others[header]], bool)
            entries.keep(kept, f"by their {header}")


def _parsed(content: bytes, source: str, request: TableRequest, choice: Choice) -> Records:
    if choice.layer is not None:
        raise InputError(source, "is a table, and has no layers", "Leave `layer` out; a workbook has `sheet`.")
    return parse_table(content, source, replace(request, keeps_others=request.keeps_others or bool(choice.where)))


def of_lines(lines: Thinned, source: str, request: TableRequest, choice: Choice) -> Entries:
    """The entries of some of a table's lines."""
    records = _parsed(lines.content, source, request, choice)
    records.numbers = [lines.line_numbers[min(number, len(lines.line_numbers)) - 1] for number in records.numbers]
    return _of_table(records, request, choice)


def _sieve(near: Vicinity, crs: str | None, source: str) -> Sieve:
    box = near.box_in(crs or "EPSG:4326", source)
    return Sieve(METRES if crs else DEGREES, box, crs in (None, "EPSG:4326"), limits.FEATURES)


def open_near(stack: ExitStack, path: Path, reading: Reading, choice: Choice) -> Layers | bytes:
    """As `open_source`; but of a large map, only what may be near is read, and only until the stack closes."""
    near = choice.near
    if near is None or choice.crs == LOCAL:
        return open_source(path, reading)
    layers = large_layers(stack, path, reading, lambda crs: near.box_in(choice.crs or crs or "EPSG:4326", str(path)))
    return layers or open_source(path, reading)


def _read(path: Path, request: TableRequest, choice: Choice, sieve: Sieve | None) -> tuple[Entries, int]:
    """Also how many rows or features were too far away to be read at all."""
    source = str(path)
    if sieve is None and choice.near and choice.crs != LOCAL:
        sieve = _sieve(choice.near, choice.crs, source)
    if sieve and (lines := thinned(path, request, sieve)):
        return of_lines(lines, source, request, choice), lines.dropped
    with ExitStack() as stack:
        opened = open_near(stack, path, Reading(request.limit, request.encoding, choice.layer), choice)
        if isinstance(opened, bytes):
            return _of_table(_parsed(opened, source, request, choice), request, choice), 0
        layer = chosen_layer(opened, choice.layer, source)
    entries = _of_layer(layer, request, choice)
    _apply_where([entries], choice.where if layer.shapes or not layer.passed_over else {})
    return entries, layer.passed_over


def _keep_near(entries: Entries, near: Vicinity, far: str) -> None:
    import shapely

    source = entries.records.source
    if entries.is_local:
        raise InputError(source, f"is in metres of no known grid, so nothing lies within {near}", "Give its `crs`.")
    points, owner = shapely.get_coordinates(entries.shapes, return_index=True)
    is_near = np.isin(np.arange(len(entries.shapes)), owner[near.holds(points)])
    is_outline = shapely.get_dimensions(entries.shapes) > 0
    is_near[is_outline] |= shapely.intersects(near.outline(), entries.shapes[is_outline])
    if not is_near.any():
        nearest = f" The nearest is {near.distances_m(points).min() / 1000:,.1f} km away." if points.size else ""
        raise InputError(source, f"has nothing within {near}", CHECK_THE_CENTRE + nearest * (not entries.left_out[far]))
    entries.keep(is_near, far)


def read_entries(
    path: Path, request: TableRequest, choice: Choice, sieve: Sieve | None = None, far: str = "far away"
) -> Entries:
    """Those that have a place, and that the choice lets through. Those that are not near are left out as `far`."""
    import shapely

    entries, passed_over = _read(path, request, choice, sieve)
    entries.left_out += Counter({far: passed_over})
    _refuse_off_the_globe(entries)
    entries.keep(~(shapely.is_missing(entries.shapes) | shapely.is_empty(entries.shapes)), NO_PLACE, named=True)
    if choice.near:
        _keep_near(entries, choice.near, far)
    if not len(entries.shapes):
        advice = [f"Left out: {entries.left_out_text()}."] * bool(entries.left_out) + list(entries.unread.values())
        raise InputError(
            entries.records.source, "holds no places", " ".join([*advice, "Check that it is the right file."])
        )
    return entries


def read_every_layer(
    path: Path, request: TableRequest, choice: Choice, left_out: Collection[str]
) -> dict[str, Entries]:
    """By name: the chosen layer, or else all but those `left_out`. Features without a place stay, to be judged."""
    opened = open_source(path, Reading(request.limit, request.encoding, choice.layer, everything=True))
    if isinstance(opened, bytes):
        layers = {"": _of_table(_parsed(opened, str(path), request, choice), request, choice)}
    elif choice.layer is not None or len(opened) < 2:
        layers = {"": _of_layer(chosen_layer(opened, choice.layer, str(path)), request, choice)}
    else:
        layers = {
            name: _of_layer(Layer(f"{path}, layer {name}") if name in left_out else read(), request, choice)
            for name, read in opened.items()
        }
    if not isinstance(opened, bytes):
        _apply_where(list(layers.values()), choice.where)
    for entries in layers.values():
        _refuse_off_the_globe(entries)
    return layers
