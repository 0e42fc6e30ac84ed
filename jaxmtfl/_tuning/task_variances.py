"""The variance by which to weigh the squared errors of each task."""

import numpy as np

_FEW_ROWS = 10  # with fewer, a sample variance can be off by orders of magnitude
_ONE_UNIT = 2.5  # tasks whose spreads are typically within this factor of their mean share a unit


def task_variances(variances: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
    """The sample variances, unless a task has so few rows that chance would let it outweigh all.

    Tasks that share a unit then get their pooled variance. Otherwise the logarithms of the small
    tasks' variances are drawn towards the mean of all, by empirical Bayes.
    """
    is_small, is_known = n_rows < _FEW_ROWS, n_rows >= 2
    if not is_small.any() or is_known.sum() < 2:
        return variances
    from scipy.special import digamma, polygamma  # slow to import

    # The logarithm of a χ² variable has a known bias and variance.
    half = np.maximum(n_rows - 1, 1) / 2  # of the degrees of freedom
    logs, noise = np.log(variances * (half + 0.5)) - digamma(half), polygamma(1, half)
    # Its lower tail is long: two targets can agree to many digits.
    logs = np.where(is_small, np.maximum(logs, np.quantile(logs[is_known], 0.1)), logs)
    between = _variance_between(logs[is_known], 1 / noise[is_known])
    if between < (2 * np.log(_ONE_UNIT)) ** 2:
        return np.full_like(variances, np.average(variances, weights=n_rows))
    precision = is_known / (between + noise)
    mean = np.average(logs, weights=precision)
    return np.where(is_small, np.exp(mean + between * precision * (logs - mean)), variances)


def _variance_between(values: np.ndarray, precision: np.ndarray) -> float:
    """DerSimonian and Laird's estimate of the variance that the values' noise does not explain."""
    spread = precision @ np.square(values - np.average(values, weights=precision))
    scale = precision.sum() - precision @ precision / precision.sum()
    return max(spread - (len(values) - 1), 0) / scale
