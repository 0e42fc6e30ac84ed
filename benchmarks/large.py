"""Designs that do not fit as dense floats: 5 tasks on a shared X, with an intercept, in float64."""

import importlib
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import jaxmtfl as mtfl
from benchmarks.measuring import best_time, in_fresh_process, peak_bytes, timed

N_TASKS, N_TRUE = 5, 100


def targets(columns, rng):
    """Each task uses about half of the true columns; the noise has a quarter of their spread."""
    shape = (N_TRUE, N_TASKS)
    weights = rng.uniform(1, 3, shape) * rng.choice([-1, 1], shape) * (rng.random(shape) < 0.5)
    signal = columns @ weights
    return 1 + signal + 0.25 * signal.std() * rng.standard_normal(signal.shape)


def sparse_problem(n=20_000, d=500_000, n_entries=10_000_000):
    """Standard normal entries at random places, as CSR."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    places = (rng.integers(size, size=n_entries, dtype=np.int32) for size in (n, d))
    X = scipy.sparse.csr_array((rng.standard_normal(n_entries), tuple(places)), (n, d))
    return X, targets(X[:, rng.choice(d, N_TRUE, replace=False)], rng)


def _outcome(fit):
    assert fit.converged
    return f"{fit.history.n_stages} stages, {np.asarray(fit.weights).any(axis=1).sum()} features"


def _passes(tasks):
    return tasks._buckets[0].X.designs[0].matrix.n_passes


def sparse_fit(*shape):
    """The warm seconds of `msmtfl_at`, `make_tasks` included, and a line about it."""
    X, y = sparse_problem(*shape)
    lam = 0.1 * float(mtfl.lambda_max(mtfl.make_tasks(X, y), fit_intercept=True))

    def run():
        return mtfl.msmtfl_at(mtfl.make_tasks(X, y), lam, fit_intercept=True)

    (fit, first), warm = timed(run), best_time(run)
    return warm, (
        f"sparse {X.shape}, {X.nnz:,} entries: first {first:.2f} s, warm {warm:.2f} s, "
        f"{_outcome(fit)}, peak {peak_bytes() / 1e9:.2f} GB"
    )


def _objective(X, y, lam, weights, intercept):
    return np.mean(np.square(X @ weights + intercept - y)) + lam * np.abs(weights).sum()


def our_lasso(share):
    """λ, the objective reached, and a line about it. The time includes `make_tasks`."""
    X, y = sparse_problem()
    X = X.tocsc()
    lam = share * float(mtfl.lambda_max(mtfl.make_tasks(X, y), fit_intercept=True))

    def run():
        return mtfl.lasso(mtfl.make_tasks(X, y), lam, fit_intercept=True)

    fit = run()
    line = f"lasso at {share} λ_max, {_outcome(fit)}: {best_time(run):.2f} s"
    reached = _objective(X, y, lam, np.asarray(fit.weights), np.asarray(fit.intercept))
    return lam, reached, f"{line}, peak {peak_bytes() / 1e9:.2f} GB"


def peer_lasso(module, lam, reached):
    """Task by task on CSC, at the loosest tolerance that comes within 1e-6 of our objective."""
    X, y = sparse_problem()
    X, estimator = X.tocsc(), importlib.import_module(module).Lasso

    def run(tol):
        fits = [estimator(lam * N_TASKS / 2, tol=tol).fit(X, target) for target in y.T]
        return np.column_stack([f.coef_ for f in fits]), np.array([f.intercept_ for f in fits])

    for tol in 10.0 ** -np.arange(2, 13):
        answer, seconds = timed(partial(run, tol))
        if _objective(X, y, lam, *answer) <= reached * (1 + 1e-6):
            # Only skglm compiles in its first run.
            return best_time(partial(run, tol)) if module == "skglm" else seconds
    return float("nan")


def write_genotypes(path, n, d):
    """Counts of 0, 1 or 2 with frequencies from 0.05 to 0.5, row by row. Gives the targets."""
    rng = np.random.default_rng(0)
    frequency = rng.uniform(0.05, 0.5, d)
    cuts = [(256 * p).astype(np.uint8) for p in (frequency**2, 1 - (1 - frequency) ** 2)]
    X = np.lib.format.open_memmap(path, "w+", np.int8, (n, d))
    for row in X:
        draw = np.frombuffer(rng.bytes(d), np.uint8)
        row[:] = (draw < cuts[0]).view(np.int8) + (draw < cuts[1]).view(np.int8)
    X.flush()
    return targets(X[:, rng.choice(d, N_TRUE, replace=False)], rng)


@contextmanager
def watching_allocations():
    """Samples of the process's memory without the pages of mapped files. Linux only."""
    samples, done = [], threading.Event()

    def watch():
        while not done.wait(0.005):
            status = Path("/proc/self/status").read_text()
            samples.append(1024 * int(status.split("RssAnon:")[1].split()[0]))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


def mapped_fit(path, y):
    """The seconds of a first `msmtfl_at`, `make_tasks` included, and a line about it."""
    jax.config.update("jax_enable_x64", True)
    X = np.load(path, mmap_mode="r")
    lam = 0.1 * float(mtfl.lambda_max(mtfl.make_tasks(X, y, stream=True), fit_intercept=True))
    with watching_allocations() as samples:
        start, tasks = time.perf_counter(), mtfl.make_tasks(X, y, stream=True)
        fit = mtfl.msmtfl_at(tasks, lam, fit_intercept=True)
        seconds = time.perf_counter() - start
    return seconds, (
        f"int8 map {X.shape}: {seconds:.1f} s, {_outcome(fit)}, "
        f"{_passes(tasks)} passes, {max(samples) / 1e9:.2f} GB allocated"
    )


def plink_fit(prefix):
    """A line about `read_plink`, `make_tasks`, `lambda_max` and `msmtfl_at`."""
    jax.config.update("jax_enable_x64", True)
    rng, start = np.random.default_rng(0), time.perf_counter()
    X = mtfl.datasets.read_plink(prefix)
    true = np.asarray(X[:, rng.choice(X.shape[1], N_TRUE, replace=False)])
    tasks = mtfl.make_tasks(X, targets(np.where(np.isnan(true), np.nanmean(true, 0), true), rng))
    lam = 0.1 * mtfl.lambda_max(tasks, fit_intercept=True)
    fit = mtfl.msmtfl_at(tasks, lam, fit_intercept=True)
    return (
        f"PLINK {X.shape}: {time.perf_counter() - start:.0f} s, {_outcome(fit)}, "
        f"{_passes(tasks)} passes, peak {peak_bytes() / 1e9:.2f} GB"
    )


def _growth(runs):
    (small, _), (large, _) = runs
    return "\n".join(
        [*(line for _, line in runs), f"ten times the entries: {large / small:.1f} times"]
    )


def sparse():
    shapes = [(20_000, 50_000, 1_000_000), (20_000, 500_000, 10_000_000)]
    print(_growth([in_fresh_process(sparse_fit, *shape) for shape in shapes]), flush=True)


def peers():
    """scikit-learn is far behind skglm here, so it runs at the first λ only."""
    for share, modules in [
        (0.1, ["skglm", "sklearn.linear_model"]),
        (0.02, ["skglm"]),
        (0.015, ["skglm"]),
    ]:
        lam, reached, line = in_fresh_process(our_lasso, share)
        times = [f"{m} {in_fresh_process(peer_lasso, m, lam, reached):.2f} s" for m in modules]
        print("; ".join([line, *times]), flush=True)


def mapped():
    """Needs 2 GB in the folder for temporary files."""
    with tempfile.TemporaryDirectory() as folder:
        path, runs = Path(folder, "X.npy"), []
        for d in (20_000, 200_000):
            y = in_fresh_process(write_genotypes, path, 10_000, d)
            runs.append(in_fresh_process(mapped_fit, path, y))
    print(_growth(runs), flush=True)


def plink():
    """Needs plink2, which draws genotypes with 1 % missing, and 0.5 GB for temporary files."""
    with tempfile.TemporaryDirectory() as folder:
        prefix, draw = Path(folder, "study"), "--dummy 10000 200000 0.01 --seed 1 --make-bed"
        subprocess.run(["plink2", *draw.split(), "--out", prefix], check=True, capture_output=True)
        print(in_fresh_process(plink_fit, prefix), flush=True)
