"""The generator, the split and the Isolet loader."""

import hashlib
import threading
import time
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import scipy.io

import jaxmtfl as mtfl
from jaxmtfl.datasets import _isolet, load_isolet, synthetic, train_test_split
from tests.problems import assert_close


def test_the_papers_problem(dtype):
    tasks, truth = synthetic(0)
    X, y, truth = map(np.asarray, (tasks.X, tasks.y, truth))
    assert (X.shape, X.dtype) == ((20, 30, 200), dtype)
    assert np.count_nonzero(truth) == 80
    assert truth.any(axis=1).sum() <= 20
    assert_close(np.linalg.norm(X, axis=1), np.ones((20, 200)))
    assert np.std(y - np.einsum("mnd,dm->mn", X, truth)) == pytest.approx(0.005, rel=0.1)


def test_a_shared_correlated_design():
    tasks, _ = synthetic(0, 2, 5000, 4, columns="normal", shared_design=True, correlation=0.5)
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    assert_close(np.cov(np.asarray(tasks.X).T), 0.5**lags, 0.06)


def test_a_split_parts_each_tasks_rows():
    y = [np.arange(10.0), np.arange(40.0)]
    train, test = train_test_split(0, mtfl.make_tasks([2 * v[:, None] for v in y], y), 0.3)
    assert train.n_samples.tolist() == [3, 12]
    assert sorted(np.r_[train.y[1], test.y[1]]) == list(y[1])
    assert np.array_equal(np.ravel(test.X[0]), 2 * np.asarray(test.y[0]))


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A folder of small stand-ins for the five files, and the loopback server that offers them."""
    folder = tmp_path / "mirror"
    folder.mkdir()
    for number, name in enumerate(_isolet._SHA256):
        labels = np.full((4, 1), number, np.uint8)
        scipy.io.savemat(folder / name, {"fea": np.eye(4, 3), "gnd": labels})
    sums = {
        name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in _isolet._SHA256
    }
    outages = []

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            self.send_error(outages.pop()) if outages else super().do_GET()

    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setattr(_isolet, "_URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setattr(_isolet, "_SHA256", sums)
    monkeypatch.setenv("JAXMTFL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(time, "sleep", lambda _: None)  # the pause before a retry

    def stop():
        server.shutdown()
        server.server_close()

    yield folder, stop, outages
    stop()


def test_a_download_is_cached(mirror):
    assert [task[0] for task in load_isolet().y] == [0, 1, 2, 3, 4]
    mirror[1]()
    assert load_isolet().n_tasks == 5


def test_a_download_that_fails_is_retried(mirror):
    mirror[2].extend([503, 500])
    assert load_isolet().n_tasks == 5
    assert mirror[2] == []


def test_a_wrong_checksum_is_refused(mirror):
    (mirror[0] / "Isolet2.mat").write_bytes(b"something else")
    with pytest.raises(OSError, match="SHA256"):
        load_isolet()
    with pytest.raises(ValueError, match=r"Isolet2\.mat is not a MATLAB file"):
        load_isolet(mirror[0])


def test_without_a_network_it_says_how_to_supply_the_files(mirror):
    mirror[1]()
    with pytest.raises(OSError, match=r"in a folder, and call load_isolet\(folder\)"):
        load_isolet()
    (mirror[0] / "isolet5.mat").unlink()
    with pytest.raises(FileNotFoundError, match=r"lacks isolet5\.mat"):
        load_isolet(mirror[0])


def test_the_real_files(data_folder):
    for name, expected in _isolet._SHA256.items():
        assert hashlib.sha256((data_folder / "isolet" / name).read_bytes()).hexdigest() == expected
    assert load_isolet(data_folder / "isolet").n_samples.tolist() == [1560, 1560, 1560, 1558, 1559]
