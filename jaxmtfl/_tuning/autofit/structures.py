"""The kinds of model that `autofit` tries, and where it looks for their parameters.

Parameters apply to standardised tasks, so one range serves all data.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxmtfl._arguments import unbind
from jaxmtfl._data.container import Tasks
from jaxmtfl._models.convex import l21
from jaxmtfl._models.model import Model, value_maker
from jaxmtfl._models.multistage import lasso, msmtfl_at
from jaxmtfl._models.refine import refine
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.ridge import coupled_prior
from jaxmtfl._solvers.ridge.closed_form import rotated_ridge, tuned_ridge
from jaxmtfl._solvers.ridge.expectation_propagation import averaged
from jaxmtfl._solvers.ridge.host_fit import on_all_columns
from jaxmtfl._tuning.autofit.impute_targets import filled
from jaxmtfl._tuning.autofit.pooled_models import common_sparse, pooled_elastic_net
from jaxmtfl._tuning.autofit.pruning import Evidence
from jaxmtfl._tuning.autofit.selection_rule import best_of


class Axis(NamedTuple):
    """A parameter's search range: as powers of 10 of its unit, unless that is `"linear"`.

    `"l1"`, `"l21"` and `"pooled"` are `lambda_max`, and `"lam"` is λ. `"row"` is the weight of one
    sample, and `"prior"` the ridge under which the features would explain as much as the noise.
    """

    low: float
    start: float
    high: float
    unit: Literal["linear", "one", "row", "prior", "l1", "l21", "pooled", "lam"] = "one"
    strides: tuple[float, float] = (0.5, 0.25)  # coarse and fine; 0 for none

    @property
    def places(self) -> np.ndarray:
        """From the top down, all that a search of λ can reach."""
        step = min(0.25, *filter(None, self.strides))
        return np.arange(self.high, self.low - step / 2, -step)


class Structure(NamedTuple):
    """A kind of model: `fit(tasks, **parameters, **options)`."""

    name: str
    meaning: str
    fit: Callable[..., Fit]
    axes: dict[str, Axis]
    targets: Literal["apart", "balanced", "together"]
    is_sparse: bool = False  # it sets some features' weights to 0
    exact: bool = True  # else the folds are solved to a loose tolerance
    needs: tuple[Callable[[Evidence], bool], ...] = ()  # it is tried only if all of these hold
    follows: str | None = None  # its guide, in whose units it starts, and at whose λ if lower
    builds_on: str | None = None  # it is given that structure's parameters, and its fit as `pilot`
    takes_start: bool = True  # its first fits start from its guide's
    reach: float = 3  # it is not tuned if it starts at more than this many times the best error
    reach_of_guide: float | None = None  # or at this many times its guide's
    is_baseline: bool = False  # its errors settle the features' units for the others
    measures_noise: bool = False  # its held-out errors give the tasks' noise, as another unit of y
    cleans_support: bool = False  # it gains more on all rows than it does in a fold
    staged: Callable[..., Fit] | None = None  # `fit` in the stages of MSMTFL-AT
    is_staged: bool = False  # it was made by `with_stages`

    def is_promising(self, evidence: Evidence) -> bool:
        """Whether it is worth its time after the trials so far."""
        has_pilot = self.builds_on is None or best_of(evidence.trials, self.builds_on) is not None
        return has_pilot and all(holds(evidence) for holds in self.needs)

    def model(self, tasks: Tasks, **arguments: Any) -> Model:
        """With these parameters and options."""
        function, bound = unbind(self.fit)
        if as_value := value_maker(function):
            return as_value(tasks, **bound | arguments)
        return _Direct(partial(self.fit, **arguments))


class _Direct(NamedTuple):
    """The `Model`, and the `Path`, of a structure whose fits share no work."""

    fit: Callable[..., Fit]

    def init(self, tasks: Tasks, *_: Any, **__: Any) -> tuple["_Direct", None]:
        return _Direct(partial(self.fit, tasks)), None

    def step(self, state: None, _: Any) -> tuple[None, Fit]:
        return state, self.fit()


def _refined(tasks: Tasks, pilot: Fit, **_: Any) -> Fit:
    return refine(tasks, pilot)


_LAM = Axis(-4, -0.5, 0.25, "l1")
_COMMON_RIDGE = Axis(-5, 0, 3, "prior")
_SLIGHT_RIDGE = Axis(-0.5, 0.5, 1.5, "lam", strides=(0.5, 0))
_FILLED, _STAGED = "+filled", "+stages"
_FEW_ROWS = 100  # a larger task knows its own intercept
_ALIKE = "each task borrows from the tasks most like it"

_RIDGE = Structure(
    "ridge",
    "each task uses all features in its own way",
    on_all_columns(tuned_ridge),
    {},
    "apart",
    is_baseline=True,
)
_ITERATED_RIDGE = _RIDGE._replace(
    fit=on_all_columns(coupled_prior.plain_ridge),
    axes={"ridge": Axis(-5, 0, 4, "prior")},
    exact=False,
)
_LASSO = Structure(
    "lasso",
    "each task has its own few features",
    lasso,
    {"lam": _LAM},
    "balanced",
    is_sparse=True,
    reach=30,
    measures_noise=True,
    staged=msmtfl_at,
)
_MULTISTAGE = Structure(
    "multistage",
    "a few features serve several tasks (MSMTFL-AT)",
    msmtfl_at,
    {"lam": _LAM._replace(start=-1), "tau_scale": Axis(-0.5, 0, 1, strides=(0.5, 0))},
    "balanced",
    is_sparse=True,
    needs=(Evidence.signal_is_sparse,),
    reach=30,
    follows="lasso",
)
_REFINED = Structure(
    "refined",
    "each task uses a few features, many of them shared (MSMTFL-AT, then refine)",
    _refined,
    {},
    "balanced",
    is_sparse=True,
    needs=(Evidence.support_is_clear,),
    builds_on="multistage",
    cleans_support=True,
)
_AVERAGED = Structure(
    "averaged",
    "as refined, with the weights that are in doubt shrunk by their chance of being zero",
    on_all_columns(averaged),
    {},
    "together",
    is_sparse=True,
    needs=(Evidence.can_average,),
    builds_on="refined",
    cleans_support=True,
)
_ADAPTIVE = Structure(
    "adaptive ridge",
    "all features count, and the same ones count most in all tasks",
    on_all_columns(tuned_ridge),
    {"rounds": Axis(1, 1, 3, "linear", strides=(0, 2))},
    "apart",
    follows="ridge",
)
_ROTATED = _ADAPTIVE._replace(
    name="related", meaning=_ALIKE, fit=on_all_columns(rotated_ridge), follows="adaptive ridge"
)
_COMMON_DENSE = Structure(
    "common+ridge",
    "the tasks share their weights, with small departures in all features",
    on_all_columns(coupled_prior.common_ridge),
    {
        "ridge": Axis(-3, 0.5, 3.5, "prior"),
        "common_ridge": _COMMON_RIDGE,
        "intercept_ridge": Axis(-3, 0, 3, "row", strides=(1, 0)),
    },
    "together",
    exact=False,
    follows="ridge",
)
_RELATED = Structure(
    "related",
    _ALIKE,
    on_all_columns(coupled_prior.related_ridge),
    {
        "likeness": Axis(0, 0.5, 1, "linear", strides=(0.5, 0)),
        "focus": Axis(0, 0.5, 1.5, "linear", strides=(0.5, 0)),
        "strength": Axis(-2, 0, 2, strides=(0, 0.25)),
    },
    "together",
    exact=False,
    needs=(lambda evidence: evidence.is_near(["common+ridge"], 1.5),),
    builds_on="common+ridge",
)
_L21 = Structure(
    "l21",
    "all tasks use the same features",
    l21,
    {"lam": Axis(-2.5, -0.5, 0.25, "l21")},
    "balanced",
    exact=False,
    reach=1.5,
    is_sparse=True,
    needs=(Evidence.tasks_share_features,),
    follows="lasso",
    staged=partial(msmtfl_at, row_norm="l2"),
)
_ELASTIC_NET = Structure(
    "elastic net",
    "each task has its own features, and keeps correlated ones together",
    lasso,
    {"lam": _LAM._replace(low=-2.5), "ridge": _SLIGHT_RIDGE},
    "balanced",
    is_sparse=True,
    reach=1.2,
    follows="lasso",
    staged=msmtfl_at,
)
_COMMON_SPARSE = Structure(
    "common+sparse",
    "the tasks share their weights, with departures in a few features",
    common_sparse,
    {
        "lam": Axis(-2.5, -0.5, 0, "l1", (0.5, 0)),
        "common_ridge": _COMMON_RIDGE._replace(strides=(0.5, 0)),
    },
    "together",
    exact=False,
    needs=(Evidence.tasks_are_alike, Evidence.departures_are_sparse),
    follows="common+ridge",
    reach_of_guide=1.1,
)
_POOLED = Structure(
    "pooled",
    "all tasks have the same weights, on some of the features",
    pooled_elastic_net,
    {"lam": Axis(-2, -1.5, 0, "pooled", (0.5, 0)), "ridge": _SLIGHT_RIDGE},
    "together",
    is_sparse=True,
    needs=(Evidence.tasks_are_alike,),
    follows="common+ridge",
    takes_start=False,
    reach_of_guide=1.1,
    staged=partial(pooled_elastic_net, model=msmtfl_at),
)


_SPARSE = _LASSO, _MULTISTAGE, _REFINED, _AVERAGED, _L21, _ELASTIC_NET, _POOLED


def selects_features(name: str) -> bool:
    """Whether the structure of this name is sparse. A stored `Candidate` has only the name."""
    return name.removesuffix(_FILLED).removesuffix(_STAGED) in {own.name for own in _SPARSE}


def _after(guide: Structure, structure: Structure) -> Structure:
    """A structure that is always tried, where its usual guide is not."""
    return structure._replace(needs=(), follows=guide.name, reach_of_guide=None)


def structures_for(
    tasks: Tasks, loss: Datafit, options: Mapping[str, Any], sparse: bool
) -> list[Structure]:
    """Those worth trying on these tasks, each after any that it follows or builds on.

    With `sparse`, the plain ridge stays as the measure of how sparse the signal is.
    """
    is_shared = tasks._packing.layout == "shared"
    # A task's unpenalised weights are its own, and so is the intercept that goes with them.
    can_pool = options["penalty_factor"].all() and not tasks._packing.n_covariates
    has_level = loss.classifies or not loss.can_separate  # which the pooled rows are measured from
    pooled = [_POOLED] * bool(can_pool and has_level and not is_shared)
    if not (loss.is_built_in and loss.is_entrywise):  # the elastic net stands in for the ridges
        shared = [] if loss.couples_tasks else [_COMMON_SPARSE]
        others = [_MULTISTAGE, _L21, _ELASTIC_NET, *shared, *pooled]
        own = [_LASSO, *(_after(_LASSO, each) for each in others)]
        return [each for each in own if each.is_sparse or not sparse]
    ridge, staged = _ITERATED_RIDGE, [_MULTISTAGE]
    if loss.is_quadratic:
        ridge, staged = _RIDGE, [_MULTISTAGE, _REFINED, _AVERAGED]
    if sparse:
        return [ridge, _LASSO, *staged, _L21, *(_after(ridge, each) for each in pooled)]

    weight, related = np.asarray(tasks._buckets[0].labelled_weight), [_RELATED]
    if loss.is_quadratic and is_shared and (weight == weight[:, :1]).all():
        related = [_ADAPTIVE, _ROTATED]
    common = _COMMON_DENSE
    has_small_tasks = np.min(tasks.n_samples) < _FEW_ROWS
    if not (can_pool and options["fit_intercept"] and has_small_tasks):
        common = common._replace(axes={k: v for k, v in common.axes.items() if v.unit != "row"})
    return [ridge, common, *related, _LASSO, *staged, _L21, _COMMON_SPARSE, *pooled]


def with_released_factor(structure: Structure, factor: float) -> Structure:
    """A multi-stage structure whose released rows keep this share of their penalty."""
    fixed = Axis(factor, factor, factor, "linear", (0, 0))
    return structure._replace(axes={**structure.axes, "released_factor": fixed})


def with_stages(structure: Structure, position: Mapping[str, float], factor: float) -> Structure:
    """A convex structure in stages that keep `factor`. Only λ is tuned, from just above its own."""
    assert structure.staged is not None

    def fixed(axis: Axis, place: float) -> Axis:
        return axis._replace(start=place, strides=(0, 0))

    axes = {name: fixed(axis, position[name]) for name, axis in structure.axes.items()}
    lam = structure.axes["lam"]
    axes["lam"] = lam._replace(start=min(position["lam"] + 0.125, lam.high), strides=(0.125, 0))
    axes["tau_scale"] = Axis(0.5, 0.5, 0.5, strides=(0, 0))
    return with_released_factor(structure._replace(axes=axes), factor)._replace(
        name=f"{structure.name}{_STAGED}",
        meaning=f"{structure.meaning}; the largest are shrunk less, so fewer serve (MSMTFL-AT)",
        fit=structure.staged,
        staged=None,
        is_staged=True,
    )


def with_labels_filled(structure: Structure) -> Structure:
    """A structure that takes no pilot, fitted again once its first fit has filled the gaps in y."""

    def fit(tasks: Tasks, pilot: Fit, **options: Any) -> Fit:
        return structure.fit(filled(tasks, pilot), **options)

    return structure._replace(
        name=f"{structure.name}{_FILLED}",
        meaning=f"{structure.meaning}; missing labels are inferred from the row's others",
        fit=fit,
        axes={},
        builds_on=structure.name,
        is_baseline=False,
    )
