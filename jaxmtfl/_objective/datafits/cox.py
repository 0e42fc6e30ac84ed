"""Cox's partial likelihood, with Breslow's rule for ties.

From the latest time to the earliest, each risk set is a prefix of the rows, so running sums give
the loss and its derivatives in linear time.

    loss = Σ_{events i} a_i (log Σ_{k: t_k ≥ t_i} a_k exp p_k - p_i),   for sample weights a.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import along, constant, running, segment_sums, xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._numerics import sqrt
from jaxmtfl._objective.datafits.base import (
    NEGLIGIBLE_MARGIN,
    Curvature,
    Datafit,
    Magnitudes,
    Targets,
    rounding_of,
)

_LOG_OF_ZERO = -1e30  # finite, so that derivatives are


class RiskSets(NamedTuple):
    """A task's rows by falling time. Arrays are `(..., n)`."""

    order: Array
    rank: Array  # the inverse of `order`
    last_tie: Array  # in that order: where each row's risk set ends
    log_deaths: Array  # in that order: of the weight of each time's events, at its last row
    log_weight: Array  # in the given order
    events: Array  # in the given order: each row's weight, if it is an event


class _Deviations(NamedTuple):
    """Each row's distance from the mean of the later ones by their risk, times a `gain`.

    The Hessian is a sum of variances over nested sets. By Welford's update, it is the sum of the
    squares of these.
    """

    order: Array
    rank: Array
    risk: Array
    per_sum: Array  # one over the running sum of the risks
    gain: Array

    def __call__(self, vectors: Array) -> Array:
        vectors = along(vectors, self.order)
        means = xp.cumsum(self.risk * vectors, axis=-1) * self.per_sum
        return (vectors - _shifted(means)) * self.gain

    def transposed(self, vectors: Array) -> Array:
        vectors = (vectors * self.gain)[..., ::-1]
        sums = xp.cumsum(_shifted(vectors) * self.per_sum[..., ::-1], axis=-1)
        return along(vectors[..., ::-1] - sums[..., ::-1] * self.risk, self.rank)


@register_by_class
@dataclass(frozen=True)
class Cox(Datafit):
    """`losses.cox`."""

    can_separate = takes_events = True
    is_entrywise = sees_intercept = False
    valid_targets = "A survival time cannot be negative."

    def targets(self, y: Array, weight: Array, offset: Any = None, event: Any = None) -> Targets:
        order = xp.argsort(-constant(y), axis=-1).astype("int32")
        times, events = along(y, order), weight * xp.where(weight > 0, event, 0)
        places = xp.broadcast_to(xp.arange(y.shape[-1], dtype="int32"), y.shape)
        ends = xp.where(times != xp.roll(times, -1, axis=-1), places, y.shape[-1] - 1)
        last_tie = -running("max", -ends, backwards=True)
        deaths = segment_sums(along(events, order), last_tie)
        rank = xp.argsort(order, axis=-1).astype("int32")
        sets = RiskSets(order, rank, last_tie, _log(deaths), _log(weight), events)
        return Targets(y, weight, offset, sets)

    def inverse_link(self, prediction: Array) -> Array:
        return xp.exp(prediction)  # the relative hazard

    def log_cumulative_hazard(self, prediction: Array, targets: Targets, times: Array) -> Array:
        """`(..., times)` the logarithm of Breslow's estimate of the cumulative baseline hazard.

        That is `H(t) = Σ_{events i: t_i ≤ t} a_i / Σ_{k: t_k ≥ t_i} a_k exp p_k`.
        """
        sets, n_rows = targets.risk_sets, targets.y.shape[-1]
        at_rows = _log_cumulative_hazard(sets, self._log_risks(prediction, targets)[1])
        rising = -along(targets.y, sets.order).reshape(-1, n_rows)
        n_later = each(lambda own: xp.searchsorted(own, -times), rising)
        n_later = n_later.reshape(*targets.y.shape[:-1], len(times))
        found = along(at_rows, xp.minimum(n_later, n_rows - 1))
        return xp.where(n_later < n_rows, found, _LOG_OF_ZERO)

    def terms(self, prediction: Array, targets: Targets) -> Array:
        """Each row's share of the loss, which is 0 unless it is an event."""
        sets, log_at_risk = targets.risk_sets, self._log_risks(prediction, targets)[1]
        log_at_risk = along(along(log_at_risk, sets.last_tie), sets.rank)
        return sets.events * (log_at_risk - targets.shifted(prediction))

    def value(self, prediction: Array, targets: Targets) -> Array:
        return self.terms(prediction, targets).sum(axis=-1)

    def gradient(self, prediction: Array, targets: Targets) -> Array:
        sets, log_risks = targets.risk_sets, self._log_risks(prediction, targets)
        return along(_expected_events(sets, *log_risks), sets.rank) - sets.events

    def curvature(self, prediction: Array, targets: Targets, damping: Any) -> Curvature:
        # Where one row outweighs a risk set, the loss is straight. Damping evens the risks out.
        tempered = (1 - damping) * targets.shifted(prediction)
        log_risk, log_at_risk = self._log_risks(tempered, targets._replace(offset=None))
        sets = targets.risk_sets
        weights = _expected_events(sets, log_risk, log_at_risk)
        half_range = 0.7 * xp.log(xp.finfo(weights.dtype).max)
        risk = xp.exp(xp.maximum(log_risk - log_at_risk[..., -1:] + half_range, -half_range))
        at_risk = xp.cumsum(risk, axis=-1)
        per_sum = constant(1 / at_risk)
        per_sum = per_sum / (per_sum * at_risk)  # whose derivative does not square these large sums
        gain = sqrt(weights * (_shifted(at_risk) * per_sum))
        arrays = sets.order, sets.rank, risk, per_sum, gain
        mixing = _Deviations(*(values[..., None, :] for values in arrays))
        return Curvature(weights.sum(axis=-1), xp.ones_like(weights), mixing)

    def null_scales(self, intercept: Array, targets: Targets) -> Magnitudes:
        size = xp.sqrt(targets.risk_sets.events.sum(axis=-1))
        return Magnitudes(size, xp.sign(size), xp.zeros_like(size))

    def rejects(self, y: Array, weight: Array) -> Array:
        return y < 0

    def is_flat(self, targets: Targets) -> Array:
        return ~(targets.risk_sets.events > 0).any(axis=-1)

    def separates(self, change: Array, targets: Targets) -> Array:
        # Each event's risk must rise as fast as any in its risk set, and faster than some.
        sets, rounding = targets.risk_sets, rounding_of(change, targets)
        change, counts, is_event = (
            along(values, sets.order) for values in (change, targets.weight > 0, sets.events > 0)
        )

        def widest_gap(signed: Array) -> Array:
            top = along(running("max", xp.where(counts, signed, -xp.inf)), sets.last_tie)
            return xp.where(is_event, top - signed, 0).max(axis=-1)

        harm, gain = widest_gap(change), widest_gap(-change)
        return (gain > rounding) & (harm < NEGLIGIBLE_MARGIN * gain)

    def _log_risks(self, prediction: Array, targets: Targets) -> tuple[Array, Array]:
        """By falling time, the logarithms of the weighted risks and of their running sum."""
        sets = targets.risk_sets
        log_risk = along(sets.log_weight + targets.shifted(prediction), sets.order)
        return log_risk, running("logsumexp", log_risk)


def _expected_events(sets: RiskSets, log_risk: Array, log_at_risk: Array) -> Array:
    """By falling time, each row's risk times the cumulative baseline hazard."""
    return xp.exp(log_risk + _log_cumulative_hazard(sets, log_at_risk))


def _log_cumulative_hazard(sets: RiskSets, log_at_risk: Array) -> Array:
    """By falling time, at each row's own."""
    log_hazard = xp.where(
        sets.log_deaths > _LOG_OF_ZERO, sets.log_deaths - log_at_risk, _LOG_OF_ZERO
    )
    return running("logsumexp", log_hazard, backwards=True)


def _shifted(values: Array) -> Array:
    """Each entry's predecessor along the last axis, and 0 for the first."""
    return xp.concatenate([xp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def _log(values: Array) -> Array:
    return xp.where(values > 0, xp.log(xp.where(values > 0, values, 1)), _LOG_OF_ZERO)
