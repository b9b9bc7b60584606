"""A country's map is far larger than a file may be, so GDAL is asked only for the features in a box.

As in `ogr.py`, it gets a folder of its own, and only formats whose first bytes show that they hold their own features.
"""

import gzip
import io
import sqlite3
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from scenarios import limits
from scenarios.errors import InputError
from scenarios.files.formats import GZIP, ZIP
from scenarios.files.layers import Layer, Layers, Reading
from scenarios.files.offline import offline_pyogrio
from scenarios.files.ogr import (
    SHAPEFILE_PARTS,
    as_layer,
    format_of,
    refuse_pointers,
    reporting_failure,
    shapefile_encoding,
)
from scenarios.files.vicinity import Box

_INDEXED = (".gpkg", ".fgb", ".shp")
_LARGE_BYTES, _HEAD_BYTES, _PIECE_BYTES = 2_000_000, 1 << 20, 1 << 24
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, sqlite3.Error)

Parts = dict[str, Callable[[], IO[bytes]]]
"""By the ending of its name, how each part of a map is opened; the main one first."""
BoxIn = Callable[[str | None], Box]
"""From the CRS that a layer names to the box that is wanted."""


def _in_an_archive(archive: zipfile.ZipFile) -> tuple[str, Parts]:
    """Of its one map; no parts if it has several."""
    names = {name.lower(): name for name in archive.namelist() if not PurePosixPath(name).name.startswith("._")}
    maps = [PurePosixPath(name) for name in names if name.endswith(_INDEXED)]
    if len(maps) != 1:
        return "", {}
    members = {ending: str(maps[0].with_suffix(ending)) for ending in (maps[0].suffix, *SHAPEFILE_PARTS)}
    parts: Parts = {ending: partial(archive.open, names[name]) for ending, name in members.items() if name in names}
    return PurePosixPath(names[str(maps[0])]).stem, parts


def _parts(stack: ExitStack, path: Path) -> tuple[str, Parts]:
    """With the name of the map. There are none if it is no such map."""
    with path.open("rb") as stream:
        start = stream.read(len(ZIP))
    if start == ZIP:
        return _in_an_archive(stack.enter_context(zipfile.ZipFile(path)))
    opened: Any = partial(gzip.open if start.startswith(GZIP) else open, path, "rb")
    with opened() as stream:
        suffix = format_of(stream.read(_HEAD_BYTES))
    if suffix is None or suffix not in _INDEXED:
        return "", {}
    endings = [spelt for ending in SHAPEFILE_PARTS for spelt in (ending.upper(), ending)] * (suffix == ".shp")
    beside = [other for other in map(path.with_suffix, endings) if other.is_file()]
    others: dict[str, Any] = {other.suffix.lower(): partial(open, other, "rb") for other in beside}
    return path.stem, {suffix: opened} | others


def _copy(stream: IO[bytes], target: Path, source: str) -> None:
    """A file that is not packed is only linked, where the system allows that."""
    if isinstance(stream, io.BufferedReader):
        with suppress(OSError):
            target.symlink_to(Path(stream.name).resolve())
            return
    with target.open("wb") as copy:
        while piece := stream.read(_PIECE_BYTES):
            copy.write(piece)
            limits.COUNTRY_BYTES.check(copy.tell(), source)


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(_HEAD_BYTES)


def _check(main: Path, source: str) -> None:
    if format_of(_head(main)) != main.suffix:
        raise InputError(source, f"is not the {main.suffix} file that its name says", "Export it again.")
    for part in main.parent.iterdir():
        refuse_pointers(_head(part), source)
    if main.suffix == ".gpkg":
        with closing(sqlite3.connect(f"{main.as_uri()}?immutable=1", uri=True)) as database:
            schema = database.execute("SELECT sql FROM sqlite_master").fetchall()
        refuse_pointers(" ".join(str(sql) for (sql,) in schema).encode(), source)


@contextmanager
def _copied(path: Path) -> Iterator[Path]:
    """The main file, unpacked and beside its parts."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ilacsim-")))
        try:
            _, parts = _parts(stack, path)
            for ending, opened in parts.items():
                with opened() as stream:
                    _copy(stream, folder / f"data{ending}", str(path))
            main = folder / f"data{next(iter(parts))}"
            _check(main, str(path))
        except _DAMAGE as error:
            raise InputError(str(path), f"cannot be read: {error}", "Download it again.") from None
        with reporting_failure(str(path), str(folder)), warnings.catch_warnings(action="ignore"):
            yield main


def _read(main: Path, name: str, source: str, reading: Reading, box_in: BoxIn) -> Layer:
    encoding = reading.encoding
    if main.suffix == ".shp" and not encoding:
        encoding = shapefile_encoding({part.name: _head(part) for part in main.parent.iterdir()}, source)
    with offline_pyogrio() as pyogrio:
        keys: dict[str, Any] = {"layer": name, "encoding": encoding if main.suffix == ".shp" else None}
        listed = pyogrio.read_info(main, **keys)
        keys |= {"bbox": tuple(box_in(listed["crs"])), "max_features": reading.limit.most + 1}
        facts, numbers, geometry, columns = pyogrio.raw.read(
            main, force_2d=True, datetime_as_string=True, return_fids=True, **keys
        )
    reading.limit.check(len(geometry), source)
    layer = as_layer(source, facts, geometry, columns)
    layer.numbers = (numbers + (main.suffix != ".gpkg")).tolist()  # A GeoPackage alone counts from 1.
    layer.passed_over = max(listed["features"] - len(geometry), 0)
    return layer


def _size_bytes(path: Path) -> int:
    """A shapefile's table is often the larger part."""
    return sum(part.stat().st_size for part in {path, path.with_suffix(".dbf")} if part.is_file())


def large_layers(stack: ExitStack, path: Path, reading: Reading, box_in: BoxIn) -> Layers | None:
    """They can be read until the stack closes. None for a smaller file, or for another format."""
    try:
        stem, parts = _parts(stack, path) if path.is_file() and _size_bytes(path) >= _LARGE_BYTES else ("", {})
    except _DAMAGE:  # The usual reader says what is wrong.
        return None
    if not parts:
        return None
    main = stack.enter_context(_copied(path))
    with offline_pyogrio() as pyogrio:
        names = [str(name) for name, kind in pyogrio.list_layers(main) if kind]
    return {
        stem if name == "data" else name: cache(
            partial(_read, main, name, f"{path}" + f", layer {name}" * (len(names) > 1), reading, box_in)
        )
        for name in names
    }
