"""Fits under jit, vmap and scan, and what they compile."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmtfl as mtfl
from jaxmtfl._studies.chunks import plan_chunks
from tests.problems import LAM, MODELS, assert_close, assert_same_fit, draw, output_of, python

TASKS = mtfl.make_tasks(*draw()[:2])


@pytest.mark.usefixtures("no_leaks")
@pytest.mark.parametrize("model", ["msmtfl_at", "l21", "refined"])
def test_jit_of_vmaps_equals_the_loop(model):
    def fit(key, lam):
        tasks, _ = mtfl.datasets.synthetic(key, 3, 16, 20, zero_entries=0.2, columns="normal")
        if model == "refined":
            return mtfl.refine(tasks, mtfl.msmtfl_at(tasks, lam))
        # An eager l21 takes other steps than a traced one, so they meet only near the optimum.
        return MODELS[model](tasks, lam, tol=1e-12 if model == "l21" else None)

    keys, lams = jax.random.split(jax.random.key(0), 3), np.array([0.03, 0.3])
    fits = jax.jit(jax.vmap(jax.vmap(fit, (None, 0)), (0, None)))(keys, lams)
    assert fits.converged.all()
    assert_close(fits.weights, [[fit(key, lam).weights for lam in lams] for key in keys], 1e-9)


@pytest.mark.usefixtures("no_leaks")
def test_scan_carries_a_fit():
    def step(fit, lam):
        fit = mtfl.msmtfl(TASKS, lam, 1.5, warm_start=fit)
        return fit, mtfl.predict(fit, TASKS)

    _, predictions = jax.lax.scan(step, mtfl.msmtfl(TASKS, 1.0, 1.5), jnp.array([0.5, LAM]))
    assert_close(predictions[-1], mtfl.predict(mtfl.msmtfl(TASKS, LAM, 1.5), TASKS))


@pytest.mark.parametrize("shape", [(2, 70, 150), (3, 40, 8)], ids=["wide", "narrow"])
def test_an_eager_vmap_over_lam_alone(shape):
    """The tasks are concrete, but a program solves. It must not get the host's float64 copies."""
    tasks = mtfl.make_tasks(*map(np.float32, draw(0, *shape)[:2]))
    fits = jax.vmap(partial(mtfl.lasso, tasks))(np.float32([LAM, 2 * LAM]))
    assert_same_fit(jax.tree.map(lambda leaf: leaf[0], fits), mtfl.lasso(tasks, LAM), 1e-4)


@pytest.mark.parametrize("model", ["msmtfl", "dirty"])
def test_new_values_do_not_compile_again_under_vmap(model, compilations):
    def sweep(seed):
        tasks, factor = mtfl.make_tasks(*draw(seed)[:2]), np.arange(seed, seed + 20)
        fit = partial(MODELS[model], tasks, unit=1 + seed, penalty_factor=factor)
        return jax.vmap(fit)(np.array([1, 2 + seed]) * LAM)

    sweep(0)
    compilations.clear()
    fits = sweep(1)
    assert not compilations
    assert fits.converged.all()


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
def test_the_accelerator_path_agrees(model, monkeypatch):
    def sweep(lams):
        return jax.vmap(lambda lam: MODELS[model](TASKS, lam))(lams)

    expected, lams = MODELS[model](TASKS, LAM), jnp.array([LAM, 0.0])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    jax.clear_caches()
    program = jax.jit(sweep).trace(lams)
    assert "custom_vmap" not in str(program.jaxpr)
    fits = program.lower().compile()(lams)
    jax.clear_caches()
    assert_same_fit(jax.tree.map(lambda leaf: leaf[0], fits), expected)
    assert fits.status[1] == mtfl.Status.NOT_UNIQUE.value


def test_batching_follows_the_data_and_not_the_default_backend(monkeypatch):
    """A vectorised fit factorises the matrices of all its tasks in one call."""

    def has_batched_factors(platform):
        program = jax.jit(lambda lam: mtfl.lasso(TASKS, lam).weights).trace(LAM)
        return "tensor<3x20x20xf64>" in program.lower(lowering_platforms=(platform,)).as_text()

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    verdicts = has_batched_factors("cpu"), has_batched_factors("tpu")
    jax.clear_caches()
    assert verdicts == (False, True)


def test_a_study_on_an_accelerator_budgets_a_copy_of_the_data_for_each_cell(monkeypatch):
    def cells_at_once():
        return plan_chunks(1, 50, 1, 1, 2e5, np.zeros(1000), np.zeros(10)).cells_per_item

    on_cpu = cells_at_once()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert (on_cpu, cells_at_once()) == (50, 4)


@pytest.mark.parametrize("shape", [(2, 10, 300), (2, 30, 5)], ids=["wide", "narrow"])
def test_every_model_is_exported_for_every_platform(shape):
    X, y, _ = draw(0, *shape)

    def fits(X, lam):
        tasks = mtfl.make_tasks(X, y)
        found = {name: model(tasks, lam, fit_intercept=True) for name, model in MODELS.items()}
        found["refine"] = mtfl.refine(tasks, found["msmtfl_at"])
        found["logistic"] = mtfl.lasso(
            mtfl.make_tasks(X, y > 0), lam / 4, loss=mtfl.losses.logistic
        )
        del found["lasso"], found["msmtfl"]  # the program of msmtfl_at, with another rule
        return {name: fit.weights for name, fit in found.items()}

    exported = jax.export.export(jax.jit(fits), platforms=("cpu", "cuda", "tpu"))(X, LAM)
    answers = jax.export.deserialize(exported.serialize()).call(X, LAM)
    for name, expected in fits(X, LAM).items():
        assert_close(answers[name], expected)


def test_fits_on_two_devices():
    assert output_of(python("-m", "tests.scripts.on_two_devices")).split() == ["shard_map", "vmap"]


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
def test_every_product_asks_for_full_precision(model):
    def loss(tasks):
        return mtfl.predict(MODELS[model](tasks, LAM, fit_intercept=True), tasks).sum()

    products = re.findall(r"dot_general.*", jax.jit(jax.grad(loss)).lower(TASKS).as_text())
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(("model", "d"), [("msmtfl_at", 3001), ("l21", 5001)])
def test_no_square_matrix_and_no_copy_of_a_shared_design(model, d):
    """With missing labels, `l21` has a factor for each task on a working set of 128 rows."""
    m, n = 37, 50
    tasks = mtfl.make_tasks(np.ones((n, d)), np.ones((n, m)))
    program = jax.jit(lambda t: MODELS[model](t, LAM, fit_intercept=True)).lower(tasks).as_text()
    shapes = {tuple(map(int, shape.split("x"))) for shape in re.findall(r"<([\dx]+)x[fi]", program)}
    assert max(map(np.prod, shapes)) == n * d


def test_importing_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
sys.modules.update(dict.fromkeys(["matplotlib", "optax", "pandas", "sklearn"]))
before = dict(jax.config.values)
import jaxmtfl
assert dict(jax.config.values) == before
for name in ("optax", "pandas", "plots", "sklearn"):
    try:
        getattr(jaxmtfl, name)
    except ImportError as error:
        print(error)
"""
    extras = re.findall(r'pip install "\.\[(\w+)\]"', output_of(python("-c", script)))
    assert extras == ["optax", "pandas", "plot", "sklearn"]
