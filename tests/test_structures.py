"""The models that `autofit` solves in NumPy, against answers found another way."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from sklearn.linear_model import ElasticNet, Ridge

import jaxmtfl as mtfl
from jaxmtfl._solvers.ridge.closed_form import tuned_ridge
from jaxmtfl._solvers.ridge.coupled_prior import Prior, common_ridge, coupled_ridge
from jaxmtfl._solvers.ridge.expectation_propagation import averaged
from jaxmtfl._solvers.ridge.host_fit import host_fit
from jaxmtfl._tuning.autofit.impute_targets import filled
from jaxmtfl._tuning.autofit.pooled_models import pooled_elastic_net
from tests.problems import D, M, N, assert_close, assert_same_fit, draw

X, Y, TRUTH = draw(noise=1.0)
TASKS = mtfl.make_tasks(X, Y)
OPTIONS = {"loss": mtfl.losses.squared, "fit_intercept": True, "penalty_factor": np.ones(D)}


@pytest.mark.parametrize("n", [N, 3 * N], ids=["wide", "tall"])
def test_the_ridge_is_that_of_greatest_marginal_likelihood(n, dtype):
    (design,), (y,), _ = draw(m=1, n=n, noise=2.0)
    found = tuned_ridge(mtfl.make_tasks(design, y), False, np.ones(D))

    def likelihood(ridge):
        shape = np.eye(n) + design @ design.T / ridge
        return multivariate_normal(cov=shape * (y @ np.linalg.solve(shape, y)) / n).logpdf(y)

    best = max(np.geomspace(1e3, 1e-6, 37) * np.linalg.norm(design, 2) ** 2, key=likelihood)
    assert_close(found.weights[:, 0], Ridge(best, fit_intercept=False).fit(design, y).coef_, 1e-4)


def test_the_ridge_keeps_to_factors_of_zero_and_infinity():
    found = tuned_ridge(TASKS, True, np.r_[np.inf, 0, np.ones(D - 2)], rounds=2)
    residual = Y - np.asarray(mtfl.predict(found, X))
    assert not found.weights[0].any()
    assert np.abs([residual.sum(axis=1), (X[..., 1] * residual).sum(axis=1)]).max() < 1e-9


@pytest.mark.parametrize("loss", ["squared", "logistic", "huber"])
def test_common_ridge_is_the_models_own(loss):
    tasks = mtfl.make_tasks(X, 1.0 * (Y > 0) if loss == "logistic" else Y, offset=draw(1)[1] / 5)
    options = OPTIONS | {"loss": getattr(mtfl.losses, loss), "common_ridge": 0.3, "ridge": 0.1}
    found = common_ridge(tasks, intercept_ridge=0.0, **options)
    expected = mtfl.lasso(tasks, 0.0, **options)
    assert_same_fit(found, expected, 1e-5)
    assert_close(found.common, expected.common, 1e-5)


def test_a_coupled_ridge_on_ragged_tasks_minimises_its_objective():
    rng, d = np.random.default_rng(0), 4
    designs = [rng.normal(size=(n, d)) for n in (400, 3, 12)]
    targets = [rng.normal(size=len(design)) + task for task, design in enumerate(designs)]
    weights = [rng.integers(0, 3, len(design)) + np.eye(len(design))[0] for design in designs]
    prior = Prior(5.0, rng.normal(size=(M, 2)), rng.uniform(0.5, 2, d), 0.01)
    precision = np.linalg.inv(prior.own * np.eye(M) + prior.loadings @ prior.loadings.T)

    def objective(flat):
        W, b = flat[:-M].reshape(d, M), flat[-M:]
        each = zip(designs, targets, weights, W.T, b, strict=True)
        loss = sum(v @ (A @ w + c - y) ** 2 for A, y, v, w, c in each) / sum(map(sum, weights))
        return loss + (W @ precision * W).sum(axis=1) @ (1 / prior.relevance) + 0.01 * M * b.var()

    tasks = mtfl.make_tasks(designs, targets, weights)
    found = coupled_ridge(tasks, prior, **OPTIONS | {"penalty_factor": np.ones(d)})
    expected = minimize(objective, np.zeros(M * (d + 1)), jac="3-point", tol=1e-12).x
    assert_close(np.append(found.weights, found.intercept), expected, 1e-5)


def test_a_coupled_ridge_reports_its_step_limit():
    found = coupled_ridge(TASKS, Prior(1.0, np.ones((M, 1))), **OPTIONS, max_steps=2)
    assert found.status == mtfl.Status.STEP_LIMIT


def test_the_pooled_model_is_one_elastic_net_within_the_tasks():
    found = pooled_elastic_net(TASKS, None, lam=0.2, ridge=0.1, **OPTIONS)
    rows, y = ((a - a.mean(axis=1, keepdims=True)).reshape(M * N, -1) for a in (X, Y))
    expected = ElasticNet(alpha=0.2, l1_ratio=0.5, tol=1e-12).fit(rows, y).coef_
    assert_close(found.weights.T, [expected] * M, 1e-5)


def test_a_gap_is_filled_from_the_rows_other_residuals():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(400, 2))
    y = features @ TRUTH[:2] + rng.normal(size=(400, 1)) * [1, 10, -1]
    tasks = mtfl.make_tasks(features, np.where(np.eye(400, M), np.nan, y))
    pilot = host_fit(tasks, TRUTH[:2], np.zeros(M), None, optimality=0)
    assert_close(filled(tasks, pilot).y, y, 0.005)


def test_averaging_is_near_the_mean_over_all_supports():
    rng, m, n, d = np.random.default_rng(0), 30, 40, 4
    designs, truth = rng.normal(size=(m, n, d)), rng.normal(0, 0.7, (d, m))
    truth *= rng.random((d, m)) < 0.5
    y = np.einsum("mnd,dm->mn", designs, truth) + rng.normal(size=(m, n))
    supports = np.array(list(itertools.product([0, 0.49], repeat=d)))

    def posterior_mean(design, y):
        covariances = np.eye(n) + (design * supports[:, None]) @ design.T
        chances = [multivariate_normal(cov=each).pdf(y) for each in covariances]
        means = supports * (np.linalg.solve(covariances, y[:, None])[..., 0] @ design)
        return np.average(means, axis=0, weights=chances)

    tasks = mtfl.make_tasks(designs, y)
    pilot = mtfl.refine(tasks, mtfl.lasso(tasks, 0.01))
    exact = np.array(list(map(posterior_mean, designs, y))).T
    found = averaged(tasks, pilot, False, np.ones(d))
    gaps = [np.linalg.norm(np.asarray(fit.weights) - exact) for fit in (found, pilot)]
    assert gaps[0] < 0.8 * gaps[1]
