"""What the places of a run add up to, against their models. A link counts once, where it was first measured."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from analysis.validation.reading import Rows
from analysis.validation.sums import Sums, total
from scenarios.arrays import Floats
from scenarios.radio.tr38901 import DELAY_SPAN_M, LOS_SHADOWING_SPAN_M, MacroCell
from scenarios.radio.walls import indoor_codes
from scenarios.schema.scenario import Scenario
from sim.state.mobility import Mobility

PLACE_COLUMNS = ["time_s", "place_los_probability", "place_shadowing", "place_lateness"]
AIR_SHADOWING = "air_shadowing"
_MOST_USERS_PER_MAST = 1500
_UNRELATED_SPANS = 25
"""Places that are farther apart correlate by under 1e-10."""


@dataclass(slots=True)
class FieldSums(Sums):
    """Of the values that a random field round each mast has at the users' places."""

    samples: Floats = total()
    value: Floats = total()
    square: Floats = total()
    expected: Floats = total()
    variance: Floats = total()
    correlation: Floats = total()
    """Over all pairs of places, each with itself too."""
    square_correlation: Floats = total()

    def add(self, values: Floats, place_m: Floats, span_m: float, expected: Floats | None = None) -> None:
        """One mast's places, shape (places, 2). With `expected`, the values are 0 or 1, and that is their chance."""
        known = np.isfinite(values)
        values, apart_m = values[known].astype(float), scipy.spatial.distance.pdist(place_m[known])
        correlation = np.exp(apart_m[apart_m < _UNRELATED_SPANS * span_m] / -span_m)
        self.samples += known.sum()
        self.value += values.sum()
        self.square += (values**2).sum()
        self.correlation += len(values) + 2 * correlation.sum()
        self.square_correlation += len(values) + 2 * (correlation @ correlation)
        if expected is not None:
            self.expected += expected.sum()
            self.variance += (expected * (1 - expected)).sum()


class _FirstMeasured:
    """The first row of each link to some of the anchors."""

    def __init__(self, scenario: Scenario, anchors: range, columns: list[str]) -> None:
        self._scenario, self._anchors, self._columns = scenario, anchors, ["anchor", "user", "time_s", *columns]
        self._seen = np.zeros((anchors.stop, len(scenario.users)), bool)
        self._parts: list[Rows] = []

    def add(self, rows: Rows) -> None:
        wanted = np.flatnonzero((rows["anchor"] >= self._anchors.start) & (rows["anchor"] < self._anchors.stop))
        new = wanted[~self._seen[rows["anchor"][wanted], rows["user"][wanted]]]
        _, first = np.unique(rows["anchor"][new] * self._seen.shape[1] + rows["user"][new], return_index=True)
        self._parts.append({name: rows[name][new[first]] for name in self._columns})
        self._seen[rows["anchor"][new], rows["user"][new]] = True

    def _places_m(self, user: np.ndarray, time_s: Floats) -> Floats:
        mobility = Mobility(self._scenario)
        place_m = mobility.start_m[:2, user]
        for row in np.flatnonzero(np.isin(user, list(mobility.paths))):
            place_m[:, row] = mobility.positions_m(user[[row]], time_s[[row]])[:2, 0, 0]
        return place_m

    def by_anchor(self, shadowing: str) -> Iterator[tuple[Rows, Floats]]:
        """Each anchor's rows, and their places.

        A user's walls are in the column `shadowing` of all their links, so indoors only one of those counts.
        """
        if not self._parts:
            return
        rows = {name: np.concatenate([part[name] for part in self._parts]) for name in self._columns}
        known = np.flatnonzero(np.isfinite(rows[shadowing]))
        is_repeat = indoor_codes(self._scenario.users)[rows["user"]] > 0
        is_repeat[known[np.unique(rows["user"][known], return_index=True)[1]]] = False
        rows[shadowing] = np.where(is_repeat, np.nan, rows[shadowing])
        place_m = self._places_m(rows["user"], rows["time_s"])
        for anchor in np.unique(rows["anchor"]):
            own = np.flatnonzero(rows["anchor"] == anchor)[:_MOST_USERS_PER_MAST]
            yield {name: values[own] for name, values in rows.items()}, place_m[:, own].T


class PlaceStatistics:
    """Of the ground links under a macro cell; and of the links to the first plan's UAVs, where those have shadowing."""

    def __init__(self, scenario: Scenario, cell: MacroCell | None, first_uavs: int) -> None:
        self._cell, stations = cell, len(scenario.stations)
        self._ground = _FirstMeasured(scenario, range(stations), ["in_sight", *PLACE_COLUMNS[1:]])
        self._air = _FirstMeasured(scenario, range(stations, stations + first_uavs), [AIR_SHADOWING])

    def add(self, rows: Rows) -> None:
        """More rows of toas.parquet."""
        if self._cell:
            self._ground.add(rows)
        if AIR_SHADOWING in rows:
            self._air.add(rows)

    def sums(self) -> tuple[FieldSums, FieldSums, FieldSums]:
        """Of the ground links' line of sight, shadowing, and late first path."""
        assert self._cell
        sight, shadowing, lateness = (FieldSums.zeros(1) for _ in range(3))
        for rows, place_m in self._ground.by_anchor("place_shadowing"):
            sight.add(1.0 * rows["in_sight"], place_m, self._cell.sight_span_m, rows["place_los_probability"])
            for state, span_m in ((True, LOS_SHADOWING_SPAN_M), (False, self._cell.nlos_shadowing_span_m)):
                shadowing.add(np.where(rows["in_sight"] == state, rows["place_shadowing"], np.nan), place_m, span_m)
            lateness.add(rows["place_lateness"], place_m, DELAY_SPAN_M)
        return sight, shadowing, lateness

    def air_sums(self) -> FieldSums:
        """Of the air links' shadowing, with the walls."""
        shadowing = FieldSums.zeros(1)
        for rows, place_m in self._air.by_anchor(AIR_SHADOWING):
            shadowing.add(rows[AIR_SHADOWING], place_m, LOS_SHADOWING_SPAN_M)
        return shadowing
