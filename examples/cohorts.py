"""From three cohorts' score tables and a public panel to credible sets, and a picture.

python examples/cohorts.py [PICTURE]

The cohorts are simulated. Their tables have the columns that `plink2 --glm` writes.
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmtfl as mtfl

rng = np.random.default_rng(0)
variants = pd.Index([f"rs{number}" for number in range(300)], name="ID")


def genotypes(n):
    """Two haplotypes, along which each allele mostly follows the one before."""
    alleles = rng.random((len(variants), 2, n)) < 0.3
    for place in range(1, len(variants)):
        alleles[place] = np.where(rng.random((2, n)) < 0.93, alleles[place - 1], alleles[place])
    return pd.DataFrame(alleles.sum(axis=1).T, columns=variants)


def score_table(n, effects):
    """What a cohort hands over. It lacks a twentieth of the variants."""
    X = genotypes(n)
    r = X.corrwith(X[list(effects)] @ pd.Series(effects) + rng.normal(size=n))
    table = pd.DataFrame({"OBS_CT": n, "T_STAT": r * np.sqrt((n - 2) / (1 - r**2))})
    return table.sample(frac=0.95, random_state=rng)


tables = {
    "north": score_table(12_000, {"rs45": 0.07, "rs212": 0.12}),
    "south": score_table(8_000, {"rs45": 0.08}),
    "east": score_table(20_000, {"rs45": 0.06}),
}
panel = genotypes(500).corr().round(3)

z = pd.DataFrame({cohort: table.T_STAT for cohort, table in tables.items()}).reindex(variants)
n = {cohort: table.OBS_CT.median() for cohort, table in tables.items()}
found = mtfl.inclusion(mtfl.tasks_from_scores(z, panel, n, reference_size=500))
print(found)

figure = Figure(figsize=(8, 3), layout="constrained")
mtfl.plots.inclusion(found, figure.subplots(), selected=False)
figure.savefig(sys.argv[1] if sys.argv[1:] else "cohorts.png", dpi=100)
