"""What the tracker's compiled steps keep and hand to each other."""

import math
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.terrain.surface import NO_SURFACE, Surface
from sim.positioning.kernel.values import Box, Records

STILL, STEADY, TURNING, AGILE = range(MODES := 4)
PerMode = tuple[float, float, float, float]
CLIMB_ON_FOOT = (0.0, 0.05, 0.4, 0.6)
CLIMB_IN_FLIGHT = (0.0, 0.8, 0.8, 0.8)
"""Vertical motion, over that along a level axis."""
EAST, NORTH, HEIGHT = range(AXES := 3)
STATE = 2 * AXES
"""The position, with its height above the ground, and then the velocity."""
SOURCES = 4
"""Kinds of error, each with its own correlation time."""
REMEMBERED_ANCHORS = 26
HEIGHT_KEY = -1
"""An assumed height counts as a link to this anchor."""
_EVERYWHERE = Box(-math.inf, math.inf, -math.inf, math.inf)

MODE = np.dtype([("mean", float, STATE), ("covariance", float, (STATE, STATE)), ("chance", float)])

TRACK = np.dtype([
    ("started", np.int64), ("time_s", float), ("still_s", float), ("modes", MODE, MODES),
    ("agility", float),  # The target's speeds and accelerations, over those of someone on foot.
    ("noise_m2", float, (AXES, AXES)),  # All that a target which does stand still would suffer, if no error lasted.
    # What correlated errors add to the position's covariance, and each anchor's share in its error.
    ("added_m2", float, (AXES, AXES)), ("remembered", np.int64), ("anchor", np.int64, REMEMBERED_ANCHORS),
    ("influence_m", float, (REMEMBERED_ANCHORS, SOURCES, AXES)),
    ("lasting_m2", float, (AXES, AXES)),  # All that the ranges' correlated errors cause.
    # Against single fixes: a rival that is still open, and how many in a row have been elsewhere, since when.
    ("rival_m2", float), ("strikes", np.int64), ("struck_s", float), ("elsewhere_m2", float),
    ("escaped_mps", float),  # The speed at which the target got away from the last track.
    ("ranges", float), ("outliers", float),  # Of late.
])  # fmt: skip

LINK = np.dtype([
    ("anchor", np.int64), ("x", float), ("y", float), ("z", float), ("range_m", float), ("variance_m2", float),
    ("source_m", float, SOURCES),  # The deviations of its correlated parts.
    ("has_offset", float),  # 1 for a range, and 0 for the height.
    # At the position last evaluated: how it grows with the state, measured minus true, and its weight.
    ("unit", float, AXES), ("centred", float, AXES), ("excess_m", float), ("weight", float), ("doubted", np.int64),
    ("gain", float, AXES),  # How far a metre of its error moves the track.
])  # fmt: skip

POINT = np.dtype([("x", float), ("y", float), ("z", float), ("error_m", float), ("error_95_m", float),
                  ("vertical_error_m", float), ("east_mps", float), ("north_mps", float),
                  ("lasting_m2", float)])  # fmt: skip
"""A row of `Tracks.points`."""

MOMENTS = np.dtype([
    ("mean", float, STATE), ("covariance", float, (STATE, STATE)), ("white_m2", float), ("correlated_m2", float),
])  # fmt: skip
"""All modes as one Gaussian, and the two parts of the stated horizontal variance."""


class Results(NamedTuple):
    """A row an epoch. The last two are for smoothing, and have no columns otherwise."""

    points: Records
    moments: Records
    """Shape (rows, 1): after the epoch."""
    forecast: Records
    """Shape (rows, MODES): before it."""


class Epochs(NamedTuple):
    """A row for each set of ranges that share an offset."""

    time_s: Floats
    anchor: Ints
    """Shape (rows, slots): a number that stays with its anchor."""
    anchor_m: Floats
    range_m: Floats
    variance_m2: Floats
    correlated_m2: Floats
    """Shape (rows, slots, SOURCES): the parts of the variance that last."""
    fix: Records
    """The single fix, to start from and to be checked against."""
    outcome: Ints


class Site(NamedTuple):
    """What holds for every track."""

    correlation_s: tuple[float, float, float, float] = (1.0, 1.0, 1.0, math.inf)
    climb: PerMode = CLIMB_ON_FOOT
    low_m: float = -math.inf
    high_m: float = math.inf
    assumed_m: float = 0.0
    assumed_variance_m2: float = math.inf
    """Infinite where no height is assumed."""
    earth_bend_per_m: float = 0.0
    surface: Surface = NO_SURFACE
    box: Box = _EVERYWHERE
    two_way: bool = False
    """The ranges have no offset."""
