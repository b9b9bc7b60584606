"""Two-sided confidence intervals at level 1 − alpha. Counts are effective ones: correlated samples count less."""

import numpy as np
from scipy import special

from scenarios.arrays import Floats

Interval = tuple[Floats, Floats]


def normal_quantile(alpha: float) -> float:
    """Standard deviations on each side."""
    return float(-special.ndtri(alpha / 2))


def of_mean(mean: Floats, standard_error: Floats, alpha: float) -> Interval:
    """The confidence interval of a Gaussian mean."""
    return mean - normal_quantile(alpha) * standard_error, mean + normal_quantile(alpha) * standard_error


def of_mean_square(mean_square: Floats, degrees: Floats, alpha: float) -> Interval:
    """The confidence interval of a variance, from the χ² distribution."""
    return (
        mean_square * degrees / special.chdtri(degrees, alpha / 2),
        mean_square * degrees / special.chdtri(degrees, 1 - alpha / 2),
    )


def of_root_mean_square(mean_square: Floats, degrees: Floats, alpha: float) -> Interval:
    """The confidence interval of an RMSE."""
    low, high = of_mean_square(mean_square, degrees, alpha)
    return np.sqrt(low), np.sqrt(high)


def of_share(share: Floats, count: Floats, alpha: float) -> Interval:
    """Clopper and Pearson's."""
    hits, misses = share * count, (1 - share) * count
    return (
        np.where(hits > 0, special.betaincinv(hits, misses + 1, alpha / 2), 0.0),
        np.where(misses > 0, special.betaincinv(hits + 1, misses, 1 - alpha / 2), 1.0),
    )


def of_bounded_mean(mean: Floats, variance: Floats, reach: float, count: Floats, alpha: float) -> Interval:
    """Bernstein's, for a positive mean. It holds for rare events too, such as NLoS overhead."""
    tail = np.log(2 / alpha) / count
    half = reach * tail / 3 + np.sqrt((reach * tail / 3) ** 2 + 2 * variance * tail)
    return np.maximum(mean - half, 0), mean + half


def effective_count(count: Floats, shared: Floats, shared_root: Floats, inflation: Floats | float) -> Floats:
    """Independent samples that `count` is worth when a part of each comes from slow, shared errors.

    `shared` sums each sample's correlation with that part; `shared_root` sums the root of that user by
    user, which takes the shared part as the same for all users.
    """
    return count**2 / np.maximum(count - shared + inflation * shared_root**2, 1e-300)
