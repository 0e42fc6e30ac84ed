"""Each solver against independent answers, alone and along paths, and which of them runs."""

from functools import partial

import jax
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Lasso, MultiTaskLasso

import jaxmtfl as mtfl
from jaxmtfl import Status, losses
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._objective.penalties.weighted import WeightedNorm
from jaxmtfl._solvers.separable import active_set
from jaxmtfl._solvers.separable.hessian import GramHessian
from reference.optimality import violation
from reference.random_problems import KINDS, PLAIN_LOSSES, Problem, random_problem
from tests.problems import MODELS, assert_close, assert_same_fit, draw

X, Y, _ = draw(n=70, d=150, noise=1.0)  # too many rows for LARS
X += 0.7 * np.roll(X, 1, axis=2) + 1
SHARES = np.geomspace(1, 0.01, 12)
TOLERANCES = {"float64": 3e-9, "float32": 3e-5}


def _problem(loss="squared", dtype="float64", **changes):
    y = Y > 0 if loss == "logistic" else Y
    weight = np.random.default_rng(0).choice([0, 1, 2], Y.shape, p=[0.1, 0.6, 0.3])
    factor = np.resize([1, 2, 0.5, 1, np.inf], 150)
    plain = Problem(X.astype(dtype), y.astype(dtype), weight, factor, 0, True, False, loss)
    return plain._replace(ridge=0.01, **changes)


def _top(problem, model):
    penalty = "l21" if model == "l21" else "l1"
    return float(mtfl.lambda_max(problem.tasks(), penalty=penalty, **problem.options))


def _members(fits):
    return [jax.tree.map(lambda leaf, i=i: leaf[i], fits) for i in range(len(fits.status))]


def _by_active_sets(A, b, start, l1, rounding=0.0):
    """The Lasso on each of a batch of matrices, in lockstep."""
    ones, n_rows = np.ones(len(A)), A.shape[1]
    hessian = GramHessian(A.mT @ A - rounding * np.eye(A.shape[2]), np.zeros_like(start))
    gradient = np.einsum("tnk,tn->tk", A, np.einsum("tnk,tk->tn", A, start) - b)
    limits = n_rows * ones, 1e-13 * ones, 1e-13 * ones, 1000 * ones
    with using_numpy():
        penalty = WeightedNorm(l1 + 0 * start)
        problem = active_set.QuadraticProgram(hessian, gradient, start, penalty, *limits)
        return active_set.minimise(problem, np.abs(gradient) > l1, np.finfo(float).eps)


@pytest.mark.parametrize("shape", [(40, 20), (120, 80), (10, 30), (40, 60)], ids=str)
def test_the_active_set_method_matches_scikit_learn(shape):
    """On correlated columns, from a start with wrong signs, and with more columns than rows."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(10, *shape)) + 2 * rng.normal(size=(10, shape[0], 1))
    A, b = A / np.linalg.norm(A, axis=1, keepdims=True), rng.normal(size=(10, shape[0]))
    start = rng.normal(size=(10, shape[1])) * (rng.random((10, shape[1])) < 0.5)
    peer = Lasso(0.02 / shape[0], fit_intercept=False, tol=1e-14, max_iter=10**7)
    expected = [peer.fit(*pair).coef_.copy() for pair in zip(A, b, strict=True)]
    assert_close(_by_active_sets(A, b, start, 0.02).x, expected, 1e-7)


def plain_logistic(prediction, target):
    return jax.numpy.logaddexp(0, prediction) - target * prediction


NEWTON = {"prox_newton", "active_set"}


@pytest.mark.parametrize(
    ("model", "n_rows", "options", "eager", "traced"),
    [
        ("lasso", 30, {}, {"lars"}, {"lars", *NEWTON}),
        ("msmtfl_at", 30, {}, {"lars", *NEWTON}, {"lars", *NEWTON}),
        ("lasso", 70, {}, NEWTON, NEWTON),
        ("lasso", 30, {"ridge": 0.1}, NEWTON, NEWTON),
        ("lasso", 30, {"loss": losses.logistic}, NEWTON, NEWTON),
        ("lasso", 30, {"loss": plain_logistic}, NEWTON, NEWTON),
        ("l21", 30, {}, {"variational"}, {"variational"}),
        ("l21", 30, {"loss": plain_logistic}, {"variational"}, {"variational"}),
        ("l21", 30, {"bounds": (0, 1)}, {"fista"}, {"fista", "semismooth"}),
    ],
)
@pytest.mark.on_host
def test_which_solvers_run(model, n_rows, options, eager, traced, solvers):
    tasks = mtfl.make_tasks(X[:, :n_rows], (Y > 0 if "loss" in options else Y)[:, :n_rows])
    fit = partial(getattr(mtfl, model), **options)
    assert fit(tasks, 0.1).converged
    assert set(solvers) == eager
    jax.clear_caches()
    jax.eval_shape(fit, tasks, 0.1)
    assert solvers.traced == traced


def test_a_users_loss_takes_newton_steps():
    tasks = mtfl.make_tasks(X, Y > 0)
    own, ours = (
        mtfl.lasso(tasks, 0.003, loss=f, fit_intercept=True)
        for f in (plain_logistic, losses.logistic)
    )
    assert_same_fit(own, ours)
    assert int(own.n_steps) < 1.5 * int(ours.n_steps)


@pytest.mark.parametrize("ridge", [None, 0.02])
def test_a_path_matches_scikit_learn(ridge, dtype):
    tasks, order = mtfl.make_tasks(X, Y), np.random.default_rng(0).permutation(len(SHARES))
    lams = float(mtfl.lambda_max(tasks, fit_intercept=True)) * SHARES[order]
    fits = mtfl.path(mtfl.lasso, tasks, lams, ridge=ridge, fit_intercept=True)
    for lam, fit in zip(lams, _members(jax.device_get(fits)), strict=True):
        alpha = 1.5 * lam + 3 * (ridge or 0)
        peer = ElasticNet(alpha, l1_ratio=1.5 * lam / alpha, tol=1e-13, max_iter=10**6)
        peers = [np.r_[peer.fit(*task).coef_, peer.intercept_] for task in zip(X, Y, strict=True)]
        found = np.vstack([fit.weights, fit.intercept]).T
        assert_close(found, peers, 1e-8 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("n_rows", [20, 70], ids=["more rows in use than samples", "fewer"])
def test_an_l21_path_matches_scikit_learn(n_rows, dtype):
    x, y = X[0, :n_rows, :60], Y.T[:n_rows]
    tasks = mtfl.make_tasks(x, y)
    lams = float(mtfl.lambda_max(tasks, penalty="l21", fit_intercept=True)) * SHARES[1:]
    fits = jax.device_get(mtfl.path(mtfl.l21, tasks, lams, fit_intercept=True))
    for lam, fit in zip(lams, _members(fits), strict=True):
        peer = MultiTaskLasso(1.5 * lam, tol=1e-14, max_iter=10**6).fit(x, y)
        expected = np.vstack([peer.coef_.T, peer.intercept_])
        found = np.vstack([fit.weights, fit.intercept])
        assert_close(found, expected, 1e-6 if dtype == "float64" else 5e-3)
    assert fits.n_steps.max() < 20


@pytest.mark.parametrize("loss", ["squared", "huber", "logistic"])
@pytest.mark.parametrize("model", ["lasso", "elastic net", "l21"])
def test_every_member_of_a_path_is_optimal(model, loss, dtype):
    problem = _problem(loss, dtype)
    lams = _top(problem, model) * np.r_[3, 2, SHARES[:8], SHARES[7], 0.01]
    fits = jax.device_get(problem.path(model, lams))
    assert not fits.status.any()
    assert not fits.weights[:3].any()
    for lam, fit in zip(lams, _members(fits), strict=True):
        assert violation(problem._replace(lam=lam), model, fit) < TOLERANCES[dtype]


@pytest.mark.parametrize("model", ["lasso", "l21"])
def test_a_member_of_a_path_is_like_a_single_fit_on_ragged_tasks(model):
    lengths, model = [70, 66, 30], getattr(mtfl, model)
    tasks = mtfl.make_tasks(*([a[:n] for a, n in zip(b, lengths, strict=True)] for b in (X, Y)))
    member = _members(jax.device_get(mtfl.path(model, tasks, SHARES[:7], fit_intercept=True)))[-1]
    single = model(tasks, SHARES[6], fit_intercept=True)
    assert_same_fit(member, single)
    assert_close(member.history.row_norms, single.history.row_norms)
    assert jax.tree.all(jax.tree.map(lambda a, b: jax.typeof(a) == jax.typeof(b), member, single))


@pytest.mark.parametrize("model", ["lasso", "elastic net", "l21"])
def test_degenerate_paths_are_optimal(model):
    for seed, kind in enumerate(2 * KINDS):
        problem = random_problem(seed, (2, 64, 80), kind, fit_intercept=True, shared=seed < 8)
        lams = problem.lam * 2.0 ** np.arange(5)
        for lam, fit in zip(lams, _members(jax.device_get(problem.path(model, lams))), strict=True):
            assert fit.converged
            assert violation(problem._replace(lam=lam), model, fit) < 3e-9


def test_unpenalised_rows_are_projected_out_of_an_l21_fit(dtype, compilations):
    problem = _problem(dtype=dtype, lam=0.1)
    problem.X[..., 1] = problem.X[..., 0]
    problem.factor[:4] = 0
    jax.clear_caches()
    compilations.clear()
    fit = jax.device_get(problem.solve("l21"))
    assert not compilations
    assert fit.status == Status.NOT_UNIQUE
    assert violation(problem, "l21", fit) < TOLERANCES[dtype]
    assert_close(fit.weights[0], fit.weights[1], 1e-4)


def wrapped_lasso(tasks, lam, **options):
    fit = mtfl.lasso(tasks, lam, **options)
    assert isinstance(fit.weights, jax.Array)
    return fit


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "traced"])
@pytest.mark.parametrize("model", [mtfl.lasso, wrapped_lasso])
def test_a_path_needs_no_step_while_the_supports_stay_the_same(model, transform, preparations):
    problem = _problem()
    lams = _top(problem, "lasso") * np.geomspace(1, 0.3, 60)
    jax.clear_caches()
    preparations.clear()
    fits = transform(partial(mtfl.path, model, **problem.options))(problem.tasks(), lams)
    assert fits.converged.all()
    assert np.mean(fits.n_steps == 0) > 0.5  # none, if each starts from the last solution
    # Not once for each λ. A trace also calls a wrapper to check its options and to find shapes.
    assert len(preparations) <= 3


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "traced"])
@pytest.mark.parametrize("model", [mtfl.lasso, wrapped_lasso])
def test_a_small_path_takes_no_step_beyond_those_of_lars(model, transform):
    tasks = mtfl.make_tasks(X[:, :30], Y[:, :30])
    lams = float(mtfl.lambda_max(tasks)) * SHARES
    fits = transform(partial(mtfl.path, model))(tasks, lams)
    assert not fits.n_steps.any()
    assert_same_fit(_members(fits)[-1], mtfl.lasso(tasks, lams[-1]))


def test_a_path_goes_on_from_the_last_fit_where_lars_cannot():
    tasks, factor = mtfl.make_tasks(X[:, :30], Y[:, :30]), np.arange(150) > 0
    fits = mtfl.path(mtfl.lasso, tasks, [0.1, 0.1], penalty_factor=factor)
    assert fits.n_steps[0] > 0 == fits.n_steps[1]


@pytest.mark.parametrize("model", ["lasso", "msmtfl_at"])
def test_dependent_columns_that_fill_a_traced_working_set(model):
    """Each column is there six times, and the copies share their weight."""
    X, y, _ = draw(m=2, n=64, d=40, noise=1.0)
    X = np.repeat(X, 6, axis=2)
    problem = Problem(X, y, np.ones(y.shape), np.ones(240), 0.01, False, False)
    fit = jax.device_get(jax.jit(lambda lam: problem._replace(lam=lam).solve(model))(0.01))
    assert fit.converged
    assert violation(problem, model, fit) < 3e-9


@pytest.mark.parametrize(("seed", "shape"), [(100531, (3, 8, 20)), (100662, (17, 10, 24))])
def test_block_pivoting_that_returns_to_its_start_gives_way(seed, shape):
    problem = random_problem(seed, shape, KINDS[seed % 8], fit_intercept=True)
    assert violation(problem, "elastic net", problem.solve("elastic net")) < 3e-9


@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
def test_one_hessian_serves_most_fits_of_a_path(loss, solvers):
    """Without the chord method each takes three or four."""
    y = np.eye(3)[Y.argmax(axis=0)] if loss == "multinomial" else Y.T > 0
    tasks, options = (
        mtfl.make_tasks(X[0], y),
        {"loss": getattr(losses, loss), "fit_intercept": True},
    )
    lams = float(mtfl.lambda_max(tasks, **options)) * np.geomspace(0.9, 0.2, 20)
    solvers.clear()
    assert mtfl.path(mtfl.lasso, tasks, lams, **options).converged.all()
    assert solvers["prox_newton"] < 1.6 * len(lams)


def test_block_pivoting_goes_on_after_a_failed_factorisation():
    """Rounding fails one on dependent columns. The ratio test would then drop one entry a step."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1, 300, 100))
    A[..., 0] = A[..., 1]
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    b, start, l1 = rng.normal(size=(1, 300)), rng.normal(size=(1, 100)), np.arange(100) > 1
    start[:, 2:] *= 0.01
    sound, indefinite = (_by_active_sets(A, b, start, 1.0 * l1, shift) for shift in (0, 1e-14))
    assert_close(indefinite.x[:, 2:], sound.x[:, 2:], 1e-9)
    assert indefinite.n_steps <= sound.n_steps + 2 < 10


def test_the_chord_method_leaves_an_excluded_feature_of_an_active_group_alone():
    extras = "covariates", "groups", "bounds"
    problem = random_problem(
        100087, (17, 10, 24), "mixed units", "float64", True, False, "huber", extras
    )
    assert violation(problem, "elastic net", problem.solve("elastic net")) < 3e-9


@pytest.mark.parametrize("seed", [6, 10, 19])
def test_the_chord_method_ends_where_the_line_search_can_follow(seed):
    """These tasks have no optimum, so they get a ridge, which both have to count alike."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2, 45, 100)) + rng.normal(size=(2, 45, 1))
    tasks = mtfl.make_tasks(X, rng.exponential(size=(2, 45)), event=rng.random((2, 45)) < 0.7)
    factor = 1.0 * (np.arange(100) >= 60)
    assert mtfl.lasso(tasks, 0.002, loss=losses.cox, penalty_factor=factor, max_steps=500).converged


def test_grouped_rows_where_no_feature_can_enter():
    fit = mtfl.l21(mtfl.make_tasks(X, Y), 1e3, feature_groups=np.arange(150) // 3)
    assert fit.converged
    assert not fit.weights.any()


def test_a_users_loss_on_a_constant_target():
    tasks = mtfl.make_tasks(X, np.full(Y.shape, 0.1), np.random.default_rng(0).random(Y.shape))
    fit = mtfl.lasso(tasks, 1e-20, loss=PLAIN_LOSSES["log cosh"], fit_intercept=True)
    assert fit.converged
    assert_close(fit.intercept, [0.1] * 3, 1e-14)


def test_a_path_predicts_the_parts_of_a_coupled_model():
    tasks, lams = mtfl.make_tasks(X, Y), np.linspace(0.5, 0.45, 12)
    fit, n_steps = None, 0
    for lam in lams:
        fit = MODELS["dirty"](tasks, lam, warm_start=fit)
        n_steps += fit.n_steps
    fits = mtfl.path(MODELS["dirty"], tasks, lams)
    assert_same_fit(_members(fits)[-1], fit)
    assert int(fits.n_steps.sum()) < 0.9 * int(n_steps)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "traced"])
def test_a_path_of_a_model_that_changes_its_tasks_and_its_lam(transform):
    def model(tasks, lam, **options):
        return mtfl.lasso(mtfl.make_tasks(tasks.X, 3 * tasks.y), lam**2, **options)

    tasks = mtfl.make_tasks(X[:, :30], Y[:, :30])
    fits = transform(partial(mtfl.path, model))(tasks, np.array([1.0, 0.7, 0.3]))
    assert_same_fit(_members(fits)[-1], model(tasks, 0.3))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "traced"])
def test_a_path_takes_only_the_options_of_its_model(transform):
    with pytest.raises(TypeError, match="row_norm"):
        transform(partial(mtfl.path, mtfl.lasso, row_norm="l2"))(mtfl.make_tasks(X, Y), SHARES)


@pytest.mark.parametrize("model", ["msmtfl_at", "l21"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_host_and_a_trace_agree(model, loss):
    problem = _problem(loss, lam=0.05)
    fit = partial(getattr(mtfl, model), **problem.options)
    assert_same_fit(fit(problem.tasks(), 0.05), jax.jit(fit)(problem.tasks(), 0.05))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_tasks_do_not_disturb_each_other_in_lockstep(loss):
    few = _problem(loss, lam=0.06)
    many = few._replace(lam=0.01, **{k: np.concatenate([getattr(few, k)] * 6) for k in ("X", "y")})
    many = many._replace(weight=np.tile(few.weight, (6, 1)))
    assert_close(many.solve("lasso").weights, np.tile(few.solve("lasso").weights, 6), 1e-7)


def test_a_path_goes_on_where_a_support_outgrows_the_gram_matrix():
    X, y, _ = draw(m=2, n=20, d=400)
    problem = Problem(X, y, np.ones(y.shape), np.ones(400), 0, True, False, ridge=0.2)
    lams = np.geomspace(0.1, 1e-4, 7)
    fits = jax.device_get(problem.path("elastic net", lams))
    assert np.count_nonzero(fits.weights[-2], axis=0).min() > 256
    for lam, fit in zip(lams, _members(fits), strict=True):
        assert violation(problem._replace(lam=lam), "elastic net", fit) < 3e-9


def test_a_task_of_one_class_is_guarded_on_a_path():
    tasks = mtfl.make_tasks(X, np.vstack([Y[:2] > 0, np.ones(70)]))
    options = {"loss": losses.logistic, "fit_intercept": True}
    fits = jax.device_get(mtfl.path(mtfl.lasso, tasks, [0.1, 0.05, 0.03], **options))
    assert (fits.status == Status.SEPARABLE).all()
    assert_same_fit(_members(fits)[-1], mtfl.lasso(tasks, 0.03, **options))


@pytest.mark.parametrize("model", ["lasso", "l21"])
def test_a_path_out_of_steps_says_so(model):
    with pytest.warns(mtfl.ConvergenceWarning, match="on the path"):
        fits = _problem().path(model, [100, 0.001], max_steps=1)
    assert np.asarray(fits.status).tolist() == [Status.SOLVED, Status.STEP_LIMIT]
    assert np.max(fits.n_steps) == 1


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "traced"])
@pytest.mark.parametrize("options", [{}, {"released_factor": 0.3, "fit_intercept": True}], ids=str)
def test_later_stages_go_on_from_a_lars_path(options, transform):
    tasks, lams = mtfl.datasets.synthetic(0, 6, 20, 40).tasks, np.array([3e-3, 1e-3, 1e-4])
    fits = transform(partial(mtfl.path, mtfl.msmtfl_at, **options))(tasks, lams)
    assert (fits.history.n_stages > 1).all()
    assert_close(
        fits.weights, [mtfl.msmtfl_at(tasks, lam, **options).weights for lam in lams], 1e-6
    )
