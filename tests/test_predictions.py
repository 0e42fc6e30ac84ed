"""Predictions on the scale of y, and survival curves."""

import pickle
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.special

import jaxmtfl as mtfl
from jaxmtfl import losses
from reference import survival
from tests.comparisons import assert_gradient_matches, reloaded
from tests.problems import assert_close, own_poisson

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 4))
LINEAR = X[:, :2] @ [[1.0, 0.8, -1], [0.5, -0.5, 0]]
TARGETS = {
    "squared": (LINEAR, lambda p: p),
    "huber": (LINEAR, lambda p: p),
    "logistic": (LINEAR + RNG.logistic(size=(60, 3)) > 0, scipy.special.expit),
    "poisson": (RNG.poisson(np.exp(LINEAR)), np.exp),
    "multinomial": (
        np.eye(3)[(LINEAR + RNG.gumbel(size=(60, 3))).argmax(1)],
        partial(scipy.special.softmax, axis=1),
    ),
    "cox": (RNG.exponential(np.exp(-LINEAR)), np.exp),
}
CALLS = {
    "fit": partial(mtfl.msmtfl_at, lam=0.05),
    "tuned": partial(mtfl.cross_validate, mtfl.l21, grid={"lam": [0.1, 0.05]}, standardize=True),
    "auto": partial(mtfl.autofit, n_folds=2),
    "blend": partial(mtfl.autofit, n_folds=2, blend=True),
}
TIMES = np.array([0, 0.1, 0.3, 0.35, 1, 2.7, 1e3])


def _tasks(loss):
    return mtfl.make_tasks(X, TARGETS[loss][0], event=1 if loss == "cox" else None)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("loss", TARGETS)
def test_the_response_is_the_inverse_link_also_after_saving(loss, call, tmp_path):
    function = partial(losses.huber, delta=2.0) if loss == "huber" else getattr(losses, loss)
    fit = CALLS[call](_tasks(loss), loss=function)
    expected = TARGETS[loss][1](np.asarray(mtfl.predict(fit, X)))
    for kept in fit, reloaded(fit, tmp_path), pickle.loads(pickle.dumps(fit)):
        assert_close(mtfl.predict(kept, X, scale="response"), expected, 1e-12)


def test_expected_counts_have_the_offset_in_every_layout_and_under_a_trace(dtype):
    fit, exposure = mtfl.lasso(_tasks("poisson"), 0.05, loss=losses.poisson), np.arange(1.0, 61)
    expected = np.exp(X @ np.asarray(fit.weights)) * exposure[:, None]
    counts = partial(mtfl.predict, scale="response")
    assert_close(counts(fit, X, np.log(exposure)), expected, 1e-5)
    assert_close(counts(fit, [X, X[:2], X[:30]])[1], expected[:2, 1] / exposure[:2], 1e-5)
    traced = jax.jit(jax.vmap(counts, (None, 0, None)))(fit, X[None], np.log(exposure))
    assert_close(traced[0], expected, 1e-5)


def test_a_response_that_cannot_be_known_says_what_to_do():
    own = mtfl.lasso(_tasks("poisson"), 0.05, loss=own_poisson)
    older = replace(own, _origin=replace(own._origin, loss=""))
    for fit, cause in (own, "your own loss"), (older, "earlier release"):
        with pytest.raises(ValueError, match=f"{cause}.*apply the inverse link yourself"):
            mtfl.predict(fit, X, scale="response")
    with pytest.raises(ValueError, match="scale must be one of"):
        mtfl.predict(own, X, scale="probability")
    classes = mtfl.lasso(_tasks("multinomial"), 0.05, loss=losses.multinomial)
    with pytest.raises(ValueError, match="all classes at once"):
        mtfl.predict(classes, [X, X, X], scale="response")


def _cohorts(origin=0.0):
    """Three of unequal size, with tied times, weights, offsets and a covariate."""
    rng, cohorts = np.random.default_rng(1), {}
    for name, n in {"c": 90, "a": 7, "b": 40}.items():
        columns = rng.normal(size=(n, 4))
        time = np.ceil(10 * rng.exponential(np.exp(-columns[:, 0]))) / 10
        cohorts[name] = {
            "time": time,
            "event": (rng.random(n) < 0.7) | (np.arange(n) == 0),
            "weight": rng.uniform(0.5, 3, n),
            "X": columns + origin,
            "known": rng.normal(size=n) / 3,
        }
    time, event, weight, columns, known = (
        {k: c[key] for k, c in cohorts.items()} for key in cohorts["a"]
    )
    features, covariates = ({k: v[:, part] for k, v in columns.items()} for part in (slice(3), 3))
    tasks = mtfl.make_tasks(features, time, weight, known, covariates=covariates, event=event)
    return cohorts, tasks, mtfl.lasso(tasks, 0.01, loss=losses.cox)


@pytest.mark.parametrize("origin", [0, 1e6])
@pytest.mark.parametrize("oracle", [survival.curves, survival.r_curves], ids=["loops", "R"])
def test_survival_is_breslows(oracle, origin, dtype):
    if oracle is survival.r_curves and not survival.has_r():
        pytest.skip("Rscript with the survival package is not on the PATH")
    cohorts, tasks, fit = _cohorts(origin)
    new, known = RNG.normal(size=(3, 4)) + origin, np.array([0, 1, -0.5])
    arguments = [{"b": own, "c": own} for own in (new[:, :3], known, new[:, 3])]
    found = mtfl.predict_survival(
        fit, tasks, arguments[0], TIMES, offset=arguments[1], covariates=arguments[2]
    )
    weights = np.vstack([fit.weights, fit.covariate_weights]).astype(float)
    assert list(found) == ["b", "c"]
    for name, curves in found.items():
        beta = weights[:, list(cohorts).index(name)]
        expected = oracle(**cohorts[name], beta=beta, new_X=new, new_known=known, times=TIMES)
        assert curves.dtype == dtype
        assert_close(curves, expected, 1e-6)


def test_survival_in_the_other_layouts_with_gaps_and_a_task_without_events():
    time, event = TARGETS["cox"][0].copy(), np.ones((60, 3)) * [1, 1, 0]
    time[:20, 1] = np.nan
    tasks = mtfl.make_tasks(X, time, event=event)
    fit = mtfl.lasso(tasks, 0.02, loss=losses.cox)
    shared, ones = np.asarray(mtfl.predict_survival(fit, tasks, X[:5], TIMES)), np.ones(40)
    beta = np.asarray(fit.weights)[:, 1]
    assert_close(
        shared[:, 1], survival.curves(time[20:, 1], ones, ones, X[20:], 0, beta, X[:5], 0, TIMES)
    )
    assert (shared[:, 2] == 1).all()
    assert_close(
        mtfl.predict_survival(fit, tasks, np.stack([X[:5]] * 3), TIMES), shared.swapaxes(0, 1)
    )
    assert_close(mtfl.predict_survival(fit, tasks, tasks, TIMES[4])[:5], shared[..., 4])


def test_survival_under_jit_vmap_and_grad(dtype):
    _, tasks, fit = _cohorts()

    def curves(fit, tasks, times):
        return mtfl.predict_survival(fit, tasks, tasks, times)[2]

    expected = curves(fit, tasks, TIMES)
    assert_close(jax.jit(jax.vmap(curves, (None, None, 0)))(fit, tasks, TIMES).T, expected, 1e-5)
    assert_close(jax.jit(lambda: curves(fit, tasks, TIMES))(), expected, 1e-5)
    if dtype == "float64":

        def total(weights):
            return curves(replace(fit, weights=weights), tasks, TIMES).sum()

        assert_gradient_matches(
            total, [np.asarray(fit.weights)], [jax.jit(jax.grad(total))(fit.weights)]
        )


def test_times_that_float32_would_merge_keep_their_size():
    time = np.append(TARGETS["cox"][0][1:, 0], TARGETS["cox"][0][1, 0] * (1 + 1e-12))
    with jax.enable_x64(False):
        tasks = mtfl.make_tasks(X, time, event=1)
        fit = mtfl.lasso(tasks, 0.01, loss=losses.cox)
        beta, ones = np.asarray(fit.weights)[:, 0], np.ones(60)
        expected = survival.curves(time, ones, ones, X, 0, beta, X, 0, TIMES)
        assert_close(mtfl.predict_survival(fit, tasks, X, TIMES)[:, 0], expected, 1e-6)
        with pytest.raises(ValueError, match="too close together for float32"):
            mtfl.predict_survival(fit, mtfl.make_tasks(X, 1e9 + time, event=1), X, TIMES)


def test_survival_refuses_what_it_cannot_answer():
    tasks, other = _tasks("cox"), _tasks("squared")
    fit = mtfl.lasso(tasks, 0.05, loss=losses.cox)
    for given, times, message in [
        ((mtfl.lasso(other, 0.1), tasks), 1, "loss=losses.cox"),
        ((fit, other), 1, "event="),
        ((fit, mtfl.make_tasks(X, tasks.y[:, :2], event=1)), 1, "tasks has 2 tasks"),
        ((fit, tasks), [1, -1], "times must be >= 0"),
        ((fit, tasks), [np.nan], "times must be >= 0"),
        ((fit, tasks), [[1]], "one vector"),
    ]:
        with pytest.raises(ValueError, match=message):
            mtfl.predict_survival(*given, X, times)


def test_a_long_table_gets_hazards_and_curves_in_its_own_order():
    frame = pd.DataFrame(X, columns=list("abcd")).assign(
        site=np.arange(60) % 2, days=TARGETS["cox"][0][:, 0], died=np.arange(60) % 5 > 0
    )
    table = mtfl.pandas.from_frame(frame, task="site", target="days", event="died")
    fit, new = mtfl.lasso(table.tasks, 0.01, loss=losses.cox), frame.iloc[[5, 2, 1], ::-1]
    assert_close(table.predict(fit, new, scale="response"), np.exp(table.predict(fit, new)))
    found = table.predict_survival(fit, new, TIMES)
    by_task = np.asarray(mtfl.predict_survival(fit, table.tasks, X, TIMES))
    assert (list(found.index), list(found.columns)) == ([5, 2, 1], list(TIMES))
    assert_close(found, by_task[[5, 2, 1], [1, 0, 1]])
