"""Few dense rows that have the same loss as the many rows of some sparse columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._backend.linalg import scipy_linalg
from jaxmtfl._memory import TooLargeError, capacity, format_bytes

_LEAST_VARIANCE = 1e-4  # of a column's mean square; below it the sparse sums lose too many digits
COPIES = 4
"""Of a dense X that a fit may hold at once."""


class Rows(NamedTuple):
    """`(k, n)` float64 values for the k tasks on a design. Without a label, all are 0."""

    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    event: np.ndarray | None = None


Shortened = tuple[np.ndarray, Rows] | None
Shorten = Callable[[Any, Rows], Shortened]
"""Takes a CSC matrix, and gives `None` where it does not apply."""


def same_moments(X: Any, rows: Rows) -> Shortened:
    """About a row for each column, with the same means and covariances: for the squared loss."""
    weight, (n_rows, n_columns) = rows.weight[0], X.shape
    if n_columns + len(rows.y) >= n_rows / 2 or (rows.weight != weight).any():
        return None
    require_room(n_columns, n_columns, 8)
    X, share = X.astype(float), weight / weight.sum()
    weighted = X.multiply(share[:, None]).T.tocsr()
    x_mean, squares = X.T @ share, (weighted @ X).toarray()
    if (np.square(x_mean) > (1 - _LEAST_VARIANCE) * squares.diagonal()).any():
        return None
    squares -= np.outer(x_mean, x_mean)
    # Measured from a real value, the mean of a constant is that constant to the last bit.
    target = rows.y - rows.offset
    anchor = target[:, share.argmax()]
    y_mean = anchor + (target - anchor[:, None]) @ share
    y = target - y_mean[:, None]
    mixed = weighted @ y.T
    sample = _centred_sample(np.block([[squares, mixed], [mixed.T, (share * y) @ y.T]]))
    sample += np.concatenate([x_mean, y_mean])
    y = sample[:, n_columns:].T
    return sample[:, :n_columns], Rows(y, np.full_like(y, weight.sum() / len(sample)), 0 * y)


def same_classes(X: Any, rows: Rows) -> Shortened:
    """One row a class for all the rows that are 0: for the logistic loss without an offset."""
    is_used = np.bincount(X.indices, minlength=X.shape[0]) > 0
    if rows.offset.any() or is_used.all():
        return None
    require_room(int(is_used.sum()), X.shape[1], 8)
    dense = X.tocsr()[np.flatnonzero(is_used)]
    dense.resize(dense.shape[0] + 2, X.shape[1])
    blank = rows.weight * ~is_used
    totals = [(blank * share).sum(axis=1) for share in (1 - rows.y, rows.y)]
    y = np.hstack([rows.y[:, is_used], np.tile([0, 1], (len(blank), 1))])
    return dense.toarray(), Rows(y, np.column_stack([rows.weight[:, is_used], *totals]), 0 * y)


def require_room(n_rows: int, n_columns: int, itemsize: int) -> None:
    """Raise unless a fit on a dense part of this shape could run."""
    size = n_rows * n_columns * itemsize
    if COPIES * size > capacity():
        raise TooLargeError(
            f"This fit needs {n_columns:,} columns of X at once, which take {format_bytes(size)} "
            f"as dense floats, and a few copies of them would not fit in "
            f"{format_bytes(capacity())}. Raise lam, so that fewer features are selected."
        )


def _centred_sample(covariance: np.ndarray) -> np.ndarray:
    """Equally likely rows with mean 0 and this covariance, which is overwritten."""
    spread = np.sqrt(covariance.diagonal())
    for unit in (spread[:, None], spread):
        covariance /= np.where(unit > 0, unit, 1)
    factor, order, rank, _ = scipy_linalg().lapack.dpstrf(covariance.T, overwrite_a=True)
    size = max(rank, 1) + 1
    sample = np.zeros((size, len(spread)))
    sample[:rank] = np.triu(factor[:rank])[:, np.argsort(order)]
    # The last row is 0, so this reflection of it onto a constant vector centres every column.
    normal = np.full(size, -1 / np.sqrt(size))
    normal[-1] += 1
    sample -= np.outer(normal / normal[-1], normal @ sample)
    sample *= spread * np.sqrt(size)
    return sample
