"""A Monte Carlo study of a cross-validated Lasso, beside the peers under joblib on every core.

python -m benchmarks.study [DRAWS]

All get the same draws, folds and 30 values of λ. Only jaxmtfl's time includes the drawing. A peer
runs at the loosest power of ten for which its held-out errors on five draws are within 0.1 %.
"""

import sys
from functools import partial

import jax
import joblib
import numpy as np

import jaxmtfl as mtfl
from benchmarks.cases import CASES
from benchmarks.measuring import in_fresh_process, timed
from benchmarks.peers import glmnet_path

generate = partial(mtfl.datasets.synthetic, noise=0.5, columns="normal")
N_TASKS, FOLDS = 20, np.arange(30) % 5
AIM = 1 / 3  # of the time of LassoCV


def tuned(tasks, lams):
    folds = np.tile(FOLDS, (N_TASKS, 1))
    return mtfl.cross_validate(mtfl.lasso, tasks, {"lam": lams}, folds=folds, fit_intercept=True)


def ours(n_draws, lams):
    jax.config.update("jax_enable_x64", True)
    metrics = {"lam": lambda fit, _: fit.lam, "weights": lambda fit, _: fit.weights}
    study, seconds = timed(
        lambda: mtfl.study(lambda tasks: tuned(tasks, lams), generate, metrics, seeds=n_draws)
    )
    assert study.converged.all()
    return study.values["lam"], seconds


def lasso_cv(X, y, lams, tol):
    """The held-out errors."""
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import PredefinedSplit

    model = LassoCV(alphas=lams * N_TASKS / 2, cv=PredefinedSplit(FOLDS), tol=tol, max_iter=10**6)
    return np.mean([model.fit(*task).mse_path_ for task in zip(X, y, strict=True)], axis=(0, 2))


def glmnet(X, y, lams, tol, case):
    """The same, from the paths that cv.glmnet computes: of the folds, and then of all rows."""
    errors = []
    for rows in (*(np.flatnonzero(fold != FOLDS) for fold in range(5)), slice(None)):
        designs = [(A[rows], b[rows, None]) for A, b in zip(X, y, strict=True)]
        weights = glmnet_path(False, case, designs, lams, tol).transpose(2, 1, 0)
        missed = X @ weights[:, :-1] + weights[:, -1:] - y[..., None]
        errors.append(np.square(np.delete(missed, rows, axis=1)))
    return np.concatenate(errors, axis=1).mean(axis=(0, 1))


def main():
    jax.config.update("jax_enable_x64", True)
    n_draws, case = int(sys.argv[1]) if len(sys.argv) > 1 else 1000, CASES["lasso-path"]()
    lams = case.draws[0][2]
    chosen, seconds = in_fresh_process(ours, n_draws, lams)
    print(f"jaxmtfl: {seconds:.0f} s for {n_draws} draws, compilation included", flush=True)

    draws = [generate(seed).tasks for seed in range(n_draws)]
    exact = [tuned(tasks, lams).error for tasks in draws[:5]]
    draws = [(np.asarray(tasks.X), np.asarray(tasks.y)) for tasks in draws]
    peers = {"LassoCV": lasso_cv, "glmnet": partial(glmnet, case=case._replace(draws=[]))}

    def is_accurate(peer, tol):
        return np.allclose([peer(X, y, lams, tol) for X, y in draws[:5]], exact, rtol=1e-3)

    with joblib.Parallel(-1) as parallel:
        for name, peer in peers.items():
            tol = next(tol for tol in 0.1 ** np.arange(3, 16) if is_accurate(peer, tol))
            jobs = [joblib.delayed(peer)(X, y, lams, tol) for X, y in draws]
            parallel(jobs[:8])  # the workers' imports are not counted
            errors, own = timed(partial(parallel, jobs))
            agreement = np.isclose(lams[np.argmin(errors, axis=1)], chosen).mean()
            aim = f" (aim {AIM:.2f})" * (name == "LassoCV")
            print(
                f"{name}, tol {tol:.0e}: {own:.0f} s; ours over that {seconds / own:.2f}{aim}; "
                f"our λ in {agreement:.1%} of the draws",
                flush=True,
            )


if __name__ == "__main__":
    main()
