"""That eager calls compile nothing, and that traced ones are right on XLA's ordinary code."""

import dataclasses
import itertools
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmtfl as mtfl
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._objective.datafits.multinomial import JoinedDatafit
from jaxmtfl._objective.penalties.base import Penalty
from tests.problems import LAM, MODELS, assert_close, assert_same_fit, draw, output_of, python

SHAPES = {"many small": (20, 30, 200), "few large": (2, 70, 150), "narrow": (3, 40, 8)}
CALLS = MODELS | {
    "elastic net": partial(MODELS["lasso"], ridge=0.01),
    "common": partial(MODELS["msmtfl_at"], common_ridge=0.1),
    "huber": partial(MODELS["msmtfl_at"], loss=mtfl.losses.huber),
    "logistic": partial(MODELS["msmtfl_at"], loss=mtfl.losses.logistic),
    "logistic l21": partial(MODELS["l21"], loss=mtfl.losses.logistic),
}


@pytest.fixture
def compilations(compilations):
    """Also of programs that an earlier test has compiled."""
    jax.clear_caches()
    return compilations


@pytest.mark.parametrize(("dtype", "tol", "least"), [("float64", 3e-9, 15), ("float32", 3e-5, 13)])
def test_each_solver_as_users_compile_it(dtype, tol, least):
    output = output_of(python("-m", "tests.scripts.as_users_compile", dtype, optimised=True))
    rows = [line.split() for line in output.splitlines()]
    assert [name for name, *_ in rows] == ["lars", "prox_newton", "variational", "semismooth"]
    for _, n_converged, worst, n_programs in rows:
        assert int(n_converged) >= least
        assert float(worst) < tol
        assert int(n_programs) >= 1


def test_equal_classes_do_not_look_separable_as_users_compile_it():
    """Their intercepts move alike, and fused products give each class another rounding error."""
    script = """
import jax, numpy as np, jaxmtfl as mtfl
def fit(tasks, lam):
    return mtfl.lasso(tasks, lam, loss=mtfl.losses.multinomial, fit_intercept=True)
for seed, lam in [(9, 1e-4), *((seed, 0.01) for seed in range(20))]:
    X = np.random.default_rng(seed).normal(size=(25, 32))
    tasks = mtfl.make_tasks(X, np.eye(5)[np.arange(25) % 5])
    found, expected = jax.device_get([jax.jit(fit)(tasks, lam), fit(tasks, lam)])
    print(found.status, abs(found.weights - expected.weights).max() / abs(expected.weights).max())
"""
    status, gap = np.loadtxt(output_of(python("-c", script, optimised=True)).splitlines()).T
    assert (status == mtfl.Status.SOLVED).all()
    assert gap.max() < 0.02


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.on_host
def test_an_eager_call_compiles_nothing(call, shape, compilations):
    X, y, _ = draw(0, *SHAPES[shape], noise=1.0)
    tasks = mtfl.make_tasks(X, y > 0 if "logistic" in call else y)
    lams = float(mtfl.lambda_max(tasks)) * np.array([0.3, 0.2, 0.1])
    fit = CALLS[call](tasks, lams[-1], fit_intercept=True)
    fits = mtfl.path(CALLS[call], tasks, lams, fit_intercept=True)
    if fit._origin.squared_loss:
        assert mtfl.refine(tasks, fit).converged
    assert np.asarray(fits.converged).all()
    assert_close(np.asarray(fits.weights)[-1], fit.weights, 1e-5)
    assert mtfl.predict(fit, X).shape == y.shape
    assert not compilations


def test_the_count_of_compilations_can_rise(compilations):
    assert float(jax.jit(lambda x: -x)(1.0)) == -1
    assert len(compilations) == 1


@pytest.mark.on_host
def test_a_users_loss_is_compiled_once_for_all_shapes_and_parameters(compilations):
    def scaled_squares(prediction, target, scale):
        return scale * (prediction - target) ** 2

    for shape, scale in zip(SHAPES.values(), [0.5, 1.0, 3.0], strict=True):
        tasks = mtfl.make_tasks(*draw(0, *shape)[:2])
        for model in (mtfl.lasso, mtfl.l21):
            own = model(tasks, scale * LAM, loss=partial(scaled_squares, scale=scale))
            assert_same_fit(own, model(tasks, LAM))
    assert len(compilations) == 1


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
@pytest.mark.on_host
def test_an_eager_gradient_solves_on_the_host(model, solvers):
    tasks = mtfl.make_tasks(*draw()[:2])
    jax.clear_caches()
    jax.grad(lambda lam: jnp.sum(MODELS[model](tasks, lam).weights ** 2))(LAM)
    assert solvers
    assert not solvers.traced


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
def test_a_traced_fit_is_one_program_without_callbacks(model, solvers):
    jax.clear_caches()
    text = jax.jit(MODELS[model]).lower(mtfl.make_tasks(*draw()[:2]), LAM).as_text()
    assert solvers.traced == set(solvers)
    assert "stablehlo.while" in text
    assert not re.search("callback", text)


def test_a_program_stops_growing_with_the_shape():
    """Each size of working set has its own active-set loop, so there may only be a few."""

    def n_loops(n, d):
        arrays = (jax.ShapeDtypeStruct(shape, float) for shape in [(2, n, d), (2, n)])
        fit = jax.jit(lambda X, y: mtfl.msmtfl_at(mtfl.make_tasks(X, y), LAM))
        return fit.lower(*arrays).as_text().count("stablehlo.while")

    assert n_loops(63, 70) < n_loops(500, 2000) == n_loops(2000, 8000)


def descendants(kind):
    return [each for child in kind.__subclasses__() for each in (child, *descendants(child))]


def test_no_program_can_be_taken_for_that_of_another_loss_or_penalty():
    """`jit` looks its programs up by these trees."""
    tasks, trees = mtfl.make_tasks(*draw()[:2]), []
    for kind in {*descendants(Penalty), *descendants(Datafit)} - {JoinedDatafit}:  # no input of jit
        trees.append(kind(**{field.name: 1.0 for field in dataclasses.fields(kind)}))
        assert type(jax.tree.map(lambda leaf: leaf, trees[-1])) is kind
        assert not jax.tree_util.all_leaves(trees[-1:]), f"{kind} is no pytree"
    assert {"GroupL21", "L1Inf", "Cox"} <= {type(tree).__name__ for tree in trees}
    trees += [MODELS["rmtfl"](tasks, LAM), MODELS["dirty"](tasks, LAM)]
    assert all(a != b for a, b in itertools.combinations(map(jax.tree.structure, trees), 2))
