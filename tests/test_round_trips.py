"""What goes to a worker or to a file comes back the same."""

import pickle
import stat
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import jaxmtfl as mtfl
from tests.problems import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 4))
Y = X @ RNG.normal(size=(4, 4))
GENOTYPES = RNG.integers(0, 3, (2, 600, 40), np.int8)
VIEWS = {
    "transposed": lambda stored: stored[1].T,
    "reversed": lambda stored: stored[0, ::-2, ::-1].T,
    "stacked": lambda stored: stored.transpose(0, 2, 1),
}


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "X.npy", GENOTYPES)
    return tmp_path / "X.npy"


def streamed(design):
    return mtfl.make_tasks(design, Y[:, 0] if design.ndim == 2 else Y.T[:2], stream=True)


def test_workers_fit_the_same_view_of_a_map(file, monkeypatch):
    def weights(tasks):
        return np.asarray(mtfl.lasso(tasks, 0.5).weights), np.array(tasks.X)

    every = [streamed(view(np.load(file, mmap_mode="r"))) for view in VIEWS.values()]
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    with joblib.parallel_config("loky", idle_worker_timeout=1):
        found = joblib.Parallel(2)(map(joblib.delayed(weights), every))
    for tasks, (fitted, design) in zip(every, found, strict=True):
        np.testing.assert_array_equal(design, tasks.X)
        assert_close(fitted, weights(tasks)[0], 1e-5)


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_a_pickle_names_the_file(file, view):
    tasks = streamed(view(np.load(file, mmap_mode="r")))
    for _ in range(2):
        contents = pickle.dumps(tasks)
        assert len(contents) < tasks.X.nbytes / 2
        tasks = pickle.loads(contents)
        np.testing.assert_array_equal(tasks.X, view(GENOTYPES))


def test_a_pickle_refuses_another_file(file):
    contents = pickle.dumps(streamed(np.load(file, mmap_mode="r")[0].T))
    np.save(file, GENOTYPES[::-1])
    with pytest.raises(ValueError, match=r"X\.npy.*changed"):
        pickle.loads(contents)
    file.unlink()
    with pytest.raises(ValueError, match=r"X\.npy.*gone"):
        pickle.loads(contents)


@pytest.mark.parametrize("mode", ["c", "r"], ids=["written in memory only", "file replaced"])
def test_a_map_that_its_file_does_not_hold_is_copied(file, mode):
    design = np.load(file, mmap_mode=mode)[0].T
    if mode == "c":
        design[1, 1] = 3
    else:
        file.unlink()
        np.save(file, GENOTYPES[::-1])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(streamed(design))).X, design)


HOURS = pd.date_range("2021-10-31", periods=4, freq="h", tz="Europe/Berlin")
NAMES = {
    "clock change": HOURS,
    "nanoseconds": pd.date_range("2021-01-01", periods=4, freq="ns"),
    "zoned nanoseconds": pd.date_range(HOURS[3], periods=4, freq="ns"),
    "NaN": pd.Index([1.5, np.nan, 2, 3]),
    "NaT": pd.DatetimeIndex(["2021", None, "2022", "2023"]),
    "NA": pd.Index(["a", None, "b", "c"], dtype="string"),
    "levels": pd.MultiIndex.from_arrays([HOURS, [1, 2, np.nan, 3]]),
}


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_names_come_back_and_match(names, tmp_path):
    frame, targets = pd.DataFrame(X, columns=names), pd.DataFrame(Y, columns=names)
    fit = mtfl.lasso(mtfl.make_tasks(frame, targets), 0.01)
    mtfl.save(tmp_path / "fit", fit)
    loaded, expected = mtfl.load(tmp_path / "fit"), np.asarray(mtfl.predict(fit, X))
    assert loaded._names == fit._names
    turned = mtfl.make_tasks(frame.iloc[:, ::-1], targets.iloc[:, ::-1])
    for same in (loaded, pickle.loads(pickle.dumps(fit))):
        assert_close(mtfl.predict(same, frame.iloc[:, ::-1]), expected)
        assert_close(mtfl.predict(same, turned), expected[:, ::-1])
    offsets = {name: np.full(40, at) for at, name in reversed(list(enumerate(names)))}
    assert_close(mtfl.predict(loaded, X, offsets), expected + np.arange(4))


def test_a_refused_save_over_a_read_only_file_leaves_no_draft(tmp_path, monkeypatch):
    def as_on_windows(method):
        def refuse_read_only(*paths):
            if not paths[-1].stat().st_mode & stat.S_IWRITE:
                raise PermissionError(13, "Access is denied", str(paths[0]))
            return method(*paths)

        return refuse_read_only

    file = tmp_path / "fit"
    file.write_text("kept")
    file.chmod(stat.S_IREAD)
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, as_on_windows(getattr(Path, name)))
    with pytest.raises(PermissionError) as caught:
        mtfl.save(file, mtfl.lasso(mtfl.make_tasks(X, Y), 0.1))
    assert caught.value.filename == str(file)
    assert list(tmp_path.iterdir()) == [file]
    assert file.read_text() == "kept"
