"""Which method suits a problem, and at what size. Every such threshold is here."""

import math

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._objective.designs.base import Dense
from jaxmtfl._objective.penalties.group_lasso import GroupL21
from jaxmtfl._objective.penalties.norms import L21
from jaxmtfl._solvers.contract import Objective
from jaxmtfl._solvers.preprocess import Block, Prepared

# Up to this size the time goes to the number of array operations, of which LARS needs fewest.
_MAX_LARS_ROWS, _MAX_LARS_ENTRIES = 62, 32_768
_MAX_GRAM_FEATURES, _ALWAYS_GRAM = 64, 256
_MAX_BATCHED_SOLVE = 48  # beyond it, the host cuts each system down to its active set
_LEAST_REUSED_FACTOR = 256
_DEAR_PASS_ENTRIES = 2**19
_MAX_JOINED_ENTRIES = 2**25  # of the columns that a support of joined tasks may have
_SMALLEST_SET, _SMALLEST_ROW_SET = 48, 128
_MAX_UNTHREADED = 120  # from 128 columns OpenBLAS wakes its threads, which then spin
_MAX_NEWTON_ROWS, _MAX_NEWTON_ENTRIES = 2048, 2**26  # of a Newton step's system and factors
_MAX_FACTORED_ROWS = 256  # twice that on the host, whose working sets have no padding
_CHEAP_ENTRIES, _CHEAP_RANKS = 2**21, 1024  # of the factors of all tasks, and of one design's


def solves_by_task(prepared: Prepared, objective: Objective) -> bool:
    """Whether `prox_newton` can take each task, or all as one, and would gain by it."""
    (first, *others), (n_tasks, n_features) = objective.penalties, prepared.shape
    if others or (first.spans_tasks and first.groups is None):
        return False
    if not objective.datafit.couples_tasks:
        return not first.spans_tasks or n_tasks == 1
    n_rows = prepared.blocks[0].targets.y.shape[1]
    return n_tasks**2 * n_rows * min(n_rows, n_features) <= _MAX_JOINED_ENTRIES


def equipped(prepared: Prepared, datafit: Datafit, by_task: bool) -> Prepared:
    """The tasks, with any transposed copies and Gram matrices that speed their solver up."""
    n_tasks, n_features = prepared.shape

    def of_block(block: Block) -> Dense:
        design = block.design.for_gathers() if by_task else block.design
        is_cheap = len(design.X) > 1 and n_tasks * n_features**2 <= _CHEAP_ENTRIES
        is_constant = datafit.is_quadratic and _is_narrow(block)
        return design.with_gram() if is_constant and (by_task or is_cheap) else design

    return prepared.with_designs(list(map(of_block, prepared.blocks)))


def starts_by_lars(block: Block, objective: Objective) -> bool:
    """Whether tasks are small Lassos, whose supports come near their rank."""
    n_rows, n_features = block.design.X.shape[1:]
    is_small = n_rows <= _MAX_LARS_ROWS and n_rows * n_features <= _MAX_LARS_ENTRIES
    return objective.is_lasso and is_small and not _is_narrow(block)


def working_set_size(block: Block, n_kept: Array, n_violating: Array) -> Array:
    """The support and some violators: more of those if a product with all of X is costly."""
    n_designs, n_rows, n_features = block.design.X.shape
    if block.design.gram is not None:
        return xp.full_like(n_kept, n_features)
    speed = min(len(block.targets.y) / n_designs, 8)  # of a matrix product on a shared design
    spare = 128 if n_rows * n_features / speed > _DEAR_PASS_ENTRIES else 24
    return n_kept + 8 + xp.minimum(n_violating, spare + n_kept // 4)


def working_set_options(
    n_rows: int, n_columns: int, within_rank: bool, is_quadratic: bool = True
) -> tuple[int, ...]:
    """The sizes that a trace compiles for one task, whose support may stay within its rank.

    With another loss than the squared, a shortened step joins two supports. Equal columns can then
    both stay active, so a few more than the rank must fit.
    """
    if on_host() or n_columns <= _MAX_GRAM_FEATURES:
        return (n_columns,)
    spare = 2 if is_quadratic else 10 + n_rows // 16
    largest = 8 * math.ceil((n_rows + spare) / 8) if within_rank else max(n_rows + 2, _ALWAYS_GRAM)
    sizes = _geometric(_MAX_UNTHREADED, min(largest, n_columns), 1.7, 3)
    sizes = (_SMALLEST_SET, *sizes) if 2 * sizes[0] > 3 * _SMALLEST_SET else sizes
    return sizes if within_rank or sizes[-1] == n_columns else (*sizes, n_columns)


def support_options(n_rows: int, n_features: int) -> tuple[int, ...]:
    """The sizes that a trace compiles for a support of independent columns."""
    return _geometric(_SMALLEST_SET, min(n_rows, n_features), 4, 2)


def free_options(n_covariates: int, n_features: int) -> tuple[int, ...]:
    """The sizes that a trace compiles for unpenalised columns. Covariates are often dependent."""
    few = n_covariates + _SMALLEST_SET
    return (few, n_features) if n_covariates and 2 * few < n_features else (n_features,)


def gram_limit(n_rows: int) -> int:
    """The most columns for which a Gram matrix is cheaper than Woodbury's n × n form."""
    return max(2 * n_rows, _ALWAYS_GRAM)


def solves_exact_size(n_columns: int) -> bool:
    """Whether to cut each system down to its active set, rather than mask the rest."""
    return on_host() and n_columns > _MAX_BATCHED_SOLVE


def reuses_factor(n_columns: int, n_active: int) -> bool:
    """Whether to hold the inactive columns at 0 in the factor of all, and not factorise anew."""
    return n_columns >= _LEAST_REUSED_FACTOR and 4 * n_active >= 3 * n_columns


def row_set_size(n_kept: Array, n_violating: Array, objective: Objective) -> Array:
    """Room for the nonzero rows to grow: little for a method that is cubic in it."""
    if uses_variational_form(objective):
        # Conjugate gradients are only linear in it.
        spare = xp.where(n_kept > 2 * _MAX_FACTORED_ROWS, n_kept // 8, 4)
        return n_kept + spare + xp.minimum(n_violating, 24 + n_kept // 2)
    return xp.maximum(n_kept + 16 + xp.minimum(n_violating, 32 + n_kept // 4), _SMALLEST_ROW_SET)


def row_set_options(n_features: int) -> tuple[int, ...]:
    """The numbers of rows that a trace compiles, each with all of its methods."""
    sizes = _geometric(_SMALLEST_ROW_SET, min(n_features, _MAX_NEWTON_ROWS), 4, 3)
    return sizes if sizes[-1] == n_features else (*sizes, n_features)


def uses_variational_form(objective: Objective) -> bool:
    """Whether the penalty has ℓ2 rows without bounds, alone or beside a common part."""
    first, n_parts = objective.penalties[0], len(objective.penalties)
    is_alone = n_parts == 1 + objective.has_common
    return isinstance(first, L21 | GroupL21) and first.bounds is None and is_alone


def shares_hessian(prepared: Prepared, objective: Objective) -> Array | None:
    """Whether one factor serves all tasks; `None` if the model or the layout rules that out."""
    design, (y, weight, *_) = prepared.blocks[0]
    is_shared = len(design.X) < len(y) and objective.datafit.is_quadratic
    if not (is_shared and uses_variational_form(objective)):
        return None
    usable = design.norm > 0
    return (weight == weight[:1]).all() & (usable == usable[:1]).all()


def takes_woodbury_form(n_rows: int, n_columns: int) -> bool:
    """Whether a task's n × n form is cheaper than its k × k form."""
    return n_columns > 1.3 * n_rows


def forms_newton_matrix(n_rows_of_w: int) -> bool:
    """Whether to factorise the system over so many rows, rather than use conjugate gradients."""
    return n_rows_of_w <= (2 if on_host() else 1) * _MAX_FACTORED_ROWS


def fista_steps_before_newton(
    prepared: Prepared, objective: Objective, size: int, shares_hessian: bool
) -> int | None:
    """About what Newton steps cost on `size` rows of W, in FISTA steps; 0 if little.

    `None` if they cannot run.
    """
    (n_tasks, n_features), designs = prepared.shape, [block.design.X for block in prepared.blocks]
    n_rows, n_entries = max(X.shape[1] for X in designs), sum(X.size for X in designs)
    rank, n_designs = min(n_rows, size), sum(map(len, designs))
    if size > _MAX_NEWTON_ROWS or not all(each.is_built_in for each in objective.penalties):
        return None
    if is_variational := uses_variational_form(objective):
        # FISTA goes first if the factors are large, or many on one design: it needs no memory, and
        # serves those tasks by one product. On the host, Python makes its steps dearer.
        ranks, most = n_tasks * rank, (4 if on_host() else 1) * _CHEAP_RANKS * n_designs
        if shares_hessian or (ranks * size <= _CHEAP_ENTRIES and ranks <= most):
            return 0
    fits = size == n_features or size**2 <= max(n_entries, 2**17)
    kept = n_tasks * rank * (size if is_variational else rank)
    if not fits or kept > max(_MAX_NEWTON_ENTRIES, n_entries * is_variational):
        return None
    # On a shared design a FISTA step is a matrix product, and so several times cheaper.
    speed = min(n_tasks / n_designs, 4)
    semismooth = round(speed * (2 * rank + size + size**2 / (6 * n_tasks * n_rows)))
    return 64 + 2 * rank if is_variational else semismooth


def _is_narrow(block: Block) -> bool:
    n_rows, n_features = block.design.X.shape[1:]
    return n_features <= min(n_rows, _MAX_GRAM_FEATURES)


def _geometric(smallest: int, largest: int, ratio: float, max_count: int) -> tuple[int, ...]:
    """Sizes up to `largest` that grow by about `ratio`."""
    count = int(1.4 + math.log(max(largest / smallest, 1), ratio))
    smaller = np.geomspace(smallest, largest, min(count, max_count))[:-1]
    return (*(8 * round(size / 8) for size in smaller), largest)
