"""A stress test's table, its sentence, and its folder once it is finished."""

import math
from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from analysis.stress.cases import Case
from analysis.validation.headlines.risks import what_to_find_out
from analysis.validation.headlines.wording import counted
from planner.plan import Plan, Risk, load_plan
from scenarios.display import Displayed
from scenarios.errors import InputError, check_format
from scenarios.files.text import parse_json, read_text
from sim.fleet.mishaps import WORDS
from sim.records.storage import finish_commit
from sim.records.tables import from_text

if TYPE_CHECKING:
    import pandas as pd

STRESS_FORMAT = 2
DESIGN, RESULT, TABLE = "stress.json", "summary.json", "stress.csv"
_NEARLY_ALL = 0.9
"""A number of UAVs that serves a smaller share of those who can be served as planned answers another question."""

Outcome = dict[str, Any]
"""What a task returned; or its `error`."""


class Row(NamedTuple):
    """Of stress.csv. None stands for a number that there is none of, and the note says why."""

    world: str
    users: int | None
    users_served: int | None
    uavs_needed: int | None
    users_unsure: int | None
    differences: str
    note: str
    question: str
    uavs_lost: int | None = None
    """To the ground or an empty battery; not to the scenario's own events."""

    @property
    def share_served(self) -> float:
        """1 where nobody asks, or the flight failed."""
        return (self.users_served or 0) / self.users if self.users else 1.0


def _notes(flight: Outcome, known: Outcome, is_answered: bool) -> Iterator[str]:
    for what, outcome in (("flight", flight), ("plan", known)):
        if "error" in outcome:
            yield f"The {what} failed: {outcome['error']}"
    yield from (f"A UAV {WORDS[kind]}." for kind in sorted(set(flight.get("mishaps", ()))))
    if known.get("unserved"):
        served = known["planned_for"] - known["unserved"]
        takes = f"; that takes {counted(known['uavs'], 'UAV')}" * bool(served and not is_answered)
        yield f"No plan was found that serves {f'more than {served:,}' if served else 'anyone'}{takes}."


def row_of(case: Case, flight: Outcome, known: Outcome, as_planned: Outcome) -> Row:
    """`known` is the plan for this world, and `as_planned` that for the believed one."""
    if case.known is None and "uavs" in as_planned:
        known = as_planned | {"uavs": as_planned["uavs"] + 1}
    served, usually = (each.get("planned_for", 0) - each.get("unserved", 0) for each in (known, as_planned))
    is_answered = "uavs" in known and served >= _NEARLY_ALL * usually
    return Row(
        world=case.name,
        users=flight.get("users"),
        users_served=flight.get("users_served"),
        uavs_needed=known["uavs"] if is_answered else None,
        users_unsure=flight.get("users_unsure"),
        differences=case.differences,
        note=" ".join(_notes(flight, known, is_answered)),
        question=case.question,
        uavs_lost=sum(kind != "under_reserve" for kind in flight["mishaps"]) if "mishaps" in flight else None,
    )


def ranked(rows: list[Row]) -> list[Row]:
    """Put the world as planned first, then those that cost a UAV, and then those that serve the fewest.

    Of two that serve as few, the one that is harder to mend comes first.
    """
    others = sorted(rows[1:], key=lambda row: (not row.uavs_lost, row.share_served, -(row.uavs_needed or math.inf)))
    return [rows[0], *others]


def sentence_of(rows: list[Row]) -> str:
    """Say what to find out first, from ranked rows."""
    as_planned, worst = rows[0], rows[min(1, len(rows) - 1)]
    if worst.uavs_lost:
        lost = f"{counted(worst.uavs_lost, 'UAV')} crashed"
        return f'Do not fly before you find out {worst.question}: with "{worst.world}", {lost}.'
    kind: Any = "world" if worst.question else "loss"
    risk = Risk(world=worst.world, kind=kind, users_served=worst.users_served or 0, question=worst.question)
    return what_to_find_out(risk, worst.users or 0, as_planned.share_served - worst.share_served, is_flown=True)


def read_stored(path: Path) -> dict[str, Any]:
    """One of the folder's two JSON files."""
    data = parse_json(read_text(path), str(path))
    check_format(str(path), data.get("format") if isinstance(data, dict) else None, STRESS_FORMAT)
    return dict(data)


class Stress(Displayed):
    """A finished stress test."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        finish_commit(self.folder)
        if not ((self.folder / RESULT).is_file() and (self.folder / DESIGN).is_file()):
            raise InputError(
                str(self.folder), "holds no finished stress test", "Run `ilacsim stress` to make or resume it."
            )
        self.summary = read_stored(self.folder / RESULT)

    def __repr__(self) -> str:
        return f"<Stress in {str(self.folder)!r}: worlds={len(self.summary.get('worlds', ()))}>"

    @property
    def sentence(self) -> str:
        """What to find out first."""
        return str(self.summary["sentence"])

    @property
    def rows(self) -> list[Row]:
        """The worlds, in the table's order."""
        try:
            first, *others = (Row(**world) for world in self.summary["worlds"])
        except (KeyError, TypeError, ValueError):
            advice = "Run the same `ilacsim stress` again to rewrite it."
            raise InputError(str(self.folder / RESULT), "is incomplete", advice) from None
        return [first, *others]

    @cached_property
    def plan(self) -> Plan:
        """The plan that was flown."""
        return load_plan(self.folder)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """stress.csv: the world as planned, and then the others, the worst first."""
        import pandas as pd

        return pd.read_csv(self.folder / TABLE, converters=dict.fromkeys(("world", "differences", "note"), from_text))
