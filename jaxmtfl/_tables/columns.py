"""A DataFrame's columns as arrays, with errors that name the column."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd


def require_columns(frame: pd.DataFrame, names: Sequence[Hashable]) -> None:
    """Raise unless each name is that of exactly one column."""
    repeated = set(frame.columns[frame.columns.duplicated()])
    missing = [name for name in names if name not in frame.columns]
    if missing:
        raise ValueError(f"The table lacks the column {', '.join(map(repr, missing))}. Add it.")
    for name in repeated.intersection(names):
        raise ValueError(f"The table has several columns named {name!r}. Rename them.")


def numbers(column: pd.Series) -> np.ndarray:
    """A column as floats, with NaN where a value is missing. float32 stays float32."""
    values = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
    values = values.infer_objects()
    holds_objects = values.dtype == object and not any(isinstance(v, str) for v in values)
    if values.dtype.kind in "fiub" or holds_objects:
        narrow = values.dtype.kind == "f" and values.dtype.itemsize < 8
        try:
            return values.to_numpy(dtype=np.float32 if narrow else float, na_value=np.nan)
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"Column {column.name!r} holds {column.dtype}, not numbers. Encode it, or leave it out."
    )


def feature_matrix(frame: pd.DataFrame, names: Sequence[Hashable]) -> np.ndarray:
    """`(rows, names)` the finite values of these columns, in this order."""
    require_columns(frame, names)
    if not len(names):
        raise ValueError("The table has no feature column. Give at least one.")
    X = np.column_stack([numbers(frame[name]) for name in names])
    if not np.isfinite(X).all():
        row, column = np.argwhere(~np.isfinite(X))[0]
        value = "NaN" if np.isnan(X[row, column]) else X[row, column]
        raise ValueError(
            f"Column {names[column]!r} has {value} in row {plain(frame.index[row])!r}. Impute the "
            "value or drop the row."
        )
    return X


def plain(label: Any) -> Any:
    """A label as Python writes it."""
    return label.item() if isinstance(label, np.generic) else label
