"""From a loss function to the `Datafit` behind it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jax import Array

from jaxmtfl._arguments import as_pytree, nonnegative, unbind
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._objective.datafits.custom import CustomDatafit

F = TypeVar("F", bound=Callable[..., Any])


class _Declared:
    """A public loss function, with the class that describes it."""

    def __init__(self, function: Callable[..., Array], kind: type[Datafit]) -> None:
        functools.update_wrapper(self, function)
        self._function, self.kind, self._name = function, kind, function.__name__

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        return self._function(*args, **kwargs)

    def __reduce__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"losses.{self._name}"


def declares(kind: type[Datafit]) -> Callable[[F], F]:
    """Attach a `Datafit` to a function, whose keywords are that class's fields."""

    def declare(function: F) -> F:
        return cast(F, _Declared(function, kind))

    return declare


def is_declared(function: Callable[..., Array]) -> bool:
    """Whether a function is a built-in loss, with or without bound parameters."""
    return isinstance(unbind(function)[0], _Declared)


def as_datafit(function: Callable[..., Array], dtype: Any) -> Datafit:
    """The `Datafit` that a function declares, with any bound parameters; else a custom one."""
    inner, parameters = unbind(function)
    if not isinstance(inner, _Declared):
        return CustomDatafit.of(as_pytree("loss", function), dtype)
    if unknown := parameters.keys() - vars(inner.kind()).keys():
        raise ValueError(f"A model cannot take {inner!r} with {', '.join(unknown)} bound to it.")
    fields = vars(inner.kind(**parameters))
    checked = {k: nonnegative(k, value, dtype, allow_zero=False) for k, value in fields.items()}
    return inner.kind(**checked)
