"""lme4's mixed model: common weights without a penalty, and a random intercept for each task."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.preprocessing import StandardScaler

_LME4 = """
arguments <- commandArgs(TRUE); file <- arguments[1]
table <- matrix(readBin(file, "double", file.size(file) / 8), as.integer(arguments[2]))
y <- table[, 1]; task <- factor(table[, 2]); X <- table[, -(1:2)]
# With nAGQ = 1, all the weights would go through its derivative-free optimiser.
fit <- suppressMessages(
  if (arguments[3] == "True") lme4::glmer(y ~ X + (1 | task), family = binomial, nAGQ = 0)
  else lme4::lmer(y ~ X + (1 | task))
)
variance <- lme4::getME(fit, "theta")^2
writeBin(as.double(c(variance, lme4::fixef(fit, add.dropped = TRUE))), file)
"""


class RandomIntercept(NamedTuple):
    weights: np.ndarray
    intercept: float
    variance: float  # of the tasks' intercepts, over that of the noise
    is_logistic: bool

    def predict(self, X, y, X_new):
        """For a task with the rows X and y, old or new.

        Its intercept b is the conditional mode, as in `ranef`: b = variance Σ (y − μ(X w + b)).
        """
        known = X @ self.weights + self.intercept
        mean = expit if self.is_logistic else np.asarray
        reach = 1 + self.variance * np.abs(y - mean(known)).sum()
        own = brentq(lambda b: b - self.variance * np.sum(y - mean(known + b)), -reach, reach)
        return X_new @ self.weights + self.intercept + own


def random_intercept(X, y, is_logistic):
    """Fit lists of tasks; `None` if there are no more rows than features, which lme4 cannot fit."""
    task = np.repeat(range(len(y)), [*map(len, y)])
    X, y = np.concatenate(X), np.concatenate(y)
    if len(X) <= X.shape[1]:
        return None
    scaler = StandardScaler().fit(X)
    with tempfile.TemporaryDirectory() as folder:
        file, script = Path(folder, "table"), Path(folder, "lme4.R")
        np.column_stack([y, task, scaler.transform(X)]).T.tofile(file)
        script.write_text(_LME4)
        subprocess.run(["Rscript", script, file, str(len(y)), str(is_logistic)], check=True)
        variance, intercept, *weights = np.fromfile(file)
    weights = np.nan_to_num(weights) / scaler.scale_  # it drops dependent columns
    return RandomIntercept(weights, intercept - scaler.mean_ @ weights, variance, is_logistic)
