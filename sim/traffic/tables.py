"""The scheduler keeps its state in these tables, which compiled code can change in place."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarios.arrays import Floats, Ints

Table = NDArray[Any]

DATA, REPORT = KINDS = range(2)
"""A user has a flow of messages of each kind."""

USER = np.dtype([
    ("priority", float), ("first_person", int), ("people", int),
    ("session_bps", float), ("session_s", float), ("idle_s", float),
    ("cell", int), ("link_bps", float),  # −1 and 0 without a cell.
    ("sessions", int), ("messages", int),  # Under way.
    ("session_share", float), ("message_share", float),  # Of the cell's time, for each one of them.
    ("spare_share", float),  # What one more session could get.
    ("used_s", float), ("carried_bits", float),  # Since they were last read.
], align=True)  # fmt: skip
PERSON = np.dtype([("key", np.uint64), ("draws", int), ("is_sending", bool), ("start_s", float)], align=True)
FLOW = np.dtype([
    ("bits", float), ("oldest", int), ("next", int), ("end", int),  # Those from `oldest` to `next` are under way.
    ("served_bits", float),  # What a message would have been given, had it been under way all along.
], align=True)  # fmt: skip
MESSAGE = np.dtype([
    ("created_s", float), ("delivered_s", float), ("cell", int),
    ("due_bits", float),  # The flow's `served_bits` at which it is through.
], align=True)  # fmt: skip
CELL = np.dtype([
    ("uplink", int), ("is_limited", bool),  # The next cell towards the gateway; and whether that link has a capacity.
    ("time_left", float), ("bps_left", float), ("bps", float), ("factor", float),  # While an allocation is worked out.
    ("had_bps", float), ("wanted_bps", float),  # Of the link, for the class that was served last.
], align=True)  # fmt: skip
SESSION = np.dtype([("user", int), ("cell", int), ("start_s", float), ("ended_s", float)], align=True)


class Earliest(NamedTuple):
    """This holds a time for each person, and for each user a tournament tree with the earliest person at its root."""

    time_s: Floats
    winner: Ints
    """A user's nodes start at twice their first person. Node 1 is the root, and the people are the leaves."""


class State(NamedTuple):
    """The state is everything that the scheduler knows."""

    users: Table
    people: Table
    flows: Table
    """The flows have shape (users, kinds)."""
    messages: Table
    cells: Table
    due: Earliest
    """This says when each person's session or pause ends."""
    sessions: Table
    logged: Ints
    """This many rows of `sessions` are filled."""
    data_share: float
    """This share of a cell's time is left for data, once positioning has had its part."""
    link_bps: float
    """This is the capacity of a backhaul link."""
