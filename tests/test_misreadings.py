"""Inputs that look like something else are read rightly, or get a warning or an error."""

import pickle
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import jaxmtfl as mtfl
from jaxmtfl.sklearn import MTFLAutoRegressor, MTFLClassifier, MTFLRegressor
from tests.problems import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 12))
Y = X[:, :3] + 0.1 * RNG.normal(size=(40, 3))
ROWS = np.arange(40)
TASKS = mtfl.make_tasks(X, Y)


def held_out(tasks=TASKS, **study):
    """The out-of-fold predictions, which differ if the folds do."""
    return mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [0.01]}, n_folds=2, **study).out_of_fold


@contextmanager
def warns_once(match):
    with pytest.warns(UserWarning, match=match) as caught:
        yield
    assert len(caught) == 1


# Times as text

DAYS = pd.date_range("2020-12-10", periods=40)


@pytest.mark.parametrize("hold", [list, np.array, pd.Series, pd.Categorical, pl.Series, np.bytes_])
@pytest.mark.parametrize("texts", [list(DAYS.strftime("%m/%d/%Y")), [str(row) for row in ROWS]])
def test_times_as_other_text_than_iso_are_refused(texts, hold):
    with pytest.raises(ValueError, match=r"times.*Parse"):
        held_out(times=hold(texts))


def test_tables_and_estimators_refuse_such_times():
    frame = pd.DataFrame(X).assign(y=Y[:, 0], site=ROWS % 2, day=DAYS.strftime("%d.%m.%Y"))
    table = mtfl.pandas.from_frame(frame, task="site", target="y", times="day")
    with pytest.raises(ValueError, match=r"times.*Parse"):
        held_out(table.tasks, times=table.times)
    with pytest.raises(ValueError, match=r"times.*Parse"):
        MTFLAutoRegressor().fit(X, Y, times=frame["day"])


@pytest.mark.parametrize(
    "texts",
    [
        [str(1990 + row) for row in ROWS],
        [f"{2020 + row // 12}-{row % 12 + 1:02}" for row in ROWS],
        [f"09:{row:02}" for row in ROWS],
        DAYS.strftime("%Y%m%d"),
        [day.strftime("%Y-%m-%d" if day.day % 2 else "%Y-%m-%d %H:%M") for day in DAYS],
        [f"2021-10-31T02:{row % 20:02}+0{2 - row // 20}:00" for row in ROWS],
    ],
    ids=["years", "months", "clock", "basic", "dates and times", "clock change"],
)
def test_iso_text_is_in_the_order_of_time(texts):
    assert_close(np.nan_to_num(held_out(times=texts)), np.nan_to_num(held_out(times=ROWS)))


# Groups of several types


@pytest.mark.parametrize("hold", [list, pd.Series, lambda labels: np.array(labels, object)])
def test_groups_need_no_order(hold):
    labels = hold([[1, "1", 2.5, ("a", 1), "b"][row % 5] for row in ROWS])
    assert_close(held_out(groups=labels), held_out(groups=ROWS % 5))
    found = mtfl.stability_selection(mtfl.lasso, TASKS, 0.2, n_subsamples=2, groups=labels)
    assert (np.asarray(found.features)[:3] == 1).all()


def test_groups_may_be_a_nested_column():
    assert_close(held_out(groups=(ROWS % 5)[:, None].tolist()), held_out(groups=ROWS % 5))


def test_a_number_in_one_task_is_not_the_text_in_another():
    tasks, groups = mtfl.make_tasks([X, X[::-1]], list(Y.T[:2])), ROWS % 10
    found = held_out(tasks, groups=[groups, groups.astype(str)])
    assert_close(found, held_out(tasks, groups=[groups, groups + 10]))


# Labels in another order

FRAME = pd.DataFrame(X, index=[f"row {row}" for row in ROWS])
LABELS = pd.Series(ROWS // 10, FRAME.index)


@pytest.mark.parametrize("kind", ["groups", "times", "folds"])
def test_labels_in_another_order_warn_and_go_by_position(kind):
    tasks = mtfl.make_tasks(FRAME, Y)
    held_out(tasks, **{kind: LABELS})
    held_out(tasks, **{kind: LABELS.reset_index(drop=True)})
    for same in (tasks, pickle.loads(pickle.dumps(tasks))):
        with warns_once(f"index of {kind} has the same labels as that of X"):
            found = held_out(same, **{kind: LABELS[::-1]})
    expected = held_out(**{kind: LABELS.to_numpy()[::-1]})
    assert_close(np.nan_to_num(found), np.nan_to_num(expected))


def test_every_layout_knows_its_rows():
    y, long = pd.Series(Y[:, 0], FRAME.index), FRAME.assign(y=Y[:, 0], site=0)
    turned = LABELS[::-1]
    for tasks, groups in [
        (mtfl.make_tasks(scipy.sparse.csc_array(X), y, stream=True), turned),
        (mtfl.make_tasks(np.stack([X, X]), [y, y]), [LABELS, turned]),
        (mtfl.make_tasks({"a": FRAME, "b": X}, {"a": y, "b": y}), {"b": LABELS, "a": turned}),
        (mtfl.pandas.from_frame(long, task="site", target="y").tasks, [turned]),
    ]:
        with warns_once("index of groups"):
            mtfl.stability_selection(mtfl.lasso, tasks, 0.2, n_subsamples=1, groups=groups)


def test_a_series_of_each_tasks_labels_is_matched_by_name():
    tasks = mtfl.make_tasks({"a": X, "b": X[::-1]}, {"a": Y[:, 0], "b": Y[::-1, 1]})
    folds = {"b": ROWS % 2, "a": ROWS // 20}
    assert_close(held_out(tasks, folds=pd.Series(folds)), held_out(tasks, folds=folds))


# Masks

GAPS = np.where(RNG.random(Y.shape) < 0.2, np.nan, Y)
MASKED = np.ma.masked_equal(np.nan_to_num(GAPS, nan=-999), -999)


@pytest.mark.parametrize("nest", [list, tuple, lambda rows: [list(row) for row in rows]])
def test_masked_labels_are_missing_in_any_nesting(nest):
    np.testing.assert_array_equal(mtfl.make_tasks(np.stack([X] * 3), nest(MASKED.T)).y, GAPS.T)
    np.testing.assert_array_equal(mtfl.make_tasks(X, nest(MASKED)).y, GAPS)
    assert_close(MTFLRegressor().fit(X, nest(MASKED)).coef_, MTFLRegressor().fit(X, GAPS).coef_)
    assert mtfl.metrics.mse(nest(MASKED), Y) == 0


def test_masked_classes_are_missing():
    classes = np.ma.masked_array(np.where(MASKED.mask, -999, Y > 0), MASKED.mask)
    expected = MTFLClassifier(lam=0.02).fit(X, classes)
    assert_close(MTFLClassifier(lam=0.02).fit(X, list(classes)).coef_, expected.coef_)


MASKED_ROWS = np.ma.masked_equal(ROWS % 4, 3)
MASKED_SITES = np.ma.column_stack([MASKED_ROWS, X])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mtfl.make_tasks(list(MASKED), Y), "X of all tasks has nan"),
        (lambda: mtfl.make_tasks([list(MASKED)], [Y[:, 0]]), "X of task 0 has nan"),
        (lambda: mtfl.make_tasks(X, Y, list(abs(MASKED))), "sample_weight of task . has nan"),
        (lambda: mtfl.lasso(TASKS, 0.1, penalty_factor=MASKED_ROWS[:12]), "penalty_factor.*nan"),
        (lambda: mtfl.lasso(TASKS, np.ma.masked), "lam must be finite"),
        (lambda: mtfl.path(mtfl.lasso, TASKS, MASKED_ROWS), r"lams\[3\] is nan"),
        (lambda: mtfl.cross_validate(mtfl.lasso, TASKS, {"lam": MASKED_ROWS}), "lam.* nan"),
        (lambda: MTFLRegressor().fit(list(MASKED), Y), "NaN"),
        (lambda: MTFLRegressor(task_column=0).fit(MASKED_SITES, ROWS), "no task"),
        (lambda: held_out(groups=MASKED_ROWS), "groups has no value in row 3"),
        (lambda: held_out(folds=list(MASKED_ROWS)), "folds has no value in row 3"),
        (lambda: held_out(times=np.ma.array(DAYS.values, mask=ROWS == 3)), "no value in row 3"),
        (lambda: MTFLAutoRegressor().fit(X, Y, groups=MASKED_ROWS), "no value in row 3"),
    ],
)
def test_a_mask_elsewhere_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


# Sparse matrices that are dicts


@pytest.mark.parametrize("dok", [scipy.sparse.dok_array, scipy.sparse.dok_matrix])
@pytest.mark.parametrize("stream", [False, True])
def test_a_dok_matrix_is_no_dict_of_tasks(dok, stream):
    tasks = mtfl.make_tasks(dok(X), dok(Y), dok(np.ones_like(Y)), stream=stream)
    assert_close(mtfl.lasso(tasks, 0.1).weights, mtfl.lasso(TASKS, 0.1).weights, 1e-5)
    assert_close(MTFLRegressor().fit(dok(X), dok(Y)).coef_, MTFLRegressor().fit(X, Y).coef_, 1e-5)
    assert mtfl.metrics.mse(dok(Y), Y) == mtfl.metrics.mse(Y, dok(Y)) == 0


def test_predict_takes_a_dok_matrix():
    fit = mtfl.lasso(TASKS, 0.1)
    assert_close(mtfl.predict(fit, scipy.sparse.dok_array(X)), mtfl.predict(fit, X))


# Codes for a missing value

GENOTYPES = RNG.integers(0, 3, X.shape, np.int8)


def coded(code):
    genotypes = GENOTYPES.copy()
    genotypes[[5, 30], [7, 9]] = code
    return genotypes


@pytest.mark.parametrize("code", [-127, -9])
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "hold",
    [np.asarray, np.float32, scipy.sparse.coo_array, lambda G: pd.DataFrame(G).assign(z=X[:, 0])],
)
def test_a_code_for_missing_is_named_once(code, stream, hold):
    with warns_once(f"X has {code} .*column 7"):
        tasks = mtfl.make_tasks(hold(coded(code)), Y, stream=stream)
    assert mtfl.lasso(tasks, 0.1).converged


def test_every_entry_names_the_code():
    def long(genotypes):
        return pd.DataFrame(genotypes).assign(site=ROWS % 2, y=Y[:, 0])

    bad, model = coded(-9), MTFLRegressor().fit(GENOTYPES, Y)
    table = mtfl.pandas.from_frame(long(GENOTYPES), task="site", target="y")
    for call in [
        lambda: mtfl.make_tasks([GENOTYPES[:3], bad], [Y[:3, 0], Y[:, 0]]),
        lambda: mtfl.make_tasks(np.stack([GENOTYPES, bad, bad]), Y.T, stream=True),
        lambda: mtfl.predict(mtfl.lasso(TASKS, 0.1), bad),
        lambda: mtfl.pandas.from_frame(long(bad), task="site", target="y"),
        lambda: table.predict(mtfl.lasso(table.tasks, 0.1), long(bad)),
        lambda: MTFLRegressor().fit(bad, Y),
        lambda: model.predict(bad),
    ]:
        with warns_once("X has -9 "):
            call()


@pytest.mark.parametrize("n_rows", [5, 12, 200])
def test_ordinary_counts_and_codes_get_no_warning(n_rows):
    rng, shape = np.random.default_rng(0), (n_rows, 300)
    signed = rng.integers(-9, 10, shape)
    for design in [
        rng.integers(-1, 2, shape),
        rng.poisson(3, shape),
        rng.integers(-127, 128, shape, np.int8),
        signed,
        signed * (rng.random(shape) < 0.02),
        np.full(shape, -9),
    ]:
        with warnings.catch_warnings(action="error"):
            mtfl.make_tasks(design, np.ones(n_rows))
