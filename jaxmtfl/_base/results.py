"""What a model returns."""

import enum
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array


class ConvergenceWarning(UserWarning):
    """An eager call returned a fit that did not converge."""


class Status(enum.IntEnum):
    """How a fit ended. Codes below 10 count as converged; the highest that applies is given."""

    SOLVED = 0
    """The optimality conditions hold."""
    STAGE_LIMIT = 1
    """Every stage was solved, but the released set was still changing after the last."""
    NOT_UNIQUE = 2
    """Unpenalised columns are dependent; their weights have the least norm."""
    SEPARABLE = 3
    """Unpenalised columns separate a task's classes, so they were given a weak ridge."""
    STALLED = 10
    """Rounding stopped progress short of `tol`."""
    STEP_LIMIT = 11
    """The solver used up `max_steps`."""
    INVALID_INPUT = 12
    """A traced input was out of range. The weights are 0."""


FIRST_FAILURE = int(Status.STALLED)

_MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.STAGE_LIMIT: "Every stage was solved, but the released set was still changing after "
    "the last. Raise max_stages to go on.",
    Status.NOT_UNIQUE: "The optimum is not unique, as the unpenalised columns of a task are "
    "dependent; their weights have the least norm. Raise lam, or add a ridge.",
    Status.SEPARABLE: "The unpenalised columns separate the classes of a task, so they were given "
    "a weak ridge. Pass ridge to choose its strength.",
    Status.STALLED: "Rounding stopped progress. Use float64, rescale the data, or raise lam or "
    "tol.",
    Status.STEP_LIMIT: "The step limit was reached. Raise max_steps or tol, or standardise the "
    "features.",
    Status.INVALID_INPUT: "An input was invalid: NaN or inf in X, inf in y, a label that the loss "
    "does not take, a negative parameter or sample weight, or a task without samples.",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class History:
    """The state after each stage. Stages that were not needed repeat the last one run."""

    n_stages: Array
    """The number of stages run."""
    theta: Array
    """`(max_stages,)` the threshold chosen after each stage; `inf` releases nothing."""
    row_norms: Array
    """`(max_stages, d)` the norms that the threshold was compared with."""
    released: Array
    """`(max_stages, d)` the rows that the following stage leaves unpenalised."""
    weights: Array | None = None
    """`(max_stages, d, m)` with `keep_weights=True`, else `None`."""
    intercept: Array | None = None
    """`(max_stages, m)` with `keep_weights=True`, else `None`."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Origin:
    """The options behind a fit that `refine` must keep to."""

    penalty_factor: Array
    fit_intercept: bool = field(metadata={"static": True})
    squared_loss: bool = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """A fitted model: a pytree, so a vmapped fit has a leading axis on every field."""

    weights: Array
    """`(d, m)` one column a task, with exact zeros."""
    intercept: Array
    """`(m,)` zero unless `fit_intercept=True`."""
    status: Array
    """A `Status` code."""
    optimality: Array
    """The largest violation of the optimality conditions in any stage, on the scale of `tol`."""
    n_steps: Array
    """Solver steps summed over the stages, counting the slowest task of each."""
    history: History
    """Each stage's threshold, row norms and released rows."""
    common: Array | None = None
    """`(d,)` the part of `weights` that all tasks share, with `common_ridge`; else `None`."""
    _origin: Origin = field(repr=False)

    @property
    def converged(self) -> Array:
        """Whether every stage was solved to `tol`."""
        return self.status < FIRST_FAILURE

    @property
    def theta(self) -> Array:
        """The last threshold."""
        return self.history.theta[..., -1]

    @property
    def message(self) -> str:
        """The status in words, with what to do next; the worst one for a batch of fits."""
        return _MESSAGES[Status(int(np.max(self.status)))]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class RobustFit(Fit):
    """A fit of `rmtfl`, with `weights = P + Q`."""

    P: Array
    """`(d, m)` the part with few nonzero rows."""
    Q: Array
    """`(d, m)` the part with few nonzero columns."""

    @property
    def outlier_tasks(self) -> Array:
        """`(m,)` whether a task's column of `Q` is nonzero."""
        return (self.Q != 0).any(axis=-2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class DirtyFit(Fit):
    """A fit of `dirty`, with `weights = B + S`."""

    B: Array
    """`(d, m)` the part with few nonzero rows."""
    S: Array
    """`(d, m)` the part with few nonzero entries."""
