"""How a scikit-learn estimator reads X: an array, a table or genotypes, with any task column."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxmtfl._arguments import unmasked
from jaxmtfl._data.genetics.genotypes import Genotypes, recoded_like, variant_names
from jaxmtfl._data.genetics.sample_ids import in_order_of_samples
from jaxmtfl._data.input_arrays import is_worth_streaming, read_array
from jaxmtfl._data.name_match import warn_of_row_order
from jaxmtfl._data.tables.columns import (
    as_names,
    column_places,
    feature_matrix,
    instead_of,
    label_column,
    levels_of,
    require_finite,
    row_labels,
    with_levels,
)
from jaxmtfl._data.tables.frames import Table, require_rows_and_columns
from jaxmtfl._data.tables.indicators import indicator_names
from jaxmtfl._results.names import Levels, Names


class Rows(NamedTuple):
    """X as numbers, and what its rows had beside them."""

    X: Any
    task_labels: pd.Series | None
    row_labels: pd.Index | None = None  # of a table


class InputReader(BaseEstimator):
    """It remembers the columns, levels and variants of the X that was fitted."""

    task_column: Any
    # These defaults also serve pickles that predate them.
    covariates: Any = None
    missing: Any = None
    _levels: tuple[Levels, Levels] = (), ()  # of the features, and of the covariates
    _variants = Names()  # of genotypes

    @property
    def _code(self) -> Any:
        """That of a gap in X."""
        return np.nan if self._variants.variants else self.missing

    @property
    def _names(self) -> list[Hashable] | None:
        """Those of the columns that `_read` gives."""
        levels = sum(self._levels, ())
        return self._columns and indicator_names(self._without_task(self._columns), levels)

    def _covariate_columns(self, columns: Sequence[Hashable]) -> list[Hashable]:
        wanted = [] if self.covariates is None else as_names(self.covariates)
        places = [_place(column, columns, "covariate") for column in wanted]
        task = None if self.task_column is None else self._task_place(columns)
        if task in places or len(set(places)) < len(places):
            raise ValueError("covariates must name each column once, and not the task column.")
        return [columns[place] for place in places]

    def _require_finite(self, rows: Rows, used: Any = None, may_have_gaps: bool = False) -> None:
        """In the `used` rows. The passes check an X that is large."""
        X, _, index = rows
        if is_worth_streaming([X]):
            return
        if used is not None and not used.all():
            X, index = X[used], None if index is None else index[used]
        allows_nan = may_have_gaps and self._code is not None and bool(np.isnan(self._code))
        if index is None:
            assert_all_finite(X, allow_nan=allows_nan, input_name="X")
        else:
            require_finite(X, self._names or (), index, ~(np.isnan(X) & allows_nan))

    def _task_place(self, columns: Sequence[Hashable]) -> int:
        return _place(self.task_column, columns, "task column")

    def _without_task(self, columns: Sequence[Hashable]) -> list[Hashable]:
        place = None if self.task_column is None else self._task_place(columns)
        return [name for at, name in enumerate(columns) if at != place]

    def _read(self, X: Any, y: Any = "no_validation", fitting: bool = False) -> Rows:
        """The features in the order of the fit, and each row's task."""
        require_rows_and_columns("X", X)
        table = Table.of(X)
        if fitting:
            self._columns = None if table is None else list(table.names)
            self._variants = variant_names(X) if isinstance(X, Genotypes) else Names()
            self._levels = ((), ()) if table is None else self._find_levels(table)
        else:
            check_is_fitted(self, "coef_")
        if isinstance(X, Genotypes):
            is_known = self._variants.variants is not None
            X = np.asarray(recoded_like(X, self._variants, "the fit", "X")[0] if is_known else X)
        X, labels, index = (
            self._take_array_apart(X) if table is None else self._take_table_apart(table)
        )
        is_large = is_worth_streaming([X])  # then it stays as it is, and the passes check it
        X = validate_data(
            self,
            X,
            None if y is None else "no_validation",  # only its absence, as y may hold NaN
            reset=fitting,
            ensure_min_samples=int(fitting or table is None),
            accept_sparse=["csr", "csc"],
            dtype="numeric" if is_large else [np.float64, np.float32],
            ensure_all_finite=False,
        )
        return Rows(X, labels, index)

    def _find_levels(self, table: Table) -> tuple[Levels, Levels]:
        covariates = self._covariate_columns(table.names)
        features = [name for name in self._without_task(table.names) if name not in covariates]
        return levels_of(table, features, covariates)

    def _take_table_apart(self, table: Table) -> Rows:
        columns = self._columns or table.names
        labels = None
        if self.task_column is not None:
            labels = label_column(table, columns[self._task_place(columns)])
        column_places(table, self._without_task(columns))
        names = indicator_names(self._without_task(columns), sum(self._levels, ()))
        X = feature_matrix(with_levels(table, *self._levels, self.missing), names)
        has_names = all(isinstance(name, str) for name in names)  # as scikit-learn counts them
        X = pd.DataFrame(X, columns=names, copy=False) if has_names else X
        return Rows(X, labels, row_labels(table))

    def _take_array_apart(self, X: Any) -> Rows:
        X, labels = unmasked(X, np.nan), None
        if self.task_column is not None and issparse(X) and is_worth_streaming([X]):
            X, place = X.tocsr(), self._task_place(range(X.shape[1]))
            labels = pd.Series(X[:, [place]].toarray().ravel(), name=self.task_column)
            X = X[:, np.delete(np.arange(X.shape[1]), place)]
        elif self.task_column is not None:
            X = np.array(X, object) if isinstance(X, list | tuple) else X
            X = X.toarray() if issparse(X) else X
            cells = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_features=2)
            is_as_fitted = len(self._columns or ()) == cells.shape[1]
            columns = self._columns if is_as_fitted else range(cells.shape[1])
            place = self._task_place(columns)  # type: ignore[arg-type]
            labels = pd.Series(cells[:, place], name=self.task_column).infer_objects()
            X = np.delete(cells, place, axis=1)
        return Rows(read_array("X", X) if _would_be_misread(X) else X, labels)


def paired(X: Any, **arguments: Any) -> list[Any]:
    """The arguments, by their ids if X is genotypes; else with a warning if their order differs."""
    found = in_order_of_samples(X, arguments) if isinstance(X, Genotypes) else arguments
    warn_of_row_order(X=X, **found)
    return list(found.values())


def _place(column: Any, columns: Sequence[Hashable], role: str) -> int:
    """The position of a column: by name, or else by number."""
    if column in columns:
        return columns.index(column)
    if isinstance(column, int | np.integer) and -len(columns) <= column < len(columns):
        return int(column) % len(columns)
    raise ValueError(
        f"X lacks the {role} {column!r}. Give its name, or its position. "
        f"{instead_of(column, columns)}"
    )


def _would_be_misread(X: Any) -> bool:
    """scikit-learn reads dates and text as numbers without a word."""
    if not isinstance(X, np.ndarray):
        return False
    if X.dtype == object:
        return any(isinstance(cell, str | np.datetime64 | np.timedelta64) for cell in X.flat)
    return X.dtype.kind in "mM"
