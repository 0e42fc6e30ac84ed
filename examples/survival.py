"""From four studies of ovarian cancer to an assessed model, and to one patient's survival curve.

python examples/survival.py FOLDER [PICTURE]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmtfl as mtfl

with np.load(Path(sys.argv[1]) / "ovarian.npz") as data:
    frame = pd.DataFrame(data["X"].astype(float), columns=data["feature_names"])
    frame = frame.assign(study=data["task_names"][data["task"]], days=data["y"], died=data["event"])

# Each study has its own baseline hazard. `debulk`, the outcome of surgery, is never penalised.
table = mtfl.pandas.from_frame(
    frame, task="study", target="days", event="died", covariates="debulk"
)
models = {"autofit": mtfl.autofit, "sparse": partial(mtfl.autofit, sparse=True)}
report = mtfl.assess(models, table.tasks, loss=mtfl.losses.cox)
print(report)

fit = mtfl.autofit(table.tasks, loss=mtfl.losses.cox)
patient = frame.iloc[[-1, -1]].assign(debulk=[0, 1]).set_axis(["debulk = 0", "debulk = 1"])
print("\nThe last patient's chance to live for 1, 3 and 5 years:")
print(table.predict_survival(fit, patient, [365, 1096, 1826]).round(2))

left, right = Figure(figsize=(10, 3.6), layout="constrained").subplots(1, 2)
mtfl.plots.assessment(report, left)
mtfl.plots.survival(table.predict_survival(fit, patient, range(3650)), ax=right).set_xlabel("days")
left.figure.savefig(sys.argv[2] if sys.argv[2:] else "survival.png", dpi=100)
