"""A model with its options, as a value that can pass through `jit`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmtfl._arguments import as_pytree, unbind, unmasked
from jaxmtfl._backend.dispatch import hosting, is_eager, is_on_host, using_jax
from jaxmtfl._backend.snapshots import run_afresh
from jaxmtfl._models.groups_and_bounds import bound_arrays, group_numbers
from jaxmtfl._models.problem import Problem, is_built_in, problem_of
from jaxmtfl._results.cross_validation import held_fit
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.names import Names
from jaxmtfl._tasks.container import Tasks, is_streamed
from jaxmtfl._tasks.name_order import by_feature

T = TypeVar("T")
Model = Callable[..., Fit]

_NO_NAMES = Names()
_READERS: dict[str, Any] = {"feature_groups": group_numbers, "bounds": bound_arrays}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BoundModel:
    """A model with its keyword options, and the parameter that a path follows."""

    model: Model
    traced: dict[str, Any]
    static: tuple[tuple[str, Any], ...] = field(default=(), metadata={"static": True})
    followed: str | None = field(default=None, metadata={"static": True})  # else it goes second
    follows_lam: bool = field(default=True, metadata={"static": True})

    @classmethod
    def on_host(cls, model: Model, options: Mapping[str, Any]) -> "BoundModel":
        """With the options as they are."""
        function, bound = unbind(model)
        return cls(function, bound | options) if is_built_in(function) else cls(model, {**options})  # type: ignore[operator]

    @classmethod
    def of(cls, model: Model, options: Mapping[str, Any], names: Names = _NO_NAMES) -> "BoundModel":
        """As a pytree, in which numbers and arrays are traced, and the rest is compiled in."""
        given, static = cls.on_host(model, options), []
        traced: dict[str, Any] = {}
        for name, value in given.traced.items():
            if name == "penalty_factor":  # the names do not reach the traced call
                value = by_feature(name, value, names)
            if name in _READERS and value is not None:
                traced[name] = _READERS[name](value, names)
            elif value is None or isinstance(value, str | int | np.integer | np.bool_):
                static.append((name, value))
            elif callable(value):
                traced[name] = as_pytree(name, value)
            else:
                value = held_fit(value)
                traced[name] = value if isinstance(value, Fit | jax.Array) else _as_array(value)
        return cls(as_pytree("model", given.model), traced, tuple(static))

    @property
    def function(self) -> Model:
        """The model itself."""
        return unbind(self.model)[0]

    @property
    def options(self) -> dict[str, Any]:
        """Of both kinds."""
        return dict(self.static) | self.traced

    def given(self, **options: Any) -> "BoundModel":
        """With more options, which are traced."""
        return replace(self, traced=self.traced | options)

    def problem(self, tasks: Tasks, lam: Any) -> Problem:
        """What a built-in model solves."""
        return self._call(partial(problem_of, self.function), tasks, lam)

    def __call__(self, tasks: Tasks, *followed: Any, **options: Any) -> Fit:
        """Call the model as its user would; `options` override the bound ones."""
        with using_jax():
            return self._call(self.model, tasks, *followed, **options)

    def _call(self, function: Callable[..., T], tasks: Tasks, *followed: Any, **more: Any) -> T:
        if followed and self.followed is not None:
            return function(tasks, **self.options | more | {self.followed: plain(*followed)})
        return function(tasks, *followed, **self.options | more)


def runs_on_host(tasks: Tasks, *values: Any) -> bool:
    """Whether NumPy can do a run of fits. Under a transformation, a wrapper may hold tracers."""
    return is_streamed(tasks) or (is_eager() and is_on_host((tasks, values)))


def run_with(
    function: Callable[..., T], model: Model, options: Mapping[str, Any], tasks: Tasks, *more: Any
) -> T:
    """`function(BoundModel, tasks, *more)`: on the host, or else as one program."""
    if runs_on_host(tasks, more):
        with hosting():
            return function(BoundModel.on_host(model, options), tasks, *more)
    return run_afresh(Partial(function, BoundModel.of(model, options, tasks._names)), tasks, *more)


def check_options(model: Model, /, *arguments: Any, **options: Any) -> None:
    """Trace a call while its options are concrete: a bad one raises, and is no mere status."""
    is_known = is_built_in(unbind(model)[0])
    function, bound = unbind(model) if is_known else (model, {})
    call = partial(problem_of, function) if is_known else function
    jax.eval_shape(lambda: call(*arguments, **bound | options))


def plain(number: Any) -> Any:
    """A Python number in place of NumPy's."""
    return number.item() if isinstance(number, np.generic | np.ndarray) else number


def _as_array(value: Any) -> Any:
    return value if isinstance(value, float) else np.asarray(unmasked(value, np.nan))
