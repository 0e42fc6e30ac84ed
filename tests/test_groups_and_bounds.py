"""What `feature_groups` and `bounds` mean, and how they are read."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import jaxmtfl as mtfl
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._objective.penalties.base import Bounds, FeatureGroups
from jaxmtfl._objective.penalties.group_lasso import GroupL1, GroupL21
from jaxmtfl.sklearn import MTFLRegressor
from reference.optimality import shrink_groups
from tests.problems import LAM, D, M, assert_close, assert_same_fit, draw

X, Y, W = draw(n=30)
TASKS = mtfl.make_tasks(X, Y)
NAMES = [f"x{j}" for j in range(D)]
NAMED = mtfl.make_tasks(pd.DataFrame(X[0], columns=NAMES), pd.DataFrame(Y.T, columns=[*"abc"]))
LABELS = np.arange(D) % 7


@given(st.integers(0, 10**6), st.sampled_from([GroupL1, GroupL21]))
def test_the_prox_within_bounds_and_its_jacobian(seed, kind):
    rng = np.random.default_rng(seed)
    leaders = np.arange(12, dtype=np.int32) % 4
    point, direction = rng.normal(size=(2, M, 12)) * 10 ** rng.uniform(-1, 3)
    threshold = rng.choice([0, 0.3, 2], 4)[None, leaders]
    bounds = Bounds(*(sign * rng.choice([0, 0.5, np.inf], (M, 12)) for sign in (-1, 1)))
    penalty, same = (
        kind(1.0, None, bounds, FeatureGroups(leaders)),
        1.0 * (leaders == leaders[:, None]),
    )
    with using_numpy():
        found, ahead = (penalty.prox(point + h * direction, threshold) for h in (0, 1e-7))
        diagonal, by_feature, by_task = penalty.jacobian(point, threshold)
    expected = shrink_groups(point.T, threshold.T, same, kind is GroupL21, *(b.T for b in bounds))
    np.testing.assert_allclose(found, expected.T, rtol=1e-9, atol=1e-12)
    vector = by_task if by_feature is None else by_feature
    along = (vector * direction).sum(axis=() if by_feature is None else 0, keepdims=True) @ same
    change = diagonal * direction + vector * along
    np.testing.assert_allclose((ahead - found) / 1e-7, change, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("model", [mtfl.lasso, mtfl.l21, mtfl.msmtfl_at])
def test_groups_of_one_and_infinite_bounds_change_nothing(model):
    fit = model(TASKS, LAM, feature_groups=np.arange(D)[::-1], bounds=(None, np.inf))
    assert np.array_equal(fit.weights, model(TASKS, LAM).weights)


def test_nonnegative_weights_match_scikit_learn(dtype):
    fit = mtfl.lasso(mtfl.make_tasks(X, Y), LAM, bounds=(0, None), fit_intercept=True)
    peers = [
        Lasso(LAM * M / 2, positive=True, tol=1e-12).fit(*task) for task in zip(X, Y, strict=True)
    ]
    assert_close(fit.weights, np.transpose([peer.coef_ for peer in peers]), 1e-4)


@pytest.mark.parametrize("groups", [None, LABELS])
def test_bounds_hold_exactly_on_released_rows(groups, dtype):
    fit = mtfl.msmtfl(mtfl.make_tasks(X, Y), LAM, 0.1, bounds=(-0.7, 1.1), feature_groups=groups)
    assert fit.history.released[-1, :3].all()
    assert [fit.weights.min(), fit.weights.max()] == np.array([-0.7, 1.1], dtype).tolist()


@pytest.mark.parametrize("row_norm", ["l1", "l2"])
def test_a_large_group_of_noise_is_not_released(row_norm):
    """Its norm is above that of the small true group, but not for each of its features."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(M, 400, 102))
    truth = np.append([0.3, 0.3], 0.07 * rng.normal(size=100))
    tasks = mtfl.make_tasks(A, A @ truth + 0.01 * rng.normal(size=(M, 400)))
    options = {"feature_groups": np.arange(102) >= 2, "keep_weights": True, "row_norm": row_norm}
    history = mtfl.msmtfl(tasks, 0.002, 0.3, **options).history
    assert np.flatnonzero(history.released[-1]).tolist() == [0, 1]
    by_task = [np.linalg.norm(part, axis=0) for part in np.split(history.weights[0], [2])]
    small, large = np.linalg.norm(by_task, int(row_norm[1]), axis=1)
    assert large > small
    assert_close(history.row_norms[0, 1:3], [small / 2**0.5, large / 10])


@pytest.mark.parametrize(
    "labels",
    [
        [f"gene {label}" for label in LABELS],
        [(label, "a") if label % 2 else -1.5 * label for label in LABELS],
        pd.Categorical(LABELS),
        jnp.asarray(100 - LABELS),
        dict(zip(NAMES[::-1], LABELS[::-1], strict=True)),
        pd.Series(LABELS, NAMES).sample(frac=1, random_state=0),
    ],
    ids=["text", "mixed", "categories", "jax", "dict", "series"],
)
def test_labels_of_any_type_and_by_name(labels):
    assert_same_fit(*(mtfl.lasso(NAMED, LAM, feature_groups=own) for own in (labels, LABELS)))


def test_bounds_by_name():
    upper = np.random.default_rng(0).uniform(0, 1, (D, M))
    table = pd.DataFrame(upper, NAMES, [*"abc"]).iloc[::-1, [2, 0, 1]]
    by_name = mtfl.lasso(NAMED, LAM, bounds=(-table["a"], table))
    assert_same_fit(by_name, mtfl.lasso(NAMED, LAM, bounds=(-upper[:, 0], upper)))


def test_traced_labels_factors_and_bounds():
    def fit(labels, factor, upper):
        options = {"feature_groups": labels, "penalty_factor": factor, "bounds": (None, upper)}
        return mtfl.lasso(TASKS, LAM, **options)

    factor, compiled = np.where(np.arange(D) == 7, np.inf, LABELS / 3), jax.jit(fit)
    assert_same_fit(found := compiled(LABELS, factor, 1.0), fit(LABELS, factor, 1.0))
    assert found.weights[14].all()
    assert not found.weights[7].any()
    assert compiled(LABELS, factor, -1.0).status == mtfl.Status.INVALID_INPUT


def test_the_estimators_measure_their_default_lam_with_them():
    options = {"feature_groups": LABELS, "bounds": (0, None)}
    model = MTFLRegressor(model="lasso", model_params=options).fit(X[0], Y.T)
    assert_close(model.lam_, 0.05 * mtfl.lambda_max(NAMED, fit_intercept=True, **options))
    assert model.coef_.min() == 0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            mtfl.lasso,
            {"bounds": (np.eye(D, M, -3), None)},
            "lower bound of task 'a' is 1 in row 'x3'",
        ),
        (mtfl.lasso, {"bounds": (0, np.nan)}, "upper bound of all tasks is nan in row 'x0'"),
        (mtfl.lasso, {"bounds": (0, np.ones(M))}, r"has shape \(3,\)"),
        (mtfl.lasso, {"bounds": 0}, "must be a pair"),
        (mtfl.lasso, {"bounds": (0, 1), "common_ridge": 1}, "do not combine with common_ridge"),
        (mtfl.lasso, {"feature_groups": LABELS[1:]}, "each of the 20 features"),
        (mtfl.lasso, {"feature_groups": [None, *LABELS[1:]]}, "no label for feature 'x0'"),
        (mtfl.lasso, {"feature_groups": [[0, 1], [2, 3]]}, "one label for each"),
        (mtfl.lasso, {"feature_groups": {"x0": 1}}, "lacks the features"),
        (mtfl.l21, {"feature_groups": LABELS, "penalty_factor": np.arange(D)}, "varies within"),
        (lambda *a, **k: mtfl.dirty(*a, 1, **k), {"bounds": (0, 1)}, "Call lasso, l21"),
        (lambda t, _, **k: mtfl.autofit(t, **k), {"feature_groups": LABELS}, "cross_validate"),
        (lambda t, _, **k: mtfl.inclusion(t, **k), {"bounds": (0, 1)}, "Call lasso, l21"),
        (lambda *a, **k: mtfl.rmtfl(*a, 1, **k), {"feature_groups": LABELS}, "Call lasso, l21"),
        (
            lambda t, _, **k: mtfl.lambda_max(t, penalty="l1inf", **k),
            {"bounds": (0, 1)},
            '"l21" only',
        ),
        (
            lambda *a, **k: mtfl.refine(NAMED, mtfl.lasso(*a, **k)),
            {"bounds": (0, 1)},
            "call msmtfl_at",
        ),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        model(NAMED, LAM, **options)
