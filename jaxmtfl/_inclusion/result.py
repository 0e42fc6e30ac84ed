"""What `inclusion` returns, and the lists that are read from it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxmtfl._arguments import fraction, whole_number
from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._docstrings import with_documented_fields
from jaxmtfl._results.failures import MESSAGES, Status
from jaxmtfl._results.fit import Filling
from jaxmtfl._results.labelled import WarnsIfNarrowed
from jaxmtfl._results.names import Names, Result, feature_table, register_named
from jaxmtfl._results.printing import counted

if TYPE_CHECKING:
    import pandas

_LEAST_SELECTED = 0.05  # sure features leave room in the error rate; noise must not fill it
_TIED = 1e-3  # probabilities this close, relative to their size, belong to duplicates
_SURE_USE = 0.9  # given the feature, for a summary to name a task
_NAMES_SHOWN = 6

_MESSAGES = MESSAGES | {
    Status.SOLVED: "The evidence bound has settled, with effects to spare.",
    Status.STALLED: "The numbers left the range of their dtype. Use float64, or rescale the data.",
    Status.STEP_LIMIT: "The evidence bound had not settled after max_steps sweeps, or all "
    "max_effects effects were in use. Raise the limit that n_steps or n_effects has reached.",
}


@with_documented_fields
@register_named(lambda found: found.intercept)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Inclusion(Result, WarnsIfNarrowed):
    """The result of `inclusion`: a pytree, so a vmapped one has a leading axis on every field."""

    features: Array
    """`(d,)` the probability that any task uses a feature."""
    entries: Array
    """`(d, m)` the probability that each task does."""
    weights: Array
    """`(d, m)` posterior means, without exact zeros."""
    weights_std: Array
    """`(d, m)` posterior standard deviations, which count the doubt about inclusion too."""
    intercept: Array
    """`(m,)` zero with `fit_intercept=False`."""
    noise_std: Array
    """`(m,)` each task's noise level, for a sample of weight 1."""
    sharing: Array
    """The share of the tasks that an effect is used by, on average."""
    evidence: Array
    """The bound that the fit maximises: on the log evidence, against noise alone."""
    status: Array
    """A `Status` code."""
    n_steps: Array
    """The sweeps over all effects."""
    n_effects: Array
    """The effects fitted, with the spare ones."""
    covariate_weights: Array | None = None
    """`(q, m)` their least-squares weights beside `weights`, or `None` without covariates."""
    _effects: Array  # (effects, d) the probability that an effect picks a feature
    _n_correlated: Array  # (effects,) how many of its likeliest features are closely correlated
    _names: Names = field(default=Names())
    _filling: Filling | None = None
    _messages = _MESSAGES

    @property
    def selected(self) -> np.ndarray:
        """`select()`, at its default rate."""
        return self.select()

    def select(self, fdr: float = 0.1) -> np.ndarray:
        """The longest list of features whose expected share of false ones is at most `fdr`.

        That share is the Bayesian false discovery rate. The indices are in ascending order.
        Features with the same probability are taken or left together, and one below 0.05 is
        never taken.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import numpy as np
            >>> rng = np.random.default_rng(0)
            >>> X = rng.normal(size=(60, 12))
            >>> X[:, 5] = X[:, 4]  # no data can tell these two apart
            >>> Y = X[:, [1]] - X[:, [4]] + rng.normal(size=(60, 3))
            >>> found = mtfl.inclusion(mtfl.make_tasks(X, Y))
            >>> found.select(fdr=0.1), found.select(fdr=0.35)
            (array([1]), array([1, 4, 5]))
        """
        fdr = fraction("fdr", fdr)
        self._require_one("select")
        order, ranked = _ranking(np.asarray(self.features))
        sizes = np.arange(1, len(ranked) + 1)
        allowed = (np.cumsum(1 - ranked) <= fdr * sizes) & (ranked >= _LEAST_SELECTED)
        return np.sort(order[: sizes[allowed & _ends_of_ties(ranked)].max(initial=0)])

    def sets(self, coverage: float = 0.95) -> list[np.ndarray]:
        """Credible sets: each holds a used feature with a probability of at least `coverage`.

        A set is in ascending order, and the list is ordered by first feature. A set with two
        features that are correlated less than 0.5 says little, and is left out.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import numpy as np
            >>> rng = np.random.default_rng(0)
            >>> X = rng.normal(size=(60, 12))
            >>> X[:, 5] = X[:, 4]  # no data can tell these two apart
            >>> Y = X[:, [1]] - X[:, [4]] + rng.normal(size=(60, 3))
            >>> found = mtfl.inclusion(mtfl.make_tasks(X, Y))
            >>> found.sets(coverage=0.95)
            [array([1]), array([4, 5])]
        """
        coverage = fraction("coverage", coverage)
        self._require_one("sets")
        found = set()
        for effect, limit in zip(*jax.device_get((self._effects, self._n_correlated)), strict=True):
            order, ranked = _ranking(effect)
            enough = (np.cumsum(ranked) >= coverage) & _ends_of_ties(ranked)
            if enough[:limit].any():
                found.add(tuple(sorted(order[: enough.argmax() + 1])))
        return [np.array(members) for members in sorted(found)]

    def to_frame(self, coverage: float = 0.95, fdr: float = 0.1) -> "pandas.DataFrame":
        """The features that are selected or in a set, with their weight in each task.

        Two further columns give their `probability`, and the place in `sets(coverage)` of their
        first `set`, if they have one. Needs pandas.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import numpy as np
            >>> rng = np.random.default_rng(0)
            >>> X = rng.normal(size=(60, 12))
            >>> X[:, 5] = X[:, 4]  # no data can tell these two apart
            >>> Y = X[:, [1]] - X[:, [4]] + rng.normal(size=(60, 3))
            >>> found = mtfl.inclusion(mtfl.make_tasks(X, Y))
            >>> found.to_frame()[["probability", "set"]].round(1)  # doctest: +NORMALIZE_WHITESPACE
            task     probability  set
            feature
            1                1.0    0
            4                0.5    1
            5                0.5    1
        """
        sets, first_set = self.sets(coverage), np.full(len(self.features), np.nan)
        for number, members in reversed(list(enumerate(sets))):
            first_set[members] = number
        rows = np.unique(np.concatenate([self.select(fdr), *sets]))
        table = feature_table(self.weights, rows, self._own_names)
        for name, values in {"probability": self.features, "set": first_set}.items():
            table.insert(table.shape[1], name, np.asarray(values)[rows], allow_duplicates=True)
        table.isetitem(table.shape[1] - 1, table.iloc[:, -1].astype("Int64"))
        return table

    def summary(self, coverage: float = 0.95, fdr: float = 0.1, max_lines: int | None = 30) -> str:
        """The credible sets and the selection, by name, each with the tasks that surely use it.

        Args:
            coverage: As in `sets`.
            fdr: As in `select`.
            max_lines: The length to which each of the two lists is cut; `None` shows all.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import numpy as np
            >>> rng = np.random.default_rng(0)
            >>> X = rng.normal(size=(60, 12))
            >>> X[:, 5] = X[:, 4]  # no data can tell these two apart
            >>> Y = X[:, [1]] - X[:, [4]] + rng.normal(size=(60, 3))
            >>> found = mtfl.inclusion(mtfl.make_tasks(X, Y))
            >>> print(found.summary())
            Inclusion(3 tasks, 12 features)
            Credible sets at 95 %: 2
              1 (1.00): all tasks
              4 (0.50) or 5 (0.50): all tasks
            Selected at a false discovery rate of 0.1: 1
              1 (1.00): all tasks
        """
        sets, selected = self.sets(coverage), self.select(fdr)
        max_lines = None if max_lines is None else whole_number("max_lines", max_lines)
        features, entries = np.asarray(self.features), np.asarray(self.entries)
        feature_names = self._names.features or range(entries.shape[0])
        task_names = self._names.tasks or range(entries.shape[1])

        def line(members: np.ndarray) -> str:
            members = members[np.argsort(-features[members], kind="stable")]
            choices = _listed([f"{feature_names[j]} ({features[j]:.2f})" for j in members], " or ")
            if entries.shape[1] == 1:
                return f"  {choices}"
            used = entries[members].sum(axis=0) > _SURE_USE * features[members].sum()
            users = _listed([task_names[i] for i in np.flatnonzero(used)], ", ")
            users = f"task{'s' * int(used.sum() > 1)} {users}" if users else "unclear which tasks"
            return f"  {choices}: {'all tasks' if used.all() else users}"

        def section(title: str, rows: Sequence[np.ndarray]) -> list[str]:
            hidden = len(rows[max_lines:]) if max_lines else 0
            more = [f"  and {hidden} more"] if hidden else []
            return [f"{title}: {len(rows) or 'none'}", *map(line, rows[:max_lines]), *more]

        sizes = f"{counted(len(task_names), 'task')}, {counted(len(features), 'feature')}"
        by_probability = selected[np.argsort(-features[selected], kind="stable")]
        return "\n".join(
            [
                f"Inclusion({sizes})",
                *([] if self.converged else [f"Not converged. {self.message}"]),
                *section(f"Credible sets at {100 * coverage:g} %", sets),
                *section(
                    f"Selected at a false discovery rate of {fdr:g}", list(by_probability[:, None])
                ),
            ]
        )

    def __repr__(self) -> str:
        shape = getattr(self.entries, "shape", ())
        if len(shape) != 2 or is_traced(self):
            return f"Inclusion(entries of shape {shape})"
        return self.summary()

    def _require_one(self, method: str) -> None:
        if is_traced(self):
            raise ValueError(f"{method} runs on the host. Call it outside jit and vmap.")
        if self.features.ndim != 1:
            raise ValueError(
                f"{method} takes one result, not a batch. Pick one with "
                "jax.tree.map(lambda leaf: leaf[i], found)."
            )


def _ranking(probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-probabilities, kind="stable")
    return order, probabilities[order].astype(float)


def _ends_of_ties(ranked: np.ndarray) -> np.ndarray:
    """Where a ranking can be cut without parting duplicates, which are never both sure."""
    following = np.append(ranked[1:], -1)
    return (following < (1 - _TIED) * ranked) | (ranked > 0.5 + _TIED)


def _listed(items: Sequence[Hashable], separator: str) -> str:
    hidden = len(items) - _NAMES_SHOWN
    shown = [*map(str, items[:_NAMES_SHOWN]), *([f"{hidden} more"] if hidden > 0 else [])]
    return separator.join(shown)
