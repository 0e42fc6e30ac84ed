"""What a bucket holds in place of a dense X."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmtfl._backend.dispatch import is_eager
from jaxmtfl._data.streamed.derived_matrices import FilledMatrix, WithCovariates
from jaxmtfl._data.streamed.mapped import for_pickle
from jaxmtfl._data.streamed.matrices import DenseMatrix, is_sparse
from jaxmtfl._environment import require_memory


class StreamedDesign(NamedTuple):
    """`(matrix - centre) / scale`, which is never formed."""

    matrix: Any  # a `Matrix`, perhaps `WithCovariates`
    centre: np.ndarray | None = None  # (d,)
    scale: np.ndarray | None = None  # (d,), given with the centre

    @property
    def n_rows(self) -> int:
        """The rows of the matrix, without a bucket's padding."""
        return self.matrix.shape[0]

    @property
    def is_sparse(self) -> bool:
        """Whether a pass reads only the entries that are not 0."""
        return is_sparse(self.matrix.values)

    @property
    def values(self) -> Any:
        """The features as they are held; as floats if they have been standardised or filled."""
        is_filled = isinstance(getattr(self.matrix, "features", self.matrix), FilledMatrix)
        if self.centre is None and not is_filled:
            return self.matrix.values
        require_memory(16 * self.n_rows * self.matrix.shape[1], "X as dense floats")
        return self.take(np.arange(self.matrix.values.shape[1]))

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Ascending `columns` as an array."""
        return self.in_units(self.matrix.take(columns), columns)

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """`vectors @ X`, in one pass."""
        sums = self.matrix.correlate(vectors)
        if self.centre is not None:
            for row, total in zip(sums, vectors.sum(axis=1), strict=True):
                row[:] = (row - total * self.centre) / self.scale
        return sums

    def spreads(self, weight: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """Under each row of weights, the columns' means (or 0) and mean squares about those."""
        weight = weight[:, : self.n_rows]
        mean, variance = self.matrix.moments(weight / weight.sum(axis=1, keepdims=True))
        if self.scale is not None:
            mean, variance = self.in_units(mean, slice(None)), variance / np.square(self.scale)
        return (mean, variance) if centred else (0 * mean, variance + np.square(mean))

    def multiply(self, weights: np.ndarray) -> np.ndarray:
        """`weights @ X.T`, from the columns that have a weight."""
        if self.centre is None:
            return self.matrix.multiply(weights)
        weights = weights / self.scale
        return self.matrix.multiply(weights) - (weights @ self.centre)[:, None]

    def in_units(self, part: np.ndarray, columns: Any) -> np.ndarray:
        """Centre and scale these dense columns of the matrix."""
        if self.centre is None or self.scale is None:
            return part
        return (part - self.centre[columns]) / self.scale[columns]


@dataclass(frozen=True, eq=False, repr=False)
class Streamed:
    """g designs that stand for a `(g, n, d)` array. A pytree without leaves, for the host alone."""

    designs: tuple[StreamedDesign, ...]
    dtype: np.dtype
    stack: np.ndarray | None = None  # the user's array, if the designs are its slices
    ndim = 3

    @property
    def shape(self) -> tuple[int, int, int]:
        """With each design padded to the longest."""
        return len(self), max(design.n_rows for design in self), self.designs[0].matrix.shape[1]

    def __len__(self) -> int:
        return len(self.designs)

    def __iter__(self) -> Iterator[StreamedDesign]:
        return iter(self.designs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Streamed, (self.designs, self.dtype, for_pickle(self.stack))

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("This call needs X in memory. Give make_tasks stream=False.")

    def multiply(self, weights: Any) -> np.ndarray:
        """`(g, k, n)` from `(g, k, d)` weights."""
        require_eager()
        sums = np.zeros((*weights.shape[:2], self.shape[1]))
        for design, own, out in zip(self, np.asarray(weights), sums, strict=True):
            out[:, : design.n_rows] = design.multiply(own)
        return sums

    def digests(self, used: Any, multipliers: np.ndarray) -> np.ndarray:
        """`(k, g, n)` sums by `(k, d)` multipliers, of columns scaled to their range on `used`."""
        sums = np.zeros((len(multipliers), *self.shape[:2]))
        for place, (design, rows) in enumerate(zip(self, used, strict=True)):
            spans = design.matrix.spans(rows[: design.n_rows])
            scaled = multipliers / np.where(spans > 0, spans, np.inf)
            sums[:, place, : design.n_rows] = design.matrix.multiply(scaled)
        return sums

    def at_rows(self, rows: np.ndarray, counts: np.ndarray) -> "Streamed":
        """A copy of the first `counts` of each design's `rows`, held as compactly."""
        designs = [
            design._replace(matrix=design.matrix.at_rows(own[:count]))
            for design, own, count in zip(self, rows, counts, strict=True)
        ]
        return Streamed(tuple(designs), self.dtype)

    def beside(self, covariates: Any) -> "Streamed":
        """With a copy of `(g, n, q)` covariates after the features."""
        designs = [
            StreamedDesign(
                WithCovariates(design.matrix, DenseMatrix(np.array(own[: design.n_rows])))
            )
            for design, own in zip(self, covariates, strict=True)
        ]
        return Streamed(tuple(designs), self.dtype, self.stack)

    def last_columns(self, count: int) -> np.ndarray:
        """`(g, n, count)`, padded with zeros."""
        *shape, width = self.shape
        stack = np.zeros((*shape, count), self.dtype)
        for design, own in zip(self, stack, strict=True):
            own[: design.n_rows] = design.take(np.arange(width - count, width))
        return stack

    def standardised(self, centres: np.ndarray, scales: np.ndarray) -> "Streamed":
        """Less the `(g, d)` centres, over the `(g, d)` scales."""
        designs = [
            StreamedDesign(old.matrix, centre, scale)
            if old.scale is None
            else StreamedDesign(old.matrix, old.centre + centre * old.scale, old.scale * scale)
            for old, centre, scale in zip(
                self, centres.astype(float), scales.astype(float), strict=True
            )
        ]
        return Streamed(tuple(designs), self.dtype)


def require_eager() -> None:
    """Raise inside a JAX transformation."""
    if not is_eager():
        raise ValueError(
            "X is large, so it is streamed from the host, and cannot be used under jit, vmap or "
            "grad. Call outside them, or give make_tasks stream=False to hold X as dense floats."
        )


def _unflatten(streamed: Streamed, _: Any) -> Streamed:
    require_eager()
    return streamed


jax.tree_util.register_pytree_node(Streamed, lambda streamed: ((), streamed), _unflatten)
