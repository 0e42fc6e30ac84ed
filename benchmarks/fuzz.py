"""Random and degenerate problems in both precisions, checked by their optimality conditions.

python -m benchmarks.fuzz [--problems 20000] [--first-seed 0]
"""

import argparse
import itertools
import time
import warnings

import jax
import numpy as np
import pandas as pd

import jaxmtfl as mtfl
from tests.problems import MODELS
from tests.random_problems import KINDS, random_problem, violation

TOLERANCES = {"float64": 1e-9, "float32": 1e-5}
MARGIN = 3  # a converged fit is wrong if NumPy finds this many times the tolerance
# (m, n, d), whether the design is shared, and whether an intercept is fitted.
SHAPES = [
    ((1, 1, 1), False, False),
    ((3, 8, 20), False, True),
    ((4, 20, 60), False, False),
    ((3, 30, 9), False, True),
    ((3, 12, 12), True, False),
    ((2, 70, 150), True, True),
]
# The exact engine gets most of the problems, as it has the most ways to go wrong.
SHARES = {"lasso": 3, "msmtfl": 3, "msmtfl_at": 8, "l21": 2, "rmtfl": 1, "dirty": 1}


def outcomes(n_problems, first_seed):
    seeds = itertools.count(first_seed)
    cells = list(itertools.product(TOLERANCES, SHAPES, SHARES))
    total = sum(SHARES[model] for *_, model in cells)
    for dtype, (shape, shared, fit_intercept), model in cells:
        for seed in itertools.islice(seeds, -(-n_problems * SHARES[model] // total)):
            kind = KINDS[seed % len(KINDS)]
            problem = random_problem(seed, shape, kind, dtype, fit_intercept, shared)
            start = time.perf_counter()
            fit = jax.device_get(MODELS[model](problem.tasks(), problem.lam, **problem.options))
            seconds = time.perf_counter() - start
            error = violation(problem, model, fit)
            yield {
                "dtype": dtype,
                "model": model,
                "kind": kind,
                "shape": shape,
                "seed": seed,
                "status": mtfl.Status(int(fit.status)).name,
                "violation": error,
                "not converged": not fit.converged,
                "not finite": not np.isfinite(np.vstack([fit.weights, fit.intercept])).all(),
                "wrong": fit.converged and not error <= MARGIN * TOLERANCES[dtype],
                "seconds": seconds,
            }
        jax.clear_caches()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=20_000)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mtfl.ConvergenceWarning)
    table = pd.DataFrame(outcomes(arguments.problems, arguments.first_seed)).assign(problems=1)
    counts = ["problems", "not converged", "not finite", "wrong"]
    print(table.groupby(["dtype", "model"])[counts].sum(), table[counts].sum(), sep="\n")
    failed = table[table["not converged"]]
    print(pd.crosstab(failed["kind"], [failed["dtype"], failed["model"]]))
    print(f"The slowest fit took {table['seconds'].max():.1f} s, compilation included.")
    faults = table[table["not finite"] | table["wrong"]]
    if len(faults):
        raise SystemExit(faults.drop(columns=counts).to_string())


if __name__ == "__main__":
    main()
