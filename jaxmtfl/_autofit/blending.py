"""A blend of trials, with shares learned from their out-of-fold predictions."""

from collections.abc import Sequence

import numpy as np

from jaxmtfl._autofit.host_fit import host_fit
from jaxmtfl._autofit.validation import Trial, Validator
from jaxmtfl._results.fit import Fit
from jaxmtfl._tuning.scoring import entrywise

# The price of the shares' squared length, in held-out rows. It spreads them over trials that the
# rows cannot tell apart.
_SPREADING = 2
_LEAST_SHARE = 0.02


def find_shares(validator: Validator, trials: Sequence[Trial]) -> np.ndarray:
    """Non-negative shares that sum to 1. The first trial has all if no other is of use."""
    from scipy.optimize import minimize  # slow to import

    shares, rows = np.eye(len(trials))[0], validator.held_out
    usable = [index for index, trial in enumerate(trials) if not trial.n_failed]
    if len(usable) < 2 or not trials[0].error > 0:
        return shares
    used = rows.weight > 0
    columns = np.column_stack([trials[index].out_of_fold[used] for index in usable])
    worth = (rows.weight * validator.worth[rows.task])[used] / rows.weight.sum() / trials[0].error
    price = _SPREADING / max(rows.totals().max(), np.bincount(rows.task[used]).max())

    def objective(shares: np.ndarray) -> tuple[float, np.ndarray]:
        losses, slopes = (
            entrywise(validator.loss, method, columns @ shares, rows.y[used], validator.tasks.dtype)
            for method in ("__call__", "slope")
        )
        value = worth @ losses + price * shares @ shares
        return value, (worth * slopes) @ columns + 2 * price * shares

    found = minimize(
        objective,
        shares[usable],
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(usable),
        constraints={"type": "eq", "fun": lambda s: s.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-12, "maxiter": 300},
    ).x
    found = np.where(found >= _LEAST_SHARE, found, 0)
    if found.any() and objective(found / found.sum())[0] < objective(shares[usable])[0]:
        shares[usable] = found / found.sum()
    return shares


def blended(validator: Validator, fits: Sequence[Fit], shares: np.ndarray) -> Fit:
    """The weighted mean of some fits, with the worst of their statuses."""
    weights, intercept = (
        np.tensordot(shares, [getattr(fit, name) for fit in fits], 1)
        for name in ("weights", "intercept")
    )
    return host_fit(
        validator.tasks,
        weights,
        intercept,
        fits[0]._origin,
        optimality=max(float(fit.optimality) for fit in fits),
        status=max(int(fit.status) for fit in fits),
        n_steps=sum(int(fit.n_steps) for fit in fits),
    )
