"""Replicates as compiled programs: one for each model and each shape of the data."""

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmtfl._arguments import as_pytree
from jaxmtfl._backend import compat
from jaxmtfl._backend.batch import runs_wide, take, update_where
from jaxmtfl._backend.dispatch import program
from jaxmtfl._backend.snapshots import snapshot
from jaxmtfl._backend.threads import as_the_caller, single_threaded_blas
from jaxmtfl._data.container import Tasks
from jaxmtfl._models.bound_model import BoundModel
from jaxmtfl._results.failures import warn
from jaxmtfl._studies.chunks import Plan, fetch, place, plan_chunks, spread
from jaxmtfl._studies.outcomes import Finished, measure, tasks_of
from jaxmtfl._studies.specification import Specification


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Fixed:
    """What is compiled in. The snapshot tells it apart, so the values need no hash."""

    by_stage: bool
    keywords: dict[str, Any] = field(compare=False)  # of the generator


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
            self._program(model, fixed, conditions, data, plan)
            for fixed, conditions, data in _by_shape(given, n_seeds)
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
        ready = list(self._in_threads([each.compile for each in lowered], "generator"))
        jobs = [
            partial(self._run, executable, each, *chunk)
            for executable, (each, chunks) in zip(ready, work, strict=True)
            for chunk in chunks
        ]
        with single_threaded_blas():  # XLA's Cholesky is SciPy's, whose idle threads would spin
            yield from self._in_threads(jobs, "generator_unordered")

    def _program(
        self, model: int, fixed: _Fixed, conditions: dict, data: Any, plan: Callable[..., Plan]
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

    def _in_threads(self, jobs: Sequence[Callable[[], Any]], return_as: str) -> Iterator[Any]:
        import joblib

        run = joblib.Parallel(self.n_workers, backend="threading", return_as=return_as)
        return run([joblib.delayed(as_the_caller(job))() for job in jobs])


def _by_shape(given: Specification, n_seeds: int) -> Iterator[tuple[_Fixed, dict, Any]]:
    """The conditions that can share a program, with the shapes of their data."""
    generate, settings, key = given.generate, given.settings, jax.eval_shape(jax.random.key, 0)
    with tracing("generate"):
        # Every condition is drawn while it is concrete, so that a bad one raises.
        shapes = [jax.eval_shape(partial(generate, **setting), key) for setting in settings]
    if not all(isinstance(tasks_of(data), Tasks) for data in shapes):
        raise ValueError(
            "generate must return tasks, or a tuple that begins with them. For other data, give "
            "compiled=False."
        )
    require_pure(partial(generate, **settings[0]))
    if n_seeds > 1 and ignores_key(partial(generate, **settings[0])):
        warn(
            "generate does not use its key, so every seed gets the same data. Draw with "
            "jax.random, or give compiled=False and seed NumPy from jax.random.key_data(key)."
        )
    traced = {
        name: np.array(values).tolist()  # all of one type
        for name, values in given.conditions.items()
        if not changes_shapes(generate, settings[0], name, values)
    }
    found: dict[tuple[int, ...], tuple[_Fixed, dict, Any]] = {}
    for number, position in enumerate(np.ndindex(*map(len, given.conditions.values()))):
        index = dict(zip(given.conditions, position, strict=True))
        fixed = {name: value for name, value in settings[number].items() if name not in traced}
        entry = _Fixed(given.by_stage, fixed), dict[int, Any](), shapes[number]
        entry = found.setdefault(tuple(index[name] for name in fixed), entry)
        entry[1][number] = {name: values[index[name]] for name, values in traced.items()}
    return iter(found.values())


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
    fixed: _Fixed,
    keywords: dict[str, Any],
    item: tuple[Array, Array, dict[str, Array]],
) -> tuple[Array, list[Array]]:
    """One draw, and its fits in a block of cells."""
    seed, is_real, cells = item
    data = generate(jax.random.key(seed), **fixed.keywords, **keywords)

    def run_cell(cell: dict[str, Array]) -> tuple[Array, list[Array]]:
        return measure(model(tasks_of(data), **cell), data, metrics, fixed.by_stage)

    return jax.vmap(run_cell, axis_size=len(is_real))(cells)


@contextmanager
def tracing(subject: str) -> Iterator[None]:
    """Say what to do if a function needs the values that a trace hides."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        kinds = jax.errors.JAXTypeError | jax.errors.JAXIndexError
        is_from_jax = any(isinstance(own, kinds) for own in (error, error.__cause__))
        if not (is_from_jax or "Tracer" in str(error)):
            raise
        raise ValueError(
            f"{subject} cannot be compiled, as it needs concrete values, like NumPy and "
            "scikit-learn do. Give study compiled=False."
        ) from error


def require_pure(draw: Callable[..., Any]) -> None:
    """Raise if a generator has a random state of its own, which a program would freeze."""
    key = jax.eval_shape(jax.random.key, 0)
    has_one_trace = compat.trace(draw, key).fingerprint == compat.trace(draw, key).fingerprint
    if not has_one_trace and not repeats(draw):
        raise ValueError(
            "generate gives other data at each call with one key, as it does if it draws from "
            "NumPy. Compiled, it would give every seed the same draw. Draw with jax.random from "
            "the key, or give study compiled=False."
        )


def repeats(draw: Callable[..., Any]) -> bool:
    """Whether two calls with one key give the same arrays."""
    first, second = (jax.tree.leaves(draw(jax.random.key(0))) for _ in range(2))
    return len(first) == len(second) and all(map(_are_equal, first, second))


def ignores_key(draw: Callable[..., Any]) -> bool:
    """Whether nothing that it returns depends on the key."""
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0)))
    try:
        jax.eval_shape(jax.vmap(draw, out_axes=None), keys)
    except Exception:  # an output varies, or the function has no rule for `vmap`
        return False
    return True


def changes_shapes(
    generate: Callable[..., Any], setting: Mapping[str, Any], name: str, values: list[Any]
) -> bool:
    """Whether a condition has to be compiled in, as the generator cannot take it traced."""
    if not all(type(value) in (int, float) for value in values):
        return True

    def draw(key: Any, value: Any) -> Any:
        return generate(key, **{**setting, name: value})

    key = jax.eval_shape(jax.random.key, 0)
    try:
        traced = jax.eval_shape(draw, key, np.array(values)[0].item())
    except Exception:  # it passed while it was concrete
        return True
    return any(
        _form(jax.eval_shape(partial(draw, value=value), key)) != _form(traced) for value in values
    )


def _form(shapes: Any) -> Any:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)]


def _are_equal(first: Any, second: Any) -> bool:
    if not hasattr(first, "__array__") and not np.isscalar(first):
        return True  # there is no telling
    if jax.dtypes.issubdtype(getattr(first, "dtype", float), jax.dtypes.prng_key):
        first, second = map(jax.random.key_data, (first, second))
    first, second = np.asarray(first), np.asarray(second)
    return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
