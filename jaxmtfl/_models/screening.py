"""Choosing the columns that the solvers see, by batch screening (Qian et al., 2020).

A fit on some columns is the fit on all if the KKT conditions hold for every other row j: the dual
norm of its gradient `X_j'r` is at most λ_j. One pass over X tests that for every stage of several
fits. If one fails, the worst violators are added.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmtfl._backend.dispatch import hosting, using_numpy
from jaxmtfl._data.container import Tasks, n_columns
from jaxmtfl._data.streamed.dense_subset import (
    DesignTasks,
    blocks,
    gather,
    same_classes,
    same_moments,
)
from jaxmtfl._models.progress import progress_bar
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._solvers.contract import Objective

T = TypeVar("T")
Step = Callable[[Any, Any], tuple[Any, Any]]

_NEAR = 0.8  # a column with this KKT ratio may well be needed once the others have moved
_MAX_ENTRIES = 2**24  # of the gradients that one pass makes

Residuals = list[np.ndarray]
"""For each design, the `(k, n)` derivatives of `l(W)` in the predictions."""


class PassBudget(NamedTuple):
    """How much more work on the chosen columns is worth one pass less over X."""

    n_first: int  # the columns to begin with
    n_vectors: int  # a pass waits for more fits until it has this many gradients to make


# Reading a dense matrix costs as much as multiplying it by some twenty vectors.
DENSE, SPARSE = PassBudget(1024, 48), PassBudget(256, 0)


class KKTCertificate(NamedTuple):
    """That a stage is optimal in the columns that it did not see."""

    objective: Objective
    residuals: Residuals
    tol: float = 0


class Screen:
    """The columns chosen so far for some tasks, and the certificates that await a pass."""

    def __init__(self, tasks: Tasks) -> None:
        self.tasks, self.blocks = tasks, blocks(tasks)
        self.budget = SPARSE if all(b.design.is_sparse for b in self.blocks) else DENSE
        self.columns = np.empty(0, int)
        self.certificates: list[KKTCertificate] = []
        self._gathered: tuple[Any, Tasks] | None = None

    def include(self, columns: np.ndarray) -> None:
        """Add columns. None is ever dropped, so the search ends."""
        self.columns = np.union1d(self.columns, columns)

    def gathered(self, datafit: Datafit) -> Tasks:
        """Dense tasks on the chosen columns, with the same loss."""
        shorten = (
            same_moments if datafit.is_quadratic else same_classes if datafit.classifies else None
        )
        key = len(self.columns), shorten
        if self._gathered is None or self._gathered[0] != key:
            self._gathered = None  # to free it first
            self._gathered = key, gather(self.tasks, self.columns, shorten)
        return self._gathered[1]

    def check(self, certificates: Sequence[KKTCertificate]) -> int:
        """How many of the certificates hold before one fails. If one does, columns are added."""
        ratios, n_sound = np.zeros(n_columns(self.tasks)), len(certificates)
        points = [certificate.residuals for certificate in certificates]
        for number, gradient in enumerate(gradients(self.blocks, points)):
            own = _kkt_ratios(gradient, certificates[number].objective)
            own[self.columns] = 0
            if own.max() > 1 + certificates[number].tol:
                n_sound = min(n_sound, number)
            np.maximum(ratios, own, out=ratios)
        if n_sound < len(certificates):
            most = max(len(self.columns), self.budget.n_first)
            wanted = np.clip((ratios > _NEAR).sum(), self.budget.n_first // 4, most)
            self.include(largest(ratios, wanted))
        return n_sound


class ScreenedPath:
    """A path that makes several fits ahead of its caller, and tests them in one pass."""

    def __init__(
        self, path: Any, tasks: Tasks, state: Any, lams: Any, progress: bool | None
    ) -> None:
        """`path` has a field `screen`, with which its steps leave their certificates."""
        screen = Screen(tasks)
        step = replace(path, screen=screen).step
        self._fits = _tested_fits(screen, step, state, list(lams), progress)

    def step(self, state: None, _: Any) -> tuple[None, Any]:
        """The fit at the next of the λ."""
        return state, next(self._fits)


def screened(screen: Screen, fit: Callable[[], T]) -> T:
    """`fit()`, made again with more columns until its certificates hold."""
    (found,) = _tested_fits(screen, lambda *_: (None, fit()), None, [None], None)
    return found


def largest(scores: np.ndarray, number: int) -> np.ndarray:
    """The places of the highest positive scores, at most `number` of them."""
    places = np.flatnonzero(scores > 0)
    return (
        places
        if len(places) <= number
        else places[np.argpartition(-scores[places], number)[:number]]
    )


def _tested_fits(
    screen: Screen, step: Step, state: Any, lams: list[Any], progress: bool | None
) -> Iterator[Any]:
    n_done = 0
    with progress_bar(None, "streaming X", " rounds", progress) as bar:
        while n_done < len(lams):
            steps, n_certificates = _steps_ahead(screen, step, state, lams[n_done:])
            n_sound = np.searchsorted(n_certificates, screen.check(screen.certificates), "right")
            for state, fit in steps[:n_sound]:  # noqa: B007
                yield fit
            n_done += int(n_sound)
            bar.set_postfix(
                columns=len(screen.columns), fits=f"{n_done}/{len(lams)}", refresh=False
            )
            bar.update()


def _steps_ahead(
    screen: Screen, step: Step, state: Any, lams: list[Any]
) -> tuple[list[tuple[Any, Any]], list[int]]:
    """As many steps as one pass should test, and the number of certificates made up to each."""
    steps, n_certificates, screen.certificates = [], [], []
    for lam in lams:
        state, fit = step(state, lam)
        steps.append((state, fit))
        n_certificates.append(len(screen.certificates))
        if max(n_certificates[-1], len(steps)) * screen.tasks.n_tasks >= screen.budget.n_vectors:
            break
    return steps, n_certificates


def _kkt_ratios(gradient: Any, objective: Objective) -> np.ndarray:
    """`(d,)` each zero row's gradient over the most that the penalties can hold."""
    ratios = np.zeros(gradient.shape[1])
    with hosting():
        gradient[:, objective.excluded] = 0
        for index, penalty in enumerate(objective.penalties):
            np.fmax(
                ratios, penalty.dual_norms(gradient) / objective.penalty_weight(index), out=ratios
            )
        ratios[objective.excluded] = 0  # though their group may violate
    return ratios


def residuals_at(
    blocks: Sequence[DesignTasks], datafit: Datafit, centred: bool, weights: Any, intercept: Any
) -> Residuals:
    """At `(d, m)` weights, or at 0 for `None`. `centred` residuals act as if X were centred."""
    n_tasks, found = sum(len(block.members) for block in blocks), []
    for design, members, rows in blocks:
        predicted = rows.offset + np.broadcast_to(intercept, n_tasks)[members, None]
        if weights is not None:
            predicted += design.multiply(weights.T if len(blocks) == 1 else weights.T[members])
        share: Any = rows.weight / rows.weight.sum(axis=1, keepdims=True)
        with using_numpy():
            targets = datafit.targets(rows.y, share, None, rows.event)  # type: ignore[arg-type]
            residual: Any = datafit.gradient(predicted, targets) / n_tasks
        found.append(
            residual - share * residual.sum(axis=1, keepdims=True) if centred else residual
        )
    return found


def gradients(blocks: Sequence[DesignTasks], points: Sequence[Residuals]) -> Iterator[np.ndarray]:
    """The `(m, d)` gradient at each point."""
    size = sum(len(block.members) for block in blocks) * blocks[0].design.matrix.shape[1]
    step = max(_MAX_ENTRIES // size, 1)
    for start in range(0, len(points), step):
        batch = points[start : start + step]
        per_design = [
            np.split(block.design.correlate(np.vstack(residuals)), len(batch))
            for block, residuals in zip(blocks, zip(*batch, strict=True), strict=True)
        ]
        for parts in zip(*per_design, strict=True):
            yield np.array([row for part in parts for row in part])


def gradient_at(tasks: Tasks, objective: Objective, weights: Any, intercept: Any) -> np.ndarray:
    """The `(m, d)` gradient at one point."""
    parts = blocks(tasks)
    residuals = residuals_at(parts, objective.datafit, objective.fit_intercept, weights, intercept)
    return next(gradients(parts, [residuals]))
