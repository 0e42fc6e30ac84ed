"""A user's function as a `Model`. All that looks into such a wrapper is here.

A wrapper may change λ or the tasks, or make several fits, so it is called at each λ. While it runs,
the public models hand their fits to this module (see `counting_failures`), for two reasons:

- A fit that is given the wrapper's own `warm_start` goes on with the path of the last such fit. So
  it keeps the prepared tasks and the predicted starts, as a built-in path does.
- For the default grid, the wrapper is stopped at its first fit, whose λ_max is taken.
"""

import contextlib
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl import losses
from jaxmtfl._arguments import unbind
from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.compat import trace_state
from jaxmtfl._backend.dispatch import evaluate, is_traced, on_host, to_device, to_host
from jaxmtfl._backend.loops import loop
from jaxmtfl._data.container import Tasks, is_streamed
from jaxmtfl._models.grids import grid_below, largest_lam
from jaxmtfl._models.groups_and_bounds import read_bounds
from jaxmtfl._models.model import BuiltIn, Path, value_maker
from jaxmtfl._models.multistage import lasso
from jaxmtfl._models.options import OF_LAMBDA_MAX
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.screening import Screen, ScreenedPath
from jaxmtfl._models.standardization import Standardized, in_user_units, scaled_bounds
from jaxmtfl._numerics import count, divide
from jaxmtfl._objective.datafits.from_function import as_datafit
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._results.fit import Fit

if TYPE_CHECKING:
    from jaxmtfl._models.bound_model import BoundModel

_STRIDE, _MAX_STRIDES, _PRECISION = 8, 10, 1e-3  # of the search for a wrapper's λ_max


def lam_parameter(function: Callable[..., Any]) -> inspect.Parameter:
    """A model's parameter after the tasks, or an optional `lam` if its signature does not say."""
    named = [p for p in _parameters(function).values() if p.name != "warm_start"][1:2]
    if named and named[0].kind not in (named[0].VAR_POSITIONAL, named[0].VAR_KEYWORD):
        return named[0]
    return inspect.Parameter("lam", inspect.Parameter.KEYWORD_ONLY, default=None)


def without_standardize(function: Any, options: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
    """The options for a wrapper, and whether we scale its tasks for it.

    We do unless it has a parameter `standardize`, since `**options` may not reach all its fits.
    """
    options, (inner, bound) = dict(options), unbind(function)
    # The signature of a function made by `functools.wraps` is not its own.
    if "standardize" in _parameters(inner) and not hasattr(inner, "__wrapped__"):
        return options, False
    if not options.pop("standardize", False):
        return options, False
    return {
        k: v for k, v in bound.items() if k in ("loss", "fit_intercept", "bounds")
    } | options, True


@dataclass(frozen=True)
class Wrapper:
    """The `Model` of a user's function."""

    call: "BoundModel"

    def default_lams(self, tasks: Tasks) -> Array:
        """From its first fit's λ_max if that fit's λ is in proportion to its own, or by search."""
        call, tasks, _ = self._in_solved_units(tasks)
        fits = _first_fits(lambda: call(tasks, 1.0))
        own_tasks, problem = fits[0] if fits else (tasks, _lasso_like(call, tasks))
        top, at_one = largest_lam(own_tasks, problem), problem.lam
        top = xp.where((top > 0) & (at_one > 0), top / at_one, 1)
        if not _only_scales_lam(call, tasks, top, at_one):
            top = _search_lambda_max(call, tasks, constant(top))
        return grid_below(top, own_tasks, problem)

    def init(
        self,
        tasks: Tasks,
        lams: Array | None = None,
        earlier: tuple[Path, Any] | None = None,
        progress: bool | None = None,
    ) -> tuple[Any, Any]:
        """As in `Model`."""
        call, tasks, units = self._in_solved_units(tasks)
        path = WrapperPath(call, tasks, lams, units)
        state = WrapperState(call.options.get("warm_start"))
        if lams is None:
            return path, state
        if is_streamed(tasks):
            return ScreenedPath(path, tasks, state, lams, progress), None
        return (path, state) if on_host() else _with_fixed_shapes(path, lams[0])

    def _in_solved_units(self, tasks: Tasks) -> tuple["BoundModel", Tasks, Any]:
        """The call and its tasks, and the arguments of `in_user_units` if we have scaled them."""
        call, options = self.call, self.call.options
        if not call.scales_tasks:
            return call, tasks, None
        loss = as_datafit(options.get("loss", losses.squared), tasks.dtype)
        scaled, scaling = Standardized.of(tasks, loss, bool(options.get("fit_intercept")))
        bounds = None if options.get("bounds") is None else read_bounds(options["bounds"], tasks)
        if bounds is not None:
            shape = tasks.n_features, tasks.n_tasks
            sides = (side.T[: shape[0]] for side in scaled_bounds(bounds, scaling))
            call = call.given(bounds=tuple(xp.broadcast_to(side, shape) for side in sides))
        return call, replace(scaled, _buckets=to_device(scaled._buckets)), (scaling, loss, bounds)


class WrapperState(NamedTuple):
    """The wrapper's last fit, and the path and the starts of the built-in model inside it."""

    last: Any
    path: Any = None
    starts: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WrapperPath:
    """The `Path` of a user's function."""

    call: "BoundModel"
    tasks: Tasks | None  # or those of `inner`, which that path knows again by their identity
    lams: Any  # `None` for a single fit
    units: Any  # the arguments of `in_user_units`, if we have scaled the tasks
    inner: Any = None  # under a trace the built-in path is here, so that it stays outside the loop
    screen: Screen | None = field(default=None, metadata={"static": True})

    def step(self, state: WrapperState, lam: Any) -> tuple[WrapperState, Fit]:
        """As in `Path`. A single fit need not take a `warm_start`."""
        tasks, resumed = self.tasks or self.inner.tasks, [None, None]

        def fit_inside(model: BuiltIn, tasks: Tasks) -> Fit:
            if model.warm_start is not state.last:
                return _single_fit(model, tasks, self.screen)
            values = self.lams, lam, model.problem.lam
            lams = evaluate(_in_proportion, *values) if self.call.follows_lam else None
            path, starts = model.init(tasks, lams, (self.inner or state.path, state.starts))
            starts, fit = replace(path, screen=self.screen).step(starts, model.problem.lam)
            resumed[:] = None if self.inner else path, starts
            return fit

        if self.lams is None:
            fit = self.call(tasks, lam)
        else:
            with _taking_fits(fit_inside):
                fit = self.call(tasks, lam, warm_start=state.last)
        state = WrapperState(constant(fit), *resumed)
        return state, to_host(fit) if self.units is None else in_user_units(fit, *self.units)


def _in_proportion(lams: Array, lam: Array, inner_lam: Array) -> Array:
    """The grid of the fit inside a wrapper, if that only scales λ."""
    return (divide(lams, lam) * inner_lam).astype(inner_lam.dtype)


def _with_fixed_shapes(path: WrapperPath, lam: Array) -> tuple[WrapperPath, WrapperState]:
    """Two calls show the shapes of the state, and prepare the tasks. XLA drops the rest of them."""
    state = path.step(WrapperState(None), lam)[0]
    last, inner, starts = path.step(state._replace(last=_zeros(state.last)), lam)[0]
    tasks = None if inner and inner.tasks is path.tasks else path.tasks
    return replace(path, tasks=tasks, inner=inner), WrapperState(_zeros(last), None, _zeros(starts))


def _zeros(tree: Any) -> Any:
    return jax.tree.map(xp.zeros_like, tree)


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _single_fit(model: BuiltIn, tasks: Tasks, screen: Screen | None = None) -> Fit:
    path, starts = model.init(tasks)
    return replace(path, screen=screen).step(starts, model.problem.lam)[1]


def _taking_fits(fit: Callable[[BuiltIn, Tasks], Fit]) -> contextlib.AbstractContextManager[None]:
    """Have `fit` make the public models' fits, except inside a wrapper's own `jit` or loop."""
    here = trace_state()
    return counting_failures(lambda *call: (fit if trace_state() == here else _single_fit)(*call))


class _Interruption(BaseException):
    """No `Exception`, so that a wrapper's own error handling lets it pass."""


def _first_fits(run: Callable[[], Any], limit: int = 1) -> list[tuple[Tasks, Problem]]:
    """The first fits that a wrapper asks for. It is stopped before the last of them is made."""
    found = []

    def note(model: BuiltIn, tasks: Tasks) -> Fit:
        found.append((tasks, model.problem))
        if len(found) == limit:
            raise _Interruption
        return _single_fit(model, tasks)

    with contextlib.suppress(_Interruption), _taking_fits(note):
        run()
    return found


def _lasso_like(call: "BoundModel", tasks: Tasks) -> Problem:
    """What stands in for the first fit of a wrapper that shows none."""
    options = {name: value for name, value in call.options.items() if name in OF_LAMBDA_MAX}
    return value_maker(lasso)(tasks, 1.0, **options).problem  # type: ignore[misc]


def _only_scales_lam(call: "BoundModel", tasks: Tasks, top: Array, at_one: Array) -> bool:
    """Whether a wrapper makes one fit, whose λ is in proportion to its own."""
    at_two = [problem.lam for _, problem in _first_fits(lambda: call(tasks, 2.0))]
    if not at_two or not (is_traced(at_two) or np.isclose(at_two[0], 2 * at_one) & (at_one > 0)):
        return False
    return len(_first_fits(lambda: call(tasks, top), limit=2)) == 1


class _Bracket(NamedTuple):
    lam: Array  # the next to try
    low: Array  # a λ at which features are selected, or 0
    high: Array  # one at which none is, or inf
    n_unpenalised: Array  # the features that no λ removes
    n_fits: Array


def _search_lambda_max(call: "BoundModel", tasks: Tasks, guess: Array) -> Array:
    """Stride up or down until a wrapper's own result begins to select features, and bisect."""

    def attempt(last: _Bracket) -> _Bracket:
        lam, low, high, n_unpenalised, n_fits = last
        n_selected = _n_selected(to_host(call(tasks, lam)))
        gives_up = xp.isinf(high) & (n_fits == _MAX_STRIDES)
        n_unpenalised = xp.where(gives_up, n_selected, n_unpenalised)
        is_empty, low = n_selected <= n_unpenalised, xp.where(gives_up, 0, low)
        low, high = xp.where(is_empty, low, lam), xp.where(is_empty, lam, high)
        between = xp.where(low == 0, lam / _STRIDE, xp.sqrt(low) * xp.sqrt(high))
        lam = xp.where(xp.isinf(high), lam * _STRIDE, between)
        return _Bracket(lam, low, high, n_unpenalised, n_fits + 1)

    def unfinished(last: _Bracket) -> Array:
        is_wide = last.high > last.low * (1 + _PRECISION)
        return xp.where(last.low == 0, last.n_fits < 3 * _MAX_STRIDES, is_wide)

    first = _Bracket(guess, 0 * guess, guess + math.inf, xp.int32(0), xp.int32(0))
    with counting_failures():
        last = loop(unfinished, attempt, first)
    return xp.where(last.low > 0, last.high, guess)


def _n_selected(fit: Fit) -> Array:
    """The nonzero rows of the part that λ acts on."""
    departures = fit.weights if fit.common is None else fit.weights - fit.common[:, None]
    return count((next(iter(fit._parts.values()), departures) != 0).any(axis=1))
