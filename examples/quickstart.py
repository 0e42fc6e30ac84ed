"""Fit the paper's problem, watch the stages find the true features, and repeat it over seeds."""

import jax
import numpy as np

import jaxmtfl as mtfl
from jaxmtfl.metrics import l21_error

tasks, truth = mtfl.datasets.synthetic(0)
print(tasks, f"with {truth.any(axis=1).sum()} true features\n")

fit = mtfl.msmtfl_at(tasks, lam=1e-4, keep_weights=True)
print("stage    theta  rows found  true ones    error")
for stage in range(fit.history.n_stages):
    theta, found = fit.history.theta[stage], fit.history.released[stage]
    true, error = (found & truth.any(axis=1)).sum(), l21_error(truth, fit.history.weights[stage])
    print(f"{stage + 1:5} {theta:8.3f} {found.sum():11} {true:10} {error:8.3f}")

lasso_weights = fit.history.weights[0]  # the first stage is the Lasso
print(f"\nLasso error:     {l21_error(truth, lasso_weights):.3f}")
print(f"MSMTFL-AT error: {l21_error(truth, fit.weights):.3f}")
print(f"after refine:    {l21_error(truth, mtfl.refine(tasks, fit).weights):.3f}")


def error(key, lam):
    tasks, truth = mtfl.datasets.synthetic(key)
    return l21_error(truth, mtfl.msmtfl_at(tasks, lam).weights)


# The paper's experiment, as one program over seeds and values of lam.
keys, lams = jax.random.split(jax.random.key(0), 10), np.array([3e-5, 1e-4, 3e-4, 1e-3])
errors = jax.jit(jax.vmap(jax.vmap(error, (None, 0)), (0, None)))(keys, lams)
print(f"\n     lam  median of {len(keys)} seeds")
for lam, median in zip(lams, np.median(errors, axis=0), strict=True):
    print(f"{lam:8.0e} {median:19.3f}")
