"""Folds that respect the study, as a model sees them, and the out-of-fold predictions."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import jaxmtfl as mtfl
from tests.problems import LAM, M, N, assert_close, draw

X, Y, _ = draw(noise=0.3)
TASKS = mtfl.make_tasks(X, Y)
ROWS = np.tile(np.arange(N), (M, 1))
GROUPS = (ROWS + np.arange(M)[:, None]) // 2  # they span the tasks, at other rows in each


def validate(tasks=TASKS, **options):
    return mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [LAM]}, fit_intercept=True, **options)


def training_rows(tasks=TASKS, **options):
    """`(folds, ...)` in y's layout: the rows that each fold shows to the model."""
    seen, fit = [], mtfl.lasso(TASKS, LAM)

    def spy(train, **_):
        seen.append(np.asarray(train.sample_weight) > 0)
        return fit

    found = mtfl.cross_validate(spy, tasks, {"lam": [LAM]}, **options)
    return np.array(seen[:-1]), np.asarray(found.out_of_fold)


def test_each_row_is_held_out_once():
    train, out_of_fold = training_rows(n_folds=4)
    assert ((~train).sum(axis=0) == 1).all()
    assert ((~train).sum(axis=-1) == 4).all()
    assert np.isfinite(out_of_fold).all()
    assert not np.array_equal(train, training_rows(n_folds=4, seed=1)[0])


def test_a_shared_row_is_held_out_of_all_tasks_at_once():
    y = np.where((ROWS + np.arange(M)[:, None]) % 5 == 0, np.nan, Y)
    train, out_of_fold = training_rows(mtfl.make_tasks(X[0], y.T))
    assert not (train.any(axis=2) & (~train & ~np.isnan(y.T)).any(axis=2)).any()
    assert np.array_equal(np.isnan(out_of_fold), np.isnan(y.T))


@pytest.mark.parametrize("seed", range(5))
def test_classes_are_spread_over_the_folds(seed):
    labels = np.random.default_rng(seed).permuted(1.0 * (ROWS < 4), axis=1)
    train, _ = training_rows(mtfl.make_tasks(X, labels), n_folds=4, seed=seed)
    assert ((~train * labels).sum(axis=-1) == 1).all()
    assert ((~train).sum(axis=-1) == 4).all()


def test_a_group_is_on_one_side_in_all_tasks():
    train, out_of_fold = training_rows(groups=GROUPS)
    assert len(train) == 5
    assert ((~train).sum(axis=0) == 1).all()
    assert not any(set(GROUPS[rows]) & set(GROUPS[~rows]) for rows in train)
    assert np.isfinite(out_of_fold).all()


def test_neither_the_groups_names_nor_the_order_of_the_rows_matter():
    names = [pd.Series([f"patient {7 * g % 11}" for g in row[::-1]]) for row in GROUPS]
    turned, _ = training_rows(mtfl.make_tasks(X[:, ::-1], Y[:, ::-1]), groups=names)
    assert np.array_equal(turned[..., ::-1], training_rows(groups=GROUPS)[0])


def test_the_group_that_is_all_of_a_task_is_never_held_out():
    groups = np.vstack([GROUPS[:2], np.full(N, 3)])
    with pytest.warns(UserWarning, match="task 2.*never held out"):
        train, out_of_fold = training_rows(groups=groups)
    assert np.array_equal(train.all(axis=0), groups == 3)
    assert np.array_equal(np.isnan(out_of_fold), groups == 3)


@pytest.mark.parametrize(
    "convert",
    [
        lambda times: times / 7,
        lambda times: np.datetime64("2020-01-01") + times.astype("timedelta64[D]"),
        lambda times: [
            pd.Series(pd.Categorical.from_codes(row, list("zyxwvutsrq"), ordered=True))
            for row in times
        ],
    ],
    ids=["numbers", "dates", "ordered categories"],
)
def test_times_train_on_earlier_rows_only(convert):
    times = np.random.default_rng(0).permuted(GROUPS, axis=1)
    train, out_of_fold = training_rows(times=convert(times), n_folds=3)
    assert len(train) == 3
    assert all(times[rows].max() < times[~rows].min() for rows in train)
    assert train[0].any(axis=1).all()
    assert (np.diff(train.sum(axis=(1, 2))) > 0).all()
    assert np.array_equal(np.isnan(out_of_fold), train[0])


def test_times_wait_for_a_task_that_begins_late():
    times = ROWS + np.array([[0], [0], [13]])
    with pytest.warns(UserWarning, match="task 2 begins after most rows"):
        train, _ = training_rows(times=times)
    assert np.array_equal(train[0], times <= 13)


def test_own_folds_give_scikit_learns_out_of_fold_predictions(dtype):
    sizes, numbers = [N, 7, N - 1], np.arange(N) % 3 * 2
    designs, targets, folds = (
        [rows[:size] for rows, size in zip(array, sizes, strict=True)]
        for array in (X, Y, [numbers] * M)
    )
    found = validate(mtfl.make_tasks(designs, targets), folds=folds)
    peer = Lasso(LAM * M / 2, tol=1e-13, max_iter=10**6)
    assert found.fold_errors.shape == (3, 1)
    for ours, *task, numbers in zip(found.out_of_fold, designs, targets, folds, strict=True):
        assert ours.dtype == dtype
        assert_close(ours, cross_val_predict(peer, *task, cv=PredefinedSplit(numbers)), 1e-3)


def test_fold_minus_one_is_never_held_out():
    train, out_of_fold = training_rows(folds=ROWS % 4 - 1)
    assert np.array_equal(train.all(axis=0), ROWS % 4 == 0)
    assert np.array_equal(np.isnan(out_of_fold), ROWS % 4 == 0)


def test_any_loss_scores_the_held_out_rows():
    loss = partial(mtfl.losses.huber, delta=0.1)
    found = validate(folds=ROWS % 2, loss=loss)
    assert_close(found.error, [np.mean(loss(found.out_of_fold, Y))])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": GROUPS, "times": ROWS}, "at most one"),
        ({"groups": ROWS % 3}, "3 different values.*Lower n_folds"),
        ({"groups": ROWS * 0 + [[0], [1], [2]], "n_folds": 3}, "leave a task empty"),
        ({"groups": ROWS[0]}, "laid out like y: 3 arrays"),
        ({"groups": ROWS[:, 1:]}, "groups of task 0 has shape"),
        ({"groups": np.where(ROWS == 2, np.nan, ROWS)}, "no value in row 2"),
        ({"groups": [["a", np.nan] * 8] * M}, "no value in row 1"),
        ({"groups": [pd.array([1, None] * 8, "string")] * M}, "no value in row 1"),
        ({"times": ROWS % 2}, "two folds need 3"),
        ({"times": ROWS * [[1], [0], [1]] + [[0], [N], [0]]}, "task 1 begins so late"),
        ({"folds": ROWS * 0}, "at least two folds"),
        ({"folds": ROWS / 2}, "whole numbers"),
        ({"folds": ROWS - 2}, "whole numbers"),
        ({"folds": ROWS.astype(str)}, "whole numbers"),
        ({"folds": ROWS % 2 * [[1], [0], [1]]}, "every labelled row of task 1 in fold 0"),
    ],
)
def test_errors_name_the_argument_and_the_mend(options, message):
    with pytest.raises(ValueError, match=message):
        validate(**options)


def test_stability_selection_draws_whole_groups():
    groups, seen, fit = np.vstack([GROUPS[:2], np.full(N, 3)]), [], mtfl.lasso(TASKS, LAM)

    def spy(subsample, lam):
        jax.debug.callback(lambda rows: seen.append(np.asarray(rows) > 0), subsample.sample_weight)
        return fit

    jax.block_until_ready(mtfl.stability_selection(spy, TASKS, LAM, n_subsamples=20, groups=groups))
    jax.effects_barrier()
    assert len({rows.tobytes() for rows in seen}) > 10
    for rows in seen:
        assert not set(groups[rows]) & set(groups[~rows])
        assert len(set(groups[rows]) - {3}) in (4, 5)  # half of nine, and all that task 2 has
        assert rows[2].all()
