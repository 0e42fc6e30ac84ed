"""Each task's use of an effect and its weight, given the effect's kind and feature."""

from typing import NamedTuple

import numpy as np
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
    sizes = prior.sizes[None, :, :, None] * precision
    shrinkage, without = sizes / (1 + sizes), -precision / 2 * scores**2
    gain = 1 - 2 * shrinkage * without  # from the factor w² of the prior
    within = (
        xp.log(gain) + without / (1 + sizes) + xp.where(usable, -1.5 * xp.log1p(sizes), -np.inf)
    )
    larger = xp.maximum(within, without)
    sharing = prior.sharing[:, None, None, None] * usable.astype(scores.dtype)
    used = sharing * xp.exp(within - larger)
    density = used + (1 - sharing) * xp.exp(without - larger)
    lift = 2 / gain
    return Slab(
        scores=scores,
        precision=precision,
        use=used / density,
        mean=scores * shrinkage * (1 + lift),
        variance=shrinkage / precision * (1 - lift + lift**2),
        log_density=larger.sum(2) + xp.log(density).sum(2),
    )


def fit_coupled_slab(z: Array, coupling: Coupling, usable: Array, prior: Prior) -> Slab:
    """Mean field: each task's score is its z less the noise that the other tasks reveal."""
    own = xp.diag(coupling.precision)
    others = (coupling.precision / own[:, None] - xp.eye(len(z), dtype=z.dtype))[None, None]
    z = z[None, None]

    def given(mean: Array) -> Slab:
        return fit_slab(z + others @ (z - mean), own, usable, prior)

    def next_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, mean = state
        slab = given(mean)
        return number + 1, mean + coupling.damping * (slab.use * slab.mean - mean)

    alone = fit_slab(z, xp.ones_like(own), usable, prior)
    first = xp.int32(0), alone.use * alone.mean
    return given(loop(lambda state: state[0] < _COUPLED_PASSES, next_pass, first)[1])
