"""A study goes on from its checkpoint, and from no other."""

import itertools
import json
import signal
import zipfile
from functools import partial

import jax
import numpy as np
import pytest

import jaxmtfl as mtfl
from tests.problems import ROOT, assert_close, output_of, python
from tests.small_study import error, generate

STORED = ROOT / "tests" / "stored" / "checkpoint-1.npz"
CALL = {
    "model": {"lasso": mtfl.lasso},
    "generate": generate,
    "metrics": {"error": error},
    "seeds": 4,
    "grid": {"lam": [0.3, 0.1]},
    "conditions": {"noise": [0.5]},
    "compiled": False,
    "n_jobs": 1,
}


def run(path, **changes):
    return mtfl.study(**CALL | changes, checkpoint=path)


def n_finished(path):
    with np.load(path) as arrays:
        return (arrays["status"] >= 0).sum()


@pytest.fixture
def path(tmp_path):
    run(path := tmp_path / "study.ckpt")
    return path


@pytest.mark.parametrize("route", ["compiled", "uncompiled"])
def test_a_study_that_is_killed_twice_gives_the_uninterrupted_values(route, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "programs"))  # for all three
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    path, counts = tmp_path / "study.ckpt", [0]
    start = partial(python, "-m", "tests.scripts.killed_study", path, route)
    for kill in ((1, "after"), (2, "before")):
        process = start(*kill)
        process.communicate(timeout=400)
        assert process.returncode == -signal.SIGKILL
        counts.append(n_finished(path))
    assert counts[0] < counts[1] < counts[2] < 24
    changes = {
        "model": mtfl.lasso,
        "seeds": 12,
        "conditions": None,
        "compiled": route == "compiled",
    }
    whole = run(None, **changes).values["error"]
    assert_close(json.loads(output_of(start(0, "never"))), whole, 1e-12)


def test_more_seeds_extend_it_and_fewer_lose_nothing(path):
    fitted = []

    def lasso(tasks, lam):
        fitted.append(lam)
        return mtfl.lasso(tasks, lam)

    whole = run(None, seeds=6).values["error"]
    np.testing.assert_array_equal(run(path, model={"lasso": lasso}, seeds=6).values["error"], whole)
    assert len(fitted) == 2 * (2 + 1)  # the new seeds, and one to know the study again
    np.testing.assert_array_equal(run(path, seeds=[5, 2, 5]).values["error"], whole[[5, 2, 5]])
    assert n_finished(path) == 12


def test_an_interrupt_keeps_what_has_finished(tmp_path):
    def lasso(tasks, lam):
        if next(calls) == 7:
            raise KeyboardInterrupt
        return mtfl.lasso(tasks, lam)

    calls = iter(range(99))
    with pytest.raises(KeyboardInterrupt):
        run(path := tmp_path / "study.ckpt", model={"lasso": lasso})
    assert n_finished(path) == 6


@pytest.mark.parametrize(
    "change",
    [
        {"model": {"other": mtfl.lasso}},
        {"model": {"lasso": mtfl.l21}},
        {"generate": partial(generate, correlation=0.1)},
        {"metrics": {"other": error}},
        {"metrics": {"error": lambda fit, data: 1.01 * error(fit, data)}},
        {"metrics": {"error": lambda fit, data: fit.weights}},
        {"grid": {"lam": [0.3, 0.2]}},
        {"conditions": {"noise": [0.5, 1.0]}},
        {"by_stage": True},
        {"tol": 1e-8},
    ],
)
def test_that_of_another_study_is_refused_and_left(path, change):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="checkpoint of another study"):
        run(path, seeds=5, **change)
    assert path.read_bytes() == before


def test_another_model_is_noticed_under_a_coarse_metric(tmp_path):
    coarse = partial(run, tmp_path / "study.ckpt", metrics={"any": lambda f, _: f.weights.any()})
    assert coarse().values["any"].all()
    with pytest.raises(ValueError, match="other numbers"):
        coarse(model={"lasso": mtfl.l21})
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64, not float32"):
        coarse()


def test_a_metric_that_never_repeats_is_no_other_study(tmp_path):
    clock = itertools.count()
    timed = partial(run, tmp_path / "c", metrics={"time": lambda *_: next(clock)})
    np.testing.assert_array_equal(timed(seeds=2).values["time"], timed().values["time"][:2])


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "a result"])
def test_a_damaged_one_is_refused_and_left(path, damage):
    contents = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        contents[archive.getinfo("values.0.npy").header_offset + 150] ^= damage == "flipped"
    path.write_bytes(contents[: {"empty": 0, "cut": -30}.get(damage)])
    if damage == "a result":
        mtfl.save(path, run(None))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"damaged.*left as it is"):
        run(path)
    assert path.read_bytes() == before


def test_errors_are_kept(tmp_path):
    def fragile(tasks, lam):
        return mtfl.lasso(tasks, lam) if lam > 0.2 else 1 / 0

    with pytest.warns(mtfl.ConvergenceWarning, match="ZeroDivisionError"):
        first, again = (run(tmp_path / "c", model={"lasso": fragile}) for _ in range(2))
    assert len(first.errors) == 4
    assert again.errors == first.errors


def test_what_could_not_go_on_is_refused_before_any_work(tmp_path):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="Seed it from the key"):
        run(tmp_path / "c", generate=lambda _, noise: generate(int(rng.integers(999))))
    with pytest.raises(OSError, match="folder"):
        run(tmp_path / "absent" / "c")
    assert not list(tmp_path.iterdir())


def fixed_data(key, noise):
    """No random numbers, whose stream may change."""
    X = np.sin(np.arange(40.0) ** 2 + int(jax.random.key_data(key)[-1])).reshape(10, 4)
    return mtfl.make_tasks(X, X[:, :2] + noise)


def run_stored(path, seeds):
    return run(path, generate=fixed_data, metrics={"w": lambda fit, _: fit.weights}, seeds=seeds)


def test_a_stored_checkpoint_goes_on(tmp_path):
    (path := tmp_path / "c").write_bytes(STORED.read_bytes())
    assert_close(run_stored(path, [2]).values["w"], run_stored(None, [2]).values["w"])
    assert n_finished(path) == n_finished(STORED) + 2
