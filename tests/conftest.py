"""The tests run in float64 with strict promotion, and ask for float32 where they want it."""

import gc
import os
from collections import Counter
from importlib.metadata import version

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._models import path
from jaxmtfl._solvers.coupled import fista, semismooth, variational
from jaxmtfl._solvers.separable import active_set, lars, prox_newton
from reference import real_data

# Compiling is nearly all of the tests' time, and this cuts it to a tenth. `test_compiled.py` and
# the quick start run on the code that users get. Of two equal flags the later, the user's, holds.
jax.config.update("jax_disable_most_optimizations", True)
users_flags = os.environ.setdefault("USERS_XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))
if tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 11):
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        + users_flags
    )
jax.config.update("jax_traceback_in_locations_limit", 0)  # they are costly under pytest
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["MPLBACKEND"] = "Agg"
# Idle BLAS threads would spin, and take the core of the other worker.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    """Each precision; float32 is JAX's default, with 64-bit types off."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def no_leaks():
    with jax.checking_leaks():
        yield


@pytest.fixture(scope="session")
def data_folder():
    if not real_data.FOLDER.is_dir():
        pytest.skip("the real data sets are absent; set JAXMTFL_DATA (see docs/data.md)")
    return real_data.FOLDER


@pytest.fixture
def compilations():
    """A list that grows with each compilation."""
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return events


@pytest.fixture
def solvers(monkeypatch):
    """How often each solver was entered, by its module's name; `.traced` has those in a trace."""
    calls = type("Calls", (Counter,), {"traced": set()})()

    def watch(module, function):
        original, name = getattr(module, function), module.__name__.rpartition(".")[2]

        def watched(*args, **kwargs):
            calls[name] += 1
            if not on_host():
                calls.traced.add(name)
            return original(*args, **kwargs)

        monkeypatch.setattr(module, function, watched)

    for module in (active_set, fista, semismooth, variational):
        watch(module, "minimise")
    watch(lars, "_descend")
    watch(prox_newton, "step")
    return calls


@pytest.fixture
def preparations(monkeypatch):
    """A list that grows whenever a fit measures and centres its tasks."""
    calls, original = [], path._prepare
    monkeypatch.setattr(path, "_prepare", lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


def pytest_runtest_setup(item):
    if item.get_closest_marker("on_host") and jax.default_backend() != "cpu":
        pytest.skip("eager calls run in NumPy only where the data lie on the CPU")


def pytest_collection_finish():
    """Tracing makes so many objects that the garbage collector would take a tenth of the time."""
    gc.freeze()
    gc.set_threshold(200_000)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
