"""Following a model along one parameter on every fold, and scoring what each fold held out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import constant, put, widened, xp
from jaxmtfl._backend.batch import each, take
from jaxmtfl._backend.dispatch import on_host, to_host
from jaxmtfl._backend.loops import branch, scan
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._models.any_path import init_any
from jaxmtfl._models.bound_model import BoundModel
from jaxmtfl._numerics import count
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._tasks.container import Tasks, host_predictions, is_streamed, keep_rows
from jaxmtfl._tuning.early_stopping import is_past_the_best, most_promising
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.held_out_loss import HeldOut
from jaxmtfl._tuning.samples import flat, unflat
from jaxmtfl._tuning.standardizer import Standardizer

_MAX_BYTES_AT_ONCE = 2**30  # of the folds' designs, each of which may be copied


class Scores(NamedTuple):
    """Of each value that was tried."""

    values: Array
    error: Array  # (values, folds)
    status: Array
    n_selected: Array
    out_of_fold: Array  # (values, samples), 0 where nothing was held out


@dataclass
class FoldPaths:
    """Some tasks with their folds."""

    tasks: Tasks
    folds: Fold  # with the folds first
    held_out: Any  # each fold's `HeldOut`
    loss: Datafit
    units: Standardizer
    on_fit: Callable[[], Any]

    def scores(self, model: BoundModel, values: Array, ends_early: bool) -> Scores:
        """At falling `values`. If it `ends_early`, hopeless ones are left out."""
        n_folds, buckets = len(self.folds.train), self.tasks._buckets
        n_bytes = 0 if is_streamed(self.tasks) else sum(g.X.nbytes for g in buckets)
        if ends_early and n_folds > 1 and n_folds * n_bytes <= _MAX_BYTES_AT_ONCE:
            return self._side_by_side(model, values, self.folds, self.held_out, ends_early=True)

        def add_fold(out_of_fold: Array, own: tuple[Fold, HeldOut]) -> tuple[Array, Any]:
            found = self._side_by_side(model, values, *take(own, None), ends_early=False)
            return out_of_fold + found.out_of_fold, take(found[1:4], (..., 0))

        zeros = widened(xp.zeros((len(values), self.folds.train.shape[1]), self.tasks.dtype))
        out_of_fold, by_fold = scan(add_fold, zeros, (self.folds, self.held_out))
        error, status, n_selected = (own.T for own in by_fold)
        return Scores(values, error, status, n_selected, out_of_fold)

    def _side_by_side(
        self, model: BoundModel, values: Array, folds: Fold, held_out: HeldOut, ends_early: bool
    ) -> Scores:
        """One value at a time, on all these folds. After an early end, a trace repeats the last."""

        def begin(fold: Fold, held_out: HeldOut) -> tuple[Any, Any]:
            train = self.units.scaled(keep_rows(self.tasks, unflat(self.tasks, fold.train)))
            own = model.given(**train.options, warm_start=None)
            path, state = init_any(own, train.tasks, values, progress=False)
            return (path, to_host(train.tasks), fold.held_out, held_out), state

        def visit(carry: tuple[Any, Any, Array, Array], _: Any) -> tuple[Any, Scores]:
            states, index, errors, _ = carry

            def step(run: Any, state: Any) -> tuple[Any, ...]:
                path, train, rows, held_out = run
                state, fit = path.step(state, values[index])
                predicted = host_predictions(train, column_weights(fit), fit.intercept)
                self.on_fit()
                n_selected = count((fit.weights != 0).any(axis=1))
                error, predicted = held_out.error(self.loss, predicted), flat(predicted)
                return state, error, fit.status, n_selected, xp.where(rows, predicted, 0)

            states, *found = _each_fold(step, runs, states)
            error, status, n_selected, predicted = map(xp.asarray, found)
            scores = Scores(values[index], error, status, n_selected, predicted.sum(axis=0))
            errors, has_ended = put(errors, index, constant(error)), xp.array(False)
            if ends_early:
                is_past, best = is_past_the_best(errors, index, self.tasks.dtype)
                has_ended = self._may_end(is_past, values[index] / values[best], scores.out_of_fold)
            return (states, xp.where(has_ended, index, index + 1), errors, has_ended), scores

        runs, states = _each_fold(begin, folds, held_out)
        errors = widened(xp.zeros((len(values), len(folds.train)), self.tasks.dtype))
        first = states, xp.int32(0), errors, xp.array(False)
        return scan(visit, first, xp.arange(len(values)), until=lambda carry: carry[3])[1]

    def _may_end(self, is_past: Array, fall: Array, out_of_fold: Array) -> Array:
        """Not while λ has yet to `fall` far enough for a promising feature in smaller units."""

        def has_had_its_chance() -> Array:
            given = self.tasks, self.loss, self.folds.held_out.any(axis=0), out_of_fold
            feature, spread = most_promising(*constant(given))
            return spread[feature] >= constant(fall) * spread.max()

        return is_past if self.units.is_on else branch(is_past, has_had_its_chance, lambda: is_past)


def _each_fold(function: Callable[..., tuple], *batches: Any) -> Any:
    """`each`, but the host keeps tuples in place of stacks, as its folds differ in their shapes."""
    if not on_host():
        return each(function, *batches)
    if type(batches[0]) is not tuple:
        batches = tuple(zip(*(take(batches, i) for i in range(len(batches[0][0]))), strict=True))
    return tuple(zip(*map(function, *batches), strict=True))
