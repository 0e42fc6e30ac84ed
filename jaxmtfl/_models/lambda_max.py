"""The top of a model's useful range of λ."""

from collections.abc import Callable
from typing import Any, Literal

from jax import Array
from jax.typing import ArrayLike

from jaxmtfl import losses
from jaxmtfl._arguments import one_of
from jaxmtfl._data.container import Tasks, require_tasks
from jaxmtfl._docstrings import documented
from jaxmtfl._models.grids import largest_lam
from jaxmtfl._models.multistage import lasso
from jaxmtfl._models.options import GroupOptions
from jaxmtfl._models.problem import Problem, parameter
from jaxmtfl._objective.penalties.norms import L1, L21, L1Inf, TaskL21

_PENALTIES = {"l1": L1, "l21": L21, "l1inf": L1Inf, "columns": TaskL21}


@documented(lasso)
def lambda_max(
    tasks: Tasks,
    *,
    penalty: Literal["l1", "l21", "l1inf", "columns"] = "l1",
    fit_intercept: bool = False,
    standardize: bool = False,
    penalty_factor: ArrayLike | None = None,
    loss: Callable[[Array, Array], Array] = losses.squared,
    feature_groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
) -> Array:
    """The smallest λ at which every penalised weight is 0. Useful values of λ lie below it.

    For the squared loss and `"l1"` it is `max_ji 2 |x_ij' y_i| / (m n_i)`, where `x_ij` is feature
    j in task i. Give it the options that the model will get.

    Args:
        penalty: `"l1"` for `lasso`, the multi-stage models and `lam_entries` of `dirty`; `"l21"`
            for `l21`, `row_norm="l2"` and `lam_features` of `rmtfl`; `"columns"` for its
            `lam_tasks`; `"l1inf"` for `lam_features` of `dirty`.

    Returns:
        One number.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> round(float(mtfl.lambda_max(tasks)), 3)
        2.0
    """
    require_tasks(tasks)
    one_of("penalty", penalty, _PENALTIES)
    options = GroupOptions(
        fit_intercept=fit_intercept,
        standardize=standardize,
        penalty_factor=penalty_factor,
        loss=loss,
        feature_groups=feature_groups,
        bounds=bounds,
    )
    first = _PENALTIES[penalty](parameter("lam", 0, tasks))
    return largest_lam(tasks, Problem.of(tasks, [first], options))
