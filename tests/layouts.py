"""Seeded random anchor layouts, good and bad, with their true ranges."""

import numpy as np
import pandas as pd

from tests.support import places

KINDS = ("line", "bent line", "plane", "slope", "wall", "cluster", "room")
HALL_M = np.array(
    [[0, 0, 3], [40, 0, 6], [40, 30, 3], [0, 30, 9], [20, 15, 12], [20, -5, 2], [45, 15, 8], [-5, 15, 2.0]]
)


def anchors_m(kind, rng, count):
    """About one unit across."""
    spread = {"line": (1, 0.002, 0.002), "bent line": (1, 0.05, 0.02), "wall": (1, 0.003, 0.3), "room": (1, 1, 0.3)}
    anchor_m = rng.uniform(-0.5, 0.5, (count, 3)) * spread.get(
        kind, (0.15,) * 3 if kind == "cluster" else (1, 1, 0.003)
    )
    anchor_m[:, 2] += 0.15 + (0.2 * anchor_m[:, 0] if kind == "slope" else 0)
    cos, sin = np.cos(turn := rng.uniform(0, np.pi)), np.sin(turn)
    return anchor_m @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]


def ranges_m(anchor_m, true_m, sigma_m=0.0, repeats=1, seed=1):
    rng = np.random.default_rng(seed)
    exact_m = np.linalg.norm(np.atleast_2d(true_m).repeat(repeats, axis=0)[:, None] - anchor_m, axis=2)
    return exact_m + rng.normal(0, sigma_m, exact_m.shape) + rng.uniform(-100, 100, (len(exact_m), 1))


def stroll_m(time_s, seed=1, standing=0.4):
    """Between random places in the hall at 1.3 m/s, with some halts of up to a minute."""
    rng = np.random.default_rng(seed)
    stops_m = rng.uniform([3, 3, 1], [37, 27, 1], (400, 3)).repeat(2, axis=0)
    legs_s = np.linalg.norm(np.diff(stops_m, axis=0), axis=1) / 1.3
    legs_s[::2] = rng.uniform(10, 60, 400) * (rng.random(400) < standing) + 1e-6
    return np.column_stack([np.interp(time_s, np.append(0, legs_s.cumsum()), values) for values in stops_m.T])


def tables(anchor_m, range_m):
    epoch, anchor = np.nonzero(np.isfinite(range_m))
    rows = {"epoch": epoch, "anchor": [f"a{number + 1}" for number in anchor], "range_m": range_m[epoch, anchor]}
    return pd.DataFrame(places("a", anchor_m)), pd.DataFrame(rows)


def random_log(seed, epochs=200):
    """The two tables, the options of `locate`, the truth, and the kind of layout."""
    rng = np.random.default_rng(seed)
    kind, scale_m = KINDS[seed % len(KINDS)], rng.choice([8.0, 60.0, 2000.0])
    anchor_m = scale_m * anchors_m(kind, rng, rng.integers(5, 10))
    reach = rng.choice([0.4, 0.4, 1.5, 6])
    true_m = scale_m * rng.uniform([-reach, -reach, 0.02], [reach, reach, 0.02], (epochs, 3))
    true_m = true_m if rng.random() < 0.5 else true_m[:1].repeat(epochs, axis=0)
    sigma_m = scale_m * 10 ** rng.uniform(-3.5, -1.7)
    range_m = ranges_m(anchor_m, true_m, sigma_m, seed=seed)
    options = [{}, {"z_min": 0, "z_max": 0.06 * scale_m}, {"z_min": 0, "z_max": 0.4 * scale_m}][rng.integers(3)]
    options = {"z_min": 0.02 * scale_m, "z_max": 0.02 * scale_m} if rng.random() < 0.3 else options
    options["robust"] = bool(rng.random() < 0.4)
    if rng.random() < 0.3:
        step_m = sigma_m * rng.uniform(2, 8)
        range_m = step_m * np.round(range_m / step_m)
    elif rng.random() < 0.5:
        options["sigma_m"] = sigma_m
    return tables(anchor_m, range_m), options, true_m, kind
