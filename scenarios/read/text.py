"""This module leads from a path to bytes or text. It unpacks archives, decodes, and holds input to the size limits."""

import gzip
import io
import json
import re
import shutil
import tempfile
import unicodedata
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import filterfalse, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ilacsim.scenarios import limits
from ilacsim.scenarios.errors import InputError, note

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ZIP, GZIP, XLS = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
RASTERS = (".tif", ".tiff", ".asc", ".hgt", ".xyz")
RIGHT_FILE = "Check that it is the right file."
_PLACES = (".shp", ".gpkg", ".fgb", "json", ".gml", ".kml", ".kmz", ".gpx", ".osm", ".gdbtable", ".csv", ".rels")
_HEAD_BYTES = 1 << 16
_LARGE_BYTES = 1_000_000
_TIGHTEST_PACKING = 100
"""A file that unpacks to more times its size than this is not taken for a country's."""
ENCODINGS = (
    "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252", "cp850",
    "mac-roman", "cp1250", "cp852", "iso8859-2", "cp1254", "cp1257", "cp1251", "koi8-r", "cp866", "cp1253", "cp1255",
    "cp1256", "cp932", "euc-jp", "cp949", "gb18030", "big5",
)  # fmt: skip
"""Given a few words, chardet is right far more often among these than among all. Thai would claim a lone °."""
_MOST_LINES, _MOST_CELLS = 20_000, 1000
_OTHER_FORMATS = {
    rb"II[*+]\x00|MM\x00[*+]": "a TIFF raster",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP": "a picture",
    rb"\x00\x00\x00\x0cjP  |EHFA_HEADER_TAG|CDF[\x01\x02\x05]|\x89HDF": "a JPEG 2000, Erdas, NetCDF or HDF5 raster",
    rb"%PDF-": "a PDF document",
    rb"7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar": "a 7z, RAR, bz2, xz, zst or tar archive",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file",
    rb"LASF..\x00": "a LAS or LAZ point cloud",
    rb"AC10\d\d\x00|\s*0\s+SECTION\s": "an AutoCAD drawing (DWG or DXF)",
    rb'(?i)\s*!table\s|\s*version\s+\d+\s+charset\s+"': "a MapInfo table",
    rb"ARROW1\x00\x00": "an Arrow or Feather table",
    rb"PMTiles\x03": "a PMTiles map",
    rb"\x00\x01\x00\x00Standard (Jet|ACE) DB|SQLite format 3\x00(?!.{52}GP)": "an Access or SQLite database",
    rb"\x03.[\x01-\x0c][\x01-\x1f].{8}\x00\x00": "a dBASE table without the .shp file that it belongs to",
    rb'\s*\{.*"(CityJSON|CityObjects)"': "a CityJSON model (cjio or FME exports its buildings' footprints)",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype )?html": "a web page in place of the data",
}


@contextmanager
def reporting_damage(source: str, *errors: type[Exception], advice: str = "") -> Iterator[None]:
    """Turn these errors of a library into a refusal of the file."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        cause = getattr(error, "strerror", None) or re.sub(r"\S*ilacsim-\w+.", "", str(error.__cause__ or error))
        advice = advice or "Check the path. Give all parts of the file, or download or save it again."
        is_whole = isinstance(error, FileNotFoundError | PermissionError)
        fault = "cannot be read" if is_whole else "is damaged, and cannot be read"
        raise InputError(source, f"{fault}: {cause[:300]}", advice) from None


class Member(NamedTuple):
    """A member is a plain file on disk: the one that was named, or one that was unpacked from it."""

    path: Path
    name: str
    """This is its path within its archive, or else its file's name."""
    source: str
    """Messages call it by this name."""
    home: Path
    """Its companion files, such as a .prj file, lie beside this path."""

    @property
    def is_large(self) -> bool:
        """Tell whether it pays to drop the far rows or features while it is read."""
        parts = {self.path, self.home.with_suffix(".dbf")}
        return sum(part.stat().st_size for part in parts if part.is_file()) >= _LARGE_BYTES

    def head(self, size: int = _HEAD_BYTES) -> bytes:
        """Return its first bytes."""
        with reporting_damage(self.source, OSError, ValueError), self.path.open("rb") as stream:
            return stream.read(size)

    def content(self) -> bytes:
        """Return all of its bytes, unless they are too many."""
        limits.FILE_BYTES.check(self.path.stat().st_size, self.source)
        return self.head(limits.FILE_BYTES.most)

    def alone(self, stack: ExitStack, name: str, endings: Iterable[str]) -> Path:
        """Return a copy under this name, in a folder that holds nothing else but the companions with these endings.

        GDAL follows a file to others beside it, so it is only shown such copies. They last until the stack closes.
        """
        copy = scratch_folder(stack) / name
        parts = {copy: self.path}
        for ending in endings:
            for own, ours in ((self.home.name, name), (self.home.stem, copy.stem)):
                beside = (self.home.with_name(own + spelt) for spelt in (ending.upper(), ending))
                parts |= {copy.with_name(ours + ending): part for part in beside if part.is_file()}
        for target, part in parts.items():
            try:
                target.symlink_to(part.resolve())
            except OSError:  # Windows lets few users make links.
                shutil.copyfile(part, target)
        return copy


def scratch_folder(stack: ExitStack) -> Path:
    """Return a new folder, which is removed when the stack closes."""
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ilacsim-")))


def unpack(stack: ExitStack, path: Path, source: str = "", may_be_a_country: bool = False) -> list[Member]:
    """Return the files of a zip or gzip archive, which last until the stack closes; or else the file itself."""
    whole = Member(path, path.name, source or str(path), path)
    head, limit = whole.head(), limits.UNPACKED_BYTES
    if may_be_a_country:
        most = int(np.clip(_TIGHTEST_PACKING * path.stat().st_size, limit.most, limits.COUNTRY_BYTES.most))
        limit = replace(limit, most=most)
    with reporting_damage(whole.source, OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile):
        if head.startswith(GZIP):
            home = path.with_name(path.name.removesuffix(".gz"))
            with gzip.open(path) as packed, (scratch_folder(stack) / home.name).open("wb") as plain:
                while plain.write(packed.read(1 << 22)):
                    limit.check(plain.tell(), whole.source)
            return [Member(Path(plain.name), home.name, whole.source, home)]
        if not re.match(rb"[^\0]*?PK\x03\x04", head):  # Some servers leave a little text before the first entry.
            return [whole]
        with zipfile.ZipFile(path) as archive:
            limit.check(sum(entry.file_size for entry in archive.infolist()), whole.source)
            names = [name for name in archive.namelist() if not re.search(r"(^|/)(__MACOSX/|\._)|/$", name)]
            if {"[Content_Types].xml", "mimetype"} & set(names):  # A workbook is a zip archive too.
                return [whole]
            folder = scratch_folder(stack)
            paths = [Path(archive.extract(name, folder)) for name in names]
    if len({str(own).lower() for own in paths}) < len(paths):
        raise InputError(whole.source, "holds two files of one name", "Unpack it, and name each file.")
    return [Member(own, name, f"{whole.source}, {name}", own) for own, name in zip(paths, names, strict=True)]


def is_raster(path: Path) -> bool:
    """Tell whether a file is a TIFF, an ESRI ASCII grid or an SRTM tile, packed or not, without loading GDAL."""
    with suppress(OSError, ValueError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile):  # Its reader says why.
        head = Member(path, "", str(path), path).head(200)
        if head.startswith(ZIP):
            with zipfile.ZipFile(path) as archive:
                names = [name.lower() for name in archive.namelist()]
            return any(name.endswith(RASTERS) for name in names) and not any(name.endswith(_PLACES) for name in names)
        if head.startswith(GZIP):
            with gzip.open(path) as unpacked:
                head = unpacked.read(200)
        is_a_grid = re.match(rb"(?i)[\xef\xbb\xbf\xff\xfe\s]*n(cols|rows)\s+\d", head.replace(b"\0", b""))
        return head.startswith(TIFF) or bool(is_a_grid) or ".hgt" in path.suffixes
    return False


def read_bytes(path: Path) -> bytes:
    """Return the content of a file, or of the one file that is packed in it."""
    with ExitStack() as stack:
        members = unpack(stack, path)
        if len(members) != 1:
            raise InputError(str(path), f"holds {len(members)} files", "Unpack it, and name the one that you mean.")
        return members[0].content()


def refuse_other_formats(head: bytes, source: str, advice: str) -> None:
    """Name the format of a file that no reader takes. The advice says what to give instead."""
    for start, what in _OTHER_FORMATS.items():
        if re.match(start, head[:4000], re.DOTALL):
            raise InputError(source, f"is {what}, which is not read here", advice)


def telling_cells(content: bytes) -> list[bytes]:
    """Return the first distinct cells that are not ASCII. Numbers and plain words say nothing of a code page."""
    lines = b"".join(islice((line for line in io.BytesIO(content) if not line.isascii()), _MOST_LINES))
    return list(dict.fromkeys(filterfalse(bytes.isascii, re.split(rb'[,;\t"<>\r\n]', lines))))[:_MOST_CELLS]


def encoding_of(content: bytes, where: str, given: str | None = None) -> str:
    """Return the encoding that is given; else UTF-8 if the text is that, or else what chardet finds."""
    if given and not content.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):
        return given
    with suppress(UnicodeDecodeError):  # Loading chardet would take longer than reading a small file does.
        if "\0" not in content.decode()[:2000]:
            return "utf-8-sig"
    import chardet

    sample = content if b"\0" in content[:2000] else b"\n".join([*telling_cells(content), b""])
    name = chardet.detect(sample, include_encodings=ENCODINGS)["encoding"] or "utf-8"
    if not name.lower().startswith("utf"):
        note(f"{where} is not UTF-8; read as {name}. If names look wrong, give `encoding`.")
    return name


def decode(content: bytes, where: str, encoding: str | None = None) -> str:
    """Return the text of a file's bytes, with plain newlines."""
    encoding = encoding_of(content, where, encoding)
    try:
        text = content.decode(encoding)
    except (LookupError, UnicodeDecodeError) as error:
        raise InputError(where, f"is not {encoding} text: {error}", "Save it as UTF-8, or give `encoding`.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise InputError(where, "is not a text file", "Save it as UTF-8 text.")
    if text.startswith("```"):  # It was pasted from a page of Markdown.
        return re.sub(r"\A```.*|\n```\s*\Z", "", text)
    return text


def read_text(path: Path) -> str:
    """Return the text of a file."""
    return decode(read_bytes(path), str(path))


def plain_text(text: str) -> str:
    """Return text without the differences that nobody can see: padding, no-break spaces, and split accents."""
    text = unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u202f", " "))
    return text.strip().strip("\ufeff\u200b\u200e\u200f").strip()


def relative_path(folder: Path, written: str) -> Path:
    """Return the path that a scenario names, which may have been written on Windows.

    `bundled:` names a file that comes with ilacsim, so that a printed scenario runs wherever it is saved.
    """
    if written.startswith("bundled:"):
        return Path(__file__).parents[1] / "bundled" / Path(written.removeprefix("bundled:")).name
    path = folder / written
    return path if "\\" not in written or path.exists() else folder / written.replace("\\", "/")


def _bracket_depth(text: str) -> int:
    others = bytes(set(range(256)) - set(b"[]{}"))
    brackets = np.frombuffer(text.encode("utf-8", "replace").translate(None, others), np.int8)
    # Bit 1 is set in both opening brackets. A depth that overflows has passed the limit on its way.
    return int(np.cumsum((brackets & 2) - 1, dtype=np.int8).max(initial=0))


def check_nesting(text: str, where: str) -> None:
    """Refuse JSON or TOML whose brackets nest too deeply, before a recursive parser sees it."""
    for part in (text[:_HEAD_BYTES], text):  # Its start may spare going through all of it.
        if _bracket_depth(part) > limits.NESTING.most:
            limits.NESTING.check(_bracket_depth(re.sub(r'"(?:[^"\\\n]|\\.)*+"?', "", part)), where)


def parse_json(text: str, where: str) -> Any:
    """Return the value of a JSON document."""
    check_nesting(text, where)
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(where, f"is not valid JSON: {error}", "Mend that place, or export it again.") from None
