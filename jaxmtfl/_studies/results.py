"""What a study returns: estimates over the seeds, with their Monte Carlo standard errors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmtfl._arguments import one_of
from jaxmtfl._docstrings import with_documented_fields
from jaxmtfl._environment import needs_extra
from jaxmtfl._results.failures import FIRST_FAILURE
from jaxmtfl._results.printing import counted, in_lines

if TYPE_CHECKING:
    import pandas as pd

_OF_MEDIAN = "median", "median_standard_error"
_OF_DIFFERENCE = "difference", "difference_standard_error"
COLUMNS = (
    "model",
    "stage",
    "metric",
    "entry",
    "mean",
    "standard_error",
    "n_failed",
    *_OF_MEDIAN,
    *_OF_DIFFERENCE,
)


@with_documented_fields
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Study:
    """The metrics of every fit.

    `*axes` stands for an axis for each condition, one for the models if they came as a dict, and
    one for each parameter of the grid, in this order.
    """

    seeds: np.ndarray
    """The seeds."""
    grid: dict[str, np.ndarray]
    """Each parameter's values."""
    values: dict[str, np.ndarray]
    """Each metric for every fit, failed ones too: `(seeds, *axes)`, then the stages if `by_stage`,
    then the metric's own shape. It is NaN where a replicate raised."""
    status: np.ndarray
    """`(seeds, *axes)` each fit's `Status` code."""
    conditions: dict[str, Any] = field(default_factory=dict)
    """Each condition's values: an array if they are numbers, else a list."""
    models: tuple[Hashable, ...] | None = None
    """The models' names, if they came as a dict."""
    by_stage: bool = None  # type: ignore[assignment]
    """Whether `values` has an axis for the stages."""
    errors: list[dict[str, Any]] = field(default_factory=list)
    """For each replicate that raised, its `"seed"`, `"where"` it is on the axes, and the
    `"message"`."""

    def __post_init__(self) -> None:
        if self.by_stage is None:  # as in stored studies from when every metric was one number
            has_stages = any(np.ndim(own) > np.ndim(self.status) for own in self.values.values())
            object.__setattr__(self, "by_stage", has_stages)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Study(**state)))

    @property
    def converged(self) -> np.ndarray:
        """`(seeds, *axes)` whether each fit converged."""
        return self.status < FIRST_FAILURE

    @property
    def n_failed(self) -> np.ndarray:
        """`(*axes)` the fits that raised or did not converge, which the means leave out."""
        return (~self.converged).sum(axis=0)

    def mean(self, metric: str) -> np.ndarray:
        """A metric's mean over the converged seeds; NaN if there is none.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> def generate(key):
            ...     return mtfl.datasets.synthetic(key, n_tasks=4, n_features=40)
            >>> metrics = {"size": lambda fit, data: len(fit.selected)}
            >>> settings = {"grid": {"lam": [0.01, 100]}, "compiled": False, "n_jobs": 1}
            >>> study = mtfl.study(mtfl.lasso, generate, metrics, seeds=3, **settings)
            >>> study.mean("size")  # for each λ
            array([2., 0.])
        """
        return _mean(*self._counted(metric))[0]

    def standard_error(self, metric: str) -> np.ndarray:
        """The standard error of `mean`; NaN with fewer than two converged seeds.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> def generate(key):
            ...     return mtfl.datasets.synthetic(key, n_tasks=4, n_features=40)
            >>> metrics = {"size": lambda fit, data: len(fit.selected)}
            >>> settings = {"grid": {"lam": [0.01, 100]}, "compiled": False, "n_jobs": 1}
            >>> study = mtfl.study(mtfl.lasso, generate, metrics, seeds=3, **settings)
            >>> study.standard_error("size")  # every seed selects as many features
            array([0., 0.])
        """
        return _mean(*self._counted(metric))[1]

    def summary(self) -> "pd.DataFrame":
        """A table with a row for each condition, model, cell, stage and metric. Needs pandas.

        An array has a row for each `entry`. The estimates are over the converged seeds:

        - `mean` and its `standard_error`;
        - `median` and `median_standard_error`;
        - with named models, `difference`, the mean of this model's value less the first model's on
          the same draws, and `difference_standard_error`;
        - `n_failed`, the seeds that were left out.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> def generate(key):
            ...     return mtfl.datasets.synthetic(key, n_tasks=4, n_features=40)
            >>> metrics = {"size": lambda fit, data: len(fit.selected)}
            >>> settings = {"grid": {"lam": [0.01, 100]}, "compiled": False, "n_jobs": 1}
            >>> study = mtfl.study(mtfl.lasso, generate, metrics, seeds=3, **settings)
            >>> study.summary()[["lam", "metric", "median", "n_failed"]]
                  lam metric  median  n_failed
            0    0.01   size     2.0         0
            1  100.00   size     0.0         0
        """
        with needs_extra("pandas"):
            import pandas
        tables = [pandas.DataFrame(self._columns(metric)) for metric in self.values]
        table = pandas.concat(tables, ignore_index=True)
        return table if table["entry"].notna().any() else table.drop(columns="entry")

    def to_frame(self) -> "pd.DataFrame":
        """`summary` with only `mean`, `standard_error` and `n_failed`. Stages count from 1.

        Examples:
            >>> import jaxmtfl as mtfl
            >>> def generate(key):
            ...     return mtfl.datasets.synthetic(key, n_tasks=4, n_features=40)
            >>> metrics = {"size": lambda fit, data: len(fit.selected)}
            >>> settings = {"grid": {"lam": [0.01, 100]}, "compiled": False, "n_jobs": 1}
            >>> study = mtfl.study(mtfl.lasso, generate, metrics, seeds=3, **settings)
            >>> study.to_frame()
                  lam metric  mean  standard_error  n_failed
            0    0.01   size   2.0             0.0         0
            1  100.00   size   0.0             0.0         0
        """
        return self.summary().drop(columns=[*_OF_MEDIAN, *_OF_DIFFERENCE], errors="ignore")

    def __repr__(self) -> str:
        lines = {
            "conditions": _sizes(self.conditions),
            "models": ", ".join(map(str, self.models or ())),
            "grid": _sizes(self.grid),
            "metrics": ", ".join(map(str, self.values)),
            "failed": f"{self.n_failed.sum()} of {counted(self.status.size, 'fit')}",
        }
        shown = {name: line for name, line in lines.items() if line}
        return in_lines(f"Study of {counted(len(self.seeds), 'seed')}", shown)

    def _counted(self, metric: str) -> tuple[np.ndarray, np.ndarray]:
        one_of("metric", metric, self.values)
        values = self.values[metric].astype(float)
        return values, _spread_over(self.converged, values.shape)

    def _columns(self, metric: str) -> dict[str, Any]:
        values, used = self._counted(metric)
        shape, axes = values.shape[1:], axes_of(self)
        if self.by_stage:
            axes.append(("stage", np.arange(1, shape[len(axes)] + 1)))
        places = np.indices(shape).reshape(len(shape), math.prod(shape))
        columns: dict[str, Any] = {
            name: own[place] if isinstance(own, np.ndarray) else [own[i] for i in place]
            for (name, own), place in zip(axes, places, strict=False)
        }
        entries = map(tuple, places[len(axes) :].T.tolist())
        columns["metric"] = [metric] * math.prod(shape)
        columns["entry"] = np.fromiter(
            (own[0] if len(own) == 1 else own or None for own in entries), object
        )
        estimates = dict(zip(("mean", "standard_error"), _mean(values, used), strict=True))
        estimates.update(zip(_OF_MEDIAN, _median(values, used), strict=True))
        if self.models is not None:
            first, first_used = (own.take([0], 1 + len(self.conditions)) for own in (values, used))
            with np.errstate(invalid="ignore"):
                paired = _mean(values - first, used & first_used)
            estimates.update(zip(_OF_DIFFERENCE, paired, strict=True))
        estimates["n_failed"] = (~used).sum(axis=0)
        return columns | {name: np.ravel(own) for name, own in estimates.items()}


def axes_of(study: Study) -> list[tuple[str, Any]]:
    """The name and the values of each axis of `status` after the seeds."""
    models = [] if study.models is None else [("model", study.models)]
    return [*study.conditions.items(), *models, *study.grid.items()]


def _spread_over(leading: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(
        leading.reshape(leading.shape + (1,) * (len(shape) - leading.ndim)), shape
    )


def _sizes(axes: dict[str, Any]) -> str:
    return ", ".join(f"{len(values)} x {name}" for name, values in axes.items())


@np.errstate(invalid="ignore", divide="ignore")
def _mean(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, the mean of the `used` entries and `s / √n`; NaN if they are too few."""
    n = used.sum(axis=0)
    centre = values.sum(axis=0, where=used) / n
    squares = np.square(values - centre).sum(axis=0, where=used)
    return centre, np.sqrt(np.where(n > 1, squares / (n * (n - 1)), np.nan))


@np.errstate(invalid="ignore")
def _median(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median, and its standard error as the bootstrap gives it (Maritz and Jarrett, 1978)."""
    from scipy.special import betainc  # slow to import

    ordered, counts = np.sort(np.where(used, values, np.nan), axis=0), used.sum(axis=0)
    centre, error = np.full(counts.shape, np.nan), np.full(counts.shape, np.nan)
    for n in np.unique(counts[counts > 0]):
        own = ordered[:n, counts == n]
        centre[counts == n] = np.median(own, axis=0)
        # The chance that each value is the median of a resample.
        chance = np.diff(betainc((n + 1) / 2, (n + 1) / 2, np.arange(n + 1) / n))
        error[counts == n] = np.sqrt(chance @ np.square(own - chance @ own)) if n > 1 else np.nan
    return centre, error
