"""Figures 1 to 4 and Table 1: synthetic data with unit columns."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmtfl as mtfl

SETTINGS = [(20, 30, 200, 0.005), (15, 40, 250, 0.01), (25, 25, 180, 0.05)]
ALPHAS = [2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 1e-2, 2e-2, 4e-2]
THETAS = [50.0, 10.0, 2.0, 0.4]  # times m λ
TAUS = [0.5, 1.0, 5.0]


def lam_of(alpha, tasks):
    m, d, n = tasks.n_tasks, tasks.n_features, tasks.n_samples.mean()
    return alpha * (np.log(d * m) / n) ** 0.5


def adaptive(tasks, alpha, tau=1.0, **options):
    return mtfl.msmtfl_at(tasks, lam_of(alpha, tasks), tau_scale=tau, **options)


def fixed(tasks, alpha, theta, **options):
    lam = lam_of(alpha, tasks)
    return mtfl.msmtfl(tasks, lam, theta * tasks.n_tasks * lam, **options)


def joint(tasks, alpha, **options):
    return mtfl.l21(tasks, lam_of(alpha, tasks), **options)


def robust(tasks, alpha, ratio, **options):
    return mtfl.rmtfl(tasks, lam_of(alpha, tasks), ratio * lam_of(alpha, tasks), **options)


def error(fit, data):
    return mtfl.metrics.l21_error(data.weights, fit.weights)


def measure(setting, draws):
    """One tidy table of every method's error by α and stage, on the same draws."""
    m, n, d, noise = setting
    generate = partial(mtfl.datasets.synthetic, n_tasks=m, n_samples=n, n_features=d, noise=noise)
    models = {
        "Lasso": partial(adaptive, max_stages=1),
        "L2,1": joint,
        **{f"rMTFL {ratio}": partial(robust, ratio=ratio) for ratio in (4.0, 8.0)},
        **{f"MSMTFL, θ = {theta:g} m λ": partial(fixed, theta=theta) for theta in THETAS},
        **{"MSMTFL-AT" + (tau != 1) * f", {tau:g} τ": partial(adaptive, tau=tau) for tau in TAUS},
        "MSMTFL-AT, printed τ": partial(adaptive, tau=1 / m),  # the default one over m
    }
    options = {"seeds": draws, "grid": {"alpha": ALPHAS}, "by_stage": True}
    table = mtfl.study(models, generate, {"error": error}, **options).to_frame()
    best = table[table["model"].str.match("rMTFL")].sort_values("mean")["model"].iloc[0]
    table["method"] = table["model"].replace(best, "rMTFL")
    table = table.assign(setting=f"m {m}, n {n}, d {d}, σ {noise}")
    return table[["setting", "method", "alpha", "stage", "mean", "standard_error", "n_failed"]]


def panels(table, x, xlabel, xscale):
    """A panel for each setting, with a line for each value of the column `line`."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    axes = figure.subplots(1, len(SETTINGS), sharey=True)
    for ax, (setting, rows) in zip(axes, table.groupby("setting", sort=False), strict=True):
        for name, line in rows.groupby("line", sort=False):
            style = "o-" if "-AT" in name else ".--"
            ax.errorbar(line[x], line["mean"], line["standard_error"], fmt=style, label=name)
        ax.set(title=setting, xlabel=xlabel, xscale=xscale, yscale="log")
    axes[0].set_ylabel("error ‖Ŵ − W‖₂,₁")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return table.drop(columns="line"), figure


def row_norms_by_stage():
    tasks, truth = mtfl.datasets.synthetic(0, *SETTINGS[0], shared_design=True)
    history = adaptive(tasks, 2e-4).history
    table = pd.DataFrame({"true": mtfl.penalties.row_norms(truth)})
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    for ax, stage in zip(figure.subplots(2, 2, sharey=True).flat, (1, 4, 7, 10), strict=True):
        table[f"stage {stage}"] = norms = history.row_norms[stage - 1]
        ax.plot(table["true"], "o", color="0.5", fillstyle="none", label="true")
        ax.plot(norms, ".", label="found")
        ax.axhline(history.theta[stage - 1], color="C1", linewidth=1, label="θ")
        ax.set(title=f"after stage {stage}", xlabel="feature", ylabel="row norm t")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    return table, figure


def results(draws):
    """Yield each result's name, numbers and picture."""
    yield "figure1", *row_norms_by_stage()
    table = pd.concat(measure(setting, draws) for setting in SETTINGS)
    last = table.drop_duplicates(["setting", "method", "alpha"], keep="last").drop(columns="stage")

    staged = table[table["method"].isin(["MSMTFL, θ = 50 m λ", "MSMTFL-AT"])]
    staged = staged[staged["alpha"].isin([2e-4, 1e-3, 5e-3])]
    lines = staged["method"] + ", α = " + staged["alpha"].astype(str)
    yield "figure2", *panels(staged.assign(line=lines), "stage", "stage", "linear")

    yield "table1", last[last["method"].str.contains("-AT") & (last["alpha"] == 2e-4)], None
    shown = {
        "figure3": ["Lasso", "L2,1", *(f"MSMTFL, θ = {theta:g} m λ" for theta in THETAS)],
        "figure4": ["L2,1", "rMTFL", "MSMTFL, θ = 0.4 m λ"],
    }
    for name, methods in shown.items():
        rows = last[last["method"].isin([*methods, "MSMTFL-AT"])]
        yield name, *panels(rows.assign(line=rows["method"]), "alpha", "α = λ / √(ln(dm)/n)", "log")
