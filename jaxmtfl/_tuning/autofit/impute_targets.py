"""Letting tasks on the same rows inform each other's missing labels.

For normal noise with the precision matrix P, the residuals g of a row's gaps have the mean
`-P_gg⁻¹ P_gk r_k`, given its known residuals r_k.
"""

import numpy as np

from jaxmtfl._data.container import Tasks, predictions
from jaxmtfl._data.samples import Samples, flat, with_samples
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.fit import Fit


def has_gaps(tasks: Tasks) -> bool:
    """Whether a row of a shared design counts for some tasks and not for others."""
    if tasks._packing.layout != "shared":
        return False
    known = np.asarray(tasks._buckets[0].labelled_weight)[0] > 0
    return bool((known != known[0]).any())


def filled(tasks: Tasks, pilot: Fit) -> Tasks:
    """The tasks with each gap set to the pilot's prediction, plus the residual expected there.

    That follows from the row's other residuals, as for normal noise. A filled label has the
    mean weight of the row's own.
    """
    samples = Samples.of(tasks)
    predicted = flat(predictions(tasks, column_weights(pilot), pilot.intercept))
    y, weight, predicted = (
        values.reshape(tasks.n_tasks, -1) for values in (samples.y, samples.weight, predicted)
    )
    known = weight > 0
    row_weight = weight.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    residual = np.where(known, y - predicted, 0)
    # With zeros in the gaps this is positive definite, and cautious about tasks that seldom meet.
    covariance = (residual * row_weight) @ residual.T
    spread = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    shrinkage = tasks.n_tasks / max(row_weight.sum(), np.count_nonzero(row_weight))
    precision = np.linalg.inv(covariance / np.outer(spread, spread) + shrinkage * np.eye(len(y)))
    noise = spread / np.sqrt((known * row_weight).sum(axis=1))
    pulls = precision @ (residual / noise[:, None])
    for row in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        gaps = ~known[:, row]
        expected = -np.linalg.solve(precision[np.ix_(gaps, gaps)], pulls[gaps, row])
        residual[gaps, row] = noise[gaps] * expected
    weight = np.where(known, weight, row_weight)
    return with_samples(tasks, y=(predicted + residual).ravel(), weight=weight.ravel())
