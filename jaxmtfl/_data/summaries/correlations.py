"""Checking and repairing a correlation matrix, and signs that the scores do not belong to it."""

from typing import Any

import numpy as np

from jaxmtfl._data.name_match import Labels
from jaxmtfl._data.summaries.moments import Spectrum
from jaxmtfl._results.failures import warn

_ROUNDING = 0.011  # two digits, and a little more
# Of the least eigenvalue, over the root of d. Rounding to two digits gives about -0.006.
_ODD, _HOPELESS = -0.02, -0.1
_SHRINKAGES = np.geomspace(1e-8, 1, 17)
_LINKED, _TWINS = 0.5, 0.9
_SURE = 12  # nats
_LEAST_SCORE, _MANY_FLIPS = 2.5, 5
_PANEL_SLACK = 0.1  # added to the variance of one score given the other
_MOST_OF_A_PAIR = 3  # nats, so that a few strong effects cannot decide


def repaired(matrix: np.ndarray, title: str, features: Labels) -> Any:
    """The spectrum of a correlation matrix near this one, without its negative eigenvalues."""
    _check_entries(matrix, title, features)
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1)
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < _ODD * len(values) ** 0.5:
        fault = (
            f"{title} is far from positive semidefinite: it has the eigenvalue {values[0]:.3g}, "
            f"most of all at {features[np.abs(vectors[:, 0]).argmax()]!r}. Compute all of it from "
            "the same rows, with its signs, and do not set its small entries to 0."
        )
        if values[0] < _HOPELESS * len(values) ** 0.5:
            raise ValueError(fault)
        warn(fault)
    if values[0] < -_SHRINKAGES[0]:
        rows = vectors * np.sqrt(values.clip(0))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(rows @ rows.T)
    return Spectrum(values.clip(0), vectors)  # type: ignore[arg-type]


def reconciled(spectrum: Any, with_y: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The matrix, shrunk towards the identity until the features explain at most all of each y.

    So the `(k, d)` correlations with y stay as they are, also where a small panel is singular. Any
    that are NaN get the values that the others imply. Also gives the share of each y that is
    explained, which may stay above 1.
    """
    best = spectrum, with_y, np.full(len(with_y), np.inf)
    for shrinkage in _SHRINKAGES:
        values = (1 - shrinkage) * spectrum.values + shrinkage
        whitening, filled = spectrum.vectors / np.sqrt(values), np.nan_to_num(with_y)
        for own, gaps in zip(filled, np.isnan(with_y), strict=True):
            if gaps.any():
                own[gaps] = -np.linalg.lstsq(whitening[gaps].T, own @ whitening)[0]
        explained = np.square(filled @ whitening).sum(axis=1)
        if explained.max() > best[2].max():  # it is convex in the shrinkage
            break
        best = spectrum._replace(values=values), filled, explained
        if explained.max() <= 1 + _SHRINKAGES[0] ** 0.5:
            break
    return best


def _check_entries(matrix: np.ndarray, title: str, features: Labels) -> None:
    is_diagonal = np.eye(len(matrix), dtype=bool)
    faults = {
        "is not finite": (~np.isfinite(matrix), "Drop a feature that does not vary in the panel."),
        "has a diagonal that is not 1": (
            is_diagonal & (np.abs(matrix - 1) > _ROUNDING),
            "Give correlations. For sums of products, call tasks_from_moments.",
        ),
        "is not between -1 and 1": (np.abs(matrix) > 1 + _ROUNDING, "Give correlations."),
        "is not symmetric": (np.abs(matrix - matrix.T) > _ROUNDING, "Give both of its triangles."),
    }
    for fault, (bad, mend) in faults.items():
        if bad.any():
            row = bad.sum(axis=1).argmax()
            column = bad[row].argmax()
            place = f"{matrix[row, column]:g} for {features[row]!r} and {features[column]!r}"
            raise ValueError(f"{title} {fault}: it has {place}. {mend}")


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
