"""Random problems, most of them degenerate, and every model as a function of one λ."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmtfl as mtfl
from reference.optimality import DERIVATIVES, centred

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
    "poisson": lambda p, y: jnp.exp(p) - y * p,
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

    @property
    def is_plain(self):
        return self.loss in PLAIN_LOSSES

    def solve(self, model, **options):
        """One of `MODELS`, or `"elastic net"` or `"common"`. With `" path"`, at a path's end."""
        if model.endswith(" path"):
            fits = self.path(model.removesuffix(" path"), self.lam * 2.0 ** np.arange(6), **options)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[0], fits)
        ridges = {"elastic net": "ridge", "common": "common_ridge"}
        if model in ridges:
            model, options = "lasso", options | {ridges[model]: self.ridge}
        return MODELS[model](self.tasks(), self.lam, **self.options, **options)

    def path(self, model, lams, **options):
        """The path of `"lasso"`, `"elastic net"` or `"l21"`."""
        if model == "elastic net":
            model, options = "lasso", options | {"ridge": self.ridge}
        return mtfl.path(getattr(mtfl, model), self.tasks(), lams, **self.options, **options)

    def tasks(self):
        if self.shared:
            return mtfl.make_tasks(self.X[0], self.y.T, self.weight.T)
        return mtfl.make_tasks(self.X, self.y, self.weight)

    @property
    def options(self):
        loss = PLAIN_LOSSES.get(self.loss) or getattr(mtfl.losses, self.loss)
        loss = partial(loss, delta=self.delta) if self.loss == "huber" else loss
        return {"fit_intercept": self.fit_intercept, "penalty_factor": self.factor, "loss": loss}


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


def random_problem(
    seed, shape, kind, dtype="float64", fit_intercept=False, shared=False, loss="squared"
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
    if loss == "logistic":
        y = np.heaviside(y, 0)
    elif loss in PLAIN_LOSSES:
        y = y / y_size * 10.0 ** np.random.default_rng(seed).uniform(-1, 3)
        y = np.abs(y) + 0.1 if loss == "poisson" else y
    problem = Problem(
        X.astype(dtype), y.astype(dtype), weight, factor, 0.0, fit_intercept, shared, loss
    )
    X, y, weight = centred(problem)
    delta, ridge = 10.0 ** np.random.default_rng(seed).uniform([-1.5, -5], [0.5, 1])
    delta, ridge = delta * y_size, ridge * (np.mean(X**2) or 1.0)
    slope = DERIVATIVES["log cosh" if loss == "cosh" else loss](0 * y, y, delta)[0]
    top = np.abs(np.einsum("mnd,mn->dm", X, weight * slope)).max() / m
    share = rng.choice([0, 1, 1.5]) if sometimes(0.1) else 10.0 ** rng.uniform(-4, 0)
    return problem._replace(lam=float(share * top), delta=float(delta), ridge=float(ridge))
