"""Estimates over the first axis, the seeds, with their Monte Carlo standard errors.

Each counts only the entries that are `used`, and is NaN where those are too few.
"""

import numpy as np


@np.errstate(invalid="ignore", divide="ignore")
def mean(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its standard error."""
    n = used.sum(axis=0)
    centre = values.sum(axis=0, where=used) / n
    squares = np.square(values - centre).sum(axis=0, where=used)
    return centre, np.sqrt(np.where(n > 1, squares / (n * (n - 1)), np.nan))


@np.errstate(invalid="ignore")
def median(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median, and its standard error as the bootstrap gives it (Maritz and Jarrett, 1978)."""
    from scipy.special import betainc  # slow to import

    ordered, counts = np.sort(np.where(used, values, np.nan), axis=0), used.sum(axis=0)
    centre, error = np.full(counts.shape, np.nan), np.full(counts.shape, np.nan)
    for n in np.unique(counts[counts > 0]):
        own = ordered[:n, counts == n]
        centre[counts == n] = np.median(own, axis=0)
        # The chance that each value is the median of a resample.
        chance = np.diff(betainc((n + 1) / 2, (n + 1) / 2, np.arange(n + 1) / n))
        error[counts == n] = np.sqrt(chance @ np.square(own - chance @ own)) if n > 1 else np.nan
    return centre, error
