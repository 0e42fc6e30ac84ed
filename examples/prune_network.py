"""Prune the inputs of a Flax NNX network and of an Equinox one to the true features."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from flax import nnx

import jaxmtfl as mtfl

keys = jax.random.split(jax.random.key(0), 3)
X = jax.random.normal(keys[0], (400, 30))
a, b, c = X[:, 3], X[:, 11], X[:, 20]
y = jnp.stack([jnp.tanh(a + b), jnp.abs(b) - c, jnp.sin(a) + c], axis=1)
y += 0.1 * jax.random.normal(keys[1], y.shape)
RATE, N_STEPS = 0.05, 4000


def pruning(feature_axis):
    """SGD, and then MSMTFL-AT's proximal step on the one matrix that has an axis of 30 inputs."""
    prune = mtfl.optax.adaptive_threshold(
        0.05,
        step_size=RATE,
        n_samples=10,  # a gap of a tenth of the largest norm is a jump
        stage_steps=1000,
        row_norm="l2",
        feature_axis=feature_axis,
        mask=lambda params: jax.tree.map(lambda leaf: 30 in leaf.shape, params),
    )
    return optax.chain(optax.sgd(RATE), prune)


def loss(network):
    return jnp.square(jax.vmap(network)(X) - y).mean()


def with_flax():
    rngs = nnx.Rngs(keys[2])
    network = nnx.Sequential(nnx.Linear(30, 16, rngs=rngs), nnx.relu, nnx.Linear(16, 3, rngs=rngs))
    optimizer = nnx.Optimizer(network, pruning(feature_axis=0), wrt=nnx.Param)  # (in, out)

    @nnx.jit
    def step(network, optimizer):
        optimizer.update(network, nnx.grad(loss)(network))

    for _ in range(N_STEPS):
        step(network, optimizer)
    return network.layers[0].kernel[...].any(axis=1), loss(network)


def with_equinox():
    network = eqx.nn.MLP(30, 3, width_size=16, depth=1, key=keys[2])
    optimizer = pruning(feature_axis=1)  # (out, in)

    @eqx.filter_jit
    def step(network, state):
        params = eqx.filter(network, eqx.is_array)
        updates, state = optimizer.update(eqx.filter_grad(loss)(network), state, params)
        return eqx.apply_updates(network, updates), state

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(N_STEPS):
        network, state = step(network, state)
    return network.layers[0].weight.any(axis=0), loss(network)


for name, train in {"Flax NNX": with_flax, "Equinox": with_equinox}.items():
    is_kept, error = train()
    print(f"{name} keeps the features {jnp.flatnonzero(is_kept).tolist()}, with loss {error:.3f}")
    assert jnp.flatnonzero(is_kept).tolist() == [3, 11, 20]
    assert error < 0.05
