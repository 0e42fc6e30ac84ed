"""The Lasso, and the capped models that solve a sequence of Lassos."""

from collections.abc import Callable
from typing import Literal

import jax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmtfl import thresholds
from jaxmtfl._arguments import as_pytree, one_of
from jaxmtfl._backend.dispatch import program
from jaxmtfl._backend.snapshots import snapshot
from jaxmtfl._data.container import Tasks, require_tasks
from jaxmtfl._models.model import public_model
from jaxmtfl._models.options import LassoOptions, StageOptions
from jaxmtfl._models.problem import Problem, parameter, read_ridge
from jaxmtfl._objective.penalties.base import Penalty
from jaxmtfl._objective.penalties.norms import L1, L21, CommonRidge
from jaxmtfl._results.fit import Fit
from jaxmtfl._stages import Rule, apply_rule

_ROW_PENALTIES = {"l1": L1, "l2": L21}
_JUMP_RULES = {"default": thresholds.jump, "printed": thresholds.printed_jump}


@public_model(Fit)
def lasso(tasks: Tasks, lam: ArrayLike, *, options: LassoOptions) -> Problem:
    """The Lasso: each task selects its own features.

    It minimises `l(W) + lam Σ_j ‖row j‖₁`. With `ridge` it is the elastic net.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> mtfl.lasso(tasks, lam=0.5).weights.round(3).tolist()
        [[2.0, 3.0], [0.0, 0.0]]
    """
    return Problem.of(tasks, _penalties(tasks, lam, L1, options), options)


@public_model(Fit)
def msmtfl(tasks: Tasks, lam: ArrayLike, theta: ArrayLike, *, options: StageOptions) -> Problem:
    """Multi-stage multi-task feature learning, with a fixed threshold.

    It minimises `l(W) + lam Σ_j min(‖row j‖, theta)` by a sequence of Lassos (Gong, Ye and Zhang,
    2013). A row whose norm reaches `theta` is *released*: the next stage shrinks it less, and by
    default not at all.

    Args:
        theta: θ, the row norm from which a feature counts as real.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> mtfl.msmtfl(tasks, lam=0.5, theta=1.0).weights.round(3).tolist()
        [[3.0, 4.0], [0.0, 0.0]]
    """
    theta = parameter("theta", theta, tasks, allow_infinite=True)
    return _in_stages(tasks, lam, Partial(thresholds.fixed, theta=theta), options)


@public_model(Fit)
def msmtfl_at(
    tasks: Tasks,
    lam: ArrayLike,
    *,
    tau_scale: ArrayLike = 1.0,
    tau_formula: Literal["default", "printed"] = "default",
    options: StageOptions,
) -> Problem:
    """Multi-stage multi-task feature learning with an adaptive threshold (MSMTFL-AT).

    It minimises `l(W) + lam Σ_j min(‖row j‖, θ)` by a sequence of Lassos (Fan, Wang and Huang,
    arXiv 1406.4465). After each, it sorts the row norms and puts θ at the first gap wider than τ.
    The rows above it are *released*: the next stage shrinks them less, and by default not at all.
    `Fit.history` has each stage's θ.

    Args:
        tau_scale: Multiplies τ. A larger value releases fewer rows.
        tau_formula: τ is the largest row norm over the mean sample count of a task
            (`"default"`), or over the count of all samples (`"printed"`, as in the paper).

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, truth = mtfl.datasets.synthetic(0)
        >>> fit = mtfl.msmtfl_at(tasks, lam=1e-4)
        >>> bool(fit.converged), fit.weights.shape
        (True, (200, 20))
    """
    one_of("tau_formula", tau_formula, _JUMP_RULES)
    rule = Partial(_JUMP_RULES[tau_formula], tau_scale=parameter("tau_scale", tau_scale, tasks))
    return _in_stages(tasks, lam, rule, options)


@public_model(Fit)
def multistage(
    tasks: Tasks,
    lam: ArrayLike,
    rule: Callable[[Array, Array], ArrayLike],
    *,
    options: StageOptions,
) -> Problem:
    """The multi-stage model with your own rule for the threshold.

    It minimises `l(W) + lam Σ_j min(‖row j‖, θ)` by a sequence of Lassos. After each, the rows
    whose norm reaches θ are *released*, unless they are 0: they keep only `released_factor` of
    their penalty. The stages end when one releases the rows that it was solved with.

    Args:
        rule: A JAX function `rule(row_norms, n_samples)` that gives θ. See `jaxmtfl.thresholds`.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> fit = mtfl.multistage(tasks, 0.5, lambda norms, n_samples: norms.max() / 2)
        >>> fit.weights.round(3).tolist()
        [[3.0, 4.0], [0.0, 0.0]]
    """
    require_tasks(tasks)
    shapes = (jax.ShapeDtypeStruct((n,), tasks.dtype) for n in (tasks.n_features, tasks.n_tasks))
    own = snapshot(as_pytree("rule", rule), *shapes)
    return _in_stages(tasks, lam, Partial(_in_jax, own), options)


@program
def _in_jax(rule: Partial, row_norms: Array, n_samples: Array) -> Array:
    """A user's rule is written for JAX arrays, also where the host calls it."""
    return apply_rule(rule, row_norms, n_samples)


def _in_stages(tasks: Tasks, lam: ArrayLike, rule: Rule, options: StageOptions) -> Problem:
    one_of("row_norm", options.row_norm, _ROW_PENALTIES)
    penalties = _penalties(tasks, lam, _ROW_PENALTIES[options.row_norm], options)
    return Problem.of(tasks, penalties, options, rule)


def _penalties(
    tasks: Tasks, lam: ArrayLike, norm: type[Penalty], options: LassoOptions
) -> list[Penalty]:
    penalties = [norm(parameter("lam", lam, tasks), read_ridge(tasks, options))]
    if options.common_ridge is not None:
        ridge = parameter("common_ridge", options.common_ridge, tasks, allow_zero=False)
        penalties.append(CommonRidge(parameter("lam", 0, tasks), ridge))
    return penalties
