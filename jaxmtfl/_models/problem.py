"""What a built-in model solves: its arguments, checked and in the form that the solvers take."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmtfl._arguments import nonnegative, whole_number
from jaxmtfl._backend.arrays import constant, padded, xp
from jaxmtfl._backend.dispatch import dispatched, is_traced, using_numpy
from jaxmtfl._data.container import Tasks, n_columns, require_tasks
from jaxmtfl._data.name_order import by_feature
from jaxmtfl._models.groups_and_bounds import factor_by_group, with_groups_and_bounds
from jaxmtfl._models.options import GroupOptions, Options, StageOptions
from jaxmtfl._objective.datafits.base import check_targets
from jaxmtfl._objective.datafits.from_function import as_datafit
from jaxmtfl._objective.penalties.base import Penalty
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.contract import Limits, Objective
from jaxmtfl._stages import Rule

_DEFAULT_MAX_STEPS = 50_000
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A model's arguments, but for the tasks and the warm start."""

    objective: Objective  # of the first stage
    limits: Limits
    rule: Rule | None = None  # `None` for a convex model
    max_stages: int = field(default=1, metadata=_STATIC)
    keep_weights: bool = field(default=False, metadata=_STATIC)
    standardize: bool = field(default=False, metadata=_STATIC)
    name: str = field(default="", metadata=_STATIC)  # of the model, for the printout of its fit
    kind: type[Fit] = field(default=Fit, metadata=_STATIC)
    valid: Any = np.True_  # whether the traced arguments are in range

    @classmethod
    def of(
        cls, tasks: Tasks, penalties: Sequence[Penalty], options: Options, rule: Rule | None = None
    ) -> "Problem":
        """Check the options."""
        max_stages = options.max_stages if isinstance(options, StageOptions) else 1
        return cls(
            _objective(tasks, tuple(penalties), options),
            read_limits(tasks, options),
            rule,
            whole_number("max_stages", max_stages),
            bool(options.keep_weights),
            bool(options.standardize),
        )

    @property
    def lam(self) -> Array:
        """That of the first penalty."""
        return self.objective.penalties[0].lam

    def with_penalty(self, **changes: Any) -> "Problem":
        """With other values in the first penalty, such as `lam`. They are not checked."""
        first, *others = self.objective.penalties
        penalties = replace(first, **changes), *others
        return replace(self, objective=replace(self.objective, penalties=penalties))

    def held_constant(self) -> "Problem":
        """Hidden from differentiation, and `valid` only if no traced argument is NaN.

        `parameter` turns a traced value that is out of range into NaN, as it cannot raise.
        """
        traced = list(filter(is_traced, jax.tree.leaves(self)))
        return replace(constant(self), valid=_has_no_nan(constant(traced)))


def parameter(name: str, value: Any, tasks: Tasks, **bounds: Any) -> Array:
    """A model's nonnegative parameter, in the dtype of the tasks."""
    require_tasks(tasks)
    return nonnegative(name, value, tasks.dtype, **bounds)


def read_ridge(tasks: Tasks, options: GroupOptions) -> Array | None:
    """The option `ridge`, if it is given."""
    return None if options.ridge is None else parameter("ridge", options.ridge, tasks)


def read_limits(tasks: Tasks, options: Options) -> Limits:
    """The tolerance and the step limit. The default tolerance follows the dtype."""
    tol, max_steps = options.tol, options.max_steps
    if tol is None:
        tol = 1e-9 if tasks.dtype == np.float64 else 1e-5
    max_steps = _DEFAULT_MAX_STEPS if max_steps is None else whole_number("max_steps", max_steps)
    steps: Any = np.int32(min(max_steps, 2**30))
    return Limits(parameter("tol", tol, tasks), steps)


def _objective(tasks: Tasks, penalties: tuple[Penalty, ...], options: Options) -> Objective:
    factor = _penalty_factor(tasks, options.penalty_factor)
    datafit = as_datafit(options.loss, tasks.dtype)
    check_targets(tasks, datafit)
    if isinstance(options, GroupOptions):
        penalties = with_groups_and_bounds(penalties, tasks, options, datafit.couples_tasks)
        if options.penalty_factor is not None and penalties[0].groups is not None:
            factor = factor_by_group(factor, penalties[0].groups, tasks._names)
    kept = options.released_factor if isinstance(options, StageOptions) else 0.0
    return Objective(
        datafit,
        penalties,
        factor,
        released=np.zeros(len(factor), bool),  # type: ignore[arg-type]
        released_factor=parameter("released_factor", kept, tasks, at_most=1),
        fit_intercept=bool(options.fit_intercept) and datafit.sees_intercept,
        n_covariates=tasks._packing.n_covariates,
    )


def _penalty_factor(tasks: Tasks, given: Any) -> Any:
    """One for each column. Covariates get 0."""
    shape = (tasks.n_features,)
    factor: Any = np.ones(shape, tasks.dtype)
    if given is not None:
        given = by_feature("penalty_factor", given, tasks._names)
        factor = parameter("penalty_factor", given, tasks, shape=shape, allow_infinite=True).copy()
    if not tasks._packing.n_covariates:
        return factor
    with using_numpy(factor):
        return padded(factor, (n_columns(tasks),))


@dispatched
def _has_no_nan(arrays: list[Array]) -> Any:
    return reduce(operator.and_, [~xp.isnan(array).any() for array in arrays], np.True_)
