"""For a phone, a figure's panels are put under each other, from one measurement of their labels."""

import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

ROWS = "rows"
"""A panel with this gid has a row of text for each thing, and keeps its height on a phone."""
_WIDTH_IN, _LINE_LETTERS = 3.8, 44
_EDGE_IN, _GAP_IN, _BAR_IN = 0.06, 0.12, 0.12
_USUAL_PANEL_IN, _TICK_IN = 3.0, 0.18
_ROW_LETTERS = 26
_CROWD = 30


class _Margins(NamedTuple):
    """Labels reach this far beyond a panel, in inches."""

    left: float
    bottom: float
    right: float
    top: float


def _entries(legends: Iterable[Any]) -> dict[str, Any]:
    """Remove the legends, and give their handles by name."""
    entries: dict[str, Any] = {}
    for legend in filter(None, legends):
        entries |= dict(zip((text.get_text() for text in legend.get_texts()), legend.legend_handles, strict=True))
        legend.remove()
    return entries


def _wrapped(text: str, letters: int) -> str:
    """Mathematics cannot be broken."""
    if "$" in text.replace(r"\$", ""):
        return text
    return "\n".join(textwrap.fill(line, letters) for line in text.split("\n"))


def _label_fully(axes: Any) -> None:
    """Each panel gets the labels that it shared with others."""
    figure = axes.figure
    axes.tick_params(labelleft=True, labelbottom=True)
    x_labels = (other.get_xlabel() for other in axes.get_shared_x_axes().get_siblings(axes))
    y_labels = (other.get_ylabel() for other in axes.get_shared_y_axes().get_siblings(axes))
    axes.set_xlabel(_wrapped(axes.get_xlabel() or max(x_labels, key=len) or figure.get_supxlabel(), _LINE_LETTERS))
    axes.set_ylabel(_wrapped(axes.get_ylabel() or max(y_labels, key=len) or figure.get_supylabel(), _ROW_LETTERS + 4))
    axes.set_title(_wrapped(axes.get_title("left"), _LINE_LETTERS - 8), loc="left", fontsize=9.5)


def _shrink_crowds(axes: Any) -> None:
    """Shrink the marks of a crowd, which at a desk's size would cover each other."""
    for marks in axes.collections:
        if isinstance(marks, PathCollection) and np.shape(marks.get_offsets())[0] > _CROWD:
            marks.set_sizes(np.maximum(marks.get_sizes() / 2.5, 2))


def _height_in(axes: Any, width_in: float, count: int, rows_in: float) -> float:
    if axes.get_gid() == ROWS:
        return rows_in
    if axes.name == "3d":
        return width_in
    if axes.get_aspect() == "auto":
        return max(1.9 if count <= 4 else 1.3, _TICK_IN * len(axes.get_yticks()))
    return float(min(width_in * axes.get_data_ratio(), 5))


def _set_position(axes: Any, left_in: float, bottom_in: float, width_in: float, height_in: float) -> None:
    across_in, up_in = axes.figure.get_size_inches()
    axes.set_position((left_in / across_in, bottom_in / up_in, width_in / across_in, height_in / up_in))
    axes.set_in_layout(True)


def _margins(axes: Any, width_in: float, height_in: float) -> _Margins:
    _set_position(axes, 0, 0, width_in, height_in)
    outer = axes.get_tightbbox(for_layout_only=axes.name != "3d", bbox_extra_artists=[])
    inner = axes.get_window_extent()
    beyond = (inner.x0 - outer.x0, inner.y0 - outer.y0, outer.x1 - inner.x1, outer.y1 - inner.y1)
    return _Margins(*(pixels / axes.figure.dpi for pixels in beyond))


def _colour_bar(axes: Any) -> Any:
    """Return the axes of the bar that explains this panel, and any before it that have none."""
    bars = (artist.colorbar for artist in (*axes.images, *axes.collections) if artist.colorbar)
    return next((bar.ax for bar in bars), None)


def _add_legend(figure: Figure, entries: dict[str, Any]) -> tuple[Any, float]:
    """Add a legend, to be moved into position later, and return it with its height in inches."""
    if not entries:
        return None, 0.0
    longest = max(map(len, entries))
    columns = 4 if longest <= 8 else 2 if longest <= _ROW_LETTERS else 1
    names = [_wrapped(name, _LINE_LETTERS + 4) for name in entries]
    style: dict[str, Any] = {"fontsize": 8.5, "columnspacing": 0.8, "handlelength": 1.5, "handletextpad": 0.5}
    legend = figure.legend(list(entries.values()), names, loc="upper center", ncols=columns, borderaxespad=0, **style)
    return legend, legend.get_window_extent().height / figure.dpi


def _sides_in(margins: list[_Margins], bars: list[Any]) -> tuple[float, float, float]:
    """Return where the panels begin, how wide they are, and where the colour bars begin."""
    left_in = _EDGE_IN + max(margin.left for margin in margins)
    bar_labels_in = [_margins(bar, _BAR_IN, 2).right for bar in bars if bar]
    bars_in = _WIDTH_IN - _EDGE_IN - (max(bar_labels_in) + _BAR_IN if bar_labels_in else 0)
    right_in = max(_GAP_IN, *(margin.right for margin in margins))
    return left_in, bars_in - right_in - left_in, bars_in


def stack(figure: Figure) -> None:
    """Rearrange a figure that has been laid out for a desk."""
    shown = [axes for axes in figure.axes if axes.get_label() != "<colorbar>" and axes.get_visible()]
    panels = [axes for axes in shown if axes.axison or axes.has_data()]
    spares = [axes for axes in shown if axes not in panels]  # A place of the grid may hold nothing but a legend.
    entries = [_entries([axes.get_legend()]) for axes in panels]
    entries[-1] |= _entries([*figure.legends, *(axes.get_legend() for axes in spares)])
    for hidden in (*spares, *figure.texts):
        hidden.set_visible(False)
    rows_in = panels[0].get_position().height * figure.get_figheight()
    for axes in panels:
        _label_fully(axes)
        _shrink_crowds(axes)
    margins = [
        _margins(axes, _USUAL_PANEL_IN, _height_in(axes, _USUAL_PANEL_IN, len(panels), rows_in)) for axes in panels
    ]
    bars = [_colour_bar(axes) for axes in panels]
    left_in, width_in, bars_in = _sides_in(margins, bars)
    heights_in = [_height_in(axes, width_in, len(panels), rows_in) for axes in panels]
    labels_in = sum(margin.bottom + margin.top + _GAP_IN for margin in margins)
    legends = [_add_legend(figure, each) for each in entries]
    top_in = sum(heights_in) + labels_in + sum(legend_in for _, legend_in in legends) + _EDGE_IN
    figure.set_size_inches(_WIDTH_IN, top_in)
    bar_top_in = None
    for axes, margin, height_in, bar, (legend, legend_in) in zip(
        panels, margins, heights_in, bars, legends, strict=True
    ):
        bottom_in = top_in - _GAP_IN - margin.top - height_in
        _set_position(axes, left_in, bottom_in, width_in, height_in)
        bar_top_in = bar_top_in or bottom_in + height_in
        if bar:
            _set_position(bar, bars_in, bottom_in, _BAR_IN, bar_top_in - bottom_in)
            bar_top_in = None
        top_in = bottom_in - margin.bottom
        if legend:
            legend.set_bbox_to_anchor((_WIDTH_IN / 2, top_in), figure.dpi_scale_trans)
            top_in -= legend_in
