"""The generator, the split and the loaders."""

import hashlib
import threading
import time
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import scipy.io

import jaxmtfl as mtfl
from jaxmtfl.datasets import _hiv, _isolet, load_hiv, load_isolet, synthetic, train_test_split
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


# Each has its patient, its resistances, and the cells of the positions that differ from "-".
ISOLATES = [
    (7, [0.5] * 5 + [np.nan], {41: "L", 184: "V", 9: "X"}),
    (9, [1.0] * 6, {41: "L", 184: "VI", 9: "X", 240: "."}),
    (7, [0.0] * 6, {41: "ML", 9: "X", 240: "."}),
    (3, [2.0] * 6, {184: "V", 69: "#", 240: "."}),
]


def write_hiv(folder, isolates):
    places = range(1, 241)
    rows = [["ptid", *(f"foldLog10_{drug}" for drug in _hiv._DRUGS), *(f"p{p}" for p in places)]]
    for patient, values, cells in isolates:
        texts = ["NA" if np.isnan(value) else f"{value:.12g}" for value in values]
        rows.append([str(patient), *texts, *(cells.get(p, "-") for p in places)])
    (folder / _hiv._FILE).write_text("".join("\t".join(row) + "\n" for row in rows))


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A folder of small stand-ins for the files, and the loopback server that offers them."""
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
    write_hiv(folder, ISOLATES)
    monkeypatch.setattr(_hiv, "_URL", _isolet._URL)
    monkeypatch.setattr(_hiv, "_SHA256", _hiv._read(folder / _hiv._FILE).checksum())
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


def test_hiv_is_downloaded_once_and_has_a_column_for_each_frequent_mutation(mirror):
    load_hiv()
    mirror[1]()
    tasks, patients = load_hiv(return_groups=True)
    assert (tasks.feature_names, tasks.task_names[0]) == (("41L", "184V"), "3TC")
    assert np.asarray(tasks.X).tolist() == [[1, 1], [1, 1], [1, 0], [0, 1]]
    assert np.array_equal(tasks.y, [values for _, values, _ in ISOLATES], equal_nan=True)
    assert patients.tolist() == [1, 2, 1, 0]


def test_hiv_is_checked_and_a_damaged_cache_is_mended(mirror, tmp_path):
    load_hiv()
    (tmp_path / "cache" / _hiv._FILE).write_text("cut off")
    assert load_hiv().n_features == 2
    (tmp_path / "cache" / _hiv._FILE).unlink()
    write_hiv(mirror[0], [*ISOLATES[:3], (3, [2.1] * 6, ISOLATES[3][2])])
    with pytest.raises(OSError, match="SHA256"):
        load_hiv()
    (mirror[0] / _hiv._FILE).write_text("something\nelse")
    with pytest.raises(ValueError, match="is not the HIV table"):
        load_hiv(mirror[0])
    mirror[1]()
    with pytest.raises(OSError, match=r"in a folder, and call load_hiv\(folder\)"):
        load_hiv()
    with pytest.raises(FileNotFoundError, match="lacks NRTI_DATA"):
        load_hiv(tmp_path)


def test_the_real_hiv_data_has_its_checksum_in_either_form(data_folder, tmp_path):
    table, isolates = _hiv._read(data_folder / "npz" / "hiv.npz"), []
    for patient, values, row in zip(table.groups, table.Y, table.X, strict=True):
        cells = {}
        for name in table.feature_names[row > 0]:
            cells[int(name[:-1])] = cells.get(int(name[:-1]), "") + name[-1]
        isolates.append((patient, values, cells))
    write_hiv(tmp_path, isolates)
    assert table.checksum() == _hiv._read(tmp_path / _hiv._FILE).checksum() == _hiv._SHA256
