"""One study, which also runs as a program on two devices or as one of two processes."""

import json
import sys
from functools import partial

import jax

import jaxmtfl as mtfl

SEEDS, GRID = [3, 1, 4], {"lam": [0.3, 0.1, 0.03], "tau_scale": [1.0, 4.0]}
generate = partial(
    mtfl.datasets.synthetic,
    n_tasks=3,
    n_samples=16,
    n_features=20,
    zero_entries=0.2,
    columns="normal",
)


def error(fit, data):
    return mtfl.metrics.l21_error(data.weights, fit.weights)


def run(**options):
    return mtfl.study(mtfl.msmtfl_at, generate, {"error": error}, seeds=SEEDS, grid=GRID, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 1:
        jax.config.update("jax_num_cpu_devices", 2)
    else:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    assert jax.device_count() == 2
    study = run(mesh=jax.sharding.Mesh(jax.devices(), "fits"))
    print("errors:", json.dumps(study.values["error"].tolist()))
