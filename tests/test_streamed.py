"""Streamed designs give the answers of their dense copies, from few of the columns."""

import functools
import gc
import pickle
import sys
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.linear_model import Lasso

import jaxmtfl as mtfl
from jaxmtfl._backend import threads
from jaxmtfl._data import input_arrays, rounding
from jaxmtfl._data.streamed import matrices
from jaxmtfl._models import progress, refine, screening
from tests.comparisons import assert_same_stages
from tests.problems import assert_close, assert_same_fit

N, D, M = 90, 300, 3
RNG = np.random.default_rng(0)
X = (RNG.integers(1, 100, (N, D)) * (RNG.random((N, D)) < 0.12)).astype(np.int8)
X[::7] = 0  # rows that are merged whichever columns are chosen
X[:, 5], X[:, 6] = 0, X[:, 6] // 2
W = np.zeros((D, M))
W[[0, 50, 120, 299]] = RNG.uniform(0.02, 0.04, (4, M)) * RNG.choice([-1, 1], (4, M))
Y = 1 + X @ W + 0.1 * RNG.normal(size=(N, M))
LABELS = (Y > 1).astype(float)
HUBER = functools.partial(mtfl.losses.huber, delta=0.15)


@pytest.fixture(autouse=True)
def _small_steps(monkeypatch):
    """So that these problems take several tiles and rounds, and never all the columns."""
    monkeypatch.setattr(screening, "DENSE", screening.PassBudget(8, 20))
    monkeypatch.setattr(screening, "SPARSE", screening.PassBudget(8, 0))
    monkeypatch.setattr(matrices, "_TILE", (32, 64))
    monkeypatch.setattr(refine, "_N_ADDED", 24)
    monkeypatch.setattr(refine, "_N_REQUIRED", 8)


def memory_map(values, folder, order="C"):
    np.save(folder / f"{order}.npy", np.asarray(values, order=order))
    return np.load(folder / f"{order}.npy", mmap_mode="r")


def with_duplicates(values, _):
    rows, columns = np.nonzero(values)
    halves = np.tile(values[rows, columns] / 2, 2)
    return scipy.sparse.coo_array((halves, (np.tile(rows, 2), np.tile(columns, 2))), values.shape)


FORMS = {
    "csr": lambda values, _: scipy.sparse.csr_matrix(values),
    "csc": lambda values, _: scipy.sparse.csc_array(values.astype(float)),
    "coo": with_duplicates,
    "int8": lambda values, _: values,
    "map": memory_map,
    "map_fortran": lambda values, folder: memory_map(values.astype(np.float32), folder, "F"),
}
both_kinds = pytest.mark.parametrize("hold", [scipy.sparse.csr_array, np.asarray])


def pair(hold, y=Y, **more):
    return mtfl.make_tasks(hold(X), y, **more, stream=True), mtfl.make_tasks(X, y, **more)


def matrix_of(tasks):
    return tasks._buckets[0].X.designs[0].matrix


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_dense_weights_and_stages(form, dtype, tmp_path):
    tasks = mtfl.make_tasks(FORMS[form](X, tmp_path), Y, stream=True)
    options, tol = (
        {"fit_intercept": True, "keep_weights": True},
        1e-6 if dtype == "float64" else 1e-3,
    )
    fit, dense = (mtfl.msmtfl_at(t, 0.4, **options) for t in (tasks, mtfl.make_tasks(X, Y)))
    assert dense.history.n_stages > 1
    assert_same_stages(fit, dense, tol)
    assert_close(fit.history.weights, dense.history.weights, tol)
    for features in (tasks, tasks.X):
        assert_close(
            mtfl.predict(fit, features),
            X @ np.asarray(fit.weights) + np.asarray(fit.intercept),
            tol,
        )


def test_the_lasso_is_scikit_learns_and_sees_few_columns(monkeypatch):
    monkeypatch.setattr(threads, "_ENTRIES_FOR_A_THREAD", 10_000)
    monkeypatch.setattr(threads, "_n_cores", lambda: 2)
    tasks, _ = pair(np.asarray)
    fit = mtfl.lasso(tasks, 0.2, fit_intercept=True)
    assert_close(fit.weights.T, Lasso(0.2 * M / 2, tol=1e-12).fit(X, Y).coef_)
    assert 8 < len(matrix_of(tasks)._kept[0]) < D / 2


FACTOR = np.r_[np.inf, 0, RNG.uniform(0.5, 2, D - 2)]
MODELS = {
    "lasso": lambda tasks, lam, **kw: mtfl.lasso(
        tasks, lam, ridge=0.1, penalty_factor=FACTOR, **kw
    ),
    "msmtfl": lambda tasks, lam, **kw: mtfl.msmtfl(
        tasks, lam, 0.05, row_norm="l2", ridge=0.1, **kw
    ),
    "l21": mtfl.l21,
    "dirty": lambda tasks, lam, **kw: mtfl.dirty(tasks, 1.7 * lam, lam, **kw),
}


@pytest.mark.parametrize(
    ("model", "plain"), [("lasso", False), *zip(MODELS, [True, False, True, False], strict=True)]
)
@pytest.mark.parametrize(
    "loss", [mtfl.losses.squared, HUBER, mtfl.losses.logistic], ids=["squared", "huber", "logistic"]
)
def test_models_and_losses_with_weights_gaps_and_offsets(model, loss, plain):
    rng, y = np.random.default_rng(1), LABELS if loss is mtfl.losses.logistic else Y
    y = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    offset = None if plain else 0.1 * rng.normal(size=y.shape)
    both = pair(scipy.sparse.csc_array, y, sample_weight=rng.integers(0, 3, y.shape), offset=offset)
    options = {"loss": loss, "fit_intercept": plain}
    top = [mtfl.lambda_max(tasks, penalty_factor=FACTOR, **options) for tasks in both]
    assert_close(*top)
    assert_same_stages(
        *(MODELS[model](tasks, 0.25 * float(top[1]), **options) for tasks in both), 1e-5
    )


@both_kinds
def test_separate_designs_of_unequal_sizes(hold):
    rows = [slice(0, 80), slice(80, 88), slice(1, 10), slice(40, 50)]
    designs, y = [X[r] for r in rows], [Y[r, 0] for r in rows]
    tasks, dense = (
        mtfl.make_tasks(list(map(hold, designs)), y, stream=True),
        mtfl.make_tasks(designs, y),
    )
    assert len(tasks._buckets) > 1
    fit = mtfl.l21(tasks, 1.0, fit_intercept=True)
    assert_same_stages(fit, mtfl.l21(dense, 1.0, fit_intercept=True))
    for features in (tasks, tasks.X):
        assert_close(*(np.concatenate(mtfl.predict(fit, each)) for each in (features, dense)))


def test_a_stack_on_disk(tmp_path):
    stack, y = X.reshape(2, -1, D), Y[:, 0].reshape(2, -1)
    tasks = mtfl.make_tasks(memory_map(stack, tmp_path), y, stream=True)
    assert_same_stages(mtfl.lasso(tasks, 1.0), mtfl.lasso(mtfl.make_tasks(stack, y), 1.0))
    assert tasks.X.shape == stack.shape


def test_a_users_rule_sees_every_row_and_a_users_loss_works():
    def rule(norms, _):
        return 0.9 * norms[299] + norms.mean()

    def loss(prediction, target):
        return (prediction - target) ** 2

    tasks, dense = pair(np.asarray)
    assert_same_stages(*(mtfl.multistage(t, 0.4, rule, fit_intercept=True) for t in (tasks, dense)))
    assert_same_fit(mtfl.lasso(tasks, 6.0, loss=loss), mtfl.lasso(dense, 6.0))


def test_a_threshold_of_zero_releases_the_unseen_rows_too():
    assert_same_stages(*(mtfl.msmtfl(t, 2.0, 0.0, ridge=1.0) for t in pair(np.asarray)))


@pytest.mark.parametrize("penalty", ["l1", "l21", "l1inf", "columns"])
def test_lambda_max(penalty):
    assert_close(
        *(mtfl.lambda_max(t, penalty=penalty, fit_intercept=True) for t in pair(np.asarray))
    )


@both_kinds
def test_nothing_is_selected_at_lambda_max_or_for_a_constant_y(hold, dtype):
    tasks, constant = pair(hold)[0], pair(hold, np.full(N, 0.3))[0]
    top = mtfl.lambda_max(tasks, fit_intercept=True)
    for fit in (
        mtfl.lasso(tasks, top, fit_intercept=True),
        mtfl.msmtfl_at(constant, 1e-6, fit_intercept=True),
    ):
        assert fit.converged
        assert not fit.weights.any()


@both_kinds
@pytest.mark.parametrize("model", [mtfl.lasso, mtfl.msmtfl_at])
def test_a_path(hold, model):
    lams, both = np.geomspace(0.2, 8, 16), pair(hold)
    fits, dense = (mtfl.path(model, tasks, lams, fit_intercept=True) for tasks in both)
    assert fits.converged.all()
    assert_close(fits.weights, dense.weights)
    assert np.array_equal(fits.history.n_stages, dense.history.n_stages)
    if hold is np.asarray and model is mtfl.lasso:
        assert matrix_of(both[0]).n_passes < len(lams)


@both_kinds
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("y", [Y, LABELS], ids=["squared", "logistic"])
def test_cross_validation_has_the_same_folds_and_errors(hold, standardize, y):
    loss = mtfl.losses.logistic if y is LABELS else mtfl.losses.squared
    grid = {"lam": np.array([1, 0.5]) * (0.04 if standardize else 0.6)}
    options = {"loss": loss, "n_folds": 2, "standardize": standardize, "fit_intercept": True}
    found, dense = (
        mtfl.cross_validate(mtfl.lasso, tasks, grid, ridge=0.01, **options)
        for tasks in pair(hold, y)
    )
    assert dense.fit.weights.any()
    assert_close(found.fold_errors, dense.fold_errors)
    assert_close(found.out_of_fold, dense.out_of_fold)
    assert_same_fit(found.fit, dense.fit)


@pytest.mark.parametrize("form", ["csr", "map"])
@pytest.mark.parametrize("kind", ["shared", "one task", "long", "classes"])
def test_the_estimators(form, kind, monkeypatch, tmp_path):
    estimator, features, y = mtfl.sklearn.MTFLRegressor(1.0), X, Y
    if kind == "classes":
        estimator, y = mtfl.sklearn.MTFLClassifier(0.3, model="lasso"), LABELS
    elif kind != "shared":
        y = Y[:, 0]
    if kind == "long":
        estimator.task_column, features = 3, np.insert(X, 3, np.arange(N) % 2, axis=1)
    dense, held = clone(estimator).fit(features, y), FORMS[form](features, tmp_path)
    expected, selected = dense.predict(features), dense.transform(features)
    monkeypatch.setattr(input_arrays, "MAX_DENSE_BYTES", 0)
    monkeypatch.setattr(rounding, "_take_out_origins", only_few_columns)
    assert dense.coef_.any()
    assert_close(estimator.fit(held, y).coef_, dense.coef_)
    assert_close(estimator.predict(held), expected)
    assert_close(scipy.sparse.csr_array(estimator.transform(held)).toarray(), selected)


def only_few_columns(designs, _):
    assert designs[0].shape[1] < D / 2
    return designs, None


def test_stability_selection():
    found, dense = (
        mtfl.stability_selection(mtfl.lasso, tasks, 2.0, n_subsamples=3)
        for tasks in pair(np.asarray)
    )
    assert dense.entries.any()
    assert np.array_equal(found.entries, dense.entries)


@both_kinds
def test_refine(hold):
    tasks, dense = pair(hold)
    start = mtfl.lasso(dense, 4.0, fit_intercept=True)
    refined = mtfl.refine(tasks, start)
    assert ((refined.weights != 0) & (start.weights == 0)).any()
    assert_same_fit(refined, mtfl.refine(dense, start))


@both_kinds
def test_a_split(hold):
    parts = [mtfl.datasets.train_test_split(0, tasks, 0.7)[0] for tasks in pair(hold)]
    assert np.array_equal(scipy.sparse.csr_array(parts[0].X).toarray(), parts[1].X)
    assert np.array_equal(parts[0].y, parts[1].y)


def test_columns_far_from_zero_in_float32():
    with jax.enable_x64(False):
        far, near = mtfl.make_tasks(X + 1e9, Y, stream=True), mtfl.make_tasks(X, Y)
        assert_close(*(mtfl.lasso(t, 0.4, fit_intercept=True).weights for t in (far, near)), 1e-3)


def test_large_compact_designs_are_kept_and_others_copied(monkeypatch, tmp_path):
    def is_kept(values, **options):
        return not isinstance(mtfl.make_tasks(values, Y, **options).X, jax.Array)

    compact = [X, X > 0, scipy.sparse.csr_array(X), np.asarray(memory_map(X / 2, tmp_path))]
    assert not any(map(is_kept, compact))
    monkeypatch.setattr(input_arrays, "MAX_DENSE_BYTES", 8 * X.size - 1)
    assert all(map(is_kept, compact))
    assert not is_kept(X / 2)
    assert not any(is_kept(values, stream=False) for values in compact)
    assert np.shares_memory(mtfl.make_tasks(X, Y).X, X)
    assert X.flags.writeable


@pytest.mark.parametrize("form", ["csr", "map", "map_fortran"])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_a_bad_entry_is_named(form, bad, tmp_path):
    values = X.astype(float)
    values[70, 201] = bad
    with pytest.raises(ValueError, match=f"has {bad} .* row 70, column 201"):
        mtfl.make_tasks(FORMS[form](values, tmp_path), Y, stream=True)


def test_a_writable_file_is_not_written(tmp_path):
    memory_map(X.astype(float), tmp_path)
    before = (tmp_path / "C.npy").read_bytes()
    tasks = mtfl.make_tasks(np.load(tmp_path / "C.npy", mmap_mode="r+"), Y, stream=True)
    mtfl.refine(tasks, mtfl.lasso(tasks, 1.0, fit_intercept=True))
    assert (tmp_path / "C.npy").read_bytes() == before


def test_a_traced_call_is_refused():
    tasks, _ = pair(np.asarray)
    for call in (
        lambda: jax.jit(mtfl.lasso)(tasks, 1.0),
        lambda: jax.vmap(lambda lam: mtfl.lasso(tasks, lam))(np.ones(2)),
        lambda: jax.grad(mtfl.losses.mean_loss)(W, tasks),
        lambda: jax.jit(lambda y: mtfl.make_tasks(X, y, stream=True))(Y),
    ):
        with pytest.raises(ValueError, match=r"streamed.*stream=False"):
            call()


def test_calls_that_cannot_stream_copy_a_small_design_and_refuse_a_huge_one():
    assert_same_fit(*(mtfl.rmtfl(tasks, 3.0, 30.0) for tasks in pair(np.asarray)))
    huge = mtfl.make_tasks(scipy.sparse.eye_array(10**5, 10**6), np.arange(1e5))
    for call in (
        lambda: mtfl.autofit(huge),
        lambda: mtfl.inclusion(huge),
        lambda: mtfl.rmtfl(huge, 1.0, 1.0),
        lambda: mtfl.lasso(huge, 1.0, common_ridge=1.0),
    ):
        with pytest.raises(ValueError, match=r"800\.0 GB\. Call cross_validate"):
            call()


def test_a_step_limit_is_reported_once():
    with pytest.warns(mtfl.ConvergenceWarning) as caught:
        fit = mtfl.l21(pair(np.asarray)[0], 0.01, max_steps=1)
    assert (len(caught), fit.status) == (1, mtfl.Status.STEP_LIMIT)


def test_equal_calls_keep_no_copies_of_their_columns():
    rng = np.random.default_rng(0)
    genotypes = rng.integers(0, 3, (2000, 300), np.int8)
    tasks = mtfl.make_tasks(genotypes, genotypes[:, :40].sum(1), stream=True)

    def held_after_a_fit():
        assert np.count_nonzero(mtfl.lasso(tasks, 0.1, fit_intercept=True).weights) == 40
        gc.collect()
        return tracemalloc.get_traced_memory()[0] + sum(a.nbytes for a in jax.live_arrays())

    tracemalloc.start()
    try:
        held = [held_after_a_fit() for _ in range(6)]
    finally:
        tracemalloc.stop()
    assert held[-1] - held[0] < 2000 * 40 * 8  # one dense copy of the selected columns


def test_a_long_run_shows_progress(monkeypatch, capsys):
    tasks, _ = pair(np.asarray)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    mtfl.lasso(tasks, 30.0)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    mtfl.lasso(tasks, 30.0)
    assert "streaming X" in capsys.readouterr().err


@both_kinds
def test_streamed_tasks_pickle(hold):
    tasks, dense = pair(hold)
    assert_same_fit(mtfl.lasso(pickle.loads(pickle.dumps(tasks)), 1.0), mtfl.lasso(dense, 1.0))
