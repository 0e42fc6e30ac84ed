"""Filling the missing entries of X with their columns' means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._data.input_arrays import Designs, read_array
from jaxmtfl._data.streamed.filled import filled_matrix, is_gap, known_sums
from jaxmtfl._numerics import divide
from jaxmtfl._results.imputation import Filling


def read_code(missing: Any) -> Any:
    """The argument `missing`, as a number."""
    code = read_array("missing", missing)
    if code.shape != ():
        raise ValueError("missing must be the one number that marks a gap, such as -127 or np.nan.")
    return code.astype(np.result_type(code.dtype, np.float32))


def learn_filling(X: Designs, code: Any, weights: Sequence[Any], dtype: Any) -> Filling:
    """Each design's means under its rows' weights. A column without a value takes the others'."""
    with using_numpy(None if X.streamed else X.arrays, weights):
        pairs = zip(X.arrays, weights, strict=True)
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
