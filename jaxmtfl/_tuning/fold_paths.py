"""Following a model along λ on the training rows of each fold, until smaller values cannot win.

With L_kt the loss of task t's rows in fold k, and W_t the weight of all its held-out rows, the
error is `Σ_k Σ_t L_kt / (m W_t)`. So tasks count alike, and a fold by the weight that it holds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import constant, put, widened, xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.dispatch import on_host, to_host
from jaxmtfl._backend.loops import branch, scan
from jaxmtfl._data.container import Tasks, host_predictions, is_streamed, keep_rows
from jaxmtfl._data.samples import flat, task_sums, unflat
from jaxmtfl._models.model import Model, Path
from jaxmtfl._models.standardization import column_stats
from jaxmtfl._numerics import count, divide
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.fit import Fit
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.scorer import Scorer, mean_and_standard_error

_MAX_BYTES_AT_ONCE = 2**30  # of the folds' designs, each of which may be copied
_PATIENCE = 5  # values of λ, which is a factor of 3 or more on the default grid


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FoldPath:
    """A model's path on tasks whose weight is on the rows of one fold or subsample.

    The other rows are still there, so every fold has the shapes of the whole, and can predict them.
    """

    path: Path
    train: Tasks

    @classmethod
    def init(
        cls, model: Model, train: Tasks, values: Array | None, earlier: Any = None
    ) -> tuple["FoldPath", Any]:
        """As `Model.init`."""
        path, state = model.init(train, values, earlier, progress=False)
        return cls(path, to_host(train)), state

    def step(self, state: Any, value: Any) -> tuple[Any, Fit]:
        """As `Path.step`."""
        return self.path.step(state, value)

    def predict(self, fit: Fit) -> Array:
        """The predictions of all rows, in the order of `Samples`."""
        return flat(host_predictions(self.train, column_weights(fit), fit.intercept))


def can_keep_all(tasks: Tasks, n_folds: int) -> bool:
    """Whether the memory budget holds a path for every fold at once."""
    n_bytes = 0 if is_streamed(tasks) else sum(bucket.X.nbytes for bucket in tasks._buckets)
    return n_folds * n_bytes <= _MAX_BYTES_AT_ONCE


class Scores(NamedTuple):
    """Of each value that was tried."""

    losses: Array  # (values, folds, m), as `Scorer.losses`
    status: Array  # (values, folds)
    n_selected: Array
    out_of_fold: Array  # (values, samples), 0 where nothing was held out


@dataclass(frozen=True)
class FoldScores:
    """Scores a model's path on every fold, by the mean over the tasks of their held-out loss."""

    tasks: Tasks
    folds: Fold  # with the folds first
    scorer: Scorer
    held_out_weights: Array  # (folds, m)
    on_fit: Callable[[], Any]

    @property
    def shares(self) -> Array:
        """`(folds,)` each fold's share of the error."""
        return mean_over_tasks(self.held_out_weights, self.held_out_weights.sum(axis=0))

    def errors(self, losses: Array) -> Array:
        """From `(..., folds, m)` losses, numbers whose mean by `shares` is the error."""
        parts = mean_over_tasks(losses, self.held_out_weights.sum(axis=0))
        return divide(parts, xp.broadcast_to(self.shares, parts.shape))

    def in_turn(self, model: Model, values: Array) -> Scores:
        """At all these falling values, with one fold in memory at a time."""

        def add_fold(out_of_fold: Array, fold: Fold) -> tuple[Array, Any]:
            path, state = self._init(model, values, fold)
            found = scan(partial(self._step, path, fold), state, values)[1]
            return out_of_fold + found.out_of_fold, found[:3]

        zeros = widened(xp.zeros((len(values), self.folds.train.shape[1]), self.tasks.dtype))
        out_of_fold, by_fold = scan(add_fold, zeros, self.folds)
        return Scores(*(own.swapaxes(0, 1) for own in by_fold), out_of_fold)  # type: ignore[call-arg]

    def with_early_stop(self, model: Model, lams: Array, in_units: bool) -> tuple[Array, Scores]:
        """The λ that were tried, and their scores. All folds take each step before the next λ.

        A trace repeats the last λ to the end. If the features are unscaled (`in_units`), the path
        goes on until λ is small enough for the one that promises most.
        """

        def visit(last: _Visit, _: Any) -> tuple[_Visit, tuple[Array, Scores]]:
            lam, folds = lams[last.place], self.folds
            states, found = _each_fold(self._step, paths, folds, last.states, lam=lam)
            found = Scores(*map(xp.asarray, zip(*found, strict=True))) if on_host() else found
            found = found._replace(out_of_fold=found.out_of_fold.sum(axis=0))
            errors = put(last.errors, last.place, constant(self.errors(found.losses)))
            has_ended, best = is_past_the_best(errors, shares, last.place, self.tasks.dtype)
            if in_units:
                has_ended = self._may_stop(has_ended, lam / lams[best], found.out_of_fold)
            place = xp.where(has_ended, last.place, last.place + 1)
            return _Visit(states, place, errors, has_ended), (lam, found)

        shares = constant(self.shares)
        paths, states = _each_fold(lambda fold: self._init(model, lams, fold), self.folds)
        errors = widened(xp.zeros((len(lams), len(shares)), self.tasks.dtype))
        first = _Visit(states, xp.int32(0), errors, xp.array(False))
        return scan(visit, first, xp.arange(len(lams)), until=lambda last: last.has_ended)[1]

    def _init(self, model: Model, values: Array, fold: Fold) -> tuple[FoldPath, Any]:
        return FoldPath.init(model, keep_rows(self.tasks, unflat(self.tasks, fold.train)), values)

    def _step(self, path: FoldPath, fold: Fold, state: Any, lam: Array) -> tuple[Any, Scores]:
        state, fit = path.step(state, lam)
        self.on_fit()
        predicted, n_selected = path.predict(fit), count((fit.weights != 0).any(axis=1))
        losses = self.scorer.losses(predicted, fold.held_out, fold.train)
        return state, Scores(losses, fit.status, n_selected, xp.where(fold.held_out, predicted, 0))

    def _may_stop(self, is_past: Array, fall: Array, out_of_fold: Array) -> Array:
        """A feature with 1/k of the largest spread enters only once `fall = λ / best` is 1/k."""

        def has_fallen() -> Array:
            feature, spread = most_promising(self.scorer, self.folds.held_out.any(0), out_of_fold)
            return spread[feature] >= constant(fall) * spread.max()

        return branch(is_past, has_fallen, lambda: is_past)


def mean_over_tasks(losses: Array, weights: Array) -> Array:
    """The mean along the last axis of `losses / weights`, over the tasks that have weight."""
    n_tasks = (weights > 0).sum(axis=-1, keepdims=True, dtype=weights.dtype)
    return (losses * xp.broadcast_to(divide(1, n_tasks * weights), losses.shape)).sum(axis=-1)


class _Visit(NamedTuple):
    states: Any
    place: Array
    errors: Array  # (lams, folds)
    has_ended: Array


def _each_fold(function: Callable[..., tuple], *batches: Any, **shared: Any) -> Any:
    """`each`, but the host keeps tuples in place of stacks, as its folds differ in their shapes."""
    if not on_host():
        return each(partial(function, **shared), *batches)
    lists = (map(Fold, *own) if isinstance(own, Fold) else own for own in batches)
    return tuple(zip(*map(partial(function, **shared), *lists), strict=True))


def first_least(errors: Array, dtype: Any) -> Array:
    """The flat index of the least error. Rounding does not decide between equal fits."""
    least = errors.min()
    return (errors <= least + _rounding(least, dtype)).argmax()


def is_past_the_best(errors: Array, shares: Array, last: Array, dtype: Any) -> tuple[Array, Array]:
    """Whether a few of `(lams, folds)` errors, up to the `last`, are all clearly above the least.

    Also gives the place of that. The error can rise before the first true features enter, so the
    start gets twice the patience.
    """
    age, means = last - xp.arange(len(errors), dtype="int32"), errors @ shares
    best = first_least(xp.where(age >= 0, means, xp.inf), dtype)
    patience = xp.where(best >= _PATIENCE, _PATIENCE, 2 * _PATIENCE)
    gap, standard_error = mean_and_standard_error(errors - errors[best][None], shares)
    is_above = gap > standard_error + _rounding(means[best], dtype)
    return (age[best] >= patience) & (is_above | (age < 0) | (age >= patience)).all(), best


def most_promising(scorer: Scorer, rows: Array, predicted: Array) -> tuple[Array, Array]:
    """The feature with the largest score statistic on these rows, and all spreads in its task.

    For the loss's slopes r, that is `|Σ r (x - x̄)| / √(Σ r² (x - x̄)²)`. A feature whose spread is
    k times smaller than another's needs a λ that is k times smaller.
    """
    tasks, slope = constant((scorer.tasks, scorer.gradient(constant(predicted), rows)))
    slope = slope.astype(tasks.dtype)

    def weighted(weight: Array) -> tuple[Array, Array, Array]:
        total = task_sums(tasks, weight)
        mean, spread = column_stats(tasks, unflat(tasks, weight), centred=True)
        return total[:, None], mean[:, : tasks.n_features], spread[:, : tasks.n_features]

    slope = divide(slope, xp.abs(slope).max())
    variance, centre, spread = weighted(slope * slope)
    score = xp.zeros_like(centre)
    for sign in (1, -1):
        total, mean, _ = weighted(xp.maximum(sign * slope, 0))
        score += sign * total * (mean - centre)
    statistic = xp.nan_to_num(divide(xp.abs(score), spread * xp.sqrt(variance)))
    task, feature = xp.unravel_index(statistic.argmax(), statistic.shape)
    return feature, spread[task]


def _rounding(error: Array, dtype: Any) -> Array:
    return (1e-10 if dtype == np.float64 else 1e-5) * xp.abs(error)
