"""Predictions from a fit."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import highest_precision
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.building import pack_designs
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tasks.packing import Packing
from jaxmtfl._tasks.reading import floating_dtype, read_designs


def predict(fit: Fit, X: Any) -> Any:
    """`X_i w_i + b_i` for every task; log-odds for the logistic loss.

    Args:
        fit: From any model, `refine` or `autofit`.
        X: Features in any layout of `make_tasks`, or a `Tasks`. Columns count by position.

    Returns:
        `(m, n)`, a list of m arrays, or `(n, m)`: the layout that y would have.
    """
    if fit.weights.ndim != 2:
        raise ValueError("fit is a batch of fits. Map predict over it with jax.vmap.")
    n_features, n_tasks = fit.weights.shape
    if isinstance(X, Tasks):
        packing, stacks = X._packing, [group.features for group in X._groups]
    else:
        layout, designs = read_designs(X)
        sizes = [len(x) for x in designs] if layout == "list" else [designs.shape[1]] * len(designs)
        packing = Packing.of(layout, sizes * n_tasks if layout == "shared" else sizes)
        stacks = pack_designs(designs, packing, floating_dtype(designs, fit.weights))
    found = (len(packing.sizes), stacks[0].shape[-1])
    if found != (n_tasks, n_features):
        raise ValueError(
            f"X has {found[0]} tasks and {found[1]} features, but the fit has {n_tasks} tasks and "
            f"{n_features} features. Give the tasks and columns that it was fitted on."
        )
    return packing.like_y(_predict(stacks, fit.weights, fit.intercept, packing))


@partial(jax.jit, static_argnames="packing")
@highest_precision
def _predict(
    stacks: list[Array], weights: Array, intercept: Array, packing: Packing
) -> list[Array]:
    weights, intercept = weights.astype(stacks[0].dtype), intercept.astype(stacks[0].dtype)
    return [
        jnp.einsum("gnd,gkd->gkn", X, w) + b[..., None]
        for X, w, b in zip(stacks, packing.split(weights.T), packing.split(intercept), strict=True)
    ]
