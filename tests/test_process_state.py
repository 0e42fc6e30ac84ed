"""Fits leave the process as they found it, and work in whatever state they find it."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxmtfl as mtfl
from jaxmtfl._backend import threads
from jaxmtfl._models import progress
from tests.problems import LAM, assert_close, assert_same_fit, draw, output_of, python

TASKS = mtfl.make_tasks(*draw()[:2])


def blas_threads():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


def test_overlapping_fits_leave_blas_with_its_threads(monkeypatch):
    """The first to begin ends first, while the other is still under way."""
    mtfl.lasso(TASKS, LAM)
    inside, may_end = ([threading.Event(), threading.Event()] for _ in range(2))

    def wait(norms, n_samples, theta):
        inside[int(theta)].set()
        assert may_end[int(theta)].wait(60)
        return np.inf

    monkeypatch.setattr(mtfl.thresholds, "fixed", wait)
    before = blas_threads()
    with ThreadPoolExecutor(2) as pool:
        futures = []
        for number in range(2):
            futures.append(pool.submit(mtfl.msmtfl, TASKS, LAM, number))
            assert inside[number].wait(60)
        assert blas_threads() == {1}
        for future, event in zip(futures, may_end, strict=True):
            event.set()
            assert future.result().converged
    assert blas_threads() == before


def test_a_worker_can_limit_blas_after_a_fit_in_the_main_thread():
    def limited():
        with threadpool_limits(1, "blas"):
            return blas_threads()

    mtfl.lasso(TASKS, LAM)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}


def test_a_worker_does_its_own_shares_and_waits_for_no_other(monkeypatch):
    """Else fits in several threads could fill the pool with workers that wait for it."""
    monkeypatch.setattr(threads, "_n_cores", lambda: 2)
    worker = threads._pool().submit(threads.in_shares, lambda share: share, 4, 2**30)
    assert worker.result(60) == [slice(0, 4)]


def test_a_worker_has_the_precision_of_its_caller(monkeypatch, dtype):
    monkeypatch.setattr(threads, "_n_cores", lambda: 2)
    assert threads.in_shares(lambda _: jax.device_put(np.ones(1)).dtype, 2, 2**30) == [dtype] * 2


def test_a_large_fit_in_a_thread_that_outlives_the_main_one():
    script = """
import threading, numpy as np, jaxmtfl as mtfl
X = np.random.default_rng(0).normal(size=(4, 200, 3000))
tasks = mtfl.make_tasks(X, X[..., 0])
mtfl.lasso(tasks, 0.1)
def fit():
    threading.main_thread().join()
    print(np.flatnonzero(np.any(np.asarray(mtfl.lasso(tasks, 0.1).weights), axis=1)))
threading.Thread(target=fit).start()
"""
    assert output_of(python("-c", script)).strip() == "[0]"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_child_may_be_forked_before_the_first_call_but_not_after():
    script = """
import multiprocessing, jax, numpy as np, jaxmtfl as mtfl
X = np.random.default_rng(0).normal(size=(400, 300))
def attempt(call):
    try:
        print(call() and "answer", flush=True)
    except RuntimeError as error:
        print("spawn" if "spawn" in str(error) else error, flush=True)
def in_child(call):
    child = multiprocessing.get_context("fork").Process(target=attempt, args=[call])
    child.start(), child.join(30), child.kill()
def fit():
    return mtfl.lasso(mtfl.make_tasks(X, X[:, :3]), 0.1)
in_child(fit)
tasks, first = mtfl.make_tasks(X, X[:, :3]), fit()
in_child(fit)
in_child(lambda: mtfl.autofit(tasks))
in_child(lambda: mtfl.predict(first, X))
in_child(lambda: mtfl.datasets.synthetic(0))
in_child(lambda: jax.jit(mtfl.lasso)(tasks, 0.1))
"""
    assert output_of(python("-c", script)).split() == ["answer"] + ["spawn"] * 5


@pytest.mark.parametrize(
    ("place", "asked", "shown"),
    [
        ("log", None, False),
        ("log", True, True),
        ("terminal", None, True),
        ("terminal", False, False),
        ("notebook", None, True),
    ],
)
def test_a_bar_that_nobody_asked_for_stays_out_of_logs(place, asked, shown, monkeypatch, capsys):
    shell = SimpleNamespace(kernel=object()) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    mtfl.cross_validate(mtfl.lasso, TASKS, {"lam": [LAM]}, progress=asked)
    assert ("cross_validate" in capsys.readouterr().err) == shown


def test_the_first_import_may_be_inside_a_jitted_function():
    script = """
import jax, numpy as np
jax.jit(lambda: __import__("jaxmtfl") and 0)()
import jaxmtfl as mtfl
print(mtfl.make_tasks(np.eye(3), np.ones((3, 1)), stream=True).n_features)
"""
    assert output_of(python("-c", script)).strip() == "3"


def test_a_fit_without_x64_leaves_no_narrowed_copy_behind():
    tasks = mtfl.make_tasks(*draw()[:2])
    with jax.enable_x64(False):
        mtfl.lasso(tasks, LAM)
    assert_same_fit(mtfl.lasso(tasks, LAM), mtfl.lasso(mtfl.make_tasks(*draw()[:2]), LAM), 1e-12)


def test_a_fit_sees_changes_to_tasks_that_hold_numpy_arrays():
    changeable = jax.tree.map(np.array, TASKS)
    before = mtfl.lasso(changeable, LAM)
    changeable._buckets[0].y[:] *= 2
    assert_close(mtfl.lasso(changeable, 2 * LAM).weights, 2 * np.asarray(before.weights))


@pytest.mark.parametrize(
    "mode",
    [
        jax.disable_jit,
        lambda: jax.transfer_guard("disallow"),
        lambda: jax.debug_nans(True),
        lambda: jax.debug_infs(True),
    ],
    ids=["disable_jit", "transfer_guard", "debug_nans", "debug_infs"],
)
def test_fits_work_in_jaxs_debugging_modes(mode):
    expected = mtfl.refine(TASKS, mtfl.lasso(TASKS, LAM))
    with mode():
        found = mtfl.refine(TASKS, mtfl.lasso(TASKS, LAM))
    assert_same_fit(found, expected)
