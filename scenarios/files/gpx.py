"""GPX: its places, or a whole track with its times."""

from datetime import UTC, datetime
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from scenarios import limits
from scenarios.errors import InputError
from scenarios.files.layers import Layer, as_columns
from scenarios.files.safe_xml import parse_xml
from scenarios.files.text import read_bytes


def gpx_layer(root: Element, source: str) -> Layer:
    """The waypoints; else the route's points; else where each track starts."""
    import shapely

    points = list(root.iter("wpt")) or list(root.iter("rtept"))
    named = [(point, point) for point in points] or [
        (track, start) for track in root.iter("trk") if (start := track.find(".//trkpt")) is not None
    ]
    shapes = [
        shapely.Point(_gpx_position(point, f"{source}: feature {number}")) for number, (_, point) in enumerate(named, 1)
    ]
    rows = [{child.tag: child.text or "" for child in [*owner, *owner.iterfind("extensions//*")]} for owner, _ in named]
    kinds = [words for tag, words in (("wpt", "waypoints"), ("rte", "routes"), ("trk", "tracks")) if root.findall(tag)]
    unread = {words: f"Its {words} are not read, as it has {kinds[0]}." for words in kinds[1:]}
    return Layer(source, shapes, as_columns(rows), unread=unread)


def _gpx_position(point: Element, where: str) -> tuple[float, float]:
    try:
        lon_deg, lat_deg = float(point.attrib["lon"]), float(point.attrib["lat"])
    except (KeyError, ValueError):
        lon_deg = lat_deg = np.nan
    if not (abs(lat_deg) <= 90 and abs(lon_deg) <= 180):
        raise InputError(where, f"has no valid lat and lon: {point.attrib}", "Write decimal degrees.")
    return lon_deg, lat_deg


def read_track(path: Path) -> tuple[list[tuple[float, float]], list[float] | None]:
    """A GPX track as (latitude, longitude) points, and seconds from its start if it has time stamps."""
    root = parse_xml(read_bytes(path), str(path), None, limits.TRACK_POINTS)
    points = list(root.iter("trkpt")) or list(root.iter("rtept")) or list(root.iter("wpt"))
    if not points:
        raise InputError(str(path), "holds no track, route or waypoints", "Export the track as GPX.")
    route, times_s = [], []
    for number, point in enumerate(points, start=1):
        where = f"{path}: point {number}"
        route.append(_gpx_position(point, where)[::-1])
        if stamp := point.findtext("time", "").strip():
            try:
                moment = datetime.fromisoformat(stamp)
            except ValueError:
                raise InputError(where, f"{stamp!r} is not a time", "Write 2024-01-09T18:00:00Z.") from None
            times_s.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
            if len(times_s) > 1 and times_s[-1] < times_s[-2]:
                raise InputError(where, "is earlier than the point before it", "Sort the track by time.")
        if len(times_s) not in (0, number):
            raise InputError(where, "only some points have a time", "Give a time to all points, or to none.")
    return route, [time_s - times_s[0] for time_s in times_s] or None
