"""Properties that hold on random and degenerate problems."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmtfl as mtfl
from reference.optimality import capped_objective, violation
from reference.random_problems import KINDS, random_problem
from tests.problems import MODELS, assert_close

pytestmark = pytest.mark.filterwarnings("ignore::jaxmtfl.ConvergenceWarning")

# Shapes are few, as each is compiled; missing labels and dead columns vary the real ones.
FORMS = st.sampled_from([((3, 8, 20), True, False), ((2, 24, 7), False, True)])
SEEDS = st.integers(0, 2**32 - 1)


@st.composite
def problems(draw, kinds=KINDS, dtype="float64"):
    shape, fit_intercept, shared = draw(FORMS)
    kind = draw(st.sampled_from(kinds))
    return random_problem(draw(SEEDS), shape, kind, dtype, fit_intercept, shared)


def solve(model, problem, **options):
    return MODELS[model](problem.tasks(), problem.lam, **problem.options, **options)


@pytest.mark.parametrize(("precision", "tol"), [("float64", 3e-9), ("float32", 3e-5)])
@pytest.mark.parametrize("model", ["msmtfl_at", "l21", "rmtfl", "dirty"])
@given(data=st.data())
def test_optimal_or_honest(model, precision, tol, data):
    problem = data.draw(problems(dtype=precision))
    fit = solve(model, problem, max_steps=3000)
    assert np.isfinite(np.vstack([fit.weights, fit.intercept])).all()
    assert not fit.converged or violation(problem, model, fit) < tol


@given(problems([kind for kind in KINDS if kind != "near-collinear"]))
def test_the_exact_engine_converges(problem):
    assert solve("msmtfl_at", problem).converged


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
    fit, other = solve(model, problem), solve(model, permuted)
    assert_close(other.weights, np.asarray(fit.weights)[np.ix_(features, tasks)], 1e-4)


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
@given(problem=problems(["plain"]))
def test_padding_changes_nothing(model, problem):
    padded = problem._replace(
        X=np.concatenate([problem.X, 1e3 * problem.X[:, :3]], axis=1),
        y=np.pad(problem.y, [(0, 0), (0, 3)], constant_values=1e3),
        weight=np.pad(problem.weight, [(0, 0), (0, 3)]),
    )
    assert_close(solve(model, padded).weights, solve(model, problem).weights, 1e-4)


@given(problems(), st.floats(0.01, 1))
def test_the_capped_objective_never_rises(problem, share):
    theta = share * float(solve("msmtfl_at", problem).history.row_norms[0].max())
    fit = mtfl.msmtfl(problem.tasks(), problem.lam, theta, keep_weights=True, **problem.options)
    values = [capped_objective(problem, W, theta) for W in np.asarray(fit.history.weights)]
    rounding = 1e-9 * capped_objective(problem, np.zeros(fit.weights.shape), theta)
    assert all(after <= before + rounding for before, after in itertools.pairwise(values))
