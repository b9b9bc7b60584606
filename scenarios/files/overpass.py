"""OpenStreetMap's elements as shapes: an Overpass answer by `out geom`, `out center` or `out body`, in JSON or XML."""

from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

from scenarios.files.layers import as_fragment

Element = dict[str, Any]
Way = list[tuple[float, float] | None]
"""Longitudes and latitudes; None for a node that the answer lacks."""
_KINDS = ("node", "way", "relation")


def is_element(entry: dict[str, Any]) -> bool:
    """Whether it is OpenStreetMap's, and no GeoJSON."""
    return entry.get("type") in _KINDS


def elements_of_xml(root: ElementTree.Element) -> list[Element]:
    """The elements of OpenStreetMap's XML, as dictionaries like those of its JSON form."""

    def converted(part: ElementTree.Element) -> Element:
        nodes = [node.attrib for node in part.iterfind("nd")]
        tags = {tag.get("k"): tag.get("v") for tag in part.iterfind("tag")}
        return {
            "type": part.tag,
            **part.attrib,
            **({"tags": tags} if tags else {}),
            **({"geometry": nodes} if any("lat" in node for node in nodes) else {}),
            "nodes": [node.get("ref") for node in nodes],
            "members": list(map(converted, part.iterfind("member"))),
            "center": next((centre.attrib for centre in part.iterfind("center")), None),
        }

    return [converted(part) for part in root if part.tag in _KINDS]


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _members(relation: Element) -> list[Element]:
    return [member for member in _list(relation.get("members")) if isinstance(member, dict)]


def _position(node: Any) -> tuple[float, float] | None:
    try:
        return float(node["lon"]), float(node["lat"])
    except (KeyError, TypeError, ValueError):
        return None


def _is_whole(way: Way) -> bool:
    return len(way) > 1 and None not in way


def _rings(ways: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The polygons that ways enclose, alone or end to end; and the lines that are left over."""
    import shapely

    closed = [way for way in ways if len(way) > 3 and way[0] == way[-1]]
    faces, *rest = shapely.polygonize_full([shapely.LineString(way) for way in ways if way not in closed])
    polygons = [*map(shapely.Polygon, closed), *(shapely.Polygon(face.exterior) for face in shapely.get_parts(faces))]
    return [shapely.make_valid(polygon, method="structure") for polygon in polygons], list(shapely.get_parts(rest))


def _outline(outer_ways: Sequence[Way], inner_ways: Sequence[Way]) -> Any:
    """A hole is cut only from the rings that hold it, so an island in it stays."""
    import shapely

    (shells, lines), (holes, _) = _rings(outer_ways), _rings(list(filter(_is_whole, inner_ways)))
    parts = [shell.difference(shapely.union_all([hole for hole in holes if shell.covers(hole)])) for shell in shells]
    return shapely.GeometryCollection([*parts, *lines])


class Answer:
    """Without `out geom`, a way only names its nodes, and a relation its ways."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self._elements = elements
        self._by_id = {(element["type"], str(element.get("id"))): element for element in elements}
        self._in_a_relation = {
            (str(member.get("type")), str(member.get("ref"))) for element in elements for member in _members(element)
        }

    def _corners(self, way: Element) -> Way:
        nodes = _list(way.get("geometry")) or [self._by_id.get(("node", str(ref))) for ref in _list(way.get("nodes"))]
        return list(map(_position, nodes))

    def _ways(self, relation: Element, inner: bool) -> Iterator[Way]:
        for member in _members(relation):
            if member.get("type") == "way" and (member.get("role") == "inner") == inner:
                yield self._corners(member) or self._corners(self._by_id.get(("way", str(member.get("ref"))), {}))

    def _shape(self, element: Element) -> tuple[Any, Any]:
        """And, if it is not whole, its fragment."""
        import shapely

        ways = list(self._ways(element, inner=False)) or [self._corners(element)]
        if all(map(_is_whole, ways)):
            outline = _outline(ways, list(self._ways(element, inner=True)))
            has_relations = any(member.get("type") == "relation" for member in _members(element))
            return outline, outline if has_relations else None
        centre = _position(element.get("center")) or _position(element)
        points = [corner for way in [*ways, [centre]] for corner in way if corner]
        return centre and shapely.Point(centre), None if element["type"] == "node" else as_fragment(points)

    def features(self) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
        """Each shape, with its fragment and its tags. A node without tags, or such a member, is only a part."""
        for element in self._elements:
            kind, number, tags = element["type"], str(element.get("id")), element.get("tags")
            if isinstance(tags, dict) or (kind != "node" and (kind, number) not in self._in_a_relation):
                yield *self._shape(element), (tags if isinstance(tags, dict) else {}) | {"@id": f"{kind}/{number}"}
