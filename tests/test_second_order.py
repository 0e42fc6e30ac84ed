"""Newton's method on ridges, other losses, offsets and ill-conditioned paths."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import ElasticNet, enet_path

import jaxmtfl as mtfl
from benchmarks.splits import split
from jaxmtfl import losses
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._objective.datafits.from_function import as_datafit
from reference import real_data
from reference.optimality import violation
from reference.random_problems import PLAIN_LOSSES, Problem, random_problem
from tests.problems import LAM, MODELS, assert_close, assert_same_fit, draw

X, Y, _ = draw(noise=0.5)
TASKS = mtfl.make_tasks(X, Y)


@pytest.mark.parametrize("lam", [0.1, 0.001], ids=["k × k", "n × n"])
def test_elastic_net_matches_scikit_learn(lam, dtype):
    X, y, _ = draw(m=2, n=20, d=400)
    fit = mtfl.lasso(mtfl.make_tasks(X, y), lam, ridge=0.2, fit_intercept=True)
    peer = ElasticNet(lam + 0.4, l1_ratio=lam / (lam + 0.4), tol=1e-14, max_iter=10**5)
    expected = [peer.fit(*task).coef_.copy() for task in zip(X, y, strict=True)]
    assert_close(fit.weights.T, expected, 1e-8 if dtype == "float64" else 1e-3)
    assert (np.count_nonzero(expected[0]) > 256) == (lam < 0.01)
    assert fit.n_steps < 100


def test_a_ridge_of_zero_is_the_lasso():
    assert_same_fit(mtfl.lasso(TASKS, LAM, ridge=0.0), mtfl.lasso(TASKS, LAM), 1e-10)


@pytest.mark.parametrize("model", ["l21", "rmtfl", "dirty", "common"])
def test_coupled_models_converge_where_gradient_steps_crawl(model):
    designs = X[..., :1] + 1e-3 * X.cumsum(axis=2)
    problem = Problem(designs, Y, np.ones(Y.shape), np.ones(20), 1e-4, True, False, ridge=1e-6)
    fit = problem.solve(model, max_steps=2000)
    assert fit.converged
    assert violation(problem, model, fit) < 3e-9


@pytest.mark.parametrize(("model", "loss"), [("l21", "huber"), ("rmtfl", "squared")])
def test_coupled_models_converge_when_each_task_has_its_own_units(model, loss):
    for seed in range(8):
        problem = random_problem(seed, (17, 10, 24), "mixed units", fit_intercept=True, loss=loss)
        fit = problem.solve(model)
        assert fit.converged
        assert violation(problem, model, fit) < 3e-9


@pytest.mark.parametrize("model", ["elastic net", "l21"])
def test_paths_on_corn(data_folder, model):
    tasks = real_data.corn()
    X, y = np.asarray(tasks.X), np.asarray(tasks.y).T
    top = mtfl.lambda_max(tasks, penalty="l21" if model == "l21" else "l1", fit_intercept=True)
    lams = float(top) * np.geomspace(1, 1e-4, 12)

    def net(tasks, lam, **options):
        return mtfl.lasso(tasks, lam, ridge=lam / 2, **options)

    fits = mtfl.path(mtfl.l21 if model == "l21" else net, tasks, lams, fit_intercept=True)
    assert fits.converged.all()
    designs, lam = np.stack([X] * 4), lams[-1]
    problem = Problem(designs, y, np.ones(y.shape), np.ones(700), lam, True, True, ridge=lam / 2)
    assert violation(problem, model, jax.tree.map(lambda leaf: leaf[-1], fits)) < 3e-9


@pytest.mark.parametrize(("row_norm", "dtype"), [("l1", "float64"), ("l2", "float32")])
def test_folds_of_wheat_that_release_more_rows_than_they_have_samples(data_folder, row_norm, dtype):
    options = {"row_norm": row_norm, "fit_intercept": True, "standardize": True}
    with jax.enable_x64(dtype == "float64"):
        tuned = mtfl.cross_validate(mtfl.msmtfl_at, split("wheat", 1000).tasks(), **options)
    assert not tuned.n_failed.any()


def test_a_lasso_path_in_one_pass_matches_scikit_learn(dtype):
    tasks, order = mtfl.make_tasks(X, Y), np.random.default_rng(0).permutation(12)
    lams = float(mtfl.lambda_max(tasks, fit_intercept=True)) * np.geomspace(1, 1e-3, 12)
    fits = mtfl.path(mtfl.lasso, tasks, lams[order], fit_intercept=True)
    for task, (x, y) in enumerate(zip(X, Y, strict=True)):
        centred = x - x.mean(axis=0), y - y.mean()
        expected = enet_path(*centred, l1_ratio=1, alphas=1.5 * lams, tol=1e-14, max_iter=10**6)[1]
        tol = 1e-7 if dtype == "float64" else 2e-3
        assert_close(fits.weights[..., task], expected.T[order], tol)
        assert_close(fits.intercept[:, task], (y.mean() - x.mean(axis=0) @ expected)[order], tol)
    assert not fits.weights[np.argmin(order)].any()
    single = mtfl.lasso(tasks, lams[0], fit_intercept=True)
    assert jax.tree.structure(fits) == jax.tree.structure(single)


def test_a_lasso_path_through_copied_columns():
    problem = Problem(
        np.sign(X[..., np.arange(20) // 2]), Y, np.ones(Y.shape), np.ones(20), 0, False, False
    )
    lams = [0.3, 0.03, 0.003]
    fits = mtfl.path(mtfl.lasso, problem.tasks(), lams)
    for index, lam in enumerate(lams):
        fit = jax.tree.map(lambda leaf, index=index: leaf[index], fits)
        assert fit.converged
        assert violation(problem._replace(lam=lam), "lasso", fit) < 3e-9


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
@pytest.mark.parametrize("loss", [losses.squared, losses.huber, losses.logistic], ids=repr)
def test_an_offset_along_a_free_column_moves_only_its_weight(model, loss):
    y = 1.0 * (Y + 3 * X[..., 10] > 0) if loss is losses.logistic else Y
    fit = partial(MODELS[model], lam=LAM, loss=loss, fit_intercept=True)
    fit = partial(
        fit, penalty_factor=np.arange(20) != 5, **{"max_stages": 1} if model != "l21" else {}
    )
    plain, moved = (fit(mtfl.make_tasks(X, y, offset=o)) for o in (None, 0.7 * X[..., 5] - 2))
    assert_close(moved.weights, np.asarray(plain.weights) - 0.7 * (np.arange(20) == 5)[:, None])
    assert_close(moved.intercept, np.asarray(plain.intercept) + 2)


@pytest.mark.parametrize("loss", [losses.huber, losses.logistic], ids=repr)
def test_lambda_max_gives_zero_for_other_losses(loss, dtype):
    for seed in range(8):
        X, y, _ = draw(seed)
        tasks, options = (
            mtfl.make_tasks(X, y > 0.5 if loss is losses.logistic else y),
            {"loss": loss, "fit_intercept": True},
        )
        top = float(mtfl.lambda_max(tasks, **options))
        assert not mtfl.msmtfl_at(tasks, top, **options).weights.any()
        assert mtfl.lasso(tasks, 0.99 * top, **options).weights.any()


def test_bound_losses_keep_their_guards():
    with pytest.raises(ValueError, match="labels 0 and 1"):
        mtfl.lasso(TASKS, LAM, loss=partial(jax.tree_util.Partial(losses.logistic)))
    with pytest.raises(ValueError, match="delta must be"):
        mtfl.lasso(TASKS, LAM, loss=partial(losses.huber, delta=-1.0))


@pytest.mark.parametrize("model", ["lasso", "l21"])
@pytest.mark.parametrize(("loss", "scale"), [("log cosh", 1), ("log cosh", 300), ("cosh", 30)])
def test_a_loss_that_overflows_at_the_start_is_minimised(model, loss, scale, dtype):
    X, y, _ = draw(n=30, d=6)
    y = (scale * y).astype(dtype)
    problem = Problem(X.astype(dtype), y, np.ones(y.shape), np.ones(6), 0.01, True, False, loss)
    fit = jax.device_get(problem.solve(model))
    assert fit.converged
    assert fit.weights.dtype == dtype
    assert violation(problem, model, fit) < (3e-9 if dtype == "float64" else 3e-5)


def test_weights_that_cancel_beyond_float32_do_not_count_as_converged():
    """In float64 the rounding of dependent columns looks like a signal, and gets huge weights."""
    problem = random_problem(5115, (3, 30, 9), "one-hot", "float32", True, False, "cosh")
    with pytest.warns(mtfl.ConvergenceWarning, match="float64"):
        assert not problem.solve("l21").converged


def test_a_straight_loss_is_continued_under_a_trace_too():
    X, y, _ = draw(n=30, d=6)
    problem = Problem(X, 300 * y, np.ones(y.shape), np.ones(6), 0.01, True, False, "log cosh")
    fit = jax.jit(lambda lam: problem._replace(lam=lam).solve("lasso"))(0.01)
    assert fit.converged
    assert violation(problem, "lasso", jax.device_get(fit)) < 3e-9


@pytest.mark.parametrize("model", ["lasso", "l21"])
def test_a_loss_that_overflows_everywhere_fails(model):
    X, y, _ = draw(n=30, d=6, noise=1e4)
    problem = Problem(X, y, np.ones(y.shape), np.ones(6), 0.01, True, False, "cosh")
    with pytest.warns(mtfl.ConvergenceWarning):
        fit = problem.solve(model, max_steps=500)
    assert not fit.converged
    assert np.isfinite(fit.weights).all()


def test_a_steep_loss_that_only_creeps_down_gives_up_soon():
    problem = random_problem(104996, (3, 30, 9), "codes", "float32", True, loss="cosh")
    with pytest.warns(mtfl.ConvergenceWarning):
        fit = problem.solve("lasso", max_steps=300)
    assert fit.status == mtfl.Status.STALLED


@pytest.mark.parametrize(
    ("loss", "slope"),
    [
        (PLAIN_LOSSES["log cosh"], lambda p, y: np.tanh(p - y)),
        (lambda p, y: jnp.log(1 + jnp.exp(p)) - y * p, lambda p, y: expit(p) - y),
        (lambda p, y: jnp.log1p((p - y) ** 2), lambda p, y: 2 * (p - y) / (1 + (p - y) ** 2)),
    ],
    ids=["log cosh", "softplus", "not convex"],
)
def test_a_users_loss_has_the_right_slope_on_both_sides_of_its_overflow(loss, slope, dtype):
    p, y = (values.astype(dtype) for values in np.meshgrid(np.arange(-1500, 1500, 0.25), [0, 1]))
    with using_numpy():
        found = as_datafit(loss, dtype).derivative(p, y)
    np.testing.assert_allclose(found, slope(p.astype(float), y), rtol=0, atol=1e-5)


def test_residuals_just_short_of_an_overflow_still_pull_on_the_fit():
    problem = random_problem(105081, (3, 30, 9), "low rank", "float32", True, loss="log cosh")
    assert violation(problem, "l21", problem.solve("l21")) < 3e-5


def test_poisson_counts_converge_in_float32(data_folder):
    with np.load(data_folder / "npz" / "beetle.npz") as beetle:
        X, y = beetle["X"].astype("float32"), beetle["Y"].astype("float32")
    tasks = mtfl.make_tasks((X - X.mean(axis=0)) / X.std(axis=0), y)
    for model, lam in itertools.product([mtfl.lasso, mtfl.l21], [0.5, 0.005]):
        assert model(tasks, lam, loss=PLAIN_LOSSES["own poisson"], fit_intercept=True).converged


def test_a_prox_that_gives_nan_fails():
    with pytest.warns(mtfl.ConvergenceWarning):
        fit = mtfl.penalized(TASKS, LAM, lambda V, t: jnp.sqrt(V - 1e9))
    assert not fit.converged


def test_equal_columns_do_not_fill_a_traced_working_set():
    problem = random_problem(214, (2, 70, 150), "dead columns", "float64", False, True, "huber")
    traced, eager = problem.solve_under_jit("msmtfl_at"), problem.solve("msmtfl_at")
    assert traced.converged
    assert_close(mtfl.predict(traced, problem.X), mtfl.predict(eager, problem.X), 1e-4)
