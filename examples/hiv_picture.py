"""The README's picture: python examples/hiv_picture.py picture.png [FOLDER]."""

import sys

from matplotlib.figure import Figure

import jaxmtfl as mtfl

tasks, patient = mtfl.datasets.load_hiv(*sys.argv[2:], return_groups=True)
options = {"row_norm": "l2", "released_factor": 0.65, "fit_intercept": True, "standardize": True}
tuned = mtfl.cross_validate(mtfl.msmtfl_at, tasks, groups=patient, **options)
print(tuned)

ax = mtfl.plots.weights(tuned, Figure(figsize=(11, 2.8), layout="constrained").subplots())
ax.set(xlabel="mutation of reverse transcriptase", ylabel="drug")
ax.figure.savefig(sys.argv[1], dpi=100)
