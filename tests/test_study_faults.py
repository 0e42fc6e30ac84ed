"""A compiled study means what a plain loop does, and no accident loses or mixes its work."""

import _thread
import enum
import os
import signal
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxmtfl as mtfl
from jaxmtfl._backend.threads import in_threads
from tests.comparisons import reloaded
from tests.problems import assert_close

PLAIN = {"compiled": False, "n_jobs": 1}
SPREAD = {"spread": lambda y, _: y.std()}
VALUES = {
    "k": [0, 1, 2, 25],
    "share": [0.25, 1, 1 - 1e-9, 2.0],
    "flip": [True, False],
    "law": ["normal", "laplace"],
    "link": [jnp.tanh, jnp.abs],
    "size": [1.5, 3.0],
}


def targets(tasks):
    return tasks.y


def draw(key, k=0, share=0.5, flip=False, law="normal", link=jnp.tanh, size=1.0):
    """Each condition is used in a way that Python and JAX may not agree on."""
    y = getattr(jax.random, law)(key, (6,)) * 10**-k * (1 - share + 1e-12) * (1 + flip + flip)
    y = y * link(-2.0) * (size if isinstance(size, float) else 7)
    return mtfl.make_tasks(jnp.ones((6, 1)), y)


@st.composite
def _conditions(choose):
    names = choose(st.lists(st.sampled_from(list(VALUES)), min_size=1, max_size=3, unique=True))
    return {name: choose(st.permutations(VALUES[name]))[:2] for name in names}


@settings(max_examples=12)
@given(_conditions(), st.booleans())
def test_a_compiled_study_is_the_plain_loop(conditions, is_wide):
    with jax.enable_x64(is_wide):
        found = mtfl.study(targets, draw, {"y": lambda y, _: y}, seeds=2, conditions=conditions)
        for seed, *index in np.ndindex(found.status.shape):
            setting = {k: own[at] for (k, own), at in zip(conditions.items(), index, strict=True)}
            assert_close(
                found.values["y"][seed, *index], draw(jax.random.key(seed), **setting).y, 1e-5
            )


def test_integers_keep_their_negative_powers():
    def noise(key, k):
        return mtfl.make_tasks(jnp.ones((6, 1)), jax.random.normal(key, (6,)) * 10**-k)

    found = mtfl.study(targets, noise, SPREAD, seeds=2, conditions={"k": [0, 1, 2]}).mean("spread")
    np.testing.assert_allclose(found / found[0], [1, 0.1, 0.01], rtol=1e-5)


@pytest.mark.parametrize("culprit", ["generate", "model", "metric"])
@pytest.mark.parametrize("laws", [["normal", "t"], ["t", "normal"]], ids=str)
def test_whatever_draws_from_numpy_is_refused(culprit, laws):
    def noise(who):
        return np.random.default_rng().normal(size=(6, 1)) if who == culprit else 0

    def generate(key, law):
        y = jax.random.normal(key, (6, 1)) + (noise("generate") if law == "t" else 0)
        return mtfl.make_tasks(jnp.ones((6, 1)), y)

    metrics = {"sum": lambda y, _: (y + noise("metric")).sum()}
    with pytest.raises(ValueError, match="draws from NumPy"):
        mtfl.study(
            lambda tasks: tasks.y + noise("model"),
            generate,
            metrics,
            seeds=2,
            conditions={"law": laws},
        )


def test_a_change_that_shows_only_under_the_small_condition_is_noticed(tmp_path):
    def generate(key, scale):
        X = np.random.default_rng(jax.random.key_data(key).tolist()).normal(size=(20, 3))
        return mtfl.make_tasks(X, scale * X[:, 0])

    metrics, options = (
        {"w": lambda fit, _: fit.weights[0, 0]},
        {"checkpoint": tmp_path / "c"} | PLAIN,
    )
    run = partial(
        mtfl.study, generate=generate, metrics=metrics, conditions={"scale": [1, 1e7]}, **options
    )
    run(partial(mtfl.lasso, lam=0.01), seeds=2)
    with pytest.raises(ValueError, match="other numbers"):
        run(partial(mtfl.lasso, lam=0.5), seeds=3)


def _seed_of(key):
    return int(jax.random.key_data(key)[1])


def test_replicates_that_raised_run_again(tmp_path):
    def model(seed):
        if seed in failing:
            raise MemoryError
        return seed

    run = partial(
        mtfl.study,
        model,
        _seed_of,
        {"seed": lambda seed, _: seed},
        seeds=4,
        checkpoint=tmp_path / "c",
        **PLAIN,
    )
    for failing in (0, 1, 2, 3), (0, 2):
        with pytest.warns(mtfl.ConvergenceWarning, match=f"{len(failing)} of 4"):
            run()
    failing = ()
    assert (run().values["seed"].tolist(), run().errors) == ([0, 1, 2, 3], [])


def test_a_second_study_on_one_checkpoint_is_refused(tmp_path):
    run = partial(
        mtfl.study,
        generate=_seed_of,
        metrics={"x": lambda x, _: x},
        checkpoint=tmp_path / "c",
        **PLAIN,
    )

    def meanwhile(seed):
        with pytest.raises(ValueError, match="Another study is writing"):
            run(float, seeds=[7])
        return seed

    assert run(meanwhile, seeds=2).converged.all()
    assert run(float, seeds=[7, 1]).values["x"].tolist() == [7, 1]
    assert [file.name for file in tmp_path.iterdir()] == ["c"]


def test_a_replicate_that_kills_its_worker_fails_alone():
    def model(seed, x):
        return os._exit(1) if (seed, x) == (1, 2) else seed

    options = {"seeds": 3, "grid": {"x": [1, 2]}, "compiled": False, "n_jobs": 2}
    with pytest.warns(mtfl.ConvergenceWarning, match="1 of 6 fits.*terminated"):
        found = mtfl.study(
            model, lambda key: int(jax.random.key_data(key)[1]), {"x": lambda x, _: x}, **options
        )
    np.testing.assert_array_equal(found.values["x"], [[0, 0], [1, np.nan], [2, 2]])


def test_an_interrupt_waits_for_the_running_threads_and_starts_no_more(request):
    # A test run in the background ignores Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(partial(signal.signal, signal.SIGINT, handler))
    started, ended = [], []

    def job(number):
        started.append(number)
        if number == 3:
            _thread.interrupt_main()
        time.sleep(0.2)
        ended.append(number)

    with pytest.raises(KeyboardInterrupt):
        list(in_threads([partial(job, number) for number in range(30)], 2))
    assert sorted(started) == sorted(ended)
    assert len(started) < 30


def test_metrics_of_odd_types_are_resumed_or_refused(tmp_path):
    run = partial(mtfl.study, float, _seed_of, **PLAIN)
    for n_seeds in 2, 3:
        found = run({"x": lambda x, _: jnp.bfloat16(x)}, seeds=n_seeds, checkpoint=tmp_path / "a")
    assert found.values["x"].tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match=r"metrics\['x'\] gives timedelta64"):
        run({"x": lambda *_: np.timedelta64(1, "s")}, seeds=2, checkpoint=tmp_path / "b")
    assert not (tmp_path / "b").exists()


def test_functions_and_enums_are_saved_and_drawn_under_their_names(tmp_path):
    Law, name = enum.Enum("Law", "NORMAL T"), "income_$10k_to_$20k"
    conditions = {name: [1, 2], "link": [np.tanh, targets], "law": list(Law)}
    found = mtfl.study(
        {Law.T: float},
        lambda _, **own: 1,
        {name: lambda x, _: x},
        seeds=2,
        conditions=conditions,
        **PLAIN,
    )
    with pytest.warns(UserWarning, match="saved as text"):
        loaded = reloaded(found, tmp_path)
    assert (loaded.conditions["link"], loaded.conditions["law"], loaded.models) == (
        ["tanh", "targets"],
        ["NORMAL", "T"],
        ("T",),
    )
    for condition in name, "law":
        ax = mtfl.plots.error_by_condition(loaded, name, Figure().subplots(), condition=condition)
        ax.figure.savefig(tmp_path / "figure.png")
        assert ax.get_ylabel().replace("\\", "") == name


def test_a_forked_worker_is_told_of_the_back_end_that_works(monkeypatch):
    mtfl.make_tasks([[1.0]], [1.0])
    monkeypatch.setattr(os, "getpid", lambda: -1)
    with pytest.raises(RuntimeError, match="back end, 'loky'"):
        mtfl.make_tasks([[1.0]], [1.0])


def test_a_rename_that_a_reader_blocks_is_tried_again(tmp_path, monkeypatch):
    run = partial(
        mtfl.study, float, _seed_of, {"x": lambda x, _: x}, checkpoint=tmp_path / "c", **PLAIN
    )
    run(seeds=1)
    refusals, rename = [PermissionError(13, "in use")] * 2, Path.replace

    def as_on_windows(*paths):
        if refusals:
            raise refusals.pop()
        return rename(*paths)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert (run(seeds=2).values["x"].tolist(), refusals) == ([0, 1], [])
