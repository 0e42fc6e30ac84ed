"""How far down an effect's ranking the features stay closely correlated."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._inclusion.ascent import Effects
from jaxmtfl._inclusion.problem import Blocks
from jaxmtfl._numerics import count
from jaxmtfl._programs.arrays import indices_of_largest

_CLOSE = 0.5
_N_COMPARED = 128


def count_correlated(blocks: Blocks, effects: Effects) -> Array:
    """`(slots,)` how many of each effect's likeliest features are all close to each other.

    Correlations are those of the task in which the effect is strongest. If all that are
    compared are close, the rest count as close too.
    """
    n_features = effects.picks.shape[1]

    def judge(slot: Array, counts: Array) -> Array:
        top = indices_of_largest(effects.picks[slot], min(_N_COMPARED, n_features))
        columns = _columns(blocks, effects.main_task[slot], top)
        loose = jnp.tril(jnp.abs(columns.T @ columns) < _CLOSE, -1).any(1)
        n_close = count(jnp.cumsum(loose, dtype=jnp.int32) == 0)
        return counts.at[slot].set(jnp.where(loose.any(), n_close, n_features))

    return jax.lax.fori_loop(jnp.int32(0), effects.count, judge, 0 * effects.main_task)


def _columns(blocks: Blocks, task: Array, features: Array) -> Array:
    """A task's unit columns, among rows of zeros for the blocks that it is not in."""
    parts = []
    for block in blocks:
        design, place = jnp.divmod(task, block.n_free.shape[1])
        root = jnp.where((task >= 0) & (task < block.n_free.size), block.root[design, place], 0)
        centred = block.X[design][:, features] - block.mean[design, place, features][None]
        parts.append(root[:, None] * centred * block.scale[design, place, features][None])
        task -= block.n_free.size
    return jnp.concatenate(parts)
