"""Tuning from a fresh process, beside a release and the peers.

python -m benchmarks.tuning [PART ...] [--repeats 3] [--adelie PYTHON] [--release COMMIT]
"""

import argparse
import itertools
import sys
import tempfile
import warnings
from functools import partial

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxmtfl as mtfl
from benchmarks.cases import CASES
from benchmarks.measuring import (
    RELEASE,
    ROOT,
    best_time,
    in_fresh_process,
    in_version,
    timed,
    unpack_release,
)
from benchmarks.peer_process import fastest, search_peer
from benchmarks.peers import PEERS, is_adelie
from benchmarks.splits import RECOMMENDED, REGRESSION, TRAIN_FRACTIONS, split
from reference import real_data

N_FOLDS, FIRST_SEED = 5, 1000
_WARM_ANYWAY = 6  # seconds, beside which the imports of a first call do not count
ROWS = [("lasso-path", "lasso"), *(("isolet-lasso-path", name) for name in ("lasso", "msmtfl_at"))]


def _cross_validate(model, X, y, lams, uses_grid=True, **options):
    tasks, grid = mtfl.make_tasks(X, y), [{"lam": lams}] * uses_grid
    tuned, seconds = timed(
        lambda: mtfl.cross_validate(
            getattr(mtfl, model), tasks, *grid, fit_intercept=True, progress=False, **options
        )
    )
    return seconds, tuned.error


def beside_release(release, repeats, function, *arguments):
    """For today and the release, taking turns: the median seconds, and the last answer."""
    runs = [[in_version(f, function, *arguments) for f in (ROOT, release)] for _ in range(repeats)]
    return [(np.median([run[0] for run in own]), own[-1][1]) for own in zip(*runs, strict=True)]


def time_cross_validation(release, options):
    for name, model in ROWS:
        job = _cross_validate, model, *CASES[name]().draws[0]
        (seconds, error), (before, old_error) = beside_release(release, options.repeats, *job)
        default = np.median([in_version(ROOT, *job, False)[0] for _ in range(options.repeats)])
        print(
            f"{model}, {name}: {seconds:.2f} s, release {before:.2f} s, ratio "
            f"{seconds / before:.2f}; errors differ by "
            f"{np.abs(error / old_error - 1).max():.0e}; default grid {default:.2f} s",
            flush=True,
        )


def _wrapped_lasso(tasks, lam, **options):
    return mtfl.lasso(tasks, lam, **options)


def _path_of(model):
    return lambda tasks, lams: mtfl.path(model, tasks, lams, fit_intercept=True)


def _tuned_lasso(tasks, lams):
    return mtfl.cross_validate(mtfl.lasso, tasks, {"lam": lams}, fit_intercept=True)


def _tuned_stages(tasks, _):
    return mtfl.cross_validate(mtfl.msmtfl_at, tasks, fit_intercept=True)


WARM_CALLS = {
    "small path": _path_of(mtfl.lasso),
    "small cross-validation": _tuned_lasso,
    "small path, wrapped": _path_of(_wrapped_lasso),
    "Isolet path, wrapped": _path_of(_wrapped_lasso),
    "Isolet cross-validation of msmtfl_at": _tuned_stages,
}


def _warm(name, X, y, lams, is_jitted=False, n_threads=None):
    function = jax.jit(WARM_CALLS[name]) if is_jitted else WARM_CALLS[name]
    call = partial(function, mtfl.make_tasks(X, y), lams)
    timed(call)
    with threadpool_limits(n_threads):
        return best_time(call), None


def time_warm_calls(release, options):
    for name in WARM_CALLS:
        case = CASES["isolet-lasso-path" if "Isolet" in name else "lasso-path"]()
        job = _warm, name, *case.draws[0]
        (seconds, _), (before, _) = beside_release(release, options.repeats, *job)
        print(f"{name}: {seconds:.3f} s, release {before:.3f} s, ratio {seconds / before:.2f}")
        for n_threads in (None, 1) if "cross-validation" in name else ():
            runs = [in_version(ROOT, *job, True, n_threads)[0] for _ in range(options.repeats)]
            title = "under jit" + ", with one BLAS thread" * bool(n_threads)
            print(f"  {title}: {np.median(runs):.3f} s, {np.median(runs) / seconds:.2f} of eager")


def _lasso_cv(X, y, lams, folds, n_jobs):
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import PredefinedSplit

    def errors(X, y, folds):
        model = LassoCV(alphas=lams * n_tasks / 2, cv=PredefinedSplit(folds), n_jobs=n_jobs)
        return model.fit(X, y).mse_path_.mean(axis=1)

    n_tasks = len(X)
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: np.mean(list(map(errors, X, y, folds)), axis=0))[::-1]


def time_peers(_, options):
    """The paths of the five folds and of all rows, which is what cv.glmnet computes."""
    for name in dict.fromkeys(name for name, *_ in ROWS):
        case = CASES[name]()
        X, y, lams = case.draws[0]
        folds = [np.arange(len(targets)) % N_FOLDS for targets in y]
        draws = [
            (*([a[f != fold] for a, f in zip(v, folds, strict=True)] for v in (X, y)), lams)
            for fold in range(N_FOLDS + 1)
        ]
        paths = [
            mtfl.path(mtfl.lasso, mtfl.make_tasks(*draw[:2]), lams, fit_intercept=True)
            for draw in draws
        ]
        exact = np.array([np.hstack([p.weights, p.intercept[:, None]]) for p in paths])
        for peer in PEERS["net"]:
            python = options.adelie if is_adelie(peer) else sys.executable
            best = python and fastest(
                search_peer(python, peer, case._replace(draws=draws), exact, 5)
            )
            times = "{first:.2f} s, warm {warm:.2f} s".format(**best) if best else "no time"
            print(f"{name}, {peer}: {times}", flush=True)
        runs = [in_fresh_process(_lasso_cv, X, y, lams, folds, n_jobs) for n_jobs in (1, -1)]
        seconds, error = min(runs, key=lambda run: run[0])
        gap = np.abs(error / _cross_validate("lasso", X, y, lams, folds=folds)[1] - 1).max()
        print(f"{name}, LassoCV: {seconds:.2f} s; its errors are off by {gap:.0e}", flush=True)


def _autofit(name):
    groups = real_data.hiv_patients() if name == "hiv" else None
    if name in ("paper", "hiv"):
        tasks = real_data.hiv() if name == "hiv" else mtfl.datasets.synthetic(FIRST_SEED).tasks
    else:
        tasks = split(name, FIRST_SEED).tasks()
    fit, seconds = timed(lambda: mtfl.autofit(tasks, groups=groups, progress=False))
    return seconds, fit.choice.structure


def time_autofit(release, options):
    ratios = []
    for name in ("paper", "isolet", "gdsc", "wheat", "hiv"):
        (seconds, choice), (before, old) = beside_release(release, options.repeats, _autofit, name)
        ratios.append(seconds / before)
        print(f"autofit, {name}: {seconds:.1f} s ({choice}), release {before:.1f} s ({old})")
    print(f"autofit, geometric mean of the ratios: {np.exp(np.log(ratios).mean()):.2f}")


def _with_l2_rows(name):
    """`msmtfl_at` as recommended, or else `l21` or `autofit` with the set's own loss."""
    function, name = name.split(", ")
    options = {"fit_intercept": True, "standardize": True}
    if name == "ovarian":
        tasks, options = real_data.ovarian(), {"loss": mtfl.losses.cox, "standardize": True}
    else:
        tasks, options["groups"] = (rows := split(name, FIRST_SEED)).tasks(), rows.groups
        options |= {"loss": mtfl.losses.logistic} if rows.is_logistic else {}
    if function == "autofit":
        call = partial(mtfl.autofit, tasks, loss=options["loss"], progress=False)
    else:
        model = mtfl.l21 if function == "l21" else RECOMMENDED
        call = partial(mtfl.cross_validate, model, tasks, progress=False, **options)
    with warnings.catch_warnings(action="ignore"):
        result, seconds = timed(call)
        if seconds < _WARM_ANYWAY:
            result, seconds = timed(call)
    fit = result if function == "autofit" else result.fit
    return seconds, (len(fit.selected), float(fit.optimality))


def time_l2_rows(release, options):
    names = [f"msmtfl_at, {name}" for name in REGRESSION]
    names += [
        f"{call}, {name}" for call in ("l21", "autofit") for name in ("ovarian", "mhc", "crc")
    ]
    ratios = {}
    for name in (name for name in names if name.split(", ")[1] in [*options.sets, "ovarian"]):
        (seconds, now), (before, old) = beside_release(
            release, options.repeats, _with_l2_rows, name
        )
        runs = (
            in_version(ROOT, _with_l2_rows, name, dtype="float32") for _ in range(options.repeats)
        )
        ratios[name], narrow = seconds / before, np.median([run[0] for run in runs])
        print(
            f"{name}: {seconds:.2f} s, release {before:.2f} s, ratio {ratios[name]:.3f}; float32 "
            f"{narrow:.2f} s; features {now[0]} and {old[0]}, KKT {now[1]:.0e} and {old[1]:.0e}",
            flush=True,
        )
    of_stages = [ratio for name, ratio in ratios.items() if name.startswith("msmtfl_at")]
    print(f"msmtfl_at, geometric mean of the ratios: {np.exp(np.log(of_stages).mean()):.3f}")


def _test_errors(name, n_splits):
    """By default and with `sparse`: the mean test error, number of features and seconds."""
    found = []
    for seed, sparse in itertools.product(range(FIRST_SEED, FIRST_SEED + n_splits), (False, True)):
        rows = split(name, seed)
        loss = mtfl.losses.logistic if rows.is_logistic else mtfl.losses.squared
        options = {"loss": loss, "groups": rows.groups, "sparse": sparse, "progress": False}
        fit, seconds = timed(partial(mtfl.autofit, rows.tasks(), **options))
        n_selected = np.asarray(fit.weights).any(axis=1).sum()
        found.append((rows.test_error(mtfl.predict(fit, rows.X_test)), n_selected, seconds))
    return np.reshape(found, (n_splits, 2, 3)).mean(axis=0)


def compare_errors(release, options):
    def describe(figures):
        default, sparse = (", ".join(f"{value:.4g}" for value in row) for row in figures)
        return f"default {default}; sparse {sparse}"

    print("Test error, features and seconds")
    ratios = []
    for name in options.sets:
        today, old = (in_version(f, _test_errors, name, options.splits) for f in (ROOT, release))
        ratios.append(today / old)
        print(
            f"{name}: {describe(today)}\n  over the release's: {describe(ratios[-1])}", flush=True
        )
    print(f"Geometric means of the ratios: {describe(np.exp(np.log(ratios).mean(axis=0)))}")


PARTS = {
    "cross_validate": time_cross_validation,
    "warm": time_warm_calls,
    "peers": time_peers,
    "autofit": time_autofit,
    "rows": time_l2_rows,
    "errors": compare_errors,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--sets", nargs="+", default=TRAIN_FRACTIONS, choices=TRAIN_FRACTIONS)
    parser.add_argument("--adelie", help="the Python of an environment that has adelie")
    parser.add_argument("--release", default=RELEASE, help="the commit to compare with")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch:
        release = unpack_release(scratch, options.release)
        for part in options.parts:
            PARTS[part](release, options)


if __name__ == "__main__":
    main()
