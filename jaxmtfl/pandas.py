"""From a long table to tasks, and from a fit back to labels. Needs the `pandas` extra.

A table may come from pandas, polars or Arrow. Answers are pandas objects.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._data.checks import warn_of_missing_codes
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.name_order import coefficients_for
from jaxmtfl._data.tables.indicators import indicator_names
from jaxmtfl._docstrings import documented, with_documented_fields
from jaxmtfl._environment import needs_extra
from jaxmtfl._predictions.intervals import calibration_of, half_widths
from jaxmtfl._predictions.predict import linear_model, link_for, require_fit, task_places
from jaxmtfl._predictions.survival import log_baseline, survival
from jaxmtfl._results.cross_validation import CrossValidation, held_fit
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.names import Names
from jaxmtfl._results.prior import Prior, TransferFit

with needs_extra("pandas"):
    import pandas as pd

    from jaxmtfl._data.tables.columns import (
        as_names,
        column_places,
        feature_matrix,
        label_column,
        levels_of,
        numbers,
        require_finite,
        require_table,
        row_labels,
        warn_of_unnamed,
        with_levels,
    )
    from jaxmtfl._data.tables.long import (
        LongRows,
        filled_rows,
        predict_rows,
        table_names,
        task_numbers,
        used_rows,
    )

__all__ = ["LabelledTasks", "from_frame"]


@with_documented_fields
@dataclass(frozen=True, eq=False)
class LabelledTasks:
    """Tasks, with the names that their table gave them."""

    tasks: Tasks
    """For the models."""
    feature_names: pd.Index
    """The columns, or their indicators, behind the rows of the weights."""
    task_names: pd.Index
    """The labels behind their columns, sorted. Its name is that of the task column."""
    groups: list[pd.Series] | None = field(default=None, repr=False)
    """The column `groups`, laid out like `tasks.y`: pass it to `autofit` or `cross_validate`."""
    times: list[pd.Series] | None = field(default=None, repr=False)
    """Likewise the column `times`."""
    folds: list[pd.Series] | None = field(default=None, repr=False)
    """Likewise the column `folds`."""
    _offset: Hashable | None = field(default=None, repr=False)
    _rows: LongRows | None = field(default=None, repr=False)
    _covariates: tuple[Hashable, ...] = field(default=(), repr=False)

    def weights(self, fit: Fit | CrossValidation) -> pd.DataFrame:
        """A fit's weights, with a row for each feature and a column for each task.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"site": ["north", "south"] * 10, "dose": range(20)})
            >>> frame["y"] = frame["dose"] * ([2, 3] * 10)
            >>> table = mtfl.pandas.from_frame(frame, task="site", target="y")
            >>> table.weights(mtfl.lasso(table.tasks, 0.01)).round(2)
            site  north  south
            dose    2.0    3.0
        """
        weights = self._coefficients(require_fit(fit), self._names)[0][: len(self.feature_names)]
        return pd.DataFrame(weights, self.feature_names, self.task_names)

    def predict(
        self,
        fit: Fit | CrossValidation | Prior,
        frame: Any,
        *,
        scale: Literal["link", "response"] = "link",
    ) -> pd.Series:
        """A prediction for each row of a long table, in its order. Columns are matched by name.

        `scale` is that of `jaxmtfl.predict`. With a `Prior`, the rows' tasks do not matter.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"site": ["north", "south"] * 10, "dose": range(20)})
            >>> frame["y"] = frame["dose"] * ([2, 3] * 10)
            >>> table = mtfl.pandas.from_frame(frame, task="site", target="y")
            >>> table.predict(mtfl.lasso(table.tasks, 0.01), frame.tail(2)).round().to_dict()
            {18: 36.0, 19: 57.0}
        """
        datafit, (linear, _, index) = link_for(held_fit(fit), scale), self._linear(fit, frame)
        with using_numpy():
            return pd.Series(datafit.inverse_link(linear), index)

    def predict_interval(
        self, fit: Fit | CrossValidation, frame: Any, coverage: float = 0.9
    ) -> pd.DataFrame:
        """`jaxmtfl.predict_interval` for each row of a long table, as `lower` and `upper`.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"site": ["north", "south"] * 10, "dose": range(20)})
            >>> frame["y"] = frame["dose"] * ([2, 3] * 10)
            >>> table = mtfl.pandas.from_frame(frame, task="site", target="y")
            >>> tuned = mtfl.cross_validate(mtfl.lasso, table.tasks, {"lam": [5, 50]})
            >>> table.predict_interval(tuned, frame.tail(2)).round()
                lower  upper
            18   34.0   36.0
            19   55.0   57.0
        """
        widths = np.asarray(half_widths(calibration_of(fit, self.tasks), coverage))
        linear, places, index = self._linear(fit, frame)
        ends = {"lower": linear - widths[places], "upper": linear + widths[places]}
        return pd.DataFrame(ends, index)

    def predict_survival(self, fit: Fit | CrossValidation, frame: Any, times: Any) -> pd.DataFrame:
        """`jaxmtfl.predict_survival` for each row of a long table, with a column for each time.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"site": "north", "dose": [0, 1, 0, 1], "days": [1, 2, 3, 4]})
            >>> frame["died"] = 1
            >>> table = mtfl.pandas.from_frame(frame, task="site", target="days", event="died")
            >>> fit = mtfl.lasso(table.tasks, 0.01, loss=mtfl.losses.cox)
            >>> table.predict_survival(fit, frame.head(2), [1, 3]).round(2)
            time     1     3
            0     0.70  0.20
            1     0.86  0.51
        """
        baseline = np.asarray(log_baseline(fit, self.tasks, times := np.atleast_1d(times)))
        linear, places, index = self._linear(fit, frame)
        baseline = baseline[task_places(held_fit(fit), self.tasks)][places]
        return pd.DataFrame(survival(linear, baseline, float), index, pd.Index(times, name="time"))

    def by_row(self, values: Any) -> pd.Series:
        """Values laid out like `tasks.y`, such as `out_of_fold`, in the table's order and index.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"site": ["north", "south"] * 10, "dose": range(20)})
            >>> frame["y"] = frame["dose"] * ([2, 3] * 10)
            >>> table = mtfl.pandas.from_frame(frame, task="site", target="y")
            >>> table.by_row(table.tasks.y).tolist() == frame["y"].tolist()
            True
        """
        if self._rows is None:
            raise ValueError("These tasks do not know their rows. Build them with from_frame.")
        return pd.Series(self._rows.in_table_order(values), self._rows.index)

    def _linear(self, fit: Any, frame: Any) -> tuple[Any, np.ndarray, pd.Index]:
        """Each row's linear predictor, the place of its task, and its label."""
        table, names, filling = require_table(frame), self._names, self.tasks._filling
        if isinstance(fit, Prior | TransferFit) and fit.feature_names:  # with the old tasks' levels
            names, filling = replace(fit._names, tasks=names.tasks), fit._filling
        (weights, intercept), index = self._coefficients(fit, names), row_labels(table)
        places = np.zeros(len(index), int)
        if not isinstance(fit, Prior):
            places = task_numbers(label_column(table, self.task_names.name), self.task_names)
        table = with_levels(table, names.levels, names.covariate_levels, filling and filling.code)
        features = names.features or ()
        X = feature_matrix(table, columns := [*features, *(names.covariates or ())])
        if filling is None:
            warn_of_missing_codes([X], columns)
        else:
            X = filled_rows(X, places % len(filling.means), filling, slice(len(features)))
        require_finite(X, columns, index)
        values = predict_rows(X, places, weights.T, intercept)
        if self._offset is not None:
            offset = numbers(table, [self._offset], "offset")
            require_finite(offset, [self._offset], index)
            values = values + offset[:, 0]
        return values, places, index

    @property
    def _names(self) -> Names:
        known = self.tasks._names
        names = table_names(self.feature_names, self.task_names, self._covariates)
        return replace(names, levels=known.levels, covariate_levels=known.covariate_levels)

    def _coefficients(self, result: Any, names: Names) -> tuple[np.ndarray, np.ndarray]:
        fit, n_covariates = linear_model(result), len(names.covariates or ())
        shape = len(names.features or ()), 1 if isinstance(result, Prior) else len(self.task_names)
        if fit.weights.ndim == 2:
            weights, intercept = coefficients_for(fit, names, n_covariates, "the table", True)
            if weights.shape == (shape[0] + n_covariates, shape[1]):
                return np.array(weights), np.asarray(intercept)
        raise ValueError(f"fit has weights of shape {fit.weights.shape}, not {shape}.")


@documented()
def from_frame(
    frame: Any,
    *,
    task: Hashable,
    target: Hashable,
    features: Iterable[Hashable] | None = None,
    covariates: Iterable[Hashable] | None = None,
    event: Hashable | None = None,
    sample_weight: Hashable | None = None,
    offset: Hashable | None = None,
    groups: Hashable | None = None,
    times: Hashable | None = None,
    folds: Hashable | None = None,
    missing: float | None = None,
) -> LabelledTasks:
    """Read a table with one row a sample, in any order.

    A feature or covariate of text or categories becomes an indicator for each level.

    Args:
        frame: The table.
        task: The column that says which task a row belongs to.
        target: The column to predict. A missing value leaves its row out.
        features: The columns to predict from; by default all that no other argument names.
        covariates: The columns to adjust for, which no model penalises.
        event: For `losses.cox`, the column that is 1 if the target is the time of an event, and 0
            if it is censored.
        sample_weight: A column of weights.
        offset: A column with a known part of the linear predictor. `predict` reads it too.
        groups: A column of labels, such as patients, whose rows are to be held out together.
        times: A column of times, for folds that train on earlier rows only.
        folds: A column of your own fold numbers.
        missing: The value that marks a gap in a feature, such as `np.nan`, as in `make_tasks`.

    Returns:
        A `LabelledTasks`. Give its `tasks` to a model, and the fit to its `weights` and `predict`.

    Examples:
        >>> frame = pd.DataFrame({"site": ["b", "a", "b"], "dose": [1, 2, 3], "y": [2, 1, 6]})
        >>> from_frame(frame, task="site", target="y").tasks
        Tasks(2 tasks, 1 to 2 rows, 1 features, list)
    """
    table, study = require_table(frame), {"groups": groups, "times": times, "folds": folds}
    optional = [
        name for name in (event, sample_weight, offset, *study.values()) if name is not None
    ]
    adjusted = () if covariates is None else tuple(as_names(covariates))
    special = [task, target, *adjusted, *optional]
    column_places(table, special)
    if features is None:
        features = [name for name in table.names if name not in special]
        warn_of_unnamed(features)
    names = as_names(features)
    for role, columns in {"features": names, "covariates": adjusted}.items():
        if target in columns:
            raise ValueError(f"{role} holds the target {target!r}. Leave it out.")
    if both := [name for name in adjusted if name in names]:
        raise ValueError(f"Column {both[0]!r} is among both features and covariates. Choose one.")
    if not len(table):
        raise ValueError("The table has no rows. Give at least one.")

    def vector(name: Hashable, role: str) -> np.ndarray:
        return numbers(table, [name], role)[:, 0]

    y = vector(target, "the target")
    weight = (
        np.ones(len(table)) if sample_weight is None else vector(sample_weight, "sample_weight")
    )
    used = used_rows(y, weight, missing)
    rows = LongRows.of(label_column(table, task), used)
    levels, covariate_levels = levels_of(table, names, adjusted)
    encoded = with_levels(table, levels, covariate_levels, missing)
    names = indicator_names(names, levels)
    adjusted = tuple(indicator_names(adjusted, covariate_levels))
    X, Z = feature_matrix(encoded, names), feature_matrix(encoded, adjusted) if adjusted else None
    fills_nan = missing is not None and np.isnan(missing)
    require_finite(X, names, row_labels(table), used[:, None] & ~(np.isnan(X) & fills_nan))
    if Z is not None:
        require_finite(Z, adjusted, row_labels(table), used[:, None])
    known = table_names(names, rows.tasks, adjusted)
    tasks = rows.make_tasks(
        replace(known, levels=levels, covariate_levels=covariate_levels),
        X,
        y,
        weight,
        None if offset is None else vector(offset, "offset"),
        Z,
        None if event is None else vector(event, "event"),
        missing,
    )
    labels = {
        role: rows.split_labels(role, label_column(table, name), used)
        for role, name in study.items()
        if name is not None
    }
    return LabelledTasks(
        tasks,
        pd.Index(names),
        rows.tasks,
        **labels,
        _offset=offset,
        _rows=rows,
        _covariates=adjusted,
    )
