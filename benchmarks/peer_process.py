"""One peer on one case, in a process that needs neither JAX nor jaxmtfl.

It reads a pickled job from its input and prints a line of JSON for each trial.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import warnings
from types import SimpleNamespace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import ACCURACY, designs_of, error_of
from benchmarks.measuring import ROOT, best_time, peak_bytes, resident_bytes, timed
from benchmarks.model_peers import MODEL_PEERS
from benchmarks.peers import PEERS, WITHOUT_TOLERANCE, is_adelie
from benchmarks.row_peers import ROW_PEERS

FIRST_TOLERANCE = {"net": 1e-7, "problem": 1e-7, "l21": 1e-3, "msmtfl_at": 1e-3}
FIRST_TOLERANCE |= {"blocks": 1e-6, "stages": 1e-6}
LOOSEST, TIGHTEST = 0.1, 1e-16
N_HALVINGS = 3  # of the last factor of 10, which leaves a factor of 1.33
HOPELESS = 2  # times the fastest peer's time
MAX_SECONDS = 60  # for one trial
N_CORES = len(os.sched_getaffinity(0))  # read now, as importing adelie pins this thread to one
_MARK = "trial: "  # as peers print too


class Trials:
    """Runs a peer, once it has imported and compiled what it needs."""

    def __init__(self, name, case, exact):
        self.name, self.case, self.exact = name, SimpleNamespace(**case, n_threads=1), exact
        self.problems, self.lams = designs_of(self.case), self.case.draws[0][2]
        peers = MODEL_PEERS if self.case.problem else (PEERS | ROW_PEERS)[self.case.model]
        self.peer = peers[name]
        self.bytes_before = resident_bytes()
        corner = [(X[:, :10].copy(order="F"), Y[:, :2].copy()) for X, Y in self.problems[0][:2]]
        trial = (
            (self.problems[0], self.lams[:2])
            if self.case.problem or self.case.model == "blocks"
            else (corner, self.lams[-1:] / 10)
        )
        self.start_up = timed(lambda: self.peer(self.case, *trial, 1e-3))[1]

    def run(self, tol, n_threads, budget=0.2, limit=MAX_SECONDS):
        def solve():
            signal.setitimer(signal.ITIMER_REAL, limit)  # which ends the process, even in Fortran
            return [self.peer(self.case, designs, self.lams, tol) for designs in self.problems]

        self.case.n_threads = n_threads
        # Idle BLAS threads would compete with adelie's own.
        with threadpool_limits(1 if is_adelie(self.name) else n_threads, "blas"):
            weights, first = timed(solve)
            peak = peak_bytes() - self.bytes_before
            warm = min(first, best_time(solve, budget)) if first < 2 * budget else first
        signal.setitimer(signal.ITIMER_REAL, 0)
        with threadpool_limits(1, "blas"):
            error = float(np.nan_to_num(error_of(self.case, weights, self.exact), nan=np.inf))
        trial = {"warm": warm, "first": self.start_up + first, "peak": peak, "error": error}
        trial |= {"tol": tol, "threads": n_threads}
        print(f"\n{_MARK}{json.dumps(trial)}", flush=True)
        return trial


def is_accurate(trial):
    return trial["error"] <= ACCURACY


def fastest(trials):
    """Of those that are accurate; `None` if none is."""
    return min(filter(is_accurate, trials), key=lambda trial: trial["warm"], default=None)


def best_settings(case, trials):
    """On a path a looser tolerance is less work, whatever the noise; in stages it may be more."""
    best, loosest = fastest(trials), max(t["tol"] for t in trials if is_accurate(t))
    is_convex_path = case.call == "path" and case.model != "stages"
    return loosest if is_convex_path else best["tol"], best["threads"]


def search(trials, to_beat):
    """Try tolerances and thread counts, until the best are known or the peer is hopeless."""
    limit, tried = min(2 + 3 * HOPELESS * to_beat, MAX_SECONDS), []

    def attempt(tol, n_threads):
        tried.append(trials.run(float(f"{tol:.3g}"), n_threads, limit=limit))
        return tried[-1]

    def is_hopeless(trial):  # as a tighter tolerance would be slower still
        return not is_accurate(trial) and trial["warm"] > HOPELESS * to_beat

    # One thread first: several can be slow enough to end the process, and the search with it.
    tol, n_threads, good, bad = FIRST_TOLERANCE[trials.case.model], 1, None, None
    while not (good and bad) and 0.99 * TIGHTEST < tol < 1.01 * LOOSEST:
        trial = attempt(tol, n_threads)
        if is_hopeless(trial) and n_threads < N_CORES:
            n_threads = N_CORES
            trial = attempt(tol, n_threads)
        if is_hopeless(trial):
            return
        good, bad = (tol, bad) if is_accurate(trial) else (good, tol)
        if trials.name in WITHOUT_TOLERANCE:
            break
        tol *= 10 if good else 0.1
    for _ in range(N_HALVINGS if good and bad else 0):
        tol = np.sqrt(good * bad)
        good, bad = (tol, bad) if is_accurate(attempt(tol, n_threads)) else (good, tol)
    if good and n_threads < N_CORES:
        attempt(fastest(tried)["tol"], N_CORES)


def _ask(python, name, case, exact, **request):
    # NumPy 1, which adelie needs, reads NumPy 2's arrays in this protocol.
    job = pickle.dumps((name, case._asdict(), exact, request), protocol=4)
    command = [python, "-m", "benchmarks.peer_process"]
    done = subprocess.run(command, input=job, capture_output=True, cwd=ROOT)
    if done.returncode not in (0, -signal.SIGALRM):
        raise ChildProcessError(f"{name} failed:\n{done.stderr.decode()}")
    lines = done.stdout.decode().splitlines()
    return [json.loads(line.removeprefix(_MARK)) for line in lines if line.startswith(_MARK)]


def search_peer(python, name, case, exact, to_beat):
    """Every trial of `search` that ended in time."""
    return _ask(python, name, case, exact, to_beat=float(to_beat))


def time_peer(python, name, case, exact, tol, n_threads):
    """One trial; `None` if it runs out of time."""
    return next(iter(_ask(python, name, case, exact, tol=tol, n_threads=n_threads, budget=1)), None)


def main():
    warnings.simplefilter("ignore")  # accuracy is judged here, not by the peer
    name, case, exact, request = pickle.load(sys.stdin.buffer)
    trials = Trials(name, case, exact)
    if "to_beat" in request:
        search(trials, **request)
    else:
        trials.run(**request)


if __name__ == "__main__":
    main()
