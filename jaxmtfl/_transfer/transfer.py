"""Fitting new tasks under a prior."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._arguments import require_result
from jaxmtfl._backend.arrays import where_true, widened, xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.dispatch import dispatched, is_traced, to_device, to_host
from jaxmtfl._data.container import Bucket, Tasks, n_columns, require_rows, require_tasks
from jaxmtfl._data.name_order import coefficients_for
from jaxmtfl._data.streamed.dense_subset import in_memory
from jaxmtfl._docstrings import documented
from jaxmtfl._numerics import harmless_unless
from jaxmtfl._objective.datafits.base import check_targets
from jaxmtfl._predictions.predict import datafit_named
from jaxmtfl._results.covariates import split_covariates
from jaxmtfl._results.failures import Status, warn, warn_of_failure
from jaxmtfl._results.fit import Filling, History, Origin
from jaxmtfl._results.names import listed
from jaxmtfl._results.prior import AnyTask, Prior, TransferFit
from jaxmtfl._solvers.contract import status_code
from jaxmtfl._transfer.posterior import Answer, NewTask, answer

_NEGLIGIBLE = 1e-3  # a share of the posterior


class _Sources(NamedTuple):
    """Where each of the prior's columns is among the new tasks'."""

    place: Any
    sign: Any  # -1 if its alleles are swapped, and 0 for a level that no new row has


@documented()
def transfer(prior: Prior, tasks: Tasks) -> TransferFit:
    """Fit new tasks, each by itself, with what old ones have taught.

    With few rows the answer leans on the prior, and with many it tends to the task's own fit.
    Nothing is tuned: it is the posterior mean, also over how much each part of the prior counts.
    It works under `jit`, `vmap` and `grad`.

    Args:
        prior: From `learn_prior`. It has the loss.
        tasks: One new task or several, from `make_tasks`, with the prior's features and covariates.
            Those are matched by name. Sample weights count as numbers of samples.

    Returns:
        A `TransferFit`: a `Fit` on the prior's features, with `task_weights` and `part_shares`.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> old = mtfl.make_tasks(tasks.X[:3], tasks.y[:3])
        >>> prior = mtfl.learn_prior(mtfl.l21(old, 0.01), old)
        >>> new = mtfl.transfer(prior, mtfl.make_tasks(tasks.X[3, :8], tasks.y[3, :8]))
        >>> new.weights.shape, new.task_weights.shape
        ((40, 1), (3, 1))
    """
    require_result("prior", prior, "_departures", "learn_prior")
    if prior._mean.ndim != 1:
        raise ValueError("prior is a batch of priors. Map the call over it with jax.vmap.")
    require_tasks(tasks)
    require_rows(tasks, "transfer")
    check_targets(tasks, datafit_named(prior.loss))
    tasks = in_memory(tasks, "transfer")
    fit = split_covariates(_fit(prior, tasks, _sources(prior, tasks)), prior._n_covariates)
    if not is_traced(fit.status) and not fit.converged:
        warn_of_failure(f"transfer did not converge. {fit.message}")

    names = prior._names if prior.feature_names or prior.covariate_names else tasks._names
    names = replace(
        names,
        tasks=tasks.task_names,
        old_tasks=prior.task_names,
        has_offset=tasks._names.has_offset,
    )
    means, filling = (
        to_host(prior._centre)[None, : len(fit.weights)],
        tasks._filling or prior._filling,
    )
    filling = to_device(filling and Filling(filling.code, means))
    origin = replace(fit._origin, model="transfer")
    return replace(to_device(fit), _names=names, _filling=filling, _origin=to_device(origin))


def _sources(prior: Prior, tasks: Tasks) -> _Sources:
    """Found by letting `predict`'s matching move weights that are the columns' own numbers."""
    numbers, d = (
        np.arange(1.0, len(prior._scale) + 1)[:, None],
        len(prior._scale) - prior._n_covariates,
    )
    last = numbers[d:] if prior._n_covariates else None
    marks = AnyTask(numbers[:d], np.zeros(1), last, replace(prior._names, tasks=None))
    moved = coefficients_for(marks, tasks._names, tasks._packing.n_covariates, "tasks")[0][:, 0]
    if len(moved) != n_columns(tasks):
        raise ValueError(
            f"tasks has {tasks.n_features} features, but the prior has {d}. Give the columns of "
            "the old tasks."
        )
    if extra := [(tasks.feature_names or ())[at] for at in np.flatnonzero(moved == 0)]:
        warn(f"The old tasks did not have the features {listed(extra)}, so they are left out.")
    found, own = _Sources(*np.zeros((2, len(numbers)), np.int32)), np.flatnonzero(moved)
    places = np.abs(moved[own]).astype(int) - 1
    found.place[places], found.sign[places] = own, np.sign(moved[own])
    return found


@dispatched
def _fit(prior: Prior, tasks: Tasks, sources: _Sources) -> TransferFit:
    """On all columns. If the input of any task is invalid, all weights are 0."""
    prior = jax.tree.map(lambda leaf: widened(leaf.astype(tasks.dtype)), prior)

    def of_bucket(bucket: Bucket) -> tuple[Answer, Array]:
        (n_designs, n_each), absent = bucket.y.shape[:2], xp.zeros_like(bucket.y)
        samples = bucket.y, bucket.weight, bucket.offset, bucket.event
        samples = xp.stack([absent if own is None else own for own in samples], axis=2)
        origin = xp.zeros_like(bucket.X[:, 0]) if bucket.origin is None else bucket.origin

        def of_task(design: Array, samples: Array) -> tuple[Answer, Array]:
            return _fit_task(prior, sources, bucket.X[design], origin[design], samples)

        designs = np.repeat(np.arange(n_designs), n_each)
        found = each(of_task, xp.asarray(designs), samples.reshape(len(designs), 4, -1))
        return jax.tree.map(lambda own: own.reshape(n_designs, n_each, *own.shape[1:]), found)

    found, is_valid = tasks._packing.join(list(map(of_bucket, tasks._buckets)))
    n_steps, found = found.n_steps.max(), found._replace(n_steps=None)
    found = jax.tree.map(lambda own: own.astype(tasks.dtype).T, found)
    is_finite = xp.isfinite(found.weights).all() & xp.isfinite(found.intercept).all()
    failures = {
        Status.INVALID_INPUT: ~is_valid.all(),
        Status.STALLED: ~is_finite,
        Status.STEP_LIMIT: found.unsolved.max() > _NEGLIGIBLE,
    }
    found = jax.tree.map(lambda own: xp.where(is_valid.all() & is_finite, own, 0), found)
    norms = xp.abs(found.weights).sum(axis=1)[None]
    theta = xp.full(1, xp.inf, tasks.dtype)
    return TransferFit(
        weights=found.weights,
        intercept=found.intercept,
        status=xp.stack([status_code(*failure) for failure in failures.items()]).max(),
        optimality=found.unsolved.max(),
        n_steps=n_steps,
        history=History(n_stages=xp.int32(1), theta=theta, row_norms=norms, released=norms < 0),
        task_weights=found.task_weights,
        part_shares=found.part_shares,
        _log_error=found.log_error,
        _origin=Origin(
            xp.ones_like(norms[0]),
            fit_intercept=prior.loss != "cox",
            squared_loss=prior.loss == "squared",
            has_events=prior.loss == "cox",
            loss=prior.loss,
        ),
    )


def _fit_task(
    prior: Prior, sources: _Sources, X: Array, origin: Array, samples: Array
) -> tuple[Answer, Array]:
    """Its answer, and whether its input is valid. `samples` has y, weight, offset and event."""
    is_used = ~xp.isnan(samples[0]) & (samples[1] != 0)
    rows, sign = where_true(is_used), sources.sign.astype(X.dtype)
    samples = widened(xp.where(is_used[None], samples, 0)[:, rows])
    X = xp.where(is_used[rows, None], X[rows][:, sources.place] * sign[None], 0)
    X = (
        X
        + (widened(origin[sources.place] * sign) + 2 * (sign < 0).astype(X.dtype) - prior._centre)[
            None
        ]
    )
    is_odd = datafit_named(prior.loss).rejects(*samples[:2]) | (samples[1] < 0)
    is_valid = xp.isfinite(X).all() & xp.isfinite(samples).all() & ~is_odd.any() & is_used.any()
    X, samples = harmless_unless(is_valid, (X, samples))
    return answer(prior, NewTask.of(prior, X, *samples)), is_valid
