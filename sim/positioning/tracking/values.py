"""This module holds what the tracker's compiled steps keep and hand to each other."""

import math
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.terrain.surface import NO_SURFACE, Surface
from sim.positioning.kernel.values import HorizontalBounds, Records

STILL, STEADY, TURNING, AGILE = range(MODES := 4)
PerMode = tuple[float, float, float, float]
CLIMB_ON_FOOT = (0.0, 0.05, 0.4, 0.6)
CLIMB_IN_FLIGHT = (0.0, 0.8, 0.8, 0.8)
"""These give each mode's vertical motion, over that along a horizontal axis."""
EAST, NORTH, HEIGHT = range(AXES := 3)
STATE = 2 * AXES
"""The state is the position, with its height above the ground, and then the velocity."""
SOURCES = 4
"""There are this many kinds of error, each with its own correlation time."""
REMEMBERED_ANCHORS = 26
HEIGHT_KEY = -1
"""An assumed height counts as a link to this anchor."""
_EVERYWHERE = HorizontalBounds(-math.inf, math.inf, -math.inf, math.inf)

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
    ("rival_m2", float), ("misses", np.int64), ("first_miss_s", float), ("missed_by_m2", float),
    ("escaped_mps", float),  # The speed at which the target got away from the last track.
    ("ranges", float), ("outliers", float),  # These count recent ones.
])  # fmt: skip

TRACKED_LINK = np.dtype([
    ("anchor", np.int64), ("x", float), ("y", float), ("z", float), ("range_m", float), ("variance_m2", float),
    ("source_m", float, SOURCES),  # The deviations of its correlated parts.
    ("has_offset", float),  # 1 for a range, and 0 for the height.
    # At the position last evaluated: how it grows with the state, measured minus true, and its weight.
    ("unit", float, AXES), ("centred", float, AXES), ("excess_m", float), ("weight", float), ("is_outlier", np.int64),
    ("gain", float, AXES),  # How far a metre of its error moves the track.
])  # fmt: skip

POINT = np.dtype([("x", float), ("y", float), ("z", float), ("error_m", float), ("error_95_m", float),
                  ("vertical_error_m", float), ("east_mps", float), ("north_mps", float),
                  ("lasting_m2", float)])  # fmt: skip
"""This is a row of `Tracks.points`."""

MOMENTS = np.dtype([
    ("mean", float, STATE), ("covariance", float, (STATE, STATE)), ("white_m2", float), ("correlated_m2", float),
])  # fmt: skip
"""This holds all modes as one Gaussian, and the two parts of the stated horizontal variance."""


class Results(NamedTuple):
    """The results have a row for each epoch. The last two are for smoothing, and have no columns otherwise."""

    points: Records
    moments: Records
    """These are the moments after the epoch, shape (rows, 1)."""
    forecast: Records
    """These are the modes before the epoch, shape (rows, MODES)."""


class Epochs(NamedTuple):
    """The epochs have a row for each set of ranges that share an offset."""

    time_s: Floats
    anchor: Ints
    """Each anchor keeps its number here. The shape is (rows, slots)."""
    anchor_m: Floats
    range_m: Floats
    variance_m2: Floats
    correlated_m2: Floats
    """These parts of the variance last from epoch to epoch. The shape is (rows, slots, SOURCES)."""
    fix: Records
    """A track starts from this single fix, and is checked against it."""
    outcome: Ints


class Site(NamedTuple):
    """A site holds what is true of every track: the ground, the limits, and the errors' correlation times."""

    correlation_s: tuple[float, float, float, float] = (1.0, 1.0, 1.0, math.inf)
    climb: PerMode = CLIMB_ON_FOOT
    low_m: float = -math.inf
    high_m: float = math.inf
    assumed_m: float = 0.0
    assumed_variance_m2: float = math.inf
    """The variance is infinite where no height is assumed."""
    earth_bend_per_m: float = 0.0
    surface: Surface = NO_SURFACE
    box: HorizontalBounds = _EVERYWHERE
    two_way: bool = False
    """If true, the ranges have no offset."""
