"""Each solver on hard problems, under `jit` with JAX's own settings.

Prints for each the fits that converged, the worst KKT violation, and the programs compiled.
"""

import sys

import jax

from reference.optimality import violation
from reference.random_problems import KINDS, MODELS, random_problem

CASES = {
    "lars": ("msmtfl_at", "squared", (3, 8, 20)),
    "prox_newton": ("msmtfl_at", "logistic", (3, 8, 20)),
    "variational": ("l21", "squared", (3, 8, 20)),
    "semismooth": ("rmtfl", "squared", (3, 8, 20)),
}
dtype, compilations = sys.argv[1], []
jax.config.update("jax_enable_x64", dtype == "float64")
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: compilations.extend([name] * name.endswith("backend_compile_duration"))
)
for name, (model, loss, shape) in CASES.items():
    problems = [
        random_problem(seed, shape, kind, dtype, True, False, loss)
        for seed, kind in enumerate(2 * KINDS)
    ]

    @jax.jit
    def solve(tasks, lam, factor, model=model, options=problems[0].options):
        return MODELS[model](tasks, lam, **options | {"penalty_factor": factor})

    compilations.clear()
    fits = [jax.device_get(solve(p.tasks(), p.lam, p.factor)) for p in problems]
    errors = [violation(p, model, f) for p, f in zip(problems, fits, strict=True) if f.converged]
    print(name, len(errors), max(errors), len(compilations))
