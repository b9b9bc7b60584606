"""The entries of any file, table or map: chosen by `layer` and `where`, and brought to WGS 84."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scenarios import limits
from scenarios.arrays import Bools, Floats
from scenarios.errors import InputError, did_you_mean, note
from scenarios.files.crs import to_lon_lat
from scenarios.files.headers import folded
from scenarios.files.layers import Layer, Layers
from scenarios.files.records import Records
from scenarios.files.sources import Reading, open_source
from scenarios.files.streaming import Thinned
from scenarios.files.table import TableRequest, clean_cell, parse_table, wanted_columns

LOCAL = "local"
"""As a `crs`: the scenario's own metres."""
DEGREES, METRES, WKT = ("lon_deg", "lat_deg"), ("x_m", "y_m"), ("wkt",)
NO_PLACE = "without a place"
_LISTED = 3


class Choice(NamedTuple):
    """What the scenario says of a file, beyond its columns."""

    layer: str | None = None
    crs: str | None = None
    where: Mapping[str, Any] = {}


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
        sentences = [read, f"Left out: {self.left_out_text() or 'none'}.", *self.remarks]
        note(f"{records.source}: {' '.join(sentences)}")


def chosen_layer(layers: Layers, name: str | None, source: str) -> Layer:
    """The one that is named, or the only one that holds anything."""
    if "" in layers:
        return layers[""]()
    if name is not None:
        if name not in layers:
            raise InputError(source, f"has no layer {name!r}", did_you_mean(name, layers))
        return layers[name]()
    if len(layers) == 1:
        return next(iter(layers.values()))()
    filled: dict[str, None] = {}
    for own, read in layers.items():
        with suppress(InputError):
            filled[own] = None  # One that cannot be read may well be the one that is meant.
            if not read().shapes:
                del filled[own]
    if len(filled) == 1:
        return layers[next(iter(filled))]()
    if not filled:
        raise InputError(source, "holds no places", "Check that it is the right file.")
    raise InputError(source, f"has {len(filled)} layers: {', '.join(list(filled)[:30])}", "Choose one with `layer`.")


def moved(shapes: Any, transform: Callable[[Floats], Any]) -> Any:
    """With their points, shape (points, 2), transformed."""
    import shapely

    return shapely.transform(shapes, transform)


def _in_degrees(shapes: Any, crs: str | None, records: Records) -> Any:
    import shapely

    if crs == LOCAL:
        return shapes
    shapes = moved(shapes, lambda points: to_lon_lat(points, crs or "EPSG:4326", f"{records.source}: crs"))
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    for place in np.flatnonzero(~(np.abs(points) <= [180 + 1e-6, 90]).all(axis=1))[:1]:
        swapped = "Latitude and longitude look swapped. " * bool((np.abs(points[place]) <= [90, 180]).all())
        cause = "({:g}, {:g}) is not a longitude and latitude".format(*points[place])
        raise InputError(records.where(owner[place]), cause, f"{swapped}Give the file's `crs`, or export it in WGS 84.")
    return shapes


def _of_layer(layer: Layer, request: TableRequest, choice: Choice) -> Entries:
    attributes = {name: list(map(clean_cell, cells)) for name, cells in layer.attributes.items()}
    named = set(map(folded, request.columns.values()))
    headers = [name for name in attributes if name not in layer.unsure or folded(name) in named]
    # The geometry gives the position, whatever the attributes say.
    spellings = {key: others for key, others in request.spellings.items() if key not in (*DEGREES, *METRES, *WKT)}
    columns = {key: header for key, header in request.columns.items() if key in spellings}
    found = wanted_columns(headers, replace(request, spellings=spellings, columns=columns), layer.source)
    records = Records(layer.source, {}, list(range(1, len(layer.shapes) + 1)), "feature", request.decimal)
    records.headers = {key: headers[place] for key, place in found.items()}
    records.cells = {key: attributes[header] for key, header in records.headers.items()}
    records.others, records.all_headers = attributes, tuple(attributes)
    shapes = np.empty(len(layer.shapes), object)
    shapes[:] = layer.shapes
    crs = choice.crs or layer.crs
    entries = Entries(records, _in_degrees(shapes, crs, records), crs == LOCAL, "the geometry", layer.ids_are_given)
    entries.remarks += ["It names no CRS, and is taken as WGS 84."] * (crs is None)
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


def _of_table(records: Records, request: TableRequest, choice: Choice) -> Entries:
    import shapely

    kinds = [keys for keys in (DEGREES, METRES, WKT) if set(keys) <= records.cells.keys() and keys in request.needs]
    keys = next((keys for keys in kinds if keys[0] in request.columns), kinds[0])
    crs = choice.crs or (LOCAL if keys == METRES else None)
    position = " and ".join(repr(records.headers[key]) for key in keys)
    if keys == WKT:
        texts = [cell.rpartition(";")[2] for cell in records.cells["wkt"]]  # PostGIS puts its SRID in front.
        limits.NESTING.check(max(text.upper().count("COLLECTION") for text in texts), records.source)
        shapes = shapely.force_2d(shapely.from_wkt(np.array(texts, object), on_invalid="ignore"))
    else:
        crs = None if keys == DEGREES and (crs == LOCAL or METRES in kinds) else crs
        shapes = _points(records, keys)
    entries = Entries(
        records, _in_degrees(shapes, crs, records), crs == LOCAL, position + f" in {crs}" * (crs not in (None, LOCAL))
    )
    if keys == METRES and not choice.crs and not all(folded(records.headers[key]).endswith("m") for key in keys):
        entries.remarks.append(
            "The positions are taken as metres in the scenario's own frame; "
            "if they are feet, degrees or a map grid, give `crs`."
        )
    records.headers = {key: name for key, name in records.headers.items() if key not in (*DEGREES, *METRES, *WKT)}
    return entries


def _comparable(value: Any) -> Any:
    text = clean_cell(str(value)).casefold()
    with suppress(ValueError):
        return float(text)
    return text


def _apply_where(entries: Entries, where: Mapping[str, Any]) -> None:
    for name, wanted in where.items():
        columns, source = entries.records.others, entries.records.source
        header = name if name in columns else next((own for own in columns if folded(own) == folded(name)), None)
        if header is None:
            raise InputError(source, f"has no column {name!r} for `where`", did_you_mean(name, columns))
        values = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
        present = {cell: _comparable(cell) for cell in dict.fromkeys(columns[header])}
        accepted = set(map(_comparable, values))
        absent = [value for value in values if _comparable(value) not in present.values()]
        if len(absent) == len(values):
            raise InputError(source, f"has no row with {name} = {wanted!r}", did_you_mean(str(values[0]), present))
        entries.remarks += [f"No row has {name} = {value!r}." for value in absent]
        entries.keep(np.array([present[cell] in accepted for cell in columns[header]]), f"by their {header}")


def read_entries(path: Path, request: TableRequest, choice: Choice, thinned: Thinned | None = None) -> Entries:
    """Those that have a place, and that `where` lets through. `thinned` stands for the file's content."""
    import shapely

    opened = thinned.content if thinned else open_source(path, Reading(request.limit, request.encoding, choice.layer))
    if isinstance(opened, bytes):
        if choice.layer is not None:
            raise InputError(str(path), "is a table, and has no layers", "Leave `layer` out; a workbook has `sheet`.")
        records = parse_table(
            opened, str(path), replace(request, keeps_others=request.keeps_others or bool(choice.where))
        )
        if thinned:
            records.numbers = [
                thinned.line_numbers[min(number, len(thinned.line_numbers)) - 1] for number in records.numbers
            ]
        entries = _of_table(records, request, choice)
    else:
        entries = _of_layer(chosen_layer(opened, choice.layer, str(path)), request, choice)
    entries.all_shapes = entries.shapes
    _apply_where(entries, choice.where)
    entries.keep(~(shapely.is_missing(entries.shapes) | shapely.is_empty(entries.shapes)), NO_PLACE, named=True)
    if not len(entries.shapes):
        advice = f"Left out: {entries.left_out_text()}. " * bool(entries.left_out)
        raise InputError(entries.records.source, "holds no places", f"{advice}Check that it is the right file.")
    return entries
