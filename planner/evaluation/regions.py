"""A requirement's region holds the candidates from which one UAV meets it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ilacsim.planner.cover.bits import hits, pack, sparse_rows
from ilacsim.planner.evaluation.scan import MET, Constraints
from ilacsim.planner.evaluation.unserved import Reasons
from ilacsim.scenarios.arrays import Bools, Floats, Ints, Words

_BY_ROW = ("user", "is_rate", "bits", "needed")


@dataclass(frozen=True)
class Regions:
    """Each rate or accuracy that needs a UAV has a row, with a bit for each candidate from which one UAV gives it."""

    candidate_m: Floats
    constraints: Constraints
    user: Ints
    is_rate: Bools
    bits: Words
    needed: Ints
    """Each row needs so many UAVs: one, or two where one may be lost."""
    holds_relays: bool = False
    """A candidate may then be in a rate's region only because it gives a station its path."""
    out_of_reach: Reasons = field(default_factory=dict)

    @property
    def needs_two(self) -> bool:
        """Tell whether any row needs two UAVs."""
        return bool((self.needed > 1).any())

    def __len__(self) -> int:
        return len(self.user)

    def take(self, rows: Bools | Ints) -> "Regions":
        """Return some of the rows."""
        taken = {name: getattr(self, name)[rows] for name in _BY_ROW}
        return replace(self, constraints=self.constraints.take(rows), **taken)

    @property
    def is_empty(self) -> Bools:
        """Mark the rows that hold no candidate."""
        return np.asarray(~self.bits.any(axis=1))

    def without_empty_ones(self) -> "Regions":
        """Return the rows that hold a candidate."""
        return self.take(~self.is_empty) if self.is_empty.any() else self

    def joined(self, other: "Regions") -> "Regions":
        """Return these rows, followed by the other's."""
        both: dict[str, Any] = {name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in _BY_ROW}
        constraints, reasons = self.constraints.joined(other.constraints), self.out_of_reach | other.out_of_reach
        holds_relays = self.holds_relays or other.holds_relays
        return replace(self, constraints=constraints, holds_relays=holds_relays, out_of_reach=reasons, **both)

    def lack(self, columns: Sequence[int]) -> Ints:
        """Return how many more UAVs each region needs, beside those at these candidates."""
        return np.maximum(self.needed - hits(self.bits, np.array(columns, int)).sum(axis=1), 0)

    def open_rows(self, columns: Sequence[int]) -> Bools:
        """Mark the regions that hold too few of these candidates."""
        return self.lack(columns) > 0

    def for_one_more(self, columns: Sequence[int]) -> "Regions":
        """Return the open regions, each asking for one UAV at another candidate than these."""
        rows, is_taken = self.take(self.open_rows(columns)), np.isin(np.arange(self.candidate_m.shape[1]), columns)
        return replace(rows, bits=rows.bits & ~pack(is_taken[None]), needed=np.ones(len(rows), int))

    def matrix(self) -> sparse.csr_array:
        """Return a sparse boolean matrix of shape (regions, candidates)."""
        return sparse_rows(self.bits, self.candidate_m.shape[1])


def region_bits(constraints: Constraints, candidate_m: Floats) -> Words:
    """Return the exact regions, bit-packed."""
    bits = np.zeros((len(constraints), (candidate_m.shape[1] + 63) // 64), np.uint64)
    for rows, shortfall in constraints.chunks(candidate_m, up_to=MET):
        bits[rows] = pack(shortfall <= MET)
    return bits
