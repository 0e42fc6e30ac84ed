"""Learn a feature map under which a new task needs only a few rows, by the gradient of `transfer`.

Each task is a linear function of the same two hidden features of twelve inputs.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmtfl as mtfl

rng, N_FEW = np.random.default_rng(0), 8
hidden = rng.normal(size=(12, 2)) / 2


def draw(n_tasks, n_rows=40):
    X, weights = rng.normal(size=(n_tasks, n_rows, 12)), rng.normal(size=(n_tasks, 2, 1))
    return X, (np.tanh(X @ hidden) @ weights)[..., 0] + 0.1 * rng.normal(size=(n_tasks, n_rows))


def prior_for(layer):
    tasks = mtfl.make_tasks(jnp.tanh(old_X @ layer), old_y)
    return mtfl.learn_prior(mtfl.l21(tasks, 1e-3, fit_intercept=True), tasks)


def error(layer, prior, X, y):
    """Each task is fitted on its first rows, and tested on the others."""
    features = jnp.tanh(X @ layer)
    fit = mtfl.transfer(prior, mtfl.make_tasks(features[:, :N_FEW], y[:, :N_FEW]))
    return jnp.mean((mtfl.predict(fit, features[:, N_FEW:]) - y[:, N_FEW:]) ** 2)


@jax.jit
def step(layer, state, prior, X, y):
    updates, state = optimizer.update(jax.grad(error)(layer, prior, X, y), state)
    return optax.apply_updates(layer, updates), state


(old_X, old_y), unseen = draw(40), draw(30)
layer, optimizer = jnp.asarray(rng.normal(size=(12, 3)) / 4), optax.adam(0.05)
state, prior = optimizer.init(layer), prior_for(layer)
before = error(layer, prior, *unseen)
for _ in range(2):
    for batch in rng.integers(len(old_X), size=(50, 3)):
        layer, state = step(layer, state, prior, old_X[batch], old_y[batch])
    prior = prior_for(layer)  # of the same shapes, so nothing is compiled again

after = error(layer, prior, *unseen)
print(f"Error on unseen tasks with {N_FEW} rows each: {before:.3f} before, {after:.3f} after")
assert after < before / 4
