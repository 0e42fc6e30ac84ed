"""`missing=`, and genotypes from PLINK files.

`stored/plink2` is `plink2 --vcf study.vcf --make-bed`, of the VCF that this file prints.
"""

import pickle
import shutil
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxmtfl as mtfl
from jaxmtfl._data.streamed import matrices
from jaxmtfl._models import screening
from jaxmtfl.datasets import read_plink
from tests.comparisons import reloaded
from tests.problems import ROOT, assert_close, assert_same_fit

N, D, M = 61, 40, 2
PLACES = np.arange(N * D).reshape(N, D)
COUNTS = (PLACES**2 // 7 % 97 % 3).astype(np.int8)  # by a formula, so that no version changes them
GAPS = (PLACES**3 // 11 % 101 < 8) | (np.arange(D) == 9)
CODED, WITH_NAN = np.where(GAPS, -127, COUNTS).astype(np.int8), np.where(GAPS, np.nan, COUNTS)
Y = COUNTS[:, [3, 20]] @ [[1.0, -1], [1, 1]] + 0.2 * np.random.default_rng(0).normal(size=(N, M))
SAMPLES, VARIANTS = [f"person{i}" for i in range(N)], [f"rs{j}" for j in range(D)]
PREFIX = ROOT / "tests" / "stored" / "plink2" / "study.v1"


def means_of(rows=slice(None), weight=1):
    known = ~GAPS[rows] * np.reshape(weight, (-1, 1))
    return (known * COUNTS[rows]).sum(axis=0) / np.maximum(known.sum(axis=0), 1e-9)


FILLED = np.where(GAPS, means_of(), COUNTS)


def fit_of(tasks):
    return mtfl.msmtfl_at(tasks, 0.05, fit_intercept=True)


@pytest.fixture(autouse=True)
def _small_steps(monkeypatch):
    monkeypatch.setattr(screening, "DENSE", screening.PassBudget(8, 20))
    monkeypatch.setattr(matrices, "_TILE", (16, 32))


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("X", "code"),
    [
        (CODED, -127),
        (np.asfortranarray(WITH_NAN), np.nan),
        (np.where(GAPS, -9.99, COUNTS), -9.99),
        (scipy.sparse.csr_array(CODED), -127),
        (scipy.sparse.csc_array(WITH_NAN), np.nan),
    ],
)
def test_gaps_get_the_means_of_the_training_rows(X, code, stream, dtype, tmp_path):
    tasks = pickle.loads(pickle.dumps(mtfl.make_tasks(X, Y, missing=code, stream=stream)))
    fit, expected = reloaded(fit_of(tasks), tmp_path), fit_of(mtfl.make_tasks(FILLED, Y))
    assert_same_fit(fit, expected, 1e-4)
    assert_close(mtfl.predict(fit, X[:9]), mtfl.predict(expected, FILLED[:9]), 1e-4)


@pytest.mark.parametrize("stream", [False, True])
def test_every_call_hands_the_means_on(stream):
    tasks = mtfl.make_tasks(CODED, Y, missing=-127, stream=stream, covariates=np.arange(N))
    fits = [
        mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [0.05]}, standardize=True),
        mtfl.autofit(tasks, sparse=True),
        mtfl.inclusion(tasks),
        mtfl.rmtfl(tasks, 0.05, 0.5),
        mtfl.refine(tasks, fit_of(tasks)),
        fit_of(mtfl.datasets.train_test_split(0, tasks, 0.8)[0]),
        jax.tree.map(lambda leaf: leaf[0], mtfl.path(mtfl.lasso, tasks, [0.05, 0.1])),
    ]
    for fit in fits:
        assert_close(*(mtfl.predict(fit, X, covariates=np.arange(N)) for X in (CODED, FILLED)))


def test_each_task_has_its_own_means_by_its_weights_and_labels():
    rows, weight = {"a": slice(30), "b": slice(30, None)}, np.arange(N) % 3
    X, y = WITH_NAN.copy(), np.where(np.arange(N) == 1, np.nan, Y[:, 0])
    X[:30, 3] = np.nan  # which then takes the other task's mean
    given = ({task: a[own] for task, own in rows.items()} for a in (X, y, weight))
    tasks = mtfl.make_tasks(*given, missing=np.nan)
    means = np.array([means_of(own, (weight * ~np.isnan(y))[own]) for own in rows.values()])
    means[0, 3] = means[1, 3]
    assert_close(tasks.X[0], np.where(np.isnan(X[:30]), means[0], X[:30]))
    fit, blank = fit_of(tasks), np.full((1, D), np.nan)
    found = mtfl.predict(fit, {"b": blank, "a": blank})
    assert_close([found["a"], found["b"]], mtfl.predict(fit, means[:, None]))
    with pytest.raises(ValueError, match="Each task fills gaps with its own means"):
        mtfl.predict(fit, blank)


def test_gaps_are_filled_under_jit():
    def first_predictions(X):
        fit = mtfl.lasso(mtfl.make_tasks(X, Y, missing=np.nan), 0.05)
        return mtfl.predict(fit, X[:9])

    assert_close(jax.jit(first_predictions)(WITH_NAN), first_predictions(FILLED))


def test_a_streamed_design_is_not_copied(monkeypatch):
    monkeypatch.setattr(matrices, "_TILE", (128, 512))
    X, y = np.tile(CODED, (30, 200)), np.tile(Y, (30, 1))
    tracemalloc.start()
    fit = mtfl.lasso(mtfl.make_tasks(X, y, missing=-127, stream=True), 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged
    assert peak < X.nbytes / 2


def test_the_warning_and_the_error_point_to_it():
    with pytest.warns(UserWarning, match="missing=-127"):
        mtfl.make_tasks(CODED, Y)
    with pytest.raises(ValueError, match=r"missing=np\.nan"):
        mtfl.make_tasks(WITH_NAN, Y, missing=-127)


def test_a_file_of_plink2_holds_these_genotypes():
    X = read_plink(PREFIX)
    assert (list(X.samples), list(X.variants), set(X.alleles)) == (SAMPLES, VARIANTS, {"G"})
    np.testing.assert_array_equal(X, WITH_NAN)
    np.testing.assert_array_equal(X[[5, 2]][:, ::-3], WITH_NAN[[5, 2], ::-3])


@pytest.mark.parametrize("stream", [None, True])
def test_it_gives_the_fit_of_the_genotypes_in_memory(stream):
    X = read_plink(f"{PREFIX}.bed")
    fit = fit_of(pickle.loads(pickle.dumps(mtfl.make_tasks(X, Y, stream=stream))))
    expected = fit_of(mtfl.make_tasks(FILLED, Y))
    assert_same_fit(fit, expected)
    assert {"rs3", "rs20"} <= set(fit.to_frame().index)
    assert_close(mtfl.predict(fit, X[:9, ::-1]), mtfl.predict(expected, FILLED[:9]))
    cohorts = [X[:30], X[30:, ::-1]], [WITH_NAN[:30], WITH_NAN[30:]]
    y = [Y[:30, 0], Y[30:, 0]]
    assert_same_fit(
        *(fit_of(mtfl.make_tasks(own, y, missing=np.nan, stream=stream)) for own in cohorts)
    )
    tuned = [
        mtfl.cross_validate(
            mtfl.lasso,
            mtfl.make_tasks(own, Y, missing=np.nan, stream=stream),
            {"lam": [0.1]},
            standardize=True,
        )
        for own in (X, WITH_NAN)
    ]
    assert_close(tuned[0].fold_errors, tuned[1].fold_errors)


def copy_with(folder, suffix, change):
    file = shutil.copytree(PREFIX.parent, folder / "copy") / f"{PREFIX.name}.{suffix}"
    file.write_bytes(change(file.read_bytes()))
    return file.with_suffix("")


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        ("bed", lambda text: text[:-1], "truncated, or belongs to another"),
        ("bed", lambda text: text[:2] + b"\0" + text[3:], "not a PLINK .bed"),
        ("bim", lambda text: text + text, "80 variants"),
        ("bim", lambda text: text[:-4], "Line 40"),
        ("fam", lambda text: text[: text.index(b"0\tperson50")], "50 samples"),
        ("fam", lambda text: text.replace(b"\t", b","), "Line 1 of"),
        ("fam", lambda text: b"", "is empty"),
    ],
)
def test_a_damaged_file_set_is_refused(suffix, change, message, tmp_path):
    prefix = copy_with(tmp_path, suffix, change)
    with pytest.raises(ValueError, match=message):
        read_plink(prefix)


def test_a_few_samples_too_few_or_too_many_are_noticed(tmp_path):
    """The size of the file does not show them."""
    with pytest.warns(UserWarning, match="62 samples, but .* 61"):
        read_plink(copy_with(tmp_path / "a", "fam", lambda text: text + b"0 one 0 0 0 -9\r\n"))
    with pytest.raises(ValueError, match=r"61 samples, but .* 62"):
        read_plink(copy_with(tmp_path / "b", "bed", lambda text: text[:-1] + b"\x0f"))


def test_absent_files_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"other\.bed does not exist"):
        read_plink(tmp_path / "other")


if __name__ == "__main__":
    print(
        "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT",
        *SAMPLES,
        sep="\t",
    )
    for place, calls in enumerate(
        np.array(["0/0", "0/1", "1/1", "./."])[np.where(GAPS, 3, COUNTS).T]
    ):
        print(1, place + 1, VARIANTS[place], *"AG...", "GT", *calls, sep="\t")
