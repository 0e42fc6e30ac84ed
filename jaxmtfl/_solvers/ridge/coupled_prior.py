"""A ridge that couples the tasks: each feature's m weights have one normal prior.

    minimise  mean loss of all samples + Σ_j W_j' C_j⁻¹ W_j,   C_j = relevance_j (own I + L L').

Every sample counts alike, so a small task leans on the others more than a large one does. Newton's
method with conjugate gradients solves it. The last three functions are `autofit`'s choices of C.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.samples import Samples, flat, unflat
from jaxmtfl._objective.datafits.from_function import as_datafit
from jaxmtfl._results.failures import Status
from jaxmtfl._results.fit import Fit, Origin
from jaxmtfl._solvers.line_search import armijo
from jaxmtfl._solvers.ridge.host_fit import host_fit

_MAX_NEWTON_STEPS = 100
_SMALL_DESIGN = 1000  # entries, below which padding costs less than another stack
_WIDE_PRIOR = 10  # keeps an unpenalised column finite where it has no optimum
_MOST_LIKENESS = 0.9  # a pilot's correlations are never the whole prior
_MAX_DIRECTIONS = 50
_LEAST_RELEVANCE = 1e-4


class Prior(NamedTuple):
    """Feature j's weights have the covariance `relevance[j] (own I + loadings loadingsᵀ)`."""

    own: float
    loadings: np.ndarray  # (m, q)
    relevance: Any = 1.0  # (d,)
    intercept_ridge: float = 0.0  # on the intercepts' distances from their mean


def coupled_ridge(
    tasks: Tasks,
    prior: Prior,
    *,
    loss: Any,
    fit_intercept: bool,
    penalty_factor: np.ndarray,
    warm_start: Fit | None = None,
    tol: float = 1e-10,
    max_steps: int = 20_000,
) -> Fit:
    """Minimise the mean loss plus `wᵀ covariance⁻¹ w` for each feature.

    Newton's method does it, with `max_steps` conjugate-gradient steps in all.
    """
    problem = _Problem(tasks, prior, as_datafit(loss, tasks.dtype), fit_intercept, penalty_factor)
    point = np.zeros((tasks.n_tasks, tasks.n_features + 1))  # the intercepts come last
    with using_numpy():
        scale = np.linalg.norm(problem.gradient(point, problem.samples.offset)) or 1
        if warm_start is not None:
            point += np.vstack([warm_start.weights, warm_start.intercept]).T * problem.movable
        point, optimality, n_steps = _minimise(problem, point, float(scale), tol, max_steps)
    failure = Status.STEP_LIMIT if n_steps >= max_steps else Status.STALLED
    return host_fit(
        tasks,
        point[:, :-1].T,
        point[:, -1],
        Origin(penalty_factor, fit_intercept, problem.loss.is_quadratic, loss=problem.loss.name),  # type: ignore[arg-type]
        optimality=optimality,
        status=Status.SOLVED if optimality <= tol else failure,
        n_steps=n_steps,
    )


@dataclass
class _Problem:
    tasks: Tasks
    prior: Prior
    loss: Any
    fit_intercept: bool
    penalty_factor: np.ndarray

    def __post_init__(self) -> None:
        samples = Samples.of(self.tasks)
        self.blocks, entries = _compact(self.tasks, samples)
        self.samples = Samples(*(values[entries] for values in samples))
        total = self.samples.weight.sum()
        self.share = self.samples.weight / total
        self.movable = np.append(np.isfinite(self.penalty_factor), self.fit_intercept)

        # Twice the precision across the loadings, and how it differs along each of them.
        self.basis, lengths, _ = np.linalg.svd(self.prior.loadings, full_matrices=False)
        factor = 2 * np.where(self.movable[:-1], self.penalty_factor, 1) / self.prior.relevance
        weak = (factor == 0) * self.loss.can_separate / (total * _WIDE_PRIOR**2)
        factor, weak = np.pad(factor, (0, 1)), np.pad(weak, (0, 1))
        self.across = factor / self.prior.own + weak
        self.along = factor / (self.prior.own + np.square(lengths))[:, None] + weak - self.across

    def product(self, point: np.ndarray) -> np.ndarray:
        """Each sample's linear predictor, without the offset."""
        return np.concatenate([(point[tasks] @ X.mT).ravel() for tasks, X, _ in self.blocks])

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `product`."""
        sums = np.empty((self.tasks.n_tasks, len(self.movable)))
        for tasks, X, entries in self.blocks:
            sums[tasks] = values[entries].reshape(*tasks.shape, -1) @ X
        return sums

    def pull(self, point: np.ndarray) -> np.ndarray:
        """The penalty's gradient, which is linear."""
        pulled = self._scaled(point, self.along, self.across)
        pulled[:, -1] = 2 * self.prior.intercept_ridge * (point[:, -1] - point[:, -1].mean())
        return pulled

    def value(self, point: np.ndarray, predicted: np.ndarray) -> float:
        losses = self.loss(predicted, self.samples.y)
        return self.share @ losses + np.vdot(point, self.pull(point)) / 2

    def gradient(self, point: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        slopes = self.share * self.loss.derivative(predicted, self.samples.y)
        return (self.transposed(slopes) + self.pull(point)) * self.movable

    def preconditioner(self, curvature: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse Hessian, if the tasks were alike and the features white."""
        totals = np.bincount(self.samples.task, curvature)
        across = 1 / (totals.mean() + self.across)
        along = 1 / (totals.mean() + self.across + self.along) - across
        across = np.tile(across, (len(totals), 1))
        across[:, -1] = 1 / (totals + 2 * self.prior.intercept_ridge)
        return partial(self._scaled, along=along, across=across)

    def _scaled(self, weights: np.ndarray, along: np.ndarray, across: np.ndarray) -> np.ndarray:
        return across * weights + self.basis @ (along * (self.basis.T @ weights))


def _compact(tasks: Tasks, samples: Samples) -> tuple[list[Any], np.ndarray]:
    """Stacks of designs of like size, with a column of ones and few rows that have no weight.

    Each comes with its tasks' numbers and its slice of the entries of `samples` that are returned.
    """
    blocks, kept, start = [], [], 0
    for bucket, entries in zip(
        tasks._buckets, unflat(tasks, np.arange(len(samples.y))), strict=True
    ):
        used = (samples.weight[entries] > 0).any(axis=1)
        order, counts = np.argsort(~used, kind="stable"), used.sum(axis=1)
        sizes = np.ceil(np.log(np.maximum(counts, 1 + _SMALL_DESIGN // tasks.n_features)) * 3)
        for size in np.unique(sizes):
            designs = np.flatnonzero(sizes == size)
            rows = order[designs, : counts[designs].max()]
            X = np.ones((*rows.shape, tasks.n_features + 1))
            X[..., :-1] = np.asarray(bucket.X)[designs[:, None], rows]
            kept.append(np.take_along_axis(entries[designs], rows[:, None], axis=2))
            blocks.append((samples.task[kept[-1][..., 0]], X, slice(start, start + kept[-1].size)))
            start += kept[-1].size
    return blocks, flat(kept)


def _minimise(
    problem: _Problem, point: np.ndarray, scale: float, tol: float, max_steps: int
) -> tuple[np.ndarray, float, int]:
    """The last point, its gradient's length over `scale`, and the steps taken."""
    predicted, n_steps = problem.product(point) + problem.samples.offset, 0
    for steps_left in reversed(range(_MAX_NEWTON_STEPS)):
        gradient = problem.gradient(point, predicted)
        optimality = float(np.linalg.norm(gradient) / scale)
        if optimality <= tol or n_steps >= max_steps or not steps_left:
            break
        damping = min(optimality, 1) / 10
        curvature = problem.share * problem.loss.second_derivative(
            predicted, problem.samples.y, damping
        )
        accuracy = max(tol / optimality / 2, 0 if problem.loss.is_quadratic else 0.05)
        step, taken = _newton_step(problem, curvature, gradient, accuracy, max_steps - n_steps)
        n_steps += taken
        point, predicted = _move(problem, point, predicted, step, np.vdot(gradient, step))
    return point, optimality, n_steps


def _move(problem: _Problem, point: Any, predicted: Any, step: Any, slope: Any) -> tuple[Any, Any]:
    change = problem.product(step)

    def value_at(length: Any) -> Any:
        return problem.value(point + length * step, predicted + length * change)

    value = value_at(0)
    length = armijo(value_at, value + 1e-12 * abs(value), slope)
    return point + length * step, predicted + length * change


def _newton_step(
    problem: _Problem, curvature: np.ndarray, gradient: np.ndarray, accuracy: float, max_steps: int
) -> tuple[np.ndarray, int]:
    from scipy.sparse.linalg import LinearOperator, cg  # slow to import

    def operator(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        def apply(vector: np.ndarray) -> np.ndarray:
            return (function(vector.reshape(gradient.shape)) * problem.movable).ravel()

        return LinearOperator((gradient.size, gradient.size), apply, dtype=float)

    steps: list[None] = []
    step, _ = cg(
        operator(lambda v: problem.transposed(curvature * problem.product(v)) + problem.pull(v)),
        -gradient.ravel(),
        rtol=accuracy,
        maxiter=max_steps,
        M=operator(problem.preconditioner(curvature)),
        callback=lambda _: steps.append(None),
    )
    return step.reshape(gradient.shape), len(steps)


def plain_ridge(tasks: Tasks, ridge: float, **options: Any) -> Fit:
    """One ridge for all tasks, for a loss that has no closed form."""
    return coupled_ridge(tasks, Prior(1 / ridge, np.zeros((tasks.n_tasks, 1))), **options)


def common_ridge(
    tasks: Tasks, common_ridge: float, ridge: float, intercept_ridge: float = 0.0, **options: Any
) -> Fit:
    """Shared weights penalised by `common_ridge`, and departures from them by `ridge`."""
    loadings = np.full((tasks.n_tasks, 1), common_ridge**-0.5)
    fit = coupled_ridge(tasks, Prior(1 / ridge, loadings, 1.0, intercept_ridge), **options)
    common: Any = fit.weights.sum(axis=1) / (tasks.n_tasks + common_ridge / ridge)
    return replace(fit, common=common)


def related_ridge(
    tasks: Tasks,
    pilot: Fit,
    common_ridge: float,
    ridge: float,
    likeness: float,
    focus: float,
    strength: float,
    intercept_ridge: float = 0.0,
    **options: Any,
) -> Fit:
    """`common_ridge` again, with a prior learned from its fit `pilot`.

    The tasks' correlations move by `likeness` to those of the pilot's weights. Each feature's
    variance follows its mean squared weight, to the power `focus`.
    """
    weights = np.asarray(pilot.weights, float).T * (options["penalty_factor"] > 0)
    power = np.square(weights).mean(axis=0)
    relevance = (power / (power.mean() or 1) + _LEAST_RELEVANCE) ** focus
    relevance /= relevance.mean() * strength
    lengths = np.linalg.norm(weights, axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(weights / np.where(lengths, lengths, 1), False)
    learned = (directions * sizes)[:, :_MAX_DIRECTIONS] * np.sqrt(1 / ridge + 1 / common_ridge)
    share = _MOST_LIKENESS * likeness
    shared = np.full((tasks.n_tasks, 1), np.sqrt((1 - share) / common_ridge))
    loadings = np.hstack([shared, np.sqrt(share) * learned])
    prior = Prior((1 - share) / ridge, loadings, relevance, intercept_ridge)
    return coupled_ridge(tasks, prior, **options)
