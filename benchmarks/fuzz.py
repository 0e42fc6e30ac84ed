"""Random and degenerate problems in both precisions, checked by their optimality conditions.

python -m benchmarks.fuzz [--parts plain extras rows jit] [--problems 5000] [--first-seed 0]

The part `rows` has the models with ℓ2 rows. The part `jit` fits each problem a second
time under `jit`, and compares the two.
"""

import argparse
import itertools
import time
import warnings

import jax
import numpy as np
import pandas as pd

import jaxmtfl as mtfl
from reference.optimality import centred, derivatives, violation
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
ROW_CELLS = {
    (f"l21 {model}", loss, shape): 1
    for model in ("path", "msmtfl_at", "elastic net", "common")
    for loss in ("squared", "huber", "logistic", "poisson", "cox")
    for shape in SHAPES
}
PARTS = {"plain": CELLS, "extras": EXTRA_CELLS, "rows": ROW_CELLS}
LOSSES = "squared", "huber", "logistic", "poisson", "cox", "multinomial", "own poisson"
# Each model with the extras that change its penalty. Every loss meets every one of them.
PENALTIES = [
    ("lasso path", ()),
    ("msmtfl_at", ()),
    ("elastic net", ("bounds",)),
    ("lasso", ("groups",)),
    ("l21", ()),
    ("common", ()),
    ("rmtfl", ()),
    ("dirty", ()),
]
JIT_SHAPES = [((3, 12, 20), True, True), ((3, 30, 9), False, True), ((2, 70, 150), True, False)]
N_JIT_SHAPES = {"multinomial": 1, "cox": 2}  # one needs a shared design; the other is slow if wide
JIT_SHARE = 0.25  # of the problems
AGREEMENT = {"float64": 1e-4, "float32": 3e-2}  # of the predictions: a KKT violation is no distance
COUNTS = ["problems", "not converged", "not finite", "wrong"]
DIFFERENCES = ["other status", "other predictions"]


def extras_for(model, seed):
    """Those that the model takes."""
    taken = {"common": 2, "rmtfl": 1, "dirty": 1}.get(model, 2 if "l21 " in model else 3)
    drawn = np.random.default_rng([seed, 2]).random(3) < 0.5
    return tuple(itertools.compress(("covariates", "groups", "bounds")[:taken], drawn))


def eager_cells(part, problems, dtypes):
    """The model, loss, form, dtype and any fixed extras, with the number of their problems."""
    total = len(dtypes) * sum(PARTS[part].values())
    for dtype, (cell, share) in itertools.product(dtypes, PARTS[part].items()):
        yield *cell, dtype, () if part == "plain" else None, -(-problems * share // total)


def jit_cells(problems, dtypes):
    """Each is a program of some ten seconds, so the shapes and the dtypes take turns."""
    count = int(np.ceil(JIT_SHARE * problems / (len(LOSSES) * len(PENALTIES))))
    for (row, loss), (column, (model, extras)) in itertools.product(
        enumerate(LOSSES), enumerate(PENALTIES)
    ):
        form = JIT_SHAPES[(row + column) % N_JIT_SHAPES.get(loss, len(JIT_SHAPES))]
        yield model, loss, form, dtypes[(row + column) % len(dtypes)], extras, count
        jax.clear_caches()


def judged(problem, model, fit):
    error = violation(problem, model.removesuffix(" path"), fit)
    return {
        "status": mtfl.Status(int(fit.status)).name,
        "violation": error,
        "not converged": not fit.converged,
        "not finite": not np.isfinite(np.vstack([fit.weights, fit.intercept])).all(),
        "wrong": fit.converged and not error <= MARGIN * TOLERANCES[problem.X.dtype.name],
    }


def compared(problem, fit, eager):
    """How a fit differs from the eager one, if both converged.

    Predictions are compared by the loss's slope at them, which is all that an optimum fixes. On
    dependent columns a stage has many optima, which may release other rows. The fits are then
    compared at that stage.
    """
    departs = (fit.history.released != eager.history.released).any(axis=1)
    stage, (_, y, weight) = departs.argmax() if departs.any() else -1, centred(problem)
    y = np.nan_to_num(problem.y) if problem.loss == "squared" else y

    def slopes(weights, intercept):
        predicted = np.einsum("mnd,dm->mn", problem.X, weights, dtype=float) + intercept[:, None]
        return derivatives(problem, predicted, y, weight)[0][weight > 0]

    ours, theirs = (
        slopes(f.history.weights[stage], f.history.intercept[stage]) for f in (fit, eager)
    )
    unit = np.abs(slopes(0 * fit.weights, 0 * fit.intercept)).max() or 1
    gap, both = np.abs(ours - theirs).max() / unit, bool(fit.converged and eager.converged)
    return {
        "eager status": mtfl.Status(int(eager.status)).name,
        "gap": gap,
        "other status": both and not departs.any() and fit.status != eager.status,
        "other predictions": both and not gap <= AGREEMENT[problem.X.dtype.name],
        "other stages": both and departs.any(),
    }


def outcomes(part, problems, first_seed, dtypes, functions, losses):
    seeds = itertools.count(first_seed)
    cells = jit_cells(problems, dtypes) if part == "jit" else eager_cells(part, problems, dtypes)
    for model, loss, (shape, shared, fit_intercept), dtype, fixed_extras, count in cells:
        origin = "own" if loss in PLAIN_LOSSES else "built-in"
        for seed in itertools.islice(seeds, count):
            if origin not in functions or loss not in (losses or [loss]):
                continue  # the others keep their seeds
            kind = KINDS[seed % len(KINDS)]
            extras = extras_for(model, seed) if fixed_extras is None else fixed_extras
            problem = random_problem(seed, shape, kind, dtype, fit_intercept, shared, loss, extras)
            solve = problem.solve_under_jit if part == "jit" else problem.solve
            start = time.perf_counter()
            fit = jax.device_get(solve(model, keep_weights=part == "jit"))
            row = {"seconds": time.perf_counter() - start, **judged(problem, model, fit)}
            if part == "jit":
                row |= compared(
                    problem, fit, jax.device_get(problem.solve(model, keep_weights=True))
                )
            drawn = {"dtype": dtype, "model": model, "loss": loss, "functions": origin}
            drawn |= {"extras": " ".join(extras), "kind": kind, "shape": shape, "seed": seed}
            yield drawn | row


def report(part, table):
    """Print a part's counts and its faults, and say whether there were any."""
    counts = COUNTS + [*DIFFERENCES, "other stages"] * (part == "jit")
    print(f"\n{part}", table.groupby(["dtype", "functions"])[counts].sum().to_string(), sep="\n")
    failed = table[table["not converged"]]
    print(
        pd.crosstab([failed[key] for key in ("dtype", "loss", "model")], failed["kind"]).to_string()
    )
    print(f"The slowest fit took {table['seconds'].max():.1f} s, compilation included.")
    faults = table[table.filter(COUNTS[2:] + DIFFERENCES).any(axis=1)]
    if len(faults):
        print(faults.drop(columns=COUNTS[:3]).to_string())
    return len(faults) > 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=[*PARTS, "jit"], default=["plain", "jit"])
    parser.add_argument("--problems", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--dtypes", nargs="+", choices=TOLERANCES, default=list(TOLERANCES))
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=FUNCTIONS)
    parser.add_argument("--losses", nargs="+", choices={*LOSSES, *PLAIN_LOSSES})
    arguments = vars(parser.parse_args())
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mtfl.ConvergenceWarning)
    faulty = [
        part
        for part in arguments.pop("parts")
        if report(part, pd.DataFrame(outcomes(part, **arguments)).assign(problems=1))
    ]
    if faulty:
        raise SystemExit(f"There are faults in: {', '.join(faulty)}")


if __name__ == "__main__":
    main()
