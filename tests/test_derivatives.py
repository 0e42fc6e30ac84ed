"""Derivatives against finite differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmtfl as mtfl
from jaxmtfl import losses
from tests.comparisons import assert_gradient_matches
from tests.problems import LAM, MODELS, D, assert_close, draw, output_of, python

X, Y, _ = draw(noise=0.3)
RNG = np.random.default_rng(1)
INPUTS = X, Y, RNG.uniform(0.5, 2, Y.shape), np.float64(LAM), RNG.uniform(0.8, 1.2, D)
PROBE = RNG.normal(size=(D + 1, len(X)))
CASES = MODELS | {
    "ridge and common": partial(MODELS["msmtfl"], ridge=0.01, common_ridge=0.1),
    "elastic net": partial(MODELS["msmtfl"], ridge=0.01),
    "huber": partial(MODELS["msmtfl_at"], loss=partial(losses.huber, delta=0.5)),
    "refined": lambda tasks, lam, **kw: mtfl.refine(tasks, mtfl.msmtfl_at(tasks, lam, **kw)),
}


def probe(model, fit_intercept, X, y, weight, lam, factor):
    """One number that depends on every weight and intercept."""
    tasks = mtfl.make_tasks(X, y, weight)
    tol = 1e-13 if tasks.dtype == np.float64 else None
    fit = model(tasks, lam, fit_intercept=fit_intercept, penalty_factor=factor, tol=tol)
    return (jnp.vstack([fit.weights, fit.intercept]) * PROBE.astype(tasks.dtype)).sum()


@pytest.mark.parametrize(
    ("model", "fit_intercept"),
    [(model, True) for model in CASES if model != "msmtfl"] + [("msmtfl", False), ("l21", False)],
)
def test_gradients_under_vmap(model, fit_intercept):
    function = partial(probe, CASES[model], fit_intercept)
    lams = np.array([LAM, 3 * LAM, 1e3, -1])  # sparse, sparser, all zero, and failed
    batched = jax.vmap(jax.grad(function, range(5)), (None, None, None, 0, None))
    gradients = jax.device_get(jax.jit(batched)(*INPUTS[:3], lams, INPUTS[4]))
    for member, lam in enumerate(lams[:3]):
        inputs = (*INPUTS[:3], lam, INPUTS[4])
        assert_gradient_matches(function, inputs, [gradient[member] for gradient in gradients])
    assert all((gradient[3] == 0).all() for gradient in gradients)


@pytest.mark.usefixtures("no_leaks")
@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
def test_a_failed_member_does_not_poison_a_shared_gradient(model):
    function = partial(probe, MODELS[model], True)

    def total(y, lam):
        designs = jnp.stack([X, X * np.nan])
        return jax.vmap(lambda X: function(X, y, INPUTS[2], lam, INPUTS[4]))(designs).sum()

    def alone(y, lam):
        return function(X, y, INPUTS[2], lam, INPUTS[4])

    assert_gradient_matches(alone, (Y, LAM), jax.jit(jax.grad(total, (0, 1)))(Y, LAM))


@pytest.mark.parametrize("model", ["lasso", "l21"])
def test_forward_mode_and_second_derivatives(model):
    def function(lam):
        return probe(MODELS[model], False, *INPUTS[:3], lam, INPUTS[4]) ** 2

    both_modes = jax.jit(lambda lam: jax.jvp(jax.value_and_grad(function), (lam,), (1.0,)))
    (_, backward), (forward, second) = both_modes(LAM)
    assert_close(forward, backward)
    assert_gradient_matches(lambda lam: both_modes(lam)[0][1], (LAM,), [second], 1e-4)


@pytest.mark.parametrize(("model", "lam"), [("msmtfl_at", LAM), ("lasso", 0.0), ("l21", LAM)])
def test_eager_gradients(model, lam):
    """The host solves, also for the least norm. At lam 0 only the data can move both ways."""
    inputs = (*INPUTS[:3], lam, INPUTS[4])
    function, moving = partial(probe, MODELS[model], True), range(5 if lam else 2)
    assert_gradient_matches(function, inputs, jax.grad(function, moving)(*inputs))


def test_an_eager_gradient_on_one_core_and_in_a_block_of_float64():
    """A program that calls back into Python waits for XLA's only thread, which lacks the flag."""
    script = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, jaxmtfl as mtfl
X = np.random.default_rng(0).normal(size=(3, 400, 300))
def loss(lam):
    return mtfl.losses.mean_loss(mtfl.lasso(tasks, lam).weights, tasks)
with jax.enable_x64(True):
    tasks = mtfl.make_tasks(X, X[..., :5].sum(-1))
    slopes = [jax.grad(loss)(0.1) for _ in range(40)]
    print(slopes[-1].dtype, slopes[-1], (loss(0.1 + 1e-6) - loss(0.1 - 1e-6)) / 2e-6)
"""
    dtype, found, expected = output_of(python("-c", script)).split()
    assert dtype == "float64"
    assert_close(float(found), float(expected))


def test_an_eager_derivative_has_no_callback():
    _, linear = jax.linearize(lambda lam: mtfl.lasso(mtfl.make_tasks(X, Y), lam).weights, LAM)
    assert "callback" not in str(jax.make_jaxpr(linear)(1.0))


def test_an_eager_gradient_of_invalid_input_is_zero():
    with pytest.warns(mtfl.ConvergenceWarning):
        gradient = jax.grad(partial(probe, mtfl.lasso, True))(X * np.nan, *INPUTS[1:])
    assert (gradient == 0).all()


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_eager_jacobians_match_traced_ones(transform):
    def weights(lam):
        return mtfl.lasso(mtfl.make_tasks(X, Y), lam).weights[:3] ** 2

    assert_close(transform(weights)(LAM), jax.jit(transform(weights))(LAM))


def test_a_path_has_the_gradient_of_its_members():
    def total(y, lams):
        return (mtfl.path(mtfl.lasso, mtfl.make_tasks(X, y), lams).weights ** 2).sum()

    inputs = Y, np.array([0.3, 0.05, 0.1])
    assert_gradient_matches(total, inputs, jax.jit(jax.grad(total, (0, 1)))(*inputs))


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
def test_float32(model):
    function = partial(probe, MODELS[model], True)
    with jax.enable_x64(False):
        gradients = jax.device_get(jax.jit(jax.grad(function, range(5)))(*INPUTS))
    assert_gradient_matches(function, INPUTS, gradients, 5e-3)


@pytest.mark.parametrize("model", [mtfl.l21, mtfl.lasso])
def test_logistic_loss_on_a_shared_design(model):
    labels = 1.0 * (Y.T + RNG.normal(size=Y.T.shape) > 0)

    def function(X, lam):
        return probe(partial(model, loss=losses.logistic), True, X, labels, None, lam, None)

    inputs = X[0], 0.05
    assert_gradient_matches(function, inputs, jax.jit(jax.grad(function, (0, 1)))(*inputs))


def test_least_norm_solutions_have_gradients():
    def function(X, y):
        return probe(mtfl.lasso, False, X, y, None, 0.0, None)

    assert_gradient_matches(function, (X, Y), jax.jit(jax.grad(function, (0, 1)))(X, Y))


def test_the_backward_pass_keeps_nothing_of_the_steps():
    """It would have to keep an array as large as W for each of them."""
    model = MODELS["rmtfl"]  # which takes many
    _, backward = jax.vjp(lambda y: model(mtfl.make_tasks(X, y), LAM / 30).weights, Y)
    n_steps = int(jax.jit(model)(mtfl.make_tasks(X, Y), LAM / 30).n_steps)
    kept = sum(leaf.size for leaf in jax.tree.leaves(backward))
    assert X.size <= kept < n_steps * PROBE.size / 2


def test_a_loss_that_closes_over_a_batched_value():
    def fit(delta):
        return mtfl.l21(mtfl.make_tasks(X, Y), LAM, loss=lambda p, y: losses.huber(p, y, delta))

    fits = jax.vmap(fit)(np.array([0.2, 1.0]))
    for delta, weights in zip([0.2, 1.0], fits.weights, strict=True):
        declared = mtfl.l21(mtfl.make_tasks(X, Y), LAM, loss=partial(losses.huber, delta=delta))
        assert_close(weights, declared.weights)


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.grad(jax.jit(f))])
def test_a_derivative_in_what_a_loss_closes_over_is_refused(transform):
    def total(scale):
        tasks = mtfl.make_tasks(X, Y)
        return mtfl.l21(tasks, LAM, loss=lambda p, y: scale * (p - y) ** 2).weights.sum()

    with pytest.raises(ValueError, match=r"functools\.partial"):
        transform(total)(1.0)
