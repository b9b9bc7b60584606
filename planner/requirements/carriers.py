"""With `radio.carriers_per_cell`, each user with a rate needs a carrier of a cell that gives it."""

from functools import lru_cache

import numpy as np

from planner.cover.bits import columns_of, hits, row_sizes
from planner.evaluation.matching import Matching, matched
from planner.evaluation.regions import region_bits
from planner.evaluation.scan import Constraints
from planner.evaluation.situation import Situation
from planner.requirements.layout import Layout
from planner.requirements.requirement import NO_COLUMNS, Estimate, Requirement, Vacancy
from planner.requirements.spacing import Spacing
from scenarios.arrays import Floats, Ints

_PROPOSALS = 100
_OPTIONS_TRIED = 2000


class Carriers(Requirement):
    """Each item is a user, who falls short by 1 if the best matching of users to cells leaves them without."""

    is_exact = False

    def __init__(self, situation: Situation, candidate_m: Floats, spacing: Spacing) -> None:
        self.user = np.flatnonzero(situation.has_traffic)
        self._users = situation.with_users(self.user)
        self._rates = Constraints.of_rate(self._users)
        self._bits = region_bits(self._rates, candidate_m)
        self._spacing = spacing
        self._matching = lru_cache(maxsize=8)(self._match)

    def _match(self, layout: Layout) -> Matching:
        return matched(self._users, self._users.rates_bps(layout.uav_m))

    def shortfall(self, layout: Layout) -> Floats:
        """1 for a user without a carrier."""
        return np.asarray(1.0 * (self._matching(layout).cell < 0))

    def _filled(self, matching: Matching, waiting: Ints, options: Ints) -> tuple[Ints, Ints]:
        """The waiting users whom each new cell reaches; and the carriers that it fills, also by relieving others."""
        movable = np.flatnonzero(np.isin(matching.cell, list(matching.full)))
        direct, relieved = (hits(self._bits, options, users).sum(axis=0) for users in (waiting, movable))
        return direct, np.minimum(direct + relieved, min(matching.carriers, len(waiting)))

    def estimate_with(self, vacancy: Vacancy, options: Ints) -> Estimate:
        """The new cell's carriers are shared out evenly among the waiting users."""
        matching = self._matching(vacancy.others)
        waiting = np.flatnonzero(matching.cell < 0)
        direct, filled = self._filled(matching, waiting, options)
        seated_share = (filled + np.minimum(direct, filled)) / (2 * max(len(waiting), 1))
        return Estimate(waiting, np.broadcast_to(1 - seated_share, (len(waiting), len(options))))

    def estimate_without(self, layout: Layout, columns: Ints) -> Estimate:
        """A UAV's own users lose their carriers."""
        column_of_cell = np.concatenate([np.full(len(self._users.station_ids), -2), layout.index, [-1]])
        column = column_of_cell[self._matching(layout).cell, None]
        return Estimate(np.arange(len(column)), 1.0 * ((column == columns) | (column == -1)))

    def locate(self, layout: Layout, item: int, rng: np.random.Generator) -> Floats:
        """Where the waiting user is."""
        return self._users.user_m[:, item]

    def propose(self, vacancy: Vacancy, item: int | None) -> Ints:
        """Places that give the user's rate."""
        return NO_COLUMNS if item is None else vacancy.some_of(columns_of(self._bits[item]), _PROPOSALS)

    def additions(self, layout: Layout) -> list[int]:
        """Cells for all who wait. Each is for the user with the fewest choices, and filled as far as possible."""
        matching, choices, grown = self._match(layout), row_sizes(self._bits), layout
        choices *= matching.carriers > 0
        priority = self._users.priority
        while (waiting := np.flatnonzero((matching.cell < 0) & (choices > 0))).size:
            urgent = waiting[np.lexsort((choices[waiting], -priority[waiting]))[0]]
            options = columns_of(self._bits[urgent])
            options = self._spacing.with_room(grown, options[:: len(options) // _OPTIONS_TRIED + 1])
            if not options.size:
                choices[urgent] = 0
                continue
            direct, filled = self._filled(matching, waiting, options)
            farness = self._rates.take(np.array([urgent])).shortfall(layout.candidate_m[:, options])[0]
            grown = grown.adding(options[np.lexsort((farness, -direct, -filled))[0]])
            matching.add_cell(np.flatnonzero(hits(self._bits, grown.index[-1:])))
            matching.seat_all(waiting[np.argsort(-priority[waiting], kind="stable")])
        return list(grown.columns[len(layout) :])

    def lower_bound(self, layout: Layout) -> int:
        """The stations can seat only so many users, and each UAV at most its carriers."""
        matching, free = self._matching(layout), self._users.with_free_backhaul()
        by_stations = (matched(free, free.rates_bps(np.zeros((3, 0)))).cell >= 0).sum()
        return max(0, -int((by_stations - (matching.cell >= 0).sum()) // max(matching.carriers, 1)))

    def work_s(self, uavs: int, options: int) -> float:
        """About how long one matching of users to cells takes."""
        return 3e-4 + 1e-3 * bool(self._users.backhaul) + len(self._bits) * (1e-5 + 1e-7 * uavs)
