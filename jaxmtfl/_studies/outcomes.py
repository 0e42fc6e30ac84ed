"""The table of a study's replicates, which fills as they finish."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._results.status import Status
from jaxmtfl._studies.results import Study
from jaxmtfl._studies.specification import Specification

PENDING = -1
"""The status of a replicate that has yet to run."""

Place = tuple[int, int, int, int]  # the seed's row, the condition, the model and the cell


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
