"""A loss that couples m tasks, as that of one task with m times the rows."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxmtfl._objective.datafits.base import Curvature, Datafit, Targets


@dataclass(frozen=True)
class JoinedDatafit(Datafit):
    """The mean over the tasks, whose rows follow each other."""

    inner: Datafit
    n_tasks: int
    is_entrywise = False

    def joined(self, targets: Targets) -> Targets:
        """The targets of the one task."""
        targets = targets._replace(weight=targets.weight / self.n_tasks)
        return jax.tree.map(lambda values: values.reshape(1, -1), targets)

    def value(self, prediction: Array, targets: Targets) -> Array:
        return self.inner.value(*self._apart((prediction, targets))).sum(axis=-1)

    def gradient(self, prediction: Array, targets: Targets) -> Array:
        return self.inner.gradient(*self._apart((prediction, targets))).reshape(prediction.shape)

    def curvature(self, prediction: Array, targets: Targets, damping: Any) -> Curvature:
        apart, targets = self._apart((prediction, targets))
        total, diagonal, mixing = self.inner.joint_curvature(apart, targets, damping[..., None])
        return Curvature(
            total,
            diagonal.reshape(prediction.shape),
            lambda vectors: mixing(self._apart(vectors)).reshape(vectors.shape),
        )

    def separates(self, change: Array, targets: Targets) -> Array:
        return self.inner.separates(*self._apart((change, targets)))[..., 0]

    def _apart(self, values: Any) -> Any:
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], self.n_tasks, -1), values)
