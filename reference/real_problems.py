"""Real data with counts, survival times, classes, groups and bounds, each as a `Problem`."""

import numpy as np

from reference.random_problems import Problem
from reference.real_data import FOLDER


def _contents(folder, name):
    with np.load(folder / "npz" / f"{name}.npz") as contents:
        return dict(contents)


def _standardised(X):
    X = X.astype(float)
    return (X - X.mean(axis=0)) / X.std(axis=0)


def _on_one_design(X, Y, **more):
    X, y = np.broadcast_to(X.astype(float), (Y.shape[1], *X.shape)), Y.T.astype(float)
    return Problem(X, y, np.ones(y.shape), np.ones(X.shape[2]), 0.0, True, True, **more)


def beetle(folder=FOLDER):
    data = _contents(folder, "beetle")
    return _on_one_design(_standardised(data["X"]), data["Y"], loss="poisson")


def srbct(folder=FOLDER):
    data = _contents(folder, "srbct")
    classes = data["y"][:, None] == np.unique(data["y"])
    return _on_one_design(_standardised(data["X"]), classes, loss="multinomial")


def bardet(folder=FOLDER):
    data = _contents(folder, "bardet")
    return _on_one_design(data["X"], data["Y"], groups=data["feature_groups"].astype(int))


def hiv_groups(folder=FOLDER):
    """A group for each position."""
    data = _contents(folder, "hiv")
    positions = np.array([int(name[:-1]) for name in data["feature_names"]])
    return _on_one_design(data["X"], data["Y"], groups=positions)


def hiv_bounds(folder=FOLDER):
    """A mutation can only add resistance, and at most half a log."""
    problem = hiv_groups(folder)._replace(groups=None)
    zeros = np.zeros((problem.n_features, len(problem.y)))
    return problem._replace(bounds=(zeros, zeros + 0.5))


def gdsc_covariates(folder=FOLDER):
    """Adjusted for the 13 tissues, whose indicators depend on the intercept."""
    data = _contents(folder, "gdsc")
    problem = _on_one_design(np.roll(_standardised(data["X"]), -13, axis=1), data["Y"])
    problem.factor[-13:] = 0
    return problem._replace(n_covariates=13)


def ovarian(folder=FOLDER):
    """Four studies, adjusted for `debulk`. Rows without a time fill the shorter ones."""
    data = _contents(folder, "ovarian")
    rows = [np.flatnonzero(data["task"] == study) for study in np.unique(data["task"])]
    places = np.array([np.resize(own, max(map(len, rows))) for own in rows])
    is_real = np.arange(places.shape[1]) < np.array([[len(own)] for own in rows])
    X, y = np.roll(data["X"].astype(float), -1, axis=1)[places], data["y"][places]
    factor = np.append(np.ones(X.shape[2] - 1), 0)
    problem = Problem(X, np.where(is_real, y, np.nan), 1.0 * is_real, factor, 0.0, False, False)
    return problem._replace(loss="cox", event=1.0 * data["event"][places], n_covariates=1)


PROBLEMS = beetle, ovarian, srbct, bardet, hiv_groups, hiv_bounds, gdsc_covariates
