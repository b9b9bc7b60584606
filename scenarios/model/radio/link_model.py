"""This module gives a link's mean behaviour from its two endpoints. The planner and the simulated world both ask
here.

Positions have shape (3, ...) and broadcast against each other, and against the users' `indoor` codes.

The mean laws were once compared with measurements by AERPAW (North Carolina State University; one rural site at 3.3 to
3.5 GHz, with its antennas' effects) and POWDER (University of Utah). After one offset for each site, these standard
deviations were left:

- AERPAW, an LTE mast to a UAV, 5 flights: 5.7 dB, and 5.5 dB above 20° of elevation.
- AERPAW, several bandwidths, 5 flights: 6.2 dB, and 3.9 dB above 20°.
- AERPAW's AFAR, a transmitter on the ground to a UAV, 14 flights: 10.0 dB, and 7.8 dB above 20°.
- POWDER, 26,828 ground links: 8.1 dB against UMa, and 10.1 dB against RMa.

What was left belongs to the place. It correlated 0.5, 0.2 and 0.1 over 10, 30 and 60 m of a UAV's path, and a hovering
UAV saw only 0.65 dB of it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ilacsim.scenarios.arrays import Bools, Floats, Ints, kept_by_contents
from ilacsim.scenarios.hooks import Hook
from ilacsim.scenarios.model.radio import propagation, tr38901
from ilacsim.scenarios.model.radio.propagation import effective_heights_m, smooth_earth_db
from ilacsim.scenarios.model.radio.tr38901 import MACRO_CELLS, NEAREST_M, LatePath, MacroCell, Walls
from ilacsim.scenarios.model.terrain.ground import PLANE, Ground, Obstruction
from ilacsim.scenarios.schema.places import Station
from ilacsim.scenarios.schema.settings import Fleet, Radio

_LOSS_LIMIT_DB = 300.0
_LINKS_ASKED_AGAIN = 16
_BISECTIONS, _NO_TAIL = 16, -6.5
_SHADOWED_FROM_DEG, _SHADOWED_IN_FULL_DEG = 10.0, 20.0
"""Under the first elevation, the chance of NLoS already explains all the spread that was measured."""
_BLOCKED_SPREAD_DB, LATE_PER_ROOT_M, _LATE_SPREAD = 13.0, 8.0, 1.2
"""These three are fitted to a ray tracer's links in Munich. The loss of an air link that mapped buildings block has the
first as its standard deviation. Its first path is longer than the string over the roofs by a log-normal amount, whose
median is the second times the root of the string's excess, and whose logarithm has the third as its deviation."""
_NO_BULGE_M = 1500.0
"""A ground link that is shorter than this loses nothing to the smooth Earth that its own law does not hold."""


class LosFactors(NamedTuple):
    """These factors multiply a link's power gain with a line of sight (LoS) and without one (NLoS)."""

    los_factor: Any = 1.0
    nlos_factor: Any = 1.0
    """Each is one number, or one for each link."""

    def factor(self, los_share: Floats | float) -> Floats:
        """Return the mean factor of a link that has a line of sight for this share of the time."""
        return np.asarray(self.nlos_factor + los_share * (self.los_factor - self.nlos_factor))


_UNCHANGED, _NEVER_LATE = LosFactors(), LatePath()


@dataclass(frozen=True)
class MeanLinks:
    """This is the mean behaviour of an array of links, before anything is drawn."""

    path_gain: Floats
    """This is the power gain before the factor for LoS or NLoS."""
    los_probability: Floats | float = 1.0
    sight: LosFactors = _UNCHANGED
    extra_delay_s: Floats | float = 0.0
    """The first path arrives this much later than it would along the straight line."""
    terrain: Obstruction = field(default_factory=Obstruction.none)
    """This is the ground's part in the gain and the delay."""
    los_shadowing_db: Floats | float = 0.0
    nlos_shadowing_db: Floats | float = 0.0
    """These two are the standard deviations of the shadowing. With shadowing or walls, the gains are medians."""
    wall_db: Floats | float = 0.0
    """This is the standard deviation of the indoor loss, which is the same on all of a user's links."""
    los_is_static: bool = False
    """If true, a line of sight lasts while the user stays. Otherwise it comes and goes under one shadowing."""
    late: LatePath = _NEVER_LATE
    """Without a line of sight, the first path is this late on top of `extra_delay_s`."""

    def given(self, in_sight: Bools) -> "MeanLinks":
        """Return the links once it is known which of them are in sight."""
        return replace(self, los_probability=1.0 * in_sight)

    def gain_at(self, los_share: Floats | float) -> Floats:
        """Return the mean power gain of links that have a line of sight for this share of the time."""
        return self.sight.factor(los_share) * self.path_gain

    @property
    def gain(self) -> Floats:
        """Return the mean power gain of each link."""
        return self.gain_at(self.los_probability)

    @property
    def common_shadowing_db(self) -> Floats | float:
        """Return the standard deviation of the shadowing and the indoor loss, in a link's likelier state."""
        shadowing_db = self.los_shadowing_db
        if self.los_is_static:
            shadowing_db = np.where(self.los_probability < 0.5, self.nlos_shadowing_db, shadowing_db)
        return np.hypot(shadowing_db, self.wall_db)

    def shadowing_margin(self, share: Floats | float) -> Floats | float:
        """Return the factor of the gain that is exceeded with probability `share` under the common shadowing."""
        return 10 ** (-ndtri(share) * self.common_shadowing_db / 10)

    def gain_exceeded(self, share: Floats | float) -> Floats:
        """Return the mean gain that a link exceeds with probability `share`, over its shadowing, wall and LoS state."""
        if not (self.los_is_static and np.any(self.los_probability * (1 - self.los_probability))):
            return self.gain * self.shadowing_margin(share)
        in_los_db, in_nlos_db = (np.hypot(db, self.wall_db) for db in (self.los_shadowing_db, self.nlos_shadowing_db))
        nlos_factor = self.sight.nlos_factor / self.sight.los_factor
        factor = _quantile_of_two_states(share, self.los_probability, nlos_factor, in_los_db + 1e-9, in_nlos_db + 1e-9)
        return self.gain_at(1.0) * factor


def _chance_under(deviations: Floats) -> Floats:
    """Return the normal distribution function. It is slow, so the far lower tail, where most links lie, is skipped."""
    deviations = np.asarray(deviations)
    chance, matters = np.zeros(deviations.shape), deviations > _NO_TAIL
    chance[matters] = ndtr(deviations[matters])
    return chance


@kept_by_contents(calls=4)  # Most of the worlds that a plan is judged in have the same links.
def _quantile_of_two_states(
    share: Any, los_probability: Floats | float, nlos_factor: Floats | float, in_los_db: Floats, in_nlos_db: Floats
) -> Floats:
    """Return the factor of the LoS gain that is exceeded with probability `share`, found by bisection."""
    nlos_db = 10 * np.log10(nlos_factor)
    low_db = np.minimum(nlos_db, 0) - 4 * in_nlos_db
    width_db = np.maximum(nlos_db, 0) - low_db
    for _ in range(_BISECTIONS):
        width_db = width_db / 2
        middle_db = low_db + width_db
        under = (1 - los_probability) * ndtr((middle_db - nlos_db) / in_nlos_db)
        under = under + los_probability * _chance_under(middle_db / in_los_db)
        low_db = np.where(under < 1 - share, middle_db, low_db)
    return 10 ** (low_db / 10)


def uav_range_variance_s2(fleet: Fleet) -> float:
    """Return the variance that a UAV's errors of clock and position add to a time of arrival."""
    return fleet.clock_error_s**2 + (fleet.position_error_m / propagation.SPEED_OF_LIGHT_MPS) ** 2


def lasting_range_variance_m2(radio: Radio, stations: Sequence[Station]) -> Floats:
    """Return the variance that each station's position error and clock offset add to a range.

    It is the same error in every fix.
    """
    offset_m = propagation.SPEED_OF_LIGHT_MPS * radio.station_clock_offset_s
    return np.array([station.position_error_m**2 + offset_m**2 for station in stations], float)


class LinkModel:
    """A link model applies the paper's laws or those of TR 38.901, with the losses of terrain, buildings and walls.

    Parameters
    ----------
    radio : Radio
        The scenario's radio settings, which choose the laws.
    terrain : Ground
        The ground that may block a link. The default is the paper's plane.
    extra_loss_db : Hook, optional
        A user's own function, which adds a loss in dB to each link.
    """

    def __init__(self, radio: Radio, terrain: Ground = PLANE, extra_loss_db: Hook | None = None) -> None:
        self.radio = radio
        self.terrain = terrain
        self.macro_cell = MACRO_CELLS.get(radio.ground_model)
        self.wavelength_m = propagation.SPEED_OF_LIGHT_MPS / radio.carrier_hz
        self.walls = Walls.of(radio)
        self.extra_loss_db = extra_loss_db
        air = propagation.environment(radio)
        # A map of buildings says what the environment could only guess.
        self.air_sight = _UNCHANGED if terrain.has_buildings else LosFactors(air.los_attenuation, air.nlos_attenuation)

    @property
    def is_flat(self) -> bool:
        """Return whether a link depends on its offset alone, so that tables and closed forms can stand for it."""
        return self.extra_loss_db is None and self.terrain.is_flat and self.macro_cell is None

    def ground(self, user_m: Floats, station_m: Floats, indoor: Ints | int = 0) -> MeanLinks:
        """Return the mean behaviour of links between users and stations.

        The paper's gain is 1 / (γ0 d^β). With `radio.ground_model`, the law is TR 38.901's RMa or UMa instead.

        Parameters
        ----------
        user_m, station_m : ndarray, shape (3, ...)
            East, north and elevation of the two ends, in metres. They broadcast against each other.
        indoor : ndarray of int, or int
            Each user's index in INDOOR, where 0 is outdoors.

        Returns
        -------
        MeanLinks
            Its arrays have the broadcast shape, without the first axis.

        References
        ----------
        Z. Yang, S. Bi and Y.-J. A. Zhang, "Deployment Optimization of Dual-functional UAVs for Integrated Localization
        and Communication".
        """
        if self.macro_cell:
            links = self._in_a_macro_cell(self.macro_cell, user_m, station_m)
            return self._indoors(self._by_the_map(links), self.walls_at(user_m, indoor))
        length_m = propagation.distance_m(station_m - user_m)
        gain = propagation.path_gain(self.radio, length_m, self.radio.ground_exponent)
        gain = self._over_the_bulge(user_m, station_m, gain)
        return self._indoors(self._at_the_site(user_m, station_m, gain, 1.0, _UNCHANGED), indoor)

    def walls_at(self, user_m: Floats, indoor: Ints | int) -> Ints | int:
        """Return each user's index in INDOOR. Whoever is in a mapped building is at least behind light walls."""
        return np.maximum(indoor, self.terrain.is_indoors(user_m)) if self.terrain.has_buildings else indoor

    def late_path(self, terrain: Obstruction) -> LatePath:
        """Return how much longer than the string over mapped buildings the first path of each link is."""
        if not self.terrain.has_buildings:
            return _NEVER_LATE
        return LatePath(LATE_PER_ROOT_M * np.sqrt(terrain.excess_m), _LATE_SPREAD)

    def _by_the_map(self, links: MeanLinks) -> MeanLinks:
        """Let a map of buildings, if there is one, say which links are in sight and how late the others are."""
        if not self.terrain.has_buildings:
            return links
        in_sight = np.broadcast_to(~links.terrain.blocked, links.path_gain.shape)
        return replace(links.given(in_sight), late=self.late_path(links.terrain))

    def _indoors(self, links: MeanLinks, indoor: Ints | int) -> MeanLinks:
        if not np.any(indoor):
            return links
        path_gain = links.path_gain * 10 ** (-self.walls.mean_db[indoor] / 10)
        return replace(links, path_gain=path_gain, wall_db=self.walls.deviation_db[indoor])

    def _over_the_bulge(self, user_m: Floats, station_m: Floats, gain: Floats) -> Floats:
        """Return the gain with the loss to the Earth's bulge.

        A ground law holds a part of the smooth Earth's loss already, so the larger of the two losses is taken.
        """
        if self.terrain.is_flat:
            return gain
        length_m = propagation.distance_m(station_m - user_m)
        far = length_m > _NO_BULGE_M
        if not far.any():
            return gain
        ends_m = (end_m[:, far] for end_m in np.broadcast_arrays(user_m, station_m))
        loss_db = smooth_earth_db(length_m[far], effective_heights_m(self.terrain, *ends_m), self.radio.carrier_hz)
        over_a_sphere = propagation.path_gain(self.radio, length_m[far], 2) * 10 ** (-loss_db / 10)
        gain = np.array(gain)
        gain[far] = np.where(loss_db > 0, np.minimum(gain[far], over_a_sphere), gain[far])
        return gain

    def _geometry(self, user_m: Floats, station_m: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the horizontal and the slant distance, and the mast's and the user's height above their ground."""
        east_m, north_m, up_m = station_m - user_m
        across_m = np.hypot(east_m, north_m)
        mast_m, height_m = (self.terrain.lowered_m(end_m)[2] for end_m in (station_m, user_m))
        return across_m, np.hypot(across_m, up_m), mast_m, height_m

    def _in_a_macro_cell(self, cell: MacroCell, user_m: Floats, station_m: Floats) -> MeanLinks:
        """Apply TR 38.901.

        A blocked link is NLoS, and loses the larger of that loss and its LoS loss with the diffraction.
        """
        across_m, _, _, height_m = geometry = self._geometry(user_m, station_m)
        losses = cell.losses(*geometry, self.radio.carrier_hz)
        # Past its breakpoint the TR's law loses more than the smooth Earth takes, as far as it is ever heard.
        links = self._at_the_site(user_m, station_m, 10 ** (-losses.los_db / 10), 1.0, _UNCHANGED)
        nlos_factor = np.minimum(10 ** ((losses.los_db - losses.nlos_db) / 10) * links.terrain.loss, 1)
        return replace(
            links,
            los_probability=np.where(links.terrain.blocked, 0.0, cell.los_probability(across_m, height_m)),
            sight=LosFactors(1.0, nlos_factor),
            los_shadowing_db=losses.los_shadowing_db,
            nlos_shadowing_db=cell.nlos_shadowing_db,
            los_is_static=True,
            late=cell.late,
        )

    def air(self, user_m: Floats, uav_m: Floats, indoor: Ints | int = 0) -> MeanLinks:
        """Return the mean behaviour of links between users and UAVs.

        The mean gain is (p + (1 − p) κ) / (γ0 d^α), where p is the probability of a line of sight.

        Parameters
        ----------
        user_m, uav_m : ndarray, shape (3, ...)
            East, north and elevation of the two ends, in metres. They broadcast against each other.
        indoor : ndarray of int, or int
            Each user's index in INDOOR, where 0 is outdoors.

        Returns
        -------
        MeanLinks
            Its arrays have the broadcast shape, without the first axis.

        References
        ----------
        Z. Yang, S. Bi and Y.-J. A. Zhang, "Deployment Optimization of Dual-functional UAVs for Integrated Localization
        and Communication".
        """
        offset_m = uav_m - user_m
        length_m = propagation.distance_m(offset_m)
        gain = propagation.path_gain(self.radio, length_m, self.radio.air_exponent)
        elevation_sine = propagation.elevation_sine(offset_m, length_m)
        los_probability = propagation.los_probability(self.radio, elevation_sine)
        links = self._at_the_site(user_m, uav_m, gain, los_probability, self.air_sight)
        return self._indoors(self._among_buildings(links, elevation_sine), self.walls_at(user_m, indoor))

    def air_shadowing_db(self, elevation_sine: Floats) -> Floats | float:
        """Return the standard deviation of an air link's shadowing, in dB, at the sine of its elevation."""
        if not self.radio.air_shadowing_db:
            return 0.0
        sines = np.sin(np.radians([_SHADOWED_FROM_DEG, _SHADOWED_IN_FULL_DEG]))
        return np.interp(elevation_sine, sines, [0, self.radio.air_shadowing_db])

    def _among_buildings(self, links: MeanLinks, elevation_sine: Floats) -> MeanLinks:
        """Add to air links what belongs to a place: the shadowing and, in the field, the sight and the late path."""
        shadowing_db = self.air_shadowing_db(elevation_sine)
        links = replace(links, los_shadowing_db=shadowing_db, nlos_shadowing_db=shadowing_db)
        if self.radio.air_model == "paper":
            return links
        if self.terrain.has_buildings:
            return self._by_the_map(replace(links, los_is_static=True, nlos_shadowing_db=_BLOCKED_SPREAD_DB))
        return replace(links, los_is_static=True, late=tr38901.LATE_IN_THE_AIR[self.radio.environment])

    def _at_the_site(
        self, user_m: Floats, anchor_m: Floats, gain: Floats, los_probability: Floats | float, sight: LosFactors
    ) -> MeanLinks:
        gain = gain / self.own_loss(user_m, anchor_m)
        if self.terrain.is_flat:
            return MeanLinks(gain, los_probability, sight)
        terrain = self.terrain.obstruction(user_m, anchor_m, self.wavelength_m)
        delay_s = terrain.excess_m / propagation.SPEED_OF_LIGHT_MPS
        return MeanLinks(gain / terrain.loss, los_probability, sight, delay_s, terrain)

    def flat_air_at_one_metre(self, elevation_sine: Floats, indoor: Ints | int = 0) -> MeanLinks:
        """Return air links of one metre over flat ground, from which tables are built.

        Any air link is one of these, times its length to the power −`air_exponent`, divided by the site's own losses.
        """
        gain = np.full(elevation_sine.shape, 1 / propagation.reference_loss(self.radio))
        links = MeanLinks(gain, propagation.los_probability(self.radio, elevation_sine), self.air_sight)
        return self._indoors(self._among_buildings(links, elevation_sine), indoor)

    def gain_in_sight(self, user_m: Floats, anchor_m: Floats, is_station: Bools) -> Floats:
        """Return the median gain that links would have in sight: to stations by TR 38.901, and to UAVs."""
        assert self.macro_cell
        _, slant_m, _, _ = geometry = self._geometry(user_m, anchor_m)
        on_ground = 10 ** (-self.macro_cell.losses(*geometry, self.radio.carrier_hz).los_db / 10)
        in_air = propagation.path_gain(self.radio, slant_m, self.radio.air_exponent)
        return np.where(is_station, on_ground, in_air) / self.own_loss(user_m, anchor_m)

    def own_loss(self, user_m: Floats, anchor_m: Floats) -> Floats | float:
        """Return the factor by which a user's own function divides the gain of these links."""
        if self.extra_loss_db is None:
            return 1.0
        user_m, anchor_m = np.broadcast_arrays(user_m, anchor_m)
        if not user_m.size:
            return np.ones(user_m.shape[1:])
        ends_m = user_m.reshape(3, -1).T, anchor_m.reshape(3, -1).T
        loss_db = _own_loss_db(self.extra_loss_db, *ends_m)
        _check_repeatable(self.extra_loss_db, *ends_m, loss_db)
        return 10 ** (loss_db.reshape(user_m.shape[1:]) / 10)


def _check_repeatable(hook: Hook, user_m: Floats, anchor_m: Floats, loss_db: Floats) -> None:
    """Ask again about a few links, in another order. The planner and the run must get the same loss for a link."""
    links = np.unique(np.linspace(0, len(loss_db) - 1, _LINKS_ASKED_AGAIN).astype(int))[::-1]
    again_db = _own_loss_db(hook, user_m[links], anchor_m[links])
    worst = np.abs(again_db - loss_db[links]).argmax()
    first_db, second_db = loss_db[links[worst]], again_db[worst]
    if abs(first_db - second_db) > 0.01:
        raise hook.refusal(
            f"gave one link {first_db:.4g} dB and then {second_db:.4g} dB, so it is random or depends on the order",
            "Return a loss that depends on the link's two ends alone. For shadowing, draw a map once, outside the "
            "function, and look each position up in it; or set radio.air_shadowing_db.",
        )


def _own_loss_db(hook: Hook, user_m: Floats, anchor_m: Floats) -> Floats:
    """Ask a user's function about links of shape (links, 3). An infinite loss is a link that is gone."""
    wanted = f"a loss in dB for each link: shape ({len(user_m)},)"
    loss_db = hook.numbers(hook(user_m.copy(), anchor_m.copy()), wanted, (), (len(user_m),))
    loss_db = np.broadcast_to(loss_db, len(user_m))
    is_usable = loss_db > -_LOSS_LIMIT_DB
    if not is_usable.all():
        link = is_usable.argmin()
        ends = f"from {user_m[link].round(1).tolist()} to {anchor_m[link].round(1).tolist()}"
        raise hook.refusal(f"returned {loss_db[link]} for the link {ends}", "Return 0 where nothing is added.")
    return np.minimum(loss_db, _LOSS_LIMIT_DB)


_USERS_AT_ONCE = 500


def outside_the_model(model: LinkModel, user_m: Floats, station_m: Floats) -> Iterator[str]:
    """Yield a note if any link between these users and stations is outside the range of TR 38.901."""
    cell = model.macro_cell
    if cell is None or not user_m.size or not station_m.size:
        return
    near = far = 0
    for start in range(0, user_m.shape[1], _USERS_AT_ONCE):
        across_m = np.hypot(*(user_m[:2, start : start + _USERS_AT_ONCE, None] - station_m[:2, None]))
        near += int((across_m < NEAREST_M).sum())
        far += int((across_m > cell.farthest_m).sum())
    counts = {f"links under {NEAREST_M:g} m": near, f"links over {cell.farthest_m / 1000:g} km": far}
    ends = {"masts": (station_m, cell.mast_heights_m), "users": (user_m, cell.user_heights_m)}
    for name, (position_m, (low_m, high_m)) in ends.items():
        _, _, height_m = model.terrain.lowered_m(position_m)
        counts[f"{name} not {low_m:g} to {high_m:g} m up"] = int(((height_m < low_m) | (height_m > high_m)).sum())
    outside = [f"{what}: {count:,}" for what, count in counts.items() if count]
    low_ghz, high_ghz = cell.carriers_ghz
    if not low_ghz <= model.radio.carrier_hz / 1e9 <= high_ghz:
        outside.append(f"a carrier that is not from {low_ghz:g} to {high_ghz:g} GHz")
    if outside:
        listed = "; ".join(outside)
        yield f"Some ground links are outside the range of {cell.name}, which is stretched to them ({listed})."
