"""For each check, a world that it applies to, and a way to make that world or its estimator depart by a given amount.

Each departure moves the expectation of the checked quantity by `size`, as derived here from the model's own laws.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.stats import chi2

import ilacsim
from ilacsim.sim import streams
from ilacsim.sim.radio import measuring, network
from ilacsim.sim.radio.channel import Channel
from ilacsim.sim.traffic import cells
from tests.support import LIGHT_MPS, ONE_UAV, case, places

LTE_BPS = 18e6
NB_IOT_HZ = 180e3
STEP_M = np.array([100.0, 0, 0])[:, None, None, None]


def _field(**keys):
    needs = {"users__rate_bps": 1e4, "users__horizontal_rmse_m": 40, "users__vertical_rmse_m": None}
    common = {"profile": "field", "radio__shared": False, "positioning__track": False, "duration_s": 300}
    return case(planner__fixed_uavs=ONE_UAV, **needs | common | keys)


def _cells(stations, users, duration_s):
    radio = {"technology": "lte", "shared": True, "fading": False}
    keys = {"stations": places("bs", stations), "users": users, "planner": {"fixed_uavs": []}, "radio": radio}
    return case(keys | {"profile": "paper", "duration_s": duration_s, "positioning": {"period_s": 5.12}})


_MESSAGES = {"people": 100, "message_bytes": 10_000, "messages_per_hour": 0.3 * LTE_BPS / 8e4 * 36}
_CALLS = {"people": 400, "rate_bps": 64e3, "downlink_bps": 64e3, "idle_s": 270}
WORLDS = {
    "paper": lambda: case(planner__fixed_uavs=ONE_UAV, duration_s=200),
    "nb-iot": _field,
    "lte": partial(_field, radio__technology="lte", duration_s=120),
    "heights": partial(_field, positioning__assumed_height_error_m=False, radio__technology="lte", duration_s=400),
    "tracks": partial(
        _field,
        users=places("u", np.random.default_rng(1).uniform([150, 80, 1.5], [350, 250, 1.5], (24, 3))),
        positioning__track=True,
        radio__station_clock_error_s=0,
        fleet={"position_error_m": 0, "clock_error_s": 0},
        duration_s=70,
    ),
    "one cell": lambda: _cells([(0, 0, 30)], places("u", [(0, 20, 1.5)], **_MESSAGES), 100),
    "two cells": lambda: _cells([(0, 0, 30), (600, 0, 30)], places("u", [(150, 0, 1.5), (450, 0, 1.5)], **_CALLS), 600),
}


@cache
def world(name):
    return WORLDS[name]()


def _scaled(patch, owner, name, factor):
    honest = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments: factor * honest(*arguments))


def ground_outage(patch, size, check):
    """Rayleigh power is exponential, so a loss of g moves the outage from p to 1 − (1 − p)^(1/g)."""
    _scaled(patch, Channel, "ground_gain", np.log(1 - check.predicted) / np.log(1 - check.predicted - size))


def ground_gain(patch, size, _):
    _scaled(patch, Channel, "ground_gain", 1 + size)


def air_gain(patch, size, _):
    """The line of sight is lost more often, which leaves a fifth of the gain."""
    _blocked(patch, size / 0.8, 0.2)


def air_rate(patch, size, _):
    _scaled(patch, Channel, "air_fade", 2 ** (size / NB_IOT_HZ))


def air_shortfall(patch, size, check):
    _blocked(patch, size / (1 - check.predicted), 1e-3)


def _blocked(patch, share, gain):
    """Something blocks the air links for a share of the time, in spells as long as those of the line of sight."""

    def fade(channel, links, times_s, _):
        return np.where(channel.sight_level(streams.for_purpose(links, "blocked"), times_s) < share, gain, 1.0)

    patch.setattr(Channel, "air_fade", fade)


def signal_power(taps):
    return lambda patch, size, check: _scaled(patch, measuring, taps, np.sqrt(1 + size / check.predicted))


def _added_delays(patch, kind, delay_s):
    """`delay_s(toas, scene)` is added to the ToAs of the ground links, of the air links, or of all."""
    honest = network.measure

    def measure(scenario, channel, scene, *rest):
        toas = honest(scenario, channel, scene, *rest)
        is_ground = scene.association.anchors < scene.association.stations
        added_s = {"ground": is_ground, "air": ~is_ground, "all": 1}[kind] * delay_s(toas, scene)
        return replace(toas, toa_s=toas.toa_s + added_s, error_s=toas.error_s + added_s)

    patch.setattr(network, "measure", measure)


def toa_variance(kind):
    return lambda patch, size, _: _added_delays(patch, kind, lambda toas, _: (np.sqrt(1 + size) - 1) * toas.error_s)


def toa_bias(kind):
    return lambda patch, size, _: _added_delays(patch, kind, lambda *_: size / LIGHT_MPS)


def _some(share, shape, scene):
    return np.random.default_rng([int(scene.user_keys[0]), scene.occasions[0]]).random(shape) < share


def first_path(kind):
    """Some first paths are missed by 300 m."""

    def plant(patch, size, check):
        _added_delays(patch, kind, lambda toas, scene: 1e-6 * _some(size / check.predicted, toas.toa_s.shape, scene))

    return plant


def multipath_variance(patch, size, _):
    """The multipath's errors spread further round their mean."""
    honest = network.Network._batch

    def batch(*arguments):
        found = honest(*arguments)
        mean_s = found.predictions.multipath[0] / LIGHT_MPS + found.toas.states.late_s
        error_s = mean_s + np.sqrt(1 + size) * (found.toas.error_s - mean_s)
        return replace(found, toas=replace(found.toas, error_s=error_s))

    patch.setattr(network.Network, "_batch", batch)


def _changed_fixes(patch, change):
    """`change(fixes, error_m, scene)` is done to what our estimator returns."""
    honest = network.Network._locate

    def locate(*arguments):
        scene, _, _, fixes = located = honest(*arguments)
        change(fixes, fixes.position_m - scene.user_m.reshape(3, -1).T, scene)
        return located

    patch.setattr(network.Network, "_locate", locate)


def _larger_errors(patch, factor):
    def change(fixes, error_m, _):
        fixes.position_m[:] += (factor - 1) * error_m

    _changed_fixes(patch, change)


def rmse(patch, size, _):
    _larger_errors(patch, 1 + size)


def opt_d(patch, size, _):
    _larger_errors(patch, (1 + size) ** (-1 / 6))


def coverage(dimensions):
    def plant(patch, size, _):
        _larger_errors(patch, np.sqrt(chi2.ppf(0.95, dimensions) / chi2.ppf(0.95 - size, dimensions)))

    return plant


def bias(axis):
    def plant(patch, size, _):
        def change(fixes, *_):
            fixes.position_m[:, axis] += size

        _changed_fixes(patch, change)

    return plant


def fix_failures(patch, size, _):
    def change(fixes, _, scene):
        fixes.put(rows := np.flatnonzero(_some(size, len(fixes.reason), scene)), ilacsim.Fixes.blank(len(rows)))
        fixes.reason[rows] = 4

    _changed_fixes(patch, change)


def track_coverage(patch, size, _):
    """So many users' ranges are those of a place 100 m away, for the whole run."""

    def delay_s(toas, scene):
        anchor_m, user_m = scene.anchor_m[..., scene.association.anchors], scene.user_m[:, :, None]
        wrong_m, right_m = (np.linalg.norm(anchor_m - user_m - step, axis=0) for step in (STEP_M, 0))
        is_misled = streams.uniform(streams.for_purpose(scene.user_keys, "misled"), 0) < size / 0.95
        return is_misled * (wrong_m - right_m) / LIGHT_MPS

    _added_delays(patch, "all", delay_s)


def _slower_links(patch, factor, field="band_bps"):
    honest = cells.SharedCells.set_links

    def slower(self, cell, rates, power):
        honest(self, cell, rates._replace(**{field: getattr(rates, field) / factor}), power)

    patch.setattr(cells.SharedCells, "set_links", slower)


def downlink_load(patch, size, check):
    _slower_links(patch, 1 + size / check.predicted, "downlink_bps")


def connections(patch, size, check):
    """Of 400 people who call for 30 s in each 300, so many more are connected if connections are released later."""
    honest, later_s = cells.SharedCells.__init__, -270 * np.log(1 - size / (400 - check.predicted))
    patch.setattr(
        cells.SharedCells, "__init__", lambda *a, release_s, **k: honest(*a, release_s=release_s + later_s, **k)
    )


def cell_load(patch, size, check):
    _slower_links(patch, 1 + size / check.predicted)


def message_delay(patch, size, _):
    """A delay is size / (C (1 − ρ)). With links that are k times as slow, it grows by k (1 − ρ) / (1 − k ρ)."""
    _slower_links(patch, (1 + size) / (1 + 0.3 * size))


def noise_rise(patch, size, check):
    """A rise of r dB is an interference of 10^(r/10) − 1 times the noise. The load that this adds is left out."""
    factor = (10 ** ((check.predicted + size) / 10) - 1) / (10 ** (check.predicted / 10) - 1)
    honest = network.arrange_cells

    def louder(*arguments):
        found = honest(*arguments)
        return replace(found, coupling=replace(found.coupling, at_cells=factor * found.coupling.at_cells))

    patch.setattr(network, "arrange_cells", louder)


DEPARTURES = {
    "ground_outage": ("paper", ground_outage),
    "ground_gain": ("paper", ground_gain),
    "air_gain": ("paper", air_gain),
    "air_rate": ("paper", air_rate),
    "air_shortfall": ("paper", air_shortfall),
    "toa_variance": ("paper", toa_variance("all")),
    "toa_bias": ("paper", toa_bias("all")),
    **{f"toa_variance_{kind}": ("paper", toa_variance(kind)) for kind in ("ground", "air")},
    **{f"toa_bias_{kind}": ("paper", toa_bias(kind)) for kind in ("ground", "air")},
    **{f"toa_snr_{kind}": ("paper", signal_power(f"_{kind}_taps")) for kind in ("ground", "air")},
    "fix_failures": ("paper", fix_failures),
    **{f"bias_{name}": ("paper", bias(axis)) for axis, name in enumerate("xyz")},
    "horizontal_rmse": ("paper", rmse),
    "vertical_rmse": ("paper", rmse),
    "opt_d": ("paper", opt_d),
    "ellipsoid_coverage": ("paper", coverage(3)),
    **{f"toa_multipath_{kind}": ("nb-iot", multipath_variance) for kind in ("ground", "air")},
    **{f"first_path_{kind}": ("lte", first_path(kind)) for kind in ("ground", "air")},
    "horizontal_prediction": ("nb-iot", rmse),
    "vertical_prediction": ("heights", rmse),
    "stated_coverage": ("nb-iot", coverage(2)),
    "track_coverage": ("tracks", track_coverage),
    "cell_load": ("one cell", cell_load),
    "downlink_load": ("two cells", downlink_load),
    "connections": ("two cells", connections),
    "message_delay": ("one cell", message_delay),
    "uplink_noise_rise": ("two cells", noise_rise),
}
