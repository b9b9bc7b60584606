"""How long a log's errors last, from the correlation of each anchor's residuals in time."""

from collections.abc import Sequence

import numpy as np

from scenarios.arrays import Floats, Ints
from sim.positioning.logs.links import Groups

_LAGS = [2**power for power in range(11)]
_FEWEST_PAIRS = 30
_OUTLIER = 4.0
_MOST_LASTING = 0.98


class Series:
    """A log's ranges, sorted by target, link and time. Two anchors alone are a link of their own."""

    def __init__(self, target: Ints, time_s: Floats, groups: Groups) -> None:
        """The groups are sorted by target and time."""
        row, slot = np.nonzero(np.isfinite(groups.range_m) & (groups.heard > 1)[:, None])
        anchor, width = groups.anchor[row, slot].astype(np.int64), int(groups.anchor.max()) + 2
        other = np.where(
            groups.heard[row] == 2, groups.anchor[row, np.minimum(slot, 1) ^ (groups.anchor.shape[1] > 1)] + 1, 0
        )
        link = (target[row] * width + anchor) * width + other
        order = np.argsort(link, kind="stable")
        self._cells, self._link = (row[order], slot[order]), link[order]
        steps_s = np.diff(time_s[row[order]])[np.diff(self._link) == 0]
        self.step_s = float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else 1.0
        self.anchors = len(np.unique(anchor))

    def _pairs(self, values: Floats, lag: int) -> tuple[Floats, Floats]:
        earlier, later = values[:-lag], values[lag:]
        usable = (self._link[:-lag] == self._link[lag:]) & np.isfinite(earlier + later)
        return earlier[usable], later[usable]

    def lasting_shares(self, residuals: Floats, steps: Sequence[float], has_spare: bool) -> Floats:
        """The shares of the variance with these correlation times. The residuals are in deviations of the noise."""
        from scipy.optimize import nnls

        values = residuals[self._cells]
        values = np.where(np.abs(values) < _OUTLIER, values, np.nan)  # The tracker all but ignores the others.
        pairs = {lag: pair for lag in _LAGS if len((pair := self._pairs(values, lag))[0]) >= _FEWEST_PAIRS}
        shares = np.zeros(len(steps))
        if not pairs or not np.nanmean(values**2):  # Too short to tell, so count on no averaging.
            shares[-1] = _MOST_LASTING
        elif has_spare:
            correlations = [np.mean(earlier * later) / np.nanmean(values**2) for earlier, later in pairs.values()]
            shares, _ = nnls(np.exp(-np.outer(list(pairs), 1 / np.array(steps))), np.array(correlations))
        else:  # The track has absorbed whatever lasts, so that is all of the noise that is not seen to change.
            earlier, later = pairs[1]
            shares[-1] = max(1 - np.mean((later - earlier) ** 2) / 2, 0.0)
        return np.asarray(shares * min(1.0, _MOST_LASTING / max(shares.sum(), 1e-9)))
