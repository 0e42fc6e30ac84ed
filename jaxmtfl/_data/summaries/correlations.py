"""Checking and repairing a correlation matrix that may be rounded, or from other people."""

from typing import Any

import numpy as np

from jaxmtfl._data.name_match import Labels
from jaxmtfl._data.summaries.pseudo_rows import Spectrum
from jaxmtfl._results.failures import warn

_ROUNDING = 0.011  # two digits, and a little more
# Of the least eigenvalue, over the root of d. Rounding to two digits gives about -0.006.
_ODD, _HOPELESS = -0.02, -0.1
_SHRINKAGES = np.geomspace(1e-8, 1, 17)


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
