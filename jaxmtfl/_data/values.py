"""Which values count as numbers, in an array or in a table's column."""

import sys
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmtfl._data.spellings import disguise_of, spells_number
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import listed


def real_numbers(array: Any, name: str, column: str = "", parse_text: bool = True) -> Any:
    """`array` in a real dtype, with NaN for a missing object.

    Args:
        array: A NumPy or JAX array.
        name: The argument that it came from.
        column: The `repr` of its column, if that argument is a table.
        parse_text: Read objects like `"007"` as numbers, with a warning, or else refuse them.
    """
    held, text = str(array.dtype), set[type]()
    if array.dtype == object:
        kinds = set(map(type, array.flat)) - set(_missing_kinds())
        text = {kind for kind in kinds if issubclass(kind, str | bytes)}
        others = sorted(kind.__name__ for kind in kinds - text if not _is_real(kind))
        held = others[0] if others else "text"
        numbers = None if others or (text and not parse_text) else _as_floats(array)
        if numbers is not None:
            if text:
                subject = f"Column {column} of {name}" if column else name
                warn(f"{subject} holds text, which was read as numbers. Convert or encode it.")
            return numbers
    elif array.dtype.kind not in "mM" and any(
        jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)
    ):
        return array
    if held == "text" and text:
        values = dict.fromkeys(own for own in array.flat if not is_missing(own))
        if disguise := disguise_of(values):
            raise ValueError(f"{f'Column {column}' if column else name} holds {disguise}")
        words = [own for own in values if not spells_number(own)]
        held += f" such as {listed(words, 2)}" * (0 < 2 * len(words) < len(values))
    if column:
        raise ValueError(
            f"Column {column} holds {held}, but {name} must hold real numbers. Encode it, or "
            "leave it out."
        )
    raise ValueError(f"{name} must hold real numbers, not {held}. Encode it first.")


def plain(label: Any) -> Any:
    """A label as Python writes it. NaN, NaT and NA become one object, which containers can find."""
    if type(label) is tuple:
        return tuple(map(plain, label))
    if label is not None and isinstance(label, Hashable) and is_missing(label):
        return np.nan
    is_time = isinstance(label, np.datetime64 | np.timedelta64)  # whose item may be an integer
    return label.item() if isinstance(label, np.generic) and not is_time else label


def is_missing(label: Any) -> bool:
    """Whether `label` is `None`, NaN, NaT or NA."""
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA is neither true nor false
        return True


def _missing_kinds() -> tuple[type, ...]:
    return type(None), type(getattr(sys.modules.get("pandas"), "NA", None))


def _is_real(kind: type) -> bool:
    unreal = np.datetime64 | np.timedelta64 | np.complexfloating | complex
    return hasattr(kind, "__float__") and not issubclass(kind, unreal)


def _as_floats(objects: np.ndarray) -> np.ndarray | None:
    missing = _missing_kinds()
    try:
        floats = [np.nan if isinstance(item, missing) else float(item) for item in objects.flat]
    except (TypeError, ValueError, OverflowError):
        return None
    return np.reshape(floats, objects.shape)
