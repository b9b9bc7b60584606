"""Every figure has one look, and becomes a picture for a page. The colours are Okabe and Ito's, which colour-blind
readers can tell apart.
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
from typing import Any, cast
from unicodedata import east_asian_width

import matplotlib as mpl
import numpy as np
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


def _part_labels(axes: Any) -> None:
    """Put each name beside its point, clear of the others and of the marks. Without room it is left out."""
    labels = [text for text in axes.texts if text.get_gid() in (_LABEL, FIXED_LABEL)]
    axes.apply_aspect()
    frame, per_pt = axes.get_window_extent(), axes.figure.dpi / 72
    taken, users = _marks(axes, LANDMARK, 0.7 * _CLEAR_PT), _marks(axes, USER_MARK, 0.3 * _CLEAR_PT)
    for label in sorted(labels, key=lambda text: -text.get_zorder()):
        centred = label.get_window_extent().expanded(1.08, 1).padded(1)  # A browser's letters may be wider.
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
        _part_labels(axes)
    return figure


_SAVING: dict[str, dict[str, Any]] = {
    "svg": {"dpi": 130, "metadata": dict.fromkeys(("Date", "Creator", "Format", "Type"))},
    "pdf": {"dpi": 300, "metadata": {"CreationDate": None}},
    "png": {"dpi": 130},
    "jpeg": {"dpi": 150, "pil_kwargs": {"quality": 85}},
}
"""No file holds a date, so each is the same on every run."""


@styled()
def file_of(figure: Figure, kind: str) -> bytes:
    """Return a figure as the contents of an svg, pdf, png or jpeg file."""
    stream = io.BytesIO()
    figure.savefig(stream, format=kind, **_SAVING[kind])
    return stream.getvalue()


def data_uri(figure: Figure, media_type: str = "svg+xml") -> str:
    """Return a figure for an <img>, in which nothing can run."""
    return f"data:image/{media_type};base64,{base64.b64encode(file_of(figure, media_type.split('+')[0])).decode()}"


def picture_of(drawing: Drawing, *files: Path) -> str | None:
    """Draw a figure, save it in these files, and return it for a page. Return None where there is nothing to show."""
    if not (figure := drawn(drawing)):
        return None
    for file in files:
        file.write_bytes(file_of(figure, file.suffix[1:]))
    return data_uri(figure)
