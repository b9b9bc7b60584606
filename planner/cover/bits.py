"""The rows of an incidence matrix are packed into bits here, 64 columns to a word."""

import numpy as np
from scipy import sparse

from ilacsim.scenarios.arrays import Bools, Ints, Words


def pack(rows: Bools) -> Words:
    """Pack boolean rows into words."""
    packed = np.zeros((len(rows), (rows.shape[1] + 63) // 64 * 8), np.uint8)
    packed[:, : (rows.shape[1] + 7) // 8] = np.packbits(rows, axis=1, bitorder="little")
    return packed.view(np.uint64)


def columns_of(row: Words) -> Ints:
    """Return the columns that are set in one row."""
    return np.flatnonzero(np.unpackbits(row.view(np.uint8), bitorder="little").view(bool))


def common_columns(bits: Words, width: int) -> Ints:
    """Return the columns that are set in every row."""
    return columns_of(np.bitwise_and.reduce(bits, axis=0)) if len(bits) else np.arange(width)


def hits(bits: Words, columns: Ints, rows: Ints | None = None) -> Bools:
    """Tell whether each column is set in each row, or in each of the given rows; shape (rows, columns)."""
    chosen_rows = slice(None) if rows is None else rows[:, None]
    return (bits.view(np.uint8)[chosen_rows, columns >> 3] >> (columns & 7).astype(np.uint8) & 1).view(bool)


def row_sizes(bits: Words) -> Ints:
    """Count the columns that are set in each row."""
    return np.bitwise_count(bits).sum(axis=1, dtype=np.int64)


def sparse_rows(bits: Words, width: int) -> sparse.csr_array:
    """Unpack the rows into a sparse matrix."""
    starts = np.concatenate([[0], np.cumsum(row_sizes(bits))])
    indices = np.empty(starts[-1], np.int32)
    for row, words in enumerate(bits):
        indices[starts[row] : starts[row + 1]] = columns_of(words)
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
    return sparse.csr_array((np.ones(len(indices), bool), indices, starts), shape=(len(bits), width))
