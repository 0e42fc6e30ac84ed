"""What a study's functions allow a compiled program to do."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmtfl._backend import compat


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


def require_pure(draw: Callable[..., Any]) -> None:
    """Raise if a generator has a random state of its own, which a program would freeze."""
    key = jax.eval_shape(jax.random.key, 0)
    has_one_trace = compat.trace(draw, key).fingerprint == compat.trace(draw, key).fingerprint
    if not has_one_trace and not repeats(draw):
        raise ValueError(
            "generate gives other data at each call with one key, as it does if it draws from "
            "NumPy. Compiled, it would give every seed the same draw. Draw with jax.random from "
            "the key, or give study compiled=False."
        )


def repeats(draw: Callable[..., Any]) -> bool:
    """Whether two calls with one key give the same arrays."""
    first, second = (jax.tree.leaves(draw(jax.random.key(0))) for _ in range(2))
    return len(first) == len(second) and all(map(_are_equal, first, second))


def ignores_key(draw: Callable[..., Any]) -> bool:
    """Whether nothing that it returns depends on the key."""
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0)))
    try:
        jax.eval_shape(jax.vmap(draw, out_axes=None), keys)
    except Exception:  # an output varies, or the function has no rule for `vmap`
        return False
    return True


def changes_shapes(
    generate: Callable[..., Any], setting: Mapping[str, Any], name: str, values: list[Any]
) -> bool:
    """Whether a condition has to be compiled in, as the generator cannot take it traced."""
    if not all(type(value) in (int, float) for value in values):
        return True

    def draw(key: Any, value: Any) -> Any:
        return generate(key, **{**setting, name: value})

    key = jax.eval_shape(jax.random.key, 0)
    try:
        traced = jax.eval_shape(draw, key, np.array(values)[0].item())
    except Exception:  # it passed while it was concrete
        return True
    return any(
        _form(jax.eval_shape(partial(draw, value=value), key)) != _form(traced) for value in values
    )


def _form(shapes: Any) -> Any:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)]


def _are_equal(first: Any, second: Any) -> bool:
    if not hasattr(first, "__array__") and not np.isscalar(first):
        return True  # there is no telling
    if jax.dtypes.issubdtype(getattr(first, "dtype", float), jax.dtypes.prng_key):
        first, second = map(jax.random.key_data, (first, second))
    first, second = np.asarray(first), np.asarray(second)
    return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
