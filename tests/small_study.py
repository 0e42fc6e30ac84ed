"""Small studies, which also run as a program on two devices or as one of two processes.

python -m tests.small_study CHECKPOINT [PORT NUMBER]
"""

import json
import sys
from functools import partial

import jax

import jaxmtfl as mtfl

SEEDS, GRID = [3, 1, 4], {"lam": [0.3, 0.1, 0.03], "tau_scale": [1.0, 4.0]}
CONDITIONS = {"n_samples": [12, 16], "noise": [0.1, 1.0]}
generate = partial(
    mtfl.datasets.synthetic,
    n_tasks=3,
    n_samples=16,
    n_features=20,
    zero_entries=0.2,
    columns="normal",
)
MODELS = {
    "tuned": partial(mtfl.cross_validate, mtfl.lasso, grid={"lam": [1.0, 0.1, 0.01]}, n_folds=2),
    "fixed": lambda tasks: mtfl.lasso(tasks, 0.2),
}


def error(fit, data):
    return mtfl.metrics.l21_error(data.weights, fit.weights)


METRICS = {"error": error, "lam": lambda fit, _: fit.lam, "used": lambda fit, _: fit.weights != 0}


def run(**options):
    return mtfl.study(mtfl.msmtfl_at, generate, {"error": error}, seeds=SEEDS, grid=GRID, **options)


def compare(**options):
    options = {"seeds": SEEDS, "conditions": CONDITIONS} | options
    return mtfl.study(MODELS, generate, METRICS, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 2:
        jax.config.update("jax_num_cpu_devices", 2)
    else:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[3]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    assert jax.device_count() == 2
    mesh = jax.make_mesh((2,), ("fits",))
    with jax.set_mesh(mesh):
        studies = {"grid": run(mesh=mesh)}
    options = {"mesh": mesh, "conditions": {"noise": CONDITIONS["noise"]}, "n_jobs": 1}
    studies["uncompiled"] = compare(compiled=False, **options)
    if jax.process_count() > 1:
        compare(compiled=False, checkpoint=sys.argv[1], seeds=SEEDS[:1], **options)
        studies["resumed"] = compare(checkpoint=sys.argv[1], **options)
    print("errors:", json.dumps({k: v.values["error"].tolist() for k, v in studies.items()}))
