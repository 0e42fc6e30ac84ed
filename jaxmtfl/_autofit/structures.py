"""The kinds of model that `autofit` tries, and where it looks for their parameters.

Parameters apply to standardised tasks, so one range serves all data.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from jaxmtfl._autofit.intercepts import pool_intercepts
from jaxmtfl._autofit.ridge import tuned_ridge
from jaxmtfl._models.convex import l21
from jaxmtfl._models.multistage import lasso, msmtfl_at
from jaxmtfl._models.refine import refine
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tuning.scaling import Units

_NO_JUMP = 1e30  # makes a Lasso of MSMTFL-AT, so that one compiled model serves both


class Axis(NamedTuple):
    """A parameter's search range, as powers of 10 of its unit."""

    low: float
    start: float
    high: float
    unit: Literal["one", "per task", "l1", "l21"] = "one"  # the last two are `lambda_max`


class Structure(NamedTuple):
    """A kind of model: `fit(tasks, **parameters, **options)`."""

    name: str
    meaning: str
    fit: Callable[..., Fit]
    axes: dict[str, Axis]
    units: Units = Units("own", "apart")
    exact: bool = True  # else the folds are solved to a loose tolerance
    builds_on: str | None = None  # takes that structure's parameters, rather than search


def _lasso(tasks: Tasks, lam: float, **options: Any) -> Fit:
    return msmtfl_at(tasks, lam, tau_scale=_NO_JUMP, **options)


def _refined(tasks: Tasks, **options: Any) -> Fit:
    return refine(tasks, msmtfl_at(tasks, **options))


def _ridge(tasks: Tasks, warm_start: Fit | None = None, **options: Any) -> Fit:
    return tuned_ridge(tasks, **options)


def _common(tasks: Tasks, lam: float = 0.0, **options: Any) -> Fit:
    fit = lasso(tasks, lam, **options)
    return pool_intercepts(tasks, fit) if options["fit_intercept"] else fit


_LAM = Axis(-4, -1, 0, "l1")
_MULTISTAGE = {"lam": _LAM, "tau_scale": Axis(-0.5, 0, 1)}
_COMMON_RIDGE = Axis(-4, 0, 4)

STRUCTURES = (
    Structure(
        "multistage", "a few features serve several tasks (MSMTFL-AT)", msmtfl_at, _MULTISTAGE
    ),
    Structure(
        "common+ridge",
        "the tasks share their weights, with small departures in all features",
        _common,
        {"common_ridge": _COMMON_RIDGE, "ridge": Axis(-3, 1, 5, "per task")},
        Units("own", "together"),
        exact=False,
    ),
    Structure(
        "common+sparse",
        "the tasks share their weights, with departures in a few features",
        _common,
        {
            "common_ridge": _COMMON_RIDGE,
            "lam": Axis(-2.5, -0.5, 0, "l1"),
            "ridge": Axis(-3, -3, -3, "per task"),  # so slight that it only speeds the solver up
        },
        Units("own", "together"),
        exact=False,
    ),
    Structure("lasso", "each task has its own few features", _lasso, {"lam": _LAM}),
    Structure("ridge", "each task uses all features in its own way", _ridge, {}),
    Structure(
        "l21",
        "all tasks use the same features",
        l21,
        {"lam": Axis(-2.5, -1, 0, "l21")},
        exact=False,
    ),
    Structure(
        "refined",
        "each task uses a few features, many of them shared (MSMTFL-AT, then refine)",
        _refined,
        _MULTISTAGE,
        builds_on="multistage",
    ),
)
