"""A new task's posterior mean, over the settings of a prior and the coefficients under each.

Its columns Φ are the standardised features and covariates, the predictions of the old tasks'
departures, the features that it may have for itself, the prediction f of the old tasks' mean
weights, and ones.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import bincount, constant, top_k, xp
from jaxmtfl._backend.batch import each, take
from jaxmtfl._numerics import divide, sqrt
from jaxmtfl._predictions.predict import datafit_named
from jaxmtfl._results.prior import PARTS, Prior
from jaxmtfl._transfer.evidence import Posteriors, Rows, by_laplace, with_normal_noise
from jaxmtfl._transfer.forward_selection import log_set_chances, select_forward
from jaxmtfl._transfer.hyperparameters import MAX_OWN_FEATURES, Settings
from jaxmtfl._transfer.ridge_forms import Form, smaller_form

# So many rows are enough to pick so many points, which then go on to more rows.
_ROUNDS = (64, 32), (400, 1)
_LOOSER = 1, 30, 1000  # times the last point's `any_feature`, as more rows show smaller departures
_LEAST_LEVEL_VARIANCE = 0.3  # as a few old levels may agree by chance


class NewTask(NamedTuple):
    """The rows of one task, as its prior sees them."""

    rows: Rows
    own: Array  # the places of the features that it may have for itself, the likeliest first
    own_scale: Array  # what they are multiplied by in Φ

    @classmethod
    def of(cls, prior: Prior, X: Array, *samples: Array) -> "NewTask":
        """From `(n, d + q)` columns less the prior's centre, and y, weight, offset and event."""
        (y, weight, offset, event), X = samples, X / prior._scale[None]
        y, offset, centre = y / prior._unit, offset / prior._unit, prior._centre / prior._scale
        size = (xp.square(X + centre[None]) / (1 + xp.square(centre))[None]).mean(axis=1) + 1e-3
        known = xp.stack([X @ prior._mean[:-1], xp.ones_like(y)], axis=1)

        datafit, level = datafit_named(prior.loss), xp.broadcast_to(prior._mean[-1], y.shape)
        slopes = datafit.gradient(level, datafit.targets(y, weight, offset, event))
        some = _some_rows(weight, _ROUNDS[-1][0])
        given = X, divide(slopes, weight), known[:, ::-1], weight
        loose = prior._variances[1]
        own, is_real = select_forward(*constant(take(given, some)), MAX_OWN_FEATURES)
        own_scale = sqrt(divide(xp.where(is_real, loose[own], 0), loose.max()))

        mixture = X @ prior._departures[:-1] + prior._departures[-1:]
        columns = xp.hstack([X, mixture, X[:, own] * own_scale[None], known])
        return cls(Rows(columns, size, y, weight, offset, event), own, own_scale)


class Answer(NamedTuple):
    """One new task's fit, in the user's units."""

    weights: Array  # (d + q,)
    intercept: Array
    task_weights: Array  # (old tasks,)
    part_shares: dict[str, Array]
    log_error: Array  # (2,) the mean and the variance of that in `Posteriors`
    unsolved: Array  # the share of the posterior whose modes were not found
    n_steps: Array


def posteriors(prior: Prior, rows: Rows, settings: Settings) -> tuple[Form, Posteriors]:
    """Under each of these settings."""
    form, level = _form(prior, rows, settings), prior._mean[-1]
    if prior.loss == "squared":
        scaled = {**settings, "level": settings["level"] * _level_variance(prior)}
        found = with_normal_noise(form, rows, scaled, level, prior._unit_spread)
    else:
        found = by_laplace(form, rows, settings, level, datafit_named(prior.loss))
    of_sets = xp.asarray(log_set_chances(len(prior._scale), MAX_OWN_FEATURES), rows.y.dtype)
    log_likelihood = found.log_likelihood + of_sets[settings["n_own"].astype("int32")]
    return form, found._replace(log_likelihood=log_likelihood)


def answer(prior: Prior, task: NewTask) -> Answer:
    """The mean over the settings, each weighted by its chance and by its marginal likelihood."""
    settings, chance, form, found = _weigh_settings(prior, task.rows)

    def mean(values: Array) -> Array:
        return (chance * values).sum()

    n_columns, n_old = len(prior._scale), prior._departures.shape[1]
    u = form.summed((chance[:, None] @ found.shares @ found.solutions)[:, 0])
    plain, mixture, own = xp.split(u[:-2], [n_columns, n_columns + n_old])
    departure, strength = prior._departures @ mixture, u[-2] + mean(found.strength)
    plain = plain + bincount(task.own, task.own_scale * own, n_columns)
    weights = prior._unit * (plain + departure[:-1] + strength * prior._mean[:-1]) / prior._scale
    level, log_error = departure[-1] + u[-1] + mean(found.level), mean(found.log_error)
    return Answer(
        weights,
        datafit_named(prior.loss).identified(prior._unit * level - weights @ prior._centre),
        mixture - mixture.mean() + strength / n_old,
        part_shares(prior, settings, chance),
        xp.stack([log_error + xp.log(prior._unit), mean((found.log_error - log_error) ** 2)]),
        xp.where(found.is_solved, 0, chance).sum(),
        found.n_steps.max(),
    )


def part_shares(prior: Prior, settings: Settings, chance: Array) -> dict[str, Array]:
    """The mean over the settings of each part's share of the variance of a typical prediction."""
    sizes = {
        "mixture": xp.square(prior._departures).sum(axis=0).mean(),
        "same_features": prior._variances[0].sum(),
        "strength": xp.square(prior._mean[:-1]).sum(),
        "level": _level_variance(prior) * int(datafit_named(prior.loss).sees_intercept),
    }
    variances = {name: settings[name] * sizes.get(name, 1) for name in PARTS}
    total = sum(variances.values())
    return {name: (chance * own / total).sum() for name, own in variances.items()}


def _weigh_settings(prior: Prior, rows: Rows) -> tuple[Settings, Array, Form, Posteriors]:
    """Those that are worth fitting to all rows, with their posterior chances and their fits."""
    settings, log_chances = prior._settings, xp.log(prior._chances)
    for n_rows, n_points in _ROUNDS:
        if len(rows.y) > n_rows:
            some = constant((prior, take(rows, _some_rows(rows.weight, n_rows)), settings))
            scores = posteriors(*some)[1].log_likelihood + constant(log_chances)
            best = top_k(_softmax(scores).sum(axis=1), n_points)
            settings = {name: own[best] if len(own) > 1 else own for name, own in settings.items()}
            log_chances = log_chances[best]
    if len(log_chances) > 1:
        form, found = posteriors(prior, rows, settings)
        return settings, _softmax(found.log_likelihood + log_chances), form, found

    def of_one(multiple: Array) -> Posteriors:  # in turn, as each needs as much memory as the rows
        return take(posteriors(prior, rows, {**settings, "any_feature": multiple[None]})[1], 0)

    looser = settings["any_feature"] * np.array(_LOOSER, rows.y.dtype)[:, None]
    found, last = each(of_one, looser), {**settings, "any_feature": looser}
    return last, _softmax(found.log_likelihood + log_chances), _form(prior, rows, last), found


def _form(prior: Prior, rows: Rows, settings: Settings) -> Form:
    n_columns, n_old = len(prior._scale), prior._departures.shape[1]
    one, width = xp.ones(1, rows.y.dtype), rows.columns.shape[1]
    parts = [
        ((0, prior._variances[0]), settings["same_features"]),
        ((0, prior._variances[1]), settings["any_feature"]),
        ((n_columns, xp.tile(one, n_old) / n_old), settings["mixture"]),
        ((width - 2, one), settings["strength"]),
    ]
    if prior.loss != "squared":  # which keeps the level out of the kernel
        parts.append(((width - 1, one), settings["level"] * _level_variance(prior)))
    each_own = divide(settings["own_features"], settings["n_own"])
    for rank, place in enumerate(range(n_columns + n_old, width - 2)):
        parts.append(((place, one), xp.where(rank < settings["n_own"], each_own, 0)))
    variances, multiples = zip(*parts, strict=True)
    return smaller_form(rows.columns, variances, xp.hstack(xp.broadcast_arrays(*multiples)))


def _level_variance(prior: Prior) -> Array:
    return _LEAST_LEVEL_VARIANCE + xp.square(prior._departures[-1]).mean()


def _softmax(log_values: Array) -> Array:
    values = xp.exp(log_values - constant(log_values.max()))
    return values / values.sum()


def _some_rows(weight: Array, most: int) -> Any:
    """Those with weight first. Steps of the golden ratio spread them evenly."""
    if len(weight) <= most:
        return slice(None)
    order = (np.arange(len(weight)) * (np.sqrt(5) - 1) / 2 % 1).astype(np.float32)
    return top_k(xp.where(weight > 0, order, -1), most)
