"""Test errors on real data: `autofit` and the tuned models, beside the strongest baselines.

python -m benchmarks.prediction --adelie PYTHON [--sets hiv crc] [--first-seed 1000] [--jobs 2]

It needs `Rscript` with lme4, and an environment with adelie and ptlasso. Each split's errors are
kept in the folder `--out`, and later commands reuse them: empty it after a change of the code.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import jax
import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jaxmtfl as mtfl
from benchmarks.baselines import baseline_predictions
from benchmarks.splits import RECOMMENDED, TRAIN_FRACTIONS, split, tuned

OURS = {
    "autofit": mtfl.autofit,
    "blend": partial(mtfl.autofit, blend=True),
    "sparse": partial(mtfl.autofit, sparse=True),
    "msmtfl_at": partial(tuned, RECOMMENDED),
    "paper's msmtfl_at": partial(tuned, mtfl.msmtfl_at),
    "l21": partial(tuned, mtfl.l21),
    "lasso": partial(tuned, mtfl.lasso),
}


def measure(name, seed, adelie):
    """A row for each of our calls, and for each variant of each baseline."""
    jax.config.update("jax_enable_x64", True)
    rows, found = split(name, seed), []
    loss = mtfl.losses.logistic if rows.is_logistic else mtfl.losses.squared
    for method, call in OURS.items():
        fit = call(rows.tasks(), loss=loss, groups=rows.groups, progress=False)
        error = rows.test_error(mtfl.predict(fit, rows.X_test))
        found.append((method, "", error, len(fit.selected)))
    # BLAS threads only slow these small fits down, and the ends of paths warn.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for method, variant, predicted in baseline_predictions(rows, adelie):
            found.append((method, variant, rows.test_error(predicted), np.nan))
    table = pd.DataFrame(found, columns=["method", "variant", "error", "features"])
    return table.assign(data=name, seed=seed)


def kept_or_measured(name, seed, options):
    file = options.out / f"{name}-{seed}.csv"
    if not file.exists():
        measure(name, seed, options.adelie).to_csv(file, index=False)
    return pd.read_csv(file).fillna({"variant": ""})


def report(table):
    """Each baseline counts in the variant whose mean over the splits is best."""
    means = table.groupby(["data", "method", "variant"], sort=False)[["error", "features"]].mean()
    least = means.groupby(["data", "method"], sort=False).min()
    errors, features = (least[column].unstack(sort=False) for column in least)
    baselines = errors.drop(columns=list(OURS))
    best = pd.DataFrame({"baseline": baselines.idxmin(axis=1), "error": baselines.min(axis=1)})
    print("The best baseline", best.to_string(float_format="%.4g"), sep="\n")
    titles = "Test error over the best baseline's", "Features"
    parts = errors.div(best["error"], axis=0), features[list(OURS)]
    for title, part in zip(titles, parts, strict=True):
        part.loc["geometric mean"] = np.exp(np.log(part).mean(skipna=False))
        print(title, part.T.to_string(float_format="%.3f", na_rep="-"), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--adelie", metavar="PYTHON", type=os.path.abspath, required=True, help="with ptlasso")
    add("--sets", nargs="+", default=TRAIN_FRACTIONS, choices=TRAIN_FRACTIONS)
    add("--first-seed", type=int, default=1000)
    add("--splits", type=int, default=3)
    add("--jobs", type=int, default=2)
    add("--out", type=Path, default=Path("results", "prediction"))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.splits)
    options.out.mkdir(parents=True, exist_ok=True)
    jobs = [joblib.delayed(kept_or_measured)(n, s, options) for n in options.sets for s in seeds]
    report(pd.concat(joblib.Parallel(options.jobs, verbose=10)(jobs)))


if __name__ == "__main__":
    main()
