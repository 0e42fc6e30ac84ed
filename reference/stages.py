"""The multi-stage models in NumPy on scikit-learn's solvers. Shares no code with jaxmtfl.

A problem is a list of designs `(X, Y)`, with one column of Y for each task on X.
"""

from functools import partial

import numpy as np
from scipy.linalg import lstsq
from sklearn.linear_model import lars_path

RANK_TOLERANCE = 1e-11


def designs_of(X, y):
    """A problem from any of the three layouts."""
    if not isinstance(X, list) and np.ndim(X) == 2:
        return [(np.asarray(X, float), np.asarray(y, float))]
    pairs = zip(X, y, strict=True)
    return [(np.asarray(a, float), np.asarray(b, float).reshape(-1, 1)) for a, b in pairs]


def lars(X, Y, alpha, start):
    """Exact Lassos. LARS stops by an absolute tolerance on alpha, so alpha is scaled to 1."""
    solve = partial(lars_path, alpha_min=1.0, method="lasso", max_iter=10**5, return_path=False)
    W = alpha * np.column_stack([solve(X, y / alpha)[2] for y in Y.T])
    return np.where(np.abs(W) > 1e-13 * np.abs(W).max(), W, 0)  # dropped entries keep a residue


def projecting(lasso):
    """Give a plain Lasso solver unpenalised columns, by projecting them out."""

    def solve(X, Y, alpha, free, start):
        if not free.any():
            return lasso(X, Y, alpha, start)
        both = np.column_stack([X[:, ~free], Y])
        inverse = lstsq(X[:, free], np.eye(len(X)), cond=RANK_TOLERANCE, check_finite=False)[0]
        along = inverse @ both
        across, n_penalised = both - X[:, free] @ along, (~free).sum()
        W = np.zeros(start.shape)
        if n_penalised:
            W[~free] = lasso(across[:, :n_penalised], across[:, n_penalised:], alpha, start[~free])
        W[free] = along[:, n_penalised:] - along[:, :n_penalised] @ W[~free]
        return W

    return solve


def jump_rule(designs, tau_scale=1.0, printed=False):
    counts = [len(X) for X, Y in designs for _ in Y.T]
    n = np.sum(counts) if printed else np.mean(counts)

    def rule(norms):
        ascending = np.sort(norms)
        gaps = np.flatnonzero(np.diff(ascending) > tau_scale * norms.max() / n)
        return ascending[gaps[0] + 1] if len(gaps) else np.inf

    return rule


def solve(designs, lam, rule=lambda norms: np.inf, solver=None, max_stages=10, certify=True):
    """Each stage's `(d, m)` weights. With `certify`, each must meet its optimality conditions."""
    solver = solver or projecting(lars)
    alpha = lam * sum(Y.shape[1] for _, Y in designs) / 2
    parts = [np.zeros((X.shape[1], Y.shape[1])) for X, Y in designs]
    free, found = np.zeros(len(parts[0]), bool), []
    while len(found) < max_stages:
        parts = [solver(X, Y, alpha, free, W) for (X, Y), W in zip(designs, parts, strict=True)]
        found.append(np.hstack(parts))
        if certify:
            error = violation(designs, found[-1], np.where(free, 0, lam))
            assert error < 1e-9, f"the reference itself is off by {error}"
        norms = np.abs(found[-1]).sum(axis=1)
        free, before = norms >= rule(norms), free
        if (free == before).all():
            break
    return found


def violation(designs, W, lam):
    """The worst breach of a weighted Lasso's optimality conditions, as a correlation with y."""
    tasks = [(X, y) for X, Y in designs for y in Y.T]
    cost, worst = np.broadcast_to(lam, len(W)) * len(tasks) / 2, 0.0
    for (X, y), w in zip(tasks, np.asarray(W, float).T, strict=True):
        gradient = X.T @ (X @ w - y) / len(y)
        pull = np.where(w == 0, 0, cost) * np.sign(w)
        breach = np.where(w == 0, np.abs(gradient) - cost, np.abs(gradient + pull))
        scale = np.sqrt(np.einsum("nd,nd->d", X, X) / len(y) * np.mean(y**2))
        worst = max(worst, np.max(breach / np.where(scale > 0, scale, np.inf), initial=0))
    return worst
