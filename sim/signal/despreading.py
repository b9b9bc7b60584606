"""This kernel sums what links leave on a receiver's subcarriers after despreading."""

import math
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Complexes, Floats, Ints, compiled, summing_step


class Paths(NamedTuple):
    """Each path leads from a link into the sums of a measured one: its own, or one that it collides with."""

    source: Ints
    victim: Ints
    gain: Ints
    """This is each path's index among the gains."""
    angle_rad: Floats
    """A path's delay turns one subcarrier against the next by this angle. The shape is (occasions, paths)."""


@summing_step
def _add_subcarrier(response: Complexes, paths: Paths, gains: Complexes, ramps: Complexes, total: Complexes) -> None:
    for path in range(len(ramps)):
        source, victim = np.uint64(paths.source[path]), np.uint64(paths.victim[path])
        total[victim] += response[source] * gains[np.uint64(paths.gain[path])] * ramps[path]


@compiled
def despread_paths(
    responses: Complexes, paths: Paths, gains: Complexes, phase: Ints, centre: float, sums: Complexes
) -> None:
    """Add each path's response, delayed and despread. Responses and sums have shape (subcarriers, blocks, occasions,
    links), and gains (phases, gains, subcarriers, blocks), as the sequences change with each occasion's `phase`.
    """
    subcarriers, blocks, occasions, _ = sums.shape
    steps, ramps = np.empty(len(paths.source), np.complex128), np.empty(len(paths.source), np.complex128)
    for occasion in range(occasions):
        for path, angle_rad in enumerate(paths.angle_rad[occasion]):
            steps[path] = complex(math.cos(angle_rad), -math.sin(angle_rad))
            ramps[path] = complex(math.cos(centre * angle_rad), math.sin(centre * angle_rad))
        for subcarrier in range(subcarriers):
            for block in range(blocks):
                response, total = responses[subcarrier, block, occasion], sums[subcarrier, block, occasion]
                _add_subcarrier(response, paths, gains[phase[occasion], :, subcarrier, block], ramps, total)
            for path in range(len(ramps)):
                ramps[path] *= steps[path]
