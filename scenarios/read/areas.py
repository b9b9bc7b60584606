"""This module reads service areas, and keeps the footprints of buildings for maps to draw."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ilacsim.scenarios import limits
from ilacsim.scenarios.coordinates import LocalFrame, without_an_origin
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.read.columns import OUTLINE
from ilacsim.scenarios.read.frame import Frame
from ilacsim.scenarios.read.sources import read_frame, request_for
from ilacsim.scenarios.read.zone_shapes import corners_m, polygons_of
from ilacsim.scenarios.schema.places import ServiceArea, UserTraits
from ilacsim.scenarios.schema.scenario import Scenario

_FOOTPRINT_CORNERS = 60_000


def read_areas(area: ServiceArea, path: Path, where: str) -> list[ServiceArea]:
    """Return an area for each polygon of a file, in degrees or in metres."""
    frame = read_frame(path, request_for(area, OUTLINE, limits.FEATURES, where))
    frame.shapes = shapely.make_valid(frame.shapes)
    if area.vicinity:
        frame.shapes = shapely.intersection(frame.shapes, shapely.Polygon(area.vicinity.rim_deg()))
        frame.remarks.append(f"The polygons are cut to within {area.vicinity}.")
    frame.keep(shapely.area(frame.shapes) > 0, "that are no polygon", named=True)
    parts = [(name, part) for name, shape in zip(frame["id"], frame.shapes, strict=True) for part in polygons_of(shape)]
    if not parts:
        raise InputError(frame.source, "holds no polygon", "Points belong in [[user_files]].")
    limits.SERVICE_AREAS.check(len(parts), frame.source)
    if any(part.interiors for _, part in parts):
        frame.remarks.append("Holes in the polygons are served too.")
    frame.tell("service areas")
    kept = area.model_dump(include={*UserTraits.model_fields, "spacing_m"})
    key, order = ("polygon_m", 1) if frame.is_local else ("polygon_deg", -1)
    outlines = [(area.name or name, [corner[::order] for corner in corners_m(part)]) for name, part in parts]
    return [ServiceArea.model_validate(kept | {"name": name[:250], key: corners}) for name, corners in outlines]


def in_metres(frame: Frame, shapes: Any, local: LocalFrame | None) -> Any:
    """Return some of a frame's shapes in the scenario's metres, with None for those too far away to have any."""
    if frame.is_local or not shapes.size:
        return shapes
    if local is None:
        raise without_an_origin(frame.source)
    shapes = shapely.transform(shapes, lambda points: local.to_metres(*points.T[::-1]).T.astype(float))
    return np.where(np.isfinite(shapely.length(shapes)), shapes, np.array(None))


def footprints(frames: Sequence[Frame], scenario: Scenario, local: LocalFrame | None) -> tuple[str, ...]:
    """Return the lines and polygons of the users' files as WKT, also those left out, as far as a map can show them."""
    drawn = (in_metres(one, one.outlines[shapely.get_dimensions(one.outlines) > 0], local) for one in frames)
    shapes = np.concatenate(list(drawn))
    if not shapes.size:
        return ()
    low_m, high_m = np.transpose(scenario.widest_box_m())
    size_m = (high_m - low_m).max() + 1
    is_shown = shapely.intersects(shapely.envelope(shapes), shapely.box(*low_m - size_m / 2, *high_m + size_m / 2))
    shapes = shapely.simplify(shapes[is_shown], size_m / 3000)
    shapes = shapes[np.argsort(-shapely.length(shapes), kind="stable")]
    shapes = shapes[np.cumsum(shapely.get_num_coordinates(shapes)) <= _FOOTPRINT_CORNERS]
    return tuple(shapely.to_wkt(shapes, rounding_precision=1).tolist())
