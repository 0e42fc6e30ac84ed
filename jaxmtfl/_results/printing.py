"""A fit in a few lines."""

from dataclasses import fields
from typing import Any

import jax
import numpy as np

from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._results.failures import FIRST_FAILURE, Status
from jaxmtfl._results.names import listed


def describe(fit: Any) -> str:
    """The model, the status, the shape and the selected features of a fit or a batch of them."""
    kind = type(fit).__name__
    if len(getattr(fit.weights, "shape", ())) < 2:  # `jax.tree.map` can put anything in a fit
        shown = (f"{f.name}={getattr(fit, f.name)!r}" for f in fields(fit) if f.repr)
        return f"{kind}({', '.join(shown)})"
    *batch, n_features, n_tasks = fit.weights.shape
    title = f"{kind} of {fit._origin.model}" if fit._origin.model else kind
    shape = f"{counted(n_features, 'feature')} x {counted(n_tasks, 'task')}, {fit.weights.dtype}"
    lines = {
        "status": _status(fit.status) if is_known(fit.status) else "not yet known",
        "weights": shape,
        "selected": _selected(fit) if is_known(fit.weights) else "not yet known",
    }
    if batch and is_known(fit.lam) and np.size(fit.lam):
        lines["lam"] = f"{np.max(np.asarray(fit.lam)):.4g} to {np.min(np.asarray(fit.lam)):.4g}"
    title += f", a batch of {' x '.join(map(str, batch))}" if batch else ""
    return in_lines(title, lines)


def in_lines(title: str, lines: dict[str, str]) -> str:
    """A title, and under it each label with its text."""
    return "\n".join([title, *(f"  {label + ':':<10}{text}" for label, text in lines.items())])


def is_known(array: Any) -> bool:
    """Whether it is a concrete array. `jax.tree.map` can put anything in a result."""
    return isinstance(array, jax.Array | np.ndarray | np.generic | int) and not is_traced(array)


def _status(status: Any) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    names = {int(status): status.name for status in Status}
    return ", ".join(
        (f"{count} " if np.ndim(status) else "")
        + names.get(code, str(code))
        + (" (not converged)" if code >= FIRST_FAILURE else "")
        for code, count in zip(codes.tolist(), counts, strict=True)
    )


def _selected(fit: Any) -> str:
    used = (np.asarray(fit.weights) != 0).any(axis=-1)
    counts, names = used.sum(axis=-1), fit._names.features
    extremes = sorted({counts.min(), counts.max()}) if counts.size else [0]
    text = f"{' to '.join(map(str, extremes))} of {counted(used.shape[-1], 'feature')}"
    if names is None or used.shape != (len(names),) or not used.any():
        return text
    return f"{text}: {listed([names[row] for row in np.flatnonzero(used)])}"


def counted(number: int, noun: str) -> str:
    """As in "1 task" and "2 tasks"."""
    return f"{number} {noun}{'s' * (number != 1)}"
