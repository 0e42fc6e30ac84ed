"""The README's picture: python examples/hiv_picture.py picture.png [FOLDER]."""

import sys

from matplotlib.figure import Figure

import jaxmtfl as mtfl

tasks, patient = mtfl.datasets.load_hiv(*sys.argv[2:], return_groups=True)
fit = mtfl.autofit(tasks, groups=patient, sparse=True)
print(fit)

ax = Figure(figsize=(11, 2.8), layout="constrained").subplots()
mtfl.plots.weights(fit, ax, max_features=40)
ax.set(xlabel=f"mutation (the 40 largest of {len(fit.selected)} selected)", ylabel="drug")
ax.figure.savefig(sys.argv[1], dpi=100)
