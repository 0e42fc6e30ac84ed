"""Counts, survival times and many classes."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from sklearn.linear_model import PoissonRegressor

import jaxmtfl as mtfl
from jaxmtfl import losses
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._objective.datafits.cox import Cox
from jaxmtfl._objective.datafits.from_function import as_datafit
from jaxmtfl._tuning.folds import make_folds
from jaxmtfl.pandas import from_frame
from jaxmtfl.sklearn import MTFLAutoClassifier, MTFLAutoRegressor, MTFLClassifier, MTFLRegressor
from reference.optimality import cox_derivatives
from tests.problems import assert_close, assert_same_fit, l1_logistic_regression

RNG = np.random.default_rng(0)
N, D, M = 60, 8, 3
X = RNG.normal(size=(N, D))
SIGNAL = X[:, :M]
EXPOSURE = RNG.uniform(0.1, 10, N)
COUNTS = RNG.poisson(np.exp(SIGNAL) * EXPOSURE[:, None])
TIME, EVENT = (np.exp(-SIGNAL) * RNG.exponential(size=(N, M))).round(1), RNG.random((N, M)) < 0.6
CLASSES = (2 * SIGNAL + RNG.gumbel(size=(N, M))).argmax(axis=1)
ONE_HOT = np.eye(M)[CLASSES]
SURVIVAL = mtfl.make_tasks(X, TIME, event=EVENT)


def partial_likelihood(risk, time, event):
    """Its negative logarithm."""
    return sum(
        logsumexp(risk[time >= t]) - r for r, t in zip(risk[event], time[event], strict=True)
    )


def test_poisson_with_an_exposure_matches_scikit_learn(dtype):
    tasks = mtfl.make_tasks(X, COUNTS, offset=np.log(EXPOSURE))
    fit = mtfl.lasso(tasks, 0, ridge=0.01, loss=losses.poisson, fit_intercept=True)
    for task, counts in enumerate(COUNTS.T):
        peer = PoissonRegressor(
            alpha=0.02 * M / EXPOSURE.mean(), solver="newton-cholesky", tol=1e-12
        )
        peer.fit(X, counts / EXPOSURE, EXPOSURE)
        assert_close(
            [*fit.weights[:, task], fit.intercept[task]], [*peer.coef_, peer.intercept_], 1e-4
        )


def test_the_multinomial_classifier_matches_scikit_learn():
    labels = np.array(["ash", "elm", "oak"])[CLASSES]
    model = MTFLClassifier(0.005, model="lasso", loss="multinomial").fit(X, labels)
    peer = l1_logistic_regression(0.005 * M * N, tol=1e-10)
    peer.fit(X, labels)
    assert_close(model.coef_, peer.coef_, 1e-5)
    assert_close(model.intercept_, peer.intercept_ - peer.intercept_.mean(), 1e-4)
    assert_close(model.predict_proba(X), peer.predict_proba(X), 1e-5)
    one_against_the_rest = MTFLClassifier(0.005, model="lasso").fit(X, labels)
    assert np.abs(one_against_the_rest.coef_ - model.coef_).max() > 0.1


def test_released_rows_of_the_multinomial_loss_sum_to_zero():
    fit = mtfl.msmtfl(mtfl.make_tasks(X, ONE_HOT), 0.01, 0.5, loss=losses.multinomial)
    released = np.asarray(fit.weights)[fit.history.released[-1]]
    assert np.abs(released.sum(axis=1)).max() < 1e-12 < np.abs(released).min()


@pytest.mark.parametrize("loss", [losses.multinomial, losses.cox])
def test_a_shift_that_the_loss_does_not_see_is_no_separation(loss, dtype):
    """Here its rounding errors all favour the right answer. Larger ones do separate."""
    datafit, y = as_datafit(loss, dtype), np.eye(2, dtype=dtype)
    with using_numpy():
        targets = datafit.targets(y, np.full_like(y, 0.5), None, np.ones_like(y))
        ranks = y if loss is losses.multinomial else -y
        found = [datafit.separates(1 + a * ranks, targets) for a in (4 * np.finfo(dtype).eps, 0.01)]
    assert np.array_equal(found, [[False, False], [True, True]])


def test_the_automatic_estimators_take_the_new_losses():
    model = MTFLAutoClassifier(loss="multinomial", n_folds=3).fit(X, CLASSES)
    assert_close(model.predict_proba(X), softmax(model.decision_function(X), axis=1))
    assert model.score(X, CLASSES) > 0.6
    for counter in (
        MTFLAutoRegressor(loss="poisson", n_folds=3),
        MTFLRegressor(loss=partial(losses.poisson)),
    ):
        assert_close(counter.fit(X, COUNTS).predict(X).mean(axis=0), COUNTS.mean(axis=0))


def test_the_mean_losses_are_as_documented():
    W = RNG.normal(size=(D, M))
    p = X @ W
    by_task = [partial_likelihood(*own) for own in zip(p.T, TIME.T, EVENT.T, strict=True)]
    assert_close(losses.mean_loss(W, SURVIVAL, loss=losses.cox), sum(by_task) / (M * N))
    assert_close(losses.cox(p[:, 0], TIME[:, 0], EVENT[:, 0]).sum(), by_task[0])
    expected = (logsumexp(p, axis=1) - p[np.arange(N), CLASSES]).sum() / (M * N)
    assert_close(
        losses.mean_loss(W, mtfl.make_tasks(X, ONE_HOT), loss=losses.multinomial), expected
    )
    assert_close(losses.multinomial(p, ONE_HOT).mean(), expected)


@given(st.integers(0, 10**6), st.sampled_from([1, 30, 300]))
def test_coxs_gradient_and_hessian_from_running_sums(seed, spread):
    rng = np.random.default_rng(seed)
    time, event, weight = (1.0 * rng.integers(top, size=(2, 15)) for top in (6, 2, 3))
    p, v = rng.normal(size=(2, 2, 15))
    p, weight[:, 0] = p * spread / 3, 1

    def gradient(p):
        return weight * cox_derivatives(p, time, event, weight)[0]

    with using_numpy():
        targets = Cox().targets(time, weight, None, event)
        found, curvature = Cox().gradient(p, targets), Cox().curvature(p, targets, 0)
        product = curvature.transposed(curvature.root(v[:, None]))[:, 0]
    np.testing.assert_allclose(found, gradient(p), atol=1e-10)
    np.testing.assert_allclose(
        product, (gradient(p + 1e-5 * v) - gradient(p - 1e-5 * v)) / 2e-5, atol=1e-6
    )


def test_cox_sees_only_each_tasks_own_order_of_times():
    """Nor does it see an intercept, or where the features lie. Weight 2 is the row twice."""
    rows = np.append(np.arange(N), np.arange(10))
    twice = [[a[rows, task] for task in range(M)] for a in (TIME ** [1, 2, 3] + [0, 9, 0], EVENT)]
    weighted = mtfl.make_tasks(X, TIME, np.bincount(rows), event=EVENT)
    moved = mtfl.make_tasks([X[rows] + 1e4] * M, twice[0], event=twice[1])
    fit = mtfl.lasso(moved, 0.02, loss=losses.cox, fit_intercept=True)
    assert_same_fit(fit, mtfl.lasso(weighted, 0.02, loss=losses.cox))
    assert not fit.intercept.any()


def test_cox_folds_balance_the_events_and_are_scored_within_all_rows():
    time, event = TIME[:, 0], np.arange(N) % 6 == 0
    tasks = mtfl.make_tasks(X, time, event=event)
    folds = make_folds(tasks, 10, 0).folds
    assert [event[fold.held_out].sum() for fold in folds] == [1] * 10
    tuned = mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [0.03]}, n_folds=10, loss=losses.cox)
    for (train, held_out), error in zip(folds, tuned.fold_errors, strict=True):
        fit = mtfl.lasso(
            mtfl.make_tasks(X[train], time[train], event=event[train]), 0.03, loss=losses.cox
        )
        risk = X @ np.asarray(fit.weights)[:, 0]
        whole, part = (partial_likelihood(risk[r], time[r], event[r]) for r in (slice(None), train))
        assert_close(error, [(whole - part) / held_out.sum()])


def test_survival_times_from_a_long_table():
    table = pd.DataFrame(np.tile(X, (M, 1))).assign(
        study=np.repeat(range(M), N), days=TIME.T.ravel(), died=EVENT.T.ravel()
    )
    data = from_frame(
        table.sample(frac=1, random_state=0), task="study", target="days", event="died"
    )
    assert_same_fit(*(mtfl.l21(tasks, 0.05, loss=losses.cox) for tasks in (data.tasks, SURVIVAL)))
    with pytest.raises(ValueError, match=r"event of task 0 has 2.* in row 0"):
        from_frame(table.assign(died=2), task="study", target="days", event="died")


FIRST_IS_FREE = {"penalty_factor": np.arange(D) > 0}
WITHOUT_OPTIMUM = {
    "no count": ("poisson", X, COUNTS * [0, 1, 1], None, {}),
    "no count among some": ("poisson", X > 0, COUNTS * (X[:, :1] <= 0), None, FIRST_IS_FREE),
    "no event": ("cox", X, TIME, EVENT * [0, 1, 1], {}),
    "ordered times": ("cox", X, np.exp(-X[:, [0] * M]), EVENT, FIRST_IS_FREE),
    "no event among some": ("cox", X > 0, TIME, EVENT * (X[:, :1] <= 0), FIRST_IS_FREE),
    "an absent class": ("multinomial", X, np.eye(M + 1)[CLASSES], None, {}),
    "separated classes": (
        "multinomial",
        X,
        np.eye(M)[np.digitize(X[:, 0], [-1, 0])],
        None,
        FIRST_IS_FREE,
    ),
}


@pytest.mark.parametrize("model", [mtfl.lasso, mtfl.l21])
@pytest.mark.parametrize("case", WITHOUT_OPTIMUM)
def test_without_an_optimum_the_fit_is_finite_and_says_so(case, model, dtype):
    loss, features, y, event, options = WITHOUT_OPTIMUM[case]
    tasks = mtfl.make_tasks(features, y, event=event)
    fit = model(tasks, 0.02, loss=getattr(losses, loss), fit_intercept=True, **options)
    assert fit.status == mtfl.Status.SEPARABLE
    assert np.abs(np.vstack([fit.weights, fit.intercept])).max() < 20


@pytest.mark.parametrize("model", [mtfl.lasso, mtfl.l21])
def test_a_bound_gives_it_an_optimum(model):
    _, features, y, event, options = WITHOUT_OPTIMUM["ordered times"]
    tasks = mtfl.make_tasks(features, y, event=event)
    fit = model(tasks, 0.02, loss=losses.cox, bounds=(None, 3), **options)
    assert (fit.status, fit.weights[0].tolist()) == (mtfl.Status.SOLVED, [3] * M)


def changed(values, value):
    values = values.astype(float)
    values[7, 1] = value
    return values


@pytest.mark.parametrize(
    ("loss", "y", "more", "message"),
    [
        ("poisson", changed(COUNTS, -1), {}, "y of task 1 has -1.0 in row 7"),
        ("cox", changed(TIME, -1), {"event": EVENT}, "y of task 1 has -1.0 in row 7"),
        ("cox", TIME, {"event": changed(EVENT, 2)}, "event of task 1 has 2.0 in row 7"),
        ("cox", TIME, {"event": changed(EVENT, np.nan)}, "event of task 1 has nan in row 7"),
        ("cox", TIME, {}, r"make_tasks\(X, time, event="),
        ("squared", TIME, {"event": EVENT}, "loss=losses.cox"),
        ("multinomial", changed(ONE_HOT, 0.5), {}, "y of task 1 has 0.5 in row 7"),
        ("multinomial", changed(ONE_HOT, np.nan), {}, "y of task 1 has nan in row 7"),
        ("multinomial", changed(ONE_HOT, 1 - ONE_HOT[7, 1]), {}, "in row 7. The multinomial"),
        ("multinomial", ONE_HOT, {"sample_weight": changed(ONE_HOT * 0 + 1, 0)}, "task 1 .* row 7"),
        ("multinomial", CLASSES, {}, "one-hot y with a column for each"),
    ],
)
def test_bad_targets_are_named(loss, y, more, message):
    with pytest.raises(ValueError, match=message):
        mtfl.lasso(mtfl.make_tasks(X, y, **more), 0.1, loss=getattr(losses, loss))


def test_calls_without_survival_times_say_what_to_call():
    with pytest.raises(ValueError, match=r"loss=losses\.cox"):
        mtfl.inclusion(SURVIVAL)
    with pytest.raises(ValueError, match="from_frame with event="):
        MTFLRegressor(loss="cox").fit(X, TIME)


def test_concordance_counts_the_pairs_within_each_task(monkeypatch):
    monkeypatch.setattr("jaxmtfl._assessment.concordance._PAIRS_AT_ONCE", 7 * N)
    time, event, risk = (list(a.T) for a in (changed(TIME, np.nan), EVENT, SIGNAL.round()))
    scores = [
        (1 + np.sign(r[a] - r[b])) / 2
        for t, e, r in zip(time, event, risk, strict=True)
        for a, b in itertools.permutations(range(N), 2)
        if e[a] and (t[a] < t[b] or (t[a] == t[b] and not e[b]))
    ]
    for function in mtfl.metrics.concordance, jax.jit(mtfl.metrics.concordance):
        assert_close(function(time, event, risk), np.mean(scores))
    assert jnp.isnan(mtfl.metrics.concordance(TIME[:, 0], np.zeros(N), SIGNAL[:, 0]))
    with pytest.raises(ValueError, match="give lists"):
        mtfl.metrics.concordance(TIME, EVENT, SIGNAL)


@pytest.mark.parametrize("name", ["squared", "logistic", "poisson"])
def test_a_regressor_predicts_on_the_scale_of_y(name):
    """With an intercept and these losses, the fitted means sum to the targets."""
    X = np.random.default_rng(0).normal(size=(50, 3))
    y = 1 / (1 + np.exp(-X[:, 0]))
    fitted = MTFLRegressor(0.01, model="lasso", loss=partial(getattr(losses, name))).fit(X, y)
    assert_close(fitted.predict(X).mean(), y.mean())
