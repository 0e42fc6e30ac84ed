"""From a table of HIV isolates to the mutations behind drug resistance.

python examples/hiv.py hiv.npz
"""

import sys

import numpy as np
import pandas as pd

import jaxmtfl as mtfl

with np.load(sys.argv[1]) as table:
    mutations = pd.DataFrame(table["X"], columns=table["feature_names"])
    resistance = pd.DataFrame(table["Y"], columns=table["task_names"])  # NaN where not measured
    patient = table["groups"]

# Isolates of one patient are nearly copies, so a fold holds out all of them or none.
fit = mtfl.autofit(mtfl.make_tasks(mutations, resistance), groups=patient)
print(f"Chose {fit.choice.structure}: {fit.choice.meaning}.")

held_out = pd.DataFrame(np.asarray(fit.out_of_fold), columns=resistance.columns)
explained = 1 - ((held_out - resistance) ** 2).mean() / resistance.var()
weights = pd.DataFrame(np.asarray(fit.weights), mutations.columns, resistance.columns)
print("\nThe mutations that raise resistance most:")
for drug in resistance:
    strongest = weights[drug].nlargest(4).index
    print(f"  {drug} (held-out R² {explained[drug]:.2f}): {', '.join(strongest)}")
