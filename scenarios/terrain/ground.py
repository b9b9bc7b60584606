"""The ground beneath a scenario. Positions have shape (3, ...), and their third coordinate is the elevation."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scenarios.arrays import Bools, Floats

if TYPE_CHECKING:
    from scenarios.terrain.surface import Surface

EFFECTIVE_EARTH_RADIUS_M = 4 / 3 * 6_371_000.0
USUAL_HEIGHT_M = 1.5
"""Of a handset whose height is not known."""

# A delay that is read from the map is trusted only so far: the map is coarse, and is read at an estimate.
_DISTRUSTED_SHARE = 0.25
READING_ERROR_M = 2.0
_BEND_M = 20.0
"""Times the bend squared. A link that comes over a near edge tells the distance to that edge, and not to its anchor."""


def detour_room_m(box_m: Floats) -> float:
    """How far round a box, given by two corners, routes may go round a ridge; so much ground is read too."""
    return max(500.0, 0.5 * float(np.ptp(box_m, axis=0).max()))


class Obstruction(NamedTuple):
    """What the ground does to some links."""

    loss: Floats
    """The factor by which diffraction divides the gain."""
    excess_m: Floats
    """A taut string over the ground, less the straight distance."""
    bend: Floats
    """By how much the string leaves the user more steeply than the straight line; 0 unless the link is blocked."""

    @classmethod
    def none(cls, shape: tuple[int, ...] = ()) -> "Obstruction":
        """No obstruction, for an array of links that the ground does not touch."""
        return cls(np.ones(shape), np.zeros(shape), np.zeros(shape))

    @property
    def blocked(self) -> Bools:
        """Whether the ground cuts the straight line."""
        return self.bend > 0

    def doubt_m2(self, reading_error_m: float = READING_ERROR_M) -> Floats:
        """The variance that is left in a range once its excess is taken off, as read at a place with this error."""
        from_bend_m = self.bend * (reading_error_m + _BEND_M * self.bend)
        return np.asarray((_DISTRUSTED_SHARE * self.excess_m) ** 2 + from_bend_m**2)


class Ground:
    """The paper's endless plane, at elevation 0, which hides nothing. A terrain file gives a subclass."""

    is_flat = True
    relief_m = 0.0
    """From the lowest ground to the highest."""
    notes: tuple[str, ...] = ()
    """What had to be assumed in reading it."""

    @property
    def digest(self) -> str:
        """Changes with anything that would change a result."""
        return ""

    def save(self, path: Path) -> None:
        """Write what a result folder needs to stand alone; the plane needs nothing."""

    def raised_by(self, rise_m: float) -> "Ground":
        """The same shape on another datum. The plane has only one."""
        return self

    @property
    def at_its_highest(self) -> "Ground":
        """This is the ground that routes keep clear of."""
        return self

    @property
    def surface(self) -> "Surface":
        """The ground in the form that compiled kernels take."""
        from scenarios.terrain.surface import NO_SURFACE

        return NO_SURFACE

    def elevation_m(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        """The ground's elevation at each place."""
        return np.zeros(np.broadcast_shapes(np.shape(x_m), np.shape(y_m)))

    def is_known(self, x_m: ArrayLike, y_m: ArrayLike) -> Bools:
        """False off the raster and in its large voids, where `elevation_m` is that of the nearest known ground."""
        return np.ones(np.broadcast_shapes(np.shape(x_m), np.shape(y_m)), bool)

    def is_known_along(self, start_m: Floats, end_m: Floats) -> Bools:
        """Whether straight legs, whose ends have shape (2, legs), pass over known ground alone."""
        return np.ones(start_m.shape[1], bool)

    def lifted_m(self, position_m: Floats) -> Floats:
        """Positions whose third coordinate is a height above the ground, with the elevation in its place."""
        if self.is_flat:
            return position_m
        x_m, y_m, z_m = position_m
        return np.array([x_m, y_m, z_m + self.elevation_m(x_m, y_m)])

    def lowered_m(self, position_m: Floats) -> Floats:
        """From elevations to heights above the ground, to the micrometre."""
        if self.is_flat:
            return position_m
        x_m, y_m, z_m = position_m
        return np.array([x_m, y_m, (z_m - self.elevation_m(x_m, y_m)).round(6) + 0.0])

    def obstruction(
        self, user_m: Floats, anchor_m: Floats, wavelength_m: float = math.nan, wanted: Bools | None = None
    ) -> Obstruction:
        """Of links whose ends broadcast. Without a wavelength the loss is left out, as are links not `wanted`."""
        return Obstruction.none()

    def hides(self, first_m: Floats, second_m: Floats) -> Bools:
        """Whether the ground cuts the line between two antennas, shape (3, links). Even a sharp crest counts."""
        return np.zeros(first_m.shape[1], bool)

    def survey(
        self,
        user_m: Floats,
        anchor_m: Floats,
        wavelength_m: float,
        wanted: Bools | None = None,
        with_excess: bool = True,
    ) -> Obstruction:
        """The same, for a mass of links that will not be asked about again."""
        return Obstruction.none()


PLANE = Ground()
