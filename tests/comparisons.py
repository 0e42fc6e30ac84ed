"""Assertions that several test modules make of results."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxmtfl as mtfl
from tests.problems import assert_close, assert_same_fit


def assert_identical(actual, expected):
    assert type(actual) is type(expected)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_identical(getattr(actual, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert_identical(list(actual.items()), list(expected.items()))
    elif isinstance(expected, tuple | list):
        for pair in zip(actual, expected, strict=True):
            assert_identical(*pair)
    else:
        np.testing.assert_array_equal(actual, expected, strict=True)


def reloaded(result, folder):
    mtfl.save(folder / "again.npz", result)
    return mtfl.load(str(folder / "again.npz"))


def assert_same_stages(fit, dense, tol=1e-6):
    assert_same_fit(fit, dense, tol)
    assert (fit.status, fit.history.n_stages) == (dense.status, dense.history.n_stages)
    assert np.array_equal(fit.history.released, dense.history.released)
    assert_close(fit.history.row_norms, dense.history.row_norms, tol)
    assert jax.tree.structure(fit) == jax.tree.structure(dense)
    assert fit.weights.dtype == dense.weights.dtype


def assert_gradient_matches(function, inputs, gradients, tol=1e-5):
    for place, gradient in enumerate(gradients):
        direction = np.random.default_rng(place).normal(size=np.shape(gradient))
        ahead, behind = (
            function(*inputs[:place], inputs[place] + step * direction, *inputs[place + 1 :])
            for step in (1e-6, -1e-6)
        )
        expected = float(ahead - behind) / 2e-6
        assert np.sum(np.asarray(gradient) * direction) == pytest.approx(
            expected, rel=tol, abs=1e-6
        )
