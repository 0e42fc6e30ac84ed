"""The path of any model: a built-in one, or a user's wrapper, on dense or streamed tasks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.dispatch import on_host, to_host
from jaxmtfl._models.bound_model import BoundModel, Model
from jaxmtfl._models.path import Path, PathState, init
from jaxmtfl._models.problem import is_built_in
from jaxmtfl._models.streamed.screening import in_turn
from jaxmtfl._models.validation import parameter
from jaxmtfl._numerics import divide
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks, is_streamed


class AnyPath(Protocol):
    """`scan(path.step, state, lams)` gives the fits."""

    def step(self, state: Any, lam: Any, /) -> tuple[Any, Fit]:
        """The next state, and the fit."""


class WrapperState(NamedTuple):
    """The last fit, and the path that the model inside the wrapper gave back with it."""

    last: Any
    inner: PathState = PathState()
    n_calls: int | None = 0

    def call(self, model: Model, shares: Any) -> tuple["WrapperState", Fit]:
        """Hand the state in on `warm_start`, and take the next off the fit.

        `shares` are the path's λ as multiples of this call's. Only a second fit repays a LARS path.
        """
        start = self.last
        if isinstance(start, Fit):
            asks = shares is not None and self.n_calls == 1
            shares = shares.astype(start.weights.dtype) if asks else None
            start = replace(start, _path_state=self.inner._replace(shares=shares))
        fit = model(warm_start=start)
        inner, fit = fit._path_state or PathState(), replace(fit, _path_state=None)
        n_calls = None if self.n_calls is None else self.n_calls + 1
        return WrapperState(constant(fit), inner, n_calls), fit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WrapperPath:
    """A wrapper may change λ or the tasks, so it is called at each λ."""

    model: BoundModel
    tasks: Tasks | None  # or those of `inner`, which the model knows by their identity
    lams: Array | None  # `None` if another parameter is followed
    inner: Path | None = None  # under a trace, where it has to stay outside the loop

    def step(self, state: WrapperState, lam: Any) -> tuple[WrapperState, Fit]:
        """The next state, and the fit."""
        model = partial(self.model, self.tasks or self.inner.tasks, lam)  # type: ignore[union-attr]
        if self.inner is not None:
            state = state._replace(inner=state.inner._replace(path=self.inner))
        state, fit = state.call(model, None if self.lams is None else divide(self.lams, lam))
        if self.inner is not None:
            state = state._replace(inner=state.inner._replace(path=None))
        return state, to_host(fit)


def init_any(
    model: BoundModel, tasks: Tasks, lams: Array, progress: bool | None = None
) -> tuple[AnyPath, Any]:
    """A path and its first state. It has to be stepped through these falling `lams`."""
    path: AnyPath
    state: Any
    warm_start = model.options.get("warm_start")
    if is_built_in(model.function) and model.follows_lam:
        lams = parameter(model.followed or "lams", lams, tasks, shape=lams.shape)
        path, state = init(model.problem(tasks, lams[0]), tasks, warm_start, lams)
    else:
        path = WrapperPath(model, tasks, lams if model.follows_lam else None)
        state = WrapperState(warm_start)
        if not on_host():
            path, state = _with_fixed_shapes(path, lams[0])
    if not is_streamed(tasks):
        return path, state

    def step(lam: Any, last: Any) -> tuple[Any, Any]:
        return path.step(last[0], lam)

    steps: Any = in_turn(tasks, list(lams), step, (state, None), progress)
    return _Screened(fit for _, fit in steps), None


@dataclass
class _Screened:
    """Screening makes several fits ahead, and tests them in one pass."""

    fits: Iterator[Fit]

    def step(self, state: None, _: Any) -> tuple[None, Fit]:
        return state, next(self.fits)


def _with_fixed_shapes(path: WrapperPath, lam: Array) -> tuple[WrapperPath, WrapperState]:
    """Two calls show the shapes of the state, and prepare the tasks. XLA drops the rest of them."""
    state = path.step(WrapperState(None), lam)[0]
    last, (inner, starts, _), _ = path.step(state._replace(last=_zeros(state.last)), lam)[0]
    tasks = None if inner and inner.tasks is path.tasks else path.tasks
    first = WrapperState(_zeros(last), PathState(None, _zeros(starts)), None)
    return replace(path, tasks=tasks, inner=inner), first


def _zeros(tree: Any) -> Any:
    return jax.tree.map(xp.zeros_like, tree)
