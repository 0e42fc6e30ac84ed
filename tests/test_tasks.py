"""Building, splitting and predicting: offsets, and no program for a new shape."""

import jax
import numpy as np
import pytest

import jaxmtfl as mtfl
from jaxmtfl._data.container import keep_rows
from jaxmtfl._results.fit import Origin
from jaxmtfl.datasets import train_test_split
from tests.problems import assert_close

LAYOUTS = ["stacked", "list", "shared"]


def arrays(layout, n=9, d=4):
    """X, y, an offset, and a function from `(d, 3)` weights to X W in y's layout."""
    normal = np.random.default_rng(0).normal
    if layout == "shared":
        X = normal(size=(n, d))
        return X, normal(size=(n, 3)), normal(size=(n, 3)), lambda W: X @ W
    sizes = [n, 30 * n, n + 2] if layout == "list" else [n] * 3
    lay_out = list if layout == "list" else np.stack
    X, y, offset = (lay_out([normal(size=(k, *rest)) for k in sizes]) for rest in ([d], [], []))
    return X, y, offset, lambda W: [x @ w for x, w in zip(X, W.T, strict=True)]


def fit_of(weights):
    d, m = weights.shape
    history = mtfl.History(
        n_stages=np.int32(1), theta=np.ones(d), row_norms=np.ones((d, d)), released=np.ones((d, d))
    )
    fields = {"status": np.int32(0), "optimality": 0.0, "n_steps": 1, "history": history}
    origin = Origin(np.ones(d), True, True)
    return jax.device_put(mtfl.Fit(weights=weights, intercept=np.ones(m), _origin=origin, **fields))


def flat(values):
    return np.concatenate([np.ravel(part) for part in values])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_predictions_add_the_offset(layout):
    X, y, offset, product = arrays(layout)
    weights = np.arange(12.0).reshape(4, 3)
    fit, tasks = fit_of(weights), mtfl.make_tasks(X, y, offset=offset)
    plain = flat(product(weights)) + 1
    assert np.array_equal(flat(tasks.offset), flat(offset))
    for predict in (mtfl.predict, jax.jit(mtfl.predict)):
        assert_close(flat(predict(fit, X, offset)), plain + flat(offset))
        assert_close(flat(predict(fit, tasks)), plain + flat(offset))
        assert_close(flat(predict(fit, tasks, 2.0)), plain + 2)


def test_offsets_are_checked():
    X, y, offset, _ = arrays("shared")
    assert np.array_equal(mtfl.make_tasks(X, y, offset=offset[:, 0]).offset, offset[:, [0] * 3])
    with pytest.raises(ValueError, match="offset has 2 columns, but there are 3 tasks"):
        mtfl.make_tasks(X, y, offset=offset[:, :2])
    offset[5, 2] = np.nan
    with pytest.raises(ValueError, match="offset of task 2 has nan in row 5"):
        mtfl.make_tasks(X, y, offset=offset)
    with pytest.raises(ValueError, match="offset of task 2 has nan in row 5"):
        mtfl.predict(fit_of(np.ones((4, 3))), X, offset)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_split_keeps_each_row_with_its_offset(layout):
    X, y, *_ = arrays(layout)
    tasks = mtfl.make_tasks(X, y, offset=jax.tree.map(np.negative, y))
    parts = train_test_split(3, tasks, 0.6)
    traced = jax.jit(lambda key: train_test_split(key, tasks, 0.6))(jax.random.key(3))
    for part, twin in zip(parts, traced, strict=True):
        assert np.array_equal(flat(part.offset), -flat(part.y))
        assert np.array_equal(flat(part.X), flat(twin.X))


def test_a_seed_gives_the_order_of_its_uniform_draws():
    X, y, *_ = arrays("stacked")
    (key,) = jax.random.split(jax.random.key(3), 1)
    order = np.argsort(jax.random.uniform(key, y.shape, np.float32))
    train, test = train_test_split(3, mtfl.make_tasks(X, y), 0.6)
    assert np.array_equal(np.hstack([train.y, test.y]), np.take_along_axis(y, order, 1))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("place", [lambda values: values, jax.device_put], ids=["NumPy", "JAX"])
def test_a_new_shape_compiles_nothing(layout, place, compilations, dtype):
    def use(n, d):
        X, y, offset = place(arrays(layout, n, d)[:3])
        tasks, fit = mtfl.make_tasks(X, y, offset=offset), fit_of(np.ones((d, 3)))
        kept = keep_rows(tasks, [np.asarray(bucket.y) > 0 for bucket in tasks._buckets])
        results = [tasks.X, tasks.y, tasks.offset, kept.sample_weight, kept.n_samples, fit.theta]
        results += [mtfl.predict(fit, X), mtfl.predict(fit, tasks), train_test_split(0, tasks, 0.5)]
        for name in mtfl.metrics.__all__:
            pair = (y, offset) if "mse" in name else (fit.weights, fit.weights)
            given = (np.arange(n), np.ones(n), np.ones(n)) if name == "concordance" else pair
            results.append(getattr(mtfl.metrics, name)(*given))
        return jax.tree.leaves(results)

    use(9, 4)
    compilations.clear()
    results = use(13, 7)
    assert not compilations
    assert all(isinstance(leaf, jax.Array) and leaf.dtype == dtype for leaf in results)


def test_tasks_share_no_memory_with_an_array_at_any_alignment():
    buffer = np.ones(32)
    built = [mtfl.make_tasks(buffer[k : k + 8].reshape(4, 2), buffer[k : k + 4]) for k in range(8)]
    buffer[:] = 0
    assert all(np.all(tasks.X) and np.all(tasks.y) for tasks in built)
