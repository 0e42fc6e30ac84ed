"""The optax transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmtfl as mtfl
from tests.problems import LAM, D, M, assert_close, draw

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
