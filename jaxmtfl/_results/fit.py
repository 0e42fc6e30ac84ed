"""What a model returns."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
from jax import Array

from jaxmtfl._backend.dispatch import evaluate
from jaxmtfl._docstrings import with_documented_fields
from jaxmtfl._results.labelled import Labelled, WarnsIfNarrowed, register_labelled
from jaxmtfl._results.names import Names, Result, register_named
from jaxmtfl._results.printing import describe


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Filling:
    """The value that marks a gap, and what the training rows put there. `predict` does the same."""

    code: Any  # a number, or NaN
    means: Any  # (m, d), or (1, d) for a shared design


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HeldOut:
    """What `predict_interval` needs to know of the held-out rows, besides their predictions."""

    mean_residual: Any  # (m,) absolute, by which it tells other tasks from these
    clusters: Any = None  # for each entry of `Samples`, a number for its task and its group


@with_documented_fields
@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class History:
    """The state after each stage. Stages that were not needed repeat the last one run."""

    n_stages: Array
    """The number of stages run."""
    theta: Array
    """`(max_stages,)` the threshold chosen after each stage; `inf` releases nothing."""
    row_norms: Array
    """`(max_stages, d)` the norms that the threshold was compared with."""
    released: Array
    """`(max_stages, d)` the rows that the following stage releases from their penalty."""
    weights: Array | None = None
    """`(max_stages, d, m)` with `keep_weights=True`, else `None`."""
    intercept: Array | None = None
    """`(max_stages, m)` with `keep_weights=True`, else `None`."""
    covariate_weights: Array | None = None
    """`(max_stages, q, m)` with `keep_weights=True` and covariates, else `None`."""


@register_labelled("model", "", lambda origin: origin.penalty_factor)
@dataclass(frozen=True, eq=False)
class Origin(Labelled):
    """The model behind a fit, its loss, and the options that `refine` must keep to."""

    penalty_factor: Array
    fit_intercept: bool = field(metadata={"static": True})
    squared_loss: bool = field(metadata={"static": True})
    model: str = ""  # the function that made the fit, if that is known
    has_groups_or_bounds: bool = field(default=False, metadata={"static": True})
    has_events: bool = field(default=False, metadata={"static": True})  # so it needs no intercept
    loss: str = field(default="", metadata={"static": True})  # `Datafit.name`, if that is known

    def __post_init__(self) -> None:
        if not self.loss and (self.squared_loss or self.has_events):  # all that older files say
            object.__setattr__(self, "loss", "squared" if self.squared_loss else "cox")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


register_fit = register_named(lambda fit: fit.intercept)


@with_documented_fields
@register_fit
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result, WarnsIfNarrowed):
    """A fitted model: a pytree, so a vmapped fit has a leading axis on every field."""

    weights: Array
    """`(d, m)` one column a task, with exact zeros."""
    intercept: Array
    """`(m,)` zero unless `fit_intercept=True`."""
    status: Array
    """A `Status` code."""
    optimality: Array
    """The largest violation of the optimality conditions in any stage, on the scale of `tol`."""
    n_steps: Array
    """Solver steps summed over the stages, counting the slowest task of each."""
    history: History
    """Each stage's threshold, row norms and released rows."""
    common: Array | None = None
    """`(d,)` the part of `weights` that all tasks share, with `common_ridge`; else `None`."""
    lam: Array | None = None
    """The model's λ, or the first of its two. With `standardize=True` it applies to the scaled
    features. That of `autofit` is for standardised tasks, and `None` if its choice has none."""
    covariate_weights: Array | None = None
    """`(q, m)` if the tasks have covariates, else `None`."""
    _origin: Origin = field(repr=False)
    _names: Names = field(default=Names(), repr=False)
    _filling: Filling | None = field(default=None, repr=False)
    _part_names: ClassVar[tuple[str, ...]] = ()  # the fields that sum to `weights`, if any do
    # Only a study's metrics get a fit that has the `CrossValidation` which it came from.
    _tuned: ClassVar[Any] = None

    def __post_init__(self) -> None:
        if self._names is None:
            object.__setattr__(self, "_names", Names())

    @property
    def theta(self) -> Array:
        """The last threshold."""
        return evaluate(lambda theta: theta[..., -1], self.history.theta)

    @property
    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._part_names}

    def __repr__(self) -> str:
        return describe(self)


@with_documented_fields
@register_fit
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RobustFit(Fit):
    """A fit of `rmtfl`, with `weights = P + Q`."""

    P: Array
    """`(d, m)` the part with few nonzero rows."""
    Q: Array
    """`(d, m)` the part with few nonzero columns."""
    _part_names = "P", "Q"

    @property
    def outlier_tasks(self) -> Array:
        """`(m,)` whether a task's column of `Q` is nonzero."""
        return evaluate(lambda Q: (Q != 0).any(axis=-2), self.Q)


@with_documented_fields
@register_fit
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DirtyFit(Fit):
    """A fit of `dirty`, with `weights = B + S`."""

    B: Array
    """`(d, m)` the part with few nonzero rows."""
    S: Array
    """`(d, m)` the part with few nonzero entries."""
    _part_names = "B", "S"
