"""What `autofit` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxmtfl._results.fit import Fit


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
    """The geometric mean over tasks of the held-out mean squared error over the variance."""
    n_failed: int
    """The folds whose fit did not converge."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class AutoFit(Fit):
    """A `Fit` in the user's units, with the choice that led to it."""

    candidates: tuple[Candidate, ...] = field(metadata={"static": True}, repr=False)
    """Every structure tried, the chosen one first, then by error, those with a failed fold last."""
    out_of_fold: Any = field(default=None, repr=False)
    """Each row's prediction by the fold that held it out, with the offset. Laid out like y; NaN
    for a row that was never held out, or has no label or weight."""

    @property
    def choice(self) -> Candidate:
        """The candidate that was fitted on all rows."""
        return self.candidates[0]

    def summary(
        self,
        feature_names: Sequence[Any] | None = None,
        task_names: Sequence[Any] | None = None,
        max_features: int | None = 30,
    ) -> str:
        """The choice, each candidate's error, and the selected features with their tasks.

        The features that most tasks use come first; `max_features=None` lists them all.
        """
        used = np.asarray(self.weights) != 0
        features = _names("feature_names", feature_names, used.shape[0])
        tasks = _names("task_names", task_names, used.shape[1])
        lines = [f"Chose {self.choice.structure}: {self.choice.meaning}.", ""]
        lines.append(f"{'structure':<15}{'validation error':>17}  parameters")
        for candidate in self.candidates:
            settings = [f"{name}={value:.3g}" for name, value in candidate.parameters.items()]
            if not candidate.standardized:
                settings.append("features in their given proportions")
            if candidate.n_failed:
                settings.append(f"{candidate.n_failed} folds not converged")
            row = f"{candidate.structure:<15}{candidate.error:>17.4g}  {', '.join(settings)}"
            lines.append(row.rstrip())

        selected = np.argsort(-used.sum(axis=1), kind="stable")[: used.any(axis=1).sum()]
        lines += ["", f"{len(selected)} of {len(features)} features selected:"]
        for row in selected[:max_features]:
            users = "all tasks" if used[row].all() else "tasks " + ", ".join(tasks[used[row]])
            lines.append(f"  {features[row]}: {users}")
        if max_features is not None and len(selected) > max_features:
            lines.append(f"  and {len(selected) - max_features} more")
        return "\n".join(lines)


def _names(argument: str, names: Sequence[Any] | None, expected: int) -> np.ndarray:
    if names is not None and len(names) != expected:
        raise ValueError(f"{argument} has {len(names)} names, but the fit needs {expected}.")
    return np.array([str(name) for name in (range(expected) if names is None else names)])
