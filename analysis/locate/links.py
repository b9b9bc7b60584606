"""This module holds ranges in groups that share an offset, and turns differences into such ranges."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from scenarios import limits
from scenarios.arrays import Floats, Ints


class Links(NamedTuple):
    """Links have a row for each range, sorted by group and anchor."""

    group: Ints
    anchor: Ints
    range_m: Floats
    sigma_m: Floats
    position: Floats
    """The anchors' positions have shape (links, 3), or (links, 0) where they stay where their table has them."""

    def take(self, rows: Any) -> "Links":
        """Return some of the links."""
        return Links._make(values[rows] for values in self)


@dataclass(frozen=True)
class Groups:
    """Each group's ranges share an offset. The shape is (groups, slots), with the range NaN in an unused slot."""

    anchor: Ints
    range_m: Floats
    sigma_m: Floats
    """The noise is 1 where the log gives none."""
    position: Floats
    """The anchors' positions have shape (groups, slots, 3)."""

    @classmethod
    def of(cls, links: Links, groups: int, anchor_position: Floats, source: str) -> "Groups":
        """Arrange links by group. A group without links is a row of NaN."""
        counts = np.bincount(links.group, minlength=groups)
        shape = (groups, max(int(counts.max(initial=0)), 1))
        limits.EPOCH_SLOTS.check(shape[0] * shape[1], source)
        is_full = len(links.group) == shape[0] * shape[1]
        slot = np.zeros(0, int) if is_full else np.arange(len(links.group)) - (np.cumsum(counts) - counts)[links.group]

        def spread(values: Any, filler: Any) -> Any:
            if is_full:
                return values.reshape(shape + values.shape[1:])
            table = np.full(shape + values.shape[1:], filler, values.dtype)
            table[links.group, slot] = values
            return table

        position = links.position if links.position.shape[1] else anchor_position.take(links.anchor, axis=0)
        somewhere = position[0] if len(position) else 0.0
        return cls(
            spread(links.anchor, 0),
            spread(links.range_m, np.nan),
            spread(links.sigma_m, 1),
            spread(position, somewhere),
        )

    @property
    def heard(self) -> Ints:
        """Return how many anchors each group has."""
        return np.isfinite(self.range_m).sum(axis=1)

    def take(self, rows: Any) -> "Groups":
        """Return some of the groups."""
        return Groups(self.anchor[rows], self.range_m[rows], self.sigma_m[rows], self.position[rows])

    def less(self, bias_m: Floats) -> "Groups":
        """Return the same groups, with each anchor's bias taken off its ranges."""
        return replace(self, range_m=self.range_m - bias_m[self.anchor])

    def without(self, dropped: Any) -> "Groups":
        """Return the same groups, as if these ranges had not been heard."""
        return replace(self, range_m=np.where(dropped, np.nan, self.range_m))


class Nodes(NamedTuple):
    """The nodes are each anchor of each epoch, sorted by both."""

    epoch: Ints
    anchor: Ints
    part: Ints
    """Anchors that a chain of differences joins have the same number."""
    range_m: Floats
    of_ends: Ints
    """These are the nodes of each difference's anchor and reference, shape (2, differences)."""


def ranges_from_differences(epoch: Ints, anchor: Ints, reference: Ints, difference_m: Floats) -> Nodes:
    """Return the ranges that fit the differences best, each connected part's up to an offset.

    Differences that share an anchor share its noise. As ranges, they get that correlation for free.
    """
    width, count = int(np.max([anchor, reference], initial=0)) + 1, len(epoch)
    keys, of_ends = np.unique(epoch.astype(np.int64) * width + np.array([anchor, reference]), return_inverse=True)
    of_ends = of_ends.reshape(2, count)
    if not count:
        return Nodes(keys, keys, keys, difference_m, of_ends)
    signs = np.repeat([1.0, -1.0], count)
    incidence = sparse.csr_array((signs, (np.tile(np.arange(count), 2), of_ends.ravel())), (count, len(keys)))
    laplacian = incidence.T @ incidence
    _, part = connected_components(laplacian, directed=False)
    is_first = np.bincount(np.unique(part, return_index=True)[1], minlength=len(keys))
    pinned = sparse.csc_array(laplacian + sparse.diags_array(1.0 * is_first))
    range_m = np.asarray(spsolve(pinned, incidence.T @ difference_m, permc_spec="NATURAL"), float)
    return Nodes(keys // width, keys % width, part, range_m, of_ends)


def groups_of_parts(nodes: Nodes, epochs: int) -> tuple[Ints, Ints]:
    """Return each node's group, and each group's epoch.

    An epoch's largest part has its number, and the others come last.
    """
    _, first, size = np.unique(nodes.part, return_index=True, return_counts=True)
    epoch = nodes.epoch[first]
    order = np.lexsort((-size, epoch))
    others = order[np.diff(epoch[order], prepend=-1) == 0]
    group = epoch.copy()
    group[others] = epochs + np.arange(len(others))
    return group[nodes.part], np.concatenate([np.arange(epochs), epoch[others]])


class Differences(NamedTuple):
    """Differences have a row each, and are sorted by epoch."""

    epoch: Ints
    ends: Ints
    """These are the anchors and their references, shape (2, rows)."""
    difference_m: Floats
    sigma_m: Floats
    position: Floats
    """The positions of the two ends have shape (2, rows, 3)."""

    def take(self, rows: Any) -> "Differences":
        """Return some of the rows."""
        epoch, ends, difference_m, sigma_m, position = self
        return Differences(epoch[rows], ends[:, rows], difference_m[rows], sigma_m[rows], position[:, rows])

    def as_links(self, epochs: int) -> tuple[Links, Ints]:
        """Return ranges in groups, and each group's epoch."""
        nodes = ranges_from_differences(self.epoch, self.ends[0], self.ends[1], self.difference_m)
        position = np.empty((len(nodes.part), 3))
        position[nodes.of_ends[::-1]] = self.position[::-1]
        ends = nodes.of_ends.ravel()
        sigma_m = np.bincount(ends, np.tile(self.sigma_m, 2)) / np.bincount(ends)
        group, epoch_of_group = groups_of_parts(nodes, epochs)
        links = Links(group, nodes.anchor, nodes.range_m, sigma_m, position)
        return links.take(np.argsort(group, kind="stable")), epoch_of_group

    def largest_groups(self, epochs: int) -> Groups:
        """Return the largest group of each epoch."""
        links, _ = self.as_links(epochs)
        return Groups.of(links.take(links.group < epochs), epochs, np.zeros((0, 3)), "measurements")
