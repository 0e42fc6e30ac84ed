"""Random problems, most of them degenerate, and every model as a function of one λ."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmtfl as mtfl
from reference.optimality import centred, derivatives

PAPER_SETTINGS = [(20, 30, 200, 0.005), (15, 40, 250, 0.01), (25, 25, 180, 0.05)]  # m, n, d, σ

# Every model as a function of one λ. `unit` is the scale of the weights, which θ follows.
MODELS = {
    "lasso": lambda tasks, lam, unit=1.0, **kw: mtfl.lasso(tasks, lam, **kw),
    "msmtfl": lambda tasks, lam, unit=1.0, **kw: mtfl.msmtfl(tasks, lam, 1.5 * unit, **kw),
    "msmtfl_at": lambda tasks, lam, unit=1.0, **kw: mtfl.msmtfl_at(tasks, lam, **kw),
    "l21": lambda tasks, lam, unit=1.0, **kw: mtfl.l21(tasks, lam, **kw),
    "rmtfl": lambda tasks, lam, unit=1.0, **kw: mtfl.rmtfl(tasks, lam, 2 * lam, **kw),
    "dirty": lambda tasks, lam, unit=1.0, **kw: mtfl.dirty(tasks, 1.7 * lam, lam, **kw),
}

# Users' own losses, written so that they overflow.
PLAIN_LOSSES = {
    "log cosh": lambda p, y: jnp.log(jnp.cosh(p - y)),
    "cosh": lambda p, y: jnp.cosh(p - y),
    "own poisson": lambda p, y: jnp.exp(p) - y * p,
}


class Problem(NamedTuple):
    """Stacked arrays. A shared design is repeated, with `shared` set."""

    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    factor: np.ndarray
    lam: float
    fit_intercept: bool
    shared: bool
    loss: str = "squared"
    delta: float = 1.0
    ridge: float = 0.0  # for the elastic net and the common part
    event: np.ndarray | None = None
    n_covariates: int = 0  # the last columns of X, whose factor is 0
    groups: np.ndarray | None = None
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # each (d, m)

    @property
    def is_plain(self):
        return self.loss in PLAIN_LOSSES

    @property
    def n_features(self):
        return self.X.shape[-1] - self.n_covariates

    def solve(self, model, **options):
        """One of `MODELS`, or `"elastic net"` or `"common"`. With `" path"`, at a path's end.

        Those two and `"msmtfl_at"` have ℓ2 rows after `"l21 "`. `"common"` then has stages.
        """
        if model.endswith(" path"):
            fits = self.path(model.removesuffix(" path"), self.lam * 2.0 ** np.arange(6), **options)
            is_traced = isinstance(self.lam, jax.Array)
            return jax.tree.map(lambda leaf: leaf[0], fits if is_traced else jax.device_get(fits))
        ridges = {"elastic net": "ridge", "common": "common_ridge"}
        has_l2_rows, model = model.startswith("l21 "), model.removeprefix("l21 ")
        if model in ridges:
            options = options | {ridges[model]: self.ridge}
            model = {"common": "msmtfl_at"}.get(model, "l21") if has_l2_rows else "lasso"
        if has_l2_rows and model != "l21":
            options = options | {"row_norm": "l2"}
        return MODELS[model](self.tasks(), self.lam, **self.options, **options)

    def solve_under_jit(self, model, **options):
        """With all of its numbers traced, so that problems of one shape share a program."""
        numbers = self._asdict()
        fixed = [(k, numbers.pop(k)) for k in ("fit_intercept", "shared", "loss", "n_covariates")]
        return _solve_under_jit(model, tuple(fixed), tuple(options.items()), numbers)

    def path(self, model, lams, **options):
        """The path of `"lasso"`, `"elastic net"` or `"l21"`."""
        if model == "elastic net":
            model, options = "lasso", options | {"ridge": self.ridge}
        return mtfl.path(getattr(mtfl, model), self.tasks(), lams, **self.options, **options)

    def tasks(self):
        X, Z = np.split(self.X[0] if self.shared else self.X, [self.n_features], axis=-1)
        y, weight, event = (
            a.T if self.shared and a is not None else a for a in (self.y, self.weight, self.event)
        )
        return mtfl.make_tasks(X, y, weight, covariates=Z if Z.size else None, event=event)

    @property
    def options(self):
        loss = PLAIN_LOSSES.get(self.loss) or getattr(mtfl.losses, self.loss)
        loss = partial(loss, delta=self.delta) if self.loss == "huber" else loss
        rows = {"penalty_factor": self.factor, "feature_groups": self.groups, "bounds": self.bounds}
        rows = {name: values for name, values in rows.items() if values is not None}
        rows = jax.tree.map(lambda values: values[: self.n_features], rows)
        return {"fit_intercept": self.fit_intercept, "loss": loss, **rows}


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_under_jit(model, fixed, options, numbers):
    return Problem(**dict(fixed), **numbers).solve(model, **dict(options))


def _design(rng, kind, n, d):
    X = rng.normal(size=(n, d))
    if kind == "low rank":
        rank = rng.integers(1, min(n, d) + 1)
        return X[:, :rank] @ rng.normal(size=(rank, d))
    if kind == "copies":
        return X[:, rng.integers(0, max(d // 2, 1), d)] * rng.choice([-1, 1, 1, 2], d)
    if kind == "one-hot":
        return np.hstack([np.eye(3)[rng.integers(0, 3, n)] for _ in range(d)])[:, :d]
    if kind == "codes":
        return rng.integers(0, rng.integers(2, 4), (n, d)) + 1.0 * rng.integers(2)
    if kind == "near-collinear":
        return X[:, :1] + 10.0 ** rng.uniform(-4, -1) * X.cumsum(axis=1)
    if kind == "dead columns":
        return np.where(rng.random(d) < 0.4, rng.choice([0.0, 0.1, 7.0], d), X)
    return X * 10.0 ** rng.uniform(-3, 3, d) if kind == "mixed units" else X


KINDS = (
    "plain",
    "low rank",
    "copies",
    "one-hot",
    "codes",
    "near-collinear",
    "dead columns",
    "mixed units",
)


def _with_extras(problem, extras, rng):
    """Any of `"covariates"`, `"groups"` and `"bounds"`. The bounds are of the weights' own size."""
    (m, _, d), factor = problem.X.shape, problem.factor.copy()
    n_covariates = rng.integers(1, d // 4 + 2) * ("covariates" in extras and d > 1)
    factor[d - n_covariates :], groups, bounds = 0, None, None
    if "groups" in extras:
        groups = rng.integers(0, max(d // rng.choice([2, 5, 20]), 1), d)
        groups[d - n_covariates :] = -1 - np.arange(n_covariates)
        shared = np.where(np.isinf(factor), 1, factor)[(groups[:, None] == groups).argmax(axis=1)]
        factor = np.where(np.isinf(factor), np.inf, shared)
    if "bounds" in extras:
        X, y, _ = centred(problem)
        y_size = np.sqrt(np.mean(y**2)) if problem.loss in ("squared", "huber") else 1
        size = (y_size or 1) / (np.sqrt(np.mean(X**2, axis=(0, 1))) + 1e-3 * X.std() + 1e-30)
        shares = rng.choice([0, 0.03, 0.3, np.inf], (2, d, m) if rng.random() < 0.5 else (2, 1, 1))
        sizes = (shares * size[:, None] * np.ones(m)).astype(problem.X.dtype)
        sizes[:, d - n_covariates :] = np.inf
        bounds = -sizes[0], sizes[1]
    return problem._replace(factor=factor, n_covariates=n_covariates, groups=groups, bounds=bounds)


def _targets_for(loss, y, rng):
    """Counts, survival times with events, or classes, from real targets of size 1."""
    gaps, y, event = np.isnan(y), np.nan_to_num(y), None
    if loss == "poisson":
        y = 1.0 * rng.poisson(np.exp(y.clip(-4, 4) + rng.uniform(-4, 6, (len(y), 1))))
    elif loss == "cox":
        y = np.exp(-y) * rng.exponential(size=y.shape) ** rng.choice([0, 1])
        y, event = (
            y.round(rng.choice([0, 6])),
            1.0 * (rng.random(y.shape) < rng.choice([0.1, 0.7, 1])),
        )
    else:
        noisy = y + rng.choice([1e-9, 1]) * rng.gumbel(size=y.shape)
        y, gaps = 1.0 * (noisy == noisy.max(axis=0)), gaps[:1]
        if rng.random() < 0.25:  # equal classes, whose intercepts start alike
            y = np.eye(len(y))[:, np.arange(y.shape[1]) % len(y)]
    return np.where(gaps, np.nan, y), event


def random_problem(
    seed, shape, kind, dtype="float64", fit_intercept=False, shared=False, loss="squared", extras=()
):
    rng, (m, n, d) = np.random.default_rng(seed), shape

    def sometimes(chance=0.25):
        return rng.random() < chance

    X = np.stack(
        [_design(rng, kind, n, d)] * m if shared else [_design(rng, kind, n, d) for _ in range(m)]
    )
    W = rng.normal(size=(d, m)) * (rng.random((d, 1)) < 0.3) * (rng.random((d, m)) < 0.7)
    y = np.einsum("mnd,dm->mn", X, W) + rng.choice([0, 0.01, 1]) * rng.normal(size=(m, n))
    if sometimes():
        y = y.round()
    if sometimes(0.1):
        y[0] = rng.choice([0, 0.3])
    if sometimes():
        X, y = X * 10.0 ** rng.uniform(-6, 6), y * 10.0 ** rng.uniform(-6, 6)
    weight = rng.choice([0, 0.5, 1, 2], (m, n)) if sometimes() else np.ones((m, n))
    if sometimes():  # tasks of different sizes, down to one sample
        y[np.arange(n) >= rng.integers(1, n + 1, (m, 1))] = np.nan
    weight[:, 0] = 1
    factor = rng.choice([0, 0.5, 1, 1, 1, 3, np.inf], d) if sometimes() else np.ones(d)
    y_size = np.sqrt(np.nanmean(y**2)) or 1.0
    event = None
    if loss in ("poisson", "cox", "multinomial"):
        y, event = _targets_for(loss, y / y_size, rng)
        weight = weight[[0] * m] if loss == "multinomial" else weight
    elif loss == "logistic":
        y = np.heaviside(y, 0)
    elif loss in PLAIN_LOSSES:
        y = y / y_size * 10.0 ** np.random.default_rng(seed).uniform(-1, 3)
        y = np.abs(y) + 0.1 if loss == "own poisson" else y
    problem = Problem(
        X.astype(dtype),
        y.astype(dtype),
        weight,
        factor,
        0.0,
        fit_intercept,
        shared,
        loss,
        event=event,
    )
    problem = _with_extras(problem, extras, np.random.default_rng([seed, 1]))
    X, y, weight = centred(problem)
    delta, ridge = 10.0 ** np.random.default_rng(seed).uniform([-1.5, -5], [0.5, 1])
    delta, ridge = delta * y_size, ridge * (np.mean(X**2) or 1.0)
    tame = problem._replace(loss="log cosh" if loss == "cosh" else loss, delta=delta)
    slope = derivatives(tame, 0 * y, y, weight)[0]
    top = np.abs(np.einsum("mnd,mn->dm", X, weight * slope)).max() / m
    share = rng.choice([0, 1, 1.5]) if sometimes(0.1) else 10.0 ** rng.uniform(-4, 0)
    return problem._replace(lam=float(share * top), delta=float(delta), ridge=float(ridge))
