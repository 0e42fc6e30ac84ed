"""Paths, cross-validation, stability selection and `refine`."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso
from sklearn.preprocessing import StandardScaler

import jaxmtfl as mtfl
from jaxmtfl._tuning.folds import make_folds
from reference.oracle import oracle
from tests.problems import MODELS, D, M, assert_close, assert_same_fit, draw

X, Y, TRUTH = draw(noise=0.3)
TASKS = mtfl.make_tasks(X, Y)
LAMS = [0.03, 1.0, 0.003, 0.3, 0.1]


@pytest.mark.parametrize("model", ["msmtfl_at", "l21", "rmtfl"])
def test_a_path_equals_cold_fits(model):
    fits = mtfl.path(MODELS[model], TASKS, LAMS)
    assert_close(fits.weights, [MODELS[model](TASKS, lam).weights for lam in LAMS], 1e-5)


def test_a_path_reports_its_failures():
    with pytest.warns(mtfl.ConvergenceWarning, match="of 5 fits on the path"):
        mtfl.path(mtfl.l21, TASKS, LAMS, max_steps=2)


def test_cross_validation_scales_on_the_training_rows():
    designs = X * np.geomspace(0.01, 100, D) + 3
    tasks = mtfl.make_tasks(designs[0], Y.T)
    found = mtfl.cross_validate(
        mtfl.lasso, tasks, {"lam": LAMS}, standardize=True, fit_intercept=True
    )

    def predictions(lam, train):
        scaled = StandardScaler().fit(designs[0, train]).transform(designs[0])
        peer = Lasso(lam * M / 2, tol=1e-13, max_iter=10**6)
        return peer.fit(scaled[train], Y.T[train]).predict(scaled)

    tests = [fold.held_out[: Y.shape[1]] for fold in make_folds(tasks, 5, 0).folds]
    expected = [[np.mean((predictions(lam, ~t) - Y.T)[t] ** 2) for lam in LAMS] for t in tests]
    assert_close(found.fold_errors, expected)
    assert found.parameters == {"lam": LAMS[np.argmin(np.mean(expected, axis=0))]}
    assert_close(mtfl.predict(found.fit, tasks), predictions(found.parameters["lam"], slice(None)))


def test_one_standard_error_rule_on_two_parameters():
    grid = {"lam": np.geomspace(0.01, 1, 30), "theta": [50.0, 100.0]}
    found = mtfl.cross_validate(mtfl.msmtfl, TASKS, grid, choose="one_standard_error")
    best = np.unravel_index(found.error.argmin(), found.error.shape)
    near = found.error <= found.error[best] + found.standard_error[best]
    assert found.parameters["lam"] == grid["lam"][near.any(axis=1)].max() > grid["lam"][best[0]]
    assert_same_fit(found.fit, mtfl.msmtfl(TASKS, **found.parameters))


def test_cross_validation_passes_over_failed_cells():
    with pytest.warns(mtfl.ConvergenceWarning, match="in the folds"):
        found = mtfl.cross_validate(mtfl.l21, TASKS, {"lam": [100, 0.1]}, max_steps=1)
    assert found.n_failed.tolist() == [0, 5]
    assert found.parameters == {"lam": 100}


def test_stability_selection_ranks_the_true_features_first():
    found = mtfl.stability_selection(
        mtfl.msmtfl_at, TASKS, 0.5, n_subsamples=40, subsample_fraction=0.8
    )
    assert found.features[:3].min() > 0.9 > found.features[3:].max() > 0
    assert (found.entries.max(axis=1) <= found.features).all()
    assert found.n_failed == 0


def test_refine_reaches_the_oracle(dtype):
    errors = []
    for seed in range(100, 106):
        tasks, truth = mtfl.datasets.synthetic(seed)
        refined = mtfl.refine(tasks, mtfl.msmtfl_at(tasks, 1e-4))
        errors.append(
            [mtfl.metrics.l21_error(truth, W) for W in (refined.weights, oracle(tasks, truth))]
        )
    ours, best = np.mean(errors, axis=0)
    assert ours < 1.2 * best


def test_refine_mends_a_task_on_a_wrong_support():
    tasks, truth = mtfl.datasets.synthetic(0)
    fit = mtfl.msmtfl_at(tasks, 1e-4)
    task = int(np.argmax((truth != 0).sum(axis=0)))
    wrong = fit.weights.at[:, task].set(np.where(truth.any(axis=1), 0.0, np.arange(200) < 25))
    refined = mtfl.refine(tasks, mtfl.Fit(**vars(fit) | {"weights": wrong}))
    assert_close(refined.weights[:, task], truth[:, task], 0.005)


def test_cross_validation_scores_with_the_offset():
    offset = 3 * draw(1)[1]
    shifted, plain = (
        mtfl.cross_validate(mtfl.lasso, tasks, {"lam": LAMS}, standardize=True, fit_intercept=True)
        for tasks in (mtfl.make_tasks(X, Y + offset, offset=offset), TASKS)
    )
    assert_close(shifted.error, plain.error)
    assert_close(shifted.out_of_fold, np.asarray(plain.out_of_fold) + offset)


def test_stability_selection_is_the_same_traced_and_with_an_offset():
    def shares(tasks):
        return mtfl.stability_selection(mtfl.lasso, tasks, 0.5, n_subsamples=7).entries

    offset = 3 * draw(1)[1]
    assert_close(jax.jit(shares)(mtfl.make_tasks(X, Y + offset, offset=offset)), shares(TASKS))


def test_two_threads_leave_the_warnings_as_they_were():
    filters, both_inside = list(warnings.filters), threading.Barrier(2, timeout=60)

    def model(tasks, **options):
        both_inside.wait()
        return mtfl.lasso(tasks, **options)

    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(mtfl.cross_validate, model, TASKS, {"lam": [0.1]}) for _ in range(2)]
    assert_same_fit(*(run.result().fit for run in runs))
    assert warnings.filters == filters
    with pytest.raises(mtfl.ConvergenceWarning):  # the tests' filters make it an error
        mtfl.l21(TASKS, 1e-3, max_steps=2)
