"""What a careful user of glmnet, scikit-learn, lme4 and ptLasso would predict with."""

from functools import partial

import numpy as np
from glmnet import ElasticNet, LogitNet
from sklearn.linear_model import MultiTaskLasso, RidgeCV
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler

from benchmarks.pretrained_lasso import pretrained_predictions
from benchmarks.random_intercept import random_intercept
from benchmarks.splits import row_losses

L1_SHARES = {"ridge": [0.0], "Lasso": [1.0], "elastic net": [0.1, 0.5, 0.9]}
N_FOLDS = 5
PATIENCE = 5  # a path, whose end is slow, may stop after so many λ without a gain


def baseline_predictions(split, adelie):
    """Yield each baseline's name, its variant and its test predictions, one array a task."""
    tasks = list(zip(split.X, split.y, split.X_test, strict=True))
    stacked = [*map(np.concatenate, (split.X, split.y, split.X_test))]
    by_task = partial(np.split, indices_or_sections=np.cumsum([*map(len, split.y_test)])[:-1])
    for scale in ("raw", "standardised"):
        run = partial(_run, split, scale == "standardised")
        for name, l1_shares in L1_SHARES.items():
            net = partial(_glmnet, l1_shares, split.is_logistic)
            model = _ridge if name == "ridge" and not split.is_logistic else net
            yield f"{name} for each task", scale, [run(model, *task) for task in tasks]
            if not split.is_shared:
                yield f"pooled {name}, one intercept", scale, by_task(run(model, *stacked))
                with_levels = partial(_with_an_intercept_a_task, split, net)
                yield f"pooled {name}", scale, by_task(run(with_levels, *stacked))
        if split.is_shared and not split.is_logistic:
            joint = run(_multi_task_lasso, split.X[0], np.column_stack(split.y), split.X_test[0])
            yield "multi-task Lasso", scale, list(joint.T)
    if not split.is_shared:
        if mixed := random_intercept(split.X, split.y, split.is_logistic):
            yield "lme4", "", [mixed.predict(*task) for task in tasks]
        for variant, predicted in pretrained_predictions(adelie, split).items():
            yield "ptLasso", variant, by_task(predicted)


def _with_an_intercept_a_task(split, net, X, y, X_test, folds):
    """Each task but the largest gets an indicator, which has no penalty."""
    sizes = [*map(len, split.y)]
    indicators = np.delete(np.eye(len(sizes)), np.argmax(sizes), axis=1)
    X = np.hstack([X, indicators.repeat(sizes, axis=0)])
    X_test = np.hstack([X_test, indicators.repeat([*map(len, split.y_test)], axis=0)])
    return net(X, y, X_test, folds, n_free=indicators.shape[1])


def _run(split, standardise, model, X, y, X_test):
    """The model's predictions, from the rows that have all their labels."""
    labelled = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
    X, y = X[labelled], y[labelled]
    if len(y) < N_FOLDS:  # too few rows to tune on
        return np.broadcast_to(y.mean(axis=0), (len(X_test), *y.shape[1:]))
    if standardise:
        X, X_test = map(StandardScaler().fit(X).transform, (X, X_test))
    kind = StratifiedKFold if split.is_logistic else KFold
    groups = None if split.groups is None else split.groups[labelled]
    splitter = (kind if groups is None else GroupKFold)(N_FOLDS, shuffle=True, random_state=0)
    return model(X, y, X_test, list(splitter.split(X, y, groups)))


def _ridge(X, y, X_test, folds):
    """Leave-one-out, which RidgeCV has in closed form, beats five folds."""
    return RidgeCV(alphas=np.geomspace(1e-8, 1e6, 57)).fit(X, y).predict(X_test)


def _glmnet(l1_shares, is_logistic, X, y, X_test, folds, n_free=0):
    factors = np.r_[np.ones(X.shape[1] - n_free), np.zeros(n_free)]

    def path(l1_share, lams, X, y, X_new):
        if np.ptp(y) == 0 or not np.ptp(X, axis=0).any():  # which glmnet refuses
            return np.full((len(X_new), len(lams)), y.mean())
        kind = LogitNet if is_logistic else ElasticNet
        model = kind(alpha=l1_share, lambda_path=lams, standardize=False, n_splits=0)
        model.fit(X, y, relative_penalties=factors)
        found = X_new @ model.coef_path_.reshape(X.shape[1], -1) + model.intercept_path_.ravel()
        return np.pad(found, [(0, 0), (0, len(lams) - found.shape[1])], mode="edge")

    free = np.column_stack([np.ones(len(y)), X[:, factors == 0]])
    residuals = y - free @ np.linalg.lstsq(free, y)[0]
    # glmnet rescales the factors to a mean of 1.
    largest, trials = max(np.abs(residuals @ X).max() / len(y) * factors.mean(), 1e-12), []
    for l1_share in l1_shares:
        depth = 1e-6 if l1_share == 0 else 1e-2 if X.shape[1] > len(X) else 1e-4
        # glmnet raises if it cannot solve the first λ, so that one selects nothing in any fold.
        lams = largest / max(l1_share, 1e-3) * np.r_[10, np.geomspace(1, depth, 40)]
        for stop in (22, 31, 41):
            found = [(path(l1_share, lams[:stop], X[a], y[a], X[b]), y[b, None]) for a, b in folds]
            error = sum(row_losses(*pair, is_logistic).sum(axis=0) for pair in found)
            if stop > error.argmin() + PATIENCE:
                break
        trials.append((error.min(), l1_share, lams[:stop], error.argmin()))
    _, l1_share, lams, best = min(trials, key=lambda trial: trial[0])
    return path(l1_share, lams, X, y, X_test)[:, best]


def _multi_task_lasso(X, Y, X_test, folds):
    """`MultiTaskLassoCV`, without the slow end of its path where the error only rises."""
    largest = np.linalg.norm((Y - Y.mean(axis=0)).T @ X, axis=0).max() / len(Y)
    lams, errors = largest * np.geomspace(1, 1e-3, 40), []
    models = [MultiTaskLasso(warm_start=True) for _ in folds]
    for lam in lams:
        errors.append(
            sum(
                np.square(model.set_params(alpha=lam).fit(X[a], Y[a]).predict(X[b]) - Y[b]).sum()
                for model, (a, b) in zip(models, folds, strict=True)
            )
        )
        if len(errors) > np.argmin(errors) + PATIENCE:
            break
    return models[0].set_params(alpha=lams[np.argmin(errors)]).fit(X, Y).predict(X_test)
