"""Timing, and running a measurement in a fresh process. A peer's environment can import this."""

import compileall
import multiprocessing
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "616ff86"


def unpack_release(folder, commit=RELEASE):
    """Put a release's package in a folder, with its bytecode, as pip does."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxmtfl"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    compileall.compile_dir(folder, quiet=1)
    return Path(folder)


def timed(function):
    """The result and the seconds that it took."""
    start = time.perf_counter()
    result = function()
    if jax := sys.modules.get("jax"):  # which peers do without
        jax.block_until_ready(result)
    return result, time.perf_counter() - start


def best_time(function, budget=3.0):
    """The least of as many runs as begin within the budget; other load can only add time."""
    seconds = [timed(function)[1]]
    while sum(seconds) < budget:
        seconds.append(timed(function)[1])
    return min(seconds)


def _status_bytes(name):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])


def resident_bytes():
    """Linux only."""
    return _status_bytes("VmRSS")


def peak_bytes():
    """This process's highest resident memory so far. Linux only."""
    return _status_bytes("VmHWM")


def _send_result(sender, function, arguments):
    sender.send(function(*arguments))


def in_fresh_process(function, *arguments, timeout=None, preload=()):
    """`function(*arguments)` with nothing compiled or cached yet; `None` if it runs out of time.

    The modules in `preload` are imported once for all such processes.
    """
    context = multiprocessing.get_context("forkserver" if preload else "spawn")
    context.set_forkserver_preload(list(preload))
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_result, args=(sender, function, arguments))
    process.start()
    sender.close()  # so that a crash ends the wait
    try:
        if not receiver.poll(timeout):
            return None
        result = receiver.recv()
        process.join(1)  # time to release its locks
        return result
    except EOFError:
        raise ChildProcessError(f"The process of {function.__name__} failed.") from None
    finally:
        process.kill()
        process.join()


def _with_package_from(folder, dtype, function, arguments):
    import jax

    import jaxmtfl

    assert Path(jaxmtfl.__file__).is_relative_to(folder)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", dtype == "float64")
    return function(*arguments)


def in_version(folder, function, *arguments, dtype="float64", **options):
    """`in_fresh_process`, with the jaxmtfl in `folder` and no disk cache."""
    sys.path.insert(0, str(folder))  # which the fresh process inherits
    try:
        job = folder, dtype, function, arguments
        return in_fresh_process(_with_package_from, *job, **options)
    finally:
        sys.path.remove(str(folder))
