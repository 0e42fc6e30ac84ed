"""Prune the input layer of a small multi-task network to the true features."""

import jax
import jax.numpy as jnp
import optax

import jaxmtfl as mtfl

keys = jax.random.split(jax.random.key(0), 4)
X = jax.random.normal(keys[0], (400, 30))
a, b, c = X[:, 3], X[:, 11], X[:, 20]
y = jnp.stack([jnp.tanh(a + b), jnp.abs(b) - c, jnp.sin(a) + c], axis=1)
y += 0.1 * jax.random.normal(keys[1], y.shape)

params = {
    "input": 0.1 * jax.random.normal(keys[2], (30, 16)),
    "bias": jnp.zeros(16),
    "heads": 0.1 * jax.random.normal(keys[3], (16, 3)),
}
optimizer = optax.chain(
    optax.sgd(0.05),
    mtfl.optax.adaptive_threshold(
        0.05,
        step_size=0.05,
        n_samples=10,  # a gap of a tenth of the largest norm is a jump
        stage_steps=1000,
        row_norm="l2",
        mask={name: name == "input" for name in params},
    ),
)


def loss(params):
    hidden = jax.nn.relu(X @ params["input"] + params["bias"])
    return jnp.square(hidden @ params["heads"] - y).mean()


def step(carry, _):
    params, state = carry
    updates, state = optimizer.update(jax.grad(loss)(params), state, params)
    return (optax.apply_updates(params, updates), state), None


(params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=4000)

kept = jnp.flatnonzero(params["input"].any(axis=1)).tolist()
print(f"features kept: {kept}, loss: {loss(params):.3f}")
assert kept == [3, 11, 20]
assert loss(params) < 0.05
