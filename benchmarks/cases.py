"""The problems that the speed benchmark times."""

from typing import NamedTuple

import jax
import numpy as np

import jaxmtfl as mtfl
from reference import real_data

PAPER_UNIT = np.sqrt(np.log(200 * 20) / 30)  # the paper's λ is α times this
SEEDS = range(1000, 1010)


class Case(NamedTuple):
    """Each draw is `(X, y, lams)`; `call` says how jaxmtfl runs through them."""

    draws: list
    model: str = "msmtfl_at"
    call: str = "loop"


def _draw(tasks, lams):
    return (*jax.tree.map(np.asarray, (tasks.X, tasks.y)), np.atleast_1d(lams))


def _paper(alphas, call):
    draws = [_draw(mtfl.datasets.synthetic(seed).tasks, alphas * PAPER_UNIT) for seed in SEEDS]
    return Case(draws, call=call)


def _below_lambda_max(tasks, share=0.05):
    return Case([_draw(tasks, share * float(mtfl.lambda_max(tasks)))])


def _isolet(train_fraction):
    train, _ = mtfl.datasets.train_test_split(SEEDS[0], real_data.isolet(), train_fraction)
    return _below_lambda_max(train)


def wide(n_tasks, n_samples, n_features, **options):
    """100 true features, of which a task uses about 20."""
    shape, zero_rows = (n_tasks, n_samples, n_features), 1 - 100 / n_features
    return mtfl.datasets.synthetic(SEEDS[0], *shape, 0.05, zero_rows=zero_rows, **options).tasks


def _l21_path():
    tasks = wide(50, 300, 5000, shared_design=True)
    lams = float(mtfl.lambda_max(tasks, penalty="l21")) * np.geomspace(1, 0.01, 20)
    return Case([_draw(tasks, lams)], "l21", "path")


CASES = {
    "paper": lambda: _paper(np.array([2e-4]), "loop"),
    "paper-study": lambda: _paper(np.geomspace(2e-4, 1e-3, 20), "study"),
    "paper-vmap": lambda: _paper(np.geomspace(2e-4, 1e-3, 20), "vmap"),
    "isolet-15": lambda: _isolet(0.15),
    "isolet-25": lambda: _isolet(0.25),
    "wide": lambda: _below_lambda_max(wide(10, 300, 5000)),
    "school": lambda: _below_lambda_max(real_data.school()),
    "shared": lambda: _below_lambda_max(wide(100, 500, 5000, shared_design=True)),
    "l21-path": _l21_path,
}
NEEDS_DATA = ("isolet-15", "isolet-25", "school")
