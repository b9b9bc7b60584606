"""Figures as pictures in a page: one for a desk, and the same panels under each other for a phone."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from analysis.report.stacking import stack

LABEL = "label"
"""The gid of a name on a map. It may be moved round its point, or left out."""
_OFFSETS_PT = ((0, 10), (0, -14), (24, -2), (-24, -2), (20, 10), (-20, 10))


class Picture(NamedTuple):
    """Data URIs for an <img>, in which nothing can run."""

    wide: str
    narrow: str | None


def _part_labels(axes: Any) -> None:
    """The most important first. One that fits nowhere beside its point is left out."""
    labels = sorted((text for text in axes.texts if text.get_gid() == LABEL), key=lambda text: -text.get_zorder())
    if not labels:
        return
    axes.apply_aspect()
    frame = axes.get_window_extent()
    taken: list[Any] = []
    for label in labels:
        label.set_visible(True)
        for offset_pt in (label.xyann, *_OFFSETS_PT):
            label.xyann = offset_pt
            box = label.get_window_extent().expanded(1.15, 1).padded(1)  # A browser's letters may be wider.
            if frame.contains(*box.min) and frame.contains(*box.max) and not box.count_overlaps(taken):
                taken.append(box)
                break
        else:
            label.set_visible(False)


def lay_out(figure: Figure) -> None:
    """Once; `savefig` would draw it all twice, every time."""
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
        _part_labels(axes)


def _as_data_uri(figure: Figure) -> str:
    lay_out(figure)
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", dpi=130, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def as_picture(figure: Figure, for_phones: bool = True) -> Picture:
    """Draw a figure for a page, at a desk's width and at a phone's. The figure cannot be used again."""
    wide = _as_data_uri(figure)
    if not for_phones:
        return Picture(wide, None)
    stack(figure)
    return Picture(wide, _as_data_uri(figure))


def picture_of(draw: Callable[[], Figure | None]) -> Picture | None:
    """None where there is nothing to show."""
    figure = draw()
    return figure and as_picture(figure)
