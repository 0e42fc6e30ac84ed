"""Properties that hold on random and degenerate problems."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmtfl as mtfl
from reference.optimality import capped_objective, violation
from reference.random_problems import KINDS, random_problem
from tests.problems import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::jaxmtfl.ConvergenceWarning")

# Shapes are few, as each is compiled; missing labels and dead columns vary the real ones.
FORMS = st.sampled_from([((3, 8, 20), True, False), ((2, 24, 7), False, True)])
SEEDS = st.integers(0, 2**32 - 1)


@st.composite
def problems(draw, kinds=KINDS):
    shape, fit_intercept, shared = draw(FORMS)
    kind = draw(st.sampled_from(kinds))
    return random_problem(draw(SEEDS), shape, kind, "float64", fit_intercept, shared)


@pytest.mark.parametrize(
    ("precision", "tol", "allowed"), [("float64", 3e-9, 1), ("float32", 3e-5, 6)]
)
@pytest.mark.parametrize(
    ("model", "loss"),
    [
        (model, "squared")
        for model in ("msmtfl_at", "elastic net", "common", "l21", "rmtfl", "dirty")
    ]
    + [("msmtfl_at", "huber"), ("msmtfl_at", "logistic"), ("l21", "logistic")],
)
def test_nearly_all_converge_and_those_are_optimal(model, loss, precision, tol, allowed):
    n_failed = 0
    for seed, kind in enumerate(5 * KINDS):
        problem = random_problem(seed, (3, 8, 20), kind, precision, True, False, loss)
        fit = problem.solve(model)
        assert np.isfinite(np.vstack([fit.weights, fit.intercept])).all()
        assert not fit.converged or violation(problem, model, fit) < tol
        n_failed += not fit.converged
    assert n_failed <= allowed


@given(problems([kind for kind in KINDS if kind != "near-collinear"]))
def test_the_exact_engine_converges(problem):
    fit = problem.solve("msmtfl_at")
    assert fit.converged
    assert violation(problem, "msmtfl_at", fit) < 3e-9


# Designs in general position, on which the optimum is unique or has the least norm.
@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
@given(problem=problems(["plain"]), seed=SEEDS)
def test_permuting_the_input_permutes_the_answer(model, problem, seed):
    tasks, rows, features = map(np.random.default_rng(seed).permutation, problem.X.shape)
    permuted = problem._replace(
        X=problem.X[np.ix_(tasks, rows, features)],
        y=problem.y[np.ix_(tasks, rows)],
        weight=problem.weight[np.ix_(tasks, rows)],
        factor=problem.factor[features],
    )
    fit, other = problem.solve(model), permuted.solve(model)
    assert_close(other.weights, np.asarray(fit.weights)[np.ix_(features, tasks)], 1e-4)


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
@given(problem=problems(["plain"]))
def test_padding_changes_nothing(model, problem):
    padded = problem._replace(
        X=np.concatenate([problem.X, 1e3 * problem.X[:, :3]], axis=1),
        y=np.pad(problem.y, [(0, 0), (0, 3)], constant_values=1e3),
        weight=np.pad(problem.weight, [(0, 0), (0, 3)]),
    )
    assert_close(padded.solve(model).weights, problem.solve(model).weights, 1e-4)


@given(problems(), st.floats(0.01, 1), st.sampled_from([0, 0, 0.1, 0.5, 0.9]))
def test_the_capped_objective_never_rises(problem, share, kept):
    theta = share * float(problem.solve("msmtfl_at").history.row_norms[0].max())
    options = problem.options | {"keep_weights": True, "released_factor": kept}
    fit = mtfl.msmtfl(problem.tasks(), problem.lam, theta, **options)
    values = [capped_objective(problem, W, theta, kept) for W in np.asarray(fit.history.weights)]
    rounding = 1e-9 * capped_objective(problem, np.zeros(fit.weights.shape), theta)
    assert all(after <= before + rounding for before, after in itertools.pairwise(values))
