"""Other libraries' solvers. For the multi-stage model they run in the reference's stage loop.

A peer is a function of the case, its designs, the values of λ and a tolerance, and returns one
weight matrix for each λ. All get warm starts where they take them, and columns in Fortran order.
The case also carries `n_threads`, for a peer that has threads of its own.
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


def glmnet_path(keeps_products, case, designs, lams, tol):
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


def adelie_options(case, tol):
    whole_path = {"early_exit": False, "max_iters": 10**8}
    return whole_path | {"tol": tol, "n_threads": case.n_threads, "progress_bar": False}


def _adelie_net_path(keeps_products, case, designs, lams, tol):
    """Tasks on one design share its matrix object, or its Gram matrix."""
    import adelie

    n_tasks, total = sum(Y.shape[1] for _, Y in designs), 1 + 2 * case.ridge_share
    scaled = total * lams * n_tasks / (1 if case.logistic else 2)  # it halves the squared loss
    options = adelie_options(case, tol) | {"alpha": 1 / total, "lmda_path": scaled}
    wrap = partial(adelie.matrix.dense, n_threads=case.n_threads)
    family = adelie.glm.binomial if case.logistic else adelie.glm.gaussian
    columns = []
    for X, Y in designs:
        if keeps_products:
            centred = X - (means := X.mean(axis=0))
            gram = wrap((centred.T @ centred / len(X)).T, method="cov")
        else:
            matrix = wrap(X, method="naive")
        for y in np.ascontiguousarray(Y.T):
            if keeps_products:
                weights = adelie.gaussian_cov(gram, y @ centred / len(X), **options).betas.toarray()
                intercepts = y.mean() - weights @ means
            else:
                state = adelie.grpnet(matrix, family(y), irls_tol=tol, **options)
                weights, intercepts = state.betas.toarray(), state.intercepts
            if len(weights) < len(lams):
                return np.full((len(lams), X.shape[1] + 1, n_tasks), np.nan)
            columns.append(np.column_stack([weights, intercepts]))
    return np.stack(columns, axis=-1)


def _adelie_l21_path(case, designs, lams, tol):
    import adelie

    ((X, Y),) = designs
    model = {"penalty": np.ones(X.shape[1]), "lmda_path": lams / 2, "intercept": False}
    family = adelie.glm.multigaussian(np.ascontiguousarray(Y))
    state = adelie.grpnet(X, family, **model, **adelie_options(case, tol))
    return state.betas.toarray().reshape(-1, X.shape[1], Y.shape[1])


PEERS = {
    "net": {
        "glmnet, covariance": partial(glmnet_path, True),
        "glmnet, naive": partial(glmnet_path, False),
        "adelie, naive": partial(_adelie_net_path, False),
        "adelie, covariance": partial(_adelie_net_path, True),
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
        "adelie": _adelie_l21_path,
    },
}
WITHOUT_TOLERANCE = ("lars_path",)


def peers_of(case):
    """The covariance methods are for the squared loss only."""
    return [name for name in PEERS[case.model] if not (case.logistic and "covariance" in name)]


def is_adelie(name):
    return name.startswith("adelie")
