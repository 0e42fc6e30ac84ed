"""A new task from 5, 15 and 50 rows: `transfer` beside six baselines.

python -m benchmarks.transfer [--sets hiv unrelated] [--develop]
python -m benchmarks.transfer --speed

Each line has our test error, and that over each baseline's. A baseline counts in the variant that
is best on the test rows, and `best` is the best of all but the refit. It needs `Rscript` with lme4.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from scipy.special import xlogy

import jaxmtfl as mtfl
from benchmarks.new_tasks import REAL, SIMULATED, SIZES, Task, as_tasks, cases
from benchmarks.transfer_baselines import Baselines

N_DRAWS = {5: 48, 15: 48, 50: 16}  # of new rows, over all new tasks of a set; half for other losses
N_REFITS = 2  # for each case and size, as they are slow
OURS, REFIT, COVERED = ("ours", ""), ("refit", ""), ("covered", "")


def error_of(loss, predicted, test):
    """The MSE or the deviance over that of the test rows' mean; the log loss; 1 - concordance."""
    predicted, y = np.asarray(predicted, float), test.y
    if loss == "cox":
        return 1 - float(mtfl.metrics.concordance(y, test.event, predicted))
    if loss == "logistic":
        return np.mean(np.logaddexp(0, predicted) - y * predicted)
    if loss == "squared":
        return np.mean((predicted - y) ** 2) / y.var()
    deviances = (
        np.mean(np.exp(p) - y * p - y + xlogy(y, y)) for p in (predicted, np.log(y.mean()))
    )
    return np.divide(*deviances)


def refit(case, draws):
    """The test predictions of `autofit` on the old tasks and the new rows together."""
    new = [task.at(train) for task, (train, _) in zip(case.new, draws, strict=True)]
    if is_shared := case.open_rows is not None:
        pairs = zip(case.new, draws, strict=True)
        known = [
            np.where(np.isin(np.arange(len(t.y)), train), t.y, np.nan) for t, (train, _) in pairs
        ]
        new = [Task(case.old[0].X, y[case.open_rows], None) for y in known]
    tasks = as_tasks(case.old + new, case.loss, is_shared)
    fit = mtfl.autofit(tasks, loss=getattr(mtfl.losses, case.loss))
    triples = enumerate(zip(case.new, draws, strict=True), len(case.old))
    return [np.asarray(mtfl.predict(fit, task.X[test]))[:, at] for at, (task, (_, test)) in triples]


def errors(name, parity):
    """A row for each draw of each new task, and a column for each variant of each method."""
    all_cases, rng, rows = list(cases(name, parity)), np.random.default_rng(parity), []
    n_new = sum(len(case.new) for case in all_cases)
    for case in all_cases:
        old = case.old_tasks()
        fit = mtfl.autofit(old, loss=getattr(mtfl.losses, case.loss))
        prior, baselines = mtfl.learn_prior(fit, old), Baselines(case, fit)
        for size in SIZES:
            for turn in range(
                max(N_DRAWS[size] // (1 + (case.loss != "squared")) // n_new, N_REFITS)
            ):
                draws = [case.draw(task, size, rng) for task in case.new]
                refits = refit(case, draws) if turn < N_REFITS and name in REAL else None
                for at, (task, draw) in enumerate(zip(case.new, draws, strict=True)):
                    rival = {REFIT: refits[at]} if refits else {}
                    rows.append(
                        _measured(prior, baselines, rival, *map(task.at, draw)) | {"size": size}
                    )
    return pd.DataFrame(rows)


def _measured(prior, baselines, predicted, train, test):
    tasks, found = as_tasks([train], prior.loss), {}
    new = mtfl.transfer(prior, tasks)
    predicted[OURS] = mtfl.predict(new, [test.X])[0]
    for method, variants in baselines.predictions(train, test.X).items():
        predicted |= {(method, variant): own for variant, own in variants.items()}
    if prior.loss == "squared":
        (lower,), (upper,) = mtfl.predict_interval(new, tasks, [test.X])
        found[COVERED] = np.mean((np.asarray(lower) <= test.y) & (test.y <= np.asarray(upper)))
    return found | {key: error_of(prior.loss, own, test) for key, own in predicted.items()}


def ratios(draws):
    means = draws.mean().to_dict()
    methods = dict.fromkeys(key[0] for key in means if key not in (OURS, REFIT, COVERED))
    best = {method: min(v for k, v in means.items() if k[0] == method) for method in methods}
    best["best"] = min(best.values())
    found = {"error": means[OURS]} | {method: means[OURS] / own for method, own in best.items()}
    if REFIT in means:
        found["refit"] = draws[OURS][draws[REFIT].notna()].mean() / means[REFIT]
    return found | {"covered": means.get(COVERED, np.nan)}


def speed():
    """Warm seconds in float32, with 40 rows an old task, and NumPy's peak memory for `transfer`."""
    for n_old, n_features, n_rows in (
        (10, 1000, 15),
        (10, 100_000, 15),
        (1000, 100, 15),
        (10, 100, 100_000),
    ):
        rng = np.random.default_rng(0)
        X = [rng.standard_normal((n, n_features), np.float32) for n in [40] * n_old + [n_rows]]
        y = [x[:, :10] @ rng.normal(1, 0.3, 10) + rng.normal(size=len(x)) for x in X]
        old, new = mtfl.make_tasks(X[:-1], y[:-1]), mtfl.make_tasks(X[-1], y[-1])
        is_small = (n_features, n_rows) == (1000, 15)
        fit = (
            mtfl.autofit(old)
            if is_small
            else mtfl.l21(old, mtfl.lambda_max(old, penalty="l21") / 3)
        )
        learning, prior = _timed(mtfl.learn_prior, fit, old)
        seconds = min(_timed(mtfl.transfer, prior, new)[0] for _ in range(5))
        tracemalloc.start()
        mtfl.transfer(prior, new)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rival = (
            f", refit {_timed(mtfl.autofit, mtfl.make_tasks(X, y))[0]:.2f} s" if is_small else ""
        )
        print(
            f"{n_old} old tasks, {n_features} features, {n_rows} rows: learn_prior "
            f"{learning:.2f} s, transfer {seconds:.3f} s and {peak:.0f} MB{rival}"
        )


def _timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=REAL + SIMULATED)
    parser.add_argument("--develop", action="store_true", help="the tasks that shaped the prior")
    parser.add_argument("--speed", action="store_true")
    arguments, table = parser.parse_args(), {}
    if arguments.speed:
        return speed()
    warnings.filterwarnings("ignore", "The least error is at the end")
    for name in arguments.sets:
        for size, draws in errors(name, int(not arguments.develop)).groupby("size"):
            table[name, size] = found = ratios(draws.drop(columns="size"))
            print(f"{name:13}{size:3}", *(f"{k} {v:.3f}" for k, v in found.items()), flush=True)
    few = [
        own for (name, n), own in table.items() if name in REAL and n < 50 and own["covered"] > 0
    ]
    if few:
        print("Geometric means for the squared loss, with 5 and 15 rows:")
        print(np.exp(np.log(pd.DataFrame(few)).mean()).round(3).to_string())


if __name__ == "__main__":
    main()
