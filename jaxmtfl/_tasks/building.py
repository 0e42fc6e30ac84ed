"""`make_tasks`: three layouts in, one pytree out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmtfl._arguments import is_traced
from jaxmtfl._memory import require_memory
from jaxmtfl._tasks.checks import check_features, check_not_empty, check_samples
from jaxmtfl._tasks.container import Group, Tasks
from jaxmtfl._tasks.packing import Packing
from jaxmtfl._tasks.reading import floating_dtype, read_designs, read_per_sample

_FAR_FROM_ZERO = 100  # a column this many ranges from 0 loses two digits when it is rounded


def make_tasks(X: Any, y: Any, sample_weight: Any = None) -> Tasks:
    """Gather m regression tasks over the same d features.

    Args:
        X: `(m, n, d)` for one design a task, a list of m arrays `(n_i, d)` for tasks of
            different sizes, or `(n, d)` for a design that all tasks share.
        y: `(m, n)`, a list of m arrays `(n_i,)`, or `(n, m)`, to match `X`. NaN marks a
            missing label.
        sample_weight: Laid out like `y`; `(n,)` serves all tasks of a shared design. Weight 2
            counts a row twice, and 0 leaves it out.

    Raises:
        ValueError: For shapes that disagree and for values that no model can take. Where a
            value is traced, the fit has `Status.INVALID_INPUT` instead.

    Examples:
        >>> make_tasks([np.ones((5, 3)), np.ones((8, 3))], [np.ones(5), np.ones(8)])
        Tasks(2 tasks, 5 to 8 rows, 3 features, list)
    """
    layout, designs = read_designs(X)
    targets = read_per_sample("y", y, layout, designs)
    if sample_weight is None:
        weights = jax.tree.map(lambda target: np.ones(target.shape), targets)
    else:
        weights = read_per_sample("sample_weight", sample_weight, layout, designs)
    if layout == "shared":
        weights = _one_row_a_task(weights, targets.shape)

    sizes = [len(t) for t in targets] if layout == "list" else [targets.shape[1]] * len(targets)
    packing = Packing.of(layout, sizes)
    check_not_empty(packing, jax.tree.leaves(designs)[0].shape[-1])
    dtype = floating_dtype(designs, targets)
    require_memory(sum(x.size for x in jax.tree.leaves(designs)) * dtype.itemsize, "X")

    designs, offsets = _take_out_offsets(designs, dtype)
    task_axis = 0 if layout == "shared" else 1
    groups = []
    for members, stack, target, weight in zip(
        packing.members,
        pack_designs(designs, packing, dtype),
        _pack(targets, packing, dtype),
        _pack(weights, packing, dtype),
        strict=True,
    ):
        offset = None if offsets is None else offsets[[0] if layout == "shared" else list(members)]
        group = Group(stack, _add_axis(target, task_axis), _add_axis(weight, task_axis), offset)
        check_samples(group, members)
        groups.append(jax.tree.map(_to_device, group))
    return Tasks(tuple(groups), packing)


def pack_designs(designs: Any, packing: Packing, dtype: np.dtype) -> list[Any]:
    """Each group's X, checked."""
    stacks = _pack(designs, packing, dtype)
    check_features(stacks, packing)
    return stacks


def _pack(values: Any, packing: Packing, dtype: np.dtype) -> list[Any]:
    with np.errstate(over="ignore"):  # the checks report what overflows
        if packing.layout == "list":
            return packing.pad(values, dtype)
        return [values if values.dtype == dtype else values.astype(dtype)]


def _add_axis(array: Any, axis: int) -> Any:
    return np.expand_dims(array, axis) if not is_traced(array) else jnp.expand_dims(array, axis)


def _to_device(array: Any) -> jax.Array:
    if isinstance(array, jax.Array):
        return array
    # A copy, or tasks would change when the user later writes into the array.
    return jax.block_until_ready(jax.device_put(array, may_alias=False))


def _one_row_a_task(weights: Any, shape: tuple[int, int]) -> Any:
    if len(weights) not in (1, shape[0]):
        raise ValueError(
            f"sample_weight has {len(weights)} columns, but y has {shape[0]} tasks. Give it the "
            f"shape {shape[::-1]} or ({shape[1]},)."
        )
    return (jnp if is_traced(weights) else np).broadcast_to(weights, shape)


def _take_out_offsets(designs: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Move columns that are far from 0 towards it, before rounding destroys their spread."""
    arrays = jax.tree.leaves(designs)
    on_host = all(isinstance(array, np.ndarray) for array in arrays)
    if not on_host or all(np.can_cast(array.dtype, dtype) for array in arrays):
        return designs, None
    low = np.array([design.min(axis=0) for design in designs], float)
    high = np.array([design.max(axis=0) for design in designs], float)
    with np.errstate(all="ignore"):
        far = (np.abs(low) > _FAR_FROM_ZERO * (high - low)) & (high > low)
        offsets = np.where(far, low, 0).astype(dtype)
    if not far.any() or not np.isfinite(offsets).all():
        return designs, None
    moved = [design - offset.astype(float) for design, offset in zip(designs, offsets, strict=True)]
    return (moved if isinstance(designs, list) else np.stack(moved)), offsets
