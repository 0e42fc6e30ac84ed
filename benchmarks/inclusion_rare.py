"""`inclusion` on rare features with noise that is not normal, for `benchmarks.inclusion`."""

import zlib

import numpy as np

import jaxmtfl as mtfl
from benchmarks import inclusion_draws as draws
from benchmarks.measuring import ROOT, in_version, timed
from reference import real_data

ACROSS_TASKS = ("binary 1 %, correlated", "Student, 3, by row")  # which need several


def run_cell(noise, n_tasks, has_signal, n_draws, seed):
    """For each draw: its sets, those with a true feature, the true features in sets, a failure."""
    rng, counts = np.random.default_rng([seed, zlib.crc32(noise.encode()), n_tasks, has_signal]), []
    for _ in range(n_draws):
        X, Y, used = draws.rare_draw(rng, noise, n_tasks, has_signal)
        found = mtfl.inclusion(mtfl.make_tasks(X, Y))
        held = [members[used[members]] for members in found.sets()]
        n_found = len({feature for members in held for feature in members})
        counts.append((len(held), sum(map(bool, map(len, held))), n_found, not found.converged))
    return np.array(counts, int).T


def _with_signal(sets, true_sets, found, _):
    share = found.mean() / draws.RARE_EFFECTS
    return f"{true_sets.sum() / sets.sum():.1%} of {sets.sum()} sets cover, {share:.1%} found"


def report(n_draws, seed, release):
    for noise in draws.NOISES:
        for n_tasks in (5,) if noise in ACROSS_TASKS else (1, 5):
            null, signal = (run_cell(noise, n_tasks, has, n_draws, seed) for has in (False, True))
            line = f"{noise}, m = {n_tasks}: a set in {np.mean(null[0] > 0):.1%} without signal; "
            line += f"{_with_signal(*signal)}; {null[3].sum() + signal[3].sum()} not converged"
            if noise == "normal":
                cell = noise, n_tasks, True, n_draws, seed
                before = in_version(release, run_cell, *cell, dtype="float32")
                line += f". Release: {_with_signal(*before)}"
            print(line, flush=True)


def _fit_hiv():
    tasks = real_data.hiv()
    found, seconds = timed(lambda: mtfl.inclusion(tasks))
    with np.load(real_data.FOLDER / "npz" / "hiv.npz") as arrays:
        return {" or ".join(arrays["feature_names"][members]) for members in found.sets()}, seconds


def compare_on_hiv(release):
    for dtype in ("float32", "float64"):
        (sets, seconds), (old_sets, old_seconds) = (
            in_version(folder, _fit_hiv, dtype=dtype) for folder in (ROOT, release)
        )
        print(f"hiv, {dtype}: {seconds:.1f} s, release {old_seconds:.1f} s")
        changes = {"kept": sets & old_sets, "gone": old_sets - sets, "new": sets - old_sets}
        for name, members in changes.items():
            print(f"  {len(members)} {name}: {', '.join(sorted(members))}", flush=True)
