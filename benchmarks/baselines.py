"""What a careful user of glmnet and scikit-learn would predict with, each tuned on five folds."""

from functools import partial

import numpy as np
from glmnet import ElasticNet, LogitNet
from sklearn.linear_model import MultiTaskLasso, RidgeCV
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler

from benchmarks.splits import row_losses

L1_SHARES = {"ridge": [0.0], "Lasso": [1.0], "elastic net": [0.1, 0.5, 0.9]}
N_FOLDS = 5
PATIENCE = 5  # a path, whose end is slow, may stop after so many λ without a gain


def baseline_predictions(split):
    """Yield each baseline's name and its test predictions, one array a task."""
    for scale in ("raw", "standardised"):
        run = partial(_run, split, scale == "standardised")
        for name, l1_shares in L1_SHARES.items():
            closed_form = name == "ridge" and not split.is_logistic
            model = _ridge if closed_form else partial(_glmnet, l1_shares, split.is_logistic)
            each = zip(split.X, split.y, split.X_test, strict=True)
            yield f"{name} per task, {scale}", [run(model, *task) for task in each]
            if not split.is_shared:
                pooled = run(model, *map(np.concatenate, (split.X, split.y, split.X_test)))
                ends = np.cumsum([len(y) for y in split.y_test])
                yield f"pooled {name}, {scale}", np.split(pooled, ends[:-1])
        if split.is_shared and not split.is_logistic:
            joint = run(_multi_task_lasso, split.X[0], np.column_stack(split.y), split.X_test[0])
            yield f"multi-task Lasso, {scale}", list(joint.T)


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


def _glmnet(l1_shares, is_logistic, X, y, X_test, folds):
    def path(l1_share, lams, X, y, X_new):
        if np.ptp(y) == 0 or not np.ptp(X, axis=0).any():  # which glmnet refuses
            return np.full((len(X_new), len(lams)), y.mean())
        kind = LogitNet if is_logistic else ElasticNet
        model = kind(alpha=l1_share, lambda_path=lams, standardize=False, n_splits=0).fit(X, y)
        found = X_new @ model.coef_path_.reshape(X.shape[1], -1) + model.intercept_path_.ravel()
        return np.pad(found, [(0, 0), (0, len(lams) - found.shape[1])], mode="edge")

    largest, trials = max(np.abs((y - y.mean()) @ X).max() / len(y), 1e-12), []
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
