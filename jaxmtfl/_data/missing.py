"""Gaps in the data: filling missing entries of X, and making rows without a label harmless."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmtfl._backend.arrays import widened, xp
from jaxmtfl._backend.dispatch import is_traced, using_numpy
from jaxmtfl._data.container import Bucket
from jaxmtfl._data.input_arrays import Designs, read_array
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.streamed.derived_matrices import filled_matrix, is_gap, known_sums
from jaxmtfl._data.streamed.matrices import as_matrix, is_sparse
from jaxmtfl._numerics import divide
from jaxmtfl._results.fit import Filling


def read_code(missing: Any) -> Any:
    """The argument `missing`, as a number."""
    code = read_array("missing", missing)
    if code.shape != ():
        raise ValueError("missing must be the one number that marks a gap, such as -127 or np.nan.")
    return code.astype(np.result_type(code.dtype, np.float32))


def learn_filling(X: Designs, code: Any, weights: Sequence[Any], dtype: Any) -> Filling:
    """Each design's means under its rows' weights. A column without a value takes the others'."""
    with using_numpy(None if X.streamed else X.arrays, weights):
        pairs: Any = zip(X.arrays, (widened(own.astype(dtype)) for own in weights), strict=True)
        sums = known_sums if X.streamed else _dense_sums
        totals, counts = xp.stack([sums(own, code, weight) for own, weight in pairs], axis=1)
        pooled = divide(totals.sum(axis=0), counts.sum(axis=0))[None]
        return Filling(code, xp.where(counts > 0, divide(totals, counts), pooled).astype(dtype))


def filled(X: Designs, code: Any, means: Any) -> Designs:
    """X with a row of `means` in the gaps of each design. A streamed one fills as it is read."""
    pairs = list(zip(X.arrays, means, strict=True))
    if X.streamed:
        return X._replace(arrays=[filled_matrix(own, code, np.asarray(row)) for own, row in pairs])
    with using_numpy(X.arrays, means):
        arrays = [xp.where(is_gap(own, code), row[None], own) for own, row in pairs]
        return X._replace(arrays=arrays if X.layout == "list" else xp.stack(arrays))


def _dense_sums(X: Any, code: Any, weight: Any) -> Any:
    known = ~is_gap(X, code)
    return xp.stack(
        [weight @ xp.where(known, X, 0).astype(weight.dtype), weight @ known.astype(weight.dtype)]
    )


def is_used(y: Any, weight: Any) -> Any:
    """Which entries count. One with a bad weight does, so that this is noticed."""
    with using_numpy(y, weight):
        return ~xp.isnan(y) & (weight != 0)


def stand_in_rows(is_missing: Any, used: np.ndarray) -> np.ndarray:
    """The row that each row takes its label from: itself, or a used one if it needs none."""
    return np.where(is_missing & ~used, used.argmax(), np.arange(len(used)))


def harmless_samples(bucket: Bucket) -> Bucket:
    """A bucket whose left-out rows have valid targets, weights, offsets and events."""
    _, y, weight, _, offset, event, _ = bucket
    used = is_used(y, weight)
    if not is_traced(used) and used.all():
        return bucket
    with using_numpy(y, weight, offset, event):
        return bucket._replace(
            y=xp.where(used | xp.isfinite(y), y, np.nan),
            weight=xp.where(used | (xp.isfinite(weight) & (weight >= 0)), weight, 0),
            offset=None if offset is None else xp.where(used | xp.isfinite(offset), offset, 0),
            event=None if event is None else xp.where(used | (event == 1), event, 0),
        )


def harmless_rows(X: Designs, buckets: Sequence[Bucket], packing: Packing, code: Any) -> Designs:
    """X with a used row's value for each that is not finite, in a row that no task uses.

    Gaps, if their `code` is NaN, are left for their means.
    """
    used = [is_used(bucket.y, bucket.weight).any(axis=1) for bucket in buckets]
    used = packing.unpad(used) if X.layout == "list" else used
    if X.has_genotypes or (not is_traced(used) and all(own.all() for own in used)):
        return X
    keeps_nan = code is not None and (is_traced(code) or bool(np.isnan(code)))
    if X.streamed:
        pairs = zip(X.arrays, used if X.layout == "list" else used[0], strict=True)
        return X if code is not None else _with_arrays(X, [_streamed(*pair) for pair in pairs])
    if X.layout == "list":
        return X._replace(
            arrays=[_dense(*pair, keeps_nan) for pair in zip(X.arrays, used, strict=True)]
        )
    return X._replace(arrays=_dense(X.arrays, used[0], keeps_nan))


def _dense(X: Any, used: Any, keeps_nan: bool) -> Any:
    if X.dtype.kind in "biu" or (not is_traced(X) and np.isfinite(X).all()):
        return X
    with using_numpy(X, used):
        first = xp.take_along_axis(X, used.argmax(axis=-1)[..., None, None], -2)
        is_bad = ~used[..., None] & (xp.isinf(X) if keeps_nan else ~xp.isfinite(X))
        return xp.where(is_bad, xp.where(xp.isfinite(first), first, 0), X)


def _streamed(values: Any, used: Any) -> Any:
    if values.dtype.kind != "f" or as_matrix(values).first_beyond(np.inf) is None:
        return values
    totals, counts = known_sums(values, np.float64(np.nan), used.astype(float))
    is_sound = (counts > used.sum() - 0.5).all() and used.any()
    return filled_matrix(values, np.float64(np.nan), totals / used.sum()) if is_sound else values


def _with_arrays(X: Designs, arrays: list[Any]) -> Designs:
    """A stack that needed no change stays one array."""
    is_same = all(is_sparse(own) or isinstance(own, np.ndarray) for own in arrays)
    return X if is_same else X._replace(arrays=arrays)
