"""A table's columns by name, with errors that name the column and the row."""

import difflib
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxmtfl._arguments import unmasked
from jaxmtfl._data.tables.frames import Table, as_series
from jaxmtfl._data.tables.indicators import encoded, find_levels
from jaxmtfl._data.values import plain
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import Levels, listed


def require_table(frame: Any) -> Table:
    """The table that `frame` must be."""
    table = Table.of(frame)
    if table is None:
        kind = type(frame).__name__
        raise ValueError(f"frame must be a pandas, polars or Arrow table, not a {kind}.")
    return table


def as_names(names: Any) -> list[Hashable]:
    """A list of columns, from one or several."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def column_places(table: Table, names: Iterable[Hashable]) -> list[int]:
    """The positions of these columns. Each name must be that of exactly one."""
    names, counts = list(map(plain, names)), Counter(table.names)
    if unfit := [name for name in names if not isinstance(name, Hashable)]:
        raise ValueError(f"{unfit[0]!r} is not the name of a column. Give one name.")
    if missing := [name for name in names if not counts[name]]:
        raise ValueError(
            f"The table lacks the column {listed(missing)}. {instead_of(missing[0], table.names)}"
        )
    if repeated := [name for name in names if counts[name] > 1]:
        raise ValueError(f"The table has several columns named {repeated[0]!r}. Rename them.")
    place = {name: at for at, name in enumerate(table.names)}
    return [place[name] for name in names]


def instead_of(wanted: Hashable, names: Sequence[Hashable]) -> str:
    """What a table has in place of a column, and the likely cause."""
    texts, target = [str(name) for name in names], str(wanted).strip().casefold()
    plain_names = {text.strip().casefold(): text for text in texts}
    seen = f"It has {listed([text[:60] for text in texts])}."
    if marks := [
        mark
        for mark in ";\t|, "
        for own in plain_names
        if target in own.split(mark) and own.count(mark) > 1
    ]:
        return f"{seen} If it is from a file, read that with sep={marks[0]!r}."
    if near := difflib.get_close_matches(target, plain_names, 1, 0.75):
        return f"{seen} The nearest is {plain_names[near[0]]!r}: give that name, or rename it."
    if len(texts) < 2 or 2 * sum(text.startswith("Unnamed: ") for text in texts) >= len(texts):
        return f"{seen} If it is from a file with lines above the header, give skiprows=."
    return f"{seen} Add it."


def warn_of_unnamed(features: Iterable[Hashable]) -> None:
    """Warn of columns that `read_csv` found without a header."""
    if unnamed := [name for name in features if re.fullmatch(r"Unnamed: \d+", str(name))]:
        warn(
            f"The columns {listed(unnamed)} had no header, and are taken as features. If the first "
            "holds the rows' numbers, read the file with index_col=0. Drop any empty ones."
        )


def row_labels(table: Table) -> pd.Index:
    """The table's index, or the rows' numbers."""
    return pd.RangeIndex(len(table)) if table.index is None else table.index


def numbers(table: Table, names: Iterable[Hashable], role: str) -> np.ndarray:
    """`(rows, names)` floats, with NaN where a value is missing; float32 if every column is."""
    blocks = table.arrays(role, column_places(table, names), parse_text=False)
    is_narrow = all(block.dtype.kind == "f" and block.itemsize < 8 for block in blocks)
    return np.hstack(blocks, dtype=np.float32 if is_narrow else float)


def feature_matrix(table: Table, names: Iterable[Hashable]) -> np.ndarray:
    """`numbers` of at least one column."""
    if not (names := list(names)):
        raise ValueError("The table has no feature column. Give at least one.")
    return numbers(table, names, "X")


def require_finite(
    X: np.ndarray, names: Sequence[Hashable], index: pd.Index, counts: Any = True
) -> None:
    """Raise for the first value that is not finite, among the entries that the mask `counts`."""
    for row, column in np.argwhere(~np.isfinite(X) & counts):
        value = "NaN" if np.isnan(X[row, column]) else str(X[row, column])
        raise ValueError(
            f"Column {plain(names[column])!r} has {value} in row {plain(index[row])!r}. Impute the "
            "value or drop the row." + " missing=np.nan fills a feature's gaps." * (value == "NaN")
        )


def levels_of(
    table: Table, features: Sequence[Hashable], covariates: Sequence[Hashable]
) -> tuple[Levels, Levels]:
    """Those of the features, and those of the covariates."""
    column_places(table, [*features, *covariates])
    return (
        find_levels([table], False, set(map(plain, features)), parse_text=False),
        find_levels([table], True, set(map(plain, covariates)), parse_text=False),
    )


def with_levels(table: Table, levels: Levels, covariate_levels: Levels, code: Any) -> Table:
    """With indicators. The `code` of a gap, if there is one, is for those of the features."""
    table = encoded(table, levels, np.nan if code is None else code) if levels else table
    return encoded(table, covariate_levels) if covariate_levels else table


def label_column(table: Table, name: Hashable) -> pd.Series:
    """A column of labels of any type."""
    (place,) = column_places(table, [name])
    return as_labels(table.column(place).to_native(), name).set_axis(row_labels(table))


def as_labels(values: Any, name: Hashable) -> pd.Series:
    """A vector of any library as a pandas Series, which keeps the order of its categories."""
    if isinstance(values, Table) and len(values.names) == 1:  # as matched by ids
        values = values.column(0).to_native()
    values = unmasked(values)
    series = None if isinstance(values, pd.Series) else as_series(values)
    if series is not None:
        values = list(map(_hashable, series.to_list()))
        if nw.is_ordered_categorical(series) and not _is_polars_categorical(series):
            values = pd.Categorical(values, series.cat.get_categories().to_list(), ordered=True)
    elif not isinstance(values, pd.Series | pd.Categorical | pd.Index | list | tuple):
        values = np.asarray(values)
        values = values[:, 0] if values.shape[1:] == (1,) else values
        if values.ndim != 1:
            raise ValueError(f"{name} has shape {values.shape}. Give one value a row.")
    return pd.Series(values, name=name)


def _hashable(label: Any) -> Any:
    """Lists and structs, which polars and Arrow have for tuples, as tuples."""
    parts = label.values() if isinstance(label, dict) else label
    return tuple(parts) if isinstance(label, list | dict) else label


def _is_polars_categorical(series: Any) -> bool:
    """Its categories come in the order in which the process met them, which means nothing."""
    return series.implementation.is_polars() and series.dtype == nw.Categorical
