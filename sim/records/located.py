"""The output file of `locate`."""

from pathlib import Path

import pandas as pd

from scenarios.errors import InputError
from sim.records.storage import replacing
from sim.records.tables import as_text


def fixes_csv(fixes: pd.DataFrame) -> str:
    """The text of `locate`'s output."""
    return fixes.assign(epoch=[as_text(str(epoch)) for epoch in fixes["epoch"]]).to_csv(
        index=False, lineterminator="\n"
    )


def check_output(path: Path) -> None:
    """Refuse to replace anything but an earlier output of `locate`, or an empty file."""
    if path.is_dir():
        raise InputError(str(path), "is a folder", "Give --out a file name.")
    if path.exists():
        with path.open("rb") as stream:
            header = stream.readline(1000) if path.is_file() else b"?"
        if header and not (header.startswith(b"epoch,") and b",anchors_heard,reason," in header):
            raise InputError(
                str(path), "was not written by `ilacsim locate`, and would be overwritten", "Choose another --out."
            )


def save_fixes(fixes: pd.DataFrame, path: Path) -> None:
    """Write `locate`'s output whole, or not at all."""
    check_output(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        partial.write_text(fixes_csv(fixes), encoding="utf-8")
