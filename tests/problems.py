"""Problems and helpers that the tests share. Few shapes, as each one is compiled."""

import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from reference.random_problems import MODELS as MODELS
from reference.random_problems import PAPER_SETTINGS as PAPER_SETTINGS

ROOT = Path(__file__).parents[1]
M, N, D = 3, 16, 20
LAM = 0.1


def draw(seed=0, m=M, n=N, d=D, noise=0.1):
    """Stacked X and y, and weights on the first three features."""
    rng = np.random.default_rng(seed)
    X, W = rng.normal(size=(m, n, d)), np.zeros((d, m))
    W[:3] = (rng.uniform(1, 2, (3, m)) * rng.choice([-1, 1], (3, m)))[:d]
    return X, np.einsum("mnd,dm->mn", X, W) + noise * rng.normal(size=(m, n)), W


def assert_close(actual, expected, tol=1e-6):
    """Relative to the largest expected entry. NaN never passes."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    atol = tol * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False, strict=True)


def assert_same_fit(fit, other, tol=1e-6):
    assert fit.converged
    assert other.converged
    assert_close(*(np.vstack([f.weights, f.intercept]) for f in (fit, other)), tol)


def python(*arguments, optimised=False):
    """Start Python at the project's root. Unless `optimised`, it compiles as the tests do."""
    flags = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    if optimised:
        flags = {"XLA_FLAGS": os.environ["USERS_XLA_FLAGS"]}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | flags,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        output, errors = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def l1_logistic_regression(alpha, **options):
    """scikit-learn's, which took `penalty` before `l1_ratio` alone, and `C` before `alpha`."""
    from sklearn.linear_model import LogisticRegression

    defaults = LogisticRegression().get_params()
    l1 = {"penalty": "l1"} if defaults.get("penalty") == "l2" else {"l1_ratio": 1}
    strength = {"alpha": alpha} if "alpha" in defaults else {"C": 1 / alpha}
    options |= {"solver": "saga", "max_iter": 10**5, "random_state": 0}
    return LogisticRegression(**l1, **strength, **options)


def own_poisson(prediction, target):
    return jnp.exp(prediction) - target * prediction


def flax_nnx():
    """Flax uses private parts of JAX, so its last release may not import beside the newest JAX."""
    import pytest  # the scripts that import this module do without it

    return pytest.importorskip("flax.nnx", exc_type=ImportError)
