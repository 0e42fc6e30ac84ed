"""What users pickled with a release opens in every later one."""

import pickle

import pytest

import jaxmtfl as mtfl
from tests.problems import ROOT, assert_close


@pytest.mark.parametrize("file", sorted(ROOT.glob("tests/stored/*.pickle")), ids=lambda p: p.stem)
def test_old_pickles_predict_as_they_did(file):
    stored = pickle.loads(file.read_bytes())
    for fit, expected in stored["fits"]:
        assert fit.converged
        assert_close(mtfl.predict(fit, stored["tasks"]), expected)
    for estimator, expected in stored["estimators"]:
        assert_close(estimator.predict(stored["tasks"].X), expected)
    assert stored["cross_validation"].parameters == {"lam": 0.1}
    assert stored["study"].mean("steps").shape == (1,)
    assert stored["stability"].features[0] == 1
