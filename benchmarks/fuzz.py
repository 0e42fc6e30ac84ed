"""Random and degenerate problems in both precisions, checked by their optimality conditions.

python -m benchmarks.fuzz [--part extras] [--problems 5000] [--first-seed 0] [--functions own]
"""

import argparse
import itertools
import time
import warnings

import jax
import numpy as np
import pandas as pd

import jaxmtfl as mtfl
from reference.optimality import violation
from reference.random_problems import KINDS, PLAIN_LOSSES, random_problem

TOLERANCES = {"float64": 1e-9, "float32": 1e-5}
FUNCTIONS = "built-in", "own"
MARGIN = 3  # a converged fit is wrong if NumPy finds this many times the tolerance
# (m, n, d), whether the design is shared, and whether an intercept is fitted.
SHAPES = [
    ((1, 1, 1), False, False),
    ((3, 8, 20), False, True),
    ((4, 20, 60), False, False),
    ((3, 30, 9), False, True),
    ((3, 12, 12), True, False),
    ((2, 70, 150), True, True),
    ((17, 10, 24), False, True),
]
MODELS = ("lasso", "msmtfl", "msmtfl_at", "elastic net", "common", "l21", "rmtfl", "dirty")
# Each (model, loss, shape) and its share. A user's loss is compiled for each shape, so it has one.
CELLS = {(model, "squared", shape): 3 for model in MODELS for shape in SHAPES}
CELLS |= {
    (model, loss, shape): 2
    for model in ("msmtfl_at", "elastic net", "l21")
    for loss in ("huber", "logistic")
    for shape in SHAPES
}
CELLS |= {
    (f"{model} path", loss, shape): 1
    for model in ("lasso", "elastic net", "l21")
    for loss in ("squared", "logistic")
    for shape in SHAPES
}
CELLS |= {(model, loss, SHAPES[3]): 5 for model in ("lasso", "l21") for loss in PLAIN_LOSSES}
# Covariates, groups and bounds, each with a chance of a half, for every built-in loss.
EXTRA_CELLS = {
    (model, loss, shape): 1
    for model in ("lasso path", "msmtfl_at", "elastic net", "l21")
    for loss in ("squared", "huber", "logistic", "poisson", "cox", "multinomial")
    for shape in SHAPES
    if loss != "multinomial" or shape[1]
}
EXTRA_CELLS |= {
    (model, loss, shape): 1
    for model in ("common", "rmtfl", "dirty")
    for loss in ("squared", "poisson", "cox", "multinomial")
    for shape in SHAPES[4:6]
}
PARTS = {"plain": CELLS, "extras": EXTRA_CELLS}


def extras_for(model, seed):
    """Those that the model takes."""
    taken = {"common": 2, "rmtfl": 1, "dirty": 1}.get(model, 3)
    drawn = np.random.default_rng([seed, 2]).random(3) < 0.5
    return tuple(itertools.compress(("covariates", "groups", "bounds")[:taken], drawn))


def outcomes(part, problems, first_seed, dtypes, functions):
    seeds, total = itertools.count(first_seed), len(dtypes) * sum(PARTS[part].values())
    for dtype, ((model, loss, form), share) in itertools.product(dtypes, PARTS[part].items()):
        shape, shared, fit_intercept = form
        origin = "own" if loss in PLAIN_LOSSES else "built-in"
        for seed in itertools.islice(seeds, -(-problems * share // total)):
            if origin not in functions:  # the others keep their seeds
                continue
            kind = KINDS[seed % len(KINDS)]
            extras = extras_for(model, seed) if part == "extras" else ()
            problem = random_problem(seed, shape, kind, dtype, fit_intercept, shared, loss, extras)
            start = time.perf_counter()
            fit = jax.device_get(problem.solve(model))
            seconds = time.perf_counter() - start
            error = violation(problem, model.removesuffix(" path"), fit)
            yield {
                "dtype": dtype,
                "model": model,
                "loss": loss,
                "functions": origin,
                "extras": " ".join(extras),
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, default="plain")
    parser.add_argument("--problems", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--dtypes", nargs="+", choices=TOLERANCES, default=list(TOLERANCES))
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=FUNCTIONS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mtfl.ConvergenceWarning)
    table = pd.DataFrame(outcomes(**vars(arguments))).assign(problems=1)
    counts = ["problems", "not converged", "not finite", "wrong"]
    print(table.groupby(["dtype", "functions"])[counts].sum(), table[counts].sum(), sep="\n")
    failed = table[table["not converged"]]
    print(
        pd.crosstab([failed[key] for key in ("dtype", "loss", "model")], failed["kind"]).to_string()
    )
    print(f"The slowest fit took {table['seconds'].max():.1f} s, compilation included.")
    faults = table[table["not finite"] | table["wrong"]]
    if len(faults):
        raise SystemExit(faults.drop(columns=counts).to_string())


if __name__ == "__main__":
    main()
