"""One task's posterior and marginal likelihood under each setting of the prior.

Its predictor is `offset + sign f + level + Φ u`, where f is that of the old tasks' mean weights,
and u is normal as in `ridge_forms`.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.loops import settle
from jaxmtfl._numerics import centred, divide, epsilon, sqrt
from jaxmtfl._objective.datafits.base import Curvature, Datafit
from jaxmtfl._transfer.hyperparameters import Settings
from jaxmtfl._transfer.ridge_forms import Form

_MAX_NEWTON_STEPS, _MAX_HALVINGS = 100, 30
# The error grows by `a / (n + b)` for the doubt between the settings. Real tasks set a and b.
_DOUBT = 12, 30
_TRUSTED = 50  # with more rows, their misfit tells the noise better than the few settings can


class Rows(NamedTuple):
    """A task's rows. Those without weight are 0 in y."""

    columns: Any  # Φ, whose last two are f and ones
    size: Any  # that of the row's features, by which its noise may grow
    y: Any
    weight: Any
    offset: Any
    event: Any


class Posteriors(NamedTuple):
    """Arrays begin with the `(g, e)` axes of the settings."""

    log_likelihood: Array
    solutions: Array  # (g, k, length), without the second axis
    shares: Array  # (g, e, k): a setting's solution is this combination of its point's
    strength: Array  # what f is multiplied by, besides its entry in u
    level: Array  # likewise the ones
    log_error: Array  # of the standard deviation of a new row's residual
    is_solved: Array
    n_steps: Array


def with_normal_noise(
    form: Form, rows: Rows, settings: Settings, level: Array, unit_spread: Array
) -> Posteriors:
    """For `t y = predictor + noise`, where t is 1 unless the task has a unit of its own.

    The level has its own normal prior with the variance c, which may be far too wide to add to the
    kernel. So with A the covariance without it, and `Q = v' A⁻¹ v` for `v = (y, f, 1)`, the rest
    follows from Q by Sherman and Morrison's formula. An own unit is integrated out by Laplace's
    method in `log t`, whose prior is Cauchy's with the scale `unit_spread`.
    """
    weight, n, y = rows.weight[None], rows.weight.sum(), rows.y - rows.offset
    varying, mean_y = centred(y, rows.weight / n)
    noise = settings["noise"] * xp.where(settings["growing_noise"] > 0, rows.size[None], 1)
    precision = weight / noise
    vectors = xp.stack([varying, rows.columns[:, -2], rows.columns[:, -1]])[None]
    matrix = form.matrix(Curvature(precision.sum(axis=-1), sqrt(precision)))
    inverse, log_determinant = xp.linalg.inv(matrix), xp.linalg.slogdet(matrix)[1][:, None]
    solutions = form.right_side(precision[:, None] * vectors) @ inverse.mT
    rest = vectors - form.fitted(solutions)
    Q = ((precision[:, None] * rest) @ rest.mT + form.inner(solutions, solutions))[..., None]

    # Less their generalised means, y and f no longer see the level.
    ones, sign, c = Q[:, 2, 2], settings["sign"], settings["level"]
    y_shift, f_shift = divide(Q[:, 0, 2], ones), sign * divide(Q[:, 1, 2], ones)
    yy, yf = Q[:, 0, 0] - y_shift * Q[:, 0, 2], sign * (Q[:, 0, 1] - y_shift * Q[:, 1, 2])
    ff = sign * (sign * Q[:, 1, 1] - f_shift * Q[:, 1, 2])
    seen, expected, pull = mean_y + y_shift, level + f_shift, ones / (1 + c * ones)

    # The log-likelihood is `n log t - (a t² - 2 b t + ...) / 2`. Targets that are all 0, or all
    # equal, would make it unbounded in t.
    has_unit = xp.where(n > 1, (rows.weight * varying != 0).any(), mean_y != 0)
    a = xp.where(has_unit, xp.maximum(yy, 0) + pull * seen**2, 1)
    b = yf + pull * seen * expected
    root = xp.sqrt(b**2 + 4 * a * n)
    best = xp.where(b > 0, (root + xp.abs(b)) / (2 * a), 2 * n / (root + xp.abs(b)))
    t, is_own = xp.where(settings["own_unit"] > 0, best, 1), settings["own_unit"] > 0
    gap, variance = t * seen - expected, 1 / (a * best * best + n)
    width = xp.sqrt(unit_spread**2 + variance)
    of_unit = xp.log(2 * variance / np.pi) / 2 - xp.log(width + xp.log(best) ** 2 / width)
    of_unit = xp.where(has_unit, of_unit, -1e30)
    misfit = xp.maximum(t * (t * yy - 2 * yf) + ff, 0) + pull * gap**2
    spread = log_determinant + xp.log1p(c * ones) + (weight * xp.log(noise)).sum(-1, keepdims=True)
    log_likelihood = n * xp.log(t) - (misfit + spread) / 2 + xp.where(is_own, of_unit, 0)

    # As in generalised cross-validation, a new row's error is the noise times `n / (n - df)`.
    df = (matrix.shape[-1] - xp.linalg.trace(inverse))[:, None]
    df = df + (precision * rest[:, 2] ** 2).sum(axis=-1, keepdims=True) * c / (1 + c * ones)
    error = (weight * noise).sum(axis=-1, keepdims=True) / xp.maximum(n - df, 1e-3 * n)
    error = error * (1 + _DOUBT[0] / (n + _DOUBT[1])) * (misfit + _TRUSTED) / (n + _TRUSTED)

    left = gap / (1 + c * ones)  # what the level's prior keeps it from taking up
    shares = xp.ones_like(t), -sign / t, (left + f_shift) / t - y_shift
    return Posteriors(
        log_likelihood,
        solutions,
        xp.stack(shares, axis=-1),
        sign / t,
        seen - (f_shift + left) / t,
        xp.log(error) / 2 - xp.log(t),
        xp.ones(t.shape, bool),
        xp.ones(t.shape, np.int32),
    )


def by_laplace(
    form: Form, rows: Rows, settings: Settings, level: Array, datafit: Datafit
) -> Posteriors:
    """At the mode û, the log-likelihood is `-loss(û) - û' D⁻¹ û / 2 - log |I + H K| / 2`.

    Newton's method finds the mode. Only a last step from there is differentiated, which gives the
    mode's implicit derivative. Counts may vary φ times as much as Poisson's. Their loss is then
    divided by φ, which costs `log φ / 2` for each count above 0 (Nelder and Pregibon, 1987).
    """
    known = rows.offset[None] + level + settings["sign"] * rows.columns[None, :, -2]
    dispersion = settings.get("dispersion", xp.ones_like(known[:1, :1]))
    targets = datafit.targets(rows.y[None], rows.weight[None] / dispersion, known, rows.event[None])

    def objective(form: Form, targets: Any, solution: Array) -> Array:
        penalty = form.inner(solution, solution)[:, 0, 0] / 2
        return datafit.value(form.fitted(solution)[:, 0], targets) + penalty

    def newton(form: Form, targets: Any, solution: Array) -> Array:
        fitted = form.fitted(solution)
        hessian = datafit.curvature(fitted[:, 0], targets, 0)
        right = form.right_side(-datafit.gradient(fitted[:, 0], targets)[:, None]) - solution
        return xp.linalg.solve(form.matrix(hessian), right.mT).mT

    fixed = constant((form, targets))

    def improve(number: Array, last: _Descent) -> tuple[_Descent, Array]:
        step = xp.where(last.is_solved[:, None, None], 0, newton(*fixed, last.solution))
        slack = 16 * epsilon(step) * (1 + xp.abs(last.value))

        def halve(_: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            value = objective(*fixed, last.solution + state[0][:, None, None] * step)
            is_worse = ~(value <= last.value + slack) & ~last.is_solved
            return (xp.where(is_worse, state[0] / 2, state[0]), value), is_worse.any()

        length, value = settle(halve, (xp.ones_like(last.value), last.value), _MAX_HALVINGS)
        is_solved = last.is_solved | (last.value - value < slack + epsilon(step) ** 0.6)
        found = _Descent(last.solution + length[:, None, None] * step, value, is_solved, number + 1)
        return found, ~is_solved.all()

    start = xp.zeros_like(form.right_side(constant(known)[:, None]))
    first = _Descent(start, objective(*fixed, start), xp.zeros(len(start), bool), xp.int32(0))
    end = settle(improve, first, _MAX_NEWTON_STEPS)
    mode = end.solution + newton(form, targets, end.solution)
    matrix = form.matrix(datafit.curvature(form.fitted(mode)[:, 0], targets, 0))
    found = -(objective(form, targets, mode) + xp.linalg.slogdet(matrix)[1] / 2)[:, None]
    perfect = rows.weight @ datafit.least(rows.y) / dispersion
    found = found + perfect - xp.where(rows.y > 0, rows.weight, 0).sum() * xp.log(dispersion) / 2
    ones = xp.ones_like(found)
    shifts = settings["sign"] * ones, level * ones, 0 * ones
    outcome = end.is_solved[:, None], xp.full(ones.shape, end.n_steps)
    return Posteriors(found, mode, ones[..., None], *shifts, *outcome)


class _Descent(NamedTuple):
    solution: Array
    value: Array
    is_solved: Array
    n_steps: Array
