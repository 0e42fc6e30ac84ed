"""Fit the paper's problem, and watch the stages find the true features."""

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
