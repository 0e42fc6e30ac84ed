"""The `Fit` of a model that NumPy solved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmtfl._data.container import Tasks, with_covariates_as_features
from jaxmtfl._results.covariates import join_covariates, split_covariates
from jaxmtfl._results.failures import Status
from jaxmtfl._results.fit import Fit, History, Origin


def host_fit(
    tasks: Tasks,
    weights: np.ndarray,
    intercept: np.ndarray,
    origin: Origin,
    *,
    optimality: float,
    status: int = Status.SOLVED,
    n_steps: int = 1,
    common: np.ndarray | None = None,
) -> Fit:
    """A fit of one stage, with NumPy arrays in the dtype of the tasks."""

    def real(values: Any) -> Any:
        return None if values is None else np.asarray(values, tasks.dtype)

    def whole(value: int) -> Any:
        return np.asarray(value, np.int32)

    norms = real(np.abs(weights).sum(axis=1)[None])
    return Fit(
        weights=real(weights),
        intercept=real(intercept),
        status=whole(status),
        optimality=real(optimality),
        n_steps=whole(n_steps),
        history=History(
            n_stages=whole(1), theta=real([np.inf]), row_norms=norms, released=norms < 0
        ),
        common=real(common),
        _origin=origin,
    )


def on_all_columns(model: Callable[..., Fit]) -> Callable[..., Fit]:
    """Let a model that knows unpenalised features take covariates."""

    def fit(tasks: Tasks, penalty_factor: np.ndarray, **options: Any) -> Fit:
        n_covariates = tasks._packing.n_covariates
        options = {k: join_covariates(v) if isinstance(v, Fit) else v for k, v in options.items()}
        options["penalty_factor"] = np.pad(penalty_factor, (0, n_covariates))
        return split_covariates(model(with_covariates_as_features(tasks), **options), n_covariates)

    return fit
