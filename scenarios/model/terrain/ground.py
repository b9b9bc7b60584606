"""This module describes the ground beneath a scenario. Positions have shape (3, ...), and end in the elevation.

A link's profile is sampled every half cell, and at least every 15 m. Its loss and its delay follow the user and the
UAV, hover jitter included. A far mast also loses to the Earth's bulge. With the paper's ground law, a link takes the
larger of that law's loss and P.526's for a smooth Earth; RMa and UMa hold that loss already. In those two, a link that
the terrain blocks is NLoS, and takes the larger of its NLoS loss and its LoS loss with the diffraction.

The estimator reads the map at the coarse prior, and then at its own fix until that settles. Its height limits and its
assumed height follow the ground. The planner and the stored bound count the same variance for a blocked link as the
estimator does. That variance is too small in a slot canyon, where most links bend by 45° or more.
"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ilacsim.scenarios.arrays import Bools, Floats

if TYPE_CHECKING:
    from ilacsim.scenarios.model.terrain.surface import Surface

EFFECTIVE_EARTH_RADIUS_M = 4 / 3 * 6_371_000.0
USUAL_HEIGHT_M = 1.5
"""A handset whose height is not known is taken to be this far above the ground."""
ROUTE_STEP_M = 1.0
"""A straight line that is over `clear_above_m` at points this far apart is clear of the buildings everywhere."""

# A delay that is read from the map is trusted only so far: the map is coarse, and is read at an estimate.
_DISTRUSTED_SHARE = 0.25
READING_ERROR_M = 2.0
_BEND_M = 20.0
"""This multiplies the bend squared. A link over a near edge tells the distance to that edge, not to its anchor."""


def detour_room_m(box_m: Floats) -> float:
    """Return how far outside a box, given by two corners, routes may go round a ridge. That ground is read too."""
    return max(500.0, 0.5 * float(np.ptp(box_m, axis=0).max()))


def buildings_file(terrain_file: Path | str) -> str:
    """Return the file in which a result keeps the buildings that stand on the terrain of this file."""
    return str(Path(terrain_file).with_name(Path(terrain_file).name.replace("terrain", "buildings")))


class Obstruction(NamedTuple):
    """An obstruction says what the ground does to an array of links."""

    loss: Floats
    """Diffraction divides the gain by this factor."""
    excess_m: Floats
    """This is the length of a taut string over the ground, less the straight distance."""
    bend: Floats
    """The string leaves the user more steeply than the straight line by this slope. It is 0 on a clear link."""

    @classmethod
    def none(cls, shape: tuple[int, ...] = ()) -> "Obstruction":
        """Return the obstruction of links that the ground does not touch."""
        return cls(np.ones(shape), np.zeros(shape), np.zeros(shape))

    @property
    def blocked(self) -> Bools:
        """Return whether the ground cuts the straight line."""
        return self.bend > 0

    def map_variance_m2(self, reading_error_m: float = READING_ERROR_M) -> Floats:
        """Return the variance that is left in a range once its excess has been read from the map and taken off.

        It is (excess / 4)² + (reading error · bend + 20 m · bend²)². The terms are our own choice.

        Parameters
        ----------
        reading_error_m : float
            The error of the position at which the map was read, in metres.

        Returns
        -------
        ndarray
            The variance of each link, in m².
        """
        from_bend_m = self.bend * (reading_error_m + _BEND_M * self.bend)
        return (_DISTRUSTED_SHARE * self.excess_m) ** 2 + from_bend_m**2


class Ground:
    """This ground is the paper's endless plane at elevation 0, which hides nothing. A terrain file gives a subclass."""

    is_flat = True
    has_buildings = False
    relief_m = 0.0
    """This is the rise from the lowest ground to the highest."""
    notes: tuple[str, ...] = ()
    """These notes say what had to be assumed in reading the ground."""

    @property
    def digest(self) -> str:
        """Return a hash of the ground, which changes with anything that would change a result."""
        return ""

    def save(self, path: Path) -> None:
        """Write what a result folder needs to stand alone; the plane needs nothing."""

    def raised_by(self, rise_m: float) -> "Ground":
        """Return the same shape on another datum. The plane has only one."""
        return self

    @property
    def bare(self) -> "Ground":
        """Return the ground without any buildings."""
        return self

    @property
    def at_its_highest(self) -> "Ground":
        """This is the ground that routes keep clear of."""
        return self

    @property
    def surface(self) -> "Surface":
        """Return the ground in the form that compiled kernels take."""
        from ilacsim.scenarios.model.terrain.surface import NO_SURFACE

        return NO_SURFACE

    def elevation_m(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        """Return the ground's elevation at each point, in metres. The coordinates broadcast."""
        return np.zeros(np.broadcast_shapes(np.shape(x_m), np.shape(y_m)))

    def is_known(self, x_m: ArrayLike, y_m: ArrayLike) -> Bools:
        """Return whether the ground is known at each point.

        Off the raster and in large voids, `elevation_m` is that of the nearest known ground.
        """
        return np.ones(np.broadcast_shapes(np.shape(x_m), np.shape(y_m)), bool)

    def is_known_along(self, start_m: Floats, end_m: Floats) -> Bools:
        """Return whether straight legs, whose ends have shape (2, legs), pass over known ground alone."""
        return np.ones(start_m.shape[1], bool)

    def building_m(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        """Return the height above the ground of the building at each point, or 0 where there is none."""
        return PLANE.elevation_m(x_m, y_m)

    def clear_above_m(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        """Return the least elevation at which a UAV is clear of all buildings, or −inf where none is near.

        It is +inf beyond the box in which buildings were looked for.
        """
        return PLANE.elevation_m(x_m, y_m) - np.inf

    def are_buildings_known(self, x_m: ArrayLike, y_m: ArrayLike) -> Bools:
        """Return whether each point lies among mapped buildings, none of whose heights is a guess."""
        return ~PLANE.is_known(x_m, y_m)

    def is_indoors(self, user_m: Floats) -> Bools:
        """Return whether each position is in a building's footprint, and under its roof."""
        return np.zeros((), bool)

    def lifted_m(self, position_m: Floats) -> Floats:
        """Convert the third coordinate of positions from a height above the ground to an elevation."""
        if self.is_flat:
            return position_m
        x_m, y_m, z_m = position_m
        return np.array([x_m, y_m, z_m + self.elevation_m(x_m, y_m)])

    def lowered_m(self, position_m: Floats) -> Floats:
        """Convert the third coordinate of positions from an elevation to a height, to the micrometre."""
        if self.is_flat:
            return position_m
        x_m, y_m, z_m = position_m
        return np.array([x_m, y_m, (z_m - self.elevation_m(x_m, y_m)).round(6) + 0.0])

    def obstruction(
        self, user_m: Floats, anchor_m: Floats, wavelength_m: float = math.nan, wanted: Bools | None = None
    ) -> Obstruction:
        """Return the diffraction loss and the excess path length that the ground gives links.

        The loss is Bullington's, for an Earth of 4/3 its radius. The excess length is our own model.

        Parameters
        ----------
        user_m, anchor_m : ndarray, shape (3, ...)
            East, north and elevation of the two ends, in metres. They broadcast against each other.
        wavelength_m : float
            The carrier's wavelength. With NaN, the loss is left out.
        wanted : ndarray of bool, optional
            Which links to trace. The others count as clear.

        Returns
        -------
        Obstruction
            Its arrays have the broadcast shape without the first axis. On the plane they are scalars.

        References
        ----------
        ITU-R P.526 and P.1812.
        """
        return Obstruction.none()

    def hides(self, first_m: Floats, second_m: Floats) -> Bools:
        """Return whether the ground cuts the line between two antennas, shape (3, links). Even a sharp crest counts."""
        return np.zeros(first_m.shape[1], bool)

    def survey(
        self, user_m: Floats, anchor_m: Floats, wavelength_m: float, wanted: Bools | None, with_excess: bool
    ) -> Obstruction:
        """Return what `obstruction` does, without remembering it, for many links that are asked about only once."""
        return self.obstruction(user_m, anchor_m, wavelength_m, wanted)


PLANE = Ground()
