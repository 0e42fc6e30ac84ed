"""One large matrix, and the few things that are asked of it. Sums are taken in float64."""

import sys
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from jaxmtfl._backend.threads import in_shares, single_threaded_blas
from jaxmtfl._data.genetics.genotypes import Genotypes
from jaxmtfl._data.streamed.mapped import for_pickle
from jaxmtfl._environment import require_memory

_TILE = 128, 2048  # across and along the order in memory; as float64 it stays in the cache
_MAX_TAKEN = 1e8  # entries; a product with more columns than this holds is a pass


class DenseMatrix:
    """An array of any real dtype, in memory or mapped, or genotypes. It is only ever read."""

    def __init__(self, values: Any) -> None:
        self.values: Any = values
        if not isinstance(values, Genotypes):
            self.values = np.asarray(values).view()
            self.values.flags.writeable = False
        self.n_passes = 0
        # The columns last read, as reading even a few may touch every page of a file.
        self._kept = np.empty(0, int), np.empty((len(values), 0), values.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseMatrix, (for_pickle(self.values),)

    @property
    def shape(self) -> tuple[int, int]:
        """Its rows and columns."""
        return self.values.shape

    def at_rows(self, rows: np.ndarray) -> "DenseMatrix":
        """A copy of some rows."""
        if isinstance(self.values, np.ndarray):
            require_memory(len(rows) * self.values[0].nbytes, "A part of X")
        return DenseMatrix(self.values[rows])

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """`vectors @ X`."""
        sums = np.zeros((len(vectors), self.values.shape[1]))

        def add(share: slice) -> None:
            for rows, columns, tile in self.tiles(share):
                sums[:, columns] += vectors[:, rows] @ tile.astype(float, copy=False)

        with single_threaded_blas():
            in_shares(add, sums.shape[1], self.values.size)
        return sums

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean and variance under each row of `weights`, which sums to 1."""
        # Measured from a real value, a large mean does not cancel the spread.
        anchor = self._row(weights.sum(axis=0).argmax()).astype(float)
        first, second = np.zeros((2, len(weights), len(anchor)))
        for rows, columns, tile in self.tiles():
            moved = tile - anchor[columns]
            first[:, columns] += weights[:, rows] @ moved
            second[:, columns] += weights[:, rows] @ np.square(moved, out=moved)
        return anchor + first, _variance(first, second)

    def spans(self, rows: np.ndarray) -> np.ndarray:
        """Each column's range over the rows in a mask."""
        low, high = (np.full(self.values.shape[1], start) for start in (np.inf, -np.inf))
        for strip, columns, tile in self.tiles():
            if len(tile := tile[rows[strip]]):
                low[columns] = np.minimum(low[columns], tile.min(axis=0))
                high[columns] = np.maximum(high[columns], tile.max(axis=0))
        return high - low

    def multiply(self, weights: np.ndarray) -> np.ndarray:
        """`weights @ X.T`. Equal rows give equal results, which BLAS does not promise."""
        used, source = np.flatnonzero(weights.any(axis=0)), self
        if len(used) * len(self.values) <= _MAX_TAKEN and len(used) < weights.shape[1]:
            source, weights = DenseMatrix(self.take(used)), weights[:, used]
        sums = np.zeros((len(weights), len(self.values)))
        for rows, columns, tile in source.tiles():
            sums[:, rows] += np.einsum("kd,nd->kn", weights[:, columns], tile.astype(float, "C"))
        return sums

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Ascending `columns` as an array in the matrix's own dtype."""
        known, kept = self._kept
        if len(columns) == self.values.shape[1]:
            return np.asarray(self.values)
        if len(missing := np.setdiff1d(columns, known)):
            self.n_passes += 1
            old = np.isin(known, columns)
            order = np.argsort(np.concatenate([known[old], missing]))
            kept = np.hstack([kept[:, old], self._read(missing)]).take(order, axis=1)
            known = columns
            self._kept = known, kept
        return (
            kept
            if len(columns) == len(known)
            else kept.take(np.searchsorted(known, columns), axis=1)
        )

    def first_beyond(self, limit: float) -> tuple[int, int] | None:
        """The row and column of an entry that is NaN or larger in size than `limit`."""
        if isinstance(self.values, np.ndarray) and self.values.dtype.kind == "f":
            for rows, columns, tile in self.tiles():
                if not -limit <= float(tile.min()) <= float(tile.max()) <= limit:
                    row, column = np.argwhere(~(np.abs(tile, dtype=float) <= limit))[0]
                    return rows.start + row, columns.start + column
        return None

    def tiles(self, share: slice = slice(None)) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """One pass over a share of the columns, in the order of the memory."""
        first, end, _ = share.indices(self.shape[1])
        self.n_passes += first == 0
        height, width = _TILE if self._is_row_major else _TILE[::-1]
        rows = [slice(top, top + height) for top in range(0, self.shape[0], height)]
        columns = [slice(left, min(left + width, end)) for left in range(first, end, width)]
        if self._is_row_major:
            yield from ((*place, self.values[place]) for place in product(rows, columns))
            return
        for some in columns:
            strip = np.asarray(self.values[:, some])
            yield from ((own, some, strip[own]) for own in rows)

    @property
    def _is_row_major(self) -> bool:
        strides = getattr(self.values, "strides", (0, 1))  # a file has a record for each variant
        return abs(strides[0]) >= abs(strides[1])

    def _read(self, columns: np.ndarray) -> np.ndarray:
        if not self._is_row_major:
            return np.asarray(self.values[:, columns])
        return np.array([row[columns] for row in self.values])  # in the file's order

    def _row(self, row: Any) -> np.ndarray:
        return np.asarray(self.values[row : row + 1])[0]


class SparseMatrix:
    """A SciPy matrix. Any but a CSC without duplicate entries is copied to one."""

    def __init__(self, values: Any) -> None:
        self.values = values.tocsc()
        if not self.values.has_canonical_format:
            self.values = self.values.copy()
            self.values.sum_duplicates()
        self.n_passes = 0

    @property
    def shape(self) -> tuple[int, int]:
        """Its rows and columns."""
        return self.values.shape

    def at_rows(self, rows: np.ndarray) -> "SparseMatrix":
        """A copy of some rows."""
        return SparseMatrix(self.values[rows])

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """`vectors @ X`."""
        self.n_passes += 1
        return (self.values.T @ vectors.T).T

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean and variance under each row of `weights`, which sums to 1."""
        X, mean = self.values, self.correlate(weights)
        squares = type(X)((np.square(X.data, dtype=float), X.indices, X.indptr), X.shape)
        return mean, _variance(mean, (squares.T @ weights.T).T)

    def spans(self, rows: np.ndarray) -> np.ndarray:
        """Each column's range over the rows in a mask."""
        X = self.values[np.flatnonzero(rows)].astype(float)
        return (X.max(axis=0) - X.min(axis=0)).toarray().ravel()

    def multiply(self, weights: np.ndarray) -> np.ndarray:
        """`weights @ X.T`."""
        used = np.flatnonzero(weights.any(axis=0))
        return (self.values[:, used] @ weights[:, used].T.astype(float)).T

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Ascending `columns` as an array in the matrix's own dtype."""
        return self.take_sparse(columns).toarray(order="C")

    def take_sparse(self, columns: np.ndarray) -> Any:
        """The same as a CSC matrix."""
        return self.values[:, columns]

    def first_beyond(self, limit: float) -> tuple[int, int] | None:
        """The row and column of an entry that is NaN or larger in size than `limit`."""
        X = self.values
        if -limit <= float(X.data.min(initial=0)) <= float(X.data.max(initial=0)) <= limit:
            return None
        entry = np.argmin(np.abs(X.data, dtype=float) <= limit)
        return X.indices[entry], int(np.searchsorted(X.indptr, entry, side="right")) - 1


Matrix = DenseMatrix | SparseMatrix


def is_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy sparse matrix, without the cost of importing them."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def as_matrix(values: Any) -> Matrix:
    """The class that suits these values, unless they have one."""
    if isinstance(values, Matrix):
        return values
    return SparseMatrix(values) if is_sparse(values) else DenseMatrix(values)


def _variance(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    """Exactly 0 where only rounding is left."""
    variance = mean_square - np.square(mean)
    return np.where(variance > 1e-13 * mean_square, variance, 0)
