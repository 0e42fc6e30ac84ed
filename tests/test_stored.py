"""What users wrote against a release, or pickled with it, works in every later one."""

import dataclasses
import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmtfl as mtfl
from tests.problems import ROOT, assert_close, assert_same_fit, output_of, python
from tests.public_surface import public_objects, surface
from tests.release_pickles import LAM, answers, contents

STORED = ROOT / "tests" / "stored"
RELEASES = sorted(STORED.glob("*.json"))


def unpickled(name):
    return pickle.loads((STORED / name).read_bytes())


RECORDS = {
    f"{file.name.partition('-')[0]}: {name}": record
    for file in sorted(STORED.glob("*-records.pickle"))
    for name, record in unpickled(file.name).items()
}
WITH_PANDAS_3 = pytest.mark.skipif(
    int(pd.__version__.partition(".")[0]) < 3, reason="pandas reads no pickle of a later pandas"
)
NAMES = [pytest.param(n, marks=[WITH_PANDAS_3] * n.endswith("from_frame")) for n in RECORDS]


def assert_holds(today, released, is_stored, place=""):
    """Today's contents may have more attributes than the release's."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in today, f"{place}/{key} is gone"
            assert_holds(today[key], value, is_stored, f"{place}/{key}")
    elif np.asarray(released).dtype.kind == "f":
        # Even stored values may be read through a computed property.
        tol = 1e-3 if np.asarray(released).dtype == np.float32 else 1e-6
        tol *= 1e-3 if is_stored else 1
        atol = tol * np.abs(released).max(initial=0, where=np.isfinite(released))
        np.testing.assert_allclose(today, released, 0, atol, err_msg=place, strict=True)
    else:
        np.testing.assert_array_equal(today, released, err_msg=place)


def accepts_old_calls(today, released):
    def positional(parameters):
        return [p for p in parameters if " POSITIONAL" in p]

    # What was required may have been given a default.
    required = {p.rpartition(" ")[0]: p for p in released if p.endswith(" required")}
    today = [required.get(p.rpartition(" ")[0], p) for p in today]
    kept = all(
        p in today or p.replace("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD") in today for p in released
    )
    same_order = positional(today)[: len(positional(released))] == positional(released)
    return kept and same_order and not any(p.endswith(" required") for p in {*today} - {*released})


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_public_names_signatures_and_fields_stay(release):
    today, released = surface(), json.loads(release.read_text())["surface"]
    assert released.keys() - today.keys() == set()
    assert {n: today[n] for n in released if not accepts_old_calls(today[n], released[n])} == {}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_function_and_class_pickled_by_reference_loads(release):
    today = dict(public_objects())
    for name, reference in json.loads(release.read_text())["pickled"].items():
        assert pickle.loads("c{}\n{}\n.".format(*reference.split()).encode()) is today[name]
        assert pickle.loads(pickle.dumps(today[name])) == today[name]


@pytest.mark.parametrize(
    "name", ["streamed.mapped reopen", "genotypes Genotypes", "plink_files BedFile"]
)
def test_so_does_what_the_pickles_of_files_name(name):
    """Those need their files, so none is stored."""
    module, name = name.split()
    assert pickle.loads(f"cjaxmtfl._tasks.{module}\n{name}\n.".encode()).__name__ == name


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_loads_whole(name):
    value = pickle.loads(RECORDS[name]["pickle"])
    assert type(value).__name__ == RECORDS[name]["class"]
    assert repr(value)
    for copy in (value, pickle.loads(pickle.dumps(value)), jax.tree.map(lambda leaf: leaf, value)):
        assert_holds(contents(copy), RECORDS[name]["contents"], is_stored=True)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_answers_as_it_did(name):
    value = pickle.loads(RECORDS[name]["pickle"])
    assert_holds(contents(answers(value)), RECORDS[name]["answers"], is_stored=False)


def test_a_pickled_fit_is_refined_and_starts_another():
    tasks, fit, refined = (
        pickle.loads(RECORDS[f"0.2.0: {name}"]["pickle"])
        for name in ("tasks, named, shared", "lasso", "refine")
    )
    assert_same_fit(mtfl.refine(tasks, fit), refined)
    assert_same_fit(mtfl.lasso(tasks, LAM, warm_start=fit), mtfl.lasso(tasks, LAM))


def test_old_pickles_predict_as_they_did():
    stored = unpickled("0.1.0.pickle")
    for fit, expected in stored["fits"]:
        assert fit.converged
        assert_close(mtfl.predict(fit, stored["tasks"]), expected)
    for estimator, expected in stored["estimators"]:
        assert_close(estimator.predict(stored["tasks"].X), expected)
    assert stored["cross_validation"].parameters == {"lam": 0.1}
    assert stored["study"].mean("steps").shape == (1,)
    assert stored["stability"].features[0] == 1


def test_old_results_have_todays_fields():
    stored = unpickled("0.1.0.pickle")
    automatic = stored["fits"][-1][0]
    results = [stored[name] for name in ("tasks", "cross_validation", "study", "stability")]
    for result in [*results, *dict(stored["fits"]), automatic.choice, automatic.history]:
        assert all(hasattr(result, field.name) for field in dataclasses.fields(result))
        assert type(result).__name__ in repr(jax.tree.map(lambda leaf: leaf, result))
    assert automatic.choice.structure in automatic.summary()


def test_old_pickles_of_the_edges_work():
    stored = unpickled("0.1.0-edges.pickle")
    frame, estimator, labelled = (
        pd.DataFrame(stored["columns"]),
        stored["estimator"],
        stored["labelled"],
    )
    assert_close(estimator.predict(frame.iloc[:, ::-1]), stored["predictions"])
    assert_close(estimator.fit(frame, stored["y"]).predict(frame), stored["predictions"])
    fit = mtfl.lasso(labelled.tasks, 0.1, fit_intercept=True, **estimator.model_params)
    assert_close(labelled.predict(fit, frame), stored["predictions"], 1e-3)
    assert list(labelled.weights(fit)) == ["u", "v"]
    assert_close(stored["far_tasks"].X, stored["far_X"], 1e-7)
    assert stored["state"].released.shape == (3,)
    assert isinstance(stored["error"], MemoryError)


def test_a_seed_draws_the_problem_that_it_did():
    stored = unpickled("0.1.0-edges.pickle")
    options = {"columns": "normal", "shared_design": True, "correlation": 0.5, "zero_rows": 0.5}
    with jax.enable_x64(False):
        drawn = (
            mtfl.datasets.synthetic(0, 2, 4, 10),
            mtfl.datasets.synthetic(1, 2, 4, 10, **options),
        )
    for new, old in zip(drawn, (stored["synthetic"], stored["correlated"]), strict=True):
        assert_close(new.tasks.X, old.tasks.X)
        assert_close(new.tasks.y, old.tasks.y)
        assert_close(new.weights, old.weights)


def test_the_import_is_light_and_a_pickle_can_be_what_starts_it():
    code = (
        "import pickle, sys; pickle.loads(b'cjaxmtfl._base.results\\nFit\\n.');"
        "print(*{'pooch', 'scipy.io', 'pandas', 'sklearn', 'matplotlib'} & {*sys.modules})"
    )
    assert output_of(python("-c", code)).split() == []
