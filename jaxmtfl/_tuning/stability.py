"""How often each feature is chosen when the samples change.

A feature's share is `max_λ #{subsamples that select it at λ} / #{subsamples that converged at λ}`.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import as_key, fraction, whole_number
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import in_batches, take
from jaxmtfl._backend.dispatch import evaluate, is_traced, program
from jaxmtfl._backend.loops import scan
from jaxmtfl._data.container import Tasks, keep_rows, require_rows, without_features
from jaxmtfl._data.row_splits import shuffled_ranks
from jaxmtfl._data.samples import unflat
from jaxmtfl._docstrings import documented, with_documented_fields
from jaxmtfl._models.bound_model import BoundModel, ModelFunction, runs_on_host
from jaxmtfl._models.problem import parameter
from jaxmtfl._results.failures import FIRST_FAILURE, counting_failures, warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.labelled import WarnsIfNarrowed
from jaxmtfl._results.names import Named, Names, feature_table, listed, nonzero_rows, register_named
from jaxmtfl._results.printing import counted, in_lines
from jaxmtfl._tuning.fold_paths import FoldPath
from jaxmtfl._tuning.folds import TUNING_HELP, read_labels
from jaxmtfl._tuning.path import read_lams

if TYPE_CHECKING:
    import pandas

_BATCH = 10  # subsamples vmapped at once, which bounds the memory


@with_documented_fields
@register_named(lambda stability: stability.features)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stability(Named, WarnsIfNarrowed):
    """The result of `stability_selection`. Shares count the converged subsamples only."""

    features: Array
    """`(d,)` the share of the subsamples in which any task uses a feature."""
    entries: Array
    """`(d, m)` the share in which each task does."""
    n_failed: Array
    """The number of fits that did not converge."""
    _names: Names = field(default=Names(), repr=False)

    def to_frame(self) -> "pandas.DataFrame":
        """Each task's shares of the features that were ever selected. Needs pandas.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> import pandas as pd
            >>> X = pd.DataFrame({"dose": range(20), "age": [1, -1, -1, 1] * 5})
            >>> Y = pd.DataFrame({"pain": -2 * X["dose"], "sleep": X["dose"]})
            >>> tasks = mtfl.make_tasks(X, Y)
            >>> stability = mtfl.stability_selection(mtfl.lasso, tasks, 0.1, n_subsamples=5)
            >>> stability.to_frame()  # doctest: +NORMALIZE_WHITESPACE
            task     pain  sleep
            feature
            dose      1.0    1.0
        """
        return feature_table(self.entries, nonzero_rows(self.entries), self._names)

    def __repr__(self) -> str:
        shape: Any = getattr(self.entries, "shape", ())
        if len(shape) != 2 or is_traced(self) or not isinstance(self.entries, Array | np.ndarray):
            return f"Stability(entries of shape {shape})"
        shares, names, lines = np.asarray(self.features), self.feature_names or range(shape[0]), {}
        for least in (0.9, 0.6):
            rows = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares >= least)]
            shown = f": {listed([names[row] for row in rows])}" if len(rows) else ""
            lines[f">= {least:.0%}"] = counted(len(rows), "feature") + shown
        if self.n_failed:
            lines["failed"] = f"{counted(int(self.n_failed), 'fit')} did not converge"
        title = f"Stability of {counted(shape[0], 'feature')} x {counted(shape[1], 'task')}"
        return in_lines(title, lines)


@documented(TUNING_HELP)
def stability_selection(
    model: ModelFunction,
    tasks: Tasks,
    lam: ArrayLike,
    *,
    n_subsamples: int = 100,
    subsample_fraction: float = 0.5,
    seed: Array | int = 0,
    groups: Any = None,
    **options: Any,
) -> Stability:
    """How often a model selects each feature in random subsamples of the rows.

    Each subsample is drawn without replacement from every task's labelled rows (Meinshausen and
    Bühlmann, 2010). It works under `jit`, `vmap` and `scan`.

    Args:
        lam: The model's λ. With several values, each subsample has a path, and a feature's share is
            the largest at any of them.
        n_subsamples: The number of subsamples.
        subsample_fraction: The share of a task's rows that each keeps, rounded up.
        seed: A number or a JAX key, which fixes the subsamples.
        groups: Labels as in `cross_validate`. A subsample then keeps that share of the groups,
            whole and in all tasks. A task that would be left empty brings one more group in. It
            cannot be traced.

    Returns:
        A `Stability`, whose `features` has each feature's share of the subsamples.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, truth = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> mtfl.stability_selection(mtfl.lasso, tasks, 0.01, n_subsamples=5).features.shape
        (40,)
    """
    is_one = (jnp if is_traced(lam) else np).asarray(lam).ndim == 0
    lams = parameter("lam", lam, tasks)[None] if is_one else read_lams("lam", lam, tasks)
    require_rows(tasks, "stability_selection")
    share = parameter("share", fraction("subsample_fraction", subsample_fraction), tasks)
    keys = jax.random.split(as_key(seed), whole_number("n_subsamples", n_subsamples))
    places = None
    if groups is not None:
        distinct, flat_places = read_labels("groups", groups, tasks)
        if len(distinct) < 2:
            raise ValueError("groups has one value, so every subsample would be the whole.")
        places = unflat(tasks, flat_places.astype(np.int32))
    bound = BoundModel.for_tuning(model, options)
    if not runs_on_host(tasks, lams, keys):
        bound.check(tasks, lams[0])
    used, status = bound.run(_selections, tasks, lams, share, keys, places)
    if not is_traced(status):
        warn_of_failures(status, "of the subsamples", "They are not counted.")
    return replace(evaluate(partial(_count, tasks.dtype), used, status), _names=tasks._names)


def _selected(fit: Fit) -> tuple[Array, Array]:
    return (fit.weights != 0) & (fit.status < FIRST_FAILURE)[..., None, None], fit.status


def _count(dtype: np.dtype, used: Array, status: Array) -> Stability:
    """From `(subsamples, lams, d, m)` masks. A λ at which no fit converged is passed over."""
    n_converged = (status < FIRST_FAILURE).sum(axis=0, dtype=dtype)[:, None]
    features = used.any(axis=3).sum(axis=0, dtype=dtype) / n_converged
    entries = used.sum(axis=0, dtype=dtype) / n_converged[..., None]
    return Stability(
        features=reduce(xp.fmax, features),
        entries=reduce(xp.fmax, entries),
        n_failed=(status >= FIRST_FAILURE).sum(dtype=np.int32),
    )


def _selections(
    bound: BoundModel, tasks: Tasks, lams: Array, share: Array, keys: Array, places: Any
) -> tuple[Array, Array]:
    model, falling = bound.along(tasks, -xp.sort(-lams))

    def selected(key: Array) -> tuple[Array, Array]:
        subsample = _subsample(key, tasks, share, places)
        path, state = FoldPath.init(model, subsample, falling if len(lams) > 1 else None)
        if len(lams) == 1:
            return take(_selected(path.step(state, falling[0])[1]), None)
        return _selected(scan(path.step, state, falling)[1])

    with counting_failures():
        return in_batches(selected, keys, _BATCH)


def _subsample(key: Array, tasks: Tasks, share: Array, places: Any) -> Tasks:
    rows = without_features(tasks)
    masks = (
        _draw_rows(key, rows, share) if places is None else _draw_groups(key, rows, share, places)
    )
    return keep_rows(tasks, masks)


@program
def _draw_rows(key: Array, tasks: Tasks, share: Array) -> list[Array]:
    return [
        rank.astype(share.dtype)
        < share * (bucket.labelled_weight > 0).sum(-1, dtype=share.dtype, keepdims=True)
        for rank, bucket in zip(shuffled_ranks(key, tasks), tasks._buckets, strict=True)
    ]


@program
def _draw_groups(key: Array, tasks: Tasks, share: Array, places: list[Array]) -> list[Array]:
    """Masks of whole groups. `places` numbers each row's group, below the count of rows."""
    n_places = sum(bucket.X.shape[0] * bucket.X.shape[1] for bucket in tasks._buckets)
    usable = [bucket.labelled_weight > 0 for bucket in tasks._buckets]
    present = jnp.zeros(n_places, bool)
    for place, rows in zip(places, usable, strict=True):
        present = present.at[place].max(rows)
    draw = jnp.where(present, jax.random.uniform(key, (n_places,), jnp.float32), 2)
    rank = jnp.argsort(jnp.argsort(draw))
    kept = jnp.arange(n_places, dtype=share.dtype) < share * present.sum(dtype=share.dtype)
    for place, rows in zip(places, usable, strict=True):
        kept = kept.at[jnp.where(rows, rank[place], n_places - 1).min(axis=-1)].set(True)
    return [kept[rank[place]] for place in places]
