"""Noticing genotypes, or other small codes, in which a negative number stands for a gap."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxmtfl._results.failures import warn
from jaxmtfl._tasks.streamed.matrices import is_sparse

_CODES = (-9, -99, -127, -128, -999, -9999)
_SMALL = -1, 8  # the range of the real values beside a code
_N_INSPECTED = 32  # columns


def warn_of_missing_codes(designs: Sequence[Any], features: Sequence[Hashable] | None) -> None:
    """Warn once of a code in `(..., d)` arrays, or CSR or CSC matrices, of the same features."""
    lowest = np.minimum.reduce([_column_minima(design) for design in designs])
    if not (lowest <= max(_CODES)).any():
        return
    columns = np.flatnonzero(np.isin(lowest, _CODES))
    # Among signed counts some columns end at -9 by chance, but more end elsewhere.
    n_signed = np.count_nonzero((lowest < _SMALL[0]) & (lowest == lowest.round()))
    if 2 * len(columns) < n_signed:
        return
    inspected = columns[:_N_INSPECTED].tolist()
    coded = [column for column in inspected if _is_coded(designs, column)]
    if 2 * len(coded) > len(inspected):
        codes = " and ".join(f"{code:g}" for code in np.unique(lowest[coded]))
        label = coded[0] if features is None else features[coded[0]]
        warn(
            f"X has {codes} among small values such as 0, 1 and 2, as in column {label!r}. It is "
            "read as a number. If it marks a missing value, give make_tasks "
            f"missing={lowest[coded[0]]:g}, which fills it with its column's mean."
        )


def _column_minima(design: Any) -> np.ndarray:
    """At most 0; and 0 throughout if no entry is as low as a code, which is quicker to find."""
    entries = design.data if is_sparse(design) else design
    if entries.dtype.kind in "bu" or entries.min(initial=0) > max(_CODES):
        return np.zeros(design.shape[-1])
    if is_sparse(design):
        return design.min(axis=0).toarray().ravel().clip(max=0).astype(float)
    return design.min(axis=tuple(range(design.ndim - 1)), initial=0).astype(float)


def _is_coded(designs: Sequence[Any], column: int) -> bool:
    parts = [X[:, [column]].toarray() if is_sparse(X) else X[..., column] for X in designs]
    values = np.concatenate(parts, axis=None).astype(float)
    others = values[~np.isin(values, _CODES)]
    return len(others) > 0 and _SMALL[0] <= others.min() and others.max() <= _SMALL[1]
