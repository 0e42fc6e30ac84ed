"""Prediction intervals."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxmtfl as mtfl
from benchmarks.intervals import CALLS, coverage
from benchmarks.splits import split
from jaxmtfl.sklearn import MTFLAutoRegressor
from tests.comparisons import reloaded
from tests.problems import assert_close

tune = partial(mtfl.cross_validate, mtfl.lasso, grid={"lam": [1e-9]}, fit_intercept=True)
means_only = partial(tune, grid={"lam": [1e30]})
NEW = np.zeros((1, 1))


def _noise(rng, sizes, spreads):
    """Tasks with nothing to predict."""
    y = [spread * rng.normal(size=n) for n, spread in zip(sizes, spreads, strict=True)]
    return mtfl.make_tasks([rng.normal(size=(n, 1)) for n in sizes], y)


def _true_coverage(fit, tasks, spreads, level=0.9):
    """Each task's, for new rows of normal noise."""
    lower, upper = (
        ndtr(np.asarray(end)[0] / spreads) for end in mtfl.predict_interval(fit, tasks, NEW, level)
    )
    return upper - lower


def test_one_task_gets_the_conformal_quantile_of_its_held_out_residuals():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(999, 2))
    tasks = mtfl.make_tasks(X, X[:, 0] + rng.standard_t(4, 999))
    tuned = tune(tasks)
    lower, upper = mtfl.predict_interval(tuned, tasks, X, 0.8)
    assert_close((lower + upper) / 2, mtfl.predict(tuned, X))
    quantile = np.sort(np.abs(tasks.y - tuned.out_of_fold)[:, 0])[799]
    assert_close(upper - lower, np.full((999, 1), 2 * quantile), 1e-3)


@pytest.mark.parametrize(
    ("sizes", "spreads"),
    [
        ([2] * 40, [1] * 40),
        ([2, 3, 5, 100] * 5, [1] * 20),
        ([40] * 6, [1e-6, 1e-3, 1, 1, 1e3, 1e6]),
        ([15] * 30, [1e-3, 1e3] + [1] * 28),
        ([30] * 10, [1, 3] * 5),
    ],
    ids=["two rows", "unequal", "units", "two odd units", "noise"],
)
def test_each_kind_of_task_is_covered(sizes, spreads, dtype):
    draws = [_noise(np.random.default_rng(seed), sizes, spreads) for seed in range(20)]
    found = np.mean([_true_coverage(means_only(own), own, np.array(spreads)) for own in draws], 0)
    kinds = pd.Series(found).groupby([sizes, spreads]).mean()
    assert kinds.between(0.82, 0.96).all(), kinds


def test_the_fewest_rows_and_equal_targets_get_finite_widths():
    X = [[[0.0], [1.0]], [[0.0], [1.0]], [[2.0]]]
    tasks = mtfl.make_tasks(X, [[1.0, 2.0], [5.0, 5.0], [3.0]])
    for fit in means_only(tasks), mtfl.autofit(tasks):
        narrow, wide = (
            np.subtract(*mtfl.predict_interval(fit, tasks, NEW, c)[::-1]) for c in (0.9, 0.99)
        )
        assert ((narrow > 0.5) & (narrow < wide) & (wide < 100)).all()


@pytest.mark.parametrize("call", [means_only, mtfl.autofit], ids=["cross_validate", "autofit"])
def test_new_groups_are_covered_where_rows_are_near_copies(call):
    found, subject = [], np.arange(120) // 10
    for rng in map(np.random.default_rng, range(60 if call is means_only else 8)):
        y = rng.normal(size=(12, 2))[subject] + 0.01 * rng.normal(size=(120, 2))
        tasks = mtfl.make_tasks(rng.normal(size=(12, 1))[subject], y)
        found.append(_true_coverage(call(tasks, groups=subject), tasks, 1))
    assert 0.885 - 0.05 * (call is mtfl.autofit) < np.mean(found) < 0.96


def test_widths_follow_the_names_and_not_the_scale_of_the_weights(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(50, 2)), columns=["a", "b"])
    y = pd.DataFrame(rng.normal(size=(50, 2)) * [1, 100], columns=["small", "large"]).mask(
        np.eye(50, 2) > 0
    )
    tasks, light = (mtfl.make_tasks(X, y, w, offset=X["a"]) for w in (1, 1e-4))
    tuned = reloaded(tune(tasks, folds=np.arange(50) % 5), tmp_path)
    upper = np.asarray(mtfl.predict_interval(tuned, tasks, X, offset=2)[1])
    named = mtfl.predict_interval(tuned, tasks, {"large": X[["b", "a"]]})[1]
    assert_close(named["large"] + 2, upper[:, 1])
    assert_close(
        mtfl.predict_interval(tune(light, folds=np.arange(50) % 5), light, X)[1] + 2, upper
    )


def test_a_trace_gives_the_eager_intervals(dtype):
    rng, groups = np.random.default_rng(0), [np.arange(n) // 2 for n in (6, 9, 60)]
    tasks = _noise(rng, (6, 9, 60), (1, 2, 100))
    tuned = tune(tasks, groups=groups)
    expected = [mtfl.predict_interval(tuned, tasks, NEW, level) for level in (0.5, 0.9)]
    levels = np.array([0.5, 0.9], dtype)
    found = jax.jit(jax.vmap(mtfl.predict_interval, (None, None, None, 0)))(
        tuned, tasks, NEW, levels
    )
    assert_close(np.swapaxes(found, 0, 1), expected, 1e-4)
    assert_close(jax.jit(partial(mtfl.predict_interval, tuned, tasks))(NEW), expected[1], 1e-4)


def test_a_compiled_study_measures_the_coverage():
    def generate(key):
        X, noise = jax.random.normal(key, (2, 2, 240))
        y = X + noise * np.array([[1.0], [10.0]])
        return mtfl.make_tasks(X[:, :40, None], y[:, :40]), X[:, 40:, None], y[:, 40:]

    def covered(tuned, data):
        lower, upper = mtfl.predict_interval(tuned, *data[:2])
        return ((lower <= data[2]) & (data[2] <= upper)).mean(axis=1, dtype=float)

    study = mtfl.study(tune, generate, {"covered": covered}, seeds=40)
    assert_close(study.mean("covered"), [0.9, 0.9], 0.03)


def test_other_results_losses_and_tasks_are_refused():
    rng = np.random.default_rng(0)
    tasks, others, fewer = (_noise(rng, sizes, (1, 1)) for sizes in [(9, 9), (9, 9), (9, 8)])
    classes, tuned = mtfl.make_tasks(tasks.X, [y > 0 for y in tasks.y]), tune(tasks)
    single = mtfl.make_tasks([[[1.0]]], [[1.0]])
    for fit, given, message in [
        (tuned.fit, tasks, "whole result of cross_validate or autofit"),
        (mtfl.inclusion(tasks), tasks, "whole result of cross_validate or autofit"),
        (replace(tuned, out_of_fold=None), tasks, "no held-out predictions"),
        (
            tune(classes, grid={"lam": [1.0]}, loss=mtfl.losses.logistic),
            classes,
            'scale="response"',
        ),
        (tuned, others, "for other rows"),
        (tuned, fewer, "for other tasks"),
        (mtfl.autofit(single), single, "No row could be held out"),
    ]:
        with pytest.raises(ValueError, match=message):
            mtfl.predict_interval(fit, given, NEW)
    for level in 0, 1, 90, np.nan, "0.9":
        with pytest.raises(ValueError, match="coverage must be a number between 0 and 1"):
            mtfl.predict_interval(tuned, tasks, NEW, level)


def test_long_tables_and_estimators_give_the_same_intervals():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=60), "site": rng.choice(["b", "a"], 60)})
    frame["y"] = frame["x"] + rng.normal(size=60) * np.where(frame["site"] == "a", 1, 20)
    table, new = mtfl.pandas.from_frame(frame, task="site", target="y"), frame[::-7]
    fit = mtfl.autofit(table.tasks)
    found = table.predict_interval(fit, new, 0.8)
    ends = np.asarray(mtfl.predict_interval(fit, table.tasks, new[["x"]], 0.8))
    assert_close(found, np.where(new["site"] == "a", ends[..., 0], ends[..., 1]).T)
    assert found.index.equals(new.index)
    estimator = MTFLAutoRegressor(task_column="site").fit(frame[["x", "site"]], frame["y"])
    assert_close(np.transpose(estimator.predict_interval(new[["x", "site"]], 0.8)), found)
    counts = MTFLAutoRegressor(loss="poisson").fit(frame[["x"]], frame["y"].abs().round())
    with pytest.raises(ValueError, match="squared or the Huber loss"):
        counts.predict_interval(new[["x"]])


@pytest.mark.parametrize("name", ["school", "crime"])
def test_real_tasks_of_unequal_size_are_covered(name, data_folder):
    assert 0.87 < coverage(CALLS["autofit"], split(name, 3))[0] < 0.94
