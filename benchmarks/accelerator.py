"""The traced tests, and the `jit` rows of the speed benchmark, on a GPU or a TPU.

python -m benchmarks.accelerator [--parts tests speed] [--cases paper ...] [options of pytest]

Each speed row also has the same program on this machine's CPU. The error is the speed benchmark's,
against the eager answer on the CPU.
"""

import argparse
import os
import subprocess
import sys

import jax

from benchmarks.accuracy import ACCURACY
from benchmarks.cases import CASES, NEEDS_DATA
from benchmarks.measuring import ROOT
from benchmarks.own_process import exact_answers, modes_of, time_ours
from reference import real_data

TRACED = "jit or vmap or trace or grad or derivative or transforms or compiled or snapshots"


def run_tests(options):
    command = [sys.executable, "-m", "pytest", "-n", "auto", "--dist", "load", "-k", TRACED]
    return subprocess.run([*command, *options], cwd=ROOT).returncode == 0


def run_speed(names):
    """Whether every row was accurate."""
    jax.config.update("jax_enable_x64", True)
    cpu, errors = jax.devices("cpu")[0], []
    print(f"{'case':24}{'first call s':>13}{'warm ms':>10}{'CPU ms':>10}{'error':>9}")
    for name in names:
        if name.startswith(NEEDS_DATA) and not real_data.FOLDER.is_dir():
            print(f"{name:24}needs the real data (see docs/data.md)")
            continue
        with jax.default_device(cpu):
            if "jit" not in modes_of(case := CASES[name]()):
                continue
            exact = exact_answers(case)
            on_cpu = time_ours(case, "jit", exact)
        row = time_ours(case, "jit", exact)
        errors.append(row["error"])
        times = f"{row['first']:13.1f}{1e3 * row['warm']:10.1f}{1e3 * on_cpu['warm']:10.1f}"
        print(f"{name:24}{times}{row['error']:9.0e}", flush=True)
    return all(error <= ACCURACY for error in errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=["tests", "speed"], default=["tests", "speed"]
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments, of_pytest = parser.parse_known_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # as several processes share it
    if jax.default_backend() == "cpu":
        raise SystemExit(
            "JAX sees no accelerator here, so nothing was run. On a machine with a GPU, install "
            'JAX for it, as with pip install "jax[cuda13]".'
        )
    print(f"On {jax.devices()[0].device_kind}, with JAX {jax.__version__}", flush=True)
    parts = {"tests": lambda: run_tests(of_pytest), "speed": lambda: run_speed(arguments.cases)}
    if failed := [name for name in arguments.parts if not parts[name]()]:
        raise SystemExit(f"There are faults in: {', '.join(failed)}")


if __name__ == "__main__":
    main()
