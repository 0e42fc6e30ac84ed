"""The default values of λ."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxmtfl import losses
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import evaluate
from jaxmtfl._datafits.declaring import as_datafit
from jaxmtfl._models.calls import Model
from jaxmtfl._models.checking import parameter
from jaxmtfl._models.lambda_max import largest_lam
from jaxmtfl._models.posing import Posed, first_posed
from jaxmtfl._penalties.l1 import L1
from jaxmtfl._tasks.container import Tasks, has_rows

_N_LAMS = 30


def default_lams(fit_at: Callable[[float], Any], tasks: Tasks, options: Mapping[str, Any]) -> Array:
    """A geometric grid down from the λ at which the model's own penalty holds every weight at 0."""
    tasks, penalties, options = first_posed(lambda: fit_at(1.0)) or Posed(
        tasks, [L1(parameter("lam", 1, tasks))], options
    )
    # Wide tasks come near a perfect fit early, and other losses than the squared then crawl.
    sizes = np.array(tasks._packing.sizes, tasks.dtype) if has_rows(tasks) else tasks.n_samples
    is_quadratic = as_datafit(options.get("loss", losses.squared), tasks.dtype).is_quadratic
    narrow, wide = (
        np.geomspace(1, end * 10 ** (not is_quadratic), _N_LAMS) for end in (1e-4, 1e-3)
    )

    def spaced(top: Array, at_one: Array, sizes: Any) -> Array:
        shares = xp.where(xp.median(sizes) < tasks.n_features - 0.01, wide, narrow)
        top = xp.where((top > 0) & (at_one > 0), top / at_one, 1)  # a wrapper may scale λ
        return top * shares.astype(top.dtype)

    return evaluate(spaced, largest_lam(tasks, penalties, options), penalties[0].lam, sizes)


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
