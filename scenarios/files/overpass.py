"""The elements of an Overpass answer as GeoJSON features, from `out geom`, `out center` or `out body`."""

from collections.abc import Iterator, Sequence
from typing import Any

Element = dict[str, Any]
_KINDS = ("node", "way", "relation")


def is_element(entry: dict[str, Any]) -> bool:
    """Whether it is OpenStreetMap's, and no GeoJSON."""
    return entry.get("type") in _KINDS


def _tables(value: Any) -> list[Element]:
    return [part for part in value if isinstance(part, dict)] if isinstance(value, list) else []


class Answer:
    """Without `out geom`, a way only names its nodes, and a relation its ways."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self._elements = elements
        self._by_id = {(element["type"], str(element.get("id"))): element for element in elements}

    def _corners(self, way: Element) -> list[list[Any]]:
        nodes = _tables(way.get("geometry"))
        if not nodes and isinstance(way.get("nodes"), list):
            nodes = [self._by_id.get(("node", str(number)), {}) for number in way["nodes"]]
        return [[node.get("lon"), node.get("lat")] for node in nodes]

    def _outer_ways(self, relation: Element) -> Iterator[list[list[Any]]]:
        for member in _tables(relation.get("members")):
            if member.get("type") == "way" and member.get("role") != "inner":
                yield self._corners(member) or self._corners(self._by_id.get(("way", str(member.get("ref"))), {}))

    def _geometry(self, element: Element) -> dict[str, Any]:
        ways = list(self._outer_ways(element)) or [self._corners(element)]
        if not all(way and all(None not in corner for corner in way) for way in ways):
            (point,) = _tables([element.get("center")]) or [element]
            return {"type": "Point", "coordinates": [point.get("lon"), point.get("lat")]}
        if all(len(way) > 3 and way[0] == way[-1] for way in ways):
            return {"type": "MultiPolygon", "coordinates": [[way] for way in ways]}
        return {"type": "MultiLineString", "coordinates": ways}

    def features(self) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Each geometry with its tags. An element without tags is only a part of another."""
        for element in self._elements:
            if isinstance(element.get("tags"), dict):
                yield self._geometry(element), element["tags"] | {"@id": f"{element['type']}/{element.get('id')}"}
