"""Formats that people have and a reader does not take, so that a refusal can say what a file is."""

import re

from scenarios.errors import InputError

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ZIP, GZIP, XLS, PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1"
_UNPACK = "Unpack it, and name the file that you mean."
_TEXT_START = rb"(?:\xef\xbb\xbf)?\s*"
_FORMATS = (
    (rb"II[*+]\x00|MM\x00[*+]", "a TIFF raster", ""),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP", "a picture", ""),
    (rb"\x00\x00\x00\x0cjP  ", "a JPEG 2000 raster", ""),
    (rb"%PDF-", "a PDF document", ""),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"BZh\d1AY&SY", "a bzip2 archive", _UNPACK),
    (rb"\xfd7zXZ\x00", "an xz archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb".{257}ustar[\x00 ]", "a tar archive", _UNPACK),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "an OpenDocument file", "Save it as xlsx or CSV."),
    (rb"CDF[\x01\x02\x05]|\x89HDF\r\n", "a NetCDF or HDF5 file", ""),
    (rb"EHFA_HEADER_TAG", "an Erdas Imagine raster", ""),
    (rb"LASF..\x00", "a LAS or LAZ point cloud", ""),
    (rb"AC10\d\d\x00", "an AutoCAD drawing (DWG)", ""),
    (rb"\s*0\s+SECTION\s", "an AutoCAD drawing (DXF)", ""),
    (rb'(?i)\s*!table\s|\s*version\s+\d+\s+charset\s+"', "a MapInfo table", ""),
    (rb"ARROW1\x00\x00", "an Arrow or Feather table", "Save it as Parquet or CSV."),
    (rb"PMTiles\x03", "a PMTiles map", ""),
    (rb"\x00\x01\x00\x00Standard (Jet|ACE) DB", "an Access database or personal geodatabase", ""),
    (rb"SQLite format 3\x00(?!.{52}GP)", "an SQLite database, but no GeoPackage", ""),
    (rb"\x03.[\x01-\x0c][\x01-\x1f].{8}\x00\x00", "a dBASE table", "Name the .shp file that it belongs to."),
    (_TEXT_START + rb"(?:(?:\*[^\n]*)?\r?\n)*AC +\w+[^,;\n]*\nA[A-Z] ", "an OpenAir airspace file", ""),
    (rb"(?i)" + _TEXT_START + rb"(?:<!doctype html|<html)", "a web page", "Download the data itself, not its page."),
)


def refuse_other_formats(head: bytes, source: str, advice: str) -> None:
    """Refuse a file that starts as one of these formats. `advice` says what the reader takes."""
    for start, what, own_advice in _FORMATS:
        if re.match(start, head[:4000], re.DOTALL):
            raise InputError(source, f"is {what}, which is not read here", own_advice or advice)
