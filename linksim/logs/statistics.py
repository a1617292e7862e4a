"""95% confidence intervals."""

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
    errors: np.ndarray, bits: np.ndarray, frames: int | None = None
) -> Interval:
    """A bit error rate from the counts of frames, or of whole runs that hold `frames` in all.

    Errors come in bursts, so bits are not independent samples. This is Korn and Graubard's
    interval: Clopper and Pearson's, for as many bits as would explain the spread between the
    samples. Without any error the estimate is NaN, and the high end bounds the share of frames in
    error, which the bit error rate cannot exceed.
    """
    if not errors.any():
        return np.nan, 0.0, 1 - 0.05 ** (1 / (frames or len(errors)))
    rate, _, high = ratio_interval(errors, bits)
    if len(errors) < 2:
        return rate, np.nan, np.nan
    variance = ((high - rate) / 1.96) ** 2
    trials = min(max(rate * (1 - rate) / max(variance, 1e-300), 1), bits.sum())
    wrong, right = rate * trials, (1 - rate) * trials
    high = betaincinv(wrong + 1, right, 0.975) if right else 1.0
    return rate, float(betaincinv(wrong, right + 1, 0.025)), float(high)
