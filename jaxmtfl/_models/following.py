"""Following any model along a sequence of λ.

The model is called for each λ. What makes that a path is that the tasks are prepared once, and that
each call starts at a prediction of its answer, which the solver has only to correct.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmtfl._arguments import unbind
from jaxmtfl._backend.arrays import on_host, using_numpy, xp
from jaxmtfl._backend.batching import opaque
from jaxmtfl._backend.dispatch import dispatched, hosting, is_on_host, to_host
from jaxmtfl._backend.loops import scan
from jaxmtfl._models.calls import Model
from jaxmtfl._models.streamed.screening import in_turn
from jaxmtfl._models.workspace import Workspace
from jaxmtfl._numerics import divide
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers import lars, select
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Objective
from jaxmtfl._solvers.unit_tasks import UnitTasks
from jaxmtfl._tasks.container import Tasks, is_streamed

FitAt = Callable[[Any, Any], Fit]
"""The fit at the λ of some index, from a warm start."""

_LINEAR = "weights", "intercept", "covariate_weights", "common", "P", "Q", "B", "S"


class _Recent(NamedTuple):
    """The last two fits, and the indices of their λ."""

    before: Fit
    last: Fit
    before_index: Any
    last_index: Any

    def then(self, fit: Fit, index: Any) -> "_Recent":
        return _Recent(self.last, fit, self.last_index, index)


@dataclass
class Follower:
    """The fits of a workspace's tasks at falling `lams`, on the host.

    Iterate over it for all of them in turn, or ask for single ones in any order. Where a
    parameter other than λ is followed, `lams` is all 0, and each fit starts at the last.
    """

    fit_at: FitAt
    kept: Workspace
    lams: Any
    warm_start: Any = None
    progress: bool | None = None
    _recent: _Recent | None = None

    def __iter__(self) -> Iterator[Fit]:
        steps = in_turn(self.kept.tasks, range(len(self.lams)), self._step, None, self.progress)
        return (recent.last for recent in steps)

    def fit(self, index: int) -> Fit:
        """The fit at `lams[index]`, predicted from the last two that were asked for."""
        self._recent = self._step(index, self._recent)
        return self._recent.last

    def _step(self, index: int, recent: _Recent | None) -> _Recent:
        if recent is None:
            self.kept.posed, self.kept.stages = None, {}
            fit = self._call(index, self.warm_start)
            # Only a second fit repays the path.
            self._by_lars = cache(partial(_lars_path, self.kept.posed, self.lams, index))
            return _Recent(fit, fit, index, index)
        with using_numpy(on_host() or is_on_host(recent)):
            by_lars = self._by_lars() if self.lams.any() else None
            start = _predict(recent, self.lams, by_lars, index)
        if by_lars is not None:
            for memory in self.kept.stages.values():
                memory.pop(0, None)  # LARS knows the first stage better
        return recent.then(self._call(index, start), index)

    def _call(self, index: int, start: Any) -> Fit:
        with self.kept.opened():
            fit = self.fit_at(index, start)
        return fit if on_host() else to_host(fit)


def calling(model: Model, tasks: Tasks) -> contextlib.AbstractContextManager[None]:
    """Let our own models leave their fits in NumPy. A user's function expects JAX arrays."""
    is_ours = getattr(unbind(model)[0], "__module__", "").startswith("jaxmtfl._models")
    can_host = is_streamed(tasks) or is_on_host(tasks)
    return hosting() if is_ours and can_host else contextlib.nullcontext()


def follow_traced(fit_at: FitAt, tasks: Tasks, lams: Array) -> Fit:
    """The batch of fits at falling `lams`, as one `scan`."""
    kept, first = Workspace(tasks), xp.int32(0)
    with kept.opened():
        # This call only prepares the tasks, outside the loop. XLA drops the rest of it.
        nothing = jax.tree.map(xp.zeros_like, fit_at(first, None))
        by_lars = _lars_path(kept.posed, lams, first)

        def step(recent: _Recent, index: Array) -> tuple[_Recent, Fit]:
            fit = fit_at(index, _predict(recent, lams, by_lars, index))
            return jax.lax.stop_gradient(recent.then(fit, index)), fit

        indices = xp.arange(len(lams), dtype="int32")
        return scan(step, _Recent(nothing, nothing, first, first), indices)[1]


def _predict(recent: _Recent, lams: Array, by_lars: Array | None, index: Any) -> Fit:
    """A start for `lams[index]`: from LARS, or on the line through the last two fits."""
    before, last, before_index, last_index = recent
    if by_lars is not None:
        weights = by_lars[index].T[: len(last.weights)]
        return replace(last, weights=xp.where(xp.isnan(weights), last.weights, weights))
    if len(last.history.theta) > 1:  # fits in stages jump where the released rows change
        return last
    ratio = divide(lams[index] - lams[last_index], lams[last_index] - lams[before_index])
    ratio = xp.clip(ratio, -1, 1).astype(last.weights.dtype)
    # Weights may cross 0 here. On the line, the gradient tells best which features will enter.
    names = [name for name in _LINEAR if getattr(last, name, None) is not None]
    old, new = vars(before), vars(last)
    return replace(last, **{name: new[name] + ratio * (new[name] - old[name]) for name in names})


def _lars_path(posed: tuple[Prepared, Objective] | None, lams: Array, index: Any) -> Array | None:
    """The path of the problem that the model posed at `lams[index]`, if LARS suits that."""
    if posed is None or not all(select.starts_by_lars(b, posed[1]) for b in posed[0].blocks):
        return None
    return _follow(*posed, divide(lams, lams[index]).astype(posed[0].n_samples.dtype))


@dispatched
def _follow(prepared: Prepared, objective: Objective, grid: Array) -> Array:
    def run(prepared: Prepared, objective: Objective, grid: Array) -> Array:
        prepared, found = prepared.excluding(objective.excluded), []
        for tasks in UnitTasks.of(prepared, objective):
            x, _ = lars.follow(tasks.penalised(objective, prepared.shape[0]), xp.int32(2**30), grid)
            found.append(x * (tasks.per_norm * tasks.unit)[:, None])
        return prepared.join(found).swapaxes(0, 1)

    return opaque(run, prepared, objective, grid)
