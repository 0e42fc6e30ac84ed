"""What must hold beside a GPU, with the GPU mocked; and the memory of programs and threads."""

import contextlib
import gc
import os
import pickle
import sys
import threading
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from packaging.requirements import Requirement

import jaxmtfl as mtfl
from benchmarks import accelerator
from jaxmtfl import _environment
from jaxmtfl._backend import dispatch, threads, workers
from jaxmtfl._solvers import implicit_diff
from tests.problems import ROOT, draw, output_of, python


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_without_a_cpu_the_error_says_how_to_add_it(gpu, monkeypatch):
    def no_cpu(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    tasks = mtfl.make_tasks(*draw()[:2])
    monkeypatch.setattr(jax, "local_devices", no_cpu)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        mtfl.autofit(tasks)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_autofit_keeps_its_own_tasks_on_the_cpu(loss):
    script = f"""
import jax, numpy as np, jaxmtfl as mtfl
from jaxmtfl._tuning.autofit import trials
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices()[1])  # which stands for a GPU
jax.default_backend, original = lambda: "gpu", trials.training_sets
def watched(tasks, *others):
    print(max(device.id for leaf in jax.tree.leaves(tasks) for device in leaf.devices()))
    return original(tasks, *others)
trials.training_sets = watched
X = np.random.default_rng(0).normal(size=(20, 2))
with jax.default_device(jax.devices()[0]):
    tasks = mtfl.make_tasks(np.stack([X, X]), X.T > 0)
mtfl.autofit(tasks, loss=mtfl.losses.{loss})
"""
    assert output_of(python("-c", script)).split() == ["0"]


def test_workers_stay_off_the_gpu(gpu, monkeypatch):
    sent, updates = pickle.dumps(workers.Job(abs, (-1,))), []
    monkeypatch.setattr(workers.multiprocessing, "parent_process", lambda: True)
    monkeypatch.setattr(jax.config, "update", lambda *setting: updates.append(setting))
    assert (pickle.loads(sent).run(), updates) == (1, [("jax_platforms", "cpu")])


def test_host_and_device_each_have_their_own_memory(monkeypatch):
    small = type("Device", (), {"memory_stats": lambda _: {"bytes_limit": 6e7}})()
    monkeypatch.setattr(jax, "local_devices", lambda: [small])
    for name in "capacity", "device_capacity":
        monkeypatch.setattr(_environment, name, getattr(_environment, name).__wrapped__)
    _environment.require_memory(1e8, "An array")
    with pytest.raises(MemoryError, match="60 MB"):
        _environment.require_memory(1e8, "An array", on_device=True)


def test_products_that_numpy_cannot_take_have_the_highest_precision():
    def fill(X):
        return mtfl.make_tasks(X, X[:, 0], missing=np.nan).X

    text = jax.jit(fill).lower(np.ones((4, 2))).as_text()
    assert text.count("dot_general") == text.count("precision = [HIGHEST, HIGHEST]") > 0


def test_the_optax_that_cannot_be_imported_is_excluded():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert list(Requirement(extras["optax"][0]).specifier.filter(["0.2.7", "0.2.8"])) == ["0.2.8"]


def test_each_worker_thread_holds_its_own_blas(monkeypatch):
    held = []

    class Controller:
        def limit(self, limits):
            held.append(threading.get_ident())
            return contextlib.nullcontext()

    monkeypatch.setattr(threads, "_blas", lambda _: Controller())
    monkeypatch.setattr(threads, "_n_cores", lambda: 2)
    with threads.single_threaded_blas():
        used = threads.in_shares(lambda _: threading.get_ident(), 2, 2**30)
    assert len(set(used)) == 2
    assert set(held) == set(used)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it counts Linux's memory maps")
@pytest.mark.on_host
def test_gradients_at_ever_new_shapes_keep_a_bounded_number_of_maps(monkeypatch):
    monkeypatch.setattr(dispatch, "_SHAPES_KEPT", 2)
    monkeypatch.setattr(
        implicit_diff, "_tangent", dispatch.program(implicit_diff._tangent.__wrapped__)
    )
    counts = []
    for n in range(8, 16):
        tasks = mtfl.make_tasks(*draw(n=n)[:2])
        jax.grad(lambda lam, tasks=tasks: mtfl.lasso(tasks, lam).weights.sum())(0.1)
        gc.collect()
        counts.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert counts[-1] - counts[2] < counts[1] - counts[0]


def test_the_command_says_when_there_is_no_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.setattr(sys, "argv", [""])
    monkeypatch.setattr(os, "environ", dict(os.environ))
    with pytest.raises(SystemExit, match="no accelerator here, so nothing was run"):
        accelerator.main()
