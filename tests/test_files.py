"""`save` and `load`, and the precision of pickles."""

import dataclasses
import datetime
import decimal
import io
import json
import os
import pickle
import tracemalloc
import warnings
import zipfile
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmtfl as mtfl
from jaxmtfl._results.names import Names
from tests.comparisons import assert_identical, reloaded
from tests.problems import LAM, ROOT, assert_close, draw

TASKS = mtfl.make_tasks(*draw()[:2])


@pytest.fixture(scope="module")
def fit():
    return mtfl.msmtfl_at(TASKS, LAM, keep_weights=True)


@pytest.fixture
def file(tmp_path, fit):
    mtfl.save(tmp_path / "fit", fit)
    return tmp_path / "fit"


def rewrite(file, member, change):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(file, "w") as archive:
        for name, contents in (members | {member: change(members[member])}).items():
            archive.writestr(name, contents)


def test_a_fit_comes_back_whole_and_works(file, fit):
    loaded = mtfl.load(file)
    assert_identical(loaded, fit)
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    assert_close(mtfl.predict(loaded, TASKS), mtfl.predict(fit, TASKS), 1e-12)


def test_a_batch_and_every_other_kind_come_back_whole(tmp_path, fit):
    stored = pickle.loads((ROOT / "tests/stored/0.1.0.pickle").read_bytes())
    others = [stored[name] for name in ("cross_validation", "study", "stability")]
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit)
    for result in [batch, *dict(stored["fits"]), *others]:
        assert_identical(reloaded(result, tmp_path), result)


def test_names_keep_their_types(tmp_path, fit):
    day = datetime.date(2020, 1, 2)
    labels = ("é\n", 7, 0.5, np.inf, True, None, ("a", (1, day)), decimal.Decimal("1.10"))
    times = (datetime.datetime(2020, 1, 2, 3), datetime.time(4), np.datetime64("2020-01"))
    named = dataclasses.replace(fit, _names=Names(labels, times))
    assert_identical(reloaded(named, tmp_path), named)
    alike = Names((np.int64(3), np.str_("a")), (pd.Timestamp("2020-01-02", tz="UTC"),))
    assert reloaded(dataclasses.replace(fit, _names=alike), tmp_path)._names == alike
    with pytest.warns(UserWarning, match="Period are saved as text"):
        loaded = reloaded(dataclasses.replace(fit, _names=Names((pd.Period("2020"),))), tmp_path)
    assert loaded._names.features == ("2020",)


def test_numpy_alone_reads_the_file(file, fit):
    with np.load(file, allow_pickle=False) as contents:
        assert np.array_equal(contents["history.theta"], fit.history.theta)
        header = contents["jaxmtfl.json"]
    assert json.loads(header)["result"]["Fit"]["weights"] == {"jax": "weights"}
    assert b"_src" not in header


def test_a_failed_write_leaves_the_old_file(file, fit, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    before = file.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        mtfl.save(file, dataclasses.replace(fit, weights=fit.intercept))
    assert list(file.parent.iterdir()) == [file]
    assert file.read_bytes() == before


def test_a_link_and_the_permissions_outlast_a_write(file, fit):
    link = file.with_name("link")
    link.symlink_to(file)
    file.chmod(0o600)
    mtfl.save(link, dataclasses.replace(fit, common=fit.intercept))
    assert mtfl.load(file).common is not None
    assert file.stat().st_mode & 0o777 == 0o600


def test_what_cannot_be_saved(tmp_path, fit):
    with pytest.raises(TypeError, match="not a Tasks"):
        mtfl.save(tmp_path / "a", TASKS)
    with pytest.raises(ValueError, match="traced"):
        jax.jit(lambda fit: mtfl.save(tmp_path / "a", fit))(fit)
    with pytest.raises(FileNotFoundError, match="absent/a"):
        mtfl.save(tmp_path / "absent" / "a", fit)
    with pytest.raises(OSError, match="not a regular file"):
        mtfl.save(tmp_path, fit)
    assert not list(tmp_path.iterdir())


def test_damage_is_refused_or_harmless(file, fit):
    whole, rng = file.read_bytes(), np.random.default_rng(0)
    for length in rng.integers(0, len(whole), 20):
        file.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            mtfl.load(file)
    n_refused = 0
    for place in rng.integers(0, len(whole), 200):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = mtfl.load(file)
        except ValueError:
            n_refused += 1
        else:
            assert_identical(loaded, fit)
    assert n_refused > 100


def test_foreign_files(file, fit):
    arrays = io.BytesIO()
    np.savez(arrays, weights=np.ones(3))
    for contents in (b"", b"a,b\n1,2\n", pickle.dumps(fit), arrays.getvalue()):
        file.write_bytes(contents)
        with pytest.raises(ValueError, match=r"not written by jaxmtfl\.save"):
            mtfl.load(file)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"version": 999}, r"version 999.*Upgrade"),
        ({"result": {"Popen": {}}}, "unknown kind 'Popen'"),
        ({"result": {"Fit": {}}}, "missing"),
        ({"result": 1}, "no result"),
    ],
)
def test_other_headers(file, header, message):
    rewrite(file, "jaxmtfl.json", lambda text: json.dumps(json.loads(text) | header))
    with pytest.raises(ValueError, match=message):
        mtfl.load(file)


@pytest.mark.parametrize(("descr", "message"), [("<f8", "claims the shape"), ("|O", "not numbers")])
def test_an_array_that_claims_a_huge_size_or_objects(file, descr, message):
    header = io.BytesIO()
    claim = {"descr": descr, "fortran_order": False, "shape": (10**9, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    rewrite(file, "weights.npy", lambda _: header.getvalue())
    with pytest.raises(ValueError, match=message):
        mtfl.load(file)


def test_an_archive_that_claims_a_huge_size(file):
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("more.npy", b"")
        archive.getinfo("more.npy").file_size = 10**15
    with pytest.raises(ValueError, match="claims to hold"):
        mtfl.load(file)


def test_float64_is_kept_or_there_is_a_warning(file, fit):
    old = pickle.loads((ROOT / "tests/stored/0.1.0-edges.pickle").read_bytes())["float64_fit"]
    loaders = [lambda: mtfl.load(file)]
    loaders += [lambda p=p: pickle.loads(p) for p in (pickle.dumps(fit), pickle.dumps(TASKS), old)]
    for load in loaders:
        with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
            narrow = load()
        with warnings.catch_warnings(action="error"):
            assert jax.tree.leaves(load())[0].dtype == np.float64
            with jax.enable_x64(False):
                pickle.loads(pickle.dumps(narrow))


def _with_result(file, result):
    rewrite(file, "jaxmtfl.json", lambda _: json.dumps({"version": 1, "result": result}))


def _one_array_many_times(file):
    rewrite(file, "weights.npy", lambda _: _as_member(np.zeros(10**6)))
    _with_result(file, {"list": [{"numpy": "weights"}] * 2000})


def _false_size(file, method):
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        archive.writestr("jaxmtfl.json", b" " * 10**8)
        archive.infolist()[0].file_size = 100


def _endless_header(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("jaxmtfl.json", b"[" + b"[]," * 3_000_000 + b"[]]")


def _as_member(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


BOMBS = {
    "repeats": _one_array_many_times,
    "bzip2": partial(_false_size, method=zipfile.ZIP_BZIP2),
    "deflate": partial(_false_size, method=zipfile.ZIP_DEFLATED),
    "header": _endless_header,
    "shapes": lambda file: rewrite(file, "intercept.npy", lambda _: _as_member(np.zeros(99))),
    "hollow": lambda file: rewrite(file, "status.npy", lambda _: _as_member(np.zeros((0, 10**12)))),
}


@pytest.mark.parametrize("damage", BOMBS.values(), ids=BOMBS)
def test_a_file_that_would_take_far_more_than_it_states_is_refused_in_little_memory(file, damage):
    damage(file)
    resume = partial(mtfl.study, float, lambda _: 1, {}, seeds=1, compiled=False, n_jobs=1)
    tracemalloc.start()
    try:
        for read in mtfl.load, lambda file: resume(checkpoint=file):
            with pytest.raises(ValueError, match="truncated or damaged"):
                read(file)
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()
