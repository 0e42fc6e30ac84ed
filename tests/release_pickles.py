"""Pickles of every kind of tasks, result and estimator, each with what it showed when it was made.

At a release: python -m tests.release_pickles
"""

import dataclasses
import inspect
import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import scipy.sparse

import jaxmtfl as mtfl
from jaxmtfl.pandas import from_frame
from jaxmtfl.sklearn import MTFLAutoClassifier, MTFLAutoRegressor, MTFLClassifier, MTFLRegressor
from tests.problems import ROOT

FEATURES, SITES, LAM = ["dose", "age", "mass", "pulse"], ["north", "south"], 0.05
# No random numbers, as NumPy may change their stream.
X = np.round(3 * np.sin(np.arange(2 * 16 * 4.0) ** 2)).reshape(2, 16, 4)
TRUTH = np.array([[2.0, 3.0], [0, -1], [0, 0], [0, 0]])
NOISE = np.cos(np.arange(32.0) ** 2).reshape(2, 16)
Y, SHARED_Y = np.einsum("mnd,dm->mn", X, TRUTH) + 0.1 * NOISE, X[0] @ TRUTH + 0.1 * NOISE.T
LABELS = SHARED_Y + 6 * NOISE.T > 0
FRAME, TARGETS = pd.DataFrame(X[0], columns=FEATURES), pd.DataFrame(SHARED_Y, columns=SITES)
COVARIATES = pd.DataFrame({"height": X[1, :, 0]})
LONG = pd.DataFrame(X.reshape(-1, 4), columns=FEATURES).assign(site=np.repeat(SITES, 16))


def make_tasks():
    ragged = [X[0], X[1, :5]], [Y[0], Y[1, :5]]
    streamed, gaps = partial(mtfl.make_tasks, stream=True), np.where(X[0] == 3, -9, X[0])
    centred, targets = FRAME - FRAME.mean(), TARGETS - TARGETS.mean()
    return {
        "stacked": mtfl.make_tasks(X, Y),
        "list": mtfl.make_tasks(*ragged),
        "shared": mtfl.make_tasks(X[0], SHARED_Y),
        "float32": mtfl.make_tasks(X.astype(np.float32), Y.astype(np.float32)),
        "weights, offset and gaps": mtfl.make_tasks(
            X, np.where(NOISE > 0.9, np.nan, Y), 1.5 + NOISE, offset=NOISE[::-1]
        ),
        "named, shared": mtfl.make_tasks(FRAME, TARGETS),
        "named, list": mtfl.make_tasks(
            {s: pd.DataFrame(x, columns=FEATURES) for s, x in zip(SITES, ragged[0], strict=True)},
            dict(zip(SITES, ragged[1], strict=True)),
        ),
        "streamed, stacked": streamed(X.astype(np.int8), Y),
        "streamed, shared": streamed(X[0].astype(np.int8), TARGETS),
        "streamed, sparse": streamed(scipy.sparse.csc_array(X[0]), SHARED_Y),
        "streamed, list": streamed(list(map(scipy.sparse.csr_array, ragged[0])), ragged[1]),
        "covariates": mtfl.make_tasks(FRAME, TARGETS, covariates=COVARIATES),
        "streamed, covariates": streamed(X[0].astype(np.int8), SHARED_Y, covariates=COVARIATES),
        "missing entries": mtfl.make_tasks(gaps, SHARED_Y, missing=-9),
        "streamed, missing entries": streamed(gaps.astype(np.int8), SHARED_Y, missing=-9),
        "categories": mtfl.make_tasks(FRAME.assign(drug=["a", "b"] * 8), TARGETS),
        "survival": mtfl.make_tasks(X, np.exp(NOISE - Y / 9), event=NOISE > -0.5),
        "moments": mtfl.tasks_from_moments(
            centred.T @ centred, centred.T @ targets, (targets**2).sum(), 16
        ),
        "scores": mtfl.tasks_from_scores(
            FRAME.corr() @ (3 * TRUTH), FRAME.corr(), 900, reference_size=400
        ),
    }


def make_results(all_tasks):
    tasks, binary = all_tasks["named, shared"], mtfl.make_tasks(X[0], 1.0 * LABELS)
    lasso = mtfl.lasso(tasks, LAM, fit_intercept=True, penalty_factor=[1, 1, 0, np.inf])
    grid, metrics = {"lam": [0.2, LAM]}, {"dose": lambda fit, _: fit.weights[0, 0]}
    tuned = mtfl.cross_validate(
        mtfl.lasso, tasks, grid, groups=np.arange(16) // 2, standardize=True, fit_intercept=True
    )
    prior, survival = mtfl.learn_prior(lasso, tasks), all_tasks["survival"]
    few = mtfl.make_tasks(FRAME[:6], TARGETS[:6])
    return {
        "lasso": lasso,
        "lasso, float32": mtfl.lasso(all_tasks["float32"], LAM),
        "lasso, streamed": mtfl.lasso(all_tasks["streamed, sparse"], LAM),
        "lasso, logistic": mtfl.lasso(binary, LAM, loss=mtfl.losses.logistic),
        "lasso, covariates": mtfl.lasso(all_tasks["covariates"], LAM),
        "lasso, missing entries": mtfl.lasso(all_tasks["missing entries"], LAM),
        "lasso, groups and bounds": mtfl.lasso(
            tasks, LAM, feature_groups=[0, 0, 1, 1], bounds=(0, 2.5)
        ),
        "lasso, Cox": mtfl.lasso(all_tasks["survival"], LAM, loss=mtfl.losses.cox),
        "msmtfl": mtfl.msmtfl(tasks, LAM, 1.5, common_ridge=0.1),
        "msmtfl_at": mtfl.msmtfl_at(tasks, LAM, keep_weights=True),
        "l21": mtfl.l21(tasks, LAM),
        "dirty": mtfl.dirty(tasks, 1.5 * LAM, LAM),
        "rmtfl": mtfl.rmtfl(tasks, LAM, 2 * LAM),
        "refine": mtfl.refine(tasks, lasso),
        "path": mtfl.path(mtfl.lasso, tasks, grid["lam"]),
        "autofit": mtfl.autofit(tasks, n_folds=2),
        "autofit, blend": mtfl.autofit(tasks, n_folds=2, blend=True),
        "inclusion": mtfl.inclusion(tasks),
        "inclusion, covariates": mtfl.inclusion(all_tasks["covariates"]),
        "inclusion, scores": mtfl.inclusion(all_tasks["scores"]),
        "cross_validate": mtfl.cross_validate(mtfl.lasso, tasks, grid, n_folds=2),
        "stability_selection": mtfl.stability_selection(mtfl.lasso, tasks, 0.5, n_subsamples=4),
        "study": mtfl.study(mtfl.lasso, lambda _: tasks, metrics, seeds=2, grid=grid),
        "assess": mtfl.assess({"lasso": mtfl.lasso, "l21": mtfl.l21}, tasks, n_folds=2, lam=LAM),
        "learn_prior": prior,
        "transfer": mtfl.transfer(prior, few),
        "intervals of cross_validate": (tuned, tasks),
        "intervals of autofit": (mtfl.autofit(tasks, n_folds=2), tasks),
        "intervals of transfer": (mtfl.transfer(prior, few), few),
        "survival curves": (mtfl.lasso(survival, LAM, loss=mtfl.losses.cox), survival),
        "synthetic": mtfl.datasets.synthetic(0, 2, 4, 10),
        "from_frame": from_frame(LONG.assign(y=Y.ravel()), task="site", target="y"),
    }


def make_estimators():
    words = np.where(Y + 6 * NOISE > 0, "yes", "no").ravel()
    return {
        "regressor": MTFLRegressor(LAM, refine=True).fit(FRAME, TARGETS),
        "regressor, one task": MTFLRegressor(model="lasso").fit(FRAME, SHARED_Y[:, 0]),
        "regressor, long": MTFLRegressor(LAM, task_column="site").fit(LONG, Y.ravel()),
        "regressor, counts": MTFLRegressor(LAM, loss="poisson", covariates=["age"]).fit(
            FRAME, np.round(np.exp(SHARED_Y / 6))
        ),
        "classifier, multinomial": MTFLClassifier(LAM, model="lasso", loss="multinomial").fit(
            FRAME, LABELS.sum(axis=1)
        ),
        "classifier": MTFLClassifier(LAM, model="lasso").fit(FRAME, 1 * LABELS),
        "classifier, long": MTFLClassifier(LAM, model="lasso", task_column="site").fit(LONG, words),
        "regressor, unseen tasks": MTFLRegressor(LAM, task_column="site", unseen_tasks="prior").fit(
            LONG.replace({"south": "east"}), Y.ravel()
        ),
        "auto regressor": MTFLAutoRegressor(n_folds=2).fit(FRAME, TARGETS),
        "auto classifier": MTFLAutoClassifier(n_folds=2, task_column="site").fit(LONG, words),
    }


def contents(value):
    """All that is public in a value, as dicts, arrays and plain values."""
    if scipy.sparse.issparse(value):
        return value.toarray()
    if isinstance(value, jax.Array | np.ndarray | pd.Index | pd.Series | pd.DataFrame):
        return np.asarray(value)
    if isinstance(value, dict):
        return {key: contents(entry) for key, entry in value.items()}
    if type(value).__module__.startswith("jaxmtfl"):
        return {name: contents(getattr(value, name)) for name in _attributes(value)}
    if isinstance(value, list | tuple):
        return dict(enumerate(map(contents, value))) | {"length": len(value)}
    return value


def has_rows(value):
    return "without their rows" not in repr(value)


def _attributes(value):
    names = {*getattr(value, "__dict__", ()), *getattr(value, "_fields", ())}
    if dataclasses.is_dataclass(value):
        names |= {field.name for field in dataclasses.fields(value)}
        names |= dict(inspect.getmembers(type(value), lambda m: isinstance(m, property))).keys()
    if not has_rows(value):
        names -= {"X", "y", "sample_weight"}
    return sorted(name for name in names if not name.startswith("_"))


def answers(value):
    """What a value computes: tasks are fitted, and fits and estimators predict."""
    if isinstance(value, mtfl.Tasks):
        loss = mtfl.losses.squared if value.event is None else mtfl.losses.cox
        fit = mtfl.lasso(value, LAM, fit_intercept=True, loss=loss)
        predictions = mtfl.predict(fit, value if has_rows(value) else FRAME)
        return {"weights": fit.weights, "predictions": predictions}
    if isinstance(value, mtfl.pandas.LabelledTasks):
        return {"predictions": value.predict(mtfl.lasso(value.tasks, LAM), LONG.iloc[::-1, ::-1])}
    if type(value) is tuple:  # a result and its tasks
        if value[1].event is None:
            return {"intervals": mtfl.predict_interval(*value, FRAME.iloc[:, ::-1])}
        return {"curves": mtfl.predict_survival(*value, X, np.array([0.5, 1, 2]))}
    if isinstance(value, mtfl.Assessment):
        return {"summary": value.summary().select_dtypes("float"), "frequencies": value.to_frame()}
    if isinstance(value, mtfl.Prior):
        new = mtfl.transfer(value, mtfl.make_tasks(FRAME[6:], TARGETS[6:]))
        return {"predictions": mtfl.predict(value, FRAME.iloc[:, ::-1]), "weights": new.weights}
    if isinstance(value, mtfl.CrossValidation):
        return answers(value.fit)
    if isinstance(value, mtfl.Study):
        return {"mean": value.mean("dose")}
    if isinstance(value, mtfl.Fit) and value.weights.ndim == 3:
        return answers(jax.tree.map(lambda leaf: leaf[-1], value))
    if isinstance(value, mtfl.Fit | mtfl.Inclusion):
        # Backwards, so that a fit that has lost its names predicts otherwise.
        covariates = None if value.covariate_weights is None else COVARIATES
        return {"predictions": mtfl.predict(value, FRAME.iloc[:, ::-1], covariates=covariates)}
    if hasattr(value, "coef_"):
        rows = (FRAME if value.task_column is None else LONG).iloc[:, ::-1]
        methods = ("predict", "predict_proba", "decision_function", "transform")
        return {name: getattr(value, name)(rows) for name in methods if hasattr(value, name)}
    return {}


def record(value):
    """Pickled by itself, so that one that no longer loads does not hide the others."""
    return {
        "pickle": pickle.dumps(value),
        "class": type(value).__name__,
        "contents": contents(value),
        "answers": contents(answers(value)),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tasks = make_tasks()
    values = {f"tasks, {name}": each for name, each in tasks.items()}
    values |= make_results(tasks) | make_estimators()
    file = ROOT / "tests" / "stored" / f"{mtfl.__version__}-records.pickle"
    file.write_bytes(pickle.dumps({name: record(value) for name, value in values.items()}))
