"""DataFrames, in the functional API and in the estimators."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import MultiTaskLasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxmtfl as mtfl
from jaxmtfl.pandas import from_frame
from jaxmtfl.sklearn import MTFLAutoRegressor, MTFLClassifier, MTFLRegressor
from tests.problems import LAM, D, M, N, assert_close, draw

X, Y, TRUTH = draw()
NAMES = [f"x{j}" for j in range(D)]
SITES = np.repeat(["b", "c", "a"], N)
LONG = pd.DataFrame(X.reshape(-1, D), columns=NAMES).assign(site=SITES, y=Y.ravel())
LONG = LONG.sample(frac=1, random_state=0)
SHARED_Y = X[0] @ TRUTH + 0.1 * X[1, :, :M]


def by_functions(frame):
    table = from_frame(frame, task="site", target="y")
    fit = mtfl.msmtfl_at(table.tasks, LAM, fit_intercept=True)
    return table.weights(fit), lambda rows: table.predict(fit, rows)


def by_estimator(frame):
    model = MTFLRegressor(LAM, task_column="site").fit(frame.drop(columns="y"), frame["y"])
    return pd.DataFrame(model.coef_.T, model.feature_names_in_, model.tasks_), model.predict


both_ways = pytest.mark.parametrize("fitted", [by_functions, by_estimator])


@both_ways
@pytest.mark.parametrize(
    "types",
    [{}, {"site": "category"}, {"site": "string", "x0": "Float64", "y": "Float64"}],
    ids=str,
)
def test_matched_by_name_in_the_callers_order(fitted, types):
    expected = mtfl.msmtfl_at(mtfl.make_tasks(X, Y), LAM, fit_intercept=True)
    weights, predict = fitted(LONG.astype(types))
    assert list(weights.columns) == ["a", "b", "c"]
    assert_close(weights.loc[NAMES, ["b", "c", "a"]], expected.weights)
    rows = LONG.query("site != 'b'").iloc[::-1, ::-1]
    assert_close(predict(rows), np.ravel(mtfl.predict(expected, X))[rows.index])


@both_ways
def test_a_missing_target_leaves_its_row_out(fitted):
    frame = LONG.assign(y=LONG["y"].astype("Float64").mask(LONG.index == 3))
    assert_close(fitted(frame)[0], fitted(LONG.drop(3))[0])


@both_ways
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x1": "text"}, "Column 'x1' holds"),
        ({"x2": LONG["x2"].astype("Float64").mask(LONG.index == 5)}, "'x2' has NaN in row 5"),
        ({"site": LONG["site"].mask(LONG.index == 5)}, "'site' names no task in row 5"),
        ({"y": LONG["y"].mask(LONG["site"] == "c")}, "Task 'c' is empty"),
        ({"y": LONG["y"].mask(LONG.index == 0, np.inf)}, "infinite in row 0, of task 'b'"),
    ],
)
def test_errors_name_the_column_or_task(fitted, columns, message):
    with pytest.raises(ValueError, match=message):
        fitted(LONG.assign(**columns))


@both_ways
def test_errors_at_prediction(fitted):
    predict = fitted(LONG)[1]
    with pytest.raises(ValueError, match="lacks the column 'x7'"):
        predict(LONG.drop(columns="x7"))
    with pytest.raises(ValueError, match="task 'z', which the fit has not seen"):
        predict(LONG.assign(site="z"))


def test_float64_without_changing_the_settings():
    with jax.enable_x64(False):
        model = MTFLRegressor(LAM, model="l21").fit(X[0] + 1e6, SHARED_Y)
        assert not jax.config.jax_enable_x64
    peer = MultiTaskLasso(LAM * M / 2, tol=1e-14, max_iter=10**5).fit(X[0], SHARED_Y)
    assert model.coef_.dtype == np.float64
    assert_close(model.coef_, peer.coef_)


def test_grid_search_on_a_shared_design():
    pipeline = make_pipeline(StandardScaler(), MTFLRegressor()).set_output(transform="pandas")
    frame = pd.DataFrame(X[0], columns=NAMES)
    search = GridSearchCV(pipeline, {"mtflregressor__lam": [0.3, 100]}, cv=4).fit(frame, SHARED_Y)
    assert search.best_params_ == {"mtflregressor__lam": 0.3}
    assert list(search.best_estimator_.transform(frame).columns) == NAMES[:3]


def test_grid_search_on_a_long_table():
    scale = make_column_transformer(
        (StandardScaler(), NAMES), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale, MTFLRegressor(task_column="site")).set_output(
        transform="pandas"
    )
    rows = LONG.drop(columns="y")
    search = GridSearchCV(pipeline, {"mtflregressor__lam": [0.2, 100]}, cv=4).fit(rows, LONG["y"])
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    assert best.score(rows, LONG["y"]) > 0.99
    assert list(best.get_feature_names_out()) == NAMES[:3]


def test_a_long_array_and_the_self_tuning_regressor():
    rows = np.column_stack([X.reshape(-1, D), np.repeat([7, 8, 9], N)])
    model = MTFLAutoRegressor(task_column=-1).fit(rows, Y.ravel())
    assert_close(model.coef_.T, mtfl.autofit(mtfl.make_tasks(X, Y)).weights)
    assert_close(model.transform(rows), rows[:, :3])
    assert model.candidates_[0]["structure"] in model.summary_


def test_the_classifier_in_both_layouts():
    labels = np.where(Y > 0, "yes", "no")
    rows = LONG.sort_index().drop(columns="y")
    long = MTFLClassifier(0.02, model="lasso", task_column="site").fit(rows, labels.ravel())
    shared = MTFLClassifier(0.02, model="lasso").fit(X[0], labels[[0, 0, 0]].T)
    assert_close(long.coef_[1], shared.coef_[0], 1e-5)
    assert_close(long.predict_proba(rows)[:N, 1], shared.predict_proba(X[0])[:, 2], 1e-5)
    assert long.score(rows, labels.ravel()) > 0.9
