"""Each task's use of an effect and its weight, given the effect's kind and feature."""

from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.loops import loop
from jaxmtfl._inclusion.noise import Coupling
from jaxmtfl._inclusion.prior import Prior

_COUPLED_PASSES = 2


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

    def next_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, mean = state
        aim = mean_weight(z + others @ (z - mean), own)
        return number + 1, mean + coupling.damping * (aim - mean)

    first = xp.int32(0), mean_weight(z, xp.ones_like(own))
    _, mean = loop(lambda state: state[0] < _COUPLED_PASSES, next_pass, first)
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
