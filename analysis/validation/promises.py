"""What a run's fixes add up to, against the plan's predictions and the estimator's own stated errors."""

from dataclasses import dataclass

import numpy as np

from analysis.validation.fixes import AXES
from analysis.validation.reading import Rows
from analysis.validation.sums import Group, SharedErrors, Sums, total
from scenarios.arrays import Floats
from sim.positioning.fixes import OK, inside_95_ellipse


@dataclass(slots=True)
class PromiseSums(Sums):
    """By user, of the settled fixes that succeeded. An axis of 2 is that of AXES."""

    fixes: Floats = total()
    inside: Floats = total()
    """The stated 95 % ellipse holds the truth."""
    # Where the plan predicts an accuracy: at the place that it was made for, and with no caveat.
    attempts: Floats = total()
    """The failed fixes too."""
    predicted: Floats = total()
    measured_m2: Floats = total(2)
    predicted_m2: Floats = total(2)
    promised_m2: Floats = total(2)
    square: Floats = total(2)
    """Of each error over its prediction."""
    fourth: Floats = total(2)
    headroom: Floats = total(2)
    """The promise over the prediction."""
    shared_horizontal: SharedErrors = total()
    shared_vertical: SharedErrors = total()

    def add(self, rows: Rows) -> None:
        """More rows of fixes.csv, with their details."""
        east_m, north_m, up_m = (rows[f"{axis}_m"] - rows[f"true_{axis}_m"] for axis in "xyz")
        xx, xy, yy = (rows[f"covariance_{axes}_m2"].astype(float) for axes in ("xx", "xy", "yy"))
        good = rows["settled"] & (rows["status"] == OK)
        stated = Group(rows["user"], good & np.isfinite(xx), len(self.fixes))
        self.fixes += stated.count()
        self.inside += stated.sum(inside_95_ellipse(east_m, north_m, xx, xy, yy))
        measured_m2 = np.array([east_m**2 + north_m**2, up_m**2])
        predicted_m2, promised_m2 = (
            np.array([rows[f"{kind}_{axis}_m"] for axis in AXES], float) ** 2 for kind in ("predicted", "promised")
        )
        group = Group(rows["user"], good & np.isfinite(predicted_m2[0]), len(self.fixes))
        self.attempts += Group(rows["user"], rows["settled"] & np.isfinite(predicted_m2[0]), len(self.fixes)).count()
        self.predicted += group.count()
        self.measured_m2 += group.sum(measured_m2)
        self.predicted_m2 += group.sum(predicted_m2)
        self.promised_m2 += group.sum(promised_m2)
        self.square += group.sum(measured_m2 / predicted_m2)
        self.fourth += group.sum((measured_m2 / predicted_m2) ** 2)
        self.headroom += group.sum(np.sqrt(promised_m2 / predicted_m2))
        for shared, axis, whole_m2 in zip(
            (self.shared_horizontal, self.shared_vertical), AXES, predicted_m2, strict=True
        ):
            shared.add(group.sum(np.fmin(rows[f"shared_{axis}"] * rows[f"crlb_{axis}_m"] ** 2 / whole_m2, 1) ** 2))
