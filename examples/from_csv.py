"""From a CSV file with text and gaps to named features.

python examples/from_csv.py

It first writes such a file, of a simulated trial in three clinics.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmtfl as mtfl


def write_trial(path, n=300):
    """The response depends on sex, on two of twelve markers, and on the drug B."""
    rng = np.random.default_rng(0)
    trial = pd.DataFrame(rng.normal(size=(n, 12)), columns=[f"marker{k}" for k in range(12)])
    trial["clinic"] = rng.choice(["north", "south", "east"], n)
    trial["sex"] = rng.choice(["female", "male"], n)
    trial["drug"] = rng.choice(["A", "B", "C", "none"], n)
    effects = 2 * trial["marker2"] - trial["marker7"] + 3 * (trial["drug"] == "B")
    trial["response"] = effects + 5 * (trial["sex"] == "male") + 0.5 * rng.normal(size=n)
    for column in ("marker2", "marker5", "drug", "response"):
        trial.loc[rng.random(n) < 0.04, column] = np.nan
    trial.to_csv(path, index=False)


with tempfile.TemporaryDirectory() as folder:
    write_trial(path := Path(folder, "trial.csv"))
    frame = pd.read_csv(path)

table = mtfl.pandas.from_frame(
    frame, task="clinic", target="response", covariates=["sex"], missing=np.nan
)
options = {"fit_intercept": True, "standardize": True, "choose": "one_standard_error"}
tuned = mtfl.cross_validate(mtfl.msmtfl_at, table.tasks, **options)
print(tuned.to_frame().round(2))
print("R²:", round(table.predict(tuned, frame).corr(frame["response"]) ** 2, 2))
