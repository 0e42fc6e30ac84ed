"""jaxmtfl beside its peers, at equal accuracy, in float64.

python -m benchmarks.speed [--cases paper school ...] [--out results]
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmtfl as mtfl
from benchmarks.cases import CASES, NEEDS_DATA, SEEDS
from benchmarks.measuring import best_time, in_fresh_process, peak_bytes, resident_bytes, timed
from benchmarks.peers import PEERS
from reference import real_data, stages

ACCURACY = 1e-6  # the largest error in a weight, relative to the largest weight
TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)  # a peer runs at the loosest that is accurate
PATIENCE = 20  # seconds that a peer gets, beyond ten times the fastest peer's


def _designs(case):
    problems = (stages.designs_of(X, y) for X, y, _ in case.draws)
    return [[(np.asfortranarray(X), Y) for X, Y in designs] for designs in problems]


def exact_answers(case):
    """`(draws, lams, d, m)` weights that meet their optimality conditions."""
    lams = case.draws[0][2]
    if case.model == "l21":
        return np.array([PEERS["l21"]["MultiTaskLasso"](d, lams, 1e-10) for d in _designs(case)])
    return np.array(
        [[stages.solve(d, lam, stages.jump_rule(d))[-1] for lam in lams] for d in _designs(case)]
    )


def _error(weights, exact):
    gaps = np.abs(np.reshape(weights, exact.shape) - exact).max(axis=(2, 3))
    return (gaps / np.abs(exact).max(axis=(1, 2, 3))[:, None]).max()


def _distance_from_truth(fit, data):
    return mtfl.metrics.l21_error(data.weights, fit.weights)


def run_ours(case, exact):
    jax.config.update("jax_enable_x64", True)
    draws, lams = [mtfl.make_tasks(X, y) for X, y, _ in case.draws], case.draws[0][2]
    if case.call == "vmap":
        batch = jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *draws)
    swept = jax.jit(jax.vmap(jax.vmap(mtfl.msmtfl_at, (None, 0)), (0, None)))
    study = partial(
        mtfl.study, mtfl.msmtfl_at, mtfl.datasets.synthetic, seeds=SEEDS, progress=False
    )
    run = {
        "loop": lambda: [mtfl.msmtfl_at(tasks, lams[0]).weights for tasks in draws],
        "vmap": lambda: swept(batch, lams).weights,
        "path": lambda: mtfl.path(mtfl.l21, draws[0], lams).weights,
        "study": lambda: study({"error": _distance_from_truth}, grid={"lam": lams}).values["error"],
    }[case.call]
    before = resident_bytes()
    result, first = timed(run)
    row = {"warm": best_time(run), "first": first, "peak": peak_bytes() - before}
    if case.call != "study":
        return row | {"error": _error(np.asarray(result), exact)}
    truths = np.array([mtfl.datasets.synthetic(seed).weights for seed in SEEDS])
    expected = np.linalg.norm(exact - truths[:, None], axis=-1).sum(axis=-1)
    return row | {"error": np.abs(result / expected - 1).max()}


def run_peer(name, case, exact, to_beat):
    warnings.simplefilter("ignore")  # accuracy is judged here, not by the peer
    peer, problems, lams = PEERS[case.model][name], _designs(case), case.draws[0][2]
    before = resident_bytes()
    row = {"first": timed(lambda: peer(problems[0], lams[:2], TOLERANCES[0]))[1]}
    for tol in TOLERANCES:

        def run(tol=tol):
            return [peer(designs, lams, tol) for designs in problems]

        weights, seconds = timed(run)
        row |= {"error": _error(weights, exact), "warm": seconds, "peak": peak_bytes() - before}
        if row["error"] <= ACCURACY:
            return row | {"warm": min(seconds, best_time(run)) if seconds < 5 else seconds}
        if seconds > to_beat:  # a tighter tolerance would be slower still
            break
    return row


def measure(name, peers):
    """A row for each solver; `warm` is for the whole case."""
    case = CASES[name]()
    exact, to_beat = exact_answers(case), np.inf
    rows = {"jaxmtfl": in_fresh_process(run_ours, case, exact)}
    for peer in peers or PEERS[case.model]:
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
            "error": table["error"],
            "accurate": table["error"] <= ACCURACY,
        }
    )


def summarise(table):
    accurate = table[table["accurate"]].sort_values("warm ms")
    peers = accurate[accurate["solver"] != "jaxmtfl"].drop_duplicates("case").set_index("case")
    ours = table[table["solver"] == "jaxmtfl"].set_index("case")
    summary = ours.drop(columns="solver").assign(peer=peers["solver"], peer_ms=peers["warm ms"])
    return summary.assign(
        ratio=(summary["peer_ms"] / summary["warm ms"]).where(summary["accurate"])
    )


def plot(summary):
    figure = Figure(figsize=(7, 3.6), layout="constrained")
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
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tables = {}
    for name in arguments.cases:
        if name in NEEDS_DATA and not real_data.FOLDER.is_dir():
            print(f"{name}: skipped, as the real data are absent (see docs/data.md)")
            continue
        # The sweeps repeat the first case's problems 200 times, so only its fastest peer runs.
        is_sweep = name.startswith("paper-") and "paper" in tables
        tables[name] = measure(
            name, [summarise(tables["paper"])["peer"].item()] if is_sweep else None
        )
        print(tables[name].to_string(index=False, float_format="%.3g"), end="\n\n", flush=True)
    table = pd.concat(tables.values())
    print(summarise(table).to_string(float_format="%.3g"))
    arguments.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.out / "speed.csv", index=False, float_format="%.4g")
    plot(summarise(table)).savefig(arguments.out / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
