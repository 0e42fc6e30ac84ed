"""`inclusion`: against exact posteriors, under JAX's transformations, and on hard inputs."""

import itertools
import pickle
import re
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, norm

import jaxmtfl as mtfl
from jaxmtfl import plots
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._inclusion.ascent import ascend, begin
from jaxmtfl._inclusion.calibration import Calibration
from jaxmtfl._inclusion.effect import fit_effect
from jaxmtfl._inclusion.hyperparameters import Coupling, Prior
from jaxmtfl._inclusion.normalized_tasks import UnitProblem
from jaxmtfl._objective.datafits.entrywise import Squared
from jaxmtfl._solvers.preprocess import prepare
from tests.inclusions import FIELDS, assert_same, fit, lists
from tests.problems import assert_close

SETS = [[1], [4, 5], [9]]


def problem(seed=0, n=60, d=12):
    """Feature 1 for all tasks, one of the twins 4 and 5 for two, and 9 for one."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    X[:, 5] = X[:, 4]
    W = np.zeros((d, 3))
    W[1], W[4, :2], W[9, 2] = [1, -1, 1.5], [1.5, 1], -2
    return X, X @ W + [3, 0, -1] + rng.normal(size=(n, 3)), W


def member(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


def prior_for(m, dtype="float64"):
    rates = np.arange(1, 10).reshape(3, 3) / 20
    sizes = np.outer([2, 8, 30], np.linspace(1, 1.5, m))
    return Prior(*(np.asarray(part, dtype) for part in (rates, [0.02, 0.4, 0.9], sizes)))


def enumerate_one_effect(X, Y, prior):
    """Sum over features, kinds and sets of tasks, with each weight on a grid. Noise variance 1."""
    (_, d), m = X.shape, Y.shape[1]
    grid = np.linspace(-40, 40, 4001)
    picks, moments = np.zeros(d), np.zeros((3, d, m))
    for j, way, size in np.ndindex(d, 3, 3):
        residuals = Y[..., None] - X[:, j, None, None] * grid[None, None]
        ratio = np.exp((norm.logpdf(residuals) - norm.logpdf(Y)[..., None]).sum(0))
        variance, chance = prior.sizes[size][:, None], prior.sharing[way]
        joint = ratio * grid**2 / variance * norm.pdf(grid, 0, np.sqrt(variance))
        integrals = np.array([np.trapezoid(joint * grid**power, grid) for power in range(3)])
        for users in map(np.array, itertools.product([False, True], repeat=m)):
            if users.any():
                mass = np.where(users, chance * integrals[0], 1 - chance).prod()
                mass *= prior.rates[way, size] / d / (1 - (1 - chance) ** m)
                picks[j] += mass
                moments[:, j] += mass * users * integrals / integrals[0]
    total = 1 + picks.sum()  # with no effect at all
    return picks / total, moments / total, np.log(total)


def test_one_effect_is_the_exact_posterior(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8, 4)) + rng.normal(size=(8, 1))
    X /= np.linalg.norm(X, axis=0)
    Y = X[:, [2]] * [3, 0, -2] + rng.normal(size=(8, 3))
    picks, (entries, mean, square), log_evidence = enumerate_one_effect(X, Y, prior_for(3))
    assert 0.1 < picks.max() < 0.9

    z = (Y.T @ X).astype(dtype)
    with using_numpy():
        effect = fit_effect(z, np.ones(z.shape, bool), 0 * z[0], prior_for(3, dtype), None)
    close = {"rtol": 1e-6, "atol": 1e-12} if dtype == "float64" else {"rtol": 1e-3, "atol": 1e-6}
    assert_allclose(effect.picks, picks, **close)
    assert_allclose(effect.entries.T, entries, **close)
    assert_allclose(effect.mean.T, mean, **close)
    assert_allclose((effect.square + effect.variance).T, square, **close)
    # The bound is tight at the exact posterior.
    gain = (z * mean.T).sum() - square.sum() / 2
    assert_allclose(gain - effect.cost - picks @ np.log(picks), log_evidence, **close)


def test_correlated_noise_is_close_to_the_exact_posterior():
    """The second feature's z-scores are large, but of the kind that such noise gives."""
    correlation = np.array([[1, 0.8], [0.8, 1]])
    z, prior = np.array([[2.6, 2.8, 0.3], [-0.2, 2.8, 0.1]]), prior_for(2)
    grid = np.linspace(-30, 30, 241)
    odds = np.zeros(3)
    for way, size in np.ndindex(3, 3):
        chance, variance = prior.sharing[way], prior.sizes[size][:, None]
        mass = chance * 0.25 * grid**2 / variance * norm.pdf(grid, 0, np.sqrt(variance))
        mass[:, 120] = 1 - chance
        joint = np.outer(*mass) / (1 - (1 - chance) ** 2)
        joint[120, 120] = 0
        weights = np.stack(np.meshgrid(grid, grid, indexing="ij"), -1)
        density = multivariate_normal(cov=correlation).pdf
        for j, scores in enumerate(z.T):
            ratio = density(scores - weights) / density(scores)
            odds[j] += prior.rates[way, size] / 3 * (joint * ratio).sum()

    coupling = Coupling(np.True_, correlation, np.linalg.inv(correlation), np.log(0.36), 1 / 1.8)
    with using_numpy():
        picks = fit_effect(z, np.ones(z.shape, bool), np.zeros(3), prior, coupling).picks
    assert_allclose(picks, odds / (1 + odds.sum()), atol=0.05)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(0.1, 3), st.booleans())
def test_the_bound_never_falls(seed, strength, fit_intercept):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3, 30, 10)) + rng.normal(size=(3, 30, 1))
    W = strength * rng.normal(size=(3, 10)) * (rng.random((3, 10)) < 0.3)
    y = np.einsum("mnd,md->mn", X, W) + rng.normal(size=(3, 30))
    y[rng.random(y.shape) < 0.1] = np.nan
    tasks = mtfl.make_tasks(X, y, rng.integers(1, 3, y.shape))
    with using_numpy():
        prepared = prepare(jax.device_get(tasks), Squared(), fit_intercept)
        unit = UnitProblem.of(tasks, prepared, fit_intercept)
        start = rng.normal(size=(3, 10)) * (W != 0) * (seed % 2)
        climb = partial(ascend, Calibration.of(unit))
        bounds = [climb(begin(unit, start, 20), -np.inf, steps).evidence for steps in range(1, 10)]
    assert np.diff(bounds).min() > -1e-8
    assert bounds[-1] > bounds[0]


def test_finds_features_tasks_and_twins(dtype):
    X, Y, W = problem()
    found = fit(X, Y)
    assert found.converged
    assert all(getattr(found, name).dtype == dtype for name in FIELDS)
    assert lists(found.sets()) == SETS
    assert_allclose(np.asarray(found.features)[[1, 4, 5, 9]], [1, 0.5, 0.5, 1], atol=0.02)
    assert_array_equal(np.asarray(found.entries)[[1, 9]] > 0.5, W[[1, 9]] != 0)
    assert_allclose(found.noise_std, (Y - X @ W).std(0), rtol=0.1)
    assert found.select(0.1).tolist() == [1, 9]
    assert found.select(0.2).tolist() == [1, 9]  # there is room for one twin, but which?
    assert found.select(0.3).tolist() == [1, 4, 5, 9]


def test_sure_weights_and_errors_are_those_of_least_squares():
    rng = np.random.default_rng(1)
    X = rng.normal(2, [1, 10, 0.1, 1, 1], size=(400, 5))
    y = X[:, :3] @ [2, -0.3, 20] + 7 + 0.5 * rng.normal(size=400)
    A = np.column_stack([X[:, :3], np.ones(400)])
    solution, squares, *_ = np.linalg.lstsq(A, y)
    errors = np.sqrt(squares / 396 * np.diag(np.linalg.inv(A.T @ A)))
    found = fit(X, y)
    assert np.abs((np.asarray(found.weights)[:3, 0] - solution[:3]) / errors[:3]).max() < 0.2
    assert_allclose(np.asarray(found.weights_std)[:3, 0], errors[:3], rtol=0.05)
    assert_allclose(np.asarray(mtfl.predict(found, X))[:, 0], A @ solution, atol=0.03)


def test_layouts_agree_and_a_missing_label_is_a_row_left_out():
    X, Y, _ = problem(n=300)
    Y[30:, 0] = Y[:280, 2] = np.nan  # so unequal that the list is packed as two buckets
    shared, rows = fit(X, Y), ~np.isnan(Y.T)
    assert_same(fit(np.stack([X] * 3), Y.T), shared)
    tasks = mtfl.make_tasks([X[r] for r in rows], [y[r] for y, r in zip(Y.T, rows, strict=True)])
    assert len(tasks._buckets) == 2
    assert_same(mtfl.inclusion(tasks), shared)
    assert lists(mtfl.inclusion(tasks).sets()) == lists(shared.sets()) == SETS


@pytest.mark.parametrize("common_noise", [0, 2])
def test_a_weight_counts_a_row_so_many_times(common_noise):
    X, Y, _ = problem()
    Y += common_noise * np.random.default_rng(5).normal(size=(60, 1))
    counts = np.arange(60) % 3
    X[0] = 1e12  # has weight 0
    assert_same(fit(X, Y, counts), fit(X.repeat(counts, 0), Y.repeat(counts, 0)))


def test_weights_that_sum_to_one_are_warned_of():
    X, Y, _ = problem()
    with pytest.warns(UserWarning, match="weights of task 0 sum to 1"):
        fit(X, Y, np.full(60, 1 / 60))


def test_an_offset_is_taken_from_y():
    X, Y, _ = problem()
    offset = 5 * X[:, :3]
    assert_same(fit(X, Y + offset, offset=offset), fit(X, Y))


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_units_do_not_matter(dtype, fit_intercept):
    X, Y, _ = problem()
    x_unit, y_unit = np.geomspace(1e-8, 1e8, 12), np.array([1e8, 1e-8, 1])
    plain = fit(X, Y, fit_intercept=fit_intercept)
    scaled = fit(X * x_unit, Y * y_unit, fit_intercept=fit_intercept)
    assert_same(scaled, plain, 1e-3, ("features", "entries"))
    assert_allclose(np.asarray(scaled.weights) * x_unit[:, None] / y_unit, plain.weights, atol=1e-3)
    assert np.asarray(plain.intercept).any() == fit_intercept


def test_columns_far_from_zero(dtype):
    X, Y, _ = problem()
    plain, moved = fit(X, Y), fit(X + 1e6, Y)
    assert_same(moved, plain, 1e-3, ("features", "weights"))
    shift = 1e6 * np.asarray(moved.weights, float).sum(0)
    assert_close(moved.intercept, np.asarray(plain.intercept) - shift, 1e-4)


def test_what_says_nothing_changes_nothing(dtype):
    """Constant and zero columns, a constant y, a zero y and a task of one sample."""
    X, Y, _ = problem()
    single = np.where(np.arange(60) == 7, 2.5, np.nan)
    wider = np.column_stack([X, np.full(60, 0.1), np.zeros(60)])
    found = fit(wider, np.column_stack([Y, np.full(60, 0.7), np.zeros(60), single]))
    assert found.converged
    for name in ("entries", "weights", "weights_std"):
        expected = np.pad(getattr(fit(X, Y), name), [(0, 2), (0, 3)])
        assert_allclose(getattr(found, name), expected, atol=1e-3)
    assert_allclose(np.asarray(found.intercept)[3:], [0.7, 0, 2.5], rtol=1e-6, atol=1e-6)

    nothing = fit(X, np.full(60, 0.7))
    assert nothing.converged
    assert not np.asarray(nothing.features).any()
    assert nothing.sets() == []
    assert nothing.select().size == 0


def test_one_feature_and_no_noise(dtype):
    X, Y, W = problem()
    assert lists(fit(X[:, [1]], Y[:, 2]).sets()) == [[0]]
    X[:, 5] = 3 * X[:, 4] + 1  # a twin but for rounding
    exact = fit(X, X @ W)
    assert lists(exact.sets()) == SETS
    assert_allclose(mtfl.predict(exact, X), X @ W, atol=1e-3)


@pytest.mark.filterwarnings("ignore::jaxmtfl.ConvergenceWarning")
@pytest.mark.parametrize(("common", "sets"), [(0.7, []), (1.5, [[0, 1]])])
def test_a_set_of_loosely_correlated_features_is_left_out(common, sets):
    """Rows come in mirrored pairs, so a single effect cannot choose between the two features."""
    X, _, _ = problem()
    pair = X[:, :2] + common * X[:, [2]]
    mirrored = np.vstack([pair, pair[:, ::-1]])
    assert (np.corrcoef(mirrored.T)[0, 1] > 0.5) == bool(sets)
    found = fit(mirrored, mirrored.sum(1), max_effects=1)
    assert_allclose(found.features, 0.5, atol=1e-6)
    assert lists(found.sets()) == sets


def test_correlated_noise_is_not_taken_for_shared_effects():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 60))
    Y = 3 * rng.normal(size=(100, 1)) + rng.normal(size=(100, 6))
    Y[:, :3] += 1.5 * X[:, [7]]
    Y[rng.random(Y.shape) < 0.05] = np.nan
    assert fit(X, Y).select().tolist() == [7]
    # Separate designs are taken to have independent noise, and here that misleads.
    assert fit(np.stack([X] * 6), Y.T).select().tolist() == [7, 14]


def test_short_tasks_start_from_the_multi_stage_fit(dtype):
    """From 0 alone, the ascent ends at a far worse optimum."""
    tasks, truth = mtfl.datasets.synthetic(102, dtype="float32")
    found = mtfl.inclusion(jax.tree.map(lambda leaf: leaf.astype(dtype), tasks))
    truth = np.asarray(truth)
    assert set(np.flatnonzero(truth.any(1))) <= set(found.select())
    assert np.linalg.norm(np.asarray(found.weights) - truth, axis=1).sum() < 0.3


def test_each_set_of_n3finemapping_holds_a_true_column(data_folder):
    with np.load(data_folder / "npz" / "n3finemapping.npz") as data:
        sets, used = fit(data["X"], data["Y"]).sets(), data["true_coef"].any(1)
    assert len(sets) >= 4
    assert all(used[members].any() for members in sets)


@pytest.mark.on_host
def test_an_eager_call_compiles_nothing(compilations):
    X, Y, _ = problem(n=47, d=13)
    assert "Credible" in repr(fit(X, Y))
    assert not compilations


def test_jit_and_vmap_with_a_bad_member(dtype):
    X, Y, _ = problem()
    Y += 2 * np.random.default_rng(5).normal(size=(60, 1))
    Xs, Ys, weights = np.stack([X] * 6), np.stack([Y] * 6), np.ones((6, 60))
    Xs[5], Ys[5] = np.exp(X), np.exp(Y / 2)  # whose scores need calibration
    Xs[1, 3, 2], Ys[2, 0, 0], weights[3, 5], Ys[4, :, 1] = np.nan, np.inf, -1, np.nan
    batch = jax.jit(jax.vmap(fit))(Xs, Ys, weights)
    assert batch.status.tolist() == [0] + [mtfl.Status.INVALID_INPUT] * 4 + [0]
    assert_same(member(batch, 5), fit(Xs[5], Ys[5]), 1e-6 if dtype == "float64" else 1e-2)
    assert_same(member(batch, 0), fit(X, Y), 1e-7 if dtype == "float64" else 1e-3)
    assert lists(member(batch, 0).sets()) == lists(fit(X, Y).sets())
    assert not any(np.asarray(getattr(batch, name))[1:5].any() for name in FIELDS)
    assert "(6, 12, 3)" in repr(batch)
    with pytest.raises(ValueError, match="not a batch"):
        batch.select()


def test_shard_map_with_short_tasks_of_unequal_sizes():
    X, Y, W = problem(n=100, d=24)

    def ragged(X, Y):
        rows = (100, 14, 12)
        return fit([X[:n] for n in rows], [y[:n] for y, n in zip(Y.T, rows, strict=True)])

    Y = X @ W + 0.01 * (Y - X @ W)
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ["draws"]), jax.P("draws")
    sharded = jax.jit(jax.shard_map(jax.vmap(ragged), mesh=mesh, in_specs=spec, out_specs=spec))
    assert_same(member(sharded(X[None], Y[None]), 0), ragged(X, Y), 1e-5)


def test_exports_without_a_copy_of_a_shared_design_for_each_task():
    shapes = [jax.ShapeDtypeStruct(shape, "float32") for shape in [(211, 307), (211, 7)]]
    exported = jax.export.export(jax.jit(fit), platforms=["cpu", "cuda", "tpu"])(*shapes)
    program = exported.mlir_module()
    shapes = [set(map(int, axes.split("x"))) for axes in re.findall(r"<([\dx]+)xf32>", program)]
    assert {1, 211, 307} in shapes
    assert not any({7, 211, 307} <= shape for shape in shapes)


@pytest.mark.parametrize(
    ("limit", "words"),
    [({"max_steps": 2}, "2 of 2 sweeps"), ({"max_effects": 3}, "3 of 3 effects")],
)
def test_a_limit_is_warned_of(limit, words):
    X, Y, _ = problem()
    with pytest.warns(mtfl.ConvergenceWarning, match=words):
        found = fit(X, Y, **limit)
    assert not found.converged
    assert "Not converged" in found.summary()


def test_bad_arguments():
    X, Y, _ = problem()
    found = fit(X, Y)
    for call, words in [
        (lambda: mtfl.inclusion(X), "make_tasks"),
        (lambda: fit(X, Y, max_effects=0), "max_effects"),
        (lambda: found.select(10), "fdr"),
        (lambda: found.sets(95), "coverage"),
        (lambda: jax.jit(lambda result: result.sets())(found), "outside jit"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_names_are_printed_plotted_and_stored(tmp_path):
    X, Y, _ = problem()
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    found = fit(frame, pd.DataFrame(Y, columns=["root", "leaf", "seed"]))
    assert repr(found).splitlines()[1:5] == [
        "Credible sets at 95 %: 3",
        "  b (1.00): all tasks",
        "  e (0.50) or f (0.50): tasks root, leaf",
        "  j (1.00): task seed",
    ]
    assert "and 2 more" in found.summary(max_lines=1)
    assert_close(mtfl.predict(found, frame.iloc[:, ::-1]), mtfl.predict(found, frame))

    ax = plots.inclusion(found, Figure().subplots())
    assert [line.get_xdata().tolist() for line in ax.lines[1:]] == SETS
    assert [text.get_text() for text in ax.get_legend().texts] == ["b", "e or 1 more", "j"]

    mtfl.save(tmp_path / "found.npz", found)
    for copy in (mtfl.load(tmp_path / "found.npz"), pickle.loads(pickle.dumps(found))):
        assert_same(copy, found, 0)
        assert repr(copy) == repr(found)
