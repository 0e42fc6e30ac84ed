"""autofit against the oracle on the paper's problems, and against tuned baselines on real data.

python -m benchmarks.autofit [--parts synthetic real] [--sets hiv crc] [--first-seed 1000]
"""

import argparse
import time
import warnings

import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jaxmtfl as mtfl
from benchmarks.baselines import baseline_predictions
from benchmarks.splits import REGRESSION, TRAIN_FRACTIONS, split
from reference.oracle import oracle
from reference.random_problems import PAPER_SETTINGS

VARIANTS = {"paper": (0.0, 1), "noisy": (0.0, 10), "correlated": (0.9, 1)}  # ρ, and σ's multiple


def timed_autofit(tasks, **options):
    start = time.perf_counter()
    fit = jax.block_until_ready(mtfl.autofit(tasks, progress=False, **options))
    return fit, time.perf_counter() - start


def synthetic_row(setting, variant, seeds):
    (m, n, d, noise), (correlation, louder) = setting, VARIANTS[variant]
    errors, seconds = [], []
    for seed in seeds:
        tasks, truth = mtfl.datasets.synthetic(
            seed, m, n, d, noise * louder, correlation=correlation
        )
        fit, elapsed = timed_autofit(tasks)
        errors.append(
            [mtfl.metrics.l21_error(truth, W) for W in (fit.weights, oracle(tasks, truth))]
        )
        seconds.append(elapsed)
    ours, best = np.mean(errors, axis=0)
    return {
        "m, n, d, σ": f"{m}, {n}, {d}, {noise}",
        "variant": variant,
        "autofit": ours,
        "oracle": best,
        "ratio": ours / best,
        "median s": np.median(seconds),
    }


def real_row(name, seeds):
    baselines, ours, choices, seconds = [], [], [], []
    for seed in seeds:
        rows = split(name, seed)
        loss = mtfl.losses.logistic if rows.is_logistic else mtfl.losses.squared
        # The blend runs the same search first, so the plain call finds it compiled.
        (blend, blend_s), (plain, plain_s) = (
            timed_autofit(rows.tasks(), loss=loss, groups=rows.groups, blend=blends)
            for blends in (True, False)
        )
        ours.append([rows.test_error(mtfl.predict(fit, rows.X_test)) for fit in (plain, blend)])
        choices.append(plain.choice.structure)
        seconds.append((blend_s, plain_s))
        # BLAS threads only slow these small fits down, and the ends of paths warn.
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            baselines.append({k: rows.test_error(p) for k, p in baseline_predictions(rows)})
    baseline = pd.DataFrame(baselines).mean()
    plain_ratio, blend_ratio = np.mean(ours, axis=0) / baseline.min()
    return {
        "data": name,
        "best baseline": baseline.idxmin(),
        "its error": baseline.min(),
        "autofit": plain_ratio,
        "blend": blend_ratio,
        "autofit over the pooled ridge": np.mean(ours, axis=0)[0]
        / baseline.filter(like="pooled ridge").min(),
        "chose": ", ".join(choices),
        "first s": seconds[0][0],
        "warm s": np.median(seconds, axis=0)[1],
    }


def show(row):
    cells = (f"{k}: {v if isinstance(v, str) else format(v, '.4g')}" for k, v in row.items())
    print(" | ".join(cells), flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["synthetic", "real"])
    parser.add_argument("--sets", nargs="+", default=TRAIN_FRACTIONS, choices=TRAIN_FRACTIONS)
    parser.add_argument("--variants", nargs="+", default=VARIANTS, choices=VARIANTS)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--splits", type=int, default=3)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    first = arguments.first_seed
    for variant in arguments.variants if "synthetic" in arguments.parts else ():
        for setting in PAPER_SETTINGS:
            show(synthetic_row(setting, variant, range(first, first + arguments.draws)))
    if "real" in arguments.parts:
        seeds = range(first, first + arguments.splits)
        rows = [show(real_row(name, seeds)) for name in arguments.sets]
        ratios = [(row["autofit"], row["blend"]) for row in rows if row["data"] in REGRESSION]
        if len(ratios) > 1:
            plain, blend = np.exp(np.log(ratios).mean(axis=0))
            show({"data": "geometric mean of regression", "autofit": plain, "blend": blend})


if __name__ == "__main__":
    main()
