"""What is kept of each replicate, and the table of those, which fills as they finish."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.dispatch import using_jax
from jaxmtfl._data.container import Tasks
from jaxmtfl._results.cross_validation import held_fit
from jaxmtfl._results.failures import Status
from jaxmtfl._studies.results import Study
from jaxmtfl._studies.specification import Specification

_BY_STAGE = "weights", "intercept", "covariate_weights"
PENDING = -1
"""The status of a replicate that has yet to run."""

Place = tuple[int, int, int, int]  # the seed's row, the condition, the model and the cell


def tasks_of(data: Any) -> Any:
    """The tasks that a draw begins with, or else the whole draw."""
    has_tasks = isinstance(data, tuple | list) and len(data) > 0 and isinstance(data[0], Tasks)
    return data[0] if has_tasks else data


def measure(
    result: Any, data: Any, metrics: Sequence[Callable[..., Any]], by_stage: bool
) -> tuple[Any, list[Any]]:
    """The status, and each metric's value. After those come the sizes of y and of the weights."""
    if (fit := held_fit(result)) is not result:  # so that a metric can call `predict_interval`
        object.__setattr__(fit := replace(fit), "_tuned", result)

    def of_stage(fields: dict[str, Any]) -> list[Any]:
        with using_jax():
            own = replace(fit, **jax.tree.map(xp.asarray, fields)) if by_stage else fit
            values = [metric(own, data) for metric in metrics]
        return [*map(_as_numbers, values), _size(tasks_of(data)), _size(own)]

    if not by_stage:
        return _status(fit), of_stage({})
    if getattr(getattr(fit, "history", None), "weights", None) is None:
        raise ValueError("by_stage=True needs a model that passes keep_weights on to its fit.")
    return _status(fit), each(of_stage, {name: getattr(fit.history, name) for name in _BY_STAGE})


def _status(fit: Any) -> Any:
    """A peer's result has none, and has converged."""
    status = getattr(fit, "status", None)
    has_code = isinstance(status, jax.Array | np.ndarray | np.integer)
    return xp.asarray(status if has_code else 0).max().astype("int32")


def _as_numbers(value: Any) -> Any:
    if value is not None and not isinstance(value, str | dict):
        array = xp.asarray(value)
        if array.dtype.kind not in "OUSc":
            # NumPy knows bfloat16 and its like only as bytes.
            is_foreign = array.dtype.kind == "V" or array.dtype.name.startswith("float8")
            return array.astype("float32") if is_foreign else array
    raise ValueError(f"A metric must give a real number or an array of them, not {value!r}.")


def _size(value: Any) -> Any:
    """By which a checkpoint knows the data and the fit again, even if its metrics are coarse."""
    is_tasks = isinstance(value, Tasks)
    arrays = [own.y for own in value._buckets] if is_tasks else [getattr(value, "weights", None)]
    sizes = (
        xp.nansum(xp.abs(xp.asarray(array, "float32")))
        for array in arrays
        if isinstance(array, jax.Array | np.ndarray)
    )
    return sum(sizes, xp.float32(0))


class Finished(NamedTuple):
    """Some replicates."""

    places: np.ndarray  # (n, 4)
    status: np.ndarray  # (n,)
    values: Sequence[np.ndarray] = ()  # `(n, ...)` for each metric, unless they raised
    message: str | None = None  # of what they raised


@dataclass
class Outcomes:
    """Its arrays begin with the four axes of a `Place`."""

    specification: Specification
    seeds: np.ndarray  # all different
    status: np.ndarray
    values: dict[int, np.ndarray]  # by the metric's number, once its shape is known
    messages: dict[Place, str]

    @classmethod
    def empty(cls, specification: Specification) -> "Outcomes":
        """Without any seed."""
        status = np.zeros((0, *specification.shape), np.int32)
        return cls(specification, np.zeros(0, np.uint32), status, {}, {})

    def rows_for(self, seeds: np.ndarray) -> np.ndarray:
        """Each seed's row. New seeds get new ones."""
        rows = {seed: row for row, seed in enumerate(dict.fromkeys([*self.seeds, *seeds]))}
        n_new = len(rows) - len(self.seeds)
        self.seeds = np.array(list(rows), np.uint32)
        self.status = _extended(self.status, 0, n_new, constant_values=PENDING)
        self.values = {k: _extended(array, 0, n_new) for k, array in self.values.items()}
        return np.array([rows[seed] for seed in seeds])

    def forget_errors(self, rows: np.ndarray) -> None:
        """Let the replicates of these rows that raised be pending again."""
        self.status[rows] = np.where(self.status[rows] == Status.RAISED, PENDING, self.status[rows])
        self.messages = {k: v for k, v in self.messages.items() if self.status[k] != PENDING}

    def record(self, chunk: Iterable[Finished]) -> None:
        """Write them into the table. The status comes last, so that an interrupt loses nothing."""
        for finished in chunk:
            index, places = tuple(finished.places.T), map(tuple, finished.places.tolist())
            for number, values in enumerate(finished.values):
                self.values[number], values = self._alike(number, values)
                self.values[number][index] = values
            if finished.message is not None:
                self.messages |= dict.fromkeys(places, finished.message)
            self.status[index] = finished.status

    def to_study(self, seeds: np.ndarray) -> Study:
        """The result for these seeds, with only the axes that were asked for."""
        given, rows = self.specification, self.rows_for(seeds)
        models = () if given.model_names is None else [given.model_names]
        axes: list[Any] = [seeds, *given.conditions.values(), *models, *given.grid.values()]
        shape = tuple(map(len, axes))
        status, values = self.status[rows], dict[Any, np.ndarray]()
        has_raised = status == Status.RAISED
        for number, name in enumerate(given.metric_names):
            unknown = np.zeros(self.status.shape + (1,) * given.by_stage)  # if all have raised
            own = self.values.get(number, unknown)[rows]
            if has_raised.any():
                own = own if own.dtype.kind == "f" else own.astype(float)
                own[has_raised] = np.nan
            values[name] = own.reshape(shape + own.shape[4:])
        return Study(
            seeds=seeds,
            grid=given.grid,
            values=values,
            status=status.reshape(shape),
            conditions={name: _as_axis(own) for name, own in given.conditions.items()},
            models=given.model_names,
            by_stage=given.by_stage,
            errors=[self._error(rows[row], *rest) for row, *rest in np.argwhere(has_raised)],
        )

    def _error(self, row: int, condition: int, model: int, cell: int) -> dict[str, Any]:
        given = self.specification
        name = {} if given.model_names is None else {"model": given.model_names[model]}
        return {
            "seed": int(self.seeds[row]),
            "where": given.settings[condition] | name | given.cells[cell],
            "message": self.messages[row, condition, model, cell],
        }

    def _alike(self, number: int, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A metric's table and new values in one dtype and shape. Fewer stages repeat the last."""
        if number not in self.values:
            return np.zeros(self.status.shape + new.shape[1:], new.dtype), new
        table = self.values[number]
        if by_stage := self.specification.by_stage:
            n_more = new.shape[1] - table.shape[4]
            table = _extended(table, 4, n_more, mode="edge")
            new = _extended(new, 1, -n_more, mode="edge")
        if table.shape[4:] != new.shape[1:]:
            name: Hashable = self.specification.metric_names[number]
            raise ValueError(
                f"metrics[{name!r}] must have one shape in the whole study, but has "
                f"{table.shape[4 + by_stage :]} and {new.shape[1 + by_stage :]}. Pad it."
            )
        return table.astype(np.result_type(table, new), copy=False), new


def _extended(array: np.ndarray, axis: int, n_more: int, **how: Any) -> np.ndarray:
    widths = [(0, n_more * (own == axis)) for own in range(array.ndim)]
    return np.pad(array, widths, **how) if n_more > 0 else array


def _as_axis(values: list[Any]) -> Any:
    return np.array(values) if all(isinstance(each, int | float) for each in values) else values
