"""This module puts names on a map, and finds room for them."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.transforms import Bbox

from analysis.report.style import literal

_LABEL = "label"
FIXED_LABEL = "fixed-label"
"""A text with this gid cannot move, and gives way to any name."""
LANDMARK, USER_MARK = "landmark", "user-mark"
"""No name may cover a landmark, and only a ranked name with no other room may cover a user's mark."""
_MOST_MARKS = 300
_LETTERS = 26
_CLEAR_PT = 7.0
"""A name stands this far from its point."""
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (0.8, 1), (-0.8, 1), (0.8, -1), (-0.8, -1))
_ABOVE_THE_MARKS = 6


def add_label(axes: Any, name: str, x_m: Any, y_m: Any, colour: str, rank: int = 0) -> None:
    """Name a point. A higher rank gets its room first, and rank 0 lies under the marks so as to hide none."""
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


def _place(label: Any, frame: Bbox, taken: list[Bbox], users: list[Bbox], renderer: RendererAgg) -> None:
    per_pt = renderer.dpi / 72
    label.set_visible(True)
    label.xyann = (0, 0)
    centred = label.get_window_extent(renderer).expanded(1.08, 1).padded(1)  # A browser's letters may be wider.
    obstacles = [taken + users, taken] if label.get_zorder() > _ABOVE_THE_MARKS else [taken + users]
    for avoided, side in product(obstacles, _SIDES):
        shift = (centred.size / 2 + _CLEAR_PT * per_pt) * side
        if _is_free(box := centred.translated(*shift), frame, avoided):
            label.xyann = tuple(shift / per_pt)
            taken.append(box)
            return
    label.set_visible(False)


def _marks(axes: Any, gid: str, radius_pt: float) -> list[Bbox]:
    """A crowd is passed over: a name cannot hide it."""
    groups_m = (marks.get_offsets() for marks in axes.collections if marks.get_gid() == gid)
    points = (
        point for group_m in groups_m if len(group_m) <= _MOST_MARKS for point in axes.transData.transform(group_m)
    )
    return [Bbox(np.array([point, point])).padded(radius_pt * axes.figure.dpi / 72) for point in points]


def part_labels(axes: Any) -> None:
    """Put each name beside its point, clear of the others and of the marks. Without room it is left out."""
    labels = sorted((text for text in axes.texts if text.get_gid() == _LABEL), key=lambda text: -text.get_zorder())
    fixed = [text for text in axes.texts if text.get_gid() == FIXED_LABEL]
    if not (labels or fixed):
        return
    axes.apply_aspect()
    # Left to itself, a text would use the renderer of the last file, at that file's resolution.
    renderer = RendererAgg(1, 1, axes.figure.dpi)  # type: ignore[no-untyped-call]
    frame = axes.get_window_extent()
    taken, users = _marks(axes, LANDMARK, 0.7 * _CLEAR_PT), _marks(axes, USER_MARK, 0.3 * _CLEAR_PT)
    for label in labels:
        _place(label, frame, taken, users, renderer)
    for text in fixed:
        text.set_visible(True)
        box = text.get_window_extent(renderer)
        text.set_visible(_is_free(box, frame, taken))
        if text.get_visible():
            taken.append(box)
