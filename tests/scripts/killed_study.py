"""A study that kills its own process: killed_study.py CHECKPOINT ROUTE N_WRITES MOMENT."""

import json
import os
import signal
import sys

import jax

import jaxmtfl as mtfl
from tests.small_study import error, generate

checkpoint, route, n_writes, moment = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
replace, writes = os.replace, []


def deadly_replace(source, target):
    """A write ends by putting its draft in the checkpoint's place."""
    writes.append(target)
    if len(writes) != int(n_writes) or moment == "after":
        replace(source, target)
    if len(writes) == int(n_writes):
        os.kill(os.getpid(), signal.SIGKILL)


os.replace = deadly_replace
study = mtfl.study(
    mtfl.lasso,
    generate,
    {"error": error},
    seeds=12,
    grid={"lam": [0.3, 0.1]},
    checkpoint=checkpoint,
    compiled=route == "compiled",
    n_jobs=2 if route == "compiled" else 1,
    memory_budget=2e5,
)
print(json.dumps(study.values["error"].tolist()))
