"""The error rates, power, calibration and speed of `inclusion`.

    python -m benchmarks.inclusion [PART ...] [--draws N] [--seed S] [--keep FOLDER]

The parts are the three designs, `others`, `report`, `rare`, `covariates`, `scores`, `hiv` and
`time`; by default all run. With `--keep`, finished cells are stored and reused, so that the parts
can run one at a time.
"""

import argparse
import tempfile
import zlib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import scipy.stats
from matplotlib.figure import Figure
from sklearn.linear_model import MultiTaskLassoCV

import jaxmtfl as mtfl
from benchmarks import inclusion_draws as draws
from benchmarks import inclusion_rare, inclusion_scores
from benchmarks.measuring import best_time, in_fresh_process, timed, unpack_release

FDR, N_SUBSAMPLES = 0.1, 20
STABILITY_DRAWS = 100  # the first so many, as it is the slowest part
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
MAIN = ("shared", "private", "none")
CELLS = {design: [(design, effects) for effects in MAIN] for design in draws.DESIGNS}
CELLS["others"] = [("correlated", effects) for effects in draws.EFFECTS if effects not in MAIN]
BINS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9)


def stability(tasks, effects):
    """With the model that suits the truth, at the λ where about ten noise features enter."""
    m, d, n = tasks.n_tasks, tasks.n_features, len(tasks.X) / 2
    if effects == "shared":
        model, score = mtfl.l21, np.sqrt(scipy.stats.chi2.isf(10 / d, m))
    else:
        model, score = mtfl.lasso, np.sqrt(scipy.stats.chi2.isf(10 / (d * m), 1))
    lam = 2 * score / (m * np.sqrt(n))
    options = {"n_subsamples": N_SUBSAMPLES, "fit_intercept": True}
    return mtfl.stability_selection(model, tasks, lam, **options).features


def run_draw(rng, design, effects, number):
    X = draws.design(rng, design)
    Y, weights = draws.draw(rng, X, draws.EFFECTS[effects])
    tasks, used, features = mtfl.make_tasks(X, Y), weights.any(1), np.arange(len(weights))
    found = mtfl.inclusion(tasks)
    record = {
        "used": used,
        "used_entries": weights != 0,
        "features": found.features,
        "entries": found.entries,
        "selected": np.isin(features, found.select(FDR)),
        "sets": len(found.sets()),
        "true_sets": sum(used[members].any() for members in found.sets()),
        "converged": found.converged,
    }
    if effects in ("shared", "private"):
        alone = [mtfl.inclusion(mtfl.make_tasks(X, y)).select(FDR) for y in Y.T]
        record["alone"] = np.isin(features, np.concatenate(alone))
        if number < STABILITY_DRAWS:
            record["stability"] = stability(tasks, effects)
    return record


def run_cell(design, effects, options):
    """Each quantity over the draws."""
    name = f"{design}, {effects}"
    file = options.keep / f"{name}, {options.draws} from {options.seed}.npz"
    if not file.exists():
        rng = np.random.default_rng([options.seed, zlib.crc32(name.encode())])
        records, seconds = timed(
            lambda: [run_draw(rng, design, effects, number) for number in range(options.draws)]
        )
        np.savez(file, **{key: [r[key] for r in records if key in r] for key in records[0]})
        print(f"{name}: {seconds:.0f} s", flush=True)
    with np.load(file) as arrays:
        return dict(arrays)


def score(selected, used):
    """The mean number of true features, and the mean false discovery proportion."""
    false = (selected & ~used).sum(1) / np.maximum(selected.sum(1), 1)
    return (selected & used).sum(1).mean(), false.mean()


def table_row(cell):
    """Without any signal, the false discovery proportion is the share of draws that select."""
    row = dict(zip(("found", "FDP"), score(cell["selected"], cell["used"]), strict=True))
    row["sets"] = cell["sets"].sum()
    row["coverage"] = cell["true_sets"].sum() / row["sets"] if cell["used"].any() else np.nan
    if "alone" in cell:
        row["found alone"], row["FDP alone"] = score(cell["alone"], cell["used"])
        row["ratio"] = row["found"] / row["found alone"]
        # Stability selection gets the threshold that, in hindsight, finds most within the rate.
        thresholds = (np.arange(N_SUBSAMPLES + 1) + 0.5) / N_SUBSAMPLES
        used = cell["used"][:STABILITY_DRAWS]
        scores = [score(cell["stability"] > level, used) for level in thresholds]
        row["found stability"], row["FDP stability"] = max(s for s in scores if s[1] <= FDR)
    return row | {"not converged": (~cell["converged"]).sum()}


def calibration(cells):
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    sparse = [cell for cell in cells if cell[1] in ("shared", "private")]
    by_design = {name: [cell for cell in sparse if cell[0] == name] for name in draws.DESIGNS}
    others = {cell[1]: [cell] for cell in CELLS["others"] if cells[cell]["used"].any()}
    by_sharing = {name: [cell for cell in sparse if cell[1] == name] for name in MAIN[:2]}
    panels = [
        ("Features, by design", "features", "used", by_design),
        ("Features, other effects", "features", "used", others),
        ("Entries", "entries", "used_entries", others | by_sharing),
    ]
    for ax, (title, stated, truth, lines) in zip(figure.subplots(1, 3), panels, strict=True):
        ax.plot([0, 1], [0, 1], color="0.7", linewidth=1)
        for label, members in lines.items():
            p, true = (
                np.concatenate([cells[c][k].ravel() for c in members]) for k in (stated, truth)
            )
            bins = pd.DataFrame({"p": p, "true": true}).groupby(np.digitize(p, BINS))
            mean, error = bins.mean(), bins["true"].sem()
            ax.errorbar(mean["p"], mean["true"], 2 * error, marker=".", label=label)
        ax.set(title=title, xlabel="stated probability", ylabel="share that is true")
        ax.set(ylim=(-0.03, 1.25), yticks=np.linspace(0, 1, 6))  # room for the legend
        ax.legend(fontsize="small", loc="upper left")
    return figure


def report(options):
    cells = {cell: run_cell(*cell, options) for part in CELLS.values() for cell in part}
    table = pd.DataFrame.from_dict(
        {k: table_row(cell) for k, cell in cells.items()}, orient="index"
    )
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))
    calibration(cells).savefig(options.figures / "inclusion_calibration.png", dpi=100)

    X, Y, weights = draws.n3finemapping()
    for name, y in {"both traits": Y, "trait 0": Y[:, 0], "trait 1": Y[:, 1]}.items():
        found = mtfl.inclusion(mtfl.make_tasks(X, y))
        held = [f"{s[weights[s].any(1)].tolist()} of {len(s)}" for s in found.sets()]
        print(f"n3finemapping, {name}: true columns in each set: {', '.join(held)}")
        if y.ndim == 2:
            figure = Figure(figsize=(8, 3), layout="constrained")
            mtfl.plots.inclusion(found, figure.subplots(), selected=False)
            figure.savefig(options.figures / "inclusion_sets.png", dpi=100)


def with_covariates(n_draws, seed):
    """60 covariates on 150 rows, which also explain half of each feature."""
    rng = np.random.default_rng(seed)
    for n_true in (3, 0):
        counts = []
        for _ in range(n_draws):
            Z = rng.normal(size=(150, 60))
            X = rng.normal(size=(150, 400)) + Z @ rng.normal(size=(60, 400)) / 8
            Y = X[:, :n_true] @ rng.choice([-0.35, 0.35], (n_true, 3)) + rng.normal(size=(150, 3))
            found = mtfl.inclusion(
                mtfl.make_tasks(X, Y + Z @ rng.normal(size=(60, 3)), covariates=Z)
            )
            are_true = [members.min() < n_true for members in found.sets()]
            counts.append((len(are_true), sum(are_true), not found.converged))
        sets, true_sets, failed = np.transpose(counts)
        line = f"a set in {np.mean(sets > 0):.1%} of the draws"
        if n_true:
            line = f"{true_sets.sum() / sets.sum():.1%} of {sets.sum()} sets cover"
            line += f", {true_sets.mean() / n_true:.1%} found"
        print(
            f"covariates, {n_true} true features: {line}; {failed.sum()} not converged", flush=True
        )


def timing_problem(n_features, seed):
    rng = np.random.default_rng(seed)
    X = draws.design(rng, "independent", n_features)
    return X, draws.draw(rng, X, draws.Effects(5, 5, 3.5))[0]


def fit_seconds(X, Y):
    return timed(lambda: mtfl.inclusion(mtfl.make_tasks(X, Y)))[1]


def time_fits(seed):
    """Both sides in float64, from the arrays to the result."""
    X, Y = timing_problem(1000, seed)
    print(f"first call, float32: {in_fresh_process(fit_seconds, X, Y):.2f} s")
    for n_jobs in (1, -1):
        peer = MultiTaskLassoCV(n_jobs=n_jobs)
        print(f"MultiTaskLassoCV, n_jobs={n_jobs}: {timed(lambda p=peer: p.fit(X, Y))[1]:.2f} s")
    with jax.enable_x64(True):
        for n_features in (500, 1000, 2000, 4000, 8000):
            X, Y = timing_problem(n_features, seed)
            found = mtfl.inclusion(mtfl.make_tasks(X, Y))
            seconds = best_time(lambda X=X, Y=Y: fit_seconds(X, Y), budget=1.0)
            work = f"{found.n_steps} sweeps of {found.n_effects} effects"
            print(f"inclusion, d = {n_features}: {seconds:.2f} s, {work}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["report", "rare", "covariates", "scores", "hiv", "time"]
    )
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--figures", type=Path, default=FIGURES)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        options.keep = options.keep or Path(scratch)
        options.keep.mkdir(parents=True, exist_ok=True)
        for part in options.parts:
            if part == "report":
                report(options)
            elif part == "rare":
                inclusion_rare.report(options.draws, options.seed, unpack_release(scratch))
            elif part == "covariates":
                with_covariates(options.draws, options.seed)
            elif part == "scores":
                inclusion_scores.report(options.draws, options.seed)
            elif part == "hiv":
                inclusion_rare.compare_on_hiv(unpack_release(scratch))
            elif part == "time":
                time_fits(options.seed)
            else:
                for cell in CELLS[part]:
                    run_cell(*cell, options)


if __name__ == "__main__":
    main()
