"""`inclusion` on rare features, with noise that is not normal."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxmtfl as mtfl
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._inclusion.calibration import Calibration, column_histograms, variance_inflation
from tests.inclusions import assert_same, fit, lists

N, D = 1000, 100
NOISES = {
    "binary": lambda rng, m: 1.0 * (rng.random((N, m)) < 0.01),
    "lognormal": lambda rng, m: rng.lognormal(0, 1.5, (N, m)),
    "negative tail": lambda rng, m: -rng.lognormal(0, 1.5, (N, m)),
    "Student": lambda rng, m: rng.standard_t(2, (N, m)),
    "outlying rows": lambda rng, m: rng.normal(size=(N, m)) / rng.chisquare(2, (N, 1)) ** 0.5,
}


def rare(rng):
    return 1.0 * (rng.random((N, D)) < 5 / N)


def unit(values):
    return (values - values.mean()) / np.linalg.norm(values - values.mean())


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("column", ["0/1", "genotype", "lognormal"])
def test_the_statistic_is_that_of_the_exact_saddlepoint(noise, column, dtype):
    rng = np.random.default_rng(0)
    e = unit(NOISES[noise](rng, 1)[:, 0]) * np.sqrt(N)
    x = {
        "0/1": np.arange(N) < 6,
        "genotype": rng.binomial(2, 0.02, N),
        "lognormal": rng.lognormal(0, 2, N).round(),
    }[column]
    x, scores = unit(1.0 * x), np.array([-6, -3, 3, 6])
    values, counts = np.unique(x, return_counts=True)

    def exact(z):
        def negative_rate(t):
            return counts @ scipy.special.logsumexp(np.outer(t * values, e), 1, 1 / N) - t * z

        best = scipy.optimize.minimize_scalar(
            negative_rate, bounds=sorted([0, z]), options={"xatol": 0.02}
        )
        return max(z * z / (-2 * best.fun), 1)

    with using_numpy():
        histograms = column_histograms(*(np.tile(v, (1, 4, 1)).astype(dtype) for v in (x, x * x)))
        arrays = (np.array([v], dtype) for v in (e, e * e / N))
        found = variance_inflation(np.array([scores], dtype), histograms, *arrays)[0]
    assert_allclose(found, list(map(exact, scores)), rtol=0.1)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("n_tasks", [1, 4])
def test_pure_noise_seldom_gives_a_set(noise, n_tasks):
    rng = np.random.default_rng(0)
    assert sum(bool(fit(rare(rng), NOISES[noise](rng, n_tasks)).sets()) for _ in range(12)) <= 1


def binary_problem():
    """Feature 3 makes most of its carriers cases, in two of three tasks."""
    rng = np.random.default_rng(1)
    X = rare(rng)
    X[:12, 3] = 1
    return X, 1.0 * (rng.random((N, 3)) < 0.01 + X[:, [3]] * [0.8, 0.8, 0])


def test_a_rare_effect_is_found_at_its_full_size(dtype):
    X, Y = binary_problem()
    found, carriers = fit(X, Y), X[:, 3] > 0
    assert lists(found.sets()) == [[3]]
    difference = Y[carriers].mean(0) - Y[~carriers].mean(0)
    assert_allclose(np.asarray(found.weights)[3], difference, atol=0.05)


def test_weights_and_layouts_are_calibrated_alike():
    X, Y = binary_problem()
    counts, y = np.arange(N) % 3, Y[:, 0]
    assert_same(fit(X, Y, counts), fit(X.repeat(counts, 0), Y.repeat(counts, 0)))
    padded = np.where(np.arange(N)[:, None] < [N, 200], Y[:, :2], np.nan)
    assert_same(fit([X, X[:200]], [y, Y[:200, 1]]), fit(np.stack([X, X]), padded.T))


def test_normal_noise_is_left_as_it_is(monkeypatch):
    rng = np.random.default_rng(0)
    X = rare(rng)
    Y = 3 * X[:, [3]] + rng.normal(size=(N, 3))
    found = fit(X, Y)
    monkeypatch.setattr(Calibration, "inflation", lambda _, z, *__: np.ones_like(z))
    assert lists(found.sets()) == [[3]]
    assert_allclose(found.weights_std[3], fit(X, Y).weights_std[3], rtol=0.04)


def test_a_strong_signal_does_not_hide_the_tails():
    rng, n_false = np.random.default_rng(0), 0
    for _ in range(8):
        X = np.column_stack([rng.normal(size=N), rare(rng)])
        sets = lists(fit(X, 1000 * X[:, :1] + NOISES["lognormal"](rng, 1)).sets())
        assert sets[0] == [0]
        n_false += len(sets) - 1
    assert n_false <= 1


def test_the_estimate_does_not_depend_on_how_x_is_held():
    X, Y = binary_problem()
    streamed = mtfl.make_tasks(X.astype(np.int8), Y, stream=True)
    assert_same(mtfl.inclusion(streamed), fit(X, Y))
