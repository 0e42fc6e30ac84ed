"""The optax and scikit-learn parts follow their hosts' conventions."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import sklearn
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import Lasso
from sklearn.model_selection import GroupKFold, cross_validate

import jaxmtfl as mtfl
from jaxmtfl.sklearn import MTFLAutoRegressor, MTFLRegressor
from tests.problems import assert_close, flax_nnx

TRANSFORMATIONS = {
    "l1": partial(mtfl.optax.prox_l1, 1.0, 0.5),
    "l21": partial(mtfl.optax.prox_l21, 1.0, 0.5),
    "capped": partial(mtfl.optax.prox_capped_l1, 1.0, 100.0, 0.5),
    "adaptive": partial(mtfl.optax.adaptive_threshold, 1.0, 0.5, n_samples=4, stage_steps=1),
}
each_transformation = pytest.mark.parametrize("make", TRANSFORMATIONS.values(), ids=TRANSFORMATIONS)
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(120, 6)), columns=list("abcdef"))
Y = 10 * TABLE["a"] + TABLE["b"] + TABLE["c"] + 0.1 * RNG.normal(size=120)
TASK = np.arange(120) % 2


@pytest.fixture
def as_networks_run():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def stepped(transformation, params):
    zeros = jax.tree.map(jnp.zeros_like, params)
    updates, _ = transformation.update(zeros, transformation.init(params), params)
    return optax.apply_updates(params, updates)


@pytest.mark.parametrize("kind", [jnp.complex64, jnp.complex128])
def test_complex_entries_count_by_their_modulus(kind):
    row, penalties = jnp.array([[3, 4j]], kind), mtfl.penalties
    for found, expected in [
        (penalties.prox_l21(row, 0.5), [2.7, 3.6j]),
        (stepped(TRANSFORMATIONS["l21"](), row), [2.7, 3.6j]),
        (penalties.prox_l1inf(row, 0.5), [3, 3.5j]),
        *((stepped(TRANSFORMATIONS[k](), row), [2.5, 3.5j]) for k in ("l1", "capped", "adaptive")),
    ]:
        np.testing.assert_allclose(found[0], expected, 1e-6)
    assert_close(penalties.l21(row, 0.5), 2.5, 1e-6)


def test_whole_numbers_do_not_round_the_threshold():
    assert_close(mtfl.penalties.prox_l21(jnp.array([[3, 4]]), 0.5), [[2.7, 3.6]])
    assert_close(mtfl.penalties.l1(jnp.array([[3, 4]]), 0.5), 3.5)


@each_transformation
def test_odd_leaves_are_treated_as_optax_treats_them(make):
    params = {"empty": jnp.ones((0, 3)), "float": 2.0, "function": jnp.tanh, "frozen": jnp.ones(2)}
    updates = {"empty": jnp.ones((0, 3)), "float": 1.0, "function": None, "frozen": None}
    ours, theirs = (
        each.update(updates, each.init(params), params)[0]
        for each in (make(), optax.add_decayed_weights(-0.25))
    )
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    assert ours["empty"].shape == (0, 3)
    assert_close(ours["float"], theirs["float"])


@each_transformation
@pytest.mark.parametrize("is_filtered", [False, True])
def test_a_whole_equinox_model(make, is_filtered):
    model, transformation = eqx.nn.MLP(3, 2, 4, 1, key=jax.random.key(0)), make(feature_axis=1)
    arrays = eqx.filter(model, eqx.is_array)
    state = transformation.init(arrays if is_filtered else model)
    updates, _ = transformation.update(jax.tree.map(jnp.zeros_like, arrays), state, model)
    found = eqx.apply_updates(model, updates).layers[0].weight
    assert_close(found, stepped(transformation, model.layers[0].weight))


@each_transformation
@pytest.mark.usefixtures("as_networks_run")
def test_the_state_goes_with_sharded_parameters(make):
    mesh = jax.sharding.Mesh(np.reshape(jax.devices()[:1], (1, 1)), ("a", "b"))
    params, optimizer = {"w": jnp.ones((4, 2))}, optax.chain(optax.adam(0.5), make())
    shardings = {"w": jax.NamedSharding(mesh, jax.P("a", "b"))}
    state = optax.tree_map_params(optimizer, jax.device_put, optimizer.init(params), shardings)
    assert state[0][0].mu["w"].sharding == shardings["w"]
    assert optimizer.update(params, state, params)[0]["w"].shape == (4, 2)
    with jax.set_mesh(mesh):
        nnx = flax_nnx()
        init = nnx.with_partitioning(nnx.initializers.ones, ("a", "b"))
        layer = nnx.Linear(4, 2, kernel_init=init, rngs=nnx.Rngs(0))
        expected = stepped(make(), layer.kernel[...])
        nnx.Optimizer(layer, make(), wrt=nnx.Param).update(layer, nnx.grad(lambda _: 0.0)(layer))
    assert_close(layer.kernel[...], expected, 1e-6)


@each_transformation
def test_a_state_with_a_vector_for_each_leaf_still_serves(make):
    params = {"w": jnp.arange(6.0).reshape(3, 2)}
    old = mtfl.optax.ProximalState(jnp.int32(0), {"w": jnp.zeros(3, bool)})
    updates, state = make().update({"w": jnp.zeros((3, 2))}, old, params)
    assert_close(params["w"] + updates["w"], stepped(make(), params)["w"])
    assert jax.tree.structure(state) == jax.tree.structure(old)


@pytest.mark.parametrize(
    "steps",
    [
        [optax.sgd(0.1, momentum=0.9), mtfl.optax.prox_l1(1, 0.1 / (1 - 0.9))],
        [
            optax.sgd(0.1),
            mtfl.optax.prox_l1(1, 0.1),
            optax.contrib.reduce_on_plateau(0.5, 20, min_scale=0.2),
        ],
    ],
    ids=["momentum", "plateau"],
)
@pytest.mark.usefixtures("as_networks_run")
def test_the_manuals_recipes_find_the_lasso(steps):
    optimizer, target = optax.chain(*steps), jnp.array([3, 0.5])

    def step(_, carry):
        w, state = carry
        updates, state = optimizer.update(w - target, state, w, value=jnp.float32(1))
        return w + updates, state

    with jax.enable_x64(False):
        target = target.astype("float32")
        found = jax.lax.fori_loop(0, 1000, step, (target, optimizer.init(target)))[0]
    assert_close(found, [2, 0], 1e-4)


@pytest.mark.parametrize("library", ["flax", "equinox"])
@pytest.mark.parametrize("is_convolution", [False, True])
@pytest.mark.usefixtures("as_networks_run")
def test_the_manuals_feature_axis_prunes_an_input(library, is_convolution):
    x = jax.random.normal(jax.random.key(0), (4, 4, 3) if is_convolution else (3,))
    prune = partial(mtfl.optax.prox_l21, jnp.array([0, 99.0, 0]), 1.0)
    if library == "flax":
        nnx = flax_nnx()
        layer = (partial(nnx.Conv, kernel_size=(3, 3)) if is_convolution else nnx.Linear)(
            3, 3, rngs=nnx.Rngs(0)
        )
        layer.kernel[...] = stepped(prune(feature_axis=-2), layer.kernel[...])
    else:
        linear = (partial(eqx.nn.Conv2d, kernel_size=3) if is_convolution else eqx.nn.Linear)(
            3, 3, key=jax.random.key(0)
        )
        linear = eqx.tree_at(
            lambda own: own.weight, linear, stepped(prune(feature_axis=1), linear.weight)
        )

        def layer(x):
            return linear(x.T)

    slopes = jax.grad(lambda x: jnp.square(layer(x)).sum())(x).reshape(-1, 3)
    assert slopes.any(axis=0).tolist() == [True, False, True]


@pytest.mark.parametrize(
    "estimator",
    [Lasso(0.05), MTFLRegressor(0.1, model="lasso"), MTFLAutoRegressor(sparse=True)],
    ids=repr,
)
def test_select_from_model_keeps_what_it_keeps_of_a_lasso(estimator):
    assert list(SelectFromModel(estimator).fit(TABLE, Y).get_feature_names_out()) == list("abc")


def test_selectors_never_misplace_the_weights():
    first, last = np.column_stack([TASK, TABLE]), np.column_stack([TABLE, TASK])
    lasso = partial(MTFLRegressor, 0.1, model="lasso")
    for selector in (partial(RFE, n_features_to_select=4), SelectFromModel):
        with pytest.raises(ValueError, match="task_column=-1"):
            selector(lasso(task_column=0)).fit(first, Y).get_support()
    with pytest.raises(ValueError, match="covariates"):
        RFE(lasso(covariates=[4])).fit(TABLE, Y)
    kept = RFE(lasso(task_column=-1), n_features_to_select=4).fit(last, Y).get_support(True)
    assert kept.tolist() == [0, 1, 2, 6]
    assert lasso(task_column=0).fit(first, Y).coef_.shape == (2, 6)


def test_times_hold_inside_an_outer_split_by_groups():
    times, groups = np.arange(120), np.arange(120) % 6
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = MTFLAutoRegressor(n_folds=2).set_fit_request(groups=False, times=True)
        params = {"groups": groups, "times": times}
        found = cross_validate(
            estimator, TABLE, Y, cv=GroupKFold(2), params=params, return_estimator=True
        )
    assert found["test_score"].min() > 0.99
    assert np.isnan(found["estimator"][0].out_of_fold_[:10]).all()  # no earlier rows predict them
