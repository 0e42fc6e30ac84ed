"""The genes behind survival that four studies of ovarian cancer share, adjusted for surgery.

python examples/survival.py FOLDER [SPLITS]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmtfl as mtfl
from jaxmtfl.pandas import from_frame

with np.load(Path(sys.argv[1]) / "ovarian.npz") as data:
    table = pd.DataFrame(data["X"].astype(float), columns=data["feature_names"])
    table = table.assign(study=data["task"], days=data["y"], died=data["event"])

# The loss counts each study alike, so the noise of the two small ones would decide which genes
# enter. With each study's genes scaled by the root of its size, one λ suits all four.
sizes, genes = table.study.value_counts(), table.columns[1:-3]
scale = np.sqrt(sizes / sizes.mean()).sort_index()
balanced = table.assign(**table[genes].mul(table.study.map(scale), axis=0))


def read(rows):
    return from_frame(rows, task="study", target="days", event="died", covariates="debulk")


def tuned(model, penalty, rows):
    """Each study has its own baseline hazard, and `debulk` is never penalised."""
    tasks = read(rows).tasks
    lams = mtfl.lambda_max(tasks, penalty=penalty, loss=mtfl.losses.cox) * np.geomspace(1, 0.2, 8)
    return mtfl.cross_validate(model, tasks, {"lam": lams}, loss=mtfl.losses.cox, tol=1e-3).fit


def risks(model, penalty, train, test):
    return read(train).predict(tuned(model, penalty, train), test)


def held_out_concordance(seed):
    """Of a third of each study's patients, each compared with those of the same study."""
    test = table.groupby("study").sample(frac=1 / 3, random_state=seed)
    train = table.drop(test.index)
    own = [risks(mtfl.lasso, "l1", t, test[test.study == s]) for s, t in train.groupby("study")]
    predicted = {
        "shared genes (l21)": risks(
            mtfl.l21, "l21", *(balanced.loc[t.index] for t in (train, test))
        ),
        "a Lasso for each study": pd.concat(own),
        "one pooled Lasso": risks(mtfl.lasso, "l1", train.assign(study=0), test.assign(study=0)),
    }
    for name, risk in predicted.items():
        studies = [rows for _, rows in test.assign(risk=risk).groupby("study")]
        columns = ([rows[column] for rows in studies] for column in ("days", "died", "risk"))
        yield name, float(mtfl.metrics.concordance(*columns))


fit = tuned(mtfl.l21, "l21", balanced)
weights = fit.to_frame() * scale
print(f"{len(weights)} genes are shared. The strongest, as log hazard ratios in each study:")
print(weights.loc[weights.abs().sum(axis=1).nlargest(6).index].round(3))
print("debulk:", np.asarray(fit.covariate_weights)[0].round(2))

n_splits = int(sys.argv[2]) if sys.argv[2:] else 10
scores = pd.DataFrame([dict(held_out_concordance(seed)) for seed in range(n_splits)])
print(f"\nHeld-out concordance over {n_splits} splits:\n{scores.agg(['mean', 'sem']).T.round(3)}")
