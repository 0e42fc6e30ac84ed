"""Monte Carlo studies, their sharding and their plots."""

import itertools
import json
import socket
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import Lasso

import jaxmtfl as mtfl
from jaxmtfl._studies import compiled
from jaxmtfl._studies.chunks import plan_chunks
from tests.comparisons import assert_identical, reloaded
from tests.problems import assert_close, output_of, python
from tests.small_study import (
    CONDITIONS,
    GRID,
    METRICS,
    MODELS,
    SEEDS,
    compare,
    error,
    generate,
    run,
)

PLAIN = {"compiled": False, "n_jobs": 1}
BOTH_ROUTES = pytest.mark.parametrize("route", [{}, PLAIN], ids=["compiled", "uncompiled"])


@pytest.fixture(scope="module")
def looped():
    def cell(data, lam, tau_scale):
        return error(mtfl.msmtfl_at(data.tasks, lam, tau_scale=tau_scale), data)

    draws = [generate(jax.random.key(seed)) for seed in SEEDS]
    return np.array(
        [[[cell(d, lam, t) for t in GRID["tau_scale"]] for lam in GRID["lam"]] for d in draws]
    )


@pytest.fixture(scope="module")
def by_stage():
    return run(by_stage=True)


@pytest.mark.parametrize("memory_budget", [1e9, 1e5, 7e4])
def test_any_chunks_equal_the_loop(looped, memory_budget):
    study = run(memory_budget=memory_budget)
    assert_close(study.values["error"], looped, 1e-9)
    assert_close(study.mean("error"), looped.mean(axis=0))
    assert_close(study.standard_error("error"), looped.std(axis=0, ddof=1) / np.sqrt(3))


@pytest.fixture(scope="module")
def compared():
    """Each metric of `compare`, by a plain loop."""
    values = {name: [] for name in METRICS}
    for seed, n, noise, model in itertools.product(SEEDS, *CONDITIONS.values(), MODELS.values()):
        data = generate(jax.random.key(seed), n_samples=n, noise=noise)
        result = model(data.tasks)
        for name, metric in METRICS.items():
            values[name].append(metric(getattr(result, "fit", result), data))
    return {name: np.reshape(own, (3, 2, 2, 2, *own[0].shape)) for name, own in values.items()}


@pytest.fixture(scope="module")
def comparison():
    return compare(n_jobs=2)


def assert_equals_the_loop(study, compared):
    assert study.status.shape == (3, 2, 2, 2)
    assert_close(study.values["error"], compared["error"], 1e-7)
    assert_close(study.values["lam"], compared["lam"])
    np.testing.assert_array_equal(study.values["used"], compared["used"], strict=True)


def test_models_conditions_and_arrays_equal_the_loop(comparison, compared):
    assert len(np.unique(compared["lam"][..., 0])) > 1
    assert_equals_the_loop(comparison, compared)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_plain_calls_equal_the_loop_in_the_callers_precision(compared, n_jobs):
    assert_equals_the_loop(compare(compiled=False, n_jobs=n_jobs), compared)


def test_the_number_of_workers_changes_no_bit():
    one, three = (run(n_jobs=n_jobs).values["error"] for n_jobs in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_the_budget_covers_all_workers():
    data = jax.eval_shape(generate, jax.random.key(0))
    fit = jax.eval_shape(lambda data: mtfl.lasso(data.tasks, 0.1), data)
    for budget in (7e4, 2e5, 3e6):
        one, many = (plan_chunks(10**4, 1, 1, n, budget, data, fit) for n in (1, 8))
        assert many.n_workers == min(one.items_per_chunk, 8)
        assert many.n_workers * many.items_per_chunk <= one.items_per_chunk


def assert_prints_the_loops(process, looped, compared, names):
    printed = json.loads(output_of(process).split("errors:")[1].splitlines()[0])
    assert_close(printed["grid"], looped, 1e-9)
    for name in names:
        assert_close(printed[name], compared["error"][:, 1], 1e-7)


def test_two_devices(looped, compared, tmp_path):
    process = python("-m", "tests.small_study", tmp_path / "c")
    assert_prints_the_loops(process, looped, compared, ["uncompiled"])


def test_two_processes_that_share_no_folder(looped, compared, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    processes = [python("-m", "tests.small_study", tmp_path / k, port, k) for k in "01"]
    try:
        for process in processes:
            assert_prints_the_loops(process, looped, compared, ["uncompiled", "resumed"])
    finally:
        for process in processes:
            process.kill()


def test_conditions_that_change_no_shape_share_a_program(compilations, monkeypatch):
    conditions = {"noise": [0, 0.5, 1], "columns": ["unit", "normal"], "correlation": [0.0, 0.5]}
    call = partial(mtfl.study, mtfl.lasso, generate, {"error": error}, seeds=2, lam=0.01)
    programs, lower = set(), compiled._run_chunk.lower

    def noting(*inputs, **options):
        programs.add((found := lower(*inputs, **options)).as_text())
        return found

    monkeypatch.setattr(compiled._run_chunk, "lower", noting)
    study = call(conditions=conditions)
    compilations.clear()
    call(conditions=conditions | {"noise": [2.0]})
    assert (len(programs), compilations) == (2, [])
    assert_close(study.values["error"], call(conditions=conditions, **PLAIN).values["error"], 1e-7)


def test_chunks_share_one_compilation(compilations, capsys):
    generate(jax.random.key(0))
    compilations.clear()
    run(memory_budget=9e4, max_stages=9, progress=True)
    assert len(compilations) == 1
    assert "study" in capsys.readouterr().err


def test_stages_and_the_frame(looped, by_stage):
    data = generate(jax.random.key(SEEDS[0]))
    assert_close(by_stage.values["error"][0, 0, 0, 0], error(mtfl.lasso(data.tasks, 0.3), data))
    frame = by_stage.to_frame().query("stage == 10 and lam == 0.1 and tau_scale == 4")
    assert_close(frame["mean"].item(), looped[:, 1, 1].mean())


def test_failures_are_counted_and_left_out():
    with pytest.warns(mtfl.ConvergenceWarning, match="3 of 6 fits of the study"):
        study = mtfl.study(
            mtfl.l21, generate, {"error": error}, seeds=3, grid={"lam": [1e3, 0.01]}, max_steps=1
        )
    assert study.to_frame()["n_failed"].tolist() == [0, 3]
    assert np.isnan(study.mean("error")).tolist() == [False, True]


def test_bad_studies_are_refused():
    with pytest.raises(MemoryError, match="memory_budget"):
        run(memory_budget=100)
    for lams in ([-1.0, 0.1], [0.1, -1.0]):
        with pytest.raises(ValueError, match="lam must be"):
            mtfl.study(mtfl.lasso, generate, {"error": error}, seeds=2, grid={"lam": lams})


def test_plots_show_the_numbers(by_stage):
    tasks = generate(jax.random.key(0)).tasks
    fit, fits = mtfl.msmtfl_at(tasks, 0.1), mtfl.path(mtfl.lasso, tasks, GRID["lam"])
    norms, matrix, path, stages, lams = Figure().subplots(5)
    assert mtfl.plots.row_norms(fit, norms) is norms
    assert norms.lines[1].get_ydata()[0] == norms.lines[2].get_ydata()[0] == fit.theta
    assert_close(mtfl.plots.weights(fit, matrix).images[0].get_array().filled(0), fit.weights.T)
    assert (
        len(mtfl.plots.path(GRID["lam"], fits, path).lines) == fits.weights.any(axis=(0, 2)).sum()
    )
    mean = by_stage.mean("error")
    assert_close(
        mtfl.plots.error_by_stage(by_stage, "error", stages).lines[0].get_ydata(), mean[0, 0]
    )
    by_lam = mtfl.plots.error_by_lambda(by_stage, "error", lams).lines[1].get_ydata()
    assert_close(by_lam, mean[::-1, 1, -1])
    norms.figure.draw_without_rendering()


def test_plots_take_models_and_conditions(comparison):
    mean, (noise, lams, stages) = comparison.mean("error"), Figure().subplots(3)
    mtfl.plots.error_by_condition(comparison, "error", noise, condition="noise")
    assert_close(noise.containers[2].lines[0].get_ydata(), mean[1, :, 0])
    assert noise.containers[2].get_label() == "n_samples = 16, tuned"
    models, conditions = {"a": mtfl.lasso, "b": mtfl.msmtfl_at}, {"columns": ["unit", "normal"]}
    options = {"grid": {"lam": [0.1, 0.01]}, "conditions": conditions, "by_stage": True}
    study = mtfl.study(models, generate, {"error": error}, seeds=2, **options, **PLAIN)
    by_lam = mtfl.plots.error_by_lambda(study, "error", lams).containers[1]
    assert by_lam.get_label() == "columns = unit, b"
    assert_close(by_lam.lines[0].get_ydata(), study.mean("error")[0, 1, ::-1, -1])
    assert len(mtfl.plots.error_by_stage(study, "error", stages).containers) == 8
    mtfl.plots.error_by_condition(
        study, "error", Figure().subplots()
    ).figure.draw_without_rendering()
    with pytest.raises(ValueError, match="is an array"):
        mtfl.plots.error_by_condition(comparison, "used")
    with pytest.raises(ValueError, match="no grid"):
        mtfl.plots.error_by_lambda(comparison, "error")


def test_the_summary_of_a_comparison(comparison, compared, tmp_path):
    assert_identical(reloaded(comparison, tmp_path), comparison)
    table = comparison.summary().query("n_samples == 16 and noise == 0.1 and model == 'fixed'")
    row, (first, own) = table.query("metric == 'error'").iloc[0], compared["error"][:, 1, 0].T
    assert_close([row["mean"], row["median"]], [own.mean(), np.median(own)])
    assert_close(row["difference"], (own - first).mean())
    assert_close(row["difference_standard_error"], (own - first).std(ddof=1) / np.sqrt(3))
    used = table.query("metric == 'used'")
    assert used["entry"].tolist() == list(np.ndindex(20, 3))
    assert_close(used["mean"], compared["used"][:, 1, 0, 1].mean(axis=0).ravel())


def test_the_summary_leaves_out_failures_and_their_pairs():
    values, status = np.random.default_rng(0).exponential(size=(7, 2)), np.zeros((7, 2), int)
    status[:2, 0] = status[5:, 1] = mtfl.Status.STALLED
    fields = {"seeds": np.arange(7), "grid": {}, "models": ("a", "b"), "status": status}
    row = mtfl.Study(**fields, values={"x": values}).summary().iloc[1]
    medians = np.median(list(itertools.product(values[:5, 1], repeat=5)), axis=1)  # all resamples
    assert_close(row["median_standard_error"], medians.std())
    assert_close(row["median"], np.median(values[:5, 1]))
    assert_close(row["difference"], np.diff(values[2:5]).mean())
    assert row["n_failed"] == 2


@BOTH_ROUTES
def test_each_stage_has_its_own_covariate_weights_and_fewer_stages_repeat(route):
    def draw(key):
        X, noise = jax.random.normal(key, (2, 30, 8))
        Z = X[:, 0] + 0.5 * noise[:, 0]
        return mtfl.make_tasks(X, 3 * X[:, :1] + 0.1 * noise[:, 1:3], covariates=Z)

    def mse(fit, tasks):
        return jnp.square(mtfl.predict(fit, tasks) - tasks.y).mean()

    models = {"lasso": mtfl.lasso, "stages": mtfl.msmtfl_at}
    found = mtfl.study(models, draw, {"mse": mse}, seeds=1, by_stage=True, lam=0.1, **route)
    tasks, (lasso, stages) = draw(jax.random.key(0)), found.values["mse"][0]
    assert_close([*lasso, stages[0]], [mse(mtfl.lasso(tasks, 0.1), tasks)] * 11)
    assert stages[-1] < stages[0] / 2


def numpy_draw(rng):
    X = rng.normal(size=(20, 5))
    return mtfl.make_tasks(X, X[:, :2] + rng.normal(size=(20, 2)))


def first_weight(model, draw, **options):
    metrics = {"w": lambda fit, _: fit.weights[0, 0]}
    return mtfl.study(model, draw, metrics, seeds=4, **options).values["w"]


def test_a_numpy_generator_is_never_frozen():
    lasso, rng = partial(mtfl.lasso, lam=0.1), np.random.default_rng(0)
    expected = [lasso(numpy_draw(rng)).weights[0, 0] for _ in range(4)]
    rng = np.random.default_rng(0)
    assert_close(first_weight(lasso, lambda _: numpy_draw(rng), compiled=False, n_jobs=2), expected)
    for draw in (
        lambda _: numpy_draw(rng),
        lambda _: numpy_draw(np.random),
        lambda key: generate(key, noise=rng.random()),
        lambda key: numpy_draw(np.random.default_rng(jax.random.key_data(key))),
        lambda key: numpy_draw(np.random.default_rng(int(jax.random.key_data(key)[1]))),
    ):
        with pytest.raises(ValueError, match="compiled=False"):
            first_weight(lasso, draw)
    with pytest.warns(UserWarning, match="does not use its key"):
        first_weight(lasso, lambda _: numpy_draw(np.random.default_rng(0)))


def test_autofit_and_a_peer_run_as_plain_calls():
    def peer(tasks):
        return Lasso(0.05).fit(tasks.X[0], tasks.y[0])

    models = {"auto": partial(mtfl.autofit, n_folds=2), "peer": peer}
    for model in models.values():
        with pytest.raises(ValueError, match="compiled=False"):
            first_weight(model, generate)
    metrics = {"w": lambda fit, _: fit.coef_ if isinstance(fit, Lasso) else fit.weights[:, 0]}
    study = mtfl.study(models, generate, metrics, seeds=[5], **PLAIN)
    fits = [model(generate(5).tasks) for model in models.values()]
    assert_close(study.values["w"][0], [metrics["w"](fit, None) for fit in fits])
    assert study.converged.all()


def test_a_replicate_that_raises_is_counted_and_the_others_go_on(tmp_path):
    def draw(key):
        if (seed := int(jax.random.key_data(key)[1])) == 3:
            raise OSError("no data")
        return seed

    models = {"sound": lambda seed: seed, "fragile": lambda seed: 6 // (seed - 1)}
    with pytest.warns(mtfl.ConvergenceWarning, match="3 of 8 .* seed 1: ZeroDivisionError"):
        study = mtfl.study(models, draw, {"x": lambda x, _: x}, seeds=4, compiled=False, n_jobs=2)
    np.testing.assert_array_equal(study.values["x"].T, [[0, 1, 2, np.nan], [-6, np.nan, 6, np.nan]])
    assert study.n_failed.tolist() == [1, 2]
    assert study.mean("x").tolist() == [1, 0]
    assert study.errors[1] == {
        "seed": 3,
        "where": {"model": "sound"},
        "message": "OSError: no data",
    }
    assert reloaded(study, tmp_path).errors == study.errors


@BOTH_ROUTES
def test_a_metric_that_is_nan_is_named_and_counted(route):
    metrics = {"root": lambda fit, data: jnp.sqrt(data.tasks.X[0, 0, :1])}
    n = sum(int(generate(seed).tasks.X[0, 0, 0] < 0) for seed in range(6))
    with pytest.warns(UserWarning, match=f"'root' is NaN for {n} of 6 seeds"):
        mtfl.study(mtfl.lasso, generate, metrics, seeds=6, grid={"lam": [1.0, 2.0]}, **route)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": {}}, "at least one"),
        ({"model": {"a": 3}}, r"model\['a'\] must be a function"),
        ({"conditions": {"noise": 0.1}}, "non-empty list"),
        ({"conditions": {"columns": "unit"}}, "non-empty list"),
        ({"conditions": {"noise": [0.1, -1.0]}}, "noise must be"),
        ({"conditions": {"model": [1]}}, "Rename it"),
        ({"conditions": {"n_features": [10, 20]}}, r"metrics\['used'\] must have one shape"),
        ({"metrics": {"none": lambda *_: None}}, "real number"),
        ({"generate": lambda key: jax.random.normal(key)}, "must return tasks"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_comparisons_are_refused_before_any_program(change, message, compilations):
    call = {"model": MODELS["fixed"], "generate": generate, "metrics": METRICS, "seeds": 2}
    generate(jax.random.key(0))
    compilations.clear()
    with pytest.raises(ValueError, match=message):
        mtfl.study(**call | change)
    assert not compilations


def test_what_a_generator_holds_stays_concrete():
    tasks = generate(0).tasks
    frame = pd.DataFrame(np.asarray(tasks.X[0])).add_prefix("x")
    named, factor = mtfl.make_tasks(frame, tasks.y[0]), dict.fromkeys(frame, 1.0) | {"x0": 0.0}
    metrics = {"first": lambda fit, data: fit.weights[: data[1]]}

    def model(tasks):
        return mtfl.lasso(tasks, 9.0, penalty_factor=factor)

    study = mtfl.study(model, lambda _: (named, 2), metrics, seeds=1)
    assert_close(study.values["first"][0], model(named).weights[:2])
