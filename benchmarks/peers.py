"""Other libraries' solvers. For the multi-stage model they run in the reference's stage loop.

A peer is a function of the case, its designs, the values of λ and a tolerance, and returns one
weight matrix for each λ. All get warm starts where they take them, and columns in Fortran order.
"""

from functools import partial

import numpy as np

from reference import stages


def _one_task_at_a_time(model, X, Y, start):
    columns = []
    for y, w in zip(Y.T, start.T, strict=True):
        model.coef_, model.intercept_ = w.copy(), 0.0
        columns.append(model.fit(X, np.ascontiguousarray(y)).coef_.copy())
    return np.column_stack(columns)


def _lars(tol):
    return stages.projecting(stages.lars)


def _coordinate_descent(tol):
    from sklearn.linear_model import Lasso

    def lasso(X, Y, alpha, start):
        model = Lasso(alpha, fit_intercept=False, tol=tol, max_iter=10**6, warm_start=True)
        model.coef_ = start.T.copy()
        return (
            model.set_params(copy_X=False).fit(np.asfortranarray(X), Y).coef_.T.reshape(start.shape)
        )

    return stages.projecting(lasso)


def _skglm(tol):
    from skglm import WeightedLasso

    def solve(X, Y, alpha, free, start):
        limits = {"tol": tol * alpha, "max_iter": 1000}
        model = WeightedLasso(alpha, 1.0 * ~free, fit_intercept=False, warm_start=True, **limits)
        return _one_task_at_a_time(model, X, Y, start)

    return solve


def _celer(tol):
    from celer import Lasso

    def lasso(X, Y, alpha, start):
        # A warm start from an earlier stage leaves celer on a wrong answer.
        model = Lasso(alpha, fit_intercept=False, tol=tol)
        return _one_task_at_a_time(model, np.asfortranarray(X), Y, start)

    return stages.projecting(lasso)  # celer takes no zero weights


def _in_stages(make_solver, case, designs, lams, tol):
    rule, solve = stages.jump_rule(designs), make_solver(tol)
    return [stages.solve(designs, lam, rule, solve, certify=False)[-1] for lam in lams]


def _l21_path(library, case, designs, lams, tol):
    ((X, Y),) = designs
    alphas = np.asarray(lams) * Y.shape[1] / 2
    if library == "sklearn":
        from sklearn.linear_model import lasso_path

        path = lasso_path(X, Y, alphas=alphas, tol=tol, max_iter=10**6, copy_X=False)[1]
        return list(path.transpose(2, 1, 0))
    if library == "celer":
        from celer.homotopy import mtl_path

        return list(mtl_path(X, Y, alphas=alphas, tol=tol, max_iter=1000)[1].transpose(2, 1, 0))
    from skglm import MultiTaskLasso

    model = MultiTaskLasso(fit_intercept=False, max_iter=1000, warm_start=True)
    return [model.set_params(alpha=a, tol=tol * a).fit(X, Y).coef_.T.copy() for a in alphas]


def _glmnet_path(keeps_products, case, designs, lams, tol):
    """Glmnet's Fortran, called directly. The intercepts are a last row of the weights."""
    from glmnet import _glmnet as fortran

    n_tasks, n_features = sum(Y.shape[1] for _, Y in designs), designs[0][0].shape[1]
    unbounded = np.array([[-np.inf] * n_features, [np.inf] * n_features], order="F")
    features = {"jd": 0, "vp": np.ones(n_features), "cl": unbounded, "nx": n_features + 1}
    settings = features | {"flmin": 1.0, "thr": tol, "nlam": len(lams), "isd": 0, "maxit": 10**7}
    columns = []
    for X, Y in designs:
        for y in Y.T:
            x = X.copy(order="F")  # which the Fortran overwrites
            if case.logistic:
                classes, no_offset = np.array([y, 1 - y]).T, np.zeros((len(y), 2), order="F")
                _, intercept, packed, places, sizes, *_ = fortran.lognet(
                    1.0, 1, x, classes, no_offset, ulam=lams * n_tasks, **settings
                )
                weights = fortran.lsolns(n_features, packed, places, sizes)[:, 0]
            else:
                total = 1 + 2 * case.ridge_share * y.std()  # its ridge is on the scale of y
                method, ulam = 1 if keeps_products else 2, total * lams * n_tasks / 2
                _, intercept, packed, places, sizes, *_ = fortran.elnet(
                    method, 1 / total, x, y.copy(), np.ones(len(y)), ulam=ulam, **settings
                )
                weights = fortran.solns(n_features, packed, places, sizes)
            columns.append(np.vstack([weights, intercept]))
    return np.transpose(columns)


PEERS = {
    "net": {
        "glmnet, covariance": partial(_glmnet_path, True),
        "glmnet, naive": partial(_glmnet_path, False),
    },
    "msmtfl_at": {
        "lars_path": partial(_in_stages, _lars),
        "Lasso": partial(_in_stages, _coordinate_descent),
        "skglm": partial(_in_stages, _skglm),
        "celer": partial(_in_stages, _celer),
    },
    "l21": {
        "celer": partial(_l21_path, "celer"),
        "MultiTaskLasso": partial(_l21_path, "sklearn"),
        "skglm": partial(_l21_path, "skglm"),
    },
}
