"""Cross-validation under `jit`, `vmap`, `scan` and `grad`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmtfl as mtfl
from jaxmtfl._tuning.folds import make_folds
from tests.comparisons import reloaded
from tests.posed_problems import posed
from tests.problems import assert_close, assert_same_fit, draw, own_poisson

M, N, D = 2, 40, 12
X, Y, _ = draw(m=M, n=N, d=D, noise=1.0)
TASKS = mtfl.make_tasks(X, Y)
GRID = {"lam": [0.03, 0.3, 0.1]}
FOLDS = np.tile(np.arange(N) % 3, (M, 1))
STOPS_EARLY = jax.default_backend() == "cpu"  # an eager call on an accelerator fits the whole grid


def assert_same_tuning(traced, eager, tol=1e-6):
    """Where the eager grid ended early, the traced one repeats its last value."""
    assert list(traced.grid) == list(eager.grid) == list(traced.parameters)
    tried = np.minimum(np.arange(len(traced.error)), len(eager.error) - 1)
    for (name, values), own in zip(eager.grid.items(), [tried, ...], strict=False):
        assert_close(traced.grid[name], values[own], tol)
        assert_close(traced.parameters[name], eager.parameters[name], tol)
    for name in ("error", "standard_error", "n_failed"):
        assert_close(getattr(traced, name), getattr(eager, name)[tried], 10 * tol)
    assert_close(traced.fold_errors, eager.fold_errors[:, tried], 10 * tol)
    assert_same_fit(traced.fit, eager.fit, 10 * tol)
    for found, expected in zip(
        *(jax.tree.leaves(r.out_of_fold) for r in (traced, eager)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=100 * tol)


def test_the_default_grid_and_folds_with_standardised_features(dtype):
    tasks = mtfl.make_tasks(X * np.geomspace(0.01, 100, D) + 5, Y)
    options = {"standardize": True, "fit_intercept": True, "choose": "one_standard_error"}
    tune = partial(mtfl.cross_validate, mtfl.msmtfl_at, **options)
    traced, eager = jax.jit(tune)(tasks), tune(tasks)
    assert len(traced.error) == 30
    assert (len(eager.error) < 30) == STOPS_EARLY
    assert_same_tuning(traced, eager, 1e-6 if dtype == "float64" else 1e-4)
    assert repr(traced).splitlines()[1] == repr(eager).splitlines()[1]


@pytest.mark.parametrize(
    "transform", [jax.vmap, lambda f: partial(jax.lax.map, f)], ids=["vmap", "scan"]
)
def test_each_member_of_a_batch_is_tuned_by_itself(transform):
    def tune(arrays):
        return mtfl.cross_validate(mtfl.lasso, mtfl.make_tasks(*arrays))

    # The second member needs more of the grid, as one noise feature is in larger units.
    members = (X, Y), (X * np.r_[np.ones(D - 1), 1000], Y), (X, np.full_like(Y, np.inf))
    batch = transform(tune)(tuple(map(np.stack, zip(*members, strict=True))))
    eager = list(map(tune, members[:2]))
    assert (len(eager[0].error) < len(eager[1].error)) == STOPS_EARLY
    assert eager[1].error.min() < 0.5 * eager[1].error[0]
    for member, expected in enumerate(eager):
        assert_same_tuning(jax.tree.map(lambda leaf, at=member: leaf[at], batch), expected)
    assert batch.fit.status[2] == mtfl.Status.INVALID_INPUT
    assert repr(batch) == "CrossValidation(error of shape (3, 30))"


def test_a_second_parameter_keeps_its_axis_and_may_be_traced(tmp_path):
    def tune(ridges):
        return mtfl.cross_validate(mtfl.lasso, TASKS, {"ridge": ridges} | GRID, folds=FOLDS)

    traced = jax.jit(tune)(jnp.array([0.01, 0.3]))
    assert traced.error.shape == (2, 3)
    assert_same_tuning(traced, tune([0.01, 0.3]))
    assert_same_tuning(reloaded(traced, tmp_path), traced)


@pytest.mark.parametrize("loss", ["huber", "logistic", "poisson", "cox", "multinomial", "own"])
def test_every_loss(loss):
    problem = posed("poisson" if loss == "own" else loss, ())
    tasks = problem.tasks()
    options = {"folds": np.arange(len(tasks.y)) % 2, "fit_intercept": True}
    options["loss"] = own_poisson if loss == "own" else getattr(mtfl.losses, loss)
    tune = partial(mtfl.cross_validate, mtfl.lasso, grid={"lam": [0.1, 0.02]}, **options)
    assert_same_tuning(jax.jit(tune)(tasks), tune(tasks))


def test_a_wrapper_with_bounds_in_the_users_units():
    def halved(tasks, strength, **options):
        return mtfl.lasso(tasks, strength / 2, **options)

    tune = partial(mtfl.cross_validate, halved, standardize=True, bounds=(-1.0, None), n_folds=3)
    traced = jax.jit(tune)(TASKS)
    assert_same_tuning(traced, tune(TASKS))
    assert traced.fit.weights.min() == -1


def folds_of(tasks, **labels):
    """`(folds, entries)` masks of the held-out rows, made eagerly and under `jit`."""

    def held_out(tasks):
        return jnp.array([fold.held_out for fold in make_folds(tasks, 4, 7, **labels).folds])

    return np.asarray(held_out(tasks)), np.asarray(jax.jit(held_out)(tasks))


COPIES = np.arange(N) // 2


@pytest.mark.parametrize(
    "arrays",
    [
        (X[0], Y.T),
        (X[:, COPIES], Y[:, COPIES]),
        (X, Y.round()),
        (X, np.where(X[..., 0] > 1, np.nan, Y)),
        ([X[0], X[1, :9], X[1, 9:10]], [Y[0], Y[1, :9], Y[1, 9:10]]),
    ],
    ids=["shared", "copies", "ties", "missing labels", "a task of one row"],
)
def test_the_default_folds_are_the_eager_ones(arrays, dtype):
    assert np.array_equal(*folds_of(mtfl.make_tasks(*arrays)))


def test_times_give_the_eager_folds_and_groups_stay_whole():
    assert np.array_equal(*folds_of(TASKS, times=np.tile(np.arange(N), (M, 1))))
    held_out = folds_of(TASKS, groups=np.tile(np.arange(N) // 5, (M, 1)))[1]
    assert (held_out.sum(axis=0) == 1).all()
    assert set(held_out.reshape(4, M, -1, 5).sum(axis=(1, 3)).flat) == {0, 5 * M}


def test_traced_classes_are_spread_over_the_folds():
    labels = np.quantile(Y, 0.8, axis=1, keepdims=True) < Y
    held_out = folds_of(mtfl.make_tasks(X, labels))[1].reshape(4, M, N)
    assert ((held_out & labels).sum(axis=2) == 2).all()


def test_a_fold_that_turns_out_empty_does_not_count():
    y = np.where(FOLDS == 2, np.nan, Y)
    tune = partial(mtfl.cross_validate, mtfl.lasso, grid=GRID, folds=FOLDS)
    traced, eager = jax.jit(tune)(mtfl.make_tasks(X, y)), tune(mtfl.make_tasks(X, y))
    assert np.isnan(traced.fold_errors[2]).all()
    assert_close(traced.error, eager.error)
    assert_close(traced.standard_error, eager.standard_error)


@pytest.mark.parametrize("grid", [GRID, None], ids=["given grid", "default grid"])
def test_the_gradient_of_the_error_matches_finite_differences(grid):
    def error(factor, X):
        options = {"penalty_factor": factor, "standardize": grid is None, "fit_intercept": True}
        return mtfl.cross_validate(mtfl.lasso, mtfl.make_tasks(X, Y), grid, **options).error.min()

    rng, at = np.random.default_rng(0), (np.linspace(0.5, 2, D), X)
    gradient = jax.grad(error, (0, 1))
    for place, found in enumerate((gradient if grid else jax.jit(gradient))(*at)):
        step = 1e-6 * rng.normal(size=found.shape)
        up, down = (error(*at[:place], at[place] + s, *at[place + 1 :]) for s in (step, -step))
        assert_close(np.vdot(found, step), (up - down) / 2, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"lam": [1.0, -1.0]}}, "lam must be finite and >= 0"),
        ({"ridge": -1}, "ridge must"),
    ],
)
def test_a_bad_concrete_argument_raises_under_jit(arguments, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(partial(mtfl.cross_validate, mtfl.lasso, **arguments))(TASKS)


def test_new_values_compile_nothing(compilations):
    tune = jax.vmap(lambda y: mtfl.cross_validate(mtfl.lasso, mtfl.make_tasks(X, y), GRID).error)
    first = tune(Y[None])
    compilations.clear()
    assert not np.allclose(tune(2 * Y[None]), first)
    assert not compilations
