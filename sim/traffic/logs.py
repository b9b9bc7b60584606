"""These logs gather what shared cells did, for cells.csv and messages.csv."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Bools, Floats, Ints
from sim.traffic.cells import SharedCells
from sim.traffic.tables import KINDS


class CellRows(NamedTuple):
    """These columns have a row for each step and each cell that worked in it."""

    time_s: Floats
    cell: Ints
    channel: Ints
    span_s: Floats
    """The cell worked for this long of the step."""
    load: Floats
    carried_bps: Floats
    waiting_bytes: Floats
    interference: Floats
    predicted_load: Floats
    predicted_variance_s: Floats
    predicted_interference: Floats
    predicted_backhaul_load: Floats


class CellLog:
    """Changes of the world cut a step into pieces, which are joined again here."""

    def __init__(self, positioning_share: float) -> None:
        self._positioning_share = positioning_share
        self._pieces: list[Floats] = []

    def add(
        self, time_s: float, span_s: float, cell: Ints, channel: Ints, used_s: Floats, bits: Floats, *levels: Floats
    ) -> None:
        """Add a piece of a step. `levels` are the waiting bits, and the fields of `CellRows` that follow."""
        self._pieces.append(np.array(np.broadcast_arrays(time_s, cell, channel, span_s, used_s, bits, *levels), float))

    def rows(self) -> CellRows:
        """Return the rows in order of time."""
        pieces = np.concatenate([np.zeros((len(CellRows._fields), 0)), *self._pieces], axis=1)
        pieces = pieces[:, np.lexsort(pieces[1::-1])]
        is_last = np.append(np.diff(pieces[:2]).any(axis=0), True)[: pieces.shape[1]]
        row = np.cumsum(is_last) - is_last
        span_s, used_s, bits = (np.bincount(row, values).astype(float) for values in pieces[3:6])
        means = (np.bincount(row, values * pieces[3]) / span_s for values in pieces[7:])
        time_s, cell, channel, waiting_bits = pieces[[0, 1, 2, 6]][:, is_last]
        load = np.minimum(used_s / span_s + self._positioning_share, 1)
        return CellRows(
            time_s, cell.astype(int), channel.astype(int), span_s, load, bits / span_s, waiting_bits / 8, *means
        )


class MessageRows(NamedTuple):
    """These columns have a row for each message that was sent, in order of time."""

    user: Ints
    kind: Ints
    bytes: Ints
    created_s: Floats
    delivered_s: Floats
    cell: Ints
    lost: Bools
    predicted_s: Floats


class MessageLog:
    """This log holds the scheduler's messages, with the delay that theory expects of each."""

    def __init__(self, cells: SharedCells) -> None:
        self._cells = cells
        self._order = np.argsort(cells.state.messages["created_s"], kind="stable")
        self._created_s = cells.state.messages["created_s"][self._order]
        flow = cells.message_flows()[self._order]
        self._user, self._kind = np.divmod(flow, len(KINDS))
        self._bits = cells.state.flows["bits"].ravel()[flow]
        self._predicted_s = np.full(len(flow), np.nan, np.float32)

    def predict(self, starts_s: Sequence[float], end_s: float, delays_s_per_bit: Floats) -> None:
        """Note the expected delays of some steps' messages, from delays per bit of shape (steps, users)."""
        new = slice(*np.searchsorted(self._created_s, [starts_s[0], end_s]))
        step = np.searchsorted(starts_s, self._created_s[new], "right") - 1
        self._predicted_s[new] = self._bits[new] * delays_s_per_bit[step, self._user[new]]

    def rows(self) -> MessageRows:
        """Return the rows, without the messages of users who were absent."""
        sent = ~self._cells.is_void[self._order]
        chosen = self._order[sent]
        messages = self._cells.state.messages[chosen]
        return MessageRows(
            user=self._user[sent],
            kind=self._kind[sent],
            bytes=(self._bits[sent] / 8).astype(int),
            created_s=messages["created_s"],
            delivered_s=messages["delivered_s"],
            cell=messages["cell"],
            lost=self._cells.is_lost[chosen],
            predicted_s=self._predicted_s[sent],
        )
