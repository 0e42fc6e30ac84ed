"""Proximal maps, threshold rules and metrics."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmtfl import metrics, penalties, thresholds
from tests.problems import assert_close

V = np.random.default_rng(0).normal(size=(12, 4)) * np.linspace(0, 2, 12)[:, None]
LAMS = np.r_[1.0, 1.0, 0.0, np.linspace(0.2, 3, 9)]


@pytest.mark.parametrize(("name", "norm"), [("l1", 1), ("l21", 2), ("l1inf", "inf")])
def test_prox_minimises_its_objective(name, norm, dtype):
    W = cp.Variable(V.shape)
    cost = LAMS @ cp.norm(W, norm, axis=1)
    cp.Problem(cp.Minimize(cp.sum_squares(W - V) / 2 + cost)).solve(cp.CLARABEL)
    found = getattr(penalties, f"prox_{name}")(jnp.asarray(V), LAMS)
    assert_close(found, W.value, 1e-3)
    assert np.array_equal(found == 0, np.abs(W.value) < 1e-4)
    assert_close(getattr(penalties, name)(found, LAMS), cost.value, 1e-3)


PROXES = {
    "l1": penalties.prox_l1,
    "l21": penalties.prox_l21,
    "l1inf": penalties.prox_l1inf,
    "capped": lambda V, lam: penalties.prox_capped_l1(V, lam, 1.0),
}


@pytest.mark.parametrize("prox", PROXES.values(), ids=PROXES)
@pytest.mark.parametrize("lam", [0.0, 5.0, np.inf])
def test_no_prox_absorbs_nan(prox, lam):
    found = prox(jnp.array([[np.nan, 0.1], [0.1, 0.2]]), lam)
    assert np.isnan(found[0, 0])
    assert np.isfinite(found[1]).all()
    assert np.isnan(prox(jnp.array([[0.0, 0.1], [0.0, 0.0]]), np.nan)).all()


@pytest.mark.parametrize("prox", PROXES.values(), ids=PROXES)
@pytest.mark.parametrize("size", [1e-4, 300.0])
def test_proxes_in_half_precision(prox, size):
    row = np.array([[3, -4]]) * size
    found = prox(jnp.asarray(row, jnp.float16), size)
    assert found.dtype == jnp.float16
    assert_close(found, prox(jnp.asarray(row), size), 2e-3)


def test_a_nan_norm_gives_no_threshold():
    assert np.isnan(thresholds.first_jump(jnp.array([0.0, np.nan, 5.0]), 1.0))


def test_capped_prox_beats_a_grid_search():
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 401)] * 2), axis=-1).reshape(-1, 2)
    found = np.asarray(penalties.prox_capped_l1(jnp.asarray(V[:, :2]), 0.7, 1.0))
    for row, point in zip(V[:, :2], found, strict=True):
        value = np.sum((point - row) ** 2) / 2 + penalties.capped_l1(point[None], 0.7, 1.0)
        tried = np.sum((grid - row) ** 2, axis=1) / 2 + 0.7 * np.abs(grid).sum(axis=1).clip(max=1)
        assert tried.min() - 1e-3 < value < tried.min() + 1e-12


@pytest.mark.parametrize(
    ("norms", "tau", "theta"),
    [
        ([0, 0, 0.1, 5, 9], 1.0, 5),
        ([0, 0, 3], 1.0, 3),
        ([0, 1, 2], 1.0, np.inf),
        ([0, 0, 0], 0.0, np.inf),
        ([4.0], 1.0, np.inf),
    ],
)
def test_theta_is_the_value_above_the_first_gap(norms, tau, theta):
    assert thresholds.first_jump(jnp.array(norms, float), tau) == theta


def test_the_two_formulas_for_tau():
    norms, n_samples = jnp.array([0.0, 0.4, 2.0, 10.0]), jnp.array([5, 10, 15])
    assert thresholds.jump(norms, n_samples) == 2
    assert thresholds.jump(norms, n_samples, tau_scale=2.0) == 10
    assert thresholds.printed_jump(norms, n_samples) == 0.4


def test_weight_metrics():
    truth, estimate = np.array([[3, 0], [0, 0], [1, 1]]), np.array([[0, 4], [0, 2], [1, 1]])
    assert metrics.l21_error(truth, estimate) == pytest.approx(7)
    assert metrics.support_precision(truth, estimate) == pytest.approx(2 / 3)
    assert metrics.support_recall(truth, estimate) == 1
    assert metrics.support_precision(truth, estimate, by="entries") == 0.5
    assert metrics.support_recall(truth, estimate, by="entries") == pytest.approx(2 / 3)


def test_prediction_metrics_pool_the_labelled_samples():
    y, predicted = [[1.0, np.nan], [2.0, 6.0, 3.0]], [[2.0, 9.0], [2.0, 4.0, 3.0]]
    assert metrics.mse(y, predicted) == pytest.approx(5 / 4)
    assert metrics.mse_over_variance(y, predicted) == pytest.approx(5 / 14)
    assert metrics.nmse(y, predicted) == pytest.approx(4 * 5 / (11 * 12))
    assert metrics.amse(y, predicted) == pytest.approx(np.sqrt(5 / 50))
    with pytest.raises(ValueError, match="shape"):
        metrics.mse(np.ones((3, 1)), np.ones(3))
