"""Coordinate ascent on the evidence bound: the noise and the prior, then each effect in turn.

W is a sum of single effects, each with its own posterior q_k (Wang et al., 2020). The bound is

    Σ_t (-n_t log σ_t² - E‖y_t - X_t w_t‖² / σ_t²) / 2 - Σ_k KL(q_k ‖ prior).
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import put, xp
from jaxmtfl._backend.loops import loop, repeat
from jaxmtfl._inclusion.calibration import Calibration
from jaxmtfl._inclusion.effect import fit_effect, times_log
from jaxmtfl._inclusion.hyperparameters import (
    Coupling,
    Prior,
    Usage,
    learn_coupling,
    learn_noise,
    learn_prior,
    least_noise,
    prior_cost,
)
from jaxmtfl._inclusion.normalized_tasks import ByRow, UnitProblem
from jaxmtfl._numerics import count, divide, epsilon

_SPARE = 0.25  # an effect that is less probable than this is spare
_SETTLED = 1e-2  # the change in the bound over a sweep, in nats
_NEAR, _SWEEPS_TO_CATCH_UP = 20, 20  # nats; sweeps at the pace of the last
_ROUNDING = 64  # rounding units that a sum of squares may be off by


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
        store = partial(put, overwrite=True)  # so that unused slots take neither time nor memory
        return Slots(
            n_effects=xp.maximum(self.n_effects, slot + 1),
            picks=store(self.picks, slot, picks),
            claimed=claimed + picks,
            is_spare=put(self.is_spare, slot, picks.sum() < _SPARE),
            main_task=put(self.main_task, slot, xp.abs(mean).sum(1).argmax().astype(np.int32)),
            fitted=[store(f, slot, new) for f, new in zip(self.fitted, fitted, strict=True)],
            residual=list(map(xp.subtract, residual, fitted)),
        )


class Totals(NamedTuple):
    """What a sweep gathers from its effects."""

    mean: Array  # (m, d)
    variance: Array  # (m, d)
    entries: Array  # (m, d) the probability that any effect uses an entry
    variance_term: Array  # (m,) what the variance adds to the expected residual sum of squares
    usage: Usage
    cost: Array

    @classmethod
    def none(cls, like: Array) -> "Totals":
        """Before the first effect."""
        zeros = xp.zeros_like(like)
        return cls(zeros, zeros, zeros, zeros[:, 0], Usage.none(zeros[:, 0]), zeros[0, 0])


class Ascent(NamedTuple):
    """The state after a sweep."""

    slots: Slots
    totals: Totals
    noise: Array  # (m,) variances
    prior: Prior
    evidence: Array
    settled: Array
    n_steps: Array

    def misfit(self, problem: UnitProblem) -> Array:
        """`(m,)` the expected residual sums of squares."""
        return problem.sums_of_squares(self.slots.residual) + self.totals.variance_term


def ascend(calibration: Calibration, first: Ascent, rival: Array, max_steps: Array) -> Ascent:
    """Sweep until the bound settles, or is plainly going to stay below a rival's."""
    problem, n_free = calibration.problem, calibration.problem.n_free
    tolerance = xp.maximum(_SETTLED, 4 * epsilon(n_free) * n_free.sum())

    def step(old: Ascent) -> Ascent:
        noise = learn_noise(old.misfit(problem), old.totals.usage, old.prior, n_free)
        prior = learn_prior(old.totals.usage, noise, n_free)
        coupling = None
        if problem.shares_rows and problem.summary is None:  # sums do not show it
            coupling = learn_coupling(old.slots.residual[0], problem.root[0], noise, n_free)
        slots, totals = _sweep(calibration, old.slots, noise, prior, coupling)
        new = old._replace(slots=slots, totals=totals, noise=noise, prior=prior)
        evidence = _bound(problem, new, coupling)
        enough = xp.maximum(tolerance, (rival - evidence - _NEAR) / _SWEEPS_TO_CATCH_UP)
        settled = ~(xp.abs(evidence - old.evidence) >= enough)  # NaN ends it too
        return new._replace(evidence=evidence, settled=settled, n_steps=old.n_steps + 1)

    return loop(lambda state: ~state.settled & (state.n_steps < max_steps), step, first)


def _sweep(
    calibration: Calibration, slots: Slots, noise: Array, prior: Prior, coupling: Coupling | None
) -> tuple[Slots, Totals]:
    """Refit each effect, and add effects until one is spare."""
    problem, strength = calibration.problem, calibration.strength(slots.residual)
    usable, error = problem.scale > 0, xp.sqrt(noise)[:, None]

    def unfinished(state: tuple[Array, Slots, Totals]) -> Array:
        slot, slots, _ = state
        return (slot < slots.n_effects) | (~slots.is_spare.any() & (slot < len(slots.picks)))

    def refit(state: tuple[Array, Slots, Totals]) -> tuple[Array, Slots, Totals]:
        slot, slots, totals = state
        residual, claimed = slots.without(slot)
        z = problem.backward(residual) / error
        inflation = calibration.inflation(z, error, residual, strength, coupling)
        effect = fit_effect(z / inflation, usable, claimed, prior, coupling)
        effect = effect.rescaled(z, inflation, problem.n_free)
        mean, square = effect.mean * error, effect.square * error**2
        variance = effect.variance * error**2
        slots = slots.holding(problem, slot, effect.picks, mean)
        explained = problem.sums_of_squares(fitted[slot] for fitted in slots.fitted)
        added = Totals(
            mean=mean,
            variance=variance + _excess(square, mean**2),
            entries=xp.minimum(effect.entries, 1) * (1 - totals.entries),
            variance_term=variance.sum(1) + _excess(square.sum(1), explained),
            usage=effect.usage._replace(squares=effect.usage.squares * noise[None]),
            cost=effect.cost,
        )
        return slot + 1, slots, jax.tree.map(xp.add, totals, added)

    first = xp.int32(0), slots, Totals.none(usable.astype(noise.dtype))
    return loop(unfinished, refit, first)[1:]


def _bound(problem: UnitProblem, state: Ascent, coupling: Coupling | None) -> Array:
    """The evidence bound, less the log-likelihood of independent noise alone."""
    n_free = problem.n_free
    fit = n_free - state.misfit(problem) / state.noise - times_log(n_free, n_free * state.noise)
    cost = state.totals.cost + times_log(state.slots.claimed, state.slots.claimed).sum()
    if coupling is not None:
        cost += coupling.log_det * n_free.max() / 2
    return fit.sum() / 2 - cost - prior_cost(state.prior, n_free)


def begin(problem: UnitProblem, start: Array, n_slots: int) -> Ascent:
    """A sure effect for each of the largest features of `(m, d)` weights, with a slot to spare."""
    n_free = problem.n_free
    n_rows = xp.minimum(count(start.any(0)), n_slots - 1)

    def add_largest(_: Array, state: tuple[Slots, Array]) -> tuple[Slots, Array]:
        slots, left = state
        picks = (xp.arange(start.shape[1]) == xp.abs(left).sum(0).argmax()).astype(start.dtype)
        row = left * picks[None]
        return slots.holding(problem, slots.n_effects, picks, row), left - row

    slots, left = repeat(n_rows, add_largest, (Slots.empty(problem, n_slots), start))
    usage = Usage.of_sure(start - left)
    noise = xp.maximum(divide(problem.sums_of_squares(slots.residual), n_free), least_noise(n_free))
    totals = Totals.none(start)._replace(usage=usage, variance_term=usage.uses.sum((0, 1)) * noise)
    prior = learn_prior(usage, noise, n_free)
    return Ascent(slots, totals, noise, prior, totals.cost - np.inf, xp.asarray(False), xp.int32(0))


def _excess(larger: Array, smaller: Array) -> Array:
    """A difference of sums of squares, less what rounding may have added; at least 0."""
    return xp.maximum(larger * (1 - _ROUNDING * epsilon(larger)) - smaller, 0)
