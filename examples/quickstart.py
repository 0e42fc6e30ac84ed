"""Fit the paper's problem with `autofit`, and then watch the stages of MSMTFL-AT within it."""

import jaxmtfl as mtfl
from jaxmtfl.metrics import l21_error

tasks, truth = mtfl.datasets.synthetic(0)
is_true = truth.any(axis=1)
print(tasks, f"with {is_true.sum()} true features\n")

automatic = mtfl.autofit(tasks)
print(automatic)
print(f"{is_true[automatic.selected].sum()} of the selected features are true.\n")

fit = mtfl.msmtfl_at(tasks, lam=1e-4, keep_weights=True)
print("MSMTFL-AT by name:\nstage    theta  rows found  true ones    error")
for stage in range(fit.history.n_stages):
    theta, found = fit.history.theta[stage], fit.history.released[stage]
    true, error = (found & is_true).sum(), l21_error(truth, fit.history.weights[stage])
    print(f"{stage + 1:5} {theta:8.3f} {found.sum():11} {true:10} {error:8.3f}")

lasso_weights = fit.history.weights[0]  # the first stage is the Lasso
print(f"\nLasso error:     {l21_error(truth, lasso_weights):.3f}")
print(f"MSMTFL-AT error: {l21_error(truth, fit.weights):.3f}")
print(f"autofit error:   {l21_error(truth, automatic.weights):.3f}")
