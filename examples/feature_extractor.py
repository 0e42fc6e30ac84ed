"""Train a feature extractor end to end through an MSMTFL-AT head."""

import jax
import jax.numpy as jnp
import optax

import jaxmtfl as mtfl

keys = jax.random.split(jax.random.key(0), 4)
inputs = jax.random.normal(keys[0], (3, 8, 40, 10))  # three parts of 8 tasks with 40 samples
hidden = jnp.tanh(inputs @ jax.random.normal(keys[1], (10, 2)))
targets = jnp.einsum("pmnh,hm->pmn", hidden, jax.random.normal(keys[2], (2, 8)))
TRAIN, VALIDATION, TEST = range(3)
optimizer = optax.adam(0.05)


def loss(layer, part):
    features = jnp.tanh(inputs @ layer)
    head = mtfl.msmtfl_at(mtfl.make_tasks(features[TRAIN], targets[TRAIN]), 0.01)
    return mtfl.metrics.mse_over_variance(targets[part], mtfl.predict(head, features[part]))


def step(carry, _):
    layer, state = carry
    updates, state = optimizer.update(jax.grad(loss)(layer, VALIDATION), state)
    return (optax.apply_updates(layer, updates), state), loss(layer, TEST)


start = 0.3 * jax.random.normal(keys[3], (10, 6))
_, test_errors = jax.lax.scan(step, (start, optimizer.init(start)), length=200)

print(f"test MSE over variance: {test_errors[0]:.3f} before, {test_errors[-1]:.3f} after")
assert test_errors[-1] < 0.1 * test_errors[0]
