"""Running a model over seeds × a grid of its parameters."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmtfl._arguments import as_pytree, whole_number
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.dispatch import program
from jaxmtfl._backend.snapshots import snapshot
from jaxmtfl._models.bound_model import BoundModel, Model
from jaxmtfl._models.parameter_grid import read_grid
from jaxmtfl._models.progress import progress_bar
from jaxmtfl._results.failures import warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._studies.chunks import plan_chunks
from jaxmtfl._studies.results import Study
from jaxmtfl._studies.sharding import fetch, place, spread
from jaxmtfl._tasks.container import Tasks

Metric = Callable[[Fit, Any], Any]


def study(
    model: Model,
    generate: Callable[[Array], Any],
    metrics: Mapping[str, Metric],
    *,
    seeds: int | Iterable[int],
    grid: Mapping[str, Iterable[float]],
    by_stage: bool = False,
    memory_budget: float = 1e9,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Measure a model over seeds × a grid of its parameters, in one compiled program.

    Args:
        model: Called as `model(tasks, **cell, **options)`.
        generate: A pure function of `jax.random.key(seed)`. It returns tasks, or a tuple that
            begins with the tasks to fit.
        metrics: Named functions `metric(fit, data) -> number`; `data` is what `generate` gave.
        seeds: The seeds, or their number.
        grid: Values for each parameter, such as `{"lam": lams}`. All combinations are fitted.
        by_stage: Measure the weights after every stage. The model gets `keep_weights=True`.
        memory_budget: Bytes on each device for one chunk of fits. Results do not depend on it.
        mesh: Devices to spread the fits over. With `jax.distributed`, every process makes the
            same call and gets the whole result.
        progress: Show a progress bar; by default on long runs, on a terminal or in a notebook.
        **options: Passed to the model.
    """
    seed_list, axes = _read_seeds(seeds), read_grid(grid)
    shape = tuple(map(len, axes.values()))
    n_cells = math.prod(shape)
    cells = dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    options |= {"keep_weights": True} if by_stage else {}

    def first_fit() -> tuple[Any, Fit]:
        # The options are still concrete here, so a bad one raises rather than becoming a status.
        data = generate(jax.random.key(0))
        return data, model(_tasks_of(data), **{k: v.min() for k, v in cells.items()}, **options)

    # The chunks are placed by hand, so the axes must not show in the arrays' types.
    mesh = None if mesh is None else Mesh(mesh.devices, mesh.axis_names)
    n_devices = 1 if mesh is None else mesh.size
    data, fit = jax.eval_shape(first_fit)
    plan = plan_chunks(len(seed_list), n_cells, n_devices, data, fit, memory_budget)
    n_blocks = math.ceil(n_cells / plan.cells_per_item)
    n_items = len(seed_list) * n_blocks
    run_item = Partial(
        _BY_STAGE if by_stage else _run_item,
        BoundModel.of(model, options),
        Partial(generate),
        {name: as_pytree(f"metrics[{name!r}]", metric) for name, metric in metrics.items()},
    )
    first_cells = {k: v[: plan.cells_per_item] for k, v in cells.items()}
    run = partial(_run_chunk, snapshot(run_item, seed_list[0], first_cells), mesh=mesh)

    chunks = []
    show = progress if jax.process_index() == 0 else False
    with progress_bar(n_items * plan.cells_per_item, "study", "fit", show) as bar:
        for first in range(0, n_items, plan.items_per_chunk):
            # The last chunk and the last block repeat their end, so that all have one shape.
            items = np.minimum(first + np.arange(plan.items_per_chunk), n_items - 1)
            block = (items % n_blocks)[:, None] * plan.cells_per_item + np.arange(
                plan.cells_per_item
            )
            parameters = {k: v[np.minimum(block, n_cells - 1)] for k, v in cells.items()}
            chunks.append(fetch(run(place((seed_list[items // n_blocks], parameters), mesh))))
            bar.update(len(set(items)) * plan.cells_per_item)

    def assemble(*parts: np.ndarray) -> np.ndarray:
        per_fit = parts[0].shape[2:]
        by_seed = np.concatenate(parts)[:n_items].reshape(len(seed_list), -1, *per_fit)
        return by_seed[:, :n_cells].reshape(len(seed_list), *shape, *per_fit)

    values, status = jax.tree.map(assemble, *chunks)
    warn_of_failures(status, "of the study", "The means leave them out; see n_failed.")
    return Study(seeds=seed_list, grid=axes, values={k: values[k] for k in metrics}, status=status)


@partial(program, static=("mesh",))
def _run_chunk(run_item: Partial, items: tuple[Array, dict[str, Array]], mesh: Mesh | None) -> Any:
    return spread(lambda share: each(run_item, *share), items, mesh)


def _run_item(
    model: BoundModel,
    generate: Callable[[Array], Any],
    metrics: dict[str, Metric],
    seed: Array,
    cells: dict[str, Array],
    by_stage: bool = False,
) -> tuple[dict[str, Array], Array]:
    data = generate(jax.random.key(seed))

    def measure(fit: Fit) -> dict[str, Array]:
        return {name: _one_number(name, metric(fit, data)) for name, metric in metrics.items()}

    def run_cell(cell: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        fit = model(_tasks_of(data), **cell)
        if not by_stage:
            return measure(fit), fit.status
        at_stage = jax.vmap(lambda w, b: measure(replace(fit, weights=w, intercept=b)))
        return at_stage(fit.history.weights, fit.history.intercept), fit.status

    return jax.vmap(run_cell)(cells)


_BY_STAGE = partial(_run_item, by_stage=True)  # one object, by which `jit` knows it


def _tasks_of(data: Any) -> Tasks:
    tasks = data[0] if isinstance(data, tuple | list) else data
    if not isinstance(tasks, Tasks):
        raise ValueError("generate must return tasks, or a tuple that begins with them.")
    return tasks


def _one_number(name: str, value: Any) -> Array:
    if jnp.ndim(value) != 0:
        raise ValueError(f"metrics[{name!r}] must give one number, not shape {jnp.shape(value)}.")
    return jnp.asarray(value)


def _read_seeds(seeds: int | Iterable[int]) -> np.ndarray:
    listed = np.array(
        list(seeds) if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds))
    )
    if (
        listed.ndim != 1
        or listed.dtype.kind not in "iu"
        or not ((listed >= 0) & (listed < 2**32)).all()
    ):
        raise ValueError(
            "seeds must be a count, or a non-empty list of integers from 0 to 2³² - 1."
        )
    return listed.astype(np.uint32)
