"""Stages whose released rows keep a share of their penalty."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso

import jaxmtfl as mtfl
from reference import convex
from reference.optimality import all_weights, violation
from tests.comparisons import assert_same_stages
from tests.posed_problems import EXTRAS, excess, in_dtype, posed
from tests.problems import LAM, M, assert_close, assert_same_fit, draw

X, Y, _ = draw(noise=0.3)
TASKS = mtfl.make_tasks(X, Y)
KEPT = 0.4
STAGED = {
    "msmtfl": partial(mtfl.msmtfl, theta=1.5),
    "msmtfl_at": mtfl.msmtfl_at,
    "multistage": partial(mtfl.multistage, rule=lambda norms, _: norms.max() / 4),
}


@pytest.mark.parametrize("model", STAGED)
def test_each_stage_is_scikit_learns_weighted_lasso(model, dtype):
    fit = STAGED[model](mtfl.make_tasks(X, Y), LAM, released_factor=KEPT, keep_weights=True)
    history, factor = jax.device_get(fit.history), np.ones(X.shape[2])
    assert history.n_stages > 1
    for stage in range(history.n_stages):
        peer = Lasso(LAM * M / 2, fit_intercept=False, tol=1e-12, max_iter=10**5)
        expected = [peer.fit(x / factor, y).coef_ / factor for x, y in zip(X, Y, strict=True)]
        assert_close(history.weights[stage].T, expected, 1e-6 if dtype == "float64" else 1e-3)
        factor = np.where(history.released[stage], KEPT, 1)


def second_stage(problem, convex_model, **options):
    """The fit, and the convex problem that its second stage has to solve."""
    options |= {"row_norm": {"lasso": "l1", "l21": "l2"}[convex_model], "tau_scale": 3.0}
    fit = problem.solve("msmtfl_at", released_factor=KEPT, max_stages=2, **options)
    released = np.pad(fit.history.released[0], (0, problem.n_covariates))
    assert fit.converged
    assert 0 < released.sum() < problem.n_features
    return fit, problem._replace(factor=np.where(released, KEPT, 1) * problem.factor)


@pytest.mark.parametrize("extras", [(), EXTRAS], ids=["plain", "extras"])
@pytest.mark.parametrize("model", ["lasso", "l21"])
@pytest.mark.parametrize("loss", ["squared", "huber", "logistic", "poisson", "cox", "multinomial"])
def test_a_stage_is_that_of_cvxpy(loss, model, extras):
    problem = posed(loss, extras)._replace(
        lam=0.005 if loss in ("logistic", "multinomial") else 0.02
    )
    fit, stage = second_stage(problem, model)
    minimiser = convex.minimiser(stage, model)
    assert abs(excess(stage, model, fit, minimiser)) < 1e-7
    single, _ = second_stage(in_dtype(problem, "float32"), model)
    assert abs(excess(stage, model, single, minimiser)) < 1e-5


@pytest.mark.parametrize(
    ("model", "loss", "option"),
    [
        ("lasso", "log cosh", None),
        ("elastic net", "squared", "ridge"),
        ("common", "squared", "common_ridge"),
    ],
)
def test_a_stage_with_a_users_loss_or_a_ridge_meets_its_optimality_conditions(model, loss, option):
    problem = posed(loss, ())._replace(ridge=0.01)
    fit, _ = second_stage(problem, "lasso", **({option: problem.ridge} if option else {}))
    assert violation(problem, model, fit, KEPT) < 3e-9
    assert violation(problem, model, fit) > 1e-4
    assert np.isfinite(all_weights(fit)).all()


@pytest.mark.parametrize(("row_norm", "model"), [("l1", mtfl.lasso), ("l2", mtfl.l21)])
def test_the_ends_are_the_papers_model_and_the_convex_one(row_norm, model):
    staged = partial(mtfl.msmtfl_at, TASKS, LAM, row_norm=row_norm)
    assert np.array_equal(staged(released_factor=0).weights, staged().weights)
    assert_same_fit(staged(released_factor=1), model(TASKS, LAM))


@pytest.mark.parametrize("row_norm", ["l1", "l2"])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_derivative_matches_finite_differences(transform, row_norm):
    """At 0 and 1 from inside. A traced factor out of range is invalid, with the derivative 0."""

    def probe(factor):
        options = {"released_factor": factor, "row_norm": row_norm, "tol": 1e-13}
        fit = mtfl.msmtfl(TASKS, LAM, 1.5, fit_intercept=True, **options)
        return jnp.sin(fit.weights).sum() + fit.intercept.sum(), fit.status

    slope = transform(jax.grad(probe, has_aux=True))
    for factor, step in (0.0, 1e-6), (KEPT, 1e-6), (1.0, -1e-6):
        expected = (probe(factor + step)[0] - probe(factor)[0]) / step
        assert_close(slope(factor)[0], expected, 1e-4)
    if transform is jax.jit:
        assert slope(1.5) == (0, mtfl.Status.INVALID_INPUT.value)


@pytest.mark.parametrize("factor", [-0.1, 1.01, np.nan, np.inf])
def test_a_factor_out_of_range_is_refused(factor):
    with pytest.raises(ValueError, match="released_factor must be between 0 and 1"):
        mtfl.msmtfl_at(TASKS, LAM, released_factor=factor)


def test_it_goes_in_a_grid():
    factors = [0, KEPT, 1]
    grid = {"lam": [LAM], "released_factor": factors}
    errors = [
        mtfl.cross_validate(mtfl.msmtfl_at, TASKS, {"lam": [LAM]}, released_factor=each).error
        for each in factors
    ]
    assert_close(mtfl.cross_validate(mtfl.msmtfl_at, TASKS, grid).error, np.transpose(errors))
    metrics = {"size": lambda fit, _: abs(fit.weights).sum()}
    sizes = [
        abs(mtfl.msmtfl_at(TASKS, LAM, released_factor=each).weights).sum() for each in factors
    ]
    found = mtfl.study(mtfl.msmtfl_at, lambda _: TASKS, metrics, seeds=1, grid=grid)
    assert_close(found.values["size"][0, 0], sizes)


@pytest.mark.parametrize("hold", [scipy.sparse.csr_array, np.asarray])
@pytest.mark.parametrize("row_norm", ["l1", "l2"])
def test_a_streamed_design_gives_the_dense_stages(hold, row_norm):
    design, _, truth = draw(m=2, n=50, d=300)
    y, factor = design[0] @ truth + design[1, :, :2], np.r_[np.inf, np.linspace(0.5, 2, 299)]
    options = {"released_factor": KEPT, "row_norm": row_norm, "penalty_factor": factor}
    streamed, dense = (
        mtfl.msmtfl_at(mtfl.make_tasks(hold(design[0]), y, stream=stream), 0.4, **options)
        for stream in (True, False)
    )
    assert dense.history.n_stages > 1
    assert_same_stages(streamed, dense)
