"""From a CSV to named features: python examples/parkinsons.py parkinsons_updrs.data."""

import sys

import pandas as pd

from jaxmtfl.sklearn import MTFLAutoRegressor

frame = pd.read_csv(sys.argv[1])
X, y = frame[["subject#", *frame.columns[-16:]]], frame["total_UPDRS"]
train = frame.groupby("subject#").sample(frac=0.3, random_state=0).index

model = MTFLAutoRegressor(task_column="subject#").fit(X.loc[train], y[train])
print("Selected:", ", ".join(model.get_feature_names_out()))
print(f"Test R²: {model.score(X.drop(train), y.drop(train)):.3f}")
