"""How often each feature is chosen when the samples change."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import as_key, fraction, is_traced, whole_number
from jaxmtfl._backend.dispatch import evaluate, is_eager, is_on_host, program, to_host
from jaxmtfl._models.calls import BoundModel, Model
from jaxmtfl._models.checking import parameter
from jaxmtfl._results.failures import counting_failures, warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.names import Names, register_named
from jaxmtfl._results.precision import WarnsIfNarrowed
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._tasks.container import Tasks, keep_rows, without_features
from jaxmtfl._tasks.splitting import shuffled_ranks
from jaxmtfl._tuning.labels import read_labels
from jaxmtfl._tuning.samples import unflat

_BATCH = 10  # subsamples vmapped at once, which bounds the memory


@register_named(lambda stability: stability.features)
@dataclass(frozen=True, kw_only=True, eq=False)
class Stability(WarnsIfNarrowed):
    """The result of `stability_selection`. Shares count the converged subsamples only."""

    features: Array
    """`(d,)` the share of the subsamples in which any task uses a feature."""
    entries: Array
    """`(d, m)` the share in which each task does."""
    n_failed: Array
    """The number of subsamples whose fit did not converge."""
    _names: Names = field(default=Names(), repr=False)


def stability_selection(
    model: Model,
    tasks: Tasks,
    lam: ArrayLike,
    *,
    n_subsamples: int = 100,
    subsample_fraction: float = 0.5,
    seed: Array | int = 0,
    groups: Any = None,
    **options: Any,
) -> Stability:
    """Fit `model(subsample, lam, **options)` on random subsamples of every task's rows. Pure.

    Each subsample keeps `subsample_fraction` of a task's labelled rows, rounded up and drawn
    without replacement (Meinshausen and Bühlmann, 2010). `seed` may be a JAX key.

    With `groups`, as in `cross_validate`, it keeps that fraction of the groups, whole and in all
    tasks. A task that would be left empty brings one more group in. `groups` cannot be traced.
    """
    lam = parameter("lam", lam, tasks)
    share = parameter("share", fraction("subsample_fraction", subsample_fraction), tasks)
    keys = jax.random.split(as_key(seed), whole_number("n_subsamples", n_subsamples))
    places = None
    if groups is not None:
        distinct, flat_places = read_labels("groups", groups, tasks)
        if len(distinct) < 2:
            raise ValueError("groups has one value, so every subsample would be the whole.")
        places = unflat(tasks, flat_places.astype(np.int32))
    used: Any
    status: Any
    if is_eager() and is_on_host(tasks):  # one by one, the fits share the models' small programs
        with counting_failures():
            fits = (model(_subsample(key, tasks, share, places), lam, **options) for key in keys)
            used, status = map(np.array, zip(*map(_selected, fits), strict=True))
    else:
        # The options are still concrete here, so a bad one raises rather than becoming a status.
        jax.eval_shape(lambda: model(tasks, lam, **options))
        bound = BoundModel.of(model, options, tasks._names)
        used, status = _in_batches(bound, tasks, lam, share, keys, places)
    if not is_traced(status):
        warn_of_failures(status, "of the subsamples", "They are not counted.")
    return replace(evaluate(partial(_count, tasks.dtype), used, status), _names=tasks._names)


def _selected(fit: Fit) -> tuple[Array, Array]:
    weights, status = to_host((fit.weights, fit.status))
    return (weights != 0) & (status < FIRST_FAILURE), status


def _count(dtype: np.dtype, used: Array, status: Array) -> Stability:
    n_converged = (status < FIRST_FAILURE).sum(dtype=dtype)
    return Stability(
        features=used.any(axis=2).sum(axis=0, dtype=dtype) / n_converged,
        entries=used.sum(axis=0, dtype=dtype) / n_converged,
        n_failed=(status >= FIRST_FAILURE).sum(dtype=np.int32),
    )


@program
def _in_batches(
    model: BoundModel, tasks: Tasks, lam: Array, share: Array, keys: Array, places: Any
) -> tuple[Array, Array]:
    def selected(key: Array) -> tuple[Array, Array]:
        return _selected(model(_subsample(key, tasks, share, places), lam))

    # A last, smaller batch would be compiled by itself, so the batch size divides the count.
    batch = max(size for size in range(1, _BATCH + 1) if len(keys) % size == 0)
    return jax.lax.map(selected, keys, batch_size=batch)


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
        < share * (group.labelled_weight > 0).sum(-1, dtype=share.dtype, keepdims=True)
        for rank, group in zip(shuffled_ranks(key, tasks), tasks._groups, strict=True)
    ]


@program
def _draw_groups(key: Array, tasks: Tasks, share: Array, places: list[Array]) -> list[Array]:
    """Masks of whole groups. `places` numbers each row's group, below the count of rows."""
    n_places = sum(group.X.shape[0] * group.X.shape[1] for group in tasks._groups)
    usable = [group.labelled_weight > 0 for group in tasks._groups]
    present = jnp.zeros(n_places, bool)
    for place, rows in zip(places, usable, strict=True):
        present = present.at[place].max(rows)
    draw = jnp.where(present, jax.random.uniform(key, (n_places,), jnp.float32), 2)
    rank = jnp.argsort(jnp.argsort(draw))
    kept = jnp.arange(n_places, dtype=share.dtype) < share * present.sum(dtype=share.dtype)
    for place, rows in zip(places, usable, strict=True):
        kept = kept.at[jnp.where(rows, rank[place], n_places - 1).min(axis=-1)].set(True)
    return [kept[rank[place]] for place in places]
