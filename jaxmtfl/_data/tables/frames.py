"""The one reader of tables: pandas, polars, Arrow, and whatever else narwhals knows."""

import re
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import jax
import numpy as np

from jaxmtfl._data.genetics.genotypes import Genotypes
from jaxmtfl._data.streamed.matrices import is_sparse
from jaxmtfl._data.values import plain, real_numbers

_NO_TABLE = (
    np.ndarray | np.generic | jax.Array | Sequence | Mapping | Genotypes | float | int | None
)
_INDEX = re.compile(r"__index_level_\d+__")  # where Arrow stores the unnamed index of pandas


@dataclass(frozen=True)
class Table:
    """A frame whose columns are read by position, so their names may be anything, even equal."""

    names: tuple[Hashable, ...]
    frame: Any  # a narwhals DataFrame
    index: Any  # pandas' row labels, or None

    ndim = 2

    @classmethod
    def of(cls, value: Any) -> "Table | None":
        """The table that `value` is, if it is one."""
        if isinstance(value, Table | _NO_TABLE):
            return value if isinstance(value, Table) else None
        nw, arrow = _narwhals(), sys.modules.get("pyarrow")
        if isinstance(value, nw.DataFrame):
            value = value.to_native()
        if arrow and isinstance(value, arrow.RecordBatch | arrow.Table):
            kept = [at for at, name in enumerate(value.column_names) if not _INDEX.fullmatch(name)]
            value = value.select(kept)
            names, index = value.column_names, None
            value = arrow.table(
                list(map(_without_views, value.columns)), names=list(map(str, range(len(names))))
            )
        elif nw.dependencies.is_pandas_like_dataframe(value):
            names, index = list(value.columns), value.index
            value = value.copy(deep=False)
            value.columns = list(map(str, range(len(names))))
        else:
            names = index = None
        frame = nw.from_native(value, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            raise ValueError("The table is lazy. Collect it first.")
        if not isinstance(frame, nw.DataFrame):
            return None
        return cls(tuple(map(plain, frame.columns if names is None else names)), frame, index)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self), len(self.names)

    def non_numeric_columns(self) -> list[tuple[int, bool]]:
        """The places of those that may hold text or categories, and whether it is the latter."""
        nw, dtypes = _narwhals(), enumerate(self.frame.schema.dtypes())
        kinds = nw.String, nw.Object, nw.Categorical, nw.Enum
        return [(at, own in kinds[2:]) for at, own in dtypes if own in kinds]

    def without(self, places: Sequence[int]) -> "Table":
        """Less some columns."""
        return self.with_blocks(dict.fromkeys(places, ((), np.empty((0, 0)))))

    def with_blocks(self, blocks: Mapping[int, tuple[Sequence[Hashable], np.ndarray]]) -> "Table":
        """With each of some columns replaced by several, given as their names and a matrix."""
        nw, names, keys, added = _narwhals(), list[Hashable](), [], dict[str, Any]()
        for place, (name, key) in enumerate(zip(self.names, self.frame.columns, strict=True)):
            own, values = blocks.get(place, ([name], None))
            own_keys = [key] if values is None else [f"{key}#{at}" for at in range(len(own))]
            if values is not None:
                added |= zip(own_keys, np.ascontiguousarray(values.T), strict=True)
            names += own
            keys += own_keys
        frame = self.frame
        if added:  # in one step, as pandas takes time for each column that is there already
            new = nw.from_dict(added, backend=frame.implementation)
            frame = nw.concat([nw.maybe_reset_index(frame), new], how="horizontal")
        return Table(tuple(names), frame[:, keys], self.index)

    def at_rows(self, rows: np.ndarray) -> "Table":
        """These rows, of which -1 is one without any value."""
        nw, row, order = _narwhals(), "#row", "#order"
        wanted = nw.from_dict(
            {row: rows, order: np.arange(len(rows))}, backend=self.frame.implementation
        )
        numbered = self.frame.with_row_index(row).with_columns(nw.col(row).cast(wanted.schema[row]))
        return Table(
            self.names, wanted.join(numbered, row, "left").sort(order).drop(row, order), None
        )

    def column(self, place: int) -> Any:
        """A narwhals Series."""
        return self.frame[:, place]

    def arrays(
        self, name: str, places: Sequence[int] | None = None, parse_text: bool = True
    ) -> list[np.ndarray]:
        """These columns of the argument `name` as real numbers, in blocks to put side by side."""
        places = range(len(self.names)) if places is None else places
        keys, dtypes = self.frame.columns, self.frame.schema.dtypes()
        blocks = []
        for dtype, neighbours in groupby(places, dtypes.__getitem__):
            run = list(neighbours)
            if len(run) > 1 and _is_plain_number(dtype):  # far quicker to read at once
                block = self.frame[:, run].to_numpy()
                if block.dtype.kind in ("f" if dtype.is_float() else "iub"):
                    blocks.append(block)
                    continue
            for place in run:
                values, column = _values(self.frame.get_column(keys[place])), self.names[place]
                blocks.append(
                    _upright(real_numbers(values, name, repr(column), parse_text), column)
                )
        return blocks

    def matrix(self, name: str, places: Sequence[int] | None = None) -> np.ndarray:
        """`(rows, places)` these columns of the argument `name`, with NaN for a missing value."""
        blocks = self.arrays(name, places)
        if len(blocks) == 1:
            return blocks[0]
        return np.hstack(blocks) if blocks else np.empty((len(self), 0))


def is_dict(value: Any) -> bool:
    """Whether `value` is a mapping, other than SciPy's DOK matrices, which inherit from dict."""
    return isinstance(value, Mapping) and not is_sparse(value)


def is_labelled(value: Any) -> bool:
    """Whether `value` has an index of labels, as pandas objects do."""
    return hasattr(getattr(value, "index", None), "equals")


def as_series(value: Any) -> Any:
    """The narwhals Series that `value` is, or `None`."""
    if isinstance(value, _NO_TABLE):
        return None
    nw, arrow = _narwhals(), sys.modules.get("pyarrow")
    if arrow and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    if arrow and isinstance(value, arrow.ChunkedArray):
        value = _without_views(value)
    series = nw.from_native(value, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def as_numpy(value: Any) -> np.ndarray:
    """A Series of any library, or anything else that NumPy reads."""
    series = as_series(value)
    return np.asarray(value) if series is None else _values(series)


def categories_of(series: Any) -> list[Any]:
    """Those that its type declares. The plain kind of polars has all that the process has met."""
    is_open = series.implementation.is_polars() and series.dtype == _narwhals().Categorical
    return [] if is_open else series.cat.get_categories().to_list()


def require_rows_and_columns(name: str, value: Any) -> None:
    """Raise for a Series of single values, as one row of a table is."""
    if is_labelled(value) and value.ndim == 1 and len(value) and np.ndim(value.iloc[0]) == 0:
        raise ValueError(
            f"{name} is a Series, but must be a table. For one row give frame.iloc[[0]], and for "
            "one column frame[[name]], with two pairs of brackets."
        )


def _without_views(column: Any) -> Any:
    """An Arrow column. Most of Arrow's functions lack the `string_view` that polars gives."""
    arrow = sys.modules["pyarrow"]
    kind = column.type.value_type if arrow.types.is_dictionary(column.type) else column.type
    if kind != arrow.string_view():
        return column
    if kind == column.type:
        return column.cast(arrow.large_string())
    return column.cast(
        arrow.dictionary(column.type.index_type, arrow.large_string(), column.type.ordered)
    )


def _narwhals() -> Any:
    import narwhals.stable.v2  # only now, as most calls hold no table

    return narwhals.stable.v2


def _is_plain_number(dtype: Any) -> bool:
    nw = _narwhals()
    return dtype == nw.Boolean or (dtype.is_numeric() and dtype not in (nw.Decimal, nw.Int128))


def _values(series: Any) -> np.ndarray:
    nw, dtype = _narwhals(), series.dtype
    if dtype.is_integer() and (series.null_count() or dtype == nw.Int128):
        series = series.cast(nw.Float64)  # polars would choose float32 for small integers
    elif dtype in (nw.Categorical, nw.Enum, nw.String):
        return np.fromiter(series.to_list(), object, len(series))
    return series.to_numpy()


def _upright(values: np.ndarray, key: Hashable) -> np.ndarray:
    if values.ndim != 1:
        raise ValueError(f"Column {key!r} holds arrays. Give each feature a column.")
    return values[:, None]
