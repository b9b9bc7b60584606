"""What a reader of maps gives: shapes with their attributes, and an account of what it could not read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scenarios.limits import Limit


class Reading(NamedTuple):
    """What every reader is told."""

    limit: Limit
    encoding: str | None
    folder: str | None
    """Of a KML file."""
    everything: bool = False
    """For no-fly zones: each layer in each format is wanted, and whatever the file holds must be accounted for."""


@dataclass
class Layer:
    """Shapes are shapely's, with the longitude or easting first; None for a feature without a usable one."""

    source: str
    shapes: Sequence[Any] = ()
    attributes: dict[str, list[str]] = field(default_factory=dict)
    crs: str | None = "EPSG:4326"
    """None if the file does not say."""
    unsure: set[str] = field(default_factory=set)
    """Attributes that are used only when asked for by name."""
    ids_are_given: bool = False
    """An attribute `id` is meant to be unique."""
    fragments: dict[int, Any] = field(default_factory=dict)
    """By index, for each feature that was not read whole: those of its points that were, as one shape."""
    unread: dict[str, str] = field(default_factory=dict)
    """Parts of the file that gave no features, such as a link: by a name, a sentence on each."""
    remarks: list[str] = field(default_factory=list)
    numbers: list[int] | None = None
    """Of its features in the file, where only those near a place were read."""
    passed_over: int = 0
    """How many were not near."""


Layers = dict[str, Callable[[], Layer]]
"""By name; each is read when it is called."""


def as_columns(rows: Sequence[Mapping[str, str]]) -> dict[str, list[str]]:
    """A table's columns, from a dictionary of attributes for each feature. What a feature lacks is empty."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name, "") for row in rows] for name in names}


def as_fragment(points: Sequence[Sequence[float]]) -> Any:
    """What is left of a broken outline, which still tells roughly where it lies."""
    import shapely

    return shapely.MultiPoint([point for point in points if all(abs(value) < 1e9 for value in point)])


def simple_parts(shapes: Any) -> list[Any]:
    """The points, lines and polygons of a shape or of several, however deeply they are nested."""
    import shapely

    parts = shapely.get_parts(shapes)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return [part for part in parts if not part.is_empty]
