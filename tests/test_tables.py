"""DataFrames, in the functional API and in the estimators."""

import pickle
import warnings

import jax
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, MultiTaskLasso
from sklearn.metrics import r2_score
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxmtfl as mtfl
from jaxmtfl.pandas import from_frame
from jaxmtfl.sklearn import MTFLAutoClassifier, MTFLAutoRegressor, MTFLClassifier, MTFLRegressor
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
    rows = nw.from_native(frame).drop("y").to_native()
    model = MTFLRegressor(LAM, task_column="site").fit(rows, frame["y"])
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
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "arrow"])
def test_other_libraries_as_pandas(fitted, convert):
    frame = LONG.reset_index(drop=True)
    (weights, predict), (expected, expect) = fitted(convert(frame)), fitted(frame)
    pd.testing.assert_frame_equal(weights, expected)
    assert_close(predict(convert(frame.iloc[:, ::-1])), expect(frame))
    assert_close(expect(convert(frame.iloc[:, ::-1])), expect(frame))


def test_a_fit_is_matched_to_another_tables_names():
    table = from_frame(LONG, task="site", target="y")
    part = from_frame(LONG.query("site != 'a'").iloc[:, ::-1], task="site", target="y")
    fit = mtfl.msmtfl_at(table.tasks, LAM, fit_intercept=True)
    pd.testing.assert_frame_equal(part.weights(fit), table.weights(fit).iloc[::-1, 1:])
    predicted = part.by_row(mtfl.predict(fit, part.tasks))
    assert_close(predicted, table.predict(fit, LONG)[predicted.index])


def test_an_offset_column_is_no_feature_and_is_added_to_predictions():
    frame = LONG.assign(known=np.arange(len(LONG)), y=LONG["y"] + np.arange(len(LONG)))
    table = from_frame(frame, task="site", target="y", offset="known")
    assert list(table.feature_names) == NAMES
    assert table.by_row(table.tasks.offset).equals(frame["known"].astype(float))
    fit = mtfl.msmtfl_at(table.tasks, LAM, fit_intercept=True)
    assert_close(table.predict(fit, frame), by_functions(LONG)[1](LONG) + frame["known"])
    with pytest.raises(ValueError, match="offset of task 'b' has nan in row 3"):
        from_frame(
            frame.assign(known=frame["known"].drop(3)), task="site", target="y", offset="known"
        )


@both_ways
def test_a_missing_target_leaves_its_row_out(fitted):
    frame = LONG.assign(y=LONG["y"].astype("Float64").mask(LONG.index == 3))
    assert_close(fitted(frame)[0], fitted(LONG.drop(3))[0])


@both_ways
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x1": "007"}, "Column 'x1' holds"),
        ({"x2": LONG["x2"].astype("Float64").mask(LONG.index == 5)}, "'x2' has NaN in row 5"),
        ({"site": LONG["site"].mask(LONG.index == 5)}, "'site' names no task in row 5"),
        ({"y": LONG["y"].mask(LONG["site"] == "c")}, "task 'c' is empty"),
        ({"y": LONG["y"].mask(LONG.index == 0, np.inf)}, "y of task 'b' has inf in row 0"),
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
    expected = mtfl.autofit(mtfl.make_tasks(X, Y)).weights
    assert_close(model.coef_.T, expected)
    assert_close(model.transform(rows), rows[:, np.flatnonzero(expected.any(axis=1))])
    assert model.candidates_[0]["structure"] in model.summary_


def test_the_classifier_in_both_layouts():
    labels = np.where(Y > 0, "yes", "no")
    rows = LONG.sort_index().drop(columns="y")
    long = MTFLClassifier(0.02, model="lasso", task_column="site").fit(rows, labels.ravel())
    shared = MTFLClassifier(0.02, model="lasso").fit(X[0], labels[[0, 0, 0]].T)
    assert_close(long.coef_[1], shared.coef_[0], 1e-5)
    assert_close(long.predict_proba(rows)[:N, 1], shared.predict_proba(X[0])[:, 2], 1e-5)
    assert long.score(rows, labels.ravel()) > 0.9


FRAME = pd.DataFrame(X[0], columns=NAMES)
GAPS = np.arange(N * M).reshape(N, M) % 7 == 0


def test_a_shared_polars_table_is_matched_by_name():
    model = MTFLRegressor(LAM).fit(pl.from_pandas(FRAME), SHARED_Y)
    expected = X[0] @ model.coef_.T + model.intercept_
    assert_close(model.predict(pl.from_pandas(FRAME.iloc[:, ::-1])), expected)
    assert_close(model.transform(pl.from_pandas(FRAME.iloc[:, ::-1])), X[0][:, model.get_support()])


def test_the_warnings_of_scikit_learn():
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        MTFLRegressor(LAM).fit(FRAME, SHARED_Y).predict(X[0])
    with pytest.warns(UserWarning, match="fitted without feature names"):
        MTFLRegressor(LAM).fit(X[0], SHARED_Y).predict(FRAME)
    rows = LONG.drop(columns="y")
    with warnings.catch_warnings(action="error", category=UserWarning):
        model = MTFLRegressor(LAM, task_column="site").fit(rows, LONG["y"])
        expected = model.predict(rows)
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        assert_close(model.predict(rows.to_numpy()), expected)
    for method in (model.score, model.fit):
        with pytest.warns(UserWarning, match="The index of y"):
            method(rows, LONG["y"].sort_index())


def test_one_number_as_the_sample_weight():
    doubled = MTFLRegressor(LAM).fit(X[0], SHARED_Y, sample_weight=2.0)
    assert_close(doubled.coef_, MTFLRegressor(LAM).fit(X[0], SHARED_Y, np.full(N, 2)).coef_)
    assert doubled.score(X[0], SHARED_Y, 2.0) == pytest.approx(doubled.score(X[0], SHARED_Y))


def test_the_regressor_is_scored_on_the_labelled_entries():
    y, weight = pd.DataFrame(SHARED_Y, columns=list("abc")).mask(GAPS), np.arange(N) + 1
    model = MTFLRegressor(0.5).fit(X[0], y)
    predicted = model.predict(X[0])
    each = [
        r2_score(SHARED_Y[rows, k], predicted[rows, k], sample_weight=weight[rows])
        for k, rows in enumerate(~GAPS.T)
    ]
    assert model.score(X[0], y[list("cab")], weight) == pytest.approx(np.mean(each))
    assert model.score(X[0], y.assign(c=np.nan), weight) == pytest.approx(np.mean(each[:2]))
    assert model.score(X[0], SHARED_Y) == pytest.approx(r2_score(SHARED_Y, predicted))
    search = GridSearchCV(MTFLRegressor(), {"lam": [100, 0.03]}, cv=2, error_score="raise")
    assert search.fit(X[0, :, :3], y).best_params_ == {"lam": 0.03}


@pytest.mark.parametrize("classes", [[0, 1], [False, True], ["no", "yes"], [-1, 1]], ids=str)
def test_the_classifier_is_scored_on_the_labelled_entries(classes):
    y = np.array(classes)[1 * (SHARED_Y > 0)]
    model = MTFLClassifier(0.02, model="lasso").fit(X[0], y)
    predicted = model.predict(X[0])
    assert set(map(repr, predicted.ravel().tolist())) == set(map(repr, classes))
    assert model.classes_[1] == classes[1]
    given = np.where(GAPS, None, predicted)
    given[0], given[1, 1] = None, classes[int(predicted[1, 1] == classes[0])]
    assert model.score(X[0], given) == pytest.approx((N - 2) / (N - 1))


def test_the_multilabel_form_of_scikit_learn():
    y, model = 1 * (SHARED_Y > 0), MTFLClassifier(0.02, model="lasso")
    peer = OneVsRestClassifier(LogisticRegression()).fit(X[0], y)
    assert np.array_equal(model.fit(X[0], y).classes_, peer.classes_)
    halves = [(np.arange(N) % 2 == k).nonzero() + (np.arange(N) % 2 != k).nonzero() for k in (0, 1)]
    held_out = cross_val_predict(model, X[0], y, cv=halves, method="predict_proba")
    assert_close(held_out[1::2], model.fit(X[0, ::2], y[::2]).predict_proba(X[0, 1::2]))
    assert np.isfinite(cross_val_score(model, X[0], y, cv=halves, scoring="roc_auc")).all()


@pytest.mark.parametrize("kind", ["groups", "times", "folds"])
def test_a_studys_labels_follow_their_rows(kind):
    labels = np.tile(np.arange(N) // 6, (M, 1))
    expected = mtfl.autofit(mtfl.make_tasks(X, Y), n_folds=2, **{kind: labels})
    frame = LONG.assign(label=labels.ravel()[LONG.index])
    table = from_frame(frame, task="site", target="y", **{kind: "label"})
    assert list(table.feature_names) == NAMES
    assert np.array_equal(table.by_row(getattr(table, kind)), frame["label"])
    model = MTFLAutoRegressor(task_column="site", n_folds=2)
    model.fit(LONG.drop(columns="y"), LONG["y"], **{kind: frame["label"]})
    held_out = np.ravel(expected.out_of_fold)[LONG.index]  # NaN for the earliest times
    np.testing.assert_allclose(model.out_of_fold_, held_out, rtol=0, atol=1e-5 * np.abs(Y).max())
    with pytest.raises(ValueError, match=f"{kind} has no value in row 5"):
        from_frame(
            frame.assign(label=frame["label"].drop(5)), task="site", target="y", **{kind: "label"}
        )


def test_routed_groups_reach_the_inner_folds():
    groups, y = np.arange(N) // 2, pd.DataFrame(SHARED_Y, columns=list("abc"))
    model, params = MTFLAutoRegressor(n_folds=2), {"groups": groups}
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            model, FRAME, y, cv=GroupKFold(2), params=params, return_estimator=True
        )["estimator"][0]
    rows = next(GroupKFold(2).split(FRAME, groups=groups))[0]
    tasks = mtfl.make_tasks(FRAME.iloc[rows], y.iloc[rows])
    expected = mtfl.autofit(tasks, n_folds=2, groups=groups[rows])
    assert_close(found.out_of_fold_, expected.out_of_fold)
    assert found.summary_ == expected.summary(NAMES, list("abc"))


def test_the_self_tuning_classifier_with_a_blend():
    rows, labels = LONG.sort_index().drop(columns="y"), np.where(Y > 0, "yes", "no").ravel()
    model = MTFLAutoClassifier(task_column="site", blend=True, n_folds=2).fit(rows, labels)
    tasks = from_frame(rows.assign(y=labels == "yes"), task="site", target="y").tasks
    expected = mtfl.autofit(tasks, loss=mtfl.losses.logistic, blend=True, n_folds=2)
    assert_close(model.coef_.T, expected.weights)
    assert model.summary_ == expected.summary()
    assert np.mean(model.predict(rows) == labels) > 0.8
