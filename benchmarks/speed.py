"""jaxmtfl beside its peers and its last release, at equal accuracy, in float64.

python -m benchmarks.speed [--cases paper school ...] [--out results] [--no-peers]
"""

import argparse
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmtfl as mtfl
from benchmarks.cases import CASES, NEEDS_DATA, SEEDS
from benchmarks.measuring import (
    best_time,
    in_fresh_process,
    peak_bytes,
    resident_bytes,
    timed,
    unpack_release,
)
from benchmarks.peers import PEERS
from reference import real_data, stages

# The largest error in a weight, relative to the largest weight; beside glmnet, in the objective.
ACCURACY = 1e-6
TOLERANCES = 10.0 ** -np.arange(4, 14)  # a peer runs at the loosest that is accurate
PATIENCE = 20  # seconds that a peer gets, beyond ten times the fastest peer's
OURS = ("jaxmtfl", "release")


def _designs(case):
    problems = (stages.designs_of(X, y) for X, y, _ in case.draws)
    return [[(np.asfortranarray(X), Y) for X, Y in designs] for designs in problems]


def _objectives(case, path):
    """Those of a `"net"` path, whose weights end in a row of intercepts."""
    (designs,), lams, path = _designs(case), case.draws[0][2], np.asarray(path)[0]
    weights, tasks = path[:, :-1], [(X, y) for X, Y in designs for y in Y.T]
    total = lams * (np.abs(weights) + case.ridge_share * weights**2).sum(axis=(1, 2))
    for task, (X, y) in enumerate(tasks):
        fitted = weights[..., task] @ X.T + path[:, -1:, task]
        losses = np.logaddexp(0, fitted) - y * fitted if case.logistic else (fitted - y) ** 2
        total += losses.mean(axis=1) / len(tasks)
    return total


def exact_answers(case):
    """`(draws, lams, d, m)` weights. Those of a `"net"` are ours, which glmnet has to match."""
    lams = case.draws[0][2]
    if case.model == "net":
        return np.array(_runner(case)())
    if case.model == "l21":
        return np.array([PEERS["l21"]["celer"](case, d, lams, 1e-13) for d in _designs(case)])
    return np.array([[_certified(X, y, lam) for lam in lams] for X, y, _ in case.draws])


def _certified(X, y, lam):
    """Our stages, replayed in the reference's loop, which checks each one and the rule."""
    designs = stages.designs_of(X, y)
    history = mtfl.msmtfl_at(mtfl.make_tasks(X, y), lam, keep_weights=True).history
    parts = (p for W in np.asarray(history.weights) for p in np.hsplit(W, len(designs)))
    return stages.solve(designs, lam, stages.jump_rule(designs), lambda *_: next(parts))[-1]


def _error(case, weights, exact):
    if case.model == "net":
        return np.abs(_objectives(case, weights) / _objectives(case, exact) - 1).max()
    if case.has_ties:  # its weights are not unique, so its fitted values are compared
        (X, _, _), (found,) = case.draws[0], np.reshape(weights, exact.shape)[0]
        ours, theirs = (np.concatenate(list(map(np.matmul, X, W.T))) for W in (exact[0, 0], found))
        return np.abs(theirs - ours).max() / np.abs(ours).max()
    gaps = np.abs(np.reshape(weights, exact.shape) - exact).max(axis=(2, 3))
    return (gaps / np.abs(exact).max(axis=(1, 2, 3))[:, None]).max()


def _distance_from_truth(fit, data):
    return mtfl.metrics.l21_error(data.weights, fit.weights)


def _elastic_net(tasks, lam, ridge_share, **options):
    return mtfl.lasso(tasks, lam, ridge=ridge_share * lam, **options)


def _runner(case):
    """A function that solves the whole case."""
    draws, lams = [mtfl.make_tasks(X, y) for X, y, _ in case.draws], case.draws[0][2]
    if case.model == "net":
        model = (
            partial(_elastic_net, ridge_share=case.ridge_share) if case.ridge_share else mtfl.lasso
        )
        loss = mtfl.losses.logistic if case.logistic else mtfl.losses.squared

        def net_path():
            fits = mtfl.path(model, draws[0], lams, fit_intercept=True, loss=loss)
            return [np.concatenate([fits.weights, np.asarray(fits.intercept)[:, None]], axis=1)]

        return net_path
    if case.call == "vmap":
        batch = jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *draws)
        swept = jax.jit(jax.vmap(jax.vmap(mtfl.msmtfl_at, (None, 0)), (0, None)))
        return lambda: swept(batch, lams).weights
    if case.call == "study":
        generate = partial(mtfl.datasets.synthetic, columns="normal")
        metrics = {"error": _distance_from_truth}
        study = partial(mtfl.study, mtfl.msmtfl_at, generate, metrics, seeds=SEEDS, progress=False)
        return lambda: study(grid={"lam": lams}).values["error"]
    if case.call == "path":
        return lambda: mtfl.path(mtfl.l21, draws[0], lams).weights
    return lambda: [mtfl.msmtfl_at(tasks, lams[0]).weights for tasks in draws]


def run_ours(case, exact):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    run, before = _runner(case), resident_bytes()
    result, first = timed(run)
    row = {"warm": best_time(run), "first": first, "peak": peak_bytes() - before}
    if case.call != "study":
        return row | {"error": _error(case, np.asarray(result), exact)}
    truths = np.array([mtfl.datasets.synthetic(seed).weights for seed in SEEDS])
    expected = np.linalg.norm(exact - truths[:, None], axis=-1).sum(axis=-1)
    return row | {"error": np.abs(result / expected - 1).max()}


def run_release(folder, case, exact):
    sys.path.insert(0, str(folder))  # which the fresh process inherits
    try:
        return in_fresh_process(run_ours, case, exact)
    finally:
        sys.path.remove(str(folder))


def run_peer(name, case, exact, to_beat):
    warnings.simplefilter("ignore")  # accuracy is judged here, not by the peer
    peer, problems, lams = PEERS[case.model][name], _designs(case), case.draws[0][2]
    before = resident_bytes()
    start_up = timed(lambda: peer(case, problems[0], lams[:2], TOLERANCES[0]))[1]
    start_up -= timed(lambda: peer(case, problems[0], lams[:2], TOLERANCES[0]))[1]
    for tol in TOLERANCES:

        def run(tol=tol):
            return [peer(case, designs, lams, tol) for designs in problems]

        weights, seconds = timed(run)
        error, peak = _error(case, weights, exact), peak_bytes() - before
        if error <= ACCURACY and seconds < 3:
            seconds = min(seconds, best_time(run, budget=2))
        if error <= ACCURACY or seconds > to_beat:  # a tighter tolerance would be slower still
            break
    first = seconds + max(start_up, 0)
    return {"warm": seconds, "first": first, "peak": peak, "error": error, "tol": tol}


def measure(name, peers, release):
    """A row for each solver. `warm` is for one fit or one path, `first` for the whole case."""
    case = CASES[name]()
    exact, to_beat = exact_answers(case), np.inf
    rows = {"jaxmtfl": in_fresh_process(run_ours, case, exact)}
    rows["release"] = run_release(release, case, exact)
    known = list(PEERS[case.model])
    for peer in known[case.logistic :] if peers is None else peers:  # one method is logistic
        timeout = None if np.isinf(to_beat) else PATIENCE + 10 * to_beat
        rows[peer] = in_fresh_process(run_peer, peer, case, exact, to_beat, timeout=timeout) or {}
        if rows[peer].get("error", np.inf) <= ACCURACY:
            to_beat = min(to_beat, rows[peer]["warm"])
    table = pd.DataFrame(rows).T.rename_axis("solver").reset_index()
    n_fits = 1 if case.call == "path" else exact.shape[0] * exact.shape[1]
    return pd.DataFrame(
        {
            "case": name,
            "solver": table["solver"],
            "warm ms": 1e3 * table["warm"] / n_fits,
            "first call s": table["first"],
            "peak MB": table["peak"] / 1e6,
            "tol": table.get("tol"),
            "error": table["error"],
            "accurate": table["error"] <= ACCURACY,
        }
    )


def summarise(table):
    accurate = table[table["accurate"]].sort_values("warm ms")
    peers = accurate[~accurate["solver"].isin(OURS)].drop_duplicates("case").set_index("case")
    ours, release = (table[table["solver"] == name].set_index("case") for name in OURS)
    return ours.drop(columns=["solver", "tol"]).assign(
        peer=peers["solver"],
        peer_ms=peers["warm ms"],
        peer_first_s=peers["first call s"],
        ratio=(peers["warm ms"] / ours["warm ms"]).where(ours["accurate"]),
        release_ms=release["warm ms"],
        release_first_s=release["first call s"],
    )


def plot(summary):
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    ax = figure.subplots()
    labels = [f"{row.ratio:.1f}× {row.peer}" for row in summary.itertuples()]
    ax.bar_label(ax.barh(summary.index, summary["ratio"]), labels, padding=3)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xlabel="times faster than the fastest peer", xlim=(0, 1.4 * summary["ratio"].max()))
    ax.invert_yaxis()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tables = {}
    with tempfile.TemporaryDirectory() as scratch:
        release = unpack_release(scratch)
        for name in arguments.cases:
            if name.startswith(NEEDS_DATA) and not real_data.FOLDER.is_dir():
                print(f"{name}: skipped, as the real data are absent (see docs/data.md)")
                continue
            peers = [] if arguments.no_peers else None
            if peers is None and name.startswith("paper-") and "paper" in tables:
                # The sweeps repeat the same problems, so only the fastest peer on them runs.
                peers = [summarise(tables["paper"])["peer"].item()]
            tables[name] = measure(name, peers, release)
            print(tables[name].to_string(index=False, float_format="%.3g"), end="\n\n", flush=True)
    table = pd.concat(tables.values())
    print(summarise(table).to_string(float_format="%.3g"))
    arguments.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.out / "speed.csv", index=False, float_format="%.4g")
    if not arguments.no_peers:
        plot(summarise(table)).savefig(arguments.out / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
