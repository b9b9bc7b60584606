"""KML and KMZ. They are read here and not by GDAL, so that no link is followed out of the archive."""

import html
import posixpath
import re
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from scenarios.errors import InputError, did_you_mean, note
from scenarios.files.layers import Layer, as_columns

_TABLE_ROW = re.compile(r"<t[dh]\b[^<>]*+>([^<]*+)</t[dh]>\s*+<td\b[^<>]*+>([^<]*+)</td>\s*+</tr>", re.IGNORECASE)
_EMPHASIS = re.compile(r"</?(?:b|i|strong|em|font|span)\b[^<>]*+>", re.IGNORECASE)

Opener = Callable[[str], Element | None]
"""From the name of a file in the same archive to its document; None if there is none."""


def _points(element: Element | None) -> list[tuple[float, ...]]:
    text = "" if element is None else element.findtext(".//coordinates", "")
    return [tuple(map(float, point.split(",")[:2])) for point in re.sub(r"\s*,\s*", ",", text).split()]


def _shape(mark: Element) -> Any:
    import shapely

    try:
        parts: list[Any] = [
            shapely.Polygon(
                _points(polygon.find("outerBoundaryIs")), list(map(_points, polygon.iterfind("innerBoundaryIs")))
            )
            for polygon in mark.iter("Polygon")
        ]
        parts += [shapely.LineString(_points(line)) for line in mark.iter("LineString")]
        parts += [shapely.Point(_points(point)[0]) for point in mark.iter("Point")]
    except (ValueError, IndexError, TypeError, shapely.errors.ShapelyError):
        return None
    return parts[0] if len(parts) == 1 else shapely.GeometryCollection(parts)


def _attributes(mark: Element) -> dict[str, str]:
    attributes = {"name": mark.findtext("name", "")}
    attributes |= {data.get("name", ""): data.findtext("value", "") for data in mark.iter("Data")}
    attributes |= {data.get("name", ""): data.text or "" for data in mark.iter("SimpleData")}
    if "Name" in attributes:  # GDAL repeats the name as a field.
        del attributes["name"]
    return attributes


def _described(mark: Element) -> dict[str, str]:
    """ArcGIS writes the attributes as a table in the description."""
    rows = _TABLE_ROW.findall(_EMPHASIS.sub("", mark.findtext("description", "")))
    return {html.unescape(name).strip(): html.unescape(value).strip() for name, value in rows}


def _documents(root: Element, name: str, source: str, opener: Opener) -> Iterator[Element]:
    """This one, and those that it links to within its archive."""
    waiting, seen = [(name, root)], {name}
    for own_name, document in waiting:
        yield document
        for link in document.iter("NetworkLink"):
            target = link.findtext(".//href", "").strip()
            linked = posixpath.normpath(posixpath.join(posixpath.dirname(own_name), unquote(target).replace("\\", "/")))
            if linked not in seen:
                seen.add(linked)
                if (found := opener(linked)) is not None:
                    waiting.append((linked, found))
                else:
                    note(f"{source} links to {target[:200]!r}, which is not part of it and is not read.")


def kml_layer(root: Element, name: str, source: str, opener: Opener, folder: str | None) -> Layer:
    """Every placemark, or those in the folders and documents of one name. Each has its `folder` as an attribute."""
    documents = list(_documents(root, name, source, opener))
    folders = [part for document in documents for part in document.iter() if part.tag in ("Folder", "Document")]
    names = {part: part.findtext("name", "").strip() for part in folders}
    chosen = documents if folder is None else [part for part in folders if names[part] == folder]
    if not chosen:
        raise InputError(
            source, f"has no folder {folder!r}", did_you_mean(folder or "", filter(None, dict.fromkeys(names.values())))
        )
    marks = list(dict.fromkeys(mark for part in chosen for mark in part.iter("Placemark")))
    folder_of = {mark: names[part] for part in folders for mark in part.iterfind("Placemark")}
    sure = as_columns(list(map(_attributes, marks)))
    unsure = as_columns([_described(mark) | {"folder": folder_of.get(mark, "")} for mark in marks])
    return Layer(source, list(map(_shape, marks)), unsure | sure, unsure=unsure.keys() - sure.keys())
