"""ptLasso, from the Python package of its authors. It needs adelie, and so a process of its own.

That process reads a pickled job from its input, and writes the predictions to a file.
"""

import itertools
import pickle
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measuring import ROOT

# The default path, 100 λ down to 1e-4, is slower, and no better on Parkinsons and crime.
_OPTIONS = {"alphas": [0, 0.25, 0.5, 0.75, 1], "lmda_path_size": 40, "min_ratio": 1e-3}


def pretrained_predictions(python, split):
    """For each variant, the linear predictions of all test rows."""
    # NumPy 1, which adelie needs, reads NumPy 2's arrays in this protocol.
    job = pickle.dumps((split.X, split.y, split.X_test, split.is_logistic), protocol=4)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "predictions.npz")
        subprocess.run([python, "-m", __name__, file], input=job, check=True, cwd=ROOT)
        with np.load(file) as predictions:
            return dict(predictions)


def _predicted(model, task, X, alphas):
    if not len(X):
        return []
    predict = partial(model.predict, X, np.full(len(X), task), type="link")
    try:
        return predict(alphatype=alphas)
    except IndexError:  # a task of a row or two may have no path, and then gets the pooled model
        return predict(model="overall")


def main():
    from ptlasso import PretrainedLassoCV

    warnings.filterwarnings("ignore", "The least populated class")  # a task of one row
    X, y, X_test, is_logistic = pickle.load(sys.stdin.buffer)
    X, task, found = np.concatenate(X), np.repeat(range(len(X)), [*map(len, X)]), {}
    options = _OPTIONS | {"family": "binomial" if is_logistic else "gaussian"}
    options |= {"n_folds": 5, "verbose": False, "n_threads": 1}
    for scale, rule in itertools.product(("raw", "standardised"), ("lambda.min", "lambda.1se")):
        np.random.seed(0)  # from which it draws its folds
        model = PretrainedLassoCV(overall_lambda=rule, standardize=scale != "raw", **options)
        model.fit(X, np.concatenate(y), task)
        for alphas in "best", "varying":  # one α, or one for each task
            each = [_predicted(model, *pair, alphas) for pair in enumerate(X_test)]
            found[f"{rule}, {alphas} α, {scale}"] = np.concatenate(each)
    np.savez(sys.argv[1], **found)


if __name__ == "__main__":
    main()
