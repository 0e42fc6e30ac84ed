"""Proximal steps as optax transformations. Needs the `optax` extra.

Chain one after the optimizer, and give it the optimizer's learning rate as `step_size`. It
rewrites the update so that `optax.apply_updates` lands on the proximal map, with the threshold
`step_size * lam`, of the point that the optimizer proposed. The zeros are exact.

After SGD that is proximal gradient descent on `loss + penalty`. Adam divides each gradient by
its running size, so after Adam `lam` is compared with a number of size at most about 1, whatever
the scale of the loss. A `lam` below 1 then prunes the weights whose gradients are mostly noise or
have died down, and the result does not minimise `loss + penalty`.

With momentum, a constant gradient moves the weights `1 / (1 - momentum)` times as far, so multiply
`step_size` by that. Put `optax.contrib.reduce_on_plateau` after the proximal step.

Leaves that are empty or hold no floats, and those whose update is `None`, are left alone. Complex
weights are shrunk by their modulus. The state holds no copy of the parameters, so it need not be
sharded.

NaN in an update stays in the parameters. An argument out of range raises, or where it is traced
or scheduled, makes the parameters NaN.

They work with `optax.inject_hyperparams`. It takes every function for a schedule, so name `rule`,
and a `mask` that is a function, in its `static_args`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl import penalties, thresholds
from jaxmtfl._arguments import nonnegative, one_of, whole_number
from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._docstrings import documented, with_documented_fields
from jaxmtfl._environment import needs_extra
from jaxmtfl._stages import apply_rule

with needs_extra("optax"):
    import optax

__all__ = ["ProximalState", "adaptive_threshold", "prox_capped_l1", "prox_l1", "prox_l21"]

StepSize = ArrayLike | Callable[[Array], ArrayLike]

_ROW_PROXES = {"l1": penalties.prox_l1, "l2": penalties.prox_l21}

_HELP = """
Args:
    lam: The strength of the penalty: one number, or one for each row.
    step_size: The optimizer's learning rate or schedule.
    feature_axis: The axis of each leaf that counts the features. A row is all the entries that
        share an index along it.
    mask: The leaves to act on, as a pytree of booleans or a function of the parameters that gives
        one; by default all.

Returns:
    A transformation to chain after the optimizer.
"""


@with_documented_fields
class ProximalState(NamedTuple):
    """The state of every transformation here."""

    steps: Array
    """The updates so far."""
    released: Any
    """For each leaf, the rows that `adaptive_threshold` has released. The others keep none."""


@documented(_HELP)
def prox_l1(
    lam: ArrayLike, step_size: StepSize, *, feature_axis: int = 0, mask: Any = None
) -> optax.GradientTransformation:
    """Proximal steps for the penalty `lam ‖W‖₁`, which zeroes single entries.

    Examples:
        >>> optimizer = optax.chain(optax.sgd(0.1), prox_l1(5.0, step_size=0.1))
        >>> weights = jnp.array([2.0, 0.25])
        >>> updates, _ = optimizer.update(jnp.zeros(2), optimizer.init(weights), weights)
        >>> optax.apply_updates(weights, updates).tolist()
        [1.5, 0.0]
    """
    return _proximal(penalties.prox_l1, lam, step_size, feature_axis, mask)


@documented(_HELP)
def prox_l21(
    lam: ArrayLike, step_size: StepSize, *, feature_axis: int = 0, mask: Any = None
) -> optax.GradientTransformation:
    """Proximal steps for the penalty `lam Σ_j ‖row j‖₂`, which zeroes whole rows.

    Examples:
        >>> optimizer = optax.chain(optax.sgd(0.1), prox_l21(0.01, step_size=0.1))
    """
    return _proximal(penalties.prox_l21, lam, step_size, feature_axis, mask)


@documented(_HELP)
def prox_capped_l1(
    lam: ArrayLike,
    theta: ArrayLike,
    step_size: StepSize,
    *,
    feature_axis: int = 0,
    mask: Any = None,
) -> optax.GradientTransformation:
    """Proximal steps for `lam Σ_j min(‖row j‖₁, theta)`, which leaves large rows unshrunk.

    Args:
        theta: The row norm from which a row is left as it is.

    Examples:
        >>> optimizer = optax.chain(optax.sgd(0.1), prox_capped_l1(0.01, 1.0, step_size=0.1))
    """
    theta = nonnegative("theta", theta, float, allow_infinite=True)

    def prox(rows: Array, threshold: Array) -> Array:
        return penalties.prox_capped_l1(rows, threshold, jnp.asarray(theta, threshold.dtype))

    return _proximal(prox, _nan_if(theta, lam), step_size, feature_axis, mask)


@documented(_HELP)
def adaptive_threshold(
    lam: ArrayLike,
    step_size: StepSize,
    *,
    n_samples: ArrayLike,
    stage_steps: int,
    rule: Callable[[Array, Array], ArrayLike] = thresholds.jump,
    row_norm: str = "l1",
    released_factor: ArrayLike = 0.0,
    feature_axis: int = 0,
    mask: Any = None,
) -> optax.GradientTransformation:
    """MSMTFL-AT's reweighting: proximal steps that, stage by stage, shrink large rows less.

    The penalty is `lam Σ_j ‖row j‖`. A row whose norm reached θ at the end of the last stage is
    *released*, and keeps only `released_factor` of it.

    Args:
        n_samples: The samples of a task, for the rule. With the default rule, a gap of
            `1 / n_samples` of the largest row norm is a jump.
        stage_steps: The updates in a stage. After each, the rule chooses a θ for each leaf.
        rule: A function `rule(row_norms, n_samples)` that gives θ.
        row_norm: `"l1"` or `"l2"`.
        released_factor: The share of `lam` that a released row keeps, from 0 to 1.

    Examples:
        >>> stages = adaptive_threshold(0.01, step_size=0.1, n_samples=30, stage_steps=200)
        >>> optimizer = optax.chain(optax.sgd(0.1), stages)
    """
    one_of("row_norm", row_norm, _ROW_PROXES)
    if isinstance(stage_steps, Array):  # as from inject_hyperparams
        lam = _nan_if(nonnegative("stage_steps", stage_steps, float, allow_zero=False), lam)
    else:
        stage_steps = whole_number("stage_steps", stage_steps)
    counts = nonnegative("n_samples", n_samples, float, shape=None, allow_zero=False)

    def release(rows: Array, released: Array, steps: Array) -> Array:
        def anew() -> Array:
            norms = penalties.row_norms(rows, row_norm)
            return norms >= apply_rule(rule, norms, jnp.asarray(counts, norms.dtype).reshape(-1))

        return jax.lax.cond(steps % jnp.int32(stage_steps) == 0, anew, lambda: released)

    prox = _ROW_PROXES[row_norm]
    kept = nonnegative("released_factor", released_factor, float, at_most=1)
    lam = _nan_if(kept, _nan_if(counts, lam))
    return _proximal(prox, lam, step_size, feature_axis, mask, release, kept)


def _nan_if(checked: Any, lam: ArrayLike) -> ArrayLike:
    """`lam`, or NaN if a traced argument was out of range, which a comparison would hide."""
    return (
        jnp.where(jnp.isnan(checked).any(), jnp.nan, jnp.asarray(lam))
        if is_traced(checked)
        else lam
    )


def _proximal(
    prox: Callable[[Array, Array], Array],
    lam: ArrayLike,
    step_size: StepSize,
    feature_axis: int,
    mask: Any,
    release: Callable[[Array, Array, Array], Array] | None = None,
    released_factor: ArrayLike = 0,
) -> optax.GradientTransformation:
    lam = nonnegative("lam", lam, float, shape=None, allow_infinite=True)
    if not callable(step_size):
        step_size = nonnegative("step_size", step_size, float)

    def init(params: Any) -> ProximalState:
        if not is_traced(feature_axis):
            for leaf in filter(_has_rows, jax.tree.leaves(params)):
                _count_rows(leaf, feature_axis, lam)
        return ProximalState(jnp.int32(0), release and _none_released(params, feature_axis, lam))

    def update(updates: Any, state: ProximalState, params: Any = None) -> tuple[Any, ProximalState]:
        if params is None:
            raise ValueError("A proximal step needs the parameters: update(grads, state, params).")
        size = step_size(state.steps) if callable(step_size) else step_size
        size = jnp.asarray(size, jnp.result_type(lam))
        # An infinite lam holds its rows at 0 even while the step size is 0.
        threshold = jnp.where(size >= 0, jnp.where(jnp.isinf(lam), lam, size * lam), jnp.nan)
        kept = jnp.asarray(released_factor, size.dtype) * jnp.where(jnp.isinf(lam), 0, threshold)
        steps = optax.safe_increment(state.steps)

        def step(released: Any, rows: Array) -> tuple[Array, Any]:
            own = threshold if released is None else jnp.where(released, kept, threshold)
            rows = prox(rows, own.astype(rows.real.dtype))
            return rows, release and release(rows, released, steps)

        structure: Any
        layout: Any
        moves, structure = jax.tree.flatten(updates, is_leaf=lambda node: node is None)
        leaves = structure.flatten_up_to(params)
        vectors, layout = jax.tree.flatten(state.released)
        slots = {} if release is None else _slots(vectors, leaves, moves)
        for at, leaf in enumerate(leaves):
            if moves[at] is not None and _has_rows(leaf):
                own = vectors[slots[at]] if slots else None
                n_rows = jnp.shape(lam if own is None else own)
                proposed = jnp.asarray(leaf + moves[at])
                landed, own = _on_rows(partial(step, own), proposed, feature_axis, n_rows)
                moves[at] = landed - leaf
                if slots:
                    vectors[slots[at]] = own
        return structure.unflatten(moves), ProximalState(steps, layout.unflatten(vectors))

    transformation = optax.GradientTransformation(init, update)
    return transformation if mask is None else optax.masked(transformation, mask)


def _has_rows(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", type(leaf) if isinstance(leaf, float | complex) else bool)
    return jnp.issubdtype(dtype, jnp.inexact) and jnp.size(leaf) > 0


def _count_rows(leaf: Any, feature_axis: Any, lam: Any) -> int:
    shape = jnp.shape(leaf)
    if is_traced(feature_axis) and len(shape) > 1:
        raise ValueError(
            "feature_axis fixes the shape of the state, so it cannot be traced in init. Give "
            "inject_hyperparams static_args='feature_axis', or call init outside jit."
        )
    n_rows = jnp.size(leaf) if len(shape) < 2 else shape[int(feature_axis)]
    if jnp.shape(lam) not in ((), (n_rows,)):
        raise ValueError(
            f"lam has shape {jnp.shape(lam)}, but a leaf of shape {shape} has {n_rows} rows. Give "
            "one number, or choose the leaves with mask."
        )
    return n_rows


def _none_released(params: Any, feature_axis: Any, lam: Any) -> Any:
    """A vector for each leaf. It has not the leaf's shape, so it must not be sharded like it."""
    if not jax.tree.leaves(params):  # as when `tree_map_params` looks for copies of the parameters
        return jnp.zeros(0, bool)

    def vector(node: Any) -> Array | None:
        for leaf in filter(_has_rows, jax.tree.leaves(node)):
            return jnp.zeros(_count_rows(leaf, feature_axis, lam), bool)
        return None

    def is_array(node: Any) -> bool:  # or Flax's box around one, which holds its sharding
        return (hasattr(node, "ndim") or hasattr(node, "unbox")) and len(jax.tree.leaves(node)) == 1

    return jax.tree.map(vector, params, is_leaf=is_array)


def _slots(vectors: list[Array], leaves: list[Any], moves: list[Any]) -> dict[int, int]:
    """Which vector each leaf has. `init` may have had all, or only those that get updates."""
    slots = [slot for slot, own in enumerate(vectors) if own.size]
    owners = [
        at for at, leaf in enumerate(leaves) for own in jax.tree.leaves(leaf) if _has_rows(own)
    ]
    if len(owners) != len(slots):
        owners = [at for at in owners if moves[at] is not None]
    if len(owners) != len(slots):
        raise ValueError(
            "The state is of other parameters than these. Call init with the same ones."
        )
    return dict(zip(owners, slots, strict=True))


def _on_rows(
    act: Callable[[Array], tuple[Array, Any]],
    leaf: Array,
    feature_axis: Any,
    n_rows: tuple[int, ...],
) -> tuple[Array, Any]:
    """Apply `act` to a leaf as a matrix of rows, and give its first result the leaf's form."""

    def along(axis: int) -> tuple[Array, Any]:
        moved = jnp.moveaxis(jnp.atleast_1d(leaf), axis, 0)
        # In half precision a threshold or a square would underflow.
        rows, other = act(
            moved.reshape(len(moved), -1).astype(leaf.dtype if leaf.itemsize >= 4 else "float32")
        )
        restored = jnp.moveaxis(rows.reshape(moved.shape), 0, axis).reshape(leaf.shape)
        return restored.astype(leaf.dtype), other

    if leaf.ndim < 2 or not is_traced(feature_axis):
        return along(0 if leaf.ndim < 2 else int(feature_axis))
    # inject_hyperparams traces every number. If `n_rows` is known, only such an axis can be meant.
    axes = [axis for axis, length in enumerate(leaf.shape) if n_rows in ((), (length,))]
    choice = jnp.argmax(jnp.array(axes, feature_axis.dtype) == feature_axis % leaf.ndim)
    return jax.lax.switch(choice, [partial(along, axis) for axis in axes])
