"""From a path to its layers: a file, a zip archive, or the folder of a file geodatabase."""

import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element

from scenarios import limits
from scenarios.errors import InputError
from scenarios.files.formats import ZIP
from scenarios.files.layers import Layers, Reading
from scenarios.files.maps import open_content, with_unread, xml_layer
from scenarios.files.ogr import GEODATABASE, ogr_layers
from scenarios.files.safe_xml import parse_xml
from scenarios.files.text import open_zip, read_bytes

_MAPS = (
    ".shp", ".gpkg", ".fgb", ".geojson", ".json", ".gml", ".kmz", ".kml", ".gpx", ".osm", ".parquet", ".topojson",
    ".geojsonl",
)  # fmt: skip
"""In an archive that has one layer in several formats, the first of these is read; of no-fly zones, all are."""
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")
_HOLD_NO_PLACES = re.compile(
    r"\.(shx|dbf|prj|cpg|cst|qix|qpj|sb[nx]|fix|xsd|gfs|(shp|aux)\.xml|qm[ld]|sld|lyrx?|pdf|png|jpe?g|html?|md|docx?)$"
    r"|\.gdb/|(^|/)(\.ds_store|thumbs\.db|(readme|licen[sc]e|metadata|wfsrequest)[^/]*)$"
)


class _Archive:
    """Nothing is ever unpacked under a name that the archive gives."""

    def __init__(self, content: bytes, source: str, reading: Reading) -> None:
        self._zip, self._source, self._reading = open_zip(content, source), source, reading
        names = [name for name in self._zip.namelist() if not re.search(r"(^|/)(__MACOSX/|\._)|/$", name)]
        self._names = {name.replace("\\", "/").lower(): name for name in names}
        if reading.everything and len(self._names) < len(names):
            raise InputError(source, "holds two files of one name", "Unpack it, and name each file.")
        self._read: set[str] = set()

    def _member(self, name: str) -> bytes | None:
        key = name.replace("\\", "/").lower()
        if key not in self._names:
            return None
        self._read.add(key)
        try:
            return self._zip.read(self._names[key])
        except (zipfile.BadZipFile, zlib.error, RuntimeError, ValueError, EOFError) as error:
            raise InputError(self._source, f"cannot be unpacked: {error}", "Download it, or save it, again.") from None

    def _ending(self, *suffixes: str) -> list[str]:
        lowered = self._names.items()
        return [name.replace("\\", "/") for suffix in suffixes for lower, name in lowered if lower.endswith(suffix)]

    def _unread(self) -> dict[str, str]:
        """The members that may hold places, and that no reader has asked for."""
        names = (name for key, name in self._names.items() if key not in self._read and not _HOLD_NO_PLACES.search(key))
        return {name: f"Its file {name!r} is not read." for name in names} if self._reading.everything else {}

    def _document(self, name: str) -> Element | None:
        content = self._member(name) if name.lower().endswith(".kml") else None
        return (
            None if content is None else parse_xml(content, self._source, self._reading.encoding, self._reading.limit)
        )

    def _as_kmz(self) -> Layers:
        name = "doc.kml" if "doc.kml" in self._names else self._ending(".kml")[0]
        read = partial(xml_layer, self._member(name) or b"", name, self._source, self._reading, self._document)
        return {"": with_unread(read, self._unread)}

    def _of_member(self, name: str) -> Layers:
        reading = self._reading._replace(folder=None)
        content, source = self._member(name) or b"", f"{self._source}, {name}"
        opened: Layers | bytes
        if content.startswith(ZIP):
            inner = _Archive(content, source, reading)
            opened = inner._as_kmz() if inner._ending(".kml") else content
        else:
            stem = name.rpartition(".")[0]
            opened = open_content(content, name, source, reading, lambda ending: self._member(stem + ending))
        if isinstance(opened, bytes):
            self._read.discard(name.lower())
            return {}
        return opened

    def _geodatabases(self) -> Iterator[tuple[str, Layers]]:
        members = [PurePosixPath(name) for name in self._names if re.search(r"\.gdb/\w+(\.\w+)*$", name)]
        for folder in dict.fromkeys(member.parent for member in members):
            files = {member.name: self._member(str(member)) or b"" for member in members if member.parent == folder}
            yield str(folder), _geodatabase(files, self._source, self._reading)

    def _layers(self) -> Layers:
        """Each by its own name, or where that repeats, with the path of its file."""
        maps = self._ending(*_MAPS)
        if not self._reading.everything:
            maps = list({_folder_and_stem(name): name for name in reversed(maps)}.values())
        files = [*self._geodatabases(), *((name, self._of_member(name)) for name in sorted(maps))]
        found = [
            (file, own or PurePosixPath(file).stem, read) for file, layers in files for own, read in layers.items()
        ]
        counts = Counter(own for _, own, _ in found)
        return {_layer_name(file, own, counts[own] > 1): with_unread(read, self._unread) for file, own, read in found}

    def contents(self) -> Layers | bytes | None:
        """Its layers, or its one table; None for a workbook."""
        maps = self._ending(*_MAPS)
        if "[content_types].xml" in self._names or "mimetype" in self._names:
            return None
        if (
            maps
            and maps == self._ending(".kml")
            and ("doc.kml" in self._names or len(maps) == 1 or self._source.lower().endswith(".kmz"))
        ):
            return self._as_kmz()
        if layers := self._layers():
            return layers
        tables = self._ending(*_TABLES[:2]) or self._ending(*_TABLES[2:])
        table = self._member(tables[0]) if len(tables) == 1 else None
        if table is None or self._unread():
            kinds = ", ".join(list(dict.fromkeys(PurePosixPath(name).suffix or name for name in self._names))[:12])
            cause = f"holds no map, and not just one table: its files are {kinds or 'none'}"
            raise InputError(self._source, cause, "Unpack it, and name the file that you mean.")
        return table


def _folder_and_stem(name: str) -> str:
    """Alike for one layer in several formats, also where each format has a folder named after it."""
    formats = "|".join(suffix[1:] for suffix in _MAPS)
    return re.sub(rf"[^/]*(?<![a-z])({formats}|shape(file)?s?|geopackage)(?![a-z])[^/]*/|\.\w+$", "", name.lower())


def _layer_name(file: str, own: str, repeats: bool) -> str:
    return own if not repeats else file if own == PurePosixPath(file).stem else f"{file}/{own}"


def _geodatabase(files: dict[str, bytes], source: str, reading: Reading) -> Layers:
    return ogr_layers({f"data{GEODATABASE}/{name}": content for name, content in files.items()}, source, reading)


def _of_a_folder(path: Path, reading: Reading) -> Layers:
    members = [member for member in sorted(path.iterdir()) if member.is_file()]
    if not any(member.suffix.lower() == ".gdbtable" for member in members):
        raise InputError(str(path), "is a folder, and no file geodatabase", "Name the file in it that you mean.")
    limits.FILE_BYTES.check(sum(member.stat().st_size for member in members), str(path))
    return _geodatabase({member.name.lower(): member.read_bytes() for member in members}, str(path), reading)


def open_source(path: Path, reading: Reading) -> Layers | bytes:
    """A map's layers, or the content of a table. The one layer of a KML or GPX file has no name."""
    if path.is_dir():
        return _of_a_folder(path, reading)
    content, source = read_bytes(path), str(path)
    if content.startswith(ZIP):
        return _Archive(content, source, reading).contents() or content

    def beside(ending: str) -> bytes | None:
        others = (other for other in map(path.with_suffix, (ending, ending.upper())) if other.is_file())
        return next(map(read_bytes, others), None)

    return open_content(content, path.name, source, reading, beside)
