"""Seeded random anchor layouts, good and bad, with their true ranges."""

import numpy as np
import pandas as pd

from tests.support import places

KINDS = ("line", "bent line", "plane", "slope", "wall", "cluster", "room")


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
