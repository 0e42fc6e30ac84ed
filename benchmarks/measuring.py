"""Timing, and running a measurement in a fresh process."""

import multiprocessing
import subprocess
import time
from pathlib import Path

import jax
import psutil

ROOT = Path(__file__).parents[1]
RELEASE = "b5a0d89"


def unpack_release(folder):
    """Put the last release's package in a folder."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxmtfl"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return Path(folder)


def timed(function):
    """The result and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def best_time(function, budget=3.0):
    """The least of as many runs as begin within the budget; other load can only add time."""
    seconds = [timed(function)[1]]
    while sum(seconds) < budget:
        seconds.append(timed(function)[1])
    return min(seconds)


def resident_bytes():
    return psutil.Process().memory_info().rss


def peak_bytes():
    """This process's highest resident memory so far. Linux only."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def in_fresh_process(function, *arguments, timeout=None):
    """`function(*arguments)` with nothing compiled or cached yet; `None` if it runs out of time."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(timeout)
        except multiprocessing.TimeoutError:
            return None
