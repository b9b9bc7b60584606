"""This module says how bad input and assumptions about it are reported."""

import difflib
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

notes = logging.getLogger("ilacsim")
"""This log takes the assumptions that were made about the input, and that its owner should know of."""
_collected: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(text: str) -> None:
    """Say what was left out, guessed or defaulted: in the log, and to whoever is collecting it for a result."""
    notes.warning("%s", text)
    if (collected := _collected.get()) is not None:
        collected.append(text)


@contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """Give the list of the notes that are made meanwhile, however the log is set up."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """Notes made meanwhile are not shown."""

    def refuse(_: logging.LogRecord) -> bool:
        return False

    notes.addFilter(refuse)
    try:
        yield
    finally:
        notes.removeFilter(refuse)


class InputError(ValueError):
    """This `ValueError` is raised for bad input. It says where the input is, what is wrong, and what to try.

    Attributes
    ----------
    where : str
        The file, key, line or argument.
    cause : str
        What is wrong with it.
    suggestion : str
        What to try, or an empty string.
    """

    def __init__(self, where: str, cause: str, suggestion: str = "") -> None:
        super().__init__(where, cause, suggestion)
        self.where, self.cause, self.suggestion = where, cause, suggestion

    def __str__(self) -> str:
        return f"{self.where}: {self.cause}" + (f"\n  {self.suggestion}" if self.suggestion else "")


class TooLargeError(InputError):
    """Input passes a limit, or spreads beyond one place or its terrain. A smaller part of it may do."""


@contextmanager
def within(source: str) -> Iterator[None]:
    """Place any error of the input that is raised meanwhile inside a file or a table."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error.where}", error.cause, error.suggestion) from None


def shortened(items: Sequence[object], most: int) -> str:
    """List the first items and count the rest, as in "a, b and 3 more"."""
    first = ", ".join(map(str, items[:most]))
    return f"{first} and {len(items) - most:,} more" if len(items) > most else first


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Suggest the nearest choice, or list a few."""
    known = list(choices)
    near = [choice for choice in known if choice.lower().startswith(word.lower() + "_")]
    near = near or difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.7)
    if near:
        return f"Did you mean {near[0]!r}?"
    if not known:
        return "There are none to choose from."
    return f"Choose from {shortened(known, 24)}."


def check_format(where: str, found: object, newest: int) -> int:
    """Return a stored file's format version, or refuse it if this version cannot read it whole."""
    if isinstance(found, str | float) and str(found).removesuffix(".0").isdecimal():
        found = int(float(found))
    where = f"{where}: format"
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise InputError(where, f"{found!r} is not a format version", f"This version writes format {newest}.")
    if found > newest:
        cause = f"format {found} is newer than this ilacsim, which reads up to format {newest}"
        raise InputError(where, cause, "Upgrade ilacsim.")
    return found


def listed(numbers: Iterable[float]) -> str:
    """List allowed values for a message, as in "1, 2 or 4"."""
    *others, last = (f"{number:g}" for number in numbers)
    return f"{', '.join(others)} or {last}" if others else last
