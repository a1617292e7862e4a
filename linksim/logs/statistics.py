"""The 95% confidence intervals of means, ratios and error rates."""

import numpy as np
from scipy.special import betaincinv, stdtrit

Interval = tuple[float, float, float]
"""An estimate, then the low and the high end of its interval, which are NaN for one sample."""


def mean_interval(samples: np.ndarray) -> Interval:
    """Student's interval for the mean of independent samples."""
    return ratio_interval(samples, np.ones(len(samples)))


def ratio_interval(numerators: np.ndarray, denominators: np.ndarray) -> Interval:
    """For the ratio of the means of paired samples, by the delta method."""
    count, scale = len(numerators), np.mean(denominators)
    if not scale:
        return np.nan, np.nan, np.nan
    ratio = float(np.mean(numerators) / scale)
    if count < 2:
        return ratio, np.nan, np.nan
    error = np.std(numerators - ratio * denominators, ddof=1) / abs(scale) / np.sqrt(count)
    half = float(stdtrit(count - 1, 0.975) * error)
    return ratio, ratio - half, ratio + half


def error_rate_interval(
    errors: np.ndarray, trials: np.ndarray, frames: int | None = None
) -> Interval:
    """The rate of bit or block errors, from their counts in each frame or in each run.

    Errors come in bursts, so the trials are not independent. This is Korn and Graubard's interval:
    Clopper and Pearson's, for as many trials as would explain the spread between the counts.
    Without any error the estimate is NaN, and nothing is known of the bursts' size. The high end
    then bounds the share of frames in error, of which the runs hold `frames` in all. That is far
    above a measured rate, so tables and plots show the count of zero and not this bound.
    """
    unseen = 1 - 0.05 ** (1 / (frames or len(errors)))
    if not errors.any():
        return np.nan, 0.0, unseen
    rate, _, high = ratio_interval(errors, trials)
    if len(errors) < 2:
        return rate, np.nan, np.nan
    if rate == 1:
        return rate, 1 - unseen, 1.0
    variance = ((high - rate) / 1.96) ** 2
    independent = min(rate * (1 - rate) / max(variance, 1e-300), trials.sum())
    # At least one burst of errors was seen, and one stretch without. Counting less than one would
    # put an end of the interval dozens of decades away.
    independent = max(independent, 1 / rate, 1 / (1 - rate))
    wrong, right = rate * independent, (1 - rate) * independent
    low, exact_high = betaincinv(wrong, right + 1, 0.025), betaincinv(wrong + 1, right, 0.975)
    return rate, float(low), float(min(max(exact_high, high), 1))
