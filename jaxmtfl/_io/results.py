"""`save` and `load`: results as JSON and named arrays. docs/files.md describes the format."""

import datetime
import decimal
import math
import os
import re
from collections.abc import Callable
from dataclasses import fields
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmtfl._assessment.report import Assessment
from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._data.values import plain
from jaxmtfl._docstrings import documented
from jaxmtfl._environment import require_own_process
from jaxmtfl._inclusion.result import Inclusion
from jaxmtfl._io.archive import blaming, read_archive, write_archive
from jaxmtfl._io.shapes import disagreement
from jaxmtfl._results.cross_validation import CrossValidation
from jaxmtfl._results.failures import warn
from jaxmtfl._results.fit import DirtyFit, Filling, Fit, HeldOut, History, Origin, RobustFit
from jaxmtfl._results.labelled import warn_of_narrowing
from jaxmtfl._results.names import Names
from jaxmtfl._results.prior import Prior, TransferFit
from jaxmtfl._studies.results import Study
from jaxmtfl._tuning.autofit.report import AutoFit, Candidate
from jaxmtfl._tuning.stability import Stability

VERSION = 6
"""Raise it whenever a stored field or kind changes. A field added later needs a default."""

_FITS = Fit, RobustFit, DirtyFit, AutoFit, TransferFit
RESULTS = (*_FITS, Inclusion, CrossValidation, Stability, Assessment, Prior, Study)
_LABELS = {"names", "conditions", "models", "errors", "key"}  # where any object may stand
_PARTS = History, Origin, Names, Candidate, Filling, HeldOut
KINDS = {kind.__name__: kind for kind in (*RESULTS, *_PARTS)}


@documented()
def save(path: str | os.PathLike[str], fit: Any) -> None:
    """Write a result to a file that holds no pickle, and that later releases will read.

    The write is atomic: `path` holds either what it held before or the whole result.

    Args:
        path: The file's name, used as it is.
        fit: Any fit or batch of fits, or the result of `cross_validate`, `inclusion`,
            `stability_selection`, `assess`, `learn_prior` or `study`.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> fit = mtfl.lasso(mtfl.make_tasks([[1], [2]], [[3.0], [6.0]]), 0.1)
        >>> mtfl.save("fit.npz", fit)  # doctest: +SKIP
    """
    if type(fit) not in RESULTS:
        raise TypeError(
            f"save(path, fit) takes a {', '.join(kind.__name__ for kind in RESULTS)}, "
            f"not a {type(fit).__name__}."
        )
    if is_traced(fit):
        raise ValueError("fit is traced. Return it from the transformed function, then save it.")
    if fault := disagreement(fit):
        warn(f"{path} will not load, as {fault}. NumPy can read its arrays.")
    description, arrays = encode(fit)
    write_archive(Path(path).expanduser(), {"version": VERSION, "result": description}, arrays)


@documented(save)
def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. Nothing in the file is run.

    Where JAX has 64-bit types off, float64 arrays become float32, with a warning.

    Returns:
        The result that was saved, as the same class.

    Raises:
        ValueError: If the file is damaged, of another kind, or from a later format.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> fit = mtfl.load("fit.npz")  # doctest: +SKIP
    """
    require_own_process()
    narrowed: list[bool] = []

    def read(name: str, for_jax: bool) -> Any:
        array = read_member(name)
        if not for_jax:
            return array
        narrowed.append(
            array.dtype.kind == "f" and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
        )
        return jax.device_put(array)

    damage = partial(blaming, f"{path} was not written by jaxmtfl.save")
    with read_archive(Path(path).expanduser(), damage) as (header, read_member):
        with damage():
            is_newer = header["version"] > VERSION
        if is_newer:
            raise ValueError(
                f"{path} has format version {header['version']}, and this jaxmtfl reads up to "
                f"{VERSION}. Upgrade to a newer jaxmtfl."
            )
        with damage():
            result = decode(header["result"], read)
            if type(result) not in RESULTS:
                raise ValueError("it holds no result")
            if fault := disagreement(result):
                raise ValueError(fault)
    if any(narrowed):
        warn_of_narrowing(str(path))
    return result


def _read_float(text: str) -> float:
    return plain(float(text))


def _read_datetime(text: str) -> datetime.datetime:
    """Only pandas' subclass has nanoseconds, and equals a zoned time during a clock change."""
    time = datetime.datetime.fromisoformat(text)
    if time.tzinfo is None and not re.search(r"\.\d{7}", text):
        return time
    try:
        import pandas

        return pandas.Timestamp(text)
    except (ImportError, ValueError):  # pandas is absent, or does not reach so far
        return time


# Values that JSON lacks: their type, and how they are read from their text. Subclasses come first.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, _read_float),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "datetime": (datetime.datetime, _read_datetime),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "datetime64": (np.datetime64, np.datetime64),
}


def stored_fields(kind: Any) -> dict[str, str]:
    """Each field's name in a file, and its name in the class."""
    return {field.name.lstrip("_"): field.name for field in fields(kind)}


def encode(result: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """The description of a result, and the arrays that it names."""
    arrays: dict[str, np.ndarray] = {}
    as_strings = set()

    def describe(value: Any, *place: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind in "OUT" and "conditions" in place:
            value = value.tolist()
        if isinstance(value, jax.Array | np.ndarray):
            name = ".".join(map(str, place))
            arrays[name] = np.asarray(value)
            if arrays[name].dtype.kind not in "biuf":
                raise ValueError(f"{name} holds {value.dtype}, which cannot be stored. Cast it.")
            return {"jax" if isinstance(value, jax.Array) else "numpy": name}
        if type(value) in KINDS.values():
            names = stored_fields(value).items()
            described = {key: describe(getattr(value, name), *place, key) for key, name in names}
            return {type(value).__name__: described}
        if isinstance(value, tuple | list):
            items = [describe(item, *place, index) for index, item in enumerate(value)]
            return {"tuple" if isinstance(value, tuple) else "list": items}
        if isinstance(value, dict):
            pairs = enumerate(value.items())
            return {
                "dict": [
                    [describe(k, *place, "key"), describe(v, *place, i)] for i, (k, v) in pairs
                ]
            }
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            value = value.item()
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        for tag, (kind, _) in _AS_TEXT.items():
            if isinstance(value, kind) and str(value) != "NaT":
                return {tag: str(value)}
        if _LABELS.isdisjoint(place):
            raise TypeError(f"{'.'.join(map(str, place))} is {value!r}, which cannot be stored.")
        as_strings.add(type(value).__name__)
        return str(value) if "names" in place else _name_of(value)

    description = describe(result)
    if as_strings:
        warn(f"Names of type {', '.join(sorted(as_strings))} are saved as text, and load as text.")
    return description, arrays


def _name_of(label: Any) -> str:
    """That of a function or of a member of an enum, and the text of anything else."""
    return str(label.name if isinstance(label, Enum) else getattr(label, "__name__", label))


def decode(description: Any, read: Callable[[str, bool], Any]) -> Any:
    """Undo `encode`. `read(name, for_jax)` gives an array."""
    if not isinstance(description, dict):
        return description
    ((tag, content),) = description.items()
    if tag in ("jax", "numpy"):
        return read(content, tag == "jax")
    if tag in ("tuple", "list"):
        return (tuple if tag == "tuple" else list)(decode(item, read) for item in content)
    if tag == "dict":
        return {decode(key, read): decode(value, read) for key, value in content}
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][1](content)
    if tag not in KINDS:
        raise ValueError(f"it holds the unknown kind {tag!r}")
    names = stored_fields(KINDS[tag])
    return KINDS[tag](**{names[key]: decode(value, read) for key, value in content.items()})
