"""This module writes the output files of `locate`."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from scenarios.errors import InputError
from sim.records.storage import replacing
from sim.records.tables import as_text


def as_csv(table: pd.DataFrame) -> str:
    """Return fixes or anchors as CSV, with users' text kept as text."""
    texts = {
        name: [as_text(str(value)) for value in table[name]] for name in ("epoch", "target", "id") if name in table
    }
    return table.assign(**texts).to_csv(index=False, lineterminator="\n")


def is_of_fixes(header: bytes) -> bool:
    """Return whether `locate` wrote this first line."""
    return header.startswith(b"epoch,") and b",anchors_heard,reason," in header


def is_of_biases(header: bytes) -> bool:
    """Return whether this first line has no column that `--biases-out` would lose."""
    places = (b"x_m,y_m", b"lat_deg,lon_deg")
    return header.rstrip() in [b"id," + place + height + b",bias_m" for place in places for height in (b"", b",z_m")]


def check_output(path: Path, flag: str, is_ours: Callable[[bytes], bool]) -> None:
    """Refuse to replace anything but an earlier output of this kind, or an empty file."""
    if path.is_dir():
        raise InputError(str(path), "is a folder", f"Give {flag} a file name.")
    if path.exists():
        with path.open("rb") as stream:
            header = stream.readline(1000) if path.is_file() else b"?"
        if header and not is_ours(header):
            cause = "was not written by `ilacsim locate`, and would be overwritten"
            raise InputError(str(path), cause, f"Choose another {flag}.")


def save(table: pd.DataFrame, path: Path) -> None:
    """Write the table whole, or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        partial.write_text(as_csv(table), encoding="utf-8")
