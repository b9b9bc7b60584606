"""These confidence intervals are two-sided, at level 1 − alpha. In their counts, correlated samples count less."""

import numpy as np
from scipy import special

from ilacsim.scenarios.arrays import Floats

Interval = tuple[Floats, Floats]


def normal_quantile(alpha: float) -> float:
    """Return how many standard deviations an interval reaches on each side."""
    return float(-special.ndtri(alpha / 2))


def of_mean(mean: Floats, standard_error: Floats, alpha: float) -> Interval:
    """Return the confidence interval of a Gaussian mean."""
    return mean - normal_quantile(alpha) * standard_error, mean + normal_quantile(alpha) * standard_error


def of_mean_square(mean_square: Floats, degrees: Floats, alpha: float) -> Interval:
    """Return the confidence interval of a variance, from the χ² distribution."""
    return (
        mean_square * degrees / special.chdtri(degrees, alpha / 2),
        mean_square * degrees / special.chdtri(degrees, 1 - alpha / 2),
    )


def of_root_mean_square(rms: Floats, degrees: Floats, alpha: float) -> Interval:
    """Return the confidence interval round a root mean square, such as an RMSE, from the χ² distribution."""
    low, high = of_mean_square(rms**2, degrees, alpha)
    return np.sqrt(low), np.sqrt(high)


def log_determinant_moments(count: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance of ln(sample det / true det) for `count` Gaussian vectors in three dimensions.

    By Bartlett's decomposition of the Wishart distribution, that ratio is a product of three χ² variables.
    """
    degrees = np.maximum(count, 3.5)
    halves = (degrees - np.arange(3)[:, None]) / 2
    return (special.digamma(halves) - np.log(degrees / 2)).sum(axis=0), special.polygamma(1, halves).sum(axis=0)


def log_inverse_determinant(products: Floats, samples: Floats, count: Floats) -> Floats:
    """Return an unbiased estimate of ln(1/det) of second moments, from sums of products of shape (3, 3, owners).

    `count` is what the samples are worth. An anchor's slow error, which makes it less, lies along one axis only.
    """
    sign, log_determinant = np.linalg.slogdet(products.transpose(2, 0, 1) / samples[:, None, None])
    log_bias = log_determinant_moments(samples)[0] - (1 / count - 1 / samples)
    return np.where(sign > 0, log_bias - log_determinant, np.nan)


def of_log_normal(value: Floats, alpha: float, log_variance: Floats, log_bias: Floats | float = 0.0) -> Interval:
    """Return the interval round a positive estimate whose logarithm runs high by `log_bias`. It holds the estimate."""
    low, high = of_mean(np.log(value) - log_bias, np.sqrt(log_variance), alpha)
    return np.minimum(np.exp(low), value), np.maximum(np.exp(high), value)


def of_share(share: Floats, count: Floats, alpha: float) -> Interval:
    """Return Clopper and Pearson's interval round a share of `count` samples."""
    hits, misses = share * count, (1 - share) * count
    return (
        np.where(hits > 0, special.betaincinv(hits, misses + 1, alpha / 2), 0.0),
        np.where(misses > 0, special.betaincinv(hits + 1, misses, 1 - alpha / 2), 1.0),
    )


def of_bounded_mean(mean: Floats, variance: Floats, reach: float, count: Floats, alpha: float) -> Interval:
    """Return Bernstein's interval round a positive mean. It holds for rare events too, such as NLoS overhead."""
    tail = np.log(2 / alpha) / count
    half = reach * tail / 3 + np.sqrt((reach * tail / 3) ** 2 + 2 * variance * tail)
    return np.maximum(mean - half, 0), mean + half


def effective_count(count: Floats, shared: Floats, shared_root: Floats, inflation: Floats | float) -> Floats:
    """Return how many independent samples `count` is worth when a part of each comes from slow, shared errors.

    `shared` sums each sample's correlation with that part; `shared_root` sums the root of that user by
    user, which takes the shared part as the same for all users.
    """
    return count**2 / np.maximum(count - shared + inflation * shared_root**2, 1e-300)
