"""The time to a first answer in a fresh process with no disk cache, beside the last release.

python -m benchmarks.first_call [PART ...] [--repeats 3] [--dtype float64] [--no-release]

Only the measured processes import jaxmtfl, each from the folder that it is given.
"""

import argparse
import compileall
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import jax
import numpy as np

from benchmarks.measuring import (
    ROOT,
    in_fresh_process,
    peak_bytes,
    resident_bytes,
    timed,
    unpack_release,
)


def draw(sizes, n_features, noise, seed=0):
    """Standard normal columns; a tenth of the rows of W, at most 20, are a fifth full."""
    rng, shape = np.random.default_rng(seed), (min(n_features // 10, 20), len(sizes))
    weights = rng.uniform(-10, 10, shape) * (rng.random(shape) < 0.2)
    X = [rng.standard_normal((n, n_features)) for n in sizes]
    y = [
        x[:, : len(w)] @ w + noise * rng.standard_normal(len(x))
        for x, w in zip(X, weights.T, strict=True)
    ]
    return (np.stack(X), np.stack(y)) if len(set(sizes)) == 1 else (X, y)


def paper():
    return *draw([30] * 20, 200, 0.005), 0.005 * np.sqrt(np.log(200 * 20) / 30)


def isolet():
    """15 % of each group, centred; `None` without the data."""
    from reference import real_data

    if not (real_data.FOLDER / "isolet").is_dir():
        return None
    tasks, rng = real_data.isolet(), np.random.default_rng(0)
    rows = [rng.permutation(len(y))[: round(0.15 * len(y))] for y in tasks.y]
    parts = [
        [np.asarray(a, float)[r] for a, r in zip(v, rows, strict=True)] for v in (tasks.X, tasks.y)
    ]
    return *([a - a.mean(axis=0) for a in arrays] for arrays in parts), 0.04


def ragged():
    return *draw(np.geomspace(20, 2000, 10).round().astype(int), 200, 0.1), 0.04


def autofit():
    return *paper()[:2], None


# Each part, and the share of the release's time that it is meant to stay within.
PARTS = {
    "paper": (paper, 0.4),
    "isolet": (isolet, 0.4),
    "ragged": (ragged, 0.25),
    "autofit": (autofit, 0.4),
}


def _import_from(folder, dtype):
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", dtype == "float64")
    sys.path.insert(0, str(folder))
    import jaxmtfl

    assert Path(jaxmtfl.__file__).is_relative_to(folder)
    return jaxmtfl


def _answer(mtfl, X, y, lam):
    tasks = mtfl.make_tasks(X, y)
    fit = mtfl.autofit(tasks, progress=False) if lam is None else mtfl.msmtfl_at(tasks, lam)
    return mtfl.predict(fit, X), bool(fit.converged)


def first_answer(folder, dtype, problem):
    """The seconds to import jaxmtfl after JAX, those to the predictions, and the predictions."""
    mtfl, importing = timed(lambda: _import_from(folder, dtype))
    (predictions, converged), seconds = timed(lambda: _answer(mtfl, *problem))
    assert converged
    return importing, seconds, np.concatenate([np.asarray(p) for p in predictions])


def many_shapes(dtype, n_fits):
    """Fits with m 5, n from 50 to 150 and d from 100 to 2,000, all different. Linux only."""
    mtfl, rng = _import_from(ROOT, dtype), np.random.default_rng(0)
    seconds, n_maps = [], []
    for d in rng.choice(np.arange(100, 2001), n_fits, replace=False):
        X, y = draw([rng.integers(50, 151)] * 5, d, 0.1, seed=d)
        start = time.perf_counter()
        _, converged = jax.block_until_ready(_answer(mtfl, X, y, 0.04))
        seconds.append(time.perf_counter() - start)
        n_maps.append(len(Path("/proc/self/maps").read_text().splitlines()))
        assert converged
    return (
        f"{n_fits} shapes: {sum(seconds):.1f} s, or {sum(seconds) / seconds[0]:.1f} first calls of "
        f"{seconds[0]:.2f} s; {n_maps[-1]:,} memory maps (at most {max(n_maps):,}); "
        f"{resident_bytes() / 1e9:.2f} GB (at most {peak_bytes() / 1e9:.2f})"
    )


def compare(part, folders, dtype, repeats):
    """Medians over runs that take turns, so that other load falls on both versions alike."""
    make, aim = PARTS[part]
    if (problem := make()) is None:
        return f"{part}: skipped, as the data is absent (see docs/data.md)"
    rounds = [
        [in_fresh_process(first_answer, f, dtype, problem) for f in folders] for _ in range(repeats)
    ]
    today, *release = [
        (median(run[0] for run in runs), median(run[1] for run in runs), runs[0][2])
        for runs in zip(*rounds, strict=True)
    ]
    line = f"{part}: {today[1]:.2f} s after an import of {today[0]:.2f} s"
    for importing, seconds, predictions in release:
        gap = np.abs(today[2] - predictions).max() / np.abs(predictions).max()
        line += (
            f"; release {seconds:.2f} s after {importing:.2f} s; ratio {today[1] / seconds:.2f} "
            f"(aim {aim}); predictions differ by {gap:.0e}"
        )
    return line


def main():
    known = [*PARTS, "shapes"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=known, help=f"any of {', '.join(known)}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--shapes", type=int, default=200, help="the number of shapes")
    parser.add_argument("--no-release", action="store_true", help="measure this checkout only")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(known):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        folders = [ROOT] if arguments.no_release else [ROOT, unpack_release(scratch)]
        for folder in folders:  # as pip does
            compileall.compile_dir(folder / "jaxmtfl", quiet=1)
        for part in arguments.parts:
            if part == "shapes":
                print(in_fresh_process(many_shapes, arguments.dtype, arguments.shapes))
            else:
                print(compare(part, folders, arguments.dtype, arguments.repeats), flush=True)


if __name__ == "__main__":
    main()
