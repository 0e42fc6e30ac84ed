"""`tasks_from_scores`: a t statistic z from n samples is the correlation `z / √(z² + n - 2)`."""

from typing import Any

import jax
import numpy as np

from jaxmtfl._backend.dispatch import is_traced, using_numpy
from jaxmtfl._backend.loops import stack
from jaxmtfl._data.container import Summary, Tasks
from jaxmtfl._data.input_arrays import floating_dtype, task_title
from jaxmtfl._data.name_match import Labels
from jaxmtfl._data.summaries import correlations, tables
from jaxmtfl._data.summaries.moments import as_bucket, as_tasks
from jaxmtfl._docstrings import documented
from jaxmtfl._environment import require_memory
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import Names, listed

_TOO_MUCH = 1.1


@documented()
def tasks_from_scores(z: Any, correlation: Any, n: Any, reference_size: Any = None) -> Tasks:
    """Tasks for the squared loss, from each feature's own score and the features' correlations.

    Weights are then in standard deviations of y per standard deviation of the feature. Tables are
    matched by name, in the order of `z`. Call this outside `jit`; the tasks can go inside.

    Args:
        z: `(d, m)` t statistics, each from the regression of y on one feature and an intercept,
            or a dict with a Series for each task. NaN marks a feature that a task lacks.
        correlation: `(d, d)` for all tasks, or `(m, d, d)`, or a list or dict with one for each.
            It may be rounded, singular or slightly indefinite, and a table may have more features.
        n: `(m,)` the numbers of samples, or one for all.
        reference_size: The number of samples behind the correlations, if those are not the tasks'
            own; `(m,)`, or one for all. `inclusion` then allows for their error.

    Returns:
        A `Tasks` without rows, for `inclusion` or any model with the squared loss.

    Examples:
        >>> from jaxmtfl import inclusion
        >>> linked = [[1.0, 0.8, 0.0], [0.8, 1.0, 0.0], [0.0, 0.0, 1.0]]
        >>> inclusion(tasks_from_scores([9.0, 7.0, 0.5], linked, n=5000)).sets()
        [array([0])]
    """
    if is_traced((z, correlation, n, reference_size)):
        raise ValueError("tasks_from_scores runs on the host. Call it outside jit, vmap and grad.")
    scores, names = tables.read_by_feature("z", z)
    (n_features, n_tasks), dtype = scores.shape, floating_dtype(scores)
    matrices, tasks = tables.read_matrices("correlation", correlation, names.tasks, n_tasks)
    tables.require_one_order("z", z, "correlation", matrices)
    names = Names(names.features or matrices[0].features, tasks)
    require_memory(48 * len(matrices) * n_features**2, "correlation")
    counts, sizes = (
        np.asarray(tables.read_by_task(*own, tasks, n_tasks), float)
        for own in (
            ("n", n),
            ("reference_size", np.inf if reference_size is None else reference_size),
        )
    )
    is_count = (counts > 2) & np.isfinite(counts)
    tables.reject_tasks("n", counts, is_count, tasks, "Give its number of samples, at least 3.")
    tables.reject_tasks("reference_size", sizes, sizes > 1, tasks, "Give a number of samples.")
    scores = np.asarray(scores, float).T
    _check_scores(scores, names)

    shape, found = (len(matrices), n_tasks // len(matrices)), []
    mismatch = np.zeros(n_tasks)
    with_y = scores / np.sqrt(np.square(scores) + counts[:, None] - 2)
    for matrix, members in zip(matrices, np.arange(n_tasks).reshape(shape), strict=True):
        spectrum, values = _read_correlation(matrix, scores, members, names, len(matrices) == 1)
        mismatch[members] = [correlations.mismatch(values, scores[task]) for task in members]
        found.append(correlations.reconciled(spectrum, with_y[members]))
    absent = np.isnan(scores).reshape(*shape, -1)
    panel = [v.reshape(shape).astype(dtype) for v in (1 / sizes, mismatch * np.isfinite(sizes))]
    summary = Summary(absent if absent.any() else None, *panel * (reference_size is not None))
    with using_numpy():
        (spectrum, filled, explained), counts = stack(found), counts.reshape(shape)
        bucket = as_bucket(spectrum.factors(filled), explained.clip(1), counts, counts, None)  # type: ignore[arg-type]
    for task in np.flatnonzero(explained > _TOO_MUCH)[:1].tolist():
        warn(
            f"The scores of {task_title(tasks, task)} would explain more than all of y. Check that "
            "n is its number of samples, and that correlation has the features in their order."
        )
    bucket = jax.tree.map(lambda leaf: leaf.astype(dtype), bucket)
    return as_tasks(bucket._replace(summary=summary), names)


def _check_scores(scores: np.ndarray, names: Names) -> None:
    for task, feature in np.argwhere(np.isinf(scores)).tolist():
        raise ValueError(
            f"z of {task_title(names.tasks, task)} is infinite for feature "
            f"{_labels(names, scores)[feature]!r}. Give the estimate over its standard error."
        )
    for task in np.flatnonzero(np.isnan(scores).all(axis=1)).tolist():
        raise ValueError(f"z of {task_title(names.tasks, task)} is all NaN. Remove the task.")


def _read_correlation(
    given: tables.Matrix, scores: np.ndarray, members: np.ndarray, names: Names, is_shared: bool
) -> Any:
    """The spectrum and the entries of one matrix, after any warnings about it and its scores."""
    title = "correlation" + ("" if is_shared else f" of {task_title(names.tasks, int(members[0]))}")
    features, known = _labels(names, scores), np.flatnonzero(~np.isnan(scores[members]).all(axis=0))
    # A feature without any score needs no correlations.
    if given.features and names.features and given.features != names.features:
        values = tables.in_order_of(
            [features[at] for at in known.tolist()], len(known), title, given
        )
    else:
        values = tables.in_order_of(None, len(features), title, given)[known][:, known]
    matrix = np.eye(len(features))
    matrix[np.ix_(known, known)] = values
    spectrum = correlations.repaired(matrix, title, features)
    if correlations.seems_squared(matrix, scores[members]):
        warn(
            f"{title} seems to hold squared correlations: none is negative, and their roots fit "
            "the scores better. Give r with its signs, not r²."
        )
        return spectrum, matrix
    for task in members.tolist():
        if len(suspects := correlations.flipped(matrix, scores[task])):
            warn(
                f"In {task_title(names.tasks, task)}, the sign of z for "
                f"{listed([features[at] for at in suspects])} contradicts the features that are "
                "correlated with it, as after a swap of alleles. Negate it, or set it to NaN."
            )
    return spectrum, matrix


def _labels(names: Names, scores: np.ndarray) -> Labels:
    return names.features or range(scores.shape[1])
