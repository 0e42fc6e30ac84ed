"""Folds on data with few different rows, in which separate samples are alike by chance."""

import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import expit, softmax

import jaxmtfl as mtfl
from jaxmtfl._tuning.folds import make_folds
from jaxmtfl.sklearn import MTFLAutoClassifier
from tests.problems import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:The least error is at the end")

N = 1000
LOGISTIC = {"loss": mtfl.losses.logistic, "fit_intercept": True}


def yes_or_no(d, kind="classes", n=N, seed=0):
    """X, y, and the other arguments of the tasks and of the model."""
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 2, (n, d)).astype(float)
    linear = -0.5 + X[:, :2] @ [1.5, -1][:d]
    chances = softmax(np.outer(linear, [1, 0, -1]), axis=1)
    y, loss = {
        "classes": (rng.binomial(1, expit(linear)), "logistic"),
        "counts": (rng.poisson(np.exp(linear)), "poisson"),
        "ratings": (np.round(5 + linear + rng.normal(size=n)), "squared"),
        "robust ratings": (np.round(5 + linear + rng.normal(size=n)), "huber"),
        "claims": (rng.binomial(1, expit(linear - 1)) * rng.exponential(size=n), "squared"),
        "no noise": (X[:, 0], "squared"),
        "three classes": (rng.multinomial(1, chances), "multinomial"),
        "years": (np.ceil(3 * rng.exponential(np.exp(-linear))).clip(0, 5), "cox"),
    }[kind]
    more = {"event": y < 5} if loss == "cox" else {}
    return X, y, more, {"loss": getattr(mtfl.losses, loss), "fit_intercept": True}


def fold_numbers(tasks, seed=0):
    return np.array([fold.held_out for fold in make_folds(tasks, 5, seed).folds]).argmax(axis=0)


@pytest.mark.parametrize("d", [1, 3, 8])
@pytest.mark.parametrize(
    "kind",
    [
        "classes",
        "counts",
        "ratings",
        "robust ratings",
        "claims",
        "no noise",
        "three classes",
        "years",
    ],
)
def test_the_default_folds_tune_as_random_ones(kind, d):
    X, y, more, options = yes_or_no(d, kind)
    tune = partial(mtfl.cross_validate, mtfl.lasso, mtfl.make_tasks(X, y, **more), **options)
    default, plain = tune(), tune(folds=np.arange(N) % 5)
    assert_close(default.fit.weights, plain.fit.weights, 0.2)
    assert default.error.min() == pytest.approx(plain.error.min(), rel=0.02, abs=1e-4)
    assert default.error.min() < default.null_error


def test_autofit_a_long_table_and_a_trace_find_the_log_odds(dtype):
    X, y, _, options = yes_or_no(3)
    tasks, table = mtfl.make_tasks(X, y), pd.DataFrame(X, columns=[*"abc"]).assign(site="north")
    found = [
        mtfl.autofit(tasks, **options).weights[:, 0],
        MTFLAutoClassifier(task_column="site").fit(table, y).coef_[0],
        jax.jit(partial(mtfl.cross_validate, mtfl.lasso, **options))(tasks).fit.weights[:, 0],
    ]
    assert_close(found, [mtfl.lasso(tasks, 0, **options).weights[:, 0]] * 3, 0.1)


def test_features_that_are_constant_within_a_site_are_discrete_too():
    rng = np.random.default_rng(0)
    site = rng.integers(0, 6, N)
    tasks = mtfl.make_tasks(rng.normal(size=(6, 20))[site], rng.binomial(1, 0.1 + site / 7))
    tuned = mtfl.cross_validate(mtfl.lasso, tasks, **LOGISTIC)
    assert tuned.error.min() < 0.9 * tuned.null_error


def test_the_folds_do_not_flatter_features_that_are_noise():
    """Folds that were spread evenly over the cells would all share the noise of the whole."""
    gains = []
    for seed in range(10):
        X, y = yes_or_no(3, seed=seed)[0], yes_or_no(3, "ratings", seed=seed + 10)[1]
        tasks, options = mtfl.make_tasks(X, y), {"fit_intercept": True}
        tuned = mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [1e-6]}, **options)
        gains.append(N * (1 - tuned.error[0] / tuned.null_error))
    assert np.mean(gains) < -1  # each useless feature costs about 1, and a leak would gain it


def test_the_folds_of_chance_repeats_depend_on_the_seed_alone():
    X, y, *_ = yes_or_no(3, "ratings", n=200)

    def contents(X, y, hold=np.asarray, seed=0):
        tasks = mtfl.make_tasks(hold(X), y, stream=hold is not np.asarray)
        return sorted(map(tuple, np.column_stack([X, y, fold_numbers(tasks, seed)])))

    assert contents(X, y) == contents(X[::-1], y[::-1]) == contents(X, y, scipy.sparse.csr_array)
    assert contents(X, y) != contents(X, y, seed=1)
    tasks = mtfl.make_tasks(X, y)
    traced = jax.jit(lambda own: [fold.held_out for fold in make_folds(own, 5, 0).folds])(tasks)
    assert np.array_equal(np.argmax(traced, axis=0), fold_numbers(tasks))


@pytest.mark.parametrize("n_copies", [2, 30])
@pytest.mark.parametrize("kind", ["continuous", "one feature", "classes", "genotypes", "rounded"])
def test_true_duplicates_share_a_fold(kind, n_copies):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 40)), rng.normal(size=100)
    X, y = {
        "continuous": (X[:, :2], y),
        "one feature": (X[:, :1], y > 0),
        "classes": (X[:, :2], y > 0),
        "genotypes": (X.clip(-1, 1).round() + 1, y > 0),
        "rounded": (X[:, :6].round(1), y.round()),
    }[kind]
    numbers = fold_numbers(mtfl.make_tasks(np.tile(X, (n_copies, 1)), np.tile(y, n_copies)))
    assert np.array_equal(numbers, np.tile(fold_numbers(mtfl.make_tasks(X, y)), n_copies))


def test_duplicates_with_discrete_features_and_a_continuous_target_share_a_fold():
    X, y = yes_or_no(3, n=100)[0], np.random.default_rng(1).normal(size=100)
    numbers = fold_numbers(mtfl.make_tasks(np.tile(X, (2, 1)), np.tile(y, 2)))
    assert np.array_equal(numbers[:100], numbers[100:])


def test_continuous_rows_keep_the_folds_of_the_earlier_releases():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 3)), rng.normal(size=20)
    assert "".join(map(str, fold_numbers(mtfl.make_tasks(X, y)))) == "13040223223311140404"
    assert "".join(map(str, fold_numbers(mtfl.make_tasks(X, y > 0)))) == "03043210423241310214"


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("form", ["counts", "shares", "means"])
def test_a_table_of_counts_gets_a_warning(form, d):
    X, y, _, options = yes_or_no(d)
    rows, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
    features, y = rows[:, :-1], rows[:, -1]
    if form == "means":
        totals = counts[::2] + counts[1::2]
        features, y, counts = features[::2], counts[1::2] / totals, totals
    tasks = mtfl.make_tasks(features, y, counts / N if form == "shares" else counts)
    for tune in (partial(mtfl.cross_validate, mtfl.lasso), mtfl.autofit):
        with pytest.warns(UserWarning, match="table of counts.*a row of its own"):
            tune(tasks, **options)


@pytest.mark.parametrize(("d", "n"), [(3, 200), (8, 200), (8, 30), (30, 30)])
def test_weighted_samples_get_none(d, n):
    X, y, *_ = yes_or_no(d, n=n)
    with warnings.catch_warnings(action="error"):
        assert len(make_folds(mtfl.make_tasks(X, y, 1 + np.arange(n) % 50), 5, 0).folds) == 5
