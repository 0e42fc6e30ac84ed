"""Every model inside a default `shard_map`, and under `vmap` over a sharded λ."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxmtfl as mtfl
from tests.problems import MODELS, assert_close, draw

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
X, y, _ = draw()
tasks, lams = mtfl.make_tasks(X, y), np.array([0.1, 0.3, 0.2, 0.05])
labelled = mtfl.make_tasks(X, y > 0)


def weights(lam):
    fits = [MODELS[name](tasks, lam) for name in ("msmtfl_at", "rmtfl", "dirty")]
    fits += [mtfl.refine(tasks, fits[0]), mtfl.lasso(labelled, lam / 4, loss=mtfl.losses.logistic)]
    return [fit.weights for fit in fits]


mesh, split = jax.make_mesh((2,), ("lam",)), PartitionSpec("lam")
runs = {
    "shard_map": jax.shard_map(jax.vmap(weights), mesh=mesh, in_specs=split, out_specs=split),
    "vmap": jax.vmap(weights),
}
expected = np.swapaxes([weights(lam) for lam in lams], 0, 1)
for name, run in runs.items():
    assert_close(jax.jit(run)(jax.device_put(lams, NamedSharding(mesh, split))), expected)
    print(name)
