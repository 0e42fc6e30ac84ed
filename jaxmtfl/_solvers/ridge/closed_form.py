"""Ridge regression for each task by itself, tuned in closed form. For the squared loss.

With the singular values s of X, and `u = U'y`, the ridge r gives `w = V s u / (s² + r)`. At the
best noise level, minus twice the log marginal likelihood of r is, but for a constant,

    n log(‖y‖² - Σ u² s² / (s² + r)) + Σ log(1 + s² / r).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._data.container import Tasks
from jaxmtfl._data.samples import Samples, with_samples
from jaxmtfl._results.fit import Fit, Origin
from jaxmtfl._solvers.ridge.host_fit import host_fit

_RELATIVE_RIDGES = np.geomspace(1e3, 1e-11, 57)  # of the largest eigenvalue
_MOST_OBJECTION = 10  # of one task to another's ridge, as a deviance


class _Spectrum(NamedTuple):
    """The k tasks that weigh a design's rows alike, with the unpenalised columns projected out."""

    members: np.ndarray  # (k,)
    X: np.ndarray  # (n, d)
    y: np.ndarray  # (n, k)
    on_free: np.ndarray  # (1 + free, d + k), the regression of X and y on those columns
    n_free: float  # the degrees of freedom that they leave
    values: np.ndarray  # (r,), the nonzero eigenvalues of XᵀX
    vectors: np.ndarray  # (n, r) of XXᵀ if that is smaller, else (d, r)
    along: np.ndarray  # (r, k), y in the left singular vectors

    def unexplained(self, ridges: np.ndarray) -> np.ndarray:
        """`(ridges, k)` the least sum of squared residuals and penalty."""
        total = np.square(self.y).sum(axis=0)
        beside = np.maximum(total - np.square(self.along).sum(axis=0), 1e-14 * total + 1e-100)
        return ridges[:, None] / (self.values + ridges[:, None]) @ np.square(self.along) + beside

    def deviance(self, ridges: np.ndarray) -> np.ndarray:
        """`(ridges, k)` minus twice the log marginal likelihood, at the best noise level."""
        volume = np.log1p(self.values / ridges[:, None]).sum(axis=1, keepdims=True)
        return self.n_free * np.log(self.unexplained(ridges)) + volume

    def spread_out(self, coordinates: np.ndarray | None = None) -> np.ndarray:
        """`Xᵀ U coordinates`, for the left singular vectors U; `Xᵀ U` without any."""
        is_wide = len(self.X) < self.X.shape[1]
        basis = self.vectors if is_wide else self.vectors * np.sqrt(self.values)
        combined = basis if coordinates is None else basis @ coordinates
        return self.X.T @ combined if is_wide else combined * self.X.any(axis=0, keepdims=True).T

    def solve(self, ridge: np.ndarray) -> np.ndarray:
        """`(d, k)` the weights, for a ridge of each task's own."""
        return self.spread_out(self.along / (self.values[:, None] + ridge))


def tuned_ridge(
    tasks: Tasks,
    fit_intercept: bool,
    penalty_factor: Any,
    rounds: float = 0,
    pooling: float = 2,
    **_: Any,
) -> Fit:
    """Give each task the ridge of greatest marginal likelihood.

    One eigendecomposition serves every ridge, down to those that near-collinear columns need and
    that no iterative method reaches. The mean task's evidence joins a task's own `pooling` times,
    which steadies small tasks. Each of the `rounds` moves the features' prior variances, which the
    tasks share, towards those of greatest marginal likelihood.
    """
    free, relevance = penalty_factor == 0, np.ones(tasks.n_features)
    for rounds_left in reversed(range(round(rounds) + 1)):
        stretch = np.sqrt(relevance / np.where(free, np.inf, penalty_factor))
        spectra = list(_spectra(tasks, stretch, free, fit_intercept))
        ridges = _best_ridges(spectra, pooling)
        if rounds_left:
            relevance = _next_relevance(relevance, spectra, ridges)

    weights, intercept = np.zeros((tasks.n_features, tasks.n_tasks)), np.zeros(tasks.n_tasks)
    optimality = 0.0
    for spectrum, ridge in zip(spectra, ridges, strict=True):
        found = spectrum.solve(ridge)
        unpenalised = spectrum.on_free[:, len(found) :] - spectrum.on_free[:, : len(found)] @ found
        weights[:, spectrum.members] = stretch[:, None] * found
        weights[np.ix_(free, spectrum.members)] = unpenalised[1:]
        intercept[spectrum.members] = unpenalised[0]
        gradient = spectrum.X.T @ (spectrum.X @ found - spectrum.y) + ridge * found
        scale = np.sqrt(spectrum.values.sum()) * np.linalg.norm(spectrum.y) or np.inf
        optimality = max(optimality, np.abs(gradient).max() / scale)
    origin = Origin(penalty_factor, fit_intercept, squared_loss=True)
    return host_fit(tasks, weights, intercept, origin, optimality=optimality)


def rotated_ridge(tasks: Tasks, **options: Any) -> Fit:
    """`tuned_ridge` on the principal components of the targets of one set of rows.

    What alike tasks have in common is then shrunk less than what sets them apart, and it does no
    harm if their noise is alike too.
    """
    samples = Samples.of(tasks)
    y, weight = (values.reshape(tasks.n_tasks, -1) for values in (samples.y, samples.weight))
    rotation, sizes, _ = np.linalg.svd(y * np.sqrt(weight), full_matrices=False)
    rotation = rotation[:, sizes > 1e-6 * sizes[0]]
    components = np.zeros_like(y)
    components[: rotation.shape[1]] = rotation.T @ y
    fit = tuned_ridge(with_samples(tasks, y=components.ravel()), pooling=0.5, **options)
    weights, intercept = (
        np.asarray(values)[..., : rotation.shape[1]] @ rotation.T
        for values in (fit.weights, fit.intercept)
    )
    return host_fit(tasks, weights, intercept, fit._origin, optimality=float(fit.optimality))


def _best_ridges(spectra: list[_Spectrum], pooling: float) -> list[np.ndarray]:
    ridges = _RELATIVE_RIDGES * (max(each.values.max(initial=0) for each in spectra) or 1)
    deviances = [spectrum.deviance(ridges) for spectrum in spectra]
    varies = np.hstack([spectrum.along.any(axis=0) for spectrum in spectra])
    objections = np.hstack([each - each.min(axis=0) for each in deviances])[:, varies]
    pooled = np.minimum(objections, _MOST_OBJECTION).sum(axis=1) / max(varies.sum(), 1)
    return [ridges[np.argmin(each + pooling * pooled[:, None], axis=0)] for each in deviances]


def _next_relevance(
    relevance: np.ndarray, spectra: list[_Spectrum], ridges: list[np.ndarray]
) -> np.ndarray:
    """MacKay's update: the squared weights over the number of them that the data determine."""
    power, determined = np.zeros((2, len(relevance)))
    for spectrum, ridge in zip(spectra, ridges, strict=True):
        variance = np.diag(spectrum.unexplained(ridge)) / max(spectrum.n_free, 1) / ridge
        power += np.square(spectrum.solve(ridge)) @ (1 / variance)
        inverse = 1 / (spectrum.values[:, None] + ridge)
        determined += np.square(spectrum.spread_out()) @ inverse.sum(axis=1)
    inertia = min(determined.mean(), 1) or 1  # a feature that says little stays near the mean
    relevance = (relevance * power + inertia) / (determined + inertia)
    return relevance / relevance.mean()


def _spectra(
    tasks: Tasks, stretch: np.ndarray, free: np.ndarray, fit_intercept: bool
) -> Iterator[_Spectrum]:
    numbers: Any = np.arange(tasks.n_tasks)
    for bucket, members in zip(tasks._buckets, tasks._packing.split(numbers), strict=True):
        arrays = map(np.asarray, (members, bucket.X, bucket.y, bucket.labelled_weight))
        for on_design, X, y, weight in zip(*arrays, strict=True):
            alike: dict[bytes, list[int]] = {}
            for slot, pattern in enumerate(weight):
                alike.setdefault(pattern.tobytes(), []).append(slot)
            for slots in alike.values():
                rows = weight[slots[0]] > 0
                root = np.sqrt(weight[slots[0], rows].astype(float))[:, None]
                design = root * X[rows]
                unpenalised = np.hstack([root * fit_intercept, design[:, free]])
                both = np.hstack([design * stretch, root * y[slots][:, rows].T])
                n_rows = max(np.square(root).sum(), len(root))
                yield _decompose(on_design[slots], both, unpenalised, n_rows)


def _decompose(
    members: np.ndarray, both: np.ndarray, unpenalised: np.ndarray, n_rows: float
) -> _Spectrum:
    is_one = unpenalised.shape[1] == 1  # the usual case, in which an SVD would be most of the time
    length = np.square(unpenalised).sum() or 1
    inverse = unpenalised.T / length if is_one else np.linalg.pinv(unpenalised)
    on_free = inverse @ both
    X, y = np.hsplit(both - unpenalised @ on_free, [-len(members)])
    is_wide = len(X) < X.shape[1]
    values, vectors = np.linalg.eigh(X @ X.T if is_wide else X.T @ X)
    nonzero = values > 1e-14 * np.square(both[:, : X.shape[1]]).sum()
    values, vectors = values[nonzero], vectors[:, nonzero]
    along = vectors.T @ y if is_wide else vectors.T @ (X.T @ y) / np.sqrt(values)[:, None]
    n_spent = round(np.trace(inverse @ unpenalised))
    # If the rows can be fitted exactly, their weights are no evidence of low noise.
    n_free = n_rows - n_spent if len(X) - n_spent > len(values) else len(values)
    return _Spectrum(members, X, y, on_free, n_free, values, vectors, along)
