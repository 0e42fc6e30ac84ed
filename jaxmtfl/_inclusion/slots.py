"""The effects fitted so far, and the residual that they leave."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import put, xp
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._inclusion.normalized_tasks import ByRow, UnitProblem

_SPARE = 0.25  # an effect that is less probable than this is spare


class Slots(NamedTuple):
    """Room for effects, of which the first `n_effects` are fitted."""

    n_effects: Array
    picks: Array  # (slots, d)
    claimed: Array  # (d,) their sum
    is_spare: Array  # (slots,)
    main_task: Array  # (slots,) the task in which each is strongest
    fitted: ByRow  # with a leading axis of slots
    residual: ByRow

    @classmethod
    def empty(cls, problem: UnitProblem, size: int) -> "Slots":
        """No effect yet."""
        n_features, dtype = problem.scale.shape[1], problem.scale.dtype
        return cls(
            n_effects=xp.int32(0),
            picks=xp.zeros((size, n_features), dtype),
            claimed=xp.zeros(n_features, dtype),
            is_spare=xp.zeros(size, bool),
            main_task=xp.zeros(size, np.int32),
            fitted=[xp.zeros((size, *y.shape), dtype) for y in problem.y],
            residual=problem.y,
        )

    def without(self, slot: Array) -> tuple[ByRow, Array]:
        """The residual and the claims of all effects but one."""
        residual = [r + f[slot] for r, f in zip(self.residual, self.fitted, strict=True)]
        return residual, xp.maximum(self.claimed - self.picks[slot], 0)

    def holding(self, problem: UnitProblem, slot: Array, picks: Array, mean: Array) -> "Slots":
        """The slots with an effect of `(m, d)` mean weights in one. This object is used up."""
        residual, claimed = self.without(slot)
        fitted = problem.forward(mean)
        return Slots(
            n_effects=xp.maximum(self.n_effects, slot + 1),
            picks=_store(self.picks, slot, picks),
            claimed=claimed + picks,
            is_spare=put(self.is_spare, slot, picks.sum() < _SPARE),
            main_task=put(self.main_task, slot, xp.abs(mean).sum(1).argmax().astype(np.int32)),
            fitted=[_store(f, slot, new) for f, new in zip(self.fitted, fitted, strict=True)],
            residual=list(map(xp.subtract, residual, fitted)),
        )


def _store(slots: Array, slot: Array, values: Array) -> Array:
    if not on_host():
        return slots.at[slot].set(values)
    slots[slot] = values  # in place, so that slots never used take neither time nor memory
    return slots
