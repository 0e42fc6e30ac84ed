"""Running models over seeds, conditions and a grid of their parameters."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmtfl._backend.workers import read_n_jobs
from jaxmtfl._docstrings import documented
from jaxmtfl._models.progress import progress_bar
from jaxmtfl._results.failures import Status, warn, warn_of_failure, warn_of_failures
from jaxmtfl._results.printing import counted
from jaxmtfl._studies.checkpoint import Checkpoint
from jaxmtfl._studies.chunks import by_first_process, own_share
from jaxmtfl._studies.compiled import CompiledRoute
from jaxmtfl._studies.outcomes import PENDING, Outcomes
from jaxmtfl._studies.results import Study
from jaxmtfl._studies.specification import Function, Specification, read_seeds
from jaxmtfl._studies.tracing import repeats
from jaxmtfl._studies.uncompiled import UncompiledRoute

Route = CompiledRoute | UncompiledRoute


@documented()
def study(
    model: Function | Mapping[Any, Function],
    generate: Function,
    metrics: Mapping[str, Callable[[Any, Any], Any]],
    *,
    seeds: int | Iterable[int],
    grid: Mapping[str, Iterable[float]] | None = None,
    conditions: Mapping[str, Iterable[Any]] | None = None,
    by_stage: bool = False,
    compiled: bool = True,
    n_jobs: int = -1,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_budget: float = 1e9,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """A Monte Carlo study: draw data for each seed, fit every model to it, and measure the fits.

    Args:
        model: Called as `model(tasks, **cell, **options)`, or a dict of such models by name. It
            may return a fit, or the result of `cross_validate`.
        generate: Called as `generate(jax.random.key(seed), **condition)`. It returns tasks, or a
            tuple that begins with the tasks to fit.
        metrics: Named functions `metric(fit, data)` that give a number or an array. `data` is what
            `generate` gave.
        seeds: The seeds, or their number.
        grid: Values for each parameter, such as `{"lam": lams}`. All combinations are fitted.
        conditions: Values for each keyword of `generate`, such as `{"noise": [0.1, 1.0]}`. All
            combinations are drawn.
        by_stage: Measure the weights after every stage. The model gets `keep_weights=True`.
        compiled: `False` runs plain calls over joblib, for functions that JAX cannot trace. A
            replicate that raises is then counted as failed.
        n_jobs: The number of workers; -1 is every core, as in joblib. Results do not depend on it.
        checkpoint: A file that keeps the finished replicates. The same call goes on from them,
            also with more seeds.
        memory_budget: Bytes for the data and the fits of all workers, or of each device.
        mesh: Devices to spread the fits over. With `jax.distributed`, every process makes the
            same call and gets the whole result.
        progress: Show a progress bar; by default on long runs, on a terminal or in a notebook.
        **options: Passed to every model.

    Returns:
        A `Study`. Its `values` has each metric of every fit, and `summary()` is a table of their
        means with standard errors.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> def generate(key, noise):
        ...     return mtfl.datasets.synthetic(key, n_tasks=4, n_features=40, noise=noise)
        >>> metrics = {"size": lambda fit, data: len(fit.selected)}
        >>> settings = {"conditions": {"noise": [0.1, 1.0]}, "compiled": False, "n_jobs": 1}
        >>> study = mtfl.study(mtfl.lasso, generate, metrics, seeds=3, lam=0.01, **settings)
        >>> study.values["size"].shape
        (3, 2)
    """
    given = Specification.of(model, generate, metrics, conditions, grid, by_stage, options)
    seed_list = read_seeds(seeds)
    n_jobs = read_n_jobs(n_jobs)
    # The chunks are placed by hand, so the axes must not show in the arrays' types.
    mesh = None if mesh is None else Mesh(mesh.devices, mesh.axis_names)
    with jax.set_mesh(None), ExitStack() as locks:
        store = None if checkpoint is None else Checkpoint(checkpoint, given)
        stored = store and by_first_process(partial(store.open, locks), mesh)
        outcomes = Outcomes(given, *stored) if stored else Outcomes.empty(given)
        route: Route
        if compiled:
            route = CompiledRoute(given, len(seed_list), n_jobs, memory_budget, mesh)
        else:
            route = UncompiledRoute(given, n_jobs, memory_budget, mesh)
        if store and not compiled and not _can_resume(given):
            raise ValueError(
                "generate gives other data at each call with one key, so a checkpoint could not go "
                "on with the same draws. Seed it from the key, as with "
                "numpy.random.default_rng(jax.random.key_data(key).tolist())."
            )
        if store and stored:
            store.verify(outcomes, partial(_repeat, route, outcomes))
        is_first = own_share(mesh).start == 0
        _complete(route, outcomes, seed_list, store if is_first else None, is_first and progress)
    result = outcomes.to_study(seed_list)
    _warn_of_gaps(result)
    return result


def _complete(
    route: Route, outcomes: Outcomes, seeds: np.ndarray, store: Checkpoint | None, show: bool | None
) -> None:
    """Run what these seeds still lack, and again what raised, as its cause may have been mended."""
    rows = outcomes.rows_for(seeds)
    outcomes.forget_errors(rows)
    wanted = np.zeros_like(outcomes.status, bool)
    wanted[rows] = outcomes.status[rows] == PENDING
    chunks = closing(route.run(outcomes.seeds, wanted))
    with progress_bar(int(wanted.sum()), "study", "fit", show) as bar, chunks as running:
        try:
            for chunk in running:
                outcomes.record(chunk)
                bar.update(n_fits := sum(len(finished.status) for finished in chunk))
                if store and n_fits:
                    store.write(outcomes, only_if_due=True)
        finally:
            if store and (outcomes.status[wanted] != PENDING).any():
                store.write(outcomes)


def _repeat(route: Route, like: Outcomes, wanted: np.ndarray) -> Outcomes:
    """Some replicates once more, in a table of their own."""
    again = Outcomes.empty(like.specification)
    again.rows_for(like.seeds)
    for chunk in route.run(like.seeds, wanted):
        again.record(chunk)
    return again


def _can_resume(given: Specification) -> bool:
    def is_repeatable(setting: dict[str, Any]) -> bool:
        try:
            return repeats(partial(given.generate, **setting))
        except Exception:  # which its replicates will report
            return True

    return all(map(is_repeatable, given.settings))


def _warn_of_gaps(result: Study) -> None:
    has_raised = result.status == Status.RAISED
    if result.errors:
        first = result.errors[0]
        warn_of_failure(
            f"{len(result.errors)} of {result.status.size} fits of the study raised an error, the "
            f"first at seed {first['seed']}: {first['message']}\n"
            "The means leave them out; see errors."
        )
    warn_of_failures(
        np.where(has_raised, 0, result.status),
        "of the study",
        "The means leave them out; see n_failed.",
    )
    for name, values in result.values.items():
        own_axes = tuple(range(result.status.ndim, values.ndim))
        is_nan = np.isnan(values).any(own_axes) & result.converged
        if n_seeds := int(is_nan.reshape(len(is_nan), -1).any(axis=1).sum()):
            warn(
                f"The metric {name!r} is NaN for {n_seeds} of {counted(len(is_nan), 'seed')}, in "
                "fits that converged. So is any mean that they enter."
            )
