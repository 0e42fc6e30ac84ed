"""`learn_prior` and `transfer`."""

import functools
import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import GroupKFold, cross_val_predict

import jaxmtfl as mtfl
from jaxmtfl import losses
from jaxmtfl._transfer import evidence
from jaxmtfl.sklearn import MTFLAutoRegressor, MTFLClassifier, MTFLRegressor
from tests.comparisons import assert_gradient_matches, assert_identical, reloaded
from tests.problems import assert_close, own_poisson

D, LOSSES = 6, ["squared", "logistic", "poisson", "cox"]
COMMON = np.array([1, -0.7, 0, 0, 0, 0])


def _rows(loss, n, seed, weights=COMMON):
    """X, y and the keywords of one task."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(weights)))
    linear, event = X @ weights + 0.3, 1.0 * (rng.random(n) < 0.8)
    y = {
        "squared": lambda: linear + 0.5 * rng.normal(size=n),
        "logistic": lambda: 1.0 * (linear > rng.logistic(size=n)),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(linear)),
        "cox": lambda: rng.exponential(np.exp(-linear)).round(1),
    }[loss]()
    return X, y, {"event": event} if loss == "cox" else {}


def _tasks(loss, n, seed=9, weights=COMMON):
    X, y, keywords = _rows(loss, n, seed, weights)
    return mtfl.make_tasks(X, y, **keywords)


def _old(loss):
    own = COMMON * np.random.default_rng(0).normal(1, 0.2, (5, D))
    X, y, keywords = zip(*(_rows(loss, 60 + 9 * t, t, w) for t, w in enumerate(own)), strict=True)
    return mtfl.make_tasks(X, y, event=[k["event"] for k in keywords] if loss == "cox" else None)


@functools.cache
def _prior(loss):
    with jax.enable_x64(True):
        old = _old(loss)
        fit = mtfl.l21(old, 0.02, fit_intercept=True, loss=getattr(losses, loss))
        return jax.device_get(mtfl.learn_prior(fit, old))


def _with_settings(prior, **settings):
    """With two points that have these values, and the same chance."""
    plain = {"n_own": 0, "own_features": 0, "related": 1, "sign": 1, "level": 2, "mixture": 1}
    plain |= {"same_features": 0.1, "any_feature": 0.3, "strength": 0.2}
    settings = {k: np.c_[v * np.ones(2)] for k, v in (plain | settings).items()}
    return replace(prior, _settings=settings, _chances=np.full((2, 1), 0.5))


def _moments(prior, point):
    """The mean and covariance of the weights and the intercept, written out in the user's units."""
    c = {name: own[point, 0] for name, own in prior._settings.items()}
    slopes, departures = np.append(prior._mean[:-1], 0), prior._departures
    diagonal = c["same_features"] * prior._variances[0] + c["any_feature"] * prior._variances[1]
    level = c["level"] * (0.3 + np.mean(departures[-1] ** 2))
    covariance = np.diag(np.append(diagonal, level)) + c["strength"] * np.outer(slopes, slopes)
    covariance += c["mixture"] * departures @ departures.T / departures.shape[1]
    to_user = np.diag(np.append(1 / prior._scale, 1))
    to_user[-1, :-1] = -prior._centre / prior._scale
    to_user *= prior._unit
    return to_user @ (prior._mean + (c["sign"] - 1) * slopes), to_user @ covariance @ to_user.T


def _stacked(fit):
    return np.append(fit.weights, fit.intercept)


@pytest.mark.parametrize("n", [1, 5, 40])
def test_the_squared_loss_gives_the_posterior_mean_of_the_mixture(n, dtype):
    settings = {"noise": [0.2, 0.5], "sign": [1, 0], "own_unit": 0, "growing_noise": 0}
    prior, (X, y, _) = _with_settings(_prior("squared"), **settings), _rows("squared", n, 9)
    A, means, evidences = np.c_[X, np.ones(n)], [], []
    for point, noise in enumerate(settings["noise"]):
        mean, covariance = _moments(prior, point)
        of_y = A @ covariance @ A.T + noise * prior._unit**2 * np.eye(n)
        evidences.append(stats.multivariate_normal(A @ mean, of_y).pdf(y))
        means.append(mean + covariance @ A.T @ np.linalg.solve(of_y, y - A @ mean))
    fit = mtfl.transfer(prior, mtfl.make_tasks(X, y))
    assert fit.weights.dtype == dtype
    assert_close(
        _stacked(fit), np.average(means, 0, evidences), 1e-5 if dtype == "float32" else 1e-9
    )


@pytest.mark.parametrize("n", [8, 40])
@pytest.mark.parametrize("loss", LOSSES[1:])
def test_the_other_losses_give_the_modes_weighted_by_laplaces_approximation(loss, n):
    prior, (X, y, keywords) = _with_settings(_prior(loss), any_feature=[0.02, 2]), _rows(loss, n, 9)
    offset, modes, evidences = np.linspace(-1, 1, n), [], []

    @jax.jit
    def objective(w, mean, precision):
        terms = getattr(losses, loss)(np.c_[X, np.ones(n)] @ w + offset, y, **keywords)
        return terms.sum() + (w - mean) @ precision @ (w - mean) / 2

    for point in range(2):
        mean, covariance = _moments(prior, point)
        given = mean, np.linalg.inv(covariance)
        found = optimize.minimize(jax.value_and_grad(objective), mean, given, jac=True, tol=1e-9)
        hessian = jax.jit(jax.hessian(objective))(found.x, *given)
        evidences.append(np.exp(-found.fun) / np.sqrt(np.linalg.det(covariance @ hessian)))
        modes.append(found.x * np.append(np.ones(D), loss != "cox"))
    fit = mtfl.transfer(prior, mtfl.make_tasks(X, y, offset=offset, **keywords))
    assert_close(_stacked(fit), np.average(modes, 0, evidences), 1e-5)


@pytest.mark.parametrize("loss", LOSSES)
def test_with_many_rows_it_tends_to_the_tasks_own_fit(loss, dtype):
    tasks = _tasks(loss, 100_000 if loss == "squared" else 10_000, weights=COMMON[::-1] + 0.02)
    own = mtfl.lasso(tasks, 0.0, fit_intercept=True, loss=getattr(losses, loss))
    assert_close(_stacked(mtfl.transfer(_prior(loss), tasks)), _stacked(own), 1e-2)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_weight_of_two_is_the_row_twice_and_each_task_is_fitted_by_itself(loss):
    (X, y, keywords), counts = _rows(loss, 9, 9), np.arange(9) % 3
    repeated = {k: np.repeat(v, counts, axis=0) for k, v in ({"X": X, "y": y} | keywords).items()}
    alone = mtfl.transfer(_prior(loss), mtfl.make_tasks(**repeated))
    weights, both = np.c_[counts, np.ones(9)], np.c_[y, np.where(counts, np.nan, y)]
    shared = mtfl.transfer(_prior(loss), mtfl.make_tasks(X, both, weights, **keywords))
    unequal = {k: [np.concatenate([v] * 7), v, v[:1]] for k, v in repeated.items()}
    assert_close(shared.weights[:, 0], alone.weights[:, 0])
    assert_close(
        mtfl.transfer(_prior(loss), mtfl.make_tasks(**unequal)).weights[:, 1], alone.weights[:, 0]
    )


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("n", [1, 12])
def test_one_class_no_counts_no_events_and_a_constant_get_finite_answers(loss, n, dtype):
    X = _rows(loss, n, 9)[0]
    tasks = mtfl.make_tasks(X, np.zeros(n), event=0 if loss == "cox" else None)
    fit = mtfl.transfer(_prior(loss), tasks)
    assert fit.converged
    assert np.abs(_stacked(fit)).max() < 10
    if loss == "squared":
        lower, upper = mtfl.predict_interval(fit, tasks, X)
        assert ((lower < -0.1) & (upper > 0.1)).all()
    elif loss != "cox":
        of_ones = mtfl.transfer(_prior(loss), mtfl.make_tasks(X, np.ones(n)))
        assert mtfl.predict(fit, X).mean() < mtfl.predict(of_ones, X).mean() - 0.1


@pytest.mark.parametrize("twist", ["alike", "unrelated", "opposite", "units", "far level"])
def test_it_is_never_much_worse_than_the_task_alone(twist):
    rng, errors = np.random.default_rng(0), []
    common = np.append(rng.normal(size=4), np.zeros(36))
    old = [_rows("squared", 60, t, common * rng.normal(1, 0.3, 40))[:2] for t in range(8)]
    old = mtfl.make_tasks(*zip(*old, strict=True))
    prior = mtfl.learn_prior(mtfl.l21(old, 0.02, fit_intercept=True), old)
    for seed in range(10, 25):
        X, y, _ = _rows(
            "squared", 300, seed, rng.permutation(common) if twist == "unrelated" else common
        )
        y = y * {"opposite": -1, "units": 1000}.get(twist, 1) + 1e6 * (twist == "far level")
        found = [mtfl.predict(mtfl.transfer(prior, mtfl.make_tasks(X[:20], y[:20])), X)[:, 0]]
        rivals = RidgeCV(np.geomspace(0.01, 1e4, 9)), LassoCV(cv=4, tol=0.01)
        found += [rival.fit(X[:20], y[:20]).predict(X) for rival in rivals]
        errors.append([np.mean((own - y)[20:] ** 2) for own in found])
    ours, *alone = np.mean(errors, axis=0)
    assert ours < (1.15 if twist == "unrelated" else 1) * min(alone)


def test_the_units_of_the_columns_of_y_and_of_the_old_weights_do_not_matter():
    old, (X, y, _) = _old("squared"), _rows("squared", 10, 9)
    fit, scale = mtfl.l21(old, 0.02, fit_intercept=True), np.geomspace(1e-6, 1e6, D)
    scaled = mtfl.make_tasks([x * scale[None] for x in old.X], [1e-5 * own for own in old.y], 1000)
    rescaled = replace(
        fit, weights=1e-5 * fit.weights / scale[:, None], intercept=1e-5 * fit.intercept
    )
    found = mtfl.transfer(mtfl.learn_prior(rescaled, scaled), mtfl.make_tasks(X * scale, 1e-5 * y))
    expected = mtfl.transfer(_prior("squared"), mtfl.make_tasks(X, y))
    assert_close(1e5 * mtfl.predict(found, X * scale), mtfl.predict(expected, X))


def test_columns_far_from_zero_keep_their_weights_in_float32():
    old, (X, y, _) = _old("squared"), _rows("squared", 30, 9)
    designs, targets = list(map(np.asarray, old.X)), list(map(np.asarray, old.y))
    with jax.enable_x64(False):
        far = mtfl.make_tasks([x + 1e5 for x in designs], targets)
        prior = mtfl.learn_prior(mtfl.l21(far, 0.02, fit_intercept=True), far)
        found = mtfl.transfer(prior, mtfl.make_tasks(X + 1e5, y))
    assert_close(
        found.weights, mtfl.transfer(_prior("squared"), mtfl.make_tasks(X, y)).weights, 0.03
    )


@pytest.mark.parametrize(
    ("loss", "n"), [("squared", 10), ("squared", 450), ("poisson", 10), ("cox", 30)]
)
def test_jit_vmap_and_grad(loss, n, dtype):
    X, y, keywords = _rows(loss, n, 9)
    y[-1] = np.nan

    def total(prior, X):
        fit = mtfl.transfer(prior, mtfl.make_tasks(X, y, **keywords))
        return (fit.weights[:, 0] * np.arange(D, dtype=X.dtype)).sum() + fit.intercept[0], fit

    prior, batch = _prior(loss), np.stack([X, np.where(np.eye(n, D), np.nan, X)]).astype(dtype)
    program = jax.jit(jax.vmap(jax.grad(total, 1, has_aux=True), (None, 0)))
    gradients, fits = jax.device_get(program(prior, batch))
    assert fits.status.tolist() == [mtfl.Status.SOLVED, mtfl.Status.INVALID_INPUT]
    assert not np.append(fits.weights[1], gradients[1]).any()
    with jax.enable_x64(True):
        tol = 1e-5 if dtype == "float64" else 3e-3
        assert_close(fits.weights[0], total(prior, X)[1].weights, tol)
        assert_gradient_matches(lambda X: total(prior, X)[0], [X], gradients[:1], 10 * tol)


def _table(n, seed, sites="abcd"):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"dose": rng.normal(size=n), "age": rng.normal(50, 9, n), "other": rng.normal(size=n)}
    )
    frame = frame.assign(drug=rng.choice(list("ABC"), n), site=np.resize(list(sites), n))
    effect = 2 * frame["dose"] + 3 * (frame["drug"] == "B") + 0.1 * frame["age"]
    return frame.assign(
        y=effect + 0.3 * rng.normal(size=n), dose=frame["dose"].mask(np.arange(n) == 5)
    )


def test_from_a_table_with_text_gaps_and_covariates_to_a_saved_prior_and_a_new_site(tmp_path):
    read = functools.partial(
        mtfl.pandas.from_frame, task="site", target="y", covariates="age", missing=np.nan
    )
    old, few, test = (
        read(_table(200, 0)),
        _table(9, 1, "z").query("drug != 'B'"),
        _table(60, 2, "z"),
    )
    fit = mtfl.lasso(old.tasks, 0.003, fit_intercept=True, penalty_factor=[1, np.inf, 1, 1, 1])
    prior = mtfl.learn_prior(fit, old.tasks)
    assert_identical(reloaded(prior, tmp_path), prior)
    assert "Prior from 4 old tasks" in repr(pickle.loads(pickle.dumps(prior)))
    assert "weigh most are 'dose', 'drug=B'" in " ".join(repr(prior).split())
    with pytest.raises(ValueError, match=r"not seen.*learn_prior.*predict\(prior, X\).*transfer"):
        old.predict(fit, test)

    with pytest.warns(UserWarning, match="did not have the features 'extra'"):
        new = mtfl.transfer(prior, (table := read(few.iloc[:, ::-1].assign(extra=1))).tasks)
    assert_identical(reloaded(new, tmp_path), new)
    assert (new.feature_names, new.task_names, new.old_task_names) == (
        fit.feature_names,
        ("z",),
        tuple("abcd"),
    )
    assert "other" not in new.to_frame().index
    by_prior = mtfl.predict(prior, test[["drug", "other", "dose"]], covariates=test["age"])
    assert_close(old.predict(prior, test.drop(columns="site")), by_prior)
    by_fit = mtfl.predict(new, test[["drug", "other", "dose"]], covariates=test["age"])[:, 0]
    for predicted in by_prior, by_fit:
        assert np.median(np.abs(np.asarray(predicted) - test["y"])) < 0.4
    assert_close(table.predict(new, test.assign(extra=1)), by_fit)
    ends = table.predict_interval(new, test.assign(extra=1))
    assert test["y"].between(ends["lower"], ends["upper"]).mean() > 0.8
    assert mtfl.plots.weights(new).get_yticklabels()[0].get_text() == "z"


def test_the_result_names_the_old_task_that_the_new_one_resembles():
    own = dict(zip("abcd", np.random.default_rng(0).normal(size=(4, 30)), strict=True))
    rows = {name: _rows("squared", 200, ord(name), w) for name, w in own.items()}
    old = mtfl.make_tasks(*({k: v[part] for k, v in rows.items()} for part in (0, 1)))
    prior = mtfl.learn_prior(mtfl.inclusion(old, max_effects=40), old)
    new = mtfl.transfer(prior, _tasks("squared", 25, weights=own["c"]))
    assert_close(new.task_weights[:, 0], [0, 0, 1, 0], 0.2)
    assert sum(new.part_shares.values()) == pytest.approx(1)
    assert new.part_shares["any_feature"] < 0.1 < prior.part_shares["any_feature"]
    assert " x c, " in repr(new).split("from:")[1][:20]


def test_intervals_cover_also_under_jit_and_assess_takes_it():
    prior, covered = _prior("squared"), []
    for seed in range(10, 40):
        X, y, _ = _rows(
            "squared", 300, seed, COMMON * np.random.default_rng(seed).normal(1, 0.2, D)
        )
        tasks = mtfl.make_tasks(X[:10], y[:10])
        lower, upper = mtfl.predict_interval(fit := mtfl.transfer(prior, tasks), tasks, X[10:])
        covered.append(np.mean((lower[:, 0] <= y[10:]) & (y[10:] <= upper[:, 0])))
    assert 0.86 < np.mean(covered) < 0.96
    assert_close(jax.jit(mtfl.predict_interval)(fit, tasks, X[10:], 0.9), [lower, upper])
    report = mtfl.assess(
        functools.partial(mtfl.transfer, _prior("logistic")), _tasks("logistic", 30)
    )
    assert report.overall["auc"] > 0.6
    chances = mtfl.predict(_prior("logistic"), {"new": X, "newer": X[:2]}, scale="response")
    assert_close(chances["newer"], jax.nn.sigmoid(mtfl.predict(_prior("logistic"), X[:2])))


def test_nothing_is_as_large_as_d_squared_and_the_prior_does_not_grow_with_the_rows():
    def prior_of(n, d):
        X, y, _ = _rows("squared", n, 0, np.append(COMMON, np.zeros(d - D)))
        old = mtfl.make_tasks(X, np.c_[y, -y])
        return mtfl.learn_prior(mtfl.lasso(old, 0.3), old), mtfl.make_tasks(X[:5], y[:5])

    assert len(pickle.dumps(prior_of(10, D)[0])) == pytest.approx(
        len(pickle.dumps(prior_of(500, D)[0])), abs=100
    )
    memory = jax.jit(mtfl.transfer).lower(*prior_of(10, 20_000)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 20_000**2 / 10


@pytest.mark.parametrize("kind", [MTFLRegressor, MTFLAutoRegressor, MTFLClassifier])
def test_an_estimator_may_predict_unseen_tasks(kind):
    frame, settings = (
        _table(120, 0),
        {"task_column": "site", "covariates": ["age"], "missing": np.nan},
    )
    X, y = frame.drop(columns="y"), frame["y"] > 6 if kind is MTFLClassifier else frame["y"]
    with pytest.raises(ValueError, match='unseen_tasks="prior"'):
        kind(**settings).fit(X, y).predict(X.assign(site="z"))
    estimator = kind(**settings, unseen_tasks="prior")
    found = cross_val_predict(estimator, X, y, groups=X["site"], cv=GroupKFold(2))
    assert np.corrcoef(found, y)[0, 1] > 0.7
    mixed = X.assign(site=X["site"].mask(X.index % 2 == 0, "z"))
    assert_close(
        estimator.fit(X, y).predict(mixed)[1::2], kind(**settings).fit(X, y).predict(X)[1::2]
    )


def test_bad_input_and_failures_are_reported(monkeypatch):
    old, prior, (X, y, _) = _old("poisson"), _prior("poisson"), _rows("poisson", 9, 9)
    own, single = mtfl.lasso(old, 0.01, loss=own_poisson), mtfl.make_tasks(X, y)
    for call, error, message in [
        (lambda: mtfl.learn_prior(own, old), ValueError, "say which with loss="),
        (lambda: mtfl.learn_prior(mtfl.lasso(single, 0.1), single), ValueError, "two old tasks"),
        (
            lambda: mtfl.learn_prior(own, _old("cox"), loss=losses.poisson),
            ValueError,
            "survival times",
        ),
        (lambda: mtfl.transfer(own, single), TypeError, "must come from learn_prior"),
        (lambda: mtfl.transfer(prior, mtfl.make_tasks(X[:, :4], y)), ValueError, "prior has 6"),
        (lambda: mtfl.transfer(prior, mtfl.make_tasks(X, -y)), ValueError, "counts >= 0"),
        (
            lambda: mtfl.transfer(prior, mtfl.make_tasks(X, y, covariates=y)),
            ValueError,
            "covariate",
        ),
        (lambda: mtfl.predict_interval(prior, single, X), TypeError, "only predict and transfer"),
        (lambda: mtfl.predict(own, [X] * 6), ValueError, "For a new task"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert mtfl.learn_prior(own, old, loss=losses.poisson).loss == "poisson"
    monkeypatch.setattr(evidence, "_MAX_NEWTON_STEPS", 1)
    with pytest.warns(mtfl.ConvergenceWarning, match="transfer did not converge"):
        assert mtfl.transfer(prior, single).status == mtfl.Status.STEP_LIMIT
