"""The pytree that holds a user's tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import evaluate, to_device, to_host, using_numpy
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.streamed.design import Streamed, require_eager
from jaxmtfl._environment import require_own_process
from jaxmtfl._results.fit import Filling
from jaxmtfl._results.labelled import WarnsIfNarrowed
from jaxmtfl._results.names import Named, Names, register_named
from jaxmtfl._results.printing import counted

_RENAMED = {"_groups": "_buckets"}  # in old pickles


class Summary(NamedTuple):
    """Marks rows that only stand for some sums. The squared loss cannot tell them from samples."""

    absent: Any = None  # (g, k, d), the features that a task lacks
    per_panel_size: Any = None  # (g, k), one over the size of the panel behind the correlations
    mismatch: Any = None  # (g, k), with a panel: see `diagnostics.mismatch`


class Bucket(NamedTuple):
    """Tasks padded to one length: g designs with k tasks on each."""

    X: Any  # (g, n, d + q) with the covariates last, or a `Streamed` that stands for that
    y: Array  # (g, k, n), NaN where a label is missing
    weight: Array  # (g, k, n), 0 on padding
    origin: Array | None = None  # (g, d + q), taken out of X before it was rounded to float32
    offset: Array | None = None  # (g, k, n), a known part of the linear predictor
    event: Array | None = None  # (g, k, n), 1 if y is the time of an event, 0 if it is censored
    summary: Summary | None = None

    def map_samples(self, function: Callable[[Any], Any]) -> "Bucket":
        """With a function applied to each of the `(g, k, n)` arrays."""
        held = {name: getattr(self, name) for name in ("y", "weight", "offset", "event")}
        return self._replace(**{k: function(v) for k, v in held.items() if v is not None})

    @property
    def columns(self) -> Array:
        """The features and covariates as the user gave them."""
        X, origin = to_host((self.X, self.origin))
        return X if origin is None else X + origin[:, None]

    @property
    def labelled_weight(self) -> Array:
        """The sample weights, 0 where the label is missing."""
        with using_numpy(self.y, self.weight):
            return xp.where(xp.isnan(self.y), 0, self.weight)

    def predict(self, weights: Array, intercept: Array) -> Array:
        """`(g, k, n)` predictions with the offset, from weights on all columns and intercepts."""
        if self.origin is not None:
            intercept = intercept + (weights * self.origin[:, None]).sum(-1)
        if isinstance(self.X, Streamed):
            linear = (self.X.multiply(weights) + intercept[..., None]).astype(self.X.dtype)
        else:
            linear = weights @ self.X.mT + intercept[..., None]
        return linear if self.offset is None else linear + self.offset


@register_named(lambda tasks: tasks._buckets[0].y, n_axes=3)
@dataclass(frozen=True, eq=False, repr=False)
class Tasks(Named, WarnsIfNarrowed):
    """Related regression tasks, as `make_tasks` builds them. A pytree."""

    _buckets: tuple[Bucket, ...]
    _packing: Packing = field(metadata={"static": True})
    _names: Names = field(default=Names())
    _filling: Filling | None = None
    # For each task, or once for all, `{argument: its pandas index}`. It is no field, so `replace`
    # and JAX drop it, as they may change the rows.
    _row_indexes: ClassVar[Sequence[dict[str, Any]]] = ()

    def __post_init__(self) -> None:
        if self._names is None:
            object.__setattr__(self, "_names", Names())

    def __getstate__(self) -> dict[str, Any]:
        # As lists, so that a pickle does not depend on how pandas stores an index.
        indexes = [{name: list(index) for name, index in own.items()} for own in self._row_indexes]
        return super().__getstate__() | {"_row_indexes": indexes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({_RENAMED.get(name, name): value for name, value in state.items()})

    @property
    def n_tasks(self) -> int:
        """m, the number of tasks."""
        return len(self._packing.sizes)

    @property
    def n_features(self) -> int:
        """d, the number of features."""
        return n_columns(self) - self._packing.n_covariates

    @property
    def n_samples(self) -> Array:
        """`(m,)` each task's labelled samples, counted by their weights."""
        counts = [bucket.labelled_weight.sum(-1) for bucket in self._buckets]
        return evaluate(self._packing.join, counts)

    @property
    def dtype(self) -> np.dtype:
        """The floating dtype of the data, and of every result."""
        return self._buckets[0].X.dtype

    @property
    def X(self) -> Any:
        """The features as they were given, with any gaps filled. Streamed ones are as held."""
        require_rows(self, "tasks.X")
        if is_streamed(self):
            return _held_matrices(self)
        return self._dense_columns(slice(self.n_features))

    @property
    def covariates(self) -> Any:
        """The covariates, laid out like `X`, or `None`."""
        if not (count := self._packing.n_covariates):
            return None
        if is_streamed(self):
            return evaluate(self._packing.like_X, [g.X.last_columns(count) for g in self._buckets])
        return self._dense_columns(slice(-count, None))

    @property
    def y(self) -> Any:
        """The targets, in the layout that they were given in."""
        require_rows(self, "tasks.y")
        return self._packing.like_y([bucket.y for bucket in self._buckets])

    @property
    def sample_weight(self) -> Any:
        """The sample weights, laid out like `y`."""
        require_rows(self, "tasks.sample_weight")
        return self._packing.like_y([bucket.weight for bucket in self._buckets])

    @property
    def offset(self) -> Any:
        """The known part of the linear predictor, laid out like `y`, or `None`."""
        offsets = [bucket.offset for bucket in self._buckets if bucket.offset is not None]
        return self._packing.like_y(offsets) if offsets else None

    @property
    def event(self) -> Any:
        """1 where y is the time of an event and 0 where it is censored, or `None`."""
        events = [bucket.event for bucket in self._buckets if bucket.event is not None]
        return self._packing.like_y(events) if events else None

    def _dense_columns(self, some: slice) -> Any:
        def lay_out(stacks: Sequence[Array]) -> Any:
            return self._packing.like_X([stack[..., some] for stack in stacks])

        return evaluate(lay_out, [bucket.columns for bucket in self._buckets])

    def __repr__(self) -> str:
        sizes = self._packing.sizes
        rows = str(sizes[0]) if len(set(sizes)) == 1 else f"{min(sizes)} to {max(sizes)}"
        columns = f"{self.n_features if hasattr(self._buckets[0].X, 'shape') else '?'} features"
        if not has_rows(self):
            return f"Tasks({len(sizes)} tasks, {columns}, without their rows)"
        if self._packing.n_covariates:
            columns += f", {counted(self._packing.n_covariates, 'covariate')}"
        return f"Tasks({len(sizes)} tasks, {rows} rows, {columns}, {self._packing.layout})"


def n_columns(tasks: Tasks) -> int:
    """The features and the covariates."""
    return tasks._buckets[0].X.shape[-1]


def with_covariates_as_features(tasks: Tasks) -> Tasks:
    """The same columns, for code that tells covariates by their penalty factor of 0."""
    if not tasks._packing.n_covariates:
        return tasks
    return Tasks(tasks._buckets, replace(tasks._packing, n_covariates=0))


def has_rows(tasks: Tasks) -> bool:
    """Whether the tasks hold samples, and not only their sums."""
    return tasks._buckets[0].summary is None


def require_rows(tasks: Tasks, call: str) -> None:
    """Raise for tasks from moments or scores."""
    if not has_rows(tasks):
        raise ValueError(
            f"{call} needs the rows, but these tasks hold only their sums. Call a model with the "
            "squared loss, path or inclusion. To choose lam, call losses.mean_loss on the tasks of "
            "a held-out cohort; to predict, give predict the new X."
        )


def has_events(tasks: Tasks) -> bool:
    """Whether y holds survival times."""
    return tasks._buckets[0].event is not None


def require_tasks(tasks: Any) -> None:
    """Raise unless `tasks` is one set of tasks."""
    require_own_process()
    if not isinstance(tasks, Tasks):
        raise ValueError(f"tasks must come from make_tasks(X, y), not be a {type(tasks).__name__}.")
    if tasks._buckets[0].X.ndim != 3:
        raise ValueError("tasks is a batch of problems. Map the call over it with jax.vmap.")
    if is_streamed(tasks):
        require_eager()


def with_row_indexes(tasks: Tasks, indexes: Sequence[dict[str, Any]]) -> Tasks:
    """A copy that knows its rows' labels, to compare the index of `groups` and the like with."""
    tasks = replace(tasks)
    object.__setattr__(tasks, "_row_indexes", indexes)
    return tasks


def is_streamed(tasks: Tasks) -> bool:
    """Whether X is read in passes."""
    return isinstance(tasks._buckets[0].X, Streamed)


def without_features(tasks: Tasks) -> Tasks:
    """The tasks with no columns, for a program that needs their rows alone."""
    buckets = [
        bucket._replace(X=np.zeros((*bucket.X.shape[:2], 0), tasks.dtype), origin=None)
        for bucket in tasks._buckets
    ]
    return replace(tasks, _buckets=tuple(buckets))


def _held_matrices(tasks: Tasks) -> Any:
    layout, first = tasks._packing.layout, tasks._buckets[0].X
    if first.stack is not None:
        return first.stack
    held = [design.values for bucket in tasks._buckets for design in bucket.X]
    if layout == "list":
        return [held[place] for place in np.argsort(np.concatenate(tasks._packing.members))]
    return held[0] if layout == "shared" else np.stack(held)


def keep_rows(tasks: Tasks, masks: Sequence[Array]) -> Tasks:
    """The tasks with weight 0 outside `masks`, one mask a bucket. No shape changes."""

    def masked(weight: Array, mask: Array) -> Array:
        return xp.where(mask, weight, 0)

    buckets = [
        bucket._replace(weight=evaluate(masked, bucket.weight, mask))
        for bucket, mask in zip(tasks._buckets, masks, strict=True)
    ]
    return replace(tasks, _buckets=tuple(buckets))


def predictions(tasks: Tasks, weights: Array, intercept: Array) -> list[Array]:
    """Each bucket's predictions from `(d + q, m)` weights and intercepts, offset included."""
    return to_device(host_predictions(tasks, weights, intercept))


def host_predictions(tasks: Tasks, weights: Any, intercept: Any) -> list[Any]:
    """The same, left in NumPy if that can read them."""
    with using_numpy(given := to_host((tasks._buckets, weights, intercept))):
        buckets, weights, intercept = given
        split = tasks._packing.split
        return list(map(Bucket.predict, buckets, split(weights.T), split(intercept)))
