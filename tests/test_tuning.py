"""From tasks to a tuned result without a grid, and what the results show."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from matplotlib.figure import Figure
from sklearn.linear_model import lasso_path

import jaxmtfl as mtfl
from jaxmtfl._tuning import fold_paths
from tests.comparisons import reloaded
from tests.problems import LAM, D, M, N, assert_close, assert_same_fit, draw

X, Y, TRUTH = draw(noise=1.0)
TASKS = mtfl.make_tasks(X, Y + 3)
NAMES, SITES = [f"x{j}" for j in range(D)], ["b", "c", "a"]
FRAME = pd.DataFrame(draw(n=60)[0][0], columns=NAMES)
NAMED = mtfl.make_tasks(
    FRAME, pd.DataFrame(FRAME.values @ TRUTH + draw(1, n=60)[0][..., 0].T, columns=SITES)
)
FACTORS = np.r_[0, np.inf, np.linspace(0.5, 2, D - 2)]


def doubled(tasks, strength, **options):
    return mtfl.l21(tasks, 2 * strength, **options)


MODELS = {
    "lasso": mtfl.lasso,
    "intercept": partial(mtfl.lasso, fit_intercept=True),
    "factors": partial(mtfl.lasso, penalty_factor=FACTORS),
    "huber": partial(mtfl.lasso, loss=mtfl.losses.huber, fit_intercept=True),
    "common": partial(mtfl.lasso, common_ridge=0.5),
    "l2 rows": partial(mtfl.msmtfl, theta=np.inf, row_norm="l2"),
    "l21": mtfl.l21,
    "rmtfl": partial(mtfl.rmtfl, lam_tasks=1.0),
    "dirty": partial(mtfl.dirty, lam_entries=1.0),
    "wrapped": doubled,
}


def penalised_part(fits):
    part = np.asarray(getattr(fits, "P", getattr(fits, "B", fits.weights)))
    return part[..., 1:, :] - (0 if fits.common is None else np.asarray(fits.common)[..., 1:, None])


@pytest.mark.parametrize("name", MODELS)
def test_the_default_grid_begins_where_the_first_feature_enters(name, dtype):
    model, tasks = MODELS[name], mtfl.make_tasks(X[..., ::-1], Y + 3)
    fits = mtfl.path(model, tasks)
    lams = np.asarray(fits.lam)
    assert (lams.shape, lams.dtype, bool(np.all(fits.converged))) == ((30,), dtype, True)
    assert_close(lams[1:] / lams[:-1], np.full(29, lams[1] / lams[0]))
    assert lams[-1] < 0.011 * lams[0]
    assert np.abs(penalised_part(fits)[0]).max() < 1e-6
    assert np.abs(penalised_part(model(tasks, 0.98 * lams[0]))).max() > 1e-4


def test_the_default_grid_under_jit_on_streamed_tasks_and_for_other_functions():
    expected = mtfl.path(mtfl.lasso, TASKS)
    traced = jax.jit(partial(mtfl.path, mtfl.lasso))(TASKS)
    assert_close(traced.lam, expected.lam)
    assert_close(traced.weights, expected.weights)
    streamed = mtfl.make_tasks(list(map(scipy.sparse.csr_array, X)), list(Y + 3), stream=True)
    assert_close(mtfl.path(mtfl.lasso, streamed).lam, expected.lam)
    own = mtfl.path(mtfl.penalized, TASKS, prox=mtfl.penalties.prox_l1)
    assert 0.999 < own.lam[0] / expected.lam[0] < 1.15
    assert np.isfinite(mtfl.path(mtfl.lasso, mtfl.make_tasks(X, 0 * Y)).lam).all()


def test_errors_are_those_of_scikit_learns_paths(dtype):
    folds = np.tile(np.arange(N) % 4, (M, 1))
    tuned = mtfl.cross_validate(mtfl.lasso, mtfl.make_tasks(X, Y), folds=folds)
    alphas, errors = tuned.grid["lam"].astype(float) * M / 2, []
    for fold, task in np.ndindex(4, M):
        out = folds[task] == fold
        weights = lasso_path(X[task, ~out], Y[task, ~out], alphas=alphas, tol=1e-10, max_iter=10**6)
        errors.append(np.mean((X[task, out] @ weights[1] - Y[task, out, None]) ** 2, axis=0))
    assert_close(tuned.error, np.mean(errors, axis=0), 1e-3)
    assert tuned.lam == tuned.fit.lam == tuned.parameters["lam"]


@pytest.mark.parametrize("model", [mtfl.lasso, mtfl.msmtfl_at, doubled])
def test_the_default_grid_ends_early_with_the_choice_of_the_whole(model, monkeypatch):
    early = mtfl.cross_validate(model, NAMED)
    ((name, lams),) = early.grid.items()
    assert np.array_equal(lams, np.asarray(mtfl.path(model, NAMED).lam)[: len(lams)])
    monkeypatch.setattr(fold_paths, "_MAX_BYTES_AT_ONCE", 0)
    whole = mtfl.cross_validate(model, NAMED)
    assert len(lams) < len(whole.grid[name]) == 30
    assert early.parameters == whole.parameters
    assert_close(early.fold_errors, whole.fold_errors[:, : len(lams)])
    assert "end of the grid" not in repr(early)


def test_other_parameters_are_crossed_with_the_default_grid():
    tuned = mtfl.cross_validate(mtfl.lasso, TASKS, {"ridge": [0.01, 0.1]}, n_folds=2)
    assert (list(tuned.grid), tuned.error.shape) == (["lam", "ridge"], (30, 2))
    swapped = mtfl.cross_validate(mtfl.lasso, TASKS, dict(reversed(tuned.grid.items())), n_folds=2)
    assert_close(swapped.error, tuned.error.T)
    fixed = mtfl.cross_validate(mtfl.lasso, TASKS, {"ridge": [0.01, 0.1]}, n_folds=2, lam=tuned.lam)
    assert_close(fixed.error, tuned.error[tuned.grid["lam"] == tuned.parameters["lam"]][0])
    with pytest.raises(ValueError, match="lam is fixed by the options"):
        mtfl.cross_validate(mtfl.lasso, TASKS, lam=LAM)


@pytest.mark.parametrize(
    "model",
    [
        lambda tasks, **options: mtfl.lasso(tasks, LAM, **options),
        lambda tasks, warm_start=None, ridge=0: mtfl.lasso(tasks, LAM, ridge=ridge),
        partial(mtfl.lasso, lam=LAM),
    ],
    ids=["keywords", "start first", "partial"],
)
def test_a_wrapper_with_its_own_lam_gets_no_other(model):
    assert list(mtfl.cross_validate(model, TASKS, {"ridge": [0.1]}, n_folds=2).grid) == ["ridge"]


def test_the_grid_of_standardised_features_does_not_depend_on_their_units():
    tune = partial(mtfl.cross_validate, mtfl.lasso, standardize=True, fit_intercept=True)
    scaled = mtfl.make_tasks(X * np.geomspace(1e-3, 1e3, D), Y + 3)
    assert_close(tune(scaled).grid["lam"], tune(TASKS).grid["lam"])


def test_a_best_value_at_the_end_is_said():
    exact = mtfl.make_tasks(FRAME, FRAME.values @ TRUTH)
    with pytest.warns(UserWarning, match="end of the grid, at the smallest lam"):
        mtfl.cross_validate(mtfl.lasso, exact)
    assert "at the largest lam" in repr(
        mtfl.cross_validate(mtfl.lasso, NAMED, {"lam": [1e-3, 1e-4]})
    )


@pytest.mark.parametrize("row_norm", ["l1", "l2"])
def test_each_stage_starts_from_the_same_stage_at_the_last_lam(row_norm):
    model = partial(mtfl.msmtfl_at, row_norm=row_norm)
    fits, alone = mtfl.path(model, NAMED, [0.2, 0.2]), model(NAMED, 0.2)
    assert alone.history.n_stages > 1
    assert fits.n_steps.tolist() == [alone.n_steps, 0]
    lams = np.geomspace(1, 0.01, 6)
    for weights, lam in zip(mtfl.path(model, NAMED, lams).weights, lams, strict=True):
        assert_close(weights, model(NAMED, lam).weights)


def test_each_fold_is_prepared_once(preparations):
    mtfl.cross_validate(mtfl.l21, TASKS, {"lam": [1.0, 0.5, 0.2]}, n_folds=3)
    assert len(preparations) == 3 + 1


def test_a_stability_path_has_each_features_largest_share():
    select = partial(mtfl.stability_selection, mtfl.lasso, NAMED, n_subsamples=6)
    both, singles = select([0.1, 0.3]), [select(0.1), select(0.3)]
    assert_close(both.entries, np.maximum(*(single.entries for single in singles)))
    assert_close(jax.jit(select)(np.array([0.1, 0.3])).entries, both.entries)
    assert ">= 90%:   " in repr(both)
    assert both.to_frame().loc["x0"].tolist() == [1, 1, 1]


@pytest.fixture(scope="module")
def tuned():
    return mtfl.cross_validate(mtfl.msmtfl_at, NAMED, fit_intercept=True)


def test_a_result_names_its_features(tuned):
    weights = np.asarray(tuned.fit.weights)
    for result in (tuned, tuned.fit):
        assert result.selected.tolist() == np.flatnonzero(weights.any(axis=1)).tolist()
        assert (result.feature_names, result.task_names) == (tuple(NAMES), tuple(SITES))
        expected = pd.DataFrame(weights, NAMES, SITES)[weights.any(axis=1)]
        pd.testing.assert_frame_equal(result.to_frame(), expected, check_names=False)
    plain = mtfl.lasso(TASKS, 1.0)
    assert (plain.feature_names, plain.task_names, plain.lam) == (None, None, 1.0)
    assert plain.to_frame().index.tolist() == plain.selected.tolist()


def test_a_path_has_a_selection_for_each_lam():
    fits = mtfl.path(mtfl.lasso, TASKS, [1.0, 100.0])
    assert [len(rows) > 0 for rows in fits.selected] == [True, False]
    assert fits.lam.tolist() == [1, 100]
    with pytest.raises(ValueError, match="not a batch"):
        fits.to_frame()
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda fit: fit.selected)(fits)


def test_an_inclusion_table_has_probabilities_and_sets():
    found = mtfl.inclusion(mtfl.make_tasks(FRAME.assign(twin=FRAME["x0"]), NAMED.y))
    table = found.to_frame()
    assert table.columns.tolist() == [0, 1, 2, "probability", "set"]
    assert table.loc[["x0", "twin", "x1"], "set"].tolist() == [0, 0, 1]
    assert_close(table.loc[["x0", "twin", "x1"], "probability"], [0.5, 0.5, 1], 0.02)


def test_a_tuned_result_stands_for_its_fit(tuned, tmp_path):
    assert_close(mtfl.predict(tuned, FRAME.iloc[:, ::-1]), mtfl.predict(tuned.fit, FRAME))
    assert_same_fit(mtfl.refine(NAMED, tuned), mtfl.refine(NAMED, tuned.fit))
    assert mtfl.lasso(NAMED, LAM, warm_start=tuned).converged
    for name in ("weights", "intercept", "status", "converged", "message", "feature_names"):
        assert np.array_equal(getattr(tuned, name), getattr(tuned.fit, name))
    for plot in (mtfl.plots.weights, mtfl.plots.row_norms):
        assert plot(tuned, Figure().subplots()).has_data()
    copy = reloaded(tuned, tmp_path)
    assert (repr(copy), copy.fit.lam) == (repr(tuned), tuned.fit.lam)
    assert np.array_equal(copy.n_selected, tuned.n_selected)


def test_a_tuned_result_prints_in_a_few_lines(tuned):
    lines = repr(tuned).splitlines()
    assert lines[0] == f"CrossValidation of msmtfl_at, 5 folds x {tuned.error.size} values"
    assert lines[1] == f"  chosen:   lam = {tuned.parameters['lam']:.4g}"
    assert "'x0'" in lines[-1]
    assert len(lines) == 6


def test_the_plot_has_the_errors_the_choice_and_the_sizes(tuned):
    ax = mtfl.plots.cross_validation(tuned, Figure().subplots())
    curve, _, (bars,) = ax.containers[0]
    assert_close(curve.get_ydata().astype(float), tuned.error[::-1])
    assert_close(
        np.ptp(np.array(bars.get_segments())[..., 1], axis=1) / 2, tuned.standard_error[::-1]
    )
    assert ax.lines[-1].get_xdata()[0] == tuned.parameters["lam"]
    assert ax.child_axes[0].get_xticklabels()[0].get_text() == f"{tuned.n_selected[-1]:.0f}"
    fits = mtfl.path(mtfl.lasso, NAMED)
    line = mtfl.plots.path(fits, Figure().subplots()).lines[0]
    assert_close(line.get_xdata(), np.asarray(fits.lam)[::-1])
