"""The adaptive threshold on real data beside the Lasso and L2,1, and on the paper's problems.

python -m benchmarks.adaptive [real paper] [--sets hiv corn] [--first-seed 1000]
"""

import argparse
import time
from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxmtfl as mtfl
from benchmarks.splits import REGRESSION, split
from reference.random_problems import PAPER_SETTINGS

RECOMMENDED = partial(mtfl.msmtfl_at, row_norm="l2", released_factor=0.65)
MODELS = {"lasso": mtfl.lasso, "recommended": RECOMMENDED, "paper": mtfl.msmtfl_at, "l21": mtfl.l21}
IN_ONE_UNIT = "isolet", "wheat", "hiv"  # whose features may as well stay as they are
ALPHAS = np.geomspace(6.4e-3, 1e-4, 7)


def tuned_result(model, rows, standardize):
    """The test error, the number of features and the seconds of a cross-validated model."""
    options = {"standardize": standardize, "fit_intercept": True, "progress": False}
    start = time.perf_counter()
    tuned = mtfl.cross_validate(model, rows.tasks(), groups=rows.groups, **options)
    seconds = time.perf_counter() - start
    return rows.test_error(mtfl.predict(tuned, rows.X_test)), len(tuned.selected), seconds


def real_row(name, standardize, seeds):
    """The Lasso's means over the splits, and the other models' over those."""
    splits, row = [split(name, seed) for seed in seeds], {}
    for label, model in MODELS.items():
        error, size, seconds = np.mean([tuned_result(model, s, standardize) for s in splits], 0)
        row[label, "error"] = error / row.get(("lasso", "error"), 1)
        row[label, "features"] = size / row.get(("lasso", "features"), 1)
        row[label, "s"] = seconds
    print(name, standardize, *(f"{value:.4g}" for value in row.values()), flush=True)
    return row


def on_real_data(arguments):
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.splits)
    scaled = {name: real_row(name, True, seeds) for name in arguments.sets}
    raw = {name: real_row(name, False, seeds) for name in arguments.sets if name in IN_ONE_UNIT}
    for title, rows in ("Standardised", scaled), ("But for features in one unit", scaled | raw):
        table = pd.DataFrame(rows).T
        table.loc["geometric mean"] = np.exp(np.log(table).mean())
        print(title, table.round(3).to_string(), sep="\n")


def least_error(model, setting, seeds):
    """The mean ‖Ŵ − W‖₂,₁ at the best λ."""
    (m, n, d, _), errors = setting, []
    for seed in seeds:
        tasks, truth = mtfl.datasets.synthetic(seed, *setting)
        weights = mtfl.path(model, tasks, ALPHAS * np.sqrt(np.log(d * m) / n)).weights
        errors.append(np.linalg.norm(np.asarray(weights) - np.asarray(truth), axis=2).sum(axis=1))
    return np.mean(errors, axis=0).min()


def on_the_papers_problems(arguments):
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    models = {
        f"released_factor {factor}": partial(mtfl.msmtfl_at, released_factor=factor)
        for factor in (0, 0.1, 0.25, 0.65, 1)
    }
    for label, model in (models | {"recommended": RECOMMENDED}).items():
        errors = (least_error(model, setting, seeds) for setting in PAPER_SETTINGS)
        print(label, *(f"{error:.3g}" for error in errors), flush=True)


PARTS = {"real": on_real_data, "paper": on_the_papers_problems}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--sets", nargs="+", default=REGRESSION, choices=REGRESSION)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--draws", type=int, default=10)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in arguments.parts:
        PARTS[part](arguments)


if __name__ == "__main__":
    main()
