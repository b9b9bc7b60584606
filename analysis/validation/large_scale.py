"""What the places of a run add up to, against TR 38.901. A link counts once, where it was first measured."""

from dataclasses import dataclass

import numpy as np

from analysis.validation.reading import Rows
from analysis.validation.sums import Sums, total
from scenarios.arrays import Floats
from scenarios.radio.tr38901 import DELAY_SPAN_M, LOS_SHADOWING_SPAN_M, MacroCell
from scenarios.schema.scenario import Scenario
from sim.state.mobility import Mobility

PLACE_COLUMNS = ["time_s", "place_los_probability", "place_shadowing", "place_lateness"]
_MOST_USERS_PER_MAST = 1500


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

    def add(self, values: Floats, apart_m: Floats, span_m: float, expected: Floats | None = None) -> None:
        """One mast's places. With `expected`, the values are 0 or 1, and that is their chance."""
        known = np.isfinite(values)
        values, correlation = values[known].astype(float), np.exp(-apart_m[known][:, known] / span_m)
        self.samples += known.sum()
        self.value += values.sum()
        self.square += (values**2).sum()
        self.correlation += correlation.sum()
        self.square_correlation += (correlation**2).sum()
        if expected is not None:
            self.expected += expected.sum()
            self.variance += (expected * (1 - expected)).sum()


class PlaceStatistics:
    """Nothing, unless the scenario has a macro cell."""

    def __init__(self, scenario: Scenario, cell: MacroCell | None) -> None:
        self._scenario, self._cell = scenario, cell
        self._seen = np.zeros((len(scenario.stations), len(scenario.users)) if cell else (0, 0), bool)
        self._first: list[Rows] = []

    def add(self, rows: Rows) -> None:
        """More rows of toas.parquet."""
        if self._cell:
            ground = np.flatnonzero(rows["anchor"] < len(self._seen))
            new = ground[~self._seen[rows["anchor"][ground], rows["user"][ground]]]
            _, first = np.unique(rows["anchor"][new] * self._seen.shape[1] + rows["user"][new], return_index=True)
            self._first.append(
                {name: rows[name][new[first]] for name in ("anchor", "user", "in_sight", *PLACE_COLUMNS)}
            )
            self._seen[rows["anchor"][new], rows["user"][new]] = True

    def _places_m(self, user: np.ndarray, time_s: Floats) -> Floats:
        mobility = Mobility(self._scenario)
        place_m = mobility.start_m[:2, user]
        for row in np.flatnonzero(np.isin(user, list(mobility.paths))):
            place_m[:, row] = mobility.positions_m(user[[row]], time_s[[row]])[:2, 0, 0]
        return place_m

    def sums(self) -> tuple[FieldSums, FieldSums, FieldSums]:
        """Of the line of sight, the shadowing, and the late first path."""
        sight, shadowing, lateness = (FieldSums.zeros(1) for _ in range(3))
        if self._cell and self._first:
            rows = {name: np.concatenate([part[name] for part in self._first]) for name in self._first[0]}
            place_m = self._places_m(rows["user"], rows["time_s"])
            for mast in np.unique(rows["anchor"]):
                own = np.flatnonzero(rows["anchor"] == mast)[:_MOST_USERS_PER_MAST]
                apart_m = np.hypot(*(place_m[:, own, None] - place_m[:, None, own]))
                sight.add(
                    1.0 * rows["in_sight"][own], apart_m, self._cell.sight_span_m, rows["place_los_probability"][own]
                )
                for state, span_m in ((True, LOS_SHADOWING_SPAN_M), (False, self._cell.nlos_shadowing_span_m)):
                    shadowing.add(
                        np.where(rows["in_sight"] == state, rows["place_shadowing"], np.nan)[own], apart_m, span_m
                    )
                lateness.add(rows["place_lateness"][own], apart_m, DELAY_SPAN_M)
        return sight, shadowing, lateness
