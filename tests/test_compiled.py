"""What eager calls compile, and the engines on XLA's ordinary code."""

import gc
import itertools
import weakref

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxmtfl as mtfl
from jaxmtfl._losses import Logistic, Squared
from jaxmtfl._programs import compiling
from jaxmtfl._solvers.terms import PlainTerm, Term
from reference import stages
from tests.problems import LAM, MODELS, assert_close, draw, output_of, python


@pytest.mark.parametrize(("dtype", "tol", "least"), [("float64", 3e-9, 15), ("float32", 3e-5, 13)])
def test_each_engine_as_users_get_it(dtype, tol, least):
    output = output_of(python("-m", "tests.scripts.as_users_compile", dtype, optimised=True))
    rows = [line.split() for line in output.splitlines()]
    assert len(rows) == 4
    assert all(int(n_converged) >= least and float(worst) < tol for _, n_converged, worst in rows)


@pytest.mark.parametrize(("n", "d"), [(30, 200), (100, 500)])
def test_nearby_shapes_share_their_programs(n, d, compilations):
    compiling.quick_options()
    jax.clear_caches()
    compilations.clear()
    for seed, factors in enumerate(np.random.default_rng(0).uniform(0.9, 1.1, (20, 2))):
        X, y, _ = draw(seed, 20, *np.round(factors * (n, d)).astype(int))
        tasks = mtfl.make_tasks(X, y)
        fit = mtfl.msmtfl_at(tasks, 0.1 * float(mtfl.lambda_max(tasks)))
        assert fit.converged
        assert mtfl.predict(fit, X).shape == y.shape
        assert fit.history.released.shape == (10, X.shape[2])
    assert 1 <= len(compilations) <= 4


def test_models_and_options_share_a_program(compilations):
    tasks = mtfl.make_tasks(*draw()[:2])
    mtfl.lasso(tasks, LAM)
    compilations.clear()
    mtfl.msmtfl(tasks, LAM, 1.0, max_stages=3)
    mtfl.msmtfl_at(tasks, LAM, fit_intercept=True, tau_scale=2, penalty_factor=np.arange(1, 21))
    assert not compilations


def test_padding_opens_no_gap_among_the_row_norms():
    """All norms are alike and far from 0, where the padding's are."""
    X, _, _ = draw(n=40, d=5)
    y = X.sum(axis=2)
    fit = mtfl.msmtfl_at(mtfl.make_tasks(X, y), 1e-3)
    assert fit.theta == np.inf
    assert_close(fit.weights, stages.solve(stages.designs_of(X, y), 1e-3)[0])


def test_tasks_keep_their_prepared_form_only_while_they_live():
    tasks = mtfl.make_tasks(*draw()[:2])
    fits = [mtfl.lasso(tasks, LAM, fit_intercept=flag) for flag in (False, True, False)]
    assert np.array_equal(fits[0].weights, fits[2].weights)
    assert fits[1].intercept.all()
    assert not fits[2].intercept.any()
    changeable = jax.tree.map(np.array, tasks)
    mtfl.lasso(changeable, LAM)
    changeable._groups[0].y[:] *= 2
    assert_close(mtfl.lasso(changeable, 2 * LAM).weights, 2 * np.asarray(fits[0].weights))
    alive = weakref.ref(tasks)
    del tasks
    gc.collect()
    assert alive() is None


def test_no_program_can_be_taken_for_that_of_another_loss_or_penalty():
    """`jit` looks its programs up by these trees."""
    tasks = mtfl.make_tasks(*draw()[:2])
    kinds = [kind(1.0) for kind in Term.__subclasses__() if kind is not PlainTerm]
    kinds += [Squared(), Logistic(), MODELS["rmtfl"](tasks, LAM), MODELS["dirty"](tasks, LAM)]
    assert all(a != b for a, b in itertools.combinations(map(jax.tree.structure, kinds), 2))


def test_old_programs_make_room(monkeypatch, compilations):
    monkeypatch.setattr(compiling, "MAX_PROGRAMS", 3)
    monkeypatch.setattr(compiling, "_jitted", [])
    double = compiling.program(lambda x: 2 * x)
    for size in range(1, 6):
        double(np.ones(size))
    compilations.clear()
    double(np.ones(5))
    assert not compilations
    assert np.asarray(double(np.ones(1))) == 2
    assert len(compilations) == 1


def test_options_that_xla_refuses_are_dropped(monkeypatch):
    monkeypatch.setattr(compiling, "_QUICK_OPTIONS", compiling._QUICK_OPTIONS | {"unheard_of": 1})
    assert compiling.quick_options.__wrapped__() == {}


def test_a_fit_leaves_blas_with_its_threads():
    tasks = mtfl.make_tasks(*draw()[:2])
    mtfl.lasso(tasks, LAM)
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        mtfl.lasso(tasks, LAM)
        assert threadpool_info() == before
