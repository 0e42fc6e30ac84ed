"""The posterior of one effect, given the z-scores of what the others leave unexplained.

Arrays over kinds have the axes (sharings, sizes, m, d). Densities of z stand in for Bayes factors
where they can, as a huge factor would round away the differences between the kinds.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxmtfl._inclusion.noise import Coupling
from jaxmtfl._inclusion.prior import Prior, Usage
from jaxmtfl._numerics import count, divide

_COUPLED_PASSES = 4


class Effect(NamedTuple):
    """A posterior, with weights in units of their standard errors."""

    picks: Array  # (d,) the probability of each feature; the rest is that of no effect
    entries: Array  # (m, d) and that a task uses it
    mean: Array  # (m, d)
    square: Array  # (m, d) the mean square of the weight's mean, given the feature, kind and use
    variance: Array  # (m, d) the mean variance, given the same
    usage: Usage
    cost: Array  # the divergence from the prior, but for the entropy of `picks`


class _Slab(NamedTuple):
    """Each task by itself, for an effect of each kind on each feature."""

    use: Array
    mean: Array  # given the use
    variance: Array  # likewise
    log_density: Array
    log_unused: Array


def fit_effect(
    z: Array, usable: Array, claimed: Array, prior: Prior, coupling: Coupling | None
) -> Effect:
    """The best posterior for `(m, d)` z-scores, where other effects have `claimed` features."""
    scores, precision = z[None, None], jnp.ones_like(z[None, None, :, :1])
    sizes, null = prior.sizes[None, :, :, None], (z**2).sum(0)
    if coupling is not None:
        precision = jnp.diag(coupling.precision)[None, None, :, None]
        scores = _decoupled(z, usable, prior, coupling)
        null = (z * (coupling.precision @ z)).sum(0)
    slab = _slab(scores, precision, usable, prior)

    # An effect has at least one user, before the data and after.
    n_usable = usable.sum(0, dtype=z.dtype)
    any_before = -jnp.expm1(n_usable[None] * jnp.log1p(-prior.sharing)[:, None])
    any_after = -jnp.expm1(slab.log_unused.sum(2))
    use = jnp.minimum(slab.use * divide(1, any_after)[:, :, None], 1)
    possible = any_after > 0
    rate = prior.rates[..., None] / jnp.maximum((n_usable > 0).sum(dtype=z.dtype), 1)
    apart = slab.log_density.sum(2) + jnp.log(
        jnp.where(possible, rate * divide(any_after, any_before[:, None]), 1)
    )
    log_density = apart
    if coupling is not None:
        together = partial(_with_cross_terms, z, scores, coupling.precision)
        log_density = jax.lax.cond(
            coupling.present, together, lambda a, *_: a, apart, use, slab.mean
        )

    log_density = jnp.where(possible, log_density, jnp.finfo(z.dtype).min)
    best = log_density.max((0, 1))
    kind = jnp.exp(log_density - best[None, None])
    total = kind.sum((0, 1))
    picks = share_out(best + jnp.log(total) + null / 2, claimed)
    kind = kind / total[None, None]
    chosen = kind * picks[None, None]
    used = chosen[:, :, None] * use

    # Mean field is too sure of a weight under correlated noise, so it gets its task's own error.
    variance = slab.variance * ((1 + sizes * precision) / (1 + sizes))
    error = use * ((scores - slab.mean) ** 2 + slab.variance)
    error = (precision * (error + (1 - use) * scores**2)).sum(2)
    uses, squares = used.sum(3), used * slab.mean**2
    usage = Usage(
        kinds=chosen.sum(2),
        uses=uses,
        trials=(chosen.sum(1) * divide(n_usable[None], any_before)).sum(1),
        squares=(squares + used * variance).sum(3).sum(0),
    )
    return Effect(
        picks=picks,
        entries=used.sum((0, 1)),
        mean=(used * slab.mean).sum((0, 1)),
        square=squares.sum((0, 1)),
        variance=(used * variance).sum((0, 1)),
        usage=usage,
        cost=(xlogy(chosen, kind) - chosen * (error / 2 + apart)).sum(),
    )


def share_out(log_odds: Array, claimed: Array) -> Array:
    """`(d,)` an effect's probabilities, from each feature's odds against there being no effect.

    The effects split each feature's prior rate between them as suits the bound best. That makes
    `picks + claimed` proportional to the odds wherever `picks` is positive.
    """
    top = jnp.maximum(log_odds.max(), 0)
    odds, absent = jnp.exp(log_odds - top), jnp.exp(-top)

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        picks, size, _ = state
        inside = picks > 0
        level = (1 + jnp.where(inside, claimed, 0).sum()) / (
            absent + jnp.where(inside, odds, 0).sum()
        )
        picks = jnp.where(inside, jnp.maximum(level * odds - claimed, 0), 0)
        return picks, count(picks > 0), size

    size = count(odds > 0)
    picks, *_ = jax.lax.while_loop(lambda s: s[1] < s[2], narrow, (odds, size, size + 1))
    return jnp.minimum(picks, 1)


def _slab(scores: Array, precision: Array, usable: Array, prior: Prior) -> _Slab:
    sizes = prior.sizes[None, :, :, None] * precision
    sharing, usable = prior.sharing[:, None, None, None], usable[None, None]
    half_square = precision * scores**2 / 2
    without = jnp.where(usable, jnp.log1p(-sharing), 0) - half_square
    shrinkage = sizes / (1 + sizes)
    gain = 1 + 2 * half_square * shrinkage  # from the factor w² of the prior
    within = jnp.log(sharing) - 1.5 * jnp.log1p(sizes) + jnp.log(gain) - half_square / (1 + sizes)
    log_odds = jnp.where(usable, within - without, -jnp.inf)
    smaller = jnp.exp(-jnp.abs(log_odds))
    extra = jnp.log1p(smaller)
    return _Slab(
        use=jnp.where(log_odds > 0, 1, smaller) / (1 + smaller),
        mean=scores * shrinkage * (1 + 2 / gain),
        variance=shrinkage / precision * (1 - 2 / gain + 4 / gain**2),
        log_density=jnp.where(log_odds > 0, within, without) + extra,
        log_unused=-jnp.maximum(log_odds, 0) - extra,
    )


def _decoupled(z: Array, usable: Array, prior: Prior, coupling: Coupling) -> Array:
    """Each task's z-score less the noise that the other tasks reveal, by mean-field passes."""
    own = jnp.diag(coupling.precision)
    others = coupling.precision / own[:, None] - jnp.eye(len(own), dtype=z.dtype)
    z = z[None, None]
    first = jnp.broadcast_to(z, (*prior.rates.shape, *z.shape[2:]))

    def next_pass(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, mean = state
        slab = _slab(scores, jnp.where(number == 0, 1, own)[None, None, :, None], usable, prior)
        mean += jnp.where(number == 0, 1, coupling.damping) * (slab.use * slab.mean - mean)
        return z + jnp.einsum("ik,pskd->psid", others, z - mean), mean

    n_passes = jnp.where(coupling.present, jnp.int32(_COUPLED_PASSES), 0)
    return jax.lax.fori_loop(jnp.int32(0), n_passes, next_pass, (first, first))[0]


def _with_cross_terms(
    z: Array, scores: Array, precision: Array, apart: Array, use: Array, mean: Array
) -> Array:
    """A bound on the log density of correlated z, from that of the decoupled `scores`."""
    left, right = z[None, None] - use * mean, scores - use * mean
    own = jnp.diag(precision)[None, None, :, None] * right**2
    return apart + (own - left * jnp.einsum("ik,pskd->psid", precision, left)).sum(2) / 2
