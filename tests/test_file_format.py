"""A file of every format version loads, and the format changes only with its version.

After raising the version, add its files: python -m tests.test_file_format
"""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxmtfl as mtfl
from jaxmtfl._io.results import KINDS, RESULTS, VERSION, stored_fields
from tests.comparisons import assert_identical, reloaded
from tests.problems import ROOT, assert_close

STORED = ROOT / "tests" / "stored"
TRUTH = np.array([[2.0, 3.0], [0, 0], [0, 0]])
FEATURES = ("dose", "age", 7)


def write_files(folder):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 3))
    y = pd.DataFrame(X @ TRUTH + 0.01 * rng.normal(size=(30, 2)), columns=["north", "south"])
    tasks, grid = mtfl.make_tasks(pd.DataFrame(X, columns=FEATURES), y), {"lam": [0.02, 0.01]}
    gaps = np.where(np.eye(30, 3), np.nan, X)
    adjusted = mtfl.make_tasks(
        gaps, y, covariates=pd.DataFrame({"site": X[:, 1] > 0}), missing=np.nan
    )
    results = [
        mtfl.path(mtfl.msmtfl_at, tasks, grid["lam"], keep_weights=True),
        mtfl.rmtfl(tasks, 0.01, 0.1),
        mtfl.dirty(tasks, 0.015, 0.01),
        mtfl.autofit(tasks),
        mtfl.inclusion(tasks),
        mtfl.cross_validate(mtfl.lasso, tasks, grid),
        mtfl.assess({"lasso": mtfl.lasso, "l21": mtfl.l21}, tasks, lam=0.01),
        prior := mtfl.learn_prior(mtfl.lasso(tasks, 0.01), tasks),
        mtfl.transfer(prior, tasks),
        mtfl.stability_selection(mtfl.lasso, tasks, 0.1, n_subsamples=4),
        mtfl.study(
            mtfl.lasso, lambda _: tasks, {"w": lambda fit, _: fit.weights[0, 0]}, seeds=2, grid=grid
        ),
    ]
    folder.mkdir()
    for result in results:
        mtfl.save(folder / f"{type(result).__name__}.npz", result)
    mtfl.save(folder / "Fit.adjusted.npz", mtfl.lasso(adjusted, 0.01, bounds=(0, None)))
    classes = mtfl.make_tasks(X, y > 0)
    mtfl.save(folder / "Fit.logistic.npz", mtfl.lasso(classes, 0.05, loss=mtfl.losses.logistic))
    genotypes, drug = (
        mtfl.datasets.read_plink(STORED / "plink2" / "study.v1"),
        pd.Series(list("ab") * 31)[:61],
    )
    with_alleles = mtfl.make_tasks(
        genotypes, np.asarray(genotypes)[:, 3] + (drug == "b").values, covariates=drug
    )
    mtfl.save(folder / "Fit.genotypes.npz", mtfl.lasso(with_alleles, 1e-3))
    models = {"sound": lambda x: x, "fragile": lambda x: 1 / x}
    options = {"conditions": {"x": [0, 2]}, "compiled": False, "n_jobs": 1}
    compared = mtfl.study(
        models, lambda _, x: x, {"twice": lambda x, _: [x, x]}, seeds=2, **options
    )
    mtfl.save(folder / "Study.compared.npz", compared)


def test_the_stored_kinds_and_fields_are_those_of_this_version():
    found = {}

    def note(value):
        found.update({k: set(v) for k, v in value.items() if k[0].isupper() and len(value) == 1})
        return value

    for file in STORED.glob(f"format-{VERSION}/*.npz"):
        with zipfile.ZipFile(file) as archive:
            json.loads(archive.read("jaxmtfl.json"), object_hook=note)
    assert found == {name: set(stored_fields(kind)) for name, kind in KINDS.items()}


def test_every_public_result_can_be_saved():
    public = [getattr(mtfl, name) for name in mtfl.__all__]
    results = {kind for kind in public if hasattr(kind, "__dataclass_fields__")}
    assert results - {mtfl.Tasks, mtfl.History, mtfl.Candidate} == set(RESULTS)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_the_files_of_each_version_load(version, tmp_path):
    loaded = {file.stem: mtfl.load(file) for file in STORED.glob(f"format-{version}/*.npz")}
    for name, result in loaded.items():
        assert type(result) is getattr(mtfl, name.partition(".")[0])
        assert_identical(reloaded(result, tmp_path), result)
    fits = [loaded[name] for name in ("RobustFit", "DirtyFit", "AutoFit", "Inclusion")]
    for fit in [*fits, loaded["CrossValidation"].fit]:
        assert_close(mtfl.predict(fit, np.eye(3)), TRUTH, 0.02)
        assert_close(mtfl.predict(fit, np.eye(3), scale="response"), TRUTH, 0.02)
        assert (fit._names.features, fit._names.tasks) == (FEATURES, ("north", "south"))
    assert_close(loaded["Fit"].weights, [TRUTH, TRUTH], 0.02)
    assert "dose" in loaded["AutoFit"].summary()
    assert loaded["AutoFit"].out_of_fold.shape == (30, 2)
    assert loaded["Inclusion"].select().tolist() == [0]
    assert loaded["Stability"].features.tolist() == [1, 0, 0]
    assert_close(loaded["Study"].mean("w"), [2, 2], 0.02)
    if version >= 3:
        fit = loaded["Fit.adjusted"]
        assert fit.covariate_names == ("site",)
        rows = [[1, 0, np.nan], [np.nan, 0, 0]]
        assert_close(mtfl.predict(fit, rows, covariates=[0, 0]), [[2, 3], [0, 0]], 0.2)
    if version >= 4:
        swapped = mtfl.datasets.read_plink(STORED / "plink2" / "kept")
        counts = np.asarray(mtfl.datasets.read_plink(STORED / "plink2" / "study.v1"))[:25, 3]
        found = mtfl.predict(loaded["Fit.genotypes"], swapped, covariates=pd.Series(["b"] * 25))
        assert np.nanmax(np.abs(found[:, 0] - counts - 1)) < 0.02
        compared = loaded["Study.compared"]
        assert compared.summary()["mean"].tolist()[-2:] == [0.5, 0.5]
        assert compared.errors[0]["where"] == {"x": 0, "model": "fragile"}
    if version >= 6:
        chances = mtfl.predict(loaded["Fit.logistic"], [[0, 0, 0], [9, 0, 0]], scale="response")
        assert_close(chances, [[0.5, 0.5], [1, 1]], 1e-3)
        assert loaded["Assessment"].summary()["value"][:2].min() > 0.99
        assert_close(mtfl.predict(loaded["Prior"], np.eye(3)), TRUTH.mean(axis=1), 0.03)
        new = mtfl.transfer(loaded["Prior"], mtfl.make_tasks(np.eye(3), [2.5, 0, 0]))
        assert_close(new.weights[:, 0], [2.5, 0, 0], 0.05)
        assert loaded["TransferFit"].old_task_names == ("north", "south")


if __name__ == "__main__":
    write_files(STORED / f"format-{VERSION}")
