"""Figure 5: Isolet, with every method tuned by cross-validation on the training part."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmtfl as mtfl

SHARES = np.geomspace(0.6, 0.03, 7)  # of lambda_max
RECOMMENDED = partial(mtfl.msmtfl_at, row_norm="l2", released_factor=0.65)
METRICS = {
    "nMSE": mtfl.metrics.nmse,
    "aMSE": mtfl.metrics.amse,
    "MSE / variance": mtfl.metrics.mse_over_variance,
}


def fixed(tasks, lam, **options):
    return mtfl.msmtfl(tasks, lam, 0.4 * tasks.n_tasks * lam, **options)


def ridge(tasks, strength, **options):
    return mtfl.lasso(tasks, 0.0, ridge=strength, **options)


def predictions(train, test):
    """Yield each method's name, chosen parameters and test predictions."""

    def below(penalty, shares=SHARES):
        return shares * float(mtfl.lambda_max(train, penalty=penalty, fit_intercept=True))

    def tuned(model, tasks, grid):
        return mtfl.cross_validate(model, tasks, grid, n_folds=3, fit_intercept=True, tol=1e-6)

    outliers = {"lam_features": below("l21"), "lam_tasks": below("columns", np.array([0.5, 0.15]))}
    methods = {
        "Lasso": (mtfl.lasso, {"lam": below("l1")}),
        "L2,1": (mtfl.l21, {"lam": below("l21")}),
        "rMTFL": (mtfl.rmtfl, outliers),
        "MSMTFL": (fixed, {"lam": below("l1")}),
        "MSMTFL-AT": (mtfl.msmtfl_at, {"lam": below("l1")}),
        "MSMTFL-AT, recommended": (RECOMMENDED, {"lam": below("l21")}),
    }
    for name, (model, grid) in methods.items():
        chosen = tuned(model, train, grid)
        yield name, chosen.parameters, mtfl.predict(chosen.fit, test)

    pooled = mtfl.make_tasks(np.concatenate(train.X), np.concatenate(train.y))
    chosen = tuned(ridge, pooled, {"strength": np.geomspace(3, 0.01, 7)})
    yield "pooled ridge", chosen.parameters, [mtfl.predict(chosen.fit, X)[:, 0] for X in test.X]


def results(folder):
    """Yield the figure's name, numbers and picture."""
    tasks, rows = mtfl.datasets.load_isolet(folder), []
    for percent in (15, 20, 25):
        train, test = mtfl.datasets.train_test_split(0, tasks, percent / 100)
        for method, parameters, predicted in predictions(train, test):
            errors = {name: float(metric(test.y, predicted)) for name, metric in METRICS.items()}
            chosen = " ".join(f"{name}={value:.3g}" for name, value in parameters.items())
            rows.append({"training %": percent, "method": method, **errors, "chosen": chosen})
    table = pd.DataFrame(rows)

    figure = Figure(figsize=(13, 4), layout="constrained")
    for ax, metric in zip(figure.subplots(1, len(METRICS)), METRICS, strict=True):
        for method, line in table.groupby("method", sort=False):
            ax.plot(line["training %"], line[metric], "o-", label=method)
        ax.set(xlabel="training rows, %", ylabel=metric, xticks=[15, 20, 25])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    yield "figure5", table, figure
