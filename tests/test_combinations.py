"""Covariates, groups, bounds and each built-in loss, together and through every kind of call."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxmtfl as mtfl
from jaxmtfl._models import screening
from jaxmtfl._solvers import select
from reference import convex, real_problems
from reference.optimality import all_weights, violation
from reference.random_problems import KINDS, random_problem
from tests.comparisons import assert_gradient_matches, assert_identical, reloaded
from tests.posed_problems import EXTRAS, D, M, N, Q, excess, in_dtype, posed
from tests.problems import assert_close

LOSSES = "squared", "poisson", "cox", "multinomial"


@pytest.mark.parametrize("extras", [(), ("groups",), ("bounds",), EXTRAS], ids="+".join)
@pytest.mark.parametrize("model", ["lasso", "l21"])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_optimum_is_that_of_cvxpy(loss, model, extras):
    problem = posed(loss, extras)
    minimiser = convex.minimiser(problem, model)
    for dtype, tol in ("float64", 1e-8), ("float32", 1e-6):
        fit = in_dtype(problem, dtype).solve(model)
        assert (fit.status, fit.weights.dtype) == (mtfl.Status.SOLVED, dtype)
        assert abs(excess(problem, model, fit, minimiser)) < tol


@pytest.mark.parametrize("loss", [*LOSSES, "logistic", "huber"])
@pytest.mark.parametrize("model", ["lasso path", "msmtfl_at", "elastic net"])
def test_degenerate_problems_meet_the_optimality_conditions(model, loss, dtype):
    for seed, kind in enumerate(KINDS[:: 1 if model == "elastic net" else 2]):
        extras = EXTRAS[seed % 2 : 2 + seed % 3]
        problem = random_problem(seed, (3, 12, 12), kind, dtype, seed < 5, True, loss, extras)
        fit = problem.solve(model)
        assert violation(problem, model.removesuffix(" path"), fit) < (
            3e-9 if dtype == "float64" else 3e-5
        )


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("model", ["common", "rmtfl", "dirty"])
def test_models_of_two_parts(model, loss):
    problem = posed(loss, EXTRAS[: 1 + (model == "common")])._replace(ridge=0.01)
    fit = problem.solve(model)
    assert violation(problem, model, fit) < 3e-9
    assert fit.weights.shape == (D - Q, M)


@pytest.mark.parametrize("model", ["lasso", "l21"])
def test_many_classes_are_solved_without_joining_them(model, monkeypatch, solvers):
    monkeypatch.setattr(select, "_MAX_JOINED_ENTRIES", 0)
    problem = posed("multinomial")
    assert violation(problem, model, problem.solve(model)) < 3e-9
    assert solvers["fista"]


@pytest.mark.parametrize("loss", ["squared", "cox"])
def test_active_groups_with_many_more_entries_than_rows(loss):
    problem = posed(loss, d=602)._replace(lam=0.002)
    problem = problem._replace(groups=np.append(np.arange(600) // 100, [-1, -2]))
    fit = problem.solve("lasso")
    assert np.count_nonzero(fit.weights, axis=0).min() > 4 * N
    assert violation(problem, "lasso", fit) < 3e-9


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("model", "penalty"), [(mtfl.lasso, "l1"), (mtfl.l21, "l21")])
def test_lambda_max_is_where_the_first_weight_appears(model, penalty, loss):
    problem = posed(loss)
    tasks, options = problem.tasks(), problem.options
    top = float(mtfl.lambda_max(tasks, penalty=penalty, **options))
    assert not model(tasks, top, **options).weights.any()
    assert model(tasks, 0.9999 * top, **options).weights.any()


def _probe(problem, model, X, weight, lam, upper):
    bounds = problem.bounds and (
        problem.bounds[0],
        jnp.where(problem.bounds[1] == 0.3, upper, problem.bounds[1]),
    )
    rows = None if bounds is None else tuple(side[:-Q] for side in bounds)
    event = None if problem.event is None else problem.event.T
    tasks = mtfl.make_tasks(X[:, :-Q], problem.y.T, weight, covariates=X[:, -Q:], event=event)
    fit = model(tasks, lam, **problem.options | {"bounds": rows, "tol": 1e-12})
    found = jnp.vstack([fit.weights, fit.covariate_weights, fit.intercept])
    return (found * np.random.default_rng(0).normal(size=found.shape)).sum()


@pytest.mark.parametrize(
    ("loss", "model", "extras"),
    [
        ("squared", mtfl.msmtfl_at, EXTRAS[:1]),
        ("poisson", mtfl.msmtfl_at, EXTRAS[::2]),
        ("multinomial", mtfl.msmtfl_at, EXTRAS),
        ("cox", mtfl.lasso, EXTRAS[:2]),
        ("cox", mtfl.l21, EXTRAS),
    ],
)
def test_values_and_gradients_under_jit_and_vmap(loss, model, extras):
    """The finite differences are of eager fits, so they check the traced solver too."""
    problem = posed(loss, extras)
    function = partial(_probe, problem, model)
    X, weight, upper = problem.X[0], problem.weight[0], np.full((D, M), 0.3)
    batched = jax.vmap(jax.value_and_grad(function, range(4)), (None, None, 0, None))
    values, gradients = jax.device_get(jax.jit(batched)(X, weight, np.array([0.02, -1]), upper))
    inputs = X, weight, np.float64(0.02), upper
    assert values[0] == pytest.approx(float(function(*inputs)), rel=1e-8)
    assert_gradient_matches(function, inputs, [gradient[0] for gradient in gradients])
    assert all((gradient[1] == 0).all() for gradient in gradients)


def test_a_traced_path_in_float32_on_working_sets_of_several_sizes():
    with jax.enable_x64(False):
        problem = in_dtype(posed("cox", d=302), "float32")
        tasks, options, lams = problem.tasks(), problem.options, np.array([0.05, 0.01, 0.002])
        options["feature_groups"] = [f"gene {label}" for label in options["feature_groups"]]
        fits = jax.jit(lambda tasks: mtfl.path(mtfl.lasso, tasks, lams, **options))(tasks)
        last = jax.tree.map(lambda leaf: np.asarray(leaf)[-1], fits)
    assert fits.converged.all()
    assert violation(problem._replace(lam=0.002), "lasso", last) < 3e-5


@pytest.mark.parametrize("hold", [scipy.sparse.csr_array, np.asarray])
@pytest.mark.parametrize("model", [mtfl.msmtfl_at, mtfl.l21])
@pytest.mark.parametrize("loss", LOSSES)
def test_streamed_designs_give_the_same_fits(loss, model, hold, monkeypatch):
    monkeypatch.setattr(screening, "DENSE", screening.PassBudget(4, 20))
    monkeypatch.setattr(screening, "SPARSE", screening.PassBudget(4, 0))
    problem = posed(loss, d=92)
    dense, options = problem.tasks(), problem.options
    more = {"covariates": dense.covariates, "event": dense.event, "stream": True}
    tasks = mtfl.make_tasks(hold(np.asarray(dense.X)), dense.y, dense.sample_weight, **more)
    top = mtfl.lambda_max(tasks, **options)
    assert_close(top, mtfl.lambda_max(dense, **options))
    fits, expected = (
        mtfl.path(model, own, top * np.array([0.9, 0.5]), **options) for own in (tasks, dense)
    )
    assert fits.weights.any()
    for name in "weights", "covariate_weights", "intercept":
        assert_close(getattr(fits, name), getattr(expected, name), 1e-5)
    last = jax.tree.map(lambda leaf: np.asarray(leaf)[-1], fits)
    assert_close(mtfl.predict(last, tasks), mtfl.predict(last, dense))
    halves = [mtfl.datasets.train_test_split(0, own, 0.5)[0] for own in (tasks, dense)]
    assert_close(*(half.covariates for half in halves))


@pytest.mark.parametrize("loss", LOSSES)
def test_cross_validation_with_scaled_features_keeps_the_users_units(loss, tmp_path):
    problem, scale = posed(loss), np.geomspace(0.01, 100, D)
    bounds = tuple(side / scale[:, None] for side in problem.bounds)
    results = [
        mtfl.cross_validate(
            mtfl.lasso, p.tasks(), {"lam": [0.02, 0.01]}, standardize=True, **p.options
        )
        for p in (problem, problem._replace(X=problem.X * scale, bounds=bounds))
    ]
    assert_close(results[1].fold_errors, results[0].fold_errors)
    plain, scaled = (all_weights(result.fit) for result in results)
    assert_close(scaled * scale[:, None], plain)
    assert np.array_equal(scaled, scaled.clip(*bounds))
    assert np.array_equal(*(np.isin(w, b) for w, b in ((plain, problem.bounds), (scaled, bounds))))
    assert_identical(reloaded(results[1], tmp_path), results[1])


@pytest.mark.parametrize("loss", LOSSES)
def test_stability_selection_finds_the_true_features(loss):
    problem = posed(loss, EXTRAS[:1])
    tasks, options = problem.tasks(), problem.options
    lam = 0.4 * mtfl.lambda_max(tasks, **options)
    shares = mtfl.stability_selection(mtfl.lasso, tasks, lam, n_subsamples=12, **options).features
    assert shares.shape == (D - Q,)
    assert np.argmax(shares) in (0, 1, 7)
    assert np.mean(np.asarray(shares)[[0, 1, 7]]) > np.mean(shares) + 0.15


@pytest.mark.parametrize("blend", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_autofit_predicts_new_rows_better_than_the_covariates_alone(loss, blend, monkeypatch):
    monkeypatch.setattr("tests.posed_problems.N", 300)
    problem = posed(loss, EXTRAS[:1])
    function = problem.options["loss"]
    train, test = mtfl.datasets.train_test_split(0, problem.tasks(), 0.3)
    fit = mtfl.autofit(train, loss=function, blend=blend, n_folds=3)
    null = mtfl.lasso(train, 1e3, loss=function, fit_intercept=True)
    errors = [
        mtfl.losses.mean_loss(
            f.weights, test, f.intercept, function, covariate_weights=f.covariate_weights
        )
        for f in (fit, null)
    ]
    assert fit.converged
    assert errors[0] < errors[1] - 0.02
    assert min(candidate.error for candidate in fit.candidates) > 0
    assert (fit.weights.shape, fit.covariate_weights.shape) == ((D - Q, M), (Q, M))


@pytest.mark.parametrize("make", real_problems.PROBLEMS[:6], ids=lambda make: make.__name__)
def test_real_paths_converge_to_the_optimum_in_both_precisions(make, data_folder):
    problem = make(data_folder)
    lams = float(mtfl.lambda_max(problem.tasks(), **problem.options)) * np.geomspace(1, 0.01, 10)
    for dtype, tol in ("float64", 3e-9), ("float32", 3e-5):
        own = in_dtype(problem, dtype)._replace(lam=lams[-1])
        fits = own.path("lasso", lams)
        assert fits.converged.all()
        assert violation(own, "lasso", jax.tree.map(lambda a: np.asarray(a)[-1], fits)) < tol
