"""This module gives a stress test's table and its sentence, and opens its folder once it is finished."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ilacsim.analysis.campaign.statistics import share_interval
from ilacsim.analysis.campaign.store import RESULT, read_record
from ilacsim.analysis.report.plan_headline import WORTH_A_WORD
from ilacsim.analysis.report.wording import counted
from ilacsim.analysis.stress.cases import Case
from ilacsim.planner.plan import Plan, load_plan
from ilacsim.scenarios.arrays import number_or_none
from ilacsim.scenarios.display import Displayed
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.schema.migration import migrate_stress
from ilacsim.sim.fleet.posts import WORDS
from ilacsim.sim.records.storage import finish_commit
from ilacsim.sim.records.tables import from_text

STRESS_DESIGN, TABLE = "stress.json", "stress.csv"
_NEARLY_ALL = 0.9
"""A number of UAVs that serves a smaller share of those who can be served as planned answers another question."""
_MOSTLY_UNSURE = 0.5

Outcome = dict[str, Any]
"""An outcome is what a job returned, or else its `error`."""


class Row(NamedTuple):
    """This is one row of stress.csv. None stands for a number that there is none of, and the note says why.

    stress/stress.csv
    -----------------
    This table has a row for each world: first the world as planned, and then the others, the worst first.

    world, differences
        The name of the world, and the keys in which it differs.
    users, runs
        The users who asked for something, and the number of flights.
    users_served
        The mean over the flights of the users whose verdict was `met`.
    users_served_low, users_served_high
        The 95 % interval of that mean, which takes the flight as the independent unit, as [a
        campaign](research.md#how-the-statistics-are-made) does. It is at least as wide as independent users would make
        it. Where every flight served everyone or nobody, it allows for what so few flights can miss.
    users_unsure
        The mean number of users for whom a flight was too short to tell. They do not count as served.
    uavs_needed
        The UAVs that a planner would need who knew of this world. It is empty if no plan was found that serves nine in
        ten of those who can be served as planned.
    uavs_lost
        The most UAVs that one flight lost to the ground or to an empty battery.
    note
        Why a number is missing, and what went wrong in a flight.
    """

    world: str
    users: int | None
    users_served: float | None
    uavs_needed: int | None
    users_unsure: float | None
    differences: str
    note: str
    question: str
    uavs_lost: int | None
    users_served_low: float | None
    users_served_high: float | None
    runs: int

    @property
    def share_served(self) -> float:
        """Return the share of the users who were served, or 1 where nobody asks or every flight failed."""
        return (self.users_served or 0) / self.users if self.users else 1.0

    @property
    def served_text(self) -> str:
        """Return the mean of the users served, with its 95 % interval in brackets if it has one."""
        if self.users is None:
            return "–"
        counts = self.users_served, self.users_served_low, self.users_served_high, self.users_unsure
        mean, low, high, unsure = (f"{count or 0:,.1f}".removesuffix(".0") for count in counts)
        text = f"{mean} of {self.users:,}" + ("" if self.users_served_low is None else f" ({low} to {high})")
        return f"{text}, {unsure} too short to tell" if (self.users_unsure or 0) >= 1 else text


def _notes(flights: list[Outcome], known: Outcome, is_answered: bool) -> Iterator[str]:
    if errors := [flight["error"] for flight in flights if "error" in flight]:
        yield f"{len(errors)} of {counted(len(flights), 'flight')} failed: {errors[0]}"
    if "error" in known:
        yield f"The plan failed: {known['error']}"
    for kind, count in sorted(Counter(kind for each in flights for kind in set(each.get("mishaps", ()))).items()):
        yield f"A UAV {WORDS[kind]} in {count} of {counted(len(flights), 'flight')}."
    if known.get("unserved"):
        served = known["planned_for"] - known["unserved"]
        takes = f"; that takes {counted(known['uavs'], 'UAV')}" if served and not is_answered else ""
        yield f"No plan was found that serves {f'more than {served:,}' if served else 'anyone'}{takes}."


def _served(flown: list[Outcome]) -> list[float | None]:
    """Return the mean of the users served and its interval, which is that of a campaign's share, and the unsure."""
    if not flown:
        return [None] * 4
    served, users, unsure = np.array([[each["users_served"], each["users"], each["users_unsure"]] for each in flown]).T
    runs, everyone = len(flown), max(users[0], 1)
    share = served.mean() / everyone
    between_flights = stdtrit(runs - 1, 0.975) * served.std(ddof=1) / everyone / math.sqrt(runs) if runs > 1 else np.nan
    counting = 1.96 * math.sqrt(share * (1 - share) / (everyone * runs))  # A few flights can agree by chance.
    edges = users[0] * np.array(share_interval(share, np.maximum(between_flights, counting), runs))
    return [number_or_none(round(count, 3)) for count in (served.mean(), *edges, unsure.mean())]


def row_of(case: Case, flights: list[Outcome], known: Outcome, as_planned: Outcome) -> Row:
    """Return a world's row. `known` is the plan for this world, and `as_planned` that for the believed one."""
    if case.known is None and "uavs" in as_planned:
        known = as_planned | {"uavs": as_planned["uavs"] + 1}
    served, usually = (each.get("planned_for", 0) - each.get("unserved", 0) for each in (known, as_planned))
    is_answered = "uavs" in known and served >= _NEARLY_ALL * usually
    flown = [flight for flight in flights if "error" not in flight]
    mean, low, high, unsure = _served(flown)
    return Row(
        world=case.name,
        users=flown[0]["users"] if flown else None,
        users_served=mean,
        uavs_needed=known["uavs"] if is_answered else None,
        users_unsure=unsure,
        differences=case.differences,
        note=" ".join(_notes(flights, known, is_answered)),
        question=case.question,
        uavs_lost=max((sum(kind != "under_reserve" for kind in each["mishaps"]) for each in flown), default=None),
        users_served_low=low,
        users_served_high=high,
        runs=len(flown),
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
    for row in (as_planned, worst):
        if (row.users_unsure or 0) > _MOSTLY_UNSURE * (row.users or 0):
            unsure = f"{row.users_unsure:,.0f} of {row.users:,} users"
            return f'The flights of "{row.world}" were too short to judge {unsure}, so raise duration_s.'
    if as_planned.share_served - worst.share_served < WORTH_A_WORD:
        return "None of the worlds tried costs one user in twenty."
    count = round(worst.users_served or 0)
    outcome = f"{f'{count:,} of {worst.users:,} users' if count else 'nobody'} got what they asked for"
    if worst.question:
        return f'Find out first {worst.question}: with "{worst.world}", {outcome}.'
    return f"Guard first against {worst.world}, after which {outcome}: planner.survive = 1 plans for that."


class Stress(Displayed):
    """A stress test is a finished folder with one plan's flights in many worlds.

    Parameters
    ----------
    folder : str or path
        The `out` of `ilacsim.stress`, or the `--out` of `ilacsim stress`.

    Attributes
    ----------
    sentence : str
        What to find out first.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        finish_commit(self.folder)
        if not ((self.folder / RESULT).is_file() and (self.folder / STRESS_DESIGN).is_file()):
            advice = "Run `ilacsim stress` to make or resume it."
            raise InputError(str(self.folder), "holds no finished stress test", advice)
        self.summary = read_record(self.folder / RESULT, "sentence", "worlds")
        self.sentence: str = self.summary["sentence"]

    def __repr__(self) -> str:
        return f"<Stress in {str(self.folder)!r}: worlds={len(self.summary['worlds'])}>"

    @property
    def rows(self) -> list[Row]:
        """Return the worlds, in the table's order."""
        try:
            first, *others = (Row(**migrate_stress(world)) for world in self.summary["worlds"])
        except (KeyError, TypeError, ValueError):
            advice = "Run the same `ilacsim stress` again to rewrite it."
            raise InputError(str(self.folder / RESULT), "is incomplete", advice) from None
        return [first, *others]

    @cached_property
    def plan(self) -> Plan:
        """Return the plan that was flown."""
        return load_plan(self.folder)

    @cached_property
    def table(self) -> pd.DataFrame:
        """Return stress.csv, with the world as planned, and then the others, the worst first."""
        return pd.read_csv(self.folder / TABLE, converters=dict.fromkeys(("world", "differences", "note"), from_text))
