"""Peers for ℓ2 rows on real tasks. They are called as those of `peers.py`.

Tasks with rows or labels of their own become one group Lasso on a block design, which is built once
and not timed. Tasks in stages are a multi-task Lasso whose released columns are scaled up.
"""

import importlib
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.peers import adelie_options
from reference import stages

RELEASED_FACTOR = 0.65


class Blocks(NamedTuple):
    """All tasks as one. A feature's columns are side by side, and any intercepts come last."""

    parts: list  # each task's own matrix
    X: scipy.sparse.csc_matrix
    y: np.ndarray
    weight: np.ndarray
    order: np.ndarray  # of the columns, among those of the parts in turn
    means: np.ndarray  # (d + 1, m), of the features and of y
    penalty: np.ndarray  # of each group

    def weights(self, path):
        """`(λ, d + 1, m)` from a peer's `(λ, columns)`."""
        path, d = np.reshape(path, (len(path), -1, self.means.shape[1])), len(self.means) - 1
        level = path[:, d:].sum(axis=1) + self.means[d] - (path[:, :d] * self.means[:d]).sum(axis=1)
        return np.concatenate([path[:, :d], level[:, None]], axis=1)


_built = {}


def labelled_tasks(designs):
    return [(X[~np.isnan(y)], y[~np.isnan(y)]) for X, Y in designs for y in Y.T]


def blocks_of(case, designs, centred):
    """Centring settles a squared loss's intercepts, but fills the zeros of a sparse X."""
    if (key := (id(designs), centred)) not in _built:
        tasks, has_intercepts = labelled_tasks(designs), case.logistic or not centred
        means = np.array([[*X.mean(axis=0), y.mean() * (not has_intercepts)] for X, y in tasks])
        means, m = means * centred, len(tasks)
        parts = [
            np.column_stack([X - own[:-1], *[np.ones(len(y))] * has_intercepts])
            for (X, y), own in zip(tasks, means, strict=True)
        ]
        order = np.arange(m * parts[0].shape[1]).reshape(m, -1).T.ravel()
        X = scipy.sparse.block_diag(list(map(scipy.sparse.csr_matrix, parts)), "csc")[:, order]
        y = np.concatenate([y - own[-1] for (_, y), own in zip(tasks, means, strict=True)])
        weight = np.concatenate([np.full(len(part), 1 / (m * len(part))) for part in parts])
        penalty = np.r_[np.ones(means.shape[1] - 1), [0.0] * has_intercepts]
        _built[key] = designs, Blocks(parts, X, y, weight, order, means.T, penalty)
    return _built[key][1]


def _dense(blocks):
    if (key := id(blocks)) not in _built:
        _built[key] = blocks.X.toarray(order="F")
    return _built[key]


def _adelie_blocks(matrix, centred, case, designs, lams, tol):
    import adelie

    blocks, threads = blocks_of(case, designs, centred), {"n_threads": case.n_threads}
    options = adelie_options(case, tol) | {"penalty": blocks.penalty}
    options["groups"] = np.arange(0, len(blocks.order), len(blocks.parts))
    options["lmda_path"] = lams / (1 if case.logistic else 2)
    if matrix == "covariance":
        grams = [part.T @ part / (len(part) * len(blocks.parts)) for part in blocks.parts]
        gram = scipy.sparse.block_diag(grams, "csc")[blocks.order][:, blocks.order].sorted_indices()
        gram = adelie.matrix.sparse(gram, method="cov", **threads)
        state = adelie.gaussian_cov(gram, blocks.X.T @ (blocks.weight * blocks.y), **options)
    else:
        X = adelie.matrix.sparse(blocks.X, **threads) if matrix == "sparse" else _dense(blocks)
        family = adelie.glm.binomial if case.logistic else adelie.glm.gaussian
        family = family(blocks.y, weights=blocks.weight)
        state = adelie.grpnet(X, family, intercept=False, irls_tol=tol, **options)
    path = state.betas.toarray()
    return blocks.weights(path) if len(path) else path


def _group_lasso(library, case, designs, lams, tol):
    """Neither takes sample weights, so the rows are scaled by their roots."""
    blocks, options = blocks_of(case, designs, True), {"fit_intercept": False, "warm_start": True}
    root, size = np.sqrt(blocks.weight * len(blocks.y)), len(blocks.parts)
    X, y = (scipy.sparse.diags(root) @ blocks.X).tocsc(), root * blocks.y
    model = importlib.import_module(library).GroupLasso(size, max_iter=1000, **options)
    tolerances = tol * (lams / 2 if library == "skglm" else np.ones(len(lams)))
    pairs = zip(lams / 2, tolerances, strict=True)
    return blocks.weights(
        [model.set_params(alpha=a, tol=t).fit(X, y).coef_.copy() for a, t in pairs]
    )


def _multi_task_lasso(library, case, X, Y, alpha, factor, start, tol):
    if library == "celer":
        from celer.homotopy import mtl_path

        options = {"alphas": [alpha], "tol": tol, "max_iter": 1000, "coef_init": start.T * factor}
        return (mtl_path(X / factor, np.asfortranarray(Y), **options)[1][..., 0] / factor).T
    if library == "sklearn":
        from sklearn.linear_model import MultiTaskLasso
    else:
        from skglm import MultiTaskLasso
    tol, limit = tol * (alpha if library == "skglm" else 1), 10**6 if library == "sklearn" else 1000
    model = MultiTaskLasso(
        alpha=alpha, fit_intercept=False, tol=tol, max_iter=limit, warm_start=True
    )
    model.coef_ = np.asfortranarray(start.T * factor)
    return (model.fit(X / factor, Y).coef_ / factor).T


def _adelie_multi_task(case, X, Y, alpha, factor, start, tol):
    """Its warm start is a state, which does not allow another penalty."""
    import adelie

    family, lams = adelie.glm.multigaussian(np.ascontiguousarray(Y)), [alpha / Y.shape[1]]
    model = {"penalty": factor, "lmda_path": np.array(lams), "intercept": False}
    state = adelie.grpnet(X, family, **model, **adelie_options(case, tol))
    return state.betas.toarray().reshape(start.shape)


def _in_stages(solve, case, designs, lams, tol):
    """Each stage starts from the same stage at the last λ, or else from the stage before."""
    ((X, Y),), rule, starts, path = designs, stages.jump_rule(designs), {}, []
    W = np.zeros((X.shape[1], Y.shape[1]))
    for lam in lams:
        released = np.zeros(len(W), bool)
        for stage in range(10):
            factor, start = np.where(released, RELEASED_FACTOR, 1.0), starts.get(stage, W)
            starts[stage] = W = solve(case, X, Y, lam * Y.shape[1] / 2, factor, start, tol)
            norms, before = np.linalg.norm(W, axis=1), released
            if ((released := norms >= rule(norms)) == before).all():
                break
        path.append(W)
    return path


ROW_PEERS = {
    "blocks": {
        "skglm": partial(_group_lasso, "skglm"),
        "celer": partial(_group_lasso, "celer"),
        "adelie, covariance": partial(_adelie_blocks, "covariance", True),
        "adelie, sparse": partial(_adelie_blocks, "sparse", True),
        "adelie, sparse and not centred": partial(_adelie_blocks, "sparse", False),
        "adelie, dense": partial(_adelie_blocks, "dense", True),
    },
    "stages": {
        "MultiTaskLasso": partial(_in_stages, partial(_multi_task_lasso, "sklearn")),
        "skglm": partial(_in_stages, partial(_multi_task_lasso, "skglm")),
        "celer": partial(_in_stages, partial(_multi_task_lasso, "celer")),
        "adelie": partial(_in_stages, _adelie_multi_task),
    },
}


def row_peers_of(case):
    """Only adelie's logistic loss takes sample weights. glmnet has no groups on a block design."""
    names = list(ROW_PEERS[case.model])
    return names[-3:] if case.logistic else names
