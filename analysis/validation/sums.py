"""This module adds up the terms of a table's rows by their owner, which is a user or an anchor."""

import numpy as np

from scenarios.arrays import Bools, Floats, Ints


class Sums:
    """Each term that was added is an attribute. It has the term's leading axes, and then an axis of owners.

    `numpy.bincount` does the work, as a data frame's `groupby` would cost a campaign more than its small batches do.
    """

    def __init__(self, owners: int, totals: dict[str, Floats] | None = None, pool: slice | None = None) -> None:
        self.totals = {} if totals is None else totals
        self._owners, self._pool = owners, pool

    def __getattr__(self, name: str) -> Floats:
        if name.startswith("_") or (self.totals and name not in self.totals):
            raise AttributeError(name)
        return self._pooled(self.totals.get(name, np.zeros(self._owners)))  # An empty table adds no term.

    def add(self, owner: Ints, chosen: Bools, /, **terms: Floats | Bools | int) -> None:
        """Add the chosen rows of each term, of shape (..., rows). A term of 1 counts the rows."""
        rows = slice(None) if chosen.all() else np.flatnonzero(chosen)
        owner = owner[rows]
        for name, values in terms.items():
            if isinstance(values, int):
                total = np.bincount(owner, minlength=self._owners) * float(values)
            else:
                parts = [np.bincount(owner, values[at][rows], self._owners) for at in np.ndindex(values.shape[:-1])]
                total = np.reshape(parts, (*values.shape[:-1], self._owners))
            self.totals[name] = self.totals.get(name, 0.0) + total

    def pooled(self, owners: slice = slice(None)) -> "Sums":
        """Return the sums of all or some owners as those of a single one. Sums that are pooled stay as they are."""
        return Sums(self._owners, self.totals, self._pool or owners)

    def and_roots(self, name: str) -> Floats:
        """Stack a sum on the sum of its owners' square roots, as `intervals.effective_count` takes them."""
        return self._pooled(np.array([self.totals[name], np.sqrt(self.totals[name])]))

    def _pooled(self, values: Floats) -> Floats:
        return values if self._pool is None else values[..., self._pool].sum(axis=-1, keepdims=True)
