"""What a study is asked to do. A replicate is a seed, a condition, a model and a grid cell."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmtfl._arguments import whole_number
from jaxmtfl._models.bound_model import plain
from jaxmtfl._models.grids import read_grid
from jaxmtfl._studies.results import COLUMNS

Function = Callable[..., Any]


@dataclass(frozen=True)
class Specification:
    """The checked arguments of `study`. Lists stand for dicts, as JAX would sort those."""

    models: list[Function]
    model_names: tuple[Hashable, ...] | None  # `None` for one model that came without a name
    generate: Function
    metrics: list[Function]
    metric_names: tuple[Hashable, ...]
    conditions: dict[str, list[Any]]
    grid: dict[str, np.ndarray]
    by_stage: bool
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        model: Any,
        generate: Any,
        metrics: Any,
        conditions: Any,
        grid: Any,
        by_stage: bool,
        options: dict[str, Any],
    ) -> "Specification":
        """Check the arguments."""
        has_names = isinstance(model, Mapping)
        if has_names and not model:
            raise ValueError("model must be a function, or a dict with at least one.")
        if not isinstance(metrics, Mapping):
            raise ValueError("metrics must map names to functions metric(fit, data).")
        models = {f"model[{k!r}]": v for k, v in model.items()} if has_names else {"model": model}
        others = {"generate": generate} | {f"metrics[{k!r}]": v for k, v in metrics.items()}
        for name, function in (models | others).items():
            if not callable(function):
                raise ValueError(f"{name} must be a function, not {function!r}.")
        axes = {} if grid is None else read_grid(grid)
        return cls(
            list(models.values()),
            tuple(model) if has_names else None,
            generate,
            list(metrics.values()),
            tuple(metrics),
            _read_conditions({} if conditions is None else conditions, axes),
            axes,
            bool(by_stage),
            options | ({"keep_weights": True} if by_stage else {}),
        )

    @property
    def settings(self) -> list[dict[str, Any]]:
        """The generator's keywords under each condition."""
        return combinations(self.conditions)

    @property
    def cells(self) -> list[dict[str, Any]]:
        """The model's keywords in each cell of the grid."""
        return combinations({name: values.tolist() for name, values in self.grid.items()})

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of conditions, models and cells."""
        return len(self.settings), len(self.models), len(self.cells)


def combinations(axes: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    """Each way to take one value from every axis, with the last axis changing fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def read_seeds(seeds: int | Iterable[int]) -> np.ndarray:
    """The seeds as a vector."""
    is_count = not isinstance(seeds, Iterable)
    listed = np.array(range(whole_number("seeds", seeds)) if is_count else list(seeds))  # type: ignore[arg-type]
    is_whole = listed.ndim == 1 and listed.dtype.kind in "iu"
    if not (is_whole and ((listed >= 0) & (listed < 2**32)).all()):
        raise ValueError(
            "seeds must be a count, or a non-empty list of integers from 0 to 2³² - 1."
        )
    return listed.astype(np.uint32)


def _read_conditions(conditions: Any, grid: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(conditions, Mapping):
        raise ValueError("conditions must map the generator's keywords to lists of values.")
    read = {}
    for name, values in conditions.items():
        if name in grid or name in COLUMNS:
            raise ValueError(
                f"The condition {name!r} has the name of another column of the summary. Rename it."
            )
        values = np.asarray(values) if isinstance(values, jax.Array) else values
        is_list = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
        listed = list(values) if is_list and getattr(values, "shape", None) != () else []
        if not listed:
            raise ValueError(f"conditions[{name!r}] must be a non-empty list, not {values!r}.")
        read[name] = [plain(each) if isinstance(each, np.generic) else each for each in listed]
    return read
