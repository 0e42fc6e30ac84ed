"""`assess`, against scikit-learn's scores and R's concordance."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import jaxmtfl as mtfl
from jaxmtfl import losses
from reference import survival
from tests.comparisons import assert_identical, reloaded
from tests.problems import assert_close, own_poisson

RNG = np.random.default_rng(0)
X, WEIGHT, FOLD = RNG.normal(size=(120, 5)), RNG.uniform(0.5, 2, 120), np.arange(120) % 4
LINEAR = X[:, :2] @ [[1.5, 1, -1], [1, -1.5, 1]]
Y = LINEAR + RNG.normal(size=(120, 3))
lasso = partial(mtfl.lasso, lam=0.01, fit_intercept=True)


def _brier(y, chance, sample_weight):
    return metrics.mean_squared_error(y, chance, sample_weight=sample_weight)


OF_NUMBERS = {"r2": metrics.r2_score, "rmse": metrics.root_mean_squared_error}
CASES = {
    "squared": (Y, OF_NUMBERS),
    "huber": (Y, OF_NUMBERS),
    "logistic": (
        1.0 * (Y > 0),
        {"auc": metrics.roc_auc_score, "log_loss": metrics.log_loss, "brier": _brier},
    ),
    "poisson": (
        1.0 * RNG.poisson(np.exp(LINEAR / 2)),
        {"deviance_explained": partial(metrics.d2_tweedie_score, power=1)},
    ),
}
INVERSE_LINKS = {"logistic": lambda p: 1 / (1 + np.exp(-p)), "poisson": np.exp}


@pytest.mark.parametrize("layout", ["shared", "list"])
@pytest.mark.parametrize("loss", CASES)
def test_scores_are_scikit_learns(loss, layout, dtype):
    (y, scorers), sizes, design = CASES[loss], (120, 40, 90), X.round()  # which gives ties
    if layout == "shared":
        tasks = mtfl.make_tasks(
            design, np.where(np.arange(120)[:, None] < sizes, y, np.nan), WEIGHT
        )
    else:
        tasks = mtfl.make_tasks(
            *zip(
                *[(design[:n], own[:n], WEIGHT[:n]) for own, n in zip(y.T, sizes, strict=True)],
                strict=True,
            )
        )
    report = mtfl.assess(lasso, tasks, loss=getattr(losses, loss))
    by_task = report.out_of_fold.T if layout == "shared" else report.out_of_fold
    predicted = [INVERSE_LINKS.get(loss, np.asarray)(np.asarray(p, float)) for p in by_task]
    assert list(report.scores) == list(scorers)
    for name, scorer in scorers.items():
        triples = list(zip(y.T, predicted, sizes, strict=True))
        expected = [scorer(own[:n], p[:n], sample_weight=WEIGHT[:n]) for own, p, n in triples]
        assert_close(report.scores[name], expected, 1e-6)
        if name != "deviance_explained":
            power = 1 + (name == "rmse")
            mean = np.average(np.power(expected, power), weights=[WEIGHT[:n].sum() for n in sizes])
            assert_close(report.overall[name], mean ** (1 / power), 1e-6)


def test_the_scores_of_several_classes_are_scikit_learns():
    label = Y.argmax(axis=1)
    tasks = mtfl.make_tasks(X, np.eye(3)[label], WEIGHT)
    report = mtfl.assess(partial(lasso, loss=losses.multinomial), tasks, folds=FOLD)
    chances, table = np.asarray(jax.nn.softmax(report.out_of_fold)), report.summary()
    accuracy = metrics.accuracy_score(label, chances.argmax(axis=1), sample_weight=WEIGHT)
    assert_close(report.scores["accuracy"], [accuracy] * 3)
    assert_close(table["value"], [accuracy, metrics.log_loss(label, chances, sample_weight=WEIGHT)])
    shares = np.array([np.bincount(label, WEIGHT * (own != FOLD)) for own in FOLD])
    null = metrics.log_loss(label, shares / shares.sum(axis=1, keepdims=True), sample_weight=WEIGHT)
    assert_close(table["no_features"][1], null, 1e-5)


@pytest.mark.parametrize(
    "oracle", [survival.concordance, survival.r_concordance], ids=["loops", "R"]
)
def test_the_concordance_has_the_pairs_within_a_task_and_a_fold(oracle):
    if oracle is survival.r_concordance and not survival.has_r():
        pytest.skip("Rscript with the survival package is not on the PATH")
    time, event = np.exp(-Y).round(1), X[:, 2:] < 0.6
    tasks = mtfl.make_tasks(X[:, :2].round(), time, WEIGHT, event=event)
    report = mtfl.assess(lasso, tasks, loss=losses.cox, folds=FOLD)
    columns = {"time": time, "event": event, "risk": np.asarray(report.out_of_fold).round(12)}
    columns |= {"weight": np.outer(WEIGHT, [1, 1, 1]), "fold": FOLD[:, None] + [0, 10, 20]}
    by_task = [oracle(**{k: v[:, task] for k, v in columns.items()}) for task in range(3)]
    assert_close(report.scores["concordance"], by_task)
    assert_close(
        report.overall["concordance"], oracle(**{k: v.ravel() for k, v in columns.items()})
    )


def test_predictions_frequencies_and_the_null_are_those_of_a_plain_loop():
    report = mtfl.assess(mtfl.lasso, mtfl.make_tasks(X, Y, offset=X[:, 4]), folds=FOLD, lam=0.08)
    predicted, null, used = np.zeros_like(Y), np.zeros_like(Y), []
    for test in np.arange(4)[:, None] == FOLD:
        fit = mtfl.lasso(mtfl.make_tasks(X[~test], Y[~test], offset=X[~test, 4]), 0.08)
        predicted[test] = mtfl.predict(fit, X[test], X[test, 4])
        null[test] = (Y - X[:, 4:])[~test].mean(axis=0) + X[test, 4:]
        used.append(np.asarray(fit.weights).any(axis=1))
    assert_close(report.out_of_fold, predicted)
    assert_close(report.selection_frequency, np.mean(used, axis=0))
    assert 0 < np.mean(used, axis=0).min(where=np.any(used, axis=0), initial=1) < 1
    table = report.summary().query("score == 'r2'")
    assert_close(table["no_features"][1:], metrics.r2_score(Y, null, multioutput="raw_values"))


@pytest.mark.parametrize(
    "labels",
    [{"folds": FOLD}, {"times": np.arange(120)}, {"groups": np.arange(120) // 3}],
    ids=list,
)
def test_held_out_labels_cannot_reach_a_model(labels):
    seen = []

    def spy(tasks, loss, groups=None, times=None):
        seen.append(tasks)
        assert groups is labels.get("groups")
        assert times is labels.get("times")
        return mtfl.lasso(tasks, 0.1, loss=loss)

    secrets = np.exp(Y), 1 + np.abs(Y), Y > 0
    tasks = mtfl.make_tasks(X, *secrets[:2], event=secrets[2])
    report = mtfl.assess(spy, tasks, loss=losses.cox, **labels)
    is_open = np.zeros((120, 3), bool)
    for given in seen:
        hidden = np.isnan(given.y)
        assert np.array_equal(given.X, X)
        assert not np.asarray(given.sample_weight + given.event)[hidden].any()
        leaves = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(given)], dtype=float)
        assert not np.isin([secrets[0][hidden], secrets[1][hidden]], leaves).any()
        predicted = np.asarray(mtfl.predict(mtfl.lasso(given, 0.1, loss=losses.cox), X))
        is_open |= hidden & np.isclose(predicted, report.out_of_fold)
    assert np.array_equal(is_open, ~np.isnan(report.out_of_fold))
    assert is_open.mean() > 0.8


@pytest.mark.parametrize("n_copies", [1, 4])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_noise_scores_as_chance(loss, n_copies):
    found, subject = [], np.arange(24 * n_copies) // n_copies
    tuned = partial(
        mtfl.cross_validate, mtfl.lasso, grid={"lam": [10, 0.05]}, n_folds=2, fit_intercept=True
    )
    for rng in map(np.random.default_rng, range(15)):
        design = rng.normal(size=(24, 60))[subject] + 0.01 * rng.normal(size=(len(subject), 60))
        y = rng.normal(size=(24, 4))[subject]
        tasks = mtfl.make_tasks(design, y if loss == "squared" else y > 0)
        report = mtfl.assess(
            tuned, tasks, loss=getattr(losses, loss), groups=subject if n_copies > 1 else None
        )
        found.append(next(iter(report.overall.values())))
    if loss == "squared":
        assert np.mean(found) < 0
    else:
        assert abs(np.mean(found) - 0.5) <= 3 * np.std(found) / np.sqrt(15) + 1e-9


def test_standard_errors_are_the_spread_over_new_data_also_for_groups():
    rows, subject = [], np.arange(200) // 4
    models = {"empty": partial(lasso, lam=100), "full": lasso}
    for rng in map(np.random.default_rng, range(50)):
        x = rng.normal(size=(50, 1))
        tasks = mtfl.make_tasks(x[subject], (x + rng.normal(size=(50, 2)))[subject])
        rows.append(mtfl.assess(models, tasks, groups=subject, n_folds=2).summary())
    table = pd.concat(rows).query("model == 'full'").groupby(level=0)
    for column, error in ("value", "standard_error"), ("difference", "difference_standard_error"):
        ratio = table[error].mean() / table[column].std()
        assert ratio.between(0.7, 1.4).all(), ratio


def test_named_models_in_workers_with_a_table_a_printout_and_a_file(tmp_path, capsys):
    tasks = mtfl.make_tasks(
        pd.DataFrame(X, columns=list("abcde")), pd.DataFrame(Y, columns=list("xyz"))
    )
    models = {"lasso": lambda tasks: lasso(tasks, lam=0.2), "sure": mtfl.inclusion}
    report = mtfl.assess(models, tasks, groups=np.arange(120) // 2, progress=True)
    assert "assess" in capsys.readouterr().err
    assert_identical(mtfl.assess(models, tasks, groups=np.arange(120) // 2, n_jobs=2), report)
    assert_identical(reloaded(report, tmp_path), report)
    table, r2 = (
        report.summary().set_index(["score", "model", "task"]).sort_index(),
        report.scores["r2"],
    )
    assert_close(table.loc["r2", "sure"].loc[list("xyz"), "difference"], r2[1] - r2[0])
    assert report.to_frame().to_dict() == {name: {"a": 1, "b": 1} for name in models}
    assert list(report.out_of_fold) == list(models)
    assert "sure selects 2 features, 2 in every fold: 'a', 'b'" in repr(report)


def test_failed_fits_are_counted_and_the_models_stay_paired():
    def fragile(tasks):
        if np.isnan(tasks.y[0, 0]):
            raise MemoryError("too large")
        return lasso(tasks)

    tasks = mtfl.make_tasks(X, Y)
    with pytest.warns(UserWarning, match="only 3 of 4 folds are scored.*too large"):
        report = mtfl.assess({"sound": lasso, "fragile": fragile}, tasks, folds=FOLD)
    assert report.n_failed.tolist() == [0, 1]
    assert report.errors == [{"model": "fragile", "fold": 0, "message": "MemoryError: too large"}]
    assert report.n_samples.tolist() == [90] * 3
    assert not report.summary()["difference"].any()
    with pytest.warns(mtfl.ConvergenceWarning, match="5 of 5 fits in assess") as caught:
        report = mtfl.assess(lasso, mtfl.make_tasks(X, Y > 0), loss=losses.logistic, max_steps=1)
    assert (len(caught), report.n_failed) == (1, 5)
    assert "5 of 5 fits failed" in repr(report)


def test_calls_that_cannot_succeed_say_why():
    tasks, own = mtfl.make_tasks(X, Y > 0), partial(lasso, loss=own_poisson)
    mixed = {"a": lasso, "b": partial(lasso, loss=losses.logistic)}
    for model, options, error, message in [
        (lasso(tasks), {}, TypeError, "give the call that made it"),
        (mtfl.lasso, {}, TypeError, "lam"),
        (lambda _: None, {}, TypeError, "must come from a model"),
        (own, {}, ValueError, "no scores for your own loss"),
        (mixed, {}, ValueError, "the same loss"),
        (lasso, {"n_jobs": 0}, ValueError, "n_jobs"),
    ]:
        with pytest.raises(error, match=message):
            mtfl.assess(model, tasks, **options)
    assert list(mtfl.assess(own, tasks, loss=losses.poisson).scores) == ["deviance_explained"]


def test_tiny_tasks_neither_rule_the_overall_score_nor_lengthen_the_printouts():
    rng, sizes = np.random.default_rng(0), [1, 2, 2, 3] + [12] * 196
    designs = [rng.normal(size=(n, 3)) for n in sizes]
    y = [
        x[:, 0] + (task % 2) * x[:, 1] + 0.3 * rng.normal(size=len(x))
        for task, x in enumerate(designs)
    ]
    y[1] = np.array([1, 1.0001])
    tasks = mtfl.make_tasks(designs, y)
    report = mtfl.assess(lasso, tasks, lam=1e-4)
    assert np.isnan(report.scores["r2"][0])
    assert report.overall["r2"] > 0.8
    fit = mtfl.autofit(tasks, sparse=True, n_folds=2)
    for text in repr(report), repr(fit), fit.summary().partition("selected:")[2]:
        assert len(text) < 500
