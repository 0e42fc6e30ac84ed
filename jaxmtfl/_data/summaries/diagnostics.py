"""Signs that scores and their correlations do not belong together, from linked pairs."""

import numpy as np

_LINKED, _TWINS = 0.5, 0.9
_SURE = 12  # nats
_LEAST_SCORE, _MANY_FLIPS = 2.5, 5
_PANEL_SLACK = 0.1  # added to the variance of one score given the other
_MOST_OF_A_PAIR = 3  # nats, so that a few strong effects cannot decide


def seems_squared(matrix: np.ndarray, z: np.ndarray) -> bool:
    """Whether `(k, d)` scores fit the roots of a matrix without a negative entry better than it."""
    if matrix.min() < 0:
        return False
    if any(len(flipped(matrix, own)) >= _MANY_FLIPS for own in z):
        return True
    others = np.where(matrix < 0.99, matrix, 0)
    features = np.flatnonzero(others.max(axis=1) > _LINKED)
    partners = others[features].argmax(axis=1)
    given, first, second = matrix[features, partners], z[:, features], z[:, partners]

    def log_density(gap: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        return -(np.square(gap) / (2 - 2 * correlation) + np.log(1 - correlation)) / 2

    alike, opposed = (log_density(first - sign * second, np.sqrt(given)) for sign in (1, -1))
    # Rivals in which none, some or half of the roots are negative.
    shares = np.array([1e-9, 0.05, 0.15, 0.5])[:, None, None]
    with np.errstate(invalid="ignore"):
        rivals = np.logaddexp(alike + np.log1p(-shares), opposed + np.log(shares))
    gains = (rivals - log_density(first - second, given)).clip(-_MOST_OF_A_PAIR, _MOST_OF_A_PAIR)
    return bool(np.nansum(gains, axis=(1, 2)).max() > _SURE)


def mismatch(matrix: np.ndarray, z: np.ndarray) -> float:
    """By what share of the larger one's square near duplicates' scores differ beyond reason.

    Noise and one effect part them by little. Any more shows that they differ in the study.
    """
    own, other = np.nonzero(np.triu(np.abs(matrix) >= _TWINS, 1) & ~np.isnan(z + z[:, None]))
    correlation, larger = matrix[own, other], np.maximum(np.square(z[own]), np.square(z[other]))
    gap = z[own] - np.sign(correlation) * z[other]
    excess = np.square(gap) - 2 * (1 - np.abs(correlation)) * (1 + larger)
    return max(excess @ larger / (larger @ larger + _SURE**2), 0)


def flipped(matrix: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The features whose score most of their strong neighbours would rather have negated."""
    strong = np.flatnonzero(np.abs(z) > _LEAST_SCORE)
    own, other = np.nonzero(np.abs(matrix[np.ix_(strong, strong)]) >= _LINKED)
    own, other = strong[own[own != other]], strong[other[own != other]]
    correlation, sizes = matrix[own, other], np.sort(np.abs([z[own], z[other]]), axis=0)
    evidence = 2 * correlation * z[own] * z[other] / (1 - np.square(correlation) + _PANEL_SLACK)
    # With the other sign, the weaker score must be about what the stronger implies.
    implied = np.abs(correlation) * sizes[1]
    would_fit = (sizes[0] > implied / 2) & (sizes[0] < 2 * implied)
    votes = 1.0 * ((evidence < -_SURE) & would_fit) - (evidence > _SURE)
    return np.flatnonzero(np.bincount(own, votes, len(z)) > 0)
