"""This module gives the propulsion power of a rotary-wing UAV (Zeng, Xu and Zhang, 2019)."""

import math

WEIGHT_N = 20.0
AIR_DENSITY_KG_M3 = 1.225
DISC_AREA_M2 = 0.503
TIP_SPEED_MPS = 120.0
SOLIDITY = 0.05
FUSELAGE_DRAG_RATIO = 0.6
INDUCED_CORRECTION = 0.1
PROFILE_DRAG = 0.012

_BLADE_MASS_KG_M = AIR_DENSITY_KG_M3 * SOLIDITY * DISC_AREA_M2
_INDUCED_SPEED_MPS = math.sqrt(WEIGHT_N / (2 * AIR_DENSITY_KG_M3 * DISC_AREA_M2))
_PROFILE_POWER_W = PROFILE_DRAG / 8 * _BLADE_MASS_KG_M * TIP_SPEED_MPS**3
_INDUCED_POWER_W = (1 + INDUCED_CORRECTION) * WEIGHT_N * _INDUCED_SPEED_MPS


def propulsion_power_w(speed_mps: float, climb_mps: float = 0.0) -> float:
    """Return the propulsion power of a rotary-wing UAV that weighs 20 N.

    It is the sum of the blades' profile power, the induced power and the fuselage's drag: 168 W in a hover.

    Parameters
    ----------
    speed_mps : float
        The horizontal airspeed, in m/s.
    climb_mps : float
        The rate of climb, in m/s. A climb adds the work against gravity, and a descent gives none back.

    Returns
    -------
    float
        The power in watts.

    References
    ----------
    Zeng, Xu and Zhang (2019) give the model of level flight. We took it and its constants at second hand.
    """
    ratio = speed_mps**2 / (2 * _INDUCED_SPEED_MPS**2)
    return (
        _PROFILE_POWER_W * (1 + 3 * speed_mps**2 / TIP_SPEED_MPS**2)
        + _INDUCED_POWER_W * math.sqrt(math.hypot(1, ratio) - ratio)
        + 0.5 * FUSELAGE_DRAG_RATIO * _BLADE_MASS_KG_M * speed_mps**3
        + WEIGHT_N * max(climb_mps, 0.0)
    )
