"""The calls whose first and warm times `first_call` measures, through the public API only.

Each returns a fit, or a gradient and its fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmtfl as mtfl
from benchmarks.measuring import best_time, timed
from reference import real_data

WARM_BUDGET = 1.0  # seconds


def draw(sizes, n_features, noise, seed=0):
    """Standard normal columns; a tenth of the rows of W, at most 20, are a fifth full."""
    rng, shape = np.random.default_rng(seed), (min(n_features // 10, 20), len(sizes))
    weights = rng.uniform(-10, 10, shape) * (rng.random(shape) < 0.2)
    X = [rng.standard_normal((n, n_features)) for n in sizes]
    y = [
        x[:, : len(w)] @ w + noise * rng.standard_normal(len(x))
        for x, w in zip(X, weights.T, strict=True)
    ]
    return (np.stack(X), np.stack(y)) if len(set(sizes)) == 1 else (X, y)


def paper():
    return *draw([30] * 20, 200, 0.005), 0.005 * np.sqrt(np.log(200 * 20) / 30)


def isolet():
    """15 % of each group, centred."""
    tasks, rng = real_data.isolet(), np.random.default_rng(0)
    rows = [rng.permutation(len(y))[: round(0.15 * len(y))] for y in tasks.y]
    parts = [
        [np.asarray(a, float)[r] for a, r in zip(v, rows, strict=True)] for v in (tasks.X, tasks.y)
    ]
    return *([a - a.mean(axis=0) for a in arrays] for arrays in parts), 0.04


def ragged():
    return *draw(np.geomspace(20, 2000, 10).round().astype(int), 200, 0.1), 0.04


def isolet_classes():
    """The later half of the alphabet against the earlier."""
    X, y, _ = isolet()
    return X, [1.0 * (letter > 0) for letter in y], 0.001


def _plain_logistic(prediction, target):
    return jnp.logaddexp(0, prediction) - target * prediction


def _classifier(loss):
    return lambda tasks, lam: mtfl.lasso(tasks, lam, loss=loss, fit_intercept=True)


def _gradient_in_lam(model):
    def training_loss(lam, tasks):  # which is unique even where the weights are not
        fit = model(tasks, lam)
        return mtfl.losses.mean_loss(fit.weights, tasks), fit

    return lambda tasks, lam: jax.grad(training_loss, has_aux=True)(lam, tasks)


def _from_arrays(model):
    def answer(arrays, lam):
        fit = model(mtfl.make_tasks(*arrays), lam)
        jax.block_until_ready(mtfl.predict(fit, arrays[0]))
        return fit

    return answer


def _tasks_and_lam(X, y, lam):
    return mtfl.make_tasks(X, y), lam


def _arrays_and_lam(X, y, lam):
    return (X, y), lam


def _tasks_and_fit(X, y, lam):
    """Fitting first is how `refine` is met, so what the two share is already compiled."""
    tasks = mtfl.make_tasks(X, y)
    return tasks, mtfl.msmtfl_at(tasks, lam)


class Call(NamedTuple):
    """`function(*arguments(*problem()))`, of which only the function is timed."""

    problem: Callable
    function: Callable
    modes: tuple = ("eager",)
    arguments: Callable = _tasks_and_lam


BOTH = ("jit", "eager")
CALLS = {
    "paper": Call(paper, mtfl.msmtfl_at, BOTH),
    "paper-gradient": Call(paper, _gradient_in_lam(mtfl.msmtfl_at), BOTH),
    "paper-l21": Call(lambda: (*paper()[:2], 0.1), mtfl.l21, BOTH),
    "isolet": Call(isolet, mtfl.msmtfl_at, BOTH),
    "isolet-logistic": Call(isolet_classes, _classifier(mtfl.losses.logistic), BOTH),
    "isolet-plain-logistic": Call(isolet_classes, _classifier(_plain_logistic)),
    "isolet-gradient": Call(isolet, _gradient_in_lam(mtfl.lasso)),
    "refine": Call(paper, mtfl.refine, arguments=_tasks_and_fit),
    "ragged": Call(ragged, _from_arrays(mtfl.msmtfl_at), arguments=_arrays_and_lam),
    "autofit": Call(
        paper,
        _from_arrays(lambda tasks, _: mtfl.autofit(tasks, progress=False)),
        arguments=_arrays_and_lam,
    ),
}


class Timing(NamedTuple):
    first: float
    warm: float
    answer: np.ndarray
    converged: bool


def time_call(name, mode, problem):
    """The answer is the predictions in units of y, then any gradient as d log loss / d log λ."""
    call, (X, y, lam) = CALLS[name], problem
    arguments = jax.block_until_ready(call.arguments(X, y, lam))
    function = jax.jit(call.function) if mode == "jit" else call.function
    result, first = timed(lambda: function(*arguments))
    warm = min(best_time(lambda: function(*arguments), WARM_BUDGET / 2) for _ in range(2))
    *gradient, fit = result if isinstance(result, tuple) else (result,)
    predictions, targets = np.concatenate(mtfl.predict(fit, X)), np.concatenate(y)
    loss = np.mean((predictions - targets) ** 2)
    answer = [predictions / np.abs(targets).max(), lam * np.array(gradient) / loss]
    return Timing(first, warm, np.concatenate(answer), bool(fit.converged))
