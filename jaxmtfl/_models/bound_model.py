"""A model's function with its keyword options: what `path`, tuning and studies are given.

It becomes a `Model` once the tasks and the other parameters of a grid are known.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmtfl._arguments import as_pytree, unbind, unmasked
from jaxmtfl._backend.dispatch import hosting, is_eager, is_on_host, using_jax
from jaxmtfl._backend.snapshots import run_afresh
from jaxmtfl._data.container import Tasks, is_streamed
from jaxmtfl._data.name_order import by_feature
from jaxmtfl._models.adapter import Wrapper, without_standardize
from jaxmtfl._models.groups_and_bounds import bound_arrays, group_numbers
from jaxmtfl._models.model import BuiltIn, Model, Path, value_maker
from jaxmtfl._models.problem import parameter
from jaxmtfl._results.cross_validation import held_fit
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.names import Names

T = TypeVar("T")
ModelFunction = Callable[..., Fit]

_NO_NAMES = Names()
_STATIC = {"static": True}
_READERS: dict[str, Any] = {"feature_groups": group_numbers, "bounds": bound_arrays}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BoundModel:
    """A function with its keyword options, and the parameter that a path follows."""

    function: ModelFunction
    traced: dict[str, Any]
    static: tuple[tuple[str, Any], ...] = field(default=(), metadata=_STATIC)
    followed: str | None = field(default=None, metadata=_STATIC)  # else it is passed second
    follows_lam: bool = field(default=True, metadata=_STATIC)
    scales_tasks: bool = field(default=False, metadata=_STATIC)  # see `without_standardize`

    @classmethod
    def of(cls, function: ModelFunction, options: Mapping[str, Any]) -> "BoundModel":
        """With the options as they are, and those that a `partial` binds to a built-in model."""
        inner, bound = unbind(function)
        return (
            cls(inner, {**bound, **options}) if value_maker(inner) else cls(function, {**options})
        )

    @classmethod
    def for_tuning(cls, function: ModelFunction, options: Mapping[str, Any]) -> "BoundModel":
        """The same, where the option `standardize` holds for any function."""
        if value_maker(unbind(function)[0]):
            return cls.of(function, options)
        options, scales_tasks = without_standardize(function, options)
        return cls(function, options, scales_tasks=scales_tasks)

    @property
    def options(self) -> dict[str, Any]:
        """The traced ones and the static ones."""
        return dict(self.static) | self.traced

    @property
    def is_built_in(self) -> bool:
        """Whether the function is one of our models, and no wrapper of one."""
        return self._as_value is not None

    def given(self, **options: Any) -> "BoundModel":
        """With more options, which are traced."""
        return replace(self, traced=self.traced | options)

    def without_start(self) -> "BoundModel":
        """For a fold, to which a start from all rows could leak its held-out labels."""
        return self.given(warm_start=None) if "warm_start" in self.options else self

    def as_pytree(self, names: Names = _NO_NAMES) -> "BoundModel":
        """For `jit`: numbers and arrays are traced, and the rest is compiled in."""
        traced: dict[str, Any] = {}
        static = []
        for name, value in self.options.items():
            if name == "penalty_factor":  # the names do not reach the traced call
                value = by_feature(name, value, names)
            if name in _READERS and value is not None:
                traced[name] = _READERS[name](value, names)
            elif value is None or isinstance(value, str | int | np.integer | np.bool_):
                static.append((name, value))
            elif callable(value):
                traced[name] = as_pytree(name, value)
            elif isinstance(value := held_fit(value), Fit | jax.Array | float):
                traced[name] = value
            else:
                traced[name] = np.asarray(unmasked(value, np.nan))
        function = as_pytree("model", self.function)
        return replace(self, function=function, traced=traced, static=tuple(static))

    def along(self, tasks: Tasks, values: Array) -> tuple[Model, Array]:
        """The model, and these values of the followed parameter as its path takes them."""
        model = self._model(tasks, values[0])
        if isinstance(model, Wrapper):
            return model, values
        if not self.follows_lam:
            return _AlongParameter(self, model), values
        return model, parameter(self.followed or "lams", values, tasks, shape=values.shape)

    def default_lams(self, tasks: Tasks) -> Array:
        """The default grid, if λ is followed."""
        return self._model(tasks, 1.0).default_lams(tasks)

    def check(self, tasks: Tasks, value: Any) -> None:
        """Raise on a bad option now. Once traced, it could only give the status `INVALID_INPUT`."""

        def call() -> None:
            self._call(self._as_value or self.function, tasks, value)

        jax.eval_shape(call)

    def run(self, function: Callable[..., T], tasks: Tasks, *more: Any) -> T:
        """`function(self, tasks, *more)`: on the host, or else as one program."""
        if runs_on_host(tasks, more):
            with hosting():
                return function(self, tasks, *more)
        return run_afresh(Partial(function, self.as_pytree(tasks._names)), tasks, *more)

    def __call__(self, tasks: Tasks, *followed: Any, **options: Any) -> Fit:
        """Call the function as its user would; `options` override the bound ones."""
        with using_jax():
            return self._call(self.function, tasks, *followed, **options)

    @property
    def _as_value(self) -> Callable[..., BuiltIn] | None:
        return value_maker(unbind(self.function)[0])

    def _model(self, tasks: Tasks, value: Any) -> BuiltIn | Wrapper:
        as_value = self._as_value
        return Wrapper(self) if as_value is None else self._call(as_value, tasks, value)

    def _call(self, function: Callable[..., T], tasks: Tasks, *followed: Any, **more: Any) -> T:
        if followed and self.followed is not None:
            return function(tasks, **self.options | more | {self.followed: plain(*followed)})
        return function(tasks, *followed, **self.options | more)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AlongParameter:
    """A built-in model, and then its path, along a parameter other than λ."""

    bound: BoundModel
    inner: Any

    def init(self, tasks: Tasks, *_: Any, **__: Any) -> tuple[Path, Any]:
        path, starts = self.inner.init(tasks, None, (None, None))
        return replace(self, inner=path), starts

    def step(self, starts: Any, value: Any) -> tuple[Any, Fit]:
        tasks = self.inner.tasks
        model: Any = self.bound._model(tasks, value)
        path, starts = model.init(tasks, None, (self.inner, starts))
        return path.step(starts, model.problem.lam)


def runs_on_host(tasks: Tasks, *values: Any) -> bool:
    """Whether NumPy can do a run of fits. Under a transformation, a wrapper may hold tracers."""
    return is_streamed(tasks) or (is_eager() and is_on_host((tasks, values)))


def plain(number: Any) -> Any:
    """A Python number in place of NumPy's."""
    return number.item() if isinstance(number, np.generic | np.ndarray) else number
