"""The proximal-gradient models and the other losses against cvxpy and scikit-learn."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import MultiTaskElasticNet, MultiTaskLasso

import jaxmtfl as mtfl
from jaxmtfl import losses
from tests.problems import LAM, MODELS, D, M, N, assert_close, draw, l1_logistic_regression

X, Y, _ = draw(noise=0.5)
LABELS = 1.0 * (Y + 2 * np.random.default_rng(1).normal(size=Y.shape) > 0)
CONVEX_LOSSES = {
    "squared": lambda p, y: cp.square(p - y),
    "huber": lambda p, y: cp.huber(p - y, 0.3),
    "logistic": lambda p, y: cp.logistic(p) - cp.multiply(y, p),
    "own": lambda p, y: cp.exp(p) - cp.multiply(y, p),
}
LOSSES = {
    "squared": losses.squared,
    "huber": partial(losses.huber, delta=0.3),
    "logistic": losses.logistic,
    "own": lambda p, y: jnp.exp(p) - y * p,  # Poisson's
}


def optimum(penalty, y=Y, loss="squared", fit_intercept=False):
    """cvxpy's weights, intercepts and parts, for W = A + B and the cost `penalty(A, B)`."""
    A, B, b = cp.Variable((D, M)), cp.Variable((D, M)), cp.Variable(M)
    cost, constraints = penalty(A, B)
    predictions = [X[i] @ (A + B)[:, i] + b[i] for i in range(M)]
    mean_loss = sum(cp.sum(CONVEX_LOSSES[loss](p, y[i])) for i, p in enumerate(predictions)) / (
        M * N
    )
    constraints += [] if fit_intercept else [b == 0]
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    cp.Problem(cp.Minimize(mean_loss + cost), constraints).solve(cp.CLARABEL, **tolerances)
    return np.vstack([A.value + B.value, b.value]), A.value, B.value


def rows(W, norm):
    return cp.norm(W, norm, axis=1)


def assert_is_optimum(fit, expected, tol=1e-4):
    assert fit.converged
    assert_close(np.vstack([fit.weights, fit.intercept]), expected, tol)


PENALTIES = {
    "l21": lambda A, B: (LAM * cp.sum(rows(A, 2)), [B == 0]),
    "rmtfl": lambda A, B: (LAM * cp.sum(rows(A, 2)) + 2 * LAM * cp.sum(rows(B.T, 2)), []),
    "dirty": lambda A, B: (1.7 * LAM * cp.sum(rows(A, "inf")) + LAM * cp.sum(cp.abs(B)), []),
}


@pytest.mark.usefixtures("no_leaks")
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("model", PENALTIES)
def test_matches_cvxpy(model, fit_intercept, dtype):
    fit = MODELS[model](mtfl.make_tasks(X, Y), LAM, fit_intercept=fit_intercept)
    expected, first, second = optimum(PENALTIES[model], fit_intercept=fit_intercept)
    tol = 1e-4 if dtype == "float64" else 1e-3
    assert_is_optimum(fit, expected, tol)
    assert fit.weights.dtype == dtype
    for name, part in {"P": first, "Q": second, "B": first, "S": second}.items():
        if hasattr(fit, name):
            np.testing.assert_allclose(getattr(fit, name), part, atol=10 * tol)


@pytest.mark.parametrize("n_features", [20, 1200], ids=["all rows", "working sets"])
def test_l21_matches_multi_task_lasso(n_features, dtype):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(80, n_features))
    targets = shared[:, :8] @ rng.normal(size=(8, 6)) + rng.normal(size=(80, 6))
    peer = MultiTaskLasso(0.06 * 6 / 2, tol=1e-13, max_iter=10**5).fit(shared, targets)
    fit = mtfl.l21(mtfl.make_tasks(shared, targets), 0.06, fit_intercept=True)
    expected = np.vstack([peer.coef_.T, peer.intercept_])
    assert_is_optimum(fit, expected, 1e-6 if dtype == "float64" else 1e-3)
    if dtype == "float64":
        assert np.array_equal(fit.weights != 0, peer.coef_.T != 0)


def test_rmtfl_names_the_outlier():
    rng = np.random.default_rng(0)
    designs, targets, _ = draw(m=8, n=60)
    targets[5] = designs[5] @ rng.normal(size=D)
    fit = mtfl.rmtfl(mtfl.make_tasks(designs, targets), 0.15, 0.3)
    assert np.flatnonzero(fit.outlier_tasks).tolist() == [5]


@pytest.mark.parametrize(
    "options", [{"ridge": 0.02}, {"row_norm": "l2"}, {"common_ridge": 0.05, "ridge": 0.01}], ids=str
)
def test_options_of_the_capped_model(options):
    fit = mtfl.msmtfl(mtfl.make_tasks(X, Y), LAM, 1.0, **options)
    released = np.asarray(fit.history.released[-1])
    assert 0 < released.sum() < D

    def penalty(A, B):
        cost = LAM * (1.0 * ~released) @ rows(A, 2 if "row_norm" in options else 1)
        cost += options.get("ridge", 0) * cp.sum_squares(A)
        if "common_ridge" not in options:
            return cost, [B == 0]
        return cost + options["common_ridge"] * cp.sum_squares(B[:, 0]), [B[:, 1:] == B[:, :-1]]

    expected, departures, common = optimum(penalty)
    assert_is_optimum(fit, expected)
    norms = np.linalg.norm(departures, 2 if "row_norm" in options else 1, axis=1)
    assert np.array_equal(norms >= 1.0, released)
    if "common_ridge" in options:
        assert_close(fit.common, common[:, 0], 1e-4)


@pytest.mark.parametrize("loss", ["huber", "logistic", "own"])
@pytest.mark.parametrize("model", ["l21", "msmtfl"])
def test_other_losses(model, loss):
    y = {"huber": Y, "logistic": LABELS, "own": np.abs(Y).round()}[loss]
    tasks, options = mtfl.make_tasks(X, y), {"loss": LOSSES[loss], "fit_intercept": True}
    penalty, fit = PENALTIES["l21"], mtfl.l21(tasks, LAM, **options)
    if model == "msmtfl":
        theta = 0.99 * mtfl.lasso(tasks, LAM / 2, **options).history.row_norms.max()
        fit = mtfl.msmtfl(tasks, LAM / 2, theta, **options)
        assert fit.history.released[-1].any()

        def penalty(A, B):
            return LAM / 2 * (1.0 * ~np.asarray(fit.history.released[-1])) @ rows(A, 1), [B == 0]

    assert_is_optimum(fit, optimum(penalty, y, loss, fit_intercept=True)[0], 1e-3)


def test_logistic_lasso_matches_scikit_learn(dtype):
    fit = mtfl.lasso(mtfl.make_tasks(X, LABELS), 0.02, loss=losses.logistic)
    peer = l1_logistic_regression(0.02 * M * N, fit_intercept=False, tol=1e-10)
    expected = [peer.fit(*task).coef_[0] for task in zip(X, LABELS, strict=True)]
    assert_close(fit.weights.T, expected, 1e-6 if dtype == "float64" else 1e-3)


def test_separable_classes_on_released_rows(dtype):
    labels = 1.0 * (X[:, :, 0] > 0)
    fit = mtfl.msmtfl_at(mtfl.make_tasks(X, labels), 0.05, loss=losses.logistic, fit_intercept=True)
    assert fit.status == mtfl.Status.SEPARABLE
    assert np.abs(fit.weights).max() < 20
    assert np.mean((mtfl.predict(fit, X) > 0) == (labels > 0)) > 0.9


def test_own_penalty():
    def prox_nonnegative(V, t):
        return jnp.maximum(V - t, 0)

    fit = mtfl.penalized(mtfl.make_tasks(X, Y), LAM, prox_nonnegative)
    assert_is_optimum(fit, optimum(lambda A, B: (LAM * cp.sum(A), [A >= 0, B == 0]))[0])


@pytest.mark.parametrize(
    ("penalty", "model"),
    [
        ("l1", mtfl.lasso),
        ("l21", mtfl.l21),
        ("columns", lambda tasks, lam, **options: mtfl.rmtfl(tasks, 1e6, lam, **options)),
        ("l1inf", lambda tasks, lam, **options: mtfl.dirty(tasks, lam, 1e6, **options)),
    ],
)
def test_lambda_max_is_where_the_weights_vanish(penalty, model):
    factor = np.r_[0, np.inf, np.linspace(0.5, 2, D - 2)]
    tasks, options = mtfl.make_tasks(X, Y + 3), {"fit_intercept": True, "penalty_factor": factor}
    top = mtfl.lambda_max(tasks, penalty=penalty, **options)
    assert not model(tasks, top * 1.0001, **options).weights[1:].any()
    assert model(tasks, top * 0.999, **options).weights[1:].any()


def test_mean_loss_has_the_stated_gradient():
    W = np.random.default_rng(0).normal(size=(D, M))
    residual = np.einsum("mnd,dm->mn", X, W) - Y
    value, gradient = jax.value_and_grad(losses.mean_loss)(W, mtfl.make_tasks(X, Y))
    assert_close(value, np.mean(residual**2))
    assert_close(gradient, 2 * np.einsum("mnd,mn->dm", X, residual) / (M * N))


@pytest.mark.parametrize("n_features", [8, 200])
def test_l21_with_a_ridge_is_the_multi_task_elastic_net(n_features, dtype):
    designs, _, truth = draw(d=n_features)
    y, ridge = designs[0] @ truth + designs[1, :, :M], 0.03
    fit = mtfl.l21(mtfl.make_tasks(designs[0], y), LAM, ridge=ridge, fit_intercept=True)
    alpha = M * (LAM / 2 + ridge)
    peer = MultiTaskElasticNet(alpha, l1_ratio=M * LAM / 2 / alpha, tol=1e-13, max_iter=10**5)
    peer.fit(designs[0], y)
    assert fit.converged
    expected = np.vstack([peer.coef_.T, peer.intercept_])
    assert_close(
        np.vstack([fit.weights, fit.intercept]), expected, 1e-6 if dtype == "float64" else 1e-3
    )
