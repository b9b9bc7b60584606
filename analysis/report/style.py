"""Every figure has this one look. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import io
import logging
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any
from unicodedata import east_asian_width

import matplotlib as mpl
from matplotlib.figure import Figure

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
