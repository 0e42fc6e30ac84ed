"""Tasks from moments and from scores."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxmtfl as mtfl
from tests.comparisons import assert_gradient_matches, reloaded
from tests.problems import LAM, MODELS, D, M, assert_close, draw

NAMES, TASKS = [f"x{j}" for j in range(D)], ["a", "b", "c"]


def moments(X, y):
    """Of stacked arrays, or of a shared X with stacked y."""
    X, y = X - X.mean(axis=-2, keepdims=True), y - y.mean(axis=-1, keepdims=True)
    return (
        X.mT @ X,
        (y[:, None] @ X.reshape(-1, *X.shape[-2:]))[:, 0].T,
        (y * y).sum(axis=1),
        y.shape[1],
    )


def both(n, shared=False):
    X, y, W = draw(n=n, noise=0.5)
    X[..., 5], X[..., 6], X[..., 7] = 3.0, X[..., 6] * 1e-3, X[..., 7] + 50
    if shared:
        X, y = X[0], (X[0] @ W).T + y - np.einsum("mnd,dm->mn", X, W)
    return mtfl.tasks_from_moments(*moments(X, y)), mtfl.make_tasks(X, y.T if shared else y)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("n", [16, 60])
def test_moments_give_the_fits_of_the_rows(n, shared):
    tasks, rows = both(n, shared)
    assert len(tasks._buckets[0].X) == (1 if shared else M)
    assert_close(tasks.n_samples, rows.n_samples, 1e-12)
    calls = [partial(model, lam=LAM, tol=1e-12) for model in MODELS.values()]
    calls += [
        lambda t, **o: mtfl.refine(t, mtfl.msmtfl_at(t, LAM, **o)),
        partial(mtfl.path, mtfl.lasso),
    ]
    for call in [*calls, mtfl.inclusion]:
        fit, expected = call(tasks, fit_intercept=True), call(rows, fit_intercept=True)
        # On the way, shared rows also show `inclusion` how the tasks' residuals are correlated.
        assert_close(
            fit.weights, expected.weights, 1e-3 if call is mtfl.inclusion and shared else 1e-8
        )
        assert np.array_equal(fit.status, expected.status)
        assert np.abs(fit.intercept).max() < 1e-12
    fit = mtfl.lasso(rows, LAM, fit_intercept=True)
    assert_close(mtfl.lasso(tasks, LAM).weights, fit.weights, 1e-8)
    assert_close(mtfl.lambda_max(tasks), mtfl.lambda_max(rows, fit_intercept=True), 1e-12)
    loss = mtfl.losses.mean_loss(fit.weights, rows, fit.intercept)
    assert_close(mtfl.losses.mean_loss(fit.weights, tasks), loss, 1e-10)


def test_moments_in_float32_and_with_unequal_counts():
    X, y, _ = draw(n=60)
    xtx, xty, yty, _ = moments(X[0], y)
    n = np.array([60, 90, 200])
    centred = [np.pad(a - a.mean(axis=0), [(0, 140), (0, 0)]) for a in (X[0], y.T)]
    rows = mtfl.make_tasks(*centred, np.arange(200)[:, None] < n)
    expected = mtfl.msmtfl_at(rows, LAM).weights
    assert_close(
        mtfl.msmtfl_at(mtfl.tasks_from_moments(xtx, xty, yty, n), LAM).weights, expected, 1e-8
    )
    with jax.enable_x64(False):
        narrow = (a.astype("float32") for a in (xtx, xty, yty))
        fit = mtfl.msmtfl_at(mtfl.tasks_from_moments(*narrow, n), LAM)
    assert_close(fit.weights, expected, 1e-4)


@pytest.mark.parametrize("kind", ["wide", "orthogonal"])
def test_gradients_through_moments_under_jit(kind):
    """With singular matrices, and with equal eigenvalues."""
    X, y, _ = draw(n=16 if kind == "wide" else 40, noise=0.3)
    if kind == "orthogonal":
        X = 6 * np.linalg.qr(X - X.mean(axis=1, keepdims=True))[0]

    def held_out_loss(X, y, lam):
        fit = mtfl.lasso(mtfl.tasks_from_moments(*moments(X, y)), lam)
        return mtfl.losses.mean_loss(fit.weights, mtfl.tasks_from_moments(*moments(X[::-1], y)))

    inputs, compiled = (X, y, np.float64(LAM)), jax.jit(jax.value_and_grad(held_out_loss, range(3)))
    value, gradients = compiled(*inputs)
    assert_close(value, held_out_loss(*inputs), 1e-9)
    assert_gradient_matches(held_out_loss, inputs, gradients)


def test_traced_sums_that_no_rows_have_give_a_status():
    xtx, xty, yty, n = moments(*draw(n=40)[:2])
    status = jax.jit(
        jax.vmap(lambda s: mtfl.lasso(mtfl.tasks_from_moments(xtx, xty, s * yty, n), LAM).status)
    )
    assert status(jnp.array([1, 0.1])).tolist() == [0, mtfl.Status.INVALID_INPUT]


def test_tables_of_moments_are_matched_by_name(tmp_path):
    xtx, xty, yty, n = moments(*draw(n=40)[:2])
    order = np.random.default_rng(0).permutation(D)
    grams = {t: pd.DataFrame(g, NAMES, NAMES) for t, g in zip(TASKS, xtx, strict=True)}
    grams = {"b": grams["b"].iloc[order, order], "a": grams["a"].iloc[order], "c": grams["c"]}
    given = (
        grams,
        pd.DataFrame(xty, NAMES, TASKS)[::-1],
        pd.Series(yty, TASKS)[::-1],
        dict.fromkeys(TASKS, n),
    )
    fit = reloaded(mtfl.lasso(mtfl.tasks_from_moments(*given), LAM), tmp_path)
    assert (fit.feature_names, fit.task_names) == (tuple(NAMES), tuple(TASKS))
    assert_close(fit.weights, mtfl.lasso(mtfl.tasks_from_moments(xtx, xty, yty, n), LAM).weights)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b, c, n: (np.triu(a), b, c, n), "xtx of task 0 is not symmetric"),
        (lambda a, b, c, n: (a - 20 * np.eye(D), b, c, n), "not positive semidefinite"),
        (lambda a, b, c, n: (a, b, c * [1, 0.5, 1], n), "xty of task 1 explains more"),
        (lambda a, b, c, n: (a, b * [1, 1, np.nan], c, n), "of task 2 is not finite"),
        (lambda a, b, c, n: (a, b, c, [n, 0, n]), "n of task 1 is 0"),
        (lambda a, b, c, n: (a, b.T, c, n), "3 matrices for 20 tasks"),
        (lambda a, b, c, n: (a, b[1:], c, n), "xtx has 20 features"),
    ],
)
def test_impossible_moments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        mtfl.tasks_from_moments(*change(*moments(*draw(n=40)[:2])))


@pytest.mark.parametrize(
    "call",
    [
        partial(mtfl.cross_validate, mtfl.lasso),
        mtfl.autofit,
        lambda tasks: mtfl.stability_selection(mtfl.lasso, tasks, LAM),
        lambda tasks: mtfl.datasets.train_test_split(0, tasks, 0.5),
        lambda tasks: mtfl.predict(mtfl.lasso(tasks, LAM), tasks),
        lambda tasks: mtfl.lasso(tasks, LAM, loss=mtfl.losses.huber),
        lambda tasks: mtfl.losses.mean_loss(np.zeros((D, M)), tasks, loss=lambda p, y: abs(p - y)),
        lambda tasks: tasks.X,
        lambda tasks: tasks.y,
    ],
)
def test_calls_that_need_rows_say_what_to_call(call):
    with pytest.raises(ValueError, match=r"needs the rows.*losses\.mean_loss"):
        call(both(16)[0])


def scores_of(X, Y):
    r = np.corrcoef(X.T, Y.T)[: X.shape[1], X.shape[1] :]
    return r * np.sqrt((len(X) - 2) / (1 - r**2))


def linked(rng, n, d=120):
    """Columns in blocks of ten, with correlations of either sign."""
    signs = np.random.default_rng(0).choice([-1, 1], d)
    return signs * (
        np.repeat(rng.normal(size=(n, d // 10)), 10, axis=1) + 0.4 * rng.normal(size=(n, d))
    )


RNG = np.random.default_rng(0)
STUDY = linked(RNG, 4000)
TRAITS = STUDY[:, [15, 64]] @ [[0.3, 0.2, 0], [0.2, 0, 0.3]] + RNG.normal(size=(4000, M))
Z, R = scores_of(STUDY, TRAITS), np.corrcoef(STUDY.T)


def test_scores_give_the_fit_of_the_standardised_rows():
    assert_close(
        Z[3, 1],
        scipy.stats.linregress(STUDY[:, 3], TRAITS[:, 1]).slope
        / scipy.stats.linregress(STUDY[:, 3], TRAITS[:, 1]).stderr,
    )
    rows = mtfl.make_tasks(*map(scipy.stats.zscore, (STUDY, TRAITS)))
    tasks = mtfl.tasks_from_scores(Z, R, 4000)
    assert_close(*(mtfl.l21(own, 0.01).weights for own in (tasks, rows)))
    assert len(tasks._buckets[0].X) == 1


@pytest.mark.parametrize("model", [mtfl.lasso, mtfl.l21])
def test_a_feature_that_a_task_lacks_is_left_out_of_that_task(model):
    gaps = np.zeros(Z.shape, bool)
    gaps[[15, 16], 0] = gaps[64, 2] = gaps[3] = True
    tasks = mtfl.tasks_from_scores(np.where(gaps, np.nan, Z), R, 4000)
    X = np.where(gaps.T[:, None], 0, scipy.stats.zscore(STUDY))
    expected = model(mtfl.make_tasks(X, scipy.stats.zscore(TRAITS).T), 0.01)
    assert_close(model(tasks, 0.01).weights, expected.weights)
    assert not mtfl.inclusion(tasks).entries[gaps].any()


def test_cohorts_with_their_own_features_are_matched_by_name():
    names = [f"rs{j}" for j in range(len(Z))]
    table, panel = pd.DataFrame(Z, names, TASKS), pd.DataFrame(R, names, names).iloc[::-1, ::-1]
    cohorts = {"a": table["a"][:100], "b": table["b"][5:110][::-1], "c": table["c"][:100]}
    fit = mtfl.lasso(
        mtfl.tasks_from_scores(cohorts, panel, {"c": 4000, "b": 3000, "a": 2000}), 0.01
    )
    order = [names.index(name) for name in fit.feature_names]
    gaps = pd.DataFrame(cohorts).loc[list(fit.feature_names)].to_numpy()
    expected = mtfl.lasso(
        mtfl.tasks_from_scores(gaps, R[order][:, order], [2000, 3000, 4000]), 0.01
    )
    assert_close(fit.weights, expected.weights)
    assert sorted(order) == list(range(110))


@pytest.mark.parametrize("digits", [2, 3])
def test_a_small_rounded_panel_is_ordinary_input(digits, dtype):
    panel = np.corrcoef(linked(np.random.default_rng(1), 80).T).round(digits)
    assert np.linalg.eigvalsh(panel)[0] < 0
    with warnings.catch_warnings(action="error"):
        tasks = mtfl.tasks_from_scores(Z, panel, 4000, reference_size=80)
    assert [members.tolist() for members in mtfl.inclusion(tasks).sets()] == [[15], [64]]
    assert mtfl.msmtfl_at(tasks, 0.02).converged
    correlations = np.abs(Z / np.sqrt(Z**2 + 3998))
    assert_close(mtfl.lambda_max(tasks), 2 * correlations.max() / M, 1e-5)


def test_the_size_of_the_panel_keeps_its_errors_from_passing_for_effects():
    panel = np.corrcoef(linked(np.random.default_rng(1), 80).T)
    tasks = [mtfl.tasks_from_scores(Z, panel, 4000, size) for size in (None, 80)]
    with pytest.warns(mtfl.ConvergenceWarning, match="give reference_size"):
        trusting = mtfl.inclusion(tasks[0], max_effects=8, max_steps=20)
    wary = mtfl.inclusion(tasks[1])
    assert trusting.features.sum() > 4
    assert_close(wary.features.sum(), 2, 0.1)
    assert_close(jax.jit(mtfl.inclusion)(tasks[1]).features, wary.features)


def changed(matrix, place, value):
    matrix = matrix.copy()
    matrix[place] = value
    return matrix


@pytest.mark.parametrize(
    ("z", "matrix", "n", "message"),
    [
        (Z, np.tril(R), 4000, "not symmetric"),
        (Z, 2 * R, 4000, "diagonal that is not 1"),
        (Z, changed(changed(R, 7, np.nan), (..., 7), np.nan), 4000, "not finite: it has nan for 7"),
        (
            Z,
            np.where(np.abs(R) > 0.5, np.abs(R) * (2 * np.eye(120) - 1), R),
            4000,
            "far from positive",
        ),
        (changed(Z, (4, 1), np.inf), R, 4000, "z of task 1 is infinite for feature 4"),
        (changed(Z, (..., 2), np.nan), R, 4000, "z of task 2 is all NaN"),
        (Z, R, 2, "n of task 0 is 2"),
        (Z[1:], R, 4000, "correlation has 120 features"),
    ],
)
def test_bad_scores_and_correlations_are_named(z, matrix, n, message):
    with pytest.raises(ValueError, match=message):
        mtfl.tasks_from_scores(z, matrix, n)


def test_scores_that_contradict_their_correlations_are_warned_of():
    with pytest.warns(UserWarning, match="would explain more than all of y"):
        mtfl.tasks_from_scores(Z, R, 10)
    with pytest.warns(UserWarning, match="squared correlations"):
        mtfl.tasks_from_scores(Z, R**2, 4000)
    with pytest.warns(UserWarning, match="In task 1, the sign of z for 12 contradicts"):
        mtfl.tasks_from_scores(changed(Z, (12, 1), -Z[12, 1]), R, 4000)
    signs = np.sign(R[np.arange(120), np.arange(120) // 10 * 10])
    positive = (R * np.outer(signs, signs)).clip(0)
    with warnings.catch_warnings(action="error"):
        mtfl.tasks_from_scores(Z * signs[:, None], positive, 4000)


def test_scores_give_the_sets_of_the_rows_on_real_genotypes(data_folder):
    with np.load(data_folder / "npz" / "n3finemapping.npz") as data:
        X, Y = data["X"].astype(float), data["Y"].astype(float)
    z, own = scores_of(X, Y), np.corrcoef(X.T)
    found = [mtfl.tasks_from_scores(z, own, len(X)), mtfl.make_tasks(X, Y)]
    sets, expected = ([s.tolist() for s in mtfl.inclusion(tasks).sets()] for tasks in found)
    assert sets == expected
    with pytest.warns(UserWarning, match="squared correlations|more than all") as caught:
        mtfl.tasks_from_scores(z, own**2, len(X))
    assert "squared" in str(caught[0].message)


def test_a_real_study_with_a_panel_of_other_people(data_folder):
    with np.load(data_folder / "npz" / "gwas.npz") as data:
        tasks = mtfl.tasks_from_scores(data["z"], data["R"], data["n"], reference_size=500)
    found = mtfl.inclusion(tasks)
    assert found.converged
    assert 1 <= len(found.sets()) <= 2
