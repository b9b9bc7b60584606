"""Every figure has one look, and becomes a picture for a desk and one for a phone. The colours are Okabe and Ito's,
which colour-blind readers can tell apart.

A page holds each figure twice: for a desk, and with the same panels under each other for a phone.

Scaled to a phone's width, the desk's picture would have letters under five pixels high.
"""

import base64
import io
import logging
import textwrap
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, product
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import east_asian_width

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from ilacsim.scenarios.arrays import Floats

BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
SKY, PINK, PURPLE = "#56b4e9", "#cc79a7", "#7b3294"
GREY, INK = "#8a8f98", "#22262c"
SERIES = (BLUE, ORANGE, GREEN, RED, PINK, SKY, INK)
VERDICT_STYLE = {
    "met": (GREEN, "o"),
    "marginal": (ORANGE, "D"),
    "too_short": (PINK, "s"),
    "missed": (RED, "X"),
    "not_measured": (GREY, "o"),
    "nothing_asked": (GREY, "."),
}

_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # Finding room above the ticks, which are never on top, is a tenth of the drawing.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": f"cycler(color={SERIES})",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 9),  # A "1e6" above the axis would stand in the title.
    "grid.color": "#e6e8eb",
    "legend.frameon": False,
    "legend.edgecolor": "none",
    "legend.fontsize": 8.5,
    "svg.fonttype": "none",  # The browser draws the text, in whatever script an id is written.
    "svg.hashsalt": "ilacsim",
    "pdf.fonttype": 42,
}
_DRAWING = ("axes", "figure", "grid", "image", "legend", "lines", "patch", "savefig", "text", "xtick", "ytick")
_USERS_SETTINGS_UNDONE: dict[Any, Any] = {
    key: mpl.rcParamsDefault[key] for key in mpl.rcParamsDefault if key.partition(".")[0] in _DRAWING
}
"""A dark theme would hide our marks, and `text.usetex` would run users' names as TeX. Their fonts stay."""


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save figures inside this."""
    fonts = logging.getLogger("matplotlib.font_manager")
    level = fonts.level
    fonts.setLevel(logging.ERROR)
    try:
        with mpl.rc_context(_USERS_SETTINGS_UNDONE | _SETTINGS), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            yield
    finally:
        fonts.setLevel(level)


class StyledFigure(Figure):
    """A notebook shows such a figure without pyplot."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        with styled():
            self.savefig(stream, format="png")
        return stream.getvalue()


def literal(text: str, most: int = 24) -> str:
    """Return a user's text shortened, and escaped so that it is never read as mathematics."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    widths = list(accumulate(1 + (east_asian_width(letter) in "WF") for letter in printable))
    if widths and widths[-1] > most:  # The end stays, as it is often all that tells two names apart.
        head = bisect_right(widths, most - 1 - most // 4)
        tail = bisect_left(widths, widths[-1] - most // 4) + 1
        printable = printable[:head] + "…" + printable[tail:]
    return printable.replace("$", r"\$")


def panels(
    columns: int = 1, rows: int = 1, width_in: float = 10, height_in: float = 3.3, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes as a flat array; `height_in` is that of one row."""
    figure = StyledFigure(figsize=(width_in, height_in * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def save_pdf(figure: Figure, target: Path | io.BytesIO) -> None:
    """Save a vector figure with embedded fonts, the same on every run."""
    figure.savefig(target, format="pdf", dpi=300, metadata={"CreationDate": None})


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


ROWS = "rows"
"""A panel with this gid has a row of text for each thing, and keeps its height on a phone."""
_WIDTH_IN, _LINE_LETTERS = 3.8, 44
_EDGE_IN, _GAP_IN, _BAR_IN = 0.06, 0.12, 0.12
_USUAL_PANEL_IN, _TICK_IN = 3.0, 0.18
_ROW_LETTERS = 26
_CROWD = 30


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


def _margins_in(axes: Any, width_in: float, height_in: float) -> Floats:
    """Return how far the labels reach beyond a panel of this size: to the left, down, to the right and up."""
    _set_position(axes, 0, 0, width_in, height_in)
    outer = axes.get_tightbbox(for_layout_only=axes.name != "3d", bbox_extra_artists=[])
    return (outer.extents - axes.get_window_extent().extents) * [-1, -1, 1, 1] / axes.figure.dpi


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
    height_of = partial(_height_in, count=len(panels), rows_in=rows_in)
    margins_in = [_margins_in(axes, _USUAL_PANEL_IN, height_of(axes, _USUAL_PANEL_IN)) for axes in panels]
    lefts_in, below_in, rights_in, above_in = np.transpose(margins_in)
    bars = [_colour_bar(axes) for axes in panels]
    left_in = _EDGE_IN + lefts_in.max()
    bars_in = _WIDTH_IN - _EDGE_IN - max((_margins_in(bar, _BAR_IN, 2)[2] + _BAR_IN for bar in bars if bar), default=0)
    width_in = bars_in - max(_GAP_IN, *rights_in) - left_in
    heights_in = np.array([height_of(axes, width_in) for axes in panels])
    legends, legends_in = zip(*(_add_legend(figure, each) for each in entries), strict=True)
    blocks_in = _GAP_IN + above_in + heights_in + below_in + legends_in
    figure.set_size_inches(_WIDTH_IN, blocks_in.sum() + _EDGE_IN)
    tops_in = _EDGE_IN + blocks_in[::-1].cumsum()[::-1] - _GAP_IN - above_in
    first = 0  # A colour bar reaches up to this panel.
    for index, (axes, bottom_in) in enumerate(zip(panels, tops_in - heights_in, strict=True)):
        _set_position(axes, left_in, bottom_in, width_in, heights_in[index])
        if bar := bars[index]:
            _set_position(bar, bars_in, bottom_in, _BAR_IN, tops_in[first] - bottom_in)
            first = index + 1
        if legend := legends[index]:
            legend.set_bbox_to_anchor((_WIDTH_IN / 2, bottom_in - below_in[index]), figure.dpi_scale_trans)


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


def data_uri(figure: Figure, media_type: str, **options: Any) -> str:
    """Return a figure for an <img>, as "svg+xml" or "jpeg". The options are those of `savefig`."""
    stream = io.BytesIO()
    figure.savefig(stream, format=media_type.removesuffix("+xml"), **options)
    return f"data:image/{media_type};base64,{base64.b64encode(stream.getvalue()).decode()}"


def as_data_uri(figure: Figure) -> str:
    """Lay a figure out, and return it as an SVG picture."""
    lay_out(figure)
    return data_uri(figure, "svg+xml", dpi=130, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))


def as_picture(figure: Figure) -> Picture:
    """Draw a figure for a page, at a desk's width and at a phone's. The figure cannot be used again."""
    wide = as_data_uri(figure)
    stack(figure)
    return Picture(wide, as_data_uri(figure))


def picture_of(draw: Callable[[], Figure | None], png: Path | None = None, dpi: int = 140) -> Picture | None:
    """Draw a figure and return its picture, or None where there is nothing to show. It is also saved as `png`."""
    figure = draw()
    if figure and png:
        lay_out(figure)
        figure.savefig(png, dpi=dpi)
    return as_picture(figure) if figure else None
