"""A table's text and categorical columns as indicators: a column of 0 and 1 for each level."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from jaxmtfl._data.input_arrays import is_sequence
from jaxmtfl._data.spellings import FEW_LEVELS, disguise_of, finder, spells_number, warn_of_twins
from jaxmtfl._data.tables.frames import Table, as_series, categories_of, is_dict
from jaxmtfl._data.values import is_missing, plain
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import Levels, listed

_DECLARED = "declared"  # see `Levels`


def with_indicators(
    name: str, value: Any, levels: Levels | None = None, gap: Any = np.nan
) -> tuple[Any, Levels]:
    """The argument `X` or `covariates` in any layout, and its levels unless those are given."""
    is_several = is_dict(value) or (is_sequence(value) and len(value) > 0)
    items = list(value.values() if is_dict(value) else value) if is_several else [value]
    if levels == () or (is_several and np.isscalar(next(iter(items), 0))):
        return value, ()
    tables = [Table.of(item) for item in items]
    items = [item if table is None else table for item, table in zip(items, tables, strict=True)]
    if name == "covariates":
        tables = _with_series(items, tables, levels)
    if levels is None:
        levels = find_levels([own for own in tables if own is not None], name == "covariates")
    pairs = zip(items, tables, strict=True)
    if levels:
        items = [item if table is None else encoded(table, levels, gap) for item, table in pairs]
    if not is_several:
        return items[0], levels
    return dict(zip(value, items, strict=True)) if is_dict(value) else items, levels


def find_levels(
    tables: Sequence[Table],
    are_covariates: bool,
    columns: Collection[Hashable] | None = None,
    parse_text: bool = True,
) -> Levels:
    """Each of these columns that needs indicators, with the levels that any of the tables has."""
    values: dict[Hashable, list[Any]] = {}
    declared: dict[Hashable, list[Any]] = {}  # of the categorical columns
    for table in tables:
        for place, is_categorical in table.non_numeric_columns():
            if columns is None or table.names[place] in columns:
                series = table.column(place)
                values.setdefault(table.names[place], []).extend(series.to_list())
                if is_categorical:
                    declared.setdefault(table.names[place], []).extend(categories_of(series))
    found: list[Any] = []
    for column, own in values.items():
        kinds = set(map(type, own))
        has_times = any(issubclass(kind, date | time | timedelta) for kind in kinds)
        if has_times or not (column in declared or any(issubclass(kind, str) for kind in kinds)):
            continue
        counts = _count_levels(own)
        if _needs_indicators(column, counts, column in declared, are_covariates, parse_text):
            warn_of_twins(counts, f"Column {column!r}")
            found.append((column, tuple(sorted(counts, key=lambda v: (isinstance(v, str), v)))))
            if unused := [v for v in map(_as_level, declared.get(column, ())) if v not in counts]:
                found.append(((column, _DECLARED), tuple(dict.fromkeys(unused))))
    return tuple(found)


def encoded(table: Table, levels: Levels, gap: Any = np.nan) -> Table:
    """With indicators in the place of these columns. A missing value has `gap` in all of them."""
    blocks, by_column = {}, dict(levels)
    for place, column in enumerate(table.names):
        if (own := by_column.get(column)) is not None:
            values = list(map(_as_level, table.column(place).to_list()))
            meant = known_levels(column, values, by_column)
            number = {level: at for at, level in enumerate(own)} | {None: -1}
            numbers = np.array([number.get(meant[value], len(own)) for value in values], int)[
                :, None
            ]
            block = (numbers == np.arange(len(own))).astype(np.uint8)
            block = np.where(numbers < 0, float(gap), block) if (numbers < 0).any() else block
            blocks[place] = indicator_names([column], ((column, own),)), block
    return table.with_blocks(blocks)


def known_levels(
    column: Hashable, values: Iterable[Any], levels: Mapping[Any, Any]
) -> dict[Any, Any]:
    """The level that each value is. Raises for one that a fit has neither seen nor been told of."""
    known = {None, *levels[column], *levels.get((column, _DECLARED), ())}
    find = finder(known)
    meant = {value: find(value) for value in dict.fromkeys(values)}
    if new := [value for value, level in meant.items() if level not in known]:
        raise ValueError(
            f"Column {column!r} has the level {listed(sorted(new, key=str))}, which the fit has "
            f"not seen. It knows {listed(levels[column])}. Drop those rows, or fit again with them."
        )
    return meant


def is_declaration(key: Hashable) -> bool:
    """Whether an entry of `Levels` has a column's unused categories."""
    return isinstance(key, tuple) and key[1:] == (_DECLARED,)


def indicator_names(columns: Iterable[Hashable], levels: Levels) -> list[Hashable]:
    """The columns' names, with `column=level` for each indicator."""
    names = {column: [f"{column}={level}" for level in own] for column, own in levels}
    return [name for column in columns for name in names.get(plain(column), [column])]


def _with_series(items: list[Any], tables: list[Any], levels: Levels | None) -> list[Any]:
    """A Series is a table of one column, which has one name in all tasks."""
    found = [
        as_series(item) if table is None else None
        for item, table in zip(items, tables, strict=True)
    ]
    first = next((own.name for own in found if own is not None), None)
    name = levels[0][0] if levels else "covariate" if first in (None, "") else plain(first)
    pairs = zip(found, tables, strict=True)
    return [
        table if own is None else Table((name,), own.alias("0").to_frame(), None)
        for own, table in pairs
    ]


def _count_levels(values: Iterable[Any]) -> Counter:
    """Where one file was read as text and another as numbers, 1 counts as "1"."""
    counts = Counter(level for level in map(_as_level, values) if level is not None)
    merged = Counter[Any]()
    find = finder(level for level in counts if isinstance(level, str))
    for level, count in counts.items():
        merged[find(level)] += count
    return merged


def _as_level(value: Any) -> Any:
    """In a type that a file keeps; `None` for a gap."""
    if is_missing(value) or (isinstance(value, str) and not value):
        return None
    return value if isinstance(value := plain(value), str | int | float) else str(value)


def _needs_indicators(
    column: Hashable, counts: Counter, is_categorical: bool, is_covariate: bool, parse_text: bool
) -> bool:
    words = [level for level in counts if not spells_number(level)]
    if is_categorical and not any(isinstance(level, str) for level in counts) and not is_covariate:
        warn(
            f"Column {column!r} is categorical, but its levels are numbers, so it is read as one "
            "number, as suits a genotype. For an indicator of each level, call pandas.get_dummies."
        )
        return False
    if is_categorical:
        return bool(counts) and (bool(words) or is_covariate or not parse_text)
    has_strays = 2 * len(words) < len(counts)
    are_ids = len(counts) > max(FEW_LEVELS, counts.total() / 2)
    if disguise := disguise_of(counts):
        message = f"Column {column!r} holds {disguise} If they are levels, make it categorical."
        if has_strays or are_ids:
            raise ValueError(message)
        warn(f"{message} For now, each of its {len(counts)} values gets an indicator.")
    if words and has_strays:
        raise ValueError(
            f"Column {column!r} holds numbers, but also the text {listed(words)}. Put NaN where a "
            "value is missing. If all are levels, make the column categorical."
        )
    if words and are_ids:
        raise ValueError(
            f"Column {column!r} holds text with {len(counts)} values in {counts.total()} rows, as "
            "ids do. Leave it out, or make it categorical to get an indicator for each."
        )
    return bool(words)
