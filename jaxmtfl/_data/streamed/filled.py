"""A large matrix whose missing entries are filled as they are read."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmtfl._backend.threads import in_shares, single_threaded_blas
from jaxmtfl._data.streamed.matrices import DenseMatrix, Matrix, SparseMatrix, is_sparse


class FilledMatrix(DenseMatrix):
    """Each entry that is `code` reads as its column's entry of `means`."""

    def __init__(self, values: Any, code: Any, means: np.ndarray) -> None:
        super().__init__(values)
        self.code, self.means = code, means

    def __reduce__(self) -> tuple[Any, ...]:
        return FilledMatrix, (*super().__reduce__()[1], self.code, self.means)

    def at_rows(self, rows: np.ndarray) -> "FilledMatrix":
        """A copy of some rows, with the same means."""
        return FilledMatrix(super().at_rows(rows).values, self.code, self.means)

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Ascending `columns`, filled."""
        return self._filled(super().take(columns), columns)

    def tiles(self, share: slice = slice(None)) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """One pass, filled."""
        for rows, columns, tile in super().tiles(share):
            yield rows, columns, self._filled(tile, columns)

    def _row(self, row: Any) -> np.ndarray:
        return self._filled(super()._row(row), slice(None))

    def _filled(self, part: np.ndarray, columns: Any) -> np.ndarray:
        filled = part.astype(float)
        np.copyto(filled, self.means[columns], where=is_gap(part, self.code))
        return filled


def is_gap(values: Any, code: Any) -> Any:
    """Which entries are missing."""
    if not isinstance(values, np.ndarray) or not isinstance(code, np.ndarray | np.generic):
        return (values != values) & (code != code) | (values.astype(code.dtype) == code)
    if np.isnan(code):
        return values != values
    # A whole number is compared in the array's own dtype, which is quicker.
    is_exact = float(code).is_integer() and abs(float(code)) < 2**24
    return values == int(code) if is_exact else values.astype(code.dtype) == code


def known_sums(values: Any, code: Any, weight: np.ndarray) -> np.ndarray:
    """`(2, d)` each column's weighted sum, and weighted count, of the entries that are known."""
    if is_sparse(values):
        X = SparseMatrix(values).values
        gaps = is_gap(X.data, code)
        totals, lost = (_like(X, data).T @ weight for data in (np.where(gaps, 0, X.data), gaps))
        return np.stack(
            [totals, np.where(lost < (1 - 1e-9) * weight.sum(), weight.sum() - lost, 0)]
        )
    matrix, sums = DenseMatrix(values), np.zeros((2, values.shape[1]))

    def add(share: slice) -> None:
        for rows, columns, tile in matrix.tiles(share):
            known = ~is_gap(tile, code)
            sums[0, columns] += weight[rows] @ np.where(known, tile, 0).astype(float, copy=False)
            sums[1, columns] += weight[rows] @ known.astype(float)

    with single_threaded_blas():
        in_shares(add, sums.shape[1], values.size)
    return sums


def filled_matrix(values: Any, code: Any, means: np.ndarray) -> Matrix:
    """A sparse matrix gets a copy of its stored values, which are few."""
    if not is_sparse(values):
        return FilledMatrix(values, code, means)
    if code == 0:
        raise ValueError("A sparse X does not store its zeros, so 0 cannot mark a missing value.")
    X = SparseMatrix(values).values
    gaps, data = np.flatnonzero(is_gap(X.data, code)), X.data.astype(means.dtype)
    data[gaps] = means[np.searchsorted(X.indptr, gaps, side="right") - 1]
    return SparseMatrix(_like(X, data))


def _like(X: Any, data: np.ndarray) -> Any:
    return type(X)((data, X.indices, X.indptr), X.shape)
