"""What `autofit` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxmtfl._docstrings import with_documented_fields
from jaxmtfl._results.cross_validation import beside_null
from jaxmtfl._results.fit import Fit, HeldOut, register_fit
from jaxmtfl._results.printing import in_lines, is_known
from jaxmtfl._tuning.autofit.structures import selects_features

_TASKS_SHOWN = 6


@with_documented_fields
@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One structure that `autofit` tried, at the best parameters that it found."""

    structure: str
    """Its name."""
    meaning: str
    """What it assumes about the tasks."""
    standardized: bool
    """Whether each feature was divided by its own spread, rather than all by one number."""
    parameters: dict[str, float] = field(hash=False)
    """The model's arguments, for standardised features and targets."""
    error: float
    """The mean loss of the held-out rows, less that of perfect predictions. The squared loss is
    divided by the variance of its task's targets, so predicting the mean gives about 1. If a task
    has under ten rows, that variance is estimated from all tasks."""
    n_failed: int
    """The folds whose fit did not converge."""
    scaled_by_noise: bool = False
    """Whether each task's targets were divided by their held-out error, not by their spread."""
    share: float | None = None
    """Its weight in the blend; `None` without `blend=True`, and for the blend itself."""
    n_selected: float | None = None
    """The mean over the folds of the number of features that any task uses."""


@with_documented_fields
@register_fit
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AutoFit(Fit):
    """A `Fit` in the user's units, with the choice that led to it."""

    candidates: tuple[Candidate, ...] = field(metadata={"static": True}, repr=False)
    """Every structure tried, the chosen one first, then by error, those with a failed fold last."""
    out_of_fold: Any = field(default=None, repr=False)
    """Each row's prediction by the fold that held it out, with the offset. Laid out like y; NaN
    for a row that was never held out, or has no label or weight."""
    null_error: Any = field(default=None, repr=False)
    """The candidates' error without features: that of each task's intercept alone, which for most
    losses predicts its mean. `None` if no row could be held out, and in older files."""
    _held_out: HeldOut | None = field(default=None, repr=False)

    @property
    def choice(self) -> Candidate:
        """The candidate that was fitted on all rows; `"blend"` with `blend=True`."""
        return self.candidates[0]

    def __repr__(self) -> str:
        title, *lines = super().__repr__().splitlines()
        if is_known(self.null_error) and not np.ndim(self.null_error):
            title = in_lines(title, {"error": self._error_beside_null})
        return "\n".join(
            [title, *lines, *(f"  {s}" for s in _sparse_alternative(self.candidates)[1:])]
        )

    @property
    def _error_beside_null(self) -> str:
        return f"{self.choice.error:.4g}{beside_null(self, self.null_error)}"

    def summary(
        self,
        feature_names: Sequence[Any] | None = None,
        task_names: Sequence[Any] | None = None,
        max_features: int | None = 30,
    ) -> str:
        """The choice, each candidate's error, and the selected features with their tasks.

        Args:
            feature_names: By default, those of the tables that the tasks were made from.
            task_names: Likewise.
            max_features: How many to list, or `None` for all. Those that most tasks use come first.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> X = pd.DataFrame({"dose": range(20), "age": [1, -1, -1, 1] * 5})
            >>> Y = pd.DataFrame({"pain": -2 * X["dose"], "sleep": X["dose"]})
            >>> tasks = mtfl.make_tasks(X, Y)
            >>> print(mtfl.autofit(tasks, sparse=True).summary())
            Chose ...
            Its validation error is ...
            1 of 2 features selected:
              dose: all tasks
        """
        used = np.asarray(self.weights) != 0
        features = _names("feature_names", feature_names, self._names.features, used.shape[0])
        tasks = _names("task_names", task_names, self._names.tasks, used.shape[1])
        lines = [f"Chose {self.choice.structure}: {self.choice.meaning}."]
        lines += [f"Its validation error is {self._error_beside_null}.", ""]
        lines += _table(self.candidates) + _sparse_alternative(self.candidates)

        selected = np.argsort(-used.sum(axis=1), kind="stable")[: used.any(axis=1).sum()]
        lines += ["", f"{len(selected)} of {len(features)} features selected:"]
        for row in selected[:max_features]:
            lines.append(f"  {features[row]}: {_users(tasks, used[row])}")
        if max_features is not None and len(selected) > max_features:
            lines.append(f"  and {len(selected) - max_features} more")
        return "\n".join(lines)


def _users(tasks: np.ndarray, used: np.ndarray) -> str:
    """The tasks that use a feature, by name if they or the others are few."""
    if used.all():
        return "all tasks"
    if used.sum() <= _TASKS_SHOWN:
        return "tasks " + ", ".join(tasks[used])
    if (~used).sum() <= _TASKS_SHOWN:
        return "all tasks but " + ", ".join(tasks[~used])
    return f"{used.sum()} of {len(tasks)} tasks"


def _sparse_alternative(candidates: Sequence[Candidate]) -> list[str]:
    """What the best sparse candidate would cost, if a dense one won."""
    sparse = [each for each in candidates if selects_features(each.structure) and not each.n_failed]
    if selects_features(candidates[0].structure) or not sparse or not candidates[0].error > 0:
        return []
    best = min(sparse, key=lambda candidate: candidate.error)
    size = "" if best.n_selected is None else f", with about {best.n_selected:.0f} features"
    return [
        "",
        f"The best sparse structure is {best.structure}{size}. Its validation error is "
        f"{best.error:.4g} ({best.error / candidates[0].error - 1:+.1%}). For a sparse fit, "
        "give sparse=True.",
    ]


def _table(candidates: Sequence[Candidate]) -> list[str]:
    width = max(15, *(len(candidate.structure) for candidate in candidates))
    has_shares = any(candidate.share is not None for candidate in candidates)
    lines = [f"{'structure':<{width}}{'validation error':>17}{'  share' * has_shares}  parameters"]
    for candidate in candidates:
        settings = [f"{name}={value:.3g}" for name, value in candidate.parameters.items()]
        if not candidate.standardized and candidate.structure != "blend":
            settings.append("features in their given proportions")
        if candidate.scaled_by_noise:
            settings.append("targets in units of their noise")
        if candidate.n_failed:
            settings.append(f"{candidate.n_failed} folds not converged")
        share = f"{candidate.share:>7.0%}" if candidate.share else " " * 7 * has_shares
        row = f"{candidate.structure:<{width}}{candidate.error:>17.4g}{share}"
        lines.append(f"{row}  {', '.join(settings)}".rstrip())
    return lines


def _names(argument: str, given: Sequence[Any] | None, known: Any, expected: int) -> np.ndarray:
    names = known if given is None else given
    if names is not None and len(names) != expected:
        raise ValueError(f"{argument} has {len(names)} names, but the fit needs {expected}.")
    return np.array([str(name) for name in (range(expected) if names is None else names)])
