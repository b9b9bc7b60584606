"""KML and KMZ. They are read here and not by GDAL, so that no link is followed out of the archive."""

import html
import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from scenarios.errors import InputError, did_you_mean
from scenarios.files.layers import Layer, as_columns, as_fragment

_TABLE_ROW = re.compile(r"<t[dh]\b[^<>]*+>([^<]*+)</t[dh]>\s*+<td\b[^<>]*+>([^<]*+)</td>\s*+</tr>", re.IGNORECASE)
_EMPHASIS = re.compile(r"</?(?:b|i|strong|em|font|span)\b[^<>]*+>", re.IGNORECASE)

Opener = Callable[[str], Element | None]
"""From the name of a file in the same archive to its document; None if there is none."""


def _words(element: Element) -> list[str]:
    return re.sub(r"\s*,\s*", ",", element.findtext(".//coordinates", "")).split()


def _point(word: str) -> tuple[float, float]:
    lon_deg, lat_deg, *altitude = word.rstrip(",").split(",")
    if len(altitude) > 1:
        raise ValueError("points that no space keeps apart")
    return float(lon_deg), float(lat_deg)


def _points(element: Element) -> list[tuple[float, float]]:
    return list(map(_point, _words(element)))


def _parts(element: Element) -> Iterator[Any]:
    """None for a kind of geometry that is not read."""
    import shapely

    for part in element:
        if part.tag == "Polygon":
            (outer,) = part.findall("outerBoundaryIs/LinearRing") or part.findall("outerBoundaryIs")
            yield shapely.Polygon(_points(outer), list(map(_points, part.iterfind("innerBoundaryIs/LinearRing"))))
        elif part.tag in ("LineString", "LinearRing"):
            yield (shapely.LineString if part.tag == "LineString" else shapely.Polygon)(_points(part))
        elif part.tag == "Point":
            yield shapely.Point(_points(part)[0])
        elif part.tag in ("Track", "MultiTrack", "Model"):
            yield None
        else:
            yield from _parts(part)


def _fragment(mark: Element) -> Any:
    points = []
    for word in (word for parent in mark.iterfind(".//coordinates/..") for word in _words(parent)):
        with suppress(ValueError):
            points.append(_point(word))
    return as_fragment(points)


def _shape(mark: Element) -> tuple[Any, bool]:
    """And whether that is all of the placemark."""
    import shapely

    try:
        parts = list(_parts(mark))
    except (ValueError, IndexError, TypeError, shapely.errors.ShapelyError):
        return None, False
    read = [part for part in parts if part is not None and not part.is_empty]
    return read[0] if len(read) == 1 else shapely.GeometryCollection(read), len(read) == len(parts)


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


def _documents(root: Element, name: str, opener: Opener) -> tuple[list[Element], dict[str, str]]:
    """This one, and those that it links to within its archive; and the links that lead elsewhere."""
    found, seen, unread = [(name, root)], {name}, {}
    for own_name, document in found:
        for link in document.iter("NetworkLink"):
            target = link.findtext(".//href", "").strip()
            linked = posixpath.normpath(posixpath.join(posixpath.dirname(own_name), unquote(target).replace("\\", "/")))
            if linked not in seen:
                seen.add(linked)
                if (other := opener(linked)) is not None:
                    found.append((linked, other))
                else:
                    unread[target[:200]] = f"It links to {target[:200]!r}, which is not part of it and is not read."
    return [document for _, document in found], unread


def _overlays(parts: list[Element]) -> dict[str, str]:
    names = (overlay.findtext("name") or "overlay" for part in parts for overlay in part.iter("GroundOverlay"))
    return {name: f"Its picture {name!r} is not read." for name in names}


def kml_layer(root: Element, name: str, source: str, opener: Opener, folder: str | None) -> Layer:
    """Every placemark, or those in the folders and documents of one name. Each has its `folder` as an attribute."""
    documents, unread = _documents(root, name, opener)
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
    shapes = list(map(_shape, marks))
    elsewhere = sum(1 for document in documents for _ in document.iter("Placemark")) - len(marks)
    return Layer(
        source,
        [shape for shape, _ in shapes],
        unsure | sure,
        unsure=unsure.keys() - sure.keys(),
        fragments={index: _fragment(marks[index]) for index, (_, is_whole) in enumerate(shapes) if not is_whole},
        unread=unread | _overlays(chosen),
        remarks=[f"Placemarks outside the folder {folder!r}, which are not read: {elsewhere:,}."] * bool(elsewhere),
    )
