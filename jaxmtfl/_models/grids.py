"""The default values of λ."""

import inspect
import math
from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.dispatch import is_traced, to_host
from jaxmtfl._backend.loops import loop
from jaxmtfl._models.adapter import FitRequest, first_requests
from jaxmtfl._models.bound_model import BoundModel, Model
from jaxmtfl._models.lambda_max import OF_NULL_FIT, largest_lam
from jaxmtfl._models.multistage import lasso
from jaxmtfl._models.problem import is_built_in, problem_of
from jaxmtfl._numerics import count
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks, has_rows

N_LAMS = 30
_STRIDE, _MAX_STRIDES, _PRECISION = 8, 10, 1e-3  # of the search for a wrapper's first λ


def default_lams(model: BoundModel, tasks: Tasks) -> Array:
    """A geometric grid down from the least λ at which the model selects nothing."""
    is_wrapper = not is_built_in(model.function)
    request = (
        _first_problem(model, tasks) if is_wrapper else FitRequest(tasks, model.problem(tasks, 1.0))
    )
    top, at_one = largest_lam(request.tasks, request.problem.objective), request.problem.lam
    top = xp.where((top > 0) & (at_one > 0), top / at_one, 1)  # a wrapper may scale λ
    if is_wrapper and not _only_scales_lam(model, tasks, top, at_one):
        top = _search(model, tasks, constant(top))
    # Wide tasks come near a perfect fit early, and other losses than the squared then crawl.
    tasks, is_quadratic = request.tasks, request.problem.objective.datafit.is_quadratic
    sizes = np.array(tasks._packing.sizes, tasks.dtype) if has_rows(tasks) else tasks.n_samples
    narrow, wide = (np.geomspace(1, end * 10 ** (not is_quadratic), N_LAMS) for end in (1e-4, 1e-3))
    return top * xp.where(xp.median(sizes) < tasks.n_features - 0.01, wide, narrow).astype(
        top.dtype
    )


def lam_parameter(model: Model) -> inspect.Parameter:
    """The model's parameter after the tasks, or an optional `lam` if its signature does not say."""
    try:
        second = [
            p for p in inspect.signature(model).parameters.values() if p.name != "warm_start"
        ][1]
        if second.kind not in (second.VAR_POSITIONAL, second.VAR_KEYWORD):
            return second
    except (IndexError, TypeError, ValueError):
        pass
    return inspect.Parameter("lam", inspect.Parameter.KEYWORD_ONLY, default=None)


def _first_problem(model: BoundModel, tasks: Tasks) -> FitRequest:
    """That of a wrapper at λ = 1, or a Lasso if it shows none."""
    for request in first_requests(lambda: model(tasks, 1.0)):
        return request
    options = {name: model.options[name] for name in OF_NULL_FIT if name in model.options}
    return FitRequest(tasks, problem_of(lasso, tasks, 1.0, **options))


def _only_scales_lam(model: BoundModel, tasks: Tasks, top: Array, at_one: Array) -> bool:
    """Whether a wrapper makes one fit, whose λ is in proportion to its own."""
    at_two = [request.problem.lam for request in first_requests(lambda: model(tasks, 2.0))]
    if not at_two or not (is_traced(at_two) or np.isclose(at_two[0], 2 * at_one) & (at_one > 0)):
        return False
    with counting_failures():
        return len(first_requests(lambda: model(tasks, top), limit=2)) == 1


def _search(model: BoundModel, tasks: Tasks, guess: Array) -> Array:
    """Stride up or down until a wrapper's own result begins to select features, and bisect."""

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        lam, low, high, n_forced, n_fits = state
        n_selected = _n_selected(to_host(model(tasks, lam)))
        # Features that no λ removes are unpenalised.
        gives_up = xp.isinf(high) & (n_fits == _MAX_STRIDES)
        n_forced, low = xp.where(gives_up, n_selected, n_forced), xp.where(gives_up, 0, low)
        is_empty = n_selected <= n_forced
        low, high = xp.where(is_empty, low, lam), xp.where(is_empty, lam, high)
        between = xp.where(low == 0, lam / _STRIDE, xp.sqrt(low) * xp.sqrt(high))
        return xp.where(xp.isinf(high), lam * _STRIDE, between), low, high, n_forced, n_fits + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        _, low, high, _, n_fits = state
        return xp.where(low == 0, n_fits < 3 * _MAX_STRIDES, high > low * (1 + _PRECISION))

    zero = xp.int32(0)
    with counting_failures():
        _, low, high, *_ = loop(
            unfinished, attempt, (guess, 0 * guess, guess + math.inf, zero, zero)
        )
    return xp.where(low > 0, high, guess)


def _n_selected(fit: Fit) -> Array:
    """The nonzero rows of the part that λ acts on."""
    departures = fit.weights if fit.common is None else fit.weights - fit.common[:, None]
    return count((getattr(fit, "P", getattr(fit, "B", departures)) != 0).any(axis=1))
