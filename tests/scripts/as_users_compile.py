"""Each engine on hard problems, in a process with JAX's own settings. Prints the worst breach."""

import sys
import warnings

import jax

from reference.optimality import violation
from reference.random_problems import KINDS, random_problem

ENGINES = {  # model, loss, shape, and whether the call is traced
    "small": ("msmtfl_at", "squared", (3, 8, 20), False),
    "newton": ("msmtfl_at", "logistic", (3, 8, 20), False),
    "proximal": ("l21", "squared", (3, 8, 20), False),
    "traced": ("msmtfl_at", "squared", (3, 8, 20), True),
}
dtype = sys.argv[1]
jax.config.update("jax_enable_x64", dtype == "float64")
warnings.simplefilter("ignore")
for name, (model, loss, shape, is_traced) in ENGINES.items():
    worst, n_converged = 0.0, 0
    for seed, kind in enumerate(2 * KINDS):
        problem = random_problem(seed, shape, kind, dtype, True, False, loss)
        if is_traced:  # any transformation makes the whole fit one program
            fits = jax.vmap(lambda lam, p=problem, m=model: p._replace(lam=lam).solve(m))
            fit = jax.tree.map(lambda leaf: leaf[0], fits(jax.numpy.array([problem.lam])))
        else:
            fit = problem.solve(model)
        if fit.converged:
            worst, n_converged = max(violation(problem, model, fit), worst), n_converged + 1
    print(name, n_converged, worst)
