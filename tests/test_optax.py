"""The optax transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmtfl as mtfl
from tests.problems import LAM, D, M, assert_close, draw

RELAXED = {"row_norm": "l2", "released_factor": 0.5}

TASKS = mtfl.make_tasks(*draw()[:2])


def train(optimizer, n_steps):
    def step(carry, _):
        weights, state = carry
        gradient = jax.grad(mtfl.losses.mean_loss)(weights, TASKS)
        updates, state = optimizer.update(gradient, state, weights)
        return (optax.apply_updates(weights, updates), state), None

    start = jnp.zeros((D, M))
    return jax.lax.scan(step, (start, optimizer.init(start)), length=n_steps)[0][0]


@pytest.mark.parametrize(
    ("transformation", "model"),
    [
        (mtfl.optax.prox_l1(LAM, 0.2), mtfl.lasso),
        (mtfl.optax.prox_l21(LAM, optax.constant_schedule(0.2)), mtfl.l21),
        (mtfl.optax.adaptive_threshold(LAM, 0.2, n_samples=16, stage_steps=2000), mtfl.msmtfl_at),
        (
            mtfl.optax.adaptive_threshold(LAM, 0.2, n_samples=16, stage_steps=2000, **RELAXED),
            partial(mtfl.msmtfl_at, **RELAXED),
        ),
    ],
)
def test_after_sgd_it_solves_the_model(transformation, model):
    weights, expected = (
        train(optax.chain(optax.sgd(0.2), transformation), 10_000),
        model(TASKS, LAM),
    )
    assert_close(weights, expected.weights)
    assert np.array_equal(weights == 0, expected.weights == 0)


def test_after_adam_the_threshold_is_the_learning_rate_times_lam():
    weights, gradient = jnp.array([1.0, 0.12, -0.01]), jnp.array([-300.0, 0.01, -2.0])
    optimizer = optax.chain(optax.adam(0.1), mtfl.optax.prox_l1(0.5, 0.1))
    with jax.numpy_dtype_promotion("standard"):  # Adam needs it
        updates, _ = optimizer.update(gradient, optimizer.init(weights), weights)
    moved = optax.apply_updates(weights, updates)
    assert_close(moved, [1.05, 0, 0.04])
    assert moved[1] == 0


def test_a_rule_releases_no_row_that_is_zero():
    prox = mtfl.optax.adaptive_threshold(
        1.0, 1.0, n_samples=5, stage_steps=1, rule=lambda norms, _: norms.max() / 10
    )
    weights = jnp.full((3, 2), 0.5)
    assert not prox.update(0 * weights, prox.init(weights), weights)[1].released.any()


def test_mask_axis_and_cap(dtype):
    params = {"kernel": jnp.array([[3.0, 0.25], [2.0, 0.25]]), "bias": jnp.array([0.1])}
    mask = {"kernel": True, "bias": False}
    transformation = mtfl.optax.prox_capped_l1(1.0, 1.0, 0.5, feature_axis=1, mask=mask)
    zeros = jax.tree.map(jnp.zeros_like, params)
    updates, state = transformation.update(zeros, transformation.init(params), params)
    moved = optax.apply_updates(params, updates)
    assert moved["kernel"].tolist() == [[3, 0], [2, 0]]
    assert moved["bias"] == params["bias"]
    with pytest.raises(ValueError, match="needs the parameters"):
        transformation.update(zeros, state)


STEPS = {
    "prox_l1": {},
    "prox_l21": {},
    "prox_capped_l1": {"theta": 1.0},
    "adaptive_threshold": {"n_samples": 4, "stage_steps": 1, "released_factor": 0.5},
}
SQUARE = np.array([[3.0, 0.25], [2.0, -0.25]])


def two_steps(optimizer, weights, gradient, compile=lambda update: update):
    with jax.numpy_dtype_promotion("standard"):  # optax's own steps need it
        state, update = optimizer.init(weights), compile(optimizer.update)
        for _ in range(2):
            updates, state = update(gradient, state, weights)
            weights = optax.apply_updates(weights, updates)
    return np.asarray(weights)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("lam", [0.5, np.inf])
def test_a_nan_gradient_stays_visible(name, lam):
    optimizer = optax.chain(
        optax.adam(0.1), getattr(mtfl.optax, name)(lam, step_size=0.1, **STEPS[name])
    )
    moved = two_steps(optimizer, jnp.array(SQUARE), jnp.array([[np.nan, 1], [1, 1]]))
    assert np.isnan(moved[0, 0])
    assert np.isfinite(moved[1]).all()


@pytest.mark.parametrize(
    ("name", "argument"),
    [(name, a) for name, more in STEPS.items() for a in ("lam", "step_size", *more)],
)
def test_an_argument_out_of_range_raises_or_gives_nan(name, argument):
    def moved(value):
        step = getattr(mtfl.optax, name)(
            **{"lam": 0.5, "step_size": 0.1, **STEPS[name], argument: value}
        )
        return step.update(jnp.zeros((2, 2)), step.init(SQUARE), jnp.array(SQUARE))[0]

    with pytest.raises(ValueError, match=argument):
        moved(-1)
    assert np.isnan(jax.jit(moved)(-1)).all()


def test_a_schedule_below_zero_gives_nan():
    step = mtfl.optax.prox_l1(0.5, lambda _: -0.1)
    assert np.isnan(two_steps(step, jnp.array(SQUARE), jnp.zeros((2, 2)))).all()


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_half_precision_keeps_a_small_row(half):
    weights = jnp.full((1, 4), 1e-4, half)
    moved = two_steps(mtfl.optax.prox_l21(2e-5, 1.0), weights, jnp.zeros_like(weights))
    assert moved.dtype == half
    assert_close(moved, np.full((1, 4), 8e-5), 0.02)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("axis", [{}, {"feature_axis": -1}])
def test_inject_hyperparams(name, axis):
    factory, arguments = getattr(mtfl.optax, name), {"step_size": 0.5, **STEPS[name], **axis}
    inject = optax.inject_hyperparams(factory, "rule" if name == "adaptive_threshold" else ())
    problem = jnp.array(SQUARE), jnp.zeros((2, 2))
    expected = two_steps(factory(0.4, **arguments), *problem)
    for lam in (0.4, optax.constant_schedule(0.4)):
        assert_close(two_steps(inject(lam, **arguments), *problem, jax.jit), expected)
