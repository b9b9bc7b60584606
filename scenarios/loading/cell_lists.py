"""What a list of cells says beyond positions: how high the antennas are, and what each cell is good for."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from scenarios.errors import InputError
from scenarios.files.entries import Entries
from scenarios.files.headers import folded
from scenarios.files.records import Records
from scenarios.schema.bands import TECHNOLOGY_NAMES
from scenarios.schema.places import StationFile

_HEIGHT = re.compile("height|hauteur|höhe|hoehe|altura|altezza|hoogte|wysokość|výška|höjd|høyde|yükseklik|высота|agl")
_OF_THE_GROUND = re.compile("a[m]?sl|msl|sea|meer|nn$|nhn|ngf|elevation|altitude|gelände|terrain|^ground|^site")
_OTHER_UNIT = re.compile("(?i)(ft|feet|foot|(?<![a-z])[cd]m)[^a-z]*$")
_HIGHEST_MAST_M = 400.0

_TECHNOLOGY_HEADERS = re.compile("radio(type)?|rat|tech(no(log(y|ie|ia|ía))?)?|networktype|generation|.*syst[eè]me?")
_TECHNOLOGIES = {
    "GSM": "gsm|2g|edge|gprs|dcs",
    "UMTS": "umts|3g|wcdma|hspa",
    "CDMA": "cdma|evdo",
    "LTE": "lte|4g|eutran?",
    "NB-IoT": "nb.?iot",
    "NR": "nr|5g",
}
_SENT_BY = {"nb-iot": {"LTE", "NB-IoT"}, "lte": {"LTE"}, "nr": {"NR"}}
"""NB-IoT is sent by LTE base stations."""
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def _cells_of(records: Records, name: str) -> list[str] | None:
    return next((cells for header, cells in records.others.items() if folded(header) == name), None)


def _holds_mast_heights(records: Records, header: str) -> bool:
    trial = Records(records.source, {"z_m": records.others[header]}, records.numbers, decimal=records.decimal)
    try:
        heights_m = trial.values("z_m")
    except InputError:
        return False
    heights_m = heights_m[np.isfinite(heights_m)]
    return bool(heights_m.size and 0 <= heights_m.min() <= heights_m.max() <= _HIGHEST_MAST_M)


def guess_heights(entries: Entries, file: StationFile) -> None:
    """Take a column such as `Hauteur en m` as z_m. Where it is in doubt, name it and take none."""
    records = entries.records
    if "z_m" in records.cells or "z_m" in file.columns:
        return
    possible = [header for header in records.others if _HEIGHT.search(folded(header))]
    fitting = [
        header
        for header in possible
        if not _OF_THE_GROUND.search(folded(header))
        and not _OTHER_UNIT.search(header)
        and _holds_mast_heights(records, header)
    ]
    fitting = [header for header in fitting if "anten" in folded(header)] or fitting
    if len(fitting) == 1:
        records.headers["z_m"], records.cells["z_m"] = fitting[0], records.others[fitting[0]]
        entries.remarks.append(f"{fitting[0]!r} is guessed to be the height in metres above the ground.")
    elif possible:
        named = " or ".join(map(repr, possible[:5]))
        entries.remarks.append(f"If {named} is the height in metres above the ground, name it as columns.z_m.")


def _technologies(records: Records) -> list[set[str]]:
    """Of each cell; empty where the file does not say."""
    found: list[set[str]] = [set() for _ in records.numbers]
    for header, cells in records.others.items():
        if _TECHNOLOGY_HEADERS.fullmatch(folded(header)):
            for own, cell in zip(found, cells, strict=True):
                own |= {
                    name
                    for name, spellings in _TECHNOLOGIES.items()
                    if re.search(rf"(?<![a-z])({spellings})(?![a-z])", cell.lower())
                }
    return found


def _crowd_sourced(records: Records) -> list[bool]:
    """OpenCelliD and Mozilla's lists count the reports behind a position; `changeable = 0` marks an operator's own."""
    changeable = _cells_of(records, "changeable")
    if changeable is not None:
        return [_FLAGS.get(cell.lower()) is not False for cell in changeable]
    is_averaged = any(_cells_of(records, name) is not None for name in ("samples", "averagesignal", "measurements"))
    return [is_averaged] * len(records.numbers)


def _said(records: Records, file: StationFile, key: str) -> list[bool | None]:
    """By a row's own cell, or else by the scenario."""
    cells = _cells_of(records, key) or [""] * len(records.numbers)
    return [_FLAGS.get(cell.lower(), getattr(file, key)) for cell in cells]


def _remarks(
    name: str, of_other_technology: Counter[str], unused_as_anchors: int, averaged_anchors: int
) -> Iterator[str]:
    if of_other_technology:
        which = ", ".join(f"{count:,} {other}" for other, count in of_other_technology.most_common())
        yield (
            f"Cells that cannot send {name} serve nobody ({which}), and are anchors only if anchor = true. "
            f"If their masts also carry {name}, set serves = true."
        )
    if unused_as_anchors:
        yield (
            f"{unused_as_anchors:,} of the positions are crowd-sourced: averages of where handsets were, often "
            "hundreds of metres from the mast. Those cells are no anchors; if you have checked them, set anchor = true."
        )
    if averaged_anchors:
        yield f"{averaged_anchors:,} crowd-sourced positions are taken as exact, since anchor = true."


def station_roles(entries: Entries, file: StationFile, technology: str) -> list[dict[str, bool]]:
    """Each cell's `anchor` and `serves`."""
    records = entries.records
    roles = []
    of_other_technology: Counter[str] = Counter()
    averaged: Counter[bool] = Counter()
    said = zip(_said(records, file, "anchor"), _said(records, file, "serves"), strict=True)
    for technologies, is_averaged, (anchor, serves) in zip(
        _technologies(records), _crowd_sourced(records), said, strict=True
    ):
        fits = not technologies or bool(technologies & _SENT_BY[technology])
        if serves is None and not fits:
            of_other_technology["/".join(sorted(technologies))] += 1
        if is_averaged and anchor is not False:
            averaged[bool(anchor)] += 1
        sends_the_signal = fits or bool(serves)
        roles.append(
            {
                "anchor": sends_the_signal and not is_averaged if anchor is None else anchor,
                "serves": fits if serves is None else serves,
            }
        )
    entries.remarks += _remarks(TECHNOLOGY_NAMES[technology], of_other_technology, averaged[False], averaged[True])
    return roles
