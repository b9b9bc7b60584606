"""Which of a file's columns count its people, and which names them."""

import re
from pathlib import PurePath
from typing import NamedTuple

from scenarios.files.headers import folded
from scenarios.files.records import Records
from scenarios.loading.names import as_name

_OF_THOSE_PRESENT = (
    r"(number|num|no|nb|n|total|anzahl)?(of)?(people|persons|personen|personnes|personas|evacuees|occupants|idps)(count)?"
    r"|individuals|headcount|人数.*|避難者数.*"
)
_OF_RESIDENTS = (
    r"(tot(al)?|sum|est)?pop(ulation)?(tot(al)?|sum|count|est(imate)?)?\d*|totp\d*|pobtot|ttl|[a-z]{3}general\d{4}"
    r"|residents|inhabitants|einwohner(zahl)?|ewz|bev(ö|oe)lkerung|habitant(s|es)|poblaci[oó]n|popula[cç][aã]o"
    r"|popolazione|abitanti|(aantal)?inwoners|n[uü]fus|население|総?人口(総数)?|인구수?"
)
_OF_A_DENSITY = r"(pop(ulation)?|people)(dens(ity)?|(per)?(sq)?km2?)\d*|(einwohner|bev(ö|oe)lkerungs)dichte"
_BESIDE = {"t": "grdid", "ind": "idcar200m"}
"""Eurostat's and INSEE's totals have names that mean this only beside their grid's id."""
_WORLDPOP = re.compile(r"(?:^|_)(ppp|pd)_")
"""In the name of its tables, whose Z is people or their density, and no height."""
_NAMES = (
    "name|名称|名稱|명칭|название|nom|nombre|nome|naam|bezeichnung|施設名|避難所名",
    "(shelter|site|place|village|building|facility|camp|loc(ation)?)name|nameen|title|label",
)


class PeopleColumn(NamedTuple):
    """A guess."""

    header: str
    is_of_residents: bool
    is_a_density: bool
    others: list[str]
    """That would do as well."""


def _holds_numbers(cells: list[str]) -> bool:
    """OpenStreetMap gives a town's population on one node among thousands of buildings."""
    return 2 * sum(bool(re.search(r"\d", cell)) for cell in cells) >= len(cells)


def _year(header: str) -> str:
    return "".join(re.findall(r"\d", header))


def people_column(records: Records) -> PeopleColumn | None:
    """Those who are there come before those who live there, a count before a density, and the latest year first."""
    names = {header: folded(header) for header in records.others}
    if list(names.values()) == ["x", "y", "z"] and (kind := _WORLDPOP.search(PurePath(records.source).name)):
        return PeopleColumn(list(names)[-1], True, kind[1] == "pd", [])
    of_a_grid = [name for name, grid in _BESIDE.items() if grid in names.values()]
    for pattern in ("people", _OF_THOSE_PRESENT, "|".join([_OF_RESIDENTS, *of_a_grid]), _OF_A_DENSITY):
        fitting = [header for header, name in names.items() if re.fullmatch(pattern, name)]
        if fitting := [header for header in fitting if _holds_numbers(records.others[header])]:
            best, *others = sorted(fitting, key=_year, reverse=True)
            return PeopleColumn(best, pattern not in ("people", _OF_THOSE_PRESENT), pattern == _OF_A_DENSITY, others)
    return None


def name_column(records: Records) -> str | None:
    """One that names at least somebody."""
    fitting = (header for pattern in _NAMES for header in records.others if re.fullmatch(pattern, folded(header)))
    return next((header for header in fitting if any(map(as_name, records.others[header]))), None)
