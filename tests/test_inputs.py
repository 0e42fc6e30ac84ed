"""Hard inputs and their right results, for every model, `autofit` and the estimators."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxmtfl as mtfl
from reference import real_data, stages
from reference.optimality import violation
from reference.random_problems import Problem
from tests.problems import LAM, MODELS, D, M, N, assert_close, assert_same_fit, draw

X, Y, TRUTH = draw()
X.flags.writeable = Y.flags.writeable = False


def auto(tasks, lam, unit=1.0, **options):
    return mtfl.autofit(tasks, progress=False, **options)


every_model = pytest.mark.parametrize("model", MODELS)
with_autofit = pytest.mark.parametrize("model", [*MODELS, "autofit"])


def fit(model, X=X, y=Y, weight=None, lam=LAM, **options):
    call = auto if model == "autofit" else MODELS[model]
    return call(mtfl.make_tasks(X, y, weight), lam, **{"fit_intercept": True} | options)


def assert_optimal(model, X, y, lam=LAM):
    found = fit(model, X, y, lam=lam)
    assert found.converged
    problem = Problem(X, y, np.ones(y.shape), np.ones(X.shape[-1]), lam, True, False)
    assert violation(problem, model, found) < 3e-9


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(int),
        lambda a: a.astype(bool),
        lambda a: a.astype(np.uint8),
        lambda a: a.tolist(),
        np.asfortranarray,
        lambda a: np.broadcast_to(a, a.shape),
    ],
    ids=["int", "bool", "uint8", "lists", "Fortran", "read-only"],
)
def test_any_container_gives_the_float_copy(convert):
    codes, labels = 1.0 * (X > 0), 1.0 * (Y > 0)
    given = convert(codes.copy()), convert(labels.copy())
    tasks = mtfl.make_tasks(*given)
    assert tasks.dtype == np.float64
    assert_same_fit(
        mtfl.lasso(tasks, 0.01), mtfl.lasso(mtfl.make_tasks(codes, labels), 0.01), 1e-12
    )
    assert np.array_equal(given[0], codes)
    assert np.array_equal(given[1], labels)


def test_tasks_do_not_follow_later_writes():
    designs = X.copy()
    tasks = mtfl.make_tasks(designs, Y)
    designs[:] = 0
    assert np.array_equal(tasks.X, X)


@with_autofit
def test_float32_from_float64_arrays(model):
    with jax.enable_x64(False):
        single = fit(model)
    assert single.weights.dtype == single.intercept.dtype == np.float32
    assert_same_fit(single, fit(model), 1e-3)


def test_float32_finds_the_same_support_on_the_papers_problem():
    tasks, _ = mtfl.datasets.synthetic(0)
    single = mtfl.make_tasks(np.float32(tasks.X), np.float32(tasks.y))
    assert np.array_equal(*(mtfl.msmtfl_at(t, 1e-4).weights != 0 for t in (tasks, single)))


@with_autofit
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8)])
def test_scaled_data_gives_the_scaled_answer(model, x_unit, y_unit, dtype):
    unit = y_unit / x_unit
    scaled = fit(model, X * x_unit, Y * y_unit, lam=LAM * x_unit * y_unit, unit=unit)
    assert scaled.converged
    assert_close(
        np.asarray(scaled.weights) / unit, fit(model).weights, 1e-6 if dtype == "float64" else 1e-3
    )


@with_autofit
def test_features_far_from_zero(model, dtype):
    far, tol = fit(model, X + 1e6), 1e-6 if dtype == "float64" else 1e-3
    assert_close(far.weights, fit(model).weights, tol)
    if dtype == "float64":
        assert_close(mtfl.predict(far, X + 1e6), mtfl.predict(fit(model), X))


def dependent_design():
    designs = X.copy()
    designs[..., 3], designs[..., 4], designs[..., 5] = 7.0, 0.0, X[..., 0]
    designs[..., 6:9] = np.eye(3)[np.arange(N) % 3]
    return designs


@every_model
def test_constant_duplicated_and_one_hot_columns(model):
    assert_optimal(model, dependent_design(), Y)
    assert not fit(model, dependent_design()).weights[3:5].any()


@every_model
def test_tied_codes_and_near_collinear_columns(model):
    assert_optimal(model, np.sign(X.round()) + 2, Y.round())
    assert_optimal(model, X[..., :1] + 0.01 * X.cumsum(axis=2), Y)


def test_autofit_on_dependent_columns():
    found = fit("autofit", dependent_design())
    assert found.converged
    assert not found.weights[3:5].any()
    assert_close(found.weights[0] + found.weights[5], TRUTH[0], 0.1)


@pytest.mark.parametrize("name", ["school", "corn"])
def test_real_dependent_data(data_folder, name):
    tasks = getattr(real_data, name)()
    lam = 1e-3 * float(mtfl.lambda_max(tasks))
    found = mtfl.lasso(tasks, lam)
    assert found.converged
    assert stages.violation(stages.designs_of(tasks.X, tasks.y), found.weights, lam) < 1e-9


@with_autofit
@pytest.mark.parametrize("level", [0.0, 0.3])
def test_constant_target(model, level):
    found = fit(model, y=np.full(Y.shape, level))
    assert found.converged
    assert not found.weights.any()
    assert_close(found.intercept, [level] * M, 1e-12)
    assert found.theta == (1.5 if model == "msmtfl" else np.inf)


@every_model
def test_lam_above_lambda_max(model):
    found = fit(model, lam=1e4)
    assert found.converged
    assert not found.weights.any()
    assert not found.history.released.any()
    assert_close(found.intercept, Y.mean(axis=1))


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_lambda_max_itself_gives_zero(fit_intercept, dtype):
    for seed in range(20):
        tasks = mtfl.make_tasks(*draw(seed)[:2])
        for model, penalty in ((mtfl.msmtfl_at, "l1"), (mtfl.l21, "l21")):
            top = mtfl.lambda_max(tasks, penalty=penalty, fit_intercept=fit_intercept)
            assert not model(tasks, top, fit_intercept=fit_intercept).weights.any()


@every_model
def test_no_penalty_gives_least_norm(model):
    found = fit(model, lam=0.0)
    centred = X - X.mean(axis=1, keepdims=True)
    assert found.status == mtfl.Status.NOT_UNIQUE
    assert_close(found.weights.T, [np.linalg.pinv(a) @ b for a, b in zip(centred, Y, strict=True)])


def test_more_released_rows_than_samples():
    found = mtfl.msmtfl(mtfl.make_tasks(X, Y), 1e-4, 1e-9)
    released = np.asarray(found.history.released[-1])
    assert released.sum() > N
    assert found.status == mtfl.Status.NOT_UNIQUE
    expected = [np.linalg.pinv(a[:, released]) @ b for a, b in zip(X, Y, strict=True)]
    assert_close(np.asarray(found.weights)[released].T, expected)


@with_autofit
def test_penalty_factors_zero_and_infinity(model):
    factor = np.ones(D)
    factor[0], factor[10] = np.inf, 0
    found = fit(model, penalty_factor=factor)
    assert found.converged
    assert not found.weights[0].any()
    assert not found.history.row_norms[:, 0].any()
    residual = Y - np.asarray(mtfl.predict(found, X))
    assert np.abs((X[..., 10] * residual).mean(axis=1)).max() < 1e-6


@pytest.mark.parametrize("model", ["msmtfl_at", "l21", "rmtfl", "dirty"])
@pytest.mark.parametrize("shape", [(1, 8, 1), (2, 1, 3), (2, 3000, 3)], ids=str)
def test_extreme_shapes(model, shape):
    assert_optimal(model, *draw(0, *shape)[:2])


def test_autofit_on_one_feature_and_a_task_with_one_sample():
    x = np.linspace(-1, 1, 12)[:, None]
    found = fit("autofit", [x, x[:1]], [2 * x[:, 0] + 1, [5.0]])
    assert_close(mtfl.predict(found, [x, x[:1]])[0], 2 * x[:, 0] + 1, 1e-3)
    assert_close(mtfl.predict(found, [x, x[:1]])[1], [5.0], 1e-3)
    assert_close(fit("autofit", [x[:1], x[:1]], [[3.0], [5.0]]).intercept, [3, 5])


def test_one_long_task_is_not_padded_into_the_rest():
    sizes = [10] * 30 + [500]
    tasks = mtfl.make_tasks([np.ones((n, 40)) for n in sizes], [np.ones(n) for n in sizes])
    assert sum(leaf.size for leaf in jax.tree.leaves(tasks)) < 2.5 * sum(sizes) * 42


@with_autofit
def test_missing_labels_and_zero_weights_leave_rows_out(model):
    kept = np.arange(N) < np.array([[N], [N - 1], [N - 3]])
    shorter = fit(model, *([rows[k] for rows, k in zip(a, kept, strict=True)] for a in (X, Y)))
    assert_same_fit(fit(model, y=np.where(kept, Y, np.nan)), shorter)
    outliers = np.where(kept[..., None], X, 1e6), np.where(kept, Y, -1e6)
    assert_same_fit(fit(model, *outliers, weight=1.0 * kept), shorter)


@with_autofit
def test_weight_two_is_the_row_twice(model):
    twice, weight = np.r_[0:12, 0:4], np.r_[[2] * 4, [1] * 8, [0] * 4]
    weighted = fit(model, weight=np.tile(weight, (M, 1)))
    repeated = fit(model, X[:, twice], Y[:, twice])
    assert_same_fit(weighted, repeated)
    np.testing.assert_allclose(weighted.theta, repeated.theta, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("model", ["msmtfl_at", "l21", "autofit"])
def test_shared_design_with_missing_labels(model):
    y = X[0] @ TRUTH + 0.1 * Y.T[::-1]
    y[:2, 1] = np.nan
    assert_same_fit(fit(model, X[0], y), fit(model, np.stack([X[0]] * M), y.T))


def spoilt(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": spoilt(X, (1, 2, 3), np.nan)}, r"X of task 1 has nan .*row 2, column 3\. Impute"),
        ({"X": spoilt(X, (2, 0, 0), np.inf)}, "X of task 2 has inf"),
        ({"y": spoilt(Y, (1, 4), -np.inf)}, r"y of task 1 has -inf in row 4\. Use NaN"),
        ({"y": spoilt(Y, 2, np.nan)}, "task 2 is empty.*Remove"),
        ({"weight": spoilt(Y * 0 + 1, (1, 0), -1)}, "sample_weight of task 1 has -1.*>= 0"),
        ({"y": Y[:, 1:]}, "y has shape.*Give y the shape"),
        ({"X": [X[0], X[1, :, 1:]], "y": list(Y[:2])}, "X of task 1 has shape"),
        ({"X": [X[0], X[1, :0]], "y": [Y[0], Y[1, :0]]}, "task 1 are empty"),
        ({"X": X.astype(str)}, "X must hold real numbers"),
        ({"X": X + 1j}, "X must hold real numbers"),
        ({"lam": -1.0}, "lam.* must be finite and >= 0"),
        ({"lam": np.nan}, "lam.* must be finite"),
        ({"penalty_factor": -np.ones(D)}, r"penalty_factor\[0\] is -1"),
        ({"penalty_factor": np.ones(2)}, "penalty_factor must be of shape"),
        ({"warm_start": np.ones((M, D))}, "warm_start has weights of shape"),
        ({"max_steps": 0}, "max_steps must be an integer"),
        ({"loss": mtfl.losses.logistic}, "y of task 0 .*labels 0 and 1"),
    ],
)
@every_model
def test_errors_name_the_argument_the_task_and_the_mend(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(model, **arguments)


def test_misuse_is_explained():
    with pytest.raises(TypeError, match=r"'intercept'.*fit_intercept"):
        fit("lasso", intercept=True)
    with pytest.raises(ValueError, match="make_tasks"):
        mtfl.lasso(X, LAM)
    with pytest.raises(ValueError, match="19 features, but the fit has"):
        mtfl.predict(fit("lasso"), X[..., 1:])


@every_model
def test_traced_faults_give_a_status_and_spare_the_batch(model):
    designs = spoilt([X] * 5, (1, 0, 0, 0), np.nan)
    targets, weight = spoilt([Y] * 5, (2, 0, 0), np.inf), spoilt(np.ones((5, M, N)), (3, 1), 0)
    lams = np.array([LAM, LAM, LAM, LAM, -1])
    fits = jax.vmap(lambda *arguments: fit(model, *arguments))(designs, targets, weight, lams)
    assert (fits.status[1:] == int(mtfl.Status.INVALID_INPUT)).all()
    assert not fits.weights[1:].any()
    assert_same_fit(jax.tree.map(lambda leaf: leaf[0], fits), fit(model))


def test_sparse_designs():
    thin = np.where(X > 0.5, X, 0)
    assert np.array_equal(mtfl.make_tasks(list(map(scipy.sparse.csr_array, thin)), list(Y)).X, thin)
    assert np.array_equal(mtfl.make_tasks(scipy.sparse.coo_matrix(thin[0]), Y.T).X, thin[0])
    with pytest.raises(ValueError, match=r"800\.0 GB"):
        mtfl.make_tasks(scipy.sparse.csr_array((10**5, 10**6)), np.ones(10**5), stream=False)


@every_model
def test_step_limit_warns_at_the_callers_line(model):
    with pytest.warns(mtfl.ConvergenceWarning, match="max_steps=2") as caught:
        found = fit(model, lam=1e-3, max_steps=2)
    assert not found.converged
    assert found.status == mtfl.Status.STEP_LIMIT
    assert found.optimality > 1e-9
    assert caught[0].filename.endswith("problems.py")


def test_an_unreachable_tolerance_ends():
    with warnings.catch_warnings(category=mtfl.ConvergenceWarning, action="ignore"):
        found = fit("lasso", tol=0.0)
    assert found.status == mtfl.Status.STALLED
    assert_close(found.weights, fit("lasso").weights)


def test_too_large_a_problem_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"needs about 80,000\.0 GB"):
        mtfl.make_tasks(np.broadcast_to(1.0, (100, 10**4, 10**7)), np.ones((100, 10**4)))
    many_weights = mtfl.make_tasks(np.ones((1, 10**6)), np.ones((1, 10**6)))
    with pytest.raises(MemoryError, match="This fit needs about"):
        mtfl.lasso(many_weights, LAM)


def test_predictions_have_the_layout_of_y():
    found = fit("lasso")
    expected = np.einsum("mnd,dm->mn", X, found.weights) + np.asarray(found.intercept)[:, None]
    assert_close(mtfl.predict(found, X), expected)
    assert_close(
        mtfl.predict(found, X[0]), X[0] @ np.asarray(found.weights) + np.asarray(found.intercept)
    )
    ragged = mtfl.predict(found, [X[0, :1], X[1], X[2, :5]])
    assert_close(np.concatenate(ragged), np.r_[expected[0, :1], expected[1], expected[2, :5]])


@pytest.mark.parametrize(
    "take",
    [
        lambda result: mtfl.refine(mtfl.make_tasks(X, Y), result),
        lambda result: mtfl.predict(result, X),
        mtfl.plots.row_norms,
        mtfl.plots.cross_validation,
        mtfl.plots.inclusion,
        lambda result: mtfl.plots.error_by_stage(result, "error"),
        lambda result: mtfl.plots.error_by_lambda(result, "error"),
    ],
)
def test_a_result_of_another_kind_is_refused(take):
    with pytest.raises(TypeError, match=r"must come from .*, but has the type ndarray"):
        take(TRUTH)


def test_refine_refuses_an_inclusion_and_a_path():
    tasks = mtfl.make_tasks(X, Y)
    with pytest.raises(TypeError, match="has the type Inclusion"):
        mtfl.refine(tasks, mtfl.inclusion(tasks))
    with pytest.raises(ValueError, match="batch of fits"):
        mtfl.refine(tasks, mtfl.path(mtfl.lasso, tasks, [1.0, 0.1]))


@pytest.mark.parametrize(
    ("call", "name", "instead"),
    [
        (mtfl.inclusion, "loss", "stability_selection"),
        (mtfl.inclusion, "penalty_factor", "as covariates"),
        (partial(mtfl.dirty, lam_features=LAM, lam_entries=LAM), "ridge", "call lasso, l21"),
        (partial(mtfl.l21, lam=LAM), "common_ridge", 'row_norm="l2"'),
    ],
)
def test_an_option_of_another_model_is_refused_with_what_to_call(call, name, instead):
    with pytest.raises(TypeError, match=f"argument '{name}'.*{instead}"):
        call(mtfl.make_tasks(X, Y), **{name: 1.0})
