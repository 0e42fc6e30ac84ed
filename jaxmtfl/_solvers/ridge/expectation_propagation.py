"""Averaging over the supports that a sparse fit leaves in doubt, by expectation propagation.

The prior is a spike and slab: `w_jt = r_j u_jt v_jt`. Feature j is real with some chance (r), task
t uses a real one with some chance (u), and v is normal. Those chances, that variance and the noise
levels are read off the fit. Each weight's prior is replaced by the normal one that gives its
posterior the same mean and variance (Minka, 2001). The tasks must have one origin and one scale.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._data.container import Tasks
from jaxmtfl._data.samples import Samples, unflat
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.ridge.host_fit import host_fit

_N_SWEEPS = 20
_LEAST_DOUBT = 1  # expected wrong entries of the support; below it, least squares is as good
_LEAST_CHANCE = 0.2  # of an entry that is kept


class _Moments(NamedTuple):
    """Each task's weighted products of k columns, the last for the intercept, and of y."""

    gram: np.ndarray  # (m, k, k)
    with_y: np.ndarray  # (m, k)
    of_y: np.ndarray  # (m,)

    def least_squares(self, support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights on `support`, and the sum of squared residuals."""
        gram = self.gram * support[:, :, None] * support[:, None]
        weights = (np.linalg.pinv(gram, hermitian=True) @ self.with_y[..., None])[..., 0] * support
        left = self.of_y - (weights * self.with_y).sum(axis=1)
        return weights, np.maximum(left, 1e-14 * self.of_y.mean() + 1e-100)


def averaged(tasks: Tasks, pilot: Fit, fit_intercept: bool, penalty_factor: Any, **_: Any) -> Fit:
    """The posterior mean of the likely weights. Of the `pilot`, only the support is read."""
    used, samples = np.asarray(pilot.weights).T != 0, Samples.of(tasks)
    rows = np.flatnonzero(used.any(axis=0))
    support = np.column_stack([used[:, rows], np.full(len(used), fit_intercept)])
    moments = _moments(tasks, samples, rows)
    found, residual = moments.least_squares(support)
    uncertain = np.append(penalty_factor[rows] > 0, False)
    if found[:, uncertain].any():
        noise = _moderated(residual, np.maximum(samples.totals() - support.sum(axis=1), 0.5))
        mean, chance = _propagate(moments, noise, found, uncertain, len(rows) / tasks.n_features)
        if np.minimum(chance, 1 - chance).sum() >= _LEAST_DOUBT:
            found = np.where(chance >= _LEAST_CHANCE, mean, 0)
    if not uncertain[:-1].all():  # the unpenalised columns take up what the shrinking left
        left = moments.with_y - (moments.gram @ found[..., None])[..., 0]
        found = found + moments._replace(with_y=left).least_squares(support & ~uncertain)[0]
    weights = np.zeros((tasks.n_features, tasks.n_tasks))
    weights[rows] = found[:, :-1].T
    return host_fit(
        tasks,
        weights,
        found[:, -1] * fit_intercept,
        pilot._origin,
        optimality=float(pilot.optimality),
        status=int(pilot.status),
    )


def _moments(tasks: Tasks, samples: Samples, rows: np.ndarray) -> _Moments:
    per_bucket = []
    targets, weights = unflat(tasks, samples.y), unflat(tasks, samples.weight)
    for bucket, y, weight in zip(tasks._buckets, targets, weights, strict=True):
        X = np.asarray(bucket.X)[..., rows]
        X = np.concatenate([X, np.ones((*X.shape[:2], 1))], axis=-1)
        per_bucket.append(((X.mT[:, None] * weight[:, :, None]) @ X[:, None], (weight * y) @ X))
    gram, with_y = tasks._packing.join(per_bucket)
    return _Moments(gram, with_y, samples.totals(samples.y**2))


def _moderated(residual: np.ndarray, n_free: np.ndarray) -> np.ndarray:
    """Each task's noise variance, drawn to the others' as far as chance explains their spread."""
    logs = np.log(residual / n_free) + 1 / n_free
    spread, sampling_variance = max(logs.var() - np.mean(2 / n_free), 0.01), 2 / n_free
    centre = np.average(logs, weights=1 / (spread + sampling_variance))
    return np.exp(centre + spread / (spread + sampling_variance) * (logs - centre))


def _propagate(
    moments: _Moments,
    noise: np.ndarray,
    start: np.ndarray,
    uncertain: np.ndarray,
    real_share: float,
) -> tuple[np.ndarray, np.ndarray]:
    """`(m, k)` each weight's posterior mean, and its chance of being nonzero."""
    gram, with_y = moments.gram / noise[:, None, None], moments.with_y / noise[:, None]
    used = start[:, uncertain] != 0
    slab = np.square(start[:, uncertain][used]).mean()
    use = (used.sum() + 1) / (used.size + 2)
    real_share = min(real_share, 0.9)

    # A normal stands in for each weight's prior. Unpenalised weights keep a flat one.
    centre, variance = np.zeros(start.shape), np.full(start.shape, 1e6 * slab)
    variance[:, uncertain] = np.where(used, slab, 1e-4 * slab)
    intercepts, sampling_variance = start[:, -1], 1 / gram[:, -1, -1]
    centre[:, -1] = intercepts.mean()
    variance[:, -1] = max(
        intercepts.var() - sampling_variance.mean(),
        0.1 * sampling_variance.mean() * intercepts.any(),
        1e-30,
    )
    chance = np.ones(start.shape)
    for _ in range(_N_SWEEPS):
        covariance = np.linalg.inv(gram + np.eye(len(uncertain)) / variance[:, None])
        mean = (covariance @ (with_y + centre / variance)[..., None])[..., 0]
        own, site_mean, site = (
            values[:, uncertain] for values in (np.einsum("mkk->mk", covariance), centre, variance)
        )
        # What the data say of each weight, without its own prior.
        precision = np.maximum(1 / own - 1 / site, 1e-9 / slab)
        pull = mean[:, uncertain] / own - site_mean / site
        if_used = 1 / (precision + 1 / slab)
        evidence = np.log(use) + (np.log(if_used / slab) + if_used * pull**2) / 2
        if_real = np.logaddexp(np.log(1 - use), evidence)
        odds = np.log(real_share / (1 - real_share)) + if_real.sum(axis=0)
        chance[:, uncertain] = p = np.exp(evidence - if_real - np.logaddexp(0, -odds))
        mean[:, uncertain] = expected = p * if_used * pull
        spread = p * if_used + p * (1 - p) * np.square(if_used * pull) + 1e-9 * if_used
        needed = np.maximum(1 / spread - precision, 0.1 / slab)
        variance[:, uncertain] = (site + 1 / needed) / 2
        centre[:, uncertain] = (site_mean + (expected * (needed + precision) - pull) / needed) / 2
    return mean, chance
