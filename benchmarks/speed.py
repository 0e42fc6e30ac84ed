"""jaxmtfl, eager and under `jit`, beside its peers and its last release, at equal accuracy.

python -m benchmarks.speed [--cases paper school ...] [--runs 3] [--adelie PYTHON] [--out results]

The folder `--out` keeps the exact answers and the search for each peer's tolerance and threads,
and later commands reuse them. After a change of machine or of a peer, add `--search-again`.
`speed.csv` grows as cases end, and keeps the rows of cases that this command does not run.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from benchmarks.accuracy import ACCURACY
from benchmarks.cases import CASES, NEEDS_DATA
from benchmarks.measuring import RELEASE, ROOT, in_version, unpack_release
from benchmarks.model_peers import model_peers_of
from benchmarks.own_process import exact_answers, modes_of, time_ours
from benchmarks.peer_process import best_settings, fastest, search_peer, time_peer
from benchmarks.peers import is_adelie, peers_of
from benchmarks.row_peers import ROW_PEERS, row_peers_of
from benchmarks.speed_report import as_text, plot, summarise
from reference import real_data

CLOSE = 1.3  # the search cannot tell peers this close apart, so the first run times them all
LIBRARIES = ("jax", "pandas", "sklearn.linear_model")  # whose import takes longer than most cases
LATE = {"warm": np.nan, "first": np.nan, "peak": np.nan, "error": np.inf}


def fingerprint(case):
    """Changes with the case, but not with its last digits."""
    sizes = [sum(np.abs(a).sum() for a in jax.tree.leaves(part)) for part in case.draws[0]]
    settings = [len(case.draws), *case[1:], ACCURACY, RELEASE]
    return " ".join([*(f"{size:.6g}" for size in sizes), *map(str, settings)])


class Benchmark:
    def __init__(self, arguments, release):
        self.arguments, self.release = arguments, release
        self.file = arguments.out / "peers.json"
        self.searches = json.loads(self.file.read_text()) if self.file.exists() else {}

    def python_for(self, peer):
        return self.arguments.adelie if is_adelie(peer) else sys.executable

    def prepare(self, name):
        """The case, its exact answers, and the settings of each peer that is to be timed."""
        case, file = CASES[name](), self.arguments.out / f"exact-{name}.npz"
        is_known = self.searches.get(name, {}).get("case") == fingerprint(case)
        if self.arguments.search_again or not (is_known and file.exists()):
            # By the release, so that today's code is not its own judge.
            np.savez_compressed(file, weights=in_version(self.release, exact_answers, case))
            self.searches[name] = {"case": fingerprint(case), "trials": {}}
            self.save_searches()
        exact = np.load(file)["weights"]
        return case, exact, {} if self.arguments.no_peers else self.choose_peers(name, case, exact)

    def save_searches(self):
        self.file.write_text(json.dumps(self.searches, indent=1))

    def contenders(self, name, peers):
        """The best trial of each of these peers that is, or is close to, the fastest of them."""
        trials = self.searches.get(name, {}).get("trials", {})
        best = {peer: trial for peer in peers if (trial := fastest(trials.get(peer, [])))}
        least = min((trial["warm"] for trial in best.values()), default=np.inf)
        return {peer: trial for peer, trial in best.items() if trial["warm"] <= CLOSE * least}

    def choose_peers(self, name, case, exact):
        """As adelie is reported even where it is not the fastest, it competes with itself."""
        of_model = row_peers_of if case.model in ROW_PEERS else peers_of
        peers = model_peers_of(case.problem) if case.problem else of_model(case)
        others = [peer for peer in peers if not is_adelie(peer)]
        adelies = [peer for peer in peers if is_adelie(peer) and self.arguments.adelie]
        if name.startswith("paper-"):  # the sweeps repeat the same problems
            others = list(self.contenders("paper", others)) or others
        trials = self.searches[name]["trials"]
        for field, rivals in ((adelies, adelies), (others, others + adelies)):
            for peer in (peer for peer in field if peer not in trials):
                leaders = self.contenders(name, rivals).values()
                to_beat = min((trial["warm"] for trial in leaders), default=np.inf)
                trials[peer] = search_peer(self.python_for(peer), peer, case, exact, to_beat)
                self.save_searches()
                print(f"{name}, {peer}: {describe(trials[peer])}", flush=True)
        chosen = self.contenders(name, others) | self.contenders(name, adelies)
        return {peer: best_settings(case, trials[peer]) for peer in chosen}

    def measure(self, case, exact, peers):
        """A row for each solver. `warm ms` is for one fit or path, the first call for them all."""
        modes, options = modes_of(case), {"timeout": self.arguments.patience, "preload": LIBRARIES}
        versions = {mode: (ROOT, mode) for mode in modes}
        if not self.arguments.no_release:
            for mode in modes if self.arguments.release_jit else modes[:1]:
                versions[f"release {mode}"] = self.release, mode
        rows = {
            solver: in_version(folder, time_ours, case, mode, exact, **options)
            for solver, (folder, mode) in versions.items()
        }
        for peer, settings in peers.items():
            rows[peer] = time_peer(self.python_for(peer), peer, case, exact, *settings)
        table = pd.DataFrame([row or LATE for row in rows.values()])
        n_fits = 1 if case.call == "path" else exact.shape[0] * exact.shape[1]
        return pd.DataFrame(
            {
                "solver": list(rows),
                "warm ms": 1e3 * table["warm"] / n_fits,
                "first call s": table["first"],
                "peak MB": table["peak"] / 1e6,
                "tol": table.get("tol", np.nan),
                "threads": table.get("threads", np.nan),
                "error": table["error"],
                "accurate": table["error"] <= ACCURACY,
            }
        )


def winners(peers, rows):
    """The fastest peer besides adelie, and the faster of adelie's methods."""
    ranked = rows.sort_values(["accurate", "warm ms"], ascending=[False, True])["solver"]
    best = {is_adelie(peer): peer for peer in ranked[::-1] if peer in peers}
    return {peer: peers[peer] for peer in peers if peer in best.values()}


def describe(trials):
    if best := fastest(trials):
        return "{warm:.3g} s at tolerance {tol:g} on {threads} thread(s)".format(**best)
    last = "; the last took {warm:.3g} s for an error of {error:.1e}"
    return f"dropped after {len(trials)} trial(s)" + (last.format(**trials[-1]) if trials else "")


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cases", nargs="+", choices=CASES, default=list(CASES))
    add("--runs", type=int, default=1, help="0 only searches for the peers' settings")
    add("--out", type=Path, default=Path("results"))
    add("--adelie", metavar="PYTHON", type=os.path.abspath, help="with adelie and threadpoolctl")
    add("--release-jit", action="store_true", help="time the release under jit as well")
    add("--no-release", action="store_true")
    add("--no-peers", action="store_true")
    add("--search-again", action="store_true")
    add("--patience", type=float, default=90, help="seconds that jaxmtfl gets for a case")
    return parser.parse_args()


def main():
    arguments = parse_arguments()
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    names, file = list(arguments.cases), arguments.out / "speed.csv"
    if not real_data.FOLDER.is_dir():
        names = [name for name in names if not name.startswith(NEEDS_DATA)]
        print("Cases on real data are skipped, as the data are absent (see docs/data.md).")
    tables = [pd.read_csv(file).query("case not in @names")] if file.exists() else []
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(arguments, unpack_release(scratch))
        prepared = {name: benchmark.prepare(name) for name in names}
        # Runs are outermost, so that their range spans the machine's changes of load.
        for run in range(1, arguments.runs + 1):
            for name in names:
                case, exact, peers = prepared[name]
                rows = benchmark.measure(case, exact, peers)
                prepared[name] = case, exact, winners(peers, rows)
                text = rows.to_string(index=False, float_format="%.4g", na_rep="-")
                print(f"\n{name}, run {run}\n{text}", flush=True)
                tables.append(rows.assign(case=name, run=run)[["case", "run", *rows]])
                table = pd.concat([each for each in tables if len(each)], ignore_index=True)
                table.to_csv(file, index=False, float_format="%.4g")
                summarise(table).to_csv(arguments.out / "summary.csv", float_format="%.4g")
    if names and arguments.runs > 0:
        print(f"\n{as_text(summarise(table))}")
        if not arguments.no_peers:
            plot(table).savefig(arguments.out / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
