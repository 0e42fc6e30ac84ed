"""Monte Carlo studies, their sharding and their plots."""

import json
import socket

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmtfl as mtfl
from tests.problems import assert_close, output_of, python
from tests.small_study import GRID, SEEDS, error, generate, run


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


def printed_errors(process):
    return json.loads(output_of(process).split("errors:")[1].splitlines()[0])


def test_two_devices(looped):
    assert_close(printed_errors(python("-m", "tests.small_study")), looped, 1e-9)


def test_two_processes(looped):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    processes = [python("-m", "tests.small_study", port, number) for number in range(2)]
    try:
        for process in processes:
            assert_close(printed_errors(process), looped, 1e-9)
    finally:
        for process in processes:
            process.kill()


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
            mtfl.l21, generate, {"error": error}, seeds=3, grid={"lam": [1e3, 0.01]}, max_steps=3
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
