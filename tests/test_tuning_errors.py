"""What a tuned result reports: its error, that of the mean, and tuning that failed."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxmtfl as mtfl
from tests.problems import assert_close, draw, own_poisson

(X,), (Y,), _ = draw(m=1, n=200, d=5, noise=0.5)
FOLDS = np.arange(200) % 5


def test_leave_one_out_counts_each_row_by_its_weight(dtype):
    weight, y = np.repeat([100, 1], 15), Y[:30] + np.repeat([0, 3], 15) * (-1) ** np.arange(30)
    tasks = mtfl.make_tasks(X[:30], y, weight)
    tuned = mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [0.01]}, folds=np.arange(30))
    squares = np.square(np.ravel(tuned.out_of_fold) - y)
    assert_close(tuned.error[0], np.average(squares, weights=weight), 1e-5)
    assert tuned.error[0] < squares.mean() / 5
    assert_close(tuned.fold_errors[:, 0], squares, 1e-5)
    variance = np.cov(squares, aweights=weight, ddof=0)
    assert_close(tuned.standard_error[0], np.sqrt(variance / 29), 1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_small_tasks_count_fully_though_most_folds_lack_them(transform):
    y = [Y, 3 * Y[:4], 3 * Y[4:8]]
    tune = partial(mtfl.cross_validate, mtfl.lasso, grid={"lam": [0.5]}, n_folds=10)
    tuned = transform(tune)(mtfl.make_tasks([X, X[8:12], X[12:16]], y))
    losses = [np.mean((p - own) ** 2) for p, own in zip(tuned.out_of_fold, y, strict=True)]
    assert_close(tuned.error[0], np.mean(losses))


def test_one_standard_error_takes_the_largest_lam_wherever_it_is_in_the_grid():
    grid = {"released_factor": [0.0, 0.5, 1.0], "lam": np.geomspace(0.01, 1, 8)}
    tune = partial(mtfl.cross_validate, mtfl.msmtfl_at, mtfl.make_tasks(X, Y))
    last, first = (
        tune(dict(order), choose="one_standard_error")
        for order in (grid.items(), reversed(grid.items()))
    )
    near = last.error <= last.error.min() + last.standard_error.flat[last.error.argmin()]
    assert last.parameters == first.parameters
    assert last.parameters["lam"] == grid["lam"][near.any(axis=0)].max()


def test_a_grid_of_text_says_what_to_do():
    with pytest.raises(ValueError, match="one call with row_norm= for each"):
        mtfl.cross_validate(mtfl.msmtfl_at, mtfl.make_tasks(X, Y), {"row_norm": ["l1", "l2"]})


NULL_LOSSES = {
    "squared": (mtfl.losses.squared, 1e4 * Y + 1e5),
    "huber": (mtfl.losses.huber, np.exp(Y)),
    "logistic": (mtfl.losses.logistic, 1.0 * (Y > 2)),
    "poisson": (mtfl.losses.poisson, np.round(300 * np.abs(Y))),
    "own": (own_poisson, np.round(300 * np.abs(Y))),
}


@pytest.mark.parametrize("name", NULL_LOSSES)
def test_the_null_error_is_that_of_each_folds_intercept(name):
    (loss, y), offset, weight = NULL_LOSSES[name], X[:, 4], 1.0 + np.arange(200) % 3
    tasks = mtfl.make_tasks(X, y, weight, offset)
    tuned = mtfl.cross_validate(
        mtfl.lasso, tasks, {"lam": [1e9]}, folds=FOLDS, loss=loss, fit_intercept=True
    )
    assert_close(tuned.null_error, tuned.error[0], 1e-7)
    if name != "own":
        train, intercept = FOLDS != 0, tuned.out_of_fold[0, 0] - offset[0]
        best = minimize_scalar(lambda b: (weight * train) @ np.asarray(loss(b + offset, y))).x
        assert_close(intercept, best, 1e-5)


def test_that_holds_for_classes_and_survival_times():
    classes, tune = np.eye(3)[np.digitize(Y, [-1, 2])], partial(mtfl.cross_validate, mtfl.lasso)
    for tasks, loss, words in [
        (mtfl.make_tasks(X, classes, offset=X[:, :3]), mtfl.losses.multinomial, "each task's mean"),
        (mtfl.make_tasks(X, np.exp(Y), event=FOLDS > 0), mtfl.losses.cox, "no features"),
    ]:
        tuned = tune(tasks, {"lam": [1e9]}, loss=loss, fit_intercept=True)
        assert_close(tuned.null_error, tuned.error[0], 1e-7)
        assert f"against {tuned.null_error:.4g} for {words}" in repr(tuned)


def test_autofit_sets_its_error_beside_that_of_the_mean():
    fit = mtfl.autofit(mtfl.make_tasks(X, Y), folds=FOLDS)
    means = np.array([Y[fold != FOLDS].mean() for fold in FOLDS])
    assert_close(fit.null_error, np.mean((Y - means) ** 2) / Y.var())
    words = f"{fit.choice.error:.4g}, against {fit.null_error:.4g} for each task's mean"
    assert words in repr(fit)
    assert words in fit.summary()


def ratings():
    rng = np.random.default_rng(0)
    features = rng.choice([-1.0, 1.0], (20, 16, 13))
    return mtfl.make_tasks(features, (5 + features[..., 0] + rng.normal(size=(20, 16))).round())


@pytest.mark.parametrize("tune", [partial(mtfl.cross_validate, mtfl.msmtfl_at), mtfl.autofit])
def test_a_model_that_needs_an_intercept_gets_a_warning(tune):
    with pytest.warns(UserWarning, match="each task's mean.*give fit_intercept=True"):
        tune(ratings(), fit_intercept=False)
    with warnings.catch_warnings(action="error"):
        tune(ratings(), fit_intercept=True)
        tune(mtfl.make_tasks(X, Y[::-1]), fit_intercept=False)  # noise about 0


def test_under_jit_the_printout_says_so():
    tuned = jax.jit(partial(mtfl.cross_validate, mtfl.lasso, grid={"lam": [0.1]}))(ratings())
    assert "give fit_intercept=True" in repr(tuned)


def test_the_printout_of_an_empty_fit_claims_only_what_was_tried():
    noise = mtfl.make_tasks(X, Y - X @ np.linalg.lstsq(X, Y)[0])
    shown = repr(mtfl.cross_validate(mtfl.l21, noise, {"lam": [10.0, 1e-3]}))
    assert "With this model and these options, no feature lowered it. autofit tries" in shown


def with_gaps(is_missing):
    y = 2 * X[:, :1] + 0.3 * X[:, 3:]
    return np.where(np.column_stack([0 * FOLDS, is_missing]), np.nan, y)


@pytest.mark.filterwarnings("ignore:A fold would hold out every row", "ignore:The least error")
@pytest.mark.parametrize(
    ("y", "labels"),
    [
        (with_gaps(FOLDS > 0), {"groups": FOLDS}),
        (with_gaps(np.arange(200) < 90), {"times": np.arange(200)}),
    ],
    ids=["one site", "a late start"],
)
def test_a_traced_fold_that_would_empty_a_task_does_not_count(y, labels):
    def tune(y):
        return mtfl.cross_validate(mtfl.lasso, mtfl.make_tasks(X[:, :3], y), **labels)

    traced, eager = jax.jit(tune)(y), tune(y)
    assert traced.fit.converged
    assert not traced.n_failed.any()
    # Their folds differ, so their λ may too. A choice among failed folds would give about 0.8.
    assert_close([traced.fit.weights[0], eager.fit.weights[0]], np.full((2, 2), 2), 0.1)


@pytest.mark.parametrize(
    ("is_missing", "labels"),
    [(FOLDS > 0, {"folds": FOLDS}), (np.arange(200) < 150, {"times": np.arange(200)})],
    ids=["own folds", "one fold left"],
)
def test_a_study_counts_the_replicates_whose_tuning_failed(is_missing, labels):
    def generate(key):
        return mtfl.make_tasks(X[:, :3], with_gaps(is_missing) + jax.random.normal(key, (200, 2)))

    model = partial(mtfl.cross_validate, mtfl.lasso, grid={"lam": [0.1, 0.01]}, **labels)
    with pytest.warns(mtfl.ConvergenceWarning, match="2 of 2 fits.*INVALID_INPUT"):
        found = mtfl.study(
            model, generate, {"size": lambda fit, _: abs(fit.weights).sum()}, seeds=2
        )
    assert not found.values["size"].any()


def test_a_choice_among_cells_that_all_failed_has_their_status():
    def fails_in_folds(tasks, lam, **options):
        return mtfl.l21(tasks, lam, max_steps=1 if tasks.sample_weight.min() == 0 else None)

    with pytest.warns(mtfl.ConvergenceWarning, match="in the folds"):
        tuned = mtfl.cross_validate(fails_in_folds, mtfl.make_tasks(*draw()[:2]), {"lam": [0.01]})
    assert tuned.fit.status == mtfl.Status.STEP_LIMIT
