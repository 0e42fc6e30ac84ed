"""jaxmtfl on one speed case, through its public calls only, so that any version can run this."""

from functools import partial

import jax
import numpy as np

import jaxmtfl as mtfl
from benchmarks.accuracy import error_of
from benchmarks.cases import SEEDS
from benchmarks.measuring import best_time, peak_bytes, resident_bytes, timed
from benchmarks.row_peers import RELEASED_FACTOR
from reference import stages
from reference.random_problems import Problem

WARM_BUDGET = 1.0  # seconds


def modes_of(case):
    """A study compiles for itself, and a sweep by `vmap` is written for `jit`."""
    return {"study": ["eager"], "vmap": ["jit"]}.get(case.call, ["eager", "jit"])


def _distance_from_truth(fit, data):
    return mtfl.metrics.l21_error(data.weights, fit.weights)


def _elastic_net(tasks, lam, ridge_share, **options):
    return mtfl.lasso(tasks, lam, ridge=ridge_share * lam, **options)


def _model(case):
    """A function of the tasks and the values of λ."""
    if case.problem:
        options = Problem(**case.problem).options | {"penalty_factor": None}
        return partial(mtfl.path, mtfl.lasso, **options)
    loss = mtfl.losses.logistic if case.logistic else mtfl.losses.squared
    if case.model == "blocks":
        return partial(mtfl.path, mtfl.l21, fit_intercept=True, loss=loss)
    if case.model == "stages":
        return partial(mtfl.path, mtfl.msmtfl_at, row_norm="l2", released_factor=RELEASED_FACTOR)
    if case.model == "net":
        model = (
            partial(_elastic_net, ridge_share=case.ridge_share) if case.ridge_share else mtfl.lasso
        )
        return partial(mtfl.path, model, fit_intercept=True, loss=loss)
    if case.model == "l21":
        return partial(mtfl.path, mtfl.l21)
    if case.call == "vmap":
        return jax.vmap(jax.vmap(mtfl.msmtfl_at, (None, 0)), (0, None))
    return lambda tasks, lams: mtfl.msmtfl_at(tasks, lams[0])


def _runner(case, mode):
    """A function that solves the whole case."""
    lams = case.draws[0][2]
    if case.call == "study":
        generate = partial(mtfl.datasets.synthetic, columns="normal")
        metrics = {"error": _distance_from_truth}
        study = partial(mtfl.study, mtfl.msmtfl_at, generate, metrics, seeds=SEEDS, progress=False)
        return lambda: study(grid={"lam": lams}).values["error"]
    if case.problem:
        draws = [Problem(**case.problem).tasks()]
    else:
        draws = [mtfl.make_tasks(X, y) for X, y, _ in case.draws]
    if case.call == "vmap":
        draws = [jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *draws)]
    model = jax.jit(_model(case)) if mode == "jit" else _model(case)
    # New tasks on the same arrays: a peer keeps nothing from its last call, so neither do we.
    return lambda: [model(jax.tree.map(lambda leaf: leaf, tasks), lams) for tasks in draws]


def _weights(case, fits):
    if case.problem:
        (fit,) = fits
        parts = fit.weights, fit.covariate_weights, fit.intercept[:, None]
        return np.concatenate([part for part in parts if part is not None], axis=1)[None]
    if case.model in ("net", "blocks"):
        return np.array([np.hstack([f.weights, np.asarray(f.intercept)[:, None]]) for f in fits])
    return np.array([fit.weights for fit in fits])


def _certified(X, y, lam):
    """Our stages, replayed in the reference's loop, which checks each one and the rule."""
    designs = stages.designs_of(X, y)
    history = mtfl.msmtfl_at(mtfl.make_tasks(X, y), lam, keep_weights=True).history
    parts = (p for W in np.asarray(history.weights) for p in np.hsplit(W, len(designs)))
    return stages.solve(designs, lam, stages.jump_rule(designs), lambda *_: next(parts))[-1]


def exact_answers(case):
    """`(draws, lams, d, m)` weights. A peer that went below a path's objective would show it."""
    if case.call == "path":
        return _weights(case, _runner(case, "eager")())
    return np.array([[_certified(X, y, lam) for lam in lams] for X, y, lams in case.draws])


def time_ours(case, mode, exact):
    run, before = _runner(case, mode), resident_bytes()
    result, first = timed(run)
    row = {"warm": best_time(run, WARM_BUDGET), "first": first, "peak": peak_bytes() - before}
    if case.call != "study":
        return row | {"error": error_of(case, _weights(case, result), exact)}
    truths = np.array([mtfl.datasets.synthetic(seed).weights for seed in SEEDS])
    expected = np.linalg.norm(exact - truths[:, None], axis=-1).sum(axis=-1)
    return row | {"error": np.abs(result / expected - 1).max()}
