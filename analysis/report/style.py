"""Every figure has one look, and becomes a picture for a desk and one for a phone. The colours are Okabe and Ito's,
which colour-blind readers can tell apart.
"""

import base64
import io
import logging
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate, product
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple, cast
from unicodedata import east_asian_width

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import LayoutEngine
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator
from matplotlib.transforms import Bbox, offset_copy

Drawing = Callable[[], Figure | None]
"""A drawing is called by `drawn` or `picture_of`. It returns None if its figure would be empty."""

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
    """Give the figures that are drawn or saved meanwhile our look."""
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
        return file_of(self, "png")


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
    count: int = 1, columns: int = 3, width_in: float = 10, height_in: float = 3.3, **options: Any
) -> tuple[Figure, list[Any]]:
    """Return a figure with so many panels, and their axes. A row holds up to `columns`, and is `height_in` high."""
    rows = -(-count // columns)
    figure = StyledFigure(figsize=(width_in, height_in * rows), layout="constrained")
    for spare in figure.subplots(rows, min(count, columns), squeeze=False, **options).flat[count:]:
        spare.remove()
    return figure, figure.axes


def log_axis(axis: Any, low: float, high: float) -> None:
    """Make an x or y axis logarithmic. Its numbers are plain, unless they span many powers of ten far from 1."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log", f"{axis.axis_name}lim": (low, high)})
    decades = np.log10(high / low)
    most = 5 if low < 0.01 else 9  # Numbers such as 0.0001 need room.
    ticks = LogLocator(subs=(1, 2, 5), numticks=20) if decades < most / 4 else LogLocator(numticks=most)
    axis.set_major_locator(MaxNLocator(5) if decades < 0.7 else ticks)
    axis.set_major_formatter(LogFormatterSciNotation() if decades > 2.5 and (low < 1e-3 or high > 1e5) else "{x:g}")
    axis.minorticks_off()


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
    label = axes.text(x_m, y_m, literal(name, _LETTERS), color=colour, fontsize=8, ha="center", va="center")
    label.set(gid=_LABEL, in_layout=False, zorder=_ABOVE_THE_MARKS + rank if rank else 2.7)
    label.set_bbox({"fc": "white", "alpha": 0.7, "lw": 0, "pad": 0.5})


def _marks(axes: Any, gid: str, radius_pt: float) -> list[Bbox]:
    """A crowd is passed over: a name cannot hide it."""
    groups_m = (marks.get_offsets() for marks in axes.collections if marks.get_gid() == gid)
    points = (
        point for group_m in groups_m if len(group_m) <= _MOST_MARKS for point in axes.transData.transform(group_m)
    )
    return [Bbox(np.array([point, point])).padded(radius_pt * axes.figure.dpi / 72) for point in points]


def _part_labels(axes: Any, renderer: RendererAgg) -> None:
    """Put each name beside its point, clear of the others and of the marks. Without room it is left out."""
    labels = [text for text in axes.texts if text.get_gid() in (_LABEL, FIXED_LABEL)]
    axes.apply_aspect()
    frame, per_pt = axes.get_window_extent(), axes.figure.dpi / 72
    taken, users = _marks(axes, LANDMARK, 0.7 * _CLEAR_PT), _marks(axes, USER_MARK, 0.3 * _CLEAR_PT)
    for label in sorted(labels, key=lambda text: -text.get_zorder()):
        label.set(visible=True, transform=axes.transData)
        centred = label.get_window_extent(renderer).expanded(1.08, 1).padded(1)  # A browser's letters may be wider.
        obstacles = [taken + users, taken] if label.get_zorder() > _ABOVE_THE_MARKS else [taken + users]
        for avoided, side in product(obstacles, _SIDES if label.get_gid() == _LABEL else [(0, 0)]):
            shift = (centred.size / 2 + _CLEAR_PT * per_pt) * side
            box = centred.translated(*shift)
            if frame.contains(*box.min) and frame.contains(*box.max) and not box.count_overlaps(avoided):
                x_pt, y_pt = shift / per_pt
                label.set_transform(offset_copy(axes.transData, axes.figure, x_pt, y_pt, units="points"))
                taken.append(box)
                break
        else:
            label.set_visible(False)


def _ruler(figure: Figure) -> RendererAgg:
    """Return what measures texts. Left to itself, a text would take the resolution of the last file that was saved."""
    return RendererAgg(1, 1, figure.dpi)  # type: ignore[no-untyped-call]


@styled()
def drawn(drawing: Drawing) -> Figure | None:
    """Make a figure and lay it out once, as `savefig` would draw it all twice every time."""
    if not (figure := drawing()):
        return None
    # Margins come out too small round a map that does not fill its place, so it does while they are found.
    maps = [axes for axes in figure.axes if axes.get_aspect() == 1 and axes.name == "rectilinear"]
    for axes in maps:
        axes.set_aspect("auto")
    cast(LayoutEngine, figure.get_layout_engine()).execute(figure)
    figure.set_layout_engine(None)
    for axes in maps:
        axes.set_aspect("equal")
    for axes in figure.axes:
        _part_labels(axes, _ruler(figure))
    return figure


_PHONE_IN, _GAP_IN, _BAR_IN = 3.8, 0.1, 0.12
"""At this width a phone shows letters of 7 points over 9 pixels high."""


def _wrapped(text: str, letters: int) -> str:
    return "\n".join(fill(line, letters) for line in text.split("\n"))


def _is_a_bar(axes: Any) -> bool:
    return bool(axes.get_label() == "<colorbar>")


def _stand_alone(axes: Any) -> None:
    """Give a panel the labels that it shared with others, in lines that fit a phone."""
    axes.tick_params(labelleft=True, labelbottom=True)
    x_labels = (other.get_xlabel() for other in axes.get_shared_x_axes().get_siblings(axes))
    y_labels = (other.get_ylabel() for other in axes.get_shared_y_axes().get_siblings(axes))
    axes.set_xlabel(_wrapped(axes.get_xlabel() or max(x_labels) or axes.figure.get_supxlabel(), 44))
    axes.set_ylabel(axes.get_ylabel() or max(y_labels) or axes.figure.get_supylabel())
    axes.set_title(_wrapped(axes.get_title("left"), 36), loc="left", fontsize=9.5)


def _put_panel(axes: Any, top_in: float, height_in: float, renderer: RendererAgg) -> float:
    """Put a panel and its colour bar across a phone's width, and return where they end."""
    _stand_alone(axes)
    axes.set_position((0, 0, 3, height_in))
    outer = axes.get_tightbbox(renderer, bbox_extra_artists=[], for_layout_only=axes.name != "3d")
    left_in, below_in, right_in, above_in = np.abs(outer.extents - axes.bbox.extents) / renderer.dpi
    bars = [each.colorbar.ax for each in (*axes.images, *axes.collections) if each.colorbar]
    has_bars = any(map(_is_a_bar, axes.figure.axes))  # All make room for one, so that maps can be compared.
    width_in = _PHONE_IN - left_in - max(right_in, 0.8 if has_bars else _GAP_IN)
    if axes.get_aspect() == 1:
        height_in = min(height_in, width_in * axes.get_data_ratio())
    bottom_in = top_in - above_in - height_in
    axes.set_position((left_in, bottom_in, width_in, height_in))
    for bar in bars:
        bar.set_position((left_in + width_in + _GAP_IN, bottom_in, _BAR_IN, height_in))
    _part_labels(axes, renderer)
    return float(bottom_in - below_in - _GAP_IN)


def _put_legend(legend: Any, top_in: float, renderer: RendererAgg) -> float:
    """Replace a legend by one across a phone's width, and return where that ends."""
    figure, names = legend.figure, [text.get_text() for text in legend.get_texts()]
    # A legend's own copy of an error bar lacks the marker.
    bars = {each.get_label(): each for each in legend.axes.containers} if legend.axes else {}
    marks, names = list(map(bars.get, names, legend.legend_handles)), [_wrapped(name, 48) for name in names]
    legend.remove()
    place = {"loc": "upper center", "bbox_to_anchor": (_PHONE_IN / 2, top_in + _GAP_IN), "borderaxespad": 0}
    columns = max(1, 60 // (6 + max(map(len, names), default=0)))  # A line holds 60 letters, and a mark takes 6.
    narrow = figure.legend(marks, names, ncols=columns, columnspacing=0.8, handlelength=1.5, **place)
    return float(narrow.get_window_extent(renderer).y0 / renderer.dpi - _GAP_IN)


@styled()
def _stacked(figure: Figure) -> Bbox:
    """Put a figure's panels under each other, each above its legend, and return the box that they fill, in inches.

    Merely scaled to a phone's width, the figure would have letters under five pixels high.
    """
    height_in, shared_legends, renderer, top_in = figure.get_figheight(), [*figure.legends], _ruler(figure), 0.0
    heights_in = {axes: axes.get_position().height * height_in for axes in figure.axes}
    figure.set_size_inches(1, 1)  # Positions are then in inches, and run down from 0 as far as they need to.
    for axes, height_in in heights_in.items():
        if axes.has_data() and not _is_a_bar(axes):
            top_in = _put_panel(axes, top_in, height_in, renderer)
        if axes.get_legend():
            top_in = _put_legend(axes.get_legend(), top_in, renderer)
    for legend in shared_legends:
        top_in = _put_legend(legend, top_in, renderer)
    figure.texts.clear()
    return Bbox([[0, top_in], [_PHONE_IN, 0]]).padded(_GAP_IN / 2)


_SAVING: dict[str, dict[str, Any]] = {
    "svg": {"dpi": 130, "metadata": dict.fromkeys(("Date", "Creator", "Format", "Type"))},
    "pdf": {"dpi": 300, "metadata": {"CreationDate": None}},
    "png": {"dpi": 130},
    "jpeg": {"dpi": 150, "pil_kwargs": {"quality": 85}},
}
"""No file holds a date, so each is the same on every run."""


@styled()
def file_of(figure: Figure, kind: str, box_in: Bbox | None = None) -> bytes:
    """Return a figure, or what lies in a box, as the contents of an svg, pdf, png or jpeg file."""
    stream = io.BytesIO()
    figure.savefig(stream, format=kind, bbox_inches=box_in, **_SAVING[kind])
    return stream.getvalue()


def data_uri(figure: Figure, media_type: str = "svg+xml", box_in: Bbox | None = None) -> str:
    """Return a figure for an <img>, in which nothing can run."""
    content = file_of(figure, media_type.removesuffix("+xml"), box_in)
    return f"data:image/{media_type};base64,{base64.b64encode(content).decode()}"


class Picture(NamedTuple):
    """A page holds a figure twice, and the browser shows the one that suits its width."""

    wide: str
    narrow: str


def picture_of(drawing: Drawing, *files: Path) -> Picture | None:
    """Draw a figure, save it in these files, and return it for a page. Return None where there is nothing to show."""
    if not (figure := drawn(drawing)):
        return None
    for file in files:
        file.write_bytes(file_of(figure, file.suffix[1:]))
    return Picture(data_uri(figure), data_uri(figure, box_in=_stacked(figure)))
