"""How far down an effect's ranking the features stay closely correlated."""

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import put, xp
from jaxmtfl._backend.batch import as_members
from jaxmtfl._backend.linalg import gram
from jaxmtfl._backend.loops import loop
from jaxmtfl._inclusion.slots import Slots
from jaxmtfl._numerics import count
from jaxmtfl._solvers.preprocess import Prepared

_CLOSE = 0.5
_N_COMPARED = 128


def count_correlated(prepared: Prepared, slots: Slots) -> Array:
    """`(slots,)` how many of each effect's likeliest features are all close to each other.

    Correlations are those of the task in which the effect is strongest. If all that are
    compared are close, the rest count as close too.
    """

    def judge(state: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, counts = state
        top = xp.argsort(-slots.picks[slot], stable=True)[:_N_COMPARED]
        correlations = gram(_columns(prepared, slots.main_task[slot], top))
        loose = xp.tril(xp.abs(correlations) < _CLOSE, -1).any(1)
        n_close = count(xp.cumsum(loose, dtype=np.int32) == 0)
        return slot + 1, put(counts, slot, xp.where(loose.any(), n_close, slots.picks.shape[1]))

    first = xp.int32(0), xp.zeros_like(slots.main_task)
    return loop(lambda state: state[0] < slots.n_effects, judge, first)[1]


def _columns(prepared: Prepared, task: Array, features: Array) -> Array:
    """A task's unit columns, among zeros for the blocks that it is not in."""
    parts = []
    for block, members in zip(prepared.blocks, prepared.task_numbers, strict=True):
        is_task = xp.asarray(members, np.int32) == task
        columns = block.design.columns(*as_members((is_task.argmax(), features))).reshape(
            len(features), -1
        )
        parts.append(xp.where(is_task.any(), columns, 0))
    return xp.concatenate(parts, axis=1)
