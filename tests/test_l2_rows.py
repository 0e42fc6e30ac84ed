"""Newton steps on the variational form: optimal, few, and with the right derivatives."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxmtfl as mtfl
from jaxmtfl import Status, losses
from reference.optimality import violation
from reference.random_problems import KINDS, Problem, random_problem
from tests.comparisons import assert_gradient_matches
from tests.posed_problems import in_dtype, posed
from tests.problems import assert_close

TOLERANCES = {"float64": 3e-9, "float32": 3e-5}


def correlated(m, n, d, shared=False, missing=0.0, seed=0):
    """Neighbouring columns are much alike, so that gradient steps are slow."""
    rng = np.random.default_rng(seed)
    X = np.broadcast_to(rng.normal(size=(1 if shared else m, n, d)).cumsum(axis=2), (m, n, d))
    X = X / X.std(axis=(0, 1))
    y = np.einsum("mnd,md->mn", X[..., :: d // 4], rng.normal(size=(m, d))[:, :: d // 4])
    y = np.where(rng.random((m, n)) < missing, np.nan, y + rng.normal(size=(m, n)))
    problem = Problem(X, y, np.ones((m, n)), np.ones(d), 0.0, True, shared)
    top = mtfl.lambda_max(problem.tasks(), penalty="l21", fit_intercept=True)
    return problem._replace(lam=0.02 * float(top))


def _weighted(problem):
    weight = np.random.default_rng(1).uniform(0.2, 3, problem.y.shape)
    return problem._replace(weight=weight)


# Each is a model and its problem.
CASES = {
    "forty tasks": lambda: ("l21", correlated(40, 25, 12)),
    "more rows than samples": lambda: ("l21", correlated(6, 8, 60)),
    "one factor for all": lambda: ("l21", correlated(5, 30, 20, shared=True)),
    "gaps and weights": lambda: ("l21", _weighted(correlated(5, 30, 20, True, missing=0.2))),
    "ridge": lambda: ("l21 elastic net", posed("squared", ())._replace(ridge=0.05)),
    "covariates and groups": lambda: ("l21", posed("squared", ("covariates", "groups"))),
    "common part": lambda: ("l21 common", posed("squared", ("groups",))._replace(ridge=0.05)),
    "stages": lambda: ("l21 msmtfl_at", correlated(5, 30, 20, shared=True)),
    "huber": lambda: ("l21", posed("huber", ("covariates",))),
    "logistic": lambda: ("l21", posed("logistic", ("covariates", "groups"))),
    "poisson": lambda: ("l21 common", posed("poisson", ("covariates",))._replace(ridge=0.05)),
    "cox": lambda: ("l21", posed("cox", ("covariates",))),
}


@pytest.mark.parametrize("case", CASES)
def test_few_newton_steps_reach_the_optimum(case, dtype, solvers):
    model, problem = CASES[case]()
    problem = in_dtype(problem, dtype)
    solvers.clear()
    for fit in jax.device_get([problem.solve(model), problem.solve_under_jit(model)]):
        assert fit.converged
        assert violation(problem, model, fit) < TOLERANCES[dtype]
        assert fit.n_steps <= 15 * fit.history.n_stages
    assert set(solvers) == {"variational"}


@pytest.mark.parametrize("case", CASES)
def test_gradients_match_finite_differences(case):
    model, problem = CASES[case]()
    probe = np.random.default_rng(2).normal(size=(problem.n_features, len(problem.y)))

    def total(dtype, lam, X):
        own = in_dtype(problem, dtype)._replace(lam=lam, X=X)
        weights = own.solve(model, tol=1e-12 if dtype == "float64" else None).weights
        return (weights * probe.astype(dtype)).sum()

    inputs = np.float64(problem.lam), np.array(problem.X[:1] if problem.shared else problem.X)
    exact = jax.grad(partial(total, "float64"), (0, 1))(*inputs)
    assert_gradient_matches(partial(total, "float64"), inputs, exact, 1e-4)
    with jax.enable_x64(False):
        rough = jax.grad(partial(total, "float32"), (0, 1))(*(a.astype("float32") for a in inputs))
    for found, wanted in zip(rough, exact, strict=True):
        assert_close(found, wanted, 0.02)


@pytest.mark.parametrize("model", ["l21", "l21 common"])
@pytest.mark.parametrize("transform", ["solve", "solve_under_jit"])
def test_conjugate_gradients_serve_many_rows(model, transform):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1, 100, 600)).repeat(60, axis=0), rng.normal(size=(60, 100))
    problem = Problem(X, y, np.ones(y.shape), np.ones(600), 0.001, True, True, ridge=1.0)
    options = {"max_stages": 1} if "common" in model else {}
    fit = jax.device_get(getattr(problem, transform)(model, **options))
    assert (fit.history.row_norms[0] > 0).sum() > 512
    assert fit.optimality < 1e-9
    assert violation(problem, model, fit) < 3e-9
    assert fit.n_steps < 30


def test_tasks_of_very_different_sizes_take_both_forms_of_the_inverse(dtype):
    problem = in_dtype(correlated(6, 400, 30), dtype)
    sizes = np.array([400, 350, 6, 9, 12, 7])
    X, y = ([a[:n] for a, n in zip(v, sizes, strict=True)] for v in problem[:2])
    tasks = mtfl.make_tasks(X, y)
    assert len(tasks._buckets) == 2
    problem.y[np.arange(400) >= sizes[:, None]] = np.nan
    fit = partial(mtfl.l21, fit_intercept=True)
    for each in jax.device_get([fit(tasks, problem.lam), jax.jit(fit)(tasks, problem.lam)]):
        assert violation(problem, "l21", each) < TOLERANCES[dtype]


def test_fista_goes_first_only_where_the_factors_are_dear(solvers):
    problem = correlated(150, 40, 40, shared=True, missing=0.1)
    solvers.clear()
    fit = jax.device_get(problem._replace(lam=problem.lam / 10).solve("l21"))
    assert set(solvers) == {"fista", "variational"}
    assert violation(problem._replace(lam=problem.lam / 10), "l21", fit) < 3e-9
    assert fit.n_steps < 200


def test_equal_columns_share_their_weight_evenly():
    """Any split is optimal, but the next stage's threshold depends on it."""
    problem = correlated(5, 30, 20, shared=True, missing=0.2)
    tasks = problem._replace(X=np.tile(problem.X, 2)).tasks()
    weights = np.asarray(mtfl.path(mtfl.l21, tasks, problem.lam * np.geomspace(30, 1, 8)).weights)
    assert_close(weights[:, :20], weights[:, 20:], 1e-4)


def test_a_task_of_one_class_costs_few_steps(dtype):
    rng = np.random.default_rng(0)
    X = [rng.normal(size=(n, 7)) for n in rng.integers(15, 60, 61)]
    y = [1.0 * (x[:, 0] - x[:, 1] + rng.logistic(size=len(x)) > 0) for x in X]
    y[0][:] = 0
    fit = partial(mtfl.l21, lam=0.003, loss=losses.logistic, fit_intercept=True)
    whole, rest = fit(mtfl.make_tasks(X, y)), fit(mtfl.make_tasks(X[1:], y[1:]))
    assert (whole.status, rest.status) == (Status.SEPARABLE, Status.SOLVED)
    assert whole.n_steps <= 2 * rest.n_steps < 30


@pytest.mark.parametrize(
    ("model", "seed", "form"),
    [
        ("l21", 686, ((4, 20, 60), "float32", False, False, "squared", ())),
        ("l21 common", 477, ((1, 1, 1), "float64", False, False, "logistic", ("groups",))),
        ("l21", 104, ((2, 70, 150), "float64", True, True, "poisson", ("covariates", "groups"))),
        ("l21", 696, ((17, 10, 24), "float32", True, False, "cox", ("covariates", "groups"))),
    ],
    ids=["far too long steps", "a tiny lam", "excluded features in groups", "a flat loss"],
)
def test_hard_problems(model, seed, form):
    shape, dtype, *others = form
    problem = random_problem(seed, shape, KINDS[seed % len(KINDS)], dtype, *others)
    fit = jax.device_get(problem.solve(model))
    assert fit.converged
    assert violation(problem, model, fit) < TOLERANCES[dtype]
