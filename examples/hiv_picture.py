"""The README's picture: python examples/hiv_picture.py hiv.npz picture.png."""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmtfl as mtfl

with np.load(sys.argv[1]) as table:
    mutations = pd.DataFrame(table["X"], columns=table["feature_names"])
    resistance = pd.DataFrame(table["Y"], columns=table["task_names"])

fit = mtfl.msmtfl_at(mtfl.make_tasks(mutations, resistance), lam=0.003, fit_intercept=True)
print(fit)

weights = pd.DataFrame(np.asarray(fit.weights), mutations.columns, resistance.columns)
shown = weights[weights.any(axis=1)]
ax = Figure(figsize=(9, 2.8), layout="constrained").subplots()
mtfl.plots.weights(shown.to_numpy(), ax)
ax.set_xticks(range(len(shown)), shown.index, rotation=90)
ax.set_yticks(range(len(shown.columns)), shown.columns)
ax.set(xlabel="mutation of reverse transcriptase", ylabel="drug")
ax.figure.savefig(sys.argv[2], dpi=100)
