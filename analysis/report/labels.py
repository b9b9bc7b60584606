"""Names on a map, and finding room for them."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.transforms import Bbox

from analysis.report.style import literal

_LABEL = "label"
FIXED_LABEL = "fixed-label"
"""The gid of a text that cannot move, and gives way to any name."""
_LETTERS = 26
_CLEAR_PT = 7.0
"""From a point to its name."""
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (0.8, 1), (-0.8, 1), (0.8, -1), (-0.8, -1))
_ABOVE_THE_MARKS = 6


def add_label(axes: Any, name: str, x_m: Any, y_m: Any, colour: str, rank: int = 0) -> None:
    """A higher rank gets its place first. Rank 0 lies under the marks, so that it hides no neighbour."""
    axes.annotate(
        literal(name, _LETTERS),
        (x_m, y_m),
        xytext=(0, 0),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=8,
        zorder=_ABOVE_THE_MARKS + rank if rank else 2.7,
        gid=_LABEL,
        color=colour,
        bbox={"fc": "white", "alpha": 0.7, "lw": 0, "pad": 0.5},
    ).set_in_layout(False)


def _is_free(box: Bbox, frame: Bbox, taken: list[Bbox]) -> bool:
    return bool(frame.contains(*box.min) and frame.contains(*box.max) and not box.count_overlaps(taken))


def _place(label: Any, frame: Bbox, taken: list[Bbox], renderer: RendererAgg) -> None:
    per_pt = renderer.dpi / 72
    label.set_visible(True)
    label.xyann = (0, 0)
    centred = label.get_window_extent(renderer).expanded(1.08, 1).padded(1)  # A browser's letters may be wider.
    for side in _SIDES:
        shift = (centred.size / 2 + _CLEAR_PT * per_pt) * side
        if _is_free(box := centred.translated(*shift), frame, taken):
            label.xyann = tuple(shift / per_pt)
            taken.append(box)
            return
    label.set_visible(False)


def part_labels(axes: Any) -> None:
    """Put each name beside its point, clear of the others and of the ranked points. Without room it is left out."""
    labels = sorted((text for text in axes.texts if text.get_gid() == _LABEL), key=lambda text: -text.get_zorder())
    fixed = [text for text in axes.texts if text.get_gid() == FIXED_LABEL]
    if not (labels or fixed):
        return
    axes.apply_aspect()
    renderer = RendererAgg(1, 1, axes.figure.dpi)  # A text would use that of the last file, at its resolution.
    frame, per_pt = axes.get_window_extent(), axes.figure.dpi / 72
    points = [axes.transData.transform(label.xy) for label in labels if label.get_zorder() > _ABOVE_THE_MARKS]
    taken = [Bbox(np.array([point, point])).padded(0.7 * _CLEAR_PT * per_pt) for point in points]
    for label in labels:
        _place(label, frame, taken, renderer)
    for text in fixed:
        text.set_visible(True)
        box = text.get_window_extent(renderer)
        text.set_visible(_is_free(box, frame, taken))
        if text.get_visible():
            taken.append(box)
