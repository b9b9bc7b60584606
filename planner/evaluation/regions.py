"""A requirement's region holds the candidates from which one UAV meets it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ilacsim.planner.cover.bits import hits, pack, sparse_rows
from ilacsim.planner.evaluation.scan import MET, Constraints
from ilacsim.planner.evaluation.situation import Situation
from ilacsim.planner.evaluation.unserved import Details, UnservedCause
from ilacsim.scenarios.arrays import Bools, Floats, Ints, Words
from ilacsim.scenarios.errors import InputError


@dataclass(frozen=True)
class OutOfReach:
    """This says why a requirement is not met, and the best that one UAV could do for it."""

    cause: UnservedCause
    details: Details = field(default_factory=dict)
    best_attainable: float | None = None


Reasons = dict[tuple[int, int], OutOfReach]
"""Reasons are kept by the index of a user and that of a requirement."""


@dataclass(frozen=True)
class Regions:
    """Each rate or accuracy that needs a UAV has a row, with a bit for each candidate from which one UAV gives it."""

    candidate_m: Floats
    constraints: Constraints
    user: Ints
    is_rate: Bools
    bits: Words
    holds_relays: bool = False
    """A candidate may then be in a rate's region only because it gives a station its path."""
    out_of_reach: Reasons = field(default_factory=dict)
    is_double: Bools | None = None
    """These rows need two UAVs, as one may be lost. It is None if no row does."""

    @property
    def needed(self) -> Ints:
        """Return how many UAVs each row needs."""
        return np.ones(len(self), int) if self.is_double is None else np.where(self.is_double, 2, 1)

    def __len__(self) -> int:
        return len(self.user)

    def take(self, rows: Bools | Ints) -> "Regions":
        """Return some of the rows."""
        return replace(
            self,
            constraints=self.constraints.take(rows),
            user=self.user[rows],
            is_rate=self.is_rate[rows],
            bits=self.bits[rows],
            is_double=None if self.is_double is None else self.is_double[rows],
        )

    @property
    def is_empty(self) -> Bools:
        """Mark the rows that hold no candidate."""
        return np.asarray(~self.bits.any(axis=1))

    def without_empty_ones(self) -> "Regions":
        """Return the rows that hold a candidate."""
        return self.take(~self.is_empty) if self.is_empty.any() else self

    def joined(self, other: "Regions") -> "Regions":
        """Return these rows, followed by the other's."""
        is_double = np.append(self.needed, other.needed) > 1
        return Regions(
            self.candidate_m,
            self.constraints.joined(other.constraints),
            np.concatenate([self.user, other.user]),
            np.concatenate([self.is_rate, other.is_rate]),
            np.concatenate([self.bits, other.bits]),
            self.holds_relays or other.holds_relays,
            self.out_of_reach | other.out_of_reach,
            is_double if is_double.any() else None,
        )

    def lack(self, columns: Sequence[int]) -> Ints:
        """Return how many more UAVs each region needs, beside those at these candidates."""
        return np.maximum(self.needed - hits(self.bits, np.array(columns, int)).sum(axis=1), 0)

    def open_rows(self, columns: Sequence[int]) -> Bools:
        """Mark the regions that hold too few of these candidates."""
        return self.lack(columns) > 0

    def for_one_more(self, columns: Sequence[int]) -> "Regions":
        """Return the open regions, each asking for one UAV at another candidate than these."""
        rows = self.take(self.open_rows(columns))
        if rows.is_double is None:
            return rows
        is_taken = np.isin(np.arange(self.candidate_m.shape[1]), columns)
        return replace(rows, bits=rows.bits & ~pack(is_taken[None]), is_double=None)

    def matrix(self) -> sparse.csr_array:
        """Return a sparse boolean matrix of shape (regions, candidates)."""
        return sparse_rows(self.bits, self.candidate_m.shape[1])


def region_bits(constraints: Constraints, candidate_m: Floats) -> Words:
    """Return the exact regions, bit-packed."""
    bits = np.zeros((len(constraints), (candidate_m.shape[1] + 63) // 64), np.uint64)
    for rows, shortfall in constraints.chunks(candidate_m, up_to=MET):
        bits[rows] = pack(shortfall <= MET)
    return bits


def with_the_papers_shapes(
    situation: Situation, regions: Regions, requirement: int, shape: Callable[[Situation, int, Floats], Bools | None]
) -> Regions:
    """Put the paper's circle or ellipse in place of each exact region, wherever `shape` gives one for the user."""
    radio, positioning = situation.scenario.radio, situation.scenario.positioning
    is_the_papers = (
        radio.rate_model == "shannon" and radio.rician_k_db is None and not positioning.assumed_height_error_m
    )
    if not (situation.links.model.is_flat and is_the_papers) or situation.scenario.air_links_vary_by_place:
        cause = (
            "the paper's circles and ellipses know of no terrain, wall, extra loss, assumed height or other link model"
        )
        raise InputError(f"{situation.scenario.source}: planner.regions", cause, 'Use regions = "exact".')
    bits, reasons = regions.bits.copy(), dict(regions.out_of_reach)
    for row in np.flatnonzero(bits.any(axis=1)):
        user = int(regions.user[row])
        if (inside := shape(situation, user, regions.candidate_m)) is not None:
            bits[row] = pack(inside[None])
            if not inside.any():
                reasons[user, requirement] = OutOfReach(UnservedCause.PAPERS_REGION)
    return replace(regions, bits=bits, out_of_reach=reasons)
