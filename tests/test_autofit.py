"""What `autofit` chooses, blends and reports."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxmtfl as mtfl
from jaxmtfl._tuning.task_variances import task_variances
from jaxmtfl.sklearn import MTFLAutoRegressor
from reference import real_data
from tests.problems import D, M, N, assert_close, assert_same_fit, draw

X, Y, TRUTH = draw(noise=0.3)
TASKS = mtfl.make_tasks(X, Y)
LABELS = 1.0 * (Y > 0)
classify = partial(mtfl.autofit, loss=mtfl.losses.logistic)


def error_of(fit, structure):
    return min(each.error for each in fit.candidates if each.structure == structure)


def test_autofit_is_deterministic_and_explains_itself():
    fit = mtfl.autofit(TASKS)
    assert np.array_equal(fit.weights, mtfl.autofit(TASKS).weights)
    assert np.array_equal(fit.weights != 0, TRUTH != 0)
    summary = fit.summary([f"x{j}" for j in range(D)])
    assert summary.startswith(f"Chose {fit.choice.structure}")
    assert "3 of 20 features selected:\n  x0: all tasks" in summary
    assert all(f"{candidate.error:.4g}" in summary for candidate in fit.candidates)
    assert_close(jax.jit(mtfl.predict)(fit, X), mtfl.predict(fit, X))


def test_autofit_answers_in_the_users_units():
    x_unit, y_unit = np.geomspace(1e-4, 1e4, D), np.array([1e-3, 1, 1e5])
    fit = mtfl.autofit(mtfl.make_tasks(X * x_unit + 5 * x_unit, (Y - 2) * y_unit[:, None]))
    plain = mtfl.autofit(TASKS)
    assert_close(np.asarray(fit.weights) * x_unit[:, None] / y_unit, plain.weights)
    predicted = np.asarray(mtfl.predict(fit, (X + 5) * x_unit)) / y_unit[:, None] + 2
    assert_close(predicted, mtfl.predict(plain, X))


def test_autofit_finds_weights_that_the_tasks_share():
    weights = np.random.default_rng(0).normal(size=D)
    fit = mtfl.autofit(mtfl.make_tasks(X, X @ weights + 0.1 * draw(1)[0][..., 0]))
    assert fit.choice.structure in ("common+ridge", "common+sparse", "pooled", "related")
    assert_close(np.asarray(fit.weights).T, [weights] * M, 0.1)


def test_autofit_shows_progress(capsys):
    mtfl.autofit(TASKS, progress=True)
    assert "autofit" in capsys.readouterr().err


def test_little_noise_gives_the_true_support():
    X, Y, truth = draw()
    assert np.array_equal(mtfl.autofit(mtfl.make_tasks(X, Y)).weights != 0, truth != 0)


def test_the_error_is_that_of_the_out_of_fold_predictions():
    fit = mtfl.autofit(TASKS)
    errors = np.square(np.asarray(fit.out_of_fold) - Y).mean(axis=1) / Y.var(axis=1)
    assert_close(fit.choice.error, errors.mean())


def test_groups_cure_the_leak_between_a_subjects_rows():
    rng, subject = np.random.default_rng(0), np.arange(80) // 4
    features = rng.normal(size=(20, 40))[subject] + 0.01 * rng.normal(size=(80, 40))
    labels = rng.normal(size=(20, M))[subject] + 0.01 * rng.normal(size=(80, M))
    tasks = mtfl.make_tasks(features, labels)
    assert mtfl.autofit(tasks).choice.error < 0.1
    assert 0.85 < mtfl.autofit(tasks, groups=subject).choice.error < 1.25


def test_times_leave_the_first_period_unpredicted():
    fit = mtfl.autofit(TASKS, times=np.tile(np.arange(N), (M, 1)), n_folds=3, blend=True)
    assert np.array_equal(np.isnan(fit.out_of_fold), [np.arange(N) < 4] * M)


def test_an_offset_is_a_known_part_of_y():
    offset = 10 * draw(1)[1]
    shifted, plain = (
        mtfl.autofit(mtfl.make_tasks(X, Y + offset, offset=offset)),
        mtfl.autofit(TASKS),
    )
    assert_same_fit(shifted, plain)
    assert_close(shifted.out_of_fold, np.asarray(plain.out_of_fold) + offset)


def test_an_offset_is_a_known_part_of_the_log_odds():
    offset = draw(1)[1]
    labels = 1.0 * (np.random.default_rng(0).random(Y.shape) < expit(offset))
    known, unknown = (classify(mtfl.make_tasks(X, labels, offset=o)) for o in (offset, None))
    assert known.choice.error < 0.9 * unknown.choice.error


def test_a_blend_is_one_matrix_and_gives_its_shares():
    rng = np.random.default_rng(0)
    tasks = mtfl.make_tasks(X, Y + X @ rng.normal(0, 0.4, D) + rng.normal(size=Y.shape))
    fit = mtfl.autofit(tasks, blend=True)
    blend, *members = fit.candidates
    shares = [member.share for member in members if member.share]
    assert (blend.structure, fit.weights.shape, bool(fit.converged)) == ("blend", (D, M), True)
    assert len(shares) > 1
    assert min(shares) > 0
    assert_close(sum(shares), 1)
    assert all(f"{share:.0%}" in fit.summary() for share in shares)
    y = np.asarray(tasks.y)
    assert_close(blend.error, np.mean((np.asarray(fit.out_of_fold) - y).T ** 2 / y.var(axis=1)))
    assert blend.error < min(member.error for member in members)


def test_names_reach_the_summary():
    frame = pd.DataFrame(X[0]).add_prefix("gene")
    fit = mtfl.autofit(mtfl.make_tasks(frame, pd.DataFrame(X[0] @ TRUTH, columns=[*"abc"])))
    assert "gene0: all tasks" in fit.summary()
    assert_close(mtfl.predict(fit, frame.iloc[:, ::-1]), X[0] @ TRUTH, 1e-3)


def test_rare_classes_and_tasks_of_one_class_survive(dtype):
    labels = np.vstack([LABELS[0], np.arange(N) == 3, np.ones(N)])
    fit = classify(mtfl.make_tasks(X, labels), blend=True)
    assert fit.converged
    assert np.isfinite([candidate.error for candidate in fit.candidates]).all()
    log_odds = np.asarray(fit.out_of_fold, float)
    assert_close(fit.choice.error, np.mean(np.logaddexp(0, log_odds) - labels * log_odds), 1e-5)
    chances = expit(np.asarray(mtfl.predict(fit, X)))
    assert chances[1].mean() < 0.2
    assert 0.8 < chances[2].min() <= chances[2].max() < 0.9999


def test_the_logistic_loss_refuses_other_labels():
    with pytest.raises(ValueError, match="labels 0 and 1"):
        classify(TASKS)


def test_the_huber_loss_shrugs_off_outliers():
    designs, y, truth = draw(n=60)
    y[:, :3] += 100
    fit = mtfl.autofit(mtfl.make_tasks(designs, y), loss=mtfl.losses.huber)
    assert_close(fit.weights, truth, 0.3)


def test_a_feature_seen_once_gets_no_large_weight():
    rng = np.random.default_rng(0)
    features = np.hstack([rng.normal(size=(60, 10)), np.eye(60)[:, :30]])
    y = features[:, :10] @ rng.normal(size=(10, M)) + rng.normal(size=(60, M))
    weights = np.abs(mtfl.autofit(mtfl.make_tasks(features, y)).weights)
    assert weights[10:].max() < 0.5 * weights[:10].max()


def test_a_constant_task_does_not_decide_for_the_others():
    designs, y, truth = draw(m=4, noise=0.3)
    y[3] = 5
    assert_close(mtfl.autofit(mtfl.make_tasks(designs, y)).weights[:, :3], truth[:, :3], 0.2)


def test_a_task_borrows_from_the_tasks_like_it():
    rng = np.random.default_rng(0)
    designs, weights = rng.normal(size=(8, 30, D)), np.repeat(rng.normal(size=(2, D)), 4, axis=0)
    y = np.einsum("mnd,md->mn", designs, weights) + rng.normal(size=(8, 30))
    fit = mtfl.autofit(mtfl.make_tasks(designs, y))
    assert fit.choice.structure == "related"
    assert fit.choice.error < 0.8 * error_of(fit, "common+ridge")


def test_tasks_on_the_same_rows_inform_each_others_missing_labels():
    rng = np.random.default_rng(0)
    features, weights = rng.normal(size=(100, 8)), rng.normal(size=(8, M))
    y = features @ weights + rng.normal(size=(100, 1)) + 0.1 * rng.normal(size=(100, M))
    y[30:, 0] = np.nan
    fit = mtfl.autofit(mtfl.make_tasks(features, y))
    assert fit.choice.structure.endswith("+filled")


def test_school_beats_a_pooled_least_squares_fit(data_folder):
    train, test = mtfl.datasets.train_test_split(0, real_data.school(), 0.3)
    (X_train, y_train), (X_test, y_test) = (
        (np.concatenate(part.X), np.concatenate(part.y)) for part in (train, test)
    )
    pooled = X_test @ np.linalg.lstsq(X_train, y_train)[0]
    fit = mtfl.autofit(train)
    assert fit.converged
    ours = np.concatenate(mtfl.predict(fit, test))
    assert np.mean((ours - y_test) ** 2) < 0.98 * np.mean((pooled - y_test) ** 2)


def test_hiv_gives_every_candidate_an_error_in_silence(data_folder, capfd):
    tasks, patients = real_data.hiv(), real_data.hiv_patients()
    place = np.random.default_rng(702).permutation(patients.max() + 1)[patients]
    train, (features, y) = place < np.sort(place)[326], map(np.asarray, (tasks.X, tasks.y))
    fit = mtfl.autofit(mtfl.make_tasks(features[train], y[train]), progress=False)
    assert capfd.readouterr() == ("", "")
    assert np.isfinite([candidate.error for candidate in fit.candidates]).all()
    missed = np.asarray(mtfl.predict(fit, features[~train])) - y[~train]
    assert np.mean(np.nanmean(missed**2, axis=0) / np.nanvar(y[~train], axis=0)) < 0.4


def dense_tasks():
    weights = np.random.default_rng(0).normal(size=D)
    return X, X @ weights + 0.1 * draw(1)[0][..., 0]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_sparse_fit_is_of_a_structure_that_selects(loss):
    designs, y = dense_tasks()
    tasks = mtfl.make_tasks(designs, y if loss == "squared" else 1.0 * (y > 0))
    fit = mtfl.autofit(tasks, sparse=True, loss=getattr(mtfl.losses, loss))
    names = {candidate.structure for candidate in fit.candidates}
    assert {"lasso", "pooled"} <= names
    assert not any("ridge" in name or "common" in name or "related" in name for name in names)
    assert fit.lam == pytest.approx(fit.choice.parameters["lam"])
    assert "sparse=True" not in fit.summary()


def test_a_dense_winner_names_the_best_sparse_candidate_and_its_cost():
    designs, _, _ = draw(n=30)
    weights = np.random.default_rng(0).normal(size=(M, D))
    y = np.einsum("mnd,md->mn", designs, weights) + 2 * draw(1, n=30)[0][..., 0]
    fit = mtfl.autofit(mtfl.make_tasks(designs, y))
    assert fit.choice.structure in ("ridge", "common+ridge", "related")
    best = next(each for each in fit.candidates if each.structure in ("lasso", "l21", "multistage"))
    cost = f"{best.error / fit.choice.error - 1:+.1%}"
    assert (
        f"sparse structure is {best.structure}, with about {best.n_selected:.0f}" in fit.summary()
    )
    assert cost in fit.summary()
    assert cost in repr(fit)


def test_an_estimator_can_keep_to_sparse_structures():
    designs, y = dense_tasks()
    table = np.column_stack([np.repeat(range(M), N), np.concatenate(designs)])
    estimator = MTFLAutoRegressor(task_column=0, sparse=True).fit(table, y.ravel())
    assert not any("ridge" in candidate["structure"] for candidate in estimator.candidates_)


def test_sparse_departures_from_common_weights_are_found():
    rng = np.random.default_rng(1)
    weights = rng.normal(0, 0.3, (60, 1)) + rng.normal(0, 1.5, (60, 6)) * (
        rng.random((60, 6)) < 0.02
    )
    designs = rng.normal(size=(6, 40, 60))
    y = np.einsum("mnd,dm->mn", designs, weights) + rng.normal(0, 0.7, (6, 40))
    fit = mtfl.autofit(mtfl.make_tasks(designs, y))
    assert error_of(fit, "common+sparse") < 0.8 * error_of(fit, "common+ridge")


def small_tasks(seed):
    """Alike tasks, of which most have two rows. In one of those the targets nearly agree."""
    rng = np.random.default_rng(seed)
    weights, sizes = rng.normal(size=10) / 3, [30] * 3 + [2] * 15
    designs = [rng.normal(size=(n, 10)) for n in sizes]
    y = [x @ weights + 0.5 * rng.normal(size=len(x)) for x in designs]
    y[-1][1] = y[-1][0] + 10.0 ** (-2 - 2 * seed)
    return designs, y, weights


@pytest.mark.parametrize("seed", range(3))
def test_two_close_targets_do_not_decide_for_all_tasks(seed):
    designs, y, weights = small_tasks(seed)
    fit = mtfl.autofit(mtfl.make_tasks(designs, y))
    assert (
        np.square(np.asarray(fit.weights).T - weights).sum(axis=1).mean() < 0.2 * weights @ weights
    )
    assert fit.choice.error < 0.7


def test_small_tasks_in_other_units_keep_variances_of_their_own():
    n_rows, units = np.array([2, 30, 5, 30, 5, 30]), 100.0 ** np.arange(6)
    variances = np.array([1e-4, 1, 1, 1, 1, 1]) * units
    found = task_variances(variances, n_rows)
    assert np.array_equal(found[1::2], variances[1::2])
    assert found[0] > 3 * variances[0]
    assert (abs(np.log(found / units)[1:]) < np.log(2)).all()
    assert np.array_equal(task_variances(variances, n_rows + 10), variances)


def test_a_sparse_fit_takes_stages_that_drop_features_at_about_the_same_error():
    """Many rows, of falling size, that all tasks use."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(150, 120))
    weights = rng.normal(size=(120, 6)) / np.arange(1, 121)[:, None]
    tasks = mtfl.make_tasks(design, design @ weights + rng.normal(size=(150, 6)))
    fit = mtfl.autofit(tasks, sparse=True)
    convex = next(each for each in fit.candidates if each.structure == "l21")
    assert fit.choice.structure == "l21+stages"
    assert fit.choice.parameters["released_factor"] > 0
    assert fit.choice.n_selected < 0.7 * convex.n_selected
    assert fit.choice.error <= 1.01 * convex.error


def test_the_pilot_of_a_refined_fit_keeps_no_share_of_the_penalty():
    """On this draw a released factor wins the folds, and then misses a task's support."""
    tasks, truth = mtfl.datasets.synthetic(1002, noise=0.05)
    assert mtfl.metrics.l21_error(truth, mtfl.autofit(tasks, fit_intercept=False).weights) < 4
