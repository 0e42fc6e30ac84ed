"""The option `standardize`: one scale for every call, with answers in the user's units."""

import functools
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxmtfl as mtfl
from jaxmtfl.sklearn import MTFLClassifier, MTFLRegressor
from reference import real_data
from tests.problems import LAM, D, M, N, assert_close, assert_same_fit, draw

PLAIN, Y, _ = draw(noise=0.3)
X = (PLAIN + np.arange(M)[:, None, None]) * np.geomspace(0.01, 100, D)
TASKS = mtfl.make_tasks(X, Y)
SCALED = {"fit_intercept": True, "standardize": True}
RECOMMENDED = {"row_norm": "l2", "released_factor": 0.65, **SCALED}
MODELS = {
    "lasso": partial(mtfl.lasso, ridge=0.01),
    "common": partial(mtfl.lasso, common_ridge=0.1),
    "msmtfl": partial(mtfl.msmtfl, theta=1.0, feature_groups=np.arange(D) // 2),
    "msmtfl_at": mtfl.msmtfl_at,
    "multistage": partial(mtfl.multistage, rule=mtfl.thresholds.jump),
    "l21": mtfl.l21,
    "rmtfl": partial(mtfl.rmtfl, lam_tasks=0.2),
    "dirty": partial(mtfl.dirty, lam_entries=0.06),
    "penalized": partial(mtfl.penalized, prox=mtfl.penalties.prox_l1),
}


def spread(X, centred=True):
    return np.sqrt((X.var(axis=1) if centred else (X**2).mean(axis=1)).mean(axis=0))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_fits_the_scaled_features_and_answers_in_the_users_units(name, intercept):
    model, scale = partial(MODELS[name], fit_intercept=intercept), spread(X, intercept)
    fit = model(TASKS, LAM, standardize=True, keep_weights=True)
    by_hand = model(mtfl.make_tasks(X / scale, Y), LAM, keep_weights=True)
    assert by_hand.weights.any()
    for part in {"weights", "P", "Q", "B", "S"} & set(vars(fit)):
        assert_close(np.asarray(getattr(fit, part)).T * scale, getattr(by_hand, part).T)
    assert_close(np.asarray(fit.history.weights).mT * scale, by_hand.history.weights.mT)
    assert_close(fit.history.intercept, by_hand.history.intercept)
    assert_close(fit.history.row_norms, by_hand.history.row_norms)
    assert_close(fit.intercept, by_hand.intercept)
    assert name != "common" or np.allclose(fit.common * scale, by_hand.common)


def test_it_is_scikit_learns_pipeline_with_weights(dtype):
    weight = np.arange(N) % 3
    fit = mtfl.lasso(mtfl.make_tasks(X[0], Y.T, weight), LAM, **SCALED)
    peer = make_pipeline(StandardScaler(), Lasso(LAM * M / 2, tol=1e-12, max_iter=10**6))
    peer.fit(np.repeat(X[0], weight, axis=0), np.repeat(Y.T, weight, axis=0))
    assert fit.weights.dtype == dtype
    assert_close(mtfl.predict(fit, X[0]), peer.predict(X[0]), 1e-3)


def test_bounds_and_a_warm_start_are_in_the_users_units(dtype):
    tasks, upper = mtfl.make_tasks(X, Y), np.asarray(0.7 / spread(X), dtype)
    fit = mtfl.lasso(tasks, LAM, bounds=(0, upper), **SCALED)
    by_hand = mtfl.lasso(
        mtfl.make_tasks(X / spread(X), Y), LAM, bounds=(0, 0.7), fit_intercept=True
    )
    assert np.array_equal(fit.weights == upper[:, None], by_hand.weights == 0.7)
    assert (fit.weights == upper[:, None]).any()
    cold = mtfl.l21(tasks, LAM, **SCALED)
    assert int(mtfl.l21(tasks, LAM, warm_start=cold, **SCALED).n_steps) < int(cold.n_steps) / 4


@pytest.mark.parametrize("penalty", ["l1", "l21"])
def test_lambda_max_and_the_default_grid_are_on_that_scale(penalty):
    model = mtfl.lasso if penalty == "l1" else mtfl.l21
    top = mtfl.lambda_max(TASKS, penalty=penalty, **SCALED)
    assert_close(mtfl.path(model, TASKS, **SCALED).lam[0], top)
    assert not model(TASKS, 1.0001 * top, **SCALED).weights.any()
    assert model(TASKS, 0.999 * top, **SCALED).weights.any()


def passes_options_on(tasks, lam, **options):
    return mtfl.msmtfl_at(tasks, 2 * lam, **options)


def takes_it(tasks, lam, standardize=False, **options):
    assert_close(tasks.X, X)
    return mtfl.lasso(tasks, lam, standardize=standardize, **options)


@pytest.mark.parametrize("model", [mtfl.msmtfl_at, mtfl.l21, passes_options_on, takes_it])
def test_one_dict_of_options_serves_every_call(model):
    options = SCALED | {"bounds": (-50, None)}
    tuned = mtfl.cross_validate(model, TASKS, **options)
    lam = tuned.parameters["lam"]
    assert_same_fit(model(TASKS, lam, **options), tuned.fit)
    assert_close(mtfl.path(model, TASKS, [2 * lam, lam], **options).weights[1], tuned.fit.weights)
    shares = mtfl.stability_selection(model, TASKS, lam, n_subsamples=8, **options).features
    assert shares[:3].min() > 0.5  # though these have the smallest units


def narrow(tasks, lam, fit_intercept=False, warm_start=None):
    return mtfl.lasso(tasks, lam, fit_intercept=fit_intercept, warm_start=warm_start)


@pytest.mark.parametrize("wrapper", [narrow, functools.wraps(mtfl.lasso)(partial(narrow))])
def test_a_wrapper_that_does_not_take_it_gets_scaled_tasks(wrapper):
    def results(model):
        tuned = mtfl.cross_validate(model, TASKS, **SCALED)
        stability = mtfl.stability_selection(model, TASKS, LAM, n_subsamples=4, **SCALED)
        fits = mtfl.path(model, TASKS, **SCALED)
        return tuned.error, tuned.fit.weights, stability.entries, fits.weights, fits.intercept

    for found, expected in zip(results(wrapper), results(mtfl.lasso), strict=True):
        assert_close(found, expected)


@pytest.mark.parametrize("hold", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", ["msmtfl_at", "l21", "dirty", "common"])
def test_streamed_designs(name, hold):
    model, covariates = partial(MODELS[name], **SCALED), PLAIN[1, :, :2] + 9
    streamed, dense = (
        mtfl.make_tasks(own, Y.T, covariates=covariates, stream=stream)
        for own, stream in ((hold(X[0]), True), (X[0], False))
    )
    fit, expected = model(streamed, LAM), model(dense, LAM)
    assert_same_fit(fit, expected, 1e-5)
    assert_close(fit.covariate_weights, expected.covariate_weights, 1e-5)
    assert_close(*(mtfl.path(model, own, [0.3, LAM]).weights for own in (streamed, dense)), 1e-5)
    assert_close(*(mtfl.lambda_max(own, **SCALED) for own in (streamed, dense)))


def test_moments_give_the_fit_of_their_rows():
    x, y = X - X.mean(axis=1, keepdims=True), Y - Y.mean(axis=1, keepdims=True)
    sums = mtfl.tasks_from_moments(x.mT @ x, np.einsum("mnd,mn->dm", x, y), (y**2).sum(axis=1), N)
    assert_close(*(mtfl.lasso(own, LAM, **SCALED).weights for own in (sums, TASKS)), 1e-5)


def test_under_jit_vmap_and_grad_with_an_invalid_member():
    def total(X, upper):
        fit = mtfl.lasso(mtfl.make_tasks(X, Y), LAM, bounds=(None, upper), **SCALED)
        return fit.weights.sum() + fit.intercept.sum(), fit

    spoilt = np.where(X.max() == X, np.nan, X)
    batched = jax.vmap(jax.grad(total, (0, 1), has_aux=True), (0, None))
    (in_X, in_upper), fits = jax.jit(batched)(np.stack([X, spoilt]), 20.0)
    assert_close(fits.weights[0], total(X, 20.0)[1].weights)
    assert (fits.weights[0] == 20).any()
    assert fits.status[1] == mtfl.Status.INVALID_INPUT
    assert not any(np.any(own[1]) for own in (fits.weights, fits.intercept, in_X, in_upper))
    step = 1e-7 * X * np.random.default_rng(0).normal(size=X.shape)
    up, down = (total(X + s, 20 + 1e-5 * sign)[0] for s, sign in ((step, 1), (-step, -1)))
    assert_close(np.vdot(in_X[0], step) + 1e-5 * in_upper[0], (up - down) / 2, 1e-5)


def test_an_eager_gradient_in_lam():
    def total(lam):
        return mtfl.lasso(TASKS, lam, **SCALED).weights.sum()

    assert_close(jax.grad(total)(LAM), (total(LAM + 1e-7) - total(LAM - 1e-7)) / 2e-7, 1e-5)


@pytest.mark.parametrize("standardize", [False, True])
def test_features_far_from_zero_are_tuned_as_their_centred_copy_in_float32(standardize):
    features, y = draw(m=1, n=200)[:2]
    with jax.enable_x64(False):
        near, far = (
            mtfl.cross_validate(
                mtfl.lasso, mtfl.make_tasks(own, y), fit_intercept=True, standardize=standardize
            )
            for own in (features, features + 1e6)
        )
    np.testing.assert_allclose(far.error, near.error, rtol=1e-3)


@pytest.mark.parametrize(("kind", "y"), [(MTFLRegressor, Y[0]), (MTFLClassifier, Y[0] > 0)])
def test_the_estimators(kind, y):
    ours = kind(standardize=True).fit(X[0], y)
    scaler, inner = make_pipeline(StandardScaler(), kind()).fit(X[0], y)
    assert_close(ours.lam_, inner.lam_)
    assert_close(ours.coef_ * scaler.scale_, inner.coef_)


def test_autofit_says_that_it_standardises_by_itself():
    with pytest.raises(TypeError, match="standardises the features by itself"):
        mtfl.autofit(TASKS, standardize=True)


def test_stability_selection_on_hiv_finds_the_known_mutations(data_folder):
    names = list(np.load(data_folder / "npz" / "hiv.npz")["feature_names"])
    tasks, patients = real_data.hiv(), real_data.hiv_patients()
    stability = mtfl.stability_selection(
        mtfl.msmtfl_at, tasks, 0.01923, groups=patients, n_subsamples=10, **RECOMMENDED
    )
    assert min(stability.features[names.index(name)] for name in ("65R", "74V", "184I")) >= 0.9
