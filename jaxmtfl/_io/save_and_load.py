"""`save` and `load`."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import jax

from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._docstrings import documented
from jaxmtfl._fork_guard import require_own_process
from jaxmtfl._io.archive import blaming, read_archive, write_archive
from jaxmtfl._io.encoding import RESULTS, VERSION, decode, encode
from jaxmtfl._results.precision import warn_of_narrowing


@documented()
def save(path: str | os.PathLike[str], fit: Any) -> None:
    """Write a result to a file that holds no pickle, and that later releases will read.

    The write is atomic: `path` holds either what it held before or the whole result.

    Args:
        path: The file's name, used as it is.
        fit: Any fit or batch of fits, or the result of `cross_validate`, `inclusion`,
            `stability_selection` or `study`.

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
    if any(narrowed):
        warn_of_narrowing(str(path))
    return result
