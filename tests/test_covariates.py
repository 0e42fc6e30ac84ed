"""Covariates: never penalised, never selected, and the same as projecting them out."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmtfl as mtfl
from jaxmtfl.pandas import from_frame
from jaxmtfl.sklearn import MTFLAutoRegressor, MTFLRegressor
from tests.comparisons import assert_identical, reloaded
from tests.problems import LAM, MODELS, D, M, assert_close, draw

N, Q = 30, 3
X, PLAIN_Y, W = draw(n=N)
RNG = np.random.default_rng(1)
Z = X[..., [0, 5, 6]] + RNG.normal(size=(M, N, Q))
Y = PLAIN_Y + Z @ [100.0, -50, 0]  # far larger than any true row


def less_covariates(values):
    return values - Z @ (np.linalg.pinv(Z) @ values)


PROJECTED = less_covariates(X), less_covariates(Y[..., None])[..., 0]
OTHERS = {
    "penalized": lambda tasks, lam: mtfl.penalized(tasks, lam, mtfl.penalties.prox_l21),
    "common": lambda tasks, lam: mtfl.msmtfl_at(tasks, lam, common_ridge=0.5, ridge=0.01),
    "median rule": lambda tasks, lam: mtfl.multistage(tasks, lam, lambda t, n: t[-3:].max() + 1),
}


@pytest.mark.parametrize("model", [*MODELS, *OTHERS])
def test_a_fit_is_that_of_the_projected_tasks(model):
    call = (MODELS | OTHERS)[model]
    fit, expected = (
        call(mtfl.make_tasks(X, Y, covariates=Z), LAM),
        call(mtfl.make_tasks(*PROJECTED), LAM),
    )
    assert_close(fit.weights, expected.weights, 1e-5)
    assert_close(fit.history.row_norms, expected.history.row_norms, 1e-5)
    assert np.array_equal(fit.history.released, expected.history.released)
    left = Y - np.einsum("mnd,dm->mn", X, fit.weights)
    assert_close(fit.covariate_weights, (np.linalg.pinv(Z) @ left[..., None])[..., 0].T)
    assert expected.covariate_weights is None


def test_dependent_covariates_have_the_least_norm(dtype):
    twice = np.concatenate([Z, 2 * Z[..., :1]], axis=-1)
    fit, plain = (mtfl.lasso(mtfl.make_tasks(X, Y, covariates=z), LAM) for z in (twice, Z))
    assert fit.status == mtfl.Status.NOT_UNIQUE
    assert_close(fit.weights, plain.weights, 1e-3)
    assert_close(fit.covariate_weights[::3], np.outer([0.2, 0.4], plain.covariate_weights[0]), 1e-3)


def test_a_trace_shortens_dependent_covariates_among_many_features():
    wide = np.concatenate([X[0], RNG.normal(size=(N, 100))], axis=1)
    tasks = mtfl.make_tasks(wide, Y.T, covariates=np.eye(3)[np.arange(N) % 3])
    eager, traced = (
        f(lambda t: mtfl.lasso(t, 10.0, fit_intercept=True))(tasks) for f in (lambda f: f, jax.jit)
    )
    assert traced.status == eager.status == mtfl.Status.NOT_UNIQUE
    assert_close(traced.covariate_weights, eager.covariate_weights)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda X, y, Z: (X, y, Z),
        lambda X, y, Z: (list(X), list(y), Z),
        lambda X, y, Z: (X, y, list(Z)),
        lambda X, y, Z: (X, y, Z[..., 0]),
        lambda X, y, Z: (list(X), list(y), [z[:, 0].tolist() for z in Z]),
        lambda X, y, Z: (X[0], y.T, Z[0]),
        lambda X, y, Z: (X[0], y.T, pd.Series(Z[0, :, 0])),
    ],
)
def test_every_layout_is_read_and_predicted(arrange):
    features, y, covariates = arrange(X, Y, Z)
    tasks = mtfl.make_tasks(features, y, covariates=covariates)
    fit = mtfl.lasso(tasks, LAM, fit_intercept=True, keep_weights=True)
    q, own = len(fit.covariate_weights), slice(1 if np.ndim(features) == 2 else None)
    linear = X[own] @ np.asarray(fit.weights).T[..., None]
    linear += Z[own, :, :q] @ np.asarray(fit.covariate_weights).T[..., None]
    expected = linear[..., 0] + np.asarray(fit.intercept)[:, None]
    for found in mtfl.predict(fit, features, covariates=covariates), mtfl.predict(fit, tasks):
        assert_close(found, expected.T if np.ndim(features) == 2 else expected)
    assert (tasks.n_features, np.shape(tasks.X)) == (D, np.shape(features))
    assert_close(np.ravel(tasks.covariates), np.ravel(covariates))
    assert_close(fit.history.covariate_weights[0], fit.covariate_weights)


def test_covariates_far_from_zero_keep_their_spread_in_float32():
    with jax.enable_x64(False):
        far, near = (
            mtfl.lasso(mtfl.make_tasks(X, Y, covariates=z), LAM, fit_intercept=True)
            for z in (Z + 1e7, Z)
        )
    assert_close(far.covariate_weights, near.covariate_weights, 1e-4)


def test_covariates_are_matched_by_name_also_after_a_file(tmp_path):
    table = pd.DataFrame(Z[0], columns=["age", "sex", "dose"])
    tasks = mtfl.make_tasks(X[0], Y.T, covariates=table)
    fit = mtfl.lasso(pickle.loads(pickle.dumps(tasks)), LAM, keep_weights=True)
    assert_identical(loaded := reloaded(fit, tmp_path), fit)
    assert loaded.covariate_names == ("age", "sex", "dose")
    expected, shuffled = mtfl.predict(fit, tasks), table[["dose", "age", "sex"]]
    assert_close(mtfl.predict(loaded, X[0], covariates=shuffled.assign(other=1)), expected)
    assert_close(mtfl.predict(loaded, mtfl.make_tasks(X[0], Y.T, covariates=shuffled)), expected)


@pytest.mark.parametrize("stream", [False, True])
def test_refine_keeps_the_covariates(stream):
    tasks = mtfl.make_tasks(X, Y, covariates=Z, stream=stream)
    refined = mtfl.refine(tasks, mtfl.lasso(tasks, LAM))
    assert refined.selected.tolist() == [0, 1, 2]
    expected = np.linalg.pinv(np.concatenate([X[..., :3], Z], axis=-1)) @ Y[..., None]
    assert_close(np.vstack([refined.weights[:3], refined.covariate_weights]), expected[..., 0].T)
    assert refined.history.row_norms.shape == (1, D)


def test_the_mean_loss_needs_their_weights():
    tasks = mtfl.make_tasks(X, Y, covariates=Z)
    known = np.tile([[100.0], [-50], [0]], M)
    expected = np.mean((np.einsum("mnd,dm->mn", X, W) - PLAIN_Y) ** 2)
    assert_close(mtfl.losses.mean_loss(W, tasks, covariate_weights=known), expected)
    with pytest.raises(ValueError, match="Give covariate_weights"):
        mtfl.losses.mean_loss(W, tasks)


@pytest.mark.parametrize("shared", [False, True])
def test_inclusion_loses_the_rank_of_the_covariates(shared, dtype):
    """Rotated so that the covariates span the last rows, the other rows have the same evidence."""
    rng = np.random.default_rng(2)
    A, C = rng.normal(size=(80, D)), rng.normal(size=(80, 40))
    A[:, 9], y = C[:, 0], 0.6 * A[:, :2] @ W[:2] + C[:, :M] + rng.normal(size=(80, M))
    basis = np.linalg.svd(C)[0][:, 40:].T
    given = (A, y, np.hstack([C, 3 * C[:, :5]])), (basis @ A * (np.arange(D) != 9), basis @ y)
    if not shared:
        given = [[a.T if a.shape[1] == M else np.stack([a] * M) for a in own] for own in given]
    tasks = mtfl.make_tasks(*given[0][:2], covariates=given[0][2])
    found, expected = (
        mtfl.inclusion(t, fit_intercept=False) for t in (tasks, mtfl.make_tasks(*given[1]))
    )
    assert np.array_equal(found.sets(), expected.sets())
    assert found.features[:2].min() > 0.99
    for name in "features", "weights", "noise_std":
        assert_close(getattr(found, name), getattr(expected, name), 0.02)
    predicted = np.asarray(mtfl.predict(found, tasks))
    assert np.abs(C.T @ (y - (predicted if shared else predicted.T))).max() < 1e-2


def test_inclusion_with_covariates_under_jit():
    tasks = mtfl.make_tasks(X, Y + 7, covariates=Z)
    eager, traced = mtfl.inclusion(tasks), jax.jit(mtfl.inclusion)(tasks)
    assert traced.selected.tolist() == eager.selected.tolist()
    assert_close(traced.covariate_weights, eager.covariate_weights)
    assert_close(traced.intercept, [7, 7, 7], 0.02)


def long_table():
    columns = [*(f"x{j}" for j in range(D)), "age", "sex", "dose"]
    table = pd.DataFrame(np.concatenate([X, Z], axis=-1).reshape(M * N, -1), columns=columns)
    table.insert(0, "site", np.repeat(["a", "b", "c"], N))
    return table[["dose", *table.columns[:-1]]], Y.ravel()


def test_a_long_table_and_the_estimators():
    (table, y), names = long_table(), ["age", "sex", "dose"]
    expected = mtfl.lasso(tasks := mtfl.make_tasks(X, Y, covariates=Z), LAM, fit_intercept=True)
    predicted = np.ravel(mtfl.predict(expected, tasks))
    data = from_frame(table.assign(y=y), task="site", target="y", covariates=names)
    fit = mtfl.lasso(data.tasks, LAM, fit_intercept=True)
    assert_close(data.weights(fit), expected.weights)
    assert_close(data.predict(fit, table), predicted)
    for covariates, given in (names, table), ([-2, -1, 0], table.to_numpy()):
        model = MTFLRegressor(LAM, model="lasso", task_column=1, covariates=covariates).fit(
            given, y
        )
        assert_close(model.predict(given), predicted)
        assert np.flatnonzero(model.get_support()).tolist() == (expected.selected + 1).tolist()
    tuned = MTFLAutoRegressor(task_column="site", covariates=names, sparse=True).fit(table, y)
    selected = set(tuned.get_feature_names_out())
    assert selected >= {"x0", "x1", "x2"}
    assert selected.isdisjoint(names)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mtfl.make_tasks(X, Y, covariates=Z[:, 1:]), r"covariates has tasks of \[29"),
        (lambda: mtfl.make_tasks(X[0], Y.T, covariates=Z), "layout of X"),
        (
            lambda: mtfl.make_tasks(X, Y, covariates=jnp.asarray(Z).at[1, 4, 2].set(np.nan)),
            "covariates of task 1 has nan .* row 4, column 2",
        ),
        (
            lambda: mtfl.predict(mtfl.lasso(mtfl.make_tasks(X, Y, covariates=Z), 1), X),
            "has 3 covariates, but this call has 0",
        ),
        (
            lambda: mtfl.predict(mtfl.lasso(mtfl.make_tasks(X, Y), 1), X, covariates=Z),
            "has 0 covariates",
        ),
        (
            lambda: mtfl.refine(
                mtfl.make_tasks(X, Y, covariates=Z), mtfl.lasso(mtfl.make_tasks(X, Y), 1)
            ),
            "has 0 covariates",
        ),
        (
            lambda: MTFLRegressor(covariates="weight", task_column="site").fit(*long_table()),
            "lacks the covariate 'weight'",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
