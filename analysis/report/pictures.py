"""Figures as pictures in a page: one for a desk, and the same panels under each other for a phone."""

import base64
import io
import textwrap
from typing import Any, NamedTuple

from matplotlib.figure import Figure

LABEL = "label"
"""The gid of a name on a map. It may be moved round its point, or left out."""
ROWS = "rows"
"""The gid of a panel with a row of text for each thing. On a phone it keeps its height."""
_OFFSETS_PT = ((0, 10), (0, -14), (24, -2), (-24, -2), (20, 10), (-20, 10))
_NARROW_IN, _NARROW_LETTERS = 3.9, 44
_PANEL_IN, _LEGEND_ROW_IN = 2.5, 0.19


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


def _outer_legends(figure: Figure, panels: list[Any]) -> dict[str, Any]:
    """Remove the legends that stand beside a panel, and give their entries."""
    beside = [
        legend for axes in panels if (legend := axes.get_legend()) and legend.get_bbox_to_anchor() is not axes.bbox
    ]
    entries: dict[str, Any] = {}
    for legend in [*figure.legends, *beside]:
        entries |= {
            text.get_text(): handle for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
        }
        legend.remove()
    return entries


def _panel_height_in(axes: Any, count: int) -> float:
    if axes.get_gid() == ROWS:
        return float(axes.figure.get_figheight())
    if axes.get_aspect() == "auto":
        return _PANEL_IN if count <= 4 else 1.7
    margin_in = 1.4 if axes.figure.axes[-1].get_label() == "<colorbar>" else 0.7
    return float(min(max((_NARROW_IN - margin_in) * axes.get_data_ratio(), 1.2), 5) + 0.7)


def _stack(figure: Figure) -> None:
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>" and axes.get_visible()]
    entries = _outer_legends(figure, panels)
    heights_in = [_panel_height_in(axes, len(panels)) for axes in panels]
    grid = figure.add_gridspec(len(panels), 1, height_ratios=heights_in)
    for row, axes in enumerate(panels):
        axes.set_subplotspec(grid[row])
        axes.tick_params(labelleft=True, labelbottom=True)
        shared_y, shared_x = (
            sharing.get_siblings(axes) for sharing in (axes.get_shared_y_axes(), axes.get_shared_x_axes())
        )
        axes.set_ylabel(axes.get_ylabel() or max((other.get_ylabel() for other in shared_y), key=len))
        axes.set_xlabel(
            textwrap.fill(
                axes.get_xlabel() or max((other.get_xlabel() for other in shared_x), key=len), _NARROW_LETTERS
            )
        )
        axes.set_title(
            "\n".join(textwrap.fill(line, _NARROW_LETTERS - 6) for line in axes.get_title("left").split("\n"))
        )
    columns = 2 if max(map(len, entries), default=0) <= _NARROW_LETTERS * 0.6 else 1
    figure.set_size_inches(_NARROW_IN, sum(heights_in) + _LEGEND_ROW_IN * -(-len(entries) // columns) + 0.1)
    figure.set_layout_engine("constrained", w_pad=0.1)  # A colour bar's label ends up outside the usual pad.
    if entries:
        place: Any = "outside upper center" if figure.get_supxlabel() else "outside lower center"
        figure.legend(
            list(entries.values()),
            list(entries),
            loc=place,
            ncols=columns,
            fontsize=8,
            columnspacing=1,
        )


def as_picture(figure: Figure, for_phones: bool = True) -> Picture:
    """Draw a figure for a page, at a desk's width and at a phone's. The figure cannot be used again."""
    wide = _as_data_uri(figure)
    if not for_phones:
        return Picture(wide, None)
    _stack(figure)
    return Picture(wide, _as_data_uri(figure))
