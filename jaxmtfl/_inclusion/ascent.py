"""Coordinate ascent on the evidence bound: each effect in turn, then the noise and the prior."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxmtfl._inclusion.effect import fit_effect
from jaxmtfl._inclusion.noise import Coupling, learn_coupling, learn_noise, least_noise
from jaxmtfl._inclusion.prior import Prior, Usage, learn_prior, prior_cost
from jaxmtfl._inclusion.problem import Block, Blocks, excess, joined, parted
from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._programs.arrays import indices_of_largest

_SETTLED = 1e-2  # the change in the bound, in nats
_EMPTY = 0.25  # an effect that is less probable than this is spare


class Totals(NamedTuple):
    """What a sweep gathers from its effects."""

    mean: Array  # (m, d)
    variance: Array  # (m, d)
    unused: Array  # (m, d) the probability that no effect uses an entry
    spread: Array  # (m,) what doubt adds to the residual sum of squares
    usage: Usage
    cost: Array


class Effects(NamedTuple):
    """Slots for effects, of which the first `count` are fitted."""

    count: Array
    picks: Array  # (slots, d)
    main_task: Array  # (slots,) the task in which each is strongest
    fitted: tuple[Array, ...]  # (slots, g, k, n) a block
    residual: tuple[Array, ...]  # (g, k, n) a block


class Ascent(NamedTuple):
    """The state after a sweep."""

    effects: Effects
    totals: Totals
    noise: Array
    prior: Prior
    evidence: Array
    settled: Array
    n_steps: Array

    @property
    def has_spare(self) -> Array:
        """Whether any effect is empty."""
        fitted = jnp.arange(len(self.effects.picks), dtype=jnp.int32) < self.effects.count
        return (fitted & (self.effects.picks.sum(1) < _EMPTY)).any()


_Sweep = tuple[Array, Effects, Array, Totals]  # the next slot, and all picks summed in third place


def ascend(
    blocks: Blocks, start: Array, n_slots: int, max_effects: Array, max_steps: Array
) -> Ascent:
    """Sweep from the `(m, d)` weights `start` until the bound settles."""
    n_free = joined([block.n_free for block in blocks])
    usable = joined([block.scale > 0 for block in blocks])
    tolerance = jnp.maximum(_SETTLED, 4 * epsilon(n_free) * n_free.sum())

    def step(state: Ascent) -> Ascent:
        misfit = _squares(state.effects.residual) + state.totals.spread
        noise = learn_noise(misfit, state.totals.usage, state.prior, n_free)
        prior = learn_prior(state.totals.usage, noise, n_free)
        coupling = None
        if blocks[0].y.shape[1] > 1:  # tasks share a design, which is then the only block
            coupling = learn_coupling(
                state.effects.residual[0][0], blocks[0].root[0], noise, n_free
            )
        effects, totals = _sweep(blocks, state.effects, usable, noise, prior, coupling, max_effects)

        misfit = _squares(effects.residual) + totals.spread
        evidence = (n_free - misfit / noise - xlogy(n_free, n_free * noise)).sum() / 2
        claimed = effects.picks.sum(0)
        evidence -= totals.cost + xlogy(claimed, claimed).sum() + prior_cost(prior, n_free)
        if coupling is not None:
            evidence -= coupling.log_det * n_free.max() / 2
        settled = jnp.abs(evidence - state.evidence) < tolerance
        return Ascent(effects, totals, noise, prior, evidence, settled, state.n_steps + 1)

    return jax.lax.while_loop(
        lambda state: ~state.settled & (state.n_steps < max_steps),
        step,
        _begin(blocks, start, n_free, n_slots, max_effects),
    )


def _sweep(
    blocks: Blocks,
    effects: Effects,
    usable: Array,
    noise: Array,
    prior: Prior,
    coupling: Coupling | None,
    max_effects: Array,
) -> tuple[Effects, Totals]:
    """Refit each effect, and add effects until the last one is empty."""
    error = jnp.sqrt(noise)[:, None]

    def goes_on(state: _Sweep) -> Array:
        slot, effects, _, _ = state
        in_use = effects.picks[slot - 1].sum() >= _EMPTY
        return (slot < effects.count) | ((in_use | (slot == 0)) & (slot < max_effects))

    def refit(state: _Sweep) -> _Sweep:
        slot, effects, claimed, totals = state
        residual = [r + f[slot] for r, f in zip(effects.residual, effects.fitted, strict=True)]
        claimed = jnp.maximum(claimed - effects.picks[slot], 0)
        z = joined(list(map(Block.backward, blocks, residual))) / error
        effect = fit_effect(z, usable, claimed, prior, coupling)
        mean, square, variance = (
            effect.mean * error,
            effect.square * error**2,
            effect.variance * error**2,
        )
        fitted = list(map(Block.forward, blocks, parted(mean, blocks)))
        usage = effect.usage._replace(squares=effect.usage.squares * noise[None])
        absent = jnp.maximum(1 - effect.picks.sum(), 0)
        totals = Totals(
            mean=totals.mean + mean,
            variance=totals.variance + variance + excess(square, mean**2),
            unused=totals.unused * jnp.maximum(1 - effect.entries, 0),
            spread=totals.spread + variance.sum(1) + excess(square.sum(1), _squares(fitted)),
            usage=jax.tree.map(jnp.add, totals.usage, usage),
            cost=totals.cost + effect.cost + xlogy(absent, absent),
        )
        effects = Effects(
            count=jnp.maximum(effects.count, slot + 1),
            picks=effects.picks.at[slot].set(effect.picks),
            main_task=effects.main_task.at[slot].set(
                jax.lax.argmax(effect.square.sum(1), 0, jnp.int32)
            ),
            fitted=tuple(
                old.at[slot].set(new) for old, new in zip(effects.fitted, fitted, strict=True)
            ),
            residual=tuple(map(jnp.subtract, residual, fitted)),
        )
        return slot + 1, effects, claimed + effect.picks, totals

    first = 0 * effects.count, effects, effects.picks.sum(0), _no_totals(noise, usable.shape)
    _, effects, _, totals = jax.lax.while_loop(goes_on, refit, first)
    return effects, totals


def _begin(blocks: Blocks, start: Array, n_free: Array, n_slots: int, max_effects: Array) -> Ascent:
    """One large, sure effect for each of the largest rows of `start`."""
    n_features = start.shape[1]
    strength = (start**2).sum(0)
    order = indices_of_largest(strength, min(n_slots, n_features))
    order = jnp.pad(order, (0, n_slots - len(order)))
    n_started = jnp.minimum(count(strength > 0), max_effects - 1)
    started = jnp.arange(n_slots, dtype=jnp.int32) < n_started
    picks = jax.nn.one_hot(order, n_features, dtype=start.dtype) * started[:, None].astype(
        start.dtype
    )
    start = start * picks.sum(0, keepdims=True)

    def fitted_by(block: Block, weights: Array) -> Array:
        weights = jnp.where(started[None, None], (weights * block.scale)[..., order], 0)
        columns = block.X[:, None, :, order] - block.mean[:, :, None, order]
        return jnp.moveaxis(block.root[..., None] * columns * weights[:, :, None], -1, 0)

    fitted = tuple(map(fitted_by, blocks, parted(start, blocks)))
    residual = tuple(block.y - f.sum(0) for block, f in zip(blocks, fitted, strict=True))
    totals = _no_totals(n_free, start.shape)
    uses, n_rows = (start != 0).sum(1, dtype=start.dtype), picks.sum()
    usage = Usage(
        kinds=totals.usage.kinds.at[1, -1].set(n_rows),
        uses=totals.usage.uses.at[1, -1].set(uses),
        trials=totals.usage.trials.at[1].set(n_rows * (n_free > 0).sum(dtype=start.dtype)),
        squares=totals.usage.squares.at[-1].set((start**2).sum(1)),
    )
    noise = jnp.maximum(divide(_squares(residual), n_free), least_noise(n_free))
    return Ascent(
        effects=Effects(n_started, picks, 0 * order, fitted, residual),
        totals=totals._replace(usage=usage, spread=uses * noise),
        noise=noise,
        prior=learn_prior(usage, noise, n_free),
        evidence=totals.cost - jnp.inf,
        settled=n_started < 0,
        n_steps=0 * n_started,
    )


def _no_totals(per_task: Array, shape: tuple[int, ...]) -> Totals:
    zeros = jnp.zeros_like(per_task, shape=shape)
    return Totals(zeros, zeros, zeros + 1, zeros[:, 0], Usage.none(per_task), zeros[0, 0])


def _squares(per_block: Sequence[Array]) -> Array:
    return joined([(values**2).sum(-1) for values in per_block])
