"""The Newton descents that an eager call runs without compiling, alone and along paths."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from sklearn.linear_model import ElasticNet, MultiTaskLasso

import jaxmtfl as mtfl
from jaxmtfl import Status, losses
from jaxmtfl._solvers import pinning
from reference.optimality import violation
from reference.random_problems import KINDS, Problem, random_problem
from tests.problems import assert_close, assert_same_fit, draw

X, Y, _ = draw(n=70, d=150, noise=1.0)  # too many rows for the small Lassos' program
X += 0.7 * np.roll(X, 1, axis=2) + 1
SHARES = np.geomspace(1, 0.01, 12)
TOLERANCES = {"float64": 3e-9, "float32": 3e-5}


def _problem(loss="squared", dtype="float64", **changes):
    y = Y > 0 if loss == "logistic" else Y
    weight = np.random.default_rng(0).choice([0, 1, 2], Y.shape, p=[0.1, 0.6, 0.3])
    factor = np.resize([1, 2, 0.5, 1, np.inf], 150)
    plain = Problem(X.astype(dtype), y.astype(dtype), weight, factor, 0, True, False, loss)
    return plain._replace(ridge=0.01, **changes)


def _top(problem, model):
    penalty = "l21" if model == "l21" else "l1"
    return float(mtfl.lambda_max(problem.tasks(), penalty=penalty, **problem.options))


def _members(fits):
    return [jax.tree.map(lambda leaf, i=i: leaf[i], fits) for i in range(len(fits.status))]


def _quadratic(seed, n_rows, n_columns):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n_rows, n_columns)) + 2 * rng.normal(size=(n_rows, 1))
    signs = rng.choice([-1.0, 1.0], n_columns)
    start = signs * rng.random(n_columns) * (rng.random(n_columns) < 0.5)
    return A / np.linalg.norm(A, axis=0), rng.normal(size=n_rows), start, signs


def test_pinning_matches_bounded_least_squares():
    for seed in range(30):
        A, b, start, signs = _quadratic(seed, 40, 20)
        signs[:2] = 0
        found = pinning.signed_minimum(
            pinning.factorise(A.T @ A), A.T @ (A @ start - b), start, signs
        )
        bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
        assert_close(found, lsq_linear(A, b, bounds, "bvls", tol=1e-14).x, 1e-10)


def test_pinning_descends_on_dependent_columns():
    for seed in range(30):
        A, b, start, signs = _quadratic(seed, 10, 14)
        factor = pinning.factorise(A.T @ A)
        found = pinning.signed_minimum(factor, A.T @ (A @ start - b) + signs / 10, start, signs)
        before, after = (np.sum((A @ x - b) ** 2) / 2 + signs @ x / 10 for x in (start, found))
        assert factor.is_damped
        assert (signs * found >= 0).all()
        assert after < before


@pytest.mark.parametrize("ridge", [None, 0.02])
def test_a_path_matches_scikit_learn(ridge, dtype):
    tasks, order = mtfl.make_tasks(X, Y), np.random.default_rng(0).permutation(len(SHARES))
    lams = float(mtfl.lambda_max(tasks, fit_intercept=True)) * SHARES[order]
    fits = mtfl.path(mtfl.lasso, tasks, lams, ridge=ridge, fit_intercept=True)
    for lam, fit in zip(lams, _members(jax.device_get(fits)), strict=True):
        alpha = 1.5 * lam + 3 * (ridge or 0)
        peer = ElasticNet(alpha, l1_ratio=1.5 * lam / alpha, tol=1e-13, max_iter=10**6)
        peers = [np.r_[peer.fit(*task).coef_, peer.intercept_] for task in zip(X, Y, strict=True)]
        found = np.vstack([fit.weights, fit.intercept]).T
        assert_close(found, peers, 1e-8 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("n_rows", [20, 70], ids=["more rows in use than samples", "fewer"])
def test_an_l21_path_matches_scikit_learn(n_rows, dtype):
    x, y = X[0, :n_rows, :60], Y.T[:n_rows]
    tasks = mtfl.make_tasks(x, y)
    lams = float(mtfl.lambda_max(tasks, penalty="l21", fit_intercept=True)) * SHARES[1:]
    fits = jax.device_get(mtfl.path(mtfl.l21, tasks, lams, fit_intercept=True))
    for lam, fit in zip(lams, _members(fits), strict=True):
        peer = MultiTaskLasso(1.5 * lam, tol=1e-14, max_iter=10**6).fit(x, y)
        expected = np.vstack([peer.coef_.T, peer.intercept_])
        found = np.vstack([fit.weights, fit.intercept])
        assert_close(found, expected, 1e-6 if dtype == "float64" else 5e-3)
    assert fits.n_steps.max() < 20


@pytest.mark.parametrize("loss", ["squared", "huber", "logistic"])
@pytest.mark.parametrize("model", ["lasso", "elastic net", "l21"])
def test_every_member_of_a_path_is_optimal(model, loss, dtype):
    problem = _problem(loss, dtype)
    lams = _top(problem, model) * np.r_[3, 2, SHARES[:8], SHARES[7], 0.01]
    fits = jax.device_get(problem.path(model, lams))
    assert not fits.status.any()
    assert not fits.weights[:3].any()
    for lam, fit in zip(lams, _members(fits), strict=True):
        assert violation(problem._replace(lam=lam), model, fit) < TOLERANCES[dtype]


@pytest.mark.parametrize("model", ["lasso", "l21"])
def test_a_member_of_a_path_is_like_a_single_fit_on_ragged_tasks(model):
    lengths, model = [70, 66, 30], getattr(mtfl, model)
    tasks = mtfl.make_tasks(*([a[:n] for a, n in zip(b, lengths, strict=True)] for b in (X, Y)))
    member = _members(jax.device_get(mtfl.path(model, tasks, SHARES[:7], fit_intercept=True)))[-1]
    single = model(tasks, SHARES[6], fit_intercept=True)
    assert_same_fit(member, single)
    assert_close(member.history.row_norms, single.history.row_norms)
    assert jax.tree.all(jax.tree.map(lambda a, b: jax.typeof(a) == jax.typeof(b), member, single))


@pytest.mark.parametrize("model", ["lasso", "elastic net", "l21"])
def test_degenerate_paths_are_optimal(model):
    for seed, kind in enumerate(2 * KINDS):
        problem = random_problem(seed, (2, 64, 80), kind, fit_intercept=True, shared=seed < 8)
        lams = problem.lam * 2.0 ** np.arange(5)
        for lam, fit in zip(lams, _members(jax.device_get(problem.path(model, lams))), strict=True):
            assert fit.converged
            assert violation(problem._replace(lam=lam), model, fit) < 3e-9


def test_unpenalised_rows_are_projected_out_of_an_l21_fit(dtype, compilations):
    problem = _problem(dtype=dtype, lam=0.1)
    problem.X[..., 1] = problem.X[..., 0]
    problem.factor[:4] = 0
    jax.clear_caches()
    compilations.clear()
    fit = jax.device_get(problem.solve("l21"))
    assert not compilations
    assert fit.status == Status.NOT_UNIQUE
    assert violation(problem, "l21", fit) < TOLERANCES[dtype]
    assert_close(fit.weights[0], fit.weights[1], 1e-4)


def test_few_tasks_compile_nothing(compilations):
    squared, logistic = _problem(lam=0.1), _problem("logistic", lam=0.02)
    jax.clear_caches()
    compilations.clear()
    for model in ("msmtfl_at", "elastic net", "l21", "lasso path", "l21 path"):
        assert int(squared.solve(model).status) == Status.SOLVED
    for model in ("lasso", "lasso path"):
        assert int(logistic.solve(model).status) == Status.SOLVED
    assert not compilations
    assert jax.jit(lambda x: -x)(1.0) == -1
    assert compilations


def test_a_path_needs_no_step_while_the_supports_stay_the_same():
    problem = _problem()
    fits = problem.path("lasso", _top(problem, "lasso") * np.geomspace(1, 0.02, 60))
    assert np.mean(fits.n_steps) < 0.85  # about 1 if each starts from the last solution


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_host_and_a_trace_agree(model, loss):
    problem = _problem(loss, lam=0.05)
    fit = partial(getattr(mtfl, model), **problem.options)
    assert_same_fit(fit(problem.tasks(), 0.05), jax.jit(fit)(problem.tasks(), 0.05))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_many_tasks_in_the_kernel_agree_with_few_by_descents(loss):
    few = _problem(loss, lam=0.06)
    many = few._replace(lam=0.01, **{k: np.concatenate([getattr(few, k)] * 6) for k in ("X", "y")})
    many = many._replace(weight=np.tile(few.weight, (6, 1)))
    assert_close(many.solve("lasso").weights, np.tile(few.solve("lasso").weights, 6), 1e-7)


def test_a_path_goes_on_where_a_support_outgrows_the_descents():
    X, y, _ = draw(m=2, n=20, d=400)
    problem = Problem(X, y, np.ones(y.shape), np.ones(400), 0, True, False, ridge=0.2)
    lams = np.geomspace(0.1, 1e-4, 7)
    fits = jax.device_get(problem.path("elastic net", lams))
    assert np.count_nonzero(fits.weights[-2], axis=0).min() > 256
    for lam, fit in zip(lams, _members(fits), strict=True):
        assert violation(problem._replace(lam=lam), "elastic net", fit) < 3e-9


def test_a_task_of_one_class_is_guarded_on_a_path():
    tasks = mtfl.make_tasks(X, np.vstack([Y[:2] > 0, np.ones(70)]))
    options = {"loss": losses.logistic, "fit_intercept": True}
    fits = jax.device_get(mtfl.path(mtfl.lasso, tasks, [0.1, 0.05, 0.03], **options))
    assert (fits.status == Status.SEPARABLE).all()
    assert_same_fit(_members(fits)[-1], mtfl.lasso(tasks, 0.03, **options))


@pytest.mark.parametrize("model", ["lasso", "l21"])
def test_a_path_out_of_steps_says_so(model):
    with pytest.warns(mtfl.ConvergenceWarning, match="on the path"):
        fits = _problem().path(model, [100, 0.001], max_steps=1)
    assert np.asarray(fits.status).tolist() == [Status.SOLVED, Status.STEP_LIMIT]
    assert np.max(fits.n_steps) == 1
