"""Replicates as compiled programs: one for each model and each shape of the data."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmtfl._arguments import as_pytree
from jaxmtfl._backend.batch import runs_wide, take, update_where
from jaxmtfl._backend.dispatch import program
from jaxmtfl._backend.snapshots import snapshot
from jaxmtfl._backend.threads import in_threads, single_threaded_blas
from jaxmtfl._models.bound_model import BoundModel
from jaxmtfl._studies.chunks import Plan, fetch, place, plan_chunks, spread
from jaxmtfl._studies.outcomes import Finished, measure, tasks_of
from jaxmtfl._studies.specification import Specification
from jaxmtfl._studies.tracing import CompiledIn, group_conditions, require_pure, tracing


class _Program(NamedTuple):
    """One model, under the conditions that share their shapes."""

    model: int
    conditions: dict[int, dict[str, Any]]  # by their numbers, the keywords that are traced
    plan: Plan
    run_item: Partial
    shapes: Any  # of one replicate's status and values


class CompiledRoute:
    """Threads feed chunks of replicates to the programs."""

    def __init__(
        self, given: Specification, n_seeds: int, n_jobs: int, budget: float, mesh: Mesh | None
    ) -> None:
        import joblib  # slow to import

        self.given, self.mesh = given, mesh
        self.cells = {
            name: np.array([cell[name] for cell in given.cells], values.dtype)
            for name, values in given.grid.items()
        }
        n_workers = n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)
        # All processes must start their chunks in one order, and one chunk fills an accelerator.
        n_workers = n_workers if mesh is None and not runs_wide() else 1
        n_devices = 1 if mesh is None else mesh.size
        plan = partial(plan_chunks, n_seeds, len(given.cells), n_devices, n_workers, budget)
        self.programs = [
            self._program(model, CompiledIn(fixed, given.by_stage), conditions, data, plan)
            for fixed, conditions, data in group_conditions(given, n_seeds, budget)
            for model in range(len(given.models))
        ]
        self.n_workers = min(each.plan.n_workers for each in self.programs)

    def run(self, seeds: np.ndarray, wanted: np.ndarray) -> Generator[list[Finished], None, None]:
        """The `wanted` replicates, a chunk at a time and in any order."""
        for each in self.programs:  # so that metrics whose shapes differ are refused at once
            status, values = jax.tree.map(lambda a: np.zeros((0, *a.shape), a.dtype), each.shapes)
            yield [Finished(np.zeros((0, 4), int), status, values)]
        work = [(each, list(self._chunks(each, seeds, wanted))) for each in self.programs]
        work = [(each, chunks) for each, chunks in work if chunks]
        lowered = [
            _run_chunk.lower(*self._inputs(each, *chunks[0][1:]), mesh=self.mesh)  # type: ignore[attr-defined]
            for each, chunks in work
        ]
        ready = dict(in_threads([each.compile for each in lowered], self.n_workers))
        jobs = [
            partial(self._run, ready[number], each, *chunk)
            for number, (each, chunks) in enumerate(work)
            for chunk in chunks
        ]
        # XLA's Cholesky is SciPy's, whose idle threads would spin.
        with single_threaded_blas(), closing(in_threads(jobs, self.n_workers)) as running:
            yield from (finished for _, finished in running)

    def _program(
        self, model: int, fixed: CompiledIn, conditions: dict, data: Any, plan: Callable[..., Plan]
    ) -> _Program:
        given, least = self.given, {name: values.min() for name, values in self.cells.items()}

        def first_fit(key: Array) -> tuple[Any, Any]:
            # The options are still concrete here, so a bad one raises, and is no mere status.
            data = given.generate(key, **given.settings[min(conditions)])
            result = given.models[model](tasks_of(data), **least, **given.options)
            return result, measure(result, data, given.metrics, given.by_stage)

        with tracing("A model or a metric"):
            result, shapes = jax.eval_shape(first_fit, jax.eval_shape(jax.random.key, 0))
        own = plan(data, result)
        require_pure(lambda key: first_fit(key)[1], "A model or a metric gives other numbers")
        metrics = [as_pytree("metric", metric) for metric in given.metrics]
        bound = BoundModel.of(given.models[model], given.options).as_pytree()
        run_item = Partial(_run_item, bound, Partial(given.generate), metrics, fixed)
        cells = {name: values[: own.cells_per_item] for name, values in self.cells.items()}
        item = np.uint32(0), np.ones(own.cells_per_item, bool), cells
        run_item = snapshot(run_item, next(iter(conditions.values())), item)
        return _Program(model, conditions, own, run_item, shapes)

    def _chunks(self, own: _Program, seeds: np.ndarray, wanted: np.ndarray) -> Iterator[tuple]:
        """Each has its replicates' places, and the program's inputs. The last is padded."""
        (size, n_items, _), n_cells = own.plan, wanted.shape[-1]
        blocks = np.arange(math.ceil(n_cells / size) * size).reshape(-1, size)
        cells = np.minimum(blocks, n_cells - 1)
        for condition, keywords in own.conditions.items():
            is_wanted = wanted[:, condition, own.model][:, cells] & (blocks < n_cells)
            items = np.argwhere(is_wanted.any(axis=-1))
            for first in range(0, len(items), n_items):
                numbers = first + np.arange(n_items)
                row, block = items[np.minimum(numbers, len(items) - 1)].T
                is_real = is_wanted[row, block] & (numbers < len(items))[:, None]
                places = np.stack(
                    np.broadcast_arrays(row[:, None], condition, own.model, cells[block]), -1
                )
                parameters = {name: values[cells[block]] for name, values in self.cells.items()}
                yield places, keywords, (seeds[row], is_real, parameters)

    def _inputs(self, own: _Program, keywords: dict[str, Any], items: tuple) -> tuple:
        return own.run_item, keywords, place(items, self.mesh)

    def _run(
        self, executable: Any, own: _Program, places: np.ndarray, keywords: dict, items: tuple
    ) -> list[Finished]:
        results, is_real = fetch(executable(*self._inputs(own, keywords, items))), items[1]
        return [Finished(places[is_real], *jax.tree.map(lambda a: a[is_real], results))]


@partial(program, static=("mesh",))
def _run_chunk(run_item: Partial, keywords: dict[str, Any], items: tuple, mesh: Mesh | None) -> Any:
    run = jax.jit(partial(run_item, keywords))  # traced once for both uses

    def on_device(share: tuple) -> Any:
        is_real = share[1].any(axis=1)
        shapes = jax.eval_shape(run, take(share, 0))
        zeros = jax.tree.map(lambda a: jnp.zeros((len(is_real), *a.shape), a.dtype), shapes)
        return update_where(is_real, lambda index: run(take(share, index)), zeros, 0)

    return spread(on_device, items, mesh)


def _run_item(
    model: BoundModel,
    generate: Callable[..., Any],
    metrics: list[Callable[..., Any]],
    fixed: CompiledIn,
    keywords: dict[str, Any],
    item: tuple[Array, Array, dict[str, Array]],
) -> tuple[Array, list[Array]]:
    """One draw, and its fits in a block of cells."""
    seed, is_real, cells = item
    data = generate(jax.random.key(seed), **fixed.keywords, **keywords)

    def run_cell(cell: dict[str, Array]) -> tuple[Array, list[Array]]:
        return measure(model(tasks_of(data), **cell), data, metrics, fixed.by_stage)

    return jax.vmap(run_cell, axis_size=len(is_real))(cells)
