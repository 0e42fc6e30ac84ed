"""Sparse models in which the tasks share their weights, and learn their intercepts together."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmtfl._backend.dispatch import to_device
from jaxmtfl._data.container import Bucket, Tasks, predictions
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.samples import Samples, flat, unflat
from jaxmtfl._models.bound_model import ModelFunction
from jaxmtfl._models.multistage import lasso
from jaxmtfl._objective.datafits.from_function import as_datafit
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.ridge.host_fit import host_fit


def common_sparse(tasks: Tasks, **options: Any) -> Fit:
    """`lasso` with a common part."""
    return _pool_intercepts(tasks, lasso(tasks, **options))


def pooled_elastic_net(
    tasks: Tasks, warm_start: Fit | None, model: ModelFunction = lasso, **options: Any
) -> Fit:
    """One elastic net for the rows of all tasks, each task measured from its own means."""
    samples, stacks, centres = Samples.of(tasks), [], []
    share = samples.weight / samples.totals()[samples.task] * options["fit_intercept"]
    for bucket, shares in zip(tasks._buckets, unflat(tasks, share), strict=True):
        centres.append((shares @ np.asarray(bucket.X)).astype(tasks.dtype))
        stacks.append(np.asarray(bucket.X)[:, None] - centres[-1][:, :, None])
    if as_datafit(options["loss"], tasks.dtype).classifies:
        rate = (samples.totals(samples.y) + 0.5) / (samples.totals() + 1)
        level = np.log(rate / (1 - rate))
    else:
        level = samples.totals(samples.y) / samples.totals()
    level = (level - samples.totals(samples.offset) / samples.totals()) * options["fit_intercept"]

    rows = samples.weight > 0
    parts = zip(stacks, unflat(tasks, rows), strict=True)
    X = np.concatenate([stack[kept] for stack, kept in parts])
    y, weight, offset = (
        values[None, None, rows].astype(tasks.dtype)
        for values in (samples.y, samples.weight, samples.offset + level[samples.task])
    )
    bucket = to_device(Bucket(X[None], y, weight, offset=offset))
    start = None if warm_start is None else np.asarray(warm_start.weights)[:, :1]
    fit = model(Tasks((bucket,), Packing.of("shared", [len(X)])), **options, warm_start=start)
    common = np.asarray(fit.weights)[:, 0]
    spread = host_fit(
        tasks,
        np.tile(common[:, None], tasks.n_tasks),
        level + np.asarray(fit.intercept) - tasks._packing.join(centres) @ common,
        fit._origin,
        optimality=float(fit.optimality),
        status=int(fit.status),
        n_steps=int(fit.n_steps),
        common=common,
    )
    return _pool_intercepts(tasks, spread)


def _pool_intercepts(tasks: Tasks, fit: Fit) -> Fit:
    """Move each intercept towards the others', by as much as noise explains their spread.

    This is the random-intercept model. A task's departure keeps the share `τ² / (τ² + σ² / n)`,
    where both variances are estimated by moments. The tasks must have one origin for X and one for
    y.
    """
    origin = fit._origin
    is_all_penalised = np.asarray(origin.penalty_factor).all() and fit.covariate_weights is None
    if not (origin.fit_intercept and origin.squared_loss and is_all_penalised):
        return fit
    samples, intercept = Samples.of(tasks), np.asarray(fit.intercept)
    n_samples = samples.totals()

    def residual(weights: Any, intercept: Any) -> np.ndarray:
        return samples.y - flat(predictions(tasks, weights, intercept))

    common = np.broadcast_to(np.asarray(fit.common)[:, None], fit.weights.shape)
    level = samples.totals(residual(common, 0 * intercept)) / n_samples
    noise = samples.totals(residual(fit.weights, intercept) ** 2).sum() / n_samples.sum()
    if noise == 0:
        return fit
    variance = noise / n_samples
    spread = max(np.var(level, ddof=min(tasks.n_tasks - 1, 1)) - variance.mean(), 0)
    precision = 1 / (spread + variance)
    pooled = intercept - variance * precision * (level - np.average(level, weights=precision))
    return replace(fit, intercept=pooled.astype(tasks.dtype))
