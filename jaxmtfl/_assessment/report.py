"""What `assess` returns."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmtfl._docstrings import with_documented_fields
from jaxmtfl._environment import needs_extra
from jaxmtfl._results.failures import FIRST_FAILURE
from jaxmtfl._results.names import Named, Names, feature_table, listed, nonzero_rows
from jaxmtfl._results.printing import counted

if TYPE_CHECKING:
    import pandas

ALL_TASKS = "all tasks"
_COLUMNS = "value", "standard_error", "difference", "difference_standard_error"


@with_documented_fields
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Assessment(Named):
    """The result of `assess`. The axis of the models is there only if they came as a dict."""

    models: tuple[Hashable, ...] | None
    """The models' names, if they came as a dict."""
    loss: str
    """The name of the loss that decided the scores."""
    out_of_fold: Any
    """Each row's linear prediction by the fold that held it out, with the offset. Laid out like y,
    in a dict for several models; NaN for a row that no fit predicted."""
    selection_frequency: np.ndarray
    """`(models, d)` the share of the folds in which any task uses a feature."""
    status: np.ndarray
    """`(models, folds)` each fit's `Status` code."""
    errors: list[dict[str, Any]]
    """For each fit that raised, its `"model"`, its `"fold"` and the `"message"`."""
    n_samples: np.ndarray
    """`(m,)` each task's scored rows, counted by their weights."""
    # For each score `(4, models + 1, 1 + m)`: the columns of `summary`, for each model and then for
    # that without features, over all tasks and then for each.
    _estimates: dict[str, np.ndarray]
    _names: Names = field(default=Names())

    @property
    def scores(self) -> dict[str, np.ndarray]:
        """`(models, m)` each score by task. The classes of a multinomial fit share theirs."""
        return {name: self._by_model(own[0, :-1, 1:]) for name, own in self._estimates.items()}

    @property
    def overall(self) -> dict[str, Any]:
        """`(models,)` each score over all tasks."""
        return {name: self._by_model(own[0, :-1, 0]) for name, own in self._estimates.items()}

    @property
    def n_failed(self) -> Any:
        """`(models,)` the fits that raised or did not converge."""
        return (self.status >= FIRST_FAILURE).sum(axis=-1)

    def summary(self) -> "pandas.DataFrame":
        """A table with a row for each score, task and model, those over all tasks first.

        Needs pandas. Beside the `value` and its `standard_error`, it has:

        - `no_features`, the score of each task's intercept alone;
        - with named models, the `difference` from the first model on the same rows, and
          `difference_standard_error`;
        - `n_samples`, the rows that were scored, and `n_failed`.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> X = pd.DataFrame({"dose": range(20), "age": [1, -1, -1, 1] * 5})
            >>> Y = pd.DataFrame({"pain": -2 * X["dose"], "sleep": X["dose"]})
            >>> tasks = mtfl.make_tasks(X, Y)
            >>> table = mtfl.assess(mtfl.lasso, tasks, lam=0.1).summary()
            >>> table.query("score == 'r2'")[["task", "value"]].round(2)
                    task  value
            0  all tasks    1.0
            2       pain    1.0
            4      sleep    1.0
        """
        with needs_extra("pandas"):
            import pandas
        n_samples = task_sizes(self)
        rows = [
            {"score": score, "task": task, "model": model}
            | dict(zip(_COLUMNS, estimates[:, number, place], strict=True))
            | {"no_features": estimates[0, -1, place], "n_samples": n_samples[place]}
            | {"n_failed": np.atleast_1d(self.n_failed)[number]}
            for place, task in enumerate(task_labels(self))
            for score, estimates in self._estimates.items()
            for number, model in enumerate(self.models or [None])
        ]
        return pandas.DataFrame(rows).drop(columns=[] if self.models else ["model", *_COLUMNS[2:]])

    def to_frame(self) -> "pandas.DataFrame":
        """`selection_frequency` by name, with a column a model, and the most frequent first.

        It has the features that were ever selected. Needs pandas.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> X = pd.DataFrame({"dose": range(20), "age": [1, -1, -1, 1] * 5})
            >>> Y = pd.DataFrame({"pain": -2 * X["dose"], "sleep": X["dose"]})
            >>> tasks = mtfl.make_tasks(X, Y)
            >>> mtfl.assess(mtfl.lasso, tasks, lam=0.1).to_frame()["selection_frequency"].to_dict()
            {'dose': 1.0}
        """
        shares = np.atleast_2d(self.selection_frequency).T
        rows = nonzero_rows(shares)
        rows = rows[np.argsort(-shares[rows].sum(axis=1), kind="stable")]
        names = Names(self.feature_names, self.models or ("selection_frequency",))
        return feature_table(shares, rows, names).rename_axis(columns=self.models and "model")

    def __repr__(self) -> str:
        labels = [*map(str, self.models or ["model"]), "no features"]
        table = [["", *labels]]
        for score, estimates in self._estimates.items():
            table.append([score, *map(_with_error, *estimates[:2, :, 0])])
        if len(labels) > 2:
            score, estimates = next(iter(self._estimates.items()))
            gaps = map(_with_error, *estimates[2:, 1:-1, 0])
            table.append([f"{score} - first", "", *gaps, ""])
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in table]
        sizes = counted(len(self.n_samples), "task"), counted(self.status.shape[-1], "fold")
        lines = ["   ".join(row).rstrip() for row in zip(*padded, strict=True)]
        for label, shares in zip(labels, np.atleast_2d(self.selection_frequency), strict=False):
            lines.append(f"{label} {self._steady_features(shares)}")
        if n_failed := int(np.sum(self.n_failed)):
            lines.append(f"{n_failed} of {counted(self.status.size, 'fit')} failed")
        return "\n  ".join([f"Assessment of {sizes[0]} in {sizes[1]}", *lines])

    def _by_model(self, values: np.ndarray) -> Any:
        return values if self.models else values[0]

    def _steady_features(self, shares: np.ndarray) -> str:
        always, names = np.flatnonzero(shares == 1), self.feature_names or range(len(shares))
        if len(always) == len(shares):
            return "uses all features in every fold"
        shown = f": {listed([names[row] for row in always], 4)}" if len(always) else ""
        return (
            f"selects {counted(round(shares.sum()), 'feature')}, {len(always)} in every fold{shown}"
        )


def task_labels(report: Assessment) -> list[Hashable]:
    """Those of the scores that differ: over all tasks, and of each task unless it is a class."""
    tasks = report.task_names or range(len(report.n_samples))
    return [ALL_TASKS, *([] if report.loss == "multinomial" else tasks)]


def task_sizes(report: Assessment) -> list[float]:
    """The rows behind each of those."""
    sizes = report.n_samples.tolist()
    return sizes[:1] if report.loss == "multinomial" else [sum(sizes), *sizes]


def _with_error(value: float, standard_error: float) -> str:
    """To the second digit of the error."""
    if not standard_error > 1e-9 * abs(value):
        return f"{value:.3g}"
    n_decimals = 1 - int(np.floor(np.log10(standard_error)))
    if not 0 <= n_decimals <= 6:
        return f"{value:.4g} ± {standard_error:.2g}"
    return f"{value:.{n_decimals}f} ± {standard_error:.{n_decimals}f}"
