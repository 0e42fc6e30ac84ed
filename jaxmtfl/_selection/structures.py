"""The kinds of model that `autofit` tries, and where it looks for their parameters.

Parameters apply to standardised tasks, so one range serves all data.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from jaxmtfl._base.results import Fit
from jaxmtfl._models.convex import l21
from jaxmtfl._models.multistage import lasso, msmtfl_at
from jaxmtfl._models.refine import refine
from jaxmtfl._selection.ridge import tuned_ridge
from jaxmtfl._selection.scaling import Targets
from jaxmtfl._tasks.container import Tasks

# These values switch a part of a model off, so that one compiled model serves several kinds.
_NO_JUMP = 1e30
_NO_FEATURE = 1e6


class Axis(NamedTuple):
    """A parameter's search range, as powers of 10 of its unit."""

    low: float
    start: float
    high: float
    unit: str = "1"


class Structure(NamedTuple):
    """A kind of model: `fit(tasks, **parameters, **options)`."""

    name: str
    meaning: str
    fit: Callable[..., Fit]
    axes: dict[str, Axis]
    targets: Targets = "apart"
    tuned_as: str | None = None  # takes this structure's parameters, rather than search
    exact: bool = True  # else the folds are solved to a loose tolerance


def _lasso(tasks: Tasks, lam: float, **options: Any) -> Fit:
    return msmtfl_at(tasks, lam, tau_scale=_NO_JUMP, **options)


def _refined(tasks: Tasks, **options: Any) -> Fit:
    return refine(tasks, msmtfl_at(tasks, **options))


def _ridge(tasks: Tasks, **options: Any) -> Fit:
    factor = options["penalty_factor"]
    empty = _lasso(tasks, _NO_FEATURE, **options | {"penalty_factor": factor + float("inf")})
    return tuned_ridge(tasks, replace(empty, _origin=replace(empty._origin, penalty_factor=factor)))


def _common_dense(tasks: Tasks, **options: Any) -> Fit:
    return lasso(tasks, 0.0, **options)


def _common_sparse(tasks: Tasks, lam: float, **options: Any) -> Fit:
    return lasso(tasks, lam, ridge=1e-3 / tasks.n_tasks, **options)


_LAM = Axis(-3.5, -1.5, 0, "l1")
_COMMON_RIDGE = Axis(-4, 0, 4)

STRUCTURES = (
    Structure(
        "multistage",
        "a few features serve several tasks (MSMTFL-AT)",
        msmtfl_at,
        {"lam": _LAM, "tau_scale": Axis(-0.5, 0, 1)},
    ),
    Structure(
        "refined",
        "each task uses a few features, many of them shared (MSMTFL-AT, then refine)",
        _refined,
        {},
        tuned_as="multistage",
    ),
    Structure(
        "lasso", "each task has its own few features", _lasso, {"lam": Axis(-3.5, -1, 0, "l1")}
    ),
    Structure("ridge", "each task uses all features in its own way", _ridge, {}),
    Structure(
        "l21",
        "all tasks use the same features",
        l21,
        {"lam": Axis(-2.5, -1, 0, "l21")},
        exact=False,
    ),
    Structure(
        "common+ridge",
        "the tasks share their weights, with small departures in all features",
        _common_dense,
        {"common_ridge": _COMMON_RIDGE, "ridge": Axis(-3, 1, 5, "task")},
        targets="together",
        exact=False,
    ),
    Structure(
        "common+sparse",
        "the tasks share their weights, with departures in a few features",
        _common_sparse,
        {"common_ridge": _COMMON_RIDGE, "lam": Axis(-2.5, -0.5, 0, "l1")},
        targets="together",
        exact=False,
    ),
)
