"""The problems that the speed benchmark times."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxmtfl as mtfl
from reference import real_data, real_problems, stages

PAPER_UNIT = np.sqrt(np.log(200 * 20) / 30)  # the paper's λ is α times this
SEEDS = range(1000, 1010)


class Case(NamedTuple):
    """Each draw is `(X, y, lams)`; `call` says how jaxmtfl runs through them.

    The model `"net"` is a path with an intercept, and a ridge of `ridge_share` times λ. The model
    `"problem"` is the Lasso path of a `Problem`, whose fields the case holds as a dict.
    `"blocks"` is an `l21` path with an intercept, and `"stages"` one of the recommended stages.
    """

    draws: list
    model: str = "msmtfl_at"
    call: str = "loop"
    ridge_share: float = 0.0
    logistic: bool = False
    has_ties: bool = False  # dependent columns among those selected
    problem: dict | None = None


def _arrays(tasks):
    return jax.tree.map(np.asarray, (tasks.X, tasks.y))


def _paper(alphas, call):
    draws = (mtfl.datasets.synthetic(seed, columns="normal").tasks for seed in SEEDS)
    return Case([(*_arrays(tasks), alphas * PAPER_UNIT) for tasks in draws], call=call)


def _below_lambda_max(tasks):
    return Case([(*_arrays(tasks), np.array([0.05 * float(mtfl.lambda_max(tasks))]))])


def _centred(values):
    return values - values.mean(axis=0)


def _standardised(values):
    spread = values.std(axis=0)
    return _centred(values) / np.where(spread > 0, spread, 1)


def _isolet():
    return _arrays(mtfl.datasets.train_test_split(SEEDS[0], real_data.isolet(), 0.15)[0])


def _net(X, y, ridge_share=0.0, logistic=False):
    """30 values of λ, from 0.99 to 0.01 of the largest."""
    designs = stages.designs_of(X, y)
    top = max(np.abs(_centred(Y).T @ A).max() / len(A) for A, Y in designs)
    top *= (1 if logistic else 2) / sum(Y.shape[1] for _, Y in designs)
    return Case([(X, y, top * np.geomspace(0.99, 0.01, 30))], "net", "path", ridge_share, logistic)


def _isolet_net(ridge_share=0.0, logistic=False):
    X, y = _isolet()
    y = [1.0 * (letter > 13) for letter in y] if logistic else y
    return _net(list(map(_standardised, X)), y, ridge_share, logistic)


def _gdsc_net():
    train, _ = mtfl.datasets.train_test_split(SEEDS[0], real_data.gdsc(), 0.7)
    return _net(*map(_standardised, _arrays(train)), ridge_share=0.5)


def _wide():
    drawn = mtfl.datasets.synthetic(SEEDS[0], 10, 300, 5000, 0.1, columns="normal", zero_rows=0.98)
    return Case([(*_arrays(drawn.tasks), np.array([0.04]))])


def _shared(n_tasks, n_samples):
    """5,000 features, of which 100 are true and a task uses about 20."""
    shape = n_tasks, n_samples, 5000
    return mtfl.datasets.synthetic(SEEDS[0], *shape, 0.05, zero_rows=0.98, shared_design=True).tasks


def _l21_path():
    tasks = _shared(50, 300)
    lams = float(mtfl.lambda_max(tasks, penalty="l21")) * np.geomspace(1, 0.01, 20)
    return Case([(*_arrays(tasks), lams)], "l21", "path")


def _real_l21_path(name, logistic=False):
    """On all rows, whose features are scaled but not centred. The λ are those of `_net`."""
    X, y = _arrays(getattr(real_data, name)())
    spread = np.vstack(X).std(axis=0)
    X = jax.tree.map(
        lambda own: own[:, spread > 0] / spread[spread > 0], X
    )  # skglm fails on constants
    loss = mtfl.losses.logistic if logistic else mtfl.losses.squared
    top = mtfl.lambda_max(mtfl.make_tasks(X, y), penalty="l21", fit_intercept=True, loss=loss)
    return Case([(X, y, float(top) * np.geomspace(0.99, 0.01, 30))], "blocks", "path", 0, logistic)


def _gdsc_stages():
    """Down to a twentieth of λ_max, about where cross-validation stops.

    Copies of a column are left out, as any split of their weight would be right.
    """
    X, y, _ = _gdsc_net().draws[0]
    X = X[:, ~np.triu(np.abs(X.T @ X) > (1 - 1e-9) * len(X), 1).any(axis=0)]
    top = mtfl.lambda_max(mtfl.make_tasks(X, y), penalty="l21")
    return Case([(X, y, float(top) * np.geomspace(0.99, 0.05, 13))], "stages", "path")


def _of_problem(make):
    problem = make()
    top, labelled = mtfl.lambda_max(problem.tasks(), **problem.options), ~np.isnan(problem.y)
    X, y = ([v[rows] for v, rows in zip(a, labelled, strict=True)] for a in problem[:2])
    arrays = (X[0], problem.y.T) if problem.shared and labelled.all() else (X, y)
    lams = float(top) * np.geomspace(0.99, 0.01, 30)
    return Case([(*arrays, lams)], "problem", "path", problem=problem._asdict())


REAL_PROBLEMS = {make.__name__.replace("_", "-"): make for make in real_problems.PROBLEMS}
CASES = {
    "lasso-path": lambda: _net(
        *_arrays(mtfl.datasets.synthetic(SEEDS[0], noise=0.5, columns="normal").tasks)
    ),
    "isolet-lasso-path": _isolet_net,
    "isolet-net-path": lambda: _isolet_net(ridge_share=0.5),
    "gdsc-net-path": _gdsc_net,
    "isolet-logistic-path": lambda: _isolet_net(logistic=True),
    "l21-path": _l21_path,
    "hiv-l21-path": partial(_real_l21_path, "hiv"),
    "school-l21-path": partial(_real_l21_path, "school"),
    "crc-l21-path": partial(_real_l21_path, "crc", logistic=True),
    "gdsc-stages": _gdsc_stages,
    "paper": lambda: _paper(np.array([0.005]), "loop"),
    "paper-study": lambda: _paper(np.geomspace(0.002, 0.02, 10), "study"),
    "paper-vmap": lambda: _paper(np.geomspace(0.002, 0.02, 10), "vmap"),
    "isolet": lambda: Case([(*jax.tree.map(_centred, _isolet()), np.array([0.04]))], has_ties=True),
    "wide": _wide,
    "school": lambda: _below_lambda_max(real_data.school()),
    "shared": lambda: _below_lambda_max(_shared(100, 500)),
    **{name: partial(_of_problem, make) for name, make in REAL_PROBLEMS.items()},
}
NEEDS_DATA = (
    "isolet",
    "gdsc",
    "school",
    "hiv",
    "crc",
    *REAL_PROBLEMS,
)  # how those cases' names begin
