"""`inclusion`: standardise, ascend from each start, and report in the user's units."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._arguments import is_traced, whole_number
from jaxmtfl._inclusion.ascent import ascend
from jaxmtfl._inclusion.problem import Blocks, Units, joined, pad, parted, standardise
from jaxmtfl._inclusion.purity import count_correlated
from jaxmtfl._inclusion.result import Inclusion
from jaxmtfl._inclusion.start import is_short, multistage_start
from jaxmtfl._numerics import divide, highest_precision, select
from jaxmtfl._programs.batching import opaque
from jaxmtfl._programs.buckets import padded
from jaxmtfl._programs.compiling import program
from jaxmtfl._programs.host import is_eager, namespace, to_device, to_host
from jaxmtfl._results.failures import warn_of_failure
from jaxmtfl._results.status import FIRST_FAILURE, Status
from jaxmtfl._tasks.container import Tasks, require_tasks

_BETTER = 0.5  # nats by which the second start must win, so that rounding never decides


def inclusion(
    tasks: Tasks, *, fit_intercept: bool = True, max_effects: int = 100, max_steps: int = 500
) -> Inclusion:
    """How sure each feature is: probabilities, credible sets and a selection with an error rate.

    The weights are a sum of single effects (Wang, Sarkar, Carbonetto and Stephens, 2020), for
    the squared loss. Each effect picks one feature, and each task uses it or not. The number of
    effects, how widely they are shared, their sizes and the noise are all learned. Pure, but not
    differentiable.

    Args:
        tasks: From `make_tasks`. Sample weights count as numbers of samples.
        fit_intercept: Give each task an intercept.
        max_effects: The most effects, of which one must stay empty for the fit to converge.
        max_steps: The most sweeps over the effects, from each start.

    Examples:
        >>> from jaxmtfl import make_tasks
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(60, 12))
        >>> X[:, 5] = X[:, 4]
        >>> found = inclusion(make_tasks(X, X[:, [1]] - X[:, [4]] + rng.normal(size=(60, 3))))
        >>> found.sets()
        [array([1]), array([4, 5])]
    """
    require_tasks(tasks)
    limits = whole_number("max_effects", max_effects), whole_number("max_steps", max_steps)
    fit = partial(_fit, tasks, bool(fit_intercept), *limits)
    found = to_device(fit()) if is_eager() else opaque(fit)
    if not is_traced(found) and np.asarray(found.status) >= FIRST_FAILURE:
        warn_of_failure(
            f"inclusion did not converge ({found.n_steps} of {max_steps} sweeps, "
            f"{found.n_effects} of {max_effects} effects). {found.message}"
        )
    return replace(found, _names=tasks._names)


@highest_precision
def _fit(tasks: Tasks, fit_intercept: bool, max_effects: int, max_steps: int) -> Inclusion:
    with np.errstate(all="ignore"):  # invalid input ends as a status
        blocks, units = zip(
            *(standardise(g, fit_intercept) for g in to_host(tasks._groups)), strict=True
        )
    short = is_short(blocks)
    second = partial(multistage_start, blocks, tasks._packing, fit_intercept)

    def nothing() -> tuple[Array, ...]:
        return tuple(0 * block.scale for block in blocks)

    if is_traced(short):
        start = jax.lax.cond(short, second, nothing)
    else:
        start = second() if short else nothing()
    if is_eager():
        blocks = pad(blocks)
    start = joined([padded(part, b.scale.shape) for part, b in zip(start, blocks, strict=True)])
    # A feature needs one effect, and the noise on it less than one more.
    n_effects = min(max_effects, 2 * tasks.n_features + 1)
    n_slots = min(max_effects, 2 * start.shape[1] + 1)
    found = _best_ascent(
        blocks, start, np.int32(n_effects), np.int32(min(max_steps, 2**31 - 1)), n_slots=n_slots
    )
    return _in_user_units(to_host(found), blocks, units, tasks, n_effects)


@partial(program, static=("n_slots",))
def _best_ascent(
    blocks: Blocks, start: Array, max_effects: Array, max_steps: Array, n_slots: int
) -> Inclusion:
    """The better of the ascents from 0 and from `start`, with the tasks as the first axis."""

    def attempt(start: Array) -> Inclusion:
        end = ascend(blocks, start, n_slots, max_effects, max_steps)
        usage, n_free = end.totals.usage, joined([block.n_free for block in blocks])
        solved = end.settled & end.has_spare
        return Inclusion(
            features=1 - (1 - end.effects.picks).prod(0),
            entries=1 - end.totals.unused,
            weights=end.totals.mean,
            weights_std=jnp.sqrt(end.totals.variance),
            intercept=0 * n_free,
            noise_std=jnp.where(n_free > 0, jnp.sqrt(end.noise), 0),
            sharing=divide(
                usage.uses.sum(), usage.kinds.sum() * (n_free > 0).sum(dtype=n_free.dtype)
            ),
            evidence=end.evidence,
            status=jnp.where(solved, jnp.int32(Status.SOLVED), jnp.int32(Status.STEP_LIMIT)),
            n_steps=end.n_steps,
            n_effects=end.effects.count,
            _effects=end.effects.picks,
            _n_correlated=count_correlated(blocks, end.effects),
        )

    attempt = jax.jit(attempt)  # traced once, for its shapes and for the loop

    def keep_better(number: Array, best: Inclusion) -> Inclusion:
        found = attempt(jnp.where(number == 0, 0, start))
        return select((number == 0) | (found.evidence > best.evidence + _BETTER), found, best)

    blank = jax.tree.map(
        lambda leaf: jnp.zeros_like(start, leaf.dtype, leaf.shape), jax.eval_shape(attempt, start)
    )
    n_starts = 1 + start.any().astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), n_starts, keep_better, blank)


def _in_user_units(
    found: Inclusion, blocks: Blocks, units: tuple[Units, ...], tasks: Tasks, n_effects: int
) -> Inclusion:
    xp, d = namespace(found, units), tasks.n_features

    def in_order(parts: list[Array]) -> Array:
        return joined(parts)[np.argsort(np.concatenate(tasks._packing.members))]

    def unpadded(per_task: Array) -> Array:
        parts = zip(parted(per_task, blocks), units, strict=True)
        return in_order([part[tuple(map(slice, u.weight.shape[: part.ndim]))] for part, u in parts])

    unit = Units(*map(in_order, zip(*units, strict=True)))
    weights = unpadded(found.weights) * unit.weight
    found = replace(
        found,
        features=found.features[:d],
        entries=unpadded(found.entries).T,
        weights=weights.T,
        weights_std=(unpadded(found.weights_std) * unit.weight).T,
        intercept=unit.y_mean - (unit.x_mean * weights).sum(1),
        noise_std=unpadded(found.noise_std) * unit.noise,
        _effects=found._effects[:n_effects, :d],
        _n_correlated=xp.minimum(found._n_correlated[:n_effects], d),
    )
    valid = unit.valid.all()
    found = jax.tree.map(lambda leaf: xp.where(valid, leaf, 0), found)
    return replace(found, status=xp.where(valid, found.status, np.int32(Status.INVALID_INPUT)))
