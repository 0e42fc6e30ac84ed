"""Large matrices made from another one as it is read: with covariates, or with its gaps filled."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.dtypes import canonicalize_dtype

from jaxmtfl._backend.threads import in_shares, single_threaded_blas
from jaxmtfl._data.streamed.matrices import DenseMatrix, Matrix, SparseMatrix, is_sparse


class WithCovariates(NamedTuple):
    """It answers as a matrix does, and copies neither part."""

    features: DenseMatrix | SparseMatrix
    covariates: DenseMatrix

    @property
    def values(self) -> Any:
        """The features as they are held."""
        return self.features.values

    @property
    def shape(self) -> tuple[int, int]:
        """Of both parts together."""
        return self.features.shape[0], self.features.shape[1] + self.covariates.shape[1]

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """`vectors @ X`."""
        return np.hstack([part.correlate(vectors) for part in self])

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each column's mean and variance under each row of `weights`."""
        return tuple(np.concatenate([part.moments(weights) for part in self], axis=-1))

    def spans(self, rows: np.ndarray) -> np.ndarray:
        """Each column's range over the rows in a mask."""
        return np.hstack([part.spans(rows) for part in self])

    def multiply(self, weights: np.ndarray) -> np.ndarray:
        """`weights @ X.T`."""
        first, last = np.hsplit(weights, [self.features.shape[1]])
        return self.features.multiply(first) + self.covariates.multiply(last)

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Ascending `columns` as an array."""
        first, last = self._split(columns)
        return np.hstack([self.features.take(first), self.covariates.values[:, last]])

    def take_sparse(self, columns: np.ndarray) -> Any:
        """Ascending `columns` as a CSC matrix, if the features are one."""
        import scipy.sparse  # slow to import

        first, last = self._split(columns)
        parts = self.values[:, first], scipy.sparse.csc_array(self.covariates.values[:, last])
        return scipy.sparse.hstack(parts, format="csc")

    def at_rows(self, rows: np.ndarray) -> "WithCovariates":
        """A copy of some rows."""
        return WithCovariates(self.features.at_rows(rows), self.covariates.at_rows(rows))

    def _split(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n_features = self.features.shape[1]
        return columns[columns < n_features], columns[columns >= n_features] - n_features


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


def like_code(values: Any, code: Any) -> Any:
    """In the dtype of the code of a gap, as far as JAX has that for its arrays."""
    is_numpy = isinstance(values, np.ndarray)
    return values.astype(code.dtype if is_numpy else canonicalize_dtype(code.dtype))


def is_gap(values: Any, code: Any) -> Any:
    """Which entries are missing."""
    if not isinstance(values, np.ndarray) or not isinstance(code, np.ndarray | np.generic):
        return (values != values) & (code != code) | (like_code(values, code) == code)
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
