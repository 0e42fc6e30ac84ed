"""Names go from tables to fits, predictions and pictures, and into no program."""

import pickle
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmtfl as mtfl
from tests.problems import LAM, D, M, assert_close, draw
from tests.table_libraries import every_library

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

XS, YS, TRUTH = draw()
X, Y = XS[0], XS[0] @ TRUTH + 0.1 * XS[1, :, :M]
NAMES, SITES = [f"x{j}" for j in range(D)], ["b", "c", "a"]
FRAME, TARGETS = pd.DataFrame(X, columns=NAMES), pd.DataFrame(Y, columns=SITES)
BACKWARDS = FRAME[NAMES[::-1]]


def lasso(tasks, lam=LAM):
    return mtfl.lasso(tasks, lam, fit_intercept=True)


def product(fit, rows=X):
    return rows @ np.asarray(fit.weights) + np.asarray(fit.intercept)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


@pytest.fixture(scope="module")
def tasks():
    return mtfl.make_tasks(FRAME, TARGETS)


@pytest.fixture(scope="module")
def fit(tasks):
    return lasso(tasks)


@every_library
def test_columns_are_matched_by_name(table):
    columns = dict(zip(NAMES, X.T, strict=True))
    fit, backwards = lasso(mtfl.make_tasks(table(columns), Y)), dict(reversed(columns.items()))
    assert_close(mtfl.predict(fit, table(backwards | {"note": ["text"] * len(X)})), product(fit))
    assert_close(mtfl.predict(fit, [table(backwards), X, table(columns)]), product(fit).T)
    assert_close(mtfl.predict(fit, mtfl.make_tasks(table(backwards), Y)), product(fit))
    with pytest.raises(ValueError, match="X lacks the columns 'x0' of the fit"):
        mtfl.predict(fit, table({name: columns[name] for name in NAMES[1:]}))
    with pytest.warns(UserWarning, match="lacks the columns 'x0'.* has 'X0'.* by position"):
        assert_close(mtfl.predict(fit, table({k.upper(): columns[k] for k in NAMES})), product(fit))


def test_a_list_of_labelled_rows_is_a_table(fit):
    assert_close(mtfl.predict(fit, [BACKWARDS.iloc[0], FRAME.iloc[1]]), product(fit)[:2])


def test_repeated_names_match_only_in_their_order():
    frame = FRAME.set_axis(["a", "a", *NAMES[2:]], axis=1)
    fit = lasso(mtfl.make_tasks(frame, Y))
    assert_close(mtfl.predict(fit, frame), product(fit))
    with pytest.warns(UserWarning, match="are named 'a', so the columns are paired by position"):
        mtfl.predict(fit, frame.iloc[:, ::-1])


def test_tasks_are_matched_by_name(fit):
    other = mtfl.make_tasks(BACKWARDS.assign(more=1.0), TARGETS[["a", "b"]])
    assert_close(mtfl.predict(fit, other), product(fit)[:, [2, 0]])
    shuffled = TARGETS[sorted(SITES)]
    assert_close(mtfl.predict(fit, FRAME, shuffled), product(fit) + Y)
    weighted = mtfl.make_tasks(X, TARGETS, shuffled.abs(), shuffled)
    assert np.array_equal(weighted.sample_weight, np.abs(Y))
    assert np.array_equal(weighted.offset, Y)
    assert mtfl.metrics.mse(TARGETS, shuffled) == 0


def test_dicts_of_tasks(fit):
    designs, targets = {"b": FRAME, ("c", 1): BACKWARDS[:9]}, {("c", 1): Y[:9, 1], "b": Y[:, 0]}
    tasks = mtfl.make_tasks(designs, targets)
    assert np.array_equal(tasks.X[1], X[:9])
    assert np.array_equal(tasks.y[1], Y[:9, 1])
    assert np.array_equal(mtfl.make_tasks(designs, pd.Series(targets)).y[1], Y[:9, 1])
    assert np.array_equal(mtfl.make_tasks(X, dict(TARGETS.items())).y, Y)
    predicted = mtfl.predict(fit, {"a": BACKWARDS, "b": X[:2]})
    assert list(predicted) == ["a", "b"]
    assert_close(predicted["a"], product(fit)[:, 2])
    assert mtfl.metrics.mse({"b": product(fit)[:2, 0], "a": product(fit)[:, 2]}, predicted) < 1e-20
    with pytest.raises(ValueError, match="tasks 'z', which the fit has not seen"):
        mtfl.predict(fit, {"a": X, "b": X, "z": X})
    with pytest.raises(ValueError, match=r"y has the tasks .* differ in \('c', 1\), 'z'"):
        mtfl.make_tasks(designs, {"b": Y[:, 0], "z": Y[:9, 1]})
    with pytest.raises(ValueError, match="y of task 'b' has inf"):
        mtfl.make_tasks(designs, targets | {"b": np.full(len(X), np.inf)})
    with pytest.raises(ValueError, match="X of task 1 has other columns"):
        mtfl.make_tasks([FRAME, FRAME.rename(columns={"x0": "z"})], list(Y.T[:2]))


def test_a_series_for_each_feature_is_put_in_their_order(tasks):
    factors = pd.Series([np.inf] + [1.0] * (D - 1), NAMES)
    found = mtfl.lasso(tasks, LAM, penalty_factor=factors.iloc[::-1])
    assert_close(found.weights, mtfl.lasso(tasks, LAM, penalty_factor=factors.to_numpy()).weights)


def test_a_fit_of_another_order_is_not_used_in_silence(fit):
    other = mtfl.make_tasks(BACKWARDS, TARGETS)
    for use in (lambda: mtfl.refine(other, fit), lambda: mtfl.lasso(other, LAM, warm_start=fit)):
        with pytest.warns(UserWarning, match="features of the tasks in another order"):
            use()


ROUTES = {
    "device_get": lambda tasks: jax.device_get(lasso(jax.device_get(tasks))),
    "pickle": lambda tasks: pickle.loads(pickle.dumps(lasso(tasks))),
    "split": lambda tasks: lasso(mtfl.datasets.train_test_split(0, tasks, 0.9)[0]),
    "refine": lambda tasks: mtfl.refine(tasks, lasso(tasks)),
    "path": lambda tasks: member(mtfl.path(mtfl.lasso, tasks, [1.0, LAM]), 1),
    "cross_validate": lambda tasks: mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [LAM]}).fit,
    "jit": lambda tasks: jax.jit(lambda lam: lasso(tasks, lam))(LAM),
    "vmap": lambda tasks: member(jax.vmap(lambda lam: lasso(tasks, lam))(jnp.full(2, LAM)), 1),
    "stacking": lambda tasks: member(jax.tree.map(lambda *a: np.stack(a), *[lasso(tasks)] * 2), 1),
}


@pytest.mark.parametrize("route", ROUTES)
def test_names_stay_with_the_fit(route, tasks):
    fit = ROUTES[route](tasks)
    assert repr(fit).startswith("Fit of refine" if route == "refine" else "Fit of lasso")
    assert_close(mtfl.predict(fit, BACKWARDS), product(fit))


def test_predict_mapped_over_fits_matches_by_name(fit):
    fits = jax.tree.map(lambda leaf: np.stack([leaf] * 2), fit)
    assert_close(jax.vmap(lambda fit: mtfl.predict(fit, BACKWARDS))(fits)[1], product(fit))


def test_new_names_compile_nothing(fit, compilations):
    total = jax.jit(lambda tasks: tasks.y.sum())
    total(mtfl.make_tasks(X, Y))
    lasso(mtfl.make_tasks(X, Y))
    compilations.clear()
    renamed = mtfl.make_tasks(FRAME.add_prefix("new "), TARGETS.add_prefix("new "))
    total(renamed)
    assert "'new x0'" in repr(lasso(renamed))
    assert not compilations


def test_a_cached_trace_hands_on_no_old_names(fit):
    same, other = jax.jit(lambda fit: fit), lasso(mtfl.make_tasks(BACKWARDS, Y))
    same(fit)
    with pytest.warns(UserWarning, match="keeps no names, so X is read by position"):
        assert_close(mtfl.predict(same(other), BACKWARDS), product(fit))


def test_each_closure_keeps_its_own_names():
    def jitted(table):
        tasks = mtfl.make_tasks(table, Y)
        return jax.jit(lambda lam: lasso(tasks, lam))

    first, second = jitted(FRAME), jitted(FRAME.add_prefix("new "))
    for function, prefix in [(first, "'x"), (second, "'new x")] * 2:
        assert f"features: {prefix}" in repr(function(LAM))


def test_evaluation_at_compile_time_hands_on_no_old_names(fit):
    other, seen = lasso(mtfl.make_tasks(BACKWARDS, Y)), []
    same = jax.jit(lambda fit: seen.append(fit._names) or fit)
    with jax.ensure_compile_time_eval():
        found = same(fit), same(other)
    assert [each.features for each in (*seen, *(f._names for f in found))] == [None] * 3
    assert member(other, ...).feature_names == tuple(NAMES[::-1])


def test_comparing_structures_changes_no_names(fit):
    fits = fit, lasso(mtfl.make_tasks(BACKWARDS, Y))
    leaves, structures = zip(*map(jax.tree.flatten, fits), strict=True)
    assert structures[0] == structures[1]
    for own, structure, original in zip(leaves, structures, fits, strict=True):
        assert jax.tree.unflatten(structure, own)._names == original._names
    assert jax.tree.unflatten(structures[0], leaves[1])._names.dropped


def test_a_branch_keeps_the_names_of_the_fit_that_it_took_or_none(fit):
    other = lasso(mtfl.make_tasks(BACKWARDS, Y))
    for condition, taken in [(True, fit), (False, other)]:
        found = jax.lax.cond(condition, lambda: fit, lambda: other)
        assert found._names == taken._names or found._names.dropped
        alike = jax.lax.cond(condition, lambda own=taken: own, lambda own=taken: own)
        assert alike.feature_names == tuple(NAMES if condition else NAMES[::-1])


def test_arithmetic_on_one_table_keeps_its_names(tasks, fit):
    gradient = jax.grad(lambda tasks: mtfl.losses.mean_loss(fit.weights, tasks))(tasks)
    moved = jax.tree.map(lambda leaf, slope: leaf - 0.1 * slope, tasks, gradient)
    mean = jax.tree.map(lambda *leaves: np.mean(leaves, axis=0), fit, lasso(moved))
    assert gradient._names == moved._names == mean._names == tasks._names


@pytest.mark.parametrize(
    "combine",
    [
        lambda a, b: jnp.stack([a, b]).mean(0),
        lambda a, b: np.mean([a, b], axis=0),
        lambda a, b: abs(a) + abs(b),
        lambda a, b: np.float64(a) ** 2 + np.float64(b) ** 2,
        lambda a, b: np.isfinite(a) & np.isfinite(b),
        lambda a, b: np.sum(a) + np.sum(b),
    ],
)
def test_arithmetic_keeps_the_names_only_if_all_trees_have_them(combine, fit):
    with jax.numpy_dtype_promotion("standard"):
        assert jax.tree.map(combine, fit, lasso(mtfl.make_tasks(BACKWARDS, TARGETS)))._names.dropped
        assert jax.tree.map(combine, fit, fit)._names == fit._names


def test_trees_that_are_mixed_under_vmap_keep_no_names(fit):
    fits = [fit, lasso(mtfl.make_tasks(BACKWARDS, TARGETS))]
    batches = [jax.tree.map(lambda leaf: np.stack([leaf] * 2), each) for each in fits]
    mix = jax.vmap(partial(jax.tree.map, lambda *a: jnp.stack(a).max(0)))
    assert mix(*batches)._names.dropped
    assert mix(batches[0], batches[0]).feature_names == tuple(NAMES)


def test_gradients_of_tables_in_turn_keep_their_names(tasks):
    slope = jax.grad(jax.jit(lambda tasks: tasks.y.sum()))
    for own in [tasks, mtfl.make_tasks(BACKWARDS, TARGETS)] * 2:
        assert slope(own)._names == own._names


@pytest.mark.parametrize(
    "remake",
    [
        lambda fit: optax.tree.split_key_like(jax.random.key(0), fit),
        lambda fit: jax.tree.map(lambda _: jax.random.split(jax.random.key(0), 32), fit),
        lambda fit: jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.float0), fit),
        lambda fit: jax.tree.map(lambda leaf: np.asarray(leaf).astype(jnp.bfloat16), fit),
    ],
    ids=["key", "keys", "float0", "bfloat16"],
)
def test_a_named_tree_takes_leaves_of_any_type(remake, fit):
    assert remake(fit)._names == fit._names


def test_names_show_in_no_leaf(fit):
    jax.tree.map(np.testing.assert_array_equal, fit, lasso(mtfl.make_tasks(X, Y)))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit))


def test_trees_with_other_names_combine_and_keep_none(tasks, fit):
    others = [mtfl.make_tasks(BACKWARDS, Y), mtfl.make_tasks(X, Y)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), tasks, *others)
    assert np.array_equal(member(stacked, 1).X, BACKWARDS)
    second = jax.tree.map(lambda _, leaf: leaf, fit, lasso(others[0]))
    with pytest.warns(UserWarning, match="by position"):
        assert_close(mtfl.predict(second, BACKWARDS), product(fit))
    renamed = replace(fit, _origin=replace(fit._origin, model="other"), _names=None)
    carried = jax.lax.scan(lambda *_: (renamed, None), fit, length=1)[0]
    assert_close(carried.weights, fit.weights)


def test_a_fit_prints_in_a_few_lines(fit):
    weights = np.zeros((D, M))
    weights[[1, 4], 0] = 1
    fit = replace(fit, weights=weights)
    assert repr(fit).splitlines() == [
        "Fit of lasso",
        "  status:   SOLVED",
        "  weights:  20 features x 3 tasks, float64",
        "  selected: 2 of 20 features: 'x1', 'x4'",
    ]
    failed = replace(fit, weights=0 * weights, status=np.int32(mtfl.Status.STEP_LIMIT))
    batch = repr(jax.tree.map(lambda *leaves: np.stack(leaves), fit, fit, failed))
    assert "a batch of 3" in batch
    assert "2 SOLVED, 1 STEP_LIMIT (not converged)" in batch
    assert "0 to 2 of 20 features" in batch
    printed = []
    shapes = jax.eval_shape(lambda fit: printed.append(repr(fit)) or fit, fit)
    assert all("20 features x 3 tasks" in text for text in (printed[0], repr(shapes)))
    assert "weights=(20, 3)" in repr(jax.tree.map(np.shape, fit))


def test_plots_carry_the_names(fit):
    def texts(artists):
        return [artist.get_text() for artist in artists]

    ax = mtfl.plots.weights(fit, Figure().subplots())
    assert (texts(ax.get_xticklabels()), texts(ax.get_yticklabels())) == (NAMES, SITES)
    largest = NAMES[np.abs(fit.weights).sum(axis=1).argmax()]
    assert texts(mtfl.plots.row_norms(fit, Figure().subplots()).texts)[-1] == largest
    fits = jax.tree.map(lambda leaf: np.stack([leaf] * 2), fit)
    legend = mtfl.plots.path([1.0, 2.0], fits, Figure().subplots()).get_legend()
    assert texts(legend.get_texts())[0] == largest
