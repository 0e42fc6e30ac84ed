"""A blend of trials, with shares learned from their out-of-fold predictions.

On the simplex, the shares s minimise `error(Σ s_k p_k) + Σ s_k error(p_k) + c ‖s‖²`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxmtfl._results.covariates import join_covariates, split_covariates
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.ridge.host_fit import host_fit
from jaxmtfl._tuning.autofit.trials import Trial, Validator

# The penalty on the shares' squared length, in held-out rows. It spreads them over trials that the
# rows cannot tell apart.
_SPREADING = 25
_LEAST_SHARE = 0.02


def find_shares(validator: Validator, trials: Sequence[Trial]) -> np.ndarray:
    """Non-negative shares that sum to 1, for a blend whose error is no more than any trial's.

    They minimise the blend's error plus its members' mean error. The second term keeps out poor
    trials whose mistakes happen to cancel on these rows.
    """
    usable = [index for index, trial in enumerate(trials) if not trial.n_failed]
    errors = np.array([trials[index].error for index in usable])
    if len(usable) < 2 or not errors.min() > 0:
        return np.eye(len(trials))[0]
    scorer, rows = validator.scorer, validator.held_out
    weights = scorer.weights(rows)
    columns = np.nan_to_num(np.column_stack([trials[index].out_of_fold for index in usable]))
    worth = validator.worth[scorer.samples.task] / weights.sum()

    def objective(shares: np.ndarray, penalty: float) -> tuple[float, np.ndarray]:
        predicted = columns @ shares
        slopes = worth * scorer.gradient(predicted, rows)
        value = (validator.error(predicted) + errors @ shares) / (2 * errors.min())
        gradient = (slopes @ columns + errors) / (2 * errors.min())
        return value + penalty * shares @ shares, gradient + 2 * penalty * shares

    # The tasks' rows are neither all independent nor all the same rows.
    n_rows = np.sqrt(weights.max() * weights.sum())
    shares = np.zeros(len(trials))
    shares[usable] = best = np.eye(len(usable))[errors.argmin()]
    for penalty in _SPREADING / n_rows * np.array([1, 0.25, 0]):
        found = _minimise_on_simplex(partial(objective, penalty=penalty), best)
        if validator.error(columns @ found) < errors.min():
            shares[usable] = found
            break
    return shares


def _minimise_on_simplex(objective: Callable[[np.ndarray], Any], start: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize  # slow to import

    found = minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-12, "maxiter": 300},
    ).x
    found = np.where(found >= _LEAST_SHARE, found, 0)
    return found / found.sum() if found.any() else start


def blended(validator: Validator, fits: Sequence[Fit], shares: np.ndarray) -> Fit:
    """The weighted mean of some fits, with the worst of their statuses."""
    fits = list(map(join_covariates, fits))
    weights, intercept = (
        np.tensordot(shares, [getattr(fit, name) for fit in fits], 1)
        for name in ("weights", "intercept")
    )
    whole = host_fit(
        validator.tasks,
        weights,
        intercept,
        fits[0]._origin,
        optimality=max(float(fit.optimality) for fit in fits),
        status=max(int(fit.status) for fit in fits),
        n_steps=sum(int(fit.n_steps) for fit in fits),
    )
    return split_covariates(whole, validator.tasks._packing.n_covariates)
