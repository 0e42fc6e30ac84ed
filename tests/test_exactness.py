"""The exact engine and the stage loop against scikit-learn."""

from functools import partial

import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxmtfl as mtfl
from reference import real_data, stages
from tests.problems import LAM, PAPER_SETTINGS, assert_close, assert_same_fit, draw

pytestmark = pytest.mark.usefixtures("no_leaks")


def assert_models_match(tasks, lam, theta, tol):
    designs = stages.designs_of(tasks.X, tasks.y)
    assert_close(mtfl.lasso(tasks, lam).weights, stages.solve(designs, lam)[0], tol)
    staged = [
        (partial(mtfl.msmtfl, theta=theta), lambda norms: theta),
        (mtfl.msmtfl_at, stages.jump_rule(designs)),
    ]
    for model, rule in staged:
        fit, expected = model(tasks, lam, keep_weights=True), stages.solve(designs, lam, rule)
        assert fit.converged
        assert fit.weights.dtype == tasks.dtype
        assert fit.history.n_stages == len(expected) > 1
        assert_close(fit.history.weights[: len(expected)], expected, tol)
        assert_close(fit.weights, expected[-1], tol)


@pytest.mark.parametrize("setting", PAPER_SETTINGS)
def test_paper_settings(setting, dtype):
    m, n, d, _ = setting
    lam = 2e-4 * np.sqrt(np.log(d * m) / n)
    for seed in range(2):
        tasks, _ = mtfl.datasets.synthetic(seed, *setting)
        assert_models_match(tasks, lam, 4.0, 1e-9 if dtype == "float64" else 1e-4)


def test_tasks_of_unequal_size():
    X, y, _ = draw(m=5, n=300, d=100)
    sizes = [14, 300, 20, 17, 25]
    X, y = ([task[:size] for task, size in zip(data, sizes, strict=True)] for data in (X, y))
    assert_models_match(mtfl.make_tasks(X, y), 0.05, 1.0, 1e-9)


def test_shared_design_with_a_large_support():
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(150, 400)), np.zeros((400, 3))
    W[:45] = rng.uniform(1, 2, (45, 3))
    assert_models_match(mtfl.make_tasks(X, X @ W + rng.normal(size=(150, 3))), 0.1, 2.0, 1e-9)


@pytest.mark.parametrize("train_fraction", [0.15, 0.25])
def test_isolet(data_folder, train_fraction):
    train, _ = mtfl.datasets.train_test_split(0, real_data.isolet(), train_fraction)
    assert_models_match(train, 0.02 * float(mtfl.lambda_max(train)), 1.0, 1e-8)


@pytest.mark.parametrize("tau_formula", ["default", "printed"])
@pytest.mark.parametrize("tau_scale", [0.5, 5.0])
def test_each_tau(tau_formula, tau_scale):
    X, y, _ = draw(noise=0.5)
    designs = stages.designs_of(X, y)
    rule = stages.jump_rule(designs, tau_scale, tau_formula == "printed")
    fit = mtfl.msmtfl_at(mtfl.make_tasks(X, y), LAM, tau_scale=tau_scale, tau_formula=tau_formula)
    expected = stages.solve(designs, LAM, rule)
    assert_close(fit.weights, expected[-1])
    norms = np.abs(expected[0]).sum(axis=1)
    assert_close(fit.history.row_norms[0], norms)
    assert fit.history.theta[0] == pytest.approx(rule(norms))
    assert np.array_equal(fit.history.released[0], norms >= rule(norms))


def test_intercept_and_sample_weights():
    X, y, _ = draw()
    weight = np.random.default_rng(1).uniform(0.2, 3, y.shape)
    fit = mtfl.lasso(mtfl.make_tasks(X + 2, y + 5, weight), LAM, fit_intercept=True)
    for task in range(len(X)):
        peer = Lasso(LAM * len(X) / 2, tol=1e-14, max_iter=10**6)
        peer.fit(X[task] + 2, y[task] + 5, weight[task])
        assert_close(fit.weights[:, task], peer.coef_)
        assert_close(fit.intercept[task], peer.intercept_)


def test_own_rule():
    def two_largest(row_norms, n_samples):
        return jax.numpy.sort(row_norms)[-2]

    X, y, _ = draw()
    expected = stages.solve(stages.designs_of(X, y), LAM, lambda norms: np.sort(norms)[-2])
    assert_close(mtfl.multistage(mtfl.make_tasks(X, y), LAM, two_largest).weights, expected[-1])


@pytest.mark.parametrize("rule", [lambda t, n: t.max() / 10, lambda t, n: -1.0])
def test_a_users_rule_releases_no_row_that_is_zero(rule, dtype):
    tasks = mtfl.make_tasks(*draw()[:2])
    largest = float(mtfl.lambda_max(tasks))
    empty, sparse = (mtfl.multistage(tasks, share * largest, rule) for share in (10, 0.7))
    assert not np.any(empty.weights)
    assert np.isposinf(empty.theta)
    assert np.any(sparse.history.released)
    assert np.all(np.asarray(sparse.history.row_norms)[np.asarray(sparse.history.released)] > 0)


def test_stage_limit_is_reported():
    tasks = mtfl.make_tasks(*draw()[:2])
    fit = mtfl.msmtfl_at(tasks, LAM, max_stages=1)
    assert fit.status == mtfl.Status.STAGE_LIMIT
    assert_same_fit(fit, mtfl.lasso(tasks, LAM))


def test_warm_start_changes_only_the_work():
    tasks = mtfl.make_tasks(*draw()[:2])
    cold = mtfl.lasso(tasks, LAM)
    assert mtfl.lasso(tasks, LAM, warm_start=cold).n_steps == 0 < cold.n_steps
    for start in (mtfl.lasso(tasks, LAM / 50), np.full((20, 3), 1e30), np.full((20, 3), np.nan)):
        assert_same_fit(mtfl.lasso(tasks, LAM, warm_start=start), cold)


def test_copies_of_unpenalised_columns_leave_room_for_the_rest():
    X, y, _ = draw(n=20, d=60)
    X = X[:, :, np.arange(60) // 4]
    fit = mtfl.lasso(mtfl.make_tasks(X, y), 0.0)
    assert fit.status == mtfl.Status.NOT_UNIQUE
    assert_close(fit.weights.T, [np.linalg.pinv(a) @ b for a, b in zip(X, y, strict=True)])


@jax.jit
def traced_lasso(tasks, lam, penalty_factor):
    return mtfl.lasso(tasks, lam, penalty_factor=penalty_factor)


@pytest.mark.parametrize("n_features", [30, 90])  # with and without a stored Gram matrix
@pytest.mark.parametrize("n_free", [8, 21])  # below and above the number of samples
def test_dependence_is_found_where_no_pivot_is_small(dtype, n_features, n_free):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 20, n_features)), rng.normal(size=(40, 20))
    X[..., 1:n_free] = 4 * np.linalg.qr(X[..., 1:n_free])[0]
    # Their parts in the dependence decay, so no column is near the span of those before it.
    X[..., 0] = X[..., 1:n_free] @ np.geomspace(1, 1e-4, n_free - 1)
    X, y, factor = (a.astype(dtype) for a in (X, y, np.arange(n_features) >= n_free))
    expected = np.linalg.pinv(X[..., :n_free].astype(float), 1e-6) @ y[..., None]
    tasks = mtfl.make_tasks(X, y)
    for fit in (mtfl.lasso(tasks, 1.0, penalty_factor=factor), traced_lasso(tasks, 1.0, factor)):
        assert fit.status == mtfl.Status.NOT_UNIQUE
        errors = np.linalg.norm(fit.weights[:n_free].T - expected[..., 0], axis=1)
        assert (errors / np.linalg.norm(expected, axis=(1, 2))).max() < np.finfo(dtype).eps ** 0.3


def test_a_long_way_along_dependent_columns_is_undone_in_float32():
    rng = np.random.default_rng(23)
    X, y = (rng.normal(size=shape).astype("float32") for shape in [(300, 20, 40), (300, 20)])
    fit = mtfl.lasso(mtfl.make_tasks(X, y), 1.0, penalty_factor=np.arange(40) >= 23)
    expected = np.linalg.pinv(X[..., :23].astype(float)) @ y[..., None]
    assert_close(fit.weights[:23].T, expected[..., 0], 1e-3)
