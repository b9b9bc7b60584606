"""Ids from the names that a file gives, which need not be unique."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from scenarios.files.text import plain_text

_LONGEST = 280
_NO_NAME = re.compile(r"(?i)unknown|unnamed|no ?name|not (applicable|available)|n/a|none|null|[-–—?]")


def as_name(cell: str) -> str:
    """On one line; empty for what only says that there is no name."""
    name = plain_text(" ".join(re.sub(r"[\x00-\x1f]", " ", cell).split())[:_LONGEST])
    return "" if _NO_NAME.fullmatch(name) else name


def numbered_apart(names: Sequence[str], taken: Collection[str]) -> list[str]:
    """Those that repeat or are taken become `School (1)`, `School (2)` and so on. Empty ones stay so."""
    counts, used = Counter(names), {*names, *taken}
    last: Counter[str] = Counter()
    ids = []
    for name in names:
        own = name
        while name and (counts[name] > 1 or name in taken) and own in used:
            last[name] += 1
            own = f"{name} ({last[name]})"
        used.add(own)
        ids.append(own)
    return ids
