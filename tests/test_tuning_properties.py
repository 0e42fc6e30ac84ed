"""Tuning on seeded draws of every layout and loss, with discrete features, weights and gaps."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy.special import expit, log_softmax, xlogy

import jaxmtfl as mtfl

LOSSES = ["squared", "huber", "logistic", "poisson", "cox", "multinomial"]
LAYOUTS = ["shared", "stacked", "list"]
KINDS = [(a, b) for a in LOSSES for b in LAYOUTS if a != "multinomial" or b == "shared"]
M, N_TEST = 3, 1500

pytestmark = pytest.mark.filterwarnings("ignore:The least error is at the end")


class Rows(NamedTuple):
    """Each a list over the tasks."""

    X: list
    y: list
    weight: list
    event: list


class Draw:
    def __init__(self, loss, layout, seed):
        self.loss, self.layout = loss, layout
        self.rng = rng = np.random.default_rng([LOSSES.index(loss), LAYOUTS.index(layout), seed])
        self.features = ["yes or no", "codes", "mixed", "continuous"][seed % 4]
        d, n = rng.integers(1, 6), rng.integers(60, 200)
        self.weights = rng.choice([-1, 1], (d, M)) * rng.uniform(0.5, 1, (d, M))
        self.weights[2:] = 0
        self.is_rated = rng.random() < 0.7
        sizes = [n, n // 3, rng.integers(6, 20)] if layout == "list" else [n] * M
        self.train, self.test = self._rows(sizes), self._rows([N_TEST] * M)
        is_joint = loss == "multinomial"
        if rng.random() < 0.5:
            weight = [rng.choice([0, 0.3, 1, 3], n, p=[0.05, 0.35, 0.3, 0.3]) for n in sizes]
            self.train = self.train._replace(weight=[weight[0]] * M if is_joint else weight)
        for y in self.train.y if rng.random() < 0.5 and not is_joint else ():
            y[4:][rng.random(len(y) - 4) < 0.2] = np.nan

    def _design(self, n):
        shape, kind = (n, len(self.weights)), self.features
        X = self.rng.integers(0, 3 if kind == "codes" else 2, shape).astype(float)
        is_real = np.arange(shape[1]) >= {"mixed": 2, "continuous": 0}.get(kind, shape[1])
        return np.where(is_real, self.rng.normal(size=shape), X)

    def _rows(self, sizes):
        rng, is_shared = self.rng, self.layout == "shared"
        X = [self._design(sizes[0])] * M if is_shared else list(map(self._design, sizes))
        linear = [(x - 0.5) @ w for x, w in zip(X, self.weights.T, strict=True)]
        if self.loss == "multinomial":
            y = np.eye(M)[:, np.argmax(linear + rng.gumbel(size=(M, sizes[0])), axis=0)]
        else:
            y = list(map(self._outcome, linear))
        return Rows(X, list(y), [np.ones(n) for n in sizes], [rng.random(n) < 0.8 for n in sizes])

    def _outcome(self, linear):
        if self.loss in ("logistic", "poisson"):
            chance, mean = expit(2 * linear), np.exp(linear / 2)
            drawn = (
                self.rng.binomial(1, chance) if self.loss == "logistic" else self.rng.poisson(mean)
            )
            return drawn.astype(float)
        if self.loss == "cox":
            y = 3 * self.rng.exponential(np.exp(-linear))
        else:
            y = 5 + linear + self.rng.normal(size=len(linear))
        return y.round() if self.is_rated else y

    def laid_out(self, by_task):
        return {"shared": np.column_stack, "stacked": np.stack, "list": list}[self.layout](by_task)

    def by_task(self, like_y):
        return list(map(np.asarray, like_y.T if self.layout == "shared" else like_y))

    def tasks(self, weight=None):
        X, y, own, event = self.train
        return mtfl.make_tasks(
            X[0] if self.layout == "shared" else self.laid_out(X),
            self.laid_out(y),
            self.laid_out(own if weight is None else weight),
            event=self.laid_out(event) if self.loss == "cox" else None,
        )

    def random_folds(self):
        folds = [self.rng.permutation(len(y)) % 5 for y in self.train.y]
        return [folds[0]] * M if self.layout == "shared" else folds

    def tuned(self, folds=None, call=None):
        folds = folds and (folds[0] if self.layout == "shared" else self.laid_out(folds))
        options = {"loss": getattr(mtfl.losses, self.loss), "folds": folds, "fit_intercept": True}
        if call:
            return call(self.tasks(), **options)
        return mtfl.cross_validate(mtfl.lasso, self.tasks(), standardize=True, **options)

    def summed_losses(self, predicted, rows):
        """For each task, above those of perfect predictions."""
        if self.loss == "multinomial":
            predicted = log_softmax(predicted, axis=0)
        return np.array([self._summed(*own) for own in zip(predicted, *rows[1:], strict=True)])

    def _summed(self, p, y, weight, event):
        p, y, weight, event = (a[(weight > 0) & ~np.isnan(y + p)] for a in (p, y, weight, event))
        if self.loss == "cox":
            return (weight * event) @ (np.log((y >= y[:, None]) @ (weight * np.exp(p))) - p)
        r = np.abs(p - y)
        return (
            weight
            @ {
                "squared": lambda: r**2,
                "huber": lambda: np.where(r <= 1, r**2, 2 * r - 1),
                "logistic": lambda: np.logaddexp(0, p) - y * p,
                "poisson": lambda: np.exp(p) - y * p - y + xlogy(y, y),
                "multinomial": lambda: -y * p,
            }[self.loss]()
        )

    def test_error(self, fit):
        return self.summed_losses(self.predicted(fit, self.test), self.test).mean() / N_TEST

    def predicted(self, fit, rows):
        weights, intercept = np.asarray(fit.weights).T, np.asarray(fit.intercept)
        return [x @ w + b for x, w, b in zip(rows.X, weights, intercept, strict=True)]

    def null_test_error(self):
        loss = getattr(mtfl.losses, self.loss)
        return self.test_error(mtfl.lasso(self.tasks(), 1e3, loss=loss, fit_intercept=True))


def chosen_error(tuned):
    return tuned.error[tuned.grid["lam"] == tuned.parameters["lam"]][0]


def fold_losses(draw, folds, lam):
    """`(folds, m)` the held-out losses and weights, from fits of the training rows alone."""
    found, rows, loss = [], draw.train, getattr(mtfl.losses, draw.loss)
    for fold in range(5):
        train = [w * (own != fold) for w, own in zip(rows.weight, folds, strict=True)]
        fit = mtfl.lasso(draw.tasks(train), lam, loss=loss, fit_intercept=True, standardize=True)
        predicted = draw.predicted(fit, rows)
        whole, part = (
            draw.summed_losses(predicted, r) for r in (rows, rows._replace(weight=train))
        )
        held_out = [
            (w - t) @ ~np.isnan(y) for w, t, y in zip(rows.weight, train, rows.y, strict=True)
        ]
        found.append((whole - part, held_out))
    return np.swapaxes(found, 0, 1)


@cache
def tuned_twice(loss, layout, seed):
    """A draw and random folds, and its tuning with the default folds and with those."""
    draw = Draw(loss, layout, seed)
    folds = draw.random_folds()
    return draw, folds, draw.tuned(), draw.tuned(folds)


@pytest.mark.parametrize(("loss", "layout"), KINDS)
def test_errors_are_the_weighted_losses_of_the_held_out_predictions(loss, layout):
    for seed in range(4):
        draw, folds, default, plain = tuned_twice(loss, layout, seed)
        if loss != "cox":  # whose folds are scored within their training rows, as below
            predicted = draw.by_task(default.out_of_fold)
            weights = [w @ ~np.isnan(p) for w, p in zip(draw.train.weight, predicted, strict=True)]
            expected = np.mean(draw.summed_losses(predicted, draw.train) / weights)
            np.testing.assert_allclose(chosen_error(default), expected, rtol=1e-9)
        if seed == 0:
            losses, weights = fold_losses(draw, folds, plain.lam)
            parts, shares = ((own / weights.sum(axis=0)).mean(axis=1) for own in (losses, weights))
            np.testing.assert_allclose(chosen_error(plain), parts.sum(), rtol=1e-6)
            if loss != "cox":
                variance = np.cov(parts / shares, aweights=shares, ddof=0) / 4
                found = plain.standard_error[plain.error == chosen_error(plain)][0]
                np.testing.assert_allclose(found, np.sqrt(variance), rtol=1e-5)


@pytest.mark.parametrize(("seeds", "most"), [((0, 1), 0.01), ((2, 3), 0.03)], ids=["few", "many"])
def test_the_default_folds_tune_as_random_ones_on_few_different_rows_and_on_many(seeds, most):
    """One draw says little, as any two sets of folds differ by about 3 % in their test error."""
    found = [tuned_twice(*kind, seed) for kind in KINDS for seed in seeds]
    ratios = [draw.test_error(a.fit) / draw.test_error(b.fit) for draw, _, a, b in found]
    assert np.log(ratios).mean() < most
