"""What a run's times of arrival add up to."""

from dataclasses import dataclass

import numpy as np

from analysis.validation.reading import Rows
from analysis.validation.sums import Group, Sums, total
from scenarios.arrays import Floats

TOA_COLUMNS = ["user", "anchor", "heard", "error_m", "predicted_sigma_m", "ideal", "above_threshold"]


@dataclass(slots=True)
class ToaSums(Sums):
    """Of the links to which ψ/SNR applies, each error scaled by its predicted deviation."""

    samples: Floats = total()
    error: Floats = total()
    square: Floats = total()
    per_m: Floats = total()

    def add(self, group: Group, scaled: Floats, per_m: Floats) -> None:
        """More samples."""
        self.samples += group.count()
        self.error += group.sum(scaled)
        self.square += group.sum(scaled * scaled)
        self.per_m += group.sum(per_m)


class ToaStatistics:
    """Sums by user and by anchor."""

    def __init__(self, users: int, anchors: int) -> None:
        self._users, self._anchors = users, anchors
        self.by_user = ToaSums.zeros(users)
        self.by_anchor = ToaSums.zeros(anchors)
        self.not_heard = np.zeros(anchors, int)

    def add(self, rows: Rows) -> None:
        """More rows of toas.parquet."""
        per_m = 1 / rows["predicted_sigma_m"].astype(float)
        scaled = rows["error_m"] * per_m
        tested = rows["heard"] & rows["ideal"] & rows["above_threshold"]
        self.by_user.add(Group(rows["user"], tested, self._users), scaled, per_m)
        self.by_anchor.add(Group(rows["anchor"], tested, self._anchors), scaled, per_m)
        self.not_heard += Group(rows["anchor"], ~rows["heard"], self._anchors).count()
