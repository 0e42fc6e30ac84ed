"""A simulation study: three tuned models on the same draws, at several noises and sample sizes.

python examples/compare_models.py [picture.png] [DRAWS]
"""

import sys
from functools import partial

from matplotlib.figure import Figure

import jaxmtfl as mtfl

picture = sys.argv[1] if len(sys.argv) > 1 else "compare_models.png"
n_draws = int(sys.argv[2]) if len(sys.argv) > 2 else 50

# A tenth of the 60 features matter, each to about half of the 6 tasks.
generate = partial(
    mtfl.datasets.synthetic, n_tasks=6, n_features=60, columns="normal", zero_entries=0.5
)
models = {"Lasso": mtfl.lasso, "L2,1": mtfl.l21, "MSMTFL-AT": mtfl.msmtfl_at}
metrics = {
    "error": lambda fit, data: mtfl.metrics.l21_error(data.weights, fit.weights),
    "features": lambda fit, data: fit.weights.any(axis=1).sum(),
}

study = mtfl.study(
    {name: partial(mtfl.cross_validate, model) for name, model in models.items()},
    generate,
    metrics,
    seeds=n_draws,
    conditions={"noise": [0.5, 1.0, 2.0], "n_samples": [20, 40]},
)
print(study.summary().round(2).to_string(index=False))

figure = Figure(figsize=(11, 4), layout="constrained")
for ax, metric in zip(figure.subplots(1, 2), metrics, strict=True):
    mtfl.plots.error_by_condition(study, metric, ax, condition="noise")
figure.savefig(picture, dpi=100)
