"""autofit against the oracle on the paper's problems, and against tuned baselines on real data.

python -m benchmarks.autofit [--parts synthetic real] [--first-seed 1000]
"""

import argparse
import time
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, MultiTaskLassoCV, RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import jaxmtfl as mtfl
from reference import real_data

SETTINGS = [(20, 30, 200, 0.005), (15, 40, 250, 0.01), (25, 25, 180, 0.05)]
VARIANTS = {"paper": (0.0, 1), "ρ = 0.5": (0.5, 1), "ρ = 0.9": (0.9, 1), "10 × noise": (0.0, 10)}
TRAIN_FRACTIONS = {"isolet": 0.15, "school": 0.3, "parkinsons": 0.3, "corn": 0.75}


def timed_autofit(tasks):
    start = time.perf_counter()
    fit = jax.block_until_ready(mtfl.autofit(tasks, progress=False))
    return fit, time.perf_counter() - start


def oracle(tasks, truth):
    """Least squares on the true support."""
    weights = np.zeros(truth.shape)
    for task, (X, y) in enumerate(zip(np.asarray(tasks.X), np.asarray(tasks.y), strict=True)):
        support = np.asarray(truth)[:, task] != 0
        weights[support, task] = np.linalg.lstsq(X[:, support], y)[0]
    return weights


def synthetic_rows(seeds):
    for m, n, d, noise in SETTINGS:
        for variant, (correlation, louder) in VARIANTS.items():
            errors, oracle_errors, seconds = [], [], []
            for seed in seeds if variant == "paper" else seeds[: len(seeds) // 3]:
                tasks, truth = mtfl.datasets.synthetic(
                    seed, m, n, d, noise * louder, correlation=correlation
                )
                fit, elapsed = timed_autofit(tasks)
                errors.append(mtfl.metrics.l21_error(truth, fit.weights))
                oracle_errors.append(mtfl.metrics.l21_error(truth, oracle(tasks, truth)))
                seconds.append(elapsed)
            yield {
                "m, n, d, σ": f"{m}, {n}, {d}, {noise}",
                "variant": variant,
                "draws": len(errors),
                "autofit": np.mean(errors),
                "oracle": np.mean(oracle_errors),
                "ratio": np.mean(errors) / np.mean(oracle_errors),
                "first call s": seconds[0],
                "warm s": np.median(seconds[1:]),
            }


def per_task(tasks):
    """Each task's X and y, whatever the layout."""
    X, y = jax.tree.map(np.asarray, (tasks.X, tasks.y))
    if not isinstance(X, list) and X.ndim == 2:
        return [X] * tasks.n_tasks, list(y.T)
    return list(X), list(y)


def baseline_predictions(train, test):
    """Yield each baseline's name and its predictions, one array a task."""
    (X, y), (X_test, _) = per_task(train), per_task(test)
    folds = KFold(5, shuffle=True, random_state=0)
    ridge = partial(RidgeCV, alphas=np.geomspace(1e-8, 1e6, 57))
    for scale, steps in (("raw", []), ("standardised", [StandardScaler])):

        def fitted(model, X, y, steps=steps):
            return make_pipeline(*(step() for step in steps), model).fit(X, y)

        for name, model in (("ridge", ridge), ("Lasso", partial(LassoCV, alphas=30, cv=folds))):
            each = zip(X, y, X_test, strict=True)
            yield (
                f"{name} per task, {scale}",
                [fitted(model(), a, b).predict(c) for a, b, c in each],
            )
        pooled = fitted(ridge(), np.concatenate(X), np.concatenate(y))
        yield f"pooled ridge, {scale}", [pooled.predict(rows) for rows in X_test]
        if all(design is X[0] for design in X):
            joint = fitted(MultiTaskLassoCV(alphas=30, cv=folds), X[0], np.column_stack(y))
            yield f"MultiTaskLassoCV, {scale}", list(joint.predict(X_test[0]).T)


def real_rows(seeds):
    for name, train_fraction in TRAIN_FRACTIONS.items():
        tasks, errors, choices, seconds = getattr(real_data, name)(), [], [], []
        for seed in seeds:
            train, test = mtfl.datasets.train_test_split(seed, tasks, train_fraction)
            fit, elapsed = timed_autofit(train)
            error = partial(mtfl.metrics.mse_over_variance, per_task(test)[1])
            with threadpool_limits(1):  # BLAS threads only slow these small fits down
                row = {k: float(error(values)) for k, values in baseline_predictions(train, test)}
            row["autofit"] = float(mtfl.metrics.mse_over_variance(test.y, mtfl.predict(fit, test)))
            errors.append(row)
            choices.append(fit.choice.structure)
            seconds.append(elapsed)
        table = pd.DataFrame(errors)
        best = table.drop(columns="autofit").mean().idxmin()
        yield {
            "data": name,
            "autofit": table["autofit"].mean(),
            "best baseline": best,
            "its error": table[best].mean(),
            "ratio": table["autofit"].mean() / table[best].mean(),
            "splits won": f"{(table['autofit'] < table[best]).sum()} of {len(table)}",
            "chose": ", ".join(sorted(set(choices))),
            "first call s": seconds[0],
            "warm s": np.median(seconds[1:]),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["synthetic", "real"])
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=30)
    parser.add_argument("--splits", type=int, default=3)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ConvergenceWarning)  # scikit-learn's, at the end of its paths
    first = arguments.first_seed
    parts = {
        "synthetic": synthetic_rows(range(first, first + arguments.draws)),
        "real": real_rows(range(first, first + arguments.splits)),
    }
    for part in arguments.parts:
        for row in parts[part]:
            cells = (
                f"{k}: {v if isinstance(v, str) else format(v, '.4g')}" for k, v in row.items()
            )
            print(" | ".join(cells), flush=True)


if __name__ == "__main__":
    main()
