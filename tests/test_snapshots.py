"""Every call sees a user's function as it is now, and compiles only if that has changed."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmtfl as mtfl
from tests.problems import LAM, assert_close, assert_same_fit, draw

ONES = mtfl.make_tasks(np.ones((4, 1)), np.array([[0.0], [0], [0], [4]]))
TASKS = mtfl.make_tasks(*draw(d=5)[:2])
EXPECTILES = {0.5: 1.0, 0.9: 3.0}  # of 0, 0, 0 and 4
LEVEL = 0.5


def expectile(prediction, target, level):
    return jnp.where(target > prediction, level, 1 - level) * (prediction - target) ** 2


@dataclass
class Expectile:
    level: float = 0.5

    def __call__(self, prediction, target):
        return expectile(prediction, target, self.level)

    def set(self, level):
        self.level = level


def by_closure():
    state = Expectile()
    return lambda p, y: expectile(p, y, state.level), state.set


def by_global():
    return lambda p, y: expectile(p, y, LEVEL), lambda level: globals().update(LEVEL=level)


def by_attribute():
    return (loss := Expectile()), loss.set


def by_method():
    return (loss := Expectile()).__call__, loss.set


def by_array():
    levels = np.zeros(1)
    return lambda p, y: expectile(p, y, levels), levels.fill


def by_array_in_a_new_jit():
    loss, set_level = by_array()
    return lambda p, y: jax.jit(lambda p: loss(p, y))(p), set_level


def by_bound_object():
    state = Expectile()
    return partial(lambda p, y, state: state(p, y), state=state), state.set


def by_derivative_rule():
    """The values, which only the line search reads, are the same for both levels."""
    state, loss = Expectile(), jax.custom_jvp(lambda p, y: -1e3 * jnp.tanh(p / 9))
    loss.defjvp(lambda at, d: (loss(*at), jax.jvp(lambda p: state(p, at[1]), at[:1], d[:1])[1]))
    return loss, state.set


@pytest.mark.parametrize(
    "make",
    [
        by_closure,
        by_global,
        by_attribute,
        by_method,
        by_array,
        by_array_in_a_new_jit,
        by_bound_object,
        by_derivative_rule,
    ],
)
def test_a_loss(make, compilations):
    loss, set_level = make()
    for is_repeat in (False, True):
        compilations.clear()
        for level, expected in EXPECTILES.items():
            set_level(level)
            fit = mtfl.lasso(ONES, 0, loss=loss)
            assert fit.converged
            assert_close(fit.weights, [[expected]])
        assert bool(compilations) != is_repeat


def test_a_loss_in_float32():
    loss, set_level = by_closure()
    with jax.enable_x64(False):
        tasks = mtfl.make_tasks(ONES.X, ONES.y)
        for level, expected in EXPECTILES.items():
            set_level(level)
            assert_close(mtfl.lasso(tasks, 0, loss=loss).weights, [[expected]], 1e-4)


def test_a_bound_number_compiles_nothing_new(compilations):
    for level, expected in EXPECTILES.items():
        compilations.clear()
        fit = mtfl.lasso(ONES, 0, loss=partial(expectile, level=level))
        assert_close(fit.weights, [[expected]])
    assert not compilations


def weight(loss, lam):
    """It is `(2 a - lam) / (3 / 2 - a)` at the level a."""
    return mtfl.lasso(ONES, lam, loss=loss).weights[0, 0]


def test_a_loss_under_eager_transformations_and_in_tuning():
    loss, set_level = by_closure()
    for level in EXPECTILES:
        set_level(level)
        assert_close(mtfl.lambda_max(ONES, loss=loss), 2 * level)
        assert_close(jax.grad(partial(weight, loss))(0.1), -1 / (1.5 - level))
        found = jax.vmap(partial(weight, loss))(np.array([0.1]))
        assert_close(found, [(2 * level - 0.1) / (1.5 - level)])
        found, expected = (
            mtfl.cross_validate(mtfl.lasso, TASKS, {"lam": [LAM]}, loss=each).error
            for each in (loss, partial(expectile, level=level))
        )
        assert_close(found, expected)


def test_a_derivative_that_is_traced_late_spoils_no_other():
    loss, set_level = by_closure()
    jitted = jax.jit(partial(weight, loss))
    jax.eval_shape(jitted, 0.1)
    set_level(0.9)
    jax.eval_shape(jax.grad(jitted), 0.1)
    set_level(0.5)
    assert_close(jax.grad(partial(weight, loss))(0.1), -1.0)


def test_a_rule(compilations):
    def rule(row_norms, n_samples):
        return theta

    for number, theta in enumerate([np.inf, 1.5, np.inf]):
        compilations.clear()
        assert_same_fit(mtfl.multistage(TASKS, LAM, rule), mtfl.msmtfl(TASKS, LAM, theta))
        assert bool(compilations) == (number < 2)


def test_a_prox(compilations):
    def prox(weights, threshold):
        return mtfl.penalties.prox_l1(weights, scale * threshold)

    for number, scale in enumerate([1, 3, 1]):
        compilations.clear()
        assert_same_fit(mtfl.penalized(TASKS, LAM, prox), mtfl.lasso(TASKS, scale * LAM))
        assert bool(compilations) == (number < 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, lam: mtfl.path(model, TASKS, lam[None]).weights,
        lambda model, lam: mtfl.stability_selection(model, TASKS, lam, n_subsamples=1).entries,
    ],
    ids=["path", "stability_selection"],
)
def test_a_wrapped_model_under_an_eager_vmap(call, compilations):
    def model(tasks, lam, **options):
        return mtfl.lasso(tasks, scale * lam, **options)

    for number, scale in enumerate([1, 1000, 1]):
        compilations.clear()
        found = jax.vmap(partial(call, model))(np.array([LAM]))
        assert bool(compilations) == (number < 2)
        assert np.asarray(found).any() == (scale == 1)


def test_a_derivative_rule_in_a_wrapped_model():
    reweighted = jax.custom_vjp(lambda x: x)
    reweighted.defvjp(lambda x: (x, None), lambda _, slope: (scale * slope,))

    def model(tasks, lam, **options):
        return mtfl.lasso(tasks, reweighted(lam), **options)

    for scale in (1, 3):
        slope = jax.grad(lambda lam: mtfl.path(model, ONES, lam[None]).weights.sum())(np.array(0.1))
        assert_close(slope, -scale / 2)


def test_the_generator_the_model_and_the_metrics_of_a_study(compilations):
    now = {"noise": 1.0, "scale": 1.0, "power": 1}

    def generate(key):
        return mtfl.make_tasks(np.ones((4, 1)), now["noise"] * jax.random.normal(key, (4, 1)))

    def model(tasks, lam):
        return mtfl.lasso(tasks, now["scale"] * lam)

    def size(fit, data):
        return abs(fit.weights[0, 0]) ** now["power"]

    for change in ({"noise": 1.0}, {"noise": 3.0}, {"scale": 2.0}, {"power": 2}, {}):
        now |= change
        draws = [generate(jax.random.key(seed)) for seed in range(3)]
        expected = [[size(model(tasks, LAM), tasks)] for tasks in draws]
        compilations.clear()
        found = mtfl.study(model, generate, {"size": size}, seeds=3, grid={"lam": [LAM]})
        assert_close(found.values["size"], expected)
        assert bool(compilations) == bool(change)
