"""Inputs on which a cross-validation or a default grid can mislead, and paths of wrappers."""

import functools
import pickle
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso
from sklearn.metrics import mean_poisson_deviance

import jaxmtfl as mtfl
from tests.problems import M, N, assert_close, assert_same_fit, draw, own_poisson

X, Y, _ = draw(noise=1.0)
TASKS = mtfl.make_tasks(X, Y)
LAMS = np.geomspace(1, 0.02, 6)
ONE_SE = {"choose": "one_standard_error"}


def counts(seed):
    rng = np.random.default_rng(seed)
    features, offset = rng.normal(size=(300, 10)), np.log(0.002 * rng.lognormal(10, 1, (300, 1)))
    y = rng.poisson(np.exp(features[:, :3] @ [[0.3], [-0.2], [0.1]] + offset))
    return mtfl.make_tasks(features, y, offset=offset)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", [mtfl.losses.poisson, own_poisson])
def test_large_counts_do_not_swamp_the_standard_error(loss, seed):
    tuned = mtfl.cross_validate(mtfl.lasso, counts(seed), loss=loss, fit_intercept=True, **ONE_SE)
    np.testing.assert_allclose(tuned.fit.weights[:3, 0], [0.28, -0.18, 0.08], atol=0.04)


@pytest.mark.parametrize("loss", [mtfl.losses.poisson, own_poisson])
def test_the_error_of_counts_is_half_their_deviance(loss, dtype):
    y = np.random.default_rng(0).poisson(np.exp(X[..., 0]))
    folds = np.tile(np.arange(N) % 2, (M, 1))
    tuned = mtfl.cross_validate(
        mtfl.lasso, mtfl.make_tasks(X, y), {"lam": [0.1]}, loss=loss, folds=folds
    )
    expected = mean_poisson_deviance(y.ravel(), np.exp(np.ravel(tuned.out_of_fold))) / 2
    assert_close(tuned.error[0], expected, 1e-4)


@pytest.mark.parametrize("loss", [mtfl.losses.logistic, lambda p, y: jnp.logaddexp(0, p) - y * p])
def test_shares_that_are_predicted_exactly_have_no_error(loss):
    tasks = mtfl.make_tasks(X[0, :, :2], 1 / (1 + np.exp(-X[0, :, :1])))
    assert abs(mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [1e-7]}, loss=loss).error[0]) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_uneven_events_do_not_swamp_the_standard_error(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(300, 10))
    time = rng.exponential(np.exp(-features[:, :3] @ [[0.7], [-0.5], [0.3]]))
    end = rng.exponential(size=time.shape)
    tasks = mtfl.make_tasks(features, np.minimum(time, end), event=time < end)
    options = {"loss": mtfl.losses.cox, "folds": np.arange(300) % 5}
    assert {0, 1} <= set(mtfl.cross_validate(mtfl.lasso, tasks, **options, **ONE_SE).selected)


def in_units(scales, weights, layout=np.asarray, **options):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 10))
    y = features[:, : len(weights)] @ weights + rng.normal(size=200)
    return mtfl.make_tasks(layout(features * scales), y[:, None], **options)


@pytest.mark.filterwarnings("ignore:The least error is at the end")
@pytest.mark.parametrize(
    "tasks",
    [
        in_units(np.r_[np.ones(9), 1000], [2, -1]),
        in_units(np.r_[np.ones(9), 1000], [2, -1], scipy.sparse.csr_array, stream=True),
        in_units(np.r_[300, 1, np.full(8, 300)], [2, -1]),
    ],
    ids=["large noise", "streamed", "one small"],
)
def test_the_grid_goes_on_for_features_in_smaller_units(tasks):
    tuned = mtfl.cross_validate(mtfl.lasso, tasks)
    assert {0, 1} <= set(tuned.selected)
    assert tuned.error.min() < 1.2


@pytest.mark.filterwarnings("ignore:The least error is at the end")
def test_features_that_the_grid_cannot_reach_get_a_warning(dtype):
    tasks = in_units(np.r_[np.ones(9), 1e7], [2, -1])
    with pytest.warns(UserWarning, match="units.* Feature 0 may help .* standardize=True"):
        mtfl.cross_validate(mtfl.lasso, tasks)
    with warnings.catch_warnings(action="error"):
        assert mtfl.cross_validate(mtfl.lasso, tasks, standardize=True).error.min() < 1.2
        mtfl.cross_validate(mtfl.lasso, tasks, penalty_factor=np.r_[np.ones(9), 1e7])


def adaptive(tasks, lam, pilot_lam=None, scale=1, **options):
    pilot = mtfl.l21(tasks, lam if pilot_lam is None else pilot_lam)
    factor = scale / jnp.linalg.norm(pilot.weights, axis=1)
    return mtfl.lasso(tasks, lam, penalty_factor=factor, **options)


def relaxed(tasks, lam, **options):
    support = mtfl.lasso(tasks, lam, **options).weights.any(axis=1)
    return mtfl.lasso(tasks, 0, penalty_factor=jnp.where(support, 0, jnp.inf))


WRAPPERS = {
    "large factors": partial(adaptive, pilot_lam=0.1, scale=1000),
    "small factors": partial(adaptive, pilot_lam=0.1, scale=0.001),
    "pilot at the same lam": adaptive,
    "refit": relaxed,
    "squared lam": lambda tasks, lam, **options: mtfl.lasso(tasks, lam**2, **options),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrappers_grid_begins_where_its_own_result_does(name):
    fits = mtfl.path(WRAPPERS[name], TASKS)
    assert not fits.weights[0].any()
    assert WRAPPERS[name](TASKS, 0.998 * fits.lam[0]).weights.any()


def test_that_holds_under_jit_and_beside_unpenalised_features():
    def model(tasks, lam, **options):
        return mtfl.lasso(tasks, lam**2, penalty_factor=np.arange(X.shape[2]), **options)

    expected = np.sqrt(mtfl.lambda_max(TASKS, penalty_factor=np.arange(X.shape[2])))
    for follow in (partial(mtfl.path, model), jax.jit(partial(mtfl.path, model))):
        assert 1 - 1e-9 <= follow(TASKS).lam[0] / expected < 1.002


def test_one_fold_is_a_validation_set():
    folds = np.tile(np.where(np.arange(N) < 10, -1, 0), (M, 1))
    tuned = mtfl.cross_validate(mtfl.lasso, TASKS, {"lam": LAMS}, folds=folds)
    for lam, error in zip(LAMS, tuned.error, strict=True):
        peer = Lasso(lam * M / 2, fit_intercept=False, tol=1e-12, max_iter=10**6)
        residuals = [
            peer.fit(x[:10], y[:10]).predict(x[10:]) - y[10:] for x, y in zip(X, Y, strict=True)
        ]
        assert_close(error, np.mean(np.square(residuals)))
    assert np.isnan(tuned.standard_error).all()
    assert "nan" not in repr(tuned)
    assert_same_fit(tuned.fit, mtfl.lasso(TASKS, LAMS[tuned.error.argmin()]))
    assert len(mtfl.cross_validate(mtfl.lasso, TASKS, folds=folds).error) == 30
    assert np.array_equal(np.isnan(mtfl.autofit(TASKS, folds=folds).out_of_fold), folds < 0)
    with pytest.raises(ValueError, match="single fold gives no standard error"):
        mtfl.cross_validate(mtfl.lasso, TASKS, folds=folds, **ONE_SE)


@functools.wraps(mtfl.lasso)
def disguised(tasks, lam, **options):
    return mtfl.lasso(tasks, 3 * lam, **options)


@pytest.mark.parametrize(
    "model",
    [
        disguised,
        lambda tasks, lam, **o: mtfl.refine(tasks, mtfl.msmtfl_at(tasks, lam, **o)),
        lambda tasks, lam, **o: mtfl.lasso(mtfl.make_tasks(tasks.X, tasks.y / lam), 1.0, **o),
        lambda tasks, lam, **o: mtfl.lasso(tasks, lam, penalty_factor=1 + lam * np.arange(20), **o),
        lambda tasks, lam, **o: mtfl.lasso(
            tasks, lam, warm_start=mtfl.l21(tasks, 1, fit_intercept=True, **o)
        ),
        lambda tasks, lam, **o: jax.tree.map(lambda leaf: leaf, mtfl.l21(tasks, lam, **o)),
    ],
    ids=["wraps", "refined", "other tasks", "other factors", "other model", "rebuilt fit"],
)
def test_a_wrappers_path_has_the_wrappers_own_fits(model):
    for weights, lam in zip(mtfl.path(model, TASKS, LAMS).weights, LAMS, strict=True):
        assert_close(weights, model(TASKS, lam).weights)


def test_a_wrapper_shares_the_prepared_tasks_and_its_fits_store_none(preparations, tmp_path):
    fits = []

    def model(tasks, lam, **options):
        fits.append(mtfl.refine(tasks, mtfl.msmtfl_at(tasks, lam, **options)))
        return fits[-1]

    mtfl.path(model, TASKS, LAMS)
    assert (len(fits), len(preparations)) == (len(LAMS), 1)
    assert isinstance(fits[-1].weights, jax.Array)
    assert len(pickle.dumps(fits[-1])) < len(pickle.dumps(fits[0])) + 200
    mtfl.save(tmp_path / "fit", fits[-1])
    assert_same_fit(mtfl.load(tmp_path / "fit"), fits[-1])


def test_a_traced_path_starts_each_stage_from_the_last_lam():
    fits = jax.jit(partial(mtfl.path, mtfl.msmtfl_at, row_norm="l2"))(TASKS, jnp.array([0.5, 0.5]))
    assert fits.history.n_stages[0] > 1
    assert fits.n_steps[0] > fits.n_steps[1] == 0


def test_a_lars_path_is_checked_and_corrected(dtype):
    """LARS stops at the twin columns, and leaves the unpenalised one to the Newton steps."""
    twins = mtfl.make_tasks(np.dstack([X, X[..., :1] + 1e-5 * X[..., 5:6]]), Y)
    for tasks, options in (twins, {}), (mtfl.make_tasks(X, Y), {"penalty_factor": np.arange(20)}):
        fits = mtfl.path(mtfl.lasso, tasks, LAMS, **options)
        for weights, lam in zip(fits.weights, LAMS, strict=True):
            expected = mtfl.predict(mtfl.lasso(tasks, lam, **options), tasks)
            assert_close(np.einsum("mnd,dm->mn", tasks.X, weights), expected, 1e-4)
