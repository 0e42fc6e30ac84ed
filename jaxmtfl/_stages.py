"""Multi-stage multi-task feature learning with an adaptive threshold (MSMTFL-AT).

For the `(d, m)` weights W and a loss l, the model is the capped-ℓ1,ℓ1 problem

    minimise  l(W) + λ Σ_j min(‖row j‖, θ).

That is not convex, so it is solved as a sequence of problems that are. At first no row is
*released*. Each stage then takes three steps:

    1. Solve  min l(W) + Σ_j λ_j ‖row j‖,  where λ_j is 0 if row j is released, and λ if not.
    2. Choose the threshold θ from the norms of the solution's rows.
    3. Release the rows whose norm reaches θ.

The stages end when one releases the rows that it was solved with, as the next would repeat it.

With θ at the first significant jump of the sorted norms (`thresholds.jump`), this is the algorithm
of Fan, Wang and Huang, "Multi-stage multi-task feature learning via adaptive threshold", arXiv
1406.4465. With a fixed θ it is that of Gong, Ye and Zhang (2013). The option `released_factor`
leaves a released row that share of λ in place of 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import reduced, xp
from jaxmtfl._backend.loops import loop
from jaxmtfl._results.fit import History

S = TypeVar("S")

Rule = Callable[[Array, Array], Any]
"""θ, from the `(d,)` row norms and the `(m,)` sample counts."""


class _Stage(NamedTuple):
    state: Any  # the solver's
    released: Array
    is_changing: Array
    history: History


def run_stages(
    solve: Callable[[Array, S], tuple[Array, S]],
    threshold: Callable[[Array], Array],
    state: S,
    history: History,
) -> tuple[S, Array, History]:
    """Run stages until the released rows repeat, or the `empty_history` is full.

    `solve(released, state)` is step 1. It gives the row norms and its own next state. The result
    is the last such state, whether the released rows were still changing, and the history.
    """

    def next_stage(last: _Stage) -> _Stage:
        row_norms, state = solve(last.released, last.state)
        theta = threshold(row_norms)
        released = row_norms >= theta
        (is_changing,) = reduced(any=[released != last.released])
        return _Stage(state, released, is_changing, _with(last.history, theta, row_norms, released))

    def unfinished(last: _Stage) -> Array:
        return last.is_changing & (last.history.n_stages < len(history.theta))

    last = loop(unfinished, next_stage, _Stage(state, history.released[0], xp.array(True), history))
    return last.state, last.is_changing, last.history


def apply_rule(rule: Rule, row_norms: Array, n_samples: Array) -> Array:
    """A user's θ, raised to the least positive norm if it would release the rows that are 0."""
    theta = xp.asarray(rule(row_norms, n_samples), row_norms.dtype)
    if theta.ndim != 0:
        raise ValueError(f"rule must return one number, not shape {theta.shape}.")
    return xp.where(theta <= 0, xp.where(row_norms > 0, row_norms, xp.inf).min(), theta)


def empty_history(max_stages: int, n_rows: int, dtype: Any) -> History:
    """With room for so many stages."""
    norms = xp.zeros((max_stages, n_rows), dtype)
    return History(n_stages=xp.int32(0), theta=norms[:, 0], row_norms=norms, released=norms > 0)


def _with(history: History, theta: Array, row_norms: Array, released: Array) -> History:
    """One more stage. It fills the later places too, so the last always has the final one."""
    is_past = xp.arange(len(history.theta), dtype=np.int32) < history.n_stages
    return History(
        n_stages=history.n_stages + 1,
        theta=xp.where(is_past, history.theta, theta),
        row_norms=xp.where(is_past[:, None], history.row_norms, row_norms[None]),
        released=xp.where(is_past[:, None], history.released, released[None]),
    )
