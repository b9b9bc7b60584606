"""What a reader of maps gives: shapes with their attributes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Layer:
    """Shapes are shapely's, with the longitude or easting first; None for a feature without a usable one."""

    source: str
    shapes: Sequence[Any]
    attributes: dict[str, list[str]]
    crs: str | None = "EPSG:4326"
    """None if the file does not say."""
    unsure: set[str] = field(default_factory=set)
    """Attributes that are used only when asked for by name."""
    ids_are_given: bool = False
    """An attribute `id` is meant to be unique."""


Layers = dict[str, Callable[[], Layer]]
"""By name; each is read when it is called."""


def as_columns(rows: Sequence[Mapping[str, str]]) -> dict[str, list[str]]:
    """From each feature's attributes."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name, "") for row in rows] for name in names}
