"""The names of features and tasks, and what all results say of their weights by them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jax import Array

from jaxmtfl._backend.dispatch import evaluate, is_traced
from jaxmtfl._environment import needs_extra
from jaxmtfl._results.failures import FIRST_FAILURE, MESSAGES, Status
from jaxmtfl._results.labelled import C, register_labelled

if TYPE_CHECKING:
    import pandas

Levels = tuple[tuple[Hashable, tuple[Any, ...]], ...]
"""Columns, each with its levels. An entry for `(column, "declared")` has the categories of its type
that no row had, which have no indicator."""

FOR_NEW_TASKS = (
    "For a new task, call prior = learn_prior(fit, tasks). Then predict(prior, X) needs none of "
    "its rows, and transfer(prior, new_tasks) learns from a few."
)


@dataclass(frozen=True)
class Names:
    """The names that a user's tables gave to features and tasks, or `None` without any."""

    features: tuple[Hashable, ...] | None = None
    tasks: tuple[Hashable, ...] | None = None
    dropped: bool = False  # there may have been names
    covariates: tuple[Hashable, ...] | None = None
    levels: Levels = ()  # of the columns whose indicators are features
    covariate_levels: Levels = ()
    variants: str | None = None  # of genotypes, as `variants.described` gives them
    old_tasks: tuple[Hashable, ...] | None = field(default=None, repr=False)  # behind a transfer
    has_offset: bool = field(default=False, repr=False)  # so that `predict` can miss it


class ModelName(str):
    """The type that pickles of 0.2.0 and 0.3.0 give the name of a fit's model."""


def listed(names: Sequence[Hashable], limit: int = 6) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + rest


def register_named(template: Callable[[Any], Any], n_axes: int = 1) -> Callable[[C], C]:
    """`register_labelled` for a class with the field `_names`."""
    return register_labelled("_names", Names(dropped=True), template, n_axes, Names().__ne__)


class Named:
    """For tasks, and results that carry their names."""

    _names: Names

    @property
    def feature_names(self) -> tuple[Hashable, ...] | None:
        """The names of all d features, or `None` if X had none."""
        return self._own_names.features

    @property
    def task_names(self) -> tuple[Hashable, ...] | None:
        """The names of the m tasks, or `None` if they had none."""
        return self._own_names.tasks

    @property
    def covariate_names(self) -> tuple[Hashable, ...] | None:
        """The names of the q covariates, or `None` if they had none."""
        return self._names.covariates

    @property
    def _own_names(self) -> Names:
        """The names, but for those that no longer count the weights, as after slicing them."""
        names, shape = self._names, getattr(getattr(self, "weights", None), "shape", ())
        if len(shape) < 2:
            return names
        features, tasks = (
            labels if labels is not None and len(labels) == size else None
            for labels, size in zip((names.features, names.tasks), shape[-2:], strict=True)
        )
        names = replace(names, features=features, tasks=tasks)
        return names if features else replace(names, levels=(), variants=None)


class Result(Named):
    """What every result with `(d, m)` weights and a status offers."""

    weights: Any
    status: Any
    _messages: ClassVar[dict[Status, str]] = MESSAGES

    @property
    def converged(self) -> Array:
        """Whether the status is no failure: for a fit, whether every stage was solved to `tol`."""
        return evaluate(lambda status: status < FIRST_FAILURE, self.status)

    @property
    def message(self) -> str:
        """The status in words, with what to do next; the worst one for a batch."""
        return self._messages[Status(int(np.asarray(self.status).max()))]

    @property
    def selected(self) -> Any:
        """The indices of the features that any task uses; a list of such arrays for a batch."""
        return nonzero_rows(self.weights)

    def to_frame(self) -> "pandas.DataFrame":
        """The weights of the selected features, with a column for each task. Needs pandas.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> X = pd.DataFrame({"dose": range(20), "age": [1, -1, -1, 1] * 5})
            >>> Y = pd.DataFrame({"pain": -2 * X["dose"], "sleep": X["dose"]})
            >>> tasks = mtfl.make_tasks(X, Y)
            >>> mtfl.lasso(tasks, 0.1).to_frame().round(2)  # doctest: +NORMALIZE_WHITESPACE
            task     pain  sleep
            feature
            dose     -2.0    1.0
        """
        return feature_table(self.weights, self.selected, self._own_names)


def nonzero_rows(weights: Any) -> Any:
    """The features that any task uses, in ascending order; a list of those for a batch."""
    if is_traced(weights):
        raise ValueError(
            "The selected features vary in number, so they cannot be traced. Under jit or vmap, "
            "use the mask (fit.weights != 0).any(axis=-1)."
        )
    weights = np.asarray(weights)
    if weights.ndim > 2:
        return list(map(nonzero_rows, weights))
    return np.flatnonzero(weights.any(axis=-1))


def feature_table(values: Any, rows: np.ndarray, names: Names) -> "pandas.DataFrame":
    """Some rows of a `(d, m)` matrix, labelled by the names or else by position."""
    with needs_extra("pandas"):
        import pandas

    if np.ndim(values) != 2:
        raise ValueError(
            "to_frame takes one result, not a batch. Pick one with "
            "jax.tree.map(lambda leaf: leaf[i], batch)."
        )
    index, columns = (
        pandas.Index(list(labels or range(size)), name=kind, tupleize_cols=False)
        for kind, labels, size in zip(
            ("feature", "task"), (names.features, names.tasks), values.shape, strict=True
        )
    )
    return pandas.DataFrame(np.asarray(values)[rows], index[rows], columns)
