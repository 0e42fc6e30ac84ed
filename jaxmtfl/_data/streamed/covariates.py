"""A large matrix with a few dense covariates after its last column."""

from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._data.streamed.matrices import DenseMatrix, SparseMatrix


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
