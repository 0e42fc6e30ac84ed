"""Learn a penalty for each feature by gradient descent on the cross-validation error."""

import jax
import jax.numpy as jnp
import optax

import jaxmtfl as mtfl

tasks, truth = mtfl.datasets.synthetic(0, 10, 120, 60, 3.0, columns="normal", zero_entries=0.2)
train, test = mtfl.datasets.train_test_split(0, tasks, 0.5)
optimizer = optax.adam(0.1)


def error(log_factor):
    factor = jnp.exp(log_factor)
    tuned = mtfl.cross_validate(mtfl.lasso, train, {"lam": [0.2]}, penalty_factor=factor)
    return tuned.error.min(), tuned.fit


def step(carry, _):
    log_factor, state = carry
    gradient, fit = jax.grad(error, has_aux=True)(log_factor)
    updates, state = optimizer.update(gradient, state)
    test_loss = mtfl.losses.mean_loss(fit.weights, test)
    return (optax.apply_updates(log_factor, updates), state), test_loss


start = jnp.zeros(tasks.n_features)
(learned, _), test_losses = jax.lax.scan(step, (start, optimizer.init(start)), length=40)

true = truth.any(axis=1)
print(f"test loss: {test_losses[0]:.1f} before, {test_losses[-1]:.1f} after")
print(f"log penalty: {learned[true].mean():.1f} if true, {learned[~true].mean():.1f} if not")
assert test_losses[-1] < 0.7 * test_losses[0]
assert learned[true].mean() < 0 < learned[~true].mean()
