"""What a study returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxmtfl._arguments import one_of
from jaxmtfl._extras import needs_extra
from jaxmtfl._results.printing import counted, in_lines
from jaxmtfl._results.status import FIRST_FAILURE

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Study:
    """Metrics over seeds × a grid. `*grid` stands for one axis a parameter, in the grid's order."""

    seeds: np.ndarray
    """The seeds."""
    grid: dict[str, np.ndarray]
    """Each parameter's values."""
    values: dict[str, np.ndarray]
    """Each metric for every fit, failed ones too: `(seeds, *grid)`, then stages if `by_stage`."""
    status: np.ndarray
    """`(seeds, *grid)` each fit's `Status` code."""

    @property
    def converged(self) -> np.ndarray:
        """`(seeds, *grid)` whether each fit converged."""
        return self.status < FIRST_FAILURE

    @property
    def n_failed(self) -> np.ndarray:
        """`(*grid)` the fits that did not converge, which the means leave out."""
        return (~self.converged).sum(axis=0)

    def mean(self, metric: str) -> np.ndarray:
        """A metric's mean over the converged seeds; NaN if there is none."""
        values, used = self._counted(metric)
        with np.errstate(invalid="ignore"):
            return values.sum(axis=0, where=used) / used.sum(axis=0)

    def standard_error(self, metric: str) -> np.ndarray:
        """The standard error of `mean`; NaN with fewer than two converged seeds."""
        values, used = self._counted(metric)
        squares, n = (
            np.square(values - self.mean(metric)).sum(axis=0, where=used),
            used.sum(0),
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.sqrt(np.where(n > 1, squares / (n * (n - 1)), np.nan))

    def to_frame(self) -> "pd.DataFrame":
        """A tidy table with a row for each cell, stage and metric. Needs pandas.

        Its columns are the parameters, `stage` (from 1, if `by_stage`), `metric`, `mean`,
        `standard_error` and `n_failed`.
        """
        with needs_extra("pandas"):
            import pandas
        tables = []
        for metric in self.values:
            mean = self.mean(metric)
            stages = (
                {"stage": np.arange(1, mean.shape[-1] + 1)} if mean.ndim > len(self.grid) else {}
            )
            axes = self.grid | stages
            table = pandas.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
            tables.append(
                table.assign(
                    metric=metric,
                    mean=mean.ravel(),
                    standard_error=self.standard_error(metric).ravel(),
                    n_failed=np.repeat(self.n_failed, mean.size // self.n_failed.size),
                )
            )
        return pandas.concat(tables, ignore_index=True)

    def __repr__(self) -> str:
        lines = {"grid": ", ".join(f"{len(values)} x {name}" for name, values in self.grid.items())}
        lines["metrics"] = ", ".join(map(str, self.values))
        lines["failed"] = f"{self.n_failed.sum()} of {counted(self.status.size, 'fit')}"
        return in_lines(f"Study of {counted(len(self.seeds), 'seed')}", lines)

    def _counted(self, metric: str) -> tuple[np.ndarray, np.ndarray]:
        one_of("metric", metric, self.values)
        values = self.values[metric].astype(float)
        converged = self.converged[..., None] if values.ndim > self.status.ndim else self.converged
        return values, np.broadcast_to(converged, values.shape)
