"""Making sure that a compiled study means what a plain loop would."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmtfl._backend import compat
from jaxmtfl._backend.snapshots import run_afresh
from jaxmtfl._data.container import Tasks
from jaxmtfl._results.failures import warn
from jaxmtfl._studies.chunks import bytes_of_draw
from jaxmtfl._studies.outcomes import tasks_of
from jaxmtfl._studies.specification import Specification

_ROUNDING = 64


@jax.tree_util.register_static
@dataclass(frozen=True)
class CompiledIn:
    """What is not traced. A program's snapshot tells it apart, so the values need no hash."""

    keywords: dict[str, Any] = field(compare=False)  # of the generator
    by_stage: bool = False


class Group(NamedTuple):
    """Conditions that share a program."""

    fixed: dict[str, Any]  # the generator's keywords that are compiled in
    traced: dict[int, dict[str, float]]  # the others, by the condition's number
    shapes: Any  # of the data


def group_conditions(given: Specification, n_seeds: int, budget: float) -> list[Group]:
    """Check the generator under every condition, and find those that can share a program."""
    generate, settings, key = given.generate, given.settings, _key_shape()
    draws = [partial(generate, **setting) for setting in settings]
    with tracing("generate"):
        # Every condition is drawn while it is concrete, so that a bad one raises.
        shapes = [jax.eval_shape(draw, key) for draw in draws]
    if not all(isinstance(tasks_of(data), Tasks) for data in shapes):
        raise ValueError(
            "generate must return tasks, or a tuple that begins with them. For other data, give "
            "compiled=False."
        )
    for draw in draws:
        require_pure(draw, "generate gives other data")
    if n_seeds > 1 and (unseeded := [own.keywords for own in draws if _ignores_key(own)]):
        warn(
            f"generate does not use its key{f' under {unseeded[0]}' if given.conditions else ''}, "
            "so every seed gets the same data. Draw with jax.random, or give compiled=False and "
            "seed NumPy from jax.random.key_data(key)."
        )
    fits_budget = max(map(bytes_of_draw, shapes)) <= budget  # else it is refused, and never drawn
    traced = [name for name in given.conditions if fits_budget and _can_trace(given, name, shapes)]
    if traced and not all(_draws_alike(generate, setting, traced) for setting in settings):
        traced = []
    found: dict[tuple[int, ...], Group] = {}
    for number, position in enumerate(np.ndindex(*map(len, given.conditions.values()))):
        index, setting = dict(zip(given.conditions, position, strict=True)), settings[number]
        fixed = {name: value for name, value in setting.items() if name not in traced}
        group = found.setdefault(tuple(map(index.get, fixed)), Group(fixed, {}, shapes[number]))  # type: ignore[arg-type]
        group.traced[number] = {name: float(setting[name]) for name in traced}
    return list(found.values())


@contextmanager
def tracing(subject: str) -> Iterator[None]:
    """Say what to do if a function needs the values that a trace hides."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        kinds = jax.errors.JAXTypeError | jax.errors.JAXIndexError
        is_from_jax = any(isinstance(own, kinds) for own in (error, error.__cause__))
        if not (is_from_jax or "Tracer" in str(error)):
            raise
        raise ValueError(
            f"{subject} cannot be compiled, as it needs concrete values, like NumPy and "
            "scikit-learn do. Give study compiled=False."
        ) from error


def require_pure(function: Callable[..., Any], fault: str) -> None:
    """Raise if a function of a key has a random state of its own, which a program would freeze."""
    first, second = (compat.trace(function, _key_shape()).fingerprint for _ in range(2))
    if first != second and not repeats(function):
        raise ValueError(
            f"{fault} at each call with one key, as it does if it draws from NumPy. Compiled, it "
            "would give every seed the same draw. Draw with jax.random from the generator's key, "
            "or give study compiled=False."
        )


def repeats(draw: Callable[..., Any]) -> bool:
    """Whether two calls with one key give the same arrays."""
    first, second = (jax.tree.leaves(draw(jax.random.key(0))) for _ in range(2))
    return len(first) == len(second) and all(map(_are_equal, first, second))


def _ignores_key(draw: Callable[..., Any]) -> bool:
    """Whether nothing that it returns depends on the key."""
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0)))
    try:
        jax.eval_shape(jax.vmap(draw, out_axes=None), keys)
    except Exception:  # an output varies, or the function has no rule for `vmap`
        return False
    return True


def _can_trace(given: Specification, name: str, shapes: list[Any]) -> bool:
    """Whether the generator takes a condition traced, and then gives the same shapes.

    A list of integers is never traced, as JAX's overflow and have no negative powers.
    """

    def keeps_shapes(setting: dict[str, Any], plain: Any) -> bool:
        arguments = _drawing(given.generate, setting, [name])
        found = jax.eval_shape(lambda draw, *rest: draw(*rest), *arguments)
        return [own.shape for own in found] == [own.shape for own in jax.tree.leaves(plain)]

    try:
        is_real = {float} <= set(map(type, given.conditions[name])) <= {int, float}
        return is_real and all(map(keeps_shapes, given.settings, shapes))
    except Exception:  # it passed while it was concrete
        return False


def _draws_alike(generate: Callable[..., Any], setting: dict[str, Any], traced: list[str]) -> bool:
    """A traced number is an array, may have fewer digits than Python's, and XLA reorders sums."""
    draw, key, values = _drawing(generate, setting, traced)
    pairs = zip(
        jax.tree.leaves(generate(key, **setting)), run_afresh(draw, key, values), strict=True
    )
    return all(_are_equal(*pair, tol=_ROUNDING) for pair in pairs)


def _drawing(generate: Any, setting: dict[str, Any], traced: list[str]) -> tuple[Any, Any, Any]:
    """A function of a key and of the traced conditions, with such arguments."""
    fixed = CompiledIn({name: value for name, value in setting.items() if name not in traced})
    values = {name: float(setting[name]) for name in traced}
    return Partial(_draw, Partial(generate), fixed), jax.random.key(0), values


def _draw(generate: Any, fixed: CompiledIn, key: Any, values: dict[str, Any]) -> list[Any]:
    return jax.tree.leaves(generate(key, **fixed.keywords, **values))


def _key_shape() -> Any:
    return jax.eval_shape(jax.random.key, 0)


def _are_equal(first: Any, second: Any, tol: float = 0) -> bool:
    """`tol` is in units of the dtype's rounding of the largest entry."""
    if not hasattr(first, "__array__") and not np.isscalar(first):
        return True  # there is no telling
    if jax.dtypes.issubdtype(getattr(first, "dtype", float), jax.dtypes.prng_key):
        first, second = map(jax.random.key_data, (first, second))
    first, second = np.asarray(first), np.asarray(second)
    if tol and first.dtype.kind == second.dtype.kind == "f":
        size = np.finfo(second.dtype).eps * np.abs(first).max(initial=0, where=np.isfinite(first))
        return np.allclose(first, second, rtol=0, atol=tol * size, equal_nan=True)
    return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
