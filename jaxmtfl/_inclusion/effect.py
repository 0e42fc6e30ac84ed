"""The posterior of one effect, given the z-scores of what the other effects leave unexplained.

Arrays over kinds have the axes (sharings, sizes, m, d). Densities of z stand in for Bayes factors
where they can, as a huge factor would round away the differences between the kinds.
"""

from functools import partial
from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.loops import branch, repeat, settle
from jaxmtfl._inclusion.hyperparameters import Coupling, Prior, Usage
from jaxmtfl._numerics import count, divide, epsilon

_ROUNDING = 32  # rounding units that a squared z-score may be off by
_COUPLED_PASSES = 2


class Effect(NamedTuple):
    """A posterior, with weights in units of their standard errors."""

    picks: Array  # (d,) the probability of each feature; the rest is that of no effect
    entries: Array  # (m, d) and that a task uses it
    mean: Array  # (m, d)
    # The mean square is the sum of these two: of the mean and of the variance, given the choices.
    square: Array  # (m, d)
    variance: Array  # (m, d)
    usage: Usage
    cost: Array  # the divergence from the prior, less the part in the summed picks of all effects

    def rescaled(self, z: Array, inflation: Array, n_free: Array) -> "Effect":
        """An effect that was fitted to `z / inflation`, in the units of z.

        The bound credits it with the squared error that it removes, so it pays back the excess.
        """
        squared = inflation**2
        removed = 2 * z / inflation * self.mean - self.square - self.variance

        def credit(removed: Array) -> Array:
            return n_free @ xp.log1p(divide(xp.maximum(removed.sum(1), 0), n_free)) / 2

        return self._replace(
            mean=self.mean * inflation,
            square=self.square * squared,
            variance=self.variance * squared,
            cost=self.cost + (credit(squared * removed) - credit(removed)),
        )


def fit_effect(
    z: Array, usable: Array, claimed: Array, prior: Prior, coupling: Coupling | None
) -> Effect:
    """The best posterior for `(m, d)` z-scores, where the other effects' picks sum to `claimed`."""
    fit = partial(_fit, z, usable, claimed, prior)
    if coupling is None:
        return fit(None)
    return branch(coupling.present, lambda: fit(coupling), lambda: fit(None))


def _fit(
    z: Array, usable: Array, claimed: Array, prior: Prior, coupling: Coupling | None
) -> Effect:
    if coupling is None:
        slab = fit_slab(z[None, None], xp.ones_like(z[:, 0]), usable, prior)
    else:
        slab = fit_coupled_slab(z, coupling, usable, prior)

    # An effect has at least one user, before the data and after.
    n_usable = usable.sum(0, dtype=z.dtype)
    any_before = -xp.expm1(n_usable[None] * xp.log1p(-prior.sharing)[:, None])
    any_after = _any(slab.use)
    possible = any_after > xp.finfo(z.dtype).tiny
    any_after = xp.where(possible, any_after, 1)
    slab = slab._replace(use=slab.use / any_after[:, :, None])
    n_choices = xp.maximum((n_usable > 0).sum(dtype=z.dtype), 1)
    rate = prior.rates[..., None] / (n_choices * xp.where(any_before > 0, any_before, 1))[:, None]
    apart = slab.log_density + xp.log(rate * any_after + xp.finfo(z.dtype).tiny)

    if coupling is None:
        log_density, null = apart, z * z
    else:
        log_density, null = apart + slab.cross_terms(z, coupling), z * (coupling.precision @ z)
    log_density = xp.where(possible, log_density, xp.finfo(z.dtype).min)
    best = log_density.max((0, 1))
    kind = xp.exp(log_density - best[None, None])
    total = kind.sum((0, 1))
    kind = kind / total[None, None]
    picks = _share_out(best + xp.log(total) + null.sum(0) / 2, claimed)

    chosen = kind * picks[None, None]
    used = chosen[:, :, None] * slab.use
    uses = used.sum(3)
    unused = chosen[:, :, None] * (1 - slab.use)
    if coupling is None:  # the moments are then the same for each way of sharing
        used, unused = used.sum(0, keepdims=True), unused.sum((0, 1), keepdims=True)
    # The divergence is what the density does not owe to the expected squared error.
    absent = xp.maximum(1 - picks.sum(), 0)
    cost = (times_log(chosen, kind) - chosen * apart).sum() + times_log(absent, absent)
    cost -= slab.squared_error(used, unused) / 2

    # Mean field is too sure of a weight under correlated noise, so it gets its task's own error.
    sizes = prior.sizes[None, :, :, None]
    variance = used * slab.variance * ((1 + sizes * slab.precision) / (1 + sizes))
    mean = used * slab.mean
    square = mean * slab.mean
    usage = Usage(
        kinds=chosen.sum(2),
        uses=uses,
        trials=(chosen.sum(1) * divide(n_usable[None], any_before)).sum(1),
        squares=(square + variance).sum((0, 3)),
    )
    entries, mean, square, variance = (part.sum((0, 1)) for part in (used, mean, square, variance))
    return Effect(picks, entries, mean, square, variance, usage, cost)


def times_log(weight: Array, value: Array) -> Array:
    """`weight * log(value)`, or 0 where both are 0."""
    return weight * xp.log(xp.maximum(value, xp.finfo(value.dtype).tiny))


def _any(use: Array) -> Array:
    """The probability of at least one use, also where 1 less the product would round to 0."""
    expected = use.sum(2)
    return xp.where(expected < epsilon(use) ** 0.5, expected, 1 - (1 - use).prod(2))


def _share_out(log_odds: Array, claimed: Array) -> Array:
    """`(d,)` an effect's picks, from each feature's odds against there being no effect.

    The effects split each feature's prior rate between them as suits the bound best. That makes
    `picks + claimed` proportional to the odds wherever `picks` is positive.
    """
    top = xp.maximum(log_odds.max(), 0)
    # Rounding must not choose between duplicates: within that of the top, all are equal.
    rounding = _ROUNDING * epsilon(top) * top
    odds, absent = xp.exp(xp.minimum(log_odds - top + rounding, 0)), xp.exp(rounding - top)

    def narrow(_: Array, last: Array) -> tuple[Array, Array]:
        inside = (last > 0).astype(odds.dtype)
        level = (1 + inside @ claimed) / (absent + inside @ odds)
        picks = inside * xp.clip(level * odds - claimed, 0, 1)
        return picks, count(picks > 0) < count(last > 0)

    return settle(narrow, odds)


class Slab(NamedTuple):
    """Posteriors from independent scores. Arrays broadcast to (sharings, sizes, m, d)."""

    scores: Array
    precision: Array  # of the scores
    use: Array  # the probability
    mean: Array  # given the use
    variance: Array  # likewise
    log_density: Array  # (sharings, sizes, d) of all tasks' scores

    def squared_error(self, used: Array, unused: Array) -> Array:
        """The expected sum of `precision * (score - weight)²`, from the shares of each case."""
        with_use = used * self.precision * ((self.scores - self.mean) ** 2 + self.variance)
        return with_use.sum() + (unused * self.precision * self.scores**2).sum()

    def cross_terms(self, z: Array, coupling: Coupling) -> Array:
        """What turns `log_density` into a lower bound for the correlated `(m, d)` z-scores."""
        mean = self.use * self.mean
        left = z[None, None] - mean
        together = left * (coupling.precision[None, None] @ left)
        return (self.precision * (self.scores - mean) ** 2 - together).sum(2) / 2


def fit_slab(scores: Array, precision: Array, usable: Array, prior: Prior) -> Slab:
    """The exact posteriors for scores with independent errors of `(m,)` precisions."""
    precision, usable = precision[None, None, :, None], usable[None, None]
    sizes, sharing = prior.sizes[None, :, :, None] * precision, prior.sharing[:, None, None, None]
    shrinkage, gain, density = _densities(scores, precision, prior)
    without, lift = -precision / 2 * scores**2, 2 / gain
    log_unit = xp.log(sharing) - 1.5 * xp.log1p(sizes) + without / (1 + sizes)
    return Slab(
        scores=scores,
        precision=precision,
        use=xp.where(usable, gain, 0) / density,
        mean=scores * shrinkage * (1 + lift),
        variance=shrinkage / precision * (1 - lift + lift**2),
        log_density=xp.where(usable, log_unit + xp.log(density), without).sum(2),
    )


def fit_coupled_slab(z: Array, coupling: Coupling, usable: Array, prior: Prior) -> Slab:
    """Mean field: each task's score is its z less the noise that the other tasks reveal."""
    own = xp.diag(coupling.precision)
    others = (coupling.precision / own[:, None] - xp.eye(len(z), dtype=z.dtype))[None, None]
    z, mask = z[None, None], usable[None, None].astype(z.dtype)

    def mean_weight(scores: Array, precision: Array) -> Array:
        shrinkage, gain, density = _densities(scores, precision[None, None, :, None], prior)
        return scores * (mask * shrinkage) * (gain + 2) / density

    def next_pass(_: Array, mean: Array) -> Array:
        return mean + coupling.damping * (mean_weight(z + others @ (z - mean), own) - mean)

    mean = repeat(_COUPLED_PASSES, next_pass, mean_weight(z, xp.ones_like(own)))
    return fit_slab(z + others @ (z - mean), own, usable, prior)


def _densities(scores: Array, precision: Array, prior: Prior) -> tuple[Array, Array, Array]:
    """The shrinkage, and a score's density with a use and in all.

    Their unit is the density with a use under a normal prior, in which neither can overflow.
    """
    sizes, sharing = prior.sizes[None, :, :, None] * precision, prior.sharing[:, None, None, None]
    shrinkage = sizes / (1 + sizes)
    explained = shrinkage * precision * scores**2
    gain = 1 + explained  # from the factor w² of the prior
    unused = (1 - sharing) / sharing * (1 + sizes) ** 1.5 * xp.exp(explained / -2)
    return shrinkage, gain, gain + unused
