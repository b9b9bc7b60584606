"""Sums over a table's rows, by user or by anchor. Each is declared, so that a misspelt name is an error."""

from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from scenarios.arrays import Bools, Floats, Ints


def total(*shape: int) -> Any:
    """Declare a sum. Its array has this shape, and then an axis of owners."""
    return field(metadata={"shape": shape})


@dataclass(slots=True)
class Sums:
    """Its fields are declared with `total`, or are Sums themselves."""

    @classmethod
    def zeros(cls, owners: int) -> Self:
        """Sums that are all zero, for so many users or anchors."""
        parts: dict[str, Any] = {}
        for part in fields(cls):
            if isinstance(part.type, type) and issubclass(part.type, Sums):
                parts[part.name] = part.type.zeros(owners)
            else:
                parts[part.name] = np.zeros((*part.metadata["shape"], owners))
        return cls(**parts)

    def pooled(self, owners: slice = slice(None)) -> Self:
        """The same sums over all or some owners, as those of one."""
        parts: dict[str, Any] = {}
        for part in fields(self):
            value = getattr(self, part.name)
            if isinstance(value, Sums):
                parts[part.name] = value.pooled(owners)
            else:
                parts[part.name] = value[..., owners].sum(axis=-1, keepdims=True)
        return type(self)(**parts)


@dataclass(slots=True)
class SharedErrors(Sums):
    """The samples' correlation with the slow errors that all users share; see `intervals.effective_count`."""

    correlation: Floats = total()
    root: Floats = total()

    def add(self, correlation: Floats) -> None:
        """More samples."""
        self.correlation += correlation
        self.root = np.sqrt(self.correlation)


class Group:
    """Some rows of a table, grouped by their owner."""

    def __init__(self, owner: Ints, chosen: Bools, owners: int) -> None:
        self._chosen: Bools | slice = slice(None) if chosen.all() else chosen
        self._owner = owner[self._chosen]
        self._owners = owners

    def count(self) -> Ints:
        """The rows of each owner."""
        return np.bincount(self._owner, minlength=self._owners)

    def sum(self, values: Floats | Bools) -> Floats:
        """Add up the values of each user or anchor: from shape (..., rows) to (..., owners)."""
        if values.ndim > 1:
            return np.array([self.sum(part) for part in values])
        return np.asarray(np.bincount(self._owner, values[self._chosen], self._owners), float)

    def products(self, vectors: Floats) -> Floats:
        """Outer products of shape (3, rows), summed to (3, 3, owners)."""
        products = np.empty((3, 3, self._owners))
        for row, column in zip(*np.tril_indices(3), strict=True):
            products[row, column] = products[column, row] = self.sum(vectors[row] * vectors[column])
        return products
