"""From HIV isolates to the mutations behind drug resistance.

python examples/hiv.py [FOLDER]
"""

import sys

import numpy as np

import jaxmtfl as mtfl

tasks, patient = mtfl.datasets.load_hiv(*sys.argv[1:], return_groups=True)

# Isolates of one patient are nearly copies, so a fold holds out all of them or none.
fit = mtfl.autofit(tasks, groups=patient, sparse=True)
print(f"Chose {fit.choice.structure}: {fit.choice.meaning}.")

resistance = np.asarray(tasks.y)  # NaN where not measured
missed = np.nanmean((np.asarray(fit.out_of_fold) - resistance) ** 2, axis=0)
explained = 1 - missed / np.nanvar(resistance, axis=0)
print("\nThe mutations that raise resistance most:")
for (drug, weights), share in zip(fit.to_frame().items(), explained, strict=True):
    print(f"  {drug} (held-out R² {share:.2f}): {', '.join(weights.nlargest(4).index)}")
