"""A page holds each figure twice: for a desk, and with the same panels under each other for a phone.

Scaled to a phone's width, the desk's picture would have letters under five pixels high.
"""

import base64
import io
from collections.abc import Callable
from typing import NamedTuple

from matplotlib.figure import Figure

from analysis.report.labels import part_labels
from analysis.report.stacking import stack


class Picture(NamedTuple):
    """A picture is two data URIs for an <img>, in which nothing can run."""

    wide: str
    narrow: str


def lay_out(figure: Figure) -> None:
    """Lay a figure out once, as `savefig` would draw it all twice every time."""
    if layout := figure.get_layout_engine():
        # Margins come out too small round a map that does not fill its place, so it does while they are found.
        maps = [axes for axes in figure.axes if axes.get_aspect() == 1 and axes.name == "rectilinear"]
        for axes in maps:
            axes.set_aspect("auto")
        layout.execute(figure)
        for axes in maps:
            axes.set_aspect("equal")
        figure.set_layout_engine(None)
    for axes in figure.axes:
        part_labels(axes)


def as_data_uri(figure: Figure) -> str:
    """Return a figure as an SVG picture, for an <img>."""
    lay_out(figure)
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", dpi=130, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def as_picture(figure: Figure) -> Picture:
    """Draw a figure for a page, at a desk's width and at a phone's. The figure cannot be used again."""
    wide = as_data_uri(figure)
    stack(figure)
    return Picture(wide, as_data_uri(figure))


def picture_of(draw: Callable[[], Figure | None]) -> Picture | None:
    """Draw a figure and return its picture, or None where there is nothing to show."""
    figure = draw()
    return as_picture(figure) if figure else None
